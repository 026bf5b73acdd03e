"""Warnings about triangles that can be fitted, but may not mean what their owner thinks."""

from __future__ import annotations

import numpy as np
import pandas as pd

from skglz._data._frame import Frame
from skglz._messages import first_few, warn
from skglz._typing import Array
from skglz.reserving._triangle.gaps import GAP_AMOUNT
from skglz.reserving._triangle.grid import Grid, read_axis, zero_future
from skglz.reserving._triangle.shape import (
    BLANK_ZEROS_CURE,
    warn_of_distant_origin,
    warn_of_short_rows,
    warn_of_uneven_lags,
)

#: A y is judged from this many pairs of neighbouring cells on, as a 5 x 5 triangle has.
_MIN_PAIRS_TO_JUDGE = 10
#: A cumulative amount falls now and then, by a recovery.
_MIN_SHARE_NOT_FALLING = 0.9
#: A ratio of neighbouring amounts below this is a fall, and not a small correction.
_MIN_LEVEL_RATIO = 0.995
#: A ratio above this is growth that steady payments, such as indexed annuities, do not show.
_MAX_LEVEL_RATIO = 1.1


def _look_cumulative(values: Array) -> bool:
    """Whether the amounts hardly ever fall and then level off, or stay level from early on."""
    before, after = values[:, :-1], values[:, 1:]
    pairs = (before > 0) & ~np.isnan(after)
    late = pairs & (np.arange(pairs.shape[1]) >= pairs.shape[1] // 2)
    if pairs.sum() < 3 or not late.any() or np.nanmin(values) == np.nanmax(values):
        return False
    rising = (after >= _MIN_LEVEL_RATIO * before)[pairs].mean() >= _MIN_SHARE_NOT_FALLING
    levelling = np.median(after[late] / before[late]) < 1.25
    level = (np.abs(after - before) <= 0.05 * before)[late].mean() >= 0.8 and late.sum() >= 6
    return bool((rising and levelling) or level)


def dies_away(values: Array, share: float) -> bool:
    """Whether the longest rows end below this share of their largest amounts."""
    counts = (~np.isnan(values)).sum(axis=1)
    longest = [np.abs(row[~np.isnan(row)]) for row in values[counts >= 0.75 * counts.max()]]
    return bool(sum(row[-1] for row in longest) < share * sum(row.max() for row in longest))


def _slips(values: Array) -> Array:
    """The cumulative amounts that seem to be in another unit than the one before them."""
    before = pd.DataFrame(values).ffill(axis=1).shift(axis=1).to_numpy()
    sizes = np.sort(np.nan_to_num(np.abs(values)).max(axis=1))
    falls = (before > 0.2 * np.median(sizes)) & (np.abs(values) < before / 100)
    others = sizes[-2] if len(sizes) > 2 else np.inf
    return falls | ((before > 0) & (values > 100 * np.maximum(before, others)))


def warn_of_amounts(grid: Grid, values: Array, cumulative: bool) -> None:
    """Warn of amounts that do not look like what they are said to be."""
    if not cumulative:
        if _look_cumulative(values):
            warn(
                "The amounts look cumulative: along the rows they level off and do not die away. "
                "With cumulative=False each is counted as a new payment, and the reserve is far "
                "too large. If each includes the earlier lags, pass cumulative=True."
            )
        return
    falling = (values[:, 1:] < values[:, :-1]).any(axis=1).sum()
    if falling > 1 and dies_away(values, 0.3):
        warn(
            "The amounts look like increments: along the rows they die away. With cumulative=True "
            "each fall is counted as a recovery, and the reserve is far too small. If they do not "
            "include the earlier lags, pass cumulative=False."
        )
    elif (slips := _slips(values)).any():
        cells = [f"{grid.origins[i]} at lag {grid.lags[j]}" for i, j in np.argwhere(slips)]
        warn(
            f"The cumulative amount falls or rises more than a hundredfold in {first_few(cells, 3)}"
            ". That looks like a slip of the unit or the decimal mark, or a 0 for an unknown "
            "amount. Correct it, or leave the cell empty (NaN)."
        )


def _warn_of_cumulative_y(values: Array) -> None:
    """Warn of a y that rises along nearly every row, and then levels off.

    The test is stricter than that of `to_cells`, since y is seldom cumulative, and the early lags
    of a back-test often rise.
    """
    before = values[:, :-1]
    after = values[:, 1:]
    pairs = (before > 0) & ~np.isnan(after)
    if pairs.sum() < _MIN_PAIRS_TO_JUDGE or not _look_cumulative(values):
        return
    ratios = after[pairs] / before[pairs]
    seldom_falls = (ratios >= _MIN_LEVEL_RATIO).mean() > _MIN_SHARE_NOT_FALLING
    grows = (ratios > _MAX_LEVEL_RATIO).any()
    if seldom_falls and grows:
        warn(
            "y looks cumulative: along each origin it rises and levels off. It is taken as "
            "increments, so the reserve is far too large. If each amount includes the earlier "
            "lags, make X and y with skglz.reserving.to_cells(..., cumulative=True)."
        )


def _warn_of_zero_future(grid: Grid, values: Array) -> None:
    if np.isnan(values[-1]).any():
        return
    origins, _ = read_axis(grid.origins, "origin")
    lags, _ = read_axis(grid.lags, "lag")
    if zero_future(origins, lags, values).any():
        warn(
            "Every cell after some diagonal is zero. If these are future cells, remove them "
            "from X and y: as observed zeros they leave no reserve."
        )


def check_triangle(frame: Frame, grid: Grid, i: Array, j: Array, y: Array) -> None:
    """Warn of unknown cells, of an odd shape, and of amounts that seem to be no increments."""
    values = np.full(grid.future.shape, np.nan)
    values[i, j] = y
    holes = (np.isnan(values) & ~grid.future).any(axis=1)
    if holes.any() and GAP_AMOUNT not in frame:
        warn(
            f"The origins {first_few(map(str, grid.origins[holes]))} have unknown increments, "
            "which their latest and ultimate leave out; the reserve does not need them. "
            f"{BLANK_ZEROS_CURE}"
        )
    warn_of_short_rows(grid)
    warn_of_uneven_lags(grid)
    warn_of_distant_origin(grid)
    _warn_of_zero_future(grid, values)
    _warn_of_cumulative_y(values)
