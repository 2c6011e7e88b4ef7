"""This is two-stage MPC: one decision until the next plan, judged over sampled outcomes of the forecasts.

In real time it solves twice. Before the step is measured it decides switches and loads, knowing that the rest can be
revised in each outcome. Then it decides the rest, with the outcomes updated by the measurement. In the steps until the
next plan it revises as `mpc` does, with stored energy at the value that the outcomes gave it.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field

from hubloop.controllers.milp.problem import Bounds, Solution
from hubloop.controllers.milp.program import Key, Plan, Program
from hubloop.controllers.mpc import Mpc
from hubloop.controllers.planner import Planner, PlanProblem
from hubloop.controllers.sampling import HedgingSettings, Paths, Sampler, beliefs_about, is_generator, supply_per_kw
from hubloop.controllers.stochastic.hedged_bid import hedged_bids_kw
from hubloop.controllers.stochastic.two_stage import Risk, TwoStage, has_first_stage
from hubloop.core.carriers import TOLERANCE_KW
from hubloop.core.fields import Number, Share
from hubloop.core.site import Site, Situation
from hubloop.core.timeline import Flags, Floats

# Steps that are past or not yet in the horizon slow every pivot, so a problem serves only a few plans.
_PLANS_PER_PROBLEM = 6


class _Schedule(NamedTuple):
    """This holds choices of the plan on the forecast, by column: binaries that are 1, and powers that are 0."""

    program: Program
    is_on: Flags
    is_unused: Flags

    def kept_in(self, bounds: Bounds) -> Bounds:
        """Return the bounds with these choices fixed, as far as the bounds allow them."""
        low = np.where(self.is_on, bounds.high.clip(max=1), bounds.low)
        return replace(bounds, low=low, high=np.where(self.is_unused, low, bounds.high))


class Stochastic(Mpc):
    """This is the `stochastic` controller. With no forecast that errs, it plans as `mpc` does."""

    class Settings(HedgingSettings):
        paths: Annotated[int, Field(ge=2, le=500, strict=True)] | None = None
        """How many outcomes each plan is judged over. By default 20, or up to 30 of a forecast model's own."""
        cvar_weight: Share = 0
        """It minimises `(1 - cvar_weight) * mean + cvar_weight * CVaR` of the outcomes' costs."""
        cvar_level: Annotated[Number, Field(ge=0, lt=1)] = 0.9
        """The CVaR is the mean cost of the outcomes beyond this quantile."""

    _hedges = True

    def __init__(self, site: Site, settings: Any, rng: np.random.Generator) -> None:
        super().__init__(site, settings, rng)
        self._beliefs = beliefs_about(site, settings.assumed_sigma)
        self._sampler = Sampler(site, self._beliefs, settings.paths, settings.plant_steps_per_step(site.timeline), rng)
        # A trace of the mean keeps the plan sensible in the outcomes that the CVaR does not see.
        self._risk = Risk(min(settings.cvar_weight, 0.999), settings.cvar_level)
        self._searches_cut_short = 0
        self._two_stage: TwoStage | None = None
        self._hedging_prices: Mapping[Key, float] = {}
        self._schedule: _Schedule | None = None

    def figures(self) -> dict[str, float]:
        """Return the error sizes that it hedged against, and how many integer searches it cut short."""
        sigmas = {f"{belief.name}_assumed_sigma": belief.sigma for belief in self._beliefs}
        return sigmas | {"searches_cut_short": self._searches_cut_short}

    @cached_property
    def _planner(self) -> Planner:
        """Return a planner whose programs serve only a few plans each, since every outcome has a copy of them."""
        most_plans = _PLANS_PER_PROBLEM if self._beliefs else None
        return Planner(self.site, self.settings, self._windows, self._shared, self.site.misjudged, None, most_plans)

    def _bids_of(self, situation: Situation, plan: Plan) -> dict[str, Floats]:
        if not self._beliefs:
            return super()._bids_of(situation, plan)
        paths = self._sampler.paths(situation, self._bid_windows[situation.index])
        bids_kw = hedged_bids_kw(self._bid_planner, situation, plan, paths, self._risk, self.settings.time_limit)
        # An unhedged bid is the best that was found, and the run's warnings say so.
        self._solves.unproven += bids_kw is None
        return bids_kw or super()._bids_of(situation, plan)

    def _replan(self, situation: Situation, problem: PlanProblem) -> tuple[Solution, Plan | None]:
        """Decide what must be decided before the step is measured, over all outcomes.

        If real time leaves nothing of that kind, or all outcomes equal the forecast, the plan on the forecast serves.
        """
        first, planner, self._hedging_prices, self._schedule = situation.index, self._planner, {}, None
        if self.settings.real_time and not has_first_stage(problem.program):
            return self._make_schedule(problem, first)
        paths = self._sampler.paths(situation, self._windows[first])
        gain_kw = self._gain_kw(situation, paths)
        if not any(kw.any() for kw in gain_kw.values()):
            return super()._replan(situation, problem)
        copies = [problem, *map(planner.problem, paths.situations(situation))]
        if self.settings.real_time:
            self._make_schedule(problem, first)
            copies = self._committed(copies)
        two_stage, weights = self._two_stage_for(copies), _with_forecast(paths.weights)
        prices = two_stage.real_time_prices() if self.settings.real_time else two_stage.hub_prices(first, gain_kw)
        solution, plans = two_stage.solve(first, copies, weights, prices, lambda: planner.solve(problem)[0].values)
        self._searches_cut_short += two_stage.solver.was_cut_short
        if not plans:
            return solution, None
        return solution, plans[0] if self.settings.real_time else _SharedPlan(plans)

    def _revised(self, situation: Situation, plan: Plan) -> Plan | None:
        """Revise a measured step: over the outcomes in a plan's first step, and later with their prices of states."""
        if not self._beliefs:
            return super()._revised(situation, plan)
        if situation.index in self._windows:
            hedged = self._hedged(situation, plan)
            if hedged and not hedged.program.grid.has_long_near_steps:
                return hedged
        planner = self._planner
        measured = planner.revision(situation)
        problem = planner.held_as_planned(measured, situation.index, plan, holds_later_switches=False)
        return planner.solve_step(planner.with_state_prices(problem, self._hedging_prices), situation.index)

    def _hedged(self, situation: Situation, plan: Plan) -> Plan | None:
        """Solve the two-stage problem of a measured step, and keep its prices of states for the steps that follow."""
        first, planner = situation.index, self._planner
        if self._schedule and self._schedule.program is not (problem := planner.problem(situation)).program:
            # A feeder's new cut or an unannounced vehicle has brought another program.
            self._make_schedule(problem, first)
        paths = self._sampler.paths(situation, self._windows[first])
        cases = [self._sampler.updated(situation, self._windows[first]), *paths.situations(situation)]
        held = [planner.held_as_planned(planner.problem(s), first, plan, holds_later_switches=False) for s in cases]
        copies = self._committed(held)
        two_stage, weights = self._two_stage_for(copies), _with_forecast(paths.weights)
        solution, plans = two_stage.solve(first, copies, weights, two_stage.real_time_prices())
        if plans and solution.duals is not None and not self._risk.weight:
            self._hedging_prices = two_stage.hedging_prices(planner.next_plan - 1, solution.duals, weights)
        return plans[0] if plans else None

    def _make_schedule(self, problem: PlanProblem, first: int) -> tuple[Solution, Plan | None]:
        """Plan on the forecast alone, and note the choices that the outcomes take over.

        Integer rules are relaxed in later steps. A unit that may be partly on seems to have no least output and cheap
        starts, and a connection seems to gain by buying and selling at once. So a unit stays on where this plan has it
        on, and a pair of powers keeps this plan's direction where the relaxed problem would use both.
        """
        solution, plan = self._planner.solve(problem)
        if plan is None or not self._beliefs:
            return solution, plan
        program, pairs = problem.program, problem.program.structure.pairs
        is_later = program.first + program.columns.step >= self._planner.next_plan
        # Only the plan on the forecast keeps a reserve, so its units are then on from now.
        is_on = program.structure.is_binary & (plan.decisions > 0.5) & (is_later | bool(self.settings.reserve))
        is_unused = np.zeros_like(is_on)
        if solution.is_mixed_integer and (relaxed := self._planner.solve_step(problem, first)):
            pairs = pairs[is_later[pairs[:, 0]] & (relaxed.decisions[pairs].min(axis=1) > TOLERANCE_KW)]
            is_unused[pairs[np.arange(len(pairs)), plan.decisions[pairs].argmin(axis=1)]] = True
        self._schedule = _Schedule(program, is_on, is_unused)
        return solution, plan

    def _committed(self, copies: list[PlanProblem]) -> list[PlanProblem]:
        """Return the copies with the choices of `_make_schedule` fixed in each."""
        schedule = self._schedule
        return [copy._replace(bounds=schedule.kept_in(copy.bounds)) for copy in copies] if schedule else copies

    def _two_stage_for(self, copies: list[PlanProblem]) -> TwoStage:
        """Return the two-stage problem of these copies. The last one serves again where it fits."""
        if not (self._two_stage and self._two_stage.fits(copies)):
            self._two_stage = TwoStage(copies, self._risk, _PLANS_PER_PROBLEM, self.settings)
        return self._two_stage

    def _gain_kw(self, situation: Situation, paths: Paths) -> dict[str, Floats]:
        """Return the supply over what the forecasts promise, by system, path and step; NaN where its sign is open."""
        gain_kw: dict[str, Any] = {}
        for name, paths_kw in paths.values_kw.items():
            device, factor = self.site.devices[name], supply_per_kw(self.site, name) or np.nan
            difference_kw = paths_kw - situation.forecast(name, paths_kw.shape[1])
            for system in {self.site.systems[carrier] for carrier in device.carriers()}:
                gain_kw[system] = gain_kw.get(system, 0.0) + np.where(difference_kw, difference_kw * factor, 0.0)
        return gain_kw


