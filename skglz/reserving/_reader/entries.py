"""Locating the origin, the lag, the amount and the exposure of each entry of a table.

An *entry* is one cell of the triangle. A wide table has origins along one edge and lags along the
other, and a long table has a row for each entry. A `Ledger` records which cells of the sheet are
accounted for, so that the user can be told of the rest.

A *label* gives an origin or a lag, a *figure* is a cell that may be meant as an amount, and a
*place* is the row and column of a cell.
"""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from skglz._io.headings import column_named, find_name, says
from skglz._io.ledger import Ledger
from skglz._io.read_cells import Cell, Place, Sheet, address
from skglz._messages import first_few
from skglz.reserving._reader.accounting import (
    check_adjoining,
    refuse_amounts_as_labels,
    use_long,
    use_wide,
    warn_of_rival_labels,
    warn_of_words_beside,
)
from skglz.reserving._reader.find_table import Long, Wide
from skglz.reserving._reader.headings import (
    PREMIUM,
    PRIOR,
    form_of,
    holds,
    is_figure,
    label_of,
)
from skglz.reserving._reader.orientation import is_transposed, refuse_valuations_as_origins
from skglz.reserving._triangle.from_frame import LAG, ORIGIN, VALUATION, refuse_rivals
from skglz.reserving._triangle.limits import check_levels

#: A label such as "<= 2019" or "2019 & prior". The group that matches holds the origin.
_NAMED_PRIOR = re.compile(r"(?:≤|<=) *(.+)|(.*?\d) *(?:&|\+|and|or|und|et)? *[^\W\d][^\d]*")
#: Only this many characters of such a label are matched.
_MAX_PRIOR_LABEL_LENGTH = 200
#: Shows that a heading which mentions premium is that of a ratio, and no exposure.
_RATIO = re.compile(r"ratio|%", re.I)


class Entries(NamedTuple):
    """The places in the sheet of what each entry consists of. There may be no exposures."""

    origins: list[Place]
    lags: list[Place]
    amounts: list[Place]
    exposures: list[Place]


def _check_labels(table: Wide) -> None:
    """Refuse a table whose rows have too many labels, or one label twice."""
    check_levels(len(table.rows), "label")
    first_places: dict[Cell, Place] = {}
    for row, label in zip(table.rows, map(label_of, table.labels), strict=True):
        place = table.place(row, table.label_column)
        first_place = first_places.setdefault(label, place)
        if first_place != place:
            raise ValueError(
                f"{holds(table.sheet, place)}, as {address(*first_place)} does. Correct the label "
                "or, if there are several tables, choose one with cells=, such as 'A1:K11'."
            )


def _keeps_prior(sheet: Sheet, place: Place, prior_years: str | None) -> bool:
    """Whether to keep a row such as "2019 & prior". If so, its cell is changed to the origin.

    It is refused if ``prior_years`` is None, or is "keep" and the label names no origin.
    """
    if prior_years is None:
        raise ValueError(
            f"{holds(sheet, place)}, which stands for several origins at different lags. Pass "
            "prior_years='drop' to leave them out, with their reserve, or prior_years='keep' to "
            "read them as the one origin that is named."
        )
    if prior_years != "keep":
        return False
    match = _NAMED_PRIOR.fullmatch(str(sheet.cells[place])[:_MAX_PRIOR_LABEL_LENGTH])
    if not match or not form_of(match[1] or match[2]):
        raise ValueError(
            f"{holds(sheet, place)}, which names no origin of its own. Write one there, or "
            "pass prior_years='drop'."
        )
    sheet.cells[place] = match[1] or match[2]
    return True


