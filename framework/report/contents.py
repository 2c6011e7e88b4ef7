"""The contents of a run's or a study's report."""

from typing import cast

from hubloop.report.clock import Clock
from hubloop.report.model import Page, Reportable, ReportableRun, ReportableStudy
from hubloop.report.run_page import run_page
from hubloop.report.run_view import RunView


def contents(outcome: Reportable) -> tuple[Page, Clock | None]:
    """The page, and for a run its time axis."""
    if isinstance(outcome, ReportableRun):
        view = RunView(outcome)
        return run_page(view), view.clock
    return cast(ReportableStudy, outcome)._report_page(), None
