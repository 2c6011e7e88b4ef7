"""What makes a published comparison fair: even real time, paired forecast settings, and the share of the gain."""

import numpy as np
import pytest
from scipy import stats
from sites import grid, load, site, storage
from study_sites import Idle, command, flat_site, solar_site

import hubloop
from hubloop.studies import statistics


class Revising(Idle):
    def revise(self, situation, setpoints):
        return setpoints


@pytest.mark.parametrize(
    ("controllers", "real_time", "is_warned"),
    [
        (["mpc", Idle], True, True),
        (["mpc", Idle], False, False),
        (["mpc", Revising], True, False),
        (["optimal", "day-ahead", Idle], True, False),
    ],
)
def test_a_controller_without_revise_is_named_beside_one_that_revises(controllers, real_time, is_warned):
    study = hubloop.compare(solar_site(controller={"real_time": real_time}), controllers, workers=1)
    found = [text for text in study.summary["warnings"] if "mpc can revise" in text and "no `revise` in Idle" in text]
    assert len(found) == len(study.summary["warnings"]) == is_warned


def test_forecast_settings_get_the_paired_test_within_each_other_setting():
    vary = {"forecast.roof.sigma": [0, 0.3], "devices.battery.max_kwh": [60, 100]}
    study = hubloop.sweep(solar_site(forecast={"roof": {"type": "noisy"}}), vary, runs=8, workers=1)
    assert [pair["cells"] for pair in study.summary["pairs"]] == [[0, 2], [1, 3]]
    costs = study.runs.pivot(index="run", columns="cell", values="total_cost")
    assert study.summary["pairs"][1]["p_value"] == pytest.approx(stats.ttest_rel(costs[1], costs[3]).pvalue)


def test_a_sweep_of_a_forecast_says_whether_its_best_is_distinguishable():
    study = hubloop.sweep(
        solar_site(forecast={"roof": {"type": "noisy"}}), {"forecast.roof.sigma": [0, 0.3]}, runs=3, workers=1
    )
    assert "distinguishable from mpc (forecast.roof.sigma=0.3)" in study.summary["conclusion"]


def test_the_share_of_foresights_gain_by_hand():
    # 10 kWh are needed at 0.5, and can be stored at 0.1. `rules` stores none, and `mpc` the 4 that it expects.
    devices = {"grid": grid([0.1, 0.5]), "battery": storage(10), "house": load([0, 10])}
    scenario = site(devices, 2, forecast={"house": {"type": "replay", "values": [0, 4]}})
    cells = hubloop.compare(scenario, ["rules", "mpc", "optimal"], workers=1).summary["cells"]
    assert [cell["share_of_gain"]["mean"] for cell in cells] == pytest.approx([0, 0.4, 1])


def test_there_is_no_share_where_foresight_gains_nothing():
    cells = hubloop.compare(flat_site(), ["rules", "mpc"], runs=2, workers=1).summary["cells"]
    assert cells[1]["share_of_gain"] == {"mean": None, "low": None, "high": None}


def test_the_command_prints_the_share():
    _, printed, _ = command("compare", "home", "--controllers", "rules,optimal", "--workers", 1)
    assert "1.00" in printed.partition("Share of foresight's gain over rules")[2].partition("Paired")[0]


def test_the_ends_of_the_shares_interval_are_where_a_t_test_just_rejects():
    rng = np.random.default_rng(1)
    wholes = rng.uniform(1, 5, 12)
    parts = 0.6 * wholes + rng.normal(0, 0.5, 12)
    found = statistics.ratio_interval(np.append(parts, np.nan), np.append(wholes, 99))
    assert found["low"] < found["mean"] == pytest.approx(parts.sum() / wholes.sum())
    ends = [stats.ttest_1samp(parts - found[end] * wholes, 0).pvalue for end in ("low", "high")]
    assert ends == pytest.approx([0.05, 0.05])
    assert statistics.ratio_interval(np.ones(3), np.array([0, 0, 9.0]))["low"] is None
