"""Faults, delays and the controller's outages act on messages, and never on the physics or the record."""

import mosaik_api_v3
import numpy as np
import pytest
from sites import grid, load, pv, site, storage

import hubloop

ORDERS_KW = [-1, -2, -3, -4, -5, -6]


class Script(hubloop.Controller):
    """Charges by `ORDERS_KW`, and keeps what it is shown."""

    seen = []  # noqa: RUF012

    def decide(self, situation):
        return {"battery": {"power_kw": ORDERS_KW[situation.index]}}

    def revise(self, situation, setpoints):
        self.seen.append(situation)
        return setpoints


def shop(battery=None, house=None, **sections):
    devices = {
        "grid": grid(),
        "house": load([10, 20, 30, 40, 50, 60], **house or {}),
        "battery": storage(**battery or {}),
    }
    return site(devices, hours=6, version=2, **sections)


def scripted(scenario, **keys):
    """The battery's true power, and the situations in real time."""
    Script.seen.clear()
    table = hubloop.run(scenario, Script, **keys).timeseries
    return table["battery.electricity_kw"].tolist(), list(Script.seen)


def fault(kind, start, duration):
    return {"faults": [{"type": kind, "start": start, "duration": duration}]}


@pytest.mark.parametrize(
    ("battery", "controller", "power_kw"),
    [
        (fault("stuck", "2h", "2h"), {}, [-1, -2, -2, -2, -5, -6]),
        (fault("stuck", "0h", "2h"), {}, [0, 0, -3, -4, -5, -6]),
        ({"command_delay": "2h"}, {}, [0, 0, -1, -2, -3, -4]),
        ({"command_delay": 2}, {}, [0, 0, -1, -2, -3, -4]),
        ({"command_delay": 0}, {}, ORDERS_KW),
        # What arrives while it is stuck is lost.
        ({"command_delay": "1h", **fault("stuck", "2h", "2h")}, {}, [0, -1, -1, -1, -4, -5]),
        ({}, {"outages": [{"start": "1h", "end": "3h"}]}, [-1, -1, -1, -4, -5, -6]),
        ({}, {"outages": [{"start": "0h", "duration": "1h"}]}, [0, -2, -3, -4, -5, -6]),
        ({"command_delay": "1h"}, {"outages": [{"start": "2h", "duration": "2h"}]}, [0, -1, -2, -2, -2, -5]),
        # The rules spend the 3 kWh that are stored.
        ({}, {"outages": [{"start": "2h", "duration": "2h"}], "fallback": "rules"}, [-1, -2, 3, 0, -5, -6]),
    ],
)
def test_what_reaches_the_battery_is_the_same_in_a_run_a_simulation_and_an_env(battery, controller, power_kw):
    scenario = shop(battery, controller=controller)
    assert scripted(scenario)[0] == pytest.approx(power_kw)
    simulation, env = hubloop.Simulation(scenario), hubloop.Env(scenario, actions={"battery.power_kw": (-8, 8)})
    env.reset(seed=0)
    for order_kw in ORDERS_KW:
        simulation.step({"battery": {"power_kw": order_kw}})
        env.step([order_kw / 8])
    for result in (simulation.result(), env.result()):
        assert result.timeseries["battery.electricity_kw"].tolist() == pytest.approx(power_kw)


def test_the_hub_moves_a_stuck_battery_only_as_a_last_resort():
    scenario = shop({"initial_kwh": 100, **fault("stuck", "0h", "6h")}, hub={"shortage": ["storage", "connection"]})
    scenario["devices"]["grid"]["import_kw"] = 45
    assert scripted(scenario)[0] == pytest.approx([0, 0, 0, 0, 5, 15])


def test_a_frozen_device_repeats_the_report_of_the_faults_first_step():
    frozen = fault("frozen", "1h", "3h")
    scenario = shop(frozen, frozen, forecast={"house": {"type": "persistence", "period": "1h"}})
    power_kw, seen = scripted(scenario)
    assert power_kw == pytest.approx(ORDERS_KW)
    assert [now.state["battery"]["energy_kwh"] for now in seen] == [0, 1, 1, 1, 10, 15]
    assert [now.power_kw["battery"]["electricity"] for now in seen[1:]] == [-1, -1, -1, -4, -5]
    assert [now.measured["house"] for now in seen] == [10, 20, 20, 20, 50, 60]
    # The forecast model reads the same meter.
    forecasts = hubloop.run(scenario, Script).forecasts
    assert forecasts.query("issued == time")["kw"].tolist()[1:] == [10, 20, 20, 20, 50]


def test_real_time_gets_old_measurements_and_at_first_the_forecast():
    forecast = {"house": {"type": "replay", "values": 7}}
    seen = scripted(shop(controller={"measurement_delay": "2h"}, forecast=forecast))[1]
    assert [now.measured["house"] for now in seen] == [7, 7, 10, 20, 30, 40]


