"""This module puts a front into words."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from hubloop.formats.text import money


def conclusion(summary: Mapping[str, Any], runs: pd.DataFrame) -> str:
    """Return the sentences that say how far emissions can fall, and at what cost."""
    objective, currency, methods = summary["objective"], summary["currency"], summary["methods"]
    label, unit, front = objective["label"], objective["unit"], runs[runs["method"] == "exact"]
    cheapest, cleanest = front.iloc[0], front.iloc[-1]
    if len(front) == 1:
        amounts = f"{money(cheapest['cost'], currency)} with {money(cheapest['emissions'], unit)}"
        return f"There is no trade-off: the cheapest plan also has the least {label} ({amounts})."

    def trade(point: Mapping[str, Any]) -> str:
        less, more = cheapest["emissions"] - point["emissions"], point["cost"] - cheapest["cost"]
        return f"{100 * less / cheapest['emissions']:.3g} % for {money(more, currency)} more"

    text = f"From the cheapest plan, {label} can fall by {trade(cleanest)}"
    if 0 < methods["exact"]["compromise"]["point"] < len(front) - 1:
        text += f"; at the compromise it falls by {trade(methods['exact']['compromise'])}"
    if "nsga2" in methods:
        share = methods["nsga2"]["hypervolume"] / methods["exact"]["hypervolume"]
        text += f". NSGA-II reaches {100 * share:.1f} % of the exact front's hypervolume"
    return f"{text}."
