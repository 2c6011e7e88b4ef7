"""Makes the views of a scenario's site that controllers and the optimum plan on.

The true site has all series and all outages, and is only for the optimum and `optimal`. The believed site is what any
other controller gets: each device's `model:`, no unannounced outage, and NaN in every series that is forecast. The
expected site is the believed one with the latest forecasts of prices, temperatures and yields filled in,
and with the vehicles that have been seen to come and go.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from pydantic import BaseModel

from hubloop.core.device import Device, forecast_series, is_disturbance, stand_in_of
from hubloop.core.error_model import Recorded, last_day_repeated
from hubloop.core.errors import InputError, RunError, bad_input
from hubloop.core.feeder import Feeder
from hubloop.core.site import Choice, Site
from hubloop.core.timeline import Flags, Floats
from hubloop.runtime.disturbance import Realised, as_disturbance, series_names
from hubloop.runtime.final_price import Prices
from hubloop.scenarios.faults import Faults
from hubloop.scenarios.scenario import Scenario
from hubloop.scenarios.uncertain import KeyPath, forecast_name, parts_of
from hubloop.simulators.connection import Connection, markets_in
from hubloop.simulators.forecasts.models import Persistence
from hubloop.simulators.kinds import completed
from hubloop.simulators.load import Load
from hubloop.simulators.network.power_flow import carried_kw
from hubloop.simulators.vehicles import Vehicles
from hubloop.simulators.vehicles.car_park import Sightings


class SiteViews:
    """Makes one scenario's sites, at these final energy prices. `feeder` is given where plans must keep its limits."""

    def __init__(self, scenario: Scenario, feeder: Feeder | None, prices: Prices) -> None:
        self.scenario, self.timeline, self._feeder, self._prices = scenario, scenario.timeline, feeder, prices
        self.devices = self._on_site(scenario.devices)
        self._disturbances = {name: device for name, device in scenario.devices.items() if is_disturbance(device)}
        # The series other than a device's power that are forecast, by the forecast's name.
        self.uncertain_series = {
            name: series
            for device in scenario.uncertain.values()
            for name, series in device.series.items()
            if name in scenario.forecasts
        }
        self._last_true_site: tuple[bytes, Site] | None = None

    def true_site(self, realised: Mapping[str, Realised]) -> Site:
        """Return the site with its whole future, in which the disturbances do as in `realised`.

        Runs whose disturbances did the same get the same object, and so share one solve of its optimum.
        """
        key = b"".join(disturbance.as_bytes() for disturbance in realised.values())
        if self._last_true_site is None or self._last_true_site[0] != key:
            planned = self._as_planned(self.devices, realised)
            devices = {name: device._as_known(has_foresight=True) for name, device in planned.items()}
            self._last_true_site = (key, self._site_of(devices))
        return self._last_true_site[1]

    @cached_property
    def believed_site(self) -> Site:
        """Return what a controller is given before the run, with NaN in every series that is forecast."""
        if not self.uncertain_series:
            return self._site_as_written
        site, written = self.placeholder_site, self._site_as_written
        hidden = {name: _hidden(site.devices[name], written.devices[name], at) for name, at in self._paths.items()}
        return replace(site, devices={**site.devices, **hidden})

    @cached_property
    def placeholder_site(self) -> Site:
        """Return the believed site with constants for the uncertain series, so that its blocks can be tried."""
        placeholders = {name: series.placeholder for name, series in self.uncertain_series.items()}
        return self.expected_site(placeholders) if placeholders else self.believed_site

    def expected_site(self, series: Mapping[str, Floats]) -> Site:
        """Return the believed site with these values for the uncertain series, or raise InputError if they do
        not fit.
        """
        scenario, written, remade = self.scenario, self._site_as_written, {}
        for name, paths in self._paths.items():
            versions = scenario.uncertain[name]
            template = versions.believed if name in scenario.beliefs else versions.plant
            values = {path: series[forecast_name(name, path)] for path in paths}
            try:
                remade[name] = template.made_with(values, completed)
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
    def watched(self) -> dict[str, tuple[Vehicles, Sightings]]:
        """Return the car parks of whose sessions a controller learns as the run goes on."""
        planned = self._as_planned({**self.scenario.devices, **self.scenario.beliefs}, {})
        car_parks = {name: device for name, device in planned.items() if isinstance(device, Vehicles)}
        return {name: (device, sightings) for name, device in car_parks.items() if (sightings := device.sightings())}

    @cached_property
    def _paths(self) -> dict[str, list[KeyPath]]:
        """Return the keys that are uncertain, by device."""
        paths: dict[str, list[KeyPath]] = {}
        for series in self.uncertain_series.values():
            paths.setdefault(series.device, []).append(series.path)
        return paths

    @cached_property
    def _site_as_written(self) -> Site:
        """Return the believed site, but with the uncertain series still true."""
        scenario = self.scenario
        has_surprises = any(device._holds_surprises() for device in self.devices.values())
        if not (scenario.forecasts or scenario.unforeseen or scenario.beliefs or self._disturbances or has_surprises):
            return self.true_site({})
        forecasts = {name: _without_series(model) for name, model in scenario.forecasts.items()}
        for name, device in self._disturbances.items():
            persistence = Choice("persistence", Persistence, Persistence.Settings())
            forecasts |= {series: forecasts.get(series, persistence) for series in series_names(name, device).values()}
        devices = self._as_believed({**scenario.devices, **scenario.beliefs}, forecasts)
        unforecast = scenario.beliefs.keys() - forecasts.keys()
        misjudged = frozenset(name for name in unforecast if self._is_misjudged(name, devices))
        return replace(self._site_of(devices), forecasts=forecasts, misjudged=misjudged)

    def _as_believed(self, devices: Mapping[str, Device], forecasts: Collection[str]) -> dict[str, Device]:
        """Return the devices without their surprises, and with NaN for forecast powers and imbalance prices."""
        planned = self._as_planned(self._on_site(devices), {})
        believed = {name: device._as_known(has_foresight=False) for name, device in planned.items()}
        for name in believed.keys() & forecasts:
            unknown = {str(believed[name].forecast_key): np.full(self.timeline.count, np.nan)}
            believed[name] = believed[name].model_copy(update=unknown)
        for name, connection in markets_in(believed).items():
            if keys := [key for device, key in self.scenario.unforeseen if device == name]:
                believed[name] = connection.without_series(keys)
        return believed

    def _is_misjudged(self, name: str, believed: Mapping[str, Device]) -> bool:
        """Return whether a device's `model:` gives it another series than its meter will read."""
        true = stand_in_of(self.devices[name]) or self.devices[name]
        return bool(true.forecast_key) and not np.array_equal(forecast_series(true), forecast_series(believed[name]))

    def _site_of(self, devices: Mapping[str, Device]) -> Site:
        penalties, emissions = self.scenario.penalties, self.scenario.emissions
        return Site(self.timeline, devices, self.scenario.carriers, penalties, emissions=emissions, feeder=self._feeder)

    def _as_planned(self, devices: Mapping[str, Device], realised: Mapping[str, Realised]) -> dict[str, Device]:
        """Return the devices as planners see them: a plug-in without a block as its stand-in, or as a disturbance."""
        planned: dict[str, Device] = {}
        for name, device in devices.items():
            if name in self._disturbances:
                planned |= as_disturbance(name, device, self.timeline.count, realised.get(name))
            else:
                planned[name] = stand_in_of(device) or device
        return planned

    def _on_site(self, devices: Mapping[str, Device]) -> dict[str, Device]:
        """Return the devices at the final energy prices, with the connection limited to what the tie-line carries."""
        devices, network = dict(devices), self.scenario.network
        for name, price in self._prices.items():
            if isinstance(load := devices[name], Load):
                devices[name] = load.at_price(price, self.timeline)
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


