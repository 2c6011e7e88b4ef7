"""Follows a real site with the controller's model of it, for the states that the site does not report."""

from collections.abc import Sequence
from dataclasses import replace

from hubloop.controllers.controller import Setpoints
from hubloop.core.device import forecast_series, stand_in_of
from hubloop.runtime.closed_loop import Loop
from hubloop.runtime.fed_control import FedStep
from hubloop.runtime.pre_run import set_up
from hubloop.simulators.connection import BID
from hubloop.simulators.external.device import OutsideDevice
from hubloop.simulators.plant.device_run import Report, device_run
from hubloop.simulators.plant.plant import Plant
from hubloop.simulators.plant.record import Record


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
                self._plant.add(device_run(name, device, setup.timeline, series))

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
