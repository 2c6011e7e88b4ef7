"""This module says which day each run of a study gets, and moves the scenario to that day."""

import datetime as dt
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar
from zoneinfo import ZoneInfo

import numpy as np

from hubloop.core.device import forecast_series
from hubloop.core.errors import InputError, Problem, bad_input, show
from hubloop.core.timeline import DAY_S, Floats, Integers
from hubloop.core.traits import traits_of
from hubloop.core.wording import first_few
from hubloop.scenarios.scenario import Scenario
from hubloop.scenarios.series.records import as_date

Days: TypeAlias = tuple[str | dt.date, str | dt.date] | str | None
Loaded = TypeVar("Loaded")

# This is ten years. Every day is loaded and checked before the first run, so more would keep the user waiting.
_MOST_DAYS = 3660
_GOLDEN_SHARE = (math.sqrt(5) - 1) / 2
# A day's sun is measured against the sunniest day this near to it, since within a month the season changes little.
NEARBY_DAYS = 15
# Each kind of day, with the clearness at which it begins.
SKIES = {"overcast": 0.0, "mixed": 0.4, "clear": 0.75}


@dataclass(frozen=True)
class DayRange:
    """This is a range of days, to which both ends belong."""

    first: dt.date
    last: dt.date

    @classmethod
    def of(cls, days: object) -> "DayRange | None":
        """Return the range that `FIRST..LAST` or a pair of dates gives, or None for None."""
        if days is None:
            return None
        ends = days.split("..") if isinstance(days, str) else list(days) if isinstance(days, Iterable) else []
        if len(ends) != 2:
            remedy = 'Write --days 2024-04-01..2024-09-30, or days=("2024-04-01", "2024-09-30").'
            raise bad_input(f"{show(days)} is not a first and a last day", remedy, key="days")
        found = cls(*map(as_date, ends))
        if found.count < 1:
            raise bad_input(f"{found} ends before it begins", "Give the first day first.", key="days")
        if found.count > _MOST_DAYS:
            raise bad_input(f"{found} has {found.count:,} days", f"Give at most {_MOST_DAYS:,}.", key="days")
        return found

    def __str__(self) -> str:
        return f"{self.first}..{self.last}"

    @property
    def count(self) -> int:
        return (self.last - self.first).days + 1

    def date(self, number: int) -> dt.date:
        return self.first + dt.timedelta(days=int(number))

    def of_runs(self, runs: int, seed: int) -> Integers:
        """Return each run's day, counted from the first. More runs leave the days of the earlier ones as they are.

        Steps of the golden ratio always land in one of the widest gaps, so any number of runs is spread evenly, and
        they keep no rhythm with the week. The seed turns the whole pattern, which makes every day equally likely.
        """
        order: dict[int, None] = {}
        step = 0
        while len(order) < self.count:
            order[int(step * _GOLDEN_SHARE % 1 * self.count)] = None
            step += 1
        turn = np.random.default_rng(seed).integers(self.count)
        return np.asarray((np.resize(list(order), runs) + turn) % self.count, dtype=np.int64)

    def load_each(self, scenario: Scenario, load: Callable[[Mapping[str, Any]], Loaded]) -> list[Loaded]:
        """Return what `load` makes of the overrides that move the scenario to each day. Raise one error for
        all days.
        """
        loaded, failures = [], {}
        for day in map(self.date, range(self.count)):
            try:
                loaded.append(load(moved_to(scenario, day)))
            except InputError as error:
                failures[str(day)] = error
        if failures:
            length_days = length_in_days(scenario)
            remedy = "Give days that the data covers."
            if length_days > 1:
                remedy += f" Each run lasts {length_days:g} days from its own; time.duration sets that."
            message = f"{len(failures):,} of the {self.count:,} days cannot be run: {first_few(list(failures), 3)}"
            raise InputError(Problem(message, remedy, key="days"), *next(iter(failures.values())).problems)
        return loaded


def length_in_days(scenario: Scenario) -> float:
    return scenario.timeline.count * scenario.timeline.step_s / DAY_S


def moved_to(scenario: Scenario, day: dt.date) -> dict[str, Any]:
    """Return the overrides that start the scenario on this day.

    The clock time and the length stay the same, also on the days when the clocks change.
    """
    timeline = scenario.timeline
    start = dt.datetime.combine(day, timeline.index[0].time(), ZoneInfo(timeline.timezone))
    is_unique = start.utcoffset() == start.replace(fold=1).utcoffset()
    start_text = (start.replace(tzinfo=None) if is_unique else start).isoformat(" ", "minutes")
    overrides: dict[str, Any] = {"time.start": start_text}
    if scenario.document.values["time"].get("end") is not None:
        overrides |= {"time.end": None, "time.duration": f"{timeline.count * timeline.step_s // 60}min"}
    return overrides


def clearness(scenarios: Iterable[Scenario]) -> Floats:
    """Return for consecutive days their PV energy as a share of that on the sunniest day nearby, or NaN without PV."""
    arrays = ([d for d in scenario.devices.values() if traits_of(d).weather_source == "pv"] for scenario in scenarios)
    energy = np.array([sum(forecast_series(array).sum() for array in of_day) for of_day in arrays], dtype=float)
    sunniest = np.lib.stride_tricks.sliding_window_view(np.pad(energy, NEARBY_DAYS), 2 * NEARBY_DAYS + 1).max(axis=1)
    return np.asarray(np.divide(energy, sunniest, out=np.full(energy.size, np.nan), where=sunniest > 0))
