"""A converter in a plan."""

from itertools import pairwise
from typing import Any

import numpy as np

from hubloop.controllers._block import Block, Planned
from hubloop.controllers._expression import Expression, StateVariable, as_expression
from hubloop.controllers._site import Situation
from hubloop.scenarios._kinds.converter import ConverterParameters
from hubloop.scenarios._kinds.load import LoadParameters
from hubloop.scenarios._timeline import HOUR_S


class ConverterBlock(ConverterParameters, Planned):
    def _may_have_to_draw(self) -> bool:
        return bool(self.ramp_kw_per_hour or self.min_kw or self.follows)

    def plan(self, block: Block) -> None:
        power_kw = self._plan_following(block) if self.follows else self._plan_dispatch(block)
        for carrier, own_kw in power_kw.items():
            block.supply(carrier, own_kw)
        block.cost("om", power_kw[self.first_output] * (self.om_price * block.hours))
        for pollutant, factor in self.emissions.items():
            block.emit(pollutant, power_kw[self.input] * (-factor * block.hours))

    def _plan_dispatch(self, block: Block) -> dict[str, Expression]:
        output_kw = block.state("output_kw", high=self.max_kw)
        block.setpoint("output_kw", output_kw)
        ramp_kw = self.step_ramp_kw(block.hours)
        # An outage stops the unit whatever its ramp.
        tripped_kw = (1.0 - block.in_service()) * self.max_kw
        if self.outages:
            block.require(output_kw + tripped_kw <= self.max_kw)
        if self.min_kw:
            self._plan_on_and_off(block, output_kw, ramp_kw, as_expression(tripped_kw))
        elif ramp_kw < self.max_kw:
            block.require(output_kw - output_kw.before <= ramp_kw)
            block.require(output_kw.before - output_kw - tripped_kw <= ramp_kw)
        if self.part_load and self.max_kw:
            return self._plan_part_load(block, output_kw)
        signs = {carrier: -1.0 if carrier == self.input else 1.0 for carrier in self.per_first_output}
        return {carrier: output_kw * (signs[carrier] * factor) for carrier, factor in self.per_first_output.items()}

    def _plan_on_and_off(self, block: Block, output_kw: StateVariable, ramp_kw: float, tripped_kw: Expression) -> None:
        timeline = block.timeline

        def held(on: bool) -> Expression:
            def read(situation: Situation, steps: int) -> Any:
                state = situation.state[block.device]
                held_steps = timeline.steps(state.get("held_h", 0.0) * HOUR_S) * ((state["output_kw"] > 0) == on)
                is_held = np.arange(steps) < held_steps
                return is_held * situation.in_service(block.device, steps).cumprod() if on else is_held * 1.0

            return block.known(read)

        is_on = block.binary()
        was_on = is_on.lag(1) + block.measured(lambda state: float(state["output_kw"] > 0))
        # The rules below make these two whole whenever `is_on` is.
        starts, stops = block.variable(high=1.0), block.variable(high=1.0)
        block.require(is_on - was_on == starts - stops)
        block.require(output_kw <= is_on * self.max_kw)
        block.require(output_kw >= is_on * self.min_kw)
        up_steps, down_steps = (min(timeline.steps(s), timeline.count) for s in (self.min_up, self.min_down))
        # An outage cancels what is left of a minimum up time.
        index = np.arange(timeline.count)
        steps_since_outage = index - np.maximum.accumulate(np.where(self.out_of_service(timeline), index, -1))
        recent_starts = (starts.lag(n) * (steps_since_outage > n) for n in range(1, up_steps))
        block.require(sum(recent_starts, starts + held(on=True)) <= is_on)
        block.require(sum(map(stops.lag, range(1, down_steps)), stops + held(on=False)) <= 1.0 - is_on)
        block.cost("starts", starts * self.start_cost)
        if ramp_kw < self.max_kw:
            jump_kw = max(self.min_kw, ramp_kw)
            block.require(output_kw - output_kw.before <= was_on * ramp_kw + starts * jump_kw)
            block.require(output_kw.before - output_kw <= is_on * ramp_kw + stops * jump_kw + tripped_kw)

    def _plan_part_load(self, block: Block, output_kw: Expression) -> dict[str, Expression]:
        """The curve's stretches fill in order: none is used while the one before has room."""
        widths_kw = np.diff(self.curve_kw[self.first_output])
        filled_kw = [block.variable(high=width_kw) for width_kw in widths_kw]
        block.require(output_kw == sum(filled_kw))
        for (before, before_kw), (after, after_kw) in pairwise(zip(filled_kw, widths_kw, strict=True)):
            room = block.variable(high=before_kw)
            block.require(before + room == before_kw)
            block.exclusive(room, after)
            # Implied by the pair, but it brings the relaxed LP much nearer to the answer.
            block.require(after / after_kw <= before / before_kw)
        return {
            carrier: as_expression(sum(f * s for f, s in zip(filled_kw, np.diff(kw) / widths_kw, strict=True)))
            * self.per_first_output[carrier]
            for carrier, kw in self.curve_kw.items()
        }

    def _plan_following(self, block: Block) -> dict[str, Expression]:
        """The unit is no decision: its own control is played through on the load's forecast."""
        name = str(self.follows)

        def play(situation: Situation, steps: int) -> list[dict[str, float]]:
            load, state, rows = situation.site.devices[name], situation.state[block.device], []
            assert isinstance(load, LoadParameters)
            demand_kw = situation.forecast(name, steps) * situation.in_service(name, steps)
            for index, own_kw, is_in in zip(
                range(situation.index, situation.index + steps),
                demand_kw * load.response[situation.index : situation.index + steps],
                situation.in_service(block.device, steps),
                strict=True,
            ):
                output_kw = self.tracking_kw(state, index, load.carrier, own_kw, block.hours) if is_in else 0.0
                rows.append(self.power_kw(index, output_kw) | {".starts": output_kw > 0 and not state["output_kw"]})
                state = self.next_state(state, output_kw, block.hours)
            return rows

        def played(key: str) -> Expression:
            return block.known(lambda situation, steps: [row[key] for row in play(situation, steps)])

        block.in_service()
        if self.start_cost:
            block.cost("starts", played(".starts") * self.start_cost)
        return {carrier: played(carrier) for carrier in self.carriers()}
