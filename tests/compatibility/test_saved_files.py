"""Scenarios and results of each release must open, whole, in every later version. The samples are never rewritten."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hubloop

SAMPLES = Path(__file__).parent / "format-1"
VERSION_2 = Path(__file__).parent / "release-7ebc41f"
RUNS = [SAMPLES / "run", VERSION_2 / "results/run", VERSION_2 / "results/explain"]
STUDIES = [SAMPLES / kind for kind in ("robustness", "sweep", "compare", "pareto")]
STUDIES += [VERSION_2 / "results" / kind for kind in ("robustness", "days", "sweep", "compare", "worst-case", "pareto")]
SITES = (SAMPLES / "sites.jsonl").read_text().splitlines()
# Of those sites, as release 0.1.0 gave them.
OPTIMAL_COSTS = (2939.411819, 57.462802, 77.542199, 30.348563, 13.857411, 8.42774)


def assert_holds_the_file(table, path):
    in_file = pd.read_csv(path, float_precision="round_trip")
    assert len(in_file) > 0
    assert list(table) == list(in_file)
    numbers = in_file.select_dtypes("number").dropna(axis="columns", how="all")
    np.testing.assert_array_equal(table[list(numbers)].astype(float), numbers)


def test_the_scenario_has_its_optimum():
    summary = hubloop.run(SAMPLES / "site.yaml", "optimal").summary
    assert summary["total_cost"] == pytest.approx(30 * 0.2)
    assert summary["emissions_kg"]["co2"] == pytest.approx(30 * 0.4)


@pytest.mark.parametrize(("line", "optimal_cost"), list(zip(SITES, OPTIMAL_COSTS, strict=True)), ids=lambda _: "")
def test_scenarios_with_other_keys_cost_what_they_did(line, optimal_cost):
    scenario = json.loads(line)
    # With no forecast error, and a horizon that covers the run, `mpc` reaches the optimum too.
    for summary in (
        hubloop.run(scenario, "optimal").summary,
        hubloop.run(scenario, "mpc", overrides={"forecast": None}).summary,
    ):
        assert summary["total_cost"] == pytest.approx(optimal_cost)
        assert summary["optimal_cost"] == pytest.approx(optimal_cost)
    assert hubloop.run(scenario, "rules").summary["complete"]


def test_a_saved_study_repeats_with_the_same_forecast_errors():
    saved = hubloop.read(SAMPLES / "robustness").runs
    again = hubloop.robustness(SAMPLES / "site.yaml", ["rules", "mpc"], 0.1, runs=3, workers=1).runs
    assert again["total_cost"].tolist() == pytest.approx(saved["total_cost"].tolist())
    assert saved["total_cost"].nunique() == 3


def name_of(path):
    return path.relative_to(SAMPLES.parent).as_posix()


def test_the_scenario_of_version_2_has_its_optimum():
    assert hubloop.run(VERSION_2 / "site.yaml", "optimal").summary["total_cost"] == pytest.approx(36 * 0.2)


def test_scenarios_of_version_2_with_other_keys_cost_what_they_did():
    scenarios = map(json.loads, (VERSION_2 / "sites.jsonl").read_text().splitlines())
    costs = [hubloop.run(scenario, "optimal").summary["total_cost"] for scenario in scenarios]
    # As release 7ebc41f gave them.
    assert costs == pytest.approx([1329.874814, 10.623510, 552.880538])


@pytest.mark.parametrize("path", sorted(VERSION_2.glob("scenarios/*.yaml")), ids=name_of)
def test_a_released_copy_of_a_bundled_scenario_opens(path, tmp_path):
    shutil.copytree(path.parent, tmp_path, dirs_exist_ok=True)
    for name in ("weather.csv", "office_sessions.csv"):
        shutil.copy(Path(__file__).parents[2] / "scenarios" / name, tmp_path)
    assert hubloop.load(tmp_path / path.name).name == path.stem


def test_a_saved_worst_case_repeats():
    folder = VERSION_2 / "results/worst-case"
    saved_cost = hubloop.read(folder).summary["total_cost"]
    assert hubloop.run(folder / "worst.yaml").summary["total_cost"] == pytest.approx(saved_cost)


@pytest.mark.parametrize(
    ("folder", "bought_kwh"), list(zip(RUNS, (30, 36, 36), strict=True)), ids=list(map(name_of, RUNS))
)
def test_a_run_opens_whole(folder, bought_kwh):
    result = hubloop.read(folder)
    assert result.summary["optimal_cost"] == pytest.approx(bought_kwh * 0.2)
    assert result.timeseries.index[0] == pd.Timestamp("2024-06-03 10:00", tz="Europe/Brussels")
    assert_holds_the_file(result.timeseries.reset_index(), folder / "timeseries.csv")
    assert_holds_the_file(result.plan.reset_index(), folder / "plan.csv")
    assert_holds_the_file(result.forecasts, folder / "forecasts.csv")


@pytest.mark.parametrize("folder", STUDIES, ids=name_of)
def test_a_study_opens_whole(folder):
    assert_holds_the_file(hubloop.read(folder).runs, folder / "runs.csv")


@pytest.mark.parametrize("folder", [*RUNS, *STUDIES], ids=name_of)
def test_a_saved_result_keeps_its_summary_and_gets_a_report(folder, tmp_path):
    again, summary = hubloop.read(folder).save(tmp_path / "again"), json.loads((folder / "summary.json").read_text())
    assert hubloop.read(again).summary == summary
    assert f"<title>{summary['name']}" in (again / "report.html").read_text(encoding="utf-8")
