"""The controllers on two published control benchmarks, from each benchmark's own download.

python benchmarks/published.py solarhome solarhome-control-bench/data/data_2011-2012.csv
python benchmarks/published.py citylearn citylearn/data/citylearn_challenge_2022_phase_1
python benchmarks/published.py shares citylearn/data/citylearn_challenge_2022_phase_1

docs/benchmarks.md says where to get them.
"""

import argparse
import json
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import hubloop

Scenario = dict[str, Any]

SOLARHOME_DAYS, CITYLEARN_DAYS = 30, 60
# The home's measured 1.04 kW of PV stand for 4 kW.
SOLARHOME_PV_SCALE = 4 / 1.04
HISTORY = {"type": "history"}


def solarhome(path: Path) -> tuple[Scenario, dict[str, Any]]:
    """The scenario, and the benchmark's own forecast: the mean day of the month before the test."""
    table = pd.read_csv(path, index_col=0, parse_dates=True).sort_index().loc["2011-10-29":"2011-12-31"]
    table = table.tz_localize("Australia/Sydney")
    series = {"home": table["GC"], "pv": table["GG"] * SOLARHOME_PV_SCALE}
    forecast = {}
    for name, power_kw in series.items():
        before_kw = power_kw.loc[:"2011-11-28"]
        mean_kw = before_kw.groupby(before_kw.index.strftime("%H:%M")).mean()
        forecast[name] = {"type": "replay", "values": {"daily": mean_kw.to_dict()}}
    devices = {
        "grid": {
            "type": "connection",
            "carrier": "electricity",
            "import_kw": 3,
            "buy_price": {"daily": {"00:00": 0.10, "06:00": 0.20}},
        },
        "pv": {"type": "pv", "rated_kw": 4, "available_kw": series["pv"]},
        "home": {"type": "load", "carrier": "electricity", "demand_kw": series["home"]},
        "battery": {"type": "storage", "carrier": "electricity", "max_kwh": 8, "initial_kwh": 4, "final_kwh": 0},
    }
    span = {"start": "2011-11-29 00:00", "timezone": "Australia/Sydney", "step": "30min"}
    span["duration"] = f"{SOLARHOME_DAYS}d"
    return {"version": 2, "time": span, "devices": devices, "controller": {"every": "30min"}}, forecast


def compare_on_solarhome(path: Path) -> None:
    scenario, mean_day = solarhome(path)
    history = dict.fromkeys(mean_day, HISTORY)
    runs = {
        "rules": ("rules", mean_day, 2),
        "mpc, the benchmark's forecast": ("mpc", mean_day, 2),
        "mpc, the same in version 1": ("mpc", mean_day, 1),
        "mpc, history": ("mpc", history, 2),
        "stochastic, history": ("stochastic", history, 2),
        "sdp": ("sdp", history, 2),
    }
    for label, (controller, forecast, version) in runs.items():
        began = time.process_time()
        summary = hubloop.run(scenario | {"forecast": forecast, "version": version}, controller).summary
        cost, optimum = (summary[key] / SOLARHOME_DAYS for key in ("total_cost", "optimal_cost"))
        print(f"{label:32} {cost:.4f} a day; optimum {optimum:.4f}; {time.process_time() - began:.0f} s", flush=True)


def citylearn(folder: Path, building: int) -> Scenario:
    """CityLearn's battery has an efficiency that varies with power, and it fades. This one has a constant 92 %."""
    name = f"Building_{building}"
    table, prices = (pd.read_csv(folder / f"{stem}.csv")[: CITYLEARN_DAYS * 24] for stem in (name, "pricing"))
    schema = json.loads((folder / "schema.json").read_text(encoding="utf-8"))
    rated_kw = schema["buildings"][name]["pv"]["attributes"]["nominal_power"]
    pv_kw = (table["Solar Generation [W/kW]"] * rated_kw / 1000).tolist()
    devices = {
        "grid": {
            "type": "connection",
            "carrier": "electricity",
            "export_kw": 20,
            "buy_price": prices["Electricity Pricing [$/kWh]"].tolist(),
        },
        "pv": {"type": "pv", "rated_kw": rated_kw, "available_kw": pv_kw},
        "home": {
            "type": "load",
            "carrier": "electricity",
            "demand_kw": table["Equipment Electric Power [kWh]"].tolist(),
        },
        "battery": {
            "type": "storage",
            "carrier": "electricity",
            "max_kwh": 6.4,
            "initial_kwh": 0,
            "charge_kw": 5,
            "discharge_kw": 5,
            "charge_efficiency": 0.92,
            "discharge_efficiency": 0.92,
        },
    }
    # The rows follow the local clock, which UTC stands in for.
    span = {"start": "2016-07-31 23:00", "timezone": "UTC", "duration": f"{CITYLEARN_DAYS}d", "step": "1h"}
    forecast = dict.fromkeys(("pv", "home"), HISTORY | {"correct": True})
    return {"version": 2, "time": span, "devices": devices, "forecast": forecast}


