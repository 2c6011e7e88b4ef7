"""This module builds the JSON Schema of a series, for editors."""

import json
from functools import cache
from typing import Any

from hubloop.scenarios.series.calendar_rules import DAILY_SCHEMA, CalendarRule
from hubloop.scenarios.series.options import FileEntry
from hubloop.scenarios.series.profiles import LoadProfile
from hubloop.scenarios.series.weather import Weather, WindPower

_Schema = dict[str, Any]


def series_schema() -> _Schema:
    """Return the schema of a series, as a copy that the caller may change."""
    return dict(json.loads(_as_text()))


@cache
def _as_text() -> str:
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


def _only(key: str, schema: _Schema) -> _Schema:
    """Return the schema of a map that has just this key."""
    return {"type": "object", "properties": {key: schema}, "required": [key], "additionalProperties": False}
