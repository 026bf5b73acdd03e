"""Symmetric matrices in which one large block may be diagonal, and their inverses.

Two levels of one factor never share a row, so that factor's block of X'WX is diagonal. With its
indices first, the matrix has the shape of an arrow:

    [ D   B ]    D is diagonal, and its entries are the "pivots";
    [ B'  C ]    B is the "border", and C the "corner".

Eliminating D first is ter Berg's concentrated likelihood. It leaves a small dense system in the
Schur complement C - B'D⁻¹B. The indices of D are called "eliminated", and the others the "rest".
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
#: LAPACK's Cholesky factor rules out aliasing if all pivots exceed this many times the tolerance.
_CLEAR_MARGIN = 1e3
#: A pivot's rounding error is taken as this share of its squared regression coefficients.
_PIVOT_ROUNDING = 1e-14
#: Up to this many eliminated columns are checked for aliasing in their own place among the others,
#: which takes a dense matrix.
_MAX_LEVELS_IN_PLACE = 1000
#: A border is sparse if it stores less than this share of its entries.
_SPARSE_BELOW = 0.1
#: A block of fewer entries than this is not worth the check whether slices can index it.
_MIN_ENTRIES_TO_SLICE = 2000


def _slice_if_consecutive(indices: Array) -> slice | Array:
    """A slice for indices that rise by 1, and else the indices. They must not be empty."""
    if (indices[1:] - indices[:-1] == 1).all():
        return slice(indices[0], indices[-1] + 1)
    return indices


def _block_index(rows: Array, columns: Array) -> tuple[Any, Any]:
    """An index that selects what ``np.ix_(rows, columns)`` does, by faster slices if it can."""
    if len(rows) * len(columns) >= _MIN_ENTRIES_TO_SLICE:
        row_index = _slice_if_consecutive(rows)
        column_index = _slice_if_consecutive(columns)
        if isinstance(row_index, slice) or isinstance(column_index, slice):
            return row_index, column_index
    return rows[:, None], columns


def _scale_rows(factors: Array, matrix: Matrix) -> Matrix:
    """The product diag(factors) @ matrix, for a vector or a dense or sparse matrix."""
    if not sparse.issparse(matrix):
        return (factors * matrix.T).T
    matrix = sparse.csr_array(matrix)
    values = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((values, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)


def _interleave_rows(
    upper: Matrix, lower: Array, upper_rows: Array, lower_rows: Array, n_rows: int
) -> Matrix:
    """A matrix with ``upper`` in its ``upper_rows``, ``lower`` in its ``lower_rows``, and else 0.

    It is sparse if ``upper`` is.
    """
    if sparse.issparse(upper):
        rows = np.append(upper_rows, lower_rows)
        placement = sparse.csr_array(
            (np.ones(len(rows)), (rows, np.arange(len(rows)))), (n_rows, len(rows))
        )
        return placement @ sparse.vstack([upper, sparse.csr_array(lower)], "csr")
    matrix = np.zeros((n_rows, *lower.shape[1:]))
    matrix[upper_rows] = upper
    matrix[lower_rows] = lower
    return matrix


class _Elimination(NamedTuple):
    """What is left of an arrow matrix once its diagonal block D is eliminated."""

    #: The free indices that are not eliminated.
    rest: Array
    #: The diagonal of D⁻¹ at the free eliminated indices, and 0 at every other index.
    inverse_pivots: Array
    #: D⁻¹B; None if no free index is eliminated.
    multipliers: Matrix | None
    #: The border B arranged for fast products, if it is sparse.
    short_rows: ShortRows | None
    #: The Schur complement C - B'D⁻¹B.
    schur: Array


class _SparseBorder(NamedTuple):
    """Some columns of a sparse border, with their positions and their arrangement for products."""

    columns: Array
    border: Matrix
    short_rows: ShortRows


class ArrowMatrix:
    """A symmetric matrix whose block on the indices ``eliminated`` is diagonal; they may be none.

    A new matrix is 0, and `add` fills it. It holds the diagonal block in ``pivots``, which has an
    entry for every index, and the block of the ``rest`` in ``corner``. The ``border`` has the
    eliminated rows of the rest's columns, and is sparse if few pairs of levels ever meet.
    """

    def __init__(self, size: int, eliminated: Array) -> None:
        self.eliminated = eliminated
        self.is_eliminated = np.zeros(size, dtype=bool)
        self.is_eliminated[eliminated] = True
        self.rest = np.flatnonzero(~self.is_eliminated)
        self._position_in_rest = np.cumsum(~self.is_eliminated) - 1
        self.pivots = np.zeros(size)
        self.corner = np.zeros((len(self.rest), len(self.rest)))
        #: Blocks that add up to the border, each after the positions of its columns in the rest.
        #: They are added up when the border is needed, since only then is its sparsity known.
        self.strips: list[tuple[Array, Matrix]] = []
        #: The latest factorization, after the arguments that gave it. REML chooses its weights
        #: on the very matrix that the next Newton step needs.
        self._cached_factor: tuple[bytes, Factorization | None] | None = None
        self._cached_border: _SparseBorder | None = None

    def _clear_caches(self) -> None:
        self._cached_factor = None
        self._cached_border = None

    @classmethod
    def of(cls, matrix: Array) -> ArrowMatrix:
        """Wrap a dense symmetric matrix, with no index eliminated."""
        arrow = cls(len(matrix), np.arange(0))
        arrow.corner = matrix
        return arrow

    @property
    def border(self) -> Matrix:
        """The block B, with a row for each eliminated index and a column for each of the rest."""
        n_rows = len(self.eliminated)
        n_columns = len(self.rest)
        all_columns = np.arange(n_columns)
        if len(self.strips) == 1 and np.array_equal(self.strips[0][0], all_columns):
            return self.strips[0][1]
        n_stored = sum(block.size for _, block in self.strips)
        if 0 < n_stored < _SPARSE_BELOW * n_rows * n_columns:
            identity = sparse.eye_array(n_columns, format="csr")
            border = sum(
                sparse.csr_array(block) @ identity[columns] for columns, block in self.strips
            )
        else:
            border = np.zeros((n_rows, n_columns))
            for columns, block in self.strips:
                border[_block_index(np.arange(n_rows), columns)] += dense(block)
        self.strips = [(all_columns, border)]
        return border

    def add(self, rows: Array, columns: Array, block: Matrix, mirror: bool = True) -> None:
        """Add a block and its mirror image. For a block on the diagonal, ``mirror`` is False.

        Its rows, or its columns, are either all of the eliminated indices or none of them.
        """
        if not (len(rows) and len(columns)):
            return
        self._clear_caches()
        if self.is_eliminated[rows[0]]:
            self.strips.append((self._position_in_rest[columns], block))
        elif self.is_eliminated[columns[0]]:
            self.strips.append((self._position_in_rest[rows], block.T))
        else:
            corner_rows = self._position_in_rest[rows]
            corner_columns = self._position_in_rest[columns]
            block = dense(block)
            self.corner[_block_index(corner_rows, corner_columns)] += block
            if mirror:
                self.corner[_block_index(corner_columns, corner_rows)] += block.T

    def __iadd__(self, other: ArrowMatrix) -> ArrowMatrix:
        self._clear_caches()
        self.pivots += other.pivots
        self.corner += other.corner
        if len(self.eliminated):
            self.strips = [(np.arange(len(self.rest)), self.border + other.border)]
        return self

    def __mul__(self, scale: float) -> ArrowMatrix:
        scaled = copy.copy(self)
        scaled._clear_caches()  # noqa: SLF001
        scaled.pivots = scale * self.pivots
        scaled.corner = scale * self.corner
        scaled.strips = [(columns, scale * block) for columns, block in self.strips]
        return scaled

    def plus_diagonal(self, diagonal: Array) -> ArrowMatrix:
        """The sum of this matrix and a diagonal one."""
        total = self * 1.0  # A copy that shares no numbers with this matrix.
        total.pivots[self.eliminated] += diagonal[self.eliminated]
        total.corner[np.diag_indices(len(self.rest))] += diagonal[self.rest]
        return total

    def mixed(self, other: ArrowMatrix, share: float) -> ArrowMatrix:
        """The weighted average of two matrices, with this share of the other."""
        average = self * (1 - share)
        average += other * share
        return average

    def __matmul__(self, operand: Matrix) -> Matrix:
        if not len(self.eliminated):
            return self.corner @ operand
        of_eliminated = operand[self.eliminated]
        of_rest = operand[self.rest]
        upper = self.border @ of_rest + _scale_rows(self.pivots[self.eliminated], of_eliminated)
        lower = self.corner @ of_rest + dense(self.border.T @ of_eliminated)
        return _interleave_rows(upper, lower, self.eliminated, self.rest, len(self.pivots))

    def diagonal(self) -> Array:
        diagonal = self.pivots.copy()
        diagonal[self.rest] = self.corner.diagonal()
        return diagonal

    def toarray(self) -> Array:
        matrix = np.diag(self.pivots)
        border = dense(self.border)
        matrix[self.rest[:, None], self.rest] = self.corner
        matrix[self.eliminated[:, None], self.rest] = border
        matrix[self.rest[:, None], self.eliminated] = border.T
        return matrix

    def between(self, bread: Covariance) -> Covariance:
        """The sandwich ``bread @ self @ bread``, in which this matrix M is the meat.

        If the bread is E + L K L', with E diagonal on the eliminated indices, the sandwich is

            E M E + L (K L'M L K) L' + L K (E M L)' + (E M L) K L',

        which is again a diagonal plus a matrix of low rank.
        """
        if bread.left is None or bread.own is None:
            return Covariance(bread.core @ (self @ bread.core))
        meat_times_left = self @ bread.left
        inner = bread.core @ dense(bread.left.T @ meat_times_left) @ bread.core
        core = np.block([[inner, bread.core], [bread.core, np.zeros_like(inner)]])
        left = side_by_side(bread.left, _scale_rows(bread.own, meat_times_left))
        return Covariance(core, left, bread.own**2 * self.pivots)

    def is_finite(self) -> bool:
        # A sum is finite only if all its terms are, and it needs no temporary array.
        border_sum = sum(block.sum() for _, block in self.strips)
        return bool(np.isfinite(self.corner.sum() + self.pivots.sum() + border_sum))

    def _border_columns(self, columns: Array) -> tuple[Matrix, ShortRows | None]:
        """These columns of the border and, if they are sparse, their arrangement for products."""
        cached = self._cached_border
        if cached is None or not np.array_equal(cached.columns, columns):
            border = self.border if len(columns) == len(self.rest) else self.border[:, columns]
            if not sparse.issparse(border):
                return border, None
            cached = _SparseBorder(columns, border, ShortRows(border))
            self._cached_border = cached
        return cached.border, cached.short_rows

    def _eliminate(self, free: Array, extra: Array) -> _Elimination:
        """Eliminate the diagonal block from the ``free`` rows and columns of self + diag(extra)."""
        kept = np.flatnonzero(free[self.rest])
        rest = self.rest[kept]
        schur = self.corner[_block_index(kept, kept)].copy()
        schur[np.diag_indices(len(rest))] += extra[rest]
        inverse_pivots = np.zeros(len(free))
        levels = self.eliminated[free[self.eliminated]]
        if not len(levels):
            return _Elimination(
                rest, inverse_pivots, multipliers=None, short_rows=None, schur=schur
            )
        inverse_pivots[levels] = 1 / (self.pivots[levels] + extra[levels])
        border, short_rows = self._border_columns(kept)
        multipliers = _scale_rows(inverse_pivots[self.eliminated], border)
        if short_rows is None:
            schur -= border.T @ multipliers
        else:
            schur -= short_rows.gram(inverse_pivots[self.eliminated])
        return _Elimination(rest, inverse_pivots, multipliers, short_rows, schur)

    def factor(self, free: Array, extra: Array) -> Factorization | None:
        """Factor the ``free`` rows and columns of self + diag(extra).

        Returns None unless they are positive definite.
        """
        arguments = free.tobytes() + extra.tobytes()
        if self._cached_factor is None or self._cached_factor[0] != arguments:
            self._cached_factor = (arguments, self._block_cholesky(free, extra))
        return self._cached_factor[1]

    def _block_cholesky(self, free: Array, extra: Array) -> Factorization | None:
        """Eliminate the diagonal block, and take the Cholesky factor of the Schur complement."""
        diagonal = self.diagonal() + extra
        if not (diagonal[free] > 0).all():
            return None
        rest, inverse_pivots, multipliers, short_rows, schur = self._eliminate(free, extra)
        # The scaling takes the columns' units out of the factorization.
        scale = diagonal[rest] ** -0.5
        try:
            root = linalg.cholesky(schur * scale * scale[:, None], lower=True, check_finite=False)
        except linalg.LinAlgError:
            return None
        if not np.isfinite(root.diagonal()).all():
            return None
        root = root / scale[:, None]
        return Factorization(self.eliminated, rest, inverse_pivots, multipliers, short_rows, root)

    def aliased(self, among: Array, tolerance: float = _ALIASED) -> Array:
        """Which columns of a Gram matrix are linear combinations of earlier ones.

        Only the columns that the mask ``among`` marks take part. If very many of them are
        eliminated, those count as the earliest, wherever they stand.
        """
        if 0 < among[self.eliminated].sum() <= _MAX_LEVELS_IN_PLACE:
            return ArrowMatrix.of(self.toarray()).aliased(among, tolerance)
        diagonal = self.diagonal()
        is_aliased = among & ~(diagonal > 0)
        rest, *_, schur = self._eliminate(among & ~is_aliased, np.zeros(len(among)))
        scale = diagonal[rest] ** -0.5
        is_aliased[rest] = _dependent_columns(schur * scale * scale[:, None], tolerance)
        return is_aliased


def _dependent_columns(gram: Array, tolerance: float) -> Array:
    """Which columns depend on earlier ones, from the Gram matrix of columns of length 1 at most.

    This is Cholesky's method without pivoting. A column's pivot is its residual sum of squares
    after a regression on the earlier columns. If that vanishes, the column is marked and skipped.
    """
    size = len(gram)
    if not size:
        return np.zeros(0, dtype=bool)
    root, failed = linalg.lapack.dpotrf(gram, lower=True)
    if not failed and (root.diagonal() ** 2 > _CLEAR_MARGIN * tolerance).all():
        return np.zeros(size, dtype=bool)

    # Each row of the inverse root combines the columns into one of an orthonormal basis.
    inverse_root = np.zeros((size, size))
    is_dependent = np.ones(size, dtype=bool)
    for j in range(size):
        loadings = inverse_root[:j, :j] @ gram[:j, j]
        regression = loadings @ inverse_root[:j, :j]
        pivot = gram[j, j] - loadings @ loadings
        # Large regression coefficients amplify the rounding error in the pivot.
        if pivot > tolerance + _PIVOT_ROUNDING * (regression @ regression):
            is_dependent[j] = False
            inverse_root[j, : j + 1] = np.append(-regression, 1.0) / np.sqrt(pivot)
    return is_dependent


@dataclass(frozen=True)
class Factorization:
    """The block Cholesky factorization of an arrow matrix. Indices that are not free solve to 0."""

    eliminated: Array
    #: The free indices that are not eliminated.
    rest: Array
    #: The diagonal of D⁻¹ at the free eliminated indices, and 0 at every other index.
    inverse_pivots: Array
    #: M = D⁻¹B; None if no free index is eliminated.
    multipliers: Matrix | None
    #: The border B arranged for fast products, if it is sparse.
    short_rows: ShortRows | None
    #: The lower Cholesky factor of the Schur complement S = C - B'D⁻¹B.
    root: Array

    def solve(self, right_side: Array) -> Array:
        """The solution x for one right-hand side b, or for a matrix of them.

        With 1 for the eliminated indices and 2 for the rest, x₂ = S⁻¹(b₂ - M'b₁), and then
        x₁ = D⁻¹b₁ - M x₂.
        """
        solution = _scale_rows(self.inverse_pivots, right_side)
        of_rest = right_side[self.rest]
        if self.multipliers is not None:
            of_rest = of_rest - self.multipliers.T @ right_side[self.eliminated]
        if len(self.rest):
            of_rest = linalg.cho_solve((self.root, True), of_rest, check_finite=False)
        solution[self.rest] = of_rest
        if self.multipliers is not None:
            solution[self.eliminated] -= self.multipliers @ of_rest
        return solution

    def log_determinant(self) -> float:
        """The matrix's log determinant on the free indices, which is ln det S + ln det D."""
        inverse_pivots = self.inverse_pivots[self.inverse_pivots > 0]
        return float(2 * np.log(self.root.diagonal()).sum() - np.log(inverse_pivots).sum())

    def _inverse_of_rest(self) -> Array:
        """S⁻¹, which is the inverse's block on the indices that are not eliminated."""
        if not len(self.rest):
            return self.root
        lower = linalg.lapack.dpotri(self.root, lower=True)[0]
        return lower + np.tril(lower, -1).T

    def inverse(self) -> Covariance:
        """The inverse D⁻¹ + L S⁻¹ L', where L is -M above an identity. It is 0 where not free."""
        size = len(self.inverse_pivots)
        core = self._inverse_of_rest()
        if self.multipliers is not None:
            identity = np.eye(len(self.rest))
            left = _interleave_rows(-self.multipliers, identity, self.eliminated, self.rest, size)
            return Covariance(core, left, self.inverse_pivots)
        full = np.zeros((size, size))
        full[_block_index(self.rest, self.rest)] = core
        return Covariance(full)

    def inverse_diagonal(self) -> Array:
        """The diagonal of the inverse, which takes less time than the whole of it."""
        diagonal = self.inverse_pivots.copy()
        if self.multipliers is not None:
            core = self._inverse_of_rest()
            diagonal[self.rest] = core.diagonal()
            # The eliminated indices have D⁻¹ + M S⁻¹ M'.
            if self.short_rows is None:
                through_rest = quadratic_forms(self.multipliers, core)
            else:
                of_border = self.short_rows.quadratic_forms(core)
                through_rest = of_border * np.square(self.inverse_pivots[self.eliminated])
            diagonal[self.eliminated] += through_rest
        elif len(self.rest):
            inverse_root = linalg.lapack.dtrtri(self.root, lower=True)[0]
            diagonal[self.rest] = np.einsum("ij,ij->j", inverse_root, inverse_root)
        return diagonal
