"""This module builds the JSON Schema of a scenario file from the models that check it."""

import json
from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from hubloop.core.penalties import EmissionRule, Penalties
from hubloop.core.period import Time
from hubloop.runtime.registry import CONTROLLERS
from hubloop.scenarios.breakdowns import ControllerBreakdowns, DeviceBreakdowns
from hubloop.scenarios.document import FOLDER_KEY
from hubloop.scenarios.investment import Economics, Investment
from hubloop.scenarios.loader import FORMAT_VERSION, LABELS
from hubloop.scenarios.network import Network, standard_types
from hubloop.scenarios.sections import HubOrder
from hubloop.scenarios.series.forms import series_schema
from hubloop.scenarios.shared_keys import BUS_KEY, INVESTMENT_KEY
from hubloop.simulators.converter import TemperatureCurve
from hubloop.simulators.external.device import Link, SetpointLink, StateLink
from hubloop.simulators.external.fmu_device import FmuDevice
from hubloop.simulators.external.mosaik_device import MosaikDevice
from hubloop.simulators.forecasts.models import FORECASTERS
from hubloop.simulators.kinds import DEVICES

Schema = dict[str, Any]

# Behind a validator, pydantic leaves bounds under its own names.
_BOUNDS = {"ge": "minimum", "le": "maximum", "gt": "exclusiveMinimum", "lt": "exclusiveMaximum"}
_FORECAST = {"$ref": "#/$defs/Forecast"}
_SECTIONS: dict[str, type[BaseModel]] = {
    "time": Time,
    "network": Network,
    "penalties": Penalties,
    "hub": HubOrder,
    "economics": Economics,
}

# Of the keys that are no model's fields.
_DESCRIPTIONS = {
    "version": "The format's version. Version 2 turns on the controller's `real_time`, `outlook` and `slack`.",
    "name": "A short label for reports. By default the file's name.",
    "description": "A sentence for reports.",
    "currency": "A label for all money, such as EUR.",
    FOLDER_KEY: "Where relative paths start. By default beside this file.",
    "devices": "The site's devices, by name.",
    "controller": "What gives the set-points, and its settings. By default `mpc`.",
    "forecast": "By device, the forecast model of its power or of some of its keys. All else is forecast perfectly.",
    "emissions": "By pollutant, its price and its cap.",
    BUS_KEY: "The index or name of the bus in `network.file` at which it stands. By default `network.bus`.",
    "type": "A built-in kind, an installed plug-in's name, or `file.py:Class`.",
}


def scenario_schema() -> Schema:
    """Return the schema: pydantic's for each section and kind, joined as the loader joins them."""
    controllers = {name: cls.Settings for name, cls in CONTROLLERS.items()}
    forecasts = {name: cls.Settings for name, cls in FORECASTERS.items()}
    kinds: dict[str, type[BaseModel]] = {**DEVICES, "mosaik": MosaikDevice, "fmu": FmuDevice}
    models: list[type[BaseModel]] = [*_SECTIONS.values(), EmissionRule, Investment, TemperatureCurve, *kinds.values()]
    models += [*controllers.values(), *forecasts.values(), ControllerBreakdowns, DeviceBreakdowns]
    references, shared = models_json_schema([(model, "validation") for model in dict.fromkeys(models)])
    series = series_schema()
    definitions = _tidy(json.loads(json.dumps(shared["$defs"])), series["anyOf"])
    forms = {model: definitions[references[model, "validation"]["$ref"].rpartition("/")[2]] for model in models}
    _add_what_validators_allow(forms)
    for link in (Link, SetpointLink, StateLink):
        definitions[link.__name__]["type"] = ["object", "string"]
    shared_keys = {INVESTMENT_KEY: forms[Investment], **forms[DeviceBreakdowns]["properties"]}
    devices = {name: _device(forms[kind], shared_keys) for name, kind in kinds.items()}
    # One file may hold the settings of several controllers.
    controller_keys = {key: form for model in controllers.values() for key, form in forms[model]["properties"].items()}
    controller_keys |= forms[ControllerBreakdowns]["properties"]
    known_keys = {"properties": dict.fromkeys(controller_keys, True), "additionalProperties": False}
    controller = _by_type(dict.fromkeys(controllers, known_keys))
    del controller["required"]
    controller["properties"] |= controller_keys
    properties = {
        "version": {"enum": list(range(1, FORMAT_VERSION + 1))},
        **{key: {"type": ["string", "number"]} for key in LABELS},
        FOLDER_KEY: {"type": "string"},
        **{key: forms[model] for key, model in _SECTIONS.items()},
        "devices": _by_name(_by_type(devices)) | {"minProperties": 1},
        "controller": controller,
        "forecast": _by_name(_FORECAST),
        "emissions": _by_name(forms[EmissionRule]),
    }
    properties = {key: {"description": _DESCRIPTIONS.get(key)} | form for key, form in properties.items()}
    # A model, or a map from the device's keys to more of the same.
    forecast = {"if": {"required": ["type"]}, "else": _by_name(_FORECAST) | {"minProperties": 1}, "type": "object"}
    forecast["then"] = _by_type({name: forms[model] for name, model in forecasts.items()})
    used = json.dumps([properties, list(forms.values())])
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "hubloop scenario",
        "type": "object",
        "properties": properties,
        "patternProperties": {"^x-": {}},
        "required": ["version", "time", "devices"],
        "additionalProperties": False,
        "$defs": {name: form for name, form in definitions.items() if f'/{name}"' in used}
        | {"Series": _tidy(series), "Forecast": forecast},
    }


