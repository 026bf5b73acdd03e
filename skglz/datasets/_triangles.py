"""The two run-off triangles of Venter (2007), which come with the package as CSV files."""

from __future__ import annotations

from importlib import resources
from typing import Any

import pandas as pd

from skglz.reserving import to_cells


def _load_triangle(file_name: str, *, cumulative: bool, return_X_y: bool) -> Any:
    """Read one of the package's triangles, as a table of origins by lags or as its cells (X, y).

    ``cumulative`` says whether the file holds cumulative amounts or increments.
    """
    with (resources.files("skglz.datasets") / file_name).open() as file:
        cells = pd.read_csv(file)
    triangle = cells.pivot(index="origin", columns="lag", values="value")
    return to_cells(triangle, cumulative=cumulative) if return_X_y else triangle


def load_taylor_ashe(*, return_X_y: bool = False) -> Any:
    """Load the incremental triangle of Taylor and Ashe (1983), as in Table 4 of Venter (2007).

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
    return _load_triangle("taylor_ashe_incremental.csv", cumulative=False, return_X_y=return_X_y)


def load_venter_triangle(*, return_X_y: bool = False) -> Any:
    """Load the cumulative triangle in Table 2 of Venter (2007).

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
    return _load_triangle("venter_cumulative.csv", cumulative=True, return_X_y=return_X_y)
