"""This module lets a study resume: the journal keeps each finished run, and a fingerprint says whose runs they are."""

import dataclasses
import hashlib
import json
import os
import pickle
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
from pydantic import BaseModel

from hubloop.core.errors import InputError, RunError, bad_input
from hubloop.scenarios.scenario import Scenario

JOURNAL_NAME = "journal.jsonl"
_REMEDY = "Choose another folder, or delete this one to start again."
_NOT_RESULTS = ("description", "document", "files", "warnings")
# Data files count by the values read from them, so one may grow without becoming another study.
_CODE_SUFFIXES = (".py", ".fmu")
# What Python and pydantic add to a class. Its fields' values are in its instances.
_CLASS_MACHINERY = ("__", "_abc_", "model_config", "model_fields", "model_computed_fields")


class Journal:
    """A journal has a line that says which study it is, then a line a run. It only grows, so a kill tears
    only its end.
    """

    def __init__(self, folder: Path, identity: Mapping[str, Any]) -> None:
        """Open or begin the folder's journal. `identity` maps each aspect of the study, in a message's words, to its
        value.
        """
        self._folder, self._path = folder, folder / JOURNAL_NAME
        try:
            self._claim(json.loads(json.dumps(identity)))
        except OSError as error:
            remedy = "Give a folder that you can write to."
            raise bad_input(f"cannot hold a study: {error.strerror}", remedy, file=str(folder)) from None

    def finished(self) -> Iterator[tuple[int, int, dict[str, Any]]]:
        """Yield the cell, number and figures of each run."""
        for line in self._lines():
            match line:
                case {"cell": int(cell), "run": int(run), "figures": dict(figures)}:
                    yield cell, run, figures

    def add(self, runs: Sequence[tuple[int, int, Mapping[str, Any]]]) -> None:
        """Append a line for each run, given by its cell, number and figures."""
        try:
            self._write("a", ({"cell": cell, "run": run, "figures": figures} for cell, run, figures in runs))
        except OSError as error:
            raise RunError(f"{self._path} cannot be written: {error.strerror}. Mend that, then resume.") from None

    def _claim(self, identity: Mapping[str, Any]) -> None:
        """Go on with this study's journal, or begin one. Raise InputError if the folder holds other results."""
        self._folder.mkdir(parents=True, exist_ok=True)
        has_results = (self._folder / "summary.json").exists() or (self._folder / "runs.csv").exists()
        first = next(self._lines(), None) if self._path.exists() else None
        earlier = first.get("study") if isinstance(first, dict) else None
        if earlier == identity:
            self._end_torn_line()
        elif has_results or (first is not None and any(self.finished())):
            raise self._refusal(earlier, identity)
        else:
            self._write("w", [{"study": identity}])

    def _refusal(self, earlier: object, identity: Mapping[str, Any]) -> InputError:
        """Return the error for a folder of another study, which names the first aspect that differs."""
        message = "holds other results, which this study cannot resume"
        if isinstance(earlier, dict):
            aspect = next((key for key, value in identity.items() if earlier.get(key) != value), "its format")
            message = f"holds a different study: it differs in {aspect}"
        return bad_input(message, _REMEDY, file=str(self._folder))

    def _lines(self) -> Iterator[Any]:
        with self._path.open("rb") as file:
            for line in file:
                try:
                    yield json.loads(line)
                except ValueError:  # Torn by a kill. That run is done again.
                    continue

    def _end_torn_line(self) -> None:
        """End a last line that a kill left open, so that the next run gets a whole line."""
        with self._path.open("r+b") as file:
            file.seek(-1, os.SEEK_END)
            if file.read(1) != b"\n":
                file.write(b"\n")

    def _write(self, mode: str, lines: Iterable[Mapping[str, Any]]) -> None:
        text = "".join(json.dumps(line, separators=(",", ":")) + "\n" for line in lines)
        with self._path.open(mode + "b") as file:
            file.write(text.encode())


