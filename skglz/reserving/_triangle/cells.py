"""From a triangle to the rows that an estimator takes, and back."""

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
from skglz.reserving._triangle.from_frame import Rectangle, by_origin, read_table
from skglz.reserving._triangle.gaps import GAP_END, merged, record_gaps
from skglz.reserving._triangle.grid import Grid, locate_gaps, read_axis, read_cells, zero_future
from skglz.reserving._triangle.periods import comparable, locate
from skglz.reserving._triangle.shape import misread_origins, warn_of_detached_lag


def _is_cumulative(cumulative: Any, values: Array) -> bool:
    """The user's answer; without one, only amounts that clearly die away are incremental."""
    if isinstance(cumulative, bool | np.bool_):
        return bool(cumulative)
    if cumulative is None and dies_away(values, 0.5):
        return False
    raise ValueError(
        "Say what the amounts are: pass cumulative=True if each includes the earlier lags, and "
        "cumulative=False if not."
    )


def _increments(values: Array) -> Array:
    """The differences along the rows of cumulative amounts."""
    return np.diff(values, axis=1, prepend=0.0)


def _grid(table: Rectangle) -> Grid:
    return Grid.of(table.origins, table.lags, *np.nonzero(~np.isnan(table.values)))


def _filled_future(table: Rectangle, cumulative: bool) -> tuple[Array, str]:
    """The future cells that hold a filler in place of NaN, and what to say of them."""
    origins = table.origins
    lags = table.lags
    future = zero_future(origins, lags, table.values)
    corner = table.values[-1, -1]
    if not future.any():
        # A placeholder such as -999 fills several rows, unlike the last origin's latest amount.
        placeholders = zero_future(origins, lags, table.values - corner)
        if placeholders.any(axis=1).sum() > 1:
            return placeholders, f"hold {corner:,.10g}"
    if cumulative and not future.any():
        future = zero_future(origins, lags, _increments(table.values))
    return future, "are zero or repeat the latest amount"


def clean(table: Rectangle, cumulative: bool) -> tuple[Grid, Rectangle]:
    """The grid, and the table with NaN in a filled future; a warning if it looks mistaken."""
    future, filling = _filled_future(table, cumulative)
    if future.any():
        warn(
            f"All {future.sum():,} cells after the latest diagonal {filling}, so they are taken "
            "to be future cells, not observed ones. Leave them empty (NaN)."
        )
    table = table._replace(values=np.where(future, np.nan, table.values))
    grid = _grid(table)
    warn_of_detached_lag(table.origins, table.lags, table.values)
    warn_of_amounts(grid, table.values, cumulative)
    return grid, table


def _unlisted_origins(grid: Grid, table: Rectangle, exposure: pd.Series) -> list[Any]:
    """The origins that have exposure and had begun by the latest diagonal, but have no row."""
    own, step, out = table.origins.times, table.origins.step, []
    if len(own.values) < 2:
        return []
    exposed = list(exposure.index[to_numbers(exposure, "exposure") > 0])
    for label, where in zip(exposed, locate(exposed, grid.origins, "origin"), strict=True):
        if where < 0 and (time := comparable(label, own, "origin")) is not None:
            elapsed = time - own.values[0]
            in_step = own.span > 0 or np.isclose(elapsed / step, np.round(elapsed / step))
            if in_step and 0 < elapsed * grid.down[-1] / np.ptp(own.values) <= grid.latest + 1e-6:
                out.append(label)
    return out


def _with_origins(table: Rectangle, more: list[Any], exposure: pd.Series) -> Rectangle:
    """The table with an empty row for each of these origins of the exposure."""
    labels = list(table.origins.labels)
    if pd.Index(more).inferred_type != table.origins.labels.inferred_type:
        # One form for all: that of the exposure, which has every origin.
        where = locate(list(exposure.index), table.origins.labels, "origin")
        written = dict(zip(where, exposure.index, strict=True))
        labels = [written.get(k, label) for k, label in enumerate(labels)]
    origins, i = read_axis(pd.Series(labels + more), "origin")
    values = np.full((len(origins.labels), table.values.shape[1]), np.nan)
    values[i[: len(labels)]] = table.values
    return table._replace(origins=origins, values=values)


def _blanks_as_zeros(table: Rectangle) -> tuple[Grid, Rectangle]:
    """The grid, and the table with 0 in every empty cell up to the latest diagonal."""
    grid = _grid(table)
    if doubt := misread_origins(grid):
        warn(f"missing='zero' fills in zeros up to the latest diagonal. {doubt}")
    latest = max(grid.latest, grid.down[-1])  # every listed origin has begun
    blank = np.isnan(table.values) & (grid.diagonals <= latest)
    return grid, table._replace(values=np.where(blank, 0.0, table.values))


def _exposure(exposure: Any, table: Rectangle) -> Array:
    """Each origin's exposure, from a series by origin or from values in order of time."""
    origins = table.origins.labels
    if isinstance(exposure, pd.Series):
        where = locate(list(exposure.index), origins, "origin")
        values = to_numbers(exposure, "exposure")
        return by_origin(values[where >= 0], where[where >= 0], origins)
    values = to_numbers(as_column(exposure, "exposure", None), "exposure")
    if len(values) != len(origins):
        raise ValueError(f"exposure has {len(values)} values for {len(origins)} origins.")
    if not table.in_order and np.ptp(values) > 0:
        warn(
            "The triangle's origins are not in order of time, but the values of exposure are taken "
            f"in that order: {values[0]:,.10g} for {origins[0]}, up to {values[-1]:,.10g} for "
            f"{origins[-1]}. To match them by label, pass a dict or a Series by origin."
        )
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
    named = isinstance(exposure, Hashable) and not isinstance(exposure, tuple | range)
    table = read_table(triangle, origin, lag, value, exposure if named else None, missing == "zero")
    cumulative = _is_cumulative(cumulative, table.values)
    grid, table = clean(table, cumulative)
    exposure = pd.Series(exposure) if isinstance(exposure, Mapping) else exposure
    if isinstance(exposure, pd.Series) and (more := _unlisted_origins(grid, table, exposure)):
        if missing == "zero":
            table = _with_origins(table, more, exposure)
        else:
            warn(
                f"The origins {first_few(map(str, more))} have exposure but no cell, so they get "
                "no reserve. If nothing was paid in them, pass missing='zero'."
            )
    if missing == "zero":
        grid, table = _blanks_as_zeros(table)
    values = table.values
    paid = _increments(values) if cumulative else values
    i, j = np.nonzero(~np.isnan(paid))
    if (absent := np.isnan(paid).all(axis=1)).any():
        warn(
            f"The origins {first_few(map(str, grid.origins[absent]))} have no known increment, so "
            "they are left out and get no reserve. If their empty cells are zeros, as in an export "
            "from the chainladder package, pass missing='zero'."
        )
    X = grid.cells(i, j)
    if exposure is not None:
        volume = _exposure(exposure, table) if table.exposure is None else table.exposure
        X["exposure"] = volume[i]
    if cumulative:
        X = pd.concat([X, pd.DataFrame(record_gaps(values, i, j, grid.lags), X.index)], axis=1)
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
        gaps = locate_gaps(frame, grid, j)
        lost = gaps.row[merged(gaps, i, j)]
        out[i[gaps.row], gaps.last] = gaps.amount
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
