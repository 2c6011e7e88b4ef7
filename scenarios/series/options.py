"""This module defines the keys that say how a file is read, and checks them."""

import json
import math
import os
import re
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, Field, TypeAdapter, ValidationError, WithJsonSchema

from hubloop.core.error_messages import explain
from hubloop.core.errors import InputError, Problem, bad_input, did_you_mean, show
from hubloop.core.fields import Number, Settings, Zone, duration_s
from hubloop.core.period import Moment
from hubloop.core.timeline import DAY_S
from hubloop.scenarios.series.zones import fixed_zone, offset_named

_Model = TypeVar("_Model", bound=BaseModel)
_LONGEST_S = 100 * 366 * DAY_S


def is_finite(value: Any) -> bool:
    """Return whether the value is a finite number, which true and false are not."""
    try:
        return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    except OverflowError:
        return False


def _name(value: object) -> str:
    """Return the name of a file, sheet or column as text. YAML may have read it as a number."""
    if not isinstance(value, str | int | float | Path) or value == "" or "\0" in str(value):
        raise bad_input("not a name", "Write it as text, in quotes if it has brackets or commas.")
    return str(value)


def _names(value: object) -> tuple[str, ...]:
    return tuple(map(_name, value if isinstance(value, list | tuple) and value else [value]))


def _columns(value: object) -> str | tuple[str, ...]:
    names = _names(value)
    return names[0] if len(names) == 1 else names


def _codes(value: Any) -> tuple[float, ...]:
    """Return the one number or the several that stand for no value."""
    codes = value if isinstance(value, list | tuple) else [value]
    try:
        return tuple(float(str(code)) for code in codes)
    except ValueError:
        raise bad_input("not a number", "Write a number, or a list of numbers.") from None


def _where(value: object) -> tuple[tuple[str, tuple[str, ...]], ...]:
    """Return the map of `where` as pairs of a column and its wanted texts, which can be a key of a cache."""
    if not isinstance(value, Mapping):
        raise bad_input("not a map of columns to values", "Write it like {meter: kitchen}.")
    return tuple((_name(column), _names(wanted)) for column, wanted in value.items())


def _zone(value: object) -> str:
    """Return a zone's name, or the name of the fixed zone for an offset such as UTC+1."""
    offset_s = offset_named(value) if isinstance(value, str) and value[-1:].isdigit() else None
    if offset_s is not None:
        return fixed_zone(offset_s)
    try:
        return str(TypeAdapter(Zone).validate_python(_name(value)))
    except ValidationError as error:
        raise error.errors()[0]["ctx"]["error"] from None


def _encoding(value: object) -> str:
    try:
        b"text".decode(_name(value), "replace")
    except (LookupError, UnicodeError):
        raise bad_input("not an encoding", "Use a name such as utf-8, cp1250 or shift_jis.") from None
    return str(value)


def _interval(value: object) -> int:
    if not 1 <= (seconds := duration_s(value)) <= _LONGEST_S:
        raise bad_input("out of range", "Give between 1s and 100 years.")
    return round(seconds)


def _shift(value: object) -> int:
    """Return a signed duration such as -10min in seconds."""
    sign, size = -1 if str(value).strip().startswith("-") else 1, str(value).strip().lstrip("+-")
    return sign * _interval(size) if duration_s(size) else 0


def _fill(value: Any) -> object:
    """Return the way to fill gaps: "hold", "interpolate" or a number."""
    if is_finite(value):
        return float(value)
    if not isinstance(value, str) or value not in ("hold", "interpolate", "zero"):
        raise bad_input("not a way to fill", "Write hold, interpolate or a number.")
    return 0.0 if value == "zero" else value


_TEXT = WithJsonSchema({"type": "string"})
_NAME_SCHEMA = {"type": ["string", "number"]}
_NAMES_SCHEMA = {"anyOf": [_NAME_SCHEMA, {"type": "array", "items": _NAME_SCHEMA}]}
_CODES_SCHEMA = {"anyOf": [{"type": "number"}, {"type": "array", "items": {"type": "number"}}]}
Name = Annotated[str, BeforeValidator(_name), WithJsonSchema(_NAME_SCHEMA)]
Names = Annotated[tuple[str, ...], BeforeValidator(_names), WithJsonSchema(_NAMES_SCHEMA)]
_Where = Annotated[
    tuple[tuple[str, tuple[str, ...]], ...],
    BeforeValidator(_where),
    WithJsonSchema({"type": "object", "additionalProperties": _NAMES_SCHEMA}),
]
Interval = Annotated[int, BeforeValidator(_interval), _TEXT]
Stamps = Literal["start", "middle", "end"]
Fill = Literal["hold", "interpolate", "zero"] | float


