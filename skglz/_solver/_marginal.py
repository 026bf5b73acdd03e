"""The marginal likelihood of a quadratic model under penalties, and its likeliest weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from skglz._design._arrow import ArrowMatrix, Factorization
from skglz._design._penalty import Penalty, Prior
from skglz._solver._newton import Point
from skglz._solver._steps import Quadratic, Space
from skglz._typing import Array, SparseMatrix

#: One iteration changes the logarithm of a weight by about this much at most.
_LONGEST_STEP = 3.0
_DAMPINGS = (1e-12, 1e-8, 1e-4, 1e-2, 1.0, 1e2, 1e6)


class Penalties:
    """How weights, one for ``each`` penalty, add to a ``base`` ridge on all parameters."""

    def __init__(self, each: Sequence[Penalty], base: Array) -> None:
        self.each, self.base = each, base
        self.is_prior = np.array([isinstance(penalty, Prior) for penalty in each], dtype=bool)
        rows = np.repeat(np.arange(len(each)), [len(penalty.indices) for penalty in each])
        columns = np.concatenate([np.arange(0), *(penalty.indices for penalty in each)])
        diagonal = np.concatenate([np.zeros(0), *(penalty.diagonal for penalty in each)])
        with np.errstate(divide="ignore"):
            entries = np.where(self.is_prior[rows], 1 / diagonal, diagonal)
        #: By penalty and parameter, at weight 1: a prior's variance, and another's diagonal.
        self.shapes = sparse.csr_array((entries, (rows, columns)), shape=(len(each), len(base)))
        self.shapes.eliminate_zeros()

    def _multiples(self, weights: Array) -> tuple[Array, Array]:
        """Those of the shapes that add to the ridge, and of those that add to the variance."""
        reciprocal = np.divide(1.0, weights, out=np.zeros(len(weights)), where=self.is_prior)
        return np.where(self.is_prior, 0.0, weights), reciprocal

    def _precision(self, weights: Array) -> Array:
        variance = self._multiples(weights)[1] @ self.shapes
        return np.divide(1.0, variance, out=np.zeros(len(variance)), where=variance > 0)

    def ridge(self, weights: Array) -> Array:
        return self.base + self._multiples(weights)[0] @ self.shapes + self._precision(weights)

    def slopes(self, weights: Array) -> SparseMatrix:
        """The derivatives of the ridge in the logarithms of the weights, a row for each."""
        direct, reciprocal = (sparse.diags_array(x) @ self.shapes for x in self._multiples(weights))
        return direct + reciprocal @ sparse.diags_array(self._precision(weights) ** 2)


class _Solved(NamedTuple):
    """The working model's minimum at some weights; ``value`` is -2 log marginal likelihood."""

    value: float
    ridge: Array
    factor: Factorization | None
    coef: Array


def _profiled(
    hessian: ArrowMatrix, target: Array, space: Space, own: Array, others: Array
) -> tuple[ArrowMatrix, Array]:
    """The quadratic model of some parameters, with the others at their best for each value."""
    unit = np.zeros((len(own), own.sum()))
    unit[np.flatnonzero(own), np.arange(own.sum())] = 1
    columns = hessian @ unit
    for damping in (0, *_DAMPINGS):
        try:
            solved = Quadratic(hessian, space, damping).factor(others).solve(columns)
            break
        except linalg.LinAlgError:
            solved = 0 * columns
    matrix = columns[own] - columns[others].T @ solved[others]
    return ArrowMatrix.of(matrix), target[own] - solved.T @ target


