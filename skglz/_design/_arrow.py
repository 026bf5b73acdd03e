"""Symmetric matrices in which one large block may be diagonal, and their inverses.

Two levels of one factor never share a row, so that factor's block of X'WX is diagonal. Eliminating
it first is ter Berg's concentrated likelihood, and leaves a small dense system.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from skglz._design._covariance import Covariance
from skglz._typing import Array

#: A column is aliased if the earlier ones explain all but this share of its sum of squares.
_ALIASED = 1e-11


def _grid(rows: Array, columns: Array) -> tuple[Any, Any]:
    """The index of a block: slices where the indices are consecutive, as those are much faster."""
    if len(rows) * len(columns) < 2000:
        return rows[:, None], columns
    a, b = (slice(x[0], x[-1] + 1) if (x[1:] - x[:-1] == 1).all() else x for x in (rows, columns))
    return (a, b) if isinstance(a, slice) or isinstance(b, slice) else (rows[:, None], columns)


class ArrowMatrix:
    """A symmetric matrix whose block on the indices ``eliminated`` is diagonal; they may be none.

    It stores that diagonal as ``pivots``, and in ``columns`` all rows of the ``rest``.
    """

    def __init__(self, size: int, eliminated: Array) -> None:
        self.is_eliminated = np.zeros(size, dtype=bool)
        self.is_eliminated[eliminated] = True
        self.eliminated, self.rest = eliminated, np.flatnonzero(~self.is_eliminated)
        self._place = np.cumsum(~self.is_eliminated) - 1
        self.pivots = np.zeros(size)
        self.columns = np.zeros((size, len(self.rest)))

    def add(self, rows: Array, columns: Array, block: Array, mirror: bool = True) -> None:
        """Add a block and, unless it sits on the diagonal, its mirror image."""
        if len(rows) and len(columns):
            if not self.is_eliminated[columns[0]]:
                self.columns[_grid(rows, self._place[columns])] += block
            if mirror and not self.is_eliminated[rows[0]]:
                self.columns[_grid(columns, self._place[rows])] += block.T

    def __iadd__(self, other: ArrowMatrix) -> ArrowMatrix:
        self.pivots += other.pivots
        self.columns += other.columns
        return self

    def mixed(self, other: ArrowMatrix, share: float) -> ArrowMatrix:
        """The weighted average of two matrices, with this share of the other."""
        out = copy.copy(self)
        out.pivots = (1 - share) * self.pivots + share * other.pivots
        out.columns = (1 - share) * self.columns + share * other.columns
        return out

    def __matmul__(self, x: Array) -> Array:
        out = self.columns @ x[self.rest] + (self.pivots * x.T).T
        out[self.rest] += self.columns[self.eliminated].T @ x[self.eliminated]
        return out

    def diagonal(self) -> Array:
        out = self.pivots.copy()
        out[self.rest] = self.columns[self.rest, np.arange(len(self.rest))]
        return out

    def dense(self) -> ArrowMatrix:
        """The same matrix with no eliminated block."""
        out = ArrowMatrix(len(self.is_eliminated), self.eliminated[:0])
        out.columns[:, self.rest] = self.columns
        out.columns[self.rest] = self.columns.T
        out.columns[self.eliminated, self.eliminated] = self.pivots[self.eliminated]
        return out

    def toarray(self) -> Array:
        return self.dense().columns

    def between(self, bread: Covariance) -> Covariance:
        """The sandwich ``bread @ self @ bread``."""
        if bread.left is None or bread.own is None:
            return Covariance(bread.core @ (self @ bread.core))
        filling = self @ bread.left
        inner = bread.core @ (bread.left.T @ filling) @ bread.core
        core = np.block([[inner, bread.core], [bread.core, np.zeros_like(inner)]])
        left = np.hstack([bread.left, bread.own[:, None] * filling])
        return Covariance(core, left, bread.own**2 * self.pivots)

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.columns.sum() + self.pivots.sum()))

    def _eliminate(self, free: Array, extra: Array) -> tuple[Array, Array, Array, Array]:
        """The free dense indices, 1 / the pivots, the multipliers and the Schur complement."""
        rest, eliminated = self.rest[free[self.rest]], self.eliminated[free[self.eliminated]]
        schur = self.columns[rest[:, None], self._place[rest]]
        schur[np.diag_indices(len(rest))] += extra[rest]
        reciprocal = np.zeros(len(free))
        reciprocal[eliminated] = 1 / (self.pivots[eliminated] + extra[eliminated])
        if not len(eliminated):
            return rest, reciprocal, np.empty((0, len(rest))), schur
        border = self.columns[:, self._place[rest]]
        multipliers = reciprocal[:, None] * border
        return rest, reciprocal, multipliers, schur - border.T @ multipliers

    def factor(self, free: Array, extra: Array) -> Factorization | None:
        """Factor the ``free`` rows and columns of self + diag(extra); None unless definite."""
        diagonal = self.diagonal() + extra
        if not (diagonal[free] > 0).all():
            return None
        rest, reciprocal, multipliers, schur = self._eliminate(free, extra)
        scale = diagonal[rest] ** -0.5
        try:
            root = linalg.cholesky(schur * scale * scale[:, None], lower=True, check_finite=False)
        except linalg.LinAlgError:
            return None
        if not np.isfinite(root.diagonal()).all():
            return None
        return Factorization(rest, reciprocal, multipliers, root / scale[:, None])

    def aliased(self, among: Array, tolerance: float = _ALIASED) -> Array:
        """Which of these columns of a Gram matrix are combinations of earlier ones among them.

        More than a thousand eliminated columns count as the earliest, wherever they stand.
        """
        if 0 < among[self.eliminated].sum() <= 1000:
            return self.dense().aliased(among, tolerance)
        diagonal = self.diagonal()
        out = among & ~(diagonal > 0)
        rest, _, _, schur = self._eliminate(among & ~out, np.zeros(len(among)))
        scale = diagonal[rest] ** -0.5
        out[rest] = _dependent(schur * scale * scale[:, None], tolerance)
        return out


def _dependent(gram: Array, tolerance: float) -> Array:
    """Cholesky's method without pivoting on a unit-scaled matrix, skipping vanishing pivots."""
    n = len(gram)
    root, failed = linalg.lapack.dpotrf(gram, lower=True) if n else (gram, 0)
    if not failed and (root.diagonal() ** 2 > 1e3 * tolerance).all():
        return np.zeros(n, dtype=bool)
    # The rows of `inverse` are the columns made orthonormal; a long one amplifies rounding error.
    inverse, out = np.zeros((n, n)), np.ones(n, dtype=bool)
    for j in range(n):
        loadings = inverse[:j, :j] @ gram[:j, j]
        regression = loadings @ inverse[:j, :j]
        pivot = gram[j, j] - loadings @ loadings
        if pivot > tolerance + 1e-14 * (regression @ regression):
            out[j] = False
            inverse[j, : j + 1] = np.append(-regression, 1.0) / np.sqrt(pivot)
    return out


@dataclass(frozen=True)
class Factorization:
    """A factored arrow matrix. Indices that are not free solve to 0."""

    rest: Array
    reciprocal: Array
    multipliers: Array
    root: Array

    def solve(self, b: Array) -> Array:
        """The solution for one right-hand side, or for a matrix of them."""
        any_eliminated = len(self.multipliers) > 0
        reduced = b[self.rest] - self.multipliers.T @ b if any_eliminated else b[self.rest]
        if len(self.rest):
            reduced = linalg.cho_solve((self.root, True), reduced, check_finite=False)
        x = (self.reciprocal * b.T).T
        x[self.rest] = reduced
        return x - self.multipliers @ reduced if any_eliminated else x

    def inverse(self) -> Covariance:
        """The inverse, with zeros where the index is not free."""
        n, k = len(self.reciprocal), len(self.rest)
        lower = linalg.lapack.dpotri(self.root, lower=True)[0] if k else self.root
        core = lower + np.tril(lower, -1).T
        if len(self.multipliers):
            left = -self.multipliers
            left[self.rest, np.arange(k)] = 1.0
            return Covariance(core, left, self.reciprocal)
        full = np.zeros((n, n))
        full[self.rest[:, None], self.rest] = core
        return Covariance(full)
