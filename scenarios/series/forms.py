"""This module turns a series in any of its forms into one read-only value a step, and gives their JSON Schema."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from functools import cache
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import AfterValidator, GetPydanticSchema, PlainValidator, ValidationInfo, WrapValidator

from hubloop.core.errors import InputError, Problem, amending, bad_input, nearest, show
from hubloop.core.fields import Averaged, Context, NonNegative, Number, context_of
from hubloop.core.timeline import DAY_S, Floats, Timeline, values_by_clock
from hubloop.scenarios.series.calendar_rules import DAILY_SCHEMA, CalendarRule, calendar_slices, daily_values
from hubloop.scenarios.series.coverage import Pieces, file_pieces, pandas_pieces
from hubloop.scenarios.series.dates import is_date
from hubloop.scenarios.series.grid import shape_of
from hubloop.scenarios.series.options import FileEntry, checked, is_finite
from hubloop.scenarios.series.profiles import LoadProfile, profile_pieces
from hubloop.scenarios.series.weather import Weather, WindPower, solar_pieces

_FORMS = 'Give a number, a list with one value a step, {daily: {"07:00": 0.3}} or {file: …, column: …}.'
_NESTED_FORMS = ("daily", "calendar", "weather", "wind")


def resolve(spec: object, context: Context, rated_kw: float | None = None) -> Floats:
    """Return one value for each step of the run. `rated_kw` is the device's, for PV from weather.

    A source that is finer than the step is noted in the context, so that the effect of averaging can be reported.
    """
    found = _read(spec, context, rated_kw)
    with np.errstate(over="ignore", invalid="ignore"):
        values = found.means(context.timeline.edges_s) if isinstance(found, Pieces) else found
    if not np.isfinite(values).all():
        raise bad_input("its values are too large to count with", "Check `scale`.")
    values.flags.writeable = False
    if isinstance(found, Pieces) and _varies_within_a_step(found, context.timeline):
        source = str(spec.get("file", "")) if isinstance(spec, Mapping) else ""
        context.averaged.append(Averaged(values, found.cuts_s, found.values, source))
    return values


def values_before_run(spec: object, context: Context, days: int, rated_kw: float | None) -> Floats:
    """Return one value for each step of these days, the latest last.

    They are NaN on days that the source does not cover.
    """
    timeline = context.timeline
    day_steps = timeline.steps(DAY_S)
    values = np.full(days * day_steps, np.nan)

    def read(first: int, end: int) -> bool:
        start_s = timeline.start_s - (values.size - first) * timeline.step_s
        earlier = Context(replace(timeline, start_s=start_s, count=end - first), context.folder)
        with suppress(InputError):
            values[first:end] = resolve(spec, earlier, rated_kw)
            return True
        return False

    if _is_recorded(spec) and not read(0, values.size):
        for first in range(0, values.size, day_steps):
            read(first, first + day_steps)
    return values


def _is_recorded(spec: object) -> bool:
    """Return whether the series has a past, as a file or a standard profile does. A number or a list has none."""
    if isinstance(spec, Mapping):
        return "file" in spec or "profile" in spec or any(map(_is_recorded, spec.values()))
    return isinstance(spec, pd.Series) and not isinstance(spec.index, pd.RangeIndex)


def _varies_within_a_step(pieces: Pieces, timeline: Timeline) -> bool:
    """Return whether the value changes anywhere but at the edge of a step."""
    changes_s = pieces.cuts_s[1:-1][pieces.values[1:] != pieces.values[:-1]]
    return bool(((changes_s - timeline.start_s) % timeline.step_s).any())


def _read(spec: object, context: Context, rated_kw: float | None) -> Floats | Pieces:
    """Return a value for each step, or the values at the source's resolution where it has one."""
    if isinstance(spec, Mapping):
        return _from_map(spec, context, rated_kw)
    if isinstance(spec, pd.DataFrame):
        raise bad_input("is a DataFrame", 'Give one of its columns, such as frame["load"].')
    if isinstance(spec, pd.Series) and (times := _times_of(spec.index)) is not None:
        return pandas_pieces(times, _floats(spec, allow_missing=True), context)
    if isinstance(spec, np.ndarray) and spec.ndim == 0:
        spec = spec.item()
    if is_finite(spec):
        return np.full(context.timeline.count, spec, dtype=float)
    if isinstance(spec, str | bytes | np.generic) or not (isinstance(spec, Sequence) or hasattr(spec, "__array__")):
        is_path = isinstance(spec, str) and spec.lower().endswith((".csv", ".tsv", ".xlsx", ".parquet"))
        remedy = f"Write {{file: {spec!s}, column: …}}." if is_path else _FORMS
        raise bad_input("not a finite number" if isinstance(spec, float) else "not a series", remedy)
    values = _floats(spec, allow_missing=False)
    if len(values) != context.timeline.count:
        message = f"has {len(values)} values for {context.timeline.count} steps"
        remedy = "Give one value a step, or use `daily` or a file, which fit any step."
        raise bad_input(message, remedy)
    return values


