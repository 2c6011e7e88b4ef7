"""This module gives a file as named columns over its rows of data, read once and kept.

The way from bytes to a table: a reader for the file's format gives a `CellGrid` of text, `Stack` finds the tables in
it, and a `Table` gives one's columns by name.
"""

import dataclasses
import functools
import re
import unicodedata
import zlib
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from hubloop.core.errors import InputError, bad_input, did_you_mean, nearest, show
from hubloop.core.limits import MB
from hubloop.core.text_file import FALLBACK_ENCODING
from hubloop.core.timeline import Floats, Integers
from hubloop.core.wording import count
from hubloop.scenarios.series import typed
from hubloop.scenarios.series.across import Across, find_across, turned
from hubloop.scenarios.series.grid import HEAD_ROWS, CellGrid, Cells, build_grid, having
from hubloop.scenarios.series.json_tables import is_json, read_json
from hubloop.scenarios.series.layout import (
    Layout,
    StackedTable,
    bare_rows,
    data_rows,
    find_bare_layout,
    find_blocks,
    find_layout,
)
from hubloop.scenarios.series.limits import MAX_BYTES, check_limit
from hubloop.scenarios.series.nem12 import is_nem12, read_nem12
from hubloop.scenarios.series.numbers import is_number, marks_shown, parse_numbers
from hubloop.scenarios.series.options import FileOptions, TableOptions
from hubloop.scenarios.series.text import ALIGNED, CODE_PAGES, read_text

