"""Finds out ahead of a run what its disturbances will do, by running them once with no set-points."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from hubloop._device import Device
from hubloop._disturbance import Realised
from hubloop._kinds import Connection
from hubloop._loop import Loop
from hubloop._outside.mosaik_device import MosaikDevice
from hubloop._setup import Setup
from hubloop._world import simulate
from hubloop.controllers._controller import Controller, Setpoints
from hubloop.controllers._site import Situation
from hubloop.scenarios._errors import bad_input
from hubloop.scenarios._scenario import Choice, Scenario
from hubloop.scenarios._schema import Context
from hubloop.scenarios._sections import ControllerSettings, HubOrder
from hubloop.scenarios._timeline import Timeline

_AMPLE_KW = 1e9


class _Idle(Controller):
    @classmethod
    def forecast_windows(cls, timeline: Timeline, settings: Any) -> dict[int, int]:
        return {}

    def decide(self, situation: Situation) -> Setpoints:
        return {}


def ample_connection(scenario: Scenario, carrier: str, price: Any = 0.0) -> Connection:
    keys = {"carrier": carrier, "import_kw": _AMPLE_KW, "export_kw": _AMPLE_KW, "buy_price": price, "sell_price": price}
    return Connection.model_validate(keys, context=Context(scenario.timeline, scenario.document.folder))


def rehearse(scenario: Scenario, disturbances: Mapping[str, Device]) -> dict[str, Realised]:
    for name, device in disturbances.items():
        if isinstance(device, MosaikDevice) and device.start.connect:
            raise bad_input(
                "serves one run, but the `optimal` controller, a `noisy` forecast of it and a final energy price "
                "each need its future from a run beforehand",
                "Start it with `cmd` or `python`, or do without these.",
                key=f"devices.{name}.start.connect",
            )
    carriers = dict.fromkeys(carrier for device in disturbances.values() for carrier in device.carriers())
    # A colon and a leading space keep these apart from any name that a scenario can hold.
    devices = {**disturbances, **{f" bus:{carrier}": ample_connection(scenario, carrier) for carrier in carriers}}
    alone = replace(scenario, devices=devices, beliefs={}, forecasts={}, network=None, hub=HubOrder())
    loop = Loop(Setup(alone), Choice("idle", _Idle, ControllerSettings()), seed=0)
    simulate([loop])
    return loop.realised()
