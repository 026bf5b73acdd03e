"""An exponential family: the coefficients by quasi-likelihood, and the dispersion afterwards."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from skglz._design._penalty import Penalty, Prior
from skglz._model._conclusion import conclude, degrees_of_freedom
from skglz._model._covariance import invert, score_variance
from skglz._model._dispersion import by_likelihood, by_name
from skglz._model._evidence import known_dispersion
from skglz._model._fitted import FittedModel
from skglz._model._null import null_deviance
from skglz._model._problem import Optimum, Problem
from skglz._model._results import Scalars
from skglz._model._statistics import Discrepancy, FittedRows
from skglz._solver._newton import Control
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


def reml_dispersion(problem: Problem, theta: Array, edf: float) -> float:
    """The dispersion against which REML weighs the penalties, with ``edf`` spent on priors.

    It is Pearson's, which heavy tails raise. But so does a claim in a row of tiny exposure, which
    hardly sways the fit; so priors take the variance of the scores, where rows count as they sway.
    """
    family, n = problem.family, problem.totals.n_rows
    if (known := known_dispersion(family)) is not None:
        return known
    unpenalised, penalties = _mean_space(problem).free.copy(), _penalties(problem)
    for penalty in penalties:
        unpenalised[penalty.indices[penalty.diagonal > 0]] = False
    if family.start_power and any(isinstance(penalty, Prior) for penalty in penalties):
        total = n * score_variance(replace(problem.quasi, rows=problem.rows), theta)
    else:
        rows = FittedRows.of(problem.rows, problem.parametrization, theta, power=family.start_power)
        (total,) = rows.sum(Discrepancy.quasi(family).pearson)
    return max(total / max(max(n - unpenalised.sum(), n / 2) - edf, 1.0), 1e-150)


def _penalties(problem: Problem) -> list[Penalty]:
    return [p for p in problem.predictors.penalties() if p.is_within(problem.predictors.in_mean)]


def minimize_deviance(problem: Problem, control: Control | None = None) -> Optimum:
    """Fit the mean by the family's variance function."""
    start, objective = problem.start, problem.quasi
    found = minimize_penalised(
        objective,
        start.theta,
        _mean_space(problem),
        control or replace(problem.control, last=_information(problem)),
        _penalties(problem),
        known_dispersion(problem.family) or partial(reml_dispersion, problem),
        start.point,
        start.variances,
    )
    return Optimum(objective, *found)


def _dispersions(
    problem: Problem, rows: FittedRows, df: float, deviance: float, pearson: float
) -> tuple[float, float, float]:
    """The dispersion of the errors, that of predictions, and the log-likelihood at the latter."""
    family, name = problem.family, problem.family.dispersion
    has_dispersion = family.distribution.has_dispersion
    # The likelihood's own estimate serves "mle", and under "auto" the predictive distribution.
    likeliest = has_dispersion and (
        name == "mle" or (name == "auto" and family.has_density and family.start_power != 1)
    )
    predictive = log_likelihood = np.nan
    if likeliest and df >= 1e-6:
        predictive, log_likelihood = by_likelihood(family, rows, problem.totals, deviance, pearson)
    if isinstance(name, float):
        dispersion = name
    elif name in ("auto", "mle") and not has_dispersion:
        dispersion = 1.0
    elif name == "mle" and df >= 1e-6:
        dispersion = predictive
    else:
        name = "pearson" if name in ("auto", "mle") else name
        total = deviance if name == "deviance" else pearson
        dispersion = by_name(name, Discrepancy.quasi(family), rows, df, total)
    if not likeliest:
        predictive = dispersion if has_dispersion else 1.0
        if family.has_density and predictive > 0:
            (log_likelihood,) = rows.at(dispersion=predictive).sum(problem.spec.log_likelihood)
    return dispersion, predictive, log_likelihood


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


def conclude_exponential(problem: Problem, optimum: Optimum, n_scalars: int = 0) -> FittedModel:
    """Add the dispersion, covariance and likelihood; ``n_scalars`` were estimated beforehand."""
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
    dispersion, predictive, log_likelihood = _dispersions(problem, rows, df, deviance, pearson)
    estimated = distribution.has_dispersion and not isinstance(name, float)
    model = conclude(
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
