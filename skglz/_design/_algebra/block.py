"""A block of rows with its designs: what every pass over the data works on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skglz._data._outcomes import Outcomes
from skglz._data._rows import BLOCK_ROWS, Rows
from skglz._design._algebra.matrix import Design
from skglz._typing import Array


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

        def join(values: list[Any]) -> Any:
            if isinstance(values[0], Mapping):
                return {name: join([x[name] for x in values]) for name in values[0]}
            if isinstance(values[0], Design):
                return Design.stacked(values)
            return None if values[0] is None else np.concatenate(values)

        return cls(**join([vars(block) for block in blocks]))

    def __sizeof__(self) -> int:
        """The bytes of the arrays, by which a Dask worker decides when to spill to disk."""
        arrays = [self.y, self.weight, self.count, self.exposure, self.offset]
        arrays += [*self.extras.values(), *self.fitted.values()]
        arrays += [part.data for design in self.designs.values() for part, _ in design.parts]
        return sum(getattr(x, "nbytes", 12 * getattr(x, "nnz", 0)) for x in arrays)

    def ready(self) -> Block:
        """The same rows, made ready for several products in a row."""
        return replace(self, designs={name: x.ready() for name, x in self.designs.items()})

    def split(self, at_least: int = 0, for_deviance: bool = False) -> list[Block]:
        """Blocks of equal size, an even number of them; that depends on the data alone.

        A deviance needs fewer arrays than a likelihood's jets, so longer ones stay in the cache.
        """
        n, longest = len(self), max(BLOCK_ROWS * 3 // 2 if for_deviance else BLOCK_ROWS, at_least)
        pieces = 2 * -(-n // (2 * longest)) if n > BLOCK_ROWS // 2 else 1
        ends = np.linspace(0, n, pieces + 1).astype(int)
        return [self[a:b] for a, b in zip(ends, ends[1:], strict=False)]

    def can_pool(self) -> bool:
        """Whether the rows fall into so few cells that pooling them saves time."""
        return self.offset is None and 4 * self.designs["mean"].n_combinations <= len(self)

    def pooled(self) -> list[Block]:
        """One row for each cell of the mean's design. A quasi-likelihood is the same on these."""
        return [self.summed_by(self.designs["mean"].combinations())]

    def summed_by(self, cell: Array) -> Block:
        """One row for each number in ``cell``, whose rows have the same mean."""
        design, mass = self.designs["mean"], self.mass
        weight, row = np.bincount(cell, mass), np.zeros(cell.max() + 1, dtype=np.intp)
        row[cell], filled = np.arange(len(cell)), np.flatnonzero(weight)
        y = np.bincount(cell, mass * self.y)[filled] / weight[filled]
        offset = None if self.offset is None else self.offset[row[filled]]
        return Block(y, weight[filled], offset=offset, designs={"mean": design[row[filled]]})

    def thinned(self, stride: int) -> list[Block]:
        """About one row in ``stride``, weighted up; but all with a claim, if those are few."""
        starts = np.arange(0, len(self) - stride + 1, stride)
        rows = starts + np.random.default_rng(0).integers(stride, size=len(starts))
        claims = np.flatnonzero(self.y != 0)
        claims = claims if len(claims) < 2 * len(rows) else claims[:0]
        rows = np.append(claims, rows[self.y[rows] == 0] if len(claims) else rows)
        weight = self.mass[rows]
        weight[len(claims) :] *= stride
        offset = None if self.offset is None else self.offset[rows]
        designs = {"mean": self.designs["mean"][rows]}
        return [Block(self.y[rows], weight, offset=offset, designs=designs)] if len(rows) else []


def _join_if_small(blocks: list[Block]) -> list[Block]:
    if len(blocks) < 2 or (n_rows := sum(map(len, blocks))) > len(blocks) * BLOCK_ROWS // 2:
        return blocks
    return [Block.stacked(blocks)] if n_rows <= BLOCK_ROWS else Block.stacked(blocks).split()


def regrouped(rows: Rows) -> Rows:
    """What is left of the blocks after a selection, in fewer blocks: each has its overhead."""
    return rows.regrouped(_join_if_small)
