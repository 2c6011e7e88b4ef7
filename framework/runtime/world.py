"""Builds and runs the mosaik world. A batch of runs of one site, or of its variants, can share it.

    Pv, Load, Storage, ...  ── measurement ──▶  Forecasts, Controller
    Forecasts  ── forecasts ──▶  Controller  ── setpoint ──▶  Pv, Load, Storage, ...
    Pv, Load, Storage, ...  ── offer ──▶  Hub  ── dispatch ──▶  Pv, Load, Storage, ...
    Pv, Load, Storage, ...  ── report ──▶  Recorder, TieLine

Each device kind is a simulator and each device an entity. `simulators/adapters/base.py` says when each of them steps.
"""

import asyncio
import gc
import threading
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

from mosaik.async_scenario import AsyncWorld, Entity
from mosaik.starters import PythonStarter

from hubloop.controllers.controller import Setpoints
from hubloop.core.errors import RunError
from hubloop.core.guard import POLL_S, watched
from hubloop.runtime.closed_loop import Loop
from hubloop.runtime.control import ControlModel, ControlSimulator
from hubloop.runtime.mosaik_speedup import LightWorld
from hubloop.simulators.adapters.base import Model, StepSimulator
from hubloop.simulators.adapters.bus import BusSimulator, HubModel, RecorderModel, TieLineModel, TieLineRun
from hubloop.simulators.adapters.device import simulator_for
from hubloop.simulators.external.bridge import Bridge, FeedSimulator, MeterSimulator
from hubloop.simulators.external.processes import Children, working_in
from hubloop.simulators.forecasts.forecaster import ForecastModel, ForecastSimulator

_FEED_ID = "hubloop"
# Objects made between two collections; Python's default is 700. A step's objects die long before this is reached.
_GC_THRESHOLD = 50_000

# By device.
Entities = dict[str, Entity]


def simulate(loops: Sequence[Loop], on_progress: Callable[[int], None] = lambda steps: None) -> None:
    """Fill each loop's record, or raise RunError. The records then hold the steps so far."""
    with _rare_collections(), ExitStack() as stack:
        for loop in loops:
            stack.enter_context(loop.quiet())
        World(loops).go_on(on_poll=lambda: on_progress(loops[0].record.steps))
    on_progress(loops[0].record.steps)


@contextmanager
def _rare_collections() -> Iterator[None]:
    """Collect garbage less often. By default that takes a tenth of a run, for objects that die within their step."""
    youngest, *older = gc.get_threshold()
    if not 0 < youngest < _GC_THRESHOLD:
        yield
        return
    gc.set_threshold(_GC_THRESHOLD, *older)
    try:
        yield
    finally:
        gc.set_threshold(youngest, *older)


class World:
    """The mosaik world of a batch. One that `is_stepped` pauses before each step, for the caller's set-points.

    It runs in a thread with its own event loop, so that it also works where one is running already (Jupyter), so that
    Ctrl-C comes to the caller and is not swallowed by mosaik, and so that a hang can be noticed. While it pauses, it
    holds neither a thread nor the working folder.
    """

    def __init__(self, loops: Sequence[Loop], is_stepped: bool = False) -> None:
        self._loops, self._pause = loops, _Pause() if is_stepped else None
        self._stop, self._children = threading.Event(), Children()
        self._runner = asyncio.Runner(loop_factory=asyncio.new_event_loop)
        self._task: asyncio.Task[None] | None = None
        self._is_paused = False

    def go_on(self, setpoints: Setpoints | None = None, on_poll: Callable[[], None] = lambda: None) -> None:
        """Run until the next pause or the end. `setpoints` are for the step before which it paused."""
        loops, self._is_paused = self._loops, False
        try:
            with ExitStack() as stack:
                for folder in {device.shared_folder for device in loops[0].setup.outside.values()}:
                    if folder:
                        stack.enter_context(working_in(folder))
                watched(lambda: self._work(setpoints), on_poll, self._stop)
        finally:
            if not self._is_paused:
                self._children.end_all()
            for loop in loops:
                loop.plant.record_finished_step()
        # mosaik returns normally from some failures, with the run cut short.
        is_short = any(loop.record.steps < loop.record.planned_steps for loop in loops)
        if is_short and not (self._is_paused or self._stop.is_set()):
            raise RunError(f"the simulation stopped at {loops[0].setup.timeline.label(loops[0].record.steps)}")

    def close(self) -> None:
        """End a world that pauses. Any other has ended by itself."""
        if self._is_paused:
            self._stop.set()
            self.go_on()

    def _work(self, setpoints: Setpoints | None) -> None:
        """Run the event loop in the world's thread, and close it unless the world only pauses."""
        try:
            self._runner.run(self._until_paused(setpoints))
        finally:
            if not self._is_paused:
                self._runner.close()

    async def _until_paused(self, setpoints: Setpoints | None) -> None:
        """Start or resume the world, and wait until it pauses or ends."""
        self._task = self._task or asyncio.create_task(_run_world(self._loops, self._stop, self._children, self._pause))
        awaited = [self._task, self._pause.resume(setpoints)] if self._pause else [self._task]
        await asyncio.wait(awaited, return_when=asyncio.FIRST_COMPLETED)
        if self._task.done() or self._stop.is_set():
            await self._task
        else:
            self._is_paused = True


