"""This module holds the keys of a car park, and what controllers may know of its sessions."""

from collections.abc import Collection, Iterable, Sequence
from typing import Self

import numpy as np
from pydantic import PrivateAttr, ValidationInfo, model_validator

from hubloop.core.carriers import ELECTRICITY, Carrier, State
from hubloop.core.device import Device
from hubloop.core.errors import bad_input
from hubloop.core.fields import Efficiency, NonNegative, context_of
from hubloop.core.timeline import HOUR_S, Floats, Timeline
from hubloop.core.traits import InputChecks
from hubloop.core.wording import count
from hubloop.scenarios.sessions import Session, Sessions
from hubloop.simulators.vehicles.car_park import CarPark, Sightings, Stay, parked_stays, places_for

# The set-point that says when a schedule was made, in seconds from the run's start.
PLANNED_AT = "planned_at_s"


class VehiclesModel(Device, InputChecks):
    """These are the keys of `vehicles`, with their checks and the tables that follow from them."""

    carrier: Carrier = ELECTRICITY
    """The carrier that it draws."""
    sessions: Sessions
    """A list of {arrive, depart, energy_kwh, stated_depart, spare_kwh}, or a file with those columns."""
    announced: bool = True
    """If false, controllers learn of a session only when it begins."""
    max_kw: NonNegative
    """The most that one vehicle draws."""
    min_kw: NonNegative = 0
    """The least that a vehicle draws while it charges. Above 0 it makes every plan mixed-integer, and much slower."""
    total_kw: NonNegative | None = None
    """The limit of the feed that all vehicles share, in both directions. Default: none."""
    discharge_kw: NonNegative = 0
    """The most that one vehicle gives at the bus."""
    discharge_efficiency: Efficiency = 1
    """The share of the energy drained from a vehicle that arrives at the bus."""
    wear_price: NonNegative = 0
    """The price of each kWh that a vehicle gives at the bus."""
    _park: CarPark = PrivateAttr()
    # Whether a vehicle may leave at another time than a controller is told.
    _has_stated_departures: bool = PrivateAttr(default=False)
    # For each session that ended before the run, how long before its stated departure; sorted.
    _earliness_h: Floats = PrivateAttr()
    # What a controller without foresight knows before the run.
    _known_park: CarPark = PrivateAttr()
    # In a controller's view: the time up to which it has seen the arrivals.
    _seen_until_s: float = PrivateAttr(default=0.0)

    @model_validator(mode="after")
    def _find_places(self, info: ValidationInfo) -> Self:
        if self.min_kw > self.max_kw:
            raise bad_input(f"is above max_kw ({self.max_kw:g})", "Lower it.", key="min_kw")
        timeline = context_of(info).timeline
        stays, chargers = parked_stays(self.sessions, timeline), (self.vehicle_kw, self.discharge_kw, self.total_kw)
        context_of(info).add_to_site_size(places_for(stays), "sessions")
        self._park = self._known_park = CarPark(stays, places_for(stays), timeline, chargers)
        self._has_stated_departures = any(session.stated_depart for session in self.sessions)
        ended = [s for s in self.sessions if s.depart.timestamp() <= timeline.start_s]
        earliness_s = [((s.stated_depart or s.depart) - s.depart).total_seconds() for s in ended]
        self._earliness_h = np.sort(earliness_s) / HOUR_S
        if self._has_stated_departures or not self.announced:
            self._known_park = self._park.with_stays([s._replace(depart_s=s.stated_s) for s in stays if self.announced])
        return self

    @property
    def vehicle_kw(self) -> float:
        """Return the most that one vehicle can draw, also through the feed."""
        most_kw = self.max_kw if self.total_kw is None else min(self.max_kw, self.total_kw)
        return most_kw if most_kw >= self.min_kw else 0.0

    def check_as_model_of(self, plant: Device) -> None:
        assert isinstance(plant, VehiclesModel)
        if self.announced != plant.announced:
            raise bad_input("cannot be misjudged", "Give it on the device, outside `model`.", key="announced")
        believed, true = ([(stay.arrive_s, stay.place) for stay in device._park.stays] for device in (self, plant))
        if believed != true:
            remedy = "Keep the arrivals. For departures that the controller gets wrong, give `stated_depart`."
            raise bad_input("do not park as the true sessions do, so they cannot be measured", remedy, key="sessions")

    def input_warnings(self, timeline: Timeline) -> list[str]:
        stays = self._park.stays
        if not stays:
            return ["no session lies within the run."]
        warnings = []
        if not self.discharge_kw and any(stay.spare_kwh for stay in stays):
            warnings.append("the sessions' spare_kwh has no effect without discharge_kw.")
        hurried = [s for s in stays if s.energy_kwh > self.vehicle_kw * (s.depart_s - s.arrive_s) / HOUR_S + 1e-6]
        if hurried:
            first = timeline.label(int(hurried[0].arrive_s // timeline.step_s))
            sessions = count(len(hurried), "session")
            warnings.append(f"{sessions} cannot be served in full at {self.vehicle_kw:g} kW, first at {first}.")
        return warnings

    def idle_keys(self) -> dict[str, str]:
        keys = () if self.discharge_kw else ("discharge_efficiency", "wear_price")
        return dict.fromkeys(keys, "without discharge_kw")

    def needs_supply_of(self, carrier: str, supplied: Collection[str]) -> bool:
        return bool(self.sessions)

    def _holds_surprises(self) -> bool:
        return self._has_stated_departures or not self.announced or super()._holds_surprises()

    def _as_known(self, has_foresight: bool) -> Self:
        """Return the car park as a controller knows it before the run.

        Without foresight each vehicle leaves when its driver said, and no unannounced one is there.
        """
        known = super()._as_known(has_foresight)
        if self.announced and not self._has_stated_departures:
            return known
        if not has_foresight:
            return known._knowing(self._known_park, self.sessions if self.announced else ())
        sessions = tuple(s.model_copy(update={"stated_depart": None}) if s.stated_depart else s for s in self.sessions)
        known = known.model_copy(update={"sessions": sessions, "announced": True})
        known._known_park, known._has_stated_departures = self._park, False
        return known

    def sightings(self) -> Sightings | None:
        """Return what a controller learns as the run goes on, or None if the states tell it all that it needs.

        A vehicle that has left early is owed nothing, which is all that a plan needs unless it counts on discharging.
        """
        is_news = not self.announced or (self.discharge_kw and self._has_stated_departures)
        return Sightings(self._park, self.sessions, self.announced) if is_news else None

    def as_seen(self, stays: Sequence[Stay], time_s: float) -> Self:
        """Return the car park of a controller that knows or expects these stays at this time of the run."""
        now_s = self._park.timeline.start_s + time_s
        sessions = [session for session in self.sessions if self.announced or session.arrive.timestamp() <= now_s]
        seen = super()._as_known(has_foresight=False)._knowing(self._park.with_stays(stays), sessions)
        seen._seen_until_s = time_s
        return seen

    def with_places_for(self, timelines: Iterable[Timeline]) -> Self:
        """Return the device with as many places as its sessions take in the fullest of these runs."""
        arrive_s = np.array([session.arrive.timestamp() for session in self.sessions])
        depart_s = np.array([session.depart.timestamp() for session in self.sessions])
        places, widened = 0, self.model_copy()
        for timeline in timelines:
            within = np.flatnonzero((arrive_s < timeline.end_s) & (depart_s > timeline.start_s))
            places = max(places, places_for(parked_stays([self.sessions[at] for at in within], timeline)))
        widened._park = self._park.with_stays(self._park.stays, places)
        return widened

    def _knowing(self, park: CarPark, sessions: Sequence[Session]) -> Self:
        """Return a copy that holds only this car park and these sessions, which end at their stated departures."""
        stated = tuple(s.model_copy(update={"depart": s.stated_depart}) if s.stated_depart else s for s in sessions)
        known = self.model_copy(update={"sessions": stated})
        known._park = known._known_park = park
        return known

    def overdue_kw(self, state: State, index: int, steps: int) -> Floats:
        """Return what the vehicles that should have left by now can draw in the coming steps."""
        park, step_h = self._park, self._park.timeline.step_h
        owed_kwh = np.array([state[key] for key in park.state_keys]) * ~park.goes_on[:, index - 1]
        charged_kwh = np.minimum.outer(owed_kwh[owed_kwh > 0], np.arange(steps + 1) * step_h * self.vehicle_kw)
        return np.asarray(np.diff(charged_kwh.sum(axis=0)) / step_h)
