"""Asks a controller for each step's set-points, and wraps that as a mosaik simulator."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hubloop.controllers.commitments import Commitments
from hubloop.controllers.controller import Controller, Setpoints
from hubloop.controllers.mpc import Mpc
from hubloop.core.carriers import TOLERANCE_KW
from hubloop.core.device import keeps_planned_setpoint
from hubloop.core.errors import RunError, did_you_mean, show
from hubloop.core.guard import BreachError, Call, cause_of, guarded
from hubloop.core.site import Outcomes, Site, Situation
from hubloop.runtime.registry import CONTROLLERS
from hubloop.runtime.site_views import Expectation
from hubloop.simulators.adapters.base import Inputs, Model, StepSimulator
from hubloop.simulators.connection import BID
from hubloop.simulators.forecasts.forecaster import Meter
from hubloop.simulators.plant.device_run import Report
from hubloop.simulators.plant.plugin_checks import checked_setpoint

# What a controller's simulator receives in one step: by device, and by series for the forecasts issued in it.
Reports = Mapping[str, Report]
Forecasts = Mapping[str, list[float]]
SentOutcomes = Mapping[str, Sequence[Any]]


def answer_limit_s(settings: Any) -> float:
    """Return how long a user's controller or forecast model may take. A solver that keeps to `time_limit` has room."""
    return float(2 * settings.time_limit)


def _without_noise(setpoints: Setpoints) -> Setpoints:
    """Round tiny set-points to 0, since a solver's 1e-15 kW would start a device that runs on any above 0."""
    return {
        name: {key: 0.0 if abs(value) < TOLERANCE_KW else value for key, value in setpoint.items()}
        for name, setpoint in setpoints.items()
    }


class ControlRun:
    """One run's controller, with the forecasts that it has been given.

    `setpoint_keys` has, for each device, the set-points it obeys, or None where it takes any. `meters` says where each
    series is measured.
    """

    def __init__(
        self,
        controller: Controller,
        setpoint_keys: Mapping[str, Collection[str] | None],
        expectation: Expectation,
        meters: Mapping[str, Meter],
        commitments: Commitments,
    ) -> None:
        self.commitments = commitments
        self.controller, self._expectation, self._meters = controller, expectation, meters
        unmeasured = np.full(controller.site.timeline.count, np.nan)
        self._recorded = {
            name: np.append([] if model.past is None else model.past, unmeasured)
            for name, model in controller.site.forecasts.items()
        }
        self.setpoint_keys = {**setpoint_keys, **dict.fromkeys(("unserved", "dumped"), controller.site.carriers)}
        self._is_built_in = type(controller) in CONTROLLERS.values()
        self._revises = controller.settings.real_time is True and type(controller).revise is not Controller.revise
        self._held = {name for name, device in controller.site.devices.items() if keeps_planned_setpoint(device)}
        self._issued: dict[str, tuple[int, list[float]]] = {}

    def decide(self, index: int, reports: Reports, forecasts: Forecasts, outcomes: SentOutcomes) -> Setpoints:
        """Return the step's set-points: as decided on the forecasts, and then revised on the meters in real time."""
        self._issued |= {name: (index, values) for name, values in forecasts.items()}
        for name, series in self._recorded.items() if index else ():
            series[index - 1 - self.controller.site.timeline.count] = self._meters[name].read(reports, index - 1)
        # Copies, so that nothing a controller does to them can reach the plant.
        state = {name: dict(report["state"]) for name, report in reports.items()}
        power_kw = {name: dict(report["power_kw"]) for name, report in reports.items()} if index else {}
        controller = self.controller
        # They may have crossed a socket, as plain lists.
        outcomes_by_series = {name: Outcomes(*fields) for name, fields in outcomes.items()}
        site = self._expectation.site(index, forecasts) or controller.site
        situation = Situation(
            self._seen(site, index, False),
            index,
            state,
            power_kw,
            self._issued,
            outcomes_by_series,
            _recorded=self._recorded,
        )
        if self.commitments.committed_kw:
            situation = self.commitments.opened(situation, self._ask_for_bids)
        setpoints = self._ask(index, lambda: controller.decide(situation))
        if not self._revises:
            return self.commitments.added_to(setpoints)
        measured = {name: report["metered"] for name, report in reports.items() if "metered" in report}
        held = {name: dict(setpoints[name]) for name in self._held if name in setpoints}
        situation = replace(situation, site=self._seen(site, index, True), measured=measured)
        revised = self._ask(index, lambda: controller.revise(situation, setpoints))
        revised = {name: setpoint for name, setpoint in revised.items() if name not in self._held} | held
        return self.commitments.added_to(revised)

    def _ask_for_bids(self, situation: Situation) -> None:
        bids_kw: Callable[[Situation], Mapping[str, Any]] = self.controller._bids_kw
        self._ask(situation.index, lambda: {name: {BID: kw} for name, kw in bids_kw(situation).items()})

    def _seen(self, site: Site, index: int, is_measured: bool) -> Site:
        """Return the site with the unannounced vehicles that the controller has seen, unless it knows them all."""
        return site if self.controller._has_foresight else self._expectation.with_sightings(site, index, is_measured)

    def _ask(self, index: int, answer: Callable[[], Setpoints]) -> Setpoints:
        """Return the controller's checked answer. A user's is on the watchdog's clock, and any failure is a
        RunError.
        """
        controller, timeline = self.controller, self.controller.site.timeline
        if not self._is_built_in:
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
        return {"setpoint": setpoints, "expected": run.controller._expected_kw}


class ControlSimulator(StepSimulator):
    """Steps the controller at each step's first second."""

    models = (ControlModel,)
