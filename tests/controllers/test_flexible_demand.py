"""Real time steers vehicles, deferrable loads and buildings. All worked out by hand."""

import pytest
from sites import converter, deferrable, grid, load, pv, site

import hubloop

PLANNERS = ["mpc", "stochastic", "p-efficient"]
KINDS = ["vehicles", "vehicles with min_kw", "deferrable", "building"]


def told(values):
    return {"type": "replay", "values": values, "sigma": 0}


def flexible(kind, **keys):
    """Devices that need 14 kWh within four hours, at up to 7 kW."""
    if kind == "deferrable":
        return {"taker": deferrable(14, 7, ["00:00", "04:00"], **keys)}
    if kind == "building":
        # It loses no heat, and must be 2 K warmer by the last hour's end.
        rooms = {"type": "building", "capacity_kwh_per_k": 7, "loss_kw_per_k": 0, "outdoor_c": 0, "initial_c": 18}
        rooms |= {"min_c": [18, 18, 18, 20], "max_c": 20, "heat_kw": 7, "discomfort_price": 50, **keys}
        return {"taker": rooms, "heater": converter("electricity", {"heat": 1}, 7)}
    sessions = [{"arrive": "2024-06-03 00:00", "depart": "2024-06-03 04:00", "energy_kwh": 14}]
    return {"taker": {"type": "vehicles", "sessions": sessions, "max_kw": 7, "min_kw": 4 * ("min_kw" in kind), **keys}}


def cost(devices, forecast, controller="mpc", version=2, **keys):
    scenario = site(devices, hours=4, version=version, forecast=forecast, controller=keys)
    return hubloop.run(scenario, controller).summary["total_cost"]


def unforeseen_sun(kind, **keys):
    return {"grid": grid([0.3, 0.3, 0.2, 0.2]), "roof": pv([7, 7, 0, 0]), **flexible(kind, **keys)}, {"roof": told(0)}


@pytest.mark.parametrize("controller", PLANNERS)
@pytest.mark.parametrize("kind", KINDS)
def test_it_takes_a_measured_surplus(kind, controller):
    assert cost(*unforeseen_sun(kind), controller) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_it_keeps_its_plan_if_it_takes_no_revision_or_the_file_is_of_version_1(kind):
    assert cost(*unforeseen_sun(kind, real_time=False)) == pytest.approx(14 * 0.2)
    assert cost(*unforeseen_sun(kind), version=1) == pytest.approx(14 * 0.2)


@pytest.mark.parametrize("every", ["1h", "4h"])
@pytest.mark.parametrize("controller", ["mpc", "stochastic"])
@pytest.mark.parametrize("kind", KINDS)
def test_it_gives_way_to_a_paid_peak_and_catches_up(kind, controller, every):
    connection = grid([0.1, 0.1, 0.12, 0.13], demand_charge=[{"price": 10, "paid_kw": 7}])
    devices = {"grid": connection, "house": load([7, 0, 0, 0]), **flexible(kind)}
    assert cost(devices, {"house": told(0)}, controller, every=every) == pytest.approx(7 * (0.1 + 0.1 + 0.12))


@pytest.mark.parametrize("kind", KINDS)
def test_it_waits_when_the_promised_sun_fails(kind):
    devices = {"grid": grid([0.5, 0.5, 0.1, 0.1]), "roof": pv(0), **flexible(kind)}
    assert cost(devices, {"roof": told([7, 7, 0, 0])}) == pytest.approx(14 * 0.1)


@pytest.mark.parametrize(("real_time", "bought_kwh"), [(True, 0), (False, 7)])
def test_the_rules_give_a_measured_surplus_to_a_deferrable_load(real_time, bought_kwh):
    # At its even pace it takes 3.5 kW in each hour. Exports are allowed, so the hub sends it no more.
    devices = {"grid": grid(0.2, export_kw=10), "roof": pv([7, 7, 0, 0]), **flexible("deferrable", real_time=real_time)}
    assert cost(devices, {"roof": told(0)}, "rules") == pytest.approx(bought_kwh * 0.2)
