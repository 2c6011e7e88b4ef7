"""This module opens a file once, keeps it, and chooses the table in it that an entry means.

The way from bytes to a table: a reader for the file's format gives a `CellGrid` of text, `Stack` finds the tables in
it, and a `Table` gives one's columns by name.
"""

import functools
import zlib
from pathlib import Path

import numpy as np

from hubloop.core.errors import InputError, bad_input, nearest, show
from hubloop.core.limits import MB
from hubloop.core.text_file import encoding_of
from hubloop.core.wording import count
from hubloop.scenarios.series import typed
from hubloop.scenarios.series.across import turned
from hubloop.scenarios.series.green_button import is_green_button, read_green_button
from hubloop.scenarios.series.grid import CellGrid
from hubloop.scenarios.series.json_tables import JSON_FORM, is_json, json_blocks, read_json
from hubloop.scenarios.series.layout import bare_rows, data_rows, find_bare_layout, find_blocks, find_layout
from hubloop.scenarios.series.limits import HEAD_ROWS, MAX_BYTES, check_limit
from hubloop.scenarios.series.nem12 import is_nem12, read_nem12
from hubloop.scenarios.series.options import FileOptions, TableOptions
from hubloop.scenarios.series.table import Table, dated_table, has_names, undated
from hubloop.scenarios.series.text import read_text
from hubloop.scenarios.series.tmy2 import STATION, read_tmy2

# Eight files up to this size are kept in memory, and one larger file.
_SMALL_BYTES = 10 * MB
_LISTED_TABLES = 6


class Stack:
    """A stack holds the tables of a file. Those with the same header are read as one, unless a number is given."""

    def __init__(self, grid: CellGrid) -> None:
        self.grid, self.layout = grid, find_layout(grid.head)
        self.rows = data_rows(grid, self.layout) if self.layout else np.zeros(0, dtype=np.int64)
        self.blocks = (json_blocks(grid) or find_blocks(grid, self.layout, self.rows)) if self.layout else []
        # The numbers of the blocks under each header.
        self.kinds: dict[tuple[str, ...], list[int]] = {}
        header: tuple[str, ...] = ()
        for number, block in enumerate(self.blocks, 1):
            header = header if block.header is None else tuple(filter(None, block.header))
            first = next(iter(self.kinds), header)
            # Exports that were joined may differ by columns at the end.
            is_like_first = len(first) > 1 and header[: len(first)] == first[: len(header)]
            self.kinds.setdefault(first if is_like_first else header, []).append(number)
        self._joined = functools.cache(self._join)

    def table(self, number: int | None = None, columns: tuple[str, ...] = (), longest: bool = False) -> Table:
        """Return the table of this number, or else the only one with these columns, or else the longest if that will
        do.
        """
        if not self.layout:
            raise undated(self.grid)
        if number is not None:
            if number > len(self.blocks):
                message = f"has only {count(len(self.blocks), 'table')}"
                raise bad_input(message, self._choices(list(range(1, len(self.blocks) + 1))), key="table")
            return self._joined((number,))
        kinds = [numbers for header, numbers in self.kinds.items() if has_names(header, columns)]
        kinds = kinds or list(self.kinds.values())
        if self.grid.form == JSON_FORM:
            # A list of one record beside a longer one is the query or a summary.
            kinds = [numbers for numbers in kinds if self._size(numbers) > 1] or kinds
        if len(kinds) > 1 and not longest:
            remedy = self._choices([numbers[0] for numbers in kinds])
            raise bad_input(f"holds {len(self.blocks)} tables, one below the other", remedy, key="table")
        return self._joined(tuple(max(kinds, key=self._size)))

    def has(self, columns: tuple[str, ...]) -> bool:
        """Return whether some table has all these columns."""
        return any(has_names(header, columns) for header in self.kinds)

    @functools.cached_property
    def bare_table(self) -> Table:
        """Return the file as values without times."""
        if self.layout and self.layout.dated_rows > 2:
            message = f"has its own times, such as {show(self.grid.head[self.layout.first_row][self.layout.anchor])}"
            raise bad_input(message, "Remove `start`. To move them, set `shift` or `typical: true`.", key="start")
        if not (layout := find_bare_layout(self.grid.head)):
            raise bad_input(f"has no numbers in its first {HEAD_ROWS} rows", "Give one value a row.")
        return Table(self.grid, layout, bare_rows(self.grid, layout))

    def _join(self, numbers: tuple[int, ...]) -> Table:
        """Return the tables of these numbers as one."""
        assert self.layout
        table = Table(self.grid, self.layout, self.rows) if len(numbers) == len(self.blocks) else self._part(numbers)
        table.blocks = {number: self._line(number) for number in numbers}
        return table

    def _part(self, numbers: tuple[int, ...]) -> Table:
        """Return some of the file's tables as a grid and a table of their own."""
        blocks = [self.blocks[number - 1] for number in numbers]
        above = np.arange(self.blocks[0].first_row)
        spans = [np.arange(block.top, block.stop) for block in blocks]
        if blocks[0].header is None and blocks[0].top:
            spans[0] = np.append(above, np.arange(blocks[0].first_row, blocks[0].stop))
        # What stands above the first table, such as its zone, holds for all.
        file_notes = self.grid.head[: len(above) - 1] if blocks[0].top else None
        return dated_table(self.grid.rows(np.concatenate(spans)), self.grid, file_notes)

    def _size(self, numbers: list[int]) -> int:
        return sum(self.blocks[number - 1].stop - self.blocks[number - 1].first_row for number in numbers)

    def _line(self, number: int) -> int:
        return int(self.grid.lines[self.blocks[number - 1].first_row])

    def _choices(self, numbers: list[int]) -> str:
        """Return the remedy that offers these tables, each with its first line and its header."""
        choices = [
            f"`table: {n}` (from line {self._line(n)}: {show(', '.join(self.blocks[n - 1].header or ['no header']))})"
            for n in numbers[:_LISTED_TABLES]
        ]
        return f"Set {' or '.join(choices)}{' or a later one' * (len(numbers) > len(choices))}."


