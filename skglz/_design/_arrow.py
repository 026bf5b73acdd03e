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
    """A symmetric matrix whose block on the indices ``lone`` is diagonal; they may be none.

    It stores that diagonal, and in ``columns`` every row of the other columns, ``rest``.
    """

    def __init__(self, size: int, lone: Array) -> None:
        self.is_lone = np.zeros(size, dtype=bool)
        self.is_lone[lone] = True
        self.lone, self.rest = lone, np.flatnonzero(~self.is_lone)
        self._place = np.cumsum(~self.is_lone) - 1
        self.lone_diagonal = np.zeros(size)
        self.columns = np.zeros((size, len(self.rest)))

    def add(self, rows: Array, columns: Array, block: Array, mirror: bool = True) -> None:
        """Add a block and, unless it sits on the diagonal, its mirror image."""
        if len(rows) and len(columns):
            if not self.is_lone[columns[0]]:
                self.columns[_grid(rows, self._place[columns])] += block
            if mirror and not self.is_lone[rows[0]]:
                self.columns[_grid(columns, self._place[rows])] += block.T

    def __iadd__(self, other: ArrowMatrix) -> ArrowMatrix:
        self.lone_diagonal += other.lone_diagonal
        self.columns += other.columns
        return self

    def mixed(self, other: ArrowMatrix, share: float) -> ArrowMatrix:
        """The weighted average of two matrices, with this share of the other."""
        out = copy.copy(self)
        out.lone_diagonal = (1 - share) * self.lone_diagonal + share * other.lone_diagonal
        out.columns = (1 - share) * self.columns + share * other.columns
        return out

    def __matmul__(self, x: Array) -> Array:
        out = self.columns @ x[self.rest] + (self.lone_diagonal * x.T).T
        out[self.rest] += self.columns[self.lone].T @ x[self.lone]
        return out

    def diagonal(self) -> Array:
        out = self.lone_diagonal.copy()
        out[self.rest] = self.columns[self.rest, np.arange(len(self.rest))]
        return out

    def dense(self) -> ArrowMatrix:
        """The same matrix with no lone block."""
        out = ArrowMatrix(len(self.is_lone), self.lone[:0])
        out.columns[:, self.rest] = self.columns
        out.columns[self.rest] = self.columns.T
        out.columns[self.lone, self.lone] = self.lone_diagonal[self.lone]
        return out

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.columns.sum() + self.lone_diagonal.sum()))

    def _eliminate(self, free: Array, extra: Array) -> tuple[Array, Array, Array, Array]:
        """The free dense indices, 1 / the lone diagonal, the multipliers, the Schur complement."""
        rest, lone = self.rest[free[self.rest]], self.lone[free[self.lone]]
        schur = self.columns[rest[:, None], self._place[rest]]
        schur[np.diag_indices(len(rest))] += extra[rest]
        reciprocal = np.zeros(len(free))
        reciprocal[lone] = 1 / (self.lone_diagonal[lone] + extra[lone])
        if not len(lone):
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

        More than a thousand lone columns count as the earliest, wherever they stand.
        """
        if 0 < among[self.lone].sum() <= 1000:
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
        concentrated = len(self.multipliers) > 0
        reduced = b[self.rest] - self.multipliers.T @ b if concentrated else b[self.rest]
        if len(self.rest):
            reduced = linalg.cho_solve((self.root, True), reduced, check_finite=False)
        x = (self.reciprocal * b.T).T
        x[self.rest] = reduced
        return x - self.multipliers @ reduced if concentrated else x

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


@dataclass(frozen=True)
class Covariance:
    """The matrix ``core`` or, with a concentrated factor, ``diag(own) + left @ core @ left'``."""

    core: Array
    left: Array | None = None
    own: Array | None = None

    @property
    def size(self) -> int:
        return len(self.core if self.left is None else self.left)

    def __mul__(self, scale: float) -> Covariance:
        return Covariance(
            self.core * scale, self.left, None if self.own is None else self.own * scale
        )

    def __matmul__(self, x: Array) -> Array:
        if self.left is None or self.own is None:
            return self.core @ x
        return self.left @ (self.core @ (self.left.T @ x)) + (self.own * x.T).T

    def diagonal(self) -> Array:
        if self.left is None:
            return self.core.diagonal().copy()
        return self.own + np.einsum("ij,ij->i", self.left @ self.core, self.left)

    def block(self, indices: Array) -> Array:
        """The dense submatrix on these indices."""
        if self.left is None or self.own is None:
            return self.core[indices[:, None], indices]
        left = self.left[indices]
        out = left @ self.core @ left.T
        out[np.diag_indices(len(indices))] += self.own[indices]
        return out

    def transformed(self, change: Any) -> Covariance:
        """change @ self @ change', for a sparse change that leaves the lone indices alone."""
        if self.left is None:
            return Covariance(np.ascontiguousarray(change @ (change @ self.core).T))
        return Covariance(self.core, change @ self.left, self.own)

    def update(self, vectors: Array, core: Array) -> Covariance:
        """self + vectors @ core @ vectors'."""
        if self.left is None:
            return Covariance(self.core + vectors @ core @ vectors.T)
        return Covariance(
            linalg.block_diag(self.core, core), np.hstack([self.left, vectors]), self.own
        )

    def sandwich(self, meat: ArrowMatrix) -> Covariance:
        """self @ meat @ self."""
        if self.left is None or self.own is None:
            return Covariance(self.core @ (meat @ self.core))
        filling = meat @ self.left
        inner = self.core @ (self.left.T @ filling) @ self.core
        core = np.block([[inner, self.core], [self.core, np.zeros_like(inner)]])
        left = np.hstack([self.left, self.own[:, None] * filling])
        return Covariance(core, left, self.own**2 * meat.lone_diagonal)
