"""The lists and grids on sheets that the program wrote, and that people may have changed since.

Cells are found by their headings. What was added around them is left unused, and so gets a
warning. Where an addition could be taken for the original, the file is refused.

A one-way table is a *list*. A two-way table is a *grid* of relativities, with further grids below
it for other figures. A `Ledger` records which cells were used, and a *check* is a table's checksum.

A *line* is one entry of a rating table, such as a level or a band, with its relativity. The *key
columns* of a table are those that hold its levels. A *draft* holds a tariff's unchecked cells.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import NamedTuple

from skglz._io.headings import plain_heading
from skglz._io.ledger import Ledger
from skglz._io.read_cells import Cell, Place, Sheet, address
from skglz._messages import first_few
from skglz.pricing._tariff.formats.drafts import as_text
from skglz.pricing._tariff.formats.figures import is_figure, is_relativity, shown_figure
from skglz.pricing._tariff.formats.headings import Standing, read_relativity_heading
from skglz.pricing._tariff.formats.labels import unquoted
from skglz.pricing._tariff.formats.lines import (
    cell_name,
    figure_in_column,
    names_total,
    place_in_column,
    row_name,
)
from skglz.pricing._tariff.formats.settings import checksum
from skglz.pricing._tariff.formats.workbook.table_sheet import GRIDS
from skglz.pricing._tariff.plan import FIGURES


class TableCells(NamedTuple):
    """A table's labels for each column, its figures, and the place of each line in words."""

    labels: list[list[Cell]]
    figures: dict[str, list[Cell]]
    where: Callable[[int], str]


def find_row(sheet: Sheet, names: Collection[str]) -> int | None:
    """The first row that has all these headings."""
    wanted = set(map(plain_heading, names))
    return next(
        (row for row, cells in enumerate(sheet.cells) if wanted <= set(map(plain_heading, cells))),
        None,
    )


def find_columns(
    ledger: Ledger,
    top: int,
    names: Iterable[str],
    required: Collection[str] = (),
    among: Iterable[int] | None = None,
) -> dict[str, int]:
    """The column of each of these headings that the row ``top`` has. They are marked as used.

    Refuses a heading that is there twice, a ``required`` one that is absent, and an added column of
    selected relativities. Only the columns ``among`` are searched, if it is given.
    """
    sheet = ledger.sheet
    names_by_heading = {plain_heading(name): name for name in names}
    columns: dict[str, int] = {}
    for column in range(sheet.cells.shape[1]) if among is None else among:
        cell = sheet.cells[top, column]
        name = names_by_heading.get(plain_heading(cell))
        if name in columns:
            raise ValueError(
                f"{row_name(sheet, top)}: the heading {name!r} is there twice, in "
                f"{address(top, columns[name])} and {address(top, column)}. Delete the column "
                "that is not to be read, or head it 'note'."
            )
        if name is not None:
            columns[name] = column
        elif "relativity" in names_by_heading:
            _refuse_second_selection(sheet, (top, column))
    for name in required:
        if name not in columns:
            raise ValueError(f"{row_name(sheet, top)}: the heading {name!r} is lost. Restore it.")
    ledger.use(top, list(columns.values()))
    return columns


def _refuse_second_selection(sheet: Sheet, place: Place) -> None:
    """Refuse an added column such as "Selected", which the user may expect to be charged."""
    meaning = read_relativity_heading(sheet.cells[place])
    if meaning is None or meaning.standing is not Standing.SELECTED:
        return
    if any(map(is_figure, sheet.cells[place[0] + 1 :, place[1]])):
        raise ValueError(
            f"{cell_name(sheet, place)}: the column {first_few([sheet.cells[place]])} was added, "
            "but the column 'relativity' is what is charged. Copy the selections there, and delete "
            "the added column."
        )


def leading_run(cells: Sequence[Cell], first: int) -> range:
    """The filled cells of a row around the one at ``first``, up to the next empty ones."""
    start = first
    while start > 0 and cells[start - 1] is not None:
        start -= 1
    stop = first
    while stop < len(cells) and cells[stop] is not None:
        stop += 1
    return range(start, stop)


# Lists


def read_lines(
    ledger: Ledger,
    top: int,
    keys: Sequence[int],
    columns: dict[str, int],
    is_total: Callable[[list[int], int], bool],
) -> TableCells:
    """The lines below a row of headings, with their levels in the columns ``keys``.

    ``is_total`` says whether a row that is labelled like a total is one, given the rows above it.
    """
    sheet = ledger.sheet
    rows = _rows_of_lines(sheet, top, keys, columns, is_total)
    ledger.use([top, *rows], [*keys, *columns.values()])
    labels = [[sheet.cells[place_in_column(sheet, row, column)] for row in rows] for column in keys]
    figures = {
        name: [figure_in_column(sheet, row, column) for row in rows]
        for name, column in columns.items()
        if name in (*FIGURES, "effect")
    }
    return TableCells(labels, figures, lambda line: row_name(sheet, rows[line]))


