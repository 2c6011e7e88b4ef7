"""This module finds the columns of a table that give the time, and what the clock reads in each row."""

import re
from dataclasses import dataclass, replace

import numpy as np

from hubloop.core.errors import bad_input, show
from hubloop.core.timeline import DAY_S, HOUR_S, Floats, Integers
from hubloop.scenarios.series.across import step_of_numbered
from hubloop.scenarios.series.dates import DateReader, Moments, days_since_1970, is_clock, is_date, parts_of
from hubloop.scenarios.series.grid import Cells, counts_up, having, shape_of
from hubloop.scenarios.series.layout import DAY_NAME, MONTH_NAME, TIME_NAME, YEAR_NAME
from hubloop.scenarios.series.numbers import is_number
from hubloop.scenarios.series.options import FileOptions
from hubloop.scenarios.series.publishers import stated_in
from hubloop.scenarios.series.stated import notes_of
from hubloop.scenarios.series.table import Table
from hubloop.scenarios.series.zones import zone_named, zones_in

_END = (
    r"(?:period(?:en)?|intervall?|hour)?end(?:s|ing|ed?|time\w*|date\w*|zeit\w*)?|he|finish\w*|until|till?|to|bis|tot"
    r"|eind\w*|fin|fine|fim|hasta|stop|slut\w*|loppu\w*|koniec|结束\w*|終了\w*"
)
_START = r"start\w*|begin\w*|from|von|van|d[eé]but|in[ií]cio|inizio|początek|开始\w*|開始\w*"
_BOOKKEEPING = r"created|updated|issued?|published|modified|exported|reported"
_OF_MARKET = "((delivery|settlement|trading|trade|operating|opr|market|liefer) ?)?"
_HOUR = (
    f"{_OF_MARKET}(hours?|hr|hh|hour ?(ending|beginning)|stunde|uur|heure|h?ora|godzina|hodina|timme|tunti|saat|时|時)"
    "( (no|nr|number|of day|[01] 2[345]))?"
)
_NUMBERED = (
    f"{_OF_MARKET}(period[eo]?|interval[lo]?|int|q|qh|quarter( ?hour)?|viertelstunde|kwartier|[cq]uarto?( d[e ]*\\w+)?"
    "|half ?hour)( (no|nr|number|id))?|sp|he|position"
)
_TIME = "time|zeit|uhrzeit|tijd|tijdstip|heure|h?ora"
_QUARTER = re.compile(r"[cq]uart|qtr|viertel|[kw]art|vart|kwadrans|čtvrt|çeyrek|interval|sub ?hour|slot|block|15 ?min")
_PART_OF_HOUR = "[Qq]?([0-9]{1,2})([.,]0+)?"
_MINUTE = "minutes?|minuto|minuut|分"
_ZONE = "time ?zone|tz|utc offset|zeitzone"
_ORDER_IN_NAME = {"dd.mm.yy": "day-first", "mm.dd.yy": "month-first"}


@dataclass(frozen=True)
class Clock:
    """A clock holds the time of each row as written, before any zone is applied."""

    columns: tuple[int, ...]
    wall_s: Integers
    # The midnight of the date as written, which for 24:00 is not that of `wall_s`.
    day_s: Integers
    offset_s: Floats
    # By the clock, where the file gives both ends of each interval.
    length_s: Integers | None = None
    zone: str | None = None
    is_standard_time: bool = False
    has_year: bool = True
    named_end: bool = False
    has_hour_24: bool = False
    # Set where a column numbers the intervals of each day from 1; `wall_s` is then their end.
    numbered_step_s: int | None = None
    # Whether those numbers go no higher than 24, and so may be hours of the clock.
    is_in_hours: bool = False
    # Whether an hour and its quarter make up those numbers. Unlike a day's count, they may repeat with the clock.
    has_quarters: bool = False
    # As in `Moments`.
    passes: Integers | None = None
    notes: tuple[str, ...] = ()

    def __getitem__(self, rows: Integers) -> "Clock":
        """Return the clock of some of the rows."""
        arrays = [name for name, value in vars(self).items() if isinstance(value, np.ndarray)]
        return replace(self, **{name: getattr(self, name)[rows] for name in arrays})


# A column of dates that may give the rows' times, and its column of times of day if it has one.
_Candidate = tuple[int, ...]


