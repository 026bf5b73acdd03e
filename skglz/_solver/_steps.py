"""One Newton step: the minimum of a quadratic model, under penalties and constraints.

With the gradient g and the Hessian H at the parameters θ, the step d minimises

    g'd + d'Hd / 2 + Σ lasso |θ + d|,

where g and H include the ridge. Without a lasso or constraints, that is d = -H⁻¹g.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize

from skglz._design._algebra.arrow import ArrowMatrix, Factorization
from skglz._messages import first_few
from skglz._typing import Array

#: The lasso's columns may be linearly dependent, so under a lasso at least this share of the
#: Hessian's diagonal is added to it.
LASSO_DAMPING = 1e-9
#: The relative rounding error that is allowed for in a slack or an eigenvalue.
_ROUNDING = 1e-14
#: An inequality on fixed parameters alone counts as broken if it is missed by more than this.
_MAX_FIXED_SHORTFALL = 1e-12
#: Inequalities contradict each other if the residual of the least-distance problem is below this.
_INFEASIBLE_RESIDUAL = 1e-7
#: An inequality is part of a contradiction if its multiplier is above this share of the largest.
_MIN_CONFLICT_SHARE = 1e-9
#: A coefficient leaves 0 only if its slope exceeds the lasso by this share, which rounding cannot.
_ENTRY_MARGIN = 1e-9
#: A coefficient's sign is flipped only if its multiplier exceeds twice the lasso by this share.
_FLIP_MARGIN = 1e-7
#: The number of step sizes that are tried on a step that takes coefficients across 0.
_N_PROJECTED_SIZES = 12
#: A coefficient has reached 0 if the step size falls short of that point by at most this share.
_CROSSING_MARGIN = 1e-12
#: In the least-distance problem, no slack counts for more than this many times the worst
#: shortfall, which keeps the system's entries within a moderate range.
_MAX_SLACK_RATIO = 1e6
#: Stands for 0 in a divisor.
_TINY = 1e-300


@dataclass(frozen=True)
class Inequalities:
    """The constraints ``matrix @ theta >= bounds``, with a name for each row."""

    matrix: Array
    bounds: Array
    names: list[str]

    def slack(self, theta: Array) -> Array:
        """By how much each inequality holds. It is negative where one is broken."""
        return self.matrix @ theta - self.bounds


@dataclass(frozen=True)
class Space:
    """Where the solver searches, and what it adds to the objective there.

    Each array has an entry for each parameter. Those that are not ``free`` keep their starting
    values. The penalty is ``sum(ridge * theta**2 / 2 + lasso * abs(theta))``. A step moves a
    parameter by at most its ``max_step``, which doubles for as long as such steps succeed.
    """

    free: Array
    ridge: Array
    lasso: Array
    lower: Array
    upper: Array
    max_step: Array
    inequalities: Inequalities | None = None

    @classmethod
    def open(cls, size: int) -> Space:
        """A space in which all parameters are free, without penalties or bounds."""
        return cls(
            free=np.ones(size, dtype=bool),
            ridge=np.zeros(size),
            lasso=np.zeros(size),
            lower=np.full(size, -np.inf),
            upper=np.full(size, np.inf),
            max_step=np.full(size, np.inf),
        )

    def extended(self, other: Space) -> Space:
        """This space's parameters followed by those of another, which has no inequalities."""
        inequalities = self.inequalities
        if inequalities is not None:
            padded = np.pad(inequalities.matrix, [(0, 0), (0, len(other.free))])
            inequalities = replace(inequalities, matrix=padded)
        return Space(
            free=np.append(self.free, other.free),
            ridge=np.append(self.ridge, other.ridge),
            lasso=np.append(self.lasso, other.lasso),
            lower=np.append(self.lower, other.lower),
            upper=np.append(self.upper, other.upper),
            max_step=np.append(self.max_step, other.max_step),
            inequalities=inequalities,
        )

    def active(self, theta: Array) -> Array:
        """Which parameters are free, and have not been set to 0 by the lasso."""
        return self.free & ((self.lasso == 0) | (theta != 0))

    def penalty(self, theta: Array) -> float:
        return float(self.ridge @ np.square(theta) / 2 + self.lasso @ np.abs(theta))


