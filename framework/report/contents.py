"""This module finds the contents of a run's or a study's report."""

from typing import cast

from hubloop.report.clock import TimeAxis
from hubloop.report.model import Page, Reportable, ReportableRun, ReportableStudy
from hubloop.report.run_page import run_page
from hubloop.report.run_view import RunView


def contents(outcome: Reportable) -> tuple[Page, TimeAxis | None]:
    """Return the page, and for a run its time axis."""
    if isinstance(outcome, ReportableRun):
        view = RunView(outcome)
        return run_page(view), view.clock
    return cast(ReportableStudy, outcome)._report_page(), None
