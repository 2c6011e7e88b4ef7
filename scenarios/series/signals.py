"""This module turns stamped rows into values that hold over intervals, and notes what was wrong in them and when.

`to_signal` lays a typical year on the run's years, merges rows with the same time, gives each row its interval, and
turns energy or a counter's readings into power.
"""

import calendar
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hubloop.core.errors import bad_input
from hubloop.core.timeline import DAY_S, HOUR_S, Flags, Floats, Integers
from hubloop.scenarios.series.options import FileEntry, flow
from hubloop.scenarios.series.zones import local, standard_offset_s, wall_of

# The codes for no value that meters and weather services commonly write.
_SENTINELS = (-999.0, -999.9, -9999.0, -99999.0)
# A value is absurd at these multiples of the column's 95th percentile or of its median, zeros aside. A price spike, or
# a charger beside its standby power, stays below them.
_ABOVE_HIGH = 1_000
_ABOVE_MEDIAN = 100_000
_LARGE = 10_000
_FEWEST_TO_JUDGE = 5

# Steps this close are the same step: loggers jitter, and days and months differ in length.
# The widest such difference is that of February from January, 3 days in 28.
_SAME = 0.12
# A resolution that holds for this many rows is the file's own, and no series of gaps.
_STEADY_ROWS = 6
# As multiples of the step. In a regular file one missing row doubles the spacing, so half-way to that is a gap. A
# logger that writes on change may be silent for far longer.
_GAP_IN_REGULAR = 1.5
_GAP_IN_UNEVEN = 20

# How far on a counter's return from a dip is looked for: about two days of quarter hours.
_LONGEST_DIP_ROWS = 200
# As multiples of a high rate of this meter: what it cannot have counted, and what it hardly has.
_IMPOSSIBLE = 10
_UNLIKELY = 3


@dataclass(frozen=True)
class Rows:
    """Rows are a column in file order. A value is NaN where its cell is empty; a line is 0 where there is no file."""

    stamps_s: Integers
    values: Floats
    lines: Integers
    length_s: Integers | None
    zone: str
    at_end: bool = False

    def __getitem__(self, which: Integers | Flags) -> "Rows":
        length_s = None if self.length_s is None else self.length_s[which]
        return Rows(self.stamps_s[which], self.values[which], self.lines[which], length_s, self.zone, self.at_end)


@dataclass(frozen=True)
class Event:
    """An event is something at certain times of a file, which matters only to a run that covers one of them."""

    text: str
    stamps_s: Integers
    lines: Integers
    remedy: str = ""
    # The key that settles it, if it stops the run.
    key: str = ""


@dataclass(frozen=True)
class Signal:
    """A signal is rising intervals that do not overlap, each with a finite value. Between them lie the gaps."""

    starts_s: Integers
    ends_s: Integers
    values: Floats
    lines: Integers
    zone: str
    events: tuple[Event, ...]
    # Intervals of a counter that span missing readings: their energy is known, and its course is not.
    bridged: Flags
    # The start, end and line of each interval whose cell is empty, in three rows.
    blanks: Integers

    def cut_at(self, edges_s: Integers) -> tuple[Integers, Integers, Flags]:
        """Return these edges with the signal's between them, the row at or before each piece, and which are gaps."""
        cuts_s = np.union1d(edges_s, np.append(self.starts_s, self.ends_s).clip(edges_s[0], edges_s[-1]))
        row = np.searchsorted(self.starts_s, cuts_s[:-1], "right") - 1
        return cuts_s, row.clip(0), (row < 0) | (cuts_s[:-1] >= self.ends_s[row])


