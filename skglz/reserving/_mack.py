"""The chain ladder's errors: Mack's, and Merz and Wüthrich's for one year."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from skglz._data._frame import Frame
from skglz._data._values import read_vector
from skglz._messages import first_few, warn
from skglz._typing import Array, Table, Vector
from skglz.reserving._fit.chain_ladder import net_total
from skglz.reserving._fit.history import UNKNOWN_ZEROS_CURE
from skglz.reserving._triangle.cells import to_triangle
from skglz.reserving._triangle.checks import check_triangle
from skglz.reserving._triangle.grid import Grid, read_cells
from skglz.reserving._triangle.shape import refuse_dates_as_lags

#: A cumulative amount that is this small a share of its row's largest is 0 but for rounding.
_ROUNDING = 1e-13


class DevelopmentFactors(NamedTuple):
    """For each step from one lag to the next: its factor, estimated from the ``volume`` before it.

    ``sigma2`` is the variance of the step for each unit before it, and ``error`` the factor's.
    """

    factor: Array
    volume: Array
    sigma2: Array
    error: Array


def _ratio(above: Array, below: Array) -> Array:
    return np.divide(above, below, out=np.zeros(np.broadcast(above, below).shape), where=below != 0)


def _cumulative(X: Table, y: Array, grid: Grid) -> tuple[Array, Array]:
    """The cumulative triangle, and each origin's latest amount."""
    totals = to_triangle(X, y, cumulative=True).to_numpy()
    latest = np.arange(len(totals)), grid.last
    if (unknown := np.isnan(totals[latest])).any():
        raise ValueError(
            f"The origins {first_few(map(str, grid.origins[unknown]))} have unknown increments, "
            "and Mack's method needs their cumulative amounts. Give to_cells or read_triangle "
            "the cumulative triangle or, if the empty cells are zeros, pass missing='zero'."
        )
    largest = np.nanmax(np.abs(totals), axis=1, keepdims=True)
    totals = np.where(np.abs(totals) <= _ROUNDING * largest, 0.0, totals)
    return totals, totals[latest]


def _extrapolated(sigma2: Array) -> Array:
    """Mack's rule for a step with one link ratio or none; after a single step, that step's."""
    sigma2 = sigma2.copy()
    for k in (np.flatnonzero(np.isnan(sigma2[1:])) + 1).tolist():
        a, b = sigma2[max(k - 2, 0)], sigma2[k - 1]
        sigma2[k] = min(b / a * b, a) if a > b else np.fmin(a, b)
    return sigma2


def _links(totals: Array, latest: Array, grid: Grid) -> DevelopmentFactors:
    """The steps' estimates, with a warning of what the origins still to develop have to rely on."""
    paired = ~np.isnan(totals[:, :-1] + totals[:, 1:])
    before, after = np.where(paired, totals[:, :-1], 0.0), np.where(paired, totals[:, 1:], 0.0)
    volume, reached = net_total(before, 0), net_total(after, 0)
    needed, lags = grid.future[latest != 0, 1:].any(axis=0), grid.lags[1:]
    if (lost := needed & (volume == 0) & ((reached != 0) | ~paired.any(axis=0))).any():
        raise ValueError(
            f"The chain ladder's factor to lag {lags[lost][0]} is infinite or unknown: the origins "
            "that reach that lag have no known total other than 0 before it. Merge the early "
            "lags, or use ReserveRegressor with ties."
        )
    if (idle := needed & (volume == 0)).any():
        warn(f"The factors to the lags {first_few(lags[idle])} are 0 / 0, and are taken as 1.")
    if (sprung := needed & ((before == 0) & (after != 0)).any(axis=0)).any():
        warn(
            f"Some amounts grow from 0 at the lags {first_few(lags[sprung])}, which Mack's model "
            "rules out. They count in the factors but not in the variances, so the errors may be "
            f"too small. {UNKNOWN_ZEROS_CURE} If they are true zeros, take the errors from "
            "ReserveRegressor."
        )
    factor = np.where(volume == 0, 1.0, _ratio(reached, volume))
    squares = _ratio((after - factor * before) ** 2, np.abs(before)).sum(axis=0)
    ratios = np.count_nonzero(before, axis=0)
    sigma2 = _extrapolated(np.where(ratios > 1, _ratio(squares, ratios - 1), np.nan))
    if (bare := needed & np.isnan(sigma2)).any():
        warn(
            f"The step to lag {lags[bare][0]} has fewer than two link ratios, as have all before "
            "it, so its variance is unknown and the errors that need it are NaN. Use "
            "ReserveRegressor with the dispersion as a number."
        )
    return DevelopmentFactors(
        factor, volume, sigma2, sigma2 * _ratio(np.abs(before).sum(axis=0), volume**2)
    )


