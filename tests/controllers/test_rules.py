"""`rules` and `day-ahead` on sites whose answer is seen by eye."""

import pytest
from random_sites import random_site
from sites import converter, deferrable, gas, grid, load, pv, site, storage

import hubloop


def ruled(devices, hours=3, **sections):
    result = hubloop.run(site(devices, hours, **sections), "rules")
    assert result.summary["solves"]["count"] == 0
    return {column: pytest.approx(values.tolist(), abs=1e-6) for column, values in result.timeseries.items()}


def genset(**keys):
    return {"gas": gas(), "genset": converter("gas", {"electricity": 0.33}, 80, min_kw=20, **keys)}


def test_own_generation_then_storage_then_the_grid():
    devices = {"grid": grid(export_kw=5), "roof": pv([60, 0, 0]), "house": load(20), "battery": storage(30)}
    flows = ruled(devices)
    assert flows["roof.electricity_kw"] == [55, 0, 0]
    assert flows["battery.electricity_kw"] == [-30, 20, 10]
    assert flows["grid.electricity_kw"] == [-5, 0, 10]


def test_heat_comes_in_merit_order():
    # A kWh of heat costs 0.1 from the boiler, and 0.05, 0.2, 0.05 from the pump.
    devices = {
        "grid": grid([0.15, 0.6, 0.15]),
        "gas": gas(0.09),
        "rooms": load([20, 20, 40], "heat"),
        "boiler": converter("gas", {"heat": 0.9}),
        "pump": converter("electricity", {"heat": 3}, 30),
    }
    flows = ruled(devices)
    assert (flows["pump.heat_kw"], flows["boiler.heat_kw"]) == ([20, 0, 30], [0, 20, 10])


def test_a_chp_runs_where_its_power_pays_and_only_as_far_as_both_outputs_are_needed():
    devices = {
        "grid": grid([0.05, 0.5, 0.5]),
        "gas": gas(0.1),
        "house": load([40, 40, 8]),
        "rooms": load(25, "heat"),
        "boiler": converter("gas", {"heat": 1}),
        "chp": converter("gas", {"electricity": 0.4, "heat": 0.5}),
    }
    flows = ruled(devices)
    assert (flows["chp.electricity_kw"], flows["boiler.heat_kw"]) == ([0, 20, 8], [25, 0, 15])


def test_a_genset_starts_when_the_battery_is_spent_and_charges_it_with_what_is_over():
    flows = ruled({**genset(), "house": load(15), "battery": storage(100, 25, min_kwh=5, final_kwh=0)})
    assert flows["genset.electricity_kw"] == [0, 20, 20]
    assert flows["battery.energy_kwh"] == [10, 15, 20]


def test_a_genset_stands_by_for_an_uncertain_forecast():
    devices = {**genset(), "house": load(50), "roof": pv([45])}
    forecast = {"roof": {"type": "replay", "values": 60}}
    assert ruled(devices, 1, forecast=forecast)["unserved.electricity_kw"] == [0]
    assert ruled(devices, 1, forecast=forecast, controller={"generation_reserve": 0})["unserved.electricity_kw"] == [5]


def test_a_unit_is_not_stopped_if_it_could_not_restart_in_time():
    devices = {**genset(min_down="2h", initial_kw=30), "house": load(30), "roof": pv([30, 0, 30, 30, 30])}
    assert ruled(devices, 5)["genset.electricity_kw"] == [20, 30, 0, 0, 0]


def test_a_slow_unit_ramps_up_ahead_of_a_peak():
    engine = converter("gas", {"electricity": 0.4}, ramp_kw_per_hour=10)
    devices = {"gas": gas(1), "grid": grid(import_kw=30), "house": load([30, 30, 55]), "engine": engine}
    assert ruled(devices)["engine.electricity_kw"] == [5, 15, 25]


def test_a_battery_is_kept_for_a_peak_that_the_grid_cannot_carry():
    devices = {"grid": grid(import_kw=20), "house": load([20, 20, 50]), "battery": storage(100, 40, final_kwh=0)}
    assert ruled(devices)["battery.electricity_kw"] == [10, 0, 30]


