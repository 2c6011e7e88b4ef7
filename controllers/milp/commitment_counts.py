"""This is a formulation for the MILPs that a plain search finds hardest: on/off units beside a storage.

A unit that is barred from one step just runs in the next, so branching on single steps hardly raises the bound, and
the solver is slow even to find a good plan. Two additions help, and neither excludes an optimal plan:

- Each binary gets a count: in how many steps up to this one its unit has been on. Branching on "at most 5 or at least
  6 of the steps so far" does raise the bound.
- Expensive columns, such as shedding and dumping, are limited. With the LP's reduced cost d, a plan that has a column
  at x above its lower bound costs at least d * x more than the LP. So the plans within `gap` of the LP have
  x <= gap / d. The solver can then round each count to what the storage allows.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from hubloop.controllers.milp.backends import MilpSolver, solve_linear_once
from hubloop.controllers.milp.problem import TOLERANCE, Milp, Solution, Structure
from hubloop.core.timeline import Floats, Integers

# With more binaries than this, the counts cost more than they save.
_MOST_COUNTED = 1_000
# The gap that is tried first, as a share of the money that the LP pays and earns. Too small a guess costs only a second
# solve, and too large a one limits nothing.
_LIKELY_GAP = 0.05
# No limit is made so small that it nears the solver's tolerance.
_LEAST_ROOM = 1e-3
# SCIP's presolve would substitute the counts away.
_KEEP_COUNTS = ("presolving/donotmultaggr = TRUE", "presolving/donotaggr = TRUE")


def can_count(structure: Structure, high: Floats) -> bool:
    """Return whether the problem has on/off decisions in a known order of time, and few enough to count them."""
    return structure.column_h.size > 0 and 0 < _switches(structure, high).size <= _MOST_COUNTED


def solve_with_counts(
    scip: MilpSolver, structure: Structure, known_cost: float, problem: Milp, deadline: float
) -> Solution:
    """Solve a MILP on SCIP, with counts of the steps that each unit has run, and with limits on expensive columns.

    The problem's first columns are the structure's, and some plan is known to cost `known_cost`. A small gap is tried
    first. If no plan lies within it, a second solve uses a gap that is sure to hold the optimum.
    """
    bounds = problem.bounds
    relaxed = solve_linear_once("glop", problem.matrix, bounds, deadline)
    if relaxed.values is None or relaxed.duals is None:
        return scip.solve(problem, deadline)
    reduced_cost, lowest_cost = bounds.cost - relaxed.duals @ problem.matrix, relaxed.bound
    is_limited = (reduced_cost > 10 * TOLERANCE) & ~problem.is_integer & np.isfinite(bounds.low)

    def within(gap: float) -> Solution:
        """Solve among the plans that cost at most `gap` more than the LP. The bound that is returned holds for all
        plans.
        """
        high, room = bounds.high.copy(), np.maximum(gap / reduced_cost[is_limited], _LEAST_ROOM)
        high[is_limited] = np.minimum(high[is_limited], bounds.low[is_limited] + room)
        counted = _with_counts(problem._replace(bounds=replace(bounds, high=high)), structure)
        found = scip.solve(counted, deadline, _KEEP_COUNTS)
        values = None if found.values is None else found.values[: high.size]
        return replace(found, values=values, bound=min(found.bound, lowest_cost + gap))

    sure_gap = known_cost - lowest_cost
    gap = min(_LIKELY_GAP * float(np.abs(bounds.cost) @ np.abs(relaxed.values)), sure_gap)
    first = within(gap)
    if gap == sure_gap or bounds.cost_of(first) <= lowest_cost + gap:
        return first
    second = within(min(bounds.cost_of(first) - lowest_cost, sure_gap))
    best = bounds.cheaper(second, first)
    status = "unproven" if second.is_stopped and best.values is not None else best.status
    return replace(best, status=status, bound=max(first.bound, second.bound))


def _switches(structure: Structure, high: Floats) -> Integers:
    """Return the columns of the binaries that this plan can turn on."""
    return np.flatnonzero(structure.is_binary & (high[: structure.is_binary.size] > 0))


def _with_counts(problem: Milp, structure: Structure) -> Milp:
    """Return the problem with an integer count for each binary: count[t] - count[t - 1] = is_on[t]."""
    binaries = _switches(structure, problem.bounds.high)
    count = binaries.size
    # One variable's columns stand together, in the order of time.
    goes_on = np.diff(structure.column_h[binaries]) > 0
    rises = sparse.eye_array(count) - sparse.diags_array(goes_on * 1.0, offsets=-1, shape=(count, count))
    is_on = sparse.eye_array(problem.matrix.shape[1], format="csr")[binaries]
    return problem.extended(-is_on, rises, 0.0, 0.0, np.arange(1.0, count + 1))
