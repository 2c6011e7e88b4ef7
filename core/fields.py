"""These field types and base classes serve every section of a scenario: strict keys, durations and clock times."""

import ast
import datetime as dt
import inspect
import math
import re
import textwrap
import zoneinfo
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo, WithJsonSchema

from hubloop.core.errors import bad_input, nearest
from hubloop.core.limits import LARGEST_NUMBER, MOST_DEVICE_STEPS
from hubloop.core.timeline import DAY_S, HOUR_S, Floats, Integers, Timeline

_UNIT_S = {"ms": 0.001, "s": 1, "sec": 1, "min": 60, "h": HOUR_S, "d": DAY_S, "w": 7 * DAY_S}
_UNIT_S |= {"second": 1, "minute": 60, "hour": HOUR_S, "day": DAY_S, "week": 7 * DAY_S}
_UNIT_S |= {unit + "s": _UNIT_S[unit] for unit in ("second", "minute", "hour", "day", "week")}
_DURATION_PART = re.compile(r"(\d+(?:\.\d+)?)\s*([a-z]+)\s*")


def _describe_keys(schema: dict[str, Any], model: type[Any]) -> None:
    """Add the docstring under each field to the JSON schema, as that key's description.

    pydantic's `use_attribute_docstrings` would parse the source of every class at each start.
    """
    descriptions: dict[str, str] = {}
    for cls in reversed([base for base in model.__mro__ if issubclass(base, Settings)]):
        descriptions |= _field_docstrings(cls)
    for name, model_field in model.model_fields.items():
        if name in descriptions and (key := model_field.alias or name) in schema["properties"]:
            schema["properties"][key]["description"] = descriptions[name]


@cache
def _field_docstrings(cls: type) -> dict[str, str]:
    """Return the docstring under each field of a class, read from the class's source."""
    try:
        (definition,) = ast.parse(textwrap.dedent(inspect.getsource(cls))).body
    except (OSError, TypeError):  # A class that was typed at a prompt has no source.
        return {}
    found = {}
    for pair in pairwise(getattr(definition, "body", ())):
        match pair:
            case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(text))):
                found[name] = inspect.cleandoc(text)
    return found


class Settings(BaseModel):
    """A section of a scenario: immutable, with no unknown keys and no NaN."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        arbitrary_types_allowed=True,
        validate_default=True,
        defer_build=True,
        json_schema_extra=_describe_keys,
    )


class Averaged(NamedTuple):
    """This records a series that varies within some step: its mean in each step, and its values between its
    own cuts.
    """

    means: Floats
    cuts_s: Integers
    values: Floats
    # The file, if it comes from one.
    source: str


@dataclass
class Context:
    """The context holds what validators need beyond the value itself. pydantic hands it to each of them."""

    timeline: Timeline
    folder: Path
    # Things the user should know about input that was accepted, such as filled gaps.
    warnings: list[str] = field(default_factory=list)
    # Every data file that was read.
    files: list[Path] = field(default_factory=list)
    averaged: list[Averaged] = field(default_factory=list)
    # The site's devices, and the parking places and tariff tiers read so far. Each holds series over the run.
    site_size: int = 0

    def add_to_site_size(self, count: int, key: str) -> None:
        """Count a key's places or tiers before they are laid out, and refuse them if the site gets too large."""
        size, steps = self.site_size + count, self.timeline.count
        if count and size * steps > MOST_DEVICE_STEPS:
            message = f"brings the site to {size:,} devices, places and tiers in {steps:,} steps"
            remedy = f"The limit is {MOST_DEVICE_STEPS:,} in all: shorten the run or lengthen the step."
            raise bad_input(message, remedy, key=key)
        self.site_size = size


def context_of(info: ValidationInfo) -> Context:
    """Return the context of a validation, or raise InputError for a device that was made outside a scenario."""
    if not isinstance(info.context, Context):
        raise bad_input("a series needs a scenario's time steps", "Give the device to hubloop.load in a dict.")
    return info.context


def duration_s(text: object) -> float:
    """Return the seconds in a text such as `15min` or `1h30min`."""
    if isinstance(text, dt.timedelta) and text >= dt.timedelta():
        return text.total_seconds()
    lowered = text.strip().lower() if isinstance(text, str) and len(text) < 50 else ""
    parts = _DURATION_PART.findall(lowered)
    if not parts or _DURATION_PART.sub("", lowered) or any(unit not in _UNIT_S for _, unit in parts):
        raise bad_input("not a duration", "Write a number with a unit, such as 30s, 15min, 3h or 7d.")
    return sum(float(number) * _UNIT_S[unit] for number, unit in parts)


def clock_s(text: object) -> int:
    """Return the seconds since midnight in a text such as `07:30`."""
    text = text.isoformat() if isinstance(text, dt.time) else text
    match = re.fullmatch(r"(\d{1,2}):([0-5]\d)(:00)?", text.strip()) if isinstance(text, str) else None
    if not match or (seconds := int(match[1]) * HOUR_S + int(match[2]) * 60) > DAY_S:
        raise bad_input(f"{text!r} is not a time of day", 'Write hours and minutes, such as "07:30".')
    return seconds


def _known_zone(name: object) -> object:
    """Return the name of a time zone, or raise InputError with the nearest known name."""
    try:
        zoneinfo.ZoneInfo(str(name))
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        zones = sorted(zoneinfo.available_timezones())
        by_city = {zone.rpartition("/")[2]: zone for zone in zones}
        match = nearest(name, zones, 0.75) or by_city.get(nearest(name, by_city, 0.75) or "")
        # Etc/GMT+1 lies west of Greenwich, so it is never what UTC+1 meant.
        is_safe = match and not re.search(r"\d", f"{name}{match}")
        remedy = f"Did you mean {match!r}?" if is_safe else "Use a name such as Europe/Brussels or UTC."
        raise bad_input("not a time zone", remedy) from None
    return name


def _plain_number(value: Any) -> Any:
    """Refuse true and false, which pydantic would read as 1 and 0, and numbers too large for a solver."""
    if isinstance(value, bool):
        raise bad_input("not a number", "Write a number.")
    if isinstance(value, int | float) and LARGEST_NUMBER < abs(value) < math.inf:
        raise bad_input(f"is over the limit of {LARGEST_NUMBER:g}", "Give a real size, or leave out an optional limit.")
    return value


def number_or_zero(value: Any) -> float:
    """Return a key's value before it is validated, as a size that others follow. Its own field reports a faulty one."""
    try:
        return float(value) if 0 <= float(value) <= LARGEST_NUMBER else 0.0
    except (TypeError, ValueError, OverflowError):
        return 0.0


_TEXT = WithJsonSchema({"type": "string"})
_DURATION = WithJsonSchema({"type": "string", "pattern": r"^\s*(\d+(\.\d+)?\s*[A-Za-z]+\s*)+$"})

Duration = Annotated[float, BeforeValidator(duration_s), _DURATION]
PositiveDuration = Annotated[Duration, Field(gt=0)]
ClockTime = Annotated[int, BeforeValidator(clock_s), _TEXT]
Zone = Annotated[str, BeforeValidator(_known_zone)]
Number = Annotated[float, BeforeValidator(_plain_number)]
NonNegative = Annotated[Number, Field(ge=0)]
Positive = Annotated[Number, Field(gt=0)]
Share = Annotated[Number, Field(ge=0, le=1)]
Efficiency = Annotated[Number, Field(gt=0, le=1)]
