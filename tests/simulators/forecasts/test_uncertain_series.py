"""Forecasts of prices, temperatures and yields: what the controller is told, and that it learns nothing more."""

import numpy as np
import pandas as pd
import pytest
from sites import converter, gas, grid, load, pv, site, storage

import hubloop
from hubloop.runtime.registry import CONTROLLERS

PUBLISHED = {"type": "published", "at": "13:00"}
COP = {-10: 2, 10: 4}


def issued(result, name):
    own = result.forecasts[result.forecasts["device"] == name]
    return [rows["kw"].tolist() for _, rows in own.groupby("issued")]


def house(outdoor_c, **keys):
    sizes = {"capacity_kwh_per_k": 10, "loss_kw_per_k": 0.5, "heat_kw": 40, "discomfort_price": 5}
    return {"type": "building", "outdoor_c": outdoor_c, "initial_c": 20, "min_c": 20, "max_c": 23, **sizes, **keys}


def three_days(later_seed):
    """The third day's prices and weather depend on the seed. Its prices are published in step 37."""
    first, later = np.random.default_rng(0), np.random.default_rng(later_seed)
    price = np.append(first.uniform(0.05, 0.4, 48), later.uniform(-0.1, 2.0 * later_seed, 6))
    outdoor_c = np.append(first.uniform(-8, 4, 37), later.uniform(-9, 9, 17))
    devices = {
        "grid": grid(price, sell_price=price - 0.02, import_kw=60, export_kw=10),
        "gas": gas(0.12),
        "roof": pv({"daily": {"00:00": 0, "09:00": 20, "16:00": 0}}),
        "plugs": load(10, tariff={"reference_price": 0.2, "price": price.clip(0.1)}),
        "house": house(outdoor_c),
        "pump": converter("electricity", {"heat": {"temperature_c": outdoor_c, "curve": COP}}, 30),
        "boiler": converter("gas", {"heat": 0.9}, 30),
        "battery": storage(600, 300, 10),
    }
    forecast = {
        "grid": {"buy_price": PUBLISHED, "sell_price": PUBLISHED},
        "roof": {"type": "noisy"},
        "plugs": {"tariff.price": PUBLISHED},
        "house": {"outdoor_c": {"type": "persistence"}},
        "pump": {"outputs": {"heat": {"temperature_c": {"type": "history"}}}},
    }
    keys = {"paths": 2, "samples": 4, "every": "6h", "horizon": "18h"}
    # With the default penalties, which follow the prices, and with version 2's outlook and real time.
    return site(devices, 54, forecast=forecast, controller=keys) | {"version": 2, "penalties": None}


@pytest.mark.parametrize("controller", [name for name in CONTROLLERS if name not in ("optimal", "sdp")])
def test_runs_that_differ_only_in_what_is_not_yet_known_act_alike(controller):
    one, other = (hubloop.run(three_days(seed), controller).timeseries.filter(regex="_kwh?$") for seed in (1, 2))
    shared = one.columns.intersection(other.columns)
    assert np.array_equal(one[shared][:37], other[shared][:37])
    assert not np.allclose(one[shared][37:], other[shared][37:])


def test_this_comparison_catches_a_price_that_is_known_too_early():
    scenarios = (three_days(seed) for seed in (1, 2))
    one, other = (hubloop.run(own, overrides={"forecast.grid": None}).timeseries for own in scenarios)
    assert not np.allclose(one["battery.energy_kwh"][:37], other["battery.energy_kwh"][:37])


def test_an_agent_observes_prices_only_once_they_are_published():
    pytest.importorskip("gymnasium")
    seen = []
    for seed in (1, 2):
        env = hubloop.Env(three_days(seed))
        rows = [env.reset(seed=0)[0]] + [env.step(np.zeros(env.action_space.shape))[0] for _ in range(42)]
        seen.append(np.array(rows))
        env.close()
    assert np.isfinite(seen).all()
    assert np.array_equal(seen[0][:37], seen[1][:37])
    prices = [name.startswith("grid.buy_price[") for name in env.observation_names]
    assert not np.array_equal(seen[0][42, prices], seen[1][42, prices])


