"""A device states its part of a plan on a `Block`, a small modelling interface that hides the solver.

The blocks of all devices write into one `Formulation`, which `controllers/milp` compiles.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from hubloop.core.carriers import State
from hubloop.core.device import forecast_series
from hubloop.core.expression import Constraint, Expression, Operand, StateVariable, Values, Variable, as_expression
from hubloop.core.site import Site, Situation
from hubloop.core.supply_limits import supply_limit_range_kw
from hubloop.core.timeline import Flags, Floats, Timeline

# Stands for "no limit" in a bound that an outage switches; the solver reads it as infinite.
ANY_POWER_KW = 1e12
# At equal prices, drawing now beats relying on power, or a vehicle, that may not be there later. A thousandth is below
# any real difference in price.
LATER_PREMIUM = 1.001

Where = bool | Flags
Kind = Literal["mean", "state", "event", "horizon"]
# Fills in a known quantity for the steps of one plan, which arrive as zeros.
Filler = Callable[[Situation, Floats], None]


@dataclass(frozen=True)
class VariableSpec:
    """This describes one decision for each step: whose it is, its bounds, and the steps in which it exists."""

    device: str
    low: Operand
    high: Operand
    where: Where
    is_binary: bool
    # What a plan with longer steps makes of it: a mean, the value at the step's end, single steps, or the plan's end.
    kind: Kind = "mean"


@dataclass(frozen=True)
class ConstraintSpec:
    """This describes one constraint for each step of `where`, or only for a plan's last step."""

    device: str
    constraint: Constraint
    where: Where
    is_at_horizon: bool = False


@dataclass(frozen=True)
class Margin:
    """A margin is room below a limit, which a wrong forecast may use up. Plans that keep slack put a value on it."""

    device: str
    # Returns the room in kW, which is never negative. It may add variables, so only a plan that keeps slack calls it.
    room_kw: Callable[[], Expression]
    # What each kW beyond the room costs, and the steps in which it does.
    price: Values
    where: Flags
    # Whether only the highest excess is paid for, and not that of every step.
    is_peak: bool = False


@dataclass(eq=False)
class Formulation:
    """A formulation holds all that the blocks have stated.

    Expressions refer to variables by numbers that count up from 0, and to known quantities by numbers that count down
    from -1. A known quantity, such as a forecast or a measured state, is filled in anew for each plan.
    """

    site: Site
    # Whether a plan may end before the run does.
    is_open_ended: bool
    # Devices whose series each plan reads anew, though the site forecasts it perfectly.
    issued: frozenset[str] = frozenset()
    # How long a reserve must last; 0 where none is kept.
    reserve_hours: float = 0.0
    unknowns: list[VariableSpec] = field(default_factory=list)
    knowns: list[Filler] = field(default_factory=list)
    rules: list[ConstraintSpec] = field(default_factory=list)
    exclusives: list[tuple[Variable, Variable, Where]] = field(default_factory=list)
    flows: dict[tuple[str, str], Expression] = field(default_factory=dict)
    # By carrier: each device's demand, and what it pays per kWh delivered.
    demands: defaultdict[str, list[tuple[str, Operand, Floats | None]]] = field(
        default_factory=lambda: defaultdict(list)
    )
    emissions: dict[tuple[str, str], Expression] = field(default_factory=dict)
    setpoints: dict[tuple[str, str], Expression] = field(default_factory=dict)
    costs: dict[tuple[str, str], Expression] = field(default_factory=dict)
    steering: list[Expression] = field(default_factory=list)
    horizon_costs: list[Expression] = field(default_factory=list)
    states: dict[tuple[str, str], StateVariable] = field(default_factory=dict)
    # What each bus of a feeder draws, and what it feeds in. Empty while no limit of it has a row.
    bus_draws_kw: list[tuple[Variable, Variable]] = field(default_factory=list)
    # By carrier: the number of the rule that balances it, and the power that devices have in hand.
    balances: dict[str, int] = field(default_factory=dict)
    headroom: defaultdict[str, list[Operand]] = field(default_factory=lambda: defaultdict(list))
    # Costs that weigh a little more, the sooner they fall.
    postponed: list[Expression] = field(default_factory=list)
    # The steps at which a state starts afresh, which the outlook must not blur.
    period_starts: list[Flags] = field(default_factory=list)
    # By device: the plant's steps in which it cannot follow the mean of a planner's long step.
    single_steps: dict[str, Flags] = field(default_factory=dict)
    # Steering costs whose price each plan fills in: a variable's number, and the place of the price in `knowns`.
    running_prices: list[tuple[int, int]] = field(default_factory=list)
    # By connection: the number of the rule that splits its exchange into the commitment and the deviations.
    commitments: dict[str, int] = field(default_factory=dict)
    margins: list[Margin] = field(default_factory=list)
    # The expected costs of mishaps that a device knows of. Only a plan that keeps slack counts them.
    risks: list[Expression] = field(default_factory=list)
    # By the device that asked: what is left for it of PV and wind, whose blocks may be stated later, and its claim.
    own_generation: dict[str, tuple[Variable, Expression]] = field(default_factory=dict)


