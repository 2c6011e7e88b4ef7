"""A learned policy sees situations as vectors of numbers, and its actions from −1 to 1 become set-points.

`hubloop.Env` and the controller that runs a trained policy share this, so a policy sees the same in both. It reads only
the `Situation`, and so knows no more of the future than any other controller.
"""

import datetime as dt
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from numbers import Real
from typing import Any, ClassVar, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hubloop.controllers.controller import Controller, Setpoints
from hubloop.core.errors import InputError, bad_input, did_you_mean, show
from hubloop.core.guard import BreachError
from hubloop.core.limits import LARGEST_NUMBER
from hubloop.core.site import Site, Situation
from hubloop.core.timeline import DAY_S, Floats
from hubloop.core.traits import accepted_setpoints
from hubloop.scenarios.scenario import Scenario
from hubloop.simulators.connection import BID, COMMITTED, markets_in
from hubloop.simulators.plant.device_run import starting_state
from hubloop.simulators.vehicles import Vehicles

Observation = NDArray[np.float32]
Policy = Callable[[Observation], ArrayLike]
# By `device.setpoint`: the lowest and highest value, or None for the device's own.
Ranges = Mapping[str, tuple[float, float] | None]

# A device's name, and one of its states, carriers or series.
Observed = tuple[str, str]

_CLOCK = ("day_sin", "day_cos", "week_sin", "week_cos", "year_sin", "year_cos", "hours_left")
_IN_SERVICE = "in_service"


class Action(NamedTuple):
    """An action steers one set-point, whose range its values of −1 to 1 span."""

    device: str
    key: str
    low: float
    high: float
    # For a bid: the time of day that it is for, in steps from midnight.
    step_of_day: int | None = None

    def setpoint(self, action: float) -> float:
        """Return the set-point for an action. Where the range lies on both sides of 0, 0 gives 0, so that a storage
        rests.
        """
        if self.low < 0 < self.high:
            return action * (self.high if action > 0 else -self.low)
        return self.low + (action + 1) / 2 * (self.high - self.low)


