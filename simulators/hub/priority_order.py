"""Balances a step by the hub's priority order, such as connection, then storage, then converter.

Each carrier's shortage or surplus is worked off with the first means in the order that has room, and among equal means
with the cheapest. Devices that tie share it in proportion to their room, so their order in the file does not matter.
Moving a converter unsettles its other carriers, so the carriers are passed over until nothing moves.

The two sides of an inverter are one system. A DC side's imbalance goes to the AC side, and is worked off from there
with the devices of all sides, as far as the inverters have room. Of equal means, that with the least loss goes first.
"""

import math
from collections import defaultdict
from collections.abc import Container, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

from hubloop.core.carriers import TOLERANCE_KW
from hubloop.core.device import HELD, TRIP, Offer
from hubloop.simulators.hub.dispatch_lp import Planned, Ranks
from hubloop.simulators.hub.operating_range import JUMPS, LESS, MORE, CarrierPrices, Path, Stretch, is_inverter

# An imbalance below this is the rounding of a sum of powers.
SETTLED_KW = 1e-9
# Carriers that feed each other settle in a few passes. What is still open after these goes to the linear program.
_MOST_PASSES = 30


class _Hop(NamedTuple):
    """A hop leads over one inverter, from the side that is being balanced to its other side."""

    inverter: Path
    near: str
    far: str


class _Route(NamedTuple):
    """A route leads from the carrier that is being balanced to one side of its system, which may be itself."""

    carrier: str
    side: str
    hops: tuple[_Hop, ...] = ()
    # The kW on that side for each kW of the carrier.
    gain: float = 1.0


