"""What must hold on any scenario, checked from the time series alone."""

from itertools import groupby

import numpy as np
import pandas as pd
import pytest
from random_sites import combined_site, in_either_version, random_site, with_forecast_errors, with_surprises

import hubloop

SLACK = 1e-5
SITES = [(seed, extras, False) for extras in (False, True) for seed in range(18)]
SITES += [(seed, seed % 4 == 0, True) for seed in range(10)]


def within(values, low, high):
    assert np.all(values >= np.asarray(low) - SLACK) and np.all(values <= np.asarray(high) + SLACK)


def check_physics(scenario, result):
    table, step_h = result.timeseries, pd.Timedelta(scenario["time"]["step"]) / pd.Timedelta("1h")
    for carrier in result.summary["carriers"]:
        within(table.filter(regex=rf"\.{carrier}_kw$").sum(axis=1), 0, 0)
        within(table[f"unserved.{carrier}_kw"], 0, np.inf)
        within(table[f"dumped.{carrier}_kw"], -np.inf, 0)
    # Gas has no demand of its own, so unserved gas would be a unit running on nothing.
    within(table["unserved.gas_kw"], 0, 0)
    for name, keys in scenario["devices"].items():
        own = {column.split(".")[1]: table[column].to_numpy() for column in table if column.startswith(f"{name}.")}
        is_out = np.zeros(len(table), dtype=bool)
        for outage in keys.get("outages", ()):
            start = pd.Timestamp(outage["start"], tz=table.index.tz)
            is_out |= (table.index >= start) & (table.index < start + pd.Timedelta(outage["duration"]))
        for carrier in result.summary["devices"][name]["carriers"]:
            within(own[f"{carrier}_kw"][is_out], 0, 0)
        CHECKS[keys["type"]](keys, own, step_h, is_out)
    check_shared_rules(scenario, table)
    assert result.summary["total_cost"] == pytest.approx(table["cost"].sum())


def check_connection(keys, own, step_h, is_out):
    bus_kw = own[f"{keys['carrier']}_kw"]
    exchange_kw = np.where(bus_kw > 0, bus_kw / keys.get("import_efficiency", 1), bus_kw)
    within(exchange_kw, -np.array(keys.get("export_kw", 0)), keys.get("import_kw", np.inf))
    # An export for which there is no power is cut off.
    is_bound = ~is_out[1:] & ~((exchange_kw[1:] == 0) & (exchange_kw[:-1] < 0))
    within(abs(np.diff(exchange_kw))[is_bound], 0, keys.get("ramp_kw_per_hour", np.inf) * step_h)


def check_pv(keys, own, step_h, is_out):
    available_kw = np.array(keys["available_kw"]) * keys["efficiency"] * ~is_out
    least_kw = 0 if keys.get("curtailable", True) else available_kw
    within(own[f"{keys.get('carrier', 'electricity')}_kw"], least_kw, available_kw)


def check_load(keys, own, step_h, is_out):
    if "elasticity" in keys:
        return within(-own["electricity_kw"], 0, np.inf)
    shift = keys.get("shift", {})
    up, down = (np.array(shift.get(key, shift.get("share", 0))) for key in ("up_share", "down_share"))
    down = down + keys.get("curtail", {}).get("share", 0) + keys.get("replace", {}).get("share", 0)
    # A standard profile's values are checked where it is read.
    demand_kw = np.array(own["demand_kw"] if isinstance(keys["demand_kw"], dict) else keys["demand_kw"]) * ~is_out
    return within(-own[f"{keys['carrier']}_kw"], demand_kw * (1 - down), demand_kw * (1 + up))


def check_deferrable(keys, own, step_h, is_out):
    within(-own["electricity_kw"], keys.get("min_kw", 0) * ~is_out, keys["max_kw"])


