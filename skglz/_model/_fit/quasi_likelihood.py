"""An exponential family's fit: the coefficients by quasi-likelihood, and then the dispersion.

`minimize_deviance` finds the coefficients, which depend on the variance function alone. Where terms
are smooth or shrunk, REML chooses their penalties on the way, and a `Nuisance` supplies the
dispersion that it weighs them against. `finish_quasi_likelihood_fit` then adds the dispersion, the
covariance and the likelihood.

A fit has two dispersions. One scales the covariance, and the *predictive* one serves the likelihood
and predicted outcomes. *Edf* stands for effective degrees of freedom.

``is_product`` marks a loss triangle's model, whose mean is a product of several predictors.

*Theta* is the vector of parameters that the solver works on, with the coefficients first.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skglz._design._algebra.arrow import ArrowMatrix
from skglz._design._penalty import Penalty, Prior
from skglz._messages import holding_warnings
from skglz._model._fit.assemble import build_fitted_model, degrees_of_freedom
from skglz._model._fit.confounding import warn_if_confounded
from skglz._model._fit.covariance import invert_information
from skglz._model._fit.dispersion import MIN_RESIDUAL_DF, by_likelihood, estimate_dispersion
from skglz._model._fit.leverage import with_doubts
from skglz._model._fit.quasi_nuisance import (
    ClaimsDispersion,
    ResidualDispersion,
    criterion_curvature,
)
from skglz._model._fitted.regression import FittedModel
from skglz._model._fitted.results import Scalars
from skglz._model._likelihood.deviance import Discrepancy, FittedRows
from skglz._model._setup.null import null_deviance
from skglz._model._setup.problem import Optimum, Problem
from skglz._solver._newton import Control
from skglz._solver._nuisance import LEAST_DISPERSION, LaplacePosterior, Nuisance
from skglz._solver._reml import minimize_penalised
from skglz._solver._steps import Inequalities, Space
from skglz._typing import Array
from skglz.distributions._family import Family

#: The correction of Pearson's statistic is a first-order one, and takes no higher power than this.
_MAX_CORRECTED_POWER = 3
#: A fit with an intercept and no constraints has failed if its deviance is over this many times the
#: null deviance, plus rounding error.
_MAX_DEVIANCE_RATIO = 1.000001
#: The rounding error of a deviance is taken as this share of weight * mean(abs(y))**(2 - power).
_DEVIANCE_ROUNDING = 1e-9


def _mean_space(problem: Problem) -> Space:
    """Hold the coefficients of all predictors but the mean's, and drop the constraints on them."""
    in_mean = problem.predictors.in_mean
    inequalities = problem.space.inequalities
    if inequalities is not None and not in_mean.all():
        involves_others = inequalities.matrix[:, ~in_mean].any(axis=1)
        kept = np.flatnonzero(~involves_others)
        if len(kept):
            names = [inequalities.names[index] for index in kept]
            inequalities = Inequalities(inequalities.matrix[kept], inequalities.bounds[kept], names)
        else:
            inequalities = None
    return replace(problem.space, free=problem.space.free & in_mean, inequalities=inequalities)


def _covariance_curvature(problem: Problem) -> str:
    """Choose the information for the covariance: as in R, the expected one unless asked."""
    return "observed" if problem.spec.covariance == "observed" else "expected"


def mean_penalties(problem: Problem) -> list[Penalty]:
    """List the penalties of the mean's terms."""
    in_mean = problem.predictors.in_mean
    penalties = [
        penalty for penalty in problem.predictors.penalties() if penalty.is_within(in_mean)
    ]
    return with_doubts(problem, penalties)


def is_shrunk(problem: Problem) -> bool:
    """Whether any term is penalised, so that the marginal likelihood chooses the dispersion."""
    return any(len(penalty.penalised) for penalty in problem.predictors.penalties())


