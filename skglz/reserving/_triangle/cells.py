"""From a triangle to the X and y that an estimator takes, and back.

X has a row for each known cell, with its origin and its lag (development period), and y holds the
cells' increments. A *diagonal* is a calendar period. A *gap* is a run of an origin's cells of which
only the total is known, as beside a hole in a cumulative row; X records it in extra columns.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from skglz._data._frame import Frame
from skglz._data._values import as_column, to_numbers
from skglz._messages import check_choice, first_few, warn
from skglz._typing import Array, Table, Vector
from skglz.reserving._triangle.checks import dies_away, warn_of_amounts
from skglz.reserving._triangle.from_frame import Rectangle, exposure_by_origin, read_table
from skglz.reserving._triangle.gaps import GAP_END, has_unknown_start, record_gaps
from skglz.reserving._triangle.grid import Grid, locate_gaps, read_axis, read_cells, zero_future
from skglz.reserving._triangle.periods import comparable, locate
from skglz.reserving._triangle.shape import explain_misread_origins, warn_of_detached_lag

#: If the user does not say what the amounts are, they are taken as increments only if the long rows
#: end below this share of their peak, which cumulative amounts hardly do.
_END_SHARE_OF_PLAIN_INCREMENTS = 0.5
#: The allowance for rounding, in diagonals, in telling whether an origin had begun by the latest.
_DIAGONAL_ROUNDING = 1e-6


def _is_cumulative(cumulative: Any, values: Array) -> bool:
    """Check and return ``cumulative``. None means False, if the amounts clearly die away."""
    if isinstance(cumulative, bool | np.bool_):
        return bool(cumulative)
    if cumulative is None and dies_away(values, _END_SHARE_OF_PLAIN_INCREMENTS):
        return False
    raise ValueError(
        "Say what the amounts are: pass cumulative=True if each includes the earlier lags, and "
        "cumulative=False if not."
    )


def _increments(cumulative: Array) -> Array:
    """Take the differences along the rows of a cumulative triangle."""
    return np.diff(cumulative, axis=1, prepend=0.0)


def _grid_of(table: Rectangle) -> Grid:
    """Build the grid in which the table's filled cells are the known ones."""
    return Grid.of(table.origins, table.lags, *np.nonzero(~np.isnan(table.values)))


def _filled_future(table: Rectangle, cumulative: bool) -> tuple[Array, str]:
    """Mark future cells that hold a filler in place of NaN, and describe it for a warning.

    The filler may be 0, a placeholder such as -999, or the origin's latest cumulative amount.
    """
    origins = table.origins
    lags = table.lags
    future = zero_future(origins, lags, table.values)
    if not future.any():
        # A placeholder fills several rows, unlike the last origin's latest amount.
        corner = table.values[-1, -1]
        placeholders = zero_future(origins, lags, table.values - corner)
        if placeholders.any(axis=1).sum() > 1:
            return placeholders, f"hold {corner:,.10g}"
        if cumulative:
            future = zero_future(origins, lags, _increments(table.values))
    return future, "are zero or repeat the latest amount"


def clean(table: Rectangle, cumulative: bool) -> tuple[Grid, Rectangle]:
    """Empty a future that is filled in, warn of doubtful amounts, and return grid and table."""
    future, filler = _filled_future(table, cumulative)
    if future.any():
        warn(
            f"All {future.sum():,} cells after the latest diagonal {filler}, so they are taken "
            "to be future cells, not observed ones. Leave them empty (NaN)."
        )
    table = table._replace(values=np.where(future, np.nan, table.values))
    grid = _grid_of(table)
    warn_of_detached_lag(table.origins, table.lags, table.values)
    warn_of_amounts(grid, table.values, cumulative)
    return grid, table


def _unlisted_origins(grid: Grid, table: Rectangle, exposure: pd.Series) -> list[Any]:
    """List the origins with exposure but no row, from the first origin to the latest diagonal."""
    times = table.origins.times
    if len(times.values) < 2:
        return []
    exposed = list(exposure.index[to_numbers(exposure, "exposure") > 0])
    positions = locate(exposed, grid.origins, "origin")
    unlisted = []
    for label, position in zip(exposed, positions, strict=True):
        if position >= 0:
            continue
        time = comparable(label, times, "origin")
        if time is None:
            continue
        since_first = time - times.values[0]
        if times.span <= 0:
            # A date or a number is an origin only if it is a whole number of periods on.
            n_periods = since_first / table.origins.step
            if not np.isclose(n_periods, np.round(n_periods)):
                continue
        first_diagonal = since_first * grid.down[-1] / np.ptp(times.values)
        if 0 < first_diagonal <= grid.latest + _DIAGONAL_ROUNDING:
            unlisted.append(label)
    return unlisted


