"""This module writes the part of a report that goes to a client: the answer, its cash flow, and its assumptions.

The headline, the tiles and the terminal's table all take their figures from `economics_cards`.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hubloop.core.wording import count, listing
from hubloop.formats.commands import value_text
from hubloop.formats.text import cost_label
from hubloop.report.model import Card, Chart, PageTable, Section, Spec
from hubloop.report.style import (
    BLUE,
    GREY,
    INK,
    OLIVE,
    SALMON,
    VERMILION,
    WINE,
    axis,
    figure,
    row_bars,
    row_figure,
    scatter,
)
from hubloop.report.text import LEAST_COST_SHOWN, amount, unit_of, with_unit

# A run's or a size search's summary, with `economics`, `controller` and `currency`.
Summary = Mapping[str, Any]
_PART_COLOURS = {"investment": VERMILION, "saving": BLUE, "upkeep": SALMON, "renewal": WINE, "residual": OLIVE}
_PLOT_PX = 230


def project_money(summary: Summary, value: float | None, has_unit: bool = True) -> str:
    """Return an amount in whole units, as an estimate over years has no cents, unless the project is tiny."""
    is_tiny = max(map(abs, summary["economics"]["cash_flows"])) < 100
    return amount(value, summary["currency"] if has_unit else "", 2 if is_tiny else 0)


def economics_cards(summary: Summary) -> list[Card]:
    """Return the four figures that answer the client: saving, investment, payback and NPV."""
    found, currency = summary["economics"], summary["currency"]
    before, after = (project_money(summary, sum(costs.values()), False) for costs in found["bill"].values())
    saving, investment, npv, foresight = (
        project_money(summary, found[key], False)
        for key in ("annual_saving", "investment", "npv", "npv_with_foresight")
    )
    irr = "no rate of return" if found["irr"] is None else f"rate of return (IRR) {amount(100 * found['irr'], '%', 1)}"
    payback = ("Never", "") if found["payback_years"] is None else (amount(found["payback_years"], digits=1), "years")
    verdict: Any = "good" if round(found["npv"], 2) > 0 else "bad"
    return [
        Card("Saving a year", saving, currency, f"the bill goes from {before} to {after}"),
        Card("Investment", investment, currency, ", ".join(found["purchases"])),
        Card("Payback", *payback, irr),
        Card("Net present value", npv, currency, f"foresight would make this {foresight}", verdict),
    ]


def economics_rows(summary: Summary) -> list[tuple[str, str]]:
    """Return the same figures as rows of a table."""
    return [
        (card.label, f"{card.value} {card.unit}".rstrip() + f" ({card.note})" * bool(card.note))
        for card in economics_cards(summary)
    ]


def economics_conclusion(summary: Summary) -> str:
    """Return the sentence that says whether the investment pays."""
    found = summary["economics"]
    saving, investment, payback, npv = (f"{card.value} {card.unit}".rstrip() for card in economics_cards(summary))
    repaid = "never pays back" if found["payback_years"] is None else f"pays back in {payback}"
    value = f"a net present value of {npv} over {_term(found)}"
    return f"An investment of {investment} saves {saving} a year and {repaid}, for {value}."


def _term(found: Summary) -> str:
    return f"{count(found['years'], 'year')} at {100 * found['interest']:.3g} % interest"


def economics_sections(summary: Summary) -> list[Section]:
    """Return the client's sections: the cash flow beside the bill, the assumptions, and the cash flow as a table."""
    return [
        Section("The investment", charts=[_cash_flow_chart(summary), _bill_chart(summary)]),
        Section("Assumptions", tables=[PageTable("", [], list(_assumptions(summary)), text_columns=2, is_wide=True)]),
        Section("Cash flow by year", tables=[_cash_flow_table(summary)], is_folded=True),
    ]


def _parts(summary: Summary) -> dict[str, list[float]]:
    return {part: amounts for part, amounts in summary["economics"]["cash_flow_parts"].items() if any(amounts)}


