"""Writes and reads the files of an output folder."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from hubloop.scenarios._errors import bad_input

# A table becomes CSV, a dict JSON, and text is written as it is.
Content: TypeAlias = pd.DataFrame | Mapping[str, Any] | str


def write_folder(folder: Path, files: Mapping[str, Content]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        (folder / name).write_text(_text(content), encoding="utf-8")


def to_json(content: Mapping[str, Any]) -> str:
    return json.dumps(content, indent=2, allow_nan=False) + "\n"


def _text(content: Content) -> str:
    if isinstance(content, str):
        return content
    if isinstance(content, Mapping):
        return to_json(content)
    table = content.reset_index() if content.index.name else content.copy()
    for name in table.select_dtypes("datetimetz"):
        codes, moments = pd.factorize(table[name])
        table[name] = pd.Index([moment.isoformat() for moment in moments], dtype=object)[codes]
    return str(table.to_csv(index=False, lineterminator="\n"))


def read_json(path: Path, newest_version: int) -> dict[str, Any]:
    try:
        content: dict[str, Any] = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        raise bad_input("cannot be read", "Give a folder that hubloop wrote.", file=str(path)) from None
    if content["format_version"] > newest_version:
        raise bad_input("was written by a newer hubloop", "Upgrade hubloop.", file=str(path))
    return content


def read_table(path: Path, zone: str, times: Sequence[str] = (), texts: Sequence[str] = ()) -> pd.DataFrame:
    table = pd.read_csv(path, float_precision="round_trip", converters=dict.fromkeys(texts, str))
    for name in times:
        table[name] = pd.to_datetime(table[name], utc=True).dt.tz_convert(zone).dt.as_unit("ns")
    return table
