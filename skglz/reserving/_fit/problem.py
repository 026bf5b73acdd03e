"""A triangle during its fit: its cells, the parameters they determine, and the solver's `Problem`.

A cell's mean is the product of a factor on each of three *axes*: its origin, its lag (development
period) and its diagonal (calendar period). A *level* is one origin, lag or diagonal, and *ties*
make its factor a linear function of the parameters, perhaps with a constant.

A *gap* is a run of an origin's cells of which only the total is known. It is fitted as one cell on
an extra lag level, whose factor is the sum of those of the lags that it covers.
"""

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
from skglz.reserving._fit.chain_ladder import Spans
from skglz.reserving._model.drift import Drift
from skglz.reserving._model.factors import Cells, Factors, by_cell
from skglz.reserving._model.negative_means import is_mirrored
from skglz.reserving._triangle.grid import Grid

#: The position of the origins among the three axes, and so among the rows of `Cells`.
ORIGIN_AXIS = 0
#: The position of the lags among the three axes.
LAG_AXIS = 1
#: The position of the diagonals among the three axes.
DIAGONAL_AXIS = 2

#: A message names at most this many parameters.
_MAX_NAMES_SHOWN = 8
#: In averaging over a gap's lags, each gets this share of the largest lag factor as extra weight,
#: so that a gap whose lags are all 0 has an average too.
_MIN_LAG_WEIGHT = 1e-12


