"""`Live` is the controller of a run, on what a real site sends."""

import datetime as dt
import logging
import runpy
from math import nan
from pathlib import Path

import pandas as pd
import pytest
from random_sites import random_site, with_forecast_errors
from sites import grid, load, pv, site, storage

import hubloop
from hubloop.runtime.control import ControlRun
from hubloop.runtime.registry import CONTROLLERS

HOURS = [f"2024-06-03 {hour:02d}:00" for hour in range(4)]


def shop(prices=(0.5, 0.4, 0.3, 0.2), battery=None, **keys):
    """Prices fall, so the battery gives the shop all that it needs for as long as it can."""
    battery = storage(20, 20, 10, final_kwh=0) | (battery or {})
    devices = {"grid": grid(list(prices), **keys), "shop": load(6), "roof": pv(0), "battery": battery}
    return site(devices, hours=4, version=2)


def battery_kw(setpoints):
    return pytest.approx(setpoints["battery"]["power_kw"], abs=1e-6)


def recorded_run(scenario, controller, monkeypatch):
    """Each step's time, the plant's measurements, and the set-points that the run's controller gave."""
    steps, decide = [], ControlRun.decide

    def noted(self, index, reports, *others):
        setpoints = decide(self, index, reports, *others)
        if type(self.controller) is CONTROLLERS[controller]:
            state = {name: dict(report["state"]) for name, report in reports.items()}
            measured = {name: report["metered"] for name, report in reports.items() if "metered" in report}
            steps.append((scenario.timeline.index[index], state, measured, setpoints))
        return setpoints

    with monkeypatch.context() as patch:
        patch.setattr(ControlRun, "decide", noted)
        hubloop.run(scenario, controller)
    return steps[: scenario.timeline.count]


def assert_alike(setpoints, expected):
    assert setpoints == {name: pytest.approx(dict(keys), abs=1e-6) for name, keys in expected.items()}


@pytest.mark.parametrize("controller", CONTROLLERS)
def test_it_repeats_a_runs_setpoints_also_after_a_restart(controller, monkeypatch, tmp_path):
    changes = {"time.step": "30min", "forecast.house": {"type": "persistence"}, "devices.grid.demand_charge": 0.1}
    scenario = hubloop.load("home", overrides=changes | {"time.start": "2023-04-12 05:00", "time.duration": "6h"})
    live = hubloop.Live(scenario, controller)
    for number, (time, state, measured, setpoints) in enumerate(recorded_run(scenario, controller, monkeypatch)):
        if number == 7:
            live.save(tmp_path / "live.json")
            live = hubloop.Live(scenario, controller)
            live.restore(tmp_path / "live.json")
        # The month's peak is left to the model.
        assert_alike(live.step(time, state={"battery": state["battery"]}, measured=measured), setpoints)
        assert live.state["grid"] == pytest.approx(state["grid"])


@pytest.mark.parametrize("seed", range(4))
def test_on_random_sites_the_model_follows_the_plant_with_no_state_given(seed, monkeypatch):
    keys = with_forecast_errors(random_site(seed, extras=True, equipment=True)) | {"version": 2}
    scenario, controller = hubloop.load(keys), ("mpc", "rules")[seed % 2]
    live = hubloop.Live(scenario, controller)
    for time, _, measured, setpoints in recorded_run(scenario, controller, monkeypatch):
        assert_alike(live.step(time, measured=measured), setpoints)


@pytest.mark.parametrize("controller", ["mpc", "rules"])
def test_it_follows_measurements_though_the_scenario_forecasts_nothing(controller):
    live = hubloop.Live(shop(), controller)
    assert battery_kw(live.step(HOURS[0])) == 6
    assert battery_kw(live.step(HOURS[1], measured={"shop": 9, "roof": 1})) == 8
    # 20 - 6 - 8 are left by the model, but the site says 2.5.
    assert battery_kw(live.step(HOURS[2], state={"battery": {"energy_kwh": 2.5}})) == 2.5


def test_a_given_forecast_replaces_the_scenarios_and_holds():
    live = hubloop.Live(shop(battery={"initial_kwh": 6}))
    assert battery_kw(live.step(HOURS[0], forecast={"grid.buy_price": [0.5, 0.1, nan, 0.9], "shop": 4})) == 4
    # The last hour needs 4 kWh and the third, at 0.3, another 4. With 2 left, 6 are bought now.
    assert battery_kw(live.step(HOURS[1])) == -6
    later = pd.Series([0, 2, 7], pd.to_datetime([HOURS[2], "2024-06-03 02:30", HOURS[3]]))
    assert battery_kw(live.step(HOURS[2], forecast={"shop.demand_kw": later})) == 1


