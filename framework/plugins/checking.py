"""`hubloop.check` runs plug-ins through the contract."""

import os
import pickle
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

import cloudpickle

from hubloop.controllers.controller import Controller
from hubloop.core.device import Device
from hubloop.core.errors import InputError, RunError, bad_input
from hubloop.core.fields import Context
from hubloop.core.guard import cause_of, guarded, prints_to_stderr, watched
from hubloop.core.period import Time
from hubloop.core.traits import checks_of
from hubloop.plugins.device_checks import Findings, compare_outside, probe
from hubloop.results.summary import build_result
from hubloop.runtime.catalogue import ENTRY_POINT_GROUPS, Catalogue
from hubloop.runtime.closed_loop import Loop
from hubloop.runtime.loading import load
from hubloop.runtime.pre_run import set_up
from hubloop.runtime.registry import CONTROLLERS
from hubloop.runtime.setup import Setup
from hubloop.runtime.trust import names_a_file
from hubloop.runtime.world import simulate
from hubloop.scenarios.devices import read_devices
from hubloop.scenarios.document import Document, Source, open_document
from hubloop.scenarios.faults import Faults
from hubloop.scenarios.scenario import Scenario
from hubloop.simulators.forecasts.forecaster import Forecaster
from hubloop.simulators.forecasts.models import FORECASTERS
from hubloop.simulators.kinds import DEVICES, is_plugin
from hubloop.simulators.plant.device_run import call_into
from hubloop.simulators.plant.plugin_checks import numbers

# Half hours, so that a forgotten `hours` shows.
_TIME = {"start": "2024-06-03 00:00", "timezone": "UTC", "step": "30min", "duration": "48h"}
_PRICES = {"daily": {"00:00": 0.1, "06:00": 0.25, "17:00": 0.4}}
_MARKET = {"type": "connection", "buy_price": _PRICES, "sell_price": 0.05, "export_kw": 1e6}
_SITE = {
    "grid": {"type": "connection", "carrier": "electricity", "buy_price": _PRICES, "export_kw": 100},
    "pv": {"type": "pv", "rated_kw": 40, "available_kw": {"daily": {"00:00": 0, "09:00": 30, "16:00": 0}}},
    "site": {"type": "load", "carrier": "electricity", "demand_kw": {"daily": {"00:00": 10, "07:00": 20}}},
    "battery": {"type": "storage", "carrier": "electricity", "max_kwh": 60, "initial_kwh": 0}
    | {"charge_kw": 20, "discharge_kw": 20},
}


def check(
    plugin: type | Source | Scenario, overrides: Mapping[str, Any] | None = None, *, trust: bool = False
) -> Findings:
    """Test a plug-in against the contract, or every plug-in of a scenario.

    Parameters
    ----------
    plugin
        A class, `file.py:Class`, an entry point's name, a built-in kind or a scenario. A scenario with no plug-in has
        its built-in devices checked, except connections and units that follow a load.
    overrides
        The class's parameters, or values by dotted path in the scenario.
    trust
        Whether a scenario may run the code that it names.

    Returns
    -------
    findings
        Two lists of sentences: `faults`, which is empty for a sound plug-in, and `notes`.

    Examples
    --------
    >>> assert not hubloop.check("home").faults
    """
    with prints_to_stderr:
        cls = _named_class(plugin)
        source: Any = plugin
        scenario = _around(cls, overrides or {}) if cls else load(source, overrides=overrides, trust=trust)
        return _check(scenario, cls)


def _named_class(plugin: Any) -> type | None:
    """Return the class that the argument is or names, or None where it is a scenario."""
    if not isinstance(plugin, str) or os.path.isfile(plugin):
        if isinstance(plugin, str) and plugin.endswith(".py"):
            raise bad_input("names no class", f"Write {plugin}:ClassName.", file=plugin)
        return plugin if isinstance(plugin, type) else None
    if plugin in DEVICES:
        return DEVICES[plugin]
    # To ask for a check of some code is to ask for it to be run.
    catalogue = Catalogue(Document({}, Path.cwd(), trusted=True))
    if names_a_file(plugin) and ".py:" in plugin:
        return catalogue.class_in_file(plugin)
    finders = ((Device, catalogue.device), (Controller, catalogue.controller), (Forecaster, catalogue.forecast))
    for base, find in finders:
        if plugin in entry_points(group=ENTRY_POINT_GROUPS[base]).names:
            return find(plugin)
    return None


