"""This module states a car park's planning block."""

from functools import partial

import numpy as np

from hubloop.core.block import LATER_PREMIUM, Block
from hubloop.core.expression import Expression, Variable, as_expression
from hubloop.core.site import Situation
from hubloop.core.timeline import Floats
from hubloop.simulators.vehicles.model import PLANNED_AT, VehiclesModel

# Between plans of equal cost, a vehicle is charged first. This outweighs the tie-breaks that fill a storage early and
# that put purchases off.
_WAITING_TIES = 40


def plan_vehicles(device: VehiclesModel, block: Block) -> None:
    """State each place's draw and what it is owed. A plan that ends early must leave the rest deliverable."""
    park, in_service = device._park, block.in_service()
    total_kw = all_owed_kwh = as_expression(0.0)
    # The last entry is for an empty place.
    most_owed_kwh = np.array([*(s.energy_kwh + s.spare_kwh * bool(device.discharge_kw) for s in park.stays), 0.0])
    for place, key in enumerate(park.state_keys):
        share, is_present = park.present_share[place], park.is_present[place]
        room_kwh = most_owed_kwh[park.stay_number[place]]
        charge_kw = block.variable(high=in_service * (share * device.vehicle_kw), where=is_present)
        left_kwh, missing_kwh = block.state(key, where=park.goes_on[place]), block.shortfall(park.leaves[place])
        draw_kw = stored_kw = charge_kw + 0.0
        if device.discharge_kw or device.min_kw:
            # What it is owed after the step, as far as its session allows for that.
            owed_kwh = left_kwh + missing_kwh - block.known(partial(_beyond_room_kwh, block.device, key, room_kwh))
        if device.discharge_kw:
            given_kw = block.variable(high=in_service * (share * device.discharge_kw), where=is_present)
            draw_kw, stored_kw = charge_kw - given_kw, charge_kw - given_kw / device.discharge_efficiency
            block.require(owed_kwh <= room_kwh, where=is_present)
            block.exclusive(charge_kw, given_kw, where=is_present)
            block.cost("wear", given_kw * (device.wear_price * block.hours))
            block.discourage(given_kw * (block.tie_price * block.hours))
        due_kwh = left_kwh.before + park.arriving_kwh[place]
        block.require(left_kwh + missing_kwh + stored_kw * block.hours == due_kwh, where=is_present)
        if device.min_kw:
            _keep_least_power(device, block, place, charge_kw, owed_kwh, room_kwh.max())
        deliverable_kwh = park.stated_h[place] * device.vehicle_kw
        is_pressed = park.goes_on[place] & (deliverable_kwh < room_kwh)
        block.require_at_horizon(left_kwh <= deliverable_kwh, block.penalties.shortfall, is_pressed)
        if device._has_stated_departures and device._earliness_h.size:
            # It may leave during the next step as often as earlier vehicles left so long before their stated time.
            earliness_h = np.maximum([park.stated_h[place], park.stated_h[place] - block.hours], 0)
            leaving = -np.diff(device._earliness_h.searchsorted(earliness_h, "right"), axis=0)[0]
            block._sketch.risks.append(left_kwh * (leaving / device._earliness_h.size * block.penalties.shortfall))
        block.setpoint(park.setpoint_keys[place], draw_kw)
        total_kw, all_owed_kwh = total_kw + draw_kw, all_owed_kwh + left_kwh
    if device.min_kw:
        # The mean of a longer step could lie below `min_kw`, which no charger follows.
        block._sketch.single_steps[block.device] = park.present_share.sum(axis=0) > 0
    if device.total_kw is not None:
        is_in_use = park.most_drawn_kw + park.most_given_kw > 0
        block.require(total_kw <= park.most_drawn_kw, is_in_use)
        deliverable_kwh = park.stated_h.max(axis=0, initial=0.0) * device.total_kw
        block.require_at_horizon(all_owed_kwh <= deliverable_kwh, block.penalties.shortfall, is_in_use)
        if device.discharge_kw:
            block.require(-total_kw <= park.most_given_kw, is_in_use)
    if device._has_stated_departures:
        total_kw = _with_overdue(device, block, total_kw)
    block.supply(device.carrier, -total_kw)
    block.setpoint("draw_kw", total_kw)
    if device._has_stated_departures or not device.announced:
        step_s, seen_s = block.timeline.step_s, device._seen_until_s
        block.setpoint(PLANNED_AT, block.known(lambda now, _: max(now.index * step_s, seen_s)))
    block.discourage(all_owed_kwh * (_WAITING_TIES * block.tie_price * block.hours))
    block.cost_at_horizon(all_owed_kwh * (block.later_price(device.carrier) * LATER_PREMIUM))


def _beyond_room_kwh(name: str, key: str, room_kwh: Floats, now: Situation, steps: int) -> float:
    """Return how much emptier a vehicle is than its session says, which must not make a plan fail."""
    return max(now.state[name][key] - float(room_kwh[now.index]), 0.0) if room_kwh[now.index] else 0.0


def _keep_least_power(
    device: VehiclesModel, block: Block, place: int, charge_kw: Variable, left_kwh: Expression, most_kwh: float
) -> None:
    """Hold a draw at 0 or above `min_kw`, except in the step in which the vehicle stops by itself as it is full."""
    share, is_present = device._park.present_share[place], device._park.is_present[place]
    is_steady, is_filled = block.binary(where=is_present), block.binary(where=is_present)
    block.require(charge_kw >= is_steady * (share * device.min_kw), where=is_present)
    block.require(charge_kw <= (is_steady * device.vehicle_kw + is_filled * device.min_kw) * share, where=is_present)
    block.require(left_kwh <= (1 - is_filled) * most_kwh, where=is_present)


def _with_overdue(device: VehiclesModel, block: Block, total_kw: Expression) -> Expression:
    """Add the draw of vehicles that stay beyond their stated departure. They may leave at any moment, so come first."""

    def most_kw(now: Situation, steps: int) -> Floats:
        return device.overdue_kw(now.state[block.device], now.index, steps) * now.in_service(block.device, steps)

    overdue_kw = block.variable(high=block.known(most_kw))
    block.discourage(overdue_kw * (-block.penalties.shortfall * block.hours))
    if device.total_kw is not None:
        block.require(total_kw + overdue_kw <= device.total_kw)
    return total_kw + overdue_kw
