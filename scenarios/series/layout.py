"""This module finds where a table lies among a file's rows, what its columns are called, and where another begins.

All rests on the anchor: the column that has a date in each row of data, and so tells data from notes and totals.
"""

import collections
import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from hubloop.core.timeline import Integers
from hubloop.scenarios.series.dates import EPOCH_S, EXCEL_DAYS, is_clock, is_date, is_yearless_date, unpack_digits
from hubloop.scenarios.series.grid import CellGrid, counts_up, having, shape_of
from hubloop.scenarios.series.numbers import is_no_value, is_number

TIME_NAME = re.compile(
    r"time|date|stamp|datum|zeit|tijd|fecha|hora|hour|heure|uur|epoch|unix|start|period|utc|^(ts?|dt|data|ora)$"
    r"|^(day|tag|dag|jour|giorno|d[ií]a|ymd|von|van|fra|od|desde|d[eé]but|begin|t0|run|init|issued?)$"
    r"|^((valid|ts).?)?from(.?ts)?$|时间|日期|日時|日付",
    re.IGNORECASE,
)
YEAR_NAME = re.compile(r"year|yr|yyyy|jahr|jaar|année|año|anno|ano|rok|år|年", re.IGNORECASE)
MONTH_NAME = re.compile(r"month|mon?|mm|monat|maand|mois|mes|mese|mês|miesiąc|månad|måned|月", re.IGNORECASE)
DAY_NAME = re.compile(r"day|dy|dd|tag|dag|jour|día|dia|giorno|dzień|日", re.IGNORECASE)
LABEL_NAME = re.compile(
    r"hours?|hr|minutes?|week|weekday|day of \w+|doy|stunde|index|rw|hw|rg|is|nmi|mpan|ean|prm|postcode|customer"
    r"|.*(\b|_)(id|no|nr|number)",
    re.IGNORECASE,
)
_UNIT = re.compile(r"[\[(].*[\])]|-|%|°?[CFK]|m/s|(?:[kMG]?W[hp]?|[A-Z]{3}|ct|[€$£])(?:/\w+)?|")
_PLAIN_NUMBER = re.compile(r"\d+([.,]\d+)?([eE]\+?\d\d?)?")
# How many rows above the data may be headers, and how many rows with a date may be notes above the header.
_HEADER_ROWS = 7
_DATED_NOTES = 5
# The first 22 fields of EnergyPlus weather data, under pvlib's names.
_EPW_NAMES = (
    "year,month,day,hour,epw_minute,source,temp_air,temp_dew,relative_humidity,atmospheric_pressure,etr,etrn,"
    "ghi_infrared,ghi,dni,dhi,global_hor_illum,direct_normal_illum,diffuse_horizontal_illum,zenith_luminance,"
    "wind_direction,wind_speed"
)


@dataclass(frozen=True)
class Layout:
    """A layout says where a table's data begin, which column is its anchor, and what its columns are called."""

    first_row: int
    anchor: int
    # Whether a cell of this shape in the anchor marks a row of data.
    marks_data: Callable[[str], object]
    dated_rows: int
    names: list[str]
    # Rows just above the data, any of which may be what the user calls the header.
    headers: list[list[str]]
    has_year: bool = True


@dataclass(frozen=True)
class StackedTable:
    """This record places one of the tables that stand below each other, by its rows in the grid."""

    # Its own title and header begin here.
    top: int
    first_row: int
    stop: int
    # None if it has no header of its own.
    header: list[str] | None


def find_layout(head: list[list[str]]) -> Layout | None:
    """Return the layout of a table with dates, or None. The anchor is the column with the most and the surest dates."""
    if is_epw(head):
        return Layout(8, 0, _PLAIN_NUMBER.fullmatch, len(head) - 8, _EPW_NAMES.split(","), [])
    usable = [len(row) > 1 and not row[0].startswith("#") for row in head]
    best_score, best = 0.0, None
    for anchor, cells in enumerate(itertools.zip_longest(*head, fillvalue="")):
        shapes = [shape_of(cell) for cell in cells]
        # A date in words is surer than a number that may be one, and that is surer than a date without a year.
        for weight, marks_data, has_year, rows in (
            (1.0, is_date, True, [at for at, shape in enumerate(shapes) if is_date(shape)]),
            (0.5, _PLAIN_NUMBER.fullmatch, True, _numeric_dates(cells, anchor == 0)),
            (0.4, is_yearless_date, False, [at for at, shape in enumerate(shapes) if is_yearless_date(shape)]),
            (0.3, _PLAIN_NUMBER.fullmatch, False, _months(head, cells)),
        ):
            dated = [at for at in rows if usable[at]]
            if weight * len(dated) > best_score:
                best_score, best = weight * len(dated), (anchor, marks_data, has_year, dated)
    if not best:
        return None
    anchor, marks_data, has_year, dated = best
    first_row = _first_row(head, dated)
    headers = _headers(head[:first_row], head[first_row], anchor)
    return Layout(first_row, anchor, marks_data, len(dated), _names(headers, anchor), headers, has_year)