def _rows_of_lines(
    sheet: Sheet,
    top: int,
    keys: Sequence[int],
    columns: dict[str, int],
    is_total: Callable[[list[int], int], bool],
) -> list[int]:
    """The rows that were written as lines, and the new lines among or directly below them."""
    cells = sheet.cells
    relativity = columns["relativity"]
    # A line that the program wrote has one of these figures too.
    names = ("effect", "exposure") if "effect" in columns else ("indicated",)
    witnesses = [columns[name] for name in names if name in columns]
    below = range(top + 1, len(cells))

    def has_label(row: int) -> bool:
        return any(cells[row, column] is not None for column in keys)

    def has_relativity(row: int) -> bool:
        return is_relativity(cells[place_in_column(sheet, row, relativity)])

    def is_original(row: int) -> bool:
        return any(is_figure(cells[row, column]) for column in witnesses or [relativity])

    def is_like_total(row: int) -> bool:
        return any(names_total(cells[row, column]) for column in keys)

    originals = [
        row for row in below if has_label(row) and is_original(row) and not is_like_total(row)
    ]
    last_original = max(originals, default=top)
    rows: list[int] = []
    for row in below:
        if plain_heading(cells[row, relativity]) == "relativity":
            if row < last_original:
                raise ValueError(
                    f"{row_name(sheet, row)}: the heading 'relativity' is there again. Keep one "
                    "table on the sheet."
                )
            break
        if is_like_total(row) and is_total(rows, row):
            is_line = False
        elif row <= last_original:
            is_line = has_relativity(row) or is_original(row)
        else:
            # Below the table, a line follows without a gap. An export's last may have no label.
            follows = row - 1 == (rows[-1] if rows else top)
            is_labelled = has_label(row) or (
                len(keys) == 1 and _is_unlabelled_line(sheet, row, columns)
            )
            is_line = follows and is_labelled and (has_relativity(row) or is_original(row))
        if is_line:
            rows.append(row)
    return rows


def _is_unlabelled_line(sheet: Sheet, row: int, columns: dict[str, int]) -> bool:
    """Whether a row of an export is the line of a level that is empty text."""
    return "std_error" in columns and sheet.cells[row, columns["std_error"]] is not None


def has_check(sheet: Sheet, rows: Sequence[int], key: int, relativity: int, check: str) -> bool:
    """Whether these rows are exactly the list of levels that was written with this check."""
    numbers = [sheet.cells[row, relativity] for row in rows]
    figures = [number if isinstance(number, int | float) else float("nan") for number in numbers]
    labels = [str(unquoted(as_text(sheet.cells[row, key]))) for row in rows]
    return checksum(labels, figures) == check


# Grids


class _Grid(NamedTuple):
    """One block of a two-way table: the row of its corner, and the rows that follow it."""

    top: int
    rows: range


def read_grid(ledger: Ledger, is_turned: bool) -> TableCells:
    """The cells of the first grid. Those below it are matched with them by their labels."""
    sheet = ledger.sheet
    cells = sheet.cells
    top, left = _corner(sheet)
    grids = _grids(sheet, top, left)
    indicated = grids.get("indicated")
    known_down = set(cells[indicated.rows, left]) if indicated else set()
    known_across = set(cells[indicated.top, left + 1 :]) if indicated else set()
    headed = [
        column for column in range(left + 1, cells.shape[1]) if cells[top, column] is not None
    ]
    if "relativity" in map(plain_heading, set(cells[top, headed]) - known_across):
        raise ValueError(f"{row_name(sheet, top)}: 'relativity' is there twice. Keep one.")
    all_rows = grids["relativity"].rows

    def is_level(label: Cell, known: set[Cell], figures: Iterable[Cell]) -> bool:
        if label is not None and label in known:
            return True
        is_added_total = bool(known) and names_total(label)
        return not is_added_total and any(map(is_relativity, figures))

    labelled = [row for row in all_rows if cells[row, left] is not None]
    across = [
        column
        for column in headed
        if is_level(cells[top, column], known_across, cells[labelled, column])
    ]
    across = _without_far_additions(
        across, lambda column: cells[top, column] in known_across, headed
    )
    down = [row for row in all_rows if is_level(cells[row, left], known_down, cells[row, across])]
    down = _without_far_additions(down, lambda row: cells[row, left] in known_down, labelled)
    _refuse_stray_cells(sheet, (top, left), down, across)
    ledger.use([top, *down], [left, *across])

    places = [(row, column) for row in down for column in across]
    pairs = [(cells[row, left], cells[top, column]) for row, column in places]
    figures = {"relativity": [_merged_figure(sheet, place, left) for place in places]}
    for name in GRIDS[1:]:
        if name in grids:
            values = _grid_values(ledger, grids[name], left)
            figures[name] = [values.get(pair) for pair in pairs]
    labels = [[pair[side] for pair in pairs] for side in ((1, 0) if is_turned else (0, 1))]
    return TableCells(labels, figures, lambda line: cell_name(sheet, places[line]))


