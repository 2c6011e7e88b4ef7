"""`hubloop.size` searches for the sizes of highest NPV, under the controller that will run the site."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from hubloop.core.errors import InputError, Problem, bad_input, show
from hubloop.core.site import Choice
from hubloop.core.wording import listing
from hubloop.formats.commands import described, study_command
from hubloop.report.economics_page import project_money
from hubloop.report.size_page import sizes_text
from hubloop.report.study_charts import factor_name
from hubloop.results.cash_flows import equipment_payments, present_value
from hubloop.results.economics import Appraisal, check_baseline
from hubloop.results.summary import versions
from hubloop.runtime.baseline import load_baseline
from hubloop.runtime.loading import checked_seed, controller_choice
from hubloop.scenarios.document import Source
from hubloop.scenarios.scenario import Scenario
from hubloop.scenarios.series.options import is_finite
from hubloop.studies.arguments import ControllerSpec, checked_count, listed
from hubloop.studies.batch import Figures, Job, OptimumOnly, section_of
from hubloop.studies.design import Case, command_of_run, load_for
from hubloop.studies.engine import Execution, RunPool, save_and_warn, study_identity
from hubloop.studies.journal import Fingerprint, Journal
from hubloop.studies.size_search import Sizes, SizeSearch, guided_runs
from hubloop.studies.sizing import stuck_outputs
from hubloop.studies.study import Study, summary_heading

_MOST_SIZES, _MOST_RUNS = 3, 1000
# For each size that is varied. On made-up sites with ridges, a search took up to 9, 23 and 47 runs for 1, 2 and 3.
_RUNS_A_SIZE = 30
# A run of more steps, about two months of hours, takes so long that the search stays near its best.
_MOST_STEPS_SEARCHED_IN_FULL = 1500
# The top is as flat as the range of each size that keeps this share of the best NPV.
_FLAT_SHARE = 0.95
_PROFILE_POINTS = 201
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
    most_runs = usual_runs if runs is None else checked_count("runs", runs, _MOST_RUNS, guided_runs(len(ranges)))
    given = load_for([controller], scenario, overrides, trust)
    sites = _SizedSites(given, ranges, controller, seed)
    identity = study_identity("size", seed, [Case(given, controller_choice(given, controller))], {"its ranges": ranges})
    is_full = runs is not None or given.timeline.count <= _MOST_STEPS_SEARCHED_IN_FULL
    foresight = SizeSearch(sites.low, sites.high, sites.jumps)
    journal = None if out is None else Journal(Path(out), identity)
    with RunPool(execution, journal, f"{given.name} runs, at most", usual_runs + most_runs + 2) as pool:
        sites.search(foresight, usual_runs, pool, is_closed_loop=False)
        search = SizeSearch(sites.low, sites.high, sites.jumps, foresight if foresight.npv else None, is_full)
        tried = sites.search(search, most_runs, pool, is_closed_loop=True)
    # Each closed-loop run has an optimum too, which may beat those that the search with foresight tried.
    for sizes, trial in tried.items():
        if optimum := trial.appraisal.with_foresight():
            foresight.tell(sizes, optimum.npv, trial.jump)
    options = [*(("vary", f"{path}={low!r}..{high!r}") for path, (low, high) in ranges.items()), ("runs", runs)]
    summary = {
        **summary_heading("size", given),
        **_findings(ranges, search, foresight, tried),
        "seed": seed,
        "source": given.document.source,
        "overrides": described(given.document.overrides),
        "command": study_command("size", [given.document], [*options, ("controller", controller), ("seed", seed)]),
        "best_command": command_of_run(tried[search.best].scenario, controller, seed),
        "controller": controller_choice(given, controller).name,
        "text_columns": ["command"],
        "versions": dict(versions()),
    }
    summary["warnings"] = [*_warnings(summary, tried[search.best], search), *sorted(pool.warnings)]
    rows = [
        dict(zip(ranges, sizes, strict=True))
        | {key: figure for key, figure in trial.appraisal.figures().items() if key in _KEY_FIGURES}
        | {key: trial.figures[key] for key in ("total_cost", "unserved_kwh")}
        for sizes, trial in tried.items()
    ]
    commands = [command_of_run(trial.scenario, controller, seed) for trial in tried.values()]
    table = pd.DataFrame(rows, dtype=float).assign(command=commands)
    return save_and_warn(Study(summary | {"conclusion": _conclusion(summary)}, table), execution)


def _checked(vary: Any) -> dict[str, tuple[float, float]]:
    """Return each path with its range, or raise InputError."""
    if not isinstance(vary, Mapping) or not 1 <= len(vary) <= _MOST_SIZES:
        raise bad_input(
            f"vary is {show(vary)}", 'Map one to three paths to ranges: {"devices.battery.max_kwh": (0, 20)}.'
        )
    ranges = {}
    for path, ends in ((path, listed(ends)) for path, ends in vary.items()):
        if len(ends) != 2 or not all(map(is_finite, ends)) or ends[0] >= ends[1]:
            raise bad_input(
                f"has the range {show(ends)}", "Give a lowest and a higher size, as in 0..20.", key=str(path)
            )
        ranges[path] = float(ends[0]), float(ends[1])
    return ranges


class _SizedRun(NamedTuple):
    """This is the scenario at one set of sizes, with its run's figures and their appraisal."""

    scenario: Scenario
    figures: Figures
    appraisal: Appraisal

    @property
    def jump(self) -> float:
        return _spared_value(self.scenario)


