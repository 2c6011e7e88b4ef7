"""The command that repeats a run, and values as a command line takes them."""

import datetime
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from hubloop.core.errors import show
from hubloop.core.wording import shell_line
from hubloop.scenarios.document import Document, parse_overrides

# The controller's name in the result of a run that its caller stepped.
STEPPED = "stepped"


def run_command(source: str, controller: object, seed: int, overrides: Mapping[str, Any], is_trusted: bool) -> str:
    """Return the shell command that repeats a run, or a Python call where the run held Python objects.

    A `controller` of None is the scenario's own.
    """
    subject = repr(source) if source else "scenario"
    extras = f", overrides={described(overrides)!r}" * bool(overrides) + ", trust=True" * is_trusted
    if controller == STEPPED:
        return f"hubloop.Simulation({subject}, seed={seed}{extras})  # Step it with the same set-points."
    try:
        chosen = [] if controller is None else ["--controller", as_written(controller)]
        options = scenario_options(overrides, is_trusted)
        return shell_line(["hubloop", "run", source_word(source), *chosen, *options, "--seed", str(seed)])
    except TypeError:
        name = controller.__name__ if isinstance(controller, type) else repr(controller)
        return f"hubloop.run({subject}, {name}, seed={seed}{extras})"


def study_command(name: str, documents: Sequence[Document], options: Iterable[tuple[str, object]]) -> str | None:
    """Return the shell command that repeats a study, without the options that are None.

    Return None for a study that only Python can state, such as one whose scenarios have different overrides.
    """
    try:
        given = [(option, str(as_written(value))) for option, value in options if value is not None]
        words = [word for option, text in given for word in (f"--{option}", text)]
        shared, *others = (scenario_options(document.overrides, document.trusted) for document in documents)
        sources = [source_word(document.source) for document in documents]
    except TypeError:
        return None
    return shell_line(["hubloop", name, *sources, *words, *shared]) if all(o == shared for o in others) else None


def source_word(source: str) -> str:
    """Return a scenario's source as a command names it. Raise TypeError for a scenario from a dict."""
    if not source:
        raise TypeError("a scenario from a dict")
    return f"./{source}" if source.startswith("-") else source


def scenario_options(overrides: Mapping[str, Any], is_trusted: bool) -> list[str]:
    """Return the words `--set PATH=VALUE` for each override, and `--trust` where it was given."""
    words = [word for path, value in overrides.items() for word in ("--set", f"{path}={value_text(value)}")]
    return [*words, "--trust"] if is_trusted else words


def as_written(value: Any) -> Any:
    """Return a value as a scenario file would hold it. Raise TypeError for one that only Python can give."""
    if isinstance(value, Mapping):
        return {str(key): as_written(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic | pd.Series):
        return as_written(value.tolist())
    if isinstance(value, list | tuple):
        return [as_written(item) for item in value]
    if isinstance(value, datetime.date | PurePath):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(show(value))


def value_text(value: Any) -> str:
    """Return a value as `--set` takes it: a plain word where that reads back the same, and otherwise JSON."""
    value = as_written(value)
    is_word = isinstance(value, str) and re.fullmatch(r"\w[\w./-]*", value)
    if is_word and parse_overrides([f"key={value}"])["key"] == value:
        return str(value)
    return json.dumps(value, ensure_ascii=False)


def described(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return values for a summary: each as written where that is possible, and in words where not."""

    def in_words(value: Any) -> Any:
        try:
            return as_written(value)
        except TypeError:
            return described(value) if isinstance(value, Mapping) else show(value)

    return {str(key): in_words(value) for key, value in values.items()}
