"""A tie-line or a user's network in pandapower, with the site as one load, and what is watched in it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hubloop.scenarios._errors import bad_input
from hubloop.scenarios._network import standard_types
from hubloop.scenarios._network_file import SOLVER_OPTIONS, GridFile, quietly
from hubloop.scenarios._timeline import Floats

TOLERANCE_PU = 1e-8
_RATED_TABLES = ("line", "trafo", "trafo3w", "switch")
LOSSY_TABLES = ("line", "trafo", "trafo3w", "impedance")
# What a usual feeder carries. It only sets the scale at which a network is first sampled.
_USUAL_CURRENT_KA = 0.25


@dataclass(frozen=True)
class StandardLine:
    transformer: str
    cable: str
    length_km: float


class GridModel:
    """A solution's `readings` are the voltage of each of `buses`, the loading of each of `branches`, and the losses."""

    def __init__(self, source: StandardLine | GridFile, power_factor: float) -> None:
        import pandapower

        self.reactive_share = math.tan(math.acos(power_factor))
        with quietly():
            if isinstance(source, GridFile):
                self.net, self.site = source.net(), source.bus_index
                self.scale_kw = 1000 * math.sqrt(3) * _USUAL_CURRENT_KA * float(self.net.bus.vn_kv[self.site])
            else:
                self.net, self.site = _standard_net(source)
                self.scale_kw = 1000 * float(self.net.trafo.sn_mva.iloc[0])
            self._load = pandapower.create_load(self.net, self.site, 0.0)
        net = self.net
        if not self.solve(0.0):
            raise bad_input("its power flow does not converge, even with no exchange", "Check length_km and the cable.")
        is_own = isinstance(source, GridFile)
        others = net.res_bus.vm_pu.dropna().index.drop(self.site).tolist() if is_own else []
        self.buses: list[int] = [self.site, *others]
        self.branches: dict[str, list[int]] = {
            table: net[f"res_{table}"].loading_percent.dropna().index.tolist() if len(net[table]) else []
            for table in _RATED_TABLES
        }
        watched = [(table, at) for table, own in {"bus": self.buses, **self.branches}.items() for at in own]
        self.names = [_name(net, *item) for item in watched] if is_own else ["site voltage", "cable", "transformer"]

    def solve(self, import_kw: float, tolerance_pu: float = TOLERANCE_PU, **options: Any) -> bool:
        """Whether the power flow converged. Without `recycle` it owes nothing to the one before."""
        import pandapower

        self.net.load.at[self._load, "p_mw"] = import_kw / 1000
        self.net.load.at[self._load, "q_mvar"] = abs(import_kw) * self.reactive_share / 1000
        try:
            with quietly():
                pandapower.runpp(self.net, tolerance_mva=tolerance_pu, **SOLVER_OPTIONS, **options)
        except pandapower.LoadflowNotConverged:
            return False
        return bool(self.net._ppc["success"])

    def readings(self, import_kw: float) -> Floats:
        """From one plain `runpp`; NaN if it does not converge."""
        return self.last_readings() if self.solve(import_kw) else np.full(len(self.names) + 1, np.nan)

    def last_readings(self) -> Floats:
        net = self.net
        loadings = [net[f"res_{table}"].loading_percent.loc[own] for table, own in self.branches.items() if own]
        losses_kw = 1000 * sum(net[f"res_{table}"].pl_mw.sum() for table in LOSSY_TABLES if len(net[table]))
        return np.concatenate([net.res_bus.vm_pu.loc[self.buses], *loadings, [losses_kw]], dtype=float)


def _standard_net(line: StandardLine) -> tuple[Any, int]:
    import pandapower

    net, rating = pandapower.create_empty_network(), standard_types()["transformer"][line.transformer]
    utility, station, site = (pandapower.create_bus(net, rating[key]) for key in ("vn_hv_kv", "vn_lv_kv", "vn_lv_kv"))
    pandapower.create_ext_grid(net, utility)
    pandapower.create_transformer(net, utility, station, line.transformer)
    pandapower.create_line(net, station, site, line.length_km, line.cable)
    return net, int(site)


def _name(net: Any, table: str, index: int) -> str:
    name = net[table].at[index, "name"]
    return f"{table} {index} ({name})" if isinstance(name, str) and name else f"{table} {index}"
