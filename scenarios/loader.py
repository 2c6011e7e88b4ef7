"""This module checks a document section by section, and builds the scenario."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from hubloop.core.carriers import ELECTRICITY
from hubloop.core.device import Device
from hubloop.core.fields import Context
from hubloop.core.limits import MOST_DEVICE_STEPS, MOST_DEVICES
from hubloop.core.penalties import Penalties
from hubloop.core.period import Time, stand_in_timelines
from hubloop.core.shedding import above_what_shedding_saves, default_penalties
from hubloop.core.site import Choice
from hubloop.core.timeline import Timeline
from hubloop.core.traits import checks_of, estimates_of
from hubloop.scenarios.averaging import averaging_warnings
from hubloop.scenarios.breakdowns import MEASUREMENT_DELAY, ControllerBreakdowns, breakdown_keys, read_breakdowns
from hubloop.scenarios.devices import TypeCatalogue, read_devices, type_name
from hubloop.scenarios.document import FOLDER_KEY, Document
from hubloop.scenarios.faults import Faults
from hubloop.scenarios.forecasts import ForecastReader
from hubloop.scenarios.investment import read_economics, read_purchases
from hubloop.scenarios.network import read_network
from hubloop.scenarios.plausibility import price_level_warnings
from hubloop.scenarios.scenario import Scenario
from hubloop.scenarios.sections import ControllerSettings, HubOrder, read_emission_rules, redefines_slack
from hubloop.scenarios.wiring import check_carriers, idle_device_keys, idle_emission_keys

FORMAT_VERSION = 2
# The versions differ only in these defaults of the `controller` section.
_CONTROLLER_DEFAULTS: dict[int, dict[str, Any]] = {1: {}, 2: {"real_time": True, "outlook": "31d", "slack": True}}
# A controller's name and class.
Chosen = tuple[str, type[Any]]
LABELS = ("name", "description", "currency")
TOP_KEYS = (
    "version",
    *LABELS,
    FOLDER_KEY,
    "time",
    "devices",
    "controller",
    "forecast",
    "network",
    "penalties",
    "hub",
    "emissions",
    "economics",
)


def build_scenario(document: Document, catalogue: TypeCatalogue) -> Scenario:
    """Return the scenario that a document states, or raise one InputError that holds every fault found."""
    values, faults = document.values, Faults(document)
    _check_version(values, faults)
    faults.problems += document.problems
    # An `x-` key holds anchors or notes.
    faults.unknown_keys((), (key for key in values if not key.startswith("x-")), TOP_KEYS)
    time_keys = faults.section(("time",), values.get("time"))
    scenario = None
    if timeline := _timeline(time_keys, faults):
        if values.get("economics") is not None:
            timeline = replace(timeline, stands_for_year=True)
        scenario = _on_timeline(document, timeline, catalogue, faults)
    else:
        # The other sections are tried on two made-up timelines. A fault that both show is real.
        trials = Faults(document), Faults(document)
        for stand_in, trial in zip(stand_in_timelines(time_keys), trials, strict=True):
            _on_timeline(document, stand_in, catalogue, trial)
        faults.problems += [problem for problem in trials[0].problems if problem in trials[1].problems]
    faults.raise_any()
    assert scenario is not None
    return scenario


def _on_timeline(document: Document, timeline: Timeline, catalogue: TypeCatalogue, faults: Faults) -> Scenario | None:
    """Read all sections but `time`, and return the scenario, or None where any has a fault."""
    values, context = document.values, Context(timeline, document.folder, list(document.warnings))
    entries = faults.section(("devices",), values.get("devices"))
    if not _fits_limits(entries, timeline, faults):
        return None
    devices, beliefs = read_devices(entries, catalogue, context, faults)
    purchases = read_purchases(entries, devices, faults)
    economics = read_economics(values.get("economics"), purchases, context, faults)
    emissions = read_emission_rules(values.get("emissions"), devices, faults)
    controller = _controller(None, catalogue, context, faults)
    taken = [*catalogue.controller_keys(), *(controller.cls.Settings.model_fields if controller else ())]
    breakdowns = read_breakdowns(entries, devices, breakdown_keys(values.get("controller"), taken), context, faults)
    if MEASUREMENT_DELAY in breakdowns.delay_steps and controller and not dict(controller.settings)["real_time"]:
        context.warnings.append("controller.measurement_delay has no effect without controller.real_time.")
    forecasting = ForecastReader(entries, devices, catalogue, context, faults)
    forecasting.read(values.get("forecast"))
    lines = [n for n, d in devices.items() if catalogue.is_connection(d) and d.carriers() == (ELECTRICITY,)]
    network = read_network(values.get("network"), entries, devices, lines, context, faults)
    known_devices = forecasting.known_devices()
    defaults = default_penalties(known_devices, timeline)
    given_penalties = faults.section(("penalties",), values.get("penalties"))
    if forecasting.uncertain and defaults.keys() - given_penalties.keys():
        _warn_of_low_penalties(devices, min(defaults.values()), context)
    penalties = faults.validate(Penalties, defaults | given_penalties, ("penalties",))
    if penalties and "unserved" not in given_penalties:
        penalties = above_what_shedding_saves(penalties, known_devices, emissions, timeline)
    hub = faults.validate(HubOrder, faults.section(("hub",), values.get("hub")), ("hub",))
    check_carriers(entries, devices, hub, context, faults)
    # A check may ask which of them were stated.
    penalties = penalties and Penalties.model_construct(set(given_penalties), **dict(penalties))
    for checked, suffix in ((devices, ()), (beliefs, ("model",))):
        for name, device in checked.items():
            if penalties and not (network and network.limits_exchange and network.connection == name):
                with faults.at("devices", name, *suffix):
                    checks_of(device).check_bounded(penalties, emissions, timeline)
    name, description, currency = (_label(key, values.get(key), faults) for key in LABELS)
    if not (controller and penalties and hub) or faults.problems:
        return None
    context.warnings += idle_device_keys(entries, devices, forecasting.forecasts, forecasting.uncertain)
    context.warnings += price_level_warnings(entries, devices, currency, context)
    context.warnings += [*idle_emission_keys(emissions), *averaging_warnings(devices, context)]
    return Scenario(
        name=name or Path(document.source).stem or "scenario",
        description=description,
        currency=currency,
        timeline=timeline,
        devices=devices,
        device_types={name: type_name(entries[name]["type"]) for name in devices},
        beliefs=beliefs,
        purchases=purchases,
        economics=economics,
        controller=controller,
        forecasts=forecasting.forecasts,
        uncertain=forecasting.uncertain,
        unforeseen=forecasting.unforeseen(),
        network=network,
        penalties=penalties,
        hub=hub,
        emissions=emissions,
        breakdowns=breakdowns,
        document=document,
        files=tuple(dict.fromkeys(context.files)),
        warnings=tuple(dict.fromkeys(context.warnings)),
    )


def _warn_of_low_penalties(devices: Mapping[str, Device], lowest_penalty: float, context: Context) -> None:
    """Warn where a price that is forecast rises above a default penalty, which was set without knowing it."""
    highest = max(estimates_of(device).highest_price(context.timeline) for device in devices.values())
    if highest > lowest_penalty:
        context.warnings.append(
            f"A price that is forecast reaches {highest:g}, above a default penalty of {lowest_penalty:g}. "
            "The defaults cannot follow a price that is not yet known: state all three `penalties`."
        )


def choose_controller(scenario: Scenario, spec: object, catalogue: TypeCatalogue) -> Choice:
    """Return another controller for a scenario, with those keys of its `controller` section that apply."""
    document, faults = scenario.document, Faults(scenario.document)
    context = Context(scenario.timeline, document.folder)
    chosen = (type_name(spec), catalogue.controller(spec))
    choice = _controller(chosen, catalogue, context, faults)
    faults.raise_any()
    assert choice is not None
    return replace(choice, warnings=tuple(text for text in context.warnings if text not in scenario.warnings))


def format_version(values: Mapping[str, Any]) -> int | None:
    """Return the scenario's `version`, or None where it is not one that this hubloop reads."""
    given = str(values.get("version"))
    return next((version for version in _CONTROLLER_DEFAULTS if given in (f"{version}", f"{version}.0")), None)


