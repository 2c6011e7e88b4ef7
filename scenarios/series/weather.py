"""This module computes power from weather: PV from irradiance through pvlib, and wind from speed and a power curve."""

import itertools
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, ConfigDict, Field, WithJsonSchema

from hubloop.core.errors import bad_input, did_you_mean
from hubloop.core.fields import Context, Number, Positive, Settings, Share
from hubloop.core.timeline import DAY_S, HOUR_S, Floats, Integers
from hubloop.scenarios.series.column import Column
from hubloop.scenarios.series.coverage import Pieces, column_for, file_pieces, warn
from hubloop.scenarios.series.options import FileEntry, FileOptions, Name, is_finite
from hubloop.scenarios.series.publishers import stated_in
from hubloop.scenarios.series.signals import Signal
from hubloop.scenarios.series.stack import table_for
from hubloop.scenarios.series.stated import Stated
from hubloop.scenarios.series.table import Table, faults_in
from hubloop.scenarios.series.units import Unit
from hubloop.scenarios.series.zones import label, local

_USUAL_NAMES = {
    "ghi": r"ghi|g\(h\)|global.horizontal.*|shortwave.radiation(.instant)?",
    "dni": r"dni|gb\(n\)|direct.normal.irradiance(.instant)?",
    "dhi": r"dhi|gd\(h\)|diffuse.horizontal.irradiance|diffuse.radiation(.instant)?",
    "poa": r"poa|poa.global|gti|g\(i\)|global.tilted.irradiance|plane.of.array.irradiance",
    "temp_air": r"temp.air|t2m|dry-bulb|tdry|(air.|ambient.?)?temp(erature)?(.2m|.[cf])?",
    "wind_speed": r"wind.?speed(.10m)?|ws10m|wspd",
}
_PLANE_PARTS = ("Gb(i)", "Gd(i)", "Gr(i)")
# What weather can be. A sensor reads a little below zero at night, and the edge of a cloud lifts the light above the
# solar constant.
_IRRADIANCE = (-50, 1600, "W/m²")
_RANGES = {"temp_air": (-70, 65, "°C"), "wind_speed": (0, 60, "m/s")}
_QUANTITIES = {"temp_air": "temperature", "wind_speed": "speed"}
# In longer steps the sun moves too far for one position to stand for it.
_COARSEST_S = 3 * HOUR_S

# Above any hourly mean on record at a turbine's site.
_STRONGEST_M_PER_S = 60


class Weather(FileOptions):
    """PV power from a weather file, such as EPW, TMY3, PVGIS, NSRDB or Open-Meteo, or from plain columns."""

    tilt: Annotated[Number, Field(ge=0, le=90)] | None = None
    """The modules' slope, in degrees from horizontal."""
    azimuth: Annotated[Number, Field(ge=0, le=360)] | None = None
    """Where the modules face, in degrees clockwise from north: 90 is east, 180 south."""
    latitude: Annotated[Number, Field(ge=-90, le=90)] | None = None
    """Degrees north. Default: what the file states."""
    longitude: Annotated[Number, Field(ge=-180, le=180)] | None = None
    """Degrees east. Default: what the file states."""
    rated_kw: Positive | None = None
    """The modules' peak power. Default: the device's."""
    losses: Share = 0.14
    """The share that is lost in the inverter and cables, and to dirt and age."""
    temperature_coefficient: Annotated[Number, Field(ge=-0.02, le=0)] = -0.004
    """The share of power gained for each kelvin that the cells are above 25 °C."""
    albedo: Share = 0.2
    """The share of light that the ground reflects."""
    ghi: Name | None = None
    """The column of global horizontal irradiance in W/m², if it has no usual name."""
    dni: Name | None = None
    """The column of direct normal irradiance in W/m². Without one, it is estimated."""
    dhi: Name | None = None
    """The column of diffuse horizontal irradiance in W/m². Without one, it is estimated."""
    poa: Name | None = None
    """The column of irradiance on the modules' plane in W/m², in place of `ghi`, `tilt` and `azimuth`."""
    temp_air: Name | None = None
    """The column of air temperature, in °C unless the file states another unit. Without one, 20 °C is assumed."""
    wind_speed: Name | None = None
    """The column of wind speed, in m/s unless the file states another unit. Without one, 1 m/s is assumed."""


