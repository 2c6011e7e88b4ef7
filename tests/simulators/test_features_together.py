"""Small sites on which two features meet, each worked out by hand."""

import pytest
from pytest import approx
from sites import converter, gas, grid, load, pv, site, storage

import hubloop

CONTROLLERS = ["mpc", "rules", "optimal"]


def inverter(max_kw=100, dc="dc", **keys):
    return {"type": "inverter", "dc": dc, "max_kw": max_kw, **keys}


def house(**keys):
    """It loses 2 kW at 20 °C, and 4 kWh warm it by about a kelvin."""
    band = {"initial_c": 20, "min_c": 20, "max_c": 23, "discomfort_price": 2}
    return (
        {"type": "building", "capacity_kwh_per_k": 4, "loss_kw_per_k": 0.1, "outdoor_c": 0, "heat_kw": 8} | band | keys
    )


def corrected(devices, **setpoints):
    """One step on these set-points, which the hub must correct. Gives each column's value."""
    with hubloop.Simulation(site(devices, 1)) as simulation:
        simulation.step({name: kw if isinstance(kw, dict) else {"power_kw": kw} for name, kw in setpoints.items()})
        return simulation.result().timeseries.iloc[0]


def warnings_of(devices, controller="mpc", hours=2):
    return " ".join(hubloop.run(site(devices, hours), controller).summary["warnings"])


def test_the_hub_exports_a_dc_surplus_up_to_the_inverters_limit_and_stores_the_rest():
    devices = {"grid": grid(export_kw=50), "roof": pv(20, carrier="dc"), "battery": storage(power_kw=3, carrier="dc")}
    row = corrected(devices | {"inverter": inverter(8, efficiency=0.8)})
    assert [row["grid.electricity_kw"], row["battery.dc_kw"], row["roof.dc_kw"]] == approx([-8, -3, 13])


def test_the_hub_takes_a_battery_behind_an_inverter_before_a_genset():
    devices = {"gas": gas(), "genset": converter("gas", {"electricity": 0.3}), "shop": load(10)}
    row = corrected(devices | {"battery": storage(100, 5, carrier="dc"), "inverter": inverter(efficiency=0.8)})
    assert [row["battery.dc_kw"], row["genset.electricity_kw"]] == approx([5, 6])


def test_the_hub_reaches_over_two_inverters_in_a_row():
    devices = {"grid": grid(), "shop": load(4, "far"), "first": inverter(efficiency=0.8)}
    row = corrected(devices | {"second": inverter(dc="far", ac="dc", efficiency=0.5)})
    assert row["grid.electricity_kw"] == approx(10)


def test_of_two_batteries_the_one_without_losses_on_the_way_goes_first():
    devices = {"far": storage(100, 50, carrier="dc"), "near": storage(100, 50, 6), "shop": load(10)}
    row = corrected(devices | {"inverter": inverter(efficiency=0.8)})
    assert [row["near.electricity_kw"], row["far.dc_kw"]] == approx([6, 5])


@pytest.mark.parametrize("names", ["ab", "ba"])
def test_meters_at_one_price_share_a_shortage_by_their_room(names):
    meters = {"a": grid(import_kw=10), "b": grid(import_kw=30, demand_charge=1)}
    row = corrected({name: meters[name] for name in names} | {"shop": load(8)})
    assert [row["a.electricity_kw"], row["b.electricity_kw"]] == approx([2, 6])


def test_a_held_meter_moves_only_for_what_would_be_dumped():
    devices = {"fixed": grid(-0.05, import_kw=50, real_time=False), "other": grid(sell_price=-0.1, export_kw=3)}
    row = corrected(devices | {"shop": load(5)}, fixed=10)
    assert [row["fixed.electricity_kw"], row["other.electricity_kw"]] == approx([8, -3])


def test_a_boiler_stands_in_for_a_heat_pump_before_a_held_meter_moves():
    devices = {"grid": grid(real_time=False), "gas": gas(1), "shop": load(3), "rooms": load(8, "heat")}
    devices |= {"pump": converter("electricity", {"heat": 4}), "boiler": converter("gas", {"heat": 1})}
    row = corrected(devices, grid=4, pump={"output_kw": 8})
    assert [row["grid.electricity_kw"], row["boiler.heat_kw"]] == approx([4, 4])


