"""Gaps as observations of a fit.

A *gap* is a run of an origin's cells of which only the total is known, as beside a hole in a
cumulative triangle. The total's mean is the sum of the cells' means: the origin's factor times a
sum of lag factors. So each gap is fitted as one more cell, on an extra lag with that sum as factor.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from skglz._messages import first_few, warn
from skglz._typing import Array
from skglz.reserving._fit.problem import DIAGONAL_AXIS, ORIGIN_AXIS, Triangle
from skglz.reserving._model.factors import Cells, Factors, cells_at
from skglz.reserving._triangle.gaps import Gaps, cells_in_gaps


def _covered_cells(triangle: Triangle, origin_of_gap: Array, gaps: Gaps) -> tuple[Array, Cells]:
    """List the cells that gaps cover: the number of each one's gap, and its place in the grid."""
    gap_of_cell, lag_index = cells_in_gaps(gaps.first, gaps.last)
    return gap_of_cell, cells_at(triangle.grid, origin_of_gap[gap_of_cell], lag_index)


def _outside_support(amounts: Array, support: str) -> Array:
    """Mark the amounts that a distribution with this support cannot have."""
    if support == "real":
        return np.zeros(len(amounts), dtype=bool)
    if support == "positive":
        return amounts <= 0
    return amounts < 0


def _usable_gaps(
    triangle: Triangle, origin_of_gap: Array, gaps: Gaps, has_unknown_start: Array
) -> Array:
    """Mark the gaps that the model can be fitted to, and warn of the others."""
    gap_of_cell, cells = _covered_cells(triangle, origin_of_gap, gaps)
    diagonal_term = triangle.factors.terms[DIAGONAL_AXIS]
    on_estimated_diagonal = diagonal_term.is_estimated[cells[DIAGONAL_AXIS]]
    obstacles = [
        (
            has_unknown_start,
            "X does not say how much of them was paid before the origin's first cell. Pass all the "
            "rows and columns that to_cells returns",
        ),
        (
            np.bincount(gap_of_cell, on_estimated_diagonal) > 0,
            "they cross a diagonal that has a parameter. Fix its factor at a number, or fill in "
            "the cells",
        ),
        (
            _outside_support(gaps.amount, triangle.spec.family.support),
            "the distribution cannot have such amounts. Use 'overdispersed_poisson' or 'normal'",
        ),
    ]
    usable = np.ones(len(origin_of_gap), dtype=bool)
    for affected, reason in obstacles:
        if affected.any():
            origins = triangle.grid.origins[np.unique(origin_of_gap[affected])]
            warn(
                f"Known sums of unknown increments of the origins {first_few(map(str, origins))} "
                f"count towards latest but not towards the fit: {reason}."
            )
            usable &= ~affected
    return usable


def with_gaps(triangle: Triangle, gaps: Gaps, has_unknown_start: Array) -> Triangle:
    """Add a cell to the triangle for each usable gap.

    ``has_unknown_start`` marks the gaps whose total may include payments from before them.
    """
    # A gap is recorded in the row of a neighbouring cell, its host, and counts only if that does.
    host_counts = np.isin(gaps.row, triangle.positions)
    if not host_counts.any():
        return triangle
    gaps = gaps.keep(host_counts)
    host = np.searchsorted(triangle.positions, gaps.row)
    origin_of_gap = triangle.cells[ORIGIN_AXIS, host]
    usable = _usable_gaps(triangle, origin_of_gap, gaps, has_unknown_start[host_counts])
    if not usable.any():
        return triangle
    return _append_gap_cells(triangle, gaps.keep(usable), host[usable])


def _append_gap_cells(triangle: Triangle, gaps: Gaps, host: Array) -> Triangle:
    """Append the gaps as cells. Each has the origin, weight and exposure of its ``host`` cell."""
    origin_of_gap = triangle.cells[ORIGIN_AXIS, host]
    n_gaps = len(host)
    n_lags = len(triangle.grid.lags)
    origin_term, lag_term, diagonal_term = triangle.factors.terms
    n_diagonals = len(diagonal_term.constant)

    # The factors of the diagonals that these gaps cross are numbers, so they can go into the sum of
    # the lags. The gaps themselves lie on one extra diagonal, whose factor is 1.
    gap_of_cell, (_, lag_index, diagonal_index) = _covered_cells(triangle, origin_of_gap, gaps)
    gap_levels = sparse.csr_array(
        (diagonal_term.constant[diagonal_index], (gap_of_cell, lag_index)), shape=(n_gaps, n_lags)
    )
    lag_term = lag_term.with_levels(gap_levels @ lag_term.basis, gap_levels @ lag_term.constant)
    diagonal_term = diagonal_term.with_levels(np.zeros((1, diagonal_term.size)), np.ones(1))
    gap_cells = np.array([origin_of_gap, n_lags + np.arange(n_gaps), np.full(n_gaps, n_diagonals)])

    rows = np.append(np.arange(len(triangle.positions)), host)
    block = triangle.block[rows]
    rates = gaps.amount if block.exposure is None else gaps.amount / block.exposure[-n_gaps:]
    return replace(
        triangle,
        factors=Factors.of(origin_term, lag_term, diagonal_term),
        cells=np.hstack([triangle.cells, gap_cells]),
        block=replace(block, y=np.append(triangle.block.y, rates)),
        positions=triangle.positions[rows],
        gap_levels=gap_levels,
    )


def weigh_gaps(triangle: Triangle, coef: Array) -> Triangle:
    """Reweight each gap so that its variance is the sum of its cells' variances, at ``coef``.

    With the variance function V and the cells' means μ, the fit would give a gap V(Σ μ). So its
    weight is multiplied by V(Σ μ) / Σ V(μ), wherever that is finite and positive.
    """
    is_gap = triangle.is_gap
    if not is_gap.any():
        return triangle
    variance_function = triangle.spec.family.variance
    origin_factors, lag_factors, _ = triangle.factors.values(coef)

    # The stored entries of this sparse matrix are the covered cells, gap after gap.
    covered = triangle.lags_in_gaps()
    gap_starts = covered.indptr[:-1]
    cells_per_gap = np.diff(covered.indptr)
    origin_factor = np.repeat(origin_factors[triangle.cells[ORIGIN_AXIS, is_gap]], cells_per_gap)
    means = covered.data * lag_factors[covered.indices] * origin_factor

    variances = np.broadcast_to(variance_function(means), means.shape)
    sum_of_variances = np.add.reduceat(variances, gap_starts)
    with np.errstate(all="ignore"):
        ratio = variance_function(np.add.reduceat(means, gap_starts)) / sum_of_variances
    weight = triangle.block.weight.copy()
    weight[is_gap] *= np.where(np.isfinite(ratio) & (ratio > 0), ratio, 1.0)
    return replace(triangle, block=replace(triangle.block, weight=weight))
