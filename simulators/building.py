"""A building is heated and cooled within a comfort band, as a thermal network of one or two nodes."""

import math
from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from pydantic import ValidationInfo, model_validator
from scipy.linalg import expm

from hubloop.core.block import Block
from hubloop.core.carriers import Carrier, Power, State
from hubloop.core.device import Device, Move, Offer, Outcome, Plot, Step
from hubloop.core.errors import bad_input
from hubloop.core.expression import Expression, Operand, as_expression
from hubloop.core.fields import NonNegative, Number, Positive, Settings, context_of
from hubloop.core.timeline import Floats, Timeline
from hubloop.core.traits import Accounting, Estimates, HasTraits, InputChecks, Traits
from hubloop.scenarios.series.forms import Series

_ROOMS, _MASS = "temperature_c", "mass_c"
# Beyond a plan's end, a temperature outside the band is taken to last at most this long.
_LONGEST_DISCOMFORT_H = 24.0


class Mass(Settings):
    """Walls and floors, which exchange heat with the rooms alone."""

    capacity_kwh_per_k: Positive
    """The heat that warms the mass by one kelvin."""
    coupling_kw_per_k: Positive
    """The heat flow between rooms and mass for each kelvin between them."""
    initial_c: Number | None = None
    """The mass's temperature at the run's start. Default: that of the rooms."""


class _NodeStep(NamedTuple):
    """This gives a node's temperature at a step's end: `Σ kept[node] × that node's at the start + k_per_kw ×
    inflow`.
    """

    kept: Mapping[str, float]
    k_per_kw: float


@lru_cache(maxsize=256)
def _solve_step(capacity: float, loss: float, mass: Mass | None, hours: float) -> dict[str, _NodeStep]:
    """Return the exact solution of the thermal network over a step, by node.

    The inflow counts as one more state, which stays as it is. Then dx/dt = A·x, and x′ = exp(A·h)·x.
    """
    if mass is None:
        nodes, rates = [_ROOMS], [[-loss / capacity, 1 / capacity], [0.0, 0.0]]
    else:
        from_rooms, from_mass = mass.coupling_kw_per_k / capacity, mass.coupling_kw_per_k / mass.capacity_kwh_per_k
        nodes = [_ROOMS, _MASS]
        rates = [[-loss / capacity - from_rooms, from_rooms, 1 / capacity], [from_mass, -from_mass, 0.0], [0.0] * 3]
    rows = expm(np.array(rates) * hours).tolist()
    return {
        node: _NodeStep(dict(zip(nodes, row, strict=False)), row[-1]) for node, row in zip(nodes, rows, strict=False)
    }


