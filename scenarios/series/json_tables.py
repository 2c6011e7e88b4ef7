"""This module reads JSON as tables, one below the other, with its single values as notes above them.

A table may lie at any depth, as a list of records or of rows, a list for each column, or a map from times to values.
"""

import itertools
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from hubloop.core.errors import bad_input
from hubloop.core.limits import MOST_NESTING, too_deep
from hubloop.core.text_file import decode, encoding_of
from hubloop.scenarios.series.dates import is_date
from hubloop.scenarios.series.grid import CellGrid, build_grid, shape_of
from hubloop.scenarios.series.layout import TIME_NAME
from hubloop.scenarios.series.limits import MAX_COLUMNS, MAX_PARSED_BYTES, MAX_ROWS, check_limit
from hubloop.scenarios.series.typed import cell_text

_Record = dict[str, Any]


@dataclass
class _RecordList:
    """This record holds one table of the JSON, with the notes that are about it alone."""

    records: list[_Record]
    notes: list[str] = field(default_factory=list)


def is_json(data: bytes) -> bool:
    """Return whether the file begins as JSON does."""
    start = data[:400].decode(encoding_of(data[:400]), "replace").lstrip("\ufeff")
    return re.match(r'\s*(\[\s*)?\{\s*"|\s*\[\s*(\[|-?[\d.]+\s*,|null)', start) is not None


def read_json(data: bytes) -> CellGrid:
    """Return the tables with times as a grid, in which a line is the number of a record."""
    check_limit(len(data), MAX_PARSED_BYTES, "bytes for JSON")
    check_limit(data.count(b"{") + data.count(b"["), MAX_ROWS, "rows")
    content = _parsed(decode(data)[0])
    notes: list[str] = []
    if pvgis := _pvgis(content):
        return build_grid(_rows([pvgis], notes), "PVGIS JSON")
    tables = list(_tables(content, notes, "value", depth=0))
    dated = [table for table in tables if _time_key(table.records[0])]
    if not dated and len(tables) != 1:
        remedy = 'Give records such as {"time": "2024-03-31 14:00", "kw": 5}, or export the data as CSV.'
        raise bad_input("is JSON without a list of times and values", remedy)
    return build_grid(_rows(dated or tables, notes), "JSON")


def _parsed(text: str) -> Any:
    """Parse JSON, or JSON Lines with a record on each line."""
    try:
        if re.match(r"\s*\{[^\n]*\}\s*\n\s*\{", text):
            return json.loads("[" + ",\n".join(filter(str.strip, text.splitlines())) + "]")
        return json.loads(text)
    except RecursionError:
        raise too_deep() from None
    except ValueError as error:
        message, line = getattr(error, "msg", error), getattr(error, "lineno", None)
        raise bad_input(f"is broken JSON: {message}", "Download it again.", line=line) from None


def _pvgis(content: Any) -> _RecordList | None:
    """Return a reply of PVGIS laid out like its CSV, which says the same, or None for other JSON."""
    try:
        records = content["outputs"].get("tmy_hourly") or content["outputs"]["hourly"]
        plane = content["inputs"].get("mounting_system", {}).get("fixed", {})
        facts = content["inputs"]["location"] | {key: plane[key]["value"] for key in plane.keys() - {"type"}}
        notes = ["PVGIS", *(f"{key.replace('_', ' ')}: {value}" for key, value in facts.items())]
        return _RecordList([dict(records[0]), *map(dict, records[1:])], notes)
    except (LookupError, TypeError, AttributeError, ValueError):
        return None


def _tables(node: Any, notes: list[str], name: str, depth: int) -> Iterator[_RecordList]:
    """Yield the tables within a node. Single values on the way are added to `notes`."""
    if depth > MOST_NESTING:
        raise too_deep()
    if not isinstance(node, dict | list):
        notes.append(f"{name}: {cell_text(node)}")
    elif records := _records(node, name):
        yield _RecordList(records)
        if isinstance(node, dict) and not _is_by_time(node):
            notes += [f"{key}: {cell_text(item)}" for key, item in node.items() if not isinstance(item, dict | list)]
    elif isinstance(node, dict):
        for key, item in node.items():
            yield from _tables(item, notes, key, depth + 1)
    else:
        for item in node:
            # What stands beside one of several tables describes that one alone.
            item_notes: list[str] = []
            found = list(_tables(item, item_notes, name, depth + 1))
            for table in found[:1]:
                table.notes += item_notes
            yield from found


