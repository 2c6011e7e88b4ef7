"""Finds the class behind a `type` in a scenario."""

from collections.abc import Mapping
from typing import Any, TypeVar

from hubloop._kinds import DEVICES, Device
from hubloop.controllers._controller import Controller
from hubloop.controllers._registry import CONTROLLERS
from hubloop.scenarios._document import Document
from hubloop.scenarios._errors import bad_input, did_you_mean
from hubloop.simulators._forecast_models import FORECASTERS
from hubloop.simulators._forecaster import Forecaster

Base = TypeVar("Base")


class Catalogue:
    def __init__(self, document: Document) -> None:
        self._document = document

    def device(self, spec: object) -> type[Device]:
        return self._find(spec, Device, DEVICES, "device type")

    def controller(self, spec: object) -> type[Controller]:
        return self._find(spec, Controller, CONTROLLERS, "controller")

    def forecast(self, spec: object) -> type[Forecaster]:
        return self._find(spec, Forecaster, FORECASTERS, "forecast model")

    def controller_keys(self) -> set[str]:
        return {key for controller in CONTROLLERS.values() for key in controller.Settings.model_fields}

    def _find(self, spec: Any, base: type[Base], built_in: Mapping[str, type[Base]], noun: str) -> type[Base]:
        if isinstance(spec, type) and issubclass(spec, base):
            return spec
        if isinstance(spec, str) and spec in built_in:
            return built_in[spec]
        message = f"names no {noun}" if spec is None else f"there is no {noun} {spec!r}"
        raise bad_input(message, did_you_mean(spec, built_in))
