"""This module finds zones by their names, and turns local clock times into instants.

A name that ends in `wall_s` is what a clock on the wall reads, as seconds since it read midnight on 1 January 1970. It
differs from an instant by the zone's offset, and so spring skips an hour of it and autumn repeats one.
"""

import datetime as dt
import functools
import re
import zoneinfo

import numpy as np
import pandas as pd

from hubloop.core.errors import bad_input, show
from hubloop.core.timeline import DAY_S, Flags, Floats, Integers
from hubloop.scenarios.series.grid import Cells

# CST and IST are absent: each names several zones.
ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2}
ZONE_HOURS |= {"mesz": 2, "eet": 2, "eest": 3, "jst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
ZONE_HOURS |= {"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_zone_names = functools.cache(zoneinfo.available_timezones)
NO_TIME = np.iinfo(np.int64).min


def fixed_zone(offset_s: float) -> str:
    """Return a name such as UTC+01:00, which pandas reads as east of Greenwich."""
    return str(dt.timezone(dt.timedelta(seconds=offset_s)))


def hours_zone(hours: float | None) -> str | None:
    """Return the fixed zone so many hours east of Greenwich, if there can be one."""
    return fixed_zone(round(hours * 60) * 60) if hours is not None and abs(hours) <= 14 else None


def offset_named(text: str) -> int | None:
    """Return the seconds east of UTC in a text such as `CEST`, `UTC+1` or `-05:00`."""
    lowered = text.lower().replace(" ", "")
    if lowered in ZONE_HOURS:
        return ZONE_HOURS[lowered] * 3600
    match = re.fullmatch(r"(?:utc|gmt)?([-+])(0?\d|1[0-4])(?::?([0-5]\d))?", lowered)
    return int(match[1] + "60") * (int(match[2]) * 60 + int(match[3] or 0)) if match else None


def zone_named(text: str) -> str | None:
    """Return the zone in a text such as `time (UTC)`, `MTU (CET/CEST)` or `Europe/Paris`."""
    if (name := re.search(r"[A-Z][a-z]+(/[A-Z][\w-]+)+", text)) and name[0] in _zone_names():
        return name[0]
    if utc := re.search(
        r"(?:(?<![a-zA-Z])(?i:utc|gmt)|UTC|(?<=[a-z])Utc|(?<=[\[(])Z(?=[\])]))(?![a-z]|/BST) ?([-+] ?[\d:]+)?", text
    ):
        offset_s = offset_named(utc[1] or "utc")
        return None if offset_s is None else fixed_zone(offset_s)
    pairs = {"CES?T|MES?Z": "CET", "EES?T": "EET", "WES?T|GMT/BST": "WET"}
    return next((zone for names, zone in pairs.items() if re.search(rf"\b({names})\b", text)), None)


def zones_in(cells: Cells, name: str, lines: Integers, must_be_clear: bool = True) -> tuple[Floats, str | None]:
    """Return the offset that each cell of a column of zones names, or else NaN and the one zone that all name."""
    codes, texts = pd.factorize(cells)
    if len(texts) == 1 and (named := zone_named(texts[0])):
        return np.full(len(cells), np.nan), named
    offsets_s = np.array([offset_named(text) for text in texts], dtype=float)[codes]
    if must_be_clear and (is_unclear := np.isnan(offsets_s)).any():
        message = f"{show(cells[is_unclear][0])} in {name!r} is no clear zone"
        raise bad_input(message, "Set `timezone`.", key="timezone", line=int(lines[is_unclear][0]))
    return offsets_s, None


def local(instants_s: Integers, zone: str) -> pd.DatetimeIndex:
    """Return the instants as pandas times in the zone."""
    return pd.DatetimeIndex(instants_s.astype("datetime64[s]"), tz="UTC").tz_convert(zone)


def wall_of(instants_s: Integers, zone: str) -> Integers:
    """Return what the zone's clock reads at each instant."""
    return np.asarray(local(instants_s, zone).tz_localize(None).as_unit("s").asi8, dtype=np.int64)


def label(instant_s: float, zone: str) -> str:
    """Return an instant as local time with its offset, for a message."""
    stamp = local(np.array([instant_s], dtype=np.int64), zone)[0]
    return str(stamp.isoformat(sep=" ", timespec="seconds" if stamp.second else "minutes"))


def standard_offset_s(instant_s: int, zone: str) -> int:
    """Return the zone's offset without daylight saving, around this time."""
    seasons_s = instant_s + np.array([0, 91, 182, 273]) * DAY_S
    return int((wall_of(seasons_s, zone) - seasons_s).min())


def both_instants_s(wall_s: Integers, zone: str, skips_forward: bool = False) -> tuple[Integers, Integers]:
    """Return the earlier and the later instant at which the clock reads each time.

    They differ in the hour that repeats.

    A time that the clock skips gives `NO_TIME`, or with `skips_forward` the instant at which the clock jumps.
    """
    clock, skipped = pd.DatetimeIndex(wall_s.astype("datetime64[s]")), "shift_forward" if skips_forward else "NaT"
    one_s, other_s = (
        clock.tz_localize(zone, ambiguous=np.full(len(clock), is_summer), nonexistent=skipped).as_unit("s").asi8
        for is_summer in (True, False)
    )
    return np.minimum(one_s, other_s), np.maximum(one_s, other_s)


def instants_of(wall_s: Integers, offset_s: Floats, zone: str, skips_forward: bool = False) -> Integers:
    """Return a row of the times' earlier instants and one of their later: by their offsets, or else by the zone."""
    by_offset_s = wall_s - np.nan_to_num(offset_s).astype(np.int64)
    return np.where(np.isnan(offset_s), both_instants_s(wall_s, zone, skips_forward), by_offset_s)


def localize(wall_s: Integers, zone: str, at_end: bool = False) -> tuple[Integers, Flags]:
    """Return the instants of clock times in file order, and which of these times the zone skips.

    A skipped time is placed an hour later on the clock.
    """
    instants_s, skipped = _localize(wall_s, zone)
    if at_end and (faults := _faults(instants_s, skipped)):
        # Some write an end on the clock that ran up to it: 02:00 in spring, 03:00 twice in autumn.
        before_s, skipped_before = _localize(wall_s - 1, zone)
        if _faults(before_s, skipped_before) < faults:
            return before_s + 1, skipped_before
    return instants_s, skipped


def _faults(instants_s: Integers, skipped: Flags) -> int:
    """Count the times that are skipped or that fall on the instant of another."""
    return int(skipped.sum() + (np.diff(np.sort(instants_s)) == 0).sum())


def _localize(wall_s: Integers, zone: str) -> tuple[Integers, Flags]:
    """Return the instants and which times are skipped. The order of the rows tells the two passes of an hour apart."""
    instants_s, later_s = both_instants_s(wall_s, zone)
    skipped = instants_s == NO_TIME
    repeated = np.flatnonzero(instants_s != later_s)
    if skipped.any():
        instants_s[skipped] = both_instants_s(wall_s[skipped] - DAY_S, zone)[1] + DAY_S
    if np.sign(np.diff(wall_s)).sum() < 0:
        repeated = repeated[::-1]
    nights = np.zeros(len(repeated), dtype=np.int64)
    order = np.argsort(wall_s[repeated], kind="stable")
    nights[order] = np.cumsum(np.diff(wall_s[repeated][order], prepend=0) > DAY_S)
    for night in np.unique(nights):
        rows = repeated[nights == night]
        # In shuffled rows nothing tells the two hours apart, so they stay duplicates.
        if np.ptp(rows) == len(rows) - 1:
            second = rows[_second_pass(wall_s[rows])]
            instants_s[second] = later_s[second]
    return instants_s, skipped


def _second_pass(wall_s: Integers) -> Flags:
    """Return which times of a repeated hour, oldest first, come after the clock went back."""
    moves = np.diff(wall_s, prepend=wall_s[0] - 1)
    if (moves < 0).any():
        return np.cumsum(moves < 0) > 0
    # Sorted by the clock, each time stands twice in a row.
    return np.asarray(moves == 0)
