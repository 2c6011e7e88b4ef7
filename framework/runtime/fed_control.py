"""Runs a scenario's controller and forecasts on measurements that come from outside, from a site or a user's world.

It keeps a log of all that it was fed. A controller's memory holds solvers and users' objects, which cannot be saved,
but it follows from that log. So a controller is restored, or moved to a changed scenario, by feeding it the log again.
`SiteModel` makes up the next entry of the log, for whatever a real site does not report.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hubloop.controllers.controller import Controller, Setpoints
from hubloop.core.carriers import TOLERANCE_KW
from hubloop.core.device import forecast_series, stand_in_of
from hubloop.core.site import Situation
from hubloop.core.timeline import Floats
from hubloop.runtime.closed_loop import Loop
from hubloop.runtime.loading import controller_choice, load_for_controllers
from hubloop.runtime.pre_run import set_up
from hubloop.scenarios.breakdowns import Breakdowns
from hubloop.scenarios.scenario import Scenario
from hubloop.simulators.connection import BID
from hubloop.simulators.external.device import OutsideDevice
from hubloop.simulators.plant.device_run import Report, device_run
from hubloop.simulators.plant.plant import Plant
from hubloop.simulators.plant.record import Record

_PERFECT_FORECAST = {"type": "noisy", "sigma": 0}


class FedStep(NamedTuple):
    """Holds all that a controller was fed in one step, as plain JSON."""

    reports: dict[str, Report]
    # By series, the values from this step on that replace the scenario's forecast. NaN replaces nothing.
    forecasts: dict[str, list[float]]
    # By connection, what it bid in this step. That stays binding, whatever it would bid when the step is repeated.
    bids_kw: dict[str, Any]


class FedControl:
    """A controller without a plant. `is_real` drops the scenario's breakdowns, since a real site has its own."""

    def __init__(
        self, scenario: Scenario, controller: str | type[Controller] | None, seed: int, *, is_real: bool
    ) -> None:
        self._controller, self._seed, self._is_real = controller, seed, is_real
        # The one that was asked for, whose keys the scenario may hold too.
        self.controllers = [] if controller is None else [controller]
        # By step.
        self.log: list[FedStep] = []
        self.restart(scenario, [])

    def restart(self, scenario: Scenario, log: Iterable[FedStep]) -> None:
        """Make the controller anew on this scenario, and feed it these steps. After a failure all is as it was."""
        before, scenario = dict(vars(self)), replace(scenario, breakdowns=Breakdowns()) if self._is_real else scenario
        try:
            self.loop = Loop(set_up(scenario), controller_choice(scenario, self._controller), self._seed)
            self.loop.start_devices()
            self.log = []
            self._given: dict[str, Floats] = {}
            self._issued: dict[str, tuple[int, list[float]]] = {}
            for index, step in enumerate(log):
                self.decide(index, step)
        except BaseException:
            vars(self).update(before)
            raise

    def decide(self, index: int, step: FedStep) -> Setpoints:
        """Return the set-points of the next step, or of the last one again. A missing meter reads as forecast."""
        if not self.loop.controller._has_foresight and (unforeseen := self._unforeseen(index, step)):
            scenario = self.loop.setup.scenario
            scenario = load_for_controllers(scenario, self.controllers, self._as_forecast(unforeseen), trust=False)
            self.restart(scenario, self.log[:index])
        loop = self.loop
        forecasts = self._with_given(index, loop.forecasts.advance(index, step.reports), step.forecasts)
        expected = Situation(loop.controller.site, index, {}, {}, self._issued)
        for name, report in step.reports.items():
            run = loop.plant.devices[name]
            # A changed scenario may have states that the log lacks.
            report["state"] = run.report["state"] | report["state"]
            if "metered" not in report and (series := run.series) is not None:
                expected_kw = expected.forecast(name, 1)
                # A series that follows from a forecast one, as PV may from the weather, is hidden in that site.
                report["metered"] = expected_kw.item() if np.isfinite(expected_kw).any() else series.item(index)
        # A model's outcomes belong to its own forecast.
        outcomes = {name: found for name, found in loop.forecasts.outcomes(index).items() if name not in self._given}
        setpoints = loop.control.decide(index, step.reports, forecasts, outcomes)
        loop.control.commitments.taken_from({name: {BID: bid_kw} for name, bid_kw in step.bids_kw.items()})
        bids_kw = {name: setpoints[name][BID] for name in loop.control.commitments.to_commit}
        self.log[index:] = [step._replace(bids_kw=bids_kw | step.bids_kw)]
        return setpoints

    def _unforeseen(self, index: int, step: FedStep) -> list[str]:
        """Return the series that the controller takes as known in advance, and that this step says otherwise of."""
        site, devices = self.loop.controller.site, self.loop.plant.devices
        names = list(step.forecasts)
        for name, report in step.reports.items() if self.loop.controller.settings.real_time else ():
            series = devices[name].series
            is_other = series is not None and abs(report.get("metered", series[index]) - series[index]) > TOLERANCE_KW
            names += [name] if is_other and name not in site.misjudged else []
        return [name for name in names if name not in site.forecasts]

    def _as_forecast(self, names: Iterable[str]) -> dict[str, Any]:
        """Return the overrides that make these series forecasts, which stay the scenario's until others are given."""
        scenario = self.loop.setup.scenario
        # The default penalties depend on which prices are forecast.
        overrides: dict[str, Any] = {"penalties": dict(scenario.penalties)}
        for name in names:
            if device := scenario.devices.get(name):
                name += f".{(stand_in_of(device) or device).forecast_key}"
            overrides[f"forecast.{name}"] = _PERFECT_FORECAST
        return overrides

    def _with_given(
        self, index: int, issued: dict[str, list[float]], given: Mapping[str, list[float]]
    ) -> dict[str, list[float]]:
        """Return the forecasts that are new in this step, with all the values that were given in the models' place."""
        for name in given.keys() & self.loop.controller.site.forecasts.keys():
            known = self._given.setdefault(name, np.full(self.loop.setup.timeline.count, np.nan))
            values = np.array(given[name])
            np.copyto(known[index : index + values.size], values, where=np.isfinite(values))
            if name not in issued and name in self._issued:
                first, rest = self._issued[name]
                issued[name] = rest[index - first :]
        for name in issued.keys() & self._given.keys():
            known = self._given[name][index : index + len(issued[name])]
            issued[name] = np.where(np.isnan(known), issued[name], known).tolist()
        self._issued |= {name: (index, values) for name, values in issued.items()}
        return issued


