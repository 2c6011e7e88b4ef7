"""This module solves a series of problems that differ only in their bounds and costs, such as the plans of one run.

A problem is an LP with two kinds of integer rule: a binary is 0 or 1 (a unit is off or on), and of a pair of columns at
most one is above 0 (a storage charges or discharges). Most plans keep these rules unasked, so the cheapest means come
first, and the first that gives a proven optimum ends the solve:

1. The LP is solved without the rules. Its cost is a lower bound, so an answer that keeps them is optimal. A small LP
   goes on from the last basis (`backends`), and a long one is solved a few days at a time (`decomposition`).
2. Often a binary is fractional only because that is free. It is then rounded.
3. A few broken rules are settled by branching on the warm LP (`branching`).
4. Over several days, each day's rules are settled apart (`pieces`).
5. SCIP or HiGHS gets the MILP, and its answer is checked (`mixed_integer`). With on/off units, SCIP first searches
   briefly, and then gets a formulation that suits them (`commitment_counts`).

`RollingSolver` spares a controller most of these searches, by starting each plan from the choices of the last.

Which means is used depends on counts and never on the clock, so a solve that ends within its time limit is repeatable.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from hubloop.controllers.milp.backends import MilpSolver, WarmLinearSolver, solve_linear_once
from hubloop.controllers.milp.branching import GuidedRules, IntegerRules, branch_and_bound
from hubloop.controllers.milp.commitment_counts import can_count, solve_with_counts
from hubloop.controllers.milp.decomposition import solve_in_windows
from hubloop.controllers.milp.mixed_integer import MixedIntegerSearch, SolveOnce
from hubloop.controllers.milp.pieces import DailyPieces
from hubloop.controllers.milp.problem import TOLERANCE, Bounds, Solution, Structure, dot
from hubloop.core.timeline import Flags, Floats

# Above this size HiGHS, with presolve, beats GLOP from a cold start.
_MOST_COLD_COLUMNS = 12_000
# Up to this size GLOP makes up for that where the LP is solved again and again.
_MOST_WARM_COLUMNS = 60_000
# Above this size the memory that a whole LP takes begins to matter.
_MOST_WHOLE_COLUMNS = 100_000
# Branching on the warm LP is tried for this many broken rules, and given up after this many LPs. The tree may double
# with each rule, so beyond that a MILP solver is faster despite its cold start.
_MOST_BROKEN_RULES, _MOST_NODES = 8, 40
# A shorter problem holds only one night or one noon that could be solved apart.
_LEAST_CUT_H = 40
# What SCIP gets on the plain problem before that is restated with counts.
_BRIEF_NODES = 30


class Solver:
    """This solves the problems of one structure in turn, each to a proven optimum if its limits allow."""

    _most_warm_columns = _MOST_COLD_COLUMNS

    def __init__(self, structure: Structure, name: str, most_nodes: int | None = None) -> None:
        """Take the `name` of the MILP solver, and the most nodes that each of its searches may take."""
        self._structure, self.milp_solver = structure, MilpSolver(name, most_nodes)
        self._rules = IntegerRules(structure.matrix, np.flatnonzero(structure.is_binary), structure.pairs)
        is_small = structure.matrix.shape[1] <= self._most_warm_columns
        self._warm = WarmLinearSolver(structure.matrix) if is_small else None
        # Units that switch tie the days together too closely for them to be solved apart.
        span_h = np.ptp(structure.column_h) if structure.column_h.size else 0.0
        self._may_cut = span_h >= _LEAST_CUT_H and not self._rules.binaries.size
        self._last_plan: Floats | None = None
        # Is told the hour at which each piece of a long problem begins.
        self.on_piece: Callable[[float], None] = lambda start_h: None
        # The pairs that an LP has been seen to break.
        self._is_contested = np.zeros(len(structure.pairs), dtype=bool)

    def solve(self, bounds: Bounds, limit_s: float) -> Solution:
        """Return the best plan within these bounds that keeps the integer rules."""
        unit = self._structure.cost_unit
        solution = self._solve(bounds.in_units_of(unit), time.monotonic() + limit_s)
        self._last_plan = solution.values
        return solution.in_money(unit)

    def _solve(self, bounds: Bounds, deadline: float) -> Solution:
        """Solve a problem whose costs are in the structure's unit."""
        relaxed = self._rules.rounded(self._linear(bounds, deadline), bounds)
        if relaxed.values is None or not self._rules.count_broken(relaxed.values):
            self._is_contested[:] = False
            return relaxed
        self._is_contested |= self._rules.is_overlapping(relaxed.values)
        return self._searched(bounds, relaxed, Solution("failed"), deadline)

    def _linear(self, bounds: Bounds, deadline: float) -> Solution:
        """Solve the LP without the integer rules, by the means that suits its size."""
        if self._warm:
            return self._warm.solve(bounds, deadline)
        matrix, column_h = self._structure.matrix, self._structure.column_h
        pieced = solve_in_windows(matrix, column_h, bounds, deadline) if column_h.size > _MOST_WHOLE_COLUMNS else None
        return pieced or solve_linear_once("highs", matrix, bounds, deadline)

    def _searched(self, bounds: Bounds, relaxed: Solution, known: Solution, deadline: float) -> Solution:
        """Decide the rules that the LP's answer breaks. `known` is the best plan so far, if there is one."""
        assert relaxed.values is not None
        rules = self._rules
        if self._warm and rules.count_broken(relaxed.values) <= _MOST_BROKEN_RULES:
            starts = rules.branches(relaxed.values, bounds)
            best, was_cut_short = branch_and_bound(self._linear, bounds, rules, starts, deadline, _MOST_NODES)
            if best.status == "optimal" and not was_cut_short:
                return best
            known = bounds.cheaper(best, known)
        if self._may_cut and (pieced := self._in_pieces(bounds, relaxed, deadline)):
            known, relaxed = bounds.cheaper(pieced, known), replace(relaxed, bound=pieced.bound)
            if pieced.status == "optimal" or pieced.is_stopped:
                return replace(pieced, values=known.values)
        return self._handed_over(bounds, relaxed, known, deadline)

    def _in_pieces(self, bounds: Bounds, relaxed: Solution, deadline: float) -> Solution | None:
        """Solve a problem of several days a day at a time. Return None if the LP's duals cannot be had."""

        def solve_piece(piece: Structure, priced: Bounds) -> Solution:
            self.on_piece(piece.column_h.min())
            solver = Solver(piece, *self.milp_solver)
            solver._may_cut = False
            return solver._solve(priced, deadline)

        structure = self._structure
        if relaxed.duals is None:
            relaxed = solve_linear_once("glop", structure.matrix, bounds, deadline)
        if relaxed.values is None:
            return None
        pieces = DailyPieces(structure, bounds, relaxed, self._rules.is_overlapping(relaxed.values), solve_piece)
        # Like polishing, joining has no deadline.
        return pieces.solve(join=lambda guide: self._guided(bounds, guide, -np.inf, np.inf))

    def _guided(self, bounds: Bounds, guide: Floats, free_until_h: float, deadline: float) -> Solution:
        """Return the best plan in which the contested pairs after this hour have the guide's directions."""
        is_free = self._structure.column_h[self._rules.pairs[:, 0]] <= free_until_h
        rules = GuidedRules(self._rules, guide, is_free, self._is_contested)
        starts = [rules.directions(guide, bounds)]
        return branch_and_bound(self._linear, bounds, rules, starts, deadline, _MOST_NODES)[0]

    def _handed_over(self, bounds: Bounds, relaxed: Solution, known: Solution, deadline: float) -> Solution:
        """Solve the problem on a MILP solver. `known` is the best plan so far, if there is one."""
        structure = self._structure

        def search(within: Bounds, solve_once: SolveOnce) -> MixedIntegerSearch:
            return MixedIntegerSearch(structure, self._rules, within, solve_once, self._linear, deadline)

        if self.milp_solver.name != "scip" or not can_count(structure, bounds.high):
            return search(bounds, self.milp_solver.solve).solve(relaxed, known)
        brief = search(bounds, MilpSolver("scip", _BRIEF_NODES).solve)
        known = brief.solve(relaxed, known, may_tighten=False)
        if known.status == "optimal":
            return known
        # To rank thousands of equally cheap schedules by the tie weights takes far longer than to find one of them.
        tie_cost = np.broadcast_to(structure.tie_cost / structure.cost_unit, bounds.cost.shape)
        untied = replace(bounds, cost=bounds.cost - tie_cost)
        # Where a cost was all tie weight, only its rounding is left.
        untied.cost[abs(untied.cost) < 1e-9 * abs(tie_cost)] = 0.0
        relaxed = self._linear(untied, deadline)
        if relaxed.values is None:
            return known
        counting = partial(solve_with_counts, self.milp_solver, structure, untied.cost_of(known))
        found = search(untied, counting).solve(relaxed, known)
        if found.values is None:
            return found
        values = brief.polished(found.values)
        values = found.values if values is None else values
        return replace(found, values=values, bound=found.bound + dot(tie_cost, values))


