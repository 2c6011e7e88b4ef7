"""Holds a device's draw to the PV and wind output of the same step, for `charge_own_only` and `export_own_only`.

A device cannot keep this rule by itself: all offers are made at once, and the hub may then still curtail. So the hub
cuts such offers to what the generators offer, and balances. If it curtailed power that a held device relies on, or
rivals drew the same power twice, it balances once more: with the generators kept at what they gave, and that rationed.
"""

from collections.abc import Callable, Iterator, Mapping

from hubloop.core.carriers import Power
from hubloop.core.device import TRIP, Offer
from hubloop.core.traits import OwnGenerationPool
from hubloop.simulators.hub.balance import Balance, Offers
from hubloop.simulators.hub.operating_range import as_offer
from hubloop.simulators.hub.priority_order import SETTLED_KW


def within_own_generation(
    settle: Callable[[Offers], Balance], sent: Offers, pools: Mapping[str, OwnGenerationPool], credits_kw: Power
) -> tuple[Balance, Power]:
    """Return the balance with each held device cut to its pool's output plus its credit, and the output left for it."""

    def output_kw(name: str, power_kw: Power) -> float:
        return max(sum(power_kw[generator] for generator in pools[name].generators), 0.0)

    offers = {name: as_offer(offer) for name, offer in sent.items()}
    offered_kw = {name: _net_kw(offer.power_kw) for name, offer in offers.items()}
    cut = {name: _not_below(offers[name], -credits_kw[name] - output_kw(name, offered_kw)) for name in pools}
    balance = settle(offers | cut)
    given_kw = {name: _net_kw(power_kw) for name, power_kw in balance.power_kw.items()}
    sure_kw = {name: min(kw, offered_kw[name]) for name, kw in given_kw.items()}
    allowed_kw = {name: credits_kw[name] + output_kw(name, sure_kw) for name in pools}
    draws_kw = {name: {rival: max(-given_kw[rival], 0.0) for rival in (name, *pools[name].rivals)} for name in pools}
    if any(sum(draws_kw[name].values()) > allowed_kw[name] + SETTLED_KW for name in pools):
        for name, pool in pools.items():
            cut |= {generator: _not_below(offers[generator], sure_kw[generator]) for generator in pool.generators}
            for rival, part_kw in _rationed_kw(allowed_kw[name], draws_kw[name], offered_kw):
                cut[rival] = _not_below(cut[rival], -part_kw)
        balance = settle(offers | cut)
        given_kw = {name: _net_kw(power_kw) for name, power_kw in balance.power_kw.items()}
    taken_kw = {name: sum(max(-given_kw[rival], 0.0) for rival in pool.rivals) for name, pool in pools.items()}
    return balance, {name: output_kw(name, given_kw) - taken_kw[name] for name in pools}


def _rationed_kw(allowed_kw: float, draws_kw: Power, offered_kw: Power) -> Iterator[tuple[str, float]]:
    """Yield each rival's part of what they may draw together.

    What their set-points asked for comes first, and the hub's corrections get the rest. Each is shared in proportion.
    """
    asked_kw = {name: min(kw, max(-offered_kw[name], 0.0)) for name, kw in draws_kw.items()}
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
