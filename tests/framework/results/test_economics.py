"""Savings, cash flows and ageing, against hand calculations and HOMER's worked example."""

import numpy as np
import pytest
from random_sites import combined_site
from sites import converter, gas, grid, load, pv, site, storage
from study_sites import command

import hubloop

TWO_PRICES = {"daily": {"00:00": 0.1, "12:00": 0.3}}
NO_INTEREST = {"years": 10, "interest": 0}


def shop(economics=NO_INTEREST, hours=24, tariff=None, **battery_keys):
    """A battery for 36,000 moves 120 kWh a day from 0.1 to 0.3, which saves 8,760 a year."""
    battery = storage(120, 0, 10, investment={"per": {"max_kwh": 300}, "lifetime_years": 10}) | battery_keys
    devices = {"grid": grid(TWO_PRICES, **tariff or {}), "shop": load(10), "battery": battery}
    return site(devices, hours, economics=economics)


def appraised(scenario, *arguments, **overrides):
    return hubloop.run(scenario, *arguments, overrides=overrides).summary["economics"]


def test_homers_worked_example():
    """Capital 96,000, of which 48,000 is replaced each 3.52 years, and 37,440 a year: 725,240 over 25 years at 6 %."""
    engine = {"fixed": 48_000, "lifetime_years": 3.52}
    housing = {"fixed": 48_000, "lifetime_years": 25, "upkeep": 37_440 / 48_000}
    devices = {"grid": grid(), "engine": load(0, investment=engine), "housing": load(0, investment=housing)}
    found = appraised(site(devices, 1, economics={"years": 25, "interest": 0.06}))
    # The life is given to three digits, and 0.005 years more or less move the cost by 250.
    assert found["npv"] == pytest.approx(-725_240, abs=100)
    assert (found["irr"], found["payback_years"]) == (None, None)


def test_ageing_sets_the_replacement_and_what_is_left():
    # A full cycle a day uses 1 / 10 of its life a year, and time 1 / 40, so it lasts 8 years.
    result = hubloop.run(shop({"years": 10, "interest": 0.05}, ageing={"cycles": 3650, "calendar_years": 40}))
    found = result.summary["economics"]
    assert found["cash_flows"] == pytest.approx([-36_000, *[8760] * 7, 8760 - 36_000, 8760, 8760 + 27_000])
    assert found["npv"] == pytest.approx(sum(flow / 1.05**year for year, flow in enumerate(found["cash_flows"])))
    assert sum(flow / (1 + found["irr"]) ** year for year, flow in enumerate(found["cash_flows"])) == pytest.approx(
        0, abs=1e-4
    )
    assert found["npv_with_foresight"] == pytest.approx(found["npv"])
    assert result.summary["devices"]["battery"]["capacity_loss_per_year"] == pytest.approx(0.2 / 8)
    assert "below zero again" in result.summary["warnings"][-1]


def test_foresight_has_its_own_saving_and_its_own_cycles():
    # `rules` never charges from the grid, so its battery saves nothing and lasts its 10 years.
    found = appraised(shop(ageing={"cycles": 3650, "calendar_years": 40}), "rules")
    assert [found["npv"], found["npv_with_foresight"]] == pytest.approx([-36_000, 87_600 - 36_000 * 10 / 8])


@pytest.mark.parametrize(
    ("levels", "full_cycles"),
    [
        # The example of ASTM E1049, raised by 4: half cycles of 3, 4, 6, 8, 8 and 9 and a whole one of 4. As it ends
        # where it began, they close to whole cycles of 3, 4, 7 and 9.
        ([2, 5, 1, 9, 3, 7, 0, 8, 2], (3**2 + 4**2 + 7**2 + 9**2) / 100),
        ([2, 5, 1, 9, 3, 7, 0, 8], ((3**2 + 4**2 + 8**2 + 8**2 + 9**2) / 2 + 4**2) / 100),
        ([0, 10], 0.5),
        ([4, 4], 0),
    ],
)
def test_rainflow_cycles(levels, full_cycles):
    class Follower(hubloop.Controller):
        def decide(self, situation):
            return {"battery": {"power_kw": levels[situation.index] - levels[situation.index + 1]}}

    battery = storage(10, levels[0], ageing={"cycles": 5000, "depth_exponent": 2, "calendar_years": 20})
    hours = len(levels) - 1
    summary = hubloop.run(site({"grid": grid(), "shop": load(20), "battery": battery}, hours), Follower).summary
    assert 1 / summary["devices"]["battery"]["life_years"] == pytest.approx(full_cycles * 8760 / hours / 5000 + 1 / 20)


@pytest.mark.parametrize("start", ["2024-06-03 00:00", "2023-02-28 00:00"])
@pytest.mark.parametrize("hours", [24, 48])
def test_a_year_has_twelve_demand_charges_in_plan_and_bill(start, hours):
    found = appraised(shop(hours=hours, tariff={"demand_charge": 5}), "optimal", **{"time.start": start})
    assert found["annual_saving"] == pytest.approx(8760 - 10 * 5 * 12)