def test_a_controller_finds_nan_in_its_site_and_the_forecast_in_its_situation():
    class Reader(hubloop.Controller):
        def decide(self, situation):
            assert np.isnan(self.site.devices["pump"].outputs["heat"]).all()
            assert situation.site.devices["pump"].outputs["heat"] == pytest.approx([2.4, 2.4, 2.4])
            return {}

    pump = converter("electricity", {"heat": {"temperature_c": [0, 5, 10], "curve": COP}})
    forecast = {"pump": {"outputs.heat.temperature_c": {"type": "replay", "values": -6}}}
    result = hubloop.run(site({"grid": grid(), "pump": pump, "tap": load(12, "heat")}, forecast=forecast), Reader)
    assert result.summary["total_cost"] == pytest.approx(0.3 * (12 / 3 + 12 / 3.5 + 12 / 4))
    assert result.summary["forecast_error"]["pump.outputs.heat.temperature_c"]["nowcast_rms"] == pytest.approx(
        np.sqrt((6**2 + 11**2 + 16**2) / 3)
    )


def test_published_values_become_known_at_their_hour_and_the_last_day_repeats():
    devices = {"grid": grid(list(range(1, 73))), "house": load(1)}
    scenario = site(devices, 72, forecast={"grid": {"buy_price": PUBLISHED}}, controller={"horizon": "48h"})
    forecasts = issued(hubloop.run(scenario, "rules"), "grid.buy_price")
    assert forecasts[12] == [*range(13, 25), *range(1, 25), *range(1, 13)]
    assert forecasts[13] == [*range(14, 49), *range(25, 38)]


def test_the_rules_buy_on_the_forecast_price():
    # Gas heat costs 0.2. The pump's is 0.1 as forecast, and 0.3 in truth.
    devices = {"grid": grid(0.9), "gas": gas(0.2), "tap": load(9, "heat")}
    devices |= {"pump": converter("electricity", {"heat": 3}), "boiler": converter("gas", {"heat": 1})}
    forecast = {"grid": {"buy_price": {"type": "replay", "values": [0.3, 0.9, 0.3]}}}
    result = hubloop.run(site(devices, forecast=forecast), "rules")
    assert list(result.timeseries["pump.heat_kw"]) == pytest.approx([9, 0, 9])


def test_a_plugins_series_may_multiply_its_decision():
    class Furnace(hubloop.Device):
        role = "converter"
        setpoint_keys = ("heat_kw",)
        fuel_price: hubloop.Series

        def carriers(self):
            return ("heat",)

        def offer(self, step):
            return hubloop.Offer({"heat": step.setpoint.get("heat_kw", 0.0)})

        def commit(self, step, power_kw):
            return hubloop.Outcome(costs={"om": power_kw["heat"] * step.hours * self.fuel_price[step.index]})

        def plan(self, block):
            heat_kw = block.variable(high=10)
            block.supply("heat", heat_kw)
            block.setpoint("heat_kw", heat_kw)
            block.cost("om", heat_kw * block.hours * self.fuel_price)

    devices = {"furnace": {"type": Furnace, "fuel_price": [0.1, 0.5, 0.1]}, "tap": load(10, "heat")}
    devices["district"] = grid(0.3, carrier="heat")
    forecast = {"furnace": {"fuel_price": {"type": "replay", "values": [0.5, 0.1, 0.1]}}}
    summary = hubloop.run(site(devices, forecast=forecast)).summary
    assert (summary["total_cost"], summary["optimal_cost"]) == pytest.approx((3 + 5 + 1, 1 + 3 + 1))


def errors_by_name(devices, forecast, days):
    """Of the forecasts issued each midnight, from 6 h ahead."""
    result = hubloop.run(site(devices, 24 * days, forecast=forecast, controller={"every": "24h"}), "rules")
    rows = result.forecasts[result.forecasts["time"] - result.forecasts["issued"] >= pd.Timedelta("6h")]
    return rows.pivot(index="time", columns="device", values="kw")


