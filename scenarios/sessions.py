"""This module reads charging sessions from a list, a DataFrame or a file. Files follow the rules of a series' files."""

import datetime as dt
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, ValidationInfo, ValidatorFunctionWrapHandler, WrapValidator, model_validator

from hubloop.core.errors import InputError, Problem, bad_input, show
from hubloop.core.fields import Context, NonNegative, Positive, Settings, context_of
from hubloop.core.limits import LARGEST_NUMBER, MOST_FAULTS
from hubloop.core.period import Moment, instant_s
from hubloop.core.timeline import DAY_S, Flags, Floats, Integers, Timeline
from hubloop.core.wording import count
from hubloop.scenarios.series.column import rows_where, unit_for
from hubloop.scenarios.series.coverage import warn
from hubloop.scenarios.series.dates import DateReader, is_date
from hubloop.scenarios.series.grid import Cells, having
from hubloop.scenarios.series.numbers import is_number, parse_numbers
from hubloop.scenarios.series.options import Name, Names, TableOptions, checked
from hubloop.scenarios.series.publishers import stated_in
from hubloop.scenarios.series.stack import read_table
from hubloop.scenarios.series.table import Table, faults_in
from hubloop.scenarios.series.zones import NO_TIME, instants_of, label, zone_named, zones_in

_TIME_KEYS = ("arrive", "depart", "stated_depart")
_ZONE_COLUMN = re.compile(r"time[ _]?zone|zeitzone|(?:\b|_)tz$", re.IGNORECASE)
_EMPTY_TIMES = ("", "-", "n/a", "na", "nan", "nat", "none", "null")
# What databases write for a date that is not known.
_NO_DATE = re.compile(r"0000|0001-|9999|(\d\d\W\d\d\W)?1899")
_LATE_DAY = re.compile(r"(?<![\d:])(29|30|31)(?!\d)")


def _instant(value: Any, as_moment: ValidatorFunctionWrapHandler, info: ValidationInfo) -> dt.datetime:
    """Return a session's time in UTC. Unlike a run's start, it may have seconds."""
    moment = None
    with suppress(TypeError, ValueError):
        moment = dt.datetime.fromisoformat(value.isoformat() if isinstance(value, dt.datetime) else value)
    if moment is None or not 1900 <= moment.year < 2200:
        moment = as_moment(value)
    return _utc(instant_s(moment, context_of(info).timeline.timezone, key=""))


def _utc(instant_s: float) -> dt.datetime:
    return dt.datetime(1970, 1, 1, tzinfo=dt.UTC) + dt.timedelta(seconds=instant_s)


_Instant = Annotated[Moment, WrapValidator(_instant)]


class Session(Settings):
    """One vehicle's stay at a charger."""

    arrive: _Instant
    """When it is plugged in, in local time unless an offset is given."""
    depart: _Instant
    """When it really leaves."""
    energy_kwh: NonNegative
    """The energy that it is owed by then, at the bus."""
    stated_depart: _Instant | None = None
    """When its driver says that it will leave. Controllers are told this in place of `depart`."""
    spare_kwh: NonNegative = 0
    """How far below its level on arrival it may be discharged."""

    @model_validator(mode="after")
    def _leaves_after_it_arrives(self) -> Self:
        for key, moment in (("depart", self.depart), ("stated_depart", self.stated_depart)):
            if moment is not None and moment <= self.arrive:
                raise bad_input("is not after `arrive`", "Give a later time.", key=key)
        return self


def _column_or_amount(value: Any) -> Any:
    if value is None or isinstance(value, str) or (type(value) in (int, float) and 0 <= value <= LARGEST_NUMBER):
        return value
    raise bad_input("is neither a column nor an energy", "Give a column's name, or a number of kWh from 0 up.")


class SessionFile(TableOptions):
    """A table with one session a row."""

    arrive: Names = ("arrive",)
    """The column with the arrival, or the two with its date and its time."""
    depart: Names = ("depart",)
    """The column or columns with the departure."""
    stated_depart: Names | None = None
    """The column or columns with the stated departure, whose cells may be empty. Default: `stated_depart`, if the
    file has it."""
    energy_kwh: Name = "energy_kwh"
    """The column with the energy that is owed."""
    spare_kwh: Annotated[str | float | None, BeforeValidator(_column_or_amount)] = None
    """The column with the energy that may be discharged, or one number of kWh for all sessions. Default: `spare_kwh`,
    if the file has it."""
    scale: Positive = 1.0
    """The factor that gives kWh, such as 0.001 for Wh."""


