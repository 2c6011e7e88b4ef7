"""A day-ahead market: the site commits tomorrow's exchange at a gate, and settles what it then misses.

With the commitment c and the metered exchange x, both with import positive, a step of h hours costs

    (buy_price × max(c, 0) − sell_price × max(−c, 0) + short_price × max(x − c, 0) − long_price × max(c − x, 0)) × h

The imbalance prices become known only after each step. What a deviation costs beyond the day-ahead price is its
premium: `short_price − buy_price` or `sell_price − long_price`, and at least 0, so that no plan deviates for profit.
"""

from collections.abc import Iterable
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np

from hubloop.core.block import ANY_POWER_KW, Block
from hubloop.core.carriers import State
from hubloop.core.expression import Expression, Variable
from hubloop.core.site import Situation
from hubloop.core.timeline import DAY_S, Flags, Floats, Timeline
from hubloop.simulators.connection.charges import EnergyCharge, MeteredStep

# The set-point that carries a bid, with a value for each step whose gate closes now.
BID = "commit_kw"
# What holds for one step: the plant hands it to the connection with the set-point, and it becomes a column.
COMMITTED = "committed_kw"
# The least premium that a plan assumes, in tie prices. It outweighs the wish to postpone purchases by a day, so that a
# commitment is kept where that costs nothing.
_LEAST_PREMIUM_TIES = 1000


class ImbalanceCharge(EnergyCharge):
    """The price of each kWh by which the site is short or long. Its meter reading is the mean premium so far."""

    def __init__(self, side: Literal["short", "long"], price: Floats | None, day_ahead_price: Floats) -> None:
        self._sign, self.price = 1 if side == "short" else -1, day_ahead_price if price is None else price
        super().__init__(side, self._sign * self.price)
        self.kind, self._key, self._day_ahead_price = "imbalance", f"{side}_premium", day_ahead_price
        # Both are NaN in a controller's site, unless it is told the price or a forecast of it.
        self._premium = (self._sign * (self.price - day_ahead_price)).clip(0)
        # Default penalties reach the controller, so they may follow only the first step's price.
        self.highest_other_price = float(abs(np.nan_to_num(self.price[0])))

    def initial_state(self) -> State:
        return {self._key: self._premium.item(0)}

    def expiring_keys(self, step: int) -> Iterable[str]:
        return ()

    def read(self, meter: State, step: MeteredStep) -> State:
        return self.settled_at(meter, step.index, self.price.item(step.index))

    def settled_at(self, meter: State, step: int, price: float) -> State:
        """Return the mean premium after a step that was settled at this price."""
        mean, premium = meter[self._key], max(self._sign * (price - self._day_ahead_price.item(step)), 0.0)
        return {self._key: mean + (premium - mean) / (step + 1)}

    def price_changes(self, meter: State, step: int) -> tuple[float, float]:
        return (meter[self._key], 0.0) if self._sign > 0 else (0.0, -meter[self._key])

    def expected_premium(self, meter: State, steps: slice) -> Floats:
        """Return the premium that a controller expects in these steps: as it is told, or else the mean so far."""
        return np.where(np.isnan(self._premium[steps]), meter[self._key], self._premium[steps])

    def plan(self, block: Block, bought_kw: Expression, sold_kw: Expression) -> None:
        """State nothing, as `Market.plan` prices deviations anew for each plan."""


