"""This module reads cells of dates and times as arrays: what the clock and calendar show, and the offset where given.

`parts_of` finds where the parts of a date, a time of day and a zone lie in a cell of a given shape. `DateReader` takes
those parts from all cells of each shape, and settles the order of day and month over the whole column.
"""

import functools
import re
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from hubloop.core.errors import InputError, bad_input, show
from hubloop.core.timeline import DAY_S, HOUR_S, Flags, Floats, Integers
from hubloop.scenarios.series.grid import Cells, digits_of, groups_of, integers_at
from hubloop.scenarios.series.zones import ZONE_HOURS

# Each part is at a span of the cell, or follows from its letters alone.
Parts = dict[str, slice | int]

MONTH_NAMES = (
    "january januar jänner januari janvier enero gennaio janeiro",
    "february februar februari février febrero febbraio fevereiro",
    "march märz mrz maart mrt mars marzo março",
    "april avril abril aprile",
    "may mai mei mayo maggio maio maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august augustus août agosto",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)

_WORD = r"[^\W\d_]"
_WEEKDAY = rf"(?:{_WORD}{{2,10}}\.?,? )?"
_MONTH = rf"(?P<month_name>{_WORD}{{3,10}})\.?"
_DAY = r"(?P<day>00?)(?:st|nd|rd|th)?"
_YEAR = r"(?P<year>0000|00)"
_DATES = (
    r"(?P<year>0000)[-/.年] ?(?P<month>00?)[-/.月] ?(?P<day>00?)[.日]?",
    rf"(?P<first>00?)(?:(?P<dotted>\.)|[-/]) ?(?P<second>00?)[-/.] ?{_YEAR}\.?",
    rf"{_DAY}[-/. ]{{0,2}}{_MONTH}[-/, ]{{0,2}}{_YEAR}",
    rf"{_MONTH}[-/ ]{_DAY}[-/, ]{{1,2}}{_YEAR}",
    rf"(?P<year>0000)[-/ ]{_MONTH}[-/ ]{_DAY}",
)
_HALF_DAY = r"(?: ?(?P<half>[ap])\.? ?m\.?| uhr)?"
_SECONDS = r"(?:[:.](?P<sec>00)(?:[.,:](?P<tenth>0)0*)?)?"
# In 2A:15 and 02:15 B, the letter tells the two passes of the hour that autumn repeats.
_MINUTES = rf"(?: ?(?P<hour_pass>[ab]))?[:.uh](?P<minute>00){_SECONDS}(?: ?\(?(?P<time_pass>[ab])\)?)?"
_CLOCK = rf"(?P<hour>00?)(?:{_MINUTES}|h|(?= ?[ap]\.? ?m| uhr)|(?<=t00)){_HALF_DAY}"
_PACKED = r"(?P<year>0000)-?(?P<month>00)-?(?P<day>00)[t:_ -](?P<hour>00):?(?P<minute>00)(?::?(?P<sec>00))?"
_ZONE = (
    # A zone without letters is named by its hours, as in -03-0300 or -0300 -03.
    r"(?: ?(?:\(?(?P<offset_name>[a-z]{3,4}|[a-z]+/[a-z_/-]+|(?<= )[-+]00(?=[-+]0000))[,/]? ?)?\(?(?:utc|gmt)?"
    r"(?P<sign>[-+])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?\)?(?:(?<=0000) [-+]00| \([^0()]+\))?)?"
    r"(?: ?[\[(]?(?P<zone_name>z|[a-z]{3,4}|[a-z]+/[a-z_/-]+|(?<=\()[a-z ]+ time)[\])]?)?"
)
_BETWEEN = r"(?:t|_|:|,? +|,| at | - )"
_MOMENTS = [re.compile(rf"{_WEEKDAY}{date}(?:{_BETWEEN}{_CLOCK})?{_ZONE}") for date in _DATES]
_MOMENTS += [re.compile(_PACKED + _ZONE), re.compile(_CLOCK + _ZONE)]
# Unix and Java write the year last: Tue May 14 10:00:00 CEST 2024.
_MOMENTS += [re.compile(rf"{_WEEKDAY}{_MONTH} +{_DAY} {_CLOCK}{_ZONE} (?P<year>0000)")]
_MOMENTS += [re.compile(rf"{_CLOCK},? {date}") for date in _DATES]
# A day and a month alone must not pass for a number, a time of day or a range of hours.
_YEARLESS = [
    re.compile(rf"{date}(?:{_BETWEEN}{_CLOCK})?")
    for date in (
        r"(?P<first>00?)(?:/|-(?=00? 00?:))(?P<second>00?)",
        r"(?P<first>00?)(?P<dotted>\.)(?P<second>00?)(?:\.|(?= 00?:))",
        rf"{_DAY}[-. ]{{1,2}}{_MONTH}",
        rf"{_MONTH}[- ]{_DAY}",
    )
]
_RANGE_MARK = re.compile(r" ?[-/~] ?| (?:to|bis|tot|à) ")
# Enough for an interval with two weekdays, dates and zones. Longer cells are not tried.
_LONGEST_CHARS = 90

