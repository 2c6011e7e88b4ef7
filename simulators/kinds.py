"""This module lists the built-in device kinds, and lets a user's device borrow the planning block of one."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from hubloop.core.carriers import check_name
from hubloop.core.device import Device, has_own_plan, keeps_planned_setpoint
from hubloop.core.errors import InputError, bad_input, did_you_mean, show
from hubloop.core.fields import Context
from hubloop.core.guard import cause_of
from hubloop.core.traits import checks_of
from hubloop.scenarios.document import Document
from hubloop.scenarios.faults import Faults
from hubloop.simulators.appliance import Appliance
from hubloop.simulators.building import Building
from hubloop.simulators.connection import Connection, markets_in
from hubloop.simulators.converter import Converter
from hubloop.simulators.deferrable import Deferrable
from hubloop.simulators.inverter import Inverter
from hubloop.simulators.load import Load
from hubloop.simulators.pv import Pv, Wind
from hubloop.simulators.storage import Storage
from hubloop.simulators.vehicles import Vehicles

DEVICES: dict[str, type[Device]] = {
    "connection": Connection,
    "pv": Pv,
    "wind": Wind,
    "load": Load,
    "deferrable": Deferrable,
    "converter": Converter,
    "storage": Storage,
    "inverter": Inverter,
    "vehicles": Vehicles,
    "building": Building,
    "appliance": Appliance,
}
_ROLES = ("connection", "generation", "load", "converter", "storage", "other")


def is_plugin(device: object) -> bool:
    """Return whether the device's code is a user's, whose answers are checked and timed."""
    return type(device) not in DEVICES.values()


def completed(device: Device, context: Context) -> Device:
    """Check a device whose keys are valid against the contract, give it the stand-in that it describes, and
    return it.
    """
    if not is_plugin(device):
        if "step_timeout" in device.model_fields_set:
            raise bad_input("applies only to plug-ins and outside simulators", "Remove it.", key="step_timeout")
        device.check_parameters()
        return device
    try:
        _check_declarations(device)
        _give_stand_in(device, context)
        checks_of(device).check_with_stand_in()
    except InputError:
        raise
    except Exception as error:
        raise bad_input(f"{type(device).__name__} refused its keys: {cause_of(error)}") from error
    return device


def _check_declarations(device: Device) -> None:
    """Check what a plug-in declares of itself: its parameters, carriers, role and forecast series."""
    device.check_parameters()
    name, carriers = type(device).__name__, device.carriers()
    if not isinstance(carriers, list | tuple) or not carriers or not all(isinstance(c, str) for c in carriers):
        raise bad_input(f"{name}.carriers() returned {show(carriers)}", 'Return names, such as ("heat",).')
    for carrier in carriers:
        check_name(carrier)
    if device.role not in _ROLES:
        raise bad_input(f"{name} has the unknown role {device.role!r}", did_you_mean(device.role, _ROLES))
    if device.forecast_key and not hasattr(getattr(device, device.forecast_key, None), "shape"):
        raise bad_input(f"{name}.forecast_key names no series", "Name a field of type hubloop.Series.")


def _give_stand_in(device: Device, context: Context) -> None:
    """Build the built-in device that `planned_as` describes, and check that its carriers and states fit the plug-in."""
    # A method on a user's device, and a key of an outside simulator.
    described = getattr(device, "planned_as", None)
    if (keys := described() if callable(described) else described) is None:
        return
    if has_own_plan(device):
        raise bad_input(f"{type(device).__name__} has both plan and planned_as", "Keep one of them.")
    shared = {"outages": device.outages, "real_time": not keeps_planned_setpoint(device)}
    device._stand_in = stand_in = _built_in(keys, context).model_copy(update=shared)
    if set(stand_in.carriers()) != set(device.carriers()):
        message = f"has the carriers {list(stand_in.carriers())}, and the device has {list(device.carriers())}"
        raise bad_input(message, "Give both the same.", key="planned_as")
    if markets_in({"": stand_in}):
        raise bad_input("has commit_by, which only a `connection` itself can have", "Remove it.", key="planned_as")
    for key in stand_in.initial_state().keys() - device.initial_state().keys():
        raise bad_input(f"needs the state {key!r}", "Add it to initial_state() and commit().", key="planned_as")


def _built_in(keys: Any, context: Context) -> Device:
    """Return the built-in device with these keys. Its faults are reported under `planned_as`."""
    if not isinstance(keys, Mapping) or str(keys.get("type")) not in DEVICES:
        remedy = f"Give its keys with a `type` from: {', '.join(DEVICES)}."
        raise bad_input("describes no built-in device", remedy, key="planned_as")
    kind_keys = {key: value for key, value in keys.items() if key != "type"}
    faults = Faults(Document({"planned_as": kind_keys}, context.folder))
    device = faults.validate(DEVICES[keys["type"]], kind_keys, ("planned_as",), context)
    if device is None:
        raise InputError(*(replace(problem, file="", line=None) for problem in faults.problems))
    return device
