"""This module makes a study's estimates. NaN is a run without that figure; None is an estimate that the runs do not
allow.

Runs on one day share its weather, so over several days the day is the unit: each day's runs are averaged, and the
estimate is taken over those means. Runs that last longer than a day overlap, and count as fewer independent ones.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from hubloop.core.timeline import Floats, Integers

CONFIDENCE = 0.95
# The costly runs that P95 and CVaR95 describe.
_TAIL_SHARE = 0.05
_EACH_SIDE = (1 - CONFIDENCE) / 2

Estimate = dict[str, float | None]


class RunDays(NamedTuple):
    """These are the number of the day on which each run begins, and how many days a run lasts."""

    numbers: Integers
    length: float = 1.0


class _Sample(NamedTuple):
    """A sample holds the values that an estimate rests on: one for each run, or for each day."""

    values: Floats
    # How many independent values they are worth.
    size: float
    # Of their variance, by Satterthwaite's approximation.
    degrees_of_freedom: float

    @classmethod
    def of(cls, values: Floats, days: RunDays | None) -> "_Sample":
        """Return the sample of the known values, averaged by day where there are days.

        With n days and a correlation r between each ordered pair of them, the effective size is n² / (n + sum(r)), and
        the degrees of freedom are n² / (n + sum(r²)) − 1.
        """
        is_known = ~np.isnan(values)
        if days is None or not is_known.any():
            return cls(values[is_known], int(is_known.sum()), int(is_known.sum()) - 1)
        numbers, day_of_run, runs = np.unique(days.numbers[is_known], return_inverse=True, return_counts=True)
        # Two runs are taken to correlate by the share of time that they have in common.
        lags = np.arange(1, min(math.ceil(days.length), int(np.ptp(numbers)) + 1))
        pairs, count = np.array([2 * np.isin(numbers + lag, numbers).sum() for lag in lags]), numbers.size
        size, freedom = (float(count**2 / (count + pairs @ (1 - lags / days.length) ** power)) for power in (1, 2))
        return cls(np.bincount(day_of_run, values[is_known]) / runs, size, freedom - 1)

    @property
    def standard_error(self) -> float:
        return float(self.values.std()) / math.sqrt(self.size - 1) if np.ptp(self.values) else 0.0


def known(values: Floats) -> Floats:
    return values[~np.isnan(values)]


def mean(values: Floats, days: RunDays | None = None) -> float | None:
    """Return the mean of the known values, in which each day weighs the same."""
    if not (finished := known(values)).size:
        return None
    # Averaging equal values would add rounding noise.
    return float(finished[0] if np.ptp(finished) == 0 else _Sample.of(values, days).values.mean())


def mean_interval(values: Floats, days: RunDays | None = None) -> Estimate:
    """Return the mean with Student's t interval."""
    sample, centre = _Sample.of(values, days), mean(values, days)
    if centre is None or sample.size < 2:
        return {"mean": centre, "low": None, "high": None}
    half_width = float(special.stdtrit(sample.degrees_of_freedom, 1 - _EACH_SIDE)) * sample.standard_error
    return {"mean": centre, "low": centre - half_width, "high": centre + half_width}


def ratio_interval(parts: Floats, wholes: Floats, days: RunDays | None = None) -> Estimate:
    """Return the ratio of two paired means with Fieller's interval, which has no ends if the whole may be zero.

    The interval holds each r for which a t-test accepts that the mean of part − r × whole is zero. With the means p and
    w and their covariance V, its ends solve (w² − t²·Vww)·r² − 2·(p·w − t²·Vpw)·r + p² − t²·Vpp = 0.
    """
    is_missing = np.isnan(parts + wholes)
    part, whole = (_Sample.of(np.where(is_missing, np.nan, values), days) for values in (parts, wholes))
    if not whole.size or whole.values.mean() <= 0:
        return {"mean": None, "low": None, "high": None}
    means = np.array([part.values.mean(), whole.values.mean()])
    estimate: Estimate = {"mean": float(means[0] / means[1]), "low": None, "high": None}
    if whole.size < 2:
        return estimate
    covariance = np.cov(part.values, whole.values, bias=True) / (whole.size - 1)
    t_squared = special.stdtrit(whole.degrees_of_freedom, 1 - _EACH_SIDE) ** 2
    (constant, linear), (_, square) = (np.outer(means, means) - t_squared * covariance).tolist()
    if square <= 0:
        return estimate
    reach = math.sqrt(max(linear**2 - square * constant, 0.0))
    return estimate | {"low": (linear - reach) / square, "high": (linear + reach) / square}


def p_value(differences: Floats, days: RunDays | None = None) -> float | None:
    """Return the p-value of the two-sided paired t-test that the mean difference is zero."""
    sample = _Sample.of(differences, days)
    if sample.size < 2:
        return None
    distance, error = abs(float(sample.values.mean())), sample.standard_error
    return float(2 * special.stdtr(sample.degrees_of_freedom, -distance / error)) if error else float(distance == 0)


def holm(p_values: Sequence[float | None]) -> list[float | None]:
    """Return p-values adjusted by Holm's method, so that the chance of any false finding stays within the level.

    Of m values, the k-th smallest is multiplied by m − k + 1, and none may be below one before it.
    """
    ranked = sorted((p, position) for position, p in enumerate(p_values) if p is not None)
    adjusted: list[float | None] = [None] * len(p_values)
    highest = 0.0
    for rank, (p, position) in enumerate(ranked):
        adjusted[position] = highest = max(highest, min(1.0, (len(ranked) - rank) * p))
    return adjusted


def upper_tail(values: Floats) -> Estimate:
    """Return the 95th percentile, the highest value, and the mean of the highest 5 % (CVaR).

    The run at the edge of those 5 % counts in part.
    """
    falling = np.sort(known(values))[::-1]
    if not falling.size:
        return {"p95": None, "cvar95": None, "max": None}
    weights = np.clip(_TAIL_SHARE * falling.size - np.arange(falling.size), 0, 1)
    below_highest = float(np.average(falling[0] - falling, weights=weights))
    highest = float(falling[0])
    return {"p95": float(np.quantile(falling, 1 - _TAIL_SHARE)), "cvar95": highest - below_highest, "max": highest}


def chance(amounts: Floats, days: RunDays | None = None) -> Estimate:
    """Return the share of runs with an amount above zero. Its Clopper-Pearson interval holds also near 0 and 1."""
    sample = _Sample.of(np.where(np.isnan(amounts), np.nan, amounts > 0), days)
    if not sample.size:
        return {"runs": 0, "chance": None, "low": None, "high": None}
    share = float(sample.values.mean())
    hits, misses = share * sample.size, (1 - share) * sample.size
    low = float(special.betaincinv(hits, misses + 1, _EACH_SIDE)) if hits else 0.0
    high = float(special.betaincinv(hits + 1, misses, 1 - _EACH_SIDE)) if misses else 1.0
    return {"runs": int((amounts > 0).sum()), "chance": share, "low": low, "high": high}
