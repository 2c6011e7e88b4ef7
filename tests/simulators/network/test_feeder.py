"""Devices at their own buses, against plain pandapower and against an AC optimum of the test's own."""

import copy
import math
import pickle

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from scipy.optimize import brentq, minimize
from sites import converter, gas, grid, load, pv, site, storage

import hubloop

REACTIVE_SHARE = math.tan(math.acos(0.95))
# Of each of the three 200 m stretches of the lane.
STRETCH_OHM, RATED_KA = 0.2 * (0.642 + 0.083j), 0.142
NOON = "2024-06-03 11:00"


@pytest.fixture(scope="module")
def lane_net():
    """A supply at 1.0 pu, then near, middle and far along one cable; and two buses that are of no use."""
    net = pp.create_empty_network()
    for name in ("station", "near", "middle", "far", "cut"):
        pp.create_bus(net, 0.4, name=name)
    pp.create_bus(net, 0.4, name="off", in_service=False)
    pp.create_ext_grid(net, 0)
    for bus in range(3):
        pp.create_line_from_parameters(net, bus, bus + 1, 0.2, 0.642, 0.083, 0, RATED_KA)
    pp.create_load(net, 3, 0.0, name="farm")
    pp.create_sgen(net, 3, 0.0, name="barn roof")
    return net


@pytest.fixture(scope="module")
def lane(lane_net, tmp_path_factory):
    file = tmp_path_factory.mktemp("lane") / "lane.json"
    pp.to_json(lane_net, str(file))
    return {"file": file, "bus": "station", "voltage_pu": [0.95, 1.05]}


def sweep(draw_kw, others_kw=0.0):
    """The lane's voltages and loadings by a backward-forward sweep. `others_kw` is drawn at the far end."""
    draw_kva = np.asarray(draw_kw) + 1j * np.abs(draw_kw) * REACTIVE_SHARE + [0, 0, others_kw]
    volts = np.full(3, 400.0 + 0j)
    for _ in range(40):
        amperes = (1000 * draw_kva / volts).conj()[::-1].cumsum()[::-1]
        volts = 400 - (STRETCH_OHM * amperes).cumsum()
    return abs(volts) / 400, abs(amperes) / math.sqrt(3) / (10 * RATED_KA)


def run(network, devices, controller="mpc", hours=1, **sections):
    devices = {"grid": grid(sell_price=0.1, export_kw=1e5), **devices}
    return hubloop.run(site(devices, hours, start=NOON, network=network, **sections) | {"version": 2}, controller)


def power_kw(result, name):
    return result.timeseries[f"{name}.electricity_kw"].tolist()


def test_two_buildings_each_stand_at_their_own_bus(lane):
    result = run(lane | {"enforce": False}, {"shop": load(10, bus="near"), "home": load(25, bus=3)})
    vm_pu, loading_percent = sweep([10, 0, 25])
    row, figures = result.timeseries.iloc[0], result.summary["network"]
    assert [row[f"network.bus_{bus}_vm_pu"] for bus in (1, 2, 3)] == pytest.approx(vm_pu, abs=1e-8)
    assert [row[f"network.line_{line}_loading_percent"] for line in range(3)] == pytest.approx(loading_percent)
    assert (row["network.vm_pu"], row["network.bus_3_draw_kw"], row["grid.electricity_kw"]) == (1, 25, 35)
    assert (vm_pu < 0.95).tolist() == [False, True, True]
    broken = [(own["element"], own["limit"]) for own in figures["broken"]]
    assert broken == [("bus 2 (middle)", "min_vm_pu"), ("bus 3 (far)", "min_vm_pu")]
    assert [(own["distance_km"], own["devices"]) for own in figures["buses"]][2:] == [(0.4, []), (0.6, ["home"])]
    assert figures["violations"] == 1 and figures["limits_cost"] is None and result.summary["optimum"]["is_bound"]


