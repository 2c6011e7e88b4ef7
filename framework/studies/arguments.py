"""This module checks the controllers, lists and counts that the studies' functions are given."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any, TypeAlias

from hubloop.controllers.controller import Controller
from hubloop.core.errors import bad_input, show
from hubloop.runtime.loading import checked_seed
from hubloop.scenarios.days import DayRange

ControllerSpec: TypeAlias = str | type[Controller]
Controllers: TypeAlias = ControllerSpec | Iterable[ControllerSpec] | None

# Each study seed owns this many run seeds, so studies with different seeds share no run.
MOST_RUNS = 1_000_000
# Run seeds must stay exact as JSON numbers.
_HIGHEST_SEED = 2**32 - 1


def checked_study_seed(seed: object) -> int:
    if (checked := checked_seed(seed)) > _HIGHEST_SEED:
        raise bad_input(f"the seed is {checked}", f"Give a study a seed from 0 to {_HIGHEST_SEED}.")
    return checked


def runs_or_each_day(runs: int, days: DayRange | None) -> int:
    """Return the number of runs of a study that defaults to one. Over a range of days, 1 stands for one on each day."""
    return days.count if days and checked_count("runs", runs, MOST_RUNS) == 1 else runs


def listed_controllers(controllers: Controllers) -> list[ControllerSpec | None]:
    """Return the controllers as a list, in which None stands for the scenario's."""
    return [None] if controllers is None else listed(controllers)


def listed(values: Any) -> list[Any]:
    """Return the values as a list. A single value stands for a list of one."""
    is_many = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
    return list(values) if is_many else [values]


def check_distinct(name: str, values: Sequence[Any]) -> None:
    """Raise InputError if the list is empty or holds a value twice."""
    if not values:
        raise bad_input("is empty", "Give at least one.", key=name)
    for position, value in enumerate(values):
        if value in values[:position]:
            raise bad_input(f"lists {show(value)} twice", "List each once.", key=name)


def checked_count(name: str, count: object, most: int, least: int = 1) -> int:
    """Return the count as an int, or raise InputError if it is no whole number within the range."""
    if not isinstance(count, Integral) or isinstance(count, bool) or not least <= int(count) <= most:
        raise bad_input(f"{name} is {show(count)}", f"Give a whole number from {least} to {most:,}.")
    return int(count)
