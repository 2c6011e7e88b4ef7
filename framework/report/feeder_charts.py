"""This module draws a feeder at its worst step: each voltage and loading on its layout, and voltage by distance."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from hubloop.report.model import Chart, PageTable, Spec
from hubloop.report.run_view import RunView
from hubloop.report.style import ALARM, BLUE, GOLD, GREY, INK, MUTED, VERMILION, axis, figure, scatter
from hubloop.report.text import amount, label

_LIMIT_NAMES = {"min_vm_pu": "lowest voltage", "max_vm_pu": "highest voltage", "max_loading_percent": "loading"}
_MOST_ROWS = 20
# More buses than this are drawn without their names.
_MOST_NAMED_BUSES = 60


class _Band(NamedTuple):
    """Branches that are loaded up to `most_share` of the limit are drawn alike."""

    most_share: float
    name: str
    colour: str
    width_px: float


_BANDS = (
    _Band(0.5, "under half the limit", GREY, 2),
    _Band(0.9, "up to 90 % of it", GOLD, 3.5),
    _Band(1 + 1e-6, "up to the limit", VERMILION, 5),
    _Band(np.inf, "overloaded", INK, 7),
)


def feeder_charts(view: RunView) -> Iterator[Chart]:
    """Draw the feeder's map and voltage profile, unless the power flow of the worst step did not converge."""
    network, series = view.summary["network"], view.result.timeseries
    if "buses" not in network:
        return
    step = int(series.index.get_loc(datetime.fromisoformat(network["worst_step"])))
    values = {
        element["name"]: series[element["column"]].iloc[step] for element in (*network["buses"], *network["branches"])
    }
    if np.isnan(list(values.values())).any():
        return
    when = _clock_time(network["worst_step"])
    caption = "Each bus stands one place to the right of the one that feeds it. A large dot is a bus with devices."
    yield Chart("network.feeder", f"The feeder at its worst step, {when}", caption, figure=_map(network, values))
    caption = "The distance is along the lines from the supply, so a transformer is an upright step."
    yield Chart("network.profile", f"Voltage against distance, {when}", caption, figure=_profile(network, values))


def feeder_tables(view: RunView) -> Iterator[PageTable]:
    """List the limits that were broken and those that bound, with when and how often."""
    for key, title in (("broken", "Limits that were broken"), ("binding", "Limits that bound")):
        if occasions := view.summary["network"].get(key):
            rows = []
            for occasion in occasions[:_MOST_ROWS]:
                times = map(_clock_time, (occasion["first"], occasion["last"]))
                rows.append([occasion["element"], _LIMIT_NAMES[occasion["limit"]], *times, f"{occasion['steps']:,}"])
            caption = f"The most frequent {_MOST_ROWS} of {len(occasions):,}." if len(occasions) > _MOST_ROWS else ""
            yield PageTable(title, ["Element", "Limit", "First", "Last", "Steps"], rows, caption, 4, is_wide=True)


def _clock_time(stamp: str) -> str:
    return stamp[:16].replace("T", " ")


def _map(network: Mapping[str, Any], values: Mapping[str, float]) -> Spec:
    """Draw the feeder as a tree, with buses coloured by voltage and branches by loading."""
    buses, (low_pu, high_pu) = network["buses"], network["voltage_limits_pu"]
    places = _tree_places(buses)
    # Links without a rating, such as closed switches, lie under the rest.
    links = [(bus["fed_from"], bus["index"]) for bus in buses if bus["fed_from"] is not None]
    traces = [_lines(links, places, GREY, 1) | {"showlegend": False}]
    branches = [
        branch for branch in network["branches"] if len(branch["buses"]) > 1 and places.keys() >= {*branch["buses"]}
    ]
    shares = [values[branch["name"]] / network["loading_limit_percent"] for branch in branches]
    band_numbers = np.searchsorted([band.most_share for band in _BANDS], shares)
    for number, band in enumerate(_BANDS):
        ends = [branch["buses"] for branch, found in zip(branches, band_numbers, strict=True) if found == number]
        if links := [(first, other) for first, *others in ends for other in others]:
            traces.append(_lines(links, places, band.colour, band.width_px) | {"name": band.name})
    middles = [np.mean([places[bus] for bus in branch["buses"][:2]], axis=0).tolist() for branch in branches]
    texts = [f"{label(branch['name'])}<br>{amount(values[branch['name']], '%', 1)}" for branch in branches]
    traces.append(_dots(middles, texts) | {"marker": {"size": 10, "opacity": 0}})
    colours = {
        "color": [values[bus["name"]] for bus in buses],
        "cmin": low_pu,
        "cmax": high_pu,
        "colorscale": [[0, BLUE], [0.5, "#ffffff"], [1, ALARM]],
        "colorbar": {"title": {"text": "Voltage (pu)", "side": "right"}, "thickness": 12, "outlinewidth": 0},
    }
    dots = _bus_dots(buses, places, values)
    dots["marker"] |= colours
    if len(buses) <= _MOST_NAMED_BUSES:
        names = [label(_given_name(bus), 12) for bus in buses]
        dots |= {"mode": "markers+text", "text": names, "textposition": "bottom center", "textfont": {"size": 10}}
    columns, rows = np.max(list(places.values()), axis=0).tolist()
    axes = {
        "xaxis": {"visible": False, "range": [-0.6, columns + 0.6]},
        "yaxis": {"visible": False, "range": [rows + 0.7, -0.5]},
    }
    height_px = int(np.clip(44 * (rows + 1), 170, 900))
    return figure([*traces, dots], height_px, margin={"l": 8, "b": 8}, hovermode="closest", **axes)


