"""How the hub keeps a feeder's limits in a step whose AC power flow would break one.

The step is solved again as in `dispatch_lp.py`, with the devices at their buses and a row for each limit that matters.
The rows are linearised anew at each answer, until the AC power flow holds and the limits that bind are met closely.
The hub's order still weighs the moves, so a battery charges before a roof is curtailed, and of two roofs the one that
lifts the voltage more is curtailed first. Demand is shed last, at the buses where that helps most.

A limit that is broken without the site cannot be kept. The hub only curtails generation that would break it further.
"""

import math
from collections.abc import Container, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hubloop.core.carriers import ELECTRICITY, TOLERANCE_KW, Power
from hubloop.core.device import Offer
from hubloop.core.feeder import MARGIN, ROUNDING, Cut, Feeder, bus_draw_kw
from hubloop.core.penalties import Penalties
from hubloop.core.timeline import Floats
from hubloop.simulators.hub.dispatch_lp import Aims, LpColumn, Planned, Ranks, StepProgram
from hubloop.simulators.hub.operating_range import Path

# The linearisation settles in a few rounds. This only ends one that swings between two answers.
_MOST_ROUNDS = 25
# After this many rounds, an answer that holds is taken although it may leave some room.
_POLISHING_ROUNDS = 6
# The weight of moving a storage, converter or load for a limit that is broken without the site, which itself weighs 1.
_NEVER_WORTH_IT = 1e3


class Relieved(NamedTuple):
    """A step that was solved again within the feeder's limits."""

    paths: dict[str, Path]
    # By bus: what is dumped there, less what is shed there.
    left_kw: Floats


def devices_draw_kw(feeder: Feeder, power_kw: Mapping[str, Power]) -> Floats:
    """Return the electricity that the devices draw at each bus in one step."""
    draw_kw = np.zeros(len(feeder.buses))
    for name in (name for name in power_kw if name in feeder.position_of):
        draw_kw[feeder.position_of[name]] -= power_kw[name].get(ELECTRICITY, 0.0)
    return draw_kw


def spread_kw(
    feeder: Feeder, power_kw: Mapping[str, Power], demands: Container[str], unserved_kw: float, dumped_kw: float
) -> Floats:
    """Return what is dumped less what is shed at each bus, where no limit has a say in it."""
    if not (unserved_kw or dumped_kw):
        return np.zeros(len(feeder.buses))
    electric_kw = {name: np.array([kw[ELECTRICITY]]) for name, kw in power_kw.items() if ELECTRICITY in kw}
    draw_kw = bus_draw_kw(feeder, electric_kw, demands, np.array([unserved_kw]), np.array([dumped_kw]))
    return np.asarray(draw_kw[:, 0] - devices_draw_kw(feeder, power_kw))


class FeederRelief:
    """Moves devices until a step's AC power flow keeps the feeder's limits."""

    def __init__(self, feeder: Feeder, penalties: Penalties, ranks: Ranks) -> None:
        self.feeder, self._penalties, self._ranks = feeder, penalties, ranks

    def relieve(
        self, step: int, offers: Mapping[str, Offer], planned: Planned, power_kw: Mapping[str, Power], left_kw: Floats
    ) -> Relieved | None:
        """Return the step within the limits, or None if it may stand as it was balanced, at `power_kw` and `left_kw`.

        This is successive linear programming. Each round runs the AC power flow, adds a cut (a linearised limit) for
        each
        limit that is broken, renews the cuts that ask for too much, and solves the step again.
        """
        feeder, steps = self.feeder, np.array([step])
        idle = np.nan_to_num(feeder.excess_without_site(steps)[:, 0], nan=np.inf)
        allowed, aimed = np.maximum(idle, 0.0) + ROUNDING, np.maximum(idle, -MARGIN)
        # A limit is inherited if the feeder breaks it even without the site.
        is_inherited, curtailable = idle > ROUNDING, self._curtailable_positions(offers, power_kw)
        if not curtailable:
            allowed[is_inherited] = np.inf
        cuts: list[Cut] = []
        latest: Relieved | None = None
        # The last answer whose AC power flow kept the limits.
        holding: Relieved | None = None
        draw_kw = devices_draw_kw(self.feeder, power_kw) + left_kw
        for number in range(_MOST_ROUNDS):
            excess, solved_kw = (by_step[:, 0] for by_step in feeder.excess(draw_kw[:, None], steps))
            linearised = [float(cut.constant[0] + cut.change(draw_kw)) for cut in cuts]
            # Where the rows are missed too, the program knows, and could do no better.
            missed = [cut.limit for cut, value in zip(cuts, linearised, strict=True) if value > allowed[cut.limit]]
            is_breached = excess > allowed
            is_breached[missed] = False
            # A tangent of a high voltage lies above it, so it asks for too much anywhere else.
            stale = [
                cut
                for cut, value in zip(cuts, linearised, strict=True)
                if value > aimed[cut.limit] - MARGIN and value > excess[cut.limit] + 2 * MARGIN
            ]
            if not is_breached.any():
                holding = latest
                if not stale or number >= _POLISHING_ROUNDS:
                    break
            breached = np.flatnonzero(is_breached)[np.argsort((allowed - excess)[is_breached], kind="stable")].tolist()
            stale = stale if number < _POLISHING_ROUNDS else []
            renewed = list(dict.fromkeys(cut.limit for cut in stale))
            new: list[Cut] = []
            for cut in feeder.cuts(solved_kw, step, list(dict.fromkeys((*renewed, *breached))), steps):
                if is_inherited[cut.limit] and not (cut.per_fed_kw[curtailable] > 0).any():
                    allowed[cut.limit] = np.inf
                elif cut.limit in renewed or not any(map(cut.is_like, new)):
                    new.append(cut)
            if not new:
                holding = latest
                break
            cuts = [*(cut for cut in cuts if cut not in stale), *new]
            latest = self._solved(offers, planned, cuts, aimed)
            moved_kw = {name: path.power_kw for name, path in latest.paths.items()}
            draw_kw = devices_draw_kw(feeder, moved_kw) + latest.left_kw
        return holding or latest

    def _solved(self, offers: Mapping[str, Offer], planned: Planned, cuts: Sequence[Cut], aimed: Floats) -> Relieved:
        """Solve the step with these cuts, each of which is to keep its limit's excess at most at `aimed`."""
        position_of = self.feeder.position_of
        paths = {name: Path(name, offer) for name, offer in offers.items()}
        by_bus = sorted(paths.values(), key=lambda path: (position_of.get(path.name, -1), path.name))
        program = _FeederProgram(by_bus, planned, self._penalties, self._ranks)
        program.place(by_bus, self.feeder)
        if self._penalties.dumped:
            # A unit whose least output the feeder cannot carry had better stop.
            program.lacking += [bus.dumped for bus in program.buses]
        for cut in cuts:
            program.keep(cut, aimed[cut.limit])
        values_kw = program.settle()
        return Relieved(paths, np.array([values_kw[bus.dumped] - values_kw[bus.shed] for bus in program.buses]))

    def _curtailable_positions(self, offers: Mapping[str, Offer], power_kw: Mapping[str, Power]) -> list[int]:
        """Return the buses at which some generation could be curtailed further."""
        return [
            position
            for name, position in self.feeder.position_of.items()
            if name in offers
            and any(
                move.means == "curtailment"
                and move.power_kw.get(ELECTRICITY, 0.0) < power_kw[name].get(ELECTRICITY, 0.0) - TOLERANCE_KW
                for move in offers[name].less
            )
        ]


