"""Power flows for any number of steps, from a few runs of pandapower.

From step to step only the site's exchange changes. So pandapower solves a fixed set of exchanges in
each range, and a polynomial through those gives a step's voltages. They are accepted only if they meet
pandapower's own equations and tolerance. If not, the range is halved, and in the end pandapower
solves the step by itself. A step's result thus depends on its exchange and on nothing else.
"""

from functools import lru_cache

import numpy as np

from hubloop.scenarios._timeline import Floats
from hubloop.simulators._grid_equations import GridEquations, last_voltages
from hubloop.simulators._grid_model import TOLERANCE_PU, GridModel

# Chebyshev points, from 0 to 1.
_NODES = (1 - np.cos(np.linspace(0, np.pi, 10))) / 2
# Leaves room for the interpolation to magnify the error at the nodes.
_NODE_TOLERANCE_PU = TOLERANCE_PU / 10
_MOST_HALVINGS = 10
_FROM_LAST = {"bus_pq": True, "trafo": False, "gen": False}
# With these, pandapower solves more equations than `GridEquations` checks.
_SPECIAL_TABLES = ("dcline", "svc", "tcsc", "ssc", "vsc", "bus_dc")
_SPECIAL_OPTIONS = ("voltage_depend_loads", "enforce_q_lims", "distributed_slack")


class GridSolver:
    def __init__(self, model: GridModel) -> None:
        self.model = model
        self._alone = lru_cache(maxsize=max(16, 1_000_000 // len(model.names)))(model.readings)
        self._ranges: dict[tuple[float, float], list[Floats]] = {}
        self._equations = self._checked_equations()

    def readings(self, import_kw: Floats) -> Floats:
        """A column for each exchange; NaN where the power flow does not converge."""
        readings = np.full((len(self.model.names) + 1, len(import_kw)), np.nan)
        # Range 0 reaches to the network's scale, and each later one twice as far as the last.
        octave = np.maximum(np.frexp(abs(import_kw) / self.model.scale_kw)[1], 0)
        ends_kw = np.where(import_kw < 0, -1, 1) * np.ldexp(self.model.scale_kw, octave)
        for end_kw in np.unique(ends_kw).tolist():
            start_kw = end_kw / 2 if abs(end_kw) > self.model.scale_kw else 0.0
            self._fill(readings, import_kw, np.flatnonzero(ends_kw == end_kw), start_kw, end_kw, _MOST_HALVINGS)
        return readings

    def _fill(
        self, readings: Floats, import_kw: Floats, steps: np.ndarray, start_kw: float, end_kw: float, halvings: int
    ) -> None:
        if not steps.size:
            return
        if self._equations is None or halvings < 0:
            readings[:, steps] = np.array([self._alone(kw) for kw in import_kw[steps].tolist()]).T
            return
        nodes = self._nodes(start_kw, end_kw)
        if not nodes and np.isnan(self._alone(start_kw)[0]):
            return  # The voltage has collapsed before this range begins.
        share = (import_kw[steps] - start_kw) / (end_kw - start_kw)
        if len(nodes) == len(_NODES):
            voltages = _interpolate(nodes, share)
            holds = self._equations.mismatch_pu(voltages, import_kw[steps]) < TOLERANCE_PU
            readings[:, steps[holds]] = self._equations.readings(voltages[:, holds])
            steps, share = steps[~holds], share[~holds]
        middle_kw = (start_kw + end_kw) / 2
        self._fill(readings, import_kw, steps[share < 0.5], start_kw, middle_kw, halvings - 1)
        self._fill(readings, import_kw, steps[share >= 0.5], middle_kw, end_kw, halvings - 1)

    def _nodes(self, start_kw: float, end_kw: float) -> list[Floats]:
        """The voltages at a range's nodes, up to the first that does not converge."""
        if (start_kw, end_kw) not in self._ranges:
            nodes: list[Floats] = []
            for import_kw in start_kw + _NODES * (end_kw - start_kw):
                recycle = _FROM_LAST if nodes else None
                if not self.model.solve(import_kw, _NODE_TOLERANCE_PU, recycle=recycle, only_v_results=True):
                    break
                nodes.append(last_voltages(self.model))
            self._ranges[start_kw, end_kw] = nodes
        return self._ranges[start_kw, end_kw]

    def _checked_equations(self) -> GridEquations | None:
        """None unless they give what pandapower itself reports for this network."""
        model, net = self.model, self.model.net
        is_special = any(len(net.get(table, ())) for table in _SPECIAL_TABLES) or model.branches["switch"]
        if is_special or any(net._options.get(key) for key in _SPECIAL_OPTIONS):
            return None
        if not model.solve(0.0, _NODE_TOLERANCE_PU) or net._options["trafo_loading"] != "current":
            return None
        try:
            equations, voltages = GridEquations(model), last_voltages(model)[:, None]
            agrees = np.allclose(equations.readings(voltages)[:, 0], model.last_readings(), rtol=1e-7, atol=1e-7)
            return equations if agrees and equations.mismatch_pu(voltages, np.zeros(1))[0] < TOLERANCE_PU else None
        # They rest on pandapower's inner tables, which a network with a single bus does not have.
        except (KeyError, IndexError, ValueError):
            return None


def _interpolate(nodes: list[Floats], share: Floats) -> Floats:
    """Lagrange's polynomial, around the first node so that what does not vary stays exact."""
    voltages = np.repeat(nodes[0][:, None], len(share), axis=1)
    for at in range(1, len(_NODES)):
        weight = np.ones(len(share))
        for other in (*_NODES[:at], *_NODES[at + 1 :]):
            weight *= (share - other) / (_NODES[at] - other)
        voltages += (nodes[at] - nodes[0])[:, None] * weight
    return voltages
