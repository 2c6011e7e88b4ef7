"""This module finds what shows only when keys are seen together: faults in the carriers, and keys without effect."""

from collections.abc import Iterator, Mapping
from typing import Any

from hubloop.core.carriers import ELECTRICITY
from hubloop.core.device import Device, stand_in_of
from hubloop.core.errors import did_you_mean, nearest
from hubloop.core.fields import Context
from hubloop.core.penalties import EmissionRule
from hubloop.core.traits import checks_of, traits_of
from hubloop.scenarios.faults import Faults
from hubloop.scenarios.sections import HubOrder
from hubloop.scenarios.uncertain import UncertainDevice, part_at

_USUAL_CARRIERS = (ELECTRICITY, "heat", "cooling", "gas")
# Of built-in kinds. A controller measures these at the run's start, whatever it believes.
_MEASURED_KEYS = ("initial_kw", "initial_c", "mass.initial_c")


def check_carriers(
    entries: Mapping[str, Any],
    devices: Mapping[str, Device],
    hub: HubOrder | None,
    context: Context,
    faults: Faults,
) -> None:
    """Note each carrier that is misspelt or that nothing can supply, and warn of the doubtful ones.

    Only the wiring is judged, never a size: a limit of 0 is a case that people study.
    """
    doubtful = _named_by_faulty(entries, devices)
    if doubtful is None:
        return
    users: dict[str, list[str]] = {}
    for name, device in devices.items():
        for carrier in device.carriers():
            users.setdefault(carrier, []).append(name)
    typos = {c: _misspelling_of(c, users, doubtful) for c in users if len(users[c]) == 1 and c not in doubtful}
    # What a misspelling has cut off is not a second fault.
    fed, supplied = _supply(devices, doubtful.union(*((c, meant) for c, meant in typos.items() if meant)))
    for name, device in devices.items():
        for carrier in device.carriers():
            path = ("devices", name, *checks_of(device).key_of_carrier(carrier))
            if meant := typos.get(carrier):
                faults.add(path, "no other device supplies or uses this carrier", f"Did you mean {meant!r}?")
            elif carrier not in supplied and checks_of(device).needs_supply_of(carrier, supplied):
                hint = "" if carrier in fed else nearest(carrier, sorted(supplied))
                cause = ": nothing supplies the converters that make it" if carrier in fed else ""
                remedy = f"Did you mean {hint!r}?" if hint else "Add a connection, generator or converter for it."
                faults.add(path, f"nothing can supply this carrier{cause}", remedy)
            elif carrier in traits_of(device).converts_from and carrier not in fed:
                hint = f" Did you mean {meant!r}?" if (meant := nearest(carrier, sorted(supplied))) else ""
                context.warnings.append(f"{name}: nothing supplies its input {carrier!r}, so it cannot run.{hint}")
            elif carrier in typos and (meant := nearest(carrier, users.keys() - {carrier}, 0.8)):
                context.warnings.append(f"{name}: no other device has the carrier {carrier!r}. Did you mean {meant!r}?")
    for position, carrier in enumerate(hub.carriers if hub else ()):
        if carrier not in users and carrier not in doubtful:
            faults.add(("hub", "carriers", position), "no device has this carrier", did_you_mean(carrier, users))


def _named_by_faulty(entries: Mapping[str, Any], devices: Mapping[str, Device]) -> set[str] | None:
    """Return the carriers that devices with faults of their own may have, or None if they could have any."""
    named: set[str] = set()
    for entry in (entry for name, entry in entries.items() if name not in devices):
        kind = str(entry.get("type")) if isinstance(entry, Mapping) else ""
        if kind in ("pv", "wind"):
            named.add(ELECTRICITY)
        elif not kind or not (isinstance(entry.get("carrier"), str) or isinstance(entry.get("outputs"), Mapping)):
            return None
        named.update(_words(entry))
    return named


def _words(value: Any) -> Iterator[str]:
    """Yield every key and every text in a section, at any depth."""
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield str(key)
            yield from _words(item)
    elif isinstance(value, str):
        yield value


def _supply(devices: Mapping[str, Device], doubtful: set[str]) -> tuple[set[str], set[str]]:
    """Return the carriers that some device feeds, and those among them that lead back to a source."""
    converters = [device for device in devices.values() if traits_of(device).converts_from]
    supplied = set(doubtful)
    for device in devices.values():
        if not traits_of(device).converts_from:
            supplied.update(device.carriers() if device.role == "connection" else traits_of(device).supplies)
    fed = supplied.union(*(traits_of(converter).supplies for converter in converters))
    while (
        reached := {
            c for unit in converters if supplied & {*traits_of(unit).converts_from} for c in traits_of(unit).supplies
        }
        - supplied
    ):
        supplied |= reached
    return fed, supplied


def _misspelling_of(carrier: str, users: Mapping[str, list[str]], doubtful: set[str]) -> str | None:
    """Return the carrier that this one seems to be a misspelling of, if there is one.

    Names such as heat_lt and heat_ht are alike on purpose, so only letter case and the usual names count.
    """
    others = [other for other in users if other != carrier]
    if carrier in _USUAL_CARRIERS:
        return None
    usual = [
        other
        for other in _USUAL_CARRIERS
        if (other in users or other in doubtful) and other not in carrier and abs(len(other) - len(carrier)) <= 1
    ]
    return next((other for other in others if other.lower() == carrier.lower()), None) or nearest(carrier, usual, 0.66)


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
        other_series = uncertain[name].series.values() if name in uncertain else ()
        forecast_keys = [".".join(series.path) for series in other_series]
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
