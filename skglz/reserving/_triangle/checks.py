"""Warnings about triangles that can be fitted, but may not mean what their owner thinks.

The commonest mistake is to take cumulative amounts for increments, or the reverse. The tests here
go by the shape of the rows; docs/triangles.md says how often they warn on real triangles.
``values`` is always a rectangle of amounts by origin and lag, with NaN where there is none.
"""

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

# A link ratio is an amount over the one before it. Late ones are in the second half of the lags.

#: A table is tested for looking cumulative only if it has at least this many link ratios.
_MIN_LINK_RATIOS = 3
#: The y of a fit is tested only if it has this many link ratios, as a 5 x 5 triangle has.
_MIN_LINK_RATIOS_OF_Y = 10
#: A link ratio below this is a fall, and not a small correction.
_MIN_RATIO_WITHOUT_FALL = 0.995
#: In a cumulative triangle this share of the link ratios are no fall. The rest may be recoveries.
_MIN_SHARE_NOT_FALLING = 0.9
#: Rising amounts level off if the median of their late link ratios is below this.
_MAX_LATE_MEDIAN_RATIO = 1.25
#: An amount stays level if it changes by at most this share from one lag to the next.
_MAX_LEVEL_CHANGE = 0.05
#: Amounts that often fall, as incurred ones do, still look cumulative if this share of their late
#: link ratios stay level.
_MIN_SHARE_LEVEL = 0.8
#: The test of staying level needs this many late link ratios.
_MIN_LATE_LINK_RATIOS = 6
#: A link ratio above this is growth that steady payments, such as indexed annuities, do not show.
_MAX_RATIO_OF_STEADY_PAYMENTS = 1.1

#: A row shows how amounts end if it has at least this share of the cells of the longest row.
_LONG_ROW_SHARE = 0.75
#: Amounts said to be cumulative look like increments if they end below this share of their peak.
_END_SHARE_OF_INCREMENTS = 0.3
#: A cumulative amount that falls or rises by more than this factor looks like a slip of the unit.
_SLIP_FACTOR = 100
#: A fall counts as a slip only from an amount above this share of the median origin's largest. A
#: smaller amount may well be recovered in full.
_MIN_SHARE_BEFORE_SLIP = 0.2


