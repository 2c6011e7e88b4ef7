"""`hubloop.Live`: a scenario's controller, run on the measurements of a real site.

A wrong name is a mistake in the caller's program, and is refused. A wrong value is a site's daily business: it is
mended or passed over, with a warning in the log `hubloop`.
"""

import copy
import datetime as dt
import json
import logging
import os
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from hubloop.controllers.controller import Controller, Setpoints
from hubloop.core.carriers import State
from hubloop.core.errors import bad_input, did_you_mean, show
from hubloop.core.limits import LARGEST_NUMBER
from hubloop.core.timeline import Timeline
from hubloop.formats.folder import reading, write_folder
from hubloop.runtime.fed_control import FedControl, FedStep, SiteModel
from hubloop.runtime.loading import checked_seed, load_for_controllers
from hubloop.scenarios.document import Source
from hubloop.scenarios.scenario import Scenario
from hubloop.scenarios.uncertain import series_in
from hubloop.simulators.connection import markets_in
from hubloop.simulators.connection.limits import EXCHANGE

_FORMAT_VERSION = 1
_LOG = logging.getLogger("hubloop")


class Live:
    """A scenario's controller without a plant. It takes a site's measurements, and returns set-points.

    The scenario's faults, delays and controller outages do not apply, since a real site has its own.

    Parameters
    ----------
    scenario : str, path, dict or Scenario
        As for `hubloop.run`. Its `time` must cover all calls.
    controller : str or class, optional
        By default the scenario's own.
    overrides : dict, optional
        Values by dotted path, such as `{"time.duration": "365d"}`.
    trust : bool
        Whether the scenario may run the code that it names.
    seed : int
        For the forecast models and controllers that draw at random.

    Examples
    --------
    >>> live = hubloop.Live("home")
    >>> setpoints = live.step("2023-04-12 00:00", state={"battery": {"energy_kwh": 4.2}}, measured={"house": 0.6})
    """

    def __init__(
        self,
        scenario: Scenario | Source,
        controller: str | type[Controller] | None = None,
        *,
        overrides: Mapping[str, Any] | None = None,
        trust: bool = False,
        seed: int = 0,
    ) -> None:
        scenario = load_for_controllers(scenario, [] if controller is None else [controller], overrides, trust)
        for warning in scenario.warnings:
            _LOG.warning("%s", warning)
        self._control = FedControl(scenario, controller, checked_seed(seed), is_real=True)
        self._model, self._timeline = SiteModel(self._control.loop), scenario.timeline
        # The set-points that the site has. None until the first call.
        self._sent: Setpoints | None = None

    def step(
        self,
        time: str | dt.datetime,
        state: Mapping[str, Mapping[str, Any]] | None = None,
        measured: Mapping[str, Any] | None = None,
        forecast: Mapping[str, Any] | None = None,
    ) -> dict[str, dict[str, Any]]:
        """Return the set-points by device for the step that holds `time`, after real time.

        Steps that were skipped are caught up on the model. A second call in a step decides anew if it brings news. A
        call for an earlier step changes nothing, and gets the current set-points.

        Parameters
        ----------
        time
            Now. Without a time zone it is local time.
        state
            By device, its states at the step's start, such as `{"battery": {"energy_kwh": 4.2}}`. One that is not
            given, or NaN, follows the model. A storage's level is clipped to its size.
        measured
            By load or generator, its `demand_kw` or `available_kw` now. One that is not given, or NaN, is as forecast.
            For a plug-in without a planning block, its power into the bus. Under names such as `grid.short_price` and
            `grid.long_price`, the prices at which the step before was settled.
        forecast
            Series that replace the scenario's own, by names such as `roof` or `grid.buy_price`. Each is a number, a
            list from this step on, or a pandas series by time. It holds until it is replaced.

        Raises
        ------
        InputError
            For an unknown name, or a time outside the scenario.
        RunError
            If the controller fails.
        """
        current = len(self._control.log) - 1
        index = _step_at(time, self._timeline, current)
        news = self._states(state), self._readings(measured), self._forecasts(forecast, index)
        if index < current:
            _LOG.warning("The call for %s is out of date, so it changes nothing.", self._timeline.label(index))
        else:
            self._catch_up(index)
            self._sent = self._decide(index, *news)
        return {name: copy.deepcopy(dict(setpoint)) for name, setpoint in (self._sent or {}).items()}

    @property
    def state(self) -> dict[str, State]:
        """By device, the states with which the current step began: as given, or else as the model has them."""
        log = self._control.log
        reports = log[-1].reports if log else self._model.reports(log, {})
        return {name: dict(report["state"]) for name, report in reports.items()}

    def update(self, overrides: Mapping[str, Any]) -> None:
        """Change the scenario, such as for a vehicle that has come or an outage that is announced.

        The controller then repeats its steps, as in `restore`.

        Parameters
        ----------
        overrides
            Values by dotted path, such as `{"devices.cars.sessions": sessions}`. The `time` and the names stay.
        """
        scenario = self._control.loop.setup.scenario
        changed = load_for_controllers(scenario, self._control.controllers, overrides, trust=False)
        if changed.timeline != self._timeline or changed.devices.keys() != scenario.devices.keys():
            raise bad_input("change the scenario's time or its devices' names", "Make a new Live.", key="overrides")
        self._control.restart(changed, self._control.log)
        self._model = SiteModel(self._control.loop)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that it has been told to a JSON file. A crash meanwhile leaves the file as it was.

        Parameters
        ----------
        path
            The file, which is replaced.
        """
        saved = {"format_version": _FORMAT_VERSION, "of": self._identity(), "sent": self._sent}
        write_folder(Path(path).parent, {Path(path).name: json.dumps(saved | {"log": self._control.log})})

    def restore(self, path: str | os.PathLike[str]) -> None:
        """Go on from a saved file. The controller repeats its steps, which takes about as long as a run of them.

        Parameters
        ----------
        path
            A file that `save` wrote, for a scenario with the same start, step and devices. It does not hold the
            scenario, and so no `update` either.
        """
        if not Path(path).is_file():
            raise bad_input("is missing", "Give a file that `save` wrote.", file=str(path))
        with reading(Path(path)):
            saved = json.loads(Path(path).read_bytes())
            if (saved["format_version"], saved["of"]) != (_FORMAT_VERSION, self._identity()):
                remedy = "Use the scenario with which it was saved: its start, its step and its devices' names."
                raise bad_input("was not saved for this site", remedy, file=str(path))
            log, sent = [FedStep(*step) for step in saved["log"]], saved["sent"]
            if len(log) > self._timeline.count:
                raise bad_input("goes beyond the scenario's end", "Lengthen time.duration.", file=str(path))
            self._control.restart(self._control.loop.setup.scenario, log)
        self._sent = sent

    def _identity(self) -> list[Any]:
        return [self._timeline.start_s, self._timeline.step_s, sorted(self._control.loop.setup.plant)]

    def _catch_up(self, index: int) -> None:
        """Take the steps before this one that had no call. The site kept its last set-points in them.

        Before the first call, the model runs under the controller, as in a simulation.
        """
        skipped, has_begun = range(len(self._control.log), index), self._sent is not None
        if skipped and has_begun:
            _LOG.warning("No call came from %s to %s.", self._timeline.label(skipped[0]), self._timeline.label(index))
        for step in skipped:
            setpoints = self._decide(step, {}, {}, {})
            if self._control.log[step].bids_kw:
                _LOG.warning("The bid at %s had no call, but counts as made.", self._timeline.label(step))
            self._sent = self._sent if has_begun else setpoints

    def _decide(self, index: int, states: dict[str, State], readings: State, forecasts: dict[str, Any]) -> Setpoints:
        """Return the controller's set-points for a step: on what the model expects of it, corrected by the news."""
        log = self._control.log
        is_repeated = index < len(log)
        step = copy.deepcopy(log[index]) if is_repeated else FedStep(self._model.reports(log, self._sent or {}), {}, {})
        step.forecasts.update(forecasts)
        for name, value in readings.items():
            device, _, key = name.partition(".")
            if not key:
                step.reports[name]["metered"] = value
            elif index:
                # The day-ahead price may have been given as a forecast, which only the controller's site holds.
                market = markets_in(self._control.loop.control.site.devices)[device].market
                charge, meter = market.short if key == "short_price" else market.long, log[index - 1].reports[device]
                step.reports[device]["state"].update(charge.settled_at(meter["state"], index - 1, value))
        for name, state in states.items():
            step.reports[name]["state"].update(state)
        # As text, since NaN does not equal itself.
        if is_repeated and self._sent is not None and repr(step) == repr(log[index]):
            return self._sent
        setpoints = self._control.decide(index, step._replace(bids_kw={}))
        if any(failed == index for failed, _ in self._control.loop.controller._solves.failures[-1:]):
            _LOG.warning("No plan was found at %s, so the last one stands.", self._timeline.label(index))
        return setpoints

    def _states(self, given: object) -> dict[str, State]:
        """Return the states that were given and can be used."""
        devices, states = self._control.loop.setup.plant, dict[str, State]()
        for name, values in _entries(given, devices, "state"):
            # A ramp's last exchange becomes a state only after the first step.
            known = [*self.state[name], *([EXCHANGE] if devices[name].role == "connection" else [])]
            limits = devices[name].limits() if devices[name].role == "storage" else {}
            for key, value in _entries(values, known, f"state.{name}"):
                # A storage's level may lie below its minimum, but not below empty.
                low, high = limits.get(key, (-np.inf, np.inf))
                if (number := _usable(value, f"{name}.{key}", min(low, 0.0), high)) is not None:
                    states.setdefault(name, {})[key] = number
        return states

    def _readings(self, given: object) -> dict[str, float]:
        """Return the measurements that were given and can be used. Demand and available power are at least 0."""
        setup = self._control.loop.setup
        prices = [f"{name}.{side}_price" for name in markets_in(setup.plant) for side in ("short", "long")]
        lowest = dict.fromkeys(self._metered_devices(), 0.0) | dict.fromkeys([*setup.disturbances, *prices], -np.inf)
        readings = {name: _usable(value, name, lowest[name]) for name, value in _entries(given, lowest, "measured")}
        return {name: value for name, value in readings.items() if value is not None}

    def _forecasts(self, given: object, index: int) -> dict[str, list[float]]:
        """Return the forecasts that were given, by step, with a power under its device's name alone."""
        loop, forecasts = self._control.loop, {}
        powers = {f"{name}.{loop.setup.plant[name].forecast_key}": name for name in self._metered_devices()}
        keys = [f"{name}.{key}" for name, device in loop.setup.plant.items() for key in series_in(device)]
        horizon_steps = self._timeline.steps(loop.controller.settings.horizon)
        for name, values in _entries(given, [*powers.values(), *keys, *loop.controller.site.forecasts], "forecast"):
            series = powers.get(name, name)
            forecasts[series] = _forecast_values(values, series, self._timeline, index, horizon_steps)
        return forecasts

    def _metered_devices(self) -> list[str]:
        return [name for name, run in self._control.loop.plant.devices.items() if run.series is not None]