@pytest.mark.parametrize("controller", ["mpc", "optimal", "rules", "day-ahead", "stochastic", "p-efficient"])
def test_a_far_roof_is_curtailed_before_a_near_one(lane, controller):
    result = run(lane, {"far": pv(30, bus="far"), "near": pv(30, bus="near")}, controller)
    most_kw = brentq(lambda kw: sweep([-30, 0, -kw])[0].max() - 1.05, 0, 30)
    assert power_kw(result, "near") + power_kw(result, "far") == pytest.approx([30, most_kw], abs=0.01)
    figures, optimum = result.summary["network"], result.summary["optimum"]
    assert figures["violations"] == 0 and figures["binding_element"] == "bus 3 (far)"
    assert [(own["element"], own["limit"], own["steps"]) for own in figures["binding"]] == [
        ("bus 3 (far)", "max_vm_pu", 1)
    ]
    assert figures["limits_cost"] == pytest.approx(0.1 * (30 - most_kw), abs=0.002)
    assert (optimum["network"], optimum["is_bound"]) == ("linearised", False)
    assert optimum["lower_bound"] == pytest.approx(-6)


def test_an_optimum_that_meets_no_limit_is_a_true_bound(lane):
    summary = run(lane, {"far": pv(5, bus="far")}).summary
    assert (summary["optimum"]["network"], summary["optimum"]["is_bound"], summary["regret"]) == ("exact", True, 0)
    assert (summary["network"]["limits_cost"], summary["network"]["binding"], summary["warnings"]) == (0, [], [])


@pytest.mark.parametrize("controller", ["mpc", "optimal"])
def test_the_battery_behind_the_cable_is_the_one_that_charges(lane, controller):
    batteries = {name: storage(charge_efficiency=0.9, bus=name) for name in ("station", "near")}
    network = lane | {"max_loading_percent": 30}
    result = run(network, {"roof": pv([40, 0], bus="near"), **batteries}, controller, hours=2)
    carried_kw = brentq(lambda kw: sweep([-kw, 0, 0])[1][0] - 30, 0, 40)
    assert power_kw(result, "near") == pytest.approx([carried_kw - 40, 0.9 * (40 - carried_kw)], abs=0.01)
    assert power_kw(result, "station") == pytest.approx([0, 0]) and result.summary["pv_curtailed_kwh"] < 0.01


@pytest.mark.parametrize("controller", ["mpc", "rules"])
def test_load_is_shed_where_that_lifts_the_voltage_most(lane, controller):
    result = run(lane, {"shop": load(20, bus="near"), "mill": load(900, bus="far")}, controller)
    served_kw = brentq(lambda kw: sweep([20, 0, kw])[0].min() - 0.95, 0, 30)
    row = result.timeseries.iloc[0]
    assert [row["network.bus_1_draw_kw"], row["network.bus_3_draw_kw"]] == pytest.approx([20, served_kw], abs=0.01)
    assert row["unserved.electricity_kw"] == pytest.approx(900 - served_kw, abs=0.01)
    assert result.summary["network"]["violations"] == 0
    assert any("Unserved" in text and "bus 3 (far)" in text for text in result.summary["warnings"])


def test_the_hub_turns_a_heat_pump_down_and_the_boiler_up(lane):
    devices = {
        "gas": gas(1.0),
        "rooms": load(90, "heat"),
        "pump": converter("electricity", {"heat": 3}, bus="far"),
        "boiler": converter("gas", {"heat": 1}),
    }
    result = run(lane, devices, "rules")
    carried_kw = brentq(lambda kw: sweep([0, 0, kw])[0].min() - 0.95, 0, 30)
    assert result.timeseries["boiler.heat_kw"].tolist() == pytest.approx([90 - 3 * carried_kw], abs=0.03)
    assert result.summary["unserved_kwh"] == result.summary["network"]["violations"] == 0


