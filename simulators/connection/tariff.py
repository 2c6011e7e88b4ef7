"""A connection's charges taken together, with the meter readings that they share."""

from collections.abc import Sequence

from hubloop.core.billing import BillingPeriods
from hubloop.core.carriers import State
from hubloop.core.fields import Settings
from hubloop.scenarios.series.forms import NonNegativeOrSeries, NumberOrSeries
from hubloop.simulators.connection.charges import Charge, MeteredStep
from hubloop.simulators.connection.market import Market


class EnergyTier(Settings):
    """A change in the price of what is imported beyond a threshold in each billing period."""

    above_kwh: NonNegativeOrSeries
    """The period's import from which the surcharge applies. A series may change it from one period to the next."""
    surcharge: NumberOrSeries
    """Per kWh above the threshold, on top of `buy_price` and of other tiers. It may be negative."""


class UtilityTariff:
    """All the charges of one connection, in the order of its bill."""

    def __init__(self, periods: BillingPeriods, charges: Sequence[Charge], market: Market | None) -> None:
        self.periods, self.charges, self.market = periods, charges, market
        self.initial_state = {key: value for charge in charges for key, value in charge.initial_state().items()}

    def advance(self, state: State, step: MeteredStep) -> tuple[State, dict[str, float]]:
        """Return the meter readings after a step, and what the step cost by kind."""
        before = self._meter_at_start(state, step.index)
        after = dict(before)
        for charge in self.charges:
            after |= charge.read(before, step)
        costs: dict[str, float] = {}
        for charge in self.charges:
            costs[charge.kind] = costs.get(charge.kind, 0.0) + charge.due(after, step) - charge.paid(before, step)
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
