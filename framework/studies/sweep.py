"""`hubloop.sweep` runs a scenario over a grid of values."""

import itertools
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from hubloop.core.errors import bad_input, show
from hubloop.formats.commands import as_written, value_text
from hubloop.scenarios.days import DayRange, Days
from hubloop.scenarios.document import Source
from hubloop.scenarios.scenario import Scenario
from hubloop.studies.arguments import Controllers, check_distinct, listed, listed_controllers, runs_or_each_day
from hubloop.studies.design import Design, cells_of, has_random_forecasts, load_for
from hubloop.studies.engine import Execution, conduct
from hubloop.studies.sizing import as_years
from hubloop.studies.study import Study

# Every point is loaded and checked before the first run.
_MOST_POINTS = 10_000
_LONGEST_TEXT_CHARS = 60
# Paths in a scenario that also name another column of the table.
_TAKEN_COLUMNS = ("controller", "network.max_loading_percent")
_SHARED_ERRORS = (
    "Run k has the same random forecast errors at every time.start, so these days are not independent, and an "
    "interval over them would be too narrow. Use --days FIRST..LAST, which gives each day its own errors."
)


def sweep(
    scenario: Scenario | Source,
    vary: Mapping[str, Iterable[Any]],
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
    """Run a scenario at every combination of values.

    Run k has the same day and the same forecast errors at every point. Where devices state an `investment`, the
    points are ranked by their annual cost.

    Parameters
    ----------
    scenario
        A path, a bundled name, a dict or a loaded scenario.
    vary
        Each dotted path with its values.
    controllers
        Names or classes to run instead of the scenario's controller.
    runs
        Runs of each controller at each point. With `days`, 1 stands for one run on each day.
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
    >>> study = hubloop.sweep("summer", {"devices.battery.max_kwh": [60, 90, 120]})
    >>> study.summary["conclusion"]
    """
    execution = Execution(workers, scheduler, out, report, progress)
    grid, specs = _checked_grid(vary), listed_controllers(controllers)
    if controllers is not None and "controller.type" in grid:
        raise bad_input("is varied, but controllers are named too", "Give only one of them.", key="controller.type")
    day_range = DayRange.of(days)
    if day_range and "time.start" in grid:
        raise bad_input("is varied, but days are given too", "Give only the days.", key="time.start")
    scenario = load_for(specs, scenario, overrides, trust)
    columns = [f"set.{path}" if path in _TAKEN_COLUMNS else path for path in grid]
    axes = [list(zip(values, _entries(path, values), strict=True)) for path, values in grid.items()]
    points = [list(zip(*point, strict=True)) for point in itertools.product(*axes)]
    variants = [load_for(specs, scenario, dict(zip(grid, values, strict=True))) for values, _ in points]
    cells = []
    for (_, entries), variant in zip(points, as_years(specs, variants), strict=True):
        words = ", ".join(f"{path}={entry}" for path, entry in zip(grid, entries, strict=True))
        cells += cells_of(variant, dict(zip(columns, entries, strict=True)), words, specs, day_range)
    options = [("vary", {path: values}) for path, values in grid.items()]
    shares_errors = len(grid.get("time.start", ())) > 1 and any(has_random_forecasts(cell.scenario) for cell in cells)
    runs, warnings = runs_or_each_day(runs, day_range), [_SHARED_ERRORS] * shares_errors
    return conduct(Design("sweep", [scenario], cells, runs, seed, options, day_range, warnings), execution)


def _checked_grid(vary: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    """Return each path with a list of its values, or raise InputError for a grid that is malformed or too large."""
    if not isinstance(vary, Mapping) or not vary or not all(isinstance(path, str) for path in vary):
        raise bad_input(f"vary is {show(vary)}", 'Map paths to values: {"devices.battery.max_kwh": [60, 90]}.')
    grid = {path: listed(values) for path, values in vary.items()}
    if (points := math.prod(map(len, grid.values()))) > _MOST_POINTS:
        raise bad_input(f"the grid has {points:,} points", f"Split it into sweeps of at most {_MOST_POINTS:,}.")
    return grid


def _entries(path: str, values: Sequence[Any]) -> list[Any]:
    """Return the values as they stand in the table: as numbers if all are, and otherwise as short texts."""
    try:
        written = as_written(values)
    except TypeError:
        return [getattr(value, "__name__", f"value {number}") for number, value in enumerate(values, 1)]
    check_distinct(path, written)
    if all(isinstance(value, int | float) and not isinstance(value, bool) for value in written):
        return list(written)
    texts = [value if isinstance(value, str) else value_text(value) for value in written]
    return [text if len(text) <= _LONGEST_TEXT_CHARS else f"value {n}" for n, text in enumerate(texts, 1)]
