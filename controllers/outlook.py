"""This is the coarse view beyond the horizon, with which each plan goes on.

The outlook is cut into periods that grow with the distance: a day, three days, nine days and so on. A period is
planned as one typical day that repeats, and that day has a few slots, cut where prices and net load change most. A
month thus takes about twenty steps and still has cheap nights and sunny noons, so stored energy, a peak or an emission
allowance is worth what the site can later make of it.
"""

import math
from dataclasses import replace

import numpy as np

from hubloop.controllers.mean_day import mean_day, steps_before
from hubloop.core.block import Formulation
from hubloop.core.device import forecast_series
from hubloop.core.site import Site, Situation
from hubloop.core.timeline import DAY_S, HOUR_S, Flags, Floats, Integers
from hubloop.core.traits import daily_timeline, traits_of
from hubloop.simulators.connection import Connection

# Each period is this many times as long as the one before, so that four of them cover a month.
_PERIOD_GROWTH = 3
# So many slots tell night, morning, noon, evening peak and late evening apart.
_SLOTS_A_DAY = 5
# A series that is forecast is taken to go on like the mean of this many of the last days, as `history` does.
_TYPICAL_DAYS = 14


def outlook_groups(formulation: Formulation, first: int, end: int) -> Integers:
    """Return for each step from `first` to `end` the number of its slot, counted from 0 through all periods.

    Periods and slots follow the local clock, and no slot reaches across the edge of a demand charge's window.
    """
    if end <= first:
        return np.zeros(0, dtype=np.int64)
    timeline, profiles = formulation.site.timeline, _profiles(formulation.site, first, end)
    clock_s = np.maximum.accumulate(timeline.local_clock_s(timeline.edges_s[first:end]))
    fresh_starts = [step for flags in formulation.period_starts for step in np.flatnonzero(flags[first:end]).tolist()]
    is_edge = np.zeros(end - first, dtype=bool)
    for margin in formulation.margins:
        if formulation.site.devices[margin.device].role == "connection":
            is_edge[1:] |= np.diff(margin.where[first:end])
    groups, start, days = np.full(end - first, -1), 0, 1
    while start < groups.size:
        stop = min([int(clock_s.searchsorted(clock_s[start] + days * DAY_S)), *(s for s in fresh_starts if s > start)])
        steps = slice(start, stop)
        groups[steps] = groups.max() + 1 + _slots(clock_s[steps], is_edge[steps], profiles[:, steps])
        start, days = stop, days * _PERIOD_GROWTH
    return groups


def _slots(clock_s: Integers, is_edge: Flags, profiles: Floats) -> Integers:
    """Return each step's slot in the typical day of one period, which begins at the period's own time of day."""
    elapsed_s = (clock_s - clock_s[0]) % DAY_S
    edges_s, hours_s = np.unique(elapsed_s[is_edge]), (np.arange(0, DAY_S, HOUR_S) - clock_s[0]) % DAY_S
    # The day is cut at each whole hour and each edge, and the pieces are then joined again.
    piece = np.union1d(edges_s, hours_s).searchsorted(elapsed_s, "right")
    _, piece_first, position, steps = np.unique(piece, return_index=True, return_inverse=True, return_counts=True)
    means = np.array([np.bincount(position, profile) / steps for profile in profiles]).reshape(-1, steps.size).T
    is_parted = np.diff(edges_s.searchsorted(elapsed_s[piece_first], "right")) > 0
    return np.asarray(_alike_runs(means, is_parted)[position])