def read_clock(table: Table, options: FileOptions) -> Clock:
    """Return the table's clock. For values without times it only numbers the rows."""
    if options.start:
        places = np.arange(len(table.rows))
        return Clock((), places, places, np.full(len(places), np.nan))
    key = ("clock", options.time, options.dates, options.stamps, options.timezone is None)
    return table.keep(key, lambda: _ClockReader(table, options).read())


def is_end(name: str) -> bool:
    """Return whether a column is named as the end of an interval."""
    return bool(re.search(rf"\b({_END})\b", words_in(name)))


def is_remark(name: str) -> bool:
    """Return whether a column of times is named as an end, as bookkeeping, or as the same time in another zone."""
    return bool(re.search(rf"\b({_END}|{_BOOKKEEPING}|local)\b", words_in(name)) or zone_named(name))


class _ClockReader:
    """A clock reader chooses the time columns of one table by their cells and names, and reads them."""

    def __init__(self, table: Table, options: FileOptions) -> None:
        self.table = table
        self.named = [table.find(name, "time") for name in options.time or ()]
        side = table.side_around(table.layout.anchor)
        self.scope = self.named or [at for at in side if not (table.across and table.across.holds(at))]
        self.stamps = options.stamps
        self.numbered_step_s: int | None = None
        self.counts_intervals = False
        self.words = [words_in(name) for name in table.names]
        self.used: list[int] = []
        date_name = table.names[table.layout.anchor].lower()
        in_name = (order for form, order in _ORDER_IN_NAME.items() if re.search(form, date_name))
        date_order: str | None = options.dates or next(in_name, stated_in(table).dates)
        self.dates = DateReader(table.lines, date_order, zone_is_given=options.timezone is not None)

    def read(self) -> Clock:
        """Return the clock, with the intervals' lengths if the table gives both ends."""
        first, second = self._choose(self._candidates())
        start, *ends = self._moments(first)
        names = " ".join(self.table.names[column] for column in first)
        named_end = not ends and self._is_end(first)
        quarter = None if ends or second else self._quarter_column(first, start)
        if quarter is not None:
            start = self._with_quarters(start, quarter, named_end)
        if second and not ends:
            ends = self._moments(second)[:1]
        offset_s = start.offset_s
        if ends and np.isnan(offset_s).all() and not np.isnan(ends[0].offset_s).any():
            offset_s = ends[0].offset_s
        zone = zone_named(names) or notes_of(self.table).zone_of(self.table.names[first[0]])
        if np.isnan(offset_s).all() and (column := self._called(_ZONE)) is not None:
            self.used.append(column)
            cells, name = self.table.cells(column), self.table.names[column]
            offset_s, named = zones_in(cells, name, self.table.lines, must_be_clear=not self.dates.zone_is_given)
            zone = named or zone
        return Clock(
            tuple(dict.fromkeys(self.used)),
            start.wall_s,
            start.wall_s - start.clock_s,
            offset_s,
            length_s=_length_s(start, ends[0]) if ends else None,
            zone=zone,
            is_standard_time=re.search(r"\bLST\b|(?i:standard time)", names) is not None,
            has_year=self.table.layout.has_year,
            named_end=named_end,
            has_hour_24=bool(start.clock_s.max() == DAY_S and start.clock_s.min() > 0),
            numbered_step_s=None if ends else self.numbered_step_s,
            is_in_hours=self.numbered_step_s == HOUR_S and not self.counts_intervals,
            has_quarters=quarter is not None,
            passes=start.passes,
            notes=tuple(self.dates.notes),
        )

    def _candidates(self) -> list[_Candidate]:
        """Pair each column of dates with the next column of times of day. A second such column may hold the ends."""
        dates = [column for column in self.scope if self._holds_dates(column)] or self.named[:1]
        clocks = [column for column in self.scope if column not in dates and self._holds_clock(column)]
        candidates: list[_Candidate] = []
        for date in dates:
            takes_clock = clocks and not self._has_own_clock(date) and self._belongs(date, clocks[0])
            candidates.append((date, clocks.pop(0)) if takes_clock else (date,))
        if clocks and candidates[0][1:]:
            candidates.append((candidates[0][0], clocks[0]))
        return candidates

    def _choose(self, candidates: list[_Candidate]) -> tuple[_Candidate, _Candidate | None]:
        """Return the candidate with the stamps, and the one with the ends of their intervals if the file has them.

        Of those that move from row to row, a time of the data goes before one of bookkeeping, a start before an end,
        and a time with a zone before one without.
        """
        distinct = {c: len(set(zip(*map(self.table.sample, c), strict=True))) for c in candidates}
        # A date of export, or of an issue, stays the same over many rows.
        moving = [c for c in candidates if distinct[c] >= 0.8 * max(distinct.values())]
        first = min(moving, key=lambda c: (self._says(c, _BOOKKEEPING), self._is_end(c), not self._has_zone(c)))
        ends = [c for c in moving if (self._is_end(c) or self._follows(c, first)) and not self._is_end(first)]
        ends.sort(key=lambda c: self._has_zone(c) != self._has_zone(first))
        return first, ends[0] if ends else None

    def _follows(self, candidate: _Candidate, first: _Candidate) -> bool:
        """Return whether the candidate holds the next row's stamps, as ends of any name do."""
        ends, starts = self.table.sample(candidate[0]), self.table.sample(first[0])
        # Between other columns it may as well begin a table that is one row later, and after values end one.
        ends_table = any(first[0] < side.first_column < candidate[0] for side in self.table.sides)
        is_in_place = candidate in ((first[0] + 1,), (len(self.words) - 1,)) and not ends_table
        return is_in_place and len(set(starts)) > 2 and list(ends[:-1]) == list(starts[1:])

    def _says(self, candidate: _Candidate, words: str) -> bool:
        """Return whether a name of the candidate's columns has one of these words."""
        return any(re.search(rf"\b({words})\b", self.words[column]) for column in candidate)

    def _is_end(self, candidate: _Candidate) -> bool:
        """Return whether the candidate is named as the end of an interval."""
        return self._says(candidate, _END) and not self._says(candidate[-1:], _START)

    def _has_zone(self, candidate: _Candidate) -> bool:
        """Return whether the candidate's cells have offsets, or its name says UTC."""
        in_cells = having(self.table.sample(candidate[0]), lambda s: any("sign" in p for p in parts_of(s)))
        return bool(in_cells.any()) or zone_named(self.table.names[candidate[0]]) == "UTC"

    def _called(self, names: str) -> int | None:
        """Return the first column whose whole name fits the pattern."""
        return next((at for at, words in enumerate(self.words) if re.fullmatch(names, words)), None)

    def _holds_dates(self, column: int) -> bool:
        """Return whether the column holds written dates, or numbers that count time as those of the anchor do."""
        anchor = self.table.layout.anchor
        sample, stamps = self.table.sample(column), self.table.sample(anchor)
        if column == anchor or having(sample, is_date).mean() > 0.5:
            return True
        is_named = TIME_NAME.search(self.words[column]) or self._says((column,), _END)
        pair = re.fullmatch(r"(\d{5,})(?:[.,]\d+)? (\d+)(?:[.,]\d+)?", f"{stamps[0]} {sample[0]}")
        # Under any name, nine digits so close to the anchor's are a time. Fewer may be a value that is as large.
        return bool(pair and abs(int(pair[2]) - int(pair[1])) < int(pair[1]) / 100 and (is_named or len(pair[1]) > 8))

    def _quarter_column(self, hours: _Candidate, start: Moments) -> int | None:
        """Return the column that numbers the parts of each hour, if the times are whole hours that repeat."""
        is_same_hour = np.diff(start.wall_s) == 0
        if not start.clock_s.any() or (start.clock_s % HOUR_S).any() or not is_same_hour.any():
            return None
        by_name = [
            at for at in self.scope if re.fullmatch(_NUMBERED, self.words[at]) or _QUARTER.search(self.words[at])
        ]
        for column in self.named[len(hours) :] or by_name:
            cells = self.table.cells(column)
            # A quarter of the year, or a tariff's period, does not change within an hour.
            if _parts_of_hour(cells) and (is_same_hour & (cells[1:] != cells[:-1])).any():
                return column
        return None

    def _with_quarters(self, hours: Moments, column: int, named_end: bool) -> Moments:
        """Return the end of each part of an hour. Hours 1 to 24 end at their number, and hours 0 to 23 begin at it."""
        self.used.append(column)
        parts = _parts_of_hour(cells := self.table.cells(column))
        is_from_0, is_from_1 = hours.clock_s.min() == 0, named_end or hours.clock_s.max() >= DAY_S
        if is_from_0 == is_from_1 and self.stamps not in ("start", "end"):
            remedy = "Set `stamps: end` if hour 1 begins at midnight, or `stamps: start` if hour 0 does."
            raise bad_input("does not show whether its hours are counted from 0 or from 1", remedy, key="stamps")
        counts_from_1 = self.stamps == "end" if is_from_0 == is_from_1 else is_from_1
        self.numbered_step_s = HOUR_S // len(parts)
        into_hour_s = (np.array([parts.index(cell) for cell in cells]) + 1) * self.numbered_step_s
        return replace(hours, clock_s=hours.clock_s - HOUR_S * counts_from_1 + into_hour_s)

    def _holds_clock(self, column: int) -> bool:
        """Return whether the column holds times of day, or numbers under a name such as `hour` or `period`."""
        sample = self.table.sample(column)
        if having(sample, lambda shape: is_clock(shape) and not is_number(shape)).mean() > 0.5:
            return len(set(sample)) > 1 or bool(TIME_NAME.search(self.words[column]))
        by_name = bool(re.fullmatch(f"{_HOUR}|{_TIME}", self.words[column]))
        if not by_name and re.fullmatch(_NUMBERED, self.words[column]):
            # A tariff's periods, such as 1 to 3, have such names too.
            by_name = {str(number) for number in range(10, 24)} <= set(self.table.cells(column))
        return bool(by_name or column in self.named[1:]) and bool(having(sample, is_number).all())

    def _belongs(self, date: int, clock: int) -> bool:
        """Return whether the times of day go with the dates.

        Beside daily rows, sunrise or hours of sunshine are values.
        """
        days = self.table.sample(date)
        is_time = self._says((clock,), _TIME) and not is_number(shape_of(self.table.sample(clock)[0]))
        return len(set(days)) < len(days) or is_time or clock in self.named

    def _has_own_clock(self, column: int) -> bool:
        """Return whether the dates come with times of day.

        Spreadsheets write a date alone as midnight, which does not count.
        """
        sample = self.table.sample(column)
        if self.table.layout.has_year and having(sample, is_number).all():
            return any(re.search(r"\d{9}|[.,]\d*[1-9]", cell) for cell in sample)
        return any(re.search(r"\d:\d", cell) and not re.search(r"[ T](0?0:00|12:00(:00)? AM)", cell) for cell in sample)

    def _moments(self, candidate: _Candidate) -> list[Moments]:
        """Read the candidate's moments, and their ends if its cells are intervals.

        An empty date repeats the one above.
        """
        self.used += candidate
        cells = self.table.cells(candidate[0])
        if candidate[1:]:
            cells = cells[np.maximum.accumulate(np.where(cells != "", np.arange(len(cells)), 0))]
        clocks = self._clocks(candidate[1]) if candidate[1:] else []
        self.dates.within_days = bool(clocks and np.ptp(clocks[0].clock_s))
        if YEAR_NAME.fullmatch(self.words[candidate[0]]):
            dates = [self._from_parts(candidate[0], cells)]
        elif MONTH_NAME.fullmatch(self.words[candidate[0]]) and not self.table.layout.has_year:
            dates = [self._from_parts(None, cells)]
        elif self.table.layout.has_year and having(cells[:1], is_number)[0]:
            dates = [self.dates.read_numbers(cells, self._numbers(candidate[0]))]
        else:
            dates = self.dates.read(cells)
        if dates[0].day is None:
            remedy = "Name both columns: `time: [date, time]`."
            raise bad_input(f"{show(cells[0])} has no date", remedy, key="time", line=int(self.table.lines[0]))
        if not clocks:
            return dates
        return [replace(clocks[0], day=dates[0].day), *clocks[1:]]

    def _numbers(self, column: int) -> Floats:
        """Return the numbers in a time column. A time has no thousands marks, so any mark in it is the decimal one."""
        decimal = "," if any("," in cell for cell in self.table.sample(column)) else "."
        values = self.table.numbers(column, decimal)[0]
        if np.isnan(values).any():
            line = int(self.table.lines[np.isnan(values)][0])
            raise bad_input(f"{self.table.names[column]!r} is empty", "Give each row its time.", line=line)
        return values

    def _from_parts(self, year: int | None, cells: Cells) -> Moments:
        """Return the dates of a table with columns for the month and the day, and maybe the year."""

        def whole(column: int) -> Integers:
            return np.asarray(np.clip(self._numbers(column), 0, 9999), dtype=np.int64)

        month, day = self._called(MONTH_NAME.pattern), self._called(DAY_NAME.pattern)
        if month is None or day is None:
            raise bad_input("has a year but no dates", "Name the other columns month, day, hour and minute.")
        self.used += [month, day]
        days, wrong = days_since_1970(None if year is None else whole(year), whole(month), whole(day))
        if wrong.any():
            raise bad_input("year, month and day are no date", "Correct them.", line=int(self.table.lines[wrong][0]))
        return Moments(days, np.zeros(len(cells), dtype=np.int64), np.full(len(cells), np.nan))

    def _clocks(self, column: int) -> list[Moments]:
        """Read times of day: as written, as numbered intervals, as shares of a day, as digits such as 1345, or as
        hours.
        """
        cells = self.table.cells(column)
        if not having(cells, is_number).all() or _are_hours_and_minutes(cells):
            return self.dates.read(cells)
        # An hour such as 2A, 2B or 02X is one of the two that autumn has, which the order of the rows tells apart.
        is_marked = having(cells, re.compile("00? ?[abx]", re.IGNORECASE).fullmatch).any()
        numbers = np.array([float(re.sub(r"\D", "", cell)) for cell in cells]) if is_marked else self._numbers(column)
        if step_s := self._numbered_step_s(numbers):
            self.numbered_step_s = step_s
            self.counts_intervals = numbers.max() > 24 or bool(re.fullmatch(_NUMBERED, self.words[column]))
            return [Moments(None, numbers.astype(np.int64) * step_s, np.full(len(cells), np.nan))]
        if numbers.max() <= 1 and (numbers % 1).any():
            clock_s = np.round(numbers * 24 * 60) * 60
        elif numbers.max() >= 100 and (numbers % 100 < 60).all():
            clock_s = numbers // 100 * HOUR_S + numbers % 100 * 60
        else:
            clock_s = numbers * HOUR_S
            if (minute := self._called(_MINUTE)) is not None:
                self.used.append(minute)
                clock_s += self._numbers(minute) * 60
        if (wrong := (clock_s < 0) | (clock_s > DAY_S)).any():
            message = f"{show(cells[wrong][0])} is not a time of day"
            raise bad_input(message, "Write times such as 14:00.", line=int(self.table.lines[wrong][0]))
        return [Moments(None, np.round(clock_s).astype(np.int64), np.full(len(cells), np.nan))]

    def _numbered_step_s(self, numbers: Floats) -> int | None:
        """Return the step, if the column counts the intervals of each day from 1."""
        distinct = np.unique(numbers)
        is_count = distinct[0] == 1 and not (distinct % 1).any() and len(distinct) >= 0.9 * distinct[-1]
        return step_of_numbered(int(distinct[-1])) if is_count and self._called(_MINUTE) is None else None


