"""A CSV file or the sheets of a workbook as grids of cells."""

from __future__ import annotations

import codecs
import csv
import datetime as dt
import io
import os
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice, product
from typing import IO, Any, TypeAlias

import numpy as np

from skglz._messages import first_few, is_number, shortened
from skglz._typing import Array

#: The bytes of a file, and those of a workbook once it is unpacked.
MAX_BYTES, MAX_UNPACKED = 20_000_000, 100_000_000
#: The cells from A1 to the last row and column in use, in all sheets that are read.
MAX_CELLS = 2_000_000

_SEPARATORS = ",;\t|"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\x1a"))
_ERROR = re.compile(r"#(N/A|[A-Z/0]{2,12}[!?]|#+)")
_RANGE = re.compile(r"\$?([A-Z]{1,3})\$?([1-9]\d{0,6}):\$?([A-Z]{1,3})\$?([1-9]\d{0,6})")


@dataclass(frozen=True)
class ErrorCell:
    """A spreadsheet's error, such as #REF!."""

    code: str


@dataclass(frozen=True)
class Uncalculated:
    """A formula whose value the file does not hold."""


#: Text is trimmed, and None is an empty cell. All that a CSV file holds is text, or an error.
Cell: TypeAlias = str | int | float | dt.date | ErrorCell | Uncalculated | None
Source: TypeAlias = str | os.PathLike[str] | bytes | IO[bytes] | IO[str]
#: A cell's row and column, counted from 0.
Place: TypeAlias = tuple[int, int]


@dataclass(frozen=True)
class Sheet:
    """Cells by row and column from A1. A CSV file has a ``separator``, and a sheet a ``name``.

    Of merged cells the first holds the value, and ``merged`` leads from the others to it.
    ``number_formats`` holds the format of each number that has one, such as "0.0%", if the reader
    asked for these. ``hidden_sheets`` names the workbook's hidden sheets that hold something,
    unless the reader asked for one sheet.
    """

    cells: Array
    name: str | None = None
    separator: str | None = None
    merged: dict[Place, Place] = field(default_factory=dict)
    number_formats: dict[Place, str] = field(default_factory=dict)
    hidden_sheets: tuple[str, ...] = ()

    def within(self, reference: str) -> Sheet:
        """The sheet with every cell outside a range such as "B4:F9" made empty."""
        rows, columns = read_range(reference)
        window = slice(rows.start, rows.stop), slice(columns.start, columns.stop)
        cells = np.full(self.cells.shape, None)
        cells[window] = self.cells[window]
        return replace(self, cells=cells)


def address(row: int, column: int) -> str:
    """Such as "B7", for the row 6 and the column 1."""
    letters = ""
    while column >= 0:
        letters, column = chr(ord("A") + column % 26) + letters, column // 26 - 1
    return f"{letters}{row + 1}"


def read_range(reference: str) -> tuple[range, range]:
    """The rows and the columns of a range such as "B4:F9"."""
    if not (isinstance(reference, str) and (found := _RANGE.fullmatch(reference.strip().upper()))):
        raise ValueError(f"A range of cells is written as 'B4:F9'; got {first_few([reference])}.")
    top, bottom = sorted(map(int, found.group(2, 4)))
    left, right = sorted(
        sum((ord(x) - ord("A") + 1) * 26**k for k, x in enumerate(reversed(letters)))
        for letters in found.group(1, 3)
    )
    return range(top - 1, bottom), range(left - 1, right)


def describe(cell: Cell) -> str:
    """What a cell holds, for a message."""
    if isinstance(cell, ErrorCell):
        return f"the error {cell.code}"
    if isinstance(cell, Uncalculated):
        return "a formula without a saved value (open the workbook in a spreadsheet and save it)"
    if isinstance(cell, dt.date):
        return f"the date {cell:%Y-%m-%d}"
    return "nothing" if cell is None else shortened(repr(cell), 60)


def _cell(value: object) -> Cell:
    if value is None or isinstance(value, dt.date | Uncalculated):
        return value
    if isinstance(value, int | float) and is_number(value):
        return value
    text = str(value).translate(_INVISIBLE).strip()
    return ErrorCell(text) if _ERROR.fullmatch(text) else text or None


def _check_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise ValueError(
            f"The file spans more than the limit of {MAX_CELLS:,} cells. Name one sheet with "
            "sheet=, or copy the table to a file of its own."
        )


def _grid(rows: Iterable[Sequence[object]]) -> Array:
    """Rows of any length as a rectangle, which ends with the last cell in use."""
    used: dict[int, list[Cell]] = {}
    height = width = seen = 0
    for i, row in enumerate(rows):
        _check_cells(seen := seen + max(len(row), 1))
        cells = list(map(_cell, row))
        while cells and cells[-1] is None:
            cells.pop()
        if cells:
            used[i], height, width = cells, i + 1, max(width, len(cells))
            _check_cells(height * width)
    grid = np.full((height, width), None)
    for i, cells in used.items():
        grid[i, : len(cells)] = cells
    return grid


