"""The two run-off triangles of Venter's paper."""

from __future__ import annotations

from importlib import resources
from typing import Any

import pandas as pd

from skglz.reserving import to_cells


def _load(name: str, cumulative: bool, return_X_y: bool) -> Any:
    with (resources.files("skglz.datasets") / name).open() as file:
        wide = pd.read_csv(file).pivot(index="origin", columns="lag", values="value")
    return to_cells(wide, cumulative=cumulative) if return_X_y else wide


def load_taylor_ashe(*, return_X_y: bool = False) -> Any:
    """The incremental triangle of Taylor and Ashe (1983), as in Table 4 of Venter (2007).

    Parameters
    ----------
    return_X_y : bool, default=False
        Return the 55 cells, as `skglz.reserving.to_cells` does.

    Returns
    -------
    DataFrame, or (X, y)
        10 origins by 10 lags, both counted from 0, with NaN in the future.

    Examples
    --------
    >>> from skglz.datasets import load_taylor_ashe
    >>> load_taylor_ashe().loc[8, :2].tolist()
    [376686.0, 986608.0, nan]
    """
    return _load("taylor_ashe_incremental.csv", False, return_X_y)


def load_venter_triangle(*, return_X_y: bool = False) -> Any:
    """The cumulative triangle in Table 2 of Venter (2007).

    Parameters
    ----------
    return_X_y : bool, default=False
        Return the 90 cells and their increments, as `skglz.reserving.to_cells` does.

    Returns
    -------
    DataFrame, or (X, y)
        13 origins by 12 lags, both counted from 0, with NaN in the future.

    Examples
    --------
    >>> from skglz.datasets import load_venter_triangle
    >>> load_venter_triangle().loc[11, :2].tolist()
    [18433.0, 47564.0, nan]
    """
    return _load("venter_cumulative.csv", True, return_X_y)
