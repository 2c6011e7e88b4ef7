"""This module states the whole run with perfect foresight as one problem with two objectives, and solves its exact
front.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import cast

import numpy as np
from scipy import sparse

from hubloop.controllers.milp.formulation import STARVED
from hubloop.controllers.milp.problem import Bounds, Solution
from hubloop.controllers.milp.program import Plan, Program
from hubloop.controllers.milp.solver import Solver
from hubloop.controllers.optimal import optimum_limit_s, optimum_solver
from hubloop.core.errors import RunError, bad_input, did_you_mean, show
from hubloop.core.expression import Operand
from hubloop.core.site import Site, Situation
from hubloop.core.timeline import Floats
from hubloop.runtime.setup import Setup
from hubloop.scenarios.scenario import Scenario
from hubloop.scenarios.sections import ControllerSettings
from hubloop.simulators.plant.device_run import starting_state
from hubloop.studies.pareto.measures import non_dominated

_PENALTY_KINDS = ("unserved", "dumped", "shortfall", "emission_excess", STARVED[1])
# A limit that a plan meets exactly is eased by this share, or rounding could make it infeasible.
_EASE = 1e-11


@dataclass(frozen=True)
class Objective:
    """An objective is what the emission axis measures: one pollutant's mass, or the cost of all that are priced."""

    label: str
    unit: str
    # What a kg of each pollutant adds.
    weights: Mapping[str, float]


def chosen_objective(scenario: Scenario, pollutant: str | None) -> Objective:
    """Return the named pollutant's mass, or by default that of the only one, or else the cost of the priced ones."""
    rules, source = scenario.emissions, scenario.document.source or ""
    if not rules:
        remedy = "Give a connection or converter a key such as emissions: {co2: 0.4}, in kg per kWh."
        raise bad_input("no device emits anything, so there is no trade-off to draw", remedy, file=source)
    if pollutant is None and len(rules) == 1:
        (pollutant,) = rules
    if pollutant is not None:
        if not isinstance(pollutant, str) or pollutant not in rules:
            raise bad_input(f"no device emits {show(pollutant)}", did_you_mean(pollutant, rules), file=source)
        return Objective(pollutant, "kg", {pollutant: 1.0})
    prices = {name: rule.price for name, rule in rules.items() if rule.price}
    if not prices:
        remedy = f"Choose one with --pollutant ({', '.join(rules)}), or price them under `emissions`."
        raise bad_input("several pollutants are emitted, and none has a price", remedy, file=source)
    return Objective("pollutant cost", scenario.currency, prices)


class _SiteWithoutTieBreaks(Site):
    """This site has no tie-breaks, which are priced from `highest_price`.

    Held like a penalty, they would keep storages from working more.
    """

    highest_price = 0.0


class TradeOff:
    """This is the two-objective problem, over the plans that incur no more of any penalty than the cheapest plan does.

    Shedding load, dumping energy or draining a storage would otherwise pass for ways to emit less.
    """

    def __init__(self, setup: Setup, objective: Objective) -> None:
        scenario, steps, self.objective = setup.scenario, setup.timeline.count, objective
        self.settings = cast(ControllerSettings, scenario.controller.settings)
        # What is on the emission axis must not count on the cost axis too.
        unpriced = {name: scenario.emissions[name].model_copy(update={"price": 0.0}) for name in objective.weights}
        given = {field.name: getattr(setup.true_site, field.name) for field in fields(Site) if field.init}
        site = replace(_SiteWithoutTieBreaks(**given), emissions={**scenario.emissions, **unpriced})
        with setup.quiet():
            self.program = program = Program.of_whole_run(site)
            state = {name: starting_state(device, setup.timeline) for name, device in setup.plant.items()}
            self._knowns = program.knowns(Situation(site, 0, state, {}, {}), steps)
        formulation, bounds = program.formulation, program.bounds(0, steps, self._knowns)
        self.cost, self._fixed_cost = self._total(formulation.costs.values())
        self.emissions, self._fixed_emissions = self._total(
            mass_kg * objective.weights.get(pollutant, 0.0) for (_, pollutant), mass_kg in formulation.emissions.items()
        )
        self.solves = self.unproven = 0
        self.cost_unit = setup.true_site.highest_price * setup.timeline.step_h
        priced = replace(program.structure, cost_unit=self.cost_unit)
        self.cheapest = self.solved(optimum_solver(priced, self.settings), bounds)
        if program.costs(self.cheapest, self._knowns)[STARVED].sum() > 1e-3 * site.penalties.unserved:
            raise RunError("a unit must run without its input, so no plan is feasible; `hubloop run` shows where")
        penalties = [
            [amount for (_, cost_kind), amount in formulation.costs.items() if cost_kind == kind]
            for kind in _PENALTY_KINDS
        ]
        guards = np.array([scaled(self._total(amounts)[0]) for amounts in (*penalties, formulation.steering)])
        guarded_matrix = sparse.vstack([program.structure.matrix, guards], format="csr")
        self.structure = replace(program.structure, matrix=guarded_matrix)
        self.bounds = with_limits(bounds, guards @ self.cheapest)

    def solved(self, solver: Solver, bounds: Bounds) -> Floats:
        """Return the variables' values, or raise RunError if the solve finds none."""
        solution = self.attempt(solver, bounds)
        if solution.values is None:
            remedy = "; raise controller.optimum_time_limit" if solution.status == "timed out" else ""
            raise RunError(f"a solve for the front {solution.status}{remedy}")
        return solution.values

    def attempt(self, solver: Solver, bounds: Bounds) -> Solution:
        """Solve within the optimum's limits, and count the solve."""
        solution = solver.solve(bounds, optimum_limit_s(self.settings))
        self.solves += 1
        self.unproven += solution.status in ("unproven", "timed out")
        return solution

    def objectives(self, decisions: Floats) -> tuple[float, float]:
        """Return a plan's cost and emissions."""
        cost, emissions = float(self.cost @ decisions), float(self.emissions @ decisions)
        return cost + self._fixed_cost, emissions + self._fixed_emissions

    def plan(self, decisions: Floats) -> Plan:
        return Plan(self.program, self.program.end, decisions, self._knowns)

    def by_step(self, expressions: Iterable[Operand]) -> tuple[sparse.csr_array, Floats]:
        """Return the expressions' factors on the variables and their constants, with a row for each expression and
        step.
        """
        affine = self.program.compile(list(expressions) or [0.0])
        return affine.unknown, affine.offset(self._knowns)

    def _total(self, expressions: Iterable[Operand]) -> tuple[Floats, float]:
        """Return the factors and the constant of the expressions' sum over all steps."""
        factors, constants = self.by_step(expressions)
        return np.asarray(factors.sum(axis=0)), float(constants.sum())


