"""Quadratic products of a tall sparse matrix whose rows are short.

Beside a factor of many levels, each row of the matrix is one level, and holds the few levels of
other factors that it meets. Both products here are sums over the pairs of entries within a row.
Visiting each pair once is three to five times as fast as SciPy's general sparse product.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skglz._typing import Array, SparseMatrix

#: A row that fills more than this share of the columns is faster in a dense product.
_DENSE_SHARE = 0.15
#: The rows of a group differ in length by at most this factor. A smaller one would waste less
#: work on padding, but give more groups for Python to loop over.
_LENGTH_RATIO = 1.1
#: A group holds about this many entries, so that its arrays stay in the cache.
_GROUP_ENTRIES = 2**16
#: The long rows are made dense about this many numbers at a time, to limit the memory.
_DENSE_ENTRIES = 2**21


@dataclass(frozen=True)
class _Group:
    """Rows of nearly equal length, padded with zeros.

    ``columns[k, j]`` and ``values[k, j]`` describe the k-th entry of the row ``rows[j]``.
    """

    rows: Array
    columns: Array
    values: Array

    @classmethod
    def of(cls, matrix: SparseMatrix, rows: Array) -> _Group:
        """Gather these non-empty rows of a CSR matrix, padded to the length of the longest."""
        starts = matrix.indptr[rows]
        ends = matrix.indptr[rows + 1]
        positions = starts + np.arange((ends - starts).max())[:, None]
        is_padding = positions >= ends
        positions = np.minimum(positions, ends - 1)
        columns = matrix.indices[positions].astype(np.intp)
        values = np.where(is_padding, 0.0, matrix.data[positions])
        return cls(rows, columns, values)


class ShortRows:
    """A sparse matrix B, arranged for the products B' W B and diag(B C B')."""

    def __init__(self, matrix: SparseMatrix) -> None:
        self._matrix = sparse.csr_array(matrix)
        self._n_columns = matrix.shape[1]
        lengths = np.diff(self._matrix.indptr)
        is_long = lengths > _DENSE_SHARE * self._n_columns
        self._long_rows = np.flatnonzero(is_long)

        short_rows = np.flatnonzero(~is_long & (lengths > 0))
        length_class = (np.log(lengths[short_rows]) / np.log(_LENGTH_RATIO)).astype(int)
        self._groups = []
        for value in np.unique(length_class):
            rows = short_rows[length_class == value]
            n_groups = min(1 + lengths[rows].sum() // _GROUP_ENTRIES, len(rows))
            for some_rows in np.array_split(rows, n_groups):
                self._groups.append(_Group.of(self._matrix, some_rows))

    def _dense_chunks(self) -> Iterator[tuple[Array, Array]]:
        """The long rows a few at a time: their indices, and the rows as an array."""
        step = max(_DENSE_ENTRIES // max(self._n_columns, 1), 1)
        for start in range(0, len(self._long_rows), step):
            rows = self._long_rows[start : start + step]
            yield rows, self._matrix[rows].toarray()

    def gram(self, weight: Array) -> Array:
        """The dense matrix B' diag(weight) B."""
        size = self._n_columns
        # Each pair is added on one side of the diagonal, and the mirror image is added last.
        half = np.zeros(size * size)
        for group in self._groups:
            weighted = group.values * weight[group.rows]
            for k in range(len(weighted)):
                cells = group.columns[k] * size + group.columns[k:]
                products = weighted[k] * group.values[k:]
                products[0] /= 2  # An entry paired with itself is its own mirror image.
                np.add.at(half, cells.ravel(), products.ravel())
        half = half.reshape(size, size)
        gram = half + half.T
        for rows, chunk in self._dense_chunks():
            gram += chunk.T @ (weight[rows, None] * chunk)
        return gram

    def quadratic_forms(self, core: Array) -> Array:
        """The number b' core b for each row b, where ``core`` is symmetric."""
        forms = np.zeros(self._matrix.shape[0])
        flat_core = core.ravel()
        for group in self._groups:
            total = np.zeros(len(group.rows))
            for k in range(len(group.values)):
                cells = group.columns[k] * self._n_columns + group.columns[k:]
                entries = flat_core.take(cells, mode="clip")
                entries[0] /= 2  # Every other pair stands for its mirror image too.
                total += group.values[k] * np.einsum("ij,ij->j", entries, group.values[k:])
            forms[group.rows] = 2 * total
        for rows, chunk in self._dense_chunks():
            forms[rows] = np.einsum("ij,ij->i", chunk @ core, chunk)
        return forms
