"""An exponential family: the coefficients by quasi-likelihood, and the dispersion afterwards."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skglz._design._algebra.arrow import ArrowMatrix
from skglz._design._penalty import Penalty, Prior
from skglz._messages import holding_warnings
from skglz._model._fit.assemble import build_fitted_model, degrees_of_freedom
from skglz._model._fit.confounding import warn_if_confounded
from skglz._model._fit.covariance import invert
from skglz._model._fit.dispersion import by_likelihood, estimate_dispersion
from skglz._model._fit.leverage import with_doubts
from skglz._model._fit.quasi_nuisance import (
    ClaimsDispersion,
    ResidualDispersion,
    criterion_curvature,
)
from skglz._model._fitted.regression import FittedModel
from skglz._model._fitted.results import Scalars
from skglz._model._likelihood.deviance import Discrepancy, FittedRows, known_dispersion
from skglz._model._setup.null import null_deviance
from skglz._model._setup.problem import Optimum, Problem
from skglz._solver._newton import Control
from skglz._solver._nuisance import LEAST_DISPERSION, LaplacePosterior, Nuisance
from skglz._solver._reml import minimize_penalised
from skglz._solver._steps import Inequalities, Space
from skglz._typing import Array


def _mean_space(problem: Problem) -> Space:
    """The space without the other predictors' coefficients and their constraints."""
    in_mean, rules = problem.predictors.in_mean, problem.space.inequalities
    if rules is not None and not in_mean.all():
        keep = np.flatnonzero(~rules.matrix[:, ~in_mean].any(axis=1))
        names = [rules.names[i] for i in keep]
        rules = Inequalities(rules.matrix[keep], rules.bounds[keep], names) if names else None
    return replace(problem.space, free=problem.space.free & in_mean, inequalities=rules)


def _information(problem: Problem) -> str:
    """Which information the covariance is made from, as in R."""
    return "observed" if problem.spec.covariance == "observed" else "expected"


def mean_penalties(problem: Problem) -> list[Penalty]:
    """The penalties of the mean's terms."""
    predictors = problem.predictors
    penalties = [x for x in predictors.penalties() if x.is_within(predictors.in_mean)]
    return with_doubts(problem, penalties)


def is_shrunk(problem: Problem) -> bool:
    """Whether any term is penalised, so that the marginal likelihood chooses the dispersion."""
    return any(len(penalty.penalised) for penalty in problem.predictors.penalties())


class _ReportedDispersion(Nuisance):
    """The very dispersion that the fit will report.

    The priors of a triangle's drift add to the reserve's error, so the covariance must hold them
    as they were given. It does so only if it is scaled by what they were weighed against.
    """

    is_estimated = True

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self._problem = problem

    def _estimate(self, theta: Array, edf: float) -> float:
        problem = self._problem
        family = problem.family
        rows = FittedRows.of(problem.rows, problem.parametrization, theta, power=family.start_power)
        quasi = Discrepancy.quasi(family)
        deviance, pearson = rows.sum(quasi.deviance, quasi.pearson)
        df = problem.totals.n_rows - edf
        estimate = pearson / max(df, 1e-6)
        if family.dispersion in ("deviance", "mle"):
            # The finished fit gives any warning, once.
            estimates, _ = holding_warnings(_dispersions, problem, rows, df, deviance, pearson, edf)
            estimate = estimates[0] if estimates[0] > 0 else estimate
        return max(estimate, LEAST_DISPERSION)

    def first_dispersion(self, theta: Array) -> float:
        return self._estimate(theta, edf=0.0)

    def dispersion(self, theta: Array, posterior: LaplacePosterior, previous: float) -> float:
        return self._estimate(theta, posterior.edf)


def _nuisance(problem: Problem, penalties: list[Penalty], control: Control) -> Nuisance:
    """The rule for the dispersion against which the penalties are weighed."""
    known = known_dispersion(problem.family)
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
    """Fit the mean by the family's variance function."""
    start = problem.start
    objective = problem.quasi
    control = control or replace(problem.control, last=_information(problem))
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