def _decode(data: bytes, encoding: str | None, code_page: str | None) -> str:
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if not marked and 8 * abs(even - odd) > len(data[:2000]):  # the high bytes of Latin letters
        marked = "utf-16-be" if even > odd else "utf-16-le"
    try:
        return data.decode(encoding or marked or "utf-8")
    except (LookupError, TypeError):
        raise ValueError(f"encoding={encoding!r} is unknown; 'cp1252' is an example.") from None
    except UnicodeError as error:
        if code_page and not (encoding or marked):
            return data.decode(code_page, errors="replace")
        raise ValueError(
            f"The file is not in the encoding {encoding or marked or 'utf-8'} ({error}). Name its "
            "own with encoding=, such as 'cp1252'."
        ) from None


def _split(text: str, separator: str, strict: bool = False) -> Iterator[list[str]]:
    lines = io.StringIO(text, newline=None)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _separator(text: str) -> str:
    """That which makes most fields. Numbers hold commas, but never one of the other separators."""
    unsplit = re.compile(r'[\d"] {0,99}[;\t|]|[;\t|] {0,99}[\d";\t|]')

    def fields(separator: str) -> int:
        rows = (row for row in islice(_split(text[:100_000], separator), 500) if len(row) > 1)
        return sum(
            -len(row) if any(map(unsplit.search, map(str.strip, row))) else len(row) for row in rows
        )

    return max(_SEPARATORS, key=fields)


def _read_text(text: str, separator: str | None) -> Sheet:
    if re.search(r"[\x01-\x08]", text):
        raise ValueError(
            "The file is neither text nor an .xlsx workbook. Unpack it or save it as one of these; "
            "if it is text, pass encoding=."
        )
    text = text.removeprefix("\ufeff").replace("\0", " ")  # exports of fixed width pad with it
    if declared := re.match(r'"?sep=([^\w"\r\n])"?(?=[\r\n])', text):  # Excel shows no row for it
        text = re.sub(r"\r\n?|\n", "", text[declared.end() :], count=1)
    try:
        separator = separator or (declared[1] if declared else _separator(text))
        cells = _grid(_split(text, separator))
    except csv.Error as error:
        raise ValueError(f"The file is no CSV file: {error}. Check its quotation marks.") from None
    for (i, j), cell in np.ndenumerate(cells if '"' in text else cells[:0]):
        # An unclosed quotation swallows the rows that follow it.
        if isinstance(cell, str) and re.search(rf"\n.*\d{re.escape(separator)}[-\d]", cell[:999]):
            try:
                list(_split(text, separator, strict=True))
            except csv.Error:
                raise ValueError(
                    f"The quotation that opens in {address(i, j)} is not closed."
                ) from None
            break
    return Sheet(cells, separator=separator)


class _Workbook:
    """An .xlsx file, whose sheets are only parsed when they are asked for."""

    def __init__(self, data: bytes) -> None:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED:
                raise ValueError(f"it unpacks to more than the limit of {MAX_UNPACKED:,} bytes")
        self.values, self.formulas = self._open(data, True), self._open(data, False)
        self.parts = {sheet.name: rel.target for sheet, rel in self.values.parser.find_sheets()}
        settings = self.values.archive.read(self.values.parser.workbook_part_name)
        self.stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings))
        self.visible = {x.title: x.sheet_state == "visible" for x in self.values.wb.worksheets}

    @staticmethod
    def _open(data: bytes, values: bool) -> Any:
        try:
            from openpyxl.reader.excel import ExcelReader
        except ImportError:
            raise ImportError(
                "Reading Excel files needs openpyxl: pip install 'skglz[excel]', or save as CSV."
            ) from None
        reader = ExcelReader(io.BytesIO(data), read_only=True, data_only=values, keep_links=False)
        reader.read()
        return reader

    def _cells(self, name: str, of_formulas: bool = False) -> list[Sequence[Any]]:
        """The rows of openpyxl's cells, which hold the saved values or else the formulas."""
        sheet = (self.formulas if of_formulas else self.values).wb[name]
        sheet.reset_dimensions()  # some programs state them wrongly
        rows = []
        n_cells = 0
        for row in sheet.iter_rows():
            n_cells += max(len(row), 1)
            _check_cells(n_cells)
            rows.append(row)
        return rows

    def _values(self, name: str, saved: list[Sequence[Any]], xml: bytes) -> list[list[object]]:
        """The saved values, with `Uncalculated` for each formula that has none."""
        values: list[list[object]] = [[cell.value for cell in row] for row in saved]
        if not re.search(rb"<(\w+:)?f[ >/]", xml):
            return values
        formulas = [
            (i, j)
            for i, row in enumerate(self._cells(name, of_formulas=True))
            for j, cell in enumerate(row)
            if cell.data_type == "f"
        ]
        # Programs that cannot calculate save no value, or 0 for every formula. A formula whose
        # value is "" has none either, but it has the type of text.
        none_saved = self.stale and not any(values[i][j] for i, j in formulas)
        for i, j in formulas:
            if saved[i][j].data_type == "n" and (none_saved or values[i][j] is None):
                values[i][j] = Uncalculated()
        return values

    def hidden_sheets(self) -> tuple[str, ...]:
        """The names of the hidden sheets that hold a value or a formula."""
        hidden = (name for name, is_visible in self.visible.items() if not is_visible)
        filled = re.compile(rb"<(\w+:)?(v|is|f)[ >]")
        return tuple(x for x in hidden if filled.search(self.values.archive.read(self.parts[x])))

    def sheet(self, name: str, with_formats: bool) -> Sheet:
        xml = self.values.archive.read(self.parts[name])
        saved = self._cells(name)
        cells = _grid(self._values(name, saved, xml))
        merged, covered = {}, 0
        for reference in re.findall(rb"mergeCell\s+ref=[\"'](\w+:\w+)", xml):
            rows, columns = read_range(reference.decode())
            rows, columns = rows[: len(cells)], columns[: cells.shape[1]]
            _check_cells(covered := covered + len(rows) * len(columns))
            for i, j in islice(product(rows, columns), 1, None):
                if i < len(cells) and j < cells.shape[1]:
                    merged[i, j], cells[i, j] = (rows[0], columns[0]), None
        formats = _number_formats(saved) if with_formats else {}
        return Sheet(cells, name, merged=merged, number_formats=formats)


