"""This module reads days that are written as numbered or named intervals, most often a row a day with a column for
each.

`find_across` knows such a table by its header. `place_intervals` puts each interval in time, which takes care only on
the two days a year when the clock changes: some publishers leave the skipped hour empty and others close up, and
the repeated hour may stand in its place, at the end of the row, or under no name at all.
"""

import collections
import itertools
import re
from dataclasses import dataclass

import numpy as np

from hubloop.core.errors import bad_input
from hubloop.core.timeline import DAY_S, HOUR_S, Flags, Floats, Integers
from hubloop.scenarios.series.dates import is_date
from hubloop.scenarios.series.grid import CellGrid, build_grid, shape_of
from hubloop.scenarios.series.layout import Layout
from hubloop.scenarios.series.limits import MAX_COLUMNS, check_limit
from hubloop.scenarios.series.numbers import is_no_value, is_number
from hubloop.scenarios.series.zones import localize

# Three-hourly values are the coarsest that are taken for the intervals of a day.
_FEWEST_INTERVALS = 8
_STEPS_S = (HOUR_S, 1800, 900, 600, 300)
_TIME = r"(\d{1,4})(?:[:.hu_时時](\d\d)(?::\d\d)?)?(?: ?([ap])\.?m\.?)?"
_LABEL = re.compile(
    rf"(?P<before>\D*){_TIME}(?P<end>(?:h| uhr)? ?(?:[-~～〜/_]|to|bis|a|à) ?\D?{_TIME})?(?P<after>\D*)"
)
# Marks the two passes of the hour that autumn repeats, as in 3A and 3B.
_PASS_MARK = re.compile(r"(?<=\d) ?(?:[abx*']|dst|bis|\((?:2|dst)\))$")
_ORDINAL = re.compile(r"(?<=\d)(?:st|nd|rd|th)\b")
_HOUR_AND_QUARTER = re.compile(r"h(\d\d?)q([1-4])")
_INTERVAL_WORDS = re.compile(
    r"|h|hh|he|hb|hr|q|qh|p|t|sp|hours?|hour ?(ending|beginning)|h?ora|heure|stunde|uur|godzina|period[eo]?|interval\w*"
    r"|val(ue|or)?|wert|[km]?wh?|uhr|时|時|点|시"
)


