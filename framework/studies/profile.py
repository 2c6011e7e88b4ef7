"""`hubloop.p_efficient` finds the profile that a chosen share of days reach in every hour."""

import datetime
import os
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hubloop.controllers.milp.envelope import covered_share, lower_envelope
from hubloop.core.errors import RunError, bad_input, show
from hubloop.core.fields import duration_s
from hubloop.core.timeline import Floats
from hubloop.scenarios.series.options import FileEntry, checked, is_finite
from hubloop.scenarios.series.records import as_date, checked_zone, read_recording, series_recording

# The usual five-fold cross-validation: each fit sees four fifths of the days.
_FOLDS = 5


@dataclass(frozen=True, eq=False)
class PEfficientProfile:
    """`profile` has a value for each column of `days`, the days that it was fitted to."""

    profile: pd.Series
    confidence: float
    days: pd.DataFrame = field(repr=False)
    _limit_s: float = field(repr=False)

    @property
    def fitted_coverage(self) -> float:
        """The share of its own days that reach it in every hour: at least `confidence`."""
        return self.coverage(self.days)

    @cached_property
    def held_out_coverage(self) -> float:
        """The same share on unseen days: each fifth of the days against a profile fitted to the rest."""
        days = self.days.to_numpy()
        if len(days) < 2:
            raise bad_input("one day leaves none to hold out", "Give more days.")
        folds, covered = np.arange(len(days)) % _FOLDS, 0.0
        for fold in np.unique(folds):
            unseen = days[folds == fold]
            covered += len(unseen) * covered_share(_solved(days[folds != fold], self.confidence, self._limit_s), unseen)
        return covered / len(days)

    def coverage(self, days: ArrayLike) -> float:
        """The share of these days, a row each, that reach the profile in every hour."""
        table = _checked_days(days)
        if table.shape[1] != len(self.profile):
            raise bad_input(f"these days have {table.shape[1]} values each", f"Give {len(self.profile)}.")
        return covered_share(self.profile.to_numpy(), table.to_numpy())


def p_efficient(
    history: str | os.PathLike[str] | pd.Series | ArrayLike,
    confidence: float = 0.9,
    *,
    timezone: str | None = None,
    start: str | datetime.date | None = None,
    end: str | datetime.date | None = None,
    time_limit: str = "5min",
    **file_keys: Any,
) -> PEfficientProfile:
    """The profile of most energy that at least `confidence` of the days reach in every hour, solved exactly.

    Parameters
    ----------
    history
        PV power in kW: a table with a row a day, or a file or Series with times, which is cut into whole days.
    confidence
        A share above 0 and up to 1.
    timezone
        The zone whose days count.
    start, end
        Only the days from `start` to before `end` count.
    time_limit
        For the solver, such as `"5min"`.
    **file_keys
        Further keys of a series from a file, such as `column`.

    Returns
    -------
    found
        Has the `profile` in kW and the table of `days` that it was fitted to. `fitted_coverage` is the share of them
        that reach it, and `held_out_coverage` that share on unseen days.

    Examples
    --------
    >>> profile_kw = hubloop.p_efficient([[0, 5, 2], [0, 4, 3], [0, 1, 1]], confidence=0.6).profile
    """
    if not (is_finite(confidence) and 0 < confidence <= 1):
        raise bad_input(f"is {show(confidence)}", "Give a share above 0 and up to 1, such as 0.9.", key="confidence")
    if isinstance(history, str | os.PathLike | pd.Series):
        days = _recorded_days(history, timezone, start, end, file_keys)
    elif file_keys or timezone or start or end:
        raise bad_input("a table of days has no times to choose from", "Give only the days and the confidence.")
    else:
        days = _checked_days(history)
    limit_s = duration_s(time_limit)
    profile = pd.Series(_solved(days.to_numpy(), confidence, limit_s), index=days.columns, name="kw")
    return PEfficientProfile(profile, confidence, days, limit_s)


def _recorded_days(
    history: Any, timezone: str | None, start: object, end: object, keys: dict[str, Any]
) -> pd.DataFrame:
    """Return the whole days of a file or a Series, with a row for each day and a column for each hour."""
    if isinstance(history, pd.Series):
        series_zone = getattr(history.index, "tz", None)
        zone = checked_zone(timezone or (series_zone and str(series_zone)))
        recording = series_recording(history, zone, keys)
    else:
        zone = checked_zone(timezone)
        recording = read_recording(checked(FileEntry, {**keys, "file": history}), Path(), zone)
    for text in recording.warnings:
        warnings.warn(text, stacklevel=3)
    days = recording.whole_days(zone, as_date(start) if start else None, as_date(end) if end else None)
    if days.empty:
        raise bad_input("the history has no whole day in this range", "Check start and end, and the data for gaps.")
    return days.rename_axis(columns="hour")


def _checked_days(days: Any) -> pd.DataFrame:
    """Return the days as a DataFrame, or raise InputError unless they are a full table of numbers."""
    try:
        values = np.asarray(days, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 2 or not values.size or not np.isfinite(values).all():
        raise bad_input("not a table of days", "Give a row of numbers for each day, all of one length and with no NaN.")
    return days.astype(float) if isinstance(days, pd.DataFrame) else pd.DataFrame(values)


def _solved(days: Floats, confidence: float, limit_s: float) -> Floats:
    """Return the p-efficient profile of the days, or raise RunError if it is not proven in time."""
    solution = lower_envelope(days, confidence, limit_s)
    if solution.values is None or solution.status != "optimal":
        raise RunError(f"the profile of {len(days)} days was not solved in time. Raise time_limit, or use fewer days.")
    return solution.values
