"""This module gives a table's columns by their names, over its rows of data."""

import itertools
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from hubloop.core.errors import InputError, amending, bad_input, did_you_mean, nearest, show
from hubloop.core.text_file import FALLBACK_ENCODING
from hubloop.core.timeline import Floats, Integers
from hubloop.scenarios.series.across import Across, find_across
from hubloop.scenarios.series.grid import CellGrid, Cells, NumberedRows, build_grid, having
from hubloop.scenarios.series.layout import Layout, columns_around, data_rows, find_bare_layout, find_layout, find_sides
from hubloop.scenarios.series.limits import HEAD_ROWS
from hubloop.scenarios.series.numbers import is_number, marks_shown, parse_numbers
from hubloop.scenarios.series.options import FileOptions
from hubloop.scenarios.series.text import ALIGNED, CODE_PAGES

_Result = TypeVar("_Result")
# The results that are kept for one table have about this many rows in all.
_KEPT_ROWS = 2_000_000
_UNIT_AT_END = re.compile(r"\s*[#\[(].*")


class Table:
    """A table is the rows of data in a grid, with the names of its columns and the notes around it."""

    def __init__(
        self, grid: CellGrid, layout: Layout, rows: Integers, file_notes: list[list[str]] | None = None
    ) -> None:
        self.grid, self.layout, self.rows = grid, layout, rows
        self.lines: Integers = grid.lines[rows]
        width = int(grid.widths[rows].max())
        names = (layout.names + [""] * width)[: max(width, len(layout.names))]
        self.names = [name or f"column {at}" for at, name in enumerate(names, 1)]
        footer = len(grid.lines) - 1 - int(rows[-1])
        self.notes = grid.head[: layout.first_row] + (file_notes or []) + (grid.tail[-footer:] if footer else [])
        # Set if it is a row a day with a column for each interval.
        self.across: Across | None = find_across(layout, grid.head, width) if layout.dated_rows else None
        # The number and first line of each of the stacked tables that are read as this one.
        self.blocks: dict[int, int] = {}
        first_rows = [grid.head[at] for at in rows[:3] if at < len(grid.head)]
        self.sides = find_sides(first_rows, self.names, layout.anchor) if layout.dated_rows else []
        self._kept: dict[Hashable, Any] = {}
        self._check_widths()

    def cells(self, column: int) -> Cells:
        """Return a column's cells in the rows of data."""
        if column >= len(self.grid.columns):
            return np.full(len(self.rows), "", dtype=object)
        return self.grid.cells(column)[self.rows]

    def sample(self, column: int) -> Cells:
        """Return the column's first cells, which cost nothing to get."""
        rows = (self.grid.head[at] for at in self.rows[:HEAD_ROWS] if at < len(self.grid.head))
        return np.array([row[column] if column < len(row) else "" for row in rows], dtype=object)

    def numbers(self, column: int, decimal: str | None, rows: Integers | slice = slice(None)) -> tuple[Floats, str]:
        """Return the numbers in a column, and the unit that is written beside them."""
        return parse_numbers(self.cells(column)[rows], self.lines[rows], decimal, self._mark_elsewhere)

    def numbers_across(self, columns: list[int], decimal: str | None, rows: Integers) -> tuple[Floats, str]:
        """Return several columns as a matrix. They are read as one, so that one decimal mark and unit hold for all."""
        cells = np.column_stack([self.cells(column)[rows] for column in columns]).ravel()
        values, unit = parse_numbers(cells, np.repeat(self.lines[rows], len(columns)), decimal, self._mark_elsewhere)
        return values.reshape(len(rows), -1), unit

    def holds_numbers(self, column: int) -> bool:
        """Return whether most of the column's cells with digits are numbers."""

        def judge(cells: Cells) -> bool | None:
            with_digits = having(cells, lambda shape: "0" in shape).sum()
            return bool(having(cells, is_number).sum() > with_digits / 2) if with_digits else None

        by_sample = judge(self.sample(column))
        return bool(judge(self.cells(column))) if by_sample is None else by_sample

    def has(self, wanted: str) -> bool:
        """Return whether some column answers to this name."""
        return any(self._matches(wanted))

    def find(self, wanted: str, key: str) -> int:
        """Return the column of this name, in any letter case and spacing, with or without its unit."""
        for found in self._matches(wanted):
            if len(found) == 1:
                return found[0]
            if found:
                choices = " or ".join(f"'column {at + 1}' ({self.names[at]})" for at in found[:5])
                raise bad_input(f"has {len(found)} columns named {wanted!r}", f"Write {choices}.", key=key)
        without_units = [_UNIT_AT_END.sub("", name) or name for name in self.names]
        is_near_only_without = nearest(wanted, without_units) and not nearest(wanted, self.names)
        remedy = did_you_mean(wanted, without_units if is_near_only_without else self.names)
        if FALLBACK_ENCODING in self.grid.form:
            remedy += " If the names look garbled, set `encoding`."
        raise bad_input(f"has no column {wanted!r}", remedy, key=key)

    def find_optional(self, wanted: str | None, key: str) -> int | None:
        """Return the column that a key names, or else the one that is named like the key, if there is one."""
        return self.find(wanted or key, key) if wanted or self.has(key) else None

    def unique_name(self, column: int) -> str:
        """Return what to write in an entry for this column."""
        return self.names[column] if self.names.count(self.names[column]) == 1 else f"column {column + 1}"

    def side_around(self, column: int) -> range:
        """Return the columns of the table in which this one lies, where several surely stand side by side."""
        return columns_around([side for side in self.sides if side.is_sure], column, len(self.names))

    def side_for(self, columns: tuple[str, ...], options: FileOptions) -> "Table":
        """Return the table that has these columns, where several stand side by side. Its columns keep their numbers."""
        if len(self.sides) < 2 or not columns or not all(map(self.has, columns)):
            return self
        places = [self.find(name, "column") for name in columns]
        times = [self.find(name, "time") for name in options.time or ()]
        sides = [side for side in self.sides if side.is_sure or set(side.time_columns) & set(times)]
        spans = {columns_around(sides, at, len(self.names)) for at in places + times}
        # Columns of several tables are read at the anchor's times, which must then be those of them all.
        stamps = ([self.cells(at).tolist() for at in side.time_columns] for side in sides)
        if len(spans) > 1 and not times and any(one != other for one, other in itertools.pairwise(stamps)):
            message = "these columns lie in tables that stand side by side, and their times differ"
            raise bad_input(message, "Give each to a device of its own.", key="column")
        if len(sides) < 2 or len(spans) > 1:
            return self
        return self._only({*spans.pop(), *(self.find(name, "where") for name, _ in options.where or ())})

    def keep(self, key: Hashable, compute: Callable[[], _Result]) -> _Result:
        """Return the result of some work on this table, which is done once. The result is shared: do not change it."""
        result: _Result | None = self._kept.get(key)
        if result is None:
            if len(self._kept) > min(64, _KEPT_ROWS // len(self.rows)):
                self._kept = {}
            result = self._kept[key] = compute()
        return result

    def _only(self, columns: set[int]) -> "Table":
        """Return the table with all other columns emptied."""

        def emptied() -> Table:
            rows = self.grid.rows(np.arange(len(self.grid.lines)))
            kept = ((line, [cell if at in columns else "" for at, cell in enumerate(row)]) for line, row in rows)
            # What stands above the first table, such as its zone, holds for all.
            return dated_table(kept, self.grid, None if 0 in columns else [row[:1] for row in self.notes])

        return self.keep(frozenset(columns), emptied)

    def _matches(self, wanted: str) -> Iterator[list[int]]:
        """Yield the columns that answer to a name, by ever looser rules."""

        def where(names: list[str], *keys: str) -> list[int]:
            return [at for at, name in enumerate(names) if name and _plain(name) in keys]

        key = _plain(wanted)
        yield [at for at, name in enumerate(self.names) if name == wanted]
        yield where(self.names, key)
        yield where([_UNIT_AT_END.sub("", name) for name in self.names], key)
        for header in self.layout.headers:
            yield where(header[: len(self.names)], key)
        yield where([f"column {at + 1}" for at in range(len(self.names))], key)
        if not wanted.isascii():
            encoded = (wanted.encode(page, "replace") for page in (*CODE_PAGES, "utf-8"))
            garbled = (name.decode(FALLBACK_ENCODING, "replace") for name in encoded)
            yield where(self.names, *(_plain(name) for name in garbled if "??" not in name))

    def _mark_elsewhere(self, doubtful: str) -> str | None:
        """Return the decimal mark that the other columns or the delimiter show, if they do."""
        with_numbers = filter(self.holds_numbers, range(len(self.names)))
        shown = {mark for column in with_numbers for mark in marks_shown(self.sample(column))}
        if len(shown) == 1 and self.grid.delimiter:
            return shown.pop()
        # Commas between cells go with decimal points.
        return "." if doubtful == "." and self.grid.delimiter == "," and not shown else None

    def _check_widths(self) -> None:
        """Refuse a row with a cell too many, which shifts the others and so would put wrong numbers in a column."""
        widths = self.grid.widths[self.rows]
        if self.grid.delimiter in ALIGNED and (odd := np.flatnonzero(widths != np.bincount(widths).argmax())).size:
            message = f"has {widths[odd[0]]} cells where most rows have {np.bincount(widths).argmax()}"
            remedy = "Between spaces an empty cell cannot be seen: write - in it, or save the file as CSV."
            raise bad_input(message, remedy, line=int(self.lines[odd[0]]))
        if not self.grid.delimiter or not self.layout.headers:
            return
        named = max((at for at, name in enumerate(self.layout.names, 1) if name), default=0)
        for column in range(named if self.grid.delimiter == "," else len(self.layout.names), len(self.names)):
            if self.across and self.across.holds(column):
                continue
            cells = self.cells(column)
            # Under a header's trailing comma, only bare digits are suspect: they may be a number's decimals.
            suspect = re.compile("0+$" if column < len(self.layout.names) else "[^#]")
            if (extra := np.flatnonzero(having(cells, suspect.match))).size:
                message = f"{show(cells[extra[0]])} lies beyond the header's {named} columns"
                remedy = "Name every column, and quote cells that hold the delimiter, such as decimal commas."
                raise bad_input(message, remedy, line=int(self.lines[extra[0]]))


def undated(grid: CellGrid) -> InputError:
    """Return the error for a file in which no rows with dates were found."""
    remedy = f"Begin the table within {HEAD_ROWS} rows, with a column of times such as 2024-03-31 14:00."
    if find_bare_layout(grid.head):
        remedy = (
            "For values without times, set `start` to when the first begins and `interval` to their step. "
            f"Otherwise begin the table within {HEAD_ROWS} rows, with times such as 2024-03-31 14:00."
        )
    beginning = show((grid.delimiter or ", ").join(grid.head[0]))
    return bad_input(f"has no rows with a date and a value; it begins with {beginning}", remedy)


def dated_table(rows: NumberedRows, whole: CellGrid, file_notes: list[list[str]] | None) -> Table:
    """Return the table in a part of a file."""
    grid = build_grid(rows, whole.form, whole.delimiter)
    if not (layout := find_layout(grid.head)):
        raise undated(whole)
    return Table(grid, layout, data_rows(grid, layout), file_notes)


def faults_in(path: Path) -> AbstractContextManager[None]:
    """Name the data file in errors raised inside."""
    return amending(file=lambda problem: problem.file or str(path))


def _plain(name: str) -> str:
    """Return a name without the differences of case, spacing and typography that nobody means."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold()).replace("–", "-").replace("’", "'")


def has_names(header: tuple[str, ...], wanted: tuple[str, ...]) -> bool:
    """Return whether the header has all the wanted names, with or without their units."""
    known = {_plain(spelling) for name in header for spelling in (name, _UNIT_AT_END.sub("", name))}
    return known >= {_plain(name) for name in wanted}
