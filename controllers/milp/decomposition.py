"""This module solves the LP of a long run a few days at a time, and proves that the pieces form the optimum.

A solver needs about 2 kB for each column, and a year of quarter hours has over a million. But what is best today rarely
depends on next week. So two passes move a window through the run, and each keeps only the window's first days:

- The primal pass holds the earlier columns at their values. It gives a feasible plan x.
- The dual pass holds the earlier rows at their prices, and puts those into the costs. It gives a price y for each row.

For any x and y, with the reduced costs d = cost - y @ matrix, the plan costs at most this much more than the optimum:

    gap = sum of d * (x - the column's bound that d favours) + sum of y * (row's value - the bound that y favours)

No term is negative, so the sum is checked as the window moves. A demand charge or a seasonal storage makes it grow. The
windows are then made longer, and in the end the caller solves the LP whole.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from hubloop.controllers.milp.backends import WarmLinearSolver
from hubloop.controllers.milp.problem import PROOF_GAP, TOLERANCE, Bounds, Solution, dot
from hubloop.core.timeline import Floats

# The hours that a window keeps, and those that it looks further ahead. The look-ahead suits a storage that cycles
# daily, then one that cycles weekly, and at last a charge on each month's peak.
_WINDOWS_H = ((4 * 24, 2 * 24), (12 * 24, 8 * 24), (31 * 24, 32 * 24))


def solve_in_windows(matrix: Any, column_h: Floats, bounds: Bounds, deadline: float) -> Solution | None:
    """Return the LP's optimum, or None where no length of window leads to a proof.

    `column_h` is the hour in which each column lies. A length is tried only if the run holds two such windows.
    """
    lengths_h = (window_h for window_h in _WINDOWS_H if 2 * sum(window_h) <= np.ptp(column_h))
    return next(filter(None, (_passes(matrix, column_h, bounds, deadline, *window_h) for window_h in lengths_h)), None)


def row_hours(matrix: Any, column_h: Floats) -> Floats:
    """Return the hour of each row's first column, and that of its last. An empty row lies at the run's start."""
    has_entries, hours = np.diff(matrix.indptr) > 0, np.full((2, matrix.shape[0]), column_h.min())
    for row_h, reduction in zip(hours, (np.minimum, np.maximum), strict=True):
        row_h[has_entries] = reduction.reduceat(column_h[matrix.indices], matrix.indptr[:-1][has_entries])
    return hours


def _passes(
    matrix: Any, column_h: Floats, bounds: Bounds, deadline: float, kept_h: int, ahead_h: int
) -> Solution | None:
    """Return the optimum from windows of this length, or None as soon as the duality gap is too large for a proof.

    The gap that is allowed is a share of the money paid and earned so far, scaled up to the whole run.
    """
    first_h, last_h = row_hours(matrix, column_h)
    values, prices, reduced = np.zeros(column_h.size), np.zeros(matrix.shape[0]), bounds.cost.copy()
    starts_h = np.arange(column_h.min(), column_h.max() + kept_h / 1e6, kept_h)
    gap = turnover = 0.0
    for done, start_h in enumerate(starts_h, start=1):
        kept_end_h, end_h = start_h + kept_h, start_h + kept_h + ahead_h
        columns = np.flatnonzero((column_h >= start_h) & (column_h < end_h))
        rows = np.flatnonzero((last_h >= start_h) & (last_h < end_h))
        # The primal pass counts what the earlier columns add to the rows that reach back. The dual pass drops those
        # rows, whose prices are in the reduced costs. As the two differ so little, they share a basis.
        window, taken, is_inner = bounds.part(rows, columns), matrix[rows] @ values, first_h[rows] >= start_h
        held = replace(window, row_low=window.row_low - taken, row_high=window.row_high - taken)
        inner_low, inner_high = np.where(is_inner, held.row_low, -np.inf), np.where(is_inner, held.row_high, np.inf)
        solver = WarmLinearSolver(matrix[rows][:, columns], gives_duals=True, fallback="glop")
        primal = solver.solve(held, deadline)
        dual = solver.solve(Bounds(held.low, held.high, inner_low, inner_high, reduced[columns]), deadline)
        if primal.values is None or dual.duals is None:
            return dual if dual.is_stopped else None
        is_kept, is_priced = column_h[columns] < kept_end_h, is_inner & (first_h[rows] < kept_end_h)
        kept, priced = columns[is_kept], rows[is_priced]
        values[kept], prices[priced] = primal.values[is_kept], dual.duals[is_priced]
        reduced -= prices[priced] @ matrix[priced]
        closed = rows[last_h[rows] < kept_end_h]
        gap += _slack_cost(reduced[kept], values[kept], bounds.low[kept], bounds.high[kept])
        gap += _slack_cost(prices[closed], matrix[closed] @ values, bounds.row_low[closed], bounds.row_high[closed])
        turnover += dot(np.abs(bounds.cost[kept]), np.abs(values[kept]))
        if gap > PROOF_GAP * turnover * starts_h.size / done:
            return None
    return Solution("optimal", values, dot(bounds.cost, values) - gap, duals=prices)


def _slack_cost(price: Floats, value: Floats, low: Floats, high: Floats) -> float:
    """Return the sum of price times the distance from the bound that the price favours.

    It is 0 at an optimum, by complementary slackness. A price within the solver's tolerance counts as 0.
    """
    counts = np.abs(price) > TOLERANCE / 10
    return float(np.abs(price[counts] * (value - np.where(price > 0, low, high))[counts]).sum())
