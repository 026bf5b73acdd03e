"""The blocks of X'WX: cross products of a design's parts."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from skglz._design._algebra.parts import (
    Coded,
    Dense,
    Paired,
    Part,
    dense,
    joint_codes,
    sums_by_code,
)
from skglz._typing import Array, Matrix

#: A table of sums by pair of codes with more cells than this is kept sparse. Between dense bases it
#: may be larger, since its product is dense anyway.
_TABLE_CELLS, _FOLDED_CELLS = 2**19, 2**22
#: Dense products are taken over about this many numbers at a time, to stay in the cache.
_CHUNK = 2**16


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
        if isinstance(a, Paired) and a is b:
            return self._within(a)
        if isinstance(a, Paired) and not isinstance(b, Dense):
            return np.vstack([dense(self(side, b)) for side in a.sides])
        if isinstance(b, Paired):
            return self(b, a).T
        if isinstance(a, Coded) and a is b and a.has_dense_basis:
            return a.fold(self.margin(a)[:, None] * a.basis)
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
            return sparse.diags_array(self.margin(a))
        folded = a.has_dense_basis and b.has_dense_basis
        if shape[0] * shape[1] > (_FOLDED_CELLS if folded else _TABLE_CELLS):
            return sparse.csr_array((weight, (a.data, b.data)), shape=shape)
        return self._table(a, b, joint_codes(a, b))

    def _within(self, pair: Paired) -> Array:
        a, b = pair.sides
        cross = a.fold(b.fold(self._table(a, b, pair.data).T).T)
        return np.vstack([np.hstack([self(a, a), cross]), np.hstack([cross.T, self(b, b)])])

    def _table(self, a: Coded, b: Coded, codes: Array) -> Array:
        """The weights summed by pair of levels."""
        table = sums_by_code(codes, self.weight, a.n_levels * b.n_levels).reshape(a.n_levels, -1)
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
