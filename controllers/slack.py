"""Plans keep slack below the limits that a wrong forecast may break, as far as that pays on average.

Devices declare margins, such as the room below a paid peak. With a forecast error e, a step's room r leaves the
expected cost `price * E[max(e - r, 0)]`. One more kW of room thus earns the price times the probability that the error
exceeds it. A plan gets this reward in a few linear pieces, whose widths are multiples of the error's spread. Without an
error they have no width, and change nothing.

In real time, storages and flexible demand can put an error off for a while. At a connection, room and error are
therefore moving averages that fade as the error does, and stored energy, spread over that time, counts as room.
With late measurements an error reaches the meter first, and only the step's own room counts.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from hubloop.controllers.mean_day import MEASURED_DAYS, around_each_hour, mean_day, smoothed, steps_before
from hubloop.controllers.sampling import ErrorBelief, supply_per_kw
from hubloop.core.block import Block, Formulation, Margin
from hubloop.core.carriers import SITE
from hubloop.core.device import keeps_planned_setpoint
from hubloop.core.expression import Expression, as_expression
from hubloop.core.site import Site, Situation
from hubloop.core.timeline import DAY_S, Floats
from hubloop.simulators.storage import Storage

# The pieces end where a Gaussian error is exceeded with these probabilities, the last in about one hour of a month.
_ENDS = np.array([0.5, 0.15, 0.04, 0.008, 0.001])
_WIDTHS = np.diff([NormalDist().inv_cdf(1 - end) for end in _ENDS])
_PROBABILITIES = np.sqrt(_ENDS[1:] * _ENDS[:-1])
# With a device's name, the name under which the spread of its margin's error is issued.
_SPREAD = "spread at "


class Slack:
    """This adds the margins' rewards to a plan, and follows the spread of one run's forecast errors.

    A forecast that states `sigma` is taken at its word. Any other is judged by the errors that it has made.
    """

    def __init__(self, site: Site, real_time: bool, every_steps: int) -> None:
        self._site, self._real_time, self._every_steps = site, real_time, every_steps
        self._beliefs = {name: ErrorBelief(site, name, None) for name in site.forecasts if name in site.devices}
        # For each forecast without `sigma`: what it first said of each step.
        self._first_kw = {n: np.full(site.timeline.count, np.nan) for n, b in self._beliefs.items() if not b.is_stated}
        # By device: the variance of the errors made by hour of the day, and the step at which it is measured anew.
        self._measured: dict[str, tuple[Floats, int]] = {}
        # By the step to which they reach: the spreads of the latest plan.
        self._spreads: dict[int, dict[str, tuple[int, list[float]]]] = {}

    def add_to(self, formulation: Formulation) -> None:
        """Add the rewards of the margins that some forecast can use up, and the costs of the devices' own risks."""
        formulation.steering += formulation.risks
        for margin in formulation.margins:
            if self._factors(margin.device):
                self._reward(formulation, margin)

    def note_forecasts(self, situation: Situation) -> None:
        """Take in the forecasts of a new plan."""
        self._spreads = {}
        self._real_time &= not situation._is_late
        for name, first_kw in self._first_kw.items():
            first, values = situation.issued[name]
            known_kw = first_kw[first : first + len(values)]
            known_kw[:] = np.where(np.isnan(known_kw), values, known_kw)

    def with_spreads(self, situation: Situation, formulation: Formulation, end: int) -> Situation:
        """Return the situation with the spread of each margin's error up to `end`, issued as one more forecast."""
        if end not in self._spreads:
            devices = {margin.device for margin in formulation.margins if self._factors(margin.device)}
            first = situation.index
            self._spreads[end] = {_SPREAD + d: (first, self._spread_kw(situation, d, end).tolist()) for d in devices}
        return replace(situation, issued={**situation.issued, **self._spreads[end]})

    def _reward(self, formulation: Formulation, margin: Margin) -> None:
        """State that the pieces fit into a margin's room, and reward each at its probability."""
        block, room_kw = Block(formulation, SITE), margin.room_kw()
        key, where, price = _SPREAD + margin.device, margin.where, margin.price
        # An error is taken to last for a day at most.
        longest = math.exp(-block.timeline.step_s / DAY_S)
        correlation = min(max(self._beliefs[name].step_correlation for name in self._factors(margin.device)), longest)
        is_connection = self._site.devices[margin.device].role == "connection"
        is_buffered = is_connection and self._real_time
        kept = correlation * is_buffered
        if not is_connection:
            # The last plan before the deadline has no later step to turn to, and must also make up for the one before.
            steps = 2 * self._every_steps
            where = np.convolve(where, np.ones(steps))[steps - 1 :] > 0
        if margin.is_peak:
            # One lasting error sets only one peak. Early in a window, the average holds less than a whole error.
            price = price * (1 - correlation) / np.where(where, 1 - smoothed((~where).astype(float), kept), 1) ** 2

        def spread_kw(situation: Situation, steps: int) -> Floats:
            step_kw = situation.forecast(key, steps) * where[situation.index :][:steps]
            # Real time measures the first step before it acts.
            step_kw[0] *= not is_buffered
            return _spread_of_average(step_kw, kept, correlation)

        known_kw = block.known(spread_kw)
        widths_kw = [known_kw * width for width in _WIDTHS]
        if is_buffered:
            average_kw = block.variable(high=known_kw * _WIDTHS.sum())
            block.require(average_kw <= average_kw.lag(1) * kept + room_kw * (1 - kept))
            stored_kw, floor_kw = self._stored_kw(formulation, margin.device, (1 - kept) / block.hours)
            room_kw = average_kw + stored_kw
            # A storage's floor is no room, so the first piece also has to cover that.
            widths_kw[0] += block.known(lambda now, n: floor_kw[now.index :][:n] * (now.forecast(key, n) > 0))
        pieces_kw = [block.variable(high=width_kw, where=where) for width_kw in widths_kw]
        block.require(room_kw >= sum(pieces_kw), where | (not is_connection))
        for piece_kw, probability in zip(pieces_kw, _PROBABILITIES, strict=True):
            block.discourage(piece_kw * (-probability * price))

    def _stored_kw(self, formulation: Formulation, connection: str, per_hour: float) -> tuple[Expression, Floats]:
        """Return the power at which a connection's storages last as long as an error, and that of their floors."""
        site = formulation.site
        stored_kw, floor_kw = as_expression(0.0), np.zeros(site.timeline.count)
        for name, device in site.devices.items():
            if isinstance(device, Storage) and self._is_behind(name, connection) and not keeps_planned_setpoint(device):
                kw_per_kwh = device.discharge_efficiency * per_hour
                stored_kw += formulation.states[name, "energy_kwh"] * kw_per_kwh
                reserve_kwh = 0 if device.reserve_kwh is None else device.reserve_kwh
                floor_kw += np.maximum(device.min_kwh, reserve_kwh) * kw_per_kwh
        return stored_kw, floor_kw

    def _is_behind(self, name: str, connection: str) -> bool:
        """Return whether a device is on a connection's carrier, or on one that inverters join to it."""
        first, second = (self._site.systems[self._site.devices[each].carriers()[0]] for each in (name, connection))
        return first == second

    def _factors(self, device: str) -> dict[str, float]:
        """Return for each forecast the kW of a device's room that are lost if its series turns out 1 kW higher."""
        site = self._site
        if site.devices[device].role != "connection":
            return {device: -1.0} if device in self._beliefs else {}
        return {name: -supply_per_kw(site, name) for name in self._beliefs if self._is_behind(name, device)}

    def _spread_kw(self, situation: Situation, device: str, end: int) -> Floats:
        """Return the standard deviation of what the forecasts' errors take from a device's room, up to step `end`."""
        timeline, first, factors = self._site.timeline, situation.index, self._factors(device)
        if first >= self._measured.get(device, (None, 0))[1]:
            unstated = {name: factor for name, factor in factors.items() if name in self._first_kw}
            # Daily, and more often while the first day's few errors are all that it has.
            due = first + min(max(first, 1), timeline.steps(DAY_S))
            self._measured[device] = self._variance_by_hour(situation, unstated), due
        variance = self._measured[device][0][timeline.hour[first:end].astype(int)]
        for name in (name for name in factors if name not in self._first_kw):
            variance += (factors[name] * self._beliefs[name].spread_kw(situation.forecast(name, end - first))) ** 2
        return np.asarray(np.sqrt(variance))

    def _variance_by_hour(self, situation: Situation, factors: Mapping[str, float]) -> Floats:
        """Return the variance of these forecasts' joint error over the last days, by hour of the day.

        Days before the run have no forecast. Their deviations from the mean day stand in, scaled by how much better
        than the mean day the forecast has done since. Only errors that take room count, as loads spike upwards.
        """
        timeline, now = self._site.timeline, situation.index
        if not (factors and now):
            return np.zeros(24)
        times = steps_before(timeline, now, timeline.steps(MEASURED_DAYS * DAY_S))
        in_run, errors_kw = min(now, times.count), []
        for name, factor in factors.items():
            past_kw = situation.past(name, times.count)
            deviation_kw = past_kw - mean_day(past_kw, times.step_of_day, timeline)[times.step_of_day]
            made_kw = past_kw[-in_run:] - self._first_kw[name][now - in_run : now]
            made, usual = np.nansum(made_kw**2), np.nansum(deviation_kw[-in_run:] ** 2)
            scale = math.sqrt(made / max(made, usual)) if made else 0.0
            errors_kw.append(factor * np.append(scale * deviation_kw[:-in_run], made_kw))
        squares, is_known = 2 * np.nansum(errors_kw, axis=0).clip(0) ** 2, np.isfinite(errors_kw).any(axis=0)
        samples = (is_known & near if (is_known & near).any() else is_known for near in around_each_hour(times))
        return np.array([squares[sample].sum() / max(sample.sum(), 1) for sample in samples])


def _spread_of_average(spread_kw: Floats, kept: float, correlation: float) -> Floats:
    """Return the standard deviation of the moving average z of an AR(1) error e that has these spreads s.

    With k for `kept` and c for the covariance of z and e / s::

        c[t]   = k * correlation * c[t - 1] + (1 - k) * s[t]
        var[t] = k^2 * var[t - 1] + (1 - k) * s[t] * (2 * c[t] - (1 - k) * s[t])
    """
    new_kw = (1 - kept) * spread_kw
    covariance = smoothed(new_kw, kept * correlation) / (1 - kept * correlation)
    return np.asarray(np.sqrt(smoothed(new_kw * (2 * covariance - new_kw), kept**2) / (1 - kept**2)))