def _step_at(time: object, timeline: Timeline, current: int) -> int:
    """Return the step that holds this time. A local time that occurs twice is the first that is not yet past."""
    try:
        moment = pd.Timestamp(time) if isinstance(time, str | dt.date | np.datetime64) else pd.NaT
    except ValueError:
        moment = pd.NaT
    if moment is pd.NaT:
        raise bad_input(f"{show(time)} is not a date and time", 'Give a datetime, or "2024-06-25 10:15".', key="time")
    local = moment.to_pydatetime(warn=False)
    moments = [local] if local.tzinfo else [local.replace(tzinfo=ZoneInfo(timeline.timezone), fold=f) for f in (0, 1)]
    first, second = (int((moments[at].timestamp() - timeline.start_s) // timeline.step_s) for at in (0, -1))
    index = first if first >= current else max(first, second)
    if not 0 <= index < timeline.count:
        message = f"{moment} lies outside the scenario, from {timeline.label(0)} to {timeline.label(timeline.count)}"
        raise bad_input(message, "Give the scenario a `time` and series that cover it.", key="time")
    return index


def _entries(given: object, known: Collection[str], key: str) -> Iterator[tuple[str, Any]]:
    """Yield the entries of a dict whose keys must be among the known ones. None has no entries."""
    if given is not None and not isinstance(given, Mapping | pd.Series):
        raise bad_input(f"is {show(given)}", "Give a dict by name.", key=key)
    for name, value in () if given is None else given.items():
        if name not in known:
            raise bad_input("unknown name", did_you_mean(name, known) or "Leave it out.", key=f"{key}.{name}")
        yield name, value


def _usable(value: Any, what: str, low: float = -np.inf, high: float = np.inf) -> float | None:
    """Return a reading within its limits, or None for one that is no usable number."""
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        number = np.nan
    if not abs(number) <= LARGEST_NUMBER:
        _LOG.warning("%s is %s, so it counts as not given.", what, show(value))
        return None
    within = min(max(number, low), high)
    if not np.isclose(within, number):
        _LOG.warning("%s is %g, which is outside its limits, so it counts as %g.", what, number, within)
    return within


def _forecast_values(given: Any, name: str, timeline: Timeline, index: int, horizon_steps: int) -> list[float]:
    """Return a forecast's value for each step from this one, with NaN where it has no usable one.

    A number holds over the horizon, and a list starts with this step. A pandas series by time is averaged over each
    step, and each of its values holds until the next.
    """
    try:
        if isinstance(given, pd.Series) and isinstance(given.index, pd.DatetimeIndex):
            by_time = given if given.index.tz else given.tz_localize(timeline.timezone, ambiguous="infer")
            steps = (by_time.index.as_unit("s").asi8 - timeline.start_s) // timeline.step_s
            by_step = by_time.astype(float).groupby(steps).mean()
            given = by_step.reindex(range(index, steps.max(initial=index - 1) + 1), method="ffill")
        values = np.array(given, dtype=float)
        values = np.full(horizon_steps, values) if values.ndim == 0 else values.reshape(len(values))
    except (TypeError, ValueError) as error:
        remedy = "Give a number, a list with one for each step, or a pandas series by time."
        raise bad_input(f"cannot be read: {error}", remedy, key=f"forecast.{name}") from None
    values = np.where(abs(values) <= LARGEST_NUMBER, values, np.nan)[: timeline.count - index]
    # A name without a key stands for a power, which is never negative.
    return list((values if "." in name else values.clip(0)).tolist())
