"""Origins, lags and diagonals in which nothing was paid, so that their factors are 0."""

from __future__ import annotations

import numpy as np

from skglz._messages import warn
from skglz._typing import Array
from skglz.reserving._fit.chain_ladder import ROUNDING
from skglz.reserving._fit.problem import Triangle
from skglz.reserving._model.negative_means import is_mirrored


def _empty_along(triangle: Triangle, axis: int, unexposed: Array) -> Array:
    term, paid = triangle.factors.terms[axis], triangle.block.weight * triangle.block.y
    size = triangle.by_level(axis, np.abs(paid))
    total = np.abs(triangle.by_level(axis, paid)) if is_mirrored(triangle.spec.family) else size
    empty = (total <= ROUNDING * size) & (term.constant == 0)
    seen = triangle.by_level(axis, np.ones(len(paid))) > 0
    if axis == 0:
        seen[unexposed] = True
    elif axis == 1:
        # What was paid in a sum may belong to any of its lags, so it keeps none from being 0.
        seen[len(triangle.grid.lags) :] &= empty[len(triangle.grid.lags) :]
    zero = term.parameters_of(seen)
    while (needed := zero & term.parameters_of(seen & ~(empty & term.vanishes_with(zero)))).any():
        zero &= ~needed
    return zero


def empty_parameters(triangle: Triangle, unexposed: Array) -> Array:
    """The parameters that serve only levels without payments, or the ``unexposed`` origins."""

    def among(cells: Triangle) -> Array:
        return np.concatenate([_empty_along(cells, axis, unexposed) for axis in range(3)])

    zero = among(triangle)
    # Without the cells of those parameters, nothing may be left in others.
    while (more := among(triangle.keep(~triangle.vanishes_with(zero))) & ~zero).any():
        zero |= more
    return zero


def without_zeros(triangle: Triangle, zero: Array) -> Triangle:
    """Leave out the cells whose mean is 0 for certain, and say so."""
    certain = triangle.vanishes_with(zero)
    kept = triangle.keep(~certain)
    (origin, indices), lost = triangle.factors.axes[0], zero.copy()
    if triangle.by_prior:
        others = np.setdiff1d(np.arange(len(origin.constant)), triangle.by_prior)
        lost[indices] &= origin.parameters_of(others)
    if lost.any():
        warn(
            f"The amounts of {triangle.names(lost)} are all zero or add up to zero, so these "
            "factors are 0, with no reserve and no error from them. If more is to be paid there, "
            "tie them to other origins or lags."
        )
    if odd := np.count_nonzero(triangle.block.y[certain]):
        warn(
            f"{odd:,} cells are not zero though their mean is. They are left out of the dispersion "
            "and the errors, which may be too small. Take the errors from "
            "skglz.reserving.mack(X, y), or tie their origin or lag to another."
        )
    return kept
