"""The fit, from top to bottom."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skglz._data._data import Data
from skglz._data._rows import threads
from skglz._messages import warn
from skglz._model._fit.boundaries import checked_for_boundary, with_censored_levels
from skglz._model._fit.joint_results import finish_likelihood_fit, finish_tweedie_fit
from skglz._model._fit.max_likelihood import LikelihoodFit
from skglz._model._fit.quasi_likelihood import (
    finish_quasi_likelihood_fit,
    is_shrunk,
    minimize_deviance,
)
from skglz._model._fitted.regression import FittedModel
from skglz._model._fitted.results import Scalars
from skglz._model._likelihood.spec import ModelSpec
from skglz._model._setup.encode import encode
from skglz._model._setup.problem import Problem
from skglz._model._setup.start import find_start, start_from
from skglz.distributions import NegativeBinomial, Normal, Poisson


def fit(spec: ModelSpec, data: Data, previous: FittedModel | None = None) -> FittedModel:
    """Fit a model to data, perhaps starting from an earlier fit of the same terms."""
    with threads():
        problem = encode(spec, data)  # check the data, learn levels and knots, build the designs
        problem = find_start(problem)  # and set aside the coefficients that cannot be estimated
        if previous is not None:
            problem = start_from(problem, previous)
        return solve(problem)


def solve(problem: Problem) -> FittedModel:
    """Find the optimum from the problem's start, and then the dispersion and the covariance."""
    return replace(_solve(problem), spec=problem.spec)  # the way there may have changed the family


def _solve(problem: Problem) -> FittedModel:
    family = problem.family
    mean_only = problem.spec.needs_mean_only(problem.predictors)

    # An exponential family's coefficients depend on nothing but its variance function.
    if family.by_deviance and mean_only:
        return finish_quasi_likelihood_fit(problem, minimize_deviance(problem))

    # Anything else starts from a rough such fit, and maximises the likelihood in all parameters.
    only_the_power = family.is_exponential and mean_only
    joint = LikelihoodFit.start(with_censored_levels(problem), keep_smoothing=only_the_power)
    if joint is None:
        counts = isinstance(family.distribution, NegativeBinomial) and mean_only
        return _poisson_limit(problem) if counts else _exact_fit(problem)
    if joint.lacks_power():
        warn(
            "The power cannot be estimated: the dispersion's terms span the mean's, or the mean is "
            f"constant, so any power fits equally well. It stays at {family.start_power:g}. Fix "
            "the power, or give the mean a term that the dispersion lacks."
        )
        return _solve(problem.with_family(power=family.start_power))
    optimum = joint.maximize()
    if joint.is_poisson(optimum):
        return _poisson_limit(problem)
    joint.warn_of_limits(optimum)
    if only_the_power:
        return finish_tweedie_fit(joint, optimum)
    return checked_for_boundary(finish_likelihood_fit(joint, optimum), joint, optimum)


def _as_exponential(problem: Problem, like: Poisson | Normal, dispersion: float) -> FittedModel:
    """The quasi-likelihood fit, finished as if it were of this exponential family."""
    other = problem.with_family(distribution=like, power=like.default_power, dispersion=dispersion)
    # Penalties are weighed against the dispersion, so a known one must reach the search too.
    searched = other if is_shrunk(problem) and np.isfinite(dispersion) else problem
    return finish_quasi_likelihood_fit(other, minimize_deviance(searched), n_scalars=1)


def _poisson_limit(problem: Problem) -> FittedModel:
    warn(
        "The counts vary no more than Poisson counts do, so the negative binomial's dispersion is "
        "0 and this is the Poisson fit. Use distribution='poisson'."
    )
    model = _as_exponential(problem, Poisson(), 1.0)
    return replace(model, scalars=Scalars(problem.family.start_power, 0.0, 0.0))


def _exact_fit(problem: Problem) -> FittedModel:
    if not problem.spec.observation.suits_deviance or problem.family.has_excess_zeros:
        raise ValueError(
            "The means fit every row exactly, so this likelihood has no start for its other "
            "parameters. Fit fewer coefficients."
        )
    warn(
        "The means fit every row exactly, so no degrees of freedom are left for the dispersion or "
        "any other parameter. They are NaN, and so are the standard errors. Fit fewer coefficients."
    )
    model, family = _as_exponential(problem, Normal(), np.nan), problem.family
    shapes = {k: np.nan if x is None else x for k, x in family.distribution.shapes().items()}
    power = np.nan if family.power is None else family.power
    coef = np.where(problem.predictors.in_mean, model.coef, np.nan)
    return replace(model, coef=coef, scalars=Scalars(power, np.nan, np.nan, shapes))
