"""This module lays a file's column or a pandas Series over a run, refuses or fills its gaps, and checks its unit."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hubloop.core.errors import InputError, Problem, amending, bad_input
from hubloop.core.fields import Context
from hubloop.core.timeline import DAY_S, HOUR_S, Flags, Floats, Integers
from hubloop.scenarios.series.column import Column, read_column
from hubloop.scenarios.series.options import FileEntry, Fill, flow
from hubloop.scenarios.series.signals import Event, Rows, Signal, looks_like_counter, to_signal
from hubloop.scenarios.series.table import faults_in
from hubloop.scenarios.series.zones import label, local, localize, wall_of

_LISTED = 3
_FILL = "set `fill` to hold, interpolate or a number"
_HUBLOOP_UNITS = {"power": "kW and kWh", "price": "kW and kWh", "temperature": "°C", "speed": "m/s"}


@dataclass(frozen=True)
class Pieces:
    """Pieces are values that hold between rising cuts, with no gaps."""

    cuts_s: Integers
    values: Floats

    def means(self, edges_s: Integers) -> Floats:
        """Return the time-weighted mean between each two edges, which lie within the cuts.

        mean = sum(value * duration) / sum(duration), over the pieces between the two edges.
        """
        cuts_s = np.union1d(edges_s, self.cuts_s[(self.cuts_s > edges_s[0]) & (self.cuts_s < edges_s[-1])])
        values = self.values[np.searchsorted(self.cuts_s, cuts_s[:-1], "right") - 1]
        firsts = np.searchsorted(cuts_s, edges_s[:-1])
        means = np.add.reduceat(values * np.diff(cuts_s), firsts) / np.diff(edges_s)
        # Rounding must not change a value that holds through a whole step.
        return np.clip(means, np.minimum.reduceat(values, firsts), np.maximum.reduceat(values, firsts))


def cover(signal: Signal, edges_s: Integers, zone: str, fill: Fill | None) -> tuple[Pieces, list[str]]:
    """Return the signal from the first edge to the last, and what the user should know of it.

    A gap, or a time beyond the file's ends, is an error unless `fill` says what to put there.
    """
    start_s, end_s = int(edges_s[0]), int(edges_s[-1])
    first, stop = np.searchsorted(signal.ends_s, start_s, "right"), np.searchsorted(signal.starts_s, end_s)
    bounds_s = np.concatenate([signal.starts_s[first:stop], signal.ends_s[first:stop]])
    cuts_s, row, is_gap = signal.cut_at(edges_s)
    values = signal.values[row]

    window_s = (int(bounds_s.min(initial=start_s)), int(bounds_s.max(initial=end_s)))
    problems, warnings = report(signal.events, window_s, zone, fill is not None)
    outside = (cuts_s[1:] <= signal.starts_s[0]) | (cuts_s[:-1] >= signal.ends_s[-1])
    bridged = signal.bridged[row] & ~is_gap
    blank_starts_s, blank_ends_s, blank_lines = signal.blanks
    if outside.all() or (outside.any() and fill is None):
        # An empty cell at either end of the file is a gap, and not too short a file.
        is_blank = (blank_ends_s > cuts_s[:-1][outside][0]) & (blank_starts_s <= cuts_s[:-1][outside][0])
        if is_blank.any() and not outside.all():
            message, line = f"has no values {spans(cuts_s, outside, zone)}", int(blank_lines[is_blank][0]) or None
            problems.append(Problem(message, f"Complete the file, or {_FILL}.", line=line, key="fill"))
        else:
            problems.append(_not_covered(signal, start_s, end_s, zone, bool(outside.all())))
    if fill is None:
        if (inside := is_gap & ~outside).any() and not any(problem.key == "fill" for problem in problems):
            remedy = f"Complete the file, or {_FILL}.{zone_hint(cuts_s, inside, signal.zone)}"
            line = int(signal.lines[row[inside][0]]) or None
            problems.append(Problem(f"has no values {spans(cuts_s, inside, zone)}", remedy, line=line, key="fill"))
        if bridged.any():
            remedy = "Set `fill: interpolate` to spread the counter's rise evenly."
            remedy += zone_hint(cuts_s, bridged, signal.zone)
            line = int(signal.lines[row[bridged][0]]) or None
            problems.append(Problem(f"has no readings {spans(cuts_s, bridged, zone)}", remedy, line=line, key="fill"))
    if problems:
        raise InputError(*problems)

    if bridged.any():
        warnings.append(f"spread the counter's rise evenly {spans(cuts_s, bridged, zone)}.")
    if is_gap.any():
        if fill == "interpolate":
            middles_s = (signal.starts_s + signal.ends_s) / 2
            values[is_gap] = np.interp(((cuts_s[:-1] + cuts_s[1:]) / 2)[is_gap], middles_s, signal.values)
        elif fill != "hold":
            values[is_gap] = fill
        way = {"hold": "the last value", "interpolate": "interpolated values"}.get(str(fill)) or f"{fill:g}"
        total = duration_text(np.diff(cuts_s)[is_gap].sum())
        warnings.append(f"filled {total} with {way}, {spans(cuts_s, is_gap, zone)}.")
    return Pieces(cuts_s, values), warnings


def report(
    events: tuple[Event, ...], window_s: tuple[int, int], zone: str, filling: bool
) -> tuple[list[Problem], list[str]]:
    """Return the events inside the window: as problems those that stop a run, and as warnings the others."""
    problems, warnings = [], []
    for event in events:
        inside = (event.stamps_s >= window_s[0]) & (event.stamps_s < window_s[1])
        if not inside.any():
            continue
        times = _some([label(stamp_s, zone) for stamp_s in event.stamps_s[inside][:_LISTED]], int(inside.sum()))
        if event.key and not (filling and event.key == "fill"):
            line = int(event.lines[inside][0]) or None
            problems.append(Problem(f"{event.text}, at {times}", event.remedy, line=line, key=event.key))
        else:
            warnings.append(f"{event.text}, at {times}. {'' if event.key else event.remedy}".strip())
    return problems, warnings


def spans(cuts_s: Integers, marked: Flags, zone: str) -> str:
    """Describe the marked stretches between cuts, for a message."""
    bounds_s = _stretches(cuts_s, marked)
    return _some([f"from {label(a, zone)} to {label(b, zone)}" for a, b in bounds_s[:_LISTED]], len(bounds_s))


def duration_text(seconds: float) -> str:
    """Return a duration as a scenario would write it, such as 1h30min."""
    rest_s, text = int(seconds), ""
    for unit, size_s in (("d", DAY_S), ("h", HOUR_S), ("min", 60), ("s", 1)):
        count, rest_s = divmod(rest_s, size_s)
        text += f"{count}{unit}" if count else ""
    return text


def _stretches(cuts_s: Integers, marked: Flags) -> Integers:
    """Return the start and the end of each unbroken stretch of marked pieces."""
    return cuts_s[np.flatnonzero(np.diff(marked, prepend=False, append=False))].reshape(-1, 2)


def _some(texts: list[str], total: int) -> str:
    """Join the texts, and say how many more of the total there are."""
    return ", ".join(texts) + (f" and {total - len(texts):,} more" if total > len(texts) else "")


def _not_covered(signal: Signal, start_s: int, end_s: int, zone: str, wholly: bool) -> Problem:
    """Return the problem of a file that does not cover the run, with the likeliest remedy."""
    has = f"{label(signal.starts_s[0], zone)} to {label(signal.ends_s[-1], zone)}"
    late_s, step_s = int(signal.starts_s[0]) - start_s, int(signal.ends_s[0] - signal.starts_s[0])
    if wholly:
        remedy = "Move the run, or move the data with `shift` (364d keeps weekdays) or `typical: true`."
    elif 0 < late_s < min(HOUR_S, step_s):
        remedy = f"If the stamps lie within their intervals, set `shift: -{duration_text(late_s)}`; or {_FILL}."
    elif late_s == step_s:
        remedy = "If the stamps are the ends of their intervals, set `stamps: end`."
        remedy += f" If not, check `timezone`, or {_FILL}."
    else:
        remedy = f"Shorten the run, check `timezone` and `stamps`, or {_FILL}."
    message = f"covers {has}, but the run is from {label(start_s, zone)} to {label(end_s, zone)}"
    return Problem(message, remedy, line=None if wholly else int(signal.lines[0 if late_s > 0 else -1]) or None)


def zone_hint(cuts_s: Integers, is_gap: Flags, zone: str) -> str:
    """Return a further remedy, if a gap of about an hour lies in a night when clocks change."""
    for start_s, end_s in _stretches(cuts_s, is_gap)[:_LISTED]:
        if not HOUR_S <= end_s - start_s <= 2 * HOUR_S:
            continue
        around_s = np.array([start_s - HOUR_S, end_s + HOUR_S])
        if np.ptp(wall_of(around_s, zone) - around_s):
            return f" The clock changes then in {zone}; if the file's does not, set `timezone`."
        end = local(np.array([end_s]), zone)[0]
        if end.weekday() == 6 and 1 <= end.hour <= 4 and end.month in (3, 9, 10):
            return " If the file's clock went forward then, set its `timezone`."
    return ""


def column_for(entry: FileEntry, context: Context) -> Column:
    """Read the entry's column for a run, and note the file among the run's inputs.

    A typical year is laid on the run's years and on one more at each end, which covers any zone and the run's past.
    """
    timeline = context.timeline
    first, last = timeline.edges_s[[0, -1]].astype("datetime64[s]").astype("datetime64[Y]").astype(int) + 1970
    column = read_column(entry, context.folder, timeline.timezone, range(first - 1, last + 2))
    context.files.append(entry.path_from(context.folder))
    return column


def file_pieces(entry: FileEntry, context: Context, edges_s: Integers | None = None) -> Pieces:
    """Return the scaled column over the run, or between other edges, and add its warnings to the context."""
    column = column_for(entry, context)
    with np.errstate(over="ignore"):
        signal = replace(column.signal, values=column.signal.values * entry.scale + entry.offset)
    with faults_in(entry.path_from(context.folder)):
        edges_s = context.timeline.edges_s if edges_s is None else edges_s
        pieces, warnings = cover(signal, edges_s, context.timeline.timezone, entry.fill)
    warn(context, entry.file, *column.notes)
    warn(context, f"{entry.file}, column {column.name!r}", *warnings, *unit_warnings(column, entry))
    return pieces


def unit_keys(column: Column) -> dict[str, float]:
    """Return the `scale` and `offset` that turn the column's unit into hubloop's."""
    if not column.unit or column.unit.quantity == "irradiance":
        return {}
    keys = {"scale": column.unit.scale, "offset": column.unit.offset}
    return {key: float(f"{value:.10g}") for key, value in keys.items() if value != FileEntry.model_fields[key].default}


def unit_warnings(column: Column, entry: FileEntry) -> list[str]:
    """Return a warning wherever the column's unit contradicts what the entry leaves to its defaults."""
    unit, given, warnings = column.unit, entry.model_fields_set, []
    if unit and unit.doubt and "scale" not in given:
        warnings.append(unit.doubt)
    elif unit and (keys := unit_keys(column)) and not given & {"scale", *keys}:
        remedy = " and ".join(f"`{key}: {flow(value)}`" for key, value in keys.items())
        warnings.append(
            f"its unit is {unit.name}, and hubloop counts in {_HUBLOOP_UNITS[unit.quantity]}. Set {remedy}."
        )
    if f" {column.unit_text or column.name}".endswith(" %") and "scale" not in given:
        warnings.append("50 % is read as 50. For a share, set `scale: 0.01`.")
    if unit and unit.is_energy and unit.quantity == "power" and "reading" not in given:
        if looks_like_counter(column.signal.values):
            warnings.append(f"it is in {unit.name} and only rises, but is read as power. Set `reading: counter`.")
        elif np.median(column.signal.ends_s - column.signal.starts_s) != HOUR_S:
            warnings.append(f"it is in {unit.name}, but is read as power. Set `reading: energy`.")
    return warnings