class Fingerprint:
    """A fingerprint is a digest of all that decides a result: values, data and the user's code, but not where
    they lie.
    """

    def __init__(self, *values: object) -> None:
        # The user's own modules that the values draw on. Workers on other machines do not have them.
        self.user_modules: set[ModuleType] = set()
        self._hash = hashlib.sha256()
        # Each object's number, and the object itself, which keeps its id from being used again.
        self._seen: dict[int, tuple[int, object]] = {}
        self._add(values)
        self.digest = self._hash.hexdigest()[:20]

    def _write(self, content: str | bytes) -> None:
        """Add bytes to the digest after their length, so that neighbours cannot run together."""
        data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
        self._hash.update(b"%d:%b" % (len(data), data))

    def _add(self, value: Any) -> None:
        """Add a value of any type to the digest, with all that it holds."""
        if value is None or isinstance(value, str | bytes | int | float | np.generic):
            self._write(repr(value))
        elif isinstance(value, np.ndarray):
            self._add((value.shape, value.tolist() if value.dtype == object else value.tobytes()))
        elif isinstance(value, pd.DataFrame | pd.Series | pd.Index):
            self._add(pd.util.hash_pandas_object(value).to_numpy())
        elif isinstance(value, Mapping):
            self._add(list(value.items()))
        elif isinstance(value, set | frozenset):
            self._add(sorted(Fingerprint(item).digest for item in value))
        elif isinstance(value, list | tuple):
            self._write(f"[{len(value)}")
            for item in value:
                self._add(item)
        elif isinstance(value, CodeType):
            self._add((value.co_code, value.co_names, value.co_consts))
        elif isinstance(value, type | FunctionType | ModuleType):
            self._add_code(value)
        else:
            self._add((type(value), self._content(value)))

    def _content(self, value: Any) -> Any:
        """Return the parts of an object that can change a result."""
        if isinstance(value, Scenario):
            fields = [getattr(value, f.name) for f in dataclasses.fields(value) if f.name not in _NOT_RESULTS]
            return fields, [_file_digest(path) for path in value.files if path.suffix in _CODE_SUFFIXES]
        if isinstance(value, BaseModel):
            # A private path is the scenario's folder, which may move.
            private = [item for item in (value.__pydantic_private__ or {}).values() if not isinstance(item, Path)]
            return {key: getattr(value, key) for key in type(value).model_fields}, value.model_extra, private
        if isinstance(value, property | staticmethod | classmethod):
            return value.fget if isinstance(value, property) else value.__func__
        if self._is_seen(value):
            return self._seen[id(value)][0]
        if dataclasses.is_dataclass(value):
            return [getattr(value, field.name, None) for field in dataclasses.fields(value)]
        if type(value).__module__.startswith("hubloop.") or not _is_installed(type(value).__module__):
            # What a cached property holds follows from the rest, and is only there once something has asked for it.
            attributes = getattr(value, "__dict__", {}).items()
            return {
                key: item
                for key, item in attributes
                if not isinstance(getattr(type(value), key, None), cached_property)
            }
        # A decorator keeps its function here.
        if function := getattr(value, "__wrapped__", None) or getattr(value, "func", None):
            return function, getattr(value, "args", None), getattr(value, "keywords", None)
        try:
            return pickle.dumps(value)
        except Exception:  # A lock or an open file counts by its type alone.
            return None

    def _add_code(self, code: Any) -> None:
        """Add a module, class or function: an installed one by its file, and the user's by its code and all that it
        names.
        """
        name = code.__name__ if isinstance(code, ModuleType) else code.__module__
        self._write(getattr(code, "__qualname__", name))
        if self._is_seen(code):
            return
        module = sys.modules.get(name)
        if _is_installed(name):
            self._write(_installed_digest(name))
            return
        if module and name != "__main__":
            self.user_modules.add(module)
        # Read from memory, since a notebook has no file, and a file may have changed since its import.
        if isinstance(code, ModuleType):
            self._write(_file_digest(getattr(code, "__file__", None)))
        elif isinstance(code, type):
            attributes = vars(code).items()
            members = {k: v for k, v in attributes if isinstance(v, FunctionType) or not k.startswith(_CLASS_MACHINERY)}
            self._add((code.__bases__, members))
        else:
            used = {key: code.__globals__[key] for key in sorted(_names(code.__code__)) if key in code.__globals__}
            self._add((code.__code__, code.__defaults__, code.__kwdefaults__, used))
            for cell in code.__closure__ or ():
                with suppress(ValueError):  # A cell that is still empty.
                    self._add(cell.cell_contents)

    def _is_seen(self, value: object) -> bool:
        """Return whether the object has been met before, and note that it has now."""
        is_seen = id(value) in self._seen
        self._seen.setdefault(id(value), (len(self._seen), value))
        return is_seen


def _names(code: CodeType) -> set[str]:
    """Return the global names that the code and its inner functions use."""
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if isinstance(inner, CodeType)))


def _is_installed(module_name: str | None) -> bool:
    """Return whether the module belongs to Python, hubloop or a library, and not to the user."""
    package = (module_name or "builtins").partition(".")[0]
    if package == "__main__":
        return False
    if package == "hubloop" or package in sys.builtin_module_names:
        return True
    file = getattr(sys.modules.get(str(module_name)) or sys.modules.get(package), "__file__", None)
    return isinstance(file, str) and file.startswith(_library_folders())


@cache
def _library_folders() -> tuple[str, ...]:
    return (*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib"))


@cache
def _installed_digest(module_name: str | None) -> str:
    return _file_digest(getattr(sys.modules.get(str(module_name)), "__file__", None))


def _file_digest(path: str | Path | None) -> str:
    """Return the SHA-256 of a file, or an empty text if it cannot be read."""
    try:
        return hashlib.sha256(Path(path).read_bytes()).hexdigest() if path else ""
    except OSError:
        return ""
