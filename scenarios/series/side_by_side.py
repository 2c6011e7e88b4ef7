"""This module finds the tables that stand side by side in one file, each with its own times.

Such a table begins at a column of times that follows a column of values. So may an end or a date of export within one
table, so it is taken for sure only if its name repeats that of the first times, or an empty column comes before it.
"""

import re
from dataclasses import dataclass

from hubloop.scenarios.series.dates import is_clock, is_date
from hubloop.scenarios.series.grid import shape_of
from hubloop.scenarios.series.layout import TIME_NAME
from hubloop.scenarios.series.numbers import is_no_value, is_number


@dataclass(frozen=True)
class Side:
    """A side is one of the tables that stand beside each other."""

    first_column: int
    # Its date, and its time of day and its ends if they follow in columns of their own.
    time_columns: list[int]
    is_sure: bool


def find_sides(rows: list[list[str]], names: list[str], anchor: int) -> list[Side]:
    """Return the tables from left to right, as the first rows of data show them. Nearly always there is one."""
    shapes = [next((shape_of(row[at]) for row in rows if any(row[at : at + 1])), "") for at in range(len(names))]
    # pandas and spreadsheets tell equal names apart by a number.
    stems = [re.sub(r"[\W\d_]+$", "", name).casefold() for name in names]
    sides: list[Side] = []
    has_values = False
    for at, shape in enumerate(shapes):
        is_like_anchor = stems[at] == stems[anchor] and TIME_NAME.search(names[at]) and shape == shapes[anchor]
        is_time = at == anchor or is_date(shape) or is_like_anchor
        if is_time and not sides:
            sides.append(Side(0, [at], True))
        elif is_time and has_values:
            first = sides[0].time_columns[0]
            is_repeat = any(stems[column] in stems[at : at + 2] for column in sides[0].time_columns)
            is_apart = not shapes[at - 1] and stems[at - 1] == "column"
            # What stands before the first table's times, such as a meter's number, may stand before these too.
            begins = at - first if is_repeat and stems[at - first] == stems[0] else at
            sides.append(Side(begins, [at], is_repeat or is_apart))
            has_values = False
        elif sides and (is_time or (":" in shape and is_clock(shape))):
            sides[-1].time_columns.append(at)
        elif sides:
            has_values |= is_number(shape) or is_no_value(shape)
    return sides


def columns_around(sides: list[Side], column: int, width: int) -> range:
    """Return the columns of the side in which this column lies."""
    starts = [side.first_column for side in sides]
    return range(max(at for at in starts if at <= column), min((at for at in starts if at > column), default=width))
