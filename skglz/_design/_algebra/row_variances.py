"""The diagonal of (X L) (X R)'. If L R' is a covariance, that is each row's variance of X @ coef.

X is held as parts, each with a raw matrix Z that is dense, sparse, or "coded" as one integer for
each row. Each part comes with its "factors": L and R side by side, with a row for each column of Z.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from skglz._design._algebra.parts import Coded, Part, Sparse, joint_codes
from skglz._typing import Array

#: Products are taken over about this many numbers at a time, to stay in the cache.
_CHUNK_ENTRIES = 2**17
#: A chunk has at least this many rows, however wide they are.
_MIN_CHUNK_ROWS = 16
#: Tables of L R' pay if they have at most this many cells for each row of X.
_MAX_TABLE_CELLS_PER_ROW = 8
#: A product with a dense part of up to this many columns is taken column by column.
_MAX_THIN_COLUMNS = 4


def row_products(parts: Sequence[tuple[Part, Array]], n_rows: int) -> Array:
    """The diagonal of (X L) (X R)', from the parts of X with their factors. L R' is symmetric."""
    n_raw_columns = sum(len(factors) for _, factors in parts)
    tables_are_small = n_raw_columns**2 <= _MAX_TABLE_CELLS_PER_ROW * n_rows
    if tables_are_small and not any(isinstance(part, Sparse) for part, _ in parts):
        return _by_pairs_of_parts(parts, n_rows)
    return _by_rows(parts, n_rows)


def _by_rows(parts: Sequence[tuple[Part, Array]], n_rows: int) -> Array:
    """Form X L and X R for a chunk of rows at a time, and take the dot product of each row."""
    diagonal = np.empty(n_rows)
    width = parts[0][1].shape[1]
    rows_per_chunk = max(_CHUNK_ENTRIES // max(width, 1), _MIN_CHUNK_ROWS)
    for start in range(0, n_rows, rows_per_chunk):
        rows = slice(start, start + rows_per_chunk)
        summands = (part[rows].times(factors) for part, factors in parts)
        total = next(summands)
        for summand in summands:
            total += summand
        diagonal[rows] = np.einsum("ij,ij->i", *np.hsplit(total, 2))
    return diagonal


def _by_pairs_of_parts(parts: Sequence[tuple[Part, Array]], n_rows: int) -> Array:
    """Form the block of L R' for each pair of parts, and look up what it adds to each row."""
    coded_first = sorted(parts, key=lambda item: not isinstance(item[0], Coded))
    tables = []
    for i, j in combinations_with_replacement(range(len(coded_first)), 2):
        left, _ = np.hsplit(coded_first[i][1], 2)
        _, right = np.hsplit(coded_first[j][1], 2)
        table = left @ right.T
        # A block off the diagonal stands for its mirror image too.
        tables.append((i, j, table if i == j else 2 * table))

    n_dense_columns = sum(len(factors) for part, factors in parts if not isinstance(part, Coded))
    rows_per_chunk = max(_CHUNK_ENTRIES // max(n_dense_columns, 2), _MIN_CHUNK_ROWS)
    diagonal = np.zeros(n_rows)
    for start in range(0, n_rows, rows_per_chunk):
        rows = slice(start, start + rows_per_chunk)
        chunks = [part[rows] for part, _ in coded_first]
        for i, j, table in tables:
            diagonal[rows] += _diagonal_of_product(chunks[i], table, chunks[j])
    return diagonal


def _diagonal_of_product(a: Part, table: Array, b: Part) -> Array:
    """The diagonal of Za @ table @ Zb'. If only one of the parts is coded, it must be a."""
    if isinstance(a, Coded) and isinstance(b, Coded):
        if a is b:
            return a.times(table.diagonal())
        return table.take(joint_codes(a, b), mode="clip")
    if table.shape[1] > _MAX_THIN_COLUMNS:
        return np.einsum("ij,ij->i", a.times(table), b.data)
    columns = zip(table.T, b.data.T, strict=True)
    return sum(a.times(table_column) * data_column for table_column, data_column in columns)
