"""The hub on seeded random offers, against every combination of stretches solved by SciPy."""

import json
from itertools import pairwise, product
from random import Random

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import linprog

from hubloop.core.device import STOP, TRIP, Move, Offer
from hubloop.core.penalties import Penalties
from hubloop.scenarios.sections import HubOrder
from hubloop.simulators.hub.balance import Hub

CARRIERS = ("heat", "electricity", "gas")


def balance(offers, dumped=5, planned=({}, {}), is_plan_informed=False, carriers=CARRIERS):
    penalties = Penalties(unserved=50, dumped=dumped, shortfall=20)
    return Hub(carriers, HubOrder(), penalties, is_plan_informed).balance(offers, *planned)


def demand(carrier, power_kw):
    return Offer({carrier: -power_kw}, is_demand=True)


def connection(carrier, power_kw, most_kw, price=0.1):
    more, less = ([Move("connection", {carrier: kw}, price)] for kw in (most_kw, 0.0))
    return Offer({carrier: power_kw}, more, less)


def unit(points, at, jump=None):
    """A converter through these points, which stands at one of them."""
    more, less = ([Move("converter", point) for point in side] for side in (points[at + 1 :], points[:at][::-1]))
    return Offer(points[at], more, less + [Move(jump, dict.fromkeys(points[0], 0.0))] * bool(jump))


def inverter(ac_kw, most_kw, efficiency, ac="electricity", dc="gas"):
    levels_kw = sorted({-most_kw, 0.0, ac_kw, most_kw})
    points = [{ac: kw, dc: -kw / efficiency if kw > 0 else -kw * efficiency} for kw in levels_kw]
    return unit(points, levels_kw.index(ac_kw))


def random_offers(seed):
    dice = Random(seed)

    def converter():
        source, *outputs = dice.sample(CARRIERS, dice.choice((2, 2, 3)))
        jump, scale = dice.choice((None, STOP, TRIP)), dice.choice((0.4, 1, 3))
        # Each stretch has a yield of its own, so the curve bends either way.
        rises = [{source: -dice.uniform(5, 25)} | {c: scale * dice.uniform(5, 25) for c in outputs} for _ in range(3)]
        points = [{c: sum(rise[c] for rise in rises[:n]) for c in rises[0]} for n in range(bool(jump), 3 + bool(jump))]
        return unit(points, dice.randrange(3), jump)

    offers = {f"unit{n}": converter() for n in range(2)}
    if dice.random() < 0.5:
        offers["inverter"] = inverter(dice.choice((0.0, dice.uniform(-30, 30))), 30.0, 0.8, *dice.sample(CARRIERS, 2))
    for carrier in CARRIERS:
        offers[f"{carrier} demand"] = demand(carrier, dice.choice((0, dice.uniform(0, 60))))
        kind, most_kw = dice.choice(("connection", "storage", "must run", "none")), dice.uniform(0, 70)
        if kind == "connection":
            offers[carrier] = connection(carrier, dice.uniform(0, most_kw), dice.choice((most_kw, most_kw, 1e12)))
        elif kind == "storage":
            offers[carrier] = Offer.between(carrier, dice.uniform(-20, 20), -most_kw / 2, most_kw / 2)
        elif kind == "must run":
            offers[carrier] = Offer({carrier: most_kw})
    return offers


def pieces(offer):
    """The straight parts of an offer, as (jump, one end, other end). Neighbours on one carrier are joined."""
    points = [*(move.power_kw for move in offer.less[::-1]), offer.power_kw, *(move.power_kw for move in offer.more)]
    if len(offer.power_kw) == 1:
        return [(None, points[0], points[-1])]
    if (jump := offer.less[-1].means if offer.less else None) in (STOP, TRIP):
        return [(jump, points[0], points[0]), *((None, *ends) for ends in pairwise(points[1:]))]
    return [(None, *ends) for ends in pairwise(points)]


def least_by_brute_force(offers, dumped):
    """The trips and the penalty that docs/model.md promises."""
    demand_kw = [sum(-o.power_kw.get(c, 0) for o in offers.values() if o.is_demand) for c in CARRIERS]
    found = []
    for chosen in product(*map(pieces, offers.values())):
        starts, ends = (np.array([[piece[end].get(c, 0) for piece in chosen] for c in CARRIERS]) for end in (1, 2))
        lengths = abs(ends - starts).max(axis=0)
        answer = linprog(
            [0] * len(chosen) + [50] * 3 + [dumped] * 3,
            A_eq=np.hstack([(ends - starts) / np.where(lengths, lengths, 1), np.eye(3), -np.eye(3)]),
            b_eq=-starts.sum(axis=1),
            bounds=[(0, kw) for kw in (*lengths, *demand_kw, None, None, None)],
        )
        jumps = [jump for jump, _, _ in chosen]
        if answer.status == 0:
            found.append((jumps.count(TRIP), answer.fun, STOP in jumps, answer.x[-6:-3].sum() > 1e-6))
    trips, penalty, _, sheds = min((own for own in found if not own[2]), default=(1, 0, False, True))
    return min(found)[:2] if trips or sheds else (trips, penalty)


def is_on_its_path(power_kw, offer):
    for _, start, end in pieces(offer):
        carrier = max(start, key=lambda c: abs(end[c] - start[c]))
        share = (power_kw[carrier] - start[carrier]) / (end[carrier] - start[carrier] or 1)
        if -1e-9 <= share <= 1 + 1e-9 and all(
            power_kw[c] == approx(start[c] + share * (end[c] - start[c]), abs=1e-6) for c in start
        ):
            return True
    return False


