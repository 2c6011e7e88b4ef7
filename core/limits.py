"""These limits say how large a scenario may be. Each is checked before the work that it bounds.

They lie far above any real study, and stop a slip of the pen from filling the memory.
"""

from hubloop.core.errors import InputError, bad_input

MB = 1_000_000
MOST_SCENARIO_BYTES = 20 * MB
# Counted with every alias written out.
MOST_VALUES = 1_000_000
MOST_KEYS = 200_000
MOST_NESTING = 32
MOST_STEPS = 2_000_000
MOST_YEARS = 30
MOST_DEVICES = 1_000
MOST_DEVICE_STEPS = 20_000_000
# Above this a solver's tolerances swallow the other numbers.
LARGEST_NUMBER = 1e12
MOST_FAULTS = 100
MOST_NETWORK_BYTES = 30 * MB
MOST_BUSES = 20_000


def too_deep(line: int | None = None) -> InputError:
    """Return the error for a file whose sections are nested too deeply."""
    return bad_input(f"is nested deeper than the limit of {MOST_NESTING} levels", "Flatten it.", line=line)
