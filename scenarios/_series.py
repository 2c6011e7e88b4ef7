"""A series in any of its forms, turned into one read-only value a step."""

from collections.abc import Mapping
from numbers import Real
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, PlainValidator, ValidationInfo, WithJsonSchema

from hubloop.scenarios._errors import bad_input
from hubloop.scenarios._files.entry import read_series
from hubloop.scenarios._schema import Context, clock_s, context_of
from hubloop.scenarios._timeline import DAY_S, Floats


def resolve(spec: object, context: Context) -> Floats:
    """One value for each step of the run."""
    timeline = context.timeline
    if isinstance(spec, Real) and not isinstance(spec, bool):
        values = np.full(timeline.count, float(spec))
    elif isinstance(spec, Mapping) and set(spec) == {"daily"}:
        values = timeline.daily_mean({clock_s(at) % DAY_S: value for at, value in spec["daily"].items()})
    elif isinstance(spec, Mapping):
        values = read_series(spec, context)
    else:
        values = np.array(spec, dtype=float)
        if values.shape != (timeline.count,):
            raise bad_input(f"has {values.size} values for {timeline.count} steps", "Give one value a step.")
    values.flags.writeable = False
    return values


def _validate(spec: object, info: ValidationInfo) -> Floats:
    return resolve(spec, context_of(info))


def _not_negative(values: Floats, info: ValidationInfo) -> Floats:
    if values.min() < 0:
        step = int(np.argmax(values < 0))
        when = context_of(info).timeline.label(step)
        raise bad_input(
            f"is {values[step]:g} at {when}", "Give values of 0 or more; check the sign of `scale`."
        )
    return values


Series = Annotated[Floats, PlainValidator(_validate), WithJsonSchema({})]
NonNegativeSeries = Annotated[Series, AfterValidator(_not_negative)]
