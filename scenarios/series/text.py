"""This module reads tables of text: it finds their code page and their delimiter, and splits their rows."""

import collections
import csv
import html.parser
import io
import re
from collections.abc import Iterator

from hubloop.core.errors import bad_input
from hubloop.core.limits import MB
from hubloop.core.text_file import FALLBACK_ENCODING, encoding_of
from hubloop.scenarios.series.dates import is_clock, is_date, is_yearless_date
from hubloop.scenarios.series.grid import JOINT, CellGrid, NumberedRows, build_grid, counts_up, head_of, shape_of
from hubloop.scenarios.series.layout import find_layout
from hubloop.scenarios.series.limits import HEAD_ROWS, MAX_CELLS, MAX_COLUMNS, MAX_PARSED_BYTES, MAX_ROWS, check_limit
from hubloop.scenarios.series.numbers import is_no_value, is_number

# On a tie the earlier wins, since a comma may also be a decimal mark.
_DELIMITERS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma"}
# Cells are parted by any spaces, or by two or more where they hold spaces themselves.
ALIGNED = {" ": re.compile(r"[ \t]+"), "  ": re.compile(r"[ \t]{2,}|\t")}
# A code page is known by a word that nearly every table in its languages has. Digits read alike in all.
CODE_PAGES = {
    "gbk": "时间 日期 时刻 功率 电量 负荷 电价",
    "cp932": "日時 日付 時刻 年月日 時間 電力",
    "cp949": "일시 날짜 시간 일자 전력",
    "cp950": "時間 日期 功率",
    "cp1251": "Дата дата Время время Час",
    "cp1253": "Ημερομηνία Ώρα",
    "cp1250": "Čas Zużycie Wartość Spotřeba Időpont",
    "cp1254": "Başlangıç Değer",
    "cp1257": "",
    "cp850": "",
    "mac_roman": "",
}
# The sample from which the code page and the alignment are taken.
_HEAD_BYTES = 100_000
# A longer row is most likely a quote that is never closed.
_LONGEST_ROW_CHARS = 100_000
_HALF_DAY = re.compile(r"(?<=\d) (?=[AP]M\b)", re.IGNORECASE)
_UNIT_AFTER_NAME = re.compile(r"(?<=\S) (?=[\[(])")


def read_text(data: bytes, encoding: str | None) -> CellGrid:
    """Return a table of delimited or aligned text, or one in HTML, as a grid."""
    check_limit(max(data.count(b"\n"), data.count(b"\r")), MAX_ROWS, "rows")
    if encoding is None:
        encoding = encoding_of(data)
        if encoding == FALLBACK_ENCODING:
            encoding = _code_page(data[:_HEAD_BYTES])
    first = data[:400].decode(encoding, "replace").lstrip("\ufeff")
    if first.lstrip()[:1] == "<" and re.search("<table", data[:MB].decode(encoding, "replace"), re.IGNORECASE):
        check_limit(len(data), MAX_PARSED_BYTES, "bytes for HTML")
        return build_grid(_Markup().rows(data.decode(encoding, "replace")), "table in HTML or XML")
    if first.lstrip()[:1] == "<" or re.search(r"[\x01-\x08]", first):
        raise bad_input("is not a table of text", "Export the data as CSV, TSV, xlsx, Parquet or Green Button XML.")
    declared = re.match(r'"?sep=(.)', first, re.IGNORECASE)
    delimiter = declared[1] if declared and declared[1] not in '"\r' else _delimiter(data, encoding)
    if delimiter in ALIGNED:
        form = "text in columns aligned with spaces"
    else:
        check_limit(data.count(delimiter.encode()), MAX_CELLS, "cells")
        form = f"{_DELIMITERS.get(delimiter, repr(delimiter))}-separated text"
    return build_grid(_rows(data, encoding, delimiter), f"{form}, {encoding.removesuffix('-sig')}", delimiter)