def _lagrange_multipliers(
    factor: Factorization, matrix: Array, shortfall: Array
) -> tuple[Array, bool]:
    """The multipliers u >= 0 of the shortest move d = H⁻¹A'u for which A d >= shortfall.

    A is the ``matrix``, and ``factor`` is that of H, by which lengths are measured. This is Lawson
    and Hanson's least-distance problem, which they reduce to non-negative least squares.

    Returns u, and whether there is such a d. If not, u is positive for the inequalities that
    contradict each other.
    """
    gram = matrix @ factor.solve(matrix.T)
    norms = np.sqrt(gram.diagonal())
    multipliers = np.zeros(len(matrix))
    movable = norms > 0
    broken_for_good = ~movable & (shortfall > _MAX_FIXED_SHORTFALL)
    if broken_for_good.any():
        return broken_for_good.astype(float), False
    norms = norms[movable]
    distances = shortfall[movable] / norms
    if not (distances > 0).any():
        return multipliers, True

    # A square root of the scaled A H⁻¹ A'. Dependent inequalities make that matrix singular.
    eigenvalues, eigenvectors = linalg.eigh(gram[movable][:, movable] / norms / norms[:, None])
    eigenvalues = np.where(eigenvalues > _ROUNDING * len(eigenvalues), eigenvalues, 0)
    root = (eigenvectors * np.sqrt(eigenvalues)).T
    # The worst shortfall is the unit, so that the test of feasibility does not depend on scale.
    unit = max(distances.max(), _TINY)
    system = np.vstack([root, np.maximum(distances / unit, -_MAX_SLACK_RATIO)])
    target = np.append(np.zeros(len(root)), 1.0)
    solution, residual = optimize.nnls(system, target, maxiter=100 * len(distances))
    if residual < _INFEASIBLE_RESIDUAL:
        in_conflict = solution > _MIN_CONFLICT_SHARE * solution.max()
        multipliers[movable] = np.where(in_conflict, solution, 0.0)
        return multipliers, False
    multipliers[movable] = solution * unit / residual**2 / norms
    return multipliers, True


