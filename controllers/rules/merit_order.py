"""One step is dispatched by priority and price, with no solver and no look ahead.

Each device is one or two `DispatchUnit`s, whose levels `Dispatch` moves until each carrier balances. An inverter is an
`InverterLink`: the priorities hold across it, as far as its power allows. Units that tie share a need in proportion
to their room.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from operator import attrgetter
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from hubloop.core.block import ANY_POWER_KW
from hubloop.core.carriers import TOLERANCE_KW
from hubloop.core.penalties import Penalties
from hubloop.core.timeline import Floats

# `backup` is what a storage holds below the level that the rules would keep.
# `expensive generation` costs more to run than its carrier does to buy.
Kind = Literal[
    "generation", "expensive generation", "storage", "backup", "converter", "import", "export", "deferrable", "building"
]
_PRICED = ("expensive generation", "converter", "import", "backup")
# Directions: more power into a bus, or less.
_MORE, _LESS = 1, -1
# Carriers that feed each other settle in a few passes; the hub takes up what is left.
_MOST_PASSES = 30
# Each move uses up a unit or one of its price steps, so this only guards against rounding that never ends.
_MOST_MOVES = 50

Kilowatts = TypeVar("Kilowatts", float, Floats)


@dataclass(eq=False)
class DispatchUnit:
    """A unit is a part of a device whose `level` can be set between `low` and `high`."""

    device: str
    kind: Kind
    # Power into the bus for each kW of level.
    flows: Mapping[str, float]
    low: float
    high: float
    level: float = 0.0
    # Per kWh of level, apart from what it draws from the bus.
    price: float = 0.0
    # For a unit that may stay off: its least level when on, and what a start adds to an hour's running.
    least: float = 0.0
    start_price: float = 0.0
    # For a building: how much it can take above `high`, where its comfort band ends. `price` is for that part.
    overshoot_kw: float = 0.0

    @property
    def is_off(self) -> bool:
        return self.least > 0 and self.level < self.least - TOLERANCE_KW

    @property
    def is_generation(self) -> bool:
        return self.kind in ("generation", "expensive generation")

    @property
    def is_curtailed(self) -> bool:
        return self.level < self.high - TOLERANCE_KW

    @property
    def terms(self) -> tuple[object, ...]:
        """Return what two units must have in common to tie: their kind, their price and their yields."""
        return self.kind, self.price, self.flows if len(self.flows) > 1 else [*self.flows.values()]

    def is_fuelled_by(self, carrier: str) -> bool:
        return self.kind == "converter" and self.flows[carrier] < 0

    def room_kw(self, carrier: str, sign: int) -> float:
        """Return how far it can raise (1) or lower (-1) its power into this bus, short of stopping."""
        factor = self.flows[carrier] * sign
        lowest = self.level if self.is_off else max(self.low, self.least or -math.inf)
        return factor * ((self.high if factor > 0 else lowest) - self.level)


@dataclass(eq=False)
class InverterLink:
    """A link is an inverter, whose power into the AC bus can be set between `low_kw` and `high_kw`."""

    device: str
    ac: str
    dc: str
    efficiency: float
    low_kw: float
    high_kw: float
    ac_kw: float = 0.0

    def far_side(self, carrier: str) -> str:
        return self.dc if carrier == self.ac else self.ac

    def power_kw(self, carrier: str, ac_kw: float | None = None) -> float:
        """Return its power into one of its buses, now or at another AC power."""
        ac_kw = self.ac_kw if ac_kw is None else ac_kw
        return ac_kw if carrier == self.ac else across(ac_kw, self.efficiency)

    def ac_kw_after(self, carrier: str, change_kw: float) -> float:
        """Return the AC power at which it puts this much more into a bus, or comes nearest to that."""
        wanted_kw = self.power_kw(carrier) + change_kw
        ac_kw = wanted_kw if carrier == self.ac else across(wanted_kw, self.efficiency)
        return min(max(ac_kw, self.low_kw), self.high_kw)


def across(power_kw: Kilowatts, efficiency: float) -> Kilowatts:
    """Return an inverter's power into one bus, for this power into the other."""
    if isinstance(power_kw, np.ndarray):
        return -np.maximum(power_kw / efficiency, power_kw * efficiency)
    return -max(power_kw / efficiency, power_kw * efficiency)


def _rooms_kw(units: Sequence[DispatchUnit], carrier: str, sign: int) -> dict[DispatchUnit, float]:
    """Return how far each unit that can do so may raise (1) or lower (-1) its power into this bus."""
    on_bus = [unit for unit in units if unit.flows.get(carrier) and not unit.is_fuelled_by(carrier)]
    return {unit: min(room_kw, ANY_POWER_KW) for unit in on_bus if (room_kw := unit.room_kw(carrier, sign)) > 0}


