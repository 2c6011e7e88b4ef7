"""Balances one step, so that the power into each carrier adds up to zero.

Each device offers the power that its set-point gives, and a path of other operating points (`operating_range.py`).
The hub goes only as far down this list as it must:

1. If the offers add up to zero on every carrier, they stand.
2. Otherwise `priority_order.py` works off each carrier's shortage or surplus with the means in the hub's order, such
   as connection, then storage, then converter. Nearly every step with a forecast error ends here.
3. If that would shed or dump more than planned, its moves are dropped, and `dispatch_lp.py` solves the step exactly.
4. On a feeder, if the AC power flow then breaks a limit, `feeder_limits.py` solves the step with the limits in it.

A plan may shed or dump on purpose, for instance to keep energy for a greater need. Steps 2 and 3 keep to that for as
long as the run has gone exactly as planned. After that the plan may be out of date, so the hub also balances the step
as if none had been planned, and takes that answer unless what it buys costs more than the penalty that it saves.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from hubloop.core.carriers import ELECTRICITY, TOLERANCE_KW, Power
from hubloop.core.device import HELD, INVERTER, LAST_RESORT, TRIP, Offer
from hubloop.core.feeder import Feeder
from hubloop.core.penalties import Penalties
from hubloop.core.timeline import Floats
from hubloop.scenarios.sections import SHORTAGE_ORDER, SURPLUS_ORDER, HubOrder
from hubloop.simulators.hub.dispatch_lp import Planned, least_penalty
from hubloop.simulators.hub.feeder_limits import FeederRelief, spread_kw
from hubloop.simulators.hub.operating_range import LESS, MORE, CarrierPrices, Path, as_offer
from hubloop.simulators.hub.priority_order import SETTLED_KW, PriorityOrder

# A step still counts as planned with differences of this size, which a solver's tolerances can leave.
_AS_PLANNED_KW = 1e-3
# In the linear program, passing an inverter weighs a thousandth of the first means, so the means behind it decide.
_INVERTER_RANK = -3

# By device, its offer. One that has crossed a socket is a plain list.
Offers = Mapping[str, Sequence[Any]]


class Balance(NamedTuple):
    """A settled step: each device's power, and what is left over on each carrier."""

    power_kw: dict[str, Power]
    unserved_kw: dict[str, float]
    dumped_kw: dict[str, float]
    # For each carrier with unserved demand, the devices that could give no more.
    at_limit: dict[str, list[str]]
    # On a feeder, by bus: the electricity that is dumped there, less what is shed there.
    left_by_bus_kw: Floats | None = None
    # Where each device stands among its operating points, unless all keep their set-points.
    paths: Sequence[Path] = ()