class _Pause:
    """The place where the controller's simulator waits for the caller."""

    def __init__(self) -> None:
        self._answer: asyncio.Future[Setpoints] | None = None

    def resume(self, setpoints: Setpoints | None) -> asyncio.Future[None]:
        """Return a future that is done at the next pause. With no set-points, a waiting simulator is given up."""
        if self._answer and setpoints is None:
            self._answer.cancel()
        elif self._answer and setpoints is not None:
            self._answer.set_result(setpoints)
        self._reached: asyncio.Future[None] = asyncio.Future()
        return self._reached

    def wait(self) -> asyncio.Future[Setpoints]:
        """Tell the caller that the world pauses, and return a future for the caller's set-points."""
        self._reached.set_result(None)
        self._answer = asyncio.Future()
        return self._answer


class _PausingControl(ControlSimulator):
    """The controller's simulator in a world that the caller steps."""

    def step(self, time: int, inputs: Any, max_advance: int) -> Generator[Any, Any, int]:  # type: ignore[override]
        """Wait for the caller's set-points, and send those. A mosaik simulator waits by being a generator."""
        next_time = super().step(time, inputs, max_advance)
        if time < self.end_s:
            self._outputs[ControlModel.name]["setpoint"] = [(yield self.params["pause"].wait())]
        return next_time


async def _run_world(loops: Sequence[Loop], stop: threading.Event, children: Children, pause: _Pause | None) -> None:
    """Build the world and run it to its end, or until `stop` is set. Then let the outside simulators finalize."""
    setup, pace = loops[0].setup, loops[0].control.pace
    bridges = {name: Bridge(name, device, setup.timeline, children) for name, device in setup.outside.items()}
    assert len(loops) == 1 or not bridges, "an outside simulator serves one run"
    # Once one simulator has failed, the complaints of the others' abandoned tasks are noise.
    asyncio.get_running_loop().set_exception_handler(lambda *_: None)

    async def build_and_run(world: LightWorld) -> None:
        wiring = _Wiring(world, loops)
        await wiring.build(bridges, pause)
        if not (bridges or pace):
            world.lighten()
        # The loop itself keeps the simulators in step. The tick at the run's end commits and records the last step.
        with pace.running() if pace else nullcontext():
            rt_factor = 1 / pace.factor if pace else None
            await world.run(wiring.end_s + 1, rt_factor, print_progress=False, lazy_stepping=False)
        for bridge in bridges.values():
            loops[0].warnings += bridge.warnings()
            loops[0].uncrossable += bridge.uncrossable.values()

    # mosaik copies its whole cache at every step of any simulator, which costs more than the cache saves.
    world = LightWorld(skip_greetings=True, configure_logging=False, cache=False)
    async with world:
        running = asyncio.ensure_future(build_and_run(world))
        while not (running.done() or stop.is_set()):
            await asyncio.wait([running], timeout=POLL_S)
        for task in asyncio.all_tasks():
            if task is running or task.get_name().startswith("Runner for"):
                task.cancel()
        failures = [failure for bridge in bridges.values() if (failure := await bridge.close())]
        if not stop.is_set():
            running.result()
            if failures:
                raise failures[0]


