"""This module groups runs into batches: the backlog hands them out, and a worker runs each in one mosaik world."""

import math
import pickle
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property, reduce
from itertools import zip_longest
from typing import Any, NamedTuple, TypeAlias

from hubloop.controllers.optimal import Optimal
from hubloop.core.errors import InputError, RunError
from hubloop.core.fields import Settings
from hubloop.core.site import Choice
from hubloop.results.accounts import Accounts
from hubloop.results.economics import optimum_year
from hubloop.results.summary import summarise, versions
from hubloop.runtime.closed_loop import Loop
from hubloop.runtime.pre_run import set_up
from hubloop.runtime.registry import CONTROLLERS
from hubloop.runtime.setup import Setup
from hubloop.runtime.world import simulate
from hubloop.scenarios.scenario import Scenario
from hubloop.simulators.kinds import is_plugin
from hubloop.studies.design import Case
from hubloop.studies.island import SurvivalTrial

Figures: TypeAlias = dict[str, float | None]
# A run's key figures, or why it failed.
RunOutcome: TypeAlias = Figures | str
# Each run's `Job.forecast_settings`.
ForecastSettings: TypeAlias = Sequence[Mapping[str, Settings] | None]

_NOT_FIGURES = ("format_version", "seed", "devices", "penalties", "time", "scenario", "versions", "optimum")
_INPUTS = ("network.loading_limit_percent", "network.import_limit_kw", "network.export_limit_kw")
# A worker's threads do not share their last variant, since planners keep work in progress on its site.
_THREAD = threading.local()
# Long enough to spread the cost of a world, short enough that progress moves and an interrupt loses little.
_BATCH_S = 4.0
# Beyond this a world gains nothing, and its records only take memory.
_MOST_BATCH_RUNS = 50
# Variants that share a world end together, so an interrupt loses them all. Eight save 7/8 of mosaik's scheduling.
_MOST_BATCH_VARIANTS = 8
# Each also keeps its own record, which grows with its devices times its steps. This is 35 devices for 8,760 steps.
_MOST_DEVICE_STEPS = 35 * 8760


class OptimumOnly(Optimal):
    """A job with this controller is not stepped. Its figures are those of the scenario's optimum."""


class Job(NamedTuple):
    """A job is one run to do. Its cell and its number name it in the journal."""

    cell: int
    run: int
    case: Case
    seed: int
    # Other settings for some of the scenario's forecast models, as a search tries them.
    forecast_settings: Mapping[str, Settings] | None = None


class Batch(NamedTuple):
    """A batch holds jobs of one case, and the controller of every cell that runs on the same scenario.

    Or it holds one job from each of several variants of a site. `choices` is then not used.
    """

    jobs: Sequence[Job]
    choices: Mapping[int, Choice]

    @property
    def has_variants(self) -> bool:
        return self.jobs[0].case.scenario is not self.jobs[-1].case.scenario

    @property
    def runs(self) -> tuple[list[int], ForecastSettings]:
        return [job.seed for job in self.jobs], [job.forecast_settings for job in self.jobs]


class BatchResult(NamedTuple):
    """This is what a worker returns for a batch: each run's outcome, the time taken, and its libraries' versions."""

    outcomes: Sequence[RunOutcome]
    seconds: float
    versions: Mapping[str, str]


