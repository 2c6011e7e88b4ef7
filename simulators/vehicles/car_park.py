"""This module turns charging sessions into tables by parking place and step.

Sessions that do not overlap share a parking place. The state, the set-points and the plan have one entry for each
place, so their size follows the fullest moment and not the number of sessions. The plant has a `CarPark` with the true
stays, and a controller one with the stays that it knows of, which end at their stated departures.
"""

import heapq
from bisect import bisect_left, bisect_right
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from hubloop.core.timeline import DAY_S, HOUR_S, Floats, Timeline
from hubloop.scenarios.sessions import Session

# A place stays empty this long, so that the outlook's long steps seldom mix up two vehicles.
_VACANT_S = 2 * HOUR_S
_WEEK_S = 7 * DAY_S


class Stay(NamedTuple):
    """A stay is a session with its times in seconds from the run's start."""

    arrive_s: float
    depart_s: float
    stated_s: float
    energy_kwh: float
    spare_kwh: float
    place: int = 0


def _as_stay(session: Session, timeline: Timeline) -> Stay:
    moments = (session.arrive, session.depart, session.stated_depart or session.depart)
    arrive_s, depart_s, stated_s = (moment.timestamp() - timeline.start_s for moment in moments)
    return Stay(arrive_s, depart_s, stated_s, session.energy_kwh, session.spare_kwh)


def parked_stays(sessions: Sequence[Session], timeline: Timeline) -> list[Stay]:
    """Return the stays within the run in order of arrival, each in the first place that has been free for a while."""
    stays = []
    for whole in (_as_stay(session, timeline) for session in sessions):
        arrive_s, depart_s, stated_s = (min(max(time_s, 0), timeline.end_s - timeline.start_s) for time_s in whole[:3])
        if arrive_s < depart_s:
            energy_kwh = whole.energy_kwh * (depart_s - arrive_s) / (whole.depart_s - whole.arrive_s)
            # A vehicle that is overdue when the run starts is expected to leave after one step.
            stays.append(Stay(arrive_s, depart_s, stated_s or timeline.step_s, energy_kwh, whole.spare_kwh))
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


def places_for(stays: Sequence[Stay]) -> int:
    """Return how many places these stays take."""
    return max((stay.place + 1 for stay in stays), default=0)


# What one vehicle can draw and give, and the limit of their feed if it has one; in kW.
Chargers = tuple[float, float, float | None]


