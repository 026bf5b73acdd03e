"""Reading a triangle from a CSV file or a workbook.

`read_triangle` finds the table, locates its entries (the cells of the triangle), converts their
labels and amounts, and hands them to `to_cells`. A *place* is the row and column of a sheet's cell.
"""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Mapping
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from skglz._io.dates import order_of_periods, order_shown, read_days_and_months
from skglz._io.ledger import Ledger
from skglz._io.numerals import MARKS, decimal_mark, is_dash, read_number
from skglz._io.read_cells import Cell, ErrorCell, Place, Sheet, Source, address, read_sheets
from skglz._messages import check_choice
from skglz._typing import Array, Vector
from skglz.reserving._reader.accounting import report_unused, use_wide
from skglz.reserving._reader.entries import Entries, check_usual_columns, long_entries, wide_entries
from skglz.reserving._reader.find_table import THROUGH_PANDAS, Long, find_table
from skglz.reserving._reader.headings import (
    form_of,
    holds,
    is_empty,
    join_years,
    label_of,
    respell_current_origin,
    respell_relative_lags,
)
from skglz.reserving._triangle.cells import to_cells
from skglz.reserving._triangle.from_frame import ages_of, are_valuations
from skglz.reserving._triangle.grid import Grid, read_axis

#: No amount is this large, and the squares of larger ones overflow.
_MAX_AMOUNT = 1e100


def _respell_labels(sheet: Sheet) -> None:
    """Write the labels of each row and column in one form, so that they are found as an axis.

    The sheet's cells are changed in place.
    """
    both_ways = (sheet.cells, sheet.cells.T)
    for lines in both_ways:
        join_years(lines)
        respell_relative_lags(lines)
    # This comes last, because a row of a long table may hold the origin "N-2" and the lag "N".
    for lines in both_ways:
        respell_current_origin(lines)


def _text_labels(sheet: Sheet, places: list[Place]) -> list[str]:
    """List the distinct labels at these places that are text."""
    labels = dict.fromkeys(label_of(sheet.cells[place]) for place in dict.fromkeys(places))
    return [label for label in labels if isinstance(label, str)]


def _day_comes_first(sheet: Sheet, places: list[Place], others: list[Place]) -> bool | None:
    """Whether the day comes first, as these labels show, or else those of the other axis."""
    texts = _text_labels(sheet, places)
    other_texts = _text_labels(sheet, others)
    for dayfirst in (order_shown(texts), order_of_periods(texts), order_shown(other_texts)):
        if dayfirst is not None:
            return dayfirst
    return None


def _labels(
    sheet: Sheet, places: list[Place], others: list[Place], dayfirst: bool | None
) -> pd.Series:
    """Read the origin or the lag of each entry. ``others`` are the places of the other axis.

    A cell that is no label is refused, and so are dates whose order of day and month is in doubt.
    """
    if dayfirst is None:
        dayfirst = _day_comes_first(sheet, places, others)
    labels: dict[Place, Cell] = {}
    for place in dict.fromkeys(places):
        labels[place] = label_of(sheet.cells[place])
        if form_of(labels[place]) is None:
            raise ValueError(
                f"{holds(sheet, place)}, which is no origin or lag. Correct it, or choose the "
                f"table without it with cells=. {THROUGH_PANDAS}"
            )
    texts = {label: address(*place) for place, label in labels.items() if isinstance(label, str)}
    dates: Mapping[Cell, dt.date] = dict(read_days_and_months(texts, dayfirst).items())
    return pd.Series([dates.get(labels[place], labels[place]) for place in places], dtype=object)


def _numbers(sheet: Sheet, places: list[Place], decimal: str) -> Array:
    """Read cells as numbers, with NaN for a cell that is not a number or is absurdly large."""

    def as_number(cell: Cell) -> float:
        number = read_number(cell, decimal) if isinstance(cell, str) else cell
        return number if isinstance(number, int | float) else np.nan

    numbers = np.array([as_number(sheet.cells[place]) for place in places], dtype=float)
    return np.where(np.abs(numbers) < _MAX_AMOUNT, numbers, np.nan)


