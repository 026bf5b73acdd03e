"""Reading a table in memory, as actuaries keep a triangle, into a rectangle of amounts.

A *wide* table has the origins down and the lags (development periods) across. A *long* table has a
row for each cell. In either, valuation dates may stand in place of the lags. Start at `read_table`.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from skglz._data._frame import as_table
from skglz._data._values import to_numbers, unmasked, without_signalling_nans
from skglz._io.headings import find_name
from skglz._io.numerals import MARKS, read_number
from skglz._messages import first_few, is_number
from skglz._typing import Array
from skglz.reserving._triangle.grid import (
    PeriodAxis,
    distinct_labels,
    first_month,
    read_axis,
    refuse_repeats,
)
from skglz.reserving._triangle.limits import check_levels
from skglz.reserving._triangle.periods import as_calendar, read_times, try_times

#: A regular expression for the usual names of a column of origins, in lower case.
ORIGIN = r"origin( ?(year|period|date))?|(accident|underwriting) ?(year|quarter|month)|ay|uwy"
#: A regular expression for the usual names of a column of lags, in lower case.
LAG = r"lag|age|dev(elopment)?( ?(lag|period|year|quarter|month)s?)?"
#: A regular expression for the usual names of a column of valuation dates, in lower case.
VALUATION = r"e?valuation( ?date)?|calendar ?(year|period)"

#: Whether a column of text holds numbers is judged from this many of its first values.
_N_VALUES_TO_JUDGE = 20
#: A column of consecutive numbers looks like years if the first is at least this.
_MIN_PLAUSIBLE_YEAR = 1900
#: A column of consecutive numbers looks like years if the first is at most this.
_MAX_PLAUSIBLE_YEAR = 2200
#: It takes this many rows to tell consecutive years from amounts that happen to differ by 1.
_MIN_ROWS_OF_YEARS = 3
#: Rows look aligned to the right only if they start in at least this many different columns.
_MIN_STAGGERED_STARTS = 3
#: The relative tolerance within which the cells of an origin have the same exposure.
_EXPOSURE_TOLERANCE = 1e-9
#: A message lists at most this many of a table's columns.
_MAX_COLUMNS_SHOWN = 20


class Rectangle(NamedTuple):
    """A triangle as a full rectangle of origins by lags, both in order of time."""

    origins: PeriodAxis
    lags: PeriodAxis
    #: The amounts, with NaN where there is none.
    values: Array
    #: Each origin's exposure, if a column of the table was named for it.
    exposure: Array | None
    #: Whether the user's table listed its origins in order of time.
    origins_in_order: bool


class _LongColumns(NamedTuple):
    """A table's cells as parallel columns, with their labels not yet read."""

    origins: Any
    #: The lags, or else the valuation dates.
    lags: Any
    amounts: Array
    exposure: pd.Series | None


def _as_frame(table: Any) -> pd.DataFrame:
    """Convert any accepted form of triangle to a pandas table."""
    if isinstance(table, pd.Series) and table.index.nlevels == 2:
        return table.rename("value").rename_axis(["origin", "lag"]).reset_index()
    if isinstance(table, pd.DataFrame):
        return _flatten_labels(table)
    other_table = nw.from_native(as_table(table), pass_through=True)
    if isinstance(other_table, nw.DataFrame):
        check_levels(other_table.shape[1], "column")
        return pd.DataFrame(other_table.to_dict(as_series=False))
    return _frame_of_rows(table)


def _frame_of_rows(rows: Any) -> pd.DataFrame:
    """Make a table of an array or a list of rows. Short rows are padded with NaN."""
    is_list_of_rows = isinstance(rows, list | tuple) and all(np.ndim(row) == 1 for row in rows)
    is_matrix = isinstance(rows, np.ndarray) and rows.ndim == 2
    if not (is_list_of_rows or is_matrix):
        raise TypeError(
            "The triangle must be a table, a two-dimensional array or a list of rows; got a "
            f"{type(rows).__name__}. Read a file with read_triangle, and export a chainladder "
            "Triangle with its to_frame method."
        )
    width = max(map(len, rows), default=0)
    check_levels(len(rows), "origin")
    check_levels(width, "lag")
    padded_rows = [list(row) + [np.nan] * (width - len(row)) for row in unmasked(rows)]
    return pd.DataFrame(padded_rows)


