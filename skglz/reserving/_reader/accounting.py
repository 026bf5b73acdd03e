"""Accounting for every filled cell of a file that holds a triangle.

A cell is used, or it is understood to have no bearing on the triangle, or a message names it.
Titles, notes and units are understood, and so are totals, factors, line numbers and repeated
labels. Any other figure may be an amount that belongs to the triangle.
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
_INTRODUCES_DATE = re.compile(r"\b(as (of|at)|valu(ed|ation)|date|years?|period|from)\b", re.I)
#: Real lags and numbered origins start by this number, or within this many of their steps from 0.
_MAX_FIRST_LABEL = 12
_MAX_STEPS_TO_FIRST_LABEL = 3


def _line(table: Wide) -> str:
    """What the table's rows are in the sheet."""
    return "column" if table.flipped else "row"


def _may_be_amount(cell: Cell) -> bool:
    """Whether a cell is a figure, and no short note such as "As of 2022"."""
    if isinstance(cell, str) and cell[0].isalpha() and " " in cell:
        return any(read_number(cell, mark) is not None for mark in MARKS)
    return is_figure(cell)


def _filled(table: Wide, row: int) -> frozenset[int]:
    """The table's columns in which a row has a figure."""
    return frozenset(k for k in table.columns if is_figure(table.cells[row, k]))


def _is_total(table: Wide, row: int) -> bool:
    """Whether a row is the sum of the labelled ones, but for rounding."""
    block = table.cells[np.ix_([*table.rows, row], table.columns)]
    for mark in MARKS:
        *parts, total = rough_numbers(block, mark)
        if total.any() and np.allclose(np.sum(parts, axis=0), total, rtol=1e-4, atol=0.01):
            return True
    return False


def _with_amounts(table: Wide, row: int) -> frozenset[int]:
    """The table's columns in which a row has a figure other than an error such as #N/A."""
    return frozenset(
        k for k in _filled(table, row) if not isinstance(table.cells[row, k], ErrorCell)
    )


def _continues_edge(table: Wide, row: int) -> bool:
    """Whether a row is one more step of the triangle, beyond its longest row or its shortest."""
    amounts = _with_amounts(table, row)
    first = _with_amounts(table, table.rows[0])
    last = _with_amounts(table, table.rows[-1])
    near, far = (first, last) if row < table.rows[0] else (last, first)
    return bool(amounts) and (amounts > near >= far or amounts < near < far)


def _is_worked_out(table: Wide, row: int) -> bool:
    """Whether a row holds totals, factors, premiums or the like."""
    name = table.sheet.cells[table.heading(row)]
    return says(name, DERIVED) or says(name, PREMIUM) or _is_total(table, row)


def _numbers_lines(table: Wide, row: int) -> bool:
    """Whether a column of the sheet, left of the labels, holds the numbers of its lines."""
    if not table.flipped or row > table.corner[0]:
        return False
    # Beside labels that are plain numbers too, either column could be the true one.
    if form_of(table.transposed().labels[0]) == NUMBER:
        return False
    name = table.sheet.cells[table.heading(row)]
    if says(name, ORIGIN_WORD) or says(name, LAG_WORD):
        return False
    numbers = [x for x in map(label_of, table.cells[row, table.columns]) if isinstance(x, int)]
    counts_up = len(numbers) == len(table.columns) and bool((np.diff(numbers) == 1).all())
    return counts_up and form_of(numbers[0]) == NUMBER


def _repeats_labels(table: Wide, row: int) -> bool:
    """Whether a row labels the table's columns again, as 1, 2, 3 does over 12, 24, 36."""
    cells = list(table.cells[row, table.columns])
    labels = table.transposed().labels
    axis = axis_in(cells)
    if axis is None or len(axis[1]) < len(cells) or _look_like_amounts(cells):
        return False
    same_kind = (axis[0] == CALENDAR) == (form_of(labels[0]) == CALENDAR)
    return same_kind and np.array_equal(ranks(cells), ranks(labels))


def _look_like_amounts(labels: list[Cell]) -> bool:
    """Whether labels are plain numbers, such as 100, 110, 120, that count from no start."""
    numbers = [x for x in map(label_of, labels) if isinstance(x, int | float)]
    if len(numbers) < len(labels):
        return False
    step = typical_step(labels) or 0
    if form_of(labels[0]) == CALENDAR or step == 1:
        return False
    return min(numbers) > max(_MAX_FIRST_LABEL, _MAX_STEPS_TO_FIRST_LABEL * step)


