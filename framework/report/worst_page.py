"""This module decides what the report of a search for the worst forecast says."""

from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import Any

import numpy as np

from hubloop.core.wording import count
from hubloop.formats.tables import TextTable
from hubloop.formats.text import worst_case_rows
from hubloop.report.clock import TimeAxis
from hubloop.report.model import Card, Chart, Look, Page, PageTable, Panel, ReportableStudy, Section, Series, Spec
from hubloop.report.style import BLUE, GOLD, GREY, INK, VERMILION, axis, figure, scatter
from hubloop.report.text import amount, scenario_inputs, shortened, with_unit
from hubloop.report.time_figure import time_figure

Summary = Mapping[str, Any]
_MOST_POINTS = 3000


def worst_page(study: ReportableStudy) -> Page:
    """Return the page of a search: the worst forecast, and how the search came to it."""
    summary = study.summary
    text = "The controller plans on this forecast all through the run. For the run itself, run worst.yaml."
    facts = [f"controller {summary['controller']}", f"sigma {summary['sigma']:g}", count(summary["total_runs"], "run")]
    sections = [
        Section("The worst forecast", text, list(_forecast_charts(summary))),
        Section("The search", charts=[_search_chart(study.runs, summary["currency"])]),
        Section("Figures", tables=[PageTable("Key figures", [], worst_case_rows(summary), is_key=True)]),
        Section.for_repeating(summary["command"] or "", scenario_inputs(summary), summary["versions"]),
    ]
    return Page.of_study("Worst case", summary, facts, _cards(summary), sections)


def worst_text(study: ReportableStudy) -> Iterator[TextTable]:
    """Yield the table that the study's command prints."""
    summary = study.summary
    title = f"{summary['name']}: the worst PV forecast for {summary['controller']}"
    yield TextTable(title, [], [worst_case_rows(summary)])


def _cards(summary: Summary) -> Iterator[Card]:
    """Set the worst regret beside those of random forecasts and of a perfect one."""
    currency = summary["currency"]
    yield Card("Worst regret found", amount(summary["regret"]), currency, "a search, not a bound")
    if random := summary["random"]:
        note = f"mean of {random['runs']}; the worst gave {amount(random['worst_regret'])}"
        yield Card("Random forecasts", amount(random["mean_regret"]), currency, note)
    yield Card("Perfect forecast", amount(summary["perfect_forecast_regret"]), currency, "the controller's own regret")
    yield Card("Total cost", amount(summary["total_cost"]), currency, f"optimum {amount(summary['optimal_cost'])}")


def _forecast_charts(summary: Summary) -> Iterator[Chart]:
    """Draw the worst forecast against the truth, for all PV together and then for each array."""
    time, forecasts = summary["time"], summary["forecasts"]
    start_s = int(datetime.fromisoformat(time["start"]).timestamp())
    clock = TimeAxis(start_s, time["step_s"], time["steps"], time["timezone"]).within(_MOST_POINTS)

    def drawn(names: list[str]) -> Spec:
        true_kw, forecast_kw = (np.sum([forecasts[n][key] for n in names], 0) for key in ("true_kw", "forecast_kw"))
        powers = [Series("fill", "true", true_kw, Look(GOLD)), Series("line", "worst forecast", forecast_kw, Look(INK))]
        errors = [
            Series("fill", "too high", (forecast_kw - true_kw).clip(0), Look(VERMILION)),
            Series("fill", "too low", (forecast_kw - true_kw).clip(max=0), Look(BLUE)),
        ]
        return time_figure([Panel("PV (kW)", powers, height_px=220), Panel("Error (kW)", errors, height_px=120)], clock)

    title = f"All {len(forecasts)} PV devices" if len(forecasts) > 1 else next(iter(forecasts))
    yield Chart("forecast", title, figure=drawn(list(forecasts)))
    for name in forecasts if len(forecasts) > 1 else ():
        yield Chart(f"forecast.{name}", name, figure=drawn([name]), is_half_width=True)


def _search_chart(runs: Any, currency: str) -> Chart:
    """Draw each tried forecast's regret, under the worst found so far."""
    is_random = runs["origin"] == "random"
    traces = [
        scatter("searched", runs["run"][~is_random], runs["regret"][~is_random], GREY, size=5),
        scatter("random", runs["run"][is_random], runs["regret"][is_random], BLUE, size=5),
        scatter("worst so far", runs["run"], runs["regret"].cummax(), VERMILION, "lines"),
    ]
    traces[-1]["line"]["shape"] = "hv"
    y_axis = axis(with_unit("Regret", shortened(currency, 12)), hoverformat=",.2f")
    caption = "If the line still rises near its end, more runs may find a worse forecast."
    drawn = figure(traces, 260, xaxis=axis("Run"), yaxis=y_axis)
    return Chart("search", "Each forecast's regret", caption, figure=drawn)
