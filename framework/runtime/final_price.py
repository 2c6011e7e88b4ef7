"""The final energy price: what a delivered kWh costs the site, which loads may answer.

Price depends on dispatch and dispatch on price, so the perfect-foresight plan is iterated to a fixed point.
The prices are then announced for the whole run, like a day-ahead tariff.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from hubloop.controllers.optimal import Optimum
from hubloop.core.carriers import TOLERANCE_KW
from hubloop.core.device import stand_in_of
from hubloop.core.errors import RunError
from hubloop.core.timeline import Floats
from hubloop.core.traits import systems_of, traits_of
from hubloop.scenarios.scenario import Scenario
from hubloop.simulators.load import Load

# Each costs a solve of the whole run. One that has not settled by then keeps its best prices, and the result says so.
_MOST_ITERATIONS = 40
# As a share of the reference price.
_TOLERANCE = 1e-6

Prices = dict[str, Floats]


@dataclass(frozen=True)
class FixedPoint:
    """Holds the prices that the iteration ended with, and how well they fit."""

    # By load.
    prices: Prices
    iterations: int
    # The largest difference, per kWh, between an announced price and the one that the dispatch gives.
    residual: float
    converged: bool


def settle_final_prices(scenario: Scenario, optimum_at: Callable[[Prices], Optimum]) -> FixedPoint | None:
    """Return the prices that the optimum at those prices gives back, or None where no load answers the final price.

    This is a damped fixed-point iteration: price += weight * (the optimum's price - price). The weight starts at 1,
    and halves, down to 1/16, whenever the residual does not fall.
    """
    loads = {
        name: (load.carrier, load.tariff.reference_price)
        for name, load in scenario.devices.items()
        if isinstance(load, Load) and load.tariff and load.tariff.is_final
    }
    if not loads:
        return None
    prices = {name: reference for name, (_, reference) in loads.items()}
    tolerance = _TOLERANCE * max(float(reference.max()) for reference in prices.values())
    best, weight, last_residual = (np.inf, prices), 1.0, np.inf
    for iteration in range(1, _MOST_ITERATIONS + 1):
        found = _carrier_prices(scenario, optimum_at(prices))
        # An hour with no supply to price leaves its users at the reference.
        targets = {name: np.where(np.isnan(found[c]), reference, found[c]) for name, (c, reference) in loads.items()}
        residual = max(float(abs(targets[name] - prices[name]).max()) for name in loads)
        if residual <= tolerance:
            return FixedPoint(prices, iteration, residual, True)
        best = min(best, (residual, prices), key=lambda attempt: attempt[0])
        # Shorter steps calm an iteration that swings between two dispatches.
        weight, last_residual = weight if residual < last_residual else max(weight / 2, 1 / 16), residual
        prices = {name: prices[name] + weight * (targets[name] - prices[name]) for name in loads}
    return FixedPoint(best[1], _MOST_ITERATIONS, best[0], False)


def _carrier_prices(scenario: Scenario, best: Optimum) -> Prices:
    """Return each carrier's price in each step: purchases over the energy supplied, storage aside.

    A converter passes the cost of its input on to its outputs in proportion to their energy. So for each carrier,

        price * supplied = purchases + sum(another carrier's price * the input of it that is passed on)

    The two sides of an inverter count as one carrier, whose supply is less by the inverter's losses.
    """
    if best.plan is None or best.costs is None:
        raise RunError(f"the final energy price needs the optimum, whose solve {best.solution.status}")
    systems = systems_of(scenario.devices)
    numbers = {system: number for number, system in enumerate(dict.fromkeys(systems[c] for c in scenario.carriers))}
    position = {carrier: numbers[system] for carrier, system in systems.items()}
    steps, size = scenario.timeline.count, len(numbers)
    supplied_kw, generated_kw, purchases = np.zeros((3, steps, size))
    flows_kw, passed_on_kw = best.plan.flows_kw(), np.zeros((steps, size, size))
    for name, device in scenario.devices.items():
        if device.role in ("storage", "load"):
            continue
        if sides := traits_of(stand_in_of(device) or device).joined_carriers:
            supplied_kw[:, position[sides[0]]] -= _losses_beside_storage_kw(name, sides, scenario, flows_kw)
            continue
        power_kw = np.zeros((steps, size))
        for carrier in device.carriers():
            power_kw[:, position[carrier]] += flows_kw.get((name, carrier), 0.0)
        out_kw, in_kw = power_kw.clip(0), (-power_kw).clip(0)
        shares = out_kw / np.maximum(out_kw.sum(axis=1, keepdims=True), TOLERANCE_KW)
        supplied_kw += out_kw
        generated_kw += out_kw * (device.role == "generation")
        passed_on_kw += shares[:, :, None] * in_kw[:, None, :]
        if (name, "purchases") in best.costs:
            purchases += shares * best.costs[name, "purchases"][:, None] / scenario.timeline.step_h
    # Where dumping is free, the solver may as well dump PV as curtail it, and that must not change a price.
    for carrier, number in position.items():
        dumped_kw = np.minimum(-flows_kw.get(("dumped", carrier), 0.0), generated_kw[:, number])
        supplied_kw[:, number] -= dumped_kw
        generated_kw[:, number] -= dumped_kw
    balance = supplied_kw[:, :, None] * np.eye(size) - passed_on_kw
    prices = np.where(supplied_kw > TOLERANCE_KW, (np.linalg.pinv(balance) @ purchases[:, :, None])[:, :, 0], np.nan)
    return {carrier: prices[:, number] for carrier, number in position.items()}


def _losses_beside_storage_kw(
    inverter: str, sides: tuple[str, ...], scenario: Scenario, flows_kw: Mapping[tuple[str, str], Floats]
) -> Floats:
    """Return an inverter's losses, less the share that the storages on its DC side cause."""
    ac_kw, dc_kw = (flows_kw[inverter, side] for side in sides)
    storages = [name for name, device in scenario.devices.items() if device.role == "storage"]
    storage_kw = sum(flows_kw.get((name, sides[1]), 0.0) for name in storages)
    storage_share = np.divide(-storage_kw, dc_kw, out=np.zeros_like(dc_kw), where=dc_kw != 0).clip(0, 1)
    return np.asarray(-(ac_kw + dc_kw) * (1 - storage_share))
