"""A unit that turns one carrier into others."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from itertools import pairwise
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, PrivateAttr, ValidationInfo, ValidatorFunctionWrapHandler, WrapValidator, model_validator

from hubloop.core.block import Block
from hubloop.core.carriers import TOLERANCE_KW, Carrier, Pollutant, Power, State
from hubloop.core.device import STOP, TRIP, Device, Move, Offer, Outcome, Step
from hubloop.core.errors import InputError, Problem, bad_input, did_you_mean
from hubloop.core.expression import Expression, Operand, StateVariable, Values, as_expression
from hubloop.core.fields import Duration, NonNegative, Number, Positive, Settings
from hubloop.core.outage import out_of_service
from hubloop.core.site import Situation
from hubloop.core.supply_limits import expected_supply_limit_kw
from hubloop.core.timeline import HOUR_S, Flags, Floats, Timeline
from hubloop.core.traits import Estimates, HasTraits, InputChecks, Traits
from hubloop.scenarios.series.forms import NonNegativeSeries, Series
from hubloop.simulators.load import Load

# Well above any heat pump's COP, and below any efficiency typed in percent.
_HIGHEST_YIELD = 20
# A plan counts on a trip only where the output is at least this far above what the input can feed.
_SURE_TRIP_KW = 1e-4


class TemperatureCurve(Settings):
    """A yield at each of some temperatures: linear between them, and level beyond."""

    temperature_c: Series
    """The temperature that the yield depends on, such as the outdoor air's."""
    curve: Annotated[dict[Number, Positive], Field(min_length=2)]
    """From a temperature in °C to the yield there."""


