"""`hubloop.explain`: splits a run's regret by its causes, with Shapley values.

A cause is something that the controller does not know: a series that is forecast, a device's wrong `model:`, its
surprises, or a breakdown. The run is repeated, with the same seed, with only some of the causes in place. With none it
gives the controller's own part.

Causes interact, so what one adds depends on which are there already. Its part is the mean of what it adds over the
orders in which the causes can be put in. The parts of any one order sum to the regret, and so do their means.
"""

import hashlib
import json
import os
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import permutations
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from hubloop.core.device import Device, is_disturbance
from hubloop.core.site import Choice
from hubloop.core.wording import count
from hubloop.drivers.run import run
from hubloop.formats.folder import RUN_FILES, check_folder
from hubloop.results.result import Result
from hubloop.runtime.disturbance import series_names
from hubloop.runtime.loading import controller_choice
from hubloop.scenarios.document import Source
from hubloop.scenarios.scenario import Scenario
from hubloop.simulators.forecasts.models import Noisy
from hubloop.studies.arguments import ControllerSpec
from hubloop.studies.batch import Job
from hubloop.studies.design import Case, load_for
from hubloop.studies.engine import Execution, RunPool, study_identity

# Up to this many causes, every subset of them is run. With more, orders are drawn for about as many runs.
_MOST_EXACT_CAUSES = 6
# Starting workers takes some seconds, so less work than this stays in the process.
_LEAST_SHARED_WORK_S = 10.0


class _Cause(NamedTuple):
    """A cause is one thing that the controller does not know."""

    # `forecast`, `model` or `surprises`, or the key of a breakdown.
    kind: str
    # Of the forecast or the device, or `controller`.
    name: str


def explain(
    scenario: Scenario | Source,
    controller: ControllerSpec | None = None,
    seed: int = 0,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    out: str | os.PathLike[str] | None = None,
    report: bool = True,
    overrides: Mapping[str, Any] | None = None,
    trust: bool = False,
    progress: bool = False,
) -> Result:
    """Run a scenario as `run` does, and split its regret by cause.

    Parameters
    ----------
    scenario
        Anything that `load` takes.
    controller
        A controller's name or class. By default the scenario's.
    seed
        The seed of the forecast errors.
    workers
        How many processes repeat the run, with some of the causes taken away.
    scheduler
        The address of a Dask scheduler, to use its workers.
    out
        A folder to save into, and to resume from.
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
    The run's result. Its summary also has ``regret_parts``, which sum to ``regret``, and ``regret_method``.

    Examples
    --------
    >>> result = hubloop.explain("home", overrides={"devices.battery.model.max_kwh": 8})
    >>> result.summary["regret_parts"]  # by "controller", "forecast.roof" and "model.battery"
    """
    execution = Execution(workers, scheduler, None, report, progress)
    if out is not None:
        check_folder(Path(out), RUN_FILES)
    scenario, began = load_for([controller], scenario, overrides, trust), perf_counter()
    result = run(scenario, controller, seed, progress=progress)
    summary, run_s = result.summary, perf_counter() - began
    if summary["regret"] is None:
        summary["warnings"].append("With no optimal_cost there is no regret to explain.")
        summary |= {"regret_parts": None, "regret_method": None}
    else:
        case = Case(scenario, controller_choice(scenario, controller))
        _add_parts(summary, case, execution, None if out is None else Path(out), run_s)
    if out is not None:
        result.save(out, report)
    return result


def _add_parts(summary: dict[str, Any], case: Case, execution: Execution, out: Path | None, run_s: float) -> None:
    """Repeat the run with subsets of the causes, and add `regret_parts` and `regret_method` to its summary."""
    causes, seed = _causes(case.scenario), summary["seed"]
    orders = _orders(len(causes), seed)
    # Each is the numbers of the causes that are in place. The run itself has them all.
    subsets = list(dict.fromkeys(frozenset(order[:size]) for order in orders for size in range(len(causes))))
    jobs = [
        Job(cell, 0, case._replace(scenario=_with_only(case.scenario, [causes[n] for n in subset])), seed)
        for cell, subset in enumerate(subsets)
    ]
    if execution.workers is None and execution.scheduler is None and run_s * len(jobs) < _LEAST_SHARED_WORK_S:
        execution = replace(execution, workers=1)
    identity = study_identity("explain", seed, [case], {})
    # Named after its run, since another run may take over the same folder.
    folder = out and out / f"explaining-{hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:12]}"
    with RunPool(replace(execution, out=folder), identity, "Repeats", len(jobs)) as pool:
        costs = {subset: figures["total_cost"] for subset, figures in zip(subsets, pool.figures(jobs), strict=True)}
    if folder:
        shutil.rmtree(folder, ignore_errors=True)
    costs[frozenset(range(len(causes)))] = summary["total_cost"]
    added = np.zeros((len(orders), len(causes)))
    for row, order in zip(added, orders, strict=True):
        row[list(order)] = np.diff(np.array([costs[frozenset(order[:size])] for size in range(len(order) + 1)]))
    names = [".".join(cause) for cause in causes]
    parts = dict(zip(names, added.mean(axis=0).tolist(), strict=True))
    summary["regret_parts"] = {"controller": summary["regret"] - sum(parts.values()), **parts}
    summary["regret_method"] = {
        "name": "shapley",
        "is_exact": len(causes) <= _MOST_EXACT_CAUSES,
        "orders": len(orders),
        "runs": len(jobs),
        "ranges": {name: [min(column), max(column)] for name, column in zip(names, added.T.tolist(), strict=True)},
        "text": _method_text(len(causes), len(orders), len(jobs)),
    }
    summary["warnings"] += sorted(pool.warnings)


