"""This has the interface of a forecast model, and the mosaik simulator that issues forecasts."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from hubloop.core import fields as _schema
from hubloop.core.device import Device
from hubloop.core.error_model import Extent
from hubloop.core.errors import show
from hubloop.core.guard import BreachError, Call, guarded
from hubloop.core.site import Outcomes
from hubloop.core.timeline import Floats, Timeline
from hubloop.core.traits import daily_timeline, traits_of
from hubloop.simulators.adapters.base import Inputs, Model, StepSimulator

# With no day measured yet, the last PV value must not shine on through the night.
_SOLAR_FADE_H = 3.0
# Apart from the controller's stream, so that no controller can change, or learn, the forecast errors.
_FORECAST_STREAM = 0


def forecast_rng(seed: int, name: str) -> np.random.Generator:
    """Return the random stream of one forecast in the run with this seed."""
    return np.random.default_rng([seed, _FORECAST_STREAM, zlib.crc32(name.encode())])


@dataclass(frozen=True)
class ForecastTarget:
    """This is the series to be forecast. A model that simulates error may read `truth`; a real one must not."""

    timeline: Timeline
    device: Device
    truth: Floats
    # What was measured in the steps before the run, the latest last; NaN where nothing was.
    past: Floats = field(default_factory=lambda: np.zeros(0))
    # The range of a series whose errors are in its own unit, such as a price. None for a device's power.
    own_extent: Extent | None = None
    # The run's seed, for a model whose errors go together with those of another.
    seed: int = 0

    def extent(self, values: Floats) -> Extent:
        """Return the series' range and the base of its errors. For an unrated power that is the mean of `values`."""
        return self.own_extent or Extent.of(self.device, values)

    def _daily_timeline(self) -> Timeline:
        """Return the timeline by whose time of day the series repeats. A price, say, follows the clock."""
        return self.timeline if self.own_extent else daily_timeline(self.device, self.timeline)


class Forecaster:
    """Forecasts one series. One instance serves one series in one run.

    Parameters
    ----------
    target
        Has the `timeline`, the `device`, `past`, the values measured before the run, and `truth`, the whole true
        series, for a model that simulates error.
    settings
        Its keys in the scenario's `forecast` entry. Declare them in a class `Settings(hubloop.Forecaster.Settings)`.
    rng
        A NumPy generator that follows the run's seed, and is the same under every controller.

    Examples
    --------
    >>> class Dark(hubloop.Forecaster):
    ...     def predict(self, first, end, measured):
    ...         return [0.0] * (end - first)
    >>> result = hubloop.run("home", overrides={"forecast": {"roof": {"type": Dark}}})
    """

    # Its keys in the scenario's `forecast` section.
    Settings: ClassVar[type[_schema.Settings]] = _schema.Settings

    def __init__(self, target: ForecastTarget, settings: Any, rng: np.random.Generator) -> None:
        self.target, self.settings, self.rng = target, settings, rng

    def predict(self, first: int, end: int, measured: Floats) -> Floats:
        """Issue a forecast, with one value a step in the series' unit, which is kW for power.

        Parameters
        ----------
        first, end
            The forecast is for the steps from `first` to before `end`.
        measured
            The series' measured values in the steps before `first`.

        Examples
        --------
        >>> def predict(self, first, end, measured):
        ...     return [measured[-1] if first else 0.0] * (end - first)
        """
        raise NotImplementedError(f"{type(self).__name__} needs a predict(first, end, measured) method")

    def outcomes(self, first: int, end: int, measured: Floats) -> Outcomes | None:
        """Return outcomes for `stochastic` and `p-efficient`, or None to have them drawn from a Gaussian."""
        return None

    def issue_end(self, first: int, end: int) -> int:
        """Return the step before which the forecast issued at `first` ends. A model may know more than the horizon."""
        return end

    @classmethod
    def linked(cls, name: str, settings: Mapping[str, Any]) -> Any:
        """Return this forecast's settings, completed from those of all forecasts. A conflict raises InputError."""
        return settings[name]

    @classmethod
    def days_needed_before_run(cls, settings: Any) -> int:
        """Return how many days it wants in `target.past`. Every model gets at least this default."""
        return 31


def is_built_in(model: type[Forecaster]) -> bool:
    """Return whether a model is hubloop's own.

    Only these are asked for more than `predict`: a user's may have members of the same names with other meanings.
    """
    return model.__module__.startswith("hubloop.")


