"""This module writes a plan's problem as an LP or MPS file, with names that say what each variable and constraint is.

A name is the device, the quantity and the step of the run at which it begins, as in `battery.energy_kwh.t12`.
OR-Tools' own writers are not used, as they round every number to six digits.
"""

import math
import re
import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hubloop.controllers.milp.big_m import with_exact_picks
from hubloop.controllers.milp.compiler import Numbering
from hubloop.controllers.milp.problem import Bounds, Milp
from hubloop.controllers.milp.program import Program
from hubloop.core.block import Formulation
from hubloop.core.errors import bad_input
from hubloop.core.expression import Expression


class _FileColumn(NamedTuple):
    """This is a variable in one step, as a file states it."""

    name: str
    low: float
    high: float
    cost: float
    is_integer: bool


class _FileRow(NamedTuple):
    """This is a constraint in one step. Its terms sum to at most `high`, or to exactly that."""

    name: str
    high: float
    is_equality: bool


def write_problem(path: Path, program: Program, bounds: Bounds, plan_cost: float) -> Path:
    """Write a plan's problem in the format that the path's ending names, and return the path.

    `plan_cost` is the objective of any one plan. It gives a limit to a pair's column that has none.
    """
    if path.suffix.lower() not in (".lp", ".mps"):
        raise bad_input("is neither an LP nor an MPS file", "End its name in .lp or .mps.", file=str(path))
    lines_of = _lp_lines if path.suffix.lower() == ".lp" else _mps_lines
    text = "\n".join(lines_of(*_named_problem(program, bounds, plan_cost))) + "\n"
    try:
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise bad_input(f"cannot be written: {error.strerror}", "Give another path.", file=str(path)) from None
    return path


def _named_problem(program: Program, bounds: Bounds, plan_cost: float) -> tuple[list[_FileColumn], list[_FileRow], Any]:
    """Return the columns, the rows and the matrix, without the steps that are past.

    Each exclusive pair gets a binary that picks one of the two.
    """
    structure, first = program.structure, program.first
    columns = _by_step(_variable_names(program.formulation), program.columns, first)
    rows = _by_step(_rule_names(program.formulation), program.rows, first)
    is_used, is_held = (bounds.low != 0) | (bounds.high != 0), np.isfinite(bounds.row_high)
    pairs = structure.pairs[is_used[structure.pairs].all(axis=1)]
    matrix, bounds, is_integer = with_exact_picks(Milp(structure.matrix, bounds, structure.is_binary), pairs, plan_cost)
    columns += [f"{columns[column]}.is_picked" for column in pairs[:, 0]]
    rows += [f"{columns[column]}.only_if_picked" for column in pairs.T.ravel()]
    kept_columns = np.flatnonzero(np.append(is_used, [True] * len(pairs)))
    kept_rows = np.flatnonzero(np.append(is_held, [True] * pairs.size))
    # Adding 0.0 turns -0.0 into 0.0.
    by_column = (part[kept_columns].tolist() for part in (bounds.low + 0.0, bounds.high + 0.0, bounds.cost, is_integer))
    by_row = (part[kept_rows].tolist() for part in (bounds.row_high + 0.0, bounds.row_low == bounds.row_high))
    return (
        list(map(_FileColumn, _distinct(columns[column] for column in kept_columns), *by_column)),
        list(map(_FileRow, _distinct(rows[row] for row in kept_rows), *by_row)),
        sparse.csr_array(matrix)[kept_rows][:, kept_columns],
    )


def _lp_lines(columns: list[_FileColumn], rows: list[_FileRow], matrix: Any) -> Iterator[str]:
    """Yield the lines of a file in CPLEX's LP format, which must be short."""

    def statement(name: str, terms: Iterable[tuple[int, float]], ending: str = "") -> list[str]:
        # The format has no empty sum.
        total = " ".join(f"{factor:+} {columns[number].name}" for number, factor in terms) or f"0 {columns[0].name}"
        text = f" {name}: {total}{ending}"
        return textwrap.wrap(text, 120, subsequent_indent="   ", break_long_words=False, break_on_hyphens=False)

    yield "Minimize"
    yield from statement("cost", ((number, column.cost) for number, column in enumerate(columns) if column.cost))
    yield "Subject To"
    for row, terms in zip(rows, _entries(matrix), strict=True):
        yield from statement(row.name, terms, f" {'=' if row.is_equality else '<='} {row.high}")
    yield "Bounds"
    yield from (f" {column.low} <= {column.name} <= {column.high:+}" for column in columns)
    if integers := [f" {column.name}" for column in columns if column.is_integer]:
        yield from ("Generals", *integers)
    yield "End"


