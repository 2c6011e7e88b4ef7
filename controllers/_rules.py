"""The baseline: own generation, then storage, then whatever is cheapest."""

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from hubloop.controllers._controller import Controller, Setpoints
from hubloop.controllers._merit_order import Dispatch, Unit
from hubloop.controllers._site import Situation
from hubloop.scenarios._device import TOLERANCE_KW, State
from hubloop.scenarios._kinds.connection import ConnectionParameters
from hubloop.scenarios._kinds.converter import ConverterParameters
from hubloop.scenarios._kinds.deferrable import DeferrableParameters
from hubloop.scenarios._kinds.load import LoadParameters
from hubloop.scenarios._kinds.renewable import RenewableParameters
from hubloop.scenarios._kinds.storage import StorageParameters
from hubloop.scenarios._schema import Share
from hubloop.scenarios._sections import ControllerSettings
from hubloop.scenarios._timeline import HOUR_S, Floats

_SETPOINT_KEYS = {"converter": "output_kw", "deferrable": "draw_kw"}
_KNOWN_KINDS = (
    ConnectionParameters,
    ConverterParameters,
    DeferrableParameters,
    LoadParameters,
    RenewableParameters,
    StorageParameters,
)
# A start is judged as if the unit then ran for at least this long.
_USUAL_RUN_H = 4.0
# A storage counts on this share of the spare power for refilling, since other needs may come first.
_REFILL_SHARE = 0.75


