"""The mosaik simulator around a controller."""

import math
from collections.abc import Mapping
from typing import Any

from hubloop.controllers._controller import Controller, Setpoints
from hubloop.controllers._mpc import Mpc
from hubloop.controllers._site import Situation
from hubloop.scenarios._errors import RunError, did_you_mean
from hubloop.simulators._base import Inputs, StepSimulator, only, sender


class ControlRun:
    def __init__(self, controller: Controller) -> None:
        self.controller = controller
        self._issued: dict[str, tuple[int, list[float]]] = {}

    def decide(self, index: int, reports: Mapping[str, Any], forecasts: Mapping[str, list[float]]) -> Setpoints:
        self._issued |= {name: (index, values) for name, values in forecasts.items()}
        # Copies, so that nothing a controller does to them can reach the plant.
        state = {name: dict(report["state"]) for name, report in reports.items()}
        power_kw = {name: dict(report["power_kw"]) for name, report in reports.items()} if index else {}
        site = self.controller.site
        try:
            setpoints = self.controller.decide(Situation(site, index, state, power_kw, self._issued))
            # A planner's set-points come from the devices' own blocks.
            return setpoints if type(self.controller).decide is Mpc.decide else self._checked(setpoints)
        except RunError:
            raise
        except Exception as error:
            when = site.timeline.label(index)
            raise RunError(f"the controller failed at {when}: {type(error).__name__}: {error}") from error

    def _checked(self, setpoints: Setpoints) -> Setpoints:
        """As plain numbers. A misspelt name would otherwise be ignored in silence."""
        site = self.controller.site
        if not isinstance(setpoints, Mapping):
            raise TypeError(f"decide must return a dict of set-points by device, not {setpoints!r}")
        for name, setpoint in setpoints.items():
            if name not in site.devices and name not in ("unserved", "dumped"):
                raise ValueError(f"there is no device {name!r}. {did_you_mean(name, site.devices)}")
            keys = site.devices[name].setpoint_keys if name in site.devices else site.carriers
            for key, value in setpoint.items():
                if keys is not None and key not in keys:
                    raise ValueError(f"{name!r} has no set-point {key!r}. {did_you_mean(key, keys)}")
                if not math.isfinite(value):
                    raise ValueError(f"the set-point {name}.{key} is {value}")
        return {name: {key: float(value) for key, value in own.items()} for name, own in setpoints.items()}


class ControlSimulator(StepSimulator[ControlRun]):
    model = "Controller"
    params = ["controller"]  # noqa: RUF012
    attrs = ["report", "forecasts", "setpoint", "expected"]  # noqa: RUF012

    def build(self, **params: Any) -> ControlRun:
        return ControlRun(params["controller"])

    def advance(self, entity: ControlRun, time: int, inputs: Inputs) -> dict[str, Any]:
        index = time // self.step_s
        if index == entity.controller.site.timeline.count:
            return {"setpoint": {}, "expected": {}}
        reports = {sender(source): report for source, report in inputs["report"].items()}
        setpoints = entity.decide(index, reports, only(inputs, "forecasts") or {})
        return {"setpoint": setpoints, "expected": entity.controller._expected_kw}
