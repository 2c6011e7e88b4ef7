"""This module knows the units that files name, and what turns each into hubloop's."""

import re
from dataclasses import dataclass
from typing import Literal

Quantity = Literal["power", "price", "temperature", "speed", "irradiance"]

_PREFIXES = {"": 0.001, "k": 1.0, "m": 1000.0, "g": 1e6}
_KWH_PER_J = 1 / 3.6e6
_ALONE, _ENDS = r"(?<![^\W_])(?<!/)", r"(?![^\W_]|/)"
_PRICE = re.compile(r"(?P<cents>\b(?:ct?|cents?|p|öre|øre)|¢)?\s*(?:/|per[ _])\s*(?P<prefix>[kM])Wh", re.IGNORECASE)
_IRRADIANCE = re.compile(
    rf"{_ALONE}(?P<prefix>[kM]?)(?P<unit>Wh|W-hr|W|J) ?(?:/ ?(?P<area>c?m)\^?[2²]|m\^?-2)", re.IGNORECASE
)
_POWER = re.compile(
    rf"{_ALONE}(?:(?P<prefix>[kKMG]?)W(?P<hours>h?)|(?i:(?P<any_case>kwh?|[mg]?wh))){_ENDS}"
    r"|_(?P<suffix>[km]?w)$|(?<=^P/)[kM]?W$"
)
_SPELT_OUT = re.compile(
    r"\b(?P<prefix>kilo|mega|giga|)[- ]?watt?s?[- ]?(?P<hours>hours?|stunden?|heures?|uur|ora|ore|)\b", re.IGNORECASE
)
_JOULES = re.compile(rf"[\[(](?P<prefix>[kMG]?)J[\])]|{_ALONE}(?P<large>[MG])J{_ENDS}")
_DEGREES = (
    r"(?:[°º] ?{0}\b|(?i:deg(?:rees?)?|grad)[ _]?{0}\b|[\[(]{0}[\])]|(?i:temp\w*_{0})$|(?i:temp(?:erature)?){0}$)"
)


@dataclass(frozen=True)
class Unit:
    """A unit is a conversion: `value * scale + offset` is in kW, per kWh, °C, m/s or W/m².

    If `is_energy`, it is in kWh or Wh/m².
    """

    name: str
    quantity: Quantity
    scale: float = 1.0
    offset: float = 0.0
    is_energy: bool = False


_FIXED = {
    _DEGREES.format("F") + "|(?i:fahrenheit)": Unit("°F", "temperature", 5 / 9, -160 / 9),
    _DEGREES.format("C") + "|(?i:celsius)|℃": Unit("°C", "temperature"),
    r"(?i:temp|t2m|^t\b).{0,60}([\[(]K[\])]|(?i:kelvin))": Unit("K", "temperature", offset=-273.15),
    rf"{_ALONE}(?i:km/h|kmh|kph){_ENDS}": Unit("km/h", "speed", 1 / 3.6),
    rf"{_ALONE}(?i:mph|mp/h|mi/h){_ENDS}": Unit("mph", "speed", 0.44704),
    r"[\[(](kn|kts?)[\])]|(?i:knots)": Unit("knots", "speed", 1852 / 3600),
    rf"{_ALONE}m/s{_ENDS}": Unit("m/s", "speed"),
}


def unit_of(text: str) -> Unit | None:
    """Return the unit in a column's name or in a note."""
    if price := _PRICE.search(text):
        return Unit(price[0].strip(), "price", (0.01 if price["cents"] else 1.0) / _PREFIXES[price["prefix"].lower()])
    if light := _IRRADIANCE.search(text):
        scale = 1000 * _PREFIXES[light["prefix"].lower()] * (1e4 if light["area"] == "cm" else 1)
        unit = light["unit"].lower()
        return Unit(light[0], "irradiance", scale / 3600 if unit == "j" else scale, is_energy=unit != "w")
    if power := _POWER.search(text):
        name = power[0].lstrip("_")
        return Unit(name, "power", _PREFIXES[name.lower().split("w")[0]], is_energy=name.lower().endswith("h"))
    if words := _SPELT_OUT.search(text):
        return Unit(words[0].strip(), "power", _PREFIXES[words["prefix"][:1].lower()], is_energy=bool(words["hours"]))
    if joules := _JOULES.search(text):
        prefix = joules["large"] or joules["prefix"]
        return Unit(f"{prefix}J", "power", 1000 * _PREFIXES[prefix.lower()] * _KWH_PER_J, is_energy=True)
    return next((unit for pattern, unit in _FIXED.items() if re.search(pattern, text)), None)
