"""Accounting for every filled cell of a file that holds a triangle.

A cell is used, or it is understood to have no bearing on the triangle, or a message names it.
Titles, notes and units are understood, and so are totals, factors, line numbers and repeated
labels. Any other figure may be an amount that belongs to the triangle.

A *figure* is a cell that may be meant as an amount, and a *label* gives an origin or a lag. To
*use* or *mark* a cell is to tick it off in the sheet's `Ledger`. The functions on the rows of a
wide table serve for its columns too, when they are given the transposed table.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from skglz._io.headings import find_name, says
from skglz._io.ledger import Ledger, warn_of_hidden, warn_of_unused
from skglz._io.numerals import MARKS, read_number
from skglz._io.read_cells import Cell, ErrorCell, Place, Sheet, address, describe
from skglz._messages import first_few, warn
from skglz._typing import Array
from skglz.reserving._reader.find_table import REACH, THROUGH_PANDAS, Long, Wide
from skglz.reserving._reader.headings import (
    CALENDAR,
    DERIVED,
    LAG_WORD,
    NUMBER,
    ORIGIN_WORD,
    PREMIUM,
    axis_in,
    form_of,
    holds,
    is_empty,
    is_figure,
    label_of,
    ranks,
    rough_numbers,
    typical_step,
)
from skglz.reserving._triangle.from_frame import LAG, ORIGIN, VALUATION

#: Headings of worked-out figures that may also stand for the last lag or the latest origin.
_LAST = re.compile(r"\b(ult(imates?)?|latest)\b", re.I)
#: The heading of an average of development factors, such as "3-year".
_AVERAGE_OF_YEARS = re.compile(r"^(last )?\d\d?[ -]?(year|yr)s?$", re.I)
#: Words which show that a number in the same row is a date, as in "As of | 2022".
_INTRODUCES_DATE = re.compile(r"\b(as (of|at)|valu(ed|ation)|date|years?|period|from)\b", re.I)
#: Real lags and numbered origins usually start at or below this number.
_MAX_FIRST_LABEL = 12
#: They may start higher, if that is within this many of their steps from 0.
_MAX_STEPS_TO_FIRST_LABEL = 3


def _row_or_column(table: Wide) -> str:
    """Return "row" or "column": what the rows of the table are in the sheet, for messages."""
    return "column" if table.flipped else "row"


def _may_be_amount(cell: Cell) -> bool:
    """Whether a cell is a figure, and no short note such as "As of 2022"."""
    if isinstance(cell, str) and cell[0].isalpha() and " " in cell:
        return any(read_number(cell, mark) is not None for mark in MARKS)
    return is_figure(cell)


def _columns_with_figures(table: Wide, row: int) -> frozenset[int]:
    """The table's columns in which a row has a figure."""
    return frozenset(column for column in table.columns if is_figure(table.cells[row, column]))


def _is_total(table: Wide, row: int) -> bool:
    """Whether a row is the sum of the labelled ones, but for rounding."""
    block = table.cells[np.ix_([*table.rows, row], table.columns)]
    for mark in MARKS:
        *parts, total = rough_numbers(block, mark)
        if total.any() and np.allclose(np.sum(parts, axis=0), total, rtol=1e-4, atol=0.01):
            return True
    return False


def _columns_with_amounts(table: Wide, row: int) -> frozenset[int]:
    """The table's columns in which a row has a figure other than an error such as #N/A."""
    return frozenset(
        column
        for column in _columns_with_figures(table, row)
        if not isinstance(table.cells[row, column], ErrorCell)
    )


def _continues_edge(table: Wide, row: int) -> bool:
    """Whether a row is one more step of the triangle, beyond its longest row or its shortest."""
    amounts = _columns_with_amounts(table, row)
    first = _columns_with_amounts(table, table.rows[0])
    last = _columns_with_amounts(table, table.rows[-1])
    is_above = row < table.rows[0]
    near = first if is_above else last
    far = last if is_above else first
    # These are sets of columns, so > means a strict superset.
    is_longer = amounts > near >= far
    is_shorter = amounts < near < far
    return bool(amounts) and (is_longer or is_shorter)


def _is_derived(table: Wide, row: int) -> bool:
    """Whether a row holds totals, factors, premiums or the like."""
    name = table.sheet.cells[table.heading(row)]
    return says(name, DERIVED) or says(name, PREMIUM) or _is_total(table, row)


def _holds_line_numbers(table: Wide, row: int) -> bool:
    """Whether a column of the sheet, left of the labels, holds the numbers of its lines."""
    if not table.flipped or row > table.header_row:
        return False
    # Beside labels that are plain numbers too, either column could be the true one.
    if form_of(table.transposed().labels[0]) == NUMBER:
        return False
    name = table.sheet.cells[table.heading(row)]
    if says(name, ORIGIN_WORD) or says(name, LAG_WORD):
        return False
    numbers = [
        label for label in map(label_of, table.cells[row, table.columns]) if isinstance(label, int)
    ]
    counts_up = len(numbers) == len(table.columns) and bool((np.diff(numbers) == 1).all())
    return counts_up and form_of(numbers[0]) == NUMBER