class Runner:
    """A runner does batches of one variant, which share its plant, its compiled programs and its optimum."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._may_wait = scenario, False

    def run(self, choice: Choice, seeds: Sequence[int], settings: ForecastSettings = ()) -> BatchResult:
        """Run the controller once for each seed, and return the outcomes with the time that they took."""
        began, began_cpu = time.perf_counter(), time.process_time()
        outcomes = self._outcomes(choice, list(zip_longest(seeds, settings)))
        seconds = time.perf_counter() - began
        # By the wall clock, a busy machine would get smaller batches, which make it busier still.
        cpu_s = time.process_time() - began_cpu
        return BatchResult(outcomes, seconds if self._may_wait else min(seconds, cpu_s), versions())

    @cached_property
    def _setup(self) -> Setup:
        return set_up(self._scenario)

    def _outcomes(self, choice: Choice, runs: Sequence[tuple[int, Mapping[str, Settings] | None]]) -> list[RunOutcome]:
        """Return each run's figures, or the reason why it failed. The runs share one mosaik world where they can."""
        try:
            if choice.cls is OptimumOnly:
                return [_optimum_figures(self._setup)] * len(runs)
            if len(runs) == 1 or self._setup.can_share_world:
                loops = [Loop(self._setup, choice, seed) for seed, _ in runs]
                # Users' code may wait for another process, which takes none of our CPU time.
                self._may_wait |= loops[0].has_users_code or not self._setup.can_share_world
                for loop, (_, settings) in zip(loops, runs, strict=True):
                    loop.forecast_settings |= settings or {}
                simulate(loops)
                return [_figures(loop) for loop in loops]
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            if len(runs) == 1:
                return [str(error) if isinstance(error, RunError) else f"{type(error).__name__}: {error}"]
        # One failure stops a whole world, so the runs are done apart to find whose it is.
        return [outcome for run in runs for outcome in self._outcomes(choice, [run])]


def run_shipped(key: str, variant: bytes, cell: int, seeds: Sequence[int], settings: ForecastSettings) -> BatchResult:
    """Run a batch on a Dask worker.

    `variant` is a pickled scenario with the controller of each of its cells. `key` names it, so that the worker
    unpickles it only once.
    """
    if getattr(_THREAD, "key", None) != key:
        scenario, choices = pickle.loads(variant)
        _THREAD.runner, _THREAD.choices, _THREAD.key = Runner(scenario), choices, key
    runner: Runner = _THREAD.runner
    return runner.run(_THREAD.choices[cell], seeds, settings)


def run_variants(jobs: Sequence[Job]) -> BatchResult:
    """Run jobs on different variants of a site in one mosaik world. They share nothing else."""
    began_cpu, loops = time.process_time(), []
    try:
        for _, _, (scenario, choice), seed, settings in jobs:
            loops.append(Loop(set_up(scenario), choice, seed))
            loops[-1].forecast_settings |= settings or {}
        simulate(loops)
        # Each run is dropped before the next one's optimum is solved.
        outcomes: list[RunOutcome] = [_figures(loops.pop(0)) for _ in jobs]
    except InputError:
        raise
    except (Exception, SystemExit):
        # One failure stops a whole world, so the runs are done apart to find whose it is.
        outcomes = [
            Runner(j.case.scenario).run(j.case.choice, [j.seed], [j.forecast_settings]).outcomes[0] for j in jobs
        ]
    return BatchResult(outcomes, time.process_time() - began_cpu, versions())


def run_shipped_variants(jobs: bytes) -> BatchResult:
    """Run pickled jobs on different variants on a Dask worker."""
    return run_variants(pickle.loads(jobs))


def _world_layout(case: Case) -> tuple[object, ...] | None:
    """Return what variants must have in common to share a world, or None for a case that gets its own.

    A user's device or controller gets its own, since nothing is known of the time and memory that it takes.
    """
    scenario, timeline, network = case.scenario, case.scenario.timeline, case.scenario.network
    if case.choice.cls not in CONTROLLERS.values() or any(map(is_plugin, scenario.devices.values())):
        return None
    return timeline.step_s, timeline.count, list(scenario.device_types.items()), network and network.connection


def _figures(loop: Loop) -> Figures:
    """Return the numbers of a finished run's summary, by dotted path, as a row of the table of runs."""
    with loop.quiet():
        if isinstance(loop.choice, SurvivalTrial):
            return loop.choice.figures(loop)
        summary = summarise(loop, Accounts(loop.setup, loop.record), loop.optimum())
    figures = dict(_numbers({key: value for key, value in summary.items() if key not in _NOT_FIGURES}))
    optimum = {"optimum.gap": summary["optimum"]["gap"], "optimum.is_bound": int(summary["optimum"]["is_bound"])}
    if demand_charge := (summary["optimum"]["costs"] or {}).get("demand_charge"):
        optimum["optimum.demand_charge"] = demand_charge
    return figures | optimum | {"warnings": len(summary["warnings"])}