@pytest.mark.parametrize("controller", ["mpc", "rules"])
def test_a_series_that_is_known_in_advance_needs_no_meter(controller):
    scenario = shop({"initial_kwh": 100, "final_kwh": 0}, forecast={"roof": {"type": "replay", "values": 0}})
    scenario["devices"] |= {"roof": pv(0), "grid": grid([0.6, 0.5, 0.4, 0.3, 0.2, 0.1])}
    result = hubloop.run(scenario, controller, overrides={"controller.measurement_delay": "1h"})
    assert result.summary["total_cost"] == pytest.approx(50 * 0.2 + 60 * 0.1)


def test_no_controller_can_read_the_breakdowns_and_optimal_has_none():
    scenario = shop({"command_delay": "1h", **fault("stuck", "2h", "2h")}, controller={"measurement_delay": "1h"})
    scenario["devices"]["grid"] = grid([0.1, 0.5] * 3)
    assert not {"faults", "command_delay"} & dict(scripted(scenario)[1][0].site.devices["battery"]).keys()
    assert hubloop.run(scenario).summary["regret"] > 1
    assert hubloop.run(scenario, "optimal").summary["regret"] == pytest.approx(0, abs=1e-6)


def test_random_faults_come_at_their_rate_and_follow_the_seed():
    def stuck(seed, days=1000, step="1h", **others):
        battery = storage(faults=[{"type": "stuck", "per_day": 2, "duration": "3h"}])
        scenario = hubloop.load(site({"grid": grid(), "battery": battery, **others}, hours=24 * days, step=step))
        return scenario.breakdowns.times(scenario.timeline, seed)["battery.fault_stuck"]

    # A step is free if no fault began in it or in the two before: exp(-2 * 3 / 24). The standard error is 0.005.
    assert stuck(0).mean() == pytest.approx(1 - np.exp(-0.25), abs=0.015)
    assert not np.array_equal(stuck(0, 20), stuck(1, 20))
    other = storage(faults=[{"type": "stuck", "per_day": 5, "duration": "1h"}])
    assert np.array_equal(stuck(0, 20), stuck(0, 40, other=other)[: 20 * 24])


def test_a_start_is_elapsed_time_also_across_a_clock_change():
    devices = {"grid": grid(outages=[{"start": "3h", "duration": "1h"}]), "house": load(1)}
    table = hubloop.run(site(devices, hours=5, start="2024-10-27 00:00")).timeseries
    assert table["unserved.electricity_kw"].tolist() == [0, 0, 0, 1, 0]


def test_a_plugins_fields_of_the_same_names_keep_their_meaning():
    class Lamp(hubloop.Device):
        carrier: str = "electricity"
        faults: int = 0
        command_delay: float = 0

        def offer(self, step):
            return hubloop.Offer({self.carrier: -self.faults - self.command_delay}, is_demand=True)

    class Mine(hubloop.Controller):
        class Settings(hubloop.Controller.Settings):
            fallback: float = 0
            outages: int = 0

        def decide(self, situation):
            return {"battery": {"power_kw": -self.settings.fallback - self.settings.outages}}

    scenario = shop(controller={"fallback": 2, "outages": 1})
    scenario["devices"]["lamp"] = {"type": Lamp, "faults": 3, "command_delay": 0.5}
    first = hubloop.run(scenario, Mine).timeseries.iloc[0]
    assert (first["lamp.electricity_kw"], first["battery.electricity_kw"]) == (-3.5, -3)


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("devices.battery.faults", [{"type": "stuk", "start": "1h", "duration": "1h"}], "faults.0.type.*stuck"),
        ("devices.battery.faults", [{"type": "stuck", "start": "1h", "per_day": 1, "duration": "1h"}], "exactly one"),
        ("devices.battery.faults", [{"type": "stuck", "per_day": 1, "end": "3h"}], "needs a `duration`"),
        ("devices.battery.faults", [{"type": "stuck", "per_day": 1, "duration": "90min"}], "whole number of steps"),
        ("devices.battery.faults", [{"type": "stuck", "per_day": -1, "duration": "1h"}], "per_day"),
        ("devices.battery.faults", [{"type": "frozen", "start": "30min", "duration": "1h"}], "within a step"),
        ("devices.battery.faults", [{"type": "frozen", "start": "-1h", "duration": "1h"}], "such as 6h"),
        ("devices.battery.command_delay", "-1h", "command_delay.*is negative"),
        ("devices.battery.command_delay", "20min", "command_delay.*whole number of steps"),
        ("devices.battery.outages", [{"per_day": 1, "duration": "1h"}], "per_day.*unknown key"),
        ("controller.measurement_delay", -1, "measurement_delay.*is negative"),
        ("controller.outages", [{"duration": "1h"}], "exactly one of `start` and `per_day`"),
        ("controller.fallback", "rule", "fallback.*rules"),
        ("controller.falback", "rules", "fallback"),
    ],
)
def test_bad_input_is_refused(path, value, message):
    with pytest.raises(hubloop.InputError, match=message):
        hubloop.load(shop(), overrides={path: value})


