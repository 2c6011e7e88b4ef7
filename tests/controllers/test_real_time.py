"""Revising a step once it is measured, and planning with longer steps than the plant's. All worked out by hand."""

import numpy as np
import pytest
from sites import converter, deferrable, gas, grid, load, pv, site, storage

import hubloop

PLANNERS = ["mpc", "stochastic", "p-efficient"]


def told(values, **keys):
    return {"type": "replay", "values": values, "sigma": 0, **keys}


def expensive_surprise(version=2, grid_keys=None, **battery_keys):
    """The plan gives the battery's 10 kWh to the loads of 2 and 8 kW. The first turns out to be 8 kW."""
    devices = {
        "grid": grid([0.5, 0.1, 0.3], **grid_keys or {}),
        "house": load([8, 0, 8]),
        "battery": storage(10, 10, final_kwh=0, **battery_keys),
    }
    return site(devices, version=version, forecast={"house": told([2, 0, 8])})


def cost(scenario, controller=None, **keys):
    return hubloop.run(scenario, controller, overrides={f"controller.{k}": v for k, v in keys.items()}).summary[
        "total_cost"
    ]


@pytest.mark.parametrize("controller", PLANNERS)
def test_an_expensive_surprise_is_taken_from_the_battery_and_bought_back_cheaply(controller):
    assert cost(expensive_surprise(), controller) == pytest.approx(6 * 0.1)


@pytest.mark.parametrize("controller", PLANNERS)
def test_a_version_1_file_keeps_its_controller_until_it_asks(controller):
    assert cost(expensive_surprise(version=1), controller) == pytest.approx(6 * 0.5)
    assert cost(expensive_surprise(version=1), controller, real_time=True) == pytest.approx(6 * 0.1)


def test_day_ahead_stays_open_loop():
    assert cost(expensive_surprise(), "day-ahead") == pytest.approx(6 * 0.5)


def test_a_cheap_surprise_is_bought_and_the_battery_is_kept():
    devices = {"grid": grid([0.1, 0.5]), "house": load([6, 10]), "battery": storage(10, 10, final_kwh=0)}
    scenario = site(devices, hours=2, version=2, forecast={"house": told([0, 10])}, hub={"shortage": ["storage"]})
    assert cost(scenario) == pytest.approx(6 * 0.1)


def test_a_device_can_keep_its_planned_setpoint():
    assert cost(expensive_surprise(real_time=False)) == pytest.approx(6 * 0.5)


def test_such_a_device_still_moves_before_load_is_shed():
    # The grid gives 4 of the 6 kW. The battery gives the other 2, and gets them back in the cheap hour.
    scenario = expensive_surprise(grid_keys={"import_kw": 4}, real_time=False)
    assert cost(scenario) == pytest.approx(4 * 0.5 + 2 * 0.1)


@pytest.mark.parametrize(("least_kw", "expected"), [(0, 20 * 0.2), (5, 20 * 0.5)])
def test_a_converter_is_turned_up_but_never_started(least_kw, expected):
    engine = converter("gas", {"electricity": 0.5}, 30, min_kw=least_kw)
    devices = {"grid": grid(0.5), "gas": gas(0.1), "engine": engine, "house": load([20])}
    assert cost(site(devices, hours=1, version=2, forecast={"house": told([0])})) == pytest.approx(expected)


def test_demand_response_stays_as_planned():
    # The plan moves half of the first hour's demand to the cheap hour, and the sun that then comes changes nothing.
    devices = {"grid": grid([0.3, 0.2]), "roof": pv([10, 0]), "shop": load(4, shift={"share": 0.5})}
    result = hubloop.run(site(devices, hours=2, version=2, forecast={"roof": told([0, 0])}))
    assert result.timeseries["shop.electricity_kw"].tolist() == pytest.approx([-2, -6])


def test_a_wrong_model_is_corrected_on_the_meter():
    scenario = expensive_surprise()
    scenario["devices"]["house"]["model"] = {"demand_kw": [2, 0, 8]}
    assert cost(scenario | {"forecast": {}}) == pytest.approx(6 * 0.1)


def test_a_users_controller_is_shown_this_step_and_no_later_one():
    seen = []

    class Follower(hubloop.Controller):
        def decide(self, situation):
            seen.append(situation.forecast("house", 3).tolist())
            return {"battery": {"power_kw": 0.0}}

        def revise(self, situation, setpoints):
            seen.append(situation.forecast("house", 3).tolist())
            return {"battery": {"power_kw": situation.measured["house"]}}

    scenario = expensive_surprise() | {"forecast": {"house": told([1, 2, 3])}}
    # The battery gives 8 kW, and its last 2 in the third hour.
    assert cost(scenario, Follower) == pytest.approx(6 * 0.3)
    assert seen == [[1, 2, 3], [8, 2, 3], [2, 3], [0, 3], [3], [8]]


