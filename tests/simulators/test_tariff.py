"""Tariffs against a bill that is worked out minute by minute, and against hand calculation."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from random_sites import Dice, random_tariff
from sites import PENALTIES, converter, gas, grid, load, pv, site, storage

import hubloop
from hubloop.controllers.controller import SharedWork
from hubloop.controllers.optimal import optimum
from hubloop.core.fields import Context
from hubloop.core.penalties import Penalties
from hubloop.core.site import Site
from hubloop.core.timeline import Timeline
from hubloop.scenarios.sections import ControllerSettings
from hubloop.simulators.connection import Connection
from hubloop.simulators.load import Load
from hubloop.simulators.plant.device_run import DeviceRun

CONTROLLERS = ("mpc", "rules", "day-ahead", "optimal", "stochastic")


def bill_by_the_minute(keys, exchange_kw, step_min):
    """Each period's cost, from the documented rules and pandas' calendar alone."""
    minutes = pd.date_range(exchange_kw.index[0], periods=len(exchange_kw) * step_min, freq="min")
    clock = minutes.tz_localize(None)

    def each_minute(values):
        return np.repeat(np.broadcast_to(np.asarray(values, dtype=float), len(exchange_kw)), step_min)

    bought, sold = each_minute(exchange_kw.clip(lower=0)), each_minute((-exchange_kw).clip(lower=0))
    step_starts = exchange_kw.index
    is_early = step_starts.day < np.minimum(keys.get("billing_day", 1), step_starts.days_in_month)
    period = each_minute(step_starts.year * 12 + step_starts.month - is_early)
    flat = bought * each_minute(keys["buy_price"]) - sold * each_minute(keys.get("sell_price", 0))
    costs = pd.Series((flat + keys.get("standing_charge", 0) / 24) / 60).groupby(period).sum()
    import_kwh, export_kwh = (pd.Series(kw / 60).groupby(period).sum() for kw in (bought, sold))
    for tier in keys.get("tiers", ()):
        costs += tier["surcharge"] * (import_kwh - tier["above_kwh"]).clip(lower=0)
    costs += keys.get("excess_export_fee", 0) * (export_kwh - import_kwh).clip(lower=0)
    for charge in keys.get("demand_charge", ()):
        counted = pd.Series(bought * (each_minute(charge.get("during", 1)) != 0))
        if "interval" in charge:
            length_min = int(charge["interval"].removesuffix("min"))
            interval = np.cumsum((clock.hour * 60 + clock.minute) % length_min == 0)
            counted = counted.groupby(interval).cumsum() / length_min
        peak_kw = counted.groupby(period).max()
        floor_kw = charge.get("ratchet", 0) * peak_kw.shift().rolling(11, min_periods=1).max().fillna(0)
        billed_kw = (np.maximum(peak_kw, floor_kw) - charge.get("paid_kw", 0)).clip(lower=0)
        costs += charge["price"] * billed_kw
        for tier in charge.get("tiers", ()):
            costs += tier["surcharge"] * (billed_kw - tier["above_kw"]).clip(lower=0)
    return costs.to_numpy()


def tariff_site(seed):
    """Twelve steps of any length across a period's end, some of them in a night when the clocks change."""
    dice, step_min = Dice(seed, steps=12), (60, 20, 15, 45, 7)[seed % 5]
    opening = pd.Timestamp(("2024-06-01", "2024-10-27", "2024-03-31", "2024-02-29")[seed % 4])
    start = opening - pd.Timedelta(minutes=step_min * 4 + 10 * (seed % 3 == 0))
    keys = random_tariff(dice, 31 if opening.day > 28 else opening.day, probability=0.7)
    prices = {"buy_price": dice.series(0.1, 0.5), "sell_price": dice.series(0, 0.3)}
    devices = {
        "grid": grid(**prices, **{"export_kw": 40} | keys),
        "site": load(dice.series(0, 30)),
        "roof": pv([kw * dice.chance() for kw in dice.series(0, 90)]),
        "battery": storage(40, 10, 25, charge_efficiency=0.9),
    }
    scenario = site(devices, step=f"{step_min}min", start=str(start))
    scenario["time"]["duration"] = f"{12 * step_min}min"
    return scenario, step_min


