"""Asks a controller for each step's set-points, and wraps that as a mosaik simulator."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hubloop.controllers.commitments import Commitments
from hubloop.controllers.controller import Controller, Setpoints
from hubloop.controllers.mpc import Mpc
from hubloop.core.carriers import TOLERANCE_KW
from hubloop.core.device import Device, keeps_planned_setpoint, stand_in_of
from hubloop.core.errors import RunError, did_you_mean, show
from hubloop.core.guard import BreachError, Call, cause_of, guarded
from hubloop.core.site import Outcomes, Site, Situation
from hubloop.core.timeline import Flags
from hubloop.core.traits import accepted_setpoints
from hubloop.runtime.loading import controller_choice
from hubloop.runtime.pace import Pace
from hubloop.runtime.registry import CONTROLLERS
from hubloop.runtime.setup import Setup
from hubloop.runtime.site_views import Expectation
from hubloop.scenarios.breakdowns import CONTROLLER_DOWN, MEASUREMENT_DELAY, Breakdowns, fault_column
from hubloop.simulators.adapters.base import Inputs, Model, StepSimulator
from hubloop.simulators.connection import BID
from hubloop.simulators.plant.device_run import Report
from hubloop.simulators.plant.plugin_checks import checked_setpoint

# What a controller's simulator receives in one step: by device, and by series for the forecasts issued in it.
Reports = Mapping[str, Report]
Forecasts = Mapping[str, list[float]]
SentOutcomes = Mapping[str, Sequence[Any]]
Times = Mapping[str, Flags]


def answer_limit_s(settings: Any) -> float:
    """Return how long a user's controller or forecast model may take. A solver that keeps to `time_limit` has room."""
    return float(2 * settings.time_limit)


def _without_noise(setpoints: Setpoints) -> Setpoints:
    """Round tiny set-points to 0, since a solver's 1e-15 kW would start a device that runs on any above 0."""
    return {
        name: {key: 0.0 if abs(value) < TOLERANCE_KW else value for key, value in setpoint.items()}
        for name, setpoint in setpoints.items()
    }


def _setpoint_keys(device: Device) -> Collection[str] | None:
    """Return the set-points that a device obeys, with those of its stand-in, or None where it takes any."""
    if (stand_in := stand_in_of(device)) and (borrowed := accepted_setpoints(stand_in)) is not None:
        return (*borrowed, *(device.setpoint_keys or ()))
    return accepted_setpoints(device)


