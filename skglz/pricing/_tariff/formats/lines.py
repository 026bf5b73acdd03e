"""The lines of a list of relativities, and the tables that they make.

A *line* is one entry of a rating table, such as a level or a band, with its relativity. A *draft*
holds a tariff's unchecked cells.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from skglz._data._values import Level
from skglz._io.headings import plain_heading
from skglz._io.read_cells import Cell, Place, Sheet, address
from skglz._messages import first_few
from skglz.pricing._tariff.formats.band_labels import read_form
from skglz.pricing._tariff.formats.drafts import TableDraft, as_text
from skglz.pricing._tariff.formats.figures import PLAIN_UNIT, Unit, shown_figure, visible_format
from skglz.pricing._tariff.formats.labels import Exact
from skglz.pricing._tariff.plan import FIGURES

#: The labels that people give a total or an average, in several languages.
_TOTALS = re.compile(
    r"((grand|sub) )?(totals?|sum)|subtotal|(weighted )?(average|mean)|overall"
    r"|summe|gesamt|insgesamt|durchschnitt|mittelwert|somme|moyenne|totaal|totale"
)
#: Literal text in a number format: quoted, escaped, or no placeholder of a digit.
_FORMAT_TEXT = r'((?:"[^"]*"|\\.|[^#0?"\\])*)'
#: A number format that shows all digits in one run, with any text before and after them.
_AROUND_DIGITS = re.compile(rf"{_FORMAT_TEXT}([#0](?:[#0,.]*[#0])?)(?!,){_FORMAT_TEXT}")


class Line(NamedTuple):
    """A line's place in words, and its cells under the headings of a written CSV file."""

    where: str
    cells: dict[str, Cell]
    unit: Unit = PLAIN_UNIT


def row_name(sheet: Sheet, row: int) -> str:
    return f"Row {row + 1}" if sheet.name is None else f"Sheet {sheet.name!r}, row {row + 1}"


def cell_name(sheet: Sheet, place: Place) -> str:
    return f"{row_name(sheet, place[0])} (cell {address(*place)})"


def names_total(cell: Cell) -> bool:
    """Whether a label is one that people give a total below a table. A level may have it too."""
    # The search spares most labels of a long table the splitting into words.
    if not isinstance(cell, str) or not _TOTALS.search(cell.lower()):
        return False
    return _TOTALS.fullmatch(plain_heading(cell)) is not None


def place_in_column(sheet: Sheet, row: int, column: int) -> Place:
    """Where a cell's value stands: above it, if it is merged with cells of its own column."""
    first = sheet.merged.get((row, column))
    return first if first is not None and first[1] == column else (row, column)


def figure_in_column(sheet: Sheet, row: int, column: int) -> Cell:
    """Read a cell as a figure, allowing for merged cells and for its number format."""
    return shown_figure(sheet, place_in_column(sheet, row, column))


def label_in_column(sheet: Sheet, row: int, column: int) -> Cell:
    """A cell as a level, with what its number format adds: 1 may show as "01", "£1" or "1+"."""
    place = place_in_column(sheet, row, column)
    cell = sheet.cells[place]
    if place not in sheet.number_formats or not isinstance(cell, int | float):
        return cell
    parts = _AROUND_DIGITS.fullmatch(visible_format(sheet, place))
    # A condition such as [>=5] gives other numbers another format.
    if parts is None or cell < 0 or re.match(r"\[[<>=]", sheet.number_formats[place]):
        return cell
    before, digits, after = (re.sub(r'["\\]', "", part) for part in parts.groups())
    if re.fullmatch("00+", digits) and cell == int(cell):
        number = f"{int(cell):0{len(digits)}d}"
    elif parts[3] == "%":
        number = f"{100 * cell:.12g}"
    else:
        number = as_text(cell)
    shown = f"{before}{number}{after}".strip()
    form = read_form(shown)
    if form is not None and form.is_range:
        return shown
    return Exact.of(cell, shown)


def split_pair(name: str) -> list[str]:
    """The columns in the name of a two-way table, such as "Age:Area" or "Age x Area"."""
    return re.split(r" *: *| +[x×*] +", name)


def stated(name: str, lines: Sequence[Line], about: str) -> str:
    """What a column such as "kind" says of a whole table, in any of its lines.

    The text is empty if no line says anything. Lines that disagree are refused.
    """
    first_places: dict[str, str] = {}
    for line in lines:
        if line.cells.get(about) is not None:
            first_places.setdefault(as_text(line.cells[about]), line.where)
    if len(first_places) > 1:
        raise ValueError(
            f"{list(first_places.values())[-1]}: {first_few([name])} has more than one {about}: "
            f"{first_few(first_places)}. Give each table a name of its own."
        )
    return next(iter(first_places), "")


def table_of_lines(name: str, lines: Sequence[Line]) -> TableDraft:
    """The table of these lines. Its columns of X are those in its name, unless the lines say."""
    is_two_way = any(line.cells.get("level_2") is not None for line in lines)
    sides = ["", "_2"] if is_two_way else [""]
    names = [stated(name, lines, "column" + side) for side in sides]
    if not all(names):
        names = split_pair(name) if is_two_way else [name]
    columns: list[Level] = [*names]
    labels = [[line.cells.get("level" + side) for line in lines] for side in sides]
    given = [
        figure_name
        for figure_name in (*FIGURES, "effect")
        if any(figure_name in line.cells for line in lines)
    ]
    figures = {figure: [line.cells.get(figure) for line in lines] for figure in given}
    return TableDraft(
        name,
        columns,
        stated(name, lines, "kind").lower(),
        labels,
        figures,
        where=lambda index: lines[index].where,
        units=[line.unit for line in lines],
    )
