"""Minimising the quadratic model of one Newton step, under penalties and constraints."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize

from skglz._design._algebra.arrow import ArrowMatrix, Factorization
from skglz._messages import first_few
from skglz._typing import Array

#: Added to the Hessian's diagonal, relatively, for the lasso, whose columns may be dependent.
LASSO_DAMPING = 1e-9


@dataclass(frozen=True)
class Inequalities:
    """``matrix @ theta >= bounds``, with a name for each row."""

    matrix: Array
    bounds: Array
    names: list[str]

    def slack(self, theta: Array) -> Array:
        return self.matrix @ theta - self.bounds


@dataclass(frozen=True)
class Space:
    """Where the solver searches, and what it adds to the objective there.

    Parameters that are not ``free`` keep their starting values. The penalty is
    ``sum(ridge * theta**2 / 2 + lasso * abs(theta))``. A step moves a parameter by at most its
    ``max_step``, which doubles for as long as such steps succeed.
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
        """All parameters free, without penalties or bounds."""
        zeros, far = np.zeros(size), np.full(size, np.inf)
        return cls(np.ones(size, dtype=bool), zeros, zeros.copy(), -far, far, far.copy())

    def extended(self, other: Space) -> Space:
        """This space followed by one that has no inequalities."""
        names = ("free", "ridge", "lasso", "lower", "upper", "max_step")
        free, ridge, lasso, lower, upper, max_step = (
            np.append(getattr(self, name), getattr(other, name)) for name in names
        )
        rules = self.inequalities
        if rules is not None:
            rules = replace(rules, matrix=np.pad(rules.matrix, [(0, 0), (0, len(other.free))]))
        return Space(free, ridge, lasso, lower, upper, max_step, rules)

    def active(self, theta: Array) -> Array:
        """The free parameters that the lasso has not set to 0."""
        return self.free & ((self.lasso == 0) | (theta != 0))

    def penalty(self, theta: Array) -> float:
        return float(self.ridge @ np.square(theta) / 2 + self.lasso @ np.abs(theta))


def _multipliers(factor: Factorization, matrix: Array, shortfall: Array) -> tuple[Array, bool]:
    """Multipliers u >= 0 for the shortest d = inv(H) matrix' u with ``matrix @ d >= shortfall``.

    This is Lawson and Hanson's least-distance problem, a non-negative least squares. If there is no
    such d the flag is false, and the positive multipliers mark rows that contradict each other.
    """
    gram = matrix @ factor.solve(matrix.T)
    length = np.sqrt(gram.diagonal())
    out, movable = np.zeros(len(matrix)), length > 0
    if (stuck := ~movable & (shortfall > 1e-12)).any():
        return stuck.astype(float), False
    length, distance = length[movable], shortfall[movable] / length[movable]
    if not (distance > 0).any():
        return out, True
    values, vectors = linalg.eigh(gram[movable][:, movable] / length / length[:, None])
    root = (vectors * np.sqrt(np.where(values > 1e-14 * len(values), values, 0))).T
    # Less than a millionth of a standard error is never blown up into a contradiction.
    unit = max(distance.max(), 1e-6 * np.abs(distance).min(initial=np.inf), 1e-300)
    system = np.vstack([root, np.maximum(distance / unit, -1e6)])
    target = np.append(np.zeros(len(root)), 1.0)
    u, residual = optimize.nnls(system, target, maxiter=100 * len(distance))
    if residual < 1e-7:
        out[movable] = u * (u > 1e-9 * u.max())
        return out, False
    out[movable] = u * unit / residual**2 / length
    return out, True


