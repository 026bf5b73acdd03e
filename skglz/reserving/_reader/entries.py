"""Which cells of a table hold the origin, the lag, the amount and the exposure of each entry."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from skglz._io.headings import column_named, find_name, says
from skglz._io.ledger import Ledger
from skglz._io.numerals import MARKS
from skglz._io.read_cells import Cell, Place, Sheet, address
from skglz._messages import first_few
from skglz._typing import Array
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
    BANDS,
    CALENDAR,
    LAG_WORD,
    NUMBER,
    ORIGIN_WORD,
    PREMIUM,
    PRIOR,
    form_of,
    holds,
    is_figure,
    label_of,
    ranks,
    rough_numbers,
    typical_step,
)
from skglz.reserving._triangle.from_frame import LAG, ORIGIN, VALUATION, refuse_rivals
from skglz.reserving._triangle.limits import check_levels
from skglz.reserving._triangle.relative_labels import periods_back


class Entries(NamedTuple):
    """The places in the sheet of what each entry consists of. There may be no exposures."""

    origins: list[Place]
    lags: list[Place]
    amounts: list[Place]
    exposures: list[Place]


def _sizes(table: Wide) -> Array:
    """Those of the amounts, by the decimal mark that reads the most."""
    block = table.cells[np.ix_(table.rows, table.columns)]
    return np.abs(max((rough_numbers(block, mark) for mark in MARKS), key=np.count_nonzero))


def _growth(amounts: Array) -> tuple[Array, Array]:
    """The logarithm of each amount's ratio to the one on its left, and its mean by column."""
    both = (amounts[:, 1:] > 0) & (amounts[:, :-1] > 0)
    steps = np.diff(np.log(np.where(amounts > 0, amounts, 1.0)), axis=1)
    return steps[both], (steps * both).sum(axis=0) / np.maximum(both.sum(axis=0), 1)


