"""The mosaik model that balances each step in real time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from hubloop.core.carriers import Power, Setpoint
from hubloop.simulators.adapters.base import Inputs, Model
from hubloop.simulators.hub.balance import Hub
from hubloop.simulators.plant.record import Record


@dataclass
class HubRun:
    hub: Hub
    record: Record

    def settle(
        self, index: int, offers: Mapping[str, Sequence[Any]], setpoints: Mapping[str, Setpoint]
    ) -> dict[str, Power]:
        """Balance and record one step, and return each device's power."""
        balance = self.hub.balance(offers, setpoints.get("unserved", {}), setpoints.get("dumped", {}), index)
        self.record.add_balance(index, balance)
        return balance.power_kw


class HubModel(Model[HubRun]):
    name = "Hub"
    attrs = ("offers", "setpoint", "dispatch")

    def advance(self, run: HubRun, time: int, inputs: Inputs) -> dict[str, Any]:
        if not self.is_last_second(time):
            return {"dispatch": {}}
        return {"dispatch": run.settle(time // self.step_s, inputs["offers"], inputs["setpoint"])}
