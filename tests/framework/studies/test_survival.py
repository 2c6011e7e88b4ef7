"""The hours that a site survives from each step, against plain loops and small cases worked by hand."""

import pandas as pd
import pytest
from random_sites import combined_site
from sites import converter, deferrable, gas, grid, load, pv, site, storage
from typer.testing import CliRunner

import hubloop
from hubloop.cli.app import app

RESERVES = {"devices.battery.reserve_kwh": [0, 4]}


def hours(devices, run_h=2, step="1h", **options):
    scenario = site({"grid": grid(), **devices}, run_h, step) | {"version": 2}
    return hubloop.survival(scenario, **({"up_to": "24h"} | options)).runs["survived_h"].tolist()


def full_battery(energy_kwh, **keys):
    """Its wear keeps it full while the grid is there."""
    return storage(energy_kwh, energy_kwh, wear_price=1, **keys)


@pytest.mark.parametrize(("critical", "reserve_kwh"), [(1, None), (0.6, 5)])
def test_home_survives_as_long_as_a_plain_loop_over_the_run_s_levels_says(critical, reserve_kwh):
    overrides = {"time.start": "2023-04-06 00:00", "time.duration": "4d", "devices.battery.reserve_kwh": reserve_kwh}
    series = hubloop.run("home", seed=3, overrides=overrides).timeseries
    surplus_kw = (series["roof.available_kw"] + critical * series["house.electricity_kw"]).tolist()
    expected = []
    for start, level_kwh in enumerate([2, *series["battery.energy_kwh"][:-1]]):
        for lasted in range(73):
            kw = surplus_kw[(start + lasted) % 96]
            level_kwh = min(level_kwh + 0.95 * min(kw, 4), 10) if kw > 0 else level_kwh + kw / 0.95
            if level_kwh < -1e-6:
                break
        expected.append(lasted)
    runs = hubloop.survival("home", seed=3, critical=critical, overrides=overrides).runs
    assert runs["survived_h"].tolist() == expected and len(set(expected)) > 10
    assert runs["start"].tolist() == [moment.isoformat() for moment in series.index]


def test_series_wrap_round_and_only_whole_steps_count():
    """The quarter hours take 1, 2, 3 and 4 kWh. From the first, 12.5 kWh last for 1 + 2 + 3 + 4 + 1."""
    devices = {"shop": load([4, 8, 12, 16]), "battery": full_battery(12.5)}
    assert hours(devices, 1, "15min") == [1.25, 1.25, 1, 1]
    assert hours(devices, 1, "15min", every="30min", up_to="1h") == [1, 1]


GENSET = {
    "fuel": storage(40, 40, carrier="diesel", final_kwh=0),
    "genset": converter("diesel", {"electricity": 0.25}, 8, om_price=5),
}
HEAT_PUMP = {"rooms": load(3, "heat"), "pump": converter("electricity", {"heat": 3}), "battery": full_battery(12)}
BOILER = {"rooms": load(3, "heat"), "boiler": converter("gas", {"heat": 1}), "gas": gas()}


@pytest.mark.parametrize(
    ("devices", "options", "expected"),
    [
        # The fuel gives 10 kWh, and the battery 6, its reserve included.
        (GENSET | {"battery": full_battery(6, reserve_kwh=6)}, {}, 8),
        (GENSET | {"battery": full_battery(6, min_kwh=4)}, {}, 6),
        # It cannot run below 5 kW, so with nothing to take the rest, it burns the fuel in 2 h.
        (GENSET | {"genset": GENSET["genset"] | {"min_kw": 5}}, {}, 2),
        # A genset of 1 kW needs the battery beside it from the start.
        ({"gas": gas(), "genset": converter("gas", {"electricity": 0.25}, 1), "battery": full_battery(6)}, {}, 6),
        # The heat pump takes 1 kW more, whatever the critical share.
        (HEAT_PUMP, {}, 4),
        (HEAT_PUMP, {"critical": 0.5}, 6),
        # Without gas the tank is all the heat there is, and electricity never fails.
        (BOILER | {"tank": full_battery(10, carrier="heat")}, {"device": "gas"}, 3),
        ({"pool": deferrable(24, 1, ["00:00", "24:00"]), "battery": full_battery(12)}, {"critical": 0.5}, 12),
        ({"second": grid(0.2, commit_by="12:00"), "roof": pv(2)}, {}, 24),
        ({"second": grid(0.2)}, {}, 0),
    ],
)  # fmt: skip
def test_a_shop_of_2_kw_lasts_as_worked_by_hand(devices, options, expected):
    assert hours({"shop": load(2), **devices}, **options) == [expected] * 2


