"""A day-ahead market: who commits what and when, what that may depend on, and the bill that follows."""

import copy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from random_sites import Dice, random_market, random_site, with_forecast_errors
from sites import converter, gas, grid, load, pv, site, storage

import hubloop

CASES = Path(__file__).parents[1] / "cases/market"
CONTROLLERS = ["mpc", "stochastic", "p-efficient", "day-ahead", "rules", "optimal"]


def market(**keys):
    prices = {"sell_price": 0.1, "short_price": 0.3, "long_price": 0.02}
    return grid(0.1, export_kw=100, commit_by="12:00") | prices | keys


def trading(devices, hours=3, **sections):
    return site({"grid": market()} | devices, hours, **sections) | {"version": 2}


def replay(values, **keys):
    return {"type": "replay", "values": values, **keys}


def committed(result):
    return result.timeseries["grid.committed_kw"].tolist()


def random_trader(seed):
    scenario = with_forecast_errors(random_site(seed, extras=True, equipment=seed % 4 == 1)) | {"version": 1 + seed % 2}
    connection = scenario["devices"].setdefault("grid", grid(import_kw=100))
    connection |= random_market(Dice([seed, 7], 8), connection)
    return scenario


@pytest.mark.parametrize("seed", range(12))
def test_the_bill_follows_from_the_time_series_alone(seed):
    scenario, controller = random_trader(seed), CONTROLLERS[seed // 2]
    keys, result = scenario["devices"]["grid"], hubloop.run(scenario | {"controller": {"paths": 4}}, controller)
    series, summary = result.timeseries, result.summary
    hours, bus_kw, ahead_kw = (
        summary["time"]["step_s"] / 3600,
        series["grid.electricity_kw"],
        series["grid.committed_kw"],
    )
    missed_kw = bus_kw.where(bus_kw < 0, bus_kw / keys.get("import_efficiency", 1)) - ahead_kw
    short_kwh, long_kwh = missed_kw.clip(0) * hours, (-missed_kw).clip(0) * hours
    expected = {
        "purchases": (ahead_kw.clip(0) * keys["buy_price"]).sum() * hours,
        "sales": -((-ahead_kw).clip(0) * keys.get("sell_price", 0)).sum() * hours,
        "imbalance": (short_kwh * keys["short_price"] - long_kwh * keys["long_price"]).sum(),
    }
    parts = pd.DataFrame([part for bill in summary["bills"]["grid"] for part in bill["parts"]])
    billed = parts.groupby("kind")["cost"].sum()
    assert {kind: billed.get(kind, 0) for kind in expected} == pytest.approx(expected, abs=1e-9)
    assert billed.sum() == pytest.approx(summary["devices"]["grid"]["cost"] - emission_cost(scenario, series))
    exchange_kw = ahead_kw + missed_kw
    on_time = (exchange_kw.clip(0) * keys["buy_price"] + exchange_kw.clip(upper=0) * keys.get("sell_price", 0)) * hours
    assert summary["devices"]["grid"]["deviation_cost"] == pytest.approx(
        sum(expected.values()) - on_time.sum(), abs=1e-9
    )
    assert summary["costs"]["imbalance"] == pytest.approx(expected["imbalance"], abs=1e-9)
    found = summary["imbalance_short_kwh"], summary["imbalance_long_kwh"]
    assert found == pytest.approx((short_kwh.sum(), long_kwh.sum()), abs=1e-9)
    assert summary["optimum"]["is_bound"] and summary["regret"] >= 0 and not summary["solves"]["failed"]


def emission_cost(scenario, series):
    return scenario["emissions"]["co2"].get("price", 0) * series.get("grid.emitted_co2_kg", pd.Series([0])).iloc[-1]


@pytest.mark.parametrize("seed", range(4))
def test_the_optimum_costs_what_it_would_without_the_market(seed):
    scenario = random_trader(seed)
    plain = copy.deepcopy(scenario)
    for key in ("commit_by", "short_price", "long_price"):
        del plain["devices"]["grid"][key]
    found, expected = (hubloop.run(one, "optimal").summary for one in (scenario, plain))
    assert found["total_cost"] == pytest.approx(expected["total_cost"], rel=1e-5)
    assert found["imbalance_short_kwh"] + found["imbalance_long_kwh"] < 1e-4


@pytest.mark.parametrize("controller", ["mpc", "stochastic", "p-efficient", "day-ahead", "rules"])
def test_no_imbalance_price_and_no_later_truth_reaches_a_bid(controller):
    """The run starts at 09:00, so the gate is at step 3. All that is true from then on is changed."""
    rng, steps = np.random.default_rng(1), np.arange(39)

    def bids_kw(changed_from):
        is_changed, truth = steps >= changed_from, np.random.default_rng(0).uniform(0, 1, (3, 39))
        sun, short, long = np.where(is_changed, rng.uniform(0, 1, (3, 39)), truth) * (1 + 3 * is_changed)
        connection = market(buy_price=0.12 + 0.02 * np.sin(steps), short_price=0.14 + short, long_price=0.1 - long)
        devices = {"grid": connection, "roof": pv(20 * sun), "battery": storage(20, 10, 5, charge_efficiency=0.9)}
        scenario = trading(devices, 39, start="2024-06-03 09:00", controller={"paths": 4, "samples": 4})
        scenario |= {"penalties": {}, "forecast": {"roof": replay(10, correct=True)}}
        return committed(hubloop.run(scenario, controller))

    unchanged = bids_kw(39)
    assert bids_kw(3) == unchanged
    earlier = bids_kw(1)
    assert earlier[:15] == unchanged[:15] and earlier[15:] != unchanged[15:]


def test_a_controller_s_site_holds_no_imbalance_price():
    seen = []

    class Prying(hubloop.Controller):
        def decide(self, situation):
            connection = situation.site.devices["grid"]
            seen.append([*connection.short_price, *connection.market.long.price, *connection.market.short._premium])
            return {}

    hubloop.run(trading({"shop": load(5)}), Prying)
    assert np.isnan(seen).all()


@pytest.mark.parametrize("controller", ["stochastic", "day-ahead", "rules"])
def test_every_controller_bids_on_the_forecast_of_the_gate(controller):
    overrides = {"forecast.shop.sigma": 0, "controller.every": "5h", "controller.horizon": "6h"}
    result = hubloop.run(CASES / "bids-close-the-day-before.yaml", controller, overrides=overrides)
    assert committed(result) == pytest.approx([6] * 24 + [10] * 24)


class Noting(hubloop.Controller):
    """Commits the number of the step at which it bids."""

    def decide(self, situation):
        return {name: {"commit_kw": situation.index} for name in situation.to_commit}


@pytest.mark.parametrize(
    ("start", "step", "gate", "hours", "bid_steps"),
    [
        ("2024-06-03 00:00", "1h", "12:30", 50, [0] * 24 + [12] * 24 + [36] * 2),
        ("2024-06-03 13:00", "1h", "12:00", 37, [0] * 35 + [23] * 2),
        ("2024-06-03 22:00", "15min", "23:15", 3, [0] * 8 + [5] * 4),
        ("2024-06-03 22:00", "1h", "24:00", 4, [0, 0, 2, 2]),
        # 31 March has 23 hours, and no 02:30. 27 October has 25, and 02:00 twice.
        ("2024-03-30 00:00", "1h", "02:30", 48, [0] * 24 + [2] * 23 + [25]),
        ("2024-10-26 00:00", "1h", "02:00", 50, [0] * 24 + [2] * 25 + [26]),
    ],
)
def test_each_local_day_is_committed_at_the_gate_of_the_day_before(start, step, gate, hours, bid_steps):
    scenario = trading({"grid": market(commit_by=gate), "shop": load(5)}, hours, step=step, start=start)
    assert committed(hubloop.run(scenario, Noting)) == bid_steps


def test_a_controller_that_commits_nothing_gets_its_forecast_load_less_generation():
    """The inverter's two sides count as one, a tenth of an import is lost, and nothing flows in the known outage."""
    outage = [{"start": "2024-06-03 02:00", "duration": "1h"}]
    devices = {"grid": market(import_efficiency=0.9, outages=outage, export_kw=3), "shop": load(5), "gas": gas()}
    devices |= {"roof": pv(1, carrier="dc"), "inverter": {"type": "inverter", "dc": "dc", "max_kw": 50}}
    devices |= {"heating": load(7, "heat"), "boiler": converter("gas", {"heat": 0.9})}
    forecast = {"shop": replay([11, 4, 4, 4]), "roof": replay([2, 6, 6, 60])}
    assert committed(hubloop.run(trading(devices, 4, forecast=forecast), "rules")) == pytest.approx([10, -2, 0, -3])


def test_rules_keep_the_commitment_with_the_battery():
    devices = {"shop": load([8, 2, 5]), "battery": storage(20, 10, final_kwh=0)}
    result = hubloop.run(trading(devices, forecast={"shop": replay(5)}), "rules")
    assert result.timeseries["battery.electricity_kw"].tolist() == pytest.approx([3, -3, 0])


def test_the_premium_that_is_expected_is_the_mean_so_far():
    """The genset's kWh costs 0.25, which is 0.15 above the price. The premiums are 0.2, 0, 0.4, 0 and 0."""
    connection = market(short_price=[0.3, 0.05, 0.5, 0.1, 0.1, 0.1])
    devices = {"grid": connection, "shop": load(9), "gas": gas(0.1), "genset": converter("gas", {"electricity": 0.4})}
    series = hubloop.run(trading(devices, 6, forecast={"shop": replay(5)})).timeseries
    assert series["grid.short_premium"].tolist() == pytest.approx([0.2, 0.1, 0.2, 0.15, 0.12, 0.1])
    assert series["genset.electricity_kw"].iloc[[0, 1, 2, 3, 5]].tolist() == pytest.approx([4, 4, 0, 4, 0])


@pytest.mark.parametrize("told", ["forecast", "model"])
def test_a_controller_plans_on_the_imbalance_prices_that_it_is_told(told):
    devices = {"shop": load(9), "gas": gas(0.1), "genset": converter("gas", {"electricity": 0.4})}
    scenario, prices = trading(devices, forecast={"shop": replay(5)}), [0.2, 0.3, 0.2]
    if told == "forecast":
        scenario["forecast"]["grid"] = {"short_price": replay(prices)}
    else:
        scenario["devices"]["grid"]["model"] = {"short_price": prices}
    assert hubloop.run(scenario).timeseries["genset.electricity_kw"].tolist() == pytest.approx([0, 4, 0])


@pytest.mark.parametrize(("published_at", "charging_hour"), [("11:00", 3), ("13:00", 2)])
def test_a_bid_knows_tomorrow_s_prices_only_if_they_are_published_before_the_gate(published_at, charging_hour):
    """Today the cheap hour is 02:00, and tomorrow 03:00."""
    price = np.full(29, 0.3)
    price[[2, 27]] = 0.1
    devices = {"grid": market(buy_price=price, export_kw=0, sell_price=0, short_price=1), "shop": load(1)}
    scenario = trading(devices | {"battery": storage(1, 0, 1, charge_efficiency=0.9)}, 29)
    result = hubloop.run(scenario | {"forecast": {"grid": {"buy_price": {"type": "published", "at": published_at}}}})
    assert np.argmax(committed(result)[24:]) == charging_hour and not result.summary["warnings"]


def test_each_quarter_hour_is_committed_and_kept_under_an_hourly_planner():
    """The battery's kWh is too dear to sell at 0.1, and cheaper than being short at 0.3."""
    sun_kw = np.array([1, 3, 5, 7, 8, 6, 4, 2])
    devices = {"roof": pv(sun_kw - [1, 0] * 4), "battery": storage(4, 2, 2, wear_price=0.11, final_kwh=0)}
    scenario = trading(devices, 2, step="15min", controller={"step": "1h"}, forecast={"roof": replay(sun_kw)})
    result = hubloop.run(scenario)
    assert committed(result) == pytest.approx(-sun_kw)
    assert result.timeseries["grid.electricity_kw"].tolist() == pytest.approx(-sun_kw)


@pytest.mark.parametrize(("announced", "cost"), [(True, -2), (False, -3 + 10 * 0.3)])
def test_what_was_sold_for_an_outage_is_bought_back(announced, cost):
    outages = [{"start": "2024-06-03 01:00", "duration": "1h", "announced": announced}]
    summary = hubloop.run(trading({"grid": market(outages=outages), "roof": pv(10)})).summary
    assert summary["total_cost"] == pytest.approx(cost, abs=1e-9)


def test_a_demand_charge_bills_the_metered_peak_and_shapes_the_bid():
    """The battery levels the forecast 4 and 8 kW to 6. The shop then takes 2 kW more: short, and a new peak."""
    devices = {"grid": market(demand_charge=10), "shop": load([4, 10]), "battery": storage(10, 0)}
    result = hubloop.run(trading(devices, 2, forecast={"shop": replay([4, 8])}))
    assert committed(result) == pytest.approx([6, 6])
    assert result.summary["total_cost"] == pytest.approx(12 * 0.1 + 2 * 0.3 + 8 * 10)


def test_a_bid_keeps_a_feeder_s_limits():
    keys = {"commit_by": "12:00", "short_price": 1, "long_price": -0.1}
    overrides = {f"devices.grid.{key}": value for key, value in keys.items()}
    overrides |= {"forecast": None, "time.start": "2023-06-20 11:00", "time.duration": "2h"}
    summary = hubloop.run("street", overrides=overrides).summary
    assert summary["network"]["binding"] and not summary["network"]["violations"]
    assert summary["imbalance_short_kwh"] + summary["imbalance_long_kwh"] < 1e-3 * summary["export_kwh"]


def test_mpc_does_not_resell_a_commitment_at_a_higher_sell_price():
    """Having bought 5 kW at 0.1, it could run the genset at 0.15 and be paid 0.2 for being long."""
    connection = grid(0.1, sell_price=0.2, export_kw=1, commit_by="12:00")
    devices = {"grid": connection, "shop": load(5), "gas": gas(0.06), "genset": converter("gas", {"electricity": 0.4})}
    result = hubloop.run(trading(devices))
    assert result.timeseries["grid.electricity_kw"].tolist() == pytest.approx([5] * 3) == committed(result)
    assert not result.summary["optimum"]["is_bound"]


@pytest.mark.parametrize(
    ("keys", "is_bound"),
    [
        ({}, True),
        ({"short_price": [0.3, 0.09, 0.3]}, False),
        ({"long_price": [0, 0, 0.11]}, False),
        ({"export_kw": 0, "sell_price": 0}, True),
    ],
)
def test_the_optimum_is_no_bound_where_a_deviation_can_pay(keys, is_bound):
    summary = hubloop.run(trading({"grid": market(**keys), "shop": load(5)})).summary
    assert summary["optimum"]["is_bound"] is is_bound
    assert any("missing the commitment of grid pays" in warning for warning in summary["warnings"]) is not is_bound


@pytest.mark.parametrize(
    ("prices", "risk", "sold_kw"),
    [
        # The newsvendor's quantile (sell − long) / (short − long) of 4, 6, 8, 10 and 12.
        ({"short_price": 0.9}, {}, 4),
        ({"short_price": 0.18}, {}, 8),
        ({"short_price": 0.11}, {}, 12),
        # The worst outcome alone is best served by selling just its own 4 kW.
        ({"short_price": 0.18}, {"cvar_weight": 1, "cvar_level": 0.8}, 4),
    ],
)
def test_a_hedged_bid_is_the_quantile_that_the_prices_ask_for(prices, risk, sold_kw):
    overrides = {f"devices.grid.{key}": value for key, value in prices.items()}
    overrides |= {f"controller.{key}": value for key, value in risk.items()}
    assert committed(hubloop.run(CASES / "hedged-bid.yaml", overrides=overrides)) == pytest.approx([0, -sold_kw])


def test_a_hedged_bid_counts_on_a_genset_that_can_make_up_a_shortage():
    """At 0.125 for the genset's kWh, the quantile rises from 0.29 to 0.08 / 0.105 = 0.76, which is 10 kW."""
    overrides = {"devices.gas": gas(0.05), "devices.genset": converter("gas", {"electricity": 0.4})}
    assert committed(hubloop.run(CASES / "hedged-bid.yaml", overrides=overrides)) == pytest.approx([0, -10])


@pytest.mark.parametrize(
    ("changes", "ahead_kw"),
    [
        ({"devices.grid.command_delay": "2h"}, [0, 0, 1, 1]),
        ({"devices.grid.faults": [{"type": "stuck", "start": "1h", "duration": "2h"}]}, [0, 0, 1, 1]),
        ({"controller.outages": [{"start": "1h", "duration": "1h"}]}, [0, 0, 5, 5]),
        ({"controller.outages": [{"start": "1h", "duration": "1h"}], "controller.fallback": "rules"}, [0, 0, 5, 5]),
    ],
)
def test_a_bid_passes_a_faulty_device_and_is_lost_with_its_controller(changes, ahead_kw):
    scenario = trading({"grid": market(commit_by="23:00"), "shop": load(5)}, 4, start="2024-06-03 22:00")
    assert committed(hubloop.run(scenario, Noting, overrides=changes)) == ahead_kw


def test_a_stepped_run_sees_the_default_bid_and_may_replace_it():
    scenario = trading({"grid": market(commit_by="23:00"), "shop": load(5)}, 4, start="2024-06-03 22:00")
    with hubloop.Simulation(scenario) as simulation:
        assert simulation.situation.to_commit == {"grid": range(2)}
        assert simulation.situation.committed_kw["grid"] == pytest.approx([5, 5, np.nan, np.nan], nan_ok=True)
        simulation.step({})
        for wrong in ([1, 2, 3], [1, np.nan], "much"):
            with pytest.raises(hubloop.InputError, match=r"commit_kw is .*give 2 finite numbers"):
                simulation.step({"grid": {"commit_kw": wrong}})
        simulation.step({"grid": {"commit_kw": np.array([4, -500])}})
        with pytest.raises(hubloop.InputError, match="no gate closes for 'grid' now"):
            simulation.step({"grid": {"commit_kw": 3}})
        assert simulation.step({}) == pytest.approx(4 * 0.1 + 1 * 0.3)
        simulation.step({})
        assert committed(simulation.result()) == [5, 5, 4, -100] == simulation.situation.committed_kw["grid"].tolist()


def test_an_agent_bids_by_the_time_of_day_and_observes_its_commitment():
    pytest.importorskip("gymnasium")
    scenario = trading({"grid": market(commit_by="23:00"), "shop": load(5)}, 4, start="2024-06-03 22:00")
    env = hubloop.Env(scenario, actions={"grid.commit_kw": (0, 23)}, lookahead="3h")
    assert env.action_names == [f"grid.commit_kw[{hour}]" for hour in range(24)]
    assert not any("short_price" in name for name in env.observation_names)
    action, ahead = np.linspace(-1, 1, 24), [env.observation_names.index(f"grid.committed_kw[{k}]") for k in range(3)]
    env.reset(seed=0)
    env.step(action)
    assert env.step(action)[0][ahead] == pytest.approx([0, 1, 1], abs=1e-6)
    env.step(action), env.step(action)
    assert committed(env.result()) == pytest.approx([22, 23, 0, 1])
    assert committed(hubloop.run(scenario, env.controller(lambda _: action))) == pytest.approx([22, 23, 0, 1])


def test_explain_tells_the_error_s_part_from_that_of_not_knowing_the_imbalance_price():
    """4 kWh are short at 0.5, which cost 0.1 with foresight. Told that price, it would have made them at 0.25."""
    connection = grid(0.1, commit_by="12:00", short_price=[0.1, 0.5])
    devices = {
        "grid": connection,
        "shop": load([5, 9]),
        "gas": gas(0.1),
        "genset": converter("gas", {"electricity": 0.4}),
    }
    parts = hubloop.explain(trading(devices, 2, forecast={"shop": replay(5)})).summary["regret_parts"]
    assert parts == pytest.approx({"controller": 0, "forecast.grid.short_price": 0.5, "forecast.shop": 1.1}, abs=1e-6)


def test_each_point_of_a_front_commits_its_own_plan():
    """The 10 kWh come from the grid at 0.1 and 1 kg each, or from the genset at 0.25 and none."""
    devices = {"grid": market(emissions={"co2": 1}), "shop": load(5), "gas": gas(0.1)}
    scenario = trading(devices | {"genset": converter("gas", {"electricity": 0.4})}, 2)
    assert hubloop.pareto(scenario, points=3, pollutant="co2").runs["cost"].tolist() == pytest.approx([1, 1.75, 2.5])


def test_a_study_over_days_takes_each_day_s_own_errors_and_prices():
    table = pd.read_csv(Path(hubloop.load("trader").document.folder) / "trader_market.csv", index_col="time")
    pv_kw = 1000 * pd.read_csv(Path(hubloop.load("trader").document.folder) / "weather.csv", index_col="time")["pv"]
    short_kw = 1000 * table["pv_forecast"] - pv_kw[table.index]
    extra = short_kw * (table["short"].where(short_kw > 0, table["long"]) - table["price"])
    expected = extra.groupby(pd.to_datetime(table.index).tz_convert("America/New_York").strftime("%Y-%m-%d")).sum()
    overrides = {"devices.battery": None, "devices.park.curtailable": False, "time.duration": "1d"}
    runs = hubloop.robustness(
        "trader", "mpc", runs=2, days="2023-07-01..2023-07-02", overrides=overrides, workers=1
    ).runs
    assert runs["regret"].tolist() == pytest.approx(expected[runs["day"]].tolist())


def test_the_worst_forecast_is_the_one_that_leaves_the_site_short():
    """An RMS error of 2 kW costs 0.2 a kWh if the forecast is too high, and 0.08 if it is too low."""
    summary = hubloop.worst_case(trading({"roof": pv(10, 20)}, 2), 0.1, runs=20, workers=1).summary
    assert summary["regret"] == pytest.approx(2 * 2 * 0.2, rel=1e-3)
    assert summary["costs.imbalance"] == pytest.approx(2 * 2 * 0.3, rel=1e-3)


@pytest.mark.parametrize(
    ("model", "warns"), [({"type": "noisy"}, True), ({"type": "noisy", "sigma": 0}, False), (replay(4), False)]
)
def test_made_up_errors_beside_recorded_imbalance_prices_are_warned_of(model, warns):
    recorded = pd.Series([0.3, 0.4, 0.2], pd.date_range("2024-06-03", periods=3, freq="h", tz="Europe/Brussels"))
    for price, expected in ((recorded, warns), (0.3, False)):
        scenario = trading({"grid": market(short_price=price), "roof": pv(5)}, forecast={"roof": model})
        assert any("errors of roof are made up" in text for text in hubloop.load(scenario).warnings) is expected


@pytest.mark.parametrize(
    ("devices", "message"),
    [
        ({"grid": market(commit_by="noon")}, "commit_by.*not a time of day"),
        ({"grid": market(commit_by=None)}, "short_price.*needs commit_by"),
        ({"grid": grid(long_price=0.1)}, "long_price.*needs commit_by"),
        ({"grid": market(long_price=[0, 0.4, 0])}, "long_price of 0.4 and a short_price of 0.3 at 2024-06-03 01:00"),
        ({"grid": market(short_price=-60, long_price=-60)}, "short_price.*buying without limit and dumping it pays"),
        ({"grid": market(model={"commit_by": "11:00"})}, "model.commit_by.*not the market's own"),
        ({"other": market()}, "commit_by.*cannot go with that of 'other'"),
    ],
)
def test_an_impossible_market_is_refused_by_key(devices, message):
    with pytest.raises(hubloop.InputError, match=f"(?s){message}"):
        hubloop.load(trading({"shop": load(5)} | devices))


def test_the_chart_ends_at_what_the_difference_cost():
    """4 kWh were short at a premium of 0.2, and 4 kWh long at one of 0.08."""
    traces = {trace.name: list(trace.y) for trace in hubloop.run(CASES / "pv-sold-ahead.yaml").plot("market").data}
    assert set(traces["commitment"]) == {-10} and max(traces["short"]) == 4 and min(traces["long"]) == -4
    assert traces["cost of the difference so far"][-1] == pytest.approx(1.12)


@pytest.mark.parametrize(("wear_price", "imbalance_kw"), [(0.05, [0, 0, 0]), (0.2, [0, 0, 0]), (0.4, [0, 2, 0])])
def test_sdp_keeps_the_default_bid_where_that_pays(wear_price, imbalance_kw):
    """5 kW are bought ahead at 0.1. The battery covers a shortage if its wear is below 0.3, and sells none at 0.02."""
    devices = {"shop": load([5, 7, 5]), "battery": storage(20, 20, 5, wear_price=wear_price, final_kwh=0)}
    result = hubloop.run(trading(devices, forecast={"shop": replay(5)}), "sdp")
    assert committed(result) == [5] * 3
    assert result.timeseries["grid.imbalance_kw"].tolist() == pytest.approx(imbalance_kw, abs=1e-6)
