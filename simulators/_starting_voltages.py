"""Starting points for a standard line's power flows.

pandapower spends most of a small solve on its Jacobians. From a start that already meets its tolerance it
builds none, and each step's result then does not depend on the steps solved beside it.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from hubloop.scenarios._timeline import Floats

_NODES = chebyshev.chebpts2(24)
# Nearer to the voltage collapse, a polynomial fits too poorly.
_LOWEST_VOLTAGE_PU = 0.75
_MOST_HALVINGS = 8

# Gives, for each exchange, a column of the buses' magnitudes above their angles; None if any does not converge.
Solve = Callable[[Floats], Floats | None]


class StartingVoltages:
    """One polynomial for import and one for export, each through exchanges that pandapower has solved."""

    def __init__(self, solve: Solve, idle: Floats, scale_kw: float) -> None:
        self._solve, self._idle, self._scale_kw = solve, idle, scale_kw
        self._fits: dict[int, tuple[float, Floats]] = {}

    def at(self, import_kw: Floats) -> Floats:
        """Beyond the fitted range, the idle voltages."""
        voltages = np.repeat(self._idle[:, None], len(import_kw), axis=1)
        for sign in (1, -1):
            if (sign * import_kw > 0).any():
                if sign not in self._fits:
                    self._fits[sign] = self._fit(sign)
                reach_kw, coefficients = self._fits[sign]
                is_inside = (sign * import_kw > 0) & (abs(import_kw) <= reach_kw)
                voltages[:, is_inside] = chebyshev.chebval(2 * abs(import_kw[is_inside]) / reach_kw - 1, coefficients)
        return voltages

    def _fit(self, sign: int) -> tuple[float, Floats]:
        for halvings in range(_MOST_HALVINGS):
            reach_kw = self._scale_kw / 2**halvings
            voltages = self._solve(sign * reach_kw * (_NODES + 1) / 2)
            if voltages is not None and voltages[: len(voltages) // 2].min() >= _LOWEST_VOLTAGE_PU:
                return reach_kw, np.asarray(chebyshev.chebfit(_NODES, voltages.T, len(_NODES) - 1), dtype=float)
        return self._scale_kw, self._idle[None, :]
