"""Holds a device's draw to the PV and wind output of the same step, for `charge_own_only` and `export_own_only`.

A device cannot keep this rule by itself: all offers are made at once, and the hub may then still curtail. So the hub
cuts such offers to what the generators offer, and balances. If it curtailed power that a held device relies on, or
rivals drew the same power twice, it balances once more: with the generators kept at what they gave, and that rationed.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from hubloop.core.carriers import Power
from hubloop.core.device import TRIP, Device, Move, Offer
from hubloop.core.traits import OwnGenerationPool, own_generation_pools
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

    def __init__(self, hub: Hub, pools: Mapping[str, OwnGenerationPool]) -> None:
        self._hub, self._pools = hub, pools

    def balance(self, offers: Offers, unserved_kw: Power, dumped_kw: Power, step: int = 0) -> Balance:
        """Balance the step with the held devices cut to the generators' output, and tell each what is left for it."""
        # Read by position, as an offer that crossed a socket is a plain list.
        credits_kw = {name: HeldOffer(*offers[name]).credit_kw for name in self._pools if name in offers}
        plain = {name: as_offer(offer[: len(Offer._fields)]) for name, offer in offers.items()}
        offered_kw = {name: _net_kw(offer.power_kw) for name, offer in plain.items()}
        cut = {
            name: _not_below(plain[name], -kw - self._output_kw(name, offered_kw)) for name, kw in credits_kw.items()
        }
        balance = self._hub.balance(plain | cut, unserved_kw, dumped_kw, step)
        given_kw = {name: _net_kw(power_kw) for name, power_kw in balance.power_kw.items()}
        sure_kw = {name: min(kw, offered_kw[name]) for name, kw in given_kw.items()}
        allowed_kw = {name: kw + self._output_kw(name, sure_kw) for name, kw in credits_kw.items()}
        draws_kw = {name: self._draws_kw((name, *self._pools[name].rivals), given_kw) for name in credits_kw}
        if any(sum(draws_kw[name].values()) > kw + SETTLED_KW for name, kw in allowed_kw.items()):
            generators = {generator for pool in self._pools.values() for generator in pool.generators}
            cut |= {name: _not_below(plain[name], sure_kw[name]) for name in generators & plain.keys()}
            for name, kw in allowed_kw.items():
                for claimant, part_kw in _rationed_kw(kw, draws_kw[name], self._draws_kw(draws_kw[name], offered_kw)):
                    cut[claimant] = _not_below(cut[claimant], -part_kw)
            balance = self._hub.balance(plain | cut, unserved_kw, dumped_kw, step)
            given_kw = {name: _net_kw(power_kw) for name, power_kw in balance.power_kw.items()}
        told = {}
        for name in credits_kw:
            left_kw = self._output_kw(name, given_kw) - sum(self._draws_kw(self._pools[name].rivals, given_kw).values())
            told[name] = {**balance.power_kw[name], OWN_GENERATION: left_kw}
        return balance._replace(power_kw=balance.power_kw | told)

    def _output_kw(self, held: str, power_kw: Power) -> float:
        """Return the output of the generators that count for this held device, from each device's power."""
        return max(sum(power_kw.get(name, 0.0) for name in self._pools[held].generators), 0.0)

    @staticmethod
    def _draws_kw(names: Iterable[str], power_kw: Power) -> dict[str, float]:
        return {name: max(-power_kw[name], 0.0) for name in names if name in power_kw}


def hub_for(devices: Mapping[str, Device], hub: Hub) -> Hub | OwnGenerationHub:
    """Return this hub, behind the rule of own generation if any of these devices is held to it."""
    return OwnGenerationHub(hub, pools) if (pools := own_generation_pools(devices)) else hub


def _rationed_kw(allowed_kw: float, draws_kw: Power, setpoints_kw: Power) -> Iterator[tuple[str, float]]:
    """Yield each rival's part of what they may draw together.

    What their set-points asked for comes first, and the hub's corrections get the rest. Each is shared in proportion.
    """
    asked_kw = {name: min(kw, setpoints_kw[name]) for name, kw in draws_kw.items()}
    all_asked_kw, all_added_kw = sum(asked_kw.values()), sum(draws_kw.values()) - sum(asked_kw.values())
    for name, kw in asked_kw.items():
        if all_asked_kw > allowed_kw:
            yield name, kw * allowed_kw / all_asked_kw
        else:
            share = (draws_kw[name] - kw) / all_added_kw if all_added_kw > SETTLED_KW else 1 / len(asked_kw)
            yield name, kw + (allowed_kw - all_asked_kw) * share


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
