"""These commands run studies: `robustness`, `sweep`, `size`, `survival`, `compare`, `worst-case` and `pareto`."""

import inspect
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hubloop.cli import options
from hubloop.cli.terminal import check_report_flags, print_table, printable, save_and_open, warn
from hubloop.core.errors import RunError, bad_input

if TYPE_CHECKING:
    from hubloop.studies.study import Study

_INTERRUPTED_EXIT = 130


def _comma_list(text: str | None) -> list[str] | None:
    return None if text is None else [word.strip() for word in text.split(",") if word.strip()]


@contextmanager
def _running_study(
    out: Path | None, workers: int | None, scheduler: str | None, assignments: list[str] | None, trust: bool
) -> Iterator[dict[str, Any]]:
    """Yield the keywords that every study takes, and say how to go on after an interrupt."""
    is_fresh = "pandas" not in sys.modules

    from hubloop.scenarios.document import parse_overrides
    from hubloop.studies.engine import IS_FRESH_PROCESS, FailedRunsWarning

    IS_FRESH_PROCESS.set(is_fresh)
    advice = f"Finished runs are in {out}; the same command resumes." if out else "With --out a study can resume."
    try:
        # What a plug-in prints must stay out of --json.
        with warnings.catch_warnings(), redirect_stdout(sys.stderr):
            warnings.simplefilter("ignore", FailedRunsWarning)  # `_finish` reports them.
            execution = {"workers": workers, "scheduler": scheduler, "out": out, "report": False, "progress": True}
            yield execution | {"overrides": parse_overrides(assignments or []), "trust": trust}
    except KeyboardInterrupt:
        typer.echo(f"Interrupted. {advice}", err=True)
        raise typer.Exit(_INTERRUPTED_EXIT) from None
    except RunError as error:
        raise RunError(f"{error} {advice}") from error
    finally:
        IS_FRESH_PROCESS.set(False)


def _print_study(study: "Study") -> None:
    """Print the tables of the study's kind, and then its conclusion."""
    from hubloop.studies.kinds import STUDY_KINDS

    for part in (*STUDY_KINDS[study.summary["kind"]].text(study), study.summary["conclusion"]):
        if isinstance(part, str):
            typer.echo(f"\n{printable(part)}")
        else:
            print_table(part.title, part.sections, part.header)


def _finish(study: "Study", out: Path | None, *, as_json: bool, no_report: bool, should_open: bool) -> None:
    """Print, save and open a study. Raise RunError if any of its runs failed."""
    from hubloop.formats.folder import to_json
    from hubloop.studies.engine import failure_notice

    if as_json:
        typer.echo(to_json(study.summary), nl=False)
    else:
        _print_study(study)
    warn(study.summary.get("warnings", ()))
    save_and_open(study, out, no_report=no_report, should_open=should_open)
    if study.summary.get("failed_runs"):
        raise RunError(printable(failure_notice(study)))


def _with_study_options(conduct: Callable[..., "Study"]) -> Callable[..., None]:
    """Return a command with the parameters of `conduct`, then the options of all studies, which it gets as keywords."""

    def command(
        seed: options.Seed = 0,
        assignments: options.Set = None,
        workers: options.Workers = None,
        scheduler: options.Scheduler = None,
        out: options.StudyOut = None,
        as_json: options.Json = False,
        no_report: options.NoReport = False,
        should_open: options.Open = False,
        trust: options.Trust = False,
        **study_options: Any,
    ) -> None:
        check_report_flags(no_report, should_open)
        with _running_study(out, workers, scheduler, assignments, trust) as shared:
            study = conduct(**study_options, seed=seed, **shared)
        _finish(study, out, as_json=as_json, no_report=no_report, should_open=should_open)

    given = [*inspect.signature(conduct).parameters.values(), *inspect.signature(command).parameters.values()]
    # Typer reads a command's options from its signature, and its help from its docstring.
    vars(command)["__signature__"] = inspect.Signature([one for one in given if one.kind is not one.VAR_KEYWORD])
    command.__doc__ = conduct.__doc__
    return command


