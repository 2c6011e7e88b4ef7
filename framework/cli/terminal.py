"""This module holds what the commands share: saving, and tables and warnings in the terminal.

Names from a scenario stay text: no markup, no control codes.
"""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from hubloop.core.errors import InputError, bad_input

if TYPE_CHECKING:
    from hubloop.results.result import Result
    from hubloop.studies.study import Study


def check_report_flags(no_report: bool, should_open: bool) -> None:
    """Refuse flags that contradict each other. This comes before the work, so that none is lost."""
    if no_report and should_open:
        raise bad_input("--open needs the report that --no-report leaves out", "Drop one of them.")


def save_and_open(outcome: "Result | Study", out: Path | None, *, no_report: bool, should_open: bool) -> None:
    """Save the outcome and show its report, as `--out`, `--no-report` and `--open` ask."""
    from hubloop.report.showing import REPORT_FILE, open_report, temporary_folder

    if folder := out or (temporary_folder() if should_open else None):
        outcome.save(folder, report=not no_report)
        typer.echo(f"Saved in {folder}" + ("" if no_report else f"; the report is {folder / REPORT_FILE}"), err=True)
        if should_open:
            open_report(folder)


def file_keys(assignments: list[str] | None) -> dict[str, Any]:
    """Return the keys of the `--set KEY=VALUE` texts that say how to read a data file."""
    from hubloop.scenarios.yaml_reader import parse_option

    keys = {}
    for assignment in assignments or []:
        key, _, text = assignment.partition("=")
        if not (key.strip() and text):
            raise bad_input(f"--set {assignment} is not KEY=VALUE", "Write it as in --set dates=day-first.")
        try:
            keys[key.strip()] = parse_option(text, f"--set {key}")
        except InputError:
            # Such as a bare comma, which is a fine decimal mark.
            keys[key.strip()] = text
    return keys


def printable(text: str) -> str:
    """Return the text with a question mark for each control code, which could otherwise steer the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        typer.echo(f"warning: {printable(message)}", err=True)


def print_table(title: str, sections: Sequence[Sequence[Sequence[str]]], header: Sequence[str] = ()) -> None:
    """Print groups of rows under a title. With a header, all columns but the first are aligned as numbers."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.ROUNDED, show_header=bool(header))
    for position, heading in enumerate(header):
        table.add_column(Text(printable(heading)), justify="right" if position else "left", overflow="fold")
    for rows in sections:
        for row in rows:
            table.add_row(*(Text(printable(cell)) for cell in row))
        table.add_section()
    console = Console()
    if not console.is_terminal:
        console.width = 200
    console.print(Text(printable(title), style="bold"), table, sep="\n")
