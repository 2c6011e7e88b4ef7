"""This module draws how a study's runs spread: their distributions and tails."""

from collections.abc import Iterator, Sequence

import numpy as np

from hubloop.report.model import Chart, Spec
from hubloop.report.study_charts import MOST_ROWS, row_names, rows_caption
from hubloop.report.study_view import Cell, StudyView
from hubloop.report.style import INK, axis, figure, row_figure, scatter, translucent
from hubloop.report.text import with_unit

_MOST_TAIL_POINTS = 400


def distribution_chart(view: StudyView) -> Chart:
    """Draw a box plot of each case's costs, with its CVaR95 and its most expensive run."""
    cells = view.cells[:MOST_ROWS]
    traces: list[Spec] = []
    for row, cell in enumerate(cells):
        quantiles = np.quantile(view.values(cell, "total_cost"), [0.05, 0.25, 0.5, 0.75, 0.95])
        parts = zip(("lowerfence", "q1", "median", "q3", "upperfence"), quantiles.tolist(), strict=True)
        colour = view.look(cell["controller"]).colour
        box = {"type": "box", "orientation": "h", "y": [row], "width": 0.6, "showlegend": False, "hoverinfo": "x"}
        look = {"line": {"color": colour, "width": 1.5}, "fillcolor": translucent(colour, 0.3)}
        traces.append(box | look | {key: [value] for key, value in parts})
    for key, name, symbol in (
        ("cvar95", "mean of the most expensive 5 % (CVaR95)", "diamond-open"),
        ("max", "most expensive run", "x-thin-open"),
    ):
        costs = [cell["total_cost"][key] for cell in cells]
        traces.append(scatter(name, costs, range(len(cells)), INK, symbol=symbol, size=7) | {"hoverinfo": "x+name"})
    caption = "A box holds the middle half of the runs and their median; whiskers reach the 5th and 95th percentiles."
    caption = f"{caption} {rows_caption(len(view.cells))}".rstrip()
    drawn = row_figure(traces, row_names(cells), with_unit("Cost of a run", view.currency))
    return Chart("distribution", "Distribution of cost", caption, figure=drawn, is_half_width=True)


def tail_charts(view: StudyView, cells: Sequence[Cell]) -> Iterator[Chart]:
    """Draw the share of runs that cost at least each amount, for the cases of one variant."""
    traces = []
    for cell in cells:
        falling = np.sort(view.values(cell, "total_cost"))[::-1]
        ranks = np.arange(1, falling.size + 1)
        if falling.size > _MOST_TAIL_POINTS:
            ranks = np.unique(np.geomspace(1, falling.size, _MOST_TAIL_POINTS).round().astype(int))
        colour = view.look(cell["controller"]).colour
        traces.append(scatter(cell["controller"], falling[ranks - 1], 100 * ranks / falling.size, colour, "lines"))
        traces[-1]["line"]["shape"] = "hv"
    if not traces:
        return
    ticks = [0.001, 0.01, 0.1, 0.5, 1, 2, 5, 10, 20, 50, 100]
    y_axis = axis("Runs that cost at least this (%)", type="log", tickvals=ticks, hoverformat=".3~g")
    drawn = figure(traces, 270, xaxis=axis(with_unit("Cost of a run", view.currency), hoverformat=",.2f"), yaxis=y_axis)
    title = "The costly tail" + (f", at {cells[0]['variant']}" if cells[0]["variant"] else "")
    caption = "Further left is better. The logarithmic scale spreads out the rare, costly runs."
    yield Chart("tail", title, caption, figure=drawn, is_half_width=True)
