"""This module turns the table of runs into a study's summary: each cell's estimates, and which of two costs less."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, groupby, product
from typing import Any

import numpy as np
import pandas as pd

from hubloop.core.timeline import Floats
from hubloop.formats.commands import described, study_command
from hubloop.formats.text import money
from hubloop.results.result import FORMAT_VERSION
from hubloop.results.summary import versions
from hubloop.scenarios.days import SKIES
from hubloop.studies import statistics
from hubloop.studies.design import Cell, Design, are_comparable, command_options
from hubloop.studies.sizing import annual_cost_estimate, best_sizes, has_investments, sizing_warnings, stuck_outputs
from hubloop.studies.statistics import CONFIDENCE, RunDays, known, mean, mean_interval
from hubloop.studies.study import Study
from hubloop.studies.table import RunTable
from hubloop.studies.wording import conclusion, study_warnings

_WORST_RUNS_PER_CONTROLLER = 3
_WORST_DAYS_PER_CELL = 5
_MOST_FAILURES_LISTED = 20
# A difference this small, relative to the cost, is within the solvers' tolerances.
_COST_NOISE = 1e-6
# More forecast settings than this would give too many pairs to read, or to find any difference among.
_MOST_SETTINGS_PAIRED = 12


def build_study(design: Design, table: RunTable, warnings: Sequence[str]) -> Study:
    """Return the study of a design whose runs have all ended."""
    figures, runs, days = table.figures(), table.frame(), design.days
    by_cell = [{name: values[number] for name, values in figures.items()} for number in range(len(design.cells))]
    cells = [_cell(design, cell, cell_figures) for cell, cell_figures in zip(design.cells, by_cell, strict=True)]
    for number, cell in enumerate(design.cells if days else ()):
        cells[number] |= _by_kind_of_day(runs[runs["cell"] == number], design.run_days(cell))
    for number, share in _shares_of_gain(design, figures):
        cells[number]["share_of_gain"] = share
    pairs = _pairs(design, figures["total_cost"])
    stuck = [f"{message}. {remedy}" for message, remedy in stuck_outputs(cell.scenario for cell in design.cells)]
    is_sizing = has_investments(design) and design.has_comparable_costs and not stuck
    sizing = list(best_sizes(design, cells, by_cell)) if is_sizing else []
    currencies = {cell.scenario.currency for cell in design.cells}
    failures = runs[runs["status"] == "failed"].head(_MOST_FAILURES_LISTED)
    summary = {
        "format_version": FORMAT_VERSION,
        "kind": design.kind,
        "name": design.name,
        "description": design.scenarios[0].description if len(design.scenarios) == 1 else "",
        "currency": currencies.pop() if len(currencies) == 1 else "",
        "conclusion": conclusion(design, cells, pairs, sizing, stuck if has_investments(design) else ()),
        "controllers": list(dict.fromkeys(cell.choice.name for cell in design.cells)),
        "factors": list(design.cells[0].factors),
        "runs": design.runs,
        "total_runs": design.total_runs,
        "failed_runs": len(table.errors),
        "seed": design.seed,
        "days": days and {"first": str(days.first), "last": str(days.last), "used": min(design.runs, days.count)},
        "confidence": CONFIDENCE,
        "cells": cells,
        "pairs": pairs,
        "sizing": sizing,
        "worst_runs": _listed_runs(design, _worst(runs), "total_cost", "regret", "unserved_kwh"),
        "failures": _listed_runs(design, failures, "error"),
        "warnings": [
            *stuck,
            *study_warnings(design, cells, figures),
            *(sizing_warnings(design) if sizing else ()),
            *warnings,
        ],
        "command": study_command(design.kind, [s.document for s in design.scenarios], command_options(design)),
        "text_columns": [name for name in runs if not pd.api.types.is_numeric_dtype(runs[name])],
        "versions": dict(versions()),
    }
    return Study(summary, runs)


def _cell(design: Design, cell: Cell, figures: Mapping[str, Floats]) -> dict[str, Any]:
    """Return one entry of the summary's `cells`: the estimates over that cell's runs."""
    costs, unserved_kwh = figures["total_cost"], figures["unserved_kwh"]
    days = design.run_days(cell)
    regret, optimal_cost = mean_interval(figures["regret"], days), mean(figures["optimal_cost"], days)
    has_share = regret["mean"] is not None and abs(optimal_cost or 0) > 1e-9
    document = cell.scenario.document
    return {
        "label": cell.label,
        "controller": cell.choice.name,
        "variant": cell.variant,
        **cell.factors,
        "currency": cell.scenario.currency,
        "runs": known(costs).size,
        "failed": int(np.isnan(costs).sum()),
        "total_cost": mean_interval(costs, days) | statistics.upper_tail(costs),
        **({"annual_cost": annual_cost_estimate(design, cell, figures)} if has_investments(design) else {}),
        "optimal_cost": optimal_cost,
        "regret": regret,
        "regret_percent": 100 * (regret["mean"] or 0) / abs(optimal_cost or 1) if has_share else None,
        "unserved": {
            **statistics.chance(figures["unserved_steps"], days),
            "mean_kwh": mean(unserved_kwh, days),
            "mean_kwh_if_any": mean(unserved_kwh[figures["unserved_steps"] > 0]),
            "max_kwh": statistics.upper_tail(unserved_kwh)["max"],
        },
        "curtailed_kwh": mean_interval(figures["pv_curtailed_kwh"] + figures["wind_curtailed_kwh"], days),
        "violations": {
            "checked": cell.scenario.network is not None,
            **statistics.chance(figures["network.violations"], days),
            "mean_steps": mean(figures["network.violations"], days),
        },
        "realised_error": {name: _pooled_rms(figures, name) for name in cell.scenario.forecasts},
        "means": {name: mean(values, days) for name, values in figures.items()},
        "source": document.source,
        "overrides": described(document.overrides),
    }


def _shares_of_gain(design: Design, figures: Mapping[str, Floats]) -> Iterator[tuple[int, statistics.Estimate]]:
    """Yield each cell's number with its share of foresight's gain, where `rules` ran on the same variant.

    share = (mean cost of rules − its own mean cost) / (mean cost of rules − mean optimal cost)
    """
    costs = figures["total_cost"]
    rules_of = {cell.scenario: number for number, cell in enumerate(design.cells) if cell.choice.name == "rules"}
    for number, cell in enumerate(design.cells):
        if (rules := rules_of.get(cell.scenario)) is not None:
            gains = _difference_beyond_noise(costs[rules], costs[number])
            most = _difference_beyond_noise(costs[rules], figures["optimal_cost"][rules])
            yield number, statistics.ratio_interval(gains, most, design.run_days(cell))


def _difference_beyond_noise(first: Floats, second: Floats) -> Floats:
    """Return the first costs less the second, with 0 where that is within the solvers' tolerances."""
    return np.where(abs(first - second) <= _COST_NOISE * np.maximum(abs(first), abs(second)), 0.0, first - second)


