"""These are the errors that users see. Each says what is wrong and what to do about it."""

import difflib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

_LONGEST_VALUE_CHARS = 80


@dataclass(frozen=True)
class Problem:
    """A problem is one fault in the input. It prints as `file:line: key = value: message. Remedy.`"""

    message: str
    remedy: str = ""
    file: str = ""
    line: int | None = None
    key: str = ""
    value: str | None = None

    def __str__(self) -> str:
        place = f"{self.file}:{self.line}" if self.file and self.line else self.file
        subject = f"{self.key} = {self.value}" if self.key and self.value is not None else self.key
        text = ": ".join(part for part in (place, subject, self.message.rstrip(".")) if part)
        return f"{text}. {self.remedy}".rstrip()


class InputError(ValueError):
    """Bad input: a scenario, a data file or an argument. The command line exits with 2."""

    def __init__(self, *problems: Problem) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return str(self.problems[0])
        return f"{len(self.problems)} problems:" + "".join(f"\n- {problem}" for problem in self.problems)


class RunError(RuntimeError):
    """A run that could not finish. The command line exits with 1."""

    # The steps so far, as a result marked incomplete, where there are any.
    result: Any = None


def bad_input(message: str, remedy: str = "", *, key: str = "", file: str = "", line: int | None = None) -> InputError:
    """Make an `InputError` with one problem, for you to raise.

    Parameters
    ----------
    message
        What is wrong, as it reads after the key.
    remedy
        What the user can do about it, as a sentence.
    key
        The key at fault. In a device's checks, give its own key; the loader adds the rest of the path.
    file
        The file with the fault, if that is not the scenario's.
    line
        The line of that file.

    Examples
    --------
    >>> error = hubloop.bad_input("is above max_kwh", "Lower it.", key="initial_kwh")
    """
    return InputError(Problem(message, remedy, file=file, line=line, key=key))


@contextmanager
def amending(**changes: str | Callable[[Problem], str]) -> Iterator[None]:
    """Change these fields in each problem of an `InputError` raised inside: to a text, or to what a function gives."""

    def amended(problem: Problem) -> Problem:
        fields: dict[str, Any] = {name: new(problem) if callable(new) else new for name, new in changes.items()}
        return replace(problem, **fields)

    try:
        yield
    except InputError as error:
        raise InputError(*map(amended, error.problems)) from None


def show(value: object) -> str:
    """Return a value as one line that is short enough for a message."""
    text = " ".join(repr(value[:_LONGEST_VALUE_CHARS] if isinstance(value, list) else value).split("\n"))
    return text if len(text) <= _LONGEST_VALUE_CHARS else text[: _LONGEST_VALUE_CHARS - 1] + "…"


def nearest(word: object, choices: Iterable[str], least_likeness: float = 0.6) -> str | None:
    """Return the choice that a word may be a misspelling of, or None if none is alike enough."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    matches = difflib.get_close_matches(str(word)[:200].lower(), by_lower_case, 1, least_likeness)
    return by_lower_case[matches[0]] if matches and word is not None else None


def did_you_mean(word: object, choices: Iterable[str]) -> str:
    """Return a remedy that names the nearest choice, or else lists the choices."""
    names = list(dict.fromkeys(choices))
    if match := nearest(word, names):
        return f"Did you mean {match!r}?"
    return f"Choose from: {', '.join(names[:20])}{', …' if len(names) > 20 else ''}." if names else ""