@pytest.mark.parametrize("controller", ["mpc", "stochastic"])
def test_held_pv_gives_all_there_is_also_before_an_outlook(controller):
    devices = {"grid": grid(), "shop": load(9), "roof": pv(5, real_time=False), "battery": storage()}
    scenario = site(devices, 12, version=2, forecast={"roof": {"type": "replay", "values": 3}})
    result = hubloop.run(scenario | {"controller": {"horizon": "2h", "paths": 3}}, controller)
    assert result.timeseries["roof.electricity_kw"].tolist() == approx([5] * 12)


def test_a_reserve_passes_an_inverter_only_as_far_as_it_has_room():
    """The battery could cover half of the 10 kW, but the inverter passes only 2 kW. So the genset must run."""
    devices = {
        "gas": gas(),
        "genset": converter("gas", {"electricity": 0.5}, min_kw=1),
        "roof": pv(10),
        "shop": load(10),
    }
    devices["battery"] = storage(100, 100, carrier="dc")
    for inverter_kw, genset_kw in ((2, 1), (5, 0)):
        scenario = site(devices | {"inverter": inverter(inverter_kw)}, 1, controller={"reserve": {"load": 0.5}})
        assert hubloop.run(scenario).timeseries["genset.electricity_kw"].item() == approx(genset_kw)


def test_the_final_price_counts_pv_behind_an_inverter_after_its_losses():
    """Of 10 kW, 4 come from 5 kW of PV and 6 are bought at 0.5."""
    shop = load(10, tariff={"price": "final", "reference_price": 0.4})
    devices = {"grid": grid(0.5), "shop": shop, "roof": pv(5, carrier="dc"), "inverter": inverter(efficiency=0.8)}
    assert hubloop.run(site(devices, 1)).timeseries["shop.tariff_price"].item() == approx(0.3)


@pytest.mark.parametrize("controller", CONTROLLERS)
def test_two_meters_sell_the_own_generation_once(controller):
    """The roof gives 4 kWh, so 4 are sold at 0.3. The battery's other 16 kWh stay."""
    meter = grid(0.5, export_kw=50, export_own_only=True)
    devices = {"a": meter | {"sell_price": 0.2}, "b": meter | {"sell_price": 0.3}, "roof": pv([4, 0])}
    result = hubloop.run(site(devices | {"battery": storage(16, 16, final_kwh=0)}, 2), controller)
    assert (result.summary["total_cost"], result.summary["optimal_cost"]) == approx((-1.2, -1.2))


def test_the_hub_rations_own_generation_between_storages():
    devices = {"grid": grid(), "roof": pv(6)} | dict.fromkeys("ab", storage(charge_own_only=True))
    row = corrected(devices, a=-6, b=-3)
    assert [row["a.electricity_kw"], row["b.electricity_kw"], row["grid.electricity_kw"]] == approx([-4, -2, 0])


@pytest.mark.parametrize("names", ["a", "ab"])
def test_storages_that_rely_on_curtailed_generation_fare_as_one(names):
    """6 kW of PV are offered, and the genset's 2 kW have no taker. So PV is curtailed to 4, and that is stored."""
    devices = {"gas": gas(), "genset": converter("gas", {"electricity": 0.5}, 2, min_kw=2), "roof": pv(6)}
    devices |= dict.fromkeys(names, storage(charge_own_only=True))
    row = corrected(devices, genset={"output_kw": 2}, **dict.fromkeys(names, -10 / len(names)))
    assert sum(row[f"{name}.electricity_kw"] for name in names) == approx(-4)


def test_resale_is_warned_of_also_across_an_inverter_until_the_remedy_is_taken():
    devices = {"night": grid([0.1, 0.4], carrier="dc"), "inverter": inverter(), "shop": load(1), "roof": pv(0)}
    assert "export_own_only" in warnings_of(devices | {"feed": grid(sell_price=0.2, export_kw=5)})
    assert not warnings_of(devices | {"feed": grid(sell_price=0.2, export_kw=5, export_own_only=True)})
    assert not warnings_of(devices | {"feed": grid(sell_price=0.2, export_kw=[0, 5])})


def test_by_default_no_load_is_shed_to_fill_a_tank():
    """A shed kWh would put 4 kWh into the tank, and spare 4 × 50 × 0.1 of shortfall."""
    devices = {"grid": grid(0.1, import_kw=5), "shop": load(4), "pump": converter("electricity", {"heat": 4})}
    scenario = site(devices | {"tank": storage(carrier="heat", final_kwh=20)}, 1)
    summary = hubloop.run(scenario, overrides={"penalties": None}).summary
    assert (summary["unserved_kwh"], summary["penalties"]["unserved"]) == approx((0, 1.25 * 20))


