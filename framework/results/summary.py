"""Turns a finished loop into its summary and tables."""

import platform
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from hubloop.controllers.optimal import Optimum
from hubloop.core.errors import show
from hubloop.core.timeline import Floats
from hubloop.results.accounts import Accounts
from hubloop.results.economics import year_figures
from hubloop.results.figures import cost_figures, device_figures, energy_figures, period_bills, response_figures
from hubloop.results.forecast_error import flattened, forecast_errors
from hubloop.results.network_figures import network_figures
from hubloop.results.optimum_check import bettered_by_run
from hubloop.results.result import FORMAT_VERSION, Result
from hubloop.results.run_warnings import run_warnings
from hubloop.runtime.closed_loop import Loop

_PACKAGES = ("hubloop", "mosaik", "ortools", "pandapower", "numpy", "pandas")


@cache
def versions() -> dict[str, str]:
    """Return the versions of Python and of the packages on which a result depends."""
    return {name: version(name) for name in _PACKAGES} | {"python": platform.python_version()}


def plain(value: Any) -> Any:
    """Return a value as JSON can hold it. What it cannot hold is described in words."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return value if value is None or isinstance(value, str | int | float) else show(value)


def summarise(loop: Loop, accounts: Accounts, best: Optimum | None) -> dict[str, Any]:
    """Return a run's key figures. `best` is None for a run that was cut short, whose cost cannot be compared."""
    scenario, timeline, solves = loop.setup.scenario, loop.setup.timeline, loop.controller._solves
    devices, best = device_figures(accounts), best and bettered_by_run(best, accounts)
    summary = {
        "format_version": FORMAT_VERSION,
        "name": scenario.name,
        "description": scenario.description,
        "currency": scenario.currency,
        "controller": loop.choice.name,
        "seed": loop.seed,
        "complete": best is not None,
        **cost_figures(accounts, best),
        **energy_figures(accounts, devices),
        **response_figures(accounts, devices),
        "network": network_figures(accounts, best),
        "solves": {
            "count": solves.count,
            "mixed_integer": solves.mixed_integer,
            "failed": len(solves.failures),
            "unproven": solves.unproven,
            "seconds": solves.seconds,
        },
        "forecast_error": forecast_errors(loop),
        "controller_figures": plain(loop.controller.figures()),
        "devices": devices,
        "bills": period_bills(accounts),
        "penalties": dict(scenario.penalties),
        "time": {
            "start": timeline.index[0].isoformat(),
            "timezone": timeline.timezone,
            "step_s": timeline.step_s,
            "steps": accounts.steps,
        },
        "scenario": {
            "source": scenario.document.source,
            "overrides": plain(dict(scenario.document.overrides)),
            "trusted": scenario.document.trusted,
        },
        "versions": dict(versions()),
    }
    if timeline.stands_for_year and best:
        summary["year"] = year_figures(accounts, best)
    if spells := loop.breakdown_times:
        summary["breakdown_h"] = {name: int(spells[name][: accounts.steps].sum()) * timeline.step_h for name in spells}
    pace = loop.control.pace
    input_warnings = (*scenario.warnings, *loop.choice.warnings)
    summary["warnings"] = [
        *input_warnings,
        *loop.warnings,
        *(pace.warnings() if pace else ()),
        *run_warnings(accounts, summary, loop.controller),
    ]
    return summary


def build_result(loop: Loop, best: Optimum | None) -> Result:
    """Return the result of a loop, as far as it has run."""
    accounts = Accounts(loop.setup, loop.record)
    steps, index = accounts.steps, loop.setup.timeline.index
    columns = {
        f"{name}.{key}": values
        for name, group in (*accounts.columns.items(), ("network", accounts.flows))
        for key, values in group.items()
    }
    for name, series in loop.setup.uncertain_series.items():
        columns.setdefault(name, series.truth[:steps])
    columns |= {name: flags[:steps].astype(float) for name, flags in loop.breakdown_times.items()}
    columns["cost"] = sum(accounts.costs.values(), np.zeros(steps))
    if best and (optimal_costs := bettered_by_run(best, accounts).costs) is not None:
        columns["optimal_cost"] = sum(optimal_costs.values(), np.zeros(steps))
    plan = {
        f"{name}.{carrier}_kw": values
        for name, record in loop.record.devices.items()
        for carrier, values in record.expected_kw.arrays(steps).items()
    }
    return Result(
        summary=summarise(loop, accounts, best),
        timeseries=_frame(columns, index[:steps]),
        forecasts=_forecasts(loop),
        plan=_frame(plan, index[:steps]),
    )


def _frame(columns: dict[str, Floats], index: pd.DatetimeIndex) -> pd.DataFrame:
    """Return columns as a table by time."""
    # Adding zero turns -0.0 into 0.0.
    values = np.array(list(columns.values())).reshape(len(columns), len(index)).T + 0.0
    return pd.DataFrame(values, index=index, columns=pd.Index(list(columns), dtype=object))


def _forecasts(loop: Loop) -> pd.DataFrame:
    """Return the table of forecasts, with a row for each value of each issue."""
    index, issues = loop.setup.timeline.index, loop.record.forecasts
    issued, lead, forecast_kw = flattened([(first, values) for first, _, values in issues])
    names = np.repeat(np.array([name for _, name, _ in issues], dtype=object), [len(values) for *_, values in issues])
    return pd.DataFrame({"issued": index[issued], "time": index[issued + lead], "device": names, "kw": forecast_kw})
