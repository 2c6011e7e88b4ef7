"""This module reads JSON as tables, one below the other, with its single values as notes above them.

A table may lie at any depth, as a list of records or of rows, a list for each column, or a map from times to values.
"""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hubloop.core.errors import bad_input
from hubloop.core.limits import MOST_NESTING, too_deep
from hubloop.core.text_file import decode, parse_json
from hubloop.scenarios.series.dates import is_date
from hubloop.scenarios.series.grid import CellGrid, build_grid, shape_of
from hubloop.scenarios.series.layout import TIME_NAME, StackedTable
from hubloop.scenarios.series.limits import MAX_COLUMNS, MAX_PARSED_BYTES, MAX_ROWS, check_limit
from hubloop.scenarios.series.numbers import is_number
from hubloop.scenarios.series.typed import cell_text

JSON_FORM = "JSON"
_Record = dict[str, Any]
# A list of so many numbers may be its record's day: from 23 hours, to 25 hours in steps of five minutes.
_INTERVALS_IN_A_DAY = range(23, 301)


@dataclass
class _RecordList:
    """This record holds one table of the JSON, with the notes that are about it alone."""

    records: list[_Record]
    notes: list[str] = field(default_factory=list)


def is_json(start: str) -> bool:
    """Return whether the file begins as JSON does, by itself or inside a string."""
    start = re.sub(r"\\+[nrt]?", "", start.lstrip().lstrip('"\\'))
    return re.match(r'\s*(\[\s*)?\{\s*"|\s*\[\s*(\[|-?[\d.]+\s*,|null)', start) is not None


def read_json(data: bytes, outer: bool) -> CellGrid:
    """Return the tables with times as a grid, in which a line is the number of a record.

    Where records with times hold lists of records, the lists are the tables, or with `outer` the records around them.
    """
    check_limit(len(data), MAX_PARSED_BYTES, "bytes for JSON")
    check_limit(data.count(b"{") + data.count(b"["), MAX_ROWS, "rows")
    content = _parsed(decode(data)[0])
    notes: list[str] = []
    if pvgis := _pvgis(content):
        return build_grid(_rows([pvgis], notes), "PVGIS JSON")
    tables = list(_tables(content, notes, "value", outer, depth=0))
    dated = [table for table in tables if _time_key(table.records[0])]
    # Times without any number are the query that the answer repeats, or a list of the days that it covers.
    with_values = [table for table in dated if any(map(_has_value, table.records))]
    if not with_values and not outer:
        return read_json(data, outer=True)
    if not dated and len(tables) != 1:
        remedy = 'Give records such as {"time": "2024-03-31 14:00", "kw": 5}, or export the data as CSV.'
        raise bad_input("is JSON without a list of times and values", remedy)
    return build_grid(_rows(with_values or dated or tables, notes), JSON_FORM)


def json_blocks(grid: CellGrid) -> list[StackedTable]:
    """Return the tables in a grid that was read from JSON, and none for any other. Notes and headers have line 0."""
    if grid.form != JSON_FORM:
        return []
    edges = np.flatnonzero(np.diff(grid.lines > 0, prepend=False, append=False))
    firsts, stops = edges[::2].tolist(), edges[1::2].tolist()
    headers = [header for _, header in grid.rows(edges[::2] - 1)]
    return [StackedTable(*block) for block in zip([0, *stops], firsts, stops, headers, strict=False)]


def _parsed(text: str) -> Any:
    """Parse JSON, or JSON Lines with a record on each line."""
    try:
        if re.match(r"\s*\{[^\n]*\}\s*\n\s*\{", text):
            return parse_json("[" + ",\n".join(filter(str.strip, text.splitlines())) + "]")
        return parse_json(text)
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


def _tables(node: Any, notes: list[str], name: str, outer: bool, depth: int) -> Iterator[_RecordList]:
    """Yield the tables within a node. Single values on the way are added to `notes`."""
    if depth > MOST_NESTING:
        raise too_deep()
    if not isinstance(node, dict | list):
        notes.append(f"{name}: {cell_text(node)}")
    elif records := _records(node, name, outer):
        yield _RecordList(records)
        if isinstance(node, dict) and not _is_by_time(node) and not _is_by_name(node):
            for key in (key for key in node if key not in records[0]):
                yield from _tables(node[key], notes, key, outer, depth + 1)
    elif isinstance(node, dict):
        for key, item in node.items():
            for table in _tables(item, notes, key, outer, depth + 1):
                yield _with_date(table, {"date": key} | node)
    else:
        for item in node:
            # What stands beside one of several tables describes that one alone.
            item_notes: list[str] = []
            found = list(_tables(item, item_notes, name, outer, depth + 1))
            for table in found[:1]:
                table.notes += item_notes
            yield from found


