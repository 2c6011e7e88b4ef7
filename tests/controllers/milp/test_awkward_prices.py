"""Prices at which breaking an either/or rule would pay, against a dynamic programme, and in any currency."""

import itertools
import re
import time

import numpy as np
import pytest
from pytest import approx
from sites import converter, gas, grid, load, pv, site, storage

import hubloop
from hubloop.controllers import optimal
from hubloop.controllers.milp import pieces, solver
from hubloop.runtime import progress

LEVELS_KWH = np.arange(9)


def trading_home(seed, days, **sections):
    """Every number is a whole kWh, and a kWh stored takes two from the bus. So the best levels are whole too."""
    rng, hours = np.random.default_rng(seed), np.arange(24 * days) % 24
    is_night, is_noon = hours < 5, (hours >= 11) & (hours < 14)
    buy_price = np.where(is_night, 0.1, np.where(is_noon, -0.1, 0.4)) + rng.uniform(0, 0.05, hours.size)
    sell_price = np.where(is_noon, -0.15, 0.3)
    devices = {
        "grid": grid(buy_price.tolist(), sell_price=sell_price.tolist(), import_kw=20, export_kw=20),
        "house": load((2 * rng.integers(0, 3, hours.size)).tolist()),
        "battery": storage(8, 0, 4, charge_efficiency=0.5),
    }
    return site(devices, 24 * days, version=2, **sections)


def least_cost(scenario):
    """Bellman's recursion over the battery's level."""
    meter, demand_kw = scenario["devices"]["grid"], scenario["devices"]["house"]["demand_kw"]
    change_kwh = LEVELS_KWH[None, :] - LEVELS_KWH[:, None]
    drawn_kw, to_go = np.where(change_kwh > 0, 2 * change_kwh, change_kwh), np.zeros(LEVELS_KWH.size)
    for buy, sell, kw in reversed([*zip(meter["buy_price"], meter["sell_price"], demand_kw, strict=True)]):
        cost = np.where(drawn_kw + kw > 0, buy, sell) * (drawn_kw + kw)
        to_go = np.where(abs(drawn_kw) <= 4, cost + to_go, np.inf).min(axis=1)
    return to_go[0]


@pytest.fixture
def searched_hours(monkeypatch):
    """The length of each problem that is searched."""
    lengths_h, search = [], solver.Solver._searched

    def noted(self, *arguments):
        lengths_h.append(np.ptp(self._structure.column_h) + 1)
        return search(self, *arguments)

    monkeypatch.setattr(solver.Solver, "_searched", noted)
    return lengths_h


def test_the_optimum_of_several_days_is_proven_in_pieces(monkeypatch):
    scenario, whole = trading_home(0, 7), solver.Solver._handed_over

    def only_pieces(self, *arguments):
        assert np.ptp(self._structure.column_h) < 6 * 24
        return whole(self, *arguments)

    monkeypatch.setattr(solver.Solver, "_handed_over", only_pieces)
    summary = hubloop.run(scenario, "optimal").summary
    assert summary["optimum"]["status"] == "optimal" and summary["total_cost"] == approx(least_cost(scenario))


@pytest.mark.parametrize("seed", range(2))
def test_pieces_that_are_cut_at_the_worst_hour_are_joined_until_they_prove_the_optimum(seed, monkeypatch):
    monkeypatch.setattr(pieces, "quiet_cuts_h", lambda *_: np.array([2.0, 12.0, 26.0, 36.0, 51.0, 60.0, 74.0]))
    scenario = trading_home(seed, 4)
    summary = hubloop.run(scenario, "optimal").summary
    assert summary["optimum"]["status"] == "optimal" and summary["total_cost"] == approx(least_cost(scenario))


def test_cuts_lie_midway_between_the_hours_that_break_a_rule():
    assert pieces.quiet_cuts_h(np.arange(96.0), np.array([12.0, 14.0, 36.0, 38.0, 60.0, 84.0])).tolist() == [25, 49, 72]


def test_plans_keep_the_last_plans_directions_and_lose_nothing_by_it(searched_hours):
    scenario = trading_home(0, 1)
    assert hubloop.run(scenario).summary["total_cost"] == approx(least_cost(scenario))
    # The first plan, and the optimum.
    assert len(searched_hours) == 2


def test_directions_are_searched_anew_when_the_forecast_turns_round():
    """At first the last two hours promise sun to sell. From the second plan on, their load must be bought instead."""

    class Fickle(hubloop.Mpc):
        def adjust_forecast(self, device, forecast_kw, situation):
            return np.array([0, 0, 9, 9]) if (device, situation.index) == ("roof", 0) else forecast_kw

    meter = grid([0.1, 0.1, 0.2, 0.2], sell_price=[0, 0, 0.3, 0.3], import_kw=10, export_kw=10)
    battery = storage(4, 0, 4, wear_price=0.25)
    devices = {"grid": meter, "roof": pv(0), "house": load([0, 0, 2, 2]), "battery": battery}
    # Through the battery a kWh would cost 0.35.
    assert hubloop.run(site(devices, 4), Fickle).summary["total_cost"] == approx(4 * 0.2)


def hard_day(hours=24, **controller):
    """A heat pump that is off or gives 9 kW, which no search proves in one node."""
    rng = np.random.default_rng(1)
    devices = {
        "grid": grid(rng.uniform(0.15, 0.4, hours).tolist()),
        "pump": converter("electricity", {"heat": 3}, 9, min_kw=9),
        "tank": storage(14, 7, 12, "heat"),
        "rooms": load(rng.uniform(3, 6, hours).tolist(), "heat"),
    }
    return site(devices, hours, controller=controller)


