"""This is the coarse view beyond the horizon, with which each plan goes on.

The outlook is cut into periods that grow with the distance: a day, three days, nine days and so on. A period is
planned as one typical day that repeats, and that day has a few slots, cut where prices and net load change most. A
month thus takes about twenty steps and still has cheap nights and sunny noons, so stored energy, a peak or an emission
allowance is worth what the site can later make of it.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from hubloop.core.block import Formulation
from hubloop.core.device import forecast_series
from hubloop.core.site import Site, Situation
from hubloop.core.timeline import DAY_S, HOUR_S, Floats, Integers
from hubloop.core.traits import traits_of

# Each period is this many times as long as the one before, so that four of them cover a month.
_PERIOD_GROWTH = 3
# So many slots tell night, morning, noon, evening peak and late evening apart.
_SLOTS_A_DAY = 5
# A series that is forecast is taken to go on like the mean of this many of the last days, as `history` does.
_TYPICAL_DAYS = 14


def outlook_groups(sketch: Formulation, first: int, end: int) -> Integers:
    """Return for each step from `first` to `end` the number of its slot, counted from 0 through all periods."""
    if end <= first:
        return np.zeros(0, dtype=np.int64)
    timeline, profiles = sketch.site.timeline, _profiles(sketch.site, first, end)
    fresh_starts = [step for flags in sketch.period_starts for step in np.flatnonzero(flags[first:end]).tolist()]
    groups, start, days = np.full(end - first, -1), 0, 1
    while start < groups.size:
        stop = min(start + timeline.steps(days * DAY_S), groups.size, *(s for s in fresh_starts if s > start))
        hour = np.arange(stop - start) * timeline.step_s % DAY_S // HOUR_S
        hours, position, steps = np.unique(hour, return_inverse=True, return_counts=True)
        means = np.array([np.bincount(position, profile[start:stop]) / steps for profile in profiles])
        groups[start:stop] = groups.max() + 1 + _alike_runs(means.reshape(-1, hours.size).T, _SLOTS_A_DAY)[position]
        start, days = stop, days * _PERIOD_GROWTH
    return groups


def _profiles(site: Site, first: int, end: int) -> list[Floats]:
    """Return each carrier's price and net load, as far as they are known, scaled so that they count alike.

    PV whose series is forecast stands in as half a sine wave from 6:00 to 18:00, at half its rating.
    """
    net_kw = {carrier: np.zeros(end - first) for carrier in site.carriers}
    for device in site.devices.values():
        if device.forecast_key and device.role in ("generation", "load"):
            series_kw = forecast_series(device)[first:end]
            if np.isnan(series_kw).any():
                daylight = np.sin((site.timeline.hour[first:end] - 6) * np.pi / 12).clip(0)
                series_kw = (
                    daylight
                    * (traits_of(device).weather_source == "pv")
                    * (traits_of(device).series_rating_kw or 0)
                    / 2
                )
            net_kw[device.carriers()[0]] += series_kw if device.role == "load" else -series_kw
    prices = [price[first:end] for price in site.supply_prices.values()]
    return [
        profile / profile.std() for profile in (*prices, *net_kw.values()) if profile.size and np.ptp(profile) > 1e-9
    ]


def _alike_runs(rows: Floats, count: int) -> Integers:
    """Number the rows by run, after joining the most alike neighbours until `count` runs are left.

    This is Ward's method: joining runs of sizes n and m costs `n * m / (n + m)` times their means' squared distance.
    """
    means, sizes = rows.copy(), np.ones(len(rows), dtype=np.int64)
    while len(sizes) > count:
        weights = sizes[1:] * sizes[:-1] / (sizes[1:] + sizes[:-1])
        # Of equally alike neighbours the shortest join first.
        at = int(np.argmin(weights * ((np.diff(means, axis=0) ** 2).sum(axis=1) + 1e-9)))
        joined = sizes[at] + sizes[at + 1]
        means[at + 1], sizes[at + 1] = (sizes[at] * means[at] + sizes[at + 1] * means[at + 1]) / joined, joined
        means, sizes = np.delete(means, at, axis=0), np.delete(sizes, at)
    return np.repeat(np.arange(sizes.size), sizes)


class TypicalDays:
    """This continues forecasts beyond their end, from what the controller has been told and has measured so far."""

    def __init__(self, site: Site) -> None:
        self._timeline, self._time_of_day = site.timeline, site.timeline.step_of_day
        # By device: each step's measured value, or else its last forecast.
        self._latest_kw: dict[str, Floats] = defaultdict(lambda: np.zeros(site.timeline.count))
        self._day_kw: dict[str, Floats] = {}

    def note_forecasts(self, situation: Situation) -> None:
        """Take in the latest forecasts, and average each series by time of day over the days that end with them."""
        for name in situation.issued.keys() & situation.site.devices.keys():
            first, values = situation.issued[name]
            end = first + len(values)
            self._latest_kw[name][first:end] = values
            recent = slice(max(end - self._timeline.steps(_TYPICAL_DAYS * DAY_S), 0), end)
            times, recent_kw = self._time_of_day[recent], self._latest_kw[name][recent]
            counts = np.bincount(times, minlength=self._timeline.steps(DAY_S) + 1)
            means_kw = np.bincount(times, recent_kw, counts.size) / counts.clip(1)
            self._day_kw[name] = np.where(counts > 0, means_kw, recent_kw.mean())

    def note_measured(self, situation: Situation) -> None:
        """Replace this step's forecasts by what was measured."""
        for name in self._latest_kw.keys() & situation.measured.keys():
            self._latest_kw[name][situation.index] = situation.measured[name]

    def continued(self, situation: Situation, end: int) -> Situation:
        """Return the situation with forecasts that go on to `end` as their typical day."""
        issued = dict(situation.issued)
        for name in self._day_kw.keys() & issued.keys():
            first, values = issued[name]
            later_kw = self._day_kw[name][self._time_of_day[first + len(values) : end]]
            issued[name] = (first, np.append(values, later_kw).tolist())
        return replace(situation, issued=issued)
