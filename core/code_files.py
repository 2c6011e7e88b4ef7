"""This module imports a user's Python file so that no two scenarios' files collide, and workers need not have it."""

import hashlib
import importlib
import sys
import sysconfig
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from hubloop.core.errors import bad_input, did_you_mean
from hubloop.core.guard import cause_of, prints_to_stderr

_LOCK = threading.RLock()
# A module, and the content of the files it was made from. Editing one of them loads it anew.
_LOADED: dict[tuple[Path, str | None], tuple[ModuleType, dict[Path, bytes]]] = {}


def load_file(path: Path, dotted_name: str | None = None) -> tuple[ModuleType, list[Path]]:
    """Return the module in a file, or of this name in a folder, and the files that it is made from.

    A module is loaded once, and again only after one of those files has changed.
    """
    path = path.resolve()
    with _LOCK:
        known = _LOADED.get((path, dotted_name))
        if known is None or any(_content(file) != content for file, content in known[1].items()):
            if not (dotted_name or path.is_file()):
                near = did_you_mean(path.name, [file.name for file in path.parent.glob("*.py")])
                raise bad_input(f"there is no file {path}", near or "Give a path relative to the scenario.")
            files = [] if dotted_name else [path]
            try:
                with prints_to_stderr, _importing_from(path if dotted_name else path.parent, files):
                    module = importlib.import_module(dotted_name) if dotted_name else _execute(path)
            except (Exception, SystemExit) as error:
                raise bad_input(f"{dotted_name or path.name} cannot be imported: {cause_of(error)}") from error
            known = _LOADED[path, dotted_name] = (module, {file: _content(file) for file in files})
        return known[0], list(known[1])


def class_in(module: ModuleType, name: str, where: str) -> type[Any]:
    """Return the class of this name in a user's module, or raise InputError with the names that it defines."""
    found = getattr(module, name, None)
    if not isinstance(found, type):
        defined = [key for key, value in vars(module).items() if getattr(value, "__module__", None) == module.__name__]
        raise bad_input(f"{where} has no class {name!r}", did_you_mean(name, defined))
    return found


def _content(path: Path) -> bytes:
    return path.read_bytes() if path.is_file() else b""


def _execute(path: Path) -> ModuleType:
    """Run a file as a module, under a name that follows from its path and content."""
    import cloudpickle

    source = path.read_bytes()
    module = ModuleType(f"hubloop_plugin_{hashlib.sha256(bytes(path) + source).hexdigest()[:16]}")
    module.__file__ = str(path)
    # pydantic and dataclasses look a class's module up here.
    sys.modules[module.__name__] = module
    exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    cloudpickle.register_pickle_by_value(module)
    return module


@contextmanager
def _importing_from(folder: Path, files: list[Path]) -> Iterator[None]:
    """Let a file import its neighbours, and add them to `files`.

    They leave `sys.modules` again, so another folder may use the same names, and cloudpickle sends them by value.
    """
    names = {path.stem for path in folder.glob("*.py")} | {path.parent.name for path in folder.glob("*/__init__.py")}
    libraries = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))

    def take_out() -> dict[str, ModuleType]:
        return {
            name: sys.modules.pop(name)
            for name, module in list(sys.modules.items())
            if name.partition(".")[0] in names - {"__main__", "hubloop"}
            and not str(getattr(module, "__file__", None) or libraries[0]).startswith(libraries)
        }

    hidden, wrote_no_bytecode = take_out(), sys.dont_write_bytecode
    # Cached bytecode would miss an edit made within the same second.
    sys.dont_write_bytecode = True
    sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path.remove(str(folder))
        sys.dont_write_bytecode = wrote_no_bytecode
        files += [Path(str(module.__file__)) for module in take_out().values()]
        sys.modules.update(hidden)