def _profiles(site: Site, first: int, end: int) -> Floats:
    """Return each system's price and net load as rows, as far as they are known, scaled so that they count alike.

    PV whose series is forecast stands in as half a sine wave from 6:00 to 18:00, at half its rating.
    """
    net_kw = {site.systems[carrier]: np.zeros(end - first) for carrier in site.carriers}
    for device in site.devices.values():
        if device.forecast_key and device.role in ("generation", "load"):
            series_kw, traits = forecast_series(device)[first:end], traits_of(device)
            if np.isnan(series_kw).any():
                daylight = np.sin((site.timeline.hour[first:end] - 6) * np.pi / 12).clip(0)
                series_kw = daylight * (traits.weather_source == "pv") * (traits.series_rating_kw or 0) / 2
            net_kw[site.systems[device.carriers()[0]]] += series_kw if device.role == "load" else -series_kw
    profiles = [
        *(price[first:end] for carrier, price in site.supply_prices.items() if carrier in net_kw),
        *net_kw.values(),
    ]
    varied = [profile / profile.std() for profile in profiles if np.ptp(profile) > 1e-9 * abs(profile).max()]
    return np.array(varied).reshape(-1, end - first)


def _alike_runs(rows: Floats, is_parted: Flags) -> Integers:
    """Number the rows by run, after joining the most alike neighbours until `_SLOTS_A_DAY` runs are left.

    This is Ward's method: joining runs of sizes n and m costs `n * m / (n + m)` times their means' squared distance.
    `is_parted` flags the neighbours that are never joined.
    """
    # On so few numbers, lists are several times as fast as arrays.
    means, sizes = rows.tolist(), [1] * len(rows)

    def cost(at: int) -> float:
        # Of equally alike neighbours the shortest join first.
        return sizes[at] * sizes[at + 1] / (sizes[at] + sizes[at + 1]) * (math.dist(*means[at : at + 2]) ** 2 + 1e-9)

    costs = [math.inf if parted else cost(at) for at, parted in enumerate(is_parted)]
    while len(sizes) > _SLOTS_A_DAY and min(costs) < math.inf:
        at = costs.index(min(costs))
        n, m = sizes[at : at + 2]
        means[at : at + 2] = [[(n * a + m * b) / (n + m) for a, b in zip(*means[at : at + 2], strict=True)]]
        sizes[at : at + 2] = [n + m]
        del costs[at]
        for near in {max(at - 1, 0), min(at, len(costs) - 1)}:
            costs[near] = cost(near) if costs[near] < math.inf else math.inf
    return np.repeat(np.arange(len(sizes)), sizes)


class TypicalDays:
    """This continues forecasts beyond their end, from what has been measured and forecast so far."""

    def __init__(self, site: Site) -> None:
        self._timeline, self._span = site.timeline, site.timeline.steps(_TYPICAL_DAYS * DAY_S)
        # A peak that is set on the first day is paid for a month, so it must not rest on that day's weather alone.
        has_peaks = any(isinstance(device, Connection) and device.peak_charges for device in site.devices.values())
        self._steps_before = self._span if has_peaks else 0
        times = steps_before(site.timeline, site.timeline.count, self._steps_before + site.timeline.count)
        self._times = {name: daily_timeline(device, times) for name, device in site.devices.items()}
        self._day_kw: dict[str, Floats] = {}

    def note_forecasts(self, situation: Situation) -> None:
        """Average each series by time of day, over its latest forecast and the measured days before that."""
        for name in situation.issued.keys() & situation.site.devices.keys():
            forecast_kw = situation.forecast(name, self._span)
            now = self._steps_before + situation.index
            past_kw = situation.past(name, min(self._span - forecast_kw.size, now))
            recent_kw = np.append(past_kw, forecast_kw)
            times = self._times[name].step_of_day[now - past_kw.size : now + forecast_kw.size]
            day_kw = mean_day(recent_kw, times, self._timeline)
            self._day_kw[name] = np.where(np.isnan(day_kw), np.nanmean(recent_kw), day_kw)

    def continued(self, situation: Situation, end: int) -> Situation:
        """Return the situation with forecasts that go on to `end` as their typical day."""
        issued = dict(situation.issued)
        for name in self._day_kw.keys() & issued.keys():
            first, values = issued[name]
            times = self._times[name].step_of_day[self._steps_before :][first + len(values) : end]
            issued[name] = (first, np.append(values, self._day_kw[name][times]).tolist())
        return replace(situation, issued=issued)
