"""A run's charts over time. They follow devices' roles and column names, never their kinds."""

from collections.abc import Iterable, Iterator

import numpy as np

from hubloop._report.clock import MeanDay
from hubloop._report.model import Chart, Look, Panel, Series
from hubloop._report.run_view import RunView
from hubloop._report.style import ALARM, BLUE, INK, MUTED, VERMILION
from hubloop._report.text import amount, column_title, with_unit
from hubloop._report.time_figure import time_figure
from hubloop.scenarios._device import TOLERANCE_KW
from hubloop.scenarios._error_model import FULL_LEAD_H

# Columns that another chart shows, or that only keep the books.
_SHOWN_ELSEWHERE = {
    "connection": {"buy_price", "sell_price", "month_peak_kw"},
    "generation": {"available_kw"},
    "load": {"demand_kw", "shifted_kw", "curtailed_kw", "owed_kwh"},
    "converter": {"output_kw", "held_h"},
}
_BOOKKEEPING = {"shortfall_kwh", "clipped_kw"}
_MOST_PRICES = 6
_VOLTAGES = (
    ("vm_pu", "at the site", Look(BLUE)),
    ("min_vm_pu", "lowest in the network", Look(VERMILION, dash="dot")),
    ("max_vm_pu", "highest in the network", Look(INK, dash="dot")),
)


def balance_charts(view: RunView) -> Iterator[Chart]:
    for carrier in view.carriers:
        if not (stack := view.stack(view.power_kw(carrier))):
            continue
        panels, fixed, varying = [Panel(with_unit(_short(carrier), "kW"), stack, height_px=230)], [], []
        per_kwh = f"{view.currency}/kWh" if view.currency else "per kWh"
        for price in _prices(view, carrier):
            if np.ptp(price.values):
                varying.append(price)
            else:
                fixed.append(f"{price.label}: {price.values[0]:g} {per_kwh} throughout.")
        if varying:
            panels.insert(0, Panel(_short(per_kwh, 12), varying[:_MOST_PRICES], height_px=70, digits=4))
        yield Chart(f"balance.{carrier}", carrier, " ".join(fixed[:_MOST_PRICES]), panels)


def on_mean_day(view: RunView, charts: Iterable[Chart], family: str) -> Iterator[Chart]:
    """For a long run, whose daily means hide all that happens within a day."""
    clock = MeanDay(view.clock.start_s, view.clock.step_s, view.clock.steps, view.clock.timezone)
    for chart in charts:
        name = f"{family}.{chart.name.partition('.')[2]}"
        yield Chart(name, f"{chart.title}, mean day", figure=time_figure(chart.panels, clock), is_half_width=True)


def _short(name: str, longest: int = 20) -> str:
    """An axis title must fit its panel's height."""
    return name if len(name) <= longest else name[: longest - 1] + "…"


def _prices(view: RunView, carrier: str) -> Iterator[Series]:
    for name in view.of_role("connection"):
        for key, dash in (("buy_price", "solid"), ("sell_price", "dot")):
            if carrier in view.devices[name]["carriers"] and key in view.columns[name]:
                yield Series(
                    "extremes", f"{name}, {column_title(key)}", view.columns[name][key], view.dashed(name, dash)
                )


def storage_charts(view: RunView) -> Iterator[Chart]:
    for name, own in view.devices.items():
        if "energy_kwh" in view.columns[name]:
            panel = _state_panel(view, name, "energy_kwh", "Stored (kWh)")
            yield Chart(f"storage.{name}", f"{name} ({', '.join(own['carriers'])})", "", [panel], is_half_width=True)


def state_charts(view: RunView) -> Iterator[Chart]:
    """Whatever else a device recorded, such as a plug-in's temperature."""
    for name, own in view.devices.items():
        known = {f"{carrier}_kw" for carrier in own["carriers"]} | {"energy_kwh"} | _BOOKKEEPING
        known |= _SHOWN_ELSEWHERE.get(own["role"], set())
        for key in view.columns[name]:
            if key not in known:
                panel = _state_panel(view, name, key, _short(column_title(key), 28))
                yield Chart(f"state.{name}.{key}", f"{name}: {column_title(key)}", "", [panel], is_half_width=True)


def _state_panel(view: RunView, name: str, key: str, axis_title: str) -> Panel:
    own, values = view.devices[name], view.columns[name][key]
    initial = own["initial_state"].get(key)
    is_level = key == "energy_kwh" or initial is not None
    series = Series("level" if is_level else "extremes", name, values, view.looks[name], initial=initial)
    limits = [value for value in own["limits"].get(key, ()) if value is not None]
    return Panel(axis_title, [series], limits, height_px=160)


def generation_charts(view: RunView) -> Iterator[Chart]:
    for name in view.of_role("generation"):
        columns = view.columns[name]
        used_kw = columns[f"{view.devices[name]['carriers'][0]}_kw"]
        series = [Series("fill", "used", used_kw, view.looks[name])]
        if "available_kw" in columns:
            series.append(Series("line", "available", columns["available_kw"], Look(INK)))
        panel = Panel(with_unit(_short(name), "kW"), series)
        yield Chart(f"generation.{name}", f"{name}: available and used", "", [panel], is_half_width=True)
        yield from _forecast_charts(view, name)


