"""Finds out ahead of a run what its disturbances will do, by running them once with no set-points."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from hubloop.controllers.controller import Controller, Setpoints
from hubloop.core.device import Device
from hubloop.core.errors import bad_input
from hubloop.core.fields import Context
from hubloop.core.site import Choice, Situation
from hubloop.core.timeline import Timeline
from hubloop.runtime.closed_loop import Loop
from hubloop.runtime.disturbance import Realised
from hubloop.runtime.setup import Setup
from hubloop.runtime.world import simulate
from hubloop.scenarios.breakdowns import Breakdowns
from hubloop.scenarios.scenario import Scenario
from hubloop.scenarios.sections import ControllerSettings, HubOrder
from hubloop.simulators.connection import Connection
from hubloop.simulators.external.device import OutsideDevice
from hubloop.simulators.external.mosaik_device import MosaikDevice

# More than any device draws or feeds.
_AMPLE_KW = 1e9
_WHO_NEEDS_IT = (
    "the `optimal` controller, a `noisy` forecast of it and a final energy price each need its future from a run "
    "beforehand"
)


class _Idle(Controller):
    """A controller that gives no set-points."""

    @classmethod
    def forecast_windows(cls, timeline: Timeline, settings: Any) -> dict[int, int]:
        return {}

    def decide(self, situation: Situation) -> Setpoints:
        return {}


def set_up(scenario: Scenario) -> Setup:
    """Make a scenario ready to run."""
    return Setup(scenario, rehearse)


def ample_connection(scenario: Scenario, carrier: str, price: Any = 0.0) -> Connection:
    """Return a connection that takes and gives any power at one price."""
    keys = {"carrier": carrier, "import_kw": _AMPLE_KW, "export_kw": _AMPLE_KW, "buy_price": price, "sell_price": price}
    return Connection.model_validate(keys, context=Context(scenario.timeline, scenario.document.folder))


def rehearse(scenario: Scenario, disturbances: Mapping[str, Device]) -> dict[str, Realised]:
    """Run the disturbances alone, each carrier on an ample connection, and return what they did."""
    for name, device in disturbances.items():
        if isinstance(device, MosaikDevice) and device.start.connect:
            raise bad_input(
                f"serves one run, but {_WHO_NEEDS_IT}",
                "Start it with `cmd` or `python`, or do without these.",
                key=f"devices.{name}.start.connect",
            )
        if isinstance(device, OutsideDevice) and any(s.device not in disturbances for s in device.sensors.values()):
            raise bad_input(
                f"make its future depend on the run, but {_WHO_NEEDS_IT}",
                "Give it `planned_as`, or do without these.",
                key=f"devices.{name}.sensors",
            )
    carriers = dict.fromkeys(carrier for device in disturbances.values() for carrier in device.carriers())
    # A colon and a leading space keep these apart from any name that a scenario can hold.
    devices = {**disturbances, **{f" bus:{carrier}": ample_connection(scenario, carrier) for carrier in carriers}}
    alone = replace(scenario, devices=devices, beliefs={}, forecasts={}, network=None, hub=HubOrder())
    loop = Loop(set_up(replace(alone, breakdowns=Breakdowns())), Choice("idle", _Idle, ControllerSettings()), seed=0)
    simulate([loop])
    return loop.realised()
