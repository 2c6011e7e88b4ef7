"""A load that needs an amount of energy within a daily window."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
from pydantic import ValidationInfo, model_validator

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

    @model_validator(mode="after")
    def _window_fits_the_steps(self, info: ValidationInfo) -> Self:
        self.windows(context_of(info).timeline)
        return self

    def windows(self, timeline: Timeline) -> Windows:
        return daily_windows(timeline, *self.window)

    def supplies(self) -> tuple[str, ...]:
        return ()