def to_signal(rows: Rows, entry: FileEntry, years: range | None = None, duplicates_hint: str = "") -> Signal:
    """Return the rows as means over intervals. With `years`, they are a typical year to be laid on each of them.

    Energy becomes power: kW = kWh / the interval's hours.
    """
    events: list[Event] = []
    if years:
        rows = _on_years(rows, years, events)
    if entry.shift:
        rows = replace(rows, stamps_s=rows.stamps_s + entry.shift)
    rows = _distinct(rows, entry.duplicates, duplicates_hint, events)
    if np.isnan(rows.values).all():
        raise bad_input("the column has no numbers", "Choose another `column`.", key="column")
    if entry.reading == "counter":
        rows, ends_s, bridged = _between_readings(rows, entry.interval, events)
        starts_s = rows.stamps_s
    else:
        starts_s, ends_s = _bounds(rows, entry.interval, events)
        bridged = np.zeros(len(starts_s), dtype=bool)
    # The columns of a sum were each checked before they were added.
    if len(entry.column_names) < 2 or entry.reading == "counter":
        for text, which, remedy in odd_values(rows.values):
            remedy = "Check the readings." if entry.reading == "counter" else remedy
            events.append(Event(text, rows.stamps_s[which], rows.lines[which], remedy))
    values = rows.values if entry.reading == "mean" else rows.values * (HOUR_S / (ends_s - starts_s))
    known = ~np.isnan(values)
    if not known.any():
        raise bad_input("the counter only falls", "Check `reading`.", key="reading")
    if rows.at_end and entry.reading != "counter":
        # An event at an interval's end belongs to that interval, and so is moved to its start.
        closing = [np.searchsorted(ends_s, event.stamps_s).clip(max=len(ends_s) - 1) for event in events]
        events = [replace(event, stamps_s=starts_s[at]) for event, at in zip(events, closing, strict=True)]
    intervals = starts_s[known], ends_s[known], values[known], rows.lines[known]
    blanks = np.array([starts_s[~known], ends_s[~known], rows.lines[~known]])
    return Signal(*intervals, rows.zone, tuple(events), bridged[known], blanks)


def odd_values(values: Floats) -> Iterator[tuple[str, Flags, str]]:
    """Yield the values that are hardly measurements: what to say of them, which they are, and the remedy."""
    coded = np.isin(values, _SENTINELS)
    # Among other large negative values, -999 is just a number.
    if coded.any() and (values[~coded] < -500).sum() <= coded.sum():
        code = values[coded][0]
        yield f"{code:g} looks like a code for no value", coded, f"If so, set `missing: {code:g}`."
    sizes = np.where(coded, 0, np.abs(np.nan_to_num(values)))
    if np.count_nonzero(sizes) < _FEWEST_TO_JUDGE:
        return
    middle, high = np.quantile(sizes[sizes > 0], [0.5, 0.95], method="lower")
    if (absurd := (sizes > _ABOVE_HIGH * high) | (sizes > _ABOVE_MEDIAN * middle) & (sizes > _LARGE)).any():
        faults = np.unique(values[absurd]).tolist()
        text = f"{values[absurd][0]:.4g} is {sizes[absurd][0] / middle:,.0f} times the median, like a meter's fault"
        remedy = f"If so, set `missing: {flow(faults if len(faults) > 1 else faults[0])}` and `fill`."
        yield text, absurd, remedy if len(faults) <= 10 else "If so, empty those cells and set `fill`."


def looks_like_counter(values: Floats) -> bool:
    """Return whether the values rise ten times or more and hardly ever fall, as a meter's readings do."""
    moves = np.diff(values)
    rises = int((moves > 0).sum())
    return rises >= 10 and int((moves < 0).sum()) <= rises / 50


def _on_years(rows: Rows, years: range, events: list[Event]) -> Rows:
    """Repeat a typical year in each of the years, by the calendar in standard time, so that the sun stays
    where it was.
    """
    # A second less puts an end at midnight on the day that it closes.
    offset_s = standard_offset_s(int(rows.stamps_s[0]), rows.zone) - int(rows.at_end)
    stamps = pd.DatetimeIndex((rows.stamps_s + offset_s).astype("datetime64[s]"))
    month, day = stamps.month.to_numpy(np.int64), stamps.day.to_numpy(np.int64)
    in_month_s = (day - 1) * DAY_S + (rows.stamps_s + offset_s) % DAY_S - offset_s
    leap_day, day_before = (month == 2) & (day == 29), (month == 2) & (day == 28)
    picks, stamps_s = [], []
    for year in years:
        month_s = ((year - 1970) * 12 + month - 1).astype("datetime64[M]").astype("datetime64[s]").astype(np.int64)
        picks.append(np.flatnonzero(~leap_day | calendar.isleap(year)))
        stamps_s.append((month_s + in_month_s)[picks[-1]])
        if calendar.isleap(year) and not leap_day.any() and day_before.any():
            picks.append(np.flatnonzero(day_before))
            stamps_s.append((month_s + in_month_s)[day_before] + DAY_S)
            text = "the typical year repeats 28 February as the leap day"
            events.append(Event(text, stamps_s[-1], rows.lines[day_before]))
    return replace(rows[np.concatenate(picks)], stamps_s=np.concatenate(stamps_s))


