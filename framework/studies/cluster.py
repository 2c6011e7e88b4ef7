"""This module runs a backlog on Dask: on a cluster of the user's, or on a local one with every socket on loopback."""

import logging
import sys
import threading
import uuid
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from typing import Any

import cloudpickle
import dask
from distributed import Client, KilledWorker, LocalCluster

from hubloop.core.errors import InputError, RunError, bad_input
from hubloop.scenarios.scenario import Scenario
from hubloop.studies.batch import Backlog, Batch, BatchResult, run_shipped, run_shipped_variants
from hubloop.studies.journal import Fingerprint
from hubloop.studies.worker_process import DASK_SETTINGS, LOOPBACK, NO_DASHBOARD, WorkerProcess

# For each worker, while no task ends. More deaths than this mean that workers cannot start at all.
_MOST_FAILED_STARTS = 3
_POLL_S = 1.0
_CONNECT_S = 10.0
# One batch runs while the next waits, so that no worker waits for this process.
_BATCHES_PER_THREAD = 2
_WORKER_DIED = "the worker process died during this run"


class LocalWorkers:
    """These are the worker processes of a local cluster. One that dies is replaced."""

    def __init__(self) -> None:
        self._processes: list[WorkerProcess] = []
        self._address, self._restarts = "", 0

    def start(self, count: int, may_fork: bool) -> None:
        """Start the processes, by fork where that is allowed and safe."""
        by_fork = may_fork and sys.platform == "linux" and threading.active_count() == 1
        for _ in range(count):
            self._processes.append(WorkerProcess(by_fork))

    def connect(self, address: str) -> None:
        """Tell each process the scheduler's address."""
        self._address = address
        for process in self._processes:
            process.connect(address)

    def replace_dead(self, has_news: bool) -> None:
        """Start a new process for each that has ended, or raise RunError if they keep dying.

        `has_news` says that a task has ended since the last call, so workers are able to start.
        """
        if has_news:
            self._restarts = 0
        for position, process in enumerate(self._processes):
            if not process.has_ended():
                continue
            code = process.close()
            self._restarts += 1
            if self._restarts > _MOST_FAILED_STARTS * len(self._processes):
                raise RunError(f"the workers do not start (exit code {code}). Try --workers 1.")
            self._processes[position] = WorkerProcess()
            self._processes[position].connect(self._address)

    def close(self) -> None:
        while self._processes:
            self._processes.pop().close()


@contextmanager
def local_cluster(count: int, may_fork: bool) -> Iterator[tuple[Client, LocalWorkers]]:
    """Yield a client of a new scheduler on loopback with `count` workers, and end them all afterwards."""
    with ExitStack() as stack:
        workers = LocalWorkers()
        stack.callback(workers.close)
        # Before the scheduler, which brings threads.
        workers.start(count, may_fork)
        stack.enter_context(dask.config.set(DASK_SETTINGS))
        cluster = LocalCluster(n_workers=0, host=LOOPBACK, scheduler_kwargs=NO_DASHBOARD, silence_logs=logging.CRITICAL)
        stack.enter_context(cluster)
        client = Client(cluster, set_as_default=False)
        stack.callback(client.close)
        # They end first, since the scheduler would otherwise wait for their batches.
        stack.callback(workers.close)
        workers.connect(cluster.scheduler_address)
        yield client, workers


def remote_client(address: str) -> Client:
    """Return a client of the user's scheduler, or raise InputError if none answers."""
    try:
        return Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        remedy = "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
        raise bad_input(f"no Dask scheduler answers at {address!r} ({error})", remedy) from None


