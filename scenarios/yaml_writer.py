"""This module writes a scenario as a file that can lie in any folder."""

import datetime
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import yaml

from hubloop.core.errors import show
from hubloop.scenarios.document import FOLDER_KEY, Document


def _represent_text(dumper: Any, text: str) -> Any:
    """Quote a text that starts like a number. PyYAML writes YAML 1.1, and would leave bare 1e3, which 1.2 reads as a
    number.
    """
    return dumper.represent_scalar("tag:yaml.org,2002:str", text, '"' if re.match(r"[-+.\d]", text) else None)


_Dumper: Any = type("_Dumper", (yaml.SafeDumper,), {})
_Dumper.add_representer(str, _represent_text)


def scenario_text(document: Document, comments: Sequence[str]) -> str:
    """Return the scenario as YAML, with its overrides applied. Raise TypeError for one that holds Python objects."""
    values = {key: _plain(value) for key, value in document.values.items() if not key.startswith("x-")}
    values[FOLDER_KEY] = str(document.folder)
    text = yaml.dump(values, Dumper=_Dumper, sort_keys=False, default_flow_style=None, allow_unicode=True, width=110)
    return "".join(f"# {comment}\n" for comment in comments) + str(text)


def _plain(value: Any) -> Any:
    """Return a value as the plain dicts, lists, numbers and texts that YAML can hold."""
    if isinstance(value, Mapping):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, datetime.date | datetime.time):
        return str(value)
    if value is None or type(value) in (str, int, float, bool):
        return value
    raise TypeError(show(value))
