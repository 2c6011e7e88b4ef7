"""`hubloop.robustness` compares controllers under forecast error."""

import os
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from hubloop.core.errors import bad_input, show
from hubloop.core.traits import traits_of
from hubloop.scenarios.days import DayRange, Days
from hubloop.scenarios.document import Source
from hubloop.scenarios.scenario import Scenario
from hubloop.studies.arguments import Controllers, ControllerSpec, check_distinct, listed, listed_controllers
from hubloop.studies.design import Design, cells_of, has_random_forecasts, load_for
from hubloop.studies.engine import Execution, conduct
from hubloop.studies.study import Study

_BASELINES = ("rules", "day-ahead")
_DEFAULT_SIGMA = 0.12


def robustness(
    scenario: Scenario | Source,
    controllers: Controllers = None,
    sigma: float | Iterable[float] | None = None,
    runs: int = 100,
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
    """Compare controllers under forecast error: `runs` runs of each, at each error size.

    Run k gives every controller the same day and the same errors.

    Parameters
    ----------
    scenario
        A path, a bundled name, a dict or a loaded scenario.
    controllers
        Names or classes. By default ``rules``, ``day-ahead`` and the scenario's own.
    sigma
        One or several sizes of a ``noisy`` forecast to put on the PV devices, as shares of their rated power. By
        default the scenario's own forecasts are used if they differ from run to run, and otherwise 0.12.
    runs
        Runs of each controller at each size.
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
    >>> study = hubloop.robustness("summer", ["rules", "mpc"], runs=30, days=("2023-04-01", "2023-09-30"))
    >>> study.runs.groupby("controller")["regret"].mean()
    """
    execution = Execution(workers, scheduler, out, report, progress)
    specs, day_range = listed_controllers(controllers), DayRange.of(days)
    scenario = load_for(specs, scenario, overrides, trust)
    if controllers is None:
        specs = _default_controllers(scenario)
    variants: Mapping[float | None, Scenario]
    # Over days, even a recorded forecast has other errors in each run.
    has_errors = has_random_forecasts(scenario) or (day_range and (scenario.forecasts or not pv_names(scenario)))
    if sigma is None and has_errors:
        variants, options = {_stated_sigma(scenario): scenario}, []
    else:
        sizes = checked_sizes(_DEFAULT_SIGMA if sigma is None else sigma)
        variants = {size: load_for(specs, scenario, _noise(scenario, size)) for size in sizes}
        options = [("sigma", sizes)]
    cells = [
        cell
        for size, variant in variants.items()
        for cell in cells_of(variant, {"sigma": size}, "" if size is None else f"sigma {size:.15g}", specs, day_range)
    ]
    return conduct(Design("robustness", [scenario], cells, runs, seed, options, day_range), execution)


def _default_controllers(scenario: Scenario) -> list[ControllerSpec | None]:
    """Return the two baselines and the scenario's controller."""
    stated = (scenario.document.values.get("controller") or {}).get("type", scenario.controller.name)
    return list(dict.fromkeys([*_BASELINES, stated]))


def checked_sizes(sigma: float | Iterable[float]) -> list[float]:
    """Return the error sizes as a list, or raise InputError unless they are distinct shares from 0 to 1."""
    sizes = listed(sigma)
    for size in sizes:
        if not isinstance(size, Real) or isinstance(size, bool) or not 0 <= float(size) <= 1:
            raise bad_input(f"sigma is {show(size)}", "Give a share of rated power from 0 to 1: 0.1 is 10 %.")
    check_distinct("sigma", sizes)
    return [float(size) + 0.0 for size in sizes]


def pv_names(scenario: Scenario) -> list[str]:
    return [name for name, device in scenario.devices.items() if traits_of(device).weather_source == "pv"]


def _is_noisy(scenario: Scenario, name: str) -> bool:
    return name in scenario.forecasts and scenario.forecasts[name].name == "noisy"


def _stated_sigma(scenario: Scenario) -> float | None:
    """Return the size of the PV devices' error, if they share one."""
    sizes = {
        dict(scenario.forecasts[name].settings)["sigma"] if _is_noisy(scenario, name) else None
        for name in pv_names(scenario)
    }
    return sizes.pop() if len(sizes) == 1 else None


def _noise(scenario: Scenario, size: float) -> dict[str, Any]:
    """Return overrides that put an error of this size on each PV device. As such, `hubloop run --set` can
    repeat a run.
    """
    overrides: dict[str, Any] = {}
    for name in pv_names(scenario):
        if _is_noisy(scenario, name):
            overrides[f"forecast.{name}.sigma"] = size
        else:
            overrides[f"forecast.{name}"] = {"type": "noisy", "sigma": size}
    if not overrides:
        raise bad_input(
            "has no pv device to put a forecast error on",
            "For wind or a load, give it a noisy forecast in the scenario, and leave sigma out.",
            file=scenario.document.source or scenario.name,
        )
    return overrides
