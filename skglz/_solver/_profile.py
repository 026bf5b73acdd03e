"""The profile likelihood interval of one parameter.

The profile is the highest log-likelihood at a given value of that parameter. The interval ends
where the likelihood root, √(2 × the log-likelihood that is lost), equals the normal quantile.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import stats

from skglz._design._algebra.arrow import ArrowMatrix
from skglz._solver._newton import Control, Function, Solution, minimize
from skglz._solver._steps import Space
from skglz._typing import Array

#: The search for one end of an interval gives up after this many refits.
_MAX_REFITS = 20
#: An end is found once the likelihood root is this close to its target.
_ROOT_TOLERANCE = 0.01
#: A secant step lands between these shares of the bracket, so that the bracket always shrinks.
_BRACKET_SHARES = (0.02, 0.98)
#: Until the end is bracketed, a step multiplies the distance by at most this.
_MAX_GROWTH = 4
#: The share of the Hessian's diagonal that is added to it, against rounding.
_DAMPING = 1e-10
#: The standard error that is assumed if the Hessian is not positive definite.
_GUESSED_STANDARD_ERROR = 0.05
#: A refit may stop this many standard errors short, since its value errs only by the square.
_REFIT_TOLERANCE = 0.2
#: If a refit beats the optimum's log-likelihood by this much, there is no interval about it.
_MAX_IMPROVEMENT = 0.1


def interval_reach(
    root: Callable[[float], float], target: float, guess: float, most: float
) -> float:
    """How far an interval reaches from the optimum: ``most`` at most, and NaN if there is no end.

    ``root`` gives the likelihood root at a distance from the optimum. It is nearly linear, so a
    few secant steps from the ``guess`` find where it meets the normal quantile ``target``.
    """
    # The end lies between a distance that is inside the interval and one that is outside.
    inside = 0.0
    root_inside = 0.0
    outside = np.inf
    root_outside = np.inf
    distance = min(guess, most)
    for _ in range(_MAX_REFITS):
        root_here = root(distance) if distance else 0.0
        if np.isnan(root_here):
            break
        if root_here < target and distance == most:
            return most
        if abs(root_here - target) < _ROOT_TOLERANCE:
            return min(distance * target / root_here, most)
        if root_here < target:
            inside = distance
            root_inside = root_here
        else:
            outside = distance
            root_outside = root_here

        if np.isfinite(root_outside):
            share = (target - root_inside) / (root_outside - root_inside)
            distance = inside + (outside - inside) * np.clip(share, *_BRACKET_SHARES)
        elif outside < np.inf:
            # The likelihood is 0 out there, which gives no secant.
            distance = (inside + outside) / 2
        else:
            distance = inside * target / max(root_inside, target / _MAX_GROWTH)
        distance = min(distance, most)
    return np.nan


def _profile_direction(theta: Array, space: Space, index: int, hessian: ArrowMatrix) -> Array:
    """How the best values of all parameters move as the one at ``index`` moves a standard error.

    By the quadratic model, that is its column of the covariance over its standard error.
    """
    factor = hessian.factor(space.free, space.ridge + _DAMPING * np.abs(hessian.diagonal()))
    direction = np.zeros(len(theta))
    direction[index] = 1
    if factor is None:
        direction *= _GUESSED_STANDARD_ERROR
    else:
        direction = factor.solve(direction)
        direction /= np.sqrt(direction[index])
    direction[(space.lasso > 0) & (theta == 0)] = 0
    return direction


def profile_interval(
    function: Function,
    best: Solution,
    space: Space,
    index: int,
    hessian: ArrowMatrix,
    level: float = 0.95,
) -> tuple[float, float]:
    """The lower and upper end of the profile likelihood interval of the parameter at ``index``.

    ``function`` is minus a log-likelihood, and ``hessian`` is its Hessian at the best solution.
    An end that lies beyond a bound of the parameter is that bound.
    """
    if best.failure:
        return np.nan, np.nan
    direction = _profile_direction(best.theta, space, index, hessian)
    estimate = best.theta[index]
    standard_error = direction[index]
    others = replace(space, free=space.free & (np.arange(len(direction)) != index))
    control = Control(tol=_REFIT_TOLERANCE, reuse_hessian=True)
    quantile = stats.norm.isf((1 - level) / 2)

    def likelihood_root(distance: float) -> float:
        """Refit the others, with the parameter this many standard errors from its estimate."""
        moved_alone = best.theta.copy()
        moved_alone[index] += distance * standard_error
        for start in (best.theta + distance * direction, moved_alone):
            start = start.clip(space.lower, space.upper)
            # The optimum's Hessian will do, and a large magnitude tells the solver to keep it.
            point = replace(function(start, None), hessian=hessian, noise=1.0, magnitude=1e6)
            if point.is_finite():
                loss = minimize(function, start, others, control, point).value - best.value
                return float(np.sqrt(2 * max(loss, 0))) if loss > -_MAX_IMPROVEMENT else np.nan
        return np.inf

    def end(sign: float, bound: float) -> float:
        """The interval's lower end for the ``sign`` -1, or its upper for 1, within ``bound``."""
        to_bound = abs(bound - estimate) / standard_error
        reach = interval_reach(
            lambda distance: likelihood_root(sign * distance), quantile, quantile, to_bound
        )
        if reach == to_bound:
            return float(bound)
        return float(estimate + sign * reach * standard_error)

    return end(sign=-1.0, bound=space.lower[index]), end(sign=1.0, bound=space.upper[index])
