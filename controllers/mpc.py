"""Model-predictive control plans over the horizon, applies the first steps, measures, and plans again."""

import time
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from hubloop.controllers.commitments import bid_windows, planned_bids_kw
from hubloop.controllers.controller import Controller, Setpoints, SharedWork
from hubloop.controllers.milp.problem import Solution
from hubloop.controllers.milp.program import Plan
from hubloop.controllers.plan_view import PlanView, SiteBlock
from hubloop.controllers.planner import Planner, PlanProblem
from hubloop.controllers.sampling import beliefs_about, carried_forward
from hubloop.core.carriers import OUT_OF_SERVICE, TOLERANCE_KW
from hubloop.core.errors import show
from hubloop.core.guard import BreachError
from hubloop.core.site import Issued, Site, Situation
from hubloop.core.timeline import DAY_S, Floats, Timeline
from hubloop.scenarios.sections import PlannerSettings


class Mpc(Controller):
    """The `mpc` controller. Derive from it to change what it plans on, to add to its problem, or to read its plans.

    It has three hooks: `adjust_forecast`, `extend_plan` and `on_plan`. Real time, the outlook, `controller.step` and
    the reserve work as they do for `mpc`.

    Parameters
    ----------
    site
        The site as the controller believes it to be.
    settings
        Its keys of the scenario's `controller` section. Add your own in a class `Settings(hubloop.Mpc.Settings)`.
    rng
        A NumPy generator that follows the run's seed.

    Examples
    --------
    >>> class Cautious(hubloop.Mpc):
    ...     def adjust_forecast(self, device, forecast_kw, situation):
    ...         return 0.8 * forecast_kw if device == "roof" else forecast_kw
    >>> result = hubloop.run("summer", Cautious)
    """

    Settings: ClassVar[type[PlannerSettings]] = PlannerSettings

    def __init__(self, site: Site, settings: Any, rng: np.random.Generator) -> None:
        super().__init__(site, settings, rng)
        self._windows = self.forecast_windows(site.timeline, settings)
        self._plan: Plan | None = None
        # The forecasts that the last plan was made on.
        self._issued: Issued = {}
        # A forecast that corrects itself by the last error can do so by this step's, once that is measured.
        self._self_correcting = [belief for belief in beliefs_about(site, None) if belief.corrects_itself]
        # Whether the last solve gave a plan, and whether the plant has kept to it since.
        self._is_plan_fresh = self._is_on_plan = False
        self._out_of_service: list[str] = []
        self._last_expected_kw: Mapping[str, Mapping[str, float]] = {}

    def adjust_forecast(self, device: str, forecast_kw: Floats, situation: Situation) -> Floats:
        """Change a forecast before a plan is made on it. In real time the measured value still counts.

        Parameters
        ----------
        device
            The name of a device that has a series to forecast, such as a PV array or a load.
        forecast_kw
            Its forecast in kW, one value for each step of the horizon.
        situation
            What is known at the plan's first step.

        Returns
        -------
        As many values, in kW.

        Examples
        --------
        >>> def adjust_forecast(self, device, forecast_kw, situation):
        ...     return 0.8 * forecast_kw if device == "roof" else forecast_kw
        """
        return forecast_kw

    def extend_plan(self, block: SiteBlock) -> None:
        """Add constraints and costs across devices. As a device's block is, this is stated once for many plans.

        Parameters
        ----------
        block
            A planning block that also has `power_of(device, carrier)` in kW into the bus, `state_of(device, key)` and
            `setpoint_of(device, key)`. Its costs steer the plan, and are on no bill.

        Examples
        --------
        >>> def extend_plan(self, block):
        ...     block.require(block.state_of("battery", "energy_kwh") >= 40, where=block.timeline.hour >= 17)
        """

    def on_plan(self, plan: PlanView) -> None:
        """Read each plan as soon as it is made.

        Parameters
        ----------
        plan
            Has `index`, the step that it starts at; `table`, its powers in kW and states by time; `prices`, each
            carrier's marginal price per kWh by time; and `save(path)`, which writes its problem as an LP or MPS file.

        Examples
        --------
        >>> def on_plan(self, plan):
        ...     if plan.index == 12:
        ...         plan.save("noon.lp")
        """

    @classmethod
    def forecast_windows(cls, timeline: Timeline, settings: Any) -> dict[int, int]:
        """Return the usual windows, each lengthened to a whole number of the planner's steps."""
        stride = settings.plant_steps_per_step(timeline)
        windows = super().forecast_windows(timeline, settings)
        return {first: min(end + -end % stride, timeline.count) for first, end in windows.items()}

    def decide(self, situation: Situation) -> Setpoints:
        """Plan anew if a plan is due, and return the latest plan's set-points for this step."""
        step = situation.index
        if step in self._windows:
            began = time.perf_counter()
            self._issued = self._forecasts_to_plan_on(situation, self._windows[step])
            situation = replace(situation, issued=self._issued)
            problem, solution, plan = self._planner.plan(situation, partial(self._replan, situation))
            self._solves.add(step, solution, time.perf_counter() - began)
            self._plan, self._is_plan_fresh = plan or self._plan, plan is not None
            self._is_on_plan, self._out_of_service, self._expected_kw = True, _out_of_service(situation), {}
            if plan and type(self).on_plan is not Mpc.on_plan:
                self.on_plan(PlanView(plan, problem, step, self._windows[step]))
        self._last_expected_kw = self._expected_kw
        # With no plan left to fall back on, the hub alone keeps the site balanced.
        setpoints, self._expected_kw = self._plan.at(step) if self._plan and step < self._plan.end else ({}, {})
        return setpoints

    def revise(self, situation: Situation, setpoints: Setpoints) -> Setpoints:
        """Solve the plan's problem again on the step's measurements, unless all has gone as planned."""
        if self._plan is None or not self._is_plan_fresh:
            return setpoints
        began, planned_on = time.perf_counter(), replace(situation, issued=self._issued)
        # A plan with long steps balances only their means, and sees only their mean prices.
        is_rough = self._plan.program.grid.has_long_near_steps
        has_news = self._planner.follow_site(planned_on)
        self._is_on_plan = self._is_on_plan and not (is_rough or has_news) and self._went_as_planned(planned_on)
        situation = replace(situation, issued=carried_forward(situation, self._issued, self._self_correcting))
        revised = self._revised(situation, self._plan)
        while revised and self._planner.must_plan_again(situation, revised, situation.index + 1):
            revised = self._revised(situation, self._plan)
        self._solves.seconds += time.perf_counter() - began
        return revised.at(situation.index)[0] if revised else setpoints

    @cached_property
    def _planner(self) -> Planner:
        return self._planner_for(self.settings, self._windows, self._shared)

    @cached_property
    def _bid_planner(self) -> Planner:
        """Return the planner of its bids. It plans at each gate, in the plant's own steps, as those are committed."""
        settings, shared = self.settings.model_copy(update={"step": None}), self._shared.get("bids", 0, SharedWork)
        return self._planner_for(settings, self._bid_windows, shared, most_plans=1)

    @cached_property
    def _bid_windows(self) -> dict[int, int]:
        return bid_windows(self.site, self._windows)

    def _planner_for(
        self, settings: Any, windows: Mapping[int, int], shared: SharedWork, most_plans: int | None = None
    ) -> Planner:
        """Return a planner that heeds a subclass's `adjust_forecast` and `extend_plan`."""
        extends = type(self).extend_plan is not Mpc.extend_plan
        extend = (lambda formulation: self.extend_plan(SiteBlock(formulation))) if extends else None
        issued = self._adjusted_devices() | self.site.misjudged
        return Planner(self.site, settings, windows, shared, issued, extend, most_plans)

    def _bids_kw(self, situation: Situation) -> Mapping[str, Floats]:
        """Plan to the end of the day that is to be committed, and bid that plan's exchange."""
        began, planner, end = time.perf_counter(), self._bid_planner, self._bid_windows[situation.index]
        situation = replace(situation, issued=self._forecasts_to_plan_on(situation, end))
        _, solution, plan = planner.plan(situation, planner.solve, end)
        bids_kw = self._bids_of(situation, plan) if plan else {}
        self._solves.add(situation.index, solution, time.perf_counter() - began)
        return bids_kw

    def _bids_of(self, situation: Situation, plan: Plan) -> dict[str, Floats]:
        """Return the bids that follow from the plan on the forecast. A controller that hedges replaces this."""
        return planned_bids_kw(situation, plan)

    def _adjusted_devices(self) -> frozenset[str]:
        """Return the devices whose forecasts pass through a subclass's `adjust_forecast`."""
        adjusts = type(self).adjust_forecast is not Mpc.adjust_forecast
        return frozenset(name for name, device in self.site.devices.items() if adjusts and device.forecast_key)

    def _forecasts_to_plan_on(self, situation: Situation, end: int) -> Issued:
        """Return the issued forecasts up to step `end`, as `adjust_forecast` has changed them."""
        issued, steps = dict(situation.issued), end - situation.index
        for name in sorted(self._adjusted_devices()):
            answer = self.adjust_forecast(name, situation.forecast(name, steps), situation)
            forecast_kw = np.asarray(np.nan if answer is None else answer, dtype=float)
            if forecast_kw.shape != (steps,) or not np.isfinite(forecast_kw).all():
                remedy = f"return {steps} finite numbers"
                raise BreachError(f"adjust_forecast returned {show(answer)} for {name!r}; {remedy}")
            issued[name] = (situation.index, forecast_kw.tolist())
        return issued

    def _replan(self, situation: Situation, problem: PlanProblem) -> tuple[Solution, Plan | None]:
        """Solve a new plan's problem. A controller that hedges replaces this."""
        return self._planner.solve(problem)

    def _revised(self, situation: Situation, plan: Plan) -> Plan | None:
        """Return the revised plan of a measured step, or None where the plan stands.

        Should a revision have no solution, the hub corrects the step.
        """
        if self._is_on_plan:
            return None
        planner = self._planner
        problem = planner.held_as_planned(planner.revision(situation), situation.index, plan, holds_later_switches=True)
        return planner.solve_revision(problem)

    def _went_as_planned(self, situation: Situation) -> bool:
        """Return whether the step before went as the plan expected, and this one is as it was forecast."""
        forecast = replace(situation, measured={})
        if situation.measured.keys() - self.site.devices.keys():
            # A price or a temperature is forecast too, and the site changes with it.
            return False
        surprises_kw = [kw - forecast.forecast(name, 1)[0] for name, kw in situation.measured.items()]
        for name, flows_kw in self._last_expected_kw.items():
            if name in situation.power_kw:
                surprises_kw += [kw - situation.power_kw[name].get(carrier, 0.0) for carrier, kw in flows_kw.items()]
        is_as_forecast = max(map(abs, surprises_kw), default=0.0) <= TOLERANCE_KW
        return is_as_forecast and _out_of_service(situation) == self._out_of_service


def _out_of_service(situation: Situation) -> list[str]:
    """Return the devices that report an outage."""
    return [name for name, state in situation.state.items() if state.get(OUT_OF_SERVICE)]


class DayAhead(Mpc):
    """The `day-ahead` controller makes one plan a day. That stays open-loop: only the hub corrects it."""

    _idle_keys = ("every", "real_time")

    def __init__(self, site: Site, settings: Any, rng: np.random.Generator) -> None:
        daily = {"every": max(DAY_S, settings.horizon), "real_time": False}
        super().__init__(site, settings.model_copy(update=daily), rng)

    @classmethod
    def forecast_windows(cls, timeline: Timeline, settings: Any) -> dict[int, int]:
        """Return a window at the run's start and at each local midnight, over the horizon and at least to the day's
        end.
        """
        ends = (np.flatnonzero(timeline.ends_day) + 1).tolist()
        horizon_steps = timeline.steps(settings.horizon)
        days = zip([0, *ends], ends, strict=False)
        return {first: min(max(end, first + horizon_steps), timeline.count) for first, end in days}
