"""The examples of each release, kept as they were. Their plug-ins must run, pass the check and cost the same."""

import runpy
from pathlib import Path

import pytest

import hubloop

HERE = Path(__file__).parent
# As the releases gave them. The vehicle takes 30 kWh at 0.1 and 10 kWh at 0.3 on each of two nights. The others
# but the first are worked out by hand in the tests of today's examples.
COSTS = {
    "release-0.1/ageing_battery": 93.830358,
    "release-0.1/child_process": 90,
    "release-0.1/electric_vehicle": 12,
    "release-0.1/hydrogen": 92,
    "release-0.1/price_controller": 90,
    "release-7ebc41f/plugins/hydrogen": 92,
    "release-7ebc41f/plugins/price_controller": 90,
    "release-7ebc41f/plugins/water_tower": 28,
}


@pytest.mark.parametrize("name", COSTS)
def test_an_example_costs_what_it_did(name):
    assert hubloop.run(HERE / name / "site.yaml", trust=True).summary["total_cost"] == pytest.approx(COSTS[name])


@pytest.mark.parametrize("name", [name for name in COSTS if "child_process" not in name])
def test_its_plug_in_passes_the_check(name):
    assert hubloop.check(HERE / name / "site.yaml", trust=True).faults == []


def test_a_world_of_ones_own_prints_what_it_did(capsys):
    runpy.run_path(str(HERE / "release-0.1/own_world/world.py"), run_name="__main__")
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert [(float(row[1]), float(row[3])) for row in rows] == [(-10, 9), (-6.67, 15), (10, 5), (5, 0)]


def test_a_program_with_planner_hooks_a_loop_and_an_agent_gives_what_it_did():
    costs = runpy.run_path(str(HERE / "release-7ebc41f/program.py"))["COSTS"]
    # The site's optimum is 7.2. With 10 kWh less in store, they are bought at 0.5 in place of 0.2. The fridge's 2 kW
    # cost 0.2 in three hours, and 0.5 in the last, when the battery is at its limit.
    half, fridge = 7.2 + 10 * (0.5 - 0.2), 7.2 + 2 * (3 * 0.2 + 0.5)
    expected = {"half a battery": half, "fridge": fridge, "forecaster": 7.2, "stepped": half, "agent": half}
    assert costs == pytest.approx(expected)
