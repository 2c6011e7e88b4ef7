"""A run that its caller steps is the run that a controller with the same set-points would have had."""

import gc
import os
import shutil
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import yaml
from random_sites import random_site, with_forecast_errors
from sites import grid, load, site, storage

import hubloop
from hubloop.drivers.simulation import SteppedRun
from hubloop.runtime.pre_run import set_up

PROBE = Path(__file__).parents[1] / "plugins" / "probe_simulator.py"


def erratic(situation):
    """Depends on all that it is shown, and drives the site into shedding and shortfall."""
    devices, shown = situation.site.devices, sum(sum(state.values()) for state in situation.state.values())
    shown += sum(situation.forecast(name, 3).sum() for name, own in devices.items() if own.forecast_key)
    shown += sum(sum(power_kw.values()) for power_kw in situation.power_kw.values())
    rng = np.random.default_rng(int(abs(shown) * 1000))
    return {
        name: {key: rng.uniform(-20, 40) for key in own.setpoint_keys or () if rng.random() < 0.7}
        for name, own in devices.items()
    }


class Erratic(hubloop.Controller):
    def decide(self, situation):
        return erratic(situation)


def assert_same_as_run(stepped, expected):
    costs = []
    while not stepped.is_over:
        costs.append(stepped.step(erratic(stepped.situation)))
    result = stepped.result()
    for table in ("timeseries", "forecasts", "plan"):
        pd.testing.assert_frame_equal(getattr(result, table), getattr(expected, table), check_exact=True)
    assert result.summary["controller"] == "stepped"
    for key in ("total_cost", "optimal_cost", "complete", "devices", "network", "warnings", "forecast_error"):
        assert result.summary[key] == expected.summary[key], key
    assert costs == pytest.approx(expected.timeseries["cost"].tolist(), rel=1e-12, abs=1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_stepping_with_and_without_mosaik_gives_what_run_gives(seed):
    scenario = hubloop.load(with_forecast_errors(random_site(seed, extras=True)))
    expected = hubloop.run(scenario, Erratic, seed)
    assert_same_as_run(hubloop.Simulation(scenario, seed), expected)
    assert_same_as_run(SteppedRun(set_up(scenario), seed, real_time=False, is_direct=True), expected)


def test_the_tie_line_and_the_report_are_there_too(tmp_path):
    scenario = hubloop.load("summer", overrides={"time.duration": "3h"})
    expected, simulation = hubloop.run(scenario, Erratic), hubloop.Simulation(scenario)
    assert_same_as_run(SteppedRun(set_up(scenario), 0, real_time=False, is_direct=True), expected)
    assert_same_as_run(simulation, expected)
    assert "hubloop.Simulation(" in (simulation.result().save(tmp_path) / "report.html").read_text(encoding="utf-8")


def test_a_steps_cost_holds_every_penalty():
    devices = {
        "grid": grid(0.5, import_kw=10, emissions={"co2": 2}),
        "shop": load([4, 16, 8], revenue_price=1),
        "battery": storage(5, final_kwh=3),
    }
    simulation = hubloop.Simulation(site(devices, emissions={"co2": {"price": 0.1, "cap_kg": 20, "excess_price": 3}}))
    costs = [simulation.step({"battery": {"power_kw": 0}}) for _ in range(3)]
    # Bought at 0.5 + 0.2 and sold on at 1. The second hour sheds 6 kWh and passes the cap by 8 kg; the third emits
    # 16 kg more, and leaves the battery 3 kWh short.
    assert costs == pytest.approx([4 * -0.3, 10 * -0.3 + 6 * 50 + 8 * 3, 8 * -0.3 + 16 * 3 + 3 * 40])


def test_only_real_time_shows_the_coming_steps_measurement():
    scenario = site({"grid": grid(), "house": load([3, 5, 7])}, forecast={"house": {"type": "replay", "values": 1}})
    for real_time, shown_kw in ((False, [1, 1]), (True, [5, 1])):
        with hubloop.Simulation(scenario, real_time=real_time) as simulation:
            simulation.step({})
            assert simulation.situation.forecast("house", 2).tolist() == shown_kw


def test_bad_steps_are_refused_and_spoil_nothing():
    simulation = hubloop.Simulation(site({"grid": grid(1), "battery": storage()}, 2))
    with pytest.raises(hubloop.InputError, match="no step has been taken"):
        simulation.result()
    for setpoints, message in (
        ([1.0], "Give a dict by device"),
        ({"batery": {}}, "Did you mean 'battery'"),
        ({"battery": 4}, "give a dict"),
        ({"battery": {"power_kw": np.nan}}, "battery.power_kw is NaN"),
    ):
        with pytest.raises(hubloop.InputError, match=message):
            simulation.step(setpoints)
    assert simulation.step({"battery": {"power_kw": np.float32(-4)}}) == 4
    assert simulation.result().summary["complete"] is False
    assert simulation.step({"battery": {"power_kw": -2}}) == 2
    assert simulation.is_over and simulation.situation.state["battery"] == {"energy_kwh": 6}
    with pytest.raises(hubloop.InputError, match="ended at 2024-06-03 02:00"):
        simulation.step({})


def with_probe(folder, start, **init):
    """The probe gives the hour of its step plus its set-point."""
    shutil.copy(PROBE, folder)
    mapping = {"power": {"electricity": "P"}, "setpoints": {"power_kw": "given"}}
    unit = {"type": "mosaik", "start": start, "init": init, "entity": "Unit", **mapping}
    (folder / "site.yaml").write_text(yaml.safe_dump(site({"grid": grid(1), "house": load(10), "unit": unit}, 4)))
    return hubloop.Simulation(folder / "site.yaml", trust=True)


@pytest.mark.parametrize(
    "start", [{"python": "probe_simulator:Probe"}, {"cmd": "%(python)s probe_simulator.py %(addr)s"}]
)
def test_it_drives_an_outside_simulator_and_frees_it_when_dropped(tmp_path, start):
    gc.collect()
    children, threads, folder = set(psutil.Process().children(True)), set(threading.enumerate()), os.getcwd()
    simulation = with_probe(tmp_path, start)
    assert [simulation.step({"unit": {"power_kw": kw}}) for kw in (2, 5)] == [10 - 2, 10 - 1 - 5]
    assert os.getcwd() == folder
    del simulation
    # It was finalized, in its own folder.
    assert (tmp_path / "times.json").read_text() == "[0, 3600]"
    assert set(psutil.Process().children(True)) <= children
    for thread in set(threading.enumerate()) - threads:
        thread.join(5)
        assert not thread.is_alive()


def test_a_failure_ends_it_and_keeps_the_steps(tmp_path):
    simulation = with_probe(tmp_path, {"python": "probe_simulator:Probe"}, fault="raise")
    with pytest.raises(hubloop.RunError, match=r"02:00.*overheated") as failure:
        while True:
            simulation.step({})
    assert simulation.is_over and failure.value.result.timeseries["cost"].tolist() == [10, 9]
