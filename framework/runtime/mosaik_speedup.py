"""Lowers the cost of mosaik's scheduling, which is otherwise a third of a run.

mosaik is made for simulators that trigger each other, also in nested time loops. Ours only step at times of their own
choosing, which makes two things simpler:

- Before a simulator steps, mosaik waits until each of its sources has passed that time. Here such a wait is one
  comparison of whole numbers, and needs no task of its own.
- After a simulator has stepped, mosaik works out anew how far every simulator has come. Here only that one has moved.

mosaik still decides who steps when, and carries all data. Both changes touch its internals, so it is left alone in any
version that they were not tested with. So is one that has moved them.
"""

from __future__ import annotations

import asyncio
from typing import Any

import mosaik
from mosaik.async_scenario import AsyncWorld

_TESTED_VERSIONS: tuple[str, ...] = ("3.6.", "3.7.")

try:
    from mosaik.progress import Progress
    from mosaik.simmanager import SimRunner
    from mosaik.tiered_time import TieredDuration, TieredTime
except ImportError:
    Progress, _TESTED_VERSIONS = object, ()  # type: ignore[assignment, misc]


class LightWorld(AsyncWorld):
    """A mosaik world that is a plain one until `lighten` is called."""

    _is_light = False

    def lighten(self) -> None:
        """Switch to the cheaper waiting. The world must be fully connected, with time-based simulators in no groups."""
        if mosaik.__version__.startswith(_TESTED_VERSIONS):
            self._is_light = True
            self._by_task: dict[object, dict[str, SimRunner]] = {}
            passed: asyncio.Future[None] = asyncio.Future()
            passed.set_result(None)
            for simulator in self.compile().values():
                simulator.progress = _FlatProgress(simulator.progress.time, passed)

    def _get_sim_runners(self) -> dict[str, SimRunner]:
        """Return the simulators, or from within a simulator's task only that one, whose progress alone has changed."""
        if not self._is_light:
            return super()._get_sim_runners()
        if (task := asyncio.current_task()) not in self._by_task:
            simulators = super()._get_sim_runners()
            self._by_task[task] = {sid: sim for sid, sim in simulators.items() if sim.task is task} or simulators
        return self._by_task[task]


class _FlatProgress(Progress):
    """Tracks one simulator's progress. `passed` is a finished future, for waits that are over before they begin."""

    def __init__(self, initial: TieredTime, passed: asyncio.Future[None]) -> None:
        super().__init__(initial)
        # Each future waits for the progress to pass a time.
        self._waiting: list[tuple[int, asyncio.Future[None]]] = []
        self._passed = passed

    def set(self, time: TieredTime) -> None:
        """Move on to this time, and wake those who wait for an earlier one to pass."""
        super().set(time)
        if not self._waiting:
            return
        (now,), waiting = time.tiers, self._waiting
        self._waiting = [wait for wait in waiting if wait[0] >= now]
        for target, future in waiting:
            if target < now and not future.cancelled():
                future.set_result(None)

    def has_passed(self, target: TieredTime, shift: TieredDuration | None = None) -> Any:
        """Return a future that is done once the progress has passed `target` less `shift`."""
        shifted_target = target.tiers[0] - (0 if shift is None else shift.tiers[0])
        if self.time.tiers[0] > shifted_target:
            return self._passed
        future: asyncio.Future[None] = asyncio.Future()
        self._waiting.append((shifted_target, future))
        return future
