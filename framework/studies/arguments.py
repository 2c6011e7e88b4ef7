"""This module checks the lists and counts that the studies' functions are given."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

from hubloop.core.errors import bad_input, show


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
