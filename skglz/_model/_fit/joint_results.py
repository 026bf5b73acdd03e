"""From the joint maximum of a likelihood to a fitted model.

*Scalars* are the parameters that all rows share: the dispersion, the power and the shapes. In the
parameter vector theta they follow the coefficients, some of them as their logarithms.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from skglz._design._algebra.arrow import ArrowMatrix
from skglz._messages import warn
from skglz._model._fit.assemble import build_fitted_model, degrees_of_freedom
from skglz._model._fit.confounding import warn_if_confounded
from skglz._model._fit.covariance import InverseInformation, invert_information
from skglz._model._fit.dispersion import estimate_dispersion
from skglz._model._fit.max_likelihood import LikelihoodFit
from skglz._model._fit.quasi_likelihood import finish_quasi_likelihood_fit, minimize_deviance
from skglz._model._fitted.regression import FittedModel
from skglz._model._fitted.results import Scalars
from skglz._model._likelihood.deviance import Discrepancy, FittedRows
from skglz._model._setup.null import null_deviance
from skglz._model._setup.problem import Optimum, Problem
from skglz._solver._profile import profile_interval
from skglz._typing import Array
from skglz.distributions import ZMCSP, OverdispersedPoisson

#: A warning is given unless the predictions' total is above this multiple of the total of y.
_MIN_TOTAL_RATIO = 0.5
#: The lower limit on that ratio for the zero-modified continuous scaled Poisson (ZMCSP) and the
#: over-dispersed Poisson, in place of `_MIN_TOTAL_RATIO`.
_MIN_TOTAL_RATIO_OF_ZMCSP = 0.9
#: A warning is given unless the predictions' total is below this multiple of the total of y.
_MAX_TOTAL_RATIO = 2


def finish_tweedie_fit(joint: LikelihoodFit, optimum: Optimum) -> FittedModel:
    """Finish a Tweedie fit with an estimated power as a quasi-likelihood fit at that power.

    Given its power a Tweedie is an exponential family. The mean is orthogonal to the power, so the
    coefficients' covariance need not allow for the power's error.
    """
    power = joint.parametrization.scalar_values(optimum.theta)["power"]
    coefficients = optimum.theta[: joint.problem.predictors.size]
    problem = joint.problem.with_family(power=power)
    problem = problem.starting_at(coefficients, variances=joint.shrinkage.variances)
    final = minimize_deviance(problem)
    failure = optimum.solution.failure or final.solution.failure
    final = final.with_solution(failure=failure, n_iter=optimum.solution.n_iter)
    model = finish_quasi_likelihood_fit(problem, final, n_scalars=1)

    information = optimum.objective.hessian(optimum.theta, "observed")
    inverse = invert_information(information, optimum.space, optimum.theta)
    errors = np.sqrt(inverse.matrix.diagonal())
    return _with_scalar_errors(model, joint, optimum, information, errors, ["power"])


def finish_likelihood_fit(joint: LikelihoodFit, optimum: Optimum) -> FittedModel:
    """Add the covariance, the likelihood and any dispersion that was asked for by name."""
    problem = joint.problem
    family = problem.family
    distribution = family.distribution
    warn_if_confounded(problem, optimum)

    # Invert the information. A scalar at the limit of its range counts as known.
    information = joint.objective().hessian(optimum.theta, _covariance_curvature(problem))
    free = optimum.space.free.copy()
    for name, scalar in joint.scalars.items():
        free[scalar.index] = not joint.is_unbounded(optimum, name)
    inverse = invert_information(information, replace(optimum.space, free=free), optimum.theta)
    unshifted, final, inverse = _without_dispersion_shift(joint, optimum, inverse)

    # Replace the likelihood's dispersion, if the user asked for another.
    estimates = {"dispersion": 1.0, **joint.parametrization.scalar_values(optimum.theta)}
    rows = FittedRows.of(problem.rows, unshifted.parametrization, final.theta, **estimates)
    discrepancy = Discrepancy(distribution)
    dispersion = estimates["dispersion"]
    covariance_scale = 1.0
    was_held = "dispersion" in joint.parametrization.fixed
    if not (family.dispersion_follows_likelihood or was_held):
        dispersion = _requested_dispersion(problem, discrepancy, rows, inverse)
        if discrepancy.proportional or np.isnan(dispersion):
            covariance_scale = dispersion / estimates["dispersion"]
        elif dispersion > 0:
            # The covariance is no multiple of the dispersion, so it is computed anew.
            free[problem.predictors.size :] = False
            inverse = _inverse_at_dispersion(unshifted, final, dispersion, free)
        if distribution.has_dispersion:
            rows = rows.at(dispersion=dispersion)

    shapes = {name: estimates[name] for name in distribution.shapes() if name in estimates}
    power = None if distribution.default_power is None else estimates["power"]
    model = build_fitted_model(
        problem,
        final,
        inverse,
        Scalars(power, dispersion, rows.scalars["dispersion"], shapes),
        _likelihood_and_deviances(problem, discrepancy, rows),
        scale=covariance_scale,
        n_scalars=len(joint.scalars),
        student=family.dispersion_by_moments,
    )
    _warn_of_imbalance(problem, model)

    # Add the scalars' standard errors. A dispersion that is not the likelihood's has none.
    is_robust = model.uncertainty.model_based is not None
    covariance = model.uncertainty.covariance if is_robust else inverse.matrix
    errors = np.sqrt(np.where(free, covariance.diagonal().clip(0), np.nan))
    names = list(joint.scalars)
    if "dispersion" in names and dispersion != estimates["dispersion"]:
        names.remove("dispersion")
    return _with_scalar_errors(model, joint, optimum, information, errors, names)


def _covariance_curvature(problem: Problem) -> str:
    """Choose the "expected" or the "observed" information for the covariance."""
    # A sandwich's bread is the observed information, but a density with a kink has none.
    has_kink = len(problem.family.stages()) > 1
    if problem.spec.covariance == "expected" or has_kink:
        return "expected"
    return "observed"


def _requested_dispersion(
    problem: Problem, discrepancy: Discrepancy, rows: FittedRows, inverse: InverseInformation
) -> float:
    """Return the dispersion that the user gave, or estimate it by the method that they named."""
    family = problem.family
    if family.given_dispersion is not None:
        return family.given_dispersion
    df_resid = problem.totals.n_rows - degrees_of_freedom(problem, inverse).sum()
    return estimate_dispersion(family, discrepancy, rows, df_resid)


def _likelihood_and_deviances(
    problem: Problem, discrepancy: Discrepancy, rows: FittedRows
) -> tuple[float, ...]:
    """Sum the log-likelihood, the weighted deviance and the weighted null deviance."""
    if problem.spec.observation.is_whole:
        null = null_deviance(problem, discrepancy)
        return tuple(rows.sum(problem.spec.log_likelihood, discrepancy.deviance, null))
    # Truncated or censored losses have no deviance.
    (log_likelihood,) = rows.sum(problem.spec.log_likelihood)
    return log_likelihood, np.nan, np.nan


def _without_dispersion_shift(
    joint: LikelihoodFit, optimum: Optimum, inverse: InverseInformation
) -> tuple[LikelihoodFit, Optimum, InverseInformation]:
    """Restate the fit, its optimum and its covariance in terms of the plain log dispersion.

    With a free power, the search adds a multiple of that power to the log dispersion, so that the
    two are nearly uncorrelated; see `Parametrization`.
    """
    parametrization = joint.parametrization
    theta = optimum.theta.copy()
    if parametrization.log_reference:
        power_index = parametrization.scalars["power"].index
        theta[joint.dispersion_index] -= parametrization.dispersion_shift(theta[power_index])
        jacobian = sparse.eye_array(parametrization.size, format="lil")
        jacobian[joint.dispersion_index, power_index] = -parametrization.log_reference
        inverse = replace(inverse, matrix=inverse.matrix.transformed(jacobian.tocsr()))
        joint = replace(joint, parametrization=replace(parametrization, log_reference=0.0))
    optimum = replace(optimum.with_solution(theta=theta), objective=joint.objective())
    return joint, optimum, inverse


def _inverse_at_dispersion(
    joint: LikelihoodFit, optimum: Optimum, dispersion: float, free: Array
) -> InverseInformation:
    """Invert the information on the ``free`` parameters, with the dispersion set to this."""
    theta = optimum.theta.copy()
    theta[joint.dispersion_index] = np.log(dispersion)
    information = optimum.objective.hessian(theta, "expected")
    return invert_information(information, replace(optimum.space, free=free), optimum.theta)


def _with_scalar_errors(
    model: FittedModel,
    joint: LikelihoodFit,
    optimum: Optimum,
    information: ArrowMatrix,
    errors: Array,
    names: list[str],
) -> FittedModel:
    """Add the named scalars' standard errors, and the power's profile likelihood interval.

    ``errors`` are the standard errors of all entries of theta.
    """
    estimates = joint.parametrization.scalar_values(optimum.theta)
    scalar_errors = {}
    for name in names:
        scalar = joint.scalars[name]
        error = np.nan if joint.is_unbounded(optimum, name) else errors[scalar.index]
        if scalar.log:
            error = error * estimates[name]  # by the delta method
        scalar_errors[name] = float(error)

    interval = None
    if "power" in names:
        index = joint.scalars["power"].index
        objective = optimum.shrinkage.adjusted(optimum.objective)
        interval = profile_interval(objective, optimum.solution, optimum.space, index, information)
    uncertainty = replace(model.uncertainty, scalar_errors=scalar_errors, power_interval=interval)
    return replace(model, uncertainty=uncertainty)


def _warn_of_imbalance(problem: Problem, model: FittedModel) -> None:
    """Warn if the predictions' total is far from that of y.

    Outside the exponential family, nothing makes the fitted means add up to y.
    """
    family = model.family
    ratio = model.statistics.fitted_over_actual
    if ratio is None or problem.totals.smallest < 0:
        return
    if not family.predicts_mean(dict(model.scalars.shapes)):
        return
    is_zmcsp = isinstance(family.distribution, ZMCSP | OverdispersedPoisson)
    least_ratio = _MIN_TOTAL_RATIO_OF_ZMCSP if is_zmcsp else _MIN_TOTAL_RATIO
    if least_ratio < ratio < _MAX_TOTAL_RATIO:
        return
    if problem.spec.observation.is_whole:
        subject = "predictions"
        advice = "An exponential family such as 'tweedie' or 'gamma' keeps the total"
    else:
        subject = "predictions within the deductibles and limits"
        advice = "Try another"
    warn(
        f"The {subject} total {ratio:.3g} times y, so they are no premiums: the {family.label} "
        f"distribution does not suit these rows. {advice}."
    )
