"""A deferrable load in the plant."""

from hubloop.scenarios._device import Power, State
from hubloop.scenarios._kinds.deferrable import DeferrableParameters
from hubloop.simulators._physics import Move, Offer, Outcome, Physics, Step


class DeferrablePhysics(DeferrableParameters, Physics):
    def initial_state(self) -> State:
        return {"owed_kwh": 0.0}

    def offer(self, step: Step) -> Offer:
        most_kw = self.max_kw * self.windows(step.timeline).open_share.item(step.index)
        useful_kw = min(most_kw, max(self._owed_kwh(step), 0.0) / step.hours)
        # Left alone, it draws as early as it can.
        wanted_kw = step.setpoint.get("draw_kw", useful_kw)
        draw_kw = min(max(wanted_kw, 0.0), most_kw)
        more, less = (
            [Move("load", {self.carrier: 0.0})],
            [Move("load", {self.carrier: -max(useful_kw, draw_kw)})],
        )
        return Offer({self.carrier: -draw_kw}, more, less, abs(wanted_kw - draw_kw))

    def commit(self, step: Step, power_kw: Power) -> Outcome:
        owed_kwh = self._owed_kwh(step) + power_kw[self.carrier] * step.hours
        if self.windows(step.timeline).closes[step.index]:
            return Outcome({"owed_kwh": 0.0}, shortfall_kwh=abs(owed_kwh))
        return Outcome({"owed_kwh": owed_kwh})

    def _owed_kwh(self, step: Step) -> float:
        newly_owed_share: float = self.windows(step.timeline).newly_owed_share.item(step.index)
        return step.state["owed_kwh"] + newly_owed_share * self.energy_kwh
