"""Vehicles that a plan does not know of: those that come unannounced, and those that stay too long."""

import numpy as np
import pandas as pd
import pytest
from sites import grid, load, site, storage

import hubloop
from hubloop.runtime.registry import CONTROLLERS
from hubloop.studies.journal import Fingerprint

# `sdp` takes no vehicles.
BLIND = [name for name in CONTROLLERS if name not in ("optimal", "sdp")]


def session(arrive, depart, energy_kwh, stated=None, day=3):
    times = {"arrive": arrive, "depart": depart} | ({"stated_depart": stated} if stated else {})
    return {key: f"2024-06-{day:02d} {clock}" for key, clock in times.items()} | {"energy_kwh": energy_kwh}


def car_park(sessions, price, version=2, controller=None, others=None, **keys):
    cars = {"type": "vehicles", "sessions": sessions, "max_kw": 10, "announced": False, **keys}
    devices = {"grid": grid(price), "cars": cars, **(others or {})}
    return site(devices, len(price), version=version, controller=controller or {})


def draws_kw(result):
    return (-result.timeseries["cars.electricity_kw"]).tolist()


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("controller", ["mpc", "stochastic", "p-efficient"])
def test_a_planner_schedules_a_vehicle_from_its_arrival_on(controller, version):
    result = hubloop.run(car_park([session("01:00", "04:00", 15)], [0.05, 0.5, 0.2, 0.1], version), controller)
    assert draws_kw(result) == pytest.approx([0, 0, 5, 10])


@pytest.mark.parametrize(
    ("keys", "expected_kw"),
    [
        ({}, [0, 0, 5, 10]),
        ({"every": "4h"}, [0, 0, 5, 10]),
        ({"type": "stochastic"}, [0, 0, 5, 10]),
        # These learn of it at the next plan or never, and until then its charger does not wait.
        ({"real_time": False}, [0, 5, 0, 10]),
        ({"measurement_delay": "1h"}, [0, 5, 0, 10]),
        ({"type": "day-ahead"}, [0, 5, 10, 0]),
        ({"type": "rules"}, [0, 5, 10, 0]),
        ({"type": "optimal"}, [0, 0, 5, 10]),
    ],
)
def test_a_vehicle_that_comes_between_plans_is_scheduled_in_real_time_or_charged_at_once(keys, expected_kw):
    result = hubloop.run(car_park([session("01:30", "04:00", 15)], [0.05, 0.5, 0.2, 0.1], controller=keys))
    assert draws_kw(result) == pytest.approx(expected_kw)
    assert result.summary["clipped_setpoints"] == 0


@pytest.mark.parametrize("keys", [{"type": "day-ahead"}, {"every": "4h"}, {"every": "4h", "real_time": False}])
def test_an_overdue_vehicle_is_charged_at_once_beside_one_that_keeps_its_schedule(keys):
    sessions = [session("00:00", "04:00", 25, stated="01:00"), session("00:00", "04:00", 4)]
    result = hubloop.run(car_park(sessions, [0.3, 0.3, 0.3, 0.1], controller=keys, announced=True))
    assert draws_kw(result) == pytest.approx([10, 10, 5, 4])


def test_a_planner_expects_yesterdays_arrival_again():
    # The battery is filled for the car only if it came the day before, too.
    def cost(days):
        sessions = [session("01:00", "02:00", 5, day=day) for day in days]
        return hubloop.run(car_park(sessions, [0.1, 0.5], others={"battery": storage(10, 0)})).summary["total_cost"]

    assert (cost([3]), cost([2, 3])) == pytest.approx((5 * 0.5, 5 * 0.1))


def test_a_controller_is_shown_only_the_sessions_that_have_begun():
    seen = []

    class Watcher(hubloop.Controller):
        def decide(self, situation):
            seen.append([len(self.site.devices["cars"].sessions), len(situation.site.devices["cars"].sessions)])
            seen[-1].append(situation.state["cars"]["place_1_needs_kwh"])
            return {}

        def revise(self, situation, setpoints):
            seen[-1].append(len(situation.site.devices["cars"].sessions))
            return setpoints

    hubloop.run(car_park([session("01:00", "04:00", 25), session("02:30", "04:00", 5)], [0.2] * 4), Watcher)
    assert seen == [[0, 0, 0, 0], [0, 1, 25, 1], [0, 1, 15, 2], [0, 2, 5, 2]]


def two_mornings(controller, last_session):
    sessions = [session("02:10", "09:00", 30, day=day) | {"spare_kwh": 5} for day in (2, 3)]
    others = {"house": load(4), "battery": storage(20, 5, 10)}
    keys = {"paths": 3, "samples": 4, "step": "1h", "horizon": "4h"}
    scenario = car_park([*sessions, last_session], [0] * 10, 2, keys, others, total_kw=12, discharge_kw=3)
    scenario["devices"]["grid"] = grid({"daily": {"00:00": 0.1, "04:00": 0.4, "07:00": 0.2}}, demand_charge=1)
    overrides = {"time.step": "30min", "forecast": {"house": {"type": "replay", "values": 3, "sigma": 0.1}}}
    return hubloop.run(scenario, controller, overrides=overrides).timeseries.filter(regex="_kw$")


