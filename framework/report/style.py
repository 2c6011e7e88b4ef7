"""This module holds the colours and the layout that all figures share."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hubloop.report.model import Look, Spec
from hubloop.report.text import label

INK, MUTED, GRID, ALARM = "#1c2430", "#5b6675", "#e6e9ee", "#b3261e"
FONT = "Helvetica, Arial, Liberation Sans, sans-serif"

# Any two stay apart with protanopia, deuteranopia and tritanopia; a test simulates all three.
BLUE, VERMILION, GOLD, INDIGO, SKY, PINK, OLIVE, WINE, GREY, SALMON, LAVENDER, BROWN, SAND, UMBER = PALETTE = (
    "#0072B2", "#D55E00", "#F2C230", "#332288", "#88CCEE", "#CC79A7", "#999933", "#882255", "#BBBBBB", "#EE8866",
    "#9988DD", "#8C510A", "#EEDD88", "#663333",
)  # fmt: skip
_ROLE_COLOURS = {
    "generation": (GOLD, SKY),
    "connection": (BLUE, BROWN),
    "load": (GREY, SALMON, SKY, SAND),
    "storage": (OLIVE, WINE, INDIGO),
    "converter": (VERMILION, UMBER, PINK, LAVENDER),
}
_PATTERNS = ("", "/", ".", "\\", "-", "|", "+")
_DASHES = ("solid", "dash", "dot", "dashdot", "longdash")
_SYMBOLS = ("circle", "square", "diamond", "triangle-up", "cross", "triangle-down", "x")

_LONGEST_ROW_CHARS = 28
# About the mean width of a character of FONT at 12 px.
_CHAR_PX = 6.6

UNSERVED, DUMPED = Look(ALARM, "x"), Look(INK, "x")


def nth_look(position: int) -> Look:
    """Return the look at this position. When the colours run out they come again, with a pattern and a dash."""
    turn, place = divmod(position, len(PALETTE))
    return Look(PALETTE[place], _PATTERNS[turn % len(_PATTERNS)], _DASHES[turn % len(_DASHES)])


def crowd_look(role: str) -> Look:
    """Return the look of several devices of one role that are drawn as one."""
    return Look(_ROLE_COLOURS.get(role, (MUTED,))[0], "x")


def nth_symbol(position: int) -> str:
    return _SYMBOLS[position % len(_SYMBOLS)]


def device_looks(devices: Mapping[str, Mapping[str, Any]]) -> dict[str, Look]:
    """Give each device one look for all charts. A role's usual colours go first, so PV is gold and the grid blue."""
    free, places = list(range(len(PALETTE) + len(devices))), {}
    for role, colours in _ROLE_COLOURS.items():
        usual = [place for place in map(PALETTE.index, colours) if place in free]
        for name, place in zip(
            (name for name, device in devices.items() if device["role"] == role), usual, strict=False
        ):
            places[name] = place
            free.remove(place)
    return {name: nth_look(places[name] if name in places else free.pop(0)) for name in devices}


def translucent(colour: str, opacity: float) -> str:
    red, green, blue = bytes.fromhex(colour[1:])
    return f"rgba({red},{green},{blue},{opacity})"


def axis(title: str = "", **keys: Any) -> Spec:
    """Return a Plotly axis in the report's style. `keys` add to it or replace its settings."""
    return {
        "title": {"text": label(title, 70), "font": {"size": 12, "color": MUTED}, "standoff": 8},
        "gridcolor": GRID,
        "zerolinecolor": "#9aa3af",
        "zerolinewidth": 1,
        "tickfont": {"size": 11, "color": MUTED},
        "ticklabelstandoff": 4,
        "automargin": True,
        "exponentformat": "none",
        "separatethousands": True,
        **keys,
    }


def _row_axis(names: list[str]) -> Spec:
    """Return an axis with rows 0, 1, … from the top.

    Rows go by position, since names may repeat once shortened, or look like numbers.
    """
    return axis(
        tickvals=list(range(len(names))),
        ticktext=["<br>".join(label(line, _LONGEST_ROW_CHARS) for line in name.split("\n")[:2]) for name in names],
        range=[len(names) - 0.5, -0.5],
        tickfont={"size": 12, "color": INK},
        showgrid=False,
        zeroline=False,
    )


def scatter(name: str, x: Any, y: Any, colour: str, mode: str = "markers", **marker: Any) -> Spec:
    """Return a trace of points, of lines or of both in one colour. `marker` adds to the look of the points."""
    points = {"x": np.asarray(x).tolist(), "y": np.asarray(y).tolist(), "marker": {"color": colour, **marker}}
    return {"type": "scatter", "mode": mode, "name": label(name, 50), "line": {"color": colour, "width": 2}, **points}


def row_bars(name: str, values: Sequence[float | None], colour: str | list[str]) -> Spec:
    """Return a trace for `row_figure`, with a bar in each row."""
    bars = {"x": list(values), "y": list(range(len(values))), "marker": {"color": colour}}
    return {"type": "bar", "orientation": "h", "name": label(name), "hovertemplate": "%{x:,.2f}", **bars}


def figure(traces: list[Spec], plot_height_px: int, **layout: Any) -> Spec:
    """Return a figure in the report's style, whose plot is this high without its margins."""
    margin = {"l": 68, "r": 14, "t": 30, "b": 48} | layout.pop("margin", {})
    base = {
        "height": plot_height_px + margin["t"] + margin["b"],
        "margin": margin,
        "font": {"family": FONT, "size": 12, "color": INK},
        "paper_bgcolor": "white",
        "plot_bgcolor": "white",
        "showlegend": True,
        "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom", "traceorder": "normal"},
        "hoverlabel": {"namelength": -1, "bgcolor": "white", "bordercolor": GRID, "font": {"color": INK, "size": 12}},
    }
    return {"data": traces, "layout": base | layout}


def row_figure(traces: list[Spec], names: list[str], axis_title: str, **layout: Any) -> Spec:
    """Return a figure with one named row for each position on the y axis."""
    axes = {"xaxis": axis(axis_title, hoverformat=",.2f", tickangle=0), "yaxis": _row_axis(names)}
    lines = [line for name in names for line in name.split("\n")]
    # Room is made at once: Plotly would go on moving the margin and wrapping the legend in turn.
    margin = {"l": 14 + round(_CHAR_PX * min(max(map(len, lines)), _LONGEST_ROW_CHARS)), "r": 24, "b": 54}
    row_px = 36 if len(lines) > len(names) else 26
    drawn = figure(traces, max(row_px * len(names), 120), bargap=0.35, margin=margin, **axes, **layout)
    drawn["layout"]["legend"] |= {"x": 1, "xanchor": "right"}
    return drawn
