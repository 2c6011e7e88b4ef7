"""This module turns numbers, units and labels into text."""

import html
import math
from collections.abc import Mapping
from typing import Any

from hubloop.core.timeline import DAY_S, HOUR_S
from hubloop.formats.commands import value_text
from hubloop.formats.text import number

# A smaller cost rounds to 0.00.
LEAST_COST_SHOWN = 0.005
_LONGEST_LABEL_CHARS = 36
_UNITS = {
    "kw": "kW", "kwh": "kWh", "kg": "kg", "percent": "%", "pu": "pu", "h": "h", "s": "s", "c": "°C", "k": "K",
    "m3": "m³", "bar": "bar",
}  # fmt: skip


def label(text: object, longest: int = _LONGEST_LABEL_CHARS) -> str:
    """Shorten and escape text for a figure, since Plotly would read tags, entities, `%{…}` and `$…$` in it."""
    whole = str(text)
    if len(whole) > longest:
        # Names that are alike tend to differ at the end.
        whole = f"{whole[: longest // 2]}…{whole[-(longest // 2 - 1) :]}"
    return html.escape(whole, quote=False).replace("$", "&#36;").replace("%{", "&#37;{")


def shortened(name: str, longest: int = 20) -> str:
    """Cut a name for an axis title, which must fit its panel's height."""
    return name if len(name) <= longest else name[: longest - 1] + "…"


def with_unit(quantity: str, unit: str) -> str:
    return f"{quantity} ({unit})" if unit else quantity


def unit_of(key: str) -> str:
    """Return the unit that a name ends in, if any."""
    stem, _, suffix = key.rpartition("_")
    return _UNITS.get(suffix, "") if stem and not stem.endswith("_per") else ""


def column_title(key: str) -> str:
    """Turn a column's name into a title: `temperature_c` becomes `temperature (°C)`."""
    unit = unit_of(key)
    return with_unit((key.rpartition("_")[0] if unit else key).replace("_", " "), unit)


def amount(value: float | None, unit: str = "", digits: int = 2) -> str:
    """Format a number with its unit. One that is missing or not finite reads as not available."""
    return number(value if value is not None and math.isfinite(value) else None, unit, digits)


def signed(value: float, unit: str = "", digits: int = 2) -> str:
    return ("+" if round(value, digits) > 0 else "") + amount(value, unit, digits)


def duration(seconds: int) -> str:
    """Word a duration in the largest unit that divides it."""
    for unit, size in (("d", DAY_S), ("h", HOUR_S), ("min", 60)):
        if seconds % size == 0:
            return f"{seconds // size} {unit}"
    return f"{seconds} s"


def source_name(source: str | None) -> str:
    return source or "a dict, given in Python"


def scenario_inputs(scenario: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Return the rows that say which scenario was run, with which overrides, and in a study with which controller."""
    overrides = [("Override", f"{path} = {value_text(value)}") for path, value in scenario["overrides"].items()]
    chosen = [(key.capitalize(), str(scenario[key])) for key in ("controller", "seed") if key in scenario]
    return [("Scenario", source_name(scenario["source"])), *overrides, *chosen]
