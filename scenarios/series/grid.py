"""This module holds the cells of a file as text, before anything is known about their meaning.

Cells are handled by shape, which is their text with every digit as 0. A million cells have a handful of shapes, so each
shape is parsed once, and its cells then as one array.
"""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hubloop.core.timeline import Flags, Integers
from hubloop.scenarios.series.limits import HEAD_ROWS, MAX_BYTES, MAX_CELLS, MAX_COLUMNS, MAX_ROWS, check_limit

Cells = NDArray[np.object_]
NumberedRows = Iterable[tuple[int, list[str]]]

# Joins the cells of a column. Readers remove it from their text.
JOINT = "\0"
_CHUNK_ROWS = 1_000
_TAIL_ROWS = 30
_LOOKALIKES = {"\xa0": " ", "\u202f": " ", "\u2009": " ", "−": "-", "–": "-", "—": "-", "’": "'"}
_LOOKALIKES |= dict.fromkeys("\ufeff\u200b\u200e\u200f\xad", "")
_LOOKALIKES |= {chr(ord(plain) + 0xFEE0): plain for plain in "0123456789.,-+:/"}
# Spreadsheet exports protect text as ="007" or '007.
_PROTECTED = re.compile(r"""="([^"\0]*)"|(?<![^\0])'(?=[-+\d])""")

_ZEROS = str.maketrans("123456789", "0" * 9)
_CHUNK_CELLS = 100_000


@dataclass(frozen=True)
class CellGrid:
    """A grid holds the rows of a file that are not empty, with the line and the number of cells of each.

    A column is one joined string, which takes a tenth of the memory of a list. `head` and `tail` repeat the first and
    the last rows as lists, and `form` describes the file's format to the user.
    """

    columns: list[str]
    lines: Integers
    widths: Integers
    head: list[list[str]]
    tail: list[list[str]]
    form: str
    delimiter: str = ""

    def cells(self, column: int) -> Cells:
        """Return the tidied cells of a column."""
        return np.array(tidy(self.columns[column]), dtype=object)

    def rows(self, which: Integers) -> Iterator[tuple[int, list[str]]]:
        """Yield these rows with their lines. It takes a pass over the whole grid, so ask once for all."""
        columns = [self.cells(column)[which] for column in range(len(self.columns))]
        for line, width, *cells in zip(self.lines[which].tolist(), self.widths[which].tolist(), *columns, strict=True):
            yield line, cells[:width]


def tidy(joined: str) -> list[str]:
    """Return the cells in a joined text, without padding and with plain spaces and dashes."""
    if not joined.isascii():
        for odd, plain in _LOOKALIKES.items():
            joined = joined.replace(odd, plain)
    if '="' in joined or "'" in joined:
        joined = _PROTECTED.sub(r"\1", joined)
    return [cell.strip() for cell in joined.split(JOINT)]


def head_of(rows: NumberedRows) -> list[list[str]]:
    """Return the first rows that are not empty, from which a table's layout is taken."""
    return [tidy(JOINT.join(row)) for _, row in itertools.islice(_filled(rows), HEAD_ROWS)]


def build_grid(rows: NumberedRows, form: str, delimiter: str = "") -> CellGrid:
    """Collect rows into a grid, a chunk at a time, so that a file over a limit is refused before it fills the
    memory.
    """
    filled = _filled(rows)
    parts: list[list[str]] = []
    lines: list[int] = []
    widths: list[int] = []
    head: list[list[str]] = []
    tail: list[tuple[int, list[str]]] = []
    chars = 0
    while chunk := list(itertools.islice(filled, _CHUNK_ROWS)):
        head = head or head_of(chunk)
        tail = (tail + chunk)[-_TAIL_ROWS:]
        columns = [JOINT.join(cells) for cells in itertools.zip_longest(*(r for _, r in chunk), fillvalue="")]
        parts += [[JOINT * (len(lines) - 1)] if lines else [] for _ in columns[len(parts) :]]
        for at, part in enumerate(parts):
            part.append(columns[at] if at < len(columns) else JOINT * (len(chunk) - 1))
        lines += [line for line, _ in chunk]
        widths += [len(row) for _, row in chunk]
        chars += sum(map(len, columns))
        check_limit(len(lines), MAX_ROWS, "rows")
        check_limit(len(lines) * len(parts), MAX_CELLS, "cells")
        check_limit(chars, MAX_BYTES, "bytes of text")
    joined = [JOINT.join(part) for part in parts]
    return CellGrid(joined, np.array(lines), np.array(widths), head, head_of(tail), form, delimiter)


def _filled(rows: NumberedRows) -> Iterator[tuple[int, list[str]]]:
    """Yield the rows that have some text, and check the limits on rows and columns."""
    for line, row in rows:
        if line > MAX_ROWS or len(row) > MAX_COLUMNS:
            check_limit(line, MAX_ROWS, "rows")
            check_limit(len(row), MAX_COLUMNS, "columns", line)
        if any(row):
            yield line, row


def shape_of(text: str) -> str:
    """Return the text with every digit as 0."""
    return text.translate(_ZEROS)


def _shapes_of(cells: Cells) -> tuple[list[str], Integers]:
    """Return the shapes in order of appearance, and which of them each cell has."""
    known: dict[str, int] = {}
    codes = np.empty(len(cells), dtype=np.int64)
    for at in range(0, len(cells), _CHUNK_CELLS):
        shapes = shape_of(JOINT.join(cells[at : at + _CHUNK_CELLS])).split(JOINT)
        local, found = pd.factorize(np.array(shapes, dtype=object))
        codes[at : at + _CHUNK_CELLS] = np.array([known.setdefault(s, len(known)) for s in found])[local]
    return list(known), codes


def groups_of(cells: Cells) -> list[tuple[str, Integers]]:
    """Return each shape with the positions of its cells."""
    shapes, codes = _shapes_of(cells)
    positions = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return list(zip(shapes, positions, strict=False))


def having(cells: Cells, test: Callable[[str], object]) -> Flags:
    """Return which cells have a shape that passes the test."""
    shapes, codes = _shapes_of(cells)
    return np.array([bool(test(shape)) for shape in shapes], dtype=bool)[codes]


def counts_up(cells: list[str]) -> bool:
    """Return whether the cells number their rows, from 0 or from 1."""
    return cells in ([str(first + n) for n in range(len(cells))] for first in (0, 1))


def digits_of(cells: Cells) -> NDArray[np.uint8]:
    """Return cells of one shape as a matrix, with a row for each cell and the value of each character as a digit."""
    return np.frombuffer("".join(cells).encode("ascii", "replace"), np.uint8).reshape(len(cells), -1) - ord("0")


def integers_at(digits: NDArray[np.uint8], span: slice) -> Integers:
    """Return the whole number that the digits in this span make in each row."""
    return np.asarray(digits[:, span] @ 10 ** np.arange(span.stop - span.start)[::-1], dtype=np.int64)
