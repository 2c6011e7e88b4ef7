"""This module reads forecasts with their times of issue: a row for each issue, time and, in an ensemble, member."""

import math
import re
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from hubloop.core.errors import amending, bad_input, did_you_mean, show
from hubloop.core.fields import Context, Number
from hubloop.core.timeline import DAY_S, HOUR_S, Floats, Integers, Timeline
from hubloop.scenarios.series.column import rows_where, unit_for
from hubloop.scenarios.series.coverage import Pieces, warn
from hubloop.scenarios.series.dates import is_date
from hubloop.scenarios.series.grid import having
from hubloop.scenarios.series.options import FileOptions, Interval, Name, Names, TableOptions, flow
from hubloop.scenarios.series.publishers import stated_in
from hubloop.scenarios.series.stack import read_table
from hubloop.scenarios.series.table import Table, faults_in
from hubloop.scenarios.series.time_columns import is_end, read_clock, words_in
from hubloop.scenarios.series.zones import instants_of

_PLAIN_NUMBER = re.compile("[-+]?0{1,9}([.,]0+)?")
# The units of lead times, in names such as `lead_hours` or `fhr`, and in cells such as 3h or PT15M.
_LEAD_UNITS_S = {
    r"d|days?|tage?": DAY_S,
    r"h|f?hrs?|hours?|hors|stunden?|heures?": HOUR_S,
    r"m|mins?|minutes?|minuten": 60,
    r"s|secs?|seconds?": 1,
}
_MELT = " If it has a column for each lead time, save it with a row for each (pandas.melt), and set `time` to the lead."


class IssueFile(TableOptions):
    """Forecasts with their times of issue. The defaults read the `forecasts.csv` of a run."""

    issued: Names = ("issued",)
    """The column with the time at which each forecast became known, or with its lead time. A list names a
    column of dates and one of hours."""
    time: Names = ("time",)
    """The column with the time from which a value holds, until the next of its forecast; or with its lead time."""
    lead_unit: Interval | None = None
    """How long a lead time of 1 is, such as 1h. Default: what the column's name or cells say."""
    stamps: Literal["start", "end"] | None = None
    """Whether a value holds from its time or up to it. Default: what the file says, else the start."""
    column: Name = "kw"
    """The column with the values."""
    member: Name | None = None
    """The column that tells the members of an ensemble apart. By default `member`, if the file has one."""
    scale: Number = 1.0
    """What each value is multiplied by."""
    offset: Number = 0.0
    """What is then added to each value."""


class Issue(NamedTuple):
    """An issue is one forecast as it was published, on the steps of the run."""

    # The first step at whose start it is known, and the first that it has a value for.
    known_from: int
    first: int
    # A row for each member; NaN where it has no value.
    values: Floats

    @property
    def end(self) -> int:
        """Return the step after the last that it has a value for."""
        return self.first + int(self.values.shape[1])


def read_issues(entry: IssueFile, name: str, context: Context) -> list[Issue]:
    """Return the issues that bear on the run, the oldest first.

    Where the file has a column `device`, only its rows for `name` count. An issue's last value lasts as long as the one
    before it. Where the times are ends, its first value lasts as long as the second.
    """
    path, timeline = entry.path_from(context.folder), context.timeline
    with faults_in(path):
        table = read_table(entry, context.folder, (*entry.issued, *entry.time))
        key = ("issues", entry, name, timeline.timezone)
        rows, at_end, notes = table.keep(key, lambda: _read_rows(table, entry, name, timeline.timezone))
    context.files.append(path)
    warn(context, entry.file, *notes)
    issued_s, time_s = (np.asarray(rows.index.get_level_values(level), dtype=np.int64) for level in (0, 1))
    values = rows.to_numpy()
    firsts = np.flatnonzero(np.diff(issued_s, prepend=issued_s[0] - 1))
    gaps_s = np.delete(np.diff(time_s), firsts[1:] - 1)
    usual_gap_s = int(np.median(gaps_s)) if gaps_s.size else timeline.step_s
    issues = []
    for first, end in zip(firsts, [*firsts[1:], issued_s.size], strict=True):
        stamps_s = time_s[first:end]
        spacing_s = np.diff(stamps_s) if end - first > 1 else [usual_gap_s]
        opens_s, closes_s = stamps_s[0] - spacing_s[0], stamps_s[-1] + spacing_s[-1]
        cuts_s = np.append(opens_s, stamps_s) if at_end else np.append(stamps_s, closes_s)
        if issued_s[first] < timeline.end_s and cuts_s[-1] > timeline.start_s:
            issues.append(_on_steps(int(issued_s[first]), cuts_s, values[first:end].T, timeline))
    return [issue for issue in issues if issue.values.size]


