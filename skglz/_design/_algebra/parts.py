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
#: From here on, the time that SciPy takes to set up a sum by code pays.
_MANY_ROWS = 40_000


def dense(matrix: Any) -> Array:
    """A small matrix as an array."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def compact(codes: Array, n_levels: int) -> Array:
    """Codes in the smallest integer type that holds them."""
    return codes.astype(np.min_scalar_type(-max(n_levels, 1) - 1), copy=False)


def sums_by_code(codes: Array, values: Array, n_codes: int) -> Array:
    """``np.bincount``, for codes that are known to lie below ``n_codes``."""
    if len(codes) < _MANY_ROWS:
        return np.bincount(codes, values, n_codes)
    # A sparse row adds up its repeated entries, and spends no pass on finding their range.
    codes = codes.astype(np.promote_types(codes.dtype, np.int32), copy=False)
    ends = np.array([0, len(codes)], dtype=codes.dtype)
    return sparse.csr_array((values, codes, ends), shape=(1, n_codes), dtype=float).toarray()[0]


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

    def __getitem__(self, rows: Any) -> Self:
        """The rows, in the same order in memory."""
        if isinstance(rows, slice) or self.data.flags.c_contiguous:
            return replace(self, data=self.data[rows])
        data = np.empty((len(rows), self.data.shape[1]), order="F")
        for column, out in zip(self.data.T, data.T, strict=True):
            out[:] = column.take(rows)
        return replace(self, data=data)

    def times(self, raw: Array) -> Array:
        return np.dot(self.data, raw) if self.data.flags.forc else self.data @ raw

    def totals(self, values: Array) -> Array:
        if values.ndim == 2 and values.flags.f_contiguous and values.shape[1] <= 4:
            return np.array([self.totals(column) for column in values.T]).T  # faster if thin
        # np.dot lets other threads run, where @ may not; but it copies a slice of longer columns.
        return np.dot(self.data.T, values) if self.data.flags.forc else self.data.T @ values


class Sparse(Part):
    """Z is a sparse matrix, stored by rows."""


class Coded(Part):
    """Z has a single 1 in each row, in the column that the row's code names."""

    @property
    def n_levels(self) -> int:
        return self.basis.shape[0]

    @property
    def has_dense_basis(self) -> bool:
        return isinstance(self.basis, np.ndarray)

    def times(self, raw: Array) -> Array:
        return raw.take(self.data, axis=0, mode="clip")

    def totals(self, values: Array) -> Array:
        if values.ndim == 1:
            return sums_by_code(self.data, values, self.n_levels)
        if values.flags.f_contiguous:
            return np.array([self.totals(column) for column in values.T]).T
        return self.scaled(np.ones(len(values))).T @ values

    def scaled(self, weight: Array) -> Any:
        n = len(self.data)
        return sparse.csr_array((weight, self.data, np.arange(n + 1)), shape=(n, self.n_levels))


def joint_codes(a: Coded, b: Coded) -> Array:
    """One code for each pair of levels."""
    wide = np.promote_types(a.data.dtype, np.min_scalar_type(-a.n_levels * b.n_levels - 1))
    codes = np.multiply(a.data, b.n_levels, dtype=wide)
    return np.add(codes, b.data, out=codes, casting="unsafe")


def pack(a: Coded, b: Coded) -> Coded:
    """The columns of both parts, side by side, from one code."""
    left = np.repeat(dense(a.basis), b.n_levels, axis=0)
    right = np.tile(dense(b.basis), (a.n_levels, 1))
    codes = a.data.astype(np.min_scalar_type(len(left)))  # narrow and in place: new memory is slow
    codes *= b.n_levels
    codes += b.data.astype(codes.dtype, copy=False)
    return Coded(codes, np.hstack([left, right]))


@dataclass(frozen=True, kw_only=True)
class Paired(Coded):
    """As `pack`, for too many joint levels to write the basis out.

    One lookup, or one sum over the rows, then serves both sides.
    """

    sides: tuple[Coded, Coded]

    @classmethod
    def of(cls, a: Coded, b: Coded) -> Paired:
        return cls(joint_codes(a, b), sides=(a, b))

    @property
    def n_levels(self) -> int:
        return self.sides[0].n_levels * self.sides[1].n_levels

    @property
    def width(self) -> int:
        return self.sides[0].width + self.sides[1].width

    def __getitem__(self, rows: Any) -> Self:
        return replace(self, data=self.data[rows], sides=(self.sides[0][rows], self.sides[1][rows]))

    def expand(self, coef: Array) -> Array:
        a, b = self.sides
        table = a.expand(coef[: a.width])[:, None] + b.expand(coef[a.width :])
        return table.reshape(-1, *coef.shape[1:])

    def fold(self, raw: Array) -> Array:
        a, b = self.sides
        table = raw.reshape(a.n_levels, b.n_levels, *raw.shape[1:])
        return np.concatenate([a.fold(table.sum(axis=1)), b.fold(table.sum(axis=0))])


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
