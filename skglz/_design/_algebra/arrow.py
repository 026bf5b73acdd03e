"""Symmetric matrices in which one large block may be diagonal, and their inverses.

Two levels of one factor never share a row, so that factor's block of X'WX is diagonal. Eliminating
it first is ter Berg's concentrated likelihood, and leaves a small dense system.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from skglz._design._algebra.covariance import Covariance, quadratic_forms, side_by_side
from skglz._design._algebra.parts import dense
from skglz._design._algebra.short_rows import ShortRows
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
    if not sparse.issparse(matrix):
        return (factors * matrix.T).T
    matrix = sparse.csr_array(matrix)
    values = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((values, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)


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


class _Elimination(NamedTuple):
    """What is left of an arrow matrix once its diagonal block is eliminated."""

    rest: Array  # The free indices that are not eliminated.
    reciprocal: Array  # 1 over the pivots, and 0 at every other index.
    multipliers: Matrix | None  # The border's rows over their pivots.
    short_rows: ShortRows | None  # The border, if it is sparse.
    schur: Array  # The Schur complement on the rest.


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
        #: The latest factorization, after the arguments that gave it. REML chooses its weights
        #: on the very matrix that the next Newton step needs.
        self._latest: tuple[bytes, Factorization | None] | None = None
        #: Some columns of a sparse border: their indices, they, and their arrangement.
        self._arranged: tuple[Array, Matrix, ShortRows] | None = None

    def _forget_products(self) -> None:
        self._latest = None
        self._arranged = None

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
        self._forget_products()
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
        self._forget_products()
        self.pivots += other.pivots
        self.corner += other.corner
        if len(self.eliminated):
            self.strips = [(np.arange(len(self.rest)), self.border + other.border)]
        return self

    def __mul__(self, scale: float) -> ArrowMatrix:
        out = copy.copy(self)
        out._forget_products()  # noqa: SLF001
        out.pivots, out.corner = scale * self.pivots, scale * self.corner
        out.strips = [(at, scale * block) for at, block in self.strips]
        return out

    def plus_diagonal(self, diagonal: Array) -> ArrowMatrix:
        """The sum of this matrix and a diagonal one."""
        out = self * 1.0
        out.pivots[self.eliminated] += diagonal[self.eliminated]
        out.corner[np.diag_indices(len(self.rest))] += diagonal[self.rest]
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

    def _border_of(self, kept: Array) -> tuple[Matrix, ShortRows | None]:
        """These columns of the border and, if they are sparse, the same arranged for products."""
        if self._arranged is not None and np.array_equal(self._arranged[0], kept):
            return self._arranged[1:]
        border = self.border if len(kept) == len(self.rest) else self.border[:, kept]
        if not sparse.issparse(border):
            return border, None
        self._arranged = kept, border, ShortRows(border)
        return self._arranged[1:]

    def _eliminate(self, free: Array, extra: Array) -> _Elimination:
        kept = np.flatnonzero(free[self.rest])
        rest = self.rest[kept]
        schur = self.corner[_grid(kept, kept)].copy()
        schur[np.diag_indices(len(rest))] += extra[rest]
        reciprocal = np.zeros(len(free))
        levels = self.eliminated[free[self.eliminated]]
        if not len(levels):
            return _Elimination(rest, reciprocal, None, None, schur)
        reciprocal[levels] = 1 / (self.pivots[levels] + extra[levels])
        border, short_rows = self._border_of(kept)
        multipliers = _scaled(reciprocal[self.eliminated], border)
        if short_rows is None:
            schur -= border.T @ multipliers
        else:
            schur -= short_rows.gram(reciprocal[self.eliminated])
        return _Elimination(rest, reciprocal, multipliers, short_rows, schur)

    def factor(self, free: Array, extra: Array) -> Factorization | None:
        """Factor the ``free`` rows and columns of self + diag(extra); None unless definite."""
        arguments = free.tobytes() + extra.tobytes()
        if self._latest is None or self._latest[0] != arguments:
            self._latest = arguments, self._factor(free, extra)
        return self._latest[1]

    def _factor(self, free: Array, extra: Array) -> Factorization | None:
        diagonal = self.diagonal() + extra
        if not (diagonal[free] > 0).all():
            return None
        rest, reciprocal, multipliers, short_rows, schur = self._eliminate(free, extra)
        scale = diagonal[rest] ** -0.5
        try:
            root = linalg.cholesky(schur * scale * scale[:, None], lower=True, check_finite=False)
        except linalg.LinAlgError:
            return None
        if not np.isfinite(root.diagonal()).all():
            return None
        root = root / scale[:, None]
        return Factorization(self.eliminated, rest, reciprocal, multipliers, short_rows, root)

    def aliased(self, among: Array, tolerance: float = _ALIASED) -> Array:
        """Which of these columns of a Gram matrix are combinations of earlier ones among them.

        More than a thousand eliminated columns count as the earliest, wherever they stand.
        """
        if 0 < among[self.eliminated].sum() <= 1000:
            return ArrowMatrix.of(self.toarray()).aliased(among, tolerance)
        diagonal = self.diagonal()
        out = among & ~(diagonal > 0)
        rest, *_, schur = self._eliminate(among & ~out, np.zeros(len(among)))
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
    short_rows: ShortRows | None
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

    def _inverse_of_rest(self) -> Array:
        """The inverse's block on the indices that are not eliminated."""
        if not len(self.rest):
            return self.root
        lower = linalg.lapack.dpotri(self.root, lower=True)[0]
        return lower + np.tril(lower, -1).T

    def inverse(self) -> Covariance:
        """The inverse, with zeros where the index is not free."""
        size = len(self.reciprocal)
        core = self._inverse_of_rest()
        if self.multipliers is not None:
            identity = np.eye(len(self.rest))
            left = _stacked(-self.multipliers, identity, self.eliminated, self.rest, size)
            return Covariance(core, left, self.reciprocal)
        full = np.zeros((size, size))
        full[_grid(self.rest, self.rest)] = core
        return Covariance(full)

    def inverse_diagonal(self) -> Array:
        """The diagonal of the inverse, which takes less time than the whole of it."""
        diagonal = self.reciprocal.copy()
        if self.multipliers is not None:
            core = self._inverse_of_rest()
            diagonal[self.rest] = core.diagonal()
            if self.short_rows is None:
                through_rest = quadratic_forms(self.multipliers, core)
            else:
                of_border = self.short_rows.quadratic_forms(core)
                through_rest = of_border * np.square(self.reciprocal[self.eliminated])
            diagonal[self.eliminated] += through_rest
        elif len(self.rest):
            inverse_root = linalg.lapack.dtrtri(self.root, lower=True)[0]
            diagonal[self.rest] = np.einsum("ij,ij->j", inverse_root, inverse_root)
        return diagonal
