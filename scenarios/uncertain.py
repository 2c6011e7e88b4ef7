"""This module handles devices whose keys are forecast, such as a price, a temperature or a yield.

Such a series may multiply a decision, and the device may derive other values from it. So the controller's device is
made anew from the scenario's keys with the forecast in the series' place, and nothing derived from the truth survives.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pydantic import BaseModel, ValidationError

from hubloop.core.device import Device
from hubloop.core.error_model import Extent
from hubloop.core.errors import InputError, amending, bad_input, did_you_mean
from hubloop.core.fields import Context
from hubloop.core.timeline import Floats, Timeline
from hubloop.core.traits import traits_of
from hubloop.scenarios.series.forms import resolve

KeyPath = tuple[str, ...]
# Checks a device whose keys are valid against the contract, and readies it to run.
Complete = Callable[[Device, Context], Device]

# A key's range is taken to end at the outermost of these round numbers that its device accepts.
_ROUND = [digit * 10.0**power for power in range(-3, 6) for digit in range(1, 10)]
_LADDER = sorted([*_ROUND, 0.0, *(-value for value in _ROUND)])


def forecast_name(device: str, path: KeyPath) -> str:
    return ".".join((device, *path))


class UncertainSeries(NamedTuple):
    """This is a key of a device that controllers know only from its forecast."""

    device: str
    path: KeyPath
    truth: Floats
    # Its range. Errors are in the series' own unit, so the base is 1.
    extent: Extent
    # A constant that the device accepts, and that tells nothing of the steps after the first.
    placeholder: Floats


@dataclass(frozen=True)
class Recipe:
    """This holds a device's keys with every series read, so that the device can be made again without its files."""

    kind: type[Device]
    keys: Mapping[str, Any]
    timeline: Timeline
    folder: Path

    @classmethod
    def of(cls, device: Device, keys: Mapping[str, Any], kept: Sequence[KeyPath], context: Context) -> "Recipe":
        """Return the recipe of a device from its keys. The sections around the paths in `kept` stay sections."""
        read = {key: _with_series_read(spec, (key,), kept, device, context) for key, spec in keys.items()}
        return cls(type(device), read, context.timeline, context.folder)

    def made_with(self, series: Mapping[KeyPath, Floats], complete: Complete) -> Device:
        """Return the device with these series in place of its own. Raise InputError where it refuses their values."""
        keys, context = self.keys, Context(self.timeline, self.folder)
        for path, values in series.items():
            keys = _replaced(keys, path, values)
        try:
            with np.errstate(all="ignore"):
                return complete(self.kind.model_validate(keys, context=context), context)
        except ValidationError as error:
            fault = error.errors()[0]
            cause = fault.get("ctx", {}).get("error") or fault["msg"]
            raise bad_input(f"{'.'.join(map(str, fault['loc']))}: {cause}".lstrip(": ")) from None

    def accepts(self, path: KeyPath, value: float, complete: Complete) -> bool:
        """Return whether the device is valid with this constant at this path."""
        with suppress(InputError):
            self.made_with({path: np.full(self.timeline.count, value)}, complete)
            return True
        return False


class UncertainDevice(NamedTuple):
    """This is a device with keys that are forecast, with the recipes for the plant and for the controller."""

    plant: Recipe
    # With its `model`, if it has one.
    believed: Recipe
    # By the forecast's name, such as `grid.buy_price`.
    series: Mapping[str, UncertainSeries]


