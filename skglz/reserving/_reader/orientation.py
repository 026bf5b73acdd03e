"""Deciding whether the origins of a wide table run down its rows or across its columns.

The labels usually tell, since dates are origins and 12, 24, 36 are lags. Where they do not, the
words in the table's corner and the pattern of its amounts decide, or the user is asked.

A *wide* table has origins along one edge and lags along the other, and a *label* gives one of them.
The *corner* is where the two edges meet.
"""

from __future__ import annotations

import numpy as np

from skglz._io.headings import says
from skglz._io.numerals import MARKS
from skglz._io.read_cells import Cell, address
from skglz._typing import Array
from skglz.reserving._reader.find_table import Wide
from skglz.reserving._reader.headings import (
    BANDS,
    CALENDAR,
    LAG_WORD,
    NUMBER,
    ORIGIN_WORD,
    form_of,
    label_of,
    ranks,
    rough_numbers,
    typical_step,
)
from skglz.reserving._triangle.relative_labels import periods_back

#: Lags in months have these steps, for quarters, half years and years.
_USUAL_LAG_STEPS = (3, 6, 12)
#: Numbers that start above this are taken for origins, such as the years 18, 19, 20.
_MAX_FIRST_LAG = 12
#: One growth or change is plainly larger than another if it is more than this many times as large.
_PLAIN_RATIO = 3
#: Lags have settled once their growth is no more than the first growth divided by this.
_SETTLED_DIVISOR = 6
#: A mean change in the logarithm of up to this size, about 3%, counts as settled in any case.
_SETTLED_GROWTH = 0.03


def _absolute_amounts(table: Wide) -> Array:
    """Read the sizes of the amounts roughly, with the decimal mark that reads the most of them."""
    block = table.cells[np.ix_(table.rows, table.columns)]
    readings = (rough_numbers(block, mark) for mark in MARKS)
    return np.abs(max(readings, key=np.count_nonzero))


def _log_growth(amounts: Array) -> tuple[Array, Array]:
    """Return the log ratio of each amount to the one on its left, and the mean of these by column.

    Only pairs of positive amounts count.
    """
    both_positive = (amounts[:, 1:] > 0) & (amounts[:, :-1] > 0)
    growth = np.diff(np.log(np.where(amounts > 0, amounts, 1.0)), axis=1)
    n_pairs = np.maximum(both_positive.sum(axis=0), 1)
    return growth[both_positive], (growth * both_positive).sum(axis=0) / n_pairs


def _log_range(mean_growth: Array) -> float:
    """Return the log ratio of the highest to the lowest level along a series of log growths."""
    return float(np.ptp(np.append(0.0, mean_growth.cumsum())))


def _develops_across(amounts: Array) -> bool:
    """Whether the rows plainly level off or die away, and the columns do nothing like it.

    Cumulative amounts level off with the lag, and incremental ones die away. A book that grows or
    shrinks also has a trend, so a mere trend is no evidence.
    """
    growth_across, mean_across = _log_growth(amounts)
    growth_down, mean_down = _log_growth(amounts.T)
    if len(growth_across) == 0 or len(growth_down) == 0:
        return False

    first_growth = mean_across[0]
    slows = first_growth == mean_across.max() and first_growth > _PLAIN_RATIO * mean_across[-1]
    never_falls = (growth_across >= 0).all()
    levels_off = slows and never_falls and mean_down[0] < first_growth / 2

    falls_far = mean_across.sum() < -np.log(_PLAIN_RATIO)
    dies_away = falls_far and _log_range(mean_across) > _PLAIN_RATIO * _log_range(mean_down)

    # Lags would move less and less down the columns, and origins do not.
    late_growth_down = np.abs(mean_down[len(mean_down) // 2 :]).mean()
    settled_growth = max(np.abs(mean_down[0]) / _SETTLED_DIVISOR, _SETTLED_GROWTH)
    return bool((levels_off or dies_away) and late_growth_down > settled_growth)


def _lag_score(labels: list[Cell]) -> int:
    """Return 1 for labels that only lags have, -1 for those that only origins have, or else 0."""
    first = labels[0]
    form = form_of(first)
    if form == CALENDAR or periods_back(first) is not None:
        return -1
    # "AY+1" is a lag, though it has the word of an origin.
    if says(first, ORIGIN_WORD) and "+" not in str(first):
        return -1
    if form == BANDS or says(first, LAG_WORD) or typical_step(labels) in _USUAL_LAG_STEPS:
        return 1
    numbers = [label for label in map(label_of, labels) if isinstance(label, int)]
    if form == NUMBER and min(numbers, default=0) > _MAX_FIRST_LAG:
        return -1
    return 0


def _is_transposed_by_corner(table: Wide, amounts: Array) -> bool:
    """Whether the origins run across, judged by the words in the corner and by the amounts.

    Raises a ValueError if these do not decide it.
    """
    row, column = table.corner
    corner_cells = table.cells[row : table.rows[0], column]
    corner_text = " ".join(cell for cell in corner_cells if isinstance(cell, str)).replace("_", " ")
    origin_word = ORIGIN_WORD.search(corner_text)
    lag_word = LAG_WORD.search(corner_text)

    # Of "Origin \ Lag" the first word names the rows. Of two cells the lower one does.
    origin_is_lower = any(says(cell, ORIGIN_WORD) for cell in corner_cells[1:])
    lag_is_first = lag_word is not None and (
        origin_word is None or lag_word.start() < origin_word.start()
    )
    rows_are_lags = lag_is_first and not origin_is_lower
    if origin_word and lag_word:
        return rows_are_lags
    # A single word may name either axis, so the amounts must agree with it.
    if (origin_word or lag_word) and rows_are_lags == _develops_across(amounts.T):
        return rows_are_lags
    if not lag_word and _develops_across(amounts):
        return False
    raise ValueError(
        f"The labels beside and below {address(row, column)} do not show which are the origins. "
        "Pass transposed=False if the origins run down, or transposed=True if they run across."
    )


def is_transposed(table: Wide) -> bool:
    """Whether the origins run across the columns. Raises a ValueError if nothing shows it."""
    row_labels = table.labels
    column_labels = table.transposed().labels
    row_score = _lag_score(row_labels)
    column_score = _lag_score(column_labels)
    if row_score != column_score:
        return row_score > column_score
    amounts = _absolute_amounts(table)
    if form_of(row_labels[0]) == form_of(column_labels[0]) == CALENDAR:
        # One axis holds valuation dates. Amounts lie where the valuation is the later of the two.
        row_is_later = np.sign(np.subtract.outer(ranks(row_labels), ranks(column_labels)))
        return bool(row_is_later[amounts > 0].sum() > 0)
    return _is_transposed_by_corner(table, amounts)


def refuse_valuations_as_origins(table: Wide) -> None:
    """Refuse dated rows if each later one has more amounts. A later origin would have fewer."""
    if form_of(table.labels[0]) != CALENDAR:
        return
    n_amounts = np.count_nonzero(_absolute_amounts(table), axis=1)
    in_order_of_time = n_amounts[ranks(table.labels).argsort()]
    if (np.diff(in_order_of_time) > 0).all():
        raise ValueError(
            f"The dates beside {address(*table.place(*table.corner))} look like valuations, but "
            "the labels below it are no dates. Write the origins as years or dates or, if they do "
            "run across, pass transposed=True."
        )