def _code_page(head: bytes) -> str:
    """Return the code page of text that is not Unicode, by the words in its beginning."""
    for page, words in CODE_PAGES.items():
        if any(word.encode(page) in head for word in words.split()):
            return page
    # Western words have a high byte here and there, where common Chinese characters are pairs of them.
    runs = re.findall(rb"[\x80-\xff]+", head)
    is_chinese = [run for run in runs if re.fullmatch(rb"([\xb0-\xd7][\xa1-\xfe]){2,}(\xa3[\xa1-\xfe])?", run)]
    return "gbk" if len(is_chinese) > len(runs) / 2 else FALLBACK_ENCODING


def _delimiter(data: bytes, encoding: str) -> str:
    """Return the delimiter that gives the most rows with a date."""
    dated = {mark: _dated_rows(data, encoding, mark) for mark in _DELIMITERS if mark.encode() in data[:MB]}
    if max(dated.values(), default=0) < 3:
        dated |= {mark: rows for mark in ALIGNED if (rows := _dated_rows(data, encoding, mark)) > 1}
    best = max(dated, key=lambda mark: dated[mark], default="")
    return best if dated.get(best) else _delimiter_of_bare_values(data[:_HEAD_BYTES].decode(encoding, "replace"))


def _dated_rows(data: bytes, encoding: str, delimiter: str) -> int:
    """Count the first rows that have a date when they are split at this delimiter."""
    try:
        layout = find_layout(head := head_of(_rows(data, encoding, delimiter)))
    except ValueError:
        return 0
    # The space between a date and its time makes no table.
    has_numbers = layout and any(is_number(shape_of(cell)) for cell in head[-1] + head[len(head) // 2])
    return layout.dated_rows if layout and (has_numbers or delimiter not in ALIGNED) else 0


def _delimiter_of_bare_values(head: str) -> str:
    """Return the delimiter that most lines of values have, for a file without dates."""
    lines = [line.strip(" \ufeff") for line in head.splitlines()[:HEAD_ROWS] if line.strip()]
    values = [line for line in lines if re.match(r"[-+\"]?\d", line)] or lines
    above = lines[: lines.index(values[0])] if lines else []
    for mark in _DELIMITERS:
        if sum(mark in line for line in values) > len(values) / 2 and (mark != "," or _are_columns(values, above)):
            return mark
    is_aligned = sum(" " in line and not is_number(shape_of(line)) for line in values) > len(values) / 2
    return " " if is_aligned else ";"


def _are_columns(values: list[str], above: list[str]) -> bool:
    """Return whether lines such as 12,5 are two cells, and not one number with a decimal comma."""
    if sum(is_number(shape_of(line.strip('"'))) for line in values) <= len(values) / 2:
        return True
    firsts = [line.partition(",")[0] for line in values[:20]]
    return counts_up(firsts) or (bool(above) and re.search(r",\S", above[-1]) is not None)


def _rows(data: bytes, encoding: str, delimiter: str) -> NumberedRows:
    """Yield each row's cells with the line on which it begins."""
    stream = io.TextIOWrapper(io.BytesIO(data), encoding, errors="replace")
    row_chars = 0
    line = 1

    def lines() -> Iterator[str]:
        nonlocal row_chars
        while text := stream.readline(_LONGEST_ROW_CHARS + 1):
            row_chars += len(text)
            if row_chars > _LONGEST_ROW_CHARS:
                message = f"a row is over the limit of {_LONGEST_ROW_CHARS:,} characters"
                remedy = "Look for a quote that is never closed."
                raise bad_input(message, remedy, line=line)
            # A quote in a comment must not swallow the lines below it.
            yield (text.replace('"', "") if text[0] == "#" else text).replace(JOINT, "").replace("\x1a", "")

    try:
        if delimiter in ALIGNED:
            split = _Aligned(ALIGNED[delimiter], data[:_HEAD_BYTES].decode(encoding, "replace"))
            for text in lines():
                yield line, split(text)
                row_chars, line = 0, line + 1
            return
        reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
        for row in reader:
            yield line, row
            row_chars, line = 0, reader.line_num + 1
    except (csv.Error, UnicodeError) as error:
        raise bad_input(f"cannot be read: {error}", "Save it again as CSV in UTF-8.", line=line) from None


class _Aligned:
    """This splitter parts lines at spaces. A line of words is split only if it then has a name for each column."""

    def __init__(self, gap: re.Pattern[str], head: str) -> None:
        self.gap = gap
        rows = [row for line in head.splitlines()[:HEAD_ROWS] if _holds_data(row := self._cells(line))]
        self.width = collections.Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
        shapes = next(([shape_of(cell) for cell in row] for row in rows if len(row) == self.width), [])
        # A date and its time are two cells, which may share one name.
        is_day = [is_date(shape) or is_yearless_date(shape) for shape in shapes]
        is_time = [":" in shape and is_clock(shape) for shape in shapes]
        self.clocks = [at for at in range(1, len(shapes)) if is_day[at - 1] and is_time[at]]

    def __call__(self, line: str) -> list[str]:
        if _holds_data(cells := self._cells(line)):
            return cells
        text = line.strip().lstrip("# ")
        for names in (ALIGNED["  "].split(text), ALIGNED[" "].split(_UNIT_AFTER_NAME.sub("\xa0", text))):
            if len(names) + len(self.clocks) == self.width:
                for at in self.clocks:
                    names.insert(at, f"{names[at - 1]} time")
            if len(names) == self.width:
                return [f"# {names[0]}", *names[1:]] if line.lstrip().startswith("#") else names
        return [line.strip()]

    def _cells(self, line: str) -> list[str]:
        return self.gap.split(_HALF_DAY.sub("\xa0", line.strip()))


def _holds_data(cells: list[str]) -> bool:
    """Return whether most of the cells are numbers or marks for no value."""
    numbers = sum(cell.lstrip("-+.")[:1].isdigit() or is_no_value(cell) for cell in cells)
    return len(cells) > 1 and numbers > (len(cells) - cells[0][:1].isdigit()) / 2 and not cells[0].startswith("#")


class _Markup(html.parser.HTMLParser):
    """This parser collects the rows of an HTML table or of Excel's old XML, which portals often offer as .xls."""

    def __init__(self) -> None:
        super().__init__()
        self.found: list[list[str]] = []
        self.texts: list[str] | None = None
        self.span = 1
        # For each column, the last row that a cell from above reaches down to.
        self.covered: dict[int, int] = {}

    def rows(self, text: str) -> NumberedRows:
        """Return the numbered rows in the text."""
        self.feed(text)
        self._close_cell()
        return enumerate(self.found, 1)

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        """Begin a row or a cell. A cell that spans several columns or rows leaves the others empty."""
        if tag in ("tr", "row"):
            self._close_cell()
            self.found.append([])
        elif tag in ("td", "th", "cell") and self.found:
            self._close_cell()
            sizes = {name: int(value) for name, value in attrs if value and re.fullmatch("[0-9]{1,9}", value)}
            row = self.found[-1]
            while self.covered.get(len(row), 0) >= len(self.found):
                row.append("")
            self.span = sizes.get("colspan", 1 + sizes.get("ss:mergeacross", 0))
            at = max(len(row), sizes.get("ss:index", 0) - 1)
            check_limit(at + self.span, MAX_COLUMNS, "columns", len(self.found))
            check_limit(len(self.found) * (at + self.span), MAX_CELLS, "cells")
            row += [""] * (at - len(row))
            self.covered |= dict.fromkeys(range(at, at + self.span), len(self.found) + sizes.get("rowspan", 1) - 1)
            self.texts = []
        elif tag == "br":
            self.handle_data(" ")

    def handle_endtag(self, tag: str) -> None:
        if tag in ("td", "th", "cell", "tr", "row", "table"):
            self._close_cell()

    def handle_data(self, data: str) -> None:
        if self.texts is not None:
            self.texts.append(data)

    def _close_cell(self) -> None:
        """Add the open cell to its row."""
        if self.texts is not None:
            self.found[-1] += [" ".join("".join(self.texts).replace(JOINT, "").split())] + [""] * (self.span - 1)
        self.texts = None
