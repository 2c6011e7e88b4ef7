"""Made-up rates in the shape of the OpenEI database: billed as NREL's SAM bills them, or named as not modelled."""

import copy
import json

import numpy as np
import pytest
from sites import load, pv, site

import hubloop
from hubloop.simulators.plant.device_run import DeviceRun

# SAM's year has 365 days, begins on a Monday and has no clock change.
YEAR = {"start": "2018-01-01 00:00", "end": "2019-01-01 00:00", "timezone": "Etc/GMT+7", "step": "1h"}
SUMMER = range(5, 9)
ALL_DAY = [[0] * 24] * 12
BY_SEASON = [[int(month in SUMMER)] * 24 for month in range(12)]
AFTERNOONS = [[(12 <= hour < 18) * (1 + (month in SUMMER)) for hour in range(24)] for month in range(12)]


def energy(*periods, weekdays=ALL_DAY, weekends=ALL_DAY):
    return {"energyratestructure": list(periods), "energyweekdayschedule": weekdays, "energyweekendschedule": weekends}


def tiers(*ends_and_rates, last, **keys):
    return [{"max": end, "rate": rate, **keys} for end, rate in ends_and_rates] + [{"rate": last, **keys}]


FLAT = energy([{"rate": 0.11, "adj": 0.013, "unit": "kWh"}])
TIME_OF_USE = energy(*([{"rate": rate, "sell": rate / 3}] for rate in (0.08, 0.15, 0.31)), weekdays=AFTERNOONS)
FLAT_DEMAND = {
    "flatdemandstructure": [[{"rate": 9, "adj": 0.5}], [{"rate": 17}]],
    "flatdemandmonths": [int(month in SUMMER) for month in range(12)],
}
TIMED_DEMAND = {
    "demandratestructure": [tiers((60, 0), last=0), tiers((60, 6), last=4), tiers((60, 14), last=19)],
    "demandweekdayschedule": AFTERNOONS,
    "demandweekendschedule": ALL_DAY,
}
MONTHLY = {"fixedchargefirstmeter": 45, "fixedchargeunits": "$/month"}
RATES = {
    "flat": FLAT | MONTHLY,
    "yearly fixed charge": FLAT | {"fixedchargefirstmeter": 600, "fixedchargeunits": "$/year"},
    "time of use": TIME_OF_USE,
    "rising tiers": energy(tiers((9_000, 0.1), (20_000, 0.14), last=0.2)),
    "falling tiers by season": energy(
        tiers((12_000, 0.2), last=0.1), tiers((5_000, 0.3), (15_000, 0.2), last=0.15),
        weekdays=BY_SEASON, weekends=BY_SEASON,
    ),
    "tiers by time of use": energy(*(tiers((9_000, p), last=p + 0.04) for p in (0.1, 0.2, 0.3)), weekdays=AFTERNOONS),
    "daily tiers": energy(tiers((400, 0.1), last=0.17, unit="kWh daily")),
    "flat demand": FLAT | FLAT_DEMAND,
    "demand tiers": FLAT | {"flatdemandstructure": [tiers((50, 12), (90, 8), last=5)], "flatdemandmonths": [0] * 12},
    "demand by time of use": TIME_OF_USE | FLAT_DEMAND | TIMED_DEMAND | MONTHLY,
    "ratchet": FLAT | FLAT_DEMAND | {"lookbackpercent": 0.8, "lookbackrange": 11},
    "net billing": TIME_OF_USE | FLAT_DEMAND | {"dgrules": "Net Billing Instantaneous"},
}  # fmt: skip


def made_up_year():
    """Hourly demand and PV in kW. Spring's demand is the highest, so that a ratchet binds."""
    rng, hour = np.random.default_rng(0), np.arange(8760)
    demand_kw = rng.gamma(4, 6, 8760) * (1 + 0.6 * np.sin(hour / 8760 * 2 * np.pi))
    return demand_kw, 90 * np.sin((hour - 6) * np.pi / 12).clip(0) * rng.random(8760)


