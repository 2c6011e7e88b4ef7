"""Re-planning, the calendar, storage floors, solver choice and failure."""

import itertools

import numpy as np
import pytest
from pytest import approx
from random_sites import random_site
from sites import converter, deferrable, gas, grid, load, pv, site, storage

import hubloop
from hubloop.controllers.milp.problem import Solution
from hubloop.controllers.milp.solver import Solver


@pytest.mark.parametrize("seed", range(6))
def test_on_off_optimum_equals_brute_force(seed):
    rng = np.random.default_rng(seed)
    prices, start_cost = rng.uniform(0.05, 0.5, 8).round(3), round(rng.uniform(0, 15), 2)

    def cost(pattern):
        spells = [(on, len(list(steps))) for on, steps in itertools.groupby((0, *pattern))]
        if any(length < (3 if on else 2) for on, length in spells[1:-1]):
            return np.inf
        running = np.where(prices > 0.25, 100 * 0.25, 40 * 0.25 + 60 * prices)
        return np.where(pattern, running, 100 * prices).sum() + start_cost * sum(on for on, _ in spells)

    engine = converter("gas", {"electricity": 0.4}, min_kw=40, min_up="3h", min_down="2h", start_cost=start_cost)
    summary = hubloop.run(site({"grid": grid(prices), "gas": gas(), "engine": engine, "plugs": load(100)}, 8)).summary
    least = min(map(cost, itertools.product((0, 1), repeat=8)))
    assert (summary["total_cost"], summary["optimal_cost"]) == approx((least, least))


@pytest.mark.parametrize("seed", [1, 4, 7])
def test_both_solvers_find_the_same_optimum_and_print_nothing(seed, capfd):
    scip, highs = (
        hubloop.run(random_site(seed, extras=True), overrides={"controller.solver": name}).summary
        for name in ("scip", "highs")
    )
    assert highs["total_cost"] == approx(scip["total_cost"], rel=1e-6)
    assert capfd.readouterr().out == ""


def test_a_failed_solve_falls_back_to_the_last_plan(monkeypatch):
    solve, calls = Solver.solve, itertools.count()
    monkeypatch.setattr(Solver, "solve", lambda *args: Solution("failed") if next(calls) in (1, 2) else solve(*args))
    summary = hubloop.run(site({"grid": grid([0.1, 1, 1]), "plugs": load(10), "battery": storage()})).summary
    assert summary["total_cost"] == approx(30 * 0.1)
    assert summary["solves"]["failed"] == 2
    assert "2 of 3 solves gave no plan; the first failed at 2024-06-03 01:00" in summary["warnings"][0]


def test_with_no_plan_at_all_the_hub_still_serves_the_load():
    limits = {"time_limit": "0.001ms", "optimum_time_limit": "0.001ms"}
    summary = hubloop.run(site({"grid": grid(0.3), "plugs": load(10)}, controller=limits)).summary
    assert (summary["total_cost"], summary["solves"]["failed"]) == approx((9, 3))
    assert summary["optimal_cost"] is None and summary["regret"] is None
    assert "timed out" in summary["warnings"][0] and "no optimal_cost" in summary["warnings"][1]


def test_each_calendar_month_bills_its_own_peak():
    devices = {"grid": grid(0, demand_charge=2), "plugs": load([30, 50, 20, 10])}
    summary = hubloop.run(site(devices, 4, start="2024-05-31 22:00", controller={"horizon": "1h"})).summary
    assert (summary["total_cost"], summary["optimal_cost"]) == approx((140, 140))


@pytest.mark.parametrize(("day", "hours"), [("2024-03-31", 23), ("2024-10-27", 25)])
def test_a_day_with_a_clock_change_has_its_true_length_and_tariff(day, hours):
    devices = {
        "grid": grid({"daily": {"00:00": 1, "07:00": 2}}),
        "plugs": load(1),
        "fleet": deferrable(100, 100, ["01:00", "05:00"]),
    }
    end = str(np.datetime64(day) + 1)
    result = hubloop.run(site(devices, start=day), overrides={"time.duration": None, "time.end": end})
    assert len(result.timeseries) == hours
    assert result.summary["total_cost"] == approx((hours - 17) + 17 * 2 + 100)


def test_a_window_across_midnight_owes_its_cut_parts_pro_rata():
    devices = {"grid": grid(1), "fleet": deferrable(80, 50, ["22:00", "06:00"])}
    draw_kw = -hubloop.run(site(devices, 24)).timeseries["fleet.electricity_kw"]
    assert (draw_kw.iloc[:6].sum(), draw_kw.iloc[6:22].sum(), draw_kw.iloc[22:].sum()) == approx((60, 0, 20))