def _mps_lines(columns: list[_FileColumn], rows: list[_FileRow], matrix: Any) -> Iterator[str]:
    """Yield the lines of a file in the free MPS format, which allows long names."""
    yield from ("NAME hubloop FREE", "ROWS", " N cost")
    yield from (f" {'E' if row.is_equality else 'L'} {row.name}" for row in rows)
    yield "COLUMNS"
    for column, terms in zip(columns, _entries(matrix.tocsc()), strict=True):
        lines = [f" {column.name} cost {column.cost}"]
        lines += [f" {column.name} {rows[row].name} {factor}" for row, factor in terms]
        yield from (" MARKER 'MARKER' 'INTORG'", *lines, " MARKER 'MARKER' 'INTEND'") if column.is_integer else lines
    yield "RHS"
    yield from (f" RHS {row.name} {row.high}" for row in rows if row.high)
    yield "BOUNDS"
    for column in columns:
        yield f" LO BOUND {column.name} {column.low}" if math.isfinite(column.low) else f" MI BOUND {column.name}"
        yield f" UP BOUND {column.name} {column.high}" if math.isfinite(column.high) else f" PL BOUND {column.name}"
    yield "ENDATA"


def _entries(matrix: Any) -> Iterator[Iterable[tuple[int, float]]]:
    """Yield the places and values in each row of a CSR matrix, or in each column of a CSC matrix."""
    for first, end in pairwise(matrix.indptr):
        yield zip(matrix.indices[first:end].tolist(), matrix.data[first:end].tolist(), strict=True)


def _variable_names(formulation: Formulation) -> list[str]:
    """Return a name for each variable. A block does not name them, so each is called after what it is used for."""
    labels: dict[int, str] = {}

    def label(expression: Expression, alone: str, adding: str, subtracting: str) -> None:
        terms = {number: factor for (number, lag), factor in expression.terms.items() if number >= 0 and not lag}
        for number, factor in terms.items():
            labels.setdefault(number, alone if len(terms) == 1 else adding if np.mean(factor) > 0 else subtracting)

    labels |= {state.number: key for (_, key), state in formulation.states.items()}
    for (_, key), setpoint in formulation.setpoints.items():
        if sum(number >= 0 for number, _ in setpoint.terms) == 1:
            label(setpoint, key, key, key)
    for (_, carrier), power_kw in formulation.flows.items():
        label(power_kw, f"{carrier}_kw", f"{carrier}_supply_kw", f"{carrier}_draw_kw")
    for (_, kind), amount in formulation.costs.items():
        label(amount, kind, kind, kind)
    return _distinct(
        f"{_plain(spec.device)}.{_plain(labels.get(number, 'switch' if spec.is_binary else 'helper'))}"
        for number, spec in enumerate(formulation.unknowns)
    )


def _rule_names(formulation: Formulation) -> list[str]:
    """Return a name for each constraint: that of the carrier which it balances, or else that of its device."""
    balances = {rule: f"balance.{_plain(carrier)}" for carrier, rule in formulation.balances.items()}
    return _distinct(balances.get(at, f"{_plain(rule.device)}.rule") for at, rule in enumerate(formulation.rules))


def _by_step(names: list[str], numbering: Numbering, first: int) -> list[str]:
    """Return the name of each column or row, which is its family's name and its first step."""
    return [f"{names[family]}.t{first + step}" for family, step in zip(numbering.family, numbering.step, strict=True)]


def _plain(text: str) -> str:
    """Return a text as a name. Both formats allow only some characters, and no name that starts like a number."""
    return re.sub(r"^(?=\d)", "_", re.sub(r"\W", "_", text.rstrip("."), flags=re.ASCII))


def _distinct(names: Iterable[str]) -> list[str]:
    """Return the names, with a count added to each one that has come before."""
    seen: Counter[str] = Counter()
    distinct = []
    for name in names:
        seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name}.{seen[name]}")
    return distinct
