"""How the hub balances one step.

Each device offers the power that its set-point gives, and a path of other operating points (`offer_path`). The hub
goes only as far down this list as it must:

1. If the offers add up to zero on every carrier, they stand.
2. Otherwise `_InOrder` works off each carrier's shortage or surplus with the means in the hub's order, such as
   connection, then storage, then converter. Moving a converter unsettles its other carriers, so it passes over the
   carriers until nothing moves. Nearly every step with a forecast error ends here.
3. If that would shed or dump more than planned, its moves are dropped, and `least_penalty` solves the step exactly.
4. On a feeder, if the AC power flow then breaks a limit, `feeder_relief` solves the step with the limits in it.

A plan may shed or dump on purpose, for instance to keep energy for a greater need. Steps 2 and 3 keep to that for as
long as the run has gone exactly as planned. After that the plan may be out of date, so the hub also balances the step
as if none had been planned, and takes that answer unless what it buys costs more than the penalty that it saves.
"""

import heapq
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from hubloop.core.carriers import ELECTRICITY, TOLERANCE_KW, Power
from hubloop.core.device import LAST_RESORT, TRIP, Offer
from hubloop.core.feeder import Feeder
from hubloop.core.penalties import Penalties
from hubloop.core.timeline import Floats
from hubloop.scenarios.sections import SHORTAGE_ORDER, SURPLUS_ORDER, HubOrder
from hubloop.simulators.hub.dispatch_lp import Planned, Ranks, least_penalty
from hubloop.simulators.hub.feeder_limits import FeederRelief, spread_kw
from hubloop.simulators.hub.operating_range import JUMPS, LESS, MORE, CarrierPrices, Path, Stretch, as_offer

_SETTLED_KW = 1e-9
# A step still counts as planned with differences of this size, which a solver's tolerances can leave.
_AS_PLANNED_KW = 1e-3
# Carriers that feed each other settle in a few passes.
_MOST_PASSES = 30


class Balance(NamedTuple):
    """A settled step: each device's power, and what is left over on each carrier."""

    power_kw: dict[str, Power]
    unserved_kw: dict[str, float]
    dumped_kw: dict[str, float]
    # For each carrier with unserved demand, the devices that could give no more.
    at_limit: dict[str, list[str]]
    # On a feeder, by bus: the electricity that is dumped there, less what is shed there.
    left_by_bus_kw: Floats | None = None


