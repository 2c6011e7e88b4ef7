"""This module turns a report's charts into Plotly figures, for `plot()`, and saves them as files."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from hubloop.core.errors import RunError, bad_input, show
from hubloop.report.contents import contents
from hubloop.report.model import Chart, Panel, Reportable
from hubloop.report.time_figure import time_figure

# A year of hours is drawn whole.
_MOST_POINTS = 10_000
_FILE_FORMATS = ("svg", "pdf", "png")


def chart(outcome: Reportable, name: str | None = None) -> Any:
    """Return a chart by its name, or all charts of a family on one time axis.

    Without a name, a run gives its balance and a study its first chart.
    """
    import plotly.graph_objects as go

    page, clock = contents(outcome)
    charts = page.charts
    names = [candidate.name for candidate in charts]
    families = [candidate.name.partition(".")[0] for candidate in charts if candidate.panels]
    if not charts:
        raise bad_input("there is nothing to draw", "No energy flowed, or no run finished.")
    if name is None:
        name = "balance" if "balance" in families else names[0]
    chosen = [candidate for candidate in charts if candidate.name == name] or [
        candidate for candidate in charts if candidate.panels and candidate.name.startswith(f"{name}.")
    ]
    if not chosen:
        known = ", ".join(dict.fromkeys([*families, *names]))
        raise bad_input(f"there is no chart {show(name)}", f"Choose from: {known}.")
    drawn = chosen[0].figure
    if clock and chosen[0].panels:
        drawn = time_figure([panel for candidate in chosen for panel in _panels(candidate)], clock.within(_MOST_POINTS))
    return go.Figure(drawn).update_layout(template="none")


def save_chart(outcome: Reportable, name: str | None, path: Path, width_px: int) -> None:
    """Save a chart in the format that the file's ending names. Kaleido draws it in the machine's Chrome or Chromium."""
    file_format = path.suffix.lower().removeprefix(".")
    if file_format not in _FILE_FORMATS:
        raise bad_input("has no ending of a chart's format", "End it in .svg, .pdf or .png.", file=str(path))
    figure = chart(outcome, name)
    try:
        import kaleido
    except ImportError:
        raise RunError('saving a chart needs Kaleido. In a clone of hubloop, run: pip install ".[charts]"') from None
    # A PNG gets three pixels for each of the screen's 96 an inch, which is enough for print.
    options = {
        "format": file_format,
        "width": width_px,
        "height": figure.layout.height,
        "scale": 3 if file_format == "png" else 1,
    }
    try:
        # No label holds a formula, and MathJax would be fetched over the network.
        picture = kaleido.calc_fig_sync(figure, opts=options, kopts={"mathjax": False})
    except kaleido.errors.ChromeNotFoundError:
        raise RunError("saving a chart needs Chrome or Chromium. Install one, or name it in BROWSER_PATH.") from None
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(picture)


def _panels(source: Chart) -> list[Panel]:
    """Return a chart's panels. Without the page's headings, those of a plan must name their carrier."""
    if not source.name.startswith("plan."):
        return list(source.panels)
    return [replace(panel, axis_title=f"{source.title}: {panel.axis_title}", height_px=240) for panel in source.panels]
