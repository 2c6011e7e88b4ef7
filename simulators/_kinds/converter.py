"""A converter in the plant."""

from collections.abc import Mapping

import numpy as np

from hubloop.scenarios._device import TOLERANCE_KW, Power, State
from hubloop.scenarios._kinds.converter import ConverterParameters
from hubloop.scenarios._timeline import HOUR_S, Floats, Timeline
from hubloop.simulators._physics import TRIP, Move, Offer, Outcome, Physics, Step


class ConverterPhysics(ConverterParameters, Physics):
    def initial_state(self) -> State:
        # `held_h` is how much longer it must stay on, or off.
        return {"output_kw": self.initial_kw} | ({"held_h": 0.0} if self.min_kw else {})

    def offer(self, step: Step) -> Offer:
        wanted_kw = step.setpoint.get("output_kw")
        low_kw, high_kw = self._range_kw(step, wanted_kw)
        output_kw = min(max(wanted_kw or 0.0, low_kw), high_kw)
        more = [Move("converter", self._power_kw(step, high_kw), self.om_price)] if high_kw > output_kw else []
        less = [Move("converter", self._power_kw(step, low_kw), self.om_price)] if low_kw < output_kw else []
        if low_kw:
            less.append(Move(TRIP, self._power_kw(step, 0.0)))
        clipped_kw = 0.0 if wanted_kw is None else abs(wanted_kw - output_kw)
        return Offer(self._power_kw(step, output_kw), more, less, clipped_kw)

    def commit(self, step: Step, power_kw: Power) -> Outcome:
        output_kw = power_kw[next(iter(self.outputs))]
        state, costs = {"output_kw": output_kw}, {"om": output_kw * self.om_price * step.hours}
        if self.min_kw:
            is_on, was_on = output_kw > 0, step.state["output_kw"] > 0
            held_h = step.state["held_h"] if is_on == was_on else (self.min_up if is_on else self.min_down) / HOUR_S
            state["held_h"] = held_h - step.hours if held_h - step.hours > 1e-9 else 0.0
            costs["starts"] = self.start_cost if is_on and not was_on else 0.0
        return Outcome(state, costs)

    def figures(self, columns: Mapping[str, Floats], timeline: Timeline) -> dict[str, float]:
        figures = {"output_kwh": columns["output_kw"].sum() * timeline.step_h}
        if self.min_kw:
            is_on = np.append(self.initial_kw, columns["output_kw"]) > 0
            figures["starts"] = int((is_on[1:] & ~is_on[:-1]).sum())
        return figures

    def _range_kw(self, step: Step, wanted_kw: float | None) -> tuple[float, float]:
        """The outputs within reach. Starting and stopping is the controller's decision, never the hub's."""
        last_kw, ramp_kw = step.state["output_kw"], self.step_ramp_kw(step.hours)
        if self.min_kw:
            was_on = last_kw > 0
            is_on = was_on if wanted_kw is None or step.state["held_h"] else wanted_kw >= self.min_kw / 2
            jump_kw = max(self.min_kw, ramp_kw)
            if not is_on and last_kw <= jump_kw + TOLERANCE_KW:
                return 0.0, 0.0
            if not was_on:
                return self.min_kw, min(jump_kw, self.max_kw)
        return max(last_kw - ramp_kw, self.min_kw), min(last_kw + ramp_kw, self.max_kw)

    def _power_kw(self, step: Step, output_kw: float) -> Power:
        power_kw, input_kw = {}, None
        for carrier, factors in self.outputs.items():
            if input_kw is None:
                input_kw = output_kw / factors.item(step.index)
                power_kw = {self.input: -input_kw, carrier: output_kw}
            else:
                power_kw[carrier] = input_kw * factors.item(step.index)
        return power_kw
