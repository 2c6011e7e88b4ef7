"""A connection's charges taken together, with the meter readings that they share."""

from typing import Any

import numpy as np

from hubloop.core.billing import BillingPeriods
from hubloop.core.carriers import State
from hubloop.core.fields import Settings
from hubloop.scenarios.series.forms import NonNegativeOrSeries, NumberOrSeries
from hubloop.simulators.connection import charges
from hubloop.simulators.connection.demand_charge import DemandCharge, PeakCharge
from hubloop.simulators.connection.market import Market

# The meter's readings that a connection may have as states, whatever its keys.
METER_KEYS = (charges.IMPORTED, charges.EXPORTED, "month_peak_kw", "interval_mean_kw", "short_premium", "long_premium")


class EnergyTier(Settings):
    """A change in the price of what is imported beyond a threshold in each billing period."""

    above_kwh: NonNegativeOrSeries
    """The period's import from which the surcharge applies. A series may change it from one period to the next."""
    surcharge: NumberOrSeries
    """Per kWh above the threshold, on top of `buy_price` and of other tiers. It may be negative."""


class UtilityTariff:
    """All the charges of one connection, in the order of its bill. `keys` is that connection."""

    def __init__(self, keys: Any, periods: BillingPeriods) -> None:
        self.periods, self.market = periods, None if keys.commit_by is None else Market(keys, periods.timeline)
        parts: list[charges.Charge] = [charges.EnergyCharge("purchases", keys.buy_price)]
        parts.append(charges.EnergyCharge("sales", -keys.sell_price))
        if self.market:
            parts += [self.market.short, self.market.long]
        if np.any(keys.standing_charge):
            parts.append(charges.StandingCharge(keys.standing_charge, periods))
        parts += [charges.TierCharge(at, tier.above_kwh, tier.surcharge, periods) for at, tier in enumerate(keys.tiers)]
        if keys.excess_export_fee:
            parts.append(charges.ExcessExportCharge(keys.excess_export_fee, periods))
        stated = keys.demand_charge or ()
        stated = stated if isinstance(stated, tuple) else (DemandCharge(price=stated),)
        names = [f"demand charge {at + 1}" if len(stated) > 1 else "demand charge" for at in range(len(stated))]
        self.peaks = [PeakCharge(at, peak, periods, names[at]) for at, peak in enumerate(stated)]
        self.charges = [*parts, *self.peaks]
        self.initial_state = {key: value for charge in self.charges for key, value in charge.initial_state().items()}

    def advance(self, state: State, step: charges.MeteredStep) -> tuple[State, dict[str, float]]:
        """Return the meter readings after a step, and what the step cost by kind."""
        before = self._meter_at_start(state, step.index)
        after = dict(before)
        for charge in self.charges:
            after |= charge.read(before, step)
        costs: dict[str, float] = {}
        for charge in self.charges:
            costs[charge.kind] = costs.get(charge.kind, 0.0) + charge.step_cost(step, before, after)
        return after, costs

    def price_changes(self, state: State, step: int) -> tuple[float, float]:
        """Return what the period so far adds to the price of the next kWh bought, and of the next one sold."""
        if not self.initial_state:
            return 0.0, 0.0
        meter = self._meter_at_start(state, step)
        changes = [charge.price_changes(meter, step) for charge in self.charges]
        return sum(buy for buy, _ in changes), sum(sell for _, sell in changes)

    def _meter_at_start(self, state: State, step: int) -> State:
        """Return the readings as a step begins. If it opens a billing period, those of the last one are cleared."""
        meter = {key: state[key] for key in self.initial_state}
        if self.periods.starts[step]:
            meter |= {key: 0.0 for charge in self.charges for key in charge.expiring_keys(step)}
        return meter
