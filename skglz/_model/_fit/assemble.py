"""The step that every kind of fit ends with: from an optimum to a fitted model."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from skglz._data._rows import Rows
from skglz._design._algebra.block import Block
from skglz._messages import ConvergenceWarning, caller_takes, first_few, warn
from skglz._model._fit.covariance import InverseInformation, clustered, sandwich
from skglz._model._fit.credibility import level_experience
from skglz._model._fitted.regression import FittedModel
from skglz._model._fitted.results import Likelihood, Scalars, Statistics, Uncertainty
from skglz._model._likelihood.deviance import Discrepancy, FittedRows, over_actual
from skglz._model._likelihood.spec import ModelSpec
from skglz._model._setup.problem import Optimum, Problem
from skglz._solver._newton import Solution
from skglz._solver._reml import UNSETTLED
from skglz._typing import Array
from skglz.distributions import Parameters


def _longest_move(block: Block, step: Array) -> float:
    return np.abs(block.designs["mean"].matvec(step)).max()


def _still_moving(problem: Problem, solution: Solution) -> Array:
    """The coefficients by which the last step still moved some rows' predictors."""
    step, space = solution.last_step[: problem.predictors.size], problem.space
    reach = np.abs(step) * problem.start.column_scale
    if solution.failure:
        return reach > 0.01
    # A penalty keeps its coefficients finite, and with them the intercept that offsets them.
    penalised = space.ridge + space.lasso > 0
    reach[penalised] = 0
    if penalised.any() and problem.predictors.has_intercept and not (reach[1:] > 0.01).any():
        reach[0] = 0
    # A column that singles out a few rows of many has a small scale, so the rows are asked.
    unclear = solution.slow and 1e-4 / np.sqrt(problem.totals.n_rows) < reach.max() < 0.5
    if unclear and max(problem.rows.gather(_longest_move, step * (reach > 0))) > 0.5:
        return reach > 0.01 * reach.max()
    return reach > 0.01


def _advice_for_unsettled_penalties() -> str:
    advice = "Try another distribution, or give the dispersion as a number."
    if caller_takes("max_iter") and caller_takes("terms"):
        advice += " Or give each shrunk term its variance, and each smooth its smoothing."
    return advice


def _check_convergence(problem: Problem, solution: Solution) -> Array:
    """Warn if the search stopped short or diverges; the direction in which coefficients do."""
    names, start = problem.predictors.names, problem.start
    step, diverging = solution.last_step[: len(names)], _still_moving(problem, solution)
    if solution.failure:
        advice = "Simplify the model."
        if caller_takes("max_iter"):
            advice = "Raise max_iter, or simplify the model."
        if solution.failure == UNSETTLED:
            advice = _advice_for_unsettled_penalties()
        elif solution.cut_short and problem.family.link.name not in ("log", "logit"):
            advice = (
                "Its steps keep being cut short, as when the best fit lies on the edge of the "
                "valid means, which a log link does not have."
            )
        elif diverging.any():
            moving = first_few(np.array(names)[diverging])
            advice = f"Still moving, perhaps without end: {moving}. {advice}"
        warn(f"The fit did not converge: {solution.failure}. {advice}", ConvergenceWarning)
    if solution.failure or not diverging[start.divergence == 0].any():
        return start.divergence
    # The intercept offsets the centring of a number that diverges, which the user does not see.
    named = diverging.copy()
    if problem.predictors.has_intercept and (start.column_scale[diverging] != 1).any():
        named[0] = False
        diverging[0] = True
    cure = (
        "Simplify the model, or set alpha > 0." if caller_takes("alpha") else "Simplify the model."
    )
    warn(
        f"The coefficients {first_few(np.array(names)[named], 10)} have no finite estimate: the "
        "likelihood keeps rising as they grow, as when they separate the zeros from the other "
        f"rows, or a dispersion goes to 0. Their standard errors are infinite. {cure}"
    )
    return start.divergence + np.where(diverging, step, 0) / np.abs(step * start.column_scale).max()


