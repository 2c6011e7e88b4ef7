"""This module draws single devices. Its charts follow roles and column names, never kinds."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import cycle
from typing import Any, Literal

import numpy as np

from hubloop.core.carriers import TOLERANCE_KW
from hubloop.core.error_model import FULL_LEAD_H
from hubloop.core.timeline import Floats
from hubloop.report.model import Chart, Look, Panel, Series
from hubloop.report.run_view import RunView
from hubloop.report.style import BLUE, GOLD, INK, OLIVE, PINK, SKY, VERMILION, WINE
from hubloop.report.text import amount, column_title, shortened, unit_of, with_unit

# Columns that another chart shows, or that only keep the books.
_SHOWN_ELSEWHERE = {
    "connection": re.compile(
        r".*_(price|premium)|(month_peak|interval_mean|ratchet)\w*_kw|(exchange|committed|imbalance)_kw|deviation_cost"
    ),
    "generation": re.compile(r"available_kw"),
    "load": re.compile(r".*_price|(demand|shifted|curtailed|replaced)_kw|(owed|.*_leeway)_kwh"),
    "converter": re.compile(r"output_kw|held_h"),
}
_ALWAYS_ELSEWHERE = re.compile(r"energy_kwh|shortfall_kwh|clipped_kw|emitted_.*_kg|fault_(stuck|frozen)")


def storage_charts(view: RunView) -> Iterator[Chart]:
    """Draw the level of each device that stores energy."""
    for name, device in view.devices.items():
        if "energy_kwh" in view.columns[name]:
            panel = _state_panel(view, name, "energy_kwh", "Stored (kWh)")
            yield Chart(f"storage.{name}", f"{name} ({', '.join(device['carriers'])})", "", [panel], is_half_width=True)


def described_charts(view: RunView) -> Iterator[Chart]:
    """Draw the charts that devices describe in `report_plots`."""
    for name, device in view.devices.items():
        if plots := device.get("plots"):
            # All panels share one legend, so no two lines may look alike.
            inks = cycle((INK, OLIVE, WINE, BLUE, PINK))
            panels = [_plot_panel(view, name, plot, inks, 150 if at == 0 else 80) for at, plot in enumerate(plots)]
            yield Chart(f"device.{name}", name, "", panels)


def _plot_panel(view: RunView, name: str, plot: Mapping[str, Any], inks: Iterator[str], height_px: int) -> Panel:
    """Turn one `Plot` of a device into a panel: its bands at the back, then its draws, then its lines."""
    device = view.devices[name]
    # Shortfall and clipping have a column only where they occurred.
    columns = defaultdict(lambda: np.zeros(view.clock.steps), view.columns[name])
    colours = cycle((VERMILION, BLUE, GOLD) if len(plot["draws"]) > 1 else (view.looks[name].colour,))
    series = [
        Series("band", label, columns[low], Look(SKY), columns[high]) for label, (low, high) in plot["bands"].items()
    ]
    series += [Series("fill", label, -columns[key], Look(next(colours))) for label, key in plot["draws"].items()]
    for label, key in plot["lines"].items():
        initial = device["initial_state"].get(key)
        kind: Literal["extremes", "level"] = "extremes" if initial is None else "level"
        series.append(Series(kind, label, columns[key], Look(next(inks)), initial=initial))
    limits = [value for key in plot["lines"].values() for value in device["limits"].get(key, ()) if value is not None]
    limits += [-value for key in plot["draws"].values() for value in device["limits"].get(key, ()) if value]
    shows_zero = not any(unit_of(key) == "°C" for key in plot["lines"].values())
    return Panel(
        shortened(plot["axis_title"], 28), series + view.breakdowns([name]), limits, height_px, shows_zero=shows_zero
    )


def state_charts(view: RunView) -> Iterator[Chart]:
    """Draw whatever else a device recorded, such as a plug-in's temperature."""
    for name, device in view.devices.items():
        if device.get("plots"):
            continue
        power_keys = {f"{carrier}_kw" for carrier in device["carriers"]}
        patterns = (_ALWAYS_ELSEWHERE, _SHOWN_ELSEWHERE.get(device["role"], _ALWAYS_ELSEWHERE))
        for key in view.columns[name]:
            if key not in power_keys and not any(pattern.fullmatch(key) for pattern in patterns):
                panel = _state_panel(view, name, key, shortened(column_title(key), 28))
                yield Chart(f"state.{name}.{key}", f"{name}: {column_title(key)}", "", [panel], is_half_width=True)


def _state_panel(view: RunView, name: str, key: str, axis_title: str) -> Panel:
    """Draw one column with its limits. A state is a level at each step's end; a reading holds through its step."""
    device, values = view.devices[name], view.columns[name][key]
    initial = device["initial_state"].get(key)
    is_level = key == "energy_kwh" or initial is not None
    series = Series("level" if is_level else "extremes", name, values, view.looks[name], initial=initial)
    limits = [value for value in device["limits"].get(key, ()) if value is not None]
    return Panel(axis_title, [series, *view.breakdowns([name])], limits, height_px=160)