class ControlRun:
    """One run's controller, with all that it has been given, and the breakdowns on its side of the messages.

    `windows` are the steps at which it gets forecasts, and `times` those in which each of the `breakdowns` holds. A
    controller that is down is not told so. It goes on measuring and planning, as one does that reads the site's log.
    """

    def __init__(
        self, controller: Controller, setup: Setup, windows: Mapping[int, int], breakdowns: Breakdowns, times: Times
    ) -> None:
        self.controller, self._setup = controller, setup
        # With the latest forecasts in its devices' keys.
        self.site = site = controller.site
        self._down, self._delay_steps = times.get(CONTROLLER_DOWN), breakdowns.delay_steps.get(MEASUREMENT_DELAY, 0)
        self._expectation = Expectation(setup.views, {n: times.get(fault_column(n, "frozen")) for n in setup.plant})
        self.commitments = Commitments(site, windows, self._down)
        unmeasured = np.full(site.timeline.count, np.nan)
        self._recorded = {n: np.append([] if m.past is None else m.past, unmeasured) for n, m in site.forecasts.items()}
        self.setpoint_keys = {name: _setpoint_keys(device) for name, device in setup.plant.items()}
        self.setpoint_keys |= dict.fromkeys(("unserved", "dumped"), site.carriers)
        self._held = {name for name, device in site.devices.items() if keeps_planned_setpoint(device)}
        self._issued: dict[str, tuple[int, list[float]]] = {}
        # The meters' readings that are on their way, by the step in which they were taken.
        self._readings_kw: dict[int, dict[str, float]] = {}
        # What goes to the plant while the controller is down, and what gives it where that is not held.
        self._substitute: Setpoints = {}
        self._fallback: Controller | None = None
        if self._down is not None and breakdowns.falls_back_on_rules:
            rules = controller_choice(setup.scenario, "rules")
            self._fallback = rules.cls(site, rules.settings, controller.rng)
        # For a run that keeps to the clock.
        self.pace: Pace | None = None

    def decide(self, index: int, reports: Reports, forecasts: Forecasts, outcomes: SentOutcomes) -> Setpoints:
        """Return the set-points that go to the plant in this step, with the bids for any gate that closes in it."""
        controller, count = self.controller, self._setup.timeline.count
        self._issued |= {name: (index, values) for name, values in forecasts.items()}
        for name, series in self._recorded.items() if index else ():
            series[index - 1 - count] = self._setup.meters[name].read(reports, index - 1)
        # Copies, so that nothing a controller does to them can reach the plant.
        state = {name: dict(report["state"]) for name, report in reports.items()}
        power_kw = {name: dict(report["power_kw"]) for name, report in reports.items()} if index else {}
        # They may have crossed a socket, as plain lists.
        by_series = {name: Outcomes(*fields) for name, fields in outcomes.items()}
        self.site = site = self._expectation.site(index, forecasts) or controller.site
        seen = self._seen(site, index)
        meters: dict[str, Any] = {"_recorded": self._recorded, "_is_late": bool(self._delay_steps)}
        before = Situation(seen, index, state, power_kw, self._issued, by_series, **meters)
        if self.commitments.committed_kw:
            before = self.commitments.opened(before, self._ask_for_bids)

        def measured() -> Situation:
            # Late meters do not show the vehicles that come within the step either.
            return replace(before, site=self._seen(site, index, not self._delay_steps), measured=readings_kw)

        readings_kw = self._metered_kw(before, reports)
        setpoints = self._answer(controller, before, measured)
        if self._fallback and self._down is not None and self._down[index]:
            self._substitute = self._answer(self._fallback, before, measured)
        return self.sent(index, self.commitments.added_to(setpoints))

    def sent(self, index: int, setpoints: Setpoints) -> Setpoints:
        """Return what goes to the plant when the controller gives these set-points."""
        if self._down is not None and self._down[index]:
            return self.commitments.added_to(self._substitute)
        if self._down is not None:
            # Only devices hold theirs. The hub no longer sheds or dumps for a plan.
            self._substitute = {name: dict(keys) for name, keys in setpoints.items() if name in self._setup.plant}
        return setpoints

    def _metered_kw(self, situation: Situation, reports: Reports) -> dict[str, float]:
        """Return the meters' readings for real time, which are old ones under a delay.

        Until the first arrives, the forecast stands in. A series that is known in advance needs no meter.
        """
        readings_kw = {name: report["metered"] for name, report in reports.items() if "metered" in report}
        if not self._delay_steps:
            return readings_kw
        site, self._readings_kw[situation.index] = situation.site, readings_kw
        old_kw = self._readings_kw.pop(situation.index - self._delay_steps, None)
        late = readings_kw.keys() & {*site.forecasts, *site.misjudged}
        return readings_kw | {name: old_kw[name] if old_kw else situation.forecast(name, 1).item() for name in late}

    def _answer(self, controller: Controller, situation: Situation, measured: Callable[[], Situation]) -> Setpoints:
        """Return a controller's set-points: as decided on the forecasts, and then revised once the step is measured."""
        setpoints = self._ask(controller, situation.index, lambda: controller.decide(situation))
        if controller.settings.real_time is not True or type(controller).revise is Controller.revise:
            return setpoints
        held, situation = {name: dict(setpoints[name]) for name in self._held if name in setpoints}, measured()
        revised = self._ask(controller, situation.index, lambda: controller.revise(situation, setpoints))
        return {name: setpoint for name, setpoint in revised.items() if name not in self._held} | held

    def _ask_for_bids(self, situation: Situation) -> None:
        bids_kw: Callable[[Situation], Mapping[str, Any]] = self.controller._bids_kw
        self._ask(self.controller, situation.index, lambda: {n: {BID: kw} for n, kw in bids_kw(situation).items()})

    def _seen(self, site: Site, index: int, is_measured: bool = False) -> Site:
        """Return the site with the unannounced vehicles that the controller has seen, unless it knows them all."""
        return site if self.controller._has_foresight else self._expectation.with_sightings(site, index, is_measured)

    def _ask(self, controller: Controller, index: int, answer: Callable[[], Setpoints]) -> Setpoints:
        """Return a controller's checked answer. A user's is on the watchdog's clock. Any failure is a RunError."""
        timeline = self._setup.timeline
        if type(controller) not in CONTROLLERS.values():
            limit_s = answer_limit_s(controller.settings)
            with guarded(Call("the controller", timeline, index, limit_s, "controller.time_limit")):
                setpoints = self.commitments.taken_from(self.checked(answer()))
            return _without_noise(setpoints) if isinstance(controller, Mpc) else setpoints
        try:
            # A planner's set-points come from the devices' own blocks.
            setpoints = answer() if isinstance(controller, Mpc) else self.checked(answer())
            return _without_noise(self.commitments.taken_from(setpoints))
        except RunError:
            raise
        except Exception as error:
            raise RunError(f"the controller failed at {timeline.label(index)}: {cause_of(error)}") from error

    def checked(self, setpoints: Setpoints) -> Setpoints:
        """Return the set-points as plain numbers, or raise BreachError. A misspelt name would be ignored in silence."""
        if not isinstance(setpoints, Mapping):
            raise BreachError(f"decide returned {show(setpoints)}; it must return a dict of set-points by device")
        checked: dict[str, dict[str, float]] = {}
        for name, setpoint in setpoints.items():
            if name not in self.setpoint_keys:
                raise BreachError(f"there is no device {name!r}. {did_you_mean(name, self.setpoint_keys)}")
            if not isinstance(setpoint, Mapping):
                raise BreachError(f"{name!r} got {show(setpoint)}; give a dict, such as {{'power_kw': 5.0}}")
            checked[name] = checked_setpoint(setpoint, name, self.setpoint_keys[name])
        return checked


class ControlModel(Model[ControlRun]):
    """Turns measurements and forecasts into set-points, and tells the recorder what the plan expects."""

    name = "Controller"
    attrs = ("reports", "forecasts", "outcomes", "setpoint", "expected")

    def advance(self, run: ControlRun, time: int, inputs: Inputs) -> dict[str, Any]:
        index = time // self.step_s
        if index == run.controller.site.timeline.count:
            return {"setpoint": {}, "expected": {}}
        setpoints = run.decide(index, inputs["reports"], inputs.get("forecasts", {}), inputs.get("outcomes", {}))
        if run.pace:
            run.pace.note_setpoints(index)
        return {"setpoint": setpoints, "expected": run.controller._expected_kw}


class ControlSimulator(StepSimulator):
    """Steps the controller at each step's first second."""

    models = (ControlModel,)
