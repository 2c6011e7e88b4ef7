"""The baseline takes own generation first, then storage, then whatever is cheapest.

In each step a device's units say what it may do, within the bounds that `lookahead` sets to keep later steps
supplied. `merit_order` then balances the carriers. In real time all this is done again on the measured values.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from hubloop.controllers.controller import Controller, Setpoints
from hubloop.controllers.rules.lookahead import Lookahead
from hubloop.controllers.rules.merit_order import Dispatch, DispatchUnit, InverterLink, Kind
from hubloop.core.block import Block, Formulation
from hubloop.core.carriers import TOLERANCE_KW, Power
from hubloop.core.device import Device, Step, keeps_planned_setpoint
from hubloop.core.fields import Share
from hubloop.core.site import Site, Situation
from hubloop.core.timeline import HOUR_S, Floats
from hubloop.scenarios.sections import ControllerSettings
from hubloop.scenarios.series.forms import value_at
from hubloop.simulators.building import Building
from hubloop.simulators.connection import Connection
from hubloop.simulators.converter import Converter
from hubloop.simulators.converter.plan import followed_kw
from hubloop.simulators.deferrable import Deferrable
from hubloop.simulators.inverter import Inverter
from hubloop.simulators.kinds import is_plugin
from hubloop.simulators.load import Load
from hubloop.simulators.pv import Renewable
from hubloop.simulators.storage import Storage

# A load is among them since it draws its demand without any set-point.
_STEERED_KINDS = (Connection, Converter, Deferrable, Inverter, Load, Renewable, Storage)
_SETPOINT_KEYS = {"converter": "output_kw", "deferrable": "draw_kw"}
# A start is judged as if the unit then ran for at least this long, since the rules do not plan when it will stop.
_USUAL_RUN_H = 4.0


class Rules(Controller):
    class Settings(ControllerSettings):
        generation_reserve: Share = 0.5
        """The share of an imperfect PV or wind forecast that may go missing without load being shed."""
        load_reserve: Share = 0.1
        """The share of an imperfect load forecast that may come on top without load being shed."""

    # As the step was last settled.
    _units: Sequence[DispatchUnit] = ()
    _links: Sequence[InverterLink] = ()

    def decide(self, situation: Situation) -> Setpoints:
        return self._settle(situation, is_revision=False)

    def revise(self, situation: Situation, setpoints: Setpoints) -> Setpoints:
        """Dispatch the step again if anything that was measured could differ from what was expected."""
        is_as_expected = situation.measured.keys().isdisjoint(self.site.forecasts.keys() | self.site.misjudged)
        if is_as_expected and situation.site is self.site:
            return setpoints
        return self._settle(situation, is_revision=True)

    def _settle(self, situation: Situation, is_revision: bool) -> Setpoints:
        """Dispatch one step in merit order and return its set-points. A revision keeps the decision's starts
        and stops.
        """
        if situation.site is not self.site:
            # Where prices or yields are forecast, the situation's site changes with their forecasts.
            self.site = situation.site
            vars(self).pop("_prices", None)
        site, settings = self.site, self.settings
        timeline, devices = site.timeline, site.devices
        working = [name for name in devices if not devices[name].outages or situation.in_service(name, 1)[0]]
        # By name, so that no tie is broken by the order in the file. Buildings come first, as converters look at them.
        working.sort(key=lambda name: (not isinstance(devices[name], Building), name))
        steps = {n: Step(situation.index, timeline.step_h, situation.state.get(n, {}), {}, timeline) for n in working}
        # The power of the devices that look after themselves, such as a building with its thermostat.
        unprompted_kw = {name: kw for name in working if (kw := devices[name].unprompted_kw(steps[name])) is not None}
        reserve_shares = {"generation": settings.generation_reserve, "load": settings.load_reserve}
        ahead = Lookahead(situation, site.timeline.steps(settings.horizon), reserve_shares, unprompted_kw)
        demand_kw, units, links = dict.fromkeys(site.carriers, 0.0), list[DispatchUnit](), list[InverterLink]()
        prices = {carrier: price.item(situation.index) for carrier, price in self._prices.items()}
        for name in working:
            device = devices[name]
            if isinstance(device, Load):
                demand_kw[device.carrier] += ahead.draw_kw[name].item(0)
            elif isinstance(device, Inverter):
                links.append(InverterLink(name, device.ac, device.dc, device.efficiency, -device.max_kw, device.max_kw))
            elif isinstance(device, Renewable):
                # A device that may draw only own generation needs it to run, whatever the grid would charge.
                supply_price = math.inf if site.pools else prices[device.carrier]
                units.append(_generation_unit(name, device, -ahead.draw_kw[name].item(0), supply_price))
            elif isinstance(device, Connection):
                units += _connection_units(name, device, situation, ahead)
            elif isinstance(device, Converter):
                buildings = [unit for unit in units if unit.kind == "building"]
                units.append(_converter_unit(name, device, situation, ahead, buildings))
            elif isinstance(device, Building):
                units.append(_building_unit(name, device, steps[name], situation.power_kw.get(name, {})))
            elif isinstance(device, Storage):
                units += _storage_units(name, device, situation, ahead)
            elif isinstance(device, Deferrable):
                units.append(_deferrable_unit(name, device, steps[name]))
            elif name in unprompted_kw or device.role not in ("storage", "connection", "converter"):
                # It gets no set-point. Unless it tells what it will do, it is expected to go on as it was.
                for carrier, power_kw in unprompted_kw.get(name, situation.power_kw.get(name, {})).items():
                    demand_kw[carrier] -= power_kw
        if is_revision:
            units, links = self._bound_to_decision(units, links)
        dispatch = Dispatch(units, links, demand_kw, prices, site.penalties)
        dispatch.settle()
        for carrier in () if is_revision else site.carriers:
            if reserve_kw := ahead.reserve_now_kw(carrier):
                dispatch.keep_reserve(carrier, reserve_kw)
        dispatch.leave_comfort_bands()
        self._units, self._links = units, links
        return self._setpoints(dispatch.short_kw, is_revision)

    def _bound_to_decision(
        self, units: Sequence[DispatchUnit], links: Sequence[InverterLink]
    ) -> tuple[list[DispatchUnit], list[InverterLink]]:
        """Narrow the units so that starts, stops and devices with `real_time: false` stay as decided."""
        held = {name for name, device in self.site.devices.items() if keeps_planned_setpoint(device)}
        decided = {(unit.device, unit.kind): unit for unit in self._units}
        bound = [replace(u, low=u.level, high=u.level) for u in self._units if u.device in held and not u.is_generation]
        for unit in units:
            before = decided.get((unit.device, unit.kind), unit)
            if unit.device in held and unit.is_generation:
                kw = max(min(before.level, unit.high), unit.low) if before.is_curtailed else unit.high
                bound.append(replace(unit, low=kw, high=kw, level=kw))
            elif unit.device in held:
                continue
            elif before.is_off:
                bound.append(replace(unit, low=before.level, high=before.level, level=before.level))
            elif unit.low < unit.least and unit.kind == "converter":
                bound.append(replace(unit, low=unit.least, level=unit.least))
            else:
                bound.append(unit)
        fixed = {k.device: replace(k, low_kw=k.ac_kw, high_kw=k.ac_kw) for k in self._links if k.device in held}
        return bound, [fixed.get(link.device, link) for link in links]

    def _setpoints(self, short_kw: Mapping[str, float], is_revision: bool) -> Setpoints:
        """Return the settled levels as set-points, with the surplus that is left as a planned dump."""
        setpoints = {link.device: {"power_kw": link.ac_kw} for link in self._links}
        expected_kw = {link.device: {c: link.power_kw(c) for c in (link.ac, link.dc)} for link in self._links}
        for unit in self._units:
            flows_kw = expected_kw.setdefault(unit.device, {})
            for carrier, factor in unit.flows.items():
                flows_kw[carrier] = flows_kw.get(carrier, 0.0) + unit.level * factor
            if isinstance(device := self.site.devices[unit.device], Building):
                # Its own thermostat knows the true weather, and gets a set-point only for taking more.
                if unit.level > unit.low + TOLERANCE_KW:
                    key = "heat_kw" if unit.flows.get(device.heat_carrier) else "cooling_kw"
                    setpoints[unit.device] = {key: unit.level}
            elif unit.kind in _SETPOINT_KEYS:
                setpoints[unit.device] = {_SETPOINT_KEYS[unit.kind]: unit.level}
            # A generator that is not curtailed gives all there is, however much was expected.
            elif not unit.is_generation or unit.is_curtailed:
                setpoints[unit.device] = {"power_kw": sum(flows_kw.values())}
        if not is_revision:
            self._expected_kw = expected_kw
        return setpoints | {"dumped": {carrier: -kw for carrier, kw in short_kw.items() if kw < -TOLERANCE_KW}}

    @cached_property
    def _prices(self) -> dict[str, Floats]:
        """Return what each carrier is worth: its tariff, or what it costs to make where it cannot be bought."""
        tariffs: dict[str, Floats] = {}
        for device in self.site.devices.values():
            if isinstance(device, Connection):
                for carrier, price in device.supply_prices({}).items():
                    tariffs[carrier] = np.minimum(tariffs.get(carrier, price), price)
        for inverter in (device for device in self.site.devices.values() if isinstance(device, Inverter)):
            tariffs = inverter.supply_prices(tariffs) | tariffs
        return self.site.supply_prices | tariffs


def _generation_unit(name: str, device: Renewable, available_kw: float, supply_price: float) -> DispatchUnit:
    """Return a generator that gives all there is, unless it costs more to run than its carrier does to buy."""
    is_expensive = device.curtailable and device.om_price > max(supply_price, 0.0)
    kind: Kind = "expensive generation" if is_expensive else "generation"
    low_kw, level_kw = 0.0 if device.curtailable else available_kw, 0.0 if is_expensive else available_kw
    return DispatchUnit(name, kind, {device.carrier: 1.0}, low_kw, available_kw, level_kw, device.om_price)


def _connection_units(name: str, device: Connection, situation: Situation, ahead: Lookahead) -> Iterator[DispatchUnit]:
    """Yield a connection's import and export.

    Both start from the exchange that the site has committed, or else from 0, as far as the limits allow.
    """
    state, step, hours = situation.state[name], situation.index, situation.site.timeline.step_h
    low_kw, high_kw = device.exchange_range_kw(state, step, hours)
    if device.export_own_only:
        low_kw = max(low_kw, -ahead.own_generation_kw(name).item(0) - device.export_credit_kwh(state, step) / hours)
    committed_kw = situation.committed_kw[name].item(step) if name in situation.committed_kw else 0.0
    start_kw = max(min(committed_kw, high_kw), low_kw)
    import_kw, export_kw = max(start_kw, 0.0), max(-start_kw, 0.0)
    buy_price, sell_price = device.prices(state, step)
    flows = {device.carrier: device.import_efficiency}
    yield DispatchUnit(name, "import", flows, import_kw, max(high_kw + export_kw, import_kw), import_kw, buy_price)
    if low_kw < import_kw:
        flows = {device.carrier: -1.0}
        yield DispatchUnit(name, "export", flows, export_kw, import_kw - low_kw, export_kw, -sell_price)


def _converter_unit(
    name: str, device: Converter, situation: Situation, ahead: Lookahead, buildings: Sequence[DispatchUnit]
) -> DispatchUnit:
    """Return a converter at the lowest output that its ramp, its least running time and the needs in sight allow."""
    state, step, hours = situation.state[name], situation.index, situation.site.timeline.step_h
    low_kw, _ = device.range_kw(state, step, 0.0, hours)
    _, high_kw = device.range_kw(state, step, device.rated_kw, hours)
    last_kw, least_kw = state["output_kw"], 0.0 if device.follows else device.min_kw
    if device.follows:
        carrier = cast(Load, situation.site.devices[device.follows]).carrier
        low_kw = high_kw = device.tracking_kw(state, step, carrier, followed_kw(device, situation, 1).item(), hours)
    elif device.ramp_kw_per_hour or (device.min_down and last_kw):
        low_kw = max(low_kw, min(ahead.readiness_kw(name), high_kw))
    if last_kw and (device.start_cost or device.min_down) and len(device.outputs) == 1:
        # It is costly to restart, so it runs on while the buildings that it has been serving can take its output.
        served = (unit for unit in buildings if situation.power_kw.get(unit.device, {}).get(device.first_output))
        if sum(unit.high for unit in served if unit.flows[device.first_output]) >= least_kw:
            low_kw = min(max(low_kw, least_kw), high_kw)
    # A part-load curve is taken at the last output, and the hub makes up the difference.
    usual_kw = min(last_kw or math.inf, value_at(device.max_kw, step)) or device.rated_kw or 1.0
    flows = {carrier: power_kw / usual_kw for carrier, power_kw in device.power_kw(step, usual_kw).items()}
    start_price = 0.0 if last_kw else device.start_cost / max(device.min_up / HOUR_S, _USUAL_RUN_H)
    return DispatchUnit(name, "converter", flows, low_kw, high_kw, low_kw, device.om_price, least_kw, start_price)


def _deferrable_unit(name: str, device: Deferrable, now: Step) -> DispatchUnit:
    """Return a load that draws at an even pace over its window, and faster on surplus power."""
    windows, step = device.windows(now.timeline), now.index
    owed_kwh = max(now.state["owed_kwh"] + windows.newly_owed_share.item(step) * device.energy_kwh, 0.0)
    high_kw, open_share = device.useful_kw(windows, step, owed_kwh, now.hours), windows.open_share.item(step)
    open_h = open_share * now.hours + windows.open_h_after.item(step)
    low_kw = min(max(owed_kwh / open_h, device.min_kw) * open_share, high_kw) if open_h else 0.0
    return DispatchUnit(name, "deferrable", {device.carrier: -1.0}, low_kw, high_kw, low_kw)


def _building_unit(name: str, device: Building, step: Step, last_kw: Power) -> DispatchUnit:
    """Return a building that draws what its thermostat calls for, and a surplus as far as the comfort band allows.

    It is heated or cooled, never both: as the thermostat calls for, or else as in the step before.
    """
    ranges_kw = {carrier: device.thermostat_range_kw(step, carrier) for carrier in device.carriers()}
    carrier = max(ranges_kw, key=lambda c: (ranges_kw[c][0], -last_kw.get(c, 0.0), device.limit_kw(c) > 0))
    low_kw, high_kw = ranges_kw[carrier]
    price, overshoot_kw = device.overshoot_price(step.hours), device.limit_kw(carrier) - high_kw
    flows = dict.fromkeys(ranges_kw, 0.0) | {carrier: -1.0}
    return DispatchUnit(name, "building", flows, low_kw, high_kw, low_kw, price, overshoot_kw=overshoot_kw)


def _storage_units(name: str, device: Storage, situation: Situation, ahead: Lookahead) -> Iterator[DispatchUnit]:
    """Yield a storage that may end the step anywhere between two levels, and below them at the price of a shortfall."""
    site, hours = situation.site, situation.site.timeline.step_h
    floor_kwh, top_kwh = ahead.storage_levels_kwh(name)
    charge_kw = min(device.charge_kw, ahead.own_generation_kw(name).item(0) if device.charge_own_only else math.inf)
    kept_kwh = device.kept_kwh(situation.state[name]["energy_kwh"], hours)
    stock_kwh = kept_kwh - max(device.min_kwh, device.held_reserve_kwh(situation, 1).item())
    discharge_kw = min(max(stock_kwh, 0.0) * device.discharge_efficiency / hours, device.discharge_kw)

    def power_to_reach_kw(level_kwh: float) -> float:
        given_kw = (kept_kwh - level_kwh) / hours
        given_kw *= device.discharge_efficiency if given_kw > 0 else 1 / device.charge_efficiency
        return min(max(given_kw, -charge_kw), discharge_kw)

    low_kw, high_kw = power_to_reach_kw(top_kwh), power_to_reach_kw(floor_kwh)
    if high_kw < 0:
        high_kw = min(high_kw, -device.min_charge_kw)
    elif high_kw < device.min_discharge_kw:
        high_kw = 0.0
    low_kw, flows = min(low_kw, high_kw), {device.carrier: 1.0}
    yield DispatchUnit(name, "storage", flows, low_kw, high_kw, min(max(low_kw, 0.0), high_kw), device.wear_price)
    if discharge_kw > high_kw:
        # Just below shedding, also after a converter's losses, so that the last stock is used before load is unserved.
        price = min(site.penalties.shortfall, 0.99 * site.shedding_prices[device.carrier])
        yield DispatchUnit(name, "backup", flows, 0.0, discharge_kw - high_kw, price=price)


def unsteered_plugins(plant: Mapping[str, Device], site: Site) -> Iterator[str]:
    """Yield the users' devices that take set-points, and to which the rules give none."""
    for name, device in plant.items():
        if not is_plugin(device) or isinstance(site.devices[name], _STEERED_KINDS):
            continue
        formulation = Formulation(site, is_open_ended=False)
        site.devices[name].plan(Block(formulation, name))
        if formulation.setpoints or device.setpoint_keys:
            yield name
