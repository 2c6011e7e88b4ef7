"""A controller that derives from `Mpc` is handed a block for the whole site, and a view of each finished plan."""

import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from hubloop.controllers.milp.backends import solve_linear_once
from hubloop.controllers.milp.export import write_problem
from hubloop.controllers.milp.problem import Bounds
from hubloop.controllers.milp.program import Key, Plan
from hubloop.controllers.planner import PlanProblem
from hubloop.core.block import Block, Formulation
from hubloop.core.carriers import SITE, TOLERANCE_KW
from hubloop.core.errors import RunError, did_you_mean
from hubloop.core.expression import Expression, StateVariable
from hubloop.core.guard import BreachError
from hubloop.core.timeline import Floats, Integers

Found = TypeVar("Found")
# Enough to leave a limit at which a flow rests, and too little to reach the next one.
_MORE_DEMAND_KW = 1e-5


class SiteBlock(Block):
    """A planning block that can read what the devices' own blocks have stated."""

    def __init__(self, formulation: Formulation) -> None:
        super().__init__(formulation, SITE)

    def power_of(self, device: str, carrier: str = "electricity") -> Expression:
        """A device's planned power in each step, in kW into the bus.

        Parameters
        ----------
        device
            Its name in the scenario.
        carrier
            One of its carriers.

        Examples
        --------
        >>> block.require(block.power_of("grid") <= 30)
        """
        return _found(self._sketch.flows, device, carrier, "carrier")

    def state_of(self, device: str, key: str) -> StateVariable:
        """A device's planned state at each step's end. Its `.before` is the state at each step's start.

        Parameters
        ----------
        device
            Its name in the scenario.
        key
            The state's name, which gives its unit.

        Examples
        --------
        >>> block.require(block.state_of("battery", "energy_kwh") >= 40)
        """
        return _found(self._sketch.states, device, key, "planned state")

    def setpoint_of(self, device: str, key: str) -> Expression:
        """A device's planned set-point in each step.

        Parameters
        ----------
        device
            Its name in the scenario.
        key
            The set-point's name, which gives its unit.

        Examples
        --------
        >>> block.discourage(block.setpoint_of("boiler", "output_kw") * 0.05 * block.hours)
        """
        return _found(self._sketch.setpoints, device, key, "set-point")

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise BreachError(
            "extend_plan adds constraints and costs, and is no device: "
            "read devices with power_of, state_of and setpoint_of, and forecasts with known"
        )

    supply = demand = emit = setpoint = state = measured = forecast = _refuse


def _found(table: Mapping[Key, Found], device: str, key: str, noun: str) -> Found:
    """Return what a device has stated under this key, or raise an error that suggests the nearest name."""
    if (device, key) in table:
        return table[device, key]
    if keys := [stated_key for name, stated_key in table if name == device]:
        raise BreachError(f"{device!r} has no {noun} {key!r}. {did_you_mean(key, keys)}")
    raise BreachError(f"no device {device!r} has a {noun}. {did_you_mean(device, [name for name, _ in table])}")


class PlanView:
    """One plan of `Mpc`, over its horizon. `index` is the step that it starts at."""

    def __init__(self, plan: Plan, problem: PlanProblem, index: int, horizon_end: int) -> None:
        self.index, self._plan, self._problem = index, plan, problem
        program = problem.program
        self._steps = slice(index - program.first, horizon_end - program.first)
        self._times = program.site.timeline.index[index:horizon_end]

    @cached_property
    def table(self) -> pd.DataFrame:
        """By time: each power in kW into the bus, and each planned state, named as in the run's time series."""
        formulation, decisions = self._problem.program.formulation, self._plan.decisions_by_step
        columns = {f"{name}.{carrier}_kw": power_kw for (name, carrier), power_kw in self._plan.flows_kw().items()}
        columns |= {f"{name}.{key}": decisions[state.number] for (name, key), state in formulation.states.items()}
        return pd.DataFrame({key: values[self._steps] + 0.0 for key, values in columns.items()}, index=self._times)

    @cached_property
    def prices(self) -> pd.DataFrame:
        """By time and carrier: what one more kWh of demand would cost, with the plan's on/off decisions fixed."""
        program, bounds, decisions = self._problem.program, self._problem.bounds, self._plan.decisions
        structure, site = program.structure, program.site
        bounds = bounds.fixed(structure.is_binary, decisions[structure.is_binary].round())
        # Where one of an exclusive pair is in use, the other stays shut.
        bounds = bounds.fixed(structure.pairs[:, ::-1][decisions[structure.pairs] > TOLERANCE_KW], 0.0)
        rules = program.formulation.balances
        rows = {carrier: program.rows.number_of[rule, self._steps] for carrier, rule in rules.items()}
        hours, balances = site.timeline.step_h, np.unique([*rows.values()])
        duals = _duals_for_more_demand(structure.matrix, bounds, balances, site.penalties.unserved * hours)
        prices = {carrier: duals[balance] / hours + 0.0 for carrier, balance in rows.items()}
        return pd.DataFrame(prices, index=self._times)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the plan's problem, outlook included, for another solver.

        Parameters
        ----------
        path
            Ends in `.lp` for CPLEX's LP format, or in `.mps` for free MPS.

        Examples
        --------
        >>> plan.save(f"step-{plan.index}.mps")
        """
        bounds = self._problem.bounds
        return write_problem(Path(path), self._problem.program, bounds, float(bounds.cost @ self._plan.decisions))


def _duals_for_more_demand(matrix: Any, bounds: Bounds, balances: Integers, unserved_price: float) -> Floats:
    """Return the rows' dual prices with a little more demand in each balance, which may go unserved.

    Where a flow is at a limit, a kWh more and a kWh less have different prices, and a plain dual may be either or
    anything between. A fuel that is not in use would then seem to be free.
    """
    count, more_kw = balances.size, np.zeros(matrix.shape[0])
    more_kw[balances] = _MORE_DEMAND_KW
    unserved = sparse.csr_array((np.ones(count), (balances, np.arange(count))), shape=(more_kw.size, count))
    raised = Bounds(
        low=np.append(bounds.low, np.zeros(count)),
        high=np.append(bounds.high, np.full(count, 2 * _MORE_DEMAND_KW)),
        row_low=bounds.row_low + more_kw,
        row_high=bounds.row_high + more_kw,
        cost=np.append(bounds.cost, np.full(count, unserved_price)),
    )
    duals = solve_linear_once("glop", sparse.hstack([matrix, unserved]), raised).duals
    if duals is None:
        raise RunError("the marginal prices of a plan could not be found, as its linear program did not solve")
    return duals
