"""Assembles one closed-loop run: its plant, its forecasts, its controller and its record."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property

import numpy as np

from hubloop.controllers.commitments import bid_windows
from hubloop.controllers.controller import Controller, Setpoints
from hubloop.controllers.optimal import Optimum
from hubloop.core.block import Block, Formulation
from hubloop.core.carriers import State
from hubloop.core.device import forecast_series, has_own_plan, stand_in_of
from hubloop.core.guard import BreachError, Call, guarded, prints_to_stderr, watched
from hubloop.core.site import Choice, Site, Situation
from hubloop.core.traits import accepted_setpoints
from hubloop.runtime.control import ControlRun, answer_limit_s
from hubloop.runtime.disturbance import Realised
from hubloop.runtime.registry import CONTROLLERS
from hubloop.runtime.setup import Setup
from hubloop.scenarios.breakdowns import Breakdowns, fault_column
from hubloop.scenarios.faults import Faults
from hubloop.simulators.external.device import OutsideDevice, OutsideRun
from hubloop.simulators.forecasts.forecaster import ForecastRun, ForecastTarget, forecast_rng
from hubloop.simulators.forecasts.models import FORECASTERS, Noisy
from hubloop.simulators.hub.balance import Hub
from hubloop.simulators.plant.device_run import call_into, device_run
from hubloop.simulators.plant.plant import FaultyLink, Plant
from hubloop.simulators.plant.record import Record

# The controller's random stream is apart from the forecasts', so that no controller can change their errors.
_CONTROLLER_STREAM = 1


class Loop:
    """One run of a scenario under one controller and seed. `world.simulate` steps it and fills its `record`."""

    def __init__(self, setup: Setup, choice: Choice, seed: int) -> None:
        self.setup, self.choice, self.seed = setup, choice, seed
        site = setup.true_site if choice.cls._has_foresight else setup.believed_site
        classes = [choice.cls, *(model.cls for model in site.forecasts.values())]
        built_in = (*CONTROLLERS.values(), *FORECASTERS.values())
        self.has_users_code = bool(setup.plugins) or any(cls not in built_in for cls in classes)
        self._targets = {name: self._target(name, model, site) for name, model in site.forecasts.items()}
        # With the recorded series that the controller's site hides. A search puts its own here before the run.
        models = {**site.forecasts, **setup.scenario.forecasts}
        self.forecast_settings = {name: model.settings for name, model in models.items()}
        rng = np.random.default_rng([seed, _CONTROLLER_STREAM])
        if choice.cls in CONTROLLERS.values():
            faults = Faults(setup.scenario.document)
            with faults.at():
                self.controller: Controller = choice.cls(site, choice.settings, rng)
            faults.raise_any()
            self.controller._shared = setup.shared_work
        else:
            with prints_to_stderr:
                watched(lambda: self._make_users_controller(site, rng))
        self.record = Record(list(setup.plant), setup.timeline.count)
        scenario = setup.scenario
        # The optimum has no breakdowns, and so neither has the controller that plays it.
        breakdowns = Breakdowns() if choice.cls._has_foresight else scenario.breakdowns
        self.breakdown_times = times = breakdowns.times(setup.timeline, seed)
        delays = {name: steps for (key, name), steps in breakdowns.delay_steps.items() if key == "command_delay"}
        breaks_down = bool(delays) or any(flags.any() for flags in times.values())
        self._windows = self.controller.forecast_windows(setup.timeline, choice.settings)
        self.control = ControlRun(self.controller, setup, self._windows, breakdowns, times)
        has_surprises = any(device._holds_surprises() for device in setup.plant.values())
        # A revised plan never looks out of date to the hub, though it may shed only because loads stay as planned.
        is_rough = bool(scenario.forecasts or getattr(choice.settings, "step", None))
        is_revised = getattr(choice.settings, "real_time", False) is True and is_rough
        is_informed = choice.cls._has_foresight or not (scenario.beliefs or has_surprises or breaks_down or is_revised)
        hub = Hub(setup.carriers, scenario.hub, scenario.penalties, is_informed, setup.enforced_feeder)
        self.plant = Plant(hub, self.record)
        for name in {*delays, *(name for key, name in breakdowns.spells if key == "faults")}:
            stuck, frozen = (times.get(fault_column(name, kind)) for kind in ("stuck", "frozen"))
            self.plant.links[name] = FaultyLink(delays.get(name, 0), stuck, frozen)
        # What the user should know about how outside simulators behaved.
        self.warnings: list[str] = []
        # Their outputs that pass only because they run in our process.
        self.uncrossable: list[str] = []

    def quiet(self) -> AbstractContextManager[None]:
        """Return a context that keeps what users' code prints out of the results on standard output."""
        return prints_to_stderr if self.has_users_code else nullcontext()

    def optimum(self) -> Optimum:
        """Return the optimum to judge this run by. Devices without a planning block count as they behaved in it."""
        return self.setup.optimum(self.realised())

    def realised(self) -> dict[str, Realised]:
        """Return what each disturbance did in the steps so far."""
        record = self.record
        return {n: Realised.of(d, record.devices[n], record.steps) for n, d in self.setup.disturbances.items()}

    def forecast_target(self, name: str) -> ForecastTarget:
        """Return what was forecast under this name, with the series as it turned out and NaN where not reached."""
        target, meter = self._targets[name], self.setup.meters[name]
        if meter.carrier is None:
            return target
        true_kw = np.array(self.record.devices[meter.device].power_kw[meter.carrier], dtype=float)
        true_kw[self.record.steps :] = np.nan
        return replace(target, truth=true_kw)

    def start_devices(self) -> None:
        """Put the devices into the plant, and try each user's planning block. Call it on the watchdog's clock."""
        timeline = self.setup.timeline
        for name, device in self.setup.plant.items():
            planned = stand_in_of(device) or device
            is_metered = planned.forecast_key and name not in self.setup.disturbances
            series = forecast_series(planned) if is_metered else None
            if isinstance(device, OutsideDevice):
                self.plant.devices[name] = OutsideRun(name, device, timeline, series)
            else:
                self.plant.devices[name] = device_run(name, device, timeline, series)
        site = self.setup.views.placeholder_site if self.setup.uncertain_series else self.controller.site
        for name, plugin in self.setup.plugins.items():
            if has_own_plan(plugin):
                with guarded(call_into(name, plugin, timeline, 0)._replace(who=f"the plan of device {name!r}")):
                    _try_block(name, site, self.plant.devices[name].report["state"])

    @cached_property
    def forecasts(self) -> ForecastRun:
        """Return what issues this run's forecasts, at the steps at which its controller wants them or must bid."""
        timeline, settings = self.setup.timeline, self.choice.settings
        windows = self._windows | bid_windows(self.controller.site, self._windows)
        limit_s, hedges = answer_limit_s(settings), self.controller._hedges
        forecasters = {}
        for name, model in self.controller.site.forecasts.items():
            rng = forecast_rng(self.seed, name)
            with nullcontext() if model.cls in FORECASTERS.values() else self._guarded(f"the forecast of {name!r}"):
                forecasters[name] = model.cls(self._targets[name], self.forecast_settings[name], rng)
        return ForecastRun(forecasters, self.setup.meters, windows, timeline, limit_s, hedges)

    def go_on_directly(self, setpoints: Setpoints | None) -> Setpoints | None:
        """Run the coming step on these set-points, if any, and return the controller's for the next, if there is one.

        This is mosaik's order without its scheduler, which is most of a step's time. The tie-line waits.
        """
        if setpoints is not None:
            self.plant.step(self.record.steps, setpoints)
        if (index := self.record.steps) == self.record.planned_steps:
            return None
        forecasts = self.forecasts.advance(index, measurements := self.plant.measurements())
        self.record.add_forecasts(index, forecasts)
        return self.control.decide(index, measurements, forecasts, self.forecasts.outcomes(index))

    def _make_users_controller(self, site: Site, rng: np.random.Generator) -> None:
        """Make a user's controller, whose constructor may fail or hang."""
        with self._guarded("the controller"):
            self.controller = self.choice.cls(site, self.choice.settings, rng)
            if not hasattr(self.controller, "_solves"):
                raise BreachError("its __init__ must call super().__init__(site, settings, rng)")

    def _target(self, name: str, model: Choice, site: Site) -> ForecastTarget:
        """Return the series that a forecast model is to forecast, with what was measured of it before the run."""
        setup = self.setup
        owner, carrier, _ = setup.meters[name]
        past = np.zeros(0) if model.past is None else model.past
        if series := setup.uncertain_series.get(name):
            return ForecastTarget(setup.timeline, setup.plant[owner], series.truth, past, series.extent, self.seed)
        if carrier is None:
            device = stand_in_of(setup.plant[name]) or setup.plant[name]
            return ForecastTarget(setup.timeline, device, forecast_series(device), past, seed=self.seed)
        unknown = np.full(setup.timeline.count, np.nan)
        truth = setup.rehearsed[owner].power_kw[carrier] if issubclass(model.cls, Noisy) else unknown
        return ForecastTarget(setup.timeline, site.devices[name], truth, seed=self.seed)

    def _guarded(self, who: str) -> AbstractContextManager[None]:
        return guarded(Call(who, self.setup.timeline, 0, answer_limit_s(self.choice.settings), "controller.time_limit"))


def _try_block(name: str, site: Site, state: State) -> None:
    """State a user's block once, and raise BreachError for what a planner would drop in silence."""
    device = site.devices[name]
    formulation = Formulation(site, is_open_ended=True)
    device.plan(Block(formulation, name))
    planned = [carrier for _, carrier in formulation.flows]
    if set(planned) != set(device.carriers()):
        raise BreachError(f"it plans power on {planned}, but the device's carriers are {list(device.carriers())}")
    for _, key in formulation.setpoints:
        if (accepted := accepted_setpoints(device)) is not None and key not in accepted:
            raise BreachError(f"it gives the set-point {key!r}, which setpoint_keys does not name")
    for _, pollutant in formulation.emissions:
        if pollutant not in device.pollutants():
            raise BreachError(f"it emits {pollutant!r}, which pollutants() does not name")
    situation = Situation(site, 0, {name: dict(state)}, {}, {series: (0, [0.0]) for series in site.forecasts})
    for fill in formulation.knowns:
        try:
            fill(situation, np.zeros(1))
        except KeyError as error:
            if error.args[0] not in site.devices:
                raise BreachError(f"it reads {error}, but initial_state() has only {list(state)}") from error
