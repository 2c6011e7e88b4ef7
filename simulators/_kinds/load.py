"""A load in the plant."""

from collections.abc import Mapping

from hubloop.scenarios._device import Power, State
from hubloop.scenarios._kinds.load import LoadParameters
from hubloop.scenarios._timeline import Floats, Timeline
from hubloop.simulators._physics import Move, Offer, Outcome, Physics, Step


class LoadPhysics(LoadParameters, Physics):
    def initial_state(self) -> State:
        return {"owed_kwh": 0.0} if self.shift else {}

    def offer(self, step: Step) -> Offer:
        demand_kw, shift_kw, cut_kw, most_cut_kw = self._response(step)
        clipped_kw = abs(step.setpoint.get("shift_kw", 0.0) - shift_kw)
        clipped_kw += abs(step.setpoint.get("curtail_kw", 0.0) - cut_kw)
        # Before demand goes unserved, the hub may curtail more and then give up a shift into this step.
        more = []
        if most_cut_kw > cut_kw:
            more.append(Move("load", {self.carrier: most_cut_kw - demand_kw - shift_kw}))
        if shift_kw > 0:
            more.append(Move("load", {self.carrier: most_cut_kw - demand_kw}, 1.0))
        return Offer({self.carrier: cut_kw - demand_kw - shift_kw}, more, (), clipped_kw, True)

    def commit(self, step: Step, power_kw: Power) -> Outcome:
        demand_kw, shift_kw, _, most_cut_kw = self._response(step)
        draw_kw, readings = -power_kw[self.carrier], {"demand_kw": demand_kw}
        cut_kw = min(max(demand_kw + shift_kw - draw_kw, 0.0), most_cut_kw)
        payment = 0.0
        if self.curtail:
            readings["curtailed_kw"] = cut_kw
            payment += cut_kw * self.curtail.price * step.hours
        if not self.shift:
            return Outcome({}, {"demand_response": payment}, readings)
        shift_kw = readings["shifted_kw"] = draw_kw + cut_kw - demand_kw
        payment += abs(shift_kw) * (self.shift.up_price if shift_kw > 0 else self.shift.down_price) * step.hours
        owed_kwh = step.state["owed_kwh"] - shift_kw * step.hours
        if step.timeline.ends_day[step.index]:
            return Outcome({"owed_kwh": 0.0}, {"demand_response": payment}, readings, abs(owed_kwh))
        return Outcome({"owed_kwh": owed_kwh}, {"demand_response": payment}, readings)

    def figures(self, columns: Mapping[str, Floats], timeline: Timeline) -> dict[str, float]:
        figures = {"demand_kwh": columns["demand_kw"].sum() * timeline.step_h}
        if self.shift:
            figures["shifted_kwh"] = (-columns["shifted_kw"]).clip(0).sum() * timeline.step_h
        if self.curtail:
            figures["load_curtailed_kwh"] = columns["curtailed_kw"].sum() * timeline.step_h
        return figures

    def _response(self, step: Step) -> tuple[float, float, float, float]:
        """The demand, the shift and the cut that the set-point gets, and the largest cut."""
        demand_kw = self.demand_kw.item(step.index)
        most_shift_kw = demand_kw * self.shift.share if self.shift else 0.0
        most_cut_kw = demand_kw * self.curtail.share if self.curtail else 0.0
        shift_kw = min(max(step.setpoint.get("shift_kw", 0.0), -most_shift_kw), most_shift_kw)
        return (
            demand_kw,
            shift_kw,
            min(max(step.setpoint.get("curtail_kw", 0.0), 0.0), most_cut_kw),
            most_cut_kw,
        )