def _corner(sheet: Sheet) -> Place:
    """Find the corner of the first grid: the first "relativity" with a cell to its right."""
    for row, cells in enumerate(sheet.cells):
        filled = [column for column, cell in enumerate(cells) if cell is not None]
        for column in filled[:-1]:
            if plain_heading(cells[column]) == "relativity":
                return row, column
    raise ValueError(
        f"Sheet {sheet.name!r} has no 'relativity' with a cell beside it. Restore that heading."
    )


def _grids(sheet: Sheet, top: int, left: int) -> dict[str, _Grid]:
    """The grids one below the other. A later one repeats the first's headings after a gap."""
    cells = sheet.cells
    across = {cell for cell in cells[top, left + 1 :] if cell is not None}
    tops = {"relativity": top}
    for row in range(top + 2, len(cells)):
        name = cells[row, left]
        if name in GRIDS[1:] and name not in tops:
            headings = {cell for cell in cells[row, left + 1 :] if cell is not None}
            after_gap = all(cell is None for cell in cells[row - 1, left:])
            if after_gap or 2 * len(headings & across) > len(headings):
                tops[name] = row
    ends = [*list(tops.values())[1:], len(cells)]
    return {
        name: _Grid(first, range(first + 1, end))
        for (name, first), end in zip(tops.items(), ends, strict=True)
    }


def _without_far_additions(
    candidates: list[int], is_known: Callable[[int], bool], labelled: list[int]
) -> list[int]:
    """Drop the rows or columns that stand apart from the levels that were written.

    Beyond the last written level, a new one must have a label and follow without a gap.
    """
    last_known = max(filter(is_known, candidates), default=None)
    if last_known is None:
        return candidates
    kept = [position for position in candidates if position <= last_known]
    for position in candidates[len(kept) :]:
        if position == kept[-1] + 1 and position in labelled:
            kept.append(position)
    return kept


def _refuse_stray_cells(sheet: Sheet, corner: Place, down: list[int], across: list[int]) -> None:
    """Refuse what shows that the grid is not where it was taken to be."""
    top, left = corner
    cells = sheet.cells
    if not down or not across:
        raise ValueError(f"{cell_name(sheet, corner)}: the grid has no relativities. Restore them.")
    for column in range(left + 1, across[-1]):
        if cells[top, column] is not None:
            continue
        for row in down:
            if isinstance(cells[row, column], int | float):
                raise ValueError(f"{row_name(sheet, row)}: a relativity has no level above it.")
    for row in range(top + 1, down[-1] + 1):
        if plain_heading(cells[row, left]) != "relativity":
            continue
        # A level may have that name, but then its row holds figures.
        if not all(is_relativity(cells[row, column]) for column in across):
            raise ValueError(f"{row_name(sheet, row)}: 'relativity' is there twice. Keep one.")


def _merged_figure(sheet: Sheet, place: Place, left: int) -> Cell:
    """The figure of a cell in a grid, which may be merged with others of the grid."""
    first = sheet.merged.get(place, place)
    return shown_figure(sheet, first if first[1] > left else place)


def _grid_values(ledger: Ledger, grid: _Grid, left: int) -> dict[tuple[Cell, Cell], Cell]:
    """The figures of a grid that is not charged, by their two labels."""
    cells = ledger.sheet.cells
    headed = [
        column for column in range(left + 1, cells.shape[1]) if cells[grid.top, column] is not None
    ]
    first_labels = set(cells[: grid.top, left])
    down = [row for row in grid.rows if cells[row, left] is not None]
    down = [
        row
        for row in down
        if cells[row, left] in first_labels or any(map(is_figure, cells[row, headed]))
    ]
    ledger.use([grid.top, *down], [left, *headed])
    return {
        (cells[row, left], cells[grid.top, column]): cells[row, column]
        for row in down
        for column in headed
    }
