"""Balances a step by the hub's priority order, such as connection, then storage, then converter.

Each carrier's shortage or surplus is worked off with the first means in the order that has room, and among equal means
with the cheapest. Moving a converter unsettles its other carriers, so the carriers are passed over until nothing moves.
"""

import heapq
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

from hubloop.core.carriers import TOLERANCE_KW
from hubloop.core.device import TRIP, Offer
from hubloop.simulators.hub.dispatch_lp import Planned, Ranks
from hubloop.simulators.hub.operating_range import JUMPS, LESS, MORE, CarrierPrices, Path, Stretch

# An imbalance below this is the rounding of a sum of powers.
SETTLED_KW = 1e-9
# Carriers that feed each other settle in a few passes. What is still open after these goes to the linear program.
_MOST_PASSES = 30


class _Queued(NamedTuple):
    """A stretch that sorts by the hub's order, then by price, then as the file lists the devices."""

    rank: int
    price: float
    number: int
    stretch: Stretch


class PriorityOrder:
    """Holds one step's imbalance while it is worked off in the hub's order."""

    def __init__(
        self, offers: Mapping[str, Offer], surplus_kw: dict[str, float], planned: Planned, ranks: Ranks
    ) -> None:
        self._offers, self._surplus_kw, self._ranks = offers, surplus_kw, ranks
        # Made only for the carriers that need them.
        self.paths: dict[str, Path] = {}
        self._paths_by_carrier: dict[str, list[Path]] = {}
        # A device and direction that was closed to keep a carrier supplied, with the only carrier that may use it.
        self._closed: dict[tuple[Path, int], str | None] = {}
        self._has_moved = False
        # What is still dumped (positive) or shed (negative) as planned. `_surplus_kw` is what remains beside it.
        self._planned_kw = dict.fromkeys(surplus_kw, 0.0)
        for carrier, power_kw in planned.unserved_kw.items():
            self._set_aside(carrier, -min(power_kw, self._demand_kw(carrier)))
        for carrier, power_kw in planned.dumped_kw.items():
            self._set_aside(carrier, power_kw)

    def settle(self, is_dumping_free: bool) -> bool:
        """Move the devices, and return whether that balances the step with no penalty beyond the plan's."""
        for _ in range(_MOST_PASSES):
            self._has_moved = False
            for carrier in self._surplus_kw:
                if self._surplus_kw[carrier] < -SETTLED_KW:
                    self._correct(carrier, MORE)
                if self._surplus_kw[carrier] < -SETTLED_KW:
                    self._turn_down_replaceable_consumers(carrier)
                if self._surplus_kw[carrier] > SETTLED_KW:
                    self._correct(carrier, LESS)
            if not self._has_moved:
                break
        return all(
            kw >= -TOLERANCE_KW and (kw <= TOLERANCE_KW or is_dumping_free) for kw in self._surplus_kw.values()
        ) and all(-kw <= self._demand_kw(c) + TOLERANCE_KW for c, kw in self._planned_kw.items() if kw < 0)

    def left_kw(self) -> dict[str, float]:
        """Return what is dumped (positive) or shed (negative), by carrier."""
        return {carrier: kw + self._planned_kw[carrier] for carrier, kw in self._surplus_kw.items()}

    def _correct(self, carrier: str, sign: int) -> None:
        """Meet a shortage (MORE) or place a surplus (LESS), after offsetting it against planned dumping or shedding.

        Each device waits in a queue with its next stretch. The first is taken as far as needed, and its device queues
        again. A unit that has tripped, or a converter that was raised for this carrier, may not be moved back.
        """
        offset_kw = min(self._planned_kw[carrier] * sign, -self._surplus_kw[carrier] * sign)
        self._set_aside(carrier, -sign * max(offset_kw, 0.0))
        rank = self._ranks[sign]
        queue: list[_Queued] = []

        def enqueue(number: int, path: Path) -> None:
            stretch = next((way for way in self._open(path, carrier, sign) if way.means in rank), None)
            if stretch and not path.has_input(carrier):
                price = stretch.price_per_kwh(carrier, self._prices) if len(path.power_kw) > 1 else stretch.price
                heapq.heappush(queue, _Queued(rank[stretch.means], sign * price, number, stretch))

        for number, path in enumerate(self._on(carrier)):
            enqueue(number, path)
        while queue and self._surplus_kw[carrier] * sign < -SETTLED_KW:
            first = heapq.heappop(queue)
            stretch = first.stretch
            self._take(stretch, 1.0 if stretch.means == TRIP else self._needed_share(stretch, carrier))
            if stretch.means == TRIP:
                self._closed[stretch.path, -stretch.direction] = None
            elif sign == MORE and len(stretch.change_kw) > 1:
                self._closed.setdefault((stretch.path, -stretch.direction), carrier)
            enqueue(first.number, stretch.path)

    def _turn_down_replaceable_consumers(self, carrier: str) -> None:
        """Turn down the converters that draw on a short carrier, as far as something else can make their output."""
        for path in (path for path in self._on(carrier) if path.has_input(carrier)):
            # A missing input overrides whatever asked for this unit's output.
            for direction in (MORE, LESS):
                if self._closed.get((path, direction)):
                    del self._closed[path, direction]
            while self._surplus_kw[carrier] < -SETTLED_KW:
                stretch = next(self._open(path, carrier, MORE), None)
                if stretch is None or stretch.means in JUMPS or (allowed := self._replaceable_share(stretch)) <= 0:
                    break
                self._take(stretch, min(self._needed_share(stretch, carrier), allowed))
                self._closed[path, -stretch.direction] = None
                if allowed < 1:
                    break

    def _replaceable_share(self, stretch: Stretch) -> float:
        """Return the share of a converter's stretch whose lost output other devices could make up."""
        inputs = {carrier for carrier, change_kw in stretch.change_kw.items() if change_kw > 0}
        share = 1.0
        for carrier, change_kw in stretch.change_kw.items():
            if change_kw < 0:
                spare_kw = self._surplus_kw[carrier] + max(self._planned_kw[carrier], 0.0)
                for path in self._on(carrier):
                    if not (inputs & path.power_kw.keys() or path.has_input(carrier) or path.offer.is_demand):
                        spare_kw += max((way.change_kw[carrier] for way in self._open(path, carrier, MORE)), default=0)
                share = min(share, spare_kw / -change_kw)
        return share

    def _open(self, path: Path, carrier: str, sign: int) -> Iterator[Stretch]:
        """Yield the device's next stretches that move this carrier the wanted way, and that no earlier move closed."""
        return (way for way in path.ahead(carrier, sign) if self._closed.get((path, way.direction), carrier) == carrier)

    def _needed_share(self, stretch: Stretch, carrier: str) -> float:
        """Return the share of a stretch that balances the carrier, which is at most all of it."""
        return min(-self._surplus_kw[carrier] / stretch.change_kw[carrier], 1.0)

    def _take(self, stretch: Stretch, share: float) -> None:
        """Move a device this share of the way along a stretch, and update the surplus of each of its carriers."""
        stretch.path.advance(stretch, share)
        self._has_moved = True
        for carrier, change_kw in stretch.change_kw.items():
            self._surplus_kw[carrier] += share * change_kw

    def _set_aside(self, carrier: str, power_kw: float) -> None:
        """Count this power as dumped (positive) or shed (negative) by plan, so that no device is moved for it."""
        self._planned_kw[carrier] += power_kw
        self._surplus_kw[carrier] -= power_kw

    def _demand_kw(self, carrier: str) -> float:
        """Return the demand on this carrier that could go unserved, where the devices now stand."""
        return sum(path.demand_kw(path.power_kw, carrier) for path in self._on(carrier))

    @cached_property
    def _prices(self) -> CarrierPrices:
        return CarrierPrices(self._offers.values())

    def _on(self, carrier: str) -> list[Path]:
        """Return the paths of the devices on this carrier, and make them on first use."""
        if carrier not in self._paths_by_carrier:
            names = [name for name, offer in self._offers.items() if carrier in offer.power_kw]
            self.paths |= {name: Path(name, self._offers[name]) for name in names if name not in self.paths}
            self._paths_by_carrier[carrier] = [self.paths[name] for name in names]
        return self._paths_by_carrier[carrier]
