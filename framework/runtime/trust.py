"""Finds the code and the addresses that a scenario names, without touching any of them.

Text can come from anyone, so it needs trust. A class passed in Python and an installed entry point do not:
whoever runs hubloop has chosen those already.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from hubloop.core.errors import InputError, bad_input
from hubloop.scenarios.document import Document
from hubloop.scenarios.forecasts import models_in

OUTSIDE_TYPES = ("mosaik", "fmu")
_WAYS_TO_START = {"python": "import", "cmd": "run", "connect": "connect to"}


def names_a_file(spec: object) -> bool:
    """Return whether a `type` is of the form `file.py:Class`."""
    return isinstance(spec, str) and ":" in spec


def require_trust(document: Document, controllers: Iterable[object] = ()) -> None:
    """Raise InputError if an untrusted scenario, or one of the `controllers` asked for beside it, would run code."""
    if document.trusted:
        return
    actions = [*_actions(document.values)]
    actions += [f"import {spec!r} (the controller asked for)" for spec in controllers if names_a_file(spec)]
    if actions:
        raise refusal(document, actions)


def refusal(document: Document, actions: Iterable[str]) -> InputError:
    """Return the error that lists what an untrusted scenario would do."""
    listed = "".join(f"\n  - {action}" for action in dict.fromkeys(actions))
    message = f"nothing was run, since this scenario is not trusted. It would:{listed}\nThat can do all that you can"
    return bad_input(message, "If you trust it, add --trust (trust=True in Python).", file=document.source)


def _section(value: Any) -> Mapping[Any, Any]:
    """Return a section's keys, or none where the scenario has something else in its place."""
    return value if isinstance(value, Mapping) else {}


def _actions(values: Mapping[str, Any]) -> Iterator[str]:
    """Yield, in words, each thing that this scenario would import, run or connect to."""
    entries = {"controller": _section(values.get("controller"))}
    for name, entry in _section(values.get("forecast")).items():
        entries |= {".".join(("forecast", str(name), *keys)): _section(model) for keys, model in models_in(entry)}
    for name, entry in _section(values.get("devices")).items():
        keys = _section(entry)
        for path, section in ((f"devices.{name}", keys), (f"devices.{name}.model", _section(keys.get("model")))):
            entries[path] = section
            if isinstance(keys.get("type"), str) and keys["type"] in OUTSIDE_TYPES:
                yield from _outside_actions(path, section)
    for path, keys in entries.items():
        if names_a_file(keys.get("type")):
            yield f"import {keys['type']!r} ({path}.type)"


def _outside_actions(path: str, keys: Mapping[Any, Any]) -> Iterator[str]:
    """Yield, in words, what starting an outside simulator with these keys would do."""
    if keys.get("file") is not None:
        yield f"run the FMU {keys['file']!r} ({path}.file)"
    start = _section(keys.get("start"))
    setting = "".join(f" with {key} {start[key]!r}" for key in ("cwd", "env") if key in start)
    for way, verb in _WAYS_TO_START.items():
        if start.get(way) is not None and not isinstance(start[way], type):
            yield f"{verb} {start[way]!r}{setting} ({path}.start.{way})"