@pytest.mark.parametrize("seed", range(6))
def test_a_single_step_costs_what_the_ac_optimum_costs(lane, seed):
    """Even seeds have cheap generation that the lane cannot carry away. Odd ones need dear units to serve the loads."""
    rng = np.random.default_rng(seed)
    demand_kw, most_kw = rng.uniform(10, 40, 3) if seed % 2 else rng.uniform(0, 12, 3), rng.uniform(40, 70, 3)
    prices = rng.uniform(0.4, 0.8, 3) if seed % 2 else rng.uniform(0, 0.05, 3)

    def cost(power_kw):
        exchange_kw = (demand_kw - power_kw).sum()
        return max(0.3 * exchange_kw, 0.1 * exchange_kw) + prices @ power_kw

    def margins(power_kw):
        vm_pu, loading_percent = sweep(demand_kw - power_kw)
        return np.concatenate((100 * (1.05 - vm_pu), 100 * (vm_pu - 0.95), (60 - loading_percent) / 10))

    limits, bounds = {"type": "ineq", "fun": margins}, [(0, kw) for kw in most_kw]
    found = [minimize(cost, share * most_kw, bounds=bounds, constraints=limits, tol=1e-9) for share in (0.1, 0.5, 0.9)]
    best = min(own.fun for own in found if margins(own.x).min() > -1e-6)
    devices = {f"load{at}": load(demand_kw[at], bus=at + 1) for at in range(3)}
    devices |= {f"unit{at}": pv(most_kw[at], om_price=prices[at], bus=at + 1) for at in range(3)}
    summary = run(lane | {"max_loading_percent": 60}, devices).summary
    assert summary["network"]["binding"] and not summary["network"]["violations"]
    assert [summary["total_cost"], summary["optimal_cost"]] == pytest.approx([best, best], rel=0.005)


@pytest.mark.parametrize(
    ("make", "buses", "size_kw", "controller"),
    [
        (pandapower.networks.create_cigre_network_lv, [12, 16, 19, 35], 200, "mpc"),
        (pandapower.networks.create_cigre_network_mv, [5, 7, 11, 14], 5000, "day-ahead"),
    ],
)
def test_cigre_networks_keep_their_limits_under_forecast_error(tmp_path, make, buses, size_kw, controller):
    net = make()
    pp.to_json(net, str(tmp_path / "net.json"))
    scaling, shape = [0.4, 0.2, 0.3, 0.5], np.array([0.5, 1, 0.9, 0])
    devices = {f"roof{bus}": pv(size_kw * shape, size_kw, bus=bus) for bus in buses}
    devices |= {f"home{bus}": load(size_kw * np.array([0.05, 0.05, 0.1, 0.3]), bus=bus) for bus in buses}
    devices |= {f"battery{bus}": storage(size_kw / 2, 0, size_kw / 4, bus=bus) for bus in buses[1:3]}
    network = {"file": tmp_path / "net.json", "bus": buses[0], "voltage_pu": [0.95, 1.05], "load_scaling": scaling}
    forecast = {name: {"type": "noisy", "sigma": 0.3} for name in devices if "battery" not in name}
    result = run(network, devices, controller, hours=4, forecast=forecast)
    assert result.summary["network"]["binding"] and result.summary["pv_curtailed_kwh"] > 0
    for (_, row), factor in zip(result.timeseries.iterrows(), scaling, strict=True):
        plain = copy.deepcopy(net)
        plain.load["scaling"] = factor
        draws_kw = [row[f"network.bus_{bus}_draw_kw"] for bus in buses]
        fed_kw = [sum(row[f"{n}.electricity_kw"] for n, own in devices.items() if own["bus"] == bus) for bus in buses]
        assert abs(np.add(draws_kw, fed_kw)).sum() == pytest.approx(row["unserved.electricity_kw"], abs=1e-6)
        pp.create_loads(plain, buses, np.divide(draws_kw, 1000), np.abs(draws_kw) / 1000 * REACTIVE_SHARE)
        pp.runpp(plain, numba=False)
        vm_pu = plain.res_bus.vm_pu
        assert [row[f"network.bus_{bus}_vm_pu"] for bus in vm_pu.index] == pytest.approx(vm_pu.tolist(), abs=1e-6)
        assert vm_pu.between(0.95, 1.05).all()
        assert max(plain.res_line.loading_percent.max(), plain.res_trafo.loading_percent.max()) <= 100


