"""This solves the power flows on a pandapower network, many steps at a time.

Most of the time of `pandapower.runpp` goes into turning tables into matrices and back. Here it does that once, and
solves the network without the site. All steps are then iterated together on its admittance matrix, each from that
solution and with that solution's Jacobian (the chord method), so one factorisation serves the whole run.

`runpp` stays the judge. The batch is used only if it repeats `runpp` at a loaded trial point. A step that the batch
does not settle goes to `runpp`, and so does every step of a network whose model changes with its load.
"""

import math
import threading
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu

from hubloop.core.errors import bad_input
from hubloop.core.timeline import Floats
from hubloop.scenarios.network_file import SOLVER_OPTIONS, element_name, quietly

Complex = npt.NDArray[np.complex128]
# A row of one of pandapower's tables.
Element = tuple[str, int]

_RATED_TABLES = ("line", "trafo", "trafo3w", "switch")
_LOSSY_TABLES = ("line", "trafo", "trafo3w", "impedance")
# With these, a solve changes more of pandapower's model than the voltages.
_SPECIAL_TABLES = ("svc", "tcsc", "ssc", "vsc", "bus_dc")
# What a usual feeder carries. It only sets the size of trial powers.
_USUAL_CURRENT_KA = 0.25
# The trial point draws this share of it: enough to show a wrong model, and far from the voltage collapse.
_TRIAL_SHARE = 0.1
# On the base of that usual power. It adds a millionth to the reactive power, and a much smaller one would drown
# pandapower's tolerance in rounding.
_TINY_REACTANCE_PU = 1e-6
# A step is settled once no voltage moves by more than this, in pu and radians.
_SETTLED = 1e-10
# The chord method converges linearly. A step that needs more lies near the collapse, and is left to `runpp`.
_MOST_ITERATIONS = 60
# Bounds the memory of a batch: its steps times its buses.
_MOST_VOLTAGES = 100_000
# With more, BLAS hands the tiny blocks to its threads, which is many times slower on a busy machine.
_STEPS_A_SOLVE = 32


def reactive_share(power_factor: float) -> float:
    """Return the kvar that go with each kW at this power factor: tan(arccos(power_factor))."""
    return math.tan(math.acos(power_factor))


def with_reactive(draw_kw: Floats, power_factor: float) -> Complex:
    """Return the complex power of a draw in kVA. The site draws reactive power also while it feeds in."""
    return np.asarray(draw_kw + 1j * abs(draw_kw) * reactive_share(power_factor))


class BusPlace(NamedTuple):
    """This says where a bus lies on its shortest way from a supply."""

    distance_km: float
    # The bus before it on that way; None at a supply.
    fed_from: int | None