class Quadratic:
    """The model g'd + d'Hd/2 plus the penalty, for one Hessian and any gradient."""

    def __init__(self, hessian: ArrowMatrix, space: Space, damping: float = 0.0) -> None:
        self.hessian, self.space = hessian, space
        damping = max(damping, LASSO_DAMPING * space.lasso.any())
        diagonal = np.abs(hessian.diagonal())
        self.extra = space.ridge + damping * np.where(diagonal > 0, diagonal, 1.0)
        self._cache: tuple[bytes, Factorization | None] = b"", None

    def factor(self, free: Array) -> Factorization:
        """Raises LinAlgError unless the model is convex in the free parameters."""
        if self._cache[0] != free.tobytes() or not len(free):
            self._cache = free.tobytes(), self.hessian.factor(free, self.extra)
        if self._cache[1] is None:
            raise linalg.LinAlgError
        return self._cache[1]

    def times(self, step: Array) -> Array:
        return self.hessian @ step + self.extra * step

    def step(self, gradient: Array, theta: Array) -> Array:
        """The step to the model's minimum; ``gradient`` includes the ridge's."""
        space = self.space
        low, high = theta <= space.lower, theta >= space.upper
        free = space.free & ~(low & (gradient > 0)) & ~(high & (gradient < 0))
        while True:
            if not space.lasso.any():
                step = self._constrained(gradient, theta, free, space.inequalities)[0]
            elif space.inequalities is None:
                step = self._lasso(gradient, theta, free)
            else:
                step = self._constrained_lasso(gradient, theta, free, space.inequalities)
            if not (blocked := (low & (step < 0)) | (high & (step > 0))).any():
                return step
            free = free & ~blocked

    def _constrained(
        self, gradient: Array, theta: Array, free: Array, rules: Inequalities | None
    ) -> tuple[Array, Array]:
        """The Newton step under inequalities, and their multipliers."""
        factor = self.factor(free)
        step = -factor.solve(gradient)
        if rules is None:
            return step, np.zeros(0)
        rounding = 1e-14 * (np.abs(rules.matrix) @ (np.abs(theta) + np.abs(step)))
        shortfall = -rules.slack(theta + step) - rounding
        multipliers, feasible = _multipliers(factor, rules.matrix, shortfall)
        if not feasible:
            names = dict.fromkeys(rules.names[i] for i in np.flatnonzero(multipliers))
            raise ValueError(
                f"These constraints cannot all hold: {first_few(names, 30)}. Relax or remove one. "
                "(An aliased coefficient is fixed at 0.)"
            )
        return step + factor.solve(rules.matrix.T @ multipliers), multipliers

    def _lasso(self, gradient: Array, theta: Array, free: Array) -> Array:
        """An active-set method: Newton steps within an orthant, which may end on its faces."""
        lasso, x = self.space.lasso, theta.copy()
        penalised, settled = lasso > 0, False
        for _ in range(20 * len(x) + 100):
            slope = gradient + self.times(x - theta)
            entering = free & penalised & (x == 0) & (np.abs(slope) > lasso * (1 + 1e-9))
            if settled and not entering.any():
                break
            sign = np.where(x == 0, -np.sign(slope), np.sign(x)) * penalised
            pull = slope + lasso * sign
            while True:
                step = -self.factor(free & (~penalised | (x != 0) | entering)).solve(pull)
                if not (wrong := entering & (step * sign <= 0)).any():
                    break
                entering &= ~wrong
            if settled and not entering.any():
                break
            x, settled = self._within_orthant(x, step, sign, pull)
        return x - theta

    def _within_orthant(
        self, x: Array, step: Array, sign: Array, pull: Array
    ) -> tuple[Array, bool]:
        """The best of a few points on the projected step, and whether that is the whole step."""
        crossing = (x + step) * sign < 0
        if not crossing.any():
            return x + step, True
        reach = np.full(len(x), np.inf)
        reach[crossing] = -x[crossing] / step[crossing]
        best, lowest = x, np.inf
        for length in np.unique(np.geomspace(reach.min(), 1, 12).clip(reach.min())):
            move = np.where(reach <= length * (1 + 1e-12), -x, length * step)
            if (value := move @ (pull + self.times(move) / 2)) < lowest:
                best, lowest = x + move, float(value)
        return best, False

    def _constrained_lasso(
        self, gradient: Array, theta: Array, free: Array, rules: Inequalities
    ) -> Array:
        """Solve with every sign fixed by an inequality, and flip those that press hard on it."""
        lasso, (where,) = self.space.lasso, np.nonzero(free & (self.space.lasso > 0))
        sign = np.where(theta == 0, np.where(gradient > 0, -1.0, 1.0), np.sign(theta))
        names = rules.names + [""] * len(where)
        for _ in range(10 * len(where) + 10):
            signs = np.zeros((len(where), len(theta)))
            signs[np.arange(len(where)), where] = sign[where]
            both = Inequalities(
                np.vstack([rules.matrix, signs]), np.pad(rules.bounds, (0, len(where))), names
            )
            step, multipliers = self._constrained(gradient + lasso * sign, theta, free, both)
            pressure = multipliers[len(rules.bounds) :]
            step[where[pressure > 0]] = -theta[where[pressure > 0]]
            if not (flip := pressure > 2 * lasso[where] * (1 + 1e-7)).any():
                break
            sign[where[flip]] *= -1
        return step