def _exposure_column(sheet: Sheet, headings: dict[int, Place], exposure: object) -> int | None:
    """Choose the column of exposures, if any. ``headings`` gives the cell that names each column.

    ``exposure`` is the user's argument: a heading, None to look for one, or else no column is used.

    A heading that does not match exactly one column is refused. So are several columns of premium,
    if none was named.
    """
    if isinstance(exposure, str):
        names = np.array([sheet.cells[place] for place in headings.values()], dtype=object)
        position = column_named(names, exposure)
        if position is None:
            raise ValueError(f"exposure={exposure!r} must be one of {first_few(names, 20)}.")
        return list(headings)[position]
    if exposure is not None:
        return None
    candidates = [
        column
        for column, place in headings.items()
        if says(sheet.cells[place], PREMIUM) and not _RATIO.search(sheet.cells[place])
    ]
    if len(candidates) > 1:
        first, second = (holds(sheet, headings[column]) for column in candidates[:2])
        raise ValueError(
            f"{first}, and {second}. Name the one to use with exposure=, or pass exposure=False."
        )
    return candidates[0] if candidates else None


def _with_origins_down(table: Wide, transposed: bool | None) -> Wide:
    """Turn a table so that its rows are origins. If ``transposed`` is None, it is inferred.

    A table is then refused if nothing shows its direction, or if its origins look like valuations
    once it is turned.
    """
    if transposed is not None:
        return table.transposed() if transposed else table
    if is_transposed(table):
        table = table.transposed()
        refuse_valuations_as_origins(table)
    return table


def _settle_adjoining_rows(table: Wide, adjoining: list[int], prior_years: str | None) -> Wide:
    """Add the rows such as "2019 & prior" that are kept, and check the other unlabelled rows."""
    sheet = table.sheet
    prior_rows = [row for row in adjoining if says(sheet.cells[table.heading(row)], PRIOR)]
    kept_rows = []
    for row in prior_rows:
        if _keeps_prior(sheet, table.place(row, table.label_column), prior_years):
            kept_rows.append(row)
    with_prior_rows = table._replace(rows=sorted(table.rows + prior_rows))
    for row in adjoining:
        if row not in prior_rows:
            check_adjoining(with_prior_rows, row)
    return table._replace(rows=sorted(table.rows + kept_rows))


def _settle_columns_beside(table: Wide, exposure: object) -> int | None:
    """Return the column of exposures, if any, and check the other columns beside the amounts."""
    across = table.transposed()
    # Columns to the left of the labels may hold the exposure, but do not adjoin the amounts.
    adjoins_by_column = dict.fromkeys(range(table.label_column), False)
    adjoins_by_column.update(across.unlabelled_rows())
    headings = {column: across.heading(column) for column in adjoins_by_column}
    exposure_column = _exposure_column(table.sheet, headings, exposure)
    for column, adjoins in adjoins_by_column.items():
        if adjoins and column != exposure_column:
            check_adjoining(across, column)
    return exposure_column


def wide_entries(
    table: Wide, ledger: Ledger, transposed: bool | None, exposure: object, prior_years: str | None
) -> Entries:
    """Locate the entries of a wide table, and account for every row and column beside them.

    Cells are marked as used in ``ledger``, and doubtful ones give a warning or an error.
    `_keeps_prior` settles a row such as "2019 & prior", and may change its label in the sheet.
    """
    _check_labels(table)
    _check_labels(table.transposed())
    use_wide(ledger, table)
    refuse_amounts_as_labels(ledger, table)
    table = _with_origins_down(table, transposed)

    adjoining = [row for row, adjoins in table.unlabelled_rows() if adjoins]
    table = _settle_adjoining_rows(table, adjoining, prior_years)
    exposure_column = _settle_columns_beside(table, exposure)
    warn_of_words_beside(table)
    warn_of_rival_labels(table)
    warn_of_rival_labels(table.transposed())

    pairs = [(row, column) for row in table.rows for column in table.columns]
    exposures = []
    if exposure_column is not None:
        ledger.use_places(table.place(row, exposure_column) for row in [*table.rows, *adjoining])
        exposures = [table.place(row, exposure_column) for row, _ in pairs]
    return Entries(
        origins=[table.place(row, table.label_column) for row, _ in pairs],
        lags=[table.place(table.header_row, column) for _, column in pairs],
        amounts=[table.place(row, column) for row, column in pairs],
        exposures=exposures,
    )


