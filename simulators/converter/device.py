"""These are the physics of a converter: what it offers the hub in a step, and what running then costs and emits."""

from collections.abc import Mapping
from typing import Self

import numpy as np
from pydantic import PrivateAttr

from hubloop.core.block import Block
from hubloop.core.carriers import Power, State
from hubloop.core.device import STOP, TRIP, Device, Move, Offer, Outcome, Step
from hubloop.core.errors import bad_input, did_you_mean
from hubloop.core.expression import Values
from hubloop.core.outage import out_of_service
from hubloop.core.timeline import Floats, Timeline
from hubloop.core.traits import Estimates, HasTraits, InputChecks, Traits
from hubloop.scenarios.series.forms import value_at
from hubloop.simulators.connection.limits import in_steps
from hubloop.simulators.converter.model import ConverterModel
from hubloop.simulators.converter.plan import plan_converter
from hubloop.simulators.load import Load

# Of `min_kw`. No price per kWh outweighs a start for every shortage, however small, so it does from this size on.
_SMALL_SHORTAGE_SHARE = 0.05


class Converter(ConverterModel, HasTraits, InputChecks, Estimates):
    """Turns one carrier into others: a boiler, a heat pump, a chiller, a genset or a CHP.

    Limits and prices are on the first output P. In a step of h hours::

        output[c] = input·η[c]·f[c]              on·min_kw ≤ P ≤ on·max_kw
        |P − P₀| ≤ R·h                           or ≤ max(min_kw, R·h) at a start or stop
        cost = om_price·P·h + start_cost·start

    The first equation holds at each share of `max_kw` that `part_load` lists, and all powers are linear between those
    points. After a start it stays on for `min_up`, and after a stop off for `min_down`. An outage, or the loss of its
    input, stops it whatever its ramp and `min_up`. Where `max_kw` is a series, the shares are of each step's value, and
    the unit ramps down ahead of a fall.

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

    # The carrier and the demand that a unit with `follows` senses.
    _followed: tuple[str, Floats] = PrivateAttr()

    def check_links(self, devices: Mapping[str, Device]) -> None:
        loads = [name for name, d in devices.items() if isinstance(d, Load) and d.carrier in self.outputs]
        if self.follows is not None and self.follows not in loads:
            raise bad_input("is not a load on one of the outputs", did_you_mean(self.follows, loads), key="follows")

    def idle_keys(self) -> dict[str, str]:
        has_memory = self.ramp_kw_per_hour or "min_kw" in self.model_fields_set
        return {} if has_memory else {"initial_kw": "without ramp_kw_per_hour or min_kw"}

    def traits(self) -> Traits:
        may_have_to_draw = bool(self.ramp_kw_per_hour or self.min_kw or self.follows)
        return Traits(supplies=tuple(self.outputs), converts_from=(self.input,), may_have_to_draw=may_have_to_draw)

    def key_of_carrier(self, carrier: str) -> tuple[str, ...]:
        return ("input",) if carrier == self.input else ("outputs", carrier)

    def pollutants(self) -> tuple[str, ...]:
        return tuple(self.emissions)

    def supply_prices(self, known: Mapping[str, Floats]) -> dict[str, Floats]:
        """Return the cost of input and upkeep, spread evenly over the kWh of all outputs."""
        if self.input not in known or not self.rated_kw or self.follows:
            return {}
        price = (known[self.input] + self.om_price * self.first_yield) / sum(self.outputs.values())
        return dict.fromkeys(self.outputs, price)

    def highest_price(self, timeline: Timeline) -> float:
        return abs(self.om_price)

    def highest_marginal_costs(self, timeline: Timeline, emission_prices: Mapping[str, float]) -> dict[str, float]:
        """Return the cost of emissions, upkeep and a start, which is spread over a small shortage of one step."""
        emission_cost = sum(factor * emission_prices.get(name, 0.0) for name, factor in self.emissions.items())
        start_price = self.start_cost / (_SMALL_SHORTAGE_SHARE * self.min_kw * timeline.step_h) if self.min_kw else 0.0
        return {self.input: float(np.max(emission_cost + (self.om_price + start_price) * self.first_yield))}

    def most_supply_kw(self, carrier: str, steps: slice, series: Floats | None, input_kw: Values) -> Values:
        output_kw = self.fed_output_kw(input_kw, steps)
        made_kw = self.along_curve_kw(self.first_output, output_kw, carrier, in_steps(self.derating, steps))
        return np.asarray(made_kw * self.per_first_output[carrier][steps])

    def yield_ranges(self) -> dict[tuple[str, str], tuple[float, float]]:
        """Return the least and most marginal yield of each output, over the run and along the part-load curve."""
        ranges = {}
        for carrier, yields in self.outputs.items() if self.rated_kw else ():
            slopes = np.diff(self.curve_kw[carrier]) / -np.diff(self.curve_kw[self.input])
            lowest = min(yields[yields > 0], default=0.0)
            ranges[self.input, carrier] = (float(lowest * slopes.min()), float(yields.max() * slopes.max()))
        return ranges

    def _installed_among(self, devices: Mapping[str, Device], timeline: Timeline) -> Self:
        """Return the unit with the true demand of the load that it follows, if it follows one."""
        load = devices.get(self.follows or "")
        if not isinstance(load, Load):
            return self
        unit = self.model_copy()
        unit._followed = (load.carrier, load.demand_kw * load.response * ~out_of_service(load.outages, timeline))
        return unit

    def initial_state(self) -> State:
        return {"output_kw": self.initial_kw} | ({"held_h": 0.0} if self.min_kw else {})

    def offer(self, step: Step) -> Offer:
        """Offer the output nearest to the set-point or the followed load, its range, and a stop from its
        least power.
        """
        if self.follows:
            carrier, demand_kw = self._followed
            wanted_kw = None
            low_kw = high_kw = self.tracking_kw(step.state, step.index, carrier, demand_kw.item(step.index), step.hours)
        else:
            # Starting is the controller's decision, never the hub's.
            wanted_kw = step.setpoint.get("output_kw")
            low_kw, high_kw = self.range_kw(step.state, step.index, wanted_kw, step.hours)
        output_kw = min(max(wanted_kw or 0.0, low_kw), high_kw)
        more, less = self._moves(step, output_kw, high_kw), self._moves(step, output_kw, low_kw)
        if low_kw:
            may_stop = not self.follows and self.range_kw(step.state, step.index, 0.0, step.hours) == (0.0, 0.0)
            less.append(Move(STOP if may_stop else TRIP, self.power_kw(step.index, 0.0)))
        clipped_kw = 0.0 if wanted_kw is None else abs(wanted_kw - output_kw)
        return Offer(self.power_kw(step.index, output_kw), more, less, clipped_kw)

    def commit(self, step: Step, power_kw: Power) -> Outcome:
        """Bill upkeep and starts, and count the emissions of its input."""
        output_kw = power_kw[self.first_output]
        costs = {"om": output_kw * self.om_price * step.hours}
        if self.min_kw:
            costs["starts"] = self.start_cost if output_kw > 0 and not step.state["output_kw"] else 0.0
        input_kwh = -power_kw[self.input] * step.hours
        emitted_kg = {pollutant: input_kwh * factor.item(step.index) for pollutant, factor in self.emissions.items()}
        return Outcome(self.next_state(step.state, output_kw, step.hours), costs, emitted_kg=emitted_kg)

    def figures(self, columns: Mapping[str, Floats], timeline: Timeline) -> dict[str, float]:
        """Return the energy of its first output and, for a unit with a least power, the number of starts."""
        figures = {"output_kwh": columns["output_kw"].sum() * timeline.step_h}
        if self.min_kw:
            is_on = np.append(self.initial_kw, columns["output_kw"]) > 0
            figures["starts"] = int((is_on[1:] & ~is_on[:-1]).sum())
        return figures

    def _moves(self, step: Step, from_kw: float, to_kw: float) -> list[Move]:
        """Return the path between two outputs, with a point at each corner of the part-load curve on the way."""
        if from_kw == to_kw:
            return []
        stops_kw = [to_kw]
        if self.part_load:
            corners_kw = (self.curve_kw[self.first_output] * value_at(self.derating, step.index)).tolist()
            stops_kw += [kw for kw in corners_kw if min(from_kw, to_kw) < kw < max(from_kw, to_kw)]
            stops_kw.sort(reverse=to_kw < from_kw)
        return [Move("converter", self.power_kw(step.index, kw), self.om_price) for kw in stops_kw]

    def action_ranges(self) -> dict[str, tuple[float, float]]:
        return {} if self.follows else {"output_kw": (0.0, self.rated_kw)}

    def plan(self, block: Block) -> None:
        plan_converter(self, block)
