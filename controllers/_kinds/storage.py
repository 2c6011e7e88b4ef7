"""A storage in a plan."""

import numpy as np

from hubloop.controllers._block import Block, Planned
from hubloop.controllers._expression import Expression, Variable
from hubloop.scenarios._kinds.storage import StorageParameters
from hubloop.scenarios._timeline import Floats

# Prices for a level below `min_kwh`, per kWh and as shares of the highest penalty. Holding the level
# comes before all else; climbing to it from a low start is worth any tariff, but not shedding load.
_HOLD_WEIGHT = 4.0
_CLIMB_WEIGHT_PER_HOUR = 0.05
# At equal prices, energy is used now rather than kept, and refilled now rather than later.
_TIE_BREAK = 0.001
# A kWh delivered weighs as much, between plans of equal cost, as one held for this many hours.
_CYCLING_TIES = 30


class StorageBlock(StorageParameters, Planned):
    def _may_have_to_draw(self) -> bool:
        return False

    def plan(self, block: Block) -> None:
        charge_kw, discharge_kw = block.variable(high=self.charge_kw), block.variable(high=self.discharge_kw)
        energy_kwh = block.state("energy_kwh", high=self.max_kwh)
        stored_kw = charge_kw * self.charge_efficiency - discharge_kw / self.discharge_efficiency
        block.require(energy_kwh == self._kept_kwh(block, energy_kwh.before) + stored_kw * block.hours)
        has_least_power = bool(self.min_charge_kw or self.min_discharge_kw)
        # Otherwise charging and discharging at once gains nothing, and netting the two is as good.
        is_exclusive = has_least_power or self.charge_efficiency * self.discharge_efficiency < 1
        block.exclusive(charge_kw, discharge_kw, where=is_exclusive)
        for power_kw, least_kw, most_kw in (
            (charge_kw, self.min_charge_kw, self.charge_kw),
            (discharge_kw, self.min_discharge_kw, self.discharge_kw),
        ):
            if least_kw:
                is_running = block.binary()
                block.require(power_kw >= is_running * least_kw)
                block.require(power_kw <= is_running * most_kw)
        block.supply(self.carrier, discharge_kw - charge_kw)
        block.setpoint("power_kw", discharge_kw - charge_kw)
        block.cost("wear", discharge_kw * (self.wear_price * block.hours))
        # Of equally cheap plans, take the one that cycles least and stores free energy while it is sure to be there.
        block.discourage((discharge_kw * _CYCLING_TIES - energy_kwh) * (block.tie_price * block.hours))
        is_last = block.is_last
        block.require(energy_kwh + block.shortfall(is_last) >= self.target_kwh, where=is_last)
        if self.final_exact:
            block.require(energy_kwh - block.shortfall(is_last) <= self.target_kwh, where=is_last)
        if self.min_kwh:
            self._keep_above_minimum(block, energy_kwh, discharge_kw)
        if block.is_open_ended:
            self._value_beyond_horizon(block, energy_kwh)

    def _kept_kwh(self, block: Block, before_kwh: Expression) -> Expression:
        kept_kwh, standby_kwh = before_kwh * self.kept_share(block.hours), self.standby_kw * block.hours
        if not standby_kwh:
            return kept_kwh
        # Only a store that runs empty is spared some of its standby loss.
        left_kwh, spared_kwh = block.variable(high=self.max_kwh), block.variable(high=standby_kwh)
        block.require(left_kwh == kept_kwh - standby_kwh + spared_kwh)
        block.exclusive(left_kwh, spared_kwh)
        if self.kept_kwh(min(self.min_kwh, self.initial_kwh), block.hours):
            # It is held above empty anyway; saying so keeps the problem linear.
            block.discourage(spared_kwh * self._hold_price(block))
        return left_kwh

    def _hold_price(self, block: Block) -> float:
        return max(block.penalties.unserved, block.penalties.shortfall) * _HOLD_WEIGHT / self.charge_efficiency

    def _keep_above_minimum(self, block: Block, energy_kwh: Expression, discharge_kw: Variable) -> None:
        """Soft, since self-discharge or a low start can put the minimum out of reach."""
        held_kwh = min(self.min_kwh, self.initial_kwh)
        sunk_kwh, unclimbed_kwh = block.variable(high=held_kwh), block.variable(high=self.min_kwh - held_kwh)
        block.require(energy_kwh + sunk_kwh + unclimbed_kwh >= self.min_kwh)
        block.exclusive(discharge_kw, sunk_kwh)
        block.exclusive(discharge_kw, unclimbed_kwh)
        penalty = max(block.penalties.unserved, block.penalties.shortfall)
        block.discourage(sunk_kwh * self._hold_price(block))
        block.discourage(unclimbed_kwh * (penalty * _CLIMB_WEIGHT_PER_HOUR * block.hours))

    def _value_beyond_horizon(self, block: Block, energy_kwh: Expression) -> None:
        """Energy is worth what it will replace; below the final level, what it will cost to refill."""
        price = block.later_price(self.carrier)
        hours_left = np.arange(block.timeline.count)[::-1] * block.hours
        kept = (1 - self.loss_per_hour) ** np.minimum(hours_left, 24)
        use_value = (price * self.discharge_efficiency - self.wear_price).clip(0) * kept * (1 - _TIE_BREAK)
        refill_price = np.minimum(price / self.charge_efficiency * (1 + _TIE_BREAK), block.penalties.shortfall) * kept
        block.cost_at_horizon(energy_kwh * -use_value)
        if self.target_kwh > self.min_kwh:
            block.require_at_horizon(energy_kwh >= self.target_kwh, (refill_price - use_value).clip(0))
        self._keep_final_level_in_reach(block, energy_kwh, (1 - self.loss_per_hour) ** hours_left)

    def _keep_final_level_in_reach(self, block: Block, energy_kwh: Expression, left: Floats) -> None:
        """`left` is what remains of a kWh at the run's end."""
        useful_h = (left[::-1].cumsum()[::-1] - left) * block.hours
        idle_end_kwh, penalty = energy_kwh * left - useful_h * self.standby_kw, block.penalties.shortfall
        addable_kwh = useful_h * self.charge_kw * self.charge_efficiency
        is_near = addable_kwh - useful_h * self.standby_kw < self.target_kwh
        block.require_at_horizon(idle_end_kwh + addable_kwh >= self.target_kwh, penalty, where=is_near)
        if self.final_exact:
            removable_kwh = useful_h * self.discharge_kw / self.discharge_efficiency
            is_near = removable_kwh < self.max_kwh
            block.require_at_horizon(idle_end_kwh - removable_kwh <= self.target_kwh, penalty, where=is_near)
