"""Papers C and D: joint against separate operation, the responsive share, the two tariffs, and final prices."""

from typing import Any

from common import bundled, options, print_survival, print_table

import hubloop

LOADS = ("plugs", "heating")
SHARES = (0, 0.1, 0.2, 0.5, 1)
TIME_OF_USE = 7 * [0.1014] + 11 * [0.117] + 4 * [0.13] + 2 * [0.1014]
# Made up, a value an hour, with the same mean as the time-of-use tariff.
REAL_TIME = [
    0.097, 0.093, 0.090, 0.089, 0.091, 0.098, 0.107, 0.119, 0.125, 0.122, 0.117, 0.113,
    0.110, 0.109, 0.112, 0.118, 0.126, 0.135, 0.144, 0.141, 0.131, 0.121, 0.1106, 0.101,
]  # fmt: skip


def at_share(share: float) -> dict[str, Any]:
    return {f"devices.{name}.elasticity.share": share for name in LOADS}


def on_tariff(hub: hubloop.Scenario, prices: list[float], answers_final_price: bool) -> hubloop.Scenario:
    price = {"daily": {f"{hour:02}:00": value for hour, value in enumerate(prices)}}
    changes: dict[str, Any] = {"devices.grid.buy_price": price, "devices.grid.sell_price": price}
    if answers_final_price:
        changes["devices.plugs.tariff.reference_price"] = price
    else:
        changes["devices.plugs.tariff"] = {"price": price, "reference_price": sum(prices) / 24}
        changes["devices.heating.tariff.price"] = 0.07
    return hubloop.load(hub, overrides=changes)


def print_shares(title: str, tariffs: dict[str, hubloop.Scenario]) -> None:
    rows, fixed_points = [], []
    for share in SHARES:
        row: list[str | float] = [f"{100 * share:.0f}"]
        for scenario in tariffs.values():
            result = hubloop.run(scenario, "optimal", overrides=at_share(share))
            power_kw, heat_kw = -result.timeseries["plugs.electricity_kw"], -result.timeseries["heating.heat_kw"]
            day_kwh = 24 * (power_kw + heat_kw).mean()
            row += [result.summary["total_cost"], f"{power_kw.mean() / power_kw.max():.4f}", f"{day_kwh:,.0f}"]
            fixed_points.append(result.summary["final_price"])
        rows.append(row)
    header = [text for label in tariffs for text in (f"{label}: cost", "Load factor", "Demand, kWh")]
    print_table(title, ["Responsive, %", *header], rows)
    if all(fixed_points):
        settled, worst = sum(own["converged"] for own in fixed_points), max(own["residual"] for own in fixed_points)
        print(f"\nThe final price converged in {settled} of {len(fixed_points)} cases, to within {worst:.1e} a kWh.")


def main() -> None:
    given = options(__doc__)
    hub = bundled("hub", given)
    # As in D's Table 4: cheaper gas and no response. Without the CHP nothing links the carriers.
    joint = hubloop.load(hub, overrides={"devices.gas.buy_price": 0.05, **at_share(0)})
    cases = {"separate": hubloop.load(joint, overrides={"devices.chp": None}), "joint": joint}
    rows = [(label, hubloop.run(case, "optimal").summary["total_cost"]) for label, case in cases.items()]
    print_table("With perfect foresight, and gas at 0.05", ["Operation", "Cost"], rows)

    series = hubloop.run(hub, "optimal").timeseries
    hourly = series[["plugs.tariff_price", "heating.tariff_price"]].groupby(series.index.hour).mean()
    periods = {"00–07": range(7), "07–18": range(7, 18), "18–22": range(18, 22), "22–24": range(22, 24)}
    spans = [
        (label, *(f"{hourly[name][hours].min():.4f} to {hourly[name][hours].max():.4f}" for name in hourly))
        for label, hours in periods.items()
    ]
    print_table("Final energy prices", ["Hours", "Electricity", "Heat"], spans)

    tariffs = {"Time-of-use": TIME_OF_USE, "Real-time": REAL_TIME}
    # The second table is not in the papers. It shows what the final price does to the response.
    for title, is_final in (("Loads answer the final price", True), ("Electric load answers the tariff", False)):
        print_shares(title, {label: on_tariff(hub, prices, is_final) for label, prices in tariffs.items()})

    cases |= {f"{share:.0%} responsive": hubloop.load(hub, overrides=at_share(share)) for share in (0, 1)}
    print_survival(cases, [("separate", "joint"), ("0% responsive", "100% responsive")], given)


if __name__ == "__main__":
    main()
