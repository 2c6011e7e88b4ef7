"""Collects every fault of a scenario, each with its file, line, key and value."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from hubloop.scenarios._document import Document
from hubloop.scenarios._errors import InputError, Problem, did_you_mean, show
from hubloop.scenarios._schema import Context
from hubloop.scenarios._yaml import KeyPath

Model = TypeVar("Model", bound=BaseModel)


class Faults:
    def __init__(self, document: Document) -> None:
        self._document = document
        self.problems: list[Problem] = []

    def add(self, path: KeyPath, message: str, remedy: str) -> None:
        key = ".".join(map(str, path))
        document = self._document
        value: Any = document.values
        for part in path:
            is_item = isinstance(value, list) and isinstance(part, int) and part < len(value)
            value = value[part] if is_item else value.get(part) if isinstance(value, Mapping) else None
        shown = None if value is None or isinstance(value, Mapping) else show(value)
        if any(f"{key}.".startswith(f"{override}.") for override in document.overrides):
            file, line = f"{document.source} with --set".strip(), None
        else:
            known = (document.lines.get(path[:length]) for length in range(len(path), 0, -1))
            file, line = document.source, next(filter(None, known), None)
        self.problems.append(Problem(message, remedy, file, line, key, shown))

    def add_error(self, path: KeyPath, error: InputError) -> None:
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
        known = list(known)
        for key in given:
            if key not in known:
                self.add((*path, key), "unknown key", did_you_mean(key, known))

    def section(self, path: KeyPath, value: Any) -> dict[str, Any]:
        """The keys of a section that may be absent."""
        if value is not None and not isinstance(value, Mapping):
            self.add(path, "should be a section of keys", "Write key: value pairs under it.")
        return {str(key): item for key, item in value.items()} if isinstance(value, Mapping) else {}

    def validate(self, model: type[Model], values: Any, path: KeyPath, context: Context | None = None) -> Model | None:
        try:
            return model.model_validate(values, context=context)
        except ValidationError as invalid:
            for error in invalid.errors():
                where = (*path, *error["loc"])
                cause = error.get("ctx", {}).get("error")
                if isinstance(cause, InputError):
                    self.add_error(where, cause)
                elif error["type"] == "extra_forbidden":
                    self.add(where, "unknown key", did_you_mean(where[-1], model.model_fields))
                elif error["type"] == "missing":
                    self.add(where, "is missing", "Add it.")
                else:
                    self.add(where, "is not valid", error["msg"].replace("Input", "It") + ".")
        return None

    def raise_any(self) -> None:
        if self.problems:
            raise InputError(*dict.fromkeys(self.problems))