_Fields = dict[str, Integers]
_ABSENT = -99
_WRITE_ISO = "Write it like 2024-03-31 14:00."
# The numbers that pass for dates: Excel's days from 1954 to 2119, and seconds since 1970 from 1979 to 2103.
EXCEL_DAYS = (20_000, 80_000)
EPOCH_S = (3e8, 4.2e9)
_EXCEL_DAY_OF_1970 = 25_569


@functools.lru_cache(maxsize=8192)
def parts_of(shape: str, dash_is_range: bool = False) -> tuple[Parts, ...]:
    """Return the parts of the one moment in a cell of this shape, of the two in a "from - to" interval, or of none.

    In `10:00-11:00` the dash begins an offset from UTC unless `dash_is_range`.
    """
    lowered = shape.lower()
    if len(lowered) != len(shape) or len(shape) > _LONGEST_CHARS or "0" not in shape:
        return ()
    yearless = _moment(lowered, 0, len(lowered), _YEARLESS)
    # In `Jul 4, 10:00 am`, 10 is no year.
    whole = None if yearless and "minute" in yearless else _moment(lowered, 0, len(lowered))
    if whole and not (dash_is_range and whole.get("sign") == -1):
        return (whole,)
    for mark in _RANGE_MARK.finditer(lowered):
        start, end = _moment(lowered, 0, mark.start()), _moment(lowered, mark.end(), len(lowered))
        if start and end and ("year" in start or "year" not in end):
            return start, end
    if hours := re.fullmatch(r"(00?)[ab]? ?- ?(00?)[ab]?", lowered):
        return {"hour": slice(*hours.span(1))}, {"hour": slice(*hours.span(2))}
    if yearless and not whole:
        return (yearless | {"no_year": 1},)
    return (whole,) if whole else ()


def is_date(shape: str) -> bool:
    """Return whether a cell of this shape holds a date with its year."""
    return any("year" in parts for parts in parts_of(shape))


def is_yearless_date(shape: str) -> bool:
    """Return whether a cell of this shape holds a day and a month without a year."""
    return any("no_year" in parts for parts in parts_of(shape))


def is_clock(shape: str) -> bool:
    """Return whether a cell of this shape holds a time of day alone."""
    return bool(parts_of(shape)) and not is_date(shape) and not is_yearless_date(shape)


def _stand_in_year(months: Integers, days: Integers) -> int:
    """Return a year in which dates without one all exist. They are later laid on the years of the run."""
    return 2004 if ((months == 2) & (days == 29)).any() else 2001


def _moment(shape: str, start: int, end: int, patterns: list[re.Pattern[str]] = _MOMENTS) -> Parts | None:
    """Return the parts by the first pattern that fits this span of the shape."""
    for pattern in patterns:
        if (match := pattern.fullmatch(shape, start, end)) and (parts := _parts(match)):
            return parts
    return None


