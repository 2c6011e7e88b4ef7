"""The charges of a connection that depend on a whole billing period: tiers, net metering and demand charges.

The plant keeps meter readings as its state: the period's import and export, and its peaks. Each charge is a function
of those readings, and a step costs what it adds to that function, so a run that stops anywhere has a true bill.

A plan follows the same increments. It carries each quantity from step to step in a state that starts from the meter
and is set back when a period opens. All is linear, except a tier whose price falls.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Annotated, Protocol, Self

import numpy as np
from pydantic import AfterValidator, model_validator

from hubloop.core.billing import RATCHET_PERIODS, BillingPeriods, BillPart, DemandIntervals
from hubloop.core.block import Block
from hubloop.core.carriers import State
from hubloop.core.errors import bad_input
from hubloop.core.expression import Expression, Values
from hubloop.core.fields import NonNegative, PositiveDuration, Settings, Share
from hubloop.core.timeline import DAY_S, Flags, Floats
from hubloop.scenarios.series.forms import NonNegativeOrSeries, NumberOrSeries

# The plant's readings since the billing period opened.
IMPORTED, EXPORTED = "period_import_kwh", "period_export_kwh"
_PRICE_NOISE = 1e-9


def _divides_a_day(interval_s: float) -> float:
    if interval_s % 60 or DAY_S % interval_s:
        raise bad_input("does not fit the clock", "Give whole minutes that divide a day, such as 15min or 1h.")
    return interval_s


class EnergyTier(Settings):
    """A change in the price of what is imported beyond a threshold in each billing period."""

    above_kwh: NonNegativeOrSeries
    """The period's import from which the surcharge applies. A series may change it from one period to the next."""
    surcharge: NumberOrSeries
    """Per kWh above the threshold, on top of `buy_price` and of other tiers. It may be negative."""


class DemandTier(Settings):
    """A change in the price of the billed demand beyond a threshold."""

    above_kw: NonNegativeOrSeries
    """The billed demand from which the surcharge applies. A series may change it from one period to the next."""
    surcharge: NumberOrSeries
    """Per kW above the threshold, on top of `price` and of other tiers. It may be negative."""


class DemandCharge(Settings):
    """A price on the highest import of each billing period."""

    price: NonNegativeOrSeries
    """Per kW of billed demand in each period. A series may change it from one period to the next."""
    during: NumberOrSeries = 1
    """Imports count only in steps where this is not 0."""
    interval: Annotated[PositiveDuration, AfterValidator(_divides_a_day)] | None = None
    """The peak is the highest mean over intervals of this length, aligned with the clock. By default, over a step."""
    paid_kw: NonNegative = 0
    """Power that is paid for already. Only the demand above it is billed."""
    ratchet: Share = 0
    """A period is billed on at least this share of the highest peak of the 11 periods before it."""
    tiers: tuple[DemandTier, ...] = ()
    """Surcharges on the billed demand above thresholds."""
    name: str | None = None
    """What the bill calls this charge."""

    @model_validator(mode="after")
    def _price_stays_positive(self) -> Self:
        for tier in self.tiers:
            price = self.price + sum(own.surcharge * (own.above_kw <= tier.above_kw) for own in self.tiers)
            if np.min(price) < -_PRICE_NOISE:
                raise bad_input("take the price per kW below 0", "Make the negative surcharge smaller.", key="tiers")
        return self


class Charge(Protocol):
    """One part of a tariff, laid over the steps of a run."""

    def initial_state(self) -> State: ...

    def line(self, meter: State, step: int) -> BillPart:
        """What the period costs so far, given the readings at the end of one of its steps."""

    def plan(self, block: Block, bought_kw: Expression, sold_kw: Expression) -> None: ...


def _per_period(values: Values, periods: BillingPeriods, key: str) -> Floats:
    """For a key that has one value a period."""
    fixed = periods.at_opening(values)
    # A period's last step may reach into the next period, and so hold a mean of the two values.
    differs = ~np.isclose(fixed, values, rtol=1e-9, atol=0) & ~periods.ends
    if differs.any():
        message = f"changes within a billing period, at {periods.timeline.label(int(differs.argmax()))}"
        raise bad_input(message, f"Let it change only on day {periods.billing_day} of a month.", key=key)
    return fixed


