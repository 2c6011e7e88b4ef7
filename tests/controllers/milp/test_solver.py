"""Each means of solving, against brute force or an independent solver."""

import builtins
import itertools
import runpy
import time

import numpy as np
import pytest
from pytest import approx
from scipy import optimize, sparse
from sites import converter, grid, load, pv, site, storage

import hubloop
from hubloop.controllers.milp import backends, commitment_counts, decomposition, solver
from hubloop.controllers.milp.backends import MilpSolver, WarmLinearSolver
from hubloop.controllers.milp.branching import BranchingSolver, IntegerRules, branch_and_bound
from hubloop.controllers.milp.problem import Bounds, Milp, Solution, Structure

BINARIES, PAIRS = np.arange(3), np.array([[3, 4], [5, 6]])


def random_problem(seed, pair_high=5.0):
    """Three binaries and two pairs compete for four limited resources, and each earns money."""
    rng = np.random.default_rng(seed)
    matrix = rng.uniform(0.1, 1, (4, 7)) * np.append(np.full(3, 4.0), np.ones(4)) * (rng.random((4, 7)) < 0.6)
    matrix[0] += 0.1
    high = np.append(np.ones(3), np.full(4, pair_high))
    bounds = Bounds(
        np.zeros(7), high, np.full(4, -np.inf), rng.uniform(2, 6, 4), -rng.uniform(0.5, 1, 7) * matrix.sum(0)
    )
    return Structure(sparse.csr_array(matrix), np.arange(7) < 3, PAIRS, np.arange(2)), bounds


def brute_force(structure, bounds):
    """The LP of every way to decide the rules."""
    costs = []
    for switches, closed in itertools.product(itertools.product((0, 1), repeat=3), itertools.product(*PAIRS)):
        held = bounds.fixed([*BINARIES, *closed], [*switches, 0, 0])
        found = optimize.linprog(
            held.cost, structure.matrix, held.row_high, bounds=np.column_stack((held.low, held.high))
        )
        costs += [found.fun] if found.success else []
    return min(costs)


def search(structure, bounds, most_nodes, needs_plan=False):
    rules = IntegerRules(structure.matrix, BINARIES, PAIRS, needs_plan)
    return branch_and_bound(WarmLinearSolver(structure.matrix).solve, bounds, rules, [{}], np.inf, most_nodes)


