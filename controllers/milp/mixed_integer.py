"""This module hands a problem to SCIP or HiGHS, and believes only what can be checked.

A MILP solver keeps its rules only to a tolerance. So its choices are fixed and the LP is solved again, which gives a
plan that keeps every rule exactly. That plan is optimal only if it costs what the solver's lower bound says. If it does
not, or if a binary switches a huge limit, the limits are tightened (see `big_m`) and the MILP is solved once more.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hubloop.controllers.milp.big_m import ANY_FINITE, high_within_cost, huge_for, with_picks
from hubloop.controllers.milp.branching import IntegerRules, SolveLinear
from hubloop.controllers.milp.problem import (
    TOLERANCE,
    Bounds,
    Milp,
    Solution,
    Structure,
)
from hubloop.core.timeline import Flags, Floats

# Up to this many pairs, one broken pair has its rule enforced in all steps. The breach would else just move to the
# next step, at the cost of another solve. In longer runs the binaries would cost more than those solves.
_MOST_PAIRS_AT_ONCE = 2_000

SolveOnce = Callable[[Milp, float], Solution]


class MixedIntegerSearch:
    """This solves one problem on a MILP solver, and checks the answer.

    `solve_once` calls the MILP solver. `polish` solves the LP with other bounds, and has no deadline, so that a plan
    which was found in time is not lost.
    """

    def __init__(
        self,
        structure: Structure,
        rules: IntegerRules,
        bounds: Bounds,
        solve_once: SolveOnce,
        polish: SolveLinear,
        deadline: float,
    ) -> None:
        self._structure, self._rules, self._bounds, self._deadline = structure, rules, bounds, deadline
        self._solve_once, self._polish, self._huge = solve_once, polish, huge_for(bounds)
        self._is_enforced = np.zeros(len(structure.pairs), dtype=bool)
        # Whether the MILP solver has met a limit on its time or its work.
        self._was_stopped = False

    def solve(self, relaxed: Solution, known: Solution, *, may_tighten: bool = True) -> Solution:
        """Return the best plan that can be found, which is `optimal` only if its cost meets the lower bound.

        `relaxed` is the LP's answer, and `known` is any plan that has been found so far.
        """
        assert relaxed.values is not None
        bounds, bound = self._bounds, relaxed.bound
        is_switched = self._is_switched_by_huge()
        if not is_switched.any():
            found = self._attempt(bounds, self._huge, relaxed.values)
            known, bound = bounds.cheaper(found, known), max(bound, found.bound)
        if may_tighten and not bounds.proves(known, bound) and not self._was_stopped:
            is_switched[self._structure.pairs] = True
            is_loose = is_switched & (bounds.high > self._huge) & (bounds.low >= 0)
            known, tight = self._tightened(is_loose, relaxed.values, known)
            found = self._attempt(tight, ANY_FINITE, relaxed.values)
            known, bound = bounds.cheaper(found, known), max(relaxed.bound, found.bound)
        if known.values is None:
            return Solution("timed out" if self._was_stopped else "failed", None, bound, is_mixed_integer=True)
        if bounds.proves(known, bound):
            return Solution("optimal", known.values, bound, is_mixed_integer=True)
        # A bound above the cost of a plan is false.
        bound = bound if bound < bounds.cost_of(known) else relaxed.bound
        return Solution("unproven", known.values, bound, is_mixed_integer=True, is_imprecise=not self._was_stopped)

    def _is_switched_by_huge(self) -> Flags:
        """Flag the columns that share a row with a binary whose factor is huge."""
        sizes = abs(self._structure.matrix)
        is_huge_row = (sizes > self._huge) @ (self._structure.is_binary & (self._bounds.high > 0))
        return np.asarray(sizes.T @ is_huge_row > 0)

    def _tightened(self, is_loose: Flags, relaxed: Floats, known: Solution) -> tuple[Solution, Bounds]:
        """Return the best plan so far, and bounds in which the loose columns have true limits.

        A guess at the limits gives a good plan, and that plan's cost gives limits that exclude no better one.
        """
        bounds, pairs = self._bounds, self._structure.pairs
        if not is_loose.any():
            return known, bounds

        def limited_to(most: Floats | float) -> Bounds:
            return replace(bounds, high=np.where(is_loose, np.minimum(bounds.high, most), bounds.high))

        guess = limited_to(np.maximum(10 * relaxed, self._huge / 100))
        known = bounds.cheaper(self._attempt(guess, ANY_FINITE, relaxed), known)
        if known.values is None:
            return known, bounds
        problem = with_picks(self._problem(bounds), pairs[is_loose[pairs].any(axis=1)], self._huge)
        return known, limited_to(high_within_cost(problem, is_loose, bounds.cost_of(known), self._deadline))

    def _attempt(self, bounds: Bounds, huge: float, relaxed: Floats) -> Solution:
        """Return a plan, if one is found, and a lower bound within `bounds`.

        A pair gets a binary only once it is seen broken, as a lazy constraint would. An optimum that breaks no other
        pair is the true one.
        """
        structure, values, bound = self._structure, relaxed, -math.inf
        is_broken = self._rules.is_overlapping(values)
        while True:
            if is_broken.size <= _MOST_PAIRS_AT_ONCE:
                is_broken = np.isin(structure.pair_family, structure.pair_family[is_broken])
            self._is_enforced |= is_broken
            pairs = structure.pairs[self._is_enforced & (bounds.high[structure.pairs] > 0).all(axis=1)]
            found = self._solve_once(with_picks(self._problem(bounds), pairs, huge), self._deadline)
            self._was_stopped = found.is_stopped
            if found.values is None:
                # The last answer, with its broken rules decided, may still be a plan.
                break
            values, bound = found.values[: relaxed.size], max(bound, found.bound)
            is_broken = self._rules.is_overlapping(values) & ~self._is_enforced
            if self._was_stopped or not is_broken.any():
                break
        return Solution("unproven", self.polished(values), bound)

    def polished(self, values: Floats) -> Floats | None:
        """Return the LP's answer with the on/off and either/or choices of `values` fixed, or None if it has none."""
        rules = self._rules
        bounds = self._bounds.fixed(rules.binaries, values[rules.binaries].round())
        first, second = rules.pairs.T
        idle = np.where(values[first] < values[second], first, second)
        # A pair that is not in use stays open at first, as rounding may call for a trace of either.
        for closed in (idle[np.maximum(values[first], values[second]) > TOLERANCE], idle):
            polished = self._polish(bounds.fixed(closed, 0.0), math.inf).values
            if polished is not None and not rules.is_overlapping(polished).any():
                polished[rules.binaries] = bounds.low[rules.binaries]
                return polished
        return None

    def _problem(self, bounds: Bounds) -> Milp:
        return Milp(self._structure.matrix, bounds, self._structure.is_binary)
