"""Whether the data can tell the variance of the effects from the dispersion.

With one row for each level, a row varies by ``variance + dispersion / information``. Only rows of
unequal information can tell the two parts apart, and often they can hardly do so.

A *prior* is the penalty of a random effect or another shrunk term, and is *open* if its variance is
estimated. Its *ragged* part lets each band or cell differ from its neighbours.

*Theta* is the vector of parameters that the solver works on, with the coefficients first. A *block*
is a batch of rows.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from skglz._design._algebra.arrow import Factorization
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

#: A prior counts as confounded only if the dispersion is left with fewer degrees of freedom than
#: this, since it is then not known to a factor of two.
_FEW_DF = 4.0
#: A fit that leaves fewer degrees of freedom than this passes through every row.
_NO_DF = 0.5
#: If the variances leave the dispersion more than this share of its information, they are not the
#: reason why it is poorly known.
_LARGE_SHARE = 0.75
#: A ragged part gets no warning if the penalised effects explain over this many times the rows'
#: scatter. That scatter is then plainly noise, and whether single bands stand out is a small
#: matter.
_DOMINANT_CURVE = 2.0
#: The step in the logarithm of the dispersion by which a row's information is differentiated.
_LOG_DISPERSION_STEP = 0.01
#: A variance is raised to this before its root divides anything.
_TINY = 1e-300
#: Eigenvalues of the priors' correlation matrix below this share of the largest count as 0.
_RANK_TOLERANCE = 1e-7


def _noise_scores(
    block: Block, loss: Loss, family: Family, theta: Array, dispersion_index: int | None
) -> tuple[Array, float]:
    """Compute X's and Σ s² / w, for the design X and the rows' information w.

    Here s is the part of each row's score in the mean's predictor that the dispersion governs.
    """
    if isinstance(loss, LikelihoodLoss):
        score, information = loss.derivatives_in("mean", block, theta)
        # A negative binomial's dispersion governs only the variance beyond the Poisson's.
        shifted = theta.copy()
        shifted[dispersion_index] += _LOG_DISPERSION_STEP
        shifted_information = loss.information_in("mean", block, shifted)
        score = score * (1 - shifted_information / information) / _LOG_DISPERSION_STEP
    else:
        predictor = loss.parametrization.predictors(block, theta)["mean"]
        score, information = row_scores(block, predictor, family)
    is_informative = information + np.zeros(len(block)) > 0
    score = np.where(is_informative, score, 0.0)
    squares = np.divide(score**2, information, out=np.zeros(len(block)), where=is_informative)
    return block.designs["mean"].rmatvec(block.counted(score), len(theta)), block.total(squares)


def _correlations_with_noise(
    optimum: Optimum,
    is_open: Array,
    cholesky: Factorization,
    solved_scores: Array,
    noise_information: float,
) -> tuple[Array, Array]:
    """Scale the average information of REML to correlations.

    Returns those of each open prior's weight with the dispersion, and those among the weights.
    ``cholesky`` factorises H + S, the information plus the ridge. With the sums of `_noise_scores`,
    ``solved_scores`` is (H + S)⁻¹X's, and ``noise_information`` is Σ s² / w - s'X (H + S)⁻¹X's.
    """
    theta = optimum.theta
    ridge = optimum.space.ridge
    shrinkage = optimum.shrinkage
    ridge_slopes = Penalties(shrinkage.penalties, np.zeros(len(theta))).slopes(shrinkage.weights)
    # Each column is the derivative of the penalty's gradient, S theta, in one prior's log weight.
    pulls = ridge_slopes.toarray()[is_open].T * theta[:, None]
    prior_variance = np.divide(1.0, ridge, out=np.zeros(len(ridge)), where=ridge > 0)
    prior_information = pulls.T @ (prior_variance[:, None] * pulls - cholesky.solve(pulls))
    scale = np.sqrt(prior_information.diagonal().clip(_TINY))
    with_noise = pulls.T @ solved_scores / scale / np.sqrt(max(noise_information, _TINY))
    among_priors = prior_information / scale / scale[:, None]
    return with_noise, among_priors


def _confounded_prior(problem: Problem, optimum: Optimum, is_open: Array) -> Penalty | None:
    """Find the prior most like the noise, if the variances leave the dispersion hardly determined.

    This is judged by the average information of REML. The share of the dispersion's information
    that is left once the variances are estimated too is 1 less a squared multiple correlation.
    ``is_open`` marks the open priors among the optimum's penalties.
    """
    shrinkage = optimum.shrinkage
    theta = optimum.theta
    ridge = optimum.space.ridge
    in_mean = np.pad(problem.predictors.in_mean, (0, len(theta) - problem.predictors.size))
    loss = optimum.objective.loss
    information = shrinkage.information
    if information is None or not isinstance(loss, LikelihoodLoss):
        information = optimum.objective.hessian(theta, "expected")
    cholesky = damped_factor(information, optimum.space.active(theta) & in_mean, ridge)
    if cholesky is None:
        return None

    index = problem.dispersion_index(loss.parametrization.scalars)
    scores, squared_residuals = problem.rows.sum(_noise_scores, loss, problem.family, theta, index)
    solved_scores = cholesky.solve(scores)
    noise_information = squared_residuals - scores @ solved_scores
    with_noise, among_priors = _correlations_with_noise(
        optimum, is_open, cholesky, solved_scores, noise_information
    )
    if not (np.isfinite(among_priors).all() and np.isfinite(with_noise).all()):
        return None
    share_left = 1 - with_noise @ linalg.pinvh(among_priors, rtol=_RANK_TOLERANCE) @ with_noise
    df_left = share_left * noise_information / shrinkage.dispersion
    if df_left >= _FEW_DF or share_left > _LARGE_SHARE:
        return None

    most_alike = np.flatnonzero(is_open)[np.argmax(np.abs(with_noise))]
    prior = shrinkage.penalties[most_alike]
    if isinstance(prior, Prior) and prior.is_ragged:
        effects = np.where(in_mean & (ridge > 0), theta, 0.0)
        explained = effects @ (information @ effects)
        if explained > _DOMINANT_CURVE * squared_residuals:
            return None
    return prior


def _vanished_beside_single_rows(problem: Problem, optimum: Optimum) -> str | None:
    """Name a random effect with one row in each level, if all of it was taken for noise.

    That also happens to large effects, if the levels with little exposure are the extreme ones.
    """
    for term, indices in problem.predictors.mean:
        has_single_rows = term.is_indicator and len(indices) > problem.totals.n_rows
        if has_single_rows and optimum.variances.get(term.label) == 0:
            return term.label
    return None


def _interpolating_smooth(problem: Problem, optimum: Optimum) -> str | None:
    """Name a smooth whose weight was chosen, if the fit passes through every row."""
    shrinkage = optimum.shrinkage
    if problem.totals.n_rows - shrinkage.edf > _NO_DF:
        return None
    for penalty in shrinkage.penalties:
        if not isinstance(penalty, Prior) and penalty.weight is None:
            return penalty.name
    return None


def _confounded_name(problem: Problem, optimum: Optimum) -> str | None:
    """Name a penalty whose weight cannot be told from the dispersion, if there is one."""
    penalties = optimum.shrinkage.penalties
    is_open = np.array(
        [isinstance(penalty, Prior) and penalty.variance is None for penalty in penalties],
        dtype=bool,
    )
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
