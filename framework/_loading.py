"""`hubloop.load`."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from hubloop._catalogue import Catalogue, asked_controller
from hubloop._device import has_own_plan, is_disturbance, stand_in_of
from hubloop._trust import require_trust
from hubloop.scenarios._document import Source, open_document
from hubloop.scenarios._faults import Faults
from hubloop.scenarios._load import build_scenario
from hubloop.scenarios._scenario import Scenario
from hubloop.simulators._guard import prints_to_stderr


def load(source: Source | Scenario, *, overrides: Mapping[str, Any] | None = None, trust: bool = False) -> Scenario:
    """Read and check a scenario: a path, a bundled name, a dict, or a loaded scenario to vary.

    `overrides` sets values by dotted path, as `--set` does. `trust` lets the scenario run the code it names.
    Raises `InputError`, which lists every fault.
    """
    return load_for_controllers(source, (), overrides, trust)


def load_for_controllers(
    source: Source | Scenario, controllers: Sequence[object], overrides: Mapping[str, Any] | None, trust: bool
) -> Scenario:
    """As `load`. The `controller` section may also hold the keys of these controllers, and they too need trust."""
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
    """A `model:` may change numbers, but the controller must still be able to read and drive the plant."""
    faults = Faults(scenario.document)
    for name, belief in scenario.beliefs.items():
        device, path = scenario.devices[name], ("devices", name, "model")
        if is_disturbance(device):
            if not is_disturbance(belief):
                faults.add(path, "gives it a planning block", "Put `planned_as` on the device itself.")
        elif not has_own_plan(device) and type(stand_in_of(device)) is not type(stand_in_of(belief)):
            faults.add(path, "changes the kind that it is planned as", "Keep the `type` of `planned_as`.")
    faults.raise_any()
