"""These functions say what the rules let each built-in device do in one step."""

import math
from collections.abc import Iterator, Sequence
from typing import cast

from hubloop.controllers.rules.lookahead import Lookahead
from hubloop.controllers.rules.merit_order import DispatchUnit, Kind
from hubloop.core.carriers import Power
from hubloop.core.device import Step
from hubloop.core.site import Situation
from hubloop.core.timeline import HOUR_S
from hubloop.scenarios.series.forms import value_at
from hubloop.simulators.building import Building
from hubloop.simulators.connection import Connection
from hubloop.simulators.converter import Converter
from hubloop.simulators.converter.plan import followed_kw
from hubloop.simulators.deferrable import Deferrable
from hubloop.simulators.load import Load
from hubloop.simulators.pv import Renewable
from hubloop.simulators.storage import Storage

# A start is judged as if the unit then ran for at least this long, since the rules do not plan when it will stop.
_USUAL_RUN_H = 4.0


def generation_unit(name: str, device: Renewable, available_kw: float, supply_price: float) -> DispatchUnit:
    """Return a generator that gives all there is, unless it costs more to run than its carrier does to buy."""
    is_expensive = device.curtailable and device.om_price > max(supply_price, 0.0)
    kind: Kind = "expensive generation" if is_expensive else "generation"
    low_kw, level_kw = 0.0 if device.curtailable else available_kw, 0.0 if is_expensive else available_kw
    return DispatchUnit(name, kind, {device.carrier: 1.0}, low_kw, available_kw, level_kw, device.om_price)


def connection_units(name: str, device: Connection, situation: Situation, ahead: Lookahead) -> Iterator[DispatchUnit]:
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


def converter_unit(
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


def deferrable_unit(name: str, device: Deferrable, now: Step) -> DispatchUnit:
    """Return a load that draws at an even pace over its window, and faster on surplus power."""
    windows, step = device.windows(now.timeline), now.index
    owed_kwh = max(now.state["owed_kwh"] + windows.newly_owed_share.item(step) * device.energy_kwh, 0.0)
    high_kw, open_share = device.useful_kw(windows, step, owed_kwh, now.hours), windows.open_share.item(step)
    open_h = open_share * now.hours + windows.open_h_after.item(step)
    low_kw = min(max(owed_kwh / open_h, device.min_kw) * open_share, high_kw) if open_h else 0.0
    return DispatchUnit(name, "deferrable", {device.carrier: -1.0}, low_kw, high_kw, low_kw)


def building_unit(name: str, device: Building, step: Step, last_kw: Power) -> DispatchUnit:
    """Return a building that draws what its thermostat calls for, and a surplus as far as the comfort band allows.

    It is heated or cooled, never both: as the thermostat calls for, or else as in the step before.
    """
    ranges_kw = {carrier: device.thermostat_range_kw(step, carrier) for carrier in device.carriers()}
    carrier = max(ranges_kw, key=lambda c: (ranges_kw[c][0], -last_kw.get(c, 0.0), device.limit_kw(c) > 0))
    low_kw, high_kw = ranges_kw[carrier]
    price, overshoot_kw = device.overshoot_price(step.hours), device.limit_kw(carrier) - high_kw
    flows = dict.fromkeys(ranges_kw, 0.0) | {carrier: -1.0}
    return DispatchUnit(name, "building", flows, low_kw, high_kw, low_kw, price, overshoot_kw=overshoot_kw)


def storage_units(name: str, device: Storage, situation: Situation, ahead: Lookahead) -> Iterator[DispatchUnit]:
    """Yield a storage that may end the step anywhere between two levels, and below them at the price of a shortfall."""
    hours, penalties = situation.site.timeline.step_h, situation.site.penalties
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
        # Just below shedding, so that the last stock is used before any load goes unserved.
        price = min(penalties.shortfall, 0.99 * penalties.unserved)
        yield DispatchUnit(name, "backup", flows, 0.0, discharge_kw - high_kw, price=price)
