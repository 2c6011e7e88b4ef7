"""PV and battery for a year of `home`, sized in closed loop on two workers.

python benchmarks/sizing.py
python benchmarks/sizing.py --out study   # keeps the report, and resumes
"""

import argparse
import os

import hubloop

YEAR = {
    "time.start": "2023-01-01 00:00",
    "time.duration": "365d",
    "economics": {"years": 20, "interest": 0.04},
    "devices.roof.available_kw": None,
    "devices.roof.available_per_kw": {"file": "weather.csv", "column": "pv"},
    "devices.roof.investment": {"per": {"rated_kw": 1100}, "lifetime_years": 25, "upkeep": 0.01},
    **dict.fromkeys(f"devices.battery.{key}" for key in ("initial_kwh", "charge_kw", "discharge_kw")),
    "devices.battery.initial_share": 0.2,
    "devices.battery.c_rate": 0.4,
    "devices.battery.ageing": {"cycles": 6000, "calendar_years": 40},
    "devices.battery.investment": {"per": {"max_kwh": 350}, "lifetime_years": 15},
}
RANGES = {"devices.roof.rated_kw": (0, 15), "devices.battery.max_kwh": (0, 25)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--controller", default="mpc")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--out")
    options = parser.parse_args()
    began = os.times()
    study = hubloop.size(
        "home", RANGES, options.controller, workers=options.workers, out=options.out, overrides=YEAR, progress=True
    )
    *cpu_s, wall_s = (after - before for before, after in zip(began, os.times(), strict=True))
    print(study.runs.round(2).to_string(), study.summary["conclusion"], sep="\n")
    print(f"{len(study.runs)} closed-loop years in {wall_s:.0f} s, with {sum(cpu_s):.0f} s of CPU")