def _flatten_labels(table: pd.DataFrame) -> pd.DataFrame:
    """Drop the extra header that a pivot leaves, and make columns of a long table's index."""
    check_levels(table.shape[1], "column")
    table = table.set_axis(without_signalling_nans(table.index)).set_axis(
        without_signalling_nans(table.columns), axis=1
    )
    if table.columns.nlevels == 2 and table.columns.get_level_values(0).nunique() == 1:
        table = table.droplevel(0, axis=1)
    index_names = [name for name in table.index.names if name not in table.columns]
    index_has_origins = find_name(index_names, ORIGIN)
    is_long = find_name([*index_names, *table.columns], f"{LAG}|{VALUATION}")
    if index_has_origins and is_long:
        table = table.reset_index(index_names)
    return table


def _is_unnamed(name: Any) -> bool:
    """Whether pandas made this column name up for an empty header."""
    return isinstance(name, str) and name.startswith("Unnamed:")


def _column(table: pd.DataFrame, name: Any, argument: str) -> pd.Series:
    """Return the one column of this name. ``argument`` is the keyword that an error blames."""
    if list(table.columns).count(name) != 1:
        raise ValueError(
            f"{argument}={name!r} must name one column; the table has "
            f"{first_few(table, _MAX_COLUMNS_SHOWN)}."
        )
    return without_signalling_nans(table[name])


def are_valuations(lags: pd.Series) -> bool:
    """Whether a column that stands for the lags holds dates or calendar periods."""
    _, labels = distinct_labels(lags, "lag")
    return as_calendar(labels) is not None


def ages_of(origins: PeriodAxis, origin_index: Array, column: Any) -> Any:
    """Read each cell's lag as a number. A valuation becomes the months since its origin began."""
    codes, labels = distinct_labels(column, "lag")
    valuations = as_calendar(labels)
    if valuations is None or "day" in (valuations.unit, origins.times.unit):
        return read_times(labels, "lag").values[codes]
    if origins.times.unit != "month":
        raise ValueError(
            f"The lags {first_few(labels, most=3)} are valuation dates, but the origins "
            f"{first_few(origins.labels, 3)} are no dates. Write them as years or dates, or name "
            "their column with origin=; if origins run across the table, transpose it."
        )
    # A valuation is at the end of its period or, for a date, of its month.
    month_after_valuation = valuations.values + max(valuations.span, 1)
    return month_after_valuation[codes] - first_month(origins)[origin_index]


# Wide tables


def _look_like_origins(values: list[Any]) -> bool:
    """Whether a column holds text or dates, or numbers that count up by one as no amounts do."""
    if not all(map(is_number, values)):
        return True
    return bool((np.diff(sorted(values)) == 1).all())


def _are_lag_headers(headers: list[Any]) -> bool:
    """Whether these headers can be read together, as lags or as valuation dates."""
    return bool(try_times(headers, "lag") or as_calendar(headers))


def _first_column_is_no_lag(table: pd.DataFrame) -> bool:
    """Whether a wide table's first header does not belong with the lags that follow it."""
    first, *others = table.columns
    if _is_unnamed(first) or not _are_lag_headers([first, *others]):
        return True
    if try_times([first], "lag") is not None:
        return False
    # Before "+1" and "+2", a header such as "Year" may name the origins or the first lag.
    values = list(table.iloc[:, 0].dropna())
    return _look_like_origins(values) and _are_lag_headers(others) and not _are_lag_headers([first])


