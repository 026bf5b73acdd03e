"""Newton's method with a backtracking line search.

With the gradient g and the Hessian H of the penalised objective, an iteration

1. computes the Newton step d = -H⁻¹g, with a safer H where that is not positive definite;
2. measures d in standard errors, and stops if it is short enough;
3. searches along d for a sufficient decrease;
4. updates H, unless the old one still serves.

The "curvature" of an evaluation says which Hessian it computes: "observed", "expected" (Fisher's
information), or None. Each evaluation is a pass over all rows, so the method avoids what it can.
"""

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

#: A search that may end this many standard errors from the minimum, or more, is a rough one. REML
#: also bases on it the tolerance of the rounds in which its weights still move.
ROUGH_TOLERANCE = 0.1
#: A Hessian is as good as that at the solution if the means are within this share of theirs. A pass
#: that is expected to come within twice this computes the Hessian that `Control.last` asks for.
_SAME_MEANS = 5e-8
#: An exact fit has no noise to measure steps by, so the noise is kept above this share of that at
#: the start.
_MIN_NOISE_SHARE = 1e-6

#: The shares of Fisher's information that are mixed in turn into an indefinite observed Hessian,
#: near the minimum only.
_FISHER_SHARES = (0.02, 0.06, 0.2, 0.5)
#: If Fisher's information is not positive definite either, these multiples of its diagonal are
#: added in turn (Levenberg-Marquardt damping).
_DAMPINGS = np.logspace(-12, 8, 21)
#: After a step of fewer standard errors than this, the search counts as near the minimum, and
#: returns from Fisher scoring to the observed Hessian.
_NEAR_LENGTH = 3
#: A search that was near the minimum stays so until a step has this many standard errors.
_FAR_LENGTH = 10
#: A Hessian may be kept if its step is shorter than this share of the step before.
_FAST_CONTRACTION = 0.06
#: The first Hessian may be kept if its step changes the means by less than this share.
_SMALL_FIRST_CHANGE = 0.01

#: A decrease that is less than this share of a point's ``magnitude`` is rounding error.
_DECREMENT_ROUNDING = 1e-27
#: A step repeats the one before if the squared length of their difference is below this share of
#: the step's.
_REPEAT_SHARE = 0.01
#: Steps of fewer standard errors than this are rounding error once they stop shrinking.
_ROUNDING_LENGTH = 1e-4
#: A step has stopped shrinking if it is longer than this share of the step before.
_NO_CONTRACTION = 0.99
#: A last step that is longer than this share of the step before shows slow convergence.
_SLOW_CONTRACTION = 0.1
#: A repeated step leads to infinity if it gains less than this share of all that was gained.
_DIVERGING_SHARE = 1e-10
#: A penalised parameter is still moving if it moves by more than this share of its ``max_step``.
_MOVING_SHARE = 1e-3
#: If the line search fails on a step of fewer standard errors than this, the search has converged.
_HARMLESS_LENGTH = 1e-3
#: This many shortened steps in a row suggest that the search has run into an edge of the domain.
_N_SHORTENED_AT_EDGE = 3

#: A step must gain this share of what the gradient promises (the constant of Armijo's condition).
_SUFFICIENT_DECREASE = 1e-4
#: The line search gives up after this many step sizes.
_MAX_BACKTRACKS = 40
#: The line search halves the step this many times, and then divides it by 8 at a time.
_N_HALVINGS = 4
#: The relative rounding error that is allowed for in the objective and in a step.
_ROUNDING = 1e-14
#: The relative damping of the Hessian by which the distance to the constraints is measured.
_PROJECTION_DAMPING = 1e-6


