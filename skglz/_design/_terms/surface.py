"""A penalised tensor-product spline of two numbers, such as map coordinates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import spatial

from skglz._data._frame import Frame
from skglz._design._columns.learning import Learning, ask, together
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

#: The most B-splines along each axis; the surface has their square.
_MAX_BASIS = 70


def _places(frame: Frame, weight: Array, columns: list[Any]) -> pd.Series | None:
    if (found := written_points(frame, columns)) is None:
        return None
    return pd.Series(np.bincount(found[0], weight), pd.MultiIndex.from_arrays(found[1]))


def _grid(frame: Frame, weight: Array, columns: list[Any], edges: list[Array]) -> Array:
    return np.histogramdd(frame.matrix(columns), edges, weights=weight)[0]


@dataclass(frozen=True)
class FittedSurface(FittedSmooth):
    """Its points are the places in the data or, if they are many, those of a grid."""

    kind, description, can_interact = "surface", Surface, False

    @classmethod
    def resolve(cls, term: Surface, frame: Frame) -> Surface:
        return replace(term, col1=frame.resolve(term.col1), col2=frame.resolve(term.col2))

    @classmethod
    def columns_of(cls, term: Surface) -> tuple[Any, ...]:
        return term.col1, term.col2

    @classmethod
    def learn(cls, term: Surface, setting: PredictorContext) -> Learning[Self]:
        columns = [term.col1, term.col2]
        found = yield from together(learn_basis(column, term, _MAX_BASIS) for column in columns)
        bases = [basis for basis, _ in found]
        answers = yield from ask(partial(_places, columns=columns))
        few = all(answer is not None for answer in answers)
        places = pd.concat(answers).groupby(level=[0, 1]).sum() if few else None
        if places is None or len(places) > FEW_VALUES:
            edges = [np.linspace(basis.lower, basis.upper, 41) for basis in bases]
            grids = yield from ask(partial(_grid, columns=columns, edges=edges))
            middles = pd.MultiIndex.from_product([(e[1:] + e[:-1]) / 2 for e in edges])
            places = pd.Series(np.sum(grids, axis=0).ravel(), middles).loc[lambda x: x > 0]
        points = np.array(places.index.to_list())
        return cls(columns, bases, read_smoothing(term, 2), points, places.to_numpy())

    def reference(self) -> Array:
        """The place with most exposure."""
        return self.points[np.argmax(self.exposure)]

    def nearest(self, frame: Frame, points: Array) -> Array:
        span = [basis.upper - basis.lower for basis in self.bases]
        return spatial.KDTree(points / span).query(frame.matrix(self.coordinates) / span)[1]
