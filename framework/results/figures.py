"""The key figures of a run. They follow devices' roles and own figures, never their kinds."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from hubloop.controllers.optimal import Optimum
from hubloop.core.carriers import ELECTRICITY, TOLERANCE_KW
from hubloop.core.device import stand_in_of
from hubloop.core.timeline import Floats
from hubloop.core.traits import accounting_of, joined_with, traits_of
from hubloop.formats.commands import as_written
from hubloop.results.accounts import Accounts
from hubloop.results.feeder_figures import optimum_on_feeder
from hubloop.results.optimum_check import judge_optimum

COST_KINDS = (
    "purchases", "sales", "demand_charge", "om", "wear", "starts", "demand_response", "unserved", "dumped", "shortfall",
)  # fmt: skip
# Device figures that add up to a figure of the site.
_SUMMED_FIGURES = (
    "pv_available_kwh", "pv_used_kwh", "pv_curtailed_kwh", "wind_available_kwh", "wind_used_kwh",
    "wind_curtailed_kwh", "shifted_kwh", "load_curtailed_kwh", "replaced_kwh", "shortfall_kwh",
    "discomfort_kelvin_hours", "imbalance_short_kwh", "imbalance_long_kwh",
)  # fmt: skip
# A difference this small, relative to the cost, is the solver's rounding.
_COST_NOISE = 1e-9


def costs_by_kind(costs: Mapping[tuple[str, str], Floats]) -> dict[str, float]:
    """Return a bill's total for each kind of cost. The usual kinds are there even when they are 0."""
    totals = defaultdict(float, dict.fromkeys(COST_KINDS, 0.0))
    for (_, kind), amounts in costs.items():
        totals[kind] += float(amounts.sum())
    return dict(totals)


def cost_figures(accounts: Accounts, best: Optimum | None) -> dict[str, Any]:
    """Return the total cost, the optimal cost and the regret, with the checks' verdict on the optimum.

    regret = total_cost − optimal_cost, and regret_percent = 100 × regret / |optimal_cost|
    """
    costs = costs_by_kind(accounts.costs)
    total_cost = sum(costs.values())
    figures: dict[str, Any] = {"total_cost": total_cost, "optimal_cost": None, "regret": None, "regret_percent": None}
    optimum: dict[str, Any] = {"status": "not solved", "gap": None, "costs": None}
    if best and best.costs is not None and best.gap_cost is not None:
        optimum["costs"] = costs_by_kind(best.costs)
        optimal_cost = sum(optimum["costs"].values())
        noise = _COST_NOISE * max(accounts.setup.believed_site.highest_price, abs(total_cost))
        if abs(total_cost - optimal_cost) <= noise:
            optimal_cost = total_cost
        regret = total_cost - optimal_cost
        regret_percent = 100 * regret / abs(optimal_cost) if abs(optimal_cost) > noise else None
        figures |= {"optimal_cost": optimal_cost, "regret": regret, "regret_percent": regret_percent}
        optimum |= {"gap": best.gap_cost / max(abs(optimal_cost), noise), "lower_bound": optimal_cost - best.gap_cost}
        if best.gap_cost:
            optimum["regret_range"] = [regret, regret + best.gap_cost]
        if accounts.setup.enforced_feeder:
            optimum |= optimum_on_feeder(best)
    if best:
        verdict = judge_optimum(best, accounts)
        optimum |= asdict(verdict) | {"is_bound": best.costs is not None and not verdict.caveats}
        optimum["seconds"] = best.seconds
    return figures | {"costs": costs, "optimum": optimum}


def device_figures(accounts: Accounts) -> dict[str, dict[str, Any]]:
    """Return each device's description, its cost and the key figures that it reports itself."""
    setup = accounts.setup
    costs: defaultdict[str, float] = defaultdict(float)
    for (name, _), amounts in accounts.costs.items():
        costs[name] += float(amounts.sum())
    devices = {}
    for name, device in setup.plant.items():
        columns = accounts.columns[name]
        devices[name] = figures = {
            "type": setup.scenario.device_types[name],
            "role": device.role,
            "carriers": list(device.carriers()),
            "limits": {key: list(limits) for key, limits in device.limits().items()},
            "initial_state": {key: float(value) for key, value in device.initial_state().items()},
            # Forecasts are of `available_kw` as given; its column is after `efficiency`.
            "forecast_factor": float(traits_of(stand_in_of(device) or device).power_per_series_kw),
            "cost": costs[name],
            **{key: float(value) for key, value in device.figures(columns, setup.timeline).items()},
        }
        if plots := device.report_plots():
            figures["plots"] = [as_written(plot._asdict()) for plot in plots]
        if "shortfall_kwh" in columns:
            figures["shortfall_kwh"] = float(columns["shortfall_kwh"].sum())
        if indices := _satisfaction([figures]):
            figures["satisfaction"] = indices
        if "clipped_kw" in columns:
            figures["clipped_steps"] = int(np.count_nonzero(columns["clipped_kw"]))
    return devices


