"""The plant, the hub and the controller in a mosaik world that hubloop did not build."""

import json

import mosaik
import mosaik_api_v3
import pytest
from sites import grid, load, pv, site, storage

import hubloop

SIMULATORS = {"Plant": {"python": "hubloop:PlantSimulator"}, "Control": {"python": "hubloop:ControllerSimulator"}}


def meter_into(seen):
    class Meter(mosaik_api_v3.Simulator):
        def __init__(self):
            super().__init__({"models": {"Meter": {"public": True, "params": [], "attrs": ["cost", "report"]}}})

        def create(self, num, model):
            return [{"eid": "meter", "type": model}]

        def step(self, time, inputs, max_advance):
            seen.append(sum(json.loads(json.dumps(inputs))["meter"]["cost"].values()))
            return time + 60

    return mosaik.starters.PythonStarter(Meter)


def test_a_closed_loop_wired_by_hand():
    seen = []
    devices = {"grid": grid([0.1, 0.5, 0.4]), "site": load(10), "battery": storage(15)}
    scenario = site(devices, forecast={"site": {"type": "replay", "values": 10}})
    with mosaik.World(SIMULATORS, time_resolution=60, skip_greetings=True, configure_logging=False) as world:
        plant, control = (world.start(name, scenario=scenario) for name in SIMULATORS)
        meter = world.start(meter_into(seen), "Meter").Meter()
        plant.Hub()
        for name in devices:
            device, seat = getattr(plant, name)(), getattr(control, name)()
            world.connect(seat, device, "setpoint")
            world.connect(device, seat, "report", time_shifted=True, initial_data={"report": {}})
            world.connect(device, meter, "cost", "report")
        world.run(until=180, print_progress=False)
    # 15 kWh are stored in the first hour, and cover the second and half of the third.
    assert seen == pytest.approx([25 * 0.1, 0, 5 * 0.4])


def test_the_hub_gives_the_steps_whole_cost():
    seen, devices = [], {"grid": grid(0.5, import_kw=10, emissions={"co2": 2}), "site": load([4, 16, 8])}
    scenario = site(devices | {"battery": storage(5, final_kwh=3)}, emissions={"co2": {"price": 0.1}})
    with mosaik.World(SIMULATORS, time_resolution=60, skip_greetings=True, configure_logging=False) as world:
        plant = world.start("Plant", scenario=scenario)
        plant.grid(), plant.site(), plant.battery()
        world.connect(plant.Hub(), world.start(meter_into(seen), "Meter").Meter(), "cost")
        world.run(until=180, print_progress=False)
    # A kWh costs 0.5 and 0.2 for its CO2. The second hour sheds 6 kWh, and the battery ends 3 kWh short.
    assert seen == pytest.approx([4 * 0.7, 10 * 0.7 + 6 * 50, 8 * 0.7 + 3 * 40])


def seat_gets(scenario, name, fed_kw):
    """The battery's set-point in each step, when the seat of this device is fed these powers of the step before."""
    control, orders_kw = hubloop.ControllerSimulator(), []
    control.init("Control", scenario=scenario)
    for model in (name, "battery"):
        control.create(1, model)
    for step, kw in enumerate(fed_kw):
        control.step(3600 * step, {name: {"electricity_kw": {"meter": kw}}, "battery": {"energy_kwh": {"bms": 90}}}, 0)
        orders_kw.append(control.get_data({"battery": ["set_power_kw"]})["battery"]["set_power_kw"])
    return orders_kw


@pytest.mark.parametrize("controller", ["mpc", "rules"])
def test_the_controller_acts_on_the_powers_that_it_is_fed(controller):
    devices = {"grid": grid(), "site": load([2, 3, 4]), "roof": pv(0, efficiency=0.5), "battery": storage(100, 90)}
    devices["battery"]["final_kwh"] = 0
    scenario = site(devices, version=2, controller={"type": controller})
    assert seat_gets(scenario, "site", [None, -7, -8]) == pytest.approx([2, 7, 8])
    assert seat_gets(scenario, "site", [None, -2, -3]) == pytest.approx([2, 3, 4])
    # Without real time, they reach the controller through its forecast.
    scenario |= {"version": 1, "forecast": {"site": {"type": "persistence", "period": "1h"}}}
    assert seat_gets(scenario, "site", [None, -7, -8])[1:] == pytest.approx([7, 8])


def test_a_loop_wired_by_hand_meets_each_breakdown_once():
    battery = storage(15, faults=[{"type": "frozen", "start": "3h", "duration": "2h"}], command_delay="1h")
    devices = {"grid": grid([0.1, 0.5, 0.4, 0.1, 0.6, 0.3]), "site": load([10, 4, 8, 2, 9, 5]), "battery": battery}
    controller = {"outages": [{"start": "1h", "duration": "1h"}], "measurement_delay": "1h"}
    scenario = site(devices, 6, version=2, controller=controller, forecast={"site": {"type": "replay", "values": 7}})
    seen = []
    with mosaik.World(SIMULATORS, time_resolution=60, skip_greetings=True, configure_logging=False) as world:
        plant, control = (world.start(name, scenario=scenario) for name in SIMULATORS)
        world.connect(plant.Hub(), world.start(meter_into(seen), "Meter").Meter(), "cost")
        for name in devices:
            device, seat = getattr(plant, name)(), getattr(control, name)()
            world.connect(seat, device, "setpoint")
            world.connect(device, seat, "report", time_shifted=True, initial_data={"report": {}})
        world.run(until=360, print_progress=False)
    assert seen == pytest.approx(hubloop.run(scenario).timeseries["cost"].tolist())
