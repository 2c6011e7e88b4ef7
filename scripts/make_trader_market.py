"""Writes scenarios/trader_market.csv: a made-up day-ahead PV forecast and made-up market prices, for one summer.

The market has two imbalance prices. Whoever deviates the same way as the whole system pays a premium, and whoever
deviates the other way is settled at the day-ahead price. Other sites share this one's weather, so the system tends to
be short when this forecast is too high.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

FOLDER = Path(__file__).parents[1] / "scenarios"
FIRST, LAST = "2023-06-01", "2023-08-31"
# The weight of this site's error in the system's imbalance.
SHARED_ERROR = 0.5
# In EUR per kWh, for each standard deviation of that imbalance. Raising output at short notice is the dearer way.
SHORT_PREMIUM, LONG_PREMIUM = 0.12, 0.04


def wandering(rng: np.random.Generator, hours: int, correlation: float) -> np.ndarray:
    """A standard normal AR(1) path."""
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], rng.standard_normal(hours))


def market_table() -> pd.DataFrame:
    rng, weather = np.random.default_rng(2023), pd.read_csv(FOLDER / "weather.csv", index_col="time")
    pv = weather["pv"][weather.index.str[:10].to_series().between(FIRST, LAST).to_numpy()]
    hour, hours = np.arange(len(pv)) % 24, len(pv)
    usual, clear = (pv.groupby(hour).transform(statistic) for statistic in ("mean", "max"))
    # The forecast knows roughly how sunny each part of a day will be, but not when the clouds pass.
    sunniness = (pv.rolling(7, center=True).sum() / usual.rolling(7, center=True).sum()).fillna(1)
    forecast = (usual * (1 + 0.6 * (sunniness - 1) + 0.1 * wandering(rng, hours, 0.9))).clip(0, clear)
    error = (forecast - pv) / (forecast - pv)[pv > 0.01].std()
    system_short = SHARED_ERROR * error + np.sqrt(1 - SHARED_ERROR**2) * wandering(rng, hours, 0.6)
    evening_peak = 0.05 * np.exp(-(((hour - 19) / 2.5) ** 2))
    price = (0.09 + evening_peak - 0.05 * forecast + 0.012 * wandering(rng, hours, 0.95)).round(4)
    short_price = price + SHORT_PREMIUM * system_short.clip(lower=0)
    long_price = price + LONG_PREMIUM * system_short.clip(upper=0)
    return pd.DataFrame({"pv_forecast": forecast, "price": price, "short": short_price, "long": long_price}).round(4)


if __name__ == "__main__":
    market_table().to_csv(FOLDER / "trader_market.csv", lineterminator="\n")
