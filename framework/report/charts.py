"""This module turns a report's charts into Plotly figures, for `plot()`."""

from dataclasses import replace
from typing import Any

from hubloop.core.errors import bad_input, show
from hubloop.report.contents import contents
from hubloop.report.model import Chart, Panel, Reportable
from hubloop.report.time_figure import time_figure

# A year of hours is drawn whole.
_MOST_POINTS = 10_000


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


def _panels(source: Chart) -> list[Panel]:
    """Return a chart's panels. Without the page's headings, those of a plan must name their carrier."""
    if not source.name.startswith("plan."):
        return list(source.panels)
    return [replace(panel, axis_title=f"{source.title}: {panel.axis_title}", height_px=240) for panel in source.panels]
