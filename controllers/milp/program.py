"""A program is a formulation as matrices over a span of steps, and a plan is one solution of it.

Blocks are stated for the plant's steps. Where a grid puts several steps into one group, each variable gets one column
for the group, and each rule's rows are added up. A power thus becomes its mean over the group. A state becomes its
value at the group's end, because the rows `level[t] - level[t - 1] = inflow[t]` add up to `end - start = all inflow`.
This needs nothing from a device, so a plug-in's block works at any resolution.

One program serves every plan that starts in its near part. A plan switches off the steps before its start and after
its horizon, and fills in state and forecasts, which are called the knowns. Only bounds and costs change, so the solver
can go on from its last basis.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from hubloop.controllers.milp.compiler import Affine, Compiler, Numbering
from hubloop.controllers.milp.formulation import formulate_site
from hubloop.controllers.milp.problem import Bounds, Structure
from hubloop.controllers.milp.time_grid import TimeGrid
from hubloop.core.block import ANY_POWER_KW, Formulation
from hubloop.core.expression import Expression, Operand, as_expression
from hubloop.core.site import Site, Situation
from hubloop.core.timeline import Flags, Floats, Integers

Key = tuple[str, str]
# A steering weight of up to this share of the highest price only breaks ties. The largest of those, which postpones
# shedding, is 2,000 times a tie price of 1e-6.
_HIGHEST_TIE = 3e-3


class FarOffsets(NamedTuple):
    """This is what the outlook's knowns add to the bounds of columns and rows. It serves all the plans of one
    program.
    """

    low: Floats | float = 0.0
    high: Floats | float = 0.0
    rules: Floats | float = 0.0


class Program:
    """This is a formulation compiled over one time grid, from which each plan takes its bounds and costs."""

    def __init__(self, formulation: Formulation, grid: TimeGrid) -> None:
        self.formulation, self.grid, self.site = formulation, grid, formulation.site
        self.first, self.end = grid.first, grid.end
        unknowns, rules = formulation.unknowns, formulation.rules
        self._compiler = Compiler(formulation, grid)
        self.columns = self._number_columns()
        is_row = self._flags([rule.where for rule in rules])
        is_row[[rule.is_at_horizon for rule in rules]] &= grid.can_end_plan
        self.rows = Numbering.of(is_row, grid.group)
        self._low, self._high = self._column_bounds()
        self._rules = self._compile([rule.constraint.excess for rule in rules], self.rows)
        self._is_equality = np.array([rule.constraint.is_equality for rule in rules])[self.rows.family]
        self._is_horizon_row = np.array([rule.is_at_horizon for rule in rules])[self.rows.family]
        self._cost = self._total([*formulation.costs.values(), *formulation.steering, *self._postponing()])
        at_ends = Numbering.of(grid.can_end_plan[None, :], np.arange(grid.group.size))
        self._horizon_row_of = at_ends.number_of[0]
        self._horizon_cost = self._compile([sum(formulation.horizon_costs, as_expression(0.0))], at_ends).unknown
        # Integer rules hold in the near part; the outlook is relaxed.
        is_binary = np.array([u.is_binary for u in unknowns])[self.columns.family]
        is_binary &= self.columns.step < grid.near_steps
        column_h = np.asarray(self.columns.step * self.site.timeline.step_h)
        tie_cost = self._tie_cost() if is_binary.any() else 0.0
        unit = (self.site.highest_price or 1.0) * self.site.timeline.step_h
        self.structure = Structure(self._rules.unknown, is_binary, *self._exclusive_pairs(), column_h, tie_cost, unit)

    @classmethod
    def of_whole_run(cls, site: Site) -> Self:
        """Return the program of the whole run at the plant's own steps."""
        return cls(formulate_site(site, is_open_ended=False), TimeGrid.of_single_steps(0, site.timeline.count))

    def knowns(self, situation: Situation, end: int) -> Floats:
        """Return the measured state and the forecasts in the near part, for a plan from the situation's step
        to `end`.
        """
        return self._filled(situation, min(end, self.grid.near_end), self.grid.near_steps).ravel()

    def far_offsets(self, situation: Situation) -> FarOffsets:
        """Return what the forecasts for the outlook add to the bounds."""
        if self.end == self.grid.near_end:
            return FarOffsets()
        knowns = self._filled(situation, self.end, self.end - self.first)[:, self.grid.near_steps :].ravel()
        return FarOffsets(*(affine.far_offset(knowns) for affine in (self._low, self._high, self._rules)))

    def bounds(self, first: int, end: int, knowns: Floats, far: FarOffsets = FarOffsets()) -> Bounds:  # noqa: B008
        """Return the bounds and costs of a plan over steps `first` to `end`.

        Columns outside these steps are held at 0, and their rows are dropped. Terminal costs and constraints apply in
        the plan's last step, if the run goes on after it.
        """
        start, last = first - self.first, end - self.first - 1
        goes_on = end < self.site.timeline.count
        is_unplanned = (self.columns.step < start) | (self.columns.step > last)
        is_dropped = (self.rows.step < start) | (self.rows.step > last)
        is_dropped |= self._is_horizon_row & (self.rows.step != last) if goes_on else self._is_horizon_row
        low, high = self._low.offset(knowns) + far.low, self._high.offset(knowns) + far.high
        high[high > self._least_unlimited] = np.inf
        low[is_unplanned] = high[is_unplanned] = 0.0
        row_high = -self._rules.offset(knowns) - far.rules
        row_high[is_dropped | (row_high > ANY_POWER_KW / 2)] = np.inf
        row_low = np.where(self._is_equality & ~is_dropped, row_high, -np.inf)
        cost = self._cost
        if goes_on:
            row = self._horizon_row_of[last]
            entries = slice(*self._horizon_cost.indptr[row : row + 2])
            cost = cost.copy()
            cost[self._horizon_cost.indices[entries]] += self._horizon_cost.data[entries]
        for variable, known in self.formulation.running_prices:
            prices = knowns.reshape(-1, self.grid.near_steps)[known]
            cost = cost + np.bincount(self.columns.number_of[variable, : prices.size], prices, cost.size)
        return Bounds(low, high, row_low, row_high, cost)

    def compile(self, operands: Sequence[Operand]) -> Affine:
        """Return a row for each expression and each step of the near part."""
        return self._compile(operands, self._near_numbering(len(operands)))

    @cached_property
    def commands(self) -> Affine:
        """Return the rows of the set-points and then of the flows, in the order of the formulation."""
        return self.compile([*self.formulation.setpoints.values(), *self.formulation.flows.values()])

    def evaluate(self, affine: Affine, decisions: Floats, knowns: Floats) -> Floats:
        """Return the values of compiled expressions, with a row for each and a column for each step of the
        near part.
        """
        return np.asarray(affine.unknown @ decisions + affine.offset(knowns)).reshape(-1, self.grid.near_steps)

    def costs(self, decisions: Floats, knowns: Floats) -> dict[Key, Floats]:
        """Return the planned bill for each step, by device and kind."""
        amounts = self.evaluate(self.compile(list(self.formulation.costs.values())), decisions, knowns)
        return dict(zip(self.formulation.costs, amounts, strict=True))

    def decisions_by_step(self, decisions: Floats, knowns: Floats) -> Floats:
        """Return the decisions by variable and near step. Within a group, each step keeps the same share of its own
        range.

        PV thus follows its forecast through a long step, and a vehicle charges only once it has arrived.
        """
        column_of = self.columns.number_of[:, : self.grid.near_steps]
        values = np.append(decisions, 0.0)[column_of]
        if not self.grid.has_long_near_steps:
            return values
        low, high = (np.append(bound.offset(knowns), 0.0)[column_of] for bound in (self._low, self._high))
        step_low, step_high = (bound.offset(knowns).reshape(values.shape) for bound in self._bounds_by_step)
        is_spread = (high > low) & (high - low < ANY_POWER_KW / 1e4) & ~self._is_state[:, None]
        with np.errstate(invalid="ignore", divide="ignore"):
            spread = step_low + (values - low) / (high - low) * (step_high - step_low)
        return np.where(is_spread & ((step_low != low) | (step_high != high)), spread, values)

    @cached_property
    def commands_of_steps(self) -> Affine:
        """Return the same rows as `commands`, but with a column for each entry of `decisions_by_step`."""
        commands = [*self.formulation.setpoints.values(), *self.formulation.flows.values()]
        rows, columns = self._near_numbering(len(commands)), self._near_numbering(self._is_state.size)
        return self._compiler.compile(commands, rows, columns)

    @cached_property
    def _bounds_by_step(self) -> tuple[Affine, Affine]:
        """Return the rows of each variable's lower and upper bound, for each of the plant's steps in the near part."""
        unknowns = self.formulation.unknowns
        return self.compile([u.low for u in unknowns]), self.compile([u.high for u in unknowns])

    @cached_property
    def _is_state(self) -> Flags:
        return np.array([unknown.kind == "state" for unknown in self.formulation.unknowns])

    def _compile(self, operands: Sequence[Operand], rows: Numbering) -> Affine:
        return self._compiler.compile(operands, rows, self.columns)

    def _near_numbering(self, families: int) -> Numbering:
        """Return a numbering in which each family has a number in each of the plant's steps in the near part."""
        return Numbering.of(np.ones((families, self.grid.near_steps), dtype=bool), np.arange(self.grid.near_steps))

    def _number_columns(self) -> Numbering:
        """Give each variable a column for each group of steps, and each event a column for each near step.

        Steps in which a variable is always zero never reach the solver.
        """
        unknowns, grid = self.formulation.unknowns, self.grid
        is_column = self._flags([u.where for u in unknowns])
        for number, unknown in enumerate(unknowns):
            if not isinstance(unknown.low, Expression) and not isinstance(unknown.high, Expression):
                is_column[number] &= (self._compiler.span(unknown.low) != 0) | (self._compiler.span(unknown.high) != 0)
        is_column[[u.kind == "horizon" for u in unknowns]] &= grid.can_end_plan
        is_event = np.array([u.kind == "event" for u in unknowns])
        if not (grid.has_long_near_steps and is_event.any()):
            return Numbering.of(is_column, grid.group)
        single_steps = np.append(np.arange(grid.near_steps), grid.far_group + grid.near_steps)
        return Numbering.of(is_column, np.where(is_event[:, None], single_steps, grid.group))

    def _column_bounds(self) -> tuple[Affine, Affine]:
        """Return the rows of the columns' lower and upper bounds.

        A column's bound is the mean over its steps. A state stands for the group's end, so it has the bounds of its
        last step.
        """
        columns, unknowns = self.columns, self.formulation.unknowns
        counted = columns._replace(number_of=columns.number_of.copy())
        of_states, steps = columns.number_of[self._is_state], np.arange(self.grid.group.size)
        last_step = np.zeros(columns.step.size + 1, dtype=np.int64)
        last_step[of_states] = steps
        counted.number_of[self._is_state] = np.where(last_step[of_states] == steps, of_states, -1)
        shares = 1 / counted.sums()
        # One step without a limit leaves the mean without one.
        self._least_unlimited = shares * (ANY_POWER_KW / 2)
        low = self._compiler.compile([u.low for u in unknowns], counted, columns, shares)
        return low, self._compiler.compile([u.high for u in unknowns], counted, columns, shares)

    def _postponing(self) -> list[Expression]:
        """Return costs that make what the formulation would rather have later a little dearer, the nearer it is."""
        if not self.formulation.postponed:
            return []
        hours_early = (self.grid.near_end - np.arange(self.site.timeline.count)).clip(0) * self.site.timeline.step_h
        return [amount * hours_early for amount in self.formulation.postponed]

    def _tie_cost(self) -> Floats:
        """Return the steering weights that are far below any price, and so only choose between equally cheap plans."""
        weights = self._total([*self.formulation.steering, *self._postponing()])
        return np.where(np.abs(weights) <= _HIGHEST_TIE * self.site.highest_price, weights, 0.0)

    def _total(self, expressions: Sequence[Expression]) -> Floats:
        """Return each column's coefficient in the sum of these expressions over all steps."""
        one_row = Numbering(np.zeros((len(expressions), self.grid.group.size), dtype=np.int64), *np.zeros((2, 1), int))
        return np.asarray(self._compile(expressions, one_row).unknown.toarray()[0])

    def _filled(self, situation: Situation, end: int, steps: int) -> Floats:
        """Return a table of the knowns by step, which is 0 before the situation's step and from `end` on."""
        knowns = np.zeros((len(self.formulation.knowns), steps))
        planned = knowns[:, situation.index - self.first : end - self.first]
        for fill, values in zip(self.formulation.knowns, planned, strict=True):
            fill(situation, values)
        return knowns

    def _flags(self, rows: Sequence[Any]) -> Flags:
        return np.asarray(self._compiler.table(rows, bool, self.grid.group.size))

    def _exclusive_pairs(self) -> tuple[Integers, Integers]:
        """Return the pairs of columns in the near part of which at most one may be above 0, and the rule
        behind each.
        """
        exclusives, near = self.formulation.exclusives, slice(self.grid.near_steps)
        first = self.columns.number_of[[a.number for a, _, _ in exclusives], near]
        second = self.columns.number_of[[b.number for _, b, _ in exclusives], near]
        applies = self._flags([where for _, _, where in exclusives])[:, near] & (first >= 0) & (second >= 0)
        # The steps of a group give the same pair.
        applies[:, 1:] &= ~applies[:, :-1] | (np.diff(first) != 0) | (np.diff(second) != 0)
        return np.column_stack((first[applies], second[applies])), np.nonzero(applies)[0]