def check_adjoining(table: Wide, row: int) -> None:
    """Refuse a row that may be part of the triangle, and warn of one that has a name of its own."""
    sheet = table.sheet
    place = table.heading(row)
    name = sheet.cells[place]
    line = _line(table)
    how_to_name = (
        f"If the {line} is part of the triangle, label it in the same form as "
        f"{describe(table.labels[-1])}. If not, head it 'Note', or choose the "
        "triangle without it with cells=."
    )
    if _is_worked_out(table, row):
        is_short = len(_filled(table, row)) < len(table.columns)
        if says(name, _LAST) and is_short and _continues_edge(table, row):
            warn(
                f"{holds(sheet, place)}, so its {line} is left out, though its amounts go on along "
                f"the triangle's edge. {how_to_name}"
            )
        return

    is_inside = table.rows[0] < row < table.rows[-1]
    is_word = isinstance(name, str) and not is_empty(name) and not re.search(r"\d", name)
    if is_inside or not is_word or _continues_edge(table, row):
        first = table.place(row, min(_filled(table, row)))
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
    words = list(dict.fromkeys(x for x in cells if isinstance(x, str) and not is_empty(x)))
    words = [word for word in words if re.search(r"[^\W\d]", word) and not is_figure(word)]
    if len(words) > 1 and not says(sheet.cells[header], DERIVED):
        warn(
            f"The {line} of {address(*header)} is not used, though it holds {first_few(words, 3)}. "
            "If it tells kinds of amounts apart, keep only those of one kind. If not, head it "
            "'Note'."
        )


def _understood_rows(table: Wide) -> list[int]:
    """The rows that are the table's, that were judged as adjoining it, or that are understood."""
    header = table.corner[0]
    judged = {row for row, adjoins in table.others() if adjoins}
    rows = {header, *table.rows, *judged}
    block = table.cells[:, table.columns]
    for row in np.flatnonzero(np.not_equal(block, np.array(None)).any(axis=1)).tolist():
        if row in rows or not _filled(table, row):
            continue
        name = table.sheet.cells[table.heading(row)]
        is_named = any(says(name, words) for words in (DERIVED, PREMIUM, _AVERAGE_OF_YEARS))
        is_near = table.rows[0] - REACH <= row <= table.rows[-1] + REACH
        tests = (_numbers_lines, _repeats_labels, _is_total)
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
    ledger.use([row for row in rows if row != table.corner[0]], columns)
    ledger.use(table.corner[0], [column for column in columns if column != table.corner[1]])


def warn_of_words_beside(table: Wide) -> None:
    """Warn of a line of words that divides the origins into classes."""
    across = table.transposed()
    for column in range(table.cells.shape[1]):
        if column != table.corner[1] and column not in table.columns:
            header = table.place(table.corner[0], column)
            _warn_of_classes(table.sheet, header, table.cells[table.rows, column], _line(across))


def warn_of_rival_labels(table: Wide) -> None:
    """Warn of a row of labels in words, such as "1 year later", that disagrees with the header."""
    for row in range(table.rows[0]):
        cells = table.cells[row, table.columns]
        are_labels = all(form_of(cell) and not _may_be_amount(cell) for cell in cells)
        if (
            row != table.corner[0]
            and are_labels
            and axis_in(cells)
            and not _repeats_labels(table, row)
        ):
            unused = table.place(row, table.columns[0])
            used = table.place(table.corner[0], table.columns[0])
            warn(
                f"{holds(table.sheet, unused)}, and starts a {_line(table)} of labels that is not "
                f"used. The labels are taken from that of {address(*used)}. Delete one of the two."
            )


def refuse_amounts_as_labels(ledger: Ledger, table: Wide) -> None:
    """Refuse a table that was found among the amounts, because their real labels are unknown."""
    left_over = [place for place in ledger.unused() if _may_be_amount(table.sheet.cells[place])]
    for side in (table, table.transposed()):
        if left_over and _look_like_amounts(side.labels):
            first = side.place(side.rows[0], side.corner[1])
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
    columns = [k for k, header in enumerate(headers) if header is not None]
    # pandas and R write the numbers of the rows into a first column without a name.
    index = [label_of(cell) for cell in sheet.cells[table.rows, columns[0] - 1]]
    if columns[0] and all(isinstance(x, int) for x in index) and len(set(index)) == len(index):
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
    """Name the figures that nothing accounts for, and the hidden sheets."""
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
