"""A time grid says which of the plant's steps a program tells apart.

A long step keeps each limit only as a mean. That is exact while the limit stays the same, so a step is cut wherever a
device's limit changes: at a vehicle's arrival and departure, at the edges of a window or a comfort band, and where a
series such as `import_kw` takes another value. It is also cut at each edge of a known outage, and at local midnight,
where daily sums and billing periods close. The limits are read from the blocks, so a plug-in's count too.

A forecast series is no such limit. To plan on its means is the purpose of long steps, and real time follows the rest.
"""

from collections.abc import Container, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from hubloop.core.block import Formulation
from hubloop.core.expression import as_expression
from hubloop.core.outage import out_of_service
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


def cuts(formulation: Formulation, first: int, end: int, revised: Container[str]) -> Flags:
    """Flag the plant's steps from `first` to `end` with which a planner's step must begin.

    The `revised` devices need no single steps here, as real time plans them in the plant's steps before they act.
    """
    is_cut = np.zeros(end - first, dtype=bool)
    for values, where in _limits(formulation):
        span, applies = (np.broadcast_to(part, formulation.site.timeline.count)[first:end] for part in (values, where))
        is_cut[1:] |= (applies[1:] != applies[:-1]) | (applies[1:] & (span[1:] != span[:-1]))
    for name, is_single in formulation.single_steps.items():
        is_cut |= is_single[first:end] & (name not in revised)
    return is_cut


def _limits(formulation: Formulation) -> Iterator[tuple[Any, Any]]:
    """Yield each number or series that must stay the same within a planner's step, with the steps where it applies."""
    site = formulation.site
    yield site.timeline.day, True
    yield from ((out_of_service(d.outages, site.timeline), True) for d in site.devices.values() if d.outages)
    names = {name for name, device in site.devices.items() if not device.forecast_key}
    for variable in formulation.unknowns:
        if variable.device in names and variable.kind != "horizon":
            for bound in map(as_expression, (variable.low, variable.high)):
                # A variable without a limit, such as a shortfall, only keeps the books.
                limits = [values for values in (bound.constant, *bound.terms.values()) if np.ndim(values)]
                yield from ((values, variable.where) for values in limits)
    for rule in formulation.rules:
        if rule.device in names and not (rule.is_at_horizon or rule.constraint.is_equality):
            yield rule.constraint.excess.constant, rule.where
