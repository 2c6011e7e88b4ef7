"""`hubloop.Env`, and the controller that it makes of a policy."""

import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from random_sites import random_site, with_forecast_errors
from sites import grid, load, pv, site, storage

import hubloop
from hubloop.studies.journal import Fingerprint

gymnasium = pytest.importorskip("gymnasium")

WEEKEND_TARIFF = {"calendar": [{"days": ["sat", "sun"], "value": 0.1}, {"value": 0.4}]}


def small(available_kw=(0, 8, 4), **sections):
    devices = {
        "grid": grid([0.1, 0.5, 0.4]),
        "roof": pv(list(available_kw), 10),
        "house": load(6),
        "battery": storage(15, charge_kw=10, discharge_kw=4),
    }
    return site(devices, **sections)


def play(env, policy, **reset):
    observation, _ = env.reset(**reset)
    observations, rewards, is_over = [observation], [], False
    while not is_over:
        observation, reward, is_over, is_truncated, _ = env.step(policy(observation))
        assert observation in env.observation_space and not is_truncated
        observations.append(observation)
        rewards.append(reward)
    return pd.DataFrame(observations, columns=env.observation_names), rewards


def random_policy(env, seed):
    weights = np.random.default_rng(seed).normal(size=(*env.action_space.shape, *env.observation_space.shape))
    return lambda observation: np.sin(weights @ observation)


def test_an_episode_by_hand():
    env, actions = hubloop.Env(small(), lookahead="2h"), iter([-0.5, 0, 3])
    assert env.action_names == ["battery.power_kw"]
    seen, rewards = play(env, lambda _: [next(actions)])
    # It charges with half of 10 kW. The hub then stores 2 kW of spare PV, and at last needs only 2 of its 4 kW.
    assert rewards == pytest.approx([-11 * 0.1, 0, 0])
    assert seen["battery.energy_kwh"].tolist() == [0, 5, 7, 5]
    assert seen["grid.electricity_kw"].tolist() == [0, 11, 0, 0]
    assert seen["roof.available_kw[1]"].tolist() == [8, 4, 4, 0]
    assert seen["grid.buy_price[0]"].tolist() == pytest.approx([0.1, 0.5, 0.4, 0])
    assert seen["clock.hours_left"].tolist() == [3, 2, 1, 0]
    assert seen["clock.day_sin"][2] == pytest.approx(0.5)


@pytest.mark.parametrize("seed", range(6))
def test_rewards_are_the_bill_and_a_policy_does_the_same_as_a_controller(seed):
    real_time = bool(seed % 2)
    scenario = with_forecast_errors(random_site(seed, extras=True)) | {"controller": {"real_time": real_time}}
    env = hubloop.Env(scenario, real_time=real_time)
    policy = random_policy(env, seed)
    _, rewards = play(env, policy, seed=seed)
    through_mosaik = hubloop.run(scenario, env.controller(policy), seed)
    assert sum(rewards) == pytest.approx(-through_mosaik.summary["total_cost"], rel=1e-12)
    pd.testing.assert_frame_equal(env.result().timeseries, through_mosaik.timeseries, check_exact=True)


@pytest.mark.parametrize("real_time", [False, True])
def test_it_never_shows_the_true_future(real_time):
    sections = {"forecast": {"roof": {"type": "replay", "values": 5}}, "controller": {"real_time": True}}
    one, other = (
        play(hubloop.Env(small(truth_kw, **sections), real_time=real_time), lambda _: [-0.2])[0]
        for truth_kw in ((0, 8, 4), (0, 8, 9))
    )
    # Only real time measures the last step before it is taken.
    assert (one == other).all(axis="columns").tolist() == [True, True, not real_time, False]


def test_it_passes_gymnasiums_checker_without_a_warning():
    from gymnasium.utils.env_checker import check_env

    env = hubloop.Env(with_forecast_errors(random_site(1, extras=True)))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env, skip_render_check=True)


def by_day():
    devices = {"grid": grid(WEEKEND_TARIFF), "house": load(10), "battery": storage()}
    return hubloop.Env(site(devices, 2), days=("2024-06-07", "2024-06-09"))


