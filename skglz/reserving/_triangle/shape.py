"""Warnings about the shape of a triangle: labels out of step, and cells out of place.

A row or column whose heading passes for an origin or a lag is read as one. If it is something
else, such as a premium or an ultimate, the shape of the cells is all that gives it away.

A *lag* is a development period, and a *diagonal* a calendar period. In a sound triangle every
origin that is still developing ends on the latest diagonal, which is the triangle's *edge*.
"""

from __future__ import annotations

import numpy as np

from skglz._messages import first_few, warn
from skglz._typing import Array
from skglz.reserving._triangle.grid import Grid, PeriodAxis, read_axis
from skglz.reserving._triangle.periods import as_calendar

#: An origin is called out for passing the triangle's edge, or for lying far before the rest, only
#: if at least this many others show where the edge lies, or how far apart origins are.
_MIN_ORIGINS_TO_JUDGE = 3
#: The last lag is suspect if it has this many amounts beyond the edge. A single one may be the only
#: payment of the latest period in a thin triangle.
_MIN_DETACHED_CELLS = 2

#: The advice in warnings about empty cells.
BLANK_ZEROS_CURE = "If the empty cells are zeros, pass missing='zero' to to_cells or read_triangle."


def refuse_dates_as_lags(grid: Grid) -> None:
    """Refuse an X whose lags are calendar years, which would leave no cell in the future."""
    if len(grid.lags) > 1 and as_calendar(list(grid.lags)) is not None:
        raise ValueError(
            f"The lags {first_few(grid.lags, 3)} are calendar periods, but a lag is the time since "
            "the origin. Convert the table with skglz.reserving.to_cells(X.assign(paid=y), "
            "cumulative=False, value='paid')."
        )


def explain_misread_origins(grid: Grid) -> str:
    """Write a sentence on how the origins' labels, and not empty cells, make rows end early.

    The result is empty if no row ends early, or if the labels are not the cause.
    """
    steps = np.diff(grid.down)
    if not grid.is_overdue.any() or len(steps) < 2:
        return ""
    if (np.diff(grid.last) > 0).all():
        return (
            f"The later origins have the longer rows, so {first_few(map(str, grid.origins), 3)} "
            "seem to run backwards in time. Label the origins by their years or dates."
        )
    evenly_spaced = grid._replace(down=steps.min() * np.arange(len(grid.down)))
    if evenly_spaced.is_overdue.any():
        return ""
    widest = int(np.argmax(steps))
    return (
        f"The rows would end on one diagonal if the origin {grid.origins[widest + 1]} came "
        f"straight after {grid.origins[widest]}. Check these labels: use years, dates or text such "
        "as '2020Q1'."
    )


def _explain_overshooting_origin(grid: Grid) -> str:
    """Write a sentence on the one origin that goes past the edge of all others; else return ""."""
    ends = grid.down + grid.across[grid.last]
    leader = int(np.argmax(ends))
    others = np.arange(len(ends)) != leader
    rest = grid._replace(down=grid.down[others], last=grid.last[others])
    n_on_edge = (ends[others] == rest.latest).sum()
    rest_is_sound = not rest.is_overdue.any() and n_on_edge >= _MIN_ORIGINS_TO_JUDGE
    if not rest_is_sound or rest.latest == grid.latest:
        return ""
    return (
        f"Only the origin {grid.origins[leader]} reaches it, at the lag "
        f"{grid.lags[grid.last[leader]]}. If that amount is a forecast or is misplaced, remove it. "
    )


def warn_of_short_rows(grid: Grid) -> None:
    """Warn of origins that end before the latest diagonal, and name the likely cause."""
    if not grid.is_overdue.any():
        return
    cause = explain_misread_origins(grid)
    if not cause:
        cause = _explain_overshooting_origin(grid) + BLANK_ZEROS_CURE
    warn(
        f"The origins {first_few(map(str, grid.origins[grid.is_overdue]))} end before the latest "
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
        oddest = int(np.argmax(np.abs(distances - np.median(distances))))
        warn(
            f"The lags are not evenly spaced: the step from {grid.lags[oddest]} to "
            f"{grid.lags[oddest + 1]} is unlike the others. Each step counts as one period. "
            "Correct a mistyped lag, remove a column that is no lag, or number the lags 0, 1, 2."
        )
    elif (steps > steps.min()).any():
        skip = int(np.argmax(steps > steps.min()))
        warn(
            f"There is no cell between the lags {grid.lags[skip]} and {grid.lags[skip + 1]}, which "
            "are further apart than others. Nothing is reserved for a lag in between: if there is "
            "one, add its cells."
        )


def warn_of_distant_origin(grid: Grid) -> None:
    """Warn of a first origin that lies further before the second than all the others span."""
    later = grid.down[1:]
    if len(later) < _MIN_ORIGINS_TO_JUDGE or grid.is_overdue.any():
        return
    distance_to_second = later[0] - grid.down[0]
    span_of_others = later[-1] - later[0] + np.diff(later).min()
    if distance_to_second > span_of_others:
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
    without_last_lag = Grid.of(origins, lags, *np.nonzero(known[:, :-1]))
    in_future = without_last_lag.diagonals[:, -2] > without_last_lag.latest
    detached = known[:, -1] & in_future
    if detached.sum() >= _MIN_DETACHED_CELLS:
        warn(
            f"The origins {first_few(map(str, origins.labels[detached]))} have an amount at the "
            f"lag {lags.labels[-1]}, beyond the diagonal on which all other lags end. They count "
            "as fully developed, and get no reserve. If that lag holds ultimates, totals or "
            "premiums, remove it."
        )