@pytest.mark.parametrize("controller", CONTROLLERS)
def test_by_default_no_load_is_shed_to_spare_a_start(controller):
    """At 100 × 0.1, shedding the 1 kWh beyond the fuse would cost 10, and the start costs 30."""
    genset = converter("gas", {"electricity": 0.5}, 40, min_kw=10, start_cost=30)
    scenario = site({"grid": grid(0.1, import_kw=20), "shop": load(21), "gas": gas(), "genset": genset}, 1)
    summary = hubloop.run(scenario, controller, overrides={"penalties": None}).summary
    assert (summary["unserved_kwh"], summary["total_cost"]) == approx((0, 30 + 20 * 0.1 + 11 * 0.1))


def test_rules_start_a_genset_on_fuel_that_they_would_keep_before_they_shed():
    """A kWh takes 4 of fuel, whose shortfall would cost 4 × 40 against 50. But the tank is refilled out of sight."""
    fuel = gas(outages=[{"start": "0h", "duration": "2h"}])
    devices = {"gas": fuel, "tank": storage(40, 40, carrier="gas"), "shop": load([5, 0, 0])}
    devices["genset"] = converter("gas", {"electricity": 0.25}, 10, min_kw=2)
    summary = hubloop.run(site(devices, 3), "rules", overrides={"controller.horizon": "2h"}).summary
    assert (summary["unserved_kwh"], summary["total_cost"]) == approx((0, 20 * 0.1))


@pytest.mark.parametrize(("import_kw", "cost"), [(9, 0.5 * 50 + 4.5 * 0.3), (5, 3 * 40 + 2 * 0.3)])
def test_under_long_steps_a_charger_at_its_least_power_stops_only_if_shedding_costs_more(import_kw, cost):
    """The car and the shop want 6 + 4 kW for half an hour. Stopping the car leaves it 3 kWh short, at 40."""
    session = {"arrive": "2024-06-03 00:00", "depart": "2024-06-03 00:30", "energy_kwh": 3}
    cars = {"type": "vehicles", "sessions": [session], "max_kw": 6, "min_kw": 6}
    devices = {"grid": grid(import_kw=import_kw), "shop": load([4, 0]), "cars": cars}
    summary = hubloop.run(site(devices, 1, "30min", version=2, controller={"step": "1h"})).summary
    assert summary["total_cost"] == approx(cost)


def test_a_building_takes_the_difference_of_heat_and_cooling():
    devices = {"heat": grid(carrier="heat"), "cold": grid(carrier="cooling"), "house": house(cooling_kw=8)}
    row = corrected(devices, house={"heat_kw": 5, "cooling_kw": 3})
    assert [row["house.heat_kw"], row["house.cooling_kw"]] == approx([-2, 0])


def pump_output_kw(controller, **keys):
    """The pump is the cheaper of two ways to make 10 kW of heat."""
    devices = {"grid": grid(), "rooms": load(10, "heat"), "rod": converter("electricity", {"heat": 1})}
    result = hubloop.run(site(devices | {"pump": converter("electricity", {"heat": 4}, **keys)}, 4), controller)
    assert result.summary["regret"] == approx(0, abs=1e-6)
    return result.timeseries["pump.heat_kw"].tolist(), (-result.timeseries["pump.electricity_kw"]).tolist()


@pytest.mark.parametrize("controller", CONTROLLERS)
def test_a_unit_ramps_down_ahead_of_a_falling_limit(controller):
    output_kw, _ = pump_output_kw(controller, max_kw=[10, 10, 2, 10], ramp_kw_per_hour=3, initial_kw=10)
    assert output_kw == approx([8, 5, 2, 5])


@pytest.mark.parametrize("controller", CONTROLLERS)
def test_a_limit_below_the_least_power_stops_a_unit_whatever_its_least_time(controller):
    output_kw, _ = pump_output_kw(controller, max_kw=[10, 3, 10, 8], min_kw=4, min_up="3h", min_down="2h")
    assert output_kw == approx([10, 0, 0, 8])


@pytest.mark.parametrize("controller", ["mpc", "optimal"])
def test_part_load_is_a_share_of_each_steps_limit(controller):
    """At half its limit the COP is 4 × 1.25, and at its limit 4."""
    _, input_kw = pump_output_kw(controller, max_kw=[20, 10, 8, 0], part_load={"heat": {0.5: 1.25, 1: 1}})
    assert input_kw == approx([2, 2.5, 2, 0])