def _holds_consecutive_years(column: pd.Series) -> bool:
    """Whether a column rises by 1 from a plausible year, as origins do and amounts do not."""
    if len(column) < _MIN_ROWS_OF_YEARS:
        return False
    first = column.iloc[0]
    if not (is_number(first) and _MIN_PLAUSIBLE_YEAR <= first <= _MAX_PLAUSIBLE_YEAR):
        return False
    return list(column) == list(first + np.arange(len(column)))


def _origin_column(table: pd.DataFrame) -> Any:
    """Name the column of a wide table that holds the origins; None if they are in its index."""
    first, *others = table.columns
    named = find_name(table.columns, ORIGIN)
    if named is not None:
        return named
    first_is_no_lag = _first_column_is_no_lag(table)
    # After read_csv the index only numbers the rows, and the origins are the first column.
    index_is_row_numbers = table.index.name is None and pd.api.types.is_integer_dtype(table.index)
    if not index_is_row_numbers or not others:
        return None
    if first_is_no_lag:
        return first
    if _holds_consecutive_years(table.iloc[:, 0]):
        raise ValueError(
            f"The first column holds consecutive years, but its header {first!r} is that of a lag. "
            f"Name it with origin={first!r}, or leave it out."
        )
    return None


def _read_wide(table: pd.DataFrame, origin: Any, exposure: Any) -> _LongColumns:
    """Unpivot a wide table. ``origin`` and ``exposure`` are names of its columns, or None."""
    if table.shape[1] == 1 and re.search(r"[;,\t|]", str(table.columns[0])):
        raise ValueError(
            f"The table has the single column {table.columns[0]!r}. Read the file with the right "
            "separator, such as read_csv(..., sep=';')."
        )
    exposure_by_row = None
    if exposure is not None:
        without_exposure = table.drop(columns=exposure)
        exposure_by_row = _column(table, exposure, "exposure")
        table = without_exposure

    if origin is None:
        origin = _origin_column(table)
    if origin is not None:
        origin_by_row = _column(table, origin, "origin")
        table = table.drop(columns=origin)
    elif table.index.nlevels > 1:
        raise ValueError(
            "The table's index has several levels. Select one triangle or, if it comes from a "
            "file, skip the lines above its header."
        )
    else:
        origin_by_row = pd.Series(table.index.to_flat_index(), table.index, table.index.dtype)

    n_rows, n_lags = table.shape
    if not n_lags:
        raise ValueError(
            f"The table has no amounts, only the column {origin!r}. If it comes from a file, "
            "check read_csv's sep= and header= options."
        )
    check_levels(int(origin_by_row.notna().sum()), "origin")
    # A column that is no lag is refused for its header, before its contents can be.
    if not as_calendar(list(table.columns)):
        read_times(list(table.columns), "lag")

    amounts = [to_numbers(column, f"Column {name!r}") for name, column in table.items()]
    row_of_cell = np.tile(np.arange(n_rows), n_lags)
    return _LongColumns(
        origin_by_row.iloc[row_of_cell],
        pd.Series(table.columns.repeat(n_rows)),
        np.concatenate(amounts),
        None if exposure_by_row is None else exposure_by_row.iloc[row_of_cell],
    )


# Long tables


def _holds_numerals(column: pd.Series) -> bool:
    """Whether most of a column's first values are numbers, even if they are written as text."""
    texts = [str(value) for value in np.ravel(column.dropna().head(_N_VALUES_TO_JUDGE))]
    numerals = [
        text for text in texts if any(read_number(text, mark) is not None for mark in MARKS)
    ]
    return 2 * len(numerals) > len(texts)