def _with_date(table: _RecordList, around: _Record) -> _RecordList:
    """Add the one date that stands around a table to its records, if they only have hours or times of day."""
    first = table.records[0]
    if _time_key(first) or not any(map(TIME_NAME.search, first)):
        return table
    dates = {value for value in around.values() if isinstance(value, str) and is_date(shape_of(value))}
    if len(dates) != 1 or re.search(r"[1-9]0?:|:\d?[1-9]", re.sub(r"[-+]\d\d:\d\d$", "", date := dates.pop())):
        return table
    return _RecordList([{"date": date} | record for record in table.records], table.notes)


def _records(node: dict[str, Any] | list[Any], name: str, outer: bool) -> list[_Record]:
    """Return the rows of a node that is a table, and none for any other node."""
    if outer and isinstance(node, dict) and _is_by_name(node):
        node = list(node.values())
    if isinstance(node, list):
        if all(isinstance(item, dict) for item in node):
            holds_tables = bool(node) and any(map(_is_nested_table, node[0].values()))
            is_table = not holds_tables or (outer and _time_key(_flat(node[0])))
            return [_flat(item) for item in node] if is_table else []
        if all(isinstance(item, list) for item in node):
            names = ["time", name] if len(node[0]) == 2 else ["time"]
            names += [f"column {n + 1}" for n in range(len(names), max(map(len, node)))]
            return [dict(zip(names, row, strict=False)) for row in node]
        return [{name: item} for item in node] if not any(isinstance(item, dict | list) for item in node) else []
    if _is_by_time(node):
        records = (_flat(item) if isinstance(item, dict) else {name: item} for item in node.values())
        return [{"time": time} | record for time, record in zip(node, records, strict=True)]
    if node and all(isinstance(item, dict) and _is_by_time(item) for item in node.values()):
        by_time: dict[str, _Record] = {}
        for key, column in node.items():
            for time, item in column.items():
                by_time.setdefault(time, {"time": time})[key] = item
        return list(by_time.values())
    lists = {key: item for key, item in node.items() if isinstance(item, list) and item}
    columns = {key: item for key, item in lists.items() if not _is_nested_table(item)}
    if time := _time_key({key: item[0] for key, item in columns.items()}):
        columns = {key: item for key, item in columns.items() if len(item) == len(columns[time])}
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return []


def _is_nested_table(value: Any) -> bool:
    """Return whether a record's value is too large a structure to be its cells."""
    if isinstance(value, dict):
        return any(len(item) > 2 if isinstance(item, list) else _is_nested_table(item) for item in value.values())
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict | list)


def _is_by_time(node: dict[str, Any]) -> bool:
    """Return whether the node maps times to values or to records."""
    key = next(iter(node), "")
    return (is_date(shape_of(key)) or (key.isdigit() and len(key) >= 8)) and not isinstance(node[key], list)


def _is_by_name(node: dict[str, Any]) -> bool:
    """Return whether the node maps names, such as the numbers of sessions, to records that each have a time."""
    records = list(node.values())
    return len(records) > 1 and all(isinstance(item, dict) and _time_key(item) for item in records)


def _flat(record: _Record, path: str = "", depth: int = 0) -> _Record:
    """Return the record with each value named by its path: `{"cost": {"net": 5}}` as `{"cost.net": 5}`."""
    if depth > MOST_NESTING:
        raise too_deep()
    flat: _Record = {}
    for key, value in record.items():
        if isinstance(value, list) and len(value) in _INTERVALS_IN_A_DAY and not _is_nested_table(value):
            value = dict(enumerate(value, 1))
        flat |= _flat(value, f"{path}{key}.", depth + 1) if isinstance(value, dict) else {f"{path}{key}": value}
    return flat


def _has_value(record: _Record) -> bool:
    """Return whether the record has a number besides its time."""
    time = _time_key(record)
    return any(key != time and is_number(shape_of(cell_text(value))) for key, value in record.items())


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