def solar_pieces(weather: Weather, context: Context, device_kw: float | None) -> Pieces:
    """Return PV power for each of the file's intervals. The model is not linear, so means over steps come last.

    The cells' temperature T follows Faiman's model, and the power is that of PVWatts:
    kW = rated_kw * G / 1000 W/m² * (1 + temperature_coefficient * (T - 25 °C)) * (1 - losses), up to the rating,
    where G is the irradiance that reaches the cells.
    """
    import pvlib

    rated_kw = weather.rated_kw or device_kw
    if rated_kw is None:
        raise bad_input("is missing", "Give the modules' peak power, here or on the device.", key="rated_kw")
    with faults_in(weather.path_from(context.folder)):
        given = weather.ghi or weather.poa
        table = table_for(weather, context.folder, (given,) if given else (), longest=not given)
        source = _Source(weather, context, table)
        if "ghi" in source.names:
            on_plane, reaching_cells = _transposed(pvlib, source)
        else:
            _check_plane(weather, source.stated)
            parts = [source.read(key) for key in source.names if key not in _RANGES]
            on_plane = reaching_cells = np.sum(parts, axis=0)
        if "temp_air" not in source.names:
            warn(context, weather.file, "has no air temperature, so 20 °C is assumed. Name its column in `temp_air`.")
        air_c = source.read("temp_air") if "temp_air" in source.names else 20.0
        wind_m_per_s = source.read("wind_speed") if "wind_speed" in source.names else 1.0
    cell_c = pvlib.temperature.faiman(on_plane, air_c, wind_m_per_s)
    direct_kw = pvlib.pvsystem.pvwatts_dc(reaching_cells, cell_c, rated_kw, weather.temperature_coefficient)
    most_kw = rated_kw if device_kw is None else device_kw
    return Pieces(source.edges_s, np.clip(direct_kw * (1 - weather.losses), 0, most_kw))


