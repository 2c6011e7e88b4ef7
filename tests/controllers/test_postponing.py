"""Of purchases that cost the same, a planner in real time makes the later one. All worked out by hand."""

import pytest
from sites import grid, load, pv, site, storage

import hubloop


def home(prices, sun_kw):
    """The house needs 6 kWh in the last hour, and the forecast has no sun."""
    devices = {"grid": grid(prices), "roof": pv(sun_kw), "house": load([0, 0, 0, 6]), "battery": storage(6, 0)}
    return site(devices, hours=4, version=2, forecast={"roof": {"type": "replay", "values": 0, "sigma": 0}})


def bought_kw(scenario):
    return hubloop.run(scenario).timeseries["grid.electricity_kw"].tolist()


def test_the_battery_is_filled_in_the_last_of_the_cheap_hours():
    assert bought_kw(home([0.1, 0.1, 0.1, 0.5], 0)) == pytest.approx([0, 0, 6, 0])


def test_waiting_leaves_room_for_sun_that_was_not_forecast():
    assert bought_kw(home([0.1, 0.1, 0.1, 0.5], [0, 6, 0, 0])) == pytest.approx([0, 0, 0, 0])


def test_a_price_that_is_lower_by_a_thousandth_is_not_passed_over():
    assert bought_kw(home([0.0999, 0.1, 0.1, 0.5], 0)) == pytest.approx([6, 0, 0, 0])


def test_with_nothing_to_learn_the_battery_is_filled_at_once():
    assert bought_kw(home([0.1, 0.1, 0.1, 0.5], 0) | {"forecast": {}}) == pytest.approx([6, 0, 0, 0])