def bills_by_sam(rate, demand_kw, pv_kw, **settings):
    """By month."""
    utility_rate = pytest.importorskip("PySAM.Utilityrate5", reason="needs nrel-pysam")
    tools = pytest.importorskip("PySAM.UtilityRateTools")
    model = utility_rate.new()
    # The conversion counts each row of a schedule up in place, so no two rows may be one list.
    model.ElectricityRates.assign(tools.URDBv8_to_ElectricityRates(json.loads(json.dumps(rate))))
    model.ElectricityRates.assign({"rate_escalation": [0], "ur_yearzero_usage_peaks": [0] * 12, **settings})
    if share := rate.get("lookbackpercent"):
        # The conversion alone would bill only this share of the month's own peak, too.
        model.ElectricityRates.ur_billing_demand_lookback_percentages = [[100 * share, 1]] * 12
    model.Lifetime.assign({"analysis_period": 1, "inflation_rate": 0, "system_use_lifetime_output": 0})
    model.SystemOutput.assign({"gen": pv_kw.tolist(), "degradation": [0]})
    model.Load.load = demand_kw.tolist()
    model.execute()
    return np.array(model.Outputs.year1_monthly_utility_bill_w_sys)


def scenario_with(rate, folder, time=None, **keys):
    (folder / "rate.json").write_text(rate if isinstance(rate, str) else json.dumps(rate), encoding="utf-8")
    grid = {"type": "connection", "carrier": "electricity", "urdb": str(folder / "rate.json"), **keys}
    return site({"grid": grid, "site": load(10)}) | ({"time": time} if time else {})


def own_bills(scenario, exchange_kw):
    """By month, from the connection alone, which is much quicker than a year's run."""
    loaded = hubloop.load(scenario)
    run, costs = DeviceRun("grid", loaded.devices["grid"], loaded.timeline), []
    for step, kw in enumerate(exchange_kw.tolist()):
        run.offer(step, {"power_kw": kw})
        run.commit(None)
        costs.append(sum(run.report["costs"].values()))
    return np.bincount(loaded.timeline.index.month - 1, costs)


@pytest.mark.parametrize("kind", RATES)
def test_each_month_of_a_year_is_billed_as_sam_bills_it(kind, tmp_path):
    rate, (demand_kw, pv_kw) = RATES[kind], made_up_year()
    exports = "dgrules" in rate
    scenario = scenario_with({"items": [rate]}, tmp_path, YEAR, export_kw=100 * exports)
    expected = bills_by_sam(rate, demand_kw, pv_kw * exports)
    assert own_bills(scenario, demand_kw - pv_kw * exports) == pytest.approx(expected, rel=1e-9)
    assert not hubloop.load(scenario).warnings


def test_net_metering_with_a_lower_price_for_the_excess_is_billed_as_sam_bills_it(tmp_path):
    rate, (demand_kw, pv_kw) = energy([{"rate": 0.2, "sell": 0.05}]) | {"dgrules": "Net Metering"}, made_up_year()
    # SAM's option 1 pays for each month's excess at `sell`, as a credit on the next month's bill.
    expected = bills_by_sam(rate, demand_kw, 1.2 * pv_kw, ur_metering_option=1)
    scenario = scenario_with(rate, tmp_path, YEAR, export_kw=200, excess_export_fee=0.15)
    found = own_bills(scenario, demand_kw - 1.2 * pv_kw)
    assert found.min() < 0 < found.max() and found.sum() == pytest.approx(expected.sum(), rel=1e-9)


