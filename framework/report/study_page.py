"""This module decides what the report of a robustness study, a sweep or a comparison says."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from hubloop.core.wording import count
from hubloop.formats.tables import CellLayout, TextTable, pair_line, study_tables
from hubloop.report.day_charts import days_section
from hubloop.report.model import Card, Chart, Page, PageTable, ReportableStudy, Section
from hubloop.report.spread_charts import distribution_chart, tail_charts
from hubloop.report.study_charts import bar_chart, bill_charts, factor_name, grid_charts, pair_charts, trend_chart
from hubloop.report.study_view import Cell, StudyView
from hubloop.report.text import amount, source_name, with_unit

_MOST_CARDS = 6
_MOST_TABLE_ROWS = 500
_MOST_PAIRS_PRINTED = 40


def study_page(layout: CellLayout, study: ReportableStudy) -> Page:
    """Return the page of a study of cases, without the sections that have nothing to show."""
    view, summary = StudyView(layout, study), study.summary
    facts = [
        count(summary["total_runs"], "run"),
        f"{summary['runs']:,} for each of {count(len(summary['cells']), 'case')}",
    ]
    if days := summary.get("days"):
        facts.append(f"{count(days['used'], 'day')} from {days['first']} to {days['last']}")
    facts += [f"seed {summary['seed']}", *([f"{summary['failed_runs']:,} failed"] if summary["failed_runs"] else [])]
    return Page.of_study(layout.title, summary, facts, _cards(view), _sections(view))


def study_text(layout: CellLayout, study: ReportableStudy) -> Iterator[TextTable | str]:
    """Yield the tables and lists that the study's command prints."""
    summary = study.summary
    yield from study_tables(layout, summary)
    pairs = [pair_line(pair) for pair in summary["pairs"]]
    if len(pairs) > _MOST_PAIRS_PRINTED:
        pairs = [f"There are {len(pairs)}: see --json or summary.json."]
    lists = {"Paired differences in cost": pairs}
    if len(summary["sizing"]) > 1:
        lists["Best size for each controller"] = [f"{sizing['verdict']}." for sizing in summary["sizing"]]
    if summary["runs"] > 1:
        worst: dict[str, str] = {}
        for run in summary["worst_runs"]:
            day = f" on {run['day']}" if "day" in run else ""
            regret = "" if run["regret"] is None else f", regret {run['regret']:,.2f}"
            text = f"{run['label']}, run {run['run']}{day}, cost {run['total_cost']:,.2f}{regret}: {run['command']}"
            worst.setdefault(run["controller"], text)
        lists["Worst run of each controller"] = list(worst.values())
    yield from ("\n  ".join([title, *lines]) for title, lines in lists.items() if lines)


def _leading_cells(view: StudyView) -> list[Cell]:
    """Return the cases that lead the page: of a robustness study those with the largest error, and of any other all."""
    if view.layout.varies_site:
        return view.cells
    largest = max((cell["sigma"] or 0 for cell in view.cells), default=0)
    return [cell for cell in view.cells if (cell["sigma"] or 0) == largest]


def _cards(view: StudyView) -> Iterator[Card]:
    """Return a card for each leading case, with its mean regret or cost, where they are few."""
    cells = _leading_cells(view)
    if view.layout.is_grid or len(cells) > _MOST_CARDS:
        return
    for cell in cells:
        shows_regret = not view.layout.varies_site and cell["regret"]["mean"] is not None
        estimate, word = (cell["regret"], "regret") if shows_regret else (cell["total_cost"], "cost")
        note = f"{word} of a single run"
        if view.summary.get("sizing"):
            # The conclusion ranks by this, and a run's cost alone could name another winner.
            estimate, word = cell["annual_cost"], "annual cost with its investment"
            note = word
        if estimate["low"] is not None:
            note = f"mean {word}\n95 % interval {amount(estimate['low'])} to {amount(estimate['high'])}"
        yield Card(cell["label"], amount(estimate["mean"]), cell["currency"], note)


