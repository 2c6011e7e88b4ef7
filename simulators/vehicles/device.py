"""This module holds a car park's physics and key figures. Its power is shared out by least laxity first."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hubloop.core.block import Block
from hubloop.core.carriers import TOLERANCE_KW, Power, State
from hubloop.core.device import LAST_RESORT, TRIP, Move, Offer, Outcome, Plot, Step
from hubloop.core.expression import Values
from hubloop.core.timeline import HOUR_S, Floats, Timeline
from hubloop.core.traits import Accounting, Estimates, HasTraits, Traits
from hubloop.simulators.vehicles.car_park import Stay
from hubloop.simulators.vehicles.model import PLANNED_AT, VehiclesModel
from hubloop.simulators.vehicles.plan import plan_vehicles

# Far below what a result counts as power, and above the rounding of a sum.
_ROUNDING_KW = TOLERANCE_KW / 100


@dataclass(slots=True)
class _Vehicle:
    """This is a vehicle that is plugged in, during one step."""

    place: int
    owed_kwh: float
    # How long it could wait and still be served by its stated departure.
    slack_h: float
    # It draws nothing, or between these, or it gives up to `most_given_kw`.
    least_kw: float
    most_kw: float
    most_given_kw: float
    # Negative while it discharges.
    draw_kw: float = 0.0

    def follow(self, wanted_kw: float) -> None:
        """Set its draw to the nearest that it can have."""
        if wanted_kw > self.least_kw / 2:
            self.draw_kw = min(max(wanted_kw, self.least_kw), self.most_kw)
        else:
            self.draw_kw = min(max(wanted_kw, -self.most_given_kw), 0.0)


def _share_out(vehicles: Sequence[_Vehicle], total_kw: float) -> None:
    """Change the draws until they come as near to a total as they may. The list has the most urgent vehicle first.

    To draw less, it throttles, then stops and then discharges vehicles, the least urgent first. To draw more, it ends
    discharging and then charges, the most urgent first.
    """
    excess_kw = sum(vehicle.draw_kw for vehicle in vehicles) - total_kw
    for stage in ("throttle", "stop", "discharge"):
        for vehicle in reversed(vehicles):
            if excess_kw > _ROUNDING_KW and (vehicle.draw_kw > 0 or stage == "discharge"):
                lowest_kw = vehicle.least_kw if stage == "throttle" else -vehicle.most_given_kw
                cut_kw = vehicle.draw_kw if stage == "stop" else min(excess_kw, vehicle.draw_kw - lowest_kw)
                vehicle.draw_kw -= cut_kw
                excess_kw -= cut_kw
    for vehicle in vehicles:
        if excess_kw < 0 and vehicle.draw_kw < 0:
            rise_kw = -max(excess_kw, vehicle.draw_kw)
            vehicle.draw_kw += rise_kw
            excess_kw += rise_kw
    for vehicle in vehicles:
        raised_kw = min(vehicle.draw_kw - excess_kw, vehicle.most_kw)
        if excess_kw < 0 and raised_kw >= vehicle.least_kw - _ROUNDING_KW:
            excess_kw += raised_kw - vehicle.draw_kw
            vehicle.draw_kw = raised_kw


class Vehicles(VehiclesModel, HasTraits, Estimates, Accounting):
    """Charges vehicles that come and go, each owed some energy, behind a shared feed.

    For each vehicle, with s the share of a step of h hours for which it is plugged in::

        owed′  = owed + energy_kwh on arrival − charge·h + given·h / discharge_efficiency
        0 ≤ owed′ ≤ energy_kwh + spare_kwh
        charge = 0, or s·min_kw ≤ charge ≤ s·max_kw            less only in the step that fills it
        given  ≤ s·discharge_kw                                 never while it charges
        |Σ (charge − given)| ≤ total_kw
        cost   = wear_price·given·h

    What is owed at the departure is shortfall. A session that the run's ends cut owes its part pro rata.

    The set-point `draw_kw` is the whole car park's, and goes first to the vehicles that can wait least. `place_1_kw`,
    `place_2_kw`, … set single vehicles. Below 0 they discharge. With no set-point all charge on arrival. A schedule
    also gives `planned_at_s`: a vehicle that arrives unannounced or becomes overdue after that time charges at once.
    The states are `place_1_owed_kwh`, ….
    """

    role = "load"
    setpoint_keys = ("draw_kw",)

    def traits(self) -> Traits:
        supplies = (self.carrier,) if self.discharge_kw else ()
        return Traits(supplies, extra_setpoint_keys=(*self._park.setpoint_keys, PLANNED_AT), is_flexible_demand=True)

    def highest_price(self, timeline: Timeline) -> float:
        return self.wear_price if self.discharge_kw else 0.0

    def most_supply_kw(self, carrier: str, steps: slice, series: Floats | None, input_kw: Values) -> Values:
        return self._park.most_given_kw[steps]

    def sheddable_part_kw(self, draw_kw: Floats) -> Floats:
        return np.zeros_like(draw_kw)

    def action_ranges(self) -> dict[str, tuple[float, float]]:
        places = max(self._park.places, 1)
        most_given_kw = min(self.discharge_kw * places, self.total_kw or math.inf)
        return {"draw_kw": (0.0 - most_given_kw, self.total_kw or self.max_kw * places)}

    def initial_state(self) -> State:
        return self._state(0, {})

    def _state(self, index: int, owed_kwh: Mapping[int, float]) -> State:
        """Return the state as a step begins, from what is owed by place.

        Where vehicles come unannounced or discharge, it also has what each charger reads from its vehicle: the energy
        that it needs, also if it arrives just now, the hours until its stated departure, and what it can still spare.
        """
        park = self._park
        state = {key: owed_kwh.get(place, 0.0) for place, key in enumerate(park.state_keys)}
        if self.announced and not self.discharge_kw:
            return state
        now_s, readings = index * park.timeline.step_s, np.zeros((3, park.places))
        for stay in park.stays_in(index) if index < park.timeline.count else ():
            if stay.arrive_s <= now_s:
                needs_kwh = owed_kwh.get(stay.place, stay.energy_kwh)
                left_h, spare_kwh = (stay.stated_s - now_s) / HOUR_S, stay.energy_kwh + stay.spare_kwh - needs_kwh
                readings[:, stay.place] = needs_kwh, left_h, spare_kwh
        quantities = ("needs_kwh", "left_h", "spare_kwh") if self.discharge_kw else ("needs_kwh", "left_h")
        for quantity, values in zip(quantities, readings.tolist(), strict=False):
            state |= zip(park.keys(quantity), values, strict=True)
        return state

    def offer(self, step: Step) -> Offer:
        """Offer the draw on the set-points.

        In a shortage the hub throttles all, then stops the least urgent first, and at last discharges them.
        """
        vehicles, wanted_kw = self._on_setpoint(step)
        lowest_kw = 0.0 - self._park.most_given_kw.item(step.index)
        draw_kw = sum(vehicle.draw_kw for vehicle in vehicles)

        def move(means: str, total_kw: float, price: float = 0.0) -> Move:
            return Move(means, {self.carrier: -max(total_kw, lowest_kw)}, price)

        least_kw = sum(min(vehicle.draw_kw, vehicle.least_kw) for vehicle in vehicles)
        more = [move("load", least_kw)]
        given_kw = sum(min(vehicle.draw_kw, 0.0) for vehicle in vehicles)
        for vehicle in reversed(vehicles):
            if vehicle.draw_kw > 0 and vehicle.least_kw:
                least_kw = max(least_kw - vehicle.least_kw, given_kw)
                more.append(move(TRIP, least_kw))
        if most_given_kw := sum(vehicle.most_given_kw for vehicle in vehicles):
            more.append(move(LAST_RESORT, -most_given_kw, self.wear_price))
        most_kw = sum(vehicle.most_kw for vehicle in vehicles if vehicle.draw_kw > 0 or not vehicle.least_kw)
        less = [move("load", max(min(most_kw, self._park.most_drawn_kw.item(step.index)), draw_kw))]
        return Offer({self.carrier: -draw_kw}, more, less, abs(wanted_kw - draw_kw) if step.setpoint else 0.0)

    def unprompted_kw(self, step: Step) -> Power:
        return {self.carrier: self.offer(step).power_kw[self.carrier] - self.overdue_kw(step.state, step.index, 1)[0]}

    def commit(self, step: Step, power_kw: Power) -> Outcome:
        """Share the hub's power among the vehicles, and count what a leaving one is still owed as shortfall."""
        park, vehicles = self._park, self._on_setpoint(step)[0]
        for vehicle in vehicles if step.is_out else ():
            vehicle.draw_kw = 0.0
        _share_out(vehicles, -power_kw[self.carrier])
        left_kwh, shortfall_kwh = {}, 0.0
        for vehicle in vehicles:
            stored_kw = min(vehicle.draw_kw, vehicle.draw_kw / self.discharge_efficiency)
            owed_kwh = vehicle.owed_kwh - stored_kw * step.hours
            owed_kwh = owed_kwh if owed_kwh > TOLERANCE_KW * step.hours else 0.0
            if park.leaves[vehicle.place, step.index]:
                shortfall_kwh += owed_kwh
            else:
                left_kwh[vehicle.place] = owed_kwh
        plugged_in, costs = float(park.present_share[:, step.index].sum()), {}
        readings = {"plugged_in": plugged_in, "owed_kwh": sum((left_kwh[place] for place in sorted(left_kwh)), 0.0)}
        if self.discharge_kw:
            readings["discharge_kw"] = sum((max(-vehicle.draw_kw, 0.0) for vehicle in vehicles), 0.0)
            costs["wear"] = readings["discharge_kw"] * self.wear_price * step.hours
        return Outcome(self._state(step.index + 1, left_kwh), costs, readings, shortfall_kwh)

    def _on_setpoint(self, step: Step) -> tuple[list[_Vehicle], float]:
        """Return the vehicles with the draws that the set-points give them, most urgent first, and the total asked."""
        park, setpoint, vehicles, unplanned_kw = self._park, step.setpoint, [], 0.0
        for stay in park.stays_in(step.index):
            vehicles.append(vehicle := self._plugged_in(stay, step))
            if PLANNED_AT in setpoint and self._is_news(stay, step, setpoint[PLANNED_AT]):
                vehicle.draw_kw = vehicle.most_kw
                unplanned_kw += vehicle.most_kw
            else:
                vehicle.follow(setpoint.get(park.setpoint_keys[stay.place], 0.0))
        vehicles.sort(key=lambda vehicle: vehicle.slack_h)
        places_kw = sum(vehicle.draw_kw for vehicle in vehicles) if setpoint else math.inf
        if "draw_kw" in setpoint:
            wanted_kw = total_kw = setpoint["draw_kw"] + unplanned_kw
        else:
            wanted_kw, total_kw = sum(setpoint.get(key, 0.0) for key in park.setpoint_keys) + unplanned_kw, places_kw
        total_kw = min(max(total_kw, -park.most_given_kw.item(step.index)), park.most_drawn_kw.item(step.index))
        # A solver's rounding must not stop a vehicle that runs at its least power.
        if abs(total_kw - places_kw) > TOLERANCE_KW:
            _share_out(vehicles, total_kw)
        return vehicles, wanted_kw

    def _plugged_in(self, stay: Stay, step: Step) -> _Vehicle:
        """Return a stay's vehicle in one step, with the range of its draw."""
        park, at, vehicle_kw = self._park, (stay.place, step.index), self.vehicle_kw
        owed_kwh = step.state[park.state_keys[stay.place]] + park.arriving_kwh.item(at)
        share, spare_kwh = park.present_share.item(at), max(stay.energy_kwh + stay.spare_kwh - owed_kwh, 0.0)
        most_kw = min(vehicle_kw * share, max(owed_kwh, 0.0) / step.hours)
        most_given_kw = min(self.discharge_kw * share, spare_kwh * self.discharge_efficiency / step.hours)
        slack_h = park.stated_h.item(at) - owed_kwh / (vehicle_kw or 1.0)
        return _Vehicle(stay.place, owed_kwh, slack_h, min(self.min_kw * share, most_kw), most_kw, most_given_kw)

    def _is_news(self, stay: Stay, step: Step, planned_at_s: float) -> bool:
        """Return whether a vehicle has arrived unannounced, or become overdue, since a schedule was made."""
        step_s = step.timeline.step_s
        overdue_from_s = step.timeline.steps(stay.stated_s) * step_s
        is_new = not self.announced and stay.arrive_s > planned_at_s
        return is_new or planned_at_s < overdue_from_s <= step.index * step_s

    def plan(self, block: Block) -> None:
        plan_vehicles(self, block)

    def figures(self, columns: Mapping[str, Floats], timeline: Timeline) -> dict[str, float]:
        draw_kw, given_kw = -columns[f"{self.carrier}_kw"], columns.get("discharge_kw", np.zeros(1))
        figures = {
            "sessions": float(self._park.leaves[:, : draw_kw.size].sum()),
            "charged_kwh": (draw_kw + given_kw).sum() * timeline.step_h,
            "peak_kw": draw_kw.max(),
        }
        return figures | ({"discharged_kwh": given_kw.sum() * timeline.step_h} if self.discharge_kw else {})

    def limits(self) -> dict[str, tuple[float, float]]:
        if self.total_kw is None:
            return {}
        return {f"{self.carrier}_kw": (-self.total_kw, self.total_kw if self.discharge_kw else 0.0)}

    def report_plots(self) -> list[Plot]:
        title = "Net draw (kW)" if self.discharge_kw else "Charging (kW)"
        label = "charging less discharging" if self.discharge_kw else "charging"
        return [
            Plot(title, draws={label: f"{self.carrier}_kw"}),
            Plot("Vehicles", lines={"plugged in": "plugged_in"}),
            Plot("Energy (kWh)", lines={"still owed": "owed_kwh", "missing at departure": "shortfall_kwh"}),
        ]