def after_last_error(
    forecast_kw: Floats, error_kw: float, correlation: float, extent: Extent, timeline: Timeline
) -> Floats:
    """Return a forecast plus the error of the step before it, which fades by `correlation` each hour."""
    fading = correlation ** (np.arange(1, forecast_kw.size + 1) * timeline.step_h)
    if extent.is_solar:
        fading *= forecast_kw > 0
    return extent.clip(forecast_kw + error_kw * fading)


def held_from_last(target: ForecastTarget, measured: Floats, steps: int) -> Floats:
    """Return the last measured value for each step, for a model that has nothing better yet. PV fades to 0."""
    if target.own_extent:
        # Zero is no neutral price or yield, so a run begins with a reading of the first step.
        return np.full(steps, measured[-1] if measured.size and np.isfinite(measured[-1]) else target.truth[0])
    last_kw = np.nan_to_num(measured[-1]) if measured.size else 0.0
    fading = (1 - np.arange(steps) * target.timeline.step_h / _SOLAR_FADE_H).clip(0)
    return np.asarray(last_kw * (fading if traits_of(target.device).weather_source == "pv" else np.ones(steps)))


class Meter(NamedTuple):
    """This says where a forecast's measurements come from: a device's series, or else its power on a carrier."""

    device: str
    carrier: str | None = None
    # For another key of the device, such as a price, which is what it is whatever the device does.
    series: Floats | None = None

    def read(self, reports: Mapping[str, Any], step: int) -> Any:
        """Return a step's measured value, from the devices' reports of that step."""
        if self.series is not None:
            return self.series[step]
        report = reports[self.device]
        return report["measured"] if self.carrier is None else report["power_kw"][self.carrier]


@dataclass
class ForecastRun:
    """This issues the forecasts of one run, and keeps what has been measured of each series.

    `windows` has each step at which the controller gets new forecasts, with the step at which they end.
    """

    forecasters: Mapping[str, Forecaster]
    meters: Mapping[str, Meter]
    windows: Mapping[int, int]
    timeline: Timeline
    # How long one forecast may take.
    limit_s: float
    # Whether the controller hedges, and so wants the models' own outcomes.
    wants_outcomes: bool = False

    def __post_init__(self) -> None:
        self._measured = {name: np.zeros(self.timeline.count) for name in self.forecasters}

    def metered_devices(self) -> set[str]:
        """Return the devices whose reports it needs."""
        return {self.meters[name].device for name in self.forecasters}

    def advance(self, index: int, reports: Mapping[str, Any]) -> dict[str, list[float]]:
        """Take in the measurements of the step before, and return the forecasts that are due in this one."""
        if index:
            for name, measured in self._measured.items():
                measured[index - 1] = self.meters[name].read(reports, index - 1)
        if index not in self.windows:
            return {}
        return {name: self._predict(name, index, self.windows[index]) for name in self.forecasters}

    def outcomes(self, index: int) -> dict[str, Outcomes]:
        """Return the models' own outcomes for the forecasts that `advance` has just issued."""
        if not self.wants_outcomes or index not in self.windows:
            return {}
        found = {
            name: model.outcomes(index, self.windows[index], self._measured[name][:index])
            for name, model in self.forecasters.items()
            if is_built_in(type(model))
        }
        return {name: outcomes for name, outcomes in found.items() if outcomes}

    def _predict(self, name: str, first: int, end: int) -> list[float]:
        """Ask a model for its forecast within the time limit, and check that it gives a finite number for each step."""
        model, measured = self.forecasters[name], self._measured[name][:first]
        end = model.issue_end(first, end) if is_built_in(type(model)) else end
        measured.flags.writeable = False
        with guarded(Call(f"the forecast of {name!r}", self.timeline, first, self.limit_s, "controller.time_limit")):
            answer = model.predict(first, end, measured)
            values = np.asarray(answer, float)
            if values.shape != (end - first,):
                raise BreachError(f"predict returned {show(answer)}; it must return {end - first} numbers")
            if not np.isfinite(values).all():
                raise BreachError("predict returned NaN or infinity")
        forecast: list[float] = values.tolist()
        return forecast


class ForecastModel(Model[ForecastRun]):
    """This is the mosaik model of a run's forecasts."""

    name = "Forecasts"
    attrs = ("reports", "forecasts", "outcomes")

    def advance(self, run: ForecastRun, time: int, inputs: Inputs) -> dict[str, Any]:
        """Issue the forecasts and outcomes that are due at this time."""
        index = time // self.step_s
        return {"forecasts": run.advance(index, inputs["reports"]), "outcomes": run.outcomes(index)}


class ForecastSimulator(StepSimulator):
    """This is the mosaik simulator that holds the forecasts of each run."""

    models = (ForecastModel,)