class _Threshold:
    """surcharge × max(quantity − above, 0), for a quantity that only grows within a period."""

    def __init__(self, above: Values, surcharge: Values, periods: BillingPeriods, key: str, unit: str) -> None:
        self.above = _per_period(above, periods, f"{key}.above_{unit.lower()}")
        self.surcharge = _per_period(surcharge, periods, f"{key}.surcharge")
        self._periods, self._unit = periods, unit

    def line(self, kind: str, name: str, quantity: float, step: int) -> BillPart:
        excess = max(quantity - self.above.item(step), 0.0)
        return BillPart(kind, name, excess, self._unit, excess * self.surcharge.item(step))

    def plan(self, block: Block, kind: str, growth: Expression, read: Callable[[State, int], float]) -> None:
        """`growth` is what a step adds to the quantity, and `read` finds the quantity in the plant's state."""
        starts, above, falls = self._periods.starts, self.above, self.surcharge < 0
        left = block.memory(lambda meter, step: max(above.item(step) - read(meter, step), 0.0), high=above)
        beyond = block.variable()
        block.require(left == left.before * ~starts + above * starts - growth + beyond)
        block.cost(kind, beyond * self.surcharge)
        if not falls.any():
            return
        # A plan would take the discount first, so it gets none while any at the full price is left.
        block.require(beyond <= growth, where=falls)
        discounted = block.memory(lambda meter, step: 0.0)
        block.require(discounted == discounted.before * ~starts + beyond)
        block.exclusive(left, discounted, where=falls if block.is_open_ended else falls & self._periods.ends)


class Tier:
    """surcharge × max(the period's import − above_kwh, 0)"""

    def __init__(self, number: int, keys: EnergyTier, periods: BillingPeriods) -> None:
        self.threshold = _Threshold(keys.above_kwh, keys.surcharge, periods, f"tiers.{number}", "kWh")
        is_fixed = not np.ptp(self.threshold.above)
        self._name = f"above {self.threshold.above[0]:,g} kWh" if is_fixed else f"tier {number + 1}"

    def initial_state(self) -> State:
        return {IMPORTED: 0.0}

    def line(self, meter: State, step: int) -> BillPart:
        return self.threshold.line("tiers", self._name, meter[IMPORTED], step)

    def plan(self, block: Block, bought_kw: Expression, sold_kw: Expression) -> None:
        self.threshold.plan(block, "tiers", bought_kw * block.hours, lambda meter, _: meter[IMPORTED])


class ExcessExport:
    """fee × max(the period's export − its import, 0). A later import earns back the fee on an earlier export."""

    def __init__(self, fee: float, periods: BillingPeriods) -> None:
        self._fee, self._periods = fee, periods

    def initial_state(self) -> State:
        return {IMPORTED: 0.0, EXPORTED: 0.0}

    def line(self, meter: State, step: int) -> BillPart:
        excess_kwh = max(meter[EXPORTED] - meter[IMPORTED], 0.0)
        return BillPart("excess_export_fee", "excess export fee", excess_kwh, "kWh", excess_kwh * self._fee)

    def plan(self, block: Block, bought_kw: Expression, sold_kw: Expression) -> None:
        goes_on = ~self._periods.starts
        net_kwh = block.memory(lambda meter, _: meter[EXPORTED] - meter[IMPORTED], low=-np.inf)
        excess_kwh = block.memory(lambda meter, _: max(meter[EXPORTED] - meter[IMPORTED], 0.0))
        change_kwh = block.variable(low=-np.inf)
        block.require(net_kwh == net_kwh.before * goes_on + (sold_kw - bought_kw) * block.hours)
        block.require(excess_kwh == excess_kwh.before * goes_on + change_kwh)
        block.require(net_kwh <= excess_kwh)
        block.cost("excess_export_fee", change_kwh * self._fee)


