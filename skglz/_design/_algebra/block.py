"""A block of rows with its design matrices: what every pass over the data works on.

A "cell" is a set of rows that have the same row of the mean's design, and so the same mean. A
row's "mass" is its weight times the number of times that it is repeated.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from skglz._data._outcomes import Outcomes
from skglz._data._rows import BLOCK_ROWS, Rows
from skglz._design._algebra.matrix import Design
from skglz._typing import Array

#: The bytes of a stored entry of a sparse matrix: 8 for the value, and 4 for its column.
_BYTES_PER_SPARSE_ENTRY = 12
#: Pooling rows into cells pays if there are at least this many rows for each possible cell.
_MIN_ROWS_PER_CELL = 4


def _concatenate(values: list[Any]) -> Any:
    """Join the values that one field has in several blocks: arrays, designs, mappings or None."""
    first = values[0]
    if first is None:
        return None
    if isinstance(first, Mapping):
        return {name: _concatenate([mapping[name] for mapping in values]) for name in first}
    if isinstance(first, Design):
        return Design.stacked(values)
    return np.concatenate(values)


def _n_bytes(array: Any) -> int:
    """The size of a dense array or a sparse matrix; 0 for None."""
    if hasattr(array, "nbytes"):
        return array.nbytes
    return _BYTES_PER_SPARSE_ENTRY * getattr(array, "nnz", 0)


@dataclass(frozen=True)
class Block(Outcomes):
    """Rows of positive weight, with a design for each predictor by its name.

    After a fit, each row's ``fitted`` parameters take the place of the designs.
    """

    designs: Mapping[str, Design] = field(default_factory=dict)
    fitted: Mapping[str, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, rows: Outcomes, designs: Mapping[str, Design]) -> Block:
        return cls(
            rows.y, rows.weight, rows.count, rows.exposure, rows.offset, rows.extras, designs
        )

    @classmethod
    def stacked(cls, blocks: Sequence[Block]) -> Block:
        """The rows of several slices of one block, one below the other."""
        return cls(**_concatenate([vars(block) for block in blocks]))

    def __sizeof__(self) -> int:
        """The bytes of the arrays, by which a Dask worker decides when to spill to disk."""
        arrays = [self.y, self.weight, self.count, self.exposure, self.offset]
        arrays += [*self.extras.values(), *self.fitted.values()]
        for design in self.designs.values():
            arrays += [part.data for part, _ in design.parts]
        return sum(map(_n_bytes, arrays))

    def ready(self) -> Block:
        """This block with its designs prepared for repeated products; see `Design.ready`."""
        designs = {name: design.ready() for name, design in self.designs.items()}
        return replace(self, designs=designs)

    def split(self, at_least: int = 0, for_deviance: bool = False) -> list[Block]:
        """Cut the rows into an even number of equal blocks that fit the cache, unless they are few.

        The cuts depend on the data alone, and not on the number of threads. ``at_least`` raises
        the limit on a block's length. A deviance needs fewer arrays than the derivatives of a
        likelihood do, so ``for_deviance`` allows longer blocks.
        """
        n_rows = len(self)
        max_rows = BLOCK_ROWS * 3 // 2 if for_deviance else BLOCK_ROWS
        max_rows = max(max_rows, at_least)
        n_blocks = 1
        if n_rows > BLOCK_ROWS // 2:
            n_blocks = 2 * math.ceil(n_rows / (2 * max_rows))
        cuts = np.linspace(0, n_rows, n_blocks + 1).astype(int)
        return [self[start:stop] for start, stop in pairwise(cuts)]

    def can_pool(self) -> bool:
        """Whether the rows fall into so few cells that pooling them saves time."""
        if self.offset is not None:
            return False
        return _MIN_ROWS_PER_CELL * self.designs["mean"].n_combinations <= len(self)

    def pooled(self) -> list[Block]:
        """One row for each cell of the mean's design. A quasi-likelihood is the same on these."""
        return [self.summed_by(self.designs["mean"].combinations())]

    def summed_by(self, cell: Array) -> Block:
        """One row for each cell, with its total mass and its weighted mean of y.

        ``cell`` has the number of each row's cell.
        """
        mass = self.mass
        cell_mass = np.bincount(cell, mass)
        filled = np.flatnonzero(cell_mass)
        y = np.bincount(cell, mass * self.y)[filled] / cell_mass[filled]
        # Any one of a cell's rows can supply its design and its offset.
        row_of_cell = np.zeros(cell.max() + 1, dtype=np.intp)
        row_of_cell[cell] = np.arange(len(cell))
        rows = row_of_cell[filled]
        offset = None if self.offset is None else self.offset[rows]
        designs = {"mean": self.designs["mean"][rows]}
        return Block(y, cell_mass[filled], offset=offset, designs=designs)

    def thinned(self, stride: int) -> list[Block]:
        """A systematic sample of one random row in every ``stride``, with its weight raised.

        Rare claims hold most of the information, so all rows with a claim are kept if they are
        fewer than twice the sample. The list has one block, or none if the sample is empty.
        """
        starts = np.arange(0, len(self) - stride + 1, stride)
        sampled = starts + np.random.default_rng(0).integers(stride, size=len(starts))
        kept_claims = np.flatnonzero(self.y != 0)
        if len(kept_claims) >= 2 * len(sampled):
            kept_claims = kept_claims[:0]
        if len(kept_claims):
            sampled = sampled[self.y[sampled] == 0]
        rows = np.append(kept_claims, sampled)
        if not len(rows):
            return []
        weight = self.mass[rows]
        weight[len(kept_claims) :] *= stride
        offset = None if self.offset is None else self.offset[rows]
        designs = {"mean": self.designs["mean"][rows]}
        return [Block(self.y[rows], weight, offset=offset, designs=designs)]


def _join_if_small(blocks: list[Block]) -> list[Block]:
    """Join blocks, and cut them anew, if they have at most half the usual length on average."""
    if len(blocks) < 2:
        return blocks
    n_rows = sum(map(len, blocks))
    if n_rows > len(blocks) * BLOCK_ROWS // 2:
        return blocks
    joined = Block.stacked(blocks)
    return [joined] if n_rows <= BLOCK_ROWS else joined.split()


def regrouped(rows: Rows) -> Rows:
    """Join the small blocks that a selection of rows leaves, since each block has an overhead."""
    return rows.regrouped(_join_if_small)