class Block:
    """Where one device states its part of the plan. `Device.plan` gets one.

    Every quantity has one value a step. A number holds for all steps; an array has a value for each step of the run.
    Expressions add, subtract, and multiply by numbers or arrays. The block is stated once and serves many plans, each
    from its own measured state.

    Attributes
    ----------
    timeline
        The run's steps.
    hours
        The length of a step, in hours.
    penalties
        The scenario's prices per kWh for `unserved`, `dumped` and `shortfall` energy.
    tie_price
        A price per kWh that is only large enough to choose between plans that cost the same.

    Examples
    --------
    A lossless store of 10 kWh and 5 kW:

    >>> def plan(self, block):
    ...     power_kw = block.variable(-5, 5)
    ...     energy_kwh = block.state("energy_kwh", high=10)
    ...     block.require(energy_kwh == energy_kwh.before - power_kw * block.hours)
    ...     block.supply("electricity", power_kw)
    ...     block.setpoint("power_kw", power_kw)
    ...     block.cost_at_horizon(energy_kwh * -block.later_price("electricity"))
    """

    def __init__(self, sketch: Formulation, device: str) -> None:
        self._sketch, self.device = sketch, device
        self._knows_outages = False
        self.timeline: Timeline = sketch.site.timeline
        self.hours: float = self.timeline.step_h
        self.penalties = sketch.site.penalties
        # A millionth of the highest price is above the solver's tolerance, and below any real difference in price.
        self.tie_price: float = 1e-6 * sketch.site.highest_price

    @property
    def is_last(self) -> Flags:
        """Return flags that are true only in the run's last step."""
        return np.arange(self.timeline.count) >= self.timeline.count - 1

    @property
    def is_open_ended(self) -> bool:
        """Return whether a plan may end before the run does."""
        return self._sketch.is_open_ended

    def variable(self, low: Operand = 0.0, high: Operand = math.inf, where: Where = True) -> Variable:
        """Add a decision. Its `.lag(n)` is its value n steps earlier, and 0 before the plan.

        Parameters
        ----------
        low
            Its lower bound, in its own unit. It may hold forecasts, but no other decisions.
        high
            Its upper bound, likewise.
        where
            Flags by step. Elsewhere it is 0.
        """
        return Variable(self._add_unknown(low, high, where))

    def binary(self, low: Operand = 0.0, high: Operand = 1.0, where: Where = True) -> Variable:
        """Add a decision that is 0 or 1.

        Parameters
        ----------
        low
            1 forces it on.
        high
            0 forces it off.
        where
            Flags by step. Elsewhere it is 0.
        """
        return Variable(self._add_unknown(low, high, where, is_binary=True))

    def event(self, high: Operand = 1.0, where: Where = True, is_binary: bool = True) -> Variable:
        """Add a decision that marks a single step, such as a start. A plan with longer steps does not stretch it."""
        return Variable(self._add_unknown(0.0, high, where, is_binary, "event"))

    def state(self, key: str, low: Values = 0.0, high: Values = math.inf, where: Where = True) -> StateVariable:
        """Add a state at each step's end. Its `.before` is that of the step before, and at first the measured one.

        Parameters
        ----------
        key
            Its name in `initial_state()`.
        low
            Its lower bound, in the state's unit.
        high
            Its upper bound.
        where
            Flags by step. Elsewhere it is 0.
        """
        variable = StateVariable(self._add_unknown(low, high, where, kind="state"))
        self._sketch.states[self.device, key] = variable
        # A plant may hold more than the controller believes it can.
        lowest = -math.inf if np.ndim(low) else float(low)
        highest = math.inf if np.ndim(high) else float(high)
        variable.before = variable.lag(1) + self.measured(lambda state: min(max(state[key], lowest), highest))
        return variable

    def memory(self, read: Callable[[State, int], float], low: Values = 0.0, high: Values = math.inf) -> StateVariable:
        """Add a state that the device does not hold itself: `read(state, step)` works it out as a plan begins."""
        variable = StateVariable(self._add_unknown(low, high, True, kind="state"))
        variable.before = variable.lag(1) + self._in_first_step(read)
        return variable

    def measured(self, read: Callable[[State], float]) -> Expression:
        """Add a quantity that has a measured value in the plan's first step, and is 0 in the others.

        Parameters
        ----------
        read
            From the device's measured state to a number, such as `lambda state: state["output_kw"]`.
        """
        return self._in_first_step(lambda state, _: read(state))

    def known(self, read: Callable[[Situation, int], Any]) -> Expression:
        """Add a quantity that is worked out anew for each plan.

        Parameters
        ----------
        read
            `read(situation, steps)` gives that many values, from the plan's first step on.
        """

        def fill(situation: Situation, values: Floats) -> None:
            values[:] = read(situation, len(values))

        return self._add_known(fill)

    def forecast(self) -> Operand:
        """Return the forecast of the series that the device's `forecast_key` names; 0 during an outage."""
        name, site = self.device, self._sketch.site
        device = site.devices[name]
        if device.outages:
            return self.known(lambda now, steps: now.forecast(name, steps) * now.in_service(name, steps))
        if name in site.forecasts or name in self._sketch.issued:
            return self.known(lambda now, steps: now.forecast(name, steps))
        return forecast_series(device)

    def in_service(self) -> Operand:
        """Return 1, and 0 during an outage. A block that asks stops its device itself; others are stopped for it."""
        name, self._knows_outages = self.device, True
        if not self._sketch.site.devices[name].outages:
            return 1.0
        return self.known(lambda now, steps: now.in_service(name, steps))

    def own_generation_kw(self, claimed_kw: Expression) -> Variable:
        """Return the planned output of the PV and wind that can reach this device, less what its rivals claim of it.

        `claimed_kw` is its own claim, which counts against them in turn. `own_generation_pools` names the rivals.
        """
        left_kw = self.variable(low=-math.inf)
        self._sketch.own_generation[self.device] = (left_kw, claimed_kw)
        return left_kw

    def require(self, constraint: Constraint, where: Where = True) -> None:
        """Add a constraint. If a measured state makes it impossible, there is no plan; see `shortfall`.

        Parameters
        ----------
        constraint
            Two expressions joined by `<=`, `>=` or `==`.
        where
            Flags for the steps in which it holds.
        """
        self._sketch.rules.append(ConstraintSpec(self.device, constraint, where))

    def exclusive(self, first: Variable, second: Variable, where: Where = True) -> None:
        """Require that at most one of two variables be above 0 in a step.

        Parameters
        ----------
        first, second
            Variables that are never negative, such as charging and discharging power.
        where
            Flags for the steps in which this holds.
        """
        self._sketch.exclusives.append((first, second, where))

    def supply(self, carrier: str, power_kw: Operand) -> None:
        """Add to the device's power.

        Parameters
        ----------
        carrier
            One of the device's carriers.
        power_kw
            Into the bus; negative where it draws.
        """
        _accumulate(self._sketch.flows, (self.device, carrier), power_kw)

    def demand(self, carrier: str, power_kw: Operand, revenue_price: Floats | None = None) -> None:
        """Add a user's demand, which may go unserved at a penalty.

        Parameters
        ----------
        carrier
            One of the device's carriers.
        power_kw
            The draw from the bus, as a positive number.
        revenue_price
            By step, what each kWh that is delivered earns.
        """
        self.supply(carrier, power_kw * -1.0)
        self._sketch.demands[carrier].append((self.device, power_kw, revenue_price))
        if revenue_price is not None:
            self.cost("revenue", power_kw * (-revenue_price * self.hours))

    def emit(self, pollutant: str, mass_kg: Operand) -> None:
        """Add to the device's emissions.

        Parameters
        ----------
        pollutant
            One of those that `pollutants()` names.
        mass_kg
            The mass in each step.
        """
        _accumulate(self._sketch.emissions, (self.device, pollutant), mass_kg)

    def setpoint(self, key: str, value: Operand) -> None:
        """Name what the plant receives as `step.setpoint[key]`.

        Parameters
        ----------
        key
            The set-point's name, such as `power_kw`.
        value
            Its planned value, in the unit that the name gives.
        """
        self._sketch.setpoints[self.device, key] = as_expression(value)

    def cost(self, kind: str, amount: Operand) -> None:
        """Add a cost, as `commit` will bill it.

        Parameters
        ----------
        kind
            Its line in the bill, such as `om` or `wear`.
        amount
            Money for each step. A price per kWh is multiplied by the power and by `block.hours`.
        """
        _accumulate(self._sketch.costs, (self.device, kind), amount)

    def shortfall(self, where: Where) -> Variable:
        """Add a variable for the kWh that fall due undelivered, billed at `penalties.shortfall`.

        Parameters
        ----------
        where
            Flags for the steps in which energy falls due, such as `block.is_last`.
        """
        shortfall_kwh = self.variable(where=where)
        self.cost("shortfall", shortfall_kwh * self.penalties.shortfall)
        return shortfall_kwh

    def discourage(self, amount: Expression) -> None:
        """Add a cost that steers the plan and is on no bill.

        Parameters
        ----------
        amount
            Money for each step.
        """
        self._sketch.steering.append(amount)

    @property
    def reserve_hours(self) -> float:
        """Return how long the power in hand must last, where `controller.reserve` asks for some; otherwise 0."""
        return self._sketch.reserve_hours

    def headroom(self, carrier: str, power_kw: Operand) -> None:
        """State how much more it could put into the bus at once, without a start. This counts towards the reserve."""
        self._sketch.headroom[carrier].append(power_kw)

    def begins_period(self, where: Flags) -> None:
        """Mark the steps at which a state starts afresh, such as those that open a billing period."""
        self._sketch.period_starts.append(where)

    def margin(self, room_kw: Callable[[], Expression], price: Values, where: Flags, is_peak: bool = False) -> None:
        """Declare a `Margin`: a connection's room below a limit, or how far a load's demand may fall short."""
        self._sketch.margins.append(Margin(self.device, room_kw, price, where, is_peak))

    def later_price(self, carrier: str) -> Floats:
        """Return what a kWh costs, on average, over the day after each step.

        Parameters
        ----------
        carrier
            The carrier to price.
        """
        return self._sketch.site.later_prices[carrier]

    def shedding_price(self, carrier: str) -> float:
        """Return the price per kWh of this carrier above which a plan would shed demand to gain it."""
        return self._sketch.site.shedding_prices[carrier]

    def supply_limit_range_kw(self, carrier: str) -> tuple[Floats, Floats]:
        """Return the most of this carrier that the other devices could supply in each step, at worst and at best."""
        return supply_limit_range_kw(self._sketch.site, self.device, carrier)

    def cost_at_horizon(self, amount: Expression) -> None:
        """Add a terminal cost, which counts where the run goes on after a plan's end.

        Parameters
        ----------
        amount
            Money, of which only the value in the plan's last step counts. It is negative for a terminal value.
        """
        if self.is_open_ended:
            self._sketch.horizon_costs.append(amount)

    def require_at_horizon(self, constraint: Constraint, price: Values, where: Where = True) -> None:
        """Add a soft constraint on a plan's last step, which counts where the run goes on after it.

        Parameters
        ----------
        constraint
            Two expressions joined by `<=`, `>=` or `==`.
        price
            Money for each unit by which it is missed.
        where
            Flags for the steps in which it holds, should a plan end there.
        """
        if not self.is_open_ended:
            return
        excess = constraint.excess
        for sign in (1.0, -1.0) if constraint.is_equality else (1.0,):
            missed = Variable(self._add_unknown(0.0, math.inf, where, kind="horizon"))
            self.discourage(missed * price)
            excess = excess - missed * sign
        softened = Constraint(excess, constraint.is_equality)
        self._sketch.rules.append(ConstraintSpec(self.device, softened, where, is_at_horizon=True))

    def _price_anew(self, variable: Variable, read: Callable[[Situation, int], Any]) -> None:
        """Add a steering cost whose price `read` works out for each plan, as for `known`, without a new program."""
        self._sketch.running_prices.append((variable.number, len(self._sketch.knowns)))
        self.known(read)

    def _keep_commitment(self, constraint: Constraint) -> None:
        """Add a connection's rule on its commitment, and note where it stands so that a bid can be hedged."""
        self._sketch.commitments[self.device] = len(self._sketch.rules)
        self.require(constraint)

    def _add_unknown(
        self, low: Operand, high: Operand, where: Where, is_binary: bool = False, kind: Kind = "mean"
    ) -> int:
        """Add a variable to the formulation, and return its number."""
        for bound in (low, high):
            if isinstance(bound, Expression) and any(number >= 0 for number, _ in bound.terms):
                raise TypeError("a variable's bound cannot hold another variable: state it with require()")
        self._sketch.unknowns.append(VariableSpec(self.device, low, high, where, is_binary, kind))
        return len(self._sketch.unknowns) - 1

    def _in_first_step(self, read: Callable[[State, int], float]) -> Expression:
        """Add a quantity that is `read(state, step)` in a plan's first step, and 0 in the others."""

        def fill(situation: Situation, values: Floats) -> None:
            values[0] = read(situation.state[self.device], situation.index)

        return self._add_known(fill)

    def _add_known(self, fill: Filler) -> Expression:
        """Add a quantity that `fill` works out for each plan, and return it as an expression."""
        self._sketch.knowns.append(fill)
        return Expression({(-len(self._sketch.knowns), 0): 1.0})


def _accumulate(sums: dict[tuple[str, str], Expression], key: tuple[str, str], amount: Operand) -> None:
    sums[key] = sums[key] + amount if key in sums else as_expression(amount)