def _records(node: dict[str, Any] | list[Any], name: str) -> list[_Record]:
    """Return the rows of a node that is a table, and none for any other node."""
    if isinstance(node, list):
        if all(isinstance(item, dict) for item in node):
            holds_tables = any(_is_nested_table(value) for value in node[0].values()) if node else False
            return [] if holds_tables else [_flat(item) for item in node]
        if all(isinstance(item, list) for item in node):
            names = ["time", name] if len(node[0]) == 2 else ["time"]
            names += [f"column {n + 1}" for n in range(len(names), max(map(len, node)))]
            return [dict(zip(names, row, strict=False)) for row in node]
        return [{name: item} for item in node] if not any(isinstance(item, dict | list) for item in node) else []
    if _is_by_time(node):
        return [
            {"time": time} | (_flat(item) if isinstance(item, dict) else {name: item}) for time, item in node.items()
        ]
    if node and all(isinstance(item, dict) and _is_by_time(item) for item in node.values()):
        by_time: dict[str, _Record] = {}
        for key, column in node.items():
            for time, item in column.items():
                by_time.setdefault(time, {"time": time})[key] = item
        return list(by_time.values())
    columns = {
        key: item for key, item in node.items() if isinstance(item, list) and item and not _is_nested_table(item)
    }
    if time := _time_key({key: item[0] for key, item in columns.items()}):
        columns = {key: item for key, item in columns.items() if len(item) == len(columns[time])}
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return []


def _is_nested_table(value: Any) -> bool:
    """Return whether a record's value is too large a structure to be its cells."""
    if isinstance(value, dict):
        return any(isinstance(item, list) and len(item) > 2 for item in value.values())
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict | list)


def _is_by_time(node: dict[str, Any]) -> bool:
    """Return whether the node maps times to values or to records."""
    key = next(iter(node), "")
    return (is_date(shape_of(key)) or (key.isdigit() and len(key) >= 8)) and not isinstance(node[key], list)


def _flat(record: _Record) -> _Record:
    """Return the record with `{"cost": {"net": 5}}` as `{"cost.net": 5}`."""
    flat: _Record = {}
    for key, value in record.items():
        flat |= {f"{key}.{inner}": item for inner, item in value.items()} if isinstance(value, dict) else {key: value}
    return flat


def _time_key(record: _Record) -> str | None:
    """Return the key of the record's time: a written date, or else a long number under a name such as `timestamp`."""
    written = [key for key, value in record.items() if isinstance(value, str) and is_date(shape_of(value))]
    counted = [key for key, value in record.items() if TIME_NAME.search(key) and re.match(r"\d{8}", str(value))]
    return next(iter(written + counted), None)


def _rows(tables: list[_RecordList], notes: list[str]) -> Iterator[tuple[int, list[str]]]:
    """Yield each table's notes, its header and its records, with the time first."""
    lines = itertools.count(1)
    for number, table in enumerate(tables):
        # A few notes are enough, and the table must begin within the rows that its layout is taken from.
        for note in (table.notes + ([] if number else notes))[:100]:
            yield 0, [cell_text(note)]
        keys = list(dict.fromkeys(key for record in table.records for key in record))
        check_limit(len(keys), MAX_COLUMNS, "columns")
        time = _time_key(table.records[0])
        keys.sort(key=lambda key: key != time)
        yield 0, [cell_text(key) for key in keys]
        for record, line in zip(table.records, lines, strict=False):
            values = (record.get(key) for key in keys)
            yield line, ["null" if isinstance(value, dict | list | None) else cell_text(value) for value in values]
