"""This module reads one column of a file and places it in time. Nothing here needs a run.

`read_column` chooses the table, the column and the rows, reads the numbers and their unit, has a `Placer` give each its
instant, and makes a `Signal` of them.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hubloop.core.errors import InputError, bad_input, did_you_mean
from hubloop.core.timeline import DAY_S, HOUR_S, Floats, Integers
from hubloop.scenarios.series.across import Across
from hubloop.scenarios.series.grid import counts_up
from hubloop.scenarios.series.limits import HEAD_ROWS, MAX_ROWS, check_limit
from hubloop.scenarios.series.numbers import is_no_value
from hubloop.scenarios.series.options import FileEntry, Stamps, flow
from hubloop.scenarios.series.publishers import stated_in
from hubloop.scenarios.series.signals import Rows, Signal, looks_like_counter, odd_values, to_signal
from hubloop.scenarios.series.stack import table_for
from hubloop.scenarios.series.stamps import Placer
from hubloop.scenarios.series.stated import UNIT_NAME, notes_of
from hubloop.scenarios.series.table import Table, faults_in
from hubloop.scenarios.series.time_columns import Clock, is_remark, read_clock
from hubloop.scenarios.series.units import Unit, unit_of
from hubloop.scenarios.series.zones import local, wall_of

_NAMES_A_SERIES = re.compile(
    r"(nmi|entity|statistic|sensor|device|meter|register|channel|series|variable|units?|eenheid|einheit)"
    r"[ _]?(id|name)?",
    re.IGNORECASE,
)
_NAMES_AN_ID = re.compile(r"nmi|mpan|ean|prm|(.*[ _])?id", re.IGNORECASE)
# How many choices a message lists.
_LISTED = 8
# How many other columns are searched for a counter, since each takes a pass over the file.
_MOST_COMPARED = 20


@dataclass(frozen=True)
class Column:
    """A column holds a file's values before `scale` and `offset`. It is cached and shared: do not change its arrays."""

    name: str
    # As written beside the values, if at all.
    unit_text: str
    # What the name, the cells or the notes say.
    unit: Unit | None
    # The rows as they stand in the file.
    rows: Rows
    # The same in time order as means over intervals; energy and counters are power by now.
    signal: Signal
    # As in `Placer`.
    zone_source: str
    side: Stamps
    other_side: Stamps | None
    notes: tuple[str, ...]


def read_column(entry: FileEntry, folder: Path, default_zone: str, years: range | None = None) -> Column:
    """Return the whole column. A typical year is laid on `years`, or else on the year of its first row."""
    with faults_in(entry.path_from(folder)):
        table = table_for(entry, folder, entry.column_names)
        years = years if is_typical(table, entry) else None
        # A number in `fill` matters to `_at_its_step`; which one does not.
        fill = 0.0 if isinstance(entry.fill, float) else None
        key = (entry.model_copy(update={"scale": 1.0, "offset": 0.0, "fill": fill}), default_zone, years)
        return table.keep(key, lambda: _read(table, entry, default_zone, years))


def is_typical(table: Table, entry: FileEntry) -> bool:
    """Return whether the file is a typical year: as the entry says, or else as the file does."""
    if entry.typical is False and not table.layout.has_year:
        raise bad_input("its dates have no year, so it is a typical year", "Remove `typical`.", key="typical")
    return (stated_in(table).typical or not table.layout.has_year) if entry.typical is None else entry.typical


def value_columns(table: Table, clock: Clock) -> list[int]:
    """Return the columns of numbers that are neither times nor labels, or the labels if there is nothing else."""
    columns = [at for at in range(len(table.names)) if at not in clock.columns and table.holds_numbers(at)]
    # Beside values without times, a column often numbers the rows.
    counters = [] if clock.columns else [at for at in columns if counts_rows(table, at)]
    return [at for at in columns if at not in counters and not _NAMES_AN_ID.fullmatch(table.names[at])] or columns


def counts_rows(table: Table, column: int) -> bool:
    """Return whether the column only numbers the rows."""
    return counts_up(table.sample(column).tolist())


def day_rows_of(table: Table, clock: Clock) -> Across | None:
    """Return the intervals of a table with a row a day.

    Where rows have times of day, such columns are something else.
    """
    return table.across if table.across and not (clock.wall_s % DAY_S).any() else None


