"""These commands make a single run and its report: `run`, `report` and `chart`."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer

from hubloop.cli import options
from hubloop.cli.terminal import check_report_flags, print_table, save_and_open, warn
from hubloop.core.errors import RunError, bad_input

_STRICT_EXIT = 3


def run_command(
    scenario: options.Scenario,
    controller: options.Controller = None,
    seed: options.Seed = 0,
    assignments: options.Set = None,
    out: options.Out = None,
    as_json: options.Json = False,
    strict: Annotated[
        bool, typer.Option("--strict", help="Exit with 3 if demand went unserved or the tie-line left its limits.")
    ] = False,
    trust: options.Trust = False,
    no_report: options.NoReport = False,
    should_open: options.Open = False,
    explain: Annotated[
        bool, typer.Option("--explain", help="Split the regret by cause. This repeats the run, on workers if long.")
    ] = False,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    pace: Annotated[
        float | None, typer.Option("--pace", help="Keep to the clock, at so many simulated seconds for each second.")
    ] = None,
) -> None:
    """Run a scenario in closed loop."""
    from hubloop.drivers.run import run
    from hubloop.formats.folder import RUN_FILES, check_folder
    from hubloop.report.showing import REPORT_FILE
    from hubloop.results.result import Result
    from hubloop.scenarios.document import parse_overrides

    check_report_flags(no_report, should_open)
    if out:
        check_folder(out, [name for name in RUN_FILES if not (no_report and name == REPORT_FILE)])
    if not explain and (workers or scheduler):
        raise bad_input("a single run has no use for --workers or --scheduler", "Leave it out, or add --explain.")
    if explain and pace is not None:
        raise bad_input("--explain repeats the run, which --pace does not allow", "Leave one of them out.")
    keys: dict[str, Any] = {"overrides": parse_overrides(assignments or []), "trust": trust, "progress": True}
    try:
        if explain:
            from hubloop.studies import regret_parts

            keys |= {"workers": workers, "scheduler": scheduler, "out": out, "report": False}
            # What a plug-in prints must stay out of --json.
            with redirect_stdout(sys.stderr):
                result = regret_parts.explain(scenario, controller, seed, **keys)
        else:
            result = run(scenario, controller, seed, pace=pace, **keys)
    except (RunError, KeyboardInterrupt) as error:
        so_far = getattr(error, "result", None)
        if isinstance(so_far, Result):
            if isinstance(error, KeyboardInterrupt):
                _show(so_far.summary, as_json)
            if out:
                warn([f"The steps so far are in {so_far.save(out, report=not no_report)}, marked incomplete."])
        raise
    summary = result.summary
    _show(summary, as_json)
    save_and_open(result, out, no_report=no_report, should_open=should_open)
    if not (out or should_open or no_report):
        typer.echo(
            "Nothing was saved. Add --open to see the report, or --out DIR to keep it with the results.", err=True
        )
    if strict and (summary["unserved_steps"] or summary["network"]["violations"]):
        raise typer.Exit(_STRICT_EXIT)


def _show(summary: dict[str, Any], as_json: bool) -> None:
    """Print a run's key figures on standard output, and its warnings on standard error."""
    from hubloop.formats.folder import to_json
    from hubloop.formats.tables import bill_as_table, has_period_charges
    from hubloop.formats.text import headline_sections

    if as_json:
        typer.echo(to_json(summary), nl=False)
    else:
        steps, seed = summary["time"]["steps"], summary["seed"]
        title = f"{summary['name']}: {steps:,} steps with {summary['controller']}, seed {seed}"
        print_table(title if summary["complete"] else f"{title}, interrupted", headline_sections(summary))
        for name, bills in summary["bills"].items():
            if has_period_charges(bills):
                table = bill_as_table(name, bills, summary["currency"])
                print_table(table.title, table.sections, table.header)
        if "economics" in summary:
            from hubloop.report.economics_page import economics_rows

            print_table("The investment", [economics_rows(summary)])
        if method := summary.get("regret_method"):
            typer.echo(method["text"])
    warn(summary["warnings"])


def report_command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The output folder of a run or a study.")],
    should_open: options.Open = False,
) -> None:
    """Make report.html from saved results."""
    from hubloop.formats.folder import reading, write_folder
    from hubloop.report.page import report_html
    from hubloop.report.showing import REPORT_FILE, open_report
    from hubloop.studies.study import read

    outcome = read(folder)
    with reading(folder):
        html = report_html(outcome)
    write_folder(folder, {REPORT_FILE: html})
    typer.echo(folder / REPORT_FILE)
    if should_open:
        open_report(folder)


def chart_command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The output folder of a run or a study.")],
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Where to save it: a .svg, .pdf or .png file.")],
    name: Annotated[
        str | None, typer.Option("--name", metavar="CHART", help="As in storage.battery. [default: the main chart]")
    ] = None,
    width_px: Annotated[int, typer.Option("--width", metavar="PX", min=200, max=5000, help="96 make an inch.")] = 800,
) -> None:
    """Save one chart of saved results as a file."""
    from hubloop.report.charts import save_chart
    from hubloop.studies.study import read

    save_chart(read(folder), name, file, width_px)
    typer.echo(file)
