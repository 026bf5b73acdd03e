"""The diagonal of (X L) (X R)', as for the variance of each row's predictor."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from skglz._design._parts import Coded, Part, Sparse, joint_codes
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
    out, codes_first = np.zeros(n_rows), sorted(parts, key=lambda x: not isinstance(x[0], Coded))
    for one, other in combinations_with_replacement(codes_first, 2):
        (a, of_a), (b, of_b) = one, other
        table = np.hsplit(of_a, 2)[0] @ np.hsplit(of_b, 2)[1].T * (1 if one is other else 2)
        if isinstance(a, Coded) and isinstance(b, Coded):
            out += a.times(table.diagonal()) if a is b else table.take(joint_codes(a, b))
            continue
        step = max(_CHUNK // max(len(of_b), 1), 16)
        for start in range(0, n_rows, step):
            rows = slice(start, start + step)
            out[rows] += np.einsum("ij,ij->i", a[rows].times(table), b.data[rows])
    return out
