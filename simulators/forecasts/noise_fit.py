"""This finds the Gaussian noise that has the asked error once the forecast is clipped to its range.

Clipping shrinks an error, shifts its mean and weakens its correlation. All three are worked out for the
run's own series by quadrature, and undone. No random draw enters.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hubloop.core.error_model import FULL_LEAD_H, Extent, lead_share
from hubloop.core.timeline import Floats

# The noise is fitted at these leads, and interpolated between them.
LEADS_H = np.linspace(0.0, FULL_LEAD_H, 4)
# The quadrature's nodes and weights. Less than 1e-5 of a standard normal lies beyond them.
_NORMALS = np.linspace(-4.5, 4.5, 46)
_WEIGHTS = np.exp(-(_NORMALS**2) / 2) / np.exp(-(_NORMALS**2) / 2).sum()
# The first seven Hermite polynomials at the nodes, scaled to unit variance.
_HERMITE = np.polynomial.hermite_e.hermevander(_NORMALS, 6) / np.sqrt([math.factorial(n) for n in range(7)])
# So many quantiles stand for a series, so that a year is fitted as fast as a week.
_MOST_LEVELS = 200
# The fit ends once a round changes it by less than this share of the asked error, or after so many rounds.
_TOLERANCE, _MOST_ROUNDS = 2e-3, 60
# A dull series can carry a large error without bias only as rare, huge spikes. There the mean gives way.
_MOST_OFFSET_PER_SPREAD = 0.6
# The spread stops at this multiple of the asked error, since clipping may put that error out of reach.
_MOST_GAIN = 30.0


class Noise(NamedTuple):
    """This is the noise before clipping. Its mean and standard deviation are in error units, at each of `LEADS_H`."""

    offset: Floats
    spread: Floats
    correlation: float


class Asked(NamedTuple):
    """This is the error that the clipped forecast should have, in the terms of the `noisy` model's keys."""

    sigma: float
    bias: float
    nowcast: float
    correlation: float


def fit_noise(true_kw: Floats, extent: Extent, lag: int, asked: Asked) -> Noise:
    """Return the noise that gives this series the asked error after clipping.

    `asked.correlation` is between steps that lie `lag` apart, and so is the result's.
    """
    is_counted = extent.is_counted(true_kw)
    levels_kw = np.sort(true_kw[is_counted])
    pairs_kw = np.column_stack((true_kw[:-lag], true_kw[lag:]))[is_counted[:-lag] & is_counted[lag:]]
    pairs_kw = pairs_kw[np.argsort(pairs_kw[:, 0], kind="stable")]
    return _fit(_thinned(levels_kw).tobytes(), _thinned(pairs_kw).tobytes(), extent, asked)


def _thinned(ordered: Floats) -> Floats:
    """Return at most `_MOST_LEVELS` rows of a sorted array, at evenly spaced quantiles."""
    if len(ordered) <= _MOST_LEVELS:
        return ordered
    return np.take(ordered, (2 * np.arange(_MOST_LEVELS) + 1) * len(ordered) // (2 * _MOST_LEVELS), axis=0)


# The runs of a study ask for the same few fits again and again.
@lru_cache(maxsize=256)
def _fit(levels: bytes, pairs: bytes, extent: Extent, asked: Asked) -> Noise:
    """Fit the noise to a series' levels and pairs of levels, which come as bytes so that they can key the cache."""
    offset, spread = _match_moments(np.frombuffer(levels), extent, asked)
    errors = _errors(np.frombuffer(pairs), extent, offset[-1:], spread[-1:]).reshape(-1, 2, _NORMALS.size)
    return Noise(offset, spread, _match_correlation(errors, asked.correlation) if spread[-1] else 0.0)


def _errors(levels_kw: Floats, extent: Extent, offset: Floats, spread: Floats) -> Floats:
    """Return the clipped forecast's error as a share of the base power, by lead, level and value of the normal."""
    noise = (offset[:, None] + spread[:, None] * _NORMALS)[:, None, :]
    forecast_kw = extent.clip(levels_kw[:, None] + extent.error_unit_kw(levels_kw)[:, None] * noise)
    return np.asarray((forecast_kw - levels_kw[:, None]) / extent.base_kw)


def _match_moments(levels_kw: Floats, extent: Extent, asked: Asked) -> tuple[Floats, Floats]:
    """Return the offset and spread at each lead with which the clipped error has the asked mean and RMS.

    Each round scales the spread by the ratio of asked to reached deviation, and moves the offset by a Newton step.
    """
    share = lead_share(LEADS_H, asked.nowcast)
    rms, bias = asked.sigma * share, asked.bias * share
    offset, spread = bias, np.sqrt((rms**2 - bias**2).clip(0))
    for _ in range(_MOST_ROUNDS if levels_kw.size else 0):
        errors = _errors(levels_kw, extent, offset, spread)
        by_normal = errors.mean(axis=1)
        mean, mean_square = by_normal @ _WEIGHTS, (errors**2).mean(axis=1) @ _WEIGHTS
        # Stein's lemma: how fast the mean follows the offset.
        slope = np.where(spread > 1e-9, by_normal @ (_WEIGHTS * _NORMALS) / spread.clip(1e-9), 1.0).clip(0.05)
        growth = np.sqrt(((rms**2 - mean**2) / (mean_square - mean**2).clip(1e-30)).clip(0.25, 4.0))
        new_spread = np.minimum(spread * growth, _MOST_GAIN * rms)
        reach = _MOST_OFFSET_PER_SPREAD * new_spread + 4 * np.abs(bias)
        new_offset = np.clip(offset + (bias - mean) / slope, -reach, reach)
        change = np.abs(new_offset - offset) + np.abs(new_spread - spread)
        offset, spread = new_offset, new_spread
        if (change <= _TOLERANCE * rms).all():
            break
    return offset, spread


def _match_correlation(errors: Floats, correlation: float) -> float:
    """Return the correlation of the normals that gives the clipped errors this one.

    `errors` is by pair of steps, side of the pair and normal. By Mehler's formula their covariance is the power series
    `sum(a[n] * b[n] * rho**n)` in the normals' correlation rho, where a and b are the two sides' Hermite coefficients.
    """
    if not errors.size:
        return correlation
    terms = errors @ (_HERMITE * _WEIGHTS[:, None])
    terms[:, :, 0] -= terms[:, :, 0].mean(axis=0)
    scale = np.sqrt((terms**2).sum(axis=2).mean(axis=0).prod())
    if scale < 1e-30:
        return correlation
    candidates = np.linspace(0.0, 1.0, 101)
    reached = np.polynomial.polynomial.polyval(candidates, (terms[:, 0] * terms[:, 1]).mean(axis=0) / scale)
    # Near 1, errors would freeze for the whole run in pursuit of a correlation that is out of reach.
    return min(float(np.interp(correlation, reached, candidates)), correlation ** (1 / 3))
