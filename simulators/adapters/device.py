"""The mosaik simulator of one device kind, each device being an entity.

It works in one of two ways. In hubloop's own loop a step has two ticks, so that the hub can move each device between
its offer and its commit. Alone, in anyone's world, its devices are made from plain JSON and follow their set-points.
"""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, ClassVar

from hubloop.core.carriers import OUT_OF_SERVICE
from hubloop.core.device import Device
from hubloop.core.errors import RunError, bad_input, did_you_mean, show
from hubloop.core.fields import Context
from hubloop.core.guard import guarded
from hubloop.core.period import Time
from hubloop.core.traits import accepted_setpoints, checks_of
from hubloop.scenarios.document import Document
from hubloop.scenarios.faults import Faults
from hubloop.simulators.adapters.base import Received, TimeBasedSimulator, WorldClock, only, summed
from hubloop.simulators.kinds import DEVICES, completed
from hubloop.simulators.load import Load
from hubloop.simulators.plant.device_run import DeviceRun, Report, call_into, device_run
from hubloop.simulators.plant.plant import Plant
from hubloop.simulators.plant.plugin_checks import checked_setpoint

_INIT_KEYS = ("time", "folder", "outputs")
_USUAL_CARRIERS = ("electricity", "heat", "cooling", "gas", "hydrogen")
_USUAL_OUTPUTS = ("power_kw", *(f"{c}_kw" for c in _USUAL_CARRIERS), OUT_OF_SERVICE, "cost", "shortfall_kwh", "report")


class DeviceSimulator(TimeBasedSimulator):
    """A time-based mosaik simulator whose one model is a device kind, with the scenario's keys as parameters.

    An entity takes `set_<key>` for each set-point. It gives `power_kw` into the bus (for several carriers,
    `<carrier>_kw`), each state at the step's end, `cost`, `shortfall_kwh`, and all of it as the dict `report`.
    The parameters below are those of `world.start`.

    Parameters
    ----------
    time : dict
        As in a scenario: `start`, `timezone`, `step`, and `duration` or `end`.
    folder : str, optional
        Where the series' files lie. By default the working folder.
    outputs : list of str, optional
        Further outputs to declare: a reading, or the power on a carrier of your own, such as `steam_kw`.

    Examples
    --------
    >>> time = {"start": "2024-06-03 00:00", "timezone": "UTC", "step": "1h", "duration": "24h"}
    >>> world = mosaik.World({"Pv": {"python": "hubloop.simulators:PvSimulator"}})
    >>> roof = world.start("Pv", time=time).Pv(rated_kw=10, available_kw=4)
    """

    kind: ClassVar[type[Device]]
    model_name: ClassVar[str]

    def init(self, sid: str, time_resolution: float = 1.0, **sim_params: Any) -> Any:
        self._devices: _InLoop | _Alone
        if "loop_step_s" in sim_params:
            self._devices = _InLoop(sim_params["loop_step_s"])
        else:
            self._devices = _Alone(self.kind, time_resolution, sim_params)
        self.meta["models"] = {self.model_name: self._devices.description()}
        return self.meta

    def create(self, /, num: int, model: str, **model_params: Any) -> list[Any]:
        return [{"eid": self._devices.add(model, model_params), "type": model} for _ in range(num)]

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        return self._devices.step(time, inputs)

    def get_data(self, outputs: Any) -> Any:
        return self._devices.outputs(outputs)


def simulator_for(device: type[Device]) -> type[DeviceSimulator]:
    """Turn a device kind into a mosaik simulator, whose one model has the class's name.

    Parameters
    ----------
    device : type
        A class derived from `hubloop.Device`.

    Returns
    -------
    type
        A `DeviceSimulator`, for a world's `sim_config` or for `mosaik_api_v3.start_simulation`.

    Examples
    --------
    >>> ElectrolyserSimulator = hubloop.simulators.simulator_for(Electrolyser)
    >>> world = mosaik.World({"Electrolyser": {"python": "__main__:ElectrolyserSimulator"}})
    """
    if not (isinstance(device, type) and issubclass(device, Device)):
        raise bad_input(f"{show(device)} is not a device kind", "Give a class that derives from hubloop.Device.")
    for simulator in built_in_simulators().values():
        if simulator.kind is device:
            return simulator
    return _simulator_class(device, device.__name__)


