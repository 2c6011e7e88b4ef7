"""This device is a machine whose programme runs once a day, without a break."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Annotated, Self

import numpy as np
from pydantic import Field, ValidationInfo, model_validator

from hubloop.core.block import LATER_PREMIUM, Block
from hubloop.core.carriers import ELECTRICITY, Carrier, Power, State
from hubloop.core.device import Device, Offer, Outcome, Plot, Step
from hubloop.core.errors import bad_input
from hubloop.core.expression import Expression, Values, Variable
from hubloop.core.fields import ClockTime, NonNegative, PositiveDuration, context_of
from hubloop.core.outage import out_of_service
from hubloop.core.site import Situation
from hubloop.core.timeline import HOUR_S, Flags, Floats, Timeline
from hubloop.core.traits import HasTraits, InputChecks, Traits
from hubloop.simulators.deferrable import daily_windows, window_length_s

_TOLERANCE_H = 1e-9


@dataclass(frozen=True, eq=False)
class _Starts:
    """These arrays mark the steps in which a programme may start."""

    is_allowed: Flags
    # The first and the last chance in each window.
    is_first: Flags
    is_last: Flags
    # How far into the step it starts, where the window opens within the step.
    delay_h: Floats
    # The starts in windows that a clock change has made too short.
    ending_late: tuple[int, ...]


@lru_cache(maxsize=64)
def _find_starts(timeline: Timeline, opens_s: int, closes_s: int, length_h: float) -> _Starts:
    """Return the starts from which a programme of this length ends within its window."""
    windows, step_h = daily_windows(timeline, opens_s, closes_s), timeline.step_h
    is_allowed, is_first, is_last = np.zeros((3, timeline.count), dtype=bool)
    delay_h, ending_late, free_from = np.zeros(timeline.count), [], 0
    openings, closings = np.flatnonzero(windows.newly_owed_share).tolist(), np.flatnonzero(windows.closes).tolist()
    for first, last in zip(openings, closings, strict=True):
        delay_h[first] = (1 - windows.open_share[first]) * step_h if first < last else 0.0
        steps = np.arange(max(first, free_from), last + 1)
        ends_h = steps * step_h + delay_h[steps] + length_h
        fitting = int((ends_h <= (last + windows.open_share[last]) * step_h + _TOLERANCE_H).sum())
        # A window that the run's ends cut too short owes nothing. A whole one is owed its programme even so.
        if not fitting and steps.size and windows.newly_owed_share[first] == 1:
            fitting = 1
            ending_late.append(int(steps[0]))
        if fitting:
            is_allowed[steps[:fitting]] = is_first[steps[0]] = is_last[steps[fitting - 1]] = True
            free_from = timeline.steps(ends_h[fitting - 1] * HOUR_S)
    return _Starts(is_allowed, is_first, is_last, delay_h, tuple(ending_late))


def _earlier(values: Floats, steps: int) -> Floats:
    """Return for each step the value of that many steps before, and 0 before the run."""
    return np.append(np.zeros(steps), values)[: values.size]


class Appliance(Device, HasTraits, InputChecks):
    """Runs a fixed programme once in each daily `window`, such as a dishwasher's or a kiln's. Only its start is free.

    With e(τ) the energy that the programme has drawn τ hours after its start, and steps of h hours::

        draw[t]    = Σ_j start[t − j] · (e((j + 1)·h) − e(j·h)) / h
        waiting[t] = waiting[t − 1] + window opens[t] − start[t] − missed[t]

    It starts as the window opens or as a step begins, in time to end within the window. A programme that is missed,
    and the rest of one that an outage breaks off, is shortfall.

    The set-point `start` is 1 to start it. With none it starts as early as it can. Its states are `waiting`, which is
    1 while a start is owed, and `remaining_h` of the programme that runs.
    """

    role = "load"
    setpoint_keys = ("start",)

    carrier: Carrier = ELECTRICITY
    """The carrier that it draws."""
    programme_kw: Annotated[tuple[NonNegative, ...], Field(min_length=1)]
    """What it draws, in order. Each value lasts `programme_step`."""
    programme_step: PositiveDuration = "1h"  # type: ignore[assignment]
    """How long each value of the programme lasts. It need not match the run's step."""
    window: tuple[ClockTime, ClockTime]
    """The earliest start and the latest end on the local clock, such as ["22:00", "06:00"]."""

    @model_validator(mode="after")
    def _programme_fits_the_window(self, info: ValidationInfo) -> Self:
        window_h = window_length_s(*self.window) / HOUR_S
        if self.length_h > window_h + _TOLERANCE_H:
            message = f"lasts {self.length_h:g} h, and the window only {window_h:g} h"
            raise bad_input(message, "Widen the window, or check programme_step.", key="programme_kw")
        self._starts(context_of(info).timeline)
        return self

    @property
    def length_h(self) -> float:
        return len(self.programme_kw) * self.programme_step / HOUR_S

    @property
    def energy_kwh(self) -> float:
        return sum(self.programme_kw) * self.programme_step / HOUR_S

    def input_warnings(self, timeline: Timeline) -> list[str]:
        starts = self._starts(timeline)
        if not starts.is_allowed.any():
            return ["the run holds no window that is long enough for its programme, so it never runs."]
        late = [timeline.label(step) for step in starts.ending_late[:3]]
        return [f"a clock change leaves too little time, so the programme from {start} ends late." for start in late]

    def traits(self) -> Traits:
        return Traits()

    def needs_supply_of(self, carrier: str, supplied: Collection[str]) -> bool:
        return self.energy_kwh > 0

    def action_ranges(self) -> dict[str, tuple[float, float]]:
        return {"start": (0.0, 1.0)}

    def initial_state(self) -> State:
        return {"waiting": 0.0, "remaining_h": 0.0}

    def offer(self, step: Step) -> Offer:
        """Offer the programme's mean draw in this step, as a demand that the hub cannot move."""
        remaining_h = self._remaining_h(step)
        draw_kw = float(self._left_kwh(remaining_h) - self._left_kwh(remaining_h - step.hours)) / step.hours
        is_refused = step.setpoint.get("start", 0.0) >= 0.5 and not self._starts_now(step)
        return Offer({self.carrier: -draw_kw}, clipped_kw=max(self.programme_kw) * is_refused, is_demand=True)

    def unprompted_kw(self, step: Step) -> Power:
        return self.offer(step).power_kw

    def commit(self, step: Step, power_kw: Power) -> Outcome:
        """Advance the programme, and count one that is missed or broken off as shortfall."""
        remaining_h, shortfall_kwh = self._remaining_h(step), 0.0
        if step.is_out:
            remaining_h, shortfall_kwh = 0.0, float(self._left_kwh(remaining_h))
        is_waiting = self._is_waiting(step) and not self._starts_now(step)
        if is_waiting and self._starts(step.timeline).is_last[step.index]:
            is_waiting, shortfall_kwh = False, shortfall_kwh + self.energy_kwh
        remaining_h = remaining_h - step.hours if remaining_h > step.hours + _TOLERANCE_H else 0.0
        readings = {"window_share": daily_windows(step.timeline, *self.window).open_share.item(step.index)}
        return Outcome({"waiting": float(is_waiting), "remaining_h": remaining_h}, {}, readings, shortfall_kwh)

    def _starts(self, timeline: Timeline) -> _Starts:
        return _find_starts(timeline, *self.window, self.length_h)

    def _is_waiting(self, step: Step) -> bool:
        return step.state["waiting"] > 0.5 or bool(self._starts(step.timeline).is_first[step.index])

    def _starts_now(self, step: Step) -> bool:
        return self._is_waiting(step) and not step.is_out and step.setpoint.get("start", 1.0) >= 0.5

    def _remaining_h(self, step: Step) -> float:
        """Return the time from the step's beginning to the programme's end."""
        if not self._starts_now(step):
            return step.state["remaining_h"]
        return self.length_h + float(self._starts(step.timeline).delay_h[step.index])

    def _left_kwh(self, remaining_h: Values) -> Floats:
        """Return the energy that the programme has yet to draw, this long before its end."""
        part_h = self.programme_step / HOUR_S
        from_end_kwh = np.cumsum([0.0, *reversed(self.programme_kw)]) * part_h
        return np.asarray(np.interp(remaining_h, np.arange(from_end_kwh.size) * part_h, from_end_kwh))

    def plan(self, block: Block) -> None:
        """State one start for each window, and the draw that follows from it."""
        starts = self._starts(block.timeline)
        start = block.event(high=block.in_service(), where=starts.is_allowed)
        waiting = block.state("waiting", where=starts.is_allowed & ~starts.is_last)
        missed = block.variable(where=starts.is_last)
        opens = starts.is_first.astype(float)
        block.require(waiting == waiting.before + opens - start - missed, where=starts.is_allowed)
        draw_kw, broken_kwh, unfinished_kwh = self._follow_starts(block, start)
        block.demand(self.carrier, draw_kw)
        block.setpoint("start", start)
        block.cost("shortfall", (missed * self.energy_kwh + broken_kwh) * block.penalties.shortfall)
        # Of equally cheap starts, take the first.
        block.discourage(waiting * (self.energy_kwh * block.tie_price * block.hours))
        later_price = block.later_price(self.carrier)
        block.cost_at_horizon((waiting * (self.energy_kwh * LATER_PREMIUM) + unfinished_kwh) * later_price)

    def _follow_starts(self, block: Block, start: Variable) -> tuple[Expression, Expression, Expression]:
        """Return for each step the draw, the energy that an outage breaks off, and what is left to draw at its end."""
        timeline, hours = block.timeline, block.hours
        delay_h, is_out = self._starts(timeline).delay_h, out_of_service(self.outages, timeline).astype(float)
        draw_kw = block.known(partial(self._running_kw, block.device))
        broken_kwh, unfinished_kwh = start * 0.0, start * 0.0
        # Whether a programme that started `age` steps before has met no outage yet.
        is_unbroken = np.ones(timeline.count)
        for age in range(min(timeline.steps((self.length_h + delay_h.max()) * HOUR_S), timeline.count)):
            remaining_h = self.length_h + _earlier(delay_h, age) - age * hours
            before_kwh, after_kwh = self._left_kwh(remaining_h), self._left_kwh(remaining_h - hours)
            is_unbroken = is_unbroken * (1 - _earlier(is_out, age)) if age else is_unbroken
            draw_kw += start.lag(age) * ((before_kwh - after_kwh) / hours * is_unbroken * (1 - is_out))
            broken_kwh += start.lag(age) * (before_kwh * is_unbroken * is_out)
            unfinished_kwh += start.lag(age) * (after_kwh * is_unbroken * (1 - is_out))
        return draw_kw, broken_kwh, unfinished_kwh

    def _running_kw(self, name: str, situation: Situation, steps: int) -> Floats:
        """Return the rest of the programme that runs when a plan begins."""
        hours = situation.site.timeline.step_h
        left_kwh = self._left_kwh(situation.state[name]["remaining_h"] - np.arange(steps + 1) * hours)
        return np.asarray(-np.diff(left_kwh) / hours * np.minimum.accumulate(situation.in_service(name, steps)))

    def figures(self, columns: Mapping[str, Floats], timeline: Timeline) -> dict[str, float]:
        drawn_kw = -columns[f"{self.carrier}_kw"]
        programmes = self._starts(timeline).is_first[: drawn_kw.size].sum()
        return {"programmes_owed": programmes, "drawn_kwh": drawn_kw.sum() * timeline.step_h}

    def report_plots(self) -> list[Plot]:
        draw = Plot("Draw (kW)", draws={"programme": f"{self.carrier}_kw"})
        return [draw, Plot("Window", lines={"window is open": "window_share"})]
