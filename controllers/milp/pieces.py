"""This module solves the MILP of several days a day at a time, and proves that the pieces form the optimum.

A search over the whole run must try the choices of each day with all those of every other day, although they hardly
affect each other. Lagrangian relaxation turns that product into a sum:

1. The run is cut at quiet times, far from the steps in which the LP breaks an integer rule.
2. The rows that cross a cut, such as a storage's level, are dropped, and put into the costs at the LP's prices y.
3. Each piece is then a small MILP. For any y, their optima plus y times the dropped rows' bounds are a lower bound.
4. The pieces' choices are fixed, and the LP of the whole run gives a plan that keeps every row.

If that plan's cost meets the bound, it is optimal. Otherwise each piece in which the plan misses the piece's optimum is
joined to the neighbour that it disagrees with more, and solved again. At worst only the whole problem is left.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from hubloop.controllers.milp.decomposition import row_hours
from hubloop.controllers.milp.problem import Bounds, Solution, Status, Structure, dot
from hubloop.core.timeline import Flags, Floats

# A piece's length lies within a span of 24 hours. As prices and sun repeat daily, that holds the day's quietest time.
_SHORTEST_H, _LONGEST_H = 12, 36
# A piece is joined to a neighbour if the plan loses this share as much in it as in the worst one. Less is rounding.
_NOTABLE_LOSS = 1e-3

SolvePiece = Callable[[Structure, Bounds], Solution]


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


class DailyPieces:
    """This solves one problem in pieces.

    `relaxed` is its LP's answer with the duals, and `is_broken` flags the pairs that this breaks. `solve_piece` solves
    a piece's MILP.
    """

    def __init__(
        self, structure: Structure, bounds: Bounds, relaxed: Solution, is_broken: Flags, solve_piece: SolvePiece
    ) -> None:
        assert relaxed.values is not None and relaxed.duals is not None
        self._structure, self._bounds, self._solve_piece = structure, bounds, solve_piece
        self._lp_values, self._lp_cost, self._duals = relaxed.values, relaxed.bound, relaxed.duals
        self._column_h, self._broken_h = structure.column_h, structure.column_h[structure.pairs[is_broken, 0]]
        self._first_h, self._last_h = row_hours(structure.matrix, structure.column_h)
        self._solved: dict[tuple[float, float], Solution] = {}

    def solve(self, join: Callable[[Floats], Solution]) -> Solution:
        """Return the best plan, with the pieces' lower bound. `join` makes a plan with the choices in some values.

        Without a proof it `is_stopped` if a piece has met a limit. Otherwise only the whole problem is left to search.
        """
        bounds, matrix, cuts_h = self._bounds, self._structure.matrix, quiet_cuts_h(self._column_h, self._broken_h)
        best, bound, is_stopped = Solution("failed"), self._lp_cost, False
        while cuts_h.size and not is_stopped:
            row_piece, piece_of = (np.searchsorted(cuts_h, hours, "right") for hours in (self._first_h, self._column_h))
            is_cut = row_piece != np.searchsorted(cuts_h, self._last_h, "right")
            priced = replace(bounds, cost=bounds.cost - (self._duals * is_cut) @ matrix)
            values, pieces_bound = self._apart(cuts_h, priced)
            plan, bound = join(values), max(bound, pieces_bound)
            best, is_stopped = bounds.cheaper(best, plan), any(piece.is_stopped for piece in self._solved.values())
            if plan.values is None or bounds.proves(best, bound):
                break
            # What the plan loses in each piece, and how far the pieces disagree at each cut.
            loss = np.bincount(piece_of, priced.cost * (plan.values - values))
            mismatch = np.bincount(row_piece[is_cut], abs(matrix @ (plan.values - values))[is_cut], cuts_h.size)
            worse_cut = np.arange(loss.size) - (np.append(-1, mismatch) > np.append(mismatch, -1))
            cuts_h = np.delete(cuts_h, worse_cut[loss >= min(_NOTABLE_LOSS * loss.max(), loss.max())])
        if best.values is None:
            return replace(best, bound=bound)
        status: Status = "optimal" if bounds.proves(best, bound) else "unproven"
        return Solution(status, best.values, bound, is_mixed_integer=True, is_imprecise=not is_stopped)

    def _apart(self, cuts_h: Floats, priced: Bounds) -> tuple[Floats, float]:
        """Return each piece's optimum, side by side, and the lower bound that they give.

        By LP duality, the LP's values are best for each piece until its integer rules count. So the bound is the LP's
        cost plus what those rules add in each piece, and a piece in which none is broken needs no solve.
        """
        values, bound = self._lp_values.copy(), self._lp_cost
        for span in pairwise([-np.inf, *cuts_h, np.inf]):
            if not ((self._broken_h >= span[0]) & (self._broken_h < span[1])).any():
                continue
            columns = np.flatnonzero((self._column_h >= span[0]) & (self._column_h < span[1]))
            if span not in self._solved:
                rows = np.flatnonzero((self._first_h >= span[0]) & (self._last_h < span[1]))
                self._solved[span] = self._solve_piece(self._structure.part(rows, columns), priced.part(rows, columns))
            piece = self._solved[span]
            bound += max(piece.bound - dot(priced.cost[columns], values[columns]), 0.0)
            if piece.values is not None:
                values[columns] = piece.values
        return values, bound
