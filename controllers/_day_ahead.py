"""One plan a day, left to the hub to correct."""

from typing import Any

import numpy as np

from hubloop.controllers._mpc import Mpc
from hubloop.controllers._site import Site
from hubloop.scenarios._timeline import DAY_S, Timeline


class DayAhead(Mpc):
    def __init__(self, site: Site, settings: Any, rng: np.random.Generator) -> None:
        super().__init__(site, settings.model_copy(update={"every": max(DAY_S, settings.horizon)}), rng)

    @classmethod
    def forecast_windows(cls, timeline: Timeline, settings: Any) -> dict[int, int]:
        """At the run's start and at each local midnight: over the horizon, and at least to the day's end."""
        ends = (np.flatnonzero(timeline.ends_day) + 1).tolist()
        horizon_steps = timeline.steps(settings.horizon)
        days = zip([0, *ends], ends, strict=False)
        return {first: min(max(end, first + horizon_steps), timeline.count) for first, end in days}
