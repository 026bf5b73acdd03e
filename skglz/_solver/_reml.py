"""Choosing the smoothness of splines by REML on the working linear model, as mgcv's bam does."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg, optimize

from skglz._design._penalty import Penalty
from skglz._solver._newton import Control, Function, Point, Solution, minimize
from skglz._solver._steps import Quadratic, Space
from skglz._typing import Array

_MAX_ROUNDS = 40


def _working_model(point: Point, theta: Array, space: Space, smooth: Array) -> tuple[Array, Array]:
    """M and b of the quadratic model x'Mx/2 - b'x of the smooth coefficients, the rest profiled."""
    assert point.hessian is not None
    others = space.free & ~smooth & ((space.lasso == 0) | (theta != 0))
    unit = np.zeros((len(theta), smooth.sum()))
    unit[np.flatnonzero(smooth), np.arange(smooth.sum())] = 1
    columns = point.hessian @ unit
    target = point.hessian @ (theta * (others | smooth)) - point.gradient
    target -= space.lasso * np.sign(theta)
    for damping in (0, 1e-10, 1e-6, 1e-2, 1e2, 1e6):
        try:
            solved = Quadratic(point.hessian, space, damping).factor(others).solve(columns)
            break
        except linalg.LinAlgError:
            solved = 0 * columns
    values, vectors = linalg.eigh(columns[smooth] - columns.T @ solved)
    return vectors * values.clip(0) @ vectors.T, target[smooth] - solved.T @ target


def _reml(matrix: Array, b: Array, fixed: Array, penalties: Array, start: Array | None) -> Array:
    """The weights of diagonal penalties that maximise the working model's marginal likelihood."""

    def criterion(log_weights: Array) -> tuple[float, Array]:
        parts = np.exp(log_weights)[:, None] * penalties
        total = fixed + parts.sum(axis=0)
        scale = total**-0.5
        root = linalg.cholesky(matrix * scale * scale[:, None] + np.eye(len(b)), lower=True)
        inverse = linalg.solve_triangular(root, np.eye(len(b)), lower=True)
        half = inverse @ (scale * b)
        each = np.square(inverse.T @ half) + np.square(inverse).sum(axis=0) - 1
        return 2 * np.log(root.diagonal()).sum() - half @ half, parts @ (each / total)

    information = np.maximum(matrix.diagonal(), 1e-10 * matrix.diagonal().max() + 1e-200)
    balance = [np.log(information[row > 0] / row[row > 0]) for row in penalties]
    bounds = np.array([(max(x.min() - 8, x.max() - 28), x.max() + 12) for x in balance])
    guess = np.array([np.median(x) for x in balance]) if start is None else np.log(start)
    options = {"ftol": 1e-14, "gtol": 1e-6}
    guess = guess.clip(*bounds.T)
    best = optimize.minimize(
        criterion, guess, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return np.exp(best.x)


def minimize_penalised(
    function: Function,
    start: Array,
    space: Space,
    control: Control,
    penalties: list[Penalty],
    dispersion: Callable[[Array], float],
    first: Point | None = None,
) -> tuple[Solution, Space, dict[str, float]]:
    """Minimise with roughness penalties, whose weights are chosen where they are not given.

    ``dispersion`` gives the function's multiple of minus a log-likelihood. Returns the solution,
    the space with the penalties in its ridge, and their weights by name.
    """
    weights = {p.name: p.weight for p in penalties if p.weight is not None}
    ridge, open_ = space.ridge.copy(), [p for p in penalties if p.weight is None]
    for penalty in penalties:
        ridge[penalty.indices] += (penalty.weight or 0.0) * penalty.diagonal
    space = replace(space, ridge=ridge)
    if not open_:
        return minimize(function, start, space, control, first), space, weights
    diagonals = np.zeros((len(open_), len(start)))
    for diagonal, penalty in zip(diagonals, open_, strict=True):
        diagonal[penalty.indices] = penalty.diagonal
    smooth = space.free & diagonals.any(axis=0)
    theta, chosen, n_iter, settled = start, np.ones(len(open_)), 0, False
    for round_ in range(_MAX_ROUNDS):
        point = first if round_ == 0 and first is not None else function(theta, "expected")
        scale = dispersion(theta)
        matrix, b = _working_model(point, theta, space, smooth)
        # The second round starts afresh: weights chosen at the starting values may be on a plateau.
        guess = None if round_ < 2 else chosen / scale
        fixed = ridge[smooth] / scale
        best = scale * _reml(matrix / scale, b / scale, fixed, diagonals[:, smooth], guess)
        # Weights that still move after many rounds go to and fro, so they take ever less of a step.
        chosen = chosen * (best / chosen) ** 0.7 ** max(round_ - 10, 0)
        current = replace(space, ridge=ridge + chosen @ diagonals)
        rough = replace(control, tol=max(control.tol, 0.1))
        solution = minimize(function, theta, current, control if settled else rough, point)
        theta, n_iter = solution.theta, n_iter + solution.n_iter
        if settled or solution.failure:
            break
        settled = solution.first_length < 1e-2
    else:
        solution = replace(solution, failure="the smoothness did not settle; fix `smoothing`")
    weights |= dict(zip((r.name for r in open_), chosen.tolist(), strict=True))
    return replace(solution, n_iter=n_iter), current, {r.name: weights[r.name] for r in penalties}