@dataclass(frozen=True)
class Across:
    """This record says which columns of a table with a row a day hold the day's intervals, in order of time."""

    # For each quantity, the column of each interval. Nearly always there is one quantity.
    quantities: dict[str, list[int]]
    # What the clock reads at each label; for numbered intervals, at their start.
    clock_s: Integers
    step_s: int
    # Intervals that only a day of 25 hours has.
    is_extra: Flags
    # Where in its interval a label seems to lie, or None if that is beyond doubt.
    stamps: str | None
    # False for names such as house 1 to house 24, which may as well be daily series.
    is_sure: bool

    def holds(self, column: int) -> bool:
        """Return whether this column is one of the day's intervals."""
        return any(column in columns for columns in self.quantities.values())

    def starts_s(self, stamps: str | None) -> Integers:
        """Return the second of the day at which each interval starts.

        The key `stamps` overrules what the labels suggest.
        """
        side = self.stamps and (stamps or self.stamps)
        return self.clock_s - {"end": self.step_s, "middle": self.step_s // 2}.get(side or "", 0)


@dataclass(frozen=True)
class _Label:
    """A label is the time in one column's name, such as 7 in `HE 07`."""

    column: int
    # The digits before any minutes.
    number: int
    minute: int | None
    is_range: bool


def step_of_numbered(highest: int) -> int | None:
    """Return the step of a day whose intervals are numbered from 1 to `highest`, on a day of 23 to 25 hours."""
    return next((step_s for step_s in _STEPS_S if highest * step_s in (23 * HOUR_S, DAY_S, 25 * HOUR_S)), None)


def find_across(layout: Layout, head: list[list[str]], width: int) -> Across | None:
    """Return the intervals of a table with a row a day, or None if its columns are something else.

    Without a header, the columns of numbers count as intervals 1, 2, 3 and so on.
    """
    if width <= _FEWEST_INTERVALS:
        return None
    if not layout.headers:
        row = head[layout.first_row]
        values = [at for at in range(layout.anchor + 1, len(row)) if is_number(shape_of(row[at]))]
        return _from_header([f"column {values.index(at) + 1}" if at in values else "" for at in range(width)], width)
    return next(filter(None, (_from_header(header, width) for header in layout.headers)), None)


def _from_header(header: list[str], width: int) -> Across | None:
    """Return the intervals that a header names, if the largest group of like names makes up a day."""
    groups: dict[str, list[_Label]] = collections.defaultdict(list)
    for column, cell in enumerate(header):
        if found := _label(cell, column):
            groups[found[0]].append(found[1])
    words, labels = max(groups.items(), key=lambda group: len(group[1]), default=("", []))
    if len(labels) < _FEWEST_INTERVALS or not (times := _times(labels)):
        return None
    clock_s, step_s, stamps, is_numbered = times
    whole_days = {name: group for name, group in groups.items() if len(group) == len(labels)}
    quantities = {name: [label.column for label in group] for name, group in whole_days.items()}
    if len(quantities) == 1 and not any(header[labels[-1].column + 1 :]):
        # The row of the longest day may run on beyond the header.
        beyond = list(range(labels[-1].column + 1, width))[: HOUR_S // step_s]
        quantities[words] += beyond
        clock_s += [max(clock_s) + step_s * n for n, _ in enumerate(beyond, 1)]
    is_repeat = np.array([clock in clock_s[:at] for at, clock in enumerate(clock_s)])
    clocks_s = np.array(clock_s)
    # The second pass of the repeated hour follows the whole of the first.
    order = np.lexsort((clocks_s, is_repeat, np.where(is_repeat, clocks_s[is_repeat].max(initial=0), clocks_s)))
    is_extra = is_repeat | (clocks_s >= clocks_s[0] + DAY_S)
    is_sure = not is_numbered or all(_INTERVAL_WORDS.fullmatch(word) for word in re.findall(r"hour \w+|[^\W_]+", words))
    ordered = {name or "value": [columns[at] for at in order] for name, columns in quantities.items()}
    return Across(ordered, clocks_s[order], step_s, is_extra[order], stamps, is_sure)


def _label(cell: str, column: int) -> tuple[str, _Label] | None:
    """Return the words around the time in a name such as `HE 07` or `00:15-00:30 [kWh]`, and the time."""
    text = _ORDINAL.sub("", _PASS_MARK.sub("", cell.lower())) if len(cell) < 80 else ""
    if quarter := _HOUR_AND_QUARTER.fullmatch(text):
        return "", _Label(column, 4 * int(quarter[1]) + int(quarter[2]) - 4, None, False)
    if not (match := _LABEL.fullmatch(text)):
        return None
    digits, minute, half = match.group(2, 3, 4)
    # 12 am is hour 0, and 12 pm hour 12.
    number = int(digits) % 12 + 12 * (half == "p") if half else int(digits)
    words = " ".join(f"{match['before']} {match['after']}".replace("_", " ").split())
    return words, _Label(column, number, int(minute) if minute else 0 if half else None, bool(match["end"]))


def _times(labels: list[_Label]) -> tuple[list[int], int, str | None, bool] | None:
    """Return each label's time of day, their step, where they lie in their intervals, and whether they are mere
    numbers.

    Labels either count from 0 or 1, or are evenly spaced times of the clock. Any others give None.
    """
    numbers = list(dict.fromkeys(label.number for label in labels))
    is_plain = all(label.minute is None for label in labels)
    if is_plain and numbers[0] in (0, 1) and numbers == list(range(numbers[0], numbers[-1] + 1)):
        step_s = step_of_numbered(len(numbers))
        if not step_s or len(labels) > len(numbers) + HOUR_S // step_s:
            return None
        return [(label.number - numbers[0]) * step_s for label in labels], step_s, None, not labels[0].is_range
    is_packed = is_plain and max(numbers) > 100
    if is_plain and not is_packed and not labels[0].is_range:
        return None
    pairs = (divmod(label.number, 100) if is_packed else (label.number, label.minute or 0) for label in labels)
    clock_s = [hour * HOUR_S + minute * 60 for hour, minute in pairs]
    step_s = (next((clock for clock in clock_s if clock != clock_s[0]), 0) - clock_s[0]) % DAY_S
    # A label that lies before the first belongs to the next day, as does a last 00:00.
    clock_s = [clock + DAY_S * (clock < clock_s[0]) for clock in clock_s]
    distinct = list(dict.fromkeys(clock_s))
    if not step_s or DAY_S % step_s or any(later - one != step_s for one, later in itertools.pairwise(distinct)):
        return None
    if labels[0].is_range:
        # A range such as 00:01-01:00 names its first minute by that minute's end.
        late_s = 60 if clock_s[0] % step_s == 60 else 0
        return [clock - late_s for clock in clock_s], step_s, None, False
    return clock_s, step_s, {step_s: "end", step_s // 2: "middle"}.get(clock_s[0], "start"), False


def turned(grid: CellGrid) -> CellGrid:
    """Return the grid with rows and columns swapped, if its times run along a row and no other row has a date."""
    dated = [at for at, row in enumerate(grid.head) if any(is_date(shape_of(cell)) for cell in row)]
    if len(grid.columns) < 3 or not dated or len(dated) > _FEWEST_INTERVALS:
        return grid
    last = grid.head[dated[-1]]
    below = [row[0] for row in grid.head[dated[-1] + 1 :]]
    if sum(is_date(shape_of(cell)) for cell in last) > max(1, len(last) / 2):
        is_beside_values = any(is_number(shape_of(cell)) for cell in last)
        has_values = any(is_number(shape_of(cell)) for row in grid.head[dated[-1] + 1 :] for cell in row[1:])
        return _swapped(grid, dated[-1]) if below and has_values and not is_beside_values else grid
    for at in range(dated[-1] + 1, min(len(grid.head) - 1, dated[-1] + _FEWEST_INTERVALS)):
        dates = {cell for row in grid.head[:at] for cell in row if is_date(shape_of(cell))}
        if len(dates) == 1 and (across := _from_header(grid.head[at], 0)) and across.is_sure:
            return _one_day(grid, at, dates.pop(), across)
    return grid


def _swapped(grid: CellGrid, top: int) -> CellGrid:
    """Return the grid with its rows from `top` on turned into columns. The rows above stay notes."""
    check_limit(len(grid.lines) - top, MAX_COLUMNS, "columns")
    columns = ((int(grid.lines[top]), grid.cells(at)[top:].tolist()) for at in range(len(grid.columns)))
    notes = zip(grid.lines.tolist(), grid.head[:top], strict=False)
    return build_grid(itertools.chain(notes, columns), f"{grid.form}, with its times along a row")


def _one_day(grid: CellGrid, header: int, date: str, across: Across) -> CellGrid:
    """Turn one day with its date in the title and a row for each series into a table with a column for each series."""
    columns = next(iter(across.quantities.values()))
    first = min(columns)
    series = [row + [""] * len(grid.columns) for _, row in grid.rows(np.arange(header + 1, len(grid.lines)))]
    series = [row for row in series if not all(is_no_value(row[at]) for at in columns)]
    check_limit(len(series) + 2, MAX_COLUMNS, "columns")
    numbers = range(1, len(columns) + 1)
    clocks = [f"{start_s // HOUR_S:02}:{start_s % HOUR_S // 60:02}" for start_s in across.starts_s(None)]
    is_numbered = across.stamps is None and across.clock_s[0] == 0 and step_of_numbered(len(columns)) == across.step_s
    rows = [[" ".join(filter(None, row))] for row in grid.head[:header]]
    rows.append(["date", "interval" if is_numbered else "time", *(" ".join(row[:first]).strip() for row in series)])
    for number, clock, column in zip(numbers, clocks, columns, strict=True):
        rows.append([date, str(number) if is_numbered else clock, *(row[column] for row in series)])
    line = int(grid.lines[header + 1])
    return build_grid(((line, row) for row in rows), f"{grid.form}, with one day along its rows", grid.delimiter)


@dataclass(frozen=True)
class DayIntervals:
    """This record holds values by day and by their place in the day, with each day's together and in order of time."""

    # What the clock reads at the start of the value's day, and at its own start if the clock did not change that day.
    day_s: Integers
    wall_s: Integers
    # Its place in the day, from 0.
    position: Integers
    is_extra: Flags
    values: Floats
    lines: Integers


def place_intervals(intervals: DayIntervals, step_s: int, zone: str) -> tuple[Integers, Flags, Flags]:
    """Return the instant at which each interval starts, which of them the clock skips, and which are more than padding.

    Where the clock changes, a day with just as many values as it has intervals is filled in order. On any other day, an
    interval goes by the clock.
    """
    is_first = np.append(True, (np.diff(intervals.day_s) != 0) | (np.diff(intervals.position) <= 0))
    day, firsts = np.cumsum(is_first) - 1, np.flatnonzero(is_first)
    opens_s = localize(intervals.day_s[firsts], zone)[0]
    length_s = localize(intervals.day_s[firsts] + DAY_S, zone)[0] - opens_s
    is_filled = ~np.isnan(intervals.values)
    is_padding = intervals.is_extra & (~is_filled | ((intervals.values == 0) & (length_s <= DAY_S)[day]))
    is_filled &= ~is_padding
    is_long = (length_s > DAY_S) & (np.bincount(day, is_filled & intervals.is_extra) > 0)
    is_short = (length_s < DAY_S) & (np.bincount(day, is_filled) * step_s == length_s)
    if (surplus := is_filled & intervals.is_extra & ~(is_long | is_short)[day]).any():
        date = intervals.day_s[surplus][0].astype("datetime64[s]").astype("datetime64[D]")
        message = f"has values for more than 24 hours on {date}, a day on which the clock does not go back in {zone}"
        remedy = "Set `timezone` to the file's zone, such as Europe/Berlin."
        raise bad_input(message, remedy, key="timezone", line=int(intervals.lines[surplus][0]))
    before = np.cumsum(is_filled) - is_filled
    place = np.where(is_long[day], intervals.position, before - before[firsts][day])
    in_order = (is_long | is_short)[day]
    stamps_s, skipped = opens_s[day] + place * step_s, np.zeros(len(day), dtype=bool)
    by_clock = ~in_order & ~is_padding
    stamps_s[by_clock], skipped[by_clock] = localize(intervals.wall_s[by_clock], zone)
    return stamps_s, skipped, ~is_padding & (is_filled | ~is_short[day])
