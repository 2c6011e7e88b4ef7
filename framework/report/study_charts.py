"""This module draws a study's means: against a factor, side by side, over a grid, and as differences."""

from collections.abc import Iterator, Sequence
from itertools import cycle
from typing import Any

from hubloop.formats.text import cost_label
from hubloop.report.model import Chart, Spec
from hubloop.report.study_view import Cell, Estimate, Measure, StudyView, grouped
from hubloop.report.style import (
    BLUE,
    INK,
    MUTED,
    PALETTE,
    axis,
    figure,
    nth_look,
    nth_symbol,
    row_bars,
    row_figure,
    scatter,
)
from hubloop.report.text import LEAST_COST_SHOWN, label, unit_of, with_unit

MOST_ROWS = 60
_MOST_LINES = 10
# From the palette's far end, since its start stands for controllers.
_KIND_COLOURS = PALETTE[-2::-1]


def factor_name(factor: str) -> str:
    """Return a varied path without the prefixes that all paths share."""
    return factor.removeprefix("set.").removeprefix("devices.")


def error_bars(estimates: Sequence[Estimate], colour: str) -> Spec:
    """Return Plotly's whiskers from each mean to the ends of its interval."""

    def reach(side: str) -> list[float | None]:
        ends = ((estimate.get(side), estimate["mean"]) for estimate in estimates)
        return [None if end is None or mean is None else abs(end - mean) for end, mean in ends]

    if not any(reach("high") + reach("low")):
        return {"visible": False}
    return {"array": reach("high"), "arrayminus": reach("low"), "symmetric": False, "color": colour, "thickness": 1.4}


