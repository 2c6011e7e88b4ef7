"""Shows a progress bar on standard error, once work has lasted long enough to need one."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Shorter work needs no bar, and a line this often keeps the log of a long job short.
_QUIET_S = 2.0
_LOG_EVERY_S = 15.0


@contextmanager
def progress_bar(
    label: str, total: int, is_wanted: bool, activity: Callable[[], str] | None = None
) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the amount done. Where there is no terminal, it logs a line now and then.

    `activity` returns what long solve is under way, if any.
    """
    if not is_wanted:
        yield lambda done: None
        return
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    is_live = console.is_terminal or console.is_jupyter
    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
    )
    task, due = bar.add_task(label, total=total), time.monotonic() + _QUIET_S

    def advance_to(done: int) -> None:
        nonlocal due
        bar.update(task, completed=done)
        if time.monotonic() >= due:
            due = time.monotonic() + _LOG_EVERY_S
            if is_live:
                bar.start()
            else:
                console.out(f"{label}: {done}/{total} ({done / total:.0%})", highlight=False)

    def show_activity() -> None:
        """Name a long solve and its time so far. It holds up the work, so this runs in a thread of its own."""
        began, logged_s = time.monotonic(), -_LOG_EVERY_S
        while activity and not is_over.wait(_QUIET_S):
            began = began if (text := activity()) else time.monotonic()
            seconds = time.monotonic() - began
            line = f"{label}: {text}, {seconds:.0f} s so far" if text else label
            bar.update(task, description=line)
            if text and is_live:
                bar.start()
            elif text and time.monotonic() >= logged_s + _LOG_EVERY_S:
                logged_s = time.monotonic()
                console.out(line, highlight=False)

    is_over, watcher = threading.Event(), threading.Thread(target=show_activity, daemon=True)
    if activity:
        watcher.start()
    try:
        yield advance_to
    finally:
        is_over.set()
        if watcher.is_alive():
            watcher.join()
        if bar.live.is_started:
            bar.stop()
