"""The contents of a run's or a study's report."""

from hubloop._report.clock import Clock
from hubloop._report.front_page import front_page
from hubloop._report.model import Page, Reportable
from hubloop._report.run_page import run_page
from hubloop._report.run_view import RunView
from hubloop._result import Result


def contents(outcome: Reportable) -> tuple[Page, Clock | None]:
    """The page, and for a run its time axis."""
    if isinstance(outcome, Result):
        view = RunView(outcome)
        return run_page(view), view.clock
    if outcome.summary["kind"] == "pareto":
        return front_page(outcome), None
    # Studies bring SciPy with them, which a run's report should not wait for.
    from hubloop._report.study_page import study_page
    from hubloop._report.study_view import StudyView

    return study_page(StudyView(outcome)), None
