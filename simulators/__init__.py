"""The plant, as mosaik simulators.

Each device kind has one, named after it: `PvSimulator`, `StorageSimulator` and so on. `simulator_for` makes one of a
user's `Device`. Only these names and their base, `DeviceSimulator`, are public.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hubloop.simulators.adapters.device import DeviceSimulator as DeviceSimulator
    from hubloop.simulators.adapters.device import simulator_for as simulator_for

    # For editors to offer. A kind that is not listed here has its simulator all the same.
    ApplianceSimulator: type[DeviceSimulator]
    BuildingSimulator: type[DeviceSimulator]
    ConnectionSimulator: type[DeviceSimulator]
    ConverterSimulator: type[DeviceSimulator]
    DeferrableSimulator: type[DeviceSimulator]
    InverterSimulator: type[DeviceSimulator]
    LoadSimulator: type[DeviceSimulator]
    PvSimulator: type[DeviceSimulator]
    StorageSimulator: type[DeviceSimulator]
    VehiclesSimulator: type[DeviceSimulator]
    WindSimulator: type[DeviceSimulator]


def _public() -> dict[str, Any]:
    """Imported on first use, since any import of a module in this folder passes through here."""
    devices = importlib.import_module(f"{__name__}.adapters.device")
    shared = {"DeviceSimulator": devices.DeviceSimulator, "simulator_for": devices.simulator_for}
    return {**shared, **devices.built_in_simulators()}


def __dir__() -> list[str]:
    return list(_public())


def __getattr__(name: str) -> "type[DeviceSimulator]":
    if name.endswith(("Simulator", "simulator_for")) and name in (public := _public()):
        simulator: type[DeviceSimulator] = public[name]
        return simulator
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
