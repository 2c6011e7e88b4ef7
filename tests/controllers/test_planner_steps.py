"""A planner's long steps are cut where their means would hide a limit."""

import numpy as np
import pandas as pd
import pytest
from sites import deferrable, grid, load, site, storage

import hubloop


def hourly(devices, hours=2, **keys):
    return site(devices, hours, "15min", version=2, controller={"step": "1h", **keys})


@pytest.mark.parametrize("real_time", [True, False])
def test_a_lower_import_limit_within_the_hour_is_prepared_for(real_time):
    # For a quarter of an hour the grid gives 2 of the 6 kW, so 1 kWh must be in store, at an efficiency of 0.8.
    connection = grid(0.2, import_kw=[20, 20, 20, 20, 2, 20, 20, 20])
    devices = {"grid": connection, "house": load(6), "battery": storage(5, 0, charge_efficiency=0.8)}
    assert hubloop.run(hourly(devices, real_time=real_time)).summary["total_cost"] == pytest.approx((11 + 1.25) * 0.2)


def test_real_time_follows_prices_that_change_within_the_hour():
    devices = {"grid": grid([0.4, 0.1, 0.4, 0.4] * 2), "tank": deferrable(2, 4, ["00:00", "02:00"])}
    assert hubloop.run(hourly(devices)).summary["total_cost"] == pytest.approx(2 * 0.1)


def test_a_car_that_keeps_its_plan_still_gives_way_before_load_is_shed():
    sessions = [{"arrive": "2024-06-03 00:00", "depart": "2024-06-03 02:00", "energy_kwh": 5}]
    car = {"type": "vehicles", "sessions": sessions, "max_kw": 11, "real_time": False}
    devices = {"grid": grid(0.2, import_kw=10), "shop": load([2, 2, 8, 8, 2, 2, 2, 2]), "car": car}
    assert hubloop.run(hourly(devices)).summary["total_cost"] == pytest.approx((7 + 5) * 0.2)


def busy_site(seed):
    """Prices and demand are flat within each hour, and all else happens on any quarter of it, or in between."""
    rng = np.random.default_rng(seed)
    start = pd.Timestamp("2024-03-30 22:00", tz="Europe/Brussels")

    def at(minutes):
        return str(start + pd.Timedelta(minutes=int(minutes)))

    arrivals, stays = 5 * rng.integers(0, 60, 3), 5 * rng.integers(6, 30, 3)
    sessions = [
        {"arrive": at(a), "depart": at(a + s), "energy_kwh": s / 12} for a, s in zip(arrivals, stays, strict=True)
    ]
    outages = [{"start": at(15 * rng.integers(4, 24)), "duration": "30min"}]
    limit_kw = np.where(np.arange(32) < rng.integers(1, 31), 30, 12).tolist()
    devices = {
        "grid": grid(np.repeat(rng.uniform(0.1, 0.5, 8), 4).tolist(), import_kw=limit_kw, outages=outages),
        "house": load(np.repeat(rng.uniform(1, 6, 8), 4).tolist()),
        "cars": {"type": "vehicles", "sessions": sessions, "max_kw": 11, "total_kw": 11, "min_kw": 4 * (seed % 2)},
        "tank": deferrable(4, 3, ["23:15", "04:45"]),
        "battery": storage(8, 0, 8, charge_efficiency=0.9),
    }
    return site(devices, 8, "15min", at(0), version=2)


@pytest.mark.parametrize("controller", ["mpc", "day-ahead", "stochastic"])
@pytest.mark.parametrize("seed", range(4))
def test_hourly_plans_cost_the_optimum_of_the_plants_steps_even_without_real_time(seed, controller):
    keys = {"controller.step": "1h", "controller.real_time": False}
    summary = hubloop.run(busy_site(seed), controller, overrides=keys).summary
    assert summary["total_cost"] == pytest.approx(summary["optimal_cost"], abs=1e-3)
    assert summary["clipped_setpoints"] == 0


@pytest.mark.parametrize("real_time", [True, False])
def test_stochastic_hedges_over_steps_of_unequal_length(real_time):
    keys = {"step": "1h", "every": "2h", "paths": 3, "real_time": real_time}
    scenario = busy_site(0) | {"controller": keys, "forecast": {"house": {"type": "noisy", "sigma": 1e-5}}}
    summary = hubloop.run(scenario, "stochastic").summary
    assert summary["total_cost"] == pytest.approx(summary["optimal_cost"], abs=0.02)
