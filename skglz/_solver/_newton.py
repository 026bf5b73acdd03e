"""Newton's method with a line search."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import LinAlgError

from skglz._design._algebra.arrow import ArrowMatrix
from skglz._messages import caller_takes
from skglz._solver._steps import Quadratic, Space
from skglz._typing import Array

#: A Hessian is as good as that at the solution if the means are within this share of theirs.
_SAME_MEANS = 5e-8
#: A search that may end this many standard errors from the minimum, or more, is a rough one.
ROUGH_TOLERANCE = 0.1


@dataclass(frozen=True)
class Point:
    """An objective at some parameters.

    ``size``, the sum of the rows' absolute values, says how much rounding ``value`` holds.
    ``noise`` is about the dispersion: a step that gains ``noise / 2`` is one standard error long.
    One that gains ``magnitude / 2`` changes the means by about their size. Both come with a Hessian
    only. ``canonical`` says that the observed Hessian is the expected one. A Newton step that
    changes the means by c of their size leaves about ``skew * c**2`` to go.
    """

    value: float
    size: float
    gradient: Array
    hessian: ArrowMatrix | None
    noise: float
    magnitude: float
    canonical: bool = False
    skew: float = 1.0

    def is_finite(self) -> bool:
        finite = np.isfinite(self.value) and np.isfinite(self.gradient).all()
        return bool(finite and (self.hessian is None or self.hessian.is_finite()))


#: An objective at some parameters, with its "observed" or "expected" Hessian or with none.
Function = Callable[[Array, str | None], Point]


@dataclass(frozen=True)
class Control:
    """The search ends when less than ``tol`` standard errors are left to go.

    With ``reuse_hessian`` a Hessian is kept while the steps shrink fast, which pays on many rows.
    ``last`` is the curvature that the caller will want at the solution. If the last pass over the
    data can be foreseen, it computes that one.
    """

    max_iter: int = 100
    tol: float = 1e-6
    verbose: bool = False
    reuse_hessian: bool = False
    last: str | None = None

    @property
    def is_rough(self) -> bool:
        """Whether a fit within a good part of a standard error will do."""
        return self.tol >= ROUGH_TOLERANCE


@dataclass(frozen=True)
class Solution:
    """Where the search ended; ``failure`` says why, if it did not converge.

    A parameter whose ``last_step`` is still long at convergence is on its way to infinity.
    ``first_length`` is the first step's length in standard errors, and ``hessian`` the control's
    ``last``, if there was a pass for it. ``cut_short`` says that the last steps were all shortened,
    and ``slow`` that they were not seen to shrink as they do near a finite optimum.
    ``last_seen`` is the last pass with the Hessian then in use, from which a search under other
    penalties can go on.
    """

    theta: Array
    value: float
    n_iter: int
    failure: str | None
    last_step: Array
    first_length: float
    hessian: ArrowMatrix | None = None
    cut_short: bool = False
    slow: bool = False
    last_seen: tuple[Array, Point] | None = None

    @classmethod
    def exact(cls, theta: Array, n_iter: int) -> Solution:
        """One that was found by a formula."""
        return cls(theta, np.nan, n_iter, None, 0 * theta, 0.0)


@dataclass(frozen=True)
class _Step:
    """A step with its size: ``gain`` is twice the fall that it promises, ``length`` is in standard
    errors, ``change`` is relative to the means, and ``shrinkage`` to the step before, if any."""

    vector: Array
    gain: float
    length: float
    change: float
    shrinkage: float
    repeats: bool


class _Search:
    """The state of one minimisation."""

    def __init__(self, function: Function, theta: Array, space: Space, point: Point) -> None:
        self.function, self.theta, self.space, self.point = function, theta, space, point
        self.least_noise = 1e-6 * point.noise  # an exact fit has no noise to measure steps by
        self.scoring = False  # whether Fisher's information stands in for the Hessian
        self.is_near = False  # whether the steps have become short
        self.trust = 1.0  # the multiple of the space's max_step that is allowed
        self.n_shortened = 0  # how many steps in a row were cut short
        self.first_value, self.most_noise = self.value, 0.0
        self.adopt_hessian()

    def adopt_hessian(self) -> None:
        point = self.point
        assert point.hessian is not None
        self.quadratic, self.fresh = Quadratic(point.hessian, self.space), True
        self.noise, self.magnitude = max(point.noise, self.least_noise), point.magnitude

    def refresh(self) -> None:
        point = self.function(self.theta, "expected" if self.scoring else "observed")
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

    def _models(self) -> Iterator[Quadratic]:
        """Ever safer quadratic models: Newton's, mixtures with Fisher's, Fisher's, damped ones."""
        yield self.quadratic
        if not self.scoring:
            observed, self.scoring = self.quadratic.hessian, True
            self.refresh()
            expected = self.quadratic.hessian
            for share in (0.02, 0.06, 0.2, 0.5) if self.is_near else ():
                # With a margin, as a model that is only just convex takes huge steps.
                if observed.mixed(expected, share / 2).factor(self.space.free, self.space.ridge):
                    yield Quadratic(observed.mixed(expected, share), self.space)
            yield Quadratic(expected, self.space)
        for damping in np.logspace(-12, 8, 21):
            yield Quadratic(self.quadratic.hessian, self.space, damping)

    def direction(self) -> Array | None:
        """The step of the first model that is convex."""
        for quadratic in self._models():
            self.quadratic = quadratic
            with suppress(LinAlgError):
                return quadratic.step(self.gradient, self.theta)
        return None

    def measure(self, vector: Array, before: _Step | None) -> _Step:
        rounding = 1e-27 * self.magnitude
        gain = max(float(vector @ self.quadratic.times(vector)) - rounding, 0.0)
        length = float(np.sqrt(gain / self.noise)) if gain and self.noise else 0.0
        change = float(np.sqrt(gain / self.magnitude)) if self.magnitude else np.inf
        self.most_noise = max(self.most_noise, self.noise)
        if before is None:
            return _Step(vector, gain, length, change, 0.0, False)
        turn = vector - before.vector
        repeats = bool(turn @ self.quadratic.times(turn) < 0.01 * gain)
        return _Step(vector, gain, length, change, length / before.length, repeats)

    def is_last(self, step: _Step, tol: float) -> bool:
        """Whether nothing worth having is left after this step."""
        if step.length <= tol or (step.length < 1e-4 and step.shrinkage > 0.99 and self.fresh):
            return True  # tiny steps that no longer shrink are rounding error
        # While steps shrink fast, one leaves far less to go than its own length. And the same step
        # over and over, for next to no gain, leads to infinity.
        near = 0 < 10 * step.shrinkage * step.length <= tol and step.length <= 1000 * tol
        fall = max(2 * (self.first_value - self.value), self.most_noise)
        drifting = step.repeats and step.gain < 1e-10 * fall
        # But a penalised level has a finite optimum, however little is gained on the way there.
        space = self.space
        on_its_way = (np.abs(step.vector) > 1e-3 * space.max_step) & (space.ridge + space.lasso > 0)
        return (near or drifting) and not self.n_shortened and not on_its_way.any()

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
        """Take the longest of ever shorter steps that gains enough; its share of the step, or 0."""
        slope, share = self.slope(step), self.longest(step)
        allowed = self.value + 1e-14 * (self.point.size + self.space.penalty(self.theta))
        for attempt in range(40):
            theta = self.moved(share * step)
            point = self.function(theta, curvature if attempt == 0 else None)
            enough = allowed + 1e-4 * share * min(slope, 0)
            if point.is_finite() and point.value + self.space.penalty(theta) <= enough:
                self.theta, self.point, self.fresh = theta, point, False
                self.trust = 2 * self.trust if attempt == 0 and share < 1 else 1.0
                return share
            share /= 2 if attempt < 4 else 8
        return 0.0

    def advance(self, step: _Step, control: Control) -> bool:
        """Take a step, and renew the Hessian unless the steps shrink fast; whether it helped."""
        fast = step.shrinkage < 0.06 if step.shrinkage else step.change < 0.01
        keep = fast and control.reuse_hessian and not self.scoring
        self.is_near = step.length < 3 or (self.is_near and step.length < 10)
        self.scoring = self.scoring and not self.is_near
        if keep:
            left = step.change * (3 * step.shrinkage or self.point.skew * step.change)
            curvature = control.last if left < 2 * _SAME_MEANS else None
        else:
            curvature = "expected" if self.scoring else "observed"
        was_fresh, share = self.fresh, self.line_search(step.vector, curvature)
        self.n_shortened = self.n_shortened + 1 if share < 1 else 0
        if share and not keep and self.point.hessian is not None:
            self.adopt_hessian()
        elif share < 1 and not self.fresh:
            self.refresh()
        return bool(share) or not was_fresh

    def finish(self, step: _Step) -> tuple[Array, float, ArrowMatrix | None]:
        """The point after the last step, which needs no pass; its value; and a spare Hessian."""
        theta = self.moved(self.longest(step.vector) * step.vector)
        if self.n_shortened >= 3 and not self.function(theta, None).is_finite():
            theta = self.theta
        spare = self.point.hessian if not self.fresh and step.change < _SAME_MEANS else None
        return theta, self.value + self.slope(theta - self.theta) / 2, spare

    def last_seen(self) -> tuple[Array, Point]:
        point = replace(self.point, noise=self.noise, magnitude=self.magnitude)
        return self.theta, replace(point, hessian=self.quadratic.hessian)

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
    failure: str | None = f"it reached max_iter={control.max_iter}"
    if not caller_takes("max_iter"):
        failure = f"it reached the limit of {control.max_iter} iterations"
    step, first_length = None, np.inf
    for n_iter in range(1, control.max_iter + 1):
        if (direction := search.direction()) is None:
            failure = "its Hessian is not usable"
            break
        step = search.measure(direction, step)
        first_length = step.length if n_iter == 1 else first_length
        if control.verbose:
            print(f"iteration {n_iter}: objective {search.value:.12g}, step {step.length:.3g} s.e.")
        if search.is_last(step, control.tol):
            theta, value, hessian = search.finish(step)
            slow = not 0 < step.shrinkage < 0.1
            found = Solution(theta, value, n_iter, None, direction, first_length, hessian)
            return replace(found, slow=slow, last_seen=search.last_seen())
        if not search.advance(step, control):
            failure = None if step.length < 1e-3 else "no step improves on the last"
            break
    cut_short = search.n_shortened >= 3
    last_step = 0 * start if step is None else step.vector
    return Solution(
        search.theta, search.value, n_iter, failure, last_step, first_length, None, cut_short
    )
