"""This module builds the JSON Schema of a series, for editors."""

import json
from functools import cache
from typing import Any

from hubloop.scenarios.series.calendar_rules import DAILY_SCHEMA, CalendarRule
from hubloop.scenarios.series.options import FileEntry
from hubloop.scenarios.series.profiles import LoadProfile
from hubloop.scenarios.series.weather import Weather, WindPower

_Schema = dict[str, Any]


class SeriesSchema:
    """This annotation builds the schema only when one is asked for."""

    def __get_pydantic_json_schema__(self, _core: object, _handler: object) -> _Schema:
        return series_schema()


def series_schema() -> _Schema:
    """Return the schema of a series, as a copy that the caller may change."""
    return dict(json.loads(_as_text()))


@cache
def _as_text() -> str:
    """Return the schema as JSON. It is built once, since each series key of each kind asks for it."""
    wind = WindPower.model_json_schema()
    wind["properties"]["speed"]["anyOf"] = plain = _plain_forms()
    models = [_only("weather", Weather.model_json_schema()), _only("wind", wind), LoadProfile.model_json_schema()]
    return json.dumps({"anyOf": plain + models})


def _plain_forms() -> list[_Schema]:
    """Return the schemas of the forms that a wind speed may take too."""
    calendar = {
        "description": "Rules for weekdays, seasons and holidays. The first that fits a local day holds.",
        "type": "array",
        "items": CalendarRule.model_json_schema(),
        "minItems": 1,
    }
    return [
        {"type": "number"},
        {"type": "array", "items": {"type": "number"}},
        _only("daily", DAILY_SCHEMA),
        _only("calendar", calendar),
        FileEntry.model_json_schema(),
    ]


def _only(key: str, schema: _Schema) -> _Schema:
    """Return the schema of a map that has just this key."""
    return {"type": "object", "properties": {key: schema}, "required": [key], "additionalProperties": False}
