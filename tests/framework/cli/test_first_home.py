"""`hubloop init home` with a place or a weather file. PVGIS is a mock on loopback, with pvlib's documented reply."""

import http.server
import json
import socket
import threading
import urllib.parse
from pathlib import Path

import pandas as pd
import pvlib
import pytest
import yaml
from PySAM import Pvwattsv8
from pytest import approx
from study_sites import command

import hubloop

DATA = Path(pvlib.__file__).parent / "data"
GREENSBORO = DATA / "723170TYA.CSV"


@pytest.fixture(autouse=True)
def closed_port(tmp_path, monkeypatch):
    """No test here can reach the real service: its address is a port on loopback where nothing listens."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        monkeypatch.setenv("HUBLOOP_PVGIS_URL", f"http://127.0.0.1:{reserved.getsockname()[1]}")
        yield


@pytest.fixture
def pvgis(closed_port, monkeypatch):
    """A server whose `reply` is a status and a body, and which notes each request's path in `asked`."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            server.asked.append(self.path)
            self.send_response(server.reply[0])
            self.end_headers()
            self.wfile.write(json.dumps(server.reply[1]).encode())

        def log_message(self, *_):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked = []
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("HUBLOOP_PVGIS_URL", f"http://127.0.0.1:{server.server_port}/api/")
        yield server
        server.shutdown()


@pytest.fixture(scope="module")
def greensboro():
    """Its typical year by the start of each hour in UTC, wrapped round into one calendar year."""
    weather = pvlib.iotools.read_tmy3(GREENSBORO, coerce_year=2015)[0]
    starts = (weather.index - pd.Timedelta("1h")).tz_convert("UTC")
    return weather.set_axis([start.replace(year=2015) for start in starts]).sort_index()


def yearly_kwh(folder):
    devices = hubloop.load(f"{folder}/home.yaml").devices
    return devices["roof"].available_kw.sum(), devices["house"].demand_kw.sum()


@pytest.mark.parametrize(
    ("file", "zone"),
    [("723170TYA.CSV", "America/New_York"), ("703165TY.csv", "America/Anchorage"), ("12839.tm2", "America/New_York")],
)
def test_the_yield_is_near_that_of_pvwatts_and_the_load_sums_up(file, zone):
    assert command("init", "home", "mine", "--weather", DATA / file, "--annual-kwh", 3500, "--pv-kw", 6)[0] == 0
    written = yaml.safe_load(Path("mine/home.yaml").read_text())
    assert list(written["devices"]) == ["house", "roof", "battery", "grid"] and written["time"]["timezone"] == zone
    plane, pvwatts = written["devices"]["roof"]["available_per_kw"]["weather"], Pvwattsv8.default("PVWattsNone")
    pvwatts.SolarResource.solar_resource_file = str(DATA / file)
    pvwatts.SystemDesign.assign({"system_capacity": 6, "array_type": 1, "tilt": plane["tilt"], "azimuth": 180})
    pvwatts.execute()
    assert yearly_kwh("mine") == (approx(pvwatts.Outputs.ac_annual, rel=0.1), approx(3500))


def test_a_place_is_fetched_once_and_gives_the_yield_of_the_same_weather_from_a_file(pvgis, greensboro):
    names = {"temp_air": "T2m", "ghi": "G(h)", "dni": "Gb(n)", "dhi": "Gd(h)", "wind_speed": "WS10m"}
    hours = (
        greensboro[list(names)].rename(columns=names).assign(**{"time(UTC)": greensboro.index.strftime("%Y%m%d:%H%M")})
    )
    place = {"latitude": 36.1, "longitude": -79.95, "elevation": 273.0, "irradiance_time_offset": 0.5}
    months = [{"month": month, "year": 2015} for month in range(1, 13)]
    outputs = {"months_selected": months, "tmy_hourly": hours.to_dict("records")}
    pvgis.reply = 200, {"inputs": {"location": place}, "outputs": outputs, "meta": {"inputs": {}, "outputs": {}}}
    assert command("init", "home", "fetched", "--place", "36.1,-79.95")[0] == 0
    assert command("init", "home", "given", "--weather", GREENSBORO)[0] == 0
    assert yearly_kwh("fetched") == approx(yearly_kwh("given"))
    (asked,) = map(urllib.parse.urlsplit, pvgis.asked)
    assert asked.path == "/api/tmy" and "lat=36.1&lon=-79.95" in asked.query


def test_without_a_network_it_says_so_and_names_the_other_option():
    code, _, error = command("init", "home", "mine", "--place", "-33.9,18.4")
    assert code == 2 and "no network" in error and "--weather" in error and not Path("mine").exists()


@pytest.mark.parametrize(
    ("reply", "message"),
    [((400, {"message": "Location over the sea."}), "over the sea"), ((200, "Sign in"), "did not answer with")],
)
def test_a_refusal_of_the_service_is_passed_on(pvgis, reply, message):
    pvgis.reply = reply
    code, _, error = command("init", "home", "mine", "--place", "0,0")
    assert code == 2 and message in error and "--weather" in error


def test_a_real_year_without_a_place_in_the_south(greensboro):
    greensboro[["ghi", "temp_air"]].to_csv("my weather.csv", index_label="time")
    assert "--place" in command("init", "home", "mine", "--weather", "my weather.csv")[2]
    assert (
        command("init", "home", "mine", "--weather", "my weather.csv", "--place", "-12,-77", "--battery-kwh", 0)[0] == 0
    )
    written = yaml.safe_load(Path("mine/home.yaml").read_text())
    plane = written["devices"]["roof"]["available_per_kw"]["weather"]
    assert (written["time"]["timezone"], plane["tilt"], plane["azimuth"]) == ("America/Lima", 12, 0)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["home", "mine", "--pv-kw", 5], "--place LAT,LON or --weather"),
        (["summer", "mine", "--weather", GREENSBORO], "describe a home"),
        (["home", "mine", "--place", "Berlin"], "not a latitude"),
        (["home", "mine", "--place", "100,10"], "not a latitude"),
        (["home", "mine", "--weather", GREENSBORO, "--place", "1,1"], "either --weather or --place"),
        (["home", "mine", "--weather", GREENSBORO, "--annual-kwh", "nan"], "--annual-kwh"),
        (["home", "mine", "--weather", "none.epw"], "no such file"),
        (["home", "mine", "--weather", "."], "not a file"),
        (["home", "mine", "--weather", "short.csv"], "whole year"),
    ],
)
def test_bad_options_leave_nothing_behind(words, message):
    Path("short.csv").write_text("\n".join(GREENSBORO.read_text().splitlines()[:50]))
    code, _, error = command("init", *words)
    assert code == 2 and message in error and not Path("mine").exists()


def test_the_bundled_home_is_still_copied_and_never_overwritten():
    assert command("init", "home", "mine")[0] == 0
    assert sorted(path.name for path in Path("mine").iterdir()) == ["SOURCES.md", "home.yaml", "weather.csv"]
    assert "would be overwritten" in command("init", "home", "mine", "--weather", GREENSBORO)[2]
    assert "April day" in Path("mine/home.yaml").read_text()


def test_the_home_runs_and_counts_its_investment():
    command("init", "home", "mine", "--weather", GREENSBORO, "--pv-kw", 5, "--battery-kwh", 6)
    summary = hubloop.run("mine/home.yaml", overrides={"time.duration": "2d"}).summary
    assert summary["economics"]["investment"] == approx(5 * 1400 + 6 * 500)