def _parts(match: re.Match[str]) -> Parts | None:
    """Turn a pattern's match into parts, or return None if its month or its zone makes no sense."""
    found = {name: text for name, text in match.groupdict().items() if text}
    parts: Parts = {name: slice(*match.span(name)) for name, text in found.items() if text[0] == "0"}
    if name := found.get("month_name"):
        months = [n for n, names in enumerate(MONTH_NAMES, 1) if f" {name}" in f" {names}"]
        if len(months) != 1:
            return None
        parts["month"] = months[0]
    if "dotted" in found:
        parts["dotted"] = 1
    if "half" in found:
        parts["half"] = 12 if found["half"] == "p" else 0
    if letter := found.get("hour_pass") or found.get("time_pass"):
        parts["pass"] = 1 if letter == "a" else 2
    if "sign" in found:
        parts["sign"] = sign = int(found["sign"] + "1")
        # POSIX writes EST+5 for a zone west of Greenwich, and others mean the east by the same sign.
        if sign * ZONE_HOURS.get(found.get("offset_name", ""), 0) < 0:
            return None
    elif (name := found.get("zone_name")) in ZONE_HOURS:
        parts |= {"sign": -1 if ZONE_HOURS[name] < 0 else 1, "zone_hour": abs(ZONE_HOURS[name])}
    elif name:
        parts["unknown_zone"] = 1
    return parts if "hour" in parts or not {"sign", "unknown_zone"} & set(parts) else None


@dataclass(frozen=True)
class Moments:
    """Moments are days since 1970 (None for a time of day alone), seconds of the day, and offsets (NaN if not
    given).
    """

    day: Integers | None
    clock_s: Integers
    offset_s: Floats
    # 1 or 2 where a cell says in which pass of the repeated hour it lies, and 0 elsewhere.
    passes: Integers | None = None

    @property
    def wall_s(self) -> Integers:
        """Return what the clock reads, as seconds since it read midnight on 1 January 1970."""
        return self.clock_s if self.day is None else self.day * DAY_S + self.clock_s


