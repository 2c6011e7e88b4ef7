"""Seeded random scenarios.

`extras` adds every capability beyond the basic device keys. `equipment` adds an inverter, a car park, a building and an
appliance, and the keys that limit storage and PV. `combined_site` has both, and rival storages and meters beside them.
`with_surprises` adds all that a controller cannot know.
"""

import copy

import numpy as np
from sites import converter, deferrable, gas, grid, load, pv, site, storage


class Dice:
    def __init__(self, seed, steps):
        self.rng, self.steps = np.random.default_rng(seed), steps

    def number(self, low, high):
        return round(float(self.rng.uniform(low, high)), 3)

    def series(self, low, high):
        return [self.number(low, high) for _ in range(self.steps)]

    def chance(self, probability=0.5):
        return self.rng.random() < probability

    def maybe(self, probability=0.5, **keys):
        return keys if self.chance(probability) else {}


def random_site(seed, extras=False, equipment=False):
    """Eight steps across midnight, with a horizon that covers them."""
    step_min = (60, 30, 15)[seed % 3]
    dice = Dice(seed, steps=8)
    hours = 8 * step_min // 60
    first_hour = 24 - hours // 2
    devices = _basic_devices(dice, f"{first_hour}:00", f"{hours // 2:02d}:00")
    sections = _add_extras(dice, devices, first_hour, step_min) if extras else {}
    if extras and "grid" in devices:
        # From a stream of its own, so that the rest of a site does not depend on it.
        devices["grid"] |= random_tariff(Dice([seed, 1], dice.steps), billing_day=4)
    if equipment:
        _add_equipment(Dice([seed, 2], dice.steps), devices, np.datetime64(f"2024-06-03T{first_hour}:00"), step_min)
    return site(devices, hours, f"{step_min}min", f"2024-06-03 {first_hour}:00", **sections)


