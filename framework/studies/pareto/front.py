"""`hubloop.pareto` finds the front of cost and emissions.

Each plan is run on the plant, so that a point's figures are billed and not merely planned.
"""

import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hubloop.controllers.controller import Setpoints
from hubloop.controllers.milp.program import Plan
from hubloop.controllers.optimal import Optimal
from hubloop.core.errors import bad_input, did_you_mean, show
from hubloop.core.site import Choice, Situation
from hubloop.core.timeline import Floats
from hubloop.core.traits import traits_of
from hubloop.formats.text import money
from hubloop.results.accounts import Accounts
from hubloop.results.figures import costs_by_kind, device_figures, energy_figures
from hubloop.runtime.closed_loop import Loop
from hubloop.runtime.loading import checked_seed, load
from hubloop.runtime.pre_run import set_up
from hubloop.runtime.progress import progress_bar
from hubloop.runtime.setup import Setup
from hubloop.runtime.world import simulate
from hubloop.scenarios.document import Source
from hubloop.scenarios.scenario import Scenario
from hubloop.studies.arguments import checked_count
from hubloop.studies.pareto.measures import compromise, hypervolume
from hubloop.studies.pareto.nsga2 import nsga2_front, require_pymoo
from hubloop.studies.pareto.trade_off import Objective, TradeOff, chosen_objective, exact_front
from hubloop.studies.study import Study, summary_heading

_METHODS = ("exact", "nsga2")
_POINTS, _POPULATION, _GENERATIONS = 11, 40, 50
_MOST_POINTS, _MOST_GENERATIONS = 1_000, 100_000
# Of the largest value: how far the plant may differ from a plan by rounding alone.
_REPLAY_TOLERANCE = 1e-5
_ENERGY_FIGURES = (
    "import_kwh", "export_kwh", "peak_import_kw", "pv_curtailed_kwh", "wind_curtailed_kwh", "shifted_kwh",
    "load_curtailed_kwh", "replaced_kwh", "unserved_kwh", "dumped_kwh", "shortfall_kwh",
)  # fmt: skip
# Runs that share a mosaik world are quicker, but hold their records in memory together.
_MOST_STEPS_AT_ONCE = 20_000


# By method, the plans that it found and facts about its effort.
_Found = Mapping[str, tuple[list[Floats], dict[str, float]]]


def pareto(
    scenario: Scenario | Source,
    method: str = "exact",
    points: int | None = None,
    pollutant: str | None = None,
    *,
    population: int | None = None,
    generations: int | None = None,
    seed: int = 0,
    overrides: Mapping[str, Any] | None = None,
    trust: bool = False,
    progress: bool = False,
) -> Study:
    """The least cost at each level of emissions, with perfect foresight.

    Parameters
    ----------
    scenario
        A path, a bundled name, a dict or a loaded scenario.
    method
        `"exact"`, or `"nsga2"` to also search the same problem with NSGA-II.
    points
        At how many emission limits the exact front is solved. By default 11, or the population.
    pollutant
        The one whose mass in kg is traded against cost. By default the only one, or else the cost of all that are
        priced.
    population, generations
        For NSGA-II. By default 40 and 50.
    seed
        For NSGA-II's random choices.
    overrides
        Values to change, by dotted path.
    trust
        Whether the scenario may run the code that it names.
    progress
        Whether to show a progress bar.

    Returns
    -------
    study
        Its `runs` has a row for each point.

    Examples
    --------
    >>> front = hubloop.pareto("park", points=5).runs
    """
    if method not in _METHODS:
        raise bad_input(f"the method is {show(method)}", did_you_mean(method, _METHODS))
    if method == "nsga2":
        require_pymoo()
    elif population is not None or generations is not None:
        raise bad_input("population and generations belong to NSGA-II", "Add --method nsga2, or leave them out.")
    search = {
        "population": _count("population", population, _POPULATION, 4, _MOST_POINTS),
        "generations": _count("generations", generations, _GENERATIONS, 1, _MOST_GENERATIONS),
        "seed": checked_seed(seed),
    }
    # More points give more hypervolume, so the two methods get as many.
    points = _count("points", points, search["population"] if method == "nsga2" else _POINTS, 2, _MOST_POINTS)
    scenario = load(scenario, overrides=overrides, trust=trust)
    objective, setup = chosen_objective(scenario, pollutant), set_up(scenario)
    began = time.process_time()
    with progress_bar(f"{scenario.name} front", points, progress) as advance_to:
        problem = TradeOff(setup, objective)
        plans = exact_front(problem, points, advance_to)
    exact_solves, unproven = problem.solves, problem.unproven
    found = {"exact": (plans, {"seconds": time.process_time() - began, "solves": exact_solves})}
    if method == "nsga2":
        began = time.process_time()
        with progress_bar("NSGA-II generations", search["generations"], progress) as advance_to:
            plans = nsga2_front(problem, **search, advance_to=advance_to)
        facts = {"seconds": time.process_time() - began, "solves": problem.solves - exact_solves, **search}
        found["nsga2"] = plans, facts
    options = {"method": method, "points": points, "pollutant": pollutant, **(search if method == "nsga2" else {})}
    return _study(summary_heading("pareto", scenario, options.items()), setup, problem, found, unproven)