def _from_map(spec: Mapping[Any, Any], context: Context, rated_kw: float | None) -> Floats | Pieces:
    """Read a series that is given as a map: a file's entry, a standard profile, or one of the nested forms."""
    form = next((form for form in _NESTED_FORMS if form in spec), None)
    if form is None:
        if "profile" in spec or "annual_kwh" in spec:
            return profile_pieces(checked(LoadProfile, spec), context)
        if any(key in FileEntry.model_fields for key in spec):
            return file_pieces(checked(FileEntry, spec), context)
        for key in spec:
            if meant := nearest(key, ["file", "profile", *_NESTED_FORMS]):
                raise bad_input("unknown key", f"Did you mean {meant!r}?", key=str(key))
        raise bad_input("not a series", _FORMS)
    if others := [str(key) for key in spec if key != form]:
        remedy = f"Remove it: `{form}` stands alone, with its settings inside it."
        raise InputError(*(Problem("unknown key", remedy, key=key) for key in others))
    with under_key(form):
        if form == "daily":
            value_from = daily_values(spec[form])
            slices_s = context.timeline.clock_slices_s(*value_from)
            return _from_slices(values_by_clock(value_from, slices_s), context.timeline)
        if form == "calendar":
            return _from_slices(calendar_slices(spec[form], context.timeline), context.timeline)
        if form == "weather":
            return solar_pieces(checked(Weather, spec[form]), context, rated_kw)
        return _wind(checked(WindPower, spec[form]), context)