@dataclass(frozen=True)
class Triangle:
    """The cells that count in a fit, with the model that is to be fitted to them."""

    spec: ModelSpec
    inputs: Inputs
    grid: Grid
    factors: Factors
    cells: Cells
    #: The cells' amounts per unit of exposure, ``y``, and their weights.
    block: Block
    #: The row of X that each cell comes from.
    positions: Array
    #: For each gap's extra lag level, the multipliers of the grid's lags in it. None without gaps.
    gap_levels: SparseMatrix | None = None
    #: The origins whose reserve comes from a prior loss ratio, and not from their fitted factor.
    origins_with_prior: tuple[int, ...] = ()

    @property
    def is_gap(self) -> Array:
        """Which cells stand for the total of a gap."""
        return self.cells[LAG_AXIS] >= len(self.grid.lags)

    def lags_in_gaps(self) -> SparseMatrix:
        """Return a row for each cell that is a gap, with the multipliers of the lags in it."""
        assert self.gap_levels is not None
        return self.gap_levels[self.cells[LAG_AXIS, self.is_gap] - len(self.grid.lags)]

    def spans(self) -> Spans:
        """Find each cell's origin, and the first and the last lag that it covers."""
        first_lag = self.cells[LAG_AXIS].copy()
        last_lag = self.cells[LAG_AXIS].copy()
        if self.is_gap.any():
            lags = self.lags_in_gaps()
            row_starts = lags.indptr[:-1]
            first_lag[self.is_gap] = np.minimum.reduceat(lags.indices, row_starts)
            last_lag[self.is_gap] = np.maximum.reduceat(lags.indices, row_starts)
        return Spans(self.cells[ORIGIN_AXIS], first_lag, last_lag)

    def keep(self, mask: Array) -> Triangle:
        """Return the triangle with only the cells in the mask. It is an error if none is left."""
        rows = np.flatnonzero(mask)
        if not len(rows):
            raise ValueError(
                "Every amount is 0, or they cancel out, so no mean can be estimated. Check that y "
                "holds the payments."
            )
        return replace(
            self, cells=self.cells[:, rows], block=self.block[rows], positions=self.positions[rows]
        )

    def vanishes_with(self, is_zero: Array) -> Array:
        """Mark the cells whose mean is 0 when the parameters in the mask ``is_zero`` are."""
        zero_levels = [term.vanishes_with(is_zero[indices]) for term, indices in self.factors.axes]
        return np.asarray(by_cell(zero_levels, self.cells).any(axis=0))

    def sum_by_level(self, axis: int, values: Array) -> Array:
        """Add up the cells' values for each level of an axis."""
        n_levels = len(self.factors.terms[axis].constant)
        return np.bincount(self.cells[axis], values, n_levels)

    def parameter_names(self, mask: Array) -> str:
        """List the names of the parameters in a mask, for a message."""
        return first_few(np.array(self.factors.names)[mask], _MAX_NAMES_SHOWN)

    def scaling_centre(self) -> Array | None:
        """Find parameters at which the factors of all origins and lags with cells are 0.

        If they exist, the scale is free: stretching the origins' parameters away from this centre
        and shrinking the lags' towards it changes no mean. If constants in the ties set the scale,
        the result is None.
        """
        origin_term, lag_term, _ = self.factors.terms
        origin_centre = origin_term.zero_point(np.unique(self.cells[ORIGIN_AXIS]))
        lag_centre = lag_term.zero_point(np.unique(self.cells[LAG_AXIS]))
        if origin_centre is None or lag_centre is None:
            return None
        n_others = self.factors.size - origin_term.size - lag_term.size
        return np.concatenate([origin_centre, lag_centre, np.zeros(n_others)])

    def free_parameters(self, coef: Array, is_zero: Array) -> Array:
        """Mark the parameters to estimate.

        Those in ``is_zero`` are held. If the scale is free, so is one lag parameter, to set it: the
        one that accounts for most of the payments at ``coef``.
        """
        free = ~is_zero
        centre = self.scaling_centre()
        if centre is not None:
            lag_term, lag_parameters = self.factors.axes[LAG_AXIS]
            weight = self.sum_by_level(LAG_AXIS, self.block.weight) @ np.abs(lag_term.basis)
            importance = weight * np.abs(coef - centre)[lag_parameters]
            free[lag_parameters[np.argmax(importance)]] = False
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
        """Refuse free parameters in which the means' derivatives at ``coef`` are collinear."""
        # Any positive weights give the same rank. These are about a Poisson's, but stay finite.
        sizes = np.abs(self.factors.means(coef, self.cells))
        information = self.factors.information(coef, self.cells, 1 / (sizes + sizes.mean()))
        undetermined = information.aliased(free)
        if self.scaling_centre() is not None:
            # The levels with cells have a free scale. If a constant keeps a level without cells
            # from following it, that level's forecast is arbitrary.
            for axis in (ORIGIN_AXIS, LAG_AXIS):
                term, indices = self.factors.axes[axis]
                if term.zero_point() is None:
                    undetermined[indices] = True
        if undetermined.any():
            raise ValueError(
                f"The cells do not determine the parameters {self.parameter_names(undetermined)}: "
                "they have no known cell of positive weight, or other parameters can make up for "
                "any change in them. Tie them to others or fix them at a number, and leave at "
                "least two diagonals at 1."
            )

    def with_drift(self, drift: Drift, coef: Array) -> Triangle:
        """Add a drift of the calendar periods and of the speed of settlement to the model.

        A gap drifts as its cells do on average, weighted by the sizes of their means at ``coef``.
        """
        if self.gap_levels is not None:
            lag_sizes = np.abs(self.factors.values(coef)[LAG_AXIS][: len(self.grid.lags)])
            weights = abs(self.gap_levels).multiply(lag_sizes + _MIN_LAG_WEIGHT * lag_sizes.max())
            drift = drift.with_sums(weights / weights.sum(axis=1)[:, None])
        return replace(self, factors=self.factors.with_drift(drift))

    def problem(self, coef: Array, free: Array) -> Problem:
        """Set up the solver's problem: to estimate the ``free`` parameters, starting at ``coef``.

        In a mirrored family, a cell with a negative mean is the mirror image of one with the
        positive mean. So each factor that starts negative has its sign flipped, as has y in its
        cells, and the solver sees only positive means.
        """
        mirrored = is_mirrored(self.spec.family)
        signs = [
            np.where(mirrored & (factors < 0), -1.0, 1.0) for factors in self.factors.values(coef)
        ]
        designs = {}
        for axis, (term, indices) in enumerate(self.factors.axes):
            designs[term.label] = term.design(self.cells[axis], indices, signs[axis])
        drift = self.factors.drift
        if drift is not None:
            origin_index, lag_index, _ = self.cells
            designs["drift"] = drift.design(origin_index, lag_index, self.factors["drift"].indices)

        y = self.block.y * by_cell(signs, self.cells).prod(axis=0)
        rows = Rows([replace(self.block, y=y, designs=designs)])
        problem = Problem.of(self.spec, self.inputs, self.factors, rows)
        return problem.with_free(free).starting_at(coef)
