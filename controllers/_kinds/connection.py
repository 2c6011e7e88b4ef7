"""A connection in a plan."""

from functools import partial

import numpy as np

from hubloop.controllers._block import ANY_POWER_KW, Block, Planned
from hubloop.controllers._site import Situation
from hubloop.scenarios._kinds.connection import ConnectionParameters
from hubloop.scenarios._timeline import Floats


class ConnectionBlock(ConnectionParameters, Planned):
    def _may_have_to_draw(self) -> bool:
        return self.ramp_kw_per_hour is not None

    def plan(self, block: Block) -> None:
        in_service = block.in_service()
        most_bought_kw = in_service * min(self.import_limit_kw, ANY_POWER_KW) if self.outages else self.import_limit_kw
        bought_kw, sold_kw = block.variable(high=most_bought_kw), block.variable(high=in_service * self.export_kw)
        # Elsewhere buying and selling at once gains nothing, and netting the two is as good.
        block.exclusive(bought_kw, sold_kw, where=(self.sell_price > self.buy_price) | (self.import_efficiency < 1))
        power_kw = bought_kw * self.import_efficiency - sold_kw
        block.supply(self.carrier, power_kw)
        block.setpoint("power_kw", power_kw)
        block.cost("purchases", bought_kw * (self.buy_price * block.hours))
        block.cost("sales", sold_kw * (-self.sell_price * block.hours))
        for pollutant, factor in self.emissions.items():
            block.emit(pollutant, bought_kw * (factor * block.hours))
        if self.ramp_kw_per_hour:
            exchange_kw = bought_kw - sold_kw
            before_kw = bought_kw.lag(1) - sold_kw.lag(1) + block.measured(lambda state: state.get("exchange_kw", 0.0))
            allowed_kw = block.known(partial(self._allowed_change_kw, block))
            block.require(exchange_kw - before_kw <= allowed_kw)
            block.require(before_kw - exchange_kw <= allowed_kw)
        if self.demand_charge:
            peak_kw, rise_kw = block.state("month_peak_kw"), block.variable()
            block.require(peak_kw == peak_kw.before * ~block.timeline.starts_month + rise_kw)
            block.require(bought_kw <= peak_kw)
            block.cost("demand_charge", rise_kw * self.demand_charge)

    def _allowed_change_kw(self, block: Block, situation: Situation, steps: int) -> Floats:
        """The ramp does not hold into an outage, nor in a first step that has no exchange before it."""
        is_bound = situation.in_service(block.device, steps) > 0
        is_bound[0] &= "exchange_kw" in situation.state[block.device]
        return np.where(is_bound, (self.ramp_kw_per_hour or 0) * block.hours, ANY_POWER_KW)