class _Source:
    """A source gives the columns of a weather file on the intervals of its irradiance."""

    def __init__(self, weather: Weather, context: Context, table: Table) -> None:
        self.weather, self.context, self.stated = weather, context, stated_in(table)
        self.names = _column_names(weather, table, self.stated)
        self.options = {key: getattr(weather, key) for key in FileOptions.model_fields}
        self.sun_offset_s = self.stated.sun_offset_s
        if len(table.blocks) == 1:
            self.options["table"] = next(iter(table.blocks))
        self.signal = self._irradiance()
        if self.stated.stamps_by_column and not weather.stamps:
            # Temperature and wind go with the irradiance of their row.
            self.options["stamps"] = self._column(next(iter(self.names))).side
        late_s = int(self.signal.starts_s[0] % HOUR_S)
        if self.stated.publisher == "PVGIS" and late_s and not weather.shift:
            # PVGIS stamps each hour with the minute of its satellite image.
            self.options["shift"], self.sun_offset_s = -late_s, late_s
            self.signal = self._irradiance()
        if np.median(self.signal.ends_s - self.signal.starts_s) > _COARSEST_S:
            raise bad_input("has steps of over 3 hours", "Use hourly or finer weather.")
        if 0 < self.signal.values.max() < 2:
            warn(context, weather.file, "its irradiance stays below 2, so it is probably not in W/m².")
        start_s, end_s = context.timeline.start_s, context.timeline.end_s
        # Reading the run's own span first gives errors in the run's terms.
        file_pieces(self._entry(next(iter(self.names))), Context(context.timeline, context.folder))
        touching = (self.signal.ends_s > start_s) & (self.signal.starts_s < end_s)
        bounds_s = np.union1d(self.signal.starts_s[touching], self.signal.ends_s[touching])
        beyond_s = [start_s, end_s] if not bounds_s.size else [min(start_s, bounds_s[0]), max(end_s, bounds_s[-1])]
        self.edges_s: Integers = np.union1d(bounds_s, beyond_s)

    def read(self, key: str) -> Floats:
        """Return a quantity in W/m², °C or m/s, and refuse values that weather cannot have."""
        values = file_pieces(self._entry(key), self.context, self.edges_s).means(self.edges_s)
        low, high, unit = _RANGES.get(key, _IRRADIANCE)
        if (wrong := (values < low) | (values > high)).any():
            when = label(self.edges_s[:-1][wrong][0], self.context.timeline.timezone)
            message = f"{' + '.join(self.names[key])!r} is {values[wrong][0]:g} at {when}, which cannot be {unit}"
            remedy = f"Give the column in {unit}; if the number stands for no value, set `missing`."
            raise bad_input(message, remedy)
        return values if key == "temp_air" else values.clip(0)

    def _entry(self, key: str) -> FileEntry:
        """Return a quantity's entry, with the keys that turn its unit into W/m², °C or m/s.

        Stating those keys also keeps off warnings about the unit.
        """
        unit = self._column(key).unit
        if not unit or unit.quantity != _QUANTITIES.get(key, "irradiance"):
            unit = Unit("", "irradiance")
        reading = "energy" if unit.is_energy else "mean"
        return self._plain_entry(key, scale=unit.scale, offset=unit.offset, reading=reading)

    def _plain_entry(self, key: str, **more: Any) -> FileEntry:
        return FileEntry.model_construct(**self.options, column=self.names[key], **more)

    def _column(self, key: str) -> Column:
        return column_for(self._plain_entry(key), self.context)

    def _irradiance(self) -> Signal:
        """Return the whole of the first column of irradiance, in W/m²."""
        entry = self._entry(next(iter(self.names)))
        signal = column_for(entry, self.context).signal
        return replace(signal, values=signal.values * entry.scale)


def _column_names(weather: Weather, table: Table, stated: Stated) -> dict[str, tuple[str, ...]]:
    """Return the columns that add up to each quantity that is used, with the irradiance first."""
    names: dict[str, tuple[str, ...]] = {}
    for key, usual in _USUAL_NAMES.items():
        found = [name for name in table.names if re.fullmatch(rf"({usual})( ?[\[(].*)?", name, re.IGNORECASE)]
        found = [name for name in found if "_instant" not in name] or found
        if given := getattr(weather, key):
            names[key] = (table.unique_name(table.find(given, key)),)
        elif key in stated.weather:
            names[key] = stated.weather[key]
        elif len(found) > 1:
            raise bad_input(f"has several columns for {key}", f"Set `{key}`. {did_you_mean('', found)}", key=key)
        elif found:
            names[key] = (found[0],)
    air = {key: names[key] for key in _RANGES if key in names}
    if "ghi" not in names and "poa" in names and stated.tilt == 0 and weather.tilt:
        return {"ghi": names["poa"]} | air
    if "ghi" in names and not weather.poa:
        return {key: names[key] for key in ("ghi", "dni", "dhi") if key in names} | air
    if "poa" in names:
        return {"poa": names["poa"]} | air
    if set(_PLANE_PARTS) <= set(table.names):
        return {part: (part,) for part in _PLANE_PARTS} | air
    remedy = f"Name it in `ghi`, or in `poa` if it is on the modules' plane. {did_you_mean('', table.names)}"
    raise bad_input("has no column known as irradiance", remedy, key="ghi")