def test_late_repeated_skipped_and_outdated_calls(caplog):
    live = hubloop.Live(shop())
    first = live.step("2024-06-03 00:40", measured={"shop": 5})
    assert battery_kw(first) == 5
    assert live.step("2024-06-03 00:50") == first
    assert battery_kw(live.step("2024-06-03 00:55", measured={"shop": 3})) == 3
    # The battery went on at 3 kW through the hour that had no call.
    third = live.step(dt.datetime(2024, 6, 3, 0, 5, tzinfo=dt.UTC))
    assert live.state["battery"]["energy_kwh"] == pytest.approx(20 - 2 * 3)
    assert live.step(HOURS[1], state={"battery": {"energy_kwh": 0}}) == third
    assert "No call came from 2024-06-03 01:00" in caplog.text and "out of date" in caplog.text


def test_a_first_call_may_come_in_the_middle_and_a_local_time_twice():
    live = hubloop.Live(shop(), overrides={"time.start": "2024-10-27 01:00"})
    levels_kwh = []
    for time in ("02:10", "02:10+01:00", "02:20", "03:00"):
        live.step(f"2024-10-27 {time}")
        levels_kwh.append(live.state["battery"]["energy_kwh"])
    assert levels_kwh == pytest.approx([14, 8, 8, 2])


@pytest.mark.parametrize("bad", [nan, None, "unavailable", float("inf"), 1e300, []])
def test_a_reading_that_is_no_number_counts_as_not_given(bad, caplog):
    with caplog.at_level(logging.WARNING):
        setpoints = hubloop.Live(shop()).step(HOURS[0], {"battery": {"energy_kwh": bad}}, {"shop": bad})
    assert battery_kw(setpoints) == 6 and len(caplog.records) == 2


@pytest.mark.parametrize(("level_kwh", "taken_kwh", "power_kw"), [(25, 20, 6), (-1, 0, -2), (1, 1, -1)])
def test_a_level_outside_its_limits(level_kwh, taken_kwh, power_kw):
    """A plan brings a level that is too low back to the minimum."""
    live = hubloop.Live(shop(battery={"min_kwh": 2, "final_kwh": 2}))
    setpoints = live.step(HOURS[0], {"battery": {"energy_kwh": level_kwh}}, {"roof": -0.02})
    assert live.state["battery"]["energy_kwh"] == taken_kwh and battery_kw(setpoints) == power_kw


def test_the_months_peak_outlasts_a_restart(tmp_path):
    """Below a peak that is paid anyway, the battery is filled in the cheap hour."""
    scenario = shop((0.5, 0.1, 0.5, 0.5), {"initial_kwh": 0}, demand_charge=10)
    live = hubloop.Live(scenario)
    live.step(HOURS[0], measured={"shop": 9})
    live.save(tmp_path / "live.json")
    restarted = hubloop.Live(scenario)
    restarted.restore(tmp_path / "live.json")
    assert battery_kw(restarted.step(HOURS[1])) == 6 - 9
    assert battery_kw(hubloop.Live(scenario).step(HOURS[1])) == 0


def test_a_vehicle_that_comes_is_charged_after_an_update():
    scenario = site({"grid": grid([0.3, 0.2, 0.1, 0.3]), "cars": {"type": "vehicles", "max_kw": 5, "sessions": []}}, 4)
    live = hubloop.Live(scenario)
    live.step(HOURS[0])
    live.update({"devices.cars.sessions": [{"arrive": HOURS[1], "depart": HOURS[3], "energy_kwh": 7}]})
    assert [live.step(hour)["grid"]["power_kw"] for hour in HOURS[1:]] == pytest.approx([2, 5, 0])


def test_the_scenarios_breakdowns_do_not_apply():
    overrides = {"controller.outages": [{"start": "0h", "duration": "4h"}], "controller.measurement_delay": "1h"}
    assert battery_kw(hubloop.Live(shop(), overrides=overrides).step(HOURS[0], measured={"shop": 4})) == 4


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"time": "2024-06-03 04:00"}, "outside the scenario"),
        ({"time": 3}, "not a date and time"),
        ({"state": {"batery": {}}}, "state.batery.*battery"),
        ({"state": {"battery": {"level": 3}}}, "state.battery.level.*energy_kwh"),
        ({"state": {"battery": 3}}, "Give a dict"),
        ({"measured": {"battery": 3}}, "measured.battery"),
        ({"forecast": {"grid.buy": 3}}, "grid.buy_price"),
        ({"forecast": {"roof": [[1, 2]]}}, "forecast.roof.*cannot be read"),
    ],
)
def test_a_wrong_call_is_refused_and_changes_nothing(keys, message):
    live = hubloop.Live(shop())
    with pytest.raises(hubloop.InputError, match=message):
        live.step(**{"time": HOURS[1]} | keys)
    assert battery_kw(live.step(HOURS[0])) == 6


