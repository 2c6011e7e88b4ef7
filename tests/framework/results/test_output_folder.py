import csv
import errno
import os

import numpy as np
import pandas as pd
import pytest
from sites import grid, load, site

import hubloop
from hubloop.core.errors import InputError, RunError
from hubloop.formats.folder import STUDY_FILES, check_folder, read_json, read_table, write_folder

REPORT = '<html><meta name="generator" content="hubloop">'


def run_files(cost, complete=True):
    table = pd.DataFrame({"cost": [cost]})
    summary = {"format_version": 1, "total_cost": cost, "complete": complete}
    return {"summary.json": summary, "timeseries.csv": table, "plan.csv": table, "report.html": REPORT}


def contents(folder):
    return {str(path.relative_to(folder)): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
@pytest.mark.parametrize(("call", "calls"), [("fsync", 4), ("replace", 8)])
def test_a_fault_at_any_point_leaves_the_earlier_result(tmp_path, monkeypatch, call, calls, fault):
    write_folder(tmp_path, run_files(1.0))
    before, real = contents(tmp_path), getattr(os, call)
    for failing in range(calls):
        counter = iter(range(100))

        def flaky(*arguments, failing=failing, counter=counter):
            if next(counter) == failing:
                raise fault
            return real(*arguments)

        monkeypatch.setattr(os, call, flaky)
        with pytest.raises(RunError if isinstance(fault, OSError) else KeyboardInterrupt):
            write_folder(tmp_path, run_files(2.0))
        assert contents(tmp_path) == before


def test_a_summary_never_stands_beside_the_tables_of_another_run(tmp_path, monkeypatch):
    write_folder(tmp_path, run_files(1.0))
    real, seen = os.replace, []

    def watched(source, target):
        real(source, target)
        if (tmp_path / "summary.json").exists():
            seen.append((tmp_path / "timeseries.csv").read_text() + (tmp_path / "plan.csv").read_text())

    monkeypatch.setattr(os, "replace", watched)
    write_folder(tmp_path, run_files(2.0))
    assert seen == ["cost\n2.0\n" * 2]


def test_a_study_replaces_a_run_and_spares_the_users_files(tmp_path):
    write_folder(tmp_path, run_files(1.0))
    (tmp_path / "notes.txt").write_text("mine")
    study = {"runs.csv": pd.DataFrame({"a": [1]}), "summary.json": {"format_version": 1, "kind": "sweep"}}
    write_folder(tmp_path, study)
    assert set(contents(tmp_path)) == {"notes.txt", "runs.csv", "summary.json"}
    for name in ("plan.csv", "report.html"):
        (tmp_path / name).write_text("mine")
    write_folder(tmp_path, study)
    assert (tmp_path / "plan.csv").read_text() == (tmp_path / "report.html").read_text() == "mine"


@pytest.mark.parametrize("name", ["timeseries.csv", "summary.json", "report.html"])
def test_a_users_file_with_an_output_name_is_not_overwritten(tmp_path, name):
    (tmp_path / name).write_text('{"mine": 1}')
    for act in (lambda: check_folder(tmp_path), lambda: write_folder(tmp_path, run_files(1.0))):
        with pytest.raises(InputError, match=f"{name}: would be overwritten"):
            act()
    assert contents(tmp_path) == {name: b'{"mine": 1}'}


def test_an_incomplete_result_does_not_replace_a_complete_one(tmp_path):
    assert write_folder(tmp_path, run_files(0.5, complete=False)) == tmp_path
    write_folder(tmp_path, run_files(1.0))
    before = contents(tmp_path)
    assert write_folder(tmp_path, run_files(2.0, complete=False)) == tmp_path / "incomplete"
    assert contents(tmp_path).items() >= before.items()
    assert read_json(tmp_path / "incomplete/summary.json", 1)["total_cost"] == 2.0
    write_folder(tmp_path, run_files(1.0))
    assert contents(tmp_path) == before


def test_an_unusable_folder_is_found_without_leaving_anything(tmp_path):
    (tmp_path / "file").write_text("")
    for folder in (tmp_path / "file", tmp_path / "file/below", tmp_path / ("x" * 300)):
        with pytest.raises(InputError, match="cannot be written to"):
            check_folder(folder, STUDY_FILES)
    check_folder(tmp_path / "new/deep")
    assert set(contents(tmp_path)) == {"file"}


def test_random_names_and_numbers_read_back_and_no_cell_is_a_formula(tmp_path):
    rng = np.random.default_rng(0)
    pieces = [*"=+-@'\",; \t\né", "NA", "1", "cmd"]
    names = list(dict.fromkeys("".join(rng.choice(pieces, rng.integers(1, 4))) + "x" for _ in range(200)))
    numbers = rng.normal(size=(len(names), len(names))) * 10.0 ** rng.integers(-20, 20, len(names))
    numbers[0, 0] = np.nan
    table = pd.DataFrame(numbers, columns=names).assign(**{"=label": [name[:-1] for name in names]})
    write_folder(tmp_path, {"table.csv": table})
    back = read_table(tmp_path / "table.csv", "UTC", texts=["=label"])
    pd.testing.assert_frame_equal(back, table, check_exact=True)
    with (tmp_path / "table.csv").open(newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    assert not [cell for cell in (*header, *(row[-1] for row in rows)) if cell.lstrip()[:1] in tuple("=+-@")]


@pytest.fixture(scope="module")
def result():
    devices = {"=cmd": grid(), "-a": load([1, 2, 3, 4])}
    return hubloop.run(site(devices, 4, start="2024-10-27 00:00", forecast={"-a": {"type": "noisy"}}))


def test_a_run_over_the_clock_change_reads_back_unchanged(result, tmp_path):
    result.save(tmp_path, report=False)
    back = hubloop.read(tmp_path)
    assert back.summary == result.summary
    for name in ("timeseries", "forecasts", "plan"):
        pd.testing.assert_frame_equal(getattr(back, name), getattr(result, name), check_exact=True, check_freq=False)
    lines = (tmp_path / "timeseries.csv").read_text().splitlines()
    assert ",'=cmd.electricity_kw," in lines[0]
    assert [line[:25] for line in lines[3:]] == ["2024-10-27T02:00:00+02:00", "2024-10-27T02:00:00+01:00"]


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("summary.json", lambda text: text[:50], "is damaged"),
        ("summary.json", lambda text: "[]", "not a hubloop summary"),
        ("summary.json", lambda text: text.replace('"format_version": 1', '"format_version": 9'), "newer hubloop"),
        ("timeseries.csv", lambda text: text[:-3], "cut short"),
        ("timeseries.csv", lambda text: "", "cut short"),
        ("timeseries.csv", lambda text: text.replace("time,", "when,", 1), "lacks 'time'"),
        ("timeseries.csv", lambda text: text.replace("+02:00", ""), "not an ISO time with its offset"),
        ("timeseries.csv", lambda text: text.replace(",2.0,", ",two,"), "two"),
        ("plan.csv", None, "is missing"),
    ],
)
def test_a_damaged_folder_gives_an_error_that_names_the_file(result, tmp_path, name, damage, message):
    result.save(tmp_path, report=False)
    path = tmp_path / name
    path.write_text(damage(path.read_text())) if damage else path.unlink()
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        hubloop.read(tmp_path)
