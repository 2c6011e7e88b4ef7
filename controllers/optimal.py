"""With perfect foresight, the whole run is solved as one problem on the true plant."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

from hubloop.controllers.commitments import planned_bids_kw
from hubloop.controllers.controller import Controller, Setpoints, SharedWork
from hubloop.controllers.feeder_cuts import FeederCuts
from hubloop.controllers.milp.feeder_rows import keep_feeder_limits
from hubloop.controllers.milp.formulation import STARVED, formulate_site
from hubloop.controllers.milp.problem import Solution, Structure
from hubloop.controllers.milp.program import Key, Plan, Program
from hubloop.controllers.milp.solver import RollingSolver, Solver
from hubloop.core.carriers import State
from hubloop.core.site import Site, Situation
from hubloop.core.timeline import Floats, Timeline

# The work after which a search for the optimum stops, as its nodes times the problem's columns. A day of `home` at 15
# minutes with a feed-in above the night price uses it up in about a minute.
_WORK = 100_000_000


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
    # Whether `costs` are those of the run beside it, which beat the plan of a search that was stopped.
    is_the_run: bool = False


def optimum(site: Site, state: Mapping[str, State], settings: Any, shared: SharedWork) -> Optimum:
    """Return the site's optimum, which is solved once for all the runs that share their work."""
    key = (site, settings.solver, settings.optimum_time_limit)
    try:
        return shared.get("optimum", key, lambda: _solve(site, state, settings, shared))
    finally:
        shared.activity = ""


def optimum_solver(structure: Structure, settings: Any, kind: type[Solver] = Solver, halvings: int = 0) -> Solver:
    """Return a solver whose searches stop after the usual work, halved so often, unless a time limit is given."""
    most_nodes = None if settings.optimum_time_limit else max((_WORK >> halvings) // structure.matrix.shape[1], 1)
    return kind(structure, settings.solver, most_nodes)


def optimum_limit_s(settings: Any) -> float:
    """Return how long the solve for an optimum may take."""
    return float(settings.optimum_time_limit or "inf")


def _solve(site: Site, state: Mapping[str, State], settings: Any, shared: SharedWork) -> Optimum:
    """Solve the whole run, and on a feeder solve it again with more cuts until the AC limits hold."""
    began, end, rounds = time.perf_counter(), site.timeline.count, count(1)

    def solved(program: Program, solver: Solver) -> Optimum:
        """Solve one program in the time that is left, and work out its bill and its gap."""
        shared.activity = task = "solving the optimum" + (f", round {next(rounds)}" if site.feeder else "")
        solver.on_piece = lambda start_h: setattr(shared, "activity", f"{task}, day {int(start_h // 24) + 1}")
        knowns = program.knowns(Situation(site, 0, state, {}, {}), end)
        bounds = program.bounds(0, end, knowns)
        # On a feeder, all the rounds share one time limit.
        spent_s = time.perf_counter() - began if program.formulation.bus_draws_kw else 0.0
        solution = solver.solve(bounds, optimum_limit_s(settings) - spent_s)
        if solution.values is None:
            return Optimum(solution, time.perf_counter() - began)
        costs, plan = program.costs(solution.values, knowns), Plan(program, end, solution.values, knowns)
        # More than a watt-hour's worth, as less is the solver's rounding.
        is_starved = bool(costs.pop(STARVED).sum() > 1e-3 * site.penalties.unserved)
        gap_cost = 0.0 if solution.status == "optimal" else max(bounds.cost_of(solution) - solution.bound, 0.0)
        return Optimum(solution, time.perf_counter() - began, plan, costs, gap_cost, is_starved)

    program = Program.of_whole_run(site)
    free = best = solved(program, optimum_solver(program.structure, settings))
    feeder, cut_count, stops = site.feeder and FeederCuts(site.feeder), 0, 0
    while feeder and best.plan and feeder.mend(best.plan, 0, end):
        if has_new_cuts := len(feeder.cuts) > cut_count:
            formulation, cut_count = formulate_site(site, is_open_ended=False), len(feeder.cuts)
            keep_feeder_limits(formulation, feeder.cuts)
            program = Program(formulation, program.grid)
        if has_new_cuts or best.solution.is_stopped:
            # A round that used up its work leaves half as much to the next, so that all of them take at most twice it.
            stops += best.solution.is_stopped
            solver = optimum_solver(program.structure, settings, RollingSolver, halvings=stops)
        best = solved(program, solver)
    return best if best is free else replace(best, without_feeder=replace(free, plan=None))


class Optimal(Controller):
    """The `optimal` controller plays the optimum's schedule. It alone is shown the future."""

    _has_foresight = True
    _idle_keys = ("horizon", "every", "real_time")
    _plan: Plan | None = None

    @classmethod
    def forecast_windows(cls, timeline: Timeline, settings: Any) -> dict[int, int]:
        return {}

    def _bids_kw(self, situation: Situation) -> Mapping[str, Floats]:
        """Commit just what its plan then does. The first gate comes before `decide` has found that plan."""
        plan = self._plan
        if plan is None and situation.index == 0:
            plan = optimum(self.site, situation.state, self.settings, self._shared).plan
        return planned_bids_kw(situation, plan) if plan else {}

    def decide(self, situation: Situation) -> Setpoints:
        if situation.index == 0:
            best = optimum(self.site, situation.state, self.settings, self._shared)
            self._solves.add(0, best.solution, best.seconds)
            self._plan = best.plan
        setpoints, self._expected_kw = self._plan.at(situation.index) if self._plan else ({}, {})
        return setpoints
