"""A metered connection to a utility, on any carrier: its keys, its offer to the hub and its planning block."""

import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from pathlib import PurePath
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, PrivateAttr, ValidationInfo, WrapValidator, field_validator, model_validator

from hubloop.core.billing import BillingPeriods
from hubloop.core.block import ANY_POWER_KW, Block
from hubloop.core.carriers import Carrier, Pollutant, Power, State
from hubloop.core.device import LAST_RESORT, TRIP, Device, Move, Offer, Outcome, Step
from hubloop.core.errors import bad_input, show
from hubloop.core.expression import Expression, Values
from hubloop.core.fields import ClockTime, Efficiency, NonNegative, Number, Positive, context_of
from hubloop.core.guard import BreachError
from hubloop.core.outage import out_of_service
from hubloop.core.penalties import EmissionRule, Penalties
from hubloop.core.timeline import Floats, Timeline
from hubloop.core.traits import Accounting, Estimates, HasTraits, InputChecks, Traits, systems_of, traits_of
from hubloop.scenarios.series.forms import NonNegativeOrSeries, NonNegativeSeries, NumberOrSeries, Series, value_at
from hubloop.scenarios.urdb import UrdbFile, connection_keys
from hubloop.simulators.connection.charges import MeteredStep
from hubloop.simulators.connection.demand_charge import DemandCharges, PeakCharge
from hubloop.simulators.connection.limits import EXCHANGE, ExchangeLimits, at_most, highest, in_steps
from hubloop.simulators.connection.market import BID, COMMITTED, Market, settled
from hubloop.simulators.connection.tariff import METER_KEYS, EnergyTier, UtilityTariff

# Unserved energy costs 100 times the highest price by default. With this weight on a demand charge, that is twice what
# shedding for one step would save of it.
_DEMAND_CHARGE_WEIGHT = 0.02
# The state that says how much may still be exported in this period under `export_own_only`.
_EXPORT_CREDIT = "export_credit_kwh"


