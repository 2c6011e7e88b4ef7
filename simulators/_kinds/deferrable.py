"""A deferrable load in the plant."""

from hubloop.scenarios._device import Power, State
from hubloop.scenarios._kinds.deferrable import DeferrableParameters
from hubloop.simulators._physics import Move, Offer, Outcome, Physics, Step


class DeferrablePhysics(DeferrableParameters, Physics):
    def initial_state(self) -> State:
        return {"owed_kwh": 0.0}

    def offer(self, step: Step) -> Offer:
        windows = self.windows(step.timeline)
        least_kw, most_kw = (kw * windows.open_share.item(step.index) for kw in (self.min_kw, self.max_kw))
        useful_kw = self.useful_kw(windows, step.index, self._owed_kwh(step), step.hours)
        # Left alone, it draws as early as it can.
        wanted_kw = step.setpoint.get("draw_kw", useful_kw)
        draw_kw = min(max(wanted_kw, least_kw), most_kw)
        more, less = [Move("load", {self.carrier: -least_kw})], [Move("load", {self.carrier: -max(useful_kw, draw_kw)})]
        return Offer({self.carrier: -draw_kw}, more, less, abs(wanted_kw - draw_kw), is_demand=self.min_kw > 0)

    def commit(self, step: Step, power_kw: Power) -> Outcome:
        draw_kw = -power_kw[self.carrier]
        owed_kwh, costs = self._owed_kwh(step) - draw_kw * step.hours, {}
        if self.defer_price:
            deferred_kw = max(self.earliest_kw(step.timeline).item(step.index) - draw_kw, 0.0)
            costs["demand_response"] = deferred_kw * self.defer_price * step.hours
        if self.windows(step.timeline).closes[step.index]:
            return Outcome({"owed_kwh": 0.0}, costs, shortfall_kwh=abs(owed_kwh))
        return Outcome({"owed_kwh": owed_kwh}, costs)

    def _owed_kwh(self, step: Step) -> float:
        newly_owed_share: float = self.windows(step.timeline).newly_owed_share.item(step.index)
        return step.state["owed_kwh"] + newly_owed_share * self.energy_kwh
