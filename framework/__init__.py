"""Closed-loop co-simulation of multi-energy microgrids.

The names in `__all__` are the public interface; the modules that hold them are private.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import hubloop.simulators  # noqa: F401
    from hubloop.controllers.controller import Controller
    from hubloop.controllers.mpc import Mpc
    from hubloop.core.block import Block
    from hubloop.core.device import Device, Move, Offer, Outcome, Plot, Step
    from hubloop.core.errors import InputError, RunError, bad_input
    from hubloop.core.fields import ClockTime, Duration, Efficiency, NonNegative
    from hubloop.core.site import Situation
    from hubloop.drivers.env import Env
    from hubloop.drivers.live import Live
    from hubloop.drivers.mosaik_site import ControllerSimulator, PlantSimulator
    from hubloop.drivers.run import run
    from hubloop.drivers.simulation import Simulation
    from hubloop.plugins.checking import check
    from hubloop.results.result import Result
    from hubloop.runtime.loading import load
    from hubloop.scenarios.scenario import Scenario
    from hubloop.scenarios.series.forms import Series
    from hubloop.simulators.forecasts.forecaster import Forecaster
    from hubloop.studies.calibration import calibrate
    from hubloop.studies.compare import compare
    from hubloop.studies.pareto.front import pareto
    from hubloop.studies.profile import p_efficient
    from hubloop.studies.regret_parts import explain
    from hubloop.studies.robustness import robustness
    from hubloop.studies.size import size
    from hubloop.studies.study import Study, read
    from hubloop.studies.survival import survival
    from hubloop.studies.sweep import sweep
    from hubloop.studies.worst_case import worst_case

__all__ = [
    "Block",
    "ClockTime",
    "Controller",
    "ControllerSimulator",
    "Device",
    "Duration",
    "Efficiency",
    "Env",
    "Forecaster",
    "InputError",
    "Live",
    "Move",
    "Mpc",
    "NonNegative",
    "Offer",
    "Outcome",
    "PlantSimulator",
    "Plot",
    "Result",
    "RunError",
    "Scenario",
    "Series",
    "Simulation",
    "Situation",
    "Step",
    "Study",
    "bad_input",
    "calibrate",
    "check",
    "compare",
    "explain",
    "load",
    "p_efficient",
    "pareto",
    "read",
    "robustness",
    "run",
    "size",
    "survival",
    "sweep",
    "worst_case",
]

# Names are imported on first use, which keeps `hubloop --help` quick.
_MODULES = {
    "controllers.controller": ["Controller"],
    "controllers.mpc": ["Mpc"],
    "core.block": ["Block"],
    "core.device": ["Device", "Move", "Offer", "Outcome", "Plot", "Step"],
    "core.errors": ["InputError", "RunError", "bad_input"],
    "core.fields": ["ClockTime", "Duration", "Efficiency", "NonNegative"],
    "core.site": ["Situation"],
    "plugins.checking": ["check"],
    "results.result": ["Result"],
    "drivers.env": ["Env"],
    "drivers.live": ["Live"],
    "runtime.loading": ["load"],
    "drivers.run": ["run"],
    "drivers.mosaik_site": ["ControllerSimulator", "PlantSimulator"],
    "drivers.simulation": ["Simulation"],
    "scenarios.scenario": ["Scenario"],
    "scenarios.series.forms": ["Series"],
    "simulators.forecasts.forecaster": ["Forecaster"],
    "studies.calibration": ["calibrate"],
    "studies.compare": ["compare"],
    "studies.pareto.front": ["pareto"],
    "studies.profile": ["p_efficient"],
    "studies.regret_parts": ["explain"],
    "studies.robustness": ["robustness"],
    "studies.size": ["size"],
    "studies.survival": ["survival"],
    "studies.study": ["Study", "read"],
    "studies.sweep": ["sweep"],
    "studies.worst_case": ["worst_case"],
}


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "__version__":
            return importlib.import_module("importlib.metadata").version(__name__)
        if name == "simulators":
            return importlib.import_module(f"{__name__}.simulators")
        for module, names in _MODULES.items():
            if name in names:
                return getattr(importlib.import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
