"""This module reads what a series' file holds of the days before a run."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from hubloop.core.errors import InputError
from hubloop.core.fields import Context
from hubloop.core.timeline import DAY_S, Floats
from hubloop.scenarios.series.forms import resolve


def values_before_run(spec: object, context: Context, days: int, rated_kw: float | None) -> Floats:
    """Return one value for each step of these days, the latest last. They are NaN on days that the source does not
    cover.
    """
    timeline = context.timeline
    day_steps = timeline.steps(DAY_S)
    values = np.full(days * day_steps, np.nan)

    def read(first: int, end: int) -> bool:
        start_s = timeline.start_s - (values.size - first) * timeline.step_s
        earlier = Context(replace(timeline, start_s=start_s, count=end - first), context.folder)
        with suppress(InputError):
            values[first:end] = resolve(spec, earlier, rated_kw)
            return True
        return False

    if _is_recorded(spec) and not read(0, values.size):
        for first in range(0, values.size, day_steps):
            read(first, first + day_steps)
    return values


def _is_recorded(spec: object) -> bool:
    """Return whether the series has a past, as a file or a standard profile does. A number or a list has none."""
    if isinstance(spec, Mapping):
        return "file" in spec or "profile" in spec or any(map(_is_recorded, spec.values()))
    return isinstance(spec, pd.Series) and not isinstance(spec.index, pd.RangeIndex)