@pytest.mark.parametrize("keys", [{}, {"final_exact": True}, {"standby_kw": 0.5}, {"min_charge_kw": 8}])
@pytest.mark.parametrize("step", ["1h", "15min"])
def test_levels_are_held_and_reached(step, keys):
    battery = storage(100, 60, 10, min_kwh=20, loss_per_hour=0.01, charge_efficiency=0.9, **keys)
    sun = {"daily": {"00:00": 0, "10:00": 50, "17:00": 0}}
    scenario = site({"grid": grid(), "house": load(15), "roof": pv(sun), "battery": battery}, 24, step)
    result = hubloop.run(scenario, "rules")
    assert 20 - 1e-6 <= result.timeseries["battery.energy_kwh"].min() < 22
    assert result.summary["costs"]["shortfall"] == pytest.approx(0, abs=1e-4)


def test_a_deferrable_load_goes_at_an_even_pace_and_takes_surplus():
    devices = {"grid": grid(), "roof": pv([0, 24, 0, 0]), "cars": deferrable(40, 30, ["00:00", "04:00"])}
    assert ruled(devices, 4)["cars.electricity_kw"] == [-10, -24, -3, -3]


def test_a_genset_covers_an_outage_of_the_grid():
    outage = {"start": "2024-06-03 01:00", "duration": "1h"}
    flows = ruled({"grid": grid(0.1, outages=[outage]), **genset(), "house": load(30)})
    assert flows["genset.electricity_kw"] == [0, 30, 0]


def in_real_time(devices, forecast_kw, hours=1, **controller):
    forecast = {name: {"type": "replay", "values": kw} for name, kw in forecast_kw.items()}
    return ruled(devices, hours, forecast=forecast, controller={"real_time": True, **controller})


def test_in_real_time_the_battery_comes_before_the_grid_whatever_was_forecast():
    devices = {"grid": grid(export_kw=50), "roof": pv([30, 0]), "house": load(10), "battery": storage(final_kwh=0)}
    flows = in_real_time(devices, {"roof": [0, 40]}, 2)
    assert (flows["battery.electricity_kw"], flows["grid.electricity_kw"]) == ([-20, 10], [0, 0])


def test_real_time_moves_a_running_unit_but_starts_and_stops_none():
    devices = {"grid": grid(1, export_kw=50), **genset(), "house": load([50, 50, 5])}
    flows = in_real_time(devices, {"house": [0, 30, 30]}, 3, load_reserve=0)
    assert (flows["genset.electricity_kw"], flows["grid.electricity_kw"]) == ([0, 50, 20], [50, 0, -15])


def test_real_time_works_around_a_device_that_keeps_its_set_point():
    batteries = {"held": storage(100, 50, final_kwh=0, real_time=False), "free": storage(100, 50, final_kwh=0)}
    flows = in_real_time({"grid": grid(), "house": load(30), **batteries}, {"house": 10})
    # The two share the 10 kW that were expected.
    assert (flows["held.electricity_kw"], flows["free.electricity_kw"]) == ([5], [25])


def hybrid(sun_kw, demand_kw, inverter_kw=10, **battery):
    return {
        "grid": grid(export_kw=50, sell_price=0.1),
        "house": load(demand_kw),
        "inverter": {"type": "inverter", "dc": "dc", "max_kw": inverter_kw, "efficiency": 0.8},
        "roof": pv(sun_kw, carrier="dc"),
        "battery": storage(20, carrier="dc", **battery),
    }


def test_the_priorities_hold_across_an_inverter():
    # The house takes 5 kW of DC and the battery 20. The inverter's last 6 kW are sold, and 7.5 kW are curtailed.
    flows = ruled(hybrid([40, 0, 0], [4, 12, 12]))
    assert flows["roof.dc_kw"] == [32.5, 0, 0]
    assert flows["battery.dc_kw"] == [-20, 12.5, 7.5]
    assert flows["grid.electricity_kw"] == [-6, 2, 6]


def test_a_battery_is_filled_through_its_inverter_in_time_for_its_final_level():
    flows = ruled(hybrid([0] * 4, 0, final_kwh=16), 4)
    # With three quarters of 8 kW to come in each later step, it may lack 18, 12, 6 and 0 kWh.
    assert flows["battery.energy_kwh"] == [0, 4, 10, 16]


