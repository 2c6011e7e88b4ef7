"""This module puts pydantic's errors into the words of a scenario's author."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, get_args

from pydantic import BaseModel

from hubloop.core.errors import did_you_mean, nearest
from hubloop.core.fields import Settings

_BOUNDS = {
    "greater_than": ("gt", "is not above {}", "Give more than {}."),
    "greater_than_equal": ("ge", "is below {}", "Give {} or more."),
    "less_than": ("lt", "is not below {}", "Give less than {}."),
    "less_than_equal": ("le", "is above {}", "Give at most {}."),
}
_SECTION = ("should be a section of keys", "Write key: value pairs under it.")
_LIST = ("should be a list", "Write it in brackets, as in [a, b].")
_BY_TYPE = {
    "model": _SECTION,
    "dict": _SECTION,
    "tuple": _LIST,
    "list": _LIST,
    "bool": ("is not true or false", "Write true or false."),
    "int": ("is not a whole number", "Write a whole number."),
    "string": ("should be text", "Write a name, in quotes if need be."),
    "finite": ("is not a finite number", "Write a number, or leave out an optional key."),
    "missing": ("is missing", "Add it."),
}


def explain(error: Any) -> tuple[str, str]:
    """Return the message and the remedy for one of pydantic's errors."""
    kind, value, details = error["type"], error["input"], error.get("ctx", {})
    if value is None and kind != "missing":
        return "has no value", "Give one, or remove the key."
    if kind in _BOUNDS:
        name, message, remedy = _BOUNDS[kind]
        bound = f"{details[name]:g}" if isinstance(details[name], int | float) else details[name]
        if name in ("le", "lt") and details[name] == 1 and isinstance(value, int | float) and 1 < value <= 100:
            return message.format(bound), f"It is a share of 1: for {value:g} %, write {value / 100:g}."
        return message.format(bound), remedy.format(bound)
    if kind.startswith("float"):
        return "is not a number", _number_remedy(value)
    if kind == "literal_error" and (choices := re.findall(r"'([^']*)'", details["expected"])):
        return "is not one of the choices", did_you_mean(value, choices)
    if kind in ("too_short", "too_long"):
        word, length = ("least", "min_length") if kind == "too_short" else ("most", "max_length")
        return f"has {details['actual_length']} entries", f"Give at {word} {details[length]}."
    if kind in ("value_error", "assertion_error"):
        return str(details["error"]), ""
    return _BY_TYPE.get(kind.partition("_")[0], ("is not valid", error["msg"].replace("Input", "It") + "."))


def _number_remedy(value: object) -> str:
    """Return the remedy for a value that is no number, by what its author seems to have meant."""
    if isinstance(value, Mapping | list):
        return "This key takes one number, not a series."
    text = value.strip() if isinstance(value, str) and len(value) < 40 else ""
    if percent := re.fullmatch(r"(\d+(?:\.\d+)?)\s*%", text):
        return f"For a share, write {float(percent[1]) / 100:g}."
    if re.fullmatch(r"-?[\d.]+,[\d.,]+", text):
        return "Use a decimal point, and no mark between thousands."
    return "Write a plain number: the unit is in the key's name."


def keys_at(model: type[BaseModel], path: Sequence[str | int], unknown: str, siblings: Sequence[str]) -> list[str]:
    """Return the keys that the section at this path inside a model may have.

    `unknown` is the key that was refused, and `siblings` are the keys given beside it.
    """
    models = [model]
    for part in path:
        if fields := [outer.model_fields[str(part)] for outer in models if part in outer.model_fields]:
            models = [inner for field in fields for inner in _models(field.annotation)]
    if not models:
        # A validator chose the section's model, so it shows in no annotation.
        candidates = [cls for cls in Settings.__subclasses__() if unknown not in cls.model_fields]
        models = [max(candidates, key=lambda cls: sum(bool(nearest(key, cls.model_fields, 0.8)) for key in siblings))]
    return [key for cls in models for key, field in cls.model_fields.items() if not field.exclude]


def _models(annotation: Any) -> Iterator[type[BaseModel]]:
    """Yield each pydantic model that a type annotation holds, at any depth."""
    if not get_args(annotation) and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models(argument)
