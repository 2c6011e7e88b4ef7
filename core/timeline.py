"""A timeline holds the steps of a run, and the local clock and calendar over them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]

DAY_S = 86_400
HOUR_S = 3_600
YEAR_DAYS = 365
# Every zone's offset, and every change of it, falls on a quarter of an hour.
_CLOCK_GRAIN_S = 900


@dataclass(frozen=True)
class Timeline:
    """A run has `count` steps of `step_s` elapsed seconds from `start_s`, which is in seconds since 1970 UTC.

    Steps are equally long also where the clocks change, so a local day may have more or fewer of them.
    """

    start_s: int
    step_s: int
    count: int
    timezone: str
    # If so, a billing period that is covered in part bears only that share of its charges.
    stands_for_year: bool = False

    @cached_property
    def step_h(self) -> float:
        return self.step_s / HOUR_S

    @property
    def end_s(self) -> int:
        return self.start_s + self.count * self.step_s

    @cached_property
    def edges_s(self) -> Integers:
        """Return each step's start, and then the run's end."""
        return self.start_s + self.step_s * np.arange(self.count + 1, dtype=np.int64)

    @cached_property
    def index(self) -> pd.DatetimeIndex:
        """Return each step's start in local time."""
        return self._local(self.edges_s[:-1]).as_unit("ns").rename("time")

    @cached_property
    def hour(self) -> Floats:
        """Return the local clock at each step's start, from 0 to below 24."""
        return self._clock_s % DAY_S / HOUR_S

    @cached_property
    def step_of_day(self) -> Integers:
        """Return how many whole steps fit between midnight and each step's start, by the local clock."""
        return self._clock_s % DAY_S // self.step_s

    @cached_property
    def day(self) -> Integers:
        """Return each step's local day, counted from 0."""
        days = np.maximum.accumulate(self._clock_s // DAY_S)
        return np.asarray(days - days[0], dtype=np.int64)

    @cached_property
    def ends_day(self) -> Flags:
        """Return whether each step is the last of its local day, or of the run."""
        return np.append(np.diff(self.day) > 0, True)

    def steps(self, duration_s: float) -> int:
        """Return the fewest steps that last at least this long."""
        return math.ceil(duration_s / self.step_s - 1e-9)

    def label(self, step: int) -> str:
        """Return a step's start as text for a message."""
        return str(self._local(self.edges_s[[step]])[0].isoformat(sep=" ", timespec="minutes"))

    def local_clock_s(self, instants_s: Integers) -> Integers:
        """Return what the local clock and calendar read at these instants, in seconds since 1970."""
        return np.asarray(self._local(instants_s).tz_localize(None).as_unit("s").asi8, dtype=np.int64)

    def clock_grain_s(self, *clock_times_s: int) -> int:
        """Return the longest slice of time that no step, clock change or one of these times of day cuts."""
        return math.gcd(self.start_s, self.step_s, _CLOCK_GRAIN_S, *clock_times_s)

    def clock_slices_s(self, *clock_times_s: int) -> Integers:
        """Return the local clock at the start of each slice of the run, as `clock_grain_s` cuts it."""
        return self.local_clock_s(np.arange(self.start_s, self.end_s, self.clock_grain_s(*clock_times_s)))

    def step_means(self, slice_values: Floats) -> Floats:
        """Return each step's mean, given a value for each slice of `clock_slices_s`."""
        slices = slice_values.reshape(self.count, -1)
        # Averaging equal values would add rounding noise to a plain tariff.
        return np.where(np.ptp(slices, axis=1) == 0, slices[:, 0], slices.mean(axis=1))

    def daily_mean(self, value_from: Mapping[int, float]) -> Floats:
        """Return each step's mean of values that hold from given seconds of the local day."""
        return self.step_means(values_by_clock(value_from, self.clock_slices_s(*value_from)))

    @cached_property
    def _clock_s(self) -> Integers:
        return self.local_clock_s(self.edges_s[:-1])

    def _local(self, instants_s: Integers) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(instants_s.astype("datetime64[s]"), tz="UTC").tz_convert(self.timezone)


def values_by_clock(value_from: Mapping[int, float], clock_s: Integers) -> Floats:
    """Return the value at each reading of the local clock, of values that hold from given seconds of the day.

    The day's last value holds over midnight.
    """
    starts_s = sorted(value_from)
    values = np.array([value_from[start] for start in starts_s], dtype=float)
    return values[np.searchsorted(starts_s, clock_s % DAY_S, "right") - 1]