def _number_formats(rows: list[Sequence[Any]]) -> dict[Place, str]:
    """The format of each number among openpyxl's cells, unless it is the general one."""
    formats = {}
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            if not is_number(cell.value):
                continue
            # Some programs refer to styles that their files do not define.
            with suppress(IndexError):
                if cell.number_format != "General":
                    formats[i, j] = cell.number_format
    return formats


def _chosen(visible: dict[str, bool], sheet: str | int | None) -> list[str]:
    names = list(visible)
    if sheet is None:
        return [name for name in names if visible[name]]
    if isinstance(sheet, str) and sheet in visible:
        return [sheet]
    if type(sheet) is int and 0 <= sheet < len(names):
        return [names[sheet]]
    raise ValueError(
        f"sheet={sheet!r} is neither a name nor a position from 0 among {first_few(names, 20)}"
    )


def _read_workbook(data: bytes, sheet: str | int | None, with_formats: bool) -> list[Sheet]:
    sheets: list[Sheet] = []
    try:
        with warnings.catch_warnings():  # of styles and extensions, which hold no values
            warnings.filterwarnings("ignore", module="openpyxl")
            book = _Workbook(data)
            hidden = book.hidden_sheets() if sheet is None else ()
            for name in _chosen(book.visible, sheet):
                sheets.append(replace(book.sheet(name, with_formats), hidden_sheets=hidden))
                _check_cells(sum(x.cells.size for x in sheets))
    except ImportError:
        raise
    except Exception as error:  # a damaged file raises whatever the parser trips over
        cause = shortened(str(error) or type(error).__name__, 400).rstrip(".")
        raise ValueError(f"The file cannot be read as an .xlsx workbook: {cause}.") from error
    return sheets


def _content(source: Source) -> bytes | str:
    if isinstance(source, str | os.PathLike):
        with open(os.path.expanduser(source), "rb") as file:
            return file.read(MAX_BYTES + 1)
    if isinstance(source, bytes):
        return source
    if not hasattr(source, "read"):
        raise TypeError(f"Pass a path, an open file or bytes; got a {type(source).__name__}.")
    return source.read(MAX_BYTES + 1)


def read_sheets(
    source: Source,
    sheet: str | int | None = None,
    *,
    separator: str | None = None,
    encoding: str | None = None,
    code_page: str | None = None,
    with_formats: bool = False,
) -> list[Sheet]:
    """The one grid of a CSV file, or one sheet or all visible sheets of a workbook.

    The content tells which it is. Text that is not Unicode needs its ``encoding``, unless the
    caller can do with a guess at the ``code_page``. ``with_formats`` asks for the formats of a
    workbook's numbers too.
    """
    if separator is not None and not re.fullmatch(r'[^"\r\n\d]', str(separator)):
        raise ValueError(f"separator must be one character, such as ';'; got {separator!r}.")
    data = _content(source)
    if len(data) > MAX_BYTES:
        raise ValueError(
            f"The file is larger than the limit of {MAX_BYTES:,} bytes. Copy the table to a file "
            "of its own."
        )
    if isinstance(data, bytes):
        if data.startswith(b"PK\x03\x04"):
            return _read_workbook(data, sheet, with_formats)
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError(
                "The file is an old .xls workbook, or has a password. Save it as .xlsx or CSV, "
                "without one."
            )
        data = _decode(data, encoding, code_page)
    if sheet not in (None, 0):
        raise ValueError(f"sheet={sheet!r} is given, but the file is text and has no sheets.")
    return [_read_text(data, separator)]
