"""This module draws the whole site over time."""

from collections.abc import Iterable, Iterator

import numpy as np

from hubloop.report.clock import MeanDay
from hubloop.report.model import Chart, Look, Panel, Series
from hubloop.report.run_view import RunView
from hubloop.report.style import ALARM, BLUE, GREY, INK, MUTED, VERMILION
from hubloop.report.text import LEAST_COST_SHOWN, amount, column_title, shortened, with_unit
from hubloop.report.time_figure import time_figure

_MOST_PRICES = 6
_VOLTAGES = (
    ("vm_pu", "at the site", Look(BLUE)),
    ("min_vm_pu", "lowest in the network", Look(VERMILION, dash="dot")),
    ("max_vm_pu", "highest in the network", Look(INK, dash="dot")),
)


def balance_charts(view: RunView) -> Iterator[Chart]:
    """Stack each carrier's supply and use, under its prices where they vary."""
    for carrier in view.carriers:
        if not (stack := view.stack(view.power_kw(carrier))):
            continue
        stack += view.breakdowns(view.power_kw(carrier))
        panels = [Panel(with_unit(shortened(carrier), "kW"), stack, height_px=230)]
        per_kwh, caption = f"{view.currency}/kWh" if view.currency else "per kWh", ""
        prices = list(_prices(view, carrier))
        if any(np.ptp(price.values) for price in prices):
            panels.insert(0, Panel(shortened(per_kwh, 12), prices[:_MOST_PRICES], height_px=80, digits=4))
        else:
            caption = " ".join(f"{p.label}: {p.values[0]:g} {per_kwh} throughout." for p in prices[:_MOST_PRICES])
        if len(prices) > _MOST_PRICES:
            caption += f" Only {_MOST_PRICES} of {len(prices)} prices are shown."
        yield Chart(f"balance.{carrier}", carrier, caption, panels)


def on_mean_day(view: RunView, charts: Iterable[Chart], family: str) -> Iterator[Chart]:
    """Fold these charts onto one day, since the daily means of a long run hide all that happens within a day."""
    clock = MeanDay(view.clock.start_s, view.clock.step_s, view.clock.steps, view.clock.timezone)
    for chart in charts:
        name = f"{family}.{chart.name.partition('.')[2]}"
        yield Chart(name, f"{chart.title}, mean day", figure=time_figure(chart.panels, clock), is_half_width=True)


def _prices(view: RunView, carrier: str) -> Iterator[Series]:
    """Return the prices of the connections and loads on a carrier that are not zero throughout."""
    for name in (*view.of_role("connection"), *view.of_role("load")):
        for key, values in view.columns[name].items():
            if view.devices[name]["carriers"][0] == carrier and key.endswith("_price") and values.any():
                look = view.dashed(name, "solid" if key in ("buy_price", "tariff_price") else "dot")
                yield Series("extremes", f"{name}, {column_title(key)}", values, look)


def emission_charts(view: RunView) -> Iterator[Chart]:
    """Draw each pollutant's mass so far, by device."""
    for pollutant, total_kg in view.summary["emissions_kg"].items():
        key = f"emitted_{pollutant}_kg"
        names = [name for name in view.devices if key in view.columns[name] and view.columns[name][key].any()]
        if series := [Series("total", name, view.columns[name][key], view.looks[name], initial=0.0) for name in names]:
            panel = Panel(with_unit(f"{shortened(pollutant, 12)} so far", "kg"), series, height_px=160)
            title = f"{pollutant}: {amount(total_kg, 'kg')}"
            yield Chart(f"emissions.{pollutant}", title, "", [panel], is_half_width=True)


def plan_charts(view: RunView) -> Iterator[Chart]:
    """Draw how far each device's power differed from the controller's plan, by carrier."""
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
    """Draw the voltage and the highest loading within their limits, and mark steps with no converged power flow."""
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
    """Draw the run's cost so far less the optimum's, which ends at the regret."""
    costs = view.columns[""]
    if abs(view.summary["regret"] or 0) < LEAST_COST_SHOWN:
        return
    extra = costs["cost"] - costs["optimal_cost"]
    series = Series("total", "cost so far, less the optimum's", extra.cumsum(), Look(VERMILION), initial=0.0)
    caption = (
        "The line ends at the regret. A rise that is later undone is only timing, such as filling a storage earlier."
    )
    panel = Panel(with_unit("Extra cost", shortened(view.currency, 12)), [series, *view.breakdowns(view.devices)])
    yield Chart("regret", "When the regret arose", caption, [panel], is_half_width=True)


def commitment_chart(view: RunView, name: str) -> Chart:
    """Draw the commitment over the exchange, their difference, and what that difference has cost so far."""
    columns, device = view.columns[name], view.devices[name]
    committed_kw, imbalance_kw = columns["committed_kw"], columns["imbalance_kw"]
    exchange = Series("fill", "exchange", committed_kw + imbalance_kw, Look(GREY))
    short = Series("fill", "short", imbalance_kw.clip(min=0), Look(VERMILION))
    long = Series("fill", "long", imbalance_kw.clip(max=0), Look(BLUE))
    so_far = columns["deviation_cost"].cumsum()
    cost = Series("total", "cost of the difference so far", so_far, Look(VERMILION), initial=0.0)
    panels = [
        Panel("Import (kW)", [exchange, Series("line", "commitment", committed_kw, Look(INK))]),
        Panel("Difference (kW)", [short, long], height_px=110),
        Panel(with_unit("Cost", shortened(view.currency, 12)), [cost], height_px=100),
    ]
    short_text, long_text = (amount(device[f"imbalance_{side}_kwh"], "kWh", 1) for side in ("short", "long"))
    caption = f"It was {short_text} short and {long_text} long. Against committing the same exchange a day ahead, "
    caption += f"that cost {amount(device['deviation_cost'], view.currency)}."
    return Chart(f"market.{name}", f"{name}: commitment and exchange", caption, panels)