def _check_version(values: Mapping[str, Any], faults: Faults) -> None:
    """Note a missing or unknown version, and raise at once for a newer one."""
    version = values.get("version")
    if type(version) is int and version > FORMAT_VERSION:
        message = f"is newer than the format {FORMAT_VERSION} that this hubloop reads"
        faults.add(("version",), message, "Upgrade hubloop.")
        # Its other keys may mean anything.
        faults.raise_any()
    elif format_version(values) is None:
        message = "is missing" if version is None else "is not a format version"
        faults.add(("version",), message, f"Write version: {FORMAT_VERSION}.")


def _label(key: str, value: object, faults: Faults) -> str:
    if isinstance(value, Mapping | list):
        faults.add((key,), "should be text", "Put it in quotes.")
    return "" if value is None else faults.text((key,), value)


def _timeline(keys: Mapping[str, Any], faults: Faults) -> Timeline | None:
    """Return the run's steps, or None where the `time` section has a fault."""
    if not keys:
        faults.add(("time",), "is missing", "Add it, with start, timezone, step, and duration or end.")
    elif time := faults.validate(Time, keys, ("time",)):
        with faults.at("time"):
            return time.timeline()
    return None


def _fits_limits(entries: Mapping[str, Any], timeline: Timeline, faults: Faults) -> bool:
    """Return whether the site is small enough to be read, and note a fault where it is empty or too large."""
    count = sum(map(_weight, entries.values()))
    if not count:
        faults.add(("devices",), "has no devices", "Add at least one.")
    elif count > MOST_DEVICES:
        faults.add(("devices",), f"has {count:,} devices, and the limit is {MOST_DEVICES:,}", "Merge like devices.")
    elif count * timeline.count > MOST_DEVICE_STEPS:
        message = f"{count:,} devices times {timeline.count:,} steps is over the limit of {MOST_DEVICE_STEPS:,}"
        faults.add(("devices",), message, "Merge like devices, shorten the run or lengthen the step.")
    return count <= MOST_DEVICES and count * timeline.count <= MOST_DEVICE_STEPS


