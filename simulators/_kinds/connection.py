"""A connection in the plant, with its meter."""

from collections.abc import Mapping

from hubloop.scenarios._device import Power, State
from hubloop.scenarios._kinds.connection import ConnectionParameters
from hubloop.scenarios._timeline import Floats, Timeline
from hubloop.simulators._physics import LAST_RESORT, TRIP, Move, Offer, Outcome, Physics, Step

# Stands for "no limit", since JSON has no infinity.
_UNLIMITED_KW = 1e12


class ConnectionPhysics(ConnectionParameters, Physics):
    def initial_state(self) -> State:
        state = {"month_peak_kw": 0.0} if self.demand_charge else {}
        if self.ramp_kw_per_hour and self.initial_kw is not None:
            state["exchange_kw"] = self.initial_kw
        return state

    def offer(self, step: Step) -> Offer:
        carrier, wanted_kw = self.carrier, step.setpoint.get("power_kw", 0.0)
        low_kw, high_kw = self._range_kw(step)
        power_kw = min(max(wanted_kw, low_kw), high_kw)
        buy_price, sell_price = self.buy_price.item(step.index), self.sell_price.item(step.index)
        more, less = [], []
        if power_kw < 0:
            more.append(Move("connection", {carrier: min(high_kw, 0.0)}, sell_price))
        # A ramp cannot keep up an export for which there is no power.
        more.append(Move("connection", {carrier: high_kw}, buy_price) if high_kw >= 0 else Move(TRIP, {carrier: 0.0}))
        # Where giving up power costs money, the hub first tries everything else.
        if power_kw > 0:
            less.append(Move("connection" if buy_price >= 0 else LAST_RESORT, {carrier: max(low_kw, 0.0)}, buy_price))
        if low_kw < 0:
            less.append(Move("connection" if sell_price >= 0 else LAST_RESORT, {carrier: low_kw}, sell_price))
        return Offer({carrier: power_kw}, more, less, abs(wanted_kw - power_kw) if step.setpoint else 0.0)

    def commit(self, step: Step, power_kw: Power) -> Outcome:
        bus_kw = power_kw[self.carrier]
        bought_kw, sold_kw = max(bus_kw, 0.0) / self.import_efficiency, max(-bus_kw, 0.0)
        buy_price, sell_price = self.buy_price.item(step.index), self.sell_price.item(step.index)
        costs, readings = {"purchases": bought_kw * buy_price * step.hours}, {"buy_price": buy_price}
        state = {"exchange_kw": bought_kw - sold_kw} if self.ramp_kw_per_hour else {}
        if self.export_kw:
            costs["sales"] = -sold_kw * sell_price * step.hours
            readings["sell_price"] = sell_price
        if self.demand_charge:
            billed_kw = 0.0 if step.timeline.starts_month[step.index] else step.state["month_peak_kw"]
            state["month_peak_kw"] = max(billed_kw, bought_kw)
            costs["demand_charge"] = (state["month_peak_kw"] - billed_kw) * self.demand_charge
        emitted_kg = {name: bought_kw * step.hours * factor.item(step.index) for name, factor in self.emissions.items()}
        return Outcome(state, costs, readings, emitted_kg=emitted_kg)

    def _range_kw(self, step: Step) -> tuple[float, float]:
        """At the bus."""
        low_kw, high_kw = -self.export_kw, min(self.import_limit_kw, _UNLIMITED_KW)
        if self.ramp_kw_per_hour and "exchange_kw" in step.state:
            last_kw, ramp_kw = step.state["exchange_kw"], self.ramp_kw_per_hour * step.hours
            low_kw, high_kw = max(low_kw, last_kw - ramp_kw), min(high_kw, last_kw + ramp_kw)
        return min(low_kw, low_kw * self.import_efficiency), min(high_kw, high_kw * self.import_efficiency)

    def figures(self, columns: Mapping[str, Floats], timeline: Timeline) -> dict[str, float]:
        bus_kw = columns[f"{self.carrier}_kw"]
        bought_kw = bus_kw.clip(0) / self.import_efficiency
        return {
            "import_kwh": bought_kw.sum() * timeline.step_h,
            "export_kwh": (-bus_kw).clip(0).sum() * timeline.step_h,
            "peak_import_kw": bought_kw.max(),
        } | ({"import_m3": bought_kw.sum() * timeline.step_h / self.kwh_per_m3} if self.kwh_per_m3 else {})
