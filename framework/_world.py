"""Builds and runs the mosaik world. Several runs of one timeline can share it, each as its own entities."""

import asyncio
import threading
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from mosaik.async_scenario import AsyncWorld
from mosaik.starters import PythonStarter

from hubloop._control import ControlSimulator
from hubloop._setup import Setup
from hubloop.controllers._controller import Controller
from hubloop.scenarios._errors import RunError
from hubloop.scenarios._scenario import Choice
from hubloop.simulators._devices import DeviceSimulator
from hubloop.simulators._forecaster import Forecaster, ForecastSimulator, ForecastTarget
from hubloop.simulators._hub import HubSimulator
from hubloop.simulators._recorder import Record, RecorderSimulator
from hubloop.simulators._tie_line import TieLineSimulator

_POLL_S = 0.1
# Separate random streams, so that no controller can change, or learn, the forecast errors.
_FORECAST_STREAM, _CONTROLLER_STREAM = 0, 1


class Loop:
    """One closed-loop run."""

    def __init__(self, setup: Setup, choice: Choice, seed: int) -> None:
        self.setup, self.choice, self.seed = setup, choice, seed
        site = setup.true_site if choice.cls._has_foresight else setup.believed_site
        rng = np.random.default_rng([seed, _CONTROLLER_STREAM])
        self.controller: Controller = choice.cls(site, choice.settings, rng)
        self.record = Record(list(setup.plant), setup.timeline.count)

    def forecasters(self) -> dict[str, Forecaster]:
        forecasters = {}
        for name, model in self.controller.site.forecasts.items():
            device = self.setup.plant[name]
            target = ForecastTarget(self.setup.timeline, device, getattr(device, str(device.forecast_key)))
            rng = np.random.default_rng([self.seed, _FORECAST_STREAM, zlib.crc32(name.encode())])
            forecasters[name] = model.cls(target, model.settings, rng)
        return forecasters


def simulate(loops: Sequence[Loop], on_progress: Callable[[int], None] | None = None) -> None:
    """Fill each loop's record, or raise RunError. The records then hold the steps so far.

    The world runs in a thread with its own event loop, so that it also works where one is running
    already (Jupyter), and so that Ctrl-C comes here and is not swallowed by mosaik.
    """
    errors: list[BaseException] = []
    stop = threading.Event()

    def work() -> None:
        try:
            asyncio.run(_run_world(loops, stop))
        except BaseException as error:
            errors.append(error)

    thread = threading.Thread(target=work, name="hubloop world", daemon=True)
    thread.start()
    try:
        while thread.is_alive():
            thread.join(_POLL_S)
            if on_progress:
                on_progress(loops[0].record.steps)
    finally:
        stop.set()
    if errors:
        raise errors[0]
    # mosaik returns normally from some failures, with the run cut short.
    if any(loop.record.steps < loop.record.planned_steps for loop in loops):
        raise RunError(f"the simulation stopped at {loops[0].setup.timeline.label(loops[0].record.steps)}")


async def _run_world(loops: Sequence[Loop], stop: threading.Event) -> None:
    timeline = loops[0].setup.timeline
    simulators: list[Any] = [DeviceSimulator, ControlSimulator, HubSimulator, RecorderSimulator]
    # Every simulator slows mosaik's scheduling, so one that has nothing to do is not started.
    if any(loop.controller.site.forecasts for loop in loops):
        simulators.append(ForecastSimulator)
    if any(loop.setup.scenario.network for loop in loops):
        simulators.append(TieLineSimulator)
    async with AsyncWorld(skip_greetings=True, configure_logging=False) as world:
        models = {}
        for simulator in simulators:
            factory = await world.start(PythonStarter(simulator), simulator.model, step_size=timeline.step_s)
            models[simulator] = getattr(factory, simulator.model)
        for number, loop in enumerate(loops):
            await _wire(world, models, str(number), loop)
        running = asyncio.ensure_future(world.run(timeline.count * timeline.step_s + 1, print_progress=False))
        while not (running.done() or stop.is_set()):
            await asyncio.wait([running], timeout=_POLL_S)
        if running.done():
            running.result()


async def _wire(world: AsyncWorld, models: dict[Any, Any], run: str, loop: Loop) -> None:
    setup, timeline, network = loop.setup, loop.setup.timeline, loop.setup.scenario.network
    control = await models[ControlSimulator](name=run, controller=loop.controller)
    hub = await models[HubSimulator](name=run, carriers=setup.carriers, order=setup.scenario.hub)
    recorder = await models[RecorderSimulator](name=run, record=loop.record)

    def connect_to_next_tick(source: Any, destination: Any, attribute: str) -> None:
        world.connect_one(source, destination, attribute, time_shifted=1, initial_data={})

    devices = {}
    for name, physics in setup.plant.items():
        device = await models[DeviceSimulator](name=f"{run}.{name}", device=(name, physics), timeline=timeline)
        world.connect_one(device, control, "report")
        connect_to_next_tick(control, device, "setpoint")
        world.connect_one(device, hub, "offer")
        connect_to_next_tick(hub, device, "dispatch")
        world.connect_one(device, recorder, "report")
        devices[name] = device
    connect_to_next_tick(control, hub, "setpoint")
    connect_to_next_tick(hub, recorder, "balance")
    world.connect_one(control, recorder, "expected")
    if forecasters := loop.forecasters():
        windows = loop.controller.forecast_windows(timeline, loop.choice.settings)
        forecasts = await models[ForecastSimulator](
            name=run, forecasters=forecasters, windows=windows, timeline=timeline
        )
        for name in forecasters:
            world.connect_one(devices[name], forecasts, "report")
        world.connect_one(forecasts, control, "forecasts")
        world.connect_one(forecasts, recorder, "forecasts")
    if network:
        tie_line = await models[TieLineSimulator](name=run, network=network, steps=timeline.count)
        world.connect_one(devices[network.connection], tie_line, "report")
        world.connect_one(tie_line, recorder, "flows")
