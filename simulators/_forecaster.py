"""The interface of a forecast model, and the mosaik simulator that issues forecasts."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from hubloop.scenarios import _schema
from hubloop.scenarios._device import Parameters
from hubloop.scenarios._errors import RunError
from hubloop.scenarios._timeline import Floats, Timeline
from hubloop.simulators._base import Inputs, StepSimulator, sender


@dataclass(frozen=True)
class ForecastTarget:
    """The series to be forecast. A model that simulates error may read `truth`; a real one must not."""

    timeline: Timeline
    device: Parameters
    truth: Floats


class Forecaster:
    """Forecasts one series. One instance serves one device in one run."""

    # Its keys in the scenario's `forecast` section.
    Settings: ClassVar[type[_schema.Settings]] = _schema.Settings

    def __init__(self, target: ForecastTarget, settings: Any, rng: np.random.Generator) -> None:
        self.target, self.settings, self.rng = target, settings, rng

    def predict(self, first: int, end: int, measured: Floats) -> Floats:
        """Values for steps `first` to before `end`. `measured` holds the steps before `first`."""
        raise NotImplementedError(f"{type(self).__name__} needs a predict(first, end, measured) method")


class ForecastRun:
    def __init__(self, forecasters: Mapping[str, Forecaster], windows: Mapping[int, int], timeline: Timeline) -> None:
        self._forecasters, self._windows, self._timeline = forecasters, windows, timeline
        self._measured = {name: np.zeros(timeline.count) for name in forecasters}

    def advance(self, index: int, reports: Mapping[str, Any]) -> dict[str, list[float]]:
        if index:
            for name, measured in self._measured.items():
                measured[index - 1] = reports[name]["measured"]
        if index not in self._windows:
            return {}
        return {name: self._predict(name, index, self._windows[index]) for name in self._forecasters}

    def _predict(self, name: str, first: int, end: int) -> list[float]:
        try:
            values = np.asarray(self._forecasters[name].predict(first, end, self._measured[name][:first]), float)
            if values.shape != (end - first,) or not np.isfinite(values).all():
                raise ValueError(f"predict must return {end - first} finite numbers")
        except Exception as error:
            when = self._timeline.label(first)
            raise RunError(f"the forecast of {name!r} failed at {when}: {type(error).__name__}: {error}") from error
        forecast: list[float] = values.tolist()
        return forecast


class ForecastSimulator(StepSimulator[ForecastRun]):
    model = "Forecasts"
    params = ["forecasters", "windows", "timeline"]  # noqa: RUF012
    attrs = ["report", "forecasts"]  # noqa: RUF012

    def build(self, **params: Any) -> ForecastRun:
        return ForecastRun(**params)

    def advance(self, entity: ForecastRun, time: int, inputs: Inputs) -> dict[str, Any]:
        reports = {sender(source): report for source, report in inputs.get("report", {}).items()}
        return {"forecasts": entity.advance(time // self.step_s, reports)}
