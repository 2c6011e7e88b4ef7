"""Checks a document section by section, and builds the scenario."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, Protocol

from hubloop.scenarios._device import ELECTRICITY, Parameters, check_name
from hubloop.scenarios._document import Document
from hubloop.scenarios._emissions import read_emission_rules
from hubloop.scenarios._errors import InputError, bad_input, did_you_mean
from hubloop.scenarios._faults import Faults
from hubloop.scenarios._kinds.connection import ConnectionParameters
from hubloop.scenarios._network import Network
from hubloop.scenarios._scenario import Choice, Scenario
from hubloop.scenarios._schema import Context
from hubloop.scenarios._sections import ControllerSettings, HubOrder, Penalties
from hubloop.scenarios._time import Time
from hubloop.scenarios._timeline import Timeline

FORMAT_VERSION = 1
_LABELS = ("name", "description", "currency")
_TOP_KEYS = (
    "version",
    *_LABELS,
    "time",
    "devices",
    "controller",
    "forecast",
    "network",
    "penalties",
    "hub",
    "emissions",
)
# These head columns of the time series.
_RESERVED_NAMES = ("unserved", "dumped", "network")


class Catalogue(Protocol):
    """Finds the class behind a `type`, or raises InputError. This layer knows no kinds by itself."""

    def device(self, spec: object) -> type[Parameters]: ...

    def controller(self, spec: object) -> type[Any]: ...

    def forecast(self, spec: object) -> type[Any]: ...

    def controller_keys(self) -> Collection[str]:
        """The keys of all built-in controllers: one file may hold the settings of several."""


def build_scenario(document: Document, catalogue: Catalogue) -> Scenario:
    """Raises one InputError that holds every fault found."""
    values, faults = document.values, Faults(document)
    faults.unknown_keys((), values, _TOP_KEYS)
    if values.get("version") != FORMAT_VERSION:
        remedy = f"Write version: {FORMAT_VERSION}, or upgrade hubloop if the file is newer."
        faults.add(("version",), "is not a format version that this hubloop reads", remedy)
    timeline = _timeline(values, faults)
    if timeline is None:
        raise InputError(*faults.problems)
    context = Context(timeline, document.folder)
    entries = faults.section(("devices",), values.get("devices"))
    if not entries:
        faults.add(("devices",), "has no devices", "Add at least one.")
    devices, beliefs = _devices(entries, catalogue, context, faults)
    emissions = read_emission_rules(values.get("emissions"), devices, faults)
    for name, device in devices.items() if len(devices) == len(entries) else ():
        with faults.at("devices", name):
            device.check_links(devices)
    controller = _controller(values.get("controller"), None, catalogue, context, faults)
    forecasts = _forecasts(values.get("forecast"), entries, devices, catalogue, context, faults)
    network = _network(values.get("network"), entries, devices, context, faults)
    highest_price = max((device.highest_price(timeline) for device in devices.values()), default=0.0)
    given_penalties = faults.section(("penalties",), values.get("penalties"))
    penalties = faults.validate(Penalties, Penalties.defaults(highest_price) | given_penalties, ("penalties",))
    hub = faults.validate(HubOrder, faults.section(("hub",), values.get("hub")), ("hub",))
    if not (controller and penalties and hub) or faults.problems:
        raise InputError(*dict.fromkeys(faults.problems))
    name, description, currency = (str(values.get(key) or "") for key in _LABELS)
    return Scenario(
        name=name or Path(document.source).stem or "scenario",
        description=description,
        currency=currency,
        timeline=timeline,
        devices=devices,
        device_types={name: type_name(entries[name]["type"]) for name in devices},
        beliefs=beliefs,
        controller=controller,
        forecasts=forecasts,
        network=network,
        penalties=penalties,
        hub=hub,
        emissions=emissions,
        document=document,
        files=tuple(dict.fromkeys(context.files)),
        warnings=tuple(dict.fromkeys(context.warnings)),
    )


def choose_controller(scenario: Scenario, spec: object, catalogue: Catalogue) -> Choice:
    """Another controller for a scenario, with those keys of its `controller` section that apply."""
    document, faults = scenario.document, Faults(scenario.document)
    context = Context(scenario.timeline, document.folder)
    chosen = (type_name(spec), catalogue.controller(spec))
    choice = _controller(document.values.get("controller"), chosen, catalogue, context, faults)
    if choice is None or faults.problems:
        raise InputError(*faults.problems)
    return choice


def type_name(spec: object) -> str:
    return spec.__name__ if isinstance(spec, type) else str(spec)


def _timeline(values: Mapping[str, Any], faults: Faults) -> Timeline | None:
    if time := faults.validate(Time, faults.section(("time",), values.get("time")), ("time",)):
        with faults.at("time"):
            return time.timeline()
    return None


def _devices(
    entries: Mapping[str, Any], catalogue: Catalogue, context: Context, faults: Faults
) -> tuple[dict[str, Parameters], dict[str, Parameters]]:
    devices, beliefs = {}, {}
    for name, entry in entries.items():
        path = ("devices", name)
        with faults.at(*path):
            if check_name(name) in _RESERVED_NAMES:
                raise bad_input("this name is reserved for columns of the results", "Rename the device.")
        keys = faults.section(path, entry)
        believed = faults.section((*path, "model"), keys.pop("model", None))
        with faults.at(*path, "type"):
            kind = catalogue.device(keys.pop("type", None))
            if device := faults.validate(kind, keys, path, context):
                devices[name] = device
                if believed and (belief := faults.validate(kind, _merged(keys, believed), (*path, "model"), context)):
                    beliefs[name] = belief
    return devices, beliefs


def _merged(keys: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    return {**keys, **changes}


def _controller(
    section: Any, chosen: tuple[str, type[Any]] | None, catalogue: Catalogue, context: Context, faults: Faults
) -> Choice | None:
    keys = faults.section(("controller",), section)
    spec = keys.pop("type", "mpc")
    with faults.at("controller", "type"):
        name, cls = chosen or (type_name(spec), catalogue.controller(spec))
        model: type[ControllerSettings] = cls.Settings
        if not chosen:
            faults.unknown_keys(("controller",), keys, [*model.model_fields, *catalogue.controller_keys()])
        own_keys = {key: value for key, value in keys.items() if key in model.model_fields}
        if settings := faults.validate(model, own_keys, ("controller",), context):
            if settings.every and settings.every % context.timeline.step_s:
                faults.add(("controller", "every"), "is not a whole number of steps", "Give a multiple of time.step.")
            return Choice(name, cls, settings)
    return None


def _forecasts(
    section: Any,
    names: Collection[str],
    devices: Mapping[str, Parameters],
    catalogue: Catalogue,
    context: Context,
    faults: Faults,
) -> dict[str, Choice]:
    forecasts = {}
    for name, entry in faults.section(("forecast",), section).items():
        path = ("forecast", name)
        if name not in names:
            faults.add(path, "no device has this name", did_you_mean(name, names))
        elif name in devices and devices[name].forecast_key is None:
            faults.add(path, "this device has no series to forecast", "List only pv, wind and load devices.")
        keys = faults.section(path, entry)
        spec = keys.pop("type", None)
        with faults.at(*path, "type"):
            cls = catalogue.forecast(spec)
            if settings := faults.validate(cls.Settings, keys, path, context):
                forecasts[name] = Choice(type_name(spec), cls, settings)
    return forecasts


def _network(
    section: Any, names: Collection[str], devices: Mapping[str, Parameters], context: Context, faults: Faults
) -> Network | None:
    network = None if section is None else faults.validate(Network, section, ("network",), context)
    if network is None:
        return None
    lines = [n for n, d in devices.items() if isinstance(d, ConnectionParameters) and d.carrier == ELECTRICITY]
    is_already_reported = network.connection in names and network.connection not in devices
    if network.connection not in lines and not is_already_reported:
        remedy = did_you_mean(network.connection, lines) or "Add one, or remove `network`."
        faults.add(("network", "connection"), "is not an electricity connection", remedy)
    return network
