"""Closed-loop co-simulation of multi-energy microgrids.

The names in `__all__` are the public interface; every module whose name starts with an underscore is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hubloop._calibration import calibrate
    from hubloop._checking import check
    from hubloop._device import Device
    from hubloop._loading import load
    from hubloop._p_efficient import p_efficient
    from hubloop._pareto.front import pareto
    from hubloop._reading import read
    from hubloop._result import Result
    from hubloop._running import run
    from hubloop._standalone import ControllerSimulator, PlantSimulator
    from hubloop._studies.compare import compare
    from hubloop._studies.robustness import robustness
    from hubloop._studies.study import Study
    from hubloop._studies.sweep import sweep
    from hubloop.controllers._block import Block
    from hubloop.controllers._controller import Controller
    from hubloop.controllers._site import Situation
    from hubloop.scenarios._errors import InputError, RunError, bad_input
    from hubloop.scenarios._scenario import Scenario
    from hubloop.scenarios._schema import ClockTime, Duration, Efficiency, NonNegative
    from hubloop.scenarios._series import Series
    from hubloop.simulators._forecaster import Forecaster
    from hubloop.simulators._physics import Move, Offer, Outcome, Step

__all__ = [
    "Block",
    "ClockTime",
    "Controller",
    "ControllerSimulator",
    "Device",
    "Duration",
    "Efficiency",
    "Forecaster",
    "InputError",
    "Move",
    "NonNegative",
    "Offer",
    "Outcome",
    "PlantSimulator",
    "Result",
    "RunError",
    "Scenario",
    "Series",
    "Situation",
    "Step",
    "Study",
    "bad_input",
    "calibrate",
    "check",
    "compare",
    "load",
    "p_efficient",
    "pareto",
    "read",
    "robustness",
    "run",
    "sweep",
]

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
    "_checking": ["check"],
    "_device": ["Device"],
    "_standalone": ["ControllerSimulator", "PlantSimulator"],
    "controllers._block": ["Block"],
    "controllers._controller": ["Controller"],
    "controllers._site": ["Situation"],
    "scenarios._errors": ["InputError", "RunError", "bad_input"],
    "scenarios._scenario": ["Scenario"],
    "scenarios._schema": ["ClockTime", "Duration", "Efficiency", "NonNegative"],
    "scenarios._series": ["Series"],
    "simulators._forecaster": ["Forecaster"],
    "simulators._physics": ["Move", "Offer", "Outcome", "Step"],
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
