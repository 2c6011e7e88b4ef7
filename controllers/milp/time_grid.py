"""A time grid says which of the plant's steps a program tells apart."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from hubloop.core.timeline import Flags, Integers


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """This is a span of the plant's steps, in groups. A variable has one value for all the steps of a group.

    The near part runs from `first` to `near_end`. Its groups are runs of consecutive steps, in order, and are the
    planner's steps. The far part after it is the outlook, where a group may gather one time of day from several days.
    """

    first: int
    near_end: int
    # For each step from `first` on, its group. Groups are numbered from 0 in the order of their first steps.
    group: Integers

    @classmethod
    def of_single_steps(cls, first: int, end: int) -> Self:
        """Return a grid without an outlook, in which each of the plant's steps is a group."""
        return cls(first, end, np.arange(end - first))

    @classmethod
    def joined(cls, first: int, begins_group: Flags, far_group: Integers) -> Self:
        """Return the grid of a near part followed by an outlook.

        `begins_group` has a flag for each near step. `far_group` has each far step's group, counted from 0.
        """
        near_group = np.append(0, begins_group[1:].cumsum())
        return cls(first, first + near_group.size, np.append(near_group, far_group + near_group[-1] + 1))

    @property
    def end(self) -> int:
        return self.first + self.group.size

    @property
    def near_steps(self) -> int:
        return self.near_end - self.first

    @property
    def near_group(self) -> Integers:
        return self.group[: self.near_steps]

    @property
    def far_group(self) -> Integers:
        """Return the group of each step of the outlook, counted from 0."""
        return np.asarray(self.group[self.near_steps :] - self.near_group[-1] - 1)

    @cached_property
    def has_long_near_steps(self) -> bool:
        """Return whether any group of the near part holds more than one of the plant's steps."""
        return bool(self.near_group[-1] + 1 < self.near_steps)

    @cached_property
    def can_end_plan(self) -> Flags:
        """Flag the steps with which a plan may end: the outlook's last one, or without an outlook each group's last."""
        if self.end > self.near_end:
            return np.asarray(np.arange(self.group.size) == self.group.size - 1)
        return np.append(np.diff(self.group) > 0, True)
