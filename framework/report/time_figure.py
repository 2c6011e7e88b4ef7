"""This module draws panels of series over the run's time."""

from collections.abc import Iterator, Sequence

import numpy as np

from hubloop.core.carriers import TOLERANCE_KW
from hubloop.core.timeline import DAY_S, Floats
from hubloop.report.clock import MeanDay, TimeAxis
from hubloop.report.model import Panel, Series, Spec
from hubloop.report.style import ALARM, INK, MUTED, axis, figure, translucent
from hubloop.report.text import label

_GAP_PX = 22
# Light enough to read what lies under two shades.
_SHADE_OPACITY = 0.18


def time_figure(panels: Sequence[Panel], clock: TimeAxis) -> Spec:
    """Draw the panels from top to bottom, on one time axis and with one legend."""
    height_px = sum(panel.height_px for panel in panels) + _GAP_PX * (len(panels) - 1)
    traces: list[Spec] = []
    layout: Spec = {"shapes": [], "hovermode": "x unified"}
    listed, top_px = set(), height_px
    for position, panel in enumerate(panels):
        suffix = str(position + 1) if position else ""
        domain = [(top_px - panel.height_px) / height_px, top_px / height_px]
        top_px -= panel.height_px + _GAP_PX
        layout[f"yaxis{suffix}"] = axis(panel.axis_title, domain=domain, fixedrange=True)
        layout[f"yaxis{suffix}"]["hoverformat"] = f",.{panel.digits}f"
        if panel.shows_zero and not panel.limits:
            layout[f"yaxis{suffix}"]["rangemode"] = "tozero"
        for series in panel.series:
            if series.kind == "shade":
                if isinstance(clock, MeanDay):
                    continue
                layout["shapes"] += _shaded_spans(series, clock, f"y{suffix} domain")
            for trace in _traces(series, clock):
                group = f"{series.label} {series.look.colour} {series.look.dash}"
                is_listed = trace.get("showlegend", True) and group not in listed
                if is_listed:
                    listed.add(group)
                common = {"type": "scatter", "mode": "lines", "name": label(series.label), "x": clock.edges}
                traces.append(common | trace | {"yaxis": f"y{suffix}", "legendgroup": group, "showlegend": is_listed})
        for value in panel.limits:
            traces.append(_limit(value, clock) | {"yaxis": f"y{suffix}", "showlegend": "limit" not in listed})
            listed.add("limit")
    layout["xaxis"] = _time_axis(clock) | {"anchor": f"y{suffix}"}
    if clock.bin_s < DAY_S and not isinstance(clock, MeanDay):
        _mark_clock_changes(layout, clock)
    return figure(traces, height_px, margin={"b": 60}, **layout)


def _time_axis(clock: TimeAxis) -> Spec:
    """Return the x axis, whose title names the time zone and the bins."""
    span = [str(clock.edges[0]), str(clock.edges[-1])]
    keys = {"type": "date", "range": span, "ticks": "outside", "tickcolor": "#c5cad3", "tickangle": 0}
    if isinstance(clock, MeanDay):
        return axis(f"Local time of day, {clock.timezone}", tickformat="%H:%M", hoverformat="%H:%M", **keys)
    title = f"Local time, {clock.timezone}" + (f"; {clock.bin_name} values" if clock.bin_s else "")
    return axis(title, hoverformat="%a %-d %b %Y" + ("" if clock.bin_s >= DAY_S else ", %H:%M"), **keys)


def _mark_clock_changes(layout: Spec, clock: TimeAxis) -> None:
    """Cut a skipped hour out of the axis, and shade a repeated one."""
    for change_s, before_s, after_s in clock.changes:
        start, end = (str(np.datetime64(change_s + offset_s, "s")) for offset_s in sorted((before_s, after_s)))
        if after_s > before_s:
            layout["xaxis"].setdefault("rangebreaks", []).append({"bounds": [start, end]})
        else:
            shade = {"type": "rect", "fillcolor": translucent(INK, 0.08), "line": {"width": 0}}
            layout["shapes"].append(shade | {"x0": start, "x1": end, "yref": "paper", "y0": 0, "y1": 1})


