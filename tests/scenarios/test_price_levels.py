"""Prices from a file without a unit, which may be per MWh or in cents."""

import pytest
from sites import grid, load, site

import hubloop
from hubloop.scenarios.series.describe import describe


@pytest.mark.parametrize(
    ("name", "prices", "keys", "currency", "is_warned"),
    [
        ("price", [80, -5, 120], {}, "EUR", True),
        ("price", [28, 31, 30], {}, "GBP", True),
        ("price", [80, 90, 120], {"scale": 1.21}, "EUR", True),
        ("price", [450, 500, 620], {}, "SEK", True),
        ("price", [9000, 12000, 15000], {}, "JPY", True),
        ("price", [0.2, 9, 0.3], {}, "EUR", False),
        ("price", [80, 90, 120], {"scale": 0.001}, "EUR", False),
        ("price", [80, 90, 120], {"scale": 1}, "EUR", False),
        ("price", [28, 31, 30], {}, "JPY", False),
        ("price (NT$/kWh)", [4, 5, 6], {}, "NT$", False),
    ],
)
def test_a_price_that_no_kwh_has_is_warned_of(tmp_path, name, prices, keys, currency, is_warned):
    (path := tmp_path / "prices.csv").write_text("\n".join([name, *map(str, prices)]))
    price = {"file": str(path), "start": "2024-06-13 00:00", "interval": "1h", **keys}
    scenario = site({"grid": grid(buy_price=price), "plugs": load([1] * 3)}, start="2024-06-13 00:00")
    warnings = hubloop.load(scenario | {"currency": currency}).warnings
    assert any("`scale: 0.001` for prices per MWh" in text for text in warnings) == is_warned


def test_inspect_leaves_the_scale_of_such_a_price_open(tmp_path):
    (path := tmp_path / "prices.csv").write_text("time,price\n2024-06-13 00:00,80\n2024-06-13 01:00,90")
    assert [choice["entry"]["scale"] for choice in describe({"file": str(path)})["choices"]] == [0.001, 0.01, 1]