class _Bus(NamedTuple):
    """Holds the columns of one bus."""

    drawn: LpColumn
    fed: LpColumn
    shed: LpColumn
    dumped: LpColumn


class _FeederProgram(StepProgram):
    """The linear program of one step, with the devices at their buses.

    For each bus,  drawn - fed = dumped - shed - the devices' power.  The buses share what is shed and dumped.
    """

    def place(self, paths: Sequence[Path], feeder: Feeder) -> None:
        """Add each bus's balance and its limit on shedding."""
        all_shed, all_dumped = (self._sum_of(columns[ELECTRICITY]) for columns in (self.shed, self.dumped))
        self.buses: list[_Bus] = []
        for position in range(len(feeder.buses)):
            here = [path for path in paths if feeder.position_of.get(path.name) == position]
            here = [path for path in here if ELECTRICITY in path.power_kw]
            draw = self.add_row(-math.fsum(path.power_kw[ELECTRICITY] for path in here))
            demand = self.add_row(math.fsum(path.demand_kw(path.power_kw, ELECTRICITY) for path in here))
            for leg in (leg for leg in self.legs if leg.stretch.path in here):
                draw.SetCoefficient(leg.column.variable, leg.power_per_kw(ELECTRICITY))
                demand.SetCoefficient(leg.column.variable, leg.less_demand_per_kw(ELECTRICITY))
            # The demand that is served.
            self.add_column(math.inf, Aims(), [(demand, 1.0)])
            most_dumped_kw = math.inf if position in feeder.dump_positions else 0.0
            drawn, fed = (self.add_column(math.inf, Aims(), [(draw, sign)]) for sign in (1.0, -1.0))
            shed = self.add_column(math.inf, Aims(), [(draw, 1.0), (demand, 1.0), (all_shed, -1.0)])
            dumped = self.add_column(most_dumped_kw, Aims(), [(draw, -1.0), (all_dumped, -1.0)])
            self.buses.append(_Bus(drawn, fed, shed, dumped))

    def keep(self, cut: Cut, aimed: float) -> None:
        """Add a cut as a soft constraint, in kW at the bus that matters most, so that the solver's tolerances
        suit it.
        """
        scale = 1 / cut.steepest
        row = self.add_row((aimed - float(cut.constant[0])) * scale)
        for bus, per_drawn_kw, per_fed_kw in zip(self.buses, cut.per_drawn_kw, cut.per_fed_kw, strict=True):
            row.SetCoefficient(bus.drawn.variable, float(per_drawn_kw * scale))
            row.SetCoefficient(bus.fed.variable, float(per_fed_kw * scale))
        self.add_column(math.inf, Aims(), [(row, 1.0)])
        if aimed <= ROUNDING:
            self.lacking.append(self.add_column(math.inf, Aims(breach=1.0), [(row, -1.0)]))
            return
        self.add_column(math.inf, Aims(worsening=1.0), [(row, -1.0)])
        for leg in (leg for leg in self.legs if leg.stretch.means not in ("curtailment", "connection")):
            leg.column.weights = leg.column.weights._replace(worsening=_NEVER_WORTH_IT)

    def _sum_of(self, columns: Sequence[LpColumn]) -> Any:
        """Return a new row that holds these columns, from which the buses' shares are then subtracted."""
        row = self.add_row(0.0)
        for column in columns:
            row.SetCoefficient(column.variable, 1.0)
        return row
