"""Where a day's time goes: clocks around a few of hubloop's internals. Each part leaves out the parts inside it."""

import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest import mock

import pandapower.run
from ortools.linear_solver import pywraplp

from hubloop.controllers.milp.solver import Solver
from hubloop.drivers import run as running
from hubloop.runtime import closed_loop
from hubloop.runtime.control import ControlModel
from hubloop.simulators.adapters.base import StepSimulator
from hubloop.simulators.adapters.device import DeviceSimulator
from hubloop.studies import batch

_REST = "Set-up, bill, key figures and the check of the optimum"
_PARTS: list[tuple[str, Any, str]] = [
    ("OR-Tools' solves", pywraplp.Solver, "Solve"),
    ("Passing problems to OR-Tools and back", Solver, "solve"),
    ("Stating problems and reading plans", ControlModel, "advance"),
    ("Stating problems and reading plans", closed_loop.Loop, "optimum"),
    ("pandapower", pandapower.run, "runpp"),
    ("Devices, hub, forecasts and recorder", StepSimulator, "step"),
    ("Devices, hub, forecasts and recorder", DeviceSimulator, "step"),
    ("mosaik", running, "simulate"),
    ("mosaik", batch, "simulate"),
]


def seconds_by_part(work: Callable[[], object], repeats: int) -> dict[str, float]:
    """The mean, after one run that is not counted."""
    seconds: dict[str, float] = defaultdict(float)
    # One stack serves, since the calling thread only waits while the world's thread works.
    open_parts: list[str] = []

    def clocked(part: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **kwargs: Any) -> Any:
            open_parts.append(part)
            began = time.process_time()
            answer = function(*args, **kwargs)
            share_s = (time.process_time() - began) / repeats
            seconds[open_parts.pop()] += share_s
            if open_parts:
                seconds[open_parts[-1]] -= share_s
            return answer

        return call

    work()
    with ExitStack() as stack:
        for part, owner, name in _PARTS:
            stack.enter_context(mock.patch.object(owner, name, clocked(part, getattr(owner, name))))
        for _ in range(repeats):
            clocked(_REST, work)()
    return {part: seconds[part] for part in (*(part for part, _, _ in _PARTS), _REST)}
