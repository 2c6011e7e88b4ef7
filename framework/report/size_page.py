"""This module says what the report and the command of a search for the best sizes show."""

from collections.abc import Mapping
from dataclasses import replace

from hubloop.core.wording import count, listing
from hubloop.formats.tables import TextTable
from hubloop.report.economics_page import economics_cards, economics_rows, economics_sections, project_money
from hubloop.report.model import Chart, Page, PageTable, ReportableStudy, Section
from hubloop.report.study_charts import factor_name
from hubloop.report.style import BLUE, GREY, VERMILION, axis, figure
from hubloop.report.text import amount, scenario_inputs, unit_of, with_unit


def sizes_text(sizes: Mapping[str, float]) -> str:
    """Return sizes in words, as in `battery.max_kwh 7.5 and roof.rated_kw 6`."""
    return listing([f"{factor_name(path)} {size:,.10g}" for path, size in sizes.items()])


def size_page(study: ReportableStudy) -> Page:
    """Return the page: the investment at the best sizes, and then how they were found."""
    summary = study.summary
    investment, *details = economics_sections(summary)
    text = "The line is estimated from the runs, with any other size at its best. Grey runs differ in another size too."
    key_table, *_ = size_text(study)
    table = PageTable(key_table.title, key_table.header, key_table.sections[0], is_wide=True, is_key=True)
    inputs = [*scenario_inputs(summary), ("Controller", summary["controller"]), ("Seed", str(summary["seed"]))]
    return Page(
        "Sizing",
        summary["name"],
        summary["description"],
        [f"controller {summary['controller']}", count(summary["total_runs"], "closed-loop run")],
        summary["conclusion"],
        economics_cards(summary),
        summary["warnings"],
        [
            investment,
            Section("How flat the top is", text, [_profile_chart(study, path) for path in summary["best"]], [table]),
            *details,
            Section("All runs", tables=[_runs_table(study)], is_folded=True),
            replace(Section.for_repeating(summary["command"] or "", inputs, summary["versions"]), is_folded=True),
        ],
    )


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
    """Draw the NPV against one size: the estimated curve, the runs and the best."""
    summary, runs, profile = study.summary, study.runs, study.summary["profiles"][path]
    best = {"x": [summary["best"][path]], "y": [summary["npv"]], "marker": {"color": VERMILION, "size": 11}}
    traces = [
        {"mode": "lines", "name": "estimated", "x": profile["sizes"], "y": profile["npv"], "line": {"color": BLUE}},
        {
            "mode": "markers",
            "name": "runs",
            "x": runs[path].tolist(),
            "y": runs["npv"].tolist(),
            "marker": {"color": GREY},
        },
        {"mode": "markers", "name": "best", **best},
    ]
    name = factor_name(path)
    x_axis, y_axis = (
        axis(with_unit(name, unit_of(path))),
        axis(with_unit("NPV", summary["currency"]), hoverformat=",.0f"),
    )
    if summary["pays"]:
        # Sizes that lose much would squash the top.
        y_axis["range"] = [max(min(*profile["npv"], 0), -summary["npv"]), 1.1 * summary["npv"]]
    drawn = figure([{"type": "scatter", **trace} for trace in traces], 220, xaxis=x_axis, yaxis=y_axis)
    return Chart(f"npv.{name}", f"NPV against {name}", figure=drawn, is_half_width=True)


def _runs_table(study: ReportableStudy) -> PageTable:
    summary = study.summary
    rows = [
        [
            *(f"{run[path]:,.10g}" for path in summary["best"]),
            *(project_money(summary, run[key], False) for key in ("investment", "annual_saving", "npv")),
            amount(run["payback_years"], digits=1),
        ]
        for run in study.runs.sort_values("npv", ascending=False, kind="stable").to_dict("records")
    ]
    header = [*map(factor_name, summary["best"]), "Investment", "Saving a year", "NPV", "Payback (years)"]
    return PageTable(with_unit("By NPV", summary["currency"]), header, rows, text_columns=0, is_wide=True)
