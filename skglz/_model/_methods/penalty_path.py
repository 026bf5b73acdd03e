"""Fits along a path of falling penalties alpha, each started from the one before.

The quadratic model at one fit predicts the next. The "gradient error" is the part of the gradient
there that the model failed to predict. The paths of different folds of a cross-validation bend
alike, so one fold's errors improve the predictions for the next.

*Theta* is the vector of parameters that the solver works on, with the coefficients first.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from skglz._model._fit.fit import solve
from skglz._model._fit.quasi_likelihood import minimize_deviance
from skglz._model._setup.problem import Problem
from skglz._model._setup.start import find_start
from skglz._solver._newton import Point
from skglz._solver._steps import Quadratic
from skglz._typing import Array

#: A ridge's path starts at this many times the alpha that halves the best-informed coefficient.
_RIDGE_START_RATIO = 30
#: A ridge's path ends this many times below the alpha that halves a weak coefficient.
_RIDGE_END_RATIO = 300
#: A lasso's path ends at least this many times below the alpha at which a weak coefficient enters.
_LASSO_END_RATIO = 10
#: A lasso's path ends at least this many times below its start, and exactly so if no coefficient
#: would ever enter.
_MIN_LASSO_RANGE = 1e3
#: A "weak" coefficient is the one at this quantile of the alphas that matter to each.
_WEAK_QUANTILE = 0.1


class PathFit(NamedTuple):
    """The fit at one alpha."""

    #: The centred coefficients.
    theta: Array
    #: The power, and any dispersion and shapes that the likelihood needs, by name.
    scalars: dict[str, float]
    converged: bool
    #: The gradient that the quadratic model of the fit before did not predict, per unit of weight.
    gradient_error: Array | float = 0.0


def alphas_that_matter(problem: Problem, n_alphas: int) -> Array:
    """Alphas from one that leaves nothing of the penalised terms to one that hardly shrinks them.

    They are evenly spaced in the logarithm. The problem must have an alpha of 1.
    """
    problem = find_start(problem)
    space = problem.space
    penalised = (space.ridge > 0) | (space.lasso > 0)
    if not penalised.any():
        raise ValueError("No term is penalised, so there is no alpha to choose. Use GLZRegressor.")
    unpenalised_only = replace(space, free=space.free & ~penalised, inequalities=None)
    null_problem = replace(problem, space=unpenalised_only).starting_at(problem.start.theta)
    null = minimize_deviance(null_problem)
    point = null.objective(null.theta, "expected")
    assert point.hessian is not None

    # A ridge shrinks a coefficient by half where it equals the coefficient's information.
    halving = point.hessian.diagonal()[penalised] / (space.ridge + space.lasso)[penalised]
    halving = halving[halving > 0] if halving.any() else np.ones(1)
    largest = _RIDGE_START_RATIO * halving.max()
    smallest = np.quantile(halving, _WEAK_QUANTILE) / _RIDGE_END_RATIO
    if space.lasso.any():
        # A lasso holds a coefficient at 0 for as long as it exceeds the gradient.
        entering = np.abs(point.gradient[penalised]) / space.lasso[penalised]
        if entering.any():
            largest = entering.max()
            weak = np.quantile(entering[entering > 0], _WEAK_QUANTILE)
            smallest = min(largest / _MIN_LASSO_RANGE, weak / _LASSO_END_RATIO)
        else:
            smallest = largest / _MIN_LASSO_RANGE
    return np.geomspace(largest, smallest, n_alphas)


def _extrapolated_start(problem: Problem, gradient_error: Array | float) -> Problem:
    """The problem with its start moved to the minimum of the quadratic model there, if that helps.

    The model's gradient is corrected by another fold's ``gradient_error`` at the same alpha.
    """
    theta = problem.start.theta
    point = problem.start.point
    space = problem.space
    if point is None or point.hessian is None or problem.predictors.penalties():
        return problem
    if np.any(gradient_error * (point.hessian.diagonal() == 0)):
        # The other fold had a level that this one lacks.
        gradient_error = 0.0
    gradient = point.gradient + space.ridge * theta + gradient_error * problem.totals.weight
    try:
        new_theta = theta + Quadratic(point.hessian, space).step(gradient, theta)
    except LinAlgError:
        return problem
    new_point = problem.quasi(new_theta, "observed")
    is_better = new_point.value + space.penalty(new_theta) < point.value + space.penalty(theta)
    if is_better and new_point.is_finite():
        return problem.starting_at(new_theta, new_point)
    return problem


def _gradient_error(problem: Problem, theta: Array, point: Point) -> Array | float:
    """The gradient at theta less its prediction from the problem's start, per unit of weight."""
    start = problem.start.point
    if start is None or start.hessian is None:
        return 0.0
    error = point.gradient - start.gradient - start.hessian @ (theta - problem.start.theta)
    return error / problem.totals.weight


def _fit_by_deviance(problem: Problem, extrapolated: Problem) -> tuple[PathFit, Problem]:
    """Fit from the ``extrapolated`` start. Also returns the problem, started for the next alpha."""
    solution = minimize_deviance(extrapolated, problem.control).solution
    theta = solution.theta
    point = None
    gradient_error: Array | float = 0.0
    if solution.last_seen is not None:
        # From the solver's last pass, the next fit's first step needs no pass of its own.
        theta, point = solution.last_seen
        gradient_error = _gradient_error(problem, theta, point)
    scalars = {"power": problem.family.start_power}
    fit = PathFit(solution.theta, scalars, not solution.failure, gradient_error)
    return fit, problem.starting_at(theta, point, scalars=scalars)


def _fit_by_likelihood(problem: Problem) -> tuple[PathFit, Problem]:
    """Fit all parameters. Also returns the problem, started for the next alpha."""
    model = solve(problem)
    theta = problem.predictors.uncentre(sign=-1) @ model.coef
    fit = PathFit(theta, model.values, model.statistics.converged)
    return fit, problem.starting_at(theta, point=None, scalars=fit.scalars)


def follow_path(problem: Problem, alphas: Array, guide: list[PathFit]) -> Iterator[PathFit]:
    """The fit at each alpha in turn. ``guide`` is another fold's path, or an empty list."""
    problem = replace(problem, spec=replace(problem.spec, covariance="expected"))
    problem = find_start(problem.with_alpha(alphas[0]))
    for i, alpha in enumerate(alphas):
        problem = problem.with_alpha(alpha)
        if problem.family.by_deviance:
            extrapolated = problem
            if i > 0:
                gradient_error = guide[i].gradient_error if guide else 0.0
                extrapolated = _extrapolated_start(problem, gradient_error)
            fit, problem = _fit_by_deviance(problem, extrapolated)
        else:
            fit, problem = _fit_by_likelihood(problem)
        yield fit
