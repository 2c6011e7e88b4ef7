"""`hubloop.compare` runs scenarios and controllers side by side."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from hubloop.core.errors import bad_input
from hubloop.scenarios.days import DayRange, Days
from hubloop.scenarios.document import Source
from hubloop.scenarios.scenario import Scenario
from hubloop.studies.arguments import Controllers, listed, listed_controllers, runs_or_each_day
from hubloop.studies.design import Design, cells_of, load_for
from hubloop.studies.engine import Execution, conduct
from hubloop.studies.sizing import as_years
from hubloop.studies.study import Study


def compare(
    scenarios: Scenario | Source | Iterable[Scenario | Source] | Mapping[str, Scenario | Source],
    controllers: Controllers = None,
    runs: int = 1,
    seed: int = 0,
    *,
    days: Days = None,
    workers: int | None = None,
    scheduler: str | None = None,
    out: str | os.PathLike[str] | None = None,
    report: bool = True,
    overrides: Mapping[str, Any] | None = None,
    trust: bool = False,
    progress: bool = False,
) -> Study:
    """Run scenarios, controllers or both side by side.

    Parameters
    ----------
    scenarios
        One scenario, a list, or a dict from labels to scenarios. Each is a path, a bundled name, a dict or loaded.
    controllers
        Names or classes to run instead of each scenario's controller.
    runs
        Runs of each controller on each scenario. With `days`, 1 stands for one run on each day.
    seed
        From 0. Run k has the seed ``seed * 1_000_000 + k``.
    days
        The first and the last day, such as ``("2024-04-01", "2024-09-30")``. Each run then starts on its own day of
        that range, at the scenario's clock time, and lasts as long as the scenario.
    workers
        Local worker processes; by default one a core. With 1, the runs stay in this process.
    scheduler
        The address of a Dask cluster to use instead.
    out
        A folder in which runs are saved as they finish. The same call resumes from it.
    report
        Whether `out` gets ``report.html``.
    overrides
        Values to change in every run, by dotted path, such as ``{"devices.battery.max_kwh": 120}``.
    trust
        Whether the scenario may run the code that it names.
    progress
        Whether to show a progress bar.

    Returns
    -------
    The study, with its `summary` and its table of `runs`. Failed runs are counted in it, with a warning.

    Examples
    --------
    >>> hubloop.compare("summer", ["rules", "mpc"]).summary["pairs"][0]["verdict"]
    """
    execution = Execution(workers, scheduler, out, report, progress)
    specs, day_range = listed_controllers(controllers), DayRange.of(days)
    labelled = scenarios if isinstance(scenarios, Mapping) and not _is_scenario(scenarios) else None
    sources = listed(scenarios) if labelled is None else list(labelled.values())
    loaded = [load_for(specs, source, overrides, trust) for source in sources]
    if len(loaded) * len(specs) < 2:
        raise bad_input("there is nothing to compare", "Give two or more scenarios, or two or more controllers.")
    labels = _labels(loaded) if labelled is None else [str(label) for label in labelled]
    cells = [
        cell
        for label, scenario in zip(labels, as_years(specs, loaded), strict=True)
        for cell in cells_of(scenario, {"scenario": label}, label if len(loaded) > 1 else "", specs, day_range)
    ]
    return conduct(Design("compare", loaded, cells, runs_or_each_day(runs, day_range), seed, days=day_range), execution)


def _is_scenario(values: Mapping[str, Any]) -> bool:
    """Return whether a dict is one scenario, and not a map from labels to scenarios."""
    return "version" in values or "devices" in values


def _labels(scenarios: Sequence[Scenario]) -> list[str]:
    """Return a distinct label for each scenario: its name, or else its file, as a copy often keeps its
    original's name.
    """
    for labels in ([s.name for s in scenarios], [s.document.source or s.name for s in scenarios]):
        if len(set(labels)) == len(labels):
            return labels
    return [f"{scenario.name} {number}" for number, scenario in enumerate(scenarios, 1)]
