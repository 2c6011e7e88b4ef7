"""`hubloop.size` searches for the sizes of highest NPV, under the controller that will run the site."""

import os
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any

import pandas as pd

from hubloop.core.errors import InputError, Problem, bad_input, show
from hubloop.core.site import Choice
from hubloop.report.size_page import size_conclusion, sizes_text
from hubloop.results.cash_flows import equipment_payments, present_value
from hubloop.results.economics import Appraisal, check_baseline
from hubloop.runtime.baseline import load_baseline
from hubloop.runtime.loading import checked_seed, controller_choice
from hubloop.scenarios.document import Source
from hubloop.scenarios.scenario import Scenario
from hubloop.scenarios.series.options import is_finite
from hubloop.studies.arguments import ControllerSpec, checked_count, listed
from hubloop.studies.batch import Figures, Job, OptimumOnly, section_of
from hubloop.studies.design import Case, command_of_run, load_for
from hubloop.studies.engine import Execution, RunPool, study_identity
from hubloop.studies.journal import Fingerprint
from hubloop.studies.size_search import Ranges, Sizes, SizeSearch
from hubloop.studies.sizing import stuck_outputs
from hubloop.studies.study import Study, summary_heading

_MOST_SIZES, _MOST_RUNS = 3, 1000
# For each size that is varied. On made-up sites with ridges, a search took up to 9, 23 and 47 runs for 1, 2 and 3.
_RUNS_A_SIZE = 30
# A run of more steps, about two months of hours, takes so long that the search stays near its best.
_MOST_STEPS_SEARCHED_IN_FULL = 1500
# The top is as flat as the range of each size that keeps this share of the best NPV.
_FLAT_SHARE = 0.95
_KEY_FIGURES = ("npv", "annual_saving", "investment", "payback_years", "irr", "npv_with_foresight")


