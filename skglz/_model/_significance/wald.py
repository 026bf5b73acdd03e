"""Wald's test of combinations of the coefficients, and Wood's (2013) version of it for smooths.

A penalty shrinks most directions of a smooth to nothing, and a Wald statistic over all of them has
no known distribution. Wood's keeps the directions that the data decide, the last of them in part.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse, special, stats

from skglz._design._algebra.covariance import Covariance
from skglz._design._algebra.parts import dense
from skglz._design._penalty import Prior
from skglz._design._terms.base import FittedTerm
from skglz._messages import first_few
from skglz._model._fitted.regression import FittedModel
from skglz._typing import Array

#: A factor of more levels is tested without a matrix of its contrasts.
_DENSE_UP_TO = 200
_NO_ERRORS = "These coefficients have no standard errors, so they cannot be tested."


def _check_finite(model: FittedModel, involved: Array) -> None:
    if (infinite := model.diverges() & involved).any():
        raise ValueError(
            f"{first_few(np.array(model.predictors.names)[infinite])} has no finite estimate, so "
            "a Wald test says nothing. Use drop1 or likelihood_ratio_test."
        )


def wald(
    model: FittedModel, matrix: Array, value: Array | float = 0.0
) -> tuple[float, float, float]:
    """The statistic, degrees of freedom and p-value of ``matrix @ coef == value``."""
    covariance, uncertainty, size = model.covariance, model.uncertainty, len(model.coef)
    _check_finite(model, np.count_nonzero(matrix, axis=0) > 0)
    gap = matrix @ model.coef - value
    matrix = np.pad(matrix * ~uncertainty.fixed, [(0, 0), (0, covariance.size - size)])
    variance = matrix @ (covariance @ matrix.T)
    scale = np.sqrt(variance.diagonal().clip(0))
    if not np.isfinite(variance).all() or not scale.any():
        raise ValueError(_NO_ERRORS)
    keep, involved = np.flatnonzero(scale), np.count_nonzero(matrix[:, :size], axis=0) > 0
    matrix, gap, scale = matrix[keep], gap[keep], scale[keep]
    variance = variance[np.ix_(keep, keep)]
    smooth = any(involved[penalty.indices].any() for penalty in model.predictors.penalties())
    if smooth and not model.statistics.active_constraints:
        robust = None if uncertainty.model_based is None else variance
        return _smooth_test(gap, *_posterior_and_bias(model, matrix), robust, uncertainty.df)
    inverse, rank = linalg.pinvh(variance / scale / scale[:, None], rtol=1e-11, return_rank=True)
    statistic = float(gap / scale @ inverse @ (gap / scale))
    return _chi_squared(model, statistic, rank, involved)


def _chi_squared(
    model: FittedModel, statistic: float, rank: int, involved: Array
) -> tuple[float, float, float]:
    # A penalty leaves its coefficients less freedom than their number.
    edf = float(model.uncertainty.edf[involved].sum())
    df = float(rank) if edf > rank - 1e-6 or not model.is_penalised else max(edf, 1.0)
    return statistic, df, float(tail(statistic, df, model.uncertainty.df))


def _solve(covariance: Covariance, at: Array, b: Array) -> Array:
    """A block's inverse times b; by Woodbury's identity if it is the eliminated factor's."""
    if covariance.left is None or covariance.own is None or not (covariance.own[at] > 0).all():
        block = covariance.block(at)
        scale = np.sqrt(block.diagonal())[:, None]
        solution = linalg.lstsq(block / scale / scale.T, b / scale, 1e-11, lapack_driver="gelsy")[0]
        return solution / scale
    left, core, own = covariance.left[at], covariance.core, covariance.own[at]
    scaled = sparse.diags_array(1 / own) @ left
    inner = np.eye(len(core)) + core @ dense(left.T @ scaled)
    return b / own[:, None] - scaled @ np.linalg.solve(inner, core @ (scaled.T @ b))


