"""What all runs of one scenario share: the plant, the controllers' view of it, and the optimum."""

from collections.abc import Mapping
from functools import cached_property
from typing import cast

import numpy as np

from hubloop._final_price import Prices, priced, settle_final_prices
from hubloop._kinds import Device
from hubloop.controllers._optimal import Optimum, optimum
from hubloop.controllers._site import Site
from hubloop.scenarios._device import Parameters
from hubloop.scenarios._faults import Faults
from hubloop.scenarios._kinds.connection import ConnectionParameters
from hubloop.scenarios._scenario import Scenario
from hubloop.simulators._device_run import starting_state
from hubloop.simulators._power_flow import carried_kw


class Setup:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.timeline, self.carriers = scenario, scenario.timeline, scenario.carriers
        self.final_price = settle_final_prices(scenario, lambda prices: self._optimum(self._true_site(prices)))
        self._prices = self.final_price.prices if self.final_price else {}
        devices = cast(Mapping[str, Device], self._on_site(scenario.devices, self._prices))
        self.plant = {name: device.installed_among(devices, self.timeline) for name, device in devices.items()}

    @cached_property
    def true_site(self) -> Site:
        return self._true_site(self._prices)

    @cached_property
    def believed_site(self) -> Site:
        scenario = self.scenario
        devices = self._on_site({**scenario.devices, **scenario.beliefs}, self._prices)
        devices = {name: device.as_known(has_foresight=False) for name, device in devices.items()}
        for name in scenario.forecasts:
            unknown = {str(devices[name].forecast_key): np.full(self.timeline.count, np.nan)}
            devices[name] = devices[name].model_copy(update=unknown)
        return Site(self.timeline, devices, self.carriers, scenario.penalties, scenario.forecasts, scenario.emissions)

    def optimum(self) -> Optimum:
        return self._optimum(self.true_site)

    def _optimum(self, site: Site) -> Optimum:
        devices = cast(Mapping[str, Device], self.scenario.devices)
        state = {name: starting_state(device, self.timeline) for name, device in devices.items()}
        return optimum(site, state, self.scenario.controller.settings)

    def _true_site(self, prices: Prices) -> Site:
        scenario = self.scenario
        devices = {n: d.as_known(has_foresight=True) for n, d in self._on_site(scenario.devices, prices).items()}
        return Site(self.timeline, devices, self.carriers, scenario.penalties, {}, scenario.emissions)

    def _on_site(self, devices: Mapping[str, Parameters], prices: Prices) -> dict[str, Parameters]:
        """The devices at the final energy prices, and behind the tie-line."""
        devices, network = priced(devices, prices, self.scenario), self.scenario.network
        if network is None:
            return devices
        connection = cast(ConnectionParameters, devices[network.connection])
        faults = Faults(self.scenario.document)
        with faults.at("network"):
            # Also where nothing is enforced, this finds an unknown cable before the run and not after it.
            wanted_kw = (connection.import_limit_kw, -connection.export_kw) if network.enforce else (0.0, 0.0)
            limits_kw = [carried_kw(network, power_kw) for power_kw in wanted_kw]
            if network.enforce:
                devices[network.connection] = connection.limited_to(*limits_kw)
        faults.raise_any()
        return devices