class _Timing(NamedTuple):
    """Masks of the entries, by their time relative to the latest diagonal that has an amount."""

    #: The entries up to that diagonal.
    observed: Array
    #: The entries up to that diagonal or up to the start of the last origin, whichever is later.
    past: Array
    #: The entries after that diagonal.
    future: Array


def _timing(table: pd.DataFrame) -> _Timing:
    """Place each entry, a row of origin, lag and amount, before or after the latest diagonal."""
    origins, origin_index = read_axis(table["origin"], "origin")
    ages = ages_of(origins, origin_index, table["lag"])
    # A table by valuation date has cells from before their origin began. They are on no diagonal.
    has_begun = ages > 0 if are_valuations(table["lag"]) else np.full(len(table), True)
    is_known = table["amount"].notna().to_numpy()[has_begun]
    if not is_known.any():
        return _Timing(observed=has_begun, past=has_begun, future=~has_begun)
    lags, lag_index = read_axis(ages[has_begun], "lag")
    origin_index = origin_index[has_begun]
    grid = Grid.of(origins, lags, origin_index[is_known], lag_index[is_known])
    diagonal = np.full(len(table), np.nan)
    diagonal[has_begun] = grid.diagonals[origin_index, lag_index]
    latest = diagonal[has_begun][is_known].max()
    return _Timing(
        observed=diagonal <= latest,
        past=diagonal <= max(latest, grid.down[-1]),
        future=diagonal > latest,
    )


def _follows_nonzero_amount(table: pd.DataFrame) -> Array:
    """Mark the entries that come after the first amount other than 0 of their origin."""
    origins, origin_index = read_axis(table["origin"], "origin")
    ages = ages_of(origins, origin_index, table["lag"])
    is_nonzero = np.nan_to_num(table["amount"].to_numpy()) != 0
    ages_of_amounts = pd.Series(np.where(is_nonzero, ages, np.inf))
    first_age = ages_of_amounts.groupby(origin_index).transform("min").to_numpy()
    return ages > first_age


def _settle_dashes(
    sheet: Sheet, places: list[Place], table: pd.DataFrame, cumulative: bool, dash: str | None
) -> Array:
    """Return the amounts, with 0 for each dash that stands for it. Refuse a dash in doubt.

    A dash is in doubt only if ``dash`` is None. With "empty", no dash becomes 0.
    """
    cells = [sheet.cells[place] for place in places]
    amounts = table["amount"].to_numpy()
    dashes = np.array([isinstance(cell, str) and is_dash(cell) for cell in cells])
    if dash == "empty" or not dashes.any():
        return amounts
    observed, _, future = _timing(table)
    is_blank = np.array([cell is None for cell in cells])
    doubtful = np.zeros(len(cells), dtype=bool)
    if (future & is_blank).any():
        # Blanks stand for the future here, so a dash beyond the last number may be a later zero.
        doubtful |= dashes & future
        if dash == "zero":
            observed = observed | future
    if cumulative:
        # A cumulative amount seldom falls back to 0, so such a dash may be an unknown amount.
        doubtful |= dashes & observed & _follows_nonzero_amount(table)
    if dash is None and doubtful.any():
        raise ValueError(
            f"{holds(sheet, places[doubtful.argmax()])}, which may be an amount of 0 or an unknown "
            "one. Pass dash='zero' or dash='empty'."
        )
    return np.where(dashes & observed, 0.0, amounts)


