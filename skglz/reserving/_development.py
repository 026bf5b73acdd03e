"""The design of a regression of increments on the cumulative losses before them."""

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
from skglz.reserving._triangle.limits import check_values
from skglz.reserving._triangle.periods import locate


def _read(triangle: Any) -> Rectangle:
    """The triangle, or an error that says where the arguments that name columns belong."""
    try:
        return read_table(triangle)
    except ValueError as error:
        if not re.search(r"\b(origin|lag|value)=", str(error)):
            raise
        raise ValueError(
            f"{error} That is an argument of to_cells: call it first, and pass "
            "to_triangle(X, y, cumulative=True) to development_design."
        ) from None


def _effect(name: str, rule: Any, diagonal: Array) -> Array:
    if not isinstance(rule, Mapping):
        rule = dict.fromkeys(rule if np.iterable(rule) else [rule], 1.0)
    out = np.zeros(len(diagonal))
    for number, multiplier in rule.items():
        check_number(f"A diagonal of {name!r}", number, 0, diagonal.max(), whole=True)
        check_number(f"A multiplier of {name!r}", multiplier)
        out[diagonal == number] = multiplier
    return out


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
    grid, table = clean(_read(triangle), cumulative)
    totals = table.values if cumulative else table.values.cumsum(axis=1)
    paid = np.diff(totals, axis=1)
    i, j = np.nonzero(~np.isnan(paid))
    if not len(i):
        raise ValueError("No origin has two successive amounts, so there is nothing to regress.")
    if not (lags is None or np.iterable(lags)) or not isinstance(diagonals, Mapping | None):
        raise ValueError("lags must be a list of lags, and diagonals a dict of columns by name.")
    chosen = list(grid.lags[np.unique(j)] if lags is None else lags)
    where = locate(chosen, grid.lags[:-1], "lag")
    if (where < 0).any():
        raise ValueError(
            f"No increment follows the lags {first_few(np.array(chosen, object)[where < 0])}. "
            f"Choose among {grid.lags[0]} to {grid.lags[-2]}."
        )
    width = len(where) + len(diagonals or {})
    check_values(len(i), width, "The design", "Choose fewer columns with lags=.")
    columns = {f"lag{grid.lags[k]}": np.where(j == k, totals[i, j], 0.0) for k in where}
    for name, rule in (diagonals or {}).items():
        if name in columns:
            raise ValueError(f"The diagonal effect {name!r} has the name of a lag. Rename it.")
        columns[name] = _effect(name, rule, grid.diagonals[i, j])
    index = pd.MultiIndex.from_frame(grid.cells(i, j + 1))
    X = pd.DataFrame(columns, index=index, copy=False)
    return X, pd.Series(paid[i, j], index, name="increment")
