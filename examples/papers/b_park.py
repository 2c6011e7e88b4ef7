"""Paper B: the park islanded, on a flat tariff, and on time-of-use prices that its load answers."""

from common import bundled, options, print_survival, print_table

import hubloop

NO_RESPONSE = {"devices.park.elasticity": None}
FLAT = {**NO_RESPONSE, "devices.grid.buy_price": 0.9, "devices.park.tariff.price": 0.9}
CASES = {
    "islanded": {**FLAT, "devices.grid.import_kw": 0, "devices.grid.export_kw": 0},
    "flat tariff": FLAT,
    # Not in the paper. It parts the tariff's effect from the response's.
    "time-of-use": NO_RESPONSE,
    "time-of-use with response": {},
}


def main() -> None:
    given = options(__doc__)
    cases = {label: hubloop.load(bundled("park", given), overrides=changes) for label, changes in CASES.items()}
    costs, loads = [], []
    for label, scenario in cases.items():
        result = hubloop.run(scenario, "optimal")
        summary, draw_kw = result.summary, -result.timeseries["park.electricity_kw"]
        bill, satisfaction = summary["costs"], summary["satisfaction"]
        traded = (summary["import_kwh"], summary["export_kwh"])
        by_rules = hubloop.run(scenario, "rules").summary["total_cost"]
        total, emissions = summary["total_cost"], bill["emissions"]
        costs.append((label, total - emissions, emissions, total, *traded, by_rules))
        indices = (f"{satisfaction[index]:.3f}" for index in ("use", "bill"))
        loads.append(
            (label, draw_kw.max(), draw_kw.min(), draw_kw.max() - draw_kw.min(), 24 * draw_kw.mean(), *indices)
        )
    header = ["Case", "Running cost", "Pollutant cost", "Total", "Bought, kWh", "Sold, kWh", "Total under `rules`"]
    print_table("With perfect foresight", header, costs)
    header = ["Case", "Peak, kW", "Valley, kW", "Gap, kW", "Energy, kWh", "Satisfaction with use", "With the bill"]
    print_table("The load", header, loads[1:])
    steps = [("islanded", "flat tariff"), ("flat tariff", "time-of-use with response")]
    print_survival(cases, [*steps, ("time-of-use", "time-of-use with response")], given)


if __name__ == "__main__":
    main()