def _causes(scenario: Scenario) -> list[_Cause]:
    """Return the scenario's causes: forecasts, wrong models, surprises and breakdowns."""
    forecasts = dict.fromkeys((*scenario.forecasts, *_disturbing_series(scenario), *map(".".join, scenario.unforeseen)))
    return [
        *(_Cause("forecast", name) for name in sorted(forecasts)),
        *(_Cause("model", name) for name in sorted(scenario.beliefs)),
        *(_Cause("surprises", name) for name, device in sorted(scenario.devices.items()) if device._holds_surprises()),
        *(_Cause(*key) for key in sorted((*scenario.breakdowns.spells, *scenario.breakdowns.delay_steps))),
    ]


def _disturbing_series(scenario: Scenario) -> list[str]:
    """Return the series of the devices that have no planning block. They are always forecast, by default by
    persistence.
    """
    devices = {name: device for name, device in scenario.devices.items() if is_disturbance(device)}
    return [series for name, device in devices.items() for series in series_names(name, device).values()]


def _orders(causes: int, seed: int) -> list[Sequence[int]]:
    """Return the orders in which the causes are put in: all of them, or for many causes a random sample."""
    if causes <= _MOST_EXACT_CAUSES:
        return list(permutations(range(causes)))
    rng = np.random.default_rng(seed)
    drawn = [rng.permutation(causes).tolist() for _ in range(max(2**_MOST_EXACT_CAUSES // (2 * causes), 1))]
    # With its reverse, an order shares out exactly what any two causes add together.
    return [turned for order in drawn for turned in (order, order[::-1])]


def _with_only(scenario: Scenario, causes: Sequence[_Cause]) -> Scenario:
    """Return the scenario with only these causes in place.

    It is not loaded anew, since the default penalties depend on which prices are forecast.
    """
    forecasts = {name: model for name, model in scenario.forecasts.items() if ("forecast", name) in causes}
    perfect = Choice("noisy", Noisy, Noisy.Settings(sigma=0))
    forecasts |= {name: perfect for name in _disturbing_series(scenario) if ("forecast", name) not in causes}
    beliefs = {name: device for name, device in scenario.beliefs.items() if ("model", name) in causes}
    revealed = {cause.name for cause in _causes(scenario) if cause.kind == "surprises" and cause not in causes}

    def told(devices: Mapping[str, Device]) -> dict[str, Device]:
        return {
            name: device._as_known(has_foresight=True) if device._holds_surprises() and name in revealed else device
            for name, device in devices.items()
        }

    unforeseen = frozenset(series for series in scenario.unforeseen if ("forecast", ".".join(series)) in causes)
    scenario = replace(scenario, unforeseen=unforeseen)
    devices, breakdowns = told(scenario.devices), scenario.breakdowns.only(causes)
    return replace(scenario, forecasts=forecasts, beliefs=told(beliefs), devices=devices, breakdowns=breakdowns)


def _method_text(causes: int, orders: int, runs: int) -> str:
    """Return the sentences that tell a reader how the parts were found."""
    if not causes:
        return "The controller was told everything truly, so all of the regret is its own."
    text = "The controller's own part is the regret of a repeat in which it is told everything truly. "
    if causes == 1:
        return text + "The other part is the rest."
    over = f"all {orders:,} orders" if causes <= _MOST_EXACT_CAUSES else f"{orders} random orders, so an estimate"
    return text + (
        "Each other part is a Shapley value: what that cause adds to the cost as the causes are put in one by one, "
        f"averaged over {over}. This took {count(runs, 'repeat')} with the run's own seed."
    )
