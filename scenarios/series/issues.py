"""This module reads forecasts with their times of issue: a row for each issue, time and, in an ensemble, member."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from hubloop.core.errors import bad_input, did_you_mean
from hubloop.core.fields import Context, Number
from hubloop.core.timeline import Floats, Integers, Timeline
from hubloop.scenarios.series.column import rows_where
from hubloop.scenarios.series.coverage import Pieces, warn
from hubloop.scenarios.series.options import FileOptions, Name, TableOptions
from hubloop.scenarios.series.publishers import stated_in
from hubloop.scenarios.series.table import Table, faults_in, read_table
from hubloop.scenarios.series.time_columns import read_clock
from hubloop.scenarios.series.zones import both_instants_s


class IssueFile(TableOptions):
    """Forecasts with their times of issue. The defaults read the `forecasts.csv` of a run."""

    issued: Name = "issued"
    """The column with the time at which each forecast became known."""
    time: Name = "time"
    """The column with the time from which a value holds, until the next of its forecast."""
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
    before it.
    """
    path, timeline = entry.path_from(context.folder), context.timeline
    with faults_in(path):
        table = read_table(entry, context.folder)
        key = ("issues", entry, name, timeline.timezone)
        rows, notes = table.keep(key, lambda: _read_rows(table, entry, name, timeline.timezone))
    context.files.append(path)
    warn(context, entry.file, *notes)
    issued_s, time_s = (np.asarray(rows.index.get_level_values(level), dtype=np.int64) for level in (0, 1))
    values = rows.to_numpy()
    firsts = np.flatnonzero(np.diff(issued_s, prepend=issued_s[0] - 1))
    gaps_s = np.delete(np.diff(time_s), firsts[1:] - 1)
    usual_gap_s = int(np.median(gaps_s)) if gaps_s.size else timeline.step_s
    issues = []
    for first, end in zip(firsts, [*firsts[1:], issued_s.size], strict=True):
        last_gap_s = time_s[end - 1] - time_s[end - 2] if end - first > 1 else usual_gap_s
        if issued_s[first] < timeline.end_s and time_s[end - 1] + last_gap_s > timeline.start_s:
            cuts_s = np.append(time_s[first:end], time_s[end - 1] + last_gap_s)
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


def _read_rows(table: Table, entry: IssueFile, name: str, zone: str) -> tuple[pd.DataFrame, list[str]]:
    """Return the values by issue and time, with a column for each member, and notes on how the times were read."""
    if table.find(entry.issued, "issued") == table.find(entry.time, "time"):
        raise bad_input("names the same column as `time`", "Name the column with the time of issue.", key="issued")
    rows, members = _device_rows(table, entry, name), table.find_optional(entry.member, "member")
    issued, time = (_instants(table, entry, column, rows, zone) for column in (entry.issued, entry.time))
    member = "" if members is None else table.cells(members)[rows]
    # Where the clocks go back, a forecast is not known too early, and the second row with a time means the later one.
    frame = pd.DataFrame({"issued": issued.later_s, "time": time.earlier_s, "member": member})
    frame["time"] = np.where(frame.duplicated(), time.later_s, time.earlier_s)
    if (is_twice := frame.duplicated().to_numpy()).any():
        remedy = "Choose rows with `where`, or name the column of an ensemble's members with `member`."
        raise bad_input("has the issue and time of an earlier row", remedy, line=int(table.lines[rows][is_twice][0]))
    frame[["issued", "time"]] += entry.shift or 0
    numbers, _ = table.numbers(table.find(entry.column, "column"), entry.decimal, rows)
    frame["value"] = numbers * entry.scale + entry.offset
    by_member = frame.pivot(index=["issued", "time"], columns="member", values="value").sort_index()
    return by_member, list(dict.fromkeys((*issued.notes, *time.notes)))


class _Instants(NamedTuple):
    """This record holds the instants that a column of times may mean."""

    # The two differ for a clock time that comes twice.
    earlier_s: Integers
    later_s: Integers
    notes: tuple[str, ...]


def _instants(table: Table, entry: IssueFile, column: str, rows: Integers, default_zone: str) -> _Instants:
    """Read one column of times, in the zone that the entry, the file or else the scenario gives."""
    options = FileOptions.model_construct(file=entry.file, time=(column,), dates=entry.dates, timezone=entry.timezone)
    clock = read_clock(table, options)[rows]
    if not clock.has_year:
        raise bad_input(f"has no years in its column {column!r}", "Write times such as 2024-06-01 13:00.")
    stated, is_local = stated_in(table), np.isnan(clock.offset_s)
    zone = entry.timezone or clock.zone or stated.zone
    doubts = stated.doubts_about(default_zone) if not zone and is_local.any() else []
    by_zone_s = both_instants_s(clock.wall_s, zone or default_zone, skips_forward=True)
    by_offset_s = clock.wall_s - np.nan_to_num(clock.offset_s).astype(np.int64)
    earlier_s, later_s = (np.where(is_local, local_s, by_offset_s) for local_s in by_zone_s)
    return _Instants(earlier_s, later_s, (*clock.notes, *doubts))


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
