"""The mosaik model that checks the tie-line."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hubloop.core.carriers import ELECTRICITY
from hubloop.scenarios.network import Network
from hubloop.simulators.adapters.base import Inputs, Model, Received
from hubloop.simulators.network.power_flow import power_flows_of_runs
from hubloop.simulators.plant.record import Record


@dataclass
class TieLineRun:
    network: Network
    record: Record
    import_kw: list[float] = field(default_factory=list)


class TieLineModel(Model[TieLineRun]):
    """Nothing in the loop depends on the power flows, so they wait for the last step and run as one batch."""

    name = "TieLine"
    attrs = ("reports",)

    def advance(self, run: TieLineRun, time: int, inputs: Inputs) -> dict[str, Any]:
        if time // self.step_s > len(run.import_kw):
            run.import_kw.append(inputs["reports"][run.network.connection]["power_kw"][ELECTRICITY])
        return {}

    def step(self, time: int, received: Received) -> dict[str, list[Any]]:
        outputs = super().step(time, received)
        finished = [run for run in self.runs if time == run.record.planned_steps * self.step_s]
        for network in {run.network for run in finished if not run.network.is_feeder}:
            runs = [run for run in finished if run.network == network]
            imports_kw = [np.array(run.import_kw) for run in runs]
            for run, flows in zip(runs, power_flows_of_runs(network, imports_kw), strict=True):
                # A power flow that did not converge is None.
                run.record.flows = {
                    key: [None if math.isnan(value) else value for value in own.tolist()] for key, own in flows.items()
                }
        return outputs