def _repeats_labels(table: Wide, row: int) -> bool:
    """Whether a row labels the table's columns again, as 1, 2, 3 does over 12, 24, 36."""
    cells = list(table.cells[row, table.columns])
    labels = table.transposed().labels
    axis = axis_in(cells)
    if axis is None or len(axis.positions) < len(cells) or _look_like_amounts(cells):
        return False
    same_kind = (axis.form == CALENDAR) == (form_of(labels[0]) == CALENDAR)
    return same_kind and np.array_equal(ranks(cells), ranks(labels))


def _look_like_amounts(labels: list[Cell]) -> bool:
    """Whether labels are plain numbers, such as 100, 110, 120, that count from no start."""
    numbers = [label for label in map(label_of, labels) if isinstance(label, int | float)]
    if len(numbers) < len(labels):
        return False
    step = typical_step(labels) or 0
    if form_of(labels[0]) == CALENDAR or step == 1:
        return False
    return min(numbers) > max(_MAX_FIRST_LABEL, _MAX_STEPS_TO_FIRST_LABEL * step)


def check_adjoining(table: Wide, row: int) -> None:
    """Refuse a row that may be part of the triangle, and warn of one that has a name of its own.

    A row of totals, factors or premiums passes. It gets a warning only if it is headed like
    "Ultimate" or "Latest" and goes on along the edge of the triangle.
    """
    sheet = table.sheet
    place = table.heading(row)
    name = sheet.cells[place]
    line = _row_or_column(table)
    how_to_name = (
        f"If the {line} is part of the triangle, label it in the same form as "
        f"{describe(table.labels[-1])}. If not, head it 'Note', or choose the "
        "triangle without it with cells=."
    )
    if _is_derived(table, row):
        is_short = len(_columns_with_figures(table, row)) < len(table.columns)
        if says(name, _LAST) and is_short and _continues_edge(table, row):
            warn(
                f"{holds(sheet, place)}, so its {line} is left out, though its amounts go on along "
                f"the triangle's edge. {how_to_name}"
            )
        return

    is_inside = table.rows[0] < row < table.rows[-1]
    is_word = isinstance(name, str) and not is_empty(name) and not re.search(r"\d", name)
    if is_inside or not is_word or _continues_edge(table, row):
        first = table.place(row, min(_columns_with_figures(table, row)))
        raise ValueError(
            f"{holds(sheet, place)}, which is no label like the others, but {holds(sheet, first)}. "
            f"{how_to_name} {THROUGH_PANDAS}"
        )
    warn(
        f"{holds(sheet, place)}, which is no origin, lag, total or premium, so its {line} is left "
        f"out. {how_to_name}"
    )


def _warn_of_classes(sheet: Sheet, header: Place, cells: Sequence[Cell] | Array, line: str) -> None:
    """Warn of words that differ along the amounts, as "Actual" and "Forecast" do."""
    words = list(
        dict.fromkeys(cell for cell in cells if isinstance(cell, str) and not is_empty(cell))
    )
    words = [word for word in words if re.search(r"[^\W\d]", word) and not is_figure(word)]
    if len(words) > 1 and not says(sheet.cells[header], DERIVED):
        warn(
            f"The {line} of {address(*header)} is not used, though it holds {first_few(words, 3)}. "
            "If it tells kinds of amounts apart, keep only those of one kind. If not, head it "
            "'Note'."
        )


def _understood_rows(table: Wide) -> list[int]:
    """The rows that are the table's, that were judged as adjoining it, or that are understood."""
    header = table.header_row
    judged = {row for row, adjoins in table.unlabelled_rows() if adjoins}
    rows = {header, *table.rows, *judged}
    block = table.cells[:, table.columns]
    for row in np.flatnonzero(np.not_equal(block, np.array(None)).any(axis=1)).tolist():
        if row in rows or not _columns_with_figures(table, row):
            continue
        name = table.sheet.cells[table.heading(row)]
        is_named = any(says(name, words) for words in (DERIVED, PREMIUM, _AVERAGE_OF_YEARS))
        is_near = table.rows[0] - REACH <= row <= table.rows[-1] + REACH
        tests = (_holds_line_numbers, _repeats_labels, _is_total)
        if is_named or (is_near and any(test(table, row) for test in tests)):
            rows.add(row)
    return sorted(rows)


