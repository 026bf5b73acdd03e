"""Reading a CSV file, or the sheets of an .xlsx workbook, as grids of cells.

`read_sheets` is the entry point. It tells the format from the content, guesses the encoding and
the separator of text, and refuses files that are too large to hold in memory.
"""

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

from skglz._messages import first_few, is_number
from skglz._text import shortened
from skglz._typing import Array

#: The largest file that is read, in bytes.
MAX_BYTES = 20_000_000
#: The largest size of a workbook once it is unpacked. A small archive can expand enormously.
MAX_UNPACKED = 100_000_000
#: The limit on the cells from A1 to the last row and column in use, over all sheets that are read.
MAX_CELLS = 2_000_000

#: The separators that are tried on a CSV file. The earlier one wins a tie.
_SEPARATORS = ",;\t|"
#: The separator is guessed from at most this many characters at the start of the file.
_SEPARATOR_SAMPLE_CHARACTERS = 100_000
#: The separator is guessed from at most this many rows.
_SEPARATOR_SAMPLE_ROWS = 500
#: A semicolon, tab or bar beside a number or a quotation mark. A field that holds this was
#: probably split at the wrong separator.
_UNSPLIT_FIELD = re.compile(r'[\d"] {0,99}[;\t|]|[;\t|] {0,99}[\d";\t|]')
#: UTF-16 without a byte-order mark is recognized from this many bytes at the start of the file.
_ENCODING_SAMPLE_BYTES = 2000
#: This many characters of a cell are searched for rows that an open quotation has swallowed.
_QUOTATION_SAMPLE_CHARACTERS = 999
#: The first bytes of a zip archive, which an .xlsx workbook is.
_ZIP_SIGNATURE = b"PK\x03\x04"
#: The first bytes of an .xls workbook, and of an .xlsx workbook with a password.
_COMPOUND_FILE_SIGNATURE = b"\xd0\xcf\x11\xe0"
#: UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
#: A translation table that deletes characters of no width, and the end-of-file mark of DOS.
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\x1a"))
#: A spreadsheet's error value, such as #N/A or #DIV/0!, or the #### of a narrow column.
_ERROR = re.compile(r"#(N/A|[A-Z/0]{2,12}[!?]|#+)")
#: A range of cells, such as B4:F9 or $B$4:$F$9.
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

    The top left cell of a merged range holds the value, and ``merged`` maps the others to it.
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
    """Name a cell as a spreadsheet does: row 6 and column 1, counted from 0, are "B7"."""
    letters = ""
    while column >= 0:
        letters = chr(ord("A") + column % 26) + letters
        column = column // 26 - 1
    return f"{letters}{row + 1}"


def _column_number(letters: str) -> int:
    """Convert a column's letters to its number from 1: "A" is 1, and "AA" is 27."""
    number = 0
    for letter in letters:
        number = 26 * number + ord(letter) - ord("A") + 1
    return number


def read_range(reference: str) -> tuple[range, range]:
    """Return the rows and the columns, counted from 0, of a range such as "B4:F9"."""
    match = _RANGE.fullmatch(reference.strip().upper()) if isinstance(reference, str) else None
    if not match:
        raise ValueError(f"A range of cells is written as 'B4:F9'; got {first_few([reference])}.")
    top, bottom = sorted(map(int, match.group(2, 4)))
    left, right = sorted(map(_column_number, match.group(1, 3)))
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


def _as_cell(value: object) -> Cell:
    """Convert a value from a parser to a `Cell`. Numbers and dates stay, and the rest is text."""
    if value is None or isinstance(value, dt.date | Uncalculated):
        return value
    if isinstance(value, int | float) and is_number(value):
        return value
    text = str(value).translate(_INVISIBLE).strip()
    if _ERROR.fullmatch(text):
        return ErrorCell(text)
    return text or None


