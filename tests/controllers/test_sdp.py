"""Stochastic dynamic programming, against hand calculation, brute force and the optimum with perfect foresight."""

import numpy as np
import pandas as pd
import pytest
from sites import converter, gas, grid, load, pv, site, storage

import hubloop


def sdp(devices, hours, **sections):
    return hubloop.run(site(devices, hours=hours, version=2, **sections), "sdp")


def two_hours(connection, first_kw, stored_kwh, **keys):
    """Return the level after the first hour. In the 30 days before, 40 % of all hours took 1.5 kW, and the rest 0.5."""
    times = pd.date_range("2024-05-04", periods=722, freq="1h", tz="Europe/Brussels")
    house = load(pd.Series([*np.tile([0.5, 1.5, 0.5, 0.5, 1.5], 144), first_kw, 1.0], times))
    devices = {"grid": connection, "house": house, "battery": storage(2, stored_kwh, final_kwh=0)}
    result = sdp(devices, 2, forecast={"house": {"type": "persistence"}}, controller=keys)
    return result.timeseries["battery.energy_kwh"].iloc[0]


@pytest.mark.parametrize(("later_price", "stored_kwh"), [(0.24, 0.5), (0.26, 1.5)])
def test_it_stores_what_the_measured_odds_make_pay(later_price, stored_kwh):
    # A kWh beyond the sure 0.5 costs 0.1, and saves the later price with a probability of 0.4.
    assert two_hours(grid([0.1, later_price]), 0.5, 0) == pytest.approx(stored_kwh)


@pytest.mark.parametrize(("peak_price", "kept_kwh"), [(0.9, 0.75), (1.1, 1)])
def test_it_keeps_energy_for_a_peak_that_may_come(peak_price, kept_kwh):
    # A kWh saves 0.4 now, for up to 0.5 kWh. Up to 1 kWh can save the peak's price later, with a probability of 0.4.
    connection = grid([0.4, 0.001], demand_charge=[{"price": peak_price, "paid_kw": 0.5}])
    assert two_hours(connection, 0.5, 1.25) == pytest.approx(kept_kwh)


@pytest.mark.parametrize(("real_time", "kept_kwh"), [(True, 0), (False, 0.5)])
def test_without_real_time_it_decides_before_the_load_is_measured(real_time, kept_kwh):
    # Unmeasured, the last 0.5 kWh would save 0.4 x 0.5 now, which is less than the sure 0.25 later.
    assert two_hours(grid([0.5, 0.25], export_kw=5), 1.5, 1.5, real_time=real_time) == pytest.approx(kept_kwh)


@pytest.mark.parametrize("seed", range(8))
def test_with_nothing_uncertain_it_comes_close_to_the_optimum(seed):
    rng, hours = np.random.default_rng(seed), 36
    charge = {"price": 2, "paid_kw": seed % 3, "during": (rng.random(hours) > 0.2).astype(int).tolist()}
    connection = grid(
        rng.uniform(0.1, 0.5, hours).tolist(),
        sell_price=rng.uniform(-0.05, 0.15, hours).tolist(),
        export_kw=3,
        import_efficiency=rng.choice([1, 0.95]).item(),
        demand_charge=[charge] * (seed % 2),
        outages=[{"start": "2024-06-03 20:00", "duration": "1h"}] * (seed % 4 == 0),
    )
    keys = {"charge_efficiency": 0.9, "discharge_efficiency": 0.95, "wear_price": 0.02, "loss_per_hour": 0.002}
    devices = {
        "grid": connection,
        "roof": pv((rng.uniform(0, 12, hours) * (rng.random(hours) < 0.4)).tolist(), efficiency=0.9),
        "house": load(rng.uniform(0, 5, hours).tolist()),
        "battery": storage(16, 5, 6, reserve_kwh=seed % 3, **keys),
    }
    # The second day opens a billing period.
    devices["grid"]["billing_day"] = 4 if seed > 4 else 1
    summary = sdp(devices, hours).summary
    idle = sdp(devices | {"battery": storage(0, 0)}, hours).summary["total_cost"]
    assert summary["shortfall_kwh"] == pytest.approx(0, abs=1e-6)
    assert -1e-6 < summary["regret"] < 0.04 * (idle - summary["optimal_cost"])


def test_it_learns_a_price_when_that_is_published_and_no_sooner():
    devices = {"grid": grid([0.2] * 24 + [0.9] * 24), "house": load(1), "battery": storage(8, 0, charge_efficiency=0.9)}
    result = sdp(devices, 48, forecast={"grid": {"buy_price": {"type": "published", "at": "13:00"}}})
    level_kwh = result.timeseries["battery.energy_kwh"]
    assert (level_kwh.iloc[:13].max(), level_kwh.iloc[23]) == pytest.approx((0, 8))


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"second": storage()}, "has 2 devices of type storage"),
        ({"gas": gas(), "engine": converter("gas", {"electricity": 0.4})}, "'engine' is none of these"),
        ({"house": load(1, shift={"share": 0.1})}, "'house' has shift"),
        ({"grid": grid(demand_charge=[{"price": 1}, {"price": 2}])}, "'grid' has a second demand charge"),
        ({"battery": storage(min_charge_kw=1)}, "'battery' has min_charge_kw"),
    ],
)
def test_another_site_is_refused_with_the_reason(change, reason):
    with pytest.raises(hubloop.InputError, match=reason):
        sdp({"grid": grid(), "house": load(1), "battery": storage()} | change, 3)
