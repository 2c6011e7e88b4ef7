"""Finds the class behind a `type` in a scenario: built in, installed, in a file, or given as it is."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, TypeVar

from hubloop.controllers.controller import Controller
from hubloop.core.code_files import class_in, load_file
from hubloop.core.device import Device
from hubloop.core.errors import bad_input, did_you_mean
from hubloop.core.fields import Context
from hubloop.core.guard import cause_of
from hubloop.runtime.registry import CONTROLLERS
from hubloop.runtime.trust import OUTSIDE_TYPES, names_a_file, refusal
from hubloop.scenarios.document import Document
from hubloop.simulators.connection import Connection
from hubloop.simulators.forecasts.forecaster import Forecaster
from hubloop.simulators.forecasts.models import FORECASTERS
from hubloop.simulators.kinds import DEVICES, completed

Base = TypeVar("Base")
_NOUNS: dict[type, str] = {Device: "device type", Controller: "controller", Forecaster: "forecast model"}
ENTRY_POINT_GROUPS: dict[type, str] = {
    Device: "hubloop.devices",
    Controller: "hubloop.controllers",
    Forecaster: "hubloop.forecasts",
}


class Catalogue:
    """Finds the classes that one scenario names."""

    def __init__(self, document: Document, controllers: Iterable[type[Controller]] = ()) -> None:
        """Make it. `controllers` are those beside the built-in ones whose keys the scenario may hold."""
        self._document, self._controllers = document, [*CONTROLLERS.values(), *controllers]
        # The source files of the classes found so far.
        self.files: list[Path] = []

    def device(self, spec: object) -> type[Device]:
        """Return the device kind of this `type`. The outside kinds are imported only when they are named."""
        if isinstance(spec, str) and spec in OUTSIDE_TYPES:
            from hubloop.simulators.external.fmu_device import FmuDevice
            from hubloop.simulators.external.mosaik_device import MosaikDevice

            return MosaikDevice if spec == "mosaik" else FmuDevice
        return self._find(spec, Device, DEVICES, OUTSIDE_TYPES)

    def completed(self, device: Device, context: Context) -> Device:
        return completed(device, context)

    def is_connection(self, device: Device) -> bool:
        return isinstance(device, Connection)

    def controller(self, spec: object) -> type[Controller]:
        return _with_own_settings(self._find(spec, Controller, CONTROLLERS), Controller)

    def forecast(self, spec: object) -> type[Forecaster]:
        return _with_own_settings(self._find(spec, Forecaster, FORECASTERS), Forecaster)

    def controller_keys(self) -> list[str]:
        """Return every key that some known controller takes."""
        return sorted({key for controller in self._controllers for key in controller.Settings.model_fields})

    def _find(
        self, spec: Any, base: type[Any], built_in: Mapping[str, type[Base]], others: tuple[str, ...] = ()
    ) -> type[Base]:
        """Return the subclass of `base` that `spec` names or is, or raise InputError."""
        if isinstance(spec, str) and spec in built_in:
            return built_in[spec]
        if isinstance(spec, type) and spec in built_in.values():
            return spec
        if isinstance(spec, base):
            raise bad_input(f"is an instance of {type(spec).__name__}", "Give the class itself.")
        found: Any = spec
        if names_a_file(spec):
            found = self.class_in_file(spec)
        elif not isinstance(spec, type):
            found = _installed(spec, base, [*built_in, *others])
        if not (isinstance(found, type) and issubclass(found, base)):
            name = getattr(found, "__name__", spec)
            raise bad_input(f"{name} is not a {_NOUNS[base]}", f"Derive it from hubloop.{base.__name__}.")
        return found

    def class_in_file(self, spec: str) -> type[Any]:
        """Import `file.py:ClassName` from the scenario's folder."""
        # The scan before loading has refused this already; no path to an import may rest on that alone.
        if not self._document.trusted:
            raise refusal(self._document, [f"import {spec!r}"])
        file, _, name = spec.rpartition(":")
        if not file.endswith(".py"):
            raise bad_input("is not file.py:ClassName", "Name a Python file, or an installed entry point.")
        module, files = load_file(self._document.folder / file)
        self.files += files
        return class_in(module, name, file)


def asked_controller(document: Document, spec: object) -> type[Controller]:
    """Return a controller that is named outside the scenario. Its file is looked for in the working folder first."""
    if isinstance(spec, str) and names_a_file(spec) and os.path.isfile(spec.rpartition(":")[0]):
        document = replace(document, folder=Path.cwd())
    return Catalogue(document).controller(spec)


def _installed(spec: object, base: type, built_in: list[str]) -> Any:
    """Load the one entry point of this name, or raise InputError with the names that exist."""
    installed, noun = entry_points(group=ENTRY_POINT_GROUPS[base]), _NOUNS[base]
    matches = {entry.value: entry for entry in installed if entry.name == spec}
    if not matches:
        message = f"names no {noun}" if spec is None else f"there is no {noun} {spec!r}"
        is_file = str(spec).endswith(".py")
        remedy = f"Write {spec}:ClassName." if is_file else did_you_mean(spec, [*built_in, *sorted(installed.names)])
        raise bad_input(message, remedy)
    if len(matches) > 1:
        raise bad_input(f"{' and '.join(sorted(matches))} are both installed under this name", "Uninstall one.")
    ((target, entry),) = matches.items()
    try:
        return entry.load()
    except (Exception, SystemExit) as error:
        raise bad_input(f"{target} cannot be imported: {cause_of(error)}", "Reinstall its package.") from error


def _with_own_settings(cls: type[Base], base: Any) -> type[Base]:
    """Return the class, after checking that its `Settings` derive from those of its base."""
    settings = getattr(cls, "Settings", None)
    if not (isinstance(settings, type) and issubclass(settings, base.Settings)):
        remedy = f"Derive it from hubloop.{base.__name__}.Settings."
        raise bad_input(f"{cls.__name__}.Settings has the wrong base", remedy)
    return cls