def _check_cell_count(count: int) -> None:
    if count > MAX_CELLS:
        raise ValueError(
            f"The file spans more than the limit of {MAX_CELLS:,} cells. Name one sheet with "
            "sheet=, or copy the table to a file of its own."
        )


def _grid(rows: Iterable[Sequence[object]]) -> Array:
    """Pad rows of any length to a rectangle that ends with the last row and column in use.

    More than `MAX_CELLS` cells are refused.
    """
    filled_rows: dict[int, list[Cell]] = {}
    height = 0
    width = 0
    n_cells_read = 0
    for row, values in enumerate(rows):
        # An empty row counts as one cell, so that endless empty rows reach the limit too.
        n_cells_read += max(len(values), 1)
        _check_cell_count(n_cells_read)
        cells = list(map(_as_cell, values))
        while cells and cells[-1] is None:
            cells.pop()
        if cells:
            filled_rows[row] = cells
            height = row + 1
            width = max(width, len(cells))
            _check_cell_count(height * width)
    grid = np.full((height, width), None)
    for row, cells in filled_rows.items():
        grid[row, : len(cells)] = cells
    return grid


def _evident_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte-order mark or the pattern of zero bytes shows, if any."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # In UTF-16 the high byte of a Latin letter is zero, so zeros gather on one side of each pair.
    sample = data[:_ENCODING_SAMPLE_BYTES]
    zeros_first = sample[::2].count(0)
    zeros_second = sample[1::2].count(0)
    if abs(zeros_first - zeros_second) > len(sample) / 8:
        return "utf-16-be" if zeros_first > zeros_second else "utf-16-le"
    return None


def _decode(data: bytes, encoding: str | None, code_page: str | None) -> str:
    """Decode a file in the given encoding, or else in the evident one, or else as UTF-8.

    ``code_page`` is the fallback for a file that shows no encoding and is not valid UTF-8.

    It applies only if no ``encoding`` is given, and replaces the bytes that it cannot read. Any
    other failure raises a ValueError.
    """
    evident = _evident_encoding(data)
    try:
        return data.decode(encoding or evident or "utf-8")
    except (LookupError, TypeError):
        raise ValueError(f"encoding={encoding!r} is unknown; 'cp1252' is an example.") from None
    except UnicodeError as error:
        if code_page and not (encoding or evident):
            return data.decode(code_page, errors="replace")
        raise ValueError(
            f"The file is not in the encoding {encoding or evident or 'utf-8'} ({error}). Name its "
            "own with encoding=, such as 'cp1252'."
        ) from None


def _split(text: str, separator: str, strict: bool = False) -> Iterator[list[str]]:
    lines = io.StringIO(text, newline=None)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _guess_separator(text: str) -> str:
    """Choose the separator that splits the start of a CSV file into the most fields.

    Numbers may hold commas, but never one of the other separators. A row counts against a
    separator if one of its fields still has such a separator beside a number.
    """
    sample = text[:_SEPARATOR_SAMPLE_CHARACTERS]

    def score(separator: str) -> int:
        n_fields = 0
        for row in islice(_split(sample, separator), _SEPARATOR_SAMPLE_ROWS):
            if len(row) <= 1:
                continue
            if any(_UNSPLIT_FIELD.search(text.strip()) for text in row):
                n_fields -= len(row)
            else:
                n_fields += len(row)
        return n_fields

    return max(_SEPARATORS, key=score)


def _check_quotations(text: str, separator: str, cells: Array) -> None:
    """Refuse a CSV file in which an unclosed quotation has swallowed the rows that follow it."""
    if '"' not in text:
        return
    row_of_numbers = re.compile(rf"\n.*\d{re.escape(separator)}[-\d]")
    for (row, column), cell in np.ndenumerate(cells):
        if isinstance(cell, str) and row_of_numbers.search(cell[:_QUOTATION_SAMPLE_CHARACTERS]):
            # A note of several lines can look the same, so the strict parser decides.
            try:
                list(_split(text, separator, strict=True))
            except csv.Error:
                raise ValueError(
                    f"The quotation that opens in {address(row, column)} is not closed."
                ) from None
            return


