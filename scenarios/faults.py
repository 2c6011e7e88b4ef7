"""This module collects every fault of a scenario, each with its file, line, key and value."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import islice
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from hubloop.core.error_messages import explain, keys_at
from hubloop.core.errors import InputError, Problem, did_you_mean, nearest, show
from hubloop.core.fields import Context
from hubloop.core.limits import MOST_FAULTS
from hubloop.scenarios.document import Document
from hubloop.scenarios.shared_keys import SHARED_KEYS
from hubloop.scenarios.yaml_reader import KeyPath

Model = TypeVar("Model", bound=BaseModel)

# A key that is longer than a line is cut short in a message.
_LONGEST_KEY_CHARS = 120


class Faults:
    """This gathers the faults of one document, so that its author learns of all of them at once."""

    def __init__(self, document: Document) -> None:
        self.document = document
        self.problems: list[Problem] = []

    @property
    def is_full(self) -> bool:
        return len(self.problems) > MOST_FAULTS

    def add(self, path: KeyPath, message: str, remedy: str) -> None:
        """Note a fault of the key at this path, with its value and the place where it was given."""
        if self.is_full:
            return
        document = self.document
        key = ".".join(_printable(part) for part in path)
        value = _value_at(document.values, path)
        shown = None if value is None or isinstance(value, Mapping) else show(value)
        if document.is_overridden(path):
            self.problems.append(Problem(message, remedy, document.override_source, None, key, shown))
        else:
            place = document.place_of(path)
            self.problems.append(Problem(message, remedy, document.source, place.line, key, place.spelling or shown))

    def add_error(self, path: KeyPath, error: InputError) -> None:
        """Note each problem of an InputError as a fault at or below this path."""
        for problem in error.problems:
            # A fault in a data file keeps its own place, after the key that names the file.
            message = str(Problem(problem.message, file=problem.file, line=problem.line))
            self.add((*path, *filter(None, problem.key.split("."))), message, problem.remedy)

    @contextmanager
    def at(self, *path: str) -> Iterator[None]:
        """Note an InputError raised inside as a fault of this key, and carry on."""
        try:
            yield
        except InputError as error:
            self.add_error(path, error)

    def unknown_keys(self, path: KeyPath, given: Iterable[str], known: Iterable[str]) -> None:
        """Note each given key that is not known, with the known key that is most like it."""
        known = list(known)
        for key in given:
            if key not in known and not self.is_full:
                remedy = "Put a space after the colon." if ":" in key else did_you_mean(key, known)
                self.add((*path, key), "unknown key", remedy or "Remove it.")

    def section(self, path: KeyPath, value: Any) -> dict[str, Any]:
        """Return the keys of a section, which are none where it is absent. Any other kind of value is noted
        as a fault.
        """
        if value is not None and not isinstance(value, Mapping):
            self.add(path, "should be a section of keys", "Write key: value pairs under it.")
        return {str(key): item for key, item in value.items()} if isinstance(value, Mapping) else {}

    def text(self, path: KeyPath, value: object) -> str:
        """Return a name or label as it was written, even if it looks like a number."""
        spelling = None if self.document.is_overridden(path) else self.document.place_of(path).spelling
        return spelling or str(value)

    def validate(self, model: type[Model], values: Any, path: KeyPath, context: Context | None = None) -> Model | None:
        """Return the values as a pydantic model, or note their faults and return None.

        A number that stands where text belongs, as in `carrier: 007`, is taken as the text that was written.
        """
        result, errors = _attempt(model, values, context)
        if numeric_names := [e for e in errors if e["type"] == "string_type" and isinstance(e["input"], int | float)]:
            for error in numeric_names[:MOST_FAULTS]:
                values = _replaced(values, error["loc"], self.text((*path, *error["loc"]), error["input"]))
            result, errors = _attempt(model, values, context)
        if errors:
            meant = self._report(model, values, path, errors)
            self._look_behind(model, values, path, context, {str(e["loc"][0]) for e in errors if e["loc"]}, meant)
        return result

    def raise_any(self) -> None:
        """Raise one InputError with all the faults in the order of their lines, if there are any."""
        if not self.problems:
            return
        problems = sorted(dict.fromkeys(self.problems[:MOST_FAULTS]), key=lambda problem: problem.line or 0)
        if self.is_full:
            problems.append(Problem("there are more faults than are listed", "Mend these first."))
        raise InputError(*problems)

    def _report(self, model: type[BaseModel], values: Any, path: KeyPath, errors: list[Any]) -> set[KeyPath]:
        """Note pydantic's errors as faults, and return the keys that were misspelt, which are not also noted as
        missing.
        """
        meant: set[KeyPath] = set()
        for error in sorted(errors[: 2 * MOST_FAULTS], key=lambda error: error["type"] == "missing"):
            loc = tuple(part for part in error["loc"] if part != "[key]")
            if isinstance(cause := error.get("ctx", {}).get("error"), InputError):
                self.add_error((*path, *loc), cause)
            elif error["type"] in ("extra_forbidden", "invalid_key"):
                siblings = [str(key) for key in islice(_value_at(values, loc[:-1]) or (), MOST_FAULTS)]
                known = keys_at(model, loc[:-1], str(loc[-1]), siblings[:20])
                known += SHARED_KEYS if (*path, *loc)[:-2] == ("devices",) else ()
                # A `model` is validated together with its device's keys, which it may still state.
                written = _value_at(self.document.values, (*path, *loc[:-1])) if "model" in path[2:] else siblings
                absent = [key for key in known if key not in (written or ())]
                self.unknown_keys((*path, *loc[:-1]), [str(loc[-1])], absent if nearest(loc[-1], absent) else known)
                meant.add((*loc[:-1], nearest(loc[-1], absent) or ""))
            elif loc not in meant:
                message, remedy = explain(error)
                self.add((*path, *loc), f"as a key, {loc[-1]} {message}" if loc != error["loc"] else message, remedy)
        return meant

    def _look_behind(
        self,
        model: type[BaseModel],
        values: Any,
        path: KeyPath,
        context: Context | None,
        faulty: set[str],
        meant: set[KeyPath],
    ) -> None:
        """Note the faults between keys that the faults of single keys have hidden.

        Keys are compared with each other only once each is valid, so this validates again without the faulty ones.
        """
        if not faulty or not isinstance(values, Mapping):
            return
        suspects = faulty | {str(key[0]) for key in meant if key[0]}
        for error in _attempt(model, {key: item for key, item in values.items() if key not in faulty}, context)[1]:
            cause = error.get("ctx", {}).get("error")
            for problem in cause.problems if isinstance(cause, InputError) and not error["loc"] else ():
                if not any(key in str(problem) for key in suspects):
                    self.add_error(path, InputError(problem))


def _attempt(model: type[Model], values: Any, context: Context | None) -> tuple[Model | None, list[Any]]:
    """Return the validated model and no errors, or None and pydantic's errors."""
    try:
        return model.model_validate(values, context=context), []
    except ValidationError as invalid:
        return None, invalid.errors(include_url=False)


def _printable(part: str | int) -> str:
    text = str(part)
    return text if text.isprintable() and 0 < len(text) <= _LONGEST_KEY_CHARS else show(text)


def _value_at(value: Any, path: KeyPath) -> Any:
    """Return the value at a path inside nested sections and lists, or None where there is none."""
    for part in path:
        if isinstance(value, list) and str(part).isdecimal() and int(part) < len(value):
            value = value[int(part)]
        elif isinstance(value, Mapping):
            value = value.get(part if part in value else next((key for key in value if str(key) == str(part)), part))
        else:
            return None
    return value


def _replaced(node: Any, loc: KeyPath, text: str) -> Any:
    """Return a copy of a section or list with this text at the place that pydantic names, which may be a key."""
    if not loc:
        return text
    if isinstance(node, list):
        return [_replaced(item, loc[1:], text) if at == loc[0] else item for at, item in enumerate(node)]
    if not isinstance(node, Mapping):
        return node
    if loc[1:] == ("[key]",):
        return {str(key) if key == loc[0] else key: item for key, item in node.items()}
    return {key: _replaced(item, loc[1:], text) if key == loc[0] else item for key, item in node.items()}
