"""Sheets of a workbook, written row by row so that their size costs no memory."""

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

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell import Cell
    from openpyxl.styles import NamedStyle
    from openpyxl.worksheet._write_only import WriteOnlyWorksheet

SHEET_ROWS, SHEET_COLUMNS, _CELL_CHARACTERS = 1_048_576, 16_384, 32_767
#: Text that a spreadsheet would run as a formula, or that begins with the mark against that.
FORMULA = re.compile(r"(?!-\d+(\.\d+)?(e[-+]\d+)?\Z)(\s*[=+\-@]|['\t\r])")
#: Characters that XML cannot hold, and text that reads like the format's escape for them.
_UNWRITABLE = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
#: A cell with a formula and no result, as openpyxl writes it.
_FORMULA_CELL = re.compile(
    r'<c r="(?P<address>\w+)"(?P<style> s="\d+")?>(?P<formula><f>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)
_NAVY, _GREY, _RULE, _CREAM, _BLUE = "1F3864", "595959", "D9D9D9", "FFF8DC", "0000C8"
#: About so many characters fit across an upright page, and at most so many are shrunk onto one.
_UPRIGHT, _WIDEST = 95, 260


class Formula(str):
    """The only text that a sheet calculates, with the ``result`` that it has as it is written.

    The result is saved for programs that do not calculate. NaN stands for an error.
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
    heights: dict[int, float] = field(default_factory=dict)


def sheet_names(titles: Iterable[str], reserved: Sequence[str]) -> list[str]:
    """A valid name of its own for each of these."""
    taken = ["History", *reserved]  # Excel keeps the first for itself
    for title in titles:
        name = re.sub(r"[\[\]*?/\\\x00-\x1f]|[^\x00-\ufffd]", "_", title.replace(":", " x "))
        name = "".join(x if x.isprintable() else "_" for x in name)
        name = re.sub(r'^["#]|_(?=x[0-9A-Fa-f]{4}_)', "-", name)
        taken.append(unique_name(name[:31].strip("' ") or "term", taken, 31))
    return taken[1 + len(reserved) :]


def reference(sheet: str, cells: str) -> str:
    return "'" + sheet.replace("'", "''") + "'!" + re.sub(r"([A-Z]+)(\d+)", r"$\1$\2", cells)


def cell_text(text: str) -> str:
    """Text as a workbook holds it. A longer one would be cut without a word."""
    written = _UNWRITABLE.sub(lambda x: f"_x{ord(x[0]):04X}_", text)
    if len(written.encode("utf-16-le")) > 2 * _CELL_CHARACTERS:
        raise ValueError(
            f"{first_few([text])} is longer than the {_CELL_CHARACTERS:,} characters that a cell "
            "holds. Shorten it, or write a .csv file."
        )
    return written


def _looks() -> list[NamedStyle]:
    from openpyxl.styles import Alignment, Border, Font, NamedStyle, PatternFill, Side

    def look(
        name: str, side: str = "general", fill: str = "", rule: str = _RULE, **font: object
    ) -> NamedStyle:
        style = NamedStyle(f"tariff {name}", Font(**{"name": "Calibri", "size": 10, **font}))
        style.alignment = Alignment(side, "top", wrap_text=name == "wrapped", indent=side == "left")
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
        look("total", "left", "DDE5F3", _NAVY, bold=True),
        look("figure total", "right", "DDE5F3", _NAVY, bold=True),
    ]


def _cell(sheet: WriteOnlyWorksheet, entry: Entry | None) -> Cell | None:
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.worksheet.hyperlink import Hyperlink

    if entry is None:
        return None
    cell, value = WriteOnlyCell(sheet), entry.value
    cell.style, cell.number_format = f"tariff {entry.look}", entry.number
    if isinstance(value, Formula):
        cell.value = f"={value}"
    elif isinstance(value, str):  # never a formula, a number or an error value
        cell.value = cell_text(value)
        cell.data_type = "s"
        cell.number_format = "@" if entry.number == "General" and len(value) < 256 else entry.number
    elif value is not None and math.isfinite(value):
        # openpyxl would write 16 digits, and so merge neighbouring doubles.
        cell.value = repr(float(value)).removesuffix(".0")
        cell.data_type = "n"
    elif value is not None and math.isinf(value):
        cell.value = str(value)
    if entry.link is not None:
        cell.hyperlink = Hyperlink("", location=reference(entry.link, "A1"))
    return cell


def _lay_out(sheet: WriteOnlyWorksheet, page: Page) -> None:
    from openpyxl.formatting.rule import ColorScaleRule
    from openpyxl.utils import get_column_letter as letter
    from openpyxl.worksheet.datavalidation import DataValidation

    sheet.sheet_view.showGridLines = False
    for j, width in enumerate(page.widths, start=1):
        sheet.column_dimensions[letter(j)].width = width
    for i, height in ({1: 22} | page.heights).items():
        sheet.row_dimensions[i].height = height
    if (rows := page.frozen[0]) > 0:
        sheet.freeze_panes = f"{letter(page.frozen[1] + 1)}{rows + 1}"
        sheet.print_title_rows = f"1:{rows}"
    if page.printed is not None:
        sheet.print_area = page.printed
    setup, width = sheet.page_setup, sum(page.widths)
    setup.paperSize, setup.orientation = 9, "portrait" if width <= _UPRIGHT else "landscape"
    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    setup.fitToHeight, setup.fitToWidth = 0, math.ceil(width / _WIDEST)
    if setup.fitToWidth > 1 and page.frozen[1]:
        sheet.print_title_cols = f"A:{letter(page.frozen[1])}"
    sheet.oddFooter.left.text, sheet.oddFooter.right.text = "&A", "Page &P of &N"
    for cell, source in page.choices.items():
        sheet.data_validations.append(DataValidation("list", formula1=source, sqref=cell))
    for cells in page.shaded:
        ends = ("min", None, "A9C6E8"), ("num", 1, "FFFFFF"), ("max", None, "F2B3A6")
        sheet.conditional_formatting.add(cells, ColorScaleRule(*(x for end in ends for x in end)))


def _with_results(xml: str, results: dict[str, str | float]) -> str:
    """A sheet's XML with the results of its formulas, which are given by their cells."""

    def with_result(cell: re.Match[str]) -> str:
        result = results.get(cell["address"])
        if result is None:
            return cell[0]
        if isinstance(result, str):
            kind, text = "str", escape(cell_text(result))
        elif isinstance(result, bool):
            kind, text = "b", str(int(result))
        elif math.isfinite(result):
            kind, text = "n", repr(float(result))
        else:
            kind, text = "e", "#N/A"
        start = f'<c r="{cell["address"]}"{cell["style"] or ""} t="{kind}">'
        return f"{start}{cell['formula']}<v>{text}</v></c>"

    return _FORMULA_CELL.sub(with_result, xml)


def _save_with_results(
    book: Workbook, results: dict[str, dict[str, str | float]], path: Path
) -> None:
    """Save a workbook, and add the results by sheet and cell, for which openpyxl has no way."""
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
        for i, row in enumerate(page.rows):
            sheet.append([_cell(sheet, entry) for entry in row])
            for j, entry in enumerate(row):
                if entry and isinstance(entry.value, Formula) and entry.value.result is not None:
                    results[address(i, j)] = entry.value.result
    finally:
        sheet.close()
    return results


def write_pages(pages: Iterable[Page], path: Path) -> None:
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
        if cells := _write_page(book, page):
            results[page.name] = cells
    if results:
        _save_with_results(book, results, path)
    else:
        book.save(path)
