"""Finding the table of a triangle among the titles, totals and notes of a sheet.

A *wide* table has origins along one edge and lags along the other. A *long* table has a row for
each cell of the triangle. A *label* gives an origin or a lag, its *form* is the way in which it
is written (a date, a number, a band), and a *figure* is a cell that may be meant as an amount.

A *line* is the cells of one row or column of a sheet.
"""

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
    PREMIUM,
    PRIOR,
    axis_in,
    continues_axis,
    form_of,
    is_figure,
    label_of,
)
from skglz.reserving._triangle.from_frame import LAG, ORIGIN, VALUATION
from skglz.reserving._triangle.limits import MAX_LEVELS
from skglz.reserving._triangle.periods import try_times

#: The search for a header tries at most this many rows of a sheet.
_MAX_ROWS_SEARCHED = 200
#: The search also ends after this many filled cells that belong to no table.
_MAX_CELLS_SEARCHED = 5_000
#: At most this many tables of a sheet are collected. More than one triangle is an error anyway.
_MAX_TABLES_PER_SHEET = 10
#: Labels and totals stand at most this many rows or columns from the amounts.
REACH = 8
#: This many cells are enough to tell a column of labels from one of amounts.
_N_SAMPLE_CELLS = 24
#: A long table must have its first figures within this many filled rows below its header.
_MAX_ROWS_TO_FIRST_ENTRY = 3
#: The name of a row may stand up to this many columns to the left of the labels.
_MAX_COLUMNS_TO_NAME = 2
#: A year that starts a label such as "2019 & prior".
_YEAR_AND_MORE = re.compile(r"\d{4} *(&|and|\+)")

#: The last sentence of errors about a layout that the reader does not understand.
THROUGH_PANDAS = "Any other layout can be read with pandas and given to to_cells."


class Wide(NamedTuple):
    """Amounts in ``rows`` and ``columns``, whose labels are in the row and column of ``corner``.

    The methods speak of rows only, and serve for columns through `transposed`. In a transposed
    table ``flipped`` is true, and positions refer to `cells`, the transpose of the sheet.
    """

    sheet: Sheet
    corner: Place
    rows: list[int]
    columns: list[int]
    flipped: bool = False

    @property
    def cells(self) -> Array:
        return self.sheet.cells.T if self.flipped else self.sheet.cells

    @property
    def header_row(self) -> int:
        """The row that holds the labels of the columns."""
        return self.corner[0]

    @property
    def label_column(self) -> int:
        """The column that holds the labels of the rows."""
        return self.corner[1]

    def transposed(self) -> Wide:
        return Wide(self.sheet, self.corner[::-1], self.columns, self.rows, not self.flipped)

    def place(self, row: int, column: int) -> Place:
        """Convert a position in `cells` to the position in the sheet."""
        return (column, row) if self.flipped else (row, column)

    @property
    def labels(self) -> list[Cell]:
        """The labels of the rows."""
        return list(self.cells[self.rows, self.label_column])

    @property
    def extent(self) -> str:
        """The range of the table with its labels, such as "B4:L14"."""
        rows = [self.header_row, *self.rows]
        columns = [self.label_column, *self.columns]
        top_left = self.place(min(rows), min(columns))
        bottom_right = self.place(max(rows), max(columns))
        return f"{address(*top_left)}:{address(*bottom_right)}"

    def heading(self, row: int) -> Place:
        """Find the cell that names a row: its label, or the nearest text before its amounts."""
        line = self.cells[row]
        label = line[self.label_column]
        if is_figure(label):
            return self.place(row, self.label_column)
        leftmost = max(min(self.label_column, self.columns[0]) - _MAX_COLUMNS_TO_NAME, 0)
        nearest_first = [self.label_column, *reversed(range(leftmost, self.columns[0]))]
        with_text = [column for column in nearest_first if isinstance(label_of(line[column]), str)]
        for column in with_text:
            if says(line[column], PREMIUM) or says(line[column], DERIVED):
                return self.place(row, column)
        with_letters = [column for column in with_text if re.search(r"[^\W\d]", line[column])]
        if with_letters and not label:
            return self.place(row, with_letters[0])
        return self.place(row, self.label_column)

    def unlabelled_rows(self) -> Iterator[tuple[int, bool]]:
        """Yield each nearby row that has figures but no label, and whether it adjoins the table.

        A row adjoins unless a total, or a wider space than any within the table, comes before it.
        A row such as "2019 & prior" always adjoins.
        """
        labelled = set(self.rows)
        block = self.cells[:, self.columns]
        header = list(block[self.header_row])
        start = self.header_row + 1 if self.header_row < self.rows[0] else 0
        stop = min(self.rows[-1] + 1 + REACH, len(block))
        widest_space = np.diff(self.rows).max()
        last_row = self.rows[-1]
        adjoins = True
        for row in range(start, stop):
            if row in labelled or row == self.header_row:
                continue
            if not any(map(is_figure, block[row])) or list(block[row]) == header:
                continue
            name = self.sheet.cells[self.heading(row)]
            if row > last_row + widest_space:
                adjoins = False
            yield row, adjoins or (says(name, PRIOR) and says(name, _YEAR_AND_MORE))
            if row > last_row:
                last_row = row
                if says(name, DERIVED):
                    adjoins = False


