"""This module warns of energy prices from a file that names no unit, where they are too high to be per kWh."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hubloop.core.device import Device
from hubloop.core.fields import Context
from hubloop.scenarios.series.coverage import column_for
from hubloop.scenarios.series.options import FileEntry, checked
from hubloop.scenarios.series.plausibility import DEAREST_KWH
from hubloop.scenarios.uncertain import series_in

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
    """Yield a warning for each such price whose median is more than a kWh costs anywhere."""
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
            if usual > DEAREST_KWH * per_euro and not is_converted and not column.unit:
                yield (
                    f"{entry.file}: it names no unit, and {name}.{key} is mostly {usual:.4g} a kWh. "
                    "Set `scale: 0.001` for prices per MWh, `scale: 0.01` for cents, or `scale: 1` to confirm it."
                )
