"""The base classes of hubloop's mosaik simulators.

In a run, mosaik time is seconds from the start, and each step has two ticks. At its first second the devices commit the
step before and report, forecasts are issued and the controller decides. At its last second the devices offer and the
hub balances; by then an outside simulator has covered the whole step. The tie-line and the recorder take in the step
before at that tick too.

A world holds a batch of runs of one site, or of variants with the same devices and steps. Every entity carries its part
of each run, so every value on a connection is a list with one item a run. A study thus pays for mosaik's scheduling
once a batch.
"""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Generic, TypeVar

import mosaik_api_v3

from hubloop.core.errors import RunError, bad_input
from hubloop.core.timeline import Timeline

Run = TypeVar("Run")
# One run's inputs by attribute. What comes from the devices is a dict by device, in the scenario's order.
Inputs = Mapping[str, Any]
# An entity's inputs as mosaik gives them: by attribute, then by the full id of the entity that sent it.
Received = Mapping[str, Mapping[str, Any]]


def only(received: Received, attribute: str) -> Any:
    """Return the value of an attribute that has one source, or None."""
    for value in received.get(attribute, {}).values():
        return value
    return None


def summed(received: Received) -> dict[str, Any]:
    """Return each attribute summed over its sources, as is usual in mosaik. None counts as not given."""
    given = {attr: [value for value in sources.values() if value is not None] for attr, sources in received.items()}
    return {attr: values[0] if len(values) == 1 else sum(values) for attr, values in given.items() if values}


class WorldClock:
    """Finds a timeline's steps in someone else's world, whose ticks last `time_resolution` seconds."""

    def __init__(self, timeline: Timeline, time_resolution: float) -> None:
        self.timeline, self.step_ticks = timeline, round(timeline.step_s / time_resolution)
        if abs(self.step_ticks * time_resolution - timeline.step_s) > 1e-6:
            raise bad_input("is not a whole number of the world's ticks", "Change time_resolution.", key="time.step")

    def index(self, time: int) -> int:
        """Return the step that holds this tick, or raise RunError beyond the timeline's end."""
        index, timeline = time // self.step_ticks, self.timeline
        if index >= timeline.count:
            raise RunError(f"`time` ends at {timeline.label(timeline.count)}; lengthen it, or lower `until`")
        return index


class Model(Generic[Run]):
    """A mosaik model of which a site has one entity, such as the hub."""

    name: ClassVar[str]
    attrs: ClassVar[tuple[str, ...]]

    def __init__(self, step_s: int, runs: Sequence[Run], senders: Mapping[str, Mapping[str, str]]) -> None:
        """Make the entity. `senders` has, for each attribute that comes from the devices, each device's full id."""
        self.step_s, self.runs, self._senders = step_s, runs, senders

    def step(self, time: int, received: Received) -> dict[str, list[Any]]:
        """Sort the batch's inputs by run, advance each run, and return each output as a list over the runs."""
        inputs: list[dict[str, Any]] = [{} for _ in self.runs]
        for attribute, sources in received.items():
            if senders := self._senders.get(attribute):
                by_run = zip(*[sources[sender] for sender in senders.values()], strict=True)
                values = [dict(zip(senders, by_device, strict=True)) for by_device in by_run]
            else:
                (values,) = sources.values()
            for run_inputs, value in zip(inputs, values, strict=True):
                run_inputs[attribute] = value
        outputs = [self.advance(run, time, given) for run, given in zip(self.runs, inputs, strict=True)]
        return {attribute: [run_outputs[attribute] for run_outputs in outputs] for attribute in outputs[0]}

    def is_last_second(self, time: int) -> bool:
        return time % self.step_s == self.step_s - 1

    def advance(self, run: Run, time: int, inputs: Inputs) -> dict[str, Any]:
        """Step one run, and return its outputs."""
        raise NotImplementedError


class TimeBasedSimulator(mosaik_api_v3.Simulator):
    """A time-based mosaik simulator that declares its models in `init`, and keeps each entity's latest outputs."""

    def __init__(self) -> None:
        super().__init__({"api_version": "3.0", "type": "time-based", "models": {}})  # type: ignore[no-untyped-call]
        self._outputs: dict[str, Any] = {}


class StepSimulator(TimeBasedSimulator):
    """A simulator of models that share their ticks. By default it steps at each step's first second."""

    models: ClassVar[tuple[type[Model[Any]], ...]]

    def init(self, sid: str, time_resolution: float = 1.0, **sim_params: Any) -> Any:
        params = ["runs", "senders"]
        models: Any = {m.name: {"public": True, "params": params, "attrs": list(m.attrs)} for m in self.models}
        self.meta["models"] = models
        self._entities: dict[str, Model[Any]] = {}
        self.params = sim_params
        self.step_s: int = sim_params["step_s"]
        self.end_s: int = sim_params["end_s"]
        return self.meta

    def create(self, num: int, model: str, **model_params: Any) -> list[Any]:
        model_class = next(cls for cls in self.models if cls.name == model)
        self._entities[model] = model_class(self.step_s, **model_params)
        return [{"eid": model, "type": model}]

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        self._outputs = {eid: entity.step(time, inputs[eid]) for eid, entity in self._entities.items()}
        return self.next_time(time)

    def get_data(self, outputs: Any) -> Any:
        return {eid: self._outputs[eid] for eid in outputs}

    def finalize(self) -> None:
        """Drop the runs, since a mosaik world's reference cycles would keep their solvers until a rare collection."""
        self._entities, self._outputs = {}, {}

    def next_time(self, time: int) -> int:
        """Return the tick at which it steps next."""
        return time + self.step_s