class Expectation:
    """Keeps the site that the controller of one run expects, as new forecasts come in."""

    def __init__(self, views: SiteViews, frozen: Mapping[str, Flags | None]) -> None:
        """Take `frozen` as the steps in which a device's readings stand still."""
        self._views, self._timeline, self._frozen = views, views.timeline, frozen
        # Each step's latest forecast. Beyond the last one, its last day repeats.
        self._expected = {name: np.zeros(views.timeline.count) for name in views.uncertain_series}
        self._site: Site | None = None
        self._seen: tuple[object, Site] | None = None

    def site(self, step: int, forecasts: Mapping[str, Sequence[float]]) -> Site | None:
        """Return the expected site, given the forecasts issued at this step, or None before the first.

        It stays the same object while nothing that lies ahead changes, so that a planner keeps its program.
        """
        has_changed = False
        for name in self._expected.keys() & forecasts.keys():
            before = self._expected[name]
            self._expected[name] = last_day_repeated(np.append(before[:step], forecasts[name]), self._timeline)
            has_changed |= self._site is None or not np.array_equal(self._expected[name], before)
        if has_changed:
            try:
                self._site = self._views.expected_site(self._expected)
            except InputError as error:
                when, cause = self._timeline.label(step), error.problems[0].message
                message = f"the forecasts issued at {when} do not fit {cause}. Make their errors smaller."
                raise RunError(message) from None
        return self._site

    def with_sightings(self, site: Site, step: int, is_measured: bool) -> Site:
        """Return the site with the vehicles seen by this step's start, or by its end once the step is measured.

        It too stays the same object while there is no news.
        """
        if not (watched := self._views.watched):
            return site
        times = {name: self._last_look(name, step, is_measured) for name in watched}
        version = site, [sightings.version(*times[name]) for name, (_, sightings) in watched.items()]
        if self._seen is None or self._seen[0] != version:
            seen = {n: cars.as_seen(log.stays(*times[n]), times[n][1]) for n, (cars, log) in watched.items()}
            self._seen = version, replace(site, devices={**site.devices, **seen})
        return self._seen[1]

    def _last_look(self, name: str, step: int, is_measured: bool) -> tuple[int, float]:
        """Return the step and the second until which a car park has been seen. A frozen one shows no news."""
        while (frozen := self._frozen.get(name)) is not None and step and frozen[step - 1 : step + 1].all():
            step, is_measured = step - 1, True
        # A vehicle that comes just as the next step begins is not measured in this one.
        return step, (step + 1) * self._timeline.step_s - 1e-3 if is_measured else step * self._timeline.step_s