def _read_text(text: str, separator: str | None) -> Sheet:
    """Parse the text of a CSV file. Without a ``separator``, it is declared or guessed.

    Text with the control characters of a binary file, or with broken quotations, is refused.
    """
    if re.search(r"[\x01-\x08]", text):
        raise ValueError(
            "The file is neither text nor an .xlsx workbook. Unpack it or save it as one of these; "
            "if it is text, pass encoding=."
        )
    # Exports of fixed width pad their fields with null characters.
    text = text.removeprefix("\ufeff").replace("\0", " ")
    declared = re.match(r'"?sep=([^\w"\r\n])"?(?=[\r\n])', text)
    if declared:
        # Excel shows no row for a first line such as "sep=;", so addresses do not count it.
        text = re.sub(r"\r\n?|\n", "", text[declared.end() :], count=1)
    try:
        if not separator:
            separator = declared[1] if declared else _guess_separator(text)
        cells = _grid(_split(text, separator))
    except csv.Error as error:
        raise ValueError(f"The file is no CSV file: {error}. Check its quotation marks.") from None
    _check_quotations(text, separator, cells)
    return Sheet(cells, separator=separator)


class _Workbook:
    """An .xlsx file, whose sheets are only parsed when they are asked for."""

    def __init__(self, data: bytes) -> None:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED:
                raise ValueError(f"it unpacks to more than the limit of {MAX_UNPACKED:,} bytes")
        # openpyxl gives either a cell's saved value or its formula, so the file is opened twice.
        self.values = self._open(data, values=True)
        self.formulas = self._open(data, values=False)
        #: The path of each sheet's XML within the archive.
        self.parts = {sheet.name: link.target for sheet, link in self.values.parser.find_sheets()}
        settings = self.values.archive.read(self.values.parser.workbook_part_name)
        #: Whether the file asks a spreadsheet to calculate all formulas on opening it.
        self.needs_calculation = bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings))
        #: For each sheet's name, whether the sheet is visible.
        self.visible = {
            sheet.title: sheet.sheet_state == "visible" for sheet in self.values.wb.worksheets
        }

    @staticmethod
    def _open(data: bytes, values: bool) -> Any:
        """Open openpyxl's reader, for the saved ``values`` or else for the formulas."""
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
            _check_cell_count(n_cells)
            rows.append(row)
        return rows

    def _values(self, name: str, saved: list[Sequence[Any]], xml: bytes) -> list[list[object]]:
        """The saved values, with `Uncalculated` for each formula that has none."""
        values: list[list[object]] = [[cell.value for cell in row] for row in saved]
        if not re.search(rb"<(\w+:)?f[ >/]", xml):
            return values
        formula_places = [
            (row, column)
            for row, cells in enumerate(self._cells(name, of_formulas=True))
            for column, cell in enumerate(cells)
            if cell.data_type == "f"
        ]
        # Programs that cannot calculate save no value, or 0 for every formula. A formula whose
        # value is "" has none either, but it has the type of text.
        any_result = any(values[row][column] for row, column in formula_places)
        none_saved = self.needs_calculation and not any_result
        for row, column in formula_places:
            is_numeric = saved[row][column].data_type == "n"
            if is_numeric and (none_saved or values[row][column] is None):
                values[row][column] = Uncalculated()
        return values

    def _xml(self, name: str) -> bytes:
        return self.values.archive.read(self.parts[name])

    def hidden_sheets(self) -> tuple[str, ...]:
        """The names of the hidden sheets that hold a value or a formula."""
        hidden = (name for name, is_visible in self.visible.items() if not is_visible)
        filled_cell = re.compile(rb"<(\w+:)?(v|is|f)[ >]")
        return tuple(name for name in hidden if filled_cell.search(self._xml(name)))

    def sheet(self, name: str, with_formats: bool) -> Sheet:
        """Parse one sheet, with the formats of its numbers if they are asked for."""
        xml = self._xml(name)
        saved = self._cells(name)
        cells = _grid(self._values(name, saved, xml))
        merged = _merged_cells(xml, *cells.shape)
        # A file may keep values under a merged range, which a spreadsheet does not show.
        for place in merged:
            cells[place] = None
        formats = _number_formats(saved) if with_formats else {}
        return Sheet(cells, name, merged=merged, number_formats=formats)


