"""Checks the solver's optimum before a run is judged by it.

The solver sees only the planning blocks, which could differ from the plant. So `optimal_cost` counts as proven only if:

1. the solver's lower bound meets the cost of its plan;
2. that plan, played through the plant's own physics, hub and bill, costs what the solver said;
3. the run did not cost less.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from hubloop.controllers.optimal import Optimal, Optimum
from hubloop.core.errors import RunError
from hubloop.core.guard import watched
from hubloop.core.site import Choice
from hubloop.core.timeline import Floats
from hubloop.results.accounts import Accounts, Bill
from hubloop.runtime.closed_loop import Loop
from hubloop.runtime.setup import Setup
from hubloop.simulators.network.power_flow import within_limits

# Two costs agree if they differ by less than this share of all the money that is paid and earned. That is
# well above the solvers' tolerances, and far below any difference that a user would act on.
_AGREEMENT = 1e-5
# A state counts as below its limit from this share of the limit on.
_BELOW_LIMIT = 1e-6
_LINEARISED = (
    "It keeps the feeder's AC limits, but was found on their linearisation, so a slightly cheaper schedule may exist."
)


@dataclass(frozen=True)
class Verdict:
    """What the checks make of an optimum, beside one run."""

    status: str
    # Why `optimal_cost` is no true bound, in a sentence for each reason.
    caveats: list[str]
    # What the optimum's schedule costs on the plant. None where it was not played.
    played_cost: float | None = None
    # What else the user should know.
    note: str | None = None


def bettered_by_run(best: Optimum, run: Accounts) -> Optimum:
    """Return the optimum with the run's own schedule, where its search was stopped before it found a cheaper one.

    A run is billed for all that it owes at its end. So it is a plan of the optimum's problem, unless it has done what
    plans may not. A run below the lower bound is left to `judge_optimum`.
    """
    setup, bounded = run.setup, best if best.costs else best.without_feeder
    if not best.solution.is_stopped or setup.bound_caveats or bounded is None or bounded.costs is None:
        return best
    run_cost, lowest_cost = total_of(run.costs), total_of(bounded.costs) - (bounded.gap_cost or 0.0)
    is_better = lowest_cost <= run_cost < (total_of(best.costs) if best.costs else np.inf)
    network = setup.scenario.network
    breaks_feeder = bool(network and setup.enforced_feeder and not within_limits(network, run.flows).all())
    if not is_better or breaks_feeder or any(_below_limits(run)) or any(d.trips for d in run.record.devices.values()):
        return best
    unproven = replace(best.solution, status="unproven")
    return replace(best, solution=unproven, costs=run.costs, gap_cost=run_cost - lowest_cost, is_the_run=True)


def judge_optimum(best: Optimum, run: Bill) -> Verdict:
    """Return the verdict of the three checks on an optimum, beside one run's bill."""
    setup, solution = run.setup, best.solution
    if best.costs is None or best.gap_cost is None:
        return Verdict(solution.status, setup.bound_caveats)
    note = _why_unproven(best, setup) if solution.status == "unproven" else None
    if setup.bound_caveats:
        # The optimum is of another plant, so there is nothing to compare.
        return Verdict(solution.status, setup.bound_caveats, note=note)
    turnover = sum(float(np.abs(amounts).sum()) for amounts in best.costs.values())
    planned_cost, tolerance = total_of(best.costs), _AGREEMENT * max(turnover, setup.believed_site.highest_price)
    if best.is_the_run:
        return Verdict(solution.status, [_LINEARISED] if best.without_feeder else [], planned_cost, note)
    played_cost, difference = setup.shared_work.get("played optimum", best, lambda: _played(setup, best, tolerance))
    if difference:
        return Verdict("unproven", [difference], played_cost, note)
    if best.without_feeder:
        return Verdict(solution.status, [_LINEARISED], played_cost, note)
    beaten_by = planned_cost - best.gap_cost - total_of(run.costs)
    if beaten_by <= tolerance:
        return Verdict(solution.status, [], played_cost, note)
    if sunk := next(_below_limits(run), None):
        note = f"The run cost {beaten_by:.6g} less than optimal_cost. It left {sunk}, which planners may not."
        return Verdict(solution.status, [], played_cost, note)
    return Verdict("unproven", [_why_beaten(run, beaten_by)], played_cost, note)


