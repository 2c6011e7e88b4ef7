"""This module packs a page's figures as compact JSON."""

import base64
import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hubloop.core.timeline import HOUR_S
from hubloop.report.clock import TimeAxis
from hubloop.report.model import Chart
from hubloop.report.time_figure import time_figure

# More points than pixels show nothing more, and make the page slow.
MOST_DRAWN_POINTS = 1500
# At 5.3 bytes each, these add about as much to the page as Plotly's own 5 MB.
_MOST_DETAIL_VALUES = 1_200_000


class _Arrays:
    """This store keeps each distinct array once: times in seconds as 64-bit floats, and values as 32-bit floats."""

    def __init__(self) -> None:
        self.places: dict[bytes, int] = {}

    def refer(self, array: NDArray[Any]) -> dict[str, int]:
        """Store the array, and return the reference that the page's script resolves."""
        is_time = array.dtype.kind == "M"
        packed = array.astype("datetime64[s]").astype(np.int64).astype("<f8") if is_time else array.astype("<f4")
        return {"$times" if is_time else "$values": self.places.setdefault(packed.tobytes(), len(self.places))}

    def plain(self, value: Any) -> Any:
        """Return the value as JSON can hold it, with references for arrays and null for what is not finite."""
        if isinstance(value, dict):
            return {key: self.plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [self.plain(item) for item in value]
        if isinstance(value, np.ndarray):
            return self.refer(value)
        value = value.item() if isinstance(value, np.generic) else value
        return None if isinstance(value, float) and not math.isfinite(value) else value


def resolutions(charts: Sequence[Chart], clock: TimeAxis) -> tuple[TimeAxis, TimeAxis | None]:
    """Return the bins for the whole run, and the finer ones that zooming shows if they fit in the page."""
    overview = clock.within(MOST_DRAWN_POINTS)
    if not overview.bin_s:
        return overview, None
    traces = sum(len(time_figure(chart.panels, overview)["data"]) for chart in charts if chart.panels)
    most_points = _MOST_DETAIL_VALUES // (traces + 2)
    detail = clock.within(most_points, (900, HOUR_S, 3 * HOUR_S))
    return overview, detail if len(overview.firsts) < len(detail.firsts) <= most_points else None


def packed_figures(charts: Sequence[Chart], overview: TimeAxis | None, detail: TimeAxis | None) -> str:
    """Return all figures as JSON that is safe inside a script element."""
    arrays, figures = _Arrays(), []
    for chart in charts:
        entry = {"name": chart.name, "figure": chart.figure, "isTimed": bool(chart.panels)}
        if chart.panels and overview:
            entry["figure"] = time_figure(chart.panels, overview)
            entry["detail"] = time_figure(chart.panels, detail) if detail else None
        figures.append(arrays.plain(entry))
    encoded = [base64.b64encode(content).decode() for content in arrays.places]
    content = {"figures": figures, "arrays": encoded, "mostPoints": MOST_DRAWN_POINTS}
    return json.dumps(content, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
