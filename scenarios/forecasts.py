"""The `forecast` section gives a model for a device's power, or for any of its series keys.

A forecast of a device's power is named after the device, and its errors are shares of a rating or a mean. Any other is
named `device.key`, and its errors are in the series' own unit.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hubloop.core.device import Device, forecast_series, is_disturbance, stand_in_of
from hubloop.core.error_model import ForecastContext, pearson
from hubloop.core.errors import bad_input, did_you_mean
from hubloop.core.fields import Context
from hubloop.core.site import Choice
from hubloop.core.timeline import Floats
from hubloop.core.traits import traits_of
from hubloop.core.wording import listing
from hubloop.scenarios.devices import TypeCatalogue, keys_of_device, type_name
from hubloop.scenarios.faults import Faults
from hubloop.scenarios.series.forms import values_before_run
from hubloop.scenarios.uncertain import (
    KeyPath,
    Recipe,
    UncertainDevice,
    UncertainSeries,
    forecast_name,
    part_at,
    series_in,
    uncertain_series,
)

# One series made from another by a factor and an offset correlates at 1, less a little for rounding in its file.
_TWIN_CORRELATION = 0.9999
# Any two tariffs with the same peak hours move together.
_FEWEST_TELLING_VALUES = 4
# Every forecast model and controller gets as many measured days from before the run as `history` does by default.
_LEAST_PAST_DAYS = 31


def models_in(entry: object, path: KeyPath = ()) -> Iterator[tuple[KeyPath, Any]]:
    """Yield each model in a device's entry, with the keys that lead to it. There are no keys for a model of
    its power.
    """
    is_map = (
        isinstance(entry, Mapping) and "type" not in entry and any(_may_be_model(inner) for inner in entry.values())
    )
    if isinstance(entry, Mapping) and is_map:
        for key, inner in entry.items():
            yield from models_in(inner, (*path, str(key)))
    else:
        yield path, entry


def correlations_without(section: Mapping[str, Any] | None, names: Collection[str]) -> dict[str, Any]:
    """Return overrides that take these devices' forecasts out of each `correlated_with` in a `forecast` section."""
    overrides: dict[str, Any] = {}
    for name, entry in (section or {}).items():
        for keys, model in models_in(entry):
            if stated := model.get("correlated_with"):
                kept = {other: value for other, value in stated.items() if str(other).partition(".")[0] not in names}
                overrides[".".join(("forecast", name, *keys, "correlated_with"))] = kept or None
    return overrides


def _may_be_model(entry: object) -> bool:
    """Return whether a value could be a model, and is not a number or a series."""
    return isinstance(entry, str) or (isinstance(entry, Mapping) and "file" not in entry and "daily" not in entry)