def test_a_day_in_june_bears_a_thirtieth_of_prices_and_kwh_thresholds_but_whole_kw_thresholds():
    charge = {"price": 6, "paid_kw": 2, "tiers": [{"above_kw": 5, "surcharge": 3}]}
    mains = grid(0, demand_charge=[charge], tiers=[{"above_kwh": 6000, "surcharge": 0.5}])
    summary = hubloop.run(site({"grid": mains, "shop": load(10)}, 24), overrides={"time.stands_for_year": True}).summary
    assert [summary["costs"]["demand_charge"], summary["costs"]["tiers"]] == pytest.approx([(8 * 6 + 3 * 3) / 30, 20])
    assert summary["regret"] == 0


def test_the_sweep_finds_the_battery_that_pays_behind_a_demand_charge():
    study = hubloop.sweep(shop(None, tariff={"demand_charge": 5}), {"devices.battery.max_kwh": [0, 120]}, workers=1)
    without, bought = (cell["annual_cost"]["mean"] for cell in study.summary["cells"])
    assert without - bought == pytest.approx(4560)
    assert "max_kwh=120 costs least" in study.summary["conclusion"]
    assert (
        "time.stands_for_year=true" in study.runs["command"][1]
        or "'time.stands_for_year': True" in study.runs["command"][1]
    )


def test_with_economics_the_sweeps_annual_cost_follows_the_npv():
    scenario = shop({"years": 12, "interest": 0.05, "price_rise": 0.02})
    cells = hubloop.sweep(scenario, {"devices.battery.max_kwh": [0, 120]}, workers=1).summary["cells"]
    worth = sum(1.02**year / 1.05 ** (year + 1) for year in range(12))
    npv = 8760 * worth - 36_000 * (1 + 1.05**-10 - 0.8 * 1.05**-12)
    assert (cells[0]["annual_cost"]["mean"] - cells[1]["annual_cost"]["mean"]) * worth == pytest.approx(npv)


def test_the_sweep_does_not_rank_ratings_with_one_output():
    roof = pv(4, 5, investment={"per": {"rated_kw": 900}, "lifetime_years": 25})
    scenario, vary = site({"grid": grid(), "shop": load(10), "roof": roof}), {"devices.roof.rated_kw": [5, 10]}
    summary = hubloop.sweep(scenario, vary, workers=1).summary
    assert summary["conclusion"].startswith("The sizes are not ranked, as roof has the same available_kw")
    assert "available_per_kw" in summary["warnings"][0]
    following = {"devices.roof.available_kw": None, "devices.roof.available_per_kw": 0.8}
    assert (
        "rated_kw=10 costs least" in hubloop.sweep(scenario, vary, workers=1, overrides=following).summary["conclusion"]
    )


def heated(boiler_kw):
    pump = converter("electricity", {"heat": 4}, 15, investment={"fixed": 20_000, "lifetime_years": 10})
    boiler = converter("gas", {"heat": 0.9}, boiler_kw, investment={"fixed": 5000, "lifetime_years": 5})
    devices = {"grid": grid(0.2), "gas": gas(0.09), "rooms": load(12, "heat"), "pump": pump}
    return site(devices, economics=NO_INTEREST | {"baseline": {"devices.pump": None, "devices.boiler": boiler}})


def test_what_the_baseline_buys_is_spared():
    found = appraised(heated(boiler_kw=15))
    assert [found["investment"], found["npv"]] == pytest.approx([15_000, 10 * 12 * 0.05 * 8760 - 20_000 + 2 * 5000])


def test_a_baseline_that_cannot_serve_its_demand_is_refused():
    with pytest.raises(
        hubloop.InputError, match=r"economics.baseline: leaves 6 kWh of demand unserved.*State the site"
    ):
        hubloop.run(heated(boiler_kw=10))


def test_a_penalty_that_the_project_avoids_is_no_saving():
    # Without the battery, 10 kWh are dumped and 10 bought at 0.3.
    battery = storage(10, investment={"fixed": 100, "lifetime_years": 10})
    devices = {"grid": grid(), "roof": pv([10, 0], 10, curtailable=False), "shop": load([0, 10]), "battery": battery}
    summary = hubloop.run(site(devices, 2, economics=NO_INTEREST)).summary
    assert summary["economics"]["annual_saving"] == pytest.approx(3 * 12 * 365)
    assert any("dumped surplus. That is no saving" in text for text in summary["warnings"])


def test_the_baseline_drops_forecasts_and_a_controller_that_needs_the_battery():
    class Cycling(hubloop.Controller):
        def decide(self, situation):
            return {"battery": {"power_kw": -10 if situation.index < 12 else 10}}

    scenario = shop()
    scenario["devices"]["roof"] = pv(0, investment={"fixed": 0, "lifetime_years": 10})
    scenario["forecast"] = {"roof": {"type": "noisy"}, "shop": {"type": "noisy", "correlated_with": {"roof": 0.5}}}
    summary = hubloop.run(scenario, Cycling).summary
    assert summary["economics"]["annual_saving"] == pytest.approx(8760)
    assert any("baseline runs under mpc" in text for text in summary["warnings"])


