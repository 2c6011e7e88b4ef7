"""This module holds what hubloop asks of its built-in device kinds beyond the `Device` contract.

A kind inherits the mixins that it needs. Generic code asks through `traits_of`, `checks_of`, `estimates_of` and
`accounting_of`, which give the defaults for any other device. It never reads a device's fields by name, since a
plug-in's field may have any name.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hubloop.core.device import Device, stand_in_of
from hubloop.core.penalties import EmissionRule, Penalties
from hubloop.core.timeline import Floats, Timeline


class Traits(NamedTuple):
    """Traits are the facts about a device that follow from its keys."""

    # The carriers that it can feed.
    supplies: tuple[str, ...] = ()
    # The carriers of which it needs one in order to feed any.
    converts_from: tuple[str, ...] = ()
    # The carriers between which it passes power both ways, and which so count as one, such as AC and DC.
    joined_carriers: tuple[str, ...] = ()
    # The set-points that it obeys beside its kind's `setpoint_keys`.
    extra_setpoint_keys: tuple[str, ...] = ()
    # Its series that a controller learns only after each step, unless `forecast` or `model` says what to expect.
    learned_afterwards: tuple[str, ...] = ()
    # Whether its own rules can force it to draw power that is not a user's demand.
    may_have_to_draw: bool = False
    # Whether it may draw only the site's PV and wind output. Its block says so with `block.own_generation_kw`.
    is_held_to_own_generation: bool = False
    # Whether it is a load that can catch up later, so that real time may revise its draw.
    is_flexible_demand: bool = False
    # `pv` or `wind`, for generation that follows the weather. PV is dark at night.
    weather_source: str | None = None
    # The rating of the series that `forecast_key` names. Forecast errors are shares of it.
    series_rating_kw: float | None = None
    # The power at the bus for each kW of that series.
    power_per_series_kw: float = 1.0


class HasTraits:
    """A kind with this mixin states its traits. The defaults are those of a consumer."""

    def traits(self) -> Traits:
        """Return its traits. They are not cached, since `model_copy` would carry them over to other keys."""
        return Traits()


class InputChecks:
    """These checks need more than a device's own keys. One that fails raises InputError."""

    def check_with_stand_in(self) -> None:
        """Check what must wait until `planned_as` has been read."""

    def check_links(self, devices: Mapping[str, Device]) -> None:
        """Check the keys that name other devices."""

    def check_as_model_of(self, plant: Device) -> None:
        """Check that a controller that believes these keys could plan from that device's state."""

    def check_bounded(self, penalties: Penalties, emissions: Mapping[str, EmissionRule], timeline: Timeline) -> None:
        """Check that it cannot earn without limit."""

    def input_warnings(self, timeline: Timeline) -> list[str]:
        """Return what looks wrong in keys that are valid."""
        return []

    def link_warnings(self, devices: Mapping[str, Device]) -> list[str]:
        """Return what looks wrong once the other devices are known."""
        return []

    def idle_keys(self) -> dict[str, str]:
        """Return the keys that have no effect beside its others, each with the words that follow "has no effect"."""
        return {}

    def needs_supply_of(self, carrier: str, supplied: Collection[str]) -> bool:
        """Return whether a site is at fault if nothing can supply this carrier, given those that can be supplied."""
        return False

    def key_of_carrier(self, carrier: str) -> tuple[str, ...]:
        """Return the key that names this carrier, for a message."""
        return ("carrier",)


class Estimates:
    """Estimates bound a device's prices, yields and supply. Default penalties and forced stops follow from them."""

    def highest_price(self, timeline: Timeline) -> float:
        """Return the largest size of any of its prices per kWh."""
        return 0.0

    def highest_marginal_costs(self, timeline: Timeline, emission_prices: Mapping[str, float]) -> dict[str, float]:
        """Return the most that one more kWh of each carrier through it can cost, with a new peak and emissions."""
        return {}

    def shortfall_per_kwh(self) -> float:
        """Return the most kWh of shortfall that it can be spared by one more kWh from the bus."""
        return 1.0

    def yield_ranges(self) -> dict[tuple[str, str], tuple[float, float]]:
        """Return the least and the most kWh that one more kWh gives, for each input and output that it converts."""
        return {}

    def most_supply_kw(
        self, carrier: str, steps: slice, series: Floats | None, input_kw: Floats | float
    ) -> Floats | float:
        """Return a limit to what it can feed in these steps, from any state, given its series and this input."""
        return np.inf


