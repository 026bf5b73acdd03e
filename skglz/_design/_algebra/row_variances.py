"""The diagonal of (X L) (X R)', as for the variance of each row's predictor."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from skglz._design._algebra.parts import Coded, Part, Sparse, joint_codes
from skglz._typing import Array

#: Products are taken over about this many numbers at a time, to stay in the cache.
_CHUNK = 2**17


def row_products(parts: Sequence[tuple[Part, Array]], n_rows: int) -> Array:
    """Each part comes with L and R side by side, for its raw columns; L R' is symmetric."""
    n_raw = sum(len(both) for _, both in parts)
    if n_raw**2 <= 8 * n_rows and not any(isinstance(part, Sparse) for part, _ in parts):
        return _by_pairs(parts, n_rows)
    out, step = np.empty(n_rows), max(_CHUNK // max(parts[0][1].shape[1], 1), 16)
    for start in range(0, n_rows, step):
        rows = slice(start, start + step)
        terms = (part[rows].times(both) for part, both in parts)
        total = next(terms)
        for term in terms:
            total += term
        out[rows] = np.einsum("ij,ij->i", *np.hsplit(total, 2))
    return out


def _by_pairs(parts: Sequence[tuple[Part, Array]], n_rows: int) -> Array:
    """Two parts have few pairs of levels, so what they add to a row is read from a table."""
    codes_first, pairs = sorted(parts, key=lambda x: not isinstance(x[0], Coded)), []
    for (i, (_, of_a)), (j, (_, of_b)) in combinations_with_replacement(enumerate(codes_first), 2):
        table = np.hsplit(of_a, 2)[0] @ np.hsplit(of_b, 2)[1].T
        pairs.append((i, j, table if i == j else 2 * table))
    width = sum(len(both) for part, both in parts if not isinstance(part, Coded))
    out, step = np.zeros(n_rows), max(_CHUNK // max(width, 2), 16)
    for rows in (slice(start, start + step) for start in range(0, n_rows, step)):
        own = [part[rows] for part, _ in codes_first]
        for i, j, table in pairs:
            out[rows] += _diagonal(own[i], table, own[j])
    return out


def _diagonal(a: Part, table: Array, b: Part) -> Array:
    """The diagonal of Za @ table @ Zb'. If only one part is coded, that is a."""
    if isinstance(a, Coded) and isinstance(b, Coded):
        return a.times(table.diagonal()) if a is b else table.take(joint_codes(a, b), mode="clip")
    if len(table.T) > 4:
        return np.einsum("ij,ij->i", a.times(table), b.data)
    return sum(a.times(x) * column for x, column in zip(table.T, b.data.T, strict=True))
