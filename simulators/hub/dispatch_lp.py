"""The operating points of least penalty, for a step that the hub's order could not balance.

The step is a small linear program. A column is how far a device goes along one stretch of its path, from its
set-point outwards. For each carrier,

    set-points + moves + shed + starved - dumped = 0          shed <= the demand that is drawn

where `starved` is a draw that is neither demand nor able to stop. Four aims are minimised in turn, each among the
best answers of those before it:

1. starved power;
2. the number of converters that trip, so that one trips only if shedding all demand would not feed it;
3. the penalty for what is shed and dumped, beyond any amounts that are to be kept as planned;
4. the moves, each weighted by its place in the hub's order.

On a feeder, `feeder_limits.py` adds two aims: a breach of its limits after the first, and a worsening before the last.

The program knows nothing of a path's shape, so its answer may use a stretch without the one before it, or half of a
jump. That path is then cut in two at the offending place, and both halves are solved: branch and bound. Paths enter
sorted by their powers and prices, and then by name, so the devices' order in the file cannot change the answer.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ortools.linear_solver import pywraplp

from hubloop.core.carriers import TOLERANCE_KW, Power
from hubloop.core.device import STOP, TRIP, Offer
from hubloop.core.errors import RunError
from hubloop.core.penalties import Penalties
from hubloop.simulators.hub.operating_range import JUMPS, LESS, MORE, CarrierPrices, Path, Stretch

# Amounts and reduced costs below this are the solver's rounding.
_NOISE = 1e-9
# A stretch this long stands for "no limit".
_ENDLESS_KW = 1e9
# Each place in the hub's order weighs this many times the one before, which is more than yields can make up for.
_RANK_WEIGHT = 10.0
# Planned shedding and dumping weigh less than any move, so they shrink only by a surplus or a shortage of their own.
_PLANNED_WEIGHT = 0.01
# Only a dozen or more like on/off units that compete for one input need as many. The best answer so far then stands.
_MOST_BRANCHES = 2000
# A stretch weighs at least this many times the one before it: just enough for the solver to use them in order.
_FURTHER_OUT = 1.001

# For a shortage (MORE) and a surplus (LESS), each means' place in the hub's order.
Ranks = Mapping[int, Mapping[str, int]]


class Planned(NamedTuple):
    """Holds what the plan sheds and dumps, by carrier."""

    unserved_kw: Power
    dumped_kw: Power


class Aims(NamedTuple):
    """Holds a column's weight in each aim, or an answer's totals, in the aims' order of precedence."""

    starved: float = 0.0
    breach: float = 0.0
    trips: float = 0.0
    penalty: float = 0.0
    worsening: float = 0.0
    moves: float = 0.0

    def beats(self, other: "Aims") -> bool:
        """Return whether these totals are lower in the first aim in which the two differ."""
        for total, other_total in zip(self, other, strict=True):
            if not math.isclose(total, other_total, rel_tol=_NOISE, abs_tol=_NOISE):
                return total < other_total
        return False


@dataclass(eq=False)
class LpColumn:
    """One variable of the linear program, in kW, with its upper bound and its weight in each aim."""

    variable: Any
    most_kw: float
    weights: Aims


class _Leg(NamedTuple):
    """A stretch and its column, which counts kW of the carrier that changes most."""

    stretch: Stretch
    length_kw: float
    column: LpColumn

    def power_per_kw(self, carrier: str) -> float:
        """Return the change of this carrier's power for each kW of the column."""
        return self.stretch.change_kw[carrier] / self.length_kw

    def less_demand_per_kw(self, carrier: str) -> float:
        """Return by how much the demand on this carrier falls for each kW of the column."""
        path, end = self.stretch.path, self.stretch.end
        start_kw, end_kw = path.points[end - self.stretch.direction], path.points[end]
        return (path.demand_kw(start_kw, carrier) - path.demand_kw(end_kw, carrier)) / self.length_kw