@dataclass(frozen=True)
class Point:
    """The value and the derivatives of an objective at some parameters, without the penalty."""

    value: float
    #: The sum of the rows' absolute values, which says how much rounding error ``value`` holds.
    size: float
    gradient: Array
    hessian: ArrowMatrix | None
    #: About the dispersion: a step that gains ``noise / 2`` is one standard error long. It is
    #: computed only with a Hessian.
    noise: float
    #: A step that gains ``magnitude / 2`` changes the means by about their own size. It is
    #: computed only with a Hessian.
    magnitude: float
    #: Whether the observed Hessian equals the expected one, as under a canonical link.
    canonical: bool = False
    #: A Newton step that changes the means by the share c leaves about ``skew * c**2`` to go.
    skew: float = 1.0

    def is_finite(self) -> bool:
        if not (np.isfinite(self.value) and np.isfinite(self.gradient).all()):
            return False
        return self.hessian is None or self.hessian.is_finite()


#: Evaluates an objective at some parameters, with its "observed" or "expected" Hessian or none.
Function = Callable[[Array, str | None], Point]


@dataclass(frozen=True)
class Control:
    """The settings of a minimisation."""

    max_iter: int = 100
    #: The search ends when the minimum is less than this many standard errors away.
    tol: float = 1e-6
    verbose: bool = False
    #: Whether to keep a Hessian while the steps shrink fast, which pays on many rows.
    reuse_hessian: bool = False
    #: The curvature that the caller will want at the solution. If the search can foresee its last
    #: pass over the rows, it computes this Hessian in that pass.
    last: str | None = None

    @property
    def is_rough(self) -> bool:
        """Whether a fit within a good part of a standard error will do."""
        return self.tol >= ROUGH_TOLERANCE


@dataclass(frozen=True)
class Solution:
    """Where a minimisation ended, and how it got there."""

    theta: Array
    #: The objective with its penalty.
    value: float
    n_iter: int
    #: Why the search did not converge, as a clause for a warning; None if it did.
    failure: str | None
    #: A parameter whose last step is still long at convergence is on its way to infinity.
    last_step: Array
    #: The length of the first step, in standard errors.
    first_length: float
    #: The Hessian that `Control.last` asked for, if a pass near the solution computed it.
    hessian: ArrowMatrix | None = None
    #: Whether the last few steps all had to be shortened.
    cut_short: bool = False
    #: Whether the steps were not seen to shrink as they do near a finite minimum.
    slow: bool = False
    #: The parameters and the point of the last pass, with the Hessian that was then in use. A
    #: search under other penalties can go on from there without a pass.
    last_seen: tuple[Array, Point] | None = None

    @classmethod
    def exact(cls, theta: Array, n_iter: int) -> Solution:
        """A solution that was found by a formula, and not by a search."""
        return cls(theta, np.nan, n_iter, failure=None, last_step=0 * theta, first_length=0.0)


@dataclass(frozen=True)
class _Step:
    """A Newton step d, with several measures of its size."""

    vector: Array
    #: The squared Newton decrement d'Hd, which is twice the decrease that the step promises.
    decrement: float
    #: The length in standard errors.
    length: float
    #: About the share by which the step changes the means.
    relative_change: float
    #: The length over that of the step before; 0 for the first step.
    contraction: float
    #: Whether the step is nearly the same as the one before.
    repeats: bool


