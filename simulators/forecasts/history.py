"""This is the `history` forecast: the mean of the measured days before, each of which is also a possible outcome."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from hubloop.core.error_model import ErrorSize
from hubloop.core.site import Outcomes
from hubloop.core.timeline import DAY_S, Floats, Integers
from hubloop.simulators.forecasts.forecaster import Forecaster, ForecastTarget, after_last_error, held_from_last

# Days are compared over the hours before the forecast, and an hour counts for less the longer ago it was.
_LIKENESS_SPAN_H, _LIKENESS_FADE_H = 24, 6.0
# A spread takes more days to estimate than a mean does.
_LEAST_OUTCOME_DAYS = 30


class History(Forecaster):
    """This forecasts each step as the mean of the same time of day over the last measured days."""

    class Settings(ErrorSize):
        days: Annotated[int, Field(ge=1, le=366, strict=True)] = 14
        """How many measured days the mean is taken over. Days before the run count where the file has them."""
        correct: bool = False
        """Whether to add the error of the last measured step, fading by `correlation` each hour."""

    @classmethod
    def days_needed_before_run(cls, settings: Any) -> int:
        """Return the days of the mean or of the outcomes, and one more to judge how alike the earliest day is."""
        return max(int(settings.days), _LEAST_OUTCOME_DAYS) + 1

    def __init__(self, target: ForecastTarget, settings: Any, rng: np.random.Generator) -> None:
        super().__init__(target, settings, rng)
        timeline, self._past = target._daily_timeline(), target.past
        # Positions count steps from the start of `past`.
        instants_s = timeline.start_s + timeline.step_s * np.arange(-self._past.size, timeline.count)
        self._clock_s = np.maximum.accumulate(timeline.local_clock_s(instants_s))

    def predict(self, first: int, end: int, measured: Floats) -> Floats:
        """Return the mean of the days, with the last error if `correct`. The last value fills what no day covers."""
        known, timeline = np.concatenate((self._past, measured)), self.target.timeline
        forecast_kw = self._mean_of_days(known, known.size + np.arange(end - first))
        if self.settings.correct and known.size:
            error_kw = known[-1] - self._mean_of_days(known[:-1], np.array([known.size - 1]))[0]
            if np.isfinite(error_kw):
                extent = self.target.extent(np.append(known[np.isfinite(known)], 0.0))
                forecast_kw = after_last_error(forecast_kw, error_kw, self.settings.correlation, extent, timeline)
        return np.where(np.isnan(forecast_kw), held_from_last(self.target, known, end - first), forecast_kw)

    def outcomes(self, first: int, end: int, measured: Floats) -> Outcomes | None:
        """Return each earlier day from this clock time on. Where that reaches the present, the forecast goes on."""
        known = np.concatenate((self._past, measured))
        days_back = np.arange(1, max(self.settings.days, _LEAST_OUTCOME_DAYS) + 1)[:, None]
        ahead_kw = self._days_earlier(known, known.size + np.arange(end - first), days_back)
        is_measured = np.isfinite(ahead_kw[:, 0])
        if is_measured.sum() < 2:
            return None
        distances = self._distances(known, days_back[is_measured])
        values_kw = np.where(np.isnan(ahead_kw), self.predict(first, end, measured), ahead_kw)[is_measured]
        return Outcomes(values_kw.tolist(), days_back[is_measured, 0].tolist(), distances.tolist())

    def _distances(self, known: Floats, days_back: Integers) -> Floats:
        """Return how far each day's level in the hours before this clock time lay from today's, with 1 for the usual.

        Levels are compared, and not single steps, since a load's spikes say little about the next day. The distance is
        the square of the weighted mean difference, over the mean of these squares.
        """
        step_h = self.target.timeline.step_h
        ago = np.arange(1, min(round(_LIKENESS_SPAN_H / step_h), known.size) + 1)
        differences = self._days_earlier(known, known.size - ago, days_back) - known[-ago]
        weights = np.exp(-ago * step_h / _LIKENESS_FADE_H) * np.isfinite(differences)
        is_compared = weights.any(axis=1)
        squares = (np.nansum(differences * weights, axis=1) / np.maximum(weights.sum(axis=1), 1e-30)) ** 2
        usual = squares[is_compared].mean() if is_compared.any() else 0.0
        return np.where(is_compared, squares / usual, 1.0) if usual else np.zeros(squares.size)

    def _mean_of_days(self, known: Floats, positions: Integers) -> Floats:
        """Return the mean over the last days at each position's clock time, or NaN where no day has been measured."""
        ahead_s = self._clock_s[positions] - self._clock_s[known.size]
        days_back = 1 + ahead_s // DAY_S + np.arange(self.settings.days)[:, None]
        values = self._days_earlier(known, positions, days_back)
        counts = np.isfinite(values).sum(axis=0)
        return np.asarray(np.where(counts > 0, np.nansum(values, axis=0) / counts.clip(1), np.nan))

    def _days_earlier(self, known: Floats, positions: Integers, days_back: Integers) -> Floats:
        """Return what was measured at the same clock time so many days before each position, or NaN if nothing was."""
        earlier = np.searchsorted(self._clock_s, self._clock_s[positions] - days_back * DAY_S, "right") - 1
        return np.asarray(np.append(known, np.nan)[np.where((earlier >= 0) & (earlier < known.size), earlier, -1)])