class _Answer(NamedTuple):
    """One solution of the linear program, at a node of the branch and bound."""

    totals: Aims
    values_kw: Mapping[LpColumn, float]
    # The columns that branching has held at a value.
    held_kw: Mapping[LpColumn, float]


def least_penalty(offers: Mapping[str, Offer], planned: Planned, penalties: Penalties, ranks: Ranks) -> dict[str, Path]:
    """Return each device's path, advanced to where the step's penalty is least."""
    paths = {name: Path(name, offer) for name, offer in offers.items()}
    StepProgram([paths[name] for name in sorted(paths)], planned, penalties, ranks).settle()
    return paths


class StepProgram:
    """The linear program of one step, and the search over it."""

    def __init__(self, paths: Sequence[Path], planned: Planned, penalties: Penalties, ranks: Ranks) -> None:
        paths = sorted(paths, key=Path.sort_key)
        self._solver = pywraplp.Solver.CreateSolver("GLOP")
        self._solver.SetSolverSpecificParametersAsString("use_preprocessing:false")
        self._columns: list[LpColumn] = []
        # The columns of unplanned shedding and of starved power.
        self.lacking: list[LpColumn] = []
        # By carrier, the columns of all that is shed and of all that is dumped.
        self.shed: dict[str, list[LpColumn]] = {}
        self.dumped: dict[str, list[LpColumn]] = {}
        self._balance_rows: dict[str, Any] = {}
        self._demand_rows: dict[str, Any] = {}
        for carrier in sorted({carrier for path in paths for carrier in path.power_kw}):
            self._add_carrier(carrier, [path for path in paths if carrier in path.power_kw], planned, penalties, ranks)
        sides = [[*_usable(path.side(direction))] for path in paths for direction in (LESS, MORE)]
        weights = _order_weights(sides, ranks, CarrierPrices([path.offer for path in paths]))
        self._sides = [list(map(self._add_leg, *pair)) for pair in zip(sides, weights, strict=True)]
        self.legs = [leg for side in self._sides for leg in side]

    def settle(self) -> Mapping[LpColumn, float]:
        """Advance each path to the best answer, and return that answer."""
        stops = {leg.column: 0.0 for leg in self.legs if leg.stretch.means == STOP}
        best = self._search(stops)
        lacking_kw = sum(best.values_kw[column] for column in self.lacking)
        # A stop may cost a start and a wait later, which is worth it for load, but not to dump less.
        if stops and (best.totals.trips > _NOISE or lacking_kw > TOLERANCE_KW):
            best = self._search({})
        for stretch, length_kw, column in self.legs:
            if (power_kw := best.values_kw[column]) > _NOISE:
                stretch.path.advance(stretch, power_kw / length_kw if power_kw < length_kw - _NOISE else 1.0)
        return best.values_kw

    def add_row(self, total: float) -> Any:
        """Add a constraint whose terms must add up to this total, and return it."""
        return self._solver.Constraint(total, total)

    def _search(self, held_kw: Mapping[LpColumn, float]) -> _Answer:
        """Return the best answer in which every device stands on its path, by a depth-first branch and bound."""
        best, waiting, branches = None, [*self._relaxed(held_kw)], 0
        while waiting and (best is None or branches < _MOST_BRANCHES):
            answer = waiting.pop()
            if best is not None and not answer.totals.beats(best.totals):
                continue
            if halves := self._halves(answer.values_kw):
                branches += 1
                found = [child for half in halves for child in self._relaxed({**answer.held_kw, **half})]
                waiting += found[::-1] if len(found) == 2 and found[0].totals.beats(found[1].totals) else found
            else:
                best = answer
        if best is None:
            raise RunError("the hub's solver found no way to balance a step; check for powers of very different sizes")
        return best

    def _halves(self, values_kw: Mapping[LpColumn, float]) -> list[dict[LpColumn, float]]:
        """Return the two branches for the first place where this answer leaves a path, or none if it leaves no path.

        Each branch is a set of columns to hold at a value. Together they allow all of the path, but not the answer.
        """
        for less, more in zip(self._sides[::2], self._sides[1::2], strict=True):
            if all(any(values_kw[leg.column] > _NOISE for leg in side) for side in (less, more)):
                return [{leg.column: 0.0 for leg in side} for side in (less, more)]
            for side, opposite in ((less, more), (more, less)):
                short = next((n for n, leg in enumerate(side) if values_kw[leg.column] < leg.length_kw - _NOISE), None)
                if short is None:
                    continue
                # Either it goes to the end of the first stretch that it left unfinished, or it goes no further.
                beyond = side[short if side[short].stretch.means in JUMPS else short + 1 :]
                if any(values_kw[leg.column] > _NOISE for leg in beyond):
                    passed = {leg.column: leg.length_kw for leg in side[: short + 1]}
                    return [{leg.column: 0.0 for leg in beyond}, passed | {leg.column: 0.0 for leg in opposite}]
        return []

    def _relaxed(self, held_kw: Mapping[LpColumn, float]) -> Iterator[_Answer]:
        """Yield the linear program's answer with these columns held, if it has one.

        The aims are minimised in turn (lexicographic optimisation). After each, the columns with a reduced cost are
        fixed, which leaves just the answers that are best in that aim.
        """
        columns, objective, values_kw = self._columns, self._solver.Objective(), {}
        for column in columns:
            column.variable.SetBounds(held_kw.get(column, 0.0), held_kw.get(column, column.most_kw))
        by_aim = list(zip(*(column.weights for column in columns), strict=True))
        for weights in filter(any, by_aim):
            objective.Clear()
            for column, weight in zip(columns, weights, strict=True):
                if weight:
                    objective.SetCoefficient(column.variable, weight)
            if self._solver.Solve() != pywraplp.Solver.OPTIMAL:
                return
            values_kw = {column: column.variable.solution_value() for column in columns}
            # The best answers are those that leave each column with a reduced cost where it is.
            for column in [column for column in columns if abs(column.variable.reduced_cost()) > _NOISE]:
                column.variable.SetBounds(values_kw[column], values_kw[column])
        totals = (sum(weight * kw for weight, kw in zip(aim, values_kw.values(), strict=True)) for aim in by_aim)
        yield _Answer(Aims(*totals), values_kw, held_kw)

    def _add_carrier(
        self, carrier: str, paths: Sequence[Path], planned: Planned, penalties: Penalties, ranks: Ranks
    ) -> None:
        """Add a carrier's balance and its limit on shedding, with the columns for shed, starved and dumped power."""
        short_kw = -math.fsum(path.power_kw[carrier] for path in paths)
        demand_kw = math.fsum(path.demand_kw(path.power_kw, carrier) for path in paths)
        balance = self._balance_rows[carrier] = self.add_row(short_kw)
        demand = self._demand_rows[carrier] = self.add_row(demand_kw)
        shed, dumped = [(balance, 1.0), (demand, 1.0)], [(balance, -1.0)]
        # The demand that is served.
        self.add_column(math.inf, Aims(), [(demand, 1.0)])
        self.lacking.append(self.add_column(math.inf, Aims(starved=1.0), [(balance, 1.0)]))
        self.shed[carrier] = [self.add_column(math.inf, Aims(penalty=1.0), shed)]
        self.lacking += self.shed[carrier]
        # Where dumping is free, no converter is run just to lose some of a surplus on the way.
        before_converters = _RANK_WEIGHT ** (ranks[LESS]["converter"] - 0.5)
        dumping = Aims(penalty=penalties.dumped / penalties.unserved, moves=before_converters)
        self.dumped[carrier] = [self.add_column(math.inf, dumping, dumped)]
        for planned_kw, entries, columns in zip(planned, (shed, dumped), (self.shed, self.dumped), strict=True):
            if carrier in planned_kw:
                columns[carrier].append(self.add_column(planned_kw[carrier], Aims(moves=_PLANNED_WEIGHT), entries))

    def _add_leg(self, stretch: Stretch, weight: float) -> _Leg:
        """Add the column for going along a stretch. `weight` is what going all of it weighs among the moves."""
        path, length_kw = stretch.path, _length_kw(stretch)
        is_trip = stretch.means == TRIP and any(map(path.has_input, path.power_kw))
        weights = Aims(trips=is_trip / length_kw, moves=weight / length_kw)
        leg = _Leg(stretch, length_kw, self.add_column(length_kw if length_kw < _ENDLESS_KW else math.inf, weights, []))
        for carrier in stretch.change_kw:
            self._balance_rows[carrier].SetCoefficient(leg.column.variable, leg.power_per_kw(carrier))
            self._demand_rows[carrier].SetCoefficient(leg.column.variable, leg.less_demand_per_kw(carrier))
        return leg

    def add_column(self, most_kw: float, weights: Aims, entries: Sequence[tuple[Any, float]]) -> LpColumn:
        """Add a variable from 0 to `most_kw`, with its factor in each of these rows."""
        column = LpColumn(self._solver.NumVar(0.0, most_kw, ""), most_kw, weights)
        for row, factor in entries:
            if factor:
                row.SetCoefficient(column.variable, factor)
        self._columns.append(column)
        return column


