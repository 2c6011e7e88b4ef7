"""What a day-ahead commitment costs: in time, and in money on `trader` or on recorded data. See docs/market.md.

python benchmarks/market.py speed
python benchmarks/market.py trader
python benchmarks/market.py recorded FILE...    # columns time, pv_measured, pv_day_ahead, price and imbalance_price
"""

import argparse
import time
from pathlib import Path

import pandas as pd

import hubloop

NO_MARKET = {f"devices.grid.{key}": None for key in ("commit_by", "short_price", "long_price")}
HOME_MARKET = {"devices.grid.commit_by": "12:00", "devices.grid.short_price": 0.5, "devices.grid.long_price": 0.02}


def speed() -> None:
    """The best of three runs each, timed in turn."""
    print("| Run | Without, CPU seconds | With a commitment | Ratio |\n|---|--:|--:|--:|")
    for name, controller, days, without, committing in (
        ("trader", "mpc", 14, NO_MARKET, {}),
        ("home", "mpc", 14, {}, HOME_MARKET),
        ("trader", "stochastic", 7, NO_MARKET, {}),
    ):
        pair = [hubloop.load(name, overrides=keys | {"time.duration": f"{days}d"}) for keys in (without, committing)]
        times_s = [[cpu_s(scenario, controller) for scenario in pair] for _ in range(3)]
        plain_s, market_s = map(min, zip(*times_s, strict=True))
        print(f"| `{name}`, {days} days, `{controller}` | {plain_s:.2f} | {market_s:.2f} | {market_s / plain_s:.2f} |")


def cpu_s(scenario: hubloop.Scenario, controller: str) -> float:
    began = time.process_time()
    hubloop.run(scenario, controller)
    return time.process_time() - began


def trader() -> None:
    print("| Battery | Controller | Earned | With foresight | Regret |\n|---|---|--:|--:|--:|")
    for battery, changes in (("None", {"devices.battery": None}), ("500 kWh", {})):
        for controller in ("mpc", "stochastic"):
            summary = hubloop.run("trader", controller, overrides=changes | {"time.duration": "31d"}).summary
            figures = (-summary["total_cost"], -summary["optimal_cost"], summary["regret"])
            print(f"| {battery} | `{controller}` | {' | '.join(f'{figure:,.0f}' for figure in figures)} |", flush=True)


def recorded(files: list[Path]) -> None:
    """1 kW of PV that cannot be curtailed sells its forecast, under one imbalance price for both directions."""
    data = pd.concat([pd.read_csv(file, index_col="time", parse_dates=True) for file in files], axis=1, join="inner")
    grid = {"type": "connection", "carrier": "electricity", "export_kw": 1, "commit_by": "12:00"}
    grid |= dict.fromkeys(("buy_price", "sell_price"), data["price"])
    grid |= dict.fromkeys(("short_price", "long_price"), data["imbalance_price"])
    scenario = {
        "version": 2,
        "time": {"start": data.index[0], "timezone": "Europe/Brussels", "duration": f"{len(data)}h", "step": "1h"},
        "devices": {
            "grid": grid,
            "roof": {"type": "pv", "rated_kw": 1, "available_kw": data["pv_measured"], "curtailable": False},
        },
        "forecast": {"roof": {"type": "replay", "values": data["pv_day_ahead"]}},
    }
    summary = hubloop.run(scenario).summary
    by_hand = ((data["pv_day_ahead"] - data["pv_measured"]) * (data["imbalance_price"] - data["price"])).sum()
    print(f"Regret {summary['regret']:.4f} of {-summary['optimal_cost']:.4f}; with pandas alone {by_hand:.4f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["speed", "trader", "recorded"])
    parser.add_argument("files", nargs="*", type=Path)
    arguments = parser.parse_args()
    {"speed": speed, "trader": trader, "recorded": lambda: recorded(arguments.files)}[arguments.part]()
