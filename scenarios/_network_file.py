"""The user's own pandapower network: read, checked, and tried once with no exchange."""

import copy
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np

from hubloop.scenarios._errors import InputError, bad_input, did_you_mean
from hubloop.scenarios._limits import MOST_NETWORK_BYTES
from hubloop.scenarios._network_json import build_net
from hubloop.scenarios._schema import Context
from hubloop.scenarios._text_file import read_bytes

# One solver everywhere, whatever else is installed.
SOLVER_OPTIONS = {"numba": False, "lightsim2grid": False}


@dataclass(frozen=True)
class GridFile:
    data: bytes = field(repr=False)
    bus_index: int

    def net(self) -> Any:
        """A copy that the caller may change."""
        return copy.deepcopy(_solved(self.data)[0])


@contextmanager
def quietly() -> Iterator[None]:
    """pandapower's notes on its own formats and on failed iterations are of no use to a site's modeller."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            yield
    finally:
        logger.setLevel(level)


def read_grid(file: str, bus: int | str, context: Context) -> GridFile:
    path = context.folder / os.path.expanduser(file)
    try:
        if not os.path.isfile(path):
            beside = [other.name for other in path.parent.glob("*.json")] if os.path.isdir(path.parent) else []
            raise bad_input("no such file", did_you_mean(path.name, beside) or "The path is relative to the scenario.")
        data = read_bytes(path, MOST_NETWORK_BYTES, "Save it without results, or cut out the site's feeder.")
        net, notes = _solved(data)
    except InputError as error:
        raise InputError(replace(error.problems[0], key="file", file=str(path))) from None
    context.files.append(path)
    context.warnings += [f"{file}: {note}" for note in notes]
    return GridFile(data, _find_bus(net, bus, context))


@lru_cache(maxsize=4)
def _solved(data: bytes) -> tuple[Any, list[str]]:
    import pandapower

    try:
        with quietly():
            net, notes = build_net(data)
            pandapower.runpp(net, **SOLVER_OPTIONS)
    except InputError:
        raise
    except pandapower.LoadflowNotConverged:
        raise bad_input(
            "its power flow does not converge, even without the site", "Try pandapower.diagnostic."
        ) from None
    # pandapower answers a faulty network with exceptions of any type.
    except Exception as error:
        message = f"pandapower cannot use it: {type(error).__name__}: {str(error)[:300]}"
        raise bad_input(message, "Check that pandapower.runpp solves it, and save it again.") from None
    return net, notes


def _find_bus(net: Any, bus: int | str, context: Context) -> int:
    names = net.bus["name"].dropna().astype(str)
    named = names.index[names == str(bus)].tolist()
    if isinstance(bus, int) and bus in net.bus.index:
        index = bus
        if named and bus not in named:
            context.warnings.append(f'network.bus {bus} is taken as an index. For the bus of that name, write "{bus}".')
    elif len(named) == 1:
        index = named[0]
    elif named:
        raise bad_input("several buses have this name", f"Give an index: {', '.join(map(str, named[:20]))}.", key="bus")
    else:
        span = f"Give an index, from {net.bus.index.min()} to {net.bus.index.max()}."
        raise bad_input(
            "the network has no such bus", (isinstance(bus, str) and did_you_mean(bus, names)) or span, key="bus"
        )
    if np.isnan(net.res_bus.vm_pu[index]):
        raise bad_input("is out of service, or cut off from the supply", "Check the switches around it.", key="bus")
    return int(index)
