"""An outside simulator in our mosaik world.

    Controller, devices  ──▶  Feed  ──▶  the outside simulator  ──▶  Meter  ──▶  Hub, and the device's own entity

mosaik creates, schedules, feeds and answers the outside simulator as it does any other. The `Bridge` stands in the line
between the two: it keeps the simulator within the run, turns each fault into a message, and notes its outputs after
each step. At the first second of the site's step the feed gives set-points and inputs in the simulator's units. At the
last second the meter takes the outputs' means, which no connection could deliver, as one carries only the latest value.
"""

import copy
import heapq
from collections.abc import Awaitable, Generator, Iterator, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from mosaik.async_scenario import AsyncModelFactory, AsyncWorld, Entity
from mosaik.proxies import BaseProxy
from mosaik.simmanager import MosaikRemote
from mosaik.starters import Starter

from hubloop.core.carriers import Setpoint
from hubloop.core.device import Offer
from hubloop.core.errors import RunError, did_you_mean, show
from hubloop.core.guard import BreachError, Call, cause_of, guarded
from hubloop.core.outage import out_of_service
from hubloop.core.timeline import HOUR_S, Timeline
from hubloop.simulators.adapters.base import TimeBasedSimulator, only
from hubloop.simulators.external.device import OutsideDevice
from hubloop.simulators.external.processes import Children
from hubloop.simulators.plant.device_run import Report, call_into
from hubloop.simulators.plant.plant import Plant
from hubloop.simulators.plant.plugin_checks import number


class _Outputs:
    """Keeps a simulator's outputs over time. Each holds until the next, and None ends it."""

    def __init__(self, attrs: Sequence[str]) -> None:
        # The last value of each that has had one, also after it has ended.
        self.latest: dict[str, float] = {}
        self._held, self._read_until_s = dict.fromkeys(attrs, 0.0), 0
        self._coming: list[tuple[int, int, Mapping[str, float | None]]] = []

    def add(self, from_s: int, given_at_s: int, values: Mapping[str, float | None]) -> None:
        """Note values that hold from `from_s`. Of two for the same time, the one given later counts."""
        heapq.heappush(self._coming, (from_s, given_at_s, values))

    def means_until(self, end_s: int) -> dict[str, float]:
        """Return each output's mean over time, from the end of the call before until `end_s`."""
        start_s = now_s = self._read_until_s
        sums = dict.fromkeys(self._held, 0.0)
        while now_s < end_s:
            is_change = self._coming and self._coming[0][0] < end_s
            next_s, _, values = heapq.heappop(self._coming) if is_change else (end_s, 0, {})
            for attr, held in self._held.items():
                sums[attr] += held * (next_s - now_s)
            self._held |= {attr: value or 0.0 for attr, value in values.items()}
            self.latest |= {attr: value for attr, value in values.items() if value is not None}
            now_s = next_s
        self._read_until_s = end_s
        return {attr: total / (end_s - start_s) for attr, total in sums.items()}


