"""Choosing the weights of penalties by REML on the working linear model, as mgcv's bam does.

Each round takes the quadratic model of the objective, finds the weights under which that is
likeliest, and minimises again with them. Smooths and random effects differ only in their penalties.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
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


class _KeepingHessians:
    """A function that gives an earlier Hessian again while the means are near those it had.

    ``reach`` is relative to the means, as a root mean square.
    """

    def __init__(self, function: Function, reach: float) -> None:
        self.function, self.reach = function, reach
        self.kept: dict[str, tuple[Array, Point]] = {}

    def __call__(self, theta: Array, curvature: str | None) -> Point:
        if curvature in self.kept:
            there, old = self.kept[curvature]
            assert old.hessian is not None
            if (theta - there) @ (old.hessian @ (theta - there)) < self.reach**2 * old.magnitude:
                new = self.function(theta, None)
                return replace(old, value=new.value, size=new.size, gradient=new.gradient)
        point = self.function(theta, curvature)
        if curvature and point.is_finite():
            kinds = ("observed", "expected") if point.canonical else (curvature,)
            self.kept |= dict.fromkeys(kinds, (theta, point))
        return point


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
    dispersion: float | Callable[[Array, float], float],
    first: Point | None = None,
    guesses: Mapping[str, float] | None = None,
) -> tuple[Solution, Space, dict[str, float], dict[str, float]]:
    """Minimise with penalties, whose weights are chosen where they are not given.

    ``dispersion`` is the function's multiple of minus a log-likelihood, or gives that at parameters
    and with so many degrees of freedom spent on priors. ``guesses`` are variances to start from, by
    name. Returns the solution, the space with the penalties in its ridge, the weights of smooths
    and the variances of priors.
    """
    if not penalties:
        return minimize(function, start, space, control, first), space, {}, {}
    own = Penalties(penalties, space.ridge)
    scale = np.nan if callable(dispersion) else dispersion
    if not np.isnan(given := np.array([_given(penalty, scale) for penalty in penalties])).any():
        weights = _Weights(given, scale, np.zeros(len(penalties)))
        solution = minimize(
            function, start, replace(space, ridge=own.ridge(weights.values)), control, first
        )
    else:
        variances = np.array([(guesses or {}).get(p.name, np.nan) for p in penalties])
        guess = _Weights(1 / variances.clip(_LEAST_VARIANCE), 1.0, variances == 0)
        estimate = dispersion if callable(dispersion) else lambda *_: scale
        solution, weights = _alternate(function, start, space, control, own, estimate, first, guess)
    smoothing, chosen = {}, {}
    for penalty, weight, gone in zip(
        penalties, weights.values.tolist(), weights.vanished, strict=True
    ):
        if not isinstance(penalty, Prior):
            smoothing[penalty.name] = weight
        elif penalty.variance is None:
            chosen[penalty.name] = 0.0 if gone else float(weights.dispersion / weight)
        else:
            chosen[penalty.name] = penalty.variance
    return solution, replace(space, ridge=own.ridge(weights.values)), smoothing, chosen


def _alternate(
    function: Function,
    theta: Array,
    space: Space,
    control: Control,
    penalties: Penalties,
    dispersion: Callable[[Array, float], float],
    first: Point | None,
    weights: _Weights,
) -> tuple[Solution, _Weights]:
    """Choose weights and minimise in turn, until new weights no longer move the minimum."""
    # In standard errors. Further digits are cheap on few rows, and variances are checked against R.
    # And given variances should give the same fit from any start.
    any_open = any(np.isnan(_given(penalty, 1.0)) for penalty in penalties.each)
    any_prior = penalties.is_prior.any()
    fine = any_prior and not (control.reuse_hessian and any_open)
    target = max(control.tol, 1e-6 if fine else 3e-3)
    rough = replace(control, tol=max(control.tol, 0.1), last=None)
    nearly = function
    if any_prior and control.reuse_hessian:
        nearly = _KeepingHessians(function, float(np.clip(control.tol / 10, 3e-3, 0.2)))
    moved, n_iter = np.inf, 0
    for round_ in range(_MAX_ROUNDS):
        point = first if round_ == 0 and first is not None else nearly(theta, "expected")
        scale = dispersion(theta, weights.edf)
        given = np.array([_given(penalty, scale) for penalty in penalties.each])
        precision = np.clip(moved / 10, target / 3, 0.5)
        model = WorkingModel.of(point, theta, space, penalties, given, scale)
        guess = weights.values * scale / weights.dispersion
        best, vanished, edf = model.choose(guess, precision)
        if round_ > 15:  # they go to and fro, so take ever less of a step
            best = np.where(np.isnan(given), guess * (best / guess) ** 0.7 ** (round_ - 15), given)
        weights = _Weights(best, scale, vanished, edf)
        current = replace(space, ridge=penalties.ridge(best))
        settled = moved < 3 * target
        used = function if settled and control.last else nearly
        solution = minimize(used, theta, current, control if settled else rough, point)
        theta, moved, n_iter = solution.theta, solution.first_length, n_iter + solution.n_iter
        near = any_prior and round_ > 0 and moved < control.tol >= rough.tol
        if solution.failure or near or (settled and moved < max(3 * target, 1e-2)):
            return replace(solution, n_iter=n_iter, working=point.hessian), weights
    failure = "the penalties did not settle; give a term its `smoothing` or `variance`"
    return replace(solution, n_iter=n_iter, failure=failure, working=point.hessian), weights
