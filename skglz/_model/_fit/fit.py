"""The fit, from top to bottom: the place to start reading.

1. `encode` checks the data, learns levels and knots, and builds the design matrices.
2. `find_start` finds starting values, and sets aside the coefficients that cannot be estimated.
3. An exponential family is fitted by quasi-likelihood (`minimize_deviance`). Any other model is
   fitted by maximum likelihood in all its parameters at once (`LikelihoodFit`).
4. A ``finish_`` function adds the dispersion, the covariance and the statistics.
"""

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
        problem = encode(spec, data)
        problem = find_start(problem)
        if previous is not None:
            problem = start_from(problem, previous)
        return solve(problem)


def solve(problem: Problem) -> FittedModel:
    """Find the optimum from the problem's start, and then the dispersion and the covariance."""
    model = _solve(problem)
    # The fit may have fixed the power or swapped the family, but the model keeps the user's spec.
    return replace(model, spec=problem.spec)


def _solve(problem: Problem) -> FittedModel:
    """Choose between quasi-likelihood and maximum likelihood, and fit."""
    mean_only = problem.spec.needs_mean_only(problem.predictors)
    if problem.family.by_deviance and mean_only:
        # An exponential family's coefficients depend on nothing but its variance function.
        return finish_quasi_likelihood_fit(problem, minimize_deviance(problem))
    return _solve_by_likelihood(problem, mean_only)


def _solve_by_likelihood(problem: Problem, mean_only: bool) -> FittedModel:
    """Maximise the likelihood in all parameters, starting from a rough quasi-likelihood fit.

    ``mean_only`` says that only the mean has terms, and that a deviance takes in all the data.
    """
    family = problem.family
    is_tweedie_with_free_power = family.is_exponential and mean_only
    joint = LikelihoodFit.start(
        with_censored_levels(problem), keep_smoothing=is_tweedie_with_free_power
    )
    if joint is None:  # The means fit every row exactly.
        if isinstance(family.distribution, NegativeBinomial) and mean_only:
            return _poisson_limit(problem)
        return _exact_fit(problem)
    if joint.is_power_unidentified():
        warn(
            "The power cannot be estimated: the dispersion's terms span the mean's, or the mean is "
            f"constant, so any power fits equally well. It stays at {family.start_power:g}. Fix "
            "the power, or give the mean a term that the dispersion lacks."
        )
        return _solve(problem.with_family(power=family.start_power))

    optimum = joint.maximize()
    if joint.reached_poisson_limit(optimum):
        return _poisson_limit(problem)
    joint.warn_of_limits(optimum)
    if is_tweedie_with_free_power:
        return finish_tweedie_fit(joint, optimum)
    model = finish_likelihood_fit(joint, optimum)
    return checked_for_boundary(model, joint, optimum)


def _fit_with_stand_in(
    problem: Problem, distribution: Poisson | Normal, dispersion: float
) -> FittedModel:
    """Fit the mean by quasi-likelihood, and finish as if y had this distribution and dispersion."""
    stand_in = problem.with_family(
        distribution=distribution, power=distribution.default_power, dispersion=dispersion
    )
    # Penalties are weighed against the dispersion, so a known one must reach the search too.
    if is_shrunk(problem) and np.isfinite(dispersion):
        optimum = minimize_deviance(stand_in)
    else:
        optimum = minimize_deviance(problem)
    return finish_quasi_likelihood_fit(stand_in, optimum, n_scalars=1)


def _poisson_limit(problem: Problem) -> FittedModel:
    """Fit a negative binomial whose dispersion is 0, which makes it a Poisson."""
    warn(
        "The counts vary no more than Poisson counts do, so the negative binomial's dispersion is "
        "0 and this is the Poisson fit. Use distribution='poisson'."
    )
    model = _fit_with_stand_in(problem, Poisson(), dispersion=1.0)
    scalars = Scalars(problem.family.start_power, dispersion=0.0, predictive_dispersion=0.0)
    return replace(model, scalars=scalars)


def _exact_fit(problem: Problem) -> FittedModel:
    """Fit means that pass through every row, with NaN for every other parameter to be estimated.

    This is never reached if the dispersion is given, since the pilot fit then always has a start.
    """
    family = problem.family
    if not problem.spec.observation.suits_deviance or family.has_excess_zeros:
        raise ValueError(
            "The means fit every row exactly, so this likelihood has no start for its other "
            "parameters. Fit fewer coefficients."
        )
    warn(
        "The means fit every row exactly, so no degrees of freedom are left for the dispersion or "
        "any other parameter. They are NaN, and so are the standard errors. Fit fewer coefficients."
    )
    model = _fit_with_stand_in(problem, Normal(), dispersion=np.nan)
    given_shapes = family.distribution.shapes()
    shapes = {name: np.nan if value is None else value for name, value in given_shapes.items()}
    power = np.nan if family.power is None else family.power
    coef = np.where(problem.predictors.in_mean, model.coef, np.nan)
    return replace(model, coef=coef, scalars=Scalars(power, np.nan, np.nan, shapes))