def rows_where(table: Table, where: tuple[tuple[str, tuple[str, ...]], ...] | None) -> Integers:
    """Return the positions of the rows that have one of the wanted texts in each of the named columns."""
    picked = np.arange(len(table.rows))
    for name, wanted in where or ():
        codes, texts = pd.factorize(table.cells(table.find(name, "where"))[picked])
        known = [text.casefold() for text in texts]
        for text in wanted:
            if text.casefold() not in known:
                raise bad_input(f"no row has {text!r} in {name!r}", did_you_mean(text, texts[:1000]), key="where")
        picked = picked[np.isin(known, [text.casefold() for text in wanted])[codes]]
    return picked


@dataclass(frozen=True)
class _Numbers:
    """This record holds the numbers of the rows that were picked: one a row, or with `across` a row of them."""

    name: str
    columns: list[int]
    numbers: Floats
    unit_text: str
    unit: Unit | None
    across: Across | None = None


def _read(table: Table, entry: FileEntry, default_zone: str, years: range | None) -> Column:
    """Read the entry's values from the table, place them in time, and refuse what would mix several series."""
    clock, stated = read_clock(table, entry), stated_in(table)
    picked = rows_where(table, entry.where)
    notes = [*clock.notes, *stated.warnings, *_width_notes(table)]
    values = _day_values(table, clock, entry, picked, notes) or _column_values(table, clock, entry, picked, notes)
    if np.isnan(values.numbers).all():
        raise bad_input(f"column {values.name!r} has no numbers", "Choose another.", key="column")
    notes += [] if entry.time else _other_times(table, clock, values.columns[0])
    hint = _where_hint(table, clock, entry, picked, values)
    if entry.where is None and entry.duplicates is None:
        _refuse_several_series(table, values, picked, hint)

    placer = Placer(entry, stated, clock[picked], table.lines[picked], default_zone, years, notes)
    if values.across:
        rows = placer.day_rows(values.numbers, values.across)
    elif entry.start:
        rows = placer.bare(values.numbers, _positions(table, picked, entry))
    else:
        is_energy = entry.reading == "energy" or (entry.reading == "mean" and values.unit and values.unit.is_energy)
        counter = _counter_beside(table, clock, entry, picked, values) if is_energy and not entry.stamps else None
        rows = placer.stamped(values.numbers, table.names[values.columns[0]], counter)
    if rows.length_s is not None and entry.reading == "counter" and not entry.stamps:
        message = "a counter may have been read at either end of the file's intervals"
        raise bad_input(message, "Set `stamps: start` or `stamps: end`.", key="stamps")
    if entry.duplicates is None:
        _refuse_overlapping_tables(table, rows)
    rows = _at_its_step(rows, entry, notes)
    if is_typical(table, entry) and not years:
        year = int(local(rows.stamps_s[:1], rows.zone).year[0])
        years = range(year, year + 1)
    signal = to_signal(rows, entry, years, hint)
    how = (placer.zone_source, placer.side, placer.other_side)
    return Column(values.name, values.unit_text, values.unit, rows, signal, *how, tuple(notes))


def _column_values(table: Table, clock: Clock, entry: FileEntry, picked: Integers, notes: list[str]) -> _Numbers:
    """Return the numbers of the column that the entry names, or the sum of its columns.

    Codes for no value become NaN.
    """
    columns = [table.find(name, "column") for name in entry.column_names] or [_only_values(table, clock)]
    parts = []
    for column in columns:
        name = table.names[column]
        if column in clock.columns:
            raise bad_input(f"{name!r} holds the time", "Name a column of values.", key="column")
        if columns.count(column) > 1:
            raise bad_input(f"names {name!r} twice", "Name each column once.", key="column")
        numbers, unit_text = table.numbers(column, entry.decimal, picked)
        code = stated_in(table).missing.get(name)
        numbers[np.isin(numbers, entry.missing or ([] if code is None else [code]))] = np.nan
        unit = unit_for(table, column, unit_text, picked[~np.isnan(numbers)])
        parts.append(_Numbers(name, [column], numbers, unit_text, unit))
    across = table.across
    if across and across.is_sure and len(parts) == 1 and across.holds(columns[0]) and day_rows_of(table, clock):
        notes.append(f"{parts[0].name!r} is one interval of each day, but is read as the whole day. Remove `column`.")
    return parts[0] if len(parts) == 1 else _added(parts, entry, table.lines[picked], notes)


def _only_values(table: Table, clock: Clock) -> int:
    """Return the table's only column of values, or raise an error that lists the choices."""
    choices = value_columns(table, clock)
    if len(choices) != 1:
        remedy = did_you_mean("", [table.unique_name(at) for at in choices] or table.names)
        raise bad_input(f"has {len(choices)} columns of numbers", f"Set `column`. {remedy}", key="column")
    return choices[0]


