"""The fit of a triangle with a drift.

A *drift* is a random walk of the calendar periods and a trend in the speed of settlement. Its
parameters have normal priors, which the fit weighs against the noise in the cells. So it needs a
dispersion above 0, and a triangle that is fitted exactly is refused.

A *tie* is a user's rule that fixes the factor of an origin, lag or diagonal, or makes it share
parameters with others.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skglz._messages import check_limit
from skglz._model._fit.fit import solve
from skglz._model._fitted.regression import FittedModel
from skglz._typing import Array
from skglz.reserving._fit.problem import DIAGONAL_AXIS, LAG_AXIS, Triangle
from skglz.reserving._model.drift import Drift, Sizes
from skglz.reserving._projection.fitted import prior_precisions
from skglz.reserving._triangle.limits import MAX_PARAMETERS, check_values

#: The priors' precisions can be recovered from the fitted covariance. If they are off by more than
#: this factor, the priors were lost in rounding, because the dispersion is nearly 0.
_LOST_PRIOR_RATIO = 1e3
#: The starting values fit exactly if no residual exceeds this share of the largest amount.
_EXACT_FIT_SHARE = 1e-5
#: The error for a triangle that is fitted exactly, or so nearly that the drift's priors are lost.
_EXACT_FIT_MESSAGE = (
    "The model fits the cells exactly, so there is no noise for drift= to be weighed against. Give "
    "the dispersion as a number, or tie some factors."
)


def solve_with_drift(
    triangle: Triangle, sizes: Sizes, coef: Array, free: Array
) -> tuple[Triangle, FittedModel]:
    """Add a drift to the triangle, fit it, and return that triangle and its model.

    ``sizes`` holds the standard deviations of the drift's priors. ``coef`` are the starting values
    of the other parameters, and ``free`` marks those of them that are to be estimated.
    """
    grid = triangle.grid
    factors = triangle.factors
    lag_factors = factors.values(coef)[LAG_AXIS][: len(grid.lags)]
    drift = Drift.of(sizes, grid, lag_factors)
    check_limit("parameters with the drift's", len(coef) + drift.size, MAX_PARAMETERS)
    check_values(grid.future.size, drift.size, "The drift's gradients", "Use longer periods.")
    clashing_names = set(drift.names()) & set(factors.names)
    if clashing_names:
        raise ValueError(
            f"The drift has a parameter {clashing_names.pop()!r}. Give the tie another name."
        )

    triangle = _hold_dispersion_if_saturated(triangle, coef, free)
    # The drift's parameters come last. They start at 0, and are all estimated.
    start = np.pad(coef, (0, drift.size))
    free = np.pad(free, (0, drift.size), constant_values=True)
    drifting = triangle.with_drift(drift, coef)
    model = solve(drifting.problem(start, free))

    precision_ratio = np.median(prior_precisions(model) * drift.variances)
    if not 1 / _LOST_PRIOR_RATIO < precision_ratio < _LOST_PRIOR_RATIO:
        raise ValueError(_EXACT_FIT_MESSAGE)
    return drifting, replace(model, predictors=factors.with_drift(drift))


def _hold_dispersion_if_saturated(triangle: Triangle, coef: Array, free: Array) -> Triangle:
    """Fix the dispersion at that of the fit without a drift, if a drift could fit every cell.

    A drift has about one parameter for each diagonal. With no more residual degrees of freedom than
    that, an estimated dispersion could fall to 0.
    """
    family = triangle.spec.family
    if family.dispersion_is_given or not family.distribution.has_dispersion:
        return triangle
    y = triangle.block.y
    residuals = y - triangle.factors.means(coef, triangle.cells)
    df_resid = len(y) - free.sum()
    if df_resid < 1 or (np.abs(residuals) <= _EXACT_FIT_SHARE * np.abs(y).max()).all():
        raise ValueError(_EXACT_FIT_MESSAGE)
    n_diagonals = len(np.unique(triangle.cells[DIAGONAL_AXIS]))
    if df_resid > n_diagonals:
        return triangle
    without_drift = solve(triangle.problem(coef, free))
    family = replace(family, dispersion=float(without_drift.scalars.dispersion))
    return replace(triangle, spec=replace(triangle.spec, family=family))
