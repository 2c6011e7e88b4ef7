"""This module writes the cells of typed files (xlsx, xls, Parquet) as text that reads back in one way only."""

import datetime as dt
import io
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from decimal import Decimal
from typing import Any

from hubloop.core.errors import InputError, bad_input, did_you_mean
from hubloop.core.limits import MB
from hubloop.scenarios.series.grid import JOINT, CellGrid, NumberedRows, build_grid, head_of
from hubloop.scenarios.series.layout import find_bare_layout, find_layout
from hubloop.scenarios.series.limits import MAX_BYTES, MAX_CELLS, MAX_COLUMNS, MAX_PARSED_BYTES, MAX_ROWS, check_limit

# Unpacked sizes in a workbook. Sheets are streamed; the other parts are held in memory.
_MOST_WORKBOOK_BYTES = 100 * MB
_MOST_WORKBOOK_PART_BYTES = 5 * MB
# A longer cell is a remark, and neither a name, a time nor a value.
_LONGEST_CELL_CHARS = 300


def read_workbook(data: bytes, sheet: str | None) -> CellGrid:
    """Return one sheet of an xlsx workbook as a grid, with the values that its formulas last had."""
    import openpyxl

    with _as_bad_input("an xlsx workbook"), warnings.catch_warnings():
        # openpyxl warns about styles and extensions, which hold no data.
        warnings.simplefilter("ignore")
        _check_archive(data)
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
        pages = {page.title: page for page in book.worksheets}
        visible = [title for title, page in pages.items() if page.sheet_state == "visible"]
        title = _choose_sheet(list(pages), visible, lambda title: _sheet_rows(pages[title]), sheet)
        return build_grid(_sheet_rows(pages[title]), f"xlsx workbook, sheet {title!r}")


def read_old_workbook(data: bytes, sheet: str | None) -> CellGrid:
    """Return one sheet of an xls workbook as a grid."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    def rows_of(title: str) -> NumberedRows:
        page = book.get_sheet_by_name(title)
        for line, row in enumerate(page.to_python(skip_empty_area=False), 1):
            yield line, [cell_text(value) for value in row]

    check_limit(len(data), MAX_PARSED_BYTES, "bytes for xls")
    with _as_bad_input("an xls workbook without a password"):
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        visible = [page.name for page in book.sheets_metadata if page.visible == SheetVisibleEnum.Visible]
        title = _choose_sheet(book.sheet_names, visible, rows_of, sheet)
        return build_grid(rows_of(title), f"xls workbook, sheet {title!r}")


def read_parquet(data: bytes) -> CellGrid:
    """Return the plain columns of a Parquet file as a grid. Its size is checked from the metadata first."""
    try:
        import pyarrow.parquet as parquet
    except ImportError:
        raise bad_input("reading Parquet needs pyarrow", "Run: pip install pyarrow") from None
    with _as_bad_input("a Parquet file"):
        facts = parquet.read_metadata(io.BytesIO(data))
        check_limit(facts.num_rows, MAX_ROWS, "rows")
        check_limit(facts.num_columns, MAX_COLUMNS, "columns")
        check_limit(facts.num_rows * facts.num_columns, MAX_CELLS, "cells")
        unpacked = sum(facts.row_group(group).total_byte_size for group in range(facts.num_row_groups))
        check_limit(unpacked, MAX_BYTES, "bytes unpacked")
        names = [field.name for field in facts.schema.to_arrow_schema() if not field.type.num_fields]
        # As dictionaries, a long text that every row repeats is held once.
        file = parquet.ParquetFile(io.BytesIO(data), read_dictionary=names)
        return build_grid(enumerate(_parquet_rows(file, names)), "Parquet")


@contextmanager
def _as_bad_input(kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into an error that says what to do."""
    try:
        yield
    except BaseException as error:
        # A damaged file makes these libraries raise nearly anything, and a panic in Rust is no Exception.
        if isinstance(error, InputError) or not (isinstance(error, Exception) or "Panic" in type(error).__name__):
            raise
        message = f"cannot be read as {kind} ({type(error).__name__}: {str(error)[:100]})"
        remedy = "Export the data again, as CSV or xlsx; unpack an archive first."
        raise bad_input(message, remedy) from None


