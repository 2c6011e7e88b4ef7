"""The mosaik simulator that balances each step in real time."""

from typing import Any

from hubloop.simulators._balance import Hub
from hubloop.simulators._base import Inputs, StepSimulator, only, sender


class HubSimulator(StepSimulator[Hub]):
    model = "Hub"
    params = ["carriers", "order"]  # noqa: RUF012
    attrs = ["offer", "setpoint", "dispatch", "balance"]  # noqa: RUF012

    def build(self, **params: Any) -> Hub:
        return Hub(params["carriers"], params["order"])

    def advance(self, entity: Hub, time: int, inputs: Inputs) -> dict[str, Any]:
        if time == 0:
            return {"dispatch": {}, "balance": {}}
        offers = {sender(source): offer for source, offer in inputs["offer"].items()}
        planned = only(inputs, "setpoint") or {}
        power_kw, unserved_kw, dumped_kw, at_limit = entity.balance(
            offers, planned.get("unserved", {}), planned.get("dumped", {})
        )
        return {
            "dispatch": power_kw,
            "balance": {"unserved": unserved_kw, "dumped": dumped_kw, "at_limit": at_limit},
        }

    def next_time(self, time: int) -> int:
        return time + (self.step_s if time else self.step_s - 1)
