"""A deferrable load in a plan."""

import math

from hubloop.controllers._block import Block, Planned
from hubloop.scenarios._kinds.deferrable import DeferrableParameters

# At equal prices, drawing now beats relying on power that may not be there later.
_LATER_PREMIUM = 1.001


class DeferrableBlock(DeferrableParameters, Planned):
    def _may_have_to_draw(self) -> bool:
        return False

    def plan(self, block: Block) -> None:
        windows = self.windows(block.timeline)
        open_share = block.in_service() * windows.open_share
        extra_kw = block.variable(high=open_share * (self.max_kw - self.min_kw), where=windows.open_share > 0)
        draw_kw = extra_kw + open_share * self.min_kw
        stays_open = windows.open_h_after > 0
        owed_kwh = block.state("owed_kwh", low=-math.inf, where=stays_open)
        due_kwh = owed_kwh.before + windows.newly_owed_share * self.energy_kwh
        settled_kwh = block.shortfall(windows.closes) - block.shortfall(windows.closes)
        block.require(owed_kwh == due_kwh - draw_kw * block.hours - settled_kwh, where=stays_open | windows.closes)
        block.supply(self.carrier, -extra_kw)
        if self.min_kw:
            block.demand(self.carrier, open_share * self.min_kw)
        block.setpoint("draw_kw", draw_kw)
        if self.defer_price:
            deferred_kw = block.variable()
            block.require(deferred_kw + draw_kw >= self.earliest_kw(block.timeline))
            block.cost("demand_response", deferred_kw * (self.defer_price * block.hours))
        if block.is_open_ended:
            penalty = block.penalties.shortfall
            block.require_at_horizon(owed_kwh <= self.max_kw * windows.open_h_after, penalty, where=stays_open)
            block.require_at_horizon(owed_kwh >= self.min_kw * windows.open_h_after, penalty, where=stays_open)
            block.cost_at_horizon(owed_kwh * (block.later_price(self.carrier) * _LATER_PREMIUM))
