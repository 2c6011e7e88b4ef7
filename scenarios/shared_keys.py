"""The keys that any device may have beside the fields of its kind.

They are no fields of `Device`. The loader takes them out of a device's entry, and their readers keep them in the
scenario. A plug-in that has a field of the same name keeps the key for itself, so a new key breaks no plug-in.

To add one, list it in `SHARED_KEYS`, read it with `shared_values`, and describe it in `cli/json_schema.py`.
"""

from collections.abc import Mapping
from typing import Any

from hubloop.core.device import Device

INVESTMENT_KEY, BUS_KEY = "investment", "bus"
SHARED_KEYS = (INVESTMENT_KEY, BUS_KEY, "faults", "command_delay")


def keys_for_kind(entry: Mapping[str, Any], kind: type[Device]) -> dict[str, Any]:
    """Return the keys of a device's entry that its class validates."""
    others = ["type", "model", *(key for key in SHARED_KEYS if not _has_field(kind, key))]
    return {key: value for key, value in entry.items() if key not in others}


def shared_values(key: str, entries: Mapping[str, Any], devices: Mapping[str, Device]) -> dict[str, Any]:
    """Return the value of a shared key as it was written, for each device that gives it in hubloop's meaning."""
    given = {name: entries[name].get(key) for name, device in devices.items() if not _has_field(type(device), key)}
    return {name: value for name, value in given.items() if value is not None}


def _has_field(kind: type[Device], key: str) -> bool:
    return any(key in (name, field.alias, field.validation_alias) for name, field in kind.model_fields.items())
