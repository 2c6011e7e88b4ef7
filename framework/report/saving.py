"""This module saves results together with their report."""

from collections.abc import Mapping
from pathlib import Path

from hubloop.formats.folder import Content, write_folder
from hubloop.report.model import Reportable
from hubloop.report.showing import REPORT_FILE


def save_with_report(outcome: Reportable, folder: Path, files: Mapping[str, Content], report: bool) -> Path:
    """Save the files and the report as one set, and return their folder. If the report fails, the rest is
    still saved.
    """
    try:
        if report:
            from hubloop.report.page import report_html

            files = {**files, REPORT_FILE: report_html(outcome)}
    finally:
        folder = write_folder(folder, files)
    return folder
