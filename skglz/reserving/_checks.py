"""Warnings about triangles that can be fitted, but may not mean what their owner thinks."""

from __future__ import annotations

import numpy as np

from skglz._design._frame import Frame
from skglz._messages import first_few, warn
from skglz._typing import Array
from skglz.reserving._grid import GAP_AMOUNT, Grid, read_axis, zero_future


def check_triangle(frame: Frame, grid: Grid, i: Array, j: Array, y: Array) -> None:
    """Warn of unknown cells, of rows that end early, of uneven lags and of a future of zeros."""
    values = np.full(grid.future.shape, np.nan)
    values[i, j] = y
    cure = "If the empty cells are zeros, pass missing='zero' to to_cells."
    holes = (np.isnan(values) & ~grid.future).any(axis=1)
    if holes.any() and GAP_AMOUNT not in frame:
        warn(
            f"The origins {first_few(map(str, grid.origins[holes]))} have unknown increments, "
            f"which their latest and ultimate leave out; the reserve does not need them. {cure}"
        )
    if (short := (grid.future & (grid.diagonals <= grid.latest)).any(axis=1)).any():
        warn(
            f"The origins {first_few(map(str, grid.origins[short]))} end before the latest "
            f"diagonal, so their reserve includes cells that are already due. {cure}"
        )
    if len(steps := np.diff(grid.across)) and (steps > steps.min()).any():
        k = int(np.argmax(steps > steps.min()))
        warn(
            f"There is no cell between the lags {grid.lags[k]} and {grid.lags[k + 1]}, which are "
            "further apart than others. Nothing is reserved for a lag in between: if there is "
            "one, add its cells."
        )
    if not np.isnan(values[-1]).any():
        axes = read_axis(grid.origins, "origin")[0], read_axis(grid.lags, "lag")[0]
        if zero_future(*axes, values).any():
            warn(
                "Every cell after some diagonal is zero. If these are future cells, remove them "
                "from X and y: as observed zeros they leave no reserve."
            )