def _with_empty_origins(table: Rectangle, new_origins: list[Any], exposure: pd.Series) -> Rectangle:
    """Add an empty row to the table for each new origin, whose label comes from ``exposure``."""
    labels = list(table.origins.labels)
    if pd.Index(new_origins).inferred_type != table.origins.labels.inferred_type:
        # All labels must have one form. It is that of the exposure, which has every origin.
        positions = locate(list(exposure.index), table.origins.labels, "origin")
        exposure_labels = dict(zip(positions, exposure.index, strict=True))
        labels = [exposure_labels.get(position, label) for position, label in enumerate(labels)]
    origins, origin_index = read_axis(pd.Series(labels + new_origins), "origin")
    values = np.full((len(origins.labels), table.values.shape[1]), np.nan)
    values[origin_index[: len(labels)]] = table.values
    return table._replace(origins=origins, values=values)


def _handle_unlisted_origins(
    grid: Grid, table: Rectangle, exposure: pd.Series, blanks_are_zero: bool
) -> Rectangle:
    """Give a row to origins that only the exposure lists if blanks are zeros, and else warn."""
    unlisted = _unlisted_origins(grid, table, exposure)
    if not unlisted:
        return table
    if blanks_are_zero:
        return _with_empty_origins(table, unlisted, exposure)
    warn(
        f"The origins {first_few(map(str, unlisted))} have exposure but no cell, so they get "
        "no reserve. If nothing was paid in them, pass missing='zero'."
    )
    return table


def _blanks_as_zeros(table: Rectangle) -> tuple[Grid, Rectangle]:
    """Put 0 into every empty cell up to the latest diagonal, and return the grid and the table."""
    grid = _grid_of(table)
    explanation = explain_misread_origins(grid)
    if explanation:
        warn(f"missing='zero' fills in zeros up to the latest diagonal. {explanation}")
    latest = max(grid.latest, grid.down[-1])  # Every listed origin has begun.
    blank = np.isnan(table.values) & (grid.diagonals <= latest)
    return grid, table._replace(values=np.where(blank, 0.0, table.values))


def _read_exposure(exposure: Any, table: Rectangle) -> Array:
    """Find each origin's exposure in the table's column, a Series by origin, or values in order."""
    if table.exposure is not None:
        return table.exposure
    origins = table.origins.labels
    if isinstance(exposure, pd.Series):
        positions = locate(list(exposure.index), origins, "origin")
        values = to_numbers(exposure, "exposure")
        in_triangle = positions >= 0
        return exposure_by_origin(values[in_triangle], positions[in_triangle], origins)
    values = to_numbers(as_column(exposure, "exposure", n_rows=None), "exposure")
    if len(values) != len(origins):
        raise ValueError(f"exposure has {len(values)} values for {len(origins)} origins.")
    if not table.origins_in_order and np.ptp(values) > 0:
        warn(
            "The triangle's origins are not in order of time, but the values of exposure are taken "
            f"in that order: {values[0]:,.10g} for {origins[0]}, up to {values[-1]:,.10g} for "
            f"{origins[-1]}. To match them by label, pass a dict or a Series by origin."
        )
    return exposure_by_origin(values, np.arange(len(values)), origins)


def _warn_of_empty_origins(grid: Grid, increments: Array) -> None:
    """Warn of origins without any known increment, which get no row in X."""
    is_empty = np.isnan(increments).all(axis=1)
    if is_empty.any():
        warn(
            f"The origins {first_few(map(str, grid.origins[is_empty]))} have no known increment, "
            "so they are left out and get no reserve. If their empty cells are zeros, as in an "
            "export from the chainladder package, pass missing='zero'."
        )


