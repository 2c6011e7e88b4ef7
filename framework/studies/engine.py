"""Carries out a study: resumes it, runs what is missing wherever it was asked to, and sums it up."""

import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from hubloop.core.errors import RunError, bad_input
from hubloop.formats.folder import STUDY_FILES, check_folder
from hubloop.results.summary import versions
from hubloop.runtime.pre_run import set_up
from hubloop.runtime.progress import progress_bar
from hubloop.studies.batch import Backlog, Batch, Done, Figures, Job, Outcome, Runner
from hubloop.studies.design import Case, Design, checked_count
from hubloop.studies.findings import build_study
from hubloop.studies.journal import Fingerprint, Journal
from hubloop.studies.study import Study
from hubloop.studies.table import RunTable

_MOST_WORKERS = 1024
# Whether this process has done nothing but load the study, as a command has. Workers can then be forked from it.
IS_FRESH_PROCESS = ContextVar("is_fresh_process", default=False)


class FailedRunsWarning(RuntimeWarning):
    pass


@dataclass(frozen=True)
class Execution:
    """How a study is carried out. None of it changes a result."""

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


class Crew(ExitStack):
    """Does the runs of a study, wherever it was asked to, and keeps them in a journal. Workers start when needed."""

    def __init__(self, execution: Execution, journal: Journal | None, title: str, total: int) -> None:
        super().__init__()
        self._execution, self._journal, self._total = execution, journal, total
        self._advance_to = self.enter_context(progress_bar(title, total, execution.progress))
        self._backlog, self._count = Backlog(), 0
        self._results: Callable[[Backlog], Iterator[tuple[Batch, Done]]] | None = None
        self._runner_of = lru_cache(maxsize=1)(Runner)
        # About the workers.
        self.warnings: set[str] = set()

    def outcomes(self, jobs: Iterable[Job]) -> Iterator[tuple[Job, Outcome]]:
        """Each job's, in any order: from the journal where it is there."""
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
        """In the jobs' order, for work that cannot do without any of them."""
        outcomes = {(job.cell, job.run): outcome for job, outcome in self.outcomes(jobs)}
        found = []
        for job in jobs:
            if isinstance(outcome := outcomes[job.cell, job.run], str):
                raise RunError(f"a run with {job.case.choice.name} failed: {outcome.rstrip('.')}.")
            found.append(outcome)
        return found

    def _keep(self, batch: Batch, done: Done) -> None:
        self._backlog.learn(batch, done.seconds)
        if self._journal:
            # A failed run is tried again on resuming, as its cause may have passed.
            outcomes = zip(batch.jobs, done.outcomes, strict=True)
            self._journal.add([(job.cell, job.run, own) for job, own in outcomes if not isinstance(own, str)])
        self.warnings |= {
            f"A worker has {name} {version}, not {versions().get(name)}, so a repeat may differ."
            for name, version in done.versions.items()
            if version != versions().get(name)
        }
        self._count += len(batch.jobs)
        self._advance_to(self._count)

    def _start(self, has_users_code: bool) -> Callable[[Backlog], Iterator[tuple[Batch, Done]]]:
        scheduler, count = self._execution.scheduler, min(self._execution.workers or _cores(), self._backlog.count)
        if scheduler is None and count == 1:
            return self._in_process
        from hubloop.studies.cluster import Dispatcher, local_cluster, remote_client

        if scheduler is not None:
            return Dispatcher(self.enter_context(remote_client(scheduler)), None).results
        # The user's code may have started threads that a fork would lose.
        may_fork = IS_FRESH_PROCESS.get() and not has_users_code
        return Dispatcher(*self.enter_context(local_cluster(count, may_fork))).results

    def _in_process(self, backlog: Backlog) -> Iterator[tuple[Batch, Done]]:
        while backlog.count:
            batch = backlog.take(workers=1)
            scenario, choice = batch.jobs[0].case
            seeds, settings = [job.seed for job in batch.jobs], [job.forecast_settings for job in batch.jobs]
            yield batch, self._runner_of(scenario).run(choice, seeds, settings)

    def __exit__(self, *error: Any) -> bool | None:
        self._results = None
        self._runner_of.cache_clear()
        return super().__exit__(*error)


def conduct(design: Design, execution: Execution) -> Study:
    # Finds a faulty tie-line before the first run. Other failures belong to the runs, and are recorded there.
    for scenario in {cell.scenario.network: cell.scenario for cell in design.cells if cell.scenario.network}.values():
        with suppress(RunError):
            set_up(scenario)
    table = RunTable(design)
    journal = None if execution.out is None else Journal(Path(execution.out), _identity(design))
    jobs = (
        Job(number, run, design.case_of(cell, run), design.seed_of(run))
        for number, cell in enumerate(design.cells)
        for run in range(design.runs)
    )
    with Crew(execution, journal, f"{design.name} runs", design.total_runs) as crew:
        for job, outcome in crew.outcomes(jobs):
            table.add(job.cell, job.run, outcome)
    return delivered(build_study(design, table, sorted(crew.warnings)), execution)


def delivered(study: Study, execution: Execution) -> Study:
    """Saves it where asked, and warns the caller of the public function of any failed runs."""
    if execution.out is not None:
        study.save(execution.out, execution.report)
    if study.summary["failed_runs"]:
        warnings.warn(failure_notice(study), FailedRunsWarning, stacklevel=4)
    return study


def failure_notice(study: Study) -> str:
    summary, first = study.summary, study.summary["failures"][0]
    return (
        f"{summary['failed_runs']:,} of {summary['total_runs']:,} runs failed and are left out of the statistics. "
        f"The first is run {first['run']} of {first['label']}: {first['error']}\nRepeat it with: {first['command']}"
    )


def _identity(design: Design) -> dict[str, Any]:
    """The number of runs is no part of it, so that a study can be extended."""
    cases = [case for cell in design.cells for case in cell.daily or [Case(cell.scenario, cell.choice)]]
    own = {"the days": design.days and str(design.days), "the values that it varies": [c.variant for c in design.cells]}
    return study_identity(design.kind, design.seed, cases, own)


def study_identity(kind: str, seed: int, cases: Sequence[Case], own: Mapping[str, Any]) -> dict[str, Any]:
    """What a journal must agree with: each aspect, named as a message would. `own` are those of this kind alone."""
    scenarios = dict.fromkeys(case.scenario for case in cases)
    return {
        "its kind": kind,
        "the seed": seed,
        "the controllers": list(dict.fromkeys(case.choice.name for case in cases)),
        **own,
        "the versions of hubloop or its libraries": versions(),
        "the scenario, its data or its code": Fingerprint(*scenarios, *(case.choice for case in cases)).digest,
    }


def _cores() -> int:
    """Dask's count respects affinity and a container's quota."""
    from dask.system import CPU_COUNT

    return int(CPU_COUNT)
