"""Paper A: the building with and without demand response, in summer and in winter."""

from common import bundled, options, print_survival, print_table

import hubloop

LOADS = {"summer": ("plugs", "heating", "cooling"), "winter": ("plugs", "heating")}


def main() -> None:
    given, cases, rows = options(__doc__), {}, []
    for season, loads in LOADS.items():
        scenario = bundled(season, given)
        rigid = hubloop.load(scenario, overrides={f"devices.{name}.shift": None for name in loads})
        cases |= {f"{season} without": rigid, f"{season} with response": scenario}
    for label, scenario in cases.items():
        summary = hubloop.run(scenario, "optimal").summary
        costs = (summary["costs"]["purchases"], summary["costs"]["demand_response"], summary["total_cost"])
        rows.append((label, *costs, summary["shifted_kwh"], summary["pv_curtailed_kwh"]))
    header = ["Case", "Purchases", "Payments for response", "Total", "Moved, kWh", "PV curtailed, kWh"]
    print_table("With perfect foresight", header, rows)
    print_survival(cases, [(f"{season} without", f"{season} with response") for season in LOADS], given)


if __name__ == "__main__":
    main()