def _check_plane(weather: Weather, stated: Stated) -> None:
    """Refuse a `tilt` or `azimuth` that differs from the plane which the file's irradiance is already on."""
    for key in ("tilt", "azimuth"):
        given, in_file = getattr(weather, key), getattr(stated, key)
        if given is not None and (in_file is None or abs(given - in_file) > 0.5):
            plane = "the modules' plane" if in_file is None else f"a plane with {key} {in_file:g}"
            remedy = f"Remove `{key}`, or use a file with horizontal irradiance."
            raise bad_input(f"its irradiance is already on {plane}", remedy, key=key)


def _transposed(pvlib: Any, source: _Source) -> tuple[Floats, Floats]:
    """Return the irradiance on the modules' plane, and the part of it that the glass does not reflect.

    Where the file lacks both direct and diffuse light, Erbs' model splits the global. The sky follows Hay and Davies,
    and the reflection pvlib's physical model of glass.
    """
    weather, edges_s = source.weather, source.edges_s
    latitude, longitude, tilt = (_needed(source, key) for key in ("latitude", "longitude", "tilt"))
    azimuth = _needed(source, "azimuth") if tilt else 180.0
    if latitude > 23.5 and tilt > 15 and azimuth == 0:
        warn(source.context, weather.file, "`azimuth: 0` faces north, away from the sun. South is 180.")
    _check_noon(pvlib, source, longitude)
    into_s = np.diff(edges_s) // 2 if source.sun_offset_s is None else round(source.sun_offset_s)
    times = local(edges_s[:-1] + into_s, "UTC").as_unit("ns")
    sun = pvlib.solarposition.get_solarposition(times, latitude, longitude)
    zenith, sun_azimuth = sun["apparent_zenith"].to_numpy(), sun["azimuth"].to_numpy()
    ghi = source.read("ghi")
    if "dni" in source.names:
        dni = source.read("dni")
        dhi = source.read("dhi") if "dhi" in source.names else (ghi - dni * np.cos(np.radians(zenith)).clip(0)).clip(0)
    elif "dhi" in source.names:
        dhi = source.read("dhi")
        # Near the horizon the division by the cosine gives more direct light than any clear sky has.
        dni = np.nan_to_num(pvlib.irradiance.dni(ghi, dhi, zenith)).clip(0, 1100)
    else:
        split = pvlib.irradiance.erbs(ghi, zenith, times.dayofyear.to_numpy())
        dni, dhi = split["dni"], split["dhi"]
    outside_air = pvlib.irradiance.get_extra_radiation(times.dayofyear.to_numpy())
    plane = pvlib.irradiance.get_total_irradiance(
        tilt, azimuth, zenith, sun_azimuth, dni, ghi, dhi, outside_air, albedo=weather.albedo, model="haydavies"
    )
    passing = pvlib.iam.physical(pvlib.irradiance.aoi(tilt, azimuth, zenith, sun_azimuth))
    return plane["poa_global"], plane["poa_direct"] * passing + plane["poa_diffuse"]


def _needed(source: _Source, key: str) -> float:
    """Return an angle that the entry gives, or for the place the file."""
    value = getattr(source.weather, key)
    if value is None and key in ("latitude", "longitude"):
        value = getattr(source.stated, key)
    if value is None:
        hint = " clockwise from north: 180 is south" if key == "azimuth" else ""
        raise bad_input("is missing", f"Set `{key}` in degrees{hint}.", key=key)
    return float(value)


