"""Describes a device's offer as the hub sees it: a row of operating points, joined by stretches.

    less[1]     less[0]    set-point    more[0]
       o-----------o-----------O-----------o          <- LESS   MORE ->

All of a device's powers are linear along a stretch. The hub may stop anywhere on one, except on a jump (a trip or a
stop), which it takes whole or not at all. A path need not be convex, and may pass through zero, as an inverter's does.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from hubloop.core.carriers import Power
from hubloop.core.device import INVERTER, STOP, TRIP, Move, Offer

MORE, LESS = 1, -1
JUMPS = (STOP, TRIP)


def as_offer(fields: Sequence[Any]) -> Offer:
    """Return an `Offer`, also from the plain lists as which one arrives over a socket."""
    if isinstance(fields, Offer):
        return fields
    offer = Offer(*fields)
    return offer._replace(more=[Move(*move) for move in offer.more], less=[Move(*move) for move in offer.less])


def is_inverter(offer: Offer) -> bool:
    """Return whether the offer is that of an inverter which the hub may use. Its AC side is its first carrier."""
    return bool(offer.more) and offer.more[0].means == INVERTER


class Stretch(NamedTuple):
    """A way along a path, in one direction, as far as the next point."""

    path: "Path"
    direction: int
    # The number of the point at which it ends.
    end: int
    means: str
    price: float
    change_kw: dict[str, float]

    def price_per_kwh(self, carrier: str, prices: "CarrierPrices") -> float:
        """Return the price per kWh of this carrier, with what the stretch takes from and gives to the others.

        price - sum(change of another carrier * that carrier's price) / change of this carrier
        """
        others = sum(kw * prices.of(other) for other, kw in self.change_kw.items() if other != carrier)
        return self.price - others / self.change_kw[carrier]


class Path:
    """One device's operating points, and where among them it stands."""

    def __init__(self, name: str, offer: Offer) -> None:
        self.name, self.offer, self.power_kw = name, offer, offer.power_kw
        less = offer.less[::-1]
        self.points = [*(move.power_kw for move in less), offer.power_kw, *(move.power_kw for move in offer.more)]
        # The number of the set-point among the points.
        self.home = len(less)
        self.has_jumped = False
        # Move n lies between points n and n + 1.
        self._moves = [*less, *offer.more]
        self._position = float(self.home)

    def ahead(self, carrier: str, sign: int) -> Iterator[Stretch]:
        """Yield the next stretch in each direction, if it raises (MORE) or lowers (LESS) the power into a carrier."""
        for direction in (MORE, LESS):
            end = math.floor(self._position) + 1 if direction == MORE else math.ceil(self._position) - 1
            while 0 <= end < len(self.points) and self.points[end] == self.power_kw:
                end += direction
            if 0 <= end < len(self.points) and (self.points[end][carrier] - self.power_kw[carrier]) * sign > 0:
                yield self._stretch(self.power_kw, direction, end)

    def side(self, direction: int) -> Iterator[Stretch]:
        """Yield all stretches on one side of the set-point, nearest first."""
        for start, end in pairwise(range(self.home, len(self.points) if direction == MORE else -1, direction)):
            yield self._stretch(self.points[start], direction, end)

    def advance(self, stretch: Stretch, share: float) -> None:
        """Go this share of the way along a stretch that begins where the device stands."""
        # Just short of a point, what is left of the stretch would be rounding, with any ratio between its carriers.
        if share >= 1 - 1e-13:
            self._position, self.power_kw = stretch.end, self.points[stretch.end]
        else:
            # Only the stretch matters; the exact place on it is `power_kw`.
            self._position = stretch.end - stretch.direction / 2
            self.power_kw = {c: kw + share * stretch.change_kw[c] for c, kw in self.power_kw.items()}
        self.has_jumped |= stretch.means in JUMPS

    def sort_key(self) -> tuple[Any, ...]:
        """Return a key that orders paths by their powers and prices alone, whatever the devices' names and order."""
        offer, moves = self.offer, [(move.means, move.price) for move in (*self.offer.less, *self.offer.more)]
        return [sorted(point.items()) for point in self.points], self.home, moves, offer.is_demand, offer.clipped_kw

    def supplies(self, carrier: str) -> bool:
        """Return whether it feeds this carrier at any of its operating points."""
        return any(point[carrier] > 0 for point in self.points)

    def has_input(self, carrier: str) -> bool:
        """Return whether it turns this carrier into another, and never the other way round."""
        if len(self.power_kw) == 1 or self.offer.is_demand or self.supplies(carrier):
            return False
        return any(point[carrier] < 0 for point in self.points) and any(map(self.supplies, self.power_kw))

    def demand_kw(self, power_kw: Power, carrier: str) -> float:
        """Return the draw on this carrier that could go unserved at this operating point."""
        return max(-power_kw[carrier], 0.0) if self.offer.is_demand else 0.0

    def _stretch(self, start_kw: Power, direction: int, end: int) -> Stretch:
        """Return the stretch from these powers to the point with the number `end`."""
        move = self._moves[end - 1 if direction == MORE else end]
        change_kw = {carrier: kw - start_kw[carrier] for carrier, kw in self.points[end].items()}
        return Stretch(self, direction, end, move.means, move.price, change_kw)


class CarrierPrices:
    """Holds what the connections ask for more of each carrier, also across inverters.

    A carrier without a connection gets the highest price.
    """

    def __init__(self, offers: Collection[Offer], without_any: float = 1.0) -> None:
        asked = [
            (carrier, farthest.price)
            for offer in offers
            for farthest in offer.more[-1:]
            if farthest.means == "connection" and max(farthest.power_kw.values()) > 0
            for carrier in farthest.power_kw
        ]
        # Most expensive first, so that each carrier is left with its cheapest.
        self._cheapest = dict(sorted(asked, key=lambda carrier_and_price: -carrier_and_price[-1]))
        for inverter in filter(is_inverter, offers):
            if prices := [self._cheapest[side] for side in inverter.power_kw if side in self._cheapest]:
                self._cheapest |= dict.fromkeys(inverter.power_kw, min(prices))
        self._dearest = max((price for _, price in asked), default=without_any)

    def of(self, carrier: str) -> float:
        """Return the price of one more kWh of this carrier."""
        return self._cheapest.get(carrier, self._dearest)
