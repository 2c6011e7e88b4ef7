"""This models the standard line in pandapower: a transformer, a cable, and the site as one load."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev

from hubloop.core.errors import bad_input
from hubloop.core.timeline import Floats
from hubloop.scenarios.network import standard_types
from hubloop.scenarios.network_file import SOLVER_OPTIONS, quietly
from hubloop.simulators.network.own_network import reactive_share

# So many nodes bring the polynomial within pandapower's tolerance of the solved voltages.
_NODES = chebyshev.chebpts2(24)
# Nearer to the voltage collapse, a polynomial fits too poorly.
_LOWEST_VOLTAGE_PU = 0.75
# A line that is not sound at a 128th of its transformer's rating starts from its idle voltages.
_MOST_HALVINGS = 8

# Gives, for each exchange, a column of the buses' magnitudes above their angles; None if any does not converge.
Solve = Callable[[Floats], Floats | None]
# pandapower's default, and a tighter one for the solutions that starting points are fitted to.
_TOLERANCE, _FIT_TOLERANCE = 1e-8, 1e-11
# Magnitude and angle in pandapower's inner bus table, which has the MATPOWER format.
_VOLTAGE_COLUMNS = slice(7, 9)
_ONLY_LOADS_CHANGE = {"bus_pq": True, "trafo": False, "gen": False}


class StartingVoltages:
    """This gives a standard line's power flow its starting voltages, from polynomials through solved exchanges.

    There is one Chebyshev polynomial for import and one for export. pandapower spends most of a small solve on its
    Jacobians. From a start that already meets its tolerance it builds none, and each step's result then does not
    depend on the steps solved beside it.
    """

    def __init__(self, solve: Solve, idle: Floats, scale_kw: float) -> None:
        self._solve, self._idle, self._scale_kw = solve, idle, scale_kw
        self._fits: dict[int, tuple[float, Floats]] = {}

    def at(self, import_kw: Floats) -> Floats:
        """Return a column of starting voltages for each exchange. Beyond the fitted range these are the idle ones."""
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
        """Return how far in kW the polynomial for import (1) or export (-1) reaches, and its coefficients.

        The range starts at the transformer's rating, and is halved until the voltage is sound all over it.
        """
        for halvings in range(_MOST_HALVINGS):
            reach_kw = self._scale_kw / 2**halvings
            voltages = self._solve(sign * reach_kw * (_NODES + 1) / 2)
            if voltages is not None and voltages[: len(voltages) // 2].min() >= _LOWEST_VOLTAGE_PU:
                return reach_kw, np.asarray(chebyshev.chebfit(_NODES, voltages.T, len(_NODES) - 1), dtype=float)
        return self._scale_kw, self._idle[None, :]


class StandardLine(NamedTuple):
    """This names a line's parts. Several steps are solved at once, as parallel copies of the line in one net."""

    transformer: str
    cable: str
    length_km: float
    copies: int


