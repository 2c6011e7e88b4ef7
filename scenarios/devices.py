"""The `devices` section: each device, and what the controller believes of it."""

import re
from collections.abc import Collection, Mapping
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


class Catalogue(Protocol):
    """Finds the class behind a `type`, or raises InputError. This layer knows no kinds by itself."""

    def device(self, spec: object) -> type[Device]: ...

    def completed(self, device: Device, context: Context) -> Device:
        """A device whose keys are valid, checked against the contract and ready to run."""

    def is_connection(self, device: Device) -> bool:
        """Whether it is the built-in connection, which a tie-line can limit."""

    def controller(self, spec: object) -> type[Any]: ...

    def forecast(self, spec: object) -> type[Any]: ...

    def controller_keys(self) -> Collection[str]:
        """The keys of all built-in controllers: one file may hold the settings of several."""


def read_devices(
    entries: Mapping[str, Any], catalogue: Catalogue, context: Context, faults: Faults
) -> tuple[dict[str, Device], dict[str, Device]]:
    """The devices that are free of faults, and the beliefs about those with a `model`."""
    devices, beliefs = {}, {}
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
            device = _device(kind, keys, path, catalogue, context, faults)
            if device is not None:
                devices[name] = device
            if believed and (belief := _belief(kind, device, keys, believed, path, catalogue, context, faults)):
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
    """Of an entry that is free of faults: the keys of the plant's device, and those that the controller believes."""
    keys = keys_for_kind(entry, kind)
    return keys, _merged(keys, entry.get("model") or {})


def _device(
    kind: type[Device],
    keys: dict[str, Any],
    path: tuple[str, ...],
    catalogue: Catalogue,
    context: Context,
    faults: Faults,
) -> Device | None:
    if (device := faults.validate(kind, keys, path, context)) is not None:
        with faults.at(*path):
            return catalogue.completed(device, context)
    return None


def _belief(
    kind: type[Device],
    device: Device | None,
    keys: Mapping[str, Any],
    believed: Mapping[str, Any],
    path: tuple[str, ...],
    catalogue: Catalogue,
    context: Context,
    faults: Faults,
) -> Device | None:
    path = (*path, "model")
    if device is None:
        # Its other faults would repeat the device's own.
        faults.unknown_keys(path, believed, kind.model_fields)
        return None
    belief = _device(kind, _merged(keys, believed), path, catalogue, context, faults)
    if belief is not None and belief.carriers() != device.carriers():
        message = f"changes the carriers from {', '.join(device.carriers())} to {', '.join(belief.carriers())}"
        faults.add(path, message, "A model may hold other values, but only for the device's own carriers.")
    elif belief is not None:
        with faults.at(*path):
            checks_of(belief).check_as_model_of(device)
    return belief


def _merged(keys: Mapping[Any, Any], changes: Mapping[Any, Any]) -> dict[Any, Any]:
    """Sections are merged key by key, and null removes a key. A new series or curve replaces the old one whole."""
    merged = dict(keys)
    for key, change in changes.items():
        own = merged.get(key)
        if change is None and key in merged:
            del merged[key]
        elif isinstance(own, Mapping) and isinstance(change, Mapping) and not _stands_alone(change, own):
            merged[key] = _merged(own, change)
        else:
            merged[key] = change
    return merged


def _stands_alone(change: Mapping[Any, Any], own: Mapping[Any, Any]) -> bool:
    is_curve = all(re.fullmatch(r"[-+\d.:e]+", str(key)) for key in change)
    return is_curve or "file" in change or bool(change.keys() & _SERIES_FORMS - own.keys())
