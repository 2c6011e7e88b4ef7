"""In every section of a scenario, a misspelt key is refused with the key that was meant, and never passed over."""

import copy

import pytest
from sites import converter, deferrable, grid, load, pv, site, storage

import hubloop

SESSION = {"arrive": "2024-06-03 08:00", "depart": "2024-06-03 12:00", "energy_kwh": 5}
SOUND = site(
    {
        "grid": grid(
            {"daily": {"00:00": 0.2, "07:00": 0.3}},
            demand_charge=[{"price": 10}],
            tiers=[{"above_kwh": 100, "surcharge": 0.1}],
            emissions={"co2": 0.3},
            outages=[{"start": "2024-06-03 14:00", "duration": "1h"}],
        ),
        "roof": pv(5, carrier="dc", investment={"per": {"rated_kw": 900}, "lifetime_years": 20}),
        "hybrid": {"type": "inverter", "dc": "dc", "max_kw": 10},
        "plugs": load(
            5,
            shift={"share": 0.1},
            curtail={"share": 0.1},
            replace={"carrier": "heat", "share": 0.1, "factor": 1},
            tariff={"reference_price": 0.3},
        ),
        "pool": deferrable(4, 2, ["08:00", "18:00"]),
        "pump": converter("electricity", {"heat": {"temperature_c": 5, "curve": {-7: 2.2, 7: 3.8}}}),
        "battery": storage(model={"max_kwh": 90}),
        "tank": {
            "type": "storage",
            "carrier": "heat",
            "initial_kwh": 0,
            "tank": {"volume_m3": 1, "hot_c": 60, "cold_c": 40},
        },
        "cars": {"type": "vehicles", "max_kw": 11, "sessions": [SESSION]},
        "washer": {"type": "appliance", "programme_kw": [2, 1], "window": ["08:00", "18:00"]},
        "rooms": {
            "type": "building",
            "capacity_kwh_per_k": 5,
            "loss_kw_per_k": 0.2,
            "outdoor_c": 5,
            "initial_c": 20,
            "heat_kw": 8,
            "min_c": 20,
            "max_c": 24,
            "discomfort_price": 1,
            "mass": {"capacity_kwh_per_k": 20, "coupling_kw_per_k": 1},
        },
    },
    hours=24,
    currency="EUR",
    controller={"horizon": "12h", "reserve": {"generation": 0.1}},
    forecast={"roof": {"type": "noisy", "sigma": 0.1}},
    network={"transformer": "0.25 MVA 20/0.4 kV", "cable": "NAYY 4x150 SE", "length_km": 0.1},
    emissions={"co2": {"price": 0.1}},
    hub={"shortage": ["storage"]},
)
KEYS = """
currency  time.timezone  controller.horizon  controller.reserve.generation  forecast.roof.sigma  network.length_km
penalties.unserved  emissions.co2.price  hub.shortage
devices.grid.buy_price  devices.grid.buy_price.daily  devices.grid.demand_charge.0.price  devices.grid.tiers.0.above_kwh
devices.grid.outages.0.duration  devices.roof.rated_kw  devices.roof.investment.lifetime_years
devices.roof.investment.per.rated_kw  devices.hybrid.max_kw  devices.plugs.demand_kw  devices.plugs.shift.share
devices.plugs.curtail.share  devices.plugs.replace.factor  devices.plugs.tariff.reference_price  devices.pool.window
devices.pump.outputs  devices.pump.outputs.heat.curve  devices.battery.initial_kwh
devices.battery.model.max_kwh
devices.tank.tank.volume_m3  devices.cars.max_kw  devices.cars.sessions.0.depart  devices.washer.programme_kw
devices.rooms.discomfort_price  devices.rooms.mass.coupling_kw_per_k
""".split()  # noqa: SIM905


def test_the_site_is_sound_before_a_key_is_misspelt():
    assert len(hubloop.load(SOUND).devices) == 11


@pytest.mark.parametrize("path", KEYS)
def test_a_misspelt_key_is_refused_with_the_key_that_was_meant(path):
    *sections, key = path.split(".")
    section = scenario = copy.deepcopy(SOUND)
    for name in sections:
        section = section[int(name) if name.isdecimal() else name]
    misspelt = key[:2] + key[1:]
    section[misspelt] = section.pop(key)

    with pytest.raises(hubloop.InputError) as caught:
        hubloop.load(scenario)

    remedies = {problem.key: problem.remedy for problem in caught.value.problems}
    assert remedies[".".join([*sections, misspelt])] == f"Did you mean {key!r}?"
