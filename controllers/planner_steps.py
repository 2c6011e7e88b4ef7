"""This module finds where a planner's long steps must be cut, so that their means hide nothing.

A long step keeps each limit only as a mean. That is exact while the limit stays the same, so a step is cut wherever a
device's limit changes: at a vehicle's arrival and departure, at the edges of a window or a comfort band, and where a
series such as `import_kw` takes another value. It is also cut at each edge of a known outage, and at local midnight,
where daily sums and billing periods close. The limits are read from the blocks, so a plug-in's count too.

A forecast series is no such limit. To plan on its means is the purpose of long steps, and real time follows the rest.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hubloop.core.block import Formulation
from hubloop.core.expression import as_expression
from hubloop.core.outage import out_of_service
from hubloop.core.timeline import Flags


def step_cuts(formulation: Formulation, first: int, end: int) -> Flags:
    """Flag the plant's steps from `first` to `end` with which a planner's step must begin."""
    is_cut = np.zeros(end - first, dtype=bool)
    for values, where in _limits(formulation):
        span, applies = (np.broadcast_to(part, formulation.site.timeline.count)[first:end] for part in (values, where))
        is_cut[1:] |= (applies[1:] != applies[:-1]) | (applies[1:] & (span[1:] != span[:-1]))
    for is_single in formulation.single_steps:
        is_cut |= is_single[first:end]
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