def _check_archive(data: bytes) -> None:
    """Refuse a workbook that would unpack beyond the limits, or that declares XML entities."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    check_limit(sum(p.file_size for p in archive.infolist()), _MOST_WORKBOOK_BYTES, "bytes unpacked")
    for part in archive.infolist():
        name = part.filename.lower()
        is_sheet = name.startswith("xl/worksheets/") and name.endswith(".xml")
        if "sharedstrings" in name:
            check_limit(part.file_size, MAX_PARSED_BYTES, "bytes of text in a workbook")
        elif not is_sheet and not name.startswith(("xl/media/", "xl/charts/", "xl/pivot", "xl/calcchain")):
            check_limit(part.file_size, _MOST_WORKBOOK_PART_BYTES, f"bytes for {part.filename}")
        with archive.open(part) as stream:
            while block := stream.read(MB):
                if b"<!ENTITY" in block:
                    raise bad_input("declares XML entities", "Save the workbook again, or as CSV.")
                if is_sheet and b"row" not in block:
                    # No cell has as many as 50 tags.
                    check_limit(block.count(b"<") // 50, MAX_COLUMNS, "columns")


def _choose_sheet(
    titles: list[str], visible: list[str], rows_of: Callable[[str], NumberedRows], wanted: str | None
) -> str:
    """Return the title of the sheet that is wanted, or else of the only visible one with a series."""
    if wanted is not None:
        for title in titles:
            if title.strip().casefold() == wanted.strip().casefold():
                return title
        raise bad_input(f"has no sheet {wanted!r}", did_you_mean(wanted, titles), key="sheet")
    heads = {title: head_of(rows_of(title)) for title in visible if len(titles) > 1}
    sizes = {title: layout.dated_rows for title, head in heads.items() if (layout := find_layout(head))}
    sizes = sizes or {title: len(head) for title, head in heads.items() if find_bare_layout(head)}
    # A cover sheet often holds a date or two.
    found = [title for title, size in sizes.items() if size > 2] or list(sizes)
    if len(found) > 1:
        raise bad_input(f"has {len(found)} sheets with series", f"Set `sheet`. {did_you_mean('', found)}", key="sheet")
    return (found or titles)[0]


def _sheet_rows(page: Any) -> NumberedRows:
    """Yield the rows of an xlsx sheet as text."""
    # The size that a sheet states for itself is often wrong.
    page.reset_dimensions()
    cells = 0
    for line, row in enumerate(page.iter_rows(values_only=True), 1):
        cells += len(row)
        check_limit(cells, MAX_CELLS, "cells")
        check_limit(len(row), MAX_COLUMNS, "columns", line)
        yield line, [cell_text(value) for value in row]


def _parquet_rows(file: Any, names: list[str]) -> Iterator[list[str]]:
    """Yield the header and the rows of a Parquet file as text."""
    import pyarrow as pa
    import pyarrow.compute as compute

    yield [cell_text(name) for name in names]
    for batch in file.iter_batches(batch_size=2_000, columns=names):
        columns = []
        for column in batch.columns:
            if pa.types.is_dictionary(column.type):
                used = compute.unique(column.indices).drop_null()
                entries = column.dictionary.take(used).to_pylist()
                texts = dict(zip(used.to_pylist(), map(cell_text, entries), strict=True))
                columns.append([texts.get(index, "") for index in column.indices.to_pylist()])
            elif pa.types.is_timestamp(column.type):
                zone = "Z" if column.type.tz else ""
                stamps = column.to_numpy(zero_copy_only=False).astype("datetime64[ms]").astype(str)
                columns.append(["" if stamp == "NaT" else stamp + zone for stamp in stamps.tolist()])
            else:
                columns.append([cell_text(value) for value in column.to_pylist()])
        yield from map(list, zip(*columns, strict=True))


def cell_text(value: object) -> str:
    """Return a typed value as the text of a cell."""
    if value is None:
        return ""
    if isinstance(value, float | Decimal):
        text = repr(float(value))
        # A fourth decimal shows that the point is no thousands mark.
        return text + "0" if text[-4:-3] == "." and "e" not in text else text.removesuffix(".0")
    if isinstance(value, dt.datetime) and value.year <= 1900:
        # Excel keeps a time of 24:00 as the first day of its calendar.
        value = value - dt.datetime(1899, 12, 31)
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, dt.date | dt.time):
        return value.isoformat()
    return str(value[:_LONGEST_CELL_CHARS] if isinstance(value, str | bytes) else value).replace(JOINT, "")