@pytest.mark.parametrize("seed", range(60))
def test_the_penalty_is_the_least_that_the_offers_allow(seed):
    offers, dumped = random_offers(seed), (5, 50, 0)[seed % 3]
    found = balance(offers, dumped)
    assert all(is_on_its_path(found.power_kw[name], offer) for name, offer in offers.items())
    for carrier in CARRIERS:
        supplied_kw = sum(power_kw.get(carrier, 0) for power_kw in found.power_kw.values())
        assert supplied_kw + found.unserved_kw[carrier] - found.dumped_kw[carrier] == approx(0, abs=1e-7)
    trips = sum(Move(TRIP, found.power_kw[name]) in offer.less for name, offer in offers.items())
    penalty = 50 * sum(found.unserved_kw.values()) + dumped * sum(found.dumped_kw.values())
    assert (trips, penalty) == approx(least_by_brute_force(offers, dumped), abs=1e-5)


def test_names_order_and_a_socket_change_nothing_that_is_shed_or_dumped():
    for seed in range(200):
        offers = random_offers(seed)
        shuffled = Random(seed).sample(list(offers.values()), len(offers))
        sent = json.loads(json.dumps({str(number): offer for number, offer in enumerate(shuffled)}))
        first, second = balance(offers), balance(sent, carriers=CARRIERS[::-1])
        assert second.unserved_kw == approx(first.unserved_kw, abs=1e-6), seed
        assert second.dumped_kw == approx(first.dumped_kw, abs=1e-6), seed


def test_an_inverter_turns_round_to_feed_the_other_side():
    offers = {
        "inverter": inverter(8.0, 30.0, 0.8, dc="dc"),
        "grid": connection("electricity", 0.0, 100.0),
        "plugs": demand("electricity", 8.0),
        "lamps": demand("dc", 12.0),
    }
    found = balance(offers, carriers=("electricity", "dc"))
    assert found.power_kw["inverter"] == approx({"electricity": -15, "dc": 12})
    assert found.power_kw["grid"] == approx({"electricity": 23})


def test_an_inverter_does_not_burn_a_surplus_by_running_both_ways():
    """Of 40 kW of PV that cannot be curtailed, 30 pass the inverter and lose 6 on the way. The rest is dumped."""
    offers = {"inverter": inverter(0.0, 30.0, 0.8, dc="dc"), "roof": Offer({"electricity": 40.0})}
    assert balance(offers, carriers=("electricity", "dc")).dumped_kw == approx({"electricity": 10, "dc": 24})


@pytest.mark.parametrize(("jump", "shed_kw"), [(STOP, 0), (TRIP, 10)])
def test_only_a_unit_that_is_free_to_stop_is_stopped_to_save_demand(jump, shed_kw):
    offers = {
        "roof": Offer({"electricity": 10.0}),
        "plugs": demand("electricity", 10.0),
        "pump": unit([{"electricity": -10.0, "heat": 30.0}], 0, jump),
        "heating": demand("heat", 30.0),
        "district": connection("heat", 0.0, 100.0),
    }
    assert balance(offers).unserved_kw == approx({"heat": 0, "electricity": shed_kw, "gas": 0})


def test_many_like_units_share_a_short_input():
    """Each draws 10 kW or nothing, and 55 kW feed five of the ten."""
    offers = {f"pump{n}": unit([{"electricity": -10.0, "heat": 30.0}], 0, STOP) for n in range(10)}
    offers |= {"grid": connection("electricity", 55.0, 55.0), "heating": demand("heat", 300.0)}
    assert balance(offers).unserved_kw["heat"] == approx(300 - 5 * 30)


@pytest.mark.parametrize(
    ("is_informed", "demand_kw", "price", "shed_kw"),
    [(True, 30, 0.1, 20), (True, 31, 0.1, 0), (False, 30, 0.1, 0), (False, 30, 60, 20), (False, 25, 60, 15)],
)
def test_planned_shedding_lasts_while_all_goes_as_planned_or_supply_is_dearer(is_informed, demand_kw, price, shed_kw):
    offers = {"grid": connection("electricity", 10.0, 100.0, price), "plugs": demand("electricity", demand_kw)}
    found = balance(offers, planned=({"electricity": 20.0}, {}), is_plan_informed=is_informed)
    assert found.unserved_kw["electricity"] == approx(shed_kw)


@pytest.mark.parametrize(("dumped", "dumped_kw"), [(0, 50), (0.01, 50), (5, 0)])
def test_planned_dumping_ends_where_the_other_supply_is_cheaper_than_its_penalty(dumped, dumped_kw):
    """Without the CHP, 40 kW at 0.3 replace 100 kW of gas at 0.05: 7 an hour more."""
    offers = {
        "grid": connection("electricity", 0.0, 100.0, 0.3),
        "gas": connection("gas", 100.0, 200.0, 0.05),
        "chp": unit([dict.fromkeys(CARRIERS, 0.0), {"gas": -100.0, "electricity": 40.0, "heat": 50.0}], 1),
        "plugs": demand("electricity", 40.0),
    }
    assert balance(offers, dumped, planned=({}, {"heat": 50.0})).dumped_kw["heat"] == approx(dumped_kw)
