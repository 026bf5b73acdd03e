"""From the joint maximum of a likelihood to a fitted model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from skglz._design._algebra.arrow import ArrowMatrix
from skglz._messages import warn
from skglz._model._fit.assemble import build_fitted_model, degrees_of_freedom
from skglz._model._fit.confounding import warn_if_confounded
from skglz._model._fit.covariance import InverseInformation, invert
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


def finish_tweedie_fit(joint: LikelihoodFit, optimum: Optimum) -> FittedModel:
    """Given its power a Tweedie is an exponential family, and the mean is orthogonal to it."""
    power = joint.parametrization.scalar_values(optimum.theta)["power"]
    size = joint.problem.predictors.size
    problem = joint.problem.with_family(power=power)
    problem = problem.starting_at(optimum.theta[:size], variances=joint.shrinkage.variances)
    final = minimize_deviance(problem)
    failure = optimum.solution.failure or final.solution.failure
    final = final.with_solution(failure=failure, n_iter=optimum.solution.n_iter)
    model = finish_quasi_likelihood_fit(problem, final, n_scalars=1)
    information = optimum.objective.hessian(optimum.theta, "observed")
    errors = np.sqrt(invert(information, optimum.space, optimum.theta).matrix.diagonal())
    return _with_scalar_errors(model, joint, optimum, information, errors, ["power"])


def finish_likelihood_fit(joint: LikelihoodFit, optimum: Optimum) -> FittedModel:
    """Add the covariance, the likelihood and any dispersion that was asked for by name."""
    problem, family = joint.problem, joint.problem.family
    warn_if_confounded(problem, optimum)
    distribution, name = family.distribution, family.dispersion
    # A sandwich's bread is the observed information, but a kinked density has none.
    observed = problem.spec.covariance != "expected" and len(family.stages()) == 1
    information = joint.objective().hessian(optimum.theta, "observed" if observed else "expected")
    free = optimum.space.free.copy()
    for key, scalar in joint.scalars.items():
        free[scalar.index] = not joint.is_unbounded(optimum, key)
    inverse = invert(information, replace(optimum.space, free=free), optimum.theta)
    plain, final, inverse = _without_shift(joint, optimum, inverse)

    values = {"dispersion": 1.0, **joint.parametrization.scalar_values(optimum.theta)}
    rows = FittedRows.of(problem.rows, plain.parametrization, final.theta, **values)
    discrepancy, dispersion, scale = Discrepancy(distribution), values["dispersion"], 1.0
    if name not in ("auto", "mle") and "dispersion" not in plain.parametrization.fixed:
        df = problem.totals.n_rows - degrees_of_freedom(problem, inverse).sum()
        dispersion = (
            name if isinstance(name, float) else estimate_dispersion(name, discrepancy, rows, df)
        )
        if discrepancy.proportional or np.isnan(dispersion):
            scale = dispersion / values["dispersion"]
        elif dispersion > 0:
            free[problem.predictors.size :] = False
            inverse = _at_dispersion(plain, final, dispersion, free)
        rows = rows.at(dispersion=dispersion) if distribution.has_dispersion else rows

    if problem.spec.observation.is_whole:
        null = null_deviance(problem, discrepancy)
        sums = rows.sum(problem.spec.log_likelihood, discrepancy.deviance, null)
    else:
        sums = [*rows.sum(problem.spec.log_likelihood), np.nan, np.nan]
    shapes = {key: values[key] for key in distribution.shapes() if key in values}
    power = None if distribution.default_power is None else values["power"]
    model = build_fitted_model(
        problem,
        final,
        inverse,
        Scalars(power, dispersion, rows.scalars["dispersion"], shapes),
        tuple(sums),
        scale=scale,
        n_scalars=len(joint.scalars),
        student=name in ("pearson", "deviance"),
    )
    _warn_of_imbalance(problem, model)
    robust = model.uncertainty.model_based is not None
    covariance = model.uncertainty.covariance if robust else inverse.matrix
    errors = np.sqrt(np.where(free, covariance.diagonal().clip(0), np.nan))
    own = [key for key in joint.scalars if key != "dispersion" or dispersion == values[key]]
    return _with_scalar_errors(model, joint, optimum, information, errors, own)


def _without_shift(
    joint: LikelihoodFit, optimum: Optimum, inverse: InverseInformation
) -> tuple[LikelihoodFit, Optimum, InverseInformation]:
    """The same in terms of the log dispersion itself; see `Parametrization`."""
    own, theta = joint.parametrization, optimum.theta.copy()
    if own.log_reference:
        i, j = joint.dispersion_index, own.scalars["power"].index
        theta[i] -= own.dispersion_shift(theta[j])
        change = sparse.eye_array(own.size, format="lil")
        change[i, j] = -own.log_reference
        inverse = replace(inverse, matrix=inverse.matrix.transformed(change.tocsr()))
        joint = replace(joint, parametrization=replace(own, log_reference=0.0))
    return joint, replace(optimum.with_solution(theta=theta), objective=joint.objective()), inverse


def _at_dispersion(
    joint: LikelihoodFit, optimum: Optimum, dispersion: float, free: Array
) -> InverseInformation:
    """The inverse information at another dispersion than the likelihood's."""
    theta = optimum.theta.copy()
    theta[joint.dispersion_index] = np.log(dispersion)
    information = optimum.objective.hessian(theta, "expected")
    return invert(information, replace(optimum.space, free=free), optimum.theta)


def _with_scalar_errors(
    model: FittedModel,
    joint: LikelihoodFit,
    optimum: Optimum,
    information: ArrowMatrix,
    errors: Array,
    names: list[str],
) -> FittedModel:
    """The model with these scalars' standard errors, and with the power's profile interval."""
    values, found, interval = joint.parametrization.scalar_values(optimum.theta), {}, None
    for name in names:
        scalar = joint.scalars[name]
        error = np.nan if joint.is_unbounded(optimum, name) else errors[scalar.index]
        found[name] = float(error * (values[name] if scalar.log else 1))
    if "power" in found:
        index = joint.scalars["power"].index
        objective = optimum.shrinkage.adjusted(optimum.objective)
        interval = profile_interval(objective, optimum.solution, optimum.space, index, information)
    uncertainty = replace(model.uncertainty, scalar_errors=found, power_interval=interval)
    return replace(model, uncertainty=uncertainty)


def _warn_of_imbalance(problem: Problem, model: FittedModel) -> None:
    """Beyond the exponential family nothing makes the fitted means add up to y."""
    family = model.family
    share = model.statistics.fitted_over_actual
    if share is None or problem.totals.smallest < 0:
        return
    if not family.predicts_mean(dict(model.scalars.shapes)):
        return
    by_cell = isinstance(family.distribution, ZMCSP | OverdispersedPoisson)
    if (0.9 if by_cell else 0.5) < share < 2:
        return
    what, cure = "predictions", "An exponential family such as 'tweedie' or 'gamma' keeps the total"
    if not problem.spec.observation.is_whole:
        what, cure = "predictions within the deductibles and limits", "Try another"
    warn(
        f"The {what} total {share:.3g} times y, so they are no premiums: the {family.label} "
        f"distribution does not suit these rows. {cure}."
    )
