"""Studies over many days: which day a run gets, intervals that hold, and sizing by annual cost."""

import datetime as dt
import json
import shlex

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sites import grid, load, pv, site, storage
from study_sites import Idle, command

import hubloop
from hubloop.scenarios.days import DayRange
from hubloop.studies import statistics

DAYS = ("2024-05-30", "2024-06-02")
# The PV of each day from 28 May, as a share of a clear day's, and what each day's kWh costs.
SUN = [1, 1, 1, 0.5, 0.2, 0.9, 1]
PRICE = [1, 1, 0.1, 0.2, 0.3, 0.4, 1]


def season(tmp_path, **sections):
    """From 10:00 to 14:00, with 40 kW of load and up to 30 kW of PV."""
    time = pd.date_range("2024-05-28", periods=7 * 24, freq="h", tz="Europe/Brussels", name="time")
    pd.DataFrame({"pv": 30 * np.repeat(SUN, 24), "price": np.repeat(PRICE, 24)}, time).to_csv(tmp_path / "data.csv")
    sun, price = ({"file": "data.csv", "column": column} for column in ("pv", "price"))
    devices = {"grid": grid(price), "roof": pv(sun), "house": load(40)}
    (tmp_path / "site.yaml").write_text(json.dumps(site(devices, 4, start="2024-05-28 10:00", **sections)))
    return tmp_path / "site.yaml"


@pytest.mark.parametrize("count", [1, 2, 7, 112, 183])
def test_days_are_spread_evenly_and_none_repeats_early(count):
    days = DayRange(dt.date(2024, 1, 1), dt.date(2024, 1, 1) + dt.timedelta(count - 1))
    numbers = days.of_runs(2 * count, seed=count)
    assert sorted(numbers[:count]) == sorted(numbers[count:]) == list(range(count))
    for runs in range(1, count):
        assert list(days.of_runs(runs, seed=count)) == list(numbers[:runs])
        used = np.sort(numbers[:runs])
        assert np.diff(used, append=used[0] + count).max() <= 2 * count / runs + 1


def test_each_run_has_its_day_and_its_errors_for_every_controller(tmp_path):
    class Other(Idle):
        pass

    study = hubloop.robustness(season(tmp_path), [Idle, Other], 0.05, 6, days=DAYS, workers=1)
    first, second = (runs.reset_index() for _, runs in study.runs.groupby("controller"))
    assert first[["day", "controller_figures.seen_kw"]].equals(second[["day", "controller_figures.seen_kw"]])
    assert first["day"][:4].nunique() == 4
    assert first["controller_figures.seen_kw"].nunique() == 6
    # Four hours of 40 kW less the PV, at the day's price.
    costs = {"2024-05-30": 4, "2024-05-31": 20, "2024-06-01": 40.8, "2024-06-02": 20.8}
    assert list(first["total_cost"]) == pytest.approx([costs[day] for day in first["day"]])
    assert dict(zip(first["day"], first["clearness"], strict=True)) == pytest.approx(
        dict(zip(costs, SUN[2:6], strict=True))
    )
    # The days that came twice weigh no more, and narrow nothing.
    cost = study.summary["cells"][0]["total_cost"]
    assert cost["mean"] == pytest.approx(21.4)
    assert (cost["low"], cost["high"]) == pytest.approx(
        tuple(stats.ttest_1samp([*costs.values()], 0).confidence_interval())
    )


def test_regret_by_month_and_sky_and_the_worst_day(tmp_path):
    class Wasteful(hubloop.Controller):
        def decide(self, situation):
            return {"grid": {"power_kw": 40.0}, "roof": {"power_kw": 0.0}}

    study = hubloop.robustness(season(tmp_path), Wasteful, 0, 4, days=DAYS, workers=1, out=tmp_path / "out")
    # It buys the PV's energy: 12, 12, 7.2 and 43.2 on the four days.
    cell = hubloop.read(tmp_path / "out").summary["cells"][0]
    assert {own["month"]: own["regret"]["mean"] for own in cell["by_month"]} == pytest.approx(
        {"2024-05": 12, "2024-06": 25.2}
    )
    skies = {own["sky"]: own["regret"]["mean"] for own in cell["by_clearness"]}
    assert skies == pytest.approx({"overcast": 7.2, "mixed": 12, "clear": 27.6})
    assert cell["worst_days"][0]["day"] == study.summary["worst_runs"][0]["day"] == "2024-06-02"
    assert list(study.plot("month").data[0].y) == pytest.approx([12, 25.2])
    assert "The worst days" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_the_commands_repeat_the_study_and_its_runs_and_it_can_be_extended(tmp_path):
    words = ["robustness", season(tmp_path), "--controllers", "mpc", "--days", "..".join(DAYS), "--workers", 1]
    words += ["--json", "--no-report", "--set", "time.duration=null", "--set", "time.end=2024-05-28 14:00"]
    assert command(*words, "--runs", 2, "--out", tmp_path / "out")[0] == 0
    summary = json.loads(command(*words, "--runs", 3, "--out", tmp_path / "out")[1])
    assert json.loads(command(*shlex.split(summary["command"])[1:], "--workers", 1, "--json")[1]) == summary
    row = hubloop.read(tmp_path / "out").runs.iloc[2]
    again = json.loads(command(*shlex.split(row["command"])[1:], "--json")[1])
    assert (again["time"]["start"][:16], again["total_cost"]) == (f"{row['day']}T10:00", row["total_cost"])
    code, _, err = command(*words, "--days", "2024-05-29..2024-06-01", "--out", tmp_path / "out")
    assert (code, "it differs in the days" in err) == (2, True)


