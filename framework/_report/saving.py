"""Puts a report beside saved results."""

from pathlib import Path

from hubloop._report.model import Reportable
from hubloop._report.showing import REPORT_FILE
from hubloop._storage import write_folder

_OWN_MARK = b'<meta name="generator" content="hubloop">'


def save_report(outcome: Reportable, folder: Path, is_wanted: bool = True) -> None:
    """Where none is wanted, an earlier report of hubloop's goes: it would show other numbers than the files."""
    path = folder / REPORT_FILE
    if is_wanted:
        from hubloop._report.page import report_html

        write_folder(folder, {REPORT_FILE: report_html(outcome)})
    elif path.is_file():
        with path.open("rb") as file:
            is_own = _OWN_MARK in file.read(500)
        if is_own:
            path.unlink()
