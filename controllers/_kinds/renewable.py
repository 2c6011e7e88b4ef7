"""PV and wind in a plan."""

from hubloop.controllers._block import Block, Planned
from hubloop.scenarios._kinds.renewable import RenewableParameters


class RenewableBlock(RenewableParameters, Planned):
    def _may_have_to_draw(self) -> bool:
        return False

    def plan(self, block: Block) -> None:
        available_kw = block.forecast() * self.efficiency
        power_kw = block.variable(high=available_kw)
        block.supply(self.carrier, power_kw)
        block.setpoint("power_kw", power_kw)
        block.setpoint("curtail_kw", -power_kw + available_kw)
        block.cost("om", power_kw * (self.om_price * block.hours))
