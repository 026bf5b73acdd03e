"""Writing an .xlsx workbook, row by row so that its size costs no memory.

The caller describes each sheet as a `Page` of `Entry` cells, and passes them to `write_pages`.
A "look" is one of the named cell styles that `_looks` defines.
"""

from __future__ import annotations

import math
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Self
from xml.sax.saxutils import escape

from skglz._io.read_cells import address
from skglz._messages import first_few, unique_name
from skglz._text import replace_unprintable

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell import Cell
    from openpyxl.styles import NamedStyle
    from openpyxl.worksheet._write_only import WriteOnlyWorksheet

#: Excel's limit on the rows of a sheet.
SHEET_ROWS = 1_048_576
#: Excel's limit on the columns of a sheet.
SHEET_COLUMNS = 16_384
#: Excel's limit on the text of a cell, in UTF-16 code units.
_CELL_CHARACTERS = 32_767
#: Excel's limit on the length of a sheet's name.
_MAX_SHEET_NAME_LENGTH = 31
#: Longer text does not get the text format "@", in which Excel may show it as ####.
_MAX_TEXT_FORMAT_LENGTH = 255
#: Text that a spreadsheet would run as a formula, or that begins with the apostrophe which
#: prevents that. A plain negative number does not count.
FORMULA = re.compile(r"(?!-\d+(\.\d+)?(e[-+]\d+)?\Z)(\s*[=+\-@]|['\t\r])")
#: Characters that XML cannot hold, and text that reads like the format's escape for them.
_UNWRITABLE = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
#: A cell with a formula and no result, as openpyxl writes it.
_FORMULA_CELL = re.compile(
    r'<c r="(?P<address>\w+)"(?P<style> s="\d+")?>(?P<formula><f>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)
_NAVY = "1F3864"
_GREY = "595959"
_LIGHT_GREY = "D9D9D9"
_CREAM = "FFF8DC"
_BLUE = "0000C8"
_PALE_BLUE = "DDE5F3"
#: A sheet up to this many characters wide is printed in portrait, and a wider one in landscape.
_MAX_PORTRAIT_WIDTH = 95
#: At most this many characters are shrunk onto the width of one printed page.
_MAX_PAGE_WIDTH = 260
#: The height of the first row, which holds the title, in points.
_TITLE_HEIGHT = 22
#: The file format's code for A4 paper.
_A4_PAPER = 9


class Formula(str):
    """A formula without its "=", and its ``result`` at the time of writing.

    Other text is never written as a formula. The result is saved for programs that do not
    calculate, and NaN stands for an error.
    """

    result: str | float | None

    def __new__(cls, text: str, result: str | float | None = None) -> Self:
        formula = super().__new__(cls, text)
        formula.result = result
        return formula


class Entry(NamedTuple):
    """A cell: its value, the name of its look, its number format, and any sheet it links to."""

    value: str | float | None
    look: str = "plain"
    number: str = "General"
    link: str | None = None


@dataclass
class Page:
    """A sheet. ``frozen`` rows and columns stay in view, and are printed on every page."""

    name: str
    rows: Iterable[Sequence[Entry | None]]
    widths: Sequence[float]
    frozen: tuple[int, int] = (0, 0)
    #: The range that is printed, if not all.
    printed: str | None = None
    #: For some cells, the range that their drop-down lists.
    choices: dict[str, str] = field(default_factory=dict)
    #: Ranges that are shaded from low to high.
    shaded: Sequence[str] = ()
    #: The heights of some rows in points, by their numbers from 1.
    heights: dict[int, float] = field(default_factory=dict)


def sheet_names(titles: Iterable[str], reserved: Sequence[str]) -> list[str]:
    """Make a valid and distinct sheet name of each title, avoiding the ``reserved`` names."""
    taken = ["History", *reserved]  # Excel keeps the first for itself.
    for title in titles:
        name = re.sub(r"[\[\]*?/\\\x00-\x1f]|[^\x00-\ufffd]", "_", title.replace(":", " x "))
        name = replace_unprintable(name, "_")
        # Such text would be read back as a quotation, an error value or an escape.
        name = re.sub(r'^["#]|_(?=x[0-9A-Fa-f]{4}_)', "-", name)
        name = name[:_MAX_SHEET_NAME_LENGTH].strip("' ") or "term"
        taken.append(unique_name(name, taken, _MAX_SHEET_NAME_LENGTH))
    return taken[1 + len(reserved) :]


def reference(sheet: str, cells: str) -> str:
    """Write an absolute reference to cells of a sheet, such as 'Area'!$A$5:$A$9."""
    escaped_sheet = sheet.replace("'", "''")
    absolute_cells = re.sub(r"([A-Z]+)(\d+)", r"$\1$\2", cells)
    return f"'{escaped_sheet}'!{absolute_cells}"


def cell_text(text: str) -> str:
    """Escape text for a cell, and refuse text so long that it would be cut off silently."""
    written = _UNWRITABLE.sub(lambda match: f"_x{ord(match[0]):04X}_", text)
    if len(written.encode("utf-16-le")) > 2 * _CELL_CHARACTERS:
        raise ValueError(
            f"{first_few([text])} is longer than the {_CELL_CHARACTERS:,} characters that a cell "
            "holds. Shorten it, or write a .csv file."
        )
    return written


def _looks() -> list[NamedStyle]:
    """Define the cell styles that `Entry.look` can name."""
    from openpyxl.styles import Alignment, Border, Font, NamedStyle, PatternFill, Side

    def look(
        name: str, side: str = "general", fill: str = "", rule: str = _LIGHT_GREY, **font: object
    ) -> NamedStyle:
        """Make a style aligned to ``side``. ``rule`` is the colour of the line below the cell."""
        style = NamedStyle(f"tariff {name}", Font(**{"name": "Calibri", "size": 10, **font}))
        indent = 1 if side == "left" else 0
        style.alignment = Alignment(side, "top", wrap_text=name == "wrapped", indent=indent)
        style.fill = PatternFill("solid", fgColor=fill) if fill else PatternFill()
        style.border = Border(bottom=Side("thin", color=rule)) if rule else Border()
        return style

    return [
        look("plain", "left"),
        look("wrapped", "left"),
        look("figure", "right"),
        look("aside", "right", color=_GREY),
        look("selected", "right", bold=True),
        look("edited", "right", _CREAM, bold=True, color=_BLUE),
        look("input", "right", _CREAM, color=_BLUE),
        look("title", rule="", size=14, bold=True, color=_NAVY),
        look("note", rule="", italic=True, color=_GREY),
        look("link", "left", color=_NAVY, underline="single"),
        look("heading", "left", _NAVY, bold=True, color="FFFFFF"),
        look("figure heading", "right", _NAVY, bold=True, color="FFFFFF"),
        look("total", "left", _PALE_BLUE, _NAVY, bold=True),
        look("figure total", "right", _PALE_BLUE, _NAVY, bold=True),
    ]


def _cell(sheet: WriteOnlyWorksheet, entry: Entry | None) -> Cell | None:
    """Convert an entry to openpyxl's cell. NaN leaves the cell empty."""
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.worksheet.hyperlink import Hyperlink

    if entry is None:
        return None
    value = entry.value
    cell = WriteOnlyCell(sheet)
    cell.style = f"tariff {entry.look}"
    cell.number_format = entry.number
    if isinstance(value, Formula):
        cell.value = f"={value}"
    elif isinstance(value, str):
        # The explicit type keeps text from being taken for a formula or an error value.
        cell.value = cell_text(value)
        cell.data_type = "s"
        if entry.number == "General" and len(value) <= _MAX_TEXT_FORMAT_LENGTH:
            cell.number_format = "@"
    elif value is not None and math.isfinite(value):
        # openpyxl would write 16 digits, and so merge neighbouring doubles.
        cell.value = repr(float(value)).removesuffix(".0")
        cell.data_type = "n"
    elif value is not None and math.isinf(value):
        cell.value = str(value)
    if entry.link is not None:
        cell.hyperlink = Hyperlink("", location=reference(entry.link, "A1"))
    return cell


def _set_up_printing(sheet: WriteOnlyWorksheet, page: Page) -> None:
    """Fit a sheet to the width of A4 pages, and repeat its frozen rows and columns on each."""
    from openpyxl.utils import get_column_letter

    frozen_rows, frozen_columns = page.frozen
    if frozen_rows > 0:
        sheet.print_title_rows = f"1:{frozen_rows}"
    if page.printed is not None:
        sheet.print_area = page.printed
    width = sum(page.widths)
    setup = sheet.page_setup
    setup.paperSize = _A4_PAPER
    setup.orientation = "portrait" if width <= _MAX_PORTRAIT_WIDTH else "landscape"
    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    setup.fitToHeight = 0  # This allows any number of pages downwards.
    setup.fitToWidth = math.ceil(width / _MAX_PAGE_WIDTH)
    if setup.fitToWidth > 1 and frozen_columns:
        sheet.print_title_cols = f"A:{get_column_letter(frozen_columns)}"
    sheet.oddFooter.left.text = "&A"  # Excel's code for the name of the sheet.
    sheet.oddFooter.right.text = "Page &P of &N"


def _lay_out(sheet: WriteOnlyWorksheet, page: Page) -> None:
    """Apply all of a page but its cells: sizes, frozen panes, printing, drop-downs and shading."""
    from openpyxl.formatting.rule import ColorScaleRule
    from openpyxl.utils import get_column_letter
    from openpyxl.worksheet.datavalidation import DataValidation

    sheet.sheet_view.showGridLines = False
    for column, width in enumerate(page.widths, start=1):
        sheet.column_dimensions[get_column_letter(column)].width = width
    for row, height in ({1: _TITLE_HEIGHT} | page.heights).items():
        sheet.row_dimensions[row].height = height
    frozen_rows, frozen_columns = page.frozen
    if frozen_rows > 0:
        sheet.freeze_panes = address(frozen_rows, frozen_columns)
    _set_up_printing(sheet, page)
    for cell, source in page.choices.items():
        sheet.data_validations.append(DataValidation("list", formula1=source, sqref=cell))
    for cells in page.shaded:
        # The shades run from blue through white, at a relativity of 1, to red.
        shading = ColorScaleRule(
            start_type="min",
            start_color="A9C6E8",
            mid_type="num",
            mid_value=1,
            mid_color="FFFFFF",
            end_type="max",
            end_color="F2B3A6",
        )
        sheet.conditional_formatting.add(cells, shading)


def _type_and_text(result: str | float) -> tuple[str, str]:
    """Return the file format's code for the type of a formula's result, and the result as XML."""
    if isinstance(result, str):
        return "str", escape(cell_text(result))
    if isinstance(result, bool):
        return "b", "1" if result else "0"
    if math.isfinite(result):
        return "n", repr(float(result))
    return "e", "#N/A"


def _with_results(xml: str, results: dict[str, str | float]) -> str:
    """Insert the results of formulas, keyed by their cells' addresses, into a sheet's XML."""

    def with_result(cell: re.Match[str]) -> str:
        result = results.get(cell["address"])
        if result is None:
            return cell[0]
        kind, text = _type_and_text(result)
        start = f'<c r="{cell["address"]}"{cell["style"] or ""} t="{kind}">'
        return f"{start}{cell['formula']}<v>{text}</v></c>"

    return _FORMULA_CELL.sub(with_result, xml)


def _save_with_results(
    book: Workbook, results: dict[str, dict[str, str | float]], path: Path
) -> None:
    """Save a workbook with its formulas' results, by sheet and address. openpyxl cannot."""
    with tempfile.TemporaryFile() as draft:
        book.save(draft)
        # A sheet learns its place in the archive only when it is saved.
        by_member = {book[name].path.lstrip("/"): cells for name, cells in results.items()}
        with (
            zipfile.ZipFile(draft) as source,
            zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as target,
        ):
            for member in source.namelist():
                if member in by_member:
                    xml = source.read(member).decode()
                    target.writestr(member, _with_results(xml, by_member[member]))
                else:
                    with source.open(member) as content, target.open(member, "w") as copy:
                        shutil.copyfileobj(content, copy)


def _write_page(book: Workbook, page: Page) -> dict[str, str | float]:
    """Add a sheet, and give the results of its formulas by their cells."""
    results = {}
    sheet = book.create_sheet(page.name)
    try:
        _lay_out(sheet, page)
        for row, entries in enumerate(page.rows):
            sheet.append([_cell(sheet, entry) for entry in entries])
            for column, entry in enumerate(entries):
                if entry and isinstance(entry.value, Formula) and entry.value.result is not None:
                    results[address(row, column)] = entry.value.result
    finally:
        sheet.close()
    return results


def write_pages(pages: Iterable[Page], path: Path) -> None:
    """Write a workbook with one sheet for each page."""
    try:
        from openpyxl import Workbook
    except ImportError as error:
        raise ImportError(
            "Writing Excel files needs openpyxl: pip install 'skglz[excel]', or write a .csv file."
        ) from error
    book = Workbook(write_only=True)
    book.properties.creator = "skglz"
    for look in _looks():
        book.add_named_style(look)
    results = {}
    for page in pages:
        page_results = _write_page(book, page)
        if page_results:
            results[page.name] = page_results
    if results:
        _save_with_results(book, results, path)
    else:
        book.save(path)
