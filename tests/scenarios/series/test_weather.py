"""PV from weather, against hand calculation and pvlib's own readers and model chain; wind from speed."""

import json
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

from hubloop.core.errors import InputError

pvlib = pytest.importorskip("pvlib")
TMY3 = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"
ROOF = {"tilt": 30, "azimuth": 230}


@pytest.fixture(scope="module")
def year():
    """Greensboro's typical year, stamped at the start of each hour of 2023."""
    data, _ = pvlib.iotools.read_tmy3(TMY3, coerce_year=2023)
    return data.set_axis(data.index - pd.Timedelta("1h"))[["ghi", "dni", "dhi", "temp_air", "wind_speed"]]


@pytest.fixture(scope="module")
def expected_kw(year):
    system = pvlib.pvsystem.PVSystem(
        surface_tilt=30,
        surface_azimuth=230,
        albedo=0.2,
        module_parameters={"pdc0": 10, "gamma_pdc": -0.004},
        inverter_parameters={"pdc0": 10},
        temperature_model_parameters={"u0": 25.0, "u1": 6.84},
    )
    chain = pvlib.modelchain.ModelChain(
        system,
        pvlib.location.Location(36.1, -79.95, altitude=0),
        aoi_model="physical",
        spectral_model="no_loss",
    )
    chain.run_model(year.set_axis(year.index + pd.Timedelta("30min")))
    return pd.Series(chain.results.dc.to_numpy() * 0.86, year.index)


def pv(site, **keys):
    return site.resolve({"weather": keys}, rated_kw=10)


def write_epw(path, year, location, comment=""):
    lines = [
        location,
        *(f"{name},0" for name in "ABCDE"),
        f"COMMENTS 2,{comment}",
        "DATA PERIODS,1,1,Data,Sunday,1/1,12/31",
    ]
    for t, row in zip(year.index, year.itertuples(), strict=True):
        middle = f"{row.temp_air},0,0,0,0,0,0,{row.ghi},{row.dni},{row.dhi},0,0,0,0,0,{row.wind_speed}"
        lines.append(f"{1990 + t.month % 5},{t.month},{t.day},{t.hour + 1},60,?9?9,{middle}" + ",0" * 13)
    path.write_text("\n".join(lines))


def test_a_tmy3_year_matches_pvlibs_model_chain(site, expected_kw):
    site.run("2023-01-01", "1h", 8760, "America/New_York")
    assert pv(site, file=TMY3, **ROOF) == approx(expected_kw.to_numpy(), abs=0.02)
    assert site.warnings == ""


def test_a_typical_year_fits_leap_days_and_new_year(site, year):
    air = {"file": TMY3, "column": "Dry-bulb"}
    days = site.run("2028-02-28", "1h", 72, "America/New_York").resolve(air).reshape(3, 24).tolist()
    assert days == [year.temp_air[day].tolist() for day in ("2023-02-28", "2023-02-28", "2023-03-01")]
    assert "leap day" in site.warnings
    turn = site.run("2025-12-31 23:00", "1h", 2, "America/New_York").resolve(air)
    assert turn.tolist() == year.temp_air.iloc[[-1, 0]].tolist()


@pytest.mark.parametrize("form", ["epw", "pvgis epw", "pvgis csv", "pvgis json", "plain"])
def test_every_format_gives_the_same_summer_days(site, year, expected_kw, form):
    days, path, keys = year["2023-06-01":"2023-06-05"], site.folder / "weather", {}
    utc = days.tz_convert("UTC")
    pvgis = utc.set_axis(["G(h)", "Gb(n)", "Gd(h)", "T2m", "WS10m"], axis=1)
    pvgis.insert(0, "time(UTC)", utc.index.strftime("2011%m%d:%H%M"))
    if form == "epw":
        write_epw(path, days, "LOCATION,Greensboro,NC,USA,TMY3,723170,36.1,-79.95,-5.0,273")
        assert pvlib.iotools.read_epw(path, coerce_year=2023)[0].index.equals(days.index)
    elif form == "pvgis epw":
        write_epw(
            path,
            utc,
            "LOCATION,unknown,-,unknown,ECMWF/ERA,unknown,36.1,-79.95,-5,273",
            "Irradiance Time Offset (h):-0.5",
        )
    elif form == "pvgis csv":
        head = "Latitude (decimal degrees): 36.100\nLongitude (decimal degrees): -79.950\nmonth,year\n6,2011\n"
        path.write_text(head + pvgis.to_csv(index=False) + "\nPVGIS (c) European Union")
    elif form == "pvgis json":
        inputs = {"location": {"latitude": 36.1, "longitude": -79.95}}
        path.write_text(json.dumps({"inputs": inputs, "outputs": {"tmy_hourly": pvgis.to_dict("records")}}))
    else:
        days.rename(columns={"ghi": "sun"}).to_csv(path)
        keys = {"latitude": 36.1, "longitude": -79.95, "ghi": "sun"}
    site.run("2023-06-02 01:30", "30min", 96, "America/New_York")
    expected = expected_kw["2023-06-02":].to_numpy().repeat(2)[1:97]
    assert pv(site, file="weather", **ROOF, **keys) == approx(expected, abs=0.02)