class _NewtonSolver:
    """The state of one minimisation, with a method for each part of an iteration."""

    def __init__(self, function: Function, theta: Array, space: Space, point: Point) -> None:
        self.function = function
        self.theta = theta
        self.space = space
        self.point = point
        self.first_value = self.value
        self.min_noise = _MIN_NOISE_SHARE * point.noise
        #: The largest noise by which any step was measured.
        self.max_noise = 0.0
        #: Whether Fisher's information stands in for the observed Hessian.
        self.uses_fisher_scoring = False
        self.is_near_minimum = False
        #: The multiple of the space's ``max_step`` that a step may take.
        self.trust_radius = 1.0
        #: How many steps in a row were shortened.
        self.n_shortened = 0
        self.adopt_hessian()

    @property
    def value(self) -> float:
        """The objective with its penalty."""
        return self.point.value + self.space.penalty(self.theta)

    @property
    def gradient(self) -> Array:
        """The gradient of the objective and the ridge. The lasso has none at 0, and is left out."""
        return self.point.gradient + self.space.ridge * self.theta

    @property
    def curvature(self) -> str:
        """The kind of Hessian that the search is using."""
        return "expected" if self.uses_fisher_scoring else "observed"

    def adopt_hessian(self) -> None:
        """Base the quadratic model, and the units of steps, on the current point's Hessian."""
        assert self.point.hessian is not None
        self.quadratic = Quadratic(self.point.hessian, self.space)
        self.hessian_is_current = True
        self.noise = max(self.point.noise, self.min_noise)
        self.magnitude = self.point.magnitude

    def update_gradient_hessian(self) -> None:
        """Evaluate the objective again at theta, with a Hessian."""
        point = self.function(self.theta, self.curvature)
        if point.is_finite():
            self.point = point
            self.adopt_hessian()
        # Even if the new Hessian is not finite, another try at this theta would gain nothing.
        self.hessian_is_current = True

    def project_onto_constraints(self) -> None:
        """Move to the nearest point, by Fisher's information, that meets the inequalities."""
        inequalities = self.space.inequalities
        if inequalities is None or (inequalities.slack(self.theta) >= 0).all():
            return
        information = self.function(self.theta, "expected").hessian
        assert information is not None
        without_lasso = replace(self.space, lasso=0 * self.space.lasso)
        # With a gradient of 0, the quadratic model is the squared distance from theta.
        distance = Quadratic(information, without_lasso, _PROJECTION_DAMPING)
        self.theta = self.theta + distance.step(0 * self.theta, self.theta)
        self.point = self.function(self.theta, "observed")
        if not self.point.is_finite():
            raise ValueError(
                "No starting values were found that meet the constraints and give every row a "
                "valid mean. Relax the constraints, or use link='log'."
            )
        self.adopt_hessian()

    def _quadratic_models(self) -> Iterator[Quadratic]:
        """Ever safer quadratic models: Newton's, mixtures with Fisher's, Fisher's, damped ones."""
        yield self.quadratic
        if not self.uses_fisher_scoring:
            observed = self.quadratic.hessian
            self.uses_fisher_scoring = True
            self.update_gradient_hessian()
            expected = self.quadratic.hessian
            if self.is_near_minimum:
                for share in _FISHER_SHARES:
                    # A model that is only just convex takes huge steps, so half the share must do.
                    if self._is_positive_definite(observed.mixed(expected, share / 2)):
                        yield Quadratic(observed.mixed(expected, share), self.space)
            yield Quadratic(expected, self.space)
        for damping in _DAMPINGS:
            yield Quadratic(self.quadratic.hessian, self.space, damping)

    def _is_positive_definite(self, hessian: ArrowMatrix) -> bool:
        return hessian.factor(self.space.free, self.space.ridge) is not None

    def compute_newton_step(self) -> Array | None:
        """Solve H d = -g for the first H that is positive definite; None if there is none.

        Only such an H is sure to give a direction in which the objective falls.
        """
        for quadratic in self._quadratic_models():
            self.quadratic = quadratic
            with suppress(LinAlgError):
                return quadratic.step(self.gradient, self.theta)
        return None

    def measure_step(self, vector: Array, previous: _Step | None) -> _Step:
        """Measure a step d by the Newton decrement, so that no parameter's unit matters.

        The covariance of the estimates is about φH⁻¹, so d is √(d'Hd / φ) standard errors long.
        """
        rounding = _DECREMENT_ROUNDING * self.magnitude
        decrement = max(float(vector @ self.quadratic.times(vector)) - rounding, 0.0)
        length = float(np.sqrt(decrement / self.noise)) if decrement and self.noise else 0.0
        relative_change = float(np.sqrt(decrement / self.magnitude)) if self.magnitude else np.inf
        self.max_noise = max(self.max_noise, self.noise)
        if previous is None:
            return _Step(vector, decrement, length, relative_change, contraction=0.0, repeats=False)
        difference = vector - previous.vector
        repeats = bool(difference @ self.quadratic.times(difference) < _REPEAT_SHARE * decrement)
        return _Step(vector, decrement, length, relative_change, length / previous.length, repeats)

    def check_convergence(self, step: _Step, tol: float) -> bool:
        """Whether nothing worth having is left to gain after this step."""
        if step.length <= tol:
            return True
        # Tiny steps that do not shrink even under a current Hessian are rounding error.
        has_stalled = step.length < _ROUNDING_LENGTH and step.contraction > _NO_CONTRACTION
        if has_stalled and self.hessian_is_current:
            return True

        # The next step will be about the contraction times this one. If ten times that is within
        # the tolerance, and this step is not far above it, the pass to confirm it is saved.
        next_is_within_tol = 0 < 10 * step.contraction * step.length <= tol
        is_nearly_there = next_is_within_tol and step.length <= 1000 * tol
        # The same step over and over, for next to no gain, leads to a minimum at infinity.
        total_decrease = max(2 * (self.first_value - self.value), self.max_noise)
        is_diverging = step.repeats and step.decrement < _DIVERGING_SHARE * total_decrease
        if self.n_shortened or not (is_nearly_there or is_diverging):
            return False
        # A penalised parameter has a finite optimum, however little is gained on the way there.
        is_penalised = self.space.ridge + self.space.lasso > 0
        is_moving = np.abs(step.vector) > _MOVING_SHARE * self.space.max_step
        return not (is_moving & is_penalised).any()

    def max_step_size(self, step: Array) -> float:
        """The share of a step, at most 1, that the bounds and the trust region allow."""
        space = self.space
        room = np.where(step > 0, space.upper - self.theta, self.theta - space.lower)
        room = np.minimum(room, self.trust_radius * space.max_step)
        moving = step != 0
        return float((room[moving] / np.abs(step[moving])).min(initial=1.0))

    def theta_after(self, step: Array) -> Array:
        """Theta plus a step. A parameter that ends within rounding of a bound is put on it."""
        theta = self.theta + step
        for bound in (self.space.lower, self.space.upper):
            theta = np.where(np.abs(theta - bound) <= _ROUNDING * np.abs(step), bound, theta)
        return np.clip(theta, self.space.lower, self.space.upper)

    def directional_derivative(self, step: Array) -> float:
        """The change of the objective over a step d to first order: g'd plus the lasso's change."""
        lasso_change = self.space.lasso @ (np.abs(self.theta + step) - np.abs(self.theta))
        return float(self.gradient @ step + lasso_change)

    def line_search(self, step: Array, curvature: str | None) -> float:
        """Backtrack along a step, and move there. Returns the step size t, or 0 if none will do.

        A full step may overshoot, or leave the valid means. So t is the first of ever smaller
        sizes that meets Armijo's condition, f(θ + t d) <= f(θ) + c t g'd.
        """
        slope = self.directional_derivative(step)
        step_size = self.max_step_size(step)
        rounding = _ROUNDING * (self.point.size + self.space.penalty(self.theta))
        ceiling = self.value + rounding
        for attempt in range(_MAX_BACKTRACKS):
            is_first = attempt == 0
            theta = self.theta_after(step_size * step)
            # The first size is usually accepted, so only its pass computes a Hessian.
            point = self.function(theta, curvature if is_first else None)
            required = ceiling + _SUFFICIENT_DECREASE * step_size * min(slope, 0)
            if point.is_finite() and point.value + self.space.penalty(theta) <= required:
                self.theta = theta
                self.point = point
                self.hessian_is_current = False
                was_only_limited = is_first and step_size < 1
                self.trust_radius = 2 * self.trust_radius if was_only_limited else 1.0
                return step_size
            step_size /= 2 if attempt < _N_HALVINGS else 8
        return 0.0

    def _can_keep_hessian(self, step: _Step, control: Control) -> bool:
        """Whether the steps shrink so fast that a new Hessian is not worth its cost."""
        if not control.reuse_hessian or self.uses_fisher_scoring:
            return False
        if step.contraction:
            return step.contraction < _FAST_CONTRACTION
        return step.relative_change < _SMALL_FIRST_CHANGE

    def _is_last_pass(self, step: _Step) -> bool:
        """Whether this step is expected to bring the means to those of the solution."""
        if step.contraction:
            next_contraction = 3 * step.contraction
        else:
            next_contraction = self.point.skew * step.relative_change
        return step.relative_change * next_contraction < 2 * _SAME_MEANS

    def take_step(self, step: _Step, control: Control) -> bool:
        """Search along a step, and update the Hessian if need be. Returns whether to go on."""
        keep_hessian = self._can_keep_hessian(step, control)
        stays_near = self.is_near_minimum and step.length < _FAR_LENGTH
        self.is_near_minimum = step.length < _NEAR_LENGTH or stays_near
        if self.is_near_minimum:
            # Fisher scoring converges linearly, and Newton's method quadratically.
            self.uses_fisher_scoring = False

        curvature: str | None = self.curvature
        if keep_hessian:
            curvature = control.last if self._is_last_pass(step) else None
        hessian_was_current = self.hessian_is_current
        step_size = self.line_search(step.vector, curvature)
        self.n_shortened = self.n_shortened + 1 if step_size < 1 else 0

        if step_size and not keep_hessian and self.point.hessian is not None:
            self.adopt_hessian()
        elif step_size < 1 and not self.hessian_is_current:
            self.update_gradient_hessian()
        # A step that failed under an old Hessian gets another try under the new one.
        return bool(step_size) or not hessian_was_current

    def finalize(self, step: _Step, n_iter: int, first_length: float) -> Solution:
        """The solution after the last step, which is so short that it needs no line search."""
        theta = self.theta_after(self.max_step_size(step.vector) * step.vector)
        is_at_edge = self.n_shortened >= _N_SHORTENED_AT_EDGE
        if is_at_edge and not self.function(theta, None).is_finite():
            theta = self.theta
        # A Hessian that was computed but not adopted is the one that the control asked for.
        has_final_hessian = not self.hessian_is_current and step.relative_change < _SAME_MEANS
        last_point = replace(
            self.point, noise=self.noise, magnitude=self.magnitude, hessian=self.quadratic.hessian
        )
        return Solution(
            theta,
            # At its minimum, a quadratic has fallen by half of what its gradient promised.
            value=self.value + self.directional_derivative(theta - self.theta) / 2,
            n_iter=n_iter,
            failure=None,
            last_step=step.vector,
            first_length=first_length,
            hessian=self.point.hessian if has_final_hessian else None,
            slow=not 0 < step.contraction < _SLOW_CONTRACTION,
            last_seen=(self.theta, last_point),
        )


