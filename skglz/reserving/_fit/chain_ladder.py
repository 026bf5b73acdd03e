"""The plain over-dispersed Poisson model, whose fit reproduces the totals of rows and columns.

With negative factors these equations are a saddle of the quasi-likelihood, which no minimiser
finds, but the chain ladder solves them in closed form.
"""

from __future__ import annotations

import numpy as np

from skglz._messages import first_few
from skglz._model._methods.minimum_bias import iterate
from skglz._typing import Array
from skglz.reserving._triangle.gaps import spanned
from skglz.reserving._triangle.grid import Grid

#: A sum that is this small a share of its terms is zero but for rounding.
ROUNDING = 1e-10
_MAX_TURNS = 5_000


def net_total(values: Array, axis: int | None = None) -> Array:
    """The sum, and exactly 0 where the values cancel but for rounding."""
    total = values.sum(axis=axis)
    return np.where(np.abs(total) > ROUNDING * np.abs(values).sum(axis=axis), total, 0.0)


def chain_ladder(grid: Grid, paid: Array, first: Array, last: Array) -> tuple[Array, Array, bool]:
    """Origin and lag factors, and whether the past cells' means are finite.

    Row i of ``paid`` holds its total up to ``first[i]``, increments up to ``last[i]``, and else
    zeros. A development factor of 0 / 0 is taken as 1, and one of 0 as the limit of small ones.
    """
    latest, n = net_total(paid, 1), paid.shape[1]
    share, reached, finite = np.zeros(n), np.zeros(n), True
    for j in range(n):
        rows, younger = (last >= j) & (first < max(j, 1)), last < j
        before, added, after = (
            net_total(paid[rows, a:b]) for a, b in ((0, j), (j, j + 1), (0, j + 1))
        )
        if before and not reached[j - 1]:  # the lag before cancelled out only with younger origins
            share[j - 1] = reached[j - 1] = 1.0
        if not added:
            reached[j] = reached[j - 1] if j else 0.0
        elif not before:
            if latest[younger].any():
                raise ValueError(
                    f"The chain ladder's factor to lag {grid.lags[j]} is infinite: the origins "
                    "that reach that lag had paid a total of 0 before it, so the reserve of origin "
                    f"{grid.origins[younger & (latest != 0)][0]} has no bound. Tie it to other "
                    "origins with origin=, tie the lag with lag=, or merge the early lags."
                )
            share[:j], reached[:j], share[j], reached[j] = 0.0, 0.0, 1.0, 1.0
        else:
            if not after:
                finite &= not latest[rows].any()
                after = 1e-15 * before
                latest[np.flatnonzero(last == j)[:1]] += after
            share[j], reached[j] = reached[j - 1] * added / before, reached[j - 1] * after / before
    return np.divide(latest, reached[last], out=0 * latest, where=reached[last] != 0), share, finite


def _fill_holes(
    grid: Grid, paid: Array, first: Array, last: Array, i: Array, start: Array, end: Array
) -> tuple[Array, Array, bool]:
    """`chain_ladder`, where a cell (i, end) holds all that was paid from the lag ``start`` on.

    By turns, each such sum is shared out among its cells and the ladder is refitted: the EM
    algorithm. A sum's misfit is shared by the cells' variances, which serves means of either sign.
    """
    if not len(i):
        return chain_ladder(grid, paid, first, last)
    hole, j = spanned(start, end)
    sums, cells, paid = paid[i, end], (i[hole], j), paid.copy()
    lags = np.arange(paid.shape[1])
    known = (lags <= last[:, None]) & (first[:, None] < np.maximum(lags, 1))
    known[cells] = False
    typical = np.abs(paid).sum(axis=0, where=known) / np.maximum(known.sum(axis=0), 1)
    size = np.where(
        known.any(axis=0), typical, typical[typical > 0].min(initial=np.abs(paid).max())
    )[j]
    mean, tolerance = np.zeros(len(j)), 1e-13 * np.abs(paid).max()
    for turn in range(_MAX_TURNS):
        size = np.where(np.bincount(hole, size)[hole] > 0, size, 1.0)
        misfit = (sums - np.bincount(hole, mean)) / np.bincount(hole, size)
        paid[cells] = mean + size * misfit[hole]
        origins, shares, finite = chain_ladder(grid, paid, first, last)
        previous, mean = mean, origins[cells[0]] * shares[j]
        if np.abs(mean - previous).max() <= tolerance:
            return origins, shares, finite
        # Means about 0 can swing between the signs for ever, unless the variances come to rest.
        size += (np.abs(mean) - size) * (1.0 if turn < 50 else 0.99**turn)
    raise ValueError(
        f"The known sums of the origins {first_few(map(str, grid.origins[np.unique(i)]))} cannot "
        "be shared out among their unknown cells. Fill in the holes, or tie their lags to others."
    )


def is_ladder(i: Array, start: Array, j: Array, weight: Array) -> bool:
    """Whether each origin has one weight, and no unknown cell outside a known sum.

    A cell holds what the origin ``i`` paid from the lag ``start`` to the lag ``j``.
    """
    last, scale = np.full(i.max() + 1, -1), np.ones(i.max() + 1)
    np.maximum.at(last, i, j)
    scale[i] = weight
    whole = (last + 1).sum() == (j - start + 1).sum()
    return bool(whole and (scale[i] == weight).all())


def marginal_totals(
    grid: Grid, i: Array, start: Array, j: Array, rate: Array, weight: Array
) -> tuple[Array, bool]:
    """The factors of origins and then lags, and whether the past cells' means are finite."""
    shape = grid.future.shape
    if is_ladder(i, start, j, weight):
        first, last, scale = np.zeros(shape[0], int), np.full(shape[0], -1), np.ones(shape[0])
        np.maximum.at(last, i, j)
        paid = np.zeros(shape)
        paid[i, j], scale[i], first[i[start == 0]] = rate * weight, weight, j[start == 0]
        holes = (start > 0) & (start < j)
        origins, lags, finite = _fill_holes(
            grid, paid, first, last, i[holes], start[holes], j[holes]
        )
        return np.append(origins / scale, lags), finite
    factors, _, converged = iterate([j, i], shape[::-1], rate, weight, 1, 1, 20_000, 1e-12)
    if not converged:
        raise ValueError(
            "No factors reproduce the totals of the known cells by origin and by lag, as when zero "
            "or negative amounts are all that link some origins to the rest. Fill in the unknown "
            "cells (to_cells and read_triangle have missing='zero'), or tie such origins or lags "
            "to others."
        )
    return np.concatenate(factors[::-1]), True
