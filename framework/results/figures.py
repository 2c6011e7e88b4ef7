"""The key figures of a run. They follow devices' roles and own figures, never their kinds."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from hubloop.controllers.optimal import Optimum
from hubloop.core.carriers import ELECTRICITY, TOLERANCE_KW
from hubloop.core.device import Plot, stand_in_of
from hubloop.core.timeline import Floats
from hubloop.core.traits import accounting_of, joined_with, traits_of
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
    "discomfort_kelvin_hours",
)  # fmt: skip
# A difference this small, relative to the cost, is the solver's rounding.
_COST_NOISE = 1e-9


def costs_by_kind(costs: Mapping[tuple[str, str], Floats]) -> dict[str, float]:
    totals = defaultdict(float, dict.fromkeys(COST_KINDS, 0.0))
    for (_, kind), amounts in costs.items():
        totals[kind] += float(amounts.sum())
    return dict(totals)


def cost_figures(accounts: Accounts, best: Optimum | None) -> dict[str, Any]:
    costs = costs_by_kind(accounts.costs)
    total_cost = sum(costs.values())
    figures: dict[str, Any] = {
        "total_cost": total_cost,
        "optimal_cost": None,
        "regret": None,
        "regret_percent": None,
    }
    optimum: dict[str, Any] = {
        "status": "not solved",
        "gap": None,
        "costs": None,
    }
    if best and best.costs is not None and best.gap_cost is not None:
        optimum["costs"] = costs_by_kind(best.costs)
        optimal_cost = sum(optimum["costs"].values())
        if abs(total_cost - optimal_cost) <= _COST_NOISE * max(1.0, abs(total_cost)):
            optimal_cost = total_cost
        regret = total_cost - optimal_cost
        regret_percent = 100 * regret / abs(optimal_cost) if abs(optimal_cost) > 1e-9 else None
        figures |= {"optimal_cost": optimal_cost, "regret": regret, "regret_percent": regret_percent}
        optimum |= {
            "gap": best.gap_cost / max(abs(optimal_cost), 1e-9),
            "lower_bound": optimal_cost - best.gap_cost,
        }
        if accounts.setup.enforced_feeder:
            optimum |= optimum_on_feeder(best)
    if best:
        verdict = judge_optimum(best, accounts)
        optimum |= asdict(verdict) | {"is_bound": best.costs is not None and not verdict.caveats}
        optimum["seconds"] = best.seconds
    return figures | {"costs": costs, "optimum": optimum}


def device_figures(accounts: Accounts) -> dict[str, dict[str, Any]]:
    setup = accounts.setup
    costs: defaultdict[str, float] = defaultdict(float)
    for (name, _), amounts in accounts.costs.items():
        costs[name] += float(amounts.sum())
    devices = {}
    for name, device in setup.plant.items():
        columns = accounts.columns[name]
        devices[name] = own = {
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
            own["plots"] = [_as_json(plot) for plot in plots]
        if "shortfall_kwh" in columns:
            own["shortfall_kwh"] = float(columns["shortfall_kwh"].sum())
        if indices := _satisfaction([own]):
            own["satisfaction"] = indices
        if "clipped_kw" in columns:
            own["clipped_steps"] = int(np.count_nonzero(columns["clipped_kw"]))
    return devices


def _as_json(plot: Plot) -> dict[str, Any]:
    bands = {label: list(edges) for label, edges in plot.bands.items()}
    return {"axis_title": plot.axis_title, "lines": dict(plot.lines), "draws": dict(plot.draws), "bands": bands}


def _electric_kw(accounts: Accounts, sides: Sequence[str], *roles: str) -> dict[str, Floats]:
    """By device, on the AC and DC sides together. An inverter's losses, like a storage's, are not counted as use."""
    power_kw: dict[str, Floats] = {}
    for carrier in sides:
        for name, own_kw in accounts.power_kw(carrier, *roles).items():
            if not traits_of(accounts.setup.plant[name]).joined_carriers:
                power_kw[name] = power_kw.get(name, 0.0) + own_kw
    return power_kw


def energy_figures(accounts: Accounts, devices: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    step_h, zeros = accounts.setup.timeline.step_h, np.zeros(accounts.steps)
    figures: dict[str, Any] = {key: sum(own.get(key, 0.0) for own in devices.values()) for key in _SUMMED_FIGURES}
    figures["pv_used_share"] = _ratio(figures["pv_used_kwh"], figures["pv_available_kwh"])
    sides = joined_with(ELECTRICITY, accounts.setup.plant)
    connections = _electric_kw(accounts, sides, "connection")
    bus_import_kw = {name: power_kw.clip(0) for name, power_kw in connections.items()}
    plant = accounts.setup.plant
    import_kw = sum((accounting_of(plant[name]).utility_import_kw(kw) for name, kw in bus_import_kw.items()), zeros)
    users = _electric_kw(accounts, sides, "load", "converter", "other")
    use_kw = sum(((-power_kw).clip(0) for power_kw in users.values()), zeros)
    not_own_kw = sum((*bus_import_kw.values(), *(accounts.unserved_kw.get(side, zeros) for side in sides)), zeros)
    dependence = _ratio(not_own_kw.sum(), use_kw.sum())
    by_carrier = {
        carrier: {
            "unserved_kwh": float(kw.sum() * step_h),
            "dumped_kwh": float(accounts.dumped_kw[carrier].sum() * step_h),
        }
        for carrier, kw in accounts.unserved_kw.items()
    }
    return figures | {
        "self_sufficiency": None if dependence is None else max(1 - dependence, 0.0),
        "import_kwh": float(import_kw.sum() * step_h),
        "export_kwh": sum(float((-power_kw).clip(0).sum() * step_h) for power_kw in connections.values()),
        "peak_import_kw": float(import_kw.max()),
        "load_factor": _ratio(import_kw.mean(), import_kw.max()),
        "unserved_kwh": sum(own["unserved_kwh"] for own in by_carrier.values()),
        "unserved_steps": len(accounts.record.at_limit),
        "dumped_kwh": sum(own["dumped_kwh"] for own in by_carrier.values()),
        "clipped_setpoints": sum(own.get("clipped_steps", 0) for own in devices.values()),
        "storage_cycles": {name: own["cycles"] for name, own in devices.items() if "cycles" in own},
        "carriers": by_carrier,
    }


def response_figures(accounts: Accounts, devices: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """Emissions, and how the loads that can respond fared."""
    fixed_point = accounts.setup.final_price
    return {
        "emissions_kg": accounts.emitted_kg,
        "satisfaction": _satisfaction(list(devices.values())),
        "final_price": fixed_point
        and {key: getattr(fixed_point, key) for key in ("converged", "iterations", "residual")},
    }


def _satisfaction(loads: Sequence[Mapping[str, Any]]) -> dict[str, float | None] | None:
    def ratio(part: str, whole: str) -> float | None:
        return _ratio(*(sum(own.get(key, 0.0) for own in loads) for key in (part, whole)))

    changed, billed = ratio("changed_kwh", "responsive_demand_kwh"), ratio("user_bill", "user_reference_bill")
    return None if changed is None else {"use": 1 - changed, "bill": None if billed is None else 2 - billed}


def _ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole > TOLERANCE_KW else None