def _check_unread(sheet: Sheet, places: list[Place], table: pd.DataFrame, decimal: str) -> None:
    """Refuse a cell that is no amount. Errors and words may fill the future, as #N/A often does."""
    past = None
    for entry in np.flatnonzero(table["amount"].isna()):
        cell = sheet.cells[places[entry]]
        if is_empty(cell) or (isinstance(cell, str) and is_dash(cell)):
            continue
        is_word = isinstance(cell, str) and not re.search(r"\d", cell)
        if is_word or isinstance(cell, ErrorCell):
            if past is None:
                past = _timing(table).past
            if not past[entry]:
                continue
        hint = ""
        if isinstance(cell, str):
            hint = f" with decimal={decimal!r}"
            if sheet.separator and not cell.isascii():
                hint += " (if the file shows something else, pass encoding=)"
        raise ValueError(
            f"{holds(sheet, places[entry])}, which is no amount{hint}. Correct it, or leave the "
            "cell empty if the amount is unknown."
        )


def _check_merged(sheet: Sheet, places: list[Place], amounts: Array) -> None:
    """Refuse an amount in a merged cell that covers several entries."""
    with_amounts = {
        place for place, amount in zip(places, amounts, strict=True) if not np.isnan(amount)
    }
    for place in places:
        top_left = sheet.merged.get(place)
        if top_left in with_amounts:
            raise ValueError(
                f"{holds(sheet, top_left)}, and is merged with {address(*place)}. Unmerge them, "
                "and give each cell its own amount."
            )


def _exposures(sheet: Sheet, entries: Entries, decimal: str) -> Array:
    """Read each entry's exposure. It may be empty if another entry of the origin gives it.

    Any other cell that holds no number of at least 0 is refused.
    """
    exposures = _numbers(sheet, entries.exposures, decimal)
    is_valid = exposures >= 0
    origins = [sheet.cells[place] for place in entries.origins]
    origins_with_exposure = set(compress(origins, is_valid))
    for origin, place, valid in zip(origins, entries.exposures, is_valid, strict=True):
        is_given_elsewhere = origin in origins_with_exposure and is_empty(sheet.cells[place])
        if not (valid or is_given_elsewhere):
            raise ValueError(
                f"{holds(sheet, place)}, which is no premium or exposure. Correct it, or pass "
                "exposure=False."
            )
    return exposures


def _read_entries(
    sheet: Sheet,
    entries: Entries,
    cumulative: bool,
    dash: str | None,
    decimal: str | None,
    dayfirst: bool | None,
) -> pd.DataFrame:
    """Convert the entries' cells to the columns origin, lag, amount and, if given, exposure."""
    if decimal is None:
        places = entries.amounts + entries.exposures
        texts = {
            address(*place): sheet.cells[place]
            for place in places
            if isinstance(sheet.cells[place], str)
        }
        decimal = decimal_mark(texts, sheet.separator == ",")
    table = pd.DataFrame(
        {
            "origin": _labels(sheet, entries.origins, entries.lags, dayfirst),
            "lag": _labels(sheet, entries.lags, entries.origins, dayfirst),
            "amount": _numbers(sheet, entries.amounts, decimal),
        }
    )
    _check_merged(sheet, entries.amounts, table["amount"].to_numpy())
    _check_unread(sheet, entries.amounts, table, decimal)
    table["amount"] = _settle_dashes(sheet, entries.amounts, table, cumulative, dash)
    if entries.exposures:
        table["exposure"] = _exposures(sheet, entries, decimal)
    return table