def _develops_across(amounts: Array) -> bool:
    """Whether the rows plainly level off or die away, and the columns do nothing like it.

    A book that grows or shrinks also has a trend, so a mere trend is no evidence.
    """
    (across, by_column), (down, by_row) = _growth(amounts), _growth(amounts.T)
    if not (len(across) and len(down)):
        return False
    slowing = by_column[0] == by_column.max() > 3 * by_column[-1]
    levels_off = slowing and (across >= 0).all() and by_row[0] < by_column[0] / 2
    reach = [np.ptp(np.append(0.0, x.cumsum())) for x in (by_column, by_row)]
    dies_away = by_column.sum() < -np.log(3) and reach[0] > 3 * reach[1]
    # Lags would move less and less down the columns, and origins do not.
    late = np.abs(by_row[len(by_row) // 2 :]).mean()
    restless = late > max(np.abs(by_row[0]) / 6, 0.03)
    return bool((levels_off or dies_away) and restless)


def _lag_like(labels: list[Cell]) -> int:
    """Above 0 for labels that only lags have, and below 0 for those that only origins have."""
    form = form_of(labels[0])
    if form == CALENDAR or periods_back(labels[0]) is not None:
        return -1
    # "AY+1" is a lag, though it has the word of an origin.
    if says(labels[0], ORIGIN_WORD) and "+" not in str(labels[0]):
        return -1
    if form == BANDS or says(labels[0], LAG_WORD) or typical_step(labels) in (3, 6, 12):
        return 1
    first = min((x for x in map(label_of, labels) if isinstance(x, int)), default=0)
    return -1 if form == NUMBER and first > 12 else 0


def _is_transposed(table: Wide) -> bool:
    """Whether the origins run across: by the labels, or else by the corner and the amounts."""
    down, across = table.labels, table.transposed().labels
    if _lag_like(down) != _lag_like(across):
        return _lag_like(down) > _lag_like(across)
    amounts = _sizes(table)
    if form_of(down[0]) == form_of(across[0]) == CALENDAR:
        # Amounts lie where the valuation is the later of the two.
        ages = np.subtract.outer(ranks(down), ranks(across))
        return bool(np.sign(ages)[amounts > 0].sum() > 0)
    row, column = table.corner
    corner = " ".join(x for x in table.cells[row : table.rows[0], column] if isinstance(x, str))
    origin, lag = (x.search(corner.replace("_", " ")) for x in (ORIGIN_WORD, LAG_WORD))
    # Of "Origin \ Lag" the first word names the rows. Of two cells the lower one does.
    stacked = any(says(x, ORIGIN_WORD) for x in table.cells[row + 1 : table.rows[0], column])
    said = bool(lag and not stacked and (not origin or lag.start() < origin.start()))
    if (origin and lag) or ((origin or lag) and said == _develops_across(amounts.T)):
        return said
    if not lag and _develops_across(amounts):
        return False
    raise ValueError(
        f"The labels beside and below {address(row, column)} do not show which are the origins. "
        "Pass transposed=False if the origins run down, or transposed=True if they run across."
    )


def _refuse_backwards(table: Wide) -> None:
    """Refuse dates over ever more amounts: they are valuations, and no origins."""
    if form_of(table.labels[0]) != CALENDAR:
        return
    filled = np.count_nonzero(_sizes(table), axis=1)
    if (np.diff(filled[ranks(table.labels).argsort()]) > 0).all():
        raise ValueError(
            f"The dates beside {address(*table.place(*table.corner))} look like valuations, but "
            "the labels below it are no dates. Write the origins as years or dates or, if they do "
            "run across, pass transposed=True."
        )


def _check_labels(table: Wide) -> None:
    check_levels(len(table.rows), "label")
    seen: dict[Cell, Place] = {}
    for row, label in zip(table.rows, map(label_of, table.labels), strict=True):
        place = table.place(row, table.corner[1])
        if seen.setdefault(label, place) != place:
            raise ValueError(
                f"{holds(table.sheet, place)}, as {address(*seen[label])} does. Correct the label "
                "or, if there are several tables, choose one with cells=, such as 'A1:K11'."
            )


def _keeps_prior(sheet: Sheet, place: Place, prior_years: str | None) -> bool:
    """Whether to keep a row such as "2019 & prior". If so, its label becomes that of its year."""
    if prior_years is None:
        raise ValueError(
            f"{holds(sheet, place)}, which stands for several origins at different lags. Pass "
            "prior_years='drop' to leave them out, with their reserve, or prior_years='keep' to "
            "read them as the one origin that is named."
        )
    if prior_years == "keep":
        text = str(sheet.cells[place])[:200]
        named = re.fullmatch(
            r"(?:≤|<=) *(.+)|(.*?\d) *(?:&|\+|and|or|und|et)? *[^\W\d][^\d]*", text
        )
        if not named or not form_of(named[1] or named[2]):
            raise ValueError(
                f"{holds(sheet, place)}, which names no origin of its own. Write one there, or "
                "pass prior_years='drop'."
            )
        sheet.cells[place] = named[1] or named[2]
    return prior_years == "keep"


def _exposure_line(sheet: Sheet, names: dict[int, Place], exposure: object) -> int | None:
    """Which of these lines holds the exposure, by the cells that name them."""
    if isinstance(exposure, str):
        headings = np.array([sheet.cells[place] for place in names.values()], dtype=object)
        if (k := column_named(headings, exposure)) is None:
            raise ValueError(f"exposure={exposure!r} must be one of {first_few(headings, 20)}.")
        return list(names)[k]
    found = [k for k, place in names.items() if says(sheet.cells[place], PREMIUM)]
    found = [k for k in found if not re.search(r"ratio|%", str(sheet.cells[names[k]]), re.I)]
    if exposure is None and len(found) > 1:
        raise ValueError(
            f"{holds(sheet, names[found[0]])}, and {holds(sheet, names[found[1]])}. Name the one "
            "to use with exposure=, or pass exposure=False."
        )
    return found[0] if found and exposure is None else None


def wide_entries(
    table: Wide, ledger: Ledger, transposed: bool | None, exposure: object, prior_years: str | None
) -> Entries:
    """The entries of a wide table, once every row and column beside them is accounted for."""
    _check_labels(table)
    _check_labels(table.transposed())
    use_wide(ledger, table)
    refuse_amounts_as_labels(ledger, table)
    if _is_transposed(table) if transposed is None else transposed:
        table = table.transposed()
        if transposed is None:
            _refuse_backwards(table)
    sheet, kept = table.sheet, []
    others = [row for row, adjoins in table.others() if adjoins]
    prior = [row for row in others if says(sheet.cells[table.heading(row)], PRIOR)]
    for row in prior:
        if _keeps_prior(sheet, table.place(row, table.corner[1]), prior_years):
            kept.append(row)
    for row in others:
        if row not in prior:
            check_adjoining(table._replace(rows=sorted(table.rows + prior)), row)
    table = table._replace(rows=sorted(table.rows + kept))

    across = table.transposed()
    beside = dict.fromkeys(range(across.corner[0]), False) | dict(across.others())
    names = {column: across.heading(column) for column in beside}
    premium = _exposure_line(sheet, names, exposure)
    for column, adjoins in beside.items():
        if adjoins and column != premium:
            check_adjoining(across, column)
    warn_of_words_beside(table)
    warn_of_rival_labels(table)
    warn_of_rival_labels(across)
    if premium is not None:
        ledger.use_places(table.place(row, premium) for row in [*table.rows, *others])
    pairs = [(row, column) for row in table.rows for column in table.columns]
    return Entries(
        [table.place(row, table.corner[1]) for row, _ in pairs],
        [table.place(table.corner[0], column) for _, column in pairs],
        [table.place(row, column) for row, column in pairs],
        [] if premium is None else [table.place(row, premium) for row, _ in pairs],
    )


def check_usual_columns(table: Long, origin: object, lag: object) -> None:
    """Refuse a long table in which several columns could be the origin, or the lag."""
    cells = table.sheet.cells
    for argument, given, pattern in (("origin", origin, ORIGIN), ("lag", lag, LAG)):
        named = [k for k, name in enumerate(cells[table.header]) if find_name([name], pattern)]
        if given is None and len(named) > 1:
            columns = {
                cells[table.header, k]: [label_of(x) for x in cells[table.rows, k]] for k in named
            }
            refuse_rivals(columns, argument)


def long_entries(
    table: Long, ledger: Ledger, value: object, exposure: object, prior_years: str | None
) -> Entries:
    """The entries of a table with a row for each."""
    sheet, headers = table.sheet, table.sheet.cells[table.header]
    rest = [k for k in range(len(headers)) if k not in (table.origin, table.lag)]
    names = {k: (table.header, k) for k in rest if headers[k] is not None}
    premium = _exposure_line(sheet, names, exposure)
    figures = [k for k in rest if any(map(is_figure, sheet.cells[table.rows, k]))]
    for k in figures:
        if k > max([table.origin, table.lag, *names]):
            row = next(row for row in table.rows if is_figure(sheet.cells[row, k]))
            raise ValueError(
                f"{holds(sheet, (row, k))}, in a column without a name. If a separator has split "
                "an amount, put it in quotation marks; otherwise choose the table with cells=."
            )
    times = f"{ORIGIN}|{LAG}|{VALUATION}"
    found = [
        k
        for k in figures
        if k in names and k != premium
        if not (says(headers[k], PREMIUM) or find_name([headers[k]], times))
    ]
    if not figures:
        raise ValueError("The table has origins and lags, but no amounts. Add a column of them.")
    amount = column_named(headers, value) if value is not None else next(iter(found), None)
    if amount is None or (value is None and len(found) > 1):
        listed = first_few(pd.Series(headers).dropna(), 20)
        raise ValueError(f"Name the column of amounts with value=; the table has {listed}.")

    use_long(ledger, table)

    def origin(row: int) -> Place:
        return sheet.merged.get((row, table.origin), (row, table.origin))

    prior = [origin(row) for row in table.rows if says(sheet.cells[origin(row)], PRIOR)]
    dropped = {at for at in dict.fromkeys(prior) if not _keeps_prior(sheet, at, prior_years)}
    rows = [row for row in table.rows if origin(row) not in dropped]
    return Entries(
        [origin(row) for row in rows],
        [(row, table.lag) for row in rows],
        [(row, amount) for row in rows],
        [] if premium is None else [(row, premium) for row in rows],
    )