class RollingSolver(Solver):
    """This solves a controller's plans, and searches anew only where the last plan's choices no longer serve.

    Where prices make it pay to break a pair's rule, they do so in every plan, and the best directions hardly change
    from one to the next. So after the plan's first step, the contested pairs keep the directions of the last plan. The
    result stands if it lies no further above its LP than the last searched plan did. On/off decisions are always
    searched.
    """

    _most_warm_columns = _MOST_WARM_COLUMNS
    # By how much the last plan that was searched in full was dearer than its LP.
    _searched_gap = 0.0
    # The last problem and its optimum.
    _settled: tuple[Bounds, Solution] | None = None

    def revise(self, bounds: Bounds, limit_s: float) -> Solution:
        """Solve the last plan's problem again with measured values, and keep its later directions unchecked."""
        unit = self._structure.cost_unit
        if self._is_contested.any():
            revised = self._like_last_plan(bounds.in_units_of(unit), time.monotonic() + limit_s)
            if revised.values is not None:
                return revised.in_money(unit)
        return self.solve(bounds, limit_s)

    def _solve(self, bounds: Bounds, deadline: float) -> Solution:
        solution = (self._settled and self._rest_of(*self._settled, bounds)) or super()._solve(bounds, deadline)
        self._settled = (bounds, solution) if solution.status == "optimal" else None
        return solution

    def _rest_of(self, old: Bounds, last: Solution, bounds: Bounds) -> Solution | None:
        """Return the last optimum's remaining steps, if this problem is the last with its first steps carried out.

        They are then optimal too (Bellman's principle). With perfect forecasts, that spares nearly every search.
        """
        assert last.values is not None
        matrix, is_free = self._structure.matrix, (bounds.low != 0) | (bounds.high != 0)
        if any(_differ(getattr(bounds, part), getattr(old, part), is_free) for part in ("high", "cost", "low")):
            return None
        rest, is_held = last.values * is_free, np.isfinite(bounds.row_high)
        done = matrix @ (last.values - rest)
        if any(_differ(getattr(bounds, part), getattr(old, part) - done, is_held) for part in ("row_high", "row_low")):
            return None
        # A row that was dropped must lie wholly in the past.
        if is_free[matrix[np.isfinite(old.row_high) & ~is_held].indices].any():
            return None
        return Solution("optimal", rest, dot(bounds.cost, rest), last.is_mixed_integer)

    def _searched(self, bounds: Bounds, relaxed: Solution, known: Solution, deadline: float) -> Solution:
        """Try the last plan's directions before any search."""
        assert relaxed.values is not None
        if not self._rules.is_fractional(relaxed.values).any():
            known, allowed = self._like_last_plan(bounds, deadline), relaxed.bound + self._searched_gap
            if bounds.cost_of(known) <= allowed or bounds.proves(known, allowed):
                return known
        found = super()._searched(bounds, relaxed, known, deadline)
        self._searched_gap = 0.0 if found.values is None else bounds.cost_of(found) - relaxed.bound
        return found

    def _like_last_plan(self, bounds: Bounds, deadline: float) -> Solution:
        """Return the best plan that keeps the last plan's directions after its first step, if there is one."""
        if self._last_plan is None:
            return Solution("failed")
        return self._guided(bounds, self._last_plan, self._structure.column_h[bounds.high > 0].min(), deadline)


def _differ(first: Floats, second: Floats, where: Flags) -> bool:
    """Return whether two arrays differ by more than the tolerance at a flagged place. Equal infinities do not."""
    unequal = (first != second) & where
    return bool(unequal.any() and np.abs(first[unequal] - second[unequal]).max() > TOLERANCE)