class Hub:
    """Balances the steps of one run.

    `is_plan_informed` says whether the controller knows the devices and their outages as they are. `feeder` is given
    where the hub must keep its limits.
    """

    def __init__(
        self,
        carriers: Sequence[str],
        order: HubOrder,
        penalties: Penalties,
        is_plan_informed: bool,
        feeder: Feeder | None = None,
    ) -> None:
        self._carriers, self._penalties, self._goes_as_planned = carriers, penalties, is_plan_informed
        self._ranks = {
            MORE: _ranks(*order.shortage, *SHORTAGE_ORDER, LAST_RESORT, HELD, TRIP),
            LESS: _ranks(*order.surplus, *SURPLUS_ORDER, LAST_RESORT, HELD),
        }
        self._relief = feeder and FeederRelief(feeder, penalties, self._ranks)

    def balance(self, sent: Offers, unserved_kw: Power, dumped_kw: Power, step: int = 0) -> Balance:
        """Settle the devices' offers. `unserved_kw` and `dumped_kw` are what the plan expects to shed and dump."""
        offers = {name: as_offer(fields) for name, fields in sent.items()}
        power_kw = {name: offer.power_kw for name, offer in offers.items()}
        surplus_kw = self._surplus_kw(power_kw)
        if max(map(abs, surplus_kw.values())) <= SETTLED_KW and not self._relief:
            nothing = dict.fromkeys(self._carriers, 0.0)
            return Balance(power_kw, nothing, nothing, {})
        planned = Planned(_without_noise(unserved_kw), _without_noise(dumped_kw))
        chosen = self._settle(step, offers, surplus_kw, planned)
        self._goes_as_planned = self._goes_as_planned and _is_as_planned(chosen, planned)
        if not self._goes_as_planned and self._penalty_per_h(planned) and self._penalty_per_h(chosen):
            free_dumping = Planned({}, {} if self._penalties.dumped else planned.dumped_kw)
            unplanned = self._settle(step, offers, surplus_kw, free_dumping)
            chosen = min(unplanned, chosen, key=lambda attempt: self._cost_per_h(attempt, offers))
        short = (carrier for carrier, kw in chosen.unserved_kw.items() if kw > TOLERANCE_KW)
        return chosen._replace(at_limit={c: list(dict.fromkeys(_at_limit(chosen.paths, c, set()))) for c in short})

    def _settle(self, step: int, offers: Mapping[str, Offer], surplus_kw: Power, planned: Planned) -> Balance:
        """Balance the step by the priority order, else by the linear program, and then within the feeder's limits."""
        in_order = PriorityOrder(offers, dict(surplus_kw), planned, self._ranks)
        if in_order.settle(is_dumping_free=not self._penalties.dumped):
            attempt = self._attempt(in_order.paths, in_order.left_kw())
        else:
            attempt = self._attempt(least_penalty(offers, planned, self._penalties, self._ranks))
        if not self._relief:
            return attempt
        power_kw, left = attempt.power_kw, (attempt.unserved_kw[ELECTRICITY], attempt.dumped_kw[ELECTRICITY])
        demands = {name for name, offer in offers.items() if offer.is_demand}
        left_by_bus_kw = spread_kw(self._relief.feeder, power_kw, demands, *left)
        if relieved := self._relief.relieve(step, offers, planned, power_kw, left_by_bus_kw):
            attempt, left_by_bus_kw = self._attempt(relieved.paths), relieved.left_kw
        return attempt._replace(left_by_bus_kw=left_by_bus_kw)

    def _attempt(self, paths: Mapping[str, Path], left_kw: Power | None = None) -> Balance:
        """Return the balance in which the devices stand where these paths do.

        `left_kw` is what is dumped (positive) or shed (negative), where that is known.
        """
        power_kw = {name: path.power_kw for name, path in paths.items()}
        left_kw = left_kw or self._surplus_kw(power_kw)
        unserved_kw = {carrier: -kw if kw < -SETTLED_KW else 0.0 for carrier, kw in left_kw.items()}
        dumped_kw = {carrier: kw if kw > SETTLED_KW else 0.0 for carrier, kw in left_kw.items()}
        return Balance(power_kw, unserved_kw, dumped_kw, {}, paths=list(paths.values()))

    def _surplus_kw(self, power_kw: Mapping[str, Power]) -> dict[str, float]:
        """Return the sum of the devices' power on each carrier."""
        surplus_kw = dict.fromkeys(self._carriers, 0.0)
        for device_kw in power_kw.values():
            for carrier, kw in device_kw.items():
                surplus_kw[carrier] += kw
        return surplus_kw

    def _penalty_per_h(self, left: Balance | Planned) -> float:
        """Return the penalty for an hour of this shedding and dumping."""
        shed_kw, dumped_kw = sum(left.unserved_kw.values()), sum(left.dumped_kw.values())
        return shed_kw * self._penalties.unserved + dumped_kw * self._penalties.dumped

    def _cost_per_h(self, attempt: Balance, offers: Mapping[str, Offer]) -> float:
        """Return an attempt's penalty, plus the worth of what its moves take from connections and storages.

        Stored energy is valued at the carrier's purchase price, and a load's move at nothing. A plan sheds beside a
        charger at its least power only where stopping it leaves a shortfall, so a trip is valued at that.
        """
        cost, prices = self._penalty_per_h(attempt), CarrierPrices(offers.values(), without_any=0.0)
        for path in (path for path in attempt.paths if len(path.power_kw) == 1):
            ((carrier, power_kw),) = path.power_kw.items()
            for stretch in (*path.side(MORE), *path.side(LESS)):
                start_kw = path.points[stretch.end - stretch.direction][carrier]
                low_kw, high_kw = sorted((0.0, stretch.change_kw[carrier]))
                worth = {"storage": prices.of(carrier), "load": 0.0, TRIP: self._penalties.shortfall}
                cost += worth.get(stretch.means, stretch.price) * min(max(power_kw - start_kw, low_kw), high_kw)
        return cost


def _without_noise(power_kw: Power) -> Power:
    """Return the powers that are more than a solver's rounding."""
    return {carrier: kw for carrier, kw in power_kw.items() if kw > TOLERANCE_KW}


def _ranks(*order: str) -> dict[str, int]:
    """Number the means by where each first appears in this order."""
    return {means: rank for rank, means in enumerate(dict.fromkeys(order))} | {INVERTER: _INVERTER_RANK}


def _is_as_planned(attempt: Balance, planned: Planned) -> bool:
    """Return whether every device kept its set-point, and the hub shed and dumped what the plan did.

    A trip does not count against it: a plan cannot order one, but may have foreseen it.
    """
    pairs = [(path.power_kw, path.offer.power_kw) for path in attempt.paths if not path.has_jumped]
    pairs += [(attempt.unserved_kw, planned.unserved_kw), (attempt.dumped_kw, planned.dumped_kw)]
    return all(abs(kw - wanted.get(c, 0.0)) <= _AS_PLANNED_KW for found, wanted in pairs for c, kw in found.items())


def _at_limit(paths: Sequence[Path], carrier: str, seen: set[str]) -> Iterator[str]:
    """Yield the devices that can give no more of this carrier, or of the inputs that its converters lack."""
    seen.add(carrier)
    for path in paths:
        if carrier not in path.power_kw or path.offer.is_demand or path.has_input(carrier):
            continue
        stretch = next(path.ahead(carrier, MORE), None)
        if stretch is None or stretch.change_kw[carrier] < TOLERANCE_KW:
            yield path.name
        else:
            for source in [c for c, change_kw in stretch.change_kw.items() if change_kw < 0 and c not in seen]:
                yield from _at_limit(paths, source, seen)
