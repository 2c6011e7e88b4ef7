"""These commands serve the writers of plug-ins: `new device` and `check`."""

import json
import keyword
import re
import sys
from dataclasses import asdict
from pathlib import Path
from string import Template
from typing import Annotated

import typer

from hubloop.cli import options
from hubloop.cli.terminal import printable
from hubloop.core.errors import bad_input

_TEMPLATES = Path(__file__).parents[1] / "plugins" / "templates"


def new_device_command(
    name: Annotated[str, typer.Argument(metavar="NAME", help="Such as flywheel or heat_store.")],
    out: Annotated[Path, typer.Option("--out", metavar="DIR", help="Write the files into this folder.")] = Path(),
) -> None:
    """Write a working device, a scenario that uses it, and a test."""
    from importlib.machinery import PathFinder

    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]{0,59}", name):
        raise bad_input(f"{name!r} cannot name a device", "Start with a letter, then use letters, digits and _.")
    words = re.findall(r"[A-Z]+(?![a-z])[0-9]*|[A-Z]?[a-z0-9]+", name)
    stem, class_name = "_".join(words).lower(), "".join(word[0].upper() + word[1:] for word in words)
    libraries = [folder for folder in sys.path if folder.endswith("-packages")]
    # pytest puts the folder on the path, where such a file would hide the module.
    is_module = stem in (*sys.stdlib_module_names, "hubloop") or PathFinder.find_spec(stem, libraries)
    if is_module or keyword.iskeyword(class_name):
        raise bad_input(f"{name!r} is a name that Python already uses", f"Try my_{stem}.")
    files = {"device.py": f"{stem}.py", "site.yaml": f"{stem}.yaml", "test_device.py": f"test_{stem}.py"}
    paths = {template: out / file for template, file in files.items()}
    for path in (path for path in paths.values() if path.exists() or path.is_symlink()):
        raise bad_input("exists already, so nothing was written", "Choose another name, or --out DIR.", file=str(path))
    try:
        out.mkdir(parents=True, exist_ok=True)
        for template, path in paths.items():
            text = Template((_TEMPLATES / f"{template}.txt").read_text(encoding="utf-8"))
            path.write_text(text.substitute(name=stem, class_name=class_name), encoding="utf-8")
    except OSError as error:
        raise bad_input(f"cannot be written: {error.strerror}", "Choose another folder.", file=str(out)) from None
    device, scenario, test = paths.values()
    typer.echo(f"Wrote {device}, {scenario} and {test}. Next:")
    typer.echo(f"  hubloop run {scenario} --trust\n  hubloop check {device}:{class_name}\n  pytest {test}")


def check_command(
    target: Annotated[
        str,
        typer.Argument(metavar="PLUGIN", help="file.py:Class, a kind's or entry point's name, or a scenario."),
    ],
    assignments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A parameter of the class, or a path in the scenario."),
    ] = None,
    as_json: options.Json = False,
    trust: options.Trust = False,
) -> None:
    """Run a plug-in through the contract, and name what is wrong. Exits with 1 if anything is."""
    from hubloop.plugins.checking import check
    from hubloop.scenarios.document import parse_overrides

    findings = check(target, parse_overrides(assignments or []), trust=trust)
    if as_json:
        typer.echo(json.dumps(asdict(findings), indent=2))
    else:
        typer.echo(printable(str(findings)))
    if findings.faults:
        raise typer.Exit(1)
