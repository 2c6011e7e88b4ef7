"""An outage is a time during which a device is out of service."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import Annotated, Any, Self
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import BeforeValidator, PrivateAttr, ValidationInfo, model_validator

from hubloop.core.carriers import OUT_OF_SERVICE, OUTAGE_NUMBER, State
from hubloop.core.errors import InputError, bad_input
from hubloop.core.fields import Context, Duration, Settings, context_of, duration_s
from hubloop.core.limits import MOST_YEARS
from hubloop.core.period import Moment, instant_s
from hubloop.core.timeline import DAY_S, HOUR_S, Flags, Timeline


def _start(value: Any, info: ValidationInfo) -> Any:
    """Turn a duration from the run's start into that moment, and leave a date and time as it is."""
    try:
        elapsed_s = duration_s(value)
    except InputError:
        if not isinstance(value, dt.date) and not re.match(r"\s*\d{4}\D", str(value)):
            remedy = 'Write it as "2024-06-25 00:00", or as a duration from the run\'s start, such as 6h.'
            raise bad_input("not a date and time", remedy) from None
        return value
    if elapsed_s > MOST_YEARS * 366 * DAY_S:
        raise bad_input(f"is over the limit of {MOST_YEARS} years", "Give a time within the run.")
    timeline = context_of(info).timeline
    return dt.datetime.fromtimestamp(timeline.start_s + elapsed_s, ZoneInfo(timeline.timezone))


Start = Annotated[Moment, BeforeValidator(_start)]


class Spell(Settings):
    """A spell is a time of whole steps during which something is out of order."""

    start: Start
    """When it begins, on a step boundary: a time, or a duration from the run's start."""
    end: Start | None = None
    """When it ends, in place of `duration`."""
    duration: Duration | None = None
    """How long it lasts."""
    _steps: range = PrivateAttr(default=range(0))

    def _place(self, context: Context, noun: str) -> None:
        """Find the steps that it covers. It must begin and end on their boundaries."""
        timeline = context.timeline
        if (self.end is None) == (self.duration is None):
            raise bad_input("needs exactly one of `duration` and `end`", "Give one, such as duration: 2h.")
        start_s = instant_s(self.start, timeline.timezone, "start")
        end_s = instant_s(self.end, timeline.timezone, "end") if self.end else start_s + (self.duration or 0)
        if end_s <= start_s:
            raise bad_input("does not end after its start", "Give a later end.")
        first, end = (max(edge_s - timeline.start_s, 0) / timeline.step_s for edge_s in (start_s, end_s))
        first, end = min(first, timeline.count), min(end, timeline.count)
        if first % 1 or end % 1:
            raise bad_input("starts or ends within a step", "Put both on step boundaries, or shorten the step.")
        if first == end:
            context.warnings.append(f"The {noun} from {self.start:%Y-%m-%d %H:%M} lies outside the run.")
        self._steps = range(int(first), int(end))

    @property
    def steps(self) -> range:
        return self._steps


class Outage(Spell):
    """The device exchanges no power. Controllers learn of an unannounced outage when it begins."""

    announced: bool = True
    """Whether controllers know of it in advance."""
    assumed_duration: Duration = "1h"  # type: ignore[assignment]
    """How much longer a controller takes an unannounced outage to last, each time it finds it going on."""

    @model_validator(mode="after")
    def _find_steps(self, info: ValidationInfo) -> Self:
        if self.announced and "assumed_duration" in self.model_fields_set:
            context_of(info).warnings.append(
                f"The outage from {self.start:%Y-%m-%d %H:%M} is announced, so its assumed_duration has no effect. "
                "Add announced: false."
            )
        self._place(context_of(info), "outage")
        return self

    def as_known(self, has_foresight: bool) -> "Outage":
        """Return what a controller may know of the outage in advance."""
        if self.announced or has_foresight:
            return self.model_copy(update={"announced": True})
        return Outage.model_construct(start=None, announced=False, assumed_duration=self.assumed_duration)


def out_of_service(outages: Sequence[Outage], timeline: Timeline) -> Flags:
    """Return whether any of these outages covers each step of the run."""
    is_out = np.zeros(timeline.count, dtype=bool)
    for outage in outages:
        is_out[outage.steps.start : outage.steps.stop] = True
    return is_out


def outage_state(outages: Sequence[Outage], index: int) -> State:
    """Return what a controller sees of a device's outages as a step begins.

    Where unannounced outages differ in their assumed duration, the state also says which one is under way.
    """
    if not outages:
        return {}
    ongoing = {number: outage for number, outage in enumerate(outages, 1) if index in outage.steps}
    state = {OUT_OF_SERVICE: float(bool(ongoing))}
    if len({outage.assumed_duration for outage in outages if not outage.announced}) > 1:
        surprises = [(outage.assumed_duration, number) for number, outage in ongoing.items() if not outage.announced]
        state[OUTAGE_NUMBER] = float(max(surprises)[1]) if surprises else 0.0
    return state


def assumed_outage_s(outages: Sequence[Outage], state: State) -> float:
    """Return how much longer an outage that was not announced is taken to last."""
    number = int(state.get(OUTAGE_NUMBER, 0))
    # With a `model` that lists other outages, the one that goes on may not be among these.
    candidates = outages[number - 1 : number] if 0 < number <= len(outages) else outages
    return max((outage.assumed_duration for outage in candidates if not outage.announced), default=HOUR_S)
