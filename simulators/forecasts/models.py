"""This has the forecast models `noisy`, `published` and `persistence`, and lists all built-in ones."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PrivateAttr, ValidationInfo, model_validator

from hubloop.core import fields
from hubloop.core.error_model import ErrorSize, correlated, is_in_own_unit, last_day_repeated
from hubloop.core.errors import bad_input
from hubloop.core.fields import ClockTime, Context, Number, PositiveDuration
from hubloop.core.timeline import DAY_S, HOUR_S, Floats
from hubloop.core.traits import traits_of
from hubloop.simulators.forecasts.correlation import Draws, joint_draws
from hubloop.simulators.forecasts.forecaster import Forecaster, ForecastTarget, held_from_last
from hubloop.simulators.forecasts.history import History
from hubloop.simulators.forecasts.noise_fit import LEADS_H, Asked, fit_noise
from hubloop.simulators.forecasts.recorded import ForecastSeries, RealErrors, Replay

# The correlation between the errors that two forecasts, issued an hour apart, have for one step.
_REVISION_CORRELATION = 0.95
# So many fixed paths are mixed into each forecast's error. With fewer, a late forecast would repeat an early one.
_BASIC_PATHS = 8
# From this length on, a run's realised error is scaled to `sigma`.
_LONG_RUN_S = 60 * DAY_S


class Noisy(Forecaster):
    """This forecasts the truth, with an error that grows with the lead, is correlated in time and is slowly revised.

    Each forecast's error is a mix of a few fixed AR(1) paths over the run. The mix has unit length, so the
    error is again such a path, and it drifts with the time of issue. All is drawn at the start, so a
    forecast does not depend on which others were asked for.
    """

    class Settings(ErrorSize):
        bias: Number = 0
        """The mean error at leads of 6 h and more, positive for too high a forecast. It is part of `sigma`."""
        correlated_with: dict[str, Annotated[Number, Field(ge=-1, le=1)]] = Field(default_factory=dict)
        """The correlation with the errors of other `noisy` forecasts, by names such as `roof` or `grid.buy_price`."""

        _draws: Draws | None = PrivateAttr(default=None)

        @model_validator(mode="after")
        def _has_a_size(self, info: ValidationInfo) -> Self:
            if is_in_own_unit(info) and "sigma" not in self.model_fields_set:
                raise bad_input(
                    "is missing", "Give the RMS error in the series' own unit, such as 2 for 2 °C.", key="sigma"
                )
            if abs(self.bias) > 1 and not is_in_own_unit(info):
                raise bad_input("is not between -1 and 1", "Write a share, such as 0.05 for 5 %.", key="bias")
            return self

        @model_validator(mode="after")
        def _bias_is_part_of_sigma(self, info: ValidationInfo) -> Self:
            if 0 < self.sigma < abs(self.bias):
                remedy = "sigma is the whole RMS error, bias included: raise it to at least the size of bias."
                raise bad_input(f"is larger than sigma ({self.sigma:g})", remedy, key="bias")
            if self.bias and not self.sigma and isinstance(info.context, Context):
                info.context.warnings.append(
                    "A noisy forecast with sigma 0 is perfect, so its bias is not applied. "
                    f"For a bias alone, set sigma to {abs(self.bias):g}."
                )
            return self

    @classmethod
    def linked(cls, name: str, settings: Mapping[str, Any]) -> Any:
        """Return the settings with the mix of random streams that `correlated_with` calls for."""
        noisy = {other: keys for other, keys in settings.items() if isinstance(keys, Noisy.Settings)}
        linked = noisy[name].model_copy()
        stated = {other: keys.correlated_with for other, keys in noisy.items()}
        linked._draws = joint_draws(name, stated, {other: keys.correlation for other, keys in noisy.items()})
        return linked

    def __init__(self, target: ForecastTarget, settings: Any, rng: np.random.Generator) -> None:
        super().__init__(target, settings, rng)
        timeline, self._extent = target.timeline, target.extent(target.truth)
        self._is_perfect = not (settings.sigma and self._extent.base_kw)
        if self._is_perfect:
            return
        lag = max(1, round(1 / timeline.step_h))
        correlation = settings.correlation ** (lag * timeline.step_h)
        asked = Asked(settings.sigma, settings.bias, settings.nowcast, correlation)
        noise = fit_noise(target.truth, self._extent, lag, asked)
        lead_h = np.arange(timeline.count) * timeline.step_h
        self._offset, self._spread = (np.interp(lead_h, LEADS_H, knots) for knots in (noise.offset, noise.spread))
        self._unit_kw = self._extent.error_unit_kw(target.truth)
        shape = (timeline.count, 2, _BASIC_PATHS)
        normals = settings._draws.normals(target.seed, shape) if settings._draws else rng.standard_normal(shape)
        self._paths = correlated(normals[:, 0], noise.correlation ** (1 / lag))
        mixes = correlated(normals[:, 1], _REVISION_CORRELATION**timeline.step_h)
        self._mixes = mixes / np.linalg.norm(mixes, axis=1, keepdims=True)
        if timeline.count * timeline.step_s >= _LONG_RUN_S:
            self._take_out_luck(lag)

    def _take_out_luck(self, lag: int) -> None:
        """Scale a long run's draws to `sigma`, which they would miss by 10 % in one of 30 runs of 100 days."""
        truth, leads = self.target.truth, [self.target.timeline.steps(hours * HOUR_S) for hours in range(6, 24, 2)]
        steps = np.arange(leads[-1], truth.size, lag)
        steps = steps[self._extent.is_counted(truth[steps])]
        normals = np.array([(self._paths[steps] * self._mixes[steps - lead]).sum(axis=1) for lead in leads])
        gain, true_kw = 1.0, truth[steps]
        for _ in range(3 if steps.size and self._spread[-1] else 0):
            noise_kw = self._unit_kw[steps] * (self._offset[-1] + gain * self._spread[-1] * normals)
            rms_kw = np.sqrt(np.mean((self._extent.clip(true_kw + noise_kw) - true_kw) ** 2))
            gain = np.clip(gain * self.settings.sigma * self._extent.base_kw / max(rms_kw, 1e-12), 0.8, 1.25)
        self._spread *= gain

    def predict(self, first: int, end: int, measured: Floats) -> Floats:
        """Return `clip(truth + unit * (offset + spread * normal))`, with offset and spread by lead."""
        true_kw, count = self.target.truth[first:end], end - first
        if self._is_perfect:
            return true_kw
        # Summed row by row: a matrix product may round differently with another horizon.
        normals = (self._paths[first:end] * self._mixes[first]).sum(axis=1)
        noise = self._offset[:count] + self._spread[:count] * normals
        return self._extent.clip(true_kw + self._unit_kw[first:end] * noise)


