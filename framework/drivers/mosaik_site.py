"""A scenario's plant and its controller as mosaik simulators for a world of the user's own.

Each device of the scenario is a model of that name. All parameters and attributes are plain JSON.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hubloop.controllers.controller import Setpoints
from hubloop.core.carriers import ELECTRICITY, OUT_OF_SERVICE, OUTAGE_NUMBER, TOLERANCE_KW, Power
from hubloop.core.device import Offer, stand_in_of
from hubloop.core.errors import RunError, bad_input, did_you_mean
from hubloop.core.traits import traits_of
from hubloop.results.accounts import last_step_cost
from hubloop.runtime.closed_loop import Loop
from hubloop.runtime.fed_control import FedControl, FedStep
from hubloop.runtime.loading import checked_seed, load_for_controllers
from hubloop.simulators.adapters.base import TimeBasedSimulator, WorldClock, summed
from hubloop.simulators.adapters.device import setpoint_in
from hubloop.simulators.hub.balance import Balance
from hubloop.simulators.hub.feeder_limits import devices_draw_kw, spread_kw
from hubloop.simulators.load import Load
from hubloop.simulators.network.power_flow import Flows, power_flows
from hubloop.simulators.plant.device_run import Report

_INIT_KEYS = ("scenario", "overrides", "trust", "controller", "seed")
_HUB = "Hub"
# An entity's inputs, each summed over its sources; None counts as not given.
Given = dict[str, Any]


class _ScenarioSimulator(TimeBasedSimulator):
    """Loads a scenario in `init`, and has a model for each of its devices."""

    def init(self, sid: str, time_resolution: float = 1.0, **sim_params: Any) -> Any:
        for key in sim_params.keys() - set(_INIT_KEYS):
            raise bad_input("unknown key", did_you_mean(key, _INIT_KEYS), key=key)
        if "scenario" not in sim_params:
            raise bad_input("is missing", "Give a path, a bundled name or a dict.", key="scenario")
        source, overrides, trust, controller, seed = map(sim_params.get, _INIT_KEYS)
        scenario = load_for_controllers(source or {}, [controller] if controller else [], overrides, bool(trust))
        self._control = FedControl(scenario, controller, checked_seed(seed or 0), is_real=False)
        self._created: list[str] = []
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

    @property
    def _loop(self) -> Loop:
        return self._control.loop

    def _attrs(self, name: str) -> list[str]:
        """Return a device's attributes: its set-points, powers and states, singly and as dicts."""
        run, keys = self._loop.plant.devices[name], self._loop.control.setpoint_keys[name] or ()
        scalars = [*(f"set_{key}" for key in keys), *(f"{c}_kw" for c in run.device.carriers()), *run.report["state"]]
        return ["setpoint", "report", *dict.fromkeys(scalars)]

    def _models(self) -> dict[str, list[str]]:
        """Return the attributes of each model."""
        raise NotImplementedError

    def _advance(self, index: int, given: Mapping[str, Given]) -> dict[str, dict[str, Any]]:
        """Take one step on each entity's inputs, and return its outputs."""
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
        loop, plant, outputs = self._loop, self._loop.plant, {}
        setpoints = loop.control.checked({name: setpoint_in(given[name]) for name in given if name != _HUB})
        offers = {name: plant.offer(name, index, setpoints) or () for name in setpoints}
        dispatch: Mapping[str, Power] = {}
        if _HUB in given:
            # The user's devices count as one more, which the hub cannot move.
            fed_kw = {carrier: given[_HUB].get(f"{carrier}_kw", 0.0) for carrier in loop.setup.carriers}
            balance = plant.balance(index, offers | {_HUB: Offer(fed_kw, is_demand=True)}, {})
            dispatch, outputs[_HUB] = balance.power_kw, self._hub_outputs(index, balance)
        reports = {name: plant.commit(name, index, dispatch.get(name)) for name in setpoints}
        for name, report in reports.items():
            penalty = report.get("shortfall_kwh", 0.0) * loop.setup.scenario.penalties.shortfall
            outputs[name] = {f"{carrier}_kw": kw for carrier, kw in report["power_kw"].items()} | report["state"]
            outputs[name] |= {"report": plant.measurement(name), "cost": sum(report["costs"].values()) + penalty}
        if _HUB in given:
            loop.record.add_step(reports)
            outputs[_HUB]["cost"] = last_step_cost(loop.setup, loop.record)
        return outputs

    def _hub_outputs(self, index: int, balance: Balance) -> dict[str, Any]:
        """Return what was fed, shed and dumped in this step, with the network's power flow."""
        setup, power_kw = self._loop.setup, balance.power_kw
        outputs: dict[str, Any] = {f"{carrier}_kw": kw for carrier, kw in power_kw[_HUB].items()}
        outputs |= {f"unserved_{carrier}_kw": kw for carrier, kw in balance.unserved_kw.items()}
        outputs |= {f"dumped_{carrier}_kw": kw for carrier, kw in balance.dumped_kw.items()}
        flows: Flows = {}
        if feeder := setup.feeder:
            demands = {_HUB, *(name for name, device in setup.plant.items() if device.role == "load")}
            left_kw = balance.left_by_bus_kw
            if left_kw is None:
                unserved_kw, dumped_kw = balance.unserved_kw[ELECTRICITY], balance.dumped_kw[ELECTRICITY]
                left_kw = spread_kw(feeder, power_kw, demands, unserved_kw, dumped_kw)
            flows = feeder.flows((devices_draw_kw(feeder, power_kw) + left_kw)[:, None], index)
        elif (network := setup.scenario.network) and network.connection in power_kw:
            flows = power_flows(network, np.array([power_kw[network.connection][ELECTRICITY]]))
        return outputs | {key: None if np.isnan(values[0]) else values.item(0) for key, values in flows.items()}


