"""This module finds what a kWh of shed demand is worth elsewhere, so that no price or weight makes shedding pay."""

from collections.abc import Mapping

from hubloop.core.device import Device
from hubloop.core.limits import LARGEST_NUMBER
from hubloop.core.penalties import EmissionRule, Penalties
from hubloop.core.timeline import Timeline
from hubloop.core.traits import estimates_of, traits_of

# Real routes, such as gas to electricity to heat to cooling, are no longer.
_MOST_CONVERSIONS = 4
_ROLES_WITHOUT_SHORTFALL = ("connection", "generation", "converter")
_ROLES_WITHOUT_DEMAND = (*_ROLES_WITHOUT_SHORTFALL, "storage")
# These rank the evils: shedding demand is worse than a shortfall, and that is worse than dumping.
_PENALTY_MULTIPLES = {"unserved": 100, "dumped": 10, "shortfall": 50}
# The penalty lies a quarter above what shedding can save, which leaves room for small costs such as wear.
_MARGIN = 1.25


def freed_per_shed_kwh(devices: Mapping[str, Device]) -> dict[str, float]:
    """Return the most kWh of each carrier that shedding one kWh of any demand can free. It is at least 1.

    A kWh that is shed spares a converter's input, or feeds another converter. With a genset of 25 % efficiency, a kWh
    of electricity frees 4 kWh of gas; with a heat pump, it makes the COP's worth of heat.
    """
    gains: dict[str, dict[str, float]] = {}
    for device in devices.values():
        for (source, product), (lowest, highest) in estimates_of(device).yield_ranges().items():
            for start, end, gain in ((source, product, highest), (product, source, 1 / lowest if lowest else 0.0)):
                from_start = gains.setdefault(start, {})
                from_start[end] = max(from_start.get(end, 0.0), gain)
    freed = {carrier: 1.0 for device in devices.values() for carrier in device.carriers()}
    demanded = {c for device in devices.values() if device.role not in _ROLES_WITHOUT_DEMAND for c in device.carriers()}
    for carrier in demanded:
        # The best route to each carrier so far: the kWh at its end, and the carriers that it has passed.
        routes = {carrier: (1.0, frozenset({carrier}))}
        for _ in range(_MOST_CONVERSIONS):
            for start, (kwh, passed) in list(routes.items()):
                for end, gain in gains.get(start, {}).items():
                    if end not in passed and (end not in routes or kwh * gain > routes[end][0]):
                        routes[end] = (kwh * gain, passed | {end})
        freed |= {end: max(freed[end], kwh) for end, (kwh, _) in routes.items()}
    return freed


def default_penalties(devices: Mapping[str, Device], timeline: Timeline) -> dict[str, float]:
    """Return the penalties that apply unless they are stated, as multiples of the site's highest price."""
    price = max((estimates_of(device).highest_price(timeline) for device in devices.values()), default=0.0) or 1.0
    return {key: min(multiple * price, LARGEST_NUMBER) for key, multiple in _PENALTY_MULTIPLES.items()}


def above_what_shedding_saves(
    penalties: Penalties, devices: Mapping[str, Device], emissions: Mapping[str, EmissionRule], timeline: Timeline
) -> Penalties:
    """Return the penalties with `unserved` raised above the most that one shed kWh can take off the bill.

    It can spare the marginal costs of the dearest device of each role, discomfort included. Or it can go to a device
    that would otherwise be left with a shortfall, or let a unit turn down whose other output is dumped.
    """
    emission_prices = {
        pollutant: rule.price + (0.0 if rule.cap_kg is None else rule.price_above_cap(penalties))
        for pollutant, rule in emissions.items()
    }
    freed_kwh, by_role, shortfall_kwh = freed_per_shed_kwh(devices), dict[str, float](), 0.0
    for device in devices.values():
        estimates = estimates_of(device)
        for carrier, price in estimates.highest_marginal_costs(timeline, emission_prices).items():
            by_role[device.role] = max(by_role.get(device.role, 0.0), price * freed_kwh[carrier])
        if device.role not in _ROLES_WITHOUT_SHORTFALL:
            most_freed_kwh = max(freed_kwh[carrier] for carrier in device.carriers())
            shortfall_kwh = max(shortfall_kwh, estimates.shortfall_per_kwh() * most_freed_kwh)
    outputs = [traits_of(device).supplies for device in devices.values() if device.role == "converter"]
    dumped_kwh = max((freed_kwh[carrier] for both in outputs if len(both) > 1 for carrier in both), default=0.0)
    saved = max(sum(by_role.values()), shortfall_kwh * penalties.shortfall, dumped_kwh * penalties.dumped)
    return penalties.model_copy(update={"unserved": min(max(penalties.unserved, _MARGIN * saved), LARGEST_NUMBER)})