def _length_kw(stretch: Stretch) -> float:
    """Return the largest change of any carrier's power along a stretch."""
    return max(map(abs, stretch.change_kw.values()))


def _usable(side: Iterator[Stretch]) -> Iterator[Stretch]:
    """Yield the stretches that change something, up to the first that has no end."""
    for stretch in side:
        if _length_kw(stretch) > _NOISE:
            yield stretch
        if _length_kw(stretch) >= _ENDLESS_KW:
            return


def _order_weights(sides: Sequence[Sequence[Stretch]], ranks: Ranks, prices: CarrierPrices) -> list[list[float]]:
    """Return what going the whole of each stretch weighs: its power, times a weight that rises along the hub's order.

        weight per kW = 10 ^ rank * (1 + its number among all the step's priorities / their count)

    The second factor lies between 1 and 2, so price decides only among stretches of one rank.
    """

    def main_carrier(stretch: Stretch) -> str:
        return max(
            sorted(carrier for carrier, change_kw in stretch.change_kw.items() if change_kw),
            key=lambda carrier: (stretch.path.supplies(carrier), abs(stretch.change_kw[carrier])),
        )

    def place(stretch: Stretch) -> tuple[int, float]:
        """Return its rank and its price per kWh given, which is negative per kWh given up."""
        carrier = main_carrier(stretch)
        sign = MORE if stretch.change_kw[carrier] > 0 else LESS
        if stretch.means in JUMPS:
            # A unit that was told to go lower than it can is the first to go.
            return ranks[MORE][TRIP], -stretch.path.offer.clipped_kw
        return ranks[sign][stretch.means], sign * stretch.price_per_kwh(carrier, prices)

    places = [list(map(place, side)) for side in sides]
    in_order = sorted({spot for side in places for spot in side})
    per_kw = {spot: _RANK_WEIGHT ** spot[0] * (1 + number / len(in_order)) for number, spot in enumerate(in_order)}
    weights: list[list[float]] = []
    for side, side_places in zip(sides, places, strict=True):
        weights.append([])
        weight = 0.0
        for stretch, spot in zip(side, side_places, strict=True):
            # A stretch lies behind those before it, which spares most paths any branching.
            weight = max(per_kw[spot], weight * _FURTHER_OUT)
            weights[-1].append(weight * abs(stretch.change_kw[main_carrier(stretch)]))
    return weights
