"""A storage's planning block states the equations of its physics for all steps at once."""

from functools import partial

import numpy as np

from hubloop.core.block import Block
from hubloop.core.expression import Expression, Variable
from hubloop.core.site import Situation
from hubloop.core.timeline import Floats
from hubloop.simulators.storage.model import StorageModel

# The weights below are no measurements. Each ranks one aim among the others, for the reason that it gives.

# Holding the level at `min_kwh` comes before all else: a kWh below it weighs this many times the highest penalty.
# It must exceed the penalties for unserved demand and for shortfall together, which a kWh may both avoid.
_HOLD_WEIGHT = 4.0
# Climbing to it from a low start is worth any tariff, but not shedding load. So these three are shares of the price at
# which shedding would pay, and add up to less than 1. The first is for a kWh that is climbed at any time.
_CLIMB_WEIGHT = 0.3
# This much more is for one climbed at the run's start, so that the climb is not put off from one plan to the next.
_EARLY_CLIMB_WEIGHT = 0.4
# That extra halves in this time, which is short enough to tell the hours of a day's plan apart.
_EARLY_CLIMB_HALF_LIFE_H = 6.0
# This is for a kWh that is lost again.
_SLIP_WEIGHT = 0.2
# At equal prices, energy is used now rather than kept, and refilled now rather than later. A tenth of a percent of the
# price decides that, and is less than any real storage loses.
_TIE_BREAK = 0.001
# Between plans of equal cost, a kWh delivered weighs as much as one held for this many hours. That is more than a day,
# so that holding energy over a day's plan never pays for a needless cycle.
_CYCLING_TIES = 30
# `block.later_price` is the mean over the next day, so stored energy bears at most a day's losses before it is used.
_HOURS_UNTIL_USED = 24


def plan_storage(store: StorageModel, block: Block) -> None:
    """State the level's balance, the limits, the wear and the final level, and then what each further key adds.

    E′ = kept + (c·ηc − d/ηd)·h        c·d = 0
    """
    charge_kw, discharge_kw = block.variable(high=store.charge_kw), block.variable(high=store.discharge_kw)
    energy_kwh = block.state("energy_kwh", high=store.max_kwh)
    stored_kw = charge_kw * store.charge_efficiency - discharge_kw / store.discharge_efficiency
    block.require(energy_kwh == _kept_kwh(store, block, energy_kwh.before) + stored_kw * block.hours)
    has_least_power = bool(store.min_charge_kw or store.min_discharge_kw)
    # Otherwise charging and discharging at once gains nothing, and netting the two is as good.
    is_exclusive = has_least_power or store.charge_efficiency * store.discharge_efficiency < 1
    block.exclusive(charge_kw, discharge_kw, where=is_exclusive)
    charging = (charge_kw, store.min_charge_kw, store.charge_kw)
    for power_kw, least_kw, most_kw in (charging, (discharge_kw, store.min_discharge_kw, store.discharge_kw)):
        if least_kw:
            is_running = block.binary()
            block.require(power_kw >= is_running * least_kw)
            block.require(power_kw <= is_running * most_kw)
    block.supply(store.carrier, discharge_kw - charge_kw)
    block.setpoint("power_kw", discharge_kw - charge_kw)
    block.cost("wear", discharge_kw * (store.wear_price * block.hours))
    # Of equally cheap plans, take the one that cycles least and stores free energy while it is sure to be there.
    block.discourage((discharge_kw * _CYCLING_TIES - energy_kwh) * (block.tie_price * block.hours))
    is_last = block.is_last
    block.require(energy_kwh + block.shortfall(is_last) >= store.target_kwh, where=is_last)
    if store.final_exact:
        block.require(energy_kwh - block.shortfall(is_last) <= store.target_kwh, where=is_last)
    if store.min_kwh:
        _keep_above_minimum(store, block, energy_kwh, discharge_kw)
    if store.reserve_kwh is not None:
        _spare_the_reserve(store, block, energy_kwh, discharge_kw)
    if store.charge_own_only:
        block.require(charge_kw <= block.own_generation_kw(charge_kw))
    if block.reserve_hours:
        _plan_headroom(store, block, energy_kwh, discharge_kw - charge_kw)
    if block.is_open_ended:
        _value_beyond_horizon(store, block, energy_kwh)