class CarPark:
    """A car park holds tables with a row for each place and a column for each step."""

    def __init__(self, stays: Sequence[Stay], places: int, timeline: Timeline, chargers: Chargers) -> None:
        self.stays, self.places, self.timeline, self._chargers = stays, places, timeline, chargers
        self.state_keys, self.setpoint_keys = self.keys("owed_kwh"), self.keys("kw")
        # `stated_h` runs from the step's end to the stated departure, and is negative once that has passed.
        self.present_share, self.arriving_kwh, self.stated_h = np.zeros((3, places, timeline.count))
        self.leaves = np.zeros((places, timeline.count), dtype=bool)
        # The position in `stays` of the vehicle that is there, or -1.
        self.stay_number = np.full((places, timeline.count), -1, dtype=np.int32)
        for number, stay in enumerate(stays):
            steps = np.arange(int(stay.arrive_s // timeline.step_s), timeline.steps(stay.depart_s))
            edges_s = np.append(steps, steps[-1] + 1) * timeline.step_s
            present_s = np.diff(edges_s.clip(stay.arrive_s, stay.depart_s))
            self.present_share[stay.place, steps] = present_s / timeline.step_s
            self.stated_h[stay.place, steps] = (stay.stated_s - edges_s[1:]) / HOUR_S
            self.stay_number[stay.place, steps] = number
            self.arriving_kwh[stay.place, steps[0]], self.leaves[stay.place, steps[-1]] = stay.energy_kwh, True
        self.is_present = self.present_share > 0
        self.goes_on = self.is_present & ~self.leaves
        *vehicle_kw, total_kw = chargers
        self.most_drawn_kw, self.most_given_kw = (self._mean_feed_kw(kw, total_kw) for kw in vehicle_kw)

    def keys(self, quantity: str) -> list[str]:
        """Return the name of a state or set-point for each place."""
        return [f"place_{place + 1}_{quantity}" for place in range(self.places)]

    def stays_in(self, index: int) -> list[Stay]:
        """Return the stays that have a part in this step, by place."""
        return [self.stays[number] for number in self.stay_number[:, index].tolist() if number >= 0]

    def with_stays(self, stays: Sequence[Stay], places: int = 0) -> "CarPark":
        """Return the same chargers with other stays, and with this many places if that is more."""
        return CarPark(stays, max(places, self.places), self.timeline, self._chargers)

    def _mean_feed_kw(self, vehicle_kw: float, total_kw: float | None) -> Floats:
        """Return the most that all can move in each step. The feed limits each moment, and not only the step's mean."""
        changes = sorted([(0.0, 0), *((s.arrive_s, 1) for s in self.stays), *((s.depart_s, -1) for s in self.stays)])
        times_s, arrivals = np.array(changes).T
        power_kw = (arrivals.cumsum()[:-1] * vehicle_kw).clip(0, total_kw)
        energy_kws = np.append(0.0, np.cumsum(power_kw * np.diff(times_s)))
        edges_s = self.timeline.edges_s - self.timeline.start_s
        return np.asarray(np.diff(np.interp(edges_s, times_s, energy_kws)).round(6) / self.timeline.step_s)


class Sightings:
    """This class says what a controller has seen of a car park by some time, and which stays it then expects.

    It sees each early departure when that happens, and each arrival too if they are not announced. It then expects the
    arrivals of a week before to come again, or those of a day before while it has seen less than a week.
    """

    def __init__(self, park: CarPark, sessions: Sequence[Session], announced: bool) -> None:
        self._park, self._announced = park, announced
        # Those before the run count too, as a forecast's measured past does.
        self._history = [] if announced else sorted(_as_stay(session, park.timeline) for session in sessions)
        self._arrivals_s = [stay.arrive_s for stay in self._history]
        early_departures_s = [stay.depart_s for stay in park.stays if stay.depart_s < stay.stated_s]
        self._news_s = sorted([*self._arrivals_s, *early_departures_s])

    def version(self, index: int, time_s: float) -> Hashable:
        """Return a value that changes whenever `stays` would bring news."""
        return bisect_right(self._news_s, time_s), self._repeating(index, time_s)

    def stays(self, index: int, time_s: float) -> list[Stay]:
        """Return the stays from step `index` on, as they are known and expected at a time within that step."""
        timeline, known = self._park.timeline, []
        for stay in self._park.stays:
            depart_s = min(stay.depart_s, stay.stated_s) if stay.depart_s <= time_s else stay.stated_s
            if depart_s > index * timeline.step_s and (self._announced or stay.arrive_s <= time_s):
                known.append(stay._replace(depart_s=depart_s, stated_s=depart_s))
        free_from = [0] * self._park.places
        for stay in known:
            free_from[stay.place] = timeline.steps(stay.depart_s)
        numbers, period_s = self._repeating(index, time_s)
        for before in (self._history[number] for number in numbers):
            arrive_s, depart_s = before.arrive_s + period_s, before.stated_s + period_s
            free = [place for place, step in enumerate(free_from) if step <= arrive_s // timeline.step_s]
            if free and depart_s <= timeline.end_s - timeline.start_s:
                # No plan should count on energy from a vehicle that may never come.
                known.append(Stay(arrive_s, depart_s, depart_s, before.energy_kwh, 0.0, free[-1]))
                free_from[free[-1]] = timeline.steps(depart_s)
        return known

    def _repeating(self, index: int, time_s: float) -> tuple[range, int]:
        """Return which of the past stays are expected again after this step, and after how long."""
        period_s = _WEEK_S if bisect_right(self._arrivals_s, time_s - _WEEK_S) else DAY_S
        step_end_s = (index + 1) * self._park.timeline.step_s
        first, end = bisect_left(self._arrivals_s, step_end_s - period_s), bisect_right(self._arrivals_s, time_s)
        return range(first, end), period_s if first < end else 0
