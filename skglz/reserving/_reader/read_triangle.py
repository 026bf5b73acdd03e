"""Reading a triangle from a CSV file or a workbook."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Mapping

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
_LARGEST = 1e100


def _respell_labels(sheet: Sheet) -> None:
    """Write the labels of each row and column in one form, so that they are found as an axis."""
    both_ways = (sheet.cells, sheet.cells.T)
    for lines in both_ways:
        join_years(lines)
        respell_relative_lags(lines)
    # This comes last, because a row of a long table may hold the origin "N-2" and the lag "N".
    for lines in both_ways:
        respell_current_origin(lines)


def _day_comes_first(sheet: Sheet, places: list[Place], others: list[Place]) -> bool | None:
    """The order of day and month, as these labels show it, or else those of the other axis."""
    texts, other_texts = (
        [
            x
            for x in dict.fromkeys(label_of(sheet.cells[at]) for at in dict.fromkeys(axis))
            if isinstance(x, str)
        ]
        for axis in (places, others)
    )
    for dayfirst in (order_shown(texts), order_of_periods(texts), order_shown(other_texts)):
        if dayfirst is not None:
            return dayfirst
    return None


def _labels(
    sheet: Sheet, places: list[Place], others: list[Place], dayfirst: bool | None
) -> pd.Series:
    """The labels of one axis; ``others`` are the places of the other axis's."""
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
    texts = {x: address(*at) for at, x in labels.items() if isinstance(x, str)}
    dates: Mapping[Cell, dt.date] = dict(read_days_and_months(texts, dayfirst).items())
    return pd.Series([dates.get(labels[at], labels[at]) for at in places], dtype=object)


def _numbers(sheet: Sheet, places: list[Place], decimal: str) -> Array:
    """The cells as numbers, with NaN for all that are none."""
    cells = (sheet.cells[place] for place in places)
    found = (read_number(x, decimal) if isinstance(x, str) else x for x in cells)
    numbers = np.array([x if isinstance(x, int | float) else np.nan for x in found], dtype=float)
    return np.where(np.abs(numbers) < _LARGEST, numbers, np.nan)


def _timing(table: pd.DataFrame) -> tuple[Array, Array, Array]:
    """The entries up to the latest diagonal, up to the last origin's start too, and after it."""
    origins, i = read_axis(table["origin"], "origin")
    ages = ages_of(origins, i, table["lag"])
    begun = ages > 0 if are_valuations(table["lag"]) else np.full(len(i), True)
    known = table["amount"].notna().to_numpy()[begun]
    if not known.any():
        return begun, begun, ~begun
    lags, j = read_axis(ages[begun], "lag")
    grid = Grid.of(origins, lags, i[begun][known], j[known])
    diagonal = np.full(len(i), np.nan)
    diagonal[begun] = grid.diagonals[i[begun], j]
    latest = diagonal[begun][known].max()
    return diagonal <= latest, diagonal <= max(latest, grid.down[-1]), diagonal > latest


def _settle_dashes(
    sheet: Sheet, places: list[Place], table: pd.DataFrame, cumulative: bool, dash: str | None
) -> Array:
    """The amounts, with 0 for each dash that stands for it."""
    cells, amounts = [sheet.cells[place] for place in places], table["amount"].to_numpy()
    dashes = np.array([isinstance(x, str) and is_dash(x) for x in cells])
    if dash == "empty" or not dashes.any():
        return amounts
    due, _, future = _timing(table)
    blank = future & np.array([x is None for x in cells])
    if blank.any() and dash == "zero":  # the future is left blank, so no dash stands for it
        due = due | future
    # Where the future is blank, a dash beyond the last number may be a later zero.
    doubtful = dashes & future & blank.any()
    if cumulative:
        origins, i = read_axis(table["origin"], "origin")
        ages = ages_of(origins, i, table["lag"])
        first = pd.Series(np.where(np.nan_to_num(amounts) != 0, ages, np.inf)).groupby(i)
        doubtful |= dashes & due & (ages > first.transform("min").to_numpy())
    if dash is None and doubtful.any():
        raise ValueError(
            f"{holds(sheet, places[doubtful.argmax()])}, which may be an amount of 0 or an unknown "
            "one. Pass dash='zero' or dash='empty'."
        )
    return np.where(dashes & due, 0.0, amounts)