def test_results_and_the_report_say_when_each_breakdown_held():
    result = hubloop.run(shop(fault("stuck", "2h", "2h"), controller={"outages": [{"start": "5h", "duration": "9h"}]}))
    assert result.timeseries["battery.fault_stuck"].tolist() == [0, 0, 1, 1, 0, 0]
    assert result.summary["breakdown_h"] == {"battery.fault_stuck": 2, "controller_down": 1}
    spans = [(shape.x0[11:16], shape.x1[11:16]) for shape in result.plot("storage.battery").layout.shapes]
    assert sorted(spans) == [("02:00", "04:00"), ("05:00", "06:00")]


def test_explain_gives_each_breakdown_its_part():
    """Each battery saves 5 kWh * (0.5 - 0.1) = 2. The stuck one saves nothing; the late one buys at 0.5 in vain."""
    devices = {
        "grid": grid([0.1, 0.5]),
        "house": load(10),
        "stuck": storage(5, 0, 5, **fault("stuck", "0h", "2h")),
        "late": storage(5, 0, 5, command_delay="1h"),
    }
    parts = hubloop.explain(site(devices, hours=2, version=2), workers=1).summary["regret_parts"]
    assert parts == pytest.approx({"controller": 0, "faults.stuck": 2, "command_delay.late": 2 + 2.5}, abs=1e-6)


def test_in_a_study_over_days_all_controllers_meet_the_same_faults():
    faults = [{"type": "frozen", "start": "2h", "duration": "1h"}, {"type": "stuck", "per_day": 8, "duration": "1h"}]
    scenario = site({"grid": grid(), "house": load(5), "battery": storage(faults=faults)}, hours=6)
    runs = hubloop.compare(scenario, ["mpc", "rules"], runs=6, days="2024-10-25..2024-10-30", workers=1).runs
    assert set(runs["breakdown_h.battery.fault_frozen"]) == {1}
    mpc_h, rules_h = (table.tolist() for _, table in runs.groupby("controller")["breakdown_h.battery.fault_stuck"])
    assert mpc_h == rules_h and len(set(mpc_h)) > 1


def test_a_frozen_car_park_shows_no_arrival():
    session = {"arrive": "2024-06-03 02:00", "depart": "2024-06-03 06:00", "energy_kwh": 5}
    cars = {"type": "vehicles", "max_kw": 5, "sessions": [session], "announced": False}
    scenario = site({"grid": grid([0.5, 0.5, 0.1, 0.2, 0.3, 0.4]), "cars": cars}, hours=6, version=2)

    def bought_kw(**keys):
        return hubloop.run(scenario, overrides=keys).plan["cars.electricity_kw"].abs().tolist()

    assert bought_kw() == pytest.approx([0, 0, 5, 0, 0, 0])
    assert bought_kw(**{"devices.cars.faults": fault("frozen", "1h", "2h")["faults"]})[:3] == pytest.approx([0] * 3)


def test_an_outside_simulator_gets_its_commands_by_the_same_route():
    class Echo(mosaik_api_v3.Simulator):
        def __init__(self):
            super().__init__({"type": "time-based", "models": {"B": {"public": True, "params": [], "attrs": ["P"]}}})

        def create(self, num, model):
            return [{"eid": "b", "type": model}]

        def step(self, time, inputs, max_advance):
            (self.power_kw,) = inputs["b"]["P"].values()
            return time + 900

        def get_data(self, outputs):
            return {"b": {"P": self.power_kw}}

    scenario, links = shop(), {"power": {"electricity": "P"}, "setpoints": {"power_kw": "P"}}
    scenario["devices"]["battery"] = {"type": "mosaik", "start": {"python": Echo}, "entity": "B", **links}
    scenario["devices"]["battery"] |= {"command_delay": "1h", **fault("stuck", "2h", "2h")}
    assert scripted(scenario)[0] == pytest.approx([0, -1, -1, -1, -4, -5])


@pytest.mark.parametrize(("key", "value"), [("measurement_delay", "1h"), ("fallback", "rules")])
def test_a_key_without_effect_gets_a_warning(key, value):
    (warning,) = hubloop.load(shop(controller={"real_time": False, key: value})).warnings
    assert f"controller.{key} has no effect" in warning
