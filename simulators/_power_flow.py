"""The tie-line in pandapower. Many steps are solved at once, as parallel copies of the line in one net."""

import math
import threading
from functools import lru_cache
from typing import Any

import numpy as np

from hubloop.scenarios._errors import InputError, Problem, did_you_mean
from hubloop.scenarios._network import Network
from hubloop.scenarios._timeline import Flags, Floats

Flows = dict[str, Floats]
FLOW_COLUMNS = ("vm_pu", "loading_percent", "losses_kw")

_SMALL_BATCH, _LARGE_BATCH = 32, 1024
_LIMIT_GRAIN_KW = 0.01
# Rounding in the results must not count as a breach.
_VOLTAGE_SLACK_PU, _LOADING_SLACK_PERCENT = 1e-6, 1e-4
# The nets are kept between runs, and two threads must not solve one at once.
_LOCK = threading.Lock()


def power_flows(network: Network, import_kw: Floats) -> Flows:
    """Voltage, loading and losses for each exchange; NaN where the power flow does not converge."""
    distinct_kw, positions = np.unique(import_kw, return_inverse=True)
    size = _SMALL_BATCH if distinct_kw.size <= 4 * _SMALL_BATCH else _LARGE_BATCH
    with _LOCK:
        batches = [_solve(network, distinct_kw[start : start + size]) for start in range(0, distinct_kw.size, size)]
    return dict(zip(FLOW_COLUMNS, np.hstack(batches)[:, positions], strict=True))


def within_limits(network: Network, flows: Flows, slack: float = 1.0) -> Flags:
    low_pu, high_pu = network.voltage_pu
    return (
        (flows["vm_pu"] >= low_pu - slack * _VOLTAGE_SLACK_PU)
        & (flows["vm_pu"] <= high_pu + slack * _VOLTAGE_SLACK_PU)
        & (flows["loading_percent"] <= network.max_loading_percent + slack * _LOADING_SLACK_PERCENT)
    )


@lru_cache(maxsize=256)
def carried_kw(network: Network, wanted_kw: float) -> float:
    """How much of an import (positive) or export (negative) keeps the limits, rounded down to 0.01 kW."""
    rating_kw = 1000 * _net(network.transformer, network.cable, network.length_km, _SMALL_BATCH).trafo.sn_mva.iloc[0]
    # No voltage band lets twice the rating pass within the loading limit.
    size_kw = min(abs(wanted_kw), 2 * rating_kw * network.max_loading_percent / 100)

    def holds(sizes_kw: Floats) -> Flags:
        return within_limits(network, power_flows(network, np.copysign(sizes_kw, wanted_kw)), slack=0.0)

    if size_kw == 0 or holds(np.array([size_kw]))[0]:
        return float(size_kw)
    good, bad = 0, math.ceil(size_kw / _LIMIT_GRAIN_KW)
    while bad - good > 1:
        trials = np.unique(np.linspace(good, bad, _SMALL_BATCH).round().astype(int))
        first_bad = 1 + int(np.argmin(np.append(holds(trials[1:-1] * _LIMIT_GRAIN_KW), False)))
        good, bad = trials[first_bad - 1], trials[first_bad]
    return round(float(good) * _LIMIT_GRAIN_KW, 2)


def _solve(network: Network, import_kw: Floats) -> Any:
    """`import_kw` is sorted, so halving a batch that fails soon parts the steps that converge from the rest."""
    import pandapower

    count = import_kw.size
    size = _SMALL_BATCH if count <= _SMALL_BATCH else _LARGE_BATCH
    net = _net(network.transformer, network.cable, network.length_km, size)
    p_mw = np.pad(import_kw, (0, size - count)) / 1000
    net.load["p_mw"], net.load["q_mvar"] = p_mw, abs(p_mw) * math.tan(math.acos(network.power_factor))
    try:
        with np.errstate(all="ignore"):
            pandapower.runpp(net, numba=False, check_connectivity=False)
    except pandapower.LoadflowNotConverged:
        if count == 1:
            return np.full((len(FLOW_COLUMNS), 1), np.nan)
        return np.hstack([_solve(network, half) for half in np.array_split(import_kw, 2)])
    line, trafo = net.res_line, net.res_trafo
    loading_percent = np.maximum(line.loading_percent.to_numpy(), trafo.loading_percent.to_numpy())
    losses_kw = 1000 * (line.pl_mw.to_numpy() + trafo.pl_mw.to_numpy())
    return np.vstack((net.res_bus.vm_pu.to_numpy()[-size:], loading_percent, losses_kw))[:, :count]


@lru_cache(maxsize=8)
def _net(transformer: str, cable: str, length_km: float, copies: int) -> Any:
    import pandapower

    net = pandapower.create_empty_network()
    problems = [
        Problem("is not a pandapower standard type", did_you_mean(name, net.std_types[table]), key=key)
        for key, table, name in (("transformer", "trafo", transformer), ("cable", "line", cable))
        if name not in net.std_types[table]
    ]
    if problems:
        raise InputError(*problems)
    rating = net.std_types["trafo"][transformer]
    utility = pandapower.create_bus(net, rating["vn_hv_kv"])
    stations, sites = np.split(np.asarray(pandapower.create_buses(net, 2 * copies, rating["vn_lv_kv"])), 2)
    pandapower.create_ext_grid(net, utility)
    pandapower.create_transformers(net, [utility] * copies, stations, transformer)
    pandapower.create_lines(net, stations, sites, length_km, cable)
    pandapower.create_loads(net, sites, 0.0)
    return net