def find_bare_layout(head: list[list[str]]) -> Layout | None:
    """Return the layout of values that have no times. The anchor is their first column of numbers."""
    patterns = [tuple(at for at, cell in enumerate(row) if is_number(shape_of(cell))) for row in head]
    if not any(patterns):
        return None
    usual = collections.Counter(filter(None, patterns)).most_common(1)[0][0]
    first_row = patterns.index(usual)
    # A missing first value is no header: to drop it would move all the others.
    while first_row and _is_row_of_values(head[first_row - 1], usual):
        first_row -= 1
    above = [row for row in head[:first_row] if len(row) > usual[-1]]
    headers = [[row[0].lstrip("# "), *row[1:]] for row in above[::-1][:_HEADER_ROWS]]
    names = _names(headers, -1) if headers else []
    return Layout(first_row, usual[0], lambda shape: is_number(shape) or is_no_value(shape), 0, names, headers)


def _is_row_of_values(row: list[str], columns: tuple[int, ...]) -> bool:
    """Return whether these columns of the row hold numbers or marks for no value, and not a header or a ruled line."""
    cells = [row[at] if at < len(row) else "" for at in columns]
    is_rule = len(cells[0]) > 2 and not cells[0].strip("-.#")
    return bool(cells[0]) and not is_rule and all(is_no_value(cell) or is_number(shape_of(cell)) for cell in cells)


def data_rows(grid: CellGrid, layout: Layout) -> Integers:
    """Return the dated rows, and those that should be: a broken date must be an error, and not a dropped row."""
    cells = grid.cells(layout.anchor)
    is_data = having(cells, layout.marks_data)
    is_data[: layout.first_row] = False
    last = int(np.flatnonzero(is_data)[-1])
    suspects = layout.first_row + np.flatnonzero(~is_data[layout.first_row :])
    # A log may write NA for one end of a session, beside the date of the other.
    lacking = suspects[having(cells[suspects], lambda shape: shape[:1].isalpha() and is_no_value(shape))]
    suspects = suspects[having(cells[suspects], lambda shape: shape[:1] in ("", "0"))]
    for column in range(len(grid.columns) if suspects.size or lacking.size else 0):
        if column != layout.anchor:
            is_data[lacking] |= having(grid.cells(column)[lacking], is_date) if lacking.size else False
            beside = grid.cells(column)[suspects]
            is_data[suspects] |= having(beside, is_number) & (suspects < last)
            # A date may be written only in the first row of its day.
            is_data[suspects] |= having(beside, lambda shape: ":" in shape and is_clock(shape))
    if layout.anchor:
        is_data &= ~having(grid.cells(0), lambda shape: shape.startswith("#"))
    return np.flatnonzero(is_data)


def bare_rows(grid: CellGrid, layout: Layout) -> Integers:
    """Return every row from the first value to the last, since a row's position is its time."""
    first_cells = grid.cells(0)
    is_data = having(grid.cells(layout.anchor), is_number)
    is_data &= ~having(first_cells, lambda shape: re.match("total|sum|gesamt|mean|average", shape, re.IGNORECASE))
    rows = np.arange(layout.first_row, np.flatnonzero(is_data).max(initial=layout.first_row) + 1)
    return rows[~having(first_cells[rows], lambda shape: shape.startswith("#") and not is_no_value(shape))]


def find_blocks(grid: CellGrid, layout: Layout, rows: Integers) -> list[StackedTable]:
    """Return the tables among these rows of data.

    One begins below a header, or where the dates begin again after a break.
    """
    first_header = layout.headers[0] if layout.headers else None
    firsts, headers = zip((0, first_header), *_new_tables(grid, layout, rows), strict=True)
    tops = [0, *(int(rows[at - 1]) + 1 for at in firsts[1:]), len(grid.lines)]
    return [StackedTable(tops[n], int(rows[firsts[n]]), tops[n + 1], header) for n, header in enumerate(headers)]


