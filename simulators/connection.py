"""A metered connection to a utility, on any carrier."""

import math
from collections.abc import Mapping
from functools import cache, partial
from pathlib import PurePath
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import (
    ConfigDict,
    Field,
    PrivateAttr,
    TypeAdapter,
    ValidationInfo,
    WrapValidator,
    field_validator,
    model_validator,
)

from hubloop.core.billing import BillingPeriods, BillPart, PeriodBill
from hubloop.core.block import ANY_POWER_KW, Block
from hubloop.core.carriers import Carrier, Pollutant, Power, State
from hubloop.core.device import LAST_RESORT, TRIP, Device, Move, Offer, Outcome, Step
from hubloop.core.errors import bad_input
from hubloop.core.expression import Expression, Values, Variable
from hubloop.core.fields import Efficiency, NonNegative, Number, Positive, context_of
from hubloop.core.outage import out_of_service
from hubloop.core.penalties import EmissionRule, Penalties
from hubloop.core.site import Situation
from hubloop.core.timeline import Floats, Timeline
from hubloop.core.traits import Accounting, Estimates, HasTraits, InputChecks, Traits
from hubloop.scenarios.series.forms import NonNegativeOrSeries, NonNegativeSeries, NumberOrSeries, Series, value_at
from hubloop.scenarios.urdb import UrdbFile, connection_keys
from hubloop.simulators.tariff import EXPORTED, IMPORTED, DemandCharge, EnergyTier, Tariff

# Makes the default price of unserved energy twice the demand charge that shedding for one step would save.
_DEMAND_CHARGE_WEIGHT = 0.02
# How much may still be exported in this period under `export_own_only`.
_EXPORT_CREDIT = "export_credit_kwh"
_DAY_H = 24


@cache
def _adapter(annotation: Any) -> TypeAdapter[Any]:
    return TypeAdapter(annotation, config=ConfigDict(allow_inf_nan=False))


def _number_or_charges(value: object, _: object, info: ValidationInfo) -> Any:
    """The value's form picks the type, so that a fault is reported once and under its own key."""
    is_number = not isinstance(value, Mapping | list | tuple)
    form: Any = NonNegative if is_number else tuple[DemandCharge, ...]
    return _adapter(form).validate_python(value, context=info.context)


def _path_or_section(value: object, _: object, info: ValidationInfo) -> UrdbFile:
    return UrdbFile.model_validate({"file": str(value)} if isinstance(value, str | PurePath) else value)