@pytest.mark.parametrize("controller", ["mpc", "rules"])
def test_neighbours_follow_series_and_what_they_break_is_reported(lane, controller):
    network = lane | {"bus": "middle", "loads": {"farm": [0, 0, 40]}, "generators": {0: [10, 40, 0]}}
    result = run(network, {"roof": pv([30, 30, 0]), "home": load([0, 0, 3])}, controller, hours=3)
    most_kw = brentq(lambda kw: sweep([0, -kw, 0], -10)[0].max() - 1.05, 0, 30)
    assert power_kw(result, "roof") == pytest.approx([most_kw, 0, 0], abs=0.01)
    assert result.timeseries["network.min_vm_pu"].iloc[2] == pytest.approx(sweep([0, 3, 0], 40)[0].min(), abs=1e-8)
    figures = result.summary["network"]
    assert (figures["violations"], result.summary["unserved_kwh"]) == (2, 0)
    assert figures["outside_limits_without_site"] == ["bus 2 (middle)", "bus 3 (far)"]


def test_a_loaded_feeder_survives_pickling_and_a_study(lane):
    network = lane | {"loads": {"farm": [1, 2, 3]}}
    devices = {"grid": grid(sell_price=0.1, export_kw=99), "roof": pv(5, bus="far")}
    scenario = hubloop.load(site(devices, network=network))
    assert pickle.loads(pickle.dumps(scenario)).network == scenario.network
    runs = hubloop.sweep(scenario, {"devices.roof.bus": ["near", "far"]}, workers=1).runs
    expected_pu = [max(1, sweep(draw_kw, 1)[0].max()) for draw_kw in ([-5, 0, 0], [0, 0, -5])]
    assert runs["network.max_vm_pu"].tolist() == pytest.approx(expected_pu, abs=1e-8)


@pytest.mark.parametrize(
    ("device", "keys", "message"),
    [
        (load(1, bus="fare"), {}, r"devices.own.bus = .*fare.*no such bus. Did you mean 'far'"),
        (load(1, bus=17), {}, "devices.own.bus = 17.*from 0 to 5"),
        (load(1, bus="cut"), {}, "devices.own.bus = .*cut.*is cut off"),
        (load(1, bus="off"), {}, "devices.own.bus = .*off.*is out of service"),
        (load(1, bus=[1]), {}, "devices.own.bus.*neither an index nor a name"),
        (gas(bus="far"), {}, "devices.own.bus.*exchanges no electricity"),
        (load(1, bus="far"), None, "devices.own.bus.*needs network.file"),
        (load(1), {"loads": {"farn": 1}}, "network.loads.farn.*Did you mean 'farm'"),
        (load(1), {"loads": {"farm": 1, 0: 2}}, "given twice"),
    ],
)
def test_a_wrong_place_is_refused_by_name(lane, device, keys, message):
    network = None if keys is None else lane | keys
    with pytest.raises(hubloop.InputError, match=message):
        hubloop.load(site({"grid": grid(), "own": device}, network=network))


class Kettle(hubloop.Device):
    carrier: str = "electricity"

    def offer(self, step):
        return hubloop.Offer({"electricity": -10.0}, is_demand=True)


class Coach(Kettle):
    """A released plug-in, whose `bus` is a vehicle."""

    bus: str

    def offer(self, step):
        return hubloop.Offer({"electricity": -float(len(self.bus))}, is_demand=True)


def test_a_plug_in_can_be_placed_unless_bus_is_its_own_field(lane):
    result = run(lane, {"kettle": {"type": Kettle, "bus": "near"}, "coach": {"type": Coach, "bus": "far"}})
    row = result.timeseries.iloc[0]
    assert (row["network.bus_0_draw_kw"], row["network.bus_1_draw_kw"]) == (3, 10)