def _cash_flow_chart(summary: Summary) -> Chart:
    """Stack each year's payments, under the line of their running sum."""
    totals = np.cumsum(summary["economics"]["cash_flows"]).tolist()
    years = list(range(len(totals)))
    traces: list[Spec] = [
        {"type": "bar", "name": part, "x": years, "y": amounts, "marker": {"color": _PART_COLOURS[part]}}
        for part, amounts in _parts(summary).items()
    ]
    traces.append(scatter("sum", years, totals, INK, "lines"))
    y_axis = axis(with_unit("Not discounted", summary["currency"]), hoverformat=",.0f")
    x_axis = axis("Year", showgrid=False, zeroline=False, dtick=1 if len(years) <= 12 else 5)
    drawn = figure(traces, _PLOT_PX, xaxis=x_axis, yaxis=y_axis, barmode="relative", hovermode="x unified")
    return Chart("cash_flow", "Cash flow", figure=drawn, is_half_width=True)


def _bill_chart(summary: Summary) -> Chart:
    """Draw each kind of cost that is paid, before and after, and their totals."""
    bills, traces = summary["economics"]["bill"], []
    kinds = [kind for kind in bills["after"] if any(abs(bill[kind]) >= LEAST_COST_SHOWN for bill in bills.values())]
    for (name, bill), colour in zip(bills.items(), (GREY, BLUE), strict=True):
        costs = [*(bill[kind] for kind in kinds), sum(bill.values())]
        labels = {"text": [project_money(summary, cost, False) for cost in costs], "textangle": 0}
        traces.append(row_bars(name, costs, colour) | labels)
    drawn = row_figure(traces, [*map(cost_label, kinds), "total"], with_unit("A year's cost", summary["currency"]))
    drawn["layout"]["height"] = max(40 * len(kinds) + 120, _PLOT_PX + 78)
    return Chart("before_after", "The bill before and after", figure=drawn, is_half_width=True)


def _assumptions(summary: Summary) -> Iterator[tuple[str, str]]:
    """Yield what the answer rests on, in words that a client can check."""
    found = summary["economics"]
    for label, key in (("Bought", "purchases"), ("Spared", "baseline_purchases")):
        for name, bought in found[key].items():
            sizes = "".join(f"{size:,.6g} {unit_of(key) or key}, " for key, size in bought["sizes"].items())
            upkeep = f", plus {100 * bought['upkeep']:.3g} % a year for upkeep" * bool(bought["upkeep"])
            life = f"It lasts {bought['life_years']:.3g} years, and then costs the same again."
            yield label, f"{name}: {sizes}{project_money(summary, bought['price'])}{upkeep}. {life}"
    changes = [
        f"without {path.removeprefix('devices.')}" if value is None else f"with {path} = {value_text(value)}"
        for path, value in found["baseline"].items()
    ]
    yield "Before", f"The same site {listing(changes) if changes else 'as after'}."
    days = f"{found['run_days']:.4g} day{'s' * (found['run_days'] != 1)} from {found['run_start'][:10]}"
    control = f"under the controller {summary['controller']}, with the scenario's prices and forecasts"
    yield "Operation", f"Every year is like the {days}, as simulated {control}."
    rise = f"changes by {100 * found['price_rise']:+.3g} % a year" if found["price_rise"] else "stays the same"
    yield "Money", f"{_term(found)}. The saving {rise}. Unused life is refunded at the end. Payback is not discounted."
    yield "Left out", "Taxes, subsidies and loans, and the loss of capacity and output as devices age."


def _cash_flow_table(summary: Summary) -> PageTable:
    flows = summary["economics"]["cash_flows"]
    columns = {part.capitalize(): amounts for part, amounts in _parts(summary).items()}
    columns |= {"Net": flows, "Sum so far": np.cumsum(flows).tolist()}
    rows = [
        [project_money(summary, amounts[year], False) for amounts in columns.values()] for year in range(len(flows))
    ]
    numbered = [[str(year), *row] for year, row in enumerate(rows)]
    return PageTable(with_unit("Not discounted", summary["currency"]), ["Year", *columns], numbered, is_wide=True)