def in_either_version(scenario, seed):
    return scenario | {"version": 1 + seed // 2 % 2}


def combined_site(seed):
    """Keys that other keys may trip over, each from a stream of its own."""
    scenario, dice = in_either_version(random_site(seed, seed % 5 < 2, equipment=True), seed), Dice([seed, 3], steps=8)
    devices, number, series, maybe = scenario["devices"], dice.number, dice.series, dice.maybe
    side = "dc" if "inverter" in devices and dice.chance() else "electricity"
    devices |= maybe(spare=_storage(dice, side) | maybe(charge_own_only=True))
    devices |= maybe(0.4, carport=pv(series(0, 30), carrier=side, efficiency=1))
    if "grid" in devices and dice.chance(0.4):
        sales = {"export_kw": number(5, 40), "sell_price": series(0, 0.3), "billing_day": 4} | maybe(
            export_own_only=True
        )
        devices["meter"] = grid(series(-0.05, 0.6), import_kw=number(5, 40), **maybe(0.7, **sales))
    for unit in (devices["chp"], devices["heat_pump"]):
        unit |= maybe(0.4, max_kw=[*(kw * dice.chance(0.85) for kw in series(4, unit["max_kw"])[1:]), unit["max_kw"]])
    if dice.chance(0.3):
        devices["heat_pump"] |= {"min_kw": number(2, 12), "start_cost": number(0, 1), "min_up": "1h", "min_down": "2h"}
    for keys in devices.values():
        keys |= maybe(0.1, real_time=False)
    devices["battery"] |= maybe(0.3, ageing={"cycles": 4000, "calendar_years": 15})
    if dice.chance():
        losses = maybe(discharge_efficiency=number(0.7, 1), wear_price=number(0, 0.05))
        devices["cars"] |= {"discharge_kw": number(2, 11), **losses}
        for session in devices["cars"]["sessions"]:
            session |= maybe(0.8, spare_kwh=number(0, 20))
    devices |= maybe(0.2, flat=load({"profile": "household", "annual_kwh": number(2e4, 8e4)}))
    if "grid" in devices and "meter" not in devices and dice.chance(0.4):
        devices["grid"] |= random_market(dice, devices["grid"])
    return scenario


def _basic_devices(dice, opens, closes):
    number, series, maybe = dice.number, dice.series, dice.maybe
    response = maybe(shift={"share": number(0, 0.3), "up_price": number(0, 0.1), "down_price": number(0, 0.1)})
    response = response or maybe(curtail={"share": number(0, 0.3), "price": number(0.2, 1)})
    on_off = maybe(min_kw=number(5, 15), start_cost=number(0, 5), min_up="1h", min_down="2h")
    devices = {
        "gas": gas(number(0.03, 0.2)),
        "roof": pv(series(0, 80), efficiency=number(0.9, 1), om_price=number(0, 0.02)),
        "plugs": load(series(15, 70), **response),
        "heating": load(series(10, 50), "heat"),
        "chp": converter(
            "gas", {"electricity": number(0.25, 0.4), "heat": series(0.3, 0.5)}, number(20, 50),
            om_price=number(0, 0.03), **on_off, **maybe(ramp_kw_per_hour=number(10, 40)),
        ),
        "heat_pump": converter("electricity", {"heat": series(2, 4)}, number(15, 60)),
        "battery": _storage(dice, "electricity"),
    }  # fmt: skip
    if dice.chance(0.85):
        devices["grid"] = grid(
            series(-0.1 if dice.chance(0.3) else 0.1, 0.6), import_kw=number(30, 150),
            **maybe(export_kw=number(10, 80), sell_price=series(-0.05, 0.3)),
            **maybe(0.3, import_efficiency=number(0.85, 1)), **maybe(0.3, demand_charge=number(0.1, 2)),
        )  # fmt: skip
    if dice.chance():
        devices["tank"] = _storage(dice, "heat")
    if dice.chance():
        devices["fleet"] = deferrable(number(10, 30), number(10, 25), [opens, closes])
    return devices


def _storage(dice, carrier):
    number, max_kwh = dice.number, dice.number(30, 100)
    return storage(
        max_kwh, number(12, max_kwh), number(10, 40), carrier, min_kwh=number(0, 10), loss_per_hour=number(0, 0.02),
        **dice.maybe(0.8, charge_efficiency=number(0.8, 1), discharge_efficiency=number(0.8, 1)),
        **dice.maybe(wear_price=number(0, 0.03)), **dice.maybe(final_kwh=number(0, max_kwh)),
    )  # fmt: skip


def _add_extras(dice, devices, first_hour, step_min):
    number, series = dice.number, dice.series

    def maybe(**keys):
        return dice.maybe(0.35, **keys)

    plugs, chp = devices["plugs"], devices["chp"]
    plugs |= maybe(shift={"up_share": series(0, 0.3), "down_share": series(0, 0.3), "up_price": number(0, 0.1)})
    plugs |= maybe(curtail={"share": number(0, 0.3), "price": number(0.2, 1)}) | maybe(revenue_price=series(0, 0.4))
    if plugs.get("curtail", {}).get("share", 0) > 0.2:
        plugs["curtail"]["min_share"] = 0.05
    plugs |= maybe(replace={"carrier": "heat", "share": number(0, 0.3), "factor": number(0.8, 1.2), "price": 0.02})
    if dice.chance():
        matrix = {"night": {"night": -0.5, "day": 0.1}, "day": {"day": -0.8, "night": 0.2}}
        plugs["tariff"] = {"price": series(0.2, 0.5), "reference_price": 0.4}
        plugs["elasticity"] = {"share": number(0, 1), "periods": {"00:30": "night", "23:30": "day"}, "matrix": matrix}
        plugs |= dice.maybe(satisfaction={"use": number(0.85, 1), "bill": number(0.9, 1.1)})
    devices["heating"] |= maybe(revenue_price=number(0, 0.3))
    chp |= maybe(part_load={"electricity": {0.3: number(0.7, 0.9), 0.7: number(0.95, 1.05), 1: 1}})
    chp |= dice.maybe(0.2, follows="heating") | {"emissions": {"co2": 0.2, "nox": number(0, 0.001)}}
    devices["heat_pump"] |= maybe(outputs={"heat": {"temperature_c": series(-10, 15), "curve": {-7: 2, 7: 3.8}}})
    for name in {"battery", "tank"} & devices.keys():
        devices[name]["min_kwh"] *= name == "battery"
    for name in ("battery", "tank"):
        devices.get(name, {}).update(
            maybe(standby_kw=number(0, 3)) | maybe(min_charge_kw=5, min_discharge_kw=4) | maybe(final_exact=True)
        )
    devices.get("fleet", {}).update(maybe(min_kw=1) | maybe(defer_price=number(0, 0.1)))
    devices.get("grid", {}).update(maybe(ramp_kw_per_hour=number(40, 90)) | {"emissions": {"co2": series(0.1, 0.6)}})
    if dice.chance():
        name = str(dice.rng.choice([name for name in devices if name != "gas"]))
        start = np.datetime64(f"2024-06-03T{first_hour}:00") + int(dice.rng.integers(0, 6)) * step_min
        devices[name]["outages"] = [{"start": str(start), "duration": f"{2 * step_min}min"}]
    return {"emissions": {"co2": maybe(price=number(0, 0.3)) | maybe(cap_kg=number(20, 150))}}


def _add_equipment(dice, devices, start, step_min):
    number, series, maybe, run_min = dice.number, dice.series, dice.maybe, dice.steps * step_min

    def minute(low, high):
        return int(dice.rng.integers(low, high))

    def session():
        arrive = start + minute(-step_min, run_min - step_min)
        times = {"arrive": arrive, "depart": arrive + minute(step_min + 1, run_min)}
        return {key: str(time) for key, time in times.items()} | {"energy_kwh": number(1, run_min / 12)}

    battery = devices["battery"]
    battery |= maybe(reserve_kwh=series(0, battery["max_kwh"]) if dice.chance() else number(0, battery["max_kwh"]))
    battery |= maybe(0.25, charge_own_only=True)
    if dice.chance(0.25):
        del battery["charge_kw"], battery["discharge_kw"]
    devices["roof"] |= maybe(0.25, curtailable=False)
    added = {
        "cars": {"type": "vehicles", "sessions": [session() for _ in range(4)], "max_kw": number(7, 22)}
        | maybe(total_kw=number(8, 30)) | maybe(0.3, min_kw=number(1, 6)),
        "rooms": {
            "type": "building", "capacity_kwh_per_k": number(3, 20), "loss_kw_per_k": number(0.2, 2),
            "outdoor_c": series(-5, 35), "gains_kw": series(0, 15), "initial_c": number(18, 24),
            "min_c": series(17, 21), "max_c": number(21, 25), "heat_kw": number(5, 40),
            "discomfort_price": number(0.5, 20),
            **maybe(mass={"capacity_kwh_per_k": number(20, 90), "coupling_kw_per_k": number(1, 9)}),
        },
        "kiln": {
            "type": "appliance", "programme_kw": [number(0, 25) for _ in range(3)],
            "programme_step": f"{minute(5, step_min + 5)}min",
            "window": [str(start + minute(low, low + run_min // 4))[-5:] for low in (0, run_min * 3 // 4)],
        },
    }  # fmt: skip
    if dice.chance():
        added["rooms"]["cooling_kw"] = number(5, 30)
        added["chiller"] = converter("electricity", {"cooling": number(2, 4)}, number(5, 30))
    if dice.chance(0.7):
        added["inverter"] = {"type": "inverter", "dc": "dc", "max_kw": number(15, 70), "efficiency": number(0.85, 1)}
        for name in (("roof",), ("battery",), ("roof", "battery"))[minute(0, 3)]:
            devices[name]["carrier"] = "dc"
    devices |= added
    if dice.chance():
        name = str(dice.rng.choice([*added, *{"grid"} & devices.keys()]))
        devices[name]["outages"] = [{"start": str(start + minute(0, 6) * step_min), "duration": f"{2 * step_min}min"}]


def random_tariff(dice, billing_day, probability=0.35):
    """A connection's keys beyond prices per kWh."""
    number = dice.number

    def maybe(**keys):
        return dice.maybe(probability, **keys)

    def demand_charge():
        keys = maybe(during=[int(dice.chance(0.7)) for _ in range(dice.steps)]) | maybe(paid_kw=number(0, 10))
        keys |= maybe(interval=str(dice.rng.choice(["15min", "30min", "60min"]))) | maybe(ratchet=number(0.3, 1))
        tiers = [{"above_kw": number(0, 15), "surcharge": number(-0.2, 0.5)}]
        return {"price": number(0.2, 1)} | keys | dice.maybe(0.3, tiers=tiers)

    tiers = [{"above_kwh": number(0, 30), "surcharge": number(-0.05, 0.1)} for _ in range(2)]
    keys = {"billing_day": billing_day} | maybe(standing_charge=number(0, 5)) | maybe(tiers=tiers)
    keys |= maybe(demand_charge=[demand_charge(), demand_charge()]) | maybe(excess_export_fee=number(0, 0.2))
    keys |= maybe(export_own_only=True) | maybe(export_kw=dice.series(0, 60))
    return keys | dice.maybe(0.35, import_kw=dice.series(30, 150))


def random_market(dice, connection):
    """A connection's keys for a day-ahead market on which no deviation pays."""
    prices = np.broadcast_arrays(connection["buy_price"], connection.get("sell_price", 0), np.zeros(dice.steps))[:2]
    short_price, long_price = np.max(prices, axis=0) + dice.series(0, 0.3), np.min(prices, axis=0) - dice.series(0, 0.3)
    gate = str(dice.rng.choice(["12:00", "23:10", "24:00"]))
    return {"commit_by": gate, "short_price": short_price.tolist(), "long_price": long_price.tolist()}


def with_forecast_errors(scenario, sigma=0.2):
    noisy = {"type": "noisy", "sigma": sigma}
    return {**scenario, "forecast": {"roof": noisy, "plugs": noisy, "heating": noisy}}


def with_surprises(scenario, seed):
    """Forecast errors, wrong models, unannounced events, breakdowns and delays."""
    scenario, dice = copy.deepcopy(with_forecast_errors(scenario)), Dice([seed, 4], steps=8)
    devices, maybe, step_min = scenario["devices"], dice.maybe, int(scenario["time"]["step"].removesuffix("min"))

    def spell():
        return {"start": f"{dice.rng.integers(0, 6) * step_min}min", "duration": f"{2 * step_min}min"}

    for keys in devices.values():
        for outage in keys.get("outages", ()):
            outage["announced"] = bool(dice.chance())
        keys |= maybe(0.08, faults=[{"type": str(dice.rng.choice(["stuck", "frozen"])), **spell()}])
        keys |= maybe(0.05, command_delay=f"{step_min}min")
    devices["cars"] |= maybe(0.3, announced=False)
    devices["heat_pump"] |= maybe(0.2, model={"max_kw": dice.series(12, 60)})
    devices["rooms"] |= maybe(0.2, model={"loss_kw_per_k": dice.number(0.2, 2)})
    controller = {"horizon": ("24h", "2h")[seed % 2], "paths": 3, "samples": 6} | maybe(
        0.25, reserve={"generation": 0.5, "load": 0.1}
    )
    controller |= maybe(0.2, outages=[spell()], **maybe(fallback="rules")) | maybe(0.25, step="1h")
    controller |= maybe(0.3 * (scenario["version"] == 2), measurement_delay=f"{step_min}min")
    return scenario | {"controller": controller}