class ControllerSimulator(_ScenarioSimulator):
    """A scenario's controller with its forecasts, as a mosaik simulator.

    Its `init` takes `scenario`, and optionally `overrides`, `trust`, `controller` and `seed`, as `hubloop.run` does.
    Each device is a model of its name, which takes that device's `report` and gives its `setpoint`. Forecasts and
    real time act on the power that a load or generator is fed, and on the scenario's series only where it is fed none.

    Examples
    --------
    >>> seat = world.start("Control", scenario="home").battery()
    >>> world.connect(seat, battery, "setpoint")
    >>> world.connect(battery, seat, "report", time_shifted=True, initial_data={"report": {}})
    """

    def _models(self) -> dict[str, list[str]]:
        self._sent: Setpoints = {}
        return {name: self._attrs(name) for name in self._loop.plant.devices}

    def _advance(self, index: int, given: Mapping[str, Given]) -> dict[str, dict[str, Any]]:
        reports = {name: self._report(name, index, given.get(name, {})) for name in self._loop.plant.devices}
        self._sent = setpoints = self._control.decide(index, FedStep(reports, {}, {}))
        sent = {name: dict(setpoints.get(name, {})) for name in given}
        return {name: {"setpoint": keys} | {f"set_{k}": v for k, v in keys.items()} for name, keys in sent.items()}

    def _report(self, name: str, index: int, given: Given) -> Report:
        """Return a device's measurement from its entity's inputs, or raise RunError if one that is needed is
        missing.
        """
        run, setup = self._loop.plant.devices[name], self._loop.setup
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
        fed_kw = {carrier: kw or 0.0 for carrier, kw in power_kw.items()}
        measurement = Report(state={**run.report["state"], **state}, power_kw=fed_kw)
        if run.series is None:
            return measurement
        measured_kw, metered_kw = run.series.item(index - 1), run.series.item(index)
        carrier = run.device.carriers()[0]
        if "metered" in report and f"{carrier}_kw" not in given:
            measured_kw, metered_kw = report.get("measured", measured_kw), report["metered"]
        elif index and power_kw[carrier] is not None:
            read_kw = self._series_behind(name, index - 1, power_kw[carrier], measured_kw)
            # While the world follows the scenario's series, that also tells this step's value. Else the reading holds.
            if abs(read_kw - measured_kw) > TOLERANCE_KW:
                measured_kw = metered_kw = read_kw
        measurement["measured"], measurement["metered"] = measured_kw, metered_kw
        return measurement

    def _series_behind(self, name: str, index: int, power_kw: float, stated_kw: float) -> float:
        """Return the demand or available power that gave this power into the bus under that step's set-point.

        Where the power cannot tell, as in an outage or under curtailment, the scenario's `stated_kw` stands.
        """
        stated, setpoint = self._loop.setup.plant[name], self._sent.get(name, {})
        device = stand_in_of(stated) or stated
        if self._control.log[index].reports[name]["state"].get(OUT_OF_SERVICE):
            return stated_kw
        if isinstance(device, Load):
            given_up_kw = setpoint.get("curtail_kw", 0.0) + setpoint.get("replace_kw", 0.0)
            demand_kw = max(-power_kw + given_up_kw - setpoint.get("shift_kw", 0.0), 0.0)
            return demand_kw / share if (share := device.response.item(index)) else stated_kw
        series_kw = abs(power_kw) / traits_of(device).power_per_series_kw
        is_capped = setpoint.get("curtail_kw", 1.0) > TOLERANCE_KW and "power_kw" in setpoint
        return max(series_kw, stated_kw) if is_capped and power_kw > setpoint["power_kw"] - TOLERANCE_KW else series_kw
