"""This module arranges a study for charts."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np

from hubloop.core.timeline import Floats
from hubloop.formats.tables import CellLayout
from hubloop.report.model import Look, ReportableStudy, Spec
from hubloop.report.style import nth_look, nth_symbol
from hubloop.report.text import with_unit

# One of the summary's `cells`.
Cell = Mapping[str, Any]
# A mean, and its interval if it has one.
Estimate = Mapping[str, float | None]

# A controller keeps its colour from one study to the next.
_USUAL_CONTROLLERS = ("mpc", "day-ahead", "rules", "stochastic", "p-efficient", "optimal")
_USUAL_PLACES = (0, 1, 6, 3, 5, 8)


@dataclass(frozen=True)
class Measure:
    """A measure is a figure that charts show for each case, such as its mean cost."""

    name: str
    title: str
    unit: str
    of: Callable[[Cell], Estimate]
    # For a cost: the same with perfect foresight.
    optimum: Callable[[Cell], float | None] | None = None

    @property
    def axis_title(self) -> str:
        return with_unit(self.title, self.unit)


class StudyView:
    """The view gives the cases that have finished runs, and each controller's look."""

    def __init__(self, layout: CellLayout, study: ReportableStudy) -> None:
        self.layout, self.summary, self._runs = layout, study.summary, study.runs
        self.cells: list[Cell] = [{**cell, "number": n} for n, cell in enumerate(self.summary["cells"]) if cell["runs"]]
        self.is_repeated: bool = self.summary["runs"] > 1
        has_currencies = len({cell["currency"] for cell in self.cells}) > 1
        self.currency: str = "each in its own currency" if has_currencies else self.summary["currency"]
        places = dict(zip(_USUAL_CONTROLLERS, _USUAL_PLACES, strict=True))
        others = [name for name in self.summary["controllers"] if name not in places]
        free = (place for place in range(len(places) + len(others)) if place not in _USUAL_PLACES)
        self._places = places | dict(zip(others, free, strict=False))

    def look(self, controller: str) -> Look:
        return nth_look(self._places[controller])

    def marker(self, controller: str) -> Spec:
        """Return a controller's marker. Shapes differ as well as colours, for print."""
        symbol = nth_symbol(list(self._places).index(controller))
        return {"color": self.look(controller).colour, "symbol": symbol, "size": 8}

    def values(self, cell: Cell, column: str) -> Floats:
        """Return a column of a case's runs, without those that failed."""
        values = self._runs.loc[self._runs["cell"] == cell["number"], column].to_numpy(dtype=float)
        return np.asarray(values[~np.isnan(values)])

    def measures(self) -> dict[str, Measure]:
        """Return the measures that have something to show: cost always, and the others unless they are zero
        throughout.
        """
        return {
            measure.name: measure
            for measure in self._all_measures()
            if any(_is_shown(measure.of(cell)["mean"], measure.name) for cell in self.cells)
        }

    def _all_measures(self) -> Iterator[Measure]:
        def mean_of(column: str, factor: float = 1.0) -> Callable[[Cell], Estimate]:
            return lambda cell: {"mean": None if (mean := cell["means"].get(column)) is None else factor * mean}

        if self.summary.get("sizing"):
            annual = itemgetter("annual_cost")
            yield Measure("annual", "Annual cost", self.currency, annual, lambda cell: annual(cell)["with_foresight"])
        title = "Mean cost" if self.is_repeated else "Cost"
        yield Measure("cost", title, self.currency, itemgetter("total_cost"), itemgetter("optimal_cost"))
        yield Measure("regret", "Mean regret" if self.is_repeated else "Regret", self.currency, itemgetter("regret"))
        yield Measure("curtailed", "Curtailed energy", "kWh", itemgetter("curtailed_kwh"))
        if self.is_repeated:
            yield Measure("unserved", "Runs with unserved demand", "%", lambda cell: _percent(cell["unserved"]))
            yield Measure("violations", "Runs outside network limits", "%", lambda cell: _percent(cell["violations"]))
        else:
            yield Measure("unserved", "Unserved energy", "kWh", mean_of("unserved_kwh"))
            yield Measure("violations", "Outside network limits", "steps", mean_of("network.violations"))
        if self.layout.varies_site:
            yield Measure("peak", "Peak import", "kW", mean_of("peak_import_kw"))
            yield Measure("load_factor", "Load factor", "%", mean_of("load_factor", 100))
            for column in self._runs.columns:
                if (pollutant := column.removeprefix("emissions_kg.")) != column:
                    yield Measure(f"emissions.{pollutant}", f"Emissions of {pollutant}", "kg", mean_of(column))


def grouped(cells: Sequence[Cell], *keys: str) -> dict[tuple[Any, ...], list[Cell]]:
    """Group cases by their values of these keys, in the order in which they first appear."""
    groups: dict[tuple[Any, ...], list[Cell]] = {}
    for cell in cells:
        groups.setdefault(tuple(cell[key] for key in keys), []).append(cell)
    return groups


def _is_shown(mean: float | None, name: str) -> bool:
    return mean is not None and (name == "cost" or abs(mean) > 1e-6)


def _percent(chance: Estimate) -> Estimate:
    shares = {"mean": chance["chance"], "low": chance["low"], "high": chance["high"]}
    return {key: None if share is None else 100 * share for key, share in shares.items()}
