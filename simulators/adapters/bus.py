"""The mosaik simulator of all that acts at a step's last second: the hub, the recorder and the tie-line.

They are models of one simulator, since each simulator adds to mosaik's scheduling at every step. mosaik allows no
connection within a simulator, and they need none: each hears from the devices, and writes its part of the run's record.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hubloop.core.carriers import ELECTRICITY
from hubloop.scenarios.network import Network
from hubloop.simulators.adapters.base import Inputs, Model, StepSimulator
from hubloop.simulators.network.power_flow import power_flows
from hubloop.simulators.plant.plant import Plant
from hubloop.simulators.plant.record import Record


class HubModel(Model[Plant]):
    """Balances the devices' offers, and sends each device its power."""

    name = "Hub"
    attrs = ("offers", "setpoint", "dispatch")

    def advance(self, run: Plant, time: int, inputs: Inputs) -> dict[str, Any]:
        if not self.is_last_second(time):
            return {"dispatch": {}}
        return {"dispatch": run.balance(time // self.step_s, inputs["offers"], inputs["setpoint"]).power_kw}


class RecorderModel(Model[Record]):
    """Records the devices' reports of the step before, and the forecasts and the plan of this one."""

    name = "Recorder"
    attrs = ("reports", "forecasts", "expected")

    def advance(self, run: Record, time: int, inputs: Inputs) -> dict[str, Any]:
        index = time // self.step_s
        if index > run.steps:
            run.add_step(inputs["reports"])
        if self.is_last_second(time):
            run.add_forecasts(index, inputs.get("forecasts", {}))
            run.add_expected(index, inputs["expected"])
        return {}


@dataclass
class TieLineRun:
    """One run's tie-line, with the power that the site has drawn through it in each step so far."""

    network: Network
    record: Record
    import_kw: list[float] = field(default_factory=list)


class TieLineModel(Model[TieLineRun]):
    """Solves the tie-line's power flows. Nothing in the loop depends on them, so all are solved after the last step."""

    name = "TieLine"
    attrs = ("reports",)

    def advance(self, run: TieLineRun, time: int, inputs: Inputs) -> dict[str, Any]:
        if time // self.step_s > len(run.import_kw):
            run.import_kw.append(inputs["reports"][run.network.connection]["power_kw"][ELECTRICITY])
        if time == run.record.planned_steps * self.step_s and not run.network.is_feeder:
            run.record.flows = power_flows(run.network, np.array(run.import_kw))
        return {}


class BusSimulator(StepSimulator):
    """Steps its three models at time 0, at each step's last second, and at the run's end."""

    models = (RecorderModel, TieLineModel, HubModel)

    def next_time(self, time: int) -> int:
        if time >= self.end_s - 1:
            # One more tick, at the run's end, takes in the last step.
            return time + 1
        return time + (self.step_s if time else self.step_s - 1)