def test_a_plan_starts_from_an_output_that_it_believes_out_of_reach():
    pump = converter("electricity", {"heat": 4}, 10, ramp_kw_per_hour=2, initial_kw=10, model={"max_kw": [10, 2, 2]})
    devices = {"grid": grid(), "rooms": load(10, "heat"), "pump": pump}
    assert hubloop.run(site(devices)).summary["solves"]["failed"] == 0


@pytest.mark.parametrize(("available_kw", "is_warned"), [(10, False), (10.2, True)])
def test_pv_a_little_above_its_rating_is_warned_of(available_kw, is_warned):
    assert ("rated_kw" in warnings_of({"grid": grid(), "shop": load(20), "roof": pv(available_kw, 10)})) is is_warned


def test_a_repeated_day_follows_the_sun_for_pv_and_the_clock_for_loads():
    """Both peak at 12:00 on the first day. The clocks go forward in the night, so 12:00 comes after 23 hours."""
    noon_kw, names = [float(hour == 12) for hour in range(48)], ("roof", "shop")
    forecast = {name: {"type": "published", "at": "13:00"} for name in names}
    devices = {"grid": grid(), "roof": pv(noon_kw, 1), "shop": load(noon_kw)}
    scenario = site(devices, 48, start="2024-03-30 00:00", forecast=forecast, controller={"horizon": "48h"})
    with hubloop.Simulation(scenario) as simulation:
        assert [simulation.situation.forecast(name, 48)[24:].argmax() for name in names] == [12, 11]


def test_history_follows_the_sun_for_pv_and_the_clock_for_loads():
    """Clocks go forward on the second day, which has 23 hours."""
    by_sun, by_clock = [float(hour % 24 == 12) for hour in range(71)], {"daily": {"12:00": 1, "13:00": 0}}
    forecast = dict.fromkeys(("roof", "shop"), {"type": "history"})  # noqa: RUF024
    devices = {"grid": grid(), "roof": pv(by_sun, 1), "shop": load(by_clock)}
    scenario = site(devices, 71, start="2024-03-30 00:00", forecast=forecast)
    with hubloop.Simulation(scenario) as simulation:
        for _ in range(47):
            simulation.step({})
        assert [simulation.situation.forecast(name, 24).argmax() for name in ("roof", "shop")] == [13, 12]


def heated(hours=8, band=None, **keys):
    pump = converter("electricity", {"heat": 4}, 8, **({"min_kw": 4} | keys))
    return hubloop.run(site({"grid": grid(), "pump": pump, "house": house(**band or {})}, hours), "rules")


def test_under_rules_a_unit_that_is_costly_to_start_runs_through_the_band():
    """At 4 kW the house gains about half a kelvin an hour, so it would pass 23 °C in the seventh."""
    result = heated(start_cost=1)
    assert result.timeseries["pump.heat_kw"].tolist() == approx([4] * 6 + [0] * 2)
    assert result.summary["costs"]["dumped"] == result.summary["costs"]["discomfort"] == 0


def test_under_rules_heat_goes_into_the_house_also_where_the_band_is_too_narrow():
    result = heated(band={"max_c": 20.1, "discomfort_price": 100})
    assert result.timeseries["house.heat_kw"].tolist() == approx((-result.timeseries["pump.heat_kw"]).tolist())
    assert result.summary["costs"]["dumped"] == 0


def test_under_rules_a_chp_does_not_overheat_the_house_where_dumping_is_cheaper():
    chp = converter("gas", {"electricity": 0.25, "heat": 0.5})
    devices = {"gas": gas(), "chp": chp, "shop": load(4), "house": house(max_c=20, discomfort_price=100)}
    result = hubloop.run(site(devices, penalties={"dumped": 1}), "rules")
    assert result.timeseries["dumped.heat_kw"].tolist() == approx([-6] * 3)


class Soak(hubloop.Device):
    carrier: str = "electricity"

    def offer(self, step):
        return hubloop.Offer({self.carrier: -step.setpoint.get("draw_kw", 0.0)})

    def plan(self, block):
        draw_kw = block.variable(high=1)
        block.supply(self.carrier, -draw_kw)
        block.setpoint("draw_kw", draw_kw)


class Lamp(Soak):
    def plan(self, block):
        block.demand(self.carrier, 0.0)


@pytest.mark.parametrize(
    ("kind", "controller", "is_warned"), [(Soak, "rules", True), (Soak, "mpc", False), (Lamp, "rules", False)]
)
def test_rules_warn_of_a_plug_in_that_they_leave_unsteered(kind, controller, is_warned):
    assert ("cannot steer mine" in warnings_of({"grid": grid(), "mine": {"type": kind}}, controller)) is is_warned
