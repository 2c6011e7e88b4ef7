"""The hourly re-planned day in oemof.solph, on HiGHS."""

from typing import Any

import pandas as pd
import pyomo.environ as pyomo
from oemof import solph
from oemof.solph.components import Converter, GenericStorage, Sink, Source
from peer_day import Day, Levels, main, of_type
from pyomo.contrib.appsi.solvers import Highs


def limited(limit_kw: Any, price: Any = 0) -> Any:
    return solph.Flow(nominal_capacity=1, maximum=limit_kw, variable_costs=price)


def build(day: Day, hour: int, levels: Levels) -> tuple[Any, dict[str, Any]]:
    steps = day["steps"] - hour
    buses = {carrier: solph.Bus(f"bus {carrier}") for carrier in day["carriers"]}
    nodes: dict[str, Any] = {}
    for name, own in of_type(day, "connection").items():
        nodes[name] = Source(name, outputs={buses[own["carrier"]]: limited(own["import_kw"], own["buy_price"][hour:])})
    for name, own in of_type(day, "pv").items():
        nodes[name] = Source(name, outputs={buses[own["carrier"]]: limited(own["available_kw"][hour:])})
    for name, own in of_type(day, "load").items():
        bus, movable_kw = buses[own["carrier"]], own["movable_kw"][hour:]
        nodes[name] = Sink(name, inputs={bus: solph.Flow(nominal_capacity=1, fix=own["demand_kw"][hour:])})
        nodes[f"{name} up"] = Sink(f"{name} up", inputs={bus: limited(movable_kw, own["up_price"])})
        nodes[f"{name} down"] = Source(f"{name} down", outputs={bus: limited(movable_kw, own["down_price"])})
    for name, own in of_type(day, "converter").items():
        first, *others = (buses[carrier] for carrier in own["outputs"])
        nodes[name] = Converter(
            name,
            inputs={buses[own["input"]]: solph.Flow()},
            outputs={first: limited(own["max_kw"]), **{bus: solph.Flow() for bus in others}},
            conversion_factors={buses[carrier]: factor for carrier, factor in own["outputs"].items()},
        )
    for name, own in of_type(day, "storage").items():
        least_kwh = [0, *[own["min_kwh"]] * (steps - 1), own["initial_kwh"]]
        nodes[name] = GenericStorage(
            name,
            inputs={buses[own["carrier"]]: limited(own["charge_kw"])},
            outputs={buses[own["carrier"]]: limited(own["discharge_kw"])},
            nominal_capacity=own["max_kwh"],
            initial_storage_level=min(max(levels[name] / own["max_kwh"], 0), 1),
            min_storage_level=[kwh / own["max_kwh"] for kwh in least_kwh],
            balanced=False,
            loss_rate=own["loss_per_hour"],
            inflow_conversion_factor=own["charge_efficiency"],
            outflow_conversion_factor=own["discharge_efficiency"],
        )
    system = solph.EnergySystem(
        timeindex=pd.date_range("2024-01-01", periods=steps + 1, freq="h"), infer_last_interval=False
    )
    system.add(*buses.values(), *nodes.values())
    return solph.Model(system), nodes


def shifted_kw(model: Any, nodes: dict[str, Any], name: str, step: int) -> Any:
    up, down = nodes[f"{name} up"], nodes[f"{name} down"]
    (bus,) = up.inputs
    return model.flow[bus, up, step] - model.flow[down, bus, step]


def run_day(day: Day, levels: Levels) -> float:
    cost = 0.0
    for hour in range(day["steps"]):
        model, nodes = build(day, hour, levels)
        model.even_day = pyomo.ConstraintList()
        for name in of_type(day, "load"):
            model.even_day.add(sum(shifted_kw(model, nodes, name, step) for step in model.TIMESTEPS) == -levels[name])
        # solph sets these to None, which Pyomo's HiGHS interface takes for suffixes.
        for unused in {"dual", "rc"} & vars(model).keys():
            delattr(model, unused)
        Highs().solve(model)
        cost += sum(flow.variable_costs[0] * model.flow[(*ends, 0)].value for ends, flow in model.flows.items())
        for name in of_type(day, "load"):
            levels[name] += pyomo.value(shifted_kw(model, nodes, name, 0))
        for name in of_type(day, "storage"):
            levels[name] = model.GenericStorageBlock.storage_content[nodes[name], 1].value
    return cost


if __name__ == "__main__":
    main(run_day, solph.__version__)
