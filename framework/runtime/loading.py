"""Loads a scenario with all the classes that it names, and checks the choice of controller and seed."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from numbers import Integral
from typing import Any

from hubloop.controllers.controller import Controller
from hubloop.core.device import has_own_plan, is_disturbance, stand_in_of
from hubloop.core.errors import bad_input
from hubloop.core.guard import prints_to_stderr
from hubloop.core.site import Choice
from hubloop.runtime.catalogue import Catalogue, asked_controller
from hubloop.runtime.trust import require_trust
from hubloop.scenarios.document import Source, open_document
from hubloop.scenarios.faults import Faults
from hubloop.scenarios.loader import build_scenario, choose_controller
from hubloop.scenarios.scenario import Scenario


def load(source: Source | Scenario, *, overrides: Mapping[str, Any] | None = None, trust: bool = False) -> Scenario:
    """Read and check a scenario, with all its series.

    Parameters
    ----------
    source
        A path, a bundled name, a dict, or a loaded scenario to vary.
    overrides
        Values to change, by dotted path, as `--set` takes them.
    trust
        Whether the scenario may run the code that it names.

    Raises
    ------
    InputError
        For bad input. Its text lists every fault.

    Examples
    --------
    >>> scenario = hubloop.load("summer", overrides={"devices.battery.max_kwh": 120})
    """
    return load_for_controllers(source, (), overrides, trust)


def load_for_controllers(
    source: Source | Scenario, controllers: Sequence[object], overrides: Mapping[str, Any] | None, trust: bool
) -> Scenario:
    """Load as `load` does. The `controller` section may also hold these controllers' keys, and they too need trust."""
    document = source.document if isinstance(source, Scenario) else open_document(source)
    document = replace(document.overridden(overrides or {}), trusted=trust or document.trusted)
    require_trust(document, controllers)
    if isinstance(source, Scenario) and not overrides:
        return source if source.document.trusted == document.trusted else replace(source, document=document)
    with prints_to_stderr if document.trusted else nullcontext():
        catalogue = Catalogue(document, controllers=[asked_controller(document, spec) for spec in controllers])
        scenario = build_scenario(document, catalogue)
    _check_beliefs(scenario)
    return replace(scenario, files=tuple(dict.fromkeys((*scenario.files, *catalogue.files))))


def _check_beliefs(scenario: Scenario) -> None:
    """Raise InputError for a `model:` from which the controller could not read and drive the plant."""
    faults = Faults(scenario.document)
    for name, belief in scenario.beliefs.items():
        device, path = scenario.devices[name], ("devices", name, "model")
        if is_disturbance(device):
            if not is_disturbance(belief):
                faults.add(path, "gives it a planning block", "Put `planned_as` on the device itself.")
        elif not has_own_plan(device) and type(stand_in_of(device)) is not type(stand_in_of(belief)):
            faults.add(path, "changes the kind that it is planned as", "Keep the `type` of `planned_as`.")
    faults.raise_any()


def controller_choice(scenario: Scenario, controller: str | type[Controller] | None) -> Choice:
    """Return the controller asked for, with its keys from the scenario, or else the scenario's controller."""
    if controller is None:
        return scenario.controller
    cls = asked_controller(scenario.document, controller)
    choice = choose_controller(scenario, cls, Catalogue(scenario.document))
    return replace(choice, name=controller) if isinstance(controller, str) else choice


def checked_seed(seed: object) -> int:
    """Return the seed as an int, or raise InputError if it is no whole number from 0."""
    if not isinstance(seed, Integral) or isinstance(seed, bool) or int(seed) < 0:
        raise bad_input(f"the seed is {seed!r}", "Give a whole number from 0.")
    return int(seed)