def _are_hours_and_minutes(cells: Cells) -> bool:
    """Return whether cells such as 13.45 are times, and not decimal hours or shares of a day."""
    return all(re.fullmatch(r"\d\d?(\.[0-5]\d|h)", cell) for cell in set(cells))


def _parts_of_hour(cells: Cells) -> list[str]:
    """Return the distinct cells in order, if they number the halves, quarters, sixths or twelfths of an hour."""
    numbers = {cell: int(match[1]) if (match := re.fullmatch(_PART_OF_HOUR, cell)) else -1 for cell in set(cells)}
    parts = sorted(numbers, key=lambda cell: numbers[cell])
    return parts if len(parts) in (2, 4, 6, 12) and counts_up([str(numbers[cell]) for cell in parts]) else []


def words_in(name: str) -> str:
    """Return a name as words in lower case, such as `start time` for `startTime`."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def _length_s(start: Moments, end: Moments) -> Integers:
    """Return the length of each interval, by the clock unless both its ends have offsets."""
    length_s = end.wall_s - start.wall_s if end.day is not None else end.clock_s - start.clock_s
    # An end without its own date passes midnight; autumn sets it back by an hour at most.
    passed_midnight = (length_s < -HOUR_S) & (length_s > -DAY_S)
    length_s = length_s + DAY_S * passed_midnight
    return np.asarray(length_s - np.nan_to_num(end.offset_s - start.offset_s), dtype=np.int64)