def read_triangle(
    path: Source,
    cumulative: bool | None = None,
    *,
    sheet: str | int | None = None,
    cells: str | None = None,
    transposed: bool | None = None,
    origin: str | None = None,
    lag: str | None = None,
    value: str | None = None,
    exposure: str | bool | Vector | None = None,
    prior_years: str | None = None,
    missing: str = "unknown",
    dash: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    separator: str | None = None,
    encoding: str | None = None,
) -> tuple[pd.DataFrame, pd.Series]:
    """Read a triangle from a CSV file or an .xlsx workbook, as X and y.

    The table is found among titles, totals and notes, and a warning names any other figure that
    is not used. Most files need only ``cumulative``: where one is ambiguous, the error names the
    cell and the argument that settles it.

    Parameters
    ----------
    path : path, open file or bytes
    cumulative : bool
        Whether each amount includes the earlier lags.
    sheet : str or int, optional
        A sheet's name, or its position from 0. By default the one visible sheet with a triangle.
    cells : str, optional
        The range of the table with its labels, such as "B4:L14".
    transposed : bool, optional
        Whether the origins of a wide table run across.
    origin, lag, value : str, optional
        The headers of a long table, unless they are the usual ones. ``origin`` also serves for a
        wide one.
    exposure : str, False, mapping or array, optional
        The header of the exposure, False for none, or its values as in `to_cells`. By default a
        column of premiums or exposures, if there is one.
    prior_years : {"drop", "keep"}, optional
        Whether "2019 & prior" is left out, or read as 2019.
    missing : {"unknown", "zero"}, default="unknown"
        What an empty cell means up to the latest diagonal.
    dash : {"zero", "empty"}, optional
        What a dash means. By default it is 0 up to the latest diagonal, and empty after it.
    decimal : {".", ","}, optional
        The decimal mark of amounts that are text.
    dayfirst : bool, optional
        Whether the label 01/02/2024 is in February.
    separator, encoding : str, optional
        The separator of fields and the encoding of a CSV file. By default they are guessed.

    Returns
    -------
    X : DataFrame
    y : Series
        As from `to_cells`.

    Examples
    --------
    >>> from io import StringIO
    >>> from skglz.reserving import read_triangle
    >>> file = StringIO('''Motor, paid in EUR
    ... Year;Premium;0-12;12-24;Total
    ... FY2023/24;2.000,00;1.100,50;-;1.100,50
    ... FY2022/23;1.900,00;1.050,00;(25,00);1.025,00
    ... ''')
    >>> X, y = read_triangle(file, cumulative=False)
    >>> X.assign(y=y)
          origin  lag  exposure       y
    0  FY2022/23   12    1900.0  1050.0
    1  FY2022/23   24    1900.0   -25.0
    2  FY2023/24   12    2000.0  1100.5
    """
    for name, given, choices in (
        ("prior_years", prior_years, ("drop", "keep")),
        ("dash", dash, ("zero", "empty")),
        ("decimal", decimal, MARKS),
    ):
        if given is not None:
            check_choice(name, given, choices)
    if not (transposed is None or isinstance(transposed, bool | np.bool_)) or exposure is True:
        raise ValueError("transposed must be True, False or None, and exposure cannot be True.")
    # Only titles and notes depend on the code page: the usual ones agree on digits and dashes.
    sheets = read_sheets(path, sheet, separator=separator, encoding=encoding, code_page="cp1252")
    if cells is not None:
        sheets = [page.within(cells) for page in sheets]
    for page in sheets:
        _respell_labels(page)
    layout, factor_tables = find_table(sheets, origin, lag)
    ledgers = {page.name: Ledger(page) for page in sheets}
    for factors in factor_tables:
        use_wide(ledgers[factors.sheet.name], factors)
    ledger = ledgers[layout.sheet.name]
    try:
        if isinstance(layout, Long):
            check_usual_columns(layout, origin, lag)
            entries = long_entries(layout, ledger, value, exposure, prior_years)
        else:
            entries = wide_entries(layout, ledger, transposed, exposure, prior_years)
        table = _read_entries(layout.sheet, entries, bool(cumulative), dash, decimal, dayfirst)
        report_unused(list(ledgers.values()))
        if entries.exposures:
            exposure = "exposure"
        elif exposure is False:
            exposure = None
        return to_cells(table, cumulative, value="amount", exposure=exposure, missing=missing)
    except ValueError as error:
        where = layout.extent
        if layout.sheet.name is not None:
            where += f" of sheet {layout.sheet.name!r}"
        raise ValueError(f"{error} (The table is in {where}.)") from None