class Accounting:
    """Accounting says how a device's power enters the bill and the key figures."""

    def bills_by_period(self, columns: Mapping[str, Floats], timeline: Timeline) -> Iterable[dict[str, Any]]:
        """Return each period's bill from its columns of the time series, if a utility bills it."""
        return []

    def utility_import_kw(self, bus_kw: Floats) -> Floats:
        """Return what the utility delivers to a connection, so that this much reaches the bus."""
        return bus_kw

    def sheddable_part_kw(self, draw_kw: Floats) -> Floats:
        """Return the part of a load's draw that goes unserved in a shortage. The rest is put off."""
        return draw_kw


def traits_of(device: Device) -> Traits:
    """Return a device's traits. Of a plug-in nothing is known, so it may feed or draw any of its carriers."""
    if isinstance(device, HasTraits):
        return device.traits()
    return Traits(supplies=device.carriers(), may_have_to_draw=True)


def daily_timeline(device: Device, timeline: Timeline) -> Timeline:
    """Return the timeline by whose time of day a device's power repeats.

    People live by the clock, but the sun and the wind do not change with it.
    """
    return replace(timeline, timezone="UTC") if traits_of(device).weather_source else timeline


def checks_of(device: Device) -> InputChecks:
    """Return a device's input checks, or checks that always pass."""
    return device if isinstance(device, InputChecks) else InputChecks()


def estimates_of(device: Device) -> Estimates:
    """Return the estimates of a device, or of the built-in kind that it is planned as."""
    planned = stand_in_of(device) or device
    return planned if isinstance(planned, Estimates) else Estimates()


def accounting_of(device: Device) -> Accounting:
    """Return a device's accounting, or the plain one that takes its power as it is."""
    return device if isinstance(device, Accounting) else Accounting()


def accepted_setpoints(device: Device) -> tuple[str, ...] | None:
    """Return the set-points that a device obeys, or None if it takes any."""
    if device.setpoint_keys is None:
        return None
    return (*device.setpoint_keys, *traits_of(device).extra_setpoint_keys)


def systems_of(devices: Mapping[str, Device]) -> dict[str, str]:
    """Return the system that each carrier belongs to. Carriers that inverters join form one, named after an AC side."""
    systems = {carrier: carrier for device in devices.values() for carrier in device.carriers()}
    for device in devices.values():
        if sides := [systems[side] for side in traits_of(stand_in_of(device) or device).joined_carriers]:
            systems |= {carrier: sides[0] for carrier, system in systems.items() if system in sides}
    return systems


def joined_with(carrier: str, devices: Mapping[str, Device]) -> list[str]:
    """Return this carrier and those that inverters join to it."""
    systems = {carrier: carrier} | systems_of(devices)
    return [side for side, system in systems.items() if system == systems[carrier]]


class OwnGenerationPool(NamedTuple):
    """A pool holds the generators whose output a device may draw, and its rivals for that output."""

    generators: list[str]
    rivals: list[str]


def own_generation_pools(devices: Mapping[str, Device]) -> dict[str, OwnGenerationPool]:
    """Return the pool of each device that is held to own generation.

    Its generators are the PV and wind that can reach it, on its carrier or through converters.
    A kWh can be stored once and sold once. So a storage's rivals are storages, and a meter's are meters: those that
    have no other generators than its own.
    """
    traits = {name: traits_of(stand_in_of(device) or device) for name, device in devices.items()}
    generators = {}
    for name in (name for name, device in devices.items() if traits_of(device).is_held_to_own_generation):
        sources = set(devices[name].carriers())
        while more := {c for t in traits.values() if sources & {*t.supplies} for c in t.converts_from} - sources:
            sources |= more
        generators[name] = [other for other, t in traits.items() if t.weather_source and sources >= {*t.supplies}]
    pools = {}
    for name, pooled in generators.items():
        alike = (other for other in generators if other != name and devices[other].role == devices[name].role)
        pools[name] = OwnGenerationPool(pooled, [other for other in alike if {*generators[other]} <= {*pooled}])
    return pools