def _kept_kwh(store: StorageModel, block: Block, before_kwh: Expression) -> Expression:
    """Return what the step's losses leave of the level: max(E·(1 − λ)^h − s·h, 0)."""
    kept_kwh, standby_kwh = before_kwh * store.kept_share(block.hours), store.standby_kw * block.hours
    if not standby_kwh:
        return kept_kwh
    # Only a store that runs empty is spared some of its standby loss.
    left_kwh, spared_kwh = block.variable(high=store.max_kwh), block.variable(high=standby_kwh)
    block.require(left_kwh == kept_kwh - standby_kwh + spared_kwh)
    block.exclusive(left_kwh, spared_kwh)
    if store.kept_kwh(min(store.min_kwh, store.initial_kwh), block.hours):
        # It is held above empty anyway; saying so keeps the problem linear.
        block.discourage(spared_kwh * _hold_price(store, block))
    return left_kwh


def _hold_price(store: StorageModel, block: Block) -> float:
    """Return the price of each kWh by which a plan sinks below a level that it must hold."""
    return max(block.penalties.unserved, block.penalties.shortfall) * _HOLD_WEIGHT / store.charge_efficiency


def _plan_headroom(store: StorageModel, block: Block, energy_kwh: Expression, power_kw: Expression) -> None:
    """State its reserve: it can stop charging and discharge, for as long as the energy at the step's end lasts."""

    def floor_kwh(situation: Situation, steps: int) -> float:
        """Return the lowest that the level can be at the plan's end, if it never discharges below its floor."""
        least_kwh = max(store.held_reserve_kwh(situation, steps).min(), store.min_kwh)
        lowest_kwh, hours = min(least_kwh, situation.state[block.device]["energy_kwh"]), steps * block.hours
        return store.kept_kwh(lowest_kwh, hours)

    extra_kw = block.variable()
    block.require(power_kw + extra_kw <= block.in_service() * store.discharge_kw)
    drawn_kwh = extra_kw * (block.reserve_hours / store.discharge_efficiency)
    block.require(energy_kwh - drawn_kwh >= block.known(floor_kwh))
    block.headroom(store.carrier, extra_kw)


def _keep_above_minimum(store: StorageModel, block: Block, energy_kwh: Expression, discharge_kw: Variable) -> None:
    """Keep the level at `min_kwh` or above. This is soft, since self-discharge or a low start can prevent it."""
    held_kwh = min(store.min_kwh, store.initial_kwh)
    sunk_kwh = block.variable(high=held_kwh)
    block.exclusive(discharge_kw, sunk_kwh)
    block.discourage(sunk_kwh * _hold_price(store, block))
    unclimbed_kwh = _unclimbed_kwh(store, block, discharge_kw) if held_kwh < store.min_kwh else 0.0
    block.require(energy_kwh + sunk_kwh + unclimbed_kwh >= store.min_kwh)


def _unclimbed_kwh(store: StorageModel, block: Block, discharge_kw: Variable) -> Expression:
    """Return what is left of the climb from a low start to `min_kwh`, and reward each kWh that is climbed.

    A step's weight is its reward less the next step's. The sum telescopes, so a kWh earns its reward once, however long
    the plan is.
    """
    gap_kwh = store.min_kwh - store.initial_kwh
    left_kwh = block.memory(lambda state, _: min(max(store.min_kwh - state["energy_kwh"], 0), gap_kwh), high=gap_kwh)
    block.exclusive(discharge_kw, left_kwh)
    slipped_kwh = block.variable(high=gap_kwh)
    block.require(slipped_kwh >= left_kwh - left_kwh.before)
    earliness = 0.5 ** (np.arange(block.timeline.count) * block.hours / _EARLY_CLIMB_HALF_LIFE_H)
    price = block.shedding_price(store.carrier)
    reward = price * (_CLIMB_WEIGHT + _EARLY_CLIMB_WEIGHT * earliness)
    later_reward = np.append(reward[1:], 0.0)
    block.discourage(left_kwh * (reward - later_reward) + slipped_kwh * (price * _SLIP_WEIGHT))
    block.cost_at_horizon(left_kwh * later_reward)
    return left_kwh


