"""Symmetric matrices in which one large block may be diagonal, and their inverses.

Two levels of one factor never share a row, so that factor's block of X'WX is diagonal. Eliminating
it first is ter Berg's concentrated likelihood, and leaves a small dense system.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from skglz._design._covariance import Covariance, side_by_side
from skglz._design._parts import dense
from skglz._typing import Array, Matrix

#: A column is aliased if the earlier ones explain all but this share of its sum of squares.
_ALIASED = 1e-11
#: A border is sparse if it stores less than this share of its entries.
_SPARSE_BELOW = 0.1


def _grid(rows: Array, columns: Array) -> tuple[Any, Any]:
    """The index of a block: slices where the indices are consecutive, as those are much faster."""
    if len(rows) * len(columns) < 2000:
        return rows[:, None], columns
    a, b = (slice(x[0], x[-1] + 1) if (x[1:] - x[:-1] == 1).all() else x for x in (rows, columns))
    return (a, b) if isinstance(a, slice) or isinstance(b, slice) else (rows[:, None], columns)


def _scaled(factors: Array, matrix: Matrix) -> Matrix:
    """Each row of a matrix, or each entry of a vector, times a factor."""
    return (
        sparse.diags_array(factors) @ matrix if sparse.issparse(matrix) else (factors * matrix.T).T
    )


def _stacked(upper: Matrix, lower: Array, first: Array, second: Array, size: int) -> Matrix:
    """A matrix with the rows of two others at these indices, and sparse if the first is."""
    if sparse.issparse(upper):
        where = np.append(first, second)
        spread = sparse.csr_array(
            (np.ones(len(where)), (where, np.arange(len(where)))), (size, len(where))
        )
        return spread @ sparse.vstack([upper, sparse.csr_array(lower)], "csr")
    out = np.zeros((size, *lower.shape[1:]))
    out[first], out[second] = upper, lower
    return out


class ArrowMatrix:
    """A symmetric matrix whose block on the indices ``eliminated`` is diagonal; they may be none.

    It holds that diagonal in ``pivots``, the block of the ``rest`` in ``corner``, and the
    eliminated rows of the rest's columns in ``border``, sparse if few pairs of levels ever meet.
    """

    def __init__(self, size: int, eliminated: Array) -> None:
        self.is_eliminated = np.zeros(size, dtype=bool)
        self.is_eliminated[eliminated] = True
        self.eliminated, self.rest = eliminated, np.flatnonzero(~self.is_eliminated)
        self._place = np.cumsum(~self.is_eliminated) - 1
        self.pivots = np.zeros(size)
        self.corner = np.zeros((len(self.rest), len(self.rest)))
        #: Blocks that add up to the border, each after the indices of its columns.
        self.strips: list[tuple[Array, Matrix]] = []

    @classmethod
    def of(cls, matrix: Array) -> ArrowMatrix:
        """A dense symmetric matrix."""
        out = cls(len(matrix), np.arange(0))
        out.corner = matrix
        return out

    @property
    def border(self) -> Matrix:
        shape = len(self.eliminated), len(self.rest)
        if len(self.strips) == 1 and np.array_equal(self.strips[0][0], np.arange(shape[1])):
            return self.strips[0][1]
        if _SPARSE_BELOW * shape[0] * shape[1] > sum(block.size for _, block in self.strips) > 0:
            unit = sparse.eye_array(shape[1], format="csr")
            border = sum(sparse.csr_array(block) @ unit[at] for at, block in self.strips)
        else:
            border = np.zeros(shape)
            for at, block in self.strips:
                border[_grid(np.arange(shape[0]), at)] += dense(block)
        self.strips = [(np.arange(shape[1]), border)]
        return border

    def add(self, rows: Array, columns: Array, block: Matrix, mirror: bool = True) -> None:
        """Add a block and, unless it sits on the diagonal, its mirror image.

        Its rows, or its columns, are either all of the eliminated indices or none of them.
        """
        if not (len(rows) and len(columns)):
            return
        if self.is_eliminated[rows[0]]:
            self.strips.append((self._place[columns], block))
        elif self.is_eliminated[columns[0]]:
            self.strips.append((self._place[rows], block.T))
        else:
            down, across, block = self._place[rows], self._place[columns], dense(block)
            self.corner[_grid(down, across)] += block
            if mirror:
                self.corner[_grid(across, down)] += block.T

    def __iadd__(self, other: ArrowMatrix) -> ArrowMatrix:
        self.pivots += other.pivots
        self.corner += other.corner
        if len(self.eliminated):
            self.strips = [(np.arange(len(self.rest)), self.border + other.border)]
        return self

    def __mul__(self, scale: float) -> ArrowMatrix:
        out = copy.copy(self)
        out.pivots, out.corner = scale * self.pivots, scale * self.corner
        out.strips = [(at, scale * block) for at, block in self.strips]
        return out

    def mixed(self, other: ArrowMatrix, share: float) -> ArrowMatrix:
        """The weighted average of two matrices, with this share of the other."""
        out = self * (1 - share)
        out += other * share
        return out

    def __matmul__(self, x: Matrix) -> Matrix:
        if not len(self.eliminated):
            return self.corner @ x
        own, others = x[self.eliminated], x[self.rest]
        upper = self.border @ others + _scaled(self.pivots[self.eliminated], own)
        lower = self.corner @ others + dense(self.border.T @ own)
        return _stacked(upper, lower, self.eliminated, self.rest, len(self.pivots))

    def diagonal(self) -> Array:
        out = self.pivots.copy()
        out[self.rest] = self.corner.diagonal()
        return out

    def toarray(self) -> Array:
        out, border = np.diag(self.pivots), dense(self.border)
        out[self.rest[:, None], self.rest] = self.corner
        out[self.eliminated[:, None], self.rest] = border
        out[self.rest[:, None], self.eliminated] = border.T
        return out

    def between(self, bread: Covariance) -> Covariance:
        """The sandwich ``bread @ self @ bread``."""
        if bread.left is None or bread.own is None:
            return Covariance(bread.core @ (self @ bread.core))
        filling = self @ bread.left
        inner = bread.core @ dense(bread.left.T @ filling) @ bread.core
        core = np.block([[inner, bread.core], [bread.core, np.zeros_like(inner)]])
        left = side_by_side(bread.left, _scaled(bread.own, filling))
        return Covariance(core, left, bread.own**2 * self.pivots)

    def is_finite(self) -> bool:
        sums = (block.sum() for _, block in self.strips)
        return bool(np.isfinite(self.corner.sum() + self.pivots.sum() + sum(sums)))

    def _eliminate(self, free: Array, extra: Array) -> tuple[Array, Array, Matrix | None, Array]:
        """The free indices of the rest, 1 / the pivots, the multipliers, the Schur complement."""
        kept = np.flatnonzero(free[self.rest])
        rest, schur = self.rest[kept], self.corner[_grid(kept, kept)].copy()
        schur[np.diag_indices(len(rest))] += extra[rest]
        reciprocal, own = np.zeros(len(free)), self.eliminated[free[self.eliminated]]
        if not len(own):
            return rest, reciprocal, None, schur
        reciprocal[own] = 1 / (self.pivots[own] + extra[own])
        border = self.border if len(kept) == len(self.rest) else self.border[:, kept]
        multipliers = _scaled(reciprocal[self.eliminated], border)
        return rest, reciprocal, multipliers, schur - dense(border.T @ multipliers)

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
        return Factorization(self.eliminated, rest, reciprocal, multipliers, root / scale[:, None])

    def aliased(self, among: Array, tolerance: float = _ALIASED) -> Array:
        """Which of these columns of a Gram matrix are combinations of earlier ones among them.

        More than a thousand eliminated columns count as the earliest, wherever they stand.
        """
        if 0 < among[self.eliminated].sum() <= 1000:
            return ArrowMatrix.of(self.toarray()).aliased(among, tolerance)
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

    eliminated: Array
    rest: Array
    reciprocal: Array
    multipliers: Matrix | None
    root: Array

    def solve(self, b: Array) -> Array:
        """The solution for one right-hand side, or for a matrix of them."""
        x, reduced = _scaled(self.reciprocal, b), b[self.rest]
        if self.multipliers is not None:
            reduced = reduced - self.multipliers.T @ b[self.eliminated]
        if len(self.rest):
            reduced = linalg.cho_solve((self.root, True), reduced, check_finite=False)
        x[self.rest] = reduced
        if self.multipliers is not None:
            x[self.eliminated] -= self.multipliers @ reduced
        return x

    def log_determinant(self) -> float:
        reciprocal = self.reciprocal[self.reciprocal > 0]
        return float(2 * np.log(self.root.diagonal()).sum() - np.log(reciprocal).sum())

    def inverse(self) -> Covariance:
        """The inverse, with zeros where the index is not free."""
        n, k = len(self.reciprocal), len(self.rest)
        lower = linalg.lapack.dpotri(self.root, lower=True)[0] if k else self.root
        core = lower + np.tril(lower, -1).T
        if self.multipliers is not None:
            left = _stacked(-self.multipliers, np.eye(k), self.eliminated, self.rest, n)
            return Covariance(core, left, self.reciprocal)
        full = np.zeros((n, n))
        full[_grid(self.rest, self.rest)] = core
        return Covariance(full)

    def inverse_diagonal(self) -> Array:
        """The diagonal of the inverse; in half its time, if nothing is eliminated."""
        if self.multipliers is not None or not len(self.rest):
            return self.inverse().diagonal()
        out, half = np.zeros(len(self.reciprocal)), linalg.lapack.dtrtri(self.root, lower=True)[0]
        out[self.rest] = np.einsum("ij,ij->j", half, half)
        return out
