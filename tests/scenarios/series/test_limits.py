"""Files past the stated limits are refused before they are unpacked."""

import io
import zipfile

import openpyxl
import pytest

from hubloop.core.errors import InputError
from hubloop.scenarios.series import limits

HEADER = "time,p\n2024-03-14 00:00,1\n2024-03-14 01:00,1\n"


def workbook_with(part, change):
    book = openpyxl.Workbook()
    book.active.append(["2024-03-14 00:00", 1])
    book.save(plain := io.BytesIO())
    with zipfile.ZipFile(changed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        source = zipfile.ZipFile(plain)
        for name in source.namelist():
            archive.writestr(name, change(source.read(name)) if part in name else source.read(name))
    return changed.getvalue()


def test_a_huge_file_is_refused_unread(site):
    with open(site.folder / "huge.csv", "wb") as file:
        file.truncate(limits.MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit of 200 MB"):
        site.resolve({"file": "huge.csv"})


@pytest.mark.parametrize(
    ("make", "limit"),
    [
        (lambda: HEADER + "\n" * limits.MAX_ROWS, "2,000,000 rows"),
        (lambda: HEADER + "2024-03-14 02:00" + ",1" * 2000, "2,000 columns"),
        (lambda: HEADER + '"\n",' * 30_000, "100,000 characters"),
        (lambda: HEADER + "x\n" * 30_000 + "x" + ",1" * 1990, "50,000,000 cells"),
        (lambda: workbook_with("sheet1", lambda xml: xml + b" " * 100_000_000), "100 MB unpacked"),
        (lambda: workbook_with("styles", lambda xml: xml + b" " * 5_000_000), "5 MB for xl/styles.xml"),
        (
            lambda: workbook_with("sheet1", lambda x: x.replace(b"</row>", b"<c/>" * 600_000 + b"</row>")),
            "columns",
        ),
        (
            lambda: workbook_with("sheet1", lambda xml: b'<!DOCTYPE a [<!ENTITY b "c">]>' + xml),
            "XML entities",
        ),
    ],
)
def test_each_limit_is_named(site, make, limit):
    assert limit in site.refusal(make()).message


def test_a_small_parquet_file_of_too_many_rows_is_refused(site):
    pyarrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    parquet.write_table(pyarrow.table({"p": pyarrow.nulls(3_000_000, "int8")}), buffer := io.BytesIO())
    assert "2,000,000 rows" in site.refusal(buffer.getvalue()).message
