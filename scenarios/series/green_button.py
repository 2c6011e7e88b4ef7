"""This module reads Green Button, the XML in which North American utilities give meter data, as a plain table.

The file is an Atom feed of NAESB's ESPI. An IntervalBlock holds readings, each with its start in seconds since 1970 UTC
and its duration. A ReadingType gives their unit and direction, and a MeterReading links the two.
"""

import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from hubloop.core.errors import bad_input
from hubloop.core.limits import MOST_NESTING, too_deep
from hubloop.core.text_file import decode, encoding_of
from hubloop.scenarios.series.grid import CellGrid, build_grid
from hubloop.scenarios.series.limits import MAX_PARSED_BYTES, MAX_ROWS, check_limit
from hubloop.scenarios.series.typed import cell_text

# ESPI's codes for `uom` and `flowDirection`.
_UNITS = {"31": "[J]", "38": "W", "42": "m³", "61": "VA", "63": "var", "72": "Wh", "73": "varh", "169": "therm"}
_CHANNELS = {"1": "delivered", "4": "net", "19": "received"}
_DOWNLOAD_AGAIN = "Download it again, or as CSV."


def is_green_button(data: bytes, start: str) -> bool:
    """Return whether the file, whose text has this start, is XML with interval readings."""
    return start.lstrip().startswith("<") and "IntervalReading" in data.decode(encoding_of(data[:400]), "replace")


def read_green_button(data: bytes) -> CellGrid:
    """Return a grid with a row for each reading, whose value has its power of ten applied."""
    check_limit(len(data), MAX_PARSED_BYTES, "bytes for XML")
    text = decode(data)[0].lstrip()
    check_limit(text.count("<") - text.count("</"), MAX_ROWS, "XML elements")
    return build_grid(_readings(_parsed(text)), "Green Button XML")


def _parsed(text: str) -> Element:
    """Return the tree without the prefixes of namespaces, and with each element's line as an attribute.

    Entities can only be declared in a DOCTYPE, so to refuse that is to expand none and to open no other file.
    """
    builder, parser = TreeBuilder(), expat.ParserCreate()

    def start(tag: str, attributes: dict[str, str]) -> None:
        builder.start(tag.rpartition(":")[2], attributes | {"line": str(parser.CurrentLineNumber)})

    def refuse(*_: object) -> None:
        raise bad_input("has a DOCTYPE, which may declare XML entities", "Remove it.", line=parser.CurrentLineNumber)

    parser.StartElementHandler, parser.EndElementHandler = start, lambda tag: builder.end(tag.rpartition(":")[2])
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = builder.data, refuse
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise bad_input(f"is broken XML: {expat.ErrorString(error.code)}", _DOWNLOAD_AGAIN, line=error.lineno) from None
    if (root := builder.close()).find("*/" * MOST_NESTING + "*") is not None:
        raise too_deep()
    return root


def _readings(feed: Element) -> Iterator[tuple[int, list[str]]]:
    """Yield the header and the rows. `meter`, `channel`, `register` and `unit` tell several series apart."""
    yield 0, ["start", "end", "meter", "channel", "register", "unit", "value"]
    meters: dict[str, str] = {}
    for entry, kind in _typed_entries(feed):
        usage_point = re.search(r"UsagePoint/[^/]+", " ".join(_links(entry, "self", "up")))
        meter = meters.setdefault(usage_point[0] if usage_point else "", f"meter {len(meters) + 1}")
        flow, uom, step = (kind.findtext(key, "").strip() for key in ("flowDirection", "uom", "intervalLength"))
        unit = _UNITS.get(uom) or entry.findtext(".//unitOfMeasure") or f"uom {uom}"
        labels = [meter, _CHANNELS.get(flow, f"direction {flow}"), step and f"every {step} s", unit]
        factor = 10.0 ** _number(kind, "powerOfTenMultiplier", r"-?\d\d?", "0")
        for reading in entry.iter("IntervalReading"):
            start_s = _number(reading, "timePeriod/start", r"\d{9,10}(\.0*)?")
            end_s = start_s + _number(reading, "timePeriod/duration", r"\d{1,9}", step)
            has_value = reading.findtext("value", "").strip()
            value = _number(reading, "value", r"[-+]?\d*\.?\d+([eE][-+]?\d\d?)?") * factor if has_value else None
            yield int(reading.attrib["line"]), [cell_text(cell) for cell in (start_s, end_s, *labels, value)]


def _typed_entries(feed: Element) -> Iterator[tuple[Element, Element]]:
    """Yield each entry of readings with its ReadingType: the only one, or the one that its MeterReading links to."""
    entries, kinds = feed.findall(".//entry") or [feed], feed.findall(".//ReadingType")
    kind_at = {link: entry.find(".//ReadingType") for entry in entries for link in _links(entry, "self")}
    kind_below: dict[str, Element] = {}
    for entry in (entry for entry in entries if entry.find(".//MeterReading") is not None):
        links = _links(entry, "self", "related")
        for kind in [kind for link in links if (kind := kind_at.get(link)) is not None][:1]:
            kind_below |= {link.partition("/IntervalBlock")[0]: kind for link in links}
    for entry in (entry for entry in entries if entry.find(".//IntervalReading") is not None):
        parents = [link.partition("/IntervalBlock")[0] for link in _links(entry, "up", "self")]
        linked = [kind_below[parent] for parent in parents if parent in kind_below]
        if not linked and len(kinds) > 1:
            message = f"no link says which of its {len(kinds)} ReadingTypes gives the unit of these readings"
            raise bad_input(message, "Download one meter and direction at a time.", line=int(entry.attrib["line"]))
        yield entry, (linked or kinds or [entry])[0]


def _links(entry: Element, *relations: str) -> list[str]:
    return [link.get("href", "").rstrip("/") for link in entry.findall("link") if link.get("rel") in relations]


def _number(parent: Element, path: str, pattern: str, default: str = "") -> float:
    """Return the number in a child element, or raise an error if its text does not fit the pattern."""
    text = parent.findtext(path, default).strip()
    if not re.fullmatch(pattern, text, re.ASCII):
        message = f"this {parent.tag} has {text[:40]!r} as its {path}"
        raise bad_input(message, _DOWNLOAD_AGAIN, line=int(parent.attrib["line"]))
    return float(text)
