"""What lies beyond the horizon, worked out by hand or against the optimum with perfect foresight."""

from dataclasses import replace

import numpy as np
import pytest
from sites import converter, gas, grid, load, site, storage

import hubloop
from hubloop.controllers.outlook import TypicalDays
from hubloop.core.site import Site, Situation


def cost(scenario, **keys):
    overrides = {f"controller.{key}": value for key, value in keys.items()}
    return hubloop.run(scenario, overrides=overrides).summary["total_cost"]


def by_day(*values):
    return np.repeat(values, 24).tolist()


def test_a_large_store_is_filled_days_before_the_price_rises():
    devices = {
        "grid": grid(by_day(0.1, 0.1, 0.1, 0.1, 0.5, 0.5)),
        "house": load(by_day(0, 0, 0, 0, 2, 2)),
        # Filling it takes all four cheap days.
        "store": storage(96, 0, charge_kw=1, discharge_kw=2),
    }
    scenario = site(devices, hours=144, version=2, controller={"horizon": "6h", "every": "6h"})
    assert cost(scenario) == pytest.approx(96 * 0.1)
    assert cost(scenario, outlook="0h") > 2 * 96 * 0.1


def test_an_emission_cap_is_spent_where_it_saves_most():
    # The cap allows 24 kWh from the engine. Each saves 0.1 on the first days and 0.8 on the last.
    devices = {
        "grid": grid(by_day(0.2, 0.2, 0.2, 0.2, 0.9)),
        "gas": gas(0.1),
        "engine": converter("gas", {"electricity": 1}, 1, emissions={"co2": 1}),
        "house": load(1),
    }
    scenario = site(
        devices, hours=120, version=2, controller={"horizon": "6h", "every": "6h"}, emissions={"co2": {"cap_kg": 24}}
    )
    assert cost(scenario) == pytest.approx(96 * 0.2 + 24 * 0.1)


@pytest.mark.parametrize("seed", range(3))
def test_it_changes_nothing_in_a_run_that_fits_the_horizon(seed):
    rng = np.random.default_rng(seed)
    devices = {
        "grid": grid(rng.uniform(0.1, 0.5, 12).tolist()),
        "house": load(rng.uniform(1, 9, 12).tolist()),
        "battery": storage(20, 5),
    }
    scenario = site(devices, hours=12, version=2, forecast={"house": {"type": "noisy", "sigma": 0.3}})
    assert cost(scenario) == pytest.approx(cost(scenario, outlook="0h"))


def test_a_forecast_goes_on_beyond_the_horizon_at_its_times_of_day():
    # A stored kWh costs 0.1 and 0.2 of wear. That pays in the evenings, at 0.5, and not in the other hours, at 0.25.
    day_kw = np.array([0] * 6 + [1] * 12 + [2] * 3 + [0] * 3)
    prices = np.tile(np.where(day_kw == 2, 0.5, 0.25), 4)
    prices[:6] = 0.1
    devices = {
        "grid": grid(prices.tolist()),
        "house": load(np.tile(day_kw, 4).tolist()),
        "store": storage(100, 0, charge_kw=10, discharge_kw=10, wear_price=0.2),
    }
    forecast = {"house": {"type": "replay", "values": devices["house"]["demand_kw"], "sigma": 0}}
    scenario = site(devices, hours=96, version=2, forecast=forecast, controller={"horizon": "24h", "every": "24h"})
    # Only the first evening is in the horizon while energy is cheap, and yet all four are bought then.
    assert hubloop.run(scenario).timeseries["store.energy_kwh"].max() == pytest.approx(4 * 6)


def test_the_typical_day_is_the_mean_of_the_last_two_weeks_with_what_was_measured():
    scenario = hubloop.load(site({"grid": grid(0.1), "house": load(1)}, hours=17 * 24))
    known = Site(scenario.timeline, scenario.devices, ["electricity"], scenario.penalties)
    typical = TypicalDays(known)
    for day in range(15):
        # The forecast for an hour is that hour's number, plus 100 for each day gone by.
        situation = Situation(known, 24 * day, {}, {}, {"house": (24 * day, [100.0 * day + h for h in range(24)])})
        typical.note_forecasts(situation)
        if day == 3:
            typical.note_measured(replace(situation, index=24 * day + 5, measured={"house": 305.0 + 28}))
    # Days 1 to 14 count, with a mean of 750. One measurement at 5:00 was 28 above its forecast.
    expected_kw = 750.0 + np.arange(24) + 28 / 14 * (np.arange(24) == 5)
    continued = typical.continued(situation, 17 * 24).forecast("house", 72)
    assert continued == pytest.approx([*(1400 + np.arange(24)), *expected_kw, *expected_kw])
