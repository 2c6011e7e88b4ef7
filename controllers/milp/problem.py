"""This module holds a mixed-integer problem as arrays: a fixed structure, and bounds that change from plan to plan."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from scipy import sparse

from hubloop.core.timeline import Flags, Floats, Integers

Status = Literal["optimal", "unproven", "timed out", "failed"]

# By how much a row or an integer rule may be missed. It is the default feasibility tolerance of HiGHS.
TOLERANCE = 1e-7
# A plan is proven if its cost meets a lower bound to this share of the money that it pays and earns. Ten times
# `TOLERANCE` leaves room for the errors of many rows to add up.
PROOF_GAP = 1e-6
# Costs keep this many of a float's 53 bits. That hides the rounding of a few operations, and is far below `PROOF_GAP`.
_COST_BITS = 36


@dataclass(frozen=True, eq=False)
class Structure:
    """This is the part of a problem that all its plans share: the matrix, and which columns have integer rules."""

    matrix: Any
    is_binary: Flags
    # Pairs of columns of which at most one may be above zero, and the rule that each pair comes from.
    pairs: Integers
    pair_family: Integers
    # The hour in which each column lies, or empty where that is not known. It lets a solver use the order of time.
    column_h: Floats = field(default_factory=lambda: np.zeros(0))
    # The part of each column's cost that only chooses between equally cheap plans, where known.
    tie_cost: Floats | float = 0.0
    # A usual cost of a column. Solvers count money in this unit, so that their tolerances suit any currency.
    cost_unit: float = 1.0

    def part(self, rows: Integers, columns: Integers) -> "Structure":
        """Return the structure of these rows and columns, with the pairs that lie among them."""
        is_inside = np.isin(self.pairs, columns).all(axis=1)
        pairs, families = np.searchsorted(columns, self.pairs[is_inside]), self.pair_family[is_inside]
        return Structure(
            self.matrix[rows][:, columns], self.is_binary[columns], pairs, families, self.column_h[columns]
        )


@dataclass(frozen=True)
class Bounds:
    """This is the part of a problem that changes from plan to plan.

    The problem is to minimise `cost @ x`, with `low <= x <= high` and `row_low <= matrix @ x <= row_high`.
    """

    low: Floats
    high: Floats
    row_low: Floats
    row_high: Floats
    cost: Floats

    def fixed(self, columns: Any, values: Any) -> Self:
        """Return a copy in which these columns are held at these values."""
        low, high = self.low.copy(), self.high.copy()
        low[columns] = high[columns] = values
        return replace(self, low=low, high=high)

    def cost_of(self, solution: "Solution") -> float:
        """Return the objective of a solution's plan, which is infinite where it has none."""
        return math.inf if solution.values is None else dot(self.cost, solution.values)

    def cheaper(self, first: "Solution", second: "Solution") -> "Solution":
        """Return the solution whose plan costs less, and the first of two equal ones."""
        return min(first, second, key=self.cost_of)

    def proves(self, solution: "Solution", bound: float) -> bool:
        """Return whether a solution's cost meets a lower bound.

        The difference is measured against all the money that is paid and earned, since a bill may net to 0.
        """
        turnover = 0.0 if solution.values is None else dot(np.abs(self.cost), np.abs(solution.values))
        return abs(self.cost_of(solution) - bound) <= PROOF_GAP * turnover + 10 * TOLERANCE

    def part(self, rows: Integers, columns: Integers) -> "Bounds":
        """Return the bounds and costs of these rows and columns."""
        return Bounds(
            self.low[columns], self.high[columns], self.row_low[rows], self.row_high[rows], self.cost[columns]
        )

    def in_units_of(self, cost_unit: float) -> Self:
        """Return a copy with its costs in this unit.

        They are rounded to about 11 digits, so that the division's own rounding decides no tie between plans.
        """
        mantissa, exponent = np.frexp(self.cost / cost_unit)
        return replace(self, cost=np.ldexp(np.rint(mantissa * 2.0**_COST_BITS), exponent - _COST_BITS))


class Milp(NamedTuple):
    """This is a problem as a MILP solver takes it, which knows integers but no pairs."""

    matrix: Any
    bounds: Bounds
    is_integer: Flags

    def extended(self, on_old: Any, on_new: Any, row_low: Any, row_high: Any, new_high: Floats) -> "Milp":
        """Return the problem with more rows, and with more integer columns from 0 to `new_high` that cost nothing.

        `on_old` and `on_new` are the new rows' coefficients on the old and on the new columns.
        """
        old, rows, columns = self.bounds, np.zeros(on_new.shape[0]), np.zeros(new_high.size)
        bounds = Bounds(
            low=np.append(old.low, columns),
            high=np.append(old.high, new_high),
            row_low=np.append(old.row_low, rows + row_low),
            row_high=np.append(old.row_high, rows + row_high),
            cost=np.append(old.cost, columns),
        )
        matrix = sparse.block_array([[self.matrix, None], [on_old, on_new]], format="csr")
        return Milp(matrix, bounds, np.append(self.is_integer, columns == 0))


@dataclass(frozen=True)
class Solution:
    """This is a solver's answer.

    `optimal` and `unproven` come with a feasible plan, which only the first has proven best. `timed out` and `failed`
    have no plan.
    """

    status: Status
    values: Floats | None = None
    # No feasible plan has a lower objective.
    bound: float = -math.inf
    is_mixed_integer: bool = False
    # Of an LP, where they were asked for: what one more unit of each row's bound would cost.
    duals: Floats | None = None
    # Whether the solver's tolerances kept it from a proof, and not a limit on its time or its work.
    is_imprecise: bool = False

    @property
    def is_stopped(self) -> bool:
        """Return whether the search ended at a limit on its time or its work."""
        return self.status in ("unproven", "timed out") and not self.is_imprecise

    def in_money(self, cost_unit: float) -> Self:
        """Return a copy with its bound and duals in money, for a problem that was solved in this unit."""
        return replace(self, bound=self.bound * cost_unit, duals=None if self.duals is None else self.duals * cost_unit)


def dot(first: Floats, second: Floats) -> float:
    """Return the dot product of two vectors.

    `@` would wake BLAS's threads for long vectors. They then spin, and take a core from a study's workers.
    """
    return float(np.einsum("i,i", first, second))
