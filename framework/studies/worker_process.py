"""This module runs one local Dask worker, as a plain child process.

Dask's own local workers start through multiprocessing, which runs the user's script again in each of them, and they
outlive a study that is killed. These do neither.
"""

import asyncio
import gc
import json
import logging
import os
import subprocess
import sys
import threading
import traceback
from contextlib import suppress
from typing import BinaryIO, NoReturn

import dask
import psutil
from distributed import Worker

LOOPBACK = "127.0.0.1"
# Dask opens an HTTP port even without a dashboard, and on every interface unless it is told otherwise.
NO_DASHBOARD = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
DASK_SETTINGS = {
    # A solver can hold the GIL for minutes, and the worker then sends no heartbeat.
    "distributed.scheduler.worker-ttl": None,
    # The study itself finds out which run ended a worker.
    "distributed.scheduler.allowed-failures": 0,
    # With no dashboard, Dask's measuring of itself only takes time from the runs.
    "distributed.admin.system-monitor.interval": "30s",
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
}
_START = (
    "import json, sys; sys.path[:] = json.loads(sys.argv[1]); "
    "import hubloop.studies.batch, hubloop.studies.worker_process as worker; worker.serve(0)"
)
_STDOUT, _STDERR = 1, 2


class WorkerProcess:
    """A worker has a separate session, away from the terminal's Ctrl-C, and what it prints stays out of --json."""

    def __init__(self, by_fork: bool = False) -> None:
        """Start the process, which waits for `connect`. A fork spares seconds of imports, but is safe only in a fresh
        process.
        """
        receiving, sending = os.pipe()
        self._lifeline: BinaryIO = os.fdopen(sending, "wb", buffering=0)
        if by_fork:
            self._process = psutil.Process(os.fork() or self._serve_forked(receiving))
        else:
            command = [sys.executable, "-P", "-c", _START, json.dumps([str(entry) for entry in sys.path])]
            self._process = psutil.Popen(command, stdin=receiving, stdout=_STDERR, start_new_session=True)
        os.close(receiving)

    def connect(self, address: str) -> None:
        """Send the scheduler's address down the pipe."""
        with suppress(OSError):  # It has died, and will be replaced.
            self._lifeline.write(f"{address}\n".encode())

    def has_ended(self) -> bool:
        try:
            self._process.wait(0)
        except (psutil.TimeoutExpired, subprocess.TimeoutExpired):
            return False
        return True

    def close(self) -> int | None:
        """Kill the process and its children, and return its exit code."""
        _kill_children(self._process)
        with suppress(psutil.Error):
            self._process.kill()
        self._lifeline.close()
        code: int | None = self._process.wait()
        return code

    def _serve_forked(self, lifeline: int) -> NoReturn:
        """Be the worker in the forked child, which must never return into the study's code."""
        try:
            self._lifeline.close()
            os.setsid()
            os.dup2(_STDERR, _STDOUT)
            serve(lifeline)
        except Exception:
            traceback.print_exc()
        finally:
            os._exit(1)


def serve(lifeline: int) -> None:
    """Work for the scheduler whose address comes down the pipe.

    The study holds the other end of the pipe, so the worker ends however the study does.
    """
    dask.config.set(DASK_SETTINGS)
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    # The garbage collector need not search the libraries again and again.
    gc.freeze()
    pipe = os.fdopen(lifeline, "rb", buffering=0)
    address = pipe.readline().decode().strip()

    def end_with_the_study() -> None:
        pipe.read()
        _kill_children(psutil.Process())
        os._exit(0)

    async def work() -> None:
        async with Worker(address, nthreads=1, host=LOOPBACK, memory_limit=0, **NO_DASHBOARD) as worker:  # type: ignore[arg-type]
            await worker.finished()

    if address:
        threading.Thread(target=end_with_the_study, daemon=True).start()
        asyncio.run(work())


def _kill_children(worker: psutil.Process) -> None:
    """Kill a worker's child processes, which are the outside simulators of its run."""
    with suppress(psutil.Error):
        for child in worker.children(recursive=True):
            with suppress(psutil.Error):
                child.kill()
