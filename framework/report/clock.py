"""This module makes the local time axis, and gathers steps into bins where there are too many to draw."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from hubloop.core.timeline import DAY_S, HOUR_S, Floats, Integers, Timeline

# Every change of a zone's offset falls on a quarter of an hour.
_GRAIN_S = 900
_BIN_NAMES = {900: "15-minute", HOUR_S: "hourly", 3 * HOUR_S: "3-hour", DAY_S: "daily", 7 * DAY_S: "weekly"}
# 1970 began on a Thursday, and weeks begin on Monday.
_MONDAY_S = 4 * DAY_S


@dataclass(frozen=True)
class TimeAxis:
    """A run's steps are drawn on the local clock, singly or in bins of `bin_s` seconds."""

    start_s: int
    step_s: int
    steps: int
    timezone: str
    # Zero keeps every step.
    bin_s: int = 0

    @property
    def bin_name(self) -> str:
        return _BIN_NAMES.get(self.bin_s, "")

    @cached_property
    def firsts(self) -> Integers:
        """Return the first step of each bin. Bins follow the local clock, so a day may hold 23 or 25 hours."""
        if not self.bin_s:
            return np.arange(self.steps)
        starts_s = self._timeline.edges_s[:-1]
        offsets_s = self._offsets_s(starts_s)
        bins = (starts_s + offsets_s - _MONDAY_S) // self.bin_s
        is_new = np.diff(bins) != 0
        if self.bin_s <= HOUR_S:
            is_new |= np.diff(offsets_s) != 0
        return np.flatnonzero(np.append(True, is_new))

    @cached_property
    def changes(self) -> list[tuple[int, int, int]]:
        """Return each clock change as its moment, the UTC offset before and the offset after, all in seconds."""
        first_s = (self.start_s - HOUR_S) // _GRAIN_S * _GRAIN_S
        moments_s = np.arange(first_s, self._timeline.end_s + HOUR_S, _GRAIN_S)
        offsets_s = self._offsets_s(moments_s)
        found = np.flatnonzero(np.diff(offsets_s))
        return [(int(moments_s[at + 1]), int(offsets_s[at]), int(offsets_s[at + 1])) for at in found]

    @cached_property
    def edges(self) -> NDArray[np.datetime64]:
        """Return each bin's start and the run's end, on the local clock.

        The two passes of a repeated hour get half of its width each, so that the axis never runs backwards.
        """
        moments_s = self._timeline.edges_s[np.append(self.firsts, self.steps)]
        clock_s = moments_s + self._offsets_s(moments_s)
        for change_s, before_s, after_s in self.changes:
            is_repeated = abs(moments_s - change_s) < before_s - after_s
            halved_s = change_s + after_s + (moments_s - change_s + before_s - after_s) // 2
            clock_s = np.where(is_repeated, halved_s, clock_s)
        return np.asarray(clock_s, dtype="datetime64[s]")

    def within(self, most_points: int, widths_s: tuple[int, ...] = (900, HOUR_S, DAY_S, 7 * DAY_S)) -> "TimeAxis":
        """Return the axis with the finest bins that give at most `most_points`, or else with the widest."""
        for bin_s in (0, *(width_s for width_s in widths_s if width_s > self.step_s)):
            clock = replace(self, bin_s=bin_s)
            if len(clock.firsts) <= most_points:
                break
        return clock

    def mean(self, values: Floats) -> Floats:
        """Return each bin's mean over the steps that have a value."""
        is_known = ~np.isnan(values)
        known = np.add.reduceat(is_known.astype(float), self.firsts)
        return np.add.reduceat(np.where(is_known, values, 0.0), self.firsts) / np.where(known > 0, known, np.nan)

    def lowest(self, values: Floats) -> Floats:
        return np.fmin.reduceat(values, self.firsts)

    def highest(self, values: Floats) -> Floats:
        return np.fmax.reduceat(values, self.firsts)

    def last(self, values: Floats) -> Floats:
        """Return the value of each bin's last step."""
        return np.asarray(values[np.append(self.firsts[1:], self.steps) - 1], dtype=float)

    @cached_property
    def _timeline(self) -> Timeline:
        return Timeline(self.start_s, self.step_s, self.steps, self.timezone)

    def _offsets_s(self, moments_s: Integers) -> Integers:
        return self._timeline.local_clock_s(moments_s) - moments_s


class MeanDay(TimeAxis):
    """This axis folds the run onto one day of the local clock."""

    @cached_property
    def _slots(self) -> tuple[Integers, Integers]:
        """Return the times of day at which steps start, in seconds, and which of them is each step's."""
        return np.unique(self._timeline.local_clock_s(self._timeline.edges_s[:-1]) % DAY_S, return_inverse=True)

    @cached_property
    def edges(self) -> NDArray[np.datetime64]:
        times_s = self._slots[0]
        return np.append(times_s, times_s[-1] + self.step_s).astype("datetime64[s]")

    def mean(self, values: Floats) -> Floats:
        slots = self._slots[1]
        return np.asarray(np.bincount(slots, values) / np.bincount(slots), dtype=float)
