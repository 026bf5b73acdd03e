"""Fits along a path of falling penalties, each started from the one before."""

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


class PathFit(NamedTuple):
    """The fit at one alpha.

    ``bend`` is the part of its gradient that the quadratic model of the fit before did not foresee,
    per unit of weight.
    """

    theta: Array
    scalars: dict[str, float]
    converged: bool
    bend: Array | float = 0.0


def alphas_that_matter(problem: Problem, n: int) -> Array:
    """From a penalty that leaves nothing of the penalised terms to one that hardly bites."""
    problem = find_start(problem)
    space = problem.space
    penalised = (space.ridge > 0) | (space.lasso > 0)
    if not penalised.any():
        raise ValueError("No term is penalised, so there is no alpha to choose. Use GLZRegressor.")
    held = replace(space, free=space.free & ~penalised, inequalities=None)
    null = minimize_deviance(replace(problem, space=held).starting_at(problem.start.theta))
    point = null.objective(null.theta, "expected")
    assert point.hessian is not None
    # The alpha at which each coefficient is shrunk by half, or set to zero.
    halved = point.hessian.diagonal()[penalised] / (space.ridge + space.lasso)[penalised]
    halved = halved[halved > 0] if halved.any() else np.ones(1)
    top, bottom = 30 * halved.max(), np.quantile(halved, 0.1) / 300
    if space.lasso.any():
        pull = np.abs(point.gradient[penalised]) / space.lasso[penalised]
        top = pull.max() or top
        bottom = min(top / 1e3, np.quantile(pull[pull > 0], 0.1) / 10 if pull.any() else top)
    return np.geomspace(top, bottom, n)


def _extrapolated_start(problem: Problem, bend: Array | float) -> Problem:
    """The problem started where the quadratic model at its start, with this bend, is least.

    The paths of different folds bend alike, so one tells the next where to go.
    """
    theta, point, space = problem.start.theta, problem.start.point, problem.space
    if point is None or point.hessian is None or problem.predictors.penalties():
        return problem
    if np.any(bend * (point.hessian.diagonal() == 0)):  # that fold had a level that this one lacks
        bend = 0.0
    gradient = point.gradient + space.ridge * theta + bend * problem.totals.weight
    try:
        moved = theta + Quadratic(point.hessian, space).step(gradient, theta)
    except LinAlgError:
        return problem
    there = problem.quasi(moved, "observed")
    better = there.value + space.penalty(moved) < point.value + space.penalty(theta)
    return problem.starting_at(moved, there) if better and there.is_finite() else problem


def _bend(problem: Problem, theta: Array, point: Point) -> Array | float:
    start, before = problem.start.theta, problem.start.point
    if before is None or before.hessian is None:
        return 0.0
    missed = point.gradient - before.gradient - before.hessian @ (theta - start)
    return missed / problem.totals.weight


def follow_path(problem: Problem, alphas: Array, guide: list[PathFit]) -> Iterator[PathFit]:
    """The fit at each alpha, starting from the one before; ``guide`` is another fold's, if any."""
    problem = replace(problem, spec=replace(problem.spec, covariance="expected"))
    problem = find_start(problem.with_alpha(alphas[0]))
    for i, alpha in enumerate(alphas):
        problem, last_seen = problem.with_alpha(alpha), None
        if problem.family.by_deviance:
            ahead = _extrapolated_start(problem, guide[i].bend if guide else 0.0) if i else problem
            solution = minimize_deviance(ahead, problem.control).solution
            last_seen = solution.last_seen  # the next fit's first step then needs no pass
            bend = _bend(problem, *last_seen) if last_seen else 0.0
            scalars = {"power": problem.family.start_power}
            fit = PathFit(solution.theta, scalars, not solution.failure, bend)
        else:
            model = solve(problem)
            theta = problem.predictors.uncentre(sign=-1) @ model.coef
            fit = PathFit(theta, model.values, model.statistics.converged)
        yield fit
        problem = problem.starting_at(*last_seen or (fit.theta, None), scalars=fit.scalars)