def test_the_street_is_drawn_at_its_worst_step():
    result = hubloop.run("street", overrides={"time.start": "2023-07-10 10:00", "time.duration": "4h"})
    assert result.summary["network"]["violations"] == 0 and result.summary["network"]["limits_cost"] > 0
    dots = result.plot("network.profile").data[-1]
    assert (max(dots.x), max(dots.y)) == pytest.approx((12 * 0.035, 1.05), abs=2e-5)
    assert len(result.plot("network.feeder").data[-1].x) == 22


def test_the_hub_stops_a_unit_whose_least_output_the_lane_cannot_carry(lane):
    engine = converter("gas", {"electricity": 0.4}, 40, min_kw=35, bus="far")
    result = run(lane, {"gas": gas(0.01), "engine": engine, "shop": load(40)}, "rules")
    assert sweep([0, 0, -35])[0].max() > 1.05
    assert (power_kw(result, "engine"), result.summary["total_cost"]) == ([0], pytest.approx(40 * 0.3))


@pytest.mark.parametrize(
    "keys",
    [
        {"type": "mpc", "real_time": False},
        {"type": "mpc", "step": "1h", "every": "1h"},
        {"type": "mpc", "horizon": "1h"},
        {"type": "stochastic", "paths": 4},
    ],
)
def test_the_far_roof_gives_what_the_lane_carries_under_forecast_error(lane, keys):
    """The sun always gives more, so any feed-in above this would break the limit."""
    devices = {"grid": grid(sell_price=0.1, export_kw=99), "roof": pv([30, 45, 35, 50, 40, 30], bus="far")}
    forecast = {"roof": {"type": "noisy", "sigma": 0.2}}
    scenario = site(devices, 3, "30min", NOON, network=lane, forecast=forecast, controller=keys) | {"version": 2}
    most_kw, fed_kw = (
        brentq(lambda kw: sweep([0, 0, -kw])[0].max() - 1.05, 0, 30),
        power_kw(hubloop.run(scenario), "roof"),
    )
    assert max(fed_kw) <= most_kw
    assert fed_kw == pytest.approx([most_kw] * 6, abs=0.01 if keys.get("real_time", True) else 0.5)


def test_power_from_a_world_of_ones_own_counts_at_the_sites_bus(lane):
    devices = {"grid": grid(sell_price=0.1, export_kw=99), "roof": pv(30, bus="far")}
    plant = hubloop.PlantSimulator()
    plant.init("plant", 3600, scenario=site(devices, start=NOON, network=lane | {"bus": "near"}))
    for model in ("grid", "roof", "Hub"):
        plant.create(1, model)
    plant.step(0, {"Hub": {"electricity_kw": {"own": 20.0}}}, 1)
    found = plant.get_data({"roof": ["electricity_kw"], "Hub": ["vm_pu"]})
    most_kw = brentq(lambda kw: sweep([-20, 0, -kw])[0].max() - 1.05, 0, 30)
    assert found["roof"]["electricity_kw"] == pytest.approx(most_kw, abs=0.01)
    assert found["Hub"]["vm_pu"] == pytest.approx(sweep([-20, 0, -most_kw])[0][0], abs=1e-5)


def test_stochastic_goes_on_when_the_measured_sun_brings_a_new_cut(lane):
    devices = {"grid": grid(sell_price=0.1, export_kw=99), "roof": pv(45, bus="far")}
    forecast = {"roof": {"type": "replay", "values": 2, "sigma": 0.01}}
    scenario = site(devices, 2, "1h", NOON, network=lane, forecast=forecast, controller={"paths": 2}) | {"version": 2}
    most_kw = brentq(lambda kw: sweep([0, 0, -kw])[0].max() - 1.05, 0, 30)
    assert power_kw(hubloop.run(scenario, "stochastic"), "roof") == pytest.approx([most_kw] * 2, abs=0.01)