class _Attempt(NamedTuple):
    """One way to settle a step. A device with no path here keeps its set-point."""

    paths: Mapping[str, Path]
    unserved_kw: dict[str, float]
    dumped_kw: dict[str, float]
    left_by_bus_kw: Floats | None = None

    def power_kw(self, offers: Mapping[str, Offer]) -> dict[str, Power]:
        return {name: self.paths.get(name, offer).power_kw for name, offer in offers.items()}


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
            MORE: _ranks(*order.shortage, *SHORTAGE_ORDER, LAST_RESORT, TRIP),
            LESS: _ranks(*order.surplus, *SURPLUS_ORDER, LAST_RESORT),
        }
        self._relief = feeder and FeederRelief(feeder, penalties, self._ranks)

    def balance(
        self, sent: Mapping[str, Sequence[Any]], unserved_kw: Power, dumped_kw: Power, step: int = 0
    ) -> Balance:
        """Settle the devices' offers. `unserved_kw` and `dumped_kw` are what the plan expects to shed and dump."""
        offers = {name: as_offer(fields) for name, fields in sent.items()}
        power_kw = {name: offer.power_kw for name, offer in offers.items()}
        surplus_kw = self._surplus_kw(power_kw)
        if max(map(abs, surplus_kw.values())) <= _SETTLED_KW and not self._relief:
            nothing = dict.fromkeys(self._carriers, 0.0)
            return Balance(power_kw, nothing, nothing, {})
        planned = Planned(*({c: kw for c, kw in own.items() if kw > TOLERANCE_KW} for own in (unserved_kw, dumped_kw)))
        chosen = self._settle(step, offers, surplus_kw, planned)
        self._goes_as_planned = self._goes_as_planned and _is_as_planned(chosen, planned)
        if not self._goes_as_planned and self._penalty_per_h(planned) and self._penalty_per_h(chosen):
            free_dumping = Planned({}, {} if self._penalties.dumped else planned.dumped_kw)
            unplanned = self._settle(step, offers, surplus_kw, free_dumping)
            chosen = min(unplanned, chosen, key=lambda attempt: self._cost_per_h(attempt, offers))
        at_limit = {}
        for carrier in (carrier for carrier, kw in chosen.unserved_kw.items() if kw > TOLERANCE_KW):
            paths = [chosen.paths.get(name) or Path(name, offer) for name, offer in offers.items()]
            at_limit[carrier] = list(dict.fromkeys(_at_limit(paths, carrier, set())))
        return Balance(chosen.power_kw(offers), chosen.unserved_kw, chosen.dumped_kw, at_limit, chosen.left_by_bus_kw)

    def _settle(self, step: int, offers: Mapping[str, Offer], surplus_kw: Power, planned: Planned) -> _Attempt:
        in_order = _InOrder(offers, dict(surplus_kw), planned, self._ranks)
        if in_order.settle(is_dumping_free=not self._penalties.dumped):
            attempt = self._attempt(in_order.paths, in_order.left_kw())
        else:
            attempt = self._attempt(least_penalty(offers, planned, self._penalties, self._ranks))
        if not self._relief:
            return attempt
        power_kw, left = attempt.power_kw(offers), (attempt.unserved_kw[ELECTRICITY], attempt.dumped_kw[ELECTRICITY])
        demands = {name for name, offer in offers.items() if offer.is_demand}
        left_by_bus_kw = spread_kw(self._relief.feeder, power_kw, demands, *left)
        if relieved := self._relief.relieve(step, offers, planned, power_kw, left_by_bus_kw):
            attempt, left_by_bus_kw = self._attempt(relieved.paths), relieved.left_kw
        return attempt._replace(left_by_bus_kw=left_by_bus_kw)

    def _attempt(self, paths: Mapping[str, Path], left_kw: Power | None = None) -> _Attempt:
        """Without `left_kw`, every device must have its path."""
        left_kw = left_kw or self._surplus_kw({name: path.power_kw for name, path in paths.items()})
        unserved_kw = {carrier: -kw if kw < -_SETTLED_KW else 0.0 for carrier, kw in left_kw.items()}
        return _Attempt(paths, unserved_kw, {c: kw if kw > _SETTLED_KW else 0.0 for c, kw in left_kw.items()})

    def _surplus_kw(self, power_kw: Mapping[str, Power]) -> dict[str, float]:
        surplus_kw = dict.fromkeys(self._carriers, 0.0)
        for own_kw in power_kw.values():
            for carrier, kw in own_kw.items():
                surplus_kw[carrier] += kw
        return surplus_kw

    def _penalty_per_h(self, left: _Attempt | Planned) -> float:
        shed_kw, dumped_kw = sum(left.unserved_kw.values()), sum(left.dumped_kw.values())
        return shed_kw * self._penalties.unserved + dumped_kw * self._penalties.dumped

    def _cost_per_h(self, attempt: _Attempt, offers: Mapping[str, Offer]) -> float:
        """The penalty, and the worth of what the hub's moves take from connections and storages."""
        cost, prices = self._penalty_per_h(attempt), CarrierPrices(offers.values(), without_any=0.0)
        for path in (path for path in attempt.paths.values() if len(path.power_kw) == 1):
            ((carrier, power_kw),) = path.power_kw.items()
            for stretch in (*path.side(MORE), *path.side(LESS)):
                start_kw = path.points[stretch.end - stretch.direction][carrier]
                low_kw, high_kw = sorted((0.0, stretch.change_kw[carrier]))
                price = {"storage": prices.of(carrier), "load": 0.0}.get(stretch.means, stretch.price)
                cost += price * min(max(power_kw - start_kw, low_kw), high_kw)
        return cost


def _ranks(*order: str) -> dict[str, int]:
    return {means: rank for rank, means in enumerate(dict.fromkeys(order))}


def _is_as_planned(attempt: _Attempt, planned: Planned) -> bool:
    """A plan cannot order a trip, but may have foreseen it."""
    pairs = [(path.power_kw, path.offer.power_kw) for path in attempt.paths.values() if not path.has_jumped]
    pairs += [(attempt.unserved_kw, planned.unserved_kw), (attempt.dumped_kw, planned.dumped_kw)]
    return all(abs(kw - wanted.get(c, 0.0)) <= _AS_PLANNED_KW for found, wanted in pairs for c, kw in found.items())


def _at_limit(paths: Sequence[Path], carrier: str, seen: set[str]) -> Iterator[str]:
    """Who can give no more of this carrier, and of the inputs that converters to it lack."""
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


class _Queued(NamedTuple):
    """Sorts stretches by the hub's order, then by price, then as the file lists the devices."""

    rank: int
    price: float
    number: int
    stretch: Stretch


