"""This module holds what is known of each publisher's files, and where that is written down.

Each function knows a publisher by its header, and corrects or completes what the file's notes state. To add one, write
such a function, list it in `_PUBLISHERS`, and give it a row in the table of publishers in docs/series.md.
"""

import re
from dataclasses import replace

import numpy as np

from hubloop.core.timeline import HOUR_S
from hubloop.scenarios.series import nem12, tmy2
from hubloop.scenarios.series.layout import is_epw
from hubloop.scenarios.series.options import Stamps
from hubloop.scenarios.series.stated import Stated, as_number, notes_of, stated_by_notes
from hubloop.scenarios.series.table import Table
from hubloop.scenarios.series.zones import hours_zone


def stated_in(table: Table) -> Stated:
    """Return what the file says of itself, with what is known of its publisher."""

    def find() -> Stated:
        stated = stated_by_notes(table)
        return next(filter(None, (publisher(table, stated) for publisher in _PUBLISHERS)), stated)

    return table.keep("stated", find)


def _epw(table: Table, _: Stated) -> Stated | None:
    """Recognise EPW, a typical year of hours 1 to 24 in standard time. Source: pvlib.iotools.read_epw."""
    if not is_epw(table.grid.head):
        return None
    sun_offset_h = notes_of(table).number("irradiance time offset")
    # PVGIS names the local zone here, and writes its hours in UTC all the same.
    from_pvgis = sun_offset_h is not None or table.notes[0][1:5] == ["unknown", "-", "unknown", "ECMWF/ERA"]
    missing = {"temp_air": 99.9, "temp_dew": 99.9, "relative_humidity": 999.0, "wind_speed": 999.0}
    missing |= dict.fromkeys(("ghi", "dni", "dhi", "ghi_infrared", "etr", "etrn"), 9999.0)
    sun_offset_s = None if sun_offset_h is None else (1 + sun_offset_h) * HOUR_S
    epw = _station(table, Stated("EPW", stamps="end", typical=True, sun_offset_s=sun_offset_s, missing=missing), 8, 6)
    return replace(epw, publisher="EPW from PVGIS", zone="UTC") if from_pvgis else epw


def _tmy2(table: Table, stated: Stated) -> Stated | None:
    """Recognise TMY2, a typical year with the irradiance of the hour before each stamp. See `tmy2.py`."""
    return replace(stated, publisher="TMY2", stamps="end", typical=True) if table.grid.form == tmy2.FORM else None


def _tmy3(table: Table, _: Stated) -> Stated | None:
    """Recognise TMY3, a typical year with the irradiance of the hour before each stamp.

    Source: pvlib.iotools.read_tmy3.
    """
    if table.names[:2] != ["Date (MM/DD/YYYY)", "Time (HH:MM)"] or "GHI (W/m^2)" not in table.names:
        return None
    missing = dict.fromkeys(table.names, -9900.0)
    return _station(table, Stated("TMY3", stamps="end", typical=True, missing=missing), 3, 4)


def _pvgis(table: Table, stated: Stated) -> Stated | None:
    """Recognise PVGIS, which is in UTC and has azimuth 0 in the south.

    Source: pvlib.iotools.read_pvgis_hourly and read_pvgis_tmy.
    """
    notes = notes_of(table)
    if not notes.say("^PVGIS") and not {"time(UTC)", "G(h)"} <= {*table.names}:
        return None
    from_south, sun_offset_h = notes.number("azimuth"), notes.number("irradiance time offset")
    return Stated(
        "PVGIS",
        zone="UTC",
        typical="time(UTC)" in table.names,
        latitude=stated.latitude,
        longitude=stated.longitude,
        tilt=notes.number("slope"),
        azimuth=None if from_south is None else from_south + 180,
        sun_offset_s=None if sun_offset_h is None else sun_offset_h * HOUR_S,
    )


def _open_meteo(table: Table, stated: Stated) -> Stated | None:
    """Recognise Open-Meteo, whose whole file is at the offset that its zone had on the day of the download.

    Source: github.com/open-meteo/open-meteo/issues/1255. Radiation is the mean of the interval before its stamp, unless
    its name ends in `_instant`. Source: open-meteo.com/en/docs/satellite-radiation-api.
    """
    notes = notes_of(table)
    # A spreadsheet may have saved it with a mark for thousands.
    offsets = (re.sub(r"[,.' ](?=\d{3}$)", "", text) for text in notes.beside("utc.offset.seconds"))
    if (offset_s := next((number for number in map(as_number, offsets) if number is not None), None)) is None:
        return None
    radiation = [name for name in table.names if re.match(r"\w+_(radiation|irradiance)(?!_sum)", name)]
    sides: dict[str, Stamps] = {name: "middle" if "_instant" in name else "end" for name in radiation}
    places = [row for row in notes.rows if len(row) > 5 and as_number(row[0]) is not None]
    warnings = ("it holds several places, and the zone and position of the first are taken.",) * (len(places) > 1)
    zone = hours_zone(offset_s / HOUR_S)
    return replace(stated, publisher="Open-Meteo", zone=zone, stamps_by_column=sides, warnings=warnings)


