"""Holds a device's draw to the PV and wind output of the same step, for `charge_own_only` and `export_own_only`.

A device cannot keep this rule by itself: all offers are made at once, and the hub may then still curtail. So the hub
cuts such offers to what the generators offer, and balances. If rivals drew the same power twice, it rations that and
balances again, so that they fare as one device would. If it then curtailed power that a held device relies on, it
balances a last time: with the generators kept at what they gave, and that rationed.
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
    offered_kw = _net_by_device_kw({name: offer.power_kw for name, offer in offers.items()})
    cut = {name: _not_below(offers[name], -credits_kw[name] - output_kw(name, offered_kw)) for name in pools}
    balance = settle(offers | cut)
    for counts_curtailment in (False, True):
        given_kw = _net_by_device_kw(balance.power_kw)
        sure_kw = {name: min(kw, given_kw[name]) if counts_curtailment else kw for name, kw in offered_kw.items()}
        allowed_kw = {name: credits_kw[name] + output_kw(name, sure_kw) for name in pools}
        drawn_kw = {name: max(-kw, 0.0) for name, kw in given_kw.items()}
        draws_kw = {name: {rival: drawn_kw[rival] for rival in (name, *pool.rivals)} for name, pool in pools.items()}
        if any(sum(draws_kw[name].values()) > allowed_kw[name] + SETTLED_KW for name in pools):
            for name, pool in pools.items():
                for generator in pool.generators if counts_curtailment else ():
                    cut[generator] = _not_below(offers[generator], sure_kw[generator])
                for rival, part_kw in _rationed_kw(allowed_kw[name], draws_kw[name], offered_kw):
                    cut[rival] = _not_below(cut[rival], -part_kw)
            balance = settle(offers | cut)
    given_kw = _net_by_device_kw(balance.power_kw)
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


def _net_by_device_kw(power_kw: Mapping[str, Power]) -> Power:
    return {name: sum(by_carrier_kw.values()) for name, by_carrier_kw in power_kw.items()}


def _not_below(offer: Offer, low_kw: float) -> Offer:
    """Return a single carrier's offer without the part of its paths that lies below this power."""

    def raised(power_kw: Power) -> Power:
        return {carrier: max(kw, low_kw) for carrier, kw in power_kw.items()}

    points_kw = [offer.power_kw, *(move.power_kw for move in offer.more if move.means != TRIP)]
    if max(sum(point_kw.values()) for point_kw in points_kw) < low_kw - SETTLED_KW:
        # It cannot draw this little, such as below a least charging power, so it stops.
        return Offer(dict.fromkeys(offer.power_kw, 0.0))
    more, less = ([move._replace(power_kw=raised(move.power_kw)) for move in path] for path in (offer.more, offer.less))
    return offer._replace(power_kw=raised(offer.power_kw), more=more, less=less)
