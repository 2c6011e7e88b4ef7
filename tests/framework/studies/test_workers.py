"""Real processes on loopback: local workers, a killed study, and a Dask cluster that loses a worker."""

import importlib.util
import json
import os
import shlex
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pandas as pd
import psutil
import pytest
from sites import pv
from study_sites import DiesWhenSunny, FailsWhenSunny, solar_site

import hubloop
from hubloop.studies import cluster

# Only so that a broken test ends.
PATIENCE_S = 120
SCRIPT = """
import hubloop
print("started", flush=True)
hubloop.robustness("site.yaml", ["rules", "mpc"], [0.2], 5000, workers=2, out="out", report=False)
"""
COMMAND = shlex.split("robustness site.yaml --controllers rules,mpc --sigma 0.2 --runs 5000 --workers 2 --out out")
PLUG_IN = """
import os, time
from pathlib import Path
from hubloop.controllers.mpc import Mpc

class Mine(Mpc):
    def decide(self, situation):
        # The doomed worker says that it holds a run, and never ends it.
        if signal := os.environ.get("STUCK_SIGNAL"):
            Path(signal).touch()
            time.sleep(600)
        return super().decide(situation)
"""


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def start(stack, *words, **keywords):
    process = stack.enter_context(subprocess.Popen([sys.executable, *map(str, words)], **keywords))
    stack.callback(process.kill)
    return process


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.parametrize(
    "words",
    [["script.py"], ["-c", "from hubloop.cli.app import main; main()", *COMMAND]],
    ids=["script without a guard", "command"],
)
def test_a_killed_study_leaves_no_worker_and_resumes(words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "site.yaml").write_text(json.dumps(solar_site()))
    (tmp_path / "script.py").write_text(SCRIPT)
    journal = tmp_path / "out/journal.jsonl"
    with ExitStack() as stack:
        script = start(stack, *words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        wait_until(lambda: script.poll() is not None or (journal.exists() and journal.read_bytes().count(b"\n") > 30))
        study = psutil.Process(script.pid)
        study.suspend()
        workers = study.children()
        sockets = [own for process in (study, *workers) for own in process.net_connections()]
        script.kill()
        wait_until(lambda: not any(map(is_alive, workers)))
        printed = script.stdout.read()
    assert printed.count(b"started") == (words == ["script.py"])
    assert b"Traceback" not in printed
    assert len(workers) == 2
    assert {own.laddr.ip for own in sockets} == {"127.0.0.1"}
    assert not (tmp_path / "out/runs.csv").exists()
    assert journal.read_bytes().count(b"\n") > 30
    for out in ("out", "whole"):
        hubloop.robustness("site.yaml", ["rules", "mpc"], [0.2], 30, workers=1, out=tmp_path / out, report=False)
    for name in ("runs.csv", "summary.json"):
        assert (tmp_path / "out" / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()


@pytest.mark.filterwarnings("ignore:.*runs failed")
def test_only_the_run_that_ends_its_worker_is_blamed():
    def statuses(controller, workers, seed):
        return hubloop.robustness(solar_site(), controller, 0.2, 4, seed, workers=workers).runs["status"].tolist()

    seed = next(seed for seed in range(50) if statuses(FailsWhenSunny, 1, seed).count("failed") == 1)
    assert statuses(DiesWhenSunny, 2, seed) == statuses(FailsWhenSunny, 1, seed)


def test_a_cluster_without_the_files_loses_a_worker_midway(tmp_path, monkeypatch, capsys):
    mine, elsewhere, stuck = tmp_path / "mine", tmp_path / "elsewhere", tmp_path / "stuck"
    mine.mkdir()
    elsewhere.mkdir()
    (mine / "my_controller.py").write_text(PLUG_IN)
    (mine / "pv.csv").write_text("time,kw\n" + "".join(f"2024-06-03 {hour:02}:00,{3 * hour}\n" for hour in range(24)))
    spec = importlib.util.spec_from_file_location("my_controller", mine / "my_controller.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    monkeypatch.setitem(sys.modules, "my_controller", module)
    values = solar_site(forecast={"roof": {"type": "noisy"}})
    values["devices"]["roof"] = pv({"file": str(mine / "pv.csv"), "column": "kw"})
    scenario = hubloop.load(values)
    mine.rename(tmp_path / "gone")
    arguments = (scenario, ["rules", module.Mine], None, 15)

    with ThreadPoolExecutor(1) as pool, ExitStack() as stack:
        quiet = {"cwd": elsewhere, "stderr": subprocess.DEVNULL}
        loopback = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        contact = ("--scheduler-file", tmp_path / "scheduler.json")
        start(stack, "-m", "dask", "scheduler", "--port", 0, *loopback, *contact, **quiet)
        worker = ("-m", "dask", "worker", "--no-nanny", "--nthreads", 1, *loopback, *contact)
        # It is the only worker until it is stuck, so Dask has no choice but to give it a run of the plug-in.
        doomed = start(stack, *worker, env=os.environ | {"STUCK_SIGNAL": str(stuck)}, **quiet)
        wait_until(lambda: contact[1].exists() and contact[1].read_text().endswith("}"))
        address = json.loads(contact[1].read_text())["address"]
        study = pool.submit(hubloop.robustness, *arguments, scheduler=address, out=tmp_path / "out", report=False)
        wait_until(lambda: stuck.exists() or study.done())
        doomed.kill()
        wait_until(lambda: "last worker has gone. Waiting for a worker to join" in capsys.readouterr().err)
        start(stack, *worker, **quiet)
        spread = study.result(PATIENCE_S)

    assert stuck.exists()
    alone = hubloop.robustness(*arguments, workers=1)
    pd.testing.assert_frame_equal(spread.runs, alone.runs, check_exact=True)
    assert spread.summary == alone.summary
    assert spread.summary["failed_runs"] == 0


def test_a_scheduler_that_does_not_answer(monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_S", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(hubloop.InputError, match="no Dask scheduler answers"):
            hubloop.robustness(solar_site(), runs=1, scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")


def test_workers_that_cannot_start_end_the_study(monkeypatch):
    monkeypatch.setattr("hubloop.studies.worker_process._START", "raise SystemExit(9)")
    monkeypatch.setattr(cluster, "_POLL_S", 0.01)
    with pytest.raises(hubloop.RunError, match=r"do not start \(exit code 9\)"):
        hubloop.robustness(solar_site(), runs=2, workers=2)