def _profile(network: Mapping[str, Any], values: Mapping[str, float]) -> Spec:
    """Draw each bus's voltage against its distance from the supply, between the voltage limits."""
    buses = network["buses"]
    places = {bus["index"]: (bus["distance_km"], values[bus["name"]]) for bus in buses}
    links = [(bus["fed_from"], bus["index"]) for bus in buses if bus["fed_from"] is not None]
    dots = _bus_dots(buses, places, values)
    dots["marker"]["color"] = BLUE
    limits = [
        {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "y0": pu, "y1": pu}
        | {"line": {"color": ALARM, "dash": "dash", "width": 1}}
        for pu in network["voltage_limits_pu"]
    ]
    shown_pu = [*network["voltage_limits_pu"], *(pu for _, pu in places.values())]
    spare_pu = 0.06 * (max(shown_pu) - min(shown_pu))
    axes = {
        "xaxis": axis("Distance (km)", zeroline=False),
        "yaxis": axis("Voltage (pu)", range=[min(shown_pu) - spare_pu, max(shown_pu) + spare_pu]),
    }
    traces = [_lines(links, places, MUTED, 1.5), dots]
    return figure(traces, 260, shapes=limits, showlegend=False, hovermode="closest", **axes)


def _tree_places(buses: Sequence[Mapping[str, Any]]) -> dict[int, Sequence[float]]:
    """Return each bus's column and row.

    A bus shares its row with the longest chain that it feeds, and side branches go below.
    """
    fed: dict[int | None, list[int]] = {}
    for entry in buses:
        fed.setdefault(entry["fed_from"], []).append(entry["index"])
    outwards = list(fed[None])
    for bus in outwards:
        outwards += fed.get(bus, [])
    chain_length: dict[int, int] = {}
    for bus in reversed(outwards):
        chain_length[bus] = 1 + max((chain_length[child] for child in fed.get(bus, [])), default=0)
    places: dict[int, Sequence[float]] = {}
    row, waiting = 0, [(bus, 0) for bus in reversed(fed[None])]
    while waiting:
        bus, column = waiting.pop()
        places[bus] = (column, row)
        waiting += [(child, column + 1) for child in sorted(fed.get(bus, []), key=chain_length.__getitem__)]
        row += bus not in fed
    return places


def _given_name(bus: Mapping[str, Any]) -> str:
    """Return the name that the user gave a bus, such as `mill` of `bus 3 (mill)`, or else its index."""
    return str(bus["name"].partition("(")[2][:-1] or bus["index"])


def _lines(links: Sequence[tuple[int, int]], places: Mapping[int, Sequence[float]], colour: str, width: float) -> Spec:
    """Draw links between buses as one trace, with a gap after each link."""
    x, y = ([at for one, other in links for at in (places[one][n], places[other][n], None)] for n in (0, 1))
    return scatter("", x, y, colour, "lines") | {"line": {"color": colour, "width": width}, "hoverinfo": "skip"}


def _dots(points: Sequence[Sequence[float]], texts: Sequence[str]) -> Spec:
    hover = {"hovertext": list(texts), "hoverinfo": "text", "showlegend": False}
    return scatter("", [x for x, _ in points], [y for _, y in points], INK) | hover


def _bus_dots(
    buses: Sequence[Mapping[str, Any]], places: Mapping[int, Sequence[float]], values: Mapping[str, float]
) -> Spec:
    """Draw a dot for each bus, a large one where devices stand."""
    texts = [
        "<br>".join([label(bus["name"]), amount(values[bus["name"]], "pu", 4), *map(label, bus["devices"][:8])])
        for bus in buses
    ]
    marker = {"size": [13 if bus["devices"] else 7 for bus in buses], "opacity": 1, "line": {"color": INK, "width": 1}}
    return _dots([places[bus["index"]] for bus in buses], texts) | {"marker": marker}