class TableOptions(Settings):
    """How to find the rows of a file and read its cells."""

    file: Name
    """The path of a table of text, a workbook, or a Parquet, JSON or weather file, relative to the scenario."""
    timezone: Annotated[str, BeforeValidator(_zone)] | None = None
    """The zone of stamps without one: a name, or an offset such as UTC+01:00. Default: what the file states, else the
    scenario's."""
    dates: Literal["day-first", "month-first", "year-first"] | None = None
    """The order within a date such as 03/04/2024, where the file does not show it."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, where the file does not show it."""
    sheet: Name | None = None
    """The sheet of a workbook. Default: the only visible one with a series."""
    table: Annotated[int, Field(ge=1, strict=True)] | None = None
    """Which of several tables, one below the other, counted from 1. Default: the only one that has `column`."""
    encoding: Annotated[str, BeforeValidator(_encoding)] | None = None
    """The encoding of a text file, such as cp1250, if its names look garbled."""
    where: _Where | None = None
    """Keep only the rows with these values in these columns, such as {register: import}."""
    shift: Annotated[int, BeforeValidator(_shift), _TEXT] | None = None
    """Elapsed time that is added to every stamp, such as 364d or -10min."""

    def path_from(self, folder: Path) -> Path:
        """Return the file's path, where a relative one starts in this folder."""
        return folder / os.path.expanduser(self.file)


class FileOptions(TableOptions):
    """How to place the rows of a file in time."""

    time: Names | None = None
    """The column or columns with the time, if hubloop picks the wrong ones."""
    start: Moment | None = None
    """When the first interval begins, for values that have no times. It needs `interval`."""
    stamps: Stamps | None = None
    """Where in its interval a stamp lies. Default: what the file or its publisher says, else the start."""
    interval: Interval | None = None
    """How long a value holds at most, such as 15min. Any longer spacing is a gap. With `start`, the step."""
    typical: bool | None = None
    """Lay the file's calendar days on the run's year. Default: true for a file that is a typical year."""
    missing: Annotated[tuple[float, ...], BeforeValidator(_codes), WithJsonSchema(_CODES_SCHEMA)] | None = None
    """A number that stands for no value, such as -999, or a list of them."""
    duplicates: Literal["first", "last", "mean", "sum"] | None = None
    """What to take where rows with the same time differ. Without it, they are an error."""
    fill: Annotated[Fill, BeforeValidator(_fill)] | None = None
    """What to put in gaps and beyond the file's ends: hold, interpolate, or a number in the final unit."""


class FileEntry(FileOptions):
    """A column of a file: `column * scale + offset`."""

    column: Annotated[str | tuple[str, ...], BeforeValidator(_columns), WithJsonSchema(_NAMES_SCHEMA)] | None = None
    """The column's name, with or without its unit, or `column 3`; or a list of columns, which are added. Needed if
    several columns hold numbers."""
    scale: Number = 1.0
    """The factor that gives kW or a price per kWh, such as 0.001 for W or for a price per MWh."""
    offset: Number = 0.0
    """Added after `scale`, such as a fee per kWh."""
    reading: Literal["mean", "energy", "counter"] = "mean"
    """What a value is: the mean over its interval, the energy in its interval, or the reading of a rising meter."""

    @property
    def column_names(self) -> tuple[str, ...]:
        """Return the names of the columns that are added, which are none if the entry names none."""
        return (self.column,) if isinstance(self.column, str) else self.column or ()


def flow(value: object) -> str:
    """Return YAML on one line, to paste into a scenario, with quotes wherever text could mean something else."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{flow(key)}: {flow(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(flow, value)) + "]"
    if isinstance(value, str) and re.fullmatch(r"(?!(?i:true|false|null|yes|no|on|off)$)[A-Za-z][\w./+-]*", value):
        return value
    if isinstance(value, float):
        # Some readers of YAML take 1e-06 for text.
        return np.format_float_positional(value, trim="-")
    return json.dumps(value, ensure_ascii=False, default=str)


def checked(model: type[_Model], spec: object) -> _Model:
    """Return the settings in `spec`, or raise an error with every fault in them."""
    if not isinstance(spec, Mapping):
        raise bad_input("not a map of keys to values", did_you_mean("", model.model_fields))
    try:
        return model.model_validate(dict(spec))
    except ValidationError as error:
        raise InputError(*(_problem(model, fault) for fault in error.errors())) from None


def _problem(model: type[BaseModel], fault: Any) -> Problem:
    """Put one of pydantic's errors in the words of a scenario's author."""
    key, value = str(fault["loc"][0]) if fault["loc"] else "", show(fault["input"])
    cause = fault.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        return Problem(cause.problems[0].message, cause.problems[0].remedy, key=key, value=value)
    if fault["type"] in ("extra_forbidden", "invalid_key"):
        return Problem("unknown key", did_you_mean(key, model.model_fields), key=key)
    if fault["type"] == "missing":
        return Problem("is missing", f"Add `{key}`.", key=key)
    return Problem(*explain(fault), key=key, value=value)
