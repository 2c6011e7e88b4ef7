"""A front in words and as labelled text."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from hubloop.formats.text import money, number
from hubloop.report.model import ReportableStudy
from hubloop.report.text import with_unit
from hubloop.studies.wording import TextTable

_NAMES = {"exact": "exact", "nsga2": "NSGA-II"}


def conclusion(summary: Mapping[str, Any], runs: pd.DataFrame) -> str:
    objective, currency, methods = summary["objective"], summary["currency"], summary["methods"]
    label, unit, front = objective["label"], objective["unit"], runs[runs["method"] == "exact"]
    cheapest, cleanest = front.iloc[0], front.iloc[-1]
    if len(front) == 1:
        amounts = f"{money(cheapest['cost'], currency)} with {money(cheapest['emissions'], unit)}"
        return f"There is no trade-off: the cheapest plan also has the least {label} ({amounts})."

    def trade(point: Mapping[str, Any]) -> str:
        less, more = cheapest["emissions"] - point["emissions"], point["cost"] - cheapest["cost"]
        return f"{100 * less / cheapest['emissions']:.3g} % for {money(more, currency)} more"

    text = f"From the cheapest plan, {label} can fall by {trade(cleanest)}"
    if 0 < methods["exact"]["compromise"]["point"] < len(front) - 1:
        text += f"; at the compromise it falls by {trade(methods['exact']['compromise'])}"
    if "nsga2" in methods:
        share = methods["nsga2"]["hypervolume"] / methods["exact"]["hypervolume"]
        text += f". NSGA-II reaches {100 * share:.1f} % of the exact front's hypervolume"
    return f"{text}."


def front_tables(study: ReportableStudy) -> list[TextTable]:
    summary, front = study.summary, study.runs[study.runs["method"] == "exact"]
    objective, currency = summary["objective"], summary["currency"]
    header = [
        "Point",
        with_unit("Cost", currency),
        with_unit(objective["label"], objective["unit"]),
        "Per unit avoided",
        "",
    ]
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
            _NAMES[method],
            f"{own['points']:,}",
            number(own["hypervolume"], digits=4),
            f"{own['solves']:,}",
            number(own["seconds"], digits=2),
        ]
        for method, own in summary["methods"].items()
    ]
    return [
        TextTable(f"{summary['name']}: the exact front, with perfect foresight", header, [points]),
        TextTable("Search", ["Method", "Points", "Hypervolume", "Solves", "CPU seconds"], [methods]),
    ]