class OwnNetwork:
    """This is a pandapower network of its own, in which a few powers change from step to step.

    The powers that change are those of a new load at each of `buses`, then those of the elements `followers`.
    A step's readings are the voltage of each supplied bus in pu, the loading of each rated branch in percent, and the
    losses in kW. `elements` and `names` list the buses and branches in that order.
    """

    def __init__(self, net: Any, buses: Sequence[int], followers: Sequence[Element] = ()) -> None:
        from pandapower.create import create_loads

        self.net, self._lock = net, threading.Lock()
        self.scale_kw = 1000 * math.sqrt(3) * _USUAL_CURRENT_KA * float(net.bus.vn_kv[list(buses)].min())
        with quietly():
            load_buses = self._buses_apart(buses) if net.get("_options", {}).get("voltage_depend_loads") else buses
            self._changing = [*(("load", int(at)) for at in create_loads(net, load_buses, 0.0)), *followers]
        for table, index in followers:
            columns = ["p_mw"] if table == "gen" else ["p_mw", "q_mvar"]
            net[table].loc[index, columns] *= net[table].at[index, "scaling"]
            net[table].at[index, "scaling"] = 1.0
        saved_kva = np.array([_power_kva(net, element) for element in self._changing])
        if not self._run_pandapower(saved_kva):
            raise bad_input("its power flow does not converge, even with no exchange", "Check length_km and the cable.")
        supplied = net.res_bus.vm_pu.dropna().index.drop([buses[0], *set(load_buses) - set(buses)]).tolist()
        self.elements: list[Element] = [("bus", index) for index in (buses[0], *supplied)]
        self.bus_count = len(self.elements)
        for table in (table for table in _RATED_TABLES if len(net[table])):
            self.elements += [(table, index) for index in net[f"res_{table}"].loading_percent.dropna().index.tolist()]
        self.names = [element_name(net, *element) for element in self.elements]
        self._batch = self._trusted_batch(saved_kva, len(buses))

    @cached_property
    def places(self) -> dict[int, BusPlace]:
        """Return each supplied bus's place, found by Dijkstra's method from the supplies. Only lines have a length."""
        from pandapower.topology import create_nxgraph

        net, buses = self.net, [index for _, index in self.elements[: self.bus_count]]
        with quietly():
            links = list(create_nxgraph(net).subgraph(buses).edges(data="weight"))
        position = {bus: at for at, bus in enumerate(buses)}
        lengths_km = sparse.dok_array((len(buses), len(buses)))
        # Longest first, so that the shortest of parallel links stays. A length of 0 would mean no link.
        for one, other, length_km in sorted(links, key=lambda link: -link[-1]):
            lengths_km[position[one], position[other]] = length_km + 1e-9
        supplies = {*net.ext_grid.bus[net.ext_grid.in_service], *net.gen.bus[net.gen.in_service & net.gen.slack]}
        starts = [position[bus] for bus in sorted(supplies) if bus in position]
        distances_km, before, _ = dijkstra(lengths_km.tocsr(), False, starts, return_predecessors=True, min_only=True)
        return {
            bus: BusPlace(round(km, 6), buses[at]) if at >= 0 else BusPlace(0.0, None)
            for bus, km, at in zip(buses, distances_km.tolist(), before, strict=True)
        }

    def buses_of(self, branch: Element) -> list[int]:
        """Return the buses that a branch joins. A switch of a line or transformer has only one."""
        table, index = branch
        if table == "switch":
            columns = ("bus", "element") if self.net.switch.at[index, "et"] == "b" else ("bus",)
            return [int(self.net.switch.at[index, column]) for column in columns]
        sides = ("from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
        return [int(self.net[table].at[index, column]) for column in sides if column in self.net[table]]

    def readings(self, power_kva: Complex, is_thorough: bool = True) -> Floats:
        """Return the readings for each column of `power_kva`, with NaN where the power flow does not converge.

        Unless `is_thorough`, a step that the batch does not settle is NaN at once. It lies near the voltage collapse.
        """
        readings = np.full((len(self.elements) + 1, power_kva.shape[1]), np.nan)
        if self._batch:
            width = max(_MOST_VOLTAGES // self.bus_count, 1)
            for first in range(0, power_kva.shape[1], width):
                readings[:, first : first + width] = self._batch.readings(power_kva[:, first : first + width])
        if is_thorough or not self._batch:
            for step in np.flatnonzero(np.isnan(readings[0])):
                readings[:, step] = self._readings_by_pandapower(power_kva[:, step])
        return readings

    def _buses_apart(self, buses: Sequence[int]) -> list[int]:
        """Add a bus for the site's load beside each of these, behind a tiny reactance, and return the new buses.

        pandapower gives all power at a bus the mean voltage dependence of that bus's loads, whatever their sizes. There
        the site, whose power is constant, would take on half of a neighbour's dependence, and halve the neighbour's.
        """
        import pandapower

        added = []
        for bus in buses:
            added.append(int(pandapower.create_bus(self.net, self.net.bus.vn_kv[bus])))
            pandapower.create_impedance(self.net, bus, added[-1], 0.0, _TINY_REACTANCE_PU, self.scale_kw / 1000)
        return added

    def _trusted_batch(self, saved_kva: Complex, site_buses: int) -> "_ChordSolver | None":
        """Return the batch solver if it repeats `runpp` at a loaded trial point, and otherwise None.

        Where the batch does not settle at that point, a point with a hundredth of its change decides.
        """
        if _changes_with_load(self.net, self._changing):
            return None
        trial_kva = saved_kva * (1 - _TRIAL_SHARE)
        trial_kva[:site_buses] = _TRIAL_SHARE * self.scale_kw * (1 + 0.3j) / site_buses
        try:
            batch = _ChordSolver(self.net, self.elements, self._changing, saved_kva)
        # A network of one bus has no Jacobian, and a later pandapower may lay out its inner tables otherwise.
        except (KeyError, IndexError, ValueError, RuntimeError):
            return None
        for tried_kva in (trial_kva, (trial_kva - saved_kva) / 100 + saved_kva):
            batched, expected = batch.readings(tried_kva[:, None])[:, 0], self._readings_by_pandapower(tried_kva)
            if not np.isnan(batched[0]):
                is_voltage = np.arange(batched.size) < self.bus_count
                return batch if np.isclose(batched, expected, 1e-7, np.where(is_voltage, 1e-7, 1e-3)).all() else None
        return None

    def _readings_by_pandapower(self, power_kva: Complex) -> Floats:
        """Return one step's readings from `runpp` and its result tables, or NaN if it does not converge."""
        with self._lock:
            if not self._run_pandapower(power_kva):
                return np.full(len(self.elements) + 1, np.nan)
            net, values = self.net, []
            for table in dict.fromkeys(table for table, _ in self.elements):
                rows = [index for its_table, index in self.elements if its_table == table]
                values += net[f"res_{table}"].loc[rows, "vm_pu" if table == "bus" else "loading_percent"].tolist()
            losses_mw = sum(net[f"res_{table}"].pl_mw.sum() for table in _LOSSY_TABLES if len(net[table]))
            return np.array([*values, 1000 * losses_mw], dtype=float)

    def _run_pandapower(self, power_kva: Complex) -> bool:
        """Set the changing powers, run the power flow, and return whether it converged."""
        from pandapower.auxiliary import LoadflowNotConverged
        from pandapower.run import runpp

        for (table, index), element_kva in zip(self._changing, power_kva, strict=True):
            self.net[table].at[index, "p_mw"] = element_kva.real / 1000
            if table != "gen":
                self.net[table].at[index, "q_mvar"] = element_kva.imag / 1000
        try:
            with quietly():
                runpp(self.net, **SOLVER_OPTIONS)
        except LoadflowNotConverged:
            return False
        return True


def _power_kva(net: Any, element: Element) -> complex:
    """Return the complex power that the net states for an element. A `gen` states only its active power."""
    table, index = element
    return 1000 * complex(net[table].at[index, "p_mw"], 0.0 if table == "gen" else net[table].at[index, "q_mvar"])


def _changes_with_load(net: Any, changing: Sequence[Element]) -> bool:
    """Return whether pandapower's model itself depends on the load, so that no single Jacobian can serve a run."""
    options, has_changing_generator = net._options, any(table != "load" for table, _ in changing)
    return bool(
        any(len(net.get(table, ())) for table in _SPECIAL_TABLES)
        or options["distributed_slack"]
        or (options["enforce_q_lims"] and (len(net.gen) or len(net.dcline) or has_changing_generator))
        or (options.get("enforce_p_lims") and has_changing_generator)
    )


class _Terminal(NamedTuple):
    """This is one end of a branch of pandapower's inner model, with what flows there at a loading of 100 %."""

    branch: int
    is_to_side: bool
    # In kA, or in MVA if `is_power`.
    rating: float
    is_power: bool = False


class _ChordSolver:
    """This solves many steps by the chord method, on the inner model of a solved network.

    All quantities are in per unit, with a column for each step.
    """

    def __init__(self, net: Any, elements: Sequence[Element], changing: Sequence[Element], saved_kva: Complex) -> None:
        from pandapower.pypower import idx_bus
        from pandapower.pypower.dSbus_dV import dSbus_dV
        from pandapower.pypower.makeSbus import makeSbus

        inner, position_of = net._ppc["internal"], net._pd2ppc_lookups["bus"]
        bus, self._base_kva = inner["bus"], 1000 * float(inner["baseMVA"])
        self._admittance, self._start = sparse.csr_array(inner["Ybus"]), inner["V"][:, None].copy()
        self._free_angle, self._free_magnitude = np.append(inner["pv"], inner["pq"]), inner["pq"].copy()
        by_magnitude, by_angle = (sparse.csr_array(part) for part in dSbus_dV(inner["Ybus"], inner["V"]))
        by_unknown = sparse.hstack((by_angle[:, self._free_angle], by_magnitude[:, self._free_magnitude]), "csr")
        jacobian = sparse.vstack((by_unknown[self._free_angle].real, by_unknown[self._free_magnitude].imag), "csc")
        self._jacobian = splu(jacobian)

        self._saved_kva = saved_kva[:, None]
        self._drawn = 1000 * (bus[:, [idx_bus.PD]] + 1j * bus[:, [idx_bus.QD]]) / self._base_kva
        self._generated = makeSbus(inner["baseMVA"], bus, inner["gen"])[:, None] + self._drawn
        places = (position_of[[net[table].at[index, "bus"] for table, index in changing]], np.arange(len(changing)))
        signs = np.array([{"load": 1.0, "sgen": -1.0, "gen": 0.0}[table] for table, _ in changing])
        self._to_drawn, self._to_generated = (
            sparse.csr_array((share / self._base_kva, places), shape=(len(bus), len(changing)))
            for share in (signs, signs == 0)
        )
        # The shares of each bus's draw that grow with its voltage and with its square, active and reactive.
        columns = (idx_bus.CID_P, idx_bus.CZD_P, idx_bus.CID_Q, idx_bus.CZD_Q)
        self._load_shares = [bus[:, [column]] for column in columns] if net._options["voltage_depend_loads"] else None

        self._watched = position_of[[index for table, index in elements if table == "bus"]]
        self._meters = _BranchMeters(net, elements[len(self._watched) :])

    def readings(self, power_kva: Complex) -> Floats:
        """Return voltages, loadings and losses for each column of powers, with NaN for a step that does not settle."""
        with np.errstate(all="ignore"):
            voltage = self._voltages(power_kva - self._saved_kva)
            return np.vstack((abs(voltage[self._watched]), self._meters.readings(voltage)))

    def _voltages(self, change_kva: Complex) -> Complex:
        """Return the complex voltage of each bus, for each change from the powers of the solved network.

        Each iteration solves `J * move = mismatch` with the solved network's Jacobian J, and takes the move off the
        voltages. A move of 1 pu or more counts as divergence.
        """
        drawn = self._drawn + self._to_drawn @ change_kva
        generated = self._generated + self._to_generated @ change_kva
        solved = np.full(drawn.shape, np.nan, dtype=complex)
        steps, voltage = np.arange(drawn.shape[1]), np.repeat(self._start, drawn.shape[1], axis=1)
        angles, magnitudes, angle_count = self._free_angle, self._free_magnitude, self._free_angle.size
        start, held = self._start, angles[: angle_count - magnitudes.size]
        for _ in range(_MOST_ITERATIONS):
            power_mismatch = voltage * (self._admittance @ voltage).conj() - generated + self._drawn_at(voltage, drawn)
            # Scaled so, a load bus's mismatch is one of currents, which is nearly linear in the voltages.
            mismatch = power_mismatch * start / voltage
            mismatch[held] = power_mismatch[held]
            move = self._solved(np.vstack((mismatch[angles].real, mismatch[magnitudes].imag)))
            voltage[angles] -= 1j * move[:angle_count] * start[angles]
            voltage[magnitudes] -= move[angle_count:] * (start / abs(start))[magnitudes]
            if held.size:
                voltage[held] *= abs(start[held] / voltage[held])
            # A settled step leaves the batch, so that it does not depend on how long the others take.
            size = abs(move).max(axis=0)
            is_open = (size > _SETTLED) & (size < 1)
            if not is_open.all():
                solved[:, steps[size <= _SETTLED]] = voltage[:, size <= _SETTLED]
                steps, voltage, drawn, generated = (array[..., is_open] for array in (steps, voltage, drawn, generated))
                if not steps.size:
                    break
        return solved

    def _solved(self, mismatch: Floats) -> Floats:
        """Return the move of angles and magnitudes that the factorised Jacobian gives for each column of mismatches."""
        firsts = range(0, mismatch.shape[1], _STEPS_A_SOLVE)
        return np.hstack([self._jacobian.solve(mismatch[:, first : first + _STEPS_A_SOLVE]) for first in firsts])

    def _drawn_at(self, voltage: Complex, drawn: Complex) -> Complex:
        """Return what the loads draw at this voltage, by pandapower's ZIP model.

        P = P0 * (1 + linear * (|V| - 1) + square * (|V|^2 - 1)), and the same for Q.
        """
        if self._load_shares is None:
            return drawn
        (linear_p, square_p, linear_q, square_q), size = self._load_shares, abs(voltage)
        active = drawn.real * (1 + linear_p * (size - 1) + square_p * (size**2 - 1))
        return np.asarray(active + 1j * drawn.imag * (1 + linear_q * (size - 1) + square_q * (size**2 - 1)))


class _BranchMeters:
    """This computes loadings and losses from the voltages, by pandapower's definitions."""

    def __init__(self, net: Any, branches: Sequence[Element]) -> None:
        from pandapower.pypower import idx_brch, idx_bus

        inner = net._ppc["internal"]
        is_in_model, self._base_mva = inner["branch_is"], float(inner["baseMVA"])
        # Each branch has two ends: first come all from-sides, and then all to-sides.
        self._admittance = sparse.vstack((inner["Yf"], inner["Yt"]), "csr")
        self._bus_of_end = inner["branch"][:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(int).T.ravel()
        is_lossy = np.zeros_like(is_in_model)
        for table in _LOSSY_TABLES:
            is_lossy[slice(*net._pd2ppc_lookups["branch"].get(table, (0, 0)))] = True
        self._is_lossy = np.tile(is_lossy[is_in_model], 2)
        base_ka = self._base_mva / math.sqrt(3) / inner["bus"][self._bus_of_end, idx_bus.BASE_KV]
        position, count = is_in_model.cumsum() - 1, int(is_in_model.sum())
        # No element has more than three terminals. An unused place has a factor of 0.
        self._ends, self._factors = np.zeros((len(branches), 3), dtype=int), np.zeros((len(branches), 3, 1))
        self._is_power = np.zeros((len(branches), 3, 1), dtype=bool)
        for row, element in enumerate(branches):
            for place, terminal in enumerate(
                terminal for terminal in _terminals(net, *element) if is_in_model[terminal.branch]
            ):
                end = self._ends[row, place] = position[terminal.branch] + count * terminal.is_to_side
                base = self._base_mva if terminal.is_power else base_ka[end]
                self._factors[row, place] = 100 * base / terminal.rating if terminal.rating else np.inf
                self._is_power[row, place] = terminal.is_power

    def readings(self, voltage: Complex) -> Floats:
        """Return each rated branch's loading in percent, at its most loaded terminal, and then the losses in kW."""
        current = self._admittance @ voltage
        power = voltage[self._bus_of_end] * current.conj()
        loading_percent = np.where(self._is_power, abs(power)[self._ends], abs(current)[self._ends]) * self._factors
        losses_kw = 1000 * self._base_mva * power[self._is_lossy].real.sum(axis=0)
        return np.vstack((loading_percent.max(axis=1), losses_kw))


def _terminals(net: Any, table: str, index: int) -> Iterator[_Terminal]:
    """Yield the terminals at which an element's loading is judged. The highest counts."""
    row, spans = net[table].loc[index], net._pd2ppc_lookups["branch"]
    by_power = net._options["trafo_loading"] == "power"

    def branch(branch_table: str, at: int) -> int:
        return int(spans[branch_table][0] + net[branch_table].index.get_loc(at))

    def winding(at: int, side: str, rated_mva: float) -> _Terminal:
        rating = rated_mva if by_power else rated_mva / math.sqrt(3) / row[f"vn_{side}_kv"]
        return _Terminal(at, side != "hv", rating, by_power)

    if table == "line":
        yield from _both_ends(branch(table, index), row["max_i_ka"] * row["df"] * row["parallel"])
    elif table == "trafo":
        for side in ("hv", "lv"):
            yield winding(branch(table, index), side, row["sn_mva"] * row["parallel"] * row["df"])
    elif table == "trafo3w":
        for number, side in enumerate(("hv", "mv", "lv")):
            yield winding(branch(table, index) + number * len(net.trafo3w), side, row[f"sn_{side}_mva"])
    elif row["closed"] and row["et"] == "l":
        yield from _both_ends(branch("line", row["element"]), row["in_ka"])
    elif row["closed"] and row["et"] == "t":
        is_low_side = row["bus"] == net.trafo.at[row["element"], "lv_bus"]
        yield _Terminal(branch("trafo", row["element"]), is_low_side, row["in_ka"])
    elif row["closed"]:
        with_impedance = net.switch.index[net._impedance_bb_switches]
        yield from _both_ends(spans["switch"][0] + with_impedance.get_loc(index), row["in_ka"])


def _both_ends(branch: int, rating_ka: float) -> list[_Terminal]:
    """Return the two terminals of a branch that has one rated current."""
    return [_Terminal(branch, False, rating_ka), _Terminal(branch, True, rating_ka)]
