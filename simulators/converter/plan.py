"""A converter's planning block is a unit commitment with ramps, minimum times and a part-load curve."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, cast

import numpy as np

from hubloop.core.block import Block
from hubloop.core.carriers import TOLERANCE_KW
from hubloop.core.expression import Expression, Operand, StateVariable, as_expression
from hubloop.core.outage import out_of_service
from hubloop.core.site import Situation
from hubloop.core.supply_limits import expected_supply_limit_kw
from hubloop.core.timeline import HOUR_S, Flags, Floats
from hubloop.scenarios.series.forms import value_at
from hubloop.simulators.converter.model import ConverterModel
from hubloop.simulators.load import Load

# A plan counts on a trip only where the output is at least this far above what the input can feed.
# That is a hundred times the solver's noise.
_SURE_TRIP_KW = 1e-4


class _ForcedStops(NamedTuple):
    """This says where a unit is stopped whatever its ramp and `min_up`."""

    # In a plan: 1 in those steps, and 0 in the others.
    is_stopped: Operand
    # The steps of the run at which every plan expects it.
    is_certain: Flags
    # For the steps of one plan: where it is in service and has an input.
    can_run: Callable[[Situation, int], Flags]


def plan_converter(unit: ConverterModel, block: Block) -> None:
    """State the unit's power on each carrier, its upkeep and its emissions."""
    power_kw = _plan_following(unit, block) if unit.follows else _plan_dispatch(unit, block)
    for carrier, flow_kw in power_kw.items():
        block.supply(carrier, flow_kw)
    block.cost("om", power_kw[unit.first_output] * (unit.om_price * block.hours))
    for pollutant, factor in unit.emissions.items():
        block.emit(pollutant, power_kw[unit.input] * (-factor * block.hours))


def _plan_dispatch(unit: ConverterModel, block: Block) -> dict[str, Expression]:
    """Plan the first output within its limits and ramps, with the reserve that it leaves. Return each
    carrier's power.
    """
    output_kw = block.state("output_kw", high=unit.limit_kw)
    block.setpoint("output_kw", output_kw)
    ramp_kw = unit.step_ramp_kw(block.hours)
    stops = _plan_forced_stops(unit, block, output_kw, ramp_kw)
    tripped_kw = as_expression(stops.is_stopped * unit.rated_kw)
    if tripped_kw.terms:
        block.require(output_kw + tripped_kw <= unit.rated_kw)
    most_kw = (1.0 - as_expression(stops.is_stopped)) * unit.limit_kw
    if np.ndim(unit.limit_kw) and ramp_kw < unit.rated_kw:
        # An output that is already too high for the first step's limit falls as fast as it must.
        output_kw.before = output_kw.before - block.known(partial(_above_ramp_kw, unit, block.device, ramp_kw))
    if unit.min_kw:
        most_kw = _plan_on_and_off(unit, block, output_kw, ramp_kw, stops) * unit.limit_kw
    elif ramp_kw < unit.rated_kw:
        block.require(output_kw - output_kw.before <= ramp_kw)
        block.require(output_kw.before - output_kw - tripped_kw <= ramp_kw)
    if block.reserve_hours:
        extra_kw = block.variable(high=ramp_kw)
        block.require(output_kw + extra_kw <= most_kw)
        if ramp_kw < unit.rated_kw:
            block.require(output_kw + extra_kw - output_kw.before <= max(unit.min_kw, ramp_kw))
        block.headroom(unit.first_output, extra_kw)
    if unit.part_load and unit.rated_kw:
        return _plan_part_load(unit, block, output_kw)
    signs = {carrier: -1.0 if carrier == unit.input else 1.0 for carrier in unit.per_first_output}
    return {carrier: output_kw * (signs[carrier] * factor) for carrier, factor in unit.per_first_output.items()}


def _above_ramp_kw(unit: ConverterModel, name: str, ramp_kw: float, situation: Situation, steps: int) -> Floats:
    """Return by how much the measured output is too high to ramp down to the first step's limit, and then zeros."""
    limit_kw = value_at(unit.limit_kw, situation.index)
    above_kw = max(situation.state[name]["output_kw"] - ramp_kw - limit_kw, 0.0) if limit_kw else 0.0
    return np.append(above_kw, np.zeros(steps - 1))