@pytest.mark.parametrize("controller", BLIND)
def test_no_controller_peeks_at_an_arrival(controller):
    first = two_mornings(controller, session("05:00", "07:00", 20))
    second = two_mornings(controller, session("06:30", "08:00", 3))
    shared = first.columns.intersection(second.columns)
    assert np.array_equal(first[shared][:10], second[shared][:10])
    assert not np.allclose(first[shared][10:11], second[shared][10:11])


def test_this_comparison_catches_the_optimum():
    first, second = (two_mornings("optimal", session("05:00", "07:00", kwh)) for kwh in (20, 1))
    assert not np.allclose(first["grid.electricity_kw"][:10], second["grid.electricity_kw"][:10])


def test_explain_puts_the_regret_down_to_the_surprise():
    scenario = car_park([session("01:00", "02:00", 5)], [0.1, 0.5], others={"battery": storage(10, 0)})
    parts = hubloop.explain(scenario, workers=1).summary["regret_parts"]
    assert parts["surprises.cars"] == pytest.approx(5 * (0.5 - 0.1))


def test_a_model_cannot_announce_them():
    with pytest.raises(hubloop.InputError, match="cannot be misjudged"):
        hubloop.load(car_park([session("01:00", "02:00", 5)], [0.1, 0.5], model={"announced": True}))


@pytest.fixture
def depot():
    """One vehicle comes on 3 June, three on the 4th, two on the 5th and four on the 6th."""
    pytest.importorskip("gymnasium")
    days = [3, 4, 4, 4, 5, 5, 6, 6, 6, 6]
    return car_park(pd.DataFrame([session("01:00", "03:00", day, day=day) for day in days]), [0] * 4, discharge_kw=2)


def test_an_environment_observes_and_steers_the_vehicles_of_its_fullest_day(depot):
    depot["devices"]["grid"] = grid(0.2)
    env = hubloop.Env(depot, days=("2024-06-03", "2024-06-05"))
    env.reset(options={"day": "2024-06-04"})
    observed = dict(zip(env.observation_names, env.step([0])[0], strict=True))
    assert [observed[f"cars.place_{place}_needs_kwh"] for place in (1, 2, 3)] == [4, 4, 4]
    # Half of three chargers' 10 kW covers all 12 kWh.
    assert env.step([0.5])[1] == pytest.approx(-12 * 0.2)
    with pytest.warns(UserWarning, match="more vehicles at once"):
        env.reset(options={"day": "2024-06-06"})


def test_a_place_that_a_day_lacks_takes_no_action(depot):
    depot["devices"]["grid"] = grid(0.2)
    actions = {"cars.place_1_kw": (0, 10), "cars.place_3_kw": (0, 10)}
    env = hubloop.Env(depot, days=("2024-06-03", "2024-06-05"), actions=actions)
    env.reset(options={"day": "2024-06-03"})
    assert [env.step([1, 1])[1] for _ in range(2)] == pytest.approx([0, -3 * 0.2])


def test_gymnasium_can_make_an_environment_with_its_render_mode():
    gymnasium = pytest.importorskip("gymnasium")
    spec = gymnasium.envs.registration.EnvSpec("Site-v0", "hubloop:Env")
    scenario = car_park([session("00:00", "02:00", 5)], [0.1, 0.5])
    env = gymnasium.make(spec, scenario=scenario, render_mode=None)
    env.reset(seed=0)
    assert env.step(np.ones(1, np.float32))[1] == pytest.approx(-5 * 0.1)
    with pytest.raises(hubloop.InputError, match="nothing is rendered"):
        hubloop.Env(scenario, render_mode="human")


def test_the_block_agrees_with_the_physics_whatever_controllers_are_told():
    sessions = [session("00:30", "05:00", 12, stated="02:00") | {"spare_kwh": 8}, session("01:00", "06:00", 9)]
    scenario = car_park(sessions, [0.2] * 6, total_kw=12, min_kw=2, discharge_kw=5, discharge_efficiency=0.9)
    assert hubloop.check(scenario).faults == []


def test_a_run_leaves_the_scenario_as_it_was_so_that_a_study_can_resume():
    scenario = hubloop.load(car_park([session("00:30", "02:00", 5)], [0.1, 0.5], total_kw=8, discharge_kw=2))
    before = Fingerprint(scenario).digest
    hubloop.run(scenario)
    assert Fingerprint(scenario).digest == before
