"""`hubloop.read`."""

import os
from pathlib import Path

from hubloop._result import Result, read_result


def read(folder: str | os.PathLike[str]) -> Result:
    """Open a saved output folder."""
    return read_result(Path(folder))
