"""The rules look ahead only to keep supply safe, and never for a price.

From the forecasts, `Lookahead` finds what each carrier will lack and what is sure to be there for it. That gives the
levels between which a storage should end the step, and the output that a slow converter must not fall below.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from hubloop.controllers.rules.merit_order import across
from hubloop.core.block import ANY_POWER_KW
from hubloop.core.carriers import TOLERANCE_KW, Power
from hubloop.core.site import Situation
from hubloop.core.timeline import HOUR_S, Floats
from hubloop.simulators.connection import Connection
from hubloop.simulators.connection.limits import in_steps
from hubloop.simulators.converter import Converter
from hubloop.simulators.deferrable import Deferrable, window_length_s
from hubloop.simulators.inverter import Inverter
from hubloop.simulators.load import Load
from hubloop.simulators.pv import Renewable
from hubloop.simulators.storage import Storage

# A storage counts on this share of the power that it could have later, since other needs may come first.
_SURE_SHARE = 0.75


class Lookahead:
    """A look ahead holds each carrier's needs and sure supply, from this step on and as far as the forecasts reach.

    `reserve_shares` has, by role, the share by which an imperfect forecast may be wrong. `unprompted_kw` has the
    present power of the devices that look after themselves, which is taken to last.
    """

    def __init__(
        self, situation: Situation, steps: int, reserve_shares: Mapping[str, float], unprompted_kw: Mapping[str, Power]
    ) -> None:
        site, index = situation.site, situation.index
        count = min(steps, site.timeline.count - index, *(s + len(kw) - index for s, kw in situation.issued.values()))
        self._situation, self._count, self._hours = situation, count, site.timeline.step_h
        self._ahead, self._steps_out_of_sight = slice(index, index + count), site.timeline.count - index - count
        self._storages = {name: device for name, device in site.devices.items() if isinstance(device, Storage)}
        self._converters = {name: device for name, device in site.devices.items() if isinstance(device, Converter)}
        self._systems = site.systems
        self._inverters_on = defaultdict[str, dict[str, Inverter]](dict)
        self._storage_kw = defaultdict[str, float](float)
        # By load or generator; negative for a generator.
        self.draw_kw: dict[str, Floats] = {}
        # By carrier: demand less generation, how much higher that may turn out, and what connections can bring.
        by_carrier = partial(defaultdict[str, Floats], lambda: np.zeros(count))
        self._net_kw, self._reserve_kw, self._import_kw = by_carrier(), by_carrier(), by_carrier()
        for name, device in site.devices.items():
            if isinstance(device, Load | Renewable):
                factor = device.drawn_share[self._ahead] if isinstance(device, Load) else -device.efficiency
                self.draw_kw[name] = situation.forecast(name, count) * factor * self._works(name)
                self._net_kw[device.carrier] += self.draw_kw[name]
                if name in site.forecasts:
                    reserve_kw = reserve_shares[device.role] * np.abs(self.draw_kw[name])
                    # A value that has been measured holds no surprise.
                    reserve_kw[0] *= name not in situation.measured
                    self._reserve_kw[device.carrier] += reserve_kw
            elif isinstance(device, Deferrable):
                window_h = window_length_s(*device.window) / HOUR_S
                open_share = device.windows(site.timeline).open_share[self._ahead]
                self._net_kw[device.carrier] += open_share * device.energy_kwh / window_h
            elif isinstance(device, Connection):
                self._import_kw[device.carrier] += self._sure_import_kw(name, device)
            elif isinstance(device, Storage):
                self._storage_kw[self._systems[device.carrier]] += device.charge_kw + device.discharge_kw
            elif isinstance(device, Inverter):
                self._inverters_on[device.ac][name] = self._inverters_on[device.dc][name] = device
            for carrier, power_kw in unprompted_kw.get(name, {}).items():
                self._net_kw[carrier] -= power_kw
        # A DC side with one inverter and no converter gives the same to whoever asks, so it is worked out only once.
        converted = {carrier for device in self._converters.values() for carrier in device.carriers()}
        self._dead_end_kw, self._dead_ends_kw = dict[str, Floats](), by_carrier()
        for dc, ((name, inverter), *others) in [(side, [*on.items()]) for side, on in self._inverters_on.items()]:
            if dc == inverter.dc and not others and dc not in converted:
                self._dead_end_kw[dc] = self._brought_kw(name, inverter, dc, "", [inverter.ac])
                self._dead_ends_kw[inverter.ac] += self._dead_end_kw[dc]
                del self._inverters_on[inverter.ac][name]

    def reserve_now_kw(self, carrier: str) -> float:
        """Return how much power may go missing in this step, also behind inverters."""
        return sum(self._reserve_kw[side].item(0) for side in self._joined(carrier))

    def own_generation_kw(self, name: str) -> Floats:
        """Return the output of the PV and wind that can reach a device. Storages held to it share it by their room."""
        generators, rivals = self._situation.site.pools[name]
        output_kw = -sum((self.draw_kw[generator] for generator in generators), np.zeros(self._count))
        if name not in self._storages:
            return output_kw
        room_kw = {}
        for other in (name, *rivals):
            storage, level_kwh = self._storages[other], self._situation.state[other]["energy_kwh"]
            room_kw[other] = min(storage.charge_kw, (storage.max_kwh - level_kwh) / self._hours)
        all_kw = sum(room_kw.values())
        return output_kw * (room_kw[name] / all_kw if all_kw > TOLERANCE_KW else 1 / len(room_kw))

    def storage_levels_kwh(self, name: str) -> tuple[float, float]:
        """Return the lowest and the highest level at which a storage should end this step."""
        device = self._storages[name]
        joined = self._joined(device.carrier)
        # The storages of a carrier share its needs by their power.
        share = (device.charge_kw + device.discharge_kw) / (self._storage_kw[self._systems[device.carrier]] or 1.0)
        floor_kwh = self._floor_kwh(name, self._spare_kw(device.carrier) * share)
        if not any(side in self._import_kw for side in joined):
            # With no connection, the hub takes this step's forecast error out of the storage.
            error_kw = min(self.reserve_now_kw(device.carrier) * share, device.discharge_kw)
            floor_kwh += error_kw * self._hours / device.discharge_efficiency
        top_kwh = device.max_kwh
        if device.final_exact and self._steps_out_of_sight == 0:
            # From higher up, the needs in sight could not bring it down to its final level.
            need_kw = sum(self._net_kw[side] + self._converter_draw_kw(side) for side in joined) * share
            usable_kwh = _SURE_SHARE * np.clip(need_kw, 0.0, device.discharge_kw)[1:].sum() * self._hours
            top_kwh = min(device.target_kwh + float(usable_kwh), top_kwh)
        return min(floor_kwh, top_kwh), top_kwh

    def readiness_kw(self, name: str) -> float:
        """Return the least output now from which a converter can still give what the next steps need of it."""
        device = self._converters[name]
        needed_kw = np.minimum(self._needed_kw(name), in_steps(device.limit_kw, self._ahead))[1:]
        lead = np.arange(1, self._count)
        ramp_kw = min(device.step_ramp_kw(self._hours), device.rated_kw)
        beyond_a_start = needed_kw > max(device.min_kw, ramp_kw) + (lead - 1) * ramp_kw
        ready_kw = float((needed_kw - lead * ramp_kw)[beyond_a_start].max(initial=0.0))
        down_steps = self._situation.site.timeline.steps(device.min_down)
        would_be_missed = self._situation.state[name]["output_kw"] and (needed_kw[lead < down_steps] > 0).any()
        return max(ready_kw, device.min_kw) if ready_kw or would_be_missed else 0.0

    def _floor_kwh(self, name: str, spare_kw: Floats) -> float:
        """Return the least level that covers the peaks in sight and leaves the final level within reach.

        `spare_kw` is what others could charge it with; negative where they fall short.
        """
        device, hours = self._storages[name], self._hours
        if device.charge_own_only:
            spare_kw = np.minimum(spare_kw, self.own_generation_kw(name))
        power_kw = (np.clip(spare_kw, -device.discharge_kw, device.charge_kw) * self._works(name))[1:]
        efficiency = np.where(power_kw > 0, _SURE_SHARE * device.charge_efficiency, 1 / device.discharge_efficiency)
        leak_kwh = device.max_kwh - device.kept_kwh(device.max_kwh, hours)
        gained_kwh = np.append(0.0, np.cumsum(power_kw * efficiency * hours - leak_kwh))
        # Beyond the forecasts, refilling is taken to go on at the same mean pace.
        pace_kwh = max(gained_kwh[-1], 0.0) / max(power_kw.size, 1)
        final_kwh = device.target_kwh - gained_kwh[-1] - pace_kwh * self._steps_out_of_sight
        # `reserve_kwh` is a level that it cannot give from, and not one that it must hold.
        locked_kwh = device.held_reserve_kwh(self._situation, self._count) * np.append(False, power_kw < 0)
        return float(max((np.maximum(locked_kwh, device.min_kwh) - gained_kwh).max(), final_kwh))

    def _needed_kw(self, name: str) -> Floats:
        """Return the first output of a converter without which demand would go unserved."""
        device, needs_kw = self._converters[name], [np.zeros(self._count)]
        for carrier in device.outputs:
            stored_kw = self._stored_kw(carrier, lasting_h=max(device.min_down / HOUR_S, 1.0))
            missing_kw = -self._spare_kw(carrier, without=name) - stored_kw
            share = device.per_first_output[carrier][self._ahead]
            needs_kw.append(np.where(share > 0, missing_kw / share.clip(1e-9), 0.0))
        return np.asarray(np.max(needs_kw, axis=0) * self._works(name))

    def _spare_kw(self, carrier: str, without: str = "", passed: Sequence[str] = ()) -> Floats:
        """Return what is sure to be left of a carrier once its demand is met, storages aside. It is negative where
        short.

        `passed` are the carriers that it is wanted for. Converters to others go on drawing as they do now.
        """
        left_kw = self._import_kw.get(carrier, np.zeros(self._count)) - self._net_kw[carrier]
        spare_kw = left_kw - self._reserve_kw[carrier] - self._converter_draw_kw(carrier, passed)
        passed, fuel_kw = (*passed, carrier), dict[str, Floats]()
        free_units = {name: unit for name, unit in self._converters.items() if not unit.follows and name != without}
        makers = [name for name, unit in free_units.items() if carrier in unit.outputs and unit.input not in passed]
        # Converters that share a fuel take it in the order of their yields.
        for name in sorted(makers, key=lambda n: -self._converters[n].outputs[carrier].item(self._ahead.start)):
            device = self._converters[name]
            if device.input not in fuel_kw:
                stored_kw = self._stored_kw(device.input, lasting_h=self._count * self._hours)
                fuel_kw[device.input] = (self._spare_kw(device.input, without, passed) + stored_kw).clip(0)
            input_per_kw = device.per_first_output[device.input][self._ahead]
            output_kw = np.minimum(self._sure_output_kw(name), fuel_kw[device.input] / input_per_kw)
            fuel_kw[device.input] = (fuel_kw[device.input] - output_kw * input_per_kw).clip(0)
            spare_kw = spare_kw + output_kw * device.per_first_output[carrier][self._ahead]
        for name, inverter in self._inverters_on.get(carrier, {}).items():
            if (far := inverter.dc if carrier == inverter.ac else inverter.ac) not in passed:
                spare_kw = spare_kw + self._brought_kw(name, inverter, far, without, passed)
        # A dead end that asks is the first of `passed`, as nothing leads through it. It brings itself nothing.
        is_asked_by_own_end = passed[1:2] == (carrier,) and passed[0] in self._dead_end_kw
        return spare_kw + self._dead_ends_kw[carrier] - (self._dead_end_kw[passed[0]] if is_asked_by_own_end else 0.0)

    def _brought_kw(self, name: str, inverter: Inverter, far: str, without: str, passed: Sequence[str]) -> Floats:
        """Return what an inverter brings of the spare power on its far side, which is negative where that is short."""
        far_kw, most_kw = -self._spare_kw(far, without, passed), inverter.max_kw * self._works(name)
        if far == inverter.ac:
            return across(np.clip(far_kw, -most_kw, most_kw), inverter.efficiency)
        return np.clip(across(far_kw, inverter.efficiency), -most_kw, most_kw)

    def _sure_import_kw(self, name: str, device: Connection) -> Floats:
        """Return what a connection can bring to the bus. With a ramp, it starts from this step's lowest import."""
        import_kw = np.minimum(device.limits_kw(self._ahead)[0], np.full(self._count, ANY_POWER_KW))
        if device.ramp_kw_per_hour:
            low_kw, _ = device.exchange_range_kw(self._situation.state[name], self._ahead.start, self._hours)
            import_kw = np.minimum(import_kw, low_kw + device.ramp_kw_per_hour * self._hours * np.arange(self._count))
        return np.asarray(import_kw * device.import_efficiency * self._works(name))

    def _sure_output_kw(self, name: str) -> Floats:
        """Return the first output that a converter can reach, even from the lowest that this step may have."""
        device, state = self._converters[name], self._situation.state[name]
        low_kw, _ = device.range_kw(state, self._ahead.start, 0.0, self._hours)
        ramp_kw = device.step_ramp_kw(self._hours)
        lead = np.arange(self._count)
        if not state["output_kw"]:
            lead = lead - max(self._situation.site.timeline.steps(state.get("held_h", 0.0) * HOUR_S) - 1, 0)
        reached_kw = np.full(self._count, in_steps(device.limit_kw, self._ahead))
        if math.isfinite(ramp_kw):
            reached_kw = reached_kw.clip(max=max(low_kw + ramp_kw, device.min_kw) + (lead - 1) * ramp_kw)
        return np.asarray(np.where(lead > 0, reached_kw, 0.0) * self._works(name))

    def _converter_draw_kw(self, carrier: str, but_for: Sequence[str] = ()) -> float:
        """Return what converters drew of a carrier in the last step, leaving out those that make one of `but_for`."""
        return -sum(
            self._situation.power_kw.get(name, {}).get(carrier, 0.0)
            for name, device in self._converters.items()
            if device.input == carrier and (device.follows or device.outputs.keys().isdisjoint(but_for))
        )

    def _stored_kw(self, carrier: str, lasting_h: float) -> float:
        """Return the power that the storages of this carrier's system can keep up for this long."""
        power_kw = 0.0
        for name, storage in self._storages.items():
            if self._systems[storage.carrier] == self._systems[carrier]:
                stock_kwh = max(self._situation.state[name]["energy_kwh"] - storage.min_kwh, 0.0)
                power_kw += min(stock_kwh * storage.discharge_efficiency / lasting_h, storage.discharge_kw)
        return power_kw

    def _joined(self, carrier: str) -> list[str]:
        return [side for side, system in self._systems.items() if system == self._systems[carrier]]

    def _works(self, name: str) -> Floats | float:
        """Return 1 for each step in which a device is expected to be in service, and 0 for the others."""
        return self._situation.in_service(name, self._count) if self._situation.site.devices[name].outages else 1.0
