"""`hubloop.Simulation`: a run in which the caller takes the controller's place, step by step."""

import threading
import weakref
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

from hubloop.controllers.controller import Controller, Setpoints
from hubloop.core.errors import bad_input, show
from hubloop.core.guard import BreachError
from hubloop.core.site import Choice, Situation
from hubloop.drivers.run import steps_kept_if_cut_short
from hubloop.formats.commands import STEPPED
from hubloop.results.accounts import last_step_cost
from hubloop.results.result import Result
from hubloop.results.summary import build_result
from hubloop.runtime.closed_loop import Loop
from hubloop.runtime.loading import checked_seed, load
from hubloop.runtime.pre_run import set_up
from hubloop.runtime.setup import Setup
from hubloop.runtime.world import World
from hubloop.scenarios.document import Source
from hubloop.scenarios.scenario import Scenario

# Far longer than outside simulators get to finalize, so only one that hangs is left behind.
_CLOSING_S = 30.0


class _Caller(Controller):
    """Stands in the loop for the caller, and keeps what a controller is shown."""

    situation: Situation

    def decide(self, situation: Situation) -> Setpoints:
        self.situation = situation
        return {}

    def revise(self, situation: Situation, setpoints: Setpoints) -> Setpoints:
        return self.decide(situation)


def _close_when_dropped(world: World) -> None:
    """Close a world in another thread, as the garbage collector may call this while a run holds the working folder."""
    closing = threading.Thread(target=world.close, daemon=True)
    with suppress(RuntimeError):  # Some Pythons start no thread as they exit. The children then end with the process.
        closing.start()
        closing.join(_CLOSING_S)


class SteppedRun:
    """One run of a site that is set up. `is_direct` does without mosaik, where no outside simulator needs it."""

    def __init__(self, setup: Setup, seed: int, real_time: bool, is_direct: bool) -> None:
        settings = setup.scenario.controller.settings.model_copy(update={"real_time": bool(real_time)})
        self._loop = loop = Loop(setup, Choice(STEPPED, _Caller, settings), seed)
        self._is_closed = False
        self._world = None if is_direct and not setup.outside else World([loop], is_stepped=True)
        if self._world:
            weakref.finalize(self, _close_when_dropped, self._world)
        else:
            loop.start_devices()
        self._go_on(None)

    @property
    def situation(self) -> Situation:
        """What a controller would be shown for the coming step. After the last step, it has the final states."""
        assert isinstance(self._loop.controller, _Caller)
        situation, steps = self._loop.controller.situation, self._loop.record.steps
        if situation.index == steps:
            return situation
        measurements = self._loop.plant.measurements()
        state = {name: dict(report["state"]) for name, report in measurements.items()}
        power_kw = {name: dict(report["power_kw"]) for name, report in measurements.items()}
        return replace(situation, index=steps, state=state, power_kw=power_kw, measured={})

    @property
    def is_over(self) -> bool:
        """Whether no step can be taken any more: after the last step, a failure or `close`."""
        return self._is_closed

    def step(self, setpoints: Setpoints) -> float:
        """Run the coming step.

        Parameters
        ----------
        setpoints : dict
            By device, as `Controller.decide` returns them: `{"battery": {"power_kw": -5}}` charges with 5 kW.
            A device that is left out follows the hub.

        Returns
        -------
        float
            The step's whole cost in the scenario's currency, with all penalties. The steps sum to `total_cost`.

        Raises
        ------
        InputError
            For bad set-points, after which the step can be tried again, and once the run is over.
        RunError
            If a device or a forecast fails. Its `result` holds the steps so far.
        """
        loop = self._loop
        if self.is_over:
            when = loop.setup.timeline.label(loop.record.steps)
            raise bad_input(f"the run ended at {when}, so it has no further step", "Check `is_over` before each step.")
        if not isinstance(setpoints, Mapping):
            remedy = "Give a dict by device, such as {'battery': {'power_kw': 5.0}}."
            raise bad_input(f"the set-points are {show(setpoints)}", remedy)
        try:
            commitments = loop.control.commitments
            checked = commitments.added_to(commitments.taken_from(loop.control.checked(setpoints)))
        except BreachError as error:
            raise bad_input(str(error)) from None
        checked = loop.control.sent(loop.record.steps, checked)
        self._go_on(checked)
        return last_step_cost(loop.setup, loop.record)

    def result(self) -> Result:
        """The `Result` that `hubloop.run` gives. Before the last step it holds the steps so far, and no optimum."""
        loop = self._loop
        if not loop.record.steps:
            raise bad_input("no step has been taken, so there is no result", "Call `step` first.")
        return build_result(loop, loop.optimum() if loop.record.steps == loop.record.planned_steps else None)

    def close(self) -> None:
        """End the run and its outside simulators. `result` still works. Dropping the object does the same."""
        self._is_closed = True
        if self._world:
            self._world.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _go_on(self, setpoints: Setpoints | None) -> None:
        """Let the world run to its next pause, and note whether a further step can be taken."""
        record = self._loop.record
        # Whatever interrupts a step leaves the plant halfway through it.
        self._is_closed = True
        with steps_kept_if_cut_short(self._loop):
            if self._world:
                self._world.go_on(setpoints)
            else:
                self._loop.go_on_directly(setpoints)
        self._is_closed = record.steps == record.planned_steps


class Simulation(SteppedRun):
    """A run that the caller steps, in the same mosaik world and with the same result as `hubloop.run`.

    Parameters
    ----------
    scenario : str, path, dict or Scenario
        As for `hubloop.run`. Of its `controller` section, `horizon` and `every` say how far forecasts reach and how
        often they are issued.
    seed : int
        Chooses the forecast errors, which are those of `hubloop.run` with this seed.
    overrides : dict, optional
        Values by dotted path, such as `{"devices.battery.max_kwh": 120}`.
    trust : bool
        Whether the scenario may run the code that it names.
    real_time : bool
        If true, each forecast in `situation` begins with the coming step's measured value, as in `Controller.revise`.

    Examples
    --------
    >>> simulation = hubloop.Simulation("summer")
    >>> while not simulation.is_over:
    ...     is_night = simulation.situation.index < 6
    ...     cost = simulation.step({"battery": {"power_kw": -10 if is_night else 2}})
    >>> result = simulation.result()
    """

    def __init__(
        self,
        scenario: Scenario | Source,
        seed: int = 0,
        *,
        overrides: Mapping[str, Any] | None = None,
        trust: bool = False,
        real_time: bool = False,
    ) -> None:
        setup = set_up(load(scenario, overrides=overrides, trust=trust))
        super().__init__(setup, checked_seed(seed), real_time, is_direct=False)