def _path_or_section(value: object, _: object, info: ValidationInfo) -> UrdbFile:
    """Validate `urdb`, which is a path or a section with `file` and `label`."""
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
    `export_own_only`, X so far stays at or below the period's PV and wind output so far. With `commit_by`, `buy_price`
    and `sell_price` apply to what was committed the day before, and the rest is settled at `short_price` or
    `long_price`.
    """

    role = "connection"
    setpoint_keys = ("power_kw",)
    _indirect_state_keys: ClassVar = METER_KEYS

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
    demand_charge: DemandCharges = 0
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
    commit_by: ClockTime | None = None
    """The local time at which the site commits its exchange for each step of the next day, such as "12:00"."""
    short_price: Series | None = None
    """Per kWh by which the import exceeds the commitment, or the export falls short of it. By default `buy_price`."""
    long_price: Series | None = None
    """Earned per kWh of a deviation the other way. By default `sell_price`."""

    _tariff: UtilityTariff = PrivateAttr()

    @model_validator(mode="before")
    @classmethod
    def _completed_from_urdb(cls, keys: Any, info: ValidationInfo) -> Any:
        """Fill in the keys that are not given from the rate that `urdb` names."""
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
        """Convert a price per m³ to one per kWh."""
        per_m3, kwh_per_m3 = info.data.get("buy_price_per_m3"), info.data.get("kwh_per_m3")
        return price if per_m3 is None or kwh_per_m3 is None else per_m3 / kwh_per_m3

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        """Refuse keys that contradict each other."""
        if self.buy_price_per_m3 is not None and "buy_price" in self.model_fields_set:
            raise bad_input("stands beside buy_price", "Give one of the two.", key="buy_price_per_m3")
        if self.buy_price_per_m3 is not None and self.kwh_per_m3 is None:
            raise bad_input("is missing", "A price by volume needs the heating value, such as 9.7.", key="kwh_per_m3")
        import_kw, export_kw = (value_at(limit_kw, 0) for limit_kw in self.limits_kw())
        if self.initial_kw is not None and not -export_kw <= self.initial_kw <= import_kw:
            raise bad_input("is outside the limits", "Give import as positive, export as negative.", key="initial_kw")
        for key in self._imbalance_keys if self.commit_by is None else ():
            raise bad_input("needs commit_by", 'Add the time at which bids close, such as commit_by: "12:00".', key=key)
        return self

    @model_validator(mode="after")
    def _lay_out_tariff(self, info: ValidationInfo) -> Self:
        context = context_of(info)
        context.add_to_site_size(len(self.tiers), "tiers")
        if isinstance(self.demand_charge, tuple):
            context.add_to_site_size(sum(1 + len(charge.tiers) for charge in self.demand_charge), "demand_charge")
        self._tariff = UtilityTariff(self, BillingPeriods.of(context.timeline, self.billing_day))
        return self

    @property
    def market(self) -> Market:
        """Return the day-ahead market of a connection that has `commit_by`."""
        assert self._tariff.market is not None
        return self._tariff.market

    @property
    def _imbalance_keys(self) -> tuple[str, ...]:
        return tuple(key for key in ("short_price", "long_price") if getattr(self, key) is not None)

    def without_series(self, keys: Collection[str]) -> Self:
        """Return the connection as a controller sees it, with NaN for these prices and all that follows from them."""
        unknown = self.model_copy(update=dict.fromkeys(keys, np.full(self.buy_price.size, np.nan)))
        unknown._tariff = UtilityTariff(unknown, self._tariff.periods)
        return unknown

    def checked_bid_kw(self, bid_kw: Any, steps: range) -> Floats:
        """Return a bid as a value for each of its steps, clipped to the limits. Raise BreachError if it is no bid."""
        with suppress(TypeError, ValueError):
            values_kw = np.asarray(bid_kw, dtype=float)
            if values_kw.shape in ((), (len(steps),)) and np.isfinite(values_kw).all():
                import_kw, export_kw = self.limits_kw(slice(steps.start, steps.stop))
                return np.full(len(steps), values_kw).clip(-export_kw, import_kw)
        raise BreachError(f"{BID} is {show(bid_kw)}; give {len(steps)} finite numbers, or one for all the steps")

    def check_links(self, devices: Mapping[str, Device]) -> None:
        """Refuse a market that could be played without limit, and a second one for the same loads."""
        if self.commit_by is None:
            return
        market, systems = self.market, systems_of(devices)
        if self._imbalance_keys and (is_above := market.long.price > market.short.price).any():
            step = int(is_above.argmax())
            message = f"has a long_price of {market.long.price[step]:g} and a short_price of "
            message += f"{market.short.price[step]:g} at {self._tariff.periods.timeline.label(step)}, "
            remedy = "Keep long_price at or below short_price. They default to sell_price and buy_price."
            raise bad_input(message + "so deviating both ways without limit pays", remedy)
        for name, other in markets_in(devices).items():
            if other is not self and systems[other.carrier] == systems[self.carrier]:
                remedy = "Keep commit_by on one of the two, as the site's forecast cannot be split between them."
                raise bad_input(f"cannot go with that of {name!r} on the same carrier", remedy, key="commit_by")

    def check_as_model_of(self, plant: Device) -> None:
        """Refuse a believed tariff that needs a meter reading which the true one does not keep."""
        assert isinstance(plant, Connection)
        if self.commit_by != plant.commit_by:
            raise bad_input("is not the market's own", "Remove it: a bid must meet the true gate.", key="commit_by")
        if unread := self.initial_state().keys() - plant.initial_state().keys() - {EXCHANGE}:
            message = f"needs the meter reading {min(unread)}, which the plant's own tariff does not keep"
            raise bad_input(message, "Give the device itself a charge of the same kind, if need be with a price of 0.")

    def idle_keys(self) -> dict[str, str]:
        # A limit that is stated as 0 is a case that people study.
        is_stated = "export_kw" in self.model_fields_set or self.commit_by is not None
        idle = {} if is_stated else {"sell_price": "without export_kw, which is 0 by default"}
        return idle | ({} if self.ramp_kw_per_hour else {"initial_kw": "without ramp_kw_per_hour"})

    def input_warnings(self, timeline: Timeline) -> list[str]:
        idle = [key for key in ("excess_export_fee", "export_own_only") if getattr(self, key)]
        warnings = [f"{key} has no effect, as export_kw is 0." for key in idle if not self.export_limit_kw]
        return warnings + [warning for peak in self._tariff.peaks for warning in peak.warnings()]

    def link_warnings(self, devices: Mapping[str, Device]) -> list[str]:
        """Warn where it pays to buy on another meter only to sell on this one."""
        if self.export_own_only or not self.export_limit_kw:
            return []
        systems, warnings = systems_of(devices), []
        for name, other in sorted(devices.items()):
            if isinstance(other, Connection) and other is not self and systems[other.carrier] == systems[self.carrier]:
                can_resell = np.minimum(other.limits_kw()[0], self.export_kw) > 0
                if (can_resell & (self.sell_price * other.import_efficiency > other.buy_price)).any():
                    warnings.append(
                        f"its sell_price is at times above the buy_price of {name}, so the site buys there only to "
                        "resell here. If it may sell only its own PV and wind, set export_own_only: true."
                    )
        return warnings

    def check_bounded(self, penalties: Penalties, emissions: Mapping[str, EmissionRule], timeline: Timeline) -> None:
        """Refuse prices under which buying only to dump pays and nothing limits it, as there is then no least cost.

        A demand charge is such a limit where a kW of peak costs more than that kW can gain in its billing period.
        """
        if self.import_kw is not None or (self.ramp_kw_per_hour and self.initial_kw is not None):
            return
        tariff = self._tariff
        surcharge = sum(charge.surcharge for charge in tariff.charges)
        added_cost: Values = penalties.dumped * self.import_efficiency
        for pollutant, factor in self.emissions.items():
            if rule := emissions.get(pollutant):
                added_cost += factor * (rule.price + (0 if rule.cap_kg is None else rule.price_above_cap(penalties)))
        peak_price = np.zeros(timeline.count) + sum(peak.certain_price for peak in tariff.peaks)
        # A default penalty cannot follow a price that is not yet known, and no built-in controller would exploit it.
        has_short_price = self.short_price is not None and "dumped" in penalties.model_fields_set
        for key in ("buy_price", "short_price") if has_short_price else ("buy_price",):
            price = getattr(self, key) + surcharge
            gain = np.maximum(-price - added_cost, 0) * timeline.step_h * ~out_of_service(self.outages, timeline)
            if (np.bincount(tariff.periods.number, gain) > peak_price[tariff.periods.ends]).any():
                step, tiers = int(gain.argmax()), " with all tiers" * bool(self.tiers)
                message = f"is {price[step]:g}{tiers} at {timeline.label(step)}"
                message += ", so buying without limit and dumping it pays"
                raise bad_input(message, "Give import_kw, or raise penalties.dumped.", key=key)

    def utility_import_kw(self, bus_kw: Floats) -> Floats:
        # An export is negative, and has no losses.
        return np.maximum(bus_kw, bus_kw / self.import_efficiency)

    def pollutants(self) -> tuple[str, ...]:
        return tuple(self.emissions)

    @property
    def import_limit_kw(self) -> float:
        """Return the highest import limit of the run."""
        return math.inf if self.import_kw is None else highest(self.import_kw)

    @property
    def export_limit_kw(self) -> float:
        """Return the highest export limit of the run."""
        return highest(self.export_kw)

    @property
    def peak_charges(self) -> list[PeakCharge]:
        """Return its demand charges, laid over the run."""
        return self._tariff.peaks

    def billing_period_end(self, step: int) -> int:
        """Return the step before which the billing period of this one ends."""
        return step + 1 + int(self._tariff.periods.ends[step:].argmax())

    def limits_kw(self, steps: slice = slice(None)) -> tuple[Values, Values]:
        """Return the most that it may import and export in these steps, each a number or a series."""
        import_kw = math.inf if self.import_kw is None else self.import_kw
        return in_steps(import_kw, steps), in_steps(self.export_kw, steps)

    def exchange_range_kw(self, state: State, step: int, hours: float) -> tuple[float, float]:
        """Return the lowest and highest import in a step, on the utility's side. Export is negative."""
        return self._exchange_limits(hours).range_kw(state, step)

    def _exchange_limits(self, hours: float) -> ExchangeLimits:
        return ExchangeLimits(*self.limits_kw(), (self.ramp_kw_per_hour or math.inf) * hours)

    def limited_to(self, import_kw: float, export_kw: float) -> Self:
        """Return the same connection behind a line that carries at most this much."""
        stated_import_kw, stated_export_kw = self.limits_kw()
        limits = {"import_kw": at_most(stated_import_kw, import_kw), "export_kw": at_most(stated_export_kw, export_kw)}
        if self.initial_kw is not None:
            limits["initial_kw"] = min(max(self.initial_kw, -export_kw), import_kw)
        return self.model_copy(update=limits)

    def traits(self) -> Traits:
        return Traits(
            supplies=(self.carrier,) if self.import_limit_kw else (),
            extra_setpoint_keys=() if self.commit_by is None else (BID,),
            learned_afterwards=self._imbalance_keys,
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
        """Return the price of the next kWh bought and of the next one sold, given what the period has reached
        so far.
        """
        buy_change, sell_change = self._tariff.price_changes(state, step)
        return self.buy_price.item(step) + buy_change, self.sell_price.item(step) + sell_change

    def highest_price(self, timeline: Timeline) -> float:
        charges = self._tariff.charges
        buy_price = abs(np.nan_to_num(self.buy_price)) + sum(np.abs(charge.surcharge) for charge in charges)
        peak_price = _DEMAND_CHARGE_WEIGHT * sum(peak.highest_price for peak in self._tariff.peaks) / timeline.step_h
        return float(max(buy_price.max(), *(charge.highest_other_price for charge in charges), peak_price))

    def highest_marginal_costs(self, timeline: Timeline, emission_prices: Mapping[str, float]) -> dict[str, float]:
        price = self.buy_price + sum(np.maximum(charge.surcharge, 0) for charge in self._tariff.charges)
        price = price + sum(factor * emission_prices.get(name, 0.0) for name, factor in self.emissions.items())
        peak_price = sum(peak.highest_price for peak in self._tariff.peaks) / timeline.step_h
        return {self.carrier: float(price.max() + peak_price) / self.import_efficiency}

    def initial_state(self) -> State:
        state = dict(self._tariff.initial_state)
        if self.ramp_kw_per_hour and self.initial_kw is not None:
            state[EXCHANGE] = self.initial_kw
        return state | ({_EXPORT_CREDIT: 0.0} if self.export_own_only else {})

    def _own_generation_credit_kw(self, step: Step) -> float:
        return self.export_credit_kwh(step.state, step.index) / step.hours

    def export_credit_kwh(self, state: State, step: int) -> float:
        """Return the period's PV and wind output so far, less its export, as a step begins."""
        return 0.0 if self._tariff.periods.starts[step] else state[_EXPORT_CREDIT]

    def offer(self, step: Step) -> Offer:
        """Offer the set-point, and from there any power within the limits, each kWh at the price of its direction."""
        carrier, wanted_kw = self.carrier, step.setpoint.get("power_kw", 0.0)
        low_kw, high_kw = self.exchange_range_kw(step.state, step.index, step.hours)
        # JSON has no infinity.
        high_kw = min(high_kw, ANY_POWER_KW)
        # From the utility's side to the bus: only imports have losses.
        low_kw, high_kw = min(low_kw, low_kw * self.import_efficiency), min(high_kw, high_kw * self.import_efficiency)
        power_kw = min(max(wanted_kw, low_kw), high_kw)
        buy_price, sell_price = self.prices(step.state, step.index)
        # The price changes at the commitment, which is 0 where there is no market.
        committed_kw = step.setpoint.get(COMMITTED, 0.0)
        kink_kw = min(committed_kw, committed_kw * self.import_efficiency)
        more, less = [], []
        if power_kw < kink_kw:
            more.append(Move("connection", {carrier: min(high_kw, kink_kw)}, sell_price))
        # A ramp cannot keep up an export for which there is no power.
        more.append(Move("connection", {carrier: high_kw}, buy_price) if high_kw >= 0 else Move(TRIP, {carrier: 0.0}))
        # Where giving up power costs money, the hub first tries everything else.
        if power_kw > kink_kw:
            means = "connection" if buy_price >= 0 else LAST_RESORT
            less.append(Move(means, {carrier: max(low_kw, kink_kw)}, buy_price))
        if low_kw < kink_kw:
            less.append(Move("connection" if sell_price >= 0 else LAST_RESORT, {carrier: low_kw}, sell_price))
        return Offer({carrier: power_kw}, more, less, abs(wanted_kw - power_kw) if "power_kw" in step.setpoint else 0.0)

    def commit(self, step: Step, power_kw: Power) -> Outcome:
        """Bill the step's exchange, and advance the meter."""
        bus_kw = power_kw[self.carrier]
        bought_kw, sold_kw = max(bus_kw, 0.0) / self.import_efficiency, max(-bus_kw, 0.0)
        tariff, committed_kw = self._tariff, step.setpoint.get(COMMITTED)
        metered = MeteredStep(step.index, step.hours, bought_kw, sold_kw, settled(bought_kw, sold_kw, committed_kw))
        state, costs = tariff.advance(step.state, metered)
        readings = {"buy_price": self.buy_price.item(step.index)}
        if self.export_limit_kw:
            readings["sell_price"] = self.sell_price.item(step.index)
        if tariff.market:
            readings |= tariff.market.readings(metered, step.setpoint[COMMITTED])
        if self.ramp_kw_per_hour:
            state = {EXCHANGE: bought_kw - sold_kw} | state
        if self.export_own_only:
            credit_kwh = self.export_credit_kwh(step.state, step.index)
            state[_EXPORT_CREDIT] = max(credit_kwh + (step.own_generation_kw - sold_kw) * step.hours, 0.0)
        emitted_kg = {name: bought_kw * step.hours * factor.item(step.index) for name, factor in self.emissions.items()}
        return Outcome(state, costs, readings, emitted_kg=emitted_kg)

    def figures(self, columns: Mapping[str, Floats], timeline: Timeline) -> dict[str, float]:
        bus_kw, step_h = columns[f"{self.carrier}_kw"], timeline.step_h
        bought_kw, sold_kw = bus_kw.clip(0) / self.import_efficiency, (-bus_kw).clip(0)
        figures = {"import_kwh": bought_kw.sum() * step_h, "export_kwh": sold_kw.sum() * step_h}
        figures["peak_import_kw"] = bought_kw.max()
        if self.kwh_per_m3:
            figures["import_m3"] = figures["import_kwh"] / self.kwh_per_m3
        if COMMITTED in columns:
            figures["imbalance_short_kwh"] = columns["imbalance_kw"].clip(0).sum() * step_h
            figures["imbalance_long_kwh"] = (-columns["imbalance_kw"]).clip(0).sum() * step_h
            figures["deviation_cost"] = columns["deviation_cost"].sum()
        return figures

    def bills_by_period(self, columns: Mapping[str, Floats], timeline: Timeline) -> Iterator[dict[str, Any]]:
        tariff, bus_kwh = self._tariff, columns[f"{self.carrier}_kw"] * timeline.step_h
        committed_kwh = columns[COMMITTED] * timeline.step_h if tariff.market else None
        settled_kwh = settled(bus_kwh.clip(0) / self.import_efficiency, (-bus_kwh).clip(0), committed_kwh)
        charges = [charge for charge in tariff.charges if charge.kind != "sales" or self.export_limit_kw]
        for steps in tariff.periods.spans(bus_kwh.size):
            yield tariff.periods.bill(steps, [charge.line(steps, {**columns, **settled_kwh}) for charge in charges])

    def plan(self, block: Block) -> None:
        """State what is bought and sold, within the limits and the ramp, and let each charge state its costs."""
        in_service, tariff, limits = block.in_service(), self._tariff, self._exchange_limits(block.hours)
        import_kw, export_kw = limits.reachable_kw()
        most_bought_kw = in_service * at_most(import_kw, ANY_POWER_KW) if self.outages else import_kw
        bought_kw, sold_kw = block.variable(high=most_bought_kw), block.variable(high=in_service * export_kw)
        discount = sum(np.minimum(charge.surcharge, 0) for charge in tariff.charges)
        # On a market the energy prices apply to a pair of powers of its own, which has the rule against reselling.
        priced_kw, may_resell = (bought_kw, sold_kw), self.sell_price >= self.buy_price + discount
        if tariff.market:
            priced_kw = tariff.market.plan(block, bought_kw - sold_kw, (self.import_limit_kw, self.export_limit_kw))
            may_resell = np.zeros(block.timeline.count) + discount < 0
        # Elsewhere buying and selling at once loses money, so no plan does it.
        block.exclusive(bought_kw, sold_kw, where=may_resell | (self.import_efficiency < 1))
        # At equal prices it would be free. Steering the LP away from it spares a search.
        block.discourage(priced_kw[1] * ((self.sell_price == self.buy_price) * block.tie_price * block.hours))
        power_kw = bought_kw * self.import_efficiency - sold_kw
        block.supply(self.carrier, power_kw)
        block.setpoint("power_kw", power_kw)
        for pollutant, factor in self.emissions.items():
            block.emit(pollutant, bought_kw * (factor * block.hours))
        if self.ramp_kw_per_hour:
            limits.plan_ramp(block, bought_kw, sold_kw)
        # Flexible demand may be planned right up to the fuse, unless a demand charge holds it back all day.
        is_flexible = any(traits_of(device).is_flexible_demand for device in block._sketch.site.devices.values())
        if is_flexible and self.import_kw is not None and not any(peak.counts.all() for peak in self.peak_charges):
            price = min(block.penalties.unserved, block.penalties.shortfall) * block.hours
            block.margin(lambda: -bought_kw + most_bought_kw, price, np.ones(block.timeline.count, dtype=bool))
        if block.reserve_hours:
            extra_kw = block.variable(high=limits.ramp_kw)
            most_kw = in_service * (at_most(import_kw, ANY_POWER_KW) * self.import_efficiency)
            block.require(power_kw + extra_kw <= most_kw)
            block.headroom(self.carrier, extra_kw)
        if self.export_own_only or any(charge.scales_by == "period" for charge in tariff.charges):
            block.begins_period(tariff.periods.starts)
        for charge in tariff.charges:
            charge.plan(block, *(priced_kw if charge.scales_by == "energy" else (bought_kw, sold_kw)))
        if self.export_own_only:
            self._plan_own_export(block, sold_kw)

    def _plan_own_export(self, block: Block, sold_kw: Expression) -> None:
        """Hold the period's export so far at or below its PV and wind output so far, as a credit that is never
        negative.
        """
        credit_kwh = block.state(_EXPORT_CREDIT)
        earned_kwh = (block.own_generation_kw(sold_kw) - sold_kw) * block.hours
        if self.ramp_kw_per_hour:
            # Keeps a plan feasible when the ramp cannot end an export in time. The plant then cuts it off.
            overdrawn_kwh = block.variable()
            block.discourage(overdrawn_kwh * (2 * max(block.penalties.unserved, block.penalties.dumped)))
            earned_kwh += overdrawn_kwh
        block.require(credit_kwh == credit_kwh.before * ~self._tariff.periods.starts + earned_kwh)


def markets_in(devices: Mapping[str, Device]) -> dict[str, Connection]:
    """Return the connections that commit their exchange a day ahead."""
    return {name: d for name, d in devices.items() if isinstance(d, Connection) and d.commit_by is not None}
