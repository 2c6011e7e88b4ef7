"""The mosaik simulator that checks the tie-line."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hubloop.scenarios._device import ELECTRICITY
from hubloop.scenarios._network import Network
from hubloop.simulators._base import Inputs, StepSimulator, only
from hubloop.simulators._power_flow import power_flows


@dataclass
class TieLineRun:
    network: Network
    steps: int
    import_kw: list[float] = field(default_factory=list)

    def flows(self) -> dict[str, list[float | None]]:
        """For the steps so far. JSON has no NaN, so a power flow that did not converge is None."""
        flows = power_flows(self.network, np.array(self.import_kw))
        return {key: [None if math.isnan(v) else v for v in values.tolist()] for key, values in flows.items()}


class TieLineSimulator(StepSimulator[TieLineRun]):
    """Nothing in the loop depends on the power flows, so they wait for the last step and run as one batch."""

    model = "TieLine"
    params = ["network", "steps"]  # noqa: RUF012
    attrs = ["report", "flows"]  # noqa: RUF012

    def build(self, **params: Any) -> TieLineRun:
        return TieLineRun(**params)

    def advance(self, entity: TieLineRun, time: int, inputs: Inputs) -> dict[str, Any]:
        if time:
            entity.import_kw.append(only(inputs, "report")["power_kw"][ELECTRICITY])
        return {"flows": entity.flows() if len(entity.import_kw) == entity.steps else None}
