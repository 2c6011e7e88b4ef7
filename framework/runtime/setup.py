"""What all runs of one scenario share: the plant, the controllers' view of it, and the optimum."""

from collections.abc import Callable, Collection, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from hubloop.controllers.controller import SharedWork
from hubloop.controllers.optimal import Optimum, optimum
from hubloop.core.device import Device, forecast_series, is_disturbance, stand_in_of
from hubloop.core.error_model import Recorded
from hubloop.core.errors import InputError, bad_input
from hubloop.core.guard import prints_to_stderr
from hubloop.core.site import Choice, Site
from hubloop.core.timeline import Floats
from hubloop.runtime.disturbance import Realised, as_disturbance, series_names
from hubloop.runtime.expectation import hidden
from hubloop.runtime.final_price import Prices, priced, settle_final_prices
from hubloop.scenarios.faults import Faults
from hubloop.scenarios.scenario import Scenario
from hubloop.scenarios.uncertain import KeyPath, forecast_name
from hubloop.simulators.connection import Connection
from hubloop.simulators.external.device import OutsideDevice
from hubloop.simulators.forecasts.forecaster import Meter
from hubloop.simulators.forecasts.models import Persistence
from hubloop.simulators.kinds import completed, is_plugin
from hubloop.simulators.network.feeder import AcFeeder
from hubloop.simulators.network.power_flow import carried_kw
from hubloop.simulators.plant.device_run import starting_state

Rehearse = Callable[[Scenario, Mapping[str, Device]], dict[str, Realised]]


def _without_series(model: Choice) -> Choice:
    """A recorded forecast reaches a controller only as it is issued."""
    unknown: dict[str, Floats | None] = {}
    for key, value in model.settings:
        if isinstance(value, np.ndarray):
            unknown[key] = np.full(len(value), np.nan)
        elif isinstance(value, Recorded) or (isinstance(value, list) and value and isinstance(value[0], np.ndarray)):
            unknown[key] = None
    return replace(model, settings=model.settings.model_copy(update=unknown)) if unknown else model


