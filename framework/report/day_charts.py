"""This module adds to the report of a study over many days: regret by month and by clearness, and the worst days."""

from collections.abc import Iterator, Sequence

from hubloop.report.model import Chart, PageTable, Section, Spec
from hubloop.report.study_charts import error_bars, row_names
from hubloop.report.study_view import Cell, StudyView
from hubloop.report.style import axis, figure, nth_look, nth_symbol, scatter
from hubloop.report.text import amount, with_unit
from hubloop.scenarios.days import NEARBY_DAYS, SKIES

_MOST_CELLS = 8
_WORST_DAYS_SHOWN = 3


def days_section(view: StudyView, cells: Sequence[Cell]) -> Section:
    """Show how the regret of these cases varies between days."""
    text = ""
    if any(cell["by_clearness"] for cell in cells):
        text = f"Clearness is a day's PV energy as a share of the sunniest day's within {NEARBY_DAYS} days of it."
    if len(cells) > _MOST_CELLS:
        text += f" These are the first {_MOST_CELLS} of {len(cells):,} cases; summary.json holds all."
    cells = [cell for cell in cells[:_MOST_CELLS] if cell["worst_days"]]
    return Section("Days", text.strip(), list(_regret_charts(view, cells)), list(_worst_day_tables(view, cells)))


def _regret_charts(view: StudyView, cells: Sequence[Cell]) -> Iterator[Chart]:
    """Draw the mean regret by month and by the sky's clearness, with a line for each case."""
    months = {group["month"]: group["month"] for cell in cells for group in cell["by_month"]}
    bounds = [*SKIES.values(), 1]
    skies = {sky: f"{sky}, {low:g} to {high:g}" for sky, low, high in zip(SKIES, bounds, bounds[1:], strict=False)}
    for name, key, ticks in (("month", "month", months), ("clearness", "sky", skies)):
        if not any(cell[f"by_{name}"] for cell in cells):
            continue
        traces = []
        for position, (cell, legend) in enumerate(zip(cells, _legends(cells), strict=True)):
            groups, marker = cell[f"by_{name}"], _marker(view, cells, position)
            # Side by side, so that the whiskers do not hide each other.
            offset = 0.5 * ((position + 0.5) / len(cells) - 0.5)
            x, regrets = [list(ticks).index(group[key]) + offset for group in groups], [g["regret"] for g in groups]
            trace = scatter(legend, x, [r["mean"] for r in regrets], marker["color"], "lines+markers", **marker)
            hover = {"hovertext": [f"{g[key]}, {g['days']} days" for g in groups], "hoverinfo": "y+text+name"}
            traces.append(trace | hover | {"error_y": error_bars(regrets, marker["color"])})
        stride = len(ticks) // 13 + 1
        places = {"tickvals": list(range(len(ticks)))[::stride], "ticktext": list(ticks.values())[::stride]}
        x_axis = axis(name.capitalize(), range=[-0.5, len(ticks) - 0.5], zeroline=False, showgrid=False, **places)
        y_axis = axis(with_unit("Mean regret", view.currency), hoverformat=",.2f", rangemode="tozero")
        title = f"Regret by {name}" + (f", at {cells[0]['variant']}" if _are_one_variant(cells) else "")
        yield Chart(name, title, figure=figure(traces, 270, xaxis=x_axis, yaxis=y_axis), is_half_width=True)


def _are_one_variant(cells: Sequence[Cell]) -> bool:
    return bool(cells[0]["variant"]) and all(cell["variant"] == cells[0]["variant"] for cell in cells)


def _legends(cells: Sequence[Cell]) -> list[str]:
    """Name each case by its controller alone where all share one variant."""
    if _are_one_variant(cells):
        return [cell["controller"] for cell in cells]
    return [name.replace("\n", ", ") for name in row_names(cells)]


def _marker(view: StudyView, cells: Sequence[Cell], position: int) -> Spec:
    """Return the controller's marker, or a marker by position where one controller has several cases."""
    marker = view.marker(cells[position]["controller"])
    if len({cell["controller"] for cell in cells}) < len(cells):
        marker |= {"color": nth_look(position).colour, "symbol": nth_symbol(position)}
    return marker


def _worst_day_tables(view: StudyView, cells: Sequence[Cell]) -> Iterator[PageTable]:
    """List each case's most costly days, with the command that repeats each."""
    if worst := [(cell, day) for cell in cells for day in cell["worst_days"][:_WORST_DAYS_SHOWN]]:
        rows = [[cell["label"], day["day"], amount(day["clearness"]), amount(day["regret"])] for cell, day in worst]
        header = ["Case", "Day", "Clearness", with_unit("Mean regret", view.currency)]
        title = "The worst days, with the command that repeats each one's worst run"
        yield PageTable(
            title, header, rows, text_columns=2, commands=[day["command"] for _, day in worst], is_wide=True
        )
