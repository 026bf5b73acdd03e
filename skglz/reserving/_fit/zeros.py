"""Origins, lags and diagonals in which nothing was paid, so that their factors are 0.

A *level* is one origin, lag (development period) or diagonal (calendar period). A factor of 0 lies
on the boundary, where a cell has no variance and Newton's method cannot arrive. So the parameters
behind such factors are held at 0, and their cells are left out of the fit.
"""

from __future__ import annotations

import numpy as np

from skglz._messages import warn
from skglz._typing import Array
from skglz.reserving._fit.chain_ladder import ROUNDING_SHARE
from skglz.reserving._fit.problem import DIAGONAL_AXIS, LAG_AXIS, ORIGIN_AXIS, Triangle
from skglz.reserving._model.negative_means import is_mirrored


def _levels_without_payments(triangle: Triangle, axis: int) -> Array:
    """Mark the levels of an axis that have paid nothing, and whose tie has no constant.

    A level's *tie* gives its factor as a constant plus multiples of parameters. With a constant,
    holding the parameters at 0 would not make the factor 0.

    If the variance goes by the size of a mean of either sign (a mirrored family), amounts that
    cancel out count as nothing too.
    """
    paid = triangle.block.weight * triangle.block.y
    gross = triangle.sum_by_level(axis, np.abs(paid))
    total = gross
    if is_mirrored(triangle.spec.family):
        total = np.abs(triangle.sum_by_level(axis, paid))
    return (total <= ROUNDING_SHARE * gross) & (triangle.factors.terms[axis].constant == 0)


def _zero_parameters_of_axis(triangle: Triangle, axis: int, unexposed: Array) -> Array:
    """Mark the parameters of one axis that can be 0, because they serve only unpaid levels."""
    term = triangle.factors.terms[axis]
    is_unpaid = _levels_without_payments(triangle, axis)
    is_observed = triangle.sum_by_level(axis, np.ones(triangle.cells.shape[1])) > 0
    if axis == ORIGIN_AXIS:
        is_observed[unexposed] = True
    elif axis == LAG_AXIS:
        # The levels after the grid's lags are the totals of gaps. What was paid in a gap may belong
        # to any of its lags, so it keeps none of them from being 0.
        n_lags = len(triangle.grid.lags)
        is_observed[n_lags:] &= is_unpaid[n_lags:]

    # Start with all candidates, and release those that a level with a non-zero factor depends on.
    is_zero = term.parameters_of(is_observed)
    while True:
        has_zero_factor = is_unpaid & term.vanishes_with(is_zero)
        is_needed = is_zero & term.parameters_of(is_observed & ~has_zero_factor)
        if not is_needed.any():
            return is_zero
        is_zero &= ~is_needed


def _zero_parameters_of_all_axes(triangle: Triangle, unexposed: Array) -> Array:
    """Join the masks of `_zero_parameters_of_axis`, in the order of the model's parameters."""
    axes = (ORIGIN_AXIS, LAG_AXIS, DIAGONAL_AXIS)
    return np.concatenate([_zero_parameters_of_axis(triangle, axis, unexposed) for axis in axes])


def find_zero_parameters(triangle: Triangle, unexposed: Array) -> Array:
    """Mark the parameters that serve only levels without payments.

    ``unexposed`` lists the origins of exposure 0. They have no cells, and count as unpaid.
    """
    is_zero = _zero_parameters_of_all_axes(triangle, unexposed)
    # Without the cells of those parameters, further levels may be left with no payments.
    while True:
        remaining = triangle.keep(~triangle.vanishes_with(is_zero))
        newly_zero = _zero_parameters_of_all_axes(remaining, unexposed) & ~is_zero
        if not newly_zero.any():
            return is_zero
        is_zero |= newly_zero


def without_zero_means(triangle: Triangle, is_zero: Array) -> Triangle:
    """Leave out the cells whose mean is 0 when the parameters in the mask are, and warn of it."""
    has_zero_mean = triangle.vanishes_with(is_zero)
    remaining = triangle.keep(~has_zero_mean)

    # An origin with a prior loss ratio gets a reserve whatever its factor, and needs no warning.
    loses_reserve = is_zero.copy()
    if triangle.origins_with_prior:
        origin_term, origin_parameters = triangle.factors.axes[ORIGIN_AXIS]
        all_origins = np.arange(len(origin_term.constant))
        without_prior = np.setdiff1d(all_origins, triangle.origins_with_prior)
        loses_reserve[origin_parameters] &= origin_term.parameters_of(without_prior)
    if loses_reserve.any():
        warn(
            f"The amounts of {triangle.parameter_names(loses_reserve)} are all zero or add up to "
            "zero, so these factors are 0, with no reserve and no error from them. If more is to "
            "be paid there, tie them to other origins or lags."
        )

    n_dropped_payments = np.count_nonzero(triangle.block.y[has_zero_mean])
    if n_dropped_payments:
        warn(
            f"{n_dropped_payments:,} cells are not zero though their mean is. They are left out of "
            "the dispersion and the errors, which may be too small. Take the errors from "
            "skglz.reserving.mack(X, y), or tie their origin or lag to another."
        )
    return remaining
