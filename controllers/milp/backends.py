"""This module holds all the calls into the solvers: GLOP for LPs, SCIP for MILPs, and HiGHS for both.

A `deadline`, here and in the rest of this package, is a time on the clock of `time.monotonic`. It may be infinite.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

from hubloop.controllers.milp.problem import Bounds, Milp, Solution, Status, dot
from hubloop.core.errors import RunError
from hubloop.core.timeline import Floats

try:
    from ortools.linear_solver import linear_solver_pb2, pywraplp
    from ortools.linear_solver.python import model_builder_helper
except ImportError as error:
    if "highs" not in str(error).lower():
        raise
    raise ImportError(
        "OR-Tools cannot be loaded after highspy, because each brings its own version of the HiGHS library. "
        "Run hubloop in a process that does not import highspy (PyPSA, linopy, Pyomo and CVXPY may), "
        f"or remove it with `pip uninstall highspy`. The cause: {error}"
    ) from None

# A MILP solver stops at this relative gap. It is a tenth of `PROOF_GAP`, so that its answer passes that check.
MIP_GAP = 1e-7
LinearSolverName = Literal["glop", "highs"]
_LINEAR_PARAMETERS = {
    # HiGHS otherwise prints a banner on standard output.
    "highs": ("highs_lp", "output_flag=false"),
    "glop": ("glop", "use_dual_simplex:true use_preprocessing:false"),
}
_SCIP_PARAMETERS = (
    f"limits/gap = {MIP_GAP}",
    "misc/catchctrlc = FALSE",
    # Restarts and most cuts cost SCIP more than they save on problems of this kind.
    "presolving/maxrestarts = 0",
    "separating/maxroundsroot = 5",
    "separating/maxrounds = 1",
    "separating/aggregation/freq = -1",
)


def _model(matrix: Any, bounds: Bounds) -> Any:
    """Return the LP in the form that OR-Tools' solvers take."""
    model = model_builder_helper.ModelBuilderHelper()
    arrays = (bounds.low, bounds.high, bounds.cost, bounds.row_low, bounds.row_high)
    model.fill_model_from_sparse_data(*arrays, sparse.csr_matrix(matrix))
    return model


def _left_s(deadline: float) -> float:
    """Return the seconds until the deadline, or 0 for less than the millisecond in which OR-Tools counts."""
    left_s = min(deadline - time.monotonic(), 1e9)
    return left_s if left_s >= 1e-3 else 0.0


def solve_linear_once(name: LinearSolverName, matrix: Any, bounds: Bounds, deadline: float = math.inf) -> Solution:
    """Solve an LP from a cold start. Only GLOP also gives the duals."""
    if not (limit_s := _left_s(deadline)):
        return Solution("timed out")
    solver = _solved(*_LINEAR_PARAMETERS[name], _model(matrix, bounds), limit_s)
    if solver.status() != model_builder_helper.SolveStatus.OPTIMAL:
        return _without_plan(solver)
    values, duals = np.array(solver.variable_values()), np.array(solver.dual_values()) if name == "glop" else None
    return Solution("optimal", values, dot(bounds.cost, values), duals=duals)


class MilpSolver(NamedTuple):
    """This is `scip` or `highs`, with the most nodes that one of its searches may take."""

    name: str
    most_nodes: int | None = None

    def solve(self, problem: Milp, deadline: float, scip_tuning: Sequence[str] = ()) -> Solution:
        """Solve a MILP from a cold start, and return the best plan that was found, with a lower bound.

        `scip_tuning` holds lines in SCIP's own syntax, which override the usual ones.
        """
        if not (limit_s := _left_s(deadline)):
            return Solution("timed out")
        if self.name == "highs":
            return _solve_on_highs(problem, limit_s, self.most_nodes)
        node_limit = f"limits/nodes = {-1 if self.most_nodes is None else self.most_nodes}"
        model = _model(problem.matrix, problem.bounds)
        for column in np.flatnonzero(problem.is_integer).tolist():
            model.set_var_integrality(column, True)
        solver = _solved("scip", "\n".join((*_SCIP_PARAMETERS, node_limit, *scip_tuning)), model, limit_s)
        if not solver.has_solution():
            return _without_plan(solver)
        status: Status = "optimal" if solver.status() == model_builder_helper.SolveStatus.OPTIMAL else "unproven"
        return Solution(status, np.array(solver.variable_values()), solver.best_objective_bound())


def _solved(name: str, parameters: str, model: Any, limit_s: float) -> Any:
    """Run one of OR-Tools' solvers on a model, and return the solver, which holds the answer."""
    solver = model_builder_helper.ModelSolverHelper(name)
    solver.set_solver_specific_parameters(parameters)
    solver.set_time_limit_in_seconds(limit_s)
    solver.solve(model)
    return solver


def _without_plan(solver: Any) -> Solution:
    """Return why a solver has no plan: it was stopped, or the problem has no solution."""
    statuses = model_builder_helper.SolveStatus
    is_stopped = solver.status() in (statuses.NOT_SOLVED, statuses.UNKNOWN_STATUS, statuses.FEASIBLE)
    return Solution("timed out" if is_stopped else "failed")


