"""This module draws a run's energy flows. Plotly's own Sankey diagram tangles a site with several carriers."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from hubloop.report.flow_layout import Bar, Flow, Ribbon, holds_label, lay_out
from hubloop.report.model import Chart, Spec
from hubloop.report.run_view import RunView
from hubloop.report.style import INK, MUTED, figure, scatter, translucent
from hubloop.report.text import amount, label

_LEAST_KWH = 1e-3
_COLUMN_PX = 220
_CAPTION = "Each dark bar is a carrier, with what fed it on its left and what it fed on its right."
_CONVERTER_CAPTION = " A converter shows input → output; they differ by its losses, or by the ambient heat it moves."


def site_flows(view: RunView) -> Iterator[Flow]:
    """Add up what each device gave to each carrier, and apart from that what it took."""
    for carrier in view.carriers:
        for series in view.stack(view.power_kw(carrier)):
            is_converter = view.devices.get(series.label, {}).get("role") in ("converter", "other")
            for power_kw in (series.values.clip(min=0), series.values.clip(max=0)):
                if abs(energy_kwh := float(power_kw.sum() * view.step_h)) >= _LEAST_KWH:
                    # Of a converter that works both ways, only the main direction links two carriers.
                    is_link = is_converter and energy_kwh * float(series.values.sum()) > 0
                    yield Flow(series.label, carrier, energy_kwh, series.look.colour, is_link)


def flow_charts(view: RunView) -> Iterator[Chart]:
    """Draw the flows with their labels, in kWh or for a large site in MWh."""
    if not (flows := list(site_flows(view))):
        return
    layout = lay_out(flows)
    unit, unit_kwh = ("MWh", 1e3) if max(bus.energy_kwh for bus in layout.buses) >= 1e5 else ("kWh", 1.0)

    def energy(kwh: float) -> str:
        size = abs(kwh) / unit_kwh
        return amount(size, digits=0) if size >= 10 else f"{size:.2g}"

    ribbons = [*layout.links, *layout.branches]
    top_px = min(y for ribbon in ribbons for _, y in ribbon.path) - 32
    bottom_px = max(y + ribbon.width_px for ribbon in ribbons for _, y in ribbon.path) + 4
    longest = 16 if len(layout.buses) > 2 else 30
    notes = [
        _note(f"<b>{label(bus.name, longest)}</b> {energy(bus.energy_kwh)} {unit}", bus.x, top_px, size=13)
        for bus in layout.buses
    ]
    for bar in layout.converters:
        text = f"{label(bar.name, 16)}: {energy(bar.flow.energy_kwh if bar.flow else 0)} → {energy(bar.energy_kwh)}"
        notes.append(_note(text, bar.x, bar.top_px - 8))
    for ribbon in layout.branches:
        is_source = ribbon.flow.energy_kwh > 0
        x, y = ribbon.path[0 if is_source else -1]
        y += ribbon.width_px / 2 if holds_label(ribbon.width_px) else -7
        text = f"{label(ribbon.flow.device, longest - 2)}: {energy(ribbon.flow.energy_kwh)}"
        notes.append(_note(text, x, y) | {"xanchor": "left" if is_source else "right"})
    guides = [{"type": "line", "x0": bus.x, "x1": bus.x, "y0": top_px + 10, "y1": bus.top_px} for bus in layout.buses]
    hidden = {"visible": False, "fixedrange": True}
    drawn = figure(
        [*map(_ribbon_trace, ribbons), *map(_bar_trace, (*layout.buses, *layout.converters))],
        round(bottom_px - top_px + 12),
        margin={"l": 2, "r": 2, "t": 8, "b": 8},
        showlegend=False,
        xaxis=hidden | {"range": [-0.5, len(layout.buses) - 0.5]},
        yaxis=hidden | {"range": [bottom_px, top_px - 12]},
        annotations=notes,
        shapes=[guide | {"line": {"color": MUTED, "width": 1, "dash": "dot"}} for guide in guides],
    )
    caption = _CAPTION + _CONVERTER_CAPTION * bool(layout.converters)
    title = f"Energy over the run ({unit})"
    yield Chart("flows", title, caption, figure=drawn, least_width_px=_COLUMN_PX * len(layout.buses))


def _note(text: str, x: float, y: float, size: int = 11) -> Spec:
    return {"text": text, "x": x, "y": y, "showarrow": False, "font": {"size": size}, "yanchor": "middle"}


def _ribbon_trace(ribbon: Ribbon) -> Spec:
    """Draw a ribbon as a filled shape that bends along the smoothstep curve 3t² − 2t³ between its points."""
    share = np.linspace(0, 1, 17)
    eased = share**2 * (3 - 2 * share)
    bends = [(x0 + (x1 - x0) * share, y0 + (y1 - y0) * eased) for (x0, y0), (x1, y1) in pairwise(ribbon.path)]
    x, y = np.concatenate(bends, axis=1)
    flow, colour = ribbon.flow, translucent(ribbon.flow.colour, 0.42)
    ends = (label(flow.device), label(flow.carrier))[:: 1 if flow.energy_kwh > 0 else -1]
    outline = scatter("", np.append(x, x[::-1]), np.append(y, y[::-1] + max(ribbon.width_px, 1.0)), colour, "lines")
    text = f"{' → '.join(ends)}: {amount(abs(flow.energy_kwh), 'kWh', 1)}"
    fill = {"fill": "toself", "fillcolor": colour, "line": {"width": 0}}
    return outline | fill | {"hoveron": "fills", "hoverinfo": "text", "text": text}


def _bar_trace(bar: Bar) -> Spec:
    colour, ends_px = bar.flow.colour if bar.flow else INK, [bar.top_px, bar.top_px + max(bar.height_px, 1.0)]
    line = {"line": {"color": colour, "width": 8}, "hoverinfo": "skip"}
    return scatter("", [bar.x, bar.x], ends_px, colour, "lines") | line
