"""This module writes a first scenario for a home, from its place, its yearly consumption and two sizes."""

import os
import re
import string
from pathlib import Path

import numpy as np

from hubloop.core.errors import bad_input, show
from hubloop.core.timeline import DAY_S
from hubloop.scenarios.series.options import FileOptions, flow
from hubloop.scenarios.series.publishers import stated_in
from hubloop.scenarios.series.stack import table_for
from hubloop.scenarios.series.table import faults_in
from hubloop.scenarios.series.time_columns import read_clock

Position = tuple[float, float]

PVGIS_FILE = "pvgis.csv"
_PVGIS_COLUMNS = ["ghi", "dni", "dhi", "temp_air", "wind_speed"]
# Modules slope by the latitude, but enough for rain to clean them, and no more than a usual pitched roof.
_LEAST_TILT, _MOST_TILT = 10, 35


def position_in(place: str) -> Position:
    """Return the latitude and the longitude in a text such as `48.14,11.58`."""
    match = re.fullmatch(r" *([-+]?[0-9]+(?:\.[0-9]*)?) *, *([-+]?[0-9]+(?:\.[0-9]*)?) *", place)
    if not match or abs(float(match[1])) > 90 or abs(float(match[2])) > 180:
        remedy = "Give degrees north and east, such as 48.14,11.58. South and west are negative."
        raise bad_input(f"{show(place)} is not a latitude and a longitude", remedy, key="--place")
    return float(match[1]), float(match[2])


def pvgis_year(position: Position) -> bytes:
    """Fetch a typical year from PVGIS, and return it as CSV that states its place and its zone.

    The environment variable HUBLOOP_PVGIS_URL replaces pvlib's address of the service.
    """
    import pvlib
    import requests

    address = {"url": url.rstrip("/") + "/"} if (url := os.environ.get("HUBLOOP_PVGIS_URL")) else {}
    remedy = "Download a weather file, such as EPW or TMY3, and give it with --weather FILE in place of --place."
    try:
        weather, facts = pvlib.iotools.get_pvgis_tmy(*position, **address)
        table = weather[_PVGIS_COLUMNS].to_csv(index_label="time(UTC)", date_format="%Y%m%d:%H%M", lineterminator="\n")
        sun_offset_h = facts["inputs"]["location"].get("irradiance_time_offset")
    except (requests.ConnectionError, requests.Timeout):
        raise bad_input("PVGIS cannot be reached: there is no network, or the service is down", remedy) from None
    except requests.HTTPError as error:
        raise bad_input(f"PVGIS refused the request: {str(error)[:200]}", f"Check LAT,LON. {remedy}") from None
    except (requests.RequestException, LookupError, ValueError, TypeError):
        raise bad_input("PVGIS did not answer with a typical year", remedy) from None
    notes = ["PVGIS typical year (c) European Union", f"Latitude: {position[0]:.4f}", f"Longitude: {position[1]:.4f}"]
    notes += [] if sun_offset_h is None else [f"Irradiance Time Offset (h): {sun_offset_h}"]
    return "\n".join([*notes, table]).encode()


def home_scenario(weather: Path, position: Position | None, annual_kwh: float, pv_kw: float, battery_kwh: float) -> str:
    """Return the text of a scenario that will stand beside this weather file. `position` is for a file without one."""
    import tzfpy

    options = FileOptions(file=weather.name or ".")
    with faults_in(weather):
        table = table_for(options, weather.parent, longest=True)
        stated, clock = stated_in(table), read_clock(table, options)
        keys: dict[str, object] = {"file": weather.name}
        if stated.latitude is not None and stated.longitude is not None:
            if position:
                raise bad_input("states its own place", "Give either --weather or --place.")
            position = (stated.latitude, stated.longitude)
        elif position:
            keys |= {"latitude": position[0], "longitude": position[1]}
        else:
            raise bad_input("does not state its latitude and longitude", "Add --place LAT,LON; nothing is fetched.")
    latitude, longitude = position
    # Irradiance that is already on a sloping plane cannot be turned to another.
    if not stated.tilt:
        keys |= {"tilt": min(max(round(abs(latitude)), _LEAST_TILT), _MOST_TILT), "azimuth": 180 * (latitude >= 0)}
    if not stated.typical and clock.has_year:
        # Of several years, the last twelve months count.
        keys |= {"typical": True, "duplicates": "last"} if np.ptp(clock.wall_s) >= 365 * DAY_S else {"typical": True}
    sizes = {"annual_kwh": annual_kwh, "pv_kw": pv_kw, "battery_kwh": battery_kwh}
    return string.Template(Path(__file__).with_suffix(".txt").read_text(encoding="utf-8")).substitute(
        {name: flow(float(size)) for name, size in sizes.items()},
        description=f"A home at {latitude:.2f}, {longitude:.2f}",
        zone=tzfpy.get_tz(longitude, latitude),
        weather=flow(keys),
    )
