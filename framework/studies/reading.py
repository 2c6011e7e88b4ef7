"""`hubloop.read` opens a saved run or study."""

import os
from pathlib import Path

from hubloop.core.errors import bad_input
from hubloop.formats.folder import read_json, read_table, reading
from hubloop.results.result import FORMAT_VERSION, Result, read_result
from hubloop.studies.journal import JOURNAL_NAME
from hubloop.studies.kinds import STUDY_KINDS
from hubloop.studies.study import Study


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
