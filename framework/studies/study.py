"""This module holds the result of a study, and `hubloop.read`, which opens a saved study or run."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from hubloop.core.errors import bad_input
from hubloop.formats.commands import described, study_command
from hubloop.formats.folder import WORST_FILE, read_json, read_table, reading
from hubloop.formats.paper_table import paper_files
from hubloop.formats.tables import TextTable
from hubloop.report.model import Page
from hubloop.report.saving import save_with_report
from hubloop.results.result import FORMAT_VERSION, Result, read_result
from hubloop.results.summary import versions
from hubloop.scenarios.scenario import Scenario
from hubloop.studies.journal import JOURNAL_NAME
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
        from hubloop.report.page import table_html

        return table_html(self)

    def __repr__(self) -> str:
        summary = self.summary
        return f"<Study {summary['kind']} of {summary['name']!r}, {len(self.runs):,} rows: {summary['conclusion']}>"


def summary_heading(kind: str, scenario: Scenario, options: Iterable[tuple[str, object]]) -> dict[str, Any]:
    """Return the keys with which the summary of a study of one scenario begins. `options` are those of its command."""
    labels = {"name": scenario.name, "description": scenario.description, "currency": scenario.currency}
    inputs = {"source": scenario.document.source, "overrides": described(scenario.document.overrides)}
    repeating = {"command": study_command(kind, [scenario.document], options), "versions": dict(versions())}
    return {"format_version": FORMAT_VERSION, "kind": kind, **labels, **inputs, **repeating}


def read(folder: str | os.PathLike[str]) -> Result | Study:
    """Open the output folder of a run or of a study.

    Parameters
    ----------
    folder
        One that `--out` or `save` wrote, with this release or an earlier one.

    Examples
    --------
    >>> result = hubloop.read(hubloop.run("home").save("results/home", report=False))
    """
    path = Path(folder)
    if os.path.isfile(path / JOURNAL_NAME) and not os.path.isfile(path / "summary.json"):
        raise bad_input("holds a study that has not finished", "Give its command again to resume it.", file=str(path))
    kind = read_json(path / "summary.json", FORMAT_VERSION).get("kind")
    return _read_study(path) if str(kind) in STUDY_KINDS else read_result(path)


def _read_study(folder: Path) -> Study:
    """Read the study that a folder holds, or raise InputError with the name of the damaged file."""
    summary = read_json(folder / "summary.json", FORMAT_VERSION)
    with reading(folder / "summary.json"):
        texts, rows = tuple(summary.get("text_columns", ())), summary.get("total_runs")
        study = Study(summary, read_table(folder / "runs.csv", "UTC", texts=texts, rows=rows))
        # Fails here, with the file's name, for a summary that lacks what every study has.
        repr(study)
    return study
