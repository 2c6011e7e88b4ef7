"""With perfect foresight, the whole run is solved as one problem on the true plant."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from hubloop.controllers.controller import Controller, Setpoints, SharedWork
from hubloop.controllers.feeder_cuts import FeederCuts
from hubloop.controllers.milp.feeder_rows import keep_feeder_limits
from hubloop.controllers.milp.formulation import STARVED, formulate_site
from hubloop.controllers.milp.problem import Solution, Structure
from hubloop.controllers.milp.program import Key, Plan, Program
from hubloop.controllers.milp.solver import RollingSolver, Solver
from hubloop.controllers.milp.time_grid import TimeGrid
from hubloop.core.carriers import State
from hubloop.core.site import Site, Situation
from hubloop.core.timeline import Floats, Timeline

# The work after which a search for the optimum stops, as its nodes times the problem's columns. A node takes about a
# millisecond for each 500 columns, so this is about a minute.
_WORK = 30_000_000
# The solvers want a finite time limit.
_NO_LIMIT_S = 1e9


@dataclass(frozen=True, eq=False)
class Optimum:
    """An optimum is the cheapest schedule that was found for the whole run, with its bill and its gap."""

    solution: Solution
    seconds: float
    plan: Plan | None = None
    # The bill for each step, by device and kind.
    costs: Mapping[Key, Floats] | None = None
    # How far below the plan's cost the true optimum could lie.
    gap_cost: float | None = None
    # Whether it must run a unit without its input, which no plant can.
    is_starved: bool = False
    # Where a feeder's limits made it plan again: the optimum without them, which is a true lower bound.
    without_feeder: "Optimum | None" = None


def optimum(site: Site, state: Mapping[str, State], settings: Any, shared: SharedWork) -> Optimum:
    """Return the site's optimum, which is solved once for all the runs that share their work."""
    key = (site, settings.solver, settings.optimum_time_limit)
    return shared.get("optimum", key, lambda: _solve(site, state, settings))


def optimum_solver(structure: Structure, settings: Any, kind: type[Solver] = Solver, work: int = _WORK) -> Solver:
    """Return a solver whose searches stop after this much work, unless the scenario gives a time limit instead."""
    most_nodes = None if settings.optimum_time_limit else max(work // structure.matrix.shape[1], 1)
    return kind(structure, settings.solver, most_nodes)


def optimum_limit_s(settings: Any) -> float:
    """Return how long the solve for an optimum may take."""
    return float(settings.optimum_time_limit or _NO_LIMIT_S)


def _solve(site: Site, state: Mapping[str, State], settings: Any) -> Optimum:
    """Solve the whole run, and on a feeder solve it again with more cuts until the AC limits hold."""
    began, end = time.perf_counter(), site.timeline.count
    situation, program = Situation(site, 0, state, {}, {}), Program.of_whole_run(site)
    free = best = _solved(program, optimum_solver(program.structure, settings), situation, settings, began)
    feeder, cut_count, work = site.feeder and FeederCuts(site.feeder), 0, _WORK
    while feeder and best.plan and feeder.mend(best.plan, 0, end):
        if has_new_cuts := len(feeder.cuts) > cut_count:
            formulation, cut_count = formulate_site(site, is_open_ended=False), len(feeder.cuts)
            keep_feeder_limits(formulation, feeder.cuts)
            program = Program(formulation, TimeGrid.of_single_steps(0, end))
        if has_new_cuts or best.solution.is_stopped:
            # A round that used up its work leaves half as much to the next, so that all of them take at most twice it.
            work //= 2 if best.solution.is_stopped else 1
            solver = optimum_solver(program.structure, settings, RollingSolver, work)
        best = _solved(program, solver, situation, settings, began)
    return best if best is free else replace(best, without_feeder=replace(free, plan=None))


def _solved(program: Program, solver: Solver, situation: Situation, settings: Any, began: float) -> Optimum:
    """Solve one program in the time that is left, and work out its bill and its gap."""
    site, end = program.site, program.end
    knowns = program.knowns(situation, end)
    bounds = program.bounds(0, end, knowns)
    # On a feeder, all the rounds share one time limit.
    spent_s = time.perf_counter() - began if program.formulation.bus_draws_kw else 0.0
    left_s = optimum_limit_s(settings) - spent_s
    solution = solver.solve(bounds, left_s) if left_s > 0 else Solution("timed out")
    if solution.values is None or solution.bound is None:
        return Optimum(solution, time.perf_counter() - began)
    costs = program.costs(solution.values, knowns)
    # More than a watt-hour's worth, as less is the solver's rounding.
    is_starved = bool(costs.pop(STARVED).sum() > 1e-3 * site.penalties.unserved)
    gap_cost = 0.0 if solution.status == "optimal" else max(float(bounds.cost @ solution.values) - solution.bound, 0.0)
    plan = Plan(program, end, solution.values, knowns)
    return Optimum(solution, time.perf_counter() - began, plan, costs, gap_cost, is_starved)


class Optimal(Controller):
    """The `optimal` controller plays the optimum's schedule. It alone is shown the future."""

    _has_foresight = True
    _idle_keys = ("horizon", "every", "real_time")
    _plan: Plan | None = None

    @classmethod
    def forecast_windows(cls, timeline: Timeline, settings: Any) -> dict[int, int]:
        return {}

    def decide(self, situation: Situation) -> Setpoints:
        if situation.index == 0:
            best = optimum(self.site, situation.state, self.settings, self._shared)
            self._solves.add(0, best.solution, best.seconds)
            self._plan = best.plan
        setpoints, self._expected_kw = self._plan.at(situation.index) if self._plan else ({}, {})
        return setpoints
