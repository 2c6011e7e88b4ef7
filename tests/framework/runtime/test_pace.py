"""A paced run waits for the clock, and an interrupted one keeps its steps. Only lower bounds on time are asserted."""

import _thread
import json
import signal
import time

import pytest
from sites import grid, load, site, storage
from typer.testing import CliRunner

import hubloop
from hubloop.cli.app import app
from hubloop.controllers.mpc import Mpc

SHOP = site({"grid": grid([0.1, 0.5, 0.2, 0.3]), "shop": load(5), "battery": storage(5, 0, 5)}, hours=4, version=2)


def test_no_step_begins_before_its_time_and_the_result_is_the_same(recwarn):
    clock_s = []

    class Timed(hubloop.Mpc):
        def decide(self, situation):
            clock_s.append(time.perf_counter())
            return super().decide(situation)

    began_s = time.perf_counter()
    result = hubloop.run(SHOP, Timed, pace=3600 / 0.2)
    assert all(at_s - began_s > 0.2 * step - 0.001 for step, at_s in enumerate(clock_s)) and len(clock_s) == 4
    assert result.summary["total_cost"] == pytest.approx(10 * 0.1 + 10 * 0.2)
    assert not [warning for warning in recwarn if "too slow" in str(warning.message)]


def test_it_says_when_it_falls_behind(capsys):
    class Slow(hubloop.Controller):
        def decide(self, situation):
            time.sleep(0.1)
            return {}

    summary = hubloop.run(SHOP, Slow, pace=3600 / 0.05, progress=True).summary
    assert "fell behind its pace of 72000 in 4 steps, first at 2024-06-03 00:00" in "".join(summary["warnings"])
    assert capsys.readouterr().err.count("behind") == 1


@pytest.mark.parametrize("pace", [0, -1, float("nan"), float("inf"), "fast", True])
def test_a_pace_is_a_number_above_zero(pace):
    with pytest.raises(hubloop.InputError, match=r"pace.*above 0"):
        hubloop.run(SHOP, pace=pace)


@pytest.fixture
def ctrl_c_is_heard():
    """A process that a script starts in the background ignores it."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, earlier)


def test_ctrl_c_keeps_the_steps_done_so_far(monkeypatch, tmp_path, ctrl_c_is_heard):
    decide = Mpc.decide

    def interrupted(self, situation):
        if situation.index == 2:
            _thread.interrupt_main()
            time.sleep(1.5)
        return decide(self, situation)

    monkeypatch.setattr(Mpc, "decide", interrupted)
    (tmp_path / "shop.yaml").write_text(json.dumps(SHOP))
    words = ["run", str(tmp_path / "shop.yaml"), "--out", str(tmp_path / "out")]
    outcome = CliRunner().invoke(app, words)
    assert outcome.exit_code == 130 and "2 steps with mpc, seed 0, interrupted" in outcome.output
    kept = hubloop.read(tmp_path / "out")
    assert kept.summary["complete"] is False and (tmp_path / "out" / "report.html").is_file()
    assert kept.timeseries["cost"].tolist() == pytest.approx([10 * 0.1, 0])
