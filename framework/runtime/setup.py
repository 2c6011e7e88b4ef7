"""Prepares what all runs of one scenario share: its devices, the controllers' views of them, and the optimum."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property

from hubloop.controllers.controller import SharedWork
from hubloop.controllers.optimal import Optimum, optimum
from hubloop.core.device import Device, is_disturbance, stand_in_of
from hubloop.core.guard import prints_to_stderr
from hubloop.core.site import Site
from hubloop.core.wording import count
from hubloop.runtime.disturbance import Realised, series_names
from hubloop.runtime.final_price import Prices, settle_final_prices
from hubloop.runtime.site_views import SiteViews
from hubloop.scenarios.scenario import Scenario
from hubloop.simulators.connection import markets_in
from hubloop.simulators.external.device import OutsideDevice
from hubloop.simulators.forecasts.forecaster import Meter
from hubloop.simulators.kinds import is_plugin
from hubloop.simulators.network.feeder import AcFeeder
from hubloop.simulators.plant.device_run import starting_state

Rehearse = Callable[[Scenario, Mapping[str, Device]], dict[str, Realised]]


class Setup:
    """A scenario made ready to run. `plant` has its devices as they are installed.

    `rehearse` runs disturbances by themselves, which takes a set-up of its own. `pre_run.set_up` supplies it.
    """

    def __init__(self, scenario: Scenario, rehearse: Rehearse) -> None:
        self._rehearse, self.shared_work = rehearse, SharedWork()
        self.scenario, self.timeline, self.carriers = scenario, scenario.timeline, scenario.carriers
        self.plugins = {name: device for name, device in scenario.devices.items() if is_plugin(device)}
        self.outside = {name: device for name, device in self.plugins.items() if isinstance(device, OutsideDevice)}
        self.disturbances = {name: device for name, device in self.plugins.items() if is_disturbance(device)}
        # Whether several runs may be simulated in one world.
        self.can_share_world = not self.outside
        # Why `optimal_cost` is no true bound, in a sentence for each reason.
        self.bound_caveats = [caveat for name in self.plugins if (caveat := self._caveat(name))]
        self.bound_caveats += [caveat for name in markets_in(scenario.devices) if (caveat := self._gain_caveat(name))]
        network, steps = scenario.network, self.timeline.count
        self.feeder = AcFeeder(network, scenario.devices, steps) if network and network.is_feeder else None
        self.enforced_feeder = self.feeder if network and network.enforce else None
        self.final_price = settle_final_prices(scenario, self._optimum_at)
        self.views = SiteViews(scenario, self.enforced_feeder, self.final_price.prices if self.final_price else {})
        self.uncertain_series, devices = self.views.uncertain_series, self.views.devices
        self.plant = {name: device._installed_among(devices, self.timeline) for name, device in devices.items()}

    @cached_property
    def rehearsed(self) -> dict[str, Realised]:
        """Return what the disturbances do when left to themselves, for whatever needs to know before the run."""
        return self._rehearse(self.scenario, self.disturbances) if self.disturbances else {}

    @cached_property
    def true_site(self) -> Site:
        """Return the site with its whole future, for the optimum and for `optimal`."""
        return self.views.true_site(self.rehearsed)

    @property
    def believed_site(self) -> Site:
        """Return the site that a controller without foresight is given before the run."""
        return self.views.believed_site

    @cached_property
    def meters(self) -> dict[str, Meter]:
        """Return where each series that can be forecast is measured."""
        meters = {name: Meter(name) for name in self.plant}
        for name, device in self.disturbances.items():
            meters |= {series: Meter(name, carrier) for carrier, series in series_names(name, device).items()}
        return meters | {name: Meter(key.device, series=key.truth) for name, key in self.uncertain_series.items()}

    def optimum(self, realised: Mapping[str, Realised] | None = None) -> Optimum:
        """Return the optimum, with the disturbances as they were in one run, or else as rehearsed."""
        return self._optimum(self.views.true_site(realised) if realised else self.true_site)

    def quiet(self) -> AbstractContextManager[None]:
        """Return a context that keeps what users' devices print out of the results on standard output."""
        return prints_to_stderr if self.plugins else nullcontext()

    def _caveat(self, name: str) -> str | None:
        """Return why this plug-in keeps `optimal_cost` from being a true bound, if it does."""
        if name in self.disturbances:
            return f"{name} has no planning block, so the optimum takes its power as it was in this run."
        if stand_in := stand_in_of(self.plugins[name]):
            return f"{name} is planned as a {type(stand_in).__name__.lower()}, which only approximates its physics."
        return None

    def _gain_caveat(self, name: str) -> str | None:
        """Return why a market keeps `optimal_cost` from being a true bound, if a deviation can pay there."""
        connection = markets_in(self.scenario.devices)[name]
        can_gain = connection.market.can_gain(connection.import_limit_kw > 0, connection.export_limit_kw > 0)
        if not can_gain.any():
            return None
        when = f"in {count(int(can_gain.sum()), 'step')}, first at {self.timeline.label(int(can_gain.argmax()))}"
        return f"The optimum commits what it then does, but missing the commitment of {name} pays {when}."

    def _optimum_at(self, prices: Prices) -> Optimum:
        """Return the optimum if the loads that answer the final energy price are told these prices."""
        return self._optimum(SiteViews(self.scenario, self.enforced_feeder, prices).true_site(self.rehearsed))

    def _optimum(self, site: Site) -> Optimum:
        """Solve this site's whole run from its initial states."""
        with self.quiet():
            state = {name: starting_state(device, self.timeline) for name, device in self.scenario.devices.items()}
            return optimum(site, state, self.scenario.controller.settings, self.shared_work)
