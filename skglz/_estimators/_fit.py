"""From a problem to its estimate, by quasi-likelihood or by the joint likelihood."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from skglz._estimators._estimate import (
    Optimum,
    conclude,
    conclude_exponential,
    effective_size,
    minimize_deviance,
    named_dispersion,
    null_deviance,
)
from skglz._estimators._joint import Joint
from skglz._estimators._problem import Estimate, Problem
from skglz._inference._covariance import Bread, invert
from skglz._inference._statistics import Fitted, Law
from skglz._messages import warn
from skglz._solver._objectives import Point
from skglz._solver._profile import profile_interval
from skglz._solver._rows import Block
from skglz._typing import Array
from skglz.distributions import (
    ZMCSP,
    NegativeBinomial,
    Normal,
    OverdispersedPoisson,
    Parameters,
    Poisson,
)


def estimate(problem: Problem) -> Estimate:
    """Fit a problem: by quasi-likelihood where that is all its coefficients need, else jointly."""
    family = problem.family
    exponential = family.distribution._is_exponential(family.power) and not len(problem.dispersion)
    if family.by_deviance and not len(problem.dispersion):
        return conclude_exponential(problem, minimize_deviance(problem))
    joint = Joint.start(problem, keep_smoothing=exponential)
    if joint is None:
        return _exact_fit(problem)
    if joint.lacks_power():
        warn(
            "The power cannot be estimated: the dispersion's terms span the mean's, or the mean is "
            f"constant, so any power fits equally well. It stays at {family.first_power:g}. Fix "
            "the power, or give the mean a term that the dispersion lacks."
        )
        return estimate(replace(problem, family=replace(family, power=family.first_power)))
    optimum = joint.maximize()
    if joint.is_poisson(optimum):
        return _poisson_limit(problem)
    joint.warn_of_limits(optimum)
    return (_conclude_tweedie if exponential else _conclude_jointly)(joint, optimum)


def _as_exponential(
    problem: Problem, distribution: Poisson | Normal, dispersion: float
) -> Estimate:
    """The pilot fit, finished as if it were of this exponential family."""
    optimum = minimize_deviance(problem)
    power = distribution.default_power
    family = replace(problem.family, distribution=distribution, power=power, dispersion=dispersion)
    return conclude_exponential(replace(problem, family=family), optimum, n_scalars=1)


def _exact_fit(problem: Problem) -> Estimate:
    family = problem.family
    if isinstance(family.distribution, NegativeBinomial) and not len(problem.dispersion):
        return _poisson_limit(problem)
    warn(
        "The means fit every row exactly, so no degrees of freedom are left for the dispersion or "
        "any other parameter. They are NaN, and so are the standard errors. Fit fewer coefficients."
    )
    result = _as_exponential(problem, Normal(), np.nan)
    shapes = {k: np.nan if x is None else x for k, x in family.distribution.shapes().items()}
    power = np.nan if family.power is None else family.power
    result.attributes.update(power_=power, shape_params_=shapes)
    result.theta[problem.dispersion] = np.nan
    return result


def _poisson_limit(problem: Problem) -> Estimate:
    warn(
        "The counts vary no more than Poisson counts do, so the negative binomial's dispersion is "
        "0 and this is the Poisson fit. Use distribution='poisson'."
    )
    result = _as_exponential(problem, Poisson(), 1.0)
    power = problem.family.first_power
    result.attributes.update(power_=power, dispersion_=0.0, predictive_dispersion_=0.0)
    return result


def _total(block: Block, at: Parameters) -> Array:
    return at.weight * at.mean


def _warn_of_imbalance(problem: Problem, fitted: Fitted) -> None:
    """Beyond the exponential family nothing makes the fitted means add up to y."""
    distribution, totals = problem.family.distribution, problem.totals
    shapes = {name: fitted.values[name] for name in distribution.shapes()}
    if totals.smallest < 0 or not distribution._predicts_mean(fitted.values["power"], shapes):
        return
    share = fitted.sum(_total)[0] / (totals.mean * totals.weight)
    by_cell = isinstance(distribution, ZMCSP | OverdispersedPoisson)
    if not (0.9 if by_cell else 0.5) < share < 2:
        warn(
            f"The predictions total {share:.3g} times y, so they are no premiums: the "
            f"{distribution._label()} distribution does not suit these rows. An exponential family "
            "such as 'tweedie' or 'gamma' keeps the total."
        )


def _without_reference(joint: Joint, optimum: Optimum, bread: Bread) -> tuple[Array, Bread]:
    """The parameters and their covariance with the log dispersion itself among them."""
    model, theta = joint.model, optimum.theta.copy()
    if not model.log_reference:
        return theta, bread
    scalar = model.scalars.get("dispersion")
    i, j = scalar.index if scalar else joint.problem.dispersion[0], model.scalars["power"].index
    theta[i] -= (theta[j] - model.reference_power) * model.log_reference
    change = sparse.eye_array(model.size, format="lil")
    change[i, j] = -model.log_reference
    return theta, replace(bread, inverse=bread.inverse.transformed(change.tocsr()))


def _report_scalars(
    joint: Joint, result: Estimate, optimum: Optimum, errors: Array, at: Point
) -> None:
    """Add the scalars' standard errors, and the power's profile interval."""
    values, found = joint.values(optimum.theta), result.uncertainty.scalar_errors
    for name, scalar in joint.model.scalars.items():
        error = np.nan if joint.is_unbounded(optimum, name) else errors[scalar.index]
        found[name] = float(error * (values[name] if scalar.log else 1))
    if "power" in found:
        interval = profile_interval(
            optimum.objective,
            optimum.solution,
            optimum.space,
            joint.model.scalars["power"].index,
            at,
        )
        result.attributes.update(power_std_error_=found["power"], power_interval_=interval)


def _conclude_tweedie(joint: Joint, optimum: Optimum) -> Estimate:
    """Given its power a Tweedie is an exponential family, and the mean is orthogonal to it."""
    problem, size = joint.problem, joint.problem.model.size
    family = replace(problem.family, power=joint.values(optimum.theta)["power"])
    problem = replace(problem, family=family, start=optimum.theta[:size], first=None)
    final = minimize_deviance(problem)
    failure = optimum.solution.failure or final.solution.failure
    solution = replace(final.solution, failure=failure, n_iter=optimum.solution.n_iter)
    result = conclude_exponential(problem, replace(final, solution=solution), n_scalars=1)
    point = optimum.objective(optimum.theta, "observed")
    assert point.hessian is not None
    bread = invert(point.hessian, optimum.space, optimum.theta)
    _report_scalars(joint, result, optimum, np.sqrt(bread.inverse.diagonal()), point)
    result.uncertainty.scalar_errors.pop("dispersion", None)
    return result


def _conclude_jointly(joint: Joint, optimum: Optimum) -> Estimate:
    """Covariance, likelihood and any named dispersion of a joint fit."""
    problem, model = joint.problem, joint.model
    distribution, name = model.distribution, problem.family.dispersion
    # A sandwich's bread is the observed information, but a kinked density has none.
    smooth = len(distribution._stages()) == 1
    kind = "observed" if problem.covariance != "expected" and smooth else "expected"
    objective = joint.objective()
    point = objective(optimum.theta, kind)
    assert point.hessian is not None
    free = optimum.space.free.copy()
    for key, scalar in model.scalars.items():
        free[scalar.index] = not joint.is_unbounded(optimum, key)
    bread = invert(point.hessian, replace(optimum.space, free=free), optimum.theta)
    theta, bread = _without_reference(joint, optimum, bread)
    objective = joint.objective(replace(model, log_reference=0.0))

    law, values = Law(distribution), {"dispersion": 1.0, **joint.values(optimum.theta)}
    fitted = Fitted.of(problem.rows, objective.loss.model, theta, law, **values)
    dispersion, scale = values["dispersion"], 1.0
    if name not in ("auto", "mle") and "dispersion" not in model.fixed:
        df = problem.totals.n_rows - effective_size(problem, bread).sum()
        named = name if isinstance(name, float) else named_dispersion(fitted, name, df)
        scale = named / dispersion if law.proportional or np.isnan(named) else 1.0
        if not law.proportional and named > 0:
            moved = theta.copy()
            moved[model.scalars["dispersion"].index] = np.log(named)
            information = objective(moved, "expected").hessian
            assert information is not None
            free[problem.model.size :] = False
            bread = invert(information, replace(optimum.space, free=free), optimum.theta)
        dispersion = named
        fitted = fitted.at(dispersion=named) if distribution.has_dispersion else fitted
    sums = fitted.sum(law.log_likelihood, law.deviance, null_deviance(problem, fitted))
    _warn_of_imbalance(problem, fitted)
    solution = replace(optimum.solution, theta=theta)
    result = conclude(
        problem,
        replace(optimum, objective=objective, solution=solution),
        bread,
        scale=scale,
        n_scalars=len(model.scalars),
        student=name in ("pearson", "deviance"),
        power_=None if distribution.default_power is None else values["power"],
        dispersion_=dispersion,
        predictive_dispersion_=fitted.values["dispersion"],
        shape_params_={key: values[key] for key in distribution.shapes()},
        **dict(zip(("log_likelihood_", "deviance_", "null_deviance_"), sums, strict=True)),
    )
    robust = result.uncertainty.model_based is not None
    covariance = result.uncertainty.covariance if robust else bread.inverse
    errors = np.sqrt(np.where(free, covariance.diagonal().clip(0), np.nan))
    _report_scalars(joint, result, optimum, errors, point)
    if dispersion != values["dispersion"]:
        result.uncertainty.scalar_errors.pop("dispersion", None)
    return result
