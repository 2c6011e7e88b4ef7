"""`hubloop run` and `hubloop report`, as far as reports go."""

import html
import json
import os
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

import pytest
from sites import grid, load, pv, site
from typer.testing import CliRunner

import hubloop
from hubloop.cli.app import app


@pytest.fixture(autouse=True)
def folder_with_a_site(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    devices = {"grid": grid(), "roof": pv(30), "it's": load(40)}
    Path("my site.yaml").write_text(json.dumps(site(devices, forecast={"roof": {"type": "noisy"}})))


def command(*words):
    return CliRunner().invoke(app, words, catch_exceptions=False)


def test_without_out_nothing_is_written():
    assert "--open" in command("run", "my site.yaml").stderr
    assert [path.name for path in Path().iterdir()] == ["my site.yaml"]


def test_a_report_from_saved_results_is_the_same():
    command("run", "my site.yaml", "--out", "out")
    first = Path("out/report.html").read_bytes()
    Path("out/report.html").unlink()
    assert command("report", "out").stdout.strip() == str(Path("out/report.html"))
    assert Path("out/report.html").read_bytes() == first


def test_no_report_leaves_no_stale_one():
    command("run", "my site.yaml", "--out", "out")
    command("run", "my site.yaml", "--out", "out", "--seed", "1", "--no-report")
    assert not Path("out/report.html").exists()
    with pytest.raises(hubloop.InputError, match="--no-report"):
        command("run", "my site.yaml", "--no-report", "--open")


def test_the_command_in_a_report_repeats_the_run():
    changes = ["--set", "devices.it's.demand_kw=[50, 1e-5, 70]", "--set", "name=no; $(x)"]
    command("run", "my site.yaml", "--controller", "day-ahead", "--seed", "7", *changes, "--out", "first")
    shown = re.search(r'<pre class="command">(.*?)</pre>', Path("first/report.html").read_text(encoding="utf-8"))
    command(*shlex.split(html.unescape(shown[1]))[1:], "--out", "again", "--no-report")
    first, again = hubloop.read("first"), hubloop.read("again")
    assert again.summary["name"] == "no; $(x)"
    assert again.timeseries.equals(first.timeseries)
    assert again.forecasts.equals(first.forecasts)


@pytest.mark.skipif(sys.platform == "win32", reason="the stand-in browser is a shell script")
@pytest.mark.parametrize(
    ("words", "key", "finished"),
    [(["run"], "complete", True), (["robustness", "--runs", "2", "--workers", "1"], "failed_runs", 0)],
    ids=["run", "study"],
)
def test_open_shows_a_report_in_a_temporary_folder(words, key, finished, tmp_path, monkeypatch, capfd):
    browser = tmp_path / "browser"
    browser.write_text('#!/bin/sh\necho noise\necho "$1" > opened.txt\n')
    browser.chmod(0o755)
    monkeypatch.setenv("BROWSER", str(browser))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr("hubloop.report.showing._WAIT_S", 60)
    assert json.loads(command(*words, "my site.yaml", "--open", "--json").stdout)[key] == finished
    (report,) = tmp_path.glob("hubloop-*/report.html")
    assert Path("opened.txt").read_text().strip() == report.resolve().as_uri()
    assert "noise" not in capfd.readouterr().out


def test_a_run_that_fails_gets_a_report_that_says_so():
    class Failing(hubloop.Controller):
        def decide(self, situation):
            if situation.index == 2:
                raise ValueError("no")
            return {}

    with pytest.raises(hubloop.RunError) as caught:
        hubloop.run("my site.yaml", Failing)
    page = (caught.value.result.save("out") / "report.html").read_text(encoding="utf-8")
    assert "The run stopped early" in page
    assert "There is no optimum" in page


def test_results_are_saved_even_if_the_report_fails(monkeypatch):
    monkeypatch.setattr("hubloop.report.page.find_spec", lambda name: None)
    with pytest.raises(hubloop.RunError, match="Plotly"):
        hubloop.run("my site.yaml").save("out")
    assert hubloop.read("out").summary["complete"]


def test_a_damaged_folder_gets_a_clear_error():
    command("run", "my site.yaml", "--out", "out", "--no-report")
    summary = json.loads(Path("out/summary.json").read_text())
    del summary["devices"]
    Path("out/summary.json").write_text(json.dumps(summary))
    with pytest.raises(hubloop.InputError, match="is damaged: it lacks 'devices'"):
        command("report", "out")


@pytest.fixture
def offline_browser(tmp_path, monkeypatch):
    if not (browser := shutil.which(os.environ.get("HUBLOOP_CHROMIUM", "chromium"))):
        pytest.skip("no browser, so no chart is saved: install Chromium, or set HUBLOOP_CHROMIUM to its path")
    starter = tmp_path / "browser"
    starter.write_text(f'#!/bin/sh\nexec {shlex.quote(browser)} --disable-background-networking --disable-quic "$@"\n')
    starter.chmod(0o755)
    monkeypatch.setenv("BROWSER_PATH", str(starter))


@pytest.mark.parametrize(("file", "marks"), [("a.svg", [b"<svg", b'width="500"', b"it's"]), ("new/a.PDF", [b"%PDF"])])
def test_a_chart_is_saved_as_a_file(file, marks, offline_browser):
    hubloop.run("my site.yaml").save("out", report=False)
    assert command("chart", "out", file, "--name", "balance.electricity", "--width", "500").exit_code == 0
    assert [mark for mark in marks if mark not in Path(file).read_bytes()] == []


@pytest.mark.parametrize(("words", "remedy"), [(["a.doc"], ".svg, .pdf"), (["a.svg", "--name", "x"], "balance")])
def test_a_chart_that_cannot_be_saved_names_the_choices(words, remedy):
    hubloop.run("my site.yaml").save("out", report=False)
    with pytest.raises(hubloop.InputError, match=remedy):
        command("chart", "out", *words)
    assert not Path(words[0]).exists()