@_with_study_options
def robustness_command(
    scenario: options.Scenario,
    controllers: Annotated[
        str | None,
        typer.Option("--controllers", metavar="A,B", help="[default: rules, day-ahead and the scenario's own]"),
    ] = None,
    sigma: Annotated[
        str | None,
        typer.Option(
            "--sigma",
            metavar="0,0.1",
            help="Sizes of the PV forecast error, as shares of rated power. [default: the scenario's, or 0.12]",
        ),
    ] = None,
    runs: options.Runs = 100,
    days: options.Days = None,
    **shared: Any,
) -> "Study":
    """Compare controllers under forecast error, over many runs."""
    from hubloop.studies.robustness import robustness

    return robustness(scenario, _comma_list(controllers), _sizes(sigma), runs, days=days, **shared)


def _sizes(text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(word) for word in text.split(",")]
    except ValueError:
        raise bad_input(f"--sigma {text} is not a list of numbers", "Write --sigma 0,0.1,0.2.") from None


@_with_study_options
def sweep_command(
    scenario: options.Scenario,
    vary: Annotated[
        list[str],
        typer.Option(
            "--vary",
            metavar="PATH=A,B",
            help="Values to try, as in devices.battery.max_kwh=60,90. Repeat it for a grid.",
        ),
    ],
    controllers: options.Controllers = None,
    runs: options.RunsOrDays = 1,
    days: options.Days = None,
    **shared: Any,
) -> "Study":
    """Run a scenario over a grid of values."""
    from hubloop.studies.sweep import sweep

    return sweep(scenario, _grid(vary), _comma_list(controllers), runs, days=days, **shared)


def _varied(assignments: list[str], form: str, example: str) -> dict[str, str]:
    """Return each path of the `--vary` options with the text of its values."""
    texts: dict[str, str] = {}
    for assignment in assignments:
        path, _, text = (part.strip() for part in assignment.partition("="))
        if not path or not text:
            raise bad_input(f"--vary {assignment} is not {form}", f"Write --vary devices.battery.max_kwh={example}.")
        if path in texts:
            raise bad_input(f"--vary names {path} twice", "List all its values in one --vary.")
        texts[path] = text
    return texts


def _grid(assignments: list[str]) -> dict[str, list[Any]]:
    """Return each path of the `--vary PATH=A,B` texts with its values."""
    from hubloop.scenarios.yaml_reader import parse_option

    grid: dict[str, list[Any]] = {}
    for path, text in _varied(assignments, "PATH=A,B", "60,90").items():
        values = parse_option(f"[{text}]", f"--vary {path}")
        # Values may come in brackets of their own.
        grid[path] = values[0] if len(values) == 1 and isinstance(values[0], list) else values
    return grid


@_with_study_options
def size_command(
    scenario: options.Scenario,
    vary: Annotated[
        list[str],
        typer.Option(
            "--vary",
            metavar="PATH=LOW..HIGH",
            help="A size to search, as in devices.battery.max_kwh=0..20. Up to three.",
        ),
    ],
    controller: options.Controller = None,
    runs: Annotated[
        int | None, typer.Option("--runs", metavar="N", help="The most closed-loop runs. [default: until it settles]")
    ] = None,
    **shared: Any,
) -> "Study":
    """Search for the sizes with the highest NPV, in closed loop."""
    from hubloop.studies.size import size

    ranges = {path: _range(path, text) for path, text in _varied(vary, "PATH=LOW..HIGH", "0..20").items()}
    return size(scenario, ranges, controller, runs, **shared)


def _range(path: str, text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.split(".."))
    except ValueError:
        raise bad_input(f"--vary {path}={text} is not PATH=LOW..HIGH", f"Write --vary {path}=0..20.") from None
    return low, high


