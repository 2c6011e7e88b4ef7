"""A connection in the plant, with its meter."""

from collections.abc import Mapping

from hubloop.scenarios._device import Power, State
from hubloop.scenarios._kinds.connection import ConnectionParameters
from hubloop.scenarios._timeline import Floats, Timeline
from hubloop.simulators._physics import LAST_RESORT, Move, Offer, Outcome, Physics, Step

# Stands for "no limit", since JSON has no infinity.
_UNLIMITED_KW = 1e12


class ConnectionPhysics(ConnectionParameters, Physics):
    def initial_state(self) -> State:
        return {"month_peak_kw": 0.0} if self.demand_charge else {}

    def offer(self, step: Step) -> Offer:
        carrier, wanted_kw = self.carrier, step.setpoint.get("power_kw", 0.0)
        high_kw = min(self.import_limit_kw, _UNLIMITED_KW) * self.import_efficiency
        power_kw = min(max(wanted_kw, -self.export_kw), high_kw)
        buy_price, sell_price = self.buy_price.item(step.index), self.sell_price.item(step.index)
        more = [Move("connection", {carrier: high_kw}, buy_price)]
        # Where giving up power costs money, the hub first tries everything else.
        less = [Move("connection" if sell_price >= 0 else LAST_RESORT, {carrier: -self.export_kw}, sell_price)]
        if power_kw < 0:
            more.insert(0, Move("connection", {carrier: 0.0}, sell_price))
        elif power_kw > 0:
            less.insert(0, Move("connection" if buy_price >= 0 else LAST_RESORT, {carrier: 0.0}, buy_price))
        return Offer({carrier: power_kw}, more, less, abs(wanted_kw - power_kw))

    def commit(self, step: Step, power_kw: Power) -> Outcome:
        bus_kw = power_kw[self.carrier]
        bought_kw, sold_kw = max(bus_kw, 0.0) / self.import_efficiency, max(-bus_kw, 0.0)
        buy_price, sell_price = self.buy_price.item(step.index), self.sell_price.item(step.index)
        costs, readings = {"purchases": bought_kw * buy_price * step.hours}, {"buy_price": buy_price}
        if self.export_kw:
            costs["sales"] = -sold_kw * sell_price * step.hours
            readings["sell_price"] = sell_price
        if not self.demand_charge:
            return Outcome({}, costs, readings)
        billed_kw = 0.0 if step.timeline.starts_month[step.index] else step.state["month_peak_kw"]
        peak_kw = max(billed_kw, bought_kw)
        costs["demand_charge"] = (peak_kw - billed_kw) * self.demand_charge
        return Outcome({"month_peak_kw": peak_kw}, costs, readings)

    def figures(self, columns: Mapping[str, Floats], timeline: Timeline) -> dict[str, float]:
        bus_kw = columns[f"{self.carrier}_kw"]
        bought_kw = bus_kw.clip(0) / self.import_efficiency
        return {
            "import_kwh": bought_kw.sum() * timeline.step_h,
            "export_kwh": (-bus_kw).clip(0).sum() * timeline.step_h,
            "peak_import_kw": bought_kw.max(),
        }
