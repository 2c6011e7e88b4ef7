"""A hybrid inverter, with PV and a battery that keeps a reserve behind it, against hand calculation and brute force."""

from itertools import product

import numpy as np
import pytest
from sites import PENALTIES, grid, load, pv, site, storage

import hubloop

CONTROLLERS = ["mpc", "day-ahead", "optimal", "stochastic", "p-efficient", "rules"]


def outage(hour, hours=1, **keys):
    return [{"start": f"2024-06-03 {hour:02}:00", "duration": f"{hours}h", **keys}]


def hybrid(sun_kw, demand_kw, battery=None, mains=None, **keys):
    devices = {
        "grid": mains or grid(0.3),
        "house": load(demand_kw),
        "roof": pv(sun_kw, carrier="dc"),
        "battery": storage(20, carrier="dc", **({"final_kwh": 0} | (battery or {}))),
        "inverter": {"type": "inverter", "dc": "dc", "max_kw": 8, "efficiency": 0.8, **keys},
    }
    return site(devices, len(demand_kw))


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("controller", CONTROLLERS)
def test_the_battery_catches_what_the_inverter_would_clip(controller, version):
    # 10 of the 25 kW pass as 8. The other 15 are stored, and give 12 kWh of the 20 that are needed later.
    summary = hubloop.run(hybrid([25, 0, 0], [10, 10, 10]) | {"version": version}, controller).summary
    assert summary["total_cost"] == pytest.approx((2 + 8) * 0.3)
    assert summary["devices"]["inverter"]["losses_kwh"] == pytest.approx(5)


@pytest.mark.parametrize("controller", CONTROLLERS)
@pytest.mark.parametrize("announced", [True, False])
def test_the_reserve_behind_it_serves_only_an_outage_of_the_grid(controller, announced):
    mains = grid([0.4, 0.3, 0.2], outages=outage(2, announced=announced))
    scenario = hybrid(0, [4, 4, 4], {"initial_kwh": 10, "reserve_kwh": 5}, mains)
    summary = hubloop.run(scenario, controller).summary
    assert (summary["total_cost"], summary["unserved_kwh"]) == pytest.approx((4 * 0.3, 0))


@pytest.mark.parametrize("controller", CONTROLLERS)
def test_its_outage_cuts_the_dc_side_off(controller):
    result = hubloop.run(hybrid([5, 0], [4, 4], outages=outage(0)), controller)
    assert result.timeseries["grid.electricity_kw"].tolist() == pytest.approx([4, 0], abs=1e-6)


def test_a_controller_that_takes_it_for_lossless_stores_in_vain():
    # It stores 4 kWh for the second hour, for which the hub buys 5. 3.2 arrive, so the rest is bought then.
    scenario = hybrid(0, [0, 4], mains=grid([0.25, 0.3]), model={"efficiency": 1})
    summary = hubloop.run(scenario).summary
    assert (summary["total_cost"], summary["optimal_cost"]) == pytest.approx((5 * 0.25 + 0.8 * 0.3, 1.2))


def test_real_time_passes_a_surprise_through_it():
    scenario = hybrid([0, 0], [4, 0], {"initial_kwh": 10}) | {"version": 2}
    scenario["forecast"] = {"house": {"type": "replay", "values": [1, 0]}}
    assert hubloop.run(scenario).summary["total_cost"] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_a_reserve_that_was_used_or_has_risen_is_planned_at_the_least_cost(seed):
    rng = np.random.default_rng(seed)
    price, demand_kw, reserve_kwh = rng.uniform(0.1, 0.6, 6), rng.integers(0, 4, 6), rng.integers(0, 5, 3).repeat(2)
    initial_kwh, out_hour = int(rng.integers(0, 5)), int(rng.integers(0, 4))
    # All sizes are whole numbers, so some cheapest course of the level is too.
    level_kwh = np.array(list(product(range(5), repeat=6)))
    charge_kw, is_out = np.diff(level_kwh, prepend=initial_kwh), np.arange(6) == out_hour
    is_allowed = (abs(charge_kw) <= 3) & (demand_kw + charge_kw >= 0)
    is_allowed &= np.where(is_out, charge_kw <= 0, (charge_kw >= 0) | (level_kwh >= reserve_kwh))
    least = ((demand_kw + charge_kw) @ np.where(is_out, PENALTIES["unserved"], price))[is_allowed.all(axis=1)].min()
    battery = storage(4, initial_kwh, 3, final_kwh=0, reserve_kwh=reserve_kwh)
    devices = {"grid": grid(price, outages=outage(out_hour)), "house": load(demand_kw), "battery": battery}
    summary = hubloop.run(site(devices, 6)).summary
    assert [summary["total_cost"], summary["optimal_cost"]] == pytest.approx([least, least], abs=1e-5)
