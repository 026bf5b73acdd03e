"""Starting values for a triangle's parameters."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from skglz._typing import Array
from skglz.reserving._ties import AXES, Structure

_SWEEPS = 25


def _project(basis: Array, target: Array, weight: Array) -> Array:
    """Weighted least squares, whatever the scales of the columns."""
    root = np.sqrt(weight)
    matrix = basis * root[:, None]
    norms = np.linalg.norm(matrix, axis=0)
    norms[norms == 0] = 1.0
    if (np.count_nonzero(basis, axis=1) <= 1).all():  # the columns are orthogonal
        return (target * root) @ matrix / norms**2
    return np.linalg.lstsq(matrix / norms, target * root)[0] / norms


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


def find_start(
    structure: Structure, codes: Array, rate: Array, weight: Array, positive: bool
) -> Array:
    """Fit one axis at a time to its marginal totals, as closely as its ties allow."""
    theta, factors = np.zeros(len(structure.names)), np.ones(len(structure.constant))
    axes = []
    for a in range(3):
        levels, code = np.unique(codes[a], return_inverse=True)
        axes.append((a, levels, code, *structure.block(levels), structure.constant[levels]))

    def margins(a: int, code: Array) -> tuple[Array, Array, Array]:
        """Each level's best factor alone, the size of its amounts, and its weight."""
        others = np.delete(factors[codes], a, axis=0).prod(axis=0)
        mass = np.bincount(code, weight * np.abs(others))
        mass = np.maximum(mass, 1e-12 * mass.max() + 1e-300)
        size = np.bincount(code, weight * np.abs(rate)) / mass
        best = np.bincount(code, weight * rate * np.sign(others)) / mass
        return best, np.maximum(size, 1e-3 * size.mean()), mass

    for a, levels, code, *_ in axes[1::-1] * 3:  # a positive fit without ties
        factors[levels] = margins(a, code)[1]
    for a, levels, _, basis, _, constant in axes[:2]:
        if structure.root(levels) is None:  # constants set this axis's scale, and the other's
            own = factors[levels]
            scale = abs(_project(np.c_[basis, -own], -constant, 1 / own)[-1]) or 1.0
            factors[levels] *= scale
            factors[axes[1 - a][1]] /= scale
    for sweep in range(_SWEEPS):
        for a, levels, code, basis, columns, constant in axes[::-1] if sweep else axes[1::-1]:
            best, size, mass = margins(a, code)
            spread = np.maximum(np.abs(factors[levels]), 1e-3 * size)
            theta[columns] = _project(basis, best - constant, mass / spread)
            if positive and (basis @ theta[columns] + constant <= 1e-9 * size).any():
                theta[columns] = _positive(basis, constant, size, AXES[a])
            factors[levels] = basis @ theta[columns] + constant
    return theta