def check_converter(keys, own, step_h, is_out):
    output_kw, least_kw = own[f"{next(iter(keys['outputs']))}_kw"], keys.get("min_kw", 0)
    within(output_kw, least_kw * (output_kw > 0), keys["max_kw"])
    for carrier, factor in keys["outputs"].items():
        if "part_load" not in keys and not isinstance(factor, dict):
            within(own[f"{carrier}_kw"] + own[f"{keys['input']}_kw"] * np.array(factor), 0, 0)
    path_kw = np.append(0, output_kw)
    is_on, ramp_kw = path_kw > 0, keys.get("ramp_kw_per_hour", np.inf) * step_h
    # A limit below its least power stops it as an outage does.
    is_out = is_out | (np.array(keys["max_kw"]) < max(least_kw, SLACK))
    within(abs(np.diff(path_kw))[~is_out], 0, np.where(np.diff(is_on), max(ramp_kw, least_kw), ramp_kw)[~is_out])
    if least_kw and not is_out.any():
        for state, length in [(state, len(list(steps))) for state, steps in groupby(is_on)][1:-1]:
            assert length * step_h >= (1 if state else 2)


def check_storage(keys, own, step_h, is_out):
    power_kw, level_kwh = own[f"{keys['carrier']}_kw"], own["energy_kwh"]
    in_kw, out_kw = (-power_kw).clip(0), power_kw.clip(0)
    within(in_kw, keys.get("min_charge_kw", 0) * (in_kw > SLACK), keys.get("charge_kw", np.inf))
    within(out_kw, keys.get("min_discharge_kw", 0) * (out_kw > SLACK), keys.get("discharge_kw", np.inf))
    kept_kwh = np.append(keys["initial_kwh"], level_kwh[:-1]) * (1 - keys["loss_per_hour"]) ** step_h
    kept_kwh = (kept_kwh - keys.get("standby_kw", 0) * step_h).clip(0)
    stored_kw = in_kw * keys.get("charge_efficiency", 1) - out_kw / keys.get("discharge_efficiency", 1)
    within(level_kwh - kept_kwh - stored_kw * step_h, 0, 0)
    within(level_kwh, keys["min_kwh"] * (out_kw > SLACK), keys["max_kwh"])


def check_inverter(keys, own, step_h, is_out):
    ac_kw, dc_kw = own["electricity_kw"], own["dc_kw"]
    within(ac_kw, -keys["max_kw"], keys["max_kw"])
    within(np.maximum(ac_kw, dc_kw) + np.minimum(ac_kw, dc_kw) * keys["efficiency"], 0, 0)


def check_vehicles(keys, own, step_h, is_out):
    draw_kw, given_kw, feed_kw = -own["electricity_kw"], own.get("discharge_kw", 0), keys.get("total_kw", np.inf)
    within(draw_kw, -feed_kw, feed_kw)
    within(draw_kw + given_kw, 0, own["plugged_in"] * keys["max_kw"])
    within(given_kw, 0, own["plugged_in"] * keys.get("discharge_kw", 0))
    # What is owed changes only by charging, discharging, arrivals and departures, and nothing is owed at the end.
    stored_kw = draw_kw + given_kw - given_kw / keys.get("discharge_efficiency", 1)
    arrived_kwh = np.diff(own["owed_kwh"], prepend=0) + stored_kw * step_h + own.get("shortfall_kwh", 0)
    within(arrived_kwh, 0, np.inf)
    within(arrived_kwh.sum(), 0, sum(session["energy_kwh"] for session in keys["sessions"]))
    within(own["owed_kwh"][-1], 0, 0)


def check_building(keys, own, step_h, is_out):
    heat_kw, cooling_kw = -own["heat_kw"], -own.get("cooling_kw", 0)
    within(heat_kw, 0, keys["heat_kw"])
    within(cooling_kw, 0, keys.get("cooling_kw", 0))
    within(np.minimum(heat_kw, cooling_kw), 0, 0)
    if "mass" not in keys:
        steady_c = keys["outdoor_c"] + (heat_kw - cooling_kw + keys["gains_kw"]) / keys["loss_kw_per_k"]
        kept = np.exp(-keys["loss_kw_per_k"] * step_h / keys["capacity_kwh_per_k"])
        before_c = np.append(keys["initial_c"], own["temperature_c"][:-1])
        within(own["temperature_c"] - steady_c - (before_c - steady_c) * kept, 0, 0)


