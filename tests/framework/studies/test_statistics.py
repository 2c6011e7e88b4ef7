"""Estimates against hand values and SciPy, and verdicts on made-up costs."""

import numpy as np
import pytest
from scipy import optimize, stats
from study_sites import flat_site

import hubloop
from hubloop.formats.tables import pair_line
from hubloop.studies import statistics
from hubloop.studies.design import Design, cells_of
from hubloop.studies.findings import build_study
from hubloop.studies.table import RunTable

NAN = float("nan")


def study_of(costs_by_controller):
    """The summary of a study whose runs cost this much; a text is a failure."""
    scenario = hubloop.load(flat_site())
    cells = cells_of(scenario, {"sigma": 0.1}, "sigma 0.1", list(costs_by_controller))
    design = Design("robustness", [scenario], cells, len(next(iter(costs_by_controller.values()))), 0)
    table = RunTable(design)
    for cell, costs in enumerate(costs_by_controller.values()):
        for run, cost in enumerate(costs):
            figures = cost if isinstance(cost, str) else {"total_cost": cost, "optimal_cost": 5, "regret": cost - 5}
            table.add(cell, run, figures)
    return build_study(design, table, []).summary


def test_interval_by_hand():
    # The standard deviation is 1, and t(0.975, 2) is 4.3027.
    estimate = statistics.mean_interval(np.array([1, 2, NAN, 3]))
    assert estimate == pytest.approx({"mean": 2, "low": 2 - 2.4841, "high": 2 + 2.4841}, abs=1e-4)


@pytest.mark.parametrize("count", [2, 7, 19, 30, 200])
def test_estimates_agree_with_scipy(count):
    rng = np.random.default_rng(count)
    first, second = rng.lognormal(size=(2, count))
    expected = stats.ttest_rel(first, second)
    estimate = statistics.mean_interval(first - second)
    assert (estimate["low"], estimate["high"]) == pytest.approx(tuple(expected.confidence_interval()))
    assert statistics.p_value(first - second) == pytest.approx(expected.pvalue)
    # Rockafellar and Uryasev's minimum lies at one of the values.
    cvar = min(edge + (first - edge).clip(0).mean() / 0.05 for edge in first)
    assert statistics.upper_tail(first)["cvar95"] == pytest.approx(cvar)


def test_tail_by_hand():
    assert statistics.upper_tail(np.arange(1.0, 101)) == pytest.approx({"p95": 95.05, "cvar95": 98, "max": 100})
    # 5 % of 30 runs are the dearest and half of the next.
    assert statistics.upper_tail(np.arange(1.0, 31))["cvar95"] == pytest.approx((30 + 29 / 2) / 1.5)


@pytest.mark.parametrize(("hits", "count"), [(0, 100), (1, 1000), (7, 20), (5, 5), (0, 1)])
def test_chance_agrees_with_scipy(hits, count):
    estimate = statistics.chance(np.append(np.full(hits, 3.0), np.zeros(count - hits)))
    assert estimate["chance"] == hits / count
    assert (estimate["low"], estimate["high"]) == pytest.approx(tuple(stats.binomtest(hits, count).proportion_ci()))


def test_one_run_equal_runs_and_none():
    assert statistics.mean_interval(np.array([4.0])) == {"mean": 4, "low": None, "high": None}
    assert statistics.mean_interval(np.full(3, 0.1)) == {"mean": 0.1, "low": 0.1, "high": 0.1}
    assert statistics.mean_interval(np.array([NAN])) == {"mean": None, "low": None, "high": None}
    assert [statistics.p_value(np.array(d)) for d in ([1.0], [0.0, 0.0], [0.1, 0.1, 0.1])] == [None, 1, 0]


def test_holm_by_hand():
    assert statistics.holm([0.04, None, 0.01, 0.03, 0.6]) == pytest.approx([0.09, None, 0.04, 0.09, 0.6])


def test_pairing_finds_a_small_difference_among_wide_costs():
    summary = study_of({"rules": [11, 102, 53, 202], "mpc": [9, 100, 50, 200]})
    [pair] = summary["pairs"]
    # Differences 2, 2, 3, 2: a standard error of 0.25, and t(0.975, 3) is 3.1824.
    assert pair["difference"] == pytest.approx({"mean": 2.25, "low": 1.4544, "high": 3.0456}, abs=1e-4)
    assert pair["verdict"] == "mpc costs 2.25 EUR less than rules; the difference is distinguishable from zero."
    assert summary["conclusion"] == (
        "At sigma 0.1, mpc costs least, 84.75 EUR over the optimum on average, and is distinguishable from rules."
    )
    assert [(run["controller"], run["run"]) for run in summary["worst_runs"][:3]] == [
        ("rules", 3),
        ("mpc", 3),
        ("rules", 1),
    ]


@pytest.mark.parametrize(
    ("rules", "mpc", "words"),
    [
        ([10, 12, 9], [11, 10, 9.5], "is not distinguishable from zero."),
        ([10, 12], [10 + 1e-9, 12 + 1e-9], "cost the same in every run."),
        ([10], [12], "rules cost 2.00 EUR less than mpc in a single run"),
        ([10, "broke"], ["broke", 12], "no run finished for both"),
    ],
)
def test_no_finding_without_evidence(rules, mpc, words):
    [pair] = study_of({"rules": rules, "mpc": mpc})["pairs"]
    assert words in pair["verdict"]
    assert not pair["distinguishable"]


def test_verdicts_allow_for_the_number_of_comparisons():
    spread = np.array([-1.0, 0, 1, -1, 1])
    shift = optimize.brentq(lambda by: stats.ttest_1samp(spread + by, 0).pvalue - 0.03, 0, 10)
    costs = {"rules": (20 + spread + shift).tolist(), "mpc": [20] * 5}
    assert study_of(costs)["pairs"][0]["distinguishable"]
    pair = study_of(costs | {"day-ahead": [10, 30, 20, 40, 5]})["pairs"][0]
    assert pair["adjusted_p_value"] == pytest.approx(0.09)
    assert pair["difference"]["low"] > 0
    assert pair["verdict"].endswith("not distinguishable from zero once all 3 comparisons are allowed for.")


def test_a_failed_run_leaves_its_pair_and_is_counted_everywhere():
    summary = study_of({"rules": [10, 500, 12], "mpc": [9, "broke", 9]})
    assert [(cell["runs"], cell["failed"]) for cell in summary["cells"]] == [(3, 0), (2, 1)]
    assert summary["pairs"][0]["difference"]["mean"] == 2
    assert "1 of the 3 runs failed" in summary["pairs"][0]["verdict"]
    assert "1 of 6 runs failed" in summary["conclusion"]


@pytest.mark.parametrize("order", [("rules", "mpc"), ("mpc", "rules")])
def test_the_printed_interval_is_that_of_the_saving(order):
    costs = {"rules": [11, 102, 53, 202], "mpc": [9, 100, 50, 200]}
    [pair] = study_of({name: costs[name] for name in order})["pairs"]
    assert pair_line(pair).endswith("[rules − mpc: 2.25, 95 % interval 1.45 to 3.05]")


def test_optimal_is_no_candidate():
    summary = study_of({"optimal": [5, 5], "rules": [8, 12], "mpc": [9, 9]})
    assert "mpc costs least apart from optimal, 4.00 EUR" in summary["conclusion"]
    assert summary["conclusion"].endswith("not distinguishable from rules.")
