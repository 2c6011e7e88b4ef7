"""Dask workers on this machine, as plain child processes.

Dask's own local workers start through multiprocessing, which runs the user's script again in each of
them, and they outlive a study that is killed. These do neither.
"""

import asyncio
import json
import logging
import os
import subprocess
import sys
import threading
from contextlib import suppress

import psutil

from hubloop.scenarios._errors import RunError

LOOPBACK = "127.0.0.1"
# Dask opens an HTTP port even without a dashboard, and on every interface unless it is told otherwise.
NO_DASHBOARD = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
DASK_SETTINGS = {
    # A solver can hold the GIL for minutes, and the worker then sends no heartbeat.
    "distributed.scheduler.worker-ttl": None,
    # The study itself finds out which run ended a worker.
    "distributed.scheduler.allowed-failures": 0,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
}
_START = (
    "import json, sys; sys.path[:] = json.loads(sys.argv[1]); from hubloop._studies.local_workers import serve; serve()"
)
_MOST_FAILED_STARTS = 3
_STDERR = 2


class LocalWorkers:
    def __init__(self, count: int) -> None:
        """They start importing at once, and wait for `connect`."""
        self._processes = [_start() for _ in range(count)]
        self._address, self._restarts = "", 0

    def connect(self, address: str) -> None:
        self._address = address
        for process in self._processes:
            self._send_address(process)

    def replace_dead(self, has_news: bool) -> None:
        """`has_news` says that a task has ended since the last call, so workers are able to start."""
        if has_news:
            self._restarts = 0
        for position, process in enumerate(self._processes):
            if process.poll() is None:
                continue
            self._restarts += 1
            if self._restarts > _MOST_FAILED_STARTS * len(self._processes):
                raise RunError(f"the workers do not start (exit code {process.returncode}). Try --workers 1.")
            _close(process)
            self._processes[position] = _start()
            self._send_address(self._processes[position])

    def close(self) -> None:
        for process in self._processes:
            _close(process)

    def _send_address(self, process: subprocess.Popen[bytes]) -> None:
        assert process.stdin
        with suppress(OSError):  # It has died, and will be replaced.
            process.stdin.write(f"{self._address}\n".encode())


def _start() -> subprocess.Popen[bytes]:
    # In a session of its own it does not get the terminal's Ctrl-C. What a plug-in prints must stay out of --json.
    command = [sys.executable, "-P", "-c", _START, json.dumps([str(entry) for entry in sys.path])]
    return subprocess.Popen(command, bufsize=0, stdin=subprocess.PIPE, stdout=_STDERR, start_new_session=True)


def _close(process: subprocess.Popen[bytes]) -> None:
    if process.poll() is None:
        _kill_children(process.pid)
        process.kill()
    process.communicate()


def _kill_children(pid: int) -> None:
    """A worker's children are the outside simulators of its run."""
    with suppress(psutil.Error):
        for child in psutil.Process(pid).children(recursive=True):
            with suppress(psutil.Error):
                child.kill()


def serve() -> None:
    """A worker's life. It ends when the study does, however that ends, since its standard input then closes."""
    import dask
    from distributed import Worker

    import hubloop._studies.batch  # noqa: F401

    dask.config.set(DASK_SETTINGS)
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    address = sys.stdin.readline().strip()

    def end_with_the_study() -> None:
        sys.stdin.read()
        _kill_children(os.getpid())
        os._exit(0)

    async def work() -> None:
        async with Worker(address, nthreads=1, host=LOOPBACK, memory_limit=0, **NO_DASHBOARD) as worker:  # type: ignore[arg-type]
            await worker.finished()

    if address:
        threading.Thread(target=end_with_the_study, daemon=True).start()
        asyncio.run(work())
