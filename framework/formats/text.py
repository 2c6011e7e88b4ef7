"""A run's key figures as labelled text, for the terminal and for notebooks."""

import math
from collections.abc import Mapping
from typing import Any

_COST_LABELS = {"om": "operation and maintenance", "unserved": "unserved demand", "dumped": "dumped surplus"}
_DISCOMFORT = "discomfort_kelvin_hours"

Row = tuple[str, str]


def cost_label(kind: str) -> str:
    """Return the words for a kind of cost."""
    return _COST_LABELS.get(kind, kind.replace("_", " "))


def number(value: float | None, unit: str = "", digits: int = 1) -> str:
    """Return a number with thousands separators and its unit, or "n/a" for None."""
    return "n/a" if value is None else f"{round(value, digits) + 0.0:,.{digits}f} {unit}".rstrip()


def money(amount: float, currency: str = "") -> str:
    """Return an amount for a sentence, with two decimals or as many more as show that it is not zero."""
    return number(amount, currency, 2 if abs(amount) < 1e-6 else max(2, 1 - math.floor(math.log10(abs(amount)))))


def network_noun(figures: Mapping[str, Any]) -> str:
    """Return what to call the network that these figures describe."""
    return "Feeder" if "buses" in figures else "Tie-line"


def headline_sections(summary: Mapping[str, Any]) -> list[list[Row]]:
    """Return the rows of a run's key figures in three groups: costs, energy, and checks."""
    return [_cost_rows(summary), _energy_rows(summary), [*_breakdown_rows(summary), *_check_rows(summary)]]


def regret_part_label(name: str) -> str:
    """Return the words for a cause of regret: `forecast.grid.buy_price` becomes `forecast of grid.buy_price`."""
    kind, _, subject = name.partition(".")
    return f"{kind.replace('_', ' ')} of {subject}" if subject else "the controller itself"


def breakdown_label(column: str) -> str:
    """Return the words for the column of a breakdown: `battery.fault_stuck` becomes `battery stuck`."""
    device, _, kind = column.partition(".fault_")
    return f"{device} {kind}" if kind else "controller down"


def worst_case_rows(summary: Mapping[str, Any]) -> list[Row]:
    """Return the rows that sum up a search for the worst forecast."""
    costs = {"Worst regret found": summary["regret"]}
    costs |= {"  total cost": summary["total_cost"], "  optimal cost": summary["optimal_cost"]}
    if "costs.imbalance" in summary:
        costs["  paid for imbalance"] = summary["costs.imbalance"]
    if random := summary["random"]:
        costs[f"Worst of {random['runs']} random forecasts"] = random["worst_regret"]
        costs["  their mean"] = random["mean_regret"]
    costs["Perfect forecast"] = summary["perfect_forecast_regret"]
    rows = [(name, number(cost, summary["currency"], 2)) for name, cost in costs.items()]
    for name, forecast in summary["forecasts"].items():
        errors_kw = [kw - true_kw for kw, true_kw in zip(forecast["forecast_kw"], forecast["true_kw"], strict=True)]
        rows.append((f"Error of {name}", f"{number(min(errors_kw))} to {number(max(errors_kw), 'kW')}"))
    return rows


def _percent(share: float | None) -> str:
    return number(None if share is None else 100 * share, "%")


def _cost_rows(summary: Mapping[str, Any]) -> list[Row]:
    """Return the bill by kind, the optimal cost and the regret with its parts."""

    def cost_text(value: float | None) -> str:
        return number(value, summary["currency"], 2)

    gap, regret_percent = summary["optimum"]["gap"], summary["regret_percent"]
    doubt = f" (gap {100 * gap:.2g} %)" if gap else ""
    doubt += " (no true bound)" if summary["optimum"].get("caveats") else ""
    share = "" if regret_percent is None else f" ({number(regret_percent, '%', 2)})"
    regret = cost_text(summary["regret"]) + share
    if regret_range := summary["optimum"].get("regret_range"):
        regret = f"{number(regret_range[0], digits=2)} to {cost_text(regret_range[1])}"
    return [
        ("Total cost", cost_text(summary["total_cost"])),
        *((f"  {cost_label(kind)}", cost_text(cost)) for kind, cost in summary["costs"].items() if abs(cost) >= 0.005),
        ("Optimal cost", cost_text(summary["optimal_cost"]) + doubt),
        ("Regret", regret),
        *((f"  {regret_part_label(n)}", cost_text(part)) for n, part in (summary.get("regret_parts") or {}).items()),
    ]


