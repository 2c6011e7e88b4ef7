"""This module searches for the front with pymoo's NSGA-II.

A genome asks for set-points. It is repaired into the feasible plan whose set-points are nearest to those.
"""

from collections.abc import Callable
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
from scipy import sparse

from hubloop.controllers.milp.problem import Bounds, Structure
from hubloop.controllers.optimal import optimum_solver
from hubloop.core.errors import bad_input
from hubloop.core.timeline import HOUR_S, Floats
from hubloop.studies.pareto.measures import non_dominated
from hubloop.studies.pareto.trade_off import TradeOff, with_rows

# Weights beside the 1 for each kW that a set-point is away from its gene.
# Without this one, burning energy by charging and discharging at once looks near, and calls for a MILP.
_PAIR_WEIGHT = 0.25
# As in the hub, PV and wind give way last.
_CURTAIL_WEIGHT = 0.3
# Keeps what no gene decides, such as buying only to sell again, from being larger than it must.
_TURNOVER_WEIGHT = 1e-3


def require_pymoo() -> None:
    if find_spec("pymoo") is None:
        raise bad_input("the method nsga2 needs pymoo", 'Install it with: pip install "hubloop[nsga2]"')


def nsga2_front(
    problem: TradeOff, population: int, generations: int, seed: int, advance_to: Callable[[int], None]
) -> list[Floats]:
    """Return the last generation's best plans, cheapest first. The search starts from random genes."""
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.config import Config
    from pymoo.core.problem import Problem

    # pymoo would print this on standard output.
    Config.warnings["not_compiled"] = False
    repair = Repair(problem)
    if not repair.genes:
        return [repair(np.zeros(0))]
    search = NSGA2(pop_size=population)
    genomes = Problem(n_var=repair.genes, n_obj=2, xl=0.0, xu=1.0)
    search.setup(genomes, termination=("n_gen", generations), seed=seed)
    for done in range(1, generations + 1):
        # There are no offspring once mating yields nothing but copies.
        if (offspring := search.ask()) is None:
            break
        for individual in offspring:
            plan = repair(individual.X)
            individual.set("F", np.array(problem.objectives(plan))).set("plan", plan)
        search.tell(infills=offspring)
        advance_to(done)
    return [search.pop[number].get("plan") for number in non_dominated(search.pop.get("F"))]


class Repair:
    """A repair turns a genome into a feasible plan. A gene, from 0 to 1, places one set-point in its range for one
    hour.

    The repair does not see how high a price or an emission factor is, so finding good plans is left to the search.
    """

    def __init__(self, problem: TradeOff) -> None:
        self._problem, formulation = problem, problem.program.formulation
        timeline, bounds, structure = formulation.site.timeline, problem.bounds, problem.structure
        factors, _ = problem.by_step(formulation.setpoints[key] for key in _searched_setpoints(problem))
        low_kw, high_kw = _ranges(problem, factors)
        rows = np.flatnonzero(high_kw > low_kw)
        self._low_kw, self._width_kw = low_kw[rows], (high_kw - low_kw)[rows]
        setpoint, step = np.divmod(rows, timeline.count)
        hour_of_run = step * timeline.step_s // HOUR_S
        genes, self._gene_of = np.unique(setpoint * timeline.count + hour_of_run, return_inverse=True)
        self.genes: int = genes.size
        weights = _TURNOVER_WEIGHT * ((problem.cost != 0) | (problem.emissions != 0))
        weights[np.unique(structure.pairs)] += _PAIR_WEIGHT
        generators = [name for name, device in formulation.site.devices.items() if device.role == "generation"]
        generated, _ = problem.by_step(flow for (name, _), flow in formulation.flows.items() if name in generators)
        weights -= _CURTAIL_WEIGHT * generated.sum(axis=0)
        # Each searched set-point, less what it lies above its gene, plus what it lies below, equals its gene.
        above, extra = sparse.eye_array(rows.size), np.zeros(2 * rows.size)
        matrix = sparse.block_array([[structure.matrix, None, None], [factors[rows], -above, above]], format="csr")
        is_binary = np.append(structure.is_binary, extra > 0)
        nearest = Structure(matrix, is_binary, structure.pairs, structure.pair_family)
        self._solver = optimum_solver(nearest, problem.settings)
        self._bounds: Bounds = replace(
            bounds,
            low=np.append(bounds.low, extra),
            high=np.append(bounds.high, extra + np.inf),
            cost=np.append(weights, extra + 1),
        )

    def __call__(self, genome: Floats) -> Floats:
        """Return the feasible plan with the least sum of distances from the genome's set-points."""
        wanted_kw = self._low_kw + self._width_kw * genome[self._gene_of]
        values = self._problem.solved(self._solver, with_rows(self._bounds, wanted_kw, wanted_kw))
        return values[: self._problem.cost.size]


def _searched_setpoints(problem: TradeOff) -> list[tuple[str, str]]:
    """Return the set-points that have genes.

    Generation has none, as it follows the weather, and nor has each carrier's first connection, which takes up the
    balance.
    """
    formulation = problem.program.formulation
    devices = formulation.site.devices
    balancing = {d.carriers(): name for name, d in reversed(list(devices.items())) if d.role == "connection"}
    return [
        (name, key)
        for name, key in formulation.setpoints
        if name in devices and devices[name].role != "generation" and name not in balancing.values()
    ]


def _ranges(problem: TradeOff, factors: sparse.csr_array) -> tuple[Floats, Floats]:
    """Return the lowest and highest value of each row, without its constant.

    A variable that has no limit is given the site's largest power as one.
    """
    bounds = problem.bounds
    flows, fixed_kw = problem.by_step(problem.program.formulation.flows.values())
    limits = np.nan_to_num(np.maximum(abs(bounds.low), abs(bounds.high)), posinf=0)
    most_kw = float((abs(flows) @ limits + abs(fixed_kw)).max())
    low, high = (np.nan_to_num(side, posinf=most_kw, neginf=-most_kw) for side in (bounds.low, bounds.high))
    rising, falling = factors.maximum(0), factors.minimum(0)
    return rising @ low + falling @ high, rising @ high + falling @ low