class Connection(Device, HasTraits, InputChecks, Estimates, Accounting):
    """Buys and sells one carrier. Limits and prices apply on the utility's side.

    In a step of h hours it buys or sells, never both::

        power = bought × import_efficiency − sold        0 ≤ bought ≤ import_kw        0 ≤ sold ≤ export_kw

    Each billing period, with I = Σ bought × h and X = Σ sold × h, costs::

          Σ (bought × buy_price − sold × sell_price + standing_charge / 24) × h
        + Σ over tiers: surcharge × max(I − above_kwh, 0)
        + excess_export_fee × max(X − I, 0)
        + Σ over demand charges: price × max(max(peak, ratchet × highest of the 11 peaks before) − paid_kw, 0)

    A peak is the period's highest mean, over an `interval`, of what is bought where `during` is not 0. With
    `export_own_only`, X so far stays at or below the period's PV and wind output so far.
    """

    role = "connection"
    setpoint_keys = ("power_kw",)
    _indirect_state_keys: ClassVar = (IMPORTED, EXPORTED, "month_peak_kw", "interval_mean_kw")

    carrier: Carrier
    """What it buys and sells."""
    import_kw: NonNegativeOrSeries | None = None
    """The most it may import. Without it there is no limit."""
    export_kw: NonNegativeOrSeries = 0
    """The most it may export."""
    kwh_per_m3: Positive | None = None
    """The heating value, for a carrier that is metered by volume."""
    buy_price_per_m3: Series | None = None
    """A price by volume, in place of `buy_price`."""
    buy_price: Series = 0  # type: ignore[assignment]
    """Per kWh imported."""
    sell_price: Series = 0  # type: ignore[assignment]
    """Per kWh exported."""
    import_efficiency: Efficiency = 1
    """The share of an import that reaches the bus."""
    demand_charge: Annotated[NonNegative | tuple[DemandCharge, ...], WrapValidator(_number_or_charges)] = 0
    """Per kW of each billing period's highest import; or a list of charges with windows, intervals and ratchets."""
    ramp_kw_per_hour: Positive | None = None
    """How fast the exchange may change. It begins to fall ahead of a limit that falls faster."""
    initial_kw: Number | None = None
    """The exchange just before the run, with import positive, for the ramp. Without it the first step is free."""
    emissions: dict[Pollutant, NonNegativeSeries] = Field(default_factory=dict)
    """By pollutant, in kg per kWh bought."""
    standing_charge: NumberOrSeries = 0
    """A fixed charge per 24 hours, which also runs during an outage."""
    billing_day: Annotated[int, Field(ge=1, le=31, strict=True)] = 1
    """The day of the month on which each billing period opens. In a shorter month it is the last day."""
    tiers: tuple[EnergyTier, ...] = ()
    """Surcharges on a billing period's import above thresholds. They add up."""
    excess_export_fee: NonNegative = 0
    """Per kWh by which a billing period's export exceeds its import, for net metering."""
    export_own_only: bool = False
    """If true, a billing period's export so far never exceeds its PV and wind output so far."""
    urdb: Annotated[UrdbFile | str, WrapValidator(_path_or_section)] | None = None
    """A JSON file from the OpenEI Utility Rate Database, which gives the prices and charges that are not given here."""

    _tariff: Tariff = PrivateAttr()

    @model_validator(mode="before")
    @classmethod
    def _completed_from_urdb(cls, keys: Any, info: ValidationInfo) -> Any:
        if not isinstance(keys, dict) or keys.get("urdb") is None:
            return keys
        try:
            source = _path_or_section(keys["urdb"], None, info)
        except ValueError:
            return keys  # The field reports its own fault.
        billing_day = keys["billing_day"] if keys.get("billing_day") in range(1, 32) else 1
        exports = not np.isscalar(keys.get("export_kw", 0)) or bool(keys.get("export_kw"))
        read = connection_keys(source, int(billing_day), exports, context_of(info))
        if "buy_price_per_m3" in keys:
            del read["buy_price"]
        return read | keys

    @field_validator("import_kw", mode="before")
    @classmethod
    def _infinite_is_no_limit(cls, limit_kw: object) -> object:
        return None if isinstance(limit_kw, float) and limit_kw == math.inf else limit_kw

    @field_validator("buy_price")
    @classmethod
    def _from_volume(cls, price: Floats, info: ValidationInfo) -> Floats:
        per_m3, kwh_per_m3 = info.data.get("buy_price_per_m3"), info.data.get("kwh_per_m3")
        return price if per_m3 is None or kwh_per_m3 is None else per_m3 / kwh_per_m3

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.buy_price_per_m3 is not None and "buy_price" in self.model_fields_set:
            raise bad_input("stands beside buy_price", "Give one of the two.", key="buy_price_per_m3")
        if self.buy_price_per_m3 is not None and self.kwh_per_m3 is None:
            raise bad_input("is missing", "A price by volume needs the heating value, such as 9.7.", key="kwh_per_m3")
        if self.initial_kw is not None and self.initial_kw != self._within_first_limits(self.initial_kw):
            raise bad_input("is outside the limits", "Give import as positive, export as negative.", key="initial_kw")
        return self

    @model_validator(mode="after")
    def _lay_out_tariff(self, info: ValidationInfo) -> Self:
        charges = self.demand_charge
        if not isinstance(charges, tuple):
            charges = (DemandCharge(price=charges),) if charges else ()
        periods = BillingPeriods.of(context_of(info).timeline, self.billing_day)
        self._tariff = Tariff(periods, self.tiers, self.excess_export_fee, charges)
        return self

    def check_as_model_of(self, plant: Device) -> None:
        assert isinstance(plant, Connection)
        if unread := self.initial_state().keys() - plant.initial_state().keys() - {"exchange_kw"}:
            raise bad_input(
                f"needs the meter reading {min(unread)}, which the plant's own tariff does not keep",
                "Give the device itself a charge of the same kind, if need be with a price of 0.",
            )

    def idle_keys(self) -> dict[str, str]:
        # A limit that is stated as 0 is a case that people study.
        idle = (
            {} if "export_kw" in self.model_fields_set else {"sell_price": "without export_kw, which is 0 by default"}
        )
        return idle | ({} if self.ramp_kw_per_hour else {"initial_kw": "without ramp_kw_per_hour"})

    def input_warnings(self, timeline: Timeline) -> list[str]:
        idle = [key for key in ("excess_export_fee", "export_own_only") if getattr(self, key)]
        warnings = [f"{key} has no effect, as export_kw is 0." for key in idle if not self.export_limit_kw]
        return warnings + [warning for peak in self._tariff.peaks for warning in peak.warnings()]

    def check_bounded(self, penalties: Penalties, emissions: Mapping[str, EmissionRule], timeline: Timeline) -> None:
        """Where buying only to dump pays and nothing limits it, there is no least cost."""
        if self.import_kw is not None or (self.ramp_kw_per_hour and self.initial_kw is not None):
            return
        tariff = self._tariff
        price = self.buy_price + sum(tier.threshold.surcharge for tier in tariff.tiers)
        cost = price + penalties.dumped * self.import_efficiency
        for pollutant, factor in self.emissions.items():
            if rule := emissions.get(pollutant):
                cost = cost + factor * (rule.price + (0 if rule.cap_kg is None else rule.price_above_cap(penalties)))
        gain = np.maximum(-cost, 0) * timeline.step_h * ~out_of_service(self.outages, timeline)
        peak_price = sum((peak.price for peak in tariff.peaks if peak.is_plain), np.zeros(timeline.count))
        if (np.bincount(tariff.periods.number, gain) > peak_price[tariff.periods.ends]).any():
            step, tiers = int(gain.argmax()), " with all tiers" * bool(self.tiers)
            message = (
                f"is {price[step]:g}{tiers} at {timeline.label(step)}, so buying without limit and dumping it pays"
            )
            raise bad_input(message, "Give import_kw, or raise penalties.dumped.", key="buy_price")

    def utility_import_kw(self, bus_kw: Floats) -> Floats:
        return bus_kw / self.import_efficiency

    def pollutants(self) -> tuple[str, ...]:
        return tuple(self.emissions)

    @property
    def import_limit_kw(self) -> float:
        """The highest limit of the run."""
        return math.inf if self.import_kw is None else _highest(self.import_kw)

    @property
    def export_limit_kw(self) -> float:
        """The highest limit of the run."""
        return _highest(self.export_kw)

    def limits_kw(self, steps: slice = slice(None)) -> tuple[Values, Values]:
        """The most it may import and export in these steps, each a number or a series."""
        import_kw = math.inf if self.import_kw is None else self.import_kw
        return _part(import_kw, steps), _part(self.export_kw, steps)

    def limited_to(self, import_kw: float, export_kw: float) -> Self:
        """The same connection behind a line that carries at most this much."""
        own_import_kw, own_export_kw = self.limits_kw()
        limits = {"import_kw": _at_most(own_import_kw, import_kw), "export_kw": _at_most(own_export_kw, export_kw)}
        if self.initial_kw is not None:
            limits["initial_kw"] = min(max(self.initial_kw, -export_kw), import_kw)
        return self.model_copy(update=limits)

    def _within_first_limits(self, exchange_kw: float) -> float:
        import_kw, export_kw = self.limits_kw()
        return min(max(exchange_kw, -value_at(export_kw, 0)), value_at(import_kw, 0))

    def traits(self) -> Traits:
        return Traits(
            supplies=(self.carrier,) if self.import_limit_kw else (),
            may_have_to_draw=self.ramp_kw_per_hour is not None,
            is_held_to_own_generation=self.export_own_only,
        )

    def most_supply_kw(self, carrier: str, steps: slice, series: Floats | None, input_kw: Values) -> Values:
        most_kw, timeline = self.limits_kw(steps)[0], self._tariff.periods.timeline
        if self.ramp_kw_per_hour:
            # After an outage it ramps up from 0.
            for end in (outage.steps.stop for outage in self.outages if outage.steps):
                hours = (np.arange(*steps.indices(timeline.count)) + 1 - end) * timeline.step_h
                most_kw = np.minimum(most_kw, np.where(hours > 0, hours * self.ramp_kw_per_hour, np.inf))
        return most_kw * self.import_efficiency

    def supply_prices(self, known: Mapping[str, Floats]) -> dict[str, Floats]:
        return dict.fromkeys(self.traits().supplies, self.buy_price / self.import_efficiency)

    def prices(self, state: State, step: int) -> tuple[float, float]:
        """Of the next kWh bought and of the next one sold, with the tiers and the fee that the period has reached."""
        buy_change, sell_change = self._tariff.price_changes(state, step)
        return self.buy_price.item(step) + buy_change, self.sell_price.item(step) + sell_change

    def highest_price(self, timeline: Timeline) -> float:
        tariff = self._tariff
        buy_price = abs(self.buy_price) + sum(abs(tier.threshold.surcharge) for tier in tariff.tiers)
        peak_price = _DEMAND_CHARGE_WEIGHT * sum(peak.highest_price for peak in tariff.peaks) / timeline.step_h
        return float(max(buy_price.max(), abs(self.sell_price).max(), self.excess_export_fee, peak_price))

    def highest_marginal_costs(self, timeline: Timeline, emission_prices: Mapping[str, float]) -> dict[str, float]:
        tariff = self._tariff
        price = self.buy_price + sum(tier.threshold.surcharge.clip(0) for tier in tariff.tiers)
        price = price + sum(factor * emission_prices.get(name, 0.0) for name, factor in self.emissions.items())
        peak_price = sum(peak.highest_price for peak in tariff.peaks) / timeline.step_h
        return {self.carrier: float(price.max() + peak_price) / self.import_efficiency}

    def initial_state(self) -> State:
        state = dict(self._tariff.initial_state)
        if self.ramp_kw_per_hour and self.initial_kw is not None:
            state["exchange_kw"] = self.initial_kw
        return state | ({_EXPORT_CREDIT: 0.0} if self.export_own_only else {})

    def _own_generation_credit_kw(self, step: Step) -> float:
        return self.export_credit_kwh(step.state, step.index) / step.hours

    def export_credit_kwh(self, state: State, step: int) -> float:
        """As a step begins: the period's PV and wind output so far, less its export."""
        return 0.0 if self._tariff.periods.starts[step] else state[_EXPORT_CREDIT]

    def offer(self, step: Step) -> Offer:
        carrier, wanted_kw = self.carrier, step.setpoint.get("power_kw", 0.0)
        low_kw, high_kw = self._range_kw(step)
        power_kw = min(max(wanted_kw, low_kw), high_kw)
        buy_price, sell_price = self.prices(step.state, step.index)
        more, less = [], []
        if power_kw < 0:
            more.append(Move("connection", {carrier: min(high_kw, 0.0)}, sell_price))
        # A ramp cannot keep up an export for which there is no power.
        more.append(Move("connection", {carrier: high_kw}, buy_price) if high_kw >= 0 else Move(TRIP, {carrier: 0.0}))
        # Where giving up power costs money, the hub first tries everything else.
        if power_kw > 0:
            less.append(Move("connection" if buy_price >= 0 else LAST_RESORT, {carrier: max(low_kw, 0.0)}, buy_price))
        if low_kw < 0:
            less.append(Move("connection" if sell_price >= 0 else LAST_RESORT, {carrier: low_kw}, sell_price))
        return Offer({carrier: power_kw}, more, less, abs(wanted_kw - power_kw) if step.setpoint else 0.0)

    def commit(self, step: Step, power_kw: Power) -> Outcome:
        bus_kw = power_kw[self.carrier]
        bought_kw, sold_kw = max(bus_kw, 0.0) / self.import_efficiency, max(-bus_kw, 0.0)
        buy_price, sell_price = self.buy_price.item(step.index), self.sell_price.item(step.index)
        costs, readings = {"purchases": bought_kw * buy_price * step.hours}, {"buy_price": buy_price}
        state = {"exchange_kw": bought_kw - sold_kw} if self.ramp_kw_per_hour else {}
        if self.export_limit_kw:
            costs["sales"] = -sold_kw * sell_price * step.hours
            readings["sell_price"] = sell_price
        if standing_charge := value_at(self.standing_charge, step.index):
            costs["standing_charge"] = standing_charge * step.hours / _DAY_H
        if (tariff := self._tariff).charges:
            meter, charged = tariff.advance(step.state, step.index, bought_kw, sold_kw)
            state, costs = state | meter, costs | charged
        if self.export_own_only:
            credit_kwh = self.export_credit_kwh(step.state, step.index)
            state[_EXPORT_CREDIT] = max(credit_kwh + (step.own_generation_kw - sold_kw) * step.hours, 0.0)
        emitted_kg = {name: bought_kw * step.hours * factor.item(step.index) for name, factor in self.emissions.items()}
        return Outcome(state, costs, readings, emitted_kg=emitted_kg)

    def exchange_range_kw(self, state: State, step: int, hours: float) -> tuple[float, float]:
        """The lowest and highest import in a step, on the utility's side. Export is negative."""
        last_kw, ramp_kw = state.get("exchange_kw"), (self.ramp_kw_per_hour or math.inf) * hours
        # No later limit can bind once the ramp has had time to reach 0.
        ahead = None if last_kw is None else step + 2 + int(abs(last_kw) / ramp_kw)
        import_kw, export_kw = self._reachable_limits_kw(hours, slice(step, ahead))
        low_kw, high_kw = -value_at(export_kw, 0), value_at(import_kw, 0)
        if last_kw is None:
            return low_kw, high_kw
        return min(max(low_kw, last_kw - ramp_kw), high_kw), max(min(high_kw, last_kw + ramp_kw), low_kw)

    def _reachable_limits_kw(self, hours: float, steps: slice = slice(None)) -> tuple[Values, Values]:
        """The limits, lowered ahead of each fall so that the ramp can follow it."""
        import_kw, export_kw = self.limits_kw(steps)
        if not self.ramp_kw_per_hour:
            return import_kw, export_kw
        ramp_kw = self.ramp_kw_per_hour * hours
        return _ramped_down(import_kw, ramp_kw), _ramped_down(export_kw, ramp_kw)

    def _range_kw(self, step: Step) -> tuple[float, float]:
        """At the bus."""
        low_kw, high_kw = self.exchange_range_kw(step.state, step.index, step.hours)
        # JSON has no infinity.
        high_kw = min(high_kw, ANY_POWER_KW)
        return min(low_kw, low_kw * self.import_efficiency), min(high_kw, high_kw * self.import_efficiency)

    def figures(self, columns: Mapping[str, Floats], timeline: Timeline) -> dict[str, float]:
        bus_kw = columns[f"{self.carrier}_kw"]
        bought_kw = bus_kw.clip(0) / self.import_efficiency
        return {
            "import_kwh": bought_kw.sum() * timeline.step_h,
            "export_kwh": (-bus_kw).clip(0).sum() * timeline.step_h,
            "peak_import_kw": bought_kw.max(),
        } | ({"import_m3": bought_kw.sum() * timeline.step_h / self.kwh_per_m3} if self.kwh_per_m3 else {})

    def bills_by_period(self, columns: Mapping[str, Floats], timeline: Timeline) -> list[PeriodBill]:
        tariff, bus_kwh = self._tariff, columns[f"{self.carrier}_kw"] * timeline.step_h
        bought_kwh, sold_kwh = bus_kwh.clip(0) / self.import_efficiency, (-bus_kwh).clip(0)
        days = np.full(timeline.count, timeline.step_h / _DAY_H)
        metered = [("purchases", "purchases", bought_kwh, "kWh", self.buy_price)]
        metered += [("sales", "sales", sold_kwh, "kWh", -self.sell_price)] * bool(self.export_limit_kw)
        if np.any(self.standing_charge):
            price = np.broadcast_to(self.standing_charge, timeline.count)
            metered.append(("standing_charge", "standing charge", days, "d", price))
        bills = []
        for steps in tariff.periods.spans(bus_kwh.size):
            parts = [
                BillPart(kind, name, float(quantity[steps].sum()), unit, float(quantity[steps] @ price[steps]))
                for kind, name, quantity, unit, price in metered
            ]
            meter = {key: columns[key].item(steps.stop - 1) for key in tariff.initial_state}
            bills.append(PeriodBill(steps, parts + tariff.lines(meter, steps.stop - 1)))
        return bills

    def plan(self, block: Block) -> None:
        in_service = block.in_service()
        import_kw, export_kw = self._reachable_limits_kw(block.hours)
        most_bought_kw = in_service * _at_most(import_kw, ANY_POWER_KW) if self.outages else import_kw
        bought_kw, sold_kw = block.variable(high=most_bought_kw), block.variable(high=in_service * export_kw)
        lowest_price = self.buy_price + sum(tier.threshold.surcharge.clip(max=0) for tier in self._tariff.tiers)
        # Elsewhere buying and selling at once loses money, so no plan does it.
        block.exclusive(bought_kw, sold_kw, where=(self.sell_price >= lowest_price) | (self.import_efficiency < 1))
        # At equal prices it would be free. Steering the LP away from it spares a search.
        block.discourage(sold_kw * ((self.sell_price == self.buy_price) * block.tie_price * block.hours))
        power_kw = bought_kw * self.import_efficiency - sold_kw
        block.supply(self.carrier, power_kw)
        block.setpoint("power_kw", power_kw)
        block.cost("purchases", bought_kw * (self.buy_price * block.hours))
        block.cost("sales", sold_kw * (-self.sell_price * block.hours))
        for pollutant, factor in self.emissions.items():
            block.emit(pollutant, bought_kw * (factor * block.hours))
        if np.any(self.standing_charge):
            block.cost("standing_charge", self.standing_charge * (block.hours / _DAY_H))
        if self.ramp_kw_per_hour:
            self._plan_ramp(block, bought_kw, sold_kw)
        if block.reserve_hours:
            extra_kw = block.variable(high=(self.ramp_kw_per_hour or np.inf) * block.hours)
            most_kw = in_service * (_at_most(import_kw, ANY_POWER_KW) * self.import_efficiency)
            block.require(power_kw + extra_kw <= most_kw)
            block.headroom(self.carrier, extra_kw)
        if self._tariff.charges or self.export_own_only:
            block.begins_period(self._tariff.periods.starts)
        for charge in self._tariff.charges:
            charge.plan(block, bought_kw, sold_kw)
        if self.export_own_only:
            self._plan_own_export(block, sold_kw)

    def _plan_own_export(self, block: Block, sold_kw: Expression) -> None:
        credit_kwh = block.state(_EXPORT_CREDIT)
        earned_kwh = (block.own_generation_kw() - sold_kw) * block.hours
        if self.ramp_kw_per_hour:
            # Keeps a plan feasible when the ramp cannot end an export in time. The plant then cuts it off.
            overdrawn_kwh = block.variable()
            block.discourage(overdrawn_kwh * (2 * max(block.penalties.unserved, block.penalties.dumped)))
            earned_kwh += overdrawn_kwh
        block.require(credit_kwh == credit_kwh.before * ~self._tariff.periods.starts + earned_kwh)

    def _plan_ramp(self, block: Block, bought_kw: Variable, sold_kw: Variable) -> None:
        exchange_kw = bought_kw - sold_kw
        before_kw = bought_kw.lag(1) - sold_kw.lag(1) + block.measured(lambda state: state.get("exchange_kw", 0.0))
        allowed_kw = block.known(partial(self._allowed_change_kw, block))
        block.require(exchange_kw - before_kw <= allowed_kw)
        block.require(before_kw - exchange_kw <= allowed_kw)

    def _allowed_change_kw(self, block: Block, situation: Situation, steps: int) -> Floats:
        """The ramp does not hold into an outage, nor in a first step that has no exchange before it."""
        state, is_bound = situation.state[block.device], situation.in_service(block.device, steps) > 0
        is_bound[0] &= "exchange_kw" in state
        allowed_kw = np.where(is_bound, (self.ramp_kw_per_hour or 0) * block.hours, ANY_POWER_KW)
        if is_bound[0]:
            # An exchange that is already too high for a coming limit falls as fast as it must.
            low_kw, high_kw = self.exchange_range_kw(state, situation.index, block.hours)
            allowed_kw[0] = max(allowed_kw[0], state["exchange_kw"] - high_kw, low_kw - state["exchange_kw"])
        return allowed_kw


def _highest(limit_kw: Values) -> float:
    return float(limit_kw.max()) if isinstance(limit_kw, np.ndarray) else limit_kw


def _part(limit_kw: Values, steps: slice) -> Values:
    return limit_kw[steps] if isinstance(limit_kw, np.ndarray) else limit_kw


def _at_most(limit_kw: Values, most_kw: float) -> Values:
    return limit_kw.clip(max=most_kw) if isinstance(limit_kw, np.ndarray) else min(limit_kw, most_kw)


def _ramped_down(limit_kw: Values, ramp_kw: float) -> Values:
    """The highest power in each step from which a ramp of `ramp_kw` a step keeps all later limits."""
    if not isinstance(limit_kw, np.ndarray):
        return limit_kw
    climb_kw = ramp_kw * np.arange(limit_kw.size)
    reachable_kw: Floats = np.minimum.accumulate((limit_kw + climb_kw)[::-1])[::-1] - climb_kw
    return reachable_kw.clip(0, limit_kw)