class SiteModel:
    """A plant of a loop's devices as their `model` has them. An outside simulator is its stand-in, or is left out."""

    def __init__(self, loop: Loop) -> None:
        setup, scenario = loop.setup, loop.setup.scenario
        self._first, self._disturbances = loop.plant.measurements(), setup.disturbances
        if scenario.beliefs:
            setup = set_up(replace(scenario, devices={**scenario.devices, **scenario.beliefs}, beliefs={}))
        self._plant = Plant(loop.plant.hub, Record(list(setup.plant), setup.timeline.count))
        self._idle_kw = {name: dict.fromkeys(device.carriers(), 0.0) for name, device in setup.plant.items()}
        for name, stated in setup.plant.items():
            device, series = stand_in_of(stated) if isinstance(stated, OutsideDevice) else stated, None
            if device and device.forecast_key and name not in setup.disturbances:
                # A copy of its series, into which the measured values go.
                series = forecast_series(device).copy()
                device = device.model_copy(update={device.forecast_key: series})
            if device:
                self._plant.devices[name] = device_run(name, device, setup.timeline, series)

    def reports(self, log: Sequence[FedStep], setpoints: Setpoints) -> dict[str, Report]:
        """Return the reports after the log's last step, which ran under these set-points, or else the first ones."""
        if not log:
            return {name: {"state": dict(report["state"])} for name, report in self._first.items()}
        index, reports, plant = len(log) - 1, log[-1].reports, self._plant
        for name, run in plant.devices.items():
            run.report = {"state": reports[name]["state"]}
            if run.series is not None:
                run.series[index] = reports[name]["metered"]
        plant.record.steps = index
        # A bid changes only the bill, and one that is held over skipped steps would meet the wrong gate.
        plant.step(index, {name: {k: v for k, v in keys.items() if k != BID} for name, keys in setpoints.items()})
        after: dict[str, Report] = {}
        for name, before in reports.items():
            modelled = plant.devices[name].report if name in plant.devices else before
            power_kw = dict(modelled.get("power_kw", self._idle_kw[name]))
            after[name] = {"state": before["state"] | modelled["state"], "power_kw": power_kw}
            if "metered" in before:
                after[name]["measured"] = before["metered"]
                if name in self._disturbances:
                    power_kw[next(iter(power_kw))] = before["metered"]
        return after
