"""This module states a feeder's limits as rows of the plan. `controllers/feeder_cuts.py` chooses and corrects
the cuts.
"""

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from hubloop.controllers.milp.formulation import shed_from
from hubloop.controllers.milp.program import Plan
from hubloop.core.block import Block, Formulation
from hubloop.core.carriers import ELECTRICITY, SITE
from hubloop.core.expression import Expression, Operand, as_expression
from hubloop.core.feeder import MARGIN, Feeder, HeldCut, bus_draw_kw
from hubloop.core.site import Situation
from hubloop.core.timeline import Floats

# The prices of a broken limit, for each kWh that would mend it at the bus that matters most. One that the site breaks
# must lose against shedding load, also at a bus that matters much less.
_BREACH_PER_UNSERVED = 50
# One that is broken without the site is worth curtailing and using storage for, but not shedding load.
_RELIEF_PER_HIGHEST_PRICE = 5


def keep_feeder_limits(formulation: Formulation, cuts: Sequence[HeldCut]) -> None:
    """Add a soft constraint for each cut: its linearised excess, plus its shift, is at most 0.

    Call this last, so that the other variables keep their numbers from one set of cuts to the next.
    """
    site, block = formulation.site, Block(formulation, SITE)
    if site.feeder is None or not cuts:
        return
    for draw_kw in _bus_draws_kw(formulation, site.feeder):
        drawn, fed = block.variable(), block.variable()
        block.require(drawn - fed == draw_kw)
        formulation.bus_draws_kw.append((drawn, fed))
    drawn_kw, fed_kw = zip(*formulation.bus_draws_kw, strict=True)
    is_inherited = site.feeder.is_broken_without_site(np.arange(site.timeline.count))[[h.cut.limit for h in cuts]]
    penalties = site.penalties
    breach_price = _BREACH_PER_UNSERVED * max(penalties.unserved, penalties.shortfall, penalties.dumped)
    relief_price = min(_RELIEF_PER_HIGHEST_PRICE * site.highest_price, penalties.unserved / 2)
    prices = np.where(is_inherited, relief_price / is_inherited.sum(axis=0).clip(1), breach_price)
    for held, price in zip(cuts, prices, strict=True):
        cut, missed_kw = held.cut, block.variable()
        slopes = zip((*drawn_kw, *fed_kw), (*cut.per_drawn_kw, *cut.per_fed_kw), strict=True)
        excess = _total(power_kw * slope for power_kw, slope in slopes if slope) + cut.constant
        # In kW at the bus that matters most, so that the solver's tolerances suit it.
        block.require((excess + block.known(partial(_shift, held)) + MARGIN) / cut.steepest <= missed_kw)
        block.discourage(missed_kw * (price * block.hours))


def planned_draw_kw(plan: Plan, feeder: Feeder) -> Floats:
    """Return the power that a plan draws at each bus, over the program's near part."""
    formulation = plan.program.formulation
    if formulation.bus_draws_kw:
        values = plan.decisions_by_step
        return np.array([values[drawn.number] - values[fed.number] for drawn, fed in formulation.bus_draws_kw])
    power_kw = {name: flow_kw for (name, carrier), flow_kw in plan.flows_kw().items() if carrier == ELECTRICITY}
    demands = {name for name, _, _ in formulation.demands[ELECTRICITY]}
    return bus_draw_kw(feeder, power_kw, demands, power_kw.get("unserved", 0 * power_kw["dumped"]), -power_kw["dumped"])


def _shift(held: HeldCut, situation: Situation, steps: int) -> Floats:
    return held.shift[situation.index : situation.index + steps]


def _bus_draws_kw(formulation: Formulation, feeder: Feeder) -> list[Expression]:
    """Return an expression for each bus's draw. The plan decides at which buses it sheds demand and dumps surplus."""
    block, draws_kw, shed_kw, dumped_kw = Block(formulation, SITE), [], [], []
    for position in range(len(feeder.buses)):
        names = [name for name, at in feeder.position_of.items() if at == position]
        dumped_kw.append(block.variable(where=position in feeder.dump_positions))
        draw_kw = dumped_kw[-1] - _total(formulation.flows.get((name, ELECTRICITY), 0.0) for name in names)
        if demands_kw := [power_kw for name, power_kw, _ in formulation.demands[ELECTRICITY] if name in names]:
            shed_kw.append(shed_from(block, _total(demands_kw)))
            draw_kw -= shed_kw[-1]
        draws_kw.append(draw_kw)
    if shed_kw:
        block.require(_total(shed_kw) == formulation.flows["unserved", ELECTRICITY])
    block.require(_total(dumped_kw) == -formulation.flows["dumped", ELECTRICITY])
    return draws_kw


def _total(parts: Iterable[Operand]) -> Expression:
    return sum(map(as_expression, parts), as_expression(0.0))
