"""This module finds the p-efficient point of a set of days (Applied Sciences 2021, 11, 1005), as a lower envelope.

Choose days of total probability at least p, and a profile at or below each chosen day in every hour, of the
greatest total energy. At most k days are left out, so an hour's value is one of its k + 1 lowest. The MILP has
for each hour a ladder of levels, with a binary for each rung. A rung can be climbed only if its day is left out.
"""

import math
import time

import numpy as np
from scipy import sparse

from hubloop.controllers.milp.backends import MilpSolver
from hubloop.controllers.milp.problem import Bounds, Milp, Solution
from hubloop.core.timeline import Floats

# This absorbs rounding, so that 0.7 of 10 days are 7 and not 8.
_TOLERANCE = 1e-9
# Cuts, presolve and strong branching cost more here than they save.
_PLAIN_SEARCH = (
    "separating/maxroundsroot = 0",
    "separating/maxrounds = 0",
    "presolving/maxrounds = 0",
    "branching/pscost/priority = 100000",
)


def lower_envelope(days: Floats, confidence: float, limit_s: float) -> Solution:
    """Find the profile of the most energy that a share `confidence` of the days reach in every hour.

    `days` has a row for each equally likely day. The solution's values are the profile. The MILP's rows say that a rung
    needs its day left out, that it needs the rung below it, and that at most `spare` days are left out.
    """
    spare = len(days) - max(math.ceil(confidence * len(days) - _TOLERANCE), 1)
    order = np.argsort(days, axis=0, kind="stable")[: spare + 1]
    gains = np.diff(np.take_along_axis(days, order, axis=0), axis=0)
    # Rungs by hour, lowest first, up to the last one that gains anything.
    hour, rank = np.nonzero(np.cumsum(gains[::-1], axis=0)[::-1].T > 0)
    if not hour.size:
        return Solution("optimal", days.min(axis=0))
    candidates, day = np.unique(order[rank, hour], return_inverse=True)
    rungs = sparse.eye_array(hour.size, format="csr")
    upper = np.flatnonzero(rank > 0)
    matrix = sparse.block_array(
        [
            [-sparse.eye_array(candidates.size, format="csr")[day], rungs],
            [None, rungs[upper] - rungs[upper - 1]],
            [sparse.csr_array(np.ones((1, candidates.size))), None],
        ],
        format="csr",
    )
    rows, columns = matrix.shape
    cost = np.append(np.zeros(candidates.size), -gains[rank, hour] / gains.max())
    row_high = np.append(np.zeros(rows - 1), spare)
    bounds = Bounds(np.zeros(columns), np.ones(columns), np.full(rows, -np.inf), row_high, cost)
    # Branching on a rung halves an hour's range, where branching on a day settles little.
    is_rung = np.arange(columns) >= candidates.size
    solution = MilpSolver("scip").solve(Milp(matrix, bounds, is_rung), time.monotonic() + limit_s, _PLAIN_SEARCH)
    if solution.values is None:
        return solution
    left_out = candidates[day[solution.values[is_rung] > 0.5]]
    return Solution(solution.status, np.delete(days, left_out, axis=0).min(axis=0), is_mixed_integer=True)


def covered_share(profile: Floats, days: Floats) -> float:
    """Return the share of days that reach the profile in every hour."""
    return float((days >= profile - _TOLERANCE * np.abs(profile)).all(axis=1).mean())