class Market:
    """One connection's day-ahead market over the steps of a run. `keys` is that connection."""

    def __init__(self, keys: Any, timeline: Timeline) -> None:
        self._timeline, self._gate_s = timeline, keys.commit_by
        self._buy_price, self._sell_price = keys.buy_price, keys.sell_price
        self.short = ImbalanceCharge("short", keys.short_price, keys.buy_price)
        self.long = ImbalanceCharge("long", keys.long_price, keys.sell_price)
        # What buying a kWh and selling it again would earn. Where it is above 0, the cost of an exchange is not convex.
        self.resale_gain: Floats = (keys.sell_price - keys.buy_price).clip(0)

    @cached_property
    def gates(self) -> dict[int, range]:
        """Return the steps at which the site bids, each with the steps that it then commits.

        A day's bid is made in the step that holds the gate time of the day before, as that step begins. Days whose
        gate lies before the run are committed in its first step.
        """
        timeline = self._timeline
        # When the clocks go back, the gate closes the first time that they show it.
        clock_s = np.maximum.accumulate(timeline.local_clock_s(timeline.edges_s[:-1]))
        firsts = np.flatnonzero(np.diff(timeline.day, prepend=-1))
        closes_s = (clock_s[firsts] // DAY_S - 1) * DAY_S + self._gate_s
        after = np.searchsorted(clock_s, closes_s)
        bid_steps = (after - (clock_s[after] > closes_s)).clip(0).tolist()
        gates: dict[int, range] = {}
        for gate, first, end in zip(bid_steps, firsts.tolist(), [*firsts[1:].tolist(), timeline.count], strict=True):
            gates[gate] = range(gates[gate].start if gate in gates else first, end)
        return gates

    def readings(self, step: MeteredStep, committed_kw: float) -> dict[str, float]:
        """Return a step's columns. `deviation_cost` is what it cost more than if its exchange had been committed."""
        series = (self._buy_price, self._sell_price, self.short.price, self.long.price)
        buy_price, sell_price, short_price, long_price = (price.item(step.index) for price in series)
        power_kw = step.settled_kw
        extra_per_h = buy_price * (power_kw["purchases"] - step.bought_kw) + short_price * power_kw["short"]
        extra_per_h -= sell_price * (power_kw["sales"] - step.sold_kw) + long_price * power_kw["long"]
        readings = {COMMITTED: committed_kw, "imbalance_kw": step.bought_kw - step.sold_kw - committed_kw}
        prices = {"short_price": short_price, "long_price": long_price}
        return readings | prices | {"deviation_cost": float(extra_per_h * step.hours)}

    def can_gain(self, imports: bool, exports: bool) -> Flags:
        """Flag the steps in which a deviation can cost less than committing the same exchange would have."""
        prices = np.array([self._buy_price] * imports + [self._sell_price] * exports).reshape(-1, self._timeline.count)
        return np.asarray(((self.short.price < prices) | (self.long.price > prices)).any(axis=0))

    def plan(self, block: Block, exchange_kw: Expression, limits_kw: tuple[float, float]) -> tuple[Variable, Variable]:
        """State the exchange as the commitment plus what is bought and less what is sold beyond it, and return those.

        A step that is still open has a commitment of 0 and no premium: the site will commit just what it plans, at the
        day-ahead prices. The optimum has only such steps. What a commitment itself costs is settled, and left out.
        """
        name, resells = block.device, self.resale_gain > 0
        ahead_in_kw = block.known(lambda now, steps: np.fmax(_committed_kw(name, now, steps), 0))
        ahead_out_kw = block.known(lambda now, steps: np.fmax(-_committed_kw(name, now, steps), 0))
        # Only where reselling would pay do the two need limits, and a rule against both at once.
        import_kw, export_kw = (np.where(resells, min(kw, ANY_POWER_KW), ANY_POWER_KW) for kw in limits_kw)
        bought_kw = block.variable(high=ahead_out_kw * resells + import_kw)
        sold_kw = block.variable(high=ahead_in_kw * resells + export_kw)
        block.exclusive(bought_kw, sold_kw, where=resells)
        block._keep_commitment(exchange_kw - bought_kw + sold_kw == ahead_in_kw - ahead_out_kw)
        for power_kw, charge in ((bought_kw, self.short), (sold_kw, self.long)):
            block._price_anew(power_kw, partial(self._premium_per_kw, block, charge))
        return bought_kw, sold_kw

    def _premium_per_kw(self, block: Block, charge: ImbalanceCharge, situation: Situation, steps: int) -> Floats:
        """Return what a kW of deviation costs beyond the day-ahead price, in each step of a plan."""
        span = slice(situation.index, situation.index + steps)
        committed_kw = _committed_kw(block.device, situation, steps)
        premium = charge.expected_premium(situation.state[block.device], span)
        # Undoing a commitment must not seem to earn the gap between the two day-ahead prices.
        undoes = committed_kw < 0 if charge is self.short else committed_kw > 0
        premium = np.maximum(premium, self.resale_gain[span] * undoes + _LEAST_PREMIUM_TIES * block.tie_price)
        return np.where(np.isnan(committed_kw), 0.0, premium * block.hours)


def _committed_kw(name: str, situation: Situation, steps: int) -> Floats:
    """Return a connection's commitment from the situation's step on, which is NaN where it is still open."""
    committed_kw = situation.committed_kw.get(name)
    return np.full(steps, np.nan) if committed_kw is None else committed_kw[situation.index :][:steps]


def settled(bought: Any, sold: Any, committed: Any) -> dict[str, Any]:
    """Return what each energy price applies to, for one step or for arrays. `committed` is None with no market."""
    if committed is None:
        return {"purchases": bought, "sales": sold}
    deviation = bought - sold - committed
    signed = {"purchases": committed, "sales": -committed, "short": deviation, "long": -deviation}
    return {name: np.maximum(quantity, 0.0) for name, quantity in signed.items()}
