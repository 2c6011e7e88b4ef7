"""These commands look at data files: `inspect` and `calibrate`."""

import json
from dataclasses import asdict
from typing import Annotated

import typer

from hubloop.cli.terminal import file_keys, warn
from hubloop.core.errors import bad_input

# What `--set` may not name, since an option of its own does.
_OPTION_KEYS = ("data", "file", "column", "measured", "forecast", "latest", "rated_kw", "load", "step")


def inspect_command(
    file: Annotated[str, typer.Argument(help="A CSV, TSV, xlsx, Parquet or weather file.")],
    column: Annotated[str | None, typer.Option(help="The column to look at. Default: the first.")] = None,
    timezone: Annotated[str | None, typer.Option(help="The zone of stamps without one.")] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Any other key of a series, such as dates=day-first."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the same as JSON.")] = False,
) -> None:
    """Show how a data file is read, and a series entry to paste into a scenario."""
    from hubloop.scenarios.series.describe import as_text, describe

    given = {"file": file, "column": column, "timezone": timezone}
    spec: dict[str, object] = {key: value for key, value in given.items() if value is not None}
    facts = describe(spec | file_keys(settings))
    typer.echo(json.dumps(facts, indent=2) if as_json else as_text(facts))


def calibrate_command(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A table of forecasts and measurements.")],
    measured: Annotated[str, typer.Option("--measured", metavar="COLUMN", help="What was measured.")],
    forecast: Annotated[str, typer.Option("--forecast", metavar="COLUMN", help="The forecast from 6 h or more ahead.")],
    latest: Annotated[
        str | None, typer.Option("--latest", metavar="COLUMN", help="The forecast for the coming hour; gives nowcast.")
    ] = None,
    rated_kw: Annotated[
        float | None,
        typer.Option("--rated-kw", metavar="KW", help="The rating of PV or wind; 1 for values per kW installed."),
    ] = None,
    load: Annotated[bool, typer.Option("--load", help="It is a load, whose errors are shares of its mean.")] = False,
    step: Annotated[str, typer.Option("--step", metavar="DURATION", help="The scenario's step.")] = "1h",
    device: Annotated[str, typer.Option("--device", metavar="NAME", help="The device's name in the output.")] = "roof",
    assignments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="How to read the file, as in timezone=Europe/Brussels."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of YAML.")] = False,
) -> None:
    """Find the settings of a noisy forecast from real forecasts and measurements."""
    from hubloop.studies.calibration import calibrate

    if load == (rated_kw is not None):
        remedy = "Give either --rated-kw (1 for values per kW installed) or --load."
        raise bad_input("errors are shares of a rating, or of a load's mean", remedy)
    keys = file_keys(assignments)
    for key in keys.keys() & _OPTION_KEYS:
        raise bad_input("cannot be set with --set", "See hubloop calibrate --help.", key=key)
    found = calibrate(
        file, measured=measured, forecast=forecast, latest=latest, rated_kw=rated_kw, load=load, step=step, **keys
    )
    warn(found.warnings)
    if as_json:
        typer.echo(json.dumps(asdict(found), indent=2))
        return
    # Quoted, since YAML reads some plain names as numbers or truth values.
    name = json.dumps(device)
    entry = ", ".join(f"{key}: {value}" for key, value in found.settings.items())
    typer.echo(f"# From {found.hours:,g} hours, as shares of {found.base_kw:.6g}")
    typer.echo(f"forecast:\n  {name}: {{{entry}}}")
