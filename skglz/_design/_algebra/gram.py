"""The blocks of X'WX: cross products of a design's parts.

A part is a group of columns Z B, where Z is a raw matrix and B a small basis. The block of two
parts a and b is Ba' (Za' W Zb) Bb, and only the "raw product" in the middle touches the rows. If
both parts are coded, so that each Z is one integer code for each row, it is the table of the
weights summed by pair of codes. To "fold" a raw product is to multiply it by a transposed basis.
"""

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

#: A table of sums by pair of codes is sparse if it has more cells than this, and a basis is sparse.
_TABLE_CELLS = 2**19
#: Between two dense bases the product is dense anyway, so the table is dense up to this many cells.
_TABLE_CELLS_FOR_DENSE_BASES = 2**22
#: In a product of two dense parts, a second part of up to this many columns is multiplied by the
#: weights in one piece, and kept. A wider one goes in chunks, unless it is already kept.
_MAX_THIN_COLUMNS = 4
#: Dense products are taken over about this many numbers at a time, to stay in the cache.
_CHUNK_ENTRIES = 2**16
#: A chunk of a dense product has at least this many rows, however wide they are.
_MIN_CHUNK_ROWS = 512


class Products:
    """Cross products of parts under one vector of weights, which share what work they can."""

    def __init__(self, weight: Array) -> None:
        self.weight = weight
        #: Z'w of coded parts, by their id, as far as tables of pairs have given it.
        self._margins: dict[int, Array] = {}
        #: W Z of dense parts, by their id.
        self._weighted: dict[int, Array] = {}

    def __call__(self, a: Part, b: Part) -> Matrix:
        """The block (Za Ba)' W (Zb Bb)."""
        # A dense part goes second, where it is copied with the weights; of two, the narrower.
        if isinstance(a, Dense) and (not isinstance(b, Dense) or a.width < b.width):
            return self(b, a).T
        if isinstance(a, Paired) and a is b:
            return self._within_pair(a)
        if isinstance(a, Paired) and not isinstance(b, Dense):
            # A table by the joint code and a third one would be too large.
            return np.vstack([dense(self(side, b)) for side in a.sides])
        if isinstance(b, Paired):
            return self(b, a).T
        if isinstance(a, Coded) and a is b and a.has_dense_basis:
            # Z'WZ of a coded part is diagonal.
            return a.fold(self.margin(a)[:, None] * a.basis)
        raw = self._raw_product(a, b)
        if isinstance(a, Coded) and isinstance(b, Coded) and a.width < b.width:
            # The narrower basis shrinks the table more, so it goes first.
            return b.fold(a.fold(raw).T).T
        return a.fold(b.fold(raw.T).T)

    def margin(self, part: Part) -> Array:
        """Z'w. For a coded part, that is the weight of each level."""
        if id(part) in self._margins:
            return self._margins[id(part)]
        return part.totals(self.weight)

    def _raw_product(self, a: Part, b: Part) -> Any:
        """Za' W Zb, dense or sparse. If a is dense, b must be too."""
        weight = self.weight
        if isinstance(b, Dense):
            if id(b) not in self._weighted:
                if isinstance(a, Dense) and b.data.shape[1] > _MAX_THIN_COLUMNS:
                    return _dense_product(a.data, b.data, weight)
                self._weighted[id(b)] = weight[:, None] * b.data
            return a.totals(self._weighted[id(b)])
        if not (isinstance(a, Coded) and isinstance(b, Coded)):
            return a.tosparse().T @ b.scaled(weight)
        if a is b:
            return sparse.diags_array(self.margin(a))
        max_cells = _TABLE_CELLS
        if a.has_dense_basis and b.has_dense_basis:
            max_cells = _TABLE_CELLS_FOR_DENSE_BASES
        if a.n_levels * b.n_levels > max_cells:
            return sparse.csr_array((weight, (a.data, b.data)), shape=(a.n_levels, b.n_levels))
        return self._weight_table(a, b, joint_codes(a, b))

    def _within_pair(self, pair: Paired) -> Array:
        """The block of two paired parts with themselves, from one pass over their joint code."""
        a, b = pair.sides
        cross = a.fold(b.fold(self._weight_table(a, b, pair.data).T).T)
        upper = np.hstack([self(a, a), cross])
        lower = np.hstack([cross.T, self(b, b)])
        return np.vstack([upper, lower])

    def _weight_table(self, a: Coded, b: Coded, codes: Array) -> Array:
        """The weights summed by the level of a and that of b, whose joint ``codes`` are given."""
        table = sums_by_code(codes, self.weight, a.n_levels * b.n_levels).reshape(a.n_levels, -1)
        # The table's margins save a pass over the rows for each part.
        if id(a) not in self._margins:
            self._margins[id(a)] = table.sum(axis=1)
        if id(b) not in self._margins:
            self._margins[id(b)] = table.sum(axis=0)
        return table


def _dense_product(left: Array, right: Array, weight: Array) -> Array:
    """The matrix left' diag(weight) right, summed over chunks of rows."""
    rows_per_chunk = max(_CHUNK_ENTRIES // right.shape[1], _MIN_CHUNK_ROWS)
    total = np.zeros((left.shape[1], right.shape[1]))
    # For the product of an array with itself, BLAS computes one triangle only.
    is_symmetric = left is right and weight.min() >= 0
    row_scale = np.sqrt(weight) if is_symmetric else weight
    for start in range(0, len(weight), rows_per_chunk):
        rows = slice(start, start + rows_per_chunk)
        scaled = row_scale[rows, None] * right[rows]
        if is_symmetric:
            total += scaled.T @ scaled
        else:
            total += left[rows].T @ scaled
    return total