def _on_steps(issued_s: int, cuts_s: Integers, members: Floats, timeline: Timeline) -> Issue:
    """Return an issue with its means over the steps that it covers wholly."""
    known_from, first = (max(math.ceil((s - timeline.start_s) / timeline.step_s), 0) for s in (issued_s, cuts_s[0]))
    end = min((cuts_s[-1] - timeline.start_s) // timeline.step_s, timeline.count)
    if end <= first:
        return Issue(known_from, first, np.zeros((len(members), 0)))
    edges_s = timeline.edges_s[first : end + 1]
    return Issue(known_from, first, np.array([Pieces(cuts_s, member).means(edges_s) for member in members]))


def _read_rows(table: Table, entry: IssueFile, name: str, zone: str) -> tuple[pd.DataFrame, bool, list[str]]:
    """Return the values by issue and time with a column for each member, whether the times are ends, and warnings."""
    # Numbered names such as h1 and h2 may be lead times, hours of the clock or members, so they are never read as any.
    hint = _MELT if sum(bool(re.search(r"\d", name)) for name in table.names) > 1 else ""
    with amending(remedy=lambda problem: problem.remedy + hint):
        if [table.find(name, "issued") for name in entry.issued] == [table.find(name, "time") for name in entry.time]:
            raise bad_input("names the same column as `time`", "Name the column with the time of issue.", key="issued")
    rows, members = _device_rows(table, entry, name), table.find_optional(entry.member, "member")
    member = "" if members is None else table.cells(members)[rows]
    if (lead_s := _lead_s(table, entry, entry.time, rows)) is not None:
        issued = _instants(table, entry, entry.issued, rows, zone)
        time = _Instants(issued.later_s + lead_s, issued.later_s + lead_s, are_ends=is_end(entry.time[0]))
    elif (lead_s := _lead_s(table, entry, entry.issued, rows)) is not None:
        time = _instants(table, entry, entry.time, rows, zone)
        issued = _Instants(time.later_s - lead_s, time.later_s - lead_s)
        time = time._replace(earlier_s=time.later_s)
    else:
        issued, time = (_instants(table, entry, column, rows, zone) for column in (entry.issued, entry.time))
    # Where the clocks go back, a forecast is not known too early, and the second row with a time means the later one.
    frame = pd.DataFrame({"issued": issued.later_s, "time": time.earlier_s, "member": member})
    frame["time"] = np.where(frame.duplicated(), time.later_s, time.earlier_s)
    if (is_twice := frame.duplicated().to_numpy()).any():
        remedy = "Choose rows with `where`, or name the column of an ensemble's members with `member`."
        raise bad_input("has the issue and time of an earlier row", remedy, line=int(table.lines[rows][is_twice][0]))
    frame[["issued", "time"]] += entry.shift or 0
    numbers, unit_text = table.numbers(column := table.find(entry.column, "column"), entry.decimal, rows)
    frame["value"] = numbers * entry.scale + entry.offset
    by_member = frame.pivot(index=["issued", "time"], columns="member", values="value").sort_index()
    notes = list(dict.fromkeys((*issued.notes, *time.notes)))
    is_said_end = time.are_ends or stated_in(table).stamps == "end"
    if is_said_end and not entry.stamps:
        notes.append("its times are read as ends of intervals, as the file says. Set `stamps` to confirm it.")
    unit = unit_for(table, column, unit_text, rows)
    if unit and "scale" not in entry.model_fields_set and unit.quantity in ("power", "price"):
        step_s = np.median(np.diff(np.unique(frame["time"]))) if frame["time"].nunique() > 1 else HOUR_S
        if (scale := float(unit.scale * (HOUR_S / step_s if unit.is_energy else 1))) != 1 or unit.doubt:
            note = f"its unit is {unit.name}, and hubloop counts in kW and kWh. Set `scale: {flow(scale)}`."
            notes.append(unit.doubt or note)
    return by_member, entry.stamps == "end" if entry.stamps else is_said_end, notes


def _lead_s(table: Table, entry: IssueFile, names: tuple[str, ...], rows: Integers) -> Integers | None:
    """Return a column of lead times in seconds, or None if it holds dates.

    A lead time is a number whose unit stands in the column's name, or a duration such as 3h, PT1H or 01:30.
    """
    cells = table.cells(column := table.find(names[0], "time"))[rows]
    words = words_in(table.names[column])
    # Where even the smallest number has five digits, they are Excel's days, packed dates or seconds since 1970.
    are_counted = having(cells, re.compile("0{5}").match).all() and not re.search("lead|horizon", words)
    if names[1:] or having(cells, is_date).any() or are_counted:
        return None
    if having(cells, _PLAIN_NUMBER.fullmatch).all():
        in_name = [unit_s for unit, unit_s in _LEAD_UNITS_S.items() if re.search(rf"\b({unit})\b", words)]
        # Names such as `day_ahead_hour`, `half_hours` and `step (15 min)` do not count in the unit that they have.
        is_clear = len(in_name) == 1 and not re.search(r"\d|half|quart|demi|medi", words)
        if not (unit_s := entry.lead_unit or (is_clear and in_name[0])):
            remedy = "Set `lead_unit` to how long a lead time of 1 is, such as 1h or 15min."
            raise bad_input(f"does not say in which unit {names[0]!r} gives the lead time", remedy, key="lead_unit")
        # Rounded days, such as 0.0417, miss their minute by some seconds.
        grain_s = 60 if unit_s >= HOUR_S else 1
        return np.array([round(float(cell.replace(",", ".")) * unit_s / grain_s) * grain_s for cell in cells])
    # pandas wants seconds after hours and minutes, and capitals only in ISO durations.
    texts = [cell if cell.startswith("P") else re.sub(r"^\+?(\d+:\d\d)$", r"\1:00", cell.lower()) for cell in cells]
    durations = pd.to_timedelta(texts, errors="coerce")
    if (wrong := np.flatnonzero(durations.isna() | having(cells, _PLAIN_NUMBER.fullmatch))).size:
        message = f"{show(cells[wrong[0]])} is neither a date nor a lead time like the others"
        raise bad_input(message, "Write it like 2024-03-31 14:00, or like 3h.", line=int(table.lines[rows[wrong[0]]]))
    return np.asarray(durations.total_seconds(), dtype=np.int64)


class _Instants(NamedTuple):
    """This record holds the instants that a column of times may mean."""

    # The two differ for a clock time that comes twice.
    earlier_s: Integers
    later_s: Integers
    notes: tuple[str, ...] = ()
    # Whether its name, or hours that run to 24, show that they are the ends of intervals.
    are_ends: bool = False


def _instants(table: Table, entry: IssueFile, names: tuple[str, ...], rows: Integers, default_zone: str) -> _Instants:
    """Read a column of times, or of dates and hours, in the zone of the entry, the file or else the scenario."""
    options = FileOptions.model_construct(file=entry.file, time=names, dates=entry.dates, timezone=entry.timezone)
    clock = read_clock(table, options)[rows]
    if not clock.has_year or (clock.numbered_step_s and not clock.is_in_hours):
        lack = "numbers intervals" if clock.has_year else "has no years"
        raise bad_input(f"{lack} in its column {names[-1]!r}", "Write times such as 2024-06-01 13:00.")
    stated, is_local = stated_in(table), np.isnan(clock.offset_s)
    zone = entry.timezone or clock.zone or stated.zone
    doubts = stated.doubts_about(default_zone) if not zone and is_local.any() else []
    earlier_s, later_s = instants_of(clock.wall_s, clock.offset_s, zone or default_zone, skips_forward=True)
    return _Instants(earlier_s, later_s, (*clock.notes, *doubts), clock.named_end or clock.has_hour_24)


def _device_rows(table: Table, entry: IssueFile, name: str) -> Integers:
    """Return the rows that `where` picks, or else those of the device if the file names devices."""
    rows = rows_where(table, entry.where)
    if not rows.size:
        raise bad_input("has no forecasts", "Give a row for each issue and time.")
    if entry.where or (column := table.find_optional(None, "device")) is None:
        return rows
    names = table.cells(column)[rows]
    # A name that a spreadsheet would take for a formula is saved behind an apostrophe.
    if not (is_device := (names == name) | (names == f"'{name}")).any():
        remedy = f"{did_you_mean(name, names[:1000])} Choose its rows with `where: {{device: …}}`."
        raise bad_input(f"has no row for the device {name!r}", remedy)
    return np.asarray(rows[is_device])
