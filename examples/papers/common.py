"""What the experiments share: their options, their tables, and the test of a saving in closed loop."""

import argparse
from collections.abc import Iterable, Mapping, Sequence

import hubloop


def options(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--runs", type=int, default=30, help="closed-loop runs of each case; 0 skips them [30]")
    parser.add_argument("--workers", type=int, default=1, help="processes for those runs [1]")
    parser.add_argument("--step", help="another step than the scenario's, such as 1h")
    given = parser.parse_args()
    if given.runs < 0 or given.runs == 1:
        parser.error("--runs must be 0, or at least 2 for an interval")
    if given.workers < 1:
        parser.error("--workers must be at least 1")
    return given


def bundled(name: str, given: argparse.Namespace) -> hubloop.Scenario:
    return hubloop.load(name, overrides={"time.step": given.step} if given.step else None)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str | float]]) -> None:
    """As Markdown. Numbers get one decimal."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        cells = (cell if isinstance(cell, str) else f"{round(cell, 1) + 0.0:,.1f}" for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def print_survival(
    cases: Mapping[str, hubloop.Scenario],
    savings: Sequence[tuple[str, str]],
    given: argparse.Namespace,
    controllers: Sequence[str] = ("day-ahead", "mpc"),
) -> None:
    """For each pair of cases, what the second saves on the first: with perfect foresight, and in closed loop.

    Run k of both cases has the same forecast errors, so the interval is that of the paired differences.
    """
    if not given.runs:
        return
    study = hubloop.compare(cases, controllers, given.runs, workers=given.workers, progress=True)
    cells = study.summary["cells"]
    number = {(cell["scenario"], cell["controller"]): position for position, cell in enumerate(cells)}
    differences = {tuple(pair["cells"]): pair["difference"] for pair in study.summary["pairs"]}
    rows = []
    for before, after in savings:
        for controller in controllers:
            first, second = number[before, controller], number[after, controller]
            promised = cells[first]["optimal_cost"] - cells[second]["optimal_cost"]
            mean, low, high = (differences[first, second][key] for key in ("mean", "low", "high"))
            ends = sorted(100 * end / (promised or 1) for end in (low, high))
            kept = f"{100 * mean / promised:.0f} ({ends[0]:.0f} to {ends[1]:.0f})" if abs(promised) > 0.05 else ""
            saved = f"{mean:,.1f} ({low:,.1f} to {high:,.1f})"
            rows.append((f"{after}, against {before}", promised, controller, saved, kept))
    title = f"Savings in closed loop: means of {given.runs} runs with 95 % intervals"
    print_table(title, ["Case", "With foresight", "Controller", "In closed loop", "Kept, %"], rows)
    print_table(
        "What forecast error costs each case",
        ["Case", "Controller", "Regret", "Of which penalties", "Runs with unserved demand"],
        (
            (
                cell["scenario"],
                cell["controller"],
                cell["regret"]["mean"],
                sum(cell["means"][f"costs.{kind}"] for kind in ("unserved", "dumped", "shortfall")),
                str(cell["unserved"]["runs"]),
            )
            for cell in cells
        ),
    )
    for warning in study.summary["warnings"]:
        print(f"\nWarning: {warning}")
