"""The day-ahead bid that costs least over the outcomes of the forecasts.

The site's program is stated once for each outcome k, with probability w[k]. Each copy settles its own deviations from
one commitment, which all share:

    minimise    buy_price × bought_ahead − sell_price × sold_ahead + (1 − weight) × Σ w[k] × c[k] + weight × CVaR(c)
    subject to  exchange[k] − short[k] + long[k] = bought_ahead − sold_ahead      in each step of the bid
                the site's constraints, for each copy

Without anything flexible this is the newsvendor problem: the site sells the quantile
(sell_price − long_price) / (short_price − long_price) of its generation. With a storage it hedges less, since each copy
can make up for its own error. As in `two_stage`, a copy knows its whole outcome, which flatters that storage a little.
"""

import time
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
from scipy import sparse

from hubloop.controllers.commitments import planned_bids_kw
from hubloop.controllers.milp.backends import solve_linear_once
from hubloop.controllers.milp.problem import Bounds
from hubloop.controllers.milp.program import Plan
from hubloop.controllers.planner import Planner
from hubloop.controllers.sampling import Paths
from hubloop.controllers.stochastic.two_stage import Risk
from hubloop.core.carriers import TOLERANCE_KW
from hubloop.core.site import Situation
from hubloop.core.timeline import Floats
from hubloop.scenarios.series.forms import value_at
from hubloop.simulators.connection import markets_in


def hedged_bids_kw(
    planner: Planner, situation: Situation, plan: Plan, paths: Paths, risk: Risk, limit_s: float
) -> dict[str, Floats] | None:
    """Return the hedged bids, given the plan on the forecast, or None if the solve fails.

    That plan's own bids stand where `sell_price` is above `buy_price`, as a free bid would speculate on the gap.
    """
    program, bids_kw, committed_kw = plan.program, planned_bids_kw(situation, plan), dict(situation.committed_kw)
    # For each value of a bid that is hedged: its connection and its step.
    hedged: list[tuple[str, int]] = []
    for name, steps in situation.to_commit.items():
        is_free = markets_in(situation.site.devices)[name].market.resale_gain[steps] == 0
        hedged += [(name, step) for step in compress(steps, is_free)]
        # The copies are filled in with a commitment of 0 there, and the shared columns add the real one.
        committed_kw[name] = committed_kw[name].copy()
        committed_kw[name][steps] = np.where(is_free, 0.0, bids_kw[name])
    if not hedged:
        return bids_kw
    outcomes = paths.situations(replace(situation, committed_kw=committed_kw))
    copies = [_as_scheduled(planner.problem(outcome).bounds, plan) for outcome in outcomes]
    site_matrix, count = program.structure.matrix, len(hedged)
    rows = [program.rows.number_of[program.formulation.commitments[name], at - program.first] for name, at in hedged]
    in_rows = sparse.csr_array((np.ones(count), (rows, np.arange(count))), (site_matrix.shape[0], count))
    shared = sparse.vstack([sparse.hstack((-in_rows, in_rows))] * len(copies))
    matrix = sparse.hstack((sparse.block_diag([site_matrix] * len(copies)), shared), format="csr")
    unit, ahead = program.structure.cost_unit, slice(matrix.shape[1] - 2 * count, matrix.shape[1])
    matrix = risk.with_cvar(matrix, [copy.cost for copy in copies], unit)
    bounds = risk.joined(copies, paths.weights, _ahead(situation, hedged), unit).in_units_of(unit)
    values = solve_linear_once("highs", matrix, bounds, time.monotonic() + limit_s).values
    if values is None:
        return None
    for (name, step), bid_kw in zip(hedged, np.subtract(*np.split(values[ahead], 2)), strict=True):
        bids_kw[name][step - situation.to_commit[name].start] = bid_kw
    return bids_kw


def _ahead(situation: Situation, hedged: Sequence[tuple[str, int]]) -> Bounds:
    """Return the limits and costs of the shared columns: all that is bought ahead, and then all that is sold ahead."""
    connections, limits_kw, prices = markets_in(situation.site.devices), [], []
    for name, step in hedged:
        connection, is_working = connections[name], situation.in_service(name, step + 1 - situation.index)[-1]
        limits_kw.append([value_at(limit_kw, step) if is_working else 0.0 for limit_kw in connection.limits_kw()])
        prices.append([connection.buy_price[step], -connection.sell_price[step]])
    high_kw, cost = np.ravel(limits_kw, "F"), np.ravel(prices, "F") * situation.site.timeline.step_h
    return Bounds(np.zeros(cost.size), high_kw, np.zeros(0), np.zeros(0), cost)


def _as_scheduled(bounds: Bounds, plan: Plan) -> Bounds:
    """Return a copy's bounds with the integer choices of the plan on the forecast, as its own are relaxed.

    A unit stays on where that plan has it on. A storage keeps its direction only where prices below 0 would otherwise
    have it charge and discharge at once.
    """
    structure, low, high = plan.program.structure, bounds.low.copy(), bounds.high.copy()
    is_on = structure.is_binary & (plan.decisions > 0.5)
    low[is_on] = high[is_on].clip(max=1)
    cheapest = np.min(list(plan.program.site.supply_prices.values()), axis=0)
    pairs = structure.pairs[cheapest[plan.program.first + plan.program.columns.step[structure.pairs[:, 0]]] < 0]
    unused = pairs[plan.decisions[pairs[:, ::-1]] > TOLERANCE_KW]
    high[unused] = low[unused]
    return replace(bounds, low=low, high=high)