def _optimum_figures(setup: Setup) -> Figures:
    """Return the optimum's `year` and its unserved energy, or nothing where it was not found."""
    best = setup.optimum()
    unserved_cost = sum(amounts.sum() for (_, kind), amounts in (best.costs or {}).items() if kind == "unserved")
    year = optimum_year(setup.scenario, best) or {}
    return dict(_numbers(year, "year.")) | {"unserved_kwh": float(unserved_cost / setup.scenario.penalties.unserved)}


def section_of(figures: Figures, name: str) -> dict[str, Any]:
    """Return a section of a run's summary from its figures, nested again. An empty one within it is missing."""
    section: dict[str, Any] = {}
    for path, value in figures.items():
        if path.startswith(f"{name}."):
            *outer, key = path.split(".")[1:]
            reduce(lambda inner, part: inner.setdefault(part, {}), outer, section)[key] = value
    return section


def _numbers(section: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, float | None]]:
    """Yield a section's numbers by dotted path. Wall-clock times are left out: they would make no two tables alike."""
    for key, value in section.items():
        path = prefix + key
        if isinstance(value, Mapping):
            yield from _numbers(value, f"{path}.")
        elif key.endswith("seconds") or path in _INPUTS or isinstance(value, bool):
            continue
        elif value is None or isinstance(value, int | float):
            yield path, value if value is not None and math.isfinite(value) else None


class Backlog:
    """The backlog holds the jobs that have not begun, and cuts batches from them.

    It hands out one scenario after another, so that a worker need keep only one. The cells of a scenario take turns.
    Scenarios with a single job, such as the points of a sweep, are handed out several at a time.
    """

    def __init__(self) -> None:
        self._turns: deque[tuple[deque[deque[Job]], dict[int, Choice]]] = deque()
        # By cell, and by controller for the cells that have not begun.
        self._run_s: dict[int | str, float] = {}
        self.count = 0

    def add(self, jobs: Iterable[Job]) -> None:
        """Queue the jobs, grouped by scenario and then by cell."""
        by_scenario: dict[Scenario, dict[int, deque[Job]]] = {}
        for job in jobs:
            by_scenario.setdefault(job.case.scenario, {}).setdefault(job.cell, deque()).append(job)
            self.count += 1
        for cells in by_scenario.values():
            self._turns.append((deque(cells.values()), {cell: queue[0].case.choice for cell, queue in cells.items()}))

    def take(self, workers: int) -> Batch:
        """Remove and return the next batch, which is sized to last about `_BATCH_S`."""
        turns, choices = self._turns[0]
        waiting = turns.popleft()
        run_s = self._run_s.get(waiting[0].cell) or self._run_s.get(waiting[0].case.choice.name, _BATCH_S)
        # Batches shrink towards the end, so that the workers finish together.
        fair_share = self.count if workers == 1 else math.ceil(self.count / (2 * workers))
        size = max(1, min(int(_BATCH_S / run_s), _MOST_BATCH_RUNS, fair_share, len(waiting)))
        jobs = [waiting.popleft() for _ in range(size)]
        if waiting:
            turns.append(waiting)
        elif not turns:
            self._turns.popleft()
            jobs += self._take_variants(jobs[0].case, fair_share - 1) if size == 1 else []
        self.count -= len(jobs)
        return Batch(jobs, choices)

    def _take_variants(self, first: Case, most: int) -> list[Job]:
        """Remove and return up to `most` of the next jobs, while each is its scenario's only one and fits the world."""
        layout, device_steps = _world_layout(first), len(first.scenario.devices) * first.scenario.timeline.count
        most = min(most, _MOST_BATCH_VARIANTS - 1, _MOST_DEVICE_STEPS // device_steps - 1)
        jobs: list[Job] = []
        while layout and self._turns and len(jobs) < most:
            cells, _ = self._turns[0]
            if len(cells) > 1 or len(cells[0]) > 1 or _world_layout(cells[0][0].case) != layout:
                break
            jobs.append(cells[0][0])
            self._turns.popleft()
        return jobs

    def learn(self, batch: Batch, seconds: float) -> None:
        """Note how long a run of this batch took, to size later batches of its cell and its controller."""
        job = batch.jobs[0]
        self._run_s[job.cell] = self._run_s[job.case.choice.name] = max(seconds / len(batch.jobs), 1e-6)