class Setup:
    """`rehearse` runs disturbances by themselves, which takes a set-up of its own. `rehearsal.set_up` makes one."""

    def __init__(self, scenario: Scenario, rehearse: Rehearse) -> None:
        self._rehearse, self.shared_work = rehearse, SharedWork()
        self.scenario, self.timeline, self.carriers = scenario, scenario.timeline, scenario.carriers
        # The series other than a device's power that are forecast, by the forecast's name.
        self.uncertain_series = {
            name: series
            for device in scenario.uncertain.values()
            for name, series in device.series.items()
            if name in scenario.forecasts
        }
        self.plugins = {name: device for name, device in scenario.devices.items() if is_plugin(device)}
        self.outside = {name: device for name, device in self.plugins.items() if isinstance(device, OutsideDevice)}
        self.disturbances = {name: device for name, device in self.plugins.items() if is_disturbance(device)}
        # Whether several runs may be simulated in one world.
        self.can_share_world = not self.outside
        # Why `optimal_cost` is no true bound, in a sentence for each reason.
        self.bound_caveats = [caveat for name in self.plugins if (caveat := self._caveat(name))]
        network = scenario.network
        self.feeder = (
            AcFeeder(network, scenario.devices, self.timeline.count) if network and network.is_feeder else None
        )
        self.enforced_feeder = self.feeder if network and network.enforce else None
        self._last_true_site: tuple[bytes, Site] | None = None
        self.final_price = settle_final_prices(
            scenario, lambda prices: self._optimum(self._true_site(prices, self.rehearsed))
        )
        self._prices = self.final_price.prices if self.final_price else {}
        devices = cast(Mapping[str, Device], self._on_site(scenario.devices, self._prices))
        self.plant = {name: device._installed_among(devices, self.timeline) for name, device in devices.items()}

    @cached_property
    def rehearsed(self) -> dict[str, Realised]:
        """What the disturbances do when left to themselves, for whatever needs to know before the run."""
        return self._rehearse(self.scenario, self.disturbances) if self.disturbances else {}

    @cached_property
    def true_site(self) -> Site:
        return self._true_site_with(self.rehearsed)

    @cached_property
    def believed_site(self) -> Site:
        """What a controller is given before the run, with NaN in every series that is forecast."""
        if not self.uncertain_series:
            return self._site_as_written
        site, written = self.placeholder_site, self._site_as_written
        devices = {name: hidden(site.devices[name], written.devices[name], own) for name, own in self._paths.items()}
        return replace(site, devices={**site.devices, **devices})

    @cached_property
    def placeholder_site(self) -> Site:
        """The believed site with constants for the uncertain series, so that its blocks can be tried."""
        placeholders = {name: series.placeholder for name, series in self.uncertain_series.items()}
        return self.expected_site(placeholders) if placeholders else self.believed_site

    def expected_site(self, series: Mapping[str, Floats]) -> Site:
        """The believed site with these values for the uncertain series. Raises InputError if a device refuses them."""
        scenario, written, remade = self.scenario, self._site_as_written, {}
        for name, paths in self._paths.items():
            own, values = scenario.uncertain[name], {path: series[forecast_name(name, path)] for path in paths}
            try:
                remade[name] = (own.believed if name in scenario.beliefs else own.plant).made_with(values, completed)
            except InputError as error:
                raise bad_input(f"the device {name!r} ({error.problems[0].message})") from None
            if not scenario.beliefs.get(name, scenario.devices[name])._holds_surprises():
                # Its surprises may have been revealed since it was read, to explain a run's regret.
                remade[name] = remade[name]._as_known(has_foresight=True)
        devices = self._as_believed({**scenario.devices, **scenario.beliefs, **remade}, written.forecasts)
        # A power that follows from an uncertain series may turn out otherwise, as one that is misjudged does.
        metered = {name for name in remade if devices[name].forecast_key and name not in written.forecasts}
        return replace(written, devices=devices, misjudged=written.misjudged | metered)

    @cached_property
    def _paths(self) -> dict[str, list[KeyPath]]:
        """By device, the keys that are uncertain."""
        paths: dict[str, list[KeyPath]] = {}
        for series in self.uncertain_series.values():
            paths.setdefault(series.device, []).append(series.path)
        return paths

    @cached_property
    def _site_as_written(self) -> Site:
        """The believed site, but with the uncertain series still true."""
        scenario = self.scenario
        has_surprises = any(device._holds_surprises() for device in self.plant.values())
        if not (scenario.forecasts or scenario.beliefs or self.disturbances or has_surprises):
            return self.true_site
        forecasts = {name: _without_series(model) for name, model in scenario.forecasts.items()}
        for name, device in self.disturbances.items():
            persistence = Choice("persistence", Persistence, Persistence.Settings())
            forecasts |= {series: forecasts.get(series, persistence) for series in series_names(name, device).values()}
        devices = self._as_believed({**scenario.devices, **scenario.beliefs}, forecasts)
        misjudged = frozenset(
            name for name in scenario.beliefs.keys() - forecasts.keys() if self._is_misjudged(name, devices)
        )
        return replace(self._site_of(devices), forecasts=forecasts, misjudged=misjudged)

    def _as_believed(self, devices: Mapping[str, Device], forecasts: Collection[str]) -> dict[str, Device]:
        planned = self._as_planned(self._on_site(devices, self._prices), {})
        believed = {name: device._as_known(has_foresight=False) for name, device in planned.items()}
        for name in believed.keys() & forecasts:
            unknown = {str(believed[name].forecast_key): np.full(self.timeline.count, np.nan)}
            believed[name] = believed[name].model_copy(update=unknown)
        return believed

    def _is_misjudged(self, name: str, believed: Mapping[str, Device]) -> bool:
        true = stand_in_of(self.plant[name]) or self.plant[name]
        return bool(true.forecast_key) and not np.array_equal(forecast_series(true), forecast_series(believed[name]))

    @cached_property
    def meters(self) -> dict[str, Meter]:
        """For each series that can be forecast, where it is measured."""
        meters = {name: Meter(name) for name in self.plant}
        for name, device in self.disturbances.items():
            meters |= {series: Meter(name, carrier) for carrier, series in series_names(name, device).items()}
        return meters | {name: Meter(own.device, series=own.truth) for name, own in self.uncertain_series.items()}

    def optimum(self, realised: Mapping[str, Realised] | None = None) -> Optimum:
        """With the disturbances as they were in one run, or else as rehearsed."""
        return self._optimum(self._true_site_with(realised) if realised else self.true_site)

    def quiet(self) -> AbstractContextManager[None]:
        """Keeps what users' devices print out of the results on standard output."""
        return prints_to_stderr if self.plugins else nullcontext()

    def _caveat(self, name: str) -> str | None:
        if name in self.disturbances:
            return f"{name} has no planning block, so the optimum takes its power as it was in this run."
        if stand_in := stand_in_of(self.plugins[name]):
            return f"{name} is planned as a {type(stand_in).__name__.lower()}, which only approximates its physics."
        return None

    def _optimum(self, site: Site) -> Optimum:
        with self.quiet():
            state = {name: starting_state(device, self.timeline) for name, device in self.scenario.devices.items()}
            return optimum(site, state, self.scenario.controller.settings, self.shared_work)

    def _true_site_with(self, realised: Mapping[str, Realised]) -> Site:
        """Runs whose disturbances did the same get the same site, and so share one solve of its optimum."""
        key = b"".join(own.as_bytes() for own in realised.values())
        if self._last_true_site is None or self._last_true_site[0] != key:
            self._last_true_site = (key, self._true_site(self._prices, realised))
        return self._last_true_site[1]

    def _true_site(self, prices: Prices, realised: Mapping[str, Realised]) -> Site:
        scenario = self.scenario
        devices = self._as_planned(self._on_site(scenario.devices, prices), realised)
        devices = {name: device._as_known(has_foresight=True) for name, device in devices.items()}
        return self._site_of(devices)

    def _site_of(self, devices: Mapping[str, Device]) -> Site:
        penalties, emissions = self.scenario.penalties, self.scenario.emissions
        return Site(self.timeline, devices, self.carriers, penalties, emissions=emissions, feeder=self.enforced_feeder)

    def _as_planned(self, devices: Mapping[str, Device], realised: Mapping[str, Realised]) -> dict[str, Device]:
        planned: dict[str, Device] = {}
        for name, device in devices.items():
            if name in self.disturbances:
                planned |= as_disturbance(name, device, self.timeline.count, realised.get(name))
            else:
                planned[name] = stand_in_of(device) or device
        return planned

    def _on_site(self, devices: Mapping[str, Device], prices: Prices) -> dict[str, Device]:
        """The devices at the final energy prices, and behind the tie-line."""
        devices, network = priced(devices, prices, self.scenario), self.scenario.network
        if network is None or network.is_feeder:
            return devices
        connection = cast(Connection, devices[network.connection])
        faults = Faults(self.scenario.document)
        with faults.at("network"):
            # Also where nothing is enforced, this finds an unknown cable before the run and not after it.
            wanted_kw = (connection.import_limit_kw, -connection.export_limit_kw) if network.enforce else (0.0, 0.0)
            limits_kw = [carried_kw(network, power_kw) for power_kw in wanted_kw]
            if network.enforce:
                devices[network.connection] = connection.limited_to(*limits_kw)
        faults.raise_any()
        return devices
