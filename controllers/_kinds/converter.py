"""A converter in a plan."""

from hubloop.controllers._block import Block, Planned
from hubloop.controllers._expression import StateVariable
from hubloop.scenarios._device import State
from hubloop.scenarios._kinds.converter import ConverterParameters
from hubloop.scenarios._timeline import HOUR_S


class ConverterBlock(ConverterParameters, Planned):
    def plan(self, block: Block) -> None:
        output_kw = block.state("output_kw", high=self.max_kw)
        block.supply(self.input, output_kw / -self.first_yield)
        for carrier, factor in self.outputs.items():
            block.supply(carrier, output_kw * (factor / self.first_yield))
        block.setpoint("output_kw", output_kw)
        block.cost("om", output_kw * (self.om_price * block.hours))
        ramp_kw = self.step_ramp_kw(block.hours)
        if self.min_kw:
            self._plan_on_and_off(block, output_kw, ramp_kw)
        elif ramp_kw < self.max_kw:
            block.require(output_kw - output_kw.before <= ramp_kw)
            block.require(output_kw.before - output_kw <= ramp_kw)

    def _plan_on_and_off(self, block: Block, output_kw: StateVariable, ramp_kw: float) -> None:
        timeline = block.timeline

        def held(state: State, on: bool) -> list[float]:
            steps = timeline.steps(state.get("held_h", 0.0) * HOUR_S)
            return [1.0] * steps if (state["output_kw"] > 0) == on else []

        is_on = block.binary()
        was_on = is_on.lag(1) + block.measured(lambda state: float(state["output_kw"] > 0))
        # The rules below make these two whole whenever `is_on` is.
        starts, stops = block.variable(high=1.0), block.variable(high=1.0)
        block.require(is_on - was_on == starts - stops)
        block.require(output_kw <= is_on * self.max_kw)
        block.require(output_kw >= is_on * self.min_kw)
        up_steps, down_steps = (min(timeline.steps(s), timeline.count) for s in (self.min_up, self.min_down))
        must_run = sum(map(starts.lag, range(1, up_steps)), starts + block.measured(lambda s: held(s, True)))
        must_rest = sum(map(stops.lag, range(1, down_steps)), stops + block.measured(lambda s: held(s, False)))
        block.require(must_run <= is_on)
        block.require(must_rest <= 1.0 - is_on)
        block.cost("starts", starts * self.start_cost)
        if ramp_kw < self.max_kw:
            jump_kw = max(self.min_kw, ramp_kw)
            block.require(output_kw - output_kw.before <= was_on * ramp_kw + starts * jump_kw)
            block.require(output_kw.before - output_kw <= is_on * ramp_kw + stops * jump_kw)