class LineModel:
    """This solves the power flow of a standard line, for up to `copies` steps at once.

    A step's readings are the voltage at the site in pu, the loadings of cable and transformer in percent, and the
    losses in kW.
    """

    names = ("site voltage", "cable", "transformer")
    bus_count = 1

    def __init__(self, line: StandardLine, power_factor: float, sibling: "LineModel | None" = None) -> None:
        """Build the net and solve it idle. A `sibling`, the same line in other copies, shares its starting voltages."""
        from pandapower.create import create_loads

        self._reactive_share = reactive_share(power_factor)
        with quietly():
            net, sites = _standard_net(line)
            create_loads(net, sites, 0.0)
        self._net, self.copies = net, line.copies
        self.scale_kw = 1000 * float(net.trafo.sn_mva.iloc[0])
        cable_mva = math.sqrt(3) * net.trafo.vn_lv_kv.iloc[0] * net.line.max_i_ka.iloc[0]
        self._ratings_mva = np.array([[cable_mva], [self.scale_kw / 1000]])
        self._idle: dict[str, Any] | None = None
        if not self._solve(np.zeros(0), from_idle=True):
            raise bad_input("its power flow does not converge, even with no exchange", "Check length_km and the cable.")
        self._idle = {table: net._ppc[table].copy() for table in ("bus", "gen")}
        fitted_here = StartingVoltages(self._voltages_at, self._voltages()[:, 0].copy(), self.scale_kw)
        self._starts: StartingVoltages = sibling._starts if sibling else fitted_here

    def readings(self, import_kw: Floats) -> Floats:
        """Return the readings for each of at most `copies` exchanges, with NaN where the flow does not converge."""
        if self._solve(import_kw):
            return self._last_readings(len(import_kw))
        if len(import_kw) == 1:
            return np.full((len(self.names) + 1, 1), np.nan)
        # One step spoils its batch, so the halves are tried apart.
        return np.hstack([self.readings(half) for half in np.array_split(import_kw, 2)])

    def readings_without_iterating(self, import_kw: Floats) -> Floats | None:
        """Return the readings if the starting voltages already solve every exchange, and otherwise None.

        A step of Newton's method would let one exchange change the others' last digits.
        """
        is_untouched = self._solve(import_kw) and not self._net._ppc["iterations"]
        return self._last_readings(len(import_kw)) if is_untouched else None

    def _last_readings(self, count: int) -> Floats:
        """Return the readings of the first `count` copies, from the last solve's voltages and admittances.

        Having pandapower fill its result tables would take twice as long as the solve.
        """
        solved = self._net._ppc["internal"]
        voltages, branch_ends = solved["V"], solved["branch"][:, :2].real.astype(int).T
        currents = np.array([solved["Yf"] @ voltages, solved["Yt"] @ voltages])
        # The cables come first among the branches, and then the transformers.
        loading_percent = 100 * abs(currents).max(axis=0).reshape(2, -1) * solved["baseMVA"] / self._ratings_mva
        losses_mw = (voltages[branch_ends] * currents.conj()).real.sum(axis=0) * solved["baseMVA"]
        losses_kw = 1000 * losses_mw.reshape(2, -1).sum(axis=0)
        return np.array([abs(voltages[-self.copies :]), *loading_percent, losses_kw])[:, :count]

    def _voltages(self) -> Floats:
        """Return the last solve's magnitudes at station and site, and then the angles, with a column for each copy."""
        return np.asarray(self._net._ppc["bus"][1:, _VOLTAGE_COLUMNS].T.reshape(4, self.copies))

    def _voltages_at(self, import_kw: Floats) -> Floats | None:
        """Return closely solved voltages for these exchanges, to fit a polynomial to, or None if one fails."""
        return self._voltages()[:, : len(import_kw)] if self._solve(import_kw, from_idle=True) else None

    def _solve(self, import_kw: Floats, *, from_idle: bool = False) -> bool:
        """Run the power flow with an exchange on each copy, and return whether it converged.

        It starts from the fitted voltages, or with `from_idle` from the idle ones and to a tighter tolerance.
        """
        from pandapower.auxiliary import LoadflowNotConverged
        from pandapower.run import runpp

        net, import_kw = self._net, np.pad(import_kw, (0, self.copies - len(import_kw)))
        start = None if from_idle else self._starts.at(import_kw)
        for column, site_kw in (("p_mw", import_kw), ("q_mvar", abs(import_kw) * self._reactive_share)):
            net.load[column] = site_kw / 1000
        # pandapower goes on from its last voltages. Putting the idle ones back makes a result independent of the last.
        for table, values in (self._idle or {}).items():
            net._ppc[table][:] = values
        if start is not None:
            net._ppc["bus"][1:, _VOLTAGE_COLUMNS] = start.reshape(2, -1).T
        if self._idle:
            net._options |= {"tolerance_mva": _FIT_TOLERANCE if from_idle else _TOLERANCE, "only_v_results": True}
        try:
            with quietly():
                runpp(net, recycle=_ONLY_LOADS_CHANGE if self._idle else None, **SOLVER_OPTIONS)
        except LoadflowNotConverged:
            return False
        return bool(net._ppc["success"])


def _standard_net(line: StandardLine) -> tuple[Any, list[int]]:
    """Return a pandapower net with the line's copies under one utility bus, and the sites' buses."""
    import pandapower.create as create

    net, rating = create.create_empty_network(), standard_types()["transformer"][line.transformer]
    utility = create.create_bus(net, rating["vn_hv_kv"])
    stations, sites = np.split(np.asarray(create.create_buses(net, 2 * line.copies, rating["vn_lv_kv"])), 2)
    create.create_ext_grid(net, utility)
    # `create_transformers` would import pandapower's controllers and plots, which takes longer than a day's run.
    columns = {"hv_bus": utility, "lv_bus": stations, "parallel": 1, "df": 1.0, "in_service": True}
    columns |= {**rating, "tap_pos": rating["tap_neutral"], "tap_dependency_table": False}
    net.trafo = pd.DataFrame(columns).reindex(columns=net.trafo.columns.union(list(columns)))
    create.create_lines(net, stations, sites, line.length_km, line.cable)
    return net, sites.tolist()
