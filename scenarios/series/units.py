"""This module knows the units that files name, and what turns each into hubloop's."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Literal

Quantity = Literal["power", "price", "temperature", "speed", "irradiance"]

# In euros or dollars, ten times a dear tariff. A market may go higher for hours, but hardly for most of a run.
DEAREST_KWH = 3.0
_PREFIXES = {"": 0.001, "k": 1.0, "m": 1000.0, "g": 1e6}
_KWH_PER_J = 1 / 3.6e6
# Only Latin letters and digits run on a word. Chinese and Japanese put no space between words.
_ALONE, _ENDS = r"(?<![0-9A-Za-zÀ-ž/])", r"(?![0-9A-Za-zÀ-ž/])"
_QUANTITIES = (
    "^[pe](?:ac|dc)?|load|last|power|energy|demand|usage|cons[ou]m[a-z]*|generation|production|output|leistung|energie"
    "|verbrauch|verbruik|bezug|[负負]荷|功率|有功|[电電用力]量|[電出]力"
)
# Other ways to write a unit, each with the way that the patterns below know.
_SPELLINGS = {
    "千瓦|瓩|キロワット|(?i:квт)": "kW",
    "兆瓦|百[万萬]瓦|メガワット|(?i:мвт)": "MW",
    r"Вт|ワット|(?<=\()瓦": "W",
    r"(?<=[量电電])\(?度": " kWh",
    # Science and Chinese tables write a quantity over its unit, which is no price per kWh.
    rf"(?i)({_QUANTITIES}) ?/": r"\1 ",
    # A small w is a watt after the name of a quantity or a statistic, as in powerw. Alone, ew is east-west.
    rf"(?i)(?!ew|cons[a-z]*[kmg]w)({_QUANTITIES}|avg|average|mean|max|min|total) ?w(h?)(?=$|[_\])])": r"\1 W\2",
    r"(?<=W)(?:[·⋅*. -]?[ч时時]|[·⋅*. -]hr?\b)": "h",
    # Energy per hour is power. Energy per half hour or per day is the energy of its interval.
    rf"(?i)(?<=w)h? ?/ ?h(?:r|our)?{_ENDS}": "",
    # Only a size below the line, such as kWp or m², makes it another quantity.
    r"(?i)(?:(?<=wh)|(?<=[kmg]w)) ?/(?! ?\(?(?:[kmg]?w[hp]?|c?m\^?\d?|sq\w*|qm|kg|(?:100 ?)?km|t|l|hz)\b)": " ",
}
# Grid operators in East Asia count in ten thousands of kW.
_COUNTED_IN = {"千": 1e3, "万": 1e4, "萬": 1e4, "百万": 1e6, "千万": 1e7, "億": 1e8, "亿": 1e8, "천": 1e3, "만": 1e4}
# A power of ten beside a unit. Without a bracket or a sign before it, a small one is a name or a size: House 10 kWh.
_TENS = r"(?:10 ?(?:\^|\*\*) ?-?\d|1e[-+]?\d|(?:1[ ,.']?0?0?|')(?:[ ,.']?000)+|0[.,]0*1|thousands?|millions?|tsd|mio)"
_TIMES_UNIT = rf"(?:(?<![^\W_x])(?<![.,])(?:{_TENS}|100?(?=[mg]w))|(?:[\[(×*/]|\b(?:x|in)) ?100?)[.x×* ]*[kmg]?wh?\b"
_UNIT_TIMES = rf"(?<![a-z])[kmg]?wh?[ _\[(\])]*[x×*/] ?(?:{_TENS}|100?)(?= *(?:$|[\])]))"
_MONEY = rf"(?:(?:{_ALONE}|(?<=price))(?:euro?|usd|gbp|chf|dkk|nok|sek|pln|czk|aud|cad)|[€$£])"
_PRICE = re.compile(
    rf"(?:(?P<cents>{_ALONE}(?:ct?|cents?|p|öre|øre)|¢)?[\s_]*(?:/|per[ _])|(?P<bare_cents>{_ALONE}(?:ct|cents?))[ _]"
    rf"|{_MONEY}[ _]?(?:pro|pr\.|je|par|por)?|(?:price|preis|prijs|prix|precio)\W*)\s*(?P<prefix>[kM])Wh",
    re.IGNORECASE,
)
_IRRADIANCE = re.compile(
    rf"{_ALONE}(?P<prefix>[kM]?)(?P<unit>Wh|W-hr|W|J) ?(?:/ ?(?P<area>c?m)\^?2|m\^?[-−]2)", re.IGNORECASE
)
_POWER = re.compile(
    rf"(?P<count>{'|'.join(_COUNTED_IN)})? ?(?P<unit>"
    rf"{_ALONE}(?:W|(?i:[kmg]wh?|wh))(?=(?:el|th|ac|dc)?{_ENDS})"
    # Within a name such as LoadMW or valueKwh.
    rf"|(?<=[a-z])(?:[kKMG]Wh?|[KMG]wh?|Wh?){_ENDS}|(?<=[A-Z]{{3}})KW$"
    # A small w alone is too often something else.
    r"|(?:(?<=_)|(?<= in )|(?<=power )|^)w$|(?<=[\[(])w(?=[\])])|(?<=power_)w(?=_))"
)
# Few words have these letters, as in netmw or kwhusage. Those that do go on with a vowel, or are BMW or MwSt.
_RUN_TOGETHER = re.compile(
    r"(?P<count>)(?<!/)(?<!\bb)(?P<unit>[kmg]wh|mw(?!h|st|p\b|(?!av)[aeiouyà-ü][a-z]))(?![a-z]* ?/)", re.IGNORECASE
)
_SPELT_OUT = re.compile(
    rf"{_ALONE}(?P<prefix>kilo|m[eé]ga|giga|)[- ]?(?:watt?|vatio)s?[-_ ]?"
    r"(?P<hours>hours?|stunden?|heures?|uur|h?ora|ore|tim[a-z]+|)(?![^\W_])",
    re.IGNORECASE,
)
_JOULES = re.compile(rf"[\[(](?P<prefix>[kMG]?)J[\])]|{_ALONE}(?P<large>[MG])J{_ENDS}")
_DEGREES = r"(?:° ?{0}\b|(?i:deg(?:rees?)?|grad)[ _]?{0}\b|[\[(]{0}[\])]|(?i:temp\w*_{0})$|(?i:temp(?:erature)?){0}$)"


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
    # A warning in place of a scale, where the text leaves the scale open.
    doubt: str = ""


_FIXED = {
    _DEGREES.format("F") + "|(?i:fahrenheit)": Unit("°F", "temperature", 5 / 9, -160 / 9),
    _DEGREES.format("C") + "|(?i:celsius)": Unit("°C", "temperature"),
    r"(?i:temp|t2m|^t\b).{0,60}([\[(]K[\])]|(?i:kelvin))": Unit("K", "temperature", offset=-273.15),
    rf"{_ALONE}(?i:km/h|kmh|kph){_ENDS}": Unit("km/h", "speed", 1 / 3.6),
    rf"{_ALONE}(?i:mph|mp/h|mi/h){_ENDS}": Unit("mph", "speed", 0.44704),
    r"[\[(](kn|kts?)[\])]|(?i:knots)": Unit("knots", "speed", 1852 / 3600),
    # A therm is 100,000 British thermal units.
    r"(?i:\btherms?\b)": Unit("therm", "power", 29.3071, is_energy=True),
    rf"{_ALONE}m/s{_ENDS}": Unit("m/s", "speed"),
}


def unit_of(text: str) -> Unit | None:
    """Return the unit in a column's name or in a note."""
    # This gives plain letters for full-width ones, and would turn the ordinal mark that stands for degrees into an o.
    text = unicodedata.normalize("NFKC", re.sub("(?<=10)(?=[⁻²³⁴-⁹])", "^", text.replace("º", "°")))
    if not _IRRADIANCE.search(text) and (factor := re.search(f"(?i){_TIMES_UNIT}|{_UNIT_TIMES}", text)):
        doubt = f"the number in {text!r} may be a factor, a divisor or a size. Set `scale` to what gives kW or kWh."
        return Unit(text, "power", is_energy="wh" in factor[0].lower(), doubt=doubt)
    for spelling, plain in _SPELLINGS.items():
        text = re.sub(spelling, plain, text)
    if price := _PRICE.search(text):
        money = 0.01 if price["cents"] or price["bare_cents"] else 1.0
        return Unit(price[0].strip(" _"), "price", money / _PREFIXES[price["prefix"].lower()])
    if light := _IRRADIANCE.search(text):
        scale = 1000 * _PREFIXES[light["prefix"].lower()] * (1e4 if light["area"] == "cm" else 1)
        unit = light["unit"].lower()
        return Unit(light[0], "irradiance", scale / 3600 if unit == "j" else scale, is_energy=unit != "w")
    if power := _POWER.search(text) or _RUN_TOGETHER.search(text):
        prefix, _, hours = power["unit"].lower().partition("w")
        # Smart plugs count in milliwatts. In any other spelling, mw is taken for MW.
        scale = 1e-6 if power["unit"] == "mW" else _PREFIXES[prefix] * _COUNTED_IN.get(power["count"], 1.0)
        return Unit(power[0].strip(), "power", scale, is_energy=bool(hours))
    if words := _SPELT_OUT.search(text):
        return Unit(words[0].strip(), "power", _PREFIXES[words["prefix"][:1].lower()], is_energy=bool(words["hours"]))
    if joules := _JOULES.search(text):
        prefix = joules["large"] or joules["prefix"]
        return Unit(f"{prefix}J", "power", 1000 * _PREFIXES[prefix.lower()] * _KWH_PER_J, is_energy=True)
    return next((unit for pattern, unit in _FIXED.items() if re.search(pattern, text)), None)
