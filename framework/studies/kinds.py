"""The table of study kinds, which is the only place that tells them apart.

A new study is a file in this folder, a page in `report/`, a command in `cli/studies.py` and a line in `STUDY_KINDS`.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

from hubloop.formats.tables import CellLayout, TextTable
from hubloop.report.front_page import front_page, front_text
from hubloop.report.model import Page, ReportableStudy
from hubloop.report.size_page import size_page, size_text
from hubloop.report.study_page import study_page, study_text
from hubloop.report.survival_page import survival_page, survival_text
from hubloop.report.worst_page import worst_page, worst_text


class StudyKind(NamedTuple):
    """A kind of study says how its findings are shown."""

    page: Callable[[ReportableStudy], Page]
    # The tables and paragraphs that its command prints before the conclusion.
    text: Callable[[ReportableStudy], Iterable[TextTable | str]]
    # Only for a study that runs a fixed set of cells, each of them equally often.
    layout: CellLayout | None = None


def _of_cells(layout: CellLayout) -> StudyKind:
    return StudyKind(partial(study_page, layout), partial(study_text, layout), layout)


# By the summary's `kind`, which is also the name of the command.
STUDY_KINDS = {
    "robustness": _of_cells(CellLayout("Robustness study", varies_site=False)),
    "sweep": _of_cells(CellLayout("Sweep", is_grid=True)),
    "compare": _of_cells(CellLayout("Comparison", is_side_by_side=True)),
    "worst-case": StudyKind(worst_page, worst_text),
    "size": StudyKind(size_page, size_text),
    "survival": StudyKind(survival_page, survival_text),
    "pareto": StudyKind(front_page, front_text),
}
