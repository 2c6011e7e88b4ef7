"""`hubloop.run`."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from numbers import Integral
from typing import Any

from hubloop._catalogue import Catalogue, asked_controller
from hubloop._loading import load_for_controllers
from hubloop._loop import Loop
from hubloop._progress import progress_bar
from hubloop._result import Result
from hubloop._setup import Setup
from hubloop._summary import build_result
from hubloop._world import simulate
from hubloop.controllers._controller import Controller
from hubloop.scenarios._document import Source
from hubloop.scenarios._errors import RunError, bad_input
from hubloop.scenarios._load import choose_controller
from hubloop.scenarios._scenario import Choice, Scenario
from hubloop.simulators._guard import cause_of

_LONG_RUN_STEPS = 2000
# Beyond this, a run's programs would hold too much memory after it has ended.
_MOST_KEPT_STEPS = 300
# The last run's set-up, for another seed or controller on its scenario. A run takes it out, so no two threads share it.
_KEPT: list[Setup] = []


def run(
    scenario: Scenario | Source,
    controller: str | type[Controller] | None = None,
    seed: int = 0,
    *,
    overrides: Mapping[str, Any] | None = None,
    trust: bool = False,
    progress: bool = False,
) -> Result:
    """Run a scenario in closed loop, with its own controller unless another is named.

    Raises `InputError` for bad input, and `RunError` for a run that could not finish.
    """
    scenario = load_for_controllers(scenario, [] if controller is None else [controller], overrides, trust)
    loop = Loop(_setup_for(scenario), controller_choice(scenario, controller), checked_seed(seed))
    with loop.quiet(), progress_bar(scenario.name, scenario.timeline.count, progress) as advance_to:
        if scenario.timeline.count > _LONG_RUN_STEPS and not loop.setup.disturbances:
            # The optimum sets a long run's peak memory, which is lower before the record has grown.
            loop.optimum()
        try:
            simulate([loop], advance_to)
        except RunError as error:
            # A second failure, in a plug-in's figures, must not hide the first.
            with suppress(Exception):
                error.result = build_result(loop, None) if loop.record.steps else None
            raise
        best = loop.optimum()
        try:
            result = build_result(loop, best)
        except Exception as error:
            if isinstance(error, RunError) or not loop.has_users_code:
                raise
            raise RunError(f"the key figures could not be worked out: {cause_of(error)}") from error
    # An unproven optimum deserves another try, and users' code may have changed the site that it was handed.
    if best.solution.status == "optimal" and not loop.has_users_code and scenario.timeline.count <= _MOST_KEPT_STEPS:
        _KEPT[:] = [loop.setup]
    return result


def _setup_for(scenario: Scenario) -> Setup:
    with suppress(IndexError):
        if (kept := _KEPT.pop()).scenario is scenario:
            return kept
    return Setup(scenario)


def controller_choice(scenario: Scenario, controller: str | type[Controller] | None) -> Choice:
    if controller is None:
        return scenario.controller
    cls = asked_controller(scenario.document, controller)
    choice = choose_controller(scenario, cls, Catalogue(scenario.document))
    return replace(choice, name=controller) if isinstance(controller, str) else choice


def checked_seed(seed: object) -> int:
    if not isinstance(seed, Integral) or isinstance(seed, bool) or int(seed) < 0:
        raise bad_input(f"the seed is {seed!r}", "Give a whole number from 0.")
    return int(seed)