class _Bid(NamedTuple):
    """A bid is a unit's price per kWh of a carrier, and the rise in its level for which that price holds."""

    price: float
    rise: float
    unit: DispatchUnit


class Dispatch:
    """A dispatch moves one step's units and links until the carriers balance.

    `demand_kw` has every carrier, in supply order. `prices` are what one more kWh of each would cost.
    """

    def __init__(
        self,
        units: Sequence[DispatchUnit],
        links: Sequence[InverterLink],
        demand_kw: Mapping[str, float],
        prices: Mapping[str, float],
        penalties: Penalties,
    ) -> None:
        self._prices, self._penalties = prices, penalties
        self._on = {c: [unit for unit in units if unit.flows.get(c)] for c in demand_kw}
        self._links = {c: [link for link in links if c in (link.ac, link.dc)] for c in demand_kw}
        self._lossless = [link for link in links if link.efficiency == 1]
        self._has_moved = False
        # What each carrier still lacks; negative for a surplus.
        self.short_kw = {
            c: kw - sum(u.level * u.flows[c] for u in self._on[c]) - sum(link.power_kw(c) for link in self._links[c])
            for c, kw in demand_kw.items()
        }

    def settle(self) -> None:
        """Meet every shortage and place every surplus, in passes, until nothing moves any more."""
        for _ in range(_MOST_PASSES):
            self._has_moved = False
            for link in self._lossless:
                # Nothing is lost by settling both of its sides on the AC side.
                self._set(link, link.ac_kw_after(link.dc, self.short_kw[link.dc]))
            # Every need comes first, so that a surplus of one carrier can serve another before it is stored.
            for carrier in self.short_kw:
                if self.short_kw[carrier] > TOLERANCE_KW:
                    self._meet_shortage(carrier)
            for carrier in self.short_kw:
                if self.short_kw[carrier] < -TOLERANCE_KW:
                    self._use(self._outlets(carrier), carrier, _LESS)
            if not self._has_moved:
                return

    def keep_reserve(self, carrier: str, reserve_kw: float) -> None:
        """Start units until the hub could make up for this much missing power."""
        idle = [(u, c) for c in self._joined(carrier) for u in self._on[c] if u.is_off and u.high and u.flows[c] > 0]
        for unit, _ in sorted(idle, key=lambda pair: self._bid(pair[0], pair[1], self.short_kw[carrier]).price):
            spare_kw = self._spare_kw(carrier, _MORE, lambda u, c: not u.is_off and not u.is_fuelled_by(c))
            if spare_kw >= reserve_kw - TOLERANCE_KW:
                return
            # A start that forces power to be dumped costs more than the risk that it covers.
            if unit.is_off and not self._dumped_kw(unit, unit.least):
                self._move(unit, unit.least)
                self.settle()

    def leave_comfort_bands(self) -> None:
        """Let the buildings go without what a carrier still lacks, and take what is still over, beyond their bands.

        A boiler or a heat pump cannot dump what it makes. Any other surplus goes to them only if that is cheaper.
        """
        for carrier, units in self._on.items():
            short_kw, buildings = self.short_kw[carrier], [unit for unit in units if unit.kind == "building"]
            makers = (unit for unit in units if unit.kind == "converter" and unit.level * unit.flows[carrier] > 0)
            if short_kw < 0 and not any(len(unit.flows) == 2 for unit in makers):
                buildings = [unit for unit in buildings if unit.price < self._penalties.dumped]
            changes_kw = {unit: unit.overshoot_kw if short_kw < 0 else -unit.level for unit in buildings}
            if abs(short_kw) > TOLERANCE_KW and (all_kw := sum(changes_kw.values())):
                for unit, change_kw in changes_kw.items():
                    self._move(unit, change_kw * min(-short_kw / all_kw, 1.0))

    def _meet_shortage(self, carrier: str) -> None:
        """Raise generation, cut exports and deferrable draws, discharge storage, and then buy in merit order."""
        joined = self._joined(carrier)
        units = sorted((unit for side in joined for unit in self._on[side]), key=lambda unit: unit.price)
        # What is over behind an inverter comes first.
        self._here_and_beyond(carrier, _MORE, lambda _: None)
        kinds = ("building", "generation", "export", "deferrable", "storage")
        self._use([unit for kind in kinds for unit in units if unit.kind == kind], carrier, _MORE)
        # Raising the price in steps keeps the merit order across inverters.
        bids = [bid for side in joined for bid in self._bids(side, self.short_kw[carrier])] if len(joined) > 1 else []
        for highest_price in [*sorted(bid.price for bid in bids), math.inf]:
            self._here_and_beyond(carrier, _MORE, partial(self._buy, highest_price=highest_price))

    def _buy(self, carrier: str, highest_price: float) -> None:
        """Take the cheapest bid, again and again, until the carrier balances or the price passes the highest."""
        for _ in range(_MOST_MOVES):
            if self.short_kw[carrier] <= TOLERANCE_KW:
                return
            best = min(self._bids(carrier, self.short_kw[carrier]), key=lambda bid: bid.price, default=None)
            if best is None or best.price > highest_price:
                return
            if len(best.unit.flows) == 1:
                units = (unit for side in self._joined(carrier) for unit in self._on[side])
                self._use([unit for unit in units if unit.terms == best.unit.terms], carrier, _MORE)
            else:
                self._move(best.unit, best.rise)

    def _outlets(self, carrier: str) -> list[DispatchUnit]:
        """Return where a surplus goes, in order. A unit with several outputs is not turned down: it runs for
        a reason.
        """
        pairs = [(unit, side) for side in self._joined(carrier) for unit in self._on[side]]
        running_prices = {
            u: (u.price - sum(factor * self._prices[c] for c, factor in u.flows.items() if factor < 0)) / u.flows[side]
            for u, side in pairs
            if u.kind in _PRICED and len(u.flows) <= 2 and u.flows[side] > 0
        }
        bought = sorted(running_prices, key=lambda u: -running_prices[u])
        by_price = sorted((unit for unit, _ in pairs), key=lambda u: u.price)
        kept = [u for kind in ("deferrable", "storage") for u in by_price if u.kind == kind]
        # What a kWh costs to be rid of: an export's price, or less the running cost that curtailing saves.
        costs = {u: u.price for u in by_price if u.kind == "export"}
        costs |= {u: -u.price for u in by_price if u.kind == "generation"}
        buildings = [unit for unit in by_price if unit.kind == "building"]
        cheaper_than_dumping = [u for u, cost in costs.items() if cost <= 0 or cost < self._penalties.dumped]
        return [*bought, *kept, *sorted(cheaper_than_dumping, key=lambda u: costs[u]), *buildings]

    def _use(self, units: Iterable[DispatchUnit], carrier: str, sign: int) -> None:
        """Move these units in turn, until the carrier balances. Of those that tie, the ones without losses go first."""
        nearest = [carrier, *(link.far_side(carrier) for link in self._links[carrier] if link.efficiency == 1)]
        for _, group in groupby(units, key=attrgetter("terms")):
            if self.short_kw[carrier] * sign <= 0:
                return
            tied = list(group)
            if len(nearest) > 1 and (room_kw := sum(sum(_rooms_kw(tied, c, sign).values()) for c in nearest)):
                share = min(self.short_kw[carrier] * sign / room_kw, 1.0)
                self._here_and_beyond(carrier, sign, partial(self._share, tied, sign, share))
            self._here_and_beyond(carrier, sign, partial(self._share, tied, sign, 1.0))

    def _share(self, units: Sequence[DispatchUnit], sign: int, most_share: float, carrier: str) -> None:
        """Work off a carrier's imbalance with the same share of each unit's room, which is at most `most_share`."""
        if self.short_kw[carrier] * sign > 0 and (rooms_kw := _rooms_kw(units, carrier, sign)):
            share = min(self.short_kw[carrier] * sign / sum(rooms_kw.values()), most_share)
            for unit, room_kw in rooms_kw.items():
                self._move(unit, share * room_kw * sign / unit.flows[carrier])

    def _here_and_beyond(self, carrier: str, sign: int, act: Callable[[str], None], passed: Sequence[str] = ()) -> None:
        """Let `act` work off a carrier's imbalance. Inverters take the rest across, as far as `act` meets it there."""
        act(carrier)
        for link in self._links[carrier]:
            far = link.far_side(carrier)
            if far in passed or self.short_kw[carrier] * sign <= TOLERANCE_KW:
                continue
            far_need_kw, start_kw = max(self.short_kw[far] * sign, 0.0), link.ac_kw
            self._set(link, link.ac_kw_after(carrier, self.short_kw[carrier]))
            self._here_and_beyond(far, sign, act, (*passed, carrier))
            if (unmet_kw := self.short_kw[far] * sign - far_need_kw) > 0:
                self._set(link, link.ac_kw_after(far, unmet_kw * sign))
            self._has_moved = self._has_moved or abs(link.ac_kw - start_kw) > TOLERANCE_KW

    def _joined(self, carrier: str) -> list[str]:
        """Return this carrier, and then those that inverters join to it."""
        joined = [carrier]
        for side in joined:
            joined += dict.fromkeys(far for link in self._links[side] if (far := link.far_side(side)) not in joined)
        return joined

    def _spare_kw(
        self, carrier: str, sign: int, counts: Callable[[DispatchUnit, str], bool], passed: Sequence[str] = ()
    ) -> float:
        """Return how much more, or less, the units that count could give, beyond balancing the carrier."""
        spare_kw = sum(u.room_kw(carrier, sign) for u in self._on[carrier] if counts(u, carrier))
        for link in self._links[carrier]:
            if (far := link.far_side(carrier)) not in passed:
                far_kw = max(self._spare_kw(far, sign, counts, (*passed, carrier)), 0.0)
                spare_kw += abs(link.power_kw(carrier, link.ac_kw_after(far, -sign * far_kw)) - link.power_kw(carrier))
        return spare_kw - self.short_kw[carrier] * sign

    def _bids(self, carrier: str, needed_kw: float) -> list[_Bid]:
        """Return the bids of the units that can give more, and are cheaper than shedding."""
        sources = [u for u in self._on[carrier] if u.kind in _PRICED and u.flows[carrier] > 0]
        bids = [self._bid(unit, carrier, needed_kw) for unit in sources if unit.high - unit.level > TOLERANCE_KW]
        return [bid for bid in bids if bid.price < self._penalties.unserved and bid.rise > 0]

    def _bid(self, unit: DispatchUnit, carrier: str, needed_kw: float) -> _Bid:
        """Return a unit's bid: its running price, plus its inputs, less its by-products, plus its share of a start."""
        needed = max(needed_kw, TOLERANCE_KW) / unit.flows[carrier]
        rise, price = min(needed, unit.high - unit.level), unit.price
        for other, factor in unit.flows.items():
            if other != carrier and factor:
                value, amount_kw = self._by_product(other) if factor > 0 else self._input(other)
                rise, price = min(rise, amount_kw / abs(factor)), price - factor * value
        if unit.is_off and rise > 0:
            useful = max(rise, min(needed, unit.least))
            dumped_kw = self._dumped_kw(unit, unit.least) if rise < unit.least else 0.0
            price += (unit.start_price + dumped_kw * self._penalties.dumped) / useful
            rise = max(rise, unit.least)
        return _Bid(price / unit.flows[carrier], rise, unit)

    def _input(self, carrier: str) -> tuple[float, float]:
        """Return what a kWh of a carrier costs to draw, and how much there is at that price."""
        if (surplus_kw := self._spare_kw(carrier, _MORE, lambda *_: False)) > TOLERANCE_KW:
            return self._sale_price(carrier), surplus_kw
        spare_kw = self._spare_kw(carrier, _MORE, lambda u, c: u.kind != "backup" and not u.is_fuelled_by(c))
        backups = [u.price for side in self._joined(carrier) for u in self._on[side] if u.kind == "backup"]
        price = self._prices[carrier]
        if backups and spare_kw <= TOLERANCE_KW:
            # What a storage holds back for later is still better used now than demand is shed.
            price, spare_kw = max(price, *backups), self._spare_kw(carrier, _MORE, lambda u, c: not u.is_fuelled_by(c))
        return price, spare_kw if spare_kw > TOLERANCE_KW else 0.0

    def _by_product(self, carrier: str) -> tuple[float, float]:
        """Return what a kWh is worth that comes unasked, and how much of it is worth that."""
        if (need_kw := self._spare_kw(carrier, _LESS, lambda *_: False)) > TOLERANCE_KW:
            return self._prices[carrier], need_kw
        if (room_kw := self._room_kw(carrier)) > TOLERANCE_KW:
            return self._sale_price(carrier), room_kw
        return -self._penalties.dumped, math.inf

    def _sale_price(self, carrier: str) -> float:
        """Return the best price at which a carrier can be exported, and at least 0."""
        return max([0.0, *(-u.price for side in self._joined(carrier) for u in self._on[side] if u.kind == "export")])

    def _room_kw(self, carrier: str) -> float:
        """Return how much more of a carrier could be placed without dumping it."""
        outlets = self._outlets(carrier)
        return self._spare_kw(carrier, _LESS, lambda unit, side: unit in outlets and not unit.is_fuelled_by(side))

    def _dumped_kw(self, unit: DispatchUnit, rise: float) -> float:
        """Return how much of a unit's outputs would be dumped if its level rose by this much."""
        outputs = [(carrier, factor) for carrier, factor in unit.flows.items() if factor > 0]
        return sum(max(rise * factor - max(self._room_kw(carrier), 0.0), 0.0) for carrier, factor in outputs)

    def _move(self, unit: DispatchUnit, change: float) -> None:
        unit.level += change
        self._has_moved = True
        for carrier, factor in unit.flows.items():
            self.short_kw[carrier] -= change * factor

    def _set(self, link: InverterLink, ac_kw: float) -> None:
        for carrier in (link.ac, link.dc):
            self.short_kw[carrier] -= link.power_kw(carrier, ac_kw) - link.power_kw(carrier)
        link.ac_kw = ac_kw
