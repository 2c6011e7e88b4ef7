"""Whole charging logs, with nested records and with faulty rows inside and outside the run."""

import json

import pytest
from sites import grid, site

import hubloop

HEADER = "arrive,depart,energy_kwh"
SOUND = [f"2024-06-13 0{hour}:00,2024-06-13 12:00,{hour}" for hour in (7, 8, 9)]


def loaded(folder, text, **keys):
    """A run of 13 June 2024 in Brussels."""
    (folder / "log").write_text(text)
    cars = {"type": "vehicles", "max_kw": 11, "sessions": {"file": str(folder / "log"), **keys}}
    return hubloop.load(site({"grid": grid(), "cars": cars}, 24, start="2024-06-13 00:00"))


def energies(scenario):
    return [session.energy_kwh for session in scenario.devices["cars"].sessions]


@pytest.mark.parametrize(
    "row",
    [
        "2024-06-12 22:00,2024-06-12 22:00,0.1",
        "2024-06-11 10:00,,5",
        "2024-06-14 00:00,,5",
        "2024-06-20 10:00,charging,5",
        "2024-06-20 10:00,0000-00-00 00:00:00,5",
        "2024-06-20 10:00,1970-01-01 00:00,5",
        "2024-06-20 10:00,1899-12-30 00:00,5",
        ",2024-06-12 10:00,5",
        "2024-06-12 08:00,2024-06-12 09:00,NA",
        "2024-06-12 08:00,2024-06-12 09:00,-3",
        "2024-06-12 08:00,2024-06-12 09:00,<0.1",
        "2024-02-29 22:00,2024-02-30 09:00,5",
        "2024-02-30 08:00,2024-02-30 09:00,5",
        "2024-04-31 08:00,,5",
        "2024-13-01 08:00,2024-06-01 09:00,5",
        "2024-06-01 08:00,2024-06-01 25:61,5",
        "2024-03-31 02:30,2024-03-31 09:00,5",
    ],
)
def test_a_faulty_row_outside_the_run_is_left_out_and_told(tmp_path, row):
    scenario = loaded(tmp_path, "\n".join([HEADER, SOUND[0], row, *SOUND[1:]]))
    assert energies(scenario) == [7, 8, 9]
    assert "left out 1 faulty row outside the run, first on line 3" in scenario.warnings[0]


@pytest.mark.parametrize(
    ("rows", "keys", "message"),
    [
        (["2024-06-13 22:00,,5"], {}, "has no departure"),
        (["2024-06-12 10:00,,5"], {}, "has no departure"),
        # A sound stay of five days shows that this car may still be there.
        (["2024-06-10 10:00,,5", "2024-06-01 10:00,2024-06-06 10:00,5"], {}, "has no departure"),
        (["2024-06-12 10:00,2024-06-14 10:00,"], {}, "has no energy"),
        (["NA,2024-06-13 10:00,5", "2024-06-20 10:00,NA,5", "2024-06-21 10:00,NA,5"], {}, "has no arrival"),
        (["2024-06-13 10:00,soon,5"], {}, "'soon' is not a date"),
        (["2024-06-13 10:00,2024-06-13 11:00,<0.1"], {}, "'<0.1' is not a number"),
        (["2024-06-13 10:00,2024-06-31 11:00,5"], {}, "'2024-06-31 11:00' is not a date"),
        (["2024-13-13 10:00,2024-13-13 11:00,5"], {}, "'2024-13-13 10:00' is not a date"),
        # This may be 1 May, which the shift moves into the run.
        (["2024-04-31 10:00,2024-04-31 11:00,5"], {"shift": "43d"}, "'2024-04-31 10:00' is not a date"),
        (["2024-06-06 10:00,,5"], {"shift": "7d"}, "has no departure"),
        (["2024-06-20 10:00,2024-06-20 09:00,5"] * 4, {}, "is not after the arrival"),
    ],
)
def test_a_faulty_row_that_may_touch_the_run_is_refused(tmp_path, rows, keys, message):
    with pytest.raises(hubloop.InputError, match=f"log:5: .*{message}"):
        loaded(tmp_path, "\n".join([HEADER, *SOUND, *rows]), **keys)


@pytest.mark.parametrize("wrap", [list, lambda records: {"_items": records}, lambda records: dict(enumerate(records))])
@pytest.mark.parametrize("inner", [[{"at": "2024-06-13 07:01", "energy_kwh": 30}], [{"plug": 2}], [[1718262000, 3.5]]])
@pytest.mark.parametrize("first_has_one", [True, False])
def test_the_sessions_are_the_records_that_have_the_columns(tmp_path, wrap, inner, first_has_one):
    records = [dict(zip(HEADER.split(","), row.split(","), strict=True), log=inner) for row in SOUND]
    records[0]["log"] = inner if first_has_one else None
    assert energies(loaded(tmp_path, json.dumps(wrap(records)))) == [7, 8, 9]


@pytest.mark.parametrize(("inner", "expected_kwh"), [("periods", [9]), ("sessions", [4, 5])])
def test_inner_lists_with_the_same_keys_are_the_log_only_if_named_so(tmp_path, inner, expected_kwh):
    def stay(first, last, kwh):
        return {"arrive": f"2024-06-13 {first}:00", "depart": f"2024-06-13 {last}:00", "energy_kwh": kwh}

    log = [stay(10, 14, 9) | {inner: [stay(10, 12, 4), stay(12, 14, 5)]}]
    assert energies(loaded(tmp_path, json.dumps(log))) == expected_kwh


@pytest.mark.parametrize("form", ["{0}/{1}/2024", "{1}/{0}/2024", "{0}.{1}.2024"])
def test_an_impossible_day_leaves_the_order_of_day_and_month_to_the_other_rows(tmp_path, form):
    days = [form.format(*day) for day in (("30", "02"), ("13", "06"), ("13", "06"), ("01", "07"))]
    rows = [f"{day} 08:00,{day} 12:00,{kwh}" for kwh, day in enumerate(days)]
    assert energies(loaded(tmp_path, "\n".join([HEADER, *rows])))[:2] == [1, 2]
