"""`hubloop.worst_case` searches for the PV forecast that costs a controller most."""

import os
from collections.abc import Iterator, Mapping
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hubloop.core.device import forecast_series, stand_in_of
from hubloop.core.error_model import Extent
from hubloop.core.errors import RunError, bad_input, show
from hubloop.core.timeline import Floats, Timeline
from hubloop.formats.folder import WORST_FILE, check_folder
from hubloop.formats.text import money
from hubloop.runtime.loading import checked_seed, controller_choice
from hubloop.runtime.trust import names_a_file
from hubloop.scenarios.document import Source
from hubloop.scenarios.forecasts import correlations_without, models_in
from hubloop.scenarios.scenario import Scenario
from hubloop.scenarios.yaml_writer import scenario_text
from hubloop.studies.arguments import ControllerSpec, checked_count, listed
from hubloop.studies.batch import Figures, Job
from hubloop.studies.design import Case, load_for
from hubloop.studies.engine import Execution, RunPool, study_identity
from hubloop.studies.forecast_search import RANDOM, Budget, ForecastSearch
from hubloop.studies.robustness import checked_sizes, pv_names
from hubloop.studies.study import Study, summary_heading

_MOST_RUNS = 10_000
_FIGURES = ("total_cost", "optimal_cost", "regret", "regret_percent", "unserved_kwh", "network.violations")
_MARKET_FIGURES = ("costs.imbalance", "imbalance_short_kwh", "imbalance_long_kwh")


def worst_case(
    scenario: Scenario | Source,
    sigma: float,
    controller: ControllerSpec | None = None,
    runs: int = 300,
    seed: int = 0,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    out: str | os.PathLike[str] | None = None,
    report: bool = True,
    overrides: Mapping[str, Any] | None = None,
    trust: bool = False,
    progress: bool = False,
) -> Study:
    """Search for the PV forecast within an error budget that costs a controller most.

    The forecast is one series for the whole run, as ``replay`` has it. This is a search, and proves no bound: a more
    costly forecast may exist.

    Parameters
    ----------
    scenario
        A path, a bundled name, a dict or a loaded scenario.
    sigma
        The budget: each PV device's RMS error over its daylight steps, as a share of its rated power.
    controller
        A name or a class. By default the scenario's own.
    runs
        How many forecasts are tried. A larger number goes on where a smaller one stopped.
    seed
        Of the search, and of each run.
    workers
        How many processes do the runs.
    scheduler
        The address of a Dask scheduler, to use its workers.
    out
        A folder to save into, and to resume from. It also gets ``worst.yaml``, which repeats the worst run.
    report
        Whether to save the HTML report there too.
    overrides
        Values that change the scenario, by dotted path.
    trust
        Whether the scenario may run the code that it names.
    progress
        Whether to show progress.

    Returns
    -------
    The study. Its `summary` has the worst run's ``regret`` and ``forecasts``, and `runs` has a row for each try.

    Examples
    --------
    >>> study = hubloop.worst_case("home", sigma=0.1)
    >>> study.summary["regret"], study.summary["forecasts"]["roof"]["forecast_kw"]
    >>> study.plot()
    """
    execution = Execution(workers, scheduler, out, report, progress)
    if out is not None:
        check_folder(Path(out), [WORST_FILE])
    sigma, runs, seed = _checked_sigma(sigma), checked_count("runs", runs, _MOST_RUNS), checked_seed(seed)
    given = load_for([controller], scenario, overrides, trust)
    names, budget = _budget(given, sigma)
    # The runs differ only in the values that are replayed, so they share one scenario and its optimum.
    replaying = load_for([controller], given, _replays(given, names, budget.truths_kw, sigma))
    case = Case(replaying, controller_choice(replaying, controller))
    identity = study_identity("worst-case", seed, [case], {"sigma": sigma})
    search, figures = ForecastSearch(budget, given.timeline.step_h, seed), list[Figures]()
    with RunPool(execution, identity, f"{given.name} forecasts", runs) as pool:
        while (first := len(figures)) < runs:
            candidates = search.ask()[: runs - first]
            jobs = [
                Job(0, run, case, seed, _settings(replaying, names, budget.forecasts_kw(candidate.errors)))
                for run, candidate in zip(count(first), candidates)
            ]
            figures += pool.figures(jobs)
            search.tell(candidates, [_cost(row) for row in figures[first:]])
    table = pd.DataFrame([_kept(row) for row in figures], dtype=float)
    table.insert(0, "run", range(runs))
    table.insert(1, "origin", [candidate.origin for candidate in search.tried])
    options = {"controller": controller, "sigma": sigma, "runs": runs, "seed": seed}
    summary = summary_heading("worst-case", given, options.items())
    summary |= {"controller": case.choice.name, "sigma": sigma, "seed": seed}
    summary |= _findings(given.timeline, table, figures[int(np.argmax(search.costs))])
    errors = search.tried[summary["worst_run"]].errors
    forecasts_kw = budget.forecasts_kw(errors)
    summary["forecasts"] = {
        name: {"rated_kw": rated_kw.item(), "rms": float(rms), "true_kw": true.tolist(), "forecast_kw": kw.tolist()}
        for name, rated_kw, rms, true, kw in zip(
            names, budget.rated_kw, budget.rms(errors), budget.truths_kw, forecasts_kw, strict=True
        )
    }
    summary["worst_scenario"] = _worst_text(given, controller, _replays(given, names, forecasts_kw, sigma), summary)
    summary["warnings"] = [*given.warnings, *_warnings(summary)]
    return pool.study(summary, table, _conclusion)