class Bridge(BaseProxy):
    """The proxy through which mosaik talks to one outside simulator."""

    def __init__(self, name: str, device: OutsideDevice, timeline: Timeline, children: Children) -> None:
        self.name, self.device, self._timeline = name, device, timeline
        self._peer, self._is_out = device.peer(timeline, children), out_of_service(device.outages, timeline)
        self._end_s, self._attrs = timeline.count * timeline.step_s, device.output_attrs()
        self._outputs = _Outputs(self._attrs)
        self._starting = Call(f"device {name!r}", timeline, 0, device.start_timeout, f"devices.{name}.start_timeout")
        # Its latest step, the next that it asked for then, and the longest gap between two of its steps.
        self._last_s = self._asked_s = self._longest_gap_s = 0
        # By output whose value is no plain number: a message that says so.
        self.uncrossable: dict[str, str] = {}

    async def join(self, world: AsyncWorld, sid: str, feed: AsyncModelFactory) -> Entity:
        """Start the simulator in this world, and return the entity that has the mapped attributes."""
        peer, self._feed = self._peer, feed
        creation = copy.deepcopy(peer.creation)
        await peer.open(self._starting, MosaikRemote(world, sid))
        self._version: list[int] = await peer.ask(
            self._starting, lambda: peer.proxy.init(sid, time_resolution=1.0, **creation.init)
        )
        try:
            self._factory = factory = await world.start(_Started(self, self._version), sid)
            self._entity = _chosen(await _create(factory, creation.entity, creation.params), creation.child)
            self._check_attributes()
        except RunError:
            raise
        except Exception as error:
            raise self._starting.failure(cause_of(error)) from error
        if factory.type == "event-based":
            world.set_initial_event(sid)
        return self._entity

    def _check_attributes(self) -> None:
        """Raise BreachError for a mapped attribute that the entity does not have."""
        model = self._entity.model_mock
        outputs, children = list(model.output_attrs), [child.eid for child in _descendants(self._entity)]  # type: ignore[arg-type]
        missing = [attr for attr in self._attrs if attr not in model.output_attrs]
        for attr in (*missing, *(attr for attr in self.device.input_attrs() if attr not in model.input_attrs)):
            hint = f" If one of its children has it, name that in `child`, as in {children[0]!r}." if children else ""
            raise BreachError(f"{model.name} has no attribute {attr!r}. {did_you_mean(attr, outputs)}{hint}")

    async def init(self, sid: str, *, time_resolution: float, **sim_params: Any) -> list[int]:
        return self._version

    @property
    def meta(self) -> Any:
        return self._peer.proxy.meta

    async def send(self, request: Any) -> Any:
        """Pass one of mosaik's requests on to the simulator."""
        method, args, kwargs = request
        if method == "step":
            return await self._step(*args)
        return await self._ask(self._starting, method, *args, **kwargs)

    async def stop(self) -> None:
        """Do nothing: `close` stops the simulator, as mosaik would lose a failure."""

    async def _step(self, time: int, inputs: Any, *max_advance: int) -> int | None:
        """Step the simulator, note its outputs, and return the time at which it wants to step next."""
        # With no inputs nothing else holds it back, and a fault of its future would end the run before its time.
        await self._feed.get_progress().has_passed(time)
        call = call_into(self.name, self.device, self._timeline, time // self._timeline.step_s)
        # The world has one tick more than the run, which is not for this simulator. Older ones take no `max_advance`.
        limit_s = [min(time_s, self._end_s) for time_s in max_advance]
        asked_s = await self._ask(call, "step", time, copy.deepcopy(inputs), *limit_s)
        await self._note_outputs(call, time)
        self._last_s, self._longest_gap_s = time, max(self._longest_gap_s, time - self._last_s)
        if asked_s is None and self.meta["type"] != "time-based":
            return None
        if not isinstance(asked_s, Integral) or int(asked_s) <= time:
            raise call.failure(f"step({time}) returned {show(asked_s)}, not a later time in whole seconds")
        self._asked_s = int(asked_s)
        return self._asked_s if self._asked_s < self._end_s else self._end_s + 1

    async def _note_outputs(self, call: Call, time: int) -> None:
        """Ask for the mapped outputs of the step just taken, and keep them from the time for which they are dated."""
        eid = self._entity.eid
        data = await self._ask(call, "get_data", {eid: list(self._attrs)})
        with guarded(call):
            data = data if isinstance(data, Mapping) else {}
            values = {attr: self._number(data.get(eid) or {}, attr) for attr in self._attrs}
            if (from_s := int(data.get("time", time))) < time:
                raise BreachError(f"it dated its outputs at {from_s} s, before its step at {time} s")
        self._outputs.add(from_s, time, values)

    def _number(self, given: Mapping[str, Any], attr: str) -> float | None:
        """Return one output as a float, or None for a non-persistent one that was not given."""
        if attr not in given:
            if self._entity.is_persistent(attr):
                raise BreachError(f"get_data returned nothing for {attr!r}")
            return None
        value = given[attr]
        if not isinstance(value, int | float):
            kind = type(value).__name__
            self.uncrossable[attr] = f"{self.name} gives {attr!r} as {kind}, which cannot cross to another process."
        return number(float(value) if isinstance(value, Real | np.bool_) else value, f"its output {attr!r}")

    def _ask(self, call: Call, method: str, /, *args: Any, **kwargs: Any) -> Awaitable[Any]:
        return self._peer.ask(call, lambda: self._peer.proxy.send([method, args, kwargs]))

    def inputs(self, index: int, setpoint: Setpoint, reports: Mapping[str, Report]) -> dict[str, float]:
        """Return the step's set-points, sensor readings and series by attribute, in the simulator's units."""
        device, setpoint = self.device, {} if self._is_out[index] else setpoint
        values = {link.attr: link.sent(setpoint.get(key)) for key, link in device.setpoints.items()}
        values |= {attr: sensor.read(reports[sensor.device]) for attr, sensor in device.sensors.items()}
        return values | {attr: series.item(index) for attr, series in device.inputs.items()}

    async def measure(self, index: int) -> dict[str, Any]:
        """Return the meter's outputs, as soon as the simulator has covered this step."""
        device, latest, end_s = self.device, self._outputs.latest, (index + 1) * self._timeline.step_s
        await self._factory.get_progress().has_reached(end_s)
        means = self._outputs.means_until(end_s)
        power_kw = {c: 0.0 if self._is_out[index] else link.ours(means[link.attr]) for c, link in device.power.items()}
        state = {key: link.ours(latest[link.attr]) for key, link in device.state.items() if link.attr in latest}
        readings = {key: link.ours(means[link.attr]) for key, link in device.readings.items()}
        return {
            "offer": [Offer(power_kw, is_demand=device.role in ("load", "other"))],
            "outside": {"power_kw": power_kw, "state": state, "readings": readings},
        }

    async def close(self) -> RunError | None:
        """Let the simulator finalize. A failure is returned and not raised, as it must not hide an earlier one."""
        try:
            await self._peer.close(call_into(self.name, self.device, self._timeline, self._timeline.count - 1))
        except RunError as error:
            return error
        return None

    def warnings(self) -> Iterator[str]:
        """Yield what the user should know after a whole run, such as that the simulator fell silent."""
        step_s, held_s = self._timeline.step_s, self._end_s - self._last_s
        # mosaik-csv, for one, holds the last row of a short file to the end.
        is_silent = held_s > self._longest_gap_s if self._last_s else self._asked_s == self._end_s
        if self.meta["type"] == "time-based" and is_silent and self._asked_s <= self._end_s and held_s > step_s:
            yield (
                f"{self.name} took its last step at {self._timeline.label(self._last_s // step_s)}, and its values "
                f"were held for the {held_s / HOUR_S:g} h to the end. If it reads a file, the file may be too short."
            )
        if self.device.setpoints and max(self._longest_gap_s, held_s) > step_s:
            yield f"{self.name} steps less often than the site, so it missed set-points. Shorten its step."
        for attr in (attr for attr in self._attrs if attr not in self._outputs.latest):
            yield f"{self.name} never gave its output {attr!r}, which was taken as 0."


class _Started(Starter):
    """Hands mosaik a simulator that is running already, since we start and end its process ourselves."""

    def __init__(self, bridge: Bridge, version: Sequence[int]) -> None:
        self._bridge, self.api_version = bridge, ".".join(map(str, version))

    async def start(self, sim_id: str, mosaik_remote: MosaikRemote, mosaik_config: Any) -> BaseProxy:
        return self._bridge

    @classmethod
    def from_starter_config(cls, starter_config: Any) -> None:
        return None


async def _create(factory: AsyncModelFactory, name: str, params: Mapping[str, Any]) -> Entity:
    """Create one entity of the model with this name, or raise BreachError with the likely mistake."""
    if name not in factory.models:
        raise BreachError(f"it has no entity {name!r}. {did_you_mean(name, factory.models)}")
    model = factory.models[name]
    for key in params.keys() - model.params:
        raise BreachError(f"{name} has no parameter {key!r}. {did_you_mean(key, sorted(model.params))}")
    try:
        entity: Entity = await model(**params)
    except (AssertionError, KeyError, TypeError) as error:
        raise BreachError(f"create did not return a list of one {name}, as mosaik needs ({error!r})") from error
    return entity


def _descendants(entity: Entity) -> Iterator[Entity]:
    for child in entity.children:
        yield child
        yield from _descendants(child)


def _chosen(entity: Entity, child: str | None) -> Entity:
    """Return the entity itself, or its descendant with the id `child`."""
    if child is None:
        return entity
    children = {str(descendant.eid): descendant for descendant in _descendants(entity)}
    if child not in children:
        remedy = did_you_mean(child, children) or "It has none, so remove `child`."
        raise BreachError(f"its entity has no child {child!r}. {remedy}")
    return children[child]


class _Adapter(TimeBasedSimulator):
    """A time-based simulator that serves all the bridges of a world."""

    def init(self, sid: str, time_resolution: float = 1.0, **sim_params: Any) -> Any:
        self._bridges: Mapping[str, Bridge] = sim_params["bridges"]
        self._timeline: Timeline = sim_params["timeline"]
        self._plant: Plant = sim_params["plant"]
        model, attrs = self._model()
        self.meta["models"] = {model: {"public": True, "params": ["eid"], "attrs": attrs, "any_inputs": True}}
        return self.meta

    def create(self, num: int, model: str, **model_params: Any) -> list[Any]:
        return [{"eid": model_params["eid"], "type": model}]

    def get_data(self, outputs: Any) -> Any:
        return dict(self._outputs)

    def _model(self) -> tuple[str, list[str]]:
        """Return its model's name and outputs."""
        raise NotImplementedError


class FeedSimulator(_Adapter):
    """Feeds the outside simulators at each step's first second.

    Its one entity, `site`, takes `setpoint` and `report.<device>`, and gives `<outside device>.<attribute>`.
    """

    def _model(self) -> tuple[str, list[str]]:
        return "Feed", [
            f"{name}.{attr}" for name, bridge in self._bridges.items() for attr in bridge.device.input_attrs()
        ]

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        step_s, received = self._timeline.step_s, inputs["site"]
        index, (setpoints,) = time // step_s, only(received, "setpoint")
        sensed = [attr.removeprefix("report.") for attr in received if attr != "setpoint"]
        reports = {name: only(received, f"report.{name}")[0] for name in sensed}
        self._outputs["site"] = {
            f"{name}.{attr}": value
            for name, bridge in self._bridges.items()
            for attr, value in bridge.inputs(index, self._plant.command(name, index, setpoints), reports).items()
        }
        # A step at the run's end would trigger a simulator once more.
        return time + step_s + (index + 1 == self._timeline.count)


class MeterSimulator(_Adapter):
    """Measures the outside simulators at each step's last second, with an entity `Meter-<device>` for each."""

    def _model(self) -> tuple[str, list[str]]:
        return "Meter", ["offer", "outside"]

    def step(self, time: int, inputs: Any, max_advance: int) -> Generator[Any, Any, int]:  # type: ignore[override]
        """Wait for each simulator to cover the step. A mosaik simulator waits by being a generator."""
        step_s, nothing = self._timeline.step_s, {"offer": [None], "outside": None}
        for name, bridge in self._bridges.items():
            self._outputs[f"Meter-{name}"] = (yield bridge.measure(time // step_s)) if time else nothing
        return time + (step_s if time else step_s - 1)