def _tidy(node: Any, series_forms: object = None) -> Any:
    """Return a part of the schema with standard names for bounds, no titles, and one definition of a series."""
    if isinstance(node, list):
        return [_tidy(item, series_forms) for item in node]
    if not isinstance(node, dict):
        return node
    tidy: Schema = {}
    for key, item in node.items():
        if key == "anyOf" and [form for form in item if form != {"type": "null"}] == series_forms:
            tidy["$ref"] = "#/$defs/Series"
        elif key == "properties":
            tidy[key] = {name: _tidy(form, series_forms) for name, form in item.items() if not form.get("readOnly")}
        elif key != "title" and (key, item) != ("default", None):
            tidy[_BOUNDS.get(key) or key] = _tidy(item, series_forms)
    return tidy


def _add_what_validators_allow(forms: Mapping[type[BaseModel], Schema]) -> None:
    """Amend the models' schemas where a validator takes other keys or forms than the fields say."""
    del forms[Penalties]["required"], forms[Network]["required"]
    forms[Time]["oneOf"] = [{"required": ["duration"]}, {"required": ["end"]}]
    forms[Network]["oneOf"] = [{"required": ["transformer", "cable", "length_km"]}, {"required": ["file", "bus"]}]
    for key, types in standard_types().items():
        forms[Network]["properties"][key]["enum"] = list(types)
    outputs = forms[DEVICES["converter"]]["properties"]["outputs"]
    outputs["additionalProperties"] = {"anyOf": [outputs["additionalProperties"], forms[TemperatureCurve]]}
    _allow_in_place(forms[DEVICES["storage"]], {"max_kwh": "tank", "initial_kwh": "initial_share"})
    for kind in ("pv", "wind"):
        _allow_in_place(forms[DEVICES[kind]], {"available_kw": "available_per_kw"})


def _allow_in_place(form: Schema, others: Mapping[str, str]) -> None:
    """Let each of these required keys be left out where the other one is given."""
    form["required"] = [key for key in form["required"] if key not in others]
    form["allOf"] = [{"anyOf": [{"required": [key]} for key in pair]} for pair in others.items()]


def _device(form: Schema, shared_keys: Schema) -> Schema:
    """Return a kind's schema with the keys that every device may have: `model`, `bus` and these."""
    belief = {
        "description": "Values that the controller believes instead of the plant's own.",
        "type": "object",
        "properties": {key: {} for key in form["properties"]},
        "additionalProperties": False,
    }
    bus = {"description": _DESCRIPTIONS[BUS_KEY], "type": ["integer", "string"]}
    return {**form, "properties": {**form["properties"], "model": belief, **shared_keys, BUS_KEY: bus}}


def _by_name(form: Schema) -> Schema:
    """Return the schema of a section whose keys are the user's names, each with a value of this form."""
    return {"type": "object", "additionalProperties": form}


def _by_type(forms: Mapping[str, Schema]) -> Schema:
    """Return the schema of an entry whose `type` picks its form. Any other `type` may be a plug-in's, with any keys."""
    return {
        "type": "object",
        "required": ["type"],
        "properties": {
            "type": {"description": _DESCRIPTIONS["type"], "anyOf": [{"enum": list(forms)}, {"type": "string"}]}
        },
        "allOf": [
            {
                "if": {"properties": {"type": {"const": name}}, "required": ["type"]},
                "then": {**form, "properties": {"type": {}, **form["properties"]}},
            }
            for name, form in forms.items()
        ],
    }
