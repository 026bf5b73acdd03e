"""The design matrix for regressing each increment on the cumulative loss before it.

With C[i, j] the cumulative loss of origin i at the lag (development period) j, the regression is

    E(C[i, j + 1] - C[i, j]) = constant + (f[j] - 1) C[i, j] + the effects of chosen diagonals,

where f[j] is a development factor (Venter 2007, "Generalized Linear Models Beyond the Exponential
Family with Loss Reserve Applications").
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from skglz._messages import check_flag, check_number, first_few
from skglz._typing import Array
from skglz.reserving._triangle.cells import clean
from skglz.reserving._triangle.from_frame import Rectangle, read_table
from skglz.reserving._triangle.grid import Grid
from skglz.reserving._triangle.limits import check_values
from skglz.reserving._triangle.periods import locate


def _read_triangle(triangle: Any) -> Rectangle:
    """Read the user's triangle.

    An error may advise naming a column with origin=, lag= or value=. `development_design` has no
    such arguments, so the error is extended to say where they belong.
    """
    try:
        return read_table(triangle)
    except ValueError as error:
        if not re.search(r"\b(origin|lag|value)=", str(error)):
            raise
        raise ValueError(
            f"{error} That is an argument of to_cells: call it first, and pass "
            "to_triangle(X, y, cumulative=True) to development_design."
        ) from None


def _locate_lags(lags: list[Any], grid: Grid) -> Array:
    """Find the positions of the chosen lags. The last lag is refused, since nothing follows it."""
    positions = locate(lags, grid.lags[:-1], "lag")
    if (positions < 0).any():
        unknown = np.array(lags, object)[positions < 0]
        raise ValueError(
            f"No increment follows the lags {first_few(unknown)}. "
            f"Choose among {grid.lags[0]} to {grid.lags[-2]}."
        )
    return positions


def _diagonal_column(name: str, effect: Any, diagonal_of_row: Array) -> Array:
    """Build the design's column for one diagonal effect.

    ``effect`` is a dict of diagonal to the column's value there, or else a diagonal or a list of
    diagonals on which the value is 1. The column is 0 elsewhere.
    """
    if not isinstance(effect, Mapping):
        listed = effect if np.iterable(effect) else [effect]
        effect = dict.fromkeys(listed, 1.0)
    column = np.zeros(len(diagonal_of_row))
    for diagonal, multiplier in effect.items():
        check_number(f"A diagonal of {name!r}", diagonal, 0, diagonal_of_row.max(), whole=True)
        check_number(f"A multiplier of {name!r}", multiplier)
        column[diagonal_of_row == diagonal] = multiplier
    return column


def development_design(
    triangle: Any,
    cumulative: bool = True,
    *,
    lags: Iterable[Any] | None = None,
    diagonals: Mapping[str, Any] | None = None,
) -> tuple[pd.DataFrame, pd.Series]:
    """X and y for regressing each increment on the cumulative loss at the lag before it.

    Fit them with ``GLZRegressor(link="identity")``: the coefficient of a lag is its development
    factor less 1, and the intercept is a constant payment in every cell.

    Parameters
    ----------
    triangle : table, array or list of rows
        As for `to_cells`.
    cumulative : bool, default=True
        Whether each amount includes the earlier lags.
    lags : list, optional
        The lags whose cumulative loss gets a column, such as "lag0". By default all but the last.
    diagonals : dict, optional
        Further columns by name. Each is a diagonal, a list of them, or a dict of diagonal to
        value. A row is on the diagonal of its earlier, cumulative cell; they count from 0.

    Returns
    -------
    X : DataFrame
    y : Series
        The increments after the first lag. Both are indexed by origin and lag.

    Examples
    --------
    >>> from skglz import GLZRegressor
    >>> from skglz.datasets import load_venter_triangle
    >>> from skglz.reserving import development_design
    >>> effects = {"low": 3, "high": {4: 1, 7: 1, 9: 1, 10: -1}}
    >>> X, y = development_design(load_venter_triangle(), lags=range(5), diagonals=effects)
    >>> GLZRegressor("normal").fit(X, y).coef_[:3].round(3)
    array([1.601, 0.499, 0.211])
    """
    check_flag("cumulative", cumulative)
    grid, table = clean(_read_triangle(triangle), cumulative)
    totals = table.values if cumulative else table.values.cumsum(axis=1)
    increments = np.diff(totals, axis=1)
    # Each row of the design is a cell whose next increment is known.
    origin_index, lag_index = np.nonzero(~np.isnan(increments))
    n_rows = len(origin_index)
    if not n_rows:
        raise ValueError("No origin has two successive amounts, so there is nothing to regress.")

    lags_are_valid = lags is None or np.iterable(lags)
    if not lags_are_valid or not isinstance(diagonals, Mapping | None):
        raise ValueError("lags must be a list of lags, and diagonals a dict of columns by name.")
    if lags is None:
        lags = grid.lags[np.unique(lag_index)]
    chosen_lags = _locate_lags(list(lags), grid)
    effects = diagonals or {}
    n_columns = len(chosen_lags) + len(effects)
    check_values(n_rows, n_columns, "The design", "Choose fewer columns with lags=.")

    loss_before = totals[origin_index, lag_index]
    columns = {
        f"lag{grid.lags[lag]}": np.where(lag_index == lag, loss_before, 0.0) for lag in chosen_lags
    }
    for name, effect in effects.items():
        if name in columns:
            raise ValueError(f"The diagonal effect {name!r} has the name of a lag. Rename it.")
        columns[name] = _diagonal_column(name, effect, grid.diagonals[origin_index, lag_index])

    index = pd.MultiIndex.from_frame(grid.cells(origin_index, lag_index + 1))
    X = pd.DataFrame(columns, index=index, copy=False)
    y = pd.Series(increments[origin_index, lag_index], index, name="increment")
    return X, y
