"""The search for sizes, on sites whose best is known by hand, and on made-up surfaces against a linear programme."""

import json

import numpy as np
import pytest
import yaml
from scipy.optimize import linprog
from sites import grid, load, site
from study_sites import command

import hubloop
from hubloop.studies import batch
from hubloop.studies.size_search import SizeSearch

KWH, KW = "devices.battery.max_kwh", "devices.roof.rated_kw"
# Three hours stand for a year, so a kWh that is saved in each run is worth this much over ten years, times its price.
RUNS = 10 * 365 * 8


def shop(price_per_kwh=300, fixed=0, **sections):
    """The shop needs 7 kWh in each of three hours, which cost 0.1, 0.3 and 0.3."""
    investment = {"per": {"max_kwh": price_per_kwh}, "fixed": fixed, "lifetime_years": 10}
    battery = {"type": "storage", "carrier": "electricity", "max_kwh": 1, "initial_share": 0, "investment": investment}
    devices = {"grid": grid([0.1, 0.3, 0.3]), "shop": load(7), "battery": battery}
    return site(devices, economics={"years": 10, "interest": 0}, **sections)


def sunny_shop(fixed=0):
    """All power costs 0.3, and each kW of PV gives 0.8 kWh in the first hour."""
    scenario = shop(fixed=fixed)
    roof = {"type": "pv", "rated_kw": 1, "available_per_kw": [0.8, 0, 0]}
    scenario["devices"] |= {
        "grid": grid(0.3),
        "roof": roof | {"investment": {"per": {"rated_kw": 900}, "lifetime_years": 10}},
    }
    return scenario


def sized(scenario, vary, *arguments, **options):
    return hubloop.size(scenario, vary, *arguments, workers=1, **options).summary


def test_the_closed_loop_wants_less_than_foresight():
    # The controller expects only 2 kWh in each dear hour, so it stores 4 of the 14 that foresight would.
    scenario = shop(forecast={"shop": {"type": "replay", "values": [7, 2, 2]}})
    summary, each = sized(scenario, {KWH: (0.5, 47)}), 0.2 * RUNS - 300
    assert summary["npv"] == pytest.approx(4 * each, rel=0.01)
    assert summary["foresight"]["npv"] == pytest.approx(14 * each, rel=0.01)
    assert summary["foresight"]["best"][KWH] == pytest.approx(14, rel=0.2)
    assert summary["foresight"]["npv_in_closed_loop"] < summary["npv"]
    # It gains `each` for a kWh below 4, and loses 300 for one above.
    assert summary["flat_ranges"][KWH] == pytest.approx([3.8, 4 + 0.2 * each / 300], rel=0.07)
    assert hubloop.run(scenario, overrides=summary["best"]).summary["economics"]["npv"] == summary["npv"]
    assert summary["on_bound"] == []


def test_pv_and_battery_on_a_ridge():
    summary = sized(sunny_shop(), {KW: (0, 83), KWH: (1, 57)}, "rules")
    assert summary["npv"] == pytest.approx(21 * 0.3 * RUNS - 21 / 0.8 * 900 - 14 * 300, rel=0.01)


def test_a_fixed_price_can_make_no_battery_the_best():
    # The battery and its PV would gain 14 × (8,760 − 300 − 1,125), which is 102,690.
    summary = sized(sunny_shop(fixed=110_000), {KW: (0, 83), KWH: (0, 57)}, "rules")
    assert summary["best"][KWH] == 0
    assert summary["npv"] == pytest.approx(7 * 0.3 * RUNS - 7 / 0.8 * 900, rel=0.01)
    assert "bound 0 of its range, so it does not pay" in summary["warnings"][0]


def test_it_says_when_the_best_is_on_a_bound_or_nothing_pays():
    summary = sized(shop(), {KWH: (1, 9.123456)})
    assert (summary["best"], summary["on_bound"]) == ({KWH: 9.123456}, [KWH])
    assert "on a bound" in summary["conclusion"] and "widen the range" in summary["warnings"][0]
    summary = sized(shop(price_per_kwh=6000), {KWH: (0, 47)})
    assert (summary["best"], summary["npv"], summary["pays"]) == ({KWH: 0}, pytest.approx(0), False)
    assert "nothing pays" in summary["conclusion"]


def test_an_interrupted_search_resumes_to_the_same_files(tmp_path, monkeypatch):
    (tmp_path / "shop.yaml").write_text(yaml.safe_dump(shop()))
    words = ("size", tmp_path / "shop.yaml", "--vary", f"{KWH}=0.5..47", "--workers", 1, "--out")
    simulate, worlds = batch.simulate, []

    def interrupted(loops):
        worlds.append(loops)
        if len(worlds) == 4:
            raise KeyboardInterrupt
        simulate(loops)

    code, printed, _ = command(*words, tmp_path / "whole")
    assert code == 0 and "Net present value" in printed
    monkeypatch.setattr(batch, "simulate", interrupted)
    assert command(*words, tmp_path / "cut")[0] == 130
    assert command(*words, tmp_path / "cut")[0] == 0
    for name in ("summary.json", "runs.csv"):
        assert (tmp_path / "cut" / name).read_text() == (tmp_path / "whole" / name).read_text()
    study = hubloop.read(tmp_path / "cut")
    # Beside the sizes there are the baseline and the run that was cut short.
    assert sum(map(len, worlds)) <= len(study.runs) + 1 + len(worlds[3])
    _, printed, _ = command(*study.summary["best_command"].split()[1:], "--json")
    assert json.loads(printed)["economics"]["npv"] == study.summary["npv"]


@pytest.mark.parametrize(
    ("vary", "overrides", "message"),
    [
        ({KWH: (5, 5)}, {}, "a lowest and a higher size"),
        ({}, {}, "one to three paths"),
        ({KWH: (0, 9)}, {"economics": None}, "economics: is missing"),
        ({KWH: (0, 9)}, {"devices.battery.min_kwh": 1}, "max_kwh 0 cannot be run.*min_share"),
        ({KW: (1, 9)}, {"devices.roof.available_per_kw": None, "devices.roof.available_kw": 1}, "available_per_kw"),
        ({KW: (1, 9)}, {"forecast.roof": {"type": "replay", "values": 1}}, "same recorded forecast"),
        ({KW: (1, 9)}, {"devices.grid.import_kw": 5}, "baseline: leaves 6 kWh"),
    ],
)
def test_what_cannot_be_sized_is_refused(vary, overrides, message):
    with pytest.raises(hubloop.InputError, match=message):
        sized(sunny_shop(), vary, overrides=overrides)


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_the_search_finds_the_top_of_random_planes(seed, count):
    rng = np.random.default_rng([seed, count])
    slopes, high = rng.normal(0, 100, (9, count)), rng.uniform(5, 50, count)
    offsets = rng.uniform(1000, 1300, 9) - slopes @ (high * rng.uniform(0.1, 0.9, count))
    top = -linprog(
        [0] * count + [-1], np.c_[-slopes, np.ones(9)], offsets, bounds=[*((0, h) for h in high), (None, None)]
    ).fun
    search = SizeSearch({str(h): (0, h) for h in high}, [0] * 2**count, None, is_full=True)
    while asked := search.ask():
        for sizes in asked:
            search.npv[sizes] = float((slopes @ sizes + offsets).min())
    assert search.npv[search.best] == pytest.approx(top, rel=0.01)
    assert len(search.npv) <= 30 * count