def hourly_site(seed, step):
    """Its series are constant within each hour, and nothing in it depends on the length of a step."""
    rng, repeats = np.random.default_rng(seed), 60 // step

    def series(low, high):
        return np.repeat(rng.uniform(low, high, 8).round(2), repeats).tolist()

    devices = {
        "grid": grid(series(0.05, 0.6), export_kw=10, sell_price=0.02),
        "gas": gas(0.12),
        "roof": pv(series(0, 40)),
        "house": load(series(5, 40)),
        "cars": deferrable(30, 12, ["01:00", "07:00"]),
        "engine": converter("gas", {"electricity": 0.4}, 25, min_kw=10, start_cost=1, min_up="2h"),
        "battery": storage(40, 10, 15, charge_efficiency=0.9),
    }
    return site(devices, hours=8, step=f"{step}min", version=2, controller={"step": "1h"})


@pytest.mark.parametrize("seed", range(6))
def test_an_hourly_planner_loses_nothing_on_a_fine_plant_with_hourly_series(seed):
    assert cost(hourly_site(seed, 15)) == pytest.approx(cost(hourly_site(seed, 60), "optimal"), abs=1e-3)


@pytest.mark.parametrize("controller", PLANNERS)
def test_real_time_follows_the_quarter_hours_under_an_hourly_plan(controller):
    # The hour's means cancel, so the plan leaves the battery idle. Without real time 2 x 2 kWh are bought.
    devices = {"grid": grid(0.3), "roof": pv([8, 0, 8, 0]), "house": load([0, 8, 0, 8]), "battery": storage(10, 0)}
    forecast = {"house": told(4, sigma=0.1), "roof": told(4)}
    scenario = site(devices, hours=1, step="15min", version=2, controller={"step": "1h"}, forecast=forecast)
    assert cost(scenario, controller) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"step": "20min"}, "whole number of the plant's steps"),
        ({"step": "2h", "horizon": "1h"}, "longer than the horizon"),
        ({"step": "1h", "every": "30min"}, "whole number of the planner's steps"),
    ],
)
def test_a_step_that_does_not_fit_is_refused(keys, message):
    with pytest.raises(hubloop.InputError, match=message):
        hubloop.load(site({"grid": grid(), "house": load(1)}, step="15min", controller=keys))


def test_deferrable_demand_gives_way_before_load_is_shed():
    # The plan charges in the cheap hour. The house then needs all of the grid, so the cars wait for the next.
    devices = {
        "grid": grid([0.1, 0.3], import_kw=10),
        "house": load([10, 0]),
        "cars": deferrable(10, 10, ["00:00", "02:00"]),
    }
    assert cost(site(devices, hours=2, version=2, forecast={"house": told([0, 0])})) == pytest.approx(10 * (0.1 + 0.3))


def advises_real_time(scenario, controller=None):
    return any("real_time" in line for line in hubloop.run(scenario, controller).summary["warnings"])


def test_a_version_1_run_is_told_when_real_time_would_cut_its_regret():
    scenario = expensive_surprise(version=1)
    assert advises_real_time(scenario)
    assert not advises_real_time(scenario | {"controller": {"real_time": False}})
    assert not advises_real_time(scenario | {"forecast": {}})
    assert not advises_real_time(scenario, "day-ahead")
    assert not advises_real_time(expensive_surprise(version=1, real_time=False))


def test_regret_from_a_short_horizon_is_not_blamed_on_the_hub():
    # It sees only that energy will be more expensive, and fills a battery that nothing will draw on.
    devices = {"grid": grid([0.1, 0.5, 0.5]), "house": load(0), "battery": storage(10, 0)}
    scenario = site(devices, controller={"horizon": "1h"})
    assert hubloop.run(scenario).summary["regret"] == pytest.approx(10 * 0.1)
    assert not advises_real_time(scenario)


@pytest.mark.parametrize(("correct", "bought_early_kw"), [(False, 4), (True, 4 + 2)])
def test_a_forecast_that_corrects_itself_does_so_by_the_measured_step(correct, bought_early_kw):
    # The load is 4 kW above its forecast, and half of that is expected to last into the expensive hour.
    devices = {"grid": grid([0.1, 0.5]), "house": load([4, 2]), "battery": storage(10, 0)}
    forecast = {"house": told([0, 0], sigma=0.1, correct=correct, correlation=0.5)}
    result = hubloop.run(site(devices, hours=2, version=2, forecast=forecast))
    assert result.timeseries["grid.electricity_kw"].iloc[0] == pytest.approx(bought_early_kw)


def test_stochastic_does_not_count_on_buying_and_selling_at_once():
    # If it could, it would fill the export limit from the grid in the second hour, and see no use for the battery.
    connection = grid([0.3, 0.1], sell_price=[0, 0.4], import_kw=20, export_kw=10)
    devices = {"grid": connection, "house": load([1, 1]), "battery": storage(10, 0)}
    scenario = site(devices, hours=2, version=2, forecast={"house": told([1, 1], sigma=0.1)})
    assert cost(scenario, "stochastic") == pytest.approx(11 * 0.3 - 9 * 0.4)