def test_episodes_are_drawn_from_the_days_and_a_seed_repeats_them():
    env = by_day()
    drawn = [[env.reset(seed=5)[1], *(env.reset()[1] for _ in range(20))] for _ in range(2)]
    assert drawn[0] == drawn[1]
    assert {info["day"] for info in drawn[0]} == {"2024-06-07", "2024-06-08", "2024-06-09"}
    assert len({info["seed"] for info in drawn[0]}) == 21
    for day, price in (("2024-06-08", 0.1), ("2024-12-02", 0.4)):
        seen, rewards = play(env, lambda _: [0], options={"day": day})
        assert rewards == pytest.approx([-10 * price] * 2) and seen["grid.buy_price[0]"][0] == pytest.approx(price)


@pytest.mark.parametrize("kind", ["SyncVectorEnv", "AsyncVectorEnv"])
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_vector_environments_step_and_reset_by_themselves(kind):
    envs = getattr(gymnasium.vector, kind)([lambda: hubloop.Env(small())] * 2)
    envs.reset(seed=0)
    rewards = [envs.step(np.array([[0], [-1]]))[1] for _ in range(5)]
    envs.close()
    # The fourth call only resets. The second agent charges 10 kWh and then 5, of which PV gives 2.
    np.testing.assert_allclose(rewards, [[-0.6, -1.6], [0, -1.5], [-0.8, -0.8], [0, 0], [-0.6, -1.6]])


def test_misuse_gets_a_clear_error():
    env = hubloop.Env(small())
    with pytest.raises(hubloop.InputError, match="Call `reset` first"):
        env.step([0])
    env.reset()
    for action, message in (([0, 0], r"shape \(2,\).*\(1,\), for battery.power_kw"), ([np.nan], "NaN"), ("x", "'x'")):
        with pytest.raises(hubloop.InputError, match=message):
            env.step(action)
    play(env, lambda _: [0])
    with pytest.raises(hubloop.InputError, match="the episode is over"):
        env.step([0])
    with pytest.raises(hubloop.RunError, match=r"the controller failed at .*the action for battery\.power_kw is NaN"):
        hubloop.run(small(), env.controller(lambda _: [np.nan]))
    with pytest.raises(hubloop.RunError, match="for steps of 60 min"):
        hubloop.run(small(), env.controller(lambda _: [0]), overrides={"time.step": "30min", "time.duration": "90min"})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"actions": {"batery.power_kw": None}}, "Did you mean 'battery'"),
        ({"actions": {"battery.power": None}}, "Did you mean 'power_kw'"),
        ({"actions": {"grid.power_kw": None}}, "needs a range"),
        ({"actions": {"battery.power_kw": (5, -5)}}, "needs a range"),
        ({"overrides": {"devices.battery": None}}, "nothing to decide"),
        ({"lookahead": "25h"}, "controller.horizon"),
        ({"real_time": True}, "Set controller.real_time"),
        ({"days": ("2024-06-09", "2024-06-07")}, "ends before it begins"),
    ],
)
def test_bad_arguments_are_refused(keys, message):
    with pytest.raises(hubloop.InputError, match=message):
        hubloop.Env(small(), **keys)


def test_a_policy_meets_mpc_in_a_study_and_counts_when_one_is_resumed():
    scenario = small(forecast={"roof": {"type": "noisy"}})
    env = hubloop.Env(scenario, actions={"battery.power_kw": (-2, 0)})

    def constant(action):
        return env.controller(lambda _: [action], "constant")

    runs = hubloop.robustness(scenario, ["mpc", constant(-1)], 0.1, 2, workers=1).runs
    # It charges with 2 kW throughout, which in the second hour are PV's surplus.
    assert runs[runs["controller"] == "constant"]["total_cost"].tolist() == pytest.approx([8 * 0.1 + 4 * 0.4] * 2)
    assert Fingerprint(constant(-1)).digest == Fingerprint(constant(-1)).digest != Fingerprint(constant(1)).digest


def test_without_gymnasium_only_making_one_fails():
    program = "import sys; sys.modules['gymnasium'] = None; from hubloop.drivers.env import Env; Env('summer')"
    errors = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr
    assert errors.splitlines()[-1].endswith("pip install 'hubloop[gym]'.")