def check_bill(scenario, result, step_min):
    keys, table, bills = scenario["devices"]["grid"], result.timeseries, result.summary["bills"]["grid"]
    expected = bill_by_the_minute(keys, table["grid.electricity_kw"], step_min)
    assert [bill["total"] for bill in bills] == pytest.approx(expected, abs=1e-6)
    assert result.summary["devices"]["grid"]["cost"] == pytest.approx(expected.sum(), abs=1e-6)
    if keys.get("export_own_only"):
        for bill in bills:
            own = table[(table.index >= bill["start"]) & (table.index < bill["end"])]
            assert (own["roof.electricity_kw"] + own["grid.electricity_kw"].clip(upper=0)).cumsum().min() > -1e-6


@pytest.mark.parametrize("seed", range(20))
def test_a_random_tariff_is_billed_by_its_rules_and_planned_as_billed(seed):
    scenario, step_min = tariff_site(seed)
    result = hubloop.run(scenario)
    check_bill(scenario, result, step_min)
    assert result.summary["total_cost"] == pytest.approx(result.summary["optimal_cost"], abs=1e-3)


@pytest.mark.parametrize("seed", range(20, 35))
def test_every_controller_keeps_a_tariff_s_rules_under_wrong_forecasts(seed):
    scenario, step_min = tariff_site(seed)
    scenario |= {"version": 1 + seed % 2, "controller": {"type": CONTROLLERS[seed // 3 % 5], "horizon": "1h"}}
    scenario["forecast"] = {name: {"type": "noisy", "sigma": 0.3} for name in ("roof", "site")}
    result = hubloop.run(scenario, seed=seed)
    check_bill(scenario, result, step_min)
    assert result.summary["regret"] >= -1e-4 and result.summary["solves"]["failed"] == 0


@pytest.mark.parametrize("periods", [12, 13, 15, 40])
def test_a_ratchet_forgets_a_peak_after_eleven_periods(periods):
    # Steps of ten days keep this quick. No scenario can have them, so plant and plan are put together here.
    timeline = Timeline(int(pd.Timestamp("2023-01-05").timestamp()), 10 * 86_400, 3 * periods, "UTC")
    demand_kw = 1000 * 0.93 ** np.arange(timeline.count) * np.random.default_rng(periods).random(timeline.count) ** 4
    context, charges = Context(timeline, Path()), [{"price": 1, "ratchet": 0.9}]
    devices = {
        "grid": Connection.model_validate({"carrier": "gas", "demand_charge": charges}, context=context),
        "site": Load.model_validate({"carrier": "gas", "demand_kw": demand_kw}, context=context),
    }
    peak_kw = pd.Series(demand_kw).groupby(timeline.index.year * 12 + timeline.index.month).max().to_numpy()
    expected = sum(max(kw, 0.9 * peak_kw[max(at - 11, 0) : at].max(initial=0)) for at, kw in enumerate(peak_kw))
    state = {name: own.initial_state() for name, own in devices.items()}
    run, billed = DeviceRun("grid", devices["grid"], timeline), 0.0
    for step, kw in enumerate(demand_kw):
        run.offer(step, {"power_kw": kw})
        run.commit(None)
        billed += run.report["costs"]["demand_charge"]
    best = optimum(Site(timeline, devices, ["gas"], Penalties(**PENALTIES)), state, ControllerSettings(), SharedWork())
    assert (billed, best.costs["grid", "demand_charge"].sum()) == pytest.approx((expected, expected))


def test_a_day_s_mean_is_over_its_own_25_hours_when_the_clocks_go_back():
    devices = {"grid": grid(0, demand_charge=[{"price": 1, "interval": "24h"}]), "site": load([50] + [0] * 24)}
    summary = hubloop.run(site(devices, 25, start="2024-10-27 00:00")).summary
    assert (summary["total_cost"], summary["optimal_cost"]) == pytest.approx((2, 2))


@pytest.mark.parametrize(("demand_kw", "cost"), [(9, 2.25), (20, 3.0), (12, 3.0), (1e7, 3.0)])
def test_a_falling_tier_is_used_only_where_its_threshold_is_worth_reaching(demand_kw, cost):
    # 10 kWh at 0.3 and the rest free, or all at 0.25 from another supplier.
    devices = {"grid": grid(0.3, tiers=[{"above_kwh": 10, "surcharge": -0.3}]), "other": grid(0.25)}
    summary = hubloop.run(site(devices | {"site": load([demand_kw / 2] * 2)}, 2)).summary
    assert (summary["total_cost"], summary["optimal_cost"]) == pytest.approx((cost, cost), abs=1e-6)


def test_a_tier_that_was_reached_in_an_earlier_plan_sends_demand_elsewhere():
    devices = {"grid": grid(0.1, tiers=[{"above_kwh": 10, "surcharge": 0.3}]), "other": grid(0.2), "site": load(5)}
    for controller in ("mpc", "rules"):
        result = hubloop.run(site(devices, 4, controller={"horizon": "1h"}), controller)
        assert result.summary["total_cost"] == pytest.approx(10 * 0.1 + 10 * 0.2)


def test_the_bill_lists_each_part_of_each_period():
    charges = [{"price": 10, "ratchet": 0.8, "name": "capacity"}, {"price": 2, "during": [0, 1], "paid_kw": 0.5}]
    keys = {"standing_charge": 2.4, "tiers": [{"above_kwh": 4, "surcharge": 0.1}], "demand_charge": charges}
    result = hubloop.run(site({"grid": grid(0.2, **keys), "site": load([10, 2])}, 2, start="2024-05-31 23:00"))
    may, june = result.summary["bills"]["grid"]
    assert (may["start"], may["end"]) == ("2024-05-31T23:00:00+02:00", "2024-06-01T00:00:00+02:00")
    names = ["purchases", "standing charge", "above 4 kWh", "capacity", "demand charge 2"]
    assert [part["name"] for part in may["parts"]] == [part["name"] for part in june["parts"]] == names
    assert [part["cost"] for part in may["parts"]] == pytest.approx([2, 0.1, 0.6, 100, 0])
    assert [part["quantity"] for part in june["parts"]] == pytest.approx([2, 1 / 24, 0, 8, 1.5])
    bars = {trace.name: list(trace.x) for trace in result.plot("periods.grid").data}
    assert bars["capacity"] == pytest.approx([100, 80]) and bars["total"] == pytest.approx([102.7, 83.5])


def test_the_standing_charge_runs_through_an_outage_and_by_elapsed_time():
    outages = [{"start": "2024-03-31 05:00", "duration": "3h"}]
    devices = {"grid": grid(standing_charge=24, outages=outages), "site": load(0)}
    summary = hubloop.run(site(devices, 23, start="2024-03-31 00:00")).summary
    assert (summary["costs"]["standing_charge"], summary["optimal_cost"]) == pytest.approx((23, 23))


@pytest.mark.parametrize("controller", CONTROLLERS)
def test_a_ramp_begins_to_fall_ahead_of_a_limit(controller):
    cheap = grid(0.1, import_kw=[50, 50, 50, 5], ramp_kw_per_hour=20)
    scenario = site({"grid": cheap, "other": grid(0.2), "site": load(50)}, 4, controller={"horizon": "1h"})
    assert hubloop.run(scenario, controller).timeseries["grid.electricity_kw"].tolist() == pytest.approx(
        [50, 45, 25, 5]
    )


def test_a_limit_wins_over_a_ramp_that_starts_too_high():
    cheap = grid(0.1, import_kw=[50, 0], ramp_kw_per_hour=10, initial_kw=50)
    result = hubloop.run(site({"grid": cheap, "other": grid(0.2), "site": load(50)}, 2))
    assert result.timeseries["grid.electricity_kw"].tolist() == pytest.approx([10, 0])
    assert result.summary["regret"] == pytest.approx(0)


class Passive(hubloop.Controller):
    """Leaves all to the hub, but for a unit that it holds at 10 kW."""

    def decide(self, situation):
        grid = self.site.devices["grid"]
        assert [type(key) for key in (grid.export_kw, grid.demand_charge)] == [float, float] and grid.import_kw is None
        return {"unit": {"output_kw": 10}}


def test_the_hub_sells_no_output_that_it_has_curtailed():
    devices = {
        "grid": grid(export_kw=5, sell_price=0.1, export_own_only=True, demand_charge=1),
        "gas": gas(),
        "unit": converter("gas", {"electricity": 0.5}, 10),
        "roof": pv([5, 5]),
        "site": load([8, 10]),
    }
    table = hubloop.run(site(devices, 2), Passive).timeseries
    # Of the first hour's 7 kW of surplus, 2 are curtailed. Only the other 3 kW of PV may be sold, so the unit yields.
    found = table[["roof.electricity_kw", "grid.electricity_kw", "unit.electricity_kw"]].to_numpy()
    assert found == pytest.approx(np.array([[3, -3, 8], [5, -5, 10]]))


def test_own_generation_is_what_can_reach_the_connection_within_the_period():
    devices = {
        "grid": grid(0.1, export_kw=50, sell_price=[0, 0.5, 0.9], export_own_only=True),
        "battery": storage(100, 50, final_kwh=0),
        "array": pv([4, 0, 0], carrier="dc"),
        "rectifier": converter("dc", {"electricity": 1}),
        "collector": pv(7, carrier="heat"),
        "water": load(7, "heat"),
    }
    summary = hubloop.run(site(devices, start="2024-05-31 22:00")).summary
    # May's 4 kWh from the array are sold in May. Solar heat earns no credit.
    assert (summary["total_cost"], summary["optimal_cost"]) == pytest.approx((-2, -2))


def test_a_believed_tariff_steers_the_plan_and_the_true_one_is_billed():
    keys = {"demand_charge": [{"price": 0}], "model": {"demand_charge": 10}}
    devices = {"grid": grid([0.1, 0.2], **keys), "site": load([0, 10]), "battery": storage(10, 0, 10)}
    result = hubloop.run(site(devices, 2))
    assert result.timeseries["grid.electricity_kw"].tolist() == pytest.approx([5, 5])
    assert (result.summary["total_cost"], result.summary["optimal_cost"]) == pytest.approx((1.5, 1))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"billing_day": 32}, "billing_day = 32: is above 31"),
        ({"import_kw": [1, -1, 1]}, "import_kw = .*is -1 at 2024-06-03 01:00"),
        ({"export_kw": -1}, "export_kw = -1: is below 0"),
        ({"excess_export_fee": -1}, "excess_export_fee = -1: is below 0"),
        ({"tiers": [{"above_kwh": 5}]}, "tiers.0.surcharge: is missing"),
        ({"tiers": [{"above_kwh": [1, 2, 2], "surcharge": 1}]}, "tiers.0.above_kwh .*changes within a billing period"),
        ({"tiers": [{"above_kwh": 5, "surcharge": -99}]}, "-98.7 with all tiers .*buying without limit"),
        ({"demand_charge": -1}, "demand_charge = -1: is below 0"),
        ({"demand_charge": float("nan")}, "demand_charge = nan: is not a finite"),
        ({"demand_charge": {"price": 1}}, "demand_charge: should be a list"),
        ({"demand_charge": [{"price": 1, "ratchet": 80}]}, r"demand_charge.0.ratchet = 80.*write 0\.8"),
        ({"demand_charge": [{"price": 1, "interval": "7min"}]}, "demand_charge.0.interval .*divide a day"),
        ({"demand_charge": [{"price": 1, "durin": 1}]}, "demand_charge.0.durin .*Did you mean 'during'"),
        ({"demand_charge": [{"price": 1, "tiers": [{"above_kw": 1, "surcharge": -2}]}]}, "0.tiers .*below 0"),
        ({"model": {"demand_charge": 5}}, "grid.model: needs the meter reading month_peak_kw"),
    ],
)
def test_an_impossible_tariff_is_refused_by_key(keys, message):
    with pytest.raises(hubloop.InputError, match=message) as error:
        hubloop.load(site({"grid": grid(**keys), "site": load(1)}))
    assert len(error.value.problems) == 1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"export_own_only": True}, "export_own_only has no effect"),
        ({"excess_export_fee": 0.1}, "excess_export_fee has no effect"),
        ({"demand_charge": [{"price": 1, "ratchet": 0.5}]}, "within one billing period"),
        ({"demand_charge": [{"price": 1, "during": 0}]}, "no import counts"),
    ],
)
def test_a_key_without_effect_is_warned_of(keys, message):
    (warning,) = hubloop.load(site({"grid": grid(**keys), "site": load(1)})).warnings
    assert message in warning