def _new_tables(grid: CellGrid, layout: Layout, rows: Integers) -> Iterator[tuple[int, list[str] | None]]:
    """Yield the position in `rows` of the first row of each further table, and its header."""
    breaks = np.flatnonzero(np.diff(grid.lines[rows]) != 1) + 1
    breaks = np.union1d(breaks, np.flatnonzero(np.diff(rows) > 1) + 1)
    if not breaks.size:
        return
    cells, anchor = grid.cells(layout.anchor), layout.anchor
    known = {header[anchor] for header in layout.headers if any(header[anchor : anchor + 1])}
    others = np.setdiff1d(np.arange(rows[0], rows[-1]), rows)
    others = others[[cell in known or bool(_is_word(cell) and TIME_NAME.search(cell)) for cell in cells[others]]]
    header_above: dict[int, list[str]] = {}
    for at, (_, row) in zip(np.searchsorted(rows, others).tolist(), grid.rows(others), strict=True):
        is_header = sum(map(_is_word, row)) >= max(2, sum(map(bool, row)) / 2) and not row[0].startswith("#")
        if row in layout.headers:
            header_above[at] = layout.headers[0]
        elif is_header and header_above.get(at) not in layout.headers:
            header_above[at] = row
    for at in breaks.tolist():
        if at in header_above or cells[rows[at]] == cells[rows[0]] != cells[rows[at - 1]]:
            yield at, header_above.get(at)


@dataclass(frozen=True)
class Side:
    """A side is one of the tables that stand beside each other."""

    first_column: int
    # Its date, and its time of day and its ends if they follow in columns of their own.
    time_columns: list[int]
    is_sure: bool


def find_sides(rows: list[list[str]], names: list[str], anchor: int) -> list[Side]:
    """Return the tables from left to right, as the first rows of data show them. Nearly always there is one.

    A table begins at a column of times that follows a column of values. So may an end or a date of export within one
    table, so it is sure only if its name repeats that of the first times, or an empty column comes before it.

    If values stand before the first times, a table begins at the first values after the times before it. If values
    also follow the last times, those between may belong to either, and no such table is sure.
    """
    shapes = [next((shape_of(row[at]) for row in rows if any(row[at : at + 1])), "") for at in range(len(names))]
    # pandas and spreadsheets tell equal names apart by a number.
    stems = [re.sub(r"[\W\d_]+$", "", name).casefold() for name in names]
    twins = {anchor} | {at for at, stem in enumerate(stems) if stem == stems[anchor] and TIME_NAME.search(names[at])}
    times = [at for at, shape in enumerate(shapes) if is_date(shape) or (at in twins and shape == shapes[anchor])]
    gaps = {at for at, shape in enumerate(shapes) if not shape and stems[at] == "column"}
    values = {at for at, shape in enumerate(shapes) if is_number(shape) or is_no_value(shape)} - gaps - set(times)
    first, ends_in_values = times[0], max(values, default=0) > times[-1]
    leading = [at for at in values if at < first and not LABEL_NAME.fullmatch(names[at])]
    counters = [at for at in leading if not shapes[at] or counts_up([row[at] for row in rows if row[at:]])]
    values_lead = leading != counters if ends_in_values else bool(leading)
    sides = [Side(0, [first], True)]
    for at in range(first + 1, len(names)):
        between = set(range(sides[-1].time_columns[0] + 1, at))
        if at in times and between & (values | gaps):
            is_repeat = any(stems[column] in stems[at : at + 2] for column in sides[0].time_columns)
            # What stands before the first table's times, such as a meter's number, may stand before these too.
            begins = at - first if is_repeat and stems[at - first] == stems[0] else at
            is_sure = is_repeat or at - 1 in gaps
            if values_lead and at - 1 not in gaps and (begins == at or not ends_in_values):
                begins = min(between & values, default=at)
                is_sure = (is_repeat or begins - 1 in gaps) and not ends_in_values
            sides.append(Side(begins, [at], is_sure))
        elif at in times or (":" in shapes[at] and is_clock(shapes[at])):
            sides[-1].time_columns.append(at)
    return sides


def columns_around(sides: list[Side], column: int, width: int) -> range:
    """Return the columns of the side in which this column lies."""
    starts = [0, *(side.first_column for side in sides)]
    return range(max(at for at in starts if at <= column), min((at for at in starts if at > column), default=width))


def is_epw(head: list[list[str]]) -> bool:
    """Return whether the rows begin as an EnergyPlus weather file does."""
    return len(head) > 8 and head[0][0] == "LOCATION" and head[7][0] == "DATA PERIODS" and len(head[8]) > 21