@dataclass
class DateReader:
    """A date reader reads the time columns of one file, so that the order found in one holds for the next."""

    lines: Integers
    order: str | None
    zone_is_given: bool
    # Whether another column gives times of day.
    within_days: bool = False
    notes: list[str] = field(default_factory=list)

    def read(self, cells: Cells) -> list[Moments]:
        """Return the moments in the cells, and their ends if they are intervals."""
        fields = self._fields(cells, dash_is_range=False)
        if _offsets_are_ends(fields[0]):
            fields = self._fields(cells, dash_is_range=True)
        if len(fields) > 1 and (fields[1]["present"] == _ABSENT).any():
            raise self._fault(cells, fields[1]["present"] == _ABSENT, "is no interval, as the others are")
        return [self._moments(cells, part) for part in fields]

    def are_impossible(self, cells: Cells) -> Flags:
        """Return which written dates exist in no order of day and month, or have a time that no clock shows."""
        fields = self._fields(cells, dash_is_range=False)[0]
        orders = {"day-first", "month-first", self.order or "day-first"}
        is_no_day = np.all([_in_order(fields, fields["first"] != _ABSENT, order)[1] for order in orders], axis=0)
        return np.asarray(is_no_day | (fields["hour"] > 24) | (fields["minute"] > 59) | (fields["sec"] > 59))

    def read_numbers(self, cells: Cells, numbers: Floats) -> Moments:
        """Return the moments in numbers: digits such as 202403311400, Excel's days, or seconds since 1970.

        Seconds may also be counted in thousandths, millionths or billionths.
        """
        if np.isnan(numbers).any():
            raise self._fault(cells, np.isnan(numbers), "is not a date")
        if packed := unpack_digits(numbers):
            return packed
        middle = float(np.median(numbers))
        is_excel = middle < EXCEL_DAYS[1]
        if not is_excel:
            numbers = numbers / 1000 ** int(max(np.log10(middle / EPOCH_S[0]), 0) // 3)
        low, high = EXCEL_DAYS if is_excel else EPOCH_S
        if (outside := (numbers < low) | (numbers > high)).any():
            raise self._fault(cells, outside, "is not a date")
        seconds = _excel_seconds(numbers) if is_excel else np.round(numbers).astype(np.int64)
        return Moments(seconds // DAY_S, seconds % DAY_S, np.full(len(cells), np.nan if is_excel else 0.0))

    def _fields(self, cells: Cells, dash_is_range: bool) -> list[_Fields]:
        """Return each part of the moments as an array over all cells, for the start and, in intervals, for the end."""
        fields: list[_Fields] = []
        for shape, positions in groups_of(cells):
            moments = parts_of(shape, dash_is_range)
            if not moments:
                message = f"{show(cells[positions[0]])} is not a date or time"
                raise bad_input(message, _WRITE_ISO, line=int(self.lines[positions[0]]))
            digits = digits_of(cells[positions])
            while len(fields) < len(moments):
                fields.append(defaultdict(lambda: np.full(len(cells), _ABSENT, dtype=np.int32)))
            for target, parts in zip(fields, moments, strict=False):
                for name, part in (parts | {"present": 1}).items():
                    target[name][positions] = part if isinstance(part, int) else integers_at(digits, part)
        return fields

    def _moments(self, cells: Cells, fields: _Fields) -> Moments:
        """Check the parts of the time of day, and combine all parts into moments."""

        def part(name: str) -> Integers:
            return np.maximum(fields[name], 0).astype(np.int64)

        if "unknown_zone" in fields and not self.zone_is_given:
            unknown = fields["unknown_zone"] > 0
            raise self._fault(cells, unknown, "has no clear zone", "Set `timezone`.", "timezone")
        hour, has_half = part("hour"), fields["half"] != _ABSENT
        wrong = (part("minute") > 59) | (part("sec") > 59) | (part("zone_hour") > 14)
        wrong |= has_half & (hour > 12) & (fields["half"] == 0)
        hour = np.where(has_half, hour % 12 + fields["half"], hour)
        clock_s = hour * HOUR_S + part("minute") * 60 + part("sec") + (part("tenth") >= 5)
        if (wrong := wrong | (clock_s > DAY_S)).any():
            raise self._fault(cells, wrong, "is not a time of day")
        offset_s = fields["sign"] * (part("zone_hour") * HOUR_S + part("zone_minute") * 60)
        if "no_year" in fields:
            if (has_year := fields["no_year"] != fields["no_year"][0]).any():
                raise self._fault(cells, has_year, "is in another form than the dates above it")
            pairs = (("month", "day"), ("first", "second"), ("second", "first"))
            fields["year"][:] = max(_stand_in_year(part(month), part(day)) for month, day in pairs)
        day = self._days(cells, fields, clock_s) if "year" in fields else None
        passes = part("pass") if "pass" in fields else None
        return Moments(day, clock_s, np.where(fields["sign"] == _ABSENT, np.nan, offset_s), passes)

    def _days(self, cells: Cells, fields: _Fields, clock_s: Integers) -> Integers:
        """Return the days since 1970, in the one order of day and month in which every cell is a date."""
        open_order = fields["first"] != _ABSENT
        orders = ["day-first"]
        if open_order.any():
            orders += ["month-first", "year-first"] if fields["year"][open_order].max() < 100 else ["month-first"]
            orders = [self.order] if self.order else orders
        readings = {order: _in_order(fields, open_order, order) for order in orders}
        valid = {order: days for order, (days, wrong) in readings.items() if not wrong.any()}
        if not valid:
            wrong = min((wrong for _, wrong in readings.values()), key=np.count_nonzero)
            if self.order and open_order.any():
                raise self._fault(cells, wrong, f"is not a {self.order} date", "Correct it, or `dates`.", "dates")
            raise self._fault(cells, wrong, "is not a date, in the order of the others")
        if not open_order.any():
            return valid["day-first"]
        is_dotted, has_times = bool(fields["dotted"].max() > 0), self.within_days or bool(np.ptp(clock_s))
        self.order = self._settle(cells, valid, is_dotted, has_times)
        moves = np.diff(valid[self.order])
        if not open_order.all() and (moves > 0).any() and (moves < 0).any():
            remedy = "A spreadsheet may have swapped days and months in some rows; export the file again."
            raise self._fault(cells, open_order != open_order[0], "is in another form, and the dates jump", remedy)
        return valid[self.order]

    def _settle(self, cells: Cells, valid: dict[str, Integers], dotted: bool, within_days: bool) -> str:
        """Choose among several orders that all give valid dates, or raise an error that asks for `dates`."""
        first = next(iter(valid))
        if all(np.array_equal(days, valid[first]) for days in valid.values()):
            return first
        jumps = {order: np.diff(np.unique(days)) for order, days in valid.items()}
        # Nobody logs one day a year.
        orders = [order for order in valid if not (jumps[order].size and np.median(jumps[order]) > 360)]
        if len(orders) == 1:
            return orders[0]
        # With dots and a day in front, the month comes second everywhere.
        if dotted and "day-first" in orders and not (within_days and jumps["day-first"].max(initial=1) > 27):
            return "day-first"
        unbroken = [order for order in orders if jumps[order].size and jumps[order].max() == 1]
        if within_days and len(unbroken) == 1:
            self.notes.append(
                f"dates are read {unbroken[0]}, the only order in which the days follow one another. "
                "Set `dates` to confirm it."
            )
            return unbroken[0]
        differs = np.any([days != valid[first] for days in valid.values()], axis=0)
        meanings = [str(np.datetime64(int(days[differs][0]), "D")) for days in valid.values()]
        remedy = "Set " + " or ".join(f"`dates: {order}`" for order in valid) + "."
        raise self._fault(cells, differs, f"may be {' or '.join(meanings)}", remedy, "dates")

    def _fault(self, cells: Cells, where: Flags, message: str, remedy: str = _WRITE_ISO, key: str = "") -> InputError:
        """Return an error about the first of the marked cells."""
        at = int(np.argmax(where))
        return bad_input(f"{show(cells[at])} {message}", remedy, key=key, line=int(self.lines[at]))


def days_since_1970(year: Integers | None, month: Integers, day: Integers) -> tuple[Integers, Flags]:
    """Return the days since 1970, and which of the dates do not exist. Without years, one stands in for all."""
    year = np.full(len(month), _stand_in_year(month, day)) if year is None else year
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]").astype(np.int64) + day - 1
    wrong = (month < 1) | (month > 12) | (year < 1900) | (year > 2200)
    return days, wrong | (days.astype("datetime64[D]").astype("datetime64[M]") != months)


def unpack_digits(numbers: Floats) -> Moments | None:
    """Return the moments in numbers such as 20240331 or 202403311400, if all are of that kind."""
    digits = len(f"{numbers[0]:.0f}")
    if digits not in (8, 10, 12, 14) or (numbers % 1).any() or np.abs(numbers).max() >= 10**digits:
        return None
    full = numbers.astype(np.int64) * 10 ** (14 - digits)
    month, day, hour, minute, second = (full // 10**power % 100 for power in (8, 6, 4, 2, 0))
    days, wrong = days_since_1970(full // 10**10, month, day)
    clock_s = hour * HOUR_S + minute * 60 + second
    if wrong.any() or clock_s.max() > DAY_S or max(minute.max(), second.max()) > 59:
        return None
    return Moments(days, clock_s, np.full(len(numbers), np.nan))


def _in_order(fields: _Fields, open_order: Flags, order: str) -> tuple[Integers, Flags]:
    """Return the days when the cells of open order are read in this order, and which of them are no dates.

    A year of two digits lies between 1970 and 2069.
    """
    first, second, last = fields["first"], fields["second"], fields["year"]
    written = {"day-first": (last, second, first), "month-first": (last, first, second)}
    year, month, day = (
        np.where(open_order, part, fields[name]).astype(np.int64)
        for part, name in zip(written.get(order, (first, second, last)), ("year", "month", "day"), strict=True)
    )
    year = np.where((year >= 0) & (year < 100), year + np.where(year < 70, 2000, 1900), year)
    return days_since_1970(year, month, day)


def _offsets_are_ends(fields: _Fields) -> bool:
    """Return whether what was read as negative offsets are the ends of intervals.

    In `10:00-11:00`, an end moves along with the time before it, and an offset stays.
    """
    if "sign" not in fields or (fields["sign"] != -1).any():
        return False
    offset = fields["zone_hour"] * 60 + np.maximum(fields["zone_minute"], 0)
    length = (offset - fields["hour"] * 60 - np.maximum(fields["minute"], 0)) % (24 * 60)
    return bool(np.bincount(length).max() > np.bincount(offset).max() or offset.max() > 12 * 60)


def _excel_seconds(days: Floats) -> Integers:
    """Convert Excel's days to seconds since 1970, on whole minutes if all lie within rounding of them."""
    seconds = (days - _EXCEL_DAY_OF_1970) * DAY_S
    minutes = np.round(seconds / 60) * 60
    # Four decimals of a day miss the minute by up to 4.3 s.
    on_minutes = np.abs(seconds - minutes).max() < 4.5
    return np.asarray(minutes if on_minutes else np.round(seconds)).astype(np.int64)