class Published(Forecaster):
    """This forecasts a series that becomes known a day at a time, as day-ahead prices do."""

    class Settings(fields.Settings):
        at: ClockTime
        """The local time at which the next day's values become known, such as "13:00"."""
        otherwise: ForecastSeries | None = None
        """What is expected of the days that are not yet known. By default the last known day, repeated."""

    def issue_end(self, first: int, end: int) -> int:
        """Return the end of what is known, with a day of `otherwise`, which a planner then continues."""
        return max(end, self._known_end(first, extra_days=self.settings.otherwise is not None))

    def predict(self, first: int, end: int, measured: Floats) -> Floats:
        """Return the published values, and after them `otherwise` or the last known day."""
        # The day before the run serves the morning of a first day that the run joins later.
        timeline = self.target._daily_timeline()
        past = self.target.past[-timeline.steps(DAY_S) :]
        known = self.target.truth[: self._known_end(first)]
        if end <= known.size:
            return known[first:end]
        if self.settings.otherwise is not None:
            return np.append(known[first:], self.settings.otherwise[known.size : end])
        if known.size < past.size:
            start_s = timeline.start_s - past.size * timeline.step_s
            longer = replace(timeline, start_s=start_s, count=past.size + timeline.count)
            return last_day_repeated(np.append(past, known), longer)[past.size :][first:end]
        return last_day_repeated(known, timeline)[first:end]

    def _known_end(self, step: int, extra_days: int = 0) -> int:
        """Return the step at which the days end that are published by this one, plus so many days."""
        timeline = self.target.timeline
        today = slice(np.searchsorted(timeline.day, timeline.day[step]), step + 1)
        # What is known stays known when the clocks go back.
        is_published = round(timeline.hour[today].max() * HOUR_S) >= self.settings.at
        return int(np.searchsorted(timeline.day, timeline.day[step] + is_published + extra_days, "right"))


class Persistence(Forecaster):
    """This forecasts what was measured one `period` earlier, and until a period has passed what was measured last."""

    class Settings(ErrorSize):
        period: PositiveDuration | None = None
        """By default a day, but one step for wind, which has no daily shape to repeat."""

    def predict(self, first: int, end: int, measured: Floats) -> Floats:
        timeline, source = self.target.timeline, traits_of(self.target.device).weather_source
        period = timeline.steps(self.settings.period or (timeline.step_s if source == "wind" else DAY_S))
        earlier = first - period + np.arange(end - first) % period
        forecast = held_from_last(self.target, measured, end - first)
        forecast[earlier >= 0] = measured[earlier[earlier >= 0]]
        return forecast


FORECASTERS: dict[str, type[Forecaster]] = {
    "history": History,
    "noisy": Noisy,
    "persistence": Persistence,
    "published": Published,
    "real-errors": RealErrors,
    "replay": Replay,
}
