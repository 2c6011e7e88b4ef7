"""This module decides what the report of a cost-emission front says."""

import math
from collections.abc import Iterator
from typing import Any

from hubloop.core.wording import count
from hubloop.formats.tables import TextTable
from hubloop.formats.text import cost_label, money, number
from hubloop.report.model import Card, Chart, Page, PageTable, ReportableStudy, Section, Spec
from hubloop.report.style import BLUE, INK, VERMILION, axis, figure, nth_look, scatter
from hubloop.report.text import LEAST_COST_SHOWN, amount, scenario_inputs, with_unit

_METHODS = {"exact": ("exact front", BLUE, "circle"), "nsga2": ("NSGA-II", VERMILION, "square-open")}


class _Front:
    """This view groups a front's points by the method that found them, and names their axes."""

    def __init__(self, study: ReportableStudy) -> None:
        self.summary, self.currency = study.summary, study.summary["currency"]
        self.by_method = {method: study.runs[study.runs["method"] == method] for method in self.summary["methods"]}
        self.points = next(iter(self.by_method.values()))
        self.unit = self.summary["objective"]["unit"]
        self.emissions_title = with_unit(f"Emissions, {self.summary['objective']['label']}", self.unit)
        self.cost_title = with_unit("Running cost", self.currency)


def front_page(study: ReportableStudy) -> Page:
    """Return the page of a front: its three notable plans, its charts and its points."""
    front, summary = _Front(study), study.summary
    text = "No plan is both cheaper and cleaner than a point on the exact front. All plans have perfect foresight."
    search = summary["methods"].get("nsga2", {})
    inputs = scenario_inputs(summary)
    inputs += [(key.capitalize(), str(search[key])) for key in ("population", "generations", "seed") if key in search]
    facts = [f"{_METHODS[method][0]}: {count(len(points), 'point')}" for method, points in front.by_method.items()]
    sections = [
        Section("The front", text, [_front_chart(front), *_detail_charts(front)]),
        Section("Figures", tables=list(_tables(front))),
        Section.for_repeating(summary.get("command") or "", inputs, summary["versions"]),
    ]
    return Page.of_study("Cost and emissions", summary, facts, _cards(front), sections)


def front_text(study: ReportableStudy) -> list[TextTable]:
    """Return the tables that the study's command prints: the exact front, and the effort of each method."""
    summary, front = study.summary, study.runs[study.runs["method"] == "exact"]
    objective, currency = summary["objective"], summary["currency"]
    emissions = with_unit(objective["label"], objective["unit"])
    header = ["Point", with_unit("Cost", currency), emissions, "Per unit avoided", ""]
    methods = [
        [
            _METHODS[method][0].removesuffix(" front"),
            f"{search['points']:,}",
            number(search["hypervolume"], digits=4),
            f"{search['solves']:,}",
            number(search["seconds"], digits=2),
        ]
        for method, search in summary["methods"].items()
    ]
    return [
        TextTable(f"{summary['name']}: the exact front, with perfect foresight", header, [_point_rows(front)]),
        TextTable("Search", ["Method", "Points", "Hypervolume", "Solves", "CPU seconds"], [methods]),
    ]


def _point_rows(points: Any) -> list[list[str]]:
    """Return a row for each point: its cost, its emissions, and the price of avoiding them."""
    return [
        [
            str(row["point"]),
            money(row["cost"]),
            money(row["emissions"]),
            "" if math.isnan(row["abatement_price"]) else money(row["abatement_price"]),
            "compromise" if row["is_compromise"] else "",
        ]
        for row in points.to_dict("records")
    ]


def _cards(front: _Front) -> Iterator[Card]:
    """Return a card each for the cheapest plan, the compromise and the cleanest plan."""
    points = front.points
    named = {"Cheapest": points[:1], "Compromise": points[points["is_compromise"]], "Cleanest": points[-1:]}
    for name, rows in named.items():
        for point in rows.to_dict("records"):
            note = f"{amount(point['emissions'], front.unit)}, {front.summary['objective']['label']}"
            yield Card(name, amount(point["cost"]), front.currency, note)


def _front_chart(front: _Front) -> Chart:
    """Draw cost against emissions for each method, and ring the compromise."""
    traces = []
    for method, points in front.by_method.items():
        name, colour, symbol = _METHODS[method]
        mode = "lines+markers" if method == "exact" else "markers"
        traces.append(scatter(name, points["emissions"], points["cost"], colour, mode, symbol=symbol, size=7))
    chosen = front.points[front.points["is_compromise"]]
    ring: Spec = {"symbol": "circle-open", "size": 17, "line": {"width": 2}}
    traces.append(scatter("compromise", chosen["emissions"], chosen["cost"], INK, **ring))
    x_axis, y_axis = (axis(title, hoverformat=",.2f") for title in (front.emissions_title, front.cost_title))
    return Chart("front", "Cost against emissions", figure=figure(traces, 340, xaxis=x_axis, yaxis=y_axis))


def _detail_charts(front: _Front) -> Iterator[Chart]:
    """Draw the price of avoiding emissions along the front, and the kinds of cost that change with it."""
    points = front.points
    if len(points) < 2:
        return
    emissions, x_axis = points["emissions"].tolist(), axis(front.emissions_title, hoverformat=",.2f")
    # A point's price holds on the stretch back to the point before it.
    prices = points["abatement_price"].tolist()[1:]
    trace = scatter("price", emissions, [*prices, prices[-1]], BLUE, "lines")
    trace["line"]["shape"] = "hv"
    y_axis = axis(f"Extra cost ({front.currency or 'money'} per {front.unit or 'unit'} avoided)", rangemode="tozero")
    drawn = figure([trace], 240, xaxis=x_axis, yaxis=y_axis, showlegend=False)
    yield Chart("abatement", "The price of avoiding emissions", figure=drawn, is_half_width=True)
    kinds = [column for column in points.columns if column.startswith("costs.")]
    traces = []
    for position, column in enumerate(kinds):
        name, change = cost_label(column.removeprefix("costs.")), points[column] - points[column].iloc[0]
        if change.max() - change.min() >= LEAST_COST_SHOWN:
            traces.append(scatter(name, emissions, change, nth_look(position).colour, "lines+markers", size=5))
    if traces:
        y_axis = axis(with_unit("Change from the cheapest plan", front.currency), hoverformat=",.2f")
        drawn = figure(traces, 240, xaxis=x_axis, yaxis=y_axis)
        yield Chart("bill", "How the bill changes", figure=drawn, is_half_width=True)


def _tables(front: _Front) -> Iterator[PageTable]:
    """List each method's points, with its hypervolume and its time."""
    header = ["Point", front.cost_title, front.emissions_title, f"Cost per {front.unit or 'unit'} avoided", ""]
    for method, points in front.by_method.items():
        effort = front.summary["methods"][method]
        caption = f"Hypervolume {amount(effort['hypervolume'], digits=4)}, found in {amount(effort['seconds'], 's')}."
        yield PageTable(
            f"Points: {_METHODS[method][0]}", header, _point_rows(points), caption, is_wide=True, is_key=True
        )