def scaled(factors: Floats) -> Floats:
    """Return the factors with 1 as the largest, so that a solver's tolerances mean the same at any size."""
    return factors / (float(abs(factors).max()) or 1.0)


def with_limits(bounds: Bounds, limits: Floats) -> Bounds:
    """Return the bounds with upper limits for rows that were added to the matrix."""
    return with_rows(bounds, np.full(limits.size, -np.inf), limits + _EASE * abs(limits))


def with_rows(bounds: Bounds, low: Floats, high: Floats) -> Bounds:
    """Return the bounds with both limits for rows that were added to the matrix."""
    return replace(bounds, row_low=np.append(bounds.row_low, low), row_high=np.append(bounds.row_high, high))


def exact_front(problem: TradeOff, points: int, advance_to: Callable[[int], None]) -> list[Floats]:
    """Return the plans at evenly spaced emission limits, cheapest first, by the epsilon-constraint method.

    Limits that give the same point count once.
    """
    # Scaled by its largest factor, a penalty, the cost would lose its prices in the solver's tolerances.
    cost, emissions = problem.cost / problem.cost_unit, scaled(problem.emissions)
    matrix = sparse.vstack([problem.structure.matrix, np.array([cost, emissions])], format="csr")
    solver = optimum_solver(replace(problem.structure, matrix=matrix, tie_cost=0.0, cost_unit=1.0), problem.settings)

    def least(objective: Floats, most_cost: float, most_emissions: float, known: Floats) -> Floats:
        """Return the plan that minimises the objective within both limits.

        `known` is a plan within the limits. It stands where the solver finds no better one in time.
        """
        bounds = with_limits(problem.bounds, np.array([most_cost, most_emissions]))
        solution = problem.attempt(solver, replace(bounds, cost=objective))
        if solution.status == "failed":
            problem.unproven += 1
        is_better = solution.values is not None and objective @ solution.values < objective @ known
        return solution.values if solution.values is not None and is_better else known

    def cleanest_at_its_cost(plan: Floats) -> Floats:
        """Return the cleanest plan that costs no more than this one. All others of that cost are weakly dominated."""
        return least(emissions, float(cost @ plan), np.inf, plan)

    plans = [cleanest_at_its_cost(problem.cheapest)]
    cleanest = least(emissions, np.inf, np.inf, plans[0])
    cleanest = least(cost, np.inf, float(emissions @ cleanest), cleanest)
    limits = np.linspace(emissions @ plans[0], emissions @ cleanest, points)
    for done, limit in enumerate(limits[1:-1].tolist(), 2):
        advance_to(done)
        # On/off units leave gaps in a front, so the last plan may keep this limit as well.
        if emissions @ plans[-1] > limit:
            plans.append(cleanest_at_its_cost(least(cost, np.inf, limit, cleanest)))
    plans.append(cleanest)
    return [plans[number] for number in non_dominated(np.array([problem.objectives(plan) for plan in plans]))]