def test_a_run_at_quarter_hours_lists_the_bill_that_sam_gives(tmp_path):
    rate = TIME_OF_USE | FLAT_DEMAND | TIMED_DEMAND | {"dgrules": "Net Billing Instantaneous", "demandwindow": 15}
    demand_kw, pv_kw = (np.tile(kw, 4) for kw in made_up_year())
    # From Thursday 31 May into summer's prices and a weekend. Outside the run SAM's site is idle.
    is_run = np.isin(np.arange(4 * 8760) // 96, [150, 151, 152])
    time = YEAR | {"start": "2018-05-31 00:00", "end": "2018-06-03 00:00", "step": "15min"}
    scenario = scenario_with(rate, tmp_path, time, export_kw=100)
    scenario["devices"] |= {"site": load(demand_kw[is_run].tolist()), "roof": pv(pv_kw[is_run].tolist())}
    summary = hubloop.run(scenario | {"penalties": {}}, "rules").summary
    expected = bills_by_sam(rate, demand_kw * is_run, pv_kw * is_run)
    assert [bill["total"] for bill in summary["bills"]["grid"]] == pytest.approx(expected[4:6], rel=1e-9)
    assert summary["optimal_cost"] == pytest.approx(expected.sum(), rel=1e-6)


SEASONAL_TIERS = energy(tiers((100, 0.1), last=0.3), [{"rate": 0.3}], weekdays=BY_SEASON, weekends=BY_SEASON)


def test_a_run_in_one_season_is_billed_as_sam_bills_it_whenever_its_period_opened(tmp_path):
    rate, demand_kw = SEASONAL_TIERS | FLAT_DEMAND | TIMED_DEMAND, made_up_year()[0]
    is_run = np.arange(8760) // 24 == 154
    time = YEAR | {"start": "2018-06-04 00:00", "end": "2018-06-05 00:00"}
    scenario = scenario_with(rate, tmp_path, time, billing_day=15)
    expected = bills_by_sam(rate, demand_kw * is_run, np.zeros(8760)).sum()
    assert own_bills(scenario, demand_kw[is_run]).sum() == pytest.approx(expected, rel=1e-9)
    assert not hubloop.load(scenario).warnings


@pytest.mark.parametrize(
    ("rate", "named", "cost"),
    [
        # 480 kWh fall in May and 240 in June. May's tiers hold for all: 100 at 0.1, and 620 at 0.3.
        (SEASONAL_TIERS, "energyratestructure", 196),
        (FLAT_DEMAND, "flatdemandmonths", 10 * 9.5),
        # One peak of 10 kW at May's price, and not a second one at June's.
        (TIMED_DEMAND, "demandratestructure", 10 * 6),
        # Prices for each kWh alone follow the calendar: each day has 60 kWh in the afternoon and 180 outside it.
        (TIME_OF_USE, None, 540 * 0.08 + 120 * 0.15 + 60 * 0.31),
    ],
)
def test_a_period_with_two_seasons_has_the_tiers_and_demand_charges_of_one(rate, named, cost, tmp_path):
    time = YEAR | {"start": "2018-05-30 00:00", "end": "2018-06-02 00:00"}
    scenario = scenario_with(rate, tmp_path, time, billing_day=15)
    assert own_bills(scenario, np.full(72, 10.0)).sum() == pytest.approx(cost)
    warnings = hubloop.load(scenario).warnings
    assert [named in warning and "billing_day" in warning for warning in warnings] == [True] * bool(named)


def test_a_sell_price_without_a_rule_is_net_metering_as_in_sam(tmp_path):
    rate, (demand_kw, pv_kw) = energy([{"rate": 0.2, "sell": 0.05}]), made_up_year()
    exchange_kw, scenario = demand_kw - 0.6 * pv_kw, scenario_with(rate, tmp_path, YEAR, export_kw=100)
    assert exchange_kw.min() < -10
    assert own_bills(scenario, exchange_kw) == pytest.approx(bills_by_sam(rate, demand_kw, 0.6 * pv_kw), rel=1e-9)
    assert "net metering is assumed" in hubloop.load(scenario).warnings[0]


def test_what_sam_leaves_out_is_billed_as_worked_by_hand(tmp_path):
    rate = FLAT | FLAT_DEMAND | {"fixedchargefirstmeter": 2.4, "fixedchargeunits": "$/day", "demandwindow": 120}
    scenario = scenario_with(rate | {"fueladjustmentsmonthly": [0] * 5 + [0.027] + [0] * 6}, tmp_path)
    scenario["devices"]["site"] = load([10, 20, 0])
    costs = hubloop.run(scenario).summary["costs"]
    found = [costs[kind] for kind in ("purchases", "standing_charge", "demand_charge")]
    assert found == pytest.approx([30 * 0.15, 2.4 / 8, 15 * 17])


def test_a_key_of_the_scenario_wins_over_the_rate(tmp_path):
    scenario = scenario_with(FLAT | FLAT_DEMAND, tmp_path, buy_price=1)
    assert hubloop.run(scenario).summary["total_cost"] == pytest.approx(30 * 1 + 10 * 17)


def bulk_download(rate):
    """The database's own export has other names, and each period's tiers under a key."""
    return {
        "rateName": "General service",
        "energyRateStrux": [{"energyRateTiers": period} for period in rate["energyratestructure"]],
        "energyWeekdaySched": rate["energyweekdayschedule"],
        "energyWeekendSched": rate["energyweekendschedule"],
    }


@pytest.mark.parametrize(
    ("document", "label"),
    [
        ({"ElectricTariff": {"urdb_response": FLAT}}, None),
        ([bulk_download(FLAT)], None),
        ({"items": [TIME_OF_USE | {"label": "a1"}, FLAT | {"label": "b2"}]}, "b2"),
        ({"items": [TIME_OF_USE | {"name": "Peak"}, FLAT | {"name": "Plain", "label": "b2"}]}, "Plain"),
        ({"energyratestructure": [[{"rate": "0.123"}]]}, None),
    ],
)
def test_a_rate_is_found_in_each_form_that_users_save(document, label, tmp_path):
    scenario = scenario_with(document, tmp_path)
    scenario["devices"]["grid"]["urdb"] = {"file": str(tmp_path / "rate.json"), "label": label}
    assert hubloop.load(scenario).devices["grid"].buy_price == pytest.approx(0.123)


UNEQUAL_TIERS = energy(tiers((100, 0.1), last=0.2), [{"rate": 0.3}], [{"rate": 0.3}], weekdays=AFTERNOONS)


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"mincharge": 25, "minchargeunits": "$/month"}, "mincharge"),
        ({"annualmincharge": 300}, "annualmincharge"),
        ({"demandreactivepowercharge": 0.4}, "demandreactivepowercharge"),
        ({"coincidentratestructure": [[{"rate": 3}]], "coincidentrateschedule": ALL_DAY}, "coincidentratestructure"),
        ({"energyattrs": [{"Tax": "5 %"}]}, "energyattrs"),
        ({"riderperkwh": 0.01}, "riderperkwh"),
        (energy([{"rate": 0.1, "tax": 0.01}]), "energyratestructure"),
        (energy(tiers((200, 0.1), last=0.2, unit="kWh/kW")), "energyratestructure"),
        (energy([{"max": 20, "rate": 0.1}, *tiers((30, 0.2), last=0.3, unit="kWh/kW")]), "energyratestructure"),
        (energy(tiers((500, 0.1), (200, 0.2), last=0.3)), "energyratestructure"),
        (energy([{"rate": 0.1}, {"rate": 0.2}]), "energyratestructure"),
        (UNEQUAL_TIERS, "energyratestructure"),
        ({"fixedchargefirstmeter": 5, "fixedchargeunits": "$/week"}, "fixedchargefirstmeter"),
        (FLAT_DEMAND | {"flatdemandunit": "kVA"}, "flatdemandunit"),
        (TIMED_DEMAND | {"demandrateunit": "hp"}, "demandrateunit"),
        (FLAT_DEMAND | {"demandunits": "kVA"}, "demandunits"),
        (FLAT_DEMAND | {"demandwindow": 7}, "demandwindow"),
        (FLAT_DEMAND | {"demandratchetpercentage": [0.8] * 6 + [0] * 6}, "demandratchetpercentage"),
        (FLAT_DEMAND | {"lookbackpercent": 0.8, "lookbackmonths": [True] * 6 + [False] * 6}, "lookbackmonths"),
        (FLAT_DEMAND | {"lookbackpercent": 0.8, "lookbackrange": 3}, "lookbackrange"),
        (TIMED_DEMAND | {"lookbackpercent": 0.8}, "lookbackpercent"),
        ({"dgrules": "Net Metering"}, "dgrules"),
        ({"dgrules": "Buy All Sell All"}, "dgrules"),
        ({"dgrules": None}, "dgrules"),
    ],
)  # fmt: skip
def test_a_field_that_would_change_the_bill_and_is_not_modelled_is_named(fields, named, tmp_path):
    rate = FLAT | {"dgrules": "Net Billing Instantaneous", "sector": "Commercial", "minmonthlycharge": 0} | fields
    (warning,) = hubloop.load(scenario_with(rate, tmp_path, YEAR, export_kw=10)).warnings
    assert f"rate.json: {named} is not modelled" in warning