def period_bills(accounts: Accounts) -> dict[str, list[dict[str, Any]]]:
    """Return the bills of each device that a utility bills."""
    plant, columns, timeline = accounts.setup.plant, accounts.columns, accounts.setup.timeline
    bills = {name: list(accounting_of(plant[name]).bills_by_period(columns[name], timeline)) for name in plant}
    return {name: periods for name, periods in bills.items() if periods}


def _electric_kw(accounts: Accounts, sides: Sequence[str], *roles: str) -> dict[str, Floats]:
    """Return the electrical power of each device of these roles, on the AC and DC sides together.

    An inverter's losses, like a storage's, are not counted as use.
    """
    power_kw: dict[str, Floats] = {}
    for carrier in sides:
        for name, device_kw in accounts.power_kw(carrier, *roles).items():
            if not traits_of(accounts.setup.plant[name]).joined_carriers:
                power_kw[name] = power_kw.get(name, 0.0) + device_kw
    return power_kw


def energy_figures(accounts: Accounts, devices: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """Return the site's energy totals and ratios.

    self_sufficiency = 1 − (electricity imported + unserved) / electricity used
    load_factor = mean import / peak import
    """
    step_h, zeros = accounts.setup.timeline.step_h, np.zeros(accounts.steps)
    totals: dict[str, Any] = {key: sum(device.get(key, 0.0) for device in devices.values()) for key in _SUMMED_FIGURES}
    totals["pv_used_share"] = _ratio(totals["pv_used_kwh"], totals["pv_available_kwh"])
    sides = joined_with(ELECTRICITY, accounts.setup.plant)
    connections = _electric_kw(accounts, sides, "connection")
    bus_import_kw = {name: power_kw.clip(0) for name, power_kw in connections.items()}
    plant = accounts.setup.plant
    import_kw = sum((accounting_of(plant[name]).utility_import_kw(kw) for name, kw in bus_import_kw.items()), zeros)
    users = _electric_kw(accounts, sides, "load", "converter", "other")
    # What a vehicle gives back is used elsewhere, and must not count twice.
    uses_kw = (-kw if traits_of(plant[name]).is_flexible_demand else (-kw).clip(0) for name, kw in users.items())
    use_kw = sum(uses_kw, zeros)
    not_generated_kw = sum((*bus_import_kw.values(), *(accounts.unserved_kw.get(side, zeros) for side in sides)), zeros)
    dependence = _ratio(not_generated_kw.sum(), use_kw.sum())
    left_kw = {"unserved_kwh": accounts.unserved_kw, "dumped_kwh": accounts.dumped_kw}
    by_carrier = {c: {key: float(kw[c].sum() * step_h) for key, kw in left_kw.items()} for c in accounts.unserved_kw}
    return totals | {
        "self_sufficiency": None if dependence is None else max(1 - dependence, 0.0),
        "import_kwh": float(import_kw.sum() * step_h),
        "export_kwh": sum(float((-power_kw).clip(0).sum() * step_h) for power_kw in connections.values()),
        "peak_import_kw": float(import_kw.max()),
        "load_factor": _ratio(import_kw.mean(), import_kw.max()),
        "unserved_kwh": sum(left["unserved_kwh"] for left in by_carrier.values()),
        "unserved_steps": len(accounts.record.at_limit),
        "dumped_kwh": sum(left["dumped_kwh"] for left in by_carrier.values()),
        "clipped_setpoints": sum(device.get("clipped_steps", 0) for device in devices.values()),
        "storage_cycles": {name: device["cycles"] for name, device in devices.items() if "cycles" in device},
        "carriers": by_carrier,
    }


def response_figures(accounts: Accounts, devices: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """Return the emissions, how the loads that can respond fared, and how the final energy price converged."""
    fixed_point, keys = accounts.setup.final_price, ("converged", "iterations", "residual")
    return {
        "emissions_kg": accounts.emitted_kg,
        "satisfaction": _satisfaction(list(devices.values())),
        "final_price": fixed_point and {key: getattr(fixed_point, key) for key in keys},
    }


def _satisfaction(loads: Sequence[Mapping[str, Any]]) -> dict[str, float | None] | None:
    """Return the satisfaction indices of these loads together, or None if none of them can respond.

    use = 1 − energy changed / demand, and bill = 2 − bill paid / bill at the reference price
    """

    def ratio(part: str, whole: str) -> float | None:
        return _ratio(*(sum(load.get(key, 0.0) for load in loads) for key in (part, whole)))

    changed, billed = ratio("changed_kwh", "responsive_demand_kwh"), ratio("user_bill", "user_reference_bill")
    return None if changed is None else {"use": 1 - changed, "bill": None if billed is None else 2 - billed}


def _ratio(part: float, whole: float) -> float | None:
    """Return part / whole, or None where the whole is next to nothing."""
    return float(part / whole) if whole > TOLERANCE_KW else None