def _check_noon(pvlib: Any, source: _Source, longitude: float) -> None:
    """Warn if the light does not centre on solar noon, which means that the zone, the stamps or the longitude are
    wrong.

    The centre is the circular mean of the sun's hour angle, weighted by the energy of each interval.
    """
    signal = source.signal
    lengths_s = signal.ends_s - signal.starts_s
    times_s = signal.starts_s + (lengths_s / 2 if source.sun_offset_s is None else source.sun_offset_s)
    ahead_s = 60 * pvlib.solarposition.equation_of_time_spencer71(times_s / DAY_S % 365.2425 + 1)
    angles = 2 * np.pi * ((times_s + ahead_s) / DAY_S + longitude / 360 - 0.5)
    off_h = np.angle(np.sum(signal.values.clip(0) * lengths_s * np.exp(1j * angles))) * 12 / np.pi
    days = lengths_s.sum() / DAY_S
    # Clouds move the centre of a few days' light, and hardly that of a month's.
    if days >= 1 and abs(off_h) > (0.7 if days >= 30 else 1.5):
        text = f"its light centres {abs(off_h):.1f} h {'after' if off_h > 0 else 'before'} solar noon."
        warn(source.context, source.weather.file, f"{text} Check `timezone`, `stamps` and `longitude`.")


def _curve(value: Any) -> tuple[tuple[float, float], ...]:
    """Return a power curve as pairs of speed and power, by rising speed."""
    remedy = "Give kW by m/s, such as {3: 0, 8: 40, 12: 100, 25: 100}."
    try:
        pairs = value.items() if isinstance(value, Mapping) else value
        # JSON has only text for keys.
        points = [(float(speed) if isinstance(speed, str) else speed, kw) for speed, kw in pairs]
    except (TypeError, ValueError):
        raise bad_input("not a power curve", remedy) from None
    if len(points) < 2 or not all(is_finite(number) and number >= 0 for point in points for number in point):
        raise bad_input("a power curve needs two or more points of numbers from 0 up", remedy)
    points.sort()
    if any(one[0] == other[0] for one, other in itertools.pairwise(points)):
        raise bad_input("a speed stands twice", "Give each once; above the last the turbine stops.")
    return tuple(points)


_PAIR = {"type": "array", "items": {"type": "number"}, "minItems": 2, "maxItems": 2}
_CURVE = {"anyOf": [{"type": "object", "additionalProperties": {"type": "number"}}, {"type": "array", "items": _PAIR}]}


class WindPower(Settings):
    """Wind power from wind speed and a power curve."""

    model_config = ConfigDict(title="Wind")

    speed: Any
    """The wind speed, as a series in m/s."""
    curve: Annotated[tuple[tuple[float, float], ...], BeforeValidator(_curve), WithJsonSchema(_CURVE)]
    """kW by m/s at the hub. It is linear between points, and 0 below the first and above the last."""
    measured_height_m: Positive | None = None
    """The height at which `speed` was measured. Leave out both heights if that was at the hub."""
    hub_height_m: Positive | None = None
    """The height of the turbine's hub."""
    shear: Share = 1 / 7
    """The exponent of the power law by which speed grows with height."""

    def height_factor(self) -> float:
        """Return the ratio of the speed at the hub to the measured one: (hub height / measured height) ** shear."""
        if self.measured_height_m is None and self.hub_height_m is None:
            return 1.0
        if self.measured_height_m is None or self.hub_height_m is None:
            key = "hub_height_m" if self.hub_height_m is None else "measured_height_m"
            raise bad_input("is missing", "Give both heights, or neither for speeds at the hub.", key=key)
        return float((self.hub_height_m / self.measured_height_m) ** self.shear)

    def power_kw(self, speed_m_per_s: Floats) -> Floats:
        """Return the turbine's power at these measured speeds."""
        if (wrong := (speed_m_per_s < 0) | (speed_m_per_s > _STRONGEST_M_PER_S)).any():
            message = f"{speed_m_per_s[wrong][0]:g} is no wind speed in m/s"
            remedy = "For km/h set `scale: 0.2778`; if it stands for no value, set `missing`."
            raise bad_input(message, remedy)
        speeds, powers_kw = zip(*self.curve, strict=True)
        at_hub = speed_m_per_s * self.height_factor()
        return np.asarray(np.interp(at_hub, speeds, powers_kw, left=0.0, right=0.0))
