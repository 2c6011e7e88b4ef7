"""Branch and bound over a handful of integer rules, on one warm LP.

A MILP solver would start a large two-stage problem from cold at each plan, to decide a few switches.
"""

import math
import time
from dataclasses import replace

import numpy as np

from hubloop.controllers._backends import WarmLinearSolver, solve_once
from hubloop.controllers._problem import Bounds, Solution, Structure
from hubloop.scenarios._timeline import Floats, Integers

_TOLERANCE = 1e-7
# Once there is a plan, the search for a better one ends after this many LPs. A count keeps runs repeatable.
_MOST_NODES = 40

# The value at which each of some columns is held.
_Fixings = dict[int, float]


class BranchingSolver:
    def __init__(self, structure: Structure) -> None:
        self._structure, self._warm = structure, WarmLinearSolver(structure)

    def solve(self, bounds: Bounds, binaries: Integers, pairs: Integers, limit_s: float) -> Solution:
        """The `binaries` come out as 0 or 1, and one column of each of the `pairs` as 0."""
        deadline, nodes = time.monotonic() + limit_s, 0
        best, best_cost = Solution("failed"), math.inf
        waiting: list[tuple[float, _Fixings]] = [(-math.inf, {})]
        while waiting and (nodes < _MOST_NODES or best.values is None):
            least_cost, fixings = waiting.pop()
            if least_cost >= best_cost:
                continue
            solution, nodes = self._linear(_fixed(bounds, fixings), deadline, is_root=not fixings), nodes + 1
            if solution.status == "timed out":
                return solution if best.values is None else replace(best, status="unproven")
            if solution.values is None or (cost := float(bounds.cost @ solution.values)) >= best_cost:
                continue
            if branches := _branches(solution.values, bounds, binaries, pairs):
                waiting += [(cost, fixings | branch) for branch in branches]
            else:
                best, best_cost = replace(solution, is_mixed_integer=nodes > 1), cost
        return best

    def _linear(self, bounds: Bounds, deadline: float, is_root: bool) -> Solution:
        solution = self._warm.solve(bounds, deadline - time.monotonic())
        # A branch may well have no solution; the root always has one.
        if solution.status == "failed" and is_root:
            structure = self._structure
            return solve_once("highs_lp", structure.matrix, bounds, structure.is_binary, deadline - time.monotonic())
        return solution


def _fixed(bounds: Bounds, fixings: _Fixings) -> Bounds:
    low, high = bounds.low.copy(), bounds.high.copy()
    low[list(fixings)] = high[list(fixings)] = list(fixings.values())
    return replace(bounds, low=low, high=high)


def _branches(values: Floats, bounds: Bounds, binaries: Integers, pairs: Integers) -> list[_Fixings]:
    """The ways to mend one broken rule, with the likelier one last."""
    distance = np.abs(values[binaries] - values[binaries].round())
    overlap = values[pairs].min(axis=1)
    if (distance > _TOLERANCE).any():
        column = int(binaries[distance.argmax()])
        nearest = float(values[column].round())
        choices = [(column, 1 - nearest), (column, nearest)]
    elif (overlap > _TOLERANCE).any():
        pair = pairs[overlap.argmax()]
        choices = [(int(column), 0.0) for column in pair[np.argsort(-values[pair])]]
    else:
        return []
    return [{column: value} for column, value in choices if bounds.low[column] <= value <= bounds.high[column]]
