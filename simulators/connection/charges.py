"""The parts of a connection's bill. Each is one `Charge`, which bills a step, fills a line of the bill and plans.

A charge scales by energy, by day or by billing period. For the last kind the plant keeps meter readings as its state:
the period's import and export, and its peaks. The charge is a function of those readings, and a step costs what it
adds to that function, so a run that stops anywhere has a true bill.

A plan follows the same increments. It carries each quantity from step to step in a state that starts from the meter
and is set back when a period opens. All is linear, except a tier whose price falls.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from hubloop.core.billing import BillingPeriods, BillPart
from hubloop.core.block import Block
from hubloop.core.carriers import State
from hubloop.core.errors import bad_input
from hubloop.core.expression import Expression, Values
from hubloop.core.timeline import Floats

# The meter's readings since the billing period opened.
IMPORTED, EXPORTED = "period_import_kwh", "period_export_kwh"
_DAY_H = 24


class MeteredStep(NamedTuple):
    """One step as the meter saw it. Powers are on the utility's side, and neither is negative."""

    index: int  # type: ignore[assignment]
    hours: float
    bought_kw: float
    sold_kw: float
    # What each energy charge applies to, by its name. Under a commitment that is not what is metered.
    settled_kw: Mapping[str, float]


class Charge:
    """One part of a bill, laid over the steps of a run.

    A new part derives from this, or from `PeriodCharge`, and is listed in `UtilityTariff`.
    """

    # What it grows with: the kWh that are exchanged, the days that pass, or the billing periods that are begun.
    scales_by: ClassVar[Literal["energy", "day", "period"]]
    # The kind of cost that it adds to in a run's summary.
    kind: str

    # The following bound what the charge can do to a price. Default penalties and input checks are built on them.
    # What it may add to `buy_price`, per kWh.
    surcharge: Values = 0.0
    # The largest size of a price per kWh that is not paid on top of `buy_price`.
    highest_other_price: float = 0.0

    def initial_state(self) -> State:
        """Return the meter readings that it needs, as they are when the run starts."""
        return {}

    def expiring_keys(self, step: int) -> Iterable[str]:
        """Return the readings that go back to 0 when this step opens a billing period."""
        return self.initial_state()

    def read(self, meter: State, step: MeteredStep) -> State:
        """Return its readings after a step, given all readings before it."""
        return {}

    def step_cost(self, step: MeteredStep, before: State, after: State) -> float:
        """Return what a step adds to the bill, given the readings before and after it."""
        raise NotImplementedError

    def line(self, steps: slice, columns: Mapping[str, Floats]) -> BillPart:
        """Return its line on the bill of one period. `columns` has the run's readings and its settled kWh."""
        raise NotImplementedError

    def plan(self, block: Block, bought_kw: Expression, sold_kw: Expression) -> None:
        """State in a plan the same costs that the plant bills."""
        raise NotImplementedError

    def price_changes(self, meter: State, step: int) -> tuple[float, float]:
        """Return what the period so far adds to the price of the next kWh bought, and of the next one sold."""
        return 0.0, 0.0


class EnergyCharge(Charge):
    """A price for each kWh of one settled quantity, such as `purchases` or `sales`. Earnings are negative costs."""

    scales_by = "energy"

    def __init__(self, name: str, cost_per_kwh: Floats) -> None:
        self.kind = self._name = name
        self._cost_per_kwh, self.highest_other_price = cost_per_kwh, float(abs(cost_per_kwh).max())

    def step_cost(self, step: MeteredStep, before: State, after: State) -> float:
        return float(step.settled_kw[self._name] * self._cost_per_kwh.item(step.index) * step.hours)

    def line(self, steps: slice, columns: Mapping[str, Floats]) -> BillPart:
        energy_kwh, price = columns[self._name][steps], self._cost_per_kwh[steps]
        return BillPart(self.kind, self._name, float(energy_kwh.sum()), "kWh", float(energy_kwh @ price))

    def plan(self, block: Block, bought_kw: Expression, sold_kw: Expression) -> None:
        block.cost(self.kind, (sold_kw if self.kind == "sales" else bought_kw) * (self._cost_per_kwh * block.hours))


class StandingCharge(Charge):
    """A price for each 24 hours, whatever is exchanged."""

    scales_by, kind = "day", "standing_charge"

    def __init__(self, price: Values, periods: BillingPeriods) -> None:
        self._price = np.broadcast_to(price, periods.timeline.count)
        self._step_days = periods.timeline.step_h / _DAY_H

    def step_cost(self, step: MeteredStep, before: State, after: State) -> float:
        return float(self._price.item(step.index) * step.hours / _DAY_H)

    def line(self, steps: slice, columns: Mapping[str, Floats]) -> BillPart:
        days, price = (steps.stop - steps.start) * self._step_days, float(self._price[steps].mean())
        return BillPart(self.kind, "standing charge", days, "d", days * price)

    def plan(self, block: Block, bought_kw: Expression, sold_kw: Expression) -> None:
        block.cost(self.kind, self._price * self._step_days)


class PeriodCharge(Charge):
    """A charge that is a function of a billing period's meter readings."""

    scales_by = "period"
    _periods: BillingPeriods

    def so_far(self, meter: State, step: int) -> BillPart:
        """Return what the period costs so far, given the readings at the end of one of its steps."""
        raise NotImplementedError

    def step_cost(self, step: MeteredStep, before: State, after: State) -> float:
        paid = 0.0 if self._periods.starts[step.index] else self.so_far(before, step.index).cost
        return self.so_far(after, step.index).cost - paid

    def line(self, steps: slice, columns: Mapping[str, Floats]) -> BillPart:
        return self.so_far({key: columns[key].item(steps.stop - 1) for key in self.initial_state()}, steps.stop - 1)


