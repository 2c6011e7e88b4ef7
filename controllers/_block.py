"""The planning side of a device: a small modelling interface that hides the solver."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hubloop.controllers._expression import (
    Constraint,
    Expression,
    Operand,
    StateVariable,
    Values,
    Variable,
    as_expression,
)
from hubloop.controllers._site import Site, Situation
from hubloop.scenarios._device import Parameters, State
from hubloop.scenarios._timeline import Flags, Floats, Timeline

Where = bool | Flags
# Fills in a known quantity for the steps of one plan, which arrive as zeros.
Filler = Callable[[Situation, Floats], None]


@dataclass(frozen=True)
class Unknown:
    device: str
    low: Operand
    high: Operand
    where: Where
    is_binary: bool


@dataclass(frozen=True)
class Rule:
    constraint: Constraint
    where: Where
    is_at_horizon: bool = False


@dataclass
class Sketch:
    """All that the blocks have said. Unknowns count up from 0, and known quantities down from -1."""

    site: Site
    # Whether a plan may end before the run does.
    is_open_ended: bool
    unknowns: list[Unknown] = field(default_factory=list)
    knowns: list[Filler] = field(default_factory=list)
    rules: list[Rule] = field(default_factory=list)
    exclusives: list[tuple[Variable, Variable, Where]] = field(default_factory=list)
    flows: dict[tuple[str, str], Expression] = field(default_factory=dict)
    demands: defaultdict[str, list[Operand]] = field(default_factory=lambda: defaultdict(list))
    setpoints: dict[tuple[str, str], Expression] = field(default_factory=dict)
    costs: dict[tuple[str, str], Expression] = field(default_factory=dict)
    steering: list[Expression] = field(default_factory=list)
    horizon_costs: list[Expression] = field(default_factory=list)


class Block:
    """Where one device states its part of the plan.

    Every quantity has one value a step. A number holds for all steps; an array has a value for each
    step of the run. The block is stated once and serves many plans, each from its own measured state.
    """

    def __init__(self, sketch: Sketch, device: str) -> None:
        self._sketch, self._device = sketch, device
        self.timeline: Timeline = sketch.site.timeline
        self.hours: float = self.timeline.step_h
        self.penalties = sketch.site.penalties

    @property
    def is_last(self) -> Flags:
        """True in the run's last step."""
        return np.arange(self.timeline.count) >= self.timeline.count - 1

    @property
    def is_open_ended(self) -> bool:
        """Whether a plan may end before the run does."""
        return self._sketch.is_open_ended

    def variable(self, low: Operand = 0.0, high: Operand = math.inf, where: Where = True) -> Variable:
        """A decision, which is 0 outside `where`. Its bounds may hold forecasts, but no other decisions."""
        return Variable(self._add_unknown(low, high, where, is_binary=False))

    def binary(self, low: Operand = 0.0, high: Operand = 1.0, where: Where = True) -> Variable:
        """A decision that is 0 or 1."""
        return Variable(self._add_unknown(low, high, where, is_binary=True))

    def state(self, key: str, low: Values = 0.0, high: Values = math.inf) -> StateVariable:
        """The plant's state `key` at the end of each step."""
        variable = StateVariable(self._add_unknown(low, high, True, is_binary=False))
        # A plant may hold more than the controller believes it can.
        lowest = -math.inf if np.ndim(low) else float(low)
        highest = math.inf if np.ndim(high) else float(high)
        variable.before = variable.lag(1) + self.measured(lambda state: min(max(state[key], lowest), highest))
        return variable

    def measured(self, read: Callable[[State], Any]) -> Expression:
        """What `read` makes of the measured state: a number for the plan's first step, or a list for its
        first steps. It is 0 in the others."""
        device = self._device

        def fill(situation: Situation, values: Floats) -> None:
            value = read(situation.state[device])
            if isinstance(value, float | int):
                values[0] = value
            else:
                values[: len(value)] = value[: len(values)]

        return self._add_known(fill)

    def forecast(self) -> Operand:
        """The forecast of the series that the device's `forecast_key` names."""
        site = self._sketch.site
        if self._device in site.forecasts:
            return self._issued_forecast(self._device)
        series: Floats = getattr(site.devices[self._device], str(site.devices[self._device].forecast_key))
        return series

    def require(self, constraint: Constraint, where: Where = True) -> None:
        self._sketch.rules.append(Rule(constraint, where))

    def exclusive(self, first: Variable, second: Variable, where: Where = True) -> None:
        """At most one of two variables is above 0 in a step."""
        self._sketch.exclusives.append((first, second, where))

    def supply(self, carrier: str, power_kw: Operand) -> None:
        """Power into the bus; negative where it draws."""
        _accumulate(self._sketch.flows, (self._device, carrier), power_kw)

    def demand(self, carrier: str, power_kw: Operand) -> None:
        """A user's draw from the bus, which may go unserved at a penalty."""
        self.supply(carrier, power_kw * -1.0)
        self._sketch.demands[carrier].append(power_kw)

    def setpoint(self, key: str, value: Operand) -> None:
        """What the plant receives as `step.setpoint[key]`."""
        self._sketch.setpoints[self._device, key] = as_expression(value)

    def cost(self, kind: str, amount: Operand) -> None:
        """Money for each step, as the plant will bill it."""
        _accumulate(self._sketch.costs, (self._device, kind), amount)

    def shortfall(self, where: Where) -> Variable:
        """Energy that falls due undelivered, billed at the scenario's penalty."""
        shortfall_kwh = self.variable(where=where)
        self.cost("shortfall", shortfall_kwh * self.penalties.shortfall)
        return shortfall_kwh

    def discourage(self, amount: Expression) -> None:
        """A cost that steers the plan and is on no bill."""
        self._sketch.steering.append(amount)

    def later_price(self, carrier: str) -> Floats:
        """What a kWh of this carrier costs, on average, over the day after each step."""
        return self._sketch.site.later_prices[carrier]

    def cost_at_horizon(self, amount: Expression) -> None:
        """What the state at a plan's end will cost, where the run goes on after it."""
        if self.is_open_ended:
            self._sketch.horizon_costs.append(amount)

    def require_at_horizon(self, constraint: Constraint, price: Values, where: Where = True) -> None:
        """Hold this at a plan's end, where the run goes on after it, or pay `price` for each unit missed."""
        if not self.is_open_ended:
            return
        excess = constraint.excess
        for sign in (1.0, -1.0) if constraint.is_equality else (1.0,):
            missed = self.variable(where=where)
            self.discourage(missed * price)
            excess = excess - missed * sign
        self._sketch.rules.append(Rule(Constraint(excess, constraint.is_equality), where, is_at_horizon=True))

    def _issued_forecast(self, name: str) -> Expression:
        def fill(situation: Situation, values: Floats) -> None:
            values[:] = situation.forecast(name, len(values))

        return self._add_known(fill)

    def _add_unknown(self, low: Operand, high: Operand, where: Where, is_binary: bool) -> int:
        for bound in (low, high):
            if isinstance(bound, Expression) and any(number >= 0 for number, _ in bound.terms):
                raise TypeError("a variable's bound cannot hold another variable: state it with require()")
        self._sketch.unknowns.append(Unknown(self._device, low, high, where, is_binary))
        return len(self._sketch.unknowns) - 1

    def _add_known(self, fill: Filler) -> Expression:
        self._sketch.knowns.append(fill)
        return Expression({(-len(self._sketch.knowns), 0): 1.0})


def _accumulate(sums: dict[tuple[str, str], Expression], key: tuple[str, str], amount: Operand) -> None:
    sums[key] = sums[key] + amount if key in sums else as_expression(amount)


class Planned(Parameters):
    """How a planner sees a device."""

    def plan(self, block: Block) -> None:
        raise NotImplementedError(f"{type(self).__name__} has no plan(block) method")
