"""`hubloop.load`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from hubloop._catalogue import Catalogue
from hubloop.scenarios._document import Source, open_document
from hubloop.scenarios._load import build_scenario
from hubloop.scenarios._scenario import Scenario


def load(source: Source | Scenario, *, overrides: Mapping[str, Any] | None = None, trust: bool = False) -> Scenario:
    """Read and check a scenario: a path, a bundled name, a dict, or a loaded scenario to vary.

    `overrides` sets values by dotted path, as `--set` does. `trust` lets the scenario run the code it names.
    Raises `InputError`, which lists every fault.
    """
    if isinstance(source, Scenario) and not overrides:
        return source
    document = source.document if isinstance(source, Scenario) else open_document(source)
    document = replace(document.overridden(overrides or {}), trusted=trust or document.trusted)
    return build_scenario(document, Catalogue(document))
