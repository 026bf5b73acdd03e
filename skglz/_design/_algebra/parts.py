"""The three ways in which a design matrix stores a group of its columns, called a "part".

A part is a raw matrix Z times a small basis B, and Z is `Dense`, `Sparse` or `Coded`. For a factor
Z is never formed: it is one integer code for each row, and B holds the contrasts. The product Z B
is not formed either. X @ coef is ``times(expand(coef))``, and X' @ v is ``fold(totals(v))``.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from skglz._typing import Array

#: Small factors are packed into joint codes of up to this many levels. A factor's or an
#: interaction's basis is also dense only if it has at most this many rows.
PACK_LEVELS = 256
#: From this many rows on, SciPy's faster sum by code makes up for the time it takes to set up.
_MIN_ROWS_FOR_SPARSE_SUM = 40_000
#: `Dense.totals` takes a matrix of up to this many columns, if stored by columns, one column at a
#: time, which is faster.
_MAX_THIN_COLUMNS = 4


def dense(matrix: Any) -> Array:
    """A dense or sparse matrix as a NumPy array."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _smallest_signed_type(largest: int) -> np.dtype:
    """The smallest signed integer type that holds this positive number."""
    return np.min_scalar_type(-largest - 1)


def compact(codes: Array, n_levels: int) -> Array:
    """Codes in the smallest signed integer type that holds them."""
    return codes.astype(_smallest_signed_type(max(n_levels, 1)), copy=False)


def sums_by_code(codes: Array, values: Array, n_codes: int) -> Array:
    """The sum of the values for each code, as by ``np.bincount``. All codes are below n_codes."""
    if len(codes) < _MIN_ROWS_FOR_SPARSE_SUM:
        return np.bincount(codes, values, n_codes)
    # A sparse row adds up its repeated entries, and spends no pass on finding their range.
    codes = codes.astype(np.promote_types(codes.dtype, np.int32), copy=False)
    row_ends = np.array([0, len(codes)], dtype=codes.dtype)
    row = sparse.csr_array((values, codes, row_ends), shape=(1, n_codes), dtype=float)
    return row.toarray()[0]


@dataclass(frozen=True)
class Part:
    """The columns ``Z @ basis``, or Z itself if there is no basis. ``data`` holds Z."""

    data: Any
    basis: Any = None

    @property
    def width(self) -> int:
        """The number of columns, which is that of the part's coefficients."""
        return self.data.shape[1] if self.basis is None else self.basis.shape[1]

    def __getitem__(self, rows: Any) -> Self:
        return replace(self, data=self.data[rows])

    def times(self, raw: Array) -> Array:
        """Z @ raw: a value for each row, from one for each column of Z."""
        return self.data @ raw

    def totals(self, values: Array) -> Array:
        """Z' @ values: a sum for each column of Z, from a value for each row."""
        return self.data.T @ values

    def scaled(self, weight: Array) -> Any:
        """diag(weight) @ Z, as a sparse matrix."""
        return sparse.diags_array(weight) @ sparse.csr_array(self.data)

    def tosparse(self) -> Any:
        """Z, without the basis, as a sparse matrix."""
        return self.scaled(np.ones(self.data.shape[0]))

    def expand(self, coef: Array) -> Array:
        """basis @ coef: a value for each column of Z, from the coefficients."""
        return coef if self.basis is None else self.basis @ coef

    def fold(self, raw: Any) -> Any:
        """basis' @ raw: a sum for each coefficient, from one for each column of Z."""
        return raw if self.basis is None else self.basis.T @ raw


class Dense(Part):
    """A part whose Z is a NumPy array.

    Its products use ``np.dot``, which lets other threads run where ``@`` may not. But ``np.dot``
    copies an array that is not contiguous, such as a slice of longer columns, so that takes ``@``.
    """

    def __getitem__(self, rows: Any) -> Self:
        """Select some rows. An array that is stored by columns stays so."""
        if isinstance(rows, slice) or self.data.flags.c_contiguous:
            return replace(self, data=self.data[rows])
        data = np.empty((len(rows), self.data.shape[1]), order="F")
        for source, target in zip(self.data.T, data.T, strict=True):
            target[:] = source.take(rows)
        return replace(self, data=data)

    @property
    def _is_contiguous(self) -> bool:
        return self.data.flags.forc

    def times(self, raw: Array) -> Array:
        return np.dot(self.data, raw) if self._is_contiguous else self.data @ raw

    def totals(self, values: Array) -> Array:
        is_thin = values.ndim == 2 and values.shape[1] <= _MAX_THIN_COLUMNS
        if is_thin and values.flags.f_contiguous:
            return np.array([self.totals(column) for column in values.T]).T
        return np.dot(self.data.T, values) if self._is_contiguous else self.data.T @ values


class Sparse(Part):
    """A part whose Z is a sparse matrix, stored by rows."""


