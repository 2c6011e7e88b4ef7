"""The `sdp` controller checks that a site has the form that it can solve, keeps its values fresh, and acts on them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hubloop.controllers.controller import Controller, Setpoints
from hubloop.controllers.sampling import supply_per_kw
from hubloop.controllers.sdp.net_load import PROBABILITIES, NetLoad
from hubloop.controllers.sdp.values import Stage, Values
from hubloop.core.block import ANY_POWER_KW
from hubloop.core.device import keeps_planned_setpoint
from hubloop.core.errors import bad_input
from hubloop.core.site import Site, Situation
from hubloop.core.timeline import DAY_S, Floats
from hubloop.simulators.connection import Connection
from hubloop.simulators.load import Load
from hubloop.simulators.pv import Renewable
from hubloop.simulators.storage import Storage

# The model is fitted anew once a tenth of its days are new, but not more than once a day.
_REFIT_SHARE = 0.1
# Values reach this far beyond the billing period or the next fit. A daily cycle has forgotten its end by then.
_AHEAD_DAYS = 3
# The grids' sizes. Time grows with their product, so a site without a demand charge gets four times the levels.
_LEVELS, _PEAKS = 17, 24
# By kind, the keys that would add a state or an on/off decision.
_REFUSED_KEYS: dict[type, tuple[str, ...]] = {
    Storage: ("min_charge_kw", "min_discharge_kw", "charge_own_only"),
    Connection: ("ramp_kw_per_hour", "tiers", "excess_export_fee", "export_own_only"),
    Load: ("shift", "curtail", "replace", "elasticity"),
    Renewable: (),
}


def _reasons_against(site: Site) -> Iterator[str]:
    """Yield what sets a site apart from one storage beside loads and generation behind one connection."""
    for name, device in site.devices.items():
        if not isinstance(device, tuple(_REFUSED_KEYS)):
            yield f"{name!r} is none of these"
        for kind, keys in _REFUSED_KEYS.items():
            yield from (f"{name!r} has {key}" for key in keys if isinstance(device, kind) and getattr(device, key))
        for number, charge in enumerate(device.peak_charges if isinstance(device, Connection) else ()):
            if number or charge.keys.tiers or (charge.keys.interval or 0) > site.timeline.step_s:
                yield f"{name!r} has a second demand charge, or one with tiers or an interval longer than a step"
    for kind in (Storage, Connection):
        if (count := sum(isinstance(device, kind) for device in site.devices.values())) != 1:
            yield f"the site has {count} devices of type {kind.__name__.lower()}"
    if len(site.carriers) > 1:
        yield "the site has more than one carrier"
    if site.feeder:
        yield "the devices stand on a feeder"
    yield from (f"{name} has a cap" for name, rule in site.emissions.items() if rule.cap_kg is not None)


class Sdp(Controller):
    """This is stochastic dynamic programming, on a model of the net load that is fitted to what has been measured."""

    def __init__(self, site: Site, settings: Any, rng: np.random.Generator) -> None:
        super().__init__(site, settings, rng)
        if reasons := list(_reasons_against(site)):
            message = "sdp is for one storage beside loads and generation behind one connection, but "
            raise bad_input(message + "; ".join(reasons[:3]), "Use mpc or stochastic.", key="controller")
        named = {device.role: name for name, device in site.devices.items()}
        self._storage, self._connection = named["storage"], named["connection"]
        # For each load and generator, the kW of net load for each kW of its series.
        self._factors = {name: -supply_per_kw(site, name) for name, each in site.devices.items() if each.forecast_key}
        self._is_revised = settings.real_time and not keeps_planned_setpoint(site.devices[self._storage])
        self._values: Values
        # A live site may ask twice in one step, which must count once.
        self._last_step = 0
        # The step at which the values run out, and the site whose prices they hold.
        self._next_fit, self._valued_site = 0, site

    def decide(self, situation: Situation) -> Setpoints:
        """Bring the values up to date. Unless real time follows, take the power that is best over all outcomes."""
        step = situation.index
        # Charging up to the paid peak on an old reading would set a new one with each spike.
        self._is_revised &= not (situation._is_late and self._devices(situation)[1].peak_charges)
        if step >= self._next_fit or situation.to_commit:
            self._fit(situation)
        elif step > self._last_step:
            self._values.load.note_last_step(situation)
        self._last_step = step
        if situation.site is not self._valued_site:
            # New forecasts of prices change the steps that they cover. The values after those stay.
            end = min(step + self.site.timeline.steps(self.settings.horizon), max(self._values.after) + 1)
            self._values.sweep(self._stages(situation, end), self._values.after[end - 1], end)
        self._valued_site, load = situation.site, self._values.load
        if self._is_revised:
            return {}
        return self._best(situation, load.outcomes_kw(step, np.array(load.drift_kw)), PROBABILITIES)

    def revise(self, situation: Situation, setpoints: Setpoints) -> Setpoints:
        """Take the power that is best for the measured load."""
        if not self._is_revised:
            return setpoints
        return self._best(situation, self._net_kw(situation, 1, are_forecast=True), np.ones(1))

    def _best(self, situation: Situation, loads_kw: Floats, weights: Floats) -> Setpoints:
        """Return the set-points of storage and connection for these outcomes of the step's uncertain load."""
        (stage,), level_kwh = self._stages(situation, situation.index + 1), situation.state[self._storage]["energy_kwh"]
        power_kw = self._values.best_kw(stage, level_kwh, self._paid_kw(situation), loads_kw, weights)
        exchange_kw = np.clip(loads_kw @ weights + stage.known_kw + power_kw, -stage.export_kw, stage.import_kw)
        return {self._storage: {"power_kw": -power_kw}, self._connection: {"power_kw": float(exchange_kw)}}

    def _fit(self, situation: Situation) -> None:
        """Fit the net load's model, and work out the values from beyond the billing period's end back to now."""
        site, first, (storage, connection) = situation.site, situation.index, self._devices(situation)
        timeline, day_steps = site.timeline, site.timeline.steps(DAY_S)
        load = NetLoad(situation, {name: factor for name, factor in self._factors.items() if name in site.forecasts})
        self._next_fit = reach = first + day_steps * max(round(load.measured_days * _REFIT_SHARE), 1)
        if connection.peak_charges:
            reach = connection.billing_period_end(first)
            self._next_fit = min(self._next_fit, reach)
        stages = self._stages(situation, end := min(reach + _AHEAD_DAYS * day_steps, timeline.count))
        peaks_kw, peak_price = np.array([self._paid_kw(situation)]), max(stage.peak_price for stage in stages)
        if peak_price:
            highest_kw = max(s.known_kw + load.outcomes_kw(s.step, load.drift_grid_kw(s.step)).max() for s in stages)
            peaks_kw = np.linspace(peaks_kw[0], max(highest_kw, 1.1 * peaks_kw[0], 1e-3), _PEAKS)
        lowest_kwh = min(storage.min_kwh, situation.state[self._storage]["energy_kwh"])
        levels_kwh = np.linspace(lowest_kwh, storage.max_kwh, _LEVELS if peak_price else 4 * _LEVELS - 3)
        levels_kwh = np.union1d(levels_kwh, storage.target_kwh)
        if end < timeline.count:
            last = -site.later_prices[storage.carrier][end - 1] * storage.discharge_efficiency * levels_kwh
        else:
            missing_kwh = [storage._final_shortfall_kwh({"energy_kwh": level_kwh}) for level_kwh in levels_kwh]
            last = site.penalties.shortfall * np.array(missing_kwh)
        self._values, self._valued_site = Values(storage, timeline.step_h, load, peaks_kw, levels_kwh), site
        kept_end = self._next_fit + timeline.steps(self.settings.horizon)
        self._values.sweep(stages, last + peak_price * peaks_kw[:, None], kept_end)

    def _stages(self, situation: Situation, end: int) -> list[Stage]:
        """Return what is known of each step from the situation's to `end`."""
        site, (storage, connection) = situation.site, self._devices(situation)
        steps, count, efficiency = slice(situation.index, end), end - situation.index, connection.import_efficiency
        buy_price, sell_price, committed_kw = connection.buy_price[steps], connection.sell_price[steps], np.zeros(count)
        if connection.commit_by is not None:
            committed_kw = situation.committed_kw[self._connection][steps]
            meter, market, is_closed = situation.state[self._connection], connection.market, np.isfinite(committed_kw)
            buy_price = buy_price + is_closed * market.short.expected_premium(meter, steps)
            sell_price = sell_price - is_closed * market.long.expected_premium(meter, steps)
            committed_kw = np.nan_to_num(np.minimum(committed_kw, committed_kw * efficiency))
        for pollutant, kg_per_kwh in connection.emissions.items():
            buy_price = buy_price + kg_per_kwh[steps] * site.emissions[pollutant].price
        can_curtail = all(device.curtailable for device in site.devices.values() if isinstance(device, Renewable))
        surplus_price = 0.0 if can_curtail else -site.penalties.dumped
        is_connected, is_working = (situation.in_service(name, count) for name in (self._connection, self._storage))
        import_kw, export_kw = connection.limits_kw(steps)
        columns = np.broadcast_arrays(
            self._net_kw(situation, count, are_forecast=False),
            buy_price / efficiency,
            np.maximum(sell_price, surplus_price),
            surplus_price,
            site.penalties.unserved,
            np.where(is_connected, np.minimum(import_kw, ANY_POWER_KW) * efficiency, 0.0),
            np.where(sell_price >= surplus_price, export_kw, np.maximum(-committed_kw, 0)) * is_connected,
            committed_kw,
            sum(charge.prices_in_period(steps) for charge in connection.peak_charges) / efficiency,
            storage.charge_kw * is_working,
            storage.discharge_kw * is_working,
            np.maximum(storage.min_kwh, storage.held_reserve_kwh(situation, count)),
        )
        return [Stage(step, *row) for step, row in enumerate(np.array(columns).T.tolist(), situation.index)]

    def _net_kw(self, situation: Situation, steps: int, are_forecast: bool) -> Floats:
        """Return the net load of the devices whose series are forecast, or else of those whose series are known."""
        names = [name for name in self._factors if (name in self.site.forecasts) == are_forecast]
        parts_kw = (self._factors[n] * situation.forecast(n, steps) * situation.in_service(n, steps) for n in names)
        return np.asarray(sum(parts_kw, np.zeros(steps)))

    def _paid_kw(self, situation: Situation) -> float:
        """Return the import at the bus up to which the demand charge is paid for, as this step begins."""
        connection, meter = self._devices(situation)[1], situation.state[self._connection]
        paid_kw = sum(charge.paid_for_kw(meter, situation.index) for charge in connection.peak_charges)
        return paid_kw * connection.import_efficiency

    def _devices(self, situation: Situation) -> tuple[Storage, Connection]:
        """Return the storage and the connection, with the latest forecasts in their keys."""
        storage, connection = (situation.site.devices[name] for name in (self._storage, self._connection))
        assert isinstance(storage, Storage) and isinstance(connection, Connection)
        return storage, connection
