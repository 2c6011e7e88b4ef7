"""A study's findings as text: its conclusion, what a reader must be warned of, and its tables."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from hubloop.core.timeline import Floats
from hubloop.core.wording import count, listing
from hubloop.formats.text import money, number
from hubloop.studies.design import Design

# A mean that rests on fewer costly runs than this is too skewed for Student's interval.
_FEW_RUNS = 10
_MOST_WARNINGS_OF_DAYS = 8
Finding = Mapping[str, Any]
Findings = Sequence[Finding]
Column = tuple[str, Callable[[Finding], str]]


def conclusion(design: Design, cells: Findings, pairs: Findings, sizing: Findings) -> str:
    failed = sum(cell["failed"] for cell in cells)
    if failed == design.total_runs:
        return f"All runs failed ({failed:,} of {failed:,})."
    caveat = f"; but {failed:,} of {design.total_runs:,} runs failed and are left out" if failed else ""
    if design.kind != "robustness" and not design.has_comparable_costs:
        return f"The scenarios differ in currency or length, so their costs are not ranked{caveat}."
    if sizing:
        rivals = [own for own in sizing if not design.cells[own["best_cell"]].is_yardstick] or sizing
        best = min(rivals, key=lambda own: cells[own["best_cell"]]["annual_cost"]["mean"])
        return f"{best['verdict']}{caveat}."
    return f"{_ranking(design, cells, pairs)}{caveat}."


def _ranking(design: Design, cells: Findings, pairs: Findings) -> str:
    finished = [number for number, cell in enumerate(cells) if cell["runs"]]
    rivals = [number for number in finished if not design.cells[number].is_yardstick] or finished
    opening, name, aside = "", "label", " apart from optimal" if rivals != finished else ""
    if design.kind == "robustness":
        largest = max((cells[number]["sigma"] for number in rivals), key=lambda sigma: sigma or 0)
        rivals = [number for number in rivals if cells[number]["sigma"] == largest]
        opening, name = "" if largest is None else f"At sigma {largest:g}, ", "controller"
    best = min(rivals, key=lambda number: cells[number]["total_cost"]["mean"])
    cell, currency = cells[best], design.cells[best].scenario.currency
    amount = money(cell["total_cost"]["mean"], currency)
    if design.kind == "robustness" and cell["regret"]["mean"] is not None:
        amount = f"{money(cell['regret']['mean'], currency)} over the optimum"
    amount += " on average" if cell["runs"] > 1 else " in a single run"
    if len(rivals) == 1:
        return f"{opening}{cell[name]} costs {amount}"
    own_pairs = [pair for pair in pairs if best in pair["cells"]]
    is_apart = {other: pair["distinguishable"] for pair in own_pairs for other in pair["cells"] if other != best}
    others = [number for number in rivals if number != best]
    text = f"{opening}{cell[name]} costs least{aside}, {amount}"
    if cell["runs"] == 1 or design.kind == "sweep":
        lowest = money(cell["total_cost"]["mean"])
        ties = sum(money(cells[number]["total_cost"]["mean"]) == lowest for number in others)
        return f"{text}, level with {count(ties, 'other')}" if ties else text
    close = [cells[number][name] for number in others if not is_apart[number]]
    if close:
        return f"{text}, but is not distinguishable from {listing(close, 'or')}"
    return f"{text}, and is distinguishable from {listing([cells[number][name] for number in others])}"


def _input_warnings(design: Design) -> list[str]:
    runs = range(min(design.runs, design.days.count) if design.days else 1)
    cases = (design.case_of(cell, run) for cell in design.cells for run in runs)
    texts = list(dict.fromkeys(text for scenario, choice in cases for text in scenario.warnings + choice.warnings))
    if design.days and (more := len(texts) - _MOST_WARNINGS_OF_DAYS) > 0:
        return [*texts[:-more], f"Other days have {count(more, 'more warning')}; a run's command shows its own."]
    return texts


def study_warnings(design: Design, cells: Findings, figures: Mapping[str, Floats]) -> Iterator[str]:
    yield from design.warnings
    yield from _input_warnings(design)
    costs, none = figures["total_cost"], np.zeros_like(figures["total_cost"])
    for is_hit, text in (
        (figures.get("solves.failed", none) > 0, "a solve gave no plan, and the plant fell back"),
        (figures.get("solves.unproven", none) > 0, "a solve reached its time limit, so a repeat may differ"),
        (figures.get("optimum.gap", none) > 0, "optimal_cost is only the best found in time, so regret may be higher"),
        (
            (figures.get("optimum.is_bound", none) == 0) & ~np.isnan(figures["regret"]),
            "optimal_cost is no true bound, so regret is only a guide; repeat one to see why",
        ),
        (np.isnan(figures["regret"]) & ~np.isnan(costs), "there is no optimal_cost, and so no regret"),
        (
            figures["regret"] < -1e-6 * np.maximum(abs(costs), 1),
            "the cost is below optimal_cost; repeat one to see why",
        ),
    ):
        if hits := int(is_hit.sum()):
            yield f"In {hits:,} of {design.total_runs:,} runs {text}."
    rare = [c["label"] for c in cells if 0 < c["unserved"]["runs"] < min(_FEW_RUNS, c["runs"] / 2)]
    if rare:
        yield (
            f"Demand went unserved in only a few runs of {', '.join(rare)}. Rare costly runs make the intervals "
            "of mean cost and regret too narrow: use more runs."
        )
    if design.kind != "robustness" and not design.has_comparable_costs:
        yield "Costs in different currencies, or over different lengths of time, are not compared."


@dataclass(frozen=True)
class TextTable:
    title: str
    header: Sequence[str]
    sections: Sequence[Sequence[Sequence[str]]]


def study_tables(summary: Finding) -> list[TextTable]:
    """Several tables rather than one, so that each fits a narrow terminal."""
    runs, currency = summary["runs"], summary["currency"]
    title = f"{summary['name']}: {count(runs, 'run')} a row, seed {summary['seed']}"
    if days := summary.get("days"):
        title += f", on {count(days['used'], 'day')} from {days['first']} to {days['last']}"
    unit = f"; costs in {currency}" if currency else ""
    return [
        _cell_table(title + unit, summary, _cost_columns(summary)),
        _cell_table("Energy and limits" + (", means of the runs" if runs > 1 else ""), summary, _risk_columns(summary)),
        *([_cell_table(f"A year{unit}", summary, _annual_columns())] if "annual_cost" in summary["cells"][0] else []),
    ]


def _annual_columns() -> list[Column]:
    def part(key: str) -> Callable[[Finding], str]:
        return lambda cell: number(cell["annual_cost"][key], digits=0)

    return [
        ("Investment a year", part("investment")),
        ("Annual cost", part("mean")),
        ("95 % interval", lambda cell: _span(cell["annual_cost"], digits=0)),
        ("With foresight", part("with_foresight")),
    ]


def pair_line(pair: Finding) -> str:
    place = f"{pair['variant']}: " if pair["variant"] else ""
    difference = pair["difference"]
    if difference["low"] == difference["high"]:
        return f"{place}{pair['verdict']}"
    # Turned so that it has the sign of the saving that the verdict names.
    sign, names = (-1, ("second", "first")) if difference["mean"] < 0 else (1, ("first", "second"))
    low, mean, high = map(money, sorted(sign * value for value in difference.values()))
    return f"{place}{pair['verdict']} [{pair[names[0]]} − {pair[names[1]]}: {mean}, 95 % interval {low} to {high}]"


def _cell_table(title: str, summary: Finding, columns: Sequence[Column]) -> TextTable:
    cells = summary["cells"]
    names = [name for name in summary["factors"] if name == "sigma" or len({cell[name] for cell in cells}) > 1]
    variants = [list(group) for _, group in groupby(cells, lambda cell: cell["variant"])]
    return TextTable(
        title,
        ["Controller", *(name.removeprefix("devices.") for name in names), *(heading for heading, _ in columns)],
        [
            [
                [cell["controller"], *(_factor(cell[name]) for name in names), *(text(cell) for _, text in columns)]
                for cell in section
            ]
            for section in (variants if len(variants) < len(cells) else [cells])
        ],
    )


def _cost_columns(summary: Finding) -> list[Column]:
    def cost(key: str) -> Callable[[Finding], str]:
        return lambda cell: number(cell["total_cost"][key], "" if summary["currency"] else cell["currency"], 2)

    columns: list[Column] = [("Mean cost" if summary["runs"] > 1 else "Cost", cost("mean"))]
    if summary["kind"] != "robustness":
        columns.append(("Optimal", lambda cell: number(cell["optimal_cost"], digits=2)))
    columns.append(("Regret", lambda cell: number(cell["regret"]["mean"], digits=2)))
    if summary["runs"] > 1:
        columns.append(("95 % interval", lambda cell: _span(cell["regret"])))
        columns += [("P95 cost", cost("p95")), ("CVaR95", cost("cvar95"))]
    if summary["failed_runs"]:
        columns.append(("FAILED", lambda cell: f"{cell['failed']:,}"))
    return columns


def _risk_columns(summary: Finding) -> list[Column]:
    columns: list[Column] = [
        ("Unserved kWh", lambda cell: number(cell["unserved"]["mean_kwh"], digits=2)),
        ("Curtailed kWh", lambda cell: number(cell["curtailed_kwh"]["mean"])),
    ]
    if summary["runs"] > 1:
        columns.insert(0, ("Runs with unserved", lambda cell: _chance(cell["unserved"])))
    if summary["kind"] != "robustness":
        columns.append(("Peak import kW", lambda cell: number(cell["means"].get("peak_import_kw"))))
    if any(cell["violations"]["checked"] for cell in summary["cells"]):
        columns.append(("Network violations", lambda cell: _violations(cell["violations"], summary["runs"])))
    return columns


def _factor(value: Any) -> str:
    return "own" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)


def _span(estimate: Finding, digits: int = 2) -> str:
    if estimate["low"] is None:
        return "n/a"
    return f"{number(estimate['low'], digits=digits)} to {number(estimate['high'], digits=digits)}"


def _chance(estimate: Finding) -> str:
    if estimate["chance"] is None:
        return "n/a"
    chance, low, high = (f"{100 * estimate[key]:.3g}" for key in ("chance", "low", "high"))
    return f"{chance} % ({low} to {high})"


def _violations(violations: Finding, runs: int) -> str:
    return number(violations["mean_steps"] if violations["checked"] else None, digits=2 if runs > 1 else 0)
