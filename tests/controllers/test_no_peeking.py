"""Two runs that differ only from some step on, under one recorded forecast, are run alike until then."""

import numpy as np
import pandas as pd
import pytest
from sites import converter, deferrable, gas, grid, load, pv, site, storage

import hubloop
from hubloop.runtime.registry import CONTROLLERS

BLIND = [name for name in CONTROLLERS if name != "optimal"]
SUN = [0] * 6 + [5, 15, 30, 45, 55, 60, 70, 80, 70, 55, 35, 15] + [0] * 6
MODELS = {
    "replay": lambda truth: {"type": "replay", "values": [0.9 * kw for kw in SUN]},
    # `latest` knows each afternoon, which must not show before its hour.
    "corrected": lambda truth: {"type": "replay", "values": SUN, "latest": truth, "correct": True},
    "persistence": lambda truth: {"type": "persistence"},
}


def day(controller, model, afternoon_share, version=1):
    sun = [kw * (afternoon_share if hour >= 12 else 1) for hour, kw in enumerate(SUN)]
    demand = [30 if hour < 12 else 40 - 10 * afternoon_share for hour in range(24)]
    devices = {
        "grid": grid({"daily": {"00:00": 0.1, "06:00": 0.3, "12:00": 0.6}}, import_kw=60),
        "gas": gas(0.2),
        "roof": pv(sun),
        "house": load(demand, shift={"share": 0.1, "up_price": 0.01}),
        "cars": deferrable(60, 20, ["08:00", "18:00"]),
        "engine": converter("gas", {"electricity": 0.4}, 20),
        "battery": storage(200, 20, 30, charge_efficiency=0.9),
    }
    if controller == "sdp":
        devices = {name: devices[name] for name in ("grid", "roof", "battery")} | {"house": load(demand)}
    forecast = {"roof": MODELS[model](sun), "house": {"type": "replay", "values": 32}}
    keys = {"paths": 4, "samples": 10, "every": "2h"}
    result = hubloop.run(site(devices, hours=24, forecast=forecast, controller=keys, version=version), controller)
    return behaviour(result)


def behaviour(result):
    return result.timeseries.drop(columns="optimal_cost").filter(regex="_kw|^cost")


def assert_alike_only_before(step, first, second):
    shared = first.columns.intersection(second.columns)
    assert np.array_equal(first[shared][:step], second[shared][:step])
    assert not np.allclose(first[shared][step:], second[shared][step:])


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("controller", BLIND)
def test_the_morning_does_not_depend_on_the_afternoon(controller, model, version):
    assert_alike_only_before(12, day(controller, model, 1, version), day(controller, model, 0.1, version))


def three_days(controller, later_share, first_changed, max_kwh=600, **keys):
    """Half-hour steps after four measured days. The short horizon leaves most of the run to the outlook."""
    rng = np.random.default_rng(0)
    times = pd.date_range("2024-05-30", periods=7 * 48, freq="30min", tz="Europe/Brussels")
    share = np.where(np.arange(times.size) >= 4 * 48 + first_changed, later_share, 1)
    sun_kw = pd.Series(np.tile(np.repeat(SUN, 2), 7) * rng.uniform(0.3, 1, times.size) * share, times)
    devices = {
        "grid": grid({"daily": {"00:00": 0.1, "06:00": 0.3}}, demand_charge=2),
        "roof": pv(sun_kw),
        "house": load(pd.Series(rng.uniform(10, 40, times.size) / share, times)),
        "battery": storage(max_kwh, 100, 40, charge_efficiency=0.9),
    }
    forecast = {"roof": {"type": "history", "days": 3}, "house": {"type": "history", "days": 3, "correct": True}}
    keys |= {"paths": 3, "samples": 4, "horizon": "6h", "step": "1h", "every": "3h"}
    scenario = site(devices, hours=72, step="30min", version=2, forecast=forecast, controller=keys)
    return behaviour(hubloop.run(scenario, controller))


@pytest.mark.parametrize("controller", BLIND)
def test_neither_real_time_nor_the_outlook_nor_history_sees_the_next_half_hour(controller):
    # The change begins in the middle of a planner's step, at 09:30 on the second day.
    assert_alike_only_before(67, three_days(controller, 1, 67), three_days(controller, 0.5, 67))


@pytest.mark.parametrize("controller", [name for name in BLIND if name != "day-ahead"])
def test_with_a_delay_the_battery_answers_a_change_one_step_later(controller):
    def battery_kw(later_kw, delay):
        house = load([10, 10, 10, later_kw, later_kw, later_kw])
        devices = {"grid": grid(0.3), "house": house, "battery": storage(500, 500, 50, final_kwh=0)}
        keys = {"paths": 3, "samples": 4, "measurement_delay": delay}
        scenario = site(devices, 6, version=2, controller=keys, forecast={"house": {"type": "replay", "values": 10}})
        return hubloop.run(scenario, controller).timeseries[["battery.electricity_kw"]]

    assert_alike_only_before(4, battery_kw(10, "1h"), battery_kw(30, "1h"))
    assert not np.allclose(battery_kw(10, "0h")[:4], battery_kw(30, "0h")[:4])


def test_this_comparison_catches_the_controller_that_does_peek():
    bright, dull = (day("optimal", "replay", share)["battery.energy_kwh"].iloc[11] for share in (1, 0.1))
    assert dull > bright + 10


def test_the_slack_is_sized_only_by_errors_that_have_been_made():
    # A small battery, for which the slack matters.
    with_slack, changed = (three_days("mpc", share, 67, max_kwh=100) for share in (1, 0.5))
    assert_alike_only_before(67, with_slack, changed)
    without = three_days("mpc", 1, 67, max_kwh=100, slack=False)
    assert not np.allclose(with_slack["battery.energy_kwh"][:67], without["battery.energy_kwh"][:67])