def _checked_sigma(sigma: Any) -> float:
    if len(listed(sigma)) != 1 or not (size := checked_sizes(sigma)[0]):
        raise bad_input(f"sigma is {show(sigma)}", "Give one share of rated power above 0: 0.1 is 10 %.")
    return size


def _budget(scenario: Scenario, sigma: float) -> tuple[list[str], Budget]:
    """Return the names of the PV devices that give power at some time, and the budget of their errors."""
    found: dict[str, tuple[Floats, Extent]] = {}
    for name in pv_names(scenario):
        device = stand_in_of(scenario.devices[name]) or scenario.devices[name]
        extent = Extent.of(device, true_kw := forecast_series(device))
        if extent.base_kw and extent.is_counted(true_kw).any():
            found[name] = true_kw, extent
    if not found:
        remedy = "Add a pv device, or run over hours of daylight."
        raise bad_input("has no PV power to forecast", remedy, file=scenario.document.source or scenario.name)
    truths_kw, extents = zip(*found.values(), strict=True)
    return list(found), Budget(np.array(truths_kw), extents, sigma)


def _replays(scenario: Scenario, names: list[str], forecasts_kw: Floats, sigma: float) -> dict[str, Any]:
    """Return overrides that replay these forecasts.

    `sigma` and `nowcast` tell a hedging controller the truth: the error is the same at any lead.
    """
    section = scenario.document.values.get("forecast") or {}
    overrides = correlations_without(section, names)
    for name, forecast_kw in zip(names, forecasts_kw, strict=True):
        is_by_key = name in section and () not in dict(models_in(section[name]))
        path = f"forecast.{name}.{scenario.devices[name].forecast_key}" if is_by_key else f"forecast.{name}"
        overrides[path] = {"type": "replay", "sigma": sigma, "nowcast": 1, "values": forecast_kw.tolist()}
    return overrides


def _settings(scenario: Scenario, names: list[str], forecasts_kw: Floats) -> dict[str, Any]:
    """Return the settings of the scenario's `replay` models with these forecasts as their values."""
    return {
        name: scenario.forecasts[name].settings.model_copy(update={"values": forecast_kw})
        for name, forecast_kw in zip(names, forecasts_kw, strict=True)
    }