def _merged_cells(xml: bytes, height: int, width: int) -> dict[Place, Place]:
    """Map each cell that a merged range covers, within the grid, to the range's top left cell.

    The ranges come from the sheet's XML, because openpyxl omits them in its read-only mode.
    """
    merged = {}
    n_covered = 0
    for reference in re.findall(rb"mergeCell\s+ref=[\"'](\w+:\w+)", xml):
        rows, columns = read_range(reference.decode())
        rows = rows[:height]
        columns = columns[:width]
        n_covered += len(rows) * len(columns)
        _check_cell_count(n_covered)
        for row, column in islice(product(rows, columns), 1, None):
            if row < height and column < width:
                merged[row, column] = (rows[0], columns[0])
    return merged


def _number_formats(rows: list[Sequence[Any]]) -> dict[Place, str]:
    """The format of each number among openpyxl's cells, unless it is the general one."""
    formats = {}
    for row, cells in enumerate(rows):
        for column, cell in enumerate(cells):
            if not is_number(cell.value):
                continue
            # Some programs refer to styles that their files do not define.
            with suppress(IndexError):
                if cell.number_format != "General":
                    formats[row, column] = cell.number_format
    return formats


def _sheets_to_read(visible: dict[str, bool], sheet: str | int | None) -> list[str]:
    """Name the sheets to read: the one with this name or position, or else all visible ones."""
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
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions, which hold no values.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = _Workbook(data)
            hidden = book.hidden_sheets() if sheet is None else ()
            for name in _sheets_to_read(book.visible, sheet):
                sheets.append(replace(book.sheet(name, with_formats), hidden_sheets=hidden))
                _check_cell_count(sum(parsed.cells.size for parsed in sheets))
    except ImportError:
        raise
    except Exception as error:  # a damaged file raises whatever the parser trips over
        cause = shortened(str(error) or type(error).__name__, 400).rstrip(".")
        raise ValueError(f"The file cannot be read as an .xlsx workbook: {cause}.") from error
    return sheets


def _read_content(source: Source) -> bytes | str:
    """Read a file up to one byte beyond the limit, enough to tell that it is too large."""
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
    """Read a CSV file as one sheet, or a workbook's chosen sheet or all its visible sheets.

    The content tells which it is. Text that is not Unicode needs its ``encoding``, unless the
    caller can do with a guess at the ``code_page``. ``with_formats`` asks for the formats of a
    workbook's numbers too.

    Raises a ValueError for a file that is too large or damaged, an .xls workbook, or one with a
    password.
    """
    if separator is not None and not re.fullmatch(r'[^"\r\n\d]', str(separator)):
        raise ValueError(f"separator must be one character, such as ';'; got {separator!r}.")
    data = _read_content(source)
    if len(data) > MAX_BYTES:
        raise ValueError(
            f"The file is larger than the limit of {MAX_BYTES:,} bytes. Copy the table to a file "
            "of its own."
        )
    if isinstance(data, bytes):
        if data.startswith(_ZIP_SIGNATURE):
            return _read_workbook(data, sheet, with_formats)
        if data.startswith(_COMPOUND_FILE_SIGNATURE):
            raise ValueError(
                "The file is an old .xls workbook, or has a password. Save it as .xlsx or CSV, "
                "without one."
            )
        data = _decode(data, encoding, code_page)
    if sheet not in (None, 0):
        raise ValueError(f"sheet={sheet!r} is given, but the file is text and has no sheets.")
    return [_read_text(data, separator)]
