"""The profile likelihood interval of one parameter."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import stats

from skglz._design._algebra.arrow import ArrowMatrix
from skglz._solver._newton import Control, Function, Solution, minimize
from skglz._solver._steps import Space


def interval_reach(
    root: Callable[[float], float], target: float, guess: float, most: float
) -> float:
    """How far an interval reaches from the optimum: ``most`` at most, and NaN if there is no end.

    ``root`` is the root of twice the log-likelihood that is lost at a distance. It is nearly
    linear, so a few secant steps from a guess find where it meets the normal quantile ``target``.
    """
    (near, low), (far, high), distance = (0.0, 0.0), (np.inf, np.inf), min(guess, most)
    for _ in range(20):
        found = root(distance) if distance else 0.0
        if np.isnan(found):
            break
        if found < target and distance == most:
            return most
        if abs(found - target) < 0.01:
            return min(distance * target / found, most)
        if found < target:
            near, low = distance, found
        else:
            far, high = distance, found
        if np.isfinite(high):
            distance = near + (far - near) * np.clip((target - low) / (high - low), 0.02, 0.98)
        else:
            distance = (near + far) / 2 if far < np.inf else near * target / max(low, target / 4)
        distance = min(distance, most)
    return np.nan


def profile_interval(
    function: Function,
    best: Solution,
    space: Space,
    index: int,
    hessian: ArrowMatrix,
    level: float = 0.95,
) -> tuple[float, float]:
    """Where the minimum over the other parameters has risen by half the chi-squared quantile.

    ``function`` is minus a log-likelihood, and ``hessian`` is its Hessian at the best solution.
    An end that lies beyond a bound of the parameter is that bound.
    """
    if best.failure:
        return np.nan, np.nan
    factor = hessian.factor(space.free, space.ridge + 1e-10 * np.abs(hessian.diagonal()))
    trend = np.zeros(len(best.theta))  # how all parameters move with one standard error of this one
    trend[index] = 1
    if factor is None:
        trend *= 0.05  # a guess
    else:
        trend = factor.solve(trend)
        trend /= np.sqrt(trend[index])
    trend[(space.lasso > 0) & (best.theta == 0)] = 0
    others = replace(space, free=space.free & (np.arange(len(trend)) != index))
    rough = Control(tol=0.2, reuse_hessian=True)
    target, centre = stats.norm.isf((1 - level) / 2), best.theta[index]

    def root(distance: float) -> float:
        alone = best.theta.copy()
        alone[index] += distance * trend[index]
        for start in (best.theta + distance * trend, alone):
            start = start.clip(space.lower, space.upper)
            # The Hessian of the optimum will do, and the magnitude says that it may be kept.
            point = replace(function(start, None), hessian=hessian, noise=1.0, magnitude=1e6)
            if point.is_finite():
                rise = minimize(function, start, others, rough, point).value - best.value
                # A higher likelihood out there leaves no interval about this optimum.
                return float(np.sqrt(2 * max(rise, 0))) if rise > -0.1 else np.nan
        return np.inf

    def end(sign: float, bound: float) -> float:
        most = abs(bound - centre) / trend[index]
        reach = interval_reach(lambda distance: root(sign * distance), target, target, most)
        return float(bound if reach == most else centre + sign * reach * trend[index])

    return end(-1.0, space.lower[index]), end(1.0, space.upper[index])
