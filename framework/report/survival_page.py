"""This module says what the report and the command of a survival study show."""

import calendar
from collections.abc import Mapping
from typing import Any

import numpy as np

from hubloop.formats.tables import TextTable
from hubloop.report.model import Chart, Page, PageTable, ReportableStudy, Section
from hubloop.report.style import axis, figure, nth_look, scatter
from hubloop.report.text import amount, scenario_inputs, with_unit

# The table gives the chance of lasting these hours, and of lasting the whole time.
_USUAL_OUTAGES_H = (4, 12, 24)


def survival_page(study: ReportableStudy) -> Page:
    """Return the page: the chance of lasting each duration, and when the site is most at risk."""
    summary, (text_table,) = study.summary, survival_text(study)
    table = PageTable(text_table.title, text_table.header, text_table.sections[0], is_wide=True, is_key=True)
    facts = [f"controller {summary['controller']}", f"{100 * summary['critical']:g} % of the electrical load"]
    maps = [_map_chart(study, number) for number in range(len(summary["variants"]))]
    text = "An outage is as likely to begin at one start as at another."
    sections = [
        Section("How long it lasts", text, [_chance_chart(summary)], [table]),
        Section("When it is at risk", f"The mean hours survived, counted up to {summary['up_to_h']:g}.", maps),
        Section.for_repeating(summary["command"] or "", scenario_inputs(summary), summary["versions"]),
    ]
    return Page.of_study("Survival", summary, facts, [], sections)


def survival_text(study: ReportableStudy) -> list[TextTable]:
    """Return the table that the study's command prints, with a row for each variant."""
    summary, rows = study.summary, []
    durations_h = [*(hours for hours in _USUAL_OUTAGES_H if hours < summary["up_to_h"]), summary["up_to_h"]]
    for variant in summary["variants"]:
        chances = [variant["chance"][int(np.ceil(hours / variant["step_h"] - 1e-9))] for hours in durations_h]
        figures = [variant["mean_h"], variant["least_h"], *(100 * chance for chance in chances)]
        cells = [amount(variant["total_cost"]), *(amount(value, digits=1) for value in figures)]
        rows.append([variant["label"] or summary["name"], *cells])
    header = ["Site", with_unit("Cost of the run", summary["currency"]), "Mean (h)", "Least (h)"]
    header += [f"Lasts {hours:g} h (%)" for hours in durations_h]
    return [TextTable(f"{summary['name']}: hours survived, with {summary['controller']}", header, [rows])]


def _chance_chart(summary: Mapping[str, Any]) -> Chart:
    """Draw the share of starts from which the site lasts at least each duration."""
    traces = []
    for number, variant in enumerate(summary["variants"]):
        chance = np.array(variant["chance"])
        duration_h, colour = np.arange(chance.size) * variant["step_h"], nth_look(number).colour
        traces.append(scatter(variant["label"], duration_h, 100 * chance, colour, "lines"))
    axes = {"xaxis": axis("Length of the outage (h)"), "yaxis": axis("Chance (%)", range=[0, 102], hoverformat=".1f")}
    return Chart("chance", "The chance of lasting", figure=figure(traces, 240, showlegend=len(traces) > 1, **axes))


def _map_chart(study: ReportableStudy, number: int) -> Chart:
    """Draw a variant's mean hours survived, by the local hour and month in which the outage begins."""
    name, runs = study.summary["variants"][number]["label"], study.runs
    runs = runs[runs["variant"] == name] if name else runs
    month, hour = runs["start"].str[5:7].astype(int), runs["start"].str[11:13].astype(int)
    means = runs["survived_h"].groupby([month, hour.rename("hour")]).mean().unstack()
    cells = {"x": means.columns.tolist(), "y": [calendar.month_abbr[month] for month in means.index]}
    cells["z"] = means.astype(object).where(means.notna(), None).to_numpy().tolist()
    colours = {"zmin": 0, "zmax": study.summary["up_to_h"], "colorscale": "Cividis", "colorbar": {"thickness": 12}}
    trace = {"type": "heatmap", "hovertemplate": "%{y}, %{x}:00: %{z:.1f} h<extra></extra>", **cells, **colours}
    axes = {"xaxis": axis("Hour at which it begins", dtick=3), "yaxis": axis(autorange="reversed")}
    return Chart(f"map.{number + 1}", name or "By hour and month", figure=figure([trace], 60 + 18 * len(means), **axes))
