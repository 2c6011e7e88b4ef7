"""This module defines the interface that every controller has."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar

import numpy as np

from hubloop.controllers.milp.problem import Solution
from hubloop.core.carriers import Power, Setpoint
from hubloop.core.site import Site, Situation
from hubloop.core.timeline import Floats, Timeline
from hubloop.scenarios.sections import ControllerSettings

Setpoints = Mapping[str, Setpoint]
Made = TypeVar("Made")


@dataclass
class SolveLog:
    """A log counts one run's solves, their time and their failures."""

    count: int = 0
    mixed_integer: int = 0
    seconds: float = 0.0
    # Solves that hit the time limit with a usable plan in hand.
    unproven: int = 0
    # The step and cause of each solve that gave no plan.
    failures: list[tuple[int, str]] = field(default_factory=list)

    def add(self, step: int, solution: Solution, seconds: float) -> None:
        """Record the solve that was made at this step."""
        self.count += 1
        self.mixed_integer += solution.is_mixed_integer
        self.seconds += seconds
        self.unproven += solution.status == "unproven"
        if solution.values is None:
            self.failures.append((step, solution.status))


class SharedWork:
    """A cache holds what the runs of one scenario share as they step together, such as the program that they plan on.

    It keeps the last thing made for each purpose, and no result may depend on whether it was found here.
    """

    def __init__(self) -> None:
        self._last: dict[Hashable, tuple[Hashable, Any]] = {}
        # Says what long solve is under way, if any, so that another thread can show its progress.
        self.activity = ""

    def get(self, purpose: Hashable, key: Hashable, make: Callable[[], Made]) -> Made:
        """Return the thing that is kept for this purpose, and make it anew if its key has changed."""
        if purpose not in self._last or self._last[purpose][0] != key:
            self._last[purpose] = (key, make())
        made: Made = self._last[purpose][1]
        return made


class Controller:
    """Turns forecasts and measurements into set-points. One instance serves one run.

    Parameters
    ----------
    site
        The site as the controller believes it to be: its `timeline`, `carriers`, `penalties` and `devices`. A series
        that is forecast is NaN here.
    settings
        Its keys of the scenario's `controller` section. Declare them in a class
        `Settings(hubloop.Controller.Settings)`.
    rng
        A NumPy generator that follows the run's seed.

    Examples
    --------
    >>> class Resting(hubloop.Controller):
    ...     def decide(self, situation):
    ...         return {"battery": {"power_kw": 0.0}}
    >>> result = hubloop.run("home", Resting)
    """

    # Its keys in the scenario's `controller` section.
    Settings: ClassVar[type[ControllerSettings]] = ControllerSettings
    # Only `optimal` is shown the true plant and its future.
    _has_foresight: ClassVar[bool] = False
    # Whether it plans on outcomes of the forecasts.
    _hedges: ClassVar[bool] = False
    # The keys of its `Settings` that it passes over.
    _idle_keys: ClassVar[tuple[str, ...]] = ()

    def __init__(self, site: Site, settings: Any, rng: np.random.Generator) -> None:
        self.site, self.settings, self.rng = site, settings, rng
        self._solves = SolveLog()
        # The runs of a study's batch are given one between them.
        self._shared = SharedWork()
        # The flows that it expects in the step it last decided, by device, if it has a plan.
        self._expected_kw: Mapping[str, Power] = {}

    @classmethod
    def forecast_windows(cls, timeline: Timeline, settings: Any) -> dict[int, int]:
        """Return the steps at which it gets new forecasts, each with the step at which those forecasts end."""
        horizon_steps = timeline.steps(settings.horizon)
        firsts = range(0, timeline.count, settings.every_steps(timeline))
        return {first: min(first + horizon_steps, timeline.count) for first in firsts}

    def decide(self, situation: Situation) -> Setpoints:
        """Set-points for the step that begins, by device. A device that is left out follows the hub.

        Parameters
        ----------
        situation
            The step's number, the measured states and the forecasts in kW.

        Examples
        --------
        >>> def decide(self, situation):
        ...     is_night = self.site.timeline.hour[situation.index] < 6
        ...     return {"battery": {"power_kw": -2.0 if is_night else 1.0}}
        """
        raise NotImplementedError(f"{type(self).__name__} needs a decide(situation) method")

    def revise(self, situation: Situation, setpoints: Setpoints) -> Setpoints:
        """Revise the step's set-points, now that its load and generation are measured.

        It is called after `decide` where `controller.real_time` is true. By default it changes nothing.

        Parameters
        ----------
        situation
            As in `decide`, but the first value of `situation.forecast(device, steps)` is the measured one, in kW.
            It holds no truth of later steps.
        setpoints
            What `decide` returned.

        Returns
        -------
        The set-points that go to the plant. A device with `real_time: false` keeps those of `decide`.

        Examples
        --------
        >>> def revise(self, situation, setpoints):
        ...     net_kw = situation.forecast("house", 1)[0] - situation.forecast("roof", 1)[0]
        ...     return {**setpoints, "battery": {"power_kw": net_kw}}
        """
        return setpoints

    def _bids_kw(self, situation: Situation) -> Mapping[str, Floats]:
        """Return its bids for the gates that close now. This is asked before `decide`, which may still replace them."""
        return {}

    def figures(self) -> dict[str, float]:
        """Its own key figures, after the run. They go into `summary["controller_figures"]`.

        Examples
        --------
        >>> def figures(self):
        ...     return {"switches": self.switches}
        """
        return {}
