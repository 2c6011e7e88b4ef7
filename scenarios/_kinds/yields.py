"""Yields that depend on the temperature or on the load."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import Field, ValidationInfo, ValidatorFunctionWrapHandler, WrapValidator

from hubloop.scenarios._schema import Number, Positive, Settings
from hubloop.scenarios._series import NonNegativeSeries, Series


class TemperatureCurve(Settings):
    """A yield at each of some temperatures: linear between them, and level beyond."""

    temperature_c: Series
    curve: Annotated[dict[Number, Positive], Field(min_length=2)]


def _series_or_curve(spec: Any, as_series: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
    if not (isinstance(spec, Mapping) and spec.keys() & TemperatureCurve.model_fields):
        return as_series(spec)
    given = TemperatureCurve.model_validate(spec, context=info.context)
    return as_series(interpolate(given.curve, given.temperature_c))


def interpolate(curve: Mapping[float, float], at: Any) -> Any:
    points = sorted(curve)
    return np.interp(at, points, [curve[point] for point in points])


Yield = Annotated[NonNegativeSeries, WrapValidator(_series_or_curve)]
# From a share of `max_kw` to what the yield is multiplied by there.
PartLoadCurve = Annotated[
    dict[Annotated[Number, Field(gt=0, le=1)], Annotated[Number, Field(gt=0, le=3)]], Field(min_length=1)
]