def _read_sessions(entry: SessionFile, context: Context) -> list[Session]:
    """Return the sessions of a file, or raise an error that names the line of each faulty one."""
    path = entry.path_from(context.folder)
    with faults_in(path):
        table = read_table(entry, context.folder, (*entry.arrive, *entry.depart, entry.energy_kwh), is_log=True)
        context.files.append(path)
        rows = rows_where(table, entry.where)
        lines = table.lines[rows]
        times_s, unread = _read_times(table, rows, entry, context)
        times_s += entry.shift or 0
        column = table.find(entry.energy_kwh, "energy_kwh")
        energies_kwh, unit_text = _read_kwh(table, column, rows, entry, unread)
        spares_kwh = _read_spares(table, rows, entry, unread)
        is_odd = _odd_rows_elsewhere(times_s, energies_kwh, lines, unread, context.timeline)
    if is_odd.any():
        where = f"{count(int(is_odd.sum()), 'faulty row')} outside the run, first on line {lines[is_odd][0]}"
        warn(context, entry.file, f"left out {where}.")
        times_s, energies_kwh, spares_kwh = times_s[:, ~is_odd], energies_kwh[~is_odd], spares_kwh[~is_odd]
    if "scale" not in entry.model_fields_set and energies_kwh.size:
        named = f"{table.names[column]} {unit_text}".strip()
        unit = unit_for(table, column, unit_text, rows)
        if unit and unit.doubt:
            warn(context, entry.file, unit.doubt)
        elif unit and unit.is_energy and unit.scale != 1:
            warn(context, entry.file, f"{named!r} is in {unit.name}, but is read as kWh. Set `scale: {unit.scale:g}`.")
        elif np.median(energies_kwh) > 1000:
            warn(context, entry.file, f"most values of {named!r} are above 1,000 kWh. For Wh, set `scale: 0.001`.")
    return [
        Session.model_construct(
            arrive=_utc(arrive_s),
            depart=_utc(depart_s),
            energy_kwh=energy_kwh,
            stated_depart=None if np.isnan(stated_s) else _utc(stated_s),
            spare_kwh=spare_kwh,
        )
        for arrive_s, depart_s, stated_s, energy_kwh, spare_kwh in np.c_[times_s.T, energies_kwh, spares_kwh].tolist()
    ]


def _read_kwh(table: Table, at: int, rows: Integers, entry: SessionFile, unread: list[Problem]) -> tuple[Floats, str]:
    """Return a column's energies and their written unit, and add cells such as <0.1 or -3 to `unread`."""
    cells, amounts = table.cells(at)[rows], np.full(rows.size, np.nan)
    is_odd = having(cells, lambda shape: "0" in shape and shape != "#DIV/0!" and not is_number(shape))
    amounts[~is_odd], unit_text = table.numbers(at, entry.decimal, rows[~is_odd])
    kwh, noun = amounts * entry.scale, "energy" if at == table.find(entry.energy_kwh, "energy_kwh") else "spare energy"
    for row in np.flatnonzero(is_odd | (kwh < 0) | (kwh > LARGEST_NUMBER)):
        message = f"{show(cells[row])} is not a number" if is_odd[row] else f"the {noun} is {kwh[row]:g} kWh"
        unread.append(Problem(message, "Correct the row, or remove it.", line=int(table.lines[rows[row]])))
    return kwh, unit_text


def _read_spares(table: Table, rows: Integers, entry: SessionFile, unread: list[Problem]) -> Floats:
    """Return the energy that each vehicle can spare, and add faulty cells to `unread`. An empty cell means none."""
    if isinstance(entry.spare_kwh, float):
        return np.full(rows.size, entry.spare_kwh)
    if (column := table.find_optional(entry.spare_kwh, "spare_kwh")) is None:
        return np.zeros(rows.size)
    return np.nan_to_num(_read_kwh(table, column, rows, entry, unread)[0])