def assert_keeps_the_rules(values):
    assert set(values[BINARIES]) <= {0, 1} and values[PAIRS].min(axis=1) == approx(0, abs=1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_branch_and_bound_equals_brute_force(seed):
    structure, bounds = random_problem(seed, pair_high=(5.0, np.inf)[seed % 2])
    best, was_cut_short = search(structure, bounds, most_nodes=100)
    assert not was_cut_short and best.is_mixed_integer
    assert bounds.cost_of(best) == approx(brute_force(structure, bounds))
    assert_keeps_the_rules(best.values)


def test_branch_and_bound_says_when_it_is_cut_short():
    structure, bounds = random_problem(0)
    without_plan, was_cut_short = search(structure, bounds, 1)
    assert was_cut_short and without_plan.values is None
    assert_keeps_the_rules(search(structure, bounds, 1, needs_plan=True)[0].values)


def test_every_solver_starts_from_cold_where_the_warm_solve_gives_up(monkeypatch):
    monkeypatch.setattr(WarmLinearSolver, "_solve_warm", lambda *arguments: Solution("failed"))
    structure, bounds = random_problem(0)
    planned = solver.Solver(structure, "scip").solve(bounds, 60)
    branched = BranchingSolver(structure).solve(bounds, BINARIES, PAIRS, 60, lambda: None)
    assert [bounds.cost_of(planned), bounds.cost_of(branched)] == approx([brute_force(structure, bounds)] * 2)

    # On each of 30 days, 2 kWh must be bought at 0.5.
    demand_kwh = np.full(30, 2.0)
    daily = Bounds(np.zeros(30), np.full(30, 5.0), demand_kwh, demand_kwh, np.full(30, 0.5))
    pieced = decomposition.solve_in_windows(sparse.eye_array(30, format="csr"), 24.0 * np.arange(30), daily, np.inf)
    assert (pieced.status, pieced.bound) == ("optimal", approx(30))


@pytest.mark.parametrize("name", ["scip", "highs"])
@pytest.mark.parametrize("pair_high", [5.0, 1e11, np.inf])
def test_a_milp_solver_equals_brute_force_whatever_limits_the_pairs(name, pair_high, monkeypatch):
    monkeypatch.setattr(solver, "_MOST_BROKEN_RULES", 0)
    for seed in range(2):
        structure, bounds = random_problem(seed, pair_high)
        solution = solver.Solver(structure, name).solve(bounds, 60)
        assert (solution.status, solution.is_mixed_integer) == ("optimal", True)
        assert bounds.cost_of(solution) == approx(brute_force(structure, bounds))
        assert_keeps_the_rules(solution.values)


@pytest.mark.parametrize("name", ["scip", "highs"])
def test_a_milp_solver_keeps_its_plan_at_the_time_limit(name):
    """A market split: plans are easy to find, and a proof takes hours."""
    weights = np.random.default_rng(0).integers(0, 100, (6, 50)).astype(float)
    halves, matrix = weights.sum(axis=1) // 2, sparse.csr_array(np.hstack((weights, np.eye(6), -np.eye(6))))
    is_integer = np.arange(62) < 50
    bounds = Bounds(np.zeros(62), np.where(is_integer, 1, np.inf), halves, halves, 1.0 * ~is_integer)
    solution = MilpSolver(name).solve(Milp(matrix, bounds, is_integer), time.monotonic() + 1)
    assert solution.status == "unproven" and solution.bound < bounds.cost_of(solution)
    assert matrix @ solution.values == approx(halves)


@pytest.mark.parametrize(("demand_charge", "is_proven_in_windows"), [(0, True), (20, False)])
def test_windows_give_the_optimum_of_the_whole_or_nothing(demand_charge, is_proven_in_windows, monkeypatch):
    rng, answers = np.random.default_rng(0), []
    devices = {
        "grid": grid(rng.uniform(0.1, 0.5, 480), demand_charge=demand_charge),
        "roof": pv(rng.uniform(0, 30, 480)),
        "plugs": load(rng.uniform(10, 60, 480) * np.linspace(1, 2, 480)),
        "battery": storage(60, charge_efficiency=0.9),
    }
    whole = hubloop.run(site(devices, 480), "optimal").summary

    def in_windows(*arguments):
        answers.append(decomposition.solve_in_windows(*arguments))
        return answers[-1]

    monkeypatch.setattr(solver, "solve_in_windows", in_windows)
    monkeypatch.setattr(solver, "_MOST_WHOLE_COLUMNS", 0)
    monkeypatch.setattr(solver.Solver, "_most_warm_columns", 0)
    pieced = hubloop.run(site(devices, 480), "optimal").summary
    assert (answers[0] is not None) == is_proven_in_windows
    assert pieced["optimum"]["is_bound"] and pieced["optimal_cost"] == approx(whole["optimal_cost"])


@pytest.mark.parametrize(("seed", "likely_gap", "unit"), [(0, 0.05, 1), (1, 0.05, 1e6), (2, 1e-4, 1), (3, 1e-4, 1e-8)])
def test_counts_give_the_best_schedule_of_an_on_off_heat_pump(seed, likely_gap, unit, monkeypatch):
    """Against all 1,024 schedules. With a small first gap, the limits that it implies cut the optimum off."""
    monkeypatch.setattr(solver, "_MOST_BROKEN_RULES", 0)
    monkeypatch.setattr(solver, "_BRIEF_NODES", 0)
    monkeypatch.setattr(commitment_counts, "_LIKELY_GAP", likely_gap)
    rng = np.random.default_rng(seed)
    prices, demand_kw = rng.uniform(0.1, 0.4, 10), rng.uniform(3, 6, 10)

    def cost(schedule):
        """The tank takes all that it can; the rest is dumped at 0.05, or shed at 50."""
        level_kwh, total = 0.0, schedule @ prices * 3
        for surplus_kwh in schedule * 9 - demand_kw:
            level_kwh += surplus_kwh
            total += max(level_kwh - 7, 0) * 0.05 + max(-level_kwh, 0) * 50
            level_kwh = min(max(level_kwh, 0), 7)
        return total

    pump = converter("electricity", {"heat": 3}, 9, min_kw=9)
    penalties = {"unserved": 50 * unit, "dumped": 0.05 * unit}
    devices = {
        "grid": grid(prices * unit),
        "pump": pump,
        "tank": storage(7, carrier="heat"),
        "rooms": load(demand_kw, "heat"),
    }
    summary = hubloop.run(site(devices, 10, penalties=penalties), "optimal").summary
    assert summary["optimal_cost"] / unit == approx(min(map(cost, np.array([*itertools.product((0, 1), repeat=10)]))))
    assert (summary["optimum"]["status"], summary["optimum"]["is_bound"]) == ("optimal", True)


def test_a_clash_with_highspy_names_its_remedy(monkeypatch):
    """As the loader fails where highspy has brought another HiGHS library into the process."""

    def clashing_import(name, *arguments):
        if name.startswith("ortools"):
            raise ImportError("libortools.so.9: undefined symbol: _Z19setLocalOptionValueRK15HighsLogOptions")
        return real_import(name, *arguments)

    real_import = builtins.__import__
    monkeypatch.setattr(builtins, "__import__", clashing_import)
    with pytest.raises(ImportError, match=r"after highspy.*pip uninstall highspy"):
        runpy.run_path(backends.__file__)


def tank_problem(first, level, demand, price, most):
    """Buying for a tank over the steps from `first` on. The columns are each step's purchase, then its level."""
    steps = demand.size
    is_planned = np.arange(steps) >= first
    change = np.where(np.arange(steps) == first, level, 0) - demand
    high = np.append(most, np.full(steps, 5.0)) * np.tile(is_planned, 2)
    rows = (np.where(is_planned, change, side) for side in (-np.inf, np.inf))
    return Bounds(np.zeros(2 * steps), high, *rows, np.append(price, np.zeros(steps)))


@pytest.mark.parametrize("surprise", [None, "level", "demand", "price", "most"])
@pytest.mark.parametrize("seed", range(4))
def test_the_rest_of_a_plan_is_kept_only_if_nothing_has_changed(seed, surprise, monkeypatch):
    rng, steps = np.random.default_rng(seed), 6
    given = {"demand": rng.uniform(1, 3, steps), "price": rng.uniform(0.1, 1, steps), "most": np.full(steps, 6.0)}
    matrix = np.hstack((-np.eye(steps), np.eye(steps) - np.eye(steps, k=-1)))
    no_pairs = (np.zeros((0, 2), int), np.zeros(0, int))
    rolling = solver.RollingSolver(Structure(sparse.csr_array(matrix), np.zeros(2 * steps, bool), *no_pairs), "scip")
    given["level"] = rolling.solve(tank_problem(0, 1.0, **given), 10).values[steps]
    if surprise:
        given[surprise] = given[surprise] * 0.7 + 0.1
    solves, solve = [], WarmLinearSolver.solve
    monkeypatch.setattr(WarmLinearSolver, "solve", lambda *arguments: solves.append(1) or solve(*arguments))

    later = tank_problem(1, **given)
    solution = rolling.solve(later, 10)

    limits = np.column_stack((later.low, later.high))
    expected = optimize.linprog(later.cost, A_eq=matrix[1:], b_eq=later.row_high[1:], bounds=limits)
    assert solution.status == "optimal" and later.cost_of(solution) == approx(expected.fun)
    assert matrix[1:] @ solution.values == approx(later.row_high[1:])
    assert bool(solves) == bool(surprise)