class Encoding:
    """An encoding says what each number of an observation and of an action stands for.

    `site` is the scenario as its controllers know it. With `real_time` the coming step's measurements are shown.
    """

    def __init__(self, scenario: Scenario, site: Site, ranges: Ranges | None, steps: int, real_time: bool) -> None:
        self.step_s, self.real_time, self.lookahead_steps = scenario.timeline.step_s, real_time, steps
        devices = scenario.devices.items()
        self.states = [(name, key) for name, device in devices for key in starting_state(device, site.timeline)]
        self.powers = [(name, carrier) for name, device in devices for carrier in device.carriers()]
        self.series, self.actions = list(_observed_series(scenario, site)), list(_actions(scenario, ranges))
        self.observation_names = [
            *(f"clock.{key}" for key in _CLOCK),
            *(f"{name}.{key}" for name, key in self.states),
            *(f"{name}.{carrier}_kw" for name, carrier in self.powers),
            *(f"{name}.{key}[{lead}]" for name, key in self.series for lead in range(steps)),
        ]
        self.action_names = [f"{name}.{key}" + ("" if at is None else f"[{at}]") for name, key, *_, at in self.actions]
        self._remedy = f"Give numbers of the shape ({len(self.actions)},), for {', '.join(self.action_names)}."

    def observation(self, situation: Situation) -> Observation:
        """Return the clock, the states, the last step's powers and the coming values of each series, in this order."""
        timeline, index = situation.site.timeline, situation.index
        for name, device in () if index else situation.site.devices.items():
            if isinstance(device, Vehicles) and any((name, key) not in self.states for key in device.initial_state()):
                remedy = "Make the Env with `days` that include this one."
                warnings.warn(f"{name} has more vehicles at once than the policy observes. {remedy}", stacklevel=3)
        now = dt.datetime.fromtimestamp(timeline.start_s + index * timeline.step_s, ZoneInfo(timeline.timezone))
        day = (now.hour + now.minute / 60) / 24
        turns = (day, (now.weekday() + day) / 7, (now.timetuple().tm_yday - 1 + day) / 365.25)
        present = [wave(math.tau * turn) for turn in turns for wave in (math.sin, math.cos)]
        present.append((timeline.count - index) * timeline.step_h)
        # Which states a device has can depend on the day, as a car park's places do.
        present += [situation.state[device].get(key, 0.0) for device, key in self.states]
        present += [situation.power_kw[device][carrier] if index else 0.0 for device, carrier in self.powers]
        ahead = np.zeros((len(self.series), self.lookahead_steps))
        if index < timeline.count:
            for row, column in zip(ahead, self.series, strict=True):
                # Past the end of a forecast or of the run, the last value stands.
                if (values := self._coming(situation, *column)).size:
                    row[: values.size], row[values.size :] = values, values[-1]
        return np.concatenate((present, ahead.ravel()), dtype=np.float32).clip(-LARGEST_NUMBER, LARGEST_NUMBER)

    def _coming(self, situation: Situation, name: str, key: str) -> Floats:
        """Return a series from this step on, as far as it is known or forecast."""
        site, steps = situation.site, self.lookahead_steps
        device = site.devices[name]
        if key == device.forecast_key:
            return situation.forecast(name, steps)
        if key == _IN_SERVICE:
            return situation.in_service(name, steps)
        series = situation.committed_kw[name] if key == COMMITTED else getattr(device, key)
        values: Floats = np.broadcast_to(series, site.timeline.count)[situation.index :][:steps]
        return values[~np.isnan(values)]

    def setpoints(self, action: ArrayLike, situation: Situation) -> Setpoints:
        """Return an action's set-points, or raise InputError for what is no action.

        Values beyond −1 and 1 are clipped, as most learners expect. Those of a bid count only when its gate closes.
        """
        try:
            values = np.asarray(action, dtype=float)
        except (TypeError, ValueError):
            raise bad_input(f"the action is {show(action)}", self._remedy) from None
        if values.shape != (len(self.actions),):
            raise bad_input(f"the action has the shape {values.shape}", self._remedy)
        setpoints: dict[str, dict[str, Any]] = {}
        bids_kw: dict[str, list[float]] = {}
        for target, value in zip(self.actions, values.tolist(), strict=True):
            if not math.isfinite(value):
                shown, path = "NaN" if math.isnan(value) else value, f"{target.device}.{target.key}"
                raise bad_input(f"the action for {path} is {shown}", "Give a number from -1 to 1.")
            device, setpoint = situation.site.devices.get(target.device), target.setpoint(min(max(value, -1.0), 1.0))
            if target.step_of_day is not None:
                bids_kw.setdefault(target.device, []).append(setpoint)
            # A car park may have fewer places today.
            elif not isinstance(device, Vehicles) or target.key in (accepted_setpoints(device) or ()):
                setpoints.setdefault(target.device, {})[target.key] = setpoint
        for name in bids_kw.keys() & situation.to_commit.keys():
            times_of_day = situation.site.timeline.step_of_day[situation.to_commit[name]]
            setpoints.setdefault(name, {})[BID] = np.array(bids_kw[name])[times_of_day]
        return setpoints


def _observed_series(scenario: Scenario, site: Site) -> Iterator[Observed]:
    """Yield every series that can be forecast or is no constant, the known outages, and the commitments."""
    for name, device in site.devices.items():
        written = scenario.document.values["devices"].get(name) or {}
        for key, values in device:
            # A series that happens to be flat in this run may vary on another day.
            is_series = isinstance(values, np.ndarray) and values.shape == (site.timeline.count,)
            varies = is_series and (np.ptp(values) != 0 or not isinstance(written.get(key, 0), Real))
            if (varies and (name, key) not in scenario.unforeseen) or key == device.forecast_key:
                yield (name, key)
        if device.outages:
            yield (name, _IN_SERVICE)
    yield from ((name, COMMITTED) for name in markets_in(site.devices))


