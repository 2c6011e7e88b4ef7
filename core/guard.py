"""This module runs users' code so that any failure, also a hang, ends in a message that says who, when and why."""

import ctypes
import os
import sys
import sysconfig
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from hubloop.core.errors import RunError
from hubloop.core.timeline import Timeline

POLL_S = 0.1
_THREAD = threading.local()


class BreachError(Exception):
    """A plug-in did something that the contract forbids. The error's text is the whole cause."""


class Call(NamedTuple):
    """This describes a call into a user's code. `limit_key` is the setting that gives it longer."""

    who: str
    timeline: Timeline
    step: int
    limit_s: float
    limit_key: str

    def failure(self, cause: str) -> RunError:
        """Return the error for this call, with who failed, at which time and why."""
        return RunError(f"{self.who} failed at {self.timeline.label(self.step)}: {cause}")

    def timeout(self) -> RunError:
        """Return the error for a call that ran out of time."""
        return self.failure(f"it gave no answer within {self.limit_s:g} s. If it needs longer, raise {self.limit_key}.")


class Watchdog:
    """A watchdog tells another thread when the user's code in this one has overrun. It never times our own solves."""

    def __init__(self) -> None:
        self.running: tuple[Call, float] | None = None

    def raise_if_overdue(self) -> None:
        """Raise the running call's timeout if its deadline has passed."""
        running = self.running
        if running and time.monotonic() > running[1]:
            raise running[0].timeout()


@contextmanager
def guarded(call: Call) -> Iterator[None]:
    """Time the user's code inside the block, and turn whatever it raises into the call's failure."""
    watchdog = getattr(_THREAD, "watchdog", None) or Watchdog()
    outer, watchdog.running = watchdog.running, (call, time.monotonic() + call.limit_s)
    try:
        yield
    except (Exception, SystemExit) as error:
        raise call.failure(cause_of(error)) from error
    finally:
        watchdog.running = outer


def watched(
    work: Callable[[], object], on_poll: Callable[[], None] = lambda: None, stop: threading.Event | None = None
) -> None:
    """Do `work` in a thread of its own, while this one stays free for Ctrl-C and to notice a hang.

    `on_poll` is called ten times a second, and `stop` is set when the work is given up.
    """
    errors: list[BaseException] = []
    ended, watchdog = threading.Event(), Watchdog()

    def attempt() -> None:
        _THREAD.watchdog = watchdog
        try:
            work()
        except BaseException as error:
            errors.append(error)
        finally:
            ended.set()

    thread = threading.Thread(target=attempt, name="hubloop", daemon=True)
    thread.start()
    try:
        while not ended.wait(POLL_S):
            watchdog.raise_if_overdue()
            on_poll()
    except BaseException:
        if stop:
            stop.set()
        if watchdog.running:
            # Raises inside the user's code, so that an endless loop does not spin on in a notebook or a worker.
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit))
        ended.wait(5 * POLL_S)
        raise
    if errors:
        raise errors[0]


def cause_of(error: BaseException) -> str:
    """Return an exception as one line, with the last place in the user's own files."""
    if isinstance(error, BreachError):
        return str(error)
    libraries = ("<", *(sysconfig.get_path(name) for name in ("stdlib", "purelib")))
    places = [
        f" ({os.path.basename(frame.f_code.co_filename)}:{line})"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if not frame.f_code.co_filename.startswith(libraries)
        and not str(frame.f_globals.get("__name__")).startswith("hubloop.")
    ]
    return f"{type(error).__name__}: {error}".removesuffix(": ") + "".join(places[-1:])


class _Diversion:
    """A diversion sends standard output to standard error, native code's too. Uses may nest, also across threads."""

    def __init__(self) -> None:
        self._lock, self._depth = threading.Lock(), 0
        self._stream: Any = None
        self._descriptor: int | None = None

    def __enter__(self) -> None:
        with self._lock:
            self._depth += 1
            if self._depth == 1:
                _flush()
                self._stream, sys.stdout = sys.stdout, sys.stderr
                with suppress(OSError):
                    self._descriptor = os.dup(1)
                    os.dup2(2, 1)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._depth -= 1
            if self._depth == 0:
                sys.stdout = self._stream
                _flush()
                if self._descriptor is not None:
                    os.dup2(self._descriptor, 1)
                    os.close(self._descriptor)
                    self._descriptor = None


def _flush() -> None:
    """Write out what Python and the C library still hold for standard output."""
    for stream in (sys.stdout, sys.__stdout__):
        with suppress(AttributeError, OSError, ValueError):
            stream.flush()  # type: ignore[union-attr]
    if os.name == "posix":
        ctypes.CDLL(None).fflush(None)


# Standard output is for results, which a stray print would corrupt.
prints_to_stderr = _Diversion()
