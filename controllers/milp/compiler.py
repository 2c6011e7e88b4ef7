"""This module turns a formulation's expressions into sparse matrices, over the steps of one grid.

A term is a factor times a decision or a known, in its own step or `lag` steps before. Terms that meet in one row and
column add up, which is how the steps of a group become one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from hubloop.controllers.milp.time_grid import TimeGrid
from hubloop.core.block import Formulation
from hubloop.core.errors import RunError
from hubloop.core.expression import Operand, as_expression
from hubloop.core.timeline import Flags, Floats, Integers

# Terms are compiled in batches of about this many coefficients, which bounds the memory of a long span.
_COEFFICIENTS_AT_ONCE = 500_000
# What is left where the terms of a group's rows cancel.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Affine:
    """This holds expressions as rows: `unknown @ decisions + known @ knowns + far_known @ far_knowns + constant`.

    The knowns are measured states and forecasts. `known` and `far_known` are None where they would be empty.
    """

    unknown: Any
    known: Any
    far_known: Any
    constant: Floats

    def offset(self, knowns: Floats) -> Floats:
        """Return each row's constant plus what the knowns of the near part add to it."""
        return self.constant if self.known is None else np.asarray(self.known @ knowns + self.constant)

    def far_offset(self, far_knowns: Floats) -> Floats | float:
        """Return what the knowns of the outlook add to each row."""
        return 0.0 if self.far_known is None else np.asarray(self.far_known @ far_knowns)