def uncertain_series(name: str, device: Device, recipe: Recipe, path: KeyPath, complete: Complete) -> UncertainSeries:
    """Return a key's true series, the range that its device accepts, and a placeholder for it.

    Raise InputError where the key holds no series.
    """
    truth = _truth(device, recipe, path)
    remedy = did_you_mean(None, series_in(device))
    with amending(message=lambda problem: f"cannot be a series here ({problem.message})", remedy=remedy):
        recipe.made_with({path: truth}, complete)

    def accepts(value: float) -> bool:
        return recipe.accepts(path, value, complete)

    # Default penalties follow the placeholder's price, which must not be tiny just because the first price is.
    constants = [max(abs(truth[0]), 1.0), truth[0], truth.min(), truth.max()]
    if (constant := next(filter(accepts, map(float, constants)), None)) is None:
        raise bad_input("is so tied to the device's other series that no other values fit", "Leave it unforecast.")
    low = _limit([value for value in _LADDER[::-1] if value < constant], constant, -math.inf, accepts)
    high = _limit([value for value in _LADDER if value > constant], constant, math.inf, accepts)
    extent = Extent(1.0, min(low, float(truth.min())), max(high, float(truth.max())), is_in_own_unit=True)
    return UncertainSeries(name, path, truth, extent, np.full(truth.size, constant))


def _limit(outwards: Sequence[float], inside: float, unlimited: float, accepts: Callable[[float], bool]) -> float:
    """Return the last of the values `outwards` that is accepted, by bisection, or `unlimited` if all of them are."""
    if not outwards or accepts(outwards[-1]):
        return unlimited
    return [inside, *outwards][bisect_left(outwards, True, key=lambda value: not accepts(value))]


def part_at(node: Any, path: KeyPath) -> Any:
    """Return what lies at a path in a device or in its keys, or None where nothing does."""
    for key in path:
        node = dict(parts_of(node)).get(key)
    return node


def parts_of(node: Any) -> Iterator[tuple[str, Any]]:
    """Yield what a device, a section or a list holds, under the names that a path gives them."""
    if isinstance(node, BaseModel):
        yield from ((key, getattr(node, key)) for key in type(node).model_fields)
    elif isinstance(node, Mapping):
        yield from ((str(key), item) for key, item in node.items())
    elif isinstance(node, list | tuple) and node and isinstance(node[0], BaseModel | Mapping):
        yield from ((str(position), item) for position, item in enumerate(node))


def _truth(device: Device, recipe: Recipe, path: KeyPath) -> Floats:
    """Return a series as the scenario states it, before the device makes anything else of it."""
    with suppress(InputError):
        return resolve(part_at(recipe.keys, path), Context(recipe.timeline, recipe.folder))
    if isinstance(derived := part_at(device, path), np.ndarray):
        return derived
    raise bad_input("is not a series of this device", did_you_mean(".".join(path), series_in(device)))


def series_in(node: Any, prefix: str = "") -> dict[str, Floats]:
    """Return every series of a device, by its dotted key."""
    found: dict[str, Floats] = {}
    for key, item in parts_of(node):
        found |= {prefix + key: item} if isinstance(item, np.ndarray) else series_in(item, f"{prefix}{key}.")
    return found


def _with_series_read(spec: Any, path: KeyPath, kept: Sequence[KeyPath], device: Device, context: Context) -> Any:
    """Return a key's value with each series in it read into an array."""
    is_around_kept = any(forecast[: len(path)] == path != forecast for forecast in kept)
    # A section such as `sessions: {file: …}` may look like a series, but the device made something else of it.
    may_be_series = isinstance(part_at(device, path), np.ndarray | None)
    if isinstance(spec, Mapping | pd.Series) and may_be_series and not is_around_kept:
        with suppress(InputError):
            return resolve(spec, Context(context.timeline, context.folder), traits_of(device).series_rating_kw)
    parts = [_with_series_read(item, (*path, key), kept, device, context) for key, item in parts_of(spec)]
    if isinstance(spec, Mapping):
        return dict(zip(spec, parts, strict=True))
    return parts if parts and isinstance(spec, list) else spec


def _replaced(node: Any, path: KeyPath, values: Floats) -> Any:
    """Return a copy of a section or list with these values at this path."""
    if not path:
        return values
    inner = _replaced(part_at(node, path[:1]), path[1:], values)
    if isinstance(node, list):
        return [inner if str(position) == path[0] else item for position, item in enumerate(node)]
    return {**(node if isinstance(node, Mapping) else {}), path[0]: inner}
