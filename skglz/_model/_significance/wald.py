"""Wald's test of combinations of the coefficients, and Wood's (2013) version of it for smooths.

Wald's statistic is d'V⁻¹d, where d is the estimate less its hypothetical value and V is the
covariance of d. A penalty shrinks most directions of a smooth to nothing, and the statistic over
all of them has no known distribution. Wood's keeps the directions that the data decide, the last of
them in part.

Every test returns its statistic, its degrees of freedom and its p-value. A coefficient's "edf" is
its effective degrees of freedom: 1 without a penalty, and towards 0 as it is shrunk.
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

#: A factor of more coefficients than this is tested without a dense matrix of its contrasts.
_MAX_DENSE_LEVELS = 200
#: A direction of a scaled covariance counts as having no variance below this share of the largest.
#: For a smooth's sandwich, the share is of the posterior variance.
_RANK_TOLERANCE = 1e-11
#: Effective degrees of freedom this close to a test's rank count as full, and below this as none.
_EDF_ROUNDING = 1e-6
#: The number of Gauss-Legendre nodes in each of the two integrals of a fractional tail.
_N_QUADRATURE_NODES = 48

#: The message for a test in which no coefficient has a usable variance.
_NO_ERRORS = "These coefficients have no standard errors, so they cannot be tested."


def tail(statistic: Array | float, df: float, df_resid: float) -> Array:
    """The p-value of a chi-squared statistic; by F if the dispersion has finite ``df_resid``."""
    if np.isinf(df_resid):
        return stats.chi2.sf(statistic, df)
    return stats.f.sf(statistic / df, df, df_resid)


def _check_finite(model: FittedModel, involved: Array) -> None:
    """Refuse the test if any of the coefficients that ``involved`` marks is infinite."""
    infinite = model.diverges() & involved
    if infinite.any():
        raise ValueError(
            f"{first_few(np.array(model.predictors.names)[infinite])} has no finite estimate, so "
            "a Wald test says nothing. Use drop1 or likelihood_ratio_test."
        )


def _posterior_covariance(model: FittedModel) -> Covariance:
    """The model-based covariance of the centred coefficients, even if it reports a sandwich."""
    return model.uncertainty.model_based or model.uncertainty.covariance


def penalty_precisions(model: FittedModel) -> Array:
    """Each coefficient's penalty, in the units of the inverse covariance.

    It is recovered from edf = 1 - variance × penalty, and is 0 for a fixed coefficient.
    """
    uncertainty = model.uncertainty
    variances = _posterior_covariance(model).diagonal()[: len(model.coef)]
    is_estimated = ~uncertainty.fixed & (variances > 0)
    return (1 - uncertainty.edf).clip(0) / np.where(is_estimated, variances, np.inf)


def wald(
    model: FittedModel, matrix: Array, value: Array | float = 0.0
) -> tuple[float, float, float]:
    """The statistic, degrees of freedom and p-value of the hypothesis ``matrix @ coef == value``.

    If the hypothesis involves a smooth or a random effect, the test is Wood's.
    """
    covariance = model.covariance
    uncertainty = model.uncertainty
    n_coef = len(model.coef)
    _check_finite(model, np.count_nonzero(matrix, axis=0) > 0)
    difference = matrix @ model.coef - value

    # The covariance may go on with the dispersion and the shapes.
    matrix = np.pad(matrix * ~uncertainty.fixed, [(0, 0), (0, covariance.size - n_coef)])
    variance = matrix @ (covariance @ matrix.T)
    errors = np.sqrt(variance.diagonal().clip(0))
    if not np.isfinite(variance).all() or not errors.any():
        raise ValueError(_NO_ERRORS)
    involved = np.count_nonzero(matrix[:, :n_coef], axis=0) > 0

    # Combinations without any variance cannot be tested.
    testable = np.flatnonzero(errors)
    matrix = matrix[testable]
    difference = difference[testable]
    errors = errors[testable]
    variance = variance[np.ix_(testable, testable)]

    is_smooth = any(involved[penalty.indices].any() for penalty in model.predictors.penalties())
    if is_smooth and not model.statistics.active_constraints:
        sandwich = None if uncertainty.model_based is None else variance
        posterior, bias = _posterior_and_bias(model, matrix)
        return _smooth_test(difference, posterior, bias, sandwich, uncertainty.df)
    correlation = variance / errors / errors[:, None]
    inverse, rank = linalg.pinvh(correlation, rtol=_RANK_TOLERANCE, return_rank=True)
    z_values = difference / errors
    return _with_p_value(model, float(z_values @ inverse @ z_values), rank, involved)


def _with_p_value(
    model: FittedModel, statistic: float, rank: int, involved: Array
) -> tuple[float, float, float]:
    """A Wald statistic of this rank in the ``involved`` coefficients, its df and its p-value."""
    df = float(rank)
    edf = float(model.uncertainty.edf[involved].sum())
    # A penalty leaves its coefficients less freedom than their number.
    has_full_freedom = edf > rank - _EDF_ROUNDING
    if model.is_penalised and not has_full_freedom:
        df = max(edf, 1.0)
    return statistic, df, float(tail(statistic, df, model.uncertainty.df))


def _solve_block(covariance: Covariance, indices: Array, right_sides: Array) -> Array:
    """The inverse of the covariance's block on these indices, times a matrix.

    The block of a large factor is D + L K L' with a diagonal D. It is never formed, since by
    Woodbury's identity its inverse is D⁻¹ - D⁻¹L (I + K L'D⁻¹L)⁻¹ K L'D⁻¹.
    """
    if covariance.left is None or covariance.own is None or not (covariance.own[indices] > 0).all():
        block = covariance.block(indices)
        errors = np.sqrt(block.diagonal())[:, None]
        solution, *_ = linalg.lstsq(
            block / errors / errors.T, right_sides / errors, _RANK_TOLERANCE, lapack_driver="gelsy"
        )
        return solution / errors
    diagonal = covariance.own[indices]
    left = covariance.left[indices]
    core = covariance.core
    scaled_left = sparse.diags_array(1 / diagonal) @ left
    inner = np.eye(len(core)) + core @ dense(left.T @ scaled_left)
    correction = scaled_left @ np.linalg.solve(inner, core @ (scaled_left.T @ right_sides))
    return right_sides / diagonal[:, None] - correction


def term_test(model: FittedModel, term: FittedTerm, indices: Array) -> tuple[float, float, float]:
    """Test that a term, whose coefficients are at these indices, has no effect.

    No matrix of a large factor's size is built.
    """
    if _is_shrunk_to_nothing(model, term, indices):
        return 0.0, 0.0, 1.0
    penalties = term.penalties()
    is_random_effect = len(penalties) == 1 and isinstance(penalties[0], Prior)
    is_large_factor = term.is_indicator and term.size > _MAX_DENSE_LEVELS
    if not (is_random_effect or is_large_factor):
        return wald(model, model.predictors.placed(term.effects(), indices).toarray())

    _check_finite(model, np.isin(np.arange(len(model.coef)), indices))
    # Such terms are not centred, so the covariance of the centred coefficients is theirs.
    variances = model.uncertainty.covariance.diagonal()
    estimated = indices[~model.uncertainty.fixed[indices] & (variances[indices] > 0)]
    if not len(estimated):
        raise ValueError(_NO_ERRORS)
    if is_random_effect:
        return _random_effect_test(model, term, indices, estimated, variances[estimated])
    return _large_factor_test(model, term, indices, estimated)


def _is_shrunk_to_nothing(model: FittedModel, term: FittedTerm, indices: Array) -> bool:
    """Whether a term has penalties, and they leave it no variance or no degrees of freedom."""
    penalties = term.penalties()
    if not penalties:
        return False
    prefix = model.predictors.prefix_at(indices)
    if all(model.statistics.variances.get(prefix + penalty.name) == 0 for penalty in penalties):
        return True
    return bool(model.uncertainty.edf[indices].sum() < _EDF_ROUNDING)


def _random_effect_test(
    model: FittedModel, term: FittedTerm, indices: Array, estimated: Array, variances: Array
) -> tuple[float, float, float]:
    """Test a random effect, from those of its coefficients that are ``estimated``.

    Without an effect, Wald's statistic is about a sum of squared normals, each times its
    credibility z. By Satterthwaite's approximation, that sum times Σz / Σz² is a chi-squared on
    (Σz)² / Σz² degrees of freedom, as in the analysis of variance. ``variances`` are those that
    the model reports for these coefficients.
    """
    uncertainty = model.uncertainty
    posterior = _posterior_covariance(model)
    coef = model.coef[estimated]
    if uncertainty.model_based is None:
        z = uncertainty.edf[estimated].clip(0)
    else:
        z = variances / posterior.diagonal()[estimated]
    wald_statistic = coef @ _solve_block(posterior, estimated, coef[:, None])[:, 0]
    statistic = float(wald_statistic * z.sum() / (z @ z))

    # REML may have weighed the evidence by a larger dispersion than the covariance has. The ratio
    # of the two is the penalty's precision times the effect's variance.
    effect_variance = model.statistics.variances[model.predictors.prefix_at(indices) + term.label]
    penalty_diagonal = term.penalties()[0].diagonal[estimated - indices[0]]
    precision = float(np.median(penalty_precisions(model)[estimated] / penalty_diagonal))
    statistic /= precision * effect_variance
    df = float(z.sum() ** 2 / (z @ z))
    return statistic, df, float(tail(statistic, df, uncertainty.df))


def _large_factor_test(
    model: FittedModel, term: FittedTerm, indices: Array, estimated: Array
) -> tuple[float, float, float]:
    """Wald's test b'V⁻¹b of a factor of many levels, from its ``estimated`` coefficients b."""
    coef_and_ones = np.column_stack([model.coef[estimated], np.ones(len(estimated))])
    forms = coef_and_ones.T @ _solve_block(model.uncertainty.covariance, estimated, coef_and_ones)
    statistic = forms[0, 0]
    rank = len(estimated)
    has_all_levels = term.has_levels and term.base_name is None and len(estimated) == len(indices)
    if has_all_levels:
        # Without a base level, the factor has no effect if its coefficients are equal. So their
        # common mean is taken out, which accounts for (b'V⁻¹1)² / 1'V⁻¹1.
        statistic -= forms[0, 1] ** 2 / forms[1, 1]
        rank -= 1
    return _with_p_value(model, float(statistic), rank, estimated)


def _posterior_and_bias(model: FittedModel, matrix: Array) -> tuple[Array, Array]:
    """The Bayesian covariance of ``matrix @ coef``, and the part of it that is due to penalties.

    With the matrix A, the posterior covariance V and the penalty S, these are A V A' and
    A V S V A'. The second is the expected square of the bias that the shrinkage causes.
    """
    posterior = _posterior_covariance(model)
    posterior = posterior.transformed(model.predictors.uncentre(posterior.size))
    columns = posterior @ matrix.T
    of_coef = columns[: len(model.coef)]
    return matrix @ columns, of_coef.T * penalty_precisions(model) @ of_coef


def _fractional_tail(statistic: float, whole_df: int, fraction: float, df_resid: float) -> float:
    """The p-value of Wood's statistic on ``whole_df + fraction`` degrees of freedom.

    The statistic is a sum of ``whole_df + 1`` squared normals, of which the last two have the
    weights (1 + fraction ± √(1 - fraction²)) / 2. That is a chi-squared times a function of an
    independent direction, over which the chi-squared tail is averaged by quadrature.
    """
    nodes, weights = special.roots_sh_legendre(_N_QUADRATURE_NODES)
    # The mean weight of the last two normals depends on their angle, which is uniform.
    pair_weight = (1 + fraction + np.sqrt(1 - fraction**2) * np.cos(np.pi * nodes)) / 2
    # Their share of the sum of squares has a beta distribution, of which these are quantiles.
    pair_share = np.ones(len(nodes)) if whole_df == 1 else 1 - nodes ** (2 / (whole_df - 1))
    tails = tail(statistic / (1 + np.outer(pair_share, pair_weight - 1)), whole_df + 1, df_resid)
    return float(weights @ tails @ weights)


def _smooth_test(
    estimate: Array, posterior: Array, bias: Array, sandwich: Array | None, df_resid: float
) -> tuple[float, float, float]:
    """Wood's (2013) test that an estimate is 0: its statistic, degrees of freedom and p-value.

    ``posterior`` is the estimate's Bayesian covariance, and ``bias`` the part of it that is due to
    the penalty. A ``sandwich``, if there is one, stands in for the other part.
    """
    # In whitened coordinates, the posterior covariance is the identity.
    errors = np.sqrt(posterior.diagonal())
    variances, axes = linalg.eigh(posterior / errors / errors[:, None])
    kept = variances > _RANK_TOLERANCE * variances[-1]
    whitening = (axes[:, kept] / np.sqrt(variances[kept])).T / errors

    # There, each eigenvalue of the bias is the share s by which a direction is shrunk. The test
    # has Σ(1 - s²) degrees of freedom, and takes that many of the least shrunk directions.
    shrinkage, directions = linalg.eigh(whitening @ bias @ whitening.T)
    df = max(round(float(np.sum(1 - shrinkage.clip(0, 1) ** 2)), 6), 1.0)
    projection = directions[:, : int(np.ceil(df))].T @ whitening
    z_values = projection @ estimate
    if sandwich is not None:
        variances, axes = linalg.eigh(projection @ (sandwich + bias) @ projection.T)
        variances = np.where(variances > _RANK_TOLERANCE, variances, np.inf)
        z_values = axes @ (axes.T @ z_values / np.sqrt(variances))

    whole_df = int(df)
    fraction = df % 1
    statistic = float(z_values[:whole_df] @ z_values[:whole_df])
    if not fraction:
        return statistic, df, float(tail(statistic, df, df_resid))
    statistic += fraction * float(z_values[-1]) ** 2
    # The sign of a direction is arbitrary, so the p-value is the mean over both.
    cross_term = np.sqrt(2 * fraction * (1 - fraction)) * z_values[-2] * z_values[-1]
    with_plus = _fractional_tail(statistic + cross_term, whole_df, fraction, df_resid)
    with_minus = _fractional_tail(statistic - cross_term, whole_df, fraction, df_resid)
    return statistic, df, min((with_plus + with_minus) / 2, 1.0)
