"""This device is a car park of electric vehicles, from a table of charging sessions.

Sessions that do not overlap share a parking place. The state, the set-points and the plan have one entry for each
place, so their size follows the fullest moment and not the number of sessions. `_CarPark` holds what happens at each
place in each step. The plant has one with the true departures, and a controller one with the stated departures.
"""

import heapq
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from pydantic import PrivateAttr, ValidationInfo, model_validator

from hubloop.core.block import Block
from hubloop.core.carriers import ELECTRICITY, TOLERANCE_KW, Carrier, Power, State
from hubloop.core.device import TRIP, Device, Move, Offer, Outcome, Plot, Step
from hubloop.core.errors import bad_input
from hubloop.core.expression import Expression, Variable, as_expression
from hubloop.core.fields import NonNegative, context_of
from hubloop.core.limits import MOST_DEVICE_STEPS
from hubloop.core.site import Situation
from hubloop.core.timeline import HOUR_S, Floats, Timeline
from hubloop.core.traits import Accounting, HasTraits, InputChecks, Traits
from hubloop.core.wording import count
from hubloop.scenarios.sessions import Session, Sessions
from hubloop.simulators.deferrable import LATER_PREMIUM

# Between plans of equal cost, a vehicle is charged first. This outweighs the tie-breaks that fill a storage early and
# that put purchases off.
_WAITING_TIES = 40
# A place stays empty this long, so that a planner's longer step never mixes up two vehicles.
_VACANT_S = 2 * HOUR_S


class _Stay(NamedTuple):
    """A stay is the part of a session that lies within the run, in seconds from the run's start."""

    arrive_s: float
    depart_s: float
    stated_s: float
    energy_kwh: float
    place: int = 0


def _stays(sessions: Sequence[Session], timeline: Timeline) -> list[_Stay]:
    """Return the stays in order of arrival, each in the first place that has been free for a while."""
    stays = []
    for session in sessions:
        moments = (session.arrive, session.depart, session.stated_depart or session.depart)
        times_s = [moment.timestamp() - timeline.start_s for moment in moments]
        arrive_s, depart_s, stated_s = (min(max(time_s, 0), timeline.end_s - timeline.start_s) for time_s in times_s)
        if arrive_s < depart_s:
            energy_kwh = session.energy_kwh * (depart_s - arrive_s) / (times_s[1] - times_s[0])
            # A vehicle that is overdue when the run starts is expected to leave after one step.
            stays.append(_Stay(arrive_s, depart_s, stated_s or timeline.step_s, energy_kwh))
    stays.sort(key=lambda stay: (stay.arrive_s, stay.stated_s, stay.energy_kwh))
    free: list[int] = []
    taken_until: list[tuple[int, int]] = []
    for number, stay in enumerate(stays):
        while taken_until and taken_until[0][0] <= stay.arrive_s // timeline.step_s:
            heapq.heappush(free, heapq.heappop(taken_until)[1])
        place = heapq.heappop(free) if free else len(taken_until)
        # It is kept for the later of the two departures, so that plant and controller mean the same vehicle.
        heapq.heappush(taken_until, (timeline.steps(max(stay.depart_s, stay.stated_s) + _VACANT_S), place))
        stays[number] = stay._replace(place=place)
    return stays


def _session_as_known(session: Session, has_foresight: bool) -> Session:
    """Return a session with only its true departure, or else with only the one that its driver stated."""
    change = {"stated_depart": None} if has_foresight else {"depart": session.stated_depart}
    return session.model_copy(update=change) if session.stated_depart else session


