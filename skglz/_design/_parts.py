"""The three ways in which a design stores some of its columns.

Each is a raw matrix Z times a small basis B. For a factor, Z is never formed: it is one integer
code for each row.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from skglz._typing import Array

#: Small factors are packed into joint codes of up to this many levels.
PACK_LEVELS = 256
#: A table of sums by pair of codes with more cells than this is kept sparse.
_TABLE_CELLS = 2**19
#: Dense products are taken over about this many numbers at a time, to stay in the cache.
_CHUNK = 2**16


def dense(matrix: Any) -> Array:
    """A small matrix as an array."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def compact(codes: Array, n_levels: int) -> Array:
    """Codes in the smallest integer type that holds them."""
    return codes.astype(np.min_scalar_type(-max(n_levels, 1) - 1), copy=False)


@dataclass(frozen=True)
class Part:
    """The columns ``Z @ basis``; without a basis, Z itself."""

    data: Any
    basis: Any = None

    @property
    def width(self) -> int:
        return (self.data if self.basis is None else self.basis).shape[1]

    def __getitem__(self, rows: Any) -> Self:
        return replace(self, data=self.data[rows])

    def times(self, raw: Array) -> Array:
        """Z @ raw."""
        return self.data @ raw

    def totals(self, values: Array) -> Array:
        """Z' @ values."""
        return self.data.T @ values

    def scaled(self, weight: Array) -> Any:
        """diag(weight) @ Z, as a sparse matrix."""
        return sparse.diags_array(weight) @ sparse.csr_array(self.data)

    def expand(self, coef: Array) -> Array:
        """basis @ coef."""
        return coef if self.basis is None else self.basis @ coef

    def fold(self, raw: Any) -> Any:
        """basis' @ raw."""
        return raw if self.basis is None else self.basis.T @ raw


class Dense(Part):
    """Z is an array."""


class Sparse(Part):
    """Z is a sparse matrix, stored by rows."""


class Coded(Part):
    """Z has a single 1 in each row, in the column that the row's code names."""

    @property
    def n_levels(self) -> int:
        return self.basis.shape[0]

    def times(self, raw: Array) -> Array:
        return raw.take(self.data, axis=0, mode="clip")

    def totals(self, values: Array) -> Array:
        if values.ndim == 1:
            return np.bincount(self.data, values, self.n_levels)
        if values.flags.f_contiguous:
            return np.stack([self.totals(column) for column in values.T], axis=1)
        return self.scaled(np.ones(len(values))).T @ values

    def scaled(self, weight: Array) -> Any:
        n = len(self.data)
        return sparse.csr_array((weight, self.data, np.arange(n + 1)), shape=(n, self.n_levels))


def joint_codes(a: Coded, b: Coded) -> Array:
    """One code for each pair of levels."""
    return compact(a.data, a.n_levels * b.n_levels) * b.n_levels + b.data


def pack(a: Coded, b: Coded) -> Coded:
    """The columns of both parts, side by side, from one code."""
    left = np.repeat(dense(a.basis), b.n_levels, axis=0)
    right = np.tile(dense(b.basis), (a.n_levels, 1))
    return Coded(compact(joint_codes(a, b), len(left)), np.hstack([left, right]))


def product(a: Part, b: Part) -> Part:
    """Every column of a times every column of b."""
    bases = [sparse.eye_array(x.width) if x.basis is None else x.basis for x in (a, b)]
    basis = sparse.kron(*bases, format="csr")
    if isinstance(a, Coded) and isinstance(b, Coded):
        return Coded(joint_codes(a, b), basis)
    n = a.data.shape[0]
    left, right = a.scaled(np.ones(n)), b.scaled(np.ones(n))
    row = np.repeat(np.arange(n), np.diff(left.indptr))
    pairs = right[row].tocoo()
    column = left.indices[pairs.row].astype(np.intp) * right.shape[1] + pairs.col
    entries = left.data[pairs.row] * pairs.data, (row[pairs.row], column)
    return Sparse(sparse.csr_array(entries, shape=(n, basis.shape[0])), basis)


def cross(a: Part, b: Part, weight: Array) -> Array:
    """(Za Ba)' diag(weight) (Zb Bb)."""
    if isinstance(a, Dense) and (not isinstance(b, Dense) or a.width < b.width):
        return cross(b, a, weight).T
    return dense(a.fold(b.fold(_raw_cross(a, b, weight).T).T))


def _raw_cross(a: Part, b: Part, weight: Array) -> Any:
    if isinstance(a, Dense):
        step = max(_CHUNK // b.data.shape[1], 512)
        chunks = (slice(i, i + step) for i in range(0, len(weight), step))
        return sum(a.data[rows].T @ (weight[rows, None] * b.data[rows]) for rows in chunks)
    if isinstance(b, Dense):
        return a.totals(weight[:, None] * b.data)
    if isinstance(a, Coded) and isinstance(b, Coded):
        shape = a.n_levels, b.n_levels
        if a is b:
            return (np.diag if shape[0] <= PACK_LEVELS else sparse.diags_array)(a.totals(weight))
        if shape[0] * shape[1] <= _TABLE_CELLS:
            return np.bincount(joint_codes(a, b), weight, shape[0] * shape[1]).reshape(shape)
        return sparse.csr_array((weight, (a.data, b.data)), shape=shape)
    return a.scaled(np.ones(len(weight))).T @ b.scaled(weight)