class Long(NamedTuple):
    """A table whose ``rows`` each hold one cell of the triangle.

    ``header`` is the row of the columns' names, and ``origin`` and ``lag`` are columns.
    """

    sheet: Sheet
    header: int
    origin: int
    lag: int
    rows: list[int]

    @property
    def extent(self) -> str:
        """The range of the table with its header, such as "A1:C56"."""
        named = np.flatnonzero(self.sheet.cells[self.header] != None)  # noqa: E711
        return f"{address(self.header, named[0])}:{address(self.rows[-1], named[-1])}"


def _long_table(
    sheet: Sheet, header: int, below: list[int], origin: object, lag: object
) -> Long | None:
    """Return the long table that has its header in this row, if there is one.

    ``below`` lists the filled rows under the header. ``origin`` and ``lag`` are the names of the
    two columns, or None for the usual names.
    """
    names = sheet.cells[header]
    if origin is None:
        origin = find_name(names, ORIGIN)
    if lag is None:
        lag = find_name(names, LAG) or find_name(names, VALUATION)
    if origin is None or lag is None or not below:
        return None
    origin_column = column_named(names, origin)
    lag_column = column_named(names, lag)
    if origin_column is None or lag_column is None or origin_column == lag_column:
        return None

    first_lines = (sheet.cells[row] for row in below[:_MAX_ROWS_TO_FIRST_ENTRY])
    first_entry = next((line for line in first_lines if any(map(is_figure, line))), names)
    first_origin = first_entry[origin_column]
    has_origin = form_of(first_origin) or says(first_origin, PRIOR)
    if not (has_origin and form_of(first_entry[lag_column])):
        return None

    origin_form = form_of(first_origin) or CALENDAR
    rows = []
    for row in below:
        line = sheet.cells[row]
        labels = line[[origin_column, lag_column]]
        is_total = any(says(label, DERIVED) and not says(label, PRIOR) for label in labels)
        if is_total or (line == names).all():
            continue
        # A note fills one cell; any other row must turn out to be a cell of the triangle.
        if form_of(line[origin_column]) == origin_form or sum(map(is_figure, line)) > 1:
            rows.append(row)
    return Long(sheet, header, origin_column, lag_column, rows) if rows else None


def _labelled_rows(
    cells: Array, header: int, below: list[int], label_column: int, columns: list[int], form: str
) -> list[int]:
    """List the rows with a label of this form, down to the header of another table.

    ``below`` lists the filled rows under the header, and ``columns`` are those of the amounts.
    """
    rows: list[int] = []
    earlier_labels = set()
    follows_repeated_header = False
    for n_passed, row in enumerate(below):
        if n_passed > 2 * len(rows) + _N_SAMPLE_CELLS:
            break  # There are too few labels, even if every other row is a subtotal.
        label = cells[row, label_column]
        if continues_axis(form_of(label), form):
            # A repeated header starts a new page if the labels go on, and a new table if they
            # start again.
            if follows_repeated_header and label in earlier_labels:
                break
            rows.append(row)
            earlier_labels.add(label)
            follows_repeated_header = False
        elif rows and (cells[row, columns] == cells[header, columns]).all():
            follows_repeated_header = True
        elif not any(says(label, words) for words in (DERIVED, PRIOR, PREMIUM)):
            line = cells[row, columns] if rows else cells[row]
            if _is_header(line):
                break
    return rows


def _is_header(line: Array) -> bool:
    """Whether a row holds an axis with at least two labels for every three of its figures."""
    axis = axis_in(line)
    return axis is not None and 3 * len(axis.positions) >= 2 * sum(map(is_figure, line))


def _find_row_labels(
    cells: Array, header: int, below: list[int], columns: list[int], origin: object
) -> tuple[int, list[int]] | None:
    """Find the column that best labels the rows of a wide table, and the rows that it labels.

    The column that the user named as ``origin`` is preferred, then one of dates, then one with a
    usual name for origins, then the one with the most labels, and then the leftmost.
    """
    nearby = range(max(columns[0] - REACH, 0), min(columns[-1] + REACH, cells.shape[1]))
    candidates = []
    for column in islice(sorted(set(nearby) - set(columns)), 3 * REACH):
        # The column's name may stand in the header or just above it.
        titles = cells[max(header - 1, 0) : header + 1, column]
        is_chosen = origin is not None and column_named(titles, origin) is not None
        is_named = is_chosen or bool(find_name(titles, ORIGIN))
        if says(titles[-1] or titles[0], PREMIUM) or (column > columns[0] and not is_named):
            continue
        axis = axis_in(cells[below[:_N_SAMPLE_CELLS], column])
        if axis is None:
            continue
        rows = _labelled_rows(cells, header, below, column, columns, axis.form)
        if len(rows) > 1:
            preference = (is_chosen, axis.form == CALENDAR, is_named, len(rows), -column)
            candidates.append((preference, column, rows))
    if not candidates:
        return None
    _, column, rows = max(candidates)
    return column, rows


