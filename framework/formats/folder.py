"""Writes and reads the files of an output folder."""

import json
import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from hubloop.core.errors import InputError, Problem, RunError, bad_input

# Apostrophes of the name's own are counted in, so that taking one off always gives the name back.
_FORMULA = re.compile(r"'*(?:[\t\r]|\s*[=+\-@＝＋－＠])")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')
# Bounds the memory that formatting takes, at some tens of MB.
_CELLS_A_PIECE = 500_000
# A table becomes CSV, a dict JSON, and text is written as it is.
Content: TypeAlias = pd.DataFrame | Mapping[str, Any] | str

_SUMMARY, _REPORT = "summary.json", "report.html"
RUN_FILES = ("timeseries.csv", "forecasts.csv", "plan.csv", _REPORT, _SUMMARY)
MAIN_TABLE_FILES = ("main-table.csv", "main-table.tex")
STUDY_FILES = ("runs.csv", *MAIN_TABLE_FILES, _REPORT, _SUMMARY)
# The scenario that a search for the worst forecast leaves.
WORST_FILE = "worst.yaml"
_INCOMPLETE = "incomplete"
_REPORT_MARK = b'<meta name="generator" content="hubloop'
LATEX_MARK = r"% Written by hubloop. It needs \usepackage{booktabs}."
_SCRATCH_PREFIX = ".hubloop-"
_DAMAGED_REMEDY = "Restore it from a copy, or run again."