class Numbering(NamedTuple):
    """This gives each variable its columns, or each constraint its rows.

    A family is one variable or one constraint of a block, over all steps.
    """

    # By family and step; -1 where it has none.
    number_of: Integers
    # By column or row: its family, and the first of its steps, counted from the grid's first.
    family: Integers
    step: Integers

    @classmethod
    def of(cls, is_used: Flags, group: Integers) -> Self:
        """Give a number to each family in each group of steps in which it is used.

        `group` is by step, or by family and step. Numbers go by family, and then by group.
        """
        (families, steps), groups = is_used.shape, int(group.max()) + 1
        keys = (np.arange(families)[:, None] * groups + group)[is_used]
        first_step = np.full(families * groups, steps)
        np.minimum.at(first_step, keys, np.broadcast_to(np.arange(steps), is_used.shape)[is_used])
        is_taken, number_of = first_step < steps, np.full(is_used.shape, -1)
        number_of[is_used] = (is_taken.cumsum() - 1)[keys]
        return cls(number_of, np.flatnonzero(is_taken) // groups, first_step[is_taken])

    def sums(self, table: Floats | None = None) -> Floats:
        """Return for each number the sum of a table by family and step. Without a table, return how many
        steps it has.
        """
        steps = self.number_of.shape[1]
        starts = np.flatnonzero(self.changes(steps))
        sums = _summed_from(starts, np.ones(self.number_of.shape) if table is None else table)
        return np.bincount(self.number_of[:, starts].ravel() + 1, sums.ravel(), self.step.size + 1)[1:].astype(float)

    def changes(self, steps: int) -> Flags:
        """Flag the first step, and those in which any family has another number than in the step before."""
        return np.append(True, (self.number_of[:, 1:steps] != self.number_of[:, : steps - 1]).any(axis=0))


class _Term(NamedTuple):
    """This is one term of an expression: a factor times a decision or a known, `lag` steps before."""

    # Of the expression that holds it.
    family: int
    # Of its decision, or below 0 for a known.
    number: int
    lag: int
    factor: Floats | float


class _Entries(NamedTuple):
    """These are coefficients, each with its row, and with the number and step of what it multiplies."""

    values: Floats
    row: Integers
    number: Integers
    step: Integers

    def matrix(self, is_chosen: Flags, column: Integers, shape: tuple[int, int]) -> Any:
        """Return the chosen coefficients as a sparse matrix, or None where none is chosen."""
        if not is_chosen.any():
            return None
        return sparse.csr_array((self.values[is_chosen], (self.row[is_chosen], column[is_chosen])), shape=shape)


class Compiler:
    """This turns the expressions of one formulation into matrices, over the steps of one time grid."""

    def __init__(self, formulation: Formulation, grid: TimeGrid) -> None:
        self._grid, self._run_steps, self._known_count = grid, formulation.site.timeline.count, len(formulation.knowns)

    def compile(
        self, operands: Sequence[Operand], rows: Numbering, columns: Numbering, row_factors: Floats | None = None
    ) -> Affine:
        """Return the operands as rows, over as many of the grid's first steps as `rows` has.

        Each row is multiplied by its entry of `row_factors`, which can turn a sum over steps into a mean.
        """
        expressions = [as_expression(operand) for operand in operands]
        terms = [_Term(family, *key, factor) for family, e in enumerate(expressions) for key, factor in e.terms.items()]
        unknown = self._on_decisions([term for term in terms if term.number >= 0], rows, columns, row_factors)
        known, far_known = self._on_knowns([term for term in terms if term.number < 0], rows, row_factors)
        constant = rows.sums(self.table([e.constant for e in expressions], float, rows.number_of.shape[1]))
        if np.isnan(constant).any():
            raise _holds_nan()
        return Affine(unknown, known, far_known, constant if row_factors is None else constant * row_factors)

    def span(self, values: Any) -> Any:
        """Return the grid's part of an array over the whole run. A number stays as it is."""
        if isinstance(values, int | float) or not (values := np.asarray(values)).ndim:
            return values
        if values.shape != (self._run_steps,):
            steps = self._run_steps
            raise RunError(f"a planning block uses an array of {values.size} values; the run has {steps} steps")
        return values[self._grid.first : self._grid.end]

    def table(self, rows: Sequence[Any], dtype: type, steps: int) -> Any:
        """Return a table with a row for each number or array, and a column for each of the grid's first steps."""
        table: Any = np.empty((len(rows), steps), dtype)
        for number, values in enumerate(rows):
            in_span = self.span(values)
            table[number] = in_span[:steps] if getattr(in_span, "ndim", 0) else in_span
        return table

    def _on_decisions(self, terms: list[_Term], rows: Numbering, columns: Numbering, row_factors: Floats | None) -> Any:
        """Return the matrix of the terms that multiply decisions."""
        steps, shape = rows.number_of.shape[1], (rows.step.size, columns.step.size)
        if not terms:
            return sparse.csr_array(shape)
        # Consecutive steps that feed the same entries are added up first. An outlook has thousands of them.
        is_start, column_changes = rows.changes(steps), columns.changes(steps)
        for lag in {term.lag for term in terms}:
            is_start |= np.roll(column_changes, lag)
        matrix = None
        for entries in self._entries(terms, rows, np.flatnonzero(is_start), row_factors):
            column = columns.number_of[entries.number, entries.step]
            matrix = _sum(matrix, entries.matrix(column >= 0, column, shape))
        if matrix is None:
            return sparse.csr_array(shape)
        matrix.data[abs(matrix.data) < _ROUNDING] = 0
        matrix.eliminate_zeros()
        return matrix

    def _on_knowns(self, terms: list[_Term], rows: Numbering, row_factors: Floats | None) -> tuple[Any, Any]:
        """Return the matrices of the terms that multiply knowns, for the near part and for the outlook.

        A known has a column for each of the plant's steps, also where the grid groups them.
        """
        near_steps, far_steps = self._grid.near_steps, self._grid.end - self._grid.near_end
        near_shape, far_shape = ((rows.step.size, self._known_count * steps) for steps in (near_steps, far_steps))
        near = far = None
        for entries in self._entries(terms, rows, np.arange(rows.number_of.shape[1]), row_factors):
            known, step = -1 - entries.number, entries.step
            near = _sum(near, entries.matrix(step < near_steps, known * near_steps + step, near_shape))
            far = _sum(far, entries.matrix(step >= near_steps, known * far_steps + step - near_steps, far_shape))
        return near, far

    def _entries(
        self, terms: list[_Term], rows: Numbering, starts: Integers, row_factors: Floats | None
    ) -> Iterator[_Entries]:
        """Yield the terms' coefficients in batches. The steps from each of `starts` to the next give one for
        each term.
        """
        steps = rows.number_of.shape[1]
        row_of = rows.number_of if starts.size == steps else rows.number_of[:, starts]
        batch_size = max(_COEFFICIENTS_AT_ONCE // steps, 1)
        for first in range(0, len(terms), batch_size):
            batch = terms[first : first + batch_size]
            family, number, lag = np.array([term[:3] for term in batch], dtype=np.int64).T
            table = _summed_from(starts, self.table([term.factor for term in batch], float, steps))
            term, at = np.nonzero((table != 0) & (row_of >= 0)[family] & (starts >= lag[:, None]))
            row, values = row_of[family[term], at], table[term, at]
            if not np.isfinite(values).all():
                raise _holds_nan()
            if row_factors is not None:
                values *= row_factors[row]
            yield _Entries(values, row, number[term], starts[at] - lag[term])


def _summed_from(starts: Integers, table: Floats) -> Floats:
    """Return each row's sums from each of these steps to the next."""
    return table if starts.size == table.shape[1] else np.add.reduceat(table, starts, axis=1)


def _sum(first: Any, second: Any) -> Any:
    """Add two matrices, either of which may be None."""
    return second if first is None else first if second is None else first + second


def _holds_nan() -> RunError:
    return RunError("a planning block holds NaN; read a series that is forecast with block.forecast()")
