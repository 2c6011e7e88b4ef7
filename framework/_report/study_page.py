"""What a study's report says."""

from typing import Any

from hubloop._report.model import Page, Section, Table

_MOST_ROWS = 200


def study_page(study: Any) -> Page:
    summary, runs = study.summary, study.runs.head(_MOST_ROWS)
    table = Table("Runs", list(runs.columns), runs.astype(str).to_numpy().tolist())
    name, conclusion = summary.get("name", ""), summary.get("conclusion", "")
    return Page("Study", name, "", [], conclusion, sections=[Section("Runs", tables=[table])])
