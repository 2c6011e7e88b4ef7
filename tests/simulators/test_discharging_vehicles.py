"""Vehicles that discharge, against hand calculation and a linear program with a level for each session."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from sites import grid, load, site, storage

import hubloop

PLANNERS = ["mpc", "day-ahead", "optimal", "stochastic", "p-efficient"]
OUTAGE = [{"start": "2024-06-03 00:00", "duration": "1h", "announced": False}]


def session(arrive=0, depart=3, energy_kwh=6, spare_kwh=10, stated=None):
    hours = {"arrive": arrive, "depart": depart} | ({"stated_depart": stated} if stated else {})
    times = {key: f"2024-06-03 {hour:02d}:00" for key, hour in hours.items()}
    return times | {"energy_kwh": energy_kwh, "spare_kwh": spare_kwh}


def home(sessions=None, demand_kw=(4, 0, 0), connection=None, **keys):
    car = {"type": "vehicles", "sessions": sessions or [session()], "max_kw": 7, "discharge_kw": 3}
    car |= {"discharge_efficiency": 0.75, **keys}
    return site({"grid": connection or grid([0.5, 0.1, 0.2]), "house": load(list(demand_kw)), "car": car}, version=2)


def draws_kw(result):
    return (-result.timeseries["car.electricity_kw"]).tolist()


@pytest.mark.parametrize("controller", PLANNERS)
def test_a_planner_feeds_the_house_in_the_dear_hour_and_takes_it_back_with_the_losses(controller):
    result = hubloop.run(home(wear_price=0.02), controller)
    assert draws_kw(result) == pytest.approx([-3, 7, 3])
    assert result.summary["total_cost"] == pytest.approx(1 * 0.5 + 7 * 0.1 + 3 * 0.2 + 3 * 0.02)
    assert result.summary["costs"]["wear"] == pytest.approx(3 * 0.02)
    assert result.summary["self_sufficiency"] == pytest.approx(0)
    figures = result.summary["devices"]["car"]
    assert (figures["charged_kwh"], figures["discharged_kwh"]) == pytest.approx((10, 3))


@pytest.mark.parametrize(
    ("keys", "given_kw"),
    [
        ({"sessions": [session(spare_kwh=2)]}, 1.5),
        ({"wear_price": 0.4}, 0),
        ({"total_kw": 2, "sessions": [session(energy_kwh=0)]}, 2),
    ],
)
def test_it_gives_no_more_than_its_spare_energy_its_wear_and_the_feed_allow(keys, given_kw):
    assert draws_kw(hubloop.run(home(**keys)))[0] == pytest.approx(-given_kw)


def test_it_gives_what_it_took_earlier_but_is_never_fuller_than_it_is_owed():
    scenario = home([session(spare_kwh=0, energy_kwh=2)], (0, 4, 0), grid([0.1, 0.5, 0.2]))
    assert draws_kw(hubloop.run(scenario)) == pytest.approx([2, -1.5, 2])


def test_a_negative_price_is_no_reason_to_charge_and_discharge_at_once():
    # It burns what it can in losses: 4 kWh drained in the free hour make room for 6 + 4 that are paid for.
    result = hubloop.run(home(connection=grid([0, -1, -1]), demand_kw=(3, 0, 0)))
    assert result.summary["total_cost"] == pytest.approx(-10)
    assert result.summary["optimal_cost"] == pytest.approx(-10)


@pytest.mark.parametrize("min_kw", [0, 2])
@pytest.mark.parametrize("controller", ["rules", "mpc", "day-ahead"])
def test_it_carries_the_house_through_an_outage(controller, min_kw):
    result = hubloop.run(home(connection=grid(0.2, outages=OUTAGE), min_kw=min_kw), controller)
    assert draws_kw(result)[0] == pytest.approx(-3)
    assert (result.summary["unserved_kwh"], result.summary["shortfall_kwh"]) == pytest.approx((1, 0))


def test_rules_discharge_for_no_price():
    assert draws_kw(hubloop.run(home(), "rules")) == pytest.approx([6, 0, 0])


def test_a_plan_stops_counting_on_a_vehicle_that_has_left_early():
    # The plan would let the car feed the dear hour. Once it is gone, the battery is filled for that instead.
    scenario = home([session(0, 1, 0, stated=4)], (0, 0, 3, 0), grid([0.2, 0.1, 0.5, 0.05]), discharge_efficiency=1)
    scenario["devices"]["battery"] = storage(3, 0)
    scenario["time"]["duration"] = "4h"
    assert hubloop.run(scenario).summary["total_cost"] == pytest.approx(3 * 0.1)


def test_one_setpoint_discharges_the_vehicle_that_can_wait_longest():
    with hubloop.Simulation(home([session(depart=2), session()])) as simulation:
        simulation.step({"car": {"draw_kw": -4}})
        state = simulation.situation.state["car"]
    assert (state["place_1_owed_kwh"], state["place_2_owed_kwh"]) == pytest.approx((6 + 1 / 0.75, 6 + 3 / 0.75))
    assert (state["place_2_spare_kwh"], state["place_2_left_h"]) == pytest.approx((10 - 4, 2))


def test_a_wrong_model_of_the_spare_energy_makes_no_plan_fail():
    summary = hubloop.run(
        home([session(energy_kwh=20)], model={"sessions": [session(energy_kwh=1, spare_kwh=0)]})
    ).summary
    assert summary["solves"]["failed"] == 0


@pytest.mark.parametrize("seed", range(4))
def test_the_cost_is_that_of_a_program_with_a_level_for_each_session(seed):
    rng, steps, cars = np.random.default_rng(seed), 12, 4
    first = rng.integers(0, steps - 4, cars)
    end = first + rng.integers(3, 5, cars)
    energy_kwh, spare_kwh = rng.uniform(0, 3, cars), rng.uniform(0, 8, cars)
    price, demand_kw = rng.uniform(0.05, 0.6, steps), rng.uniform(0, 9, steps)
    is_present = ((np.arange(steps) >= first[:, None]) & (np.arange(steps) < end[:, None])).ravel()
    # The variables are each session's charging, and then its discharging.
    level = np.kron([1, -1 / 0.75], np.kron(np.eye(cars), np.tri(steps)))
    draw = np.kron([1, -1], np.tile(np.eye(steps), cars))
    rooms = [np.repeat(energy_kwh, steps), np.repeat(spare_kwh, steps), np.full(steps, 9), np.minimum(demand_kw, 9)]
    least = linprog(
        price @ draw + np.repeat([0, 0.03], cars * steps),
        np.vstack([level, -level, draw, -draw]),
        np.concatenate(rooms),
        level[steps - 1 :: steps],
        energy_kwh,
        [(0, most_kw * here) for most_kw in (7, 3) for here in is_present],
    )
    clock = pd.date_range("2024-06-03", periods=steps + 1, freq="1h")
    columns = {"arrive": clock[first], "depart": clock[end], "energy_kwh": energy_kwh, "spare_kwh": spare_kwh}
    scenario = home(demand_kw=demand_kw, connection=grid(price.tolist()), total_kw=9, wear_price=0.03)
    summary = hubloop.run(
        scenario, overrides={"time.duration": "12h", "devices.car.sessions": pd.DataFrame(columns)}
    ).summary
    assert (summary["total_cost"], summary["optimal_cost"]) == pytest.approx(
        [least.fun + price @ demand_kw] * 2, abs=1e-3
    )


@pytest.mark.parametrize(("entry", "given_kw"), [({}, 1.5), ({"spare_kwh": "Reserve"}, 0.75), ({"spare_kwh": 3}, 2.25)])
def test_a_file_gives_the_spare_energy_by_column_or_as_one_number(tmp_path, entry, given_kw):
    path = tmp_path / "sessions.csv"
    path.write_text("arrive,depart,energy_kwh,spare_kwh,Reserve\n2024-06-03 00:00,2024-06-03 03:00,6,2,1\n")
    assert draws_kw(hubloop.run(home({"file": str(path), **entry})))[0] == pytest.approx(-given_kw)


def test_keys_that_can_have_no_effect_are_named():
    warnings = hubloop.run(home(discharge_kw=0)).summary["warnings"]
    assert "car: discharge_efficiency has no effect without discharge_kw." in warnings
    assert any("spare_kwh" in warning for warning in warnings)