def _around(cls: type, keys: Mapping[str, Any]) -> Scenario:
    """Return a small scenario that holds this class."""
    values: dict[str, Any] = {"version": 1, "time": _TIME, "devices": _SITE}
    entry = {"type": cls}
    if issubclass(cls, Device):
        path, values["devices"] = f"devices.{cls.__name__}", {cls.__name__: entry}
    elif issubclass(cls, Controller):
        path, values["controller"] = "controller", entry
    elif issubclass(cls, Forecaster):
        path, values["forecast"] = "forecast.pv", {"pv": entry}
    else:
        raise bad_input(f"{cls.__name__} is no plug-in", "Derive it from hubloop.Device, Controller or Forecaster.")
    overrides = {f"{path}.{key}": value for key, value in keys.items()}
    if issubclass(cls, Device):
        carriers = _carriers_of(cls, open_document(values).overridden(overrides))
        values["devices"] |= {f"{carrier} market": _MARKET | {"carrier": carrier} for carrier in carriers}
    try:
        return load(values, overrides=overrides)
    except InputError as error:
        problems = [replace(p, file=cls.__name__, key=p.key.removeprefix(path).lstrip(".")) for p in error.problems]
        remedy = "Give it with --set KEY=VALUE, or check a scenario that uses the class."
        raise InputError(*(replace(p, remedy=remedy) if "missing" in p.message else p for p in problems)) from None


def _carriers_of(cls: type[Device], document: Document) -> list[str]:
    """Return the device's carriers, without whose supply a load cannot be loaded. The loader reports any faults."""
    entries = {name: entry | {"type": cls} for name, entry in document.values["devices"].items()}
    context = Context(Time.model_validate(_TIME).timeline(), document.folder)
    devices, _ = read_devices(entries, Catalogue(document), context, Faults(document))
    return [carrier for device in devices.values() for carrier in device.carriers()]


def _check(scenario: Scenario, only: type | None) -> Findings:
    """Check a scenario's plug-ins. `only` is the class that was asked for, where the scenario was made around one."""
    findings = Findings()
    plugins: dict[str, Any] = {name: device for name, device in scenario.devices.items() if is_plugin(device)}
    devices = dict(plugins)
    choices = {"the controller": scenario.controller} | {f"forecast.{n}": c for n, c in scenario.forecasts.items()}
    built_in = (*CONTROLLERS.values(), *FORECASTERS.values())
    plugins |= {name: choice for name, choice in choices.items() if choice.cls not in built_in}
    if not plugins:
        names = [only.__name__] if only else [n for n, device in scenario.devices.items() if _can_stand_alone(device)]
        plugins = devices = {name: device for name, device in scenario.devices.items() if name in names}
    for name, plugin in plugins.items():
        findings.checked.append(name)
        try:
            pickle.loads(cloudpickle.dumps(plugin))
        except Exception as error:
            findings.faults.append(f"{name} cannot cross to another process, as a study needs: {cause_of(error)}")
    try:
        setup = set_up(scenario)
        loop = Loop(setup, scenario.controller, seed=0)
        watched(loop.start_devices)
        for name in devices:
            if name not in setup.outside:
                watched(partial(_probe, name, setup, findings))
        if not findings.faults:
            _run(loop, findings)
    except RunError as error:
        findings.faults.append(str(error))
    return findings


def _can_stand_alone(device: Device) -> bool:
    """Return whether a device can be planned alone between two markets. A connection would trade without end."""
    try:
        checks_of(device).check_links({})
    except InputError:
        return False
    return device.role != "connection"


def _probe(name: str, setup: Setup, findings: Findings) -> None:
    """Probe one device without its outages. If it fails, the others are still probed."""
    try:
        probe(name, setup.plant[name].model_copy(update={"outages": ()}), setup.scenario, findings)
    except RunError as error:
        findings.faults.append(str(error))


def _run(loop: Loop, findings: Findings) -> None:
    """Run the scenario in closed loop, and check the key figures and the outside simulators on its record."""
    setup = loop.setup
    simulate([loop])
    for name, device in setup.plugins.items():
        record, steps = loop.record.devices[name], setup.timeline.count
        columns = {f"{c}_kw": kw for c, kw in record.power_kw.arrays(steps).items()} | record.values.arrays(steps)
        with guarded(call_into(name, device, setup.timeline, steps - 1)):
            numbers({k: float(v) for k, v in device.figures(columns, setup.timeline).items()}, "figures()")
    for name, device in setup.outside.items():
        compare_outside(name, device, loop.record.devices[name], setup.timeline, findings)
    findings.notes += [*loop.warnings, *loop.uncrossable]
    try:
        summary = build_result(loop, None).summary
    except Exception as error:
        raise RunError(f"the key figures could not be worked out: {cause_of(error)}") from error
    if "the controller" in findings.checked:
        for name, figures in summary["devices"].items():
            if steps := figures.get("clipped_steps"):
                findings.notes.append(f"The controller asked more of {name} than it could do in {steps} steps.")
    findings.notes += [f"optimal_cost will be no true bound: {caveat}" for caveat in setup.bound_caveats]