def _read_times(table: Table, rows: Integers, entry: SessionFile, context: Context) -> tuple[Floats, list[Problem]]:
    """Return seconds since 1970, with a row for each of `_TIME_KEYS` and a column for each session.

    A time that is not given is NaN. So is one that cannot be read, which also comes back as a problem.

    A time that occurs twice when the clocks go back is the earlier one, unless a departure would then not follow its
    arrival.
    """
    columns = {key: [table.find(name, key) for name in getattr(entry, key) or ()] for key in _TIME_KEYS}
    if entry.stated_depart is None and table.has("stated_depart"):
        columns["stated_depart"] = [table.find("stated_depart", "stated_depart")]
    cells = np.full((len(_TIME_KEYS), rows.size), "", dtype=object)
    for position, key in enumerate(_TIME_KEYS):
        parts = [table.cells(column)[rows] for column in columns[key]]
        if len(parts) > 1:
            # A spreadsheet writes a date alone as its midnight.
            parts[0] = np.array([cell.removesuffix("00:00:00").rstrip(" T") for cell in parts[0]], dtype=object)
        if parts:
            by_row = zip(*parts, strict=True)
            cells[position] = ["" if row[-1].lower() in _EMPTY_TIMES else " ".join(row) for row in by_row]
    all_lines = np.broadcast_to(table.lines[rows], cells.shape)
    is_given, is_unread = cells != "", _are_no_dates(cells, entry.dates)
    unread = [
        Problem(f"{show(text)} is not a date or time", "Write it like 2024-03-31 14:00.", line=int(line))
        for text, line in zip(cells[is_unread], all_lines[is_unread], strict=True)
    ]
    # A stay on a day such as 30 February is faulty, but lies in the days after the 28th.
    stand_ins = np.array([_LATE_DAY.sub("28", cell, count=1) for cell in cells[0]], dtype=object)
    is_placed = is_unread[0] & (is_unread[1] | ~is_given[1]) & ~_are_no_dates(stand_ins, entry.dates)
    cells[0, is_placed], is_unread[0, is_placed] = stand_ins[is_placed], False
    if not (is_given := is_given & ~is_unread).any():
        return np.full(cells.shape, np.nan), unread
    # All are read at once, so that one order of day and month holds for the whole file.
    texts, lines = cells[is_given], all_lines[is_given]
    reader = DateReader(lines, entry.dates, entry.timezone is not None)
    if having(texts, is_number).all():
        decimal = "," if any("," in text for text in texts) else "."
        moments = reader.read_numbers(texts, parse_numbers(texts, lines, decimal, lambda _: None)[0])
    else:
        moments = reader.read(texts)[0]
    if moments.day is None:
        remedy = "Name both columns: `arrive: [date, time]`."
        raise bad_input(f"{show(texts[0])} has no date", remedy, line=int(lines[0]))
    warn(context, entry.file, *reader.notes)
    wall_s, offset_s = np.zeros(cells.shape, dtype=np.int64), np.full(cells.shape, np.nan)
    wall_s[is_given], offset_s[is_given] = moments.wall_s, moments.offset_s
    zone = entry.timezone or _zone_in_header(table, columns["arrive"]) or stated_in(table).zone
    if not zone and np.isnan(moments.offset_s).any():
        warn(context, entry.file, *stated_in(table).doubts_about(context.timeline.timezone))
    zone = zone or context.timeline.timezone
    earlier_s, later_s = np.full((2, *cells.shape), np.nan)
    for position, key in enumerate(_TIME_KEYS):
        key_zone = entry.timezone or _zone_in_header(table, columns[key]) or zone
        has_time, key_offset_s = is_given[position], offset_s[position]
        if not entry.timezone and has_time.any() and np.isnan(key_offset_s).all():
            key_offset_s[has_time], key_zone = _by_zone_column(table, columns[key][-1], rows[has_time], key_zone)
        instants_s = instants_of(wall_s[position, has_time], key_offset_s[has_time], key_zone)
        earlier_s[position, has_time], later_s[position, has_time] = np.where(instants_s == NO_TIME, np.nan, instants_s)
    for at in np.flatnonzero(np.isnan(earlier_s[is_given])):
        message = f"{show(texts[at])} is a time that the clock skips in {zone}"
        unread.append(Problem(message, "Correct it, or set `timezone`.", key="timezone", line=int(lines[at])))
    if (is_doubtful := (earlier_s < later_s)[is_given]).any():
        text = f"line {lines[is_doubtful].min()} has a time that occurs twice when the clocks go back"
        warn(context, entry.file, f"{text}. Such a time is read as the first that can be meant.")
    earlier_s[1, is_placed] = earlier_s[0, is_placed] + 5 * DAY_S
    is_before_arrival = earlier_s <= earlier_s[0]
    is_before_arrival[0] = False
    return np.asarray(np.where(is_before_arrival, later_s, earlier_s), dtype=float), unread