def test_a_building_and_vehicles_are_supplied_as_they_look_after_themselves():
    building = {"type": "building", "capacity_kwh_per_k": 5, "loss_kw_per_k": 1, "outdoor_c": 0, "initial_c": 20}
    building |= {"min_c": 20, "max_c": 24, "heat_kw": 50, "discomfort_price": 1}
    session = {"arrive": "2024-06-03 01:00", "depart": "2024-06-03 03:00", "energy_kwh": 30}
    cars = {"type": "vehicles", "max_kw": 25, "sessions": [session]}
    flows = ruled(
        {
            **genset(),
            "rooms": building,
            "boiler": converter("gas", {"heat": 1}, min_kw=5),
            "cars": cars,
            "battery": storage(),
        }
    )
    assert (flows["boiler.heat_kw"], flows["cars.electricity_kw"]) == ([20, 20, 20], [0, -25, -5])


def test_a_reserve_is_spent_only_in_an_outage():
    outage = {"start": "2024-06-03 02:00", "duration": "1h", "announced": False}
    battery = storage(100, 50, reserve_kwh=35, final_kwh=0)
    flows = ruled({"grid": grid(outages=[outage]), "house": load(10), "battery": battery}, 4)
    assert flows["battery.electricity_kw"] == [10, 5, 10, 0]


def test_a_battery_that_only_the_sun_may_fill_is_not_drained_before_a_dark_end():
    devices = {
        "grid": grid(),
        "house": load(10),
        "roof": pv([0] * 3),
        "battery": storage(100, 50, charge_own_only=True),
    }
    assert ruled(devices)["battery.electricity_kw"] == [0, 0, 0]


def test_generation_is_not_run_at_a_loss():
    # It costs 0.2 a kWh: more than a sale brings, and in the second hour more than the grid.
    devices = {"grid": grid([0.3, 0.1], export_kw=50, sell_price=0.05), "house": load(10), "roof": pv(30, om_price=0.2)}
    assert ruled(devices, 2)["roof.electricity_kw"] == [10, 0]


def test_a_battery_does_not_count_on_a_connection_that_ramps_too_slowly():
    slow = grid(ramp_kw_per_hour=10, initial_kw=0)
    flows = ruled({"grid": slow, "house": load(20), "battery": storage(100, 25, final_kwh=0)})
    assert flows["unserved.electricity_kw"] == [0, 0, 0]


@pytest.mark.parametrize("seed", [*range(9), 53])
@pytest.mark.parametrize("equipment", [False, True])
def test_with_enough_supply_the_plant_does_just_what_the_rules_expect(seed, equipment):
    scenario = random_site(seed, equipment=equipment)
    scenario["devices"] |= {"mains": grid(1), "boiler": converter("gas", {"heat": 0.8})}
    result = hubloop.run(scenario, "rules")
    assert result.summary["unserved_steps"] == 0
    for column in result.plan:
        # A device in an outage has no plan.
        assert result.plan[column].fillna(0).tolist() == pytest.approx(result.timeseries[column].tolist(), abs=1e-4)


def test_day_ahead_plans_at_each_local_midnight():
    forecast = {"house": {"type": "replay", "values": 10}}
    scenario = site({"grid": grid(), "house": load(10)}, 40, start="2024-10-26 18:00", forecast=forecast)
    result = hubloop.run(scenario | {"controller": {"horizon": "8h"}}, "day-ahead")
    # The second day has 25 hours.
    assert result.forecasts.groupby("issued").size().tolist() == [8, 25, 9]
    assert result.summary["solves"]["count"] == 3


def test_day_ahead_leaves_an_error_to_the_hub_where_mpc_plans_again():
    # The sun of the first hour is not foreseen, and the hub stores it. Only a new plan then stops buying.
    devices = {"grid": grid([0.3, 0.1, 0.5]), "roof": pv([10, 0, 0]), "house": load([0, 0, 10]), "battery": storage()}
    scenario = site(devices, forecast={"roof": {"type": "replay", "values": 0}})
    costs = [hubloop.run(scenario, name).summary["total_cost"] for name in ("day-ahead", "mpc")]
    assert costs == pytest.approx([1, 0])
