"""This module gives a study's main table in the two forms that a paper needs: CSV and LaTeX."""

import re

import pandas as pd

from hubloop.formats.folder import LATEX_MARK, MAIN_TABLE_FILES, Content
from hubloop.formats.tables import TextTable

# A number as the tables print it, and two of them as an interval.
_NUMBER = r"-?\d{1,3}(?:,\d{3})+(?:\.\d+)?|-?\d+(?:\.\d+)?"
_INTERVAL = re.compile(f"({_NUMBER}) to ({_NUMBER})")
_MISSING = ("", "n/a")
_LATEX_ESCAPES = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "−": "$-$", "\n": " ", "\r": " "}
    # At a row's start, these would be read as an argument of the rule or line break before them.
    | {"[": "{[}", "*": "{*}"}
)


def paper_files(table: TextTable) -> dict[str, Content]:
    """Return the table's CSV file and its LaTeX file, by name."""
    return dict(zip(MAIN_TABLE_FILES, (_as_frame(table), _as_latex(table)), strict=True))


def _columns(table: TextTable) -> list[tuple[str, tuple[str, ...]]]:
    """Return each heading with the cells under it."""
    rows = [row for section in table.sections for row in section]
    return list(zip(table.header or ("Figure", "Value"), zip(*rows, strict=True), strict=False))


def _holds_only(pattern: str, cells: tuple[str, ...]) -> bool:
    """Say whether every cell that has a value matches the pattern, and at least one has."""
    filled = [cell for cell in cells if cell not in _MISSING]
    return bool(filled) and all(re.fullmatch(pattern, cell) for cell in filled)


def _as_frame(table: TextTable) -> pd.DataFrame:
    """Return the table with plain numbers, and with a column for each end of an interval."""
    columns = []
    for heading, cells in _columns(table):
        texts = pd.Series([None if cell in _MISSING else cell for cell in cells], name=heading, dtype=object)
        if _holds_only(_INTERVAL.pattern, cells):
            ends = texts.str.extract(_INTERVAL)
            numbers = [ends[0].rename(f"{heading}, low"), ends[1].rename(f"{heading}, high")]
        else:
            numbers = [texts] if _holds_only(_NUMBER, cells) else []
        columns += [pd.to_numeric(column.str.replace(",", "")) for column in numbers] or [texts]
    return pd.concat(columns, axis="columns") if columns else pd.DataFrame(columns=list(table.header))


def _as_latex(table: TextTable) -> str:
    """Return a floating table with its caption, ruled by the package `booktabs`, with numbers flush right."""
    columns = _columns(table)
    alignment = "".join("r" if _holds_only(f"{_NUMBER}|{_INTERVAL.pattern}", cells) else "l" for _, cells in columns)
    lines = [LATEX_MARK, r"\begin{table}", r"\centering", r"\small", rf"\caption{{{_escaped(table.title)}}}"]
    lines += [rf"\begin{{tabular}}{{{alignment or 'l'}}}", r"\toprule"]
    for position, rows in enumerate([[[heading for heading, _ in columns]], *table.sections]):
        lines += [r"\midrule"] if position else []
        lines += [" & ".join(map(_escaped, row)) + r" \\" for row in rows]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", r"\end{table}", ""])


def _escaped(text: str) -> str:
    """Return text that LaTeX prints as it stands, with a real minus sign before a negative number."""
    return re.sub(r"(?<![\w-])-(?=\d)", "−", text).translate(_LATEX_ESCAPES)
