"""The fit of a triangle with a drift."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skglz._messages import check_limit
from skglz._model._fit.fit import solve
from skglz._model._fitted.regression import FittedModel
from skglz._typing import Array
from skglz.reserving._fit.problem import Triangle
from skglz.reserving._model.drift import Drift, Sizes
from skglz.reserving._projection.fitted import prior_precisions
from skglz.reserving._triangle.limits import MAX_PARAMETERS, check_values

#: The covariance has lost the priors if their precisions in it are off by this factor.
_LOST_PRIOR_RATIO = 1e3
_EXACT = (
    "The model fits the cells exactly, so there is no noise for drift= to be weighed against. Give "
    "the dispersion as a number, or tie some factors."
)


def solve_with_drift(
    triangle: Triangle, sizes: Sizes, coef: Array, free: Array
) -> tuple[Triangle, FittedModel]:
    """From a start without a drift, in which ``free`` are the parameters to estimate."""
    grid, factors = triangle.grid, triangle.factors
    drift = Drift.of(sizes, grid, factors.values(coef)[1][: len(grid.lags)])
    check_limit("parameters with the drift's", len(coef) + drift.size, MAX_PARAMETERS)
    check_values(grid.future.size, drift.size, "The drift's gradients", "Use longer periods.")
    if shared := set(drift.names()) & set(factors.names):
        raise ValueError(f"The drift has a parameter {shared.pop()!r}. Give the tie another name.")
    triangle = _with_held_dispersion(triangle, coef, free)
    start = np.pad(coef, (0, drift.size))
    free = np.pad(free, (0, drift.size), constant_values=True)
    drifting = triangle.with_drift(drift, coef)
    model = solve(drifting.problem(start, free))
    # A dispersion that is rounding error leaves the priors no part in the covariance.
    precision_ratio = np.median(prior_precisions(model) * drift.variances)
    if not 1 / _LOST_PRIOR_RATIO < precision_ratio < _LOST_PRIOR_RATIO:
        raise ValueError(_EXACT)
    return drifting, replace(model, predictors=factors.with_drift(drift))


def _with_held_dispersion(triangle: Triangle, coef: Array, free: Array) -> Triangle:
    """Where a drift could fit every cell, hold the dispersion at that of the fit without it."""
    family, y = triangle.spec.family, triangle.block.y
    if family.dispersion_is_given or not family.distribution.has_dispersion:
        return triangle
    misfit, df = np.abs(y - triangle.factors.means(coef, triangle.cells)), len(y) - free.sum()
    if df < 1 or (misfit <= 1e-5 * np.abs(y).max()).all():
        raise ValueError(_EXACT)
    if df > len(np.unique(triangle.cells[2])):
        return triangle
    held = replace(family, dispersion=float(solve(triangle.problem(coef, free)).scalars.dispersion))
    return replace(triangle, spec=replace(triangle.spec, family=held))
