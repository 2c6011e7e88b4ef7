"""Holds a run to the wall clock, for hardware in the loop, and notices when it falls behind.

mosaik's real-time mode does the waiting. Its check of the lag is not used, since that warns of every step that ends
later than it was due to begin, which each one does.
"""

import math
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real

from hubloop.core.errors import bad_input, show
from hubloop.core.timeline import Timeline
from hubloop.core.wording import count

# Set-points that come later than this share of a step hold for less of it than those of the step before.
_LATE_SHARE = 0.5


class Pace:
    """The clock of one paced run, on which `factor` simulated seconds pass in each second.

    With `is_loud`, it says on standard error when the run first falls behind.
    """

    def __init__(self, factor: object, timeline: Timeline, is_loud: bool) -> None:
        if not isinstance(factor, Real) or isinstance(factor, bool) or not 0 < float(factor) < math.inf:
            remedy = "Give the simulated seconds for each second of the clock, such as 60."
            raise bad_input(f"{show(factor)} is not a number above 0", remedy, key="pace")
        self.factor, self._timeline, self._is_loud = float(factor), timeline, is_loud
        self._began_s = 0.0
        # By step, how many seconds of the clock its set-points were late, where that is too late.
        self._lags_s: dict[int, float] = {}

    @contextmanager
    def running(self) -> Iterator[None]:
        """Start the clock, and silence mosaik's warnings of lag."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Simulation too slow for real-time factor")
            self._began_s = time.perf_counter()
            yield

    def note_setpoints(self, index: int) -> None:
        """Note that this step's set-points go out now."""
        clock_step_s = self._timeline.step_s / self.factor
        lag_s = time.perf_counter() - self._began_s - index * clock_step_s
        if lag_s > _LATE_SHARE * clock_step_s:
            if self._is_loud and not self._lags_s:
                print(f"warning: the run is {lag_s:.2f} s behind at {self._timeline.label(index)}.", file=sys.stderr)
            self._lags_s[index] = lag_s

    def warnings(self) -> Iterator[str]:
        """Yield a warning if any step's set-points were too late."""
        if self._lags_s:
            yield (
                f"The run fell behind its pace of {self.factor:g} in {count(len(self._lags_s), 'step')}, first at "
                f"{self._timeline.label(min(self._lags_s))}, and by up to {max(self._lags_s.values()):.2f} s of the "
                "clock. Lower the pace or controller.time_limit."
            )
