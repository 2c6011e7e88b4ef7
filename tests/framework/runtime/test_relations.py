"""Changes to a random site that must change nothing."""

import copy

import numpy as np
import pytest
from random_sites import combined_site, with_forecast_errors

import hubloop

SEEDS = range(4)
PRICES = ("price", "surcharge", "start_cost", "standing_charge", "excess_export_fee", "demand_charge")
PENALTIES = ("unserved", "dumped", "shortfall")


def costs(scenario):
    """The optimum, and the cost of `rules` and the hub under forecast errors. Neither depends on a solver's ties."""
    summary = hubloop.run(with_forecast_errors(scenario), "rules").summary
    assert summary["optimum"]["status"] == "optimal"
    return np.array([summary["optimal_cost"], summary["total_cost"]])


def same(first, second):
    assert second == pytest.approx(first, rel=1e-5, abs=1e-3)


def on_the_ac_side(scenario):
    devices = {name: keys for name, keys in scenario["devices"].items() if name != "inverter"}
    moved = {name: keys | {"carrier": "electricity"} for name, keys in devices.items() if keys.get("carrier") == "dc"}
    return scenario | {"devices": devices | moved}


def behind_an_inverter(plain, seed):
    behind = (("roof",), ("battery", "plugs"), ("roof", "battery"), ("cars", "battery"))[seed % 4]
    moved = {name: plain["devices"][name] | {"carrier": "dc"} for name in behind}
    inverter = {"type": "inverter", "dc": "dc", "max_kw": 10_000}
    return plain | {"devices": plain["devices"] | moved | {"inverter": inverter}}


@pytest.mark.parametrize("seed", SEEDS)
def test_a_lossless_inverter_without_a_limit(seed):
    plain = on_the_ac_side(combined_site(seed))
    same(costs(plain), costs(behind_an_inverter(plain, seed)))


def cost_on_wild_setpoints(scenario):
    """Each device gets set-points at random, the same ones on any site, and the hub must correct them."""
    with hubloop.Simulation(scenario) as simulation:
        devices = simulation.situation.site.devices
        rngs = {name: np.random.default_rng(list(name.encode())) for name in devices}
        keys = {name: device.setpoint_keys[0] for name, device in devices.items()}
        while not simulation.is_over:
            simulation.step({name: {keys[name]: rng.uniform(-30, 40)} for name, rng in rngs.items()})
        return np.array([simulation.result().summary["total_cost"]])


@pytest.mark.parametrize("seed", SEEDS)
def test_the_hub_heeds_neither_a_lossless_inverter_nor_the_order(seed):
    plain = on_the_ac_side(combined_site(seed))
    joined = behind_an_inverter(plain, seed)
    joined["devices"] = dict(reversed(joined["devices"].items()))
    same(cost_on_wild_setpoints(plain), cost_on_wild_setpoints(joined))


# The further seeds have `charge_own_only` beside curtailed PV.
@pytest.mark.parametrize("seed", [*SEEDS, 7, 18])
def test_two_half_batteries(seed):
    scenario = combined_site(seed)
    battery = scenario["devices"]["battery"]
    # Two halves can do more than the whole where they run below its least power, or waste a surplus between them.
    for key in ("min_charge_kw", "min_discharge_kw", "charge_efficiency", "discharge_efficiency", "reserve_kwh"):
        battery.pop(key, None)
    half = {key: value / 2 if key.endswith(("_kw", "_kwh")) else value for key, value in battery.items()}
    halves = scenario | {"devices": scenario["devices"] | {"battery": half, "twin": half}}
    same(costs(scenario), costs(halves))


@pytest.mark.parametrize("seed", SEEDS)
def test_devices_in_another_order(seed):
    scenario = combined_site(seed)
    same(costs(scenario), costs(scenario | {"devices": dict(reversed(scenario["devices"].items()))}))


def scaled(value, factor, is_price=False):
    if isinstance(value, dict):
        return {key: scaled(part, factor, str(key).endswith(PRICES) or key in PENALTIES) for key, part in value.items()}
    if isinstance(value, list):
        return [scaled(part, factor, is_price) for part in value]
    return value * factor if is_price and not isinstance(value, str) else copy.copy(value)


@pytest.mark.parametrize("seed", SEEDS)
def test_prices_in_another_currency(seed):
    scenario, factor = combined_site(seed), (1e-4, 1e4)[seed % 2]
    same(costs(scenario), costs(scaled(scenario, factor)) / factor)