class _CarPark:
    """A car park holds tables with a row for each place and a column for each step."""

    def __init__(self, stays: Sequence[_Stay], timeline: Timeline, vehicle_kw: float, total_kw: float) -> None:
        self.stays, self.timeline = stays, timeline
        places = max((stay.place + 1 for stay in stays), default=0)
        if places * timeline.count > MOST_DEVICE_STEPS:
            size = f"{places:,} places in {timeline.count:,} steps"
            message = f"need {size}, and the limit is {MOST_DEVICE_STEPS:,} in all"
            raise bad_input(message, "Shorten the run or lengthen the step.", key="sessions")
        self.state_keys = [f"place_{place + 1}_owed_kwh" for place in range(places)]
        self.setpoint_keys = [f"place_{place + 1}_kw" for place in range(places)]
        # `stated_h` runs from the step's end to the stated departure, and is negative once that has passed.
        self.present_share, self.arriving_kwh, self.stated_h = np.zeros((3, places, timeline.count))
        # `is_pressed`: what is left of the stay is too short for the session's whole energy.
        self.leaves, self.is_pressed = np.zeros((2, places, timeline.count), dtype=bool)
        for stay in stays:
            steps = np.arange(int(stay.arrive_s // timeline.step_s), timeline.steps(stay.depart_s))
            edges_s = np.append(steps, steps[-1] + 1) * timeline.step_s
            present_s = np.diff(edges_s.clip(stay.arrive_s, stay.depart_s))
            stated_h = (stay.stated_s - edges_s[1:]) / HOUR_S
            self.present_share[stay.place, steps] = present_s / timeline.step_s
            self.stated_h[stay.place, steps] = stated_h
            self.arriving_kwh[stay.place, steps[0]], self.leaves[stay.place, steps[-1]] = stay.energy_kwh, True
            self.is_pressed[stay.place, steps[:-1]] = stated_h[:-1] * vehicle_kw < stay.energy_kwh
        self.is_present = self.present_share > 0
        self.goes_on = self.is_present & ~self.leaves
        self.longest_stated_h = self.stated_h.max(axis=0, initial=0.0)
        self.feed_kw = self._mean_feed_kw(vehicle_kw, total_kw)

    def _mean_feed_kw(self, vehicle_kw: float, total_kw: float) -> Floats:
        """Return the most that all can draw in each step. The feed limits each moment, and not only the step's mean."""
        changes = sorted([(0.0, 0), *((s.arrive_s, 1) for s in self.stays), *((s.depart_s, -1) for s in self.stays)])
        times_s, arrivals = np.array(changes).T
        power_kw = np.minimum(arrivals.cumsum()[:-1] * vehicle_kw, total_kw)
        energy_kws = np.append(0.0, np.cumsum(power_kw * np.diff(times_s)))
        edges_s = self.timeline.edges_s - self.timeline.start_s
        return np.asarray(np.diff(np.interp(edges_s, times_s, energy_kws)).round(6) / self.timeline.step_s)


@dataclass(slots=True)
class _Vehicle:
    """This is a vehicle that is plugged in, during one step."""

    place: int
    owed_kwh: float
    # How long it could wait and still be served by its stated departure.
    slack_h: float
    # It draws nothing, or between these.
    least_kw: float
    most_kw: float
    draw_kw: float = 0.0


def _share_out(vehicles: Sequence[_Vehicle], total_kw: float) -> None:
    """Change the draws, most urgent vehicle first in the list, until they come as near to a total as they may."""
    excess_kw = sum(vehicle.draw_kw for vehicle in vehicles) - total_kw
    for is_stopping in (False, True):
        for vehicle in reversed(vehicles):
            if excess_kw > TOLERANCE_KW / 100 and vehicle.draw_kw:
                cut_kw = vehicle.draw_kw if is_stopping else min(excess_kw, vehicle.draw_kw - vehicle.least_kw)
                vehicle.draw_kw -= cut_kw
                excess_kw -= cut_kw
    for vehicle in vehicles:
        raised_kw = min(vehicle.draw_kw - excess_kw, vehicle.most_kw)
        if excess_kw < 0 and raised_kw >= vehicle.least_kw - TOLERANCE_KW / 100:
            excess_kw += raised_kw - vehicle.draw_kw
            vehicle.draw_kw = raised_kw


class Vehicles(Device, HasTraits, InputChecks, Accounting):
    """Charges vehicles that come and go, each owed some energy, behind a shared feed.

    For each vehicle, with s the share of a step of h hours for which it is plugged in::

        owed′ = owed + energy_kwh on arrival − draw·h           owed′ ≥ 0
        draw  = 0, or s·min_kw ≤ draw ≤ s·max_kw                less only in the step that fills it
        Σ draw ≤ total_kw

    What is owed at the departure is shortfall. A session that the run's ends cut owes its part pro rata.

    The set-point `draw_kw` is the whole car park's, and goes first to the vehicles that can wait least. `place_1_kw`,
    `place_2_kw`, … set single vehicles. With no set-point all charge on arrival. The states are `place_1_owed_kwh`, ….
    """

    role = "load"
    setpoint_keys = ("draw_kw",)

    carrier: Carrier = ELECTRICITY
    """The carrier that it draws."""
    sessions: Sessions
    """A list of {arrive, depart, energy_kwh, stated_depart}, or a file with those columns."""
    max_kw: NonNegative
    """The most that one vehicle draws."""
    min_kw: NonNegative = 0
    """The least that a vehicle draws while it charges. Above 0 it makes every plan mixed-integer, and much slower."""
    total_kw: NonNegative | None = None
    """The limit of the feed that all vehicles share. Default: none."""
    _park: _CarPark = PrivateAttr()
    # With the stated departures, where any are given.
    _stated_park: _CarPark | None = PrivateAttr(default=None)

    @model_validator(mode="after")
    def _find_places(self, info: ValidationInfo) -> Self:
        if self.min_kw > self.max_kw:
            raise bad_input(f"is above max_kw ({self.max_kw:g})", "Lower it.", key="min_kw")
        timeline, total_kw = context_of(info).timeline, math.inf if self.total_kw is None else self.total_kw
        stays = _stays(self.sessions, timeline)
        self._park = _CarPark(stays, timeline, self.vehicle_kw, total_kw)
        if any(session.stated_depart for session in self.sessions):
            as_stated = [stay._replace(depart_s=stay.stated_s) for stay in stays]
            self._stated_park = _CarPark(as_stated, timeline, self.vehicle_kw, total_kw)
        return self

    @property
    def vehicle_kw(self) -> float:
        """Return the most that one vehicle can draw, also through the feed."""
        most_kw = self.max_kw if self.total_kw is None else min(self.max_kw, self.total_kw)
        return most_kw if most_kw >= self.min_kw else 0.0

    def check_as_model_of(self, plant: Device) -> None:
        assert isinstance(plant, Vehicles)
        believed, true = ([(stay.arrive_s, stay.place) for stay in park._park.stays] for park in (self, plant))
        if believed != true:
            remedy = "Keep the arrivals. For departures that the controller gets wrong, give `stated_depart`."
            raise bad_input("do not park as the true sessions do, so they cannot be measured", remedy, key="sessions")

    def input_warnings(self, timeline: Timeline) -> list[str]:
        stays = self._park.stays
        if not stays:
            return ["no session lies within the run."]
        hurried = [s for s in stays if s.energy_kwh > self.vehicle_kw * (s.depart_s - s.arrive_s) / HOUR_S + 1e-6]
        if not hurried:
            return []
        first = timeline.label(int(hurried[0].arrive_s // timeline.step_s))
        sessions = count(len(hurried), "session")
        return [f"{sessions} cannot be served in full at {self.vehicle_kw:g} kW, first at {first}."]

    def _holds_surprises(self) -> bool:
        return self._stated_park is not None or super()._holds_surprises()

    def _as_known(self, has_foresight: bool) -> Self:
        """Return the car park as a controller knows it. Without foresight, each vehicle leaves when its driver said."""
        known = super()._as_known(has_foresight)
        if self._stated_park is None:
            return known
        sessions = tuple(_session_as_known(session, has_foresight) for session in self.sessions)
        known = known.model_copy(update={"sessions": sessions})
        known._park, known._stated_park = (self._park, None) if has_foresight else (self._stated_park,) * 2
        return known

    def traits(self) -> Traits:
        return Traits(extra_setpoint_keys=tuple(self._park.setpoint_keys), is_flexible_demand=True)

    def needs_supply_of(self, carrier: str, supplied: Collection[str]) -> bool:
        return bool(self.sessions)

    def sheddable_part_kw(self, draw_kw: Floats) -> Floats:
        return np.zeros_like(draw_kw)

    def action_ranges(self) -> dict[str, tuple[float, float]]:
        return {"draw_kw": (0.0, self.total_kw or self.max_kw * max(len(self._park.setpoint_keys), 1))}

    def initial_state(self) -> State:
        return dict.fromkeys(self._park.state_keys, 0.0)

    def offer(self, step: Step) -> Offer:
        """Offer the draw on the set-points. In a shortage the hub throttles all, and then stops the least
        urgent first.
        """
        vehicles = self._on_setpoint(step)
        draw_kw = sum(vehicle.draw_kw for vehicle in vehicles)
        movable = [vehicle for vehicle in vehicles if vehicle.draw_kw or not vehicle.least_kw]
        most_kw = min(sum(vehicle.most_kw for vehicle in movable), self._park.feed_kw.item(step.index))
        least_kw = sum(vehicle.least_kw for vehicle in movable)
        more = [Move("load", {self.carrier: -least_kw})]
        for vehicle in (vehicle for vehicle in reversed(movable) if vehicle.least_kw):
            least_kw = max(least_kw - vehicle.least_kw, 0.0)
            more.append(Move(TRIP, {self.carrier: -least_kw}))
        less = [Move("load", {self.carrier: -max(most_kw, draw_kw)})]
        wanted_kw = step.setpoint.get("draw_kw", sum(step.setpoint.values()))
        return Offer({self.carrier: -draw_kw}, more, less, abs(wanted_kw - draw_kw) if step.setpoint else 0.0)

    def unprompted_kw(self, step: Step) -> Power:
        return {self.carrier: self.offer(step).power_kw[self.carrier] - self._overdue_kw(step.state, step.index, 1)[0]}

    def commit(self, step: Step, power_kw: Power) -> Outcome:
        """Share the hub's power among the vehicles, and count what a leaving one is still owed as shortfall."""
        park, vehicles = self._park, self._on_setpoint(step)
        _share_out(vehicles, -power_kw[self.carrier])
        state, shortfall_kwh = self.initial_state(), 0.0
        for vehicle in vehicles:
            owed_kwh = vehicle.owed_kwh - vehicle.draw_kw * step.hours
            owed_kwh = owed_kwh if owed_kwh > TOLERANCE_KW * step.hours else 0.0
            if park.leaves[vehicle.place, step.index]:
                shortfall_kwh += owed_kwh
            else:
                state[park.state_keys[vehicle.place]] = owed_kwh
        readings = {"plugged_in": float(park.present_share[:, step.index].sum()), "owed_kwh": sum(state.values(), 0.0)}
        return Outcome(state, {}, readings, shortfall_kwh)

    def _on_setpoint(self, step: Step) -> list[_Vehicle]:
        """Return the vehicles that are plugged in, most urgent first, with what the set-points make them draw."""
        park, index, vehicle_kw, vehicles = self._park, step.index, self.vehicle_kw, []
        for place in np.flatnonzero(park.is_present[:, index]).tolist():
            owed_kwh = step.state[park.state_keys[place]] + park.arriving_kwh.item(place, index)
            share = park.present_share.item(place, index)
            most_kw = min(vehicle_kw * share, max(owed_kwh, 0.0) / step.hours)
            slack_h = park.stated_h.item(place, index) - owed_kwh / (vehicle_kw or 1.0)
            vehicle = _Vehicle(place, owed_kwh, slack_h, min(self.min_kw * share, most_kw), most_kw)
            wanted_kw = step.setpoint.get(park.setpoint_keys[place], 0.0)
            if wanted_kw > vehicle.least_kw / 2:
                vehicle.draw_kw = min(max(wanted_kw, vehicle.least_kw), most_kw)
            vehicles.append(vehicle)
        vehicles.sort(key=lambda vehicle: vehicle.slack_h)
        places_kw = sum(vehicle.draw_kw for vehicle in vehicles) if step.setpoint else math.inf
        total_kw = min(max(step.setpoint.get("draw_kw", places_kw), 0.0), park.feed_kw.item(index))
        # A solver's rounding must not stop a vehicle that runs at its least power.
        if abs(total_kw - places_kw) > TOLERANCE_KW:
            _share_out(vehicles, total_kw)
        return vehicles

    def plan(self, block: Block) -> None:
        """State each place's draw and what it is owed. A plan that ends early must leave the rest deliverable."""
        park, in_service = self._park, block.in_service()
        draws_kw, owed_kwh = [], []
        for place, key in enumerate(park.state_keys):
            is_present = park.is_present[place]
            draw_kw = block.variable(high=in_service * (park.present_share[place] * self.vehicle_kw), where=is_present)
            left_kwh, missing_kwh = block.state(key, where=park.goes_on[place]), block.shortfall(park.leaves[place])
            due_kwh = left_kwh.before + park.arriving_kwh[place]
            block.require(left_kwh + missing_kwh + draw_kw * block.hours == due_kwh, where=is_present)
            if self.min_kw:
                self._keep_least_power(block, place, draw_kw, left_kwh + missing_kwh)
            if block.is_open_ended:
                deliverable_kwh = park.stated_h[place] * self.vehicle_kw
                block.require_at_horizon(left_kwh <= deliverable_kwh, block.penalties.shortfall, park.is_pressed[place])
            block.setpoint(park.setpoint_keys[place], draw_kw)
            draws_kw.append(draw_kw)
            owed_kwh.append(left_kwh)
        total_kw, all_owed_kwh = sum(draws_kw, as_expression(0.0)), sum(owed_kwh, as_expression(0.0))
        if self.total_kw is not None:
            is_in_use = park.feed_kw > 0
            block.require(total_kw <= park.feed_kw, where=is_in_use)
            deliverable_kwh = park.longest_stated_h * self.total_kw
            block.require_at_horizon(all_owed_kwh <= deliverable_kwh, block.penalties.shortfall, where=is_in_use)
        if self._stated_park:
            total_kw = self._with_overdue(block, total_kw)
        block.supply(self.carrier, -total_kw)
        block.setpoint("draw_kw", total_kw)
        block.discourage(all_owed_kwh * (_WAITING_TIES * block.tie_price * block.hours))
        block.cost_at_horizon(all_owed_kwh * (block.later_price(self.carrier) * LATER_PREMIUM))

    def _keep_least_power(self, block: Block, place: int, draw_kw: Variable, left_kwh: Expression) -> None:
        """Hold a draw at 0 or above `min_kw`, except in the step in which the vehicle stops by itself as it is full."""
        share, is_present = self._park.present_share[place], self._park.is_present[place]
        most_kwh = self._park.arriving_kwh[place].max()
        is_steady, is_filled = block.binary(where=is_present), block.event(where=is_present)
        block.require(draw_kw >= is_steady * (share * self.min_kw), where=is_present)
        block.require(draw_kw <= (is_steady * self.vehicle_kw + is_filled * self.min_kw) * share, where=is_present)
        block.require(left_kwh <= (1 - is_filled) * most_kwh, where=is_present)

    def _with_overdue(self, block: Block, total_kw: Expression) -> Expression:
        """Add the draw of vehicles that stay beyond their stated departure. They may leave at any moment, so come
        first.
        """
        overdue_kw = block.variable(high=block.known(partial(self._known_overdue_kw, block.device)))
        block.discourage(overdue_kw * (-block.penalties.shortfall * block.hours))
        if self.total_kw is not None:
            block.require(total_kw + overdue_kw <= self.total_kw)
        return total_kw + overdue_kw

    def _known_overdue_kw(self, name: str, situation: Situation, steps: int) -> Floats:
        return self._overdue_kw(situation.state[name], situation.index, steps) * situation.in_service(name, steps)

    def _overdue_kw(self, state: State, index: int, steps: int) -> Floats:
        """Return what the vehicles that should have left by now can draw in the coming steps."""
        park, step_h = self._park, self._park.timeline.step_h
        owed_kwh = np.array([state[key] for key in park.state_keys]) * ~park.goes_on[:, index - 1]
        charged_kwh = np.minimum.outer(owed_kwh[owed_kwh > 0], np.arange(steps + 1) * step_h * self.vehicle_kw)
        return np.asarray(np.diff(charged_kwh.sum(axis=0)) / step_h)

    def figures(self, columns: Mapping[str, Floats], timeline: Timeline) -> dict[str, float]:
        draw_kw = -columns[f"{self.carrier}_kw"]
        return {
            "sessions": float(self._park.leaves[:, : draw_kw.size].sum()),
            "charged_kwh": draw_kw.sum() * timeline.step_h,
            "peak_kw": draw_kw.max(),
        }

    def limits(self) -> dict[str, tuple[float, float]]:
        return {} if self.total_kw is None else {f"{self.carrier}_kw": (-self.total_kw, 0.0)}

    def report_plots(self) -> list[Plot]:
        return [
            Plot("Charging (kW)", draws={"charging": f"{self.carrier}_kw"}),
            Plot("Vehicles", lines={"plugged in": "plugged_in"}),
            Plot("Energy (kWh)", lines={"still owed": "owed_kwh", "missing at departure": "shortfall_kwh"}),
        ]
