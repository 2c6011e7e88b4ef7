"""`hubloop.run`: one closed-loop run, judged by the optimum."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from hubloop.controllers.controller import Controller
from hubloop.core.errors import RunError
from hubloop.core.guard import cause_of
from hubloop.results.economics import Appraisal, check_baseline
from hubloop.results.result import Result
from hubloop.results.summary import build_result
from hubloop.runtime.baseline import in_baseline, load_baseline
from hubloop.runtime.closed_loop import Loop
from hubloop.runtime.loading import checked_seed, controller_choice, load_for_controllers
from hubloop.runtime.pace import Pace
from hubloop.runtime.pre_run import set_up
from hubloop.runtime.progress import progress_bar
from hubloop.runtime.world import simulate
from hubloop.scenarios.document import Source
from hubloop.scenarios.scenario import Scenario

# In shorter runs the record is too small to add much to the peak memory.
_LONG_RUN_STEPS = 2000


def run(
    scenario: Scenario | Source,
    controller: str | type[Controller] | None = None,
    seed: int = 0,
    *,
    overrides: Mapping[str, Any] | None = None,
    trust: bool = False,
    progress: bool = False,
    pace: float | None = None,
) -> Result:
    """Run a scenario in closed loop, and compare its cost with the optimum under perfect foresight.

    With `economics`, its baseline is run too, and the summary's `economics` has the saving and the NPV.

    Parameters
    ----------
    scenario
        A path, a bundled name, a dict or a loaded scenario.
    controller
        A name, such as `"rules"`, or a class. By default the scenario's own.
    seed
        From 0. It chooses the forecast errors, which are the same under every controller.
    overrides
        Values to change, by dotted path, such as `{"devices.battery.max_kwh": 120}`.
    trust
        Whether the scenario may run the code that it names.
    progress
        Whether to show a progress bar.
    pace
        Simulated seconds for each second of the clock, for hardware in the loop. By default it runs as fast as it can.

    Raises
    ------
    InputError
        For bad input.
    RunError
        For a run that could not finish. Its `result` holds the steps so far.
    KeyboardInterrupt
        On Ctrl-C. Once the run has begun, it has such a `result` too.

    Examples
    --------
    >>> result = hubloop.run("summer", "rules", seed=3)
    >>> regret = result.summary["regret"]
    """
    scenario = load_for_controllers(scenario, [] if controller is None else [controller], overrides, trust)
    loop = Loop(set_up(scenario), controller_choice(scenario, controller), checked_seed(seed))
    loop.control.pace = None if pace is None else Pace(pace, scenario.timeline, is_loud=progress)
    if not scenario.economics:
        return _finished(loop, scenario.name, progress)
    # The baseline comes first, as it may be refused.
    baseline, choice = load_baseline(scenario, controller)
    with in_baseline():
        before = _finished(Loop(set_up(baseline), choice, loop.seed), "baseline", progress).summary
    check_baseline(baseline, before["unserved_kwh"])
    result = _finished(loop, scenario.name, progress)
    appraisal = Appraisal(scenario, result.summary["year"], baseline, before["year"])
    result.summary["economics"] = appraisal.figures()
    result.summary["warnings"] += appraisal.warnings()
    return result


def _finished(loop: Loop, title: str, progress: bool) -> Result:
    """Step a run to its end in a mosaik world, and return its result."""
    scenario = loop.setup.scenario
    bar = progress_bar(title, scenario.timeline.count, progress, lambda: loop.setup.shared_work.activity)
    with loop.quiet(), bar as advance_to:
        if scenario.timeline.count > _LONG_RUN_STEPS and not loop.setup.disturbances:
            # The optimum sets a long run's peak memory, which is lower before the record has grown.
            loop.optimum()
        with steps_kept_if_cut_short(loop):
            simulate([loop], advance_to)
            best = loop.optimum()
        try:
            result = build_result(loop, best)
        except Exception as error:
            if isinstance(error, RunError) or not loop.has_users_code:
                raise
            raise RunError(f"the key figures could not be worked out: {cause_of(error)}") from error
    return result


@contextmanager
def steps_kept_if_cut_short(loop: Loop) -> Iterator[None]:
    """Give a RunError or a Ctrl-C that is raised within the block the `result` of the steps so far."""
    try:
        yield
    except (RunError, KeyboardInterrupt) as error:
        vars(error)["result"] = None
        # A second failure, in a plug-in's figures, must not hide the first.
        with suppress(Exception):
            vars(error)["result"] = build_result(loop, None) if loop.record.steps else None
        raise
