"""Grids and side-by-side runs, on a site whose cost is price times 30 kWh."""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sites import grid, load, site
from study_sites import Idle, command, flat_site, solar_site

import hubloop
from hubloop.formats.commands import value_text
from hubloop.scenarios.document import parse_overrides

PRICE, DEMAND = "devices.grid.buy_price", "devices.house.demand_kw"


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a.yaml").write_text(json.dumps(flat_site(name="site")))
    Path("b.yaml").write_text(json.dumps(flat_site(0.2, name="site")))


def test_a_grid_by_hand(tmp_path):
    study = hubloop.sweep(flat_site(), {PRICE: np.array([0.2, 0.1]), DEMAND: range(10, 30, 10)}, workers=1)
    expected = [[0.2, 10, 6], [0.2, 20, 12], [0.1, 10, 3], [0.1, 20, 6]]
    assert study.runs[[PRICE, DEMAND, "total_cost"]].to_numpy() == pytest.approx(np.array(expected))
    assert study.summary["factors"] == [PRICE, DEMAND]
    assert f"({PRICE}=0.1, {DEMAND}=10) costs least, 3.00 EUR" in study.summary["conclusion"]
    study.save(tmp_path)
    pd.testing.assert_frame_equal(hubloop.read(tmp_path).runs, study.runs, check_exact=True)


def test_values_of_any_form_from_the_command_line(files):
    values = '0.2,[0.1, 0.2, 0.4],{daily: {"00:00": 1}},null'
    assert command("sweep", "a.yaml", "--vary", f"{PRICE}={values}", "--workers", 1, "--out", "out")[0] == 0
    study = hubloop.read("out")
    assert study.runs["total_cost"].tolist() == pytest.approx([6, 7, 30, 0])
    assert study.runs[PRICE].tolist() == ["0.2", "[0.1, 0.2, 0.4]", '{"daily": {"00:00": 1}}', "null"]
    for row in study.runs.itertuples():
        assert json.loads(command(*shlex.split(row.command)[1:], "--json")[1])["total_cost"] == row.total_cost
    assert json.loads(command(*shlex.split(study.summary["command"])[1:], "--workers", 1, "--json")[1]) == study.summary


@pytest.mark.parametrize(
    "value", ["3h", "true", "null", "12", "1e3", "a, b", "é: 1", 1e-7, True, None, {"a": [1, "b"]}]
)
def test_a_value_survives_its_command(value):
    assert parse_overrides([f"key={value_text(value)}"]) == {"key": value}


def test_every_point_meets_the_same_errors_and_pairs_stay_within_a_point():
    scenario = solar_site(forecast={"roof": {"type": "noisy"}})
    study = hubloop.sweep(scenario, {"devices.battery.max_kwh": [10, 50]}, [Idle, "mpc"], runs=3, workers=1)
    seen_kw = study.runs["controller_figures.seen_kw"].dropna().tolist()
    assert seen_kw[:3] == seen_kw[3:]
    assert len(set(seen_kw)) == 3
    assert [pair["cells"] for pair in study.summary["pairs"]] == [[0, 1], [2, 3]]


def test_a_varied_path_hides_no_column():
    runs = hubloop.sweep(flat_site(), {"controller": [{"type": "rules"}, {"type": "mpc"}]}, workers=1).runs
    assert runs["controller"].tolist() == ["rules", "mpc"]
    assert runs["set.controller"].tolist() == ['{"type": "rules"}', '{"type": "mpc"}']


def test_compare_tells_copies_apart_by_their_files(files):
    code, out, _ = command("compare", "a.yaml", "b.yaml", "--set", f"{DEMAND}=20", "--workers", 1, "--out", "out")
    study = hubloop.read("out")
    assert study.runs.set_index("scenario")["total_cost"].to_dict() == pytest.approx({"a.yaml": 18, "b.yaml": 12})
    assert code == 0
    assert "mpc (b.yaml) cost 6.00 EUR less than mpc (a.yaml)" in out


def test_compare_takes_labels_or_one_scenario(tmp_path):
    hubloop.compare({"2024": flat_site(), "NA": flat_site(0.1)}, workers=1, out=tmp_path, report=False)
    assert hubloop.read(tmp_path).runs["scenario"].tolist() == ["2024", "NA"]
    summary = hubloop.compare(flat_site(), ["rules", "mpc"], workers=1).summary
    assert summary["pairs"][0]["verdict"] == "rules and mpc cost the same."


@pytest.mark.parametrize("other", [flat_site() | {"currency": "CNY"}, flat_site(hours=2)])
def test_costs_in_other_units_are_not_compared(other):
    summary = hubloop.compare([flat_site(), other], workers=1).summary
    assert summary["pairs"] == []
    assert "not ranked" in summary["conclusion"]


def test_an_outside_simulator_runs_alone_and_its_optimum_is_no_bound():
    example = Path(__file__).parents[3] / "examples/mosaik_csv/site.yaml"
    study = hubloop.compare([flat_site(), example], runs=3, workers=1, trust=True)
    assert study.runs["optimum.is_bound"].tolist() == [1, 1, 1, 0, 0, 0]
    assert any("In 3 of 6 runs optimal_cost is no true bound" in text for text in study.summary["warnings"])


def test_scenarios_may_differ_in_their_figures():
    heated = site({"grid": grid(carrier="heat"), "house": load(10, "heat")}, currency="EUR")
    runs = hubloop.compare([flat_site(), heated], workers=1).runs
    assert runs["carriers.heat.unserved_kwh"].isna().tolist() == [True, False]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (f"sweep a.yaml --vary {PRICE}", "is not PATH=A,B"),
        (f"sweep a.yaml --vary {PRICE}=1,1", "twice"),
        (f"sweep a.yaml --vary {PRICE}=1 --vary {PRICE}=2", "twice"),
        (f"sweep a.yaml --vary {PRICE}=[]", "empty"),
        (f"sweep a.yaml --vary {DEMAND}=10,-1", "demand_kw"),
        ("sweep a.yaml --vary devices.grid.buy_prize=1,2", "buy_price"),
        ("sweep a.yaml --vary controller.type=mpc,rules --controllers mpc", "only one"),
        ("compare a.yaml", "nothing to compare"),
        ("compare a.yaml b.yaml --open --no-report", "Drop one"),
        ("robustness a.yaml --sigma 10%", "not a list of numbers"),
        ("robustness summer --controllers ,", "empty"),
    ],
)
def test_bad_input_exits_2_before_any_run(files, words, message):
    code, out, err = command(*words.split(), "--workers", 1, "--out", "out")
    assert (code, out) == (2, "")
    assert message in err
    assert not Path("out").exists()
