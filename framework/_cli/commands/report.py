"""`hubloop report`."""

from pathlib import Path
from typing import Annotated

import typer

from hubloop._cli.options import OpenOption


def register(app: typer.Typer) -> None:
    app.command("report")(report_command)


def report_command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The output folder of a run or a study.")],
    should_open: OpenOption = False,
) -> None:
    """Make report.html from saved results."""
    from hubloop._reading import read
    from hubloop._report.saving import save_report
    from hubloop._report.showing import REPORT_FILE, open_report

    save_report(read(folder), folder)
    typer.echo(folder / REPORT_FILE)
    if should_open:
        open_report(folder)