def check_appliance(keys, own, step_h, is_out):
    draw_kw, part_h = -own["electricity_kw"], pd.Timedelta(keys["programme_step"]) / pd.Timedelta("1h")
    within(draw_kw, 0, own["window_share"] * max(keys["programme_kw"]))
    within(draw_kw.sum() * step_h + np.sum(own.get("shortfall_kwh", 0)) - sum(keys["programme_kw"]) * part_h, 0, 0)
    assert (np.diff(np.flatnonzero(draw_kw)) == 1).all()


def check_shared_rules(scenario, table):
    """Those that depend on other devices."""
    devices = scenario["devices"]
    bus_kw = {name: table.get(f"{name}.{keys.get('carrier', 'electricity')}_kw") for name, keys in devices.items()}
    generation_kw = sum(bus_kw[name] for name, keys in devices.items() if keys["type"] == "pv")
    stored_kw, sold_kw = (
        sum(((-bus_kw[name]).clip(0) for name, keys in devices.items() if keys.get(key)), 0 * generation_kw)
        for key in ("charge_own_only", "export_own_only")
    )
    within(stored_kw, 0, generation_kw)
    within(sold_kw.cumsum(), 0, generation_kw.cumsum())
    battery, power_kw = devices["battery"], bus_kw["battery"].to_numpy()
    if "grid" in devices and not any("outages" in devices.get(name, {}) for name in ("grid", "inverter")):
        within(
            table["battery.energy_kwh"].to_numpy(), np.array(battery.get("reserve_kwh", 0)) * (power_kw > SLACK), np.inf
        )


CHECKS = {name.removeprefix("check_"): check for name, check in list(globals().items()) if name.startswith("check_")}


@pytest.mark.parametrize(("seed", "extras", "equipment"), SITES)
def test_perfect_forecasts_and_a_full_horizon_cost_the_optimum(seed, extras, equipment):
    check_perfect_run(in_either_version(random_site(seed, extras, equipment), seed))


@pytest.mark.parametrize("seed", range(6))
def test_so_they_do_where_all_keys_are_combined(seed):
    check_perfect_run(combined_site(seed))


def check_perfect_run(scenario):
    result = hubloop.run(scenario)
    check_physics(scenario, result)
    assert result.summary["total_cost"] == pytest.approx(result.summary["optimal_cost"], rel=1e-6, abs=1e-3)
    assert result.summary["clipped_setpoints"] == result.summary["solves"]["failed"] == 0
    within((result.plan - result.timeseries[result.plan.columns]).to_numpy(), 0, 0)


@pytest.mark.parametrize(("seed", "extras", "equipment"), SITES)
def test_wrong_forecasts_break_no_limit_and_never_beat_the_optimum(seed, extras, equipment):
    scenario = with_forecast_errors(in_either_version(random_site(seed, extras, equipment), seed))
    scenario["controller"] = {"horizon": ("24h", "1h")[seed % 2]}
    for keys in scenario["devices"].values():
        for outage in keys.get("outages", ()):
            outage["announced"] = seed % 4 < 2
    result = hubloop.run(scenario, seed=seed)
    check_physics(scenario, result)
    assert result.summary["regret"] >= -1e-4
    assert result.summary["solves"]["failed"] == 0


@pytest.mark.parametrize("seed", range(10))
def test_no_surprise_breaks_a_limit_or_beats_the_optimum(seed):
    scenario = with_surprises(combined_site(seed), seed)
    result = hubloop.run(scenario, ("mpc", "rules", "day-ahead", "stochastic", "p-efficient")[seed % 5], seed=seed)
    check_physics(scenario, result)
    assert result.summary["regret"] >= -1e-4 or not result.summary["optimum"]["is_bound"]
    assert result.summary["solves"]["failed"] == 0


@pytest.mark.parametrize("seed", range(3))
def test_one_seed_gives_one_result(seed):
    scenario = with_forecast_errors(random_site(seed, extras=True))
    first, other, again = (hubloop.run(scenario, seed=own) for own in (0, 1, 0))
    pd.testing.assert_frame_equal(first.timeseries, again.timeseries, check_exact=True)
    pd.testing.assert_frame_equal(first.forecasts, again.forecasts, check_exact=True)
    assert not first.forecasts.equals(other.forecasts)
