"""This module sets how large a data file may be. Each limit is checked before the work that it bounds.

The limits admit over three years of minute values, and keep a damaged or hostile file from filling the memory.
"""

from hubloop.core.errors import bad_input
from hubloop.core.limits import MB

MAX_BYTES = 200 * MB
MAX_ROWS = 2_000_000
MAX_COLUMNS = 2_000
MAX_CELLS = 50_000_000
# The table must begin within this many rows, which are also the sample that its layout is taken from.
HEAD_ROWS = 400
# JSON, markup and xls are parsed as a whole, into objects that take many times the bytes of the file.
MAX_PARSED_BYTES = 30 * MB


def check_limit(amount: int, limit: int, unit: str, line: int | None = None) -> None:
    """Raise an error if the amount is over the limit. A `unit` that begins with "bytes" is reported in MB."""
    if amount > limit:
        is_size = unit.startswith("bytes")
        size = f"{limit // MB} {unit.replace('bytes', 'MB', 1)}" if is_size else f"{limit:,} {unit}"
        remedy = "Cut the file to the period and columns that you need."
        raise bad_input(f"is over the limit of {size}", remedy, line=line)
