"""This finds the tie-line's voltages and loadings, the exchange that keeps its limits, and the element that binds."""

import decimal
import math
from functools import lru_cache

import numpy as np
import pandas as pd

from hubloop.core.timeline import Flags, Floats
from hubloop.scenarios.network import Network, standard_types
from hubloop.scenarios.network_file import GridFile, quietly
from hubloop.simulators.network.own_network import OwnNetwork, with_reactive

Flows = dict[str, Floats]
_COLUMNS = ("vm_pu", "loading_percent", "losses_kw")
_OWN_NETWORK_COLUMNS = (*_COLUMNS, "min_vm_pu", "max_vm_pu")

# The exchange that keeps the limits is found to 0.01 kW.
_GRAINS_PER_KW = 100
_TWO_DIGITS = decimal.Context(prec=2, rounding=decimal.ROUND_DOWN)
# Where no element limits the exchange, as at the slack bus, the search ends here.
LARGEST_EXCHANGE_KW = 1e7
# Rounding in the results must not count as a breach.
_VOLTAGE_SLACK_PU, _LOADING_SLACK_PERCENT = 1e-6, 1e-4
# The readings of a standard line that count: the site's voltage, the loadings of cable and transformer, and the losses.
_LINE_ROWS, _LINE_NAMES = [0, 3, 4, 5], ["site voltage", "cable", "transformer"]


def power_flows(network: Network, import_kw: Floats) -> Flows:
    """Return voltage, loading and losses for each exchange, with NaN where the power flow does not converge."""
    distinct_kw, positions = np.unique(import_kw, return_inverse=True)
    return as_flows(network, summed_up(_readings(network, distinct_kw), len(_names(network)[0]))[:, positions])


def summed_up(readings: Floats, bus_count: int) -> Floats:
    """Reduce the readings of all elements to the time series' columns, with a row for each.

    The rows are the site's voltage, the highest loading, the losses, and the lowest and highest voltage.
    """
    vm_pu = readings[:bus_count]
    # Without a rated branch the loading is 0, but still NaN where the power flow failed.
    loading_percent = readings[bus_count:-1].max(axis=0, initial=0.0) + 0 * vm_pu[0]
    return np.array([vm_pu[0], loading_percent, readings[-1], vm_pu.min(axis=0), vm_pu.max(axis=0)])


def as_flows(network: Network, rows: Floats) -> Flows:
    """Name the rows of `summed_up`. A standard line has one checked bus, and so needs no span of voltages."""
    return dict(zip(_OWN_NETWORK_COLUMNS if network.grid else _COLUMNS, rows, strict=False))


def voltage_span(flows: Flows) -> tuple[Floats, Floats]:
    """Return each step's lowest and highest voltage among the buses that are checked."""
    return flows.get("min_vm_pu", flows["vm_pu"]), flows.get("max_vm_pu", flows["vm_pu"])


def within_limits(network: Network, flows: Flows) -> Flags:
    """Return for each step whether all voltages and loadings keep their limits. A failed power flow does not."""
    lowest_pu, highest_pu = voltage_span(flows)
    return (
        (lowest_pu >= network.voltage_pu[0] - _VOLTAGE_SLACK_PU)
        & (highest_pu <= network.voltage_pu[1] + _VOLTAGE_SLACK_PU)
        & (flows["loading_percent"] <= network.max_loading_percent + _LOADING_SLACK_PERCENT)
    )


@lru_cache(maxsize=256)
def carried_kw(network: Network, wanted_kw: float) -> float:
    """Return how much of an import (positive) or export (negative) keeps the limits, rounded down to 0.01 kW.

    The search climbs until a limit breaks, and then bisects the last stride.
    """
    limits, size_kw = limits_of(network), min(abs(wanted_kw), LARGEST_EXCHANGE_KW)

    def holds(trial_kw: float) -> bool:
        return bool((limits.margins(math.copysign(trial_kw, wanted_kw))[limits.binds] >= limits.least).all())

    # The usual case is a line that carries all that the connection may take.
    if size_kw <= _model(network).scale_kw and holds(0.0) and holds(size_kw):
        return float(size_kw)
    # Climbing from below keeps the trials away from the voltage collapse, where power flows are slow.
    good_kw, stride_kw = 0.0, _model(network).scale_kw / 8
    if not holds(good_kw):
        return 0.0
    while holds(trial_kw := min(good_kw + max(stride_kw, good_kw / 4), size_kw)):
        if trial_kw == size_kw:
            return float(size_kw)
        good_kw = trial_kw
    good, bad = math.floor(good_kw * _GRAINS_PER_KW), math.ceil(trial_kw * _GRAINS_PER_KW)
    while bad - good > 1:
        middle = (good + bad) // 2
        good, bad = (middle, bad) if holds(middle / _GRAINS_PER_KW) else (good, middle)
    return good / _GRAINS_PER_KW