class ForecastReader:
    """This reads the `forecast` section into `forecasts`, and into `uncertain` for the series that are not powers."""

    def __init__(
        self,
        entries: Mapping[str, Any],
        devices: Mapping[str, Device],
        catalogue: TypeCatalogue,
        context: Context,
        faults: Faults,
    ) -> None:
        """Take the devices as they were written in `entries`, and those that are free of faults in `devices`."""
        self._entries, self._devices = entries, devices
        self._catalogue, self._context, self._faults = catalogue, context, faults
        self.forecasts: dict[str, Choice] = {}
        self.uncertain: dict[str, UncertainDevice] = {}
        # Where each forecast stands in the scenario.
        self._places: dict[str, KeyPath] = {}

    def read(self, section: Any) -> None:
        """Read each device's models, and then let the built-in ones resolve their references to each other."""
        faults = self._faults
        for name, entry in faults.section(("forecast",), section).items():
            if faults.is_full:
                break
            if name not in self._entries:
                faults.add(("forecast", name), "no device has this name", did_you_mean(name, self._entries))
            self._read_device(name, list(models_in(entry)))
        unlinked = {name: model.settings for name, model in self.forecasts.items()}
        for name, model in self.forecasts.items() if not faults.problems else ():
            if model.cls.__module__.startswith("hubloop."):
                with faults.at(*self._places[name]):
                    self.forecasts[name] = replace(model, settings=model.cls.linked(name, unlinked))

    def known_devices(self) -> dict[str, Device]:
        """Return the devices with a placeholder for each key that is forecast, so that they hold nothing of
        its future.
        """
        known = dict(self._devices)
        for name, device in self.uncertain.items():
            placeholders = {series.path: series.placeholder for series in device.series.values()}
            with self._faults.at("forecast", name):
                known[name] = device.plant.made_with(placeholders, self._catalogue.completed)
        self._warn_of_twins(known)
        self._warn_of_unrelated_errors()
        return known

    def unforeseen(self) -> frozenset[tuple[str, str]]:
        """Return the series that controllers learn only afterwards, and of which they have no forecast or belief."""
        return frozenset(
            (name, key)
            for name, device in self._devices.items()
            for key in traits_of(device).learned_afterwards
            if f"{name}.{key}" not in self.forecasts and part_at(self._entries[name], ("model", key)) is None
        )

    def _warn_of_unrelated_errors(self) -> None:
        """Warn where drawn forecast errors meet recorded imbalance prices, which in truth move with the real errors."""
        drawn = [
            name
            for name, model in self.forecasts.items()
            if name in self._devices and model.name in ("noisy", "real-errors") and dict(model.settings)["sigma"]
        ]
        for name, device in self._devices.items() if drawn else ():
            specs = [self._entries[name].get(key) for key in traits_of(device).learned_afterwards]
            if any(isinstance(spec, pd.Series) or (isinstance(spec, Mapping) and "file" in spec) for spec in specs):
                self._context.warnings.append(
                    f"{name} has recorded imbalance prices, but the forecast errors of {listing(drawn)} are made up or "
                    "taken from other days. Real errors move with those prices, so this can hide most of their cost. "
                    "Use `replay` with the forecasts of the same days."
                )

    def _warn_of_twins(self, known: Mapping[str, Device]) -> None:
        """Warn of a known series that gives a forecast one away, as a sell price made from the same market
        price does.
        """
        hidden = {name: series.truth for device in self.uncertain.values() for name, series in device.series.items()}
        unforeseen = self.unforeseen()
        for name, device in known.items() if hidden else ():
            for key, values in series_in(device).items():
                if (key == device.forecast_key and name in self.forecasts) or (name, key) in unforeseen:
                    continue
                for twin, truth in hidden.items():
                    is_varied = values.shape == truth.shape and np.unique(truth).size >= _FEWEST_TELLING_VALUES
                    if is_varied and abs(pearson(values, truth) or 0) > _TWIN_CORRELATION:
                        self._context.warnings.append(
                            f"{name}.{key} moves with {twin} but has no forecast, so the controller knows its future. "
                            "Give it a forecast too."
                        )

    def _read_device(self, name: str, models: list[tuple[KeyPath, Any]]) -> None:
        """Read the models of one device, each of which is for its power or for one of its keys."""
        device = self._devices.get(name)
        paths = {keys: tuple(".".join(keys).split(".")) for keys, _ in models if keys}
        for keys, entry in models:
            place = ("forecast", name, *keys)
            with self._faults.at(*place):
                if device is None:
                    # The device's own faults have been noted. Any range is as good as another for finding more.
                    self._read_model(name, place, entry, self._about(name, None, is_power=not keys))
                elif not keys or _is_power(device, paths[keys]):
                    self._read_power(name, device, place, entry)
                else:
                    series = self._add_series(name, device, paths[keys], list(paths.values()))
                    context = self._about(forecast_name(name, series.path), series, is_power=False)
                    self._read_model(name, place, entry, context, series.path)

    def _read_power(self, name: str, device: Device, place: KeyPath, entry: Any) -> None:
        """Read the model of a device's power, whose errors are relative to its rating or its mean."""
        planned, context = stand_in_of(device) or device, self._about(name, None, is_power=True)
        if planned.forecast_key is not None and not is_disturbance(device):
            context.truth, context.rated_kw = forecast_series(planned), traits_of(planned).series_rating_kw
        elif not is_disturbance(device):
            remedy = "List pv, wind and load devices so. For another, name the key: {buy_price: {type: noisy, …}}."
            self._faults.add(place, "this device has no power to forecast", remedy)
        self._read_model(name, place, entry, context, (str(device.forecast_key),))

    def _about(self, name: str, series: UncertainSeries | None, is_power: bool) -> ForecastContext:
        """Return what a model's keys are validated against: the forecast's name, its unit and its true series."""
        context = ForecastContext(**vars(self._context), name=name, is_in_own_unit=not is_power)
        context.truth = series.truth if series else None
        return context

    def _add_series(self, name: str, device: Device, path: KeyPath, paths: list[KeyPath]) -> UncertainSeries:
        """Note that this key of a device is forecast, and return its true series and its range."""
        if is_disturbance(device):
            remedy = "Give the device a `plan`, or forecast its power: put the model directly under its name."
            raise bad_input("is read by no planner, since the device has no planning block", remedy)
        if path == ("available_per_kw",) and traits_of(device).weather_source:
            raise bad_input("is forecast as the device's power, in kW", f"Put the model directly under {name}.")
        if any(other[: len(path)] == path for other in paths if other != path) or paths.count(path) > 1:
            raise bad_input("is forecast twice, or together with a key inside it", "Keep one of the two.")
        if name not in self.uncertain:
            plant, believed = keys_of_device(self._entries[name], type(device))
            recipes = [Recipe.of(device, keys, paths, self._context) for keys in (plant, believed)]
            self.uncertain[name] = UncertainDevice(recipes[0], recipes[1], {})
        so_far = self.uncertain[name]
        series = uncertain_series(name, device, so_far.plant, path, self._catalogue.completed)
        self.uncertain[name] = so_far._replace(series={**so_far.series, forecast_name(name, path): series})
        return series

    def _read_model(
        self, device: str, place: KeyPath, entry: Any, context: ForecastContext, path: KeyPath = ()
    ) -> None:
        """Validate one model's keys, and read what its series' file holds of the days before the run."""
        faults = self._faults
        if isinstance(entry, str):
            raise bad_input("should be a section of keys", f"Write {{type: {entry}}}.")
        keys = faults.section(place, entry)
        spec = keys.pop("type", None)
        with faults.at(*place, "type"):
            cls = self._catalogue.forecast(spec)
            if settings := faults.validate(cls.Settings, keys, place, context):
                past = None
                if path:
                    days = max(cls.days_needed_before_run(settings), _LEAST_PAST_DAYS)
                    past = _past(self._entries[device], path, context, days)
                    # All runs of a study share it.
                    past.flags.writeable = False
                self.forecasts[context.name] = Choice(type_name(spec), cls, settings, past=past)
                self._places[context.name] = place


def _past(entry: Mapping[str, Any], path: KeyPath, context: ForecastContext, days: int) -> Floats:
    """Return what the source of a device's series holds of the days before the run."""
    if path == ("available_kw",) and entry.get("available_kw") is None and context.rated_kw is not None:
        return values_before_run(entry.get("available_per_kw"), context, days, 1.0) * context.rated_kw
    return values_before_run(part_at(entry, path), context, days, context.rated_kw)


def _is_power(device: Device, path: KeyPath) -> bool:
    """Return whether this path names the series of the device's power, such as `available_kw`."""
    key = "power_kw" if is_disturbance(device) else (stand_in_of(device) or device).forecast_key
    return path == (key,) and path[0].endswith("_kw")
