"""A storage in the plant."""

from collections.abc import Mapping

from hubloop.scenarios._device import TOLERANCE_KW, Power, State
from hubloop.scenarios._kinds.storage import StorageParameters
from hubloop.scenarios._timeline import Floats, Timeline
from hubloop.simulators._physics import TRIP, Move, Offer, Outcome, Physics, Step


class StoragePhysics(StorageParameters, Physics):
    def initial_state(self) -> State:
        return {"energy_kwh": self.initial_kwh}

    def offer(self, step: Step) -> Offer:
        kept_kwh = self.kept_kwh(step.state["energy_kwh"], step.hours)
        room_kw = max(self.max_kwh - kept_kwh, 0.0) / self.charge_efficiency / step.hours
        stock_kw = max(kept_kwh - self.min_kwh, 0.0) * self.discharge_efficiency / step.hours
        wanted_kw = step.setpoint.get("power_kw", 0.0)
        low_kw, high_kw = -min(room_kw, self.charge_kw), min(stock_kw, self.discharge_kw)
        if self.min_charge_kw or self.min_discharge_kw:
            return self._offer_with_least_power(wanted_kw, low_kw, high_kw)
        return Offer.between(self.carrier, wanted_kw, low_kw, high_kw)

    def _offer_with_least_power(self, wanted_kw: float, low_kw: float, high_kw: float) -> Offer:
        """The hub stays on the side of each gap that the set-point chose, but may cut off charging."""
        least_in_kw, least_out_kw = self.min_charge_kw, self.min_discharge_kw
        if least_in_kw and wanted_kw <= -least_in_kw / 2 and low_kw <= TOLERANCE_KW - least_in_kw:
            offer = Offer.between(self.carrier, wanted_kw, low_kw, max(-least_in_kw, low_kw))
            return offer._replace(more=(*offer.more, Move(TRIP, {self.carrier: 0.0})))
        if least_out_kw and wanted_kw >= least_out_kw / 2 and high_kw >= least_out_kw - TOLERANCE_KW:
            return Offer.between(self.carrier, wanted_kw, min(least_out_kw, high_kw), high_kw)
        return Offer.between(self.carrier, wanted_kw, 0.0 if least_in_kw else low_kw, 0.0 if least_out_kw else high_kw)

    def commit(self, step: Step, power_kw: Power) -> Outcome:
        bus_kwh = power_kw[self.carrier] * step.hours
        energy_kwh = self.kept_kwh(step.state["energy_kwh"], step.hours)
        energy_kwh -= bus_kwh / self.discharge_efficiency if bus_kwh > 0 else bus_kwh * self.charge_efficiency
        energy_kwh = max(energy_kwh, 0.0)  # An emptied store can come out at -1e-16.
        missing_kwh = self.target_kwh - energy_kwh if step.is_last else 0.0
        shortfall_kwh = abs(missing_kwh) if self.final_exact else max(missing_kwh, 0.0)
        return Outcome({"energy_kwh": energy_kwh}, {"wear": max(bus_kwh, 0.0) * self.wear_price}, {}, shortfall_kwh)

    def figures(self, columns: Mapping[str, Floats], timeline: Timeline) -> dict[str, float]:
        delivered_kwh = columns[f"{self.carrier}_kw"].clip(0).sum() * timeline.step_h
        usable_kwh = self.max_kwh - self.min_kwh
        cycles = delivered_kwh / self.discharge_efficiency / usable_kwh if usable_kwh else 0.0
        return {"delivered_kwh": delivered_kwh, "cycles": cycles}

    def limits(self) -> dict[str, tuple[float, float]]:
        return {"energy_kwh": (self.min_kwh, self.max_kwh)}
