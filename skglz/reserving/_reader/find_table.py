"""Finding the tables of a sheet among its titles, totals and notes."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from skglz._io.headings import column_named, find_name, says
from skglz._io.read_cells import Cell, ErrorCell, Place, Sheet, Uncalculated, address, describe
from skglz._messages import first_few
from skglz._typing import Array
from skglz.reserving._reader.headings import (
    BANDS,
    CALENDAR,
    DERIVED,
    OPEN,
    PREMIUM,
    PRIOR,
    axis_in,
    form_of,
    is_figure,
    label_of,
)
from skglz.reserving._triangle.from_frame import LAG, ORIGIN, VALUATION
from skglz.reserving._triangle.limits import MAX_LEVELS
from skglz.reserving._triangle.periods import try_times

#: The search for headers ends after so many rows, or cells in use, that belong to no table.
_SEARCHED_ROWS, _SEARCHED_CELLS = 200, 5_000
#: Labels and totals stand at most this many rows or columns from the amounts.
REACH = 8
#: This many cells tell a column of labels from one of amounts.
_SAMPLE = 24

_DATED = re.compile(r"\d{4} *(&|and|\+)")

THROUGH_PANDAS = "Any other layout can be read with pandas and given to to_cells."


class Wide(NamedTuple):
    """Amounts in ``rows`` and ``columns``, whose labels are in the row and column of ``corner``.

    ``cells`` may be the sheet's transposed, and then ``flipped`` says so.
    """

    sheet: Sheet
    corner: Place
    rows: list[int]
    columns: list[int]
    flipped: bool = False

    @property
    def cells(self) -> Array:
        return self.sheet.cells.T if self.flipped else self.sheet.cells

    def transposed(self) -> Wide:
        return Wide(self.sheet, self.corner[::-1], self.columns, self.rows, not self.flipped)

    def place(self, row: int, column: int) -> Place:
        """Where a cell lies in the sheet."""
        return (column, row) if self.flipped else (row, column)

    @property
    def labels(self) -> list[Cell]:
        """Those of the rows."""
        return list(self.cells[self.rows, self.corner[1]])

    @property
    def extent(self) -> str:
        rows, columns = [self.corner[0], *self.rows], [self.corner[1], *self.columns]
        ends = (self.place(end(rows), end(columns)) for end in (min, max))
        return ":".join(address(*end) for end in ends)

    def heading(self, row: int) -> Place:
        """The cell that names a row: its label, or else the nearest text before its amounts."""
        own = self.corner[1]
        if self.cells[row, own] is not None and is_figure(self.cells[row, own]):
            return self.place(row, own)
        near = range(self.columns[0] - 1, max(min(own, self.columns[0]) - 3, -1), -1)
        worded = [k for k in (own, *near) if isinstance(label_of(self.cells[row, k]), str)]
        known = (k for k in worded if any(says(self.cells[row, k], x) for x in (PREMIUM, DERIVED)))
        named = [k for k in worded if re.search(r"[^\W\d]", self.cells[row, k])]
        return self.place(row, next(known, own if self.cells[row, own] or not named else named[0]))

    def others(self) -> Iterator[tuple[int, bool]]:
        """The rows with figures that have no label of the axis, and whether each adjoins the table.

        A row adjoins unless a total, or a wider space than any within the table, comes before it.
        """
        own, block = set(self.rows), self.cells[:, self.columns]
        start = self.corner[0] + 1 if self.corner[0] < self.rows[0] else 0
        adjoins, last, space = True, self.rows[-1], np.diff(self.rows).max()
        for row in range(start, min(self.rows[-1] + 1 + REACH, len(block))):
            if row in own or row == self.corner[0]:
                continue
            figures = [x for x in block[row] if is_figure(x)]
            if figures and list(block[row]) != list(block[self.corner[0]]):
                name = self.sheet.cells[self.heading(row)]
                adjoins &= row <= last + space
                yield row, adjoins or (says(name, PRIOR) and says(name, _DATED))
                if row > last:
                    adjoins, last = adjoins and not says(name, DERIVED), row


class Long(NamedTuple):
    """A row for each cell, below the names of the columns in the row ``header``."""

    sheet: Sheet
    header: int
    origin: int
    lag: int
    rows: list[int]

    @property
    def extent(self) -> str:
        named = np.flatnonzero(self.sheet.cells[self.header] != None)  # noqa: E711
        return f"{address(self.header, named[0])}:{address(self.rows[-1], named[-1])}"


def _long(sheet: Sheet, header: int, below: list[int], origin: object, lag: object) -> Long | None:
    names = sheet.cells[header]
    origin = find_name(names, ORIGIN) if origin is None else origin
    lag = (find_name(names, LAG) or find_name(names, VALUATION)) if lag is None else lag
    down, across = (None if x is None else column_named(names, x) for x in (origin, lag))
    if down is None or across is None or down == across or not below:
        return None
    first = next((x for row in below[:3] if any(map(is_figure, x := sheet.cells[row]))), names)
    if not (form_of(first[across]) and (form_of(first[down]) or says(first[down], PRIOR))):
        return None
    rows, form = [], form_of(first[down]) or CALENDAR
    for row in below:
        line = sheet.cells[row]
        total = any(says(x, DERIVED) and not says(x, PRIOR) for x in line[[down, across]])
        if total or (line == names).all():
            continue
        # A note fills one cell; any other row must turn out to be a cell of the triangle.
        if form_of(line[down]) == form or sum(map(is_figure, line)) > 1:
            rows.append(row)
    return Long(sheet, header, down, across, rows) if rows else None


def _labelled_rows(
    cells: Array, header: int, below: list[int], column: int, columns: list[int], form: str
) -> list[int]:
    """The rows with a label of this form, down to the headers of another table."""
    rows: list[int] = []
    seen, repeated = set(), False
    for passed, row in enumerate(below):
        if passed > 2 * len(rows) + _SAMPLE:  # too few labels, even with subtotals
            break
        label = cells[row, column]
        if form_of(label) == form or (form != CALENDAR and form_of(label) == OPEN):
            if repeated and label in seen:
                break
            rows.append(row)
            seen.add(label)
            repeated = False
        elif rows and (cells[row, columns] == cells[header, columns]).all():
            repeated = True  # on a new page, or over a new table
        elif not any(says(label, x) for x in (DERIVED, PRIOR, PREMIUM)) and _heads(
            cells[row, columns] if rows else cells[row]
        ):
            break
    return rows


def _heads(line: Array) -> bool:
    """Whether nearly all that a row holds are the labels of an axis."""
    found = axis_in(line)
    return bool(found and 3 * len(found[1]) >= 2 * sum(map(is_figure, line)))


def _wide(sheet: Sheet, header: int, below: list[int], origin: object) -> Wide | None:
    cells = sheet.cells
    if not (across := axis_in(cells[header])):
        return None
    columns, candidates = across[1], []
    near = range(max(columns[0] - REACH, 0), min(columns[-1] + REACH, cells.shape[1]))
    for column in islice(sorted(set(near) - set(columns)), 3 * REACH):
        titles = cells[max(header - 1, 0) : header + 1, column]
        is_chosen = origin is not None and column_named(titles, origin) is not None
        is_named = is_chosen or bool(find_name(titles, ORIGIN))
        if says(titles[-1] or titles[0], PREMIUM) or (column > columns[0] and not is_named):
            continue
        sample = cells[below[:_SAMPLE], column]
        if down := axis_in(sample):
            rows = _labelled_rows(cells, header, below, column, columns, down[0])
            if len(rows) > 1:
                merit = (is_chosen, down[0] == CALENDAR, is_named, len(rows), -column)
                candidates.append((merit, column, rows))
    if not candidates:
        return None
    _, column, rows = max(candidates)
    # A footnote may pass for a label, as "Year 2020" does, but it stands apart and has no amounts.
    while len(rows) > 2 and rows[-1] > rows[-2] + 1 and not any(cells[rows[-1], columns]):
        rows.pop()
    if not any(map(is_figure, cells[np.ix_(rows, columns)].flat)):
        return None
    return Wide(sheet, (header, column), rows, columns)


def _holds_factors(table: Wide) -> bool:
    """Whether the headers are such as 12-24 and 24-36, with no first lag."""
    headers = table.transposed().labels
    return form_of(headers[0]) == BANDS and try_times(list(map(label_of, headers)), "lag") is None


def _tables(sheet: Sheet, origin: object, lag: object) -> Iterator[Wide | Long]:
    filled = (sheet.cells != None).sum(axis=1)  # noqa: E711
    used, searched = np.flatnonzero(filled).tolist(), 0
    for _ in range(_SEARCHED_ROWS):
        if len(used) < 2 or searched > _SEARCHED_CELLS:
            return
        header, *used = used
        table: Wide | Long | None = _long(sheet, header, used, origin, lag)
        if table is None and lag is None and sheet.cells.shape[1] <= 2 * MAX_LEVELS:
            table = _wide(sheet, header, used[: 2 * MAX_LEVELS], origin)
        if table is None:
            searched += filled[header]
        else:
            yield table
            used = [row for row in used if row > table.rows[-1]]


def find_table(sheets: list[Sheet], origin: object, lag: object) -> tuple[Wide | Long, list[Wide]]:
    """The one triangle of these sheets, and their tables of development factors.

    ``origin`` and ``lag`` may name the columns of the labels.
    """
    found = [table for sheet in sheets for table in islice(_tables(sheet, origin, lag), 10)]
    factors = [x for x in found if isinstance(x, Wide) and _holds_factors(x)]
    tables = [x for x in found if not any(x is other for other in factors)] or found
    if len(names := list(dict.fromkeys(table.sheet.name for table in tables))) > 1:
        raise ValueError(f"The sheets {first_few(names, 20)} hold triangles. Choose with sheet=.")
    if len(tables) > 1:
        raise ValueError(
            f"There are several tables, in {first_few(table.extent for table in tables)}. Choose "
            f"one, as with cells={tables[0].extent!r}."
        )
    if tables:
        return tables[0], factors
    filled = ((at, x) for sheet in sheets for at, x in np.ndenumerate(sheet.cells) if x is not None)
    at, first = next(filled, ((0, 0), None))
    if first is None:
        raise ValueError("The file is empty, or the sheet or cells that you chose are.")
    unusable = (
        f"{address(i, j)} holds {describe(x)}. "
        for (i, j), x in filled
        if isinstance(x, ErrorCell | Uncalculated)
    )
    raise ValueError(
        f"No triangle was found. {next(unusable, '')}A wide one needs a row and a column of two or "
        "more evenly spaced labels, such as 12, 24, 36 and 2020, 2021, 2022. A long one needs "
        "columns named origin and lag, or their names in origin= and lag=. The first cell, "
        f"{address(at[0], at[1])}, holds {describe(first)}; if that is a whole line, pass "
        f"separator=. {THROUGH_PANDAS}"
    )
