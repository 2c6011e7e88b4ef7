"""This module solves a series of problems that differ only in their bounds and costs, such as the plans of one run.

A problem is an LP with two kinds of integer rule: a binary is 0 or 1 (a unit is off or on), and of a pair of columns at
most one is above 0 (a storage charges or discharges). Most plans keep these rules unasked, so the cheapest means come
first, and the first that gives a proven optimum ends the solve:

1. If all went as the last plan expected, the rest of that plan is still optimal.
2. The LP is solved without the rules. Its cost is a lower bound, so an answer that keeps them is optimal. A small LP
   goes on from the last basis (`backends`), and a long one is solved a few days at a time (`decomposition`).
3. Often a rule is broken only because that is free. Binaries are rounded, and the smaller column of each broken pair is
   closed. If the cost stays at the bound, the answer is optimal.
4. A few broken rules are settled by branching on the warm LP (`branching`).
5. SCIP or HiGHS gets the MILP, and its answer is checked (`mixed_integer`). With on/off units, SCIP first searches
   briefly, and then gets a formulation that suits them (`commitment_counts`).

Which means is used depends on counts and never on the clock, so a solve that ends within its time limit is repeatable.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from hubloop.controllers.milp.backends import MIP_GAP, WarmLinearSolver, solve_integer_once, solve_linear_once
from hubloop.controllers.milp.branching import IntegerRules, SearchLimits, branch_and_bound
from hubloop.controllers.milp.commitment_counts import can_count, solve_with_counts
from hubloop.controllers.milp.decomposition import solve_in_windows
from hubloop.controllers.milp.mixed_integer import MixedIntegerSearch
from hubloop.controllers.milp.problem import TOLERANCE, Bounds, Milp, Solution, Structure, bound_of, cost_of, dot
from hubloop.core.timeline import Flags, Floats

# Above this size HiGHS, with presolve, beats GLOP from a cold start.
_MOST_WARM_COLUMNS = 12_000
# Above this size the memory that a whole LP takes begins to matter.
_MOST_WHOLE_COLUMNS = 100_000
_UNTYING_ROUNDS = 4
# Branching on the warm LP is tried for this many broken rules, and given up after this many LPs. The tree may double
# with each rule, so beyond that a MILP solver is faster despite its cold start.
_MOST_BROKEN_RULES, _MOST_NODES = 8, 40
# What SCIP gets on the plain problem before that is restated with counts.
_BRIEF_SEARCH = ("limits/nodes = 30",)
# Polishing comes after the time limit, so that a plan found in time is not lost.
_POLISH_LIMIT_S = 600.0


class Solver:
    """This solves the problems of one structure in turn. `mixed_integer_solver` is `scip` or `highs`."""

    def __init__(self, structure: Structure, mixed_integer_solver: str) -> None:
        self._structure, self._name = structure, mixed_integer_solver
        self._rules = IntegerRules(structure.matrix, np.flatnonzero(structure.is_binary), structure.pairs)
        is_small = structure.matrix.shape[1] <= _MOST_WARM_COLUMNS
        self._warm = WarmLinearSolver(structure.matrix) if is_small else None
        # The last problem and its optimum.
        self._proven: tuple[Bounds, Solution] | None = None

    def solve(self, bounds: Bounds, limit_s: float) -> Solution:
        """Return the best plan within these bounds that keeps the integer rules."""
        deadline = time.monotonic() + limit_s
        solution = self._rest_of_proven(bounds) or self._rules.rounded(self._linear(bounds, limit_s), bounds)
        if solution.values is not None and self._rules.count_broken(solution.values):
            solution = self._untied(bounds, solution, limit_s) or self._searched(bounds, solution, deadline)
        self._proven = (bounds, solution) if solution.status == "optimal" else None
        return solution

    def _linear(self, bounds: Bounds, limit_s: float) -> Solution:
        """Solve the LP without the integer rules, by the means that suits its size."""
        if self._warm:
            return self._warm.solve(bounds, limit_s)
        matrix, column_h, deadline = self._structure.matrix, self._structure.column_h, time.monotonic() + limit_s
        is_long = matrix.shape[1] > _MOST_WHOLE_COLUMNS
        pieced = solve_in_windows(matrix, column_h, bounds, limit_s) if is_long and column_h is not None else None
        return pieced or solve_linear_once("highs", matrix, bounds, deadline - time.monotonic())

    def _untied(self, bounds: Bounds, relaxed: Solution, limit_s: float) -> Solution | None:
        """Return a plan as cheap as the LP's, found by closing the smaller column of each broken pair, or else None."""
        rules, values = self._rules, relaxed.values
        assert values is not None and relaxed.bound is not None
        for _ in range(_UNTYING_ROUNDS):
            first, second = rules.pairs[rules.is_overlapping(values)].T
            if not first.size:
                return None
            bounds = bounds.fixed(np.where(values[first] < values[second], first, second), 0.0)
            solution = rules.rounded(self._linear(bounds, limit_s), bounds)
            if solution.values is None or solution.bound is None:
                return None
            if solution.bound - relaxed.bound > MIP_GAP * abs(relaxed.bound):
                return None
            values = solution.values
            if not rules.count_broken(values):
                return solution
        return None

    def _searched(self, bounds: Bounds, relaxed: Solution, deadline: float) -> Solution:
        """Decide the broken rules by branching on the warm LP where they are few, and otherwise on a MILP solver."""
        assert relaxed.values is not None
        rules, known = self._rules, Solution("failed")
        if self._warm and rules.count_broken(relaxed.values) <= _MOST_BROKEN_RULES:
            starts = rules.branches(relaxed.values, bounds)
            search = branch_and_bound(self._warm, bounds, rules, starts, SearchLimits(deadline, _MOST_NODES))
            known = search.best
            if known.status == "optimal" and not search.was_cut_short:
                return known
        return self._handed_over(bounds, relaxed, known, deadline)

    def _handed_over(self, bounds: Bounds, relaxed: Solution, known: Solution, deadline: float) -> Solution:
        """Solve the problem on a MILP solver. `known` is the best plan so far, if there is one."""
        structure = self._structure

        def search(within: Bounds, solve_once: Callable[[Milp, float], Solution]) -> MixedIntegerSearch:
            polish = partial(self._linear, limit_s=_POLISH_LIMIT_S)
            return MixedIntegerSearch(structure, self._rules, within, solve_once, polish, deadline)

        if self._name != "scip" or not can_count(structure, bounds.high):
            return search(bounds, partial(solve_integer_once, self._name)).solve(relaxed, known)
        brief = search(bounds, partial(solve_integer_once, "scip", scip_tuning=_BRIEF_SEARCH))
        known = brief.solve(relaxed, known, may_tighten=False)
        if known.status == "optimal":
            return known
        # To rank thousands of equally cheap schedules by the tie weights takes far longer than to find one of them.
        tie_cost = np.zeros_like(bounds.cost) if structure.tie_cost is None else structure.tie_cost
        untied = replace(bounds, cost=bounds.cost - tie_cost)
        relaxed = self._linear(untied, deadline - time.monotonic())
        if relaxed.values is None:
            return known
        found = search(untied, partial(solve_with_counts, structure, cost_of(known, untied))).solve(relaxed, known)
        if found.values is None:
            return found
        values = brief.polished(found.values)
        values = found.values if values is None else values
        return replace(found, values=values, bound=bound_of(found) + dot(tie_cost, values))

    def _rest_of_proven(self, bounds: Bounds) -> Solution | None:
        """Return the last optimum's remaining steps, if this problem is the last with its first steps carried out.

        They are then optimal too (Bellman's principle), which spares the solve.
        """
        if self._proven is None:
            return None
        (old, proven), structure = self._proven, self._structure
        assert proven.values is not None
        is_free = (bounds.low != 0) | (bounds.high != 0)
        on_columns = ((bounds.high, old.high), (bounds.cost, old.cost), (bounds.low, old.low))
        if any(_differ(new, before, is_free) for new, before in on_columns):
            return None
        rest, is_held = proven.values * is_free, np.isfinite(bounds.row_high)
        done = structure.matrix @ (proven.values - rest)
        on_rows = ((bounds.row_high, old.row_high), (bounds.row_low, old.row_low))
        if any(_differ(new, before - done, is_held) for new, before in on_rows):
            return None
        # A rule that was dropped must lie wholly in the past.
        if (structure.pattern @ is_free)[np.isfinite(old.row_high) & ~is_held].any():
            return None
        return Solution("optimal", rest, dot(bounds.cost, rest), proven.is_mixed_integer)


def _differ(first: Floats, second: Floats, where: Flags) -> bool:
    """Return whether two arrays differ by more than the tolerance at a flagged place. Equal infinities do not."""
    unequal = (first != second) & where
    return bool(unequal.any() and np.abs(first[unequal] - second[unequal]).max() > TOLERANCE)
