"""A load in a plan."""

import math

from hubloop.controllers._block import Block, Planned
from hubloop.controllers._expression import Expression, Operand
from hubloop.scenarios._kinds.load import LoadParameters, Shift


class LoadBlock(LoadParameters, Planned):
    def plan(self, block: Block) -> None:
        demand_kw = draw_kw = block.forecast()
        if self.shift:
            draw_kw = _shifted_kw(block, self.shift, demand_kw) + draw_kw
        if self.curtail:
            cut_kw = block.variable(high=demand_kw * self.curtail.share)
            block.setpoint("curtail_kw", cut_kw)
            block.cost("demand_response", cut_kw * (self.curtail.price * block.hours))
            draw_kw = -cut_kw + draw_kw
        block.demand(self.carrier, draw_kw)


def _shifted_kw(block: Block, shift: Shift, demand_kw: Operand) -> Expression:
    up_kw, down_kw = (block.variable(high=demand_kw * shift.share) for _ in range(2))
    ends_day = block.timeline.ends_day
    owed_kwh = block.state("owed_kwh", low=-math.inf)
    settled_kwh = block.shortfall(ends_day) - block.shortfall(ends_day)
    block.require(owed_kwh == owed_kwh.before + (down_kw - up_kw) * block.hours - settled_kwh)
    block.require(owed_kwh == 0.0, where=ends_day)
    # Demand beyond the horizon is unknown, so only a plan that ends even is sure to be deliverable.
    block.require_at_horizon(owed_kwh == 0.0, block.penalties.shortfall, where=~ends_day)
    block.setpoint("shift_kw", up_kw - down_kw)
    block.cost("demand_response", (up_kw * shift.up_price + down_kw * shift.down_price) * block.hours)
    return up_kw - down_kw
