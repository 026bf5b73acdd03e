"""A penalised tensor-product spline of two numbers: the fitted term of `skglz.terms.Surface`.

The numbers are often map coordinates, so a distinct pair of them is called a *place*. The module
`smooth` has what a surface shares with a spline.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import spatial

from skglz._data._frame import Frame
from skglz._design._columns.learning import Learning, ask, together
from skglz._design._columns.splines import SplineBasis
from skglz._design._terms.base import PredictorContext
from skglz._design._terms.smooth import (
    FEW_VALUES,
    FittedSmooth,
    learn_basis,
    read_smoothing,
    written_points,
)
from skglz._typing import Array
from skglz.terms import Surface

#: The most B-splines along each axis. The surface has their square as coefficients, and 70² is
#: just within the limit for a predictor.
_MAX_BASIS = 70
#: If the places are too many to list, a rating table has a grid of this many cells along each axis.
_GRID_CELLS = 40


def _exposure_by_place(frame: Frame, weight: Array, columns: list[Any]) -> pd.Series | None:
    """The weight at each place in these rows; None if the places are too many."""
    # Each row's code and the distinct places, with a float32 as the decimal that it stands for.
    distinct = written_points(frame, columns)
    if distinct is None:
        return None
    codes, places = distinct
    return pd.Series(np.bincount(codes, weight), pd.MultiIndex.from_arrays(places))


def _exposure_by_cell(frame: Frame, weight: Array, columns: list[Any], edges: list[Array]) -> Array:
    """The weight in each cell of the grid that has these edges along the two columns."""
    return np.histogramdd(frame.matrix(columns), edges, weights=weight)[0]


def _learn_places(columns: list[Any]) -> Learning[pd.Series | None]:
    """The exposure by place in all the data; None if the places are too many to list."""
    by_partition = yield from ask(partial(_exposure_by_place, columns=columns))
    if any(exposure is None for exposure in by_partition):
        return None
    exposure = pd.concat(by_partition).groupby(level=[0, 1]).sum()
    return exposure if len(exposure) <= FEW_VALUES else None


def _learn_grid(columns: list[Any], bases: list[SplineBasis]) -> Learning[pd.Series]:
    """The exposure by the middle of each cell of an even grid, without the empty cells."""
    edges = [np.linspace(basis.lower, basis.upper, _GRID_CELLS + 1) for basis in bases]
    by_partition = yield from ask(partial(_exposure_by_cell, columns=columns, edges=edges))
    middles = pd.MultiIndex.from_product([(ends[1:] + ends[:-1]) / 2 for ends in edges])
    exposure = pd.Series(np.sum(by_partition, axis=0).ravel(), middles)
    return exposure.loc[exposure > 0]


@dataclass(frozen=True)
class FittedSurface(FittedSmooth):
    """A smooth of two columns. Its points are the data's places or, if many, those of a grid."""

    kind = "surface"
    description = Surface
    can_interact = False

    @classmethod
    def resolve(cls, term: Surface, frame: Frame) -> Surface:
        """The description with its columns by their names in X, where it had their positions."""
        return replace(term, col1=frame.resolve(term.col1), col2=frame.resolve(term.col2))

    @classmethod
    def columns_of(cls, term: Surface) -> tuple[Any, ...]:
        return term.col1, term.col2

    @classmethod
    def learn(cls, term: Surface, context: PredictorContext) -> Learning[Self]:
        columns = [term.col1, term.col2]
        learnt = yield from together(learn_basis(column, term, _MAX_BASIS) for column in columns)
        bases = [basis for basis, _ in learnt]
        exposure = yield from _learn_places(columns)
        if exposure is None:
            exposure = yield from _learn_grid(columns, bases)
        points = np.array(exposure.index.to_list())
        return cls(columns, bases, read_smoothing(term, n_axes=2), points, exposure.to_numpy())

    def reference(self) -> Array:
        """The point with most exposure."""
        return self.points[np.argmax(self.exposure)]

    def nearest(self, frame: Frame, points: Array) -> Array:
        """The nearest point to each row, with each coordinate as a share of its range."""
        ranges = [basis.upper - basis.lower for basis in self.bases]
        tree = spatial.KDTree(points / ranges)
        _, indices = tree.query(frame.matrix(self.coordinates) / ranges)
        return indices
