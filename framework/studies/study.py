"""This module holds the result of a study."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from hubloop.formats.commands import described
from hubloop.formats.folder import WORST_FILE
from hubloop.formats.paper_table import paper_files
from hubloop.formats.tables import TextTable
from hubloop.report.model import Page
from hubloop.report.saving import save_with_report
from hubloop.results.result import FORMAT_VERSION
from hubloop.results.summary import versions
from hubloop.scenarios.scenario import Scenario
from hubloop.studies.kinds import STUDY_KINDS


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The findings of a study and its table of runs, as in its output folder.

    Attributes
    ----------
    summary
        The findings, with a `conclusion` in words.
    runs
        A DataFrame with a row for each run.

    Examples
    --------
    >>> conclusion = hubloop.robustness("home", runs=2, workers=1).summary["conclusion"]
    """

    summary: dict[str, Any]
    runs: pd.DataFrame

    def save(self, folder: str | os.PathLike[str], report: bool = True) -> Path:
        """Write the output folder, and return its path.

        Parameters
        ----------
        folder
            It is made if need be. An earlier result in it is replaced.
        report
            Whether to write `report.html` too.
        """
        files = {"runs.csv": self.runs, "summary.json": self.summary}
        printed = STUDY_KINDS[self.summary["kind"]].text(self)
        files |= paper_files(next(table for table in printed if isinstance(table, TextTable)))
        if text := self.summary.get("worst_scenario"):
            files[WORST_FILE] = text
        return save_with_report(self, Path(folder), files, report)

    def plot(self, name: str | None = None) -> Any:
        """A chart of the report, as a Plotly figure.

        Parameters
        ----------
        name
            By default, the first. The error for an unknown name lists the known ones.
        """
        from hubloop.report import charts

        return charts.chart(self, name)

    def _report_page(self) -> Page:
        return STUDY_KINDS[self.summary["kind"]].page(self)

    def _repr_html_(self) -> str:
        from hubloop.report import notebook

        return notebook.table_html(self)

    def __repr__(self) -> str:
        summary = self.summary
        return f"<Study {summary['kind']} of {summary['name']!r}, {len(self.runs):,} rows: {summary['conclusion']}>"


def summary_heading(kind: str, scenario: Scenario) -> dict[str, Any]:
    """Return the keys with which the summary of a study of one scenario begins."""
    labels = {"name": scenario.name, "description": scenario.description, "currency": scenario.currency}
    inputs = {"source": scenario.document.source, "overrides": described(scenario.document.overrides)}
    return {"format_version": FORMAT_VERSION, "kind": kind, **labels, **inputs, "versions": dict(versions())}