def _shaded_spans(series: Series, clock: TimeAxis, yref: str) -> list[Spec]:
    """Return a rectangle over a panel's whole height for each run of steps or bins in which the series is not zero."""
    changes = np.flatnonzero(np.diff(clock.highest(series.values) > 0, prepend=False, append=False))
    shade = {
        "type": "rect",
        "fillcolor": translucent(series.look.colour, _SHADE_OPACITY),
        "line": {"width": 0},
        "layer": "below",
    }
    spans = clock.edges[changes].reshape(-1, 2)
    return [shade | {"x0": str(start), "x1": str(end), "yref": yref, "y0": 0, "y1": 1} for start, end in spans]


def _limit(value: float, clock: TimeAxis) -> Spec:
    """Draw a limit as a trace and not as a shape, so that the axis makes room for it."""
    return {
        "type": "scatter",
        "mode": "lines",
        "name": "limit",
        "legendgroup": "limit",
        "x": [str(clock.edges[0]), str(clock.edges[-1])],
        "y": [value, value],
        "line": {"color": MUTED, "width": 1.2, "dash": "5px,3px"},
        "hoverinfo": "skip",
    }


def _held(values: Floats) -> Floats:
    """Repeat the last value, so that it holds until the run's end."""
    return np.append(values, values[-1])


def _traces(series: Series, clock: TimeAxis) -> Iterator[Spec]:
    """Return the Plotly traces that draw one series, as its kind says."""
    kind, values, colour = series.kind, series.values, series.look.colour
    line = {"color": colour, "width": 1.8 if len(clock.edges) < 300 else 1.2, "dash": series.look.dash, "shape": "hv"}
    if kind == "stack":
        yield from _stacked(series, clock)
    elif kind == "band" and series.upper is not None:
        yield from _band(series, clock.mean(values), clock.mean(series.upper))
    elif kind == "shade":
        # The shapes have no entry in the legend, so an empty trace stands for them.
        marker = {"color": translucent(colour, 2 * _SHADE_OPACITY), "symbol": "square", "size": 14}
        yield {"y": np.full(len(clock.edges), np.nan), "mode": "markers", "marker": marker, "hoverinfo": "skip"}
    elif kind == "marks":
        is_marked = _held(clock.highest(values)) > 0
        marker = {"color": ALARM, "symbol": "x", "size": 8}
        yield {"y": np.where(is_marked, 0.0, np.nan), "mode": "markers", "marker": marker, "hoverinfo": "name"}
    elif kind == "total" or (kind == "level" and not clock.bin_s and not isinstance(clock, MeanDay)):
        levels = np.append(np.nan if series.initial is None else series.initial, clock.last(values))
        mode = "lines+markers" if clock.steps == 1 else "lines"
        yield {"y": levels, "mode": mode, "line": line | {"shape": "linear", "width": 2}}
    elif kind == "fill":
        fill = {"fill": "tozeroy", "fillcolor": translucent(colour, 0.75)}
        yield {"y": _held(clock.mean(values)), "line": line | {"width": 0}, **fill}
    else:
        if kind != "line" and clock.bin_s:
            for trace in _band(series, clock.lowest(values), clock.highest(values)):
                yield trace | {"showlegend": False}
        yield {"y": _held(clock.mean(values)), "line": line}


def _stacked(series: Series, clock: TimeAxis) -> Iterator[Spec]:
    """Draw a series as one layer above zero and one below."""
    look = series.look
    fill: Spec = {"fillcolor": look.colour}
    if look.pattern:
        fill["fillpattern"] = {"shape": look.pattern, "bgcolor": look.colour, "fgcolor": "white", "size": 6}
    # Each side is averaged by itself: a day's charging and discharging must not cancel.
    for side, values in (("up", series.values.clip(min=0)), ("down", series.values.clip(max=0))):
        if abs(values).max() > TOLERANCE_KW:
            line = {"width": 0, "shape": "hv", "color": look.colour}
            yield {"y": _held(clock.mean(values)), "stackgroup": side, "line": line, **fill}


def _band(series: Series, lower: Floats, upper: Floats) -> Iterator[Spec]:
    """Shade the range between two lines."""
    edge = {"line": {"width": 0, "shape": "hv", "color": series.look.colour}}
    yield {"y": _held(lower), "name": f"{label(series.label)}, lowest", "showlegend": False, **edge}
    fill = {"fill": "tonexty", "fillcolor": translucent(series.look.colour, 0.25)}
    yield {"y": _held(upper), "hovertemplate": "up to %{y}", **edge, **fill}
