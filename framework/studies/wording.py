"""This module puts a study's findings into words: its conclusion, and what a reader must be warned of."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from hubloop.controllers.controller import Controller
from hubloop.core.timeline import Floats
from hubloop.core.wording import count, listing
from hubloop.formats.tables import Finding
from hubloop.formats.text import money
from hubloop.studies.design import Design

# A mean that rests on fewer costly runs than this is too skewed for Student's interval.
_FEW_RUNS = 10
_MOST_WARNINGS_OF_DAYS = 8
Findings = Sequence[Finding]


def conclusion(design: Design, cells: Findings, pairs: Findings, sizing: Findings, unranked: Sequence[str]) -> str:
    """Return the sentence that answers the study: the best size where there are investments, or else the
    cheapest cell. `unranked` holds any reasons why the sizes cannot be ranked.
    """
    failed = sum(cell["failed"] for cell in cells)
    if failed == design.total_runs:
        return f"All runs failed ({failed:,} of {failed:,})."
    caveat = f"; but {failed:,} of {design.total_runs:,} runs failed and are left out" if failed else ""
    if design.layout.varies_site and not design.has_comparable_costs:
        return f"The scenarios differ in currency or length, so their costs are not ranked{caveat}."
    if unranked:
        return f"The sizes are not ranked, as {unranked[0].partition('. ')[0]}{caveat}."
    if sizing:
        rivals = [finding for finding in sizing if not design.cells[finding["best_cell"]].has_foresight] or sizing
        best = min(rivals, key=lambda finding: cells[finding["best_cell"]]["annual_cost"]["mean"])
        return f"{best['verdict']}{caveat}."
    return f"{_ranking(design, cells, pairs)}{caveat}."


def _ranking(design: Design, cells: Findings, pairs: Findings) -> str:
    """Return a sentence, without its full stop, on which cell costs least and from which others it can be
    told apart.
    """
    finished = [number for number, cell in enumerate(cells) if cell["runs"]]
    rivals = [number for number in finished if not design.cells[number].has_foresight] or finished
    opening, name, aside = "", "label", " apart from optimal" if rivals != finished else ""
    if not design.layout.varies_site:
        largest = max((cells[number]["sigma"] for number in rivals), key=lambda sigma: sigma or 0)
        rivals = [number for number in rivals if cells[number]["sigma"] == largest]
        opening, name = "" if largest is None else f"At sigma {largest:g}, ", "controller"
    best = min(rivals, key=lambda number: cells[number]["total_cost"]["mean"])
    cell, currency = cells[best], design.cells[best].scenario.currency
    amount = money(cell["total_cost"]["mean"], currency)
    if not design.layout.varies_site and cell["regret"]["mean"] is not None:
        amount = f"{money(cell['regret']['mean'], currency)} over the optimum"
    amount += " on average" if cell["runs"] > 1 else " in a single run"
    if len(rivals) == 1:
        return f"{opening}{cell[name]} costs {amount}"
    best_pairs = [pair for pair in pairs if best in pair["cells"]]
    is_apart = {other: pair["distinguishable"] for pair in best_pairs for other in pair["cells"] if other != best}
    others = [number for number in rivals if number != best]
    text = f"{opening}{cell[name]} costs least{aside}, {amount}"
    if cell["runs"] == 1 or not is_apart.keys() >= set(others):
        lowest = money(cell["total_cost"]["mean"])
        ties = sum(money(cells[number]["total_cost"]["mean"]) == lowest for number in others)
        return f"{text}, level with {count(ties, 'other')}" if ties else text
    close = [cells[number][name] for number in others if not is_apart[number]]
    if close:
        return f"{text}, but is not distinguishable from {listing(close, 'or')}"
    return f"{text}, and is distinguishable from {listing([cells[number][name] for number in others])}"


def _input_warnings(design: Design) -> list[str]:
    """Return the scenarios' and controllers' warnings, each once. Those of many days are cut short."""
    runs = range(min(design.runs, design.days.count) if design.days else 1)
    cases = (design.case_of(cell, run) for cell in design.cells for run in runs)
    texts = list(dict.fromkeys(text for scenario, choice in cases for text in scenario.warnings + choice.warnings))
    if design.days and (more := len(texts) - _MOST_WARNINGS_OF_DAYS) > 0:
        return [*texts[:-more], f"Other days have {count(more, 'more warning')}; a run's command shows its own."]
    return texts


def _unequal_real_time(design: Design) -> Iterator[str]:
    """Yield a warning if some controllers revise their set-points in real time, and others have no `revise`."""
    choices = [cell.choice for cell in design.cells if "real_time" not in cell.choice.cls._idle_keys]
    unable = sorted({choice.name for choice in choices if choice.cls.revise is Controller.revise})
    able = sorted({choice.name for choice in choices if getattr(choice.settings, "real_time", False)} - set(unable))
    if able and unable:
        yield (
            f"The comparison is not even: {listing(able)} can revise set-points in real time, but there is no `revise` "
            f"in {listing(unable)}. Add one, or set controller.real_time: false."
        )


def study_warnings(design: Design, cells: Findings, figures: Mapping[str, Floats]) -> Iterator[str]:
    """Yield the warnings about the inputs, and about runs whose figures are less sure than they look."""
    yield from design.warnings
    yield from _input_warnings(design)
    yield from _unequal_real_time(design)
    costs, none = figures["total_cost"], np.zeros_like(figures["total_cost"])
    gap_costs = np.nan_to_num(figures.get("optimum.gap", none) * abs(figures["optimal_cost"]))
    for is_hit, text in (
        (figures.get("solves.failed", none) > 0, "a solve gave no plan, and the plant fell back"),
        (figures.get("solves.unproven", none) > 0, "a solve reached its time limit, so a repeat may differ"),
        (gap_costs > 0, f"optimal_cost is not proven, so regret may be up to {gap_costs.max(initial=0):.3g} higher"),
        (
            (figures.get("optimum.is_bound", none) == 0) & ~np.isnan(figures["regret"]),
            "optimal_cost is no true bound, so regret is only a guide; repeat one to see why",
        ),
        (np.isnan(figures["regret"]) & ~np.isnan(costs), "there is no optimal_cost, and so no regret"),
        (
            figures["regret"] < -1e-6 * np.maximum(abs(costs), 1),
            "the cost is below optimal_cost; repeat one to see why",
        ),
    ):
        if hits := int(is_hit.sum()):
            yield f"In {hits:,} of {design.total_runs:,} runs {text}."
    rare = [c["label"] for c in cells if 0 < c["unserved"]["runs"] < min(_FEW_RUNS, c["runs"] / 2)]
    if rare:
        yield (
            f"Demand went unserved in only a few runs of {', '.join(rare)}. Rare costly runs make the intervals "
            "of mean cost and regret too narrow: use more runs."
        )
    if design.layout.varies_site and not design.has_comparable_costs:
        yield "Costs in different currencies, or over different lengths of time, are not compared."
