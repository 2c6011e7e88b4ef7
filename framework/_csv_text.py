"""Tables as CSV that keeps every digit, and in which a spreadsheet takes no name for a formula."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

# Apostrophes of the name's own are counted in, so that taking one off always gives the name back.
_FORMULA = re.compile(r"'*(?:[\t\r]|\s*[=+\-@＝＋－＠])")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')
_CELLS_A_PIECE = 500_000


def csv_pieces(table: pd.DataFrame) -> Iterator[str]:
    """The text in pieces of bounded size. A named index is the first column."""
    table = table.reset_index() if table.index.name else table
    yield ",".join(map(_cell, table.columns)) + "\n"
    rows = max(1, _CELLS_A_PIECE // max(1, table.shape[1]))
    for start in range(0, len(table), rows):
        columns = [_cells(column) for _, column in table.iloc[start : start + rows].items()]
        yield "".join([(",".join(row) or '""') + "\n" for row in zip(*columns, strict=True)])


def unguarded(cell: Any) -> Any:
    """The text that a cell was written from."""
    return cell[1:] if isinstance(cell, str) and cell[:1] == "'" and _FORMULA.match(cell) else cell


def _cells(column: pd.Series) -> list[str]:
    if column.dtype == object:
        return [_cell(value) for value in column]
    # Values repeat a lot, and formatting is the slow part.
    codes, values = pd.factorize(column)
    texts = map(repr if column.dtype == np.float64 else _cell, values.tolist())
    cells: list[str] = np.array([*texts, ""], dtype=object)[codes].tolist()
    return cells


def _cell(value: Any) -> str:
    if isinstance(value, str):
        text = "'" + value if _FORMULA.match(value) else value
    elif isinstance(value, pd.Timestamp):
        return str(value.isoformat())
    else:
        text = "" if pd.isna(value) is True else str(value)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