def test_a_baseline_needs_trust_for_its_code_and_validate_checks_it():
    economics = "economics={years: 5, interest: 0, baseline: {devices.battery.type: 'mine.py:Cell'}}"
    code, _, errors = command("validate", "home", "--set", economics)
    assert code == 2
    assert "economics.baseline" in errors and "not trusted" in errors


def test_output_and_past_follow_the_rating_and_controllers_see_no_more_of_the_future():
    class Looking(hubloop.Controller):
        def decide(self, situation):
            assert situation.site.devices["roof"].available_per_kw is None
            return {}

    history = {"forecast.roof": {"type": "history"}, "devices.roof.rated_kw": 6}
    per_kw = {
        "devices.roof.available_kw": None,
        "devices.roof.available_per_kw": {"file": "weather.csv", "column": "pv"},
    }
    scaled = hubloop.run("home", Looking, overrides=history | {"devices.roof.available_kw.scale": 6})
    following = hubloop.run("home", Looking, overrides=history | per_kw)
    np.testing.assert_allclose(following.forecasts["kw"], scaled.forecasts["kw"])
    np.testing.assert_allclose(following.timeseries["roof.available_kw"], scaled.timeseries["roof.available_kw"])


def test_shares_follow_a_tanks_capacity():
    tank = {"type": "storage", "carrier": "electricity", "tank": {"volume_m3": 3.6, "hot_c": 60, "cold_c": 50}}
    tank |= {"c_rate": 0.5, "initial_share": 0.2, "min_share": 0.1}
    found = hubloop.load(site({"grid": grid(), "tank": tank})).devices["tank"]
    assert [found.charge_kw, found.discharge_kw, found.initial_kwh, found.min_kwh] == pytest.approx(
        [20.93, 20.93, 8.372, 4.186]
    )


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"devices.battery.c_rate": 0.5}, "charge_kw = 4: also follows from `c_rate`"),
        ({"devices.battery.initial_kwh": None, "devices.battery.initial_share": 20}, "initial_share = 20"),
        ({"devices.roof.available_per_kw": 1}, "available_kw: also follows from `available_per_kw`"),
        ({"devices.roof.available_kw": None, "devices.roof.available_per_kw": -1}, "available_per_kw = -1"),
        ({"economics": {"years": 20, "interest": 4}}, "economics.interest = 4"),
        ({"economics": {"years": 20, "interest": 0, "price_raise": 0}}, "Did you mean 'price_rise'"),
    ],
)
def test_one_fault_gives_one_message(overrides, message):
    with pytest.raises(hubloop.InputError) as refusal:
        hubloop.load("home", overrides=overrides)
    assert len(refusal.value.problems) == 1
    assert message in str(refusal.value)


@pytest.mark.parametrize("seed", range(6))
def test_on_random_sites_following_sizes_change_nothing_and_the_saving_is_that_of_two_runs(seed):
    plain = combined_site(seed)
    plain["time"] = plain["time"] | {"stands_for_year": True}
    # No demand may go unserved in the baseline.
    plain["devices"] |= {"backup": grid(2), "district": grid(2, carrier="heat")}
    battery, roof = plain["devices"]["battery"], plain["devices"]["roof"]
    battery["discharge_kw"], max_kwh = battery["charge_kw"], battery["max_kwh"]
    following = {
        **dict.fromkeys(f"devices.battery.{key}" for key in ("charge_kw", "discharge_kw", "initial_kwh", "min_kwh")),
        "devices.battery.c_rate": battery["charge_kw"] / max_kwh,
        "devices.battery.initial_share": battery["initial_kwh"] / max_kwh,
        "devices.battery.min_share": battery["min_kwh"] / max_kwh,
        "devices.battery.investment": {"per": {"max_kwh": 300}, "lifetime_years": 7, "upkeep": 0.02},
        "devices.roof.available_kw": None,
        "devices.roof.available_per_kw": np.divide(roof["available_kw"], roof["rated_kw"]),
        "economics": {"years": 12, "interest": 0.05},
    }
    summary = hubloop.run(plain, "optimal", overrides=following).summary
    after, before = (hubloop.run(plain, "optimal", overrides=o).summary for o in ({}, {"devices.battery": None}))
    assert summary["total_cost"] == pytest.approx(after["total_cost"], rel=1e-5)
    runs_a_year = 365 * 86_400 / (8 * summary["time"]["step_s"])
    bill = summary["economics"]["bill"]
    assert bill["before"]["purchases"] == pytest.approx(before["costs"]["purchases"] * runs_a_year, rel=1e-4)
    assert summary["economics"]["npv_with_foresight"] == pytest.approx(summary["economics"]["npv"], rel=1e-4)
