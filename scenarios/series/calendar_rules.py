"""This module builds the series that follow the local clock and calendar: `daily` and `calendar`."""

import datetime as dt
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import PlainValidator, WithJsonSchema

from hubloop.core.errors import InputError, Problem, amending, bad_input, did_you_mean, show
from hubloop.core.fields import Settings, clock_s
from hubloop.core.timeline import DAY_S, Floats, Timeline, values_by_clock
from hubloop.scenarios.series.dates import MONTH_NAMES
from hubloop.scenarios.series.options import checked, is_finite

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_MONTHS = [names.split()[0] for names in MONTH_NAMES]
_DATE = re.compile(r"(?:(\d{4})-)?(\d{1,2})-(\d{1,2})")
_DATE_REMEDY = 'Write "2024-12-25", "12-25" for every year, or a range such as "06-15..09-15".'
_EPOCH = dt.date(1970, 1, 1)
_LEAP_YEAR = 2000

DAILY_SCHEMA = {
    "description": "Values that hold from times of the local day.",
    "type": "object",
    "propertyNames": {"pattern": r"^\d{1,2}:[0-5]\d(:00)?$"},
    "additionalProperties": {"type": "number"},
    "minProperties": 1,
}
_VALUE_SCHEMA = {
    "anyOf": [
        {"type": "number"},
        {"type": "object", "properties": {"daily": DAILY_SCHEMA}, "required": ["daily"], "additionalProperties": False},
    ]
}
_ONE_OR_SEVERAL = WithJsonSchema({"type": ["array", "string", "integer"]})


def daily_values(table: object) -> dict[int, float]:
    """Return the values of a `daily` table, by the second of the day from which each holds."""
    if not isinstance(table, Mapping) or not table:
        raise bad_input("not a map of times to values", 'Write {"00:00": 0.2, "07:00": 0.3}.')
    value_from: dict[int, float] = {}
    problems = []
    for clock, value in table.items():
        try:
            start_s = clock_s(clock) % DAY_S
            if not is_finite(value):
                raise bad_input("not a finite number", "Write a number.")
            if value_from.setdefault(start_s, value) != value:
                raise bad_input("this time of day already has another value", "Give each time once.")
        except InputError as error:
            problems.append(replace(error.problems[0], key=str(clock), value=show(value)))
    if problems:
        raise InputError(*problems)
    return value_from


class DateRange(NamedTuple):
    """A range of dates includes both its ends. Each is (year, month, day), or (month, day) for every year."""

    first: tuple[int, ...]
    last: tuple[int, ...]

    def holds(self, date: dt.date) -> bool:
        """Return whether the date lies in the range."""
        day = (date.year, date.month, date.day)[-len(self.first) :]
        if self.first <= self.last:
            return self.first <= day <= self.last
        return day >= self.first or day <= self.last  # Across the new year.


def _date_range(entry: object) -> DateRange:
    """Read one date, or a range such as "06-15..09-15"."""
    ends = []
    for text in str(entry).split("..", 1):
        match = _DATE.fullmatch(text.strip())
        try:
            parts = tuple(int(part) for part in (match.groups() if match else ()) if part)
            dt.date(*(_LEAP_YEAR, *parts)[-3:])
        except (TypeError, ValueError):
            raise bad_input(f"{show(str(entry))} is not a date", _DATE_REMEDY) from None
        ends.append(parts)
    first, last = ends[0], ends[-1]
    if len(first) != len(last):
        raise bad_input(f"{entry!r} has a year at only one end", "Give it at both ends, or at neither.")
    if len(first) == 3 and first > last:
        raise bad_input(f"{entry!r} ends before it begins", "Put the earlier date first.")
    return DateRange(first, last)


def _position_of(entry: object, names: Sequence[str], what: str) -> int:
    """Return the position of the name that the entry spells out or abbreviates to three letters or more."""
    word = str(entry).strip().lower()
    for position, name in enumerate(names):
        if len(word) >= 3 and name.startswith(word):
            return position
    raise bad_input(f"{show(entry)} is not {what}", did_you_mean(word, [name[:3] for name in names]))


def _weekday(entry: object) -> int:
    return _position_of(entry, _DAYS, "a day of the week")


def _month(entry: object) -> int:
    """Return the number of a month that is given by its name or as 1 to 12."""
    if not re.fullmatch(r"-?\d{1,9}", str(entry)):
        return _position_of(entry, _MONTHS, "a month") + 1
    if not 1 <= int(str(entry)) <= len(_MONTHS):
        raise bad_input(f"{entry} is not a month", "Give 1 to 12.")
    return int(str(entry))