def _hidden(node: Any, true: Any, paths: Collection[KeyPath]) -> Any:
    """Return a device, or a part of one, with NaN in the series at these paths and in any that differs from
    the truth.
    """
    if isinstance(node, np.ndarray):
        return np.full(node.shape, np.nan) if () in paths or not np.array_equal(node, true) else node
    true_parts = dict(parts_of(true))
    parts = {
        key: _hidden(item, true_parts.get(key), [path[1:] for path in paths if path[:1] == (key,)])
        for key, item in parts_of(node)
    }
    if isinstance(node, BaseModel):
        copy = node.model_copy(update=parts)
        for derived_key in vars(copy).keys() - parts.keys():
            del vars(copy)[derived_key]
        return copy
    if not parts:
        return node
    return dict(zip(node, parts.values(), strict=True)) if isinstance(node, Mapping) else type(node)(parts.values())


def _without_series(model: Choice) -> Choice:
    """Return a forecast model without its recorded series, which reach a controller only as they are issued."""
    unknown: dict[str, Floats | None] = {}
    for key, value in model.settings:
        if isinstance(value, np.ndarray):
            unknown[key] = np.full(len(value), np.nan)
        elif isinstance(value, Recorded) or (isinstance(value, list) and value and isinstance(value[0], np.ndarray)):
            unknown[key] = None
    return replace(model, settings=model.settings.model_copy(update=unknown)) if unknown else model