def _added(parts: list[_Numbers], entry: FileEntry, lines: Integers, notes: list[str]) -> _Numbers:
    """Add up several columns.

    An empty cell is a gap, unless the columns take turns, as those of a day and a night tariff do.
    """
    units = {replace(part.unit, name=""): part for part in parts if part.unit}
    if len(units) > 1:
        names = " and ".join(repr(part.name) for part in units.values())
        raise bad_input(f"{names} are in different units", "Add only columns in one unit.", key="column")
    numbers = np.array([part.numbers for part in parts])
    total = numbers.sum(axis=0)
    if entry.reading != "counter":
        filled, in_use = (~np.isnan(numbers)).sum(axis=0), (np.nan_to_num(numbers) != 0).sum(axis=0)
        has_turn = filled == 1 if filled.max() == 1 else (in_use == 1) & (in_use.max() == 1)
        total = np.where(has_turn, np.nansum(numbers, axis=0), total)
        # In the sum, a code or a fault would no longer be known by its value.
        for part in parts:
            if np.isnan(part.numbers).all():
                notes.append(f"{part.name!r} has no values, so it adds nothing.")
            for text, which, remedy in odd_values(part.numbers):
                notes.append(f"in {part.name!r}, {text}, first on line {lines[which][0]}. {remedy}")
    name, columns = " + ".join(part.name for part in parts), [part.columns[0] for part in parts]
    return _Numbers(name, columns, total, parts[0].unit_text, next((part.unit for part in units.values()), None))


def _day_values(table: Table, clock: Clock, entry: FileEntry, picked: Integers, notes: list[str]) -> _Numbers | None:
    """Return the values of a table with a row a day, unless the entry names one of its columns as a daily series."""
    if not (across := day_rows_of(table, clock)):
        return None
    wanted = [name.casefold() for name in entry.column_names] or list(across.quantities)
    if not set(wanted) <= set(across.quantities):
        if across.is_sure and not all(map(table.has, entry.column_names)):
            remedy = "Remove `column`. If it holds several series, pick one with `where`."
            raise bad_input("has a row a day, with a column for each interval", remedy, key="column")
        return None
    if len(wanted) > 1:
        remedy = f"Set `column` to one. {did_you_mean('', across.quantities)}"
        raise bad_input(f"has {len(across.quantities)} quantities for each interval of a day", remedy, key="column")
    columns = across.quantities[wanted[0]]
    check_limit(len(picked) * len(columns), MAX_ROWS, "values in a series")
    numbers, unit_text = table.numbers_across(columns, entry.decimal, picked)
    numbers[np.isin(numbers, entry.missing or list(stated_in(table).missing.values())[:1])] = np.nan
    name = f"{table.names[min(columns)]} to {table.names[min(max(columns), len(table.layout.names) - 1)]}"
    if not across.is_sure and entry.interval != across.step_s:
        notes.append(
            f"the columns {name} are read as the intervals of each day. Set `interval: {across.step_s // 60}min` to "
            "confirm it, or `column` if each is a daily series."
        )
    return _Numbers(name, columns, numbers, unit_text, unit_for(table, columns[0], unit_text, picked), across)


def unit_for(table: Table, column: int, unit_text: str, rows: Integers) -> Unit | None:
    """Return the unit in a column's name or cells, or else in the nearest column of units, or else in the notes."""
    if unit := unit_of(f"{table.names[column]} {unit_text}".strip()):
        return unit
    notes = notes_of(table)
    at = _unit_column(table, column)
    texts = [] if at is None else _texts(table, at, rows)
    beside = unit_of(texts[0]) if len({text.casefold() for text in texts}) == 1 else None
    return beside or notes.unit_of(table.names[column]) or notes.unit_above(column) or notes.common_unit()


def _unit_column(table: Table, column: int) -> int | None:
    """Return the nearest column of units, and of two as near the one that follows.

    One with more in its name, such as `price_unit`, counts only for the column before it, or for one named like it.
    """
    stems = {at: UNIT_NAME.sub("", name).strip(" _-") for at, name in enumerate(table.names) if UNIT_NAME.search(name)}
    units = [at for at, stem in stems.items() if at == column + 1 or table.names[column].startswith(stem)]
    units = [at for at in units if not table.holds_numbers(at)]
    return min(units, key=lambda at: (abs(at - column), at < column), default=None)


def _texts(table: Table, column: int, rows: Integers) -> list[str]:
    """Return the distinct texts in these rows of a column, without those that stand for no value."""
    return [text for text in pd.unique(table.cells(column)[rows]) if not is_no_value(text)]


