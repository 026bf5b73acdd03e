"""Gaps as observations: cells whose lag factor is a sum of others."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from skglz._messages import first_few, warn
from skglz._typing import Array
from skglz.reserving._fit.problem import Triangle
from skglz.reserving._model.factors import Cells, Factors, cells_at
from skglz.reserving._triangle.gaps import Gaps, spanned


def _cells(triangle: Triangle, origins: Array, gaps: Gaps) -> tuple[Array, Cells]:
    """For each cell in a gap, the number of that gap and where the cell lies."""
    gap, j = spanned(gaps.first, gaps.last)
    return gap, cells_at(triangle.grid, origins[gap], j)


def _usable(triangle: Triangle, origins: Array, gaps: Gaps, merged: Array) -> Array:
    """Which gaps the model can be fitted to, with a warning about the others."""
    gap, cells = _cells(triangle, origins, gaps)
    support = triangle.spec.family.support
    estimated = triangle.factors.terms[2].is_estimated[cells[2]]
    reasons = {
        "X does not say how much of them was paid before the origin's first cell. Pass all the "
        "rows and columns that to_cells returns": merged,
        "they cross a diagonal that has a parameter. Fix its factor at a number, or fill in the "
        "cells": np.bincount(gap, estimated) > 0,
        "the distribution cannot have such amounts. Use 'overdispersed_poisson' or 'normal'": (
            gaps.amount <= 0 if support == "positive" else (gaps.amount < 0) & (support != "real")
        ),
    }
    for reason, which in reasons.items():
        if which.any():
            names = first_few(map(str, triangle.grid.origins[np.unique(origins[which])]))
            warn(
                f"Known sums of unknown increments of the origins {names} count towards latest "
                f"but not towards the fit: {reason}."
            )
    return ~np.any(list(reasons.values()), axis=0)


def with_gaps(triangle: Triangle, gaps: Gaps, merged: Array) -> Triangle:
    """The triangle with one more cell for each gap, which has the weight of the gap's row."""
    counts = np.isin(gaps.row, triangle.positions)
    if not counts.any():
        return triangle
    gaps = gaps.keep(counts)
    beside = np.searchsorted(triangle.positions, gaps.row)
    usable = _usable(triangle, triangle.cells[0, beside], gaps, merged[counts])
    if not usable.any():
        return triangle
    gaps, beside = gaps.keep(usable), beside[usable]
    origins, n, n_lags = triangle.cells[0, beside], len(beside), len(triangle.grid.lags)
    # The diagonals' factors are numbers here, so they can go into the sum of the lags. The sum
    # itself lies on a further diagonal, whose factor is 1.
    origin, lag, diagonal = triangle.factors.terms
    gap, (_, lags, diagonals) = _cells(triangle, origins, gaps)
    sums = sparse.csr_array((diagonal.constant[diagonals], (gap, lags)), shape=(n, n_lags))
    cells = np.array([origins, n_lags + np.arange(n), np.full(n, len(diagonal.constant))])
    lag = lag.with_levels(sums @ lag.basis, sums @ lag.constant)
    diagonal = diagonal.with_levels(np.zeros((1, diagonal.size)), np.ones(1))

    rows = np.append(np.arange(len(triangle.positions)), beside)
    block = triangle.block[rows]
    rates = gaps.amount if block.exposure is None else gaps.amount / block.exposure[-n:]
    return replace(
        triangle,
        factors=Factors.of(origin, lag, diagonal),
        cells=np.hstack([triangle.cells, cells]),
        block=replace(block, y=np.append(triangle.block.y, rates)),
        positions=triangle.positions[rows],
        sums=sums,
    )


def weigh_sums(triangle: Triangle, coef: Array) -> Triangle:
    """Give each sum the variance of its cells together, at these parameters."""
    if not triangle.is_sum.any():
        return triangle
    variance, weight = triangle.spec.family.variance, triangle.block.weight.copy()
    (origins, lags, _), summands = triangle.factors.values(coef), triangle.summands()
    origins = np.repeat(origins[triangle.cells[0, triangle.is_sum]], np.diff(summands.indptr))
    means, starts = summands.data * lags[summands.indices] * origins, summands.indptr[:-1]
    together = np.add.reduceat(np.broadcast_to(variance(means), means.shape), starts)
    with np.errstate(all="ignore"):
        ratio = variance(np.add.reduceat(means, starts)) / together
    weight[triangle.is_sum] *= np.where(np.isfinite(ratio) & (ratio > 0), ratio, 1.0)
    return replace(triangle, block=replace(triangle.block, weight=weight))
