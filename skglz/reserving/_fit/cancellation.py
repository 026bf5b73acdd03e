"""The warning about origins and lags whose amounts nearly cancel out.

The variance of a cell goes by the size of its mean. Where payments and recoveries nearly cancel,
the mean is small though the cells are large, so their Pearson residuals swell the dispersion
without bound, and with it the errors of every origin.
"""

from __future__ import annotations

import numpy as np

from skglz._messages import warn
from skglz._model._fitted.regression import FittedModel
from skglz._typing import Array
from skglz.reserving._fit.problem import LAG_AXIS, ORIGIN_AXIS, Triangle
from skglz.reserving._model.negative_means import is_mirrored

#: The fit warns if Pearson's dispersion is more than this many times what it would be if the
#: variances went by the size of the amounts.
_MAX_INFLATION = 2.5


def _gross_over_fitted(triangle: Triangle, axis: int, means: Array) -> Array:
    """Measure how far the amounts cancel out in each cell's origin or lag, as ``axis`` says.

    The result is Σ |amount| / Σ |mean| over that origin or lag, and at least 1. It is 1 unless the
    amounts have both signs.
    """
    amounts = triangle.block.weight * triangle.block.y
    gross = triangle.sum_by_level(axis, np.abs(amounts))
    fitted = triangle.sum_by_level(axis, triangle.block.weight * np.abs(means))
    has_payments = triangle.sum_by_level(axis, amounts > 0) > 0
    has_recoveries = triangle.sum_by_level(axis, amounts < 0) > 0
    cancels = has_payments & has_recoveries & (fitted > 0)
    ratio = np.divide(gross, fitted, out=np.ones(len(gross)), where=cancels)
    return np.maximum(ratio, 1.0)[triangle.cells[axis]]


def warn_of_cancellation(triangle: Triangle, model: FittedModel) -> None:
    """Warn if the dispersion comes mostly from origins or lags whose amounts nearly cancel."""
    family = triangle.spec.family
    if not is_mirrored(family) or not model.scalars.dispersion > 0:
        return
    means = triangle.factors.means(model.coef, triangle.cells)
    by_origin = _gross_over_fitted(triangle, ORIGIN_AXIS, means)
    by_lag = _gross_over_fitted(triangle, LAG_AXIS, means)
    gross_means = np.abs(means) * np.maximum(by_origin, by_lag)

    squares = triangle.block.weight * (triangle.block.y - means) ** 2
    variance = model.family.variance
    with np.errstate(all="ignore"):
        pearson = squares / variance(np.abs(means))
        pearson_if_gross = squares / variance(gross_means)
        inflation = pearson.sum() / pearson_if_gross.sum()
    if not inflation > _MAX_INFLATION:
        return

    worst = np.argmax(pearson - pearson_if_gross)
    origin, lag, _ = triangle.cells[:, worst]
    if by_origin[worst] > by_lag[worst]:
        culprit = f"origin {triangle.grid.origins[origin]}"
    else:
        culprit = f"lag {triangle.grid.lags[lag]}"
    warn(
        f"The payments and recoveries of the {culprit} nearly cancel out, "
        "so its cells have small means and large residuals. That makes the errors about "
        f"{np.sqrt(inflation):,.1f} times as large, and a small change in one cell can move them "
        "far. Take the errors from skglz.reserving.mack(X, y), or fit ReserveRegressor('quasi', "
        "power=1)."
    )
