"""The mosaik simulator that balances each step in real time."""

from dataclasses import dataclass, field
from typing import Any

from hubloop.simulators._balance import Hub
from hubloop.simulators._base import Inputs, StepSimulator, only, sender


@dataclass
class HubRun:
    hub: Hub
    # Of the step that it settled last.
    balance: dict[str, Any] = field(default_factory=dict)


class HubSimulator(StepSimulator[HubRun]):
    model = "Hub"
    params = ["run"]  # noqa: RUF012
    attrs = ["offer", "setpoint", "dispatch", "balance"]  # noqa: RUF012

    def build(self, **params: Any) -> HubRun:
        run: HubRun = params["run"]
        return run

    def advance(self, entity: HubRun, time: int, inputs: Inputs) -> dict[str, Any]:
        if time == 0:
            return {"dispatch": {}, "balance": {}}
        offers = {sender(source): offer for source, offer in inputs["offer"].items()}
        planned = only(inputs, "setpoint") or {}
        power_kw, unserved_kw, dumped_kw, at_limit = entity.hub.balance(
            offers, planned.get("unserved", {}), planned.get("dumped", {})
        )
        entity.balance = {"unserved": unserved_kw, "dumped": dumped_kw, "at_limit": at_limit}
        return {"dispatch": power_kw, "balance": entity.balance}

    def next_time(self, time: int) -> int:
        return time + (self.step_s if time else self.step_s - 1)
