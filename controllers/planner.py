"""Every planning controller states the site's program, fills it in and solves it, again and again.

A program is compiled for a span that reaches past the horizon, and serves several plans, each solved from the last
one's basis. With an outlook, each plan runs on to the end of that span and then through the outlook's coarse steps.

In real time the same problem is solved once more with the step's measured values. Starts, stops and demand response
stay as planned, so this is mostly a linear program that needs a few pivots. Under a planner with long steps it is a
second program, which has the plant's own steps for the coming hours.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hubloop.controllers.controller import SharedWork
from hubloop.controllers.feeder_cuts import FeederCuts
from hubloop.controllers.milp.branching import BranchingSolver
from hubloop.controllers.milp.feeder_rows import keep_feeder_limits
from hubloop.controllers.milp.formulation import formulate_site
from hubloop.controllers.milp.problem import Bounds, Solution
from hubloop.controllers.milp.program import FarOffsets, Key, Plan, Program
from hubloop.controllers.milp.reserve import require_reserve
from hubloop.controllers.milp.solver import RollingSolver
from hubloop.controllers.milp.time_grid import TimeGrid, cuts
from hubloop.controllers.outlook import TypicalDays, outlook_groups
from hubloop.controllers.slack import Slack
from hubloop.core.block import Formulation
from hubloop.core.carriers import TOLERANCE_KW
from hubloop.core.device import keeps_planned_setpoint
from hubloop.core.feeder import HeldCut
from hubloop.core.site import Site, Situation
from hubloop.core.timeline import Flags, Floats
from hubloop.core.traits import traits_of
from hubloop.scenarios.sections import PlannerSettings, redefines_slack

# A longer program is built less often, but makes each solve slower.
_PLANS_PER_PROGRAM = 12
# The program for real time under a planner with long steps has about this many of the plant's steps. As above, more
# would be built less often and solved more slowly.
_FINE_STEPS = 24
# The roles whose set-points real time revises, beside those of flexible demand.
_REVISED_ROLES = ("connection", "storage", "generation", "converter")
# Of purchases that cost the same, the later is made, when more is known. A share of the price, for each hour:
# 0.05 % over a day is below any real difference in price, and above the solver's tolerance.
_POSTPONING_SHARE = 2e-5


class PlanProblem(NamedTuple):
    """A plan's problem is a program whose state and forecasts are filled in, up to step `end`."""

    program: Program
    end: int
    knowns: Floats
    bounds: Bounds
    loaded: "_Loaded"

    def plan(self, decisions: Floats) -> Plan:
        return Plan(self.program, self.end, decisions, self.knowns)


@dataclass
class _Loaded:
    """A loaded program has one run's solvers and outlook. The program itself may be shared between runs."""

    program: Program
    far: FarOffsets
    solver_name: str

    @cached_property
    def solver(self) -> RollingSolver:
        return RollingSolver(self.program.structure, self.solver_name)

    @cached_property
    def step_solver(self) -> BranchingSolver:
        return BranchingSolver(self.program.structure)

    @cached_property
    def is_held(self) -> Flags:
        """Flag the columns behind the set-points that real time leaves as planned."""
        held = held_devices(self.program.site)
        setpoints = [setpoint for (name, _), setpoint in self.program.formulation.setpoints.items() if name in held]
        return np.isin(self.program.columns.family, [number for setpoint in setpoints for number, _ in setpoint.terms])

    @cached_property
    def is_generation(self) -> Flags:
        """Flag the columns of PV, wind and other generation."""
        return self._columns_of({name for name, kind in self.program.site.devices.items() if kind.role == "generation"})

    @cached_property
    def is_switch(self) -> Flags:
        """Flag the on/off decisions that stay as planned. A charger's pause is none, as it costs no start."""
        return self.program.structure.is_binary & ~self._columns_of(flexible_demand(self.program.site))

    def _columns_of(self, devices: set[str]) -> Flags:
        is_theirs = np.array([variable.device in devices for variable in self.program.formulation.unknowns])
        return np.asarray(is_theirs[self.program.columns.family])


def flexible_demand(site: Site) -> set[str]:
    """Return the vehicles, deferrable loads and buildings that real time revises."""
    steerable = {name: device for name, device in site.devices.items() if not keeps_planned_setpoint(device)}
    return {name for name, device in steerable.items() if traits_of(device).is_flexible_demand}


