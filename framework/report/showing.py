"""This module opens a report in the user's browser."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

REPORT_FILE = "report.html"
_OPEN = "import sys, webbrowser; sys.exit(not webbrowser.open(sys.argv[1]))"
# Some browsers return only when they are closed.
_WAIT_S = 3


def temporary_folder() -> Path:
    """Make a folder for `--open` without `--out`. It stays, since the browser reads it after the command has ended."""
    return Path(tempfile.mkdtemp(prefix="hubloop-"))


def open_report(folder: str | os.PathLike[str]) -> None:
    """Open a folder's report in the browser, or say where it is if there is no browser."""
    path = (Path(folder) / REPORT_FILE).resolve()
    # In a process of its own, as what a browser prints would otherwise land in the output of --json.
    quiet = subprocess.DEVNULL
    opener = subprocess.Popen(
        [sys.executable, "-I", "-c", _OPEN, path.as_uri()], stdin=quiet, stdout=quiet, stderr=quiet
    )
    try:
        has_failed = opener.wait(_WAIT_S) != 0
    except subprocess.TimeoutExpired:
        has_failed = False
    if has_failed:
        print(f"warning: found no browser. Open {path} yourself.", file=sys.stderr)
