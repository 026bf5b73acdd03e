"""A covariance matrix that need not be held whole.

With a factor of thousands of levels, the covariance of the coefficients is too large to store. But
that factor is "eliminated" when X'WX is inverted, which leaves a diagonal plus a matrix of low
rank.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from skglz._design._algebra.parts import dense
from skglz._design._algebra.short_rows import ShortRows
from skglz._typing import Array, Matrix, SparseMatrix

#: Products with the covariance are taken about this many numbers at a time, to limit the memory.
#: Quadratic forms of sparse rows that need more than one such chunk are left to `ShortRows`.
_CHUNK_ENTRIES = 2**21


def side_by_side(left: Matrix, right: Matrix) -> Matrix:
    """The columns of two matrices in one, which is sparse if the left one is."""
    if sparse.issparse(left):
        return sparse.hstack([left, sparse.csr_array(right)], "csr")
    return np.hstack([left, dense(right)])


def _row_chunks(n_rows: int, n_columns: int) -> Iterator[slice]:
    """Slices that cover the rows of a matrix, each with a limited number of entries."""
    rows_per_chunk = max(_CHUNK_ENTRIES // max(n_columns, 1), 1)
    for start in range(0, n_rows, rows_per_chunk):
        yield slice(start, start + rows_per_chunk)


def quadratic_forms(rows: Matrix, core: Array) -> Array:
    """The number r' core r for each row r of a matrix, where ``core`` is symmetric."""
    n_rows = rows.shape[0]
    if sparse.issparse(rows) and n_rows * len(core) > _CHUNK_ENTRIES:
        return ShortRows(rows).quadratic_forms(core)
    forms = np.empty(n_rows)
    for chunk in _row_chunks(n_rows, len(core)):
        some_rows = rows[chunk]
        forms[chunk] = np.einsum("ij,ij->i", some_rows @ core, dense(some_rows))
    return forms


@dataclass(frozen=True)
class Covariance:
    """The matrix ``core`` or, with an eliminated factor, ``diag(own) + left @ core @ left'``.

    ``own`` is the variance that each level of that factor would have if all other coefficients
    were known, and 0 for those others. ``left`` and ``own`` are either both given or both None.
    """

    core: Array
    left: Matrix | None = None
    own: Array | None = None

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.core) if self.left is None else self.left.shape[0]

    def __mul__(self, scale: float) -> Covariance:
        scaled_diagonal = None if self.own is None else self.own * scale
        return Covariance(self.core * scale, self.left, scaled_diagonal)

    def __matmul__(self, operand: Array) -> Array:
        if self.left is None or self.own is None:
            return self.core @ operand
        return self.left @ (self.core @ (self.left.T @ operand)) + (self.own * operand.T).T

    def diagonal(self) -> Array:
        if self.left is None:
            return self.core.diagonal().copy()
        return self.own + quadratic_forms(self.left, self.core)

    def block(self, indices: Array) -> Array:
        """The dense submatrix on these indices."""
        if self.left is None or self.own is None:
            return self.core[indices[:, None], indices]
        left = dense(self.left[indices])
        block = left @ self.core @ left.T
        block[np.diag_indices(len(indices))] += self.own[indices]
        return block

    def variances(self, contrasts: SparseMatrix) -> Array:
        """The variance c'Vc of each row c of a matrix, whose columns are the first parameters."""
        n_contrasts, size = contrasts.shape
        if self.left is None or self.own is None:
            return quadratic_forms(contrasts, self.core[:size, :size])
        variances = contrasts.multiply(contrasts) @ self.own[:size]
        left = self.left[:size]
        for chunk in _row_chunks(n_contrasts, len(self.core)):
            variances[chunk] += quadratic_forms(contrasts[chunk] @ left, self.core)
        return variances

    def transformed(self, change: SparseMatrix) -> Covariance:
        """The covariance A V A' after a linear change A that leaves the eliminated factor alone."""
        if self.left is None:
            return Covariance(np.ascontiguousarray(change @ (change @ self.core).T))
        return Covariance(self.core, change @ self.left, self.own)

    def update(self, vectors: Array, core: Array) -> Covariance:
        """A new covariance, which is this one plus ``vectors @ core @ vectors'``."""
        if self.left is None:
            return Covariance(self.core + vectors @ core @ vectors.T)
        left = side_by_side(self.left, vectors)
        return Covariance(linalg.block_diag(self.core, core), left, self.own)
