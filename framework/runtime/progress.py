"""Shows a progress bar on standard error, once work has lasted long enough to need one."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Shorter work needs no bar, and a line this often keeps the log of a long job short.
_QUIET_S = 2.0
_LOG_EVERY_S = 15.0

# Returns what long solve is under way, or an empty text.
Activity = Callable[[], str]


@contextmanager
def progress_bar(
    label: str, total: int, is_wanted: bool, activity: Activity | None = None
) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the amount done. Where there is no terminal, it logs a line now and then.

    A long solve holds up the work, so a thread watches its `activity`.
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

    def advance_to(done: int, solving: str = "") -> None:
        nonlocal due
        bar.update(task, completed=done, description=f"{label}: {solving}" if solving else label)
        if time.monotonic() >= due:
            due = time.monotonic() + _LOG_EVERY_S
            if is_live:
                bar.start()
            else:
                console.out(f"{label}: {solving or f'{done}/{total} ({done / total:.0%})'}", highlight=False)

    def watch() -> None:
        while activity and not is_over.wait(_QUIET_S):
            if solving := activity():
                advance_to(int(bar.tasks[0].completed), f"{solving}, {bar.tasks[0].elapsed:.0f} s so far")

    is_over, watcher = threading.Event(), threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield advance_to
    finally:
        is_over.set()
        watcher.join()
        if bar.live.is_started:
            bar.stop()