def test_a_window_that_opens_within_a_step_gives_that_share_of_its_power():
    devices = {"grid": grid([0.1, 1]), "fleet": deferrable(12, 10, ["00:30", "02:00"])}
    assert hubloop.run(site(devices, 2)).summary["total_cost"] == approx(5 * 0.1 + 7)


def test_a_level_below_the_minimum_gives_nothing_and_is_never_rounded_up():
    battery = storage(initial_kwh=5, min_kwh=20, final_kwh=0, loss_per_hour=0.1)
    result = hubloop.run(site({"plugs": load(10), "battery": battery}, 2))
    assert result.timeseries["battery.energy_kwh"].tolist() == approx([4.5, 4.05])
    assert result.summary["unserved_kwh"] == approx(20)


def test_a_low_start_climbs_to_the_minimum():
    result = hubloop.run(site({"grid": grid(), "battery": storage(initial_kwh=5, min_kwh=20, power_kw=10)}))
    assert result.timeseries["battery.energy_kwh"].tolist() == approx([15, 20, 20])


def test_a_short_horizon_still_reaches_the_final_level():
    devices = {"grid": grid([1, 1, 1, 0.1, 0.1]), "battery": storage(power_kw=10, final_kwh=40)}
    summary = hubloop.run(site(devices, 5, controller={"horizon": "1h"})).summary
    assert summary["total_cost"] == approx(20 + 2)


def test_a_short_horizon_does_not_cycle_a_battery_for_nothing():
    battery = storage(initial_kwh=50, charge_efficiency=0.9, discharge_efficiency=0.9)
    devices = {"grid": grid(0.3), "plugs": load(10), "battery": battery}
    assert hubloop.run(site(devices, 12, controller={"horizon": "2h"})).summary["total_cost"] == approx(36)


def test_one_minute_steps():
    devices = {"grid": grid({"daily": {"00:00": 0.1, "00:45": 1}}), "plugs": load(10), "battery": storage()}
    assert hubloop.run(site(devices, 2, step="1min")).summary["total_cost"] == approx(2)


def test_key_figures():
    devices = {
        "grid": grid([0.1, 1, 1], import_efficiency=0.8),
        "roof": {"type": "pv", "rated_kw": 100, "available_kw": [0, 0, 100]},
        "plugs": load(20),
    }
    summary = hubloop.run(site(devices | {"battery": storage(max_kwh=10, wear_price=0.01, final_exact=True)})).summary
    expected = {
        "pv_used_kwh": 20, "pv_curtailed_kwh": 80, "self_sufficiency": 1 - 40 / 60, "peak_import_kw": 37.5,
        "load_factor": 50 / 3 / 37.5, "import_kwh": 50,
    }  # fmt: skip
    assert {key: summary[key] for key in expected} == approx(expected)
    assert summary["storage_cycles"] == approx({"battery": 1})
    assert (summary["costs"]["purchases"], summary["costs"]["wear"]) == approx((3.75 + 12.5, 0.1))


def test_default_penalties_follow_the_prices():
    scenario = site({"grid": grid([0.1, -2, 1], import_kw=10), "plugs": load(10)})
    summary = hubloop.run(scenario, overrides={"penalties": None}).summary
    assert summary["penalties"] == {"unserved": 200, "dumped": 20, "shortfall": 100}


def test_of_equal_plans_the_one_that_stores_early_and_sheds_late_is_taken():
    devices = {"roof": pv([30, 30, 0, 0]), "plugs": load([0, 0, 20, 20]), "battery": storage(max_kwh=30)}
    table = hubloop.run(site(devices, 4)).timeseries
    assert table["battery.energy_kwh"].tolist() == approx([30, 30, 10, 0])
    assert table["unserved.electricity_kw"].tolist() == approx([0, 0, 0, 10])


def test_a_long_run_has_the_optimum_of_its_days(monkeypatch):
    """Each day the battery moves 50 kWh to the dear half: 12 h × 10 kW at 0.1 and at 0.3, less 50 × 0.2."""
    monkeypatch.setattr("hubloop.controllers.milp.solver._MOST_WARM_COLUMNS", 0)
    monkeypatch.setattr("hubloop.drivers.run._LONG_RUN_STEPS", 0)
    devices = {"grid": grid({"daily": {"00:00": 0.1, "12:00": 0.3}}), "house": load(10), "battery": storage(50)}
    summary = hubloop.run(site(devices, 72), "rules").summary
    assert summary["optimal_cost"] == pytest.approx(3 * (12 + 36 - 10))


def test_the_optimum_is_the_first_plan_only_where_that_covers_the_run():
    devices = {"grid": grid([0.1, 0.2, 0.3, 0.9]), "house": load([0, 0, 0, 50]), "battery": storage(50)}
    for horizon in ("3h", "4h"):
        summary = hubloop.run(site(devices, 4, controller={"horizon": horizon})).summary
        assert summary["optimal_cost"] == pytest.approx(50 * 0.1)
