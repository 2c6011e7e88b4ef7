"""The `devices` section: each device, and what the controller believes of it."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any

from hubloop.scenarios._device import Parameters, check_name
from hubloop.scenarios._errors import bad_input
from hubloop.scenarios._faults import Faults
from hubloop.scenarios._files.plausibility import generation_warnings
from hubloop.scenarios._kinds.connection import ConnectionParameters
from hubloop.scenarios._kinds.renewable import RenewableParameters
from hubloop.scenarios._schema import Context

# These head columns of the time series.
_RESERVED_NAMES = ("unserved", "dumped", "network")
_SERIES_FORMS = {"file", "daily", "weather", "wind", "temperature_c"}


def read_devices(
    entries: Mapping[str, Any], find_kind: Callable[[object], type[Parameters]], context: Context, faults: Faults
) -> tuple[dict[str, Parameters], dict[str, Parameters]]:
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
        believed = faults.section((*path, "model"), keys.pop("model", None))
        with faults.at(*path, "type"):
            kind = find_kind(keys.pop("type", None))
            device = _device(kind, keys, path, context, faults)
            if device is not None:
                devices[name] = device
            if believed and (belief := _belief(kind, device, keys, believed, path, context, faults)):
                beliefs[name] = belief
    for name, device in devices.items():
        if isinstance(device, RenewableParameters):
            texts = generation_warnings(device.available_kw, device.rated_kw, context.timeline, device.source == "pv")
            context.warnings += [f"{name}: {text}" for text in texts]
        if len(devices) == len(entries):
            with faults.at("devices", name):
                device.check_links(devices)
    return devices, beliefs


def _device(
    kind: type[Parameters], keys: dict[str, Any], path: tuple[str, ...], context: Context, faults: Faults
) -> Parameters | None:
    limit_kw = keys.get("import_kw")
    if issubclass(kind, ConnectionParameters) and isinstance(limit_kw, float) and limit_kw == math.inf:
        keys = {**keys, "import_kw": None}
    if (device := faults.validate(kind, keys, path, context)) is not None:
        with faults.at(*path):
            device.carriers()
            return device
    return None


def _belief(
    kind: type[Parameters],
    device: Parameters | None,
    keys: Mapping[str, Any],
    believed: Mapping[str, Any],
    path: tuple[str, ...],
    context: Context,
    faults: Faults,
) -> Parameters | None:
    path = (*path, "model")
    if device is None:
        # Its other faults would repeat the device's own.
        faults.unknown_keys(path, believed, kind.model_fields)
        return None
    belief = _device(kind, _merged(keys, believed), path, context, faults)
    if belief is not None and belief.carriers() != device.carriers():
        message = f"changes the carriers from {', '.join(device.carriers())} to {', '.join(belief.carriers())}"
        faults.add(path, message, "A model may hold other values, but only for the device's own carriers.")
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