def _from_slices(values: Floats, timeline: Timeline) -> Floats | Pieces:
    """Turn values for equal slices of the run into a value a step, or into pieces if they differ within a step."""
    by_step = values.reshape(timeline.count, -1)
    if not np.ptp(by_step, axis=1).any():
        return by_step[:, 0].copy()
    return Pieces(np.arange(timeline.start_s, timeline.end_s + 1, timeline.step_s // by_step.shape[1]), values)


def _wind(wind: WindPower, context: Context) -> Floats | Pieces:
    """Return a turbine's power in kW, from its wind speed in any form."""
    # Asked here, so that a missing height is not reported as a fault of `speed`.
    wind.height_factor()
    with under_key("speed"):
        if isinstance(wind.speed, Mapping) and ("wind" in wind.speed or "weather" in wind.speed):
            raise bad_input("is power, not speed", _FORMS)
        speed = _read(wind.speed, context, None)
        # The curve is not linear, so it comes before the mean over a step.
        if isinstance(speed, Pieces):
            return Pieces(speed.cuts_s, wind.power_kw(speed.values))
        return wind.power_kw(speed)


def _times_of(index: pd.Index) -> pd.Index | None:
    """Return the index of a pandas Series as times, or None if it only numbers the steps."""
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return index
    if index.inferred_type in ("datetime", "date"):
        return pd.to_datetime(index, utc=getattr(index[0], "tzinfo", None) is not None)
    if len(index) and isinstance(index[0], str) and is_date(shape_of(index[0])):
        raise bad_input("the Series has dates as text in its index", "Convert them with pandas.to_datetime.")
    return None


def _floats(spec: Any, allow_missing: bool) -> Floats:
    """Return a sequence as finite numbers, or also NaN with `allow_missing`.

    It is a copy, so the user's array stays theirs.
    """
    if getattr(spec, "ndim", 1) != 1:
        raise bad_input(f"has the shape {spec.shape}", "Give one dimension, with one value a step.")
    if isinstance(spec, np.ma.MaskedArray):
        spec = spec.tolist()
    if getattr(getattr(spec, "dtype", None), "kind", "O") in "fiu":
        values = np.array(spec.astype(float))
        wrong = [] if allow_missing else np.flatnonzero(~np.isfinite(values))[:1].tolist()
    else:
        values = np.array([value if is_finite(value) else np.nan for value in spec], dtype=float)
        items = list(spec)
        wrong = [at for at in np.flatnonzero(np.isnan(values)) if not (allow_missing and pd.isna(items[at]) is True)]
    if wrong:
        value = list(spec)[wrong[0]]
        shown = show(value.item() if isinstance(value, np.generic) else value)
        raise bad_input(f"value {wrong[0] + 1} of {len(values)} is {shown}", "Give finite numbers only.")
    return values


def under_key(key: str) -> AbstractContextManager[None]:
    """Put the keys of errors raised inside under this key."""
    return amending(key=lambda problem: f"{key}.{problem.key}".rstrip("."))


def _validate(spec: object, info: ValidationInfo) -> Floats:
    return resolve(spec, context_of(info), (info.data or {}).get("rated_kw"))


def not_negative(values: Floats, info: ValidationInfo) -> Floats:
    """Return the values, or raise an error that names the first step below zero."""
    if values.min() < 0:
        step = int(np.argmax(values < 0))
        when = context_of(info).timeline.label(step)
        raise bad_input(f"is {values[step]:g} at {when}", "Give values of 0 or more; check the sign of `scale`.")
    return values


def _number_or(series: Callable[[object, ValidationInfo], Floats], number: Any) -> GetPydanticSchema:
    """Return an annotation that checks a plain number as `number` and leaves it one, and reads anything else as a
    series.
    """

    def validate(spec: object, as_number: Callable[[object], float], info: ValidationInfo) -> float | Floats:
        is_plain = np.isscalar(spec) or not isinstance(spec, Iterable) or getattr(spec, "ndim", 1) == 0
        return as_number(spec) if is_plain else series(spec, info)

    return GetPydanticSchema(lambda _, handler: handler.generate_schema(Annotated[number, WrapValidator(validate)]))


def _validate_not_negative(spec: object, info: ValidationInfo) -> Floats:
    return not_negative(_validate(spec, info), info)


def value_at(values: float | Floats, step: int) -> float:
    """Return one step's value of a key that holds a number or a series."""
    return values.item(step) if isinstance(values, np.ndarray) else values


def series_schema() -> dict[str, Any]:
    """Return the schema of a series, as a copy that the caller may change."""
    return dict(json.loads(_schema_text()))


@cache
def _schema_text() -> str:
    """Return the schema as JSON. It is built once, since each series key of each kind asks for it."""
    wind = WindPower.model_json_schema()
    rules = {"type": "array", "items": CalendarRule.model_json_schema(), "minItems": 1}
    about = "Rules for weekdays, seasons and holidays. The first that fits a local day holds."
    numbers = [{"type": "number"}, {"type": "array", "items": {"type": "number"}}]
    patterns = [_only("daily", DAILY_SCHEMA), _only("calendar", {"description": about} | rules)]
    # A wind speed may take these forms too.
    wind["properties"]["speed"]["anyOf"] = plain = [*numbers, *patterns, FileEntry.model_json_schema()]
    models = [_only("weather", Weather.model_json_schema()), _only("wind", wind), LoadProfile.model_json_schema()]
    return json.dumps({"anyOf": plain + models})


def _only(key: str, schema: dict[str, Any]) -> dict[str, Any]:
    """Return the schema of a map that has just this key."""
    return {"type": "object", "properties": {key: schema}, "required": [key], "additionalProperties": False}


# The schema is built only when one is asked for.
_SCHEMA = GetPydanticSchema(get_pydantic_json_schema=lambda *_: series_schema())
Series = Annotated[Floats, PlainValidator(_validate), _SCHEMA]
NonNegativeSeries = Annotated[Series, AfterValidator(not_negative)]
# For keys that most sites give as a plain number, which controllers then read as one.
NumberOrSeries = Annotated[float | Floats, _number_or(_validate, Number), _SCHEMA]
NonNegativeOrSeries = Annotated[float | Floats, _number_or(_validate_not_negative, NonNegative), _SCHEMA]