def _are_no_dates(cells: Cells, order: str | None) -> Flags:
    """Return the few cells among written dates that are none, such as `charging`, 0000-00-00 or 30 February."""
    flat = cells.ravel()
    is_dated = having(flat, is_date) & np.array([not _NO_DATE.match(cell) for cell in flat], dtype=bool)
    if is_dated.any():
        is_dated[is_dated] = ~DateReader(np.flatnonzero(is_dated), order, True).are_impossible(flat[is_dated])
    is_other = (flat != "") & ~is_dated
    return np.asarray(is_other & (is_other.sum() < is_dated.sum() / 2)).reshape(cells.shape)


def _zone_in_header(table: Table, columns: list[int]) -> str | None:
    return zone_named(" ".join(table.names[column] for column in columns))


def _by_zone_column(table: Table, time_column: int, rows: Integers, zone: str) -> tuple[Floats, str]:
    """Return each row's offset from UTC, or else NaN and a zone, by the nearest column such as `Start Time Zone`."""
    columns = [at for at, name in enumerate(table.names) if _ZONE_COLUMN.search(name)]
    if not columns:
        return np.full(rows.size, np.nan), zone
    column = min(columns, key=lambda at: (abs(at - time_column), at < time_column))
    offset_s, named = zones_in(table.cells(column)[rows], table.names[column], table.lines[rows])
    return offset_s, named or zone


def _odd_rows_elsewhere(
    times_s: Floats, energies_kwh: Floats, lines: Integers, unread: list[Problem], timeline: Timeline
) -> Flags:
    """Return the faulty rows that cannot touch the run, and raise an error for those that may.

    A stay without a sound end or beginning is taken to last as long as the longest in the log, and at least a day.
    """
    arrive_s, depart_s, stated_s = times_s
    is_sound = (depart_s > arrive_s) & ~(stated_s <= arrive_s) & ~np.isnan(energies_kwh)
    is_sound &= ~np.isin(lines, [problem.line or 0 for problem in unread])
    longest_s = (depart_s - arrive_s)[is_sound].max(initial=DAY_S)
    from_s = np.where(np.isnan(arrive_s), depart_s - longest_s, arrive_s)
    until_s = np.where(depart_s >= from_s, depart_s, from_s + longest_s)
    is_elsewhere = (until_s < timeline.start_s) | (from_s >= timeline.end_s)
    problems: list[Problem] = []
    # Where most rows are faulty, the keys name the wrong columns.
    for at in np.flatnonzero(~is_sound & ~(is_elsewhere & (2 * is_sound.sum() >= lines.size)))[:MOST_FAULTS]:
        faults = _faults(times_s[:, at], energies_kwh[at], timeline.timezone)
        in_row = [problem for problem in unread if problem.line == lines[at]]
        remedy = "Correct the row, or remove it."
        problems += in_row or [Problem(fault, remedy, line=int(lines[at])) for fault in faults]
    if problems:
        raise InputError(*problems)
    return np.asarray(~is_sound)


def _faults(times_s: Floats, energy_kwh: float, zone: str) -> list[str]:
    """Say what a session lacks, and whether it leaves before it arrives."""
    arrive_s, depart_s, stated_s = times_s
    needed = {"arrival": arrive_s, "departure": depart_s, "energy": energy_kwh}
    faults = [f"has no {what}" for what, value in needed.items() if np.isnan(value)]
    return faults + [
        f"the {what}, {label(end_s, zone)}, is not after the arrival, {label(arrive_s, zone)}"
        for what, end_s in (("departure", depart_s), ("stated departure", stated_s))
        if end_s <= arrive_s
    ]


def _from_any_form(spec: object, info: ValidationInfo) -> object:
    """Turn a DataFrame or a file into a list of sessions, and leave a list as it is."""
    if isinstance(spec, pd.DataFrame):
        return [{key: cell for key, cell in row.items() if not pd.isna(cell)} for row in spec.to_dict("records")]
    if isinstance(spec, Mapping) and "file" not in spec and "arrive" in spec:
        raise bad_input("should be a list of sessions, or name a file", "Write [{arrive: …}] or {file: …}.")
    if isinstance(spec, str | Path | Mapping):
        entry = checked(SessionFile, spec if isinstance(spec, Mapping) else {"file": spec})
        return _read_sessions(entry, context_of(info))
    return spec


class _SessionsSchema:
    """This annotation adds the two forms that name a file to the JSON Schema."""

    def __get_pydantic_json_schema__(self, core: object, handler: Any) -> dict[str, Any]:
        return {"anyOf": [handler(core), SessionFile.model_json_schema(), {"type": "string"}]}


Sessions = Annotated[tuple[Session, ...], BeforeValidator(_from_any_form), _SessionsSchema()]
