"""Times awkward prices, long runs and large sites in turn with an earlier release, and prints a Markdown table.

python -m venv earlier && earlier/bin/pip install "git+file://$PWD@7ebc41f"
python benchmarks/awkward.py --release earlier/bin/python negative park

Each measurement is one call in a new process, after a short run that loads the libraries. It includes the optimum.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import hubloop

Figures = dict[str, Any]
YEAR = {"time.start": "2023-01-01 00:00", "time.duration": "365d"}
NEGATIVE_NOON = {
    "devices.grid.buy_price": {"daily": {"00:00": 0.16, "07:00": 0.34, "11:00": -0.05, "15:00": 0.34, "23:00": 0.16}},
    "devices.grid.sell_price": {"daily": {"00:00": 0.06, "11:00": -0.06, "15:00": 0.06}},
}


def run(scenario: str, overrides: dict[str, Any], controller: str = "mpc") -> Figures:
    summary = hubloop.run(scenario, controller, overrides=overrides).summary
    return {"regret": summary["regret"], "optimal_cost": summary["optimal_cost"], "gap": summary["optimum"]["gap"]}


def sizes() -> Figures:
    """Returns the sums over eight sizes of the battery. Time grows with the days, so 45 stand for a year."""
    span = YEAR | {"time.duration": "45d"}
    runs = hubloop.sweep("home", {"devices.battery.max_kwh": range(4, 20, 2)}, overrides=span, workers=1).runs
    return {
        "regret": runs["regret"].sum(),
        "optimal_cost": runs["optimal_cost"].sum(),
        "gap": runs["optimum.gap"].max(),
    }


def hybrids(count: int, controller: str) -> Figures:
    """Runs so many homes behind one meter, each with PV and a battery with a reserve behind its own inverter."""
    home = hubloop.load("home").document.values["devices"]
    devices = {"grid": home["grid"] | {"import_kw": 9 * count, "export_kw": 4 * count}}
    for number in range(count):
        devices[f"house_{number}"] = home["house"]
        devices[f"roof_{number}"] = home["roof"] | {"carrier": f"dc_{number}"}
        devices[f"battery_{number}"] = home["battery"] | {"carrier": f"dc_{number}", "reserve_kwh": 2}
        devices[f"inverter_{number}"] = {"type": "inverter", "dc": f"dc_{number}", "max_kw": 5, "efficiency": 0.97}
    return run("home", {"devices": devices, "forecast": {"roof_0": {"type": "noisy", "sigma": 0.12}}}, controller)


WORK = {
    "home-14d": partial(run, "home", {"time.duration": "14d"}),
    "negative": partial(run, "home", {"time.duration": "14d", **NEGATIVE_NOON}),
    "home-7d": partial(run, "home", {"time.duration": "7d"}),
    "feed-in": partial(run, "home", {"time.duration": "7d", "devices.grid.sell_price": 0.2}),
    "park": partial(run, "park", {}),
    "street": partial(run, "street", {"time.duration": "7d"}),
    "year": partial(run, "home", YEAR),
    "sizes": sizes,
    **{f"{name}-{count}": partial(hybrids, count, name) for name in ("mpc", "rules") for count in (4, 40)},
}


def measure(name: str) -> Figures:
    hubloop.run("summer", overrides={"time.duration": "2h"})
    began = time.process_time()
    figures = WORK[name]()
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    return figures | {"cpu_s": time.process_time() - began, "peak_mb": peak_mb}


def measured_by(python: str, name: str) -> Figures:
    figures: Figures = json.loads(subprocess.check_output([python, __file__, "--here", name]))
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("work", nargs="*", default=list(WORK), help=f"some of: {', '.join(WORK)}")
    parser.add_argument("--release", help="a Python that has the earlier release")
    parser.add_argument("--keep", type=Path, help="a JSON file that keeps the release's figures, which are slow to get")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here:
        print(json.dumps(measure(options.work[0])))
        return
    kept = json.loads(options.keep.read_text()) if options.keep and options.keep.exists() else {}
    print("| Work | Version | CPU, s | Memory, MB | Regret | Optimum | Gap, % |\n|---|---|--:|--:|--:|--:|--:|")
    for name in options.work:
        if options.release and name not in kept:
            kept[name] = measured_by(options.release, name)
            if options.keep:
                options.keep.write_text(json.dumps(kept, indent=1))
        for version, found in (("release", kept.get(name)), ("now", measured_by(sys.executable, name))):
            if found:
                numbers = f"{found['regret']:.4f} | {found['optimal_cost']:.5f} | {100 * found['gap']:.2g}"
                print(f"| {name} | {version} | {found['cpu_s']:.2f} | {found['peak_mb']:.0f} | {numbers} |", flush=True)


if __name__ == "__main__":
    main()
