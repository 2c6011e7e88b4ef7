"""This module reads NEM12, the meter data file of Australia's electricity market, as a plain table.

Each row begins with the kind of its record. A 200 opens a channel of a meter, each 300 below it holds the intervals of
one day, and a 400 gives the quality of some of that day's intervals. See `publishers.py` for the sources.
"""

import re
from collections.abc import Iterator

import numpy as np

from hubloop.core.errors import bad_input
from hubloop.scenarios.series.grid import CellGrid, build_grid

FORM = "NEM12"
_DAY_MIN = 24 * 60
# The quality of a value that was not measured, and is written as 0.
_NULL = "N"
_EXPORT_AGAIN = "Export the file again, and do not save it from a spreadsheet."


def is_nem12(head: list[list[str]]) -> bool:
    """Return whether the rows begin with a channel and one of its days."""
    records = [row for row in head if row[0] != "100"][:2]
    return [row[0] for row in records] == ["200", "300"] and _is_channel(records[0])


def _is_channel(row: list[str]) -> bool:
    """Return whether a 200 record has a unit and an interval length in their places."""
    return len(row) > 8 and row[7].isalpha() and re.fullmatch("[0-9]{1,4}", row[8]) is not None


def read_nem12(grid: CellGrid) -> CellGrid:
    """Return a grid with a row for each interval of each channel."""
    return build_grid(_intervals(grid), f"{FORM} records", grid.delimiter)


def _intervals(grid: CellGrid) -> Iterator[tuple[int, list[str]]]:
    """Yield the header and the rows. A day is held back until the records on its quality have been read."""
    yield 0, ["start", "end", "nmi", "channel", "unit", "value"]
    channel: list[str] = []
    clocks: list[str] = []
    day: list[tuple[int, list[str]]] = []
    for line, record in grid.rows(np.arange(len(grid.lines))):
        if record[0] == "400":
            _blank_nulls(day, record, line)
            continue
        yield from day
        day = []
        if record[0] == "200":
            if not _is_channel(record) or not int(record[8]) or _DAY_MIN % int(record[8]):
                raise bad_input("this NEM12 channel has no unit and interval length", _EXPORT_AGAIN, line=line)
            channel = [record[1], record[4], record[7]]
            clocks = [f"{minute // 60:02}:{minute % 60:02}" for minute in range(0, _DAY_MIN + 1, int(record[8]))]
        elif record[0] == "300":
            day = [(line, row) for row in _day(record, channel, clocks, line)]
    yield from day


def _day(record: list[str], channel: list[str], clocks: list[str], line: int) -> Iterator[list[str]]:
    """Yield a row for each interval of a 300 record."""
    count = len(clocks) - 1
    values, quality = record[2 : 2 + count], "".join(record[2 + count : 3 + count])
    if len(values) < count or quality[:1].isdigit() or any(value[:1].isalpha() for value in values):
        raise bad_input(f"this NEM12 day does not have its channel's {count} values", _EXPORT_AGAIN, line=line)
    date = f"{record[1][:4]}-{record[1][4:6]}-{record[1][6:]}"
    for start, end, value in zip(clocks, clocks[1:], values, strict=False):
        yield [f"{date} {start}", f"{date} {end}", *channel, "" if quality == _NULL else value]


def _blank_nulls(day: list[tuple[int, list[str]]], record: list[str], line: int) -> None:
    """Empty the values of the day that a 400 record marks as not measured."""
    if record[3:4] == [_NULL]:
        if not re.fullmatch("[0-9]{1,4},[0-9]{1,4}", ",".join(record[1:3])):
            raise bad_input("this NEM12 record does not number its intervals", _EXPORT_AGAIN, line=line)
        for _, row in day[int(record[1]) - 1 : int(record[2])]:
            row[-1] = ""