_Result = TypeVar("_Result")
# Eight files up to this size are kept in memory, and one larger file.
_SMALL_BYTES = 10 * MB
# The results that are kept for one table have about this many rows in all.
_KEPT_ROWS = 2_000_000
_LISTED_TABLES = 6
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

    def keep(self, key: Hashable, compute: Callable[[], _Result]) -> _Result:
        """Return the result of some work on this table, which is done once. The result is shared: do not change it."""
        result: _Result | None = self._kept.get(key)
        if result is None:
            if len(self._kept) > min(64, _KEPT_ROWS // len(self.rows)):
                self._kept = {}
            result = self._kept[key] = compute()
        return result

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
            garbled = (
                wanted.encode(page, "replace").decode(FALLBACK_ENCODING, "replace") for page in (*CODE_PAGES, "utf-8")
            )
            yield where(self.names, *(_plain(name) for name in garbled if "??" not in name))

    def _mark_elsewhere(self, doubtful: str) -> str | None:
        """Return the decimal mark that the other columns or the delimiter show, if they do."""
        shown = {
            mark
            for column in range(len(self.names))
            if self.holds_numbers(column)
            for mark in marks_shown(self.sample(column))
        }
        if len(shown) == 1 and self.grid.delimiter:
            return shown.pop()
        # Commas between cells go with decimal points.
        return "." if doubtful == "." and self.grid.delimiter == "," and not shown else None

    def _check_widths(self) -> None:
        """Refuse a row with a cell too many, which shifts the others and so would put wrong numbers in a column."""
        widths = self.grid.widths[self.rows]
        if self.grid.delimiter in ALIGNED and (odd := np.flatnonzero(widths != np.bincount(widths).argmax())).size:
            raise bad_input(
                f"has {widths[odd[0]]} cells where most rows have {np.bincount(widths).argmax()}",
                "Between spaces an empty cell cannot be seen: write - in it, or save the file as CSV.",
                line=int(self.lines[odd[0]]),
            )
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
                raise bad_input(
                    f"{show(cells[extra[0]])} lies beyond the header's {named} columns",
                    "Name every column, and quote cells that hold the delimiter, such as decimal commas.",
                    line=int(self.lines[extra[0]]),
                )


class Stack:
    """A stack holds the tables of a file. Those with the same header are read as one, unless a number is given."""

    def __init__(self, grid: CellGrid) -> None:
        self.grid, self.layout = grid, find_layout(grid.head)
        self.rows = data_rows(grid, self.layout) if self.layout else np.zeros(0, dtype=np.int64)
        self.blocks = find_blocks(grid, self.layout, self.rows) if self.layout else []
        # The numbers of the blocks under each header.
        self.kinds: dict[tuple[str, ...], list[int]] = {}
        header: tuple[str, ...] = ()
        for number, block in enumerate(self.blocks, 1):
            header = header if block.header is None else tuple(filter(None, block.header))
            first = next(iter(self.kinds), header)
            # Exports that were joined may differ by columns at the end.
            is_like_first = len(first) > 1 and header[: len(first)] == first[: len(header)]
            self.kinds.setdefault(first if is_like_first else header, []).append(number)
        self._tables: dict[tuple[int, ...], Table] = {}

    def table(self, number: int | None = None, columns: tuple[str, ...] = (), longest: bool = False) -> Table:
        """Return the table of this number, or else the only one with these columns, or else the longest if that will
        do.
        """
        if not self.layout:
            raise self._undated()
        if number is not None:
            if number > len(self.blocks):
                message = f"has only {count(len(self.blocks), 'table')}"
                raise bad_input(message, self._choices(list(range(1, len(self.blocks) + 1))), key="table")
            return self._joined((number,))
        kinds = [numbers for header, numbers in self.kinds.items() if _has_names(header, columns)]
        kinds = kinds or list(self.kinds.values())
        if len(kinds) > 1 and not longest:
            remedy = self._choices([numbers[0] for numbers in kinds])
            raise bad_input(f"holds {len(self.blocks)} tables, one below the other", remedy, key="table")
        return self._joined(tuple(max(kinds, key=lambda numbers: sum(self._size(number) for number in numbers))))

    @functools.cached_property
    def bare_table(self) -> Table:
        """Return the file as values without times."""
        if self.layout and self.layout.dated_rows > 2:
            message = f"has its own times, such as {show(self.grid.head[self.layout.first_row][self.layout.anchor])}"
            raise bad_input(message, "Remove `start`. To move them, set `shift` or `typical: true`.", key="start")
        if not (layout := find_bare_layout(self.grid.head)):
            raise bad_input(f"has no numbers in its first {HEAD_ROWS} rows", "Give one value a row.")
        return Table(self.grid, layout, bare_rows(self.grid, layout))

    def _joined(self, numbers: tuple[int, ...]) -> Table:
        """Return the tables of these numbers as one."""
        if numbers not in self._tables:
            assert self.layout
            blocks = [self.blocks[number - 1] for number in numbers]
            is_whole = len(blocks) == len(self.blocks)
            table = Table(self.grid, self.layout, self.rows) if is_whole else self._part(blocks)
            table.blocks = {number: self._line(number) for number in numbers}
            self._tables[numbers] = table
        return self._tables[numbers]

    def _part(self, blocks: list[StackedTable]) -> Table:
        """Return some of the file's tables as a grid and a table of their own."""
        above = np.arange(self.blocks[0].first_row)
        spans = [np.arange(block.top, block.stop) for block in blocks]
        if blocks[0].header is None and blocks[0].top:
            spans[0] = np.append(above, np.arange(blocks[0].first_row, blocks[0].stop))
        grid = build_grid(self.grid.rows(np.concatenate(spans)), self.grid.form, self.grid.delimiter)
        if not (layout := find_layout(grid.head)):
            raise self._undated()
        # What stands above the first table, such as its zone, holds for all.
        return Table(grid, layout, data_rows(grid, layout), self.grid.head[: len(above) - 1] if blocks[0].top else None)

    def _size(self, number: int) -> int:
        return self.blocks[number - 1].stop - self.blocks[number - 1].first_row

    def _line(self, number: int) -> int:
        return int(self.grid.lines[self.blocks[number - 1].first_row])

    def _choices(self, numbers: list[int]) -> str:
        """Return the remedy that offers these tables, each with its first line and its header."""
        choices = [
            f"`table: {n}` (from line {self._line(n)}: {show(', '.join(self.blocks[n - 1].header or ['no header']))})"
            for n in numbers[:_LISTED_TABLES]
        ]
        return f"Set {' or '.join(choices)}{' or a later one' * (len(numbers) > len(choices))}."

    def _undated(self) -> InputError:
        """Return the error for a file in which no rows with dates were found."""
        remedy = f"Begin the table within {HEAD_ROWS} rows, with a column of times such as 2024-03-31 14:00."
        if find_bare_layout(self.grid.head):
            remedy = (
                "For values without times, set `start` to when the first begins and `interval` to their step. "
                f"Otherwise begin the table within {HEAD_ROWS} rows, with times such as 2024-03-31 14:00."
            )
        beginning = show((self.grid.delimiter or ", ").join(self.grid.head[0]))
        return bad_input(f"has no rows with a date and a value; it begins with {beginning}", remedy)


def read_table(options: TableOptions, folder: Path) -> Table:
    """Return the only table of a file, or the one that the key `table` names."""
    return _stack_in(options.path_from(folder), options.sheet, options.encoding).table(options.table)


def table_for(options: FileOptions, folder: Path, columns: tuple[str, ...] = (), longest: bool = False) -> Table:
    """Return the table that the keys of a series mean. `columns` and `longest` choose among tables, as in
    `Stack.table`.
    """
    stack = _stack_in(options.path_from(folder), options.sheet, options.encoding)
    if options.start is None:
        return stack.table(options.table, columns, longest)
    if not options.interval:
        raise bad_input("is missing", "With `start`, give the step of the values, such as 1h.", key="interval")
    for key in ("table", "time", "stamps", "dates"):
        if getattr(options, key):
            raise bad_input("has no use with `start`, which gives the times", "Remove one of them.", key=key)
    return stack.bare_table


def _stack_in(path: Path, sheet: str | None, encoding: str | None) -> Stack:
    """Return the tables of a file, from the cache unless the file has changed."""
    try:
        if not path.is_file():
            raise _not_a_file(path)
        facts = path.stat()
        check_limit(facts.st_size, MAX_BYTES, "bytes")
        if facts.st_size > _SMALL_BYTES:
            return _large_stack(path.resolve(), (facts.st_mtime_ns, facts.st_size), sheet, encoding)
        # A script may rewrite a small file within one tick of the file system's clock.
        return _small_stack(path.resolve(), (zlib.crc32(path.read_bytes()), facts.st_size), sheet, encoding)
    except OSError as error:
        raise bad_input(
            f"cannot be opened: {error.strerror}", "Check the path and its permissions.", key="file"
        ) from None


@contextmanager
def faults_in(path: Path) -> Iterator[None]:
    """Name the data file in errors raised inside."""
    try:
        yield
    except InputError as error:
        problems = (dataclasses.replace(problem, file=problem.file or str(path)) for problem in error.problems)
        raise InputError(*problems) from None


def _read(path: Path, _version: tuple[int, int], sheet: str | None, encoding: str | None) -> Stack:
    """Read a file in the format that its first bytes show. `_version` only tells the cache when the file has
    changed.
    """
    data = path.read_bytes()
    if data.startswith(b"PK\x03\x04"):
        grid = typed.read_workbook(data, sheet)
    elif data.startswith(b"\xd0\xcf\x11\xe0"):
        grid = typed.read_old_workbook(data, sheet)
    elif sheet is not None:
        raise bad_input("is no workbook, so it has no sheets", "Remove `sheet`.", key="sheet")
    elif data.startswith(b"PAR1"):
        grid = typed.read_parquet(data)
    elif data.startswith(b"\x1f\x8b"):
        raise bad_input("is packed", "Unpack it.")
    elif is_json(data):
        grid = read_json(data)
    else:
        grid = read_text(data, encoding)
    if not grid.head:
        raise bad_input("is empty", "Export the data again.")
    return Stack(read_nem12(grid) if is_nem12(grid.head) else turned(grid))


_small_stack = functools.lru_cache(maxsize=8)(_read)
_large_stack = functools.lru_cache(maxsize=1)(_read)


def _not_a_file(path: Path) -> InputError:
    """Return the error for a path that is no file, with a similar name if there is one."""
    if path.exists():
        return bad_input("is not a file", "Name a CSV, TSV, xlsx or Parquet file.", key="file")
    meant = nearest(path.name, (other.name for other in path.parent.iterdir())) if path.parent.is_dir() else None
    remedy = f"Did you mean {meant!r}?" if meant else "Check the path; in a scenario it is relative to the scenario."
    return bad_input("no such file", remedy, key="file")


def _plain(name: str) -> str:
    """Return a name without the differences of case, spacing and typography that nobody means."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold()).replace("–", "-").replace("’", "'")


def _has_names(header: tuple[str, ...], wanted: tuple[str, ...]) -> bool:
    """Return whether the header has all the wanted names, with or without their units."""
    known = {_plain(spelling) for name in header for spelling in (name, _UNIT_AT_END.sub("", name))}
    return known >= {_plain(name) for name in wanted}