class Limits:
    """This lists every limit in a network: each bus's lowest voltage, each bus's highest, and each branch's loading.

    `binds` marks those that limit the site's exchange, and `least` has the smallest margin that each of these may have.
    """

    def __init__(self, network: Network) -> None:
        buses, branches = _names(network)
        self._network, self._buses, self._names = network, len(buses), [*buses, *buses, *branches]
        is_voltage = np.arange(len(self._names)) < 2 * self._buses
        slack = self._slack = np.where(is_voltage, _VOLTAGE_SLACK_PU, _LOADING_SLACK_PERCENT)
        self._idle = self.margins(0.0)
        self._is_broken = self._idle < -slack
        # No exchange could keep a limit that a user's network breaks by itself, so the others set the site's limits.
        self.binds = ~self._is_broken if network.grid else np.ones(len(self._names), dtype=bool)
        # A bus that is held at its very limit must not bind through rounding.
        self.least = np.where(self._idle < slack, -slack, 0.0)[self.binds]

    def margins(self, import_kw: float) -> Floats:
        """Return how far inside each limit the network is at this exchange, in pu and in percent."""
        readings, (low_pu, high_pu) = _readings_at(self._network, import_kw), self._network.voltage_pu
        vm_pu, loading_percent = readings[: self._buses], readings[self._buses : -1]
        return np.concatenate([vm_pu - low_pu, high_pu - vm_pu, self._network.max_loading_percent - loading_percent])

    def broken_without_site(self) -> list[str]:
        """Return the name of the element behind each limit that is broken with no exchange at all."""
        return [self._names[at] for at in np.flatnonzero(self._is_broken)]

    def binding_element(self, *exchanges_kw: float) -> str | None:
        """Return the element that loses the largest share of its idle margin to one of these exchanges."""
        candidates = np.flatnonzero(self.binds)
        room = np.maximum(self._idle, 0) + self._slack
        # Two digits, rounded towards zero, rank the elements as well, and a study's runs then share the power flows.
        rounded_kw = [float(_TWO_DIGITS.create_decimal_from_float(kw)) for kw in exchanges_kw if kw]
        left = np.array([(self.margins(kw) + self._slack) / room for kw in rounded_kw])
        if not left.size or not candidates.size or np.isnan(left).any():
            return None
        return self._names[int(candidates[left[:, candidates].min(axis=0).argmin()])]


limits_of = lru_cache(maxsize=32)(Limits)


def _names(network: Network) -> tuple[list[str], list[str]]:
    """Return the names of the buses and of the branches that are checked."""
    names, buses = (_model(network).names, _model(network).bus_count) if network.grid else (_LINE_NAMES, 1)
    return names[:buses], names[buses:]


def _readings(network: Network, import_kw: Floats) -> Floats:
    """Return a column of the checked voltages and loadings, and the losses, for each exchange."""
    readings = _model(network).readings(with_reactive(import_kw[None], network.power_factor))
    return readings if network.grid else readings[_LINE_ROWS]


@lru_cache(maxsize=256)
def _readings_at(network: Network, import_kw: float) -> Floats:
    """Return the readings of one exchange. The search for limits asks for the same ones again and again."""
    return _readings(network, np.array([import_kw]))[:, 0]


def _model(network: Network) -> OwnNetwork:
    """Return the network's model, which is built once and kept between runs."""
    return _built(network.grid, str(network.transformer), str(network.cable), network.length_km or 0.0)


@lru_cache(maxsize=16)
def _built(grid: GridFile | None, transformer: str, cable: str, length_km: float) -> OwnNetwork:
    """Build the model of a user's network, or else of the standard line: a transformer, a cable and the site."""
    if grid:
        return OwnNetwork(grid.net(), [grid.bus_index])
    import pandapower.create as create

    with quietly():
        net, rating = create.create_empty_network(), standard_types()["transformer"][transformer]
        utility, station, site = (create.create_bus(net, rating[f"vn_{side}_kv"]) for side in ("hv", "lv", "lv"))
        create.create_ext_grid(net, utility)
        # `create_transformer` would import pandapower's controllers and plots, which takes longer than a day's run.
        columns = {"hv_bus": utility, "lv_bus": [station], "parallel": 1, "df": 1.0, "in_service": True}
        columns |= {**rating, "tap_pos": rating["tap_neutral"], "tap_dependency_table": False}
        net.trafo = pd.DataFrame(columns).reindex(columns=net.trafo.columns.union(list(columns)))
        create.create_line(net, station, site, length_km, cable)
    return OwnNetwork(net, [site])
