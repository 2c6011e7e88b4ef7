"""A document is a scenario before it is checked: its values, where they came from, and its overrides."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from hubloop.core.errors import InputError, Problem, amending, bad_input, did_you_mean, show
from hubloop.core.limits import MOST_KEYS, MOST_NESTING, MOST_SCENARIO_BYTES, too_deep
from hubloop.core.text_file import read_bytes
from hubloop.scenarios.yaml_reader import KeyPath, Location, parse_option, parse_with_problems

BUNDLED_FOLDER = Path(__file__).parent
Source = str | os.PathLike[str] | Mapping[str, Any]

# The key that says where a scenario's relative paths start, if not beside it.
FOLDER_KEY = "folder"

_PLAIN_TYPES = frozenset((float, int, str, bool, type(None)))


def bundled_paths() -> dict[str, Path]:
    """Return the file of each scenario that comes with hubloop, by its name."""
    return {path.stem: path for path in sorted(BUNDLED_FOLDER.glob("*.yaml"))}


@dataclass(frozen=True)
class Document:
    """This holds a scenario's keys as they were given, with the line of each for error messages."""

    values: Mapping[str, Any]
    folder: Path
    # The path or bundled name as the user gave it; empty for a dict.
    source: str = ""
    place: Location = field(default_factory=Location)
    overrides: Mapping[str, Any] = field(default_factory=dict)
    trusted: bool = False
    # Found while reading and overriding, and reported with the other faults.
    problems: tuple[Problem, ...] = ()
    warnings: tuple[str, ...] = ()

    def overridden(self, overrides: Mapping[str, Any]) -> "Document":
        """Return a copy with values set by dotted path. `None` removes a key.

        A path that cannot be set is noted in `problems`, so that it is reported with the scenario's other faults.
        """
        if not isinstance(overrides, Mapping):
            raise bad_input(f"overrides is {show(overrides)}", 'Give a dict, as in {"devices.battery.max_kwh": 120}.')
        values, problems = self.values, list(self.problems)
        for path, value in overrides.items():
            try:
                keys = _keys_of(path)
                if path == FOLDER_KEY:
                    raise bad_input("cannot be overridden", "Change it in the scenario itself.")
                if path not in self.overrides:
                    _check_device(values, keys, value, overrides)
                values = _with_value(values, keys, _Copier().copy(value))
            except InputError as error:
                problems += [replace(p, file=self.override_source, key=str(path)[:200]) for p in error.problems]
        # Order matters, so a path that is set again moves to the end.
        earlier = {path: value for path, value in self.overrides.items() if path not in overrides}
        given = {path: value for path, value in overrides.items() if isinstance(path, str)}
        return replace(self, values=values, overrides={**earlier, **given}, problems=tuple(problems))

    @property
    def override_source(self) -> str:
        """Return what a message names in place of a file, for a value that an override set."""
        return f"{self.source} with --set" if self.source else "overrides"

    def is_overridden(self, path: KeyPath) -> bool:
        """Return whether an override set this key, or a section around it."""
        key = ".".join(map(str, path)) + "."
        return any(key.startswith(f"{override}.") for override in self.overrides)

    def place_of(self, path: KeyPath) -> Location:
        """Return the key's place in the file, or else the line of the nearest section around it."""
        place = Location(children=self.place.children)
        for part in path:
            child = place.children.get(part) or place.children.get(str(part))
            if child is None:
                return Location(place.line)
            place = child
        return place


def open_document(source: Source) -> Document:
    """Read a scenario from a path, a bundled name or a dict, without checking its keys."""
    if isinstance(source, Mapping):
        return _in_its_folder(Document({str(key): item for key, item in _Copier().copy(source).items()}, Path.cwd()))
    if not isinstance(source, str | os.PathLike):
        raise bad_input(f"{type(source).__name__} is not a scenario", "Give a path, a bundled name or a dict.")
    name = os.fspath(source)
    path = _find(name)
    with amending(file=name):
        data = read_bytes(path, MOST_SCENARIO_BYTES, "Put long series in data files.")
    values, place, problems, warnings = parse_with_problems(data, name)
    if not isinstance(values, dict):
        message = "is empty" if values is None else "is not a scenario, which is a YAML file of keys and values"
        raise bad_input(message, "Start from a copy: hubloop init summer.", file=name)
    values, folder = _Copier().copy(values), path.resolve().parent
    return _in_its_folder(Document(values, folder, name, place, problems=problems, warnings=warnings))


def _in_its_folder(document: Document) -> Document:
    """Return the document with the folder that its `folder` key names, where it has one."""
    if (given := document.values.get(FOLDER_KEY)) is None:
        return document
    if not isinstance(given, str) or not os.path.isdir(folder := document.folder / os.path.expanduser(given)):
        remedy = "Give the folder that holds the scenario's data files, or remove it."
        raise bad_input(f"{show(given)} is no folder", remedy, key=FOLDER_KEY, file=document.source)
    return replace(document, folder=folder.resolve())


