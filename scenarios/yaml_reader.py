"""This module reads YAML 1.2 as plain values, with the line of every key.

The values are built here from the parser's events. So no tag can construct an object, keys stay
text as written, and a limit stops the reading as soon as it is passed.
"""

import re
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import yaml

from hubloop.core.errors import InputError, Problem, amending, bad_input
from hubloop.core.limits import MOST_KEYS, MOST_NESTING, MOST_VALUES, too_deep
from hubloop.core.text_file import decode

KeyPath = tuple[str | int, ...]

_WORDS: dict[str, Any] = dict.fromkeys(("", "~", "null", "Null", "NULL"))
_WORDS |= dict.fromkeys(("true", "True", "TRUE"), True) | dict.fromkeys(("false", "False", "FALSE"), False)
_WORDS |= {f"{sign}.{word}": float(sign + word) for sign in ("", "+", "-") for word in ("inf", "Inf", "INF")}
_WORDS |= {f".{word}": float("nan") for word in ("nan", "NaN", "NAN")}
_DIGITS = r"[0-9]+(?:_[0-9]{3})*"
_NUMBER = re.compile(rf"[-+]?(?:(?P<whole>{_DIGITS})|(?:{_DIGITS}(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)")
# A float holds 17 digits. A far longer run of digits is a name, or would be slow to convert.
_LONGEST_NUMBER_CHARS = 40
_CORE_TAGS = {None, "!", *(f"tag:yaml.org,2002:{n}" for n in ("str", "int", "float", "bool", "null", "map", "seq"))}
# Later numbers of a long list share its line, which spares a year's series a record for each.
_PLACED_ITEMS = 50
# Beside `file`, these hold names: 007 is not 7.
_NAMING_KEYS = ("file", "column", "time", "sheet", "where")
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x84\x86-\x9f\ufffe\uffff]")
# Text pasted from a page may have no-break spaces where YAML needs plain ones.
_PASTED_SPACES = re.compile(r"(?:^|(?<=[:,])) *\xa0[ \xa0]*", re.MULTILINE)


@dataclass(frozen=True, slots=True)
class Location:
    """This says where a value stands in its file."""

    line: int | None = None
    # How a number or flag was written, where Python would write it otherwise.
    spelling: str | None = None
    children: dict[str | int, "Location"] = field(default_factory=dict)


class Parsed(NamedTuple):
    """This is a YAML file's content, with the place of each value."""

    values: Any
    place: Location
    # Faults that did not stop the reading.
    problems: tuple[Problem, ...]
    warnings: tuple[str, ...]


def parse_yaml(data: bytes, file: str) -> Parsed:
    """Parse a YAML file's bytes, and raise InputError for any fault."""
    parsed = parse_with_problems(data, file)
    if parsed.problems:
        raise InputError(*parsed.problems)
    return parsed


def parse_option(text: str, option: str) -> Any:
    """Return the value of an option on the command line. It is shared between calls, and must not be changed."""
    return parse_yaml(text.encode(errors="replace"), option).values


@lru_cache(maxsize=4)
def parse_with_problems(data: bytes, file: str) -> Parsed:
    """Parse a YAML file's bytes, and return with them the faults that do not stop the reading, such as a repeated key.

    The values are shared between calls, and must not be changed.
    """
    with amending(file=file):
        text, is_guessed = decode(data)
        builder = _Builder(text)
        values, place = builder.document()
    warnings = (f"{file} is not UTF-8, and was read as Windows-1252. If names look wrong, save it as UTF-8.",)
    return Parsed(values, place, tuple(replace(p, file=file) for p in builder.problems), warnings * is_guessed)


