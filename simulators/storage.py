"""A battery, a tank or any other store of one carrier. It shows every part of the device contract in use."""

from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PrivateAttr, ValidationError, ValidationInfo, field_validator, model_validator

from hubloop.core.block import Block
from hubloop.core.carriers import TOLERANCE_KW, Carrier, Power, State
from hubloop.core.device import TRIP, Device, Move, Offer, Outcome, Step, stand_in_of
from hubloop.core.errors import InputError, Problem, bad_input
from hubloop.core.expression import Expression, Values, Variable
from hubloop.core.fields import Efficiency, NonNegative, Number, Positive, Settings, context_of
from hubloop.core.limits import LARGEST_NUMBER
from hubloop.core.outage import out_of_service
from hubloop.core.site import Situation
from hubloop.core.timeline import Floats, Timeline
from hubloop.core.traits import Estimates, HasTraits, InputChecks, Traits, joined_with, traits_of
from hubloop.scenarios.series.forms import NonNegativeSeries

# Water, at 1000 kg/m³ and 4.186 kJ/(kg K).
_KWH_PER_M3_KELVIN = 4.186 / 3.6
# Holding the level at `min_kwh` comes before all else: a kWh below it weighs this many times the highest penalty.
_HOLD_WEIGHT = 4.0
# Climbing to it from a low start is worth any tariff, but not shedding load. These are shares of the price at which
# shedding would pay, and add up to less than 1: for a kWh climbed at any time, more for one climbed early in the run,
# and for one that is lost again.
_CLIMB_WEIGHT, _EARLY_CLIMB_WEIGHT, _SLIP_WEIGHT = 0.3, 0.4, 0.2
_EARLY_CLIMB_HALF_LIFE_H = 6.0
# At equal prices, energy is used now rather than kept, and refilled now rather than later.
_TIE_BREAK = 0.001
# A kWh delivered weighs as much, between plans of equal cost, as one held for this many hours.
_CYCLING_TIES = 30


class Tank(Settings):
    """A water tank that works between two temperatures."""

    volume_m3: Positive
    """The volume of water."""
    hot_c: Number
    """The higher of its two temperatures."""
    cold_c: Number
    """The lower of its two temperatures."""
    flow_m3_per_hour: Positive | None = None
    """The largest flow, in place of `charge_kw` and `discharge_kw`."""

    @model_validator(mode="after")
    def _hot_is_above_cold(self) -> Self:
        if self.hot_c <= self.cold_c:
            raise bad_input(
                f"is not above cold_c ({self.cold_c:g})", "Swap the two, also for a cold store.", key="hot_c"
            )
        return self

    def sizes(self) -> dict[str, float]:
        kwh_per_m3 = _KWH_PER_M3_KELVIN * (self.hot_c - self.cold_c)
        powers = ("charge_kw", "discharge_kw") if self.flow_m3_per_hour else ()
        return {"max_kwh": self.volume_m3 * kwh_per_m3} | dict.fromkeys(
            powers, (self.flow_m3_per_hour or 0) * kwh_per_m3
        )


def _connected(carrier: str, devices: Mapping[str, Device], in_service: Callable[[str], Floats]) -> Floats:
    """By step, 1 where a connection is in service on this carrier, or behind inverters that are."""
    reached = dict.fromkeys(joined_with(carrier, devices), np.zeros(1))
    for _ in list(reached):
        for name, device in devices.items():
            sides = device.carriers() if device.role == "connection" else traits_of(device).joined_carriers
            if not reached.keys() & sides:
                continue
            is_fed = 1.0 if device.role == "connection" else reduce(np.maximum, (reached[side] for side in sides))
            reached |= {side: np.maximum(reached[side], is_fed * in_service(name)) for side in reached.keys() & sides}
    return reached[carrier]


