"""The hourly re-planned day in PyPSA, on HiGHS. The network is built once and solved over the hours left."""

from typing import Any

import pandas as pd
import pypsa
from peer_day import Day, Levels, main

AMPLE = 1e5


def build(day: Day) -> Any:
    network, steps = pypsa.Network(snapshots=range(day["steps"])), day["steps"]
    network.add("Bus", [f"bus {carrier}" for carrier in day["carriers"]])

    def store(name: str, bus: str, into: dict[str, Any], out_of: dict[str, Any], **keys: Any) -> None:
        network.add("Bus", f"inside {name}")
        network.add("Store", name, bus=f"inside {name}", e_nom=1, **keys)
        network.add("Link", f"into {name}", bus0=bus, bus1=f"inside {name}", p_nom=1, **into)
        network.add("Link", f"out of {name}", bus0=f"inside {name}", bus1=bus, p_nom=1, **out_of)

    for name, own in day["devices"].items():
        bus = f"bus {own.get('carrier')}"
        if own["type"] == "connection":
            network.add("Generator", name, bus=bus, p_nom=own["import_kw"], marginal_cost=pd.Series(own["buy_price"]))
        elif own["type"] == "pv":
            network.add("Generator", name, bus=bus, p_nom=1, p_max_pu=pd.Series(own["available_kw"]))
        elif own["type"] == "load":
            network.add("Load", name, bus=bus, p_set=pd.Series(own["demand_kw"]))
            up, down = (
                {"p_max_pu": pd.Series(own["movable_kw"]), "marginal_cost": own[f"{way}_price"]}
                for way in ("up", "down")
            )
            uneven_kwh = pd.Series([AMPLE] * (steps - 1) + [0])
            store(name, bus, up, down, e_max_pu=uneven_kwh, e_min_pu=-uneven_kwh)
        elif own["type"] == "converter":
            ports: dict[str, Any] = {}
            for number, (carrier, factor) in enumerate(own["outputs"].items(), 1):
                ports |= {f"bus{number}": f"bus {carrier}", "efficiency" + (str(number) if number > 1 else ""): factor}
            network.add("Link", name, bus0=f"bus {own['input']}", p_nom=own["max_kw"] / ports["efficiency"], **ports)
        else:
            into = {"p_max_pu": own["charge_kw"], "efficiency": own["charge_efficiency"]}
            out_of = {
                "p_max_pu": own["discharge_kw"] / own["discharge_efficiency"],
                "efficiency": own["discharge_efficiency"],
            }
            least_kwh = pd.Series([own["min_kwh"]] * (steps - 1) + [own["initial_kwh"]])
            store(
                name, bus, into, out_of, e_max_pu=own["max_kwh"], e_min_pu=least_kwh, standing_loss=own["loss_per_hour"]
            )
    return network


def run_day(day: Day, levels: Levels) -> float:
    network = build(day)
    for hour in range(day["steps"]):
        # PyPSA takes no standing loss from the initial energy.
        network.stores["e_initial"] = pd.Series(levels) * (1 - network.stores["standing_loss"])
        network.optimize(network.snapshots[hour:], io_api="direct", solver_options={"output_flag": False})
        levels = network.stores_t.e.loc[hour].to_dict()
    bought = network.generators_t.p * network.get_switchable_as_dense("Generator", "marginal_cost")
    return float(bought.sum().sum() + (network.links_t.p0 * network.links["marginal_cost"]).sum().sum())


if __name__ == "__main__":
    main(run_day, pypsa.__version__)
