"""This module finds what a kWh of shed demand is worth elsewhere, so that no price or weight makes shedding pay."""

from collections.abc import Mapping

from hubloop.core.device import Device
from hubloop.core.timeline import Timeline
from hubloop.core.traits import estimates_of

# Real routes, such as gas to electricity to heat to cooling, are no longer.
_MOST_CONVERSIONS = 4
_ROLES_WITHOUT_DEMAND = ("connection", "generation", "converter", "storage")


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


def most_saved_by_shedding(
    devices: Mapping[str, Device], timeline: Timeline, emission_prices: Mapping[str, float]
) -> float:
    """Return the most that one shed kWh can take off the bill, as the sum over the dearest device of each role."""
    freed, by_role = freed_per_shed_kwh(devices), dict[str, float]()
    for device in devices.values():
        for carrier, price in estimates_of(device).highest_marginal_costs(timeline, emission_prices).items():
            by_role[device.role] = max(by_role.get(device.role, 0.0), price * freed[carrier])
    return sum(by_role.values())