def _spare_the_reserve(store: StorageModel, block: Block, energy_kwh: Expression, discharge_kw: Variable) -> None:
    """Let the level lie below the reserve only in steps in which it does not discharge."""
    assert store.reserve_kwh is not None
    missing_kwh = block.variable(high=float(store.reserve_kwh.max()))
    block.exclusive(discharge_kw, missing_kwh)
    # These two follow from the rule. Stating them keeps most plans linear, and the search short in the others.
    block.require(missing_kwh <= missing_kwh.lag(1) + block.known(partial(_newly_missing_kwh, store, block.device)))
    block.require(energy_kwh + missing_kwh <= store.max_kwh)
    # The outlook blurs the moment at which the reserve rises, and must not become infeasible by that.
    blurred_kwh = block.variable()
    block.discourage(blurred_kwh * _hold_price(store, block))
    block.require(energy_kwh + missing_kwh + blurred_kwh >= block.known(store.held_reserve_kwh))


def _newly_missing_kwh(store: StorageModel, name: str, situation: Situation, steps: int) -> Floats:
    """Return how much a low start, an outage's end, a rising reserve and losses can add to what the reserve lacks."""
    reserve_kwh, hours = store.held_reserve_kwh(situation, steps), situation.site.timeline.step_h
    before_kwh = np.append(situation.state[name]["energy_kwh"], reserve_kwh[:-1])
    kept_kwh = (before_kwh * store.kept_share(hours) - store.standby_kw * hours).clip(0)
    return np.asarray((reserve_kwh - kept_kwh).clip(0))


def _value_beyond_horizon(store: StorageModel, block: Block, energy_kwh: Expression) -> None:
    """Value the energy at a plan's end by what it will replace, and below the final level by the cost of refilling.

    use value = (price·ηd − wear_price)·kept        refill price = price/ηc·kept
    """
    price = block.later_price(store.carrier)
    hours_left = np.arange(block.timeline.count)[::-1] * block.hours
    kept = (1 - store.loss_per_hour) ** np.minimum(hours_left, _HOURS_UNTIL_USED)
    use_value = (price * store.discharge_efficiency - store.wear_price).clip(0) * kept * (1 - _TIE_BREAK)
    refill_price = np.minimum(price / store.charge_efficiency * (1 + _TIE_BREAK), block.penalties.shortfall) * kept
    block.cost_at_horizon(energy_kwh * -use_value)
    if store.target_kwh > store.min_kwh:
        block.require_at_horizon(energy_kwh >= store.target_kwh, (refill_price - use_value).clip(0))
    _keep_final_level_in_reach(store, block, energy_kwh, (1 - store.loss_per_hour) ** hours_left)


def _keep_final_level_in_reach(store: StorageModel, block: Block, energy_kwh: Expression, left: Floats) -> None:
    """Require a level at a plan's end from which full power still reaches the final level.

    `left` is the share of a kWh that remains at the run's end, from each step.
    """
    useful_h = (left[::-1].cumsum()[::-1] - left) * block.hours
    idle_end_kwh, penalty = energy_kwh * left - useful_h * store.standby_kw, block.penalties.shortfall
    addable_kwh = useful_h * store.charge_kw * store.charge_efficiency
    is_near = addable_kwh - useful_h * store.standby_kw < store.target_kwh
    block.require_at_horizon(idle_end_kwh + addable_kwh >= store.target_kwh, penalty, where=is_near)
    if store.final_exact:
        removable_kwh = useful_h * store.discharge_kw / store.discharge_efficiency
        is_near = removable_kwh < store.max_kwh
        block.require_at_horizon(idle_end_kwh - removable_kwh <= store.target_kwh, penalty, where=is_near)