def term_test(model: FittedModel, term: FittedTerm, indices: Array) -> tuple[float, float, float]:
    """The test that a term has no effect. It builds no matrix of a large factor's size."""
    uncertainty, penalties = model.uncertainty, term.penalties()
    is_random = len(penalties) == 1 and isinstance(penalties[0], Prior)
    prefix = model.predictors.prefix_at(indices)
    priors = [model.statistics.variances.get(prefix + penalty.name) for penalty in penalties]
    vanished = all(variance == 0 for variance in priors)
    if penalties and (vanished or uncertainty.edf[indices].sum() < 1e-6):  # shrunk to nothing
        return 0.0, 0.0, 1.0
    if not is_random and not (term.is_indicator and term.size > _DENSE_UP_TO):
        return wald(model, model.predictors.placed(term.effects(), indices).toarray())
    _check_finite(model, np.isin(np.arange(len(model.coef)), indices))
    covariance = uncertainty.covariance  # such terms are not centred
    variances = covariance.diagonal()
    at = indices[~uncertainty.fixed[indices] & (variances[indices] > 0)]
    if not len(at):
        raise ValueError(_NO_ERRORS)
    coef = model.coef[at]
    if is_random:
        # Without an effect, the statistic is about a sum of squared normals, each times its
        # credibility. Satterthwaite's chi-squared for that is the analysis of variance.
        variance = model.statistics.variances[prefix + term.label]
        posterior, z = uncertainty.model_based or covariance, uncertainty.edf[at].clip(0)
        if uncertainty.model_based is not None:
            z = variances[at] / posterior.diagonal()[at]
        statistic = float(coef @ _solve(posterior, at, coef[:, None])[:, 0] * z.sum() / (z @ z))
        # REML may have weighed the evidence by a larger dispersion than the covariance has.
        own = penalties[0].diagonal[at - indices[0]]
        statistic /= float(np.median(penalty_precisions(model)[at] / own)) * variance
        df = float(z.sum() ** 2 / (z @ z))
        return statistic, df, float(tail(statistic, df, uncertainty.df))
    both = np.column_stack([coef, np.ones(len(at))])
    (statistic, cross), (_, total) = both.T @ _solve(covariance, at, both)
    # With all its levels, a factor has no effect if they are equal.
    has_all = term.has_levels and term.base_name is None and len(at) == len(indices)
    statistic -= cross**2 / total if has_all else 0.0
    return _chi_squared(model, float(statistic), len(at) - has_all, at)


def penalty_precisions(model: FittedModel) -> Array:
    """Each coefficient's penalty, in the units of the inverse covariance."""
    uncertainty = model.uncertainty
    own = (uncertainty.model_based or uncertainty.covariance).diagonal()[: len(model.coef)]
    # A coefficient's effective degrees of freedom are 1 less its variance times its penalty.
    return (1 - uncertainty.edf).clip(0) / np.where(~uncertainty.fixed & (own > 0), own, np.inf)


def _posterior_and_bias(model: FittedModel, matrix: Array) -> tuple[Array, Array]:
    """The Bayesian covariance of the combinations, and the part of it that is due to penalties."""
    uncertainty, size = model.uncertainty, len(model.coef)
    posterior = uncertainty.model_based or uncertainty.covariance
    posterior = posterior.transformed(model.predictors.uncentre(posterior.size))
    columns, penalty = posterior @ matrix.T, penalty_precisions(model)
    return matrix @ columns, columns[:size].T * penalty @ columns[:size]


def tail(statistic: Array | float, df: float, df_resid: float) -> Array:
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
    tails = tail(statistic / (1 + np.outer(share, pair - 1)), whole + 1, df_resid)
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
        return statistic, df, float(tail(statistic, df, df_resid))
    statistic += part * float(z[-1]) ** 2
    # The sign of a direction is arbitrary, so the p-value is the mean over both.
    cross = np.sqrt(2 * part * (1 - part)) * z[-2] * z[-1]
    tails = [_fractional_tail(statistic + x, whole, part, df_resid) for x in (cross, -cross)]
    return statistic, df, min(sum(tails) / 2, 1.0)
