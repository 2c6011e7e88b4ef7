"""A load in the plant."""

from collections.abc import Mapping
from typing import NamedTuple

from hubloop.scenarios._device import Power, State
from hubloop.scenarios._kinds.load import LoadParameters
from hubloop.scenarios._timeline import Floats, Timeline
from hubloop.simulators._physics import Move, Offer, Outcome, Physics, Step


class _Response(NamedTuple):
    """A step's demand before and after the tariff, and what the set-point gets within the load's bounds."""

    base_kw: float
    demand_kw: float
    shift_kw: float
    cut_kw: float
    most_cut_kw: float
    replaced_kw: float


class LoadPhysics(LoadParameters, Physics):
    def initial_state(self) -> State:
        state = {"owed_kwh": 0.0} if self.shift else {}
        return state | {f"{index}_leeway_kwh": 0.0 for index, floor in self.satisfaction or () if floor is not None}

    def offer(self, step: Step) -> Offer:
        _, demand_kw, shift_kw, cut_kw, most_cut_kw, replaced_kw = self._granted(step)
        wanted = step.setpoint.get
        clipped_kw = abs(wanted("shift_kw", 0.0) - shift_kw) + abs(wanted("curtail_kw", 0.0) - cut_kw)
        clipped_kw += abs(wanted("replace_kw", 0.0) - replaced_kw)
        stand_in_kw = {self.replace.carrier: -replaced_kw * self.replace.factor} if self.replace else {}
        own_kw = demand_kw - replaced_kw
        # Before demand goes unserved, the hub may curtail more and then give up a shift into this step.
        more = []
        if most_cut_kw > cut_kw:
            more.append(Move("load", {self.carrier: most_cut_kw - own_kw - shift_kw, **stand_in_kw}))
        if shift_kw > 0:
            more.append(Move("load", {self.carrier: most_cut_kw - own_kw, **stand_in_kw}, 1.0))
        return Offer({self.carrier: cut_kw - own_kw - shift_kw, **stand_in_kw}, more, (), clipped_kw, True)

    def commit(self, step: Step, power_kw: Power) -> Outcome:
        base_kw, demand_kw, shift_kw, _, most_cut_kw, replaced_kw = self._granted(step)
        draw_kw, readings = -power_kw[self.carrier], {"demand_kw": base_kw}
        cut_kw = min(max(demand_kw + shift_kw - replaced_kw - draw_kw, 0.0), most_cut_kw)
        state, payment, shortfall_kwh = {}, 0.0, 0.0
        if self.curtail:
            readings["curtailed_kw"] = cut_kw
            payment += cut_kw * self.curtail.price
        if self.replace:
            readings["replaced_kw"] = replaced_kw
            payment += replaced_kw * self.replace.price
        if self.shift:
            shift_kw = readings["shifted_kw"] = draw_kw + cut_kw + replaced_kw - demand_kw
            payment += abs(shift_kw) * (self.shift.up_price if shift_kw > 0 else self.shift.down_price)
            state["owed_kwh"] = step.state["owed_kwh"] - shift_kw * step.hours
        if self.tariff:
            readings["tariff_price"] = self.tariff.paid.item(step.index)
        if self.satisfaction:
            state |= self._leeways_kwh(step, base_kw, draw_kw)
        if state and step.timeline.ends_day[step.index]:
            shortfall_kwh = sum(abs(kwh) if key == "owed_kwh" else max(-kwh, 0.0) for key, kwh in state.items())
            state = dict.fromkeys(state, 0.0)
        costs = {"demand_response": payment * step.hours}
        if self.revenue_price is not None:
            price = readings["revenue_price"] = self.revenue_price.item(step.index)
            costs["revenue"] = -draw_kw * price * step.hours
        return Outcome(state, costs, readings, shortfall_kwh)

    def figures(self, columns: Mapping[str, Floats], timeline: Timeline) -> dict[str, float]:
        base_kwh, drawn_kwh = columns["demand_kw"] * timeline.step_h, -columns[f"{self.carrier}_kw"] * timeline.step_h
        figures = {"demand_kwh": base_kwh.sum()}
        if self.shift:
            figures["shifted_kwh"] = (-columns["shifted_kw"]).clip(0).sum() * timeline.step_h
        if self.curtail:
            figures["load_curtailed_kwh"] = columns["curtailed_kw"].sum() * timeline.step_h
        if self.replace:
            figures["replaced_kwh"] = columns["replaced_kw"].sum() * timeline.step_h
        if self.shift or self.curtail or self.replace or self.tariff:
            figures |= {"changed_kwh": abs(drawn_kwh - base_kwh).sum(), "responsive_demand_kwh": base_kwh.sum()}
        if self.tariff:
            figures["user_bill"] = drawn_kwh @ columns["tariff_price"]
            figures["user_reference_bill"] = base_kwh @ self.tariff.reference_price[: base_kwh.size]
        return figures

    def _granted(self, step: Step) -> _Response:
        index, wanted = step.index, step.setpoint.get
        base_kw = 0.0 if step.is_out else self.demand_kw.item(index)
        demand_kw = base_kw * self.response.item(index) if self.elasticity else base_kw
        shift_kw = cut_kw = most_cut_kw = replaced_kw = 0.0
        if self.shift:
            shift_kw = wanted("shift_kw", 0.0)
            if shift_kw > 0:
                shift_kw = min(shift_kw, demand_kw * self.shift.most_up.item(index))
            elif shift_kw < 0:
                shift_kw = max(shift_kw, -demand_kw * self.shift.most_down.item(index))
        if self.curtail:
            most_cut_kw = demand_kw * self.curtail.share
            cut_kw = min(max(wanted("curtail_kw", 0.0), 0.0), most_cut_kw)
        if self.replace:
            replaced_kw = min(max(wanted("replace_kw", 0.0), 0.0), demand_kw * self.replace.share.item(index))
        return _Response(base_kw, demand_kw, shift_kw, cut_kw, most_cut_kw, replaced_kw)

    def _leeways_kwh(self, step: Step, base_kw: float, draw_kw: float) -> State:
        """How far above each satisfaction floor the day stands so far."""
        assert self.satisfaction is not None
        gains_kw = {}
        if self.satisfaction.use is not None:
            gains_kw["use_leeway_kwh"] = (1 - self.satisfaction.use) * base_kw - abs(draw_kw - base_kw)
        if self.tariff and self.satisfaction.bill is not None:
            allowed = (2 - self.satisfaction.bill) * base_kw * self.tariff.reference_price.item(step.index)
            paid = draw_kw * self.tariff.paid.item(step.index)
            gains_kw["bill_leeway_kwh"] = (allowed - paid) / self.mean_reference_price
        return {key: step.state[key] + gain_kw * step.hours for key, gain_kw in gains_kw.items()}
