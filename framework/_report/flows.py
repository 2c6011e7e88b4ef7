"""The diagram of a run's energy flows."""

from collections.abc import Iterator

from hubloop._report.model import Chart
from hubloop._report.run_view import RunView
from hubloop._report.style import FONT, INK, figure, translucent
from hubloop._report.text import amount, label

_OUTLETS = {"storage": "charge", "connection": "export"}
_INLETS = {"storage": "discharge"}


def flow_charts(view: RunView) -> Iterator[Chart]:
    """Converters join carriers. Any other device that both gives and takes has a node for each, which avoids loops."""
    nodes: dict[tuple[str, str], tuple[str, str]] = {}
    links = []
    for carrier in view.carriers:
        bus = (carrier, "carrier")
        for series in view.stack(view.power_kw(carrier)):
            name, colour = series.label, series.look.colour
            role = view.devices.get(name, {}).get("role")
            for sign, words in ((1, _INLETS), (-1, _OUTLETS)):
                energy_kwh = float((sign * series.values).clip(0).sum() * view.step_h)
                if energy_kwh < 1e-3:
                    continue
                node = (name, "converter" if role == "converter" else f"{sign} {carrier}")
                nodes.setdefault(bus, (label(carrier, 24), INK))
                nodes.setdefault(node, (f"{label(name, 24)} {words.get(role, '')}".rstrip(), colour))
                links.append((*(node, bus)[::sign], energy_kwh, colour))
    if not links:
        return
    places = {node: place for place, node in enumerate(nodes)}
    sources, targets, energies_kwh, colours = zip(*links, strict=True)
    totals_kwh = [
        sum(kwh for end, kwh in zip(sources, energies_kwh, strict=True) if end == node)
        or sum(kwh for end, kwh in zip(targets, energies_kwh, strict=True) if end == node)
        for node in nodes
    ]
    unit, per_unit = ("MWh", 1e3) if max(totals_kwh) >= 1e5 else ("kWh", 1.0)
    trace = {
        "type": "sankey",
        "valueformat": ",.1f",
        "valuesuffix": f" {unit}",
        "textfont": {"family": FONT, "size": 12, "color": INK},
        "node": {
            "label": [
                f"{text} {amount(kwh / per_unit, digits=0 if kwh / per_unit >= 10 else 1)}"
                for (text, _), kwh in zip(nodes.values(), totals_kwh, strict=True)
            ],
            "color": [colour for _, colour in nodes.values()],
            "line": {"width": 0},
            "thickness": 12,
            "pad": 18,
        },
        "link": {
            "source": [places[node] for node in sources],
            "target": [places[node] for node in targets],
            "value": [kwh / per_unit for kwh in energies_kwh],
            "color": [translucent(colour, 0.4) for colour in colours],
        },
    }
    height_px = min(max(24 * len(nodes), 160), 900)
    caption = "A converter's figure is its output, which differs from its input by its losses or by ambient heat."
    has_converters = any(kind == "converter" for _, kind in nodes)
    drawn = figure([trace], height_px, margin={"l": 6, "r": 6, "t": 12, "b": 16}, showlegend=False)
    title = f"Energy over the run ({unit})"
    yield Chart("flows", title, caption * has_converters, figure=drawn, least_width_px=680 * has_converters)
