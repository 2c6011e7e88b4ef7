"""Demand charges: their keys, and how the peak of each billing period is metered, billed and planned."""

from collections.abc import Iterator, Mapping
from functools import cache, partial
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, ConfigDict, TypeAdapter, ValidationInfo, WrapValidator, model_validator

from hubloop.core.billing import RATCHET_PERIODS, BillingPeriods, BillPart, DemandIntervals
from hubloop.core.block import Block
from hubloop.core.carriers import State
from hubloop.core.errors import bad_input
from hubloop.core.expression import Expression
from hubloop.core.fields import NonNegative, PositiveDuration, Settings, Share
from hubloop.core.timeline import DAY_S, Flags, Floats
from hubloop.scenarios.series.forms import NonNegativeOrSeries, NumberOrSeries
from hubloop.simulators.connection.charges import MeteredStep, PeriodCharge, Threshold, per_period

# Surcharges that cancel a price exactly may leave this much of rounding below 0.
_PRICE_NOISE = 1e-9


def _divides_a_day(interval_s: float) -> float:
    """Return a metering interval, if a whole number of them fills a day."""
    if interval_s % 60 or DAY_S % interval_s:
        raise bad_input("does not fit the clock", "Give whole minutes that divide a day, such as 15min or 1h.")
    return interval_s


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
        """Refuse tiers under which a higher peak would lower the bill."""
        for tier in self.tiers:
            price = self.price + sum(other.surcharge * (other.above_kw <= tier.above_kw) for other in self.tiers)
            if np.min(price) < -_PRICE_NOISE:
                raise bad_input("take the price per kW below 0", "Make the negative surcharge smaller.", key="tiers")
        return self


@cache
def _adapter(annotation: Any) -> TypeAdapter[Any]:
    """Return a validator for this type, which is built only once."""
    return TypeAdapter(annotation, config=ConfigDict(allow_inf_nan=False))


def _number_or_charges(value: object, _: object, info: ValidationInfo) -> Any:
    """Validate `demand_charge` as the type that its form suggests, so that a fault is reported only once."""
    form: Any = tuple[DemandCharge, ...] if isinstance(value, Mapping | list | tuple) else NonNegative
    return _adapter(form).validate_python(value, context=info.context)


DemandCharges = Annotated[NonNegative | tuple[DemandCharge, ...], WrapValidator(_number_or_charges)]