@pytest.mark.parametrize("name", ["scip", "highs"])
def test_the_optimum_stops_after_a_fixed_amount_of_work_and_gives_a_range(name, monkeypatch):
    monkeypatch.setattr(optimal, "_WORK", 1)
    monkeypatch.setattr(solver, "_BRIEF_NODES", 1)
    monkeypatch.setattr(solver, "can_count", lambda *_: False)
    first, second = (hubloop.run(hard_day(solver=name), "rules") for _ in range(2))
    summary, optimum = first.summary, first.summary["optimum"]
    assert optimum["status"] == "unproven" and "limit on work" in optimum["note"]
    assert (summary["optimal_cost"], optimum["gap"]) == (
        second.summary["optimal_cost"],
        second.summary["optimum"]["gap"],
    )
    low, high = optimum["regret_range"]
    assert (low, high) == approx((summary["regret"], summary["total_cost"] - optimum["lower_bound"])) and low < high
    assert f"{low:,.2f} to {high:,.2f}" in first._repr_html_()


def test_a_time_limit_takes_the_place_of_the_limit_on_work(monkeypatch):
    monkeypatch.setattr(optimal, "_WORK", 1)
    monkeypatch.setattr(solver, "_BRIEF_NODES", 1)
    optimum = hubloop.run(hard_day(optimum_time_limit="5min"), "rules").summary["optimum"]
    assert optimum["status"] == "optimal" and "regret_range" not in optimum


def test_an_optimum_that_ran_out_of_time_is_never_dearer_than_the_run(monkeypatch):
    """The MILP solver gets no time, so the optimum is a rounding of its LP. The plans get all that they need."""
    monkeypatch.setattr(solver, "_MOST_BROKEN_RULES", 0)
    make_solver = optimal.optimum_solver
    monkeypatch.setattr(optimal, "optimum_solver", lambda *arguments: without_time(make_solver(*arguments)))

    def without_time(made):
        made.milp_solver = type("Late", (), {"name": "late", "solve": lambda *_: solver.Solution("timed out")})()
        return made

    scenario = hard_day(8, optimum_time_limit="1min")
    rounded, planned = (hubloop.run(scenario, controller) for controller in ("optimal", "mpc"))
    summary = planned.summary
    assert rounded.summary["optimal_cost"] > summary["total_cost"] + 0.01
    assert [summary["optimal_cost"], planned.timeseries["optimal_cost"].sum()] == approx([summary["total_cost"]] * 2)
    assert summary["regret"] == 0 and "this run's own cost" in summary["optimum"]["note"]
    assert summary["optimum"]["lower_bound"] == approx(rounded.summary["optimum"]["lower_bound"])


def priced_site(unit):
    rng = np.random.default_rng(3)
    devices = {
        "grid": grid((rng.uniform(-0.1, 0.5, 8) * unit).tolist(), sell_price=0.2 * unit, import_kw=30, export_kw=5),
        "gas": gas(0.08 * unit),
        "engine": converter("gas", {"electricity": 0.3}, 6, min_kw=4, start_cost=0.3 * unit),
        "roof": pv(rng.uniform(0, 6, 8).tolist(), 8),
        "house": load(rng.uniform(2, 9, 8).tolist()),
        "battery": storage(6, 2, 4, charge_efficiency=0.9),
    }
    penalties = {"unserved": 50 * unit, "dumped": 5 * unit, "shortfall": 20 * unit}
    forecast = {"roof": {"type": "noisy", "sigma": 0.2}}
    return site(devices, 8, version=2, penalties=penalties, forecast=forecast, controller={"horizon": "4h"})


@pytest.mark.parametrize(
    "controller",
    [{"type": "mpc"}, {"type": "optimal"}, {"type": "mpc", "solver": "highs"}]
    + [{"type": "stochastic", "paths": 3, "cvar_weight": weight} for weight in (0, 0.5)],
    ids=str,
)
def test_the_unit_of_the_currency_changes_no_decision(controller):
    overrides = {f"controller.{key}": value for key, value in controller.items()}
    usual, *others = (hubloop.run(priced_site(unit), overrides=overrides) for unit in (1, 1e-8, 1e6))
    for (other, unit), key in itertools.product(zip(others, (1e-8, 1e6), strict=True), ("total_cost", "regret")):
        assert other.summary[key] / unit == approx(usual.summary[key], abs=1e-7)
        assert other.summary["optimum"]["status"] == "optimal"
        powers = usual.timeseries.filter(like="_kw")
        assert other.timeseries[powers.columns].to_numpy() == approx(powers.to_numpy(), abs=1e-6)


def test_a_long_solve_shows_its_progress(monkeypatch, capsys):
    """The solve of the second day's piece waits until a line about it has been written."""
    monkeypatch.setattr(progress, "_QUIET_S", 0.01)
    monkeypatch.setattr(progress, "_LOG_EVERY_S", 0.0)
    solve, written = solver.Solver._solve, [""]

    def slow(self, *arguments, **keys):
        for _ in range(1000 * (24 <= self._structure.column_h.min() < 48)):
            written[0] += capsys.readouterr().err
            if "day 2" not in written[0]:
                time.sleep(0.01)
        return solve(self, *arguments, **keys)

    monkeypatch.setattr(solver.Solver, "_solve", slow)
    hubloop.run(trading_home(0, 4, name="home"), "rules", progress=True)
    assert re.search(r"home: solving the optimum, day 2, \d+ s so far", written[0])
