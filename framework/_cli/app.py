"""The `hubloop` command."""

import importlib
import pkgutil
from typing import Annotated

import typer

from hubloop._cli import commands
from hubloop.scenarios._errors import InputError, RunError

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


for _module in pkgutil.iter_modules(commands.__path__):
    importlib.import_module(f"{commands.__name__}.{_module.name}").register(app)


def main() -> None:
    try:
        app(prog_name="hubloop")
    except (InputError, RunError) as error:
        typer.echo(f"error: {error}", err=True)
        raise SystemExit(2 if isinstance(error, InputError) else 1) from None
