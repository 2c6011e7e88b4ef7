"""This module reads what any file may say of itself in the notes around its table: its zone, stamps, units
and place.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from hubloop.scenarios.series.grid import shape_of
from hubloop.scenarios.series.numbers import is_number
from hubloop.scenarios.series.options import Stamps
from hubloop.scenarios.series.table import Table
from hubloop.scenarios.series.units import Unit, unit_of
from hubloop.scenarios.series.zones import hours_zone, zone_named

# Notes are cut here, which bounds the time that the patterns below can take.
_LONGEST_NOTE_CHARS = 600
_NUMBER = r"[-+]?\d{1,6}(?:\.\d+)?"
_TIMES = (
    r"time ?stamps?|times?|dates?|hours?|data|zeit\w*|(?:uhr|welt)zeit\w*|daten|heures?|horodat\w+|horas?|orari\w*"
    r"|tijd\w*|czas\w*|tid(?:er|spunkt)?|aika"
)
_ZONE_KEY = (
    "time ?_?zone|tz|zeitzone|tijdzone|fuseau horaire|zona horaria|fuso orario|fuso horário|strefa czasowa"
    "|tids[sz]one?|aikavyöhyke|часовой пояс|时区|時區|タイムゾーン"
)
_UTC_IN_WORDS = re.compile(
    r"(?i:(?:coordinated )?universal time|greenwich mean time|temps universel|tiempo universal|\bzulu\b)"
    r"|(?<=\ben )TU\b"
)
# A line that names UTC, in words of any language, and not as the zone of one moment.
_MENTIONS_UTC = re.compile(r"(?:(?!\d:\d\d|\d{4}).)*?(?<![A-Za-z])(?P<zone>(?:UTC|GMT)(?: ?[-+] ?[\d:]+)?)(?![A-Za-z])")
_ZONE = r"(?:UTC|GMT)(?:/BST| ?[-+] ?[\d:]+)?|[A-Z][a-z]+(?:/[A-Z][\w-]+)+|[A-Z]{1,2}[SDE]T|MES?Z"
# A zone after a time of day belongs to that moment, such as when the file was made.
_TIMES_IN_ZONE = re.compile(
    rf"(?i:\b(?:{_TIMES})\b(?:(?!\d:\d\d)[^,;]){{0,80}}?(?:\b(?:in|en|em|are|is|sind)\b|[:=(])? ?)(?P<zone>{_ZONE})\b"
)
_NOT_OF_THE_DATA = re.compile(r"creat|generat|export|download|issued|print|erstellt|\bnot\b|\bnicht\b", re.IGNORECASE)
_LOCAL = re.compile(r"\b(local|locale|lokale?|ortszeit)\b", re.IGNORECASE)
_STANDARD_TIME = re.compile(r"local standard time|\bLST\b|no daylight saving|ohne sommerzeit", re.IGNORECASE)
_INTERVAL = r"(?:(?:the|each|its|averaging|summari[sz]ation|time) )*(?:period|interval|hour|time ?step)"
_STAMPS: dict[Stamps, str] = {
    "end": rf"end of {_INTERVAL}|{_INTERVAL}[- ]end(?:ing)?\b|(?:preceding|previous) {_INTERVAL}|intervall?ende"
    r"|ende de[sr] (?:mess)?(?:intervalls|periode|stunde|viertelstunde)"
    r"|(?:vorangegangenen|vorherigen) (?:viertel)?stunde"
    r"|fin d(?:[eu] (?:l['’]|la )?|['’])(?:pas|période|intervalle)|heure précédente"
    r"|eind[e ] ?(?:van (?:het|de) )?(?:interval|periode)|fin(?:al)? del (?:per[ií]odo|intervalo)|hora anterior"
    r"|fine (?:del |dell['’])?(?:periodo|intervallo)|fi(?:m|nal) do (?:período|intervalo)|koniec (?:okresu|interwału)"
    r"|slutet av (?:perioden|intervallet)|label(?:l?ed)?[:= ]+right",
    "middle": rf"(?:middle|cent(?:re|er)|midpoint) of {_INTERVAL}|intervallmitte|mitte des intervalls",
}
_UNIT_KEY = (
    r"unit.?of.?measure(?:ment)?|unit[seéà]?|uom|(?:ma(?:ß|ss)|mess)?einheit|eenheid|unidade?|jednostka"
    r"|enhe[td]|yksikkö|单位|単位|單位|단위"
)
# A line that is only a quantity and its unit, such as `Power (W)` or `Leistung in W`.
_QUANTITY_IN = re.compile(r"[^\W\d]+(?: [^\W\d]+)?(?: ?[\[(]([^\d\])]{1,12})[\])]| (?:in|en|em) ([^\W\d]{1,12}))")
# A unit in brackets at the end of a title, or a short title without an initial.
_UNIT_LABEL = re.compile(r"[\[(（【［][^\[(]{1,20}[\])）】］]$|^(?!.* W\.? ).{1,50}$")
# A number with the word after it, as in `a plant of 5 MW`, says nothing of the values' unit.
_AMOUNT = re.compile(r"(?<![^\s(:=])\d[\d.,]* ?[!-'*-Z^-~°€£]*")
_VALUES_IN = re.compile(
    r"\b(?:readings?|values?|data|werte|angaben|valeurs?|waarden|valores|valori)\b.{0,20}?\b(?:in|en|em)\b(.{1,25})",
    re.IGNORECASE,
)
UNIT_NAME = re.compile(_UNIT_KEY, re.IGNORECASE)


@dataclass(frozen=True)
class Stated:
    """This record holds what is known of a file beyond its cells. The keys of an entry overrule it."""

    publisher: str = ""
    zone: str | None = None
    # A zone that the notes name, and that may or may not have daylight saving.
    unclear_zone: str = ""
    # Whether its clock stays in the standard time of a zone that it does not name.
    standard_time: bool = False
    dates: str | None = None
    stamps: Stamps | None = None
    stamps_by_column: dict[str, Stamps] = field(default_factory=dict)
    typical: bool = False
    latitude: float | None = None
    longitude: float | None = None
    # The plane that the irradiance is given on, with azimuth clockwise from north.
    tilt: float | None = None
    azimuth: float | None = None
    # When in its interval the irradiance was taken, if it is no mean.
    sun_offset_s: float | None = None
    # The columns that are added to give a key of `weather`, where they have no usual name.
    weather: dict[str, tuple[str, ...]] = field(default_factory=dict)
    missing: dict[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    def doubts_about(self, default_zone: str) -> list[str]:
        """Return a warning if the notes speak of a zone without settling it, and the times are read in the default."""
        named = "standard time" if self.standard_time else self.unclear_zone
        if named and zone_named(named) != default_zone:
            return [f"its notes name {named}, but it is read in {default_zone}. Set `timezone`."]
        return []


class Notes:
    """Notes are the rows above a table's header and below its data."""

    def __init__(self, table: Table) -> None:
        header = table.layout.headers[0][1:] if table.layout.headers else None
        rows = [row for row in table.notes if row[1:] != header or not header]
        self.rows = [[cell[:_LONGEST_NOTE_CHARS] for cell in row] for row in rows]
        joint = ", " if table.grid.delimiter == "," else " "
        self._above = [row for row in table.grid.head[: table.layout.first_row] if row in self.rows]
        self._names, self._anchor = table.names, table.layout.anchor
        self.lines = [joint.join(filter(None, row)).lstrip("# ")[:_LONGEST_NOTE_CHARS] for row in self.rows]

    def say(self, pattern: str) -> re.Match[str] | None:
        """Return the first match of the pattern in any line, in any letter case."""
        return next(filter(None, (re.search(pattern, line, re.IGNORECASE) for line in self.lines)), None)

    def beside(self, key: str) -> list[str]:
        """Return what follows a key: in its cell, in the next cell, or in the cell below."""
        found = []
        pattern = re.compile(rf"[#※*(（ ]*(?:{key})(?:\b|(?<=位))(?: ?\([^)]*\))?[:：=\s]*", re.IGNORECASE)
        for row, below in zip(self.rows, [*self.rows[1:], []], strict=False):
            for at, cell in enumerate(row):
                if match := pattern.match(cell):
                    rest = cell[match.end() :]
                    found += [rest] if rest else [*row[at + 1 : at + 2], *below[at : at + 1]]
        return found

    def number(self, key: str) -> float | None:
        """Return the first number that follows a key."""
        numbers = (re.fullmatch(rf"({_NUMBER})( deg.*)?", text) for text in self.beside(key))
        return next((float(number[1]) for number in numbers if number), None)

    def about(self, name: str) -> list[str]:
        """Return what a legend says of a column, as in `T2M  Air temperature (C)` or `time in UTC, power in kW`."""
        escaped = re.escape(name)
        legend = re.compile(rf"^{escaped}(?:: |  +| (?=[A-Z]))(.+)|(?:^|[:,] ){escaped} in ([^,;]+)")
        said = [match[1] or match[2] for line in self.lines if (match := legend.search(line))]
        return said + self.beside(f"{escaped} units")

    def zone_of(self, name: str) -> str | None:
        """Return the zone that a legend gives for a column."""
        return next(filter(None, map(zone_named, self.about(name))), None)

    def unit_of(self, name: str) -> Unit | None:
        """Return the unit that a legend gives for a column."""
        return next(filter(None, map(unit_of, self.about(name))), None)

    def unit_above(self, column: int) -> Unit | None:
        """Return the one unit that stands above a column's name, or else in the title of its table.

        Rows with numbers, such as totals, and the legends of other columns do not count.
        """
        rows = [row for row in self._above if not any(is_number(shape_of(cell)) for cell in row)]
        for at in (column, self._anchor, 0):
            # Where a row has a unit for each column, the one above the times is no title.
            cells = [row[at] for row in rows if any(row[at : at + 1]) and (at == column or not any(row[at + 1 :]))]
            cells = [cell for cell in cells if at == column or re.split(r": |  | \(", cell)[0] not in self._names]
            labels = (_UNIT_LABEL.search(_AMOUNT.sub("", cell)) for cell in cells)
            if units := [unit for label in labels if label and (unit := unit_of(label[0]))]:
                return units[-1] if len({replace(unit, name="") for unit in units}) == 1 else None
        return None

    def common_unit(self) -> Unit | None:
        """Return the unit of all values, as in `Unit: W` or `Readings in kilowatt-hours`."""
        texts = [text for text in self.beside(_UNIT_KEY) if len(text) < 25]
        texts += [match[1] for line in self.lines if (match := _VALUES_IN.search(line))]
        titles = [match[1] or match[2] for line in self.lines if (match := _QUANTITY_IN.fullmatch(line))]
        # Several such lines are a legend of the columns.
        texts += titles if len(titles) == 1 else []
        return next(filter(None, map(unit_of, texts)), None)