def use_wide(ledger: Ledger, table: Wide) -> None:
    """Mark a wide table, with the totals, factors and premiums in line with it."""
    if table.flipped:
        table = table.transposed()
    across = table.transposed()
    rows = _understood_rows(table)
    columns = _understood_rows(across)
    # The corner is left out, since a figure there is no title.
    ledger.use([row for row in rows if row != table.header_row], columns)
    ledger.use(table.header_row, [column for column in columns if column != table.label_column])


def warn_of_words_beside(table: Wide) -> None:
    """Warn of a line of words that divides the origins into classes."""
    across = table.transposed()
    for column in range(table.cells.shape[1]):
        if column != table.label_column and column not in table.columns:
            header = table.place(table.header_row, column)
            _warn_of_classes(
                table.sheet, header, table.cells[table.rows, column], _row_or_column(across)
            )


def warn_of_rival_labels(table: Wide) -> None:
    """Warn of a row of labels in words, such as "1 year later", that disagrees with the header."""
    for row in range(table.rows[0]):
        cells = table.cells[row, table.columns]
        are_labels = all(form_of(cell) and not _may_be_amount(cell) for cell in cells)
        if (
            row != table.header_row
            and are_labels
            and axis_in(cells)
            and not _repeats_labels(table, row)
        ):
            unused = table.place(row, table.columns[0])
            used = table.place(table.header_row, table.columns[0])
            warn(
                f"{holds(table.sheet, unused)}, and starts a {_row_or_column(table)} of labels "
                f"that is not used. The labels are taken from that of {address(*used)}. Delete "
                "one of the two."
            )


def refuse_amounts_as_labels(ledger: Ledger, table: Wide) -> None:
    """Refuse a table that was found among the amounts, because their real labels are unknown."""
    left_over = [place for place in ledger.unused() if _may_be_amount(table.sheet.cells[place])]
    for side in (table, table.transposed()):
        if left_over and _look_like_amounts(side.labels):
            first = side.place(side.rows[0], side.label_column)
            raise ValueError(
                f"The only labels that were found look like amounts: {holds(table.sheet, first)}, "
                f"while {holds(table.sheet, left_over[0])} and would not be used. Label the "
                "origins as 2021, 2022, 2023 and the lags as 0, 1, 2 or 12, 24, 36, or choose the "
                f"table with cells=. {THROUGH_PANDAS}"
            )


def use_long(ledger: Ledger, table: Long) -> None:
    """Mark a long table, with its totals and its index, and warn of a column of classes."""
    sheet = table.sheet
    headers = sheet.cells[table.header]
    columns = [column for column, header in enumerate(headers) if header is not None]
    # pandas and R write the numbers of the rows into a first column without a name.
    index = [label_of(cell) for cell in sheet.cells[table.rows, columns[0] - 1]]
    if (
        columns[0]
        and all(isinstance(label, int) for label in index)
        and len(set(index)) == len(index)
    ):
        columns.append(columns[0] - 1)
    ledger.use([table.header, *table.rows], columns)

    for row in sorted(set(range(table.header, len(sheet.cells))) - set(table.rows)):
        origin, lag = sheet.cells[row, [table.origin, table.lag]]
        if says(origin, DERIVED) or (says(lag, DERIVED) and not says(lag, _LAST)):
            ledger.use(row, columns)
    for column, header in enumerate(headers):
        is_time = find_name([header], f"{ORIGIN}|{LAG}|{VALUATION}")
        if column not in (table.origin, table.lag) and not is_time:
            cells = sheet.cells[table.rows, column]
            _warn_of_classes(sheet, (table.header, column), cells, "column")


def _use_dates_of_titles(ledger: Ledger) -> None:
    """Mark the dates and years in rows without other unused figures, such as "As of | 2022"."""
    cells = ledger.sheet.cells
    figures = ledger.unused()
    rows_with_amounts = {row for row, column in figures if form_of(cells[row, column]) != CALENDAR}
    for row, column in figures:
        if row in rows_with_amounts:
            continue
        # A bare 2022 may be an amount, unless the row says that it is a date.
        is_number = isinstance(label_of(cells[row, column]), int)
        if not is_number or any(says(cell, _INTRODUCES_DATE) for cell in cells[row]):
            ledger.use_places([(row, column)])


def report_unused(ledgers: list[Ledger]) -> None:
    """Warn of the figures that nothing accounts for, and of the hidden sheets.

    Words, and the dates in titles, are first marked as used in the ledgers.
    """
    for ledger in ledgers:
        ledger.use_if(lambda cell: not _may_be_amount(cell))
        _use_dates_of_titles(ledger)
    choice = "cells=" if len(ledgers) == 1 else "sheet= and cells="
    warn_of_unused(
        ledgers,
        "If they belong to the triangle, move them into it, under labels like the others. If not, "
        f"choose the triangle with {choice}.",
    )
    warn_of_hidden(ledgers[0].sheet.hidden_sheets, "Name the triangle's sheet with sheet=.")
