"""`hubloop.run`."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

from hubloop._catalogue import Catalogue
from hubloop._loading import load
from hubloop._progress import progress_bar
from hubloop._result import Result
from hubloop._setup import Setup
from hubloop._summary import build_result
from hubloop._world import Loop, simulate
from hubloop.controllers._controller import Controller
from hubloop.scenarios._document import Source
from hubloop.scenarios._errors import RunError, bad_input
from hubloop.scenarios._load import choose_controller
from hubloop.scenarios._scenario import Choice, Scenario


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
    scenario = load(scenario, overrides=overrides, trust=trust)
    loop = Loop(Setup(scenario), controller_choice(scenario, controller), checked_seed(seed))
    with progress_bar(scenario.name, scenario.timeline.count, progress) as advance_to:
        try:
            simulate([loop], advance_to)
        except RunError as error:
            error.result = build_result(loop, None) if loop.record.steps else None
            raise
        return build_result(loop, loop.setup.optimum())


def controller_choice(scenario: Scenario, controller: str | type[Controller] | None) -> Choice:
    if controller is None:
        return scenario.controller
    return choose_controller(scenario, controller, Catalogue(scenario.document))


def checked_seed(seed: object) -> int:
    if not isinstance(seed, Integral) or isinstance(seed, bool) or int(seed) < 0:
        raise bad_input(f"the seed is {seed!r}", "Give a whole number from 0.")
    return int(seed)
