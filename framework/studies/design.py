"""A design says what a study is asked to run: its cells, the seed of each run, and the commands that repeat them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from hubloop.core.site import Choice
from hubloop.core.timeline import Integers
from hubloop.formats.commands import as_written, run_command, value_text
from hubloop.formats.tables import CellLayout
from hubloop.runtime.loading import controller_choice, load_for_controllers
from hubloop.scenarios.days import DayRange, length_in_days
from hubloop.scenarios.document import Source
from hubloop.scenarios.scenario import Scenario
from hubloop.studies.arguments import MOST_RUNS, ControllerSpec, check_distinct, checked_count, checked_study_seed
from hubloop.studies.kinds import STUDY_KINDS
from hubloop.studies.statistics import RunDays

# The controllers as they were asked for; None is the scenario's.
Specs = Sequence[ControllerSpec | None]
# These forecasts are the same whatever the seed.
_FIXED_FORECASTS = ("replay", "persistence", "history", "published")


class Case(NamedTuple):
    """A case is what a run needs beside its seed: a scenario and a controller."""

    scenario: Scenario
    choice: Choice


@dataclass(frozen=True, eq=False)
class Cell:
    """A cell is one controller on one variant of a scenario."""

    scenario: Scenario
    # What sets the variant apart, by column of the table of runs.
    factors: Mapping[str, Any]
    # The same in words; empty where a study has a single variant.
    variant: str
    # As it was asked for; None is the scenario's own.
    controller: ControllerSpec | None
    choice: Choice
    # The same on each of the study's days, if it has any.
    daily: Sequence[Case] = ()

    @property
    def label(self) -> str:
        return f"{self.choice.name} ({self.variant})" if self.variant else self.choice.name

    @property
    def has_foresight(self) -> bool:
        """Return whether its controller is `optimal`, which no site can run and which is thus no candidate in a
        ranking.
        """
        return bool(self.choice.cls._has_foresight)

    @property
    def scenario_by_day(self) -> list[Scenario]:
        """Return its scenario on each day of the study. A study without days has one."""
        return [case.scenario for case in self.daily] or [self.scenario]


@dataclass(frozen=True, eq=False)
class Design:
    """A design is a set of cells, each of which is run `runs` times with the same seeds and days."""

    kind: str
    # The scenarios as given, before the study varied them.
    scenarios: Sequence[Scenario]
    cells: Sequence[Cell]
    runs: int
    seed: int
    # The options of the study's command that only this kind has, each with its value.
    options: Sequence[tuple[str, Any]] = ()
    days: DayRange | None = None
    warnings: Sequence[str] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "runs", checked_count("runs", self.runs, MOST_RUNS))
        object.__setattr__(self, "seed", checked_study_seed(self.seed))

    @property
    def name(self) -> str:
        return ", ".join(dict.fromkeys(scenario.name for scenario in self.scenarios))

    @property
    def layout(self) -> CellLayout:
        layout = STUDY_KINDS[self.kind].layout
        assert layout
        return layout

    @property
    def total_runs(self) -> int:
        return len(self.cells) * self.runs

    @property
    def has_comparable_costs(self) -> bool:
        return all(are_comparable(self.cells[0], cell) for cell in self.cells)

    def seed_of(self, run: int) -> int:
        """Return a run's seed. It is the same in every cell, so that run k meets the same forecast errors in all of
        them.
        """
        return self.seed * MOST_RUNS + run

    @cached_property
    def day_numbers(self) -> Integers:
        """Return each run's day in the range, which is also the same in every cell."""
        assert self.days
        return self.days.of_runs(self.runs, self.seed)

    def case_of(self, cell: Cell, run: int) -> Case:
        return cell.daily[self.day_numbers[run]] if self.days else Case(cell.scenario, cell.choice)

    def run_days(self, cell: Cell) -> RunDays | None:
        """Return the days by which the estimates group the runs.

        It is None where all runs have one day, since they are then independent draws of that day's errors.
        """
        return RunDays(self.day_numbers, length_in_days(cell.scenario)) if self.days and self.days.count > 1 else None


def load_for(
    specs: Specs, source: Scenario | Source, overrides: Mapping[str, Any] | None, trust: bool = False
) -> Scenario:
    """Load a scenario that may hold the settings of any of these controllers."""
    return load_for_controllers(source, [spec for spec in specs if spec is not None], overrides, trust)


def cells_of(
    scenario: Scenario, factors: Mapping[str, Any], variant: str, controllers: Specs, days: DayRange | None = None
) -> list[Cell]:
    """Return a cell for each controller on one variant, with the variant moved to each of the days."""

    def cases_with(overrides: Mapping[str, Any]) -> list[Case]:
        moved = load_for(controllers, scenario, overrides)
        return [Case(moved, controller_choice(moved, spec)) for spec in controllers]

    choices = [controller_choice(scenario, spec) for spec in controllers]
    check_distinct("controllers", [choice.name for choice in choices])
    by_day = days.load_each(scenario, cases_with) if days else []
    return [
        Cell(scenario, factors, variant, spec, choice, [cases[position] for cases in by_day])
        for position, (spec, choice) in enumerate(zip(controllers, choices, strict=True))
    ]


def has_random_forecasts(scenario: Scenario) -> bool:
    """Return whether the scenario's forecasts depend on the seed."""
    return any(model.name not in _FIXED_FORECASTS for model in scenario.forecasts.values())


def are_comparable(first: Cell, second: Cell) -> bool:
    """Return whether the cells' costs can be subtracted: they must share a currency and a length of time."""
    units = {(s.currency, s.timeline.count * s.timeline.step_s) for s in (first.scenario, second.scenario)}
    return len(units) == 1


def command_of_run(scenario: Scenario, controller: ControllerSpec | None, seed: int) -> str:
    document = scenario.document
    return run_command(document.source, controller, seed, document.overrides, document.trusted)


def command_options(design: Design) -> Iterator[tuple[str, object]]:
    """Yield the options of the command that repeats the study. Raise TypeError at one that only Python can state."""
    controllers = list(dict.fromkeys(cell.controller for cell in design.cells))
    if controllers != [None]:
        yield "controllers", ",".join(as_written(controllers))
    yield from ((option, _option_text(value)) for option, value in design.options)
    yield from (("days", design.days and str(design.days)), ("runs", design.runs), ("seed", design.seed))


def _option_text(value: Iterable[Any] | Mapping[str, Any]) -> str:
    """Return a list as `A,B`, and a path with its list as `PATH=A,B`."""
    if isinstance(value, Mapping):
        return "".join(f"{path}={_option_text(values)}" for path, values in value.items())
    return ",".join(map(value_text, value))