def _solve_on_highs(problem: Milp, limit_s: float, most_nodes: int | None) -> Solution:
    """Solve a MILP on HiGHS through SciPy, because OR-Tools 9.15 drops the plan that HiGHS has at its time limit."""
    from scipy import optimize  # Slow to import, and few runs need it.

    bounds, matrix = problem.bounds, sparse.csc_array(problem.matrix)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    found = optimize.milp(
        bounds.cost,
        integrality=problem.is_integer,
        bounds=optimize.Bounds(bounds.low, bounds.high),
        constraints=optimize.LinearConstraint(matrix, bounds.row_low, bounds.row_high),
        options={"time_limit": limit_s, "node_limit": most_nodes, "mip_rel_gap": MIP_GAP},
    )
    # SciPy has no status of its own for the limit on nodes.
    is_stopped = found.status == 1 or "limit reached" in found.message
    if found.x is None:
        return Solution("timed out" if is_stopped else "failed")
    bound = found.mip_dual_bound if problem.is_integer.any() else found.fun
    return Solution("optimal" if found.success else "unproven", found.x, -math.inf if bound is None else bound)


class WarmLinearSolver:
    """This is a GLOP model that is kept alive, so that each solve goes on from the last one's basis.

    The matrix stays, and bounds and costs may change. `fallback` names the solver that starts from cold where GLOP
    gives up.
    """

    def __init__(self, matrix: Any, gives_duals: bool = False, fallback: LinearSolverName = "highs") -> None:
        self._matrix, self._gives_duals, self._fallback = matrix, gives_duals, fallback
        self._loaded: Bounds | None = None
        self._solver = pywraplp.Solver.CreateSolver("GLOP")
        self._parameters = pywraplp.MPSolverParameters()
        # Presolve would discard the basis; the dual simplex needs few pivots after bounds change.
        self._parameters.SetIntegerParam(self._parameters.PRESOLVE, self._parameters.PRESOLVE_OFF)
        self._parameters.SetIntegerParam(self._parameters.LP_ALGORITHM, self._parameters.DUAL)

    def solve(self, bounds: Bounds, deadline: float) -> Solution:
        """Solve the LP with these bounds and costs.

        From a warm start GLOP now and then gives up on a problem that has a solution. So a failure counts only once a
        solve from a cold start has confirmed it.
        """
        solution = self._solve_warm(bounds, _left_s(deadline))
        has_failed = solution.status == "failed"
        return solve_linear_once(self._fallback, self._matrix, bounds, deadline) if has_failed else solution

    def _solve_warm(self, bounds: Bounds, limit_s: float) -> Solution:
        """Pass GLOP the bounds and costs that have changed, and run the dual simplex from its last basis."""
        # OR-Tools would read 0 as no limit.
        if not limit_s:
            return Solution("timed out")
        loaded, solver = self._loaded or self._load(bounds), self._solver
        _set_bounds(self._columns, bounds.low, bounds.high, loaded.low, loaded.high)
        _set_bounds(self._rows, bounds.row_low, bounds.row_high, loaded.row_low, loaded.row_high)
        if bounds.cost is not loaded.cost:
            changed, set_cost = np.flatnonzero(bounds.cost != loaded.cost), solver.Objective().SetCoefficient
            for column, cost in zip(changed.tolist(), bounds.cost[changed].tolist(), strict=True):
                set_cost(self._columns[column], cost)
        self._loaded = bounds
        solver.SetTimeLimit(int(limit_s * 1000))
        status = solver.Solve(self._parameters)
        if status != solver.OPTIMAL:
            return Solution("timed out" if status in (solver.NOT_SOLVED, solver.FEASIBLE) else "failed")
        response = linear_solver_pb2.MPSolutionResponse()
        solver.FillSolutionResponseProto(response)
        duals = np.array(response.dual_value[:]) if self._gives_duals else None
        return Solution("optimal", bound=response.objective_value, duals=duals, values=_variable_values(response))

    def _load(self, bounds: Bounds) -> Bounds:
        """Load the model into GLOP, and return the bounds with which it was loaded."""
        # OR-Tools does not load a row that has no bounds.
        loaded = replace(bounds, row_high=np.where(np.isinf(bounds.row_high), 0.0, bounds.row_high))
        model = model_builder_helper.to_mpmodel_proto(_model(self._matrix, loaded))
        if error := self._solver.LoadModelFromProto(model):
            raise RunError(f"OR-Tools refused a plan's model; check the planning blocks' bounds. {error}")
        self._columns, self._rows = self._solver.variables(), self._solver.constraints()
        return loaded


def _variable_values(response: Any) -> Floats:
    """Return the values from protobuf's packed doubles, and empty the response's other fields.

    Read one at a time, they would add a tenth to a warm solve.
    """
    for field in response.DESCRIPTOR.fields:
        if field.name != "variable_value":
            response.ClearField(field.name)
    packed, count = response.SerializeToString(), len(response.variable_value)
    return np.frombuffer(packed, "<f8", count, offset=len(packed) - 8 * count).copy()


def _set_bounds(items: list[Any], low: Floats, high: Floats, old_low: Floats, old_high: Floats) -> None:
    """Set the bounds of those columns or rows whose bounds have changed."""
    changed = ((low != old_low) | (high != old_high)).nonzero()[0]
    for index, lowest, highest in zip(changed.tolist(), low[changed].tolist(), high[changed].tolist(), strict=True):
        items[index].SetBounds(lowest, highest)
