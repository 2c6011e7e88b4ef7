"""What lies beyond the horizon, worked out by hand or against the optimum with perfect foresight."""

import numpy as np
import pandas as pd
import pytest
from sites import converter, gas, grid, load, pv, site, storage

import hubloop
from hubloop.controllers.milp.formulation import formulate_site
from hubloop.controllers.outlook import TypicalDays, outlook_groups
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


# Days 20 to 22 count, and behind a demand charge days 9 to 22.
@pytest.mark.parametrize(("peak_price", "mean_kw"), [(0, 2100), (5, 1550)])
def test_the_typical_day_is_the_mean_of_the_forecast_and_the_measured_days_before(peak_price, mean_kw):
    scenario = hubloop.load(site({"grid": grid(0.1, demand_charge=peak_price), "house": load(1)}, hours=5 * 24))
    known = Site(scenario.timeline, scenario.devices, ["electricity"], scenario.penalties)
    # An hour's value is its number, plus 100 for each day gone by. The run begins on day 20, and it is now day 22.
    days_kw = 100.0 * np.arange(25)[:, None] + np.arange(24)
    recorded = {"house": np.append(days_kw[:22], np.full(72, np.nan))}
    situation = Situation(known, 48, {}, {}, {"house": (48, days_kw[22].tolist())}, _recorded=recorded)
    typical = TypicalDays(known)
    typical.note_forecasts(situation)
    expected_kw = [*days_kw[22], *np.tile(mean_kw + np.arange(24), 2)]
    assert typical.continued(situation, 120).forecast("house", 72) == pytest.approx(expected_kw)


def test_the_typical_day_follows_the_sun_for_pv_and_the_clock_for_loads():
    """Both peak at 12:00 on the first day. The clocks go forward in the night, so 12:00 comes after 23 hours."""
    scenario = hubloop.load(site({"grid": grid(), "house": load(1), "roof": pv(1)}, 48, start="2024-03-30 00:00"))
    known, names = Site(scenario.timeline, scenario.devices, ["electricity"], scenario.penalties), ("roof", "house")
    situation = Situation(known, 0, {}, {}, {name: (0, np.eye(24)[12].tolist()) for name in names})
    typical = TypicalDays(known)
    typical.note_forecasts(situation)
    assert [typical.continued(situation, 48).forecast(name, 48)[24:].argmax() for name in names] == [12, 11]


@pytest.mark.parametrize("start", ["2024-03-27 10:00", "2024-10-23 10:00"])
def test_slots_keep_to_the_clock_and_to_a_charges_window_across_a_clock_change(start):
    window = {"daily": {"00:00": 0, "16:30": 1, "20:00": 0}}
    connection = grid({"daily": {"00:00": 0.1, "07:00": 0.3}}, demand_charge=[{"price": 5, "during": window}])
    scenario = hubloop.load(site({"grid": connection, "house": load(1)}, 14 * 24, "30min", start))
    timeline = scenario.timeline
    known = Site(timeline, scenario.devices, ["electricity"], scenario.penalties)
    slots = outlook_groups(formulate_site(known, is_open_ended=False), 3, timeline.count)
    hour = timeline.hour[3:]
    # Night, day, and the window.
    kinds = pd.Series((hour >= 7) * 1 + ((hour >= 16.5) & (hour < 20))).groupby(slots)
    assert kinds.nunique().max() == 1
    assert kinds.ngroups < 30