def _positions(table: Table, picked: Integers, entry: FileEntry) -> Integers:
    """Return how many intervals after the first each value without a time lies.

    An empty line is a value that is missing, unless all values are so spaced.
    """
    skipped = np.diff(table.lines) - np.diff(table.rows)
    if entry.where or not skipped.size:
        return np.arange(len(picked))
    spacing = 1 + max(int(skipped.min()), 0)
    return np.append(0, np.cumsum((1 + skipped.clip(0)) // spacing))


def _at_its_step(rows: Rows, entry: FileEntry, notes: list[str]) -> Rows:
    """Drop the empty cells of a column that has, say, hourly values in a table of quarter hours.

    A value is that of the clock's hour, whether it is in the hour's first row or its last, unless `shift` places it.
    """
    filled = np.flatnonzero(~np.isnan(rows.values))
    if entry.interval or isinstance(entry.fill, float) or entry.reading == "counter" or rows.length_s is not None:
        return rows
    # A dozen values show a rhythm, if at most every second cell has one.
    if not 12 <= len(filled) <= (len(rows.values) + 1) / 2:
        return rows
    spacing_s = np.abs(np.diff(rows.stamps_s[filled]))
    step_s = int(np.median(spacing_s))
    # A tenth of the values may be out of step, as around a gap or a change of the clock.
    if not 0 < step_s <= HOUR_S or ((spacing_s == step_s) & (np.diff(filled) > 1)).mean() < 0.9:
        return rows
    note = f"the column has a value only every {step_s // 60} minutes, so each is taken to last that long."
    # In an hour's other end row, the stamp is one row short of the hour, or one row past it if stamps are ends.
    row_s = int(np.median(np.abs(np.diff(rows.stamps_s))))
    is_placed = entry.shift == 0 or (entry.shift or 0) % step_s
    past_s = 0 if is_placed else int(np.median(wall_of(rows.stamps_s[filled], rows.zone) % step_s))
    if past_s and past_s == (row_s if rows.at_end else step_s - row_s):
        rows = replace(rows, stamps_s=rows.stamps_s - past_s + step_s * rows.at_end)
        note += f" It is moved by {(step_s - row_s) // 60} minutes, to fill the clock's interval in which its row lies."
    notes.append(f"{note} To place it otherwise, set `shift`, which counts from its stamp." if past_s else note)
    return rows[filled]


def _counter_beside(table: Table, clock: Clock, entry: FileEntry, picked: Integers, values: _Numbers) -> str | None:
    """Return the name of a counter whose rise since the row before gives the values, in whatever unit.

    The values must fit that rise five times better than the rise to the next row, which a level load never does.
    """
    first = np.argsort(clock.wall_s[picked] - np.nan_to_num(clock.offset_s[picked]), kind="stable")[:HEAD_ROWS]
    energy = values.numbers[first]
    for at in [at for at in value_columns(table, clock) if at not in values.columns][:_MOST_COMPARED]:
        with suppress(InputError), np.errstate(all="ignore"):
            readings = table.numbers(at, entry.decimal, picked[first])[0]
            rises = np.diff(readings) * np.nansum(energy[1:]) / np.nansum(np.diff(readings))
            misfit_before, misfit_after = (np.nansum(np.abs(rises - part)) for part in (energy[1:], energy[:-1]))
            if looks_like_counter(readings) and 5 * misfit_before < misfit_after > 0.01 * np.nansum(energy):
                return table.names[at]
    return None


def _other_times(table: Table, clock: Clock, column: int) -> list[str]:
    """Return a warning if other times may be those of the values, and not the times that they are read at.

    It is an error where both have one name, or where the others end half-way down, as a shorter table's do.
    """
    sides = [side for side in table.sides if clock.columns and side.first_column <= column]
    if len(table.sides) < 2 or not sides or set(sides[-1].time_columns) & set(clock.columns):
        return []
    at, read_at = sides[-1].time_columns[0], clock.columns[0]
    is_same_time = is_remark(table.names[at]) or is_remark(table.names[max(at, read_at)])
    if is_same_time or np.array_equal(table.cells(at), table.cells(read_at)):
        return []
    used, other = ([table.unique_name(at) for at in times] for times in (clock.columns, sides[-1].time_columns))
    remedy = f"Set `time: {flow(other)}` if those are its times, or else `time: {flow(used)}`."
    message = f"{table.names[column]!r} is read at the times in {used[0]!r}, but stands beside {other[0]!r}"
    if table.names[at] == table.names[read_at] or not any(table.cells(at)[len(table.rows) // 2 + 1 :]):
        raise bad_input(message, remedy, key="time")
    return [f"{message}. {remedy}"]


def _refuse_several_series(table: Table, values: _Numbers, picked: Integers, hint: str) -> None:
    """Raise an error if a column such as `meter` or `unit` shows that the rows belong to several series.

    Series that are logged at different moments would otherwise merge without a trace.
    """
    rows = picked[~np.isnan(values.numbers).reshape(len(picked), -1).all(axis=1)]
    unit_column = _unit_column(table, values.columns[0])
    for at, name in enumerate(table.names):
        if at in values.columns or (UNIT_NAME.fullmatch(name) and at != unit_column):
            continue
        if _NAMES_A_SERIES.fullmatch(name) and not table.holds_numbers(at):
            texts = _texts(table, at, rows)
            if len({text.casefold() for text in texts}) > 1:
                remedy = hint or _pick_one([{table.unique_name(at): text} for text in texts[: _LISTED + 1]])
                raise bad_input(f"holds {len(texts)} series, told apart by {name!r}", remedy, key="where")


def _refuse_overlapping_tables(table: Table, rows: Rows) -> None:
    """Raise an error if the tables under one header cover the same times.

    They are one series only if they follow each other in time, as joined exports do.
    """
    if len(table.blocks) < 2:
        return
    block = np.searchsorted(list(table.blocks.values()), rows.lines, "right")
    frame = pd.DataFrame({"block": block, "time": rows.stamps_s, "value": rows.values}).dropna()
    frame = frame.drop_duplicates(["time", "value"]).sort_values("time", kind="stable")
    changes = np.count_nonzero(np.diff(frame["block"]))
    # Tables in a row change once each, or a few times where they meet. Tables for the same times keep changing.
    if changes >= frame["block"].nunique() + max(2, frame["block"].value_counts().min() / 2):
        choices = [f"`table: {number}` (from line {line})" for number, line in table.blocks.items()]
        remedy = f"Set {' or '.join(choices[:_LISTED])}; or `duplicates: sum` to add them."
        raise bad_input(f"holds {len(choices)} tables for the same times, one below the other", remedy, key="table")


def _where_hint(table: Table, clock: Clock, entry: FileEntry, picked: Integers, values: _Numbers) -> str:
    """Return a remedy for duplicates, if other columns tell apart the series that share their times.

    Columns are added to the time one by one, for as long as each removes a tenth or more of the duplicates. They
    explain the duplicates once 5 % or fewer are left, which allows for a repeated hour and a few faulty rows.
    """
    times = pd.DataFrame({"": clock.wall_s[picked] - np.nan_to_num(clock.offset_s[picked])})
    twins = left = int(times.duplicated().sum())
    if twins < len(picked) / 4:
        return ""
    labels = [at for at in range(min(len(table.names), 50)) if at not in (*values.columns, *clock.columns)]
    cells = {at: table.cells(at)[picked] for at in labels}
    # Columns with few texts come first, since a column of values tells rows apart as well.
    for at in sorted(labels, key=lambda at: (table.holds_numbers(at), len(set(cells[at])))):
        trial = times.assign(**{table.unique_name(at): cells[at]})
        if len(set(cells[at])) <= len(picked) / 2 and (fewer := int(trial.duplicated().sum())) < 0.9 * left:
            times, left = trial, fewer
        if left <= twins / 20:
            given = {name: list(texts) if len(texts) > 1 else texts[0] for name, texts in entry.where or ()}
            series = times.iloc[:, 1:].drop_duplicates()[: _LISTED + 1].to_dict("records")
            return _pick_one([given | labelled for labelled in series if all(labelled.values())])
    return ""


def _pick_one(choices: list[dict[str, Any]]) -> str:
    """Return the remedy that offers each choice as a `where`."""
    if not choices:
        return ""
    listed = " or ".join(f"`where: {flow(choice)}`" for choice in choices[:_LISTED])
    return f"Pick one with {listed}{', and so on' * (len(choices) > _LISTED)}."


def _width_notes(table: Table) -> list[str]:
    """Return a warning if some row has another number of cells than most, which may have shifted its values."""
    widths = table.grid.widths[table.rows]
    usual = int(np.bincount(widths).argmax())
    odd = np.flatnonzero((widths != usual) & (widths > 1))
    if not table.grid.delimiter or not odd.size or min(usual, widths[odd].min()) >= len(table.layout.names):
        return []
    if table.across and len(odd) <= max(2, len(widths) / 100):
        return []
    return [
        f"line {table.lines[odd[0]]} has {widths[odd[0]]} cells where most have {usual}; "
        "check that none has slipped into another column."
    ]
