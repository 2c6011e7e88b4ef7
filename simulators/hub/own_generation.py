"""Holds a device's draw to the PV and wind output of the same step, for `charge_own_only` and `export_own_only`.

A device cannot keep this rule by itself: all offers are made at once, and the hub may then still curtail. So the hub
cuts such offers to what the generators offer, and balances. If it curtailed power that a held device relies on, it
balances once more, with the generators kept at what they gave and the held devices cut to that.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from hubloop.core.carriers import Power
from hubloop.core.device import TRIP, Device, Move, Offer
from hubloop.core.traits import own_generators, traits_of
from hubloop.simulators.hub.balance import Balance, Hub, Offers
from hubloop.simulators.hub.operating_range import as_offer
from hubloop.simulators.hub.priority_order import SETTLED_KW

# The entry of a held device's dispatch that tells it the output. No carrier can have this name, as it holds a dot.
OWN_GENERATION = "own.generation"


class HeldOffer(NamedTuple):
    """An `Offer` on its way to the hub, with how far the draw may exceed the output of PV and wind."""

    power_kw: Power
    more: Sequence[Move]
    less: Sequence[Move]
    clipped_kw: float
    is_demand: bool
    credit_kw: float


class OwnGenerationHub:
    """Stands in front of the hub of a site in which some device is held to its own generation."""

    def __init__(self, hub: Hub, generators: Mapping[str, Sequence[str]]) -> None:
        # For each held device, those whose output counts.
        self._hub, self._generators = hub, generators

    def balance(self, offers: Offers, unserved_kw: Power, dumped_kw: Power, step: int = 0) -> Balance:
        """Balance the step with the held devices cut to the generators' output, and tell each of them that output."""
        # Read by position, as an offer that crossed a socket is a plain list.
        credits_kw = {name: HeldOffer(*offers[name]).credit_kw for name in self._generators if name in offers}
        plain = {name: as_offer(offer[: len(Offer._fields)]) for name, offer in offers.items()}
        counted = {name for names in self._generators.values() for name in names if name in offers}
        output_kw = {name: _net_kw(plain[name].power_kw) for name in counted}
        balance = self._hub.balance(self._held(plain, credits_kw, output_kw), unserved_kw, dumped_kw, step)
        output_kw = {name: min(kw, _net_kw(balance.power_kw[name])) for name, kw in output_kw.items()}
        if any(
            -_net_kw(balance.power_kw[name]) > credit_kw + self._sum_kw(name, output_kw) + SETTLED_KW
            for name, credit_kw in credits_kw.items()
        ):
            kept = {name: _not_below(plain[name], kw) for name, kw in output_kw.items()}
            balance = self._hub.balance(self._held(plain | kept, credits_kw, output_kw), unserved_kw, dumped_kw, step)
        output_kw = {name: _net_kw(balance.power_kw[name]) for name in counted}
        told = {name: {**balance.power_kw[name], OWN_GENERATION: self._sum_kw(name, output_kw)} for name in credits_kw}
        return balance._replace(power_kw=balance.power_kw | told)

    def _held(self, offers: dict[str, Offer], credits_kw: Power, output_kw: Power) -> dict[str, Offer]:
        """Return the offers, with each held device's draw cut to its credit plus its generators' output."""
        return offers | {
            name: _not_below(offers[name], -credit_kw - self._sum_kw(name, output_kw))
            for name, credit_kw in credits_kw.items()
        }

    def _sum_kw(self, held: str, output_kw: Power) -> float:
        """Return the output of the generators that count for this held device."""
        return max(sum(output_kw.get(name, 0.0) for name in self._generators[held]), 0.0)


def hub_for(devices: Mapping[str, Device], hub: Hub) -> Hub | OwnGenerationHub:
    """Return this hub, behind the rule of own generation if any of these devices is held to it."""
    held = [name for name, device in devices.items() if traits_of(device).is_held_to_own_generation]
    return OwnGenerationHub(hub, {name: own_generators(name, devices) for name in held}) if held else hub


def _net_kw(power_kw: Power) -> float:
    return sum(power_kw.values())


def _not_below(offer: Offer, low_kw: float) -> Offer:
    """Return a single carrier's offer without the part of its paths that lies below this power."""

    def raised(power_kw: Power) -> Power:
        return {carrier: max(kw, low_kw) for carrier, kw in power_kw.items()}

    highest_kw = max(map(_net_kw, [offer.power_kw, *(move.power_kw for move in offer.more if move.means != TRIP)]))
    if highest_kw < low_kw - SETTLED_KW:
        # It cannot draw this little, such as below a least charging power, so it stops.
        return Offer(dict.fromkeys(offer.power_kw, 0.0))
    more, less = ([move._replace(power_kw=raised(move.power_kw)) for move in path] for path in (offer.more, offer.less))
    return offer._replace(power_kw=raised(offer.power_kw), more=more, less=less)