def _each(read: Callable[[object], Any]) -> PlainValidator:
    """Return a validator that applies `read` to each entry of a list, or to one entry by itself."""

    def read_all(entries: object) -> tuple[Any, ...]:
        if not isinstance(entries, list | tuple | range):
            return (read(entries),)
        if not entries:
            raise bad_input("is empty, so the rule fits no day", "List at least one, or remove the key.")
        return tuple(map(read, entries))

    return PlainValidator(read_all)


def _day_profile(value: Any) -> dict[int, float]:
    """Return a rule's values by the second of the day from which each holds."""
    if is_finite(value):
        return {0: float(value)}
    if not isinstance(value, Mapping) or list(value) != ["daily"]:
        raise bad_input("not a number or a daily profile", 'Write 0.3, or {daily: {"00:00": 0.2, "07:00": 0.3}}.')
    with amending(message=lambda fault: f"at {fault.key}: {fault.message}" if fault.key else fault.message):
        return daily_values(value["daily"])


class CalendarRule(Settings):
    """A value for the local days that fit all of the rule's other keys."""

    value: Annotated[dict[int, float], PlainValidator(_day_profile), WithJsonSchema(_VALUE_SCHEMA)]
    """A number, or `{daily: …}` for values by the time of day."""
    months: Annotated[tuple[int, ...], _each(_month), _ONE_OR_SEVERAL] | None = None
    """The months that it fits, as 1 to 12 or `jan` to `dec`."""
    days: Annotated[tuple[int, ...], _each(_weekday), _ONE_OR_SEVERAL] | None = None
    """The days of the week that it fits, `mon` to `sun`."""
    dates: Annotated[tuple[DateRange, ...], _each(_date_range), _ONE_OR_SEVERAL] | None = None
    """The dates that it fits: "2024-12-25", "12-25" for every year, or a range such as "06-15..09-15"."""

    def fits(self, date: dt.date) -> bool:
        """Return whether the date meets all of the rule's conditions."""
        return (
            (self.months is None or date.month in self.months)
            and (self.days is None or date.weekday() in self.days)
            and (self.dates is None or any(dates.holds(date) for dates in self.dates))
        )


def calendar_slices(entries: object, timeline: Timeline) -> Floats:
    """Return a value for each of the timeline's clock slices, where each local day follows the first rule that fits."""
    rules = _checked_rules(entries)
    slices_s = timeline.clock_slices_s(*{start_s for rule in rules for start_s in rule.value})
    days, day_of_slice = np.unique(slices_s // DAY_S, return_inverse=True)
    rule_of_slice = np.array([_first_fit(rules, _EPOCH + dt.timedelta(days=int(day))) for day in days])[day_of_slice]
    values = np.empty(slices_s.size)
    for number in np.unique(rule_of_slice):
        follows_rule = rule_of_slice == number
        values[follows_rule] = values_by_clock(rules[number].value, slices_s[follows_rule])
    return values


def _checked_rules(entries: object) -> list[CalendarRule]:
    """Return the rules of a `calendar`, or raise an error with the faults of all of them."""
    if not isinstance(entries, list | tuple) or not entries:
        raise bad_input("not a list of rules", "Write [{days: [sat, sun], value: 0.1}, {value: 0.3}].")
    rules: list[CalendarRule] = []
    problems: list[Problem] = []
    for number, entry in enumerate(entries):
        if rules and (rules[-1].months, rules[-1].days, rules[-1].dates) == (None, None, None):
            message = "can never hold, as a rule before it fits every day"
            problems.append(Problem(message, "Put the rule for all other days last.", key=str(number)))
            break
        try:
            rules.append(checked(CalendarRule, entry))
        except InputError as error:
            problems += [replace(fault, key=f"{number}.{fault.key}".rstrip(".")) for fault in error.problems]
    if problems:
        raise InputError(*problems)
    return rules


def _first_fit(rules: Sequence[CalendarRule], date: dt.date) -> int:
    """Return the position of the first rule that fits the date."""
    for number, rule in enumerate(rules):
        if rule.fits(date):
            return number
    remedy = "End the list with a rule for all other days, such as {value: 0.3}."
    raise bad_input(f"no rule fits {_DAYS[date.weekday()].title()} {date}", remedy)
