"""A load that needs an amount of energy within a daily window."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
from pydantic import PrivateAttr, ValidationInfo, model_validator

from hubloop.scenarios._device import Carrier, Parameters
from hubloop.scenarios._errors import bad_input
from hubloop.scenarios._schema import ClockTime, NonNegative, context_of
from hubloop.scenarios._timeline import DAY_S, HOUR_S, Flags, Floats, Timeline


@dataclass(frozen=True)
class Windows:
    """The occurrences of a daily window, by step."""

    open_share: Floats
    # The share of a whole window's energy that falls due from this step on.
    newly_owed_share: Floats
    closes: Flags
    open_h_after: Floats


@lru_cache(maxsize=64)
def daily_windows(timeline: Timeline, opens_s: int, closes_s: int) -> Windows:
    grain_s = timeline.clock_grain_s(opens_s, closes_s)
    # Two days either side, so that a window cut by the run's ends is known at its whole length.
    instants_s = np.arange(timeline.start_s - 2 * DAY_S, timeline.end_s + 2 * DAY_S, grain_s)
    day, since_opening_s = np.divmod(timeline.local_clock_s(instants_s) - opens_s, DAY_S)
    is_open = since_opening_s < ((closes_s - opens_s) % DAY_S or DAY_S)
    # The repeated autumn hour must not reopen the day before.
    day = np.maximum.accumulate(day)[is_open]
    all_steps = (instants_s[is_open] - timeline.start_s) // timeline.step_s
    open_share, owed_share, open_h_after = np.zeros((3, timeline.count))
    closes = np.zeros(timeline.count, dtype=bool)
    for whole in np.split(all_steps, np.flatnonzero(np.diff(day)) + 1):
        steps, slices = np.unique(whole[(whole >= 0) & (whole < timeline.count)], return_counts=True)
        if not steps.size:
            continue
        if closes[steps[0]]:
            remedy = "Put its ends on step boundaries, or shorten the step."
            raise bad_input("closes and opens again within one step", remedy, key="window")
        open_share[steps] = slices * grain_s / timeline.step_s
        owed_share[steps[0]] = slices.sum() / whole.size
        open_h_after[steps] = (slices.sum() - slices.cumsum()) * grain_s / HOUR_S
        closes[steps[-1]] = True
    return Windows(open_share, owed_share, closes, open_h_after)


class DeferrableParameters(Parameters):
    """Is owed `energy_kwh` in each daily `window`."""

    role = "load"
    setpoint_keys = ("draw_kw",)

    carrier: Carrier
    energy_kwh: NonNegative
    max_kw: NonNegative
    window: tuple[ClockTime, ClockTime]
    # Drawn throughout the window.
    min_kw: NonNegative = 0
    # Paid for each kWh that is missing from a step of the earliest possible schedule.
    defer_price: NonNegative = 0
    _earliest_kw: dict[Timeline, Floats] = PrivateAttr(default_factory=dict)

    @model_validator(mode="after")
    def _window_fits_the_steps(self, info: ValidationInfo) -> Self:
        self.windows(context_of(info).timeline)
        window_h = ((self.window[1] - self.window[0]) % DAY_S or DAY_S) / HOUR_S
        if self.min_kw > self.max_kw or self.min_kw * window_h > self.energy_kwh + 1e-9:
            remedy = f"Give at most {min(self.max_kw, self.energy_kwh / window_h):g}."
            raise bad_input("is above max_kw, or draws more than energy_kwh over the window", remedy, key="min_kw")
        return self

    def useful_kw(self, windows: Windows, index: int, owed_kwh: float, step_h: float) -> float:
        """The highest draw that does not lead to more energy than is owed."""
        open_share: float = windows.open_share.item(index)
        spare_kwh: float = owed_kwh - self.min_kw * windows.open_h_after.item(index)
        return min(max(spare_kwh / step_h, self.min_kw * open_share), self.max_kw * open_share)

    def earliest_kw(self, timeline: Timeline) -> Floats:
        """What it draws when nobody defers it."""
        if timeline not in self._earliest_kw:
            windows, draws_kw, owed_kwh = self.windows(timeline), np.zeros(timeline.count), 0.0
            for index in np.flatnonzero(windows.open_share).tolist():
                owed_kwh += windows.newly_owed_share[index] * self.energy_kwh
                draws_kw[index] = self.useful_kw(windows, index, owed_kwh, timeline.step_h)
                owed_kwh = 0.0 if windows.closes[index] else owed_kwh - draws_kw[index] * timeline.step_h
            self._earliest_kw[timeline] = draws_kw
        return self._earliest_kw[timeline]

    def highest_price(self, timeline: Timeline) -> float:
        return self.defer_price

    def windows(self, timeline: Timeline) -> Windows:
        return daily_windows(timeline, *self.window)

    def supplies(self) -> tuple[str, ...]:
        return ()
