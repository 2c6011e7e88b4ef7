"""The room that plans keep against a wrong forecast, against hand calculation."""

from statistics import NormalDist

import numpy as np
import pandas as pd
import pytest
from sites import grid, load, pv, site, storage

import hubloop
from hubloop.controllers.slack import _spread_of_average


def run(devices, hours, forecast, version=2, controller=None, **keys):
    return hubloop.run(site(devices, hours, version=version, forecast=forecast, controller=keys), controller)


def replay(values, **keys):
    return {"house": {"type": "replay", "values": values, **keys}}


def noon_and_evening(peak_price, evening_kw):
    """The battery saves 0.5 a kWh in the first hour. In the second the forecast load is just the paid peak."""
    connection = grid([0.5, 0.001], demand_charge=[{"price": peak_price, "paid_kw": 10}])
    return {"grid": connection, "house": load([10, evening_kw]), "battery": storage(10, 10, final_kwh=0)}


# The error has a spread of 2 kW. A kWh is kept while the peak's price times the odds of needing it exceeds 0.5, so down
# to odds of 0.5, 0.15 and 0.04 here. Those are ends of the plan's pieces.
@pytest.mark.parametrize(("peak_price", "odds"), [(1, 0.5), (0.5 / 0.15, 0.15), (0.5 / 0.04, 0.04)])
def test_energy_is_kept_below_a_paid_peak_as_far_as_the_odds_pay(peak_price, odds):
    result = run(noon_and_evening(peak_price, 10), 2, replay(10, sigma=0.2, nowcast=1, correlation=0))
    assert result.timeseries["battery.energy_kwh"].iloc[0] == pytest.approx(
        2 * NormalDist().inv_cdf(1 - odds), abs=1e-6
    )


@pytest.mark.parametrize(("version", "keys", "peak_kw"), [(2, {}, 10), (2, {"slack": False}, 13), (1, {}, 13)])
def test_slack_is_on_by_default_only_in_version_2(version, keys, peak_kw):
    forecast = replay(10, sigma=0.2, nowcast=1, correlation=0)
    result = run(noon_and_evening(12.5, 13), 2, forecast, version, real_time=True, **keys)
    assert max(result.summary["peak_import_kw"], 10) == pytest.approx(peak_kw)


@pytest.mark.parametrize(("delay", "stored_kwh"), [("0h", 5), ("1h", 5 - 2 * NormalDist().inv_cdf(1 - 0.04))])
def test_with_late_measurements_charging_stays_below_the_paid_peak(delay, stored_kwh):
    # Each kWh that is bought below the paid peak in the first hour gains 0.5. Only that hour counts for the peak.
    connection = grid([0.1, 0.6], demand_charge=[{"price": 12.5, "paid_kw": 15, "during": [1, 0]}])
    devices = {"grid": connection, "house": load(10), "battery": storage(10, 0)}
    result = run(devices, 2, replay(10, sigma=0.2, nowcast=1, correlation=0), measurement_delay=delay)
    assert result.timeseries["battery.energy_kwh"].iloc[0] == pytest.approx(stored_kwh)


def test_a_plug_ins_own_key_of_that_name_keeps_its_meaning():
    class Loose(hubloop.Mpc):
        class Settings(hubloop.Mpc.Settings):
            slack: float = 0.25

        def figures(self):
            return {"slack": self.settings.slack}

    summary = run(noon_and_evening(12.5, 13), 2, replay(10, sigma=0.2), controller=Loose).summary
    assert (summary["controller_figures"]["slack"], summary["peak_import_kw"]) == pytest.approx((0.25, 13))


@pytest.mark.parametrize("sigma", [{}, {"sigma": 0}])
@pytest.mark.parametrize("seed", range(3))
def test_with_perfect_forecasts_the_plan_stays_optimal(seed, sigma):
    rng, hours = np.random.default_rng(seed), 24
    times = pd.date_range("2024-05-24", periods=11 * 24, freq="1h", tz="Europe/Brussels")
    demand_kw = pd.Series(rng.uniform(2, 12, times.size), times)
    window = {"daily": {"00:00": 0, "15:00": 1, "21:00": 0}}
    charges = [{"price": 4, "during": window}, {"price": 2, "interval": "2h"}][: 1 + seed]
    session = {"arrive": "2024-06-03 08:00", "depart": "2024-06-03 17:00", "energy_kwh": 30}
    devices = {
        "grid": grid(rng.uniform(0.1, 0.4, hours).tolist(), import_kw=14, demand_charge=charges),
        "roof": pv(rng.uniform(0, 5, hours).tolist()),
        "house": load(demand_kw, shift={"share": 0.2}),
        "car": {"type": "vehicles", "max_kw": 11, "sessions": [session]},
        "battery": storage(20, 8, 10, charge_efficiency=0.9, min_kwh=2 * seed),
    }
    assert run(devices, hours, replay(demand_kw, **sigma)).summary["regret"] == pytest.approx(0, abs=1e-3)


