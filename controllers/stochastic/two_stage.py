"""This states the two-stage problem: the site's program once for each outcome, tied together at its start.

Copy 0 plans on the forecast, and copies 1 to N on the outcomes, with probabilities w. Each copy has its own decisions
x[k] and its own cost c[k]. The problem is

    minimise    (1 - weight) * sum(w[k] * c[k])  +  weight * CVaR(c)  +  sum(w[k] * price * move[k])
    subject to  the site's rules, for each x[k]
                switches[k] = switches[0]                 until the next plan
                command[k] = command[0] + move[k]         until the next plan, for each tied command

A tied command is a load's set-point, or the power of a connection, storage or converter. Its move is the recourse: how
far it may differ from copy 0 once the outcome is known. The prices of the moves say who corrects the step:

- In real time the controller does, at least cost. What it may revise moves freely, and nothing else moves.
- Once the step is measured, nothing in that step moves: all copies share one decision, which goes to the plant.
- Without real time the hub does, in a fixed order. That order is not convex, so prices stand in for it.

After the next plan each copy goes its own way, as if it knew its outcome. CVaR is the mean cost of the worst outcomes,
stated as `threshold + sum(w[k] * excess[k]) / (1 - level)` with `excess[k] >= c[k] - threshold`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hubloop.controllers.milp.branching import BranchingSolver
from hubloop.controllers.milp.problem import Bounds, Solution, Structure
from hubloop.controllers.milp.program import Key, Plan, Program
from hubloop.controllers.planner import PlanProblem, flexible_demand, held_devices
from hubloop.core.timeline import Flags, Floats, Integers
from hubloop.core.traits import traits_of
from hubloop.scenarios.sections import PlannerSettings

# The price of a move to more and to less power, in units of the step's most expensive carrier. They rank the means as
# the hub does: any connection before a storage, and a converter last. Slack is unserved or dumped energy.
_HUB_PRICES = {"connection": (0.0, 0.0), "storage": (1.0, 0.0), "converter": (4.0, 4.0), "slack": (0.0, 0.0)}
# A move that nobody would make must lose against shedding load.
_NEVER_PER_UNSERVED = 2.0


class Risk(NamedTuple):
    """This sets the objective to `(1 - weight) * mean + weight * CVaR` of the outcomes' costs."""

    weight: float
    level: float

    def with_cvar(self, matrix: Any, costs: Sequence[Floats], unit: float) -> Any:
        """Return a matrix that begins with copies of these costs, with the CVaR's rows and columns added at its end.

        The columns are the threshold, and each copy's cost beyond it. They count money in the solver's `unit`.
        """
        if not self.weight:
            return matrix
        by_copy = sparse.csr_array(sparse.block_diag([[cost / unit] for cost in costs]))
        by_copy.resize(len(costs), matrix.shape[1])
        by_copy.eliminate_zeros()
        excess = -sparse.hstack((np.ones((len(costs), 1)), sparse.eye_array(len(costs))))
        return sparse.block_array([[matrix, None], [by_copy, excess]], format="csr")

    def joined(self, copies: Sequence[Bounds], weights: Floats, shared: Bounds, unit: float) -> Bounds:
        """Return the bounds and costs of that matrix: those of the copies, of what they share, and of the CVaR."""
        shares, none = weights * (1 - self.weight), np.zeros(weights.size)
        parts = [*(replace(copy, cost=copy.cost * share) for copy, share in zip(copies, shares, strict=True)), shared]
        if self.weight:
            cost = self.weight * unit * np.append(1.0, weights / (1 - self.level))
            parts.append(Bounds(np.append(-np.inf, none), np.full(cost.size, np.inf), none - np.inf, none, cost))
        whole = Bounds(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))
        # Each copy's costs keep their usual size, or its small tie-breaks would sink into the solver's tolerance.
        return replace(whole, cost=whole.cost * weights.size)


class _Tie(NamedTuple):
    """This is a command that all copies share until the next plan, but for its move."""

    # Its row of the program's commands.
    command: int
    # The role of its device, or "slack"; None for a set-point that stays as planned.
    means: str | None = None
    carrier: str = ""


def _ties(program: Program) -> list[_Tie]:
    """Return the tied commands: the set-points that stay as planned, and the powers that can correct a step."""
    formulation, devices, ties = program.formulation, program.site.devices, []
    held, flexible = held_devices(program.site), flexible_demand(program.site)
    roles = {name: device.role for name, device in devices.items()} | dict.fromkeys(("unserved", "dumped"), "slack")
    for command, (name, _) in enumerate(formulation.setpoints):
        # Generation gives what there is, and is curtailed as needed.
        if name in held and roles[name] != "generation":
            ties.append(_Tie(command))
        elif name in flexible:
            ties.append(_Tie(command, "load"))
    for command, (name, carrier) in enumerate(formulation.flows, len(formulation.setpoints)):
        role = roles.get(name)
        # An inverter carries whatever the moves on its two sides need.
        if role not in _HUB_PRICES or name in held or (name in devices and traits_of(devices[name]).joined_carriers):
            continue
        # A converter's other powers follow from its first output.
        if role == "slack" or carrier == next(iter(traits_of(devices[name]).supplies), carrier):
            ties.append(_Tie(command, role, program.site.systems[carrier]))
    return ties


