"""This module cuts a finished run's site off at step after step, and finds how long it would have lasted each time."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hubloop.core.carriers import ELECTRICITY, TOLERANCE_KW, Power, State
from hubloop.core.device import Device, forecast_series
from hubloop.core.fields import Context
from hubloop.core.outage import outage_state
from hubloop.core.site import Choice, Situation
from hubloop.core.timeline import Timeline
from hubloop.core.traits import joined_with
from hubloop.results.accounts import Bill
from hubloop.results.optimum_check import total_of
from hubloop.runtime.closed_loop import Loop
from hubloop.runtime.loading import controller_choice
from hubloop.runtime.pre_run import set_up
from hubloop.scenarios.breakdowns import Breakdowns
from hubloop.scenarios.devices import keys_of_device
from hubloop.scenarios.uncertain import Recipe, part_at
from hubloop.simulators.connection import Connection
from hubloop.simulators.kinds import completed
from hubloop.simulators.load import Load
from hubloop.simulators.storage import Storage
from hubloop.simulators.vehicles import Vehicles

# States and set-points are taken to this many decimals, which is far below the hub's tolerance.
_DECIMALS = 9
# Shedding is this much dearer on the island, so that the rules would rather dump power or burn the last fuel.
_SHEDDING_FACTOR = 1000


@dataclass(frozen=True, kw_only=True)
class SurvivalTrial(Choice):
    """This is a run's controller, with the outages that are then tried on that run."""

    cut_devices: tuple[str, ...]
    critical_share: float
    starts: range
    most_steps: int

    def figures(self, loop: Loop) -> dict[str, float | None]:
        """Return a finished run's cost, and by each start's number the steps that the site survives from there."""
        bill, island = Bill(loop.setup, loop.record), _Island(loop, self)
        survived = {str(start): island.steps_survived(start, bill.columns) for start in self.starts}
        return {"total_cost": total_of(bill.costs), **survived}


class _Moment(NamedTuple):
    """This is all that decides how the island goes on from a step: the states, and the powers of the step before."""

    state: dict[str, State]
    power_kw: dict[str, Power]
    key: tuple[float, ...]

    @classmethod
    def of(cls, state: dict[str, State], power_kw: dict[str, Power]) -> "_Moment":
        """Return the moment with its key. The counters of emissions decide nothing, and are left out of that."""
        values = (pair for part in (*state.values(), *power_kw.values()) for pair in part.items())
        return cls(state, power_kw, tuple(round(v, _DECIMALS) for key, v in values if not key.startswith("emitted_")))


