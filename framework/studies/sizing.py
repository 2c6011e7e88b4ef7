"""This module ranks sizes by a year's cost, which is the investment's annuity plus the runs' cost scaled to a year."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hubloop.core.billing import BillingPeriods
from hubloop.core.timeline import DAY_S, Floats
from hubloop.formats.text import money
from hubloop.scenarios.days import length_in_days
from hubloop.scenarios.scenario import Scenario
from hubloop.simulators.connection import Connection
from hubloop.studies.design import Cell, Design
from hubloop.studies.statistics import CONFIDENCE, holm, mean, mean_interval, p_value

_YEAR_DAYS = 365
_YEAR_MONTHS = 12
_SHORTEST_MONTH_DAYS = 28


def has_investments(design: Design) -> bool:
    """Return whether the study ranks its variants by annual cost."""
    return design.layout.varies_site and any(cell.scenario.annuities for cell in design.cells)


def _annual_costs(design: Design, cell: Cell, figures: Mapping[str, Floats], bill: str) -> Floats:
    """Return each run's annual cost, with the annuity. `bill` is `total_cost` or `optimal_cost`."""
    length_days = length_in_days(cell.scenario)
    costs = figures[bill] * _YEAR_DAYS / length_days
    peak_column = "costs.demand_charge" if bill == "total_cost" else "optimum.demand_charge"
    if (demand_charges := np.nan_to_num(figures.get(peak_column, 0.0))).any():
        # A run pays a whole demand charge for each billing period that it touches, and a year has twelve periods.
        by_day = np.array([_count_of_demand_charges(scenario) for scenario in cell.scenario_by_day])
        counts = by_day[design.day_numbers] if design.days else by_day
        costs -= demand_charges * (_YEAR_DAYS / length_days - _YEAR_MONTHS / counts)
    return np.asarray(costs + _annuity(cell))


def _connections(scenario: Scenario) -> list[Connection]:
    return [device for device in scenario.devices.values() if isinstance(device, Connection)]


def _count_of_demand_charges(scenario: Scenario) -> float:
    """Return how many billing periods a run touches. Where connections differ in that, return the mean."""
    billing_days = [connection.billing_day for connection in _connections(scenario) if connection.demand_charge] or [1]
    return float(np.mean([BillingPeriods.of(scenario.timeline, day).count for day in billing_days]))


def annual_cost_estimate(design: Design, cell: Cell, figures: Mapping[str, Floats]) -> dict[str, float | None]:
    """Return a cell's mean annual cost with its interval, its annuity, and the same cost with perfect foresight."""
    days = design.run_days(cell)
    return mean_interval(_annual_costs(design, cell, figures, "total_cost"), days) | {
        "investment": _annuity(cell),
        "with_foresight": mean(_annual_costs(design, cell, figures, "optimal_cost"), days),
    }


def _annuity(cell: Cell) -> float:
    return float(sum(cell.scenario.annuities.values()))


def best_sizes(
    design: Design, cells: Sequence[Mapping[str, Any]], figures: Sequence[Mapping[str, Floats]]
) -> Iterator[dict[str, Any]]:
    """Yield each controller's cheapest variant, and how that differs from the one that foresight picks."""
    annual = [cell["annual_cost"] for cell in cells]
    costs = [
        _annual_costs(design, cell, cell_figures, "total_cost")
        for cell, cell_figures in zip(design.cells, figures, strict=True)
    ]
    for controller in dict.fromkeys(cell["controller"] for cell in cells):
        numbers = [number for number, cell in enumerate(cells) if cell["controller"] == controller and cell["runs"]]
        if not numbers:
            continue
        best, *others = sorted(numbers, key=lambda number: annual[number]["mean"])
        days = design.run_days(design.cells[best])
        adjusted = holm([p_value(costs[other] - costs[best], days) for other in others])
        close = [other for other, p in zip(others, adjusted, strict=True) if p is not None and p >= 1 - CONFIDENCE]
        finding: dict[str, Any] = {"controller": controller, "best_cell": best, "close_cells": close}
        finding |= {"foresight_cell": None, "extra_annual_cost": None}
        if all(annual[number]["with_foresight"] is not None for number in numbers):
            picked = min((best, *others), key=lambda number: annual[number]["with_foresight"])
            finding |= {"foresight_cell": picked, "extra_annual_cost": mean_interval(costs[picked] - costs[best], days)}
        yield finding | {"verdict": _verdict(finding, cells)}


def _verdict(finding: Mapping[str, Any], cells: Sequence[Mapping[str, Any]]) -> str:
    """Return a sentence on one controller's best size, without its full stop."""
    best, controller = cells[finding["best_cell"]], finding["controller"]
    amount = money(best["annual_cost"]["mean"], best["currency"])
    text = f"With {controller}, {best['variant'] or best['label']} costs least, {amount} a year with its investment"
    if close := finding["close_cells"]:
        more = f" and {len(close) - 1} more" * (len(close) > 1)
        text += f", but is not distinguishable from {cells[close[0]]['variant']}{more}"
    if finding["foresight_cell"] is None:
        return text
    if finding["foresight_cell"] == finding["best_cell"]:
        return f"{text}; perfect foresight picks the same"
    extra = money(finding["extra_annual_cost"]["mean"], best["currency"])
    picked = cells[finding["foresight_cell"]]["variant"]
    return f"{text}; perfect foresight picks {picked}, which with {controller} costs {extra} a year more"


def sizing_warnings(design: Design) -> Iterator[str]:
    """Yield a warning for each way in which the runs stand badly for a year."""
    length_days = min(length_in_days(cell.scenario) for cell in design.cells)
    covered_days = length_days + (design.days.count - 1 if design.days else 0)
    if covered_days < _YEAR_DAYS - 5:
        yield (
            f"Annual costs take {covered_days:g} day{'s' * (covered_days != 1)} to stand for a whole year. "
            "Give --days a year, or the best size is that for this weather alone."
        )
    scenarios = dict.fromkeys(scenario for cell in design.cells for scenario in cell.scenario_by_day)
    in_part = [connection for scenario in scenarios for connection in _billed_for_part_of_a_period(scenario)]
    remedy = "so let runs cover whole billing periods where that matters."
    if any(connection.demand_charge for connection in in_part):
        yield (
            "Annual costs count the mean demand charge of a run's billing periods twelve times. "
            f"A month's peak is higher than that of a part of it, {remedy}"
        )
    if any(connection.tiers or connection.excess_export_fee for connection in in_part):
        yield f"Annual costs misjudge tiers and the excess export fee, which follow a whole month's energy, {remedy}"


def _billed_for_part_of_a_period(scenario: Scenario) -> Iterator[Connection]:
    """Yield the connections with charges by the period, of which the run covers some for less than a month."""
    timeline = scenario.timeline
    for connection in _connections(scenario):
        if connection.demand_charge or connection.tiers or connection.excess_export_fee:
            fewest_steps = np.bincount(BillingPeriods.of(timeline, connection.billing_day).number).min()
            if (fewest_steps + 1) * timeline.step_s <= _SHORTEST_MONTH_DAYS * DAY_S:
                yield connection
