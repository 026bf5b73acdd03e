"""Newton's method with a line search."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import LinAlgError

from skglz._solver._objectives import Point
from skglz._solver._steps import Quadratic, Space
from skglz._typing import Array

Function = Callable[[Array, str | None], Point]


@dataclass(frozen=True)
class Control:
    """The search ends with a step shorter than ``tol`` standard errors."""

    max_iter: int = 100
    tol: float = 1e-6
    verbose: bool = False


@dataclass(frozen=True)
class Solution:
    """Where the search ended; ``failure`` says why, if it did not converge.

    A parameter whose ``last_step`` is still long at convergence is on its way to infinity.
    ``first_length`` is the first step's length in standard errors.
    """

    theta: Array
    value: float
    n_iter: int
    failure: str | None
    last_step: Array
    first_length: float


class _Search:
    """The state of one minimisation."""

    def __init__(self, function: Function, theta: Array, space: Space, point: Point) -> None:
        self.function, self.theta, self.space, self.point = function, theta, space, point
        self.least_noise = 1e-6 * point.noise  # an exact fit has no noise to measure steps by
        self.scoring, self.trust = False, 1.0
        self.adopt_hessian()

    def adopt_hessian(self) -> None:
        assert self.point.hessian is not None
        self.quadratic, self.fresh = Quadratic(self.point.hessian, self.space), True
        self.noise, self.floor = max(self.point.noise, self.least_noise), self.point.floor

    def refresh(self, curvature: str) -> None:
        point = self.function(self.theta, curvature)
        if point.is_finite():
            self.point = point
            self.adopt_hessian()
        self.fresh = True

    @property
    def value(self) -> float:
        return self.point.value + self.space.penalty(self.theta)

    @property
    def gradient(self) -> Array:
        return self.point.gradient + self.space.ridge * self.theta

    def direction(self) -> Array | None:
        """Newton's step; where that is not convex, Fisher's; failing that, a damped one."""
        for damping in (None, 0.0, *np.logspace(-12, 8, 21)):
            if damping == 0:
                if not self.scoring:
                    self.refresh("expected")
                self.scoring = True
            elif damping:
                self.quadratic = Quadratic(self.quadratic.hessian, self.space, damping)
            try:
                return self.quadratic.step(self.gradient, self.theta)
            except LinAlgError:
                continue
        return None

    def longest(self, step: Array) -> float:
        """The share of a step that the bounds and the limits on its size allow."""
        space, moving = self.space, step != 0
        room = np.where(step > 0, space.upper - self.theta, self.theta - space.lower)
        room = np.minimum(room, self.trust * space.max_step)
        return float((room[moving] / np.abs(step[moving])).min(initial=1.0))

    def moved(self, step: Array) -> Array:
        theta, space = self.theta + step, self.space
        for bound in (space.lower, space.upper):
            theta = np.where(np.abs(theta - bound) <= 1e-14 * np.abs(step), bound, theta)
        return np.clip(theta, space.lower, space.upper)

    def slope(self, step: Array) -> float:
        """The change in the objective to first order."""
        lasso = self.space.lasso @ (np.abs(self.theta + step) - np.abs(self.theta))
        return float(self.gradient @ step + lasso)

    def line_search(self, step: Array, curvature: str | None) -> float:
        """Take the longest of ever shorter steps that gains enough; its length, or 0."""
        slope, length = self.slope(step), self.longest(step)
        allowed = self.value + 1e-14 * (self.point.size + self.space.penalty(self.theta))
        for attempt in range(40):
            theta = self.moved(length * step)
            point = self.function(theta, curvature if attempt == 0 else None)
            enough = allowed + 1e-4 * length * min(slope, 0)
            if point.is_finite() and point.value + self.space.penalty(theta) <= enough:
                self.theta, self.point, self.fresh = theta, point, False
                self.trust = 2 * self.trust if attempt == 0 and length < 1 else 1.0
                if point.hessian is not None:
                    self.adopt_hessian()
                return length
            length /= 2 if attempt < 4 else 8
        return 0.0

    def project(self) -> None:
        """Move to the nearest point that meets the inequalities."""
        rules, smooth = self.space.inequalities, replace(self.space, lasso=0 * self.space.lasso)
        if rules is None or (rules.slack(self.theta) >= 0).all():
            return
        hessian = self.function(self.theta, "expected").hessian
        assert hessian is not None
        self.theta = self.theta + Quadratic(hessian, smooth, 1e-6).step(0 * self.theta, self.theta)
        self.point = self.function(self.theta, "observed")
        if not self.point.is_finite():
            raise ValueError(
                "No starting values were found that meet the constraints and give every row a "
                "valid mean. Relax the constraints, or use link='log'."
            )
        self.adopt_hessian()


def minimize(
    function: Function, start: Array, space: Space, control: Control, first: Point | None = None
) -> Solution:
    """Minimise a function plus the space's penalty; ``first`` is the function at ``start``."""
    point = first or function(start, "observed")
    if not point.is_finite():
        return Solution(start, np.inf, 0, "its starting values are invalid", 0 * start, np.inf)
    search = _Search(function, start, space, point)
    search.project()
    lengths: list[float] = []
    failure: str | None = f"it reached max_iter={control.max_iter}; raise that"
    step, shortened, most = 0 * start, 0, 0.0
    for n_iter in range(1, control.max_iter + 1):
        direction = search.direction()
        if direction is None:
            failure = "its Hessian is not usable"
            break
        step, change = direction, direction - step
        gain = max(float(step @ search.quadratic.times(step)) - search.floor, 0.0)
        length = float(np.sqrt(gain / search.noise)) if gain and search.noise else 0.0
        shrinkage = length / lengths[-1] if lengths and lengths[-1] else 0.0
        lengths.append(length)
        if control.verbose:
            print(f"iteration {n_iter}: objective {search.value:.12g}, step {length:.3g} s.e.")
        # Tiny steps that no longer shrink are rounding error, and the same step over and over for
        # next to no gain leads to infinity.
        most = max(most, gain, search.noise)
        stalled = length < 1e-4 and shrinkage > 0.99 and search.fresh
        drifting = gain < 1e-10 * most and change @ search.quadratic.times(change) < 0.01 * gain
        if length <= control.tol or stalled or (drifting and not shortened):
            theta = search.moved(search.longest(step) * step)
            if shortened < 3 or function(theta, None).is_finite():
                value = search.value + search.slope(theta - search.theta) / 2
                return Solution(theta, value, n_iter, None, step, lengths[0])
            failure = None
            break
        # The Hessian is kept for as long as the steps shrink fast.
        keep = 0 < shrinkage < 0.06 and not search.scoring
        search.scoring = search.scoring and length > 3
        curvature = None if keep else "expected" if search.scoring else "observed"
        was_fresh = search.fresh
        taken = search.line_search(step, curvature)
        shortened = shortened + 1 if taken < 1 else 0
        if not taken and was_fresh:
            failure = None if length < 1e-3 else "no step improves on the last"
            break
        if taken < 1 and not search.fresh:
            search.refresh("expected" if search.scoring else "observed")
    if failure and shortened >= 3:
        failure += ". Its steps keep being cut short, as when the best fit lies on the edge of the "
        failure += "valid means; link='log' has no such edge"
    return Solution(search.theta, search.value, n_iter, failure, step, (lengths or [np.inf])[0])
