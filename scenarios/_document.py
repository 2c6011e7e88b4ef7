"""A scenario before it is checked: its values, where they came from, and overrides."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from hubloop.scenarios._bundled import bundled_paths
from hubloop.scenarios._errors import bad_input, did_you_mean
from hubloop.scenarios._yaml import KeyPath, parse_yaml

Source = str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class Document:
    values: Mapping[str, Any]
    folder: Path
    # The path or bundled name as the user gave it; empty for a dict.
    source: str = ""
    lines: Mapping[KeyPath, int] = field(default_factory=dict)
    overrides: Mapping[str, Any] = field(default_factory=dict)
    trusted: bool = False

    def overridden(self, overrides: Mapping[str, Any]) -> "Document":
        """A copy with values set by dotted path. `None` removes a key."""
        values = self.values
        for path, value in overrides.items():
            values = _with_value(values, path.split("."), _copied(value), path)
        # Order matters, so a path that is set again moves to the end.
        earlier = {path: value for path, value in self.overrides.items() if path not in overrides}
        return replace(self, values=values, overrides={**earlier, **overrides})


def open_document(source: Source) -> Document:
    """Read a path, a bundled name or a dict."""
    if isinstance(source, Mapping):
        return Document(_copied(source), Path.cwd())
    if not isinstance(source, str | os.PathLike):
        raise bad_input(f"{type(source).__name__} is not a scenario", "Give a path, a bundled name or a dict.")
    name = os.fspath(source)
    path = Path(name) if os.path.isfile(name) else bundled_paths().get(name)
    if path is None:
        raise bad_input("no such file or bundled scenario", did_you_mean(name, bundled_paths()), file=name)
    try:
        values, lines = parse_yaml(path.read_bytes(), name)
    except OSError as error:
        raise bad_input(f"cannot be read: {error.strerror}", "Check its permissions.", file=name) from None
    if not isinstance(values, dict):
        raise bad_input("is not a scenario", "Start from a copy: hubloop init summer.", file=name)
    return Document(values, path.resolve().parent, name, lines)


def parse_overrides(assignments: Sequence[str]) -> dict[str, Any]:
    """The `PATH=VALUE` texts of `--set`."""
    overrides: dict[str, Any] = {}
    for assignment in assignments:
        path, equals, text = assignment.partition("=")
        if not equals or not path.strip():
            raise bad_input(f"--set {assignment} is not PATH=VALUE", "Write --set devices.battery.max_kwh=120.")
        overrides.pop(path.strip(), None)
        overrides[path.strip()] = parse_yaml(text.encode(), f"--set {path}")[0]
    return overrides


def _copied(value: Any) -> Any:
    """Containers are copied, so that later edits by the user do not reach a loaded scenario."""
    if isinstance(value, Mapping):
        return {key: _copied(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_copied(item) for item in value]
    return value.copy() if hasattr(value, "shape") else value


def _with_value(node: Any, keys: Sequence[str], value: Any, path: str) -> Any:
    key, rest = keys[0], keys[1:]
    if isinstance(node, list) and key.isdecimal() and int(key) < len(node):
        items = list(node)
        items[int(key)] = _with_value(node[int(key)], rest, value, path) if rest else value
        return items
    if node is not None and not isinstance(node, Mapping):
        raise bad_input(f"there is no section that could hold {key!r}", "Set the whole value instead.", key=path)
    entries = dict(node or {})
    if value is None and key not in entries:
        return node
    if rest:
        entries[key] = _with_value(entries.get(key), rest, value, path)
    elif value is None:
        del entries[key]
    else:
        entries[key] = value
    return entries
