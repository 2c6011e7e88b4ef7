"""These statistics by time of day say what a series usually does, and how far it strays from that."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hubloop.core.timeline import DAY_S, Flags, Floats, Integers, Timeline

# Spreads are taken over this many measured days: enough to hold a rare day, and too few to span two seasons.
MEASURED_DAYS = 30


def steps_before(timeline: Timeline, step: int, count: int) -> Timeline:
    """Return the timeline of so many steps before this one, which may begin before the run."""
    return replace(timeline, start_s=timeline.start_s + (step - count) * timeline.step_s, count=count)


def mean_day(values: Floats, step_of_day: Integers, timeline: Timeline) -> Floats:
    """Return the values' mean for each step of the local day, or NaN where there is none."""
    is_known, size = np.isfinite(values), timeline.steps(DAY_S)
    sums, counts = (np.bincount(step_of_day[is_known], each[is_known], size) for each in (values, is_known))
    return np.where(counts > 0, sums / counts.clip(1), np.nan)


def around_each_hour(times: Timeline) -> Iterator[Flags]:
    """Yield for each hour of the day which steps lie in it or in the two hours beside it.

    The neighbours triple the sample from which that hour's rare values are estimated.
    """
    for hour in range(24):
        yield np.abs((times.hour.astype(int) - hour + 12) % 24 - 12) <= 1


def smoothed(values: Floats, kept_share: float) -> Floats:
    """Return the exponential moving average `z[t] = kept_share * z[t - 1] + (1 - kept_share) * values[t]`, from 0."""
    average, stride = values * (1 - kept_share), 1
    # The recursion in doubling strides: a few array operations, not one for each step.
    while stride < values.size:
        average[stride:] += kept_share**stride * average[:-stride]
        stride *= 2
    return average