def test_buying_all_and_selling_all_is_named_also_where_nothing_is_exported(tmp_path):
    (warning,) = hubloop.load(scenario_with(FLAT | {"dgrules": "Buy All Sell All"}, tmp_path)).warnings
    assert "dgrules is not modelled" in warning


def with_period(number):
    rate = copy.deepcopy(TIME_OF_USE)
    rate["energyweekdayschedule"][0][0] = number
    return rate


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ("<html>", "is not JSON"),
        ({"items": [{"label": "a1", "name": "Saved without detail"}]}, "no rate with prices.*detail=full"),
        ({"items": [FLAT | {"label": "a1"}, FLAT | {"label": "b2"}]}, "holds 2 rates.*a1"),
        (with_period(3), "energyweekdayschedule names period 3"),
        (TIME_OF_USE | {"energyweekendschedule": [[0] * 24]}, "energyweekendschedule is not 12 by 24"),
        (energy([{"rate": "cheap"}]), "'cheap', which is not a number"),
        ({"energyratestructure": [0.1]}, "not a list of periods"),
    ],
)
def test_a_file_that_cannot_be_billed_is_refused_by_field(document, message, tmp_path):
    with pytest.raises(hubloop.InputError, match=f"(?s)rate.json.*{message}"):
        hubloop.load(scenario_with(document, tmp_path))
