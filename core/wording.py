"""These functions form small pieces of English for messages."""

import re
import shlex
import sys
from collections.abc import Iterable, Sequence


def count(number: int, noun: str) -> str:
    """Return a number with its noun, such as "1 step" or "2,400 steps"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def first_few(names: Sequence[str], most: int = 12) -> str:
    """Return the first names with commas between them, and how many more there are."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def listing(items: Sequence[str], conjunction: str = "and") -> str:
    """Return the items as in a sentence, such as "a, b and c"."""
    return f" {conjunction} ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def shell_line(words: Iterable[str]) -> str:
    """Return the words as one line for this system's shell: a POSIX shell, or the Command Prompt on Windows."""
    return " ".join(map(_windows_word, words)) if sys.platform == "win32" else shlex.join(words)


def _windows_word(word: str) -> str:
    """Return a word that the Command Prompt passes to a program unchanged.

    A quotation mark inside it is doubled. Escaped by a backslash, it would end the quotation for the Command Prompt,
    which would then act on an `&` or a `|`. A `%` is put outside the quotation, where it can be escaped.
    """
    if re.fullmatch(r"[\w+=:./\\-]+", word):
        return word
    # Backslashes count as escapes only in front of a quotation mark, such as the closing one.
    pieces = [re.sub(r'(\\+)(?="|\Z)', r"\1\1", piece).replace('"', '""') for piece in word.split("%")]
    return "^%".join(f'"{piece}"' if piece else "" for piece in pieces) or '""'