def test_errors_are_in_the_own_unit_and_correlated_as_stated():
    devices = {"grid": grid(0.05), "heat": grid(carrier="heat"), "house": house(-1), "plugs": load(50)}
    quick = {"type": "noisy", "correlation": 0.2}
    forecast = {
        "house": {"outdoor_c": quick | {"sigma": 3}},
        "grid": {"buy_price": quick | {"sigma": 0.04, "correlated_with": {"house.outdoor_c": -0.7}}},
        "plugs": quick | {"sigma": 0.1, "correlated_with": {"house.outdoor_c": 0.5}},
    }
    values = errors_by_name(devices, forecast, 40)
    values = values[["house.outdoor_c", "grid.buy_price", "plugs"]]
    assert list(values.std()) == pytest.approx([3, 0.04, 5], rel=0.1)
    assert values["house.outdoor_c"].min() < -6
    assert values["grid.buy_price"].min() < 0
    assert values.corr().to_numpy()[np.triu_indices(3, 1)] == pytest.approx([-0.7, 0.5, -0.35], abs=0.08)


def test_a_noisy_yield_stays_in_the_range_that_its_device_accepts():
    devices = {"grid": grid(), "pump": converter("electricity", {"heat": 1}), "tap": load(5, "heat")}
    values = errors_by_name(devices, {"pump": {"outputs.heat": {"type": "noisy", "sigma": 1}}}, 4)
    assert 0 <= values.min().item() < 0.01


def test_a_series_that_gives_a_forecast_one_away_is_warned_of():
    price = np.array([0.1, 0.4, 0.2, 30])
    scenario = site({"grid": grid(price, sell_price=0.8 * price - 0.02, export_kw=5), "house": load(1)}, 4)
    warnings = hubloop.load(scenario, overrides={"forecast.grid.buy_price": PUBLISHED}).warnings
    assert [text[:45] for text in warnings] == ["grid.sell_price moves with grid.buy_price but"]
    both = {"forecast.grid": {"buy_price": PUBLISHED, "sell_price": PUBLISHED}}
    assert not hubloop.load(scenario, overrides=both).warnings
    assert "state all three `penalties`" in hubloop.load(scenario, overrides=both | {"penalties": None}).warnings[0]


def test_the_report_shows_such_a_forecast(tmp_path):
    forecast = {"grid": {"buy_price": {"type": "replay", "values": [0.2, 0.2, 0.2]}}}
    hubloop.run(site({"grid": grid([0.1, 0.2, 0.3]), "house": load(1)}, forecast=forecast)).save(tmp_path)
    lines = {trace.name: list(trace.y)[:3] for trace in hubloop.read(tmp_path).plot("forecast.grid.buy_price").data}
    assert lines == {"last forecast": pytest.approx([0.2] * 3), "actual": pytest.approx([0.1, 0.2, 0.3])}


NOISE = {"type": "noisy", "sigma": 0.1}


@pytest.mark.parametrize(
    ("forecast", "words"),
    [
        ({"grid": NOISE}, "has no power to forecast"),
        ({"grid": {"buy_prize": NOISE}}, "Did you mean 'buy_price'"),
        ({"battery": {"max_kwh": NOISE}}, "cannot be a series here"),
        ({"grid": {"buy_price": {"type": "noisy"}}}, "in the series' own unit"),
        ({"grid": {"buy_price": {"type": "published"}}}, "buy_price.at: is missing"),
        ({"grid": {"buy_price": "published"}}, r"Write \{type: published\}"),
        ({"grid": {"buy_price": {"type": "mine.py:Model"}}}, r"import 'mine.py:Model' \(forecast.grid.buy_price.type"),
        ({"roof": NOISE | {"correlated_with": {"house": 0.5}}}, "no other `noisy` forecast"),
        (
            {
                "roof": NOISE | {"correlated_with": {"house": 0.9, "grid.buy_price": 0.9}},
                "house": NOISE | {"correlated_with": {"grid.buy_price": -0.9}},
                "grid": {"buy_price": NOISE},
            },
            "no errors can have these correlations",
        ),
    ],
)
def test_faults_are_named(forecast, words):
    devices = {"grid": grid(), "roof": pv(10), "house": load(10), "battery": storage()}
    with pytest.raises(hubloop.InputError, match=words):
        hubloop.load(site(devices, forecast=forecast))
