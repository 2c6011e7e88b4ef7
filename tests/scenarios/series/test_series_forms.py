"""Numbers, lists, daily maps, arrays and pandas Series."""

import json

import jsonschema
import numpy as np
import pandas as pd
import pytest

from hubloop.cli.json_schema import scenario_schema
from hubloop.core.errors import InputError
from hubloop.scenarios.plausibility import generation_warnings

HOURS = pd.date_range("2024-03-14", periods=3, freq="h")


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        (2, [2, 2, 2]),
        (np.float32(0.5), [0.5, 0.5, 0.5]),
        ((1, 2, 3.5), [1, 2, 3.5]),
        (np.arange(3), [0, 1, 2]),
        (pd.Series([1, 2, 3], index=[7, 5, 9], dtype="Int64"), [1, 2, 3]),
        ({"daily": {"01:30": 4, "22:00": 2}}, [2, 3, 4]),
        (pd.Series([1, 2, 3], HOURS), [1, 2, 3]),
        (pd.Series([3, 2, 1], HOURS[::-1]), [1, 2, 3]),
        (pd.Series([1, 2, 3], HOURS.to_period()), [1, 2, 3]),
        (pd.Series([1, 2, 3], HOURS.astype(object)), [1, 2, 3]),
        (
            pd.Series(range(9), pd.date_range("2024-03-14 08:00", periods=9, freq="30min", tz="Asia/Tokyo")),
            [2.5, 4.5, 6.5],
        ),
    ],
)
def test_each_form_gives_a_value_a_step(site, spec, expected):
    assert site.resolve(spec).tolist() == expected


def test_a_naive_series_is_in_the_scenarios_zone(site):
    site.run("2024-10-27 01:00", "1h", 4, "Europe/Berlin")
    index = pd.to_datetime([f"2024-10-27 0{hour}:00" for hour in (1, 2, 2, 3)])
    assert site.resolve(pd.Series([1, 2, 3, 4], index)).tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("wrap", [lambda a: a, pd.Series, lambda a: pd.Series(a, HOURS)])
def test_the_users_array_stays_theirs(site, wrap):
    mine = np.array([1.0, 2.0, 3.0])
    values = site.resolve(wrap(mine))
    mine[0] = 9
    assert values[0] == 1
    assert not values.flags.writeable


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        (float("nan"), "not a finite number"),
        (True, "not a series"),
        (None, "not a series"),
        (10**400, "not a series"),
        ("load.csv", "{file: load.csv"),
        ([1, "2", 3], "value 2 of 3 is '2'"),
        ([1, True, 3], "value 2 of 3 is True"),
        ([1, [2], 3], "value 2 of 3"),
        (np.array([1, 2, np.inf]), "value 3 of 3 is inf"),
        (np.array([True, False, True]), "value 1 of 3 is True"),
        (np.ma.masked_equal([1, 2, 3], 2), "value 2 of 3"),
        (np.ones((3, 1)), "shape (3, 1)"),
        ([1, 2], "2 values for 3 steps"),
        ({"daily": {}}, "daily: not a map"),
        ({"daily": {"7": 1, "08:00": "x"}}, "2 problems"),
        ({"daily": {"00:00": 1, "24:00": 2}}, "already has another value"),
        ({"daily": {"00:00": 1}, "scale": 2}, "scale: unknown key"),
        ({"dayly": {}}, "Did you mean 'daily'?"),
        ({"file": "a.csv", "colum": "x"}, "Did you mean 'column'?"),
        ({"file": "a.csv", "reading": "power"}, "Choose from: mean, energy, counter"),
        ({"file": "a.csv", "timezone": "Berlin"}, "Europe/Berlin"),
        ({"file": "a.csv", "scale": True}, "scale = True: not a number"),
        ({"file": "a.csv", "fill": "yes"}, "hold, interpolate or a number"),
        ({"file": "a.csv", "encoding": "hex"}, "not an encoding"),
        ({"column": "x"}, "file: is missing"),
        ({"file": "a.csv"}, "no such file"),
        ({"file": "."}, "is not a file"),
        (pd.DataFrame({"a": [1, 2, 3]}), "one of its columns"),
        (pd.Series([1, np.nan, 3], HOURS), "no values from 2024-03-14 01:00+00:00 to 2024-03-14 02:00"),
        (pd.Series([1, 2, 3], HOURS + pd.Timedelta("1h")), "covers 2024-03-14 01:00"),
        (pd.Series([1, 2, 3], HOURS.astype(str)), "to_datetime"),
        (pd.Series([], HOURS[:0], dtype=float), "no numbers"),
    ],
)
def test_a_bad_series_says_what_is_wrong(site, spec, words):
    with pytest.raises(InputError) as caught:
        site.resolve(spec)
    assert words in str(caught.value)


def test_the_json_schema_tells_good_series_from_bad():
    schema = scenario_schema()["$defs"]["Series"]
    assert "$ref" not in json.dumps(schema)
    valid = jsonschema.Draft202012Validator(schema).is_valid
    file = {"file": "a.csv", "column": "x", "fill": 0, "time": ["d", "t"], "where": {"id": 3}, "shift": "1d"}
    wind = {"wind": {"speed": file, "curve": {"3": 0, "12": 9}}}
    assert all(map(valid, [1, [1], {"daily": {"07:00": 1}}, file, wind, {"weather": {"file": "a", "tilt": 3}}]))
    bad = [
        "1",
        {"daily": {"7": 1}},
        file | {"colum": 1},
        {"weather": {"file": "a", "tilt": 91}},
        {"wind": {}},
    ]
    assert not any(map(valid, bad))


@pytest.mark.parametrize(
    ("scale", "shift_h", "solar", "words"),
    [
        (1, 0, True, None),
        (0.1, 0, True, None),
        (1.5, 0, True, "above rated_kw"),
        (1000, 0, True, "scale: 0.001"),
        (0.001, 0, True, "in MW"),
        (1, 8, True, "middle of the night"),
        (1, 8, False, None),
    ],
)
def test_generation_in_a_wrong_unit_or_zone_draws_a_warning(site, scale, shift_h, solar, words):
    timeline = site.run("2024-06-01", "1h", 24).timeline
    kw = np.roll(np.sin((np.arange(24) - 5.5) / 14 * np.pi).clip(0), shift_h) * 90 * scale
    warnings = generation_warnings(kw, 100, timeline, solar)
    assert [words in warning for warning in warnings] == ([True] if words else [])


def test_every_key_of_a_series_has_a_description_in_the_schema():
    forms = [form["properties"] for form in scenario_schema()["$defs"]["Series"]["anyOf"] if "properties" in form]
    keys = [*(form for form in forms if "file" in form)]
    keys += [form[name]["properties"] for form in forms for name in ("weather", "wind") if name in form]
    assert len(keys) == 3
    assert [name for form in keys for name, key in form.items() if not key.get("description")] == []
