"""This module writes `report.html`, one file that needs nothing else, and the table that a notebook shows."""

from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from hubloop.core.errors import RunError
from hubloop.report.clock import TimeAxis
from hubloop.report.contents import contents
from hubloop.report.model import Reportable, Section
from hubloop.report.packing import packed_figures, resolutions

_TEMPLATES = Path(__file__).with_name("templates")
# Every value is escaped, so that users' text stays text.
_JINJA = Environment(
    loader=FileSystemLoader(_TEMPLATES),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
# A site with a hundred devices would otherwise make the page slow.
_MOST_CHARTS_IN_SECTION = 30


def report_html(outcome: Reportable) -> str:
    """Return the whole page, with Plotly, the style and the figures inside it."""
    page, clock = contents(outcome)
    page = replace(page, sections=[_shortened(section) for section in page.sections])
    overview, detail = resolutions(page.charts, clock) if clock else (None, None)
    return _JINJA.get_template("report.html").render(
        page=page,
        time_note=_time_note(overview, detail) if overview else "",
        figures=packed_figures(page.charts, overview, detail),
        plotly=_plotly_source(),
        style=(_TEMPLATES / "report.css").read_text(encoding="utf-8"),
        script=(_TEMPLATES / "report.js").read_text(encoding="utf-8"),
    )


def table_html(outcome: Reportable) -> str:
    """Return the report's conclusion and its key table as HTML."""
    page, _ = contents(outcome)
    table = next(table for section in page.sections for table in section.tables if table.is_key)
    return _JINJA.get_template("notebook.html").render(page=page, table=table)


def _shortened(section: Section) -> Section:
    """Cut a section down to as many charts as a browser draws quickly, and say so in its text."""
    if len(section.charts) <= _MOST_CHARTS_IN_SECTION:
        return section
    note = f"These are the first {_MOST_CHARTS_IN_SECTION} of {len(section.charts)} charts; plot() draws any of them."
    return replace(section, charts=section.charts[:_MOST_CHARTS_IN_SECTION], text=f"{section.text} {note}".lstrip())


def _time_note(overview: TimeAxis, detail: TimeAxis | None) -> str:
    """Tell the reader how the time axis was binned, and how it shows a clock change."""
    notes = []
    if overview.bin_s:
        notes.append(
            f"Charts over time show {overview.bin_name} means; for prices, levels, voltage and loading "
            "a band also spans the lowest and highest step."
        )
        if detail:
            notes.append(f"Zoom in to see {f'{detail.bin_name} means' if detail.bin_s else 'every step'}.")
    if any(after_s > before_s for _, before_s, after_s in overview.changes):
        notes.append("Where the clocks go forward, the skipped hour is left out of the axis.")
    if any(after_s < before_s for _, before_s, after_s in overview.changes):
        notes.append("Where the clocks go back, both passes of the repeated hour share its shaded width.")
    return " ".join(notes)


def _plotly_source() -> str:
    """Read Plotly's script from its package, which takes a second to import."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise RunError("a report needs Plotly. Install it with: pip install plotly")
    return (Path(spec.origin).parent / "package_data" / "plotly.min.js").read_text(encoding="utf-8")
