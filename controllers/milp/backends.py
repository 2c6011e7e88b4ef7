"""The calls into the solvers: GLOP, SCIP and HiGHS."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from scipy import sparse

from hubloop.controllers.milp.problem import Bounds, Milp, Solution, dot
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

MIP_GAP = 1e-7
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
    model = model_builder_helper.ModelBuilderHelper()
    arrays = (bounds.low, bounds.high, bounds.cost, bounds.row_low, bounds.row_high)
    model.fill_model_from_sparse_data(*arrays, sparse.csr_matrix(matrix))
    return model


def solve_linear_once(name: Literal["glop", "highs"], matrix: Any, bounds: Bounds, limit_s: float) -> Solution:
    """From a cold start. Only GLOP gives duals."""
    if limit_s <= 0:
        return Solution("timed out")
    solver = _solved(*_LINEAR_PARAMETERS[name], _model(matrix, bounds), limit_s)
    if solver.status() != model_builder_helper.SolveStatus.OPTIMAL:
        return _without_plan(solver)
    values, duals = np.array(solver.variable_values()), np.array(solver.dual_values()) if name == "glop" else None
    return Solution("optimal", values, dot(bounds.cost, values), duals=duals)


def solve_integer_once(name: str, problem: Milp, limit_s: float, scip_tuning: Sequence[str] = ()) -> Solution:
    """`name` is `scip` or `highs`. `scip_tuning` is lines in SCIP's own syntax, which override the usual ones."""
    if limit_s <= 0:
        return Solution("timed out")
    if name == "highs":
        return _solve_on_highs(problem, limit_s)
    model = _model(problem.matrix, problem.bounds)
    for column in np.flatnonzero(problem.is_integer).tolist():
        model.set_var_integrality(column, True)
    solver = _solved("scip", "\n".join((*_SCIP_PARAMETERS, *scip_tuning)), model, limit_s)
    if not solver.has_solution():
        return _without_plan(solver)
    is_optimal = solver.status() == model_builder_helper.SolveStatus.OPTIMAL
    values = np.array(solver.variable_values())
    return Solution("optimal" if is_optimal else "unproven", values, solver.best_objective_bound())


def _solved(name: str, parameters: str, model: Any, limit_s: float) -> Any:
    solver = model_builder_helper.ModelSolverHelper(name)
    solver.set_solver_specific_parameters(parameters)
    solver.set_time_limit_in_seconds(limit_s)
    solver.solve(model)
    return solver


def _without_plan(solver: Any) -> Solution:
    statuses = model_builder_helper.SolveStatus
    is_stopped = solver.status() in (statuses.NOT_SOLVED, statuses.UNKNOWN_STATUS, statuses.FEASIBLE)
    return Solution("timed out" if is_stopped else "failed")


def _solve_on_highs(problem: Milp, limit_s: float) -> Solution:
    """Through SciPy, because OR-Tools 9.15 drops the plan that HiGHS has at its time limit."""
    from scipy import optimize  # Slow to import, and few runs need it.

    bounds, matrix = problem.bounds, sparse.csc_array(problem.matrix)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    found = optimize.milp(
        bounds.cost,
        integrality=problem.is_integer,
        bounds=optimize.Bounds(bounds.low, bounds.high),
        constraints=optimize.LinearConstraint(matrix, bounds.row_low, bounds.row_high),
        options={"time_limit": limit_s, "mip_rel_gap": MIP_GAP},
    )
    is_stopped = found.status == 1
    if found.x is None:
        return Solution("timed out" if is_stopped else "failed")
    bound = found.mip_dual_bound if problem.is_integer.any() else found.fun
    return Solution("optimal" if found.success else "unproven", found.x, bound)


class WarmLinearSolver:
    """A GLOP model that is kept alive, so that each solve goes on from the last one's basis."""

    def __init__(self, matrix: Any, gives_duals: bool = False) -> None:
        self._matrix, self._gives_duals = matrix, gives_duals
        self._loaded: Bounds | None = None
        self._solver = pywraplp.Solver.CreateSolver("GLOP")
        self._parameters = pywraplp.MPSolverParameters()
        # Presolve would discard the basis; the dual simplex needs few pivots after bounds change.
        self._parameters.SetIntegerParam(self._parameters.PRESOLVE, self._parameters.PRESOLVE_OFF)
        self._parameters.SetIntegerParam(self._parameters.LP_ALGORITHM, self._parameters.DUAL)

    def solve(self, bounds: Bounds, limit_s: float) -> Solution:
        # OR-Tools counts whole milliseconds, and reads 0 as no limit.
        if limit_s < 1e-3:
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
        cost = response.objective_value
        return Solution("optimal", _variable_values(response), cost, duals=duals)

    def _load(self, bounds: Bounds) -> Bounds:
        """Returns the bounds that were loaded."""
        # OR-Tools does not load a row that has no bounds.
        loaded = replace(bounds, row_high=np.where(np.isinf(bounds.row_high), 0.0, bounds.row_high))
        model = model_builder_helper.to_mpmodel_proto(_model(self._matrix, loaded))
        if error := self._solver.LoadModelFromProto(model):
            raise RunError(f"OR-Tools refused a plan's model; check the planning blocks' bounds. {error}")
        self._columns, self._rows = self._solver.variables(), self._solver.constraints()
        return loaded


def _variable_values(response: Any) -> Floats:
    """Read as protobuf's packed doubles, which is far faster than a float at a time. It empties the other fields."""
    for field in response.DESCRIPTOR.fields:
        if field.name != "variable_value":
            response.ClearField(field.name)
    packed, count = response.SerializeToString(), len(response.variable_value)
    return np.frombuffer(packed, "<f8", count, offset=len(packed) - 8 * count).copy()


def _set_bounds(items: list[Any], low: Floats, high: Floats, old_low: Floats, old_high: Floats) -> None:
    changed = ((low != old_low) | (high != old_high)).nonzero()[0]
    for index, lowest, highest in zip(changed.tolist(), low[changed].tolist(), high[changed].tolist(), strict=True):
        items[index].SetBounds(lowest, highest)