def test_a_forecast_without_sigma_is_judged_by_its_errors():
    # Each evening takes 4 kW more than forecast. From the second day on, energy is kept for that.
    forecast_kw = np.tile([10.0] * 12 + [9] * 12, 2)
    demand_kw = forecast_kw + np.tile(np.arange(24) == 20, 2) * 4
    connection = grid(
        {"daily": {"00:00": 0.1, "12:00": 0.3, "20:00": 0.2}}, demand_charge=[{"price": 50, "paid_kw": 20}]
    )
    connection["demand_charge"][0] |= {"paid_kw": 9, "during": {"daily": {"00:00": 0, "12:00": 1}}}
    devices = {"grid": connection, "house": load(demand_kw.tolist()), "battery": storage(10, 0)}
    # The second day has a bill of its own.
    connection["billing_day"] = 4
    peak_kw = run(devices, 48, replay(forecast_kw.tolist())).timeseries["grid.month_peak_kw"]
    assert peak_kw.iloc[23] == pytest.approx(13)
    assert peak_kw.iloc[47] < 11


@pytest.mark.parametrize(("slack", "shortfall_kwh"), [(False, 2), (True, 0)])
def test_a_car_behind_a_fuse_is_served_before_the_last_moment(slack, shortfall_kwh):
    # The cheap last hour holds just the car's 7 kWh beside the forecast 4 kW. The house then takes 6.
    session = {"arrive": "2024-06-03 00:00", "depart": "2024-06-03 03:00", "energy_kwh": 7}
    devices = {
        "grid": grid([0.3, 0.3, 0.1], import_kw=11),
        "house": load([4, 4, 6]),
        "car": {"type": "vehicles", "max_kw": 11, "sessions": [session]},
    }
    result = run(devices, 3, replay(4, sigma=0.5), slack=slack)
    assert result.summary["shortfall_kwh"] == pytest.approx(shortfall_kwh, abs=1e-6)


@pytest.mark.parametrize(("left", "shortfall_kwh"), [("03:00", 7), ("02:00", 0)])
def test_a_car_is_served_early_where_drivers_have_left_early(left, shortfall_kwh):
    sessions = [
        {"arrive": f"{day} 00:00", "depart": f"{day} {time}", "stated_depart": f"{day} 03:00", "energy_kwh": 7}
        for day, time in (("2024-06-02", left), ("2024-06-03", "02:00"))
    ]
    devices = {"grid": grid([0.3, 0.3, 0.1]), "car": {"type": "vehicles", "max_kw": 11, "sessions": sessions}}
    assert run(devices, 3, {}).summary["shortfall_kwh"] == pytest.approx(shortfall_kwh, abs=1e-6)


@pytest.mark.parametrize("controller", ["mpc", "day-ahead"])
@pytest.mark.parametrize(("slack", "unpaid_kwh"), [(False, 0.2), (True, 0)])
def test_shifted_load_is_repaid_though_the_last_hour_takes_less(controller, slack, unpaid_kwh):
    # The cheap last hour is forecast to take back 20 % of 10 kWh, but it has only 9.
    devices = {"grid": grid([0.5] * 23 + [0.1]), "house": load([10] * 23 + [9], shift={"share": 0.2, "up_price": 0.01})}
    summary = run(devices, 24, replay(10, sigma=0.1), controller=controller, slack=slack).summary
    assert summary["shortfall_kwh"] == pytest.approx(unpaid_kwh, abs=1e-6)
    assert summary["devices"]["house"]["shifted_kwh"] > 1


def test_the_spread_of_a_moving_average_is_that_of_its_covariance_matrix():
    spread_kw, kept, correlation = np.random.default_rng(0).uniform(0, 3, 9), 0.7, 0.85
    lags = np.subtract.outer(np.arange(9), np.arange(9))
    weights = np.tril((1 - kept) * kept ** np.abs(lags)) * spread_kw
    expected_kw = np.sqrt(np.diag(weights @ correlation ** np.abs(lags) @ weights.T))
    assert _spread_of_average(spread_kw, kept, correlation) == pytest.approx(expected_kw)
