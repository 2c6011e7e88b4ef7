"""These are the arguments and options that several commands take."""

from pathlib import Path
from typing import Annotated

import typer

Scenario = Annotated[str, typer.Argument(metavar="SCENARIO", help="A scenario file, or a bundled name.")]
Controller = Annotated[
    str | None, typer.Option("--controller", metavar="NAME", help="Use this controller instead of the scenario's.")
]
Workers = Annotated[
    int | None,
    typer.Option("--workers", min=1, metavar="N", help="Local workers; 1 runs in this process. [default: one a core]"),
]
Scheduler = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Use the Dask cluster at this address.")
]
Seed = Annotated[int, typer.Option("--seed", min=0, metavar="N", help="Seed of the forecast errors.")]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="PATH=VALUE", help="Change a scenario value, as in devices.battery.max_kwh=120."),
]
Out = Annotated[Path | None, typer.Option("--out", metavar="DIR", help="Save the results in this folder.")]
Json = Annotated[bool, typer.Option("--json", help="Print the summary as JSON instead of a table.")]
Trust = Annotated[bool, typer.Option("--trust", help="Let the scenario run the code that it names.")]
NoReport = Annotated[bool, typer.Option("--no-report", help="Do not write report.html.")]
Open = Annotated[bool, typer.Option("--open", help="Show the report in a browser.")]
Controllers = Annotated[
    str | None, typer.Option("--controllers", metavar="A,B", help="Run these instead of the scenario's controller.")
]
Runs = Annotated[
    int, typer.Option("--runs", min=1, metavar="N", help="Runs of each case, each with other forecast errors.")
]
RunsOrDays = Annotated[
    int, typer.Option("--runs", min=1, metavar="N", help="Runs of each case. With --days, 1 runs each day once.")
]
Days = Annotated[
    str | None,
    typer.Option("--days", metavar="FIRST..LAST", help="Give each run its own day, as in 2024-04-01..2024-09-30."),
]
StudyOut = Annotated[
    Path | None,
    typer.Option("--out", metavar="DIR", help="Save runs in this folder as they finish. The same command resumes."),
]
