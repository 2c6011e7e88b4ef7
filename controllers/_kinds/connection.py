"""A connection in a plan."""

from hubloop.controllers._block import Block, Planned
from hubloop.scenarios._kinds.connection import ConnectionParameters


class ConnectionBlock(ConnectionParameters, Planned):
    def plan(self, block: Block) -> None:
        bought_kw = block.variable(high=self.import_limit_kw)
        sold_kw = block.variable(high=self.export_kw)
        # Elsewhere buying and selling at once gains nothing, and netting the two is as good.
        block.exclusive(bought_kw, sold_kw, where=(self.sell_price > self.buy_price) | (self.import_efficiency < 1))
        power_kw = bought_kw * self.import_efficiency - sold_kw
        block.supply(self.carrier, power_kw)
        block.setpoint("power_kw", power_kw)
        block.cost("purchases", bought_kw * (self.buy_price * block.hours))
        block.cost("sales", sold_kw * (-self.sell_price * block.hours))
        if self.demand_charge:
            peak_kw, rise_kw = block.state("month_peak_kw"), block.variable()
            block.require(peak_kw == peak_kw.before * ~block.timeline.starts_month + rise_kw)
            block.require(bought_kw <= peak_kw)
            block.cost("demand_charge", rise_kw * self.demand_charge)