def csv_pieces(table: pd.DataFrame) -> Iterator[str]:
    """Yield a table's CSV text in pieces of bounded size. A named index is the first column."""
    table = table.reset_index() if table.index.name else table
    yield ",".join(map(_cell, table.columns)) + "\n"
    rows = max(1, _CELLS_A_PIECE // max(1, table.shape[1]))
    for start in range(0, len(table), rows):
        columns = [_cells(column) for _, column in table.iloc[start : start + rows].items()]
        yield "".join([(",".join(row) or '""') + "\n" for row in zip(*columns, strict=True)])


def unguarded(cell: Any) -> Any:
    """Return the text that a cell was written from, without the apostrophe that keeps a spreadsheet from running it."""
    return cell[1:] if isinstance(cell, str) and cell[:1] == "'" and _FORMULA.match(cell) else cell


def _cells(column: pd.Series) -> list[str]:
    """Return the CSV text of each value in a column."""
    if column.dtype == object:
        return [_cell(value) for value in column]
    # Values repeat a lot, and formatting is the slow part.
    codes, values = pd.factorize(column)
    texts = map(repr if column.dtype == np.float64 else _cell, values.tolist())
    cells: list[str] = np.array([*texts, ""], dtype=object)[codes].tolist()
    return cells


def _cell(value: Any) -> str:
    """Return one value as CSV text. Text that a spreadsheet would take for a formula gets an apostrophe in front."""
    if isinstance(value, str):
        text = "'" + value if _FORMULA.match(value) else value
    elif isinstance(value, pd.Timestamp):
        return str(value.isoformat())
    else:
        text = "" if pd.isna(value) is True else str(value)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def check_folder(folder: Path, names: Collection[str] = RUN_FILES) -> None:
    """Raise InputError now if these files could not be saved later. The check leaves nothing behind."""
    try:
        nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        if not nearest.is_dir():
            raise ValueError(f"{nearest} is not a folder")
        os.rmdir(tempfile.mkdtemp(prefix=_SCRATCH_PREFIX, dir=nearest))
        result_files, reserved = _result_files(folder), (*RUN_FILES, *STUDY_FILES, WORST_FILE)
        needed = [folder / name for name in names if name in reserved or (folder / name).is_dir()]
        foreign = [path for path in needed if path.name not in result_files and os.path.lexists(path)]
    except (OSError, ValueError) as error:
        message = f"cannot be written to: {getattr(error, 'strerror', None) or error}"
        raise bad_input(message, "Choose another folder for the results.", file=str(folder)) from None
    if foreign:
        message = "would be overwritten, and is not part of a hubloop result"
        raise InputError(*(Problem(message, "Move it, or choose another folder.", str(path)) for path in foreign))


def write_folder(folder: Path, files: Mapping[str, Content]) -> Path:
    """Write all of the files or none, and return the folder that holds them.

    With a summary among them they replace the earlier result as a whole. A result marked incomplete
    goes to a subfolder where it would replace a complete one.
    """
    summary = files.get(_SUMMARY)
    is_incomplete = isinstance(summary, Mapping) and _is_incomplete(summary)
    if is_incomplete and (earlier := _saved_summary(folder)) and not _is_incomplete(earlier):
        folder /= _INCOMPLETE
    check_folder(folder, files)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _replace(folder, files, stale=_result_files(folder) if summary is not None else ())
    except OSError as error:
        remedy = "Close any open result file." if isinstance(error, PermissionError) else "Check the disk's free space."
        raise RunError(f"{folder}: cannot save: {error.strerror}. Earlier results are unchanged. {remedy}") from None
    if summary is not None and not is_incomplete:
        _drop_incomplete(folder / _INCOMPLETE)
    return folder


def to_json(content: Mapping[str, Any]) -> str:
    return json.dumps(content, indent=2, allow_nan=False) + "\n"


def _replace(folder: Path, files: Mapping[str, Content], stale: Iterable[str]) -> None:
    """Write the files in a scratch folder and then move them into place. On any failure, move the earlier ones back."""
    scratch = Path(tempfile.mkdtemp(prefix=_SCRATCH_PREFIX, dir=folder))
    moves: list[tuple[Path, Path]] = []
    try:
        for name, content in files.items():
            _write(scratch / name, content)
        # The summary leaves first and arrives last, so it never stands beside another result's tables.
        leaving = sorted({*stale, *files}, key=lambda name: name != _SUMMARY) if len(files) > 1 else []
        planned = [(folder / name, scratch / f"earlier-{name}") for name in leaving if os.path.lexists(folder / name)]
        planned += [(scratch / name, folder / name) for name in sorted(files, key=lambda name: name == _SUMMARY)]
        for move in planned:
            moves.append(move)
            os.replace(*move)
    except BaseException:
        # Should this fail too, the scratch folder stays, with the earlier files in it.
        for source, target in reversed(moves):
            if not os.path.lexists(source):
                os.replace(target, source)
        shutil.rmtree(scratch, ignore_errors=True)
        raise
    shutil.rmtree(scratch, ignore_errors=True)


def _write(path: Path, content: Content) -> None:
    """Write one file through to the disk."""
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        if isinstance(content, pd.DataFrame):
            file.writelines(csv_pieces(content))
        else:
            file.write(content if isinstance(content, str) else to_json(content))
        file.flush()
        # Some file systems report a full disk only here.
        os.fsync(file.fileno())


def _is_incomplete(summary: Mapping[str, Any]) -> bool:
    return summary.get("complete") is False


def _is_summary(content: object) -> bool:
    """Return whether this JSON content is a summary that hubloop wrote."""
    if not isinstance(content, dict) or type(content.get("format_version")) is not int:
        return False
    return bool(content.keys() & {"total_cost", "kind", "versions"})


def _saved_summary(folder: Path) -> dict[str, Any] | None:
    """Return the folder's summary, or None if it has none that hubloop wrote."""
    with suppress(OSError, ValueError, RecursionError):
        if (folder / _SUMMARY).is_file() and _is_summary(content := json.loads((folder / _SUMMARY).read_bytes())):
            return dict(content)
    return None


def _result_files(folder: Path) -> set[str]:
    """Return the names of the folder's files that hubloop wrote.

    A table is hubloop's when a summary of its kind stands beside it, and a report or a main table when it says so.
    """
    summary = _saved_summary(folder)
    names = set() if summary is None else set(STUDY_FILES if "kind" in summary else RUN_FILES) - {_REPORT}
    if summary and "worst_scenario" in summary:
        names.add(WORST_FILE)
    if _is_marked(folder / _REPORT, _REPORT_MARK):
        names.add(_REPORT)
    if not _is_marked(folder / MAIN_TABLE_FILES[1], LATEX_MARK.encode()):
        names -= {*MAIN_TABLE_FILES}
    return {name for name in names if (folder / name).is_file()}


def _is_marked(path: Path, mark: bytes) -> bool:
    """Return whether this is a file that says near its start that hubloop wrote it."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return mark in file.read(2000)


def _drop_incomplete(folder: Path) -> None:
    """Remove an incomplete result, now that a complete one has been saved."""
    if not folder.is_symlink() and (summary := _saved_summary(folder)) and _is_incomplete(summary):
        with suppress(OSError):
            for name in _result_files(folder):
                (folder / name).unlink()
            folder.rmdir()


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn what goes wrong while a saved file is taken apart into an error that names it."""
    try:
        yield
    except InputError:
        raise
    except (FileNotFoundError, NotADirectoryError):
        raise bad_input("is missing", "Give a folder that hubloop wrote with --out.", file=str(path)) from None
    except OSError as error:
        raise bad_input(f"cannot be read: {error.strerror}", "Check its permissions.", file=str(path)) from None
    except KeyError as error:
        raise bad_input(f"is damaged: it lacks {error}", _DAMAGED_REMEDY, file=str(path)) from None
    except (ValueError, TypeError, AttributeError, RecursionError, pd.errors.ParserWarning) as error:
        cause = str(error).strip().partition("\n")[0][:200]
        raise bad_input(f"is damaged: {cause}", _DAMAGED_REMEDY, file=str(path)) from None


def read_json(path: Path, newest_version: int) -> dict[str, Any]:
    """Read a saved summary, and refuse one whose format is newer than `newest_version`."""
    with reading(path):
        content: dict[str, Any] = json.loads(path.read_bytes())
    version = content.get("format_version") if isinstance(content, dict) else None
    if type(version) is int and version > newest_version:
        message = f"has format {version}, from a newer hubloop; this one reads up to {newest_version}"
        raise bad_input(message, "Upgrade hubloop.", file=str(path))
    if not _is_summary(content):
        raise bad_input("is not a hubloop summary", "Give a folder that hubloop wrote with --out.", file=str(path))
    return content


def read_table(
    path: Path, zone: str, times: Sequence[str] = (), texts: Sequence[str] = (), rows: int | None = None
) -> pd.DataFrame:
    """Read a saved table, with its `times` columns in this time zone.

    In a table with `times`, the columns that are not `texts` must be numbers. `rows` is how many rows it must have.
    """
    with reading(path), warnings.catch_warnings():
        warnings.simplefilter("error", pd.errors.ParserWarning)
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - 1))
            if file.read() not in (b"\n", b"\r"):
                raise ValueError("it is cut short")
        header = pd.read_csv(path, nrows=0).columns
        as_text = {name: str for name in header if unguarded(name) in (*times, *texts)}
        table = pd.read_csv(path, float_precision="round_trip", converters=as_text, index_col=False, low_memory=False)
        table.columns = pd.Index([unguarded(name) for name in table.columns], dtype=object)
        if rows is not None and len(table) != rows:
            raise ValueError(f"it has {len(table):,} rows, and the summary says {rows:,}")
        for name in times:
            table[name] = _moments(table[name], zone)
        for name in table.columns.difference(times):
            if name in texts or not (times or pd.api.types.is_numeric_dtype(table[name])):
                table[name] = table[name].map(unguarded)
            elif times:
                table[name] = table[name].astype(float)
    return table


def _moments(texts: pd.Series, zone: str) -> pd.DatetimeIndex:
    """Return ISO times with offsets as times in this zone."""
    codes, distinct = pd.factorize(texts)
    moments = pd.DatetimeIndex(pd.to_datetime(distinct, utc=True, format="ISO8601", errors="coerce"))
    has_offset = pd.Index(distinct, dtype=object).str.contains(r"(?:[+-]\d\d:\d\d|Z)$")
    if (is_wrong := moments.isna() | ~has_offset.astype(bool)).any():
        raise ValueError(f"{distinct[is_wrong][0]!r} is not an ISO time with its offset")
    return moments.tz_convert(zone).as_unit("ns")[codes]