def notes_of(table: Table) -> Notes:
    """Return the table's notes, which are gathered once."""
    return table.keep("notes", lambda: Notes(table))


def stated_by_notes(table: Table) -> Stated:
    """Return what the notes of any file state, whoever published it."""
    notes = notes_of(table)
    zone, unclear_zone = _zone(notes)
    code = notes.say(r"\b(?:missing|fill_value|fehlwert\w*|no data)\b[^:=]{0,120}[:=] ?(-9{2,5}(?:\.\d+)?)\b")
    return Stated(
        zone=zone,
        unclear_zone=unclear_zone,
        standard_time=any(map(_STANDARD_TIME.search, notes.lines)),
        stamps=_stamps(notes),
        latitude=_degrees(notes, "lat(?:itude)?", "S"),
        longitude=_degrees(notes, "lon(?:g|gitude)?", "W"),
        missing=dict.fromkeys(table.names, float(code[1])) if code else {},
    )


def as_number(text: str) -> float | None:
    """Return the plain number that the text is, or None."""
    return float(text) if re.fullmatch(_NUMBER, text) else None


def _zone(notes: Notes) -> tuple[str | None, str]:
    """Return the zone that the notes give, and else one that they name without settling it."""
    for text in notes.beside(_ZONE_KEY):
        if zone := zone_named(_UTC_IN_WORDS.sub("UTC", text)) or hours_zone(as_number(text)):
            return zone, ""
    lines = [_UTC_IN_WORDS.sub("UTC", line) for line in notes.lines]
    if not (said := _of_the_data(map(_TIMES_IN_ZONE.search, lines))):
        # An offset alone may be that of one season.
        hours = notes.number("(?:utc|gmt)[ _]offset")
        named = [match["zone"] for match in _of_the_data(map(_MENTIONS_UTC.match, lines))]
        return None, hours_zone(hours) or " and ".join(dict.fromkeys(named))
    # "Local time (UTC+1)" often means a clock that is at UTC+2 in summer.
    zones = {
        None if _LOCAL.search(match.string[: match.end()]) and "UTC" in match["zone"] else zone_named(match["zone"])
        for match in said
    }
    if len(zones) == 1 and (zone := zones.pop()):
        return zone, ""
    return None, " and ".join(dict.fromkeys(match["zone"] for match in said))


