"""A covariance matrix that need not be held whole."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from skglz._design._algebra.parts import dense
from skglz._design._algebra.short_rows import ShortRows
from skglz._typing import Array, Matrix, SparseMatrix

#: Products with the covariance are taken about this many numbers at a time.
_CHUNK = 2**21


def side_by_side(a: Matrix, b: Matrix) -> Matrix:
    """The columns of both, sparse if the first is."""
    return (
        sparse.hstack([a, sparse.csr_array(b)], "csr")
        if sparse.issparse(a)
        else np.hstack([a, dense(b)])
    )


def quadratic_forms(rows: Matrix, core: Array) -> Array:
    """The number r' core r for each row r."""
    if sparse.issparse(rows) and rows.shape[0] * len(core) > _CHUNK:
        return ShortRows(rows).quadratic_forms(core)
    forms = np.empty(rows.shape[0])
    step = max(_CHUNK // max(len(core), 1), 1)
    for start in range(0, len(forms), step):
        some = rows[start : start + step]
        forms[start : start + step] = np.einsum("ij,ij->i", some @ core, dense(some))
    return forms


@dataclass(frozen=True)
class Covariance:
    """The matrix ``core`` or, with an eliminated factor, ``diag(own) + left @ core @ left'``."""

    core: Array
    left: Matrix | None = None
    own: Array | None = None

    @property
    def size(self) -> int:
        return (self.core if self.left is None else self.left).shape[0]

    def __mul__(self, scale: float) -> Covariance:
        own = None if self.own is None else self.own * scale
        return Covariance(self.core * scale, self.left, own)

    def __matmul__(self, x: Array) -> Array:
        if self.left is None or self.own is None:
            return self.core @ x
        return self.left @ (self.core @ (self.left.T @ x)) + (self.own * x.T).T

    def diagonal(self) -> Array:
        if self.left is None:
            return self.core.diagonal().copy()
        return self.own + quadratic_forms(self.left, self.core)

    def block(self, indices: Array) -> Array:
        """The dense submatrix on these indices."""
        if self.left is None or self.own is None:
            return self.core[indices[:, None], indices]
        left = dense(self.left[indices])
        out = left @ self.core @ left.T
        out[np.diag_indices(len(indices))] += self.own[indices]
        return out

    def variances(self, contrasts: SparseMatrix) -> Array:
        """c' self c for each row c of a sparse matrix, whose columns are the first parameters."""
        n, size = contrasts.shape
        if self.left is None or self.own is None:
            return quadratic_forms(contrasts, self.core[:size, :size])
        out, left = contrasts.multiply(contrasts) @ self.own[:size], self.left[:size]
        step = max(_CHUNK // max(len(self.core), 1), 1)
        for start in range(0, n, step):
            rows = slice(start, start + step)
            out[rows] += quadratic_forms(contrasts[rows] @ left, self.core)
        return out

    def transformed(self, change: SparseMatrix) -> Covariance:
        """change @ self @ change', for a change that leaves the eliminated indices alone."""
        if self.left is None:
            return Covariance(np.ascontiguousarray(change @ (change @ self.core).T))
        return Covariance(self.core, change @ self.left, self.own)

    def update(self, vectors: Array, core: Array) -> Covariance:
        """self + vectors @ core @ vectors'."""
        if self.left is None:
            return Covariance(self.core + vectors @ core @ vectors.T)
        left = side_by_side(self.left, vectors)
        return Covariance(linalg.block_diag(self.core, core), left, self.own)