def rows_of_series(index: pd.DatetimeIndex, values: Floats, length_s: Integers | None, zone: str) -> tuple[Rows, Flags]:
    """Return a pandas Series as rows, and which of its times were left out because the zone's clock skips them."""
    stamps_s = (np.asarray(index.as_unit("ms").asi8, dtype=np.int64) + 500) // 1000
    stamps_s, skipped = localize(stamps_s, zone if index.tz is None else "UTC")
    values = np.where(np.isfinite(values), values, np.nan)
    return Rows(stamps_s, values, np.zeros(len(values), dtype=np.int64), length_s, zone)[~skipped], skipped


def pandas_pieces(index: pd.Index, values: Floats, context: Context) -> Pieces:
    """Return a pandas Series over the run, by the same rules as a file's column."""
    zone = context.timeline.timezone
    length_s = None
    if isinstance(index, pd.PeriodIndex):
        length_s = np.asarray(((index + 1).to_timestamp() - index.to_timestamp()).total_seconds(), dtype=np.int64)
        index = index.to_timestamp()
    if index.hasnans or not np.isfinite(values).any():
        raise bad_input("the Series has no numbers, or NaT in its index", "Give each value its time.")
    rows, skipped = rows_of_series(index, values, length_s, zone)
    if (wrong := skipped & ~np.isnan(values)).any():
        message = f"the Series has a value at {index[wrong][0]}, a time that the clock skips in {zone}"
        raise bad_input(message, "Give the index its zone with tz_localize.")
    entry = FileEntry(file="Series")
    if isinstance(index.freq, pd.offsets.Tick) and len(index) == 1:
        entry = entry.model_copy(update={"interval": round(index.freq.nanos / 1e9)})
    # The keys that mend a file do not exist here.
    remedy = "Give the Series one value for each time of the run, such as with reindex and interpolate."
    with amending(message=lambda problem: f"the Series: {problem.message}", remedy=remedy, key=""):
        pieces, warnings = cover(to_signal(rows, entry), context.timeline.edges_s, zone, None)
    warn(context, "a Series", *warnings)
    return pieces


def warn(context: Context, subject: str, *texts: str) -> None:
    """Add each text to the context's warnings under this subject, unless it is there already."""
    for text in texts:
        if (warning := f"{subject}: {text}") not in context.warnings:
            context.warnings.append(warning)