def _of_the_data(matches: Iterable[re.Match[str] | None]) -> list[re.Match[str]]:
    """Return the matches that are about the data, and not about when the file was made."""
    return [match for match in matches if match and not _NOT_OF_THE_DATA.search(match.string[: match.end()][-100:])]


def _stamps(notes: Notes) -> Stamps | None:
    """Return where in its interval a stamp lies, if the notes say so.

    A date beside the words, as in `End of period: 2024-12-31`, shows that they are about the whole file.
    """
    for side, words in _STAMPS.items():
        for line, below in zip(notes.lines, [*notes.lines[1:], ""], strict=False):
            match = re.search(rf"(?:{words})(?![:,;= ]{{0,4}}(\w+\.? )?\d)", line, re.IGNORECASE)
            if match and not re.search(r"\bstart|\bbegin|début", line, re.IGNORECASE) and not below[:1].isdigit():
                return side
    return None


def _degrees(notes: Notes, key: str, negative: str) -> float | None:
    """Return the latitude or longitude in the notes, negated if it is counted towards the direction `negative`."""
    degrees = notes.number(key)
    if degrees is None and (match := notes.say(rf"\b{key}[:= ]+({_NUMBER})(?![\d.,]*°? ?[NSEW]\b|,\d)")):
        degrees = float(match[1])
    return -degrees if degrees and notes.say(rf"\b{key} ?\(deg {negative}\)") else degrees