def _breakdown_rows(summary: Mapping[str, Any]) -> list[Row]:
    """Return for how long each fault held, and the controller was down."""
    return [(breakdown_label(column), number(hours, "h")) for column, hours in summary.get("breakdown_h", {}).items()]


def _energy_rows(summary: Mapping[str, Any]) -> list[Row]:
    """Return the rows on generation, imports, what was unserved or dumped, emissions and storage cycles."""
    rows = []
    for source, label in (("pv", "PV"), ("wind", "Wind")):
        if available_kwh := summary[f"{source}_available_kwh"]:
            used_kwh = summary[f"{source}_used_kwh"]
            rows.append((f"{label} used", f"{number(used_kwh, 'kWh')} ({_percent(used_kwh / available_kwh)})"))
            rows.append((f"{label} curtailed", number(summary[f"{source}_curtailed_kwh"], "kWh")))
    sides = ("short", "long") if "imbalance" in summary["costs"] else ()
    has_building = _DISCOMFORT in summary and any(_DISCOMFORT in device for device in summary["devices"].values())
    indices = (summary["satisfaction"] or {}).items()
    return [
        *rows,
        ("Self-sufficiency", _percent(summary["self_sufficiency"])),
        ("Peak import", number(summary["peak_import_kw"], "kW")),
        ("Load factor", _percent(summary["load_factor"])),
        ("Unserved", number(summary["unserved_kwh"], "kWh", 2)),
        ("Dumped", number(summary["dumped_kwh"], "kWh", 2)),
        *((f"Imbalance, {side}", number(summary[f"imbalance_{side}_kwh"], "kWh", 2)) for side in sides),
        *([("Outside comfort band", number(summary[_DISCOMFORT], "K·h", 2))] if has_building else []),
        *((f"Emitted {name}", number(mass_kg, "kg", 2)) for name, mass_kg in summary["emissions_kg"].items()),
        *((f"Satisfaction with {index}", number(value, digits=3)) for index, value in indices if value is not None),
        *((f"Cycles of {name}", number(cycles, digits=2)) for name, cycles in summary["storage_cycles"].items()),
    ]


def _check_rows(summary: Mapping[str, Any]) -> list[Row]:
    """Return the rows on the network's limits, the final energy price and the solves."""
    network, solves = summary["network"], summary["solves"]
    rows = []
    if network["checked"]:
        outside = f"outside its limits in {network['violations']} of {summary['time']['steps']} steps"
        rows = [
            (network_noun(network), outside if network["violations"] else "within limits"),
            ("  voltage", f"{number(network['min_vm_pu'], digits=3)} to {number(network['max_vm_pu'], 'pu', 3)}"),
            ("  highest loading", number(network["max_loading_percent"], "%")),
            ("  losses", number(network["losses_kwh"], "kWh")),
        ]
        if network.get("limits_cost"):
            rows.append(("  cost of its limits", number(network["limits_cost"], summary["currency"], 2)))
    if price := summary["final_price"]:
        verdict = "converged" if price["converged"] else "not converged"
        progress = f"{verdict} in {price['iterations']} iterations, residual {price['residual']:.1e}"
        rows.append(("Final energy price", progress))
    failed = f", {solves['failed']} failed" if solves["failed"] else ""
    return [*rows, ("Solves", f"{solves['count']:,} in {number(solves['seconds'], 's', 2)}{failed}")]
