"""The result of one run."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from hubloop.formats.folder import read_json, read_table, reading
from hubloop.report.saving import save_with_report

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The key figures and tables of one run, as in its output folder.

    Attributes
    ----------
    summary
        The key figures, such as `total_cost`, `optimal_cost` and `regret`, in the scenario's currency.
    timeseries
        A row for each step. Power is in kW into the bus, and a state is that at the step's end.
    forecasts
        Each forecast as it was issued.
    plan
        The power that the controller expected of each device, for each step.

    Examples
    --------
    >>> peak_kw = hubloop.run("home").timeseries["grid.electricity_kw"].max()
    """

    summary: dict[str, Any]
    timeseries: pd.DataFrame
    forecasts: pd.DataFrame
    plan: pd.DataFrame

    def save(self, folder: str | os.PathLike[str], report: bool = True) -> Path:
        """Write the output folder, and return its path.

        Parameters
        ----------
        folder
            It is made if need be. An earlier result in it is replaced.
        report
            Whether to write `report.html` too.
        """
        tables = {"timeseries.csv": self.timeseries, "forecasts.csv": self.forecasts, "plan.csv": self.plan}
        return save_with_report(self, Path(folder), {**tables, "summary.json": self.summary}, report)

    def plot(self, name: str | None = None) -> Any:
        """Return a chart of the report, as a Plotly figure.

        Parameters
        ----------
        name
            By default, supply and use. The error for an unknown name lists the known ones.
        """
        from hubloop.report.charts import chart

        return chart(self, name)

    def _repr_html_(self) -> str:
        from hubloop.report.page import table_html

        return table_html(self)

    def __repr__(self) -> str:
        summary = self.summary
        return f"<Result {summary['name']!r} with {summary['controller']}: total_cost {summary['total_cost']:.6g}>"


def read_result(folder: Path) -> Result:
    """Read a run's result from its output folder."""
    summary = read_json(folder / "summary.json", FORMAT_VERSION)
    with reading(folder / "summary.json"):
        zone, steps = summary["time"]["timezone"], summary["time"]["steps"]
    return Result(
        summary,
        read_table(folder / "timeseries.csv", zone, times=["time"], rows=steps).set_index("time"),
        read_table(folder / "forecasts.csv", zone, times=["issued", "time"], texts=["device"]),
        read_table(folder / "plan.csv", zone, times=["time"], rows=steps).set_index("time"),
    )
