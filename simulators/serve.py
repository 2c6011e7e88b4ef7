"""A built-in kind's simulator as a process of its own: `python -m hubloop.simulators.serve KIND HOST:PORT`."""

import sys

import mosaik_api_v3

from hubloop.core.errors import did_you_mean
from hubloop.simulators.adapters.device import simulator_for
from hubloop.simulators.kinds import DEVICES

if __name__ == "__main__":
    # mosaik reads the rest of the command line.
    kind = sys.argv.pop(1) if len(sys.argv) > 1 else ""
    if kind not in DEVICES:
        sys.exit(f"usage: python -m hubloop.simulators.serve KIND HOST:PORT. {did_you_mean(kind, DEVICES)}")
    sys.exit(mosaik_api_v3.start_simulation(simulator_for(DEVICES[kind])(), configure_logging=False))