class Rules(Controller):
    class Settings(ControllerSettings):
        # The shares of an imperfect forecast that may go missing, or come on top, without load being shed.
        generation_reserve: Share = 0.5
        load_reserve: Share = 0.1

    def decide(self, situation: Situation) -> Setpoints:
        site, step = self.site, situation.index
        net_kw, reserve_kw = self._outlook(situation)
        demand_kw = dict.fromkeys(site.carriers, 0.0)
        units: list[Unit] = []
        for name, device in site.devices.items():
            if isinstance(device, LoadParameters):
                demand_kw[device.carrier] += situation.forecast(name, 1).item()
            elif isinstance(device, _KNOWN_KINDS):
                units += self._units(name, situation, net_kw, reserve_kw)
            elif device.role not in ("storage", "connection", "converter"):
                # Any other device is left to the hub, and expected to go on as it was.
                for carrier, power_kw in situation.power_kw.get(name, {}).items():
                    demand_kw[carrier] -= power_kw
        prices = {carrier: price.item(step) for carrier, price in self._prices.items()}
        dispatch = Dispatch(units, demand_kw, prices, site.penalties)
        dispatch.settle()
        for carrier, own_kw in reserve_kw.items():
            if own_kw[0] > 0:
                dispatch.keep_reserve(carrier, own_kw.item(0))
        return self._setpoints(units, dispatch.short_kw)

    def _setpoints(self, units: list[Unit], short_kw: Mapping[str, float]) -> Setpoints:
        setpoints: dict[str, dict[str, float]] = {}
        expected_kw: dict[str, dict[str, float]] = {}
        for unit in units:
            flows_kw = expected_kw.setdefault(unit.device, {})
            for carrier, factor in unit.flows.items():
                flows_kw[carrier] = flows_kw.get(carrier, 0.0) + unit.level * factor
            if unit.kind in _SETPOINT_KEYS:
                setpoints[unit.device] = {_SETPOINT_KEYS[unit.kind]: unit.level}
            # Generation is never capped: the hub curtails what turns out to be too much.
            elif unit.kind != "generation":
                setpoints[unit.device] = {"power_kw": sum(flows_kw.values())}
        self._expected_kw = expected_kw
        return setpoints | {"dumped": {carrier: -kw for carrier, kw in short_kw.items() if kw < -TOLERANCE_KW}}

    def _outlook(self, situation: Situation) -> tuple[dict[str, Floats], dict[str, Floats]]:
        """By carrier, as far as forecasts reach: demand less generation, and how much higher that may turn out."""
        site, settings, step = self.site, self.settings, situation.index
        series = {
            name: situation.forecast(name, site.timeline.steps(settings.horizon))
            for name, device in site.devices.items()
            if isinstance(device, LoadParameters | RenewableParameters)
        }
        count = min(map(len, series.values()), default=1)
        net_kw, reserve_kw = ({carrier: np.zeros(count) for carrier in site.carriers} for _ in range(2))
        for name, device in site.devices.items():
            if isinstance(device, LoadParameters):
                draw_kw, share = series[name][:count], settings.load_reserve
            elif isinstance(device, RenewableParameters):
                draw_kw, share = series[name][:count] * -device.efficiency, settings.generation_reserve
            else:
                if step and isinstance(device, ConverterParameters):
                    net_kw[device.input] -= situation.power_kw[name].get(device.input, 0.0)
                continue
            net_kw[device.carrier] += draw_kw
            if name in site.forecasts:
                reserve_kw[device.carrier] += share * np.abs(draw_kw)
        return net_kw, reserve_kw

    def _units(
        self, name: str, situation: Situation, net_kw: Mapping[str, Floats], reserve_kw: Mapping[str, Floats]
    ) -> Iterator[Unit]:
        device, state, step = self.site.devices[name], situation.state[name], situation.index
        if isinstance(device, RenewableParameters):
            available_kw = situation.forecast(name, 1).item() * device.efficiency
            yield Unit(name, "generation", {device.carrier: 1.0}, 0.0, available_kw, available_kw)
        elif isinstance(device, ConnectionParameters):
            buy_price, sell_price = device.buy_price.item(step), device.sell_price.item(step)
            flows = {device.carrier: device.import_efficiency}
            yield Unit(name, "import", flows, 0.0, device.import_limit_kw, price=buy_price)
            if device.export_kw:
                yield Unit(name, "export", {device.carrier: -1.0}, 0.0, device.export_kw, price=-sell_price)
        elif isinstance(device, ConverterParameters):
            yield self._converter(name, device, state, step)
        elif isinstance(device, StorageParameters):
            spare_kw = self._firm_kw[device.carrier] - net_kw[device.carrier] - reserve_kw[device.carrier]
            yield self._storage(name, device, state, self._floor_kwh(device, step, spare_kw[1:]))
        elif isinstance(device, DeferrableParameters):
            yield self._deferrable(name, device, state, step)

    def _converter(self, name: str, device: ConverterParameters, state: State, step: int) -> Unit:
        first_yield = device.first_yield.item(step)
        flows = {device.input: -1 / first_yield} | {c: y.item(step) / first_yield for c, y in device.outputs.items()}
        last_kw, ramp_kw = state["output_kw"], device.step_ramp_kw(self.site.timeline.step_h)
        low_kw, high_kw = max(last_kw - ramp_kw, device.min_kw), min(last_kw + ramp_kw, device.max_kw)
        is_held, jump_kw, start_price = bool(state.get("held_h")), max(device.min_kw, ramp_kw), 0.0
        if device.min_kw and not last_kw:
            low_kw, high_kw = 0.0, 0.0 if is_held else min(jump_kw, device.max_kw)
            start_price = device.start_cost / max(device.min_up / HOUR_S, _USUAL_RUN_H)
        elif not is_held and last_kw <= jump_kw + TOLERANCE_KW:
            low_kw = 0.0
        return Unit(name, "converter", flows, low_kw, high_kw, low_kw, device.om_price, device.min_kw, start_price)

    def _storage(self, name: str, device: StorageParameters, state: State, floor_kwh: float) -> Unit:
        hours = self.site.timeline.step_h
        kept_kwh = state["energy_kwh"] * device.kept_share(hours)

        def power_to_reach_kw(level_kwh: float) -> float:
            given_kw = (kept_kwh - level_kwh) / hours
            given_kw *= device.discharge_efficiency if given_kw > 0 else 1 / device.charge_efficiency
            return min(max(given_kw, -device.charge_kw), device.discharge_kw)

        low_kw, high_kw = min(power_to_reach_kw(device.max_kwh), 0.0), power_to_reach_kw(floor_kwh)
        return Unit(name, "storage", {device.carrier: 1.0}, low_kw, high_kw, min(high_kw, 0.0))

    def _floor_kwh(self, device: StorageParameters, step: int, spare_kw: Floats) -> float:
        """The least level after this step that covers the peaks in sight and leaves the final level in reach."""
        timeline = self.site.timeline
        own_share = device.discharge_kw / (self._storage_kw[device.carrier] or 1.0)
        power_kw = np.clip(spare_kw * own_share, -device.discharge_kw, device.charge_kw)
        stored_kw = power_kw * np.where(
            power_kw > 0, _REFILL_SHARE * device.charge_efficiency, 1 / device.discharge_efficiency
        )
        leak_kwh = max(device.target_kwh, device.min_kwh) * (1 - device.kept_share(timeline.step_h))
        gained_kwh = np.append(0.0, np.cumsum(stored_kw * timeline.step_h - leak_kwh))
        # Beyond the forecasts, refilling is taken to go on at the same mean pace.
        steps_left, steps_seen = timeline.count - 1 - step, spare_kw.size
        pace_kwh = max(gained_kwh[-1], 0.0) / max(steps_seen, 1)
        final_kwh = device.target_kwh - gained_kwh[-1] - pace_kwh * (steps_left - steps_seen)
        return float(min(max(device.min_kwh - gained_kwh.min(), final_kwh), device.max_kwh))

    def _deferrable(self, name: str, device: DeferrableParameters, state: State, step: int) -> Unit:
        """At an even pace over its window, and faster on surplus power."""
        timeline = self.site.timeline
        windows = device.windows(timeline)
        owed_kwh = max(state["owed_kwh"] + windows.newly_owed_share.item(step) * device.energy_kwh, 0.0)
        open_share = windows.open_share.item(step)
        high_kw = min(device.max_kw * open_share, owed_kwh / timeline.step_h)
        open_h = open_share * timeline.step_h + windows.open_h_after.item(step)
        low_kw = min(owed_kwh / open_h * open_share, high_kw) if open_h else 0.0
        return Unit(name, "deferrable", {device.carrier: -1.0}, low_kw, high_kw, low_kw)

    @cached_property
    def _prices(self) -> dict[str, Floats]:
        """A carrier is worth its tariff; one that cannot be bought, what it costs to make."""
        tariffs: dict[str, Floats] = {}
        for device in self.site.devices.values():
            if isinstance(device, ConnectionParameters):
                for carrier, price in device.supply_prices({}).items():
                    tariffs[carrier] = np.minimum(tariffs.get(carrier, price), price)
        return self.site.supply_prices | tariffs

    @cached_property
    def _firm_kw(self) -> dict[str, float]:
        """What connections and converters can supply, whatever the weather."""
        firm_kw = dict.fromkeys(self.site.carriers, 0.0)
        for device in self.site.devices.values():
            if isinstance(device, ConnectionParameters):
                firm_kw[device.carrier] += min(device.import_limit_kw, 1e12) * device.import_efficiency
            elif isinstance(device, ConverterParameters):
                for carrier, factor in device.outputs.items():
                    firm_kw[carrier] += device.max_kw * float((factor / device.first_yield).min())
        return firm_kw

    @cached_property
    def _storage_kw(self) -> dict[str, float]:
        storages = [device for device in self.site.devices.values() if isinstance(device, StorageParameters)]
        return {c: sum(s.discharge_kw for s in storages if s.carrier == c) for c in self.site.carriers}