def check_usual_columns(table: Long, origin: object, lag: object) -> None:
    """Refuse columns of a long table that are named like the origin, or the lag, and disagree.

    Columns that group the rows alike pass, and a column of valuation dates is no rival to one of
    lags. ``origin`` and ``lag`` are the user's arguments: where one names its column, that choice
    is not checked here.
    """
    cells = table.sheet.cells
    headers = cells[table.header]
    for argument, given, pattern in (("origin", origin, ORIGIN), ("lag", lag, LAG)):
        rivals = [column for column, name in enumerate(headers) if find_name([name], pattern)]
        if given is None and len(rivals) > 1:
            labels_by_name = {
                headers[column]: list(map(label_of, cells[table.rows, column])) for column in rivals
            }
            refuse_rivals(labels_by_name, argument)


def _refuse_figures_beyond_header(table: Long, figure_columns: list[int]) -> None:
    """Refuse figures to the right of the last named column, as a split amount leaves them."""
    sheet = table.sheet
    headers = sheet.cells[table.header]
    last_named = max(column for column, name in enumerate(headers) if name is not None)
    for column in figure_columns:
        if column > last_named:
            row = next(row for row in table.rows if is_figure(sheet.cells[row, column]))
            raise ValueError(
                f"{holds(sheet, (row, column))}, in a column without a name. If a separator has "
                "split an amount, put it in quotation marks; otherwise choose the table with "
                "cells=."
            )


def _may_head_amounts(header: Cell) -> bool:
    """Whether a column has a name, and it is that of neither a premium nor a time."""
    if header is None or says(header, PREMIUM):
        return False
    return not find_name([header], f"{ORIGIN}|{LAG}|{VALUATION}")


def _amount_column(table: Long, value: object, exposure_column: int | None) -> int:
    """Choose the column of amounts: the one that ``value`` names, or else the only candidate.

    Raises a ValueError if there is no such column, or if figures lie beyond the last heading.
    """
    cells = table.sheet.cells
    headers = cells[table.header]
    figure_columns = [
        column
        for column in range(len(headers))
        if column not in (table.origin, table.lag)
        and any(map(is_figure, cells[table.rows, column]))
    ]
    _refuse_figures_beyond_header(table, figure_columns)
    if not figure_columns:
        raise ValueError("The table has origins and lags, but no amounts. Add a column of them.")
    if value is not None:
        amount_column = column_named(headers, value)
    else:
        candidates = [
            column
            for column in figure_columns
            if column != exposure_column and _may_head_amounts(headers[column])
        ]
        amount_column = candidates[0] if len(candidates) == 1 else None
    if amount_column is None:
        listed = first_few(pd.Series(headers).dropna(), 20)
        raise ValueError(f"Name the column of amounts with value=; the table has {listed}.")
    return amount_column


def long_entries(
    table: Long, ledger: Ledger, value: object, exposure: object, prior_years: str | None
) -> Entries:
    """Locate the entries of a long table, which has a row for each.

    A row whose origin is like "2019 & prior" is refused if ``prior_years`` is None, and left out if
    it is "drop". With "keep", its cell in the sheet is overwritten with "2019", and a label that
    names no origin, such as "Prior", is refused.

    The table's cells are marked as used in ``ledger``. A table whose column of amounts or of
    exposures is in doubt is refused.
    """
    sheet = table.sheet
    other_headings = {
        column: (table.header, column)
        for column, name in enumerate(sheet.cells[table.header])
        if name is not None and column not in (table.origin, table.lag)
    }
    exposure_column = _exposure_column(sheet, other_headings, exposure)
    amount_column = _amount_column(table, value, exposure_column)
    use_long(ledger, table)

    def origin_place(row: int) -> Place:
        """Find a row's origin, which may be in a cell that is merged over several rows."""
        return sheet.merged.get((row, table.origin), (row, table.origin))

    dropped = set()
    for place in dict.fromkeys(map(origin_place, table.rows)):
        if says(sheet.cells[place], PRIOR) and not _keeps_prior(sheet, place, prior_years):
            dropped.add(place)
    rows = [row for row in table.rows if origin_place(row) not in dropped]
    return Entries(
        origins=[origin_place(row) for row in rows],
        lags=[(row, table.lag) for row in rows],
        amounts=[(row, amount_column) for row in rows],
        exposures=[] if exposure_column is None else [(row, exposure_column) for row in rows],
    )
