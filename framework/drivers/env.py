"""`hubloop.Env`: a scenario as a Gymnasium environment."""

import datetime as dt
import importlib.util
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import ArrayLike

from hubloop.controllers.controller import Controller
from hubloop.controllers.policy import Encoding, Observation, Policy, Ranges, controller_of
from hubloop.core.device import Device, keeps_planned_setpoint
from hubloop.core.errors import InputError, amending, bad_input, did_you_mean, show
from hubloop.core.fields import duration_s
from hubloop.core.limits import LARGEST_NUMBER
from hubloop.drivers.simulation import SteppedRun
from hubloop.results.result import Result
from hubloop.runtime.loading import checked_seed, load
from hubloop.runtime.pre_run import set_up
from hubloop.runtime.setup import Setup
from hubloop.scenarios.days import DayRange, Days, moved_to
from hubloop.scenarios.document import Source
from hubloop.scenarios.scenario import Scenario
from hubloop.scenarios.series.records import as_date
from hubloop.simulators.vehicles import Vehicles

_HAS_GYMNASIUM = importlib.util.find_spec("gymnasium") is not None
if TYPE_CHECKING or _HAS_GYMNASIUM:
    import gymnasium

    _Base = gymnasium.Env[Observation, ArrayLike]
else:
    # `from hubloop import *` and `help(hubloop)` must work without the extra.
    _Base = object

_MOST_SEED = 2**31


class Env(_Base):
    """A scenario as a Gymnasium environment. An episode is one run, and its rewards sum to minus its `total_cost`.

    An action has a number from −1 to 1 for each of `action_names`. An observation has a number for each of
    `observation_names`, in the scenario's own units: the clock, each state, each power in the step before, and the
    prices and forecasts ahead. It holds only what a controller is shown.

    Parameters
    ----------
    scenario : str, path, dict or Scenario
        As for `hubloop.run`. An episode lasts its `time.duration`.
    days : (first, last), optional
        Each episode starts on a day drawn from this range, such as `("2024-04-01", "2024-09-30")`. By default all
        start when the scenario does.
    actions : dict, optional
        The set-points that the agent gives, each with the values in kW that −1 and 1 stand for, or None for the
        device's own: `{"battery.power_kw": None, "car.draw_kw": (0, 11)}`. By default those of all storages,
        converters and flexible loads. The hub moves the other devices.
    lookahead : str, optional
        How far ahead prices and forecasts are observed, such as `"6h"`. By default `controller.horizon`.
    real_time : bool
        If true, each forecast begins with the coming step's measured value, as `mpc` has it under
        `controller.real_time`.
    overrides : dict, optional
        Values by dotted path, such as `{"time.duration": "24h"}`.
    trust : bool
        Whether the scenario may run the code that it names.
    render_mode : None
        For `gymnasium.make`. Nothing is drawn during an episode; `result()` gives its report.

    Examples
    --------
    >>> env = hubloop.Env("summer")
    >>> observation, info = env.reset(seed=0)
    >>> observation, reward, terminated, truncated, info = env.step(env.action_space.sample())
    """

    def __init__(
        self,
        scenario: Scenario | Source,
        *,
        days: Days = None,
        actions: Ranges | None = None,
        lookahead: str | None = None,
        real_time: bool = False,
        overrides: Mapping[str, Any] | None = None,
        trust: bool = False,
        render_mode: None = None,
    ) -> None:
        if not _HAS_GYMNASIUM:
            raise bad_input("hubloop.Env needs Gymnasium", "Install it: pip install 'hubloop[gym]'.")
        if render_mode is not None:
            remedy = "Give None. For charts, save the report of `env.result()`."
            raise bad_input(f"is {show(render_mode)}, but nothing is rendered", remedy, key="render_mode")
        self._scenario, self._days = load(scenario, overrides=overrides, trust=trust), DayRange.of(days)
        # Each day is read once, when it is first drawn. None is the scenario's own start.
        self._setups: dict[dt.date | None, Setup] = {}
        self._run: SteppedRun | None = None
        if self._days:
            self._setup_on(self._days.last)
        setup = self._setup_on(self._days.first if self._days else None)
        lookahead_steps = _lookahead_steps(self._scenario, lookahead)
        widest = _with_places_for(self._days, setup.scenario) if self._days else setup.scenario
        self._encoding = encoding = Encoding(widest, setup.believed_site, actions, lookahead_steps, bool(real_time))
        if real_time:
            self._check_real_time()
        self.observation_names, self.action_names = [*encoding.observation_names], [*encoding.action_names]
        size = len(self.observation_names)
        self.observation_space = gymnasium.spaces.Box(-LARGEST_NUMBER, LARGEST_NUMBER, (size,), np.float32)
        self.action_space = gymnasium.spaces.Box(-1.0, 1.0, (len(self.action_names),), np.float32)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Begin an episode.

        Parameters
        ----------
        seed : int, optional
            Gives this episode the forecast errors of `hubloop.run` with that seed, and fixes all later draws.
        options : dict, optional
            `{"day": "2024-10-01"}` starts on that day, which may lie outside `days`.

        Returns
        -------
        observation, info
            `info` has the episode's `day` and `seed`, which repeat it.
        """
        seed, options = None if seed is None else checked_seed(seed), options or {}
        for key in options.keys() - {"day"}:
            raise bad_input("unknown key", did_you_mean(key, ["day"]), key=f"options.{key}")
        super().reset(seed=seed)
        day = self._days.date(int(self.np_random.integers(self._days.count))) if self._days else None
        setup = self._setup_on(as_date(options["day"]) if options.get("day") else day)
        seed = int(self.np_random.integers(_MOST_SEED)) if seed is None else seed
        self.close()
        self._run = run = SteppedRun(setup, seed, self._encoding.real_time, is_direct=True)
        return self._encoding.observation(run.situation), {"day": str(setup.timeline.index[0].date()), "seed": seed}

    def step(self, action: ArrayLike) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Run one step.

        Parameters
        ----------
        action : array
            A number from −1 to 1 for each of `action_names`. What lies beyond is clipped.

        Returns
        -------
        observation, reward, terminated, truncated, info
            The reward is minus the step's whole cost. The last step terminates the episode, as it bills what is
            still owed.
        """
        run = self._begun()
        if run.is_over:
            raise bad_input("the episode is over, so it has no further step", "Call `reset` first.")
        cost = run.step(self._encoding.setpoints(action, run.situation))
        return self._encoding.observation(run.situation), -cost, run.is_over, False, {}

    def result(self) -> Result:
        """The current episode's `Result`, with its optimum and regret once it is over."""
        return self._begun().result()

    def controller(self, policy: Policy, name: str = "policy") -> type[Controller]:
        """Turn a policy into a controller, for `hubloop.run`, `hubloop.robustness` and the other studies.

        Parameters
        ----------
        policy : callable
            From an observation of this environment to an action. It must keep no memory between calls, as the runs
            of a study share it.
        name : str
            The controller's name in results.

        Examples
        --------
        >>> study = hubloop.robustness("summer", ["mpc", env.controller(policy)], sigma=0.15, runs=50)
        """
        return controller_of(policy, self._encoding, name)

    def close(self) -> None:
        """End the episode's outside simulators."""
        if self._run:
            self._run.close()

    def _begun(self) -> SteppedRun:
        """Return the current episode's run, or raise InputError before the first `reset`."""
        if self._run is None:
            raise bad_input("no episode has begun", "Call `reset` first.")
        return self._run

    def _setup_on(self, day: dt.date | None) -> Setup:
        """Return the scenario moved to this day and made ready to run."""
        if day not in self._setups:
            try:
                moved = load(self._scenario, overrides=moved_to(self._scenario, day) if day else None)
            except InputError as error:
                heading = bad_input(f"no episode can start on {day}", "Give days that the data covers.", key="days")
                raise InputError(*heading.problems, *error.problems) from None
            self._setups[day] = set_up(moved)
        return self._setups[day]

    def _check_real_time(self) -> None:
        """Refuse `real_time` where the policy would be trained on measurements that it never gets as a controller."""
        if not self._scenario.controller.settings.real_time:  # type: ignore[attr-defined]
            remedy = "Set controller.real_time to true, or use version: 2."
            raise bad_input("is true, but the scenario's controllers measure nothing in time", remedy, key="real_time")
        for action in self._encoding.actions:
            if keeps_planned_setpoint(self._scenario.devices[action.device]):
                remedy = "Leave it out of `actions`, or do without real time."
                raise bad_input(f"is true, but {action.device} has real_time: false", remedy, key="real_time")


