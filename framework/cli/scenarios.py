"""These commands deal with scenario files: `list`, `init`, `validate` and `schema`."""

import json
import shutil
from pathlib import Path
from typing import Annotated

import typer

from hubloop.cli import options
from hubloop.cli.terminal import print_table, printable, warn
from hubloop.core.errors import bad_input, did_you_mean

_CREDITS = "SOURCES.md"


def list_command() -> None:
    """List the bundled scenarios."""
    from hubloop.scenarios.document import bundled_paths, open_document

    rows = [(name, str(open_document(path).values["description"])) for name, path in bundled_paths().items()]
    print_table("Bundled scenarios", [rows])


def init_command(
    name: Annotated[str, typer.Argument(metavar="NAME", help="A bundled scenario.")] = "summer",
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to put the copy.")] = Path(),
) -> None:
    """Copy a bundled scenario and its data, for editing."""
    from hubloop.scenarios.document import BUNDLED_FOLDER, bundled_paths

    paths = bundled_paths()
    if name not in paths:
        raise bad_input(f"there is no bundled scenario {name!r}", did_you_mean(name, paths))
    text = paths[name].read_text(encoding="utf-8")
    sources = [
        paths[name],
        *(path for path in sorted(BUNDLED_FOLDER.iterdir()) if path.suffix in (".csv", ".json") and path.name in text),
        BUNDLED_FOLDER / _CREDITS,
    ]
    try:
        for source in sources:
            target = folder / source.name
            if target.exists() and target.read_bytes() != source.read_bytes():
                raise bad_input(
                    "exists and would be overwritten",
                    f"Give another folder: hubloop init {name} DIR.",
                    file=str(target),
                )
        folder.mkdir(parents=True, exist_ok=True)
        for source in sources:
            shutil.copyfile(source, folder / source.name)
    except OSError as error:
        raise bad_input(f"cannot be written: {error.strerror}", "Give another folder.", file=str(folder)) from None
    typer.echo(f"Wrote {', '.join(str(folder / source.name) for source in sources)}")
    typer.echo(f"Next: hubloop run {folder / paths[name].name}")


def validate_command(scenario: options.Scenario, assignments: options.Set = None, trust: options.Trust = False) -> None:
    """Check a scenario and its files, without running it."""
    from hubloop.core.wording import count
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