def size(
    scenario: Scenario | Source,
    vary: Mapping[str, tuple[float, float]],
    controller: ControllerSpec | None = None,
    runs: int | None = None,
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
    """Search for the sizes with the highest NPV in closed loop, and for those that perfect foresight would choose.

    Every figure is that of a whole run of the scenario, which needs an `economics` section.

    Parameters
    ----------
    scenario
        A path, a bundled name, a dict or a loaded scenario.
    vary
        One to three dotted paths, each with its lowest and highest value.
    controller
        A name or a class. By default the scenario's own.
    runs
        The most closed-loop runs. By default 30 for each path, and a long scenario stops once its best has settled.
    seed
        Of each run.
    workers
        How many processes do the runs.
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
    The study. Its `summary` has ``best``, ``npv`` and ``foresight``, and `runs` has a row for each closed-loop run.

    Examples
    --------
    >>> study = hubloop.size("house.yaml", {"devices.battery.max_kwh": (0, 20)})
    >>> study.summary["best"], study.summary["npv"]
    """
    execution, ranges, seed = Execution(workers, scheduler, out, report, progress), _checked(vary), checked_seed(seed)
    usual_runs = _RUNS_A_SIZE * len(ranges)
    most_runs = usual_runs if runs is None else checked_count("runs", runs, _MOST_RUNS, 2 ** len(ranges) + 1)
    given = load_for([controller], scenario, overrides, trust)
    sites, choice = _SizedSites(given, ranges, controller, seed), controller_choice(given, controller)
    identity = study_identity("size", seed, [Case(given, choice)], {"its ranges": ranges})
    with RunPool(execution, identity, f"{given.name} runs, at most", usual_runs + most_runs + 2) as pool:
        foresight = SizeSearch(ranges, sites.jumps, None, is_full=True)
        sites.search(foresight, usual_runs, pool, is_closed_loop=False)
        is_full = runs is not None or given.timeline.count <= _MOST_STEPS_SEARCHED_IN_FULL
        search = SizeSearch(ranges, sites.jumps, foresight, is_full)
        tried = sites.search(search, most_runs, pool, is_closed_loop=True)
    figures = {sizes: appraisal.figures() for sizes, appraisal in tried.items()}
    # Each closed-loop run has an optimum too, which may beat those that the search with foresight tried.
    foresight.npv |= {at: npv for at in tried if (npv := figures[at]["npv_with_foresight"]) is not None}
    options: list[tuple[str, object]] = [("vary", f"{path}={low!r}..{high!r}") for path, (low, high) in ranges.items()]
    summary = summary_heading("size", given, [*options, ("runs", runs), ("controller", controller), ("seed", seed)])
    summary |= {"controller": choice.name, "seed": seed, **_findings(ranges, search, foresight)}
    best = tried[search.best]
    summary |= {"economics": figures[search.best], "best_command": command_of_run(best.scenario, controller, seed)}
    summary["warnings"] = list(_warnings(summary, best, search))
    rows = [[*sizes, *(figures[sizes][key] for key in _KEY_FIGURES)] for sizes in tried]
    return pool.study(summary, pd.DataFrame(rows, columns=[*ranges, *_KEY_FIGURES], dtype=float), size_conclusion)


def _checked(vary: Any) -> Ranges:
    """Return each path with its range, or raise InputError."""
    remedy = "Give one to three paths, each with a lowest and a higher size, as in devices.battery.max_kwh=0..20."
    given = {path: listed(ends) for path, ends in vary.items()} if isinstance(vary, Mapping) else {}
    are_ranges = all(len(ends) == 2 and all(map(is_finite, ends)) and ends[0] < ends[1] for ends in given.values())
    if not (are_ranges and 1 <= len(given) <= _MOST_SIZES):
        raise bad_input(f"vary is {show(vary)}", remedy)
    return {path: (float(low), float(high)) for path, (low, high) in given.items()}


class _SizedSites:
    """These are the scenario at any sizes within the ranges. It is checked at their ends before the first run."""

    def __init__(self, given: Scenario, ranges: Ranges, controller: ControllerSpec | None, seed: int) -> None:
        self._given, self._paths, self._controller, self._seed = given, list(ranges), controller, seed
        if not given.economics:
            remedy = "Add it, as in economics: {years: 20, interest: 0.04}, and give the devices an `investment`."
            raise bad_input("is missing, so there is no NPV", remedy, key="economics", file=given.document.source)
        corners = [self._at(sizes).scenario for sizes in product(*ranges.values())]
        for message, remedy in stuck_outputs(corners):
            raise bad_input(message, remedy, file=given.document.source)
        self.jumps = [_spared_value(scenario) for scenario in corners]
        # By the digest of their case. Most searches have one baseline for all sizes.
        self._figures: dict[int, Figures] = {}

    def search(self, search: SizeSearch, most_runs: int, pool: RunPool, is_closed_loop: bool) -> dict[Sizes, Appraisal]:
        """Run what the search asks for, in closed loop or as optima, and return the appraisals by their sizes.

        A search with foresight that meets a missing optimum is left empty.
        """
        tried: dict[Sizes, Appraisal] = {}
        while cases := {sizes: self._at(sizes) for sizes in search.ask()[: most_runs - len(tried)]}:
            baselines = {at: Case(*load_baseline(case.scenario, self._controller)) for at, case in cases.items()}
            found = self._run([*baselines.values(), *cases.values()], pool, is_closed_loop)
            for sizes, before, after in zip(cases, found[: len(cases)], found[len(cases) :], strict=True):
                check_baseline(baselines[sizes].scenario, before["unserved_kwh"])
                year, baseline_year = section_of(after, "year"), section_of(before, "year")
                if not (year and baseline_year):
                    search.npv.clear()
                    return {}
                tried[sizes] = Appraisal(cases[sizes].scenario, year, baselines[sizes].scenario, baseline_year)
                search.npv[sizes] = tried[sizes].npv
        return tried

    def _run(self, cases: Sequence[Case], pool: RunPool, is_closed_loop: bool) -> list[Figures]:
        """Return each case's figures. A case is named in the journal by its digest, and is run only once."""
        if not is_closed_loop:
            cases = [case._replace(choice=Choice("optimal", OptimumOnly, case.choice.settings)) for case in cases]
        jobs = [Job(int(Fingerprint(case).digest, 16), 0, case, self._seed) for case in cases]
        missing = {job.cell: job for job in jobs if job.cell not in self._figures}
        self._figures |= zip(missing, pool.figures(list(missing.values())), strict=True)
        return [self._figures[job.cell] for job in jobs]

    def _at(self, sizes: Sizes) -> Case:
        """Load the scenario at these sizes, with its controller."""
        values = dict(zip(self._paths, sizes, strict=True))
        try:
            scenario = load_for([self._controller], self._given, values)
        except InputError as error:
            remedy = "Narrow the range, or let other keys follow the size, as initial_share, min_share and c_rate do."
            raise InputError(Problem(f"{sizes_text(values)} cannot be run", remedy), *error.problems) from None
        return Case(scenario, controller_choice(scenario, self._controller))


def _spared_value(scenario: Scenario) -> float:
    """Return what the NPV gains by the fixed prices that are not paid, since their devices have the size 0."""
    assert scenario.economics
    spared = {name: bought._replace(price=bought.spared_price) for name, bought in scenario.purchases.items()}
    life_years = {name: bought.lifetime_years for name, bought in spared.items()}
    return -present_value(equipment_payments(spared, life_years, scenario.economics), scenario.economics.interest)


def _findings(ranges: Ranges, search: SizeSearch, foresight: SizeSearch) -> dict[str, Any]:
    """Return the summary's answer: the best sizes, how flat the top is, and what foresight would choose."""
    best, npv = dict(zip(ranges, search.best, strict=True)), search.npv[search.best]
    profiles, flat = {}, {}
    for axis, path in enumerate(ranges):
        along, curve = search.profile(axis)
        profiles[path] = {"sizes": along.tolist(), "npv": curve.tolist()}
        if (near := along[curve >= _FLAT_SHARE * npv]).size and npv > 0:
            flat[path] = [float(f"{end:.3g}") for end in near[[0, -1]]]
    chosen = None
    if foresight.npv:
        chosen = {"best": dict(zip(ranges, foresight.best, strict=True)), "npv": foresight.npv[foresight.best]}
        chosen["npv_in_closed_loop"] = search.npv.get(foresight.best)
    return {
        "best": best,
        "npv": npv,
        "pays": round(npv, 2) > 0,
        "on_bound": [path for path, value in best.items() if value in ranges[path]],
        "flat_share": _FLAT_SHARE,
        "flat_ranges": flat,
        "foresight": chosen,
        "ranges": {path: list(ends) for path, ends in ranges.items()},
        "profiles": profiles,
    }


def _warnings(summary: Mapping[str, Any], best: Appraisal, search: SizeSearch) -> Iterator[str]:
    """Yield warnings on the search, and on the run at the best sizes."""
    if not summary["pays"]:
        yield "Nothing pays: no size in these ranges has an NPV above 0."
    for path in summary["on_bound"] if summary["pays"] else ():
        advice = "widen the range if you can" if summary["best"][path] else "it does not pay"
        yield f"The best {path} lies on the bound {summary['best'][path]:g} of its range, so {advice}."
    if search.ask():
        yield f"The search had not settled after {len(search.npv)} runs, and may find better. Raise --runs."
    if summary["foresight"] is None:
        yield "An optimum was not found, so foresight's choice is unknown. Raise controller.optimum_time_limit."
    for name in (path.split(".")[1] for path in summary["best"] if path.startswith("devices.")):
        if name not in best.scenario.purchases:
            yield f"{name} has no `investment`, so any size of it is free."
        if name in best.scenario.beliefs:
            yield f"{name} has a `model`, whose values stay the same at every size."
    yield from (*best.scenario.warnings, *best.warnings())