def _places(view: StudyView, factor: str, is_even: bool = False) -> tuple[dict[Any, float], Spec]:
    """Return where each of a factor's values stands, and its axis. With `is_even`, numbers are evenly spaced too."""
    values = list(dict.fromkeys(cell[factor] for cell in view.cells))
    if factor == "sigma":
        places = {value: 100 * value for value in values}
        return places, axis("Forecast error, sigma (% of rated power)", zeroline=False)
    title = with_unit(factor_name(factor), unit_of(factor))
    is_numeric = all(isinstance(value, int | float) for value in values)
    if is_numeric and not is_even:
        return {value: value for value in values}, axis(title, zeroline=False)
    places = {value: place for place, value in enumerate(sorted(values) if is_numeric else values)}
    named = list(places)[:: len(places) // 13 + 1]
    ticks = {"tickvals": [places[value] for value in named], "ticktext": [label(value, 24) for value in named]}
    return places, axis(title, zeroline=False, showgrid=False, **ticks)


def trend_chart(view: StudyView, measure: Measure, factor: str, others: Sequence[str] = ()) -> Chart:
    """Draw a measure against a factor, with a line for each controller and setting of the other factors.

    Where those are too many, only the points are drawn.
    """
    places, x_axis = _places(view, factor)
    is_crowded = bool(others) and len(grouped(view.cells, "controller", *others)) > _MOST_LINES
    is_joined = not is_crowded and "tickvals" not in x_axis
    traces: list[Spec] = []
    lines = grouped(view.cells, "controller", *(() if is_crowded else others))
    for position, ((controller, *settings), cells) in enumerate(lines.items()):
        cells.sort(key=lambda cell: places[cell[factor]])
        marker = view.marker(controller)
        words = [f"{factor_name(name)} = {value}" for name, value in zip(others, settings, strict=False)]
        if words:
            marker |= {"color": nth_look(position).colour, "symbol": nth_symbol(position)}
        name = ", ".join([controller] * (not words or len(view.summary["controllers"]) > 1) + words)
        estimates = [measure.of(cell) for cell in cells]
        x, mode = [places[cell[factor]] for cell in cells], "lines+markers" if is_joined else "markers"
        hover = {"hovertext": [label(cell["label"], 120) for cell in cells], "hoverinfo": "y+text"}
        trace = scatter(name, x, [estimate["mean"] for estimate in estimates], marker["color"], mode, **marker)
        traces.append(trace | hover | {"error_y": error_bars(estimates, marker["color"]), "cliponaxis": False})
    if measure.optimum and not others:
        x, y = map(list, zip(*sorted({places[c[factor]]: measure.optimum(c) for c in view.cells}.items()), strict=True))
        trace = scatter("optimum", x, y, MUTED, "lines" if is_joined else "markers", symbol="line-ew-open", size=18)
        traces.append(trace | {"line": {"color": MUTED, "dash": "dash", "width": 1.5}})
    y_axis = axis(measure.axis_title, hoverformat=",.2f", rangemode="normal" if measure.optimum else "tozero")
    title = f"{measure.title} against {'error size' if factor == 'sigma' else factor_name(factor)}"
    return Chart(measure.name, title, figure=figure(traces, 270, xaxis=x_axis, yaxis=y_axis), is_half_width=True)


def grid_charts(view: StudyView, measure: Measure, across: str, up: str) -> Iterator[Chart]:
    """Draw a measure over two factors as a heat map for each controller, all on one colour scale."""
    (columns, x_axis), (rows, y_axis) = _places(view, across, True), _places(view, up, True)
    means = [measure.of(cell)["mean"] or 0.0 for cell in view.cells]
    for (controller,), cells in grouped(view.cells, "controller").items():
        found = {(cell[up], cell[across]): measure.of(cell)["mean"] for cell in cells}
        trace = {
            "type": "heatmap",
            "z": [[found.get((row, column)) for column in columns] for row in rows],
            "zmin": min(means),
            "zmax": max(means),
            "colorscale": "Cividis",
            "colorbar": {
                "title": {"text": label(measure.axis_title), "side": "right"},
                "thickness": 12,
                "outlinewidth": 0,
            },
            "hovertemplate": "%{z:,.2f}<extra></extra>",
            "xgap": 1,
            "ygap": 1,
        }
        if len(columns) <= 8 and len(rows) <= 14:
            trace["texttemplate"] = "%{z:,.0f}" if max(means) - min(means) > 50 else "%{z:,.2f}"
        drawn = figure([trace], 270, xaxis=x_axis, yaxis=y_axis, showlegend=False)
        yield Chart(f"grid.{controller}", f"{measure.title} with {controller}", figure=drawn, is_half_width=True)


def row_names(cells: Sequence[Cell]) -> list[str]:
    """Name each case by no more than tells the rows apart, on two lines where one would be cut."""
    is_one_controller = len({cell["controller"] for cell in cells}) == 1
    names = []
    for cell in cells:
        variant = cell["variant"].replace("devices.", "")
        parts = [variant] if is_one_controller and variant else [cell["controller"], variant]
        name = ", ".join(filter(None, parts))
        names.append(name if len(name) <= 28 else name.replace(", ", "\n", 1))
    return names


def rows_caption(count: int) -> str:
    return f"The first {MOST_ROWS} of {count:,} rows." if count > MOST_ROWS else ""


def bar_chart(view: StudyView, measure: Measure) -> Chart:
    """Draw a measure as a bar for each case, with its interval and the optimum."""
    cells = view.cells[:MOST_ROWS]
    estimates = [measure.of(cell) for cell in cells]
    bars = row_bars(
        "", [estimate["mean"] for estimate in estimates], [view.look(c["controller"]).colour for c in cells]
    )
    traces = [bars | {"error_x": error_bars(estimates, INK), "showlegend": False}]
    if measure.optimum:
        diamond: Spec = {"symbol": "diamond", "size": 8, "line": {"color": INK, "width": 1.2}}
        optimum = scatter("optimum", [measure.optimum(cell) for cell in cells], bars["y"], "white", **diamond)
        traces.append(optimum | {"hoverinfo": "x+name"})
    drawn = row_figure(traces, row_names(cells), measure.axis_title)
    return Chart(measure.name, measure.title, rows_caption(len(view.cells)), figure=drawn, is_half_width=True)


def bill_charts(view: StudyView) -> Iterator[Chart]:
    """Stack each case's mean costs by kind."""
    cells = view.cells[:MOST_ROWS]
    paid = (column for cell in cells for column, mean in cell["means"].items() if abs(mean or 0) >= LEAST_COST_SHOWN)
    traces = [
        row_bars(cost_label(column.removeprefix("costs.")), [cell["means"].get(column) for cell in cells], colour)
        for column, colour in zip(dict.fromkeys(c for c in paid if c.startswith("costs.")), cycle(_KIND_COLOURS))
    ]
    if traces:
        drawn = row_figure(traces, row_names(cells), with_unit("Cost", view.currency), barmode="relative")
        yield Chart("bill", "The bill by kind", rows_caption(len(view.cells)), figure=drawn, is_half_width=True)


def pair_charts(view: StudyView) -> Iterator[Chart]:
    """Draw each paired difference in cost with its interval, filled where it is distinguishable from zero."""
    every = [pair for pair in view.summary["pairs"] if pair["runs"]]
    if not (pairs := every[:MOST_ROWS]):
        return
    traces = []
    kinds = ((True, "distinguishable from zero", BLUE), (False, "not distinguishable", MUTED))
    for is_apart, name, colour in kinds:
        if rows := [row for row, pair in enumerate(pairs) if pair["distinguishable"] == is_apart]:
            differences = [pairs[row]["difference"] for row in rows]
            means, symbol = [difference["mean"] for difference in differences], "circle" if is_apart else "circle-open"
            trace = scatter(name if view.is_repeated else "a single run", means, rows, colour, symbol=symbol, size=8)
            traces.append(trace | {"error_x": error_bars(differences, colour), "hoverinfo": "x"})
    names = [
        f"{pair['first']} − {pair['second']}\n{factor_name(pair['variant'])}"
        if pair["variant"]
        else f"{pair['first']}\n− {pair['second']}"
        for pair in pairs
    ]
    drawn = row_figure(traces, names, with_unit("Difference in cost", view.currency))
    drawn["layout"]["xaxis"] |= {"rangemode": "tozero", "zerolinecolor": INK}
    drawn["layout"]["yaxis"] |= {"showgrid": True}
    caption = f"Left of zero, the first costs less. {rows_caption(len(every))}".rstrip()
    yield Chart("pairs", "Cost of the first less cost of the second", caption, figure=drawn)