class _ReportedDispersion(Nuisance):
    """Weighs a loss triangle's penalties against the very dispersion that the fit will report.

    The priors of a triangle's drift add to the reserve's error, so the covariance must hold them
    as they were given. It does so only if it is scaled by what they were weighed against.
    """

    is_estimated = True

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self._problem = problem

    def _estimate(self, theta: Array, edf: float) -> float:
        """Estimate the dispersion at theta as the finished fit would, or else as Pearson does."""
        problem = self._problem
        family = problem.family
        rows = FittedRows.of(problem.rows, problem.parametrization, theta, power=family.start_power)
        quasi = Discrepancy.quasi(family)
        deviance, pearson = rows.sum(quasi.deviance, quasi.pearson)
        df_resid = problem.totals.n_rows - edf
        estimate = pearson / max(df_resid, MIN_RESIDUAL_DF)
        if family.dispersion_by_deviance or family.dispersion_is_mle:
            # The finished fit gives any warning, once.
            reported, _ = holding_warnings(
                _estimate_dispersions, problem, rows, df_resid, deviance, pearson, edf
            )
            if reported.dispersion > 0:
                estimate = reported.dispersion
        return max(estimate, LEAST_DISPERSION)

    def first_dispersion(self, theta: Array) -> float:
        """Estimate the dispersion that REML starts from, with no degrees of freedom taken off."""
        return self._estimate(theta, edf=0.0)

    def dispersion(self, theta: Array, posterior: LaplacePosterior, previous: float) -> float:
        """Estimate the dispersion for REML's next round, allowing for the posterior's edf."""
        return self._estimate(theta, posterior.edf)


def _nuisance(problem: Problem, penalties: list[Penalty], control: Control) -> Nuisance:
    """Choose the rule for the dispersion against which the penalties are weighed."""
    known = problem.family.known_dispersion
    if known is not None:
        return Nuisance(known, criterion_curvature(problem))
    if all(penalty.weight is not None for penalty in penalties):
        return Nuisance()  # The given weight of a smooth does not depend on the dispersion.
    if problem.family.needs_claims:
        return ClaimsDispersion(problem)
    if problem.predictors.is_product:
        return _ReportedDispersion(problem)
    return ResidualDispersion(problem, control.is_rough)


def minimize_deviance(problem: Problem, control: Control | None = None) -> Optimum:
    """Fit the mean's coefficients, and the weights of their penalties, by quasi-likelihood."""
    start = problem.start
    objective = problem.quasi
    if control is None:
        control = replace(problem.control, last=_covariance_curvature(problem))
    penalties = mean_penalties(problem)
    solution, space, shrinkage = minimize_penalised(
        objective,
        start.theta,
        _mean_space(problem),
        control,
        penalties,
        _nuisance(problem, penalties, control),
        start.point,
        start.variances,
    )
    return Optimum(objective, solution, space, shrinkage)


class _Dispersions(NamedTuple):
    """The two dispersions of a fit, and its log-likelihood at the predictive one."""

    dispersion: float
    predictive: float
    log_likelihood: float


def _predicts_by_likelihood(family: Family) -> bool:
    """Whether the predictive dispersion is the maximum likelihood estimate."""
    if not family.distribution.has_dispersion:
        return False
    if family.dispersion_is_auto:
        # The over-dispersed Poisson, at power 1, keeps Pearson's estimate.
        return family.has_density and family.start_power != 1
    return family.dispersion_is_mle


def _estimate_dispersions(
    problem: Problem, rows: FittedRows, df_resid: float, deviance: float, pearson: float, edf: float
) -> _Dispersions:
    """Estimate the two dispersions as ``dispersion=`` asks; docs/dispersion.md has the table.

    ``edf`` are the degrees of freedom that a likelihood's estimate allows for.
    """
    family = problem.family
    has_residuals = df_resid >= MIN_RESIDUAL_DF
    predicts_by_likelihood = _predicts_by_likelihood(family)
    likeliest = np.nan
    log_likelihood = np.nan
    if predicts_by_likelihood and has_residuals:
        likeliest, log_likelihood = by_likelihood(
            family, rows, problem.totals, deviance, pearson, edf
        )

    if family.given_dispersion is not None:
        dispersion = family.given_dispersion
    elif family.dispersion_is_one:
        dispersion = 1.0
    elif family.dispersion_is_mle and has_residuals:
        dispersion = likeliest
    else:
        statistic = deviance if family.dispersion_by_deviance else pearson
        quasi = Discrepancy.quasi(family)
        dispersion = estimate_dispersion(family, quasi, rows, df_resid, statistic)
    if predicts_by_likelihood:
        return _Dispersions(dispersion, likeliest, log_likelihood)

    predictive = dispersion if family.distribution.has_dispersion else 1.0
    if family.has_density and predictive > 0:
        (log_likelihood,) = rows.at(dispersion=predictive).sum(problem.spec.log_likelihood)
    return _Dispersions(dispersion, predictive, log_likelihood)


