"""Closed-loop co-simulation of multi-energy microgrids.

The names in `__all__` are the public interface; every module whose name starts with an underscore is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hubloop._loading import load
    from hubloop._reading import read
    from hubloop._result import Result
    from hubloop._running import run
    from hubloop.scenarios._errors import InputError, RunError
    from hubloop.scenarios._scenario import Scenario

__all__ = ["InputError", "Result", "RunError", "Scenario", "load", "read", "run"]

# Names are imported on first use, which keeps `hubloop --help` quick.
_MODULES = {
    "_loading": ["load"],
    "_reading": ["read"],
    "_result": ["Result"],
    "_running": ["run"],
    "_studies.robustness": ["robustness"],
    "_studies.sweep": ["sweep"],
    "_studies.compare": ["compare"],
    "_studies.study": ["Study"],
    "_pareto.front": ["pareto"],
    "_calibration": ["calibrate"],
    "_p_efficient": ["p_efficient"],
    "scenarios._errors": ["InputError", "RunError"],
    "scenarios._scenario": ["Scenario"],
}


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "__version__":
            return importlib.import_module("importlib.metadata").version(__name__)
        for module, names in _MODULES.items():
            if name in names:
                return getattr(importlib.import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