class _Wiring:
    """Starts the simulators, creates their entities and connects them."""

    def __init__(self, world: AsyncWorld, loops: Sequence[Loop]) -> None:
        self._world, self._loops, self._setup = world, loops, loops[0].setup
        self._step_s = self._setup.timeline.step_s
        self.end_s = self._setup.timeline.count * self._step_s

    async def build(self, bridges: Mapping[str, Bridge], pause: _Pause | None) -> None:
        """Make the world of the module's picture."""
        loops, connect = self._loops, self._world.connect_one
        devices = await self._devices()
        control_runs = [loop.control for loop in loops]
        controlling = await self._start(_PausingControl if pause else ControlSimulator, pause=pause)
        control = await self._entity(controlling, ControlModel, control_runs, devices, "measurement")
        bus = await self._start(BusSimulator)
        recorder = await self._entity(bus, RecorderModel, [loop.record for loop in loops], devices)
        if site_network := self._setup.scenario.network:
            lines = [TieLineRun(network, loop.record) for loop in loops if (network := loop.setup.scenario.network)]
            await self._entity(bus, TieLineModel, lines, {site_network.connection: devices[site_network.connection]})
        meters = await self._outside(bridges, control, devices) if bridges else {}
        hub = await self._entity(bus, HubModel, [loop.plant for loop in loops], devices | meters, "offer")
        connect(control, hub, "setpoint")
        connect(control, recorder, "expected")
        for device in devices.values():
            self._connect_to_next_tick(control, device, "setpoint")
            self._connect_to_next_tick(hub, device, "dispatch")
        # Every simulator slows mosaik's scheduling, so one that has nothing to do is not started.
        if any(loop.controller.site.forecasts for loop in loops):
            runs = [loop.forecasts for loop in loops]
            needed = {name for run in runs for name in run.metered_devices()}
            metered = {name: device for name, device in devices.items() if name in needed}
            forecasting = await self._start(ForecastSimulator)
            forecasts = await self._entity(forecasting, ForecastModel, runs, metered, "measurement")
            connect(forecasts, control, "forecasts")
            connect(forecasts, control, "outcomes")
            connect(forecasts, recorder, "forecasts")

    async def _devices(self) -> dict[str, Entity]:
        """Start a simulator for each device kind, and return each device's entity."""
        for loop in self._loops:
            loop.start_devices()
        models: dict[type, Any] = {}
        entities = {}
        for name, device in self._setup.plant.items():
            kind = type(device)
            if kind not in models:
                simulator = simulator_for(kind)
                # Two plug-ins may have the same name.
                sid = f"{simulator.__name__}-{len(models)}"
                factory = await self._world.start(PythonStarter(simulator), sid, loop_step_s=self._step_s)
                models[kind] = factory.models[simulator.model_name]
            entities[name] = await models[kind](name=name, plants=[loop.plant for loop in self._loops])
        return entities

    async def _outside(self, bridges: Mapping[str, Bridge], control: Entity, devices: Entities) -> Entities:
        """Join the outside simulators, and return each one's meter, which offers to the hub in the device's place."""
        world, keys = self._world, {"bridges": bridges, "timeline": self._setup.timeline, "plant": self._loops[0].plant}
        feeds = await world.start(PythonStarter(FeedSimulator), _FEED_ID, **keys)
        metering = await world.start(PythonStarter(MeterSimulator), MeterSimulator.__name__, **keys)
        feed, meters = await feeds.Feed(eid="site"), {}
        world.connect_one(control, feed, "setpoint")
        for name in {sensor.device for bridge in bridges.values() for sensor in bridge.device.sensors.values()}:
            world.connect_one(devices[name], feed, "report", f"report.{name}")
        for name, bridge in bridges.items():
            # A simulator has its device's name, unless that could be the id of one of ours.
            sid = f"{name} (outside)" if name == _FEED_ID or "Simulator" in name else name
            entity, meters[name] = await bridge.join(world, sid, feeds), await metering.Meter(eid=f"Meter-{name}")
            for attr in bridge.device.input_attrs():
                world.connect_one(feed, entity, f"{name}.{attr}", attr)
            self._connect_to_next_tick(meters[name], devices[name], "outside")
        return meters

    async def _start(self, simulator: type[StepSimulator], **keys: Any) -> Any:
        starter = PythonStarter(simulator)
        return await self._world.start(starter, simulator.__name__, step_s=self._step_s, end_s=self.end_s, **keys)

    async def _entity(
        self, factory: Any, model: type[Model[Any]], runs: Sequence[Any], devices: Entities, attribute: str = "report"
    ) -> Entity:
        """Create a model's one entity, which hears this attribute from each of these devices."""
        heard_as = "offers" if attribute == "offer" else "reports"
        senders = {heard_as: {name: device.full_id for name, device in devices.items()}}
        entity: Entity = await factory.models[model.name](runs=runs, senders=senders)
        for device in devices.values():
            self._world.connect_one(device, entity, attribute, heard_as)
        return entity

    def _connect_to_next_tick(self, source: Entity, destination: Entity, attribute: str) -> None:
        """Connect an attribute so that it arrives one tick later, which is how the loop is closed."""
        self._world.connect_one(source, destination, attribute, time_shifted=1, initial_data=[])
