"""This module defines the size of a forecast error. The plant adds such errors, and controllers hedge against them."""

import math
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, ValidationInfo

from hubloop.core.device import Device
from hubloop.core.errors import bad_input
from hubloop.core.fields import Context, NonNegative, Settings, Share, context_of
from hubloop.core.timeline import Flags, Floats, Timeline
from hubloop.core.traits import traits_of

# From this lead on, the error has its full size.
FULL_LEAD_H = 6.0
# Generation below this share of its rating does not count towards the error's size.
_COUNTED_SHARE = 0.01
# Below this share of its rating the error of PV shrinks, since no forecast expects sun at night or much at dawn.
_DIM_SHARE = 0.2


@dataclass
class ForecastContext(Context):
    """This context holds the series that the keys of a forecast model are checked against."""

    # The forecast's name: a device's, or `device.key`.
    name: str = ""
    # None for a device without a planning block, whose power only the run tells.
    truth: Floats | None = None
    rated_kw: float | None = None
    # Whether errors are in the series' own unit, as for a price, and not shares of a power.
    is_in_own_unit: bool = False

    @property
    def may_be_negative(self) -> bool:
        """Return whether the series can lie below zero, as a price or a plug-in's power can."""
        return self.is_in_own_unit or self.truth is None or bool(self.truth.min() < 0)


def forecast_context(info: ValidationInfo) -> ForecastContext:
    """Return the context of a validation as a forecast's, with no series where it names none."""
    context = context_of(info)
    return context if isinstance(context, ForecastContext) else ForecastContext(**vars(context))


def is_in_own_unit(info: ValidationInfo) -> bool:
    """Return whether the keys being validated are for a series that is no power, such as a price."""
    return isinstance(info.context, ForecastContext) and info.context.is_in_own_unit


class Recorded:
    """This base marks a value among a model's keys that tells of the future, so that no controller is shown it."""


def _is_a_share(sigma: float, info: ValidationInfo) -> float:
    """Refuse an error above 1 for a power, which is most likely a percentage."""
    if sigma > 1 and not is_in_own_unit(info):
        raise bad_input("is above 1", "Write a share, such as 0.12 for 12 %.")
    return sigma


Sigma = Annotated[NonNegative, AfterValidator(_is_a_share)]


class ErrorSize(Settings):
    """The keys with which a forecast model says how wrong it is."""

    sigma: Sigma = 0.12
    """The RMS error at leads of 6 h and more. For a power it is a share of the rating, or of a load's mean."""
    correlation: Share = 0.85
    """Between one forecast's errors in one hour and the next."""
    nowcast: Share = 0.6
    """The share of `sigma` that is left for the step about to begin."""


def lead_share(lead_h: Floats, nowcast: float) -> Floats:
    """Return the share of the full error that a forecast has, this long before its step begins.

    share = nowcast + (1 − nowcast) · min(lead / 6 h, 1)
    """
    return np.asarray(nowcast + (1 - nowcast) * np.minimum(lead_h / FULL_LEAD_H, 1.0))


@dataclass(frozen=True)
class Extent:
    """An extent holds the range of a series, and the power that its errors are shares of."""

    base_kw: float
    low_kw: float
    high_kw: float
    is_solar: bool = False
    # For a price, a temperature or a yield. The base is then 1, and no value is in kW.
    is_in_own_unit: bool = False

    @classmethod
    def of(cls, device: Device, series_kw: Floats) -> Self:
        """Return the extent of a device's power. Errors are shares of its rating, or else of its mean size."""
        # Only a user's own device can have a series below zero.
        low_kw = -math.inf if series_kw.min() < 0 else 0.0
        rated_kw = traits_of(device).series_rating_kw
        if rated_kw is None:
            return cls(float(np.abs(series_kw).mean()), low_kw, math.inf)
        return cls(rated_kw, low_kw, rated_kw, traits_of(device).weather_source == "pv")

    def is_counted(self, true_kw: Floats) -> Flags:
        """Return the steps over which the error's size is taken. For generation, those without output are left out."""
        if math.isinf(self.high_kw) or self.is_in_own_unit:
            return np.ones(true_kw.shape, dtype=bool)
        return np.abs(true_kw) > _COUNTED_SHARE * self.base_kw

    def error_unit_kw(self, level_kw: Floats) -> Floats:
        """Return what an error of 1 amounts to at each level of the series.

        That is the base. For PV it is base · √min(level / (0.2 · base), 1), which vanishes in the dark.
        """
        if not self.is_solar or not self.base_kw:
            return np.full(level_kw.shape, float(self.base_kw))
        return np.asarray(self.base_kw * np.sqrt(np.clip(level_kw / (_DIM_SHARE * self.base_kw), 0.0, 1.0)))

    def clip(self, values_kw: Floats) -> Floats:
        """Return the values, held within the series' range."""
        return np.asarray(np.minimum(np.maximum(values_kw, self.low_kw), self.high_kw))


def last_day_repeated(known: Floats, timeline: Timeline) -> Floats:
    """Return a value for each step of the run, from those of its first steps.

    A step that is NaN or lies beyond them gets the latest value before it with the same time of day, or else the mean.
    """
    values = np.append(known, np.full(timeline.count - known.size, np.nan))
    is_known = np.isfinite(values)
    step_of_day = timeline.step_of_day
    by_clock = np.argsort(step_of_day, kind="stable")
    source = by_clock[np.maximum.accumulate(np.where(is_known[by_clock], np.arange(values.size), 0))]
    has_source = is_known[source] & (step_of_day[source] == step_of_day[by_clock])
    values[by_clock] = np.where(has_source, values[source], values[is_known].mean())
    return values


def pearson(first: Floats, second: Floats) -> float | None:
    """Return Pearson's correlation of two series, or None where too few or constant values leave it undefined."""
    if first.size < 3:
        return None
    first, second = first - first.mean(), second - second.mean()
    scale = np.sqrt((first @ first) * (second @ second))
    return float(first @ second / scale) if scale > 1e-20 else None


def correlated(normals: Floats, correlation: float) -> Floats:
    """Turn independent standard normals z into stationary AR(1) paths x along the first axis.

    x[0] = z[0]        x[t] = ρ · x[t−1] + √(1 − ρ²) · z[t]
    """
    paths = normals * math.sqrt(1 - correlation**2)
    paths[0] = normals[0]
    # The recursion in doubling strides: a few array operations, not one for each step.
    stride, carried = 1, correlation
    while stride < len(paths) and carried > 1e-17:
        paths[stride:] += carried * paths[:-stride]
        stride, carried = 2 * stride, carried**2
    return paths