class _Builder:
    """This builds values and their places from the events of PyYAML's parser."""

    def __init__(self, text: str) -> None:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
        if control := _CONTROL.search(text):
            line = text.count("\n", 0, control.start()) + 1
            raise bad_input(f"holds the control character {control[0]!r}", "A scenario is plain text.", line=line)
        self._text = _PASTED_SPACES.sub(lambda match: " " * len(match[0]), text) if "\xa0" in text else text
        self._next: Any = getattr(yaml, "CBaseLoader", yaml.BaseLoader)(self._text).get_event
        # By name: the value, its place, and the values, keys and levels that it counts for against the limits.
        self._anchors: dict[str, tuple[Any, Location, int, int, int]] = {}
        self._values = self._keys = self._deepest = 0
        self.problems: list[Problem] = []

    def document(self) -> tuple[Any, Location]:
        """Return the file's one document that is not empty, with its place."""
        found: tuple[Any, Location] = (None, Location())
        try:
            while not isinstance(event := self._next(), yaml.StreamEndEvent):
                if isinstance(event, yaml.DocumentStartEvent):
                    values, place = self._node(self._next(), ())
                    if values is not None and found[0] is not None:
                        raise bad_input("holds a second YAML document", "Remove the `---` above.", line=place.line)
                    found = found if values is None else (values, place)
        except yaml.MarkedYAMLError as error:
            raise _syntax_error(error, self._text) from None
        return found

    def _node(self, event: Any, path: KeyPath) -> tuple[Any, Location]:
        """Return the scalar, list, section or alias that begins with this event, with its place."""
        line = event.start_mark.line + 1
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                remedy = f"Define &{event.anchor} above, or put the text in quotes."
                raise bad_input(f"*{event.anchor} refers to no finished anchor", remedy, line=line)
            value, place, values, keys, height = self._anchors[event.anchor]
            self._count(values, keys, len(path) + height, line)
            return value, place
        if event.tag not in _CORE_TAGS:
            tag = event.tag.replace("tag:yaml.org,2002:", "!!")
            raise bad_input(f"the tag {tag} is not allowed", "Write a plain value, or quote the text.", line=line)
        values, keys, deepest, self._deepest = self._values, self._keys, self._deepest, 0
        is_scalar = isinstance(event, yaml.ScalarEvent)
        self._count(1, not is_scalar, len(path), line)
        if is_scalar:
            value = _scalar(event)
            place = Location(line, None if str(value) == event.value or value is None else event.value)
        else:
            place = Location(line)
            is_list = isinstance(event, yaml.SequenceStartEvent)
            value = self._list(path, place) if is_list else self._map(path, place, bool(event.flow_style))
        if event.anchor:
            sizes = (self._values - values, self._keys - keys, self._deepest - len(path))
            self._anchors[event.anchor] = (value, place, *sizes)
        self._deepest = max(deepest, self._deepest)
        return value, place

    def _count(self, values: int, keys: int, depth: int, line: int | None) -> None:
        """Count values, keys and depth against the limits. An alias counts as all that it stands for."""
        self._values += values
        self._keys += keys
        self._deepest = max(self._deepest, depth)
        if depth > MOST_NESTING:
            raise too_deep(line)
        if self._values > MOST_VALUES or self._keys > MOST_KEYS:
            limit = f"{MOST_KEYS:,} keys and sections" if self._keys > MOST_KEYS else f"{MOST_VALUES:,} values"
            message = f"is over the limit of {limit}, with aliases written out"
            raise bad_input(message, "Put long series in data files.", line=line)

    def _list(self, path: KeyPath, place: Location) -> list[Any]:
        """Read a list's items, and add their places to `place`."""
        items: list[Any] = []
        while type(event := self._next()) is not yaml.SequenceEndEvent:
            if len(items) >= _PLACED_ITEMS and type(event) is yaml.ScalarEvent and not (event.anchor or event.tag):
                items.append(_scalar(event))
                self._values += 1
                if self._values > MOST_VALUES:
                    self._count(0, 0, 0, place.line)
            else:
                item, place.children[len(items)] = self._node(event, (*path, len(items)))
                items.append(item)
        return items

    def _map(self, path: KeyPath, place: Location, is_in_braces: bool) -> dict[str, Any]:
        """Read a section's entries, and add their places to `place`."""
        entries: dict[str, Any] = {}
        # Also by the number that a key stands for, if any, as 0.5 and 0.50 are one point of a curve.
        line_of: dict[object, int] = {}
        while type(event := self._next()) is not yaml.MappingEndEvent:
            line = event.start_mark.line + 1
            meaning, key_place = self._node(event, path)
            if isinstance(meaning, list | dict):
                raise bad_input("a key must be plain text", "Check the brackets, or add quotes.", line=line)
            key = event.value if isinstance(event, yaml.ScalarEvent) else key_place.spelling or str(meaning)
            value, value_place = self._node(self._next(), (*path, key))
            self._count(0, 1, 0, line)
            identity = meaning if type(meaning) in (int, float) and ("." in key or key == str(meaning)) else key
            dotted = ".".join(map(str, (*path, key)))
            if key == "<<" and not getattr(event, "style", None):
                _merge(value, value_place, entries, place, line)
            elif is_in_braces and value is None and key.isdecimal() and entries:
                remedy = "If that is a decimal comma, write a point: 0.5."
                self.problems.append(Problem(f"{key} stands alone after a comma", remedy, line=line, key=dotted))
            elif earlier := line_of.get(identity) or line_of.get(key):
                message = f"is given twice, first on line {earlier}"
                self.problems.append(Problem(message, "Remove or rename one.", line=line, key=dotted))
            else:
                line_of[identity] = line_of[key] = line
                entries[key], place.children[key] = value, Location(line, value_place.spelling, value_place.children)
        if "file" in entries:
            entries |= {key: _spelt(entries[key], place.children[key]) for key in _NAMING_KEYS if key in entries}
        return entries


