"""This module warns of a device's prices or yields that were read without fault, but look like a wrong unit or zone."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hubloop.core.device import Device
from hubloop.core.fields import Context
from hubloop.core.timeline import Floats, Timeline
from hubloop.scenarios.series.coverage import column_for
from hubloop.scenarios.series.options import FileEntry, checked
from hubloop.scenarios.series.units import DEAREST_KWH
from hubloop.scenarios.uncertain import series_in

# Cold, bright hours lift real PV a little above its rating. More than this points to a wrong unit.
_ABOVE_RATING = 1.1
# An inverter's standby reading or a sensor's offset stays below this share of the peak.
_NIGHT_SHARE = 0.02
_ENERGY_PRICES = ("buy_price", "sell_price", "short_price", "long_price")
# The currencies of which it takes up to about so many to make a euro or a dollar. The order of magnitude is enough.
_PER_EURO = {
    10: "AED BRL CNY DKK HKD ILS KR MXN MYR NOK PLN RMB RON SAR SEK YUAN ZAR 元",
    100: "BDT CZK EGP INR ISK JPY KES PHP PKR RUB THB TRY TWD UAH YEN ¥ ₹ 円",
    1_000: "ARS CLP HUF KRW NGN ₩",
    20_000: "COP IDR VND",
}


def price_level_warnings(
    entries: Mapping[str, Any], devices: Mapping[str, Device], currency: str, context: Context
) -> Iterator[str]:
    """Yield a warning for each price from a file without a unit, whose median is more than a kWh costs anywhere."""
    per_euro = next((count for count, codes in _PER_EURO.items() if currency.upper() in codes.split()), 1)
    for name, device in devices.items():
        for key in _ENERGY_PRICES:
            spec, prices = entries[name].get(key), series_in(device).get(key)
            if prices is None or not isinstance(spec, Mapping) or "file" not in spec:
                continue
            column = column_for(entry := checked(FileEntry, spec), context)
            # A run may fall on days when a market is near zero, and a file may reach far beyond the run.
            usual = max(np.median(np.abs(prices)), np.median(np.abs(column.signal.values * entry.scale)))
            # A scale above 1 adds a tax, and says nothing of the unit.
            is_converted = "scale" in spec and abs(entry.scale) <= 1
            has_unit = column.unit and column.unit.quantity == "price"
            if usual > DEAREST_KWH * per_euro and not is_converted and not has_unit:
                yield (
                    f"{entry.file}: it names no unit, and {name}.{key} is mostly {usual:.4g} a kWh. "
                    "Set `scale: 0.001` for prices per MWh, `scale: 0.01` for cents, or `scale: 1` to confirm it."
                )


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
