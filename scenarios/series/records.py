"""This module gives a long record from a file or a pandas Series as means over regular steps. Gaps stay gaps."""

import datetime
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, WithJsonSchema

from hubloop.core.errors import InputError, bad_input, show
from hubloop.core.timeline import DAY_S, HOUR_S, Floats, Integers, Timeline
from hubloop.scenarios.series.column import read_column
from hubloop.scenarios.series.coverage import Pieces, report, rows_of_series, unit_warnings
from hubloop.scenarios.series.options import FileEntry, checked
from hubloop.scenarios.series.signals import Signal, to_signal
from hubloop.scenarios.series.table import faults_in


def as_date(value: object) -> datetime.date:
    """Return the date in a text such as 2024-06-01, which may be followed by its midnight."""
    if match := re.fullmatch(r"(\d{4}-\d\d-\d\d)([ T]00:00(:00)?)?", str(value).strip()):
        with suppress(ValueError):
            return datetime.date.fromisoformat(match[1])
    raise bad_input(f"{show(value)} is not a date", "Write it as 2024-06-01.")


Date = Annotated[datetime.date, BeforeValidator(as_date), WithJsonSchema({"type": "string"})]


def checked_zone(name: str | None) -> str:
    """Return the zone of this name or offset, and UTC where none is named."""
    return checked(FileEntry, {"file": "any", "timezone": name}).timezone or "UTC"


@dataclass(frozen=True)
class Recording:
    """A recording is a whole measured series in its final unit, with the warnings from reading it."""

    signal: Signal
    warnings: tuple[str, ...] = ()

    def means(self, edges_s: Integers) -> Floats:
        """Return the mean between each two edges, which is NaN where any part is missing."""
        cuts_s, row, is_gap = self.signal.cut_at(edges_s)
        values = np.where(is_gap | self.signal.bridged[row], np.nan, self.signal.values[row])
        return Pieces(cuts_s, values).means(edges_s)

    def hours(self, zone: str) -> Timeline:
        """Return the timeline of the local clock's hours that the recording spans."""
        first_s = int(self.signal.starts_s[0])
        first_s -= int(Timeline(first_s, HOUR_S, 1, zone).local_clock_s(np.array([first_s]))[0]) % HOUR_S
        return Timeline(first_s, HOUR_S, -((first_s - int(self.signal.ends_s[-1])) // HOUR_S), zone)

    def whole_days(self, zone: str, start: datetime.date | None, end: datetime.date | None) -> pd.DataFrame:
        """Return a row of 24 hourly means for each local day from `start` to before `end` that has them all."""
        hours = self.hours(zone)
        clock_s, values = hours.local_clock_s(hours.edges_s[:-1]), self.means(hours.edges_s)
        days, firsts, counts = np.unique(clock_s // DAY_S, return_index=True, return_counts=True)
        # This also leaves out the days on which the clock changes.
        is_whole = (counts == 24) & (clock_s[firsts] % DAY_S == 0)
        dates = pd.DatetimeIndex(days[is_whole].astype("datetime64[D]"), name="day")
        table = pd.DataFrame(values[firsts[is_whole, None] + np.arange(24)], index=dates).dropna()
        table = table[table.index >= pd.Timestamp(start)] if start else table
        return table[table.index < pd.Timestamp(end)] if end else table


def read_recording(entry: FileEntry, folder: Path, zone: str) -> Recording:
    """Read the whole of a file's column, and raise an error for any fault in it but gaps."""
    if entry.fill is not None:
        raise bad_input("is not used here: what has gaps is left out", "Remove it.", key="fill")
    # Without the keys of a subclass, which have no bearing on how the column is read and cached.
    plain = FileEntry.model_construct(**{key: getattr(entry, key) for key in FileEntry.model_fields})
    column = read_column(plain, folder, zone)
    signal = replace(column.signal, values=column.signal.values * entry.scale + entry.offset)
    with faults_in(entry.path_from(folder)):
        problems, warnings = report(signal.events, (int(signal.starts_s[0]), int(signal.ends_s[-1])), zone, True)
        if problems:
            raise InputError(*problems)
    texts = (*column.notes, *warnings, *unit_warnings(column, entry))
    return Recording(signal, tuple(f"{entry.file}: {text}" for text in texts))


def series_recording(series: pd.Series, zone: str, keys: Mapping[str, Any]) -> Recording:
    """Return a pandas Series as a recording, with its stamps as the starts of intervals.

    `keys` are a file's, of which `scale` and `offset` apply.
    """
    for key in keys.keys() - {"scale", "offset"}:
        raise bad_input("applies only to a file", "Remove it.", key=key)
    index, values = series.index, pd.to_numeric(series, errors="coerce").to_numpy(float)
    if not isinstance(index, pd.DatetimeIndex) or index.hasnans or not np.isfinite(values).any():
        raise bad_input("the data need numbers, and a time for each", "Give them a DatetimeIndex.")
    rows, _ = rows_of_series(index, values * keys.get("scale", 1) + keys.get("offset", 0), None, zone)
    signal = to_signal(rows, FileEntry(file="Series"))
    if problems := report(signal.events, (int(signal.starts_s[0]), int(signal.ends_s[-1])), zone, True)[0]:
        raise InputError(*(replace(problem, key="", remedy="Give each time one value.") for problem in problems))
    return Recording(signal)
