"""This module decides what the report of a cost-emission front says."""

import math
from collections.abc import Iterator

from hubloop.core.wording import count
from hubloop.formats.tables import TextTable
from hubloop.formats.text import cost_label, money, number
from hubloop.report.model import Card, Chart, Page, PageTable, ReportableStudy, Section
from hubloop.report.style import BLUE, INK, VERMILION, axis, figure, nth_look
from hubloop.report.text import LEAST_COST_SHOWN, amount, label, scenario_inputs, with_unit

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
    return Page(
        "Cost and emissions",
        summary["name"],
        summary["description"],
        [f"{_METHODS[method][0]}: {count(len(points), 'point')}" for method, points in front.by_method.items()],
        summary["conclusion"],
        list(_cards(front)),
        summary["warnings"],
        [
            Section("The front", text, [_front_chart(front), *_detail_charts(front)]),
            Section("Figures", tables=list(_tables(front))),
            Section.for_repeating(summary.get("command") or "", inputs, summary["versions"]),
        ],
    )


def front_text(study: ReportableStudy) -> list[TextTable]:
    """Return the tables that the study's command prints: the exact front, and the effort of each method."""
    summary, front = study.summary, study.runs[study.runs["method"] == "exact"]
    objective, currency = summary["objective"], summary["currency"]
    emissions = with_unit(objective["label"], objective["unit"])
    header = ["Point", with_unit("Cost", currency), emissions, "Per unit avoided", ""]
    points = [
        [
            str(row["point"]),
            money(row["cost"]),
            money(row["emissions"]),
            "" if math.isnan(row["abatement_price"]) else money(row["abatement_price"]),
            "compromise" if row["is_compromise"] else "",
        ]
        for row in front.to_dict("records")
    ]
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
        TextTable(f"{summary['name']}: the exact front, with perfect foresight", header, [points]),
        TextTable("Search", ["Method", "Points", "Hypervolume", "Solves", "CPU seconds"], [methods]),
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
        traces.append(
            {
                "type": "scatter",
                "mode": "lines+markers" if method == "exact" else "markers",
                "name": name,
                "x": points["emissions"].tolist(),
                "y": points["cost"].tolist(),
                "marker": {"color": colour, "symbol": symbol, "size": 7},
                "line": {"color": colour, "width": 1},
            }
        )
    chosen = front.points[front.points["is_compromise"]]
    marker = {"symbol": "circle-open", "size": 17, "color": INK, "line": {"width": 2}}
    place = {"x": chosen["emissions"].tolist(), "y": chosen["cost"].tolist()}
    traces.append({"type": "scatter", "mode": "markers", "name": "compromise", "marker": marker, **place})
    axes = {
        "xaxis": axis(front.emissions_title, hoverformat=",.2f"),
        "yaxis": axis(front.cost_title, hoverformat=",.2f"),
    }
    return Chart("front", "Cost against emissions", figure=figure(traces, 340, **axes))


def _detail_charts(front: _Front) -> Iterator[Chart]:
    """Draw the price of avoiding emissions along the front, and the kinds of cost that change with it."""
    points = front.points
    if len(points) < 2:
        return
    emissions, x_axis = points["emissions"].tolist(), axis(front.emissions_title, hoverformat=",.2f")
    # A point's price holds on the stretch back to the point before it.
    prices = points["abatement_price"].tolist()[1:]
    line = {"color": BLUE, "shape": "hv", "width": 2}
    trace = {"type": "scatter", "mode": "lines", "x": emissions, "y": [*prices, prices[-1]], "line": line}
    y_axis = axis(f"Extra cost ({front.currency or 'money'} per {front.unit or 'unit'} avoided)", rangemode="tozero")
    drawn = figure([trace], 240, xaxis=x_axis, yaxis=y_axis, showlegend=False)
    yield Chart("abatement", "The price of avoiding emissions", figure=drawn, is_half_width=True)
    kinds = [column for column in points.columns if column.startswith("costs.")]
    traces = [
        {
            "type": "scatter",
            "mode": "lines+markers",
            "name": label(cost_label(column.removeprefix("costs."))),
            "x": emissions,
            "y": (points[column] - points[column].iloc[0]).tolist(),
            "line": {"color": nth_look(position).colour, "width": 2},
            "marker": {"size": 5},
        }
        for position, column in enumerate(kinds)
        if points[column].max() - points[column].min() >= LEAST_COST_SHOWN
    ]
    if traces:
        y_axis = axis(with_unit("Change from the cheapest plan", front.currency), hoverformat=",.2f")
        drawn = figure(traces, 240, xaxis=x_axis, yaxis=y_axis)
        yield Chart("bill", "How the bill changes", figure=drawn, is_half_width=True)


def _tables(front: _Front) -> Iterator[PageTable]:
    """List each method's points, with its hypervolume and its time."""
    header = ["Point", front.cost_title, front.emissions_title, f"Cost per {front.unit or 'unit'} avoided"]
    for method, points in front.by_method.items():
        rows = [
            [
                f"{point['point']}{' (compromise)' * point['is_compromise']}",
                amount(point["cost"]),
                amount(point["emissions"]),
                amount(point["abatement_price"], digits=3),
            ]
            for point in points.to_dict("records")
        ]
        effort = front.summary["methods"][method]
        caption = f"Hypervolume {amount(effort['hypervolume'], digits=4)}, found in {amount(effort['seconds'], 's')}."
        yield PageTable(f"Points: {_METHODS[method][0]}", header, rows, caption, is_wide=True, is_key=True)
