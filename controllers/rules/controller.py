"""The baseline takes own generation first, then storage, then whatever is cheapest.

In each step `units` says what each device may do, within the bounds that `lookahead` sets to keep later steps
supplied. `merit_order` then balances the carriers. In real time all this is done again on the measured values.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from hubloop.controllers.controller import Controller, Setpoints
from hubloop.controllers.rules import units as rule_units
from hubloop.controllers.rules.lookahead import Lookahead
from hubloop.controllers.rules.merit_order import Dispatch, DispatchUnit, InverterLink
from hubloop.core.block import Block, Formulation
from hubloop.core.carriers import TOLERANCE_KW
from hubloop.core.device import Device, Step, keeps_planned_setpoint
from hubloop.core.fields import Share
from hubloop.core.site import Site, Situation
from hubloop.core.timeline import Floats
from hubloop.scenarios.sections import ControllerSettings
from hubloop.simulators.building import Building
from hubloop.simulators.connection import Connection
from hubloop.simulators.converter import Converter
from hubloop.simulators.deferrable import Deferrable
from hubloop.simulators.inverter import Inverter
from hubloop.simulators.kinds import is_plugin
from hubloop.simulators.load import Load
from hubloop.simulators.pv import Renewable
from hubloop.simulators.storage import Storage

# A load is among them since it draws its demand without any set-point.
_STEERED_KINDS = (Connection, Converter, Deferrable, Inverter, Load, Renewable, Storage)
_SETPOINT_KEYS = {"converter": "output_kw", "deferrable": "draw_kw"}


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
                units.append(rule_units.generation_unit(name, device, -ahead.draw_kw[name].item(0), supply_price))
            elif isinstance(device, Connection):
                units += rule_units.connection_units(name, device, situation, ahead)
            elif isinstance(device, Converter):
                buildings = [unit for unit in units if unit.kind == "building"]
                units.append(rule_units.converter_unit(name, device, situation, ahead, buildings))
            elif isinstance(device, Building):
                units.append(rule_units.building_unit(name, device, steps[name], situation.power_kw.get(name, {})))
            elif isinstance(device, Storage):
                units += rule_units.storage_units(name, device, situation, ahead)
            elif isinstance(device, Deferrable):
                units.append(rule_units.deferrable_unit(name, device, steps[name]))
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


def unsteered_plugins(plant: Mapping[str, Device], site: Site) -> Iterator[str]:
    """Yield the users' devices that take set-points, and to which the rules give none."""
    for name, device in plant.items():
        if not is_plugin(device) or isinstance(site.devices[name], _STEERED_KINDS):
            continue
        formulation = Formulation(site, is_open_ended=False)
        site.devices[name].plan(Block(formulation, name))
        if formulation.setpoints or device.setpoint_keys:
            yield name