def _expected_fed_kw(unit: ConverterModel, name: str, situation: Situation, steps: int) -> Floats:
    """Return the highest first output that the site could feed in each step of a plan, and 0 in the unit's outages."""
    limit_kw = expected_supply_limit_kw(situation, name, unit.input, steps)
    fed_kw = unit.fed_output_kw(limit_kw, slice(situation.index, situation.index + steps))
    return fed_kw * situation.in_service(name, steps)


def _plan_forced_stops(unit: ConverterModel, block: Block, output_kw: StateVariable, ramp_kw: float) -> _ForcedStops:
    """Find where an outage or a lack of input stops the unit, whatever its ramp and `min_up`.

    It also trips where its input falls by more than it can ramp down, if it was running high enough.
    """
    name, is_out = block.device, out_of_service(unit.outages, block.timeline)
    outages = _ForcedStops(1.0 - block.in_service(), is_out, lambda now, steps: now.in_service(name, steps) > 0)
    if not (unit.ramp_kw_per_hour or unit.min_kw):
        return outages
    lowest_kw, highest_kw = (unit.fed_output_kw(kw, slice(None)) for kw in block.supply_limit_range_kw(unit.input))
    # Where the input can fall by more than the ramp, the unit trips if it was running high enough.
    may_trip = np.append(unit.initial_kw, highest_kw[:-1]) - ramp_kw > lowest_kw
    if lowest_kw.all() and not may_trip.any():
        return outages
    fed_kw = partial(_expected_fed_kw, unit, name)
    is_stopped = block.known(lambda now, steps: fed_kw(now, steps) == 0)
    if may_trip.any():

        def can_trip(situation: Situation, steps: int) -> Flags:
            most_kw = fed_kw(situation, steps)
            before_kw = np.append(situation.state[name]["output_kw"], most_kw[:-1])
            before_kw -= _above_ramp_kw(unit, name, ramp_kw, situation, steps)
            return np.asarray((most_kw > 0) & (before_kw - ramp_kw >= most_kw + _SURE_TRIP_KW))

        trips = block.event(high=block.known(can_trip), where=may_trip)
        too_high_kw = block.known(lambda now, n: (fed_kw(now, n) + ramp_kw + _SURE_TRIP_KW) * can_trip(now, n))
        block.require(output_kw.before >= too_high_kw - (1.0 - trips) * unit.rated_kw, where=may_trip)
        is_stopped += trips
    return _ForcedStops(is_stopped, is_out | (highest_kw == 0), lambda now, steps: fed_kw(now, steps) > 0)


def _plan_on_and_off(
    unit: ConverterModel, block: Block, output_kw: StateVariable, ramp_kw: float, forced: _ForcedStops
) -> Expression:
    """Plan whether the unit is on, with its starts and stops, and return the first of these.

    on − on₀ = start − stop        Σ starts within min_up ≤ on        Σ stops within min_down ≤ 1 − on
    """
    timeline = block.timeline

    def held(on: bool) -> Expression:
        def read(situation: Situation, steps: int) -> Any:
            state = situation.state[block.device]
            held_steps = timeline.steps(state.get("held_h", 0.0) * HOUR_S) * ((state["output_kw"] > 0) == on)
            is_held = np.arange(steps) < held_steps
            return is_held * forced.can_run(situation, steps).cumprod() if on else is_held * 1.0

        return block.known(read)

    up_steps, down_steps = (min(timeline.steps(s), timeline.count) for s in (unit.min_up, unit.min_down))
    # Without these its steps do not depend on each other, which is much easier to solve.
    counts_starts = unit.start_cost or max(up_steps, down_steps) > 1 or ramp_kw < unit.rated_kw
    is_on = block.binary() if counts_starts else block.binary(held(on=True), 1.0 - held(on=False))
    block.require(output_kw <= is_on * unit.limit_kw)
    block.require(output_kw >= is_on * unit.min_kw)
    if not counts_starts:
        return is_on
    was_on = is_on.lag(1) + block.measured(lambda state: float(state["output_kw"] > 0))
    # The rules below make these two whole whenever `is_on` is.
    starts, stops = block.event(is_binary=False), block.event(is_binary=False)
    block.require(is_on - was_on == starts - stops)
    # A forced stop cancels what is left of a minimum up time.
    index = np.arange(timeline.count)
    steps_since_stop = index - np.maximum.accumulate(np.where(forced.is_certain, index, -1))
    recent_starts = (starts.lag(n) * (steps_since_stop > n) for n in range(1, up_steps))
    block.require(sum(recent_starts, starts + held(on=True)) <= is_on)
    block.require(sum(map(stops.lag, range(1, down_steps)), stops + held(on=False)) <= 1.0 - is_on)
    block.cost("starts", starts * unit.start_cost)
    if ramp_kw < unit.rated_kw:
        jump_kw, tripped_kw = max(unit.min_kw, ramp_kw), forced.is_stopped * unit.rated_kw
        block.require(output_kw - output_kw.before <= was_on * ramp_kw + starts * jump_kw)
        block.require(output_kw.before - output_kw <= is_on * ramp_kw + stops * jump_kw + tripped_kw)
    return is_on


