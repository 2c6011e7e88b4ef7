"""A load in a plan."""

import math

from hubloop.controllers._block import Block, Planned
from hubloop.controllers._expression import Expression, Operand
from hubloop.scenarios._kinds.load import LoadParameters
from hubloop.scenarios._kinds.response import Shift


class LoadBlock(LoadParameters, Planned):
    def _may_have_to_draw(self) -> bool:
        return False

    def plan(self, block: Block) -> None:
        base_kw = block.forecast()
        demand_kw = draw_kw = base_kw * self.response if self.elasticity else base_kw
        if self.shift:
            draw_kw = _shifted_kw(block, self.shift, demand_kw) + draw_kw
        if self.curtail:
            cut_kw = block.variable(high=demand_kw * self.curtail.share)
            block.setpoint("curtail_kw", cut_kw)
            block.cost("demand_response", cut_kw * (self.curtail.price * block.hours))
            draw_kw = -cut_kw + draw_kw
        if self.replace:
            replaced_kw = block.variable(high=demand_kw * self.replace.share)
            block.setpoint("replace_kw", replaced_kw)
            block.cost("demand_response", replaced_kw * (self.replace.price * block.hours))
            block.demand(self.replace.carrier, replaced_kw * self.replace.factor)
            draw_kw = -replaced_kw + draw_kw
        block.demand(self.carrier, draw_kw, self.revenue_price)
        if self.satisfaction and self.satisfaction.use is not None:
            changed_kw = block.variable()
            block.require(changed_kw >= draw_kw - base_kw)
            block.require(changed_kw >= base_kw - draw_kw)
            _hold_daily(block, "use_leeway_kwh", base_kw * (1 - self.satisfaction.use) - changed_kw)
        if self.satisfaction and self.satisfaction.bill is not None and self.tariff:
            allowed = base_kw * ((2 - self.satisfaction.bill) * self.tariff.reference_price)
            _hold_daily(block, "bill_leeway_kwh", (allowed - draw_kw * self.tariff.paid) / self.mean_reference_price)


def _shifted_kw(block: Block, shift: Shift, demand_kw: Operand) -> Expression:
    up_kw, down_kw = block.variable(high=demand_kw * shift.most_up), block.variable(high=demand_kw * shift.most_down)
    ends_day = block.timeline.ends_day
    owed_kwh = block.state("owed_kwh", low=-math.inf, where=~ends_day)
    settled_kwh = block.shortfall(ends_day) - block.shortfall(ends_day)
    block.require(owed_kwh == owed_kwh.before + (down_kw - up_kw) * block.hours - settled_kwh)
    # Demand beyond the horizon is unknown, so only a plan that ends even is sure to be deliverable.
    block.require_at_horizon(owed_kwh == 0.0, block.penalties.shortfall, where=~ends_day)
    block.setpoint("shift_kw", up_kw - down_kw)
    block.cost("demand_response", (up_kw * shift.up_price + down_kw * shift.down_price) * block.hours)
    return up_kw - down_kw


def _hold_daily(block: Block, key: str, gain_kw: Operand) -> None:
    """The gains of each local day add up to at least zero."""
    ends_day = block.timeline.ends_day
    leeway_kwh = block.state(key, low=-math.inf, where=~ends_day)
    block.require(leeway_kwh <= leeway_kwh.before + gain_kw * block.hours + block.shortfall(ends_day))
    block.require_at_horizon(leeway_kwh >= 0.0, block.penalties.shortfall, where=~ends_day)