class Storage(Device, HasTraits, InputChecks, Estimates):
    """Stores one carrier. Both power limits are at the bus.

    Over a step of h hours, the level goes from E to E′::

        kept  = max(E·(1 − λ)^h − s·h, 0)
        E′    = kept + (c·ηc − d/ηd)·h          E′ ≤ max_kwh
        power = d − c                           c·d = 0
        cost  = wear_price·d·h

    It discharges only as far as E′ ≥ `min_kwh`, and while a connection is in service also E′ ≥ `reserve_kwh`. Losses
    can take it lower. What it lacks of `final_kwh` at the run's end is shortfall.

    ====== ==================================================================
    Symbol Key or state
    ====== ==================================================================
    E      The state `energy_kwh`, from `initial_kwh`
    c      Charging power: 0, or from `min_charge_kw` to `charge_kw`
    d      Discharging power: 0, or from `min_discharge_kw` to `discharge_kw`
    ηc, ηd `charge_efficiency`, `discharge_efficiency`
    λ      `loss_per_hour`
    s      `standby_kw`
    ====== ==================================================================

    The set-point `power_kw` is the power into the bus. `offer` and `commit` are the physics, and `plan` states the
    same equations for all steps at once.
    """

    role = "storage"
    setpoint_keys = ("power_kw",)

    carrier: Carrier
    """The carrier that it stores."""
    tank: Tank | None = None
    """A water tank's volume and temperatures, in place of `max_kwh`."""
    max_kwh: NonNegative
    """The most that it holds."""
    min_kwh: NonNegative = 0
    """The level below which it gives nothing. Planners charge it up to this level."""
    reserve_kwh: NonNegativeSeries | None = None
    """A level that is kept for outages: it discharges below this only while no connection of its carrier is in
    service."""
    initial_kwh: NonNegative
    """The level at the run's start."""
    final_kwh: NonNegative | None = None
    """The level owed at the run's end; what is missing is shortfall. Default: `initial_kwh`."""
    final_exact: bool = False
    """Whether ending above the final level is shortfall too."""
    charge_efficiency: Efficiency = 1
    """The share of the power drawn from the bus that is stored."""
    discharge_efficiency: Efficiency = 1
    """The share of the energy taken from the store that reaches the bus."""
    min_charge_kw: NonNegative = 0
    """The least power at which it charges."""
    min_discharge_kw: NonNegative = 0
    """The least power at which it discharges."""
    charge_kw: NonNegative = None  # type: ignore[assignment]
    """The most that it draws from the bus. Default: no limit, which is the power that fills it in one step."""
    discharge_kw: NonNegative = None  # type: ignore[assignment]
    """The most that it gives to the bus. Default: no limit, which is the power that empties it in one step."""
    charge_own_only: bool = False
    """Whether it charges at most at the output of the site's PV and wind in the same step."""
    loss_per_hour: Annotated[Number, Field(ge=0, lt=1)] = 0
    """The share of the level that is lost each hour."""
    standby_kw: NonNegative = 0
    """A constant loss, for as long as it holds anything."""
    wear_price: NonNegative = 0
    """The cost of wear, per kWh delivered."""
    # By step, 1 while a connection is in service. Known once it stands in a plant.
    _is_connected: Floats | None = PrivateAttr(default=None)

    @model_validator(mode="before")
    @classmethod
    def _sized_by_tank(cls, keys: Any) -> Any:
        if not isinstance(keys, dict) or keys.get("tank") is None:
            return keys
        try:
            sizes = Tank.model_validate(keys["tank"]).sizes()
        except ValidationError:
            # The field reports the tank's fault; the size it would have given is not missing as well.
            return {"max_kwh": 0, **keys}
        for key in sizes.keys() & keys.keys():
            raise bad_input("also follows from `tank`", "Give one of the two.", key=key)
        return {**keys, **sizes}

    @field_validator("charge_kw", "discharge_kw", mode="before")
    @classmethod
    def _whole_store_in_a_step(cls, power_kw: Any, info: ValidationInfo) -> Any:
        """A limit that is left out becomes one that never binds, so that controllers can still count with it."""
        if power_kw is not None:
            return power_kw
        keys, step_h = info.data, context_of(info).timeline.step_h
        is_charge = info.field_name == "charge_kw"
        per_kwh = 1 / keys.get("charge_efficiency", 1) if is_charge else keys.get("discharge_efficiency", 1)
        return min(
            max(keys.get("max_kwh", 0) * per_kwh / step_h, keys.get(f"min_{info.field_name}", 0)), LARGEST_NUMBER
        )

    @model_validator(mode="after")
    def _levels_fit(self) -> Self:
        problems = [
            Problem(f"is above max_kwh ({self.max_kwh:g})", "Lower it, or raise max_kwh.", key=key)
            for key in ("min_kwh", "reserve_kwh", "initial_kwh", "final_kwh")
            if (level_kwh := getattr(self, key)) is not None and np.max(level_kwh) > self.max_kwh
        ]
        problems += [
            Problem(f"is above {key}", "Lower it.", key=f"min_{key}")
            for key in ("charge_kw", "discharge_kw")
            if getattr(self, f"min_{key}") > getattr(self, key)
        ]
        if problems:
            raise InputError(*problems)
        return self

    @property
    def target_kwh(self) -> float:
        """The least level at the run's end that is not charged as shortfall."""
        return self.initial_kwh if self.final_kwh is None else self.final_kwh

    def kept_share(self, hours: float) -> float:
        return float((1 - self.loss_per_hour) ** hours)

    def kept_kwh(self, energy_kwh: float, hours: float) -> float:
        """What is left after a step's losses. An empty store loses nothing."""
        return max(energy_kwh * self.kept_share(hours) - self.standby_kw * hours, 0.0)

    def highest_price(self, timeline: Timeline) -> float:
        return self.wear_price

    def traits(self) -> Traits:
        return Traits(supplies=(self.carrier,), is_held_to_own_generation=self.charge_own_only)

    def link_warnings(self, devices: Mapping[str, Device]) -> list[str]:
        warnings = []
        if self.reserve_kwh is not None and not _connected(self.carrier, devices, lambda name: np.ones(1)).any():
            warnings.append(f"reserve_kwh has no effect, as no connection supplies {self.carrier!r}. Use min_kwh.")
        if self.charge_own_only and not any(
            traits_of(stand_in_of(own) or own).weather_source for own in devices.values()
        ):
            warnings.append("it can never charge, as it has charge_own_only and the site has no PV or wind.")
        is_fuel = any(self.carrier in traits_of(own).converts_from for own in devices.values())
        is_refilled = any(self.carrier in traits_of(own).supplies for own in devices.values() if own.role != "storage")
        if is_fuel and not is_refilled and self.initial_kwh and self.final_kwh is None:
            warnings.append(
                "nothing can refill it, yet it must end at initial_kwh. All that it gives is billed as shortfall, "
                "which can cost more than shedding load. For a fuel tank, set final_kwh: 0."
            )
        return warnings

    def _installed_among(self, devices: Mapping[str, Device], timeline: Timeline) -> Self:
        if self.reserve_kwh is None:
            return self
        installed = self.model_copy()
        is_connected = _connected(
            self.carrier, devices, lambda name: np.where(out_of_service(devices[name].outages, timeline), 0.0, 1.0)
        )
        installed._is_connected = np.broadcast_to(is_connected, timeline.count)
        return installed

    def held_reserve_kwh(self, situation: Situation, steps: int) -> Floats:
        """The reserve as a controller expects it to hold in the coming steps: 0 where the site is cut off."""
        if self.reserve_kwh is None:
            return np.zeros(steps)
        is_connected = _connected(self.carrier, situation.site.devices, partial(situation.in_service, steps=steps))
        return self.reserve_kwh[situation.index : situation.index + steps] * is_connected

    def initial_state(self) -> State:
        return {"energy_kwh": self.initial_kwh}

    def offer(self, step: Step) -> Offer:
        kept_kwh = self.kept_kwh(step.state["energy_kwh"], step.hours)
        room_kw = max(self.max_kwh - kept_kwh, 0.0) / self.charge_efficiency / step.hours
        stock_kw = max(kept_kwh - self._floor_kwh(step.index), 0.0) * self.discharge_efficiency / step.hours
        wanted_kw = step.setpoint.get("power_kw", 0.0)
        low_kw, high_kw = -min(room_kw, self.charge_kw), min(stock_kw, self.discharge_kw)
        if self.min_charge_kw or self.min_discharge_kw:
            return self._offer_with_least_power(wanted_kw, low_kw, high_kw)
        return Offer.between(self.carrier, wanted_kw, low_kw, high_kw)

    def _floor_kwh(self, index: int) -> float:
        """The level below which it does not discharge in this step."""
        if self.reserve_kwh is None or (self._is_connected is not None and not self._is_connected[index]):
            return self.min_kwh
        return max(self.min_kwh, self.reserve_kwh.item(index))

    def _offer_with_least_power(self, wanted_kw: float, low_kw: float, high_kw: float) -> Offer:
        """The hub stays on the side of each gap that the set-point chose, but may cut off charging."""
        least_in_kw, least_out_kw = self.min_charge_kw, self.min_discharge_kw
        if least_in_kw and wanted_kw <= -least_in_kw / 2 and low_kw <= TOLERANCE_KW - least_in_kw:
            offer = Offer.between(self.carrier, wanted_kw, low_kw, max(-least_in_kw, low_kw))
            return offer._replace(more=(*offer.more, Move(TRIP, {self.carrier: 0.0})))
        if least_out_kw and wanted_kw >= least_out_kw / 2 and high_kw >= least_out_kw - TOLERANCE_KW:
            return Offer.between(self.carrier, wanted_kw, min(least_out_kw, high_kw), high_kw)
        return Offer.between(self.carrier, wanted_kw, 0.0 if least_in_kw else low_kw, 0.0 if least_out_kw else high_kw)

    def commit(self, step: Step, power_kw: Power) -> Outcome:
        bus_kwh = power_kw[self.carrier] * step.hours
        energy_kwh = self.kept_kwh(step.state["energy_kwh"], step.hours)
        energy_kwh -= bus_kwh / self.discharge_efficiency if bus_kwh > 0 else bus_kwh * self.charge_efficiency
        energy_kwh = max(energy_kwh, 0.0)  # An emptied store can come out at -1e-16.
        state = {"energy_kwh": energy_kwh}
        shortfall_kwh = self._final_shortfall_kwh(state) if step.is_last else 0.0
        return Outcome(state, {"wear": max(bus_kwh, 0.0) * self.wear_price}, {}, shortfall_kwh)

    def _final_shortfall_kwh(self, state: State) -> float:
        missing_kwh = self.target_kwh - state["energy_kwh"]
        return abs(missing_kwh) if self.final_exact else max(missing_kwh, 0.0)

    def figures(self, columns: Mapping[str, Floats], timeline: Timeline) -> dict[str, float]:
        delivered_kwh = columns[f"{self.carrier}_kw"].clip(0).sum() * timeline.step_h
        usable_kwh = self.max_kwh - self.min_kwh
        cycles = delivered_kwh / self.discharge_efficiency / usable_kwh if usable_kwh else 0.0
        return {"delivered_kwh": delivered_kwh, "cycles": cycles}

    def limits(self) -> dict[str, tuple[float, float]]:
        return {"energy_kwh": (self.min_kwh, self.max_kwh)}

    def most_supply_kw(self, carrier: str, steps: slice, series: Floats | None, input_kw: Values) -> Values:
        return self.discharge_kw

    def action_ranges(self) -> dict[str, tuple[float, float]]:
        return {"power_kw": (-self.charge_kw, self.discharge_kw)}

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
        if self.reserve_kwh is not None:
            self._spare_the_reserve(block, energy_kwh, discharge_kw)
        if self.charge_own_only:
            block.require(charge_kw <= block.own_generation_kw())
        if block.reserve_hours:
            self._plan_headroom(block, energy_kwh, discharge_kw - charge_kw)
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

    def _plan_headroom(self, block: Block, energy_kwh: Expression, power_kw: Expression) -> None:
        """It can stop charging and discharge, for as long as the energy lasts that is left at the step's end."""

        def floor_kwh(situation: Situation, steps: int) -> Floats:
            least_kwh = np.full(steps, self.min_kwh)
            if self.reserve_kwh is not None:
                least_kwh = np.maximum(least_kwh, self.held_reserve_kwh(situation, steps))
            return self._idle_lowest_kwh(least_kwh, block.device, situation)[-1:]

        extra_kw = block.variable()
        block.require(power_kw + extra_kw <= block.in_service() * self.discharge_kw)
        drawn_kwh = extra_kw * (block.reserve_hours / self.discharge_efficiency)
        block.require(energy_kwh - drawn_kwh >= block.known(floor_kwh))
        block.headroom(self.carrier, extra_kw)

    def _keep_above_minimum(self, block: Block, energy_kwh: Expression, discharge_kw: Variable) -> None:
        """Soft, since self-discharge or a low start can put the minimum out of reach."""
        held_kwh = min(self.min_kwh, self.initial_kwh)
        sunk_kwh = block.variable(high=held_kwh)
        block.exclusive(discharge_kw, sunk_kwh)
        block.discourage(sunk_kwh * self._hold_price(block))
        unclimbed_kwh = self._unclimbed_kwh(block, discharge_kw) if held_kwh < self.min_kwh else 0.0
        block.require(energy_kwh + sunk_kwh + unclimbed_kwh >= self.min_kwh)

    def _unclimbed_kwh(self, block: Block, discharge_kw: Variable) -> Expression:
        """What is left of the climb to `min_kwh`. A kWh earns its reward once, however long the plan is."""
        gap_kwh = self.min_kwh - self.initial_kwh
        left_kwh = block.memory(lambda state, _: min(max(self.min_kwh - state["energy_kwh"], 0), gap_kwh), high=gap_kwh)
        block.exclusive(discharge_kw, left_kwh)
        slipped_kwh = block.variable(high=gap_kwh)
        block.require(slipped_kwh >= left_kwh - left_kwh.before)
        earliness = 0.5 ** (np.arange(block.timeline.count) * block.hours / _EARLY_CLIMB_HALF_LIFE_H)
        price = block.shedding_price(self.carrier)
        reward = price * (_CLIMB_WEIGHT + _EARLY_CLIMB_WEIGHT * earliness)
        later_reward = np.append(reward[1:], 0.0)
        block.discourage(left_kwh * (reward - later_reward) + slipped_kwh * (price * _SLIP_WEIGHT))
        block.cost_at_horizon(left_kwh * later_reward)
        return left_kwh

    def _spare_the_reserve(self, block: Block, energy_kwh: Expression, discharge_kw: Variable) -> None:
        """It may lie below the reserve, but not in a step in which it discharges."""
        assert self.reserve_kwh is not None
        missing_kwh = block.variable(high=float(self.reserve_kwh.max()))
        block.exclusive(discharge_kw, missing_kwh)
        # These two follow from the rule. Stating them keeps most plans linear, and the search short in the others.
        block.require(missing_kwh <= missing_kwh.lag(1) + block.known(partial(self._newly_missing_kwh, block.device)))
        block.require(energy_kwh + missing_kwh <= self.max_kwh)
        # The outlook blurs the moment at which the reserve rises, and must not become infeasible by that.
        blurred_kwh = block.variable()
        block.discourage(blurred_kwh * self._hold_price(block))
        block.require(energy_kwh + missing_kwh + blurred_kwh >= block.known(self.held_reserve_kwh))

    def _newly_missing_kwh(self, name: str, situation: Situation, steps: int) -> Floats:
        """How much a low start, an outage's end, a rising reserve and losses can add to what the reserve lacks."""
        reserve_kwh, hours = self.held_reserve_kwh(situation, steps), situation.site.timeline.step_h
        before_kwh = np.append(situation.state[name]["energy_kwh"], reserve_kwh[:-1])
        kept_kwh = (before_kwh * self.kept_share(hours) - self.standby_kw * hours).clip(0)
        return np.asarray((reserve_kwh - kept_kwh).clip(0))

    def _idle_lowest_kwh(self, floor_kwh: Floats, name: str, situation: Situation) -> Floats:
        """The lowest that it can be in each step, if it never discharges below this floor."""
        lowest_kwh = np.minimum.accumulate(np.minimum(floor_kwh, situation.state[name]["energy_kwh"]))
        hours = np.arange(1, floor_kwh.size + 1) * situation.site.timeline.step_h
        return np.asarray((lowest_kwh * (1 - self.loss_per_hour) ** hours - self.standby_kw * hours).clip(0))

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
