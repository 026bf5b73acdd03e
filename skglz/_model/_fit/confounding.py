"""Whether the data can tell the variance of the effects from the dispersion.

With one row for each level, a row varies by ``variance + dispersion / information``. Only rows of
unequal information can tell the two parts apart, and often they can hardly do so.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from skglz._design._algebra.block import Block
from skglz._design._penalty import Penalty, Prior
from skglz._messages import caller_takes, warn
from skglz._model._fit.leverage import can_fit_every_row, estimates_dispersion_from_residuals
from skglz._model._likelihood.deviance import row_scores
from skglz._model._likelihood.objective import LikelihoodLoss, Loss
from skglz._model._setup.problem import Optimum, Problem
from skglz._solver._marginal import Penalties, damped_factor
from skglz._typing import Array
from skglz.distributions._family import Family

#: With fewer degrees of freedom than this, the dispersion is not known to a factor of two.
_FEW_DF = 4.0
#: A fit that leaves fewer degrees of freedom than this passes through every row.
_NO_DF = 0.5
#: If the variances leave the dispersion more than this share of its information, they are not the
#: reason why it is poorly known.
_LARGE_SHARE = 0.75
#: If a smooth curve explains this many times the rows' scatter about it, that scatter is plainly
#: noise, and whether single bands stand out is a small matter.
_DOMINANT_CURVE = 2.0
#: The step in the logarithm of the dispersion by which a row's information is differentiated.
_STEP = 0.01


def _noise_scores(
    block: Block, loss: Loss, family: Family, theta: Array, dispersion_index: int | None
) -> tuple[Array, float]:
    """For the part s of the rows' scores that the dispersion governs: X's, and Σ s² / w."""
    if isinstance(loss, LikelihoodLoss):
        score, information = loss.derivatives_in("mean", block, theta)
        # A negative binomial's dispersion governs only the variance beyond the Poisson's.
        shifted = theta.copy()
        shifted[dispersion_index] += _STEP
        score = score * (1 - loss.information_in("mean", block, shifted) / information) / _STEP
    else:
        predictor = loss.parametrization.predictors(block, theta)["mean"]
        score, information = row_scores(block, predictor, family)
    is_informative = information + np.zeros(len(block)) > 0
    score = np.where(is_informative, score, 0.0)
    squares = np.divide(score**2, information, out=np.zeros(len(block)), where=is_informative)
    return block.designs["mean"].rmatvec(block.counted(score), len(theta)), block.total(squares)


def _confounded_prior(problem: Problem, optimum: Optimum, is_open: Array) -> Penalty | None:
    """The prior most like the noise, if the variances leave the dispersion hardly determined.

    This is judged by the average information of REML. The share of the dispersion's information
    that is left once the variances are estimated too is 1 less a squared multiple correlation.
    """
    shrinkage = optimum.shrinkage
    penalties = shrinkage.penalties
    theta = optimum.theta
    ridge = optimum.space.ridge
    in_mean = np.pad(problem.predictors.in_mean, (0, len(theta) - problem.predictors.size))
    loss = optimum.objective.loss
    information = shrinkage.information
    if information is None or not isinstance(loss, LikelihoodLoss):
        information = optimum.objective.hessian(theta, "expected")
    factor = damped_factor(information, optimum.space.active(theta) & in_mean, ridge)
    if factor is None:
        return None
    index = problem.dispersion_index(loss.parametrization.scalars)
    scores, squares = problem.rows.sum(_noise_scores, loss, problem.family, theta, index)
    solved_scores = factor.solve(scores)
    of_noise = squares - scores @ solved_scores

    slopes = Penalties(penalties, np.zeros(len(theta))).slopes(shrinkage.weights)
    pulls = slopes.toarray()[is_open].T * theta[:, None]
    prior_variance = np.divide(1.0, ridge, out=np.zeros(len(ridge)), where=ridge > 0)
    of_priors = pulls.T @ (prior_variance[:, None] * pulls - factor.solve(pulls))
    scale = np.sqrt(of_priors.diagonal().clip(1e-300))
    correlations = pulls.T @ solved_scores / scale / np.sqrt(max(of_noise, 1e-300))
    among_priors = of_priors / scale / scale[:, None]
    if not (np.isfinite(among_priors).all() and np.isfinite(correlations).all()):
        return None
    share_left = 1 - correlations @ linalg.pinvh(among_priors, rtol=1e-7) @ correlations
    df_left = share_left * of_noise / shrinkage.dispersion
    if df_left >= _FEW_DF or share_left > _LARGE_SHARE:
        return None
    prior = penalties[np.flatnonzero(is_open)[np.argmax(np.abs(correlations))]]
    if isinstance(prior, Prior) and prior.is_ragged:
        effects = np.where(in_mean & (ridge > 0), theta, 0.0)
        if effects @ (information @ effects) > _DOMINANT_CURVE * squares:
            return None
    return prior


def _vanished_beside_single_rows(problem: Problem, optimum: Optimum) -> str | None:
    """The name of a random effect with one row in each level, if all of it was taken for noise.

    That also happens to large effects, if the levels with little exposure are the extreme ones.
    """
    for term, indices in problem.predictors.mean:
        has_single_rows = term.is_indicator and len(indices) > problem.totals.n_rows
        if has_single_rows and optimum.variances.get(term.label) == 0:
            return term.label
    return None


def _interpolating_smooth(problem: Problem, optimum: Optimum) -> str | None:
    """The name of a smooth whose weight was chosen, if the fit passes through every row."""
    shrinkage = optimum.shrinkage
    if problem.totals.n_rows - shrinkage.edf > _NO_DF:
        return None
    chosen = (x for x in shrinkage.penalties if not isinstance(x, Prior) and x.weight is None)
    return next((penalty.name for penalty in chosen), None)


def _confounded_name(problem: Problem, optimum: Optimum) -> str | None:
    """The name of a penalty whose weight cannot be told from the dispersion, if there is one."""
    penalties = optimum.shrinkage.penalties
    is_open = np.array([isinstance(x, Prior) and x.variance is None for x in penalties], dtype=bool)
    if not is_open.any():
        return _interpolating_smooth(problem, optimum)
    prior = _confounded_prior(problem, optimum, is_open)
    return _vanished_beside_single_rows(problem, optimum) if prior is None else prior.name


def warn_if_confounded(problem: Problem, optimum: Optimum) -> None:
    """Warn where the data cannot tell a variance from the dispersion, and name the remedies."""
    if not (optimum.shrinkage.penalties and can_fit_every_row(problem)):
        return
    if not estimates_dispersion_from_residuals(problem):
        return
    name = _confounded_name(problem, optimum)
    if name is None:
        return
    remedies = "Fit the single policies, or several rows for each cell, such as one for each year"
    if problem.family.is_compound and caller_takes("sum_squares"):
        remedies += "; or use dispersion='rosenlund' and pass sum_squares from the single claims"
    warn(
        f"With about one row for each cell, these data cannot tell the variance of {name!r} from "
        f"the dispersion, so the shrinkage and the standard errors may be far off. {remedies}; or "
        "give the dispersion as a number."
    )
