"""Tables of text that are made from a summary, for the terminal and the report."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import pandas as pd

from hubloop.core.wording import count
from hubloop.formats.text import money, number

# A study's summary, or a part of it such as a cell or a pair.
Finding = Mapping[str, Any]
# One connection's billing periods, as a run's summary holds them.
Bills = Sequence[Mapping[str, Any]]
# A heading, and the text of each cell under it.
_Column = tuple[str, Callable[[Finding], str]]


@dataclass(frozen=True)
class CellLayout:
    """A layout says what sets the cells of a study apart, and so how they are ranked, paired and drawn."""

    title: str
    # If false, the cells share one site and its optimum, and are ranked by regret at the largest forecast error.
    varies_site: bool = True
    # The variants are the points of a grid, of which there may be thousands.
    is_grid: bool = False
    # The variants are a few scenarios in no order, and every cell is paired with every other.
    is_side_by_side: bool = False


@dataclass(frozen=True)
class TextTable:
    title: str
    header: Sequence[str]
    sections: Sequence[Sequence[Sequence[str]]]


def study_tables(layout: CellLayout, summary: Finding) -> list[TextTable]:
    """Return the tables of a study's cells. They are several, so that each fits a narrow terminal."""
    runs, currency = summary["runs"], summary["currency"]
    title = f"{summary['name']}: {count(runs, 'run')} a row, seed {summary['seed']}"
    if days := summary.get("days"):
        title += f", on {count(days['used'], 'day')} from {days['first']} to {days['last']}"
    unit = f"; costs in {currency}" if currency else ""
    risk_title = "Energy and limits" + (", means of the runs" if runs > 1 else "")
    columns = {title + unit: _cost_columns(layout, summary), risk_title: _risk_columns(layout, summary)}
    if "annual_cost" in summary["cells"][0]:
        columns[f"A year{unit}"] = [
            ("Investment a year", lambda cell: number(cell["annual_cost"]["investment"], digits=0)),
            ("Annual cost", lambda cell: number(cell["annual_cost"]["mean"], digits=0)),
            ("95 % interval", lambda cell: _span(cell["annual_cost"], digits=0)),
            ("With foresight", lambda cell: number(cell["annual_cost"]["with_foresight"], digits=0)),
        ]
    if len(summary["controllers"]) > 1 and any("share_of_gain" in cell for cell in summary["cells"]):
        columns["Share of foresight's gain over rules"] = [
            ("Share", lambda cell: number(cell.get("share_of_gain", {}).get("mean"), digits=2)),
            ("95 % interval", lambda cell: _span(cell.get("share_of_gain", {"low": None}))),
        ]
    return [_cell_table(heading, summary, chosen) for heading, chosen in columns.items()]


def pair_line(pair: Finding) -> str:
    place = f"{pair['variant']}: " if pair["variant"] else ""
    difference = pair["difference"]
    if difference["low"] == difference["high"]:
        return f"{place}{pair['verdict']}"
    # Turned so that it has the sign of the saving that the verdict names.
    sign, names = (-1, ("second", "first")) if difference["mean"] < 0 else (1, ("first", "second"))
    low, mean, high = map(money, sorted(sign * value for value in difference.values()))
    return f"{place}{pair['verdict']} [{pair[names[0]]} − {pair[names[1]]}: {mean}, 95 % interval {low} to {high}]"


def _cell_table(title: str, summary: Finding, columns: Sequence[_Column]) -> TextTable:
    cells = summary["cells"]
    names = [name for name in summary["factors"] if name == "sigma" or len({cell[name] for cell in cells}) > 1]
    variants = [list(group) for _, group in groupby(cells, lambda cell: cell["variant"])]
    header = ["Controller", *(name.removeprefix("devices.") for name in names), *(heading for heading, _ in columns)]

    def row(cell: Finding) -> list[str]:
        return [cell["controller"], *(_factor(cell[name]) for name in names), *(text(cell) for _, text in columns)]

    groups = variants if len(variants) < len(cells) else [cells]
    return TextTable(title, header, [list(map(row, group)) for group in groups])


def _cost_columns(layout: CellLayout, summary: Finding) -> list[_Column]:
    def cost(key: str) -> Callable[[Finding], str]:
        return lambda cell: number(cell["total_cost"][key], "" if summary["currency"] else cell["currency"], 2)

    columns: list[_Column] = [("Mean cost" if summary["runs"] > 1 else "Cost", cost("mean"))]
    if layout.varies_site:
        columns.append(("Optimal", lambda cell: number(cell["optimal_cost"], digits=2)))
    columns.append(("Regret", lambda cell: number(cell["regret"]["mean"], digits=2)))
    if summary["runs"] > 1:
        columns.append(("95 % interval", lambda cell: _span(cell["regret"])))
        columns += [("P95 cost", cost("p95")), ("CVaR95", cost("cvar95"))]
    if summary["failed_runs"]:
        columns.append(("FAILED", lambda cell: f"{cell['failed']:,}"))
    return columns


def _risk_columns(layout: CellLayout, summary: Finding) -> list[_Column]:
    columns: list[_Column] = [
        ("Unserved kWh", lambda cell: number(cell["unserved"]["mean_kwh"], digits=2)),
        ("Curtailed kWh", lambda cell: number(cell["curtailed_kwh"]["mean"])),
    ]
    if summary["runs"] > 1:
        columns.insert(0, ("Runs with unserved", lambda cell: _chance(cell["unserved"])))
    if layout.varies_site:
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


def has_period_charges(bills: Bills) -> bool:
    """Return whether there is more to pay than a price for each kWh."""
    return any(part["kind"] not in ("purchases", "sales") for part in bills[0]["parts"])


def period_label(bill: Mapping[str, Any]) -> str:
    """Return the first and last day of a billing period."""
    first, last = pd.Timestamp(bill["start"]), pd.Timestamp(bill["end"]) - pd.Timedelta(seconds=1)
    if first.date() == last.date():
        return f"{first:%Y-%m-%d}"
    return f"{first:%Y-%m-%d} to {last:%m-%d}"


def bill_as_table(name: str, bills: Bills, currency: str) -> TextTable:
    """Return a connection's bill with a row for each period, or for each part where there is one period."""
    unit = f" ({currency})" if currency else ""
    total = number(sum(bill["total"] for bill in bills), digits=2)
    if len(bills) == 1:
        rows = [
            [part["name"], number(part["quantity"], part["unit"]), number(part["cost"], digits=2)]
            for part in bills[0]["parts"]
        ]
        title = f"The bill of {name}, {period_label(bills[0])}"
        return TextTable(title, ["Part", "Quantity", f"Cost{unit}"], [rows, [["Total", "", total]]])
    costs = [[part["cost"] for part in bill["parts"]] for bill in bills]
    rows = [
        [period_label(bill), *(number(cost, digits=2) for cost in (*part_costs, bill["total"]))]
        for bill, part_costs in zip(bills, costs, strict=True)
    ]
    sums = [number(sum(part_costs), digits=2) for part_costs in zip(*costs, strict=True)]
    header = ["Period", *(part["name"] for part in bills[0]["parts"]), "Total"]
    return TextTable(f"The bill of {name} by period{unit}", header, [rows, [["Total", *sums, total]]])