def _with_forecast(weights: Floats) -> Floats:
    """Return the paths' probabilities with the forecast itself as one more path, the first."""
    return np.asarray(np.append(1.0, weights * weights.size) / (weights.size + 1))


class _SharedPlan(Plan):
    """This is the plan on the forecast, with each generator free to give as much as any outcome takes from it."""

    def __init__(self, plans: list[Plan]) -> None:
        on_forecast, *self._outcomes = plans
        super().__init__(on_forecast.program, on_forecast.end, on_forecast.decisions, on_forecast.knowns)
        site = self.program.site
        self._generators = [name for name in site.forecasts if name in site.devices and is_generator(site, name)]

    def at(self, step: int) -> tuple[dict[str, dict[str, float]], dict[str, dict[str, float]]]:
        """Return one step's set-points and flows, with each generator's set-point from the outcome that takes most."""
        setpoints, flows_kw = super().at(step)
        outcomes = [plan.at(step) for plan in self._outcomes]
        for name in self._generators:
            if name in setpoints:
                most, most_kw = max(outcomes, key=lambda outcome: sum(outcome[1][name].values()))
                if sum(most_kw[name].values()) > sum(flows_kw[name].values()) + TOLERANCE_KW:
                    setpoints[name] = most[name]
        return setpoints, flows_kw