def has_first_stage(program: Program) -> bool:
    """Return whether real time leaves anything that must be decided before a step is measured."""
    return bool(program.structure.is_binary.any()) or any(tie.means is None for tie in _ties(program))


class TwoStage:
    """This is the two-stage problem's matrix, with the means to fill it in and to read its solution.

    Its columns are each copy's; the moves up, then down, by outcome, tie and planner's step; then those of the CVaR.
    Its rows are each copy's; the ties of commands; the ties of switches; then those of the CVaR. One problem serves the
    program's first `plans` plans, which take turns at the columns for moves.
    """

    def __init__(self, problems: Sequence[PlanProblem], risk: Risk, plans: int, settings: PlannerSettings) -> None:
        self.program, self.outcomes = program, outcomes = problems[0].program, len(problems) - 1
        self._risk, self._cost, self._ties = risk, problems[0].bounds.cost, _ties(program)
        self._every, self._limit_s = settings.every_steps(program.site.timeline), settings.time_limit
        single, copies, near_steps = program.structure, outcomes + 1, program.grid.near_steps
        group = program.grid.near_group[: plans * self._every]
        _, group_step, sizes = np.unique(group, return_index=True, return_counts=True)
        # A planner's step takes the slot of its rank among the steps between two plans. Their lengths may differ.
        plan_number = (program.first + group_step) // self._every
        slot = np.arange(sizes.size) - np.searchsorted(plan_number, plan_number)
        self._slots, self._group_step, self._group_size = int(slot.max()) + 1, group_step, sizes
        # Takes each tied command's mean over each of the planner's steps.
        group_means = sparse.csr_array((1 / sizes[group], (group, np.arange(group.size))), (sizes.size, near_steps))
        commands = sparse.eye_array(program.commands.constant.size // near_steps, format="csr")
        self._tied = sparse.kron(commands[[tie.command for tie in self._ties]], group_means, "csr")
        switches = np.flatnonzero(single.is_binary & (program.columns.step < group.size))
        # The step of each tie of a command, and of each tie of a switch.
        self._row_steps = np.tile(group_step, len(self._ties)), program.columns.step[switches]
        minus_first = sparse.hstack((-np.ones((outcomes, 1)), sparse.eye_array(outcomes)))
        slots = sparse.eye_array(self._slots, format="csr")[slot]
        moves = sparse.kron(sparse.eye_array(outcomes * len(self._ties)), slots, "csr")
        blocks = [
            [sparse.kron(sparse.eye_array(copies), single.matrix, "csr"), None],
            [sparse.kron(minus_first, self._tied @ program.commands.unknown, "csr"), sparse.hstack((-moves, moves))],
            [sparse.kron(minus_first, sparse.eye_array(self._cost.size, format="csr")[switches], "csr"), None],
        ]
        matrix = risk.with_cvar(sparse.block_array(blocks, format="csr"), [self._cost] * copies, single.cost_unit)
        matrix.eliminate_zeros()
        no_rules = np.zeros(matrix.shape[1], dtype=bool), single.pairs[:0], single.pair_family[:0]
        gives_duals = settings.real_time and self._every > 1
        self.solver = BranchingSolver(Structure(matrix, *no_rules, cost_unit=single.cost_unit), gives_duals)

    def fits(self, copies: Sequence[PlanProblem]) -> bool:
        """Return whether it can serve these copies. The CVaR's matrix holds the costs, which follow the horizon."""
        has_same_costs = not self._risk.weight or np.array_equal(self._cost, copies[0].bounds.cost)
        return self.program is copies[0].program and self.outcomes == len(copies) - 1 and has_same_costs

    def solve(
        self,
        first: int,
        copies: Sequence[PlanProblem],
        weights: Floats,
        move_prices: Floats,
        on_forecast: Callable[[], Floats | None] | None = None,
    ) -> tuple[Solution, list[Plan]]:
        """Solve a plan from step `first`, with ties and integer rules only in the steps that go to the plant.

        `move_prices` are per kWh, by direction, outcome, tie and slot. `on_forecast` gives decisions to try where a
        search is cut short. Without it the step has been measured, so the first slot cannot move.
        """
        program, single = self.program, self.program.structure
        offsets = np.array([self._tied @ program.commands.offset(copy.knowns) for copy in copies])
        is_held = np.concatenate([np.tile(self._is_applied(steps, first), self.outcomes) for steps in self._row_steps])
        gap = np.zeros(is_held.size)
        gap[: offsets[1:].size] = (offsets[0] - offsets[1:]).ravel()
        most_moves = np.full(move_prices.shape, np.inf)
        most_moves[..., 0] = np.inf if on_forecast else 0
        slot_h = self._group_size[self._is_applied(self._group_step, first)] * program.site.timeline.step_h
        cost = (move_prices * np.pad(slot_h, (0, self._slots - slot_h.size), "edge") * weights[1:, None, None]).ravel()
        row_bounds = np.where(is_held, gap, -np.inf), np.where(is_held, gap, np.inf)
        moves = Bounds(np.zeros(cost.size), most_moves.ravel(), *row_bounds, cost)
        bounds = self._risk.joined([copy.bounds for copy in copies], weights, moves, single.cost_unit)
        is_applied = self._is_applied(program.columns.step, first)
        binaries, pairs = np.flatnonzero(single.is_binary & is_applied), single.pairs[is_applied[single.pairs[:, 0]]]
        solution = self.solver.solve(bounds, binaries, pairs, self._limit_s, on_forecast or (lambda: None))
        if solution.values is None:
            return solution, []
        decisions = solution.values[: len(copies) * self._cost.size].reshape(len(copies), -1)
        return solution, [copy.plan(row) for copy, row in zip(copies, decisions, strict=True)]

    def hedging_prices(self, step: int, duals: Floats, weights: Floats) -> dict[Key, float]:
        """Return by state what a unit at this step's end costs later over all outcomes, less its cost in copy 0.

        A plan on the forecast alone that pays these on top values its states as the two-stage problem does.
        """
        program = self.program
        height, at = program.structure.matrix.shape[0], step - program.first
        later_duals = duals[: weights.size * height].reshape(-1, height) / weights.size * (program.rows.step > at)
        extra = -(later_duals.sum(axis=0) - later_duals[0] / weights[0]) @ program.structure.matrix
        column_of, states = program.columns.number_of[:, at], program.formulation.states
        return {key: extra.item(column) for key, state in states.items() if (column := column_of[state.number]) >= 0}

    def real_time_prices(self) -> Floats:
        """Return the prices of moves in real time: nothing for what it may revise, and prohibitive for the rest."""
        prices = self._never()
        prices[:, :, [tie.means is not None for tie in self._ties]] = 0
        return prices

    def hub_prices(self, first: int, gain_kw: Mapping[str, Floats]) -> Floats:
        """Return the prices of moves that make the outcomes correct a step in the hub's order.

        `gain_kw` is, by system, outcome and step from `first`, the supply that an outcome has over the forecast. The
        hub only moves a device so as to cancel that gain, so a move against it costs extra.
        """
        site, prices = self.program.site, self._never()
        never, count = prices.max(initial=0.0), min(self._every, site.timeline.count - first)
        slot_steps = self._group_step[self._is_applied(self._group_step, first)] + self.program.first - first
        gain_kw = {carrier: np.add.reduceat(kw[:, :count], slot_steps, axis=1) for carrier, kw in gain_kw.items()}
        known = np.abs([price[first + slot_steps] for price in site.supply_prices.values()])
        unit = np.where(known < site.penalties.unserved / 2, known, 0.0).max(axis=0)
        unit = np.where(unit > 0, unit, site.penalties.unserved / 100)
        connections = [device for device in site.devices.values() if device.role == "connection"]
        bought = {site.systems[carrier] for device in connections for carrier in traits_of(device).supplies}
        # Where nothing differs from the forecast, the hub moves nothing.
        is_still = np.all([kw == 0 for kw in gain_kw.values()], axis=0)
        # After the first step a storage may have run empty or full, and other devices must make up for it.
        against_price = np.append(never, _HUB_PRICES["converter"][0] * unit[1:])
        for number, tie in enumerate(self._ties):
            if tie.means not in _HUB_PRICES:
                continue
            gain = gain_kw.get(tie.carrier, np.zeros(is_still.shape))
            for direction, is_against in enumerate((gain > 0, gain < 0)):
                price = np.full(gain.shape, _HUB_PRICES[tie.means][direction])
                if tie.means == "storage":
                    # Only converters disturb a carrier with no imbalance of its own, and either way.
                    price = np.where(gain == 0, 1.0, price * (tie.carrier in bought))
                extra = np.where(is_against | is_still, never if tie.means == "slack" else against_price, 0.0)
                prices[direction, :, number, : slot_steps.size] = price * unit + extra
        return prices

    def _never(self) -> Floats:
        """Return a prohibitive price for every move, by direction, outcome, tie and slot."""
        penalties = self.program.site.penalties
        never = _NEVER_PER_UNSERVED * max(penalties.unserved, penalties.shortfall)
        return np.full((2, self.outcomes, len(self._ties), self._slots), never)

    def _is_applied(self, program_steps: Integers, first: int) -> Flags:
        """Return which of these steps of the program lie between the plan from `first` and the next."""
        lead = program_steps + self.program.first - first
        return (lead >= 0) & (lead < self._every)