def _distinct(rows: Rows, duplicates: str | None, hint: str, events: list[Event]) -> Rows:
    """Sort the rows by time, and merge those with the same time. Where they differ, an event says so."""
    rows = rows[np.argsort(rows.stamps_s, kind="stable")]
    is_first = np.append(True, np.diff(rows.stamps_s) > 0)
    if is_first.all():
        return rows
    groups = pd.Series(rows.values).groupby(np.cumsum(is_first))
    differ = (groups.count() > 1 if duplicates == "sum" else groups.min() < groups.max()).to_numpy()
    values = groups.agg(duplicates or "first").where(groups.count() > 0).to_numpy(float)
    last_lines = rows.lines[np.append(is_first[1:], True)]
    rows = replace(rows[is_first], values=values)
    if differ.any() and duplicates:
        text = f"took the {duplicates} of rows with the same time"
        events.append(Event(text, rows.stamps_s[differ], last_lines[differ]))
    elif differ.any():
        remedy = "Set `duplicates` to first, last, mean or sum. If the clock went back then, set `timezone`."
        remedy = f"It holds several series. {hint} To add them all, set `duplicates: sum`." if hint else remedy
        key = "where" if hint else "duplicates"
        events.append(Event("rows with the same time differ", rows.stamps_s[differ], last_lines[differ], remedy, key))
    return rows


def _bounds(rows: Rows, interval_s: int | None, events: list[Event]) -> tuple[Integers, Integers]:
    """Return the start and the end of each row's interval, by its stated length or else by the spacing of the
    stamps.
    """
    if rows.length_s is None:
        return _bounds_by_spacing(rows.stamps_s, rows.zone, rows.at_end, interval_s)
    ends_s = _ends_by_length(rows.stamps_s, rows.length_s, rows.zone)
    next_s = np.append(rows.stamps_s[1:], ends_s[-1])
    overlaps = rows[ends_s > next_s]
    remedy = "Keep one resolution with `where`, or name only the start's column in `time`."
    events.append(Event("an interval runs into the next", overlaps.stamps_s, overlaps.lines, remedy, "time"))
    return rows.stamps_s, np.minimum(ends_s, next_s)


def _between_readings(rows: Rows, interval_s: int | None, events: list[Event]) -> tuple[Rows, Integers, Flags]:
    """Return rows of a counter's energy from each reading to the next, their ends, and which of them bridge a gap."""
    if rows.length_s is not None and rows.at_end:
        rows = replace(rows, stamps_s=_ends_by_length(rows.stamps_s, rows.length_s, rows.zone))
    rows = rows[~np.isnan(rows.values)]
    if len(rows.values) < 2:
        raise bad_input("a counter needs two readings", "Export a longer period.", key="reading")
    spacing_s = np.diff(rows.stamps_s)
    step_s, is_gap = _usual_steps(spacing_s)
    if interval_s:
        is_gap = spacing_s > interval_s
    kept, restarted, energy = _counted_energy(rows.stamps_s, rows.values)
    events.append(Event("left out a reading that the counter took back", rows.stamps_s[~kept], rows.lines[~kept]))
    events.append(Event("the counter restarts from zero", rows.stamps_s[restarted], rows.lines[restarted]))
    ends_s = rows.stamps_s[kept][1:]
    starts = np.flatnonzero(kept)[:-1]
    rows, bridged = replace(rows[starts], values=energy), is_gap[starts] & (energy > 0)
    text, fell = "the counter falls, and not to zero, so its energy is unknown", np.isnan(energy)
    events.append(Event(text, rows.stamps_s[fell], rows.lines[fell], "Set `fill`.", "fill"))
    # A logger off any grid writes when it has something to say, so its pauses are no faults.
    if bridged.any() and not interval_s and (spacing_s % step_s).any():
        text = "the counter's rise is spread evenly over a long pause between readings"
        events.append(Event(text, rows.stamps_s[bridged], rows.lines[bridged]))
        bridged = np.zeros_like(bridged)
    return rows, ends_s, bridged


