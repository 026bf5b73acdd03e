"""The three ways in which a design stores some of its columns.

Each is a raw matrix Z times a small basis B. For a factor, Z is never formed: it is one integer
code for each row.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from skglz._typing import Array, Matrix

#: Small factors are packed into joint codes of up to this many levels.
PACK_LEVELS = 256
#: A table of sums by pair of codes with more cells than this is kept sparse. Between dense bases it
#: may be larger, since its product is dense anyway.
_TABLE_CELLS, _FOLDED_CELLS = 2**19, 2**22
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

    def __getitem__(self, rows: Any) -> Self:
        """The rows, contiguous in the same order, as BLAS wants them."""
        if self.data.flags.c_contiguous:
            return replace(self, data=self.data[rows])
        if isinstance(rows, slice):
            return replace(self, data=np.asfortranarray(self.data[rows]))
        return replace(self, data=self.data.T.take(rows, axis=1).T)

    # np.dot lets other threads run, where @ does not if its result is small.

    def times(self, raw: Array) -> Array:
        return np.dot(self.data, raw)

    def totals(self, values: Array) -> Array:
        if values.ndim == 2 and values.flags.f_contiguous and values.shape[1] <= 4:
            return np.array([np.dot(column, self.data) for column in values.T]).T  # faster if thin
        return np.dot(self.data.T, values)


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
            return np.array([self.totals(column) for column in values.T]).T
        return self.scaled(np.ones(len(values))).T @ values

    def scaled(self, weight: Array) -> Any:
        n = len(self.data)
        return sparse.csr_array((weight, self.data, np.arange(n + 1)), shape=(n, self.n_levels))


def joint_codes(a: Coded, b: Coded) -> Array:
    """One code for each pair of levels."""
    codes = a.data if a.data.dtype == np.intp else compact(a.data, a.n_levels * b.n_levels)
    codes = codes * b.n_levels
    return np.add(codes, b.data, out=codes, casting="unsafe")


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


class Products:
    """Cross products of parts under one vector of weights; they share what they can."""

    def __init__(self, weight: Array) -> None:
        self.weight = weight
        self._margins: dict[int, Array] = {}
        self._weighted: dict[int, Array] = {}

    def __call__(self, a: Part, b: Part) -> Matrix:
        """(Za Ba)' diag(weight) (Zb Bb)."""
        if isinstance(a, Dense) and (not isinstance(b, Dense) or a.width < b.width):
            return self(b, a).T
        raw = self._raw(a, b)
        if isinstance(a, Coded) and isinstance(b, Coded) and a.width < b.width:
            return b.fold(a.fold(raw).T).T  # the narrower basis first
        return a.fold(b.fold(raw.T).T)

    def margin(self, a: Part) -> Array:
        """Za' weight. For a coded part it comes free with any table of pairs."""
        return self._margins[id(a)] if id(a) in self._margins else a.totals(self.weight)

    def _raw(self, a: Part, b: Part) -> Any:
        weight = self.weight
        if isinstance(a, Dense) and id(b) not in self._weighted and b.data.shape[1] > 4:
            return _dense_product(a.data, b.data, weight)
        if isinstance(b, Dense):
            if id(b) not in self._weighted:
                self._weighted[id(b)] = weight[:, None] * b.data
            return a.totals(self._weighted[id(b)])
        if not (isinstance(a, Coded) and isinstance(b, Coded)):
            return a.scaled(np.ones(len(weight))).T @ b.scaled(weight)
        shape = a.n_levels, b.n_levels
        if a is b:
            return (np.diag if shape[0] <= PACK_LEVELS else sparse.diags_array)(self.margin(a))
        folded = not (sparse.issparse(a.basis) or sparse.issparse(b.basis))
        if shape[0] * shape[1] > (_FOLDED_CELLS if folded else _TABLE_CELLS):
            return sparse.csr_array((weight, (a.data, b.data)), shape=shape)
        table = np.bincount(joint_codes(a, b), weight, shape[0] * shape[1]).reshape(shape)
        for part, axis in ((a, 1), (b, 0)):
            if id(part) not in self._margins:
                self._margins[id(part)] = table.sum(axis=axis)
        return table


def _dense_product(a: Array, b: Array, weight: Array) -> Array:
    step, total = max(_CHUNK // b.shape[1], 512), np.zeros((a.shape[1], b.shape[1]))
    symmetric = a is b and weight.min() >= 0  # BLAS then computes one triangle only
    factor = np.sqrt(weight) if symmetric else weight
    for start in range(0, len(weight), step):
        rows = slice(start, start + step)
        right = factor[rows, None] * b[rows]
        total += (right if symmetric else a[rows]).T @ right
    return total
