"""Starts child processes that never outlive their run. mosaik leaves one behind that ignores SIGTERM."""

import os
import signal
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import chdir, contextmanager, suppress
from pathlib import Path

from hubloop.core.errors import RunError
from hubloop.core.guard import BreachError

_IS_POSIX = os.name == "posix"
_FOLDER_LOCK = threading.RLock()
# Waits for our end of a pipe to close, as it does even when we are killed, and then ends the child's group.
_GUARDIAN = ("/bin/sh", "-c", 'read _; kill -s KILL -- "-$0"')


class Child:
    """One child process in a process group of its own, whose output goes to standard error."""

    def __init__(self, words: Sequence[str], folder: Path, env: Mapping[str, str]) -> None:
        self._process = subprocess.Popen(
            words,
            cwd=folder,
            env={"PYTHONUNBUFFERED": "1", **os.environ, **env},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
            start_new_session=True,
        )
        self._guardian = None
        if _IS_POSIX:
            self._guardian = subprocess.Popen(
                [*_GUARDIAN, str(self._process.pid)],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
        self._last_lines: deque[str] = deque(maxlen=1)
        self._pump = threading.Thread(target=self._pass_output_on, daemon=True)
        self._pump.start()

    def _pass_output_on(self) -> None:
        """Copy the child's output to standard error, and keep its last line for an error message."""
        assert self._process.stdout
        with self._process.stdout as lines:
            for line in lines:
                with suppress(OSError, ValueError):
                    sys.stderr.write(line)
                if line.strip():
                    self._last_lines.append(line.strip()[:300])

    @property
    def exit_code(self) -> int | None:
        return self._process.poll()

    @property
    def is_gone(self) -> bool:
        """Return whether it has ended. A launcher may end well and leave the simulator, which still holds its
        output.
        """
        return self.exit_code is not None and (self.exit_code != 0 or not self._pump.is_alive())

    def wait(self, seconds: float) -> None:
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(seconds)

    def how_it_ended(self) -> str:
        """Return its exit code or signal and its last output, in words."""
        code = self.exit_code or 0
        self._pump.join(0.5)
        how = f"was killed by signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"ended with code {code}"
        return f"its process {how}" + "".join(f". Its last output: {line}" for line in self._last_lines)

    def end(self) -> None:
        """Kill it, with all that it started in turn."""
        import psutil

        with suppress(psutil.Error):
            for descendant in psutil.Process(self._process.pid).children(True) if self.exit_code is None else ():
                with suppress(psutil.Error):
                    descendant.kill()
        if _IS_POSIX:
            with suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
        self._process.kill()
        if self._guardian:
            self._guardian.kill()
            self._guardian.communicate()
        self._process.wait()
        self._pump.join(0.5)


class Children:
    """The children of one world. They are started in its thread, and ended from the caller's, which cannot hang."""

    def __init__(self) -> None:
        self._lock, self._is_closed = threading.Lock(), False
        self._children: list[Child] = []

    def start(self, words: Sequence[str], folder: Path, env: Mapping[str, str]) -> Child:
        """Start a child in this folder, or raise BreachError with the reason."""
        with self._lock:
            if self._is_closed:
                raise BreachError("the run has ended")
            if not folder.is_dir():
                raise BreachError(_no_folder(folder))
            try:
                self._children.append(Child(words, folder, env))
            except OSError as error:
                raise BreachError(f"{words[0]!r} cannot be started: {error.strerror}") from error
            return self._children[-1]

    def end_all(self) -> None:
        """Kill all children, and start no more."""
        with self._lock:
            self._is_closed = True
            while self._children:
                self._children.pop().end()


def _no_folder(folder: Path) -> str:
    return f"its folder {folder} does not exist here. A worker on another machine needs it at the same path."


@contextmanager
def working_in(folder: Path) -> Iterator[None]:
    """Work in this folder for the length of the block. A process has only one, so runs that need theirs take turns."""
    if not folder.is_dir():
        raise RunError(f"an outside simulator cannot start: {_no_folder(folder)}")
    with _FOLDER_LOCK, chdir(folder):
        yield