def degrees_of_freedom(problem: Problem, inverse: InverseInformation) -> Array:
    """Each coefficient's effective degrees of freedom. One that is held at infinity counts."""
    at_infinity = ~problem.space.free & (problem.start.divergence != 0)
    return inverse.edf[: problem.predictors.size] + at_infinity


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
    return at.weight * spec.observation.expected(spec.family, block, at)


def _fitted_over_actual(problem: Problem, optimum: Optimum, scalars: Scalars) -> float | None:
    """Divide the predictions' total by that of y, both as recorded and with their weights."""
    spec = replace(problem.spec, family=problem.family.at_power(scalars.power))
    # The objective's rows may be pooled into cells, which have the same total and are fewer.
    rows = _at_estimates(optimum.objective.rows, optimum, scalars)
    try:
        (fitted,) = rows.sum(partial(_predicted_total, spec))
    except ValueError:  # A law that cannot be integrated says so when it is asked for a payment.
        return None
    return over_actual(fitted, problem.totals)


def _pearson_by_row(discrepancy: Discrepancy, block: Block, at: Parameters) -> Array:
    """Square the Pearson residuals, and divide by the dispersion if each row has its own."""
    squares = discrepancy.pearson(block, at)
    return squares / at.dispersion if "dispersion" in block.fitted else squares


def _joint_pearson(problem: Problem, optimum: Optimum, scalars: Scalars) -> float:
    """Compute Pearson's statistic of an exponential family with claim counts or dispersion terms.

    A fit by deviance has that statistic already, and other families have none.
    """
    spec = problem.spec
    is_joint = not spec.needs_mean_only(problem.predictors)
    if not (is_joint and spec.family.is_exponential and spec.observation.is_whole):
        return np.nan
    discrepancy = Discrepancy.quasi(spec.family.at_power(scalars.power))
    rows = _at_estimates(problem.rows, optimum, scalars)
    return rows.sum(partial(_pearson_by_row, discrepancy))[0]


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

    ``sums`` are the log-likelihood, the deviance and the null deviance. ``scale`` turns the inverse
    information into a covariance, and ``student`` says that it is an estimate by moments.
    """
    spec, predictors, solution = problem.spec, problem.predictors, optimum.solution
    divergence = _check_convergence(problem, solution)
    edf, n = degrees_of_freedom(problem, inverse), problem.totals.n_rows
    df_resid = float(round(n - edf[predictors.in_mean].sum(), 9))

    covariance, model_based, unknown = inverse.matrix * scale, None, ~inverse.estimated
    if spec.covariance not in ("expected", "observed"):
        model_based, student = covariance, False
        objective = replace(optimum.objective, rows=problem.rows)  # not pooled into cells
        if spec.covariance == "cluster":
            covariance, unknown = clustered(objective, optimum.theta, inverse, predictors.names)
        else:
            covariance = sandwich(spec.covariance, objective, optimum.theta, inverse, n, df_resid)
    fixed = unknown[: len(edf)] & (divergence == 0)
    df = df_resid if student and df_resid > 0 else np.inf

    log_likelihood, deviance, null_deviance = sums
    n_parameters = round(float(edf.sum()), 9) + n_scalars
    atoms = spec.family.at_power(scalars.power).is_atom(np.array([0.0, 1.0]))
    likelihood = Likelihood.of(log_likelihood, n_parameters, problem.totals, atoms)
    if not spec.observation.suits_deviance:
        likelihood = replace(likelihood, recorded=problem.rows.sum(spec.observation.record))
    return FittedModel(
        problem.inputs,
        spec,
        predictors,
        problem.coefficients(optimum.theta, inverse.active),
        scalars,
        Uncertainty(spec.covariance, covariance, model_based, fixed, divergence, edf, df),
        likelihood,
        Statistics(
            deviance,
            null_deviance,
            df_resid,
            solution.n_iter,
            solution.failure is None,
            optimum.smoothing,
            inverse.active,
            pearson=_joint_pearson(problem, optimum, scalars),
            variances=optimum.variances,
            experience=level_experience(problem, optimum),
            fitted_over_actual=_fitted_over_actual(problem, optimum, scalars),
        ),
    )
