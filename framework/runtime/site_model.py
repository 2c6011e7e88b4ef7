"""Follows a real site with the controller's model of it, for the states that the site does not report."""

from collections.abc import Mapping
from dataclasses import replace

from hubloop.controllers.controller import Setpoints
from hubloop.core.device import forecast_series, stand_in_of
from hubloop.runtime.closed_loop import Loop
from hubloop.runtime.pre_run import set_up
from hubloop.simulators.external.device import OutsideDevice
from hubloop.simulators.plant.device_run import Report, device_run
from hubloop.simulators.plant.plant import Plant
from hubloop.simulators.plant.record import Record


class SiteModel:
    """A plant of a loop's devices as their `model` has them. An outside simulator is its stand-in, or is left out."""

    def __init__(self, loop: Loop) -> None:
        setup, scenario = loop.setup, loop.setup.scenario
        self._first = loop.plant.measurements()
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
                self._plant.add(device_run(name, device, setup.timeline, series))

    def first_reports(self) -> dict[str, Report]:
        """Return the devices' reports before the first step."""
        return {name: {"state": dict(report["state"])} for name, report in self._first.items()}

    def reports_after(self, index: int, reports: Mapping[str, Report], setpoints: Setpoints) -> dict[str, Report]:
        """Return the reports after a step that began with these, under these set-points."""
        for name, run in self._plant.devices.items():
            run.report = {"state": reports[name]["state"]}
            if run.series is not None:
                run.series[index] = reports[name]["metered"]
        self._plant.record.steps = index
        self._plant.step(index, setpoints)
        after: dict[str, Report] = {}
        for name, before in reports.items():
            modelled = self._plant.devices[name].report if name in self._plant.devices else before
            power_kw = dict(modelled.get("power_kw", self._idle_kw[name]))
            after[name] = {"state": before["state"] | modelled["state"], "power_kw": power_kw}
            if "metered" in before:
                after[name]["measured"] = before["metered"]
        return after
