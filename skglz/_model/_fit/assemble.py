"""The step that every kind of fit ends with: from an optimum to a fitted model.

It checks the convergence, chooses the covariance, and adds the statistics. *Scalars* are the
parameters that all rows share, and *edf* stands for effective degrees of freedom. The *divergence*
is the direction in which the coefficients have no finite estimate, if there is one.

*Theta* is the vector of parameters that the solver works on, with the coefficients first. A *block*
is a batch of rows.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from skglz._data._rows import Rows
from skglz._design._algebra.block import Block
from skglz._model._fit.convergence import check_convergence
from skglz._model._fit.covariance import InverseInformation, clustered, sandwich
from skglz._model._fit.credibility import level_experience
from skglz._model._fitted.regression import FittedModel
from skglz._model._fitted.results import Likelihood, Scalars, Statistics, Uncertainty
from skglz._model._likelihood.deviance import Discrepancy, FittedRows, over_actual
from skglz._model._likelihood.spec import ModelSpec
from skglz._model._setup.problem import Optimum, Problem
from skglz._typing import Array
from skglz.distributions import Parameters

#: Degrees of freedom are rounded to this many decimals, so that whole numbers come out whole.
_DF_DECIMALS = 9


def degrees_of_freedom(problem: Problem, inverse: InverseInformation) -> Array:
    """Give each coefficient's effective degrees of freedom. One that is held at infinity has 1."""
    at_infinity = ~problem.space.free & (problem.start.divergence != 0)
    return inverse.edf[: problem.predictors.size] + np.where(at_infinity, 1.0, 0.0)


def _at_estimates(rows: Rows, optimum: Optimum, scalars: Scalars) -> FittedRows:
    """Attach each row's fitted parameters."""
    return FittedRows.of(
        rows,
        optimum.objective.loss.parametrization,
        optimum.theta,
        power=scalars.power or 0.0,
        dispersion=scalars.predictive_dispersion,
        **scalars.shapes,
    )


def _predicted_total(spec: ModelSpec, block: Block, at: Parameters) -> Array:
    """Predict each row's rate as it would be recorded, times its weight."""
    return at.weight * spec.observation.expected(spec.family, block, at)


def _fitted_over_actual(problem: Problem, optimum: Optimum, scalars: Scalars) -> float | None:
    """Divide the predictions' total by that of y, both as recorded and with their weights."""
    spec = replace(problem.spec, family=problem.family.at_power(scalars.power))
    # The objective's rows may be pooled into cells, which have the same total and are fewer.
    rows = _at_estimates(optimum.objective.rows, optimum, scalars)
    try:
        (fitted,) = rows.sum(partial(_predicted_total, spec))
    except ValueError:
        # A distribution that cannot be integrated says so when it is asked for a payment.
        return None
    return over_actual(fitted, problem.totals)


def _pearson_by_row(discrepancy: Discrepancy, block: Block, at: Parameters) -> Array:
    """Square the Pearson residuals, and divide by the dispersion if each row has its own."""
    squares = discrepancy.pearson(block, at)
    return squares / at.dispersion if "dispersion" in block.fitted else squares


def _joint_pearson(problem: Problem, optimum: Optimum, scalars: Scalars) -> float:
    """Compute Pearson's statistic of an exponential family with claim counts or dispersion terms.

    A fit by deviance has that statistic already, and other families have none.

    For those the result is NaN. `finish_quasi_likelihood_fit` fills in that of a fit by deviance
    afterwards.
    """
    spec = problem.spec
    is_joint = not spec.needs_mean_only(problem.predictors)
    if not (is_joint and spec.family.is_exponential and spec.observation.is_whole):
        return np.nan
    discrepancy = Discrepancy.quasi(spec.family.at_power(scalars.power))
    rows = _at_estimates(problem.rows, optimum, scalars)
    return rows.sum(partial(_pearson_by_row, discrepancy))[0]


def _uncertainty(
    problem: Problem,
    optimum: Optimum,
    inverse: InverseInformation,
    divergence: Array,
    df_resid: float,
    scale: float,
    student: bool,
) -> Uncertainty:
    """Compute the covariance that the spec asks for; see `build_fitted_model` for the arguments."""
    kind = problem.spec.covariance
    covariance = inverse.matrix * scale
    model_based = None
    lacks_error = ~inverse.estimated
    is_robust = kind not in ("expected", "observed")
    if is_robust:
        model_based = covariance
        # The optimum's rows may be pooled into cells, but a sandwich needs the single rows.
        objective = replace(optimum.objective, rows=problem.rows)
        if kind == "cluster":
            names = problem.predictors.names
            covariance, lacks_error = clustered(objective, optimum.theta, inverse, names)
        else:
            n_rows = problem.totals.n_rows
            covariance = sandwich(kind, objective, optimum.theta, inverse, n_rows, df_resid)

    edf = degrees_of_freedom(problem, inverse)
    fixed = lacks_error[: len(edf)] & (divergence == 0)
    follows_student = student and not is_robust and df_resid > 0
    df = df_resid if follows_student else np.inf
    return Uncertainty(kind, covariance, model_based, fixed, divergence, edf, df)


def _likelihood(
    problem: Problem, power: float | None, log_likelihood: float, n_parameters: float
) -> Likelihood:
    """Record the log-likelihood, with the sums that say which data it is of."""
    spec = problem.spec
    point_masses = spec.family.at_power(power).is_atom(np.array([0.0, 1.0]))
    likelihood = Likelihood.of(log_likelihood, n_parameters, problem.totals, point_masses)
    if spec.observation.suits_deviance:
        return likelihood
    return replace(likelihood, recorded=problem.rows.sum(spec.observation.record))


def build_fitted_model(
    problem: Problem,
    optimum: Optimum,
    inverse: InverseInformation,
    scalars: Scalars,
    sums: tuple[float, ...],
    *,
    scale: float,
    n_scalars: int,
    student: bool,
) -> FittedModel:
    """Put a fitted model together.

    - ``sums`` are the log-likelihood, the deviance and the null deviance.
    - ``scale`` turns the inverse information into a covariance. It is usually the dispersion.
    - ``n_scalars`` is the number of scalars that were estimated, for the information criteria.
    - ``student`` says that the scale is an estimate by moments, so that tests use Student's t.
    """
    predictors = problem.predictors
    solution = optimum.solution
    log_likelihood, deviance, null_deviance = sums
    divergence = check_convergence(problem, solution)

    edf = degrees_of_freedom(problem, inverse)
    df_resid = float(round(problem.totals.n_rows - edf[predictors.in_mean].sum(), _DF_DECIMALS))
    n_parameters = round(float(edf.sum()), _DF_DECIMALS) + n_scalars

    uncertainty = _uncertainty(problem, optimum, inverse, divergence, df_resid, scale, student)
    likelihood = _likelihood(problem, scalars.power, log_likelihood, n_parameters)
    statistics = Statistics(
        deviance=deviance,
        null_deviance=null_deviance,
        df_resid=df_resid,
        n_iter=solution.n_iter,
        converged=solution.failure is None,
        smoothing=optimum.smoothing,
        active_constraints=inverse.active,
        pearson=_joint_pearson(problem, optimum, scalars),
        variances=optimum.variances,
        experience=level_experience(problem, optimum),
        fitted_over_actual=_fitted_over_actual(problem, optimum, scalars),
    )
    return FittedModel(
        inputs=problem.inputs,
        spec=problem.spec,
        predictors=predictors,
        coef=problem.coefficients(optimum.theta, inverse.active),
        scalars=scalars,
        uncertainty=uncertainty,
        likelihood=likelihood,
        statistics=statistics,
    )