def refuse_rivals(columns: Mapping[Any, Sequence[Any]], argument: str) -> None:
    """Refuse several columns that are all named like the origin, or the lag, unless they agree.

    ``columns`` holds their values by name, and ``argument`` is "origin" or "lag". Columns agree if
    they group the rows in the same way.
    """
    if argument == "lag":
        # A column of valuations tells the same as one of lags, but groups the rows differently.
        columns = {
            name: values for name, values in columns.items() if not as_calendar(list(values[:1]))
        }

    def grouping(name: Any) -> Array:
        """Number a column's values by first appearance, so that like groupings are equal arrays."""
        codes, _ = pd.factorize(np.array(columns[name], object))
        return codes

    names = list(columns)
    for name in names[1:]:
        if not np.array_equal(grouping(names[0]), grouping(name)):
            raise ValueError(
                f"The columns {first_few([names[0], name])} both look like the {argument}, and "
                f"they differ. Name the one to use with {argument}=."
            )


def _usual_column(table: pd.DataFrame, pattern: str, argument: str) -> Any:
    """Name the column that the pattern matches, or return None. Several must agree."""
    names = [name for name in table.columns if find_name([name], pattern)]
    if len(names) > 1:
        refuse_rivals({name: list(_column(table, name, argument)) for name in names}, argument)
    return names[0] if names else None


def _amount_column(table: pd.DataFrame, taken: list[Any]) -> Any:
    """Name a long table's one column of amounts, among those that are not ``taken`` already."""
    remaining = [name for name in table if name not in taken and not find_name([name], VALUATION)]
    if not remaining:
        raise ValueError(
            f"The table has no column of amounts, only {first_few(table, _MAX_COLUMNS_SHOWN)}. "
            "Add one."
        )
    numeric = [name for name in remaining if pd.api.types.is_numeric_dtype(table[name])]
    candidates = numeric or remaining
    # Amounts that were read as text must not give way to another column of numbers.
    textual = [name for name in remaining if name not in numeric and _holds_numerals(table[name])]
    if len(candidates) != 1 or (numeric and textual):
        raise ValueError(
            "Name the column of amounts with value=; the table has "
            f"{first_few(table, _MAX_COLUMNS_SHOWN)}."
        )
    return candidates[0]


def _read_long(
    table: pd.DataFrame, origin: Any, lag: Any, value: Any, exposure: Any
) -> _LongColumns:
    """Pick the columns of a long table by name. An origin or a value of None is looked for."""
    if origin is None:
        origin = _usual_column(table, ORIGIN, "origin")
    origins = _column(table, origin, "origin")
    lags = _column(table, lag, "lag")
    if value is None:
        value = _amount_column(table, [origin, lag, exposure])
    amounts = to_numbers(_column(table, value, "value"), f"Column {value!r}")
    exposures = None if exposure is None else _column(table, exposure, "exposure")
    return _LongColumns(origins, lags, amounts, exposures)


# From the cells to the rectangle


def exposure_by_origin(exposure: Array, origin_index: Array, origins: pd.Index) -> Array:
    """Reduce the cells' exposures to one for each origin. They must agree, where not NaN."""
    by_origin = np.full(len(origins), np.nan)
    given = ~np.isnan(exposure)
    by_origin[origin_index[given]] = exposure[given]
    is_invalid = ~np.isfinite(by_origin) | (by_origin < 0)
    agrees = np.isclose(exposure, by_origin[origin_index], rtol=_EXPOSURE_TOLERANCE, atol=0)
    is_invalid[origin_index[given & ~agrees]] = True
    if is_invalid.any():
        raise ValueError(
            "The exposure must be one number for each origin, not negative and the same in all its "
            f"cells; it is not for {first_few(map(str, origins[is_invalid]))}. For a weight that "
            "varies by cell, pass sample_weight to fit."
        )
    return by_origin


