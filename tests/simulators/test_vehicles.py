"""The car park against hand calculation, and against a linear program with a variable for each session."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from sites import PENALTIES, grid, site

import hubloop

PLANNERS = ["mpc", "day-ahead", "optimal", "stochastic", "p-efficient"]
PRICES = [0.5, 0.1, 0.3, 0.2, 0.05, 0.4]


def session(arrive, depart, energy_kwh, stated=None, day="2024-06-03"):
    times = {"arrive": arrive, "depart": depart} | ({"stated_depart": stated} if stated else {})
    return {key: f"{day} {clock}" for key, clock in times.items()} | {"energy_kwh": energy_kwh}


def car_park(sessions, price=PRICES, hours=6, step="1h", start="2024-06-03 00:00", controller=None, **keys):
    cars = {"type": "vehicles", "sessions": sessions, "max_kw": 10, **keys}
    return site({"grid": grid(price), "cars": cars}, hours, step, start, controller=controller or {})


def draws_kw(result):
    return (-result.timeseries["cars.electricity_kw"]).tolist()


TWO = [session("00:00", "04:00", 15), session("01:00", "03:00", 10)]


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("controller", PLANNERS)
def test_planners_fill_the_cheap_hours_up_to_the_feed(controller, version):
    result = hubloop.run(car_park(TWO, total_kw=12) | {"version": version}, controller)
    assert draws_kw(result) == pytest.approx([0, 12, 3, 10, 0, 0], abs=1e-6)


def test_rules_charge_on_arrival_and_the_most_urgent_first():
    result = hubloop.run(car_park(TWO, total_kw=12), "rules")
    assert draws_kw(result) == pytest.approx([10, 12, 3, 0, 0, 0])
    assert result.summary["shortfall_kwh"] == 0


@pytest.mark.parametrize("seed", range(6))
def test_the_cost_is_that_of_a_program_with_a_variable_for_each_session(seed):
    rng, step_min = np.random.default_rng(seed), (60, 30, 20)[seed % 3]
    steps, hours = 720 // step_min, step_min / 60
    first = rng.integers(0, steps - 1, 9)
    end = np.minimum(first + rng.integers(1, steps // 3, 9), steps)
    energy_kwh, price = rng.uniform(1, 15, 9), rng.uniform(-0.1, 0.5, steps)
    is_present = (np.arange(steps) >= first[:, None]) & (np.arange(steps) < end[:, None])
    least = linprog(
        np.tile(price - PENALTIES["shortfall"], 9) * hours,
        np.vstack([np.kron(np.eye(9), np.full(steps, hours)), np.tile(np.eye(steps), 9)]),
        np.append(energy_kwh, np.full(steps, 14)),
        bounds=[(0, 10 * here) for here in is_present.ravel()],
    ).fun + PENALTIES["shortfall"] * energy_kwh.sum()  # fmt: skip
    clock = pd.date_range("2024-06-03", periods=steps + 1, freq=f"{step_min}min")
    sessions = pd.DataFrame({"arrive": clock[first], "depart": clock[end], "energy_kwh": energy_kwh})
    summary = hubloop.run(car_park(sessions, price, 12, f"{step_min}min", total_kw=14)).summary
    assert [summary["total_cost"], summary["optimal_cost"]] == pytest.approx([least, least], rel=1e-5)


def test_a_vehicle_draws_only_for_the_part_of_a_step_that_it_is_there():
    result = hubloop.run(car_park([session("00:45", "02:30", 20)]))
    assert draws_kw(result) == pytest.approx([2.5, 10, 5, 0, 0, 0])
    assert result.summary["shortfall_kwh"] == pytest.approx(2.5)
    assert any("1 session cannot be served in full" in text for text in result.summary["warnings"])


def test_a_session_that_the_run_cuts_owes_its_part():
    assert sum(draws_kw(hubloop.run(car_park([session("04:00", "12:00", 40)])))) == pytest.approx(10)


def test_a_least_power_holds_in_all_but_the_step_that_fills_the_vehicle():
    # 10 and then 2 kW would be cheapest. The 2 kW at 00:00 is too little, as it does not fill the vehicle.
    scenario = car_park([session("00:00", "02:00", 12)], min_kw=6)
    assert draws_kw(hubloop.run(scenario))[:2] == pytest.approx([6, 6])
    assert draws_kw(hubloop.run(scenario, "rules"))[:2] == pytest.approx([10, 2])


def test_a_vehicle_that_outstays_its_stated_departure_is_charged_at_once():
    result = hubloop.run(car_park([session("00:00", "06:00", 25, stated="02:00")]))
    assert draws_kw(result) == pytest.approx([10, 10, 5, 0, 0, 0])
    assert result.summary["optimal_cost"] == pytest.approx(0.5 + 1 + 1)


@pytest.mark.parametrize(("announced", "expected_kw"), [(True, [10, 0, 0]), (False, [0, 0, 0])])
def test_only_an_announced_outage_is_charged_ahead_of(announced, expected_kw):
    outages = [{"start": "2024-06-03 01:00", "duration": "2h", "announced": announced}]
    result = hubloop.run(car_park([session("00:00", "03:00", 10)], outages=outages))
    assert draws_kw(result)[:3] == pytest.approx(expected_kw)
    assert result.summary["shortfall_kwh"] == pytest.approx(10 - sum(expected_kw))


def test_a_controller_that_overrates_the_chargers_starts_too_late():
    result = hubloop.run(car_park([session("00:00", "02:00", 15)], model={"max_kw": 15}))
    assert draws_kw(result)[:2] == pytest.approx([0, 10])
    assert result.summary["shortfall_kwh"] == pytest.approx(5)


@pytest.mark.parametrize(("day", "hours"), [("2024-03-31", 3), ("2024-10-27", 5)])
def test_a_stay_lasts_its_elapsed_time_when_the_clocks_change(day, hours):
    scenario = car_park([session("00:00", "04:00", 60, day=day)], start=f"{day} 00:00")
    assert draws_kw(hubloop.run(scenario)) == pytest.approx([10] * hours + [0] * (6 - hours))


@pytest.mark.parametrize("outlook", ["0h", "31d"])
def test_a_short_horizon_leaves_enough_time_behind_the_feed(outlook):
    sessions, falling = [session("00:00", "06:00", 25)] * 2, [0.6, 0.5, 0.4, 0.3, 0.2, 0.1]
    result = hubloop.run(car_park(sessions, falling, controller={"horizon": "1h", "outlook": outlook}, total_kw=10))
    assert draws_kw(result) == pytest.approx([0, 10, 10, 10, 10, 10], abs=1e-6)


def test_a_planner_s_long_step_keeps_a_leaving_vehicle_apart_from_the_next():
    sessions, price = [session("00:00", "01:15", 8), session("01:30", "03:00", 1)], np.repeat(PRICES, 4)
    result = hubloop.run(car_park(sessions, price, step="15min", controller={"step": "1h"}))
    assert result.summary["total_cost"] == pytest.approx(5.5 * 0.5 + 3.5 * 0.1)


def test_at_equal_prices_real_time_does_not_put_charging_off():
    scenario = car_park([session("00:00", "02:00", 10, stated="06:00")], 0.3) | {"version": 2}
    scenario["devices"]["lights"] = {"type": "load", "carrier": "electricity", "demand_kw": 1}
    result = hubloop.run(scenario | {"forecast": {"lights": {"type": "noisy"}}})
    assert draws_kw(result) == pytest.approx([10, 0, 0, 0, 0, 0])


@pytest.mark.parametrize(
    ("keys", "text"),
    [
        ({"sessions": [*TWO, session("03:00", "02:00", 1)]}, r"cars.sessions.2.depart.*is not after `arrive`"),
        ({"sessions": TWO, "min_kw": 11}, r"cars.min_kw.*above max_kw"),
        ({"sessions": TWO, "model": {"sessions": TWO[:1]}}, r"sessions.*do not park as the true sessions do"),
    ],
)
def test_impossible_keys_are_refused(keys, text):
    with pytest.raises(hubloop.InputError, match=text):
        hubloop.load(car_park(**keys))


@pytest.mark.parametrize("keys", [{}, {"min_kw": 1.4}, {"min_kw": 1.4, "discharge_kw": 3}])
def test_a_vehicle_that_needs_more_than_its_model_says_is_served(keys):
    """From the second hour on, the plan sees the 15 kWh, and buys them at 0.1 and 0.2."""
    model = {"sessions": [session("00:00", "04:00", 2)]}
    result = hubloop.run(car_park([session("00:00", "04:00", 15)], model=model, **keys))
    assert draws_kw(result) == pytest.approx([0, 10, 0, 5, 0, 0], abs=1e-6)
