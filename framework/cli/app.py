"""This module lists the commands of `hubloop`, and turns their errors into messages and exit codes."""

import io
import os
import sys
import traceback
from typing import Annotated, NoReturn

import typer

from hubloop.cli import data_files, plugins, runs, scenarios, studies
from hubloop.cli.start_up import collect_garbage_rarely, defer_heavy_packages
from hubloop.cli.terminal import printable
from hubloop.core.errors import InputError, RunError

_FAILED, _BAD_INPUT, _INTERRUPTED = 1, 2, 130

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"hubloop {version('hubloop')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Closed-loop co-simulation of multi-energy microgrids. Start with: hubloop run summer"""


app.command("run")(runs.run_command)
app.command("report")(runs.report_command)
app.command("chart")(runs.chart_command)
app.command("list")(scenarios.list_command)
app.command("init")(scenarios.init_command)
app.command("validate")(scenarios.validate_command)
app.command("schema")(scenarios.schema_command)
app.command("inspect")(data_files.inspect_command)
app.command("calibrate")(data_files.calibrate_command)
app.command("robustness")(studies.robustness_command)
app.command("sweep")(studies.sweep_command)
app.command("size")(studies.size_command)
app.command("survival")(studies.survival_command)
app.command("compare")(studies.compare_command)
app.command("worst-case")(studies.worst_case_command)
app.command("pareto")(studies.pareto_command)
app.command("check")(plugins.check_command)
_new = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="Start a plug-in from a working example.")
_new.command("device")(plugins.new_device_command)
app.add_typer(_new, name="new")


def main() -> None:
    """Run the command line. An error is printed without a traceback, unless HUBLOOP_DEBUG is set."""
    collect_garbage_rarely()
    if "--help" not in sys.argv:
        defer_heavy_packages()
    for stream in (sys.stdout, sys.stderr):
        # A name that the terminal's code page lacks must not end a finished run.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="hubloop")
    except KeyboardInterrupt:
        raise SystemExit(_INTERRUPTED) from None
    except Exception as error:
        if os.environ.get("HUBLOOP_DEBUG"):
            raise
        _fail(error)


def _fail(error: Exception) -> NoReturn:
    """Print the error in a user's terms, and exit with 2 for bad input or else with 1."""
    if isinstance(error, InputError | RunError):
        message = str(error)
    elif isinstance(error, OSError) and error.strerror:
        message = f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    elif isinstance(error, MemoryError):
        message = "out of memory. Shorten the run, or lengthen the step."
    else:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        message = (
            f"unexpected {type(error).__name__} at {frame.filename}:{frame.lineno}: {error}\n"
            "Set HUBLOOP_DEBUG=1 for the traceback, and add it to a bug report."
        )
    typer.echo(f"error: {printable(message)}", err=True)
    raise SystemExit(_BAD_INPUT if isinstance(error, InputError) else _FAILED) from None