def _count(name: str, count: object, default: int, least: int, most: int) -> int:
    return default if count is None else checked_count(name, count, most, least)


def _study(summary: dict[str, Any], setup: Setup, problem: TradeOff, found: _Found, unproven: int) -> Study:
    """Return the study, with a row for each plan of each method as the plant ran it."""
    scenario, objective, tables, methods = setup.scenario, problem.objective, [], {}
    for method, (plans, facts) in found.items():
        table = pd.DataFrame(_replayed(setup, objective, [problem.plan(plan) for plan in plans]))
        tables.append(table)
        points, front = (rows[["cost", "emissions"]].to_numpy() for rows in (table, tables[0]))
        best = compromise(points, front)
        table.insert(0, "method", method)
        table.insert(1, "point", range(len(table)))
        table.insert(4, "is_compromise", table["point"] == best)
        table.insert(5, "abatement_price", -table["cost"].diff() / table["emissions"].diff())
        methods[method] = {
            "points": len(table),
            **facts,
            "hypervolume": hypervolume(points, front),
            "compromise": {"point": best, "cost": float(points[best, 0]), "emissions": float(points[best, 1])},
        }
    runs = pd.concat(tables, ignore_index=True)
    planned = np.array([problem.objectives(plan) for plans, _ in found.values() for plan in plans])
    summary |= {
        "objective": {"label": objective.label, "unit": objective.unit, "pollutants": list(objective.weights)},
        "methods": methods,
        "warnings": [*scenario.warnings, *_warnings(setup, runs, planned, unproven)],
        "text_columns": ["method"],
    }
    return Study(summary | {"conclusion": _conclusion(summary, runs)}, runs)


def _conclusion(summary: Mapping[str, Any], runs: pd.DataFrame) -> str:
    """Return the sentences that say how far emissions can fall, and at what cost."""
    objective, currency, methods = summary["objective"], summary["currency"], summary["methods"]
    label, unit, front = objective["label"], objective["unit"], runs[runs["method"] == "exact"]
    cheapest, cleanest = front.iloc[0], front.iloc[-1]
    if len(front) == 1:
        amounts = f"{money(cheapest['cost'], currency)} with {money(cheapest['emissions'], unit)}"
        return f"There is no trade-off: the cheapest plan also has the least {label} ({amounts})."

    def trade(point: Mapping[str, Any]) -> str:
        less, more = cheapest["emissions"] - point["emissions"], point["cost"] - cheapest["cost"]
        return f"{100 * less / cheapest['emissions']:.3g} % for {money(more, currency)} more"

    text = f"From the cheapest plan, {label} can fall by {trade(cleanest)}"
    if 0 < methods["exact"]["compromise"]["point"] < len(front) - 1:
        text += f"; at the compromise it falls by {trade(methods['exact']['compromise'])}"
    if "nsga2" in methods:
        share = methods["nsga2"]["hypervolume"] / methods["exact"]["hypervolume"]
        text += f". NSGA-II reaches {100 * share:.1f} % of the exact front's hypervolume"
    return f"{text}."