def load_charts(view: RunView) -> Iterator[Chart]:
    """Only loads that responded: the others are plain to see in the balance."""
    for name in view.of_role("load"):
        columns, carrier = view.columns[name], view.devices[name]["carriers"][0]
        drawn_kw = -columns[f"{carrier}_kw"]
        if "demand_kw" in columns and abs(drawn_kw - columns["demand_kw"]).max() > TOLERANCE_KW:
            before = Series("line", "before", columns["demand_kw"], Look(INK))
            series = [Series("fill", "after response", drawn_kw, view.looks[name]), before]
            panel = Panel(with_unit(_short(name), "kW"), series, height_px=170)
            yield Chart(f"load.{name}", f"{name} ({carrier})", "", [panel], is_half_width=True)


def other_forecast_charts(view: RunView) -> Iterator[Chart]:
    for name, own in view.devices.items():
        if own["role"] != "generation":
            yield from _forecast_charts(view, name)


def _forecast_charts(view: RunView, name: str) -> Iterator[Chart]:
    if series := _forecasts(view, name):
        columns = view.columns[name]
        keys = ("available_kw", "demand_kw", f"{view.devices[name]['carriers'][0]}_kw")
        series.append(Series("line", "actual", next(columns[key] for key in keys if key in columns), Look(INK)))
        panel = Panel(with_unit(_short(name), "kW"), series)
        caption = "The last forecast is the newest that the controller had for a step."
        error = view.summary["forecast_error"].get(name, {})
        if error.get("nowcast_rms") is not None:
            caption += f" RMS error: {amount(100 * error['nowcast_rms'], '%', 1)} of {error['base_kw']:.4g} kW for the coming step"
            caption += (
                "."
                if error["rms"] is None
                else f", {amount(100 * error['rms'], '%', 1)} at {FULL_LEAD_H:g} h and more."
            )
        yield Chart(f"forecast.{name}", f"{name}: forecasts issued", caption, [panel], is_half_width=True)


def _forecasts(view: RunView, name: str) -> list[Series]:
    forecasts = view.result.forecasts
    own = forecasts[forecasts["device"] == name]
    if own.empty:
        return []
    by_step = own.sort_values("issued", kind="stable").groupby("time")["kw"].agg(["min", "max", "last"])
    by_step = by_step.reindex(view.result.timeseries.index) * view.devices[name]["forecast_factor"]
    lowest_kw, highest_kw, last_kw = by_step.to_numpy(dtype=float).T
    series = [Series("line", "last forecast", last_kw, Look(BLUE, dash="dot"))]
    if (highest_kw > lowest_kw).any():
        series.insert(0, Series("band", "range of all forecasts", lowest_kw, Look(BLUE), highest_kw))
    return series


def plan_charts(view: RunView) -> Iterator[Chart]:
    plan = view.result.plan
    for carrier in view.carriers:
        actual_kw = view.power_kw(carrier)
        columns = {name: f"{name}.{carrier}_kw" for name in actual_kw}
        planned_kw = {name: plan[column].to_numpy(dtype=float) for name, column in columns.items() if column in plan}
        stack = view.stack({name: np.nan_to_num(actual_kw[name] - kw) for name, kw in planned_kw.items()})
        if not stack:
            continue
        panels = [Panel("Outcome − plan (kW)", stack, height_px=170)]
        if connections := [name for name in view.of_role("connection") if name in planned_kw]:
            lines = [
                Series("line", f"import, {word}", np.sum([kw[name] for name in connections], axis=0), look)
                for word, kw, look in (("outcome", actual_kw, Look(INK)), ("plan", planned_kw, Look(MUTED, dash="dot")))
            ]
            panels.insert(0, Panel("Net import (kW)", lines, height_px=110))
        yield Chart(f"plan.{carrier}", carrier, "", panels, is_half_width=True)


def network_charts(view: RunView) -> Iterator[Chart]:
    network, columns = view.summary["network"], view.columns["network"]
    if not network["checked"]:
        return
    voltages = [Series("extremes", name, columns[key], look) for key, name, look in _VOLTAGES if key in columns]
    panel = Panel("Voltage (pu)", voltages, network["voltage_limits_pu"], 170, digits=4)
    yield Chart("network.voltage", "Voltage", "", [panel], is_half_width=True)
    loading = [Series("extremes", "highest element", columns["loading_percent"], Look(BLUE))]
    if (has_failed := np.isnan(columns["vm_pu"])).any():
        loading.append(Series("marks", "power flow did not converge", has_failed.astype(float), Look(ALARM)))
    panel = Panel("Loading (%)", loading, [network["loading_limit_percent"]], 170)
    yield Chart("network.loading", "Loading", "", [panel], is_half_width=True)


def regret_charts(view: RunView) -> Iterator[Chart]:
    costs = view.columns[""]
    if "optimal_cost" not in costs or not (abs(extra := costs["cost"] - costs["optimal_cost"]) > 1e-6).any():
        return
    series = Series("total", "cost so far, less the optimum's", extra.cumsum(), Look(VERMILION), initial=0.0)
    caption = (
        "The line ends at the regret. A rise that is later undone is only timing, such as filling a storage earlier."
    )
    panel = Panel(with_unit("Extra cost", _short(view.currency, 12)), [series])
    yield Chart("regret", "When the regret arose", caption, [panel], is_half_width=True)
