"""A storage in a plan."""

import numpy as np

from hubloop.controllers._block import Block, Planned
from hubloop.controllers._expression import Expression, Variable
from hubloop.scenarios._kinds.storage import StorageParameters

# Prices for a level below `min_kwh`, per kWh and as shares of the highest penalty. Holding the level
# comes before all else; climbing to it from a low start is worth any tariff, but not shedding load.
_HOLD_WEIGHT = 4.0
_CLIMB_WEIGHT_PER_HOUR = 0.05
# At equal prices, energy is used now rather than kept, and refilled now rather than later.
_TIE_BREAK = 0.001


class StorageBlock(StorageParameters, Planned):
    def plan(self, block: Block) -> None:
        charge_kw, discharge_kw = block.variable(high=self.charge_kw), block.variable(high=self.discharge_kw)
        energy_kwh = block.state("energy_kwh", high=self.max_kwh)
        stored_kw = charge_kw * self.charge_efficiency - discharge_kw / self.discharge_efficiency
        block.require(energy_kwh == energy_kwh.before * self.kept_share(block.hours) + stored_kw * block.hours)
        # Without losses, charging and discharging at once gains nothing.
        block.exclusive(charge_kw, discharge_kw, where=self.charge_efficiency * self.discharge_efficiency < 1)
        block.supply(self.carrier, discharge_kw - charge_kw)
        block.setpoint("power_kw", discharge_kw - charge_kw)
        block.cost("wear", discharge_kw * (self.wear_price * block.hours))
        is_last = block.is_last
        block.require(energy_kwh + block.shortfall(is_last) >= self.target_kwh, where=is_last)
        if self.min_kwh:
            self._keep_above_minimum(block, energy_kwh, discharge_kw)
        if block.is_open_ended:
            self._value_beyond_horizon(block, energy_kwh)

    def _keep_above_minimum(self, block: Block, energy_kwh: Expression, discharge_kw: Variable) -> None:
        """Soft, since self-discharge or a low start can put the minimum out of reach."""
        held_kwh = min(self.min_kwh, self.initial_kwh)
        sunk_kwh, unclimbed_kwh = block.variable(high=held_kwh), block.variable(high=self.min_kwh - held_kwh)
        block.require(energy_kwh + sunk_kwh + unclimbed_kwh >= self.min_kwh)
        block.exclusive(discharge_kw, sunk_kwh)
        block.exclusive(discharge_kw, unclimbed_kwh)
        penalty = max(block.penalties.unserved, block.penalties.shortfall)
        block.discourage(sunk_kwh * (penalty * _HOLD_WEIGHT / self.charge_efficiency))
        block.discourage(unclimbed_kwh * (penalty * _CLIMB_WEIGHT_PER_HOUR * block.hours))

    def _value_beyond_horizon(self, block: Block, energy_kwh: Expression) -> None:
        """Energy is worth what it will replace; below the final level, what it will cost to refill."""
        price = block.later_price(self.carrier)
        hours_left = np.arange(block.timeline.count)[::-1] * block.hours
        kept = (1 - self.loss_per_hour) ** np.minimum(hours_left, 24)
        use_value = (price * self.discharge_efficiency - self.wear_price).clip(0) * kept * (1 - _TIE_BREAK)
        refill_price = np.minimum(price / self.charge_efficiency * (1 + _TIE_BREAK), block.penalties.shortfall) * kept
        block.cost_at_horizon(energy_kwh * -use_value)
        if self.target_kwh <= self.min_kwh:
            return
        block.require_at_horizon(energy_kwh >= self.target_kwh, (refill_price - use_value).clip(0))
        # What is left of a kWh at the run's end, and what charging at full power until then would add.
        left = (1 - self.loss_per_hour) ** hours_left
        addable_kwh = (left[::-1].cumsum()[::-1] - left) * self.charge_kw * self.charge_efficiency * block.hours
        missing_kwh = self.target_kwh - addable_kwh
        block.require_at_horizon(energy_kwh * left >= missing_kwh, block.penalties.shortfall, where=missing_kwh > 0)
