"""This module warns of values that were read without fault but look like the wrong unit or zone."""

import numpy as np

from hubloop.core.timeline import HOUR_S, Floats, Timeline
from hubloop.scenarios.series.column import Column
from hubloop.scenarios.series.options import FileEntry, flow
from hubloop.scenarios.series.signals import looks_like_counter

# In euros or dollars, ten times a dear tariff. A market may go higher for hours, but hardly for most of a run.
DEAREST_KWH = 3.0
# Cold, bright hours lift real PV a little above its rating. More than this points to a wrong unit.
_ABOVE_RATING = 1.1
# An inverter's standby reading or a sensor's offset stays below this share of the peak.
_NIGHT_SHARE = 0.02
_HUBLOOP_UNITS = {"power": "kW and kWh", "price": "kW and kWh", "temperature": "°C", "speed": "m/s"}


def unit_keys(column: Column) -> dict[str, float]:
    """Return the `scale` and `offset` that turn the column's unit into hubloop's."""
    if not column.unit or column.unit.quantity == "irradiance":
        return {}
    keys = {"scale": column.unit.scale, "offset": column.unit.offset}
    return {key: float(f"{value:.10g}") for key, value in keys.items() if value != FileEntry.model_fields[key].default}


def unit_warnings(column: Column, entry: FileEntry) -> list[str]:
    """Return a warning wherever the column's unit contradicts what the entry leaves to its defaults."""
    unit, given, warnings = column.unit, entry.model_fields_set, []
    if unit and (keys := unit_keys(column)) and not given & {"scale", *keys}:
        remedy = " and ".join(f"`{key}: {flow(value)}`" for key, value in keys.items())
        warnings.append(
            f"its unit is {unit.name}, and hubloop counts in {_HUBLOOP_UNITS[unit.quantity]}. Set {remedy}."
        )
    if f" {column.unit_text or column.name}".endswith(" %") and "scale" not in given:
        warnings.append("50 % is read as 50. For a share, set `scale: 0.01`.")
    if unit and unit.is_energy and unit.quantity == "power" and "reading" not in given:
        if looks_like_counter(column.signal.values):
            warnings.append(f"it is in {unit.name} and only rises, but is read as power. Set `reading: counter`.")
        elif np.median(column.signal.ends_s - column.signal.starts_s) != HOUR_S:
            warnings.append(f"it is in {unit.name}, but is read as power. Set `reading: energy`.")
    return warnings


def generation_warnings(available_kw: Floats, rated_kw: float, timeline: Timeline, solar: bool) -> list[str]:
    """Return what looks wrong in a PV or wind series. Each text reads on from the device's name and a colon."""
    peak_kw = float(available_kw.max())
    if peak_kw <= 0:
        return []
    warnings = []
    peak = f"{peak_kw:.4g} kW at {timeline.label(int(available_kw.argmax()))}"
    if peak_kw > rated_kw and not np.isclose(peak_kw, rated_kw, atol=0):
        if peak_kw <= _ABOVE_RATING * rated_kw or not rated_kw:
            hint = "The rating does not limit the output: raise it, or lower the series."
        else:
            hint = "If the values are in W, add `scale: 0.001`." if peak_kw > 20 * rated_kw else "Check `scale`."
        warnings.append(f"available_kw reaches {peak}, above rated_kw of {rated_kw:g}. {hint}")
    elif _looks_too_small(peak_kw, rated_kw, timeline):
        warnings.append(
            f"available_kw peaks at only {peak}, with rated_kw of {rated_kw:g}. "
            "If the values are in MW or per kW installed, set `scale`."
        )
    if solar and np.ptp(available_kw) > 0:
        warnings += _at_midnight(available_kw, peak_kw, timeline)
    return warnings


def _looks_too_small(peak_kw: float, rated_kw: float, timeline: Timeline) -> bool:
    """Return whether the peak is too small for the rating. One dull day may stay near 1 % of it, but hardly a week."""
    hours = timeline.count * timeline.step_h
    return hours >= 24 and peak_kw < rated_kw * (0.02 if hours >= 7 * 24 else 0.005)


def _at_midnight(available_kw: Floats, peak_kw: float, timeline: Timeline) -> list[str]:
    """Return a warning if PV gives power between 23:00 and 02:00, which points to a wrong zone."""
    # A short run is a hand-made case, and a long step reaches into daylight.
    if timeline.count * timeline.step_h < 24 or timeline.step_h > 2:
        return []
    lit = ((timeline.hour >= 23) | (timeline.hour < 2)) & (available_kw > _NIGHT_SHARE * peak_kw)
    if not lit.any():
        return []
    step = int(np.argmax(np.where(lit, available_kw, 0)))
    return [
        f"available_kw is {available_kw[step]:.4g} kW at {timeline.label(step)}, in the middle of the night. "
        "Check `timezone`, of the series and of the scenario."
    ]