def per_period(values: Values, periods: BillingPeriods, key: str) -> Floats:
    """Return each step's value of a key that has one value a period. Raise InputError if it changes within one."""
    fixed = periods.at_opening(values)
    # A period's last step may reach into the next period, and so hold a mean of the two values.
    differs = ~np.isclose(fixed, values, rtol=1e-9, atol=0) & ~periods.ends
    if differs.any():
        message = f"changes within a billing period, at {periods.timeline.label(int(differs.argmax()))}"
        raise bad_input(message, f"Let it change only on day {periods.billing_day} of a month.", key=key)
    return fixed


class Threshold:
    """A surcharge on the part of a quantity that lies above a threshold. The quantity only grows within a period.

    cost = surcharge × max(quantity − above, 0)
    """

    def __init__(self, above: Floats, surcharge: Floats, periods: BillingPeriods) -> None:
        self.above, self.surcharge, self._periods = above, surcharge, periods

    def excess_and_cost(self, quantity: float, step: int) -> tuple[float, float]:
        """Return how far the quantity lies above the threshold, and what that costs."""
        excess = max(quantity - self.above.item(step), 0.0)
        return excess, excess * self.surcharge.item(step)

    def plan(self, block: Block, kind: str, growth: Expression, read: Callable[[State, int], float]) -> None:
        """State the surcharge in a plan, as a cost of this kind.

        `growth` is what a step adds to the quantity, and `read` finds the quantity in the plant's state. The plan
        tracks how much is left below the threshold, and pays for what a step takes beyond that.
        """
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


class TierCharge(PeriodCharge):
    """A surcharge on a period's import beyond a threshold: surcharge × max(import − above_kwh, 0)."""

    kind = "tiers"

    def __init__(self, number: int, above_kwh: Values, surcharge: Values, periods: BillingPeriods) -> None:
        above_kwh = per_period(above_kwh, periods, f"tiers.{number}.above_kwh") * periods.billed_share
        self._periods, self.surcharge = periods, per_period(surcharge, periods, f"tiers.{number}.surcharge")
        self._threshold = Threshold(above_kwh, self.surcharge, periods)
        self._name = f"tier {number + 1}" if np.ptp(above_kwh) else f"above {above_kwh[0]:,g} kWh"

    def initial_state(self) -> State:
        return {IMPORTED: 0.0}

    def read(self, meter: State, step: MeteredStep) -> State:
        return {IMPORTED: meter[IMPORTED] + step.bought_kw * step.hours}

    def so_far(self, meter: State, step: int) -> BillPart:
        excess_kwh, cost = self._threshold.excess_and_cost(meter[IMPORTED], step)
        return BillPart(self.kind, self._name, excess_kwh, "kWh", cost)

    def price_changes(self, meter: State, step: int) -> tuple[float, float]:
        is_reached = meter[IMPORTED] >= self._threshold.above[step]
        return (self._threshold.surcharge.item(step) if is_reached else 0.0), 0.0

    def plan(self, block: Block, bought_kw: Expression, sold_kw: Expression) -> None:
        self._threshold.plan(block, self.kind, bought_kw * block.hours, lambda meter, _: meter[IMPORTED])


class ExcessExportCharge(PeriodCharge):
    """The fee of net metering: fee × max(the period's export − its import, 0).

    A later import earns back the fee on an earlier export.
    """

    kind = "excess_export_fee"

    def __init__(self, fee: float, periods: BillingPeriods) -> None:
        self._fee, self._periods, self.highest_other_price = fee, periods, fee

    def initial_state(self) -> State:
        return {IMPORTED: 0.0, EXPORTED: 0.0}

    def read(self, meter: State, step: MeteredStep) -> State:
        imported_kwh = meter[IMPORTED] + step.bought_kw * step.hours
        return {IMPORTED: imported_kwh, EXPORTED: meter[EXPORTED] + step.sold_kw * step.hours}

    def so_far(self, meter: State, step: int) -> BillPart:
        excess_kwh = max(meter[EXPORTED] - meter[IMPORTED], 0.0)
        return BillPart(self.kind, "excess export fee", excess_kwh, "kWh", excess_kwh * self._fee)

    def price_changes(self, meter: State, step: int) -> tuple[float, float]:
        return (-self._fee, -self._fee) if meter[EXPORTED] > meter[IMPORTED] else (0.0, 0.0)

    def plan(self, block: Block, bought_kw: Expression, sold_kw: Expression) -> None:
        goes_on = ~self._periods.starts
        net_kwh = block.memory(lambda meter, _: meter[EXPORTED] - meter[IMPORTED], low=-np.inf)
        excess_kwh = block.memory(lambda meter, _: max(meter[EXPORTED] - meter[IMPORTED], 0.0))
        change_kwh = block.variable(low=-np.inf)
        block.require(net_kwh == net_kwh.before * goes_on + (sold_kw - bought_kw) * block.hours)
        block.require(excess_kwh == excess_kwh.before * goes_on + change_kwh)
        block.require(net_kwh <= excess_kwh)
        block.cost(self.kind, change_kwh * self._fee)
