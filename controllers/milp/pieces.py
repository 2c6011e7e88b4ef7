"""This module solves the MILP of several days a day at a time, and proves that the pieces form the optimum.

A search over the whole run must try the choices of each day with all those of every other day, although they hardly
affect each other. Lagrangian relaxation turns that product into a sum:

1. The run is cut at quiet times, far from the steps in which the LP breaks an integer rule.
2. The rows that cross a cut, such as a storage's level, are dropped, and put into the costs at the LP's prices y.
3. Each piece is then a small MILP. For any y, their optima plus y times the dropped rows' bounds are a lower bound.
4. The pieces' choices are fixed, and the LP of the whole run gives a plan that keeps every row.

If that plan's cost meets the bound, it is optimal. Otherwise each piece in which the plan misses the piece's optimum is
joined to its neighbours, and solved again. At worst one piece is left, which is the whole problem.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from hubloop.controllers.milp.backends import solve_linear_once
from hubloop.controllers.milp.decomposition import row_hours
from hubloop.controllers.milp.problem import Bounds, Solution, Structure, bound_of, cheaper, dot, is_proven_by
from hubloop.core.timeline import Flags, Floats

# A piece's length lies within a span of 24 hours. As prices and sun repeat daily, that holds the day's quietest time.
_SHORTEST_H, _LONGEST_H = 12, 36


def quiet_cuts_h(column_h: Floats, broken_h: Floats) -> Floats:
    """Return about one hour of each day, each as far as can be from the hours in `broken_h`."""
    hours, broken_h = np.unique(column_h), np.concatenate(([-np.inf], np.unique(broken_h), [np.inf]))
    after = np.searchsorted(broken_h, hours)
    distance_h = np.minimum(broken_h[after] - hours, hours - broken_h[after - 1])
    cuts_h = [hours[0]]
    while cuts_h[-1] + _LONGEST_H < hours[-1]:
        first, end = np.searchsorted(hours, (cuts_h[-1] + _SHORTEST_H, cuts_h[-1] + _LONGEST_H))
        cuts_h.append(hours[first + distance_h[first : end + 1].argmax()])
    return np.array(cuts_h[1:])


def solve_in_pieces(
    structure: Structure,
    bounds: Bounds,
    relaxed: Solution,
    is_broken: Flags,
    solve_piece: Callable[[Structure, Bounds], Solution],
    join: Callable[[Floats], Solution],
    deadline: float,
) -> Solution | None:
    """Return the pieces' best plan with their lower bound, or None where the problem must be searched whole.

    `relaxed` is the LP's answer, and `is_broken` flags the pairs that it breaks. `join` returns a plan of the whole run
    with the choices of the values that it is given. The plan is `unproven` if a piece has met a limit on time or work.
    """
    column_h, matrix = structure.column_h, structure.matrix
    if column_h is None or np.ptp(column_h) < 2 * _LONGEST_H:
        return None
    broken_h, (first_h, last_h) = column_h[structure.pairs[is_broken, 0]], row_hours(matrix, column_h)
    duals = (
        solve_linear_once("glop", matrix, bounds, deadline - time.monotonic()).duals
        if relaxed.duals is None
        else relaxed.duals
    )
    if duals is None or relaxed.values is None:
        return None
    cuts_h, best, bound = quiet_cuts_h(column_h, broken_h), Solution("failed"), bound_of(relaxed)
    solved: dict[tuple[float, float], Solution] = {}
    while cuts_h.size:
        is_cut = np.searchsorted(cuts_h, first_h, "right") != np.searchsorted(cuts_h, last_h, "right")
        priced = replace(bounds, cost=bounds.cost - (duals * is_cut) @ matrix)
        # By LP duality, the LP's own values are best for each piece until its integer rules count.
        values, lifts = relaxed.values.copy(), []
        spans = list(pairwise([-np.inf, *cuts_h, np.inf]))
        columns_of = [np.flatnonzero((column_h >= start_h) & (column_h < end_h)) for start_h, end_h in spans]
        for (start_h, end_h), columns in zip(spans, columns_of, strict=True):
            if not ((broken_h >= start_h) & (broken_h < end_h)).any():
                continue
            if (start_h, end_h) not in solved:
                rows = np.flatnonzero((first_h >= start_h) & (last_h < end_h))
                solved[start_h, end_h] = solve_piece(structure.part(rows, columns), priced.part(rows, columns))
            if (piece := solved[start_h, end_h]).values is not None:
                values[columns] = piece.values
            lifts.append(max(bound_of(piece) - dot(priced.cost[columns], relaxed.values[columns]), 0.0))
        plan, bound = join(values), max(bound, bound_of(relaxed) + sum(lifts))
        if plan.values is None:
            return None
        best = replace(cheaper(best, plan, bounds), bound=bound, is_mixed_integer=True)
        if is_proven_by(best, bound, bounds):
            return best
        if any(piece.is_stopped for piece in solved.values()):
            return replace(best, status="unproven")
        excess = np.array([dot(priced.cost[columns], (plan.values - values)[columns]) for columns in columns_of])
        is_off = excess >= excess.max() / 1000
        cuts_h = cuts_h[~(is_off[:-1] | is_off[1:])]
    return None
