"""This module gives standard load profiles, for a site of which only the yearly consumption is known.

They are the 2025 profiles of BDEW, the German association of energy utilities, from demandlib. Each has a value for
every quarter hour of a working day, a Saturday and a Sunday in each month.
"""

import functools
from typing import Literal

import numpy as np
import pandas as pd

from hubloop.core.fields import Context, NonNegative, Settings
from hubloop.core.timeline import HOUR_S
from hubloop.scenarios.series.coverage import Pieces, warn
from hubloop.scenarios.series.zones import local, localize, wall_of

_QUARTER_S = 900
# BDEW's name for each profile, and what it is the mean of.
_PROFILES = {"household": ("H25", "home"), "business": ("G25", "business"), "farm": ("L25", "farm")}


class LoadProfile(Settings):
    """A standard load profile, which follows the local clock and calendar."""

    profile: Literal["household", "business", "farm"]
    """The kind of consumer: BDEW's profile H25, G25 or L25."""
    annual_kwh: NonNegative
    """The energy of each calendar year."""


def profile_pieces(entry: LoadProfile, context: Context) -> Pieces:
    """Return the load in kW in the calendar years that the run touches, and say that it is a standard profile."""
    timeline, (code, consumer) = context.timeline, _PROFILES[entry.profile]
    first, last = local(np.array([timeline.start_s, timeline.end_s - 1]), timeline.timezone).year
    years = [_year(code, year, timeline.timezone) for year in range(first, last + 1)]
    notice = f"this load is a German standard profile (BDEW {code}), which is smoother than any real {consumer}."
    effect = "Real peaks are higher and harder to forecast, so less PV is used directly. Use meter data if you can."
    warn(context, f"profile {entry.profile}", f"{notice} {effect}")
    cuts_s = np.concatenate([*(year.cuts_s[:-1] for year in years), years[-1].cuts_s[-1:]])
    return Pieces(cuts_s, entry.annual_kwh * np.concatenate([year.values for year in years]))


@functools.lru_cache(maxsize=8)
def _year(code: str, year: int, zone: str) -> Pieces:
    """Return the kW of a local calendar year that sums to 1 kWh. The hour that the clock repeats counts twice."""
    from demandlib import bdew

    quarters = pd.date_range(str(year), str(year + 1), freq="15min")
    by_clock = getattr(bdew, code)(quarters).to_numpy()
    wall_s = quarters.as_unit("s").asi8
    start_s, end_s = localize(wall_s[[0, -1]], zone)[0]
    cuts_s = np.append(np.arange(start_s, end_s, _QUARTER_S), end_s)
    load = by_clock[(wall_of(cuts_s[:-1], zone) - wall_s[0]) // _QUARTER_S]
    return Pieces(cuts_s, load / (load @ np.diff(cuts_s) / HOUR_S))
