"""This models the uncertain part of the net load as a Markov chain, fitted to the measured days.

    load[t]      = mean[step of the day] + deviation[t]
    deviation[t] = slope[hour] * drift[t - 1] + noise[hour]
    drift[t]     = kept * drift[t - 1] + (1 - kept) * deviation[t]

The drift is the state: it tells a dull or busy day from a single spike. The noise has the measured distribution.
"""

from collections.abc import Mapping

import numpy as np

from hubloop.controllers.mean_day import MEASURED_DAYS, around_each_hour, mean_day, smoothed, steps_before
from hubloop.core.site import Situation
from hubloop.core.timeline import DAY_S, Floats, Integers, Timeline
from hubloop.core.traits import daily_timeline

# The noise is cut into outcomes at these quantiles. They are close at the top, where a spike sets the month's peak.
_QUANTILES = np.array([0, 0.05, 0.2, 0.4, 0.6, 0.8, 0.92, 0.98, 1])
PROBABILITIES = np.diff(_QUANTILES)
# The drift's grid, in its standard deviations at that hour.
_DRIFT_GRID = np.linspace(-2.2, 2.2, 5)
# The drift's time constant: longer than an appliance's spike, and shorter than a day's weather.
_DRIFT_H = 3.0
# A rising sun can double a deviation from one hour to the next.
_STEEPEST = 2.0
_TINY_KW = 1e-9


class NetLoad:
    """This is the model as fitted at one step. `factors` has the kW of net load for each kW of a device's series."""

    def __init__(self, situation: Situation, factors: Mapping[str, float]) -> None:
        self._timeline = timeline = situation.site.timeline
        self._factors, self._kept = factors, float(np.exp(-timeline.step_h / _DRIFT_H))
        times = steps_before(timeline, situation.index, timeline.steps(MEASURED_DAYS * DAY_S))
        self._mean_kw, deviation_kw = np.zeros(timeline.count), np.zeros(times.count)
        is_measured = np.zeros(times.count, dtype=bool)
        for name, factor in factors.items():
            past_kw = situation.past(name, times.count)
            before, run = (daily_timeline(situation.site.devices[name], span).step_of_day for span in (times, timeline))
            day_kw = mean_day(past_kw, before, timeline)
            day_kw = _with_forecast(day_kw, situation.forecast(name, day_kw.size), run[situation.index :], timeline)
            self._mean_kw += factor * day_kw[run]
            deviation_kw += factor * np.nan_to_num(past_kw - day_kw[before])
            is_measured |= np.isfinite(past_kw)
        self.measured_days = is_measured.sum() * timeline.step_s / DAY_S
        *before_kw, self.drift_kw = np.append(0.0, smoothed(deviation_kw, self._kept))
        self._slope, self._spread_kw = np.zeros((2, 24))
        self._noise_kw = np.zeros((24, PROBABILITIES.size))
        for hour, is_near in enumerate(around_each_hour(times)):
            drifts_kw, deviations_kw = np.array([before_kw, deviation_kw])[:, is_near & is_measured]
            if drifts_kw.size:
                # The least-squares slope, kept in bounds where the drifts are nearly 0, as PV's are at dawn.
                self._slope[hour] = np.clip(
                    drifts_kw @ deviations_kw / (drifts_kw @ drifts_kw + _TINY_KW), 0, _STEEPEST
                )
                self._spread_kw[hour] = drifts_kw.std()
                self._noise_kw[hour] = _outcome_means(deviations_kw - self._slope[hour] * drifts_kw)

    def drift_grid_kw(self, step: int) -> Floats:
        """Return the drifts at a step's start for which values are computed."""
        hour = int(self._timeline.hour[min(step, self._timeline.count - 1)])
        return np.asarray(_DRIFT_GRID * max(self._spread_kw[hour], _TINY_KW))

    def outcomes_kw(self, step: int, drift_kw: Floats) -> Floats:
        """Return the step's possible loads after each of these drifts, with the outcomes along a new last axis."""
        hour, mean_kw = int(self._timeline.hour[step]), self._mean_kw[step]
        return np.asarray(mean_kw + self._slope[hour] * drift_kw[..., None] + self._noise_kw[hour])

    def drift_after(self, step: int, drift_kw: Floats, load_kw: Floats) -> Floats:
        """Return the drift at the end of a step that had this load."""
        deviation_kw = load_kw - self._mean_kw[step]
        return np.asarray(self._kept * drift_kw + (1 - self._kept) * deviation_kw)

    def note_last_step(self, situation: Situation) -> None:
        """Move `drift_kw` on by what was measured in the step before. A gap in the measurements leaves it as it is."""
        load_kw = np.asarray(sum(factor * situation.past(name, 1)[0] for name, factor in self._factors.items()))
        if np.isfinite(load_kw):
            self.drift_kw = self.drift_after(situation.index - 1, self.drift_kw, load_kw)


def _with_forecast(day_kw: Floats, forecast_kw: Floats, times: Integers, timeline: Timeline) -> Floats:
    """Return a mean day in which the forecast stands in for the times that have never been measured."""
    day_kw = np.where(np.isnan(day_kw), mean_day(forecast_kw, times[: forecast_kw.size], timeline), day_kw)
    return np.where(np.isnan(day_kw), np.nanmean(day_kw), day_kw)


def _outcome_means(sample: Floats) -> Floats:
    """Return the sample's mean between each two of `_QUANTILES`, so that the outcomes keep its overall mean."""
    integral = np.append(0.0, np.sort(sample).cumsum() / sample.size)
    return np.asarray(np.diff(np.interp(_QUANTILES, np.linspace(0, 1, integral.size), integral)) / PROBABILITIES)
