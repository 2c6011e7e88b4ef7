"""`type: fmu`: a co-simulation FMU as a device. It runs in a child process, where its native code can do no harm."""

import importlib.util
import math
import re
import sys
from collections.abc import Iterator
from typing import Any, Self

from pydantic import ValidationInfo, model_validator

from hubloop.core.errors import InputError, Problem, bad_input, did_you_mean
from hubloop.core.fields import Number, PositiveDuration, context_of
from hubloop.core.timeline import Timeline
from hubloop.simulators.external.device import OutsideDevice, Scaled
from hubloop.simulators.external.peer import ChildPeer, Creation, Peer
from hubloop.simulators.external.processes import Children

_OUR_UNITS = {"kw": "kW", "kwh": "kWh", "c": "°C"}
# For each unit that an FMU may declare: ours for that quantity, and the scale and offset that lead to it.
_UNITS = {
    prefix + symbol: (our_unit, factor * scale, 0.0)
    for prefix, factor in (("m", 1e-3), ("", 1.0), ("k", 1e3), ("M", 1e6), ("G", 1e9))
    for symbol, our_unit, scale in (("W", "kw", 1e-3), ("Wh", "kwh", 1e-3), ("J", "kwh", 1 / 3.6e6))
} | {"K": ("c", 1.0, -273.15), "degC": ("c", 1.0, 0.0)}


class FmuDevice(OutsideDevice):
    """An FMU for co-simulation."""

    file: str
    """A co-simulation FMU, FMI 2 or 3, relative to the scenario."""
    params: dict[str, bool | int | float | str] = {}  # noqa: RUF012
    """Start values, by variable."""
    step: PositiveDuration | None = None
    """The communication step, which divides the scenario's. By default the scenario's."""
    start_time: Number | None = None
    """The FMU's own time at the run's start, in seconds. By default the `startTime` of its default experiment, or 0."""

    @model_validator(mode="after")
    def _fits_the_file(self, info: ValidationInfo) -> Self:
        """Check the mapped variables against the FMU's model description, without loading its binary."""
        context = context_of(info)
        if self.step and (self.step % 1 or context.timeline.step_s % self.step):
            raise bad_input("does not divide time.step", "Give whole seconds that do.", key="step")
        if importlib.util.find_spec("fmpy") is None:
            raise bad_input("an FMU needs FMPy", "Install it: pip install 'hubloop[fmu]'.")
        from fmpy import read_model_description

        if not (path := context.folder / self.file).is_file():
            raise bad_input("no such file", "Give a path relative to the scenario.", key="file")
        try:
            description = read_model_description(str(path), validate=False)
        except Exception as error:
            raise bad_input(f"is not an FMU: {error}", "Export it again.", key="file") from error
        if description.coSimulation is None or description.fmiVersion.startswith("1"):
            raise bad_input("is not for co-simulation", "Export it for co-simulation, as FMI 2 or 3.", key="file")
        variables = {variable.name: variable for variable in description.modelVariables}
        settable = [n for n, v in variables.items() if v.causality == "input" or v.variability == "tunable"]
        problems = [
            Problem(f"the FMU has no {noun} {name!r}", did_you_mean(name, known), key="file")
            for noun, names, known in (
                ("variable", [*self.output_attrs(), *self.params], variables),
                ("input", self.input_attrs(), settable),
            )
            for name in names
            if name not in known
        ]
        numeric = [*self.output_attrs(), *self.input_attrs()]
        problems += [
            Problem(f"the FMU's {name!r} {fault}, which hubloop cannot exchange", remedy, key="file")
            for name in dict.fromkeys([*numeric, *self.params])
            if name in variables
            for fault, remedy in _unsupported(variables[name], name in numeric)
        ]
        problems += [
            Problem(f"FMI allows no start value for {name!r}", "Set a parameter that it follows from.", key="params")
            for name in self.params
            if name in variables and not _takes_start_value(variables[name])
        ]
        if problems:
            raise InputError(*problems)
        self._note_files([path], context)
        for our_unit, attr, scaled in self._units():
            declared = variables[attr].unit or getattr(variables[attr].declaredType, "unit", None)
            if doubt := _unit_doubt(our_unit, declared, scaled):
                context.warnings.append(f"{self.file} declares {attr!r} in {declared}, {doubt}")
        return self

    def _units(self) -> Iterator[tuple[str, str, Scaled]]:
        """Yield each mapped variable with its scaling, after the unit that our name for it ends in."""
        yield from (("kw", link.attr, link) for link in self.power.values())
        for key, link in (*self.setpoints.items(), *self.state.items(), *self.readings.items()):
            yield key.rpartition("_")[2], link.attr, link
        for attr, sensor in self.sensors.items():
            yield (sensor.state or "kw").rpartition("_")[2], attr, sensor

    def peer(self, timeline: Timeline, children: Children) -> Peer:
        """Return a child process that runs `fmu_simulator.py` on this FMU."""
        init = {
            "file": self.file,
            "step_size": int(self.step or timeline.step_s),
            "start_time": self.start_time,
            "duration": timeline.count * timeline.step_s,
            "start_values": self.params,
        }
        # -P keeps the scenario's folder off the path, where a file could shadow a library.
        words = [sys.executable, "-P", "-m", "hubloop.simulators.external.fmu_simulator"]
        return ChildPeer(Creation(init, "Fmu", {}), lambda address: [*words, address], self._folder, {}, children)


def _takes_start_value(variable: Any) -> bool:
    """Return whether FMI lets a variable be set at the start: it is an input, or its start is not calculated."""
    has_free_start = variable.variability != "constant" and variable.initial in ("exact", "approx")
    return variable.causality == "input" or has_free_start


def _unit_doubt(our_unit: str, declared: str | None, scaled: Scaled) -> str | None:
    """Return what is wrong with a variable's scaling, if its declared unit is known and says otherwise."""
    symbol = re.sub(r"[.*· ]", "", declared or "")
    right_unit, scale, offset = _UNITS.get(symbol, (None, 1.0, 0.0))
    if right_unit is None or our_unit not in _OUR_UNITS:
        return None
    if right_unit != our_unit:
        return f"but it is mapped to {_OUR_UNITS[our_unit]}. Check the variable's name."
    # The sign only says which way the power flows.
    if not math.isclose(abs(scaled.scale), scale, rel_tol=0.01):
        return f"so {_OUR_UNITS[our_unit]} needs scale: {scale:g}, but it has {scaled.scale:g}."
    if our_unit == "c" and abs(scaled.offset - offset) > 1:
        return f"so °C needs offset: {offset:g}, but it has {scaled.offset:g}."
    return None


def _unsupported(variable: Any, must_be_number: bool) -> Iterator[tuple[str, str]]:
    """Yield what keeps a variable from being set or read, with the remedy."""
    if variable.causality == "structuralParameter":
        yield "is a structural parameter", "Give it its value in the model, and export the FMU again."
    elif variable.dimensions:
        yield "is an array", "Export the elements that you need as scalar variables."
    elif variable.type in ("Binary", "Clock") or (must_be_number and variable.type == "String"):
        yield f"is of type {variable.type}", "Map a variable that is a number or a Boolean."