def _bounds_by_spacing(
    stamps_s: Integers, zone: str, at_end: bool, interval_s: int | None
) -> tuple[Integers, Integers]:
    """Return the start and end of each interval, for rising stamps that give only one of the two."""
    sign = -1 if at_end else 1
    ordered_s = stamps_s[::sign]
    spacing_s = np.abs(np.diff(ordered_s))
    if interval_s:
        step_s = np.full(len(stamps_s), interval_s)
        reaches = spacing_s <= interval_s * (1 + _SAME)
    elif not spacing_s.size:
        raise bad_input("has one row, so its step is unknown", "Set `interval`, such as 1h.", key="interval")
    else:
        step_s, is_gap = _usual_steps(spacing_s)
        step_s, reaches = np.append(step_s, step_s[-1]), ~is_gap
    other_s = np.append(ordered_s[1:], 0)
    alone = np.append(~reaches, True)
    other_s[alone] = _advance(ordered_s[alone], step_s[alone], zone, sign)
    return (other_s[::-1], stamps_s) if at_end else (stamps_s, other_s)


def _usual_steps(spacing_s: Integers) -> tuple[Integers, Flags]:
    """Return the step that the file has around each spacing of its stamps, and whether that spacing is a gap.

    A spacing is steady if it is the commonest one, or lasts for several rows. A file that is mostly steady has a gap
    wherever a spacing is well above the steady ones on both sides. Any other file is a logger that writes when a value
    changes, and only a very long pause in it is a gap.
    """
    sizes_s, counts = np.unique(spacing_s, return_counts=True)
    totals = np.append(0, np.cumsum(counts))
    near = totals[np.searchsorted(sizes_s, sizes_s * (1 + _SAME), "right")]
    near = near - totals[np.searchsorted(sizes_s, sizes_s * (1 - _SAME))]
    crowd = np.abs(sizes_s / sizes_s[near.argmax()] - 1) <= _SAME
    common_s = int(sizes_s[np.argmax(counts * crowd)])
    is_common = np.abs(spacing_s / common_s - 1) <= _SAME

    run = np.append(0, np.cumsum(np.abs(spacing_s[1:] / spacing_s[:-1] - 1) > _SAME))
    run_rows = np.bincount(run)[run]
    at_edge = (run == 0) | (run == run[-1])
    steady = is_common | (run_rows >= _STEADY_ROWS) | (at_edge & (run_rows >= 3))
    # Rows may be missing so often that no run is long, while all stamps still lie on one grid.
    holed_grid = len(spacing_s) >= 20 and is_common.mean() >= 0.45 and not (spacing_s % common_s).any()
    if steady.mean() < 0.6 and not holed_grid:
        middle_s = int(np.median(spacing_s))
        is_gap = spacing_s > max(_GAP_IN_UNEVEN * middle_s, HOUR_S)
        return np.where(is_gap, middle_s, spacing_s), is_gap

    known_s = pd.Series(np.where(is_common, common_s, spacing_s)).where(steady)
    before_s, after_s = known_s.ffill().bfill().to_numpy(), known_s.bfill().ffill().to_numpy()
    is_gap = spacing_s > _GAP_IN_REGULAR * np.maximum(before_s, after_s)
    return before_s.astype(np.int64), is_gap