def _plan_part_load(unit: ConverterModel, block: Block, output_kw: Expression) -> dict[str, Expression]:
    """Return each carrier's power along the part-load curve.

    The curve's stretches fill in order: none is used while the one before has room.
    """
    widths_kw = np.diff(unit.curve_kw[unit.first_output])
    filled_kw = [block.variable(high=width_kw * unit.derating) for width_kw in widths_kw]
    block.require(output_kw == sum(filled_kw))
    for (before, before_kw), (after, after_kw) in pairwise(zip(filled_kw, widths_kw, strict=True)):
        room = block.variable(high=before_kw * unit.derating)
        block.require(before + room == before_kw * unit.derating)
        block.exclusive(room, after)
        # Implied by the pair, but it brings the relaxed LP much nearer to the answer.
        block.require(after / after_kw <= before / before_kw)
    return {
        carrier: as_expression(sum(f * s for f, s in zip(filled_kw, np.diff(kw) / widths_kw, strict=True)))
        * unit.per_first_output[carrier]
        for carrier, kw in unit.curve_kw.items()
    }


def followed_kw(unit: ConverterModel, situation: Situation, steps: int) -> Floats:
    """Return the expected demand of the load that a unit follows."""
    name, ahead = str(unit.follows), slice(situation.index, situation.index + steps)
    response = cast(Load, situation.site.devices[name]).response[ahead]
    return situation.forecast(name, steps) * situation.in_service(name, steps) * response


def _plan_following(unit: ConverterModel, block: Block) -> dict[str, Expression]:
    """Return each carrier's power for a unit that follows a load, by playing its control through on the forecast.

    The unit is no decision. It cannot be turned down, so it trips where the site cannot feed it.
    """

    def play(situation: Situation, steps: int) -> list[dict[str, float]]:
        carrier = cast(Load, situation.site.devices[str(unit.follows)]).carrier
        state, rows = situation.state[block.device], list[dict[str, float]]()
        fed_kw = _expected_fed_kw(unit, block.device, situation, steps)
        for index, load_kw in enumerate(followed_kw(unit, situation, steps), situation.index):
            output_kw = unit.tracking_kw(state, index, carrier, load_kw, block.hours)
            output_kw = output_kw if output_kw <= fed_kw[len(rows)] + TOLERANCE_KW else 0.0
            rows.append(unit.power_kw(index, output_kw) | {".starts": output_kw > 0 and not state["output_kw"]})
            state = unit.next_state(state, output_kw, block.hours)
        return rows

    def played(key: str) -> Expression:
        return block.known(lambda situation, steps: [row[key] for row in play(situation, steps)])

    block.in_service()
    if unit.start_cost:
        block.cost("starts", played(".starts") * unit.start_cost)
    return {carrier: played(carrier) for carrier in unit.carriers()}
