"""Standard load profiles, against BDEW's tables as demandlib ships them."""

import json
from pathlib import Path

import demandlib
import pandas as pd
import pytest
from pytest import approx
from sites import grid
from sites import site as scenario_with

import hubloop


@pytest.mark.parametrize(
    ("profile", "year", "zone"),
    [("household", 2025, "Europe/Berlin"), ("business", 2024, "Australia/Adelaide"), ("farm", 2025, "UTC")],
)
def test_a_calendar_year_sums_to_the_consumption(site, profile, year, zone):
    site.run(f"{year}-01-01", "1h", 24 * (365 + (year == 2024)), zone)
    assert site.resolve({"profile": profile, "annual_kwh": 4000}).sum() == approx(4000, rel=1e-12)


@pytest.mark.parametrize(("day", "kind"), [("2025-01-15", "WT"), ("2025-07-12", "SA"), ("2025-07-13", "FT")])
def test_a_day_has_the_shape_of_its_table_by_the_local_clock(site, day, kind):
    tables = pd.read_csv(Path(demandlib.__file__).parent / "bdew/bdew_data/g25.csv", header=[0, 1])
    right = tables["Januar" if "-01-" in day else "Juli", kind].to_numpy()
    kw = site.run(day, "15min", 96, "America/Denver").resolve({"profile": "business", "annual_kwh": 1e6})
    assert kw / kw.sum() == approx(right / right.sum())
    # The tables give kWh a quarter hour for about a million kWh a year.
    assert kw.sum() == approx(4 * right.sum(), rel=0.03)


def test_a_household_uses_more_in_winter_and_a_run_may_pass_the_new_year(site):
    spec = {"profile": "household", "annual_kwh": 4000}
    winter = site.run("2024-12-25", "1h", 336, "Europe/Berlin").resolve(spec)
    assert winter[168:] == approx(site.run("2025-01-01", "1h", 168, "Europe/Berlin").resolve(spec))
    assert winter.sum() > 1.15 * site.run("2025-07-01", "1h", 336, "Europe/Berlin").resolve(spec).sum()


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"profile": "houshold", "annual_kwh": 1}, "household"),
        ({"profile": "farm"}, "annual_kwh"),
        ({"profil": "farm", "annual_kwh": 1}, "Did you mean 'profile'"),
        ({"profile": "farm", "annual_kwh": -1}, "below 0"),
    ],
)
def test_a_faulty_profile_is_refused(site, spec, message):
    with pytest.raises(hubloop.InputError, match=message):
        site.resolve(spec)


def test_summary_and_report_say_that_it_is_a_profile_and_history_knows_its_past(tmp_path):
    house = {"type": "load", "carrier": "electricity", "demand_kw": {"profile": "household", "annual_kwh": 4000}}
    result = hubloop.run(scenario_with({"grid": grid(), "house": house}, 24, forecast={"house": {"type": "history"}}))
    result.save(tmp_path / "out")
    (warning,) = json.loads((tmp_path / "out/summary.json").read_text())["warnings"]
    assert "standard profile" in warning and "smoother than any real home" in warning
    assert "smoother than any real home" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