def read_table(options: TableOptions, folder: Path, columns: tuple[str, ...], is_log: bool = False) -> Table:
    """Return the only table of a file that has these columns, or the one that the key `table` names."""
    return _stack_for(options, folder, columns, is_log).table(options.table, columns)


def table_for(options: FileOptions, folder: Path, columns: tuple[str, ...] = (), longest: bool = False) -> Table:
    """Return the table that the keys of a series mean.

    `columns` and `longest` choose among tables, as in `Stack.table`.
    """
    return whole_table(options, folder, columns, longest).side_for(columns, options)


def whole_table(options: FileOptions, folder: Path, columns: tuple[str, ...], longest: bool = False) -> Table:
    """Return the table as `table_for` does, with any others that stand beside it."""
    stack = _stack_for(options, folder, columns)
    if options.start is None:
        return stack.table(options.table, columns, longest)
    if not options.interval:
        raise bad_input("is missing", "With `start`, give the step of the values, such as 1h.", key="interval")
    for key in ("table", "time", "stamps", "dates"):
        if getattr(options, key):
            raise bad_input("has no use with `start`, which gives the times", "Remove one of them.", key=key)
    return stack.bare_table


def _stack_for(options: TableOptions, folder: Path, columns: tuple[str, ...], is_log: bool = False) -> Stack:
    """Return the tables of a file. In JSON they are the innermost lists, unless only outer records have the columns.

    In a log of sessions, inner lists with the same columns are a session's periods, unless they are named as sessions.
    """
    stack = _stack_in(options.path_from(folder), options.sheet, options.encoding, outer=False)
    if stack.grid.form == JSON_FORM and (is_log or not stack.has(columns)):
        outer = _stack_in(options.path_from(folder), options.sheet, options.encoding, outer=True)
        holds_log = any(name.lower().endswith(("sessions", "transactions")) for names in outer.kinds for name in names)
        has_more = any(outer.has((name,)) and not stack.has((name,)) for name in columns)
        return outer if has_more or (is_log and outer.has(columns) and not holds_log) else stack
    return stack


def _stack_in(path: Path, sheet: str | None, encoding: str | None, outer: bool) -> Stack:
    """Return the tables of a file, from the cache unless the file has changed."""
    try:
        if not path.is_file():
            raise _not_a_file(path)
        facts = path.stat()
        check_limit(facts.st_size, MAX_BYTES, "bytes")
        if facts.st_size > _SMALL_BYTES:
            return _large_stack(path.resolve(), (facts.st_mtime_ns, facts.st_size), sheet, encoding, outer)
        # A script may rewrite a small file within one tick of the file system's clock.
        return _small_stack(path.resolve(), (zlib.crc32(path.read_bytes()), facts.st_size), sheet, encoding, outer)
    except OSError as error:
        remedy = "Check the path and its permissions."
        raise bad_input(f"cannot be opened: {error.strerror}", remedy, key="file") from None


def _read(path: Path, _version: tuple[int, int], sheet: str | None, encoding: str | None, outer: bool) -> Stack:
    """Read a file in the format that its first bytes show.

    `_version` only tells the cache when the file has changed.
    """
    data = path.read_bytes()
    start = data[:800].decode(encoding_of(data[:800]), "replace").lstrip("\ufeff")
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
    elif is_json(start):
        grid = read_json(data, outer)
    elif is_green_button(data, start):
        grid = read_green_button(data)
    elif STATION.search(start):
        grid = read_tmy2(data)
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
