"""This module holds the table of runs. It fills in any order, and comes out the same."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hubloop.core.timeline import Floats
from hubloop.scenarios.days import clearness
from hubloop.studies.batch import RunOutcome
from hubloop.studies.design import Design, command_of_run

# These columns are there even if every run fails.
_ALWAYS = (
    "total_cost", "optimal_cost", "regret", "regret_percent", "unserved_kwh", "unserved_steps", "pv_curtailed_kwh",
    "wind_curtailed_kwh", "network.violations",
)  # fmt: skip


class RunTable:
    """The table keeps each figure as an array by cell and run, so that memory hardly grows with the number of runs."""

    def __init__(self, design: Design) -> None:
        self._design, self._shape = design, (len(design.cells), design.runs)
        # By column, then by cell and run. NaN where a run failed or has no such figure.
        self._figures: dict[str, Floats] = {name: np.full(self._shape, np.nan) for name in _ALWAYS}
        # Where each column first stands, which orders the columns whichever run arrives first.
        self._places = {name: (-1, 0, position) for position, name in enumerate(_ALWAYS)}
        self._fractional: set[str] = set()
        self.errors: dict[tuple[int, int], str] = {}

    def add(self, cell: int, run: int, outcome: RunOutcome) -> None:
        """Enter one run's figures, or the reason why it failed."""
        if isinstance(outcome, str):
            self.errors[cell, run] = outcome
            return
        for position, (name, value) in enumerate(outcome.items()):
            if name not in self._figures:
                self._figures[name] = np.full(self._shape, np.nan)
            self._figures[name][cell, run] = np.nan if value is None else value + 0.0
            place = (cell, run, position)
            self._places[name] = min(self._places.get(name, place), place)
            if not isinstance(value, int):
                self._fractional.add(name)

    def figures(self) -> dict[str, Floats]:
        """Return the arrays by column, in an order that does not depend on which run ended first."""
        return {name: self._figures[name] for name in sorted(self._figures, key=self._places.__getitem__)}

    def frame(self) -> pd.DataFrame:
        """Return the table as `runs.csv` holds it, with a row for each run."""
        design = self._design
        cells, runs = design.cells, range(design.runs)
        keys = [(cell, run) for cell in range(len(cells)) for run in runs]

        def by_cell(values: Sequence[Any]) -> Any:
            return pd.Series([np.nan if value is None else value for value in values]).repeat(len(runs)).to_numpy()

        columns = {
            "controller": by_cell([cell.choice.name for cell in cells]),
            **{name: by_cell([cell.factors[name] for cell in cells]) for name in cells[0].factors},
            "run": [run for _, run in keys],
        }
        if design.days:
            numbers = design.day_numbers
            columns["day"] = [str(design.days.date(number)) for number in numbers] * len(cells)
            by_cell_and_run = [clearness(cell.scenario_by_day)[numbers] for cell in cells]
            columns["clearness"] = np.concatenate(by_cell_and_run)
        for name, values in self.figures().items():
            is_whole = name not in self._fractional and not np.isnan(values).any()
            columns[name] = values.ravel().astype(np.int64) if is_whole else values.ravel()
        columns |= {
            "cell": [cell for cell, _ in keys],
            "seed": [design.seed_of(run) for _, run in keys],
            "status": ["failed" if key in self.errors else "ok" for key in keys],
            "error": [self.errors.get(key, "") for key in keys],
            "command": [
                command_of_run(design.case_of(cell, run).scenario, cell.controller, design.seed_of(run))
                for cell in cells
                for run in runs
            ],
        }
        return pd.DataFrame(columns)