def _pooled_rms(figures: Mapping[str, Floats], series: str) -> float | None:
    """Return the RMS forecast error over all runs: sqrt(sum(n · rms²) / sum(n)).

    Each run weighs by the n forecast values that count in it, of which a short day has fewer.
    """
    rms, counts = (figures.get(f"forecast_error.{series}.{key}", np.zeros(0)) for key in ("rms", "count"))
    total = np.nansum(counts)
    return math.sqrt(np.nansum(counts * rms**2) / total) if total else None


def _by_kind_of_day(runs: pd.DataFrame, days: RunDays | None) -> dict[str, Any]:
    """Return one cell's regret by month and by clearness of the sky, and its worst days."""
    regret = runs["regret"].to_numpy(dtype=float)

    def regret_in(is_member: pd.Series) -> dict[str, Any]:
        member_regret = np.where(is_member, regret, np.nan)
        return {"days": runs["day"][~np.isnan(member_regret)].nunique(), "regret": mean_interval(member_regret, days)}

    months = runs["day"].str[:7]
    skies = pd.cut(runs["clearness"], [*SKIES.values(), np.inf], right=False, labels=list(SKIES))
    finished = runs[runs["regret"].notna()]
    worst_days = []
    for day, mean_regret in finished.groupby("day")["regret"].mean().nlargest(_WORST_DAYS_PER_CELL).items():
        worst_run = finished[finished["day"] == day].nlargest(1, "regret").iloc[0]
        clearness = None if pd.isna(worst_run["clearness"]) else float(worst_run["clearness"])
        worst_days.append({"day": day, "regret": mean_regret, "clearness": clearness, "command": worst_run["command"]})
    return {
        "by_month": [{"month": month, **regret_in(months == month)} for month in sorted(set(months))],
        "by_clearness": [{"sky": sky, **regret_in(skies == sky)} for sky in SKIES if (skies == sky).any()],
        "worst_days": worst_days,
    }


def _worst(runs: pd.DataFrame) -> pd.DataFrame:
    """Return each controller's runs of highest regret, or of highest cost where a regret is missing."""
    finished = runs.loc[runs["status"] == "ok", ["controller", "regret", "total_cost"]]
    measure = "total_cost" if finished["regret"].isna().any() else "regret"
    ranked = finished.sort_values(measure, ascending=False, kind="stable")
    return runs.loc[ranked.groupby("controller").head(_WORST_RUNS_PER_CONTROLLER).index]


