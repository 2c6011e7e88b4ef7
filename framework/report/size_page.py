"""This module says what the report and the command of a search for the best sizes show."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from hubloop.core.wording import count, listing
from hubloop.formats.tables import TextTable
from hubloop.report.economics_page import economics_cards, economics_rows, economics_sections, project_money
from hubloop.report.model import Chart, Page, PageTable, ReportableStudy, Section
from hubloop.report.study_charts import factor_name
from hubloop.report.style import BLUE, GREY, VERMILION, axis, figure, scatter
from hubloop.report.text import scenario_inputs, unit_of, with_unit


def sizes_text(sizes: Mapping[str, float]) -> str:
    """Return sizes in words, as in `battery.max_kwh 7.5 and roof.rated_kw 6`."""
    return listing([f"{factor_name(path)} {size:,.10g}" for path, size in sizes.items()])


def size_conclusion(summary: Mapping[str, Any]) -> str:
    """Return the sentence on the best sizes and on foresight's choice."""
    npv, sizes = project_money(summary, summary["npv"]), sizes_text(summary["best"])
    text = f"the best is {sizes}, with a net present value of {npv}"
    if not summary["pays"]:
        text = f"nothing pays: the highest net present value is {npv}, at {sizes}"
    elif bounded := [factor_name(path) for path in summary["on_bound"]]:
        text += f", on a bound of the range of {listing(bounded)}"
    if foresight := summary["foresight"]:
        promise = project_money(summary, foresight["npv"])
        choice = "the same" if foresight["best"] == summary["best"] else sizes_text(foresight["best"])
        text += f"; perfect foresight would choose {choice}, and promise {promise}"
    return f"With {summary['controller']}, {text}."


def size_page(study: ReportableStudy) -> Page:
    """Return the page: the investment at the best sizes, and then how they were found."""
    summary, (sizes, _) = study.summary, size_text(study)
    investment, *details = economics_sections(summary)
    text = "The line is estimated from the runs, with any other size at its best. A run off it differs in that size."
    table = PageTable(sizes.title, sizes.header, sizes.sections[0], is_wide=True, is_key=True)
    top = Section("How flat the top is", text, [_profile_chart(study, path) for path in summary["best"]], [table])
    repeat = Section.for_repeating(summary["command"] or "", scenario_inputs(summary), summary["versions"])
    facts = [f"controller {summary['controller']}", count(summary["total_runs"], "closed-loop run")]
    sections = [investment, top, *details, replace(repeat, is_folded=True)]
    return Page.of_study("Sizing", summary, facts, economics_cards(summary), sections)


def size_text(study: ReportableStudy) -> list[TextTable]:
    """Return the tables that the study's command prints: the sizes, and the investment at the best."""
    summary, foresight = study.summary, study.summary["foresight"] or {}
    rows = []
    for path, ends in summary["ranges"].items():
        flat, chosen = summary["flat_ranges"].get(path, [None, None]), foresight.get("best", {}).get(path)
        sizes = [summary["best"][path], chosen, *flat, *ends]
        rows.append([factor_name(path), *("n/a" if size is None else f"{size:,.10g}" for size in sizes)])
    npvs = [project_money(summary, found.get("npv"), has_unit=False) for found in (summary, foresight)]
    rows.append([with_unit("Net present value", summary["currency"]), *npvs, "", "", "", ""])
    flat_from = f"{100 * summary['flat_share']:g} % of the NPV from"
    header = ["Size", "Best", "With foresight", flat_from, "up to", "Searched from", "to"]
    return [
        TextTable(f"{summary['name']}: the best sizes with {summary['controller']}", header, [rows]),
        TextTable("At the best sizes", [], [economics_rows(summary)]),
    ]


def _profile_chart(study: ReportableStudy, path: str) -> Chart:
    """Draw the NPV against one size. Far below the top there are too few runs for a curve, so that is left out."""
    summary, profile, name = study.summary, pd.DataFrame(study.summary["profiles"][path]), factor_name(path)
    least_npv = summary["npv"] / 2 if summary["pays"] else -math.inf
    curve, runs = (rows[rows["npv"] >= least_npv] for rows in (profile, study.runs))
    traces = [
        scatter("estimated", curve["sizes"], curve["npv"], BLUE, "lines"),
        scatter("runs", runs[path], runs["npv"], GREY),
        scatter("best", [summary["best"][path]], [summary["npv"]], VERMILION, size=11),
    ]
    y_axis = axis(with_unit("NPV", summary["currency"]), hoverformat=",.0f")
    drawn = figure(traces, 220, xaxis=axis(with_unit(name, unit_of(path))), yaxis=y_axis)
    return Chart(f"npv.{name}", f"NPV against {name}", figure=drawn, is_half_width=True)
