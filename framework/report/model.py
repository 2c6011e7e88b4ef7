"""This module names the parts of a report. Text here is plain; it is escaped where it enters a page or a figure."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol, TypeAlias, runtime_checkable

from hubloop.core.timeline import Floats

# A Plotly figure, trace or layout as plain data. Plotly's own classes take a second to import and check.
Spec: TypeAlias = dict[str, Any]


class Reportable(Protocol):
    """A run's result or a study can be reported, since it has a summary."""

    @property
    def summary(self) -> dict[str, Any]: ...


@runtime_checkable
class ReportableRun(Reportable, Protocol):
    """A run's result also has its three tables."""

    @property
    def timeseries(self) -> Any: ...

    @property
    def forecasts(self) -> Any: ...

    @property
    def plan(self) -> Any: ...


class ReportableStudy(Reportable, Protocol):
    """A study also has its table of runs, and knows its kind of page."""

    @property
    def runs(self) -> Any: ...

    def _report_page(self) -> "Page":
        """Return the page of this kind of study."""


@dataclass(frozen=True)
class Look:
    """A look tells one device or controller from the others, also in print without colour."""

    colour: str
    pattern: str = ""
    dash: str = "solid"


@dataclass(frozen=True)
class Series:
    """A series has one value for each step, and its kind says how it is drawn.

    `stack` piles positive values upwards and negative ones downwards. `line` and `fill` hold through their step. `band`
    spans from `values` to `upper`. `extremes` is a line whose peaks must survive averaging. `level` and `total` are
    reached at the step's end, from `initial`. `marks` flags the steps that are not zero, and `shade` tints them.
    """

    kind: Literal["stack", "line", "fill", "band", "extremes", "level", "total", "marks", "shade"]
    label: str
    values: Floats
    look: Look
    upper: Floats | None = None
    initial: float | None = None


@dataclass(frozen=True)
class Panel:
    """A panel is one pair of axes over the run's time."""

    axis_title: str
    series: Sequence[Series]
    limits: Sequence[float] = ()
    height_px: int = 190
    digits: int = 2
    # A temperature's axis has no use for zero.
    shows_zero: bool = True


@dataclass(frozen=True)
class Chart:
    """A chart holds either panels over time or a finished figure. A name `family.member` also belongs to its family."""

    name: str
    title: str
    caption: str = ""
    panels: Sequence[Panel] = ()
    figure: Spec | None = None
    is_half_width: bool = False
    # A narrower screen scrolls sideways.
    least_width_px: int = 0


@dataclass(frozen=True)
class PageTable:
    """A table on the page holds text that is already formatted."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    # The columns after these hold numbers.
    text_columns: int = 1
    # A command to show under each row.
    commands: Sequence[str] = ()
    is_wide: bool = False
    # The one that a notebook shows.
    is_key: bool = False


@dataclass(frozen=True)
class Card:
    """A card shows a key figure at the top of the page."""

    label: str
    value: str
    unit: str = ""
    note: str = ""
    verdict: Literal["", "good", "bad"] = ""


@dataclass(frozen=True)
class Section:
    """A section has a heading and a short text, and then its charts and tables."""

    title: str
    text: str = ""
    charts: Sequence[Chart] = ()
    tables: Sequence[PageTable] = ()
    command: str = ""
    # Only its title shows until it is opened, and it is printed only if it is open.
    is_folded: bool = False

    @classmethod
    def for_repeating(cls, command: str, inputs: Sequence[tuple[str, str]], versions: Mapping[str, str]) -> "Section":
        """Return the section that ends every report, with the command, the inputs and the versions."""
        tables = [
            PageTable("Inputs", [], inputs, text_columns=2),
            PageTable("Versions", [], [*versions.items()], text_columns=2),
        ]
        return cls("How to repeat it", tables=tables, command=command)


@dataclass(frozen=True)
class Page:
    """A page opens with its conclusion, cards and warnings, and goes on with its sections."""

    kind: str
    title: str
    description: str
    facts: Sequence[str]
    conclusion: str
    cards: Sequence[Card] = ()
    warnings: Sequence[str] = ()
    sections: Sequence[Section] = ()

    @classmethod
    def of_study(
        cls, kind: str, summary: Spec, facts: Sequence[str], cards: Iterable[Card], sections: Iterable[Section]
    ) -> "Page":
        """Return a study's page, without the sections that have nothing to show."""
        shown = [section for section in sections if section.charts or section.tables]
        title, description, conclusion = summary["name"], summary["description"], summary["conclusion"]
        return cls(kind, title, description, facts, conclusion, list(cards), summary["warnings"], shown)

    @property
    def charts(self) -> list[Chart]:
        return [chart for section in self.sections for chart in section.charts]
