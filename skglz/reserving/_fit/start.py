"""Starting values for a triangle's parameters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from skglz._design._algebra.least_squares import LeastSquares
from skglz._design._algebra.matrix import Design
from skglz._design._algebra.parts import Dense
from skglz._typing import Array
from skglz.reserving._fit.problem import Triangle
from skglz.reserving._model.factors import TiedFactor

_SWEEPS = 25


def _project(basis: Array, target: Array, weight: Array) -> Array:
    """The combination of the columns that is nearest to the target; the shortest, if several."""
    size, design = basis.shape[1], Design(((Dense(basis), np.arange(basis.shape[1])),), len(basis))
    # Levels that are untied, or simply equal, have a diagonal X'WX and need no factorisation.
    simple = ((basis == 0) | (basis == 1)).all() and basis.sum(axis=1).max() <= 1
    equations = LeastSquares.of(design, target, weight, size, np.arange(size) if simple else None)
    return equations.solve(np.ones(size, dtype=bool), 0.0 if simple else 1e-12)


def _positive(basis: Array, constant: Array, size: Array, axis: str) -> Array:
    """Parameters that make every factor positive, and as large a share of ``size`` as can be."""
    rows, unit = basis / size[:, None], np.abs(basis / size[:, None]).max(axis=0)
    n, k = basis.shape
    # Maximise t, with t <= factor / size <= 1 + excess, at a small price for each excess.
    lower = np.c_[-rows / unit, np.ones(n), np.zeros((n, n))]
    upper = np.c_[rows / unit, np.zeros(n), -np.eye(n)]
    found = optimize.linprog(
        np.r_[np.zeros(k), -1.0, np.full(n, 1e-4)],
        np.r_[lower, upper],
        np.r_[constant / size, 1 - constant / size],
        bounds=[(None, None)] * k + [(1e-6, 1)] + [(0, None)] * n,
    )
    if not found.success:
        raise ValueError(
            f"The ties in {axis}= allow no factors that are all positive, which this distribution "
            "needs. Change them, or use 'overdispersed_poisson' or 'normal'."
        )
    return found.x[:k] / unit


@dataclass(frozen=True)
class _Axis:
    """A term on the levels that have cells, and on the parameters that those depend on."""

    term: TiedFactor
    levels: Array
    indices: Array
    basis: Array
    constant: Array

    @classmethod
    def of(cls, term: TiedFactor, indices: Array, levels: Array) -> _Axis:
        used = term.parameters_of(levels)
        return cls(term, levels, indices[used], term.basis[levels][:, used], term.constant[levels])


def find_start(triangle: Triangle) -> Array:
    """Fit one axis at a time to its marginal totals, as closely as its ties allow."""
    rate, weight, coef = triangle.block.y, triangle.block.weight, np.zeros(triangle.factors.size)
    levels, cells = zip(*(np.unique(x, return_inverse=True) for x in triangle.cells), strict=True)
    axes = [_Axis.of(*axis, own) for axis, own in zip(triangle.factors.axes, levels, strict=True)]
    factors, positive = [np.ones(len(x)) for x in levels], triangle.spec.family.support != "real"

    def margins(a: int) -> tuple[Array, Array, Array]:
        """Each level's best factor alone, the size of its amounts, and its weight."""
        others = factors[a - 1][cells[a - 1]] * factors[a - 2][cells[a - 2]]
        mass = np.bincount(cells[a], weight * np.abs(others))
        mass = np.maximum(mass, 1e-12 * mass.max() + 1e-300)
        size = np.bincount(cells[a], weight * np.abs(rate)) / mass
        best = np.bincount(cells[a], weight * rate * np.sign(others)) / mass
        return best, np.maximum(size, 1e-3 * size.mean()), mass

    for a in (1, 0) * 3:  # a positive fit without ties
        factors[a] = margins(a)[1]
    for a, axis in enumerate(axes[:2]):
        if axis.term.zero_point(axis.levels) is None:  # constants set its scale, and the other's
            own = factors[a]
            scale = abs(_project(np.c_[axis.basis, -own], -axis.constant, 1 / own)[-1]) or 1.0
            factors[a], factors[1 - a] = own * scale, factors[1 - a] / scale
    for a in (1, 0) + (2, 1, 0) * (_SWEEPS - 1):
        axis, (best, size, mass) = axes[a], margins(a)
        if len(axis.indices):
            spread = np.maximum(np.abs(factors[a]), 1e-3 * size)
            coef[axis.indices] = _project(axis.basis, best - axis.constant, mass / spread)
        if positive and (axis.basis @ coef[axis.indices] + axis.constant <= 1e-9 * size).any():
            coef[axis.indices] = _positive(axis.basis, axis.constant, size, axis.term.label)
        factors[a] = axis.basis @ coef[axis.indices] + axis.constant
    return coef