def generation_charts(view: RunView) -> Iterator[Chart]:
    """Draw what each generator had available and what the site used, and then its forecasts."""
    for name in view.of_role("generation"):
        columns = view.columns[name]
        used_kw = columns[f"{view.devices[name]['carriers'][0]}_kw"]
        series = [Series("fill", "used", used_kw, view.looks[name])]
        if "available_kw" in columns:
            series.append(Series("line", "available", columns["available_kw"], Look(INK)))
        panel = Panel(with_unit(shortened(name), "kW"), series)
        yield Chart(f"generation.{name}", f"{name}: available and used", "", [panel], is_half_width=True)
        yield from _forecast_charts(view, name)


def load_charts(view: RunView) -> Iterator[Chart]:
    """Draw the loads that responded, before and after. The others are plain to see in the balance."""
    for name in view.of_role("load"):
        columns, carrier = view.columns[name], view.devices[name]["carriers"][0]
        drawn_kw = -columns[f"{carrier}_kw"]
        if "demand_kw" in columns and abs(drawn_kw - columns["demand_kw"]).max() > TOLERANCE_KW:
            before = Series("line", "before", columns["demand_kw"], Look(INK))
            series = [Series("fill", "after response", drawn_kw, view.looks[name]), before]
            change = Series("fill", "after response", drawn_kw - columns["demand_kw"], view.looks[name])
            panels = [
                Panel(with_unit(shortened(name), "kW"), series, height_px=160),
                Panel("Change (kW)", [change], height_px=80),
            ]
            yield Chart(f"load.{name}", f"{name} ({carrier})", "", panels, is_half_width=True)


def other_forecast_charts(view: RunView) -> Iterator[Chart]:
    """Draw the forecasts of loads, and of series that are no power, such as prices."""
    for name, device in view.devices.items():
        if device["role"] != "generation":
            yield from _forecast_charts(view, name)
    for name, error in view.summary["forecast_error"].items():
        if error["base_kw"] is None:
            key = name.rpartition(".")[2]
            unit = f"{view.currency} per kWh".lstrip() if key.endswith("price") else unit_of(key)
            yield from _issued_charts(view, name, view.result.timeseries[name].to_numpy(dtype=float), unit, 1.0)


def _forecast_charts(view: RunView, name: str) -> Iterator[Chart]:
    columns, device = view.columns[name], view.devices[name]
    if (view.result.forecasts["device"] == name).any():
        keys = ("available_kw", "demand_kw", f"{device['carriers'][0]}_kw")
        actual_kw = next(columns[key] for key in keys if key in columns)
        yield from _issued_charts(view, name, actual_kw, "kW", device["forecast_factor"])


def _issued_charts(view: RunView, name: str, actual: Floats, unit: str, factor: float) -> Iterator[Chart]:
    """Draw the forecasts that the controller got beside what happened."""
    if series := _forecasts(view, name, factor):
        title = with_unit(shortened(name.partition(".")[2] or name), unit)
        panel = Panel(title, [*series, Series("line", "actual", actual, Look(INK))])
        caption = f"The last forecast is the newest that the controller had for a step. {_error_text(view, name, unit)}"
        yield Chart(f"forecast.{name}", f"{name}: forecasts issued", caption.rstrip(), [panel], is_half_width=True)


def _error_text(view: RunView, name: str, unit: str) -> str:
    """Word a forecast's realised RMS error, for the coming step and far ahead."""
    error = view.summary["forecast_error"].get(name, {})
    leads = (("nowcast_rms", "for the coming step"), ("rms", f"at {FULL_LEAD_H:g} h and more"))
    if not (by_lead := {lead: error[key] for key, lead in leads if error.get(key) is not None}):
        return ""
    if error["base_kw"] is None:
        return f"RMS error: {', '.join(f'{amount(rms, unit, 3)} {lead}' for lead, rms in by_lead.items())}."
    parts = [f"{amount(100 * rms, '%', 1)} {lead}" for lead, rms in by_lead.items()]
    return f"RMS error as a share of {amount(error['base_kw'], 'kW', 1)}: {', '.join(parts)}."


def _forecasts(view: RunView, name: str, factor: float) -> list[Series]:
    """Return the last forecast for each step, over a band that spans all forecasts issued for it."""
    forecasts = view.result.forecasts
    issued = forecasts[forecasts["device"] == name]
    if issued.empty:
        return []
    by_step = issued.sort_values("issued", kind="stable").groupby("time")["kw"].agg(["min", "max", "last"])
    by_step = by_step.reindex(view.result.timeseries.index) * factor
    lowest, highest, last = by_step.to_numpy(dtype=float).T
    series = [Series("line", "last forecast", last, Look(BLUE, dash="dot"))]
    if (highest > lowest).any():
        series.insert(0, Series("band", "range of all forecasts", lowest, Look(BLUE), highest))
    return series