def _sections(view: StudyView) -> Iterator[Section]:
    """Return every section that such a study may have, from the means down to single runs."""
    summary = view.summary
    intervals = "Whiskers are 95 % confidence intervals of the mean." if view.is_repeated else ""
    if view.cells:
        regret = "Regret is a run's cost less the optimum with perfect foresight."
        yield Section("Results", f"{regret} {intervals}".rstrip(), list(_mean_charts(view)), list(_size_tables(view)))
    if view.cells and summary.get("days"):
        yield days_section(view, _leading_cells(view))
    if view.cells and view.is_repeated:
        tails = tail_charts(view, _leading_cells(view)) if not view.layout.varies_site else ()
        yield Section("Distributions and tails", charts=[distribution_chart(view), *tails])
    shared = "day and forecast errors" if summary.get("days") else "forecast errors"
    text = f"Run k gave both the same {shared}, so their costs are compared run by run. "
    if view.is_repeated:
        text += "Intervals are 95 % for one pair; the verdicts allow for all pairs together, by Holm's method."
    yield Section("Paired differences", text.rstrip(), list(pair_charts(view)), [*_pair_tables(view)])
    yield Section("Figures", tables=list(_cell_tables(view)))
    yield Section("Worst runs", tables=list(_run_tables(view)))
    sources = dict.fromkeys(source_name(cell["source"]) for cell in summary["cells"])
    inputs = [
        ("Scenario", ", ".join(sources)),
        ("Controllers", ", ".join(summary["controllers"])),
        ("Runs a case", f"{summary['runs']:,}"),
        ("Seed", str(summary["seed"])),
    ]
    yield Section.for_repeating(summary["command"] or "", inputs, summary["versions"])


def _mean_charts(view: StudyView) -> Iterator[Chart]:
    """Draw each measure in the form that suits the number of factors: bars, lines or a heat map."""
    measures = view.measures()
    levels = {factor: len({cell[factor] for cell in view.cells}) for factor in view.summary["factors"]}
    # Numbers make the better x axis, and then the factor with most values.
    factors = sorted(
        (factor for factor, number in levels.items() if number > 1 and not view.layout.is_side_by_side),
        key=lambda factor: (isinstance(view.cells[0][factor], str), -levels[factor]),
    )
    if not view.layout.varies_site and "regret" in measures:
        # The optimum is the same for every controller, so cost would only repeat the picture.
        del measures["cost"]
    if len(factors) == 2:
        yield from grid_charts(view, next(iter(measures.values())), *factors)
    for measure in measures.values():
        yield trend_chart(view, measure, factors[0], factors[1:]) if factors else bar_chart(view, measure)
    if len(factors) > 2:
        for factor in factors[1:]:
            chart = trend_chart(view, measures["cost"], factor, [other for other in factors if other != factor])
            yield replace(chart, name=f"cost.{factor_name(factor)}")
    if view.layout.is_side_by_side:
        yield from bill_charts(view)


def _table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]], is_key: bool = False) -> PageTable:
    is_cut = len(rows) > _MOST_TABLE_ROWS
    caption = f"The first {_MOST_TABLE_ROWS} of {len(rows):,} rows; summary.json holds all." if is_cut else ""
    return PageTable(title, header, rows[:_MOST_TABLE_ROWS], caption, is_wide=True, is_key=is_key)


def _cell_tables(view: StudyView) -> Iterator[PageTable]:
    for position, table in enumerate(study_tables(view.layout, view.summary)):
        title = table.title if position else with_unit("Costs", view.currency)
        yield _table(title, table.header, [row for section in table.sections for row in section], not position)


def _size_tables(view: StudyView) -> Iterator[PageTable]:
    if rows := [[f"{sizing['verdict']}."] for sizing in view.summary.get("sizing", ())]:
        caption = "Annual cost is the investment's annuity plus the mean cost of a run, scaled to 365 days."
        yield PageTable("The best size", [], rows, caption, is_wide=True)


def _pair_tables(view: StudyView) -> Iterator[PageTable]:
    if rows := [[pair_line(pair)] for pair in view.summary["pairs"]]:
        yield _table("Verdicts", [], rows)


def _run_tables(view: StudyView) -> Iterator[PageTable]:
    """List the worst runs and the failed ones, with the command that repeats each."""
    if worst := view.summary["worst_runs"]:
        figures = ("total_cost", "regret", "unserved_kwh")
        rows = [[run["label"], str(run["run"]), *(amount(run[key]) for key in figures)] for run in worst]
        header = ["Case", "Run", with_unit("Cost", view.currency), "Regret", "Unserved (kWh)"]
        title = "Each controller's worst runs, with the command that repeats each"
        yield PageTable(title, header, rows, commands=[run["command"] for run in worst], is_wide=True)
    if failures := view.summary["failures"]:
        rows = [[run["label"], str(run["run"]), run["error"]] for run in failures]
        caption = f"{len(failures)} of {count(view.summary['failed_runs'], 'failed run')}; runs.csv holds all."
        commands = [run["command"] for run in failures]
        yield PageTable("Failed runs", ["Case", "Run", "Error"], rows, caption, 3, commands, is_wide=True)
