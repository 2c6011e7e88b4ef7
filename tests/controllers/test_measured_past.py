"""A user's controller and forecast model get the same measured past as the built-in ones."""

import numpy as np
import pandas as pd
import pytest
from sites import grid, load, pv, site, storage

import hubloop

# Twenty days before the run, and its two.
TIMES = pd.date_range("2024-05-14", periods=22 * 24, freq="1h", tz="Europe/Brussels")
DEMAND_KW, SUN_KW, PRICES = (pd.Series(row, TIMES) for row in np.random.default_rng(0).uniform(1, 9, (3, TIMES.size)))


def two_days(forecast, version=2):
    devices = {"grid": grid(PRICES / 20, demand_charge=5), "house": load(DEMAND_KW), "roof": pv(SUN_KW)}
    return site(devices | {"battery": storage(20, 10, 5)}, 48, version=version, forecast=forecast)


@pytest.mark.parametrize("version", [1, 2])
def test_a_controller_sees_all_that_was_measured_and_nothing_of_this_step(version):
    seen = {}

    class Watching(hubloop.Controller):
        def decide(self, situation):
            if situation.index == 30:
                seen.update({name: situation.past(name, 600) for name in ("house", "roof", "grid.buy_price")})
            return {}

    forecast = {name: {"type": "persistence"} for name in ("house", "roof")}
    hubloop.run(two_days(forecast | {"grid": {"buy_price": {"type": "persistence"}}}, version), Watching)
    # The roof's is what was available, though some of it was curtailed.
    for name, series in (("house", DEMAND_KW), ("roof", SUN_KW), ("grid.buy_price", PRICES / 20)):
        np.testing.assert_allclose(seen[name], [*[np.nan] * 90, *series[:510]])


def test_a_users_copy_of_history_costs_what_history_does():
    class MeanDay(hubloop.Forecaster):
        def predict(self, first, end, measured):
            return np.append(self.target.past, measured)[-14 * 24 :].reshape(14, 24).mean(axis=0)[: end - first]

    theirs, ours = (hubloop.run(two_days({"house": {"type": model}})).summary for model in (MeanDay, "history"))
    assert theirs["total_cost"] == pytest.approx(ours["total_cost"])
