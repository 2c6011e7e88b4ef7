"""This module carries out a study: it resumes it, runs what is missing on the chosen workers, and sums it up."""

import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import pandas as pd

from hubloop.core.errors import RunError, bad_input
from hubloop.formats.folder import STUDY_FILES, check_folder
from hubloop.results.summary import versions
from hubloop.runtime.pre_run import set_up
from hubloop.runtime.progress import progress_bar
from hubloop.studies.arguments import checked_count
from hubloop.studies.batch import Backlog, Batch, BatchResult, Figures, Job, Runner, RunOutcome, run_variants
from hubloop.studies.design import Case, Design
from hubloop.studies.findings import build_study
from hubloop.studies.journal import Fingerprint, Journal
from hubloop.studies.study import Study
from hubloop.studies.table import RunTable

_MOST_WORKERS = 1024
# Whether this process has done nothing but load the study, as a command has. Workers can then be forked from it.
IS_FRESH_PROCESS = ContextVar("is_fresh_process", default=False)


class FailedRunsWarning(RuntimeWarning):
    """This warning says that some runs of a study failed, and are left out of its statistics."""


@dataclass(frozen=True)
class Execution:
    """These options say how a study is carried out. None of them changes a result."""

    workers: int | None
    scheduler: str | None
    out: str | os.PathLike[str] | None
    report: bool
    progress: bool

    def __post_init__(self) -> None:
        if self.workers is not None and self.scheduler is not None:
            raise bad_input("both workers and a scheduler are given", "A cluster has its own workers: give only one.")
        if self.workers is not None:
            checked_count("workers", self.workers, _MOST_WORKERS)
        if self.out is not None:
            check_folder(Path(self.out), STUDY_FILES)


class RunPool(ExitStack):
    """A pool does the runs of a study, in this process or on Dask, and records them in a journal.

    Workers start only once a run is found missing from the journal.
    """

    def __init__(self, execution: Execution, identity: Mapping[str, Any], title: str, total: int) -> None:
        """Open the journal of the study with this identity, if the execution has a folder."""
        super().__init__()
        self._execution, self._total = execution, total
        self._journal = None if execution.out is None else Journal(Path(execution.out), identity)
        self._advance_to = self.enter_context(progress_bar(title, total, execution.progress))
        self._backlog, self._count = Backlog(), 0
        self._results: Callable[[Backlog], Iterator[tuple[Batch, BatchResult]]] | None = None
        self._runner_of = lru_cache(maxsize=1)(Runner)
        # About the workers.
        self.warnings: set[str] = set()

    def outcomes(self, jobs: Iterable[Job]) -> Iterator[tuple[Job, RunOutcome]]:
        """Yield each job with its outcome, in any order. A job that the journal holds is not run again."""
        missing, count_before = {(job.cell, job.run): job for job in jobs}, self._count
        for cell, run, figures in self._journal.finished() if self._journal else ():
            if job := missing.pop((cell, run), None):
                self._count += 1
                yield job, figures
        is_resumed = self._count > count_before and self._results is None and (missing or self._count == self._total)
        if is_resumed and self._execution.progress:
            print(f"Resuming: {self._count:,} of {self._total:,} runs are done.", file=sys.stderr)
        if not missing:
            return
        self._backlog.add(missing.values())
        self._results = self._results or self._start(any(j.case.scenario.document.trusted for j in missing.values()))
        for batch, done in self._results(self._backlog):
            self._keep(batch, done)
            yield from zip(batch.jobs, done.outcomes, strict=True)

    def figures(self, jobs: Sequence[Job]) -> list[Figures]:
        """Return the jobs' figures in their order, and raise RunError if any of them failed."""
        outcomes = {(job.cell, job.run): outcome for job, outcome in self.outcomes(jobs)}
        found = []
        for job in jobs:
            if isinstance(outcome := outcomes[job.cell, job.run], str):
                raise RunError(f"a run with {job.case.choice.name} failed: {outcome.rstrip('.')}.")
            found.append(outcome)
        return found

    def study(self, summary: dict[str, Any], runs: pd.DataFrame, conclude: Callable[[dict[str, Any]], str]) -> Study:
        """Complete the summary of a study that needed all of its runs, save it where asked, and return it."""
        texts = [name for name in runs if not pd.api.types.is_numeric_dtype(runs[name])]
        summary = {"total_runs": len(runs), "failed_runs": 0, **summary, "text_columns": texts}
        summary["warnings"] += sorted(self.warnings)
        return self.saved(Study(summary | {"conclusion": conclude(summary)}, runs))

    def saved(self, study: Study) -> Study:
        if self._execution.out is not None:
            study.save(self._execution.out, self._execution.report)
        return study

    def _keep(self, batch: Batch, done: BatchResult) -> None:
        """Record a finished batch in the journal and on the progress bar."""
        self._backlog.learn(batch, done.seconds)
        if self._journal:
            # A failed run is tried again on resuming, as its cause may have passed.
            outcomes = zip(batch.jobs, done.outcomes, strict=True)
            self._journal.add([(job.cell, job.run, found) for job, found in outcomes if not isinstance(found, str)])
        self.warnings |= {
            f"A worker has {name} {version}, not {versions().get(name)}, so a repeat may differ."
            for name, version in done.versions.items()
            if version != versions().get(name)
        }
        self._count += len(batch.jobs)
        self._advance_to(self._count)

    def _start(self, has_users_code: bool) -> Callable[[Backlog], Iterator[tuple[Batch, BatchResult]]]:
        """Start the workers, and return the function that runs a backlog on them."""
        scheduler, count = self._execution.scheduler, min(self._execution.workers or _cores(), self._backlog.count)
        if scheduler is None and count == 1:
            return self._in_process
        from hubloop.studies.cluster import Dispatcher, local_cluster, remote_client

        if scheduler is not None:
            return Dispatcher(self.enter_context(closing(remote_client(scheduler))), None).results
        # The user's code may have started threads that a fork would lose.
        may_fork = IS_FRESH_PROCESS.get() and not has_users_code
        return Dispatcher(*self.enter_context(local_cluster(count, may_fork))).results

    def _in_process(self, backlog: Backlog) -> Iterator[tuple[Batch, BatchResult]]:
        """Run the backlog in this process, and yield each batch as it ends."""
        while backlog.count:
            batch = backlog.take(workers=1)
            scenario, choice = batch.jobs[0].case
            if batch.has_variants:
                yield batch, run_variants(batch.jobs)
            else:
                yield batch, self._runner_of(scenario).run(choice, *batch.runs)

    def __exit__(self, *error: Any) -> bool | None:
        self._results = None
        self._runner_of.cache_clear()
        return super().__exit__(*error)