class Peak:
    """price × billed demand, which is max(peak, ratchet × the highest peak of the 11 periods before) − paid_kw.

    The ratchet remembers peaks in slots. A period whose peak expires within the run has a slot to itself, which is
    cleared twelve periods later. The last twelve periods share one, so a run of up to a year needs no more.
    """

    def __init__(self, number: int, keys: DemandCharge, periods: BillingPeriods, usual_name: str) -> None:
        self._keys, self._periods, self._name = keys, periods, keys.name or usual_name
        key, suffix = f"demand_charge.{number}", f"_{number + 1}" if number else ""
        self.price = _per_period(keys.price, periods, f"{key}.price")
        self.counts: Flags = np.broadcast_to(keys.during, periods.starts.shape) != 0
        self._intervals = DemandIntervals.of(periods.timeline, int(keys.interval)) if keys.interval else None
        self._tiers = [
            _Threshold(tier.above_kw, tier.surcharge, periods, f"{key}.tiers.{position}", "kW")
            for position, tier in enumerate(keys.tiers)
        ]
        self._peak_key, self._mean_key = f"month_peak{suffix}_kw", f"interval_mean{suffix}_kw"
        first_to_last = max(periods.count - 1 - RATCHET_PERIODS, 0)
        self._slot = np.minimum(periods.number, first_to_last) % (RATCHET_PERIODS + 1)
        # The slot whose peak expires as this step opens a period, or -1.
        has_expiry = periods.starts & (periods.number > RATCHET_PERIODS)
        self._expiring_slot = np.where(has_expiry, periods.number % (RATCHET_PERIODS + 1), -1)
        slots = range(self._slot.max() + 1) if keys.ratchet and periods.count > 1 else ()
        self._slot_keys = [f"ratchet{suffix}_peak_{slot + 1}_kw" for slot in slots]

    @property
    def highest_price(self) -> float:
        return float((self.price + sum(tier.surcharge.clip(0) for tier in self._tiers)).max())

    @property
    def is_plain(self) -> bool:
        """Whether every kW of every step's import is billed at `price`, once it is high enough."""
        return bool(self.counts.all()) and not self._intervals and not self._tiers

    def warnings(self) -> Iterator[str]:
        if not self.counts.any():
            yield f"`during` is 0 all through the run, so no import counts for {self._name}."
        if self._keys.ratchet and self._periods.count == 1:
            yield f"the ratchet of {self._name} has no effect: the run lies within one billing period."

    def initial_state(self) -> State:
        return dict.fromkeys([self._peak_key, *([self._mean_key] if self._intervals else []), *self._slot_keys], 0.0)

    def expiring_keys(self, step: int) -> list[str]:
        """The readings that go back to 0 when this step opens a period."""
        expired = [key for slot, key in enumerate(self._slot_keys) if slot == self._expiring_slot[step]]
        return [self._peak_key, *expired]

    def read(self, meter: State, step: int, bought_kw: float) -> State:
        """The readings after a step's import."""
        highest_kw = counted_kw = bought_kw if self.counts[step] else 0.0
        readings = {}
        if intervals := self._intervals:
            carried_kw = meter[self._mean_key] if intervals.continues[step] else 0.0
            first_kw = carried_kw + counted_kw * intervals.first_share.item(step)
            last_kw = counted_kw * intervals.last_share.item(step)
            readings[self._mean_key] = last_kw if intervals.is_cut[step] else first_kw
            highest_kw = max(first_kw, counted_kw if intervals.fills_one[step] else last_kw)
        if self._slot_keys:
            slot_key = self._slot_keys[self._slot[step]]
            readings[slot_key] = max(meter[slot_key], highest_kw)
        return {self._peak_key: max(meter[self._peak_key], highest_kw), **readings}

    def billed_kw(self, meter: State, step: int) -> float:
        # The slots hold this period's peak too. That is harmless, as the ratchet is at most 1.
        floor_kw = self._keys.ratchet * max((meter[key] for key in self._slot_keys), default=0.0)
        return max(max(meter[self._peak_key], floor_kw) - self._keys.paid_kw, 0.0)

    def line(self, meter: State, step: int) -> BillPart:
        billed_kw = self.billed_kw(meter, step)
        tiers_cost = sum(tier.line("", "", billed_kw, step).cost for tier in self._tiers)
        return BillPart("demand_charge", self._name, billed_kw, "kW", billed_kw * self.price.item(step) + tiers_cost)

    def plan(self, block: Block, bought_kw: Expression, sold_kw: Expression) -> None:
        starts, paid_kw = self._periods.starts, self._keys.paid_kw
        billed_kw, rise_kw = block.memory(self.billed_kw), block.variable()
        block.require(billed_kw == billed_kw.before * ~starts + rise_kw)
        means = self._plan_means(block, bought_kw * self.counts)
        for mean_kw, where in means:
            block.require(mean_kw <= billed_kw + paid_kw, where)
        block.cost("demand_charge", rise_kw * self.price)
        for slot, key in enumerate(self._slot_keys):
            highest_kw, is_open = block.state(key), self._slot == slot
            block.require(highest_kw >= highest_kw.before * (self._expiring_slot != slot))
            for mean_kw, where in means:
                block.require(mean_kw <= highest_kw, where & is_open)
            block.require(highest_kw * self._keys.ratchet <= billed_kw + paid_kw, where=starts)
        for tier in self._tiers:
            tier.plan(block, "demand_charge", rise_kw, self.billed_kw)

    def _plan_means(self, block: Block, counted_kw: Expression) -> list[tuple[Expression, Flags]]:
        """The interval means that a step can raise, each with the steps where it does."""
        if (intervals := self._intervals) is None:
            return [(counted_kw, self.counts)]
        open_kw, is_cut = block.state(self._mean_key), intervals.is_cut
        first_kw = open_kw.before * intervals.continues + counted_kw * intervals.first_share
        block.require(open_kw == first_kw * ~is_cut + counted_kw * intervals.last_share)
        # An interval that is open when a period starts counts in that period, whatever the step adds.
        matters = self.counts | self._periods.starts
        return [(open_kw, matters), (first_kw, matters & is_cut), (counted_kw, self.counts & intervals.fills_one)]