def _actions(scenario: Scenario, ranges: Ranges | None) -> Iterator[Action]:
    """Yield the set-points that the agent decides: those in `ranges`, or else every device's default ones."""
    default_ranges = {
        f"{name}.{key}": limits
        for name, device in scenario.devices.items()
        for key, limits in scenario.beliefs.get(name, device).action_ranges().items()
        if limits[0] < limits[1]
    }
    example = 'such as {"battery.power_kw": (-5, 5)}'
    if not isinstance(ranges, Mapping | None):
        raise bad_input(f"is {show(ranges)}", f"Give a dict of ranges, {example}.", key="actions")
    ranges = default_ranges if ranges is None else ranges
    if not ranges:
        raise bad_input("the agent has nothing to decide", f"Name its set-points in `actions`, {example}.")
    for path, given in ranges.items():
        (name, _, key), place = str(path).partition("."), f"actions[{path!r}]"
        if name not in scenario.devices:
            raise bad_input("names no device", did_you_mean(name, scenario.devices), key=place)
        keys = accepted_setpoints(scenario.devices[name])
        if not key or (keys is not None and key not in keys):
            raise bad_input(f"is not a set-point of {name}", did_you_mean(key, keys or ()), key=place)
        low, high = _checked_range(default_ranges.get(path) if given is None else given, place)
        is_bid = key == BID and name in markets_in(scenario.devices)
        for step_of_day in range(scenario.timeline.steps(DAY_S)) if is_bid else (None,):
            yield Action(name, key, low, high, step_of_day)


def _checked_range(given: Any, place: str) -> tuple[float, float]:
    """Return a range as two finite numbers in rising order, or raise InputError."""
    with suppress(TypeError, ValueError):
        low, high = map(float, given)
        if -math.inf < low < high < math.inf:
            return low, high
    raise bad_input("needs a range", "Give its lowest and its highest value, such as (0, 11).", key=place)


class PolicyController(Controller):
    """This controller runs a policy. `controller_of` derives the class that holds one."""

    encoding: ClassVar[Encoding]
    policy: ClassVar[Any]

    def __init__(self, site: Site, settings: Any, rng: np.random.Generator) -> None:
        super().__init__(site, settings, rng)
        encoding = self.encoding
        if site.timeline.step_s != encoding.step_s:
            raise BreachError(f"its policy is for steps of {encoding.step_s // 60} min; give time.step that value")
        if encoding.real_time and not settings.real_time:
            raise BreachError("its policy acts on the step's measurements; set controller.real_time to true")
        for name in {name for name, _ in (*encoding.powers, *encoding.series)} - site.devices.keys():
            raise BreachError(f"its policy observes the device {name!r}, which this site lacks")

    def decide(self, situation: Situation) -> Setpoints:
        return {} if self.encoding.real_time else self._act(situation)

    def revise(self, situation: Situation, setpoints: Setpoints) -> Setpoints:
        return self._act(situation) if self.encoding.real_time else setpoints

    def _act(self, situation: Situation) -> Setpoints:
        action = self.policy(self.encoding.observation(situation))
        try:
            return self.encoding.setpoints(action, situation)
        except InputError as error:
            raise BreachError(str(error)) from None


def controller_of(policy: Policy, encoding: Encoding, name: str) -> type[Controller]:
    """Return a controller class of this name, which runs the policy."""
    if not callable(policy):
        raise bad_input(f"the policy is {show(policy)}", "Give a function from an observation to an action.")
    # As a class of the user's, it travels to a study's workers by value, and its policy counts when one is resumed.
    members = {"policy": staticmethod(policy), "encoding": encoding, "__module__": "__main__"}
    return type(name, (PolicyController,), members)