def conduct(design: Design, execution: Execution) -> Study:
    """Run every cell of the design, and return the study with its findings."""
    # Finds a faulty tie-line before the first run. Other failures belong to the runs, and are recorded there.
    for scenario in {cell.scenario.network: cell.scenario for cell in design.cells if cell.scenario.network}.values():
        with suppress(RunError):
            set_up(scenario)
    table = RunTable(design)
    jobs = (
        Job(number, run, design.case_of(cell, run), design.seed_of(run))
        for number, cell in enumerate(design.cells)
        for run in range(design.runs)
    )
    identity = _identity(design) if execution.out is not None else {}
    with RunPool(execution, identity, f"{design.name} runs", design.total_runs) as pool:
        for job, outcome in pool.outcomes(jobs):
            table.add(job.cell, job.run, outcome)
    study = pool.saved(build_study(design, table, sorted(pool.warnings)))
    if study.summary["failed_runs"]:
        warnings.warn(failure_notice(study), FailedRunsWarning, stacklevel=3)
    return study


def failure_notice(study: Study) -> str:
    """Return a message that counts the failed runs, and says how to repeat the first."""
    summary, first = study.summary, study.summary["failures"][0]
    return (
        f"{summary['failed_runs']:,} of {summary['total_runs']:,} runs failed and are left out of the statistics. "
        f"The first is run {first['run']} of {first['label']}: {first['error']}\nRepeat it with: {first['command']}"
    )


def _identity(design: Design) -> dict[str, Any]:
    """Return what identifies the design in a journal. The number of runs is left out, so that a study can be
    extended.
    """
    cases = [case for cell in design.cells for case in cell.daily or [Case(cell.scenario, cell.choice)]]
    days, variants = design.days and str(design.days), [cell.variant for cell in design.cells]
    return study_identity(design.kind, design.seed, cases, {"the days": days, "the values that it varies": variants})


def study_identity(kind: str, seed: int, cases: Sequence[Case], aspects: Mapping[str, Any]) -> dict[str, Any]:
    """Return what a journal must agree with: each aspect, named as a message would. `aspects` belong to this kind
    alone.
    """
    scenarios = dict.fromkeys(case.scenario for case in cases)
    return {
        "its kind": kind,
        "the seed": seed,
        "the controllers": list(dict.fromkeys(case.choice.name for case in cases)),
        **aspects,
        "the versions of hubloop or its libraries": versions(),
        "the scenario, its data or its code": Fingerprint(*scenarios, *(case.choice for case in cases)).digest,
    }


def _cores() -> int:
    """Return the number of usable cores. Dask's count respects affinity and a container's quota."""
    from dask.system import CPU_COUNT

    return int(CPU_COUNT)