class PriorityOrder:
    """Holds one step's imbalance while it is worked off in the hub's order."""

    def __init__(
        self, offers: Mapping[str, Offer], surplus_kw: dict[str, float], planned: Planned, ranks: Ranks
    ) -> None:
        self._offers, self._surplus_kw, self._ranks = offers, surplus_kw, ranks
        self.paths = {name: Path(name, offer) for name, offer in offers.items()}
        # By carrier, the devices on it.
        self._on = {c: [path for path in self.paths.values() if c in path.power_kw] for c in surplus_kw}
        # A device and direction that was closed to keep a carrier supplied, with the only carrier that may use it.
        self._closed: dict[tuple[Path, int], str | None] = {}
        self._has_moved = False
        # Whether devices that keep their planned set-point may be moved, and devices may be cut off.
        self._is_urgent = False
        self._inverters = {name: tuple(offer.power_kw) for name, offer in offers.items() if is_inverter(offer)}
        # By carrier, the devices that are moved to balance it: no inverter, and none that has it as an input.
        movable = {path for name, path in self.paths.items() if len(path.points) > 1 and name not in self._inverters}
        self._sources = {c: [p for p in paths if p in movable and not p.has_input(c)] for c, paths in self._on.items()}
        # What is still dumped (positive) or shed (negative) as planned. `_surplus_kw` is what remains beside it.
        self._planned_kw = dict.fromkeys(surplus_kw, 0.0)
        for carrier, power_kw in planned.unserved_kw.items():
            self._set_aside(carrier, -min(power_kw, self._demand_kw(carrier)))
        for carrier, power_kw in planned.dumped_kw.items():
            self._set_aside(carrier, power_kw)

    def settle(self, is_dumping_free: bool) -> bool:
        """Move the devices, and return whether that balances the step with no penalty beyond the plan's."""
        self._pass_over_carriers()
        if any(abs(kw) > SETTLED_KW for kw in self._surplus_kw.values()):
            self._is_urgent = True
            self._pass_over_carriers()
        return all(
            kw >= -TOLERANCE_KW and (kw <= TOLERANCE_KW or is_dumping_free) for kw in self._surplus_kw.values()
        ) and all(-kw <= self._demand_kw(c) + TOLERANCE_KW for c, kw in self._planned_kw.items() if kw < 0)

    def left_kw(self) -> dict[str, float]:
        """Return what is dumped (positive) or shed (negative), by carrier."""
        return {carrier: kw + self._planned_kw[carrier] for carrier, kw in self._surplus_kw.items()}

    def _pass_over_carriers(self) -> None:
        """Correct each carrier in turn, again and again, until nothing moves."""
        for _ in range(_MOST_PASSES):
            self._has_moved = False
            for name, (ac, dc) in self._inverters.items():
                if abs(self._surplus_kw[dc]) > SETTLED_KW:
                    self._carry(_Route(dc, ac, (_Hop(self.paths[name], dc, ac),)), math.inf)
            for carrier in self._surplus_kw:
                if self._surplus_kw[carrier] < -SETTLED_KW:
                    self._correct(carrier, MORE)
                if self._surplus_kw[carrier] < -SETTLED_KW:
                    for route in self._routes(carrier, MORE).values():
                        self._turn_down_replaceable_consumers(route)
                if self._surplus_kw[carrier] > SETTLED_KW:
                    self._correct(carrier, LESS)
            if not self._has_moved:
                return

    def _correct(self, carrier: str, sign: int) -> None:
        """Meet a shortage (MORE) or place a surplus (LESS), after offsetting it against planned dumping or shedding.

        A unit that has tripped, or a converter that was raised for this carrier, may not be moved back.
        """
        for route in self._routes(carrier, sign).values():
            self._set_aside(route.side, -sign * self._carry(route, max(self._planned_kw[route.side] * sign, 0.0)))
        while self._surplus_kw[carrier] * sign < -SETTLED_KW and (tied := self._next_in_order(carrier, sign)):
            if trips := [way for ways in tied.values() for way in ways if way.means == TRIP]:
                trip = min(trips, key=lambda way: way.path.sort_key())
                self._take(trip, 1.0)
                self._closed[trip.path, -trip.direction] = None
                if trip.change_kw.get(carrier) is None:
                    # The next pass brings what it frees across the inverter.
                    return
                continue
            room_kw = sum(way.change_kw[route.side] / route.gain for route, ways in tied.items() for way in ways)
            share = min(-self._surplus_kw[carrier] / room_kw, 1.0)
            for route, stretches in tied.items():
                if self._move_together(stretches, route, share) and sign == MORE:
                    for converter in (way for way in stretches if len(way.change_kw) > 1):
                        self._closed.setdefault((converter.path, -converter.direction), route.side)

    def _next_in_order(self, carrier: str, sign: int) -> dict[_Route, list[Stretch]]:
        """Return the stretches that tie for first place by the hub's order, by price and by loss, for each route."""
        ranks, first_place = self._ranks[sign], (math.inf, 0.0, 0.0)
        tied: defaultdict[_Route, list[Stretch]] = defaultdict(list)
        for side, route in self._routes(carrier, sign).items():
            loss = _rounded(sign * route.gain)
            for path in self._sources[side]:
                stretch = self._open(path, side, sign, ranks)
                if stretch is None or ranks[stretch.means] > first_place[0]:
                    continue
                price = stretch.price_per_kwh(side, self._prices) if len(path.power_kw) > 1 else stretch.price
                place = (ranks[stretch.means], _rounded(sign * price), loss)
                if place < first_place:
                    first_place, tied = place, defaultdict(list)
                if place == first_place:
                    tied[route].append(stretch)
        return tied

    def _routes(self, carrier: str, sign: int) -> dict[str, _Route]:
        """Return the route to each side that can make up for this carrier's imbalance, over inverters with room."""
        routes = {carrier: _Route(carrier, carrier)}
        reached = [carrier] if self._inverters else []
        for near in reached:
            ways = [
                (-stretch.change_kw[far] / stretch.change_kw[near], _Hop(path, near, far))
                for path in self._on[near]
                for far in self._inverters.get(path.name, ())
                if far not in routes
                for stretch in path.ahead(near, sign)
            ]
            for gain, hop in sorted(ways, key=lambda way: sign * way[0]):
                if hop.far not in routes:
                    routes[hop.far] = _Route(carrier, hop.far, (*routes[near].hops, hop), routes[near].gain * gain)
                    reached.append(hop.far)
        return routes

    def _carry(self, route: _Route, most_kw: float) -> float:
        """Move the inverters so that the carrier's imbalance goes to the route's side, and return the kW that arrive.

        At most `most_kw` arrive, and less where an inverter reaches its limit.
        """
        if not route.hops:
            return min(abs(self._surplus_kw[route.carrier]), most_kw)
        arrived_kw = 0.0
        while abs(wanted_kw := -self._surplus_kw[route.carrier]) > SETTLED_KW and most_kw - arrived_kw > SETTLED_KW:
            shares = []
            for inverter, near, far in route.hops:
                if (stretch := next(inverter.ahead(near, MORE if wanted_kw > 0 else LESS), None)) is None:
                    return arrived_kw
                shares.append((stretch, wanted_kw / stretch.change_kw[near]))
                wanted_kw = -shares[-1][1] * stretch.change_kw[far]
            too_much = max(1.0, abs(wanted_kw) / (most_kw - arrived_kw), *(share for _, share in shares))
            for stretch, share in shares:
                self._take(stretch, share / too_much)
            arrived_kw += abs(wanted_kw) / too_much
        return arrived_kw

    def _move_together(self, stretches: Sequence[Stretch], route: _Route, most_share: float) -> bool:
        """Go the same share of these stretches, as far as that helps the route's carrier. Return whether any moved."""
        room_kw = abs(sum(stretch.change_kw[route.side] for stretch in stretches))
        moved_kw = self._carry(route, most_share * room_kw)
        share = 1.0 if room_kw - moved_kw <= SETTLED_KW else moved_kw / room_kw
        for stretch in stretches if share else ():
            self._take(stretch, share)
        return share > 0

    def _turn_down_replaceable_consumers(self, route: _Route) -> None:
        """Turn down the converters that draw on a short carrier, as far as something else can make their output."""
        side = route.side
        for path in sorted((path for path in self._on[side] if path.has_input(side)), key=Path.sort_key):
            # A missing input overrides whatever asked for this unit's output.
            for direction in (MORE, LESS):
                if self._closed.get((path, direction)):
                    del self._closed[path, direction]
            while self._surplus_kw[route.carrier] < -SETTLED_KW:
                stretch = self._open(path, side, MORE)
                if stretch is None or stretch.means in JUMPS or (allowed := self._replaceable_share(stretch)) <= 0:
                    break
                if not self._move_together([stretch], route, allowed):
                    break
                self._closed[path, -stretch.direction] = None
                if allowed < 1:
                    break

    def _replaceable_share(self, stretch: Stretch) -> float:
        """Return the share of a converter's stretch whose lost output other devices could make up."""
        inputs = {carrier for carrier, change_kw in stretch.change_kw.items() if change_kw > 0}
        share = 1.0
        for carrier in (carrier for carrier, change_kw in stretch.change_kw.items() if change_kw < 0):
            spare_kw = 0.0
            for side in self._routes(carrier, MORE):
                spare_kw += self._surplus_kw[side] + max(self._planned_kw[side], 0.0)
                for path in self._sources[side]:
                    if not (inputs & path.power_kw.keys() or path.offer.is_demand):
                        spare_kw += way.change_kw[side] if (way := self._open(path, side, MORE)) else 0.0
            share = min(share, spare_kw / -stretch.change_kw[carrier])
        return share

    def _open(self, path: Path, carrier: str, sign: int, among: Container[str] | None = None) -> Stretch | None:
        """Return the device's next stretch that moves this carrier the wanted way, and that the hub may now use."""
        for way in path.ahead(carrier, sign):
            is_closed = self._closed.get((path, way.direction), carrier) != carrier
            is_allowed = self._is_urgent or way.means not in (HELD, TRIP)
            if is_allowed and not is_closed and (among is None or way.means in among):
                return way
        return None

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
        return sum(path.demand_kw(path.power_kw, carrier) for path in self._on[carrier])

    @cached_property
    def _prices(self) -> CarrierPrices:
        return CarrierPrices(self._offers.values())


def _rounded(value: float) -> float:
    """Return the value to nine digits, so that the rounding of a quotient breaks no tie."""
    return float(f"{value:.9g}")