def _ends_by_length(starts_s: Integers, length_s: Integers, zone: str) -> Integers:
    """Return the ends of intervals whose length the file gives by the clock."""
    next_s = np.append(starts_s[1:], np.iinfo(np.int64).max)
    # An end such as 00:59 or 23:59:59 names the last minute, second or day inside the interval.
    short_s = np.median((next_s - starts_s - length_s)[:-1]) if len(starts_s) > 1 else 0
    if short_s in (1, 60) or (short_s == DAY_S and not (length_s % DAY_S).any()):
        length_s = length_s + int(short_s)
    if (length_s <= 0).mean() > 0.5:
        raise bad_input("its intervals end before they start", "Name the start's column in `time`.", key="time")
    # Around a change of the clock, ends are often written wrongly.
    length_s = pd.Series(length_s).where(length_s > 0).ffill().bfill().to_numpy(np.int64)
    ends_s = starts_s + length_s
    change_s = wall_of(ends_s, zone) - wall_of(starts_s, zone) - length_s
    spans_the_change = (length_s >= 3 * HOUR_S) | ((change_s > 0) & (length_s > change_s))
    return np.asarray(ends_s - change_s * spans_the_change)


def _advance(stamps_s: Integers, step_s: Integers, zone: str, sign: int) -> Integers:
    """Move each stamp one step on, or back if `sign` is -1. Days and months go by the local calendar."""
    moved_s = stamps_s + sign * step_s
    days = np.round(step_s / DAY_S).astype(np.int64)
    by_days = (days > 0) & (np.abs(step_s - days * DAY_S) <= HOUR_S)
    if by_days.any():
        stamps = local(stamps_s, zone)
        by_months = (days >= 28) & (days <= 31) & (stamps.day == 1)
        month_days = stamps.days_in_month if sign > 0 else (stamps - pd.Timedelta(days=2)).days_in_month
        whole_s = sign * np.where(by_months, month_days, days) * DAY_S
        drift_s = wall_of(stamps_s + whole_s, zone) - wall_of(stamps_s, zone) - whole_s
        moved_s = np.where(by_days, stamps_s + whole_s - drift_s, moved_s)
    return moved_s


def _counted_energy(stamps_s: Integers, readings: Floats) -> tuple[Flags, Flags, Floats]:
    """Return which readings are believed, which follow a restart, and the energy from each believed one to the next.

    A fall follows a single false peak, begins a dip that the counter jumps back from, or is a restart from zero. The
    false readings are left out. After any other fall the energy is unknown.
    """
    rises, spacing_s = np.diff(readings), np.diff(stamps_s)
    falls = np.flatnonzero(rises < 0) + 1
    if len(falls) > max(2, len(rises) / 4) and len(falls) > (rises > 0).sum() / 2:
        message = f"falls {len(falls)} times in {len(readings)} readings, so it is no counter"
        remedy = "Use `reading: energy` for energy per interval, or `mean` for power."
        raise bad_input(message, remedy, key="reading")
    rates = (rises / spacing_s)[rises > 0]
    high_rises = spacing_s * (np.quantile(rates, 0.9, method="lower") if rates.size else 0.0)
    kept, restarted = np.ones(len(readings), dtype=bool), np.zeros(len(readings), dtype=bool)
    for at in falls:
        if not kept[at]:
            continue
        before, after = readings[at - 1], readings[at]
        from_zero = 0 <= after < before / 2 and after <= _IMPOSSIBLE * high_rises[at - 1]
        is_peak = at > 1 and kept[at - 2] and after >= readings[at - 2]
        if is_peak and rises[at - 2] > _IMPOSSIBLE * high_rises[at - 2] and readings[at - 2] > 0:
            kept[at - 1] = False
            continue
        back = at + int(np.argmax(readings[at : at + _LONGEST_DIP_ROWS] >= before))
        jumps_back = back > at and rises[back - 1] >= (before - after) / 2
        if jumps_back and (not from_zero or rises[back - 1] > _UNLIKELY * high_rises[back - 1]):
            kept[at:back] = False
        else:
            restarted[at] = from_zero
    energy = np.diff(readings[kept])
    energy = np.where(restarted[kept][1:], readings[kept][1:], np.where(energy < 0, np.nan, energy))
    return kept, restarted, energy
