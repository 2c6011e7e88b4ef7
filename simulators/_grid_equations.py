"""pandapower's power-flow equations for one network, evaluated for many sets of voltages at once.

Voltages are real parts above imaginary parts, a column a step. Real, sparse products give a column
the same bits whatever stands beside it, which complex and dense ones do not promise.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from hubloop.scenarios._timeline import Floats
from hubloop.simulators._grid_model import LOSSY_TABLES, GridModel

# The column of a bus's nominal voltage in the MATPOWER format.
_BASE_KV = 9


class GridEquations:
    """Taken from a model that has just been solved with no exchange."""

    def __init__(self, model: GridModel) -> None:
        net = model.net
        inner, lookups = net._ppc["internal"], net._pd2ppc_lookups
        self._reactive_share, self._base_kw = model.reactive_share, 1000 * inner["baseMVA"]
        self._buses = lookups["bus"][model.buses]
        self._admittance = _real(inner["Ybus"])
        self._injected = np.concatenate([inner["Sbus"].real, inner["Sbus"].imag])[:, None]
        self._size = len(inner["Sbus"])
        self._held = np.concatenate([inner["pv"], inner["pq"], self._size + inner["pq"]])
        # The ends of the branches in service: all from-ends, then all to-ends.
        self._ends = inner["branch"][:, :2].real.astype(int).T.ravel()
        self._end_admittance = _real(sparse.vstack([inner["Yf"], inner["Yt"]]))
        in_service, count = inner["branch_is"], len(inner["branch"])
        self._row = np.where(in_service, np.cumsum(in_service) - 1, -1)
        is_lossy = np.zeros(len(in_service))
        for table in lookups["branch"].keys() & LOSSY_TABLES:
            is_lossy[slice(*lookups["branch"][table])] = 1
        self._sum_losses = sparse.csr_array(np.tile(is_lossy[in_service], 2)[None, :] * self._base_kw)
        base_ka = inner["baseMVA"] / (math.sqrt(3) * inner["bus"][self._ends, _BASE_KV].real)
        self._rated: list[tuple[Any, Floats]] = []
        for table, own in model.branches.items():
            if own:
                rows, is_to_end, rated_ka = _ratings(net, table, own)
                rows = self._row[lookups["branch"][table][0] + rows]
                ends = np.maximum(rows, 0) + count * is_to_end
                self._rated.append((ends, (100 * (rows >= 0) * base_ka[ends] / rated_ka)[..., None]))

    def mismatch_pu(self, voltages: Floats, import_kw: Floats) -> Floats:
        """The largest error in a bus's power, which is what pandapower's Newton method drives below its tolerance."""
        (real, imaginary), (active, reactive) = np.split(voltages, 2), np.split(self._admittance @ voltages, 2)
        error = np.vstack([real * active + imaginary * reactive, imaginary * active - real * reactive]) - self._injected
        error[self._buses[0]] += import_kw / self._base_kw
        error[self._size + self._buses[0]] += abs(import_kw) * self._reactive_share / self._base_kw
        return np.asarray(abs(error[self._held]).max(axis=0, initial=0.0))

    def readings(self, voltages: Floats) -> Floats:
        (real, imaginary), (active, reactive) = np.split(voltages, 2), np.split(self._end_admittance @ voltages, 2)
        current_pu = np.sqrt(active**2 + reactive**2)
        return np.vstack(
            [
                np.sqrt(real[self._buses] ** 2 + imaginary[self._buses] ** 2),
                *((current_pu[ends] * percent_per_pu).max(axis=0) for ends, percent_per_pu in self._rated),
                self._sum_losses @ (real[self._ends] * active + imaginary[self._ends] * reactive),
            ]
        )


def last_voltages(model: GridModel) -> Floats:
    voltages = model.net._ppc["internal"]["V"]
    return np.concatenate([voltages.real, voltages.imag])


def _real(matrix: Any) -> Any:
    return sparse.block_array([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]], format="csr")


def _ratings(net: Any, table: str, indices: list[int]) -> tuple[Any, Any, Floats]:
    """For each side of these elements: its branch within the table, whether it is the to-end, and its rated kA."""
    own, rows = net[table].loc[indices], net[table].index.get_indexer(indices)
    if table == "trafo3w":
        rated_ka = [own[f"sn_{side}_mva"] / (math.sqrt(3) * own[f"vn_{side}_kv"]) for side in ("hv", "mv", "lv")]
        return rows + len(net[table]) * np.arange(3)[:, None], np.array([[0], [1], [1]]), np.array(rated_ka, float)
    if table == "trafo":
        rated_ka = [own.sn_mva / (math.sqrt(3) * own[f"vn_{side}_kv"]) for side in ("hv", "lv")]
    else:
        rated_ka = [own.max_i_ka] * 2
    return (
        np.array([rows, rows]),
        np.array([[0], [1]]),
        np.array(rated_ka, float) * np.array(own.df * own.parallel, float),
    )
