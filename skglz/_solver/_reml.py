"""Choosing the weights of penalties by REML on the working linear model, as mgcv's bam does.

Each round takes the quadratic model of the objective, finds the weights under which that is
likeliest, and minimises again with them. Smooths and random effects differ only in their penalties.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from skglz._design._penalty import Penalty, Prior
from skglz._solver._marginal import Penalties, WorkingModel
from skglz._solver._newton import Control, Function, Point, Solution, minimize
from skglz._solver._steps import Space
from skglz._typing import Array

_MAX_ROUNDS = 60
#: A variance of 0 is held as this, which leaves its effects 0 to every digit.
_LEAST_VARIANCE = 1e-40


@dataclass(frozen=True)
class _Weights:
    """Each penalty's weight, and the dispersion for which it was chosen."""

    values: Array
    dispersion: float
    vanished: Array
    edf: float = 0.0


def _given(penalty: Penalty, dispersion: float) -> float:
    """The weight that the user asked for; NaN if it is to be chosen."""
    if isinstance(penalty, Prior) and penalty.variance is not None:
        return dispersion / max(penalty.variance, _LEAST_VARIANCE)
    return np.nan if penalty.weight is None else penalty.weight


def minimize_penalised(
    function: Function,
    start: Array,
    space: Space,
    control: Control,
    penalties: list[Penalty],
    dispersion: Callable[[Array, float], float],
    first: Point | None = None,
) -> tuple[Solution, Space, dict[str, float], dict[str, float]]:
    """Minimise with penalties, whose weights are chosen where they are not given.

    ``dispersion`` gives the function's multiple of minus a log-likelihood, at parameters and with
    so many degrees of freedom spent on priors. Returns the solution, the space with the penalties
    in its ridge, the weights of smooths and the variances of priors.
    """
    own = Penalties(penalties, space.ridge)
    if all(penalty.weight is not None for penalty in penalties):
        weights = _Weights(np.array([p.weight for p in penalties]), 1.0, np.zeros(len(penalties)))
        solution = minimize(
            function, start, replace(space, ridge=own.ridge(weights.values)), control, first
        )
    else:
        solution, weights = _alternate(function, start, space, control, own, dispersion, first)
    smoothing, variances = {}, {}
    for penalty, weight, gone in zip(
        penalties, weights.values.tolist(), weights.vanished, strict=True
    ):
        if not isinstance(penalty, Prior):
            smoothing[penalty.name] = weight
        elif penalty.variance is None:
            variances[penalty.name] = 0.0 if gone else float(weights.dispersion / weight)
        else:
            variances[penalty.name] = penalty.variance
    return solution, replace(space, ridge=own.ridge(weights.values)), smoothing, variances


def _alternate(
    function: Function,
    theta: Array,
    space: Space,
    control: Control,
    penalties: Penalties,
    dispersion: Callable[[Array, float], float],
    first: Point | None,
) -> tuple[Solution, _Weights]:
    """Choose weights and minimise in turn, until new weights no longer move the minimum."""
    # In standard errors. Further digits are cheap on few rows, and variances are checked against R.
    fine = penalties.is_prior.any() and not control.reuse_hessian
    target = max(control.tol, 1e-6 if fine else 3e-3)
    rough = replace(control, tol=max(control.tol, 0.1), last=None)
    weights, moved, n_iter = None, np.inf, 0
    for round_ in range(_MAX_ROUNDS):
        point = first if round_ == 0 and first is not None else function(theta, "expected")
        scale = dispersion(theta, 0.0 if weights is None else weights.edf)
        given = np.array([_given(penalty, scale) for penalty in penalties.each])
        precision = np.clip(moved / 10, target / 3, 0.5)
        model = WorkingModel.of(point, theta, space, penalties, given, scale)
        guess = None if weights is None else weights.values * scale / weights.dispersion
        best, vanished, edf = model.choose(guess, precision)
        if guess is not None and round_ > 15:  # they go to and fro, so take ever less of a step
            best = np.where(np.isnan(given), guess * (best / guess) ** 0.7 ** (round_ - 15), given)
        weights = _Weights(best, scale, vanished, edf)
        current = replace(space, ridge=penalties.ridge(best))
        settled = moved < 3 * target
        solution = minimize(function, theta, current, control if settled else rough, point)
        theta, moved, n_iter = solution.theta, solution.first_length, n_iter + solution.n_iter
        if solution.failure or (settled and moved < max(3 * target, 1e-2)):
            return replace(solution, n_iter=n_iter), weights
    failure = "the penalties did not settle; give a term its `smoothing` or `variance`"
    assert weights is not None
    return replace(solution, n_iter=n_iter, failure=failure), weights