@dataclass(frozen=True)
class WorkingModel:
    """``(x'Mx / 2 - b'x) / dispersion``, for the ``free`` ones of the parameters at ``indices``.

    ``given`` has the weight of each penalty, or NaN where that is to be chosen. ``damping`` is
    added to M's diagonal, to make it positive definite.
    """

    matrix: ArrowMatrix
    b: Array
    dispersion: float
    indices: Array
    free: Array
    damping: Array
    penalties: Penalties
    given: Array

    @classmethod
    def of(
        cls,
        point: Point,
        theta: Array,
        space: Space,
        penalties: Penalties,
        given: Array,
        dispersion: float,
    ) -> WorkingModel:
        """The quadratic model of an objective at theta."""
        matrix, indices = point.hessian, np.arange(len(theta))
        assert matrix is not None
        free = space.free & ((space.lasso == 0) | (theta != 0))
        b = matrix @ (theta * free) - point.gradient - space.lasso * np.sign(theta)
        own = free & (penalties.shapes.sum(axis=0) > 0)
        # Unless they are few, the parameters without such a penalty are profiled out at once.
        if not own[matrix.eliminated].any() and 0 < own.sum() < 4 * (free & ~own).sum():
            matrix, b = _profiled(matrix, b, space, own, free & ~own)
            indices, free = indices[own], np.ones(own.sum(), dtype=bool)
        size = np.abs(matrix.diagonal())
        size = np.maximum(size, 1e-10 * size.max() + 1e-200)
        # Beside a random effect of many levels the trial costs too much, and its prior helps out.
        trusted = own[matrix.eliminated].any()
        definite = (x for x in _DAMPINGS if trusted or matrix.factor(free, x * size) is not None)
        damping = next(definite, _DAMPINGS[-1]) * size
        return cls(matrix, b, dispersion, indices, free, damping, penalties, given)

    def _solve(self, weights: Array) -> _Solved:
        ridge = self.penalties.ridge(weights)[self.indices]
        if (factor := self.matrix.factor(self.free, ridge + self.damping)) is None:
            return _Solved(np.inf, ridge, None, 0 * self.b)
        coef = factor.solve(self.b)
        value = factor.log_determinant() - np.log(ridge[self.free & (ridge > 0)]).sum()
        return _Solved(value - self.b @ coef / self.dispersion, ridge, factor, coef)

    def _derivatives(self, weights: Array, at: _Solved) -> tuple[Array, Array, float]:
        """The gradient in the log weights, the average information (Gilmour), the priors' edf."""
        assert at.factor is not None
        prior = np.divide(1.0, at.ridge, out=0 * self.b, where=self.free & (at.ridge > 0))
        learnt = np.where(prior > 0, prior - at.factor.inverse_diagonal(), 0.0)
        slopes = self.penalties.slopes(weights)[:, self.indices]
        gradient = slopes @ (np.square(at.coef) / self.dispersion - learnt)
        pulls = (slopes @ sparse.diags_array(at.coef)).toarray().T
        information = pulls.T @ (prior[:, None] * pulls - at.factor.solve(pulls)) / self.dispersion
        return gradient, information, float(self.penalties.is_prior @ (slopes @ learnt))

    def _range(self) -> Array:
        """For each log weight: the least, one that shrinks by about half, and the most."""
        information, out = self.matrix.diagonal().clip(0) + self.damping, []
        shapes = self.penalties.shapes[:, self.indices]
        for i, is_prior in enumerate(self.penalties.is_prior):
            row = shapes[[i]]
            own = self.free[row.indices]
            diagonal = 1 / row.data[own] if is_prior else row.data[own]
            even = np.log(information[row.indices[own]] / diagonal) if own.any() else np.zeros(1)
            middle = np.quantile(even, 0.8) if is_prior else np.median(even)
            least, most = max(even.min() - 8, even.max() - 28), even.max() + 12 + 4 * is_prior
            out.append([least, middle, most])
        return np.array(out).T

    def choose(self, guess: Array, precision: float) -> tuple[Array, Array, float]:
        """The likeliest weights, which of them leave nothing, and the priors' degrees of freedom.

        ``guess`` is NaN where there is none. ``precision`` is in standard errors of weights.
        """
        open_, (lower, middle, upper) = np.isnan(self.given), self._range()

        def weights(logs: Array) -> Array:
            return np.where(open_, np.exp(logs), self.given)

        with np.errstate(divide="ignore"):
            logs = np.where(np.isnan(guess), middle, np.log(guess)).clip(lower, upper)
        at, edf, step = self._solve(weights(logs)), 0.0, np.zeros(len(logs))
        for _ in range(200 if at.factor else 0):
            gradient, information, edf = self._derivatives(weights(logs), at)
            blocked = np.where(gradient < 0, logs >= upper - 1, logs <= lower)
            step = _newton_step(gradient, information, open_ & ~blocked)
            step[blocked & open_ & (gradient < 0)] = _LONGEST_STEP
            # A weight that leaves next to nothing gains next to nothing at first by falling.
            if -gradient @ np.where(blocked, 0, step) < precision**2 and step.min() > -1:
                break
            for share in 0.3 ** np.arange(6):
                trial = self._solve(weights(moved := (logs + share * step).clip(lower, upper)))
                if trial.value <= at.value + 1e-13 * abs(at.value) + 1e-9:
                    break
            else:
                break
            logs, at = moved, trial
        vanished = open_ & (step > 0.8 * _LONGEST_STEP)
        return weights(np.where(vanished, upper, logs)), vanished, edf


def _newton_step(gradient: Array, information: Array, moving: Array) -> Array:
    """Newton's step, damped by the gradient so that no weight goes far where it hardly matters."""
    step, own = np.zeros(len(gradient)), np.flatnonzero(moving & (gradient != 0))
    matrix = information[np.ix_(own, own)]
    damping = np.abs(gradient[own]) / _LONGEST_STEP + (-matrix.diagonal()).clip(0)
    scale = (matrix.diagonal() + damping) ** -0.5
    scaled = (matrix + np.diag(damping)) * scale * scale[:, None]
    step[own] = -scale * (linalg.pinvh(scaled) @ (scale * gradient[own])) if len(own) else 0.0
    return step.clip(-2 * _LONGEST_STEP, 2 * _LONGEST_STEP)
