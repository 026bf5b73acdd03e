"""From a triangle to the rows that an estimator takes, and back."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from skglz._design._frame import Frame
from skglz._design._values import as_column, to_numbers
from skglz._messages import check_choice, first_few, warn
from skglz._typing import Array, Table, Vector
from skglz.reserving._grid import GAP_AMOUNT, GAP_END, Grid, positions, read_cells, zero_future
from skglz.reserving._labels import locate
from skglz.reserving._tables import Rectangle, by_origin, read_table


def _is_cumulative(cumulative: Any, values: Array) -> bool:
    """The user's answer; without one, only amounts that clearly die away are incremental."""
    if isinstance(cumulative, bool | np.bool_):
        return bool(cumulative)
    if cumulative is None:
        counts = (~np.isnan(values)).sum(axis=1)
        longest = [np.abs(row[~np.isnan(row)]) for row in values[counts >= 0.75 * counts.max()]]
        if sum(row[-1] for row in longest) < 0.5 * sum(row.max() for row in longest):
            return False
    raise ValueError(
        "Say what the amounts are: pass cumulative=True if each includes the earlier lags, and "
        "cumulative=False if not."
    )


def increments(values: Array) -> Array:
    """The differences along the rows of cumulative amounts."""
    return np.diff(values, axis=1, prepend=0.0)


def clean(table: Rectangle, cumulative: bool, missing: str) -> tuple[Grid, Array]:
    """The grid, and the amounts with NaN in a future of zeros and, if asked, 0 in a blank past."""
    origins, lags, values = table.origins, table.lags, table.values.copy()
    future = zero_future(origins, lags, values)
    if cumulative and not future.any():
        future = zero_future(origins, lags, increments(values))
    if future.any():
        warn(
            f"All {future.sum():,} cells after the latest diagonal are zero or repeat the latest "
            "amount, so they are taken to be future cells, not observed ones. Leave them empty "
            "(NaN)."
        )
        values[future] = np.nan
    grid = Grid.of(origins, lags, *np.nonzero(~np.isnan(values)))
    if missing == "zero":
        latest = max(grid.latest, grid.down[-1])  # every listed origin has begun
        values[np.isnan(values) & (grid.diagonals <= latest)] = 0.0
    return grid, values


def _gaps(values: Array, i: Array, j: Array) -> tuple[Array, Array]:
    """For each known cell, what was paid in the unknown cells next to it, and up to which lag."""
    amount, end = np.zeros(len(i)), j.copy()
    for origin in np.unique(i):
        row, cells = values[origin], np.flatnonzero(i == origin)
        if (first := j[cells[0]]) > 0:
            amount[cells[0]], end[cells[0]] = row[first - 1], first - 1
        stops = np.append(j[cells[1:]] - 1, np.flatnonzero(~np.isnan(row))[-1])
        gap = stops > j[cells]
        amount[cells[gap]] += row[stops[gap]] - row[j[cells[gap]]]
        end[cells[gap]] = stops[gap]
    return amount, end


def _exposure(exposure: Any, origins: pd.Index) -> Array:
    """Each origin's exposure, from a mapping or from values in order of time."""
    if isinstance(exposure, Mapping | pd.Series):
        series = pd.Series(exposure)
        where, values = (
            locate(list(series.index), origins, "origin"),
            to_numbers(series, "exposure"),
        )
        return by_origin(values[where >= 0], where[where >= 0], origins)
    values = to_numbers(as_column(exposure, "exposure", None), "exposure")
    if len(values) != len(origins):
        raise ValueError(f"exposure has {len(values)} values for {len(origins)} origins.")
    return by_origin(values, np.arange(len(values)), origins)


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
        Each origin's exposure, which becomes the column "exposure" of X.
    missing : {"unknown", "zero"}, default="unknown"
        What an empty cell means up to the latest diagonal. The chainladder package exports a zero
        as an empty cell.

    Returns
    -------
    X : DataFrame
        The columns ``origin`` and ``lag``. If a cumulative row has a hole, ``gap_amount`` and
        ``gap_end`` record what was paid in the cells of unknown increment, and up to which lag.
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
    named = isinstance(exposure, Hashable) and not isinstance(exposure, tuple | range)
    table = read_table(triangle, origin, lag, value, exposure if named else None, missing == "zero")
    cumulative = _is_cumulative(cumulative, table.values)
    grid, values = clean(table, cumulative, missing)
    paid = increments(values) if cumulative else values
    i, j = np.nonzero(~np.isnan(paid))
    if (absent := np.isnan(paid).all(axis=1)).any():
        warn(
            f"The origins {first_few(map(str, grid.origins[absent]))} have no known increment, so "
            "they are left out and get no reserve. If their empty cells are zeros, as in an export "
            "from the chainladder package, pass missing='zero'."
        )
    X = grid.cells(i, j)
    if exposure is not None:
        volume = _exposure(exposure, grid.origins) if table.exposure is None else table.exposure
        X["exposure"] = volume[i]
    if cumulative:
        amount, end = _gaps(values, i, j)
        if (end != j).any():
            X[GAP_AMOUNT], X[GAP_END] = amount, grid.lags[end]
    return X, pd.Series(paid[i, j], name="increment")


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
    grid, i, j = read_cells(frame)
    out = np.full(grid.future.shape, np.nan)
    out[i, j] = to_numbers(as_column(y, "y", frame.n_rows, frame.index), "y")
    if cumulative and GAP_END in frame:
        end = positions(frame.column(GAP_END), grid.lags, "lag")
        # A row's first cell may stand for the gaps on both its sides; its own total is then lost.
        lost = (end > j) & (j > 0) & (np.argmax(~np.isnan(out), axis=1)[i] == j)
        out[i[end != j], end[end != j]] = frame.numbers(GAP_AMOUNT)[end != j]
        out = np.where(np.isnan(out), np.nan, np.nancumsum(out, axis=1))
        out[i[lost], j[lost]] = np.nan
    elif cumulative:
        out = out.cumsum(axis=1)
    return pd.DataFrame(out, index=grid.origins, columns=grid.lags)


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
    grid, known, _ = read_cells(frame)
    i, j = np.nonzero(grid.future)
    out = grid.cells(i, j)
    if "exposure" in frame:
        out["exposure"] = by_origin(frame.numbers("exposure"), known, grid.origins)[i]
    return out