def _dispersions(
    problem: Problem, rows: FittedRows, df: float, deviance: float, pearson: float, edf: float
) -> tuple[float, float, float]:
    """The dispersion of the errors, that of predictions, and the log-likelihood at the latter.

    ``df`` are the residual degrees of freedom, and ``edf`` those that the likelihood allows for.
    """
    family = problem.family
    name = family.dispersion
    has_dispersion = family.distribution.has_dispersion
    # The likelihood's own estimate serves "mle", and under "auto" the predictive distribution.
    likeliest = has_dispersion and (
        name == "mle" or (name == "auto" and family.has_density and family.start_power != 1)
    )
    predictive = log_likelihood = np.nan
    if likeliest and df >= 1e-6:
        predictive, log_likelihood = by_likelihood(
            family, rows, problem.totals, deviance, pearson, edf
        )
    if isinstance(name, float):
        dispersion = name
    elif name in ("auto", "mle") and not has_dispersion:
        dispersion = 1.0
    elif name == "mle" and df >= 1e-6:
        dispersion = predictive
    else:
        name = "pearson" if name in ("auto", "mle") else name
        total = deviance if name == "deviance" else pearson
        dispersion = estimate_dispersion(name, Discrepancy.quasi(family), rows, df, total)
    if not likeliest:
        predictive = dispersion if has_dispersion else 1.0
        if family.has_density and predictive > 0:
            (log_likelihood,) = rows.at(dispersion=predictive).sum(problem.spec.log_likelihood)
    return dispersion, predictive, log_likelihood


def _pearson_correction(
    problem: Problem, optimum: Optimum, information: ArrowMatrix, edf: Array
) -> float:
    """The factor by which random effects leave Pearson's statistic short, beyond their edf.

    Under the log link a large claim raises its own fitted variance, and so lowers its residual. To
    first order the factor is 1 + v (p (p - 1) / 2 + p (2 - p) (1 - z)), where v is the posterior
    variance of a row's effects and z their credibility. For a gamma's fixed effects that is exact.
    """
    family = problem.family
    if family.link.name != "log" or not problem.predictors.has_intercept:
        return 1.0
    is_random = np.zeros(len(edf), dtype=bool)
    for penalty in mean_penalties(problem):
        is_random[penalty.indices] |= isinstance(penalty, Prior)
    power = np.clip(family.start_power, 0, 3)
    credibility = edf[is_random].clip(0, 1)
    coefficient = power * (power - 1) / 2 + power * (2 - power) * (1 - credibility)
    # Weighted by the rows' information, whose total the intercept has, v adds up to the edf.
    variance_per_df = optimum.shrinkage.dispersion / information.diagonal()[0]
    return float(1 + variance_per_df * (credibility @ coefficient.clip(0)))


def _checked(problem: Problem, optimum: Optimum, deviance: float, null: float) -> Optimum:
    """The optimum, marked as a failure if its deviance shows that it cannot be one."""
    totals, power = problem.totals, problem.family.start_power
    if optimum.solution.failure or problem.predictors.is_product or (totals.smallest < 0 < power):
        return optimum
    nested = problem.predictors.has_intercept and problem.space.inequalities is None
    rounding = 1e-9 * totals.weight * totals.mean_size ** (2 - power)
    if np.isfinite(deviance) and not (nested and deviance > 1.000001 * null + rounding):
        return optimum
    return optimum.with_solution(
        failure="it ended at means that are not finite, or fit worse than a constant"
    )


def finish_quasi_likelihood_fit(
    problem: Problem, optimum: Optimum, n_scalars: int = 0
) -> FittedModel:
    """Add the dispersion, covariance and likelihood; ``n_scalars`` were estimated beforehand."""
    warn_if_confounded(problem, optimum)
    family, theta = problem.family, optimum.theta
    distribution, power, name = family.distribution, family.start_power, family.dispersion
    information = optimum.solution.hessian or optimum.objective.hessian(
        theta, _information(problem)
    )
    inverse = invert(information, optimum.space, theta)
    df = problem.totals.n_rows - degrees_of_freedom(problem, inverse).sum()

    rows = FittedRows.of(problem.rows, problem.parametrization, theta, power=power)
    quasi = Discrepancy.quasi(family)
    deviance, pearson, null = rows.sum(quasi.deviance, quasi.pearson, null_deviance(problem, quasi))
    corrected = pearson * _pearson_correction(problem, optimum, information, inverse.edf)
    edf = inverse.edf.sum() if is_shrunk(problem) else 0.0
    dispersion, predictive, log_likelihood = _dispersions(
        problem, rows, df, deviance, corrected, edf
    )
    estimated = distribution.has_dispersion and not isinstance(name, float)
    model = build_fitted_model(
        problem,
        _checked(problem, optimum, deviance, null),
        inverse,
        Scalars(None if distribution.default_power is None else power, dispersion, predictive),
        (log_likelihood, deviance, null),
        scale=dispersion,
        n_scalars=n_scalars + estimated,
        student=name in ("pearson", "deviance") or (estimated and name == "auto"),
    )
    return replace(model, statistics=replace(model.statistics, pearson=pearson))
