"""This module keeps power in hand against a wrong forecast.

On each carrier, the headroom that devices declare must cover a share of the forecast generation and load. An
inverter passes headroom from one side to the other. A missing reserve has a price, which is high enough to start a unit
and too low to shed load or miss a target for it.
"""

from functools import partial

import numpy as np

from hubloop.core.block import Block, Formulation
from hubloop.core.carriers import SITE
from hubloop.core.site import Situation
from hubloop.core.timeline import HOUR_S, Floats
from hubloop.core.traits import traits_of
from hubloop.scenarios.sections import Reserve

# The reserve is kept over the coming hours only: later plans see to the rest.
_LEAST_WINDOW_H = 6.0
# What a kW that is missing throughout that window costs, as a share of the penalty for a kWh. Below 1, no load is
# shed to keep the reserve.
_PRICE_SHARE = 0.8


def require_reserve(formulation: Formulation, reserve: Reserve) -> None:
    """Add for each carrier the soft constraint: headroom + missing >= the shares of the forecasts."""
    site, block = formulation.site, Block(formulation, SITE)
    window_h = max(_LEAST_WINDOW_H, 2 * formulation.reserve_hours)
    penalty = min(site.penalties.unserved, site.penalties.shortfall or site.penalties.unserved)
    role_shares = {"generation": reserve.generation, "load": reserve.load}
    inverter_sides = {side for device in site.devices.values() for side in traits_of(device).joined_carriers}
    for carrier in site.carriers:
        shares = {
            name: role_shares[device.role] * traits_of(device).power_per_series_kw
            for name, device in site.devices.items()
            if device.forecast_key and role_shares.get(device.role) and device.carriers()[0] == carrier
        }
        # A side that needs no reserve still cannot pass on more headroom than it has.
        if shares or carrier in inverter_sides:
            needed_kw = block.known(partial(_needed_kw, shares, site.timeline.steps(window_h * HOUR_S)))
            missing_kw = block.variable(high=needed_kw)
            block.require(sum(formulation.headroom[carrier], missing_kw + 0.0) >= needed_kw)
            block.discourage(missing_kw * (_PRICE_SHARE * penalty / window_h * block.hours))


def _needed_kw(shares: dict[str, float], window_steps: int, situation: Situation, steps: int) -> Floats:
    """Return the reserve that each of a plan's steps needs, which is 0 beyond the window."""
    needed_kw, count = np.zeros(steps), min(steps, window_steps)
    for name, share in shares.items():
        needed_kw[:count] += share * situation.forecast(name, count).clip(0) * situation.in_service(name, count)
    # A step that has been measured, or an outcome, is what the reserve was kept for.
    needed_kw[0] *= not situation.measured
    return needed_kw * (not situation._is_outcome)