def _with_places_for(days: DayRange, scenario: Scenario) -> Scenario:
    """Return the scenario with as many places in each car park as the fullest of these days takes."""
    timeline = scenario.timeline
    clock, zone = timeline.index[0].time(), ZoneInfo(timeline.timezone)
    starts = (dt.datetime.combine(days.date(number), clock, zone) for number in range(days.count))
    timelines = [replace(timeline, start_s=int(start.timestamp())) for start in starts]

    def widened(devices: Mapping[str, Device]) -> dict[str, Device]:
        return {name: d.with_places_for(timelines) if isinstance(d, Vehicles) else d for name, d in devices.items()}

    return replace(scenario, devices=widened(scenario.devices), beliefs=widened(scenario.beliefs))


def _lookahead_steps(scenario: Scenario, lookahead: str | None) -> int:
    """Return how many steps ahead are observed, which the forecasts' horizon must cover."""
    horizon_s: float = scenario.controller.settings.horizon  # type: ignore[attr-defined]
    with amending(message=f"{lookahead!r} is not a duration", key="lookahead"):
        lookahead_s = horizon_s if lookahead is None else duration_s(lookahead)
    if not 0 < lookahead_s <= horizon_s:
        remedy = "Forecasts reach as far as controller.horizon. Give more than 0 and at most that, or raise it."
        raise bad_input(f"{lookahead} is out of range", remedy, key="lookahead")
    return scenario.timeline.steps(lookahead_s)
