"""Files as grids of cells."""

import datetime as dt
import re

import pytest

from skglz._io import read_cells as _sheets
from skglz._io.read_cells import ErrorCell, Uncalculated, address, read_range, read_sheets
from tests.io.workbooks import edited, workbook


def cells(data, **options):
    return read_sheets(data, **options)[0].cells.tolist()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize(("separator", "end"), [(";", "\r\n"), ("\t", "\n"), ("|", "\r")])
def test_encodings_and_separators(encoding, separator, end):
    text = "Zürich, 2024, net\n\na; 1,234,567,890 ;#REF!".replace(";", separator).replace("\n", end)
    assert cells(text.encode(encoding)) == [
        ["Zürich, 2024, net", None, None],
        [None] * 3,
        ["a", "1,234,567,890", ErrorCell("#REF!")],
    ]


def test_a_code_page_is_guessed_only_on_request():
    data = "Zürich,1".encode("cp1252")
    with pytest.raises(ValueError, match="encoding="):
        cells(data)
    assert cells(data, encoding="latin-1") == cells(data, code_page="cp1252") == [["Zürich", "1"]]


def test_a_declared_separator_and_an_open_quotation():
    assert cells(b"sep=;\r\na,b;c") == [["a,b", "c"]]
    with pytest.raises(ValueError, match="B2 is not closed"):
        cells(b'a,b\n1,"2\n3,4\n5,6\n')


def test_addresses():
    assert [address(6, k) for k in (1, 25, 26, 702)] == ["B7", "Z7", "AA7", "AAA7"]
    assert read_range("$b$4:AA9") == (range(3, 9), range(1, 27))


def test_formulas_with_and_without_values():
    day = dt.datetime(2020, 1, 31)
    data = workbook(a=[[1.5, day, "#N/A", "=A1"]])
    assert cells(data) == [[1.5, day, ErrorCell("#N/A"), Uncalculated()]]

    def saved(kind, value):
        cell = f'<c r="D1" t="{kind}"><f>A1</f><v>{value}</v></c>'.encode()
        return cells(edited(data, lambda xml: re.sub(rb'<c r="D1".*?</c>', cell, xml)))[0][3:]

    assert (saved("n", 1.5), saved("str", ""), saved("n", 0)) == ([1.5], [], [Uncalculated()])


def test_sizes_are_limited(monkeypatch):
    data = workbook(merge=["A1:B1"], a=[["x"], [1, 2]])
    huge = edited(data, lambda xml: xml.replace(b"A1:B1", b"A1:XFD1048576"))
    assert len(read_sheets(huge)[0].merged) == 3
    monkeypatch.setattr(_sheets, "MAX_CELLS", 1000)
    monkeypatch.setattr(_sheets, "MAX_UNPACKED", 100_000)
    monkeypatch.setattr(_sheets, "MAX_BYTES", 10_000)
    for file in (
        b"x" * 10_001,
        b"1," * 100 + b"\n1" * 100,
        edited(data, lambda xml: xml.replace(b'<row r="2"', b'<row r="99999999999"')),
        edited(data, lambda xml: xml + b" " * 100_000),
    ):
        with pytest.raises(ValueError, match="limit"):
            read_sheets(file)