def _looks_cumulative(values: Array) -> bool:
    """Whether the rows hardly ever fall and then level off, or else stay level in the late lags."""
    before = values[:, :-1]
    after = values[:, 1:]
    has_ratio = (before > 0) & ~np.isnan(after)
    n_steps = has_ratio.shape[1]
    has_late_ratio = has_ratio & (np.arange(n_steps) >= n_steps // 2)
    if has_ratio.sum() < _MIN_LINK_RATIOS or not has_late_ratio.any():
        return False
    if np.nanmin(values) == np.nanmax(values):
        return False

    does_not_fall = after >= _MIN_RATIO_WITHOUT_FALL * before
    seldom_falls = does_not_fall[has_ratio].mean() >= _MIN_SHARE_NOT_FALLING
    late_ratios = after[has_late_ratio] / before[has_late_ratio]
    levels_off = np.median(late_ratios) < _MAX_LATE_MEDIAN_RATIO

    is_level = np.abs(after - before) <= _MAX_LEVEL_CHANGE * before
    has_enough_late_ratios = has_late_ratio.sum() >= _MIN_LATE_LINK_RATIOS
    stays_level = has_enough_late_ratios and is_level[has_late_ratio].mean() >= _MIN_SHARE_LEVEL
    return bool((seldom_falls and levels_off) or stays_level)


def dies_away(values: Array, share: float) -> bool:
    """Whether the long rows, taken together, end below this share of their largest amounts."""
    row_lengths = (~np.isnan(values)).sum(axis=1)
    long_rows = values[row_lengths >= _LONG_ROW_SHARE * row_lengths.max()]
    sizes_by_row = [np.abs(row[~np.isnan(row)]) for row in long_rows]
    total_at_end = sum(sizes[-1] for sizes in sizes_by_row)
    total_at_peak = sum(sizes.max() for sizes in sizes_by_row)
    return bool(total_at_end < share * total_at_peak)


def _unit_slips(values: Array) -> Array:
    """Mark the cumulative amounts that seem to be in another unit than the one before them."""
    previous = pd.DataFrame(values).ffill(axis=1).shift(axis=1).to_numpy()
    row_peaks = np.sort(np.nan_to_num(np.abs(values)).max(axis=1))
    was_large = previous > _MIN_SHARE_BEFORE_SLIP * np.median(row_peaks)
    plunges = was_large & (np.abs(values) < previous / _SLIP_FACTOR)
    # Growth from a small start is normal, so a rise must also dwarf every other origin.
    second_highest_peak = row_peaks[-2] if len(row_peaks) > 2 else np.inf
    leaps = (previous > 0) & (values > _SLIP_FACTOR * np.maximum(previous, second_highest_peak))
    return plunges | leaps


def warn_of_amounts(grid: Grid, values: Array, cumulative: bool) -> None:
    """Warn of amounts that do not look as ``cumulative`` says, and of slips of the unit."""
    if not cumulative:
        if _looks_cumulative(values):
            warn(
                "The amounts look cumulative: along the rows they level off and do not die away. "
                "With cumulative=False each is counted as a new payment, and the reserve is far "
                "too large. If each includes the earlier lags, pass cumulative=True."
            )
        return
    n_falling_rows = (values[:, 1:] < values[:, :-1]).any(axis=1).sum()
    if n_falling_rows > 1 and dies_away(values, _END_SHARE_OF_INCREMENTS):
        warn(
            "The amounts look like increments: along the rows they die away. With cumulative=True "
            "each fall is counted as a recovery, and the reserve is far too small. If they do not "
            "include the earlier lags, pass cumulative=False."
        )
        return
    slips = np.argwhere(_unit_slips(values))
    if len(slips):
        cells = [f"{grid.origins[origin]} at lag {grid.lags[lag]}" for origin, lag in slips]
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
    has_ratio = (before > 0) & ~np.isnan(after)
    if has_ratio.sum() < _MIN_LINK_RATIOS_OF_Y or not _looks_cumulative(values):
        return
    link_ratios = after[has_ratio] / before[has_ratio]
    seldom_falls = (link_ratios >= _MIN_RATIO_WITHOUT_FALL).mean() > _MIN_SHARE_NOT_FALLING
    grows = (link_ratios > _MAX_RATIO_OF_STEADY_PAYMENTS).any()
    if seldom_falls and grows:
        warn(
            "y looks cumulative: along each origin it rises and levels off. It is taken as "
            "increments, so the reserve is far too large. If each amount includes the earlier "
            "lags, make X and y with skglz.reserving.to_cells(..., cumulative=True)."
        )


def _warn_of_zero_future(grid: Grid, values: Array) -> None:
    """Warn if X and y seem to list the future cells too, with amounts of 0."""
    if np.isnan(values[-1]).any():
        return
    origins, _ = read_axis(grid.origins, "origin")
    lags, _ = read_axis(grid.lags, "lag")
    if zero_future(origins, lags, values).any():
        warn(
            "Every cell after some diagonal is zero. If these are future cells, remove them "
            "from X and y: as observed zeros they leave no reserve."
        )


def check_triangle(
    frame: Frame, grid: Grid, origin_index: Array, lag_index: Array, y: Array
) -> None:
    """Warn of unknown cells, of an odd shape, and of a y that seems not to hold increments."""
    values = np.full(grid.future.shape, np.nan)
    values[origin_index, lag_index] = y
    has_hole = (np.isnan(values) & ~grid.future).any(axis=1)
    # With a column of gaps, X says how much was paid in the holes.
    if has_hole.any() and GAP_AMOUNT not in frame:
        warn(
            f"The origins {first_few(map(str, grid.origins[has_hole]))} have unknown increments, "
            "which their latest and ultimate leave out; the reserve does not need them. "
            f"{BLANK_ZEROS_CURE}"
        )
    warn_of_short_rows(grid)
    warn_of_uneven_lags(grid)
    warn_of_distant_origin(grid)
    _warn_of_zero_future(grid, values)
    _warn_of_cumulative_y(values)
