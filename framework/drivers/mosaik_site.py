"""A scenario's plant and its controller as mosaik simulators for a world of the user's own.

Each device of the scenario is a model of that name. All parameters and attributes are plain JSON.
"""

from collections.abc import Mapping
from typing import Any

import mosaik_api_v3
import numpy as np

from hubloop.core.carriers import ELECTRICITY, OUTAGE_NUMBER
from hubloop.core.errors import RunError, bad_input, did_you_mean
from hubloop.results.accounts import last_step_cost
from hubloop.runtime.closed_loop import Loop
from hubloop.runtime.loading import checked_seed, controller_choice, load_for_controllers
from hubloop.runtime.pre_run import set_up
from hubloop.simulators.adapters.base import WorldClock, summed
from hubloop.simulators.adapters.device import setpoint_in
from hubloop.simulators.hub.feeder_limits import devices_draw_kw, spread_kw
from hubloop.simulators.network.power_flow import Flows, power_flows
from hubloop.simulators.plant.device_run import DeviceRun

_INIT_KEYS = ("scenario", "overrides", "trust", "controller", "seed")
_HUB = "Hub"
# An entity's inputs, each summed over its sources; None counts as not given.
Given = dict[str, Any]


class _ScenarioSimulator(mosaik_api_v3.Simulator):
    def __init__(self) -> None:
        super().__init__({"api_version": "3.0", "type": "time-based", "models": {}})  # type: ignore[no-untyped-call]
        self._created: list[str] = []
        self._outputs: dict[str, dict[str, Any]] = {}

    def init(self, sid: str, time_resolution: float = 1.0, **sim_params: Any) -> Any:
        for key in sim_params.keys() - set(_INIT_KEYS):
            raise bad_input("unknown key", did_you_mean(key, _INIT_KEYS), key=key)
        if "scenario" not in sim_params:
            raise bad_input("is missing", "Give a path, a bundled name or a dict.", key="scenario")
        source, overrides, trust, controller, seed = map(sim_params.get, _INIT_KEYS)
        scenario = load_for_controllers(source or {}, [controller] if controller else [], overrides, bool(trust))
        self._loop = Loop(set_up(scenario), controller_choice(scenario, controller), checked_seed(seed or 0))
        self._loop.start_devices()
        self._control = self._loop.control_run()
        self._clock = WorldClock(scenario.timeline, time_resolution)
        models: Any = {name: {"public": True, "params": [], "attrs": attrs} for name, attrs in self._models().items()}
        self.meta["models"] = models
        return self.meta

    def create(self, num: int, model: str, **model_params: Any) -> list[Any]:
        if num != 1 or model in self._created:
            raise bad_input(f"{model!r} can be created once", "List another device in the scenario for a second one.")
        self._created.append(model)
        return [{"eid": model, "type": model}]

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        given = {name: summed(inputs.get(name, {})) for name in self._created}
        self._outputs = self._advance(self._clock.index(time), given)
        return time + self._clock.step_ticks

    def get_data(self, outputs: Any) -> Any:
        return {eid: {attr: self._outputs[eid].get(attr) for attr in attrs} for eid, attrs in outputs.items()}

    def _attrs(self, name: str) -> list[str]:
        run, keys = self._loop.devices[name], self._control.setpoint_keys[name] or ()
        scalars = [*(f"set_{key}" for key in keys), *(f"{c}_kw" for c in run.device.carriers()), *run.report["state"]]
        return ["setpoint", "report", *dict.fromkeys(scalars)]

    def _models(self) -> dict[str, list[str]]:
        raise NotImplementedError

    def _advance(self, index: int, given: Mapping[str, Given]) -> dict[str, dict[str, Any]]:
        raise NotImplementedError