def _numeric_dates(cells: tuple[str, ...], is_first: bool) -> list[int]:
    """Return the rows of a column whose numbers are all years, Excel's days, seconds since 1970 or packed dates.

    Such a column must be named as a time, or be the first.
    """
    words = {at: cell for at, cell in enumerate(cells) if cell[:1] > "9"}
    names = [at for at, word in words.items() if TIME_NAME.search(word) or YEAR_NAME.fullmatch(word)]
    if not names and not is_first:
        return []
    rows = [at for at, cell in enumerate(cells) if len(cell) < 30 and _PLAIN_NUMBER.fullmatch(cell)]
    header = max((at for at in names if rows and at < rows[len(rows) // 2]), default=-1)
    rows = [at for at in rows if at > header]
    if not rows or (header < 0 and not is_first):
        return []
    numbers = np.array([cells[at].replace(",", ".") for at in rows], dtype=float)
    ranges = [EXCEL_DAYS, *((EPOCH_S[0] * 1000**n, EPOCH_S[1] * 1000**n) for n in range(4))]
    if header >= 0 and YEAR_NAME.fullmatch(cells[header]):
        ranges = [(1900, 2200)]
    elif header < 0 and (np.diff(numbers) > 0).any() and (np.diff(numbers) < 0).any():
        # Unnamed numbers that go up and down are values.
        return []
    fits = any(low <= numbers.min() and numbers.max() <= high for low, high in ranges)
    return rows if fits or unpack_digits(numbers) else []


def _months(head: list[list[str]], cells: tuple[str, ...]) -> list[int]:
    """Return the rows with a month's number, in a column of months beside one of days."""
    for at, cell in enumerate(cells):
        if MONTH_NAME.fullmatch(cell) and any(map(DAY_NAME.fullmatch, head[at])):
            return [row for row in range(at + 1, len(cells)) if re.fullmatch("0?[1-9]|1[0-2]", cells[row])]
    return []


def _first_row(head: list[list[str]], dated: list[int]) -> int:
    """Return the first dated row, unless it is a note such as "Exported;2024-05-01" with the header below it."""
    first = 0
    filled = sum(map(bool, head[dated[len(dated) // 2]]))
    above = head[dated[0] - 1] if dated[0] else []
    if dated[:3] == [dated[0] + n for n in range(3)] and any(map(_is_word, above[:1])):
        starts_table = all(any(is_number(shape_of(cell)) for cell in head[at][1:]) for at in dated[:3])
        if starts_table and len(above) == len(head[dated[0]]) > 1:
            return dated[0]
    for position in range(1, min(_DATED_NOTES + 1, len(dated))):
        between = head[dated[position - 1] + 1 : dated[position]]
        new_rows = [row for row in between if row not in head[: dated[0]] and row[0][:1] != "#"]
        if any(sum(map(_is_word, row)) >= max(2, filled - 1) for row in new_rows):
            first = position
    return dated[first]


def _is_word(cell: str) -> bool:
    return any(map(str.isalpha, cell)) and not cell[0].isdigit()


def _headers(above: list[list[str]], data: list[str], anchor: int) -> list[list[str]]:
    """Return the rows above the data that reach over its values, nearest first."""
    values = [at for at, cell in enumerate(data) if cell and at != anchor] or range(1, len(data))
    rows = [row for row in reversed(above) if any(any(row[at : at + 1]) for at in values)]
    rows = [row for row in rows if any(cell.strip("-=_ ") for cell in row)]
    # A comment is the header only if nothing else is.
    surely = [row for row in rows[:1] if TIME_NAME.search(row[0]) and len(row) == len(data)]
    rows = surely + sorted(rows, key=lambda row: row[0].startswith("#") or len(row) < len(data) - 1)
    unique = [row for at, row in enumerate(rows[: _HEADER_ROWS + 1]) if row not in rows[:at]]
    return [[row[0].lstrip("# "), *row[1:]] for row in unique]


def _names(headers: list[list[str]], anchor: int) -> list[str]:
    """Return the columns' names from the nearest header, joined with the row above if it holds only units."""
    if not headers:
        return []
    nearest = headers[0]
    others = [cell for at, cell in enumerate(nearest) if at != anchor]
    is_second_row = all(_UNIT.fullmatch(cell) for cell in others) or not any(nearest[anchor : anchor + 1])
    if len(headers) > 1 and is_second_row and len(headers[1]) >= len(nearest):
        above_names_time = any(TIME_NAME.search(cell) for cell in headers[1][anchor : anchor + 1])
        if above_names_time and not any(TIME_NAME.search(cell) for cell in nearest[anchor : anchor + 1]):
            pairs = itertools.zip_longest(headers[1], nearest, fillvalue="")
            return [" ".join(f"{name} {unit.strip('-')}".split()) for name, unit in pairs]
    if all(_UNIT.fullmatch(cell) for cell in others) and any(others):
        nearest = _above_units(headers, anchor)
    return [" ".join(name.split()) for name in nearest]


def _above_units(headers: list[list[str]], anchor: int) -> list[str]:
    """Return names for a header of units alone: the row above with the most letters, then what tells equal
    names apart.
    """
    units, *above = headers
    columns = [at for at, unit in enumerate(units) if unit and at != anchor]
    above = [row for row in above if len(row) > columns[-1] and all(row[at] for at in columns)]
    above.sort(key=lambda row: -sum(letter.isalpha() for at in columns for letter in row[at]))
    names = list(units)
    for number, row in enumerate(above):
        longer = [f"{row[at]} {name}" if at in columns else name for at, name in enumerate(names)]
        if number == 0 or len(set(longer)) > len(set(names)):
            names = longer
    return names
