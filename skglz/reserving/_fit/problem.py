"""A triangle before it is fitted: which parameters its cells determine, and its `Problem`."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from skglz._data._inputs import Inputs
from skglz._data._rows import Rows
from skglz._design._algebra.block import Block
from skglz._messages import first_few
from skglz._model._likelihood.spec import ModelSpec
from skglz._model._setup.problem import Problem
from skglz._typing import Array, SparseMatrix
from skglz.reserving._model.drift import Drift
from skglz.reserving._model.factors import Cells, Factors, by_cell
from skglz.reserving._model.negative_means import is_mirrored
from skglz.reserving._triangle.grid import Grid


@dataclass(frozen=True)
class Triangle:
    """The cells that count, with their amounts in ``block`` and their ``positions`` in X.

    A known sum of cells counts as a cell whose lag is a further level: ``sums`` holds such levels
    as combinations of the grid's lags.
    """

    spec: ModelSpec
    inputs: Inputs
    grid: Grid
    factors: Factors
    cells: Cells
    block: Block
    positions: Array
    sums: SparseMatrix | None = None
    #: The origins whose reserve comes from a prior, and not from their own factor.
    by_prior: tuple[int, ...] = ()

    @property
    def is_sum(self) -> Array:
        return self.cells[1] >= len(self.grid.lags)

    def summands(self) -> SparseMatrix:
        """For each cell that is a sum, the multipliers of the lags in it."""
        assert self.sums is not None
        return self.sums[self.cells[1, self.is_sum] - len(self.grid.lags)]

    def spans(self) -> tuple[Array, Array, Array]:
        """The positions of each cell's origin, and of its first and last lag."""
        first, last = self.cells[1].copy(), self.cells[1].copy()
        if self.is_sum.any():
            lags = self.summands()
            first[self.is_sum] = np.minimum.reduceat(lags.indices, lags.indptr[:-1])
            last[self.is_sum] = np.maximum.reduceat(lags.indices, lags.indptr[:-1])
        return self.cells[0], first, last

    def keep(self, which: Array) -> Triangle:
        rows = np.flatnonzero(which)
        if not len(rows):
            raise ValueError(
                "Every amount is 0, or they cancel out, so no mean can be estimated. Check that y "
                "holds the payments."
            )
        cells, block = self.cells[:, rows], self.block[rows]
        return replace(self, cells=cells, block=block, positions=self.positions[rows])

    def vanishes_with(self, zero: Array) -> Array:
        """The cells whose mean is 0 when these parameters are."""
        levels = [term.vanishes_with(zero[indices]) for term, indices in self.factors.axes]
        return by_cell(levels, self.cells).sum(axis=0) > 0

    def by_level(self, axis: int, values: Array) -> Array:
        """Sums over the cells of each origin (0), lag (1) or diagonal (2)."""
        return np.bincount(self.cells[axis], values, len(self.factors.terms[axis].constant))

    def names(self, which: Array) -> str:
        """Some parameters, for a message."""
        return first_few(np.array(self.factors.names)[which], 8)

    def pivot(self) -> Array | None:
        """If origins can grow as lags shrink, the parameters about which they do."""
        origin, lag, _ = self.factors.terms
        origins = origin.zero_point(np.unique(self.cells[0]))
        lags = lag.zero_point(np.unique(self.cells[1]))
        if origins is None or lags is None:
            return None
        return np.concatenate([origins, lags, np.zeros(self.factors.size - origin.size - lag.size)])

    def free(self, coef: Array, zero: Array) -> Array:
        """The parameters to estimate: not those at 0, nor the one lag that then sets the scale."""
        free, pivot = ~zero, self.pivot()
        if pivot is not None:
            lag, indices = self.factors.axes[1]
            mass = self.by_level(1, self.block.weight) @ np.abs(lag.basis)
            free[indices[np.argmax(mass * np.abs(coef - pivot)[indices])]] = False
        return free

    def check_support(self) -> None:
        """Refuse cells that the distribution cannot have."""
        try:
            self.spec.family.check_support(self.block.y, self.positions)
        except ValueError as error:
            power = self.spec.family.start_power
            raise ValueError(
                f"{error} To keep the variance of power {power:g} and take cells of any sign, fit "
                f"by quasi-likelihood: ReserveRegressor('quasi', power={power:g})."
            ) from None

    def check_identified(self, coef: Array, free: Array) -> None:
        size = np.abs(self.factors.means(coef, self.cells))
        unknown = self.factors.information(coef, self.cells, 1 / (size + size.mean())).aliased(free)
        if self.pivot() is not None:  # a level without cells must follow the others' scale
            for term, indices in self.factors.axes[:2]:
                unknown[indices] |= term.zero_point() is None
        if unknown.any():
            raise ValueError(
                f"The cells do not determine the parameters {self.names(unknown)}: they have no "
                "known cell of positive weight, or other parameters can make up for any change in "
                "them. Tie them to others or fix them at a number, and leave at least two "
                "diagonals at 1."
            )

    def with_drift(self, drift: Drift, coef: Array) -> Triangle:
        """The triangle with a drift. A sum drifts as its cells do on average, at ``coef``."""
        if self.sums is not None:
            lags = np.abs(self.factors.values(coef)[1][: len(self.grid.lags)])
            sizes = abs(self.sums).multiply(lags + 1e-12 * lags.max())
            drift = drift.with_sums(sizes / sizes.sum(axis=1)[:, None])
        return replace(self, factors=self.factors.with_drift(drift))

    def problem(self, coef: Array, free: Array) -> Problem:
        """The problem from this start. A mirrored family sees each factor and y without sign."""
        mirrored = is_mirrored(self.spec.family)
        signs = [np.where(mirrored & (x < 0), -1.0, 1.0) for x in self.factors.values(coef)]
        designs = {
            term.label: term.design(levels, indices, sign)
            for (term, indices), levels, sign in zip(
                self.factors.axes, self.cells, signs, strict=True
            )
        }
        if (drift := self.factors.drift) is not None:
            designs["drift"] = drift.design(
                self.cells[0], self.cells[1], self.factors["drift"].indices
            )
        y = self.block.y * by_cell(signs, self.cells).prod(axis=0)
        rows = Rows([replace(self.block, y=y, designs=designs)])
        problem = Problem.of(self.spec, self.inputs, self.factors, rows)
        return problem.with_free(free).starting_at(coef)