def minimize(
    function: Function, start: Array, space: Space, control: Control, first: Point | None = None
) -> Solution:
    """Minimise a function plus the space's penalty, within the space's bounds and inequalities.

    ``first`` is the function at ``start``, with a Hessian, if the caller has it already.
    """
    point = first or function(start, "observed")
    if not point.is_finite():
        return Solution(
            start,
            value=np.inf,
            n_iter=0,
            failure="its starting values are invalid",
            last_step=0 * start,
            first_length=np.inf,
        )
    solver = _NewtonSolver(function, start, space, point)
    solver.project_onto_constraints()

    failure: str | None = f"it reached max_iter={control.max_iter}"
    if not caller_takes("max_iter"):
        failure = f"it reached the limit of {control.max_iter} iterations"
    step = None
    first_length = np.inf
    for n_iter in range(1, control.max_iter + 1):
        direction = solver.compute_newton_step()
        if direction is None:
            failure = "its Hessian is not usable"
            break
        step = solver.measure_step(direction, previous=step)
        if n_iter == 1:
            first_length = step.length
        if control.verbose:
            print(f"iteration {n_iter}: objective {solver.value:.12g}, step {step.length:.3g} s.e.")
        if solver.check_convergence(step, control.tol):
            return solver.finalize(step, n_iter, first_length)
        if not solver.take_step(step, control):
            failure = None if step.length < _HARMLESS_LENGTH else "no step improves on the last"
            break
    return Solution(
        solver.theta,
        solver.value,
        n_iter,
        failure,
        last_step=0 * start if step is None else step.vector,
        first_length=first_length,
        cut_short=solver.n_shortened >= _N_SHORTENED_AT_EDGE,
    )
