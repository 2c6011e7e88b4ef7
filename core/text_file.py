"""This module reads text, however an editor or a spreadsheet encoded it."""

import codecs
import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from hubloop.core.errors import bad_input
from hubloop.core.limits import MB

FALLBACK_ENCODING = "cp1252"
_FIRST_READ_BYTES = 65_536
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: Path, most_bytes: int, remedy: str) -> bytes:
    """Return a file's bytes, or raise an error with this remedy if it has more than `most_bytes`."""
    try:
        with path.open("rb") as file:
            # A read sets aside as many bytes as it asks for, and most files are small.
            data = file.read(_FIRST_READ_BYTES)
            data += file.read(most_bytes) if len(data) == _FIRST_READ_BYTES else b""
    except (OSError, ValueError) as error:
        raise bad_input(f"cannot be read: {getattr(error, 'strerror', error)}", "Check the path.") from None
    if len(data) > most_bytes:
        raise bad_input(f"is over the limit of {most_bytes // MB} MB", remedy)
    return data


def encoding_of(data: bytes) -> str:
    """Return the form of Unicode that the bytes are in, or else `FALLBACK_ENCODING`, which is a guess."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    start = data[:400]
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for at in range(0, len(data), MB):
            decoder.decode(data[at : at + MB], final=at + MB >= len(data))
    except UnicodeDecodeError:
        return FALLBACK_ENCODING
    return "utf-8"


def decode(data: bytes) -> tuple[str, bool]:
    """Return the text, and whether its encoding had to be guessed."""
    encoding = encoding_of(data)
    try:
        return data.decode(encoding).lstrip("\ufeff").rstrip("\x1a\x00"), encoding == FALLBACK_ENCODING
    except UnicodeDecodeError:
        raise bad_input("is not text in a known encoding", "Save it as UTF-8.") from None


def parse_json(text: str) -> Any:
    """Parse JSON, and also the JSON that it holds as a string, as a program writes it when it encodes a reply twice."""

    def opened(value: Any) -> Any:
        if isinstance(value, str) and re.match(r'\s*["\\]*[\[{]', value):
            with suppress(ValueError):
                return parse_json(value)
        return value

    def with_strings_opened(record: dict[str, Any]) -> dict[str, Any]:
        return {key: opened(value) for key, value in record.items()}

    may_hold_json = re.search(r'"[\s\\]*[\[{]', text)
    return opened(json.loads(text, object_hook=with_strings_opened if may_hold_json else None))
