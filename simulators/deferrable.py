"""This device is a load that needs an amount of energy within a daily window."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
from pydantic import ValidationInfo, model_validator

from hubloop.core.block import LATER_PREMIUM, Block
from hubloop.core.carriers import Carrier, Power, State
from hubloop.core.device import Device, Move, Offer, Outcome, Step
from hubloop.core.errors import bad_input
from hubloop.core.fields import ClockTime, NonNegative, context_of
from hubloop.core.timeline import DAY_S, HOUR_S, Flags, Floats, Timeline
from hubloop.core.traits import Accounting, Estimates, HasTraits, InputChecks, Traits


@dataclass(frozen=True)
class Windows:
    """These arrays say, for each step, how it lies in the occurrences of a daily window."""

    open_share: Floats
    # The share of a whole window's energy that falls due from this step on.
    newly_owed_share: Floats
    closes: Flags
    open_h_after: Floats


def window_length_s(opens_s: int, closes_s: int) -> int:
    """Return how long a daily window lasts by the clock. Equal times mean the whole day."""
    return (closes_s - opens_s) % DAY_S or DAY_S


@lru_cache(maxsize=64)
def daily_windows(timeline: Timeline, opens_s: int, closes_s: int) -> Windows:
    """Return the occurrences of the window between two times of the local clock."""
    grain_s = timeline.clock_grain_s(opens_s, closes_s)
    # Two days either side, so that a window cut by the run's ends is known at its whole length.
    instants_s = np.arange(timeline.start_s - 2 * DAY_S, timeline.end_s + 2 * DAY_S, grain_s)
    day, since_opening_s = np.divmod(timeline.local_clock_s(instants_s) - opens_s, DAY_S)
    is_open = since_opening_s < window_length_s(opens_s, closes_s)
    # The repeated autumn hour must not reopen the day before.
    day = np.maximum.accumulate(day)[is_open]
    all_steps = (instants_s[is_open] - timeline.start_s) // timeline.step_s
    open_share, owed_share, open_h_after = np.zeros((3, timeline.count))
    closes = np.zeros(timeline.count, dtype=bool)
    for whole in np.split(all_steps, np.flatnonzero(np.diff(day)) + 1):
        in_run = whole[(whole >= 0) & (whole < timeline.count)]
        if not in_run.size:
            continue
        # A window with an end in the repeated hour is closed for some steps between, in which its energy stays owed.
        steps, slices = np.arange(in_run[0], in_run[-1] + 1), np.bincount(in_run - in_run[0])
        if closes[steps[0]]:
            remedy = "Put its ends on step boundaries, or shorten the step."
            raise bad_input("closes and opens again within one step", remedy, key="window")
        open_share[steps] = slices * grain_s / timeline.step_s
        owed_share[steps[0]] = slices.sum() / whole.size
        open_h_after[steps] = (slices.sum() - slices.cumsum()) * grain_s / HOUR_S
        closes[steps[-1]] = True
    return Windows(open_share, owed_share, closes, open_h_after)


class Deferrable(Device, HasTraits, InputChecks, Estimates, Accounting):
    """Is owed `energy_kwh` in each daily `window`, such as a water heater or a pool pump.

    In a step of h hours, of which the share w lies in the window::

        w·min_kw ≤ draw ≤ w·max_kw
        owed′ = owed + due − draw·h
        cost  = defer_price·max(earliest − draw, 0)·h

    `due` is `energy_kwh` in the step in which a window opens, or its part pro rata where the run's ends cut the window.
    `earliest` is the draw of the earliest possible schedule. As a window closes, |owed′| is shortfall, and the state
    `owed_kwh` returns to 0.

    The set-point `draw_kw` is the draw. With none it draws as early as it can.
    """

    role = "load"
    setpoint_keys = ("draw_kw",)

    carrier: Carrier
    """The carrier that it draws."""
    energy_kwh: NonNegative
    """The energy that it is owed in each window."""
    max_kw: NonNegative
    """The most that it draws."""
    window: tuple[ClockTime, ClockTime]
    """When it opens and closes each day on the local clock, such as ["22:00", "06:00"]."""
    min_kw: NonNegative = 0
    """What it draws throughout the window."""
    defer_price: NonNegative = 0
    """Paid for each kWh that is missing from a step of the earliest possible schedule."""

    @model_validator(mode="after")
    def _window_fits_the_steps(self, info: ValidationInfo) -> Self:
        self.windows(context_of(info).timeline)
        window_h = window_length_s(*self.window) / HOUR_S
        if self.min_kw > self.max_kw or self.min_kw * window_h > self.energy_kwh + 1e-9:
            remedy = f"Give at most {min(self.max_kw, self.energy_kwh / window_h):g}."
            raise bad_input("is above max_kw, or draws more than energy_kwh over the window", remedy, key="min_kw")
        return self

    def useful_kw(self, windows: Windows, index: int, owed_kwh: float, step_h: float) -> float:
        """Return the highest draw that does not lead to more energy than is owed."""
        open_share: float = windows.open_share.item(index)
        spare_kwh: float = owed_kwh - self.min_kw * windows.open_h_after.item(index)
        return min(max(spare_kwh / step_h, self.min_kw * open_share), self.max_kw * open_share)

    @cached_property
    def _earliest_kw(self) -> dict[Timeline, Floats]:
        return {}

    def earliest_kw(self, timeline: Timeline) -> Floats:
        """Return what it draws in each step when nobody defers it."""
        if timeline not in self._earliest_kw:
            windows, draws_kw, owed_kwh = self.windows(timeline), np.zeros(timeline.count), 0.0
            for index in np.flatnonzero(windows.open_share).tolist():
                owed_kwh += windows.newly_owed_share[index] * self.energy_kwh
                draws_kw[index] = self.useful_kw(windows, index, owed_kwh, timeline.step_h)
                owed_kwh = 0.0 if windows.closes[index] else owed_kwh - draws_kw[index] * timeline.step_h
            self._earliest_kw[timeline] = draws_kw
        return self._earliest_kw[timeline]

    def needs_supply_of(self, carrier: str, supplied: Collection[str]) -> bool:
        return self.energy_kwh > 0

    def sheddable_part_kw(self, draw_kw: Floats) -> Floats:
        return np.minimum(draw_kw, self.min_kw)

    def highest_price(self, timeline: Timeline) -> float:
        return self.defer_price

    def windows(self, timeline: Timeline) -> Windows:
        return daily_windows(timeline, *self.window)

    def traits(self) -> Traits:
        return Traits(is_flexible_demand=True)

    def initial_state(self) -> State:
        return {"owed_kwh": 0.0}

    def offer(self, step: Step) -> Offer:
        """Offer the draw on the set-point. The hub may lower it to `min_kw`, or raise it as far as energy is owed."""
        windows = self.windows(step.timeline)
        least_kw, most_kw = (kw * windows.open_share.item(step.index) for kw in (self.min_kw, self.max_kw))
        useful_kw = self.useful_kw(windows, step.index, self._owed_kwh(step), step.hours)
        # Left alone, it draws as early as it can.
        wanted_kw = step.setpoint.get("draw_kw", useful_kw)
        draw_kw = min(max(wanted_kw, least_kw), most_kw)
        more, less = [Move("load", {self.carrier: -least_kw})], [Move("load", {self.carrier: -max(useful_kw, draw_kw)})]
        return Offer({self.carrier: -draw_kw}, more, less, abs(wanted_kw - draw_kw), is_demand=self.min_kw > 0)

    def commit(self, step: Step, power_kw: Power) -> Outcome:
        """Take the draw off what is owed, and settle the rest as shortfall when the window closes."""
        draw_kw = -power_kw[self.carrier]
        owed_kwh, costs = self._owed_kwh(step) - draw_kw * step.hours, {}
        if self.defer_price:
            deferred_kw = max(self.earliest_kw(step.timeline).item(step.index) - draw_kw, 0.0)
            costs["demand_response"] = deferred_kw * self.defer_price * step.hours
        if self.windows(step.timeline).closes[step.index]:
            return Outcome({"owed_kwh": 0.0}, costs, shortfall_kwh=abs(owed_kwh))
        return Outcome({"owed_kwh": owed_kwh}, costs)

    def _owed_kwh(self, step: Step) -> float:
        """Return what it is owed as this step begins, with the energy of a window that opens in it."""
        newly_owed_share: float = self.windows(step.timeline).newly_owed_share.item(step.index)
        return step.state["owed_kwh"] + newly_owed_share * self.energy_kwh

    def action_ranges(self) -> dict[str, tuple[float, float]]:
        return {"draw_kw": (self.min_kw, self.max_kw)}

    def plan(self, block: Block) -> None:
        """State the draw and what is owed. A plan that ends within a window must leave the rest deliverable."""
        windows = self.windows(block.timeline)
        open_share = block.in_service() * windows.open_share
        extra_kw = block.variable(high=open_share * (self.max_kw - self.min_kw), where=windows.open_share > 0)
        draw_kw = extra_kw + open_share * self.min_kw
        stays_open = windows.open_h_after > 0
        owed_kwh = block.state("owed_kwh", low=-math.inf, where=stays_open)
        due_kwh = owed_kwh.before + windows.newly_owed_share * self.energy_kwh
        settled_kwh = block.shortfall(windows.closes) - block.shortfall(windows.closes)
        block.require(owed_kwh == due_kwh - draw_kw * block.hours - settled_kwh, where=stays_open | windows.closes)
        block.supply(self.carrier, -extra_kw)
        if self.min_kw:
            block.demand(self.carrier, open_share * self.min_kw)
        block.setpoint("draw_kw", draw_kw)
        if self.defer_price:
            deferred_kw = block.variable()
            block.require(deferred_kw + draw_kw >= self.earliest_kw(block.timeline))
            block.cost("demand_response", deferred_kw * (self.defer_price * block.hours))
        if block.is_open_ended:
            penalty = block.penalties.shortfall
            block.require_at_horizon(owed_kwh <= self.max_kw * windows.open_h_after, penalty, where=stays_open)
            block.require_at_horizon(owed_kwh >= self.min_kw * windows.open_h_after, penalty, where=stays_open)
            block.cost_at_horizon(owed_kwh * (block.later_price(self.carrier) * LATER_PREMIUM))