class _SizedSites:
    """These are the scenario at any sizes within the ranges. It is checked at their ends before the first run."""

    def __init__(
        self, given: Scenario, ranges: Mapping[str, tuple[float, float]], controller: ControllerSpec | None, seed: int
    ) -> None:
        self._given, self._paths, self._controller, self._seed = given, list(ranges), controller, seed
        if not given.economics:
            remedy = "Add it, as in economics: {years: 20, interest: 0.04}, and give the devices an `investment`."
            raise bad_input("is missing, so there is no NPV", remedy, key="economics", file=given.document.source)
        self.low, self.high = zip(*ranges.values(), strict=True)
        corners = {sizes: self._at(sizes) for sizes in product(*ranges.values())}
        for message, remedy in stuck_outputs(corners.values()):
            raise bad_input(message, remedy, file=given.document.source)
        lowered = [(*self.high[:axis], low, *self.high[axis + 1 :]) for axis, low in enumerate(self.low)]
        self.jumps = tuple(_spared_value(corners[sizes]) - _spared_value(corners[self.high]) for sizes in lowered)
        # By the digest of their case. Most searches have one baseline for all sizes.
        self._figures: dict[int, Figures] = {}

    def search(self, search: SizeSearch, most_runs: int, pool: RunPool, is_closed_loop: bool) -> dict[Sizes, _SizedRun]:
        """Run what the search asks for, in closed loop or as optima, and return the runs by their sizes.

        A search with foresight that meets a missing optimum is left empty.
        """
        tried: dict[Sizes, _SizedRun] = {}
        while batch := search.ask()[: most_runs - len(tried)]:
            scenarios = [self._at(sizes) for sizes in batch]
            baselines = [self._baseline(scenario) for scenario in scenarios]
            cases = [Case(scenario, controller_choice(scenario, self._controller)) for scenario in scenarios]
            found = self._run([*baselines, *cases], pool, is_closed_loop)
            for sizes, scenario, (baseline, _), before, after in zip(
                batch, scenarios, baselines, found, found[len(batch) :], strict=False
            ):
                check_baseline(baseline, before.get("unserved_kwh"))
                year, baseline_year = section_of(after, "year"), section_of(before, "year")
                if not (year and baseline_year):
                    search.npv.clear()
                    return {}
                tried[sizes] = _SizedRun(scenario, after, Appraisal(scenario, year, baseline, baseline_year))
                search.tell(sizes, tried[sizes].appraisal.npv, tried[sizes].jump)
        return tried

    def _baseline(self, scenario: Scenario) -> Case:
        """Return the baseline's case, named so that a failed run says that it was the baseline's."""
        baseline, choice = load_baseline(scenario, self._controller)
        return Case(baseline, replace(choice, name=f"{choice.name} in the baseline"))

    def _run(self, cases: Sequence[Case], pool: RunPool, is_closed_loop: bool) -> list[Figures]:
        """Return each case's figures. A case is named in the journal by its digest, and is run only once."""
        if not is_closed_loop:
            cases = [case._replace(choice=Choice("optimal", OptimumOnly, case.choice.settings)) for case in cases]
        numbers = [int(Fingerprint(case).digest, 16) for case in cases]
        jobs = {
            n: Job(n, 0, case, self._seed) for n, case in zip(numbers, cases, strict=True) if n not in self._figures
        }
        self._figures |= zip(jobs, pool.figures(list(jobs.values())), strict=True)
        return [self._figures[number] for number in numbers]

    def _at(self, sizes: Sizes) -> Scenario:
        """Load the scenario at these sizes."""
        values = dict(zip(self._paths, sizes, strict=True))
        try:
            return load_for([self._controller], self._given, values)
        except InputError as error:
            remedy = "Narrow the range, or let other keys follow the size, as initial_share, min_share and c_rate do."
            raise InputError(Problem(f"{sizes_text(values)} cannot be run", remedy), *error.problems) from None