class Building(Device, HasTraits, InputChecks, Estimates, Accounting):
    """Rooms at one temperature, which may lie anywhere in a band. Heating early is thus a way to store heat.

    With q = heat − cooling + gains::

        C · dT/dt = q − L·(T − outdoor) − K·(T − M)
        Cm· dM/dt = K·(T − M)                             only with `mass`
        cost      = discomfort_price · h · (kelvins by which T lies outside the band at the step's end)

    These are solved exactly over each step of h hours. Without `mass` that gives
    T′ = outdoor + q/L + (T − outdoor − q/L)·exp(−L·h/C).

    ====== ==============================
    Symbol Key or state
    ====== ==============================
    T, M   `temperature_c`, `mass_c`
    C      `capacity_kwh_per_k`
    L      `loss_kw_per_k`
    Cm     `mass.capacity_kwh_per_k`
    K      `mass.coupling_kw_per_k`
    ====== ==============================

    The set-points `heat_kw` and `cooling_kw` are its draws, of which it takes only the difference. With neither it acts
    as a thermostat, and draws just what ends the step within the band.
    """

    role = "load"
    setpoint_keys = ("heat_kw", "cooling_kw")

    capacity_kwh_per_k: Positive
    """The heat that warms the building by one kelvin. With `mass`, it is that of the air and the furniture."""
    loss_kw_per_k: NonNegative
    """The heat lost through walls and ventilation for each kelvin above the outdoor temperature."""
    mass: Mass | None = None
    """A second node for walls and floors, which warm and cool more slowly than the rooms."""
    outdoor_c: Series
    """The outdoor temperature."""
    gains_kw: Series = 0  # type: ignore[assignment]
    """Heat from sun, people and equipment."""
    initial_c: Number
    """The indoor temperature at the run's start."""
    min_c: Series
    """The lower edge of the comfort band. A step's value holds for the temperature at that step's end."""
    max_c: Series
    """The upper edge of the comfort band."""
    heat_kw: NonNegative = 0
    """The most heat that it can draw."""
    cooling_kw: NonNegative = 0
    """The most cooling that it can draw."""
    discomfort_price: NonNegative
    """The price of each kelvin-hour outside the band."""
    heat_carrier: Carrier = "heat"
    """The carrier that heats it."""
    cooling_carrier: Carrier = "cooling"
    """The carrier that cools it."""

    @model_validator(mode="after")
    def _is_consistent(self, info: ValidationInfo) -> Self:
        if (is_empty := self.min_c > self.max_c).any():
            step = int(is_empty.argmax())
            when = context_of(info).timeline.label(step)
            message = f"is {self.min_c[step]:g} at {when}, above max_c ({self.max_c[step]:g})"
            raise bad_input(message, "Lower it, or raise max_c.", key="min_c")
        if self.heat_carrier == self.cooling_carrier:
            raise bad_input("is also the carrier that heats it", "Give each its own.", key="cooling_carrier")
        for carrier, key in ((self.heat_carrier, "heat"), (self.cooling_carrier, "cooling")):
            if f"{key}_carrier" in self.model_fields_set and carrier not in self.carriers():
                raise bad_input(f"has no effect without {key}_kw", f"Give {key}_kw too.", key=f"{key}_carrier")
        return self

    def check_as_model_of(self, plant: Device) -> None:
        if self.mass and isinstance(plant, Building) and not plant.mass:
            raise bad_input("is not in the building, so nothing measures it", "Give the building a mass.", key="mass")

    def carriers(self) -> tuple[str, ...]:
        """Return the carriers whose power is given, even as 0, so that a sweep over a size keeps its columns."""
        if "cooling_kw" not in self.model_fields_set:
            return (self.heat_carrier,)
        return (self.heat_carrier,) * ("heat_kw" in self.model_fields_set) + (self.cooling_carrier,)

    def key_of_carrier(self, carrier: str) -> tuple[str, ...]:
        key = "heat" if carrier == self.heat_carrier else "cooling"
        return (f"{key}_carrier" if f"{key}_carrier" in self.model_fields_set else f"{key}_kw",)

    def traits(self) -> Traits:
        return Traits(is_flexible_demand=True)

    def needs_supply_of(self, carrier: str, supplied: Collection[str]) -> bool:
        return self.limit_kw(carrier) > 0

    def sheddable_part_kw(self, draw_kw: Floats) -> Floats:
        return np.zeros_like(draw_kw)

    def action_ranges(self) -> dict[str, tuple[float, float]]:
        return {"heat_kw": (0.0, self.heat_kw), "cooling_kw": (0.0, self.cooling_kw)}

    def initial_state(self) -> State:
        state = {_ROOMS: self.initial_c}
        if self.mass:
            state[_MASS] = self.initial_c if self.mass.initial_c is None else self.mass.initial_c
        return state

    def highest_marginal_costs(self, timeline: Timeline, emission_prices: Mapping[str, float]) -> dict[str, float]:
        """Return the most discomfort that a kWh can spare. It warms by 1/C, for a time C/L or else the whole run."""
        kelvin_hours = 1 / max(self.loss_kw_per_k, self.capacity_kwh_per_k / (timeline.count * timeline.step_h))
        return dict.fromkeys(self.carriers(), self.discomfort_price * kelvin_hours)

    def shortfall_per_kwh(self) -> float:
        return 0.0

    def thermostat_range_kw(self, step: Step, carrier: str) -> tuple[float, float]:
        """Return the least and the most draw of this carrier that end the step within the band, as far as it can."""
        to_min_kw, to_max_kw = (self._net_heat_kw(step, edge_c.item(step.index)) for edge_c in (self.min_c, self.max_c))
        least_kw, most_kw = (to_min_kw, to_max_kw) if carrier == self.heat_carrier else (-to_max_kw, -to_min_kw)
        limit_kw = self.limit_kw(carrier)
        return min(max(least_kw, 0.0), limit_kw), min(max(most_kw, 0.0), limit_kw)

    def limit_kw(self, carrier: str) -> float:
        """Return the most that it can draw of this carrier."""
        return self.heat_kw if carrier == self.heat_carrier else self.cooling_kw

    def overshoot_price(self, hours: float) -> float:
        """Return what a kWh costs in discomfort, in the step in which it takes the rooms out of the band."""
        return self.discomfort_price * self._responses(hours)[_ROOMS].k_per_kw

    def offer(self, step: Step) -> Offer:
        """Offer the draw of the set-point, or without one the least that ends the step within the band."""
        if step.setpoint:
            wanted_heat_kw, wanted_cooling_kw = (step.setpoint.get(key, 0.0) for key in ("heat_kw", "cooling_kw"))
        else:
            sides = (self.heat_carrier, self.cooling_carrier)
            wanted_heat_kw, wanted_cooling_kw = (self.thermostat_range_kw(step, carrier)[0] for carrier in sides)
        net_kw = min(max(wanted_heat_kw, 0.0), self.heat_kw) - min(max(wanted_cooling_kw, 0.0), self.cooling_kw)
        heat_kw, cooling_kw = max(net_kw, 0.0), max(-net_kw, 0.0)
        clipped_kw = abs(wanted_heat_kw - heat_kw) + abs(wanted_cooling_kw - cooling_kw)
        # In a shortage it goes without. It takes up a surplus as far as the band allows.
        if cooling_kw or not self.heat_kw:
            soaking_kw = self._power_kw(0.0, max(self.thermostat_range_kw(step, self.cooling_carrier)[1], cooling_kw))
        else:
            soaking_kw = self._power_kw(max(self.thermostat_range_kw(step, self.heat_carrier)[1], heat_kw), 0.0)
        more, less = [Move("load", self._power_kw(0.0, 0.0))], [Move("load", soaking_kw)]
        return Offer(self._power_kw(heat_kw, cooling_kw), more, less, clipped_kw)

    def unprompted_kw(self, step: Step) -> Power:
        return self.offer(step).power_kw

    def commit(self, step: Step, power_kw: Power) -> Outcome:
        """Advance the temperatures, and bill each kelvin-hour outside the band."""
        state = self._advanced(step, power_kw.get(self.cooling_carrier, 0.0) - power_kw.get(self.heat_carrier, 0.0))
        min_c, max_c = self.min_c.item(step.index), self.max_c.item(step.index)
        outside_k = max(min_c - state[_ROOMS], state[_ROOMS] - max_c, 0.0)
        readings = {"outdoor_c": self.outdoor_c.item(step.index), "min_c": min_c, "max_c": max_c}
        return Outcome(state, {"discomfort": outside_k * step.hours * self.discomfort_price}, readings)

    def _power_kw(self, heat_kw: float, cooling_kw: float) -> dict[str, float]:
        """Return these two draws as power into the bus, for the carriers that it has."""
        return {carrier: -heat_kw if carrier == self.heat_carrier else -cooling_kw for carrier in self.carriers()}

    def _responses(self, hours: float) -> dict[str, _NodeStep]:
        return _solve_step(self.capacity_kwh_per_k, self.loss_kw_per_k, self.mass, hours)

    def _advanced(self, step: Step, net_heat_kw: float) -> State:
        """Return the temperatures at the step's end, with this much heat less cooling."""
        inflow_kw = net_heat_kw + self.gains_kw.item(step.index) + self.loss_kw_per_k * self.outdoor_c.item(step.index)
        return {
            node: sum(share * step.state[source] for source, share in kept.items()) + k_per_kw * inflow_kw
            for node, (kept, k_per_kw) in self._responses(step.hours).items()
        }

    def _net_heat_kw(self, step: Step, wanted_c: float) -> float:
        """Return the heat, less cooling, that ends the step at this temperature."""
        return (wanted_c - self._advanced(step, 0.0)[_ROOMS]) / self._responses(step.hours)[_ROOMS].k_per_kw

    def plan(self, block: Block) -> None:
        """Plan the draws and the temperatures. The band is soft, at `discomfort_price`."""
        inflow_kw: Operand = self.gains_kw + self.loss_kw_per_k * self.outdoor_c
        draws_kw = {c: block.variable(high=block.in_service() * self.limit_kw(c)) for c in self.carriers()}
        if self.heat_kw and self.cooling_kw:
            block.exclusive(draws_kw[self.heat_carrier], draws_kw[self.cooling_carrier])
        for carrier, draw_kw in draws_kw.items():
            is_heat = carrier == self.heat_carrier
            block.supply(carrier, -draw_kw)
            block.setpoint("heat_kw" if is_heat else "cooling_kw", draw_kw)
            # Free power is no reason to draw more than the band needs.
            block.discourage(draw_kw * (block.tie_price * block.hours))
            inflow_kw = (draw_kw if is_heat else -draw_kw) + inflow_kw
        responses = self._responses(block.hours)
        nodes_c = {node: block.state(node, low=-math.inf) for node in responses}
        reached_c = {}
        for node, (kept, k_per_kw) in responses.items():
            kept_c = sum((nodes_c[source].before * share for source, share in kept.items()), as_expression(0.0))
            reached_c[node] = kept_c + inflow_kw * k_per_kw
            block.require(nodes_c[node] == reached_c[node])
        outside_k = block.variable()
        block.require(nodes_c[_ROOMS] + outside_k >= self.min_c)
        block.require(nodes_c[_ROOMS] - outside_k <= self.max_c)
        # A plan with longer steps knows the temperature only at their ends, and would reach a narrower band too late.
        block.require(reached_c[_ROOMS] + outside_k >= self.min_c, where=np.diff(self.min_c, prepend=-np.inf) > 0)
        block.require(reached_c[_ROOMS] - outside_k <= self.max_c, where=np.diff(self.max_c, prepend=np.inf) < 0)
        block.cost("discomfort", outside_k * (self.discomfort_price * block.hours))
        if block.is_open_ended:
            self._value_beyond_horizon(block, nodes_c[_ROOMS])

    def _value_beyond_horizon(self, block: Block, rooms_c: Expression) -> None:
        """Price a kelvin outside the band at a plan's end: the energy that mends it, or the discomfort until
        it fades.
        """
        fading_h = self.capacity_kwh_per_k / max(self.loss_kw_per_k, self.capacity_kwh_per_k / _LONGEST_DISCOMFORT_H)
        hours_left = np.arange(block.timeline.count)[::-1] * block.hours
        enduring_price = self.discomfort_price * np.minimum(hours_left, fading_h)
        for carrier in self.carriers():
            price = np.minimum(block.later_price(carrier) * self.capacity_kwh_per_k, enduring_price)
            is_heat = carrier == self.heat_carrier
            block.require_at_horizon(rooms_c >= self.min_c if is_heat else rooms_c <= self.max_c, price)

    def figures(self, columns: Mapping[str, Floats], timeline: Timeline) -> dict[str, float]:
        """Return the kelvin-hours below and above the band, and the extremes of the indoor temperature."""
        rooms_c = columns[_ROOMS]
        too_cold = (columns["min_c"] - rooms_c).clip(0).sum() * timeline.step_h
        too_warm = (rooms_c - columns["max_c"]).clip(0).sum() * timeline.step_h
        return {
            "discomfort_kelvin_hours": too_cold + too_warm,
            "too_cold_kelvin_hours": too_cold,
            "too_warm_kelvin_hours": too_warm,
            "lowest_c": rooms_c.min(),
            "highest_c": rooms_c.max(),
        }

    def report_plots(self) -> list[Plot]:
        temperatures = {"indoors": _ROOMS} | ({"mass": _MASS} if self.mass else {})
        return [
            Plot("Indoors (°C)", lines=temperatures, bands={"comfort band": ("min_c", "max_c")}),
            Plot("Outdoors (°C)", lines={"outdoors": "outdoor_c"}),
            Plot("Draw (kW)", draws={carrier: f"{carrier}_kw" for carrier in self.carriers()}),
        ]