def _refuse_right_aligned(lags: PeriodAxis, values: Array) -> None:
    """Refuse a triangle whose rows start later and later, and all end in the last column.

    Its columns are then valuations, whose headers were mistaken for lags.
    """
    is_paid = np.nan_to_num(values) != 0
    has_payments = is_paid.any(axis=1)
    starts = is_paid.argmax(axis=1)[has_payments]
    if len(set(starts)) < _MIN_STAGGERED_STARTS or np.isnan(values[has_payments, -1]).any():
        return
    starts_move_right = (np.diff(starts) >= 0).all()
    last_starts_in_second_half = 2 * starts[-1] >= values.shape[1]
    if starts_move_right and last_starts_in_second_half:
        raise ValueError(
            f"The amounts are aligned to the right, so the lags {first_few(lags.labels, 3)} look "
            "like valuation dates, but they cannot be read as such. Write them as years, dates or "
            "text such as 'Dec 2020', or move each row to the left."
        )


def _to_rectangle(columns: _LongColumns, keep_blank_lags: bool) -> Rectangle:
    """Read the labels of the cells, and lay their amounts out by origin and lag."""
    # A line with neither an origin nor an amount is blank. An origin with no amounts keeps its row.
    is_filled_line = columns.origins.notna().to_numpy() | ~np.isnan(columns.amounts)
    origins, origin_of_line = read_axis(columns.origins[is_filled_line], "origin")
    amounts = columns.amounts[is_filled_line]
    lag_labels = columns.lags[is_filled_line]

    is_cell = ~np.isnan(amounts)
    if keep_blank_lags and not are_valuations(lag_labels[is_cell]):
        is_cell = lag_labels.notna().to_numpy() | is_cell
    origin_index = origin_of_line[is_cell]
    amounts = amounts[is_cell]
    lag_labels = lag_labels[is_cell]

    ages = ages_of(origins, origin_index, lag_labels)
    by_valuation = are_valuations(lag_labels)
    if by_valuation:
        # A zero that is valued before its origin began is mere padding.
        is_real = (ages > 0) | (amounts != 0)
        origin_index = origin_index[is_real]
        amounts = amounts[is_real]
        ages = ages[is_real]
        if not len(ages) or ages.min() <= 0:
            raise ValueError("Some amounts are valued before their origin began. Check the labels.")

    lags, lag_index = read_axis(ages, "lag")
    refuse_repeats(origins.labels, lags.labels, origin_index, lag_index)
    values = np.full((len(origins.labels), len(lags.labels)), np.nan)
    values[origin_index, lag_index] = amounts
    if not by_valuation:
        _refuse_right_aligned(lags, values)

    exposure = None
    if columns.exposure is not None:
        exposure_of_line = to_numbers(columns.exposure, "The exposure")[is_filled_line]
        exposure = exposure_by_origin(exposure_of_line, origin_of_line, origins.labels)
    origins_in_order = bool((np.diff(pd.unique(origin_of_line)) > 0).all())
    return Rectangle(origins, lags, values, exposure, origins_in_order)


def read_table(
    triangle: Any,
    origin: Any = None,
    lag: Any = None,
    value: Any = None,
    exposure: Any = None,
    keep_blank_lags: bool = False,
) -> Rectangle:
    """Read a wide or a long table as a rectangle.

    ``origin``, ``lag``, ``value`` and ``exposure`` name its columns. The table is long if it has a
    column of lags or valuations, or if ``value`` is given. A lag without any amount is left out,
    unless ``keep_blank_lags`` is true.
    """
    table = _as_frame(triangle)
    is_blank_column = [_is_unnamed(name) and column.isna().all() for name, column in table.items()]
    table = table.loc[:, ~np.array(is_blank_column, dtype=bool)]
    if not table.size:
        raise ValueError("The triangle is empty.")

    if lag is None:
        lag = _usual_column(table, LAG, "lag") or find_name(table, VALUATION)
    if lag is None and value is None:
        columns = _read_wide(table, origin, exposure)
    else:
        columns = _read_long(table, origin, lag, value, exposure)
    if np.isinf(columns.amounts).any() or np.isnan(columns.amounts).all():
        raise ValueError("The triangle needs finite amounts, with NaN where a cell has none.")
    return _to_rectangle(columns, keep_blank_lags)