class _InOrder:
    """One step's imbalance, while it is worked off in the hub's order."""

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
        """Whether the order balances the step with no penalty beyond the plan's."""
        for _ in range(_MOST_PASSES):
            self._has_moved = False
            for carrier in self._surplus_kw:
                if self._surplus_kw[carrier] < -_SETTLED_KW:
                    self._correct(carrier, MORE)
                if self._surplus_kw[carrier] < -_SETTLED_KW:
                    self._turn_down_replaceable_consumers(carrier)
                if self._surplus_kw[carrier] > _SETTLED_KW:
                    self._correct(carrier, LESS)
            if not self._has_moved:
                break
        return all(
            kw >= -TOLERANCE_KW and (kw <= TOLERANCE_KW or is_dumping_free) for kw in self._surplus_kw.values()
        ) and all(-kw <= self._demand_kw(c) + TOLERANCE_KW for c, kw in self._planned_kw.items() if kw < 0)

    def left_kw(self) -> dict[str, float]:
        """What is dumped (positive) or shed (negative), by carrier."""
        return {carrier: kw + self._planned_kw[carrier] for carrier, kw in self._surplus_kw.items()}

    def _correct(self, carrier: str, sign: int) -> None:
        """Meet a shortage (MORE) or place a surplus (LESS). It first offsets planned dumping or shedding."""
        offset_kw = min(self._planned_kw[carrier] * sign, -self._surplus_kw[carrier] * sign)
        self._set_aside(carrier, -sign * max(offset_kw, 0.0))
        rank = self._ranks[sign]
        queue: list[_Queued] = []

        def enqueue(number: int, path: Path) -> None:
            stretch = next((own for own in self._open(path, carrier, sign) if own.means in rank), None)
            if stretch and not path.has_input(carrier):
                price = stretch.price_per_kwh(carrier, self._prices) if len(path.power_kw) > 1 else stretch.price
                heapq.heappush(queue, _Queued(rank[stretch.means], sign * price, number, stretch))

        for number, path in enumerate(self._on(carrier)):
            enqueue(number, path)
        while queue and self._surplus_kw[carrier] * sign < -_SETTLED_KW:
            first = heapq.heappop(queue)
            stretch = first.stretch
            self._take(stretch, 1.0 if stretch.means == TRIP else self._needed_share(stretch, carrier))
            if stretch.means == TRIP:
                self._closed[stretch.path, -stretch.direction] = None
            elif sign == MORE and len(stretch.change_kw) > 1:
                self._closed.setdefault((stretch.path, -stretch.direction), carrier)
            enqueue(first.number, stretch.path)

    def _turn_down_replaceable_consumers(self, carrier: str) -> None:
        """Converters that draw on a short carrier give way, as far as something else can make their output."""
        for path in (path for path in self._on(carrier) if path.has_input(carrier)):
            # A missing input overrides whatever asked for this unit's output.
            for direction in (MORE, LESS):
                if self._closed.get((path, direction)):
                    del self._closed[path, direction]
            while self._surplus_kw[carrier] < -_SETTLED_KW:
                stretch = next(self._open(path, carrier, MORE), None)
                if stretch is None or stretch.means in JUMPS or (allowed := self._replaceable_share(stretch)) <= 0:
                    break
                self._take(stretch, min(self._needed_share(stretch, carrier), allowed))
                self._closed[path, -stretch.direction] = None
                if allowed < 1:
                    break

    def _replaceable_share(self, stretch: Stretch) -> float:
        inputs = {carrier for carrier, change_kw in stretch.change_kw.items() if change_kw > 0}
        share = 1.0
        for carrier, change_kw in stretch.change_kw.items():
            if change_kw < 0:
                spare_kw = self._surplus_kw[carrier] + max(self._planned_kw[carrier], 0.0)
                for path in self._on(carrier):
                    if not (inputs & path.power_kw.keys() or path.has_input(carrier) or path.offer.is_demand):
                        spare_kw += max((own.change_kw[carrier] for own in self._open(path, carrier, MORE)), default=0)
                share = min(share, spare_kw / -change_kw)
        return share

    def _open(self, path: Path, carrier: str, sign: int) -> Iterator[Stretch]:
        return (own for own in path.ahead(carrier, sign) if self._closed.get((path, own.direction), carrier) == carrier)

    def _needed_share(self, stretch: Stretch, carrier: str) -> float:
        return min(-self._surplus_kw[carrier] / stretch.change_kw[carrier], 1.0)

    def _take(self, stretch: Stretch, share: float) -> None:
        stretch.path.advance(stretch, share)
        self._has_moved = True
        for carrier, change_kw in stretch.change_kw.items():
            self._surplus_kw[carrier] += share * change_kw

    def _set_aside(self, carrier: str, power_kw: float) -> None:
        self._planned_kw[carrier] += power_kw
        self._surplus_kw[carrier] -= power_kw

    def _demand_kw(self, carrier: str) -> float:
        return sum(path.demand_kw(path.power_kw, carrier) for path in self._on(carrier))

    @cached_property
    def _prices(self) -> CarrierPrices:
        return CarrierPrices(self._offers.values())

    def _on(self, carrier: str) -> list[Path]:
        if carrier not in self._paths_by_carrier:
            names = [name for name, offer in self._offers.items() if carrier in offer.power_kw]
            self.paths |= {name: Path(name, self._offers[name]) for name in names if name not in self.paths}
            self._paths_by_carrier[carrier] = [self.paths[name] for name in names]
        return self._paths_by_carrier[carrier]