def _series_or_curve(spec: Any, as_series: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
    if not (isinstance(spec, Mapping) and spec.keys() & TemperatureCurve.model_fields):
        return as_series(spec)
    given = TemperatureCurve.model_validate(spec, context=info.context)
    return as_series(interpolate(given.curve, given.temperature_c))


def interpolate(curve: Mapping[float, float], at: Any) -> Any:
    points = sorted(curve)
    return np.interp(at, points, [curve[point] for point in points])


Yield = Annotated[NonNegativeSeries, WrapValidator(_series_or_curve)]
# From a share of `max_kw` to what the yield is multiplied by there.
PartLoadCurve = Annotated[
    dict[Annotated[Number, Field(gt=0, le=1)], Annotated[Number, Field(gt=0, le=3)]], Field(min_length=1)
]


class _ForcedStops(NamedTuple):
    """Where a unit is stopped whatever its ramp and `min_up`."""

    # In a plan: 1 in those steps, and 0 in the others.
    is_stopped: Operand
    # The steps of the run at which every plan expects it.
    is_certain: Flags
    # For the steps of one plan: where it is in service and has an input.
    can_run: Callable[[Situation, int], Flags]


class Converter(Device, HasTraits, InputChecks, Estimates):
    """Turns one carrier into others: a boiler, a heat pump, a chiller, a genset or a CHP.

    Limits and prices are on the first output P. In a step of h hours::

        output[c] = input·η[c]·f[c]              on·min_kw ≤ P ≤ on·max_kw
        |P − P₀| ≤ R·h                           or ≤ max(min_kw, R·h) at a start or stop
        cost = om_price·P·h + start_cost·start

    The first equation holds at each share of `max_kw` that `part_load` lists, and all powers are linear between those
    points. After a start it stays on for `min_up`, and after a stop off for `min_down`. An outage, or the loss of its
    input, stops it whatever its ramp and `min_up`.

    ====== ==============================================================
    Symbol Key or state
    ====== ==============================================================
    η      The yields in `outputs`: efficiencies, or a heat pump's COP
    f      The factors in `part_load`; 1 without
    P₀     The state `output_kw`: P in the step before, from `initial_kw`
    R      `ramp_kw_per_hour`
    ====== ==============================================================

    The set-point `output_kw` is P. A unit with `min_kw` is on where its set-point is at least half of that.
    """

    role = "converter"
    setpoint_keys = ("output_kw",)

    input: Carrier
    """The carrier that it draws."""
    outputs: Annotated[dict[Carrier, Yield], Field(min_length=1)]
    """Each carrier that it makes, with its yield in kW per kW of input: a series, or a curve by temperature."""
    max_kw: NonNegative
    """The highest first output."""
    min_kw: NonNegative = 0
    """The lowest first output while it is on."""
    ramp_kw_per_hour: Positive | None = None
    """How fast the first output may change. Default: no limit."""
    om_price: Number = 0
    """The cost of operation and maintenance, per kWh of the first output."""
    initial_kw: NonNegative = 0
    """The first output just before the run."""
    start_cost: NonNegative = 0
    """The cost of each start. Needs `min_kw`."""
    min_up: Duration = "0h"  # type: ignore[assignment]
    """How long it stays on after a start. Needs `min_kw`."""
    min_down: Duration = "0h"  # type: ignore[assignment]
    """How long it stays off after a stop. Needs `min_kw`."""
    part_load: dict[Carrier, PartLoadCurve] = Field(default_factory=dict)
    """For any output, from a share of `max_kw` to the factor on its yield there."""
    follows: str | None = None
    """The load whose demand it tracks, in place of a set-point: a heat-led CHP."""
    emissions: dict[Pollutant, NonNegativeSeries] = Field(default_factory=dict)
    """By pollutant, in kg per kWh of input."""
    # The carrier and the demand that a unit with `follows` senses.
    _followed: tuple[str, Floats] = PrivateAttr()

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if problems := list(self._problems()):
            raise InputError(*problems)
        return self

    def _problems(self) -> Iterator[Problem]:
        if self.input in self.outputs:
            yield Problem("is also an output", "Name the two sides differently.", key="input")
        if self.first_yield.min() <= 0:
            yield Problem("the first output's yield reaches 0", "Keep it above 0.", key=f"outputs.{self.first_output}")
        for carrier, factor in self.outputs.items():
            if factor.max() > _HIGHEST_YIELD:
                remedy = "Write kW out per kW in: 0.9, not 90."
                yield Problem(f"is above {_HIGHEST_YIELD}", remedy, key=f"outputs.{carrier}")
        if self.min_kw > self.max_kw:
            yield Problem(f"is above max_kw ({self.max_kw:g})", "Lower it.", key="min_kw")
        if self.initial_kw and not self.min_kw <= self.initial_kw <= self.max_kw:
            remedy = f"Give 0, or {self.min_kw:g} to {self.max_kw:g}."
            yield Problem("is outside the unit's range", remedy, key="initial_kw")
        for key in ("start_cost", "min_up", "min_down"):
            if getattr(self, key) and not self.min_kw:
                yield Problem("needs min_kw, which says what being on means", "Set min_kw above 0.", key=key)
        for carrier in self.part_load.keys() - self.outputs.keys():
            yield Problem("is not an output", did_you_mean(carrier, self.outputs), key=f"part_load.{carrier}")
        if self.part_load and self.max_kw and any((np.diff(abs(kw)) <= 0).any() for kw in self.curve_kw.values()):
            remedy = "Check the factors: each power must rise with the first output."
            yield Problem("makes the input or an output fall as the load rises", remedy, key="part_load")

    def check_links(self, devices: Mapping[str, Device]) -> None:
        loads = [name for name, d in devices.items() if isinstance(d, Load) and d.carrier in self.outputs]
        if self.follows is not None and self.follows not in loads:
            raise bad_input("is not a load on one of the outputs", did_you_mean(self.follows, loads), key="follows")

    @cached_property
    def first_output(self) -> str:
        return next(iter(self.outputs))

    def idle_keys(self) -> dict[str, str]:
        has_memory = self.ramp_kw_per_hour or "min_kw" in self.model_fields_set
        return {} if has_memory else {"initial_kw": "without ramp_kw_per_hour or min_kw"}

    @property
    def first_yield(self) -> Floats:
        return self.outputs[self.first_output]

    @cached_property
    def curve_kw(self) -> dict[str, Floats]:
        """Each carrier's power at the corners of the part-load curve, were all yields 1. Linear in between."""
        at = np.array(sorted({0.0, 1.0, *(share for curve in self.part_load.values() for share in curve)}))
        factors = {carrier: interpolate(self.part_load.get(carrier, {1.0: 1.0}), at) for carrier in self.outputs}
        input_kw = at * self.max_kw / factors[self.first_output]
        outputs_kw = {carrier: input_kw * factor for carrier, factor in factors.items()}
        curve_kw = {self.input: -input_kw, **outputs_kw, self.first_output: at * self.max_kw}
        if not (self.part_load and self.min_kw):
            return curve_kw
        # It never runs below `min_kw`, so that part becomes one stretch. The rest of the curve stays as it is.
        least = self.min_kw / self.max_kw
        kept = np.array([0.0, least, *at[at > least + 1e-9]])
        return {carrier: np.interp(kept, at, kw) for carrier, kw in curve_kw.items()}

    @cached_property
    def per_first_output(self) -> dict[str, Floats]:
        """What the yields make of `curve_kw`, at each step."""
        relative = {carrier: factor / self.first_yield for carrier, factor in self.outputs.items()}
        return {self.input: 1 / self.first_yield, **relative}

    def power_kw(self, index: int, output_kw: float) -> dict[str, float]:
        """All its powers at this first output."""
        factors = self.per_first_output
        if not self.part_load:
            power_kw = {carrier: output_kw * factor.item(index) for carrier, factor in factors.items()}
            power_kw[self.input] *= -1
            return power_kw
        corners_kw = self.curve_kw[self.first_output]
        power_kw = {
            c: float(np.interp(output_kw, corners_kw, kw)) * factors[c].item(index) for c, kw in self.curve_kw.items()
        }
        return power_kw | {self.first_output: output_kw}

    def step_ramp_kw(self, step_h: float) -> float:
        return math.inf if self.ramp_kw_per_hour is None else self.ramp_kw_per_hour * step_h

    def range_kw(self, state: State, wanted_kw: float | None, step_h: float) -> tuple[float, float]:
        """The first outputs within reach, once `wanted_kw` has decided between on and off."""
        last_kw, ramp_kw = state["output_kw"], self.step_ramp_kw(step_h)
        if self.min_kw:
            was_on = last_kw > 0
            is_on = was_on if wanted_kw is None or state.get("held_h") else wanted_kw >= self.min_kw / 2
            jump_kw = max(self.min_kw, ramp_kw)
            if not is_on and last_kw <= jump_kw + TOLERANCE_KW:
                return 0.0, 0.0
            if not was_on:
                return self.min_kw, min(jump_kw, self.max_kw)
        return max(last_kw - ramp_kw, self.min_kw), min(last_kw + ramp_kw, self.max_kw)

    def next_state(self, state: State, output_kw: float, step_h: float) -> State:
        """`held_h` is how much longer it must stay on, or off."""
        if not self.min_kw:
            return {"output_kw": output_kw}
        is_on, was_on = output_kw > 0, state["output_kw"] > 0
        held_h = state.get("held_h", 0.0) if is_on == was_on else (self.min_up if is_on else self.min_down) / HOUR_S
        return {"output_kw": output_kw, "held_h": held_h - step_h if held_h - step_h > 1e-9 else 0.0}

    def tracking_kw(self, state: State, index: int, carrier: str, demand_kw: float, step_h: float) -> float:
        """The first output that comes nearest to a demand. Below its least power the unit prefers to stop."""
        made_kw = self.curve_kw[carrier] * self.per_first_output[carrier].item(index)
        wanted_kw = float(np.interp(demand_kw, made_kw, self.curve_kw[self.first_output])) if made_kw[-1] else 0.0
        wanted_kw = wanted_kw if wanted_kw >= self.min_kw - TOLERANCE_KW else 0.0
        low_kw, high_kw = self.range_kw(state, wanted_kw, step_h)
        return min(max(wanted_kw, low_kw), high_kw)

    def carriers(self) -> tuple[str, ...]:
        return (self.input, *self.outputs)

    def traits(self) -> Traits:
        may_have_to_draw = bool(self.ramp_kw_per_hour or self.min_kw or self.follows)
        return Traits(supplies=tuple(self.outputs), converts_from=(self.input,), may_have_to_draw=may_have_to_draw)

    def key_of_carrier(self, carrier: str) -> tuple[str, ...]:
        return ("input",) if carrier == self.input else ("outputs", carrier)

    def pollutants(self) -> tuple[str, ...]:
        return tuple(self.emissions)

    def supply_prices(self, known: Mapping[str, Floats]) -> dict[str, Floats]:
        if self.input not in known or not self.max_kw or self.follows:
            return {}
        price = (known[self.input] + self.om_price * self.first_yield) / sum(self.outputs.values())
        return dict.fromkeys(self.outputs, price)

    def highest_price(self, timeline: Timeline) -> float:
        return abs(self.om_price)

    def highest_marginal_costs(self, timeline: Timeline, emission_prices: Mapping[str, float]) -> dict[str, float]:
        emission_cost = sum(factor * emission_prices.get(name, 0.0) for name, factor in self.emissions.items())
        return {self.input: float(np.max(emission_cost + self.om_price * self.first_yield))}

    def most_supply_kw(self, carrier: str, steps: slice, series: Floats | None, input_kw: Values) -> Values:
        made_kw = np.interp(
            self._fed_output_kw(input_kw, steps), self.curve_kw[self.first_output], self.curve_kw[carrier]
        )
        return np.asarray(made_kw * self.per_first_output[carrier][steps])

    def _fed_output_kw(self, input_kw: Values, steps: slice) -> Floats:
        """The highest first output that this input can feed; 0 where that is below `min_kw`."""
        on_curve_kw = input_kw / self.per_first_output[self.input][steps]
        output_kw = np.interp(on_curve_kw, -self.curve_kw[self.input], self.curve_kw[self.first_output])
        return np.where(output_kw < self.min_kw - TOLERANCE_KW, 0.0, output_kw)

    def yield_ranges(self) -> dict[tuple[str, str], tuple[float, float]]:
        ranges = {}
        for carrier, yields in self.outputs.items() if self.max_kw else ():
            slopes = np.diff(self.curve_kw[carrier]) / -np.diff(self.curve_kw[self.input])
            lowest = min(yields[yields > 0], default=0.0)
            ranges[self.input, carrier] = (float(lowest * slopes.min()), float(yields.max() * slopes.max()))
        return ranges

    def _installed_among(self, devices: Mapping[str, Device], timeline: Timeline) -> Self:
        load = devices.get(self.follows or "")
        if not isinstance(load, Load):
            return self
        unit = self.model_copy()
        unit._followed = (load.carrier, load.demand_kw * load.response * ~out_of_service(load.outages, timeline))
        return unit

    def initial_state(self) -> State:
        return {"output_kw": self.initial_kw} | ({"held_h": 0.0} if self.min_kw else {})

    def offer(self, step: Step) -> Offer:
        if self.follows:
            carrier, demand_kw = self._followed
            wanted_kw = None
            low_kw = high_kw = self.tracking_kw(step.state, step.index, carrier, demand_kw.item(step.index), step.hours)
        else:
            # Starting is the controller's decision, never the hub's.
            wanted_kw = step.setpoint.get("output_kw")
            low_kw, high_kw = self.range_kw(step.state, wanted_kw, step.hours)
        output_kw = min(max(wanted_kw or 0.0, low_kw), high_kw)
        more, less = self._moves(step, output_kw, high_kw), self._moves(step, output_kw, low_kw)
        if low_kw:
            may_stop = not self.follows and self.range_kw(step.state, 0.0, step.hours) == (0.0, 0.0)
            less.append(Move(STOP if may_stop else TRIP, self.power_kw(step.index, 0.0)))
        clipped_kw = 0.0 if wanted_kw is None else abs(wanted_kw - output_kw)
        return Offer(self.power_kw(step.index, output_kw), more, less, clipped_kw)

    def commit(self, step: Step, power_kw: Power) -> Outcome:
        output_kw = power_kw[self.first_output]
        costs = {"om": output_kw * self.om_price * step.hours}
        if self.min_kw:
            costs["starts"] = self.start_cost if output_kw > 0 and not step.state["output_kw"] else 0.0
        input_kwh = -power_kw[self.input] * step.hours
        emitted_kg = {pollutant: input_kwh * factor.item(step.index) for pollutant, factor in self.emissions.items()}
        return Outcome(self.next_state(step.state, output_kw, step.hours), costs, emitted_kg=emitted_kg)

    def figures(self, columns: Mapping[str, Floats], timeline: Timeline) -> dict[str, float]:
        figures = {"output_kwh": columns["output_kw"].sum() * timeline.step_h}
        if self.min_kw:
            is_on = np.append(self.initial_kw, columns["output_kw"]) > 0
            figures["starts"] = int((is_on[1:] & ~is_on[:-1]).sum())
        return figures

    def _moves(self, step: Step, from_kw: float, to_kw: float) -> list[Move]:
        if from_kw == to_kw:
            return []
        stops_kw = [to_kw]
        if self.part_load:
            corners_kw = self.curve_kw[self.first_output].tolist()
            stops_kw += [kw for kw in corners_kw if min(from_kw, to_kw) < kw < max(from_kw, to_kw)]
            stops_kw.sort(reverse=to_kw < from_kw)
        return [Move("converter", self.power_kw(step.index, kw), self.om_price) for kw in stops_kw]

    def action_ranges(self) -> dict[str, tuple[float, float]]:
        return {} if self.follows else {"output_kw": (0.0, self.max_kw)}

    def plan(self, block: Block) -> None:
        power_kw = self._plan_following(block) if self.follows else self._plan_dispatch(block)
        for carrier, own_kw in power_kw.items():
            block.supply(carrier, own_kw)
        block.cost("om", power_kw[self.first_output] * (self.om_price * block.hours))
        for pollutant, factor in self.emissions.items():
            block.emit(pollutant, power_kw[self.input] * (-factor * block.hours))

    def _plan_dispatch(self, block: Block) -> dict[str, Expression]:
        output_kw = block.state("output_kw", high=self.max_kw)
        block.setpoint("output_kw", output_kw)
        ramp_kw = self.step_ramp_kw(block.hours)
        stops = self._plan_forced_stops(block, output_kw, ramp_kw)
        tripped_kw = as_expression(stops.is_stopped * self.max_kw)
        if tripped_kw.terms:
            block.require(output_kw + tripped_kw <= self.max_kw)
        most_kw = self.max_kw - tripped_kw
        if self.min_kw:
            most_kw = self._plan_on_and_off(block, output_kw, ramp_kw, stops) * self.max_kw
        elif ramp_kw < self.max_kw:
            block.require(output_kw - output_kw.before <= ramp_kw)
            block.require(output_kw.before - output_kw - tripped_kw <= ramp_kw)
        if block.reserve_hours:
            extra_kw = block.variable(high=ramp_kw)
            block.require(output_kw + extra_kw <= most_kw)
            if ramp_kw < self.max_kw:
                block.require(output_kw + extra_kw - output_kw.before <= max(self.min_kw, ramp_kw))
            block.headroom(self.first_output, extra_kw)
        if self.part_load and self.max_kw:
            return self._plan_part_load(block, output_kw)
        signs = {carrier: -1.0 if carrier == self.input else 1.0 for carrier in self.per_first_output}
        return {carrier: output_kw * (signs[carrier] * factor) for carrier, factor in self.per_first_output.items()}

    def _expected_fed_kw(self, name: str, situation: Situation, steps: int) -> Floats:
        """The highest first output that the site could feed in each step of a plan; 0 in its own outages."""
        limit_kw = expected_supply_limit_kw(situation, name, self.input, steps)
        fed_kw = self._fed_output_kw(limit_kw, slice(situation.index, situation.index + steps))
        return fed_kw * situation.in_service(name, steps)

    def _plan_forced_stops(self, block: Block, output_kw: StateVariable, ramp_kw: float) -> _ForcedStops:
        """An outage stops the unit whatever its ramp and `min_up`, and so does a lack of input."""
        name, is_out = block.device, out_of_service(self.outages, block.timeline)
        outages = _ForcedStops(1.0 - block.in_service(), is_out, lambda now, steps: now.in_service(name, steps) > 0)
        if not self.traits().may_have_to_draw:
            return outages
        lowest_kw, highest_kw = (self._fed_output_kw(kw, slice(None)) for kw in block.supply_limit_range_kw(self.input))
        # Where the input can fall by more than the ramp, the unit trips if it was running high enough.
        may_trip = np.append(self.initial_kw, highest_kw[:-1]) - ramp_kw > lowest_kw
        if lowest_kw.all() and not may_trip.any():
            return outages
        fed_kw = partial(self._expected_fed_kw, name)
        is_stopped = block.known(lambda now, steps: fed_kw(now, steps) == 0)
        if may_trip.any():

            def can_trip(situation: Situation, steps: int) -> Flags:
                own_kw = fed_kw(situation, steps)
                before_kw = np.append(situation.state[name]["output_kw"], own_kw[:-1])
                return np.asarray((own_kw > 0) & (before_kw - ramp_kw >= own_kw + _SURE_TRIP_KW))

            trips = block.event(high=block.known(can_trip), where=may_trip)
            too_high_kw = block.known(
                lambda now, steps: (fed_kw(now, steps) + ramp_kw + _SURE_TRIP_KW) * can_trip(now, steps)
            )
            block.require(output_kw.before >= too_high_kw - (1.0 - trips) * self.max_kw, where=may_trip)
            is_stopped += trips
        return _ForcedStops(is_stopped, is_out | (highest_kw == 0), lambda now, steps: fed_kw(now, steps) > 0)

    def _plan_on_and_off(
        self, block: Block, output_kw: StateVariable, ramp_kw: float, forced: _ForcedStops
    ) -> Expression:
        """Returns whether it is on."""
        timeline = block.timeline

        def held(on: bool) -> Expression:
            def read(situation: Situation, steps: int) -> Any:
                state = situation.state[block.device]
                held_steps = timeline.steps(state.get("held_h", 0.0) * HOUR_S) * ((state["output_kw"] > 0) == on)
                is_held = np.arange(steps) < held_steps
                return is_held * forced.can_run(situation, steps).cumprod() if on else is_held * 1.0

            return block.known(read)

        up_steps, down_steps = (min(timeline.steps(s), timeline.count) for s in (self.min_up, self.min_down))
        # Without these its steps do not depend on each other, which is much easier to solve.
        counts_starts = self.start_cost or max(up_steps, down_steps) > 1 or ramp_kw < self.max_kw
        is_on = block.binary() if counts_starts else block.binary(held(on=True), 1.0 - held(on=False))
        block.require(output_kw <= is_on * self.max_kw)
        block.require(output_kw >= is_on * self.min_kw)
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
        block.cost("starts", starts * self.start_cost)
        if ramp_kw < self.max_kw:
            jump_kw, tripped_kw = max(self.min_kw, ramp_kw), forced.is_stopped * self.max_kw
            block.require(output_kw - output_kw.before <= was_on * ramp_kw + starts * jump_kw)
            block.require(output_kw.before - output_kw <= is_on * ramp_kw + stops * jump_kw + tripped_kw)
        return is_on

    def _plan_part_load(self, block: Block, output_kw: Expression) -> dict[str, Expression]:
        """The curve's stretches fill in order: none is used while the one before has room."""
        widths_kw = np.diff(self.curve_kw[self.first_output])
        filled_kw = [block.variable(high=width_kw) for width_kw in widths_kw]
        block.require(output_kw == sum(filled_kw))
        for (before, before_kw), (after, after_kw) in pairwise(zip(filled_kw, widths_kw, strict=True)):
            room = block.variable(high=before_kw)
            block.require(before + room == before_kw)
            block.exclusive(room, after)
            # Implied by the pair, but it brings the relaxed LP much nearer to the answer.
            block.require(after / after_kw <= before / before_kw)
        return {
            carrier: as_expression(sum(f * s for f, s in zip(filled_kw, np.diff(kw) / widths_kw, strict=True)))
            * self.per_first_output[carrier]
            for carrier, kw in self.curve_kw.items()
        }

    def _plan_following(self, block: Block) -> dict[str, Expression]:
        """The unit is no decision: its own control is played through on the load's forecast.

        It cannot be turned down, so it trips where the site cannot feed it.
        """
        name = str(self.follows)

        def play(situation: Situation, steps: int) -> list[dict[str, float]]:
            load, state, rows = situation.site.devices[name], situation.state[block.device], []
            assert isinstance(load, Load)
            demand_kw = situation.forecast(name, steps) * situation.in_service(name, steps)
            for index, own_kw, fed_kw in zip(
                range(situation.index, situation.index + steps),
                demand_kw * load.response[situation.index : situation.index + steps],
                self._expected_fed_kw(block.device, situation, steps),
                strict=True,
            ):
                output_kw = self.tracking_kw(state, index, load.carrier, own_kw, block.hours)
                output_kw = output_kw if output_kw <= fed_kw + TOLERANCE_KW else 0.0
                rows.append(self.power_kw(index, output_kw) | {".starts": output_kw > 0 and not state["output_kw"]})
                state = self.next_state(state, output_kw, block.hours)
            return rows

        def played(key: str) -> Expression:
            return block.known(lambda situation, steps: [row[key] for row in play(situation, steps)])

        block.in_service()
        if self.start_cost:
            block.cost("starts", played(".starts") * self.start_cost)
        return {carrier: played(carrier) for carrier in self.carriers()}