class Plan:
    """This holds the set-points and expected flows for the steps of one solved plan, up to `end`."""

    def __init__(self, program: Program, end: int, decisions: Floats, knowns: Floats) -> None:
        self.program, self.end = program, min(end, program.grid.near_end)
        self.decisions, self.knowns = decisions, knowns

    @cached_property
    def decisions_by_step(self) -> Floats:
        """Return the decisions by variable, and by the plant's step in the near part."""
        return self.program.decisions_by_step(self.decisions, self.knowns)

    @cached_property
    def _values(self) -> Floats:
        """Return the set-points and flows for each of the plant's steps in the near part."""
        program = self.program
        if not program.grid.has_long_near_steps:
            return program.evaluate(program.commands, self.decisions, self.knowns)
        return program.evaluate(program.commands_of_steps, self.decisions_by_step.ravel(), self.knowns)

    def flows_kw(self) -> dict[Key, Floats]:
        """Return each device's power on each carrier, over the program's near part."""
        formulation = self.program.formulation
        return dict(zip(formulation.flows, self._values[len(formulation.setpoints) :], strict=True))

    def at(self, step: int) -> tuple[dict[str, dict[str, float]], dict[str, dict[str, float]]]:
        """Return one step's set-points by device and key, and its flows by device and carrier."""
        formulation = self.program.formulation
        values = iter(self._values[:, step - self.program.first].tolist())
        setpoints: dict[str, dict[str, float]] = {}
        flows_kw: dict[str, dict[str, float]] = {}
        for table, keys in ((setpoints, formulation.setpoints), (flows_kw, formulation.flows)):
            for device, key in keys:
                table.setdefault(device, {})[key] = next(values)
        return setpoints, flows_kw