def _kept(figures: Figures) -> dict[str, Any]:
    """Return the figures of a run that the study keeps. Those of a day-ahead market are there only with one."""
    return {key: figures[key] for key in (*_FIGURES, *(_MARKET_FIGURES if _MARKET_FIGURES[0] in figures else ()))}


def _cost(figures: Figures) -> float:
    """Return what the search maximises, which is a run's regret."""
    if figures["regret"] is None:
        raise RunError("there is no optimum to measure regret against. Raise controller.optimum_time_limit.")
    return figures["regret"]


def _findings(timeline: Timeline, runs: pd.DataFrame, worst: Figures) -> dict[str, Any]:
    """Return the summary's figures: the worst run's, and those of the perfect and the random forecasts."""
    random = runs["regret"][runs["origin"] == RANDOM]
    of_random = {"runs": len(random), "mean_regret": float(random.mean()), "worst_regret": float(random.max())}
    time = {"start": timeline.index[0].isoformat(), "timezone": timeline.timezone, "step_s": timeline.step_s}
    return {
        "worst_run": int(runs["regret"].argmax()),
        **_kept(worst),
        "proves_bound": False,
        "optimum_is_bound": bool(worst["optimum.is_bound"]),
        "perfect_forecast_regret": float(runs["regret"][0]),
        "random": of_random if len(random) else None,
        "time": time | {"steps": timeline.count},
    }


def _worst_text(
    scenario: Scenario, controller: ControllerSpec | None, replays: Mapping[str, Any], summary: Mapping[str, Any]
) -> str | None:
    """Return the text of a scenario that repeats the worst run, or None for one that only Python can state."""
    overrides: dict[str, Any] = {"name": f"{scenario.name}, worst case", **replays}
    if controller is not None:
        file, _, name = str(controller).rpartition(":")
        if names_a_file(controller) and os.path.isfile(file):
            controller = f"{os.path.abspath(file)}:{name}"
        fields = controller_choice(scenario, controller).cls.Settings.model_fields
        section = scenario.document.values.get("controller") or {}
        overrides["controller"] = {"type": controller} | {key: value for key, value in section.items() if key in fields}
    command = f"hubloop run {WORST_FILE} --seed {summary['seed']}" + " --trust" * scenario.document.trusted
    heading = f"The most costly PV forecast that a search found within an RMS error of {summary['sigma']:g}."
    try:
        return scenario_text(scenario.document.overridden(overrides), [heading, f"Repeat it with: {command}"])
    except TypeError:
        return None


def _warnings(summary: Mapping[str, Any]) -> Iterator[str]:
    if summary["unserved_kwh"] > 1e-4:
        yield f"Under the worst forecast, {summary['unserved_kwh']:,.4g} kWh of demand go unserved."
    if summary["network.violations"]:
        yield "Under the worst forecast, the network leaves its limits."
    if not summary["optimum_is_bound"]:
        yield "optimal_cost is no true bound; a run of the scenario says why."
    if summary["worst_scenario"] is None:
        yield f"There is no {WORST_FILE}, as a file cannot hold Python objects. The summary has the forecasts."


def _conclusion(summary: Mapping[str, Any]) -> str:
    """Return the sentences that set the worst regret beside that of perfect and of random forecasts."""

    def amount(value: float) -> str:
        return money(value, summary["currency"])

    text = (
        f"Of {summary['total_runs']:,} PV forecasts within an RMS error of {summary['sigma']:g}, the worst gives "
        f"{summary['controller']} a regret of {amount(summary['regret'])}. "
        f"A perfect one gives {amount(summary['perfect_forecast_regret'])}"
    )
    if random := summary["random"]:
        text += f", and random ones of that size {amount(random['mean_regret'])} on average"
    return f"{text}. This is a search and proves no bound: a worse forecast may exist."
