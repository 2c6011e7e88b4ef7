"""The `devices` section states each device, and what the controller believes of it."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, Protocol

from hubloop.core.carriers import check_name
from hubloop.core.device import Device
from hubloop.core.errors import bad_input
from hubloop.core.fields import Context
from hubloop.core.traits import checks_of
from hubloop.scenarios.faults import Faults
from hubloop.scenarios.shared_keys import keys_for_kind

# These head columns of the time series.
_RESERVED_NAMES = ("unserved", "dumped", "network")
_SERIES_FORMS = {"file", "daily", "calendar", "weather", "wind", "temperature_c"}


class TypeCatalogue(Protocol):
    """This finds the class behind a `type`, or raises InputError. The scenarios' layer knows no kinds by itself."""

    def device(self, spec: object) -> type[Device]: ...

    def completed(self, device: Device, context: Context) -> Device:
        """Return a device whose keys are valid, once it is checked against the contract and ready to run."""

    def is_connection(self, device: Device) -> bool:
        """Return whether a device is the built-in connection, which a tie-line can limit."""

    def controller(self, spec: object) -> type[Any]: ...

    def forecast(self, spec: object) -> type[Any]: ...

    def controller_keys(self) -> Collection[str]:
        """Return the keys of all built-in controllers, since one file may hold the settings of several."""


def read_devices(
    entries: Mapping[str, Any], catalogue: TypeCatalogue, context: Context, faults: Faults
) -> tuple[dict[str, Device], dict[str, Device]]:
    """Return the devices that are free of faults, and the controller's beliefs about those with a `model`."""

    def build(kind: type[Device], keys: Mapping[str, Any], path: tuple[str, ...], context: Context) -> Device | None:
        if (device := faults.validate(kind, keys, path, context)) is not None:
            with faults.at(*path):
                return catalogue.completed(device, context)
        return None

    devices, beliefs, context.site_size = {}, {}, len(entries)
    for name, entry in entries.items():
        path = ("devices", name)
        with faults.at(*path):
            if check_name(name) in _RESERVED_NAMES:
                raise bad_input("this name is reserved for columns of the results", "Rename the device.")
        keys = faults.section(path, entry)
        if entry is not None and not isinstance(entry, Mapping):
            continue
        believed = faults.section((*path, "model"), keys.get("model"))
        with faults.at(*path, "type"):
            kind = catalogue.device(keys.get("type"))
            keys = keys_for_kind(keys, kind)
            # A model stands in for its device, and adds nothing to the site's size.
            model_context = replace(context)
            if (device := build(kind, keys, path, context)) is None:
                # The other faults of its model would repeat the device's own.
                faults.unknown_keys((*path, "model"), believed, kind.model_fields)
                continue
            devices[name] = device
            if believed and (belief := build(kind, _merged(keys, believed), (*path, "model"), model_context)):
                _check_belief(belief, device, (*path, "model"), faults)
                beliefs[name] = belief
    for name, device in devices.items():
        context.warnings += [f"{name}: {text}" for text in checks_of(device).input_warnings(context.timeline)]
        if len(devices) == len(entries):
            with faults.at("devices", name):
                checks_of(device).check_links(devices)
            context.warnings += [f"{name}: {text}" for text in checks_of(device).link_warnings(devices)]
    return devices, beliefs


def type_name(spec: object) -> str:
    return spec.__name__ if isinstance(spec, type) else str(spec)


def keys_of_device(entry: Mapping[str, Any], kind: type[Device]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the keys of the plant's device and those that the controller believes, for an entry without faults."""
    keys = keys_for_kind(entry, kind)
    return keys, _merged(keys, entry.get("model") or {})


def _check_belief(belief: Device, device: Device, path: tuple[str, ...], faults: Faults) -> None:
    """Note where a `model` differs from its device in more than values."""
    if belief.carriers() != device.carriers():
        message = f"changes the carriers from {', '.join(device.carriers())} to {', '.join(belief.carriers())}"
        faults.add(path, message, "A model may hold other values, but only for the device's own carriers.")
        return
    with faults.at(*path):
        checks_of(belief).check_as_model_of(device)


def _merged(keys: Mapping[Any, Any], changes: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return a device's keys with a `model`'s changes.

    Sections are merged key by key, and null removes a key. A new series or curve replaces the old one whole.
    """
    merged = dict(keys)
    for key, change in changes.items():
        stated = merged.get(key)
        if change is None and key in merged:
            del merged[key]
        elif isinstance(stated, Mapping) and isinstance(change, Mapping) and not _stands_alone(change, stated):
            merged[key] = _merged(stated, change)
        else:
            merged[key] = change
    return merged


def _stands_alone(change: Mapping[Any, Any], stated: Mapping[Any, Any]) -> bool:
    """Return whether a change is a curve, a file or another form of series, and so cannot be merged into the
    old value.
    """
    is_curve = all(re.fullmatch(r"[-+\d.:e]+", str(key)) for key in change)
    return is_curve or "file" in change or bool(change.keys() & _SERIES_FORMS - stated.keys())