def compare_on_citylearn(folder: Path) -> None:
    runs = {"rules": ("rules", 2), "mpc in version 1": ("mpc", 1), "mpc": ("mpc", 2), "stochastic": ("stochastic", 2)}
    for building in range(1, 6):
        scenario = citylearn(folder, building)
        summaries = {
            label: hubloop.run(scenario | {"version": version}, controller).summary
            for label, (controller, version) in runs.items()
        }
        regrets = "; ".join(f"{label} {summary['regret']:.1f}" for label, summary in summaries.items())
        print(f"building {building}: optimum {summaries['mpc']['optimal_cost']:.1f}; regret of {regrets}", flush=True)


def measured(folder: Path, buildings: range) -> dict[str, pd.Series]:
    """The whole year's price, and the summed load and PV of these buildings, by their paths in `block`."""
    schema = json.loads((folder / "schema.json").read_text(encoding="utf-8"))["buildings"]
    times = pd.date_range("2016-07-31 23:00", periods=8760, freq="1h", tz="UTC")
    load_kw = pv_kw = pd.Series(0.0, times)
    for name in (f"Building_{building}" for building in buildings):
        table = pd.read_csv(folder / f"{name}.csv").set_index(times)
        load_kw = load_kw + table["Equipment Electric Power [kWh]"]
        pv_kw = pv_kw + table["Solar Generation [W/kW]"] * schema[name]["pv"]["attributes"]["nominal_power"] / 1000
    price = pd.read_csv(folder / "pricing.csv").set_index(times)["Electricity Pricing [$/kWh]"]
    return {"devices.homes.demand_kw": load_kw, "devices.roofs.available_kw": pv_kw, "devices.grid.buy_price": price}


def print_shares(label: str, scenario: str, cases: list[dict[str, Any]], controllers: list[str], delay: str) -> None:
    """The share of foresight's gain over `rules`, from the summed costs. `rules` has the same delay."""

    def regrets(controller: str) -> np.ndarray:
        keys = {"controller.measurement_delay": delay, "controller.slack": "without" not in controller}
        runs = (hubloop.run(scenario, controller.split()[0], overrides=case | keys) for case in cases)
        return np.array([run.summary["regret"] for run in runs])

    gains = regrets("rules")
    for controller in controllers:
        won = gains - regrets(controller)
        shares = f"{won.sum() / gains.sum():.2f}; case by case {won.round(1)} of {gains.round(1)}"
        print(f"{label}, delay {delay}, {controller}: {shares}", flush=True)


def compare_shares(folder: Path) -> None:
    """On months that no setting was chosen on."""
    months = [{"time.start": f"2017-{month:02}-01 00:00", "time.duration": "31d"} for month in (1, 3, 5)]
    blocks = [measured(folder, range(1, 6)) | month for month in [*months, months[0] | {"time.start": "2016-12-01"}]]
    battery = {"max_kwh": 6.4, "initial_kwh": 0, "charge_kw": 5, "discharge_kw": 5}
    home = {f"devices.battery.{key}": value for key, value in battery.items()}
    home |= {"devices.grid.demand_charge": 0, "devices.roofs.rated_kw": 5, "time.duration": "14d"}
    # Building 1 in February, building 2 in March, and so on.
    homes = [measured(folder, range(n, n + 1)) | home | {"time.start": f"2017-{n + 1:02}-01"} for n in range(1, 6)]
    print_shares("five homes", "block", blocks, ["mpc", "sdp", "mpc without slack"], "0h")
    print_shares("single homes", "block", homes, ["mpc", "sdp"], "0h")
    print_shares("five homes", "block", blocks, ["mpc", "sdp"], "1h")
    print_shares("single homes", "block", homes, ["mpc", "sdp"], "1h")


if __name__ == "__main__":
    comparisons = {"solarhome": compare_on_solarhome, "citylearn": compare_on_citylearn, "shares": compare_shares}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("benchmark", choices=comparisons)
    parser.add_argument("path", type=Path)
    arguments = parser.parse_args()
    comparisons[arguments.benchmark](arguments.path)