class Quadratic:
    """The model g'd + d'Hd/2 plus the space's penalty, for one Hessian H and any gradient g.

    ``damping`` is a share of the Hessian's diagonal that is added to it, to make it definite.
    """

    def __init__(self, hessian: ArrowMatrix, space: Space, damping: float = 0.0) -> None:
        self.hessian = hessian
        self.space = space
        if space.lasso.any():
            damping = max(damping, LASSO_DAMPING)
        diagonal = np.abs(hessian.diagonal())
        self._added_diagonal = space.ridge + damping * np.where(diagonal > 0, diagonal, 1.0)
        #: The latest factorization, and the mask of free parameters that it is for.
        self._factorization: Factorization | None = None
        self._factored_mask = b""

    def factor(self, free: Array) -> Factorization:
        """Factor the model's matrix on the free parameters. Raises LinAlgError unless definite."""
        if self._factored_mask != free.tobytes() or not len(free):
            self._factorization = self.hessian.factor(free, self._added_diagonal)
            self._factored_mask = free.tobytes()
        if self._factorization is None:
            raise linalg.LinAlgError
        return self._factorization

    def times(self, step: Array) -> Array:
        """The product of the Hessian, with its ridge and damping, and a vector."""
        return self.hessian @ step + self._added_diagonal * step

    def step(self, gradient: Array, theta: Array) -> Array:
        """The step from theta to the model's minimum. ``gradient`` includes that of the ridge."""
        space = self.space
        at_lower = theta <= space.lower
        at_upper = theta >= space.upper
        # A parameter on a bound is held there if the gradient, or else the step, points outwards.
        free = space.free & ~(at_lower & (gradient > 0)) & ~(at_upper & (gradient < 0))
        while True:
            if not space.lasso.any():
                step, _ = self._constrained_step(gradient, theta, free, space.inequalities)
            elif space.inequalities is None:
                step = self._lasso_step(gradient, theta, free)
            else:
                step = self._constrained_lasso_step(gradient, theta, free, space.inequalities)
            blocked = (at_lower & (step < 0)) | (at_upper & (step > 0))
            if not blocked.any():
                return step
            free = free & ~blocked

    def _constrained_step(
        self, gradient: Array, theta: Array, free: Array, inequalities: Inequalities | None
    ) -> tuple[Array, Array]:
        """The step d = -H⁻¹g + H⁻¹A'u under inequalities A θ >= b, and their multipliers u."""
        factor = self.factor(free)
        step = -factor.solve(gradient)
        if inequalities is None:
            return step, np.zeros(0)
        matrix = inequalities.matrix
        rounding = _ROUNDING * (np.abs(matrix) @ (np.abs(theta) + np.abs(step)))
        shortfall = -inequalities.slack(theta + step) - rounding
        multipliers, is_feasible = _lagrange_multipliers(factor, matrix, shortfall)
        if not is_feasible:
            names = dict.fromkeys(inequalities.names[i] for i in np.flatnonzero(multipliers))
            raise ValueError(
                f"These constraints cannot all hold: {first_few(names, most=30)}. Relax or remove "
                "one. (An aliased coefficient is fixed at 0.)"
            )
        return step + factor.solve(matrix.T @ multipliers), multipliers

    def _lasso_step(self, gradient: Array, theta: Array, free: Array) -> Array:
        """The step under a lasso, by an active-set method.

        While no coefficient changes its sign the lasso is linear, so a Newton step finds the
        minimum. Coefficients that reach 0 on the way leave the active set. Those at 0 enter it if
        their slope is steeper than the lasso's.
        """
        lasso = self.space.lasso
        penalised = lasso > 0
        coef = theta.copy()
        took_full_step = False
        max_iterations = 20 * len(coef) + 100
        for _ in range(max_iterations):
            slope = gradient + self.times(coef - theta)
            is_steep = np.abs(slope) > lasso * (1 + _ENTRY_MARGIN)
            entering = free & penalised & (coef == 0) & is_steep
            if took_full_step and not entering.any():
                break
            sign = np.where(coef == 0, -np.sign(slope), np.sign(coef)) * penalised
            slope_with_lasso = slope + lasso * sign
            while True:
                active = free & (~penalised | (coef != 0) | entering)
                step = -self.factor(active).solve(slope_with_lasso)
                # Beside the others, an entering coefficient may move against its own sign.
                wrong_way = entering & (step * sign <= 0)
                if not wrong_way.any():
                    break
                entering &= ~wrong_way
            if took_full_step and not entering.any():
                break
            coef, took_full_step = self._projected_search(coef, step, sign, slope_with_lasso)
        return coef - theta

    def _projected_search(
        self, coef: Array, step: Array, sign: Array, slope: Array
    ) -> tuple[Array, bool]:
        """Move along a step, and stop each coefficient at 0 where it would change its ``sign``.

        Returns the best of a few such points, and whether the full step changed no sign.
        """
        crossing = (coef + step) * sign < 0
        if not crossing.any():
            return coef + step, True
        size_at_zero = np.full(len(coef), np.inf)
        size_at_zero[crossing] = -coef[crossing] / step[crossing]
        shortest = size_at_zero.min()
        best = coef
        lowest = np.inf
        for size in np.unique(np.geomspace(shortest, 1, _N_PROJECTED_SIZES).clip(shortest)):
            has_reached_zero = size_at_zero <= size * (1 + _CROSSING_MARGIN)
            move = np.where(has_reached_zero, -coef, size * step)
            value = move @ (slope + self.times(move) / 2)
            if value < lowest:
                best = coef + move
                lowest = float(value)
        return best, False

    def _constrained_lasso_step(
        self, gradient: Array, theta: Array, free: Array, inequalities: Inequalities
    ) -> Array:
        """The step under both a lasso and inequalities.

        One more inequality fixes the sign of each penalised coefficient, which makes the lasso
        linear. Across 0 the lasso's slope changes by twice its weight, so a coefficient whose
        inequality has a larger multiplier than that is better off with the other sign.
        """
        lasso = self.space.lasso
        penalised = np.flatnonzero(free & (lasso > 0))
        n_penalised = len(penalised)
        downhill = np.where(gradient > 0, -1.0, 1.0)
        sign = np.where(theta == 0, downhill, np.sign(theta))
        names = inequalities.names + [""] * n_penalised
        bounds = np.pad(inequalities.bounds, (0, n_penalised))
        max_iterations = 10 * n_penalised + 10
        for _ in range(max_iterations):
            sign_rows = np.zeros((n_penalised, len(theta)))
            sign_rows[np.arange(n_penalised), penalised] = sign[penalised]
            with_signs = Inequalities(np.vstack([inequalities.matrix, sign_rows]), bounds, names)
            slope = gradient + lasso * sign
            step, multipliers = self._constrained_step(slope, theta, free, with_signs)
            sign_multipliers = multipliers[len(inequalities.bounds) :]
            # The solution has these at 0 up to rounding, and the lasso must give exact zeros.
            at_zero = penalised[sign_multipliers > 0]
            step[at_zero] = -theta[at_zero]
            should_flip = sign_multipliers > 2 * lasso[penalised] * (1 + _FLIP_MARGIN)
            if not should_flip.any():
                break
            sign[penalised[should_flip]] *= -1
        return step