class Dispatcher:
    """The dispatcher keeps the workers busy with few tasks, so that memory does not grow with the number of runs."""

    def __init__(self, client: Client, local: LocalWorkers | None) -> None:
        self._client, self._local = client, local
        self._running: dict[Any, Batch] = {}
        self._has_ended = threading.Event()
        # Whether the user's cluster had a worker when it was last asked. None before that.
        self._has_workers: bool | None = None
        # The scenario and cells that were last pickled, with their key and bytes.
        self._variant: tuple[Scenario, list[int]] | None = None
        self._shipped = "", b""

    def results(self, backlog: Backlog) -> Iterator[tuple[Batch, BatchResult]]:
        """Yield each batch as it ends. The runs of a batch whose worker died are tried again, one at a time."""
        suspects: list[Batch] = []
        while backlog.count or self._running:
            threads = self._threads()
            while backlog.count and len(self._running) < _BATCHES_PER_THREAD * threads:
                self._submit(backlog.take(threads))
            for batch, done in self._collect():
                if done:
                    yield batch, done
                else:
                    suspects += [Batch([job], {job.cell: job.case.choice}) for job in batch.jobs]
        # Dask blames all tasks that a dead worker held. Only a run that is alone can be blamed fairly.
        for suspect in suspects:
            self._submit(suspect)
            while self._running:
                self._threads()
                for batch, done in self._collect():
                    yield batch, done or BatchResult([_WORKER_DIED], 0.0, {})

    def _threads(self) -> int:
        """Return how many batches the cluster can run at once, at least 1, and tell the user if it has no worker."""
        try:
            threads = sum(self._client.nthreads().values())
        except Exception as error:  # Dask raises a bare Exception for a client that has closed.
            raise _lost(error) from error
        if not (threads or self._local) and self._has_workers is not False:
            loss = "The cluster's last worker has gone. " if self._has_workers else ""
            print(f"{loss}Waiting for a worker to join {self._client.scheduler_info()['address']}", file=sys.stderr)
        self._has_workers = threads > 0
        return max(1, threads)

    def _submit(self, batch: Batch) -> None:
        """Send a batch to the cluster, together with its pickled scenario."""
        # The bytes travel with each batch, so no worker's death can lose them. A worker unpickles them once.
        cell, scenario = batch.jobs[0].cell, batch.jobs[0].case.scenario
        if not batch.has_variants and self._variant != (scenario, list(batch.choices)):
            self._variant, self._shipped = (scenario, list(batch.choices)), self._pickled((scenario, batch.choices))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            if batch.has_variants:
                future = self._client.submit(run_shipped_variants, self._pickled(batch.jobs)[1], pure=False)
            else:
                future = self._client.submit(run_shipped, *self._shipped, cell, *batch.runs, pure=False)
        future.add_done_callback(lambda _: self._has_ended.set())
        self._running[future] = batch

    def _collect(self) -> Iterator[tuple[Batch, BatchResult | None]]:
        """Yield the batches that end within a moment, each with None if its worker died."""
        self._has_ended.wait(_POLL_S)
        self._has_ended.clear()
        ended = [future for future in self._running if future.done()]
        if self._local:
            self._local.replace_dead(has_news=bool(ended))
        for future in ended:
            yield self._running.pop(future), _result(future)

    def _pickled(self, variant: object) -> tuple[str, bytes]:
        """Return a new key and the variant's bytes. For a remote cluster they include the user's modules."""
        by_value = cloudpickle.list_registry_pickle_by_value()
        modules = [module for module in Fingerprint(variant).user_modules if module.__name__ not in by_value]
        try:
            with ExitStack() as stack:
                # Local workers can import what this process can.
                for module in () if self._local else modules:
                    cloudpickle.register_pickle_by_value(module)
                    stack.callback(cloudpickle.unregister_pickle_by_value, module)
                return uuid.uuid4().hex, cloudpickle.dumps(variant)
        except Exception as error:
            remedy = "Keep open files, locks and the like out of your classes, or use one worker."
            raise bad_input(f"the scenario cannot be sent to workers: {error}", remedy) from error


def _result(future: Any) -> BatchResult | None:
    """Return what a finished task gave, or None if its worker died. Dask's other errors become a RunError."""
    try:
        done: BatchResult = future.result()
    except KilledWorker:
        return None
    except InputError:
        raise
    except (CancelledError, OSError) as error:
        raise _lost(error) from error
    except Exception as error:
        remedy = "The scheduler and each worker need the same Python and hubloop as this process."
        raise RunError(f"the cluster could not start a run: {type(error).__name__}: {error}. {remedy}") from error
    return done


def _lost(error: BaseException) -> RunError:
    return RunError(f"the connection to the Dask scheduler was lost ({type(error).__name__}).")