@_with_study_options
def survival_command(
    scenario: options.Scenario,
    device: Annotated[
        str | None, typer.Option(metavar="NAME", help="Cut this, not the electricity connections.")
    ] = None,
    up_to: Annotated[str, typer.Option(metavar="DURATION", help="How long each outage is followed.")] = "72h",
    critical: Annotated[float, typer.Option(metavar="SHARE", help="The share to which electrical loads fall.")] = 1,
    every: Annotated[str | None, typer.Option(metavar="DURATION", help="Between starts: one step.")] = None,
    vary: Annotated[str | None, typer.Option(metavar="PATH=A,B", help="Values to compare, such as reserves.")] = None,
    controller: options.Controller = None,
    **shared: Any,
) -> "Study":
    """Find how long a site lasts without the grid, from each step of a run."""
    from hubloop.studies.survival import survival

    outages: dict[str, Any] = {"device": device, "up_to": up_to, "critical": critical, "every": every}
    return survival(scenario, controller, vary=_grid([vary]) if vary else None, **outages, **shared)


@_with_study_options
def compare_command(
    scenarios: Annotated[list[str], typer.Argument(metavar="SCENARIO...", help="Scenario files, or bundled names.")],
    controllers: options.Controllers = None,
    runs: options.RunsOrDays = 1,
    days: options.Days = None,
    **shared: Any,
) -> "Study":
    """Run scenarios or controllers side by side."""
    from hubloop.studies.compare import compare

    return compare(scenarios, _comma_list(controllers), runs, days=days, **shared)


@_with_study_options
def worst_case_command(
    scenario: options.Scenario,
    sigma: Annotated[
        float, typer.Option("--sigma", metavar="0.1", help="The largest RMS error, as a share of rated power.")
    ],
    controller: options.Controller = None,
    runs: Annotated[int, typer.Option("--runs", min=1, metavar="N", help="Forecasts to try.")] = 300,
    **shared: Any,
) -> "Study":
    """Search for the PV forecast that costs a controller most."""
    from hubloop.studies.worst_case import worst_case

    return worst_case(scenario, sigma, controller, runs, **shared)


def pareto_command(
    scenario: options.Scenario,
    method: Annotated[
        str, typer.Option("--method", metavar="NAME", help="exact, or nsga2 to set NSGA-II beside the exact front.")
    ] = "exact",
    points: Annotated[
        int | None,
        typer.Option("--points", metavar="N", help="Emission limits to solve at: 11, or with nsga2 the population."),
    ] = None,
    pollutant: Annotated[
        str | None,
        typer.Option("--pollutant", metavar="NAME", help="Use its mass instead of the cost of all priced pollutants."),
    ] = None,
    population: Annotated[
        int | None, typer.Option("--population", metavar="N", help="Plans in a generation of NSGA-II: 40.")
    ] = None,
    generations: Annotated[
        int | None, typer.Option("--generations", metavar="N", help="Generations of NSGA-II: 50.")
    ] = None,
    seed: Annotated[int, typer.Option("--seed", min=0, metavar="N", help="Seed of NSGA-II.")] = 0,
    assignments: options.Set = None,
    out: options.Out = None,
    as_json: options.Json = False,
    no_report: options.NoReport = False,
    should_open: options.Open = False,
    trust: options.Trust = False,
) -> None:
    """Find the trade-off between cost and emissions."""
    from hubloop.formats.folder import STUDY_FILES, check_folder
    from hubloop.scenarios.document import parse_overrides
    from hubloop.studies.pareto.front import pareto

    check_report_flags(no_report, should_open)
    if out is not None:
        check_folder(out, STUDY_FILES)
    search: dict[str, Any] = {"population": population, "generations": generations, "seed": seed}
    overrides = parse_overrides(assignments or [])
    # What a plug-in prints must stay out of --json.
    with redirect_stdout(sys.stderr):
        study = pareto(scenario, method, points, pollutant, **search, overrides=overrides, trust=trust, progress=True)
    _finish(study, out, as_json=as_json, no_report=no_report, should_open=should_open)