def parse_overrides(assignments: Sequence[str]) -> dict[str, Any]:
    """Return the `PATH=VALUE` texts of `--set` as a dict, with each value read as YAML."""
    overrides: dict[str, Any] = {}
    for assignment in assignments:
        path, _, text = (part.strip() for part in assignment.partition("="))
        # An empty value is more often an unset shell variable than a wish to remove the key.
        if not (path and text):
            remedy = "Write --set devices.battery.max_kwh=120, or =null to remove a key."
            raise bad_input(f"--set {assignment} is not PATH=VALUE", remedy)
        overrides.pop(path, None)
        overrides[path] = _Copier().copy(parse_option(text, f"--set {path}"))
    return overrides


def _find(name: str) -> Path:
    """Return the file of this name, or else the bundled scenario of this name."""
    path = Path(os.path.expanduser(name))
    if os.path.isfile(path):
        return path
    if bundled := bundled_paths().get(name):
        return bundled
    if name and os.path.isdir(path):
        raise bad_input("is a folder", "Give the scenario's YAML file.", file=name)
    beside = [str(other) for other in path.parent.glob("*.y*ml")] if os.path.isdir(path.parent) else []
    raise bad_input("no such file or bundled scenario", did_you_mean(name, [*bundled_paths(), *beside]), file=name)


class _Copier:
    """This copies containers, so that later edits by the user do not reach a loaded scenario, and makes
    scalars plain.
    """

    def __init__(self) -> None:
        self._containers = 0

    def copy(self, value: Any, depth: int = 0) -> Any:
        """Return a deep copy of a value. Raise InputError where it is too deep or too large, as one that holds itself
        is.
        """
        if type(value) in _PLAIN_TYPES or isinstance(value, type):
            return value
        if isinstance(value, np.generic):
            return value.astype("datetime64[us]").item() if isinstance(value, np.datetime64) else value.item()
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if not isinstance(value, Mapping | list | tuple):
            return value.copy() if hasattr(value, "shape") and hasattr(value, "copy") else value
        self._containers += 1
        if depth > MOST_NESTING:
            raise too_deep()
        if self._containers > MOST_KEYS:
            raise bad_input(f"is over the limit of {MOST_KEYS:,} keys and sections", "Give long series as arrays.")
        if isinstance(value, Mapping):
            return {k.item() if isinstance(k, np.generic) else k: self.copy(v, depth + 1) for k, v in value.items()}
        return [item if type(item) in _PLAIN_TYPES else self.copy(item, depth + 1) for item in value]


def _keys_of(path: object) -> list[str]:
    """Return the keys of a dotted path."""
    keys = path.split(".") if isinstance(path, str) else []
    if not keys or not all(keys) or len(keys) > MOST_NESTING:
        raise bad_input("is not a path", "Join keys with dots, as in devices.battery.max_kwh.")
    return keys


def _check_device(values: Mapping[str, Any], keys: Sequence[str], value: Any, overrides: Mapping[str, Any]) -> None:
    """Refuse an override of a device that does not exist. A misspelt name would otherwise add a device, or
    remove none.
    """
    devices = values.get("devices")
    if keys[0] != "devices" or len(keys) < 2 or not isinstance(devices, Mapping):
        return
    names = [str(name) for name in devices]
    is_added = (len(keys) == 2 and value is not None) or f"devices.{keys[1]}.type" in overrides
    if keys[1] not in names and not is_added:
        raise bad_input(f"there is no device {keys[1]!r}", did_you_mean(keys[1], names))


def _with_value(node: Any, keys: Sequence[str], value: Any) -> Any:
    """Return a copy of a section or list with the value set at these keys, or removed where it is None."""
    key, rest = keys[0], keys[1:]
    if isinstance(node, list) and key.isdecimal() and len(key) < 10:
        if int(key) >= len(node):
            raise bad_input(f"the list has {len(node)} items", "Count them from 0.")
        items = list(node)
        items[int(key)] = _with_value(node[int(key)], rest, value) if rest else value
        return items[: int(key)] + items[int(key) + 1 :] if value is None and not rest else items
    if node is not None and not isinstance(node, Mapping):
        raise bad_input(f"{show(node)} is no section that could hold {key!r}", "Set the whole value instead.")
    entries = dict(node or {})
    # The dot in a point of a curve, such as 0.5, parts no keys.
    if re.fullmatch(r"-?\d+\.\d+", ".".join(keys)) and not isinstance(entries.get(key), list):
        key, rest = f"{key}.{rest[0]}", ()
    as_given = next((given for given in entries if str(given) == key), key)
    if value is None and as_given not in entries:
        return node
    if value is None and not rest:
        del entries[as_given]
    else:
        entries[as_given] = _with_value(entries.get(as_given), rest, value) if rest else value
    return entries
