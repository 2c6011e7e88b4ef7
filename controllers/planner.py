"""What every planning controller does: state the site's program, fill it in and solve it, again and again.

A program is compiled for a span that reaches past the horizon, and serves several plans, each solved from the last
one's basis. With an outlook, each plan runs on to the end of that span and then through the outlook's coarse steps.

In real time the same problem is solved once more with the step's measured values. Every on/off decision and the
set-points of loads stay as planned, so this is a linear program that needs a few pivots. Under a planner with long
steps it is a second program, which has the plant's own steps for the coming hours.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hubloop.controllers.controller import SharedWork
from hubloop.controllers.feeder_cuts import Tightening
from hubloop.controllers.milp.branching import BranchingSolver
from hubloop.controllers.milp.feeder_rows import keep_feeder_limits
from hubloop.controllers.milp.formulation import formulate_site
from hubloop.controllers.milp.problem import Bounds, Solution
from hubloop.controllers.milp.program import FarOffsets, Key, Plan, Program
from hubloop.controllers.milp.reserve import require_reserve
from hubloop.controllers.milp.solver import Solver
from hubloop.controllers.milp.time_grid import TimeGrid
from hubloop.controllers.outlook import TypicalDays, outlook_groups
from hubloop.core.block import Formulation
from hubloop.core.carriers import TOLERANCE_KW
from hubloop.core.feeder import HeldCut
from hubloop.core.site import Site, Situation
from hubloop.core.timeline import Flags, Floats
from hubloop.scenarios.sections import PlannerSettings

# A longer program is built less often, but makes each solve slower.
_PLANS_PER_PROGRAM = 12
# The program for real time under a planner with long steps has about this many of the plant's steps.
_FINE_STEPS = 24
# The roles whose set-points real time revises.
_REVISED_ROLES = ("connection", "storage", "generation", "converter")
# Of purchases that cost the same, the later is made, when more is known. A share of the price, for each hour.
_POSTPONING_SHARE = 2e-5


class Problem(NamedTuple):
    """A program, filled in for a plan that ends before step `end`."""

    program: Program
    end: int
    knowns: Floats
    bounds: Bounds

    def plan(self, decisions: Floats) -> Plan:
        return Plan(self.program, self.end, decisions, self.knowns)


@dataclass
class _Loaded:
    """A program in one run."""

    program: Program
    far: FarOffsets
    solver_name: str
    # How many of a feeder's cuts it has rows for.
    cut_count: int

    @cached_property
    def solver(self) -> Solver:
        return Solver(self.program.structure, self.solver_name)

    @cached_property
    def step_solver(self) -> BranchingSolver:
        return BranchingSolver(self.program.structure)

    @cached_property
    def is_held(self) -> Flags:
        """The columns behind the set-points that real time leaves as planned."""
        sketch = self.program.formulation
        held = held_devices(sketch.site)
        families = [n for (name, _), own in sketch.setpoints.items() if name in held for n, _ in own.terms if n >= 0]
        return np.isin(self.program.columns.family, families)

    @cached_property
    def is_generation(self) -> Flags:
        sketch = self.program.formulation
        names = {name for name, device in sketch.site.devices.items() if device.role == "generation"}
        return np.array([unknown.device in names for unknown in sketch.unknowns])[self.program.columns.family]


def held_devices(site: Site) -> set[str]:
    return {n for n, own in site.devices.items() if own.role not in _REVISED_ROLES or own.keeps_planned_setpoint()}


class Planner:
    """`windows` has each step at which it plans, with the end of that plan's horizon.

    `issued` names the devices whose series each plan reads from its situation, and `extend` adds to each sketch.
    `most_plans` limits how many plans one program serves.
    """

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
        self._tightening = site.feeder and Tightening(site.feeder)
        self._planning: _Loaded | None = None
        self._revising: _Loaded | None = None
        # Of the plan that was begun last.
        self._plan_first = self._horizon_end = 0

    def begin_plan(self, situation: Situation) -> Program:
        """Call this at each step at which it plans, before `problem`."""
        first, end, site = situation.index, self._windows[situation.index], situation.site
        self._plan_first, self._horizon_end = first, end
        if self._outlook_steps and end < site.timeline.count:
            self._typical.note_forecasts(situation)
        if self._planning is None or not self._serves(self._planning.program, site):
            # Forecasts that enter the coefficients may bring another site, and so another program, at each plan.
            is_steady = site is (self._planning.program.site if self._planning else self._site)
            self._planning = self._load(situation, site, self._spare_steps(end - first) if is_steady else 0)
            self._revising = None
        return self._planning.program

    def problem(self, situation: Situation) -> Problem:
        """The problem of the plan that was begun last, from the situation's step on."""
        assert self._planning is not None
        return self._problem(self._planning, situation)

    def solve(self, problem: Problem) -> tuple[Solution, Plan | None]:
        solution = self._loaded_for(problem).solver.solve(problem.bounds, self._settings.time_limit)
        return solution, None if solution.values is None else problem.plan(solution.values)

    def must_plan_again(self, situation: Situation, plan: Plan, applied_end: int) -> bool:
        """Whether the plan misses a feeder's AC limits before step `applied_end`. If so, ask for its problem anew."""
        if not (self._tightening and self._tightening.mend(plan, situation.index, applied_end)):
            return False
        assert self._planning is not None
        if len(self._cuts) > self._planning.cut_count:
            spare_steps = self._planning.program.grid.near_end - self._horizon_end
            self._planning, self._revising = self._load(situation, self._planning.program.site, spare_steps), None
        return True

    def solve_step(self, problem: Problem, step: int) -> Plan | None:
        """With integer rules kept only in one step."""
        program, structure = problem.program, problem.program.structure
        is_now = program.columns.step == step - program.first
        binaries, pairs = np.flatnonzero(structure.is_binary & is_now), structure.pairs[is_now[structure.pairs[:, 0]]]
        solver = self._loaded_for(problem).step_solver
        values = solver.solve(problem.bounds, binaries, pairs, self._settings.time_limit, lambda: None).values
        return None if values is None else problem.plan(values)

    def revision(self, situation: Situation) -> Problem:
        """The problem of a step that has been measured, with the plant's own steps until the next plan."""
        return self._problem(self._for_revision(situation), situation)

    def with_state_prices(self, problem: Problem, prices: Mapping[Key, float]) -> Problem:
        """With these added to the cost of states at the time of the next plan."""
        program, cost = problem.program, problem.bounds.cost.copy()
        for key, price in prices.items():
            column = program.columns.number_of[
                program.formulation.states[key].number, self.next_plan - 1 - program.first
            ]
            if column >= 0:
                cost[column] += price
        return problem._replace(bounds=replace(problem.bounds, cost=cost))

    def held_as_planned(self, problem: Problem, step: int, plan: Plan, *, holds_later_switches: bool) -> Problem:
        """With the loads' set-points fixed until the next plan, and the on/off decisions too, or all of them."""
        program, bounds = problem.program, problem.bounds
        loaded = self._loaded_for(problem)
        steps = program.first + program.columns.step
        is_soon = (steps >= step) & (steps < self.next_plan)
        is_switch = program.structure.is_binary & (steps >= step) & (steps < plan.end)
        fixed = np.flatnonzero((loaded.is_held & is_soon) | (is_switch & (is_soon | holds_later_switches)))
        family, at = program.columns.family[fixed], steps[fixed] - plan.program.first
        values = plan.decisions_by_step[family, at]
        is_whole = program.structure.is_binary[fixed]
        values = np.where(is_whole, values.round(), values)
        if (is_generation := loaded.is_generation[fixed]).any():
            # A generator that the plan does not curtail gives all there is, however much was expected.
            expected = plan.program.bounds(plan.program.first, plan.end, plan.knowns).high
            is_full = values >= expected[plan.program.columns.number_of[family, at]] - TOLERANCE_KW
            values = np.where(is_generation & is_full & ~is_whole, np.inf, values)
        low, high = bounds.low.copy(), bounds.high.copy()
        low[fixed] = high[fixed] = values.clip(low[fixed], high[fixed])
        return problem._replace(bounds=replace(bounds, low=low, high=high))

    def note_measured(self, situation: Situation) -> None:
        self._typical.note_measured(situation)

    @property
    def next_plan(self) -> int:
        return min(self._plan_first + self._every, self._horizon_end)

    @property
    def _cuts(self) -> tuple[HeldCut, ...]:
        return self._tightening.cuts if self._tightening else ()

    def _loaded_for(self, problem: Problem) -> _Loaded:
        return next(own for own in (self._planning, self._revising) if own and own.program is problem.program)

    def _serves(self, program: Program, site: Site) -> bool:
        plans_made = (self._plan_first - program.first) // self._every
        is_used_up = self._most_plans is not None and plans_made >= self._most_plans
        return program.site is site and self._horizon_end <= program.grid.near_end and not is_used_up

    def _spare_steps(self, horizon_steps: int) -> int:
        """How far a program reaches beyond its first plan's horizon."""
        spare_plans = _PLANS_PER_PROGRAM if self._most_plans is None else self._most_plans - 1
        spare_steps = min(spare_plans * self._every, horizon_steps if horizon_steps > self._every else 0)
        if self._outlook_steps:
            # The program's last plan still sees three quarters of the outlook.
            spare_steps = min(spare_steps, self._outlook_steps // 4)
        return spare_steps - spare_steps % self._every

    def _problem(self, loaded: _Loaded, situation: Situation) -> Problem:
        program = loaded.program
        end = program.end if self._outlook_steps else self._horizon_end
        knowns = program.knowns(self._seen_by(program, situation, program.grid.near_end), end)
        return Problem(program, end, knowns, program.bounds(situation.index, end, knowns, loaded.far))

    def _seen_by(self, program: Program, situation: Situation, end: int) -> Situation:
        if self._outlook_steps and end > self._horizon_end:
            situation = self._typical.continued(situation, end)
        return situation if situation.site is program.site else replace(situation, site=program.site)

    def _load(self, situation: Situation, site: Site, spare_steps: int) -> _Loaded:
        first, count = situation.index, site.timeline.count
        near_end, end = (min(self._horizon_end + steps, count) for steps in (spare_steps, self._outlook_steps))
        is_open_ended = end < count
        begins_step = self._begins_step[first:near_end]

        def compiled() -> Program:
            sketch = self._sketch(site, is_open_ended)
            return Program(sketch, TimeGrid.joined(first, begins_step, outlook_groups(sketch, near_end, end)))

        key = (self._sketch_key(site, is_open_ended), first, end, begins_step.tobytes())
        return self._loaded(self._shared.get("planning program", key, compiled), situation)

    def _for_revision(self, situation: Situation) -> _Loaded:
        assert self._planning is not None
        program, grid = self._planning.program, self._planning.program.grid
        if not grid.has_long_near_steps:
            return self._planning
        fine_steps = max(_FINE_STEPS // self._every, 1) * self._every
        if self._revising is None or situation.index >= self._revising.program.first + fine_steps:
            first = self._plan_first
            begins_step = self._begins_step[first : grid.near_end] | (np.arange(grid.near_end - first) <= fine_steps)
            finer = self._shared.get(
                "revising program",
                (program, first, fine_steps),
                lambda: Program(program.formulation, TimeGrid.joined(first, begins_step, grid.far_group)),
            )
            self._revising = self._loaded(finer, situation)
        return self._revising

    def _loaded(self, program: Program, situation: Situation) -> _Loaded:
        far = program.far_offsets(self._seen_by(program, situation, program.end))
        return _Loaded(program, far, self._settings.solver, len(self._cuts))

    def _sketch_key(self, site: Site, is_open_ended: bool) -> Hashable:
        settings = self._settings
        additions = (self._extend, self._cuts, settings.reserve)
        return site, is_open_ended, self._issued, additions, settings.real_time, self._every

    def _sketch(self, site: Site, is_open_ended: bool) -> Formulation:
        def stated() -> Formulation:
            reserve = self._settings.reserve
            # A reserve must last until the next plan can start a unit.
            reserve_hours = max(self._every * site.timeline.step_h, 1.0) if reserve else 0.0
            sketch = formulate_site(site, is_open_ended, self._issued, reserve_hours)
            if reserve:
                require_reserve(sketch, reserve)
            if self._settings.real_time and self._site.forecasts:
                purchases = [amount for (_, kind), amount in sketch.costs.items() if kind == "purchases"]
                sketch.postponed += [amount * _POSTPONING_SHARE for amount in purchases]
            if self._extend:
                self._extend(sketch)
            keep_feeder_limits(sketch, self._cuts)
            return sketch

        return self._shared.get("sketch", self._sketch_key(site, is_open_ended), stated)
