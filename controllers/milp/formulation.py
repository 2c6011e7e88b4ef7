"""This module gathers the devices' blocks, and joins them by a balance for each carrier."""

import numpy as np

from hubloop.core.block import ANY_POWER_KW, Block, Formulation
from hubloop.core.carriers import SITE
from hubloop.core.errors import RunError
from hubloop.core.expression import Expression, Operand, Variable, as_expression
from hubloop.core.penalties import EmissionRule, emitted_key
from hubloop.core.site import Site, Situation
from hubloop.core.timeline import Floats
from hubloop.core.traits import own_generation_pools, traits_of

STARVED = (SITE, "starved")
# Running a unit without its input must lose against shedding all that its output could serve.
_STARVED_PER_UNSERVED = 100
# How much dearer shedding is in the run's first step than in its last, in tie prices. This outweighs a storage's wish
# to stay full.
_SHEDDING_TIES = 2000


def formulate_site(
    site: Site, is_open_ended: bool, issued: frozenset[str] = frozenset(), reserve_hours: float = 0.0
) -> Formulation:
    """Return the variables, constraints and costs of the whole site. `Formulation` explains the other arguments."""
    formulation = Formulation(site, is_open_ended, issued, reserve_hours)
    # Which of two equally cheap plans a solver finds follows from this order, so the meters' is made a fixed one.
    meters = sorted((d.carriers(), name) for name, d in site.devices.items() if d.role == "connection")
    for name, device in ({name: site.devices[name] for _, name in meters} | {**site.devices}).items():
        try:
            device.plan(block := Block(formulation, name))
        except Exception as error:
            raise RunError(f"the planning block of device {name!r} raised {type(error).__name__}: {error}") from error
        if device.outages and not block._knows_outages:
            _stop_in_outages(formulation, block)
    for name, pool in own_generation_pools(site.devices).items():
        outputs_kw = [power_kw for (source, _), power_kw in formulation.flows.items() if source in pool.generators]
        claims_kw = [formulation.own_generation[rival][1] for rival in pool.rivals]
        Block(formulation, name).require(formulation.own_generation[name][0] == sum(outputs_kw) - sum(claims_kw))
    for carrier in site.carriers:
        _balance(formulation, carrier)
    for pollutant, rule in site.emissions.items():
        _limit_emissions(formulation, pollutant, rule)
    return formulation


def _stop_in_outages(formulation: Formulation, block: Block) -> None:
    """Hold a device's power at 0 during its outages, for a block that does not do so itself."""
    allowed_kw = block.in_service() * ANY_POWER_KW
    for (name, _), power_kw in formulation.flows.items():
        if name == block.device:
            block.require(power_kw <= allowed_kw)
            block.require(-power_kw <= allowed_kw)


def shed_from(block: Block, demand_kw: Operand) -> Variable:
    """Add a variable for the part of a demand that is shed. A bound limits it, unless the demand holds decisions."""
    if not any(number >= 0 for number, _ in as_expression(demand_kw).terms):
        return block.variable(high=demand_kw)
    shed_kw = block.variable()
    block.require(shed_kw <= demand_kw)
    return shed_kw


def _unserved_kw(formulation: Formulation, carrier: str) -> Expression:
    """Return the demand that a plan sheds on one carrier.

    Demand that earns nothing is shed as one. Each load that pays has its own share, which forfeits revenue.
    """
    block, demands = Block(formulation, "unserved"), formulation.demands[carrier]
    groups = [demand for demand in demands if demand[2] is not None]
    groups.append(("", sum(power_kw for _, power_kw, price in demands if price is None), None))
    total_kw = as_expression(0.0)
    for name, power_kw, price in groups:
        shed_kw = shed_from(block, power_kw)
        if price is not None:
            Block(formulation, name).cost("revenue", shed_kw * (price * block.hours))
        total_kw += shed_kw
    return total_kw


def _limit_emissions(formulation: Formulation, pollutant: str, rule: EmissionRule) -> None:
    """Price a pollutant, and keep its cap as a soft limit on the sum over the run.

    A plan that ends before the run may use its share of what is left of the cap.
    """
    block, key, cap_kg = Block(formulation, SITE), emitted_key(pollutant), rule.cap_kg
    step_kg = as_expression(0.0)
    for (name, emitted), mass_kg in formulation.emissions.items():
        if emitted == pollutant:
            Block(formulation, name).cost("emissions", mass_kg * rule.price)
            step_kg += mass_kg
    if cap_kg is None:
        return

    def so_far_kg(situation: Situation) -> float:
        return sum(state.get(key, 0.0) for state in situation.state.values())

    def allowance_kg(situation: Situation, steps: int) -> Floats:
        """Return what may be emitted by each step, if the rest of the cap is spread evenly over the rest of the run."""
        shares = np.arange(1.0, steps + 1) / (block.timeline.count - situation.index)
        return so_far_kg(situation) + (cap_kg - so_far_kg(situation)) * shares

    at_start_kg = block.known(lambda situation, steps: (np.arange(steps) == 0) * so_far_kg(situation))
    planned_kg, excess_kg = block.variable(low=-np.inf), block.variable(where=block.is_last)
    allowed_kg, price = block.known(allowance_kg), rule.price_above_cap(block.penalties)
    block.require(planned_kg == planned_kg.lag(1) + at_start_kg + step_kg)
    block.require(planned_kg - excess_kg <= allowed_kg, where=block.is_last)
    block.require_at_horizon(planned_kg <= allowed_kg, price)
    block.cost("emission_excess", excess_kg * price)


def _balance(formulation: Formulation, carrier: str) -> None:
    """Require that a carrier's flows add up to 0 in each step, with unserved and dumped power at their penalties."""
    unserved, dumped, hub = (Block(formulation, name) for name in ("unserved", "dumped", SITE))
    penalties, hours = hub.penalties, hub.hours
    if formulation.demands[carrier]:
        unserved_kw = _unserved_kw(formulation, carrier)
        unserved.supply(carrier, unserved_kw)
        # Of equal shortages take the later one, which may yet not come.
        unserved.discourage(unserved_kw * (np.linspace(_SHEDDING_TIES, 0, hub.timeline.count) * hub.tie_price * hours))
        unserved.setpoint(carrier, unserved_kw)
        unserved.cost("unserved", unserved_kw * (penalties.unserved * hours))
    dumped_kw = dumped.variable()
    dumped.supply(carrier, -dumped_kw)
    dumped.setpoint(carrier, dumped_kw)
    dumped.cost("dumped", dumped_kw * (penalties.dumped * hours))
    # Keeps a plan feasible when a unit that may not stop loses its input. The plant then trips the unit.
    devices = [device for device in formulation.site.devices.values() if carrier in device.carriers()]
    starved_kw = hub.variable(where=any(traits_of(device).may_have_to_draw for device in devices))
    starved_price = _STARVED_PER_UNSERVED * max(penalties.unserved, penalties.shortfall)
    hub.cost(STARVED[1], starved_kw * (starved_price * hours))
    flows_kw = [power_kw for (_, flow_carrier), power_kw in formulation.flows.items() if flow_carrier == carrier]
    formulation.balances[carrier] = len(formulation.rules)
    hub.require(sum(flows_kw, starved_kw + 0.0) == 0.0)