class Coded(Part):
    """A part whose Z has a single 1 in each row. ``data`` has the code of that column.

    The basis has a row for each level. It is dense for a small factor, and sparse for a large one.
    """

    @property
    def n_levels(self) -> int:
        """The number of possible codes, which is that of the columns of Z."""
        return self.basis.shape[0]

    @property
    def has_dense_basis(self) -> bool:
        return isinstance(self.basis, np.ndarray)

    def times(self, raw: Array) -> Array:
        # All codes are valid, and "clip" is faster than the default check of that.
        return raw.take(self.data, axis=0, mode="clip")

    def totals(self, values: Array) -> Array:
        if values.ndim == 1:
            return sums_by_code(self.data, values, self.n_levels)
        if values.flags.f_contiguous:
            return np.array([self.totals(column) for column in values.T]).T
        return self.tosparse().T @ values

    def scaled(self, weight: Array) -> Any:
        n_rows = len(self.data)
        row_ends = np.arange(n_rows + 1)
        return sparse.csr_array((weight, self.data, row_ends), shape=(n_rows, self.n_levels))


def joint_codes(first: Coded, second: Coded) -> Array:
    """Each row's pair of levels as one code: the first code × the second's levels + the second."""
    n_pairs = first.n_levels * second.n_levels
    dtype = np.promote_types(first.data.dtype, _smallest_signed_type(n_pairs))
    codes = np.multiply(first.data, second.n_levels, dtype=dtype)
    return np.add(codes, second.data, out=codes, casting="unsafe")


def pack(first: Coded, second: Coded) -> Coded:
    """One part with the columns of two side by side, which has a level for each pair of theirs."""
    first_basis = np.repeat(dense(first.basis), second.n_levels, axis=0)
    second_basis = np.tile(dense(second.basis), (first.n_levels, 1))
    # The joint codes are narrow and computed in place, since new memory is slow.
    codes = first.data.astype(np.min_scalar_type(len(first_basis)))
    codes *= second.n_levels
    codes += second.data.astype(codes.dtype, copy=False)
    return Coded(codes, np.hstack([first_basis, second_basis]))


@dataclass(frozen=True, kw_only=True)
class Paired(Coded):
    """The columns of two coded parts, its ``sides``, with one joint code for each row.

    One lookup, or one sum over the rows, then serves both. Unlike the result of `pack`, it has too
    many levels for its basis to be written out, so `expand` and `fold` go through the sides.
    """

    sides: tuple[Coded, Coded]

    @classmethod
    def of(cls, first: Coded, second: Coded) -> Paired:
        return cls(joint_codes(first, second), sides=(first, second))

    @property
    def n_levels(self) -> int:
        return self.sides[0].n_levels * self.sides[1].n_levels

    @property
    def width(self) -> int:
        return self.sides[0].width + self.sides[1].width

    def __getitem__(self, rows: Any) -> Self:
        first, second = self.sides
        return replace(self, data=self.data[rows], sides=(first[rows], second[rows]))

    def expand(self, coef: Array) -> Array:
        """A value for each joint code: the sum of the two sides' effects at that pair of levels."""
        first, second = self.sides
        table = first.expand(coef[: first.width])[:, None] + second.expand(coef[first.width :])
        return table.reshape(-1, *coef.shape[1:])

    def fold(self, raw: Array) -> Array:
        """A sum for each coefficient of the first side and then the second, from sums by pair."""
        first, second = self.sides
        table = raw.reshape(first.n_levels, second.n_levels, *raw.shape[1:])
        return np.concatenate([first.fold(table.sum(axis=1)), second.fold(table.sum(axis=0))])


def _basis_or_identity(part: Part) -> Any:
    return sparse.eye_array(part.width) if part.basis is None else part.basis


def product(first: Part, second: Part) -> Part:
    """The interaction of two parts: every column of the first times every column of the second.

    Its basis is the Kronecker product of theirs, and each row of its Z that of their rows.
    """
    basis = sparse.kron(_basis_or_identity(first), _basis_or_identity(second), format="csr")
    if isinstance(first, Coded) and isinstance(second, Coded):
        return Coded(joint_codes(first, second), basis)
    n_rows = first.data.shape[0]
    left = first.tosparse()
    right = second.tosparse()
    # Each stored entry of the left matrix meets all entries in the same row of the right one. So
    # ``pairs`` has a row for each left entry, which is a copy of that row of the right matrix.
    row_of_entry = np.repeat(np.arange(n_rows), np.diff(left.indptr))
    pairs = right[row_of_entry].tocoo()
    rows = row_of_entry[pairs.row]
    columns = left.indices[pairs.row].astype(np.intp) * right.shape[1] + pairs.col
    values = left.data[pairs.row] * pairs.data
    raw = sparse.csr_array((values, (rows, columns)), shape=(n_rows, basis.shape[0]))
    return Sparse(raw, basis)