def test_a_file_of_another_site_or_a_damaged_one_is_refused(tmp_path):
    path = tmp_path / "live.json"
    with pytest.raises(hubloop.InputError, match="is missing"):
        hubloop.Live(shop()).restore(path)
    hubloop.Live(shop()).save(path)
    with pytest.raises(hubloop.InputError, match="not saved for this site"):
        hubloop.Live(shop(), overrides={"time.start": HOURS[1]}).restore(path)
    path.write_text(path.read_text()[:-9])
    with pytest.raises(hubloop.InputError, match="damaged"):
        hubloop.Live(shop()).restore(path)


def test_a_bid_is_returned_at_its_gate_and_stays_binding(caplog):
    """Deviating is dear, so the battery makes up for whatever differs from the 6 kW that were bid."""
    connection = grid(0.3, commit_by="23:00", short_price=2, long_price=0)
    devices = {"grid": connection, "shop": load(6), "battery": storage(20, 10, 10, wear_price=0.01)}
    scenario = site(devices, hours=6, start="2024-06-03 22:00", version=2, penalties={"unserved": 50, "shortfall": 0.5})
    live = hubloop.Live(scenario)
    assert live.step("2024-06-03 22:00")["grid"]["commit_kw"] == pytest.approx([6, 6])
    assert live.step("2024-06-03 23:00")["grid"]["commit_kw"] == pytest.approx([6] * 4)
    live.update({"devices.shop.demand_kw": [6, 6, 8, 6, 6, 6]})
    assert live.step("2024-06-04 00:00")["grid"] == pytest.approx({"power_kw": 6})
    late = hubloop.Live(scenario)
    late.step("2024-06-03 22:00")
    assert "commit_kw" not in late.step("2024-06-04 01:00")["grid"] and "bid at 2024-06-03 23:00" in caplog.text


def test_a_device_without_a_planning_block_is_measured_and_no_outside_simulator_is_started():
    turbine = {"type": "mosaik", "start": {"cmd": "missing %(addr)s"}, "entity": "T", "power": {"electricity": "P"}}
    live = hubloop.Live(shop(), overrides={"devices.turbine": turbine}, trust=True)
    assert battery_kw(live.step(HOURS[0], measured={"turbine": 2})) == 4
    # Persistence expects the same again.
    assert battery_kw(live.step(HOURS[1])) == 4


def test_a_correction_within_a_step_leaves_no_trace_under_sdp():
    scenario = hubloop.load("home", overrides={"forecast": {"house": {"type": "persistence"}}, "time.duration": "48h"})
    once, twice = hubloop.Live(scenario, "sdp"), hubloop.Live(scenario, "sdp")
    for number, time in enumerate(scenario.timeline.index[:30]):
        twice.step(time, measured={"house": 9})
        assert twice.step(time, measured={"house": number % 5}) == once.step(time, measured={"house": number % 5})


def test_the_example_covers_the_mock_homes_evening_after_its_restart(monkeypatch, capsys):
    folder = Path(__file__).parents[3] / "examples" / "live"
    monkeypatch.syspath_prepend(folder)
    runpy.run_path(str(folder / "control.py"), run_name="__main__")
    # At 18:00 the house needs 1.9 kW, and the roof gives 3 kW * sin(165°).
    assert capsys.readouterr().out.endswith("set-point  1.12 kW\n")


def test_it_learns_the_prices_at_which_steps_were_settled():
    """The premiums are 0.9 - 0.2 on the given day-ahead price, and then the scenario's own 0.4 - 0.3."""
    live = hubloop.Live(shop([0.3] * 4, commit_by="12:00", short_price=0.4, long_price=0))
    live.step(HOURS[0], measured={"grid.short_price": 5}, forecast={"grid.buy_price": [0.2]})
    live.step(HOURS[1], measured={"grid.short_price": 0.6, "grid.long_price": -0.1})
    live.step(HOURS[1], measured={"grid.short_price": 0.9})
    assert live.state["grid"] == pytest.approx({"short_premium": 0.7, "long_premium": 0.1})
    live.step(HOURS[2], measured={"grid.long_price": nan})
    assert live.state["grid"] == pytest.approx({"short_premium": 0.4, "long_premium": 0.05})


def test_a_forecast_without_values_replaces_nothing():
    empty = pd.Series([], pd.DatetimeIndex([]), float)
    assert battery_kw(hubloop.Live(shop()).step(HOURS[0], forecast={"shop": empty})) == 6


def test_a_vehicle_that_needs_far_more_than_its_session_says_is_charged():
    sessions = [{"arrive": HOURS[0], "depart": HOURS[3], "energy_kwh": 4}]
    cars = {"type": "vehicles", "max_kw": 5, "min_kw": 1.4, "sessions": sessions}
    live = hubloop.Live(site({"grid": grid([0.4, 0.3, 0.2, 0.1]), "cars": cars}, 4))
    assert live.step(HOURS[1], {"cars": {"place_1_owed_kwh": 500}})["cars"]["draw_kw"] == pytest.approx(5)
