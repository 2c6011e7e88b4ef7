"""This module warns of keys that are valid, but have no effect beside the scenario's other keys."""

from collections.abc import Iterator, Mapping
from typing import Any

from hubloop.core.device import Device, stand_in_of
from hubloop.core.penalties import EmissionRule
from hubloop.core.traits import checks_of
from hubloop.scenarios.uncertain import UncertainDevice, part_at

# Of built-in kinds. A controller measures these at the run's start, whatever it believes.
_MEASURED_KEYS = ("initial_kw", "initial_c", "mass.initial_c")


def idle_device_keys(
    entries: Mapping[str, Any],
    devices: Mapping[str, Device],
    forecasts: Mapping[str, Any],
    uncertain: Mapping[str, UncertainDevice],
) -> Iterator[str]:
    """Yield a warning for each given key that the device passes over, or that its `model` states in vain."""
    for name, device in devices.items():
        for key, reason in checks_of(device).idle_keys().items():
            if _is_given(entries[name], key):
                yield f"{name}: {key} has no effect {reason}."
        forecast_keys = (
            [".".join(series.path) for series in uncertain[name].series.values()] if name in uncertain else []
        )
        if name in forecasts and (power_key := (stand_in_of(device) or device).forecast_key):
            forecast_keys.append(power_key)
        for key in (key for key in forecast_keys if _is_given(entries[name], f"model.{key}")):
            yield (
                f"{name}: model.{key} has no effect, as the controller takes that series from its forecast. "
                "For a forecast that is off throughout, use `bias` or a `replay` forecast."
            )
        for key in _MEASURED_KEYS if type(device).__module__.startswith("hubloop.") else ():
            if _is_given(entries[name], f"model.{key}"):
                yield f"{name}: model.{key} has no effect, as the controller measures the state that it starts from."


def idle_emission_keys(rules: Mapping[str, EmissionRule]) -> Iterator[str]:
    """Yield a warning for each price above a cap that has no cap."""
    for pollutant, rule in rules.items():
        if rule.excess_price is not None and rule.cap_kg is None:
            yield f"emissions.{pollutant}.excess_price has no effect without cap_kg."


def _is_given(entry: Mapping[str, Any], dotted_key: str) -> bool:
    return part_at(entry, tuple(dotted_key.split("."))) is not None