@cache
def built_in_simulators() -> dict[str, type[DeviceSimulator]]:
    """Return the simulator of each built-in kind, by its class's name."""
    simulators = [_simulator_class(kind, name.title()) for name, kind in DEVICES.items()]
    return {simulator.__name__: simulator for simulator in simulators}


def _simulator_class(kind: type[Device], model_name: str) -> type[DeviceSimulator]:
    """Make the simulator class of one device kind."""
    members = {"kind": kind, "model_name": model_name, "__doc__": DeviceSimulator.__doc__}
    return type(f"{model_name}Simulator", (DeviceSimulator,), members | {"__module__": "hubloop.simulators"})


class _InLoop:
    """Steps one kind's devices in hubloop's loop. An entity is one device of the site, in each run of the batch."""

    def __init__(self, step_s: int) -> None:
        self._step_s = step_s
        self._entities: dict[str, tuple[str, Sequence[Plant]]] = {}
        self._outputs: dict[str, Any] = {}

    def description(self) -> Any:
        attrs = ["setpoint", "dispatch", "outside", "offer", "report", "measurement"]
        return {"public": True, "params": ["name", "plants"], "attrs": attrs}

    def add(self, model: str, params: Mapping[str, Any]) -> str:
        """Add the device of this `name` in each of the batch's `plants`, and return its entity's id."""
        # The name alone will not do, as mosaik reserves `time` among the entities' ids.
        eid = f"{model}-{params['name']}"
        self._entities[eid] = (params["name"], params["plants"])
        return eid

    def step(self, time: int, inputs: Mapping[str, Received]) -> int:
        """At a step's first second, commit the step before and report. At its last second, offer."""
        index, is_last_second = time // self._step_s, time % self._step_s > 0
        for eid, (name, plants) in self._entities.items():
            received = inputs[eid]
            if is_last_second:
                by_run = zip(plants, only(received, "setpoint"), strict=True)
                self._outputs[eid]["offer"] = [plant.offer(name, index, setpoints) for plant, setpoints in by_run]
                continue
            if index:
                for plant, dispatch in zip(plants, only(received, "dispatch"), strict=True):
                    plant.commit(name, index - 1, dispatch[name], only(received, "outside"))
            self._outputs[eid] = {
                "offer": [None] * len(plants),
                "report": [plant.devices[name].report for plant in plants],
                "measurement": [plant.measurement(name) for plant in plants],
            }
        return time + (1 if is_last_second else self._step_s - 1)

    def outputs(self, asked: Mapping[str, Sequence[str]]) -> dict[str, Any]:
        return {eid: dict(outputs) for eid, outputs in self._outputs.items()}


