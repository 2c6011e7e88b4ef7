"""A storage's life follows from its rainflow cycles and from calendar time."""

from typing import Annotated

import numpy as np
import rainflow
from pydantic import Field

from hubloop.core.fields import Number, Positive, Settings, Share
from hubloop.core.timeline import Floats

# A level that ends this near to where it began, as a share of the capacity, closes a loop.
_CLOSED_SHARE = 0.01


class Ageing(Settings):
    """How a battery wears out. It sets `life_years` in the results, and does not steer the plan."""

    cycles: Annotated[Number, Field(ge=1)]
    """How many full cycles it lasts."""
    depth_exponent: Positive = 1
    """A cycle of depth d, as a share of `max_kwh`, counts as d to this power of a full one."""
    calendar_years: Positive
    """How long it lasts if it is never used."""
    end_share: Share = 0.8
    """The share of its capacity that is left at the end of its life."""

    def life_years(self, level_shares: Floats, run_years: float) -> float:
        """Return the life of a storage that repeats these levels, which are shares of its capacity.

        1 / life = Σ count × depth^exponent / cycles / run_years + 1 / calendar_years

        Cycles are counted by rainflow (ASTM E1049), and their damage adds up by Miner's rule. A run that ends where
        it began is counted from its highest level round to the same, as its half cycles close when it repeats.
        """
        if abs(level_shares[-1] - level_shares[0]) <= _CLOSED_SHARE:
            highest = int(level_shares.argmax())
            level_shares = np.append(level_shares[highest:], level_shares[1 : highest + 1])
        # The package finds no half cycle in fewer than three values, so the last is given twice.
        counted = rainflow.count_cycles([*level_shares.tolist(), level_shares.item(-1)])
        full_cycles = sum(count * min(depth, 1.0) ** self.depth_exponent for depth, count in counted)
        return float(1 / (full_cycles / self.cycles / run_years + 1 / self.calendar_years))