@pytest.mark.parametrize(
    ("days", "words"),
    [
        (("2024-06-01", "2024-06-05"), "2 of the 5 days cannot be run: 2024-06-04, 2024-06-05"),
        (("2024-06-02", "2024-06-01"), "ends before it begins"),
        ("2024-06-01", "is not a first and a last day"),
        (("2024-06-01", "June"), "is not a date"),
    ],
)
def test_days_without_data_are_refused_before_the_first_run(tmp_path, days, words):
    with pytest.raises(hubloop.InputError, match=words):
        hubloop.robustness(season(tmp_path), runs=1, days=days, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
def test_a_start_in_the_hour_that_the_clock_skips_or_repeats_is_run(day):
    scenario = site({"grid": grid(), "house": load(10)}, start="2024-06-03 02:00")
    study = hubloop.robustness(scenario, "rules", runs=1, days=(day, day), workers=1)
    assert study.runs["total_cost"].item() == pytest.approx(9)


def test_a_sweep_over_starts_warns_of_shared_errors(tmp_path):
    path = season(tmp_path, forecast={"roof": {"type": "noisy"}})
    starts = {"time.start": ["2024-05-30 10:00", "2024-05-31 10:00"]}
    assert "--days" in hubloop.sweep(path, starts, workers=1).summary["warnings"][0]
    assert hubloop.sweep(path, starts, workers=1, overrides={"forecast": None}).summary["warnings"] == []


@pytest.mark.parametrize(("count", "runs", "length"), [(183, 30, 1), (12, 100, 1), (30, 45, 1), (60, 60, 7)])
def test_the_interval_over_days_covers_the_true_mean_95_times_in_100(count, runs, length):
    """A run costs what the weather of its days adds, plus its own errors. The true mean is zero."""
    rng, trials = np.random.default_rng(runs), 1000
    numbers = DayRange(dt.date(2024, 1, 1), dt.date(2024, 1, 1) + dt.timedelta(count - 1)).of_runs(runs, seed=0)
    days, covered, covered_by_runs, found = statistics.RunDays(numbers, length), 0, 0, 0
    for _ in range(trials):
        weather = np.convolve(rng.standard_normal(count + length - 1), np.ones(length), "valid")
        costs = weather[numbers] + 0.5 * rng.standard_normal(runs)
        estimate, naive = statistics.mean_interval(costs, days), statistics.mean_interval(costs)
        covered += estimate["low"] <= 0 <= estimate["high"]
        covered_by_runs += naive["low"] <= 0 <= naive["high"]
        found += statistics.p_value(costs, days) < 0.05
    assert 0.93 <= covered / trials <= 0.975
    assert found == trials - covered
    # Taking the runs as independent fails as soon as they share days.
    assert (covered_by_runs / trials < 0.92) == (runs > count or length > 1)


def test_a_chance_counts_each_day_once():
    days = statistics.RunDays(np.tile(np.arange(5), 20))
    estimate = statistics.chance((days.numbers == 0) * 1.0, days)
    assert (estimate["low"], estimate["high"]) == pytest.approx(tuple(stats.binomtest(1, 5).proportion_ci()))


def store_site(**investment):
    """Each day 10 kWh are needed at 0.5, or can be stored at 0.1. The controller expects a need of 4 kWh."""
    battery = storage(10, investment={"per": {"max_kwh": 500}, "lifetime_years": 10} | investment)
    devices = {"grid": grid({"daily": {"00:00": 0.1, "12:00": 0.5}}), "battery": battery}
    devices["house"] = load({"daily": {"00:00": 0, "12:00": 10, "13:00": 0}})
    expected = {"type": "replay", "values": {"daily": {"00:00": 0, "12:00": 4, "13:00": 0}}}
    return site(devices, 24, forecast={"house": expected})


def test_sizes_are_ranked_by_annual_cost_beside_the_pick_of_foresight():
    study = hubloop.sweep(store_site(), {"devices.battery.max_kwh": [1, 4, 10, 20]}, days=DAYS, workers=1)
    annual = [cell["annual_cost"] for cell in study.summary["cells"]]
    # A kWh of battery costs 50 a year, and saves 0.4 a day if it is used.
    assert [own["mean"] for own in annual] == pytest.approx([1729, 1441, 1741, 2241])
    assert [own["with_foresight"] for own in annual] == pytest.approx([1729, 1441, 865, 1365])
    assert study.summary["runs"] == 4
    assert study.summary["conclusion"] == (
        "With mpc, devices.battery.max_kwh=4 costs least, 1,441.00 a year with its investment; "
        "perfect foresight picks devices.battery.max_kwh=10, which with mpc costs 300.00 a year more."
    )
    assert "4 days to stand for a whole year" in study.summary["warnings"][0]
    assert list(study.plot("annual").data[1].y) == pytest.approx([1729, 1441, 865, 1365])


def test_a_short_run_pays_its_demand_charge_twelve_times_a_year():
    devices = {"grid": grid(0.1, demand_charge=5, investment={"fixed": 100, "lifetime_years": 1}), "house": load(10)}
    cell = hubloop.sweep(site(devices, 24), {"devices.grid.import_kw": [20]}, workers=1).summary["cells"][0]
    assert [cell["annual_cost"][key] for key in ("mean", "with_foresight")] == pytest.approx([24 * 365 + 600 + 100] * 2)


@pytest.mark.parametrize(
    ("start", "days", "billing_day", "is_in_part"),
    [("06-30", 2, 1, True), ("06-09", 2, 10, True), ("06-16", 30, 1, True), ("07-01", 31, 1, False)],
)
def test_a_year_has_twelve_demand_charges_however_many_periods_a_run_touches(start, days, billing_day, is_in_part):
    mains = grid(0.1, demand_charge=5, billing_day=billing_day, investment={"fixed": 100, "lifetime_years": 1})
    scenario = site({"grid": mains, "house": load(10)}, 24 * days, start=f"2024-{start} 00:00")
    summary = hubloop.sweep(scenario, {"devices.grid.import_kw": [20]}, "optimal", workers=1).summary
    annual = summary["cells"][0]["annual_cost"]
    assert [annual["mean"], annual["with_foresight"]] == pytest.approx([24 * 365 + 12 * 50 + 100] * 2)
    assert any("A month's peak is higher" in text for text in summary["warnings"]) == is_in_part


def test_each_days_run_has_its_own_billing_periods_and_tiers_are_warned_of():
    tiers, investment = [{"above_kwh": 5000, "surcharge": 1}], {"fixed": 100, "lifetime_years": 1}
    scenario = site({"grid": grid(0.1, demand_charge=5, tiers=tiers, investment=investment), "house": load(10)}, 48)
    summary = hubloop.sweep(scenario, {"devices.grid.import_kw": [20]}, "optimal", days=DAYS, workers=1).summary
    # The four runs cover three days of May and five of June, and bear that share of the price and the threshold.
    months_a_day = (3 / 31 + 5 / 30) / 8
    assert summary["cells"][0]["means"]["costs.demand_charge"] == pytest.approx(50 * 2 * months_a_day)
    above_kwh = 365 * (240 - 5000 * months_a_day)
    assert summary["cells"][0]["annual_cost"]["mean"] == pytest.approx(24 * 365 + 12 * 50 + 100 + above_kwh)
    assert any("misjudge tiers" in text for text in summary["warnings"])


def test_the_annuity_is_that_of_the_tables():
    # The capital recovery factor for 5 % and 10 years is 0.129505.
    study = hubloop.sweep(store_site(fixed=1000, interest=0.05, upkeep=0.01), {"name": "a"}, "rules", workers=1)
    assert study.summary["cells"][0]["annual_cost"]["investment"] == pytest.approx(777.03 + 60, abs=0.01)
    with pytest.raises(hubloop.InputError, match=r"investment.per.max_kw.*Did you mean 'max_kwh'"):
        hubloop.load(store_site(per={"max_kw": 1}))
