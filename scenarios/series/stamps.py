"""This module gives the rows of a column their instants: it settles their zone, and where in its interval a stamp lies.

Each is settled by the first that speaks of it: the entry, then the file or its publisher, then the default.
Where only the default speaks and the stamps look otherwise, the reader says so, and does not guess.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hubloop.core.errors import bad_input
from hubloop.core.timeline import DAY_S, HOUR_S, Flags, Floats, Integers
from hubloop.scenarios.series.across import Across, DayIntervals, place_intervals
from hubloop.scenarios.series.options import FileEntry, Stamps
from hubloop.scenarios.series.signals import Rows
from hubloop.scenarios.series.stated import Stated
from hubloop.scenarios.series.time_columns import Clock
from hubloop.scenarios.series.zones import both_instants_s, fixed_zone, localize, standard_offset_s, wall_of

_CONFIRM = "Set `stamps` to confirm it."


@dataclass
class Placer:
    """A placer puts the values of one column in time. Afterwards its last three fields tell how."""

    entry: FileEntry
    stated: Stated
    # The clock of the rows that were picked.
    clock: Clock
    lines: Integers
    default_zone: str
    years: range | None
    notes: list[str]
    # Where the zone came from: "stamps", "file", "entry", "standard" or "default".
    zone_source: str = "stamps"
    side: Stamps = "start"
    # Another side that fits the stamps as well as the start does.
    other_side: Stamps | None = None

    def stamped(self, values: Floats, column: str, counter: str | None) -> Rows:
        """Place values that each have a stamp. `counter` names a column whose rise since the row before they are."""
        clock, zone = self.clock, self._zone()
        self.side = self._side(column, zone, values, counter)
        is_local = np.isnan(clock.offset_s)
        if clock.numbered_step_s and is_local.all() and self._goes_by_number(zone):
            return self._numbered(values, clock.numbered_step_s, zone)
        stamps_s, skipped = clock.wall_s - np.nan_to_num(clock.offset_s).astype(np.int64), np.zeros(len(values), bool)
        if is_local.any():
            local_s, skipped = localize(clock.wall_s, zone, self.side == "end")
            stamps_s, skipped = np.where(is_local, local_s, stamps_s), skipped & is_local
        if clock.passes is not None:
            earlier_s, later_s = both_instants_s(clock.wall_s, zone)
            is_told = is_local & (clock.passes > 0) & (earlier_s != later_s)
            stamps_s = np.where(is_told, np.where(clock.passes == 1, earlier_s, later_s), stamps_s)
        if self.side == "middle":
            stamps_s = stamps_s - (self.entry.interval or _usual_step_s(stamps_s)) // 2
        rows = Rows(stamps_s, values, self.lines, clock.length_s, zone, self.side == "end")
        return self._without_skipped(rows, skipped, clock.wall_s)

    def day_rows(self, values: Floats, across: Across) -> Rows:
        """Place values with a row for each day and a column for each of its intervals."""
        clock, zone = self.clock, self._zone()
        if not np.isnan(clock.offset_s).any():
            zone = self._zone_of_offsets(zone)
        self.side = self.entry.stamps or "start"
        starts_s = across.starts_s(self.entry.stamps)
        days, count = values.shape
        intervals = DayIntervals(
            np.repeat(clock.wall_s + starts_s[0], count),
            (clock.wall_s[:, None] + starts_s).ravel(),
            np.tile(np.arange(count), days),
            np.tile(across.is_extra, days),
            values.ravel(),
            np.repeat(self.lines, count),
        )
        return self._placed(intervals, across.step_s, zone)

    def bare(self, values: Floats, positions: Integers) -> Rows:
        """Place values without times, each so many intervals after `start`."""
        start, step_s, zone = self.entry.start, self.entry.interval, self.entry.timezone or self.default_zone
        assert start and step_s
        self.zone_source = "entry" if self.entry.timezone else "default"
        wall_s = np.array([pd.Timestamp(start.replace(tzinfo=None)).timestamp()], dtype=np.int64)
        first_s, skipped = localize(wall_s, zone)
        if start.tzinfo:
            first_s, self.zone_source = np.array([start.timestamp()], dtype=np.int64), "stamps"
        elif skipped[0]:
            raise bad_input(f"is a time that the clock skips in {zone}", "Choose another time.", key="start")
        if int(positions[-1]) * step_s > 200 * 366 * DAY_S:
            raise bad_input("makes the values last over 200 years", "Give their step, such as 1h.", key="interval")
        # Days follow the local calendar. Shorter steps are elapsed time, as in a year of 8,760 hours.
        by_days = step_s % DAY_S == 0 and not start.tzinfo
        stamps_s = localize(wall_s + positions * step_s, zone)[0] if by_days else first_s + positions * step_s
        if int(positions[-1]) * step_s == 365 * DAY_S and self.entry.reading != "counter":
            self.notes.append("it has one value more than a year. If the first is the column's name, make it a word.")
        if (int(positions[-1]) + 2) * step_s == 365 * DAY_S and step_s < DAY_S:
            self.notes.append(f"it has one value fewer than a year. The first is taken from line {self.lines[0]}.")
        return Rows(stamps_s, values, self.lines, None, zone)

    def _zone(self) -> str:
        """Return the zone of the stamps that have no offset, and note where it came from."""
        clock, stated = self.clock, self.stated
        file_zone = clock.zone or stated.zone
        zone = self.entry.timezone or file_zone or self.default_zone
        if not np.isnan(clock.offset_s).any():
            return zone
        self.zone_source = "entry" if self.entry.timezone else "file" if file_zone else "default"
        if file_zone and (wall_of(clock.wall_s, file_zone) != wall_of(clock.wall_s, zone)).any():
            self.notes.append(f"the file states the zone {file_zone}, but is read in {zone} as `timezone` says.")
        is_standard = self.zone_source == "default" and (stated.standard_time or clock.is_standard_time)
        if is_standard or not clock.has_year:
            return self._standard(zone, is_known=is_standard or stated.standard_time)
        if self.zone_source == "default":
            self.notes += stated.doubts_about(zone)
        return zone

    def _standard(self, zone: str, is_known: bool) -> str:
        """Return the zone's standard time, since without a year nothing tells on which days the clock would change."""
        year = self.years[len(self.years) // 2] if self.years else 2025
        around_s = int(self.clock.wall_s[0]) if self.clock.has_year else int(pd.Timestamp(year, 1, 1).timestamp())
        offset_s = standard_offset_s(around_s, zone)
        seasons_s = around_s + np.array([0, 182 * DAY_S])
        if (wall_of(seasons_s, zone) - seasons_s != offset_s).any():
            self.zone_source = "standard"
            if not is_known:
                self.notes.append(
                    f"its dates have no year, so they are read without the daylight saving of {zone}. "
                    f"Set `timezone: {fixed_zone(offset_s)}` to confirm it."
                )
        return fixed_zone(offset_s)

    def _zone_of_offsets(self, zone: str) -> str:
        """Return the zone that fits the days' offsets.

        A day's offset is that of its start, and may change later in it.
        """
        clock = self.clock
        if (localize(clock.wall_s, zone)[0] == clock.wall_s - clock.offset_s).all():
            return zone
        if np.ptp(clock.offset_s):
            raise bad_input(f"its offsets are not those of {zone}", "Set `timezone` to its zone.", key="timezone")
        return fixed_zone(clock.offset_s[0])

    def _side(self, column: str, zone: str, values: Floats, counter: str | None) -> Stamps:
        """Return where in its interval each stamp lies."""
        clock, entry = self.clock, self.entry
        if clock.length_s is not None:
            return entry.stamps if entry.stamps == "end" and entry.reading == "counter" else "start"
        if entry.reading == "counter" or (clock.numbered_step_s and not clock.is_in_hours):
            return "end" if entry.stamps == "end" or clock.numbered_step_s else "start"
        if entry.stamps:
            return entry.stamps
        known = self.stated.stamps_by_column.get(column) or self.stated.stamps
        if known and not self._is_mended_by_shift(known):
            if not self.stated.publisher:
                self.notes.append(f"stamps are read as {known}s of intervals, as the notes say. {_CONFIRM}")
            return known
        if clock.named_end:
            self.notes.append(f"stamps are read as ends of intervals, as the header says. {_CONFIRM}")
            return "end"
        # A counter that is read at its row's stamp has no rise in the first row.
        if counter and not entry.shift and not values[clock.wall_s.argmin()] > 0:
            reason = f"as each value is the rise of {counter!r} since the row before"
            self.notes.append(f"stamps are read as ends of intervals, {reason}. {_CONFIRM}")
            return "end"
        if clock.has_hour_24:
            message = "its days run to 24:00, as they do where a stamp is the end of its interval"
            remedy = "Set `stamps: end`, or else `stamps: start`."
            raise bad_input(message, remedy, key="stamps")
        if not known and not entry.shift:
            self._doubt_start(zone, values, counter)
        return "start"

    def _is_mended_by_shift(self, side: Stamps) -> bool:
        """Return whether the entry itself moves each stamp to its interval's start, which must not happen twice."""
        if not self.entry.shift or (side == "end" and self.stated.typical):
            return False
        return -self.entry.shift * (1 if side == "end" else 2) == _usual_step_s(self.clock.wall_s)

    def _doubt_start(self, zone: str, values: Floats, counter: str | None) -> None:
        """Add a note if a counter beside the values, or the first and the last stamp, point to ends or middles."""
        sign, clock = "", self.clock
        if counter:
            self.other_side = "end"
            sign = f"the stamps may be ends, as each value is the rise of {counter!r} up to its row"
        # An empty first row may only be there to open the first interval.
        if np.isnan(values[clock.wall_s.argmin()]) and np.ptp(clock.wall_s):
            clock = clock[np.flatnonzero(clock.wall_s > clock.wall_s.min())]
        written_s = local_s = np.unique(clock.wall_s)
        if written_s[0] % DAY_S and not np.isnan(clock.offset_s).any():
            local_s = np.unique(wall_of(clock.wall_s - clock.offset_s.astype(np.int64), zone))
        for wall_s in (written_s, local_s) if len(local_s) > 2 and len(written_s) > 2 else ():
            first_s, last_s, step_s = wall_s[0] % DAY_S, -wall_s[-1] % DAY_S, wall_s[1] - wall_s[0]
            if first_s == step_s and last_s == 0:
                self.other_side, span = "end", "one step after midnight to midnight"
            elif 2 * first_s == 2 * last_s == step_s <= HOUR_S:
                self.other_side, span = "middle", "half a step after midnight to half a step before it"
            else:
                continue
            sign = f"the stamps run from {span}, as {self.other_side}s of intervals do"
            break
        if sign:
            self.notes.append(f"{sign}. They are read as starts; set `stamps` to `{self.other_side}` or `start`.")

    def _goes_by_number(self, zone: str) -> bool:
        """Return whether numbered intervals are counted from midnight, and not read as times of the clock.

        For hours 1 to 24 the two differ only where the clock changes and no hour repeats.
        """
        repeats = len(self.clock.wall_s) - len(np.unique(self.clock.wall_s))
        if not self.clock.is_in_hours:
            # An hour in 25 repeats with the clock. Where more do, the rows are several series.
            return not (self.clock.has_quarters and 0 < repeats <= len(self.clock.wall_s) / 25)
        return self.side == "end" and not repeats and not zone.startswith("UTC")

    def _numbered(self, values: Floats, step_s: int, zone: str) -> Rows:
        """Place values whose intervals are numbered from 1 in each day."""
        day_s, number = self.clock.day_s, (self.clock.wall_s - self.clock.day_s) // step_s
        # Rows that share a number are kept apart, as days of their own.
        copy = pd.Series(values).groupby([day_s, number]).cumcount().to_numpy()
        order = np.lexsort((number, copy, day_s))
        day_s, position = day_s[order], number[order] - 1
        is_extra = position * step_s >= DAY_S
        intervals = DayIntervals(day_s, day_s + position * step_s, position, is_extra, values[order], self.lines[order])
        return self._placed(intervals, step_s, zone)

    def _placed(self, intervals: DayIntervals, step_s: int, zone: str) -> Rows:
        """Return the rows of days' intervals, each with its instant and its length."""
        stamps_s, skipped, kept = place_intervals(intervals, step_s, zone)
        at_end = self.side == "end" and self.entry.reading == "counter"
        rows = Rows(stamps_s, intervals.values, intervals.lines, np.full(len(kept), step_s), zone, at_end)
        return self._without_skipped(rows[kept], skipped[kept], intervals.wall_s[kept])

    def _without_skipped(self, rows: Rows, skipped: Flags, wall_s: Integers) -> Rows:
        """Return the rows without empty ones in the hour that spring skips. A value in that hour needs a key."""
        has_value = skipped & ~np.isnan(rows.values)
        if has_value.any() and not self.entry.duplicates:
            first = int(np.argmax(has_value))
            key, remedy = self._remedy_for_skipped(replace(rows, stamps_s=wall_s), first)
            when = pd.Timestamp(wall_s[first], unit="s")
            message = f"has a value at {when}, a time that the clock skips in {rows.zone}"
            raise bad_input(message, remedy, key=key, line=int(rows.lines[first]))
        return rows[~skipped | has_value]

    def _remedy_for_skipped(self, rows: Rows, first: int) -> tuple[str, str]:
        """Return the key and the remedy that fit a value in the skipped hour.

        The rows' stamps here are by the clock.
        """
        wall_s, zone = rows.stamps_s, rows.zone
        twins = np.flatnonzero(wall_s == wall_s[first] + HOUR_S)
        if not twins.size and rows.length_s is None and not localize(wall_s, zone, at_end=True)[1].any():
            return "stamps", "Its clock jumps after that time, as it does where stamps are ends. Set `stamps: end`."
        standard = fixed_zone(standard_offset_s(int(wall_s[first]), zone))
        remedy = f"If the file's clock stays in standard time, set `timezone: {standard}`"
        remedy += "." if standard == "UTC" else "; if it is in UTC, `timezone: UTC`."
        if twins.size:
            way = "last" if twins[0] > first else "first"
            remedy += f" If the clock does change and the row is mere padding, `duplicates: {way}` drops it."
        return "timezone", remedy


def _usual_step_s(stamps_s: Integers) -> int:
    """Return the median spacing of the stamps, or 0 if there is only one."""
    spacing_s = np.diff(np.unique(stamps_s))
    return int(np.sort(spacing_s)[(spacing_s.size - 1) // 2].item()) if spacing_s.size else 0
