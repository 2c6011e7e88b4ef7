"""Checks what a real site sends to `hubloop.Live`.

A wrong name is a mistake in the caller's program, and is refused. A wrong value is a site's daily business: it is
mended or passed over, with a warning in the log `hubloop`.
"""

import datetime as dt
import logging
from collections.abc import Collection, Iterator, Mapping
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from hubloop.core.device import Device
from hubloop.core.errors import bad_input, did_you_mean, show
from hubloop.core.limits import LARGEST_NUMBER
from hubloop.core.timeline import Timeline

LOG = logging.getLogger("hubloop")


def step_at(time: object, timeline: Timeline, current: int) -> int:
    """Return the step that holds this time. A local time that occurs twice is the first that is not yet past."""
    try:
        moment = pd.Timestamp(time) if isinstance(time, str | dt.date | np.datetime64) else pd.NaT
    except ValueError:
        moment = pd.NaT
    if moment is pd.NaT:
        raise bad_input(f"{show(time)} is not a date and time", 'Give a datetime, or "2024-06-25 10:15".', key="time")
    local = moment.to_pydatetime(warn=False)
    moments = [local] if local.tzinfo else [local.replace(tzinfo=ZoneInfo(timeline.timezone), fold=f) for f in (0, 1)]
    first, second = (int((moments[at].timestamp() - timeline.start_s) // timeline.step_s) for at in (0, -1))
    index = first if first >= current else max(first, second)
    if not 0 <= index < timeline.count:
        message = f"{moment} lies outside the scenario, from {timeline.label(0)} to {timeline.label(timeline.count)}"
        raise bad_input(message, "Give the scenario a `time` and series that cover it.", key="time")
    return index


def entries(given: object, known: Collection[str], key: str) -> Iterator[tuple[str, Any]]:
    """Yield the entries of a dict whose keys must be among the known ones. None has no entries."""
    if given is not None and not isinstance(given, Mapping | pd.Series):
        raise bad_input(f"is {show(given)}", "Give a dict by name.", key=key)
    for name, value in () if given is None else given.items():
        if name not in known:
            raise bad_input("unknown name", did_you_mean(name, known) or "Leave it out.", key=f"{key}.{name}")
        yield name, value


def usable(value: Any, what: str, low: float = -np.inf, high: float = np.inf) -> float | None:
    """Return a reading within its limits, or None for one that is no usable number."""
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        number = np.nan
    if not abs(number) <= LARGEST_NUMBER:
        LOG.warning("%s is %s, so it counts as not given.", what, show(value))
        return None
    within = min(max(number, low), high)
    if not np.isclose(within, number):
        LOG.warning("%s is %g, which is outside its limits, so it counts as %g.", what, number, within)
    return within


def state_limits(device: Device, key: str) -> tuple[float, float]:
    """Return the range that a state can have. A storage's level may lie below its minimum, but not below empty."""
    low, high = device.limits().get(key, (-np.inf, np.inf)) if device.role == "storage" else (-np.inf, np.inf)
    return min(low, 0.0), high


def forecast_values(given: Any, name: str, timeline: Timeline, index: int, horizon_steps: int) -> list[float]:
    """Return a forecast's value for each step from this one, with NaN where it has no usable one.

    A number holds over the horizon, and a list starts with this step. A pandas series by time is averaged over each
    step, and each of its values holds until the next.
    """
    try:
        if isinstance(given, pd.Series) and isinstance(given.index, pd.DatetimeIndex):
            by_time = given if given.index.tz else given.tz_localize(timeline.timezone, ambiguous="infer")
            steps = (by_time.index.as_unit("s").asi8 - timeline.start_s) // timeline.step_s
            by_step = by_time.astype(float).groupby(steps).mean()
            given = by_step.reindex(range(index, by_step.index.max() + 1), method="ffill")
        values = np.array(given, dtype=float)
        values = np.full(horizon_steps, values) if values.ndim == 0 else values.reshape(len(values))
    except (TypeError, ValueError) as error:
        remedy = "Give a number, a list with one for each step, or a pandas series by time."
        raise bad_input(f"cannot be read: {error}", remedy, key=f"forecast.{name}") from None
    values = np.where(abs(values) <= LARGEST_NUMBER, values, np.nan)[: timeline.count - index]
    # A name without a key stands for a power, which is never negative.
    return list((values if "." in name else values.clip(0)).tolist())