def _pearson_correction(
    problem: Problem, optimum: Optimum, information: ArrowMatrix, edf: Array
) -> float:
    """Compute the factor by which random effects leave Pearson's statistic short, beyond their edf.

    Under the log link a large claim raises its own fitted variance, and so lowers its residual. To
    first order the factor is 1 + v (p (p - 1) / 2 + p (2 - p) (1 - z)), where p is the power,
    v the posterior variance of a row's effects and z their credibility. For a gamma's fixed effects
    that is exact.
    """
    family = problem.family
    if family.link.name != "log" or not problem.predictors.has_intercept:
        return 1.0
    is_random = np.zeros(len(edf), dtype=bool)
    for penalty in mean_penalties(problem):
        if isinstance(penalty, Prior):
            is_random[penalty.indices] = True
    power = np.clip(family.start_power, 0, _MAX_CORRECTED_POWER)
    credibility = edf[is_random].clip(0, 1)
    coefficient = power * (power - 1) / 2 + power * (2 - power) * (1 - credibility)
    # Weighted by the rows' information, whose total the intercept has, v adds up to the edf.
    variance_per_df = optimum.shrinkage.dispersion / information.diagonal()[0]
    return float(1 + variance_per_df * (credibility @ coefficient.clip(0)))


def _checked_against_null(
    problem: Problem, optimum: Optimum, deviance: float, deviance_of_null: float
) -> Optimum:
    """Mark the optimum as a failure if its deviance is not finite, or exceeds the null model's.

    A loss triangle's mean, which is a product of predictors (``is_product``), is not checked. It
    has no intercept, so it need not contain the null model, and may rightly fit worse.
    """
    totals = problem.totals
    power = problem.family.start_power
    lacks_deviance = totals.smallest < 0 and power > 0  # A negative y has none at such a power.
    if optimum.solution.failure or problem.predictors.is_product or lacks_deviance:
        return optimum
    contains_null = problem.predictors.has_intercept and problem.space.inequalities is None
    rounding = _DEVIANCE_ROUNDING * totals.weight * totals.mean_size ** (2 - power)
    is_worse = contains_null and deviance > _MAX_DEVIANCE_RATIO * deviance_of_null + rounding
    if np.isfinite(deviance) and not is_worse:
        return optimum
    return optimum.with_solution(
        failure="it ended at means that are not finite, or fit worse than a constant"
    )


def finish_quasi_likelihood_fit(
    problem: Problem, optimum: Optimum, n_scalars: int = 0
) -> FittedModel:
    """Add the dispersion, the covariance and the likelihood to the fitted coefficients.

    ``n_scalars`` counts the parameters that were estimated beforehand, such as a Tweedie's power.
    """
    warn_if_confounded(problem, optimum)
    family = problem.family
    theta = optimum.theta
    information = optimum.solution.hessian
    if information is None:
        information = optimum.objective.hessian(theta, _covariance_curvature(problem))
    inverse = invert_information(information, optimum.space, theta)
    df_resid = problem.totals.n_rows - degrees_of_freedom(problem, inverse).sum()

    rows = FittedRows.of(problem.rows, problem.parametrization, theta, power=family.start_power)
    quasi = Discrepancy.quasi(family)
    deviance, pearson, deviance_of_null = rows.sum(
        quasi.deviance, quasi.pearson, null_deviance(problem, quasi)
    )
    corrected_pearson = pearson * _pearson_correction(problem, optimum, information, inverse.edf)
    # With shrunk terms the likelihood is the marginal one, which allows for the coefficients.
    integrated_edf = inverse.edf.sum() if is_shrunk(problem) else 0.0
    dispersion, predictive, log_likelihood = _estimate_dispersions(
        problem, rows, df_resid, deviance, corrected_pearson, integrated_edf
    )

    estimates_dispersion = family.distribution.has_dispersion and not family.dispersion_is_given
    if estimates_dispersion:
        n_scalars += 1
    defaults_to_pearson = estimates_dispersion and family.dispersion_is_auto
    power = None if family.distribution.default_power is None else family.start_power
    model = build_fitted_model(
        problem,
        _checked_against_null(problem, optimum, deviance, deviance_of_null),
        inverse,
        Scalars(power, dispersion, predictive),
        (log_likelihood, deviance, deviance_of_null),
        scale=dispersion,
        n_scalars=n_scalars,
        student=family.dispersion_by_moments or defaults_to_pearson,
    )
    return replace(model, statistics=replace(model.statistics, pearson=pearson))
