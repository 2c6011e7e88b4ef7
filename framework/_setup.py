"""What all runs of one scenario share: the plant, the controllers' view of it, and the optimum."""

from collections.abc import Mapping
from functools import cached_property
from typing import cast

import numpy as np

from hubloop._kinds import Device
from hubloop.controllers._optimal import Optimum, optimum
from hubloop.controllers._site import Site
from hubloop.scenarios._device import Parameters
from hubloop.scenarios._faults import Faults
from hubloop.scenarios._kinds.connection import ConnectionParameters
from hubloop.scenarios._scenario import Scenario
from hubloop.simulators._power_flow import carried_kw


class Setup:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.timeline, self.carriers = scenario, scenario.timeline, scenario.carriers
        self.plant = cast(Mapping[str, Device], self._behind_tie_line(scenario.devices))

    @cached_property
    def true_site(self) -> Site:
        return Site(self.timeline, self.plant, self.carriers, self.scenario.penalties)

    @cached_property
    def believed_site(self) -> Site:
        scenario = self.scenario
        devices = self._behind_tie_line({**scenario.devices, **scenario.beliefs})
        for name in scenario.forecasts:
            unknown = {str(devices[name].forecast_key): np.full(self.timeline.count, np.nan)}
            devices[name] = devices[name].model_copy(update=unknown)
        return Site(self.timeline, devices, self.carriers, scenario.penalties, scenario.forecasts)

    def optimum(self) -> Optimum:
        state = {name: device.initial_state() for name, device in self.plant.items()}
        return optimum(self.true_site, state, self.scenario.controller.settings)

    def _behind_tie_line(self, devices: Mapping[str, Parameters]) -> dict[str, Parameters]:
        devices, network = dict(devices), self.scenario.network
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