def _spared_value(scenario: Scenario) -> float:
    """Return what the NPV gains by the fixed prices that are not paid, since their devices have the size 0."""
    assert scenario.economics
    spared = {name: bought._replace(price=bought.spared_price) for name, bought in scenario.purchases.items()}
    life_years = {name: bought.lifetime_years for name, bought in spared.items()}
    return -present_value(equipment_payments(spared, life_years, scenario.economics), scenario.economics.interest)


def _findings(
    ranges: Mapping[str, tuple[float, float]],
    search: SizeSearch,
    foresight: SizeSearch,
    tried: Mapping[Sizes, _SizedRun],
) -> dict[str, Any]:
    """Return the summary's answer: the best sizes, how flat the top is, and what foresight would choose."""
    best, npv = dict(zip(ranges, search.best, strict=True)), search.npv[search.best]
    profiles, flat = {}, {}
    for axis, path in enumerate(ranges):
        along, curve = search.profile(axis, _PROFILE_POINTS)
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
        "economics": tried[search.best].appraisal.figures(),
        "ranges": {path: list(ends) for path, ends in ranges.items()},
        "profiles": profiles,
        "total_runs": len(tried),
        "failed_runs": 0,
    }


def _warnings(summary: Mapping[str, Any], best: _SizedRun, search: SizeSearch) -> Iterator[str]:
    """Yield warnings on the search, and on the run at the best sizes."""
    if not summary["pays"]:
        yield "Nothing pays: no size in these ranges has an NPV above 0."
    for path in summary["on_bound"] if summary["pays"] else ():
        value, low = summary["best"][path], summary["ranges"][path][0]
        advice = (
            "so it does not pay" if value == 0 else f"so try {'lower' if value == low else 'higher'} values if you can"
        )
        yield f"The best {path} lies on the bound {value:g} of its range, {advice}."
    if search.ask():
        yield f"The search had not settled after {summary['total_runs']} runs, and may find better. Raise --runs."
    if summary["foresight"] is None:
        yield "An optimum was not found, so foresight's choice is unknown. Raise controller.optimum_time_limit."
    if (unserved_kwh := best.figures["unserved_kwh"] or 0) > 1e-3:
        yield f"At the best sizes, {unserved_kwh:.6g} kWh of demand go unserved, and the NPV bears their penalty."
    for name in (path.split(".")[1] for path in summary["best"] if path.startswith("devices.")):
        if name not in best.scenario.purchases:
            yield f"{name} has no `investment`, so any size of it is free."
        if name in best.scenario.beliefs:
            yield f"{name} has a `model`, whose own values stay the same at every size."
    yield from best.scenario.warnings
    yield from best.appraisal.warnings()


def _conclusion(summary: Mapping[str, Any]) -> str:
    """Return the sentence on the best sizes and on foresight's choice."""
    npv, sizes = project_money(summary, summary["npv"]), sizes_text(summary["best"])
    text = f"the best is {sizes}, with a net present value of {npv}"
    if not summary["pays"]:
        text = f"nothing pays: the highest net present value is {npv}, at {sizes}"
    elif bounded := [factor_name(path) for path in summary["on_bound"]]:
        text += f", on a bound of the range of {listing(bounded)}"
    if foresight := summary["foresight"]:
        promise = project_money(summary, foresight["npv"])
        choice = "the same" if foresight["best"] == summary["best"] else sizes_text(foresight["best"])
        text += f"; perfect foresight would choose {choice}, and promise {promise}"
    return f"With {summary['controller']}, {text}."