def test_horizontal_irradiance_alone_comes_close(site, year, expected_kw):
    year["2023-06":"2023-07"].drop(columns=["dni", "dhi"]).to_csv(site.folder / "w.csv")
    site.run("2023-06-01", "1D", 61, "Etc/GMT+5")
    keys = {"file": "w.csv", "latitude": 36.1, "longitude": -79.95, **ROOF}
    assert pv(site, **keys).mean() == approx(expected_kw["2023-06":"2023-07"].mean(), rel=0.03)
    pv(site, **keys, shift="-1h", fill=0)
    assert "before solar noon" in site.warnings


def test_irradiance_on_the_plane_by_hand(site):
    (site.folder / "w.csv").write_text(
        site.hourly("0,5,0", "1000,25,0", "500,5,0", header="time,poa,temp_air,wind_speed")
    )
    # In still air the cells are 1 K warmer for each 25 W/m²: 65 °C and 25 °C.
    assert pv(site, file="w.csv", losses=0.1) == approx([0, 10 * 0.84 * 0.9, 5 * 0.9])


@pytest.mark.parametrize(
    ("header", "cell", "keys", "key", "words"),
    [
        ("ghi", 5, ROOF, "weather.latitude", "is missing"),
        ("ghi", 5, {"latitude": 1, "longitude": 1, "tilt": 9}, "weather.azimuth", "is missing"),
        ("poa", 5, ROOF, "weather.tilt", "already on"),
        ("poa", 9999, {}, "weather", "cannot be W/m²"),
        ("poa", "", {}, "weather.fill", "has no values"),
        ("sun", 5, {}, "weather.ghi", "no column known as irradiance"),
        ("poa", 5, {"losses": 14}, "weather.losses", "for 14 %, write 0.14"),
    ],
)
def test_bad_weather_names_its_key(site, header, cell, keys, key, words):
    (site.folder / "w.csv").write_text(site.hourly(5, cell, 5, header=f"time,{header}"))
    with pytest.raises(InputError, match=words) as caught:
        pv(site, file="w.csv", **keys)
    assert caught.value.problems[0].key == key


CURVE = {3: 0, 7: 20, 12: 100, 25: 100}


def test_wind_follows_the_curve_and_stops_outside_it(site):
    assert site.resolve({"wind": {"speed": [2, 9.5, 25.1], "curve": CURVE}}).tolist() == [0, 60, 0]
    higher = {
        "speed": 3.5,
        "curve": list(CURVE.items()),
        "measured_height_m": 10,
        "hub_height_m": 160,
        "shear": 0.25,
    }
    assert site.resolve({"wind": higher}) == approx([20] * 3)


def test_the_curve_comes_before_the_mean(site):
    (site.folder / "w.csv").write_text(site.hourly(2, 12))
    assert site.run("2024-03-14", "2h", 1).resolve({"wind": {"speed": {"file": "w.csv"}, "curve": CURVE}}) == [50]


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"speed": -1}, "wind.speed"),
        ({"speed": {"file": "none.csv"}}, "wind.speed.file"),
        ({"curve": {3: 0}}, "wind.curve"),
        ({"curve": [1, 2]}, "wind.curve"),
        ({"hub_height_m": 80}, "wind.measured_height_m"),
    ],
)
def test_bad_wind_names_its_key(site, keys, key):
    with pytest.raises(InputError) as caught:
        site.resolve({"wind": {"speed": 5, "curve": CURVE} | keys})
    assert caught.value.problems[0].key == key