def _check_unread(sheet: Sheet, places: list[Place], table: pd.DataFrame, decimal: str) -> None:
    """Refuse what is no amount. Errors and words may fill the future, as #N/A often does."""
    past = None
    for k in np.flatnonzero(table["amount"].isna()):
        cell = sheet.cells[places[k]]
        if is_empty(cell) or (isinstance(cell, str) and is_dash(cell)):
            continue
        if isinstance(cell, ErrorCell) or (isinstance(cell, str) and not re.search(r"\d", cell)):
            past = _timing(table)[1] if past is None else past
            if not past[k]:
                continue
        how = f" with decimal={decimal!r}" if isinstance(cell, str) else ""
        if isinstance(cell, str) and sheet.separator and not cell.isascii():
            how += " (if the file shows something else, pass encoding=)"
        raise ValueError(
            f"{holds(sheet, places[k])}, which is no amount{how}. Correct it, or leave the cell "
            "empty if the amount is unknown."
        )


def _check_merged(sheet: Sheet, places: list[Place], amounts: Array) -> None:
    numbers = {place for place, x in zip(places, amounts, strict=True) if not np.isnan(x)}
    for place in places:
        if (first := sheet.merged.get(place)) in numbers:
            raise ValueError(
                f"{holds(sheet, first)}, and is merged with {address(*place)}. Unmerge them, and "
                "give each cell its own amount."
            )


def _exposures(sheet: Sheet, entries: Entries, decimal: str) -> Array:
    values = _numbers(sheet, entries.exposures, decimal)
    origins = [sheet.cells[place] for place in entries.origins]
    given = {origin for origin, x in zip(origins, values, strict=True) if x >= 0}
    for origin, place, x in zip(origins, entries.exposures, values, strict=True):
        if not x >= 0 and not (origin in given and is_empty(sheet.cells[place])):
            raise ValueError(
                f"{holds(sheet, place)}, which is no premium or exposure. Correct it, or pass "
                "exposure=False."
            )
    return values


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
        Those of a CSV file.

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
    sheets = sheets if cells is None else [x.within(cells) for x in sheets]
    for page in sheets:
        _respell_labels(page)
    found, factor_tables = find_table(sheets, origin, lag)
    page = found.sheet
    ledgers = {x.name: Ledger(x) for x in sheets}
    for factors in factor_tables:
        use_wide(ledgers[factors.sheet.name], factors)
    try:
        if isinstance(found, Long):
            check_usual_columns(found, origin, lag)
            entries = long_entries(found, ledgers[page.name], value, exposure, prior_years)
        else:
            entries = wide_entries(found, ledgers[page.name], transposed, exposure, prior_years)
        figures = entries.amounts + entries.exposures
        texts = {address(*at): x for at in figures if isinstance(x := page.cells[at], str)}
        decimal = decimal or decimal_mark(texts, page.separator == ",")
        table = pd.DataFrame(
            {
                "origin": _labels(page, entries.origins, entries.lags, dayfirst),
                "lag": _labels(page, entries.lags, entries.origins, dayfirst),
                "amount": _numbers(page, entries.amounts, decimal),
            }
        )
        _check_merged(page, entries.amounts, table["amount"].to_numpy())
        _check_unread(page, entries.amounts, table, decimal)
        table["amount"] = _settle_dashes(page, entries.amounts, table, bool(cumulative), dash)
        if entries.exposures:
            table["exposure"], exposure = _exposures(page, entries, decimal), "exposure"
        report_unused(list(ledgers.values()))
        exposure = None if exposure is False else exposure
        return to_cells(table, cumulative, value="amount", exposure=exposure, missing=missing)
    except ValueError as error:
        where = found.extent if page.name is None else f"{found.extent} of sheet {page.name!r}"
        raise ValueError(f"{error} (The table is in {where}.)") from None