class PeakCharge(PeriodCharge):
    """A price on the billed demand of each period.

    billed demand = max(max(peak, ratchet × the highest peak of the 11 periods before) − paid_kw, 0)

    The ratchet remembers peaks in slots. A period whose peak expires within the run has a slot to itself, which is
    cleared twelve periods later. The last twelve periods share one, so a run of up to a year needs no more.
    """

    kind = "demand_charge"

    def __init__(self, number: int, keys: DemandCharge, periods: BillingPeriods, usual_name: str) -> None:
        self.keys, self._periods, self._name = keys, periods, keys.name or usual_name
        key, suffix = f"demand_charge.{number}", f"_{number + 1}" if number else ""
        share = periods.billed_share
        self.price = per_period(keys.price, periods, f"{key}.price") * share
        self.counts: Flags = np.broadcast_to(keys.during, periods.starts.shape) != 0
        self._intervals = DemandIntervals.of(periods.timeline, int(keys.interval)) if keys.interval else None
        self._tiers = []
        for position, tier in enumerate(keys.tiers):
            above_kw = per_period(tier.above_kw, periods, f"{key}.tiers.{position}.above_kw")
            surcharge = per_period(tier.surcharge, periods, f"{key}.tiers.{position}.surcharge")
            self._tiers.append(Threshold(above_kw, surcharge * share, periods))
        self._peak_key, self._mean_key = f"month_peak{suffix}_kw", f"interval_mean{suffix}_kw"
        first_to_last = max(periods.count - 1 - RATCHET_PERIODS, 0)
        self._slot = np.minimum(periods.number, first_to_last) % (RATCHET_PERIODS + 1)
        # The slot whose peak expires as this step opens a period, or -1.
        has_expiry = periods.starts & (periods.number > RATCHET_PERIODS)
        self._expiring_slot = np.where(has_expiry, periods.number % (RATCHET_PERIODS + 1), -1)
        slots = range(self._slot.max() + 1) if keys.ratchet and periods.count > 1 else ()
        self._slot_keys = [f"ratchet{suffix}_peak_{slot + 1}_kw" for slot in slots]
        # The most that a kW of new peak can cost, and what it is sure to cost in each step once it is high enough.
        self.highest_price = float((self.price + sum(tier.surcharge.clip(0) for tier in self._tiers)).max())
        self.certain_price = self.price * bool(self.counts.all() and not self._intervals and not self._tiers)

    def warnings(self) -> Iterator[str]:
        """Yield what looks wrong in its keys."""
        if not self.counts.any():
            yield f"`during` is 0 all through the run, so no import counts for {self._name}."
        if self.keys.ratchet and self._periods.count == 1:
            yield f"the ratchet of {self._name} has no effect: the run lies within one billing period."

    def initial_state(self) -> State:
        return dict.fromkeys([self._peak_key, *([self._mean_key] if self._intervals else []), *self._slot_keys], 0.0)

    def expiring_keys(self, step: int) -> list[str]:
        expired = [key for slot, key in enumerate(self._slot_keys) if slot == self._expiring_slot[step]]
        return [self._peak_key, *expired]

    def read(self, meter: State, metered: MeteredStep) -> State:
        """Return the period's peak, the open interval's mean so far and the ratchet's slot, after a step's import."""
        step = metered.index
        highest_kw = counted_kw = metered.bought_kw if self.counts[step] else 0.0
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
        """Return the period's billed demand so far."""
        # The slots hold this period's peak too. That is harmless, as the ratchet is at most 1.
        floor_kw = self.keys.ratchet * max((meter[key] for key in self._slot_keys), default=0.0)
        return max(max(meter[self._peak_key], floor_kw) - self.keys.paid_kw, 0.0)

    def paid_for_kw(self, meter: State, step: int) -> float:
        """Return the import that raises no bill in this step, given the readings at the end of the step before."""
        expired = dict.fromkeys(self.expiring_keys(step), 0.0) if self._periods.starts[step] else {}
        return self.billed_kw({**meter, **expired}, step) + self.keys.paid_kw

    def prices_in_period(self, steps: slice) -> Floats:
        """Return the price of a new peak in each step. It is 0 outside the window and after the first step's period."""
        number = self._periods.number[steps]
        return np.asarray(self.price[steps] * self.counts[steps] * (number == number[0]))

    def so_far(self, meter: State, step: int) -> BillPart:
        billed_kw = self.billed_kw(meter, step)
        tiers_cost = sum(tier.excess_and_cost(billed_kw, step)[1] for tier in self._tiers)
        return BillPart(self.kind, self._name, billed_kw, "kW", billed_kw * self.price.item(step) + tiers_cost)

    def plan(self, block: Block, bought_kw: Expression, sold_kw: Expression) -> None:
        """State the billed demand as a state that only rises within a period, and pay for each rise."""
        starts, paid_kw = self._periods.starts, self.keys.paid_kw
        billed_kw, rise_kw = block.memory(self.billed_kw), block.variable()
        block.require(billed_kw == billed_kw.before * ~starts + rise_kw)
        means = self._plan_means(block, bought_kw * self.counts)
        for mean_kw, where in means:
            block.require(mean_kw <= billed_kw + paid_kw, where)
        block.cost(self.kind, rise_kw * self.price)
        room_kw = partial(self._room_kw, block, billed_kw + paid_kw, bought_kw, means)
        block.margin(room_kw, self.price, self.counts, is_peak=True)
        for slot, key in enumerate(self._slot_keys):
            highest_kw, is_open = block.state(key), self._slot == slot
            block.require(highest_kw >= highest_kw.before * (self._expiring_slot != slot))
            for mean_kw, where in means:
                block.require(mean_kw <= highest_kw, where & is_open)
            block.require(highest_kw * self.keys.ratchet <= billed_kw + paid_kw, where=starts)
        for tier in self._tiers:
            tier.plan(block, self.kind, rise_kw, self.billed_kw)

    def _room_kw(
        self, block: Block, paid_kw: Expression, bought_kw: Expression, means: list[tuple[Expression, Flags]]
    ) -> Expression:
        """Return how far a step's import lies below the peak that is paid for, or else the mean of its interval."""
        if self._intervals is None or not self._intervals.continues.any():
            return (paid_kw - bought_kw) * self.counts
        room_kw = block.variable(where=self.counts)
        for mean_kw, where in means:
            block.require(mean_kw + room_kw <= paid_kw, where)
        # The whole interval's mean is known only in its last step, which so limits the room of the earlier ones.
        block.require(room_kw.lag(1) <= room_kw, self._intervals.continues & self.counts)
        return room_kw

    def _plan_means(self, block: Block, counted_kw: Expression) -> list[tuple[Expression, Flags]]:
        """Return the interval means that a step can raise, each with the steps where it does."""
        if (intervals := self._intervals) is None:
            return [(counted_kw, self.counts)]
        open_kw, is_cut = block.state(self._mean_key), intervals.is_cut
        first_kw = open_kw.before * intervals.continues + counted_kw * intervals.first_share
        block.require(open_kw == first_kw * ~is_cut + counted_kw * intervals.last_share)
        # An interval that is open when a period starts counts in that period, whatever the step adds.
        matters = self.counts | self._periods.starts
        return [(open_kw, matters), (first_kw, matters & is_cut), (counted_kw, self.counts & intervals.fills_one)]
