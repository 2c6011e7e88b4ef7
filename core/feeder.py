"""A feeder as planners see it: the buses at which the devices stand, and its limits as linear rules.

A limit's excess is how far it is broken, and is negative inside it. A loading's excess is a share of the allowed
loading, and a voltage's is a share of half the allowed band, so that all can be judged by the same tolerances.
"""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hubloop.core.timeline import Flags, Floats, Integers

# A smaller excess is rounding.
ROUNDING = 1e-7
# Plans and the hub aim this far inside a limit, and are content with up to three times as much.
MARGIN = 5e-5
# Cuts whose slopes lie within about 18° of each other count as alike.
_ALIKE_COSINE = 0.95


@dataclass(frozen=True, eq=False)
class Cut:
    """A cut gives one limit's excess as a linear function of what each bus draws and feeds in, near one power flow.

        excess = constant + Σ per_drawn_kw · max(draw, 0) + Σ per_fed_kw · max(−draw, 0)

    Drawing and feeding have slopes of their own, since both come with a draw of reactive power.
    """

    limit: int
    per_drawn_kw: Floats
    per_fed_kw: Floats
    # For each step that the cut serves.
    constant: Floats

    @property
    def steepest(self) -> float:
        """Return the excess for each kW at the bus that matters most."""
        return float(max(abs(self.per_drawn_kw).max(), abs(self.per_fed_kw).max()))

    def change(self, draw_kw: Floats) -> Floats:
        """Return what this draw, with a row for each bus, adds to `constant`."""
        return np.asarray(self.per_drawn_kw @ draw_kw.clip(0) + self.per_fed_kw @ (-draw_kw).clip(0))

    def is_like(self, other: "Cut") -> bool:
        """Return whether the two weigh the buses so alike that holding one goes far to hold the other.

        The measure is the cosine of the angle between their slopes.
        """
        slopes, other_slopes = (np.append(cut.per_drawn_kw, cut.per_fed_kw) for cut in (self, other))
        return bool(slopes @ other_slopes > _ALIKE_COSINE * np.linalg.norm(slopes) * np.linalg.norm(other_slopes))


class Feeder(Protocol):
    """A feeder solves the AC power flow. A draw has a row for each of `buses`, and a column for each step asked for."""

    buses: Sequence[int]
    # For each device that has a place on the feeder, its position in `buses`.
    position_of: Mapping[str, int]
    # Where a surplus can be dumped.
    dump_positions: Sequence[int]

    def excess_without_site(self, steps: Integers) -> Floats:
        """Return each limit's excess while the site exchanges nothing, with a row a limit and a column a step.

        It is NaN where the voltage collapses even so.
        """

    def is_broken_without_site(self, steps: Integers) -> Flags:
        """Return whether each limit is broken while the site exchanges nothing, with a row a limit and a
        column a step.
        """

    def excess(self, draw_kw: Floats, steps: Integers) -> tuple[Floats, Floats]:
        """Return each limit's excess, and the draw at which it was found: less than asked where the voltage
        collapses.
        """

    def cuts(self, draw_kw: Floats, step: int, limits: Sequence[int], steps: Integers | None = None) -> list[Cut]:
        """Linearise these limits at one step's draw, to serve `steps`, or else the whole run."""


@dataclass(frozen=True, eq=False)
class HeldCut:
    """This is a cut that plans keep. `shift` is added to it in each step, and is corrected against the AC result."""

    cut: Cut
    shift: Floats


def bus_draw_kw(
    feeder: Feeder, power_kw: Mapping[str, Floats], is_demand: Container[str], unserved_kw: Floats, dumped_kw: Floats
) -> Floats:
    """Return each bus's draw, from the devices' electric power over some steps.

    What is unserved is taken from all demand alike, and what is dumped from all supply alike.
    """
    draw_kw, demand_kw, supply_kw = np.zeros((3, len(feeder.buses), unserved_kw.size))
    for name, device_kw in power_kw.items():
        if (position := feeder.position_of.get(name)) is not None:
            draw_kw[position] -= device_kw
            supply_kw[position] += device_kw.clip(0)
            demand_kw[position] += (-device_kw).clip(0) * (name in is_demand)
    supply_kw[np.ix_(np.array(feeder.dump_positions), ~supply_kw.any(axis=0))] = 1
    return np.asarray(draw_kw - unserved_kw * _shares(demand_kw) + dumped_kw * _shares(supply_kw))


def _shares(amounts: Floats) -> Floats:
    """Return each amount as a share of its column's total, or 0 where that total is 0."""
    total = amounts.sum(axis=0)
    return np.asarray(amounts / np.where(total > 0, total, 1))
