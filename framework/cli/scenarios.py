"""These commands deal with scenario files: `list`, `init`, `validate` and `schema`."""

import json
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from hubloop.cli import options
from hubloop.cli.terminal import print_table, printable, warn
from hubloop.core.errors import InputError, bad_input, did_you_mean
from hubloop.core.limits import LARGEST_NUMBER
from hubloop.core.wording import count, shell_line

_CREDITS = "SOURCES.md"
_HOME_SIZES = {"annual_kwh": 4000.0, "pv_kw": 8.0, "battery_kwh": 10.0}


def list_command() -> None:
    """List the bundled scenarios."""
    from hubloop.scenarios.document import bundled_paths, open_document

    rows = [(name, str(open_document(path).values["description"])) for name, path in bundled_paths().items()]
    print_table("Bundled scenarios", [rows])


def init_command(
    name: Annotated[str, typer.Argument(metavar="NAME", help="A bundled scenario.")] = "summer",
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to put the copy.")] = Path(),
    place: Annotated[
        str | None, typer.Option(metavar="LAT,LON", help="Write a home at this place, with weather from PVGIS.")
    ] = None,
    weather: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a home with this year of weather, such as EPW or TMY3.")
    ] = None,
    annual_kwh: Annotated[
        float | None, typer.Option(help="The home's yearly consumption.", show_default="4000")
    ] = None,
    pv_kw: Annotated[float | None, typer.Option(help="Its PV modules' peak power.", show_default="8")] = None,
    battery_kwh: Annotated[float | None, typer.Option(help="Its battery's usable size.", show_default="10")] = None,
) -> None:
    """Copy a bundled scenario and its data, for editing. With --place or --weather, `home` is a year of your own."""
    given = {"annual_kwh": annual_kwh, "pv_kw": pv_kw, "battery_kwh": battery_kwh}
    sizes = {key: size for key, size in given.items() if size is not None}
    if place is None and weather is None and not sizes:
        files = _bundled_files(name)
    elif name != "home":
        raise bad_input(f"these options describe a home, and not {name!r}", "Write: hubloop init home DIR and them.")
    else:
        files = _home_files(place, weather, _HOME_SIZES | sizes)
    try:
        for file, content in files.items():
            if (folder / file).exists() and (folder / file).read_bytes() != content:
                remedy = f"Give another folder: hubloop init {name} DIR."
                raise bad_input("exists and would be overwritten", remedy, file=str(folder / file))
        folder.mkdir(parents=True, exist_ok=True)
        for file, content in files.items():
            (folder / file).write_bytes(content)
    except OSError as error:
        raise bad_input(f"cannot be written: {error.strerror}", "Give another folder.", file=str(folder)) from None
    typer.echo(printable(f"Wrote {', '.join(str(folder / file) for file in files)}"))
    command = ["hubloop", "run", str(folder / next(iter(files)))]
    if place or weather:
        typer.echo("Its prices are examples: replace those on the lines marked REPLACE.")
        command += ["--out", str(folder / "results")]
    typer.echo(printable(f"Next: {shell_line(command)}"))


def _bundled_files(name: str) -> dict[str, bytes]:
    """Return a bundled scenario, its data and their credits, by the names of their files."""
    from hubloop.scenarios.document import BUNDLED_FOLDER, bundled_paths

    paths = bundled_paths()
    if name not in paths:
        raise bad_input(f"there is no bundled scenario {name!r}", did_you_mean(name, paths))
    text = paths[name].read_text(encoding="utf-8")
    data = [path for path in sorted(BUNDLED_FOLDER.iterdir()) if path.suffix in (".csv", ".json") and path.name in text]
    return {path.name: path.read_bytes() for path in (paths[name], *data, BUNDLED_FOLDER / _CREDITS)}


def _home_files(place: str | None, weather: Path | None, sizes: dict[str, float]) -> dict[str, bytes]:
    """Return a home's scenario and its weather. They are tried in a scratch folder, so a fault leaves no files."""
    from hubloop.runtime.loading import load
    from hubloop.scenarios.first_home import PVGIS_FILE, home_scenario, position_in, pvgis_year

    for key, size in sizes.items():
        if not 0 <= size <= LARGEST_NUMBER:
            raise bad_input(f"{size:g} is not a size", "Give a number of 0 or more.", key=f"--{key.replace('_', '-')}")
    position = None if place is None else position_in(place)
    with tempfile.TemporaryDirectory() as scratch:
        if weather is None:
            if position is None:
                raise bad_input("a home needs its weather", "Add --place LAT,LON or --weather FILE.")
            (weather := Path(scratch, PVGIS_FILE)).write_bytes(pvgis_year(position))
            position = None
        files = {"home.yaml": home_scenario(weather, position, **sizes).encode(), weather.name: weather.read_bytes()}
        for file, content in files.items():
            Path(scratch, file).write_bytes(content)
        try:
            warn(load(Path(scratch, "home.yaml")).warnings)
        except InputError as error:
            message = error.problems[0].message.removeprefix(str(Path(scratch, weather.name))).lstrip(": ")
            remedy = "Give a whole year of hourly weather without gaps, such as an EPW, TMY3 or PVGIS file."
            raise bad_input(message, remedy, file=weather.name) from None
    return files


def validate_command(scenario: options.Scenario, assignments: options.Set = None, trust: options.Trust = False) -> None:
    """Check a scenario and its files, without running it."""
    from hubloop.results.network_figures import network_preview
    from hubloop.runtime.baseline import load_baseline
    from hubloop.runtime.loading import load
    from hubloop.scenarios.document import parse_overrides

    loaded = load(scenario, overrides=parse_overrides(assignments or []), trust=trust)
    if loaded.economics:
        load_baseline(loaded, None)
    timeline = loaded.timeline
    lines, warnings = network_preview(loaded)
    verdict = (
        f"{scenario} is valid: {count(len(loaded.devices), 'device')} on {', '.join(loaded.carriers)}; "
        f"{count(timeline.count, 'step')} of {timeline.step_s // 60} min from {timeline.label(0)}."
    )
    typer.echo(printable("\n".join([verdict, *lines])))
    warn([*loaded.warnings, *warnings])


def schema_command() -> None:
    """Print the JSON Schema of a scenario file, for editors."""
    from hubloop.cli.json_schema import scenario_schema

    typer.echo(json.dumps(scenario_schema(), indent=2))