class PlantSimulator(_ScenarioSimulator):
    """A scenario's devices, as a mosaik simulator. They follow their set-points, and a `Hub` entity balances them.

    Its `init` takes `scenario`, and optionally `overrides`, `trust`, `controller` and `seed`, as `hubloop.run` does.
    Each device is a model of its name. It takes `set_<key>`, and gives `<carrier>_kw`, its states and `cost`.

    Examples
    --------
    >>> plant = world.start("Plant", scenario="home")  # {"Plant": {"python": "hubloop:PlantSimulator"}}
    >>> hub, battery = plant.Hub(), plant.battery()
    """

    def _models(self) -> dict[str, list[str]]:
        setup = self._loop.setup
        if _HUB in setup.plant:
            raise bad_input("this name is taken by the hub's model", "Rename the device.", key=f"devices.{_HUB}")
        if setup.feeder:
            setup.feeder.place_at_home(_HUB)
        hub = [f"{prefix}{carrier}_kw" for carrier in setup.carriers for prefix in ("", "unserved_", "dumped_")]
        hub += ["cost"]
        hub += ["vm_pu", "loading_percent"] if setup.scenario.network else []
        return {name: [*self._attrs(name), "cost"] for name in setup.plant if name not in setup.outside} | {_HUB: hub}

    def _advance(self, index: int, given: Mapping[str, Given]) -> dict[str, dict[str, Any]]:
        runs = {name: self._loop.devices[name] for name in given if name != _HUB}
        for name, run in runs.items():
            run.offer(index, self._control.checked({name: setpoint_in(given[name])})[name])
        power_kw, outputs = self._balance(index, runs, given[_HUB]) if _HUB in given else ({}, {})
        for name, run in runs.items():
            run.commit(power_kw.get(name))
            report = run.report
            penalty = report.get("shortfall_kwh", 0.0) * self._loop.setup.scenario.penalties.shortfall
            outputs[name] = {f"{carrier}_kw": kw for carrier, kw in report["power_kw"].items()} | report["state"]
            outputs[name] |= {"report": report, "cost": sum(report["costs"].values()) + penalty}
        if _HUB in given:
            self._loop.record.add_step({name: run.report for name, run in runs.items()})
            outputs[_HUB]["cost"] = last_step_cost(self._loop.setup, self._loop.record)
        return outputs

    def _balance(
        self, index: int, runs: Mapping[str, DeviceRun], given: Given
    ) -> tuple[Mapping[str, Any], dict[str, Any]]:
        setup = self._loop.setup
        offers: dict[str, Any] = {name: run.last_offer for name, run in runs.items()}
        fed_kw = {carrier: given.get(f"{carrier}_kw", 0.0) for carrier in setup.carriers}
        balance = self._loop.hub.hub.balance(offers | {_HUB: (fed_kw, (), (), 0, True)}, {}, {}, index)
        power_kw, unserved_kw, dumped_kw = balance.power_kw, balance.unserved_kw, balance.dumped_kw
        self._loop.record.add_balance(index, balance._replace(at_limit={}))
        own: dict[str, Any] = {f"{carrier}_kw": kw for carrier, kw in fed_kw.items()}
        own |= {f"unserved_{c}_kw": kw for c, kw in unserved_kw.items()}
        own |= {f"dumped_{c}_kw": kw for c, kw in dumped_kw.items()}
        flows: Flows = {}
        if feeder := setup.feeder:
            demands = {_HUB, *(name for name in runs if setup.plant[name].role == "load")}
            left_kw = balance.left_by_bus_kw
            if left_kw is None:
                left_kw = spread_kw(feeder, power_kw, demands, unserved_kw[ELECTRICITY], dumped_kw[ELECTRICITY])
            flows = feeder.flows((devices_draw_kw(feeder, power_kw) + left_kw)[:, None], index)
        elif (network := setup.scenario.network) and network.connection in runs:
            flows = power_flows(network, np.array([power_kw[network.connection][ELECTRICITY]]))
        own |= {key: None if np.isnan(values[0]) else values.item(0) for key, values in flows.items()}
        return power_kw, {_HUB: own}


class ControllerSimulator(_ScenarioSimulator):
    """A scenario's controller with its forecasts, as a mosaik simulator.

    Its `init` takes `scenario`, and optionally `overrides`, `trust`, `controller` and `seed`, as `hubloop.run` does.
    Each device is a model of its name, which takes that device's `report` and gives its `setpoint`.

    Examples
    --------
    >>> seat = world.start("Control", scenario="home").battery()
    >>> world.connect(seat, battery, "setpoint")
    >>> world.connect(battery, seat, "report", time_shifted=True, initial_data={"report": {}})
    """

    def _models(self) -> dict[str, list[str]]:
        self._forecasts = self._loop.forecast_run()
        return {name: self._attrs(name) for name in self._loop.devices}

    def _advance(self, index: int, given: Mapping[str, Given]) -> dict[str, dict[str, Any]]:
        reports = {name: self._report(name, index, given.get(name, {})) for name in self._loop.devices}
        forecasts = self._forecasts.advance(index, reports)
        setpoints = self._control.decide(index, reports, forecasts, self._forecasts.outcomes(index))
        own = {name: dict(setpoints.get(name, {})) for name in given}
        return {name: {"setpoint": keys} | {f"set_{k}": v for k, v in keys.items()} for name, keys in own.items()}

    def _report(self, name: str, index: int, given: Given) -> dict[str, Any]:
        run, setup = self._loop.devices[name], self._loop.setup
        report = given.get("report") or {}
        state = {**report.get("state", {}), **{key: given[key] for key in run.report["state"] if key in given}}
        if index and OUTAGE_NUMBER in run.report["state"]:
            # A controller can do without it, and then assumes the longest of the outages.
            state.setdefault(OUTAGE_NUMBER, 0.0)
        power_kw = {c: given.get(f"{c}_kw", report.get("power_kw", {}).get(c)) for c in run.device.carriers()}
        missing = [key for key in run.report["state"] if key not in state]
        missing += [f"{c}_kw" for c, kw in power_kw.items() if kw is None and name in setup.disturbances]
        if index and missing:
            raise RunError(f"the controller gets no {missing[0]} of {name!r}; connect that, or its `report`")
        return {
            "state": {**run.report["state"], **state},
            "power_kw": {carrier: kw or 0.0 for carrier, kw in power_kw.items()},
            "measured": run.series.item(index - 1) if index and run.series is not None else None,
            "metered": None if run.series is None else run.series.item(index),
        }
