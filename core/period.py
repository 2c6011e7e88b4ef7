"""The `time` section says when a run starts and ends, and gives its timeline."""

import datetime as dt
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Annotated, Any
from zoneinfo import ZoneInfo

from pydantic import BeforeValidator, TypeAdapter, WithJsonSchema

from hubloop.core.errors import bad_input
from hubloop.core.fields import PositiveDuration, Settings, Zone
from hubloop.core.limits import MOST_STEPS, MOST_YEARS
from hubloop.core.timeline import DAY_S, HOUR_S, Timeline

_YEARS = range(1900, 2200)


def _moment(value: Any) -> dt.datetime:
    """Read a date and time. Slashes, single digits and 24:00 are accepted, as spreadsheets write them."""
    try:
        text = value.isoformat() if isinstance(value, dt.date) else value.strip()
        text = re.sub(r"^(\d{4})/(\d+)/", r"\1-\2-", text)
        text = re.sub(r"(?<=[- T])(\d)(?=[-: T]|$)", r"0\1", text)
        text, ends_day = re.subn(r"(?<=[ T])24:00", "00:00", text)
        moment = dt.datetime.fromisoformat(text) + dt.timedelta(days=ends_day)
    except (ValueError, AttributeError, TypeError, OverflowError):
        raise bad_input("not a date and time", 'Write it as "2024-06-25 00:00".') from None
    if moment.second or moment.microsecond or moment.year not in _YEARS:
        raise bad_input("is out of range", f"Give a whole minute in the years {_YEARS[0]} to {_YEARS[-1]}.")
    return moment


Moment = Annotated[dt.datetime, BeforeValidator(_moment), WithJsonSchema({"type": "string"})]


class Time(Settings):
    """When the run starts, how long it lasts, and its step."""

    start: Moment
    """The local time at which the run starts, such as "2024-06-25 00:00"."""
    timezone: Zone
    """The site's time zone, such as Europe/Brussels or UTC."""
    step: PositiveDuration
    """The plant's step, in whole minutes from 1min to 1h."""
    duration: PositiveDuration | None = None
    """The elapsed time that the run lasts, such as 24h or 7d. Give this or `end`."""
    end: Moment | None = None
    """The local time before which the run ends. Give this or `duration`."""
    stands_for_year: bool = False
    """Whether a billing period that the run covers in part bears only that share of its demand prices and tiers'
    thresholds. It is always so with `economics`, and in a study that ranks investments."""

    def timeline(self) -> Timeline:
        """Return the run's steps, or raise InputError if the keys give no whole number of them within the limits."""
        if self.step % 60 or self.step > HOUR_S:
            raise bad_input("is not a step that hubloop runs", "Give whole minutes from 1min to 1h.", key="step")
        if (self.duration is None) == (self.end is None):
            raise bad_input("needs exactly one of `duration` and `end`", "Give one, such as duration: 24h.")
        start_s = instant_s(self.start, self.timezone, "start")
        key = "end" if self.end else "duration"
        length_s = instant_s(self.end, self.timezone, "end") - start_s if self.end else self.duration or 0
        count, rest_s = divmod(length_s, self.step)
        if length_s <= 0:
            raise bad_input("is not after the start", "Give a later time.", key=key)
        if rest_s:
            raise bad_input("does not give a whole number of steps", "Change it, or the step.", key=key)
        if count > MOST_STEPS:
            message = f"gives {count:,.0f} steps, and the limit is {MOST_STEPS:,}"
            raise bad_input(message, "Shorten the run or lengthen the step.", key=key)
        if length_s > MOST_YEARS * 366 * DAY_S:
            raise bad_input(f"is over the limit of {MOST_YEARS} years", "Shorten the run.", key=key)
        return Timeline(start_s, int(self.step), int(count), self.timezone, self.stands_for_year)


def instant_s(moment: dt.datetime, zone: str, key: str) -> int:
    """Return a moment in seconds since 1970 UTC. A local time that a clock change skips or repeats is refused."""
    if moment.tzinfo is None:
        first, second = (moment.replace(tzinfo=ZoneInfo(zone), fold=fold) for fold in (0, 1))
        if first.timestamp() > second.timestamp():
            raise bad_input("is skipped when the clocks go forward", "Choose another time.", key=key)
        if first.timestamp() < second.timestamp():
            remedy = f'Add the offset: "{first.isoformat(" ", "minutes")}" is the first.'
            raise bad_input("occurs twice when the clocks go back", remedy, key=key)
        moment = first
    return int(moment.timestamp())


def stand_in_timelines(keys: Mapping[str, Any]) -> tuple[Timeline, Timeline]:
    """Return two timelines with which to check the rest of a scenario whose `time` is at fault.

    They share only what the section got right, so a fault found with both does not come from a guess.
    """
    zones, starts_s = ["UTC", "Europe/Brussels"], [1_000_000_800, 1_100_001_600]
    with suppress(ValueError):
        zones = [TypeAdapter(Zone).validate_python(keys.get("timezone"))] * 2
        starts_s = [instant_s(_moment(keys.get("start")), zones[0], "start")] * 2
    return Timeline(starts_s[0], 60, 1, zones[0]), Timeline(starts_s[1], 60, 2, zones[1])