class _Island:
    """This is the site with its cut devices out of service, run by `rules`, on a timeline that outlasts the run's.

    Outages from different starts often meet in the same state, as when the sun has filled the battery, and are the
    same from there on. So each step from each state is simulated once.
    """

    def __init__(self, run: Loop, trial: SurvivalTrial) -> None:
        scenario, self._most_steps = run.setup.scenario, trial.most_steps
        rules = controller_choice(scenario, "rules")
        self._horizon_steps = scenario.timeline.steps(dict(rules.settings)["horizon"])
        timeline = replace(scenario.timeline, count=scenario.timeline.count + trial.most_steps + self._horizon_steps)
        devices = {name: _on_island(name, run, trial, timeline) for name in scenario.devices}
        without: dict[str, Any] = {"beliefs": {}, "forecasts": {}, "uncertain": {}, "unforeseen": (), "network": None}
        penalties = scenario.penalties.model_copy(update={"unserved": _SHEDDING_FACTOR * scenario.penalties.unserved})
        island = replace(scenario, timeline=timeline, devices=devices, penalties=penalties, breakdowns=Breakdowns())
        setup = set_up(replace(island, **without))
        loop = Loop(setup, rules, run.seed)
        loop.start_devices()
        self._rules, self._plant, self._initial = loop.controller, loop.plant, loop.plant.measurements()
        planned, owing_nothing = setup.true_site.devices, {"final_kwh": 0, "final_exact": False}
        freed = {name: d.model_copy(update=owing_nothing) for name, d in planned.items() if isinstance(d, Storage)}
        self._site = replace(setup.true_site, devices={**planned, **freed})
        self._forecast_names = [name for name in scenario.forecasts if name in planned and planned[name].forecast_key]
        # By step and key: the moment that follows, or None where demand goes unserved.
        self._next: defaultdict[int, dict[tuple[float, ...], _Moment | None]] = defaultdict(dict)

    def steps_survived(self, start: int, columns: Mapping[str, Mapping[str, Any]]) -> int:
        """Return the whole steps before the first with unserved demand. Starts must come in rising order."""
        state, power_kw = dict[str, State](), dict[str, Power]()
        for name, run in self._plant.devices.items():
            before = {key: float(values[start - 1]) for key, values in columns[name].items()} if start else {}
            state[name] = {key: before.get(key, initial) for key, initial in self._initial[name]["state"].items()}
            state[name] = {**state[name], **outage_state(run.device.outages, start)}
            power_kw[name] = {carrier: before.get(f"{carrier}_kw", 0.0) for carrier in run.device.carriers()}
        for index in [index for index in self._next if index < start]:
            del self._next[index]
        moment = _Moment.of(state, power_kw)
        for index in range(start, start + self._most_steps):
            if moment.key not in self._next[index]:
                self._next[index][moment.key] = self._step(index, moment)
            if (following := self._next[index][moment.key]) is None:
                return index - start
            moment = following
        return self._most_steps

    def _step(self, index: int, moment: _Moment) -> _Moment | None:
        """Run one step. Of a series that is forecast, the rules know the measured value and take it to last."""
        plant, site = self._plant, self._site
        measured_kw = {name: forecast_series(site.devices[name]).item(index) for name in self._forecast_names}
        issued = {name: (index, [kw] * self._horizon_steps) for name, kw in measured_kw.items()}
        decided = self._rules.decide(Situation(site, index, moment.state, moment.power_kw, issued))
        setpoints = {name: {key: round(kw, _DECIMALS) for key, kw in keys.items()} for name, keys in decided.items()}
        for name, run in plant.devices.items():
            run.report = {"state": moment.state[name]}
        offers = {name: plant.offer(name, index, setpoints) or () for name in moment.state}
        balance = plant.balance(index, offers, setpoints)
        if max(balance.unserved_kw.values()) > TOLERANCE_KW:
            return None
        states = {name: plant.commit(name, index, power_kw)["state"] for name, power_kw in balance.power_kw.items()}
        return _Moment.of(states, dict(balance.power_kw))


def _on_island(name: str, run: Loop, trial: SurvivalTrial, timeline: Timeline) -> Device:
    """Make a device anew on the longer timeline, with its series wrapped round.

    Electrical loads fall to the critical share. Those with no series to scale are then off, but vehicles may discharge.
    """
    scenario, device = run.setup.scenario, run.setup.plant[name]
    written = keys_of_device(scenario.document.values["devices"][name], type(device))[0]
    recipe = Recipe.of(device, written, [], Context(scenario.timeline, scenario.document.folder))
    keys, is_cut = dict(recipe.keys), name in trial.cut_devices
    if isinstance(device, Load) and device.tariff and device.tariff.is_final:
        keys["tariff"] = {**keys["tariff"], "price": device.tariff.paid}
    if isinstance(device, Connection):
        # Its bill does not matter here.
        keys = {key: keys[key] for key in ("carrier", "import_kw", "import_efficiency", "outages") if key in keys}
        keys["buy_price"] = device.buy_price
    if device.role == "load" and device.carriers()[0] in joined_with(ELECTRICITY, scenario.devices):
        if device.forecast_key:
            keys[device.forecast_key] = trial.critical_share * forecast_series(device)
        elif trial.critical_share < 1 and isinstance(device, Vehicles):
            keys |= {"min_kw": 0, "max_kw": 0}
        elif trial.critical_share < 1:
            is_cut = True
    if is_cut:
        length = f"{timeline.count * timeline.step_s}s"
        keys["outages"] = [{"start": "0s", "duration": length, "announced": False, "assumed_duration": length}]
    wrapped = _wrapped(keys, device, scenario.timeline.count, timeline.count)
    return replace(recipe, keys=wrapped, timeline=timeline).made_with({}, completed)


def _wrapped(spec: Any, part: Any, count: int, longer_count: int) -> Any:
    """Return keys with each series repeated to the longer run's length. `part` is what the device made of them."""
    if isinstance(spec, Mapping):
        return {key: _wrapped(item, part_at(part, (str(key),)), count, longer_count) for key, item in spec.items()}
    if isinstance(spec, list | tuple) and spec and isinstance(spec[0], Mapping):
        return [_wrapped(item, part_at(part, (str(at),)), count, longer_count) for at, item in enumerate(spec)]
    is_series = isinstance(spec, list | tuple | np.ndarray) and isinstance(part, np.ndarray | None)
    return np.resize(spec, longer_count) if is_series and np.shape(spec) == (count,) else spec
