"""`run`, `list` and `init` on the command line, and the Python entry points."""

import asyncio
import json
import sys
from pathlib import Path

import pandas as pd
import pytest
from sites import grid, load, site

import hubloop
from hubloop.cli.app import main
from hubloop.simulators import DeviceSimulator
from hubloop.simulators.adapters.base import StepSimulator

SHORTAGE = Path(__file__).parents[1] / "runtime" / "cases" / "small-heat-shortage.yaml"


@pytest.fixture
def command(monkeypatch, capfd, tmp_path):
    monkeypatch.chdir(tmp_path)

    def call(*words):
        monkeypatch.setattr(sys, "argv", ["hubloop", *map(str, words)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code or 0, *capfd.readouterr()

    return call


def test_json_goes_to_standard_output_and_warnings_do_not(command):
    code, out, err = command("run", SHORTAGE, "--json", "--out", "out", "--no-report")
    assert code == 0 and "Unserved heat" in err
    assert json.loads(out) == json.loads(Path("out/summary.json").read_text())
    assert Path("out/timeseries.csv").read_text().splitlines()[1].startswith("2024-06-03T00:00:00+02:00,")


def test_strict_exits_with_3_only_when_demand_went_unserved(command):
    assert command("run", SHORTAGE, "--strict")[0] == 3
    code, out, _ = command("run", SHORTAGE, "--strict", "--set", "devices.boiler.max_kw=120")
    assert code == 0 and f"{760 / 0.9 * 0.1:.2f}" in out


@pytest.mark.parametrize(
    ("words", "hint"),
    [(["sumer"], "'summer'"), (["summer", "--controller", "mcp"], "'mpc'"), (["summer", "--set", "x"], "PATH=VALUE")],
)
def test_bad_input_exits_with_2_and_a_remedy(command, words, hint):
    code, out, err = command("run", *words)
    assert (code, out) == (2, "") and hint in err


def test_init_gives_a_copy_that_runs_alike_and_never_overwrites_edits(command):
    assert "winter" in command("list")[1]
    assert command("init", "winter", "mine")[0] == 0
    assert hubloop.run("mine/winter.yaml").summary["total_cost"] == hubloop.run("winter").summary["total_cost"]
    Path("mine/winter.yaml").write_text("edited")
    assert command("init", "winter", "mine")[0] == 2
    assert Path("mine/winter.yaml").read_text() == "edited"


def test_a_saved_result_reads_back_exactly(tmp_path):
    result = hubloop.run("summer", overrides={"time.start": "2023-11-05 00:00", "time.duration": "12h"})
    result.save(tmp_path, report=False)
    again = hubloop.read(tmp_path)
    assert again.summary == result.summary
    for name in ("timeseries", "forecasts", "plan"):
        pd.testing.assert_frame_equal(getattr(again, name), getattr(result, name), check_exact=True)


def test_it_runs_inside_a_running_event_loop_as_in_jupyter():
    async def cell():
        loop = asyncio.get_running_loop()
        cost = hubloop.run(site({"grid": grid(0.3), "plugs": load(10)})).summary["total_cost"]
        assert asyncio.get_event_loop() is loop
        return cost

    assert asyncio.run(cell()) == pytest.approx(9)


def test_all_that_crosses_mosaik_is_plain_json(monkeypatch):
    direct = hubloop.run("summer").timeseries
    for simulator in (StepSimulator, DeviceSimulator):

        def through_json(*args, get_data=simulator.get_data):
            return json.loads(json.dumps(get_data(*args), allow_nan=False))

        monkeypatch.setattr(simulator, "get_data", through_json)
    pd.testing.assert_frame_equal(hubloop.run("summer").timeseries, direct, check_exact=True)


def test_a_run_whose_energy_does_not_balance_fails(monkeypatch):
    from hubloop.simulators.hub.balance import Hub

    balance = Hub.balance
    phantom = {"electricity": 1.0}
    monkeypatch.setattr(Hub, "balance", lambda *args, **keys: balance(*args, **keys)._replace(unserved_kw=phantom))
    with pytest.raises(hubloop.RunError, match="electricity is out of balance by 1 kW at 2024-06-03 00:00"):
        hubloop.run(site({"grid": grid(), "plugs": load(10)}))