def _sam(table: Table, stated: Stated) -> Stated | None:
    """Recognise NSRDB and SAM's other weather, in standard time with the first row for the step that begins at
    midnight.

    The minute of a row is where the sun is taken, so hourly rows at minute 30 are the middle of their hour. Source:
    samrepo.nrelcloud.org/help/weather_time_convention.html.
    """
    notes = notes_of(table)
    if table.names[:4] != ["Year", "Month", "Day", "Hour"] or notes.number("time zone") is None:
        return None
    minutes = set(table.sample(4)) if table.names[4:5] == ["Minute"] else set()
    years, months = table.numbers(0, ".")[0], table.numbers(1, ".")[0]
    is_nsrdb = "NSRDB" in notes.beside("source")
    return replace(
        stated,
        publisher="NSRDB" if is_nsrdb else "SAM",
        stamps="middle" if minutes == {"30"} else None,
        sun_offset_s=0 if is_nsrdb and "0" in minutes else None,
        # A typical year takes each month from another year.
        typical=bool(np.ptp(years) > 0 and (np.diff(months) >= 0).all()),
    )


def _nasa_power(table: Table, stated: Stated) -> Stated | None:
    """Recognise NASA POWER, whose LST is the solar time of the place's band of 15 degrees.

    Source: power.larc.nasa.gov/docs/services/api/temporal/hourly. Stamps are starts, and the columns are named as
    below. Source: pvlib.iotools.get_nasa_power.
    """
    notes = notes_of(table)
    if not notes.say("NASA/POWER"):
        return None
    zone = stated.zone
    if notes.say(r"(\bin|time_standard:) LST\b"):
        zone = None if stated.longitude is None else hours_zone(round(stated.longitude / 15))
    elif notes.say("time_standard: UTC"):
        zone = "UTC"
    columns = {"ghi": "ALLSKY_SFC_SW_DWN", "dni": "ALLSKY_SFC_SW_DNI", "dhi": "ALLSKY_SFC_SW_DIFF"}
    weather: dict[str, tuple[str, ...]] = {key: (name,) for key, name in columns.items() if name in table.names}
    return replace(stated, publisher="NASA POWER", zone=zone, standard_time=False, weather=weather)


def _solar_anywhere(table: Table, stated: Stated) -> Stated | None:
    """Recognise SolarAnywhere, whose first line has the zone and the place, and where -999 is no value.

    The same line states the averaging method, such as "End of Period". Source: pvlib.iotools.read_solaranywhere.
    """
    if "ObservationTime(LST)" not in table.names or not table.notes:
        return None
    typical, missing = bool(notes_of(table).say("Type: Typical")), dict.fromkeys(table.names, -999.0)
    stated = replace(stated, publisher="SolarAnywhere", dates="month-first", typical=typical, missing=missing)
    return _station(table, stated, 3, 4)


def _dwd_reference_year(table: Table, stated: Stated) -> Stated | None:
    """Recognise the DWD's test reference year: hours 1 to 24 in MEZ, with direct (B) and diffuse (D) horizontal light.

    Source: the file's legend.
    """
    if table.names[:5] not in (["RW", "HW", "MM", "DD", "HH"], ["RG", "IS", "MM", "DD", "HH"]):
        return None
    columns = {"ghi": ("B", "D"), "dhi": ("D",), "temp_air": ("t",), "wind_speed": ("WG",)}
    weather = {key: names for key, names in columns.items() if set(names) <= set(table.names)}
    return replace(stated, publisher="DWD test reference year", zone=hours_zone(1), stamps="end", weather=weather)


def _energyplus(table: Table, stated: Stated) -> Stated | None:
    """Recognise the output of EnergyPlus, whose days run to 24:00 and are always in standard time.

    Source: bigladdersoftware.com/epx/docs/9-1/tips-and-tricks-using-energyplus/schedules-off-by-1-hour.html.
    """
    if table.names[0] != "Date/Time" or table.layout.has_year or not re.search(r"\]\s*\(\w+", " ".join(table.names)):
        return None
    return replace(stated, publisher="EnergyPlus", standard_time=True, dates="month-first", stamps="end")


def _nem12(table: Table, stated: Stated) -> Stated | None:
    """Recognise NEM12, which is in market time, UTC+10 all year. Source: github.com/aguinane/nem-reader/issues/36.

    Source of the records: pypi.org/project/nemwriter.
    """
    return replace(stated, publisher="AEMO", zone=hours_zone(10)) if table.grid.form.startswith(nem12.FORM) else None


def _enedis(table: Table, stated: Stated) -> Stated | None:
    """Recognise the load curve of Enedis' Linky, which is the mean power up to each stamp.

    Source: its days, which run from 00:30 to 00:00.
    """
    if not {"Horodate", "Valeur"} <= {*table.names} or not notes_of(table).say("Courbe de charge"):
        return None
    return replace(stated, publisher="Enedis", stamps="end")


def _omie(table: Table, stated: Stated) -> Stated | None:
    """Recognise OMIE, whose dates have the day first.

    Source: the file's title, which has the day of issue beside the day of delivery.
    """
    return replace(stated, publisher="OMIE", dates="day-first") if notes_of(table).say(r"^OMIE\b") else None


def _station(table: Table, stated: Stated, zone_at: int, latitude_at: int) -> Stated:
    """Add the zone and the place from these cells of the first line. The longitude follows the latitude."""
    site = [as_number(cell) for row in table.notes[:1] for cell in row] + [None] * 10
    return replace(stated, zone=hours_zone(site[zone_at]), latitude=site[latitude_at], longitude=site[latitude_at + 1])


_PUBLISHERS = (
    _epw,
    _tmy2,
    _tmy3,
    _pvgis,
    _open_meteo,
    _sam,
    _nasa_power,
    _solar_anywhere,
    _dwd_reference_year,
    _energyplus,
    _nem12,
    _enedis,
    _omie,
)