def _scalar(event: Any) -> Any:
    """Return a scalar as the number, flag or null that it spells in YAML 1.2, or else as text."""
    text = event.value
    if (event.style and not event.tag) or (event.tag and event.tag.endswith(("str", "!"))):
        return text
    if len(text) <= _LONGEST_NUMBER_CHARS and (number := _NUMBER.fullmatch(text)):
        return int(text) if number["whole"] else float(text)
    return _WORDS.get(text, text)


def _merge(value: Any, value_place: Location, entries: dict[str, Any], place: Location, line: int) -> None:
    """Add the entries of `<<: *name` to a section, except for the keys that it already has."""
    for position, source in enumerate(value if isinstance(value, list) else [value]):
        if not isinstance(source, dict):
            raise bad_input("<< can merge only sections of keys", "Write <<: *name.", line=line)
        places = (value_place.children[position] if isinstance(value, list) else value_place).children
        for key in [key for key in source if key not in entries]:
            entries[key], place.children[key] = source[key], places[key]


def _spelt(value: Any, place: Location) -> Any:
    """Return a value with each number in it turned back into the text that was written."""
    if isinstance(value, dict):
        return {key: _spelt(item, place.children[key]) for key, item in value.items()}
    if isinstance(value, list):
        return [_spelt(item, place.children.get(at, Location())) for at, item in enumerate(value)]
    return place.spelling or value


def _syntax_error(error: Any, text: str) -> InputError:
    """Return PyYAML's syntax error as an InputError, with the remedy for its likeliest cause."""
    line = error.problem_mark.line + 1 if error.problem_mark else 1
    opened = error.context_mark.line + 1 if error.context_mark else line
    lines, context, problem = text.split("\n", line), error.context or "", error.problem or ""
    if re.match(r" *\t", lines[min(line, len(lines)) - 1]):
        return bad_input("is indented with a tab", "YAML needs spaces: replace the tabs.", line=line)
    if "nesting" in problem:
        return too_deep(line)
    if "escape" in problem or "hexdecimal" in problem:
        remedy = "In a Windows path use / or single quotes."
    elif "flow" in context or "quoted" in context:
        remedy = f"Look for an open bracket or quote, or a missing comma, from line {opened} on."
    elif "simple key" in context:
        line, remedy = opened, "Write key: value, with a space after the colon."
    else:
        remedy = "Check the indentation and the space after each colon, here and above. Quote text that holds ': '."
    return bad_input(f"is not valid YAML: {problem}", remedy, line=line)
