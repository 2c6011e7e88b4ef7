"""This module draws a run's bill: by kind beside the optimum's, its regret by cause, and by billing period."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from hubloop.formats.tables import Bills, bill_as_table, has_period_charges, period_label
from hubloop.formats.text import cost_label, regret_part_label
from hubloop.report.model import Chart, Look, PageTable, Panel, Section, Series, Spec
from hubloop.report.run_view import RunView
from hubloop.report.style import BLUE, GREY, INK, VERMILION, nth_look, row_bars, row_figure, scatter
from hubloop.report.text import LEAST_COST_SHOWN, amount, label, shortened, signed, with_unit

_PEAK_COLUMN = re.compile(r"month_peak(_\d+)?_kw")


def _bills(summary: Mapping[str, Any]) -> dict[str, dict[str, float]]:
    """Return the run's costs by kind, and then the optimum's, without the kinds that neither paid."""
    bills = {summary["controller"]: summary["costs"], "optimum": summary["optimum"]["costs"]}
    bills = {name: costs for name, costs in bills.items() if costs is not None}
    kinds = [kind for costs in bills.values() for kind, cost in costs.items() if abs(cost) >= LEAST_COST_SHOWN]
    return {name: {kind: costs.get(kind, 0.0) for kind in kinds} for name, costs in bills.items()}


def regret_by_kind(summary: Mapping[str, Any]) -> list[tuple[str, float]]:
    """Return what the run paid above the optimum for each kind of cost, the largest difference first."""
    paid, *optimum = _bills(summary).values()
    extra = [(cost_label(kind), paid[kind] - cost) for costs in optimum for kind, cost in costs.items()]
    return sorted((item for item in extra if abs(item[1]) >= LEAST_COST_SHOWN), key=lambda item: -abs(item[1]))


def bill_charts(summary: Mapping[str, Any]) -> Iterator[Chart]:
    """Draw each kind of cost as a bar, beside the optimum's."""
    bills = _bills(summary)
    if not (kinds := [cost_label(kind) for kind in bills[summary["controller"]]]):
        return
    coloured = zip(bills.items(), (BLUE, GREY), strict=False)
    traces = [row_bars(name, list(costs.values()), colour) for (name, costs), colour in coloured]
    drawn = row_figure(traces, kinds, with_unit("Cost", summary["currency"]))
    drawn["layout"]["height"] += min(20 * (len(kinds) - 1), 70)
    yield Chart("bill", "The bill by kind", figure=drawn, is_half_width=True)


def bill_table(summary: Mapping[str, Any]) -> PageTable:
    """Tabulate each kind of cost, with the optimum's and the difference where there is an optimum."""

    def row(name: str, cost: float, optimal_cost: float | None) -> list[str]:
        return [
            name,
            amount(cost),
            *([] if optimal_cost is None else [amount(optimal_cost), signed(cost - optimal_cost)]),
        ]

    paid, *optimum = _bills(summary).values()
    rows = [row(cost_label(kind), cost, optimum[0][kind] if optimum else None) for kind, cost in paid.items()]
    rows.append(row("Total", summary["total_cost"], summary["optimal_cost"]))
    header = ["Kind", "This run", *(["Optimum", "Regret"] if optimum else [])]
    return PageTable(with_unit("The bill", summary["currency"]), header, rows)


def regret_section(summary: Mapping[str, Any]) -> Section:
    """Show the regret by cause. The section is empty unless the run was explained."""
    if not (parts := summary.get("regret_parts")):
        return Section("")
    method, unit = summary["regret_method"], with_unit("Regret", summary["currency"])
    names, ranges = list(map(regret_part_label, parts)), method["ranges"]
    colours = [VERMILION if name in ranges else GREY for name in parts]
    drawn = row_figure([row_bars("regret", list(parts.values()), colours)], names, unit, showlegend=False)
    spans = [" to ".join(map(amount, ranges.get(name, ()))) for name in parts]
    rows = [[name, amount(part), span] for name, part, span in zip(names, parts.values(), spans, strict=True)]
    header, caption = ["Cause", unit, "Least to most"], "A wide range means that the cause interacts with others."
    rows.append(["Total", amount(summary["regret"]), ""])
    if len(ranges) < 2:
        header, rows, caption = header[:2], [row[:2] for row in rows], ""
    chart, table = Chart("regret_parts", "Regret by cause", figure=drawn), PageTable("The parts", header, rows, caption)
    return Section("Causes of regret", method["text"], [chart], [table])


def period_section(view: RunView) -> Section:
    """Show each connection's bill by billing period.

    A bill of one period at a price per kWh says nothing new, and is left out.
    """
    charts, tables = [], []
    for name, bills in view.summary.get("bills", {}).items():
        if len(bills) > 1 or has_period_charges(bills):
            charts += [*_period_charts(name, bills, view.currency), *_peak_charts(view, name, bills)]
            table = bill_as_table(name, bills, view.currency)
            rows = [list(row) for section in table.sections for row in section]
            tables.append(PageTable(table.title, list(table.header), rows, is_wide=len(table.header) > 4))
    share = "that share of its" if "year" in view.summary else "its full"
    text = f"A period that the run covers in part has {share} thresholds and demand prices."
    return Section("Billing periods", text, charts, tables)


def _period_charts(name: str, bills: Bills, currency: str) -> Iterator[Chart]:
    """Stack the parts of each period's bill, and mark its total, since credits stack the other way."""
    traces = []
    for position, part in enumerate(bills[0]["parts"]):
        lines, look = [bill["parts"][position] for bill in bills], nth_look(position)
        if any(abs(line["cost"]) >= LEAST_COST_SHOWN for line in lines):
            bars = row_bars(part["name"], [line["cost"] for line in lines], look.colour)
            bars["marker"]["pattern"] = {"shape": look.pattern}
            hover = f"%{{x:,.2f}} for %{{customdata:,.1f}} {label(part['unit'])}"
            traces.append(bars | {"customdata": [line["quantity"] for line in lines], "hovertemplate": hover})
    if len(bills) == 1 or not traces:
        return
    diamond: Spec = {"symbol": "diamond", "size": 9, "line": {"color": "white", "width": 1}}
    totals = scatter("total", [bill["total"] for bill in bills], range(len(bills)), INK, **diamond)
    traces.append(totals | {"hovertemplate": "%{x:,.2f}"})
    drawn = row_figure(traces, list(map(period_label, bills)), with_unit("Cost", currency), barmode="relative")
    yield Chart(f"periods.{name}", f"{name}: the bill by period", figure=drawn)


def _peak_charts(view: RunView, name: str, bills: Bills) -> Iterator[Chart]:
    """Draw a connection's import under the running peak of each of its demand charges."""
    columns = view.columns[name]
    peaks_kw = [values for key, values in columns.items() if _PEAK_COLUMN.fullmatch(key)]
    charges = [(at, part) for at, part in enumerate(bills[0]["parts"]) if part["kind"] == "demand_charge"]
    if not charges:
        return
    import_kw = columns[f"{view.devices[name]['carriers'][0]}_kw"].clip(0)
    series = [Series("extremes", "import", import_kw, Look(GREY))]
    series += [Series("line", part["name"], kw, nth_look(at)) for (at, part), kw in zip(charges, peaks_kw, strict=True)]
    caption = "Each charge's line is the highest import that has counted for it since the billing period opened."
    panel = Panel(with_unit(shortened(name), "kW"), series)
    yield Chart(f"peaks.{name}", f"{name}: import and its peaks", caption, [panel])