class _Alone:
    """Steps one kind's devices in someone else's world. With no hub to move it, each does what it offers."""

    def __init__(self, kind: type[Device], time_resolution: float, params: Mapping[str, Any]) -> None:
        self._kind, self._folder = kind, Path(params.get("folder") or ".").resolve()
        faults, time = Faults(Document(params, self._folder)), None
        faults.unknown_keys((), params, _INIT_KEYS)
        self._further_outputs = params.get("outputs") or []
        if not isinstance(self._further_outputs, list | tuple):
            faults.add(("outputs",), "should be a list of names", 'Write it as ["steam_kw"].')
        if "time" in params:
            time = faults.validate(Time, params["time"], ("time",))
        else:
            faults.add(("time",), "is missing", "Give start, timezone, step, and duration or end, as in a scenario.")
        if time:
            with faults.at("time"):
                timeline = time.timeline()
        faults.raise_any()
        self._clock = WorldClock(timeline, time_resolution)
        self._runs: dict[str, DeviceRun] = {}

    def description(self) -> Any:
        """Return the model's entry in mosaik's `meta`: the kind's keys as parameters, and its inputs and outputs."""
        kind = self._kind
        params = [field.alias or key for key, field in kind.model_fields.items()]
        inputs = ["setpoint", *(f"set_{key}" for key in kind.setpoint_keys or ())]
        attrs = list(dict.fromkeys([*inputs, *_USUAL_OUTPUTS, *_state_names(kind), *self._further_outputs]))
        return {"public": True, "params": params, "attrs": attrs, "any_inputs": kind.setpoint_keys is None}

    def add(self, model: str, params: Mapping[str, Any]) -> str:
        """Make and check a device from its keys, as a scenario would, and return its entity's id."""
        eid, timeline = f"{model}-{len(self._runs)}", self._clock.timeline
        faults, context = Faults(Document({eid: params}, self._folder)), Context(timeline, self._folder)
        if (device := faults.validate(self._kind, dict(params), (eid,), context)) is not None:
            with faults.at(eid):
                checks_of(completed(device, context)).check_links({eid: device})
            if isinstance(device, Load) and device.tariff and device.tariff.is_final:
                faults.add((eid, "tariff"), "answers the final price, which needs a whole site", "Give it a series.")
        faults.raise_any()
        assert device is not None
        for text in dict.fromkeys([*context.warnings, *checks_of(device).input_warnings(timeline)]):
            warnings.warn(f"{eid}: {text}", stacklevel=1)
        device = device._installed_among({eid: device}, timeline)
        self._runs[eid] = device_run(eid, device, timeline)
        return eid

    def step(self, time: int, inputs: Mapping[str, Received]) -> int:
        """Run each device's step on the set-points that it has received."""
        index = self._clock.index(time)
        for eid, run in self._runs.items():
            with guarded(call_into(eid, run.device, run.timeline, index)):
                given = setpoint_in(summed(inputs.get(eid, {})))
                setpoint = checked_setpoint(given, eid, accepted_setpoints(run.device))
            try:
                run.offer(index, setpoint)
                run.commit(None)
            except Exception as error:
                raise run.failure(index, error)  # noqa: B904
        return time + self._clock.step_ticks

    def outputs(self, asked: Mapping[str, Sequence[str]]) -> dict[str, Any]:
        """Return the attributes asked for, or raise RunError for one that the device does not have."""
        data = {}
        for eid, attrs in asked.items():
            outputs = outputs_of(self._runs[eid].report)
            for attr in (attr for attr in attrs if attr not in outputs):
                raise RunError(f"{eid} has no output {attr!r}. {did_you_mean(attr, outputs)}")
            data[eid] = {attr: outputs[attr] for attr in attrs}
        return data


def setpoint_in(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the set-points in an entity's inputs: the dict `setpoint`, and over it each `set_<key>`."""
    single = {attr.removeprefix("set_"): value for attr, value in given.items() if attr.startswith("set_")}
    return {**given.get("setpoint", {}), **single}


def outputs_of(report: Report) -> dict[str, Any]:
    """Return a device's report as the attributes of its entity."""
    power_kw = report.get("power_kw", {})
    outputs = {f"{carrier}_kw": kw for carrier, kw in power_kw.items()}
    if len(power_kw) == 1:
        (outputs["power_kw"],) = power_kw.values()
    totals = {"cost": sum(report.get("costs", {}).values()), "shortfall_kwh": report.get("shortfall_kwh", 0.0)}
    return {OUT_OF_SERVICE: 0.0, **outputs, **report.get("readings", {}), **report["state"], **totals, "report": report}


def _state_names(kind: type[Device]) -> Iterator[str]:
    """Yield the names that the code of `initial_state` spells out, and those that the kind adds.

    mosaik wants all outputs declared before it hands over a device's keys, on which its states depend. So they cannot
    be asked of a device. A name too many does no harm, and `outputs` adds one that is missed.
    """
    yield from kind._indirect_state_keys
    for cls in kind.__mro__:
        if isinstance(method := vars(cls).get("initial_state"), FunctionType):
            constants = [*method.__code__.co_consts, *map(method.__globals__.get, method.__code__.co_names)]
            for constant in constants:
                texts = constant if isinstance(constant, tuple) else (constant,)
                yield from (text for text in texts if isinstance(text, str) and text.isidentifier())
