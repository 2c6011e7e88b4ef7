"""This module reads numbers as people write them: with either decimal mark, thousands marks, signs and units."""

import functools
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hubloop.core.errors import bad_input, show
from hubloop.core.timeline import Floats, Integers
from hubloop.scenarios.series.grid import JOINT, Cells, groups_of

_CURRENCY = r"[A-Z]{0,2}\$|[€£¥₹₩₽₺]|(?:[A-Z]{3}|kr\.?|Fr\.)(?= )"
_NUMBER = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+]?) ?(?P<before>{_CURRENCY})? ?(?P<late_sign>-?)"
    # A spreadsheet's format may add a currency sign to a text that has one.
    rf"(?(before)(?: ?(?:{_CURRENCY}) ?(?P<later_sign>-?))?)"
    r"(?P<digits>[.,]?0(?:[0.,' ]*[0.,])?)(?P<exponent>[eE][-+]?0{1,3})?(?P<last_sign>-?)"
    r" ?(?P<after>(?:[^\W\d_]|[$€£¥₹%°])(?:[^\W\d_]|[$€£¥₹%°/²³]){0,11})?(?(after)(?: [$€£¥₹])?)(?(open)\))"
)
_NO_VALUE = re.compile(
    r"[-?.]*|#?n[/.]?[avd]\.?|nan|[-+]?inf(inity)?|null|none|#[¡¿]?[\w/]+[!?]|###+|unavailable|unknown", re.IGNORECASE
)
# Longer cells are not tried, which bounds the time that the pattern can take.
_LONGEST_CHARS = 60
_OTHER = {".": ",", ",": "."}


@dataclass(frozen=True)
class _Form:
    """A form says where the digits lie in the cells of one shape, and what stands around them."""

    digits: slice
    negative: bool
    unit: str
    # The decimal marks with which this shape is a number.
    marks: frozenset[str]


@functools.lru_cache(maxsize=4096)
def _form_of(shape: str) -> _Form | None:
    """Return how cells of this shape are read as numbers, or None if they are none."""
    match = _NUMBER.fullmatch(shape) if len(shape) <= _LONGEST_CHARS else None
    if not match:
        return None
    marks = frozenset(
        mark
        for mark, other in _OTHER.items()
        if re.fullmatch(rf"(0*|0{{1,3}}([{other}' ])(00\2)*(000\2)*000)([{mark}]0*)?", match["digits"])
    )
    minus_signs = match.group("sign", "late_sign", "later_sign", "last_sign").count("-") + bool(match["open"])
    if not marks or minus_signs > 1:
        return None
    digits = slice(match.start("digits"), max(match.end("digits"), match.end("exponent")))
    return _Form(digits, minus_signs == 1, match["after"] or match["before"] or "", marks)


def is_number(shape: str) -> bool:
    """Return whether a cell of this shape is a number, with or without a unit."""
    return _form_of(shape) is not None


def is_no_value(text: str) -> bool:
    """Return whether a cell says that it has no value, as opposed to being a name or a note."""
    return _NO_VALUE.fullmatch(text) is not None


def marks_shown(cells: Cells, groups: list[tuple[str, Integers]] | None = None) -> dict[str, int]:
    """Return the decimal marks that these cells prove, each with the position of a cell that does."""
    shown: dict[str, int] = {}
    for shape, positions in groups or groups_of(cells):
        form = _form_of(shape)
        if form and len(form.marks) == 1:
            shown.setdefault(next(iter(form.marks)), int(positions[0]))
        elif form and (mark := _doubtful_mark(shape, form)):
            # No group of thousands begins with 0, or stands before an exponent.
            exponent = "e" in shape[form.digits].lower()
            proof = next((at for at in positions if exponent or cells[at][form.digits.start] == "0"), None)
            if proof is not None:
                shown.setdefault(mark, int(proof))
    return shown


def _doubtful_mark(shape: str, form: _Form) -> str:
    """Return the mark in a shape such as 1.234, which is a number in two ways."""
    return next((mark for mark in _OTHER if mark in shape[form.digits]), "") if len(form.marks) == 2 else ""


def parse_numbers(
    cells: Cells, lines: Integers, decimal: str | None, mark_elsewhere: Callable[[str], str | None]
) -> tuple[Floats, str]:
    """Return the values and the unit written beside them. A cell without a digit, such as n/a, is NaN.

    `mark_elsewhere` is asked for the decimal mark, given the doubtful one, if the cells do not show it.
    """
    groups = groups_of(cells)
    shown = marks_shown(cells, groups)
    if len(shown) > 1 and not decimal:
        first, second = sorted(shown.values())
        message = f"{show(cells[second])} and {show(cells[first])} on line {lines[first]} mix decimal marks"
        remedy = "Use one decimal mark in the column."
        raise bad_input(message, remedy, line=int(lines[second]))
    mark = decimal or next(iter(shown), None)
    values = np.full(len(cells), np.nan)
    units: dict[str, int] = {}
    for shape, positions in groups:
        if "0" not in shape or shape == "#DIV/0!":
            continue
        cell, line = cells[positions[0]], int(lines[positions[0]])
        form = _form_of(shape)
        if not form:
            raise bad_input(f"{show(cell)} is not a number", "Correct the cell, or empty it.", line=line)
        if decimal and decimal not in form.marks:
            message = f"{show(cell)} is not a number with the decimal mark {decimal!r}"
            raise bad_input(message, "Correct `decimal`.", key="decimal", line=line)
        if not mark and (doubtful := _doubtful_mark(shape, form)) and not (mark := mark_elsewhere(doubtful)):
            message = f"{show(cell)} may have a decimal mark or a thousands mark"
            remedy = f'Set `decimal: "{doubtful}"` if it is a decimal mark, else `decimal: "{_OTHER[doubtful]}"`.'
            raise bad_input(message, remedy, key="decimal", line=line)
        values[positions] = _convert(cells[positions], shape, form, mark or ".")
        if values[positions].any():
            units.setdefault(form.unit, int(positions[0]))
    if len(units) > 1 or units.keys() & {"k", "M"}:
        at = max(at for unit, at in units.items() if unit)
        message = f"{show(cells[at])} is not a plain number, nor in one unit with the rest of its column"
        raise bad_input(message, "Correct the cell, or export the values in one unit.", line=int(lines[at]))
    values[np.isinf(values)] = np.nan
    return values, next(iter(units), "")


def _convert(cells: Cells, shape: str, form: _Form, mark: str) -> Floats:
    """Convert all cells of one shape at once, with this decimal mark."""
    whole = form.digits == slice(0, len(shape))
    text = JOINT.join(cells if whole else [cell[form.digits] for cell in cells])
    for thousands in (_OTHER[mark], " ", "'"):
        text = text.replace(thousands, "")
    values = np.array(text.replace(",", ".").split(JOINT), dtype=float)
    return 0.0 - values if form.negative else values
