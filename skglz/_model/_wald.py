"""Wald's test of combinations of the coefficients, and Wood's (2013) version of it for smooths.

A penalty shrinks most directions of a smooth to nothing, and a Wald statistic over all of them has
no known distribution. Wood's keeps the directions that the data decide, the last of them in part.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, special, stats

from skglz._messages import first_few
from skglz._model._fitted import FittedModel
from skglz._typing import Array


def wald(
    model: FittedModel, matrix: Array, value: Array | float = 0.0
) -> tuple[float, float, float]:
    """The statistic, degrees of freedom and p-value of ``matrix @ coef == value``."""
    covariance, uncertainty, size = model.covariance, model.uncertainty, len(model.coef)
    if (infinite := model.diverges() & matrix.any(axis=0)).any():
        raise ValueError(
            f"{first_few(np.array(model.predictors.names)[infinite])} has no finite estimate, so "
            "a Wald test says nothing. Use likelihood_ratio_test."
        )
    gap = matrix @ model.coef - value
    matrix = np.pad(matrix * ~uncertainty.fixed, [(0, 0), (0, covariance.size - size)])
    variance = matrix @ (covariance @ matrix.T)
    scale = np.sqrt(variance.diagonal().clip(0))
    if not np.isfinite(variance).all() or not scale.any():
        raise ValueError("These coefficients have no standard errors, so they cannot be tested.")
    keep, involved = np.flatnonzero(scale), np.count_nonzero(matrix[:, :size], axis=0) > 0
    matrix, gap, variance, scale = (
        matrix[keep],
        gap[keep],
        variance[np.ix_(keep, keep)],
        scale[keep],
    )
    smooth = any(involved[penalty.indices].any() for penalty in model.predictors.penalties())
    if smooth and not model.statistics.active_constraints:
        robust = None if uncertainty.model_based is None else variance
        return _smooth_test(gap, *_posterior_and_bias(model, matrix), robust, uncertainty.df)
    inverse, rank = linalg.pinvh(variance / scale / scale[:, None], rtol=1e-11, return_rank=True)
    statistic = float(gap / scale @ inverse @ (gap / scale))
    # A penalty leaves its coefficients less freedom than their number.
    edf = float(uncertainty.edf[involved].sum())
    df = float(rank) if edf > rank - 1e-6 or not model.is_penalised else max(edf, 1.0)
    return statistic, df, float(_tail(statistic, df, uncertainty.df))


def _posterior_and_bias(model: FittedModel, matrix: Array) -> tuple[Array, Array]:
    """The Bayesian covariance of the combinations, and the part of it that is due to penalties."""
    uncertainty, size = model.uncertainty, len(model.coef)
    posterior = uncertainty.model_based or uncertainty.covariance
    posterior = posterior.transformed(model.predictors.uncentre(posterior.size))
    # A coefficient's effective degrees of freedom are 1 less its variance times its penalty.
    columns, own = posterior @ matrix.T, posterior.diagonal()[:size]
    penalty = (1 - uncertainty.edf).clip(0) / np.where(~uncertainty.fixed & (own > 0), own, np.inf)
    return matrix @ columns, columns[:size].T * penalty @ columns[:size]


def _tail(statistic: Array | float, df: float, df_resid: float) -> Array:
    """The chi-squared p-value, or that of F if the dispersion has finite degrees of freedom."""
    if np.isinf(df_resid):
        return stats.chi2.sf(statistic, df)
    return stats.f.sf(statistic / df, df, df_resid)


def _fractional_tail(statistic: float, whole: int, part: float, df_resid: float) -> float:
    """The tail of a sum of ``whole + 1`` squared normals, the last two with unequal weights.

    That is a chi-squared times a function of an independent direction, which is averaged out.
    """
    nodes, weights = special.roots_sh_legendre(48)
    pair = (1 + part + np.sqrt(1 - part**2) * np.cos(np.pi * nodes)) / 2
    share = np.ones(len(nodes)) if whole == 1 else 1 - nodes ** (2 / (whole - 1))
    tails = _tail(statistic / (1 + np.outer(share, pair - 1)), whole + 1, df_resid)
    return float(weights @ tails @ weights)


def _smooth_test(
    estimate: Array, posterior: Array, bias: Array, robust: Array | None, df_resid: float
) -> tuple[float, float, float]:
    """The statistic, its degrees of freedom and its p-value.

    ``posterior`` is the estimate's Bayesian covariance, and ``bias`` the part of it that is due to
    the penalty. ``robust``, a sandwich, stands in for the other part.
    """
    scale = np.sqrt(posterior.diagonal())
    variances, axes = linalg.eigh(posterior / scale / scale[:, None])
    keep = variances > 1e-11 * variances[-1]
    whiten = (axes[:, keep] / np.sqrt(variances[keep])).T / scale
    shrinkage, directions = linalg.eigh(whiten @ bias @ whiten.T)
    df = max(round(float(np.sum(1 - shrinkage.clip(0, 1) ** 2)), 6), 1.0)
    project = directions[:, : int(np.ceil(df))].T @ whiten
    z = project @ estimate
    if robust is not None:
        variances, axes = linalg.eigh(project @ (robust + bias) @ project.T)
        z = axes @ (axes.T @ z / np.sqrt(np.where(variances > 1e-11, variances, np.inf)))
    whole, part = int(df), df % 1
    statistic = float(z[:whole] @ z[:whole])
    if not part:
        return statistic, df, float(_tail(statistic, df, df_resid))
    statistic += part * float(z[-1]) ** 2
    # The sign of a direction is arbitrary, so the p-value is the mean over both.
    cross = np.sqrt(2 * part * (1 - part)) * z[-2] * z[-1]
    tails = [_fractional_tail(statistic + x, whole, part, df_resid) for x in (cross, -cross)]
    return statistic, df, min(sum(tails) / 2, 1.0)