def _diagonals_in_a_year(grid: Grid) -> int:
    """By the calendar; where the labels give none, a year is the longer of an origin and a lag."""
    if by_dates := grid.diagonals_per_year:
        return max(int(by_dates), 1)
    return int(max(np.diff(x).min() if len(x) > 1 else 1 for x in (grid.down, grid.across)))


def _with_total(by_origin: Array) -> Array:
    return np.concatenate([by_origin, by_origin.sum(axis=0, keepdims=True)])


def _over_steps(weights: Array, variances: Array) -> Array:
    """Each row's weighted sum. A step without weight needs no variance."""
    return np.where(weights == 0, 0.0, weights * variances).sum(axis=1)


def _one_year(start: Array, seen: Array, links: DevelopmentFactors, onward: Array) -> Array:
    """The variance of next year's ultimates, to first order, if the steps ``seen`` are then known.

    A surprise in such a step moves its own origin's ultimate in full, and those of the origins
    still before that step by its weight in the new factor.
    """
    own = np.where(seen, start, 0.0)
    share = _with_total(_ratio(start - own, links.volume + own.sum(axis=0)))
    size, amount = _with_total(np.abs(own)), _with_total(own)
    process = size * (1 + 2 * share) + size[-1] * share**2
    parameter = (amount + amount[-1] * share) ** 2
    of_process = _over_steps(process * onward**2, links.sigma2)
    return of_process + _over_steps(parameter * onward**2, links.error)


def mack(X: Table, y: Vector) -> pd.DataFrame:
    """The chain ladder's reserves, with Mack's error and Merz and Wüthrich's for one year.

    The factors are weighted by volume, and there is no tail. Origins are independent, and a step's
    variance is in proportion to the size of the cumulative amount before it. A step with one link
    ratio gets its variance from the two before it, by Mack's rule. No error allows for a change in
    inflation or in the speed of settlement.

    Parameters
    ----------
    X : table
        The columns ``origin`` and ``lag``, as from `to_cells`.
    y : array of shape (n_cells,)
        The increments.

    Returns
    -------
    DataFrame
        By origin and "total": ``latest``, ``ultimate`` and ``reserve``; the ``process_sd`` of the
        payments up to the last lag, the ``parameter_sd`` of the factors, and the ``total_sd`` of
        both; and ``one_year_sd``, that of the change in the ultimate over the next twelve months,
        or over the next period if the origins are mere numbers.

    Examples
    --------
    >>> from skglz.datasets import load_taylor_ashe
    >>> from skglz.reserving import mack, to_cells
    >>> table = mack(*to_cells(load_taylor_ashe(), cumulative=False))
    >>> table.loc["total", ["reserve", "total_sd", "one_year_sd"]].round().tolist()
    [18680856.0, 2447095.0, 1778968.0]
    """
    frame = Frame(X)
    grid, i, j = read_cells(frame)
    refuse_dates_as_lags(grid)
    paid = read_vector(y, "y", frame.n_rows, frame.index)
    totals, latest = _cumulative(X, paid, grid)
    check_triangle(frame, grid, i, j, paid)
    links, ahead = _links(totals, latest, grid), grid.future[:, 1:]
    if (empty := (latest == 0) & ahead.any(axis=1)).any():
        warn(
            f"The origins {first_few(map(str, grid.origins[empty]))} stand at 0, so the chain "
            "ladder gives them no reserve and no error. If more is to come, use ReserveRegressor "
            "with ties."
        )
    growth = np.cumprod(np.where(grid.future, np.append(1.0, links.factor), 1.0), axis=1)
    projected = latest[:, None] * growth
    # The amount before each future step, and the factor from after each step to the ultimate.
    start = np.where(ahead, projected[:, :-1], 0.0)
    onward = np.cumprod(np.append(links.factor, 1.0)[::-1])[::-1][1:]
    process = _over_steps(_with_total(np.abs(start)) * onward**2, links.sigma2)
    parameter = _over_steps((_with_total(start) * onward) ** 2, links.error)
    seen = grid.diagonals[:, 1:] <= grid.latest + _diagonals_in_a_year(grid)
    columns = {
        "latest": _with_total(latest),
        "ultimate": _with_total(projected[:, -1]),
        "reserve": _with_total(projected[:, -1] - latest),
        "process_sd": np.sqrt(process),
        "parameter_sd": np.sqrt(parameter),
        "total_sd": np.sqrt(process + parameter),
        "one_year_sd": np.sqrt(_one_year(start, seen, links, onward)),
    }
    return pd.DataFrame(columns, grid.origins_and_total)
