"""This is a branch and bound over a handful of integer rules, on one warm LP.

A MILP solver starts from cold at each plan, which takes far longer than the few LPs that decide a few switches.

The search is depth first. A node holds some columns at fixed values and solves the LP. If that answer breaks a rule,
the node gets two children: a binary is held at 0 or at 1, or one or the other column of a pair at 0. If it breaks none,
it is a plan, and every node whose LP costs as much is dropped. No big-M is involved, so a pair may be unlimited.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from hubloop.controllers.milp.backends import MIP_GAP, WarmLinearSolver
from hubloop.controllers.milp.problem import TOLERANCE, Bounds, Solution, Structure
from hubloop.core.timeline import Flags, Floats, Integers

# Once a two-stage search has a plan, it ends after this many LPs, each of which holds all the outcomes. A count, unlike
# a time limit, keeps runs repeatable.
_MOST_NODES = 30

# The value at which each of some columns is held.
Fixings = dict[int, float]
# Solves the LP within these bounds, by this deadline.
SolveLinear = Callable[[Bounds, float], Solution]


class IntegerRules:
    """These are the rules that an LP leaves out: the `binaries` are 0 or 1, and one column of each of the
    `pairs` is 0.
    """

    def __init__(self, matrix: Any, binaries: Integers, pairs: Integers, needs_plan: bool = False) -> None:
        """`needs_plan` says that a branch and bound is the last resort, and so must not end without a plan."""
        self._matrix, self.binaries, self.pairs, self.needs_plan = matrix, binaries, pairs, needs_plan
        self._entries = matrix[:, binaries].tocoo() if binaries.size else None

    def rounded(self, solution: Solution, bounds: Bounds) -> Solution:
        """Return the solution with each binary made whole where that costs nothing and breaks no row.

        Being near 0 is not enough: beside a limit of 10 GW, a unit that is on by a millionth makes 10 kW.
        """
        values, entries = solution.values, self._entries
        if values is None or entries is None or not self.is_fractional(values).any():
            return solution
        switches, activity = values[self.binaries], self._matrix @ values
        room_up = np.maximum(bounds.row_high - activity, 0) + TOLERANCE
        room_down = np.minimum(bounds.row_low - activity, 0) - TOLERANCE
        low, high, cost = (side[self.binaries] for side in (bounds.low, bounds.high, bounds.cost))
        whole = values.copy()
        nearest = switches.round()
        for target in (1 - nearest, nearest):
            change = entries.data * (target - switches)[entries.col]
            is_free = (low <= target) & (target <= high) & (cost * (target - switches) <= TOLERANCE)
            is_free[entries.col[(change > room_up[entries.row]) | (change < room_down[entries.row])]] = False
            whole[self.binaries[is_free]] = target[is_free]
        # Two binaries in one row may each have room, but not both.
        change = self._matrix @ (whole - values)
        fits = (change <= room_up + 10 * TOLERANCE) & (change >= room_down - 10 * TOLERANCE)
        return replace(solution, values=whole) if fits.all() else solution

    def is_fractional(self, values: Floats) -> Flags:
        """Return for each binary whether it is neither 0 nor 1."""
        return np.asarray(values[self.binaries] % 1 != 0)

    def is_overlapping(self, values: Floats) -> Flags:
        """Return for each pair whether both of its columns are above 0."""
        both = values[self.pairs]
        return np.asarray(np.minimum(both[:, 0], both[:, 1]) > TOLERANCE)

    def count_broken(self, values: Floats) -> int:
        """Return how many binaries and pairs break their rule."""
        return int(np.count_nonzero(self.is_fractional(values)) + np.count_nonzero(self.is_overlapping(values)))

    def branches(self, values: Floats, bounds: Bounds) -> list[Fixings]:
        """Return the ways to mend the rule that is broken most, with the likelier one last.

        Binaries come before pairs. The likelier way rounds a binary to its nearest value, or closes a pair's smaller
        column.
        """
        if self.is_fractional(values).any():
            switches = values[self.binaries]
            column = int(self.binaries[np.abs(switches - switches.round()).argmax()])
            nearest = float(values[column].round())
            choices = [(column, 1 - nearest), (column, nearest)]
        else:
            pair = self.pairs[values[self.pairs].min(axis=1).argmax()]
            choices = [(int(column), 0.0) for column in pair[np.argsort(-values[pair])]]
        return [{column: value} for column, value in choices if bounds.low[column] <= value <= bounds.high[column]]


class GuidedRules(IntegerRules):
    """These rules let a search choose only for the pairs in `is_free`. The others get the direction of a `guide`.

    `is_contested` flags the pairs that an LP has been seen to break, and grows with the search. They are all closed at
    once, since a breach that is barred from one step tends to move to the next. The others stay open both ways.
    """

    def __init__(self, rules: IntegerRules, guide: Floats, is_free: Flags, is_contested: Flags) -> None:
        super().__init__(rules._matrix, rules.binaries, rules.pairs)
        self._guide, self._is_free, self._is_contested = guide[self.pairs], is_free, is_contested

    def branches(self, values: Floats, bounds: Bounds) -> list[Fixings]:
        """Return one branch that follows the guide if a pair that is not free is broken, and else the usual two."""
        is_broken = self.is_overlapping(values)
        self._is_contested |= is_broken
        if not (is_broken & ~self._is_free).any():
            return super().branches(values, bounds)
        return [self.directions(values, bounds)]

    def directions(self, values: Floats, bounds: Bounds) -> Fixings:
        """Close the column that the guide leaves idle in each contested pair that is not free.

        Where the guide uses neither column, the one that is smaller in `values` is closed.
        """
        powers = np.where(self._guide.max(axis=1, keepdims=True) > TOLERANCE, self._guide, values[self.pairs])
        is_closed = self._is_contested & ~self._is_free & (powers.max(axis=1) > TOLERANCE)
        idle = np.where(powers[:, 0] < powers[:, 1], *self.pairs.T)[is_closed]
        return dict.fromkeys(idle[bounds.low[idle] <= 0].tolist(), 0.0)


def branch_and_bound(
    solve: SolveLinear, bounds: Bounds, rules: IntegerRules, starts: list[Fixings], deadline: float, most_nodes: int
) -> tuple[Solution, bool]:
    """Search depth first for the cheapest plan that keeps the rules, and the fixings of any one of `starts`.

    Return it, and whether the search was cut short with choices untried. That happens at the deadline, or after
    `most_nodes` LPs. If `rules.needs_plan`, it goes on past these until it has a plan.
    """
    # Each branch waits with its parent's cost, below which it holds no plan.
    best, cost_to_beat, waiting = Solution("failed"), math.inf, [(-math.inf, fixings) for fixings in starts]
    while waiting and (most_nodes > 0 or (rules.needs_plan and best.values is None)):
        _, fixings = waiting.pop()
        held = bounds.fixed(list(fixings), list(fixings.values()))
        solution, most_nodes = solve(held, deadline), most_nodes - 1
        if solution.status == "timed out":
            return solution if best.values is None else replace(best, status="unproven"), True
        if (cost := bounds.cost_of(solution)) >= cost_to_beat:
            continue
        solution = rules.rounded(solution, held)
        assert solution.values is not None
        if rules.count_broken(solution.values):
            waiting += [(cost, fixings | way) for way in rules.branches(solution.values, held) if way.keys() - fixings]
        else:
            best, cost = replace(solution, is_mixed_integer=bool(fixings)), bounds.cost_of(solution)
            cost_to_beat = cost - max(MIP_GAP * abs(cost), TOLERANCE)
            waiting = [branch for branch in waiting if branch[0] < cost_to_beat]
    return best, bool(waiting)


class BranchingSolver:
    """This solves the two-stage problem, which is too large for a MILP solver, by the best of a few nodes."""

    def __init__(self, structure: Structure, gives_duals: bool = False) -> None:
        self._structure, self._warm = structure, WarmLinearSolver(structure.matrix, gives_duals)
        # Whether the last search stopped with choices untried.
        self.was_cut_short = False

    def solve(
        self, bounds: Bounds, binaries: Integers, pairs: Integers, limit_s: float, hint: Callable[[], Floats | None]
    ) -> Solution:
        """Return a plan in which the `binaries` are 0 or 1, and one column of each of the `pairs` is 0.

        A search that is cut short also tries the choices in `hint`, so that it ends no worse than they are.
        """
        rules, unit = IntegerRules(self._structure.matrix, binaries, pairs, needs_plan=True), self._structure.cost_unit
        bounds, deadline = bounds.in_units_of(unit), time.monotonic() + limit_s
        best, self.was_cut_short = branch_and_bound(self._warm.solve, bounds, rules, [{}], deadline, _MOST_NODES)
        if self.was_cut_short and best.status == "optimal" and (values := hint()) is not None:
            fixings = {int(column): float(values[column].round()) for column in binaries}
            fixings |= {int(pair[values[pair].argmin()]): 0.0 for pair in pairs if values[pair].max() > TOLERANCE}
            hinted, _ = branch_and_bound(self._warm.solve, bounds, rules, [fixings], deadline, _MOST_NODES)
            best = bounds.cheaper(best, hinted)
        return best.in_money(unit)
