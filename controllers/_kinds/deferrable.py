"""A deferrable load in a plan."""

import numpy as np

from hubloop.controllers._block import Block, Planned
from hubloop.scenarios._kinds.deferrable import DeferrableParameters

# At equal prices, drawing now beats relying on power that may not be there later.
_LATER_PREMIUM = 1.001


class DeferrableBlock(DeferrableParameters, Planned):
    def plan(self, block: Block) -> None:
        windows = self.windows(block.timeline)
        draw_kw = block.variable(high=self.max_kw * windows.open_share)
        most_owed_kwh = np.where(windows.closes, 0.0, np.inf)
        owed_kwh = block.state("owed_kwh", low=-most_owed_kwh, high=most_owed_kwh)
        settled_kwh = block.shortfall(windows.closes) - block.shortfall(windows.closes)
        due_kwh = owed_kwh.before + windows.newly_owed_share * self.energy_kwh
        block.require(owed_kwh == due_kwh - draw_kw * block.hours - settled_kwh)
        block.supply(self.carrier, -draw_kw)
        block.setpoint("draw_kw", draw_kw)
        if block.is_open_ended:
            stays_open = windows.open_h_after > 0
            deliverable_kwh = self.max_kw * windows.open_h_after
            block.require_at_horizon(owed_kwh <= deliverable_kwh, block.penalties.shortfall, where=stays_open)
            block.require_at_horizon(owed_kwh >= 0.0, block.penalties.shortfall, where=stays_open)
            block.cost_at_horizon(owed_kwh * (block.later_price(self.carrier) * _LATER_PREMIUM))