def _weight(entry: object) -> int:
    """Return for how many devices an entry counts: one for every four outputs and pollutants, as each is a series."""
    sections = [entry.get("outputs"), entry.get("emissions")] if isinstance(entry, Mapping) else []
    return max(1, sum(len(section) for section in sections if isinstance(section, Mapping)) // 4)


def _controller(chosen: Chosen | None, catalogue: TypeCatalogue, context: Context, faults: Faults) -> Choice | None:
    """Return the file's controller, or else the `chosen` one, with its settings. Return None after a fault."""
    values = faults.document.values
    keys = faults.section(("controller",), values.get("controller"))
    spec = keys.pop("type", "mpc")
    with faults.at("controller", "type"):
        name, cls = chosen or (type_name(spec), catalogue.controller(spec))
        model: type[ControllerSettings] = cls.Settings
        if not chosen:
            known = [*model.model_fields, *catalogue.controller_keys()]
            faults.unknown_keys(("controller",), keys, [*known, *ControllerBreakdowns.model_fields])
            keys = {
                key: value
                for key, value in keys.items()
                if key in known or key not in ControllerBreakdowns.model_fields
            }
        # Another controller than the file's own is expected to pass over some keys.
        idle = [] if chosen else [key for key in keys if key not in model.model_fields or key in cls._idle_keys]
        warnings = tuple(f"controller.{key} has no effect under {name}, only under other controllers." for key in idle)
        defaults = _CONTROLLER_DEFAULTS[format_version(values) or 1]
        keys = {key: value for key, value in defaults.items() if key != "slack" or not redefines_slack(model)} | keys
        own_keys = {key: value for key, value in keys.items() if key in model.model_fields}
        if settings := faults.validate(model, own_keys, ("controller",), context):
            if settings.every and settings.every % context.timeline.step_s:
                faults.add(("controller", "every"), "is not a whole number of steps", "Give a multiple of time.step.")
            return Choice(name, cls, settings, warnings=warnings)
    return None
