"""The lines of a list of relativities, and the tables that they make."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from skglz._data._sheets import Cell, Place, Sheet, address
from skglz._data._values import Level
from skglz._messages import first_few
from skglz.pricing._rating.formats.drafts import TableDraft, as_text
from skglz.pricing._rating.formats.figures import PLAIN_UNIT, Unit, shown_figure
from skglz.pricing._rating.formats.headings import heading
from skglz.pricing._rating.plan import FIGURES

_TOTALS = re.compile(r"((grand|sub) )?(totals?|sum)|subtotal|(weighted )?(average|mean)|overall")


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
    return _TOTALS.fullmatch(heading(cell)) is not None


def place_in_column(sheet: Sheet, row: int, column: int) -> Place:
    """Where a cell's value stands: above it, if it is merged with cells of its own column."""
    first = sheet.merged.get((row, column))
    return first if first is not None and first[1] == column else (row, column)


def figure_in_column(sheet: Sheet, row: int, column: int) -> Cell:
    return shown_figure(sheet, place_in_column(sheet, row, column))


def split_pair(name: str) -> list[str]:
    """The columns in the name of a two-way table, such as "Age:Area" or "Age x Area"."""
    return re.split(r" *: *| +[x×*] +", name)


def stated(name: str, lines: Sequence[Line], about: str) -> str:
    """What a column such as "kind" says of a whole table, in any of its lines."""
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
    given = [x for x in (*FIGURES, "effect") if any(x in line.cells for line in lines)]
    figures = {figure: [line.cells.get(figure) for line in lines] for figure in given}
    return TableDraft(
        name,
        columns,
        stated(name, lines, "kind").lower(),
        labels,
        figures,
        where=lambda i: lines[i].where,
        units=[line.unit for line in lines],
    )
