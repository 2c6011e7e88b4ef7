"""This module ranks sizes by a year's cost, which is the investment's annuity plus the runs' cost scaled to a year."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hubloop.core.timeline import Floats
from hubloop.formats.text import money
from hubloop.results.economics import year_warnings
from hubloop.scenarios.days import length_in_days
from hubloop.scenarios.scenario import Scenario
from hubloop.simulators.pv import Renewable
from hubloop.studies.arguments import ControllerSpec
from hubloop.studies.design import Cell, Design, load_for
from hubloop.studies.journal import Fingerprint
from hubloop.studies.statistics import CONFIDENCE, holm, mean, mean_interval, p_value


def as_years(controllers: Sequence[ControllerSpec | None], scenarios: Sequence[Scenario]) -> list[Scenario]:
    """Return a study's variants so that their runs stand for a year, if any of them has an investment.

    A short run's plan would otherwise weigh its saving against a whole month's demand charge.
    """
    if not any(scenario.purchases for scenario in scenarios):
        return list(scenarios)
    override = {"time.stands_for_year": True}
    return [s if s.timeline.stands_for_year else load_for(controllers, s, override) for s in scenarios]


def has_investments(design: Design) -> bool:
    """Return whether the study ranks its variants by annual cost."""
    return design.layout.varies_site and any(cell.scenario.purchases for cell in design.cells)


def _annual_costs(figures: Mapping[str, Floats], year: str = "year") -> Floats:
    """Return each run's annual cost with its annuity, in closed loop or for `year.foresight`."""
    unknown = np.full(figures["total_cost"].size, np.nan)
    return figures.get(f"{year}.cost", unknown) + figures.get(f"{year}.annuity", unknown)


def annual_cost_estimate(design: Design, cell: Cell, figures: Mapping[str, Floats]) -> dict[str, float | None]:
    """Return a cell's mean annual cost with its interval, its annuity, and the same cost with perfect foresight."""
    days = design.run_days(cell)
    return mean_interval(_annual_costs(figures), days) | {
        "investment": mean(figures.get("year.annuity", np.zeros(0)), days),
        "with_foresight": mean(_annual_costs(figures, "year.foresight"), days),
    }


def stuck_outputs(scenarios: Iterable[Scenario]) -> Iterator[tuple[str, str]]:
    """Yield a message and a remedy for each PV or wind device whose output or forecast does not follow its rating."""
    ratings_kw: dict[tuple[str, str, str], set[float]] = {}
    for scenario in scenarios:
        for name, device in scenario.devices.items():
            if isinstance(device, Renewable) and device.available_kw.any():
                series: dict[str, object] = {"available_kw": device.available_kw}
                if (model := scenario.forecasts.get(name)) and model.name in ("replay", "published"):
                    series["recorded forecast"] = model.settings
                for what, values in series.items():
                    ratings_kw.setdefault((name, what, Fingerprint(values).digest), set()).add(device.rated_kw)
    for name, what in dict.fromkeys((name, what) for (name, what, _), found in ratings_kw.items() if len(found) > 1):
        remedy = "Give available_per_kw in its place" if what == "available_kw" else "Use a noisy or history forecast"
        yield f"{name} has the same {what} at different values of rated_kw", f"{remedy}, which follows the size."


def best_sizes(
    design: Design, cells: Sequence[Mapping[str, Any]], figures: Sequence[Mapping[str, Floats]]
) -> Iterator[dict[str, Any]]:
    """Yield each controller's cheapest variant, and how that differs from the one that foresight picks."""
    annual = [cell["annual_cost"] for cell in cells]
    costs = [_annual_costs(cell_figures) for cell_figures in figures]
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
    scenarios = dict.fromkeys(scenario for cell in design.cells for scenario in cell.scenario_by_day)
    yield from year_warnings(scenarios, covered_days, "Give --days a year")
