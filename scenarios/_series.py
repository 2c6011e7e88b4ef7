"""A series in any of its forms, turned into one read-only value a step."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import AfterValidator, PlainValidator, ValidationInfo, WithJsonSchema

from hubloop.scenarios._errors import InputError, Problem, bad_input, did_you_mean, show
from hubloop.scenarios._files.entry import read_series
from hubloop.scenarios._schema import Context, clock_s, context_of
from hubloop.scenarios._timeline import DAY_S, Floats, Timeline

_FORMS = 'Give a number, a list with one value a step, {daily: {"07:00": 0.3}} or {file: …, column: …}.'


def resolve(spec: object, context: Context) -> Floats:
    """One value for each step of the run."""
    values = _values(spec, context)
    values.flags.writeable = False
    return values


def _values(spec: object, context: Context) -> Floats:
    if isinstance(spec, Mapping):
        if "daily" in spec:
            return _daily(spec, context.timeline)
        if "file" in spec:
            return read_series(spec, context)
        hints = (did_you_mean(key, ["daily", "file"]) for key in spec)
        raise bad_input("not a series", next((hint for hint in hints if hint.startswith("Did")), _FORMS))
    if isinstance(spec, np.ndarray | pd.Series | Sequence) and not isinstance(spec, str | bytes):
        return _one_a_step(spec, context.timeline)
    if not _is_number(spec):
        raise bad_input("not a series", _FORMS)
    return np.full(context.timeline.count, spec, dtype=float)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _one_a_step(spec: Any, timeline: Timeline) -> Floats:
    if len(spec) != timeline.count:
        raise bad_input(f"has {len(spec)} values for {timeline.count} steps", "Give one value a step.")
    for step, value in enumerate(spec):
        if not _is_number(value):
            raise bad_input(f"value {step + 1} is {show(value)}", "Give a finite number for every step.")
    return np.array(spec, dtype=float)


def _daily(spec: Mapping[Any, Any], timeline: Timeline) -> Floats:
    problems = [Problem("unknown key", "`daily` stands alone.", key=str(k)) for k in spec if k != "daily"]
    table = spec["daily"]
    if not isinstance(table, Mapping) or not table:
        raise bad_input("not a map of times to values", 'Write {"00:00": 0.2, "07:00": 0.3}.', key="daily")
    problems += [
        Problem("not a number", "Write a number.", key=f"daily.{at}")
        for at, value in table.items()
        if not _is_number(value)
    ]
    if problems:
        raise InputError(*problems)
    return timeline.daily_mean({clock_s(at) % DAY_S: value for at, value in table.items()})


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