def test_a_genset_that_has_just_stopped_cannot_start_again_at_once():
    """It runs in the dear first hour, and must then rest for two."""
    genset = converter("gas", {"electricity": 0.4}, 8, min_kw=1, min_down="2h")
    devices = {"grid": grid([5, 0.1, 0.1, 0.1]), "shop": load(2), "gas": gas(), "genset": genset}
    assert hours(devices, 4) == [24, 24, 0, 24]


def test_the_island_s_rules_do_not_see_a_forecast_series_coming():
    """Knowing of the 5 kW, they would keep the battery for it. Measuring 1 kW, they use it up first."""
    devices = {"grid": grid(), "shop": load([1, 1, 5]), "battery": full_battery(2), "gas": gas(1)}
    scenario = site(devices | {"genset": converter("gas", {"electricity": 0.4}, 3)})
    forecast = {"forecast": {"shop": {"type": "replay", "values": [1, 1, 5]}}}
    found = [hubloop.survival(one, up_to="3h").runs["survived_h"][0] for one in (scenario, scenario | forecast)]
    assert found == [3, 2]


@pytest.mark.parametrize("seed", range(4))
def test_a_start_s_hours_do_not_depend_on_the_other_starts(seed):
    scenario = combined_site(seed)
    scenario["devices"].setdefault("grid", grid())
    every = f"{3 * pd.Timedelta(scenario['time']['step']).seconds}s"
    each, some = (hubloop.survival(scenario, "rules", up_to="4h", critical=0.3, every=e).runs for e in (None, every))
    assert each["survived_h"][::3].tolist() == some["survived_h"].tolist()


def test_the_command_shows_what_a_reserve_buys_and_costs(tmp_path):
    words = ["survival", "home", "--vary", "devices.battery.reserve_kwh=0,4", "--workers", "1", "--out", str(tmp_path)]
    printed = CliRunner().invoke(app, words)
    study = hubloop.read(tmp_path)
    plain, reserved = study.summary["variants"]
    costs = [
        hubloop.run("home", overrides={"devices.battery.reserve_kwh": kwh}).summary["total_cost"] for kwh in (0, 4)
    ]
    assert [plain["total_cost"], reserved["total_cost"]] == pytest.approx(costs)
    assert f"costs {costs[1] - costs[0]:.2f} EUR more" in printed.stdout and reserved["mean_h"] > plain["mean_h"]
    survived_h = study.runs["survived_h"][:24]
    assert plain["chance"] == pytest.approx([(survived_h >= duration_h).mean() for duration_h in range(73)])
    assert list(study.plot("chance").data[0].y) == pytest.approx([100 * chance for chance in plain["chance"]])
    assert list(study.plot("map.1").data[0].z[0]) == survived_h.tolist()
    assert hubloop.survival("home", vary=RESERVES, out=tmp_path).runs.equals(study.runs)
    with pytest.raises(hubloop.InputError, match="a different study"):
        hubloop.survival("home", vary=RESERVES, critical=0.5, out=tmp_path)


@pytest.mark.parametrize(
    ("scenario", "options", "message"),
    [
        ("island", {}, "has no electricity connection to cut"),
        ("home", {"device": "gird"}, "Did you mean 'grid'"),
        ("home", {"up_to": "90min"}, "up_to.*whole number of steps"),
        ("home", {"every": 3}, "every.*not a duration"),
        ("home", {"critical": 50}, "critical.*share from 0 to 1"),
        ("home", {"vary": RESERVES | {"name": ["a"]}}, "vary.*one path"),
    ],
)
def test_a_study_that_cannot_be_done_is_refused(scenario, options, message):
    with pytest.raises(hubloop.InputError, match=message):
        hubloop.survival(scenario, **options)


@pytest.mark.parametrize(("critical", "expected"), [(1, 3), (0.5, 6)])
def test_a_vehicle_carries_the_shop_at_any_critical_share(critical, expected):
    sessions = [{"arrive": "2024-06-03 00:00", "depart": "2024-06-03 08:00", "energy_kwh": 1, "spare_kwh": 6}]
    cars = {"type": "vehicles", "max_kw": 5, "discharge_kw": 5, "sessions": sessions}
    assert hours({"shop": load(2), "cars": cars}, 8, critical=critical, every="8h") == [expected]
