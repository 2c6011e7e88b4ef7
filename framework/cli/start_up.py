"""This module shortens the command's start, which is mostly imports.

Importing any part of pandapower runs its `__init__`, which imports state estimation, plotting and all else that it has.
That takes over a second, and a power flow needs none of it.
The command owns its process, so it may put that off. As a library, hubloop leaves imports as they are.
"""

import atexit
import gc
import importlib.util
import sys
import threading
import traceback
from contextlib import suppress
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

_DEFERRED = ("pandapower", "pandapower.plotting")
_LOCK = threading.RLock()
# New objects until a garbage collection. The first comes after the imports, which make about 300,000.
_FIRST_GC_THRESHOLD, _GC_THRESHOLD = 400_000, 50_000


def collect_garbage_rarely() -> None:
    """Raise the garbage collector's threshold. With its default it takes a tenth of the imports and of a study."""

    def after_first(phase: str, _: object) -> None:
        if phase == "stop":
            gc.set_threshold(_GC_THRESHOLD)
            gc.callbacks.remove(after_first)

    gc.set_threshold(_FIRST_GC_THRESHOLD)
    gc.callbacks.append(after_first)
    # It would also search all the libraries once more on the way out.
    atexit.register(gc.freeze)


def defer_heavy_packages() -> None:
    """Put off the `__init__` of each slow package that is not imported yet."""
    for name in _DEFERRED:
        if name not in sys.modules:
            defer_package(name)
    sys.meta_path.insert(0, _InitFirst())


class _InitFirst(MetaPathFinder, Loader):
    """This runs the deferred `__init__` before other code, such as a plug-in, imports a module of pandapower.

    pandapower's modules import each other in circles, and some load only in the order that its `__init__` takes.
    """

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if not name.startswith("pandapower.") or PathFinder.find_spec(name, path) is None:
            return None
        packages = (frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in traceback.walk_stack(None))
        importer = next((package for package in packages if package not in ("importlib", "_frozen_importlib")), "")
        return None if importer in ("hubloop", "pandapower") else ModuleSpec(name, self)

    def exec_module(self, module: ModuleType) -> None:
        """Put the real module in the place of this empty one. From then on, pandapower is imported as usual."""
        del sys.modules[module.__name__]
        with suppress(ValueError):
            sys.meta_path.remove(self)
        for name in _DEFERRED:
            # Asking a deferred package for a name that it lacks runs its `__init__`.
            hasattr(sys.modules[name], "__all__")
        importlib.import_module(module.__name__)


def defer_package(name: str) -> None:
    """Register a package without running its `__init__`, so that its modules can be imported alone.

    The `__init__` runs once anything else of the package is asked for.
    """
    spec = importlib.util.find_spec(name)
    if spec is None or (loader := spec.loader) is None:
        return
    package, has_begun = importlib.util.module_from_spec(spec), False

    def look_up(attribute: str) -> Any:
        nonlocal has_begun
        with _LOCK:
            if not has_begun:
                has_begun = True
                loader.exec_module(package)
        if attribute not in vars(package):
            raise AttributeError(f"module {name!r} has no attribute {attribute!r}")
        return vars(package)[attribute]

    vars(package)["__getattr__"] = look_up
    sys.modules[name] = package
    parent, _, child = name.rpartition(".")
    if parent:
        setattr(sys.modules[parent], child, package)
