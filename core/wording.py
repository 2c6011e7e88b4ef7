"""These functions form small pieces of English for messages."""

from collections.abc import Sequence


def count(number: int, noun: str) -> str:
    """Return a number with its noun, such as "1 step" or "2,400 steps"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def first_few(names: Sequence[str], most: int = 12) -> str:
    """Return the first names with commas between them, and how many more there are."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def listing(items: Sequence[str], conjunction: str = "and") -> str:
    """Return the items as in a sentence, such as "a, b and c"."""
    return f" {conjunction} ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
