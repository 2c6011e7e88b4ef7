"""The `time` section."""

import datetime as dt
from typing import Annotated, Any
from zoneinfo import ZoneInfo

from pydantic import BeforeValidator

from hubloop.scenarios._errors import bad_input
from hubloop.scenarios._schema import PositiveDuration, Settings, Zone
from hubloop.scenarios._timeline import HOUR_S, Timeline

MOST_STEPS = 2_000_000
_YEARS = range(1900, 2200)


def _moment(value: Any) -> dt.datetime:
    try:
        moment = dt.datetime.fromisoformat(value.isoformat() if isinstance(value, dt.date) else value.strip())
    except (ValueError, AttributeError):
        raise bad_input("not a date and time", 'Write it as "2024-06-25 00:00".') from None
    if moment.second or moment.microsecond or moment.year not in _YEARS:
        raise bad_input("is out of range", f"Give a whole minute in the years {_YEARS[0]} to {_YEARS[-1]}.")
    return moment


Moment = Annotated[dt.datetime, BeforeValidator(_moment)]


class Time(Settings):
    """When the run starts, how long it lasts, and its step."""

    start: Moment
    timezone: Zone
    step: PositiveDuration
    duration: PositiveDuration | None = None
    end: Moment | None = None

    def timeline(self) -> Timeline:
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
        return Timeline(start_s, int(self.step), int(count), self.timezone)


def instant_s(moment: dt.datetime, zone: str, key: str) -> int:
    if moment.tzinfo is None:
        first, second = (moment.replace(tzinfo=ZoneInfo(zone), fold=fold) for fold in (0, 1))
        if first.timestamp() > second.timestamp():
            raise bad_input("is skipped when the clocks go forward", "Choose another time.", key=key)
        if first.timestamp() < second.timestamp():
            remedy = f'Add the offset: "{first.isoformat(" ", "minutes")}" is the first.'
            raise bad_input("occurs twice when the clocks go back", remedy, key=key)
        moment = first
    return int(moment.timestamp())