def _warnings(setup: Setup, runs: pd.DataFrame, planned: Floats, unproven: int) -> Iterator[str]:
    """Yield warnings on unproven solves, on plans that the plant did not follow, and on penalties in the
    cheapest plan.
    """
    if unproven:
        yield (
            f"{unproven} solves ended without proof of their optimum, so the true front may lie lower. "
            "Raise controller.optimum_time_limit."
        )
    error = abs(runs[["cost", "emissions"]].to_numpy() - planned)
    if count := int((error > _REPLAY_TOLERANCE * abs(planned).max(axis=0) + 1e-9).any(axis=1).sum()):
        yield (
            f"At {count} points the plant did not do as planned; cost differs by up to {error[:, 0].max():.4g} and "
            f"emissions by {error[:, 1].max():.4g}. The figures are the plant's."
        )
        if setup.enforced_feeder:
            yield "The front is planned without the feeder's limits, which the hub then keeps. Better plans may exist."
    for key, words in (("unserved_kwh", "unserved"), ("dumped_kwh", "dumped"), ("shortfall_kwh", "owed")):
        if runs[key][0] > 1e-4:
            yield f"Even the cheapest plan leaves {runs[key][0]:,.4g} kWh {words}."
    yield from setup.bound_caveats
    if setup.final_price:
        yield "Final energy prices are those of the scenario's own optimum, and stay the same along the front."


class _PlanFollower(Optimal):
    """This controller follows a plan that it is given."""

    def decide(self, situation: Situation) -> Setpoints:
        assert self._plan is not None
        setpoints, self._expected_kw = self._plan.at(situation.index)
        return setpoints


def _replayed(setup: Setup, objective: Objective, plans: Sequence[Plan]) -> list[dict[str, float]]:
    """Run each plan on the plant, and return its figures."""
    choice = Choice("optimal", _PlanFollower, setup.scenario.controller.settings)
    size = max(_MOST_STEPS_AT_ONCE // setup.timeline.count, 1) if setup.can_share_world else 1
    rows = []
    for first in range(0, len(plans), size):
        loops = []
        for plan in plans[first : first + size]:
            loops.append(loop := Loop(setup, choice, 0))
            assert isinstance(loop.controller, _PlanFollower)
            loop.controller._plan = plan
        simulate(loops)
        rows += [_figures(Accounts(setup, loop.record), objective) for loop in loops]
    return rows


def _figures(accounts: Accounts, objective: Objective) -> dict[str, float]:
    """Return a point's row. Its `cost` leaves out the price of the pollutants that are on the emission axis."""
    costs, emitted_kg, rules = costs_by_kind(accounts.costs), accounts.emitted_kg, accounts.setup.scenario.emissions
    energy, total_cost = energy_figures(accounts, device_figures(accounts)), sum(costs.values())
    step_h, plant = accounts.setup.timeline.step_h, accounts.setup.plant
    return {
        "cost": total_cost - sum(rules[name].price * emitted_kg[name] for name in objective.weights),
        "emissions": sum(weight * emitted_kg[name] for name, weight in objective.weights.items()),
        "total_cost": total_cost,
        **{f"emissions_kg.{name}": mass_kg for name, mass_kg in emitted_kg.items()},
        **{f"costs.{kind}": amount for kind, amount in costs.items()},
        **{key: energy[key] for key in _ENERGY_FIGURES},
        **{
            f"supplied_kwh.{name}.{carrier}": float(accounts.columns[name][f"{carrier}_kw"].clip(0).sum() * step_h)
            for name, device in plant.items()
            for carrier in traits_of(device).supplies
            if f"{carrier}_kw" in accounts.columns[name]
        },
    }