def held_devices(site: Site) -> set[str]:
    """Return the devices whose set-points real time leaves as planned."""
    held = {n for n, kind in site.devices.items() if kind.role not in _REVISED_ROLES or keeps_planned_setpoint(kind)}
    return held - flexible_demand(site)


class Planner:
    """A planner keeps one run's programs and solvers, and makes the problem of each plan and each revision.

    `windows` has each step at which it plans, with the end of that plan's horizon. `issued` names the devices whose
    series each plan reads from its situation, and `extend` adds to each formulation. `most_plans` limits how many plans
    one program serves.
    """

    # There from the first plan on.
    _planning: _Loaded

    def __init__(
        self,
        site: Site,
        settings: PlannerSettings,
        windows: Mapping[int, int],
        shared: SharedWork,
        issued: frozenset[str] = frozenset(),
        extend: Callable[[Formulation], None] | None = None,
        most_plans: int | None = None,
    ) -> None:
        timeline = site.timeline
        self._site, self._settings, self._windows, self._shared = site, settings, windows, shared
        self._issued, self._extend, self._most_plans = issued, extend, most_plans
        self._every, self._outlook_steps = settings.every_steps(timeline), timeline.steps(settings.outlook)
        self._begins_step = np.arange(timeline.count + 1) % settings.plant_steps_per_step(timeline) == 0
        self._begins_step[[*windows, *windows.values()]] = True
        self._typical = TypicalDays(site)
        keeps_slack = not redefines_slack(type(settings)) and settings.slack
        self._slack = Slack(site, settings.real_time, self._every) if keeps_slack else None
        self._feeder_cuts = site.feeder and FeederCuts(site.feeder)
        # The feeder's cuts that the programs have rows for.
        self._cuts: tuple[HeldCut, ...] = ()
        self._revising: _Loaded | None = None
        # Of the plan that was begun last.
        self._plan_first = self._horizon_end = 0

    def plan(
        self, situation: Situation, solve: Callable[[PlanProblem], tuple[Solution, Plan | None]], applied_end: int = 0
    ) -> tuple[PlanProblem, Solution, Plan | None]:
        """Make the plan that is due with `solve`, again and again until it keeps a feeder's AC limits.

        Those must hold until step `applied_end`, or else until the next plan.
        """
        first, end, site = situation.index, self._windows[situation.index], situation.site
        last_program = self._planning.program if self._horizon_end else None
        self._plan_first, self._horizon_end = first, end
        if self._outlook_steps and end < site.timeline.count:
            self._typical.note_forecasts(situation)
        if self._slack:
            self._slack.note_forecasts(situation)
        if last_program is None or not self._serves(last_program, site):
            # Forecasts that enter the coefficients may bring another site, and so another program, at each plan.
            is_steady = site is (last_program.site if last_program else self._site)
            self._load(situation, site, end + (self._spare_steps(end - first) if is_steady else 0))
        while True:
            solution, plan = solve(problem := self.problem(situation))
            if not (plan and self.must_plan_again(situation, plan, applied_end or self.next_plan)):
                return problem, solution, plan

    def follow_site(self, situation: Situation) -> bool:
        """Load a new program if the site has changed since the plan, as it does when a vehicle comes unannounced.

        Return whether it had. The new program has the same variables, so a revision can hold them as planned.
        """
        if has_changed := situation.site is not self._planning.program.site:
            self._load(situation, situation.site, self._planning.program.grid.near_end)
        return has_changed

    def problem(self, situation: Situation) -> PlanProblem:
        """Return the problem of the plan that was made last, from the situation's step on."""
        return self._problem(self._planning, situation)

    def solve(self, problem: PlanProblem) -> tuple[Solution, Plan | None]:
        """Solve a problem with all its integer rules. The plan is None where no solution was found."""
        solution = problem.loaded.solver.solve(problem.bounds, self._settings.time_limit)
        return solution, None if solution.values is None else problem.plan(solution.values)

    def solve_revision(self, problem: PlanProblem) -> Plan | None:
        """Solve a revision. On the plan's own program it keeps that plan's later directions, such as buy or sell."""
        solve = problem.loaded.solver.revise if problem.loaded is self._planning else problem.loaded.solver.solve
        values = solve(problem.bounds, self._settings.time_limit).values
        return None if values is None else problem.plan(values)

    def must_plan_again(self, situation: Situation, plan: Plan, applied_end: int) -> bool:
        """Return whether the plan misses a feeder's AC limits before step `applied_end`.

        If so, the cuts have been corrected, and the caller asks for the problem anew.
        """
        if not (self._feeder_cuts and self._feeder_cuts.mend(plan, situation.index, applied_end)):
            return False
        if len(self._feeder_cuts.cuts) > len(self._cuts):
            self._cuts = self._feeder_cuts.cuts
            self._load(situation, self._planning.program.site, self._planning.program.grid.near_end)
        return True

    def solve_step(self, problem: PlanProblem, step: int) -> Plan | None:
        """Solve a problem with the integer rules of only one step, and those of later steps relaxed."""
        program, structure = problem.program, problem.program.structure
        is_now = program.columns.step == step - program.first
        binaries, pairs = np.flatnonzero(structure.is_binary & is_now), structure.pairs[is_now[structure.pairs[:, 0]]]
        solver = problem.loaded.step_solver
        values = solver.solve(problem.bounds, binaries, pairs, self._settings.time_limit, lambda: None).values
        return None if values is None else problem.plan(values)

    def revision(self, situation: Situation) -> PlanProblem:
        """Return the problem of a step that has been measured, with the plant's own steps until the next plan."""
        program, grid = self._planning.program, self._planning.program.grid
        if not grid.has_long_near_steps:
            return self.problem(situation)
        fine_steps = max(_FINE_STEPS // self._every, 1) * self._every
        if self._revising is None or situation.index >= self._revising.program.first + fine_steps:
            first = situation.index
            begins_step = np.diff(grid.near_group[first - grid.first :], prepend=-1) > 0
            begins_step[: fine_steps + 1] = True
            finer_grid, key = TimeGrid.joined(first, begins_step, grid.far_group), (program, first, fine_steps)
            finer = self._shared.get("revising program", key, lambda: Program(program.formulation, finer_grid))
            self._revising = self._loaded(finer, situation)
        return self._problem(self._revising, situation)

    def with_state_prices(self, problem: PlanProblem, prices: Mapping[Key, float]) -> PlanProblem:
        """Return the problem with these prices added to the cost of states at the time of the next plan."""
        program, cost = problem.program, problem.bounds.cost.copy()
        for key, price in prices.items():
            state = program.formulation.states[key]
            if (column := program.columns.number_of[state.number, self.next_plan - 1 - program.first]) >= 0:
                cost[column] += price
        return problem._replace(bounds=replace(problem.bounds, cost=cost))

    def held_as_planned(
        self, problem: PlanProblem, step: int, plan: Plan, *, holds_later_switches: bool
    ) -> PlanProblem:
        """Return the problem with what real time may not revise fixed at the plan's values.

        Held set-points and on/off decisions are fixed until the next plan. With `holds_later_switches` the later on/off
        decisions are fixed too, which leaves a linear program unless a charger has a `min_kw`.
        """
        program, bounds, loaded = problem.program, problem.bounds, problem.loaded
        steps = program.first + program.columns.step
        is_soon = (steps >= step) & (steps < self.next_plan)
        is_switch = loaded.is_switch & (steps >= step) & (steps < plan.end)
        fixed = np.flatnonzero((loaded.is_held & is_soon) | (is_switch & (is_soon | holds_later_switches)))
        family, at = program.columns.family[fixed], steps[fixed] - plan.program.first
        values = plan.decisions_by_step[family, at]
        is_whole = program.structure.is_binary[fixed]
        values = np.where(is_whole, values.round(), values)
        if (is_generation := loaded.is_generation[fixed]).any():
            # A generator that the plan does not curtail gives all there is, however much was expected.
            expected = plan.program.bounds(plan.program.first, plan.program.end, plan.knowns).high
            is_full = values >= expected[plan.program.columns.number_of[family, at]] - TOLERANCE_KW
            values = np.where(is_generation & is_full & ~is_whole, np.inf, values)
        low, high = bounds.low.copy(), bounds.high.copy()
        low[fixed] = high[fixed] = values.clip(low[fixed], high[fixed])
        return problem._replace(bounds=replace(bounds, low=low, high=high))

    @property
    def next_plan(self) -> int:
        """Return the step at which the next plan is due."""
        return min(self._plan_first + self._every, self._horizon_end)

    def _serves(self, program: Program, site: Site) -> bool:
        """Return whether a program can serve the plan that was begun last."""
        plans_made = (self._plan_first - program.first) // self._every
        is_used_up = self._most_plans is not None and plans_made >= self._most_plans
        return program.site is site and self._horizon_end <= program.grid.near_end and not is_used_up

    def _spare_steps(self, horizon_steps: int) -> int:
        """Return how far a program reaches beyond its first plan's horizon."""
        spare_plans = _PLANS_PER_PROGRAM if self._most_plans is None else self._most_plans - 1
        spare_steps = min(spare_plans * self._every, horizon_steps if horizon_steps > self._every else 0)
        if self._outlook_steps:
            # The program's last plan still sees three quarters of the outlook.
            spare_steps = min(spare_steps, self._outlook_steps // 4)
        return spare_steps - spare_steps % self._every

    def _problem(self, loaded: _Loaded, situation: Situation) -> PlanProblem:
        """Fill in a program with the situation's state and forecasts."""
        program = loaded.program
        end = program.end if self._outlook_steps else self._horizon_end
        knowns = program.knowns(self._seen_by(program, situation, program.grid.near_end), end)
        return PlanProblem(program, end, knowns, program.bounds(situation.index, end, knowns, loaded.far), loaded)

    def _seen_by(self, program: Program, situation: Situation, end: int) -> Situation:
        """Return the situation on the program's site, with its forecasts and their spreads continued to step `end`."""
        if self._outlook_steps and end > self._horizon_end:
            situation = self._typical.continued(situation, end)
        if self._slack:
            forecast_end = end if self._outlook_steps else self._horizon_end
            situation = self._slack.with_spreads(situation, program.formulation, forecast_end)
        return situation if situation.site is program.site else replace(situation, site=program.site)

    def _load(self, situation: Situation, site: Site, near_end: int) -> None:
        """Compile the planning program from this step on, or take the one that another run of the batch has made."""
        first, count = situation.index, site.timeline.count
        near_end, end = min(near_end, count), min(self._horizon_end + self._outlook_steps, count)
        formulation, begins_step = self._formulation(site, is_open_ended=end < count), self._begins_step[first:near_end]

        def compiled() -> Program:
            revised = flexible_demand(site) if self._settings.real_time else set()
            cut_steps = begins_step if begins_step.all() else begins_step | cuts(formulation, first, near_end, revised)
            return Program(formulation, TimeGrid.joined(first, cut_steps, outlook_groups(formulation, near_end, end)))

        program = self._shared.get("planning program", (formulation, first, end, begins_step.tobytes()), compiled)
        self._planning, self._revising = self._loaded(program, situation), None

    def _loaded(self, program: Program, situation: Situation) -> _Loaded:
        """Prepare a program for this run, with the outlook that the situation gives."""
        far = program.far_offsets(self._seen_by(program, situation, program.end))
        return _Loaded(program, far, self._settings.solver)

    def _formulation(self, site: Site, is_open_ended: bool) -> Formulation:
        """Return the site's formulation, with reserve and slack, a subclass's additions and the feeder's cuts."""
        settings, reserve = self._settings, self._settings.reserve

        def stated() -> Formulation:
            # A reserve must last until the next plan can start a unit.
            reserve_hours = max(self._every * site.timeline.step_h, 1.0) if reserve else 0.0
            formulation = formulate_site(site, is_open_ended, self._issued, reserve_hours)
            if reserve:
                require_reserve(formulation, reserve)
            if self._settings.real_time and self._site.forecasts:
                purchases = [amount for (_, kind), amount in formulation.costs.items() if kind == "purchases"]
                formulation.postponed += [amount * _POSTPONING_SHARE for amount in purchases]
            if self._slack:
                self._slack.add_to(formulation)
            if self._extend:
                self._extend(formulation)
            keep_feeder_limits(formulation, self._cuts)
            return formulation

        # All that a formulation depends on, so that runs share only equal ones.
        additions = (self._issued, self._extend, self._cuts, reserve, bool(self._slack))
        timing = (settings.real_time, self._every)
        return self._shared.get("formulation", (site, is_open_ended, additions, timing), stated)
