"""The baseline takes own generation first, then storage, then whatever is cheapest.

In each step `units` says what each device may do, within the bounds that `lookahead` sets to keep later steps
supplied. `merit_order` then balances the carriers. In real time all this is done again on the measured values.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from hubloop.controllers.controller import Controller, Setpoints
from hubloop.controllers.rules import units as rule_units
from hubloop.controllers.rules.lookahead import Lookahead
from hubloop.controllers.rules.merit_order import Dispatch, DispatchUnit, InverterLink
from hubloop.core.block import Block, Formulation
from hubloop.core.carriers import TOLERANCE_KW, Power
from hubloop.core.device import Device, Step, keeps_planned_setpoint
from hubloop.core.fields import Share
from hubloop.core.site import Site, Situation
from hubloop.core.timeline import Floats
from hubloop.core.traits import traits_of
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
        working = [name for name in site.devices if not site.devices[name].outages or situation.in_service(name, 1)[0]]
        unprompted_kw = self._unprompted_kw(situation, working)
        reserve_shares = {"generation": settings.generation_reserve, "load": settings.load_reserve}
        ahead = Lookahead(situation, site.timeline.steps(settings.horizon), reserve_shares, unprompted_kw)
        demand_kw, units, links = dict.fromkeys(site.carriers, 0.0), list[DispatchUnit](), list[InverterLink]()
        # By name, so that no tie is broken by the order in the file. Buildings come first, as converters look at them.
        for name in sorted(working, key=lambda name: (not isinstance(site.devices[name], Building), name)):
            device = site.devices[name]
            if isinstance(device, Load):
                demand_kw[device.carrier] += ahead.draw_kw[name].item(0)
            elif isinstance(device, Inverter):
                links.append(InverterLink(name, device.ac, device.dc, device.efficiency, -device.max_kw, device.max_kw))
            elif device_units := list(self._units_of(name, situation, ahead, units)):
                units += device_units
            elif name in unprompted_kw or device.role not in ("storage", "connection", "converter"):
                # It gets no set-point. Unless it tells what it will do, it is expected to go on as it was.
                for carrier, power_kw in unprompted_kw.get(name, situation.power_kw.get(name, {})).items():
                    demand_kw[carrier] -= power_kw
        if is_revision:
            units, links = self._bound_to_decision(units, links)
        prices = {carrier: price.item(situation.index) for carrier, price in self._prices.items()}
        dispatch = Dispatch(units, links, demand_kw, prices, site.penalties)
        dispatch.settle()
        for carrier in () if is_revision else site.carriers:
            if reserve_kw := ahead.reserve_now_kw(carrier):
                dispatch.keep_reserve(carrier, reserve_kw)
        dispatch.leave_comfort_bands()
        self._units, self._links = units, links
        return self._setpoints(dispatch.short_kw, is_revision)

    @cached_property
    def _needs_own_generation(self) -> bool:
        """Return whether a device may draw only own generation, which must then run whatever the grid would charge."""
        return any(traits_of(device).is_held_to_own_generation for device in self.site.devices.values())

    def _unprompted_kw(self, situation: Situation, names: Sequence[str]) -> dict[str, Power]:
        """Return the power of the devices that look after themselves, such as a building with its thermostat."""
        timeline, powers_kw = self.site.timeline, {}
        for name in names:
            step = Step(situation.index, timeline.step_h, situation.state.get(name, {}), {}, timeline)
            if (power_kw := self.site.devices[name].unprompted_kw(step)) is not None:
                powers_kw[name] = power_kw
        return powers_kw

    def _units_of(
        self, name: str, situation: Situation, ahead: Lookahead, earlier: Sequence[DispatchUnit]
    ) -> Iterator[DispatchUnit]:
        """Yield a device's units. A kind that the rules do not know has none."""
        device, state, step = self.site.devices[name], situation.state.get(name, {}), situation.index
        timeline = self.site.timeline
        if isinstance(device, Renewable):
            supply_price = math.inf if self._needs_own_generation else self._prices[device.carrier].item(step)
            yield rule_units.generation_unit(name, device, -ahead.draw_kw[name].item(0), supply_price)
        elif isinstance(device, Connection):
            generation_kw = ahead.own_generation_kw(name).item(0) if device.export_own_only else 0.0
            yield from rule_units.connection_units(name, device, situation, generation_kw)
        elif isinstance(device, Converter):
            unit = rule_units.converter_unit(name, device, state, step, timeline.step_h)
            if device.follows:
                load = cast(Load, self.site.devices[device.follows])
                demand_kw = situation.forecast(device.follows, 1) * situation.in_service(device.follows, 1)
                followed_kw = demand_kw.item() * load.response.item(step)
                kw = device.tracking_kw(state, step, load.carrier, followed_kw, timeline.step_h)
                unit = replace(unit, low=kw, high=kw, level=kw, least=0.0)
            elif device.ramp_kw_per_hour or (device.min_down and state["output_kw"]):
                kw = max(unit.low, min(ahead.readiness_kw(name), unit.high))
                unit = replace(unit, low=kw, level=kw)
            if state["output_kw"] and _runs_on_for_buildings(device, situation, earlier):
                kw = min(max(unit.low, unit.least), unit.high)
                unit = replace(unit, low=kw, level=kw)
            yield unit
        elif isinstance(device, Building):
            now = Step(step, timeline.step_h, state, {}, timeline)
            yield rule_units.building_unit(name, device, now, situation.power_kw.get(name, {}))
        elif isinstance(device, Storage):
            charge_kw = device.charge_kw
            if device.charge_own_only:
                charge_kw = min(charge_kw, ahead.own_generation_kw(name).item(0))
            yield from rule_units.storage_units(name, device, situation, ahead.storage_levels_kwh(name), charge_kw)
        elif isinstance(device, Deferrable):
            yield rule_units.deferrable_unit(name, device, state, step, timeline)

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


def _runs_on_for_buildings(device: Converter, situation: Situation, units: Sequence[DispatchUnit]) -> bool:
    """Return whether a running unit that is costly to restart stays on, as the comfort bands can still take its output.

    It thus cycles between the edges of the band, as under a real thermostat.
    """
    if not (device.start_cost or device.min_down) or device.follows or len(device.outputs) > 1:
        return False
    buildings = (unit for unit in units if unit.kind == "building" and unit.flows.get(device.first_output))
    room_kw = sum(unit.high for unit in buildings if situation.power_kw.get(unit.device, {}).get(device.first_output))
    return room_kw >= device.min_kw


def unsteered_plugins(plant: Mapping[str, Device], site: Site) -> Iterator[str]:
    """Yield the users' devices that take set-points, and to which the rules give none."""
    for name, device in plant.items():
        if not is_plugin(device) or isinstance(site.devices[name], _STEERED_KINDS):
            continue
        formulation = Formulation(site, is_open_ended=False)
        site.devices[name].plan(Block(formulation, name))
        if formulation.setpoints or device.setpoint_keys:
            yield name
