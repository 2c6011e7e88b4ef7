"""This module reads the key `bus`, which says where an electrical device stands in `network.file`."""

from collections.abc import Mapping
from typing import Any

from hubloop.core.carriers import ELECTRICITY
from hubloop.core.device import Device
from hubloop.core.errors import bad_input
from hubloop.core.fields import Context
from hubloop.scenarios.faults import Faults
from hubloop.scenarios.network import Network
from hubloop.scenarios.shared_keys import BUS_KEY, shared_values


def with_devices_placed(
    network: Network | None,
    section: object,
    entries: Mapping[str, Any],
    devices: Mapping[str, Device],
    context: Context,
    faults: Faults,
) -> Network | None:
    """Return the network with each device at its bus.

    `section` is what the scenario gave for `network`. The argument `network` is None also where that has faults.
    """
    buses = {}
    for name, bus in shared_values(BUS_KEY, entries, devices).items():
        with faults.at("devices", name):
            if ELECTRICITY not in devices[name].carriers():
                raise bad_input("this device exchanges no electricity", "Remove it.", key=BUS_KEY)
            if not (isinstance(section, Mapping) and section.get("file") is not None):
                raise bad_input("needs network.file", "Give a network of your own, or remove it.", key=BUS_KEY)
            if network is None or network.grid is None:
                continue
            index = network.bus_index(bus, context)
            if name != network.connection:
                buses[name] = index
            elif index != network.grid.bus_index:
                context.warnings.append(f"{name}: its bus has no effect, as the meter adds up the other devices.")
    if network is None or not buses:
        return network
    with faults.at("network"):
        return network.with_devices_at(buses, context)
    return None
