"""This module bounds how much of a carrier a site could supply, whatever a controller decides.

A unit whose least input is above this must stop, so a plan can count on that stop as it does on an outage. The limit
leaves out all that depends on decisions: a storage counts at full power, and a unit as running.
"""

from collections.abc import Callable

import numpy as np

from hubloop.core.device import forecast_series
from hubloop.core.outage import out_of_service
from hubloop.core.site import Site, Situation
from hubloop.core.timeline import Floats
from hubloop.core.traits import estimates_of, traits_of

# By a device's name: 1 where it is in service and 0 elsewhere, and its forecast series if it has one.
_Conditions = Callable[[str], tuple[Floats, Floats | None]]


def expected_supply_limit_kw(situation: Situation, consumer: str, carrier: str, steps: int) -> Floats:
    """Return the limit for the steps of one plan, under its forecasts and the outages that it knows of."""
    site = situation.site

    def conditions(name: str) -> tuple[Floats, Floats | None]:
        series = situation.forecast(name, steps) if site.devices[name].forecast_key else None
        return situation.in_service(name, steps), series

    return _limit_kw(site, carrier, slice(situation.index, situation.index + steps), conditions, {consumer})


def supply_limit_range_kw(site: Site, consumer: str, carrier: str) -> tuple[Floats, Floats]:
    """Return the lowest and the highest limit that any plan may expect, for each step of the run.

    At the lowest, every forecast series is 0 and every device with an unannounced outage is out.
    """

    def limit_kw(is_lowest: bool) -> Floats:
        def conditions(name: str) -> tuple[Floats, Floats | None]:
            device = site.devices[name]
            may_fail = is_lowest and any(not outage.announced for outage in device.outages)
            series = forecast_series(device) if device.forecast_key else None
            if series is not None:
                series = np.where(np.isnan(series) | (name in site.misjudged), 0.0 if is_lowest else np.inf, series)
            return np.where(out_of_service(device.outages, site.timeline) | may_fail, 0.0, 1.0), series

        return _limit_kw(site, carrier, slice(0, site.timeline.count), conditions, {consumer})

    return limit_kw(is_lowest=True), limit_kw(is_lowest=False)


def _limit_kw(site: Site, carrier: str, steps: slice, conditions: _Conditions, downstream: set[str]) -> Floats:
    """Add up what all sources of a carrier can give, following each converter back to its own input.

    `downstream` names the devices that this supply would feed, which so cannot be its source.
    """
    total_kw = np.zeros(steps.stop - steps.start)
    for name, device in site.devices.items():
        if name in downstream or carrier not in traits_of(device).supplies:
            continue
        in_service, series = conditions(name)
        inputs = [source for source in traits_of(device).converts_from if source != carrier]
        input_kw = _limit_kw(site, inputs[0], steps, conditions, downstream | {name}) if len(inputs) == 1 else np.inf
        total_kw += np.where(in_service > 0, estimates_of(device).most_supply_kw(carrier, steps, series, input_kw), 0.0)
    return total_kw
