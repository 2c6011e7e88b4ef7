"""What our mosaik simulators share.

mosaik time is seconds from the run's start. Each step has two ticks. At its first second the devices
commit the step before and report, forecasts are issued and the controller decides. At its last second
the devices offer and the hub balances; by then an outside simulator has covered the whole step.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, Generic, TypeVar

import mosaik_api_v3

Entity = TypeVar("Entity")
# An entity's inputs: attribute, then the full id of the entity that sent it.
Inputs = Mapping[str, Mapping[str, Any]]


def by_sender(inputs: Inputs, attribute: str) -> dict[str, Any]:
    """An attribute's values by device, from entities whose ids are `<simulator>.<run>.<device>`."""
    return {full_id.rpartition(".")[2]: value for full_id, value in inputs.get(attribute, {}).items()}


def only(inputs: Inputs, attribute: str) -> Any:
    """The value of an attribute that has one source, or None."""
    for value in inputs.get(attribute, {}).values():
        return value
    return None


class StepSimulator(mosaik_api_v3.Simulator, Generic[Entity]):
    """A time-based simulator of one model, whose entities are runs that advance independently."""

    model: ClassVar[str]
    attrs: ClassVar[tuple[str, ...]]

    def __init__(self) -> None:
        model: Any = {"public": True, "params": ["name", "run"], "attrs": list(self.attrs)}
        super().__init__({"api_version": "3.0", "type": "time-based", "models": {self.model: model}})  # type: ignore[no-untyped-call]
        self.entities: dict[str, Entity] = {}
        self._outputs: dict[str, Any] = {}

    def init(self, sid: str, time_resolution: float = 1.0, **sim_params: Any) -> Any:
        self.step_s: int = sim_params["step_size"]
        return self.meta

    def create(self, num: int, model: str, **model_params: Any) -> list[Any]:
        self.entities[model_params["name"]] = model_params["run"]
        return [{"eid": model_params["name"], "type": model}]

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        self._outputs = {eid: self.advance(entity, time, inputs.get(eid, {})) for eid, entity in self.entities.items()}
        return self.next_time(time)

    def get_data(self, outputs: Any) -> Any:
        return {eid: self._outputs[eid] for eid in outputs}

    def finalize(self) -> None:
        """A mosaik world is full of reference cycles, which would keep each run's solver until a rare collection."""
        self.entities, self._outputs = {}, {}

    def advance(self, entity: Entity, time: int, inputs: Inputs) -> dict[str, Any]:
        """Step one entity, and return its outputs."""
        raise NotImplementedError

    def next_time(self, time: int) -> int:
        return time + self.step_s