class Tariff:
    """A connection's charges over its billing periods, and the meter readings that they need."""

    def __init__(
        self,
        periods: BillingPeriods,
        tiers: Sequence[EnergyTier],
        excess_export_fee: float,
        demand_charges: Sequence[DemandCharge],
    ) -> None:
        self.periods, self._fee = periods, excess_export_fee
        self.tiers = [Tier(number, keys, periods) for number, keys in enumerate(tiers)]
        self.peaks = [
            Peak(number, keys, periods, f"demand charge {number + 1}" if len(demand_charges) > 1 else "demand charge")
            for number, keys in enumerate(demand_charges)
        ]
        excess = [ExcessExport(excess_export_fee, periods)] if excess_export_fee else []
        self.charges: list[Charge] = [*self.tiers, *excess, *self.peaks]
        self.initial_state = {key: 0.0 for charge in self.charges for key in charge.initial_state()}

    def lines(self, meter: State, step: int) -> list[BillPart]:
        """What the period costs so far, given the readings at the end of one of its steps."""
        return [charge.line(meter, step) for charge in self.charges]

    def advance(self, state: State, step: int, bought_kw: float, sold_kw: float) -> tuple[State, dict[str, float]]:
        """The readings after a step, and what it cost by kind."""
        before, hours = self._at_start(state, step), self.periods.timeline.step_h
        after = dict(before)
        for key, power_kw in ((IMPORTED, bought_kw), (EXPORTED, sold_kw)):
            if key in after:
                after[key] += power_kw * hours
        for peak in self.peaks:
            after |= peak.read(before, step, bought_kw)
        costs: dict[str, float] = {}
        for charge in self.charges:
            line = charge.line(after, step)
            paid = 0.0 if self.periods.starts[step] else charge.line(before, step).cost
            costs[line.kind] = costs.get(line.kind, 0.0) + line.cost - paid
        return after, costs

    def price_changes(self, state: State, step: int) -> tuple[float, float]:
        """What the period so far adds to the price of the next kWh bought, and of the next one sold."""
        if IMPORTED not in self.initial_state:
            return 0.0, 0.0
        meter = self._at_start(state, step)
        reached = [tier.threshold for tier in self.tiers if meter[IMPORTED] >= tier.threshold.above[step]]
        fee = self._fee if self._fee and meter[EXPORTED] > meter[IMPORTED] else 0.0
        return sum(threshold.surcharge.item(step) for threshold in reached) - fee, -fee

    def _at_start(self, state: State, step: int) -> State:
        meter = {key: state[key] for key in self.initial_state}
        if self.periods.starts[step]:
            expired = {IMPORTED, EXPORTED, *(key for peak in self.peaks for key in peak.expiring_keys(step))}
            meter |= dict.fromkeys(expired & meter.keys(), 0.0)
        return meter
