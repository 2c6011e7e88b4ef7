"""Places and tiers count towards the size of the whole site, however they are spread over its devices."""

import pytest
from sites import grid, site

import hubloop
from hubloop.core import fields

SESSION = {"arrive": "2024-06-03 00:00", "depart": "2024-06-03 05:00", "energy_kwh": 5}
SIX_SERIES = {
    "sessions": {"type": "vehicles", "max_kw": 11, "sessions": [SESSION] * 6, "model": {"max_kw": 7}},
    "tiers": grid(tiers=[{"above_kwh": kwh, "surcharge": 0.01} for kwh in range(1, 7)]),
    "demand_charge": grid(demand_charge=[{"price": 1, "tiers": [{"above_kw": 5, "surcharge": 1}]}] * 3),
}


@pytest.mark.parametrize("key", SIX_SERIES)
def test_devices_that_fit_one_by_one_are_refused_together(key, monkeypatch):
    monkeypatch.setattr(fields, "MOST_DEVICE_STEPS", 150)

    def site_of(count):
        return site({"meter": grid(), **{f"unit_{number}": SIX_SERIES[key] for number in range(count)}}, hours=10)

    # Three devices and twelve series, in ten steps.
    assert len(hubloop.load(site_of(2)).devices) == 3
    with pytest.raises(hubloop.InputError, match=rf"devices.unit_1.{key}.* 16 devices, places and tiers in 10 steps"):
        hubloop.load(site_of(3))