def _wide_table(sheet: Sheet, header: int, below: list[int], origin: object) -> Wide | None:
    """Return the wide table whose columns have their labels in the row ``header``, if any."""
    cells = sheet.cells
    axis = axis_in(cells[header])
    if axis is None:
        return None
    columns = axis.positions
    row_labels = _find_row_labels(cells, header, below, columns, origin)
    if row_labels is None:
        return None
    label_column, rows = row_labels
    # A footnote may pass for a label, as "Year 2020" does, but it stands apart and has no amounts.
    while len(rows) > 2 and rows[-1] > rows[-2] + 1 and not any(cells[rows[-1], columns]):
        rows.pop()
    if not any(map(is_figure, cells[np.ix_(rows, columns)].flat)):
        return None
    return Wide(sheet, (header, label_column), rows, columns)


def _holds_factors(table: Wide) -> bool:
    """Whether a table holds development factors, as headers such as 12-24 and 24-36 show.

    Bands of lags would begin with one for the first lag, such as 0-12.
    """
    headers = table.transposed().labels
    return form_of(headers[0]) == BANDS and try_times(list(map(label_of, headers)), "lag") is None


def _tables(sheet: Sheet, origin: object, lag: object) -> Iterator[Wide | Long]:
    """Yield the tables of a sheet from the top down, trying each filled row as a header."""
    n_filled_by_row = (sheet.cells != None).sum(axis=1)  # noqa: E711
    remaining = np.flatnonzero(n_filled_by_row).tolist()
    # Only a long table has a named column of lags.
    may_be_wide = lag is None and sheet.cells.shape[1] <= 2 * MAX_LEVELS
    n_cells_searched = 0
    for _ in range(_MAX_ROWS_SEARCHED):
        if len(remaining) < 2 or n_cells_searched > _MAX_CELLS_SEARCHED:
            return
        header, *remaining = remaining
        table: Wide | Long | None = _long_table(sheet, header, remaining, origin, lag)
        if table is None and may_be_wide:
            table = _wide_table(sheet, header, remaining[: 2 * MAX_LEVELS], origin)
        if table is None:
            n_cells_searched += n_filled_by_row[header]
        else:
            yield table
            remaining = [row for row in remaining if row > table.rows[-1]]


def _no_triangle_error(sheets: list[Sheet]) -> ValueError:
    """Make the error for sheets without a triangle, quoting cells that hint at the cause."""
    filled = (
        (place, cell)
        for sheet in sheets
        for place, cell in np.ndenumerate(sheet.cells)
        if cell is not None
    )
    first_place, first_cell = next(filled, ((0, 0), None))
    if first_cell is None:
        return ValueError("The file is empty, or the sheet or cells that you chose are.")
    unusable = (
        f"{address(row, column)} holds {describe(cell)}. "
        for (row, column), cell in filled
        if isinstance(cell, ErrorCell | Uncalculated)
    )
    return ValueError(
        f"No triangle was found. {next(unusable, '')}A wide one needs a row and a column of two or "
        "more evenly spaced labels, such as 12, 24, 36 and 2020, 2021, 2022. A long one needs "
        "columns named origin and lag, or their names in origin= and lag=. The first cell, "
        f"{address(first_place[0], first_place[1])}, holds {describe(first_cell)}; if that is a "
        f"whole line, pass separator=. {THROUGH_PANDAS}"
    )


def find_table(sheets: list[Sheet], origin: object, lag: object) -> tuple[Wide | Long, list[Wide]]:
    """Find the one triangle of these sheets, and their tables of development factors.

    ``origin`` and ``lag`` may name the columns of the labels.

    Raises a ValueError if there is no table, or more than one triangle.
    """
    tables: list[Wide | Long] = []
    for sheet in sheets:
        tables.extend(islice(_tables(sheet, origin, lag), _MAX_TABLES_PER_SHEET))
    if not tables:
        raise _no_triangle_error(sheets)

    factor_tables = []
    triangles = []
    for table in tables:
        if isinstance(table, Wide) and _holds_factors(table):
            factor_tables.append(table)
        else:
            triangles.append(table)
    # With nothing else in the file, a table that looks like factors is tried as the triangle.
    triangles = triangles or tables

    sheet_names = list(dict.fromkeys(table.sheet.name for table in triangles))
    if len(sheet_names) > 1:
        raise ValueError(
            f"The sheets {first_few(sheet_names, 20)} hold triangles. Choose with sheet=."
        )
    if len(triangles) > 1:
        raise ValueError(
            f"There are several tables, in {first_few(table.extent for table in triangles)}. "
            f"Choose one, as with cells={triangles[0].extent!r}."
        )
    return triangles[0], factor_tables
