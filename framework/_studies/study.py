"""The result of a study."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from hubloop._storage import Content, read_json, read_table, write_folder

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The findings of a study and its table of runs, as in its output folder."""

    summary: dict[str, Any]
    runs: pd.DataFrame

    def save(self, folder: str | os.PathLike[str], report: bool = True) -> None:
        """Write the output folder."""
        files: dict[str, Content] = {"runs.csv": self.runs, "summary.json": self.summary}
        write_folder(Path(folder), files)

    def __repr__(self) -> str:
        summary = self.summary
        return f"<Study {summary['kind']} of {summary['name']!r}, {len(self.runs):,} rows: {summary['conclusion']}>"


def read_study(folder: Path) -> Study:
    summary = read_json(folder / "summary.json", FORMAT_VERSION)
    return Study(summary, read_table(folder / "runs.csv", "UTC", texts=summary.get("text_columns", ())))