def _why_beaten(run: Bill, beaten_by: float) -> str:
    """Return the sentences on why a run cost less than the optimum."""
    for name, record in run.record.devices.items():
        if record.trips:
            return (
                f"The run cost {beaten_by:.6g} less. It let {name} trip at {run.setup.timeline.label(record.trips[0])}"
                ", and plans count only on those trips that no decision could prevent."
            )
    return f"The run cost {beaten_by:.6g} less, which no run should. {_whose_error(run.setup)}"


def _why_unproven(best: Optimum, setup: Setup) -> str:
    """Return the sentences on why the solver left a gap, and what narrows it."""
    gap_cost, cost = best.gap_cost or 0.0, abs(total_of(best.costs or {}))
    gap = f"up to {100 * gap_cost / (cost or gap_cost or 1):.3g} % above the true optimum"
    if best.solution.is_imprecise:
        return (
            f"optimal_cost is unproven, and {gap}: the solver's tolerances are too coarse for this site's numbers. "
            "Give huge or missing limits a realistic value."
        )
    source = " It is this run's own cost, as the search found no cheaper schedule." if best.is_the_run else ""
    if dict(setup.scenario.controller.settings)["optimum_time_limit"]:
        limit, remedy = "in time", "Raise controller.optimum_time_limit"
    else:
        limit, remedy = "within the default limit on work", "Give a controller.optimum_time_limit, such as 30min,"
    return f"optimal_cost is the best found {limit}, and {gap}.{source} {remedy} to narrow this."


def _played(setup: Setup, best: Optimum, tolerance: float) -> tuple[float | None, str | None]:
    """Return what the optimum's schedule costs on the plant, and a sentence if that is not what the solver said."""
    assert best.costs is not None
    loop = Loop(setup, Choice("optimal", Optimal, setup.scenario.controller.settings), seed=0)
    try:
        with setup.quiet():
            watched(lambda: _play(loop))
        bill = Bill(setup, loop.record)
    except RunError as error:
        return None, f"Its schedule could not be played through the plant: {str(error).rstrip('.')}."
    played_cost, planned_cost = total_of(bill.costs), total_of(best.costs)
    if abs(played_cost - planned_cost) <= tolerance:
        return played_cost, None
    difference = f"Played through the plant, its schedule costs {played_cost:.6g} and not {planned_cost:.6g}."
    if best.is_starved:
        return played_cost, f"{difference} A unit that may not stop runs short of its input, and the plant trips it."
    by_step = np.abs(sum(bill.costs.values()) - sum(best.costs.values()))
    first = setup.timeline.label(int(np.argmax(by_step > np.max(by_step) / 100)))
    return played_cost, f"{difference} They first differ at {first}. {_whose_error(setup)}"


def _play(loop: Loop) -> None:
    """Step a run without the mosaik world, which a schedule with no forecasts and no tie-line does not need."""
    loop.start_devices()
    setpoints = loop.go_on_directly(None)
    while setpoints is not None:
        setpoints = loop.go_on_directly(setpoints)


def _whose_error(setup: Setup) -> str:
    """Return the sentence that says where to look for a difference between plan and plant."""
    if setup.plugins:
        return f"Check that the planning block of {', '.join(setup.plugins)} states the same as its physics."
    return "This is an error in hubloop's planning model. Please report it with the scenario."


def _below_limits(run: Bill) -> Iterator[str]:
    """Yield each storage that fell below its minimum, as losses can make it."""
    for name, device in run.setup.plant.items():
        for key, (low, _) in device.limits().items():
            if device.role == "storage" and np.min(run.columns[name].get(key, low)) < low - _BELOW_LIMIT * abs(low):
                yield f"{name}.{key} below its minimum of {low:.6g}"


def total_of(costs: Mapping[tuple[str, str], Floats]) -> float:
    """Return the sum of a bill over all devices, kinds and steps."""
    return sum(float(amounts.sum()) for amounts in costs.values())