def _listed_runs(design: Design, rows: pd.DataFrame, *figures: str) -> list[dict[str, Any]]:
    """Return rows of the table as the summary lists them, each with the command that repeats it."""
    keys = ("cell", "controller", "run", *(["day"] if design.days else []), "seed", *figures, "command")
    return [
        {"label": design.cells[row["cell"]].label} | {key: None if pd.isna(row[key]) else row[key] for key in keys}
        for row in rows.to_dict("records")
    ]


def _pairs(design: Design, costs: Floats) -> list[dict[str, Any]]:
    """Return the paired differences in cost, with p-values that allow for all pairs. `costs` is by cell and run."""
    pairs = [_difference(design, first, second, costs) for first, second in _paired_cells(design)]
    for pair, adjusted in zip(pairs, statistics.holm([pair["p_value"] for pair in pairs]), strict=True):
        pair["adjusted_p_value"] = adjusted
        pair["distinguishable"] = adjusted is not None and adjusted < 1 - CONFIDENCE
        pair["verdict"] = _verdict(pair, design.cells, len(pairs))
        if pair["runs"] and (lost := design.runs - pair["runs"]):
            pair["verdict"] += f" {lost} of the {design.runs} runs failed for one of them, and are left out."
    return pairs


def _paired_cells(design: Design) -> Iterator[tuple[int, int]]:
    """Yield the numbers of the cells to compare. A comparison pairs all, and the other studies those of one variant.

    A sweep also pairs the cells that differ only in their forecasts. Of very many, each is paired with the first.
    """
    cells = design.cells
    for _, group in groupby(range(len(cells)), lambda cell: design.layout.is_side_by_side or cells[cell].scenario):
        yield from ((a, b) for a, b in combinations(group, 2) if are_comparable(cells[a], cells[b]))
    alike: dict[tuple[Any, ...], list[int]] = {}
    for number, cell in enumerate(cells if design.layout.is_grid else ()):
        others = [value for path, value in cell.factors.items() if path.partition(".")[0] != "forecast"]
        alike.setdefault((cell.controller, *others), []).append(number)
    for numbers in alike.values():
        is_few = len(numbers) <= _MOST_SETTINGS_PAIRED
        yield from combinations(numbers, 2) if is_few else product(numbers[:1], numbers[1:])


def _difference(design: Design, first: int, second: int, costs: Floats) -> dict[str, Any]:
    """Return the first cell's cost less the second's, run by run, with its interval and its paired t-test."""
    differences = _difference_beyond_noise(costs[first], costs[second])
    one, other = design.cells[first], design.cells[second]
    days = design.run_days(one)
    is_one_variant = one.scenario is other.scenario
    return {
        "cells": [first, second],
        "variant": one.variant if is_one_variant else "",
        "first": one.choice.name if is_one_variant else one.label,
        "second": other.choice.name if is_one_variant else other.label,
        "runs": known(differences).size,
        "difference": mean_interval(differences, days),
        "first_cheaper_runs": int((differences < 0).sum()),
        "second_cheaper_runs": int((differences > 0).sum()),
        "p_value": statistics.p_value(differences, days),
    }


def _verdict(pair: Mapping[str, Any], cells: Sequence[Cell], comparisons: int) -> str:
    """Return a sentence that says which cell of a pair costs less, and whether the runs show that."""
    first, second, difference = pair["first"], pair["second"], pair["difference"]
    if not pair["runs"]:
        return f"{first} and {second} cannot be compared: no run finished for both."
    if not pair["first_cheaper_runs"] + pair["second_cheaper_runs"]:
        return f"{first} and {second} cost the same{' in every run' if pair['runs'] > 1 else ''}."
    cheaper, costlier = (first, second) if difference["mean"] < 0 else (second, first)
    amount = money(abs(difference["mean"]), cells[pair["cells"][0]].scenario.currency)
    if pair["runs"] == 1:
        return f"{cheaper} cost {amount} less than {costlier} in a single run, which gives no interval."
    if pair["p_value"] is None:
        return f"{cheaper} cost {amount} less than {costlier}, on too few separate days for an interval."
    if pair["distinguishable"]:
        return f"{cheaper} costs {amount} less than {costlier}; the difference is distinguishable from zero."
    text = f"The difference between {first} and {second} is not distinguishable from zero"
    return (
        f"{text} once all {comparisons} comparisons are allowed for."
        if pair["p_value"] < 1 - CONFIDENCE
        else f"{text}."
    )
