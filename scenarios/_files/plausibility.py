"""Warnings about values that were read without fault but look like the wrong unit or zone."""

import numpy as np

from hubloop.scenarios._timeline import Floats, Timeline

# Cold, bright hours lift real PV a little above its rating.
_ABOVE_RATING = 1.1
_NIGHT_SHARE = 0.02


def generation_warnings(available_kw: Floats, rated_kw: float, timeline: Timeline, solar: bool) -> list[str]:
    """What looks wrong in a PV or wind series. Each text reads on from the device's name and a colon."""
    peak_kw = float(available_kw.max())
    if peak_kw <= 0 or rated_kw <= 0:
        return []
    warnings = []
    peak = f"{peak_kw:.4g} kW at {timeline.label(int(available_kw.argmax()))}"
    if peak_kw > _ABOVE_RATING * rated_kw:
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
    """One dull day may stay near 1 % of the rating, but hardly a week."""
    hours = timeline.count * timeline.step_h
    return hours >= 24 and peak_kw < rated_kw * (0.02 if hours >= 7 * 24 else 0.005)


def _at_midnight(available_kw: Floats, peak_kw: float, timeline: Timeline) -> list[str]:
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
