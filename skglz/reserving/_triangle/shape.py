"""Warnings about the shape of a triangle: labels out of step, and cells out of place.

A row or column whose heading passes for an origin or a lag is read as one. If it is something
else, such as a premium or an ultimate, the shape of the cells is all that gives it away.
"""

from __future__ import annotations

import numpy as np

from skglz._messages import first_few, warn
from skglz._typing import Array
from skglz.reserving._triangle.grid import Grid, PeriodAxis, read_axis
from skglz.reserving._triangle.periods import as_calendar

#: It takes this many origins to show where a triangle's edge lies, or how far apart origins are.
_MIN_ORIGINS_TO_JUDGE = 3
#: One late cell in the last lag may be the only payment of the latest period in a thin triangle.
_MIN_DETACHED_CELLS = 2

BLANK_ZEROS_CURE = "If the empty cells are zeros, pass missing='zero' to to_cells or read_triangle."


def refuse_dates_as_lags(grid: Grid) -> None:
    """Refuse an X whose lags are calendar years, which would leave no cell in the future."""
    if len(grid.lags) > 1 and as_calendar(list(grid.lags)) is not None:
        raise ValueError(
            f"The lags {first_few(grid.lags, 3)} are calendar periods, but a lag is the time since "
            "the origin. Convert the table with skglz.reserving.to_cells(X.assign(paid=y), "
            "cumulative=False, value='paid')."
        )


def misread_origins(grid: Grid) -> str:
    """What to say if it is the origins' labels, and not empty cells, that break the diagonal."""
    steps = np.diff(grid.down)
    if not grid.short.any() or len(steps) < 2:
        return ""
    if (np.diff(grid.last) > 0).all():
        return (
            f"The later origins have the longer rows, so {first_few(map(str, grid.origins), 3)} "
            "seem to run backwards in time. Label the origins by their years or dates."
        )
    even = grid._replace(down=steps.min() * np.arange(len(grid.down)))
    if even.short.any():
        return ""
    k = int(np.argmax(steps))
    return (
        f"The rows would end on one diagonal if the origin {grid.origins[k + 1]} came straight "
        f"after {grid.origins[k]}. Check these labels: use years, dates or text such as '2020Q1'."
    )


def _overshooting_origin(grid: Grid) -> str:
    """What to say if a single origin goes past the diagonal on which all the others end."""
    ends = grid.down + grid.across[grid.last]
    leader = int(np.argmax(ends))
    others = np.arange(len(ends)) != leader
    rest = grid._replace(down=grid.down[others], last=grid.last[others])
    on_edge = ends[others] == rest.latest
    if rest.short.any() or rest.latest == grid.latest or on_edge.sum() < _MIN_ORIGINS_TO_JUDGE:
        return ""
    return (
        f"Only the origin {grid.origins[leader]} reaches it, at the lag "
        f"{grid.lags[grid.last[leader]]}. If that amount is a forecast or is misplaced, remove it. "
    )


def warn_of_short_rows(grid: Grid) -> None:
    """Warn of origins that end before the latest diagonal, and name the likely cause."""
    if not grid.short.any():
        return
    cause = misread_origins(grid) or _overshooting_origin(grid) + BLANK_ZEROS_CURE
    warn(
        f"The origins {first_few(map(str, grid.origins[grid.short]))} end before the latest "
        f"diagonal, so their reserve includes cells that are already due. {cause}"
    )


def warn_of_uneven_lags(grid: Grid) -> None:
    """Warn of lags that skip a step, or that have no common step at all."""
    steps = np.diff(grid.across)
    if len(steps) < 2:
        return
    lags, _ = read_axis(grid.lags, "lag")
    if np.isnan(lags.step):
        distances = np.diff(lags.times.values)
        k = int(np.argmax(np.abs(distances - np.median(distances))))
        warn(
            f"The lags are not evenly spaced: the step from {grid.lags[k]} to {grid.lags[k + 1]} "
            "is unlike the others. Each step counts as one period. Correct a mistyped lag, remove "
            "a column that is no lag, or number the lags 0, 1, 2."
        )
    elif (steps > steps.min()).any():
        k = int(np.argmax(steps > steps.min()))
        warn(
            f"There is no cell between the lags {grid.lags[k]} and {grid.lags[k + 1]}, which are "
            "further apart than others. Nothing is reserved for a lag in between: if there is "
            "one, add its cells."
        )


def warn_of_distant_origin(grid: Grid) -> None:
    """Warn of a first origin that lies further before the second than the last lies after it."""
    later = grid.down[1:]
    if len(later) < _MIN_ORIGINS_TO_JUDGE or grid.short.any():
        return
    if later[0] - grid.down[0] > later[-1] - later[0] + np.diff(later).min():
        warn(
            f"The origin {grid.origins[0]} lies far before the next one, {grid.origins[1]}, and "
            "counts in the development factors. If its label is mistyped, correct it. If its row "
            "holds something else, remove it."
        )


def warn_of_detached_lag(origins: PeriodAxis, lags: PeriodAxis, values: Array) -> None:
    """Warn of a last lag that is filled in across the empty future, as ultimates would be."""
    known = ~np.isnan(values)
    if not known[:, :-1].any():
        return
    earlier = Grid.of(origins, lags, *np.nonzero(known[:, :-1]))
    in_future = earlier.diagonals[:, -2] > earlier.latest
    detached = known[:, -1] & in_future
    if detached.sum() >= _MIN_DETACHED_CELLS:
        warn(
            f"The origins {first_few(map(str, origins.labels[detached]))} have an amount at the "
            f"lag {lags.labels[-1]}, beyond the diagonal on which all other lags end. They count "
            "as fully developed, and get no reserve. If that lag holds ultimates, totals or "
            "premiums, remove it."
        )