def to_cells(
    triangle: Any,
    cumulative: bool | None = None,
    *,
    origin: Any = None,
    lag: Any = None,
    value: Any = None,
    exposure: Any = None,
    missing: str = "unknown",
) -> tuple[pd.DataFrame, pd.Series]:
    """Turn a triangle into X and y: one row for each known increment.

    Parameters
    ----------
    triangle : table, array or list of rows
        Wide, with origins down and lags or valuation dates across and NaN in the future; or long,
        with a row for each cell. Both forms of the chainladder package's ``to_frame`` are read.
    cumulative : bool
        Whether each amount includes the earlier lags. It may be left out only for amounts that are
        plainly incremental.
    origin, lag, value : column names, optional
        The columns of a long table, unless they have the usual names. ``lag`` may hold valuation
        dates. A wide table has its origins in ``origin``, its first column or its index.
    exposure : column name, mapping or array, optional
        Each origin's exposure, which becomes the column "exposure" of X. An array is in order of
        time. With ``missing="zero"``, an origin that only a mapping lists has paid nothing.
    missing : {"unknown", "zero"}, default="unknown"
        What an empty cell means up to the latest diagonal. The chainladder package exports a zero
        as an empty cell.

    Returns
    -------
    X : DataFrame
        The columns ``origin`` and ``lag``. If a cumulative row has a hole, ``gap_amount`` and
        ``gap_end`` record what was paid in the cells of unknown increment, and up to which lag.
        A cell beside several gaps has ``gap_amount_1``, ``gap_end_1`` and so on as well.
    y : Series
        The increments.

    Examples
    --------
    >>> from skglz.reserving import to_cells
    >>> X, y = to_cells([[100, 160, 180], [110, 180], [120]], cumulative=True)
    >>> y.tolist()
    [100.0, 60.0, 20.0, 110.0, 70.0, 120.0]
    """
    check_choice("missing", missing, ("unknown", "zero"))
    blanks_are_zero = missing == "zero"
    names_a_column = isinstance(exposure, Hashable) and not isinstance(exposure, tuple | range)
    exposure_column = exposure if names_a_column else None
    table = read_table(triangle, origin, lag, value, exposure_column, blanks_are_zero)
    cumulative = _is_cumulative(cumulative, table.values)
    grid, table = clean(table, cumulative)

    if isinstance(exposure, Mapping):
        exposure = pd.Series(exposure)
    if isinstance(exposure, pd.Series):
        table = _handle_unlisted_origins(grid, table, exposure, blanks_are_zero)
    if blanks_are_zero:
        grid, table = _blanks_as_zeros(table)

    increments = _increments(table.values) if cumulative else table.values
    _warn_of_empty_origins(grid, increments)
    origin_index, lag_index = np.nonzero(~np.isnan(increments))
    X = grid.cells(origin_index, lag_index)
    if exposure is not None:
        X["exposure"] = _read_exposure(exposure, table)[origin_index]
    if cumulative:
        gap_columns = record_gaps(table.values, origin_index, lag_index, grid.lags)
        X = pd.concat([X, pd.DataFrame(gap_columns, X.index)], axis=1)
    return X, pd.Series(increments[origin_index, lag_index], name="increment")


def to_triangle(X: Table, y: Vector, cumulative: bool = False) -> pd.DataFrame:
    """Lay out one value for each cell as a triangle: increments, predictions or residuals.

    Parameters
    ----------
    X : table
        The columns ``origin`` and ``lag``.
    y : array of shape (n_cells,)
    cumulative : bool, default=False
        Whether to add the values up along each origin.

    Returns
    -------
    DataFrame
        Origins down and lags across, in order of time, with NaN where there is no value.

    Examples
    --------
    >>> from skglz.reserving import to_cells, to_triangle
    >>> X, y = to_cells([[100, 60], [110]], cumulative=False)
    >>> to_triangle(X, y, cumulative=True).to_numpy().tolist()
    [[100.0, 160.0], [110.0, nan]]
    """
    frame = Frame(X)
    grid, origin_index, lag_index = read_cells(frame)
    values = np.full(grid.future.shape, np.nan)
    values[origin_index, lag_index] = to_numbers(as_column(y, "y", frame.n_rows, frame.index), "y")
    if cumulative and GAP_END in frame:
        # A gap's total counts at its last lag. Its earlier cells stay unknown.
        gaps = locate_gaps(frame, grid, lag_index)
        values[origin_index[gaps.row], gaps.last] = gaps.amount
        values = np.where(np.isnan(values), np.nan, np.nancumsum(values, axis=1))
        # If a gap may include payments from before the cell that records it, that cell's
        # cumulative amount is unknown.
        unknown_rows = gaps.row[has_unknown_start(gaps, origin_index, lag_index)]
        values[origin_index[unknown_rows], lag_index[unknown_rows]] = np.nan
    elif cumulative:
        values = values.cumsum(axis=1)
    return pd.DataFrame(values, index=grid.origins, columns=grid.lags)


def future_cells(X: Table) -> pd.DataFrame:
    """The cells that complete a triangle to its rectangle, to pass to ``predict``.

    Parameters
    ----------
    X : table
        The known cells, in the columns ``origin`` and ``lag``.

    Returns
    -------
    DataFrame
        The columns ``origin`` and ``lag``, and ``exposure`` if X has it.

    Examples
    --------
    >>> from skglz.reserving import future_cells, to_cells
    >>> future_cells(to_cells([[100, 60], [110]], cumulative=False)[0])
       origin  lag
    0       1    1
    """
    frame = Frame(X)
    grid, origin_of_row, _ = read_cells(frame)
    origin_index, lag_index = np.nonzero(grid.future)
    future = grid.cells(origin_index, lag_index)
    if "exposure" in frame:
        exposure = exposure_by_origin(frame.numbers("exposure"), origin_of_row, grid.origins)
        future["exposure"] = exposure[origin_index]
    return future
